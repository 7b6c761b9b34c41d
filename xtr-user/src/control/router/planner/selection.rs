//! Which locators of a mapping get its packets (RFC 9300 §9).

use std::net::IpAddr;

use xtr_common::MAX_COPIES;

use crate::{
    control::{
        plane::ForwardingMode,
        router::{context::Context, map_cache::LocatorSet, reachability::Reachability},
    },
    predict::nearest_locator,
    wire::{Address, ElpHop, Locator},
};

/// A locator that we could send to.
struct Candidate<'a> {
    rloc: IpAddr,
    locator: &'a Locator,
    /// Neither our probes nor its site's status bits say that it is down.
    live: bool,
}

/// Chooses among locators by what the router knows of itself and of their health.
#[derive(Clone, Copy)]
pub struct Selector<'a> {
    pub cx: &'a Context,
    pub reachability: &'a Reachability,
}

impl Selector<'_> {
    /// Chooses where a cohort's packets go. `down` has a bit set for each locator that its site
    /// says is down. Gives `None` if no locator can be used, or if the cohort is a vehicle whose
    /// path, at `path_priority`, is as good as any.
    pub fn select(
        self,
        set: &LocatorSet,
        down: u32,
        path_priority: Option<u8>,
    ) -> Option<ForwardingMode> {
        if set.multicast {
            return Some(ForwardingMode::Replicate(
                self.next_tree_level(&set.locators),
            ));
        }
        let mut candidates = self.candidates(&set.locators, down);
        // Probes that all fail may only be unanswered, so a dead locator is better than none.
        if path_priority.is_some() || candidates.iter().any(|candidate| candidate.live) {
            candidates.retain(|candidate| candidate.live);
        }
        let best = candidates
            .iter()
            .map(|candidate| candidate.locator.priority)
            .min()?;
        if path_priority.is_some_and(|priority| priority <= best) {
            return None;
        }
        candidates.retain(|candidate| candidate.locator.priority == best);
        if let Some(nearest) = self.nearest(&candidates) {
            candidates.retain(|candidate| candidate.rloc == nearest);
        }
        if candidates
            .iter()
            .any(|candidate| candidate.locator.weight > 0)
        {
            candidates.retain(|candidate| candidate.locator.weight > 0);
        }
        candidates.truncate(MAX_COPIES);
        let weight = |candidate: &Candidate| u32::from(candidate.locator.weight.max(1));
        let total: u32 = candidates.iter().map(weight).sum();
        // Each gets its share of the 16-bit hash values, and is listed with the last of them.
        let shares = candidates.iter().scan(0, |sum, candidate| {
            *sum += weight(candidate);
            Some((candidate.rloc, ((*sum << u16::BITS) / total - 1) as u16))
        });
        Some(ForwardingMode::Balance(shares.collect()))
    }

    /// The RLOCs whose health could change the choice, except those of a vehicle's path.
    pub fn worth_probing(self, set: &LocatorSet) -> Vec<IpAddr> {
        if set.multicast {
            return Vec::new();
        }
        let usable = set
            .locators
            .iter()
            .filter(|locator| locator.priority != u8::MAX);
        let rlocs = usable.flat_map(|locator| match locator.address.elp() {
            Some(hops) => self.hops_ahead(hops),
            None => self.next_rloc(&locator.address).into_iter().collect(),
        });
        rlocs.filter(|&rloc| self.cx.is_peer(rloc)).collect()
    }

    pub fn is_reachable(self, rloc: IpAddr) -> bool {
        self.reachability.is_reachable(self.cx, rloc)
    }

    fn candidates(self, locators: &[Locator], down: u32) -> Vec<Candidate<'_>> {
        let usable = (0..)
            .zip(locators)
            .filter(|(_, locator)| locator.reachable && locator.priority != u8::MAX);
        let candidates = usable.filter_map(|(index, locator)| {
            let rloc = self
                .next_rloc(&locator.address)
                .filter(|&rloc| self.cx.is_peer(rloc))?;
            let is_down = down.checked_shr(index).is_some_and(|bits| bits & 1 == 1);
            Some(Candidate {
                rloc,
                locator,
                live: !is_down && self.is_reachable(rloc),
            })
        });
        candidates.collect()
    }

    /// The hops of an explicit locator path that may come next: the one after ours, and those
    /// beyond any that is not strict (RFC 8060 §4.6).
    fn hops_ahead(self, hops: &[ElpHop]) -> Vec<IpAddr> {
        let is_ours = |hop: &ElpHop| {
            hop.address
                .ip()
                .is_some_and(|rloc| self.cx.links.is_own_rloc(rloc))
        };
        let after_ours = hops.iter().rposition(is_ours).map_or(0, |at| at + 1);
        let ahead = hops.get(after_ours..).unwrap_or_default();
        let up_to_strict = ahead
            .split_inclusive(|hop| hop.strict)
            .next()
            .unwrap_or_default();
        up_to_strict
            .iter()
            .filter_map(|hop| hop.address.ip())
            .collect()
    }

    /// The RLOC to encapsulate to for a locator. A replication list has no single one.
    fn next_rloc(self, address: &Address) -> Option<IpAddr> {
        if address.rle().is_some() {
            return None;
        }
        let Some(hops) = address.elp() else {
            return address.ip();
        };
        let ahead = self.hops_ahead(hops);
        ahead
            .iter()
            .find(|&&rloc| self.is_reachable(rloc))
            .or(ahead.first())
            .copied()
    }

    /// The candidate that is nearest to this node, if `prefer-nearest` is on and positions are known.
    fn nearest(self, candidates: &[Candidate]) -> Option<IpAddr> {
        let here = self.cx.here.filter(|_| self.cx.xtr.prefer_nearest)?;
        let placed = candidates.iter().filter_map(|candidate| {
            let learnt = self.cx.positions.get(&candidate.rloc).copied();
            let position = candidate.locator.address.position().or(learnt)?;
            Some(Locator::new(
                Address::from(candidate.rloc).with_position(position),
            ))
        });
        nearest_locator(&placed.collect::<Vec<_>>(), here.point)?
            .address
            .ip()
    }

    /// The RLOCs that we copy a multicast channel to. A level is a depth in the distribution tree:
    /// the ITR feeds the first, and each RTR the one after its own (RFC 8060 §4.9).
    fn next_tree_level(self, locators: &[Locator]) -> Vec<IpAddr> {
        let mut members: Vec<(u8, IpAddr)> = Vec::new();
        for Locator { address, .. } in locators.iter().filter(|locator| locator.reachable) {
            match address.rle() {
                Some(entries) => members.extend(
                    entries
                        .iter()
                        .filter_map(|entry| Some((entry.level, self.next_rloc(&entry.address)?))),
                ),
                None => members.extend(self.next_rloc(address).map(|rloc| (0, rloc))),
            }
        }
        members.sort_unstable();
        members.dedup();
        let links = &self.cx.links;
        let own = members
            .iter()
            .find(|(_, rloc)| links.is_own_rloc(*rloc))
            .map(|(level, _)| *level);
        let below = members
            .iter()
            .find(|(level, _)| own.is_some_and(|own| *level > own));
        // A router that is listed as a receiver, and is no RTR, may be the source's ITR as well.
        let first = members
            .first()
            .filter(|_| own.is_none() || self.cx.xtr.rtr.is_empty());
        let level = below.or(first).map(|(level, _)| *level);
        members
            .into_iter()
            .filter(|&(at, rloc)| Some(at) == level && links.can_send_to(rloc))
            .map(|(_, rloc)| rloc)
            .collect()
    }
}
