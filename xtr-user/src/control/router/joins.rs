//! Takes a vehicle's multicast channels along with it (draft-ietf-lisp-predictive-rlocs §6). The RSU
//! that has the vehicle tells those in its window to join, so that packets get there before it does.

use std::{
    collections::{BTreeSet, VecDeque},
    net::IpAddr,
};

use super::{context::Context, map_cache::MapCache, multicast::is_routed, view::View};
use crate::{
    control::{
        plane::Host,
        rsu::{RoadSideUnit, Routing},
    },
    status,
    wire::handover::{Body, Channel, Handover},
};

/// The most tasks that may wait for a lookup. One that is turned away comes again in 250 ms.
const MAX_DEFERRED: usize = 64;

/// A step in passing on one station's joins. `from` is the RSU that has the station.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    /// The station is here: note that in our own tracker of it, and go on to [`Self::TellWindow`].
    Announce,
    /// Tell the RSUs in the station's window to join its channels.
    TellWindow,
    /// Tell the RSU that has taken the station over to join its channels.
    TellSuccessor(IpAddr),
    /// Join a channel, because the station may come to us.
    Accept { from: IpAddr, channel: Channel },
    /// The same, on the word of an ITR that relays for `from`.
    AcceptRelayed {
        itr: IpAddr,
        from: IpAddr,
        channel: Channel,
    },
    /// As the channel's ITR, note where the station is, and go on to [`Self::RelayToWindow`].
    Relay { from: IpAddr, channel: Channel },
    /// Pass a join on to the RSUs in the station's window, not all of which `from` can reach.
    RelayToWindow { from: IpAddr, channel: Channel },
}

pub enum Outcome {
    /// Send a hand-over message to this router.
    Tell(IpAddr, Handover),
    /// Look the station's path up.
    Prefetch(Host),
    /// The station is at `rsu`. This is evidence for the router's tracker of it.
    Sighted { station: Host, rsu: IpAddr },
    /// Join this channel for a station that is not here yet.
    Expect(Host, Channel),
    /// Give this back to [`Joins::run`], once the outcomes before it have taken effect.
    Next(Host, Task),
}

#[derive(Default)]
pub struct Joins {
    /// The tasks that wait for the lookup of their station's path.
    deferred: BTreeSet<(Host, Task)>,
    joins_relayed: u64,
    unexpected_message: u64,
    outcomes: VecDeque<Outcome>,
}

impl Joins {
    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add("router", "joins_relayed", self.joins_relayed);
        counters.add("dropped", "unexpected_message", self.unexpected_message);
    }

    pub fn run(
        &mut self,
        cx: &Context,
        view: View,
        rsu: Option<&RoadSideUnit>,
        station: Host,
        task: Task,
    ) {
        match (task, rsu) {
            (Task::Announce, Some(_)) => self.announce(cx, view, station),
            (Task::TellWindow, Some(rsu)) => self.tell_window(cx, view, rsu, station),
            (Task::TellSuccessor(successor), _) => {
                for channel in view.multicast.channels_of(station) {
                    self.tell(successor, station, Body::Join(channel));
                }
            }
            (Task::Announce | Task::TellWindow, None) => {}
            (Task::Accept { from, channel }, Some(rsu)) => {
                self.accept(cx, view, rsu, station, from, channel)
            }
            (Task::AcceptRelayed { itr, from, channel }, Some(rsu))
                if rsu.trusts(itr, station, &view) =>
            {
                self.accept(cx, view, rsu, station, from, channel)
            }
            // An ITR relays only for an RSU that it feeds.
            (Task::Relay { from, channel }, _) if view.is_locator(from) => {
                self.relay(view, station, from, channel)
            }
            (Task::RelayToWindow { from, channel }, _) => {
                self.relay_to_window(cx, view, station, from, channel)
            }
            (Task::Accept { .. } | Task::AcceptRelayed { .. } | Task::Relay { .. }, _) => {
                self.unexpected_message += 1
            }
        }
    }

    /// The mapping system has answered, so the tasks whose station's path is now known can go on.
    pub fn on_answer(&mut self, map_cache: &MapCache) {
        let ready = self
            .deferred
            .extract_if(.., |(station, _)| map_cache.has_mapping(*station));
        self.outcomes
            .extend(ready.map(|(station, task)| Outcome::Next(station, task)));
    }

    /// Gives up on every deferred task. Each comes again with its station's next announcement.
    pub fn on_lookup_failed(&mut self) {
        self.deferred.clear();
    }

    fn announce(&mut self, cx: &Context, view: View, station: Host) {
        if view.multicast.groups_of(station).next().is_none() {
            return;
        }
        self.defer(view, station, Task::Announce);
        if let Some(rsu) = cx.listed_rloc() {
            self.outcomes.push_back(Outcome::Sighted { station, rsu });
        }
        self.outcomes
            .push_back(Outcome::Next(station, Task::TellWindow));
    }

    fn tell_window(&mut self, cx: &Context, view: View, rsu: &RoadSideUnit, station: Host) {
        let channels = view.multicast.channels_of(station);
        let neighbours = rsu.neighbours_of(station, &view);
        let out_of_reach = !neighbours.iter().all(|&rsu| cx.links.can_send_to(rsu));
        let relay = (rsu.multicast_itr(station))
            .filter(|&itr| out_of_reach && rsu.trusts(itr, station, &view));
        if let Some(itr) = relay {
            for &channel in &channels {
                self.tell(itr, station, Body::RelayJoin(channel));
            }
        }
        let tracked = cx
            .listed_rloc()
            .and_then(|own| view.vehicle_passing(station, own));
        let window = tracked.map_or(&neighbours[..], |vehicle| vehicle.tracker.window());
        // With a relay, the far RSUs are left to it. The near ones are told even so, in case that
        // ITR is of another make.
        for &other in window {
            if cx.is_peer(other) && (relay.is_none() || neighbours.contains(&other)) {
                for &channel in &channels {
                    self.tell(other, station, Body::Join(channel));
                }
            }
        }
    }

    fn accept(
        &mut self,
        cx: &Context,
        view: View,
        rsu: &RoadSideUnit,
        station: Host,
        from: IpAddr,
        channel: Channel,
    ) {
        let Channel { source, group } = channel;
        let one_family = source.is_none_or(|source| source.is_ipv4() == group.is_ipv4());
        if !cx.may_roam(station) || !is_routed(group) || !one_family {
            self.unexpected_message += 1;
        } else if view.is_on_path(station, from)
            || rsu.neighbours_of(station, &view).contains(&from)
        {
            self.outcomes.push_back(Outcome::Expect(station, channel));
        } else {
            self.defer(view, station, Task::Accept { from, channel });
        }
    }

    fn relay(&mut self, view: View, station: Host, from: IpAddr, channel: Channel) {
        if !view.is_on_path(station, from) {
            return self.defer(view, station, Task::Relay { from, channel });
        }
        self.joins_relayed += 1;
        self.outcomes.extend([
            Outcome::Sighted { station, rsu: from },
            Outcome::Next(station, Task::RelayToWindow { from, channel }),
        ]);
    }

    fn relay_to_window(
        &mut self,
        cx: &Context,
        view: View,
        station: Host,
        from: IpAddr,
        channel: Channel,
    ) {
        let Some(vehicle) = view.vehicle_passing(station, from) else {
            return;
        };
        for &rsu in vehicle.tracker.window() {
            if rsu != from && cx.is_peer(rsu) {
                self.tell(rsu, station, Body::RelayedJoin { from, channel });
            }
        }
    }

    /// If a station's path is not known, looks it up, and keeps the task until it is.
    fn defer(&mut self, view: View, station: Host, task: Task) {
        if !view.map_cache.has_mapping(station) && self.deferred.len() < MAX_DEFERRED {
            self.deferred.insert((station, task));
            self.outcomes.push_back(Outcome::Prefetch(station));
        }
    }

    fn tell(&mut self, router: IpAddr, station: Host, body: Body) {
        self.outcomes
            .push_back(Outcome::Tell(router, station.message(0, body)));
    }
}
