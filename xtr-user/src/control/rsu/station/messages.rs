//! What a station's RSU does with the hand-over messages that other routers send about it.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use super::Station;
use crate::{
    control::{
        plane::{Arrival, Host, Origin},
        rsu::{
            boundary::{Outcome, Routing, Surroundings},
            claim::Claim,
            ledger::SKEW,
            search::TRANSIT,
            shared::{Peer, Shared},
        },
    },
    wire::handover::{Body, Mark, Page, Presence},
};

impl Station {
    /// Whether packets may be sent to a router: an RSU of the path, or one of the station's ITRs.
    /// Anyone can pose as the latter, so the settings or the mapping system must know it too.
    fn may_lend_to(&self, router: IpAddr, shared: &Shared, routing: &dyn Routing) -> bool {
        let is_feeding = self.reports.knows(router) || self.other_itr == Some(router);
        shared.is_fellow_rsu(router, self.subject, routing)
            || is_feeding && (shared.lists_itr(router) || routing.is_locator(router))
    }

    fn give_way(&mut self, nonce: Option<u64>, shared: &mut Shared) {
        let has_yielded = self.yielding.has_yielded();
        if self.visit.is_some() || !has_yielded {
            let was_serving = !has_yielded
                && self
                    .visit
                    .as_ref()
                    .is_none_or(|it| it.claim.is_none() && !it.is_unheard);
            self.yielding
                .give_up(nonce.filter(|_| was_serving), shared.now);
        }
        self.depart(true, shared);
    }

    /// Whether a claim must wait for the end of our own, whose result belongs in the answer.
    pub fn defers_claim(&self, nonce: u64, now: Instant) -> bool {
        let own = self.visit.as_ref().and_then(|visit| visit.claim.as_ref());
        own.is_some_and(|own| own.defers_others(now)) && !self.yielding.has_answered(nonce)
    }

    /// Gives the station up to another RSU, and says how far deliveries have got.
    pub fn on_claim(
        &mut self,
        from: IpAddr,
        nonce: u64,
        shared: &mut Shared,
        around: Surroundings,
    ) -> Option<Mark> {
        let (now, activity) = (shared.now, around.kernel.activity(self.host));
        let has_served =
            self.backlog.has_custody() || !shared.config.holds() && self.heard.is_some();
        let is_rsu = shared.is_fellow_rsu(from, self.subject, around.routing);
        if self.yielding.note_claim(nonce) {
            self.search.on_claim(from, now);
            if self.visit.is_some() || self.is_ours() {
                self.heard = self.heard.max(activity.heard);
                self.search.on_yielded(
                    is_rsu.then_some(Peer {
                        rloc: from,
                        via: None,
                    }),
                    now,
                );
            }
            if has_served || self.visit.is_some() {
                self.give_way(Some(nonce), shared);
            }
        }
        let serving = self.yielding.was_serving_at(nonce);
        let may_borrow =
            self.yielding.has_yielded() && self.may_lend_to(from, shared, around.routing);
        self.backlog
            .mark(serving, self.heard, may_borrow.then_some(nonce), shared)
            .or_else(|| {
                let heard = self.heard.filter(|_| has_served)?;
                let delivered = activity
                    .confirmed
                    .map(|(digest, at)| (digest, heard.saturating_duration_since(at)));
                Some(Mark {
                    serving,
                    silence: now.saturating_duration_since(heard),
                    delivered,
                    ledger: None,
                })
            })
    }

    /// Handles any message about it but a claim. The message names it as `subject`.
    pub fn on_message(
        &mut self,
        (from, nonce): (Peer, u64),
        subject: Host,
        body: Body,
        shared: &mut Shared,
        around: Surroundings,
    ) {
        let now = shared.now;
        match body {
            Body::ReportAck { in_window } => {
                let is_steady = now - in_window + SKEW <= self.since;
                self.reports.on_acknowledged(from.rloc, is_steady, now);
            }
            Body::Locate => self.on_locate(from.rloc, subject, shared),
            Body::Yield(mark) => {
                if let Some(claim) = self.claim_with(nonce) {
                    claim.on_yield(from.rloc, mark, now);
                }
            }
            Body::Presence(presence) => self.on_presence(from, subject, &presence, shared),
            Body::Read { from: index, stamp } => {
                let itrs = self.reports.itrs();
                if self
                    .backlog
                    .on_read((from, nonce), (index, stamp), subject, itrs, shared)
                    && from.via.is_none()
                {
                    shared.emit(Outcome::Lent {
                        station: self.host,
                        to: from.rloc,
                    });
                }
            }
            Body::Page(page) => self.on_page(from, nonce, &page, shared),
            // During a claim it means only that our request has overtaken that.
            Body::Closed => _ = self.backlog.on_page(nonce, None, now),
            Body::Fetch(ids)
                if self.may_lend_to(from.via.unwrap_or(from.rloc), shared, around.routing) =>
            {
                self.backlog.on_fetch((from, nonce), subject, &ids, shared);
            }
            Body::Supply { id, packet } => {
                let origin = Origin::Tunnel {
                    rloc: from.rloc,
                    ttl: packet.ttl,
                    tos: packet.tos,
                };
                let arrival = Arrival {
                    at: now,
                    instance: subject.instance,
                    origin,
                    packet,
                };
                self.backlog.on_supply(nonce, id, arrival, shared);
            }
            _ => shared.drops.unexpected_message += 1,
        }
    }

    fn claim_with(&mut self, nonce: u64) -> Option<&mut Claim> {
        self.visit
            .as_mut()?
            .claim
            .as_deref_mut()
            .filter(|claim| claim.nonce == nonce)
    }

    /// An ITR has lost the vehicle, and asks whether it is here.
    fn on_locate(&mut self, itr: IpAddr, subject: Host, shared: &mut Shared) {
        let silence = self.silence(shared.now);
        self.subject = subject;
        self.reports.on_locate(itr, shared.now);
        match (&mut self.visit, self.at) {
            (Some(visit), Some(at)) if !visit.is_fresh(silence) => {
                visit.solicit_now(self.host, at, shared)
            }
            (Some(_), _) => {}
            (None, _) => self.search.seek(shared.now),
        }
    }

    fn on_presence(&mut self, from: Peer, subject: Host, presence: &Presence, shared: &mut Shared) {
        let now = shared.now;
        self.other_itr = from.via.or(self.other_itr);
        if let Some(claim) = self.visit.as_mut().and_then(|visit| visit.claim.as_mut()) {
            claim.on_presence(from.rloc);
        }
        if self.is_ours() || self.visit.is_some() {
            // If the sender has taken custody without our yield, whoever hears the station has it.
            let is_outdated = presence.settled_age.is_some()
                && self.silence(now) > presence.silence + TRANSIT * 2;
            if !is_outdated || self.visit.as_ref().is_some_and(|it| !it.is_stalled()) {
                return;
            }
            self.give_way(None, shared);
        }
        if self.subject == self.host {
            self.subject = subject;
        }
        if self.search.custodian(now, Duration::ZERO).is_none() {
            shared.prefetch(self.host, subject.address);
        }
        if self
            .search
            .on_presence(from, presence, shared.config.hold, now)
            && let Some(age) = presence.settled_age
        {
            self.backlog.on_settled_elsewhere(now - age, shared);
        }
    }

    fn on_page(&mut self, from: Peer, nonce: u64, page: &Page, shared: &mut Shared) {
        let now = shared.now;
        if let Some(claim) = self.claim_with(nonce) {
            claim.on_page(from, page, now);
        } else if !self.backlog.on_page(nonce, Some(page), now) {
            return;
        }
        for &itr in &page.itrs {
            if shared.links.can_send_to(itr) && !self.reports.knows(itr) {
                self.reports.note(itr, now, now);
            }
        }
    }
}
