//! The hand-over between two RSUs. The new one claims the station; the old one stops delivering and
//! says how far it got; the new one releases the rest.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use rand::RngExt;

use super::{
    Outcome, RoadSideUnit, Surroundings,
    hold::Handoff,
    station::{Claim, State},
};
use crate::{
    config::rsu::Mode,
    control::plane::{Action, Attachment, Host},
    wire::handover::{Body, Mark},
};

/// A claim is sent this often and this many times; then everything held is released.
const RETRY: Duration = Duration::from_millis(20);
const TRIES: u8 = 5;
/// A station that is heard this soon after we gave it up, twice in a row, is in range of two RSUs.
/// Then both deliver for a while, so that they do not take it from each other with every packet.
const REBOUND: Duration = Duration::from_millis(25);
const SHARED: Duration = Duration::from_millis(200);

impl RoadSideUnit {
    /// The kernel has seen a frame from a roaming EID.
    pub fn on_heard(&mut self, at: Instant, host: Host, from: Attachment, around: Surroundings) {
        let host = self.station_for(host);
        let known = self.stations.all.contains_key(&host);
        let Some(station) = self.station(host, true) else {
            return;
        };
        // It was heard before we gave it up.
        if known && station.is_away() && station.at.is_some() && at <= station.since {
            return;
        }
        let moved = station.at.replace(from) != Some(from);
        station.heard = station.heard.max(Some(at));
        match station.state {
            State::Away => {
                let rebound = station.ceded_to.is_some() && at < station.since + REBOUND;
                station.rebounds = if rebound {
                    station.rebounds.saturating_add(1)
                } else {
                    0
                };
                station.shared_until = (station.rebounds > 1).then_some(at + SHARED);
                tracing::debug!(eid = %host, "a station has come");
                self.counters.arrivals += 1;
                self.claim(host, around);
            }
            State::Present if moved => {
                self.act(Action::Station(host, Some(from)));
                self.outcomes.push_back(Outcome::Reattached(host));
            }
            _ => {}
        }
    }

    pub(super) fn claim(&mut self, host: Host, around: Surroundings) {
        let Some(station) = self.stations.all.get(&host) else {
            return;
        };
        let (subject, alone) = (station.subject, station.shared_until.is_none());
        let predictive = self.config.mode == Mode::Predictive;
        let neighbours = if predictive && alone {
            self.neighbours_of(subject, around.routing)
        } else {
            Vec::new()
        };
        let awaited: Vec<_> = neighbours
            .iter()
            .copied()
            .filter(|&rloc| self.links.can_send_to(rloc))
            .collect();
        // A channel's ITR knows the path only if it has had to relay joins.
        let out_of_reach = awaited.len() < neighbours.len();
        let (nonce, relaying) = (self.rng.random(), awaited.is_empty() || out_of_reach);
        let Some(station) = self.stations.all.get_mut(&host) else {
            return;
        };
        let relay = station
            .itrs
            .iter()
            .max_by_key(|(_, last)| *last)
            .map(|(itr, _)| *itr)
            .or_else(|| station.channel.filter(|_| out_of_reach)?.1)
            .filter(|_| predictive && alone);
        let worth_waiting = station.hold.len() > 0 && (!awaited.is_empty() || relay.is_some());
        station.ceded_to = None;
        let claim = Claim {
            nonce,
            asked: self.now,
            tries: 0,
            awaited,
            relay,
            relaying,
            best: None,
        };
        self.stations
            .set_state(host, State::Claiming(claim.into()), self.now);
        self.repeat_claim(host, around);
        self.outcomes.push_back(Outcome::Arrived(host));
        if predictive {
            self.prefetch(host, subject.address);
        }
        self.report_station(host, around);
        if !worth_waiting {
            self.admit(host, around);
        }
    }

    pub(super) fn repeat_claim(&mut self, host: Host, around: Surroundings) {
        let Some(station) = self.stations.all.get_mut(&host) else {
            return;
        };
        let State::Claiming(claim) = &mut station.state else {
            return;
        };
        if claim.tries == TRIES {
            self.counters.claims_unanswered += 1;
            return self.admit(host, around);
        }
        claim.relaying |= claim.tries > 0;
        claim.tries += 1;
        let direct = claim.awaited.iter().map(|&rloc| (rloc, Body::Claim));
        let messages: Vec<_> = direct
            .chain(
                claim
                    .relay
                    .filter(|_| claim.relaying)
                    .map(|itr| (itr, Body::Relay)),
            )
            .collect();
        let (nonce, subject) = (claim.nonce, station.subject);
        messages
            .into_iter()
            .for_each(|(rloc, body)| self.tell(rloc, subject, nonce, body));
        self.timers.set(host, self.now + RETRY);
    }

    pub(super) fn on_yield(
        &mut self,
        from: IpAddr,
        host: Host,
        nonce: u64,
        mark: Option<Mark>,
        around: Surroundings,
    ) {
        let host = self.station_for(host);
        let Some(State::Claiming(claim)) = self
            .stations
            .all
            .get_mut(&host)
            .map(|station| &mut station.state)
        else {
            return;
        };
        if claim.nonce != nonce {
            return;
        }
        claim.awaited.retain(|&rloc| rloc != from);
        claim.best = claim
            .best
            .into_iter()
            .chain(mark)
            .min_by_key(|mark| mark.silence);
        claim.relay.take_if(|itr| *itr == from && claim.relaying);
        if mark.is_some_and(|mark| mark.serving)
            || claim.awaited.is_empty() && claim.relay.is_none()
        {
            self.admit(host, around);
        } else if claim.awaited.is_empty() && !claim.relaying {
            self.repeat_claim(host, around);
        }
    }

    /// Releases what the station has missed, and lets the kernel deliver the rest behind it.
    fn admit(&mut self, host: Host, around: Surroundings) {
        let Some(State::Claiming(claim)) = self.stations.set_state(host, State::Present, self.now)
        else {
            return;
        };
        let Some(at) = self.stations.attachment(host) else {
            return;
        };
        let (handoff, margin) = (
            claim.best.map(|mark| Handoff {
                mark,
                asked: claim.asked,
            }),
            self.config.hold_margin,
        );
        let (held, missed) = self
            .stations
            .edit_hold(host, |hold| (hold.len(), hold.release(handoff, margin)))
            .unwrap_or_default();
        self.counters.released += missed.len() as u64;
        self.counters.suppressed += (held - missed.len()) as u64;
        for arrival in missed {
            self.hand_to(host, at, arrival);
        }
        self.act(Action::Station(host, Some(at)));
        self.outcomes.push_back(Outcome::Admitted(host, at));
        self.on_station_timer(host, around);
    }

    pub(super) fn on_claim(
        &mut self,
        from: IpAddr,
        subject: Host,
        nonce: u64,
        around: Surroundings,
    ) {
        let (host, now) = (self.station_for(subject), self.now);
        if !self.may_roam(subject) || !self.trusts(from, subject, around.routing) {
            self.drops.unexpected_message += 1;
            return;
        }
        let activity = around.kernel.activity(host);
        let mut mark = None;
        if let Some(station) = self.stations.all.get_mut(&host)
            && let Some(heard) = station.heard.max(activity.heard)
        {
            mark = Some(Mark {
                serving: *station.ceded_to.get_or_insert(nonce) == nonce,
                silence: now.saturating_duration_since(station.lag.served_until(heard)),
                delivered: activity
                    .confirmed
                    .map(|(digest, at)| (digest, heard.saturating_duration_since(at))),
            });
            self.depart(host, true);
        }
        self.tell(from, subject, nonce, Body::Yield(mark));
        self.outcomes.push_back(Outcome::Sighted {
            vehicle: subject,
            rsu: from,
        });
    }
}
