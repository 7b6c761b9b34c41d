//! Which locators of a mapping get its packets (RFC 9300 §9).

use std::net::IpAddr;

use xtr_common::MAX_COPIES;

use super::{Router, groups::Group, plane::ForwardingMode};
use crate::{
    predict::nearest_locator,
    wire::{Address, ElpHop, Locator},
};

struct Candidate<'a> {
    rloc: IpAddr,
    locator: &'a Locator,
    live: bool,
}

impl Router {
    /// `None` if the group's vehicle decides, or if no locator can be used.
    pub(super) fn spread(&self, group: &Group) -> Option<ForwardingMode> {
        if group.recipe.multicast {
            return Some(ForwardingMode::Replicate(self.tree(&group.recipe.locators)));
        }
        let mut candidates = self.candidates(group);
        // Probes that all fail may only be unanswered, so a dead locator is better than none.
        if group.vehicle.is_some() || candidates.iter().any(|candidate| candidate.live) {
            candidates.retain(|candidate| candidate.live);
        }
        let best = candidates
            .iter()
            .map(|candidate| candidate.locator.priority)
            .min()?;
        if group
            .vehicle
            .as_ref()
            .is_some_and(|vehicle| vehicle.line.priority <= best)
        {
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
        let shares = candidates.iter().scan(0, |sum, candidate| {
            *sum += weight(candidate);
            Some((candidate.rloc, ((*sum << 16) / total - 1) as u16))
        });
        Some(ForwardingMode::Balance(shares.collect()))
    }

    fn candidates<'a>(&self, group: &'a Group) -> Vec<Candidate<'a>> {
        let candidate = |(index, locator): (u32, &'a Locator)| {
            let rloc = self
                .next_hop(&locator.address)
                .filter(|&rloc| self.speaks_to(rloc) && !self.is_own(rloc))?;
            let down = group
                .down
                .checked_shr(index)
                .is_some_and(|bits| bits & 1 == 1);
            (locator.reachable && locator.priority != u8::MAX).then(|| Candidate {
                rloc,
                locator,
                live: !down && self.is_reachable(rloc),
            })
        };
        (0..)
            .zip(&group.recipe.locators)
            .filter_map(candidate)
            .collect()
    }

    /// The hops of an explicit path that may come next: the one after ours, and those beyond any
    /// that is not strict (RFC 8060 §4.6).
    fn hops_ahead(&self, hops: &[ElpHop]) -> Vec<IpAddr> {
        let ours = hops
            .iter()
            .rposition(|hop| hop.address.ip().is_some_and(|rloc| self.is_own(rloc)));
        let ahead = hops.get(ours.map_or(0, |at| at + 1)..).unwrap_or_default();
        let open = ahead
            .split_inclusive(|hop| hop.strict)
            .next()
            .unwrap_or_default();
        open.iter().filter_map(|hop| hop.address.ip()).collect()
    }

    fn next_hop(&self, address: &Address) -> Option<IpAddr> {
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

    pub(super) fn worth_probing(&self, group: &Group) -> Vec<IpAddr> {
        let usable = group
            .recipe
            .locators
            .iter()
            .filter(|locator| !group.recipe.multicast && locator.priority != u8::MAX);
        let rlocs = usable.flat_map(|locator| match locator.address.elp() {
            Some(hops) => self.hops_ahead(hops),
            None => self.next_hop(&locator.address).into_iter().collect(),
        });
        rlocs
            .filter(|&rloc| self.speaks_to(rloc) && !self.is_own(rloc))
            .collect()
    }

    fn nearest(&self, candidates: &[Candidate]) -> Option<IpAddr> {
        let here = self.here.filter(|_| self.xtr.prefer_nearest)?;
        let placed = candidates.iter().filter_map(|candidate| {
            let position = candidate
                .locator
                .address
                .position()
                .or(self.positions.get(&candidate.rloc).copied())?;
            Some(Locator::new(
                Address::from(candidate.rloc).with_position(position),
            ))
        });
        nearest_locator(&placed.collect::<Vec<_>>(), here.point)?
            .address
            .ip()
    }

    /// For a channel, a level is a depth in the tree: the ITR feeds the first, and each RTR the one
    /// after its own (RFC 8060 §4.9).
    fn tree(&self, locators: &[Locator]) -> Vec<IpAddr> {
        let mut members: Vec<(u8, IpAddr)> = Vec::new();
        for Locator { address, .. } in locators.iter().filter(|locator| locator.reachable) {
            match address.rle() {
                Some(entries) => members.extend(
                    entries
                        .iter()
                        .filter_map(|entry| Some((entry.level, self.next_hop(&entry.address)?))),
                ),
                None => members.extend(self.next_hop(address).map(|rloc| (0, rloc))),
            }
        }
        members.sort_unstable();
        members.dedup();
        let own = members
            .iter()
            .find(|(_, rloc)| self.is_own(*rloc))
            .map(|(level, _)| *level);
        let below = members
            .iter()
            .find(|(level, _)| own.is_some_and(|own| *level > own));
        let level = below
            .or(members
                .first()
                .filter(|_| own.is_none() || self.xtr.rtr.is_empty()))
            .map(|(level, _)| *level);
        members
            .into_iter()
            .filter(|&(at, rloc)| Some(at) == level && self.speaks_to(rloc))
            .map(|(_, rloc)| rloc)
            .collect()
    }
}
