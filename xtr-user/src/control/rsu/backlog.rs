//! All the packets of one station at one RSU: the ledger, what is still being merged into it, the
//! custody of it, and the limits on it.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    claim::{Borrowed, Claim},
    custody::{self, Custody, Summary},
    downlink::Sent,
    history::{Record, RecordId},
    inference,
    intake::Intake,
    ledger::{Entry, Fate, Ledger, SKEW},
    shared::{Peer, Shared, Wake},
};
use crate::{
    control::plane::{Arrival, Host},
    wire::handover::{Body, GivenUp, Lender, Mark, PacketId, Page},
};

/// How a packet stands when it comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The kernel has sent it over a radio that was working.
    Sent,
    /// It can go to the radio now.
    Ready,
    Held,
}

#[derive(Default)]
pub struct Backlog {
    pub ledger: Ledger,
    intake: Intake,
    custody: Option<Custody>,
    /// What has been given up and is in no record yet.
    given_up: GivenUp,
    /// The record of the latest hand-over or fade.
    record: Option<RecordId>,
}

impl Backlog {
    /// The number of packets that wait to be sent.
    pub fn held(&self) -> usize {
        self.ledger.owed().saturating_sub(self.ledger.unconfirmed()) + self.intake.waiting()
    }

    pub fn bytes(&self) -> usize {
        self.ledger.bytes() + self.intake.bytes()
    }

    /// Whether no packet waits, so that a new one need not either.
    pub fn is_clear(&self) -> bool {
        !self.ledger.has_unsent() && self.intake.waiting() == 0
    }

    /// Whether a packet that goes before any new one may still turn up.
    pub fn is_ordering(&self) -> bool {
        self.intake.is_ordering()
    }

    pub fn is_needed(&self) -> bool {
        self.held() > 0 || !self.intake.is_idle()
    }

    pub fn has_custody(&self) -> bool {
        self.custody.is_some()
    }

    /// Another RSU may drop the copies that reached it before this. `None` without custody.
    pub fn settled_before(&self) -> Option<Instant> {
        Some(
            self.custody
                .as_ref()?
                .settled_before(&self.ledger, self.intake.incomplete_from()),
        )
    }

    pub fn add(&mut self, arrival: Arrival, standing: Standing, shared: &mut Shared) {
        let mut entry = Entry::new(arrival, standing == Standing::Held);
        if standing == Standing::Sent {
            entry.fate = Fate::Sent;
        }
        self.ledger.set_urgent_dscps(shared.config.urgent_dscps());
        let is_new = self.intake.on_copy(entry, &mut self.ledger, shared.now);
        shared.counters.held += u64::from(standing == Standing::Held);
        shared.counters.suppressed += u64::from(!is_new);
    }

    /// Takes custody with only our own copies, which are all that is owed from `since` on.
    pub fn take_custody(&mut self, since: Instant) {
        let accounted_until = self
            .custody
            .as_ref()
            .map_or(since, |custody| custody.accounted_until);
        self.custody = Some(Custody::new(accounted_until));
    }

    /// Takes custody from the RSU that has answered a claim, and settles what that has delivered.
    pub fn take_over(&mut self, claim: Claim, shared: &mut Shared) {
        if let Some(Borrowed {
            reader,
            entries,
            settled_before: Some(before),
            given_up,
        }) = claim.borrowed
        {
            self.ledger.set_urgent_dscps(shared.config.urgent_dscps());
            shared.counters.suppressed +=
                self.intake
                    .adopt(reader, entries, before, &mut self.ledger, shared.now);
            (self.custody, self.given_up) = (Some(Custody::new(before + SKEW)), given_up);
            return;
        }
        if let Some(best) = claim.best {
            // Nothing has trimmed our copies, so the oldest have met a limit though they were delivered.
            let heard = claim.asked - best.mark.silence;
            if self
                .ledger
                .oldest_owed()
                .is_none_or(|(_, entry)| entry.at <= heard)
            {
                self.given_up = GivenUp::default();
            }
            shared.counters.suppressed += inference::apply(
                best.mark,
                claim.asked,
                shared.config.hold_margin,
                &mut self.ledger,
            );
        }
        self.take_custody(shared.now);
    }

    /// The station has confirmed a probe that was sent at `until`.
    pub fn on_confirmed(&mut self, until: Instant) {
        if let Some(custody) = &mut self.custody {
            custody.accounted_until = custody.accounted_until.max(until);
        }
    }

    /// The RSU that has the station says that it needs no copy from before this time.
    pub fn on_settled_elsewhere(&mut self, before: Instant, shared: &mut Shared) {
        let is_being_read = self
            .custody
            .as_ref()
            .is_some_and(|custody| custody.is_being_read(shared));
        // If we are behind with our messages, this one seems more recent than it is. While the other
        // RSU depends on our copies, that must not cost any.
        let before = if is_being_read {
            before - SKEW * 2
        } else {
            before
        };
        shared.counters.suppressed += self.ledger.discard_while(|entry, _| entry.at < before);
        if !is_being_read {
            (self.custody, self.given_up) = (None, GivenUp::default());
        }
    }

    /// Says how far deliveries have got to a station that was last `heard` then, and lends the
    /// ledger to the claim with this nonce, if one is given. `None` without custody.
    pub fn mark(
        &mut self,
        serving: bool,
        heard: Option<Instant>,
        lend_to: Option<u64>,
        shared: &Shared,
    ) -> Option<Mark> {
        let (custody, now) = (self.custody.as_mut()?, shared.now);
        if let Some(nonce) = lend_to {
            custody.lend(nonce, now);
        }
        // An RSU of release 0.1.0 resumes at the start of this silence, or after this digest.
        let frontier = custody
            .frontier(&self.ledger, None)
            .min(heard.unwrap_or(now));
        let delivered = self.ledger.last_confirmed().map(|(digest, at)| {
            (
                digest,
                frontier
                    .saturating_duration_since(at)
                    .max(shared.config.hold_margin),
            )
        });
        Some(Mark {
            serving,
            silence: now.saturating_duration_since(frontier),
            delivered,
            ledger: lend_to.map(|_| Lender::Sender),
        })
    }

    /// Answers a request to read the ledger, and says whether it is lent to that claim.
    pub fn on_read(
        &mut self,
        (from, nonce): (Peer, u64),
        request: (u64, Duration),
        subject: Host,
        itrs: Vec<IpAddr>,
        shared: &mut Shared,
    ) -> bool {
        let open_from = self.intake.incomplete_from().filter(|_| self.is_ordering());
        let lent = self
            .settled_before()
            .zip(self.custody.as_mut().filter(|it| it.is_lent_to(nonce)));
        let Some((settled_before, custody)) = lent else {
            shared.tell_peer(from, subject, nonce, Body::Closed);
            return false;
        };
        let summary = Summary {
            subject,
            settled_before,
            open_from,
            given_up: self.given_up,
            itrs,
        };
        custody.send_pages((from, nonce), request, &summary, &self.ledger, shared);
        true
    }

    pub fn on_fetch(
        &mut self,
        asker: (Peer, u64),
        subject: Host,
        ids: &[PacketId],
        shared: &mut Shared,
    ) {
        custody::supply(asker, subject, ids, &mut self.ledger, shared);
    }

    /// Takes a page of a ledger that is being read on, or `None` if that has been closed. It says
    /// whether the page was asked for.
    pub fn on_page(&mut self, nonce: u64, page: Option<&Page>, now: Instant) -> bool {
        let settled_before = self.settled_before();
        self.intake
            .on_page(nonce, page, settled_before, &mut self.ledger, now)
    }

    pub fn on_supply(&mut self, nonce: u64, id: PacketId, arrival: Arrival, shared: &mut Shared) {
        if self
            .intake
            .on_supply(nonce, id, arrival, &mut self.ledger, shared.now)
        {
            shared.counters.fetched += 1;
            if let Some(record) = shared.history.get_mut(self.record) {
                record.fetched += 1;
            }
        }
    }

    /// Starts the record of a hand-over from another RSU, or of a fade at this one.
    pub fn open_record(
        &mut self,
        vehicle: Host,
        from: Option<IpAddr>,
        gap: Option<Duration>,
        shared: &mut Shared,
    ) {
        self.record = Some(shared.history.add(Record {
            vehicle,
            from,
            to: shared.own_rloc(),
            at: shared.now,
            gap,
            round_trip: None,
            released: 0,
            fetched: 0,
            given_up: std::mem::take(&mut self.given_up),
        }));
    }

    /// Counts a round of sending over a radio that works, and has this round trip.
    pub fn on_sent(&mut self, sent: Sent, round_trip: Option<Duration>, shared: &mut Shared) {
        shared.counters.released += sent.released;
        shared.drops.max_age += sent.too_old;
        self.given_up.max_age += sent.too_old;
        if let Some(record) = shared.history.get_mut(self.record) {
            record.released += sent.released;
            record.given_up += std::mem::take(&mut self.given_up);
            record.round_trip = round_trip;
        }
    }

    /// Reads on in other RSUs' ledgers. From `windows_moved` on, the ITRs are known to send here.
    /// What nobody supplies is lost only if the station `is_ours`.
    pub fn read_on(
        &mut self,
        subject: Host,
        windows_moved: Option<Instant>,
        is_ours: bool,
        shared: &mut Shared,
        wake: &mut Wake,
    ) {
        let unsupplied = self
            .intake
            .run(subject, windows_moved, &mut self.ledger, shared, wake);
        if is_ours {
            shared.drops.unsupplied += unsupplied;
            self.given_up.unsupplied += unsupplied;
        }
        if self.intake.is_idle()
            && self
                .custody
                .as_ref()
                .is_none_or(|it| it.last_read().is_none())
        {
            self.ledger.drop_names();
        }
    }

    /// Applies `hold-bytes` and `hold-bytes-total`, of which other stations take `others_bytes`.
    /// `is_flowing` says that the radio is thought to work.
    pub fn limit_bytes(&mut self, others_bytes: usize, is_flowing: bool, shared: &mut Shared) {
        let room = shared
            .config
            .hold_bytes
            .min(shared.config.hold_bytes_total.saturating_sub(others_bytes));
        if self.bytes() > room {
            self.intake.stop_waiting(&mut self.ledger, shared.now);
            // A packet that has been sent is lost only if the radio fades as well.
            if is_flowing {
                shared.counters.unguarded += self
                    .ledger
                    .discard_while(|entry, bytes| bytes > room && entry.fate == Fate::Sent);
            }
            let overflow = self.ledger.discard_while(|_, bytes| bytes > room);
            shared.drops.hold_full += overflow;
            self.given_up.hold_bytes += overflow;
        }
        let frontier = self
            .custody
            .as_ref()
            .map(|custody| custody.frontier(&self.ledger, self.intake.incomplete_from()));
        self.ledger.forget_settled(frontier.map(|at| at - SKEW * 2));
    }

    /// Applies `hold`. A backlog grows old while it is released, so the time counts from when the
    /// station was last `heard` at any RSU, or from when another RSU last read the ledger for it.
    pub fn limit_age(&mut self, heard: Option<Instant>, shared: &mut Shared, wake: &mut Wake) {
        let (now, hold) = (shared.now, shared.config.hold);
        let alive = heard.max(self.custody.as_ref().and_then(Custody::last_read));
        let deadline = |entry: &Entry| alive.map_or(entry.at, |alive| alive.max(entry.at)) + hold;
        let expired = self.ledger.discard_while(|entry, _| now >= deadline(entry));
        shared.counters.expired += expired;
        self.given_up.hold += expired;
        // Packets expire one after another, and are dropped in batches.
        wake.by(self
            .ledger
            .oldest_owed()
            .map(|(_, entry)| deadline(entry) + hold / 16));
    }

    /// Empties the backlog, and gives the packets that have not been sent.
    pub fn take_unsent(&mut self, now: Instant) -> Vec<Arrival> {
        self.intake.stop_waiting(&mut self.ledger, now);
        self.ledger.confirm(self.ledger.sendings());
        let entries = self.ledger.take_entries().into_iter();
        entries.filter_map(|entry| Some(*entry.arrival?)).collect()
    }

    /// Drops everything.
    pub fn clear(&mut self, shared: &mut Shared) {
        let Self {
            mut ledger,
            mut intake,
            ..
        } = std::mem::take(self);
        intake.stop_waiting(&mut ledger, shared.now);
        shared.counters.expired += ledger.discard_while(|_, _| true);
    }
}
