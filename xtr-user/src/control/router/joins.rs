//! Taking a vehicle's channels along with it (draft-ietf-lisp-predictive-rlocs §6): the RSU that
//! has it tells those in its window to join.

use std::{collections::BTreeSet, net::IpAddr};

use super::{
    Router,
    cache::Target,
    multicast::is_routed,
    plane::{CohortId, Destination, Host},
};
use crate::{
    predict::Evidence,
    wire::handover::{Body, Channel},
};

const MAX_DEFERRED: usize = 64;

/// The address is that of the RSU that has the member.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Announce,
    Accept(IpAddr, Channel),
    Relay(IpAddr, Channel),
}

/// What waits for the lookup of a member's path.
#[derive(Default)]
pub struct Deferred(BTreeSet<(Host, Task)>);

impl Router {
    /// Has the RSUs in a member's window join its channels, so that its packets get there first.
    pub(super) fn announce_member(&mut self, member: Host) {
        let channels = self.channels_of(member);
        if channels.is_empty() {
            return;
        }
        self.defer(member, Task::Announce);
        let tracked = self
            .listed_rloc()
            .and_then(|own| Some((own, self.group_passing(member, own)?)));
        tracked.inspect(|&(own, id)| self.observe(id, Evidence::Report(own)));
        let neighbours = self.neighbours_of(member);
        let relay = self.stations.channel_itr(member).filter(|&itr| {
            self.trusts(itr, member) && !neighbours.iter().all(|&rsu| self.speaks_to(rsu))
        });
        if let Some(itr) = relay {
            for &channel in &channels {
                self.tell(itr, member, 0, Body::RelayJoin(channel));
            }
        }
        let mut rsus = tracked.map_or_else(|| neighbours.clone(), |(_, id)| self.window_of(id));
        // Our window reaches past those that we cannot. The near ones are told even beside a relay,
        // in case that ITR is of another make.
        rsus.retain(|rsu| relay.is_none() || neighbours.contains(rsu));
        for rsu in rsus {
            for &channel in &channels {
                self.pass(rsu, member, Body::Join(channel));
            }
        }
    }

    fn window_of(&self, id: CohortId) -> Vec<IpAddr> {
        let vehicle = self.groups.vehicle(id);
        vehicle.map_or_else(Vec::new, |vehicle| vehicle.tracker.window().to_vec())
    }

    fn pass(&mut self, rsu: IpAddr, member: Host, join: Body) {
        if self.speaks_to(rsu) && !self.is_own(rsu) {
            self.tell(rsu, member, 0, join);
        }
    }

    /// The member listens to this channel, and may come to us.
    pub(super) fn on_join(&mut self, from: IpAddr, member: Host, channel: Channel) {
        let Channel { source, group } = channel;
        let family = |other: IpAddr| other.is_ipv4() == group.is_ipv4();
        if !self.may_roam(member) || !is_routed(group) || !source.is_none_or(family) {
            return self.counters.dropped.unexpected_message += 1;
        }
        if self.group_passing(member, from).is_none() && !self.neighbours_of(member).contains(&from)
        {
            return self.defer(member, Task::Accept(from, channel));
        }
        self.expect_member(member, source, group);
    }

    pub(super) fn on_relayed_join(
        &mut self,
        itr: IpAddr,
        from: IpAddr,
        member: Host,
        channel: Channel,
    ) {
        match self.trusts(itr, member) {
            true => self.on_join(from, member, channel),
            false => self.counters.dropped.unexpected_message += 1,
        }
    }

    /// An ITR relays only for an RSU that it feeds, and only along the member's path.
    pub(super) fn on_relay_join(&mut self, from: IpAddr, member: Host, channel: Channel) {
        if !self.remotes.contains_key(&from) {
            return self.counters.dropped.unexpected_message += 1;
        }
        let Some(id) = self.group_passing(member, from) else {
            return self.defer(member, Task::Relay(from, channel));
        };
        self.observe(id, Evidence::Report(from));
        self.counters.router.joins_relayed += 1;
        for rsu in self.window_of(id).into_iter().filter(|&rsu| rsu != from) {
            self.pass(rsu, member, Body::RelayedJoin { from, channel });
        }
    }

    /// If a member's path is not known, looks it up, and tries again once it is.
    fn defer(&mut self, member: Host, task: Task) {
        if !self.has_mapping(member) && self.deferred.0.len() < MAX_DEFERRED {
            self.deferred.0.insert((member, task));
            self.prefetch(member.instance, member.address, member.address);
        }
    }

    fn has_mapping(&self, host: Host) -> bool {
        let target = self
            .cache
            .find(Destination::Prefix(host.into()))
            .and_then(|(_, entry)| entry.target.as_ref());
        matches!(target, Some(Target::Route(_) | Target::NameLoop))
    }

    /// Call when a lookup has ended; `failed` gives up on all, since they come again.
    pub(super) fn resume_joins(&mut self, failed: bool) {
        let Deferred(waiting) = std::mem::take(&mut self.deferred);
        for (member, task) in waiting.into_iter().filter(|_| !failed) {
            match task {
                _ if !self.has_mapping(member) => _ = self.deferred.0.insert((member, task)),
                Task::Announce => self.announce_member(member),
                Task::Accept(from, channel) => self.on_join(from, member, channel),
                Task::Relay(from, channel) => self.on_relay_join(from, member, channel),
            }
        }
    }
}
