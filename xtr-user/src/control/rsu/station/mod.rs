//! One roaming EID at one RSU. Each input changes its state, and [`Station::run`] then does all that
//! has become due.

mod messages;

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    announcer::Announcer,
    backlog::{Backlog, Standing},
    boundary::{Outcome, Surroundings},
    claim::Claim,
    reports::Reports,
    search::Search,
    shared::{Load, Shared, Wake},
    visit::{Sign, Visit},
    yielding::Yielding,
};
use crate::{
    config::rsu::Mode,
    control::plane::{Action, Arrival, Attachment, Host, Origin},
    wire::handover::{NEAR_HOPS, Presence},
};

/// What an RSU knows of one roaming EID.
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
    /// Where the kernel has been told to deliver its packets. While this *gate* is `None`, the kernel
    /// hands them to us.
    pub gate: Option<Attachment>,
    /// The radio has named it by its EID, and not yet said that it has left.
    pub is_attached: bool,
    pub search: Search,
    pub backlog: Backlog,
    reports: Reports,
    yielding: Yielding,
    announcer: Announcer,
    /// The ITR of the last packet for a multicast group that it listens to, or of the last message
    /// that came by way of an ITR.
    pub other_itr: Option<IpAddr>,
    last_multicast: Option<Instant>,
    /// The source whose mapping was last fetched for it.
    prefetched: Option<IpAddr>,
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
            backlog: Backlog::default(),
            reports: Reports::default(),
            yielding: Yielding::default(),
            announcer: Announcer::default(),
            other_itr: None,
            last_multicast: None,
            prefetched: None,
        }
    }

    /// Where it is, once its claim has ended.
    pub fn attachment(&self) -> Option<Attachment> {
        self.visit
            .as_ref()
            .filter(|it| it.claim.is_none())
            .and(self.at)
    }

    fn is_flowing(&self) -> bool {
        self.visit.as_ref().is_some_and(|it| it.is_flowing())
    }

    pub fn load(&self, now: Instant) -> Load {
        let visit = self.visit.as_ref();
        Load {
            here: visit.is_some().into(),
            busy: visit.is_some_and(|it| it.is_busy(now)).into(),
            releasing: (self.is_flowing() && self.backlog.ledger.has_unsent()).into(),
            missing: (visit.is_some_and(|it| it.is_stalled()) || self.search.is_running()).into(),
            bytes: self.backlog.bytes(),
        }
    }

    fn silence(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.heard.unwrap_or(self.since))
    }

    /// Whether we have served it, and no other RSU is known to have since.
    fn is_ours(&self) -> bool {
        self.backlog.has_custody() && !self.yielding.has_yielded()
    }

    /// Goes on delivering where the kernel does already: for an earlier process, or because a reload
    /// has turned holding on or off.
    pub fn inherit(&mut self, at: Attachment, shared: &mut Shared) {
        self.backlog.clear(shared);
        let visit = Visit::inherited(self.heard.is_none(), &mut self.backlog, shared);
        self.search.on_found(at.mac);
        (self.visit, self.at, self.gate) = (Some(visit.into()), Some(at), Some(at));
        shared.emit(Outcome::Act(Action::Station(self.host, self.gate)));
    }

    /// Its timer has fired. While the kernel delivers to it, only the kernel knows what it has sent.
    pub fn on_timer(&mut self, shared: &mut Shared, around: Surroundings) {
        let Some(visit) = &mut self.visit else { return };
        let (activity, multicast_itr) = visit.read_kernel(self.host, shared, around);
        self.other_itr = multicast_itr.or(self.other_itr);
        if let Some((itr, at)) = activity.itr.zip(activity.delivered) {
            self.reports.note_if_recent(itr, at, shared.now);
        }
        if let Some(at) = activity.heard {
            self.on_sign(at, Sign::Frame, shared);
        }
    }

    /// Takes a packet for it, or for a group that it listens to. `is_delivered` says that the kernel
    /// has sent it on, and this is only a copy.
    pub fn on_packet(&mut self, arrival: Arrival, is_delivered: bool, shared: &mut Shared) {
        let (now, source) = (shared.now, arrival.packet.source);
        let is_unicast = !arrival.packet.destination.is_multicast();
        match is_unicast {
            true => self.subject = arrival.to(),
            false => self.last_multicast = Some(now),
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
                shared.prefetch(self.host, source);
                shared.prefetch(self.host, self.subject.address);
            }
        }
        if shared.config.holds() {
            let delivered = is_delivered.then_some(arrival.at);
            let visit = self.visit.as_mut();
            let standing = visit.map_or(Standing::Held, |it| it.standing(delivered, &self.backlog));
            return self.backlog.add(arrival, standing, shared);
        }
        let station = is_unicast.then_some(self.host);
        match self.attachment() {
            _ if is_delivered => {}
            Some(to) => shared.emit(Outcome::Deliver {
                to,
                station,
                arrival,
            }),
            None => shared.drops.station_absent += 1,
        }
    }

    /// A frame from it arrived `at`.
    pub fn on_heard(
        &mut self,
        at: Instant,
        from: Attachment,
        shared: &mut Shared,
        around: Surroundings,
    ) {
        let now = shared.now;
        if self.visit.is_some() {
            if self.at.replace(from) != Some(from) && self.attachment().is_some() {
                self.search.on_found(from.mac);
                shared.emit(Outcome::Reattached(self.host));
            }
            return self.on_sign(at, Sign::Frame, shared);
        }
        let is_stale = self.at.is_some() && at <= self.since;
        // Two RSUs that both hear it must not take it from each other with every frame.
        if is_stale || self.search.is_served_elsewhere(now) && self.yielding.overhear(at) {
            return;
        }
        tracing::debug!(eid = %self.host, "a station has come");
        shared.counters.arrivals += 1;
        if let Some(last) = self.heard.filter(|_| self.is_ours()) {
            let gap = at.saturating_duration_since(last);
            self.backlog
                .open_record(self.host, shared.own_rloc(), Some(gap), shared);
        }
        let mut visit = Visit::new(self.search.ignores_tags, &self.backlog, shared);
        (self.since, self.at, self.heard) = (now, Some(from), Some(at));
        self.announcer = Announcer::default();
        self.reports.restart(now);
        shared.introduce_gateway(self.host, from);
        shared.emit(Outcome::Arrived(self.host));
        visit.claim = self.claim(shared, around).map(Box::new);
        if self.visit.insert(visit.into()).claim.is_none() {
            self.admit(None, shared);
        }
        self.search.on_found(from.mac);
    }

    /// Takes a sign of life that came `at`, during a visit.
    pub fn on_sign(&mut self, at: Instant, sign: Sign, shared: &mut Shared) {
        let is_news = sign != Sign::Frame || Some(at) > self.heard;
        let Some(visit) = self.visit.as_mut().filter(|_| is_news) else {
            return;
        };
        self.heard = self.heard.max(Some(at));
        visit.on_sign(self.host, at, sign, &mut self.backlog, shared);
        self.search.ignores_tags = visit
            .downlink
            .as_ref()
            .is_some_and(|it| it.probes.ignores_tags());
    }

    /// Claims it from the other RSUs. It gives the claim if their answers are worth waiting for.
    fn claim(&self, shared: &mut Shared, around: Surroundings) -> Option<Claim> {
        if shared.config.mode == Mode::Reactive {
            return None;
        }
        shared.prefetch(self.host, self.subject.address);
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
        let may_be_owed = custodian.is_some() || self.backlog.held() > 0;
        (shared.config.holds() && !self.is_ours() && may_be_owed && claim.has_someone_to_ask())
            .then_some(claim)
    }

    /// Starts delivering, after a claim or without one.
    fn admit(&mut self, claim: Option<Claim>, shared: &mut Shared) {
        match claim {
            Some(claim) => {
                let (from, gap) = claim
                    .best
                    .map(|best| (best.peer.rloc, best.mark.silence))
                    .unzip();
                self.backlog.take_over(claim, shared);
                self.backlog.open_record(self.host, from, gap, shared);
            }
            None if shared.config.holds() => self.backlog.take_custody(shared.now),
            None => {}
        }
        self.yielding.take_back();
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
        self.backlog.ledger.rewind();
        (self.since, self.prefetched, self.is_attached) = (shared.now, None, false);
        shared.counters.departures += 1;
        // An earlier process registered it, and another router may have since.
        let taken_over = taken_over || visit.is_unheard;
        shared.emit(Outcome::Departed {
            station: self.host,
            taken_over,
        });
    }

    /// Does all that is due, and gives the time to call again. `None` means that the station can be
    /// forgotten. `others_bytes` is what all other stations hold.
    pub fn run(
        &mut self,
        others_bytes: usize,
        shared: &mut Shared,
        around: Surroundings,
    ) -> Option<Instant> {
        let (now, subject) = (shared.now, self.subject);
        let wake = &mut Wake(now + shared.config.timeout);
        let visit = self.visit.as_mut();
        if let Some(claim) =
            visit.and_then(|it| it.claim.take_if(|it| it.run(subject, shared, wake)))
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
        self.backlog
            .read_on(subject, windows_moved, self.is_ours(), shared, wake);
        self.run_visit(shared, around, wake);
        if self.visit.as_ref().is_none_or(|it| it.claim.is_none()) {
            self.backlog
                .limit_age(self.heard.max(self.search.heard_elsewhere()), shared, wake);
        }
        self.backlog
            .limit_bytes(others_bytes, self.is_flowing(), shared);
        self.set_gate(shared);
        self.announce(shared, around, wake);
        self.reports.expire(now);
        if self.visit.is_some() {
            return Some(wake.0);
        }
        self.search.run(
            self.host,
            self.backlog.held() > 0,
            around.routing,
            shared,
            wake,
        );
        let interest = self
            .search
            .last_interest()
            .map_or(self.since, |at| at.max(self.since));
        (self.backlog.is_needed() || now < interest + shared.config.timeout).then_some(wake.0)
    }

    fn run_visit(&mut self, shared: &mut Shared, around: Surroundings, wake: &mut Wake) {
        let (host, subject, silence) = (self.host, self.subject, self.silence(shared.now));
        let (Some(visit), Some(at)) = (&mut self.visit, self.at) else {
            return;
        };
        if silence > Visit::timeout(self.is_attached, at, shared) {
            return self.depart(false, shared);
        }
        visit.run((host, at), silence, &mut self.backlog, shared, wake);
        if shared.config.mode == Mode::Predictive
            && visit.is_fresh(silence)
            && !visit.is_missing(silence)
        {
            self.reports.run(
                |shared| shared.subjects(host, subject),
                around.routing,
                shared,
                wake,
            );
        }
    }

    /// The kernel delivers while nothing has to go first, and the radio is known to work.
    pub fn set_gate(&mut self, shared: &mut Shared) {
        let is_open = self.is_flowing() && self.backlog.is_clear() && !self.backlog.is_ordering();
        self.move_gate(self.at.filter(|_| is_open), shared);
    }

    /// Sends all that waits at once, since nothing will be left to pace it, and opens the gate.
    pub fn leave_to_kernel(&mut self, shared: &mut Shared) {
        if let Some(to) = self.visit.as_ref().and(self.at) {
            for arrival in self.backlog.take_unsent(shared.now) {
                shared.emit(Outcome::Deliver {
                    to,
                    station: None,
                    arrival,
                });
            }
            self.move_gate(Some(to), shared);
        }
    }

    fn move_gate(&mut self, gate: Option<Attachment>, shared: &mut Shared) {
        if std::mem::replace(&mut self.gate, gate) != gate {
            shared.emit(Outcome::Act(Action::Station(self.host, gate)));
            shared.emit(Outcome::GateMoved(self.host));
        }
    }

    /// Tells the other RSUs of it while it is here, or is away and owed packets that are ours to hold.
    fn announce(&mut self, shared: &mut Shared, around: Surroundings, wake: &mut Wake) {
        let is_our_duty = self.visit.is_some() || self.is_ours() && self.backlog.held() > 0;
        let Some(at) = self
            .at
            .filter(|_| is_our_duty && shared.config.holds() && self.heard.is_some())
        else {
            return;
        };
        let silence = self.silence(shared.now);
        let settled_before = self.backlog.settled_before().filter(|_| self.is_ours());
        let presence = Presence {
            mac: at.mac,
            is_missing: self.visit.as_ref().is_none_or(|it| it.is_missing(silence)),
            ignores_tags: self.search.ignores_tags,
            silence,
            settled_age: settled_before.map(|at| shared.now.saturating_duration_since(at)),
            lifetime: Duration::ZERO,
        };
        let relay = self.reports.latest_itr().or(self.other_itr);
        if self
            .announcer
            .run(self.subject, presence, relay, around.routing, shared, wake)
            && self.attachment().is_none()
        {
            shared.emit(Outcome::StillAwaited(self.host));
        }
    }
}
