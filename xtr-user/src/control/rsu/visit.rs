//! One stay of a station in range of this RSU.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use xtr_common::UNTAGGED;

use super::{
    backlog::{Backlog, Standing},
    boundary::{Outcome, Surroundings},
    claim::Claim,
    downlink::Downlink,
    ledger::Ledger,
    probes::Evidence,
    reports::REPORT_INTERVAL,
    shared::{Shared, Wake},
};
use crate::control::plane::{Activity, Attachment, Host};

/// How often a station without traffic is looked at, and when its traffic counts as over.
const IDLE_POLL: Duration = Duration::from_millis(100);
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// A station that the radio vouches for may be silent this many times longer.
const RADIO_TRUST: u32 = 20;

/// What the kernel delivered while no controller ran reaches us for up to this long.
const INHERITED_DOUBT: Duration = Duration::from_secs(2);

/// A sign of life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    Frame,
    /// The answer to a solicitation with this tag.
    Answer(u8),
}

/// The state that lasts from when a station is heard until it has gone.
pub struct Visit {
    /// While this lasts, the station's packets are held.
    pub claim: Option<Box<Claim>>,
    /// `None` at an RSU that holds nothing, and so has no use for evidence.
    pub downlink: Option<Downlink>,
    /// An earlier process was serving it, and this one has not heard it.
    pub is_unheard: bool,
    /// When the kernel last delivered to it.
    delivered: Option<Instant>,
    /// The radio has worked at some time in this visit.
    has_worked: bool,
    /// When it was last heard before the present stall, if the radio had worked until then.
    stalled_after: Option<Instant>,
    solicited: Option<Instant>,
    reminded: Option<Instant>,
}

impl Visit {
    pub fn new(ignores_tags: bool, backlog: &Backlog, shared: &mut Shared) -> Self {
        Self {
            claim: None,
            downlink: shared
                .config
                .holds()
                .then(|| Downlink::new(ignores_tags, &backlog.ledger, shared)),
            is_unheard: false,
            delivered: None,
            has_worked: false,
            stalled_after: None,
            solicited: None,
            reminded: None,
        }
    }

    /// A visit in which the kernel is delivering already.
    pub fn inherited(is_unheard: bool, backlog: &mut Backlog, shared: &mut Shared) -> Self {
        let mut visit = Self {
            is_unheard,
            has_worked: true,
            ..Self::new(false, backlog, shared)
        };
        if let Some(downlink) = &mut visit.downlink {
            downlink.take_over_from_kernel(shared.now - INHERITED_DOUBT);
            // Nothing is known of what the station got before, so no other RSU may drop a copy on our word.
            backlog.take_custody(shared.now - INHERITED_DOUBT - shared.config.hold);
        }
        visit
    }

    /// What the kernel has noted of the station, and the ITR of its multicast groups if only the
    /// kernel sees their packets.
    pub fn read_kernel(
        &mut self,
        host: Host,
        shared: &Shared,
        around: Surroundings,
    ) -> (Activity, Option<IpAddr>) {
        let (activity, mut multicast_itr) = (around.kernel.activity(host), None);
        self.delivered = activity.delivered;
        if !shared.config.holds() {
            for group in around.routing.groups_of(host) {
                let activity = around.kernel.activity(group);
                self.delivered = self.delivered.max(activity.delivered);
                multicast_itr = activity.itr.or(multicast_itr);
            }
        }
        (activity, multicast_itr)
    }

    /// How a new packet stands, which the kernel has delivered at the time given, or has not.
    pub fn standing(&mut self, delivered: Option<Instant>, backlog: &Backlog) -> Standing {
        let is_clear = self.is_flowing() && backlog.is_clear();
        let Some(downlink) = self.downlink.as_mut().filter(|_| is_clear) else {
            return Standing::Held;
        };
        match delivered.map(|at| downlink.on_kernel_delivery(at)) {
            None => Standing::Ready,
            Some(true) => Standing::Sent,
            Some(false) => Standing::Held,
        }
    }

    /// Whether packets may go to the radio.
    pub fn is_flowing(&self) -> bool {
        self.claim.is_none() && !self.is_stalled()
    }

    pub fn is_busy(&self, now: Instant) -> bool {
        match &self.downlink {
            Some(downlink) => downlink.is_busy(now),
            None => self.delivered.is_some_and(|at| now < at + IDLE_AFTER),
        }
    }

    pub fn on_sign(
        &mut self,
        host: Host,
        at: Instant,
        sign: Sign,
        backlog: &mut Backlog,
        shared: &mut Shared,
    ) {
        if std::mem::take(&mut self.is_unheard) {
            shared.emit(Outcome::Arrived(host));
        }
        let Some(downlink) = &mut self.downlink else {
            return;
        };
        let evidence = match sign {
            Sign::Frame => Evidence::Nothing,
            Sign::Answer(UNTAGGED) => downlink.probes.on_plain_answer(
                at,
                shared.config.hold_margin,
                shared.search_interval(),
            ),
            Sign::Answer(tag) => downlink.probes.on_answer(at, tag),
        };
        match evidence {
            Evidence::Nothing => {}
            Evidence::Confirmed { position, until } => {
                backlog.ledger.confirm(position);
                if self.claim.is_none() {
                    backlog.on_confirmed(until);
                }
            }
            Evidence::Resumed => {
                self.has_worked = true;
                downlink.resume(&backlog.ledger, shared.now);
                let is_repeating = backlog.ledger.rewind() > 0;
                if let Some(last_heard) = self.stalled_after.take().filter(|_| is_repeating) {
                    shared.counters.fades += 1;
                    let gap = at.saturating_duration_since(last_heard);
                    backlog.open_record(host, shared.own_rloc(), Some(gap), shared);
                }
            }
        }
    }

    /// Sends what is due: packets, probes and solicitations. The station was last heard `silence` ago.
    pub fn run(
        &mut self,
        to: (Host, Attachment),
        silence: Duration,
        backlog: &mut Backlog,
        shared: &mut Shared,
        wake: &mut Wake,
    ) {
        if let Some(downlink) = &mut self.downlink {
            let sent = downlink.run(to, &mut backlog.ledger, self.claim.is_none(), shared, wake);
            if !downlink.is_stalled() && self.claim.is_none() {
                backlog.on_sent(
                    sent,
                    downlink.probes.round_trip().map(|trip| trip.least),
                    shared,
                );
            } else if downlink.is_stalled() && self.has_worked {
                self.stalled_after.get_or_insert(shared.now - silence);
            }
        }
        self.keep_in_touch(to, silence, &backlog.ledger, shared, wake);
    }

    pub fn is_stalled(&self) -> bool {
        self.downlink.as_ref().is_some_and(Downlink::is_stalled)
    }

    /// Whether it has stopped answering, as opposed to not having answered yet.
    pub fn is_missing(&self, silence: Duration) -> bool {
        self.is_stalled() && (self.stalled_after.is_some() || silence > IDLE_POLL * 3 / 2)
    }

    /// The silence after which the station has gone.
    pub fn timeout(is_attached: bool, at: Attachment, shared: &Shared) -> Duration {
        let is_vouched_for = is_attached || shared.attached.contains(&at.mac);
        shared.config.timeout * if is_vouched_for { RADIO_TRUST } else { 1 }
    }

    /// Whether the station has been heard lately enough to be reported.
    pub fn is_fresh(&self, silence: Duration) -> bool {
        !self.is_unheard && silence <= IDLE_POLL * 2
    }

    /// Sends a plain solicitation, whose answer shows only that the station is there.
    pub fn solicit_now(&mut self, host: Host, at: Attachment, shared: &mut Shared) {
        self.solicited = Some(shared.now);
        if shared.may_solicit() {
            shared.solicit_at(host, at, None);
        }
    }

    /// Solicits a quiet station before it times out, and keeps its multicast channels alive.
    fn keep_in_touch(
        &mut self,
        (host, at): (Host, Attachment),
        silence: Duration,
        ledger: &Ledger,
        shared: &mut Shared,
        wake: &mut Wake,
    ) {
        let (now, timeout) = (shared.now, shared.config.timeout);
        let is_older = |at: Option<Instant>, age| at.is_none_or(|at| now >= at + age);
        let is_quiet =
            (silence >= timeout / 3 || self.is_unheard) && is_older(self.solicited, timeout / 10);
        let mut poll = IDLE_POLL.min(timeout / 4);
        match &mut self.downlink {
            Some(downlink) if is_quiet && !downlink.is_stalled() => {
                self.solicited = Some(now);
                downlink.probe(host, at, ledger, shared);
                wake.by(downlink.probes.overdue_at());
            }
            Some(_) => {}
            None => {
                // An answer after a delivery tells the ITR, and the next RSU, how far we have got.
                let interval = shared.config.solicit_interval.max(shared.probe_share());
                let is_busy = self.is_busy(now);
                let is_unconfirmed =
                    is_busy && self.delivered > Some(now - silence) && silence >= interval / 2;
                if is_quiet || is_unconfirmed && is_older(self.solicited, interval) {
                    self.solicit_now(host, at, shared);
                }
                if is_busy {
                    poll = interval;
                }
            }
        }
        if self.claim.is_none() && is_older(self.reminded, REPORT_INTERVAL) {
            self.reminded = Some(now);
            shared.emit(Outcome::StillHere(host));
        }
        wake.by(now + poll);
    }
}
