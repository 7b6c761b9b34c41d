//! One roaming EID at one RSU. Each input changes its state, and [`Station::run`] then does all that
//! has become due.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    announcer::Announcer,
    boundary::{Outcome, Surroundings},
    claim::{Borrowed, Claim},
    custody::{self, Custody, Summary},
    downlink::Resumed,
    history::{Record, RecordId},
    inference,
    intake::Intake,
    ledger::{Entry, Fate, Ledger, SKEW},
    probes::{Evidence, Probes},
    reports::Reports,
    search::{Search, TRANSIT},
    shared::{Load, Peer, Shared, Wake},
    visit::Visit,
};
use crate::{
    config::rsu::Mode,
    control::plane::{Action, Arrival, Attachment, Host, Origin},
    wire::handover::{Body, GivenUp, Lender, Mark, NEAR_HOPS, PacketId, Page, Presence},
};

/// A station that we go on hearing, with no longer pause than this, is in range of two RSUs.
const OVERHEARD_PAUSE: Duration = Duration::from_millis(300);
/// The longest that another RSU's claim waits for the end of our own.
const DEFERRAL: Duration = Duration::from_millis(300);
/// What the kernel delivered while no controller ran reaches us for up to this long.
const INHERITED_DOUBT: Duration = Duration::from_secs(2);

/// The claim to which we gave a station up.
#[derive(Clone, Copy)]
struct Yielded {
    nonce: Option<u64>,
    /// When we last heard it since, or else when we gave it up.
    overheard: Instant,
}

pub struct Station {
    host: Host,
    /// The address by which ITRs know it: its own, or one in a network behind it.
    subject: Host,
    /// `None` while it is away.
    pub visit: Option<Box<Visit>>,
    /// When it last came or went.
    since: Instant,
    /// Where it was last heard, and when.
    pub at: Option<Attachment>,
    pub heard: Option<Instant>,
    /// Where the kernel has been told to deliver its packets.
    pub gate: Option<Attachment>,
    /// The radio has named it by its EID, and not yet said that it has left.
    pub is_attached: bool,
    pub search: Search,
    pub reports: Reports,
    ledger: Ledger,
    intake: Intake,
    custody: Option<Custody>,
    yielded: Option<Yielded>,
    /// The nonces of the last claims.
    answered: [u64; 4],
    /// Announces it while it is away and still in our custody.
    announcer: Announcer,
    /// The ITR of the last packet for a multicast group that it listens to, or of the last message
    /// that came by way of an ITR.
    pub other_itr: Option<IpAddr>,
    last_multicast: Option<Instant>,
    /// The source whose mapping was last fetched for it.
    prefetched: Option<IpAddr>,
    /// What has been given up and is in no record yet, and the record of its latest hand-over.
    given_up: GivenUp,
    record: Option<RecordId>,
    /// When its timer is set for.
    pub wake: Option<Instant>,
}

impl Station {
    pub fn new(host: Host, now: Instant) -> Self {
        Self {
            host,
            subject: host,
            visit: None,
            since: now,
            at: None,
            heard: None,
            gate: None,
            is_attached: false,
            search: Search::default(),
            reports: Reports::default(),
            ledger: Ledger::default(),
            intake: Intake::default(),
            custody: None,
            yielded: None,
            answered: [0; 4],

            announcer: Announcer::default(),
            other_itr: None,
            last_multicast: None,
            prefetched: None,
            given_up: GivenUp::default(),
            record: None,
            wake: None,
        }
    }

    /// Where it is, once its claim has ended.
    pub fn attachment(&self) -> Option<Attachment> {
        self.visit
            .as_ref()
            .filter(|visit| visit.claim.is_none())
            .and(self.at)
    }

    /// The number of packets that wait to be sent to it.
    pub fn held(&self) -> usize {
        self.ledger.owed().saturating_sub(self.ledger.unconfirmed()) + self.intake.waiting()
    }

    pub fn load(&self, now: Instant) -> Load {
        let downlink = self
            .visit
            .as_ref()
            .and_then(|visit| visit.downlink.as_ref());
        let is_stalled = downlink.is_some_and(|downlink| downlink.is_stalled());
        Load {
            here: self.visit.is_some().into(),
            busy: (self.visit.is_some() && downlink.is_none_or(|it| it.is_busy(now))).into(),
            releasing: (self.attachment().is_some() && !is_stalled && self.ledger.has_unsent())
                .into(),
            missing: (is_stalled || self.search.is_running()).into(),
            bytes: self.ledger.bytes() + self.intake.bytes(),
        }
    }

    fn silence(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.heard.unwrap_or(self.since))
    }

    fn relay(&self) -> Option<IpAddr> {
        self.reports.latest_itr().or(self.other_itr)
    }

    /// Whether no other RSU is known to have served it since we did.
    fn is_ours(&self) -> bool {
        self.custody.is_some() && self.yielded.is_none()
    }

    fn settled_before(&self) -> Option<Instant> {
        Some(
            self.custody
                .as_ref()?
                .settled_before(&self.ledger, self.intake.incomplete_from()),
        )
    }

    /// Goes on delivering where an earlier process did.
    pub fn inherit(&mut self, at: Attachment, shared: &mut Shared) {
        let mut visit = Visit::new(false, &self.ledger, shared);
        visit.is_inherited = true;
        if let Some(downlink) = &mut visit.downlink {
            downlink.take_over_from_kernel(shared.now - INHERITED_DOUBT);
            self.custody = Some(Custody::new(shared.now - INHERITED_DOUBT));
        }
        self.search.on_found(at.mac);
        (self.visit, self.at, self.gate) = (Some(visit.into()), Some(at), Some(at));
    }

    /// Starts its visit again, because the RSU has begun or ceased to hold packets.
    pub fn restart_visit(&mut self, at: Attachment, shared: &mut Shared) {
        let heard = self.heard;
        self.drop_packets(shared);
        self.inherit(at, shared);
        if let Some(visit) = &mut self.visit {
            visit.is_inherited = heard.is_none();
        }
        shared.emit(Outcome::Act(Action::Station(self.host, Some(at))));
    }

    /// Its timer has fired. While the kernel delivers to it, only the kernel knows what it has sent.
    pub fn on_timer(&mut self, shared: &mut Shared, around: Surroundings) {
        self.wake = None;
        let Some(visit) = &mut self.visit else { return };
        let activity = around.kernel.activity(self.host);
        visit.delivered = activity.delivered;
        if let Some((itr, at)) = activity.itr.zip(activity.delivered) {
            self.reports.note_if_recent(itr, at, shared.now);
        }
        if !shared.config.holds() {
            for group in around.routing.groups_of(self.host) {
                let activity = around.kernel.activity(group);
                visit.delivered = visit.delivered.max(activity.delivered);
                self.other_itr = activity.itr.or(self.other_itr);
            }
        }
        if let Some(at) = activity.heard {
            self.note_heard(at, shared);
        }
    }

    /// Takes a packet for it, or for a group that it listens to. `is_delivered` says that the kernel
    /// has sent it on, and this is only a copy.
    pub fn on_packet(&mut self, arrival: Arrival, is_delivered: bool, shared: &mut Shared) {
        let (now, source) = (shared.now, arrival.packet.source);
        let is_unicast = !arrival.packet.destination.is_multicast();
        if is_unicast {
            self.subject = arrival.to();
        } else {
            self.last_multicast = Some(now);
        }
        match arrival.origin {
            Origin::Tunnel { rloc, .. } if is_unicast => self.reports.note(rloc, now, now),
            Origin::Tunnel { rloc, .. } => self.other_itr = Some(rloc),
            _ => {}
        }
        if self.visit.is_none() {
            self.search.on_packet(now);
            if shared.config.mode == Mode::Predictive
                && self.prefetched.replace(source) != Some(source)
            {
                // Neither its first answer nor our claim should wait for the mapping system.
                for address in [source, self.subject.address] {
                    shared.emit(Outcome::Prefetch {
                        station: self.host,
                        address,
                    });
                }
            }
        }
        if !shared.config.holds() {
            match self.attachment() {
                _ if is_delivered => {}
                Some(to) => shared.emit(Outcome::Deliver {
                    to,
                    station: is_unicast.then_some(self.host),
                    arrival,
                }),
                None => shared.drops.station_absent += 1,
            }
            return;
        }
        let is_clear =
            self.attachment().is_some() && !self.ledger.has_unsent() && self.intake.waiting() == 0;
        let downlink = self
            .visit
            .as_mut()
            .and_then(|visit| visit.downlink.as_mut());
        let is_clear = is_clear
            && downlink.is_some_and(|downlink| match is_delivered {
                true => downlink.on_kernel_delivery(arrival.at),
                false => !downlink.is_stalled(),
            });
        let mut entry = Entry::new(arrival, !is_clear);
        if is_clear && is_delivered {
            entry.fate = Fate::Sent;
        }
        self.ledger.set_urgent_dscps(shared.config.urgent_dscps());
        shared.counters.held += u64::from(!is_clear);
        shared.counters.suppressed += u64::from(!self.intake.on_copy(entry, &mut self.ledger, now));
    }

    /// A frame from it arrived `at`.
    pub fn on_heard(
        &mut self,
        at: Instant,
        from: Attachment,
        shared: &mut Shared,
        around: Surroundings,
    ) {
        if self.visit.is_some() {
            if self.at.replace(from) != Some(from) && self.attachment().is_some() {
                self.search.on_found(from.mac);
                shared.emit(Outcome::Reattached(self.host));
            }
            return self.note_heard(at, shared);
        }
        if self.at.is_some() && at <= self.since {
            return;
        }
        // Two RSUs that both hear it must not take it from each other with every frame.
        if let Some(yielded) = &mut self.yielded
            && at < yielded.overheard + OVERHEARD_PAUSE
            && self.search.is_served_elsewhere(shared.now)
        {
            yielded.overheard = at;
            return;
        }
        tracing::debug!(eid = %self.host, "a station has come");
        shared.counters.arrivals += 1;
        let visit = Visit::new(self.search.ignores_tags, &self.ledger, shared);
        let last_heard = self.heard.replace(at);
        (self.visit, self.since, self.at) = (Some(visit.into()), shared.now, Some(from));
        self.reports.restart(shared.now);
        shared.introduce_gateway(self.host, from);
        shared.emit(Outcome::Arrived(self.host));
        self.claim(last_heard, shared, around);
        self.search.on_found(from.mac);
    }

    /// Notes a sign of life during a visit.
    pub fn note_heard(&mut self, at: Instant, shared: &mut Shared) {
        if Some(at) <= self.heard {
            return;
        }
        let (margin, interval) = (shared.config.hold_margin, shared.search_interval());
        self.take_evidence(at, |probes| probes.on_heard(at, margin, interval), shared);
    }

    /// It has answered the probe with this tag.
    pub fn on_answer(&mut self, at: Instant, tag: u8, shared: &mut Shared) {
        self.take_evidence(at, |probes| probes.on_answer(at, tag), shared);
    }

    fn take_evidence(
        &mut self,
        at: Instant,
        weigh: impl FnOnce(&mut Probes) -> Evidence,
        shared: &mut Shared,
    ) {
        let Some(visit) = &mut self.visit else { return };
        self.heard = self.heard.max(Some(at));
        if std::mem::take(&mut visit.is_inherited) {
            shared.emit(Outcome::Arrived(self.host));
        }
        let Some(downlink) = &mut visit.downlink else {
            return;
        };
        let evidence = weigh(&mut downlink.probes);
        self.search.ignores_tags = downlink.probes.ignores_tags();
        let resumed = downlink.apply(evidence, &mut self.ledger, shared.now);
        if let Some((custody, until)) = self
            .custody
            .as_mut()
            .zip(downlink.confirmed_until)
            .filter(|_| visit.claim.is_none())
        {
            custody.accounted_until = custody.accounted_until.max(until);
        }
        if let Some(Resumed { repeated }) = resumed
            && let Some(last_heard) = visit.stalled_after.take()
            && repeated > 0
        {
            shared.counters.fades += 1;
            let own = shared.links.rlocs.first().copied();
            self.open_record(own, Some(at.saturating_duration_since(last_heard)), shared);
        }
    }

    fn open_record(&mut self, from: Option<IpAddr>, gap: Option<Duration>, shared: &mut Shared) {
        self.record = Some(shared.history.add(Record {
            vehicle: self.host,
            from,
            to: shared.links.rlocs.first().copied(),
            at: shared.now,
            gap,
            round_trip: None,
            released: 0,
            fetched: 0,
            given_up: std::mem::take(&mut self.given_up),
        }));
    }

    /// `last_heard` is when we heard it before this visit.
    fn claim(&mut self, last_heard: Option<Instant>, shared: &mut Shared, around: Surroundings) {
        if shared.config.mode == Mode::Reactive {
            return self.admit(None, shared);
        }
        shared.emit(Outcome::Prefetch {
            station: self.host,
            address: self.subject.address,
        });
        let neighbours = shared.neighbours(self.subject, NEAR_HOPS, around.routing);
        let custodian = self
            .search
            .custodian(shared.now, shared.config.hold)
            .filter(|_| !self.is_ours());
        // A multicast channel's ITR knows the path only if it has had to relay joins.
        let is_cut_off = !neighbours.iter().all(|&rsu| shared.links.can_send_to(rsu));
        let relay = self
            .reports
            .latest_itr()
            .or(custodian.and_then(|peer| peer.via))
            .or(self.other_itr.filter(|_| is_cut_off));
        let mut claim = Claim::new(neighbours, relay, custodian, shared);
        claim.send(self.subject, shared);
        let is_worth_waiting = shared.config.holds()
            && !self.is_ours()
            && claim.has_someone_to_ask()
            && (custodian.is_some() || self.ledger.owed() > 0);
        match &mut self.visit {
            Some(visit) if is_worth_waiting => visit.claim = Some(claim.into()),
            _ => {
                if self.is_ours() && last_heard.is_some() {
                    let gap = self
                        .heard
                        .zip(last_heard)
                        .map(|(now, last)| now.saturating_duration_since(last));
                    self.open_record(shared.links.rlocs.first().copied(), gap, shared);
                }
                self.admit(None, shared);
            }
        }
    }

    /// Settles what the previous RSU has delivered, and starts releasing the rest.
    fn admit(&mut self, claim: Option<Claim>, shared: &mut Shared) {
        let now = shared.now;
        let mut accounted_until = self
            .custody
            .as_ref()
            .map_or(now, |custody| custody.accounted_until);
        if let Some(Claim {
            best,
            borrowed,
            asked,
            ..
        }) = claim
        {
            if let Some(Borrowed {
                reader,
                entries,
                settled_before: Some(before),
                given_up,
            }) = borrowed
            {
                shared.counters.suppressed +=
                    self.intake
                        .adopt(reader, entries, before, &mut self.ledger, now);
                (accounted_until, self.given_up) = (before + SKEW, given_up);
            } else if let Some(best) = best {
                shared.counters.suppressed += inference::apply(
                    best.mark,
                    asked,
                    shared.config.hold_margin,
                    &mut self.ledger,
                );
            }
            let gap = best.map(|best| {
                best.mark
                    .silence
                    .saturating_sub(asked.saturating_duration_since(self.since))
            });
            self.open_record(best.map(|best| best.peer.rloc), gap, shared);
        }
        self.custody = shared.config.holds().then(|| Custody::new(accounted_until));
        self.yielded = None;
        if let Some(at) = self.at {
            shared.emit(Outcome::Admitted(self.host, at));
        }
    }

    /// Stops delivering. `taken_over` says that another router has the station now.
    pub fn depart(&mut self, taken_over: bool, shared: &mut Shared) {
        let Some(visit) = self.visit.take() else {
            return;
        };
        tracing::debug!(eid = %self.host, "a station has left");
        self.ledger.rewind();
        self.is_attached = false;
        (self.since, self.prefetched, self.announcer) = (shared.now, None, visit.announcer);
        shared.counters.departures += 1;
        // An earlier process registered it, and another router may have since.
        let taken_over = taken_over || visit.is_inherited;
        shared.emit(Outcome::Departed {
            station: self.host,
            taken_over,
        });
    }

    fn give_way(&mut self, nonce: Option<u64>, shared: &mut Shared) {
        if self.visit.is_some() || self.yielded.is_none() {
            let is_ours = self.yielded.is_none()
                && self
                    .visit
                    .as_ref()
                    .is_none_or(|it| it.claim.is_none() && !it.is_inherited);
            self.yielded = Some(Yielded {
                nonce: nonce.filter(|_| is_ours),
                overheard: shared.now,
            });
        }
        self.depart(true, shared);
    }

    /// Whether a claim must wait for the end of our own.
    pub fn defers_claim(&self, nonce: u64, now: Instant) -> bool {
        let own = self.visit.as_ref().and_then(|visit| visit.claim.as_ref());
        own.is_some_and(|own| now < own.asked + DEFERRAL) && !self.has_answered(nonce)
    }

    fn has_answered(&self, nonce: u64) -> bool {
        self.answered.contains(&nonce)
    }

    /// Gives the station up to another RSU, and says how far deliveries have got.
    pub fn on_claim(
        &mut self,
        from: IpAddr,
        nonce: u64,
        shared: &mut Shared,
        around: Surroundings,
    ) -> Option<Mark> {
        let now = shared.now;
        // A repeated claim says nothing new about where the station is.
        let is_new = !self.has_answered(nonce);
        if is_new {
            self.answered.rotate_right(1);
            self.answered[0] = nonce;
            self.search.on_claim(now);
        }
        let has_served = self.custody.is_some() || !shared.config.holds() && self.heard.is_some();
        let is_rsu = shared.is_fellow_rsu(from, self.subject, around.routing);
        if is_new && (self.visit.is_some() || self.is_ours()) {
            let activity = around.kernel.activity(self.host);
            self.heard = self.heard.max(activity.heard);
            self.search.on_yielded(
                is_rsu.then_some(Peer {
                    rloc: from,
                    via: None,
                }),
                now,
            );
        }
        if is_new && (has_served || self.visit.is_some()) {
            self.give_way(Some(nonce), shared);
        }
        let serving = self
            .yielded
            .is_some_and(|yielded| yielded.nonce == Some(nonce));
        let Some(custody) = &mut self.custody else {
            let heard = self.heard.filter(|_| has_served)?;
            let confirmed = around.kernel.activity(self.host).confirmed;
            let delivered =
                confirmed.map(|(digest, at)| (digest, heard.saturating_duration_since(at)));
            return Some(Mark {
                serving,
                silence: now.saturating_duration_since(heard),
                delivered,
                ledger: None,
            });
        };
        // Packets are lent only to an RSU of the path, or by way of an ITR that sent them.
        let may_borrow = self.yielded.is_some()
            && (is_rsu || self.reports.knows(from) || self.other_itr == Some(from));
        if may_borrow {
            custody.lend(nonce, now);
        }
        // An RSU of release 0.1.0 resumes at the time of this silence, or after this digest.
        let frontier = custody
            .frontier(&self.ledger, None)
            .min(self.heard.unwrap_or(now));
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
            ledger: may_borrow.then_some(Lender::Sender),
        })
    }

    pub fn on_yield(&mut self, from: IpAddr, nonce: u64, mark: Option<Mark>, now: Instant) {
        if let Some(claim) = self.claim_with(nonce) {
            claim.on_yield(from, mark, now);
        }
    }

    fn claim_with(&mut self, nonce: u64) -> Option<&mut Claim> {
        self.visit
            .as_mut()?
            .claim
            .as_deref_mut()
            .filter(|claim| claim.nonce == nonce)
    }

    /// An ITR has heard of this visit, and has had us in its window since `entered`.
    pub fn on_report_acknowledged(&mut self, itr: IpAddr, entered: Instant, now: Instant) {
        self.reports
            .on_acknowledged(itr, entered + SKEW <= self.since, now);
    }

    /// An ITR has lost the vehicle, and asks whether it is here.
    pub fn on_locate(&mut self, itr: IpAddr, subject: Host, shared: &mut Shared) {
        let now = shared.now;
        self.subject = subject;
        self.reports.on_locate(itr, now);
        let silence = self.silence(now);
        match (&mut self.visit, self.at) {
            (Some(visit), Some(at)) if !visit.is_fresh(silence) => {
                visit.solicit_now(self.host, at, shared)
            }
            (Some(_), _) => {}
            (None, _) => self.search.seek(now),
        }
    }

    pub fn on_presence(
        &mut self,
        from: Peer,
        subject: Host,
        presence: &Presence,
        shared: &mut Shared,
    ) {
        let now = shared.now;
        self.other_itr = from.via.or(self.other_itr);
        if self.is_ours() || self.visit.is_some() {
            // Our own claim, or one to us, has gone unanswered. Whoever hears the station has it.
            let is_outdated = self.silence(now) > presence.silence + TRANSIT * 2;
            if !is_outdated || self.visit.as_ref().is_some_and(|visit| !visit.is_stalled()) {
                return;
            }
            self.give_way(None, shared);
        }
        if self.subject == self.host {
            self.subject = subject;
        }
        let is_first = self.search.custodian(now, Duration::ZERO).is_none();
        if !self.search.on_presence(from, presence, now) {
            return;
        }
        if is_first {
            shared.emit(Outcome::Prefetch {
                station: self.host,
                address: subject.address,
            });
        }
        let Some(age) = presence.settled_age else {
            return;
        };
        let is_being_read = self
            .custody
            .as_ref()
            .is_some_and(|custody| custody.is_being_read(shared));
        // If we are behind with our messages, this one seems more recent than it is. While the other
        // RSU depends on our copies, that must not cost any.
        let before = now
            - age
            - if is_being_read {
                SKEW * 2
            } else {
                Duration::ZERO
            };
        shared.counters.suppressed += self.ledger.discard_while(|entry, _| entry.at < before);
        if !is_being_read {
            (self.custody, self.given_up) = (None, GivenUp::default());
        }
    }

    /// Answers a request to read our ledger.
    pub fn on_read(
        &mut self,
        from: Peer,
        nonce: u64,
        request: (u64, Duration),
        shared: &mut Shared,
    ) {
        match self
            .settled_before()
            .zip(self.custody.as_mut().filter(|it| it.is_lent_to(nonce)))
        {
            Some((settled_before, custody)) => {
                let summary = Summary {
                    subject: self.subject,
                    settled_before,
                    given_up: self.given_up,
                    itrs: self.reports.itrs(),
                };
                custody.send_pages((from, nonce), request, &summary, &self.ledger, shared);
                if from.via.is_none() {
                    shared.emit(Outcome::Lent {
                        station: self.host,
                        to: from.rloc,
                    });
                }
            }
            None => shared.tell_peer(from, self.subject, nonce, Body::Closed),
        }
    }

    pub fn on_fetch(
        &mut self,
        from: Peer,
        nonce: u64,
        ids: &[PacketId],
        shared: &mut Shared,
        around: Surroundings,
    ) {
        let is_known_relay = |itr| self.reports.knows(itr) || self.other_itr == Some(itr);
        match from.via.map_or_else(
            || shared.is_fellow_rsu(from.rloc, self.subject, around.routing),
            is_known_relay,
        ) {
            true => custody::supply((from, nonce), self.subject, ids, &mut self.ledger, shared),
            false => shared.drops.unexpected_message += 1,
        }
    }

    /// Takes a page of another RSU's ledger, or `None` if it has closed that.
    pub fn on_page(&mut self, from: Peer, nonce: u64, page: Option<&Page>, shared: &mut Shared) {
        let (now, settled_before) = (shared.now, self.settled_before());
        self.ledger.set_urgent_dscps(shared.config.urgent_dscps());
        let is_asked = match (self.claim_with(nonce), page) {
            (Some(claim), Some(page)) => {
                claim.on_page(from, page, now);
                true
            }
            // Our request may have overtaken the claim.
            (Some(_), None) => false,
            (None, _) => self
                .intake
                .on_page(nonce, page, settled_before, &mut self.ledger, now),
        };
        for &itr in page.filter(|_| is_asked).iter().flat_map(|page| &page.itrs) {
            if shared.links.can_send_to(itr) && !self.reports.knows(itr) {
                self.reports.note(itr, now, now);
            }
        }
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

    /// Does all that is due, and gives the time to call again. `None` means that the station can be
    /// forgotten. `others_bytes` is what all other stations hold.
    pub fn run(
        &mut self,
        others_bytes: usize,
        shared: &mut Shared,
        around: Surroundings,
    ) -> Option<Instant> {
        let now = shared.now;
        let mut wake = Wake(now + shared.config.timeout);
        let subject = self.subject;
        let visit = self.visit.as_mut();
        if let Some(claim) =
            visit.and_then(|it| it.claim.take_if(|it| it.run(subject, shared, &mut wake)))
        {
            self.admit(Some(*claim), shared);
        }
        // No ITR says when a multicast channel began to come here.
        let listens = self
            .last_multicast
            .is_some_and(|at| self.since < at + shared.config.hold);
        let windows_moved = self
            .reports
            .all_informed()
            .max(listens.then_some(self.since));
        let unsupplied = self.intake.run(
            self.subject,
            windows_moved,
            &mut self.ledger,
            shared,
            &mut wake,
        );
        if self.is_ours() {
            shared.drops.unsupplied += unsupplied;
            self.given_up.unsupplied += unsupplied;
        }
        self.run_visit(shared, around, &mut wake);
        self.apply_limits(others_bytes, shared, &mut wake);
        self.set_gate(shared);
        self.announce(shared, around, &mut wake);
        if self.visit.is_some() {
            return Some(wake.0);
        }
        self.reports.expire(now);
        self.search
            .run(self.host, self.held() > 0, shared, &mut wake);
        let interest = self
            .search
            .last_interest()
            .map_or(self.since, |at| at.max(self.since));
        let is_needed =
            self.held() > 0 || !self.intake.is_idle() || now < interest + shared.config.timeout;
        is_needed.then_some(wake.0)
    }

    fn run_visit(&mut self, shared: &mut Shared, around: Surroundings, wake: &mut Wake) {
        let (host, subject, silence) = (self.host, self.subject, self.silence(shared.now));
        let (Some(visit), Some(at)) = (&mut self.visit, self.at) else {
            return;
        };
        if silence > Visit::timeout(self.is_attached, at, shared) {
            return self.depart(false, shared);
        }
        if let Some(downlink) = &mut visit.downlink {
            let was_working = downlink.probes.is_proven()
                || downlink.confirmed_until.is_some()
                || visit.is_inherited;
            let sent = downlink.run(
                (host, at),
                &mut self.ledger,
                visit.claim.is_none(),
                shared,
                wake,
            );
            if downlink.is_stalled() && was_working {
                visit.stalled_after.get_or_insert(shared.now - silence);
            }
            shared.counters.released += sent.released;
            shared.drops.max_age += sent.too_old;
            self.given_up.max_age += sent.too_old;
            if !visit.is_stalled()
                && visit.claim.is_none()
                && let Some(record) = shared.history.get_mut(self.record)
            {
                record.released += sent.released;
                record.given_up += std::mem::take(&mut self.given_up);
                record.round_trip = visit
                    .downlink
                    .as_ref()
                    .and_then(|it| Some(it.probes.round_trip()?.least));
            }
        }
        visit.keep_in_touch((host, at), silence, &self.ledger, shared, wake);
        if shared.config.mode == Mode::Predictive
            && visit.is_fresh(silence)
            && !visit.is_missing(silence)
        {
            self.reports.expire(shared.now);
            self.reports.run(
                |shared| shared.subjects(host, subject),
                around.routing,
                shared,
                wake,
            );
        }
    }

    fn apply_limits(&mut self, others_bytes: usize, shared: &mut Shared, wake: &mut Wake) {
        let (now, hold) = (shared.now, shared.config.hold);
        let room = shared
            .config
            .hold_bytes
            .min(shared.config.hold_bytes_total.saturating_sub(others_bytes));
        if self.ledger.bytes() + self.intake.bytes() > room {
            self.intake.stop_waiting(&mut self.ledger);
            let overflow = self.ledger.discard_while(|_, bytes| bytes > room);
            shared.drops.hold_full += overflow;
            self.given_up.hold_bytes += overflow;
        }
        // A backlog grows old while it is released, so `hold` counts from the last sign of life.
        let alive = self
            .heard
            .max(self.custody.as_ref().and_then(Custody::last_read));
        let deadline = |entry: &Entry| alive.map_or(entry.at, |alive| alive.max(entry.at)) + hold;
        if self
            .visit
            .as_ref()
            .is_none_or(|visit| visit.claim.is_none())
        {
            let expired = self.ledger.discard_while(|entry, _| now >= deadline(entry));
            shared.counters.expired += expired;
            self.given_up.hold += expired;
            // Packets expire one after another, and are dropped in batches.
            wake.by(self
                .ledger
                .oldest_owed()
                .map(|(_, entry)| deadline(entry) + hold / 16));
        }
        let horizon = self.custody.as_ref().map(|custody| {
            custody.frontier(&self.ledger, self.intake.incomplete_from()) - SKEW * 2
        });
        self.ledger.forget_settled(horizon);
        if self.yielded.is_none() && self.intake.is_idle() || self.custody.is_none() {
            self.ledger.drop_names();
        }
    }

    /// The kernel delivers while nothing has to go first, and the radio is known to work.
    pub fn set_gate(&mut self, shared: &mut Shared) {
        let is_flowing = self.visit.as_ref().is_some_and(|visit| !visit.is_stalled())
            && !self.ledger.has_unsent()
            && !self.intake.is_ordering();
        let gate = self.attachment().filter(|_| is_flowing);
        if std::mem::replace(&mut self.gate, gate) != gate {
            shared.emit(Outcome::Act(Action::Station(self.host, gate)));
            shared.emit(Outcome::GateMoved(self.host));
        }
    }

    fn announce(&mut self, shared: &mut Shared, around: Surroundings, wake: &mut Wake) {
        let (silence, is_ours, relay) = (self.silence(shared.now), self.is_ours(), self.relay());
        let Some(at) = self
            .at
            .filter(|_| shared.config.holds() && self.heard.is_some())
        else {
            return;
        };
        if self.visit.is_none() && !(is_ours && self.held() > 0) {
            return;
        }
        let settled_before = self.settled_before().filter(|_| is_ours);
        let presence = Presence {
            mac: at.mac,
            is_missing: self
                .visit
                .as_ref()
                .is_none_or(|visit| visit.is_missing(silence)),
            ignores_tags: self.search.ignores_tags,
            silence,
            settled_age: settled_before.map(|before| shared.now.saturating_duration_since(before)),
            lifetime: Duration::ZERO,
        };
        let announcer = self
            .visit
            .as_mut()
            .map_or(&mut self.announcer, |visit| &mut visit.announcer);
        if announcer.run(self.subject, presence, relay, around.routing, shared, wake)
            && self.visit.is_none()
        {
            shared.emit(Outcome::StillAwaited(self.host));
        }
    }

    /// Drops all that is held, because the station is being forgotten.
    pub fn clear(&mut self, shared: &mut Shared) {
        self.depart(false, shared);
        self.drop_packets(shared);
    }

    fn drop_packets(&mut self, shared: &mut Shared) {
        std::mem::take(&mut self.intake).stop_waiting(&mut self.ledger);
        shared.counters.expired += self.ledger.discard_while(|_, _| true);
        (self.ledger, self.custody) = (Ledger::default(), None);
    }
}
