//! Sending a station's ledger over the radio: releasing held packets, probing behind them, and
//! sending again what a fade has swallowed.

use std::time::{Duration, Instant};

use super::{
    boundary::Outcome,
    ledger::{Fate, Ledger, Queue},
    pacer::Pacer,
    probes::Probes,
    shared::{Shared, Wake},
};
use crate::control::plane::{Attachment, Host};

/// The time between probes on a radio with no delay, and on any other. A hand-over repeats the
/// packets of about this time, and a shorter fade can go unnoticed.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(4);
const LONGEST_INTERVAL: Duration = Duration::from_millis(16);
/// Probing goes on for this long after a packet, so that the next one has a probe before it too.
const BUSY_FOR: Duration = Duration::from_secs(2);
/// During a release a probe follows this many packets, unless `MANY_PROBES` are outstanding.
const PACKETS_PER_PROBE: u64 = 8;
const MANY_PROBES: usize = 12;
/// Of the solicitations in a stall, one in this many is plain. That keeps the station's entry for
/// its gateway fresh, and finds out whether it ignores tags.
const PLAIN_EVERY: u32 = 4;

/// What one round of sending has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    /// Packets that had been held.
    pub released: u64,
    /// Packets that were dropped for the `max-age` of their class.
    pub too_old: u64,
}

/// The radio's side of one visit of a station.
#[derive(Debug)]
pub struct Downlink {
    pub probes: Probes,
    pacer: Pacer,
    last_probe: Option<Instant>,
    /// The ledger's count of sendings at the last probe.
    probed: u64,
    last_packet: Option<Instant>,
    /// How many solicitations the present stall has taken.
    stall_solicitations: u32,
    /// What the kernel delivered before this time went into a stall.
    doubt_until: Instant,
}

impl Downlink {
    pub fn new(ignores_tags: bool, ledger: &Ledger, shared: &mut Shared) -> Self {
        Self {
            probes: Probes::new(shared.now, ignores_tags, &mut shared.rng),
            pacer: Pacer::new(shared.now),
            last_probe: None,
            probed: ledger.sendings(),
            last_packet: None,
            stall_solicitations: 0,
            doubt_until: shared.now,
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.probes.stall_tag().is_some()
    }

    pub fn is_busy(&self, now: Instant) -> bool {
        self.last_packet.is_some_and(|at| now < at + BUSY_FOR)
    }

    /// Notes a packet that the kernel delivered `at`, and says whether it can count as sent.
    pub fn on_kernel_delivery(&mut self, at: Instant) -> bool {
        self.last_packet = self.last_packet.max(Some(at));
        at >= self.doubt_until
    }

    /// Trusts what the kernel has delivered so far, for a station that it served without us.
    pub fn take_over_from_kernel(&mut self, since: Instant) {
        self.probes.assume_working();
        self.doubt_until = since;
    }

    /// A stall has ended, and all that is unconfirmed is to be sent again.
    pub fn resume(&mut self, ledger: &Ledger, now: Instant) {
        (self.doubt_until, self.last_probe, self.stall_solicitations) = (now, None, 0);
        self.probed = ledger.sendings();
    }

    fn interval(&self, ledger: &Ledger, shared: &Shared) -> Duration {
        let trip = self
            .probes
            .round_trip()
            .map_or(LONGEST_INTERVAL, |trip| trip.smoothed);
        let own = match shared.config.fixed_solicit_interval() {
            Some(interval) => interval,
            None if ledger.sendings() == self.probed => LONGEST_INTERVAL,
            None => (trip * 3).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL),
        };
        // A very long round trip must not use the tags up.
        own.max(trip / 12).max(shared.probe_share())
    }

    /// Sends a probe behind all that has been sent, if the budget has one.
    pub fn probe(&mut self, host: Host, at: Attachment, ledger: &Ledger, shared: &mut Shared) {
        self.last_probe = Some(shared.now);
        if shared.may_probe() {
            self.probed = ledger.sendings();
            let tag = self.probes.send(shared.now, self.probed);
            shared.solicit_at(host, at, Some(tag).filter(|_| !self.probes.ignores_tags()));
            self.pacer.spend();
        }
    }

    /// Does what is due. Packets are sent only if `may_release`.
    pub fn run(
        &mut self,
        (host, at): (Host, Attachment),
        ledger: &mut Ledger,
        may_release: bool,
        shared: &mut Shared,
        wake: &mut Wake,
    ) -> Sent {
        let now = shared.now;
        if self.probes.overdue_at().is_some_and(|due| due <= now) {
            // The answer may only be late. Then this probe spares the last packets a repetition.
            if ledger.sendings() > self.probed {
                self.probe(host, at, ledger, shared);
            }
            self.probes.stall(now, false);
            self.last_probe = None;
        }
        if let Some(tag) = self.probes.stall_tag() {
            self.solicit_in_stall(host, at, tag, shared, wake);
            return Sent::default();
        }
        let sent = match may_release && ledger.has_unsent() {
            true => self.release(host, at, ledger, shared, wake),
            false => Sent::default(),
        };
        // A claim can outlast the radio's link, and the release must not start on old evidence.
        if self.is_busy(now) || !may_release || ledger.sendings() > self.probed {
            if self.probe_is_due(ledger, shared) {
                self.probe(host, at, ledger, shared);
            }
            wake.by(self
                .last_probe
                .map(|last| last + self.interval(ledger, shared)));
        }
        wake.by(self.probes.overdue_at());
        sent
    }

    fn probe_is_due(&self, ledger: &Ledger, shared: &Shared) -> bool {
        self.last_probe
            .is_none_or(|last| shared.now >= last + self.interval(ledger, shared))
    }

    fn solicit_in_stall(
        &mut self,
        host: Host,
        at: Attachment,
        tag: u8,
        shared: &mut Shared,
        wake: &mut Wake,
    ) {
        let interval = shared.search_interval();
        if self
            .last_probe
            .is_none_or(|last| shared.now >= last + interval)
        {
            self.last_probe = Some(shared.now);
            self.stall_solicitations = self.stall_solicitations.wrapping_add(1);
            let plain = self.stall_solicitations.is_multiple_of(PLAIN_EVERY);
            if self.probes.ignores_tags() {
                // A tagged one goes first, so that a station which does answer it is found out.
                if self.stall_solicitations == 1 && shared.may_solicit() {
                    shared.solicit_at(host, at, Some(tag));
                }
                if shared.may_solicit() {
                    shared.solicit_at(host, at, None);
                }
            } else if shared.may_solicit() {
                shared.solicit_at(host, at, Some(tag).filter(|_| !plain));
            }
        }
        wake.by(self.last_probe.map(|last| last + interval));
    }

    fn release(
        &mut self,
        host: Host,
        at: Attachment,
        ledger: &mut Ledger,
        shared: &mut Shared,
        wake: &mut Wake,
    ) -> Sent {
        let now = shared.now;
        let (rate, trip) = (ledger.arrival_rate(now), self.probes.round_trip());
        self.pacer.update(now, rate, trip, shared.load.releasing);
        let mut sent = Sent::default();
        let mut is_paced = false;
        // A queue whose next packet has yet to be fetched must wait for it.
        while let Some((index, entry)) =
            [Queue::Urgent, Queue::Ordinary]
                .into_iter()
                .find_map(|queue| {
                    ledger
                        .next_unsent(queue)
                        .filter(|(_, entry)| entry.arrival.is_some())
                })
        {
            if shared
                .config
                .max_age(entry.dscp)
                .is_some_and(|age| now > entry.at + age)
            {
                ledger.settle(index, Fate::Discarded);
                sent.too_old += 1;
                continue;
            }
            // Without tags, nothing shows how many frames the radio still has.
            let under_way = ledger.unconfirmed() + self.probes.outstanding();
            is_paced = !self
                .pacer
                .allows(Some(under_way).filter(|_| !self.probes.ignores_tags()));
            let Some(arrival) = entry.arrival.as_deref().filter(|_| !is_paced).cloned() else {
                break;
            };
            sent.released += u64::from(entry.delayed);
            // A packet is confirmed only between two answered probes, so one must go before it too.
            let crowded = self.probes.outstanding() >= MANY_PROBES;
            if self.probe_is_due(ledger, shared)
                || ledger.sendings() - self.probed >= PACKETS_PER_PROBE && !crowded && entry.delayed
            {
                self.probe(host, at, ledger, shared);
            }
            let station = (!arrival.packet.destination.is_multicast()).then_some(host);
            shared.emit(Outcome::Deliver {
                to: at,
                station,
                arrival,
            });
            ledger.mark_sent(index);
            self.pacer.spend();
            self.last_packet = Some(now);
        }
        // Only an answer can open the window again, or confirm the end of a release.
        let awaits_answer =
            is_paced && self.probes.outstanding() == 0 || sent.released > 0 && !ledger.has_unsent();
        if awaits_answer
            && ledger.sendings() > self.probed
            && self.probes.outstanding() < MANY_PROBES
        {
            self.probe(host, at, ledger, shared);
        }
        if is_paced {
            wake.by(self.pacer.next_credit());
        }
        sent
    }
}
