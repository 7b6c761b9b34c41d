//! The graph of RSUs that a mapping describes.
//!
//! Every RSU has two ends, and ends meet at *crossings*. Two ends meet between neighbours on a
//! plain line; more meet at a junction, where a vehicle can turn from any arm into any other.

use std::{collections::HashMap, net::IpAddr};

use serde::Serialize;
use smallvec::SmallVec;

use super::{
    coverage::Coverage,
    locators::{self, Item},
    walk::{Graph, Scope},
};
use crate::{geo::Location, wire::Locator};

/// RSUs beyond this many are left out of a path.
pub const MAX_RSUS: usize = 4096;

/// An RSU's index in its path.
pub(super) type Node = u16;

/// Which way a vehicle travels along its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    /// The vehicle passes the RSUs in the order of the list.
    Forward,
    Backward,
}

impl Direction {
    pub(super) const BOTH: [Self; 2] = [Self::Forward, Self::Backward];

    pub(super) fn reversed(self) -> Self {
        match self {
            Self::Forward => Self::Backward,
            Self::Backward => Self::Forward,
        }
    }
}

/// One of the RSUs that a vehicle can reach from a crossing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Arm {
    pub node: Node,
    /// The direction of a vehicle that takes it.
    pub heading: Direction,
    /// Whether it leaves the through line.
    pub branch: bool,
}

#[derive(Clone, Debug, PartialEq)]
struct Rsu {
    rloc: IpAddr,
    /// Its position with each of its rings of coverage, the smallest first.
    locations: Vec<Location>,
    /// The index of the crossing that a vehicle reaches next, for each direction.
    exits: [usize; 2],
    /// Whether one list ends at this RSU and another starts (draft §4.3).
    joint: bool,
}

/// The RSUs that a vehicle can pass, and which of them follow which.
#[derive(Clone, Debug, Default)]
pub struct Path {
    rsus: Vec<Rsu>,
    /// The arms of each crossing. One that has been merged into another is left empty.
    crossings: Vec<SmallVec<[Arm; 2]>>,
    /// The first and last RSU of the through line.
    ends: Option<(Node, Node)>,
    /// Whether it was joined from several lists.
    chained: bool,
    truncated: bool,
    nodes: HashMap<IpAddr, Node>,
    coverage: Coverage,
}

impl PartialEq for Path {
    fn eq(&self, other: &Self) -> bool {
        self.rsus == other.rsus && self.crossings == other.crossings && self.ends == other.ends
    }
}

impl Path {
    /// Builds the path of a mapping, or gives `None` if no usable locator holds a list with an RLOC
    /// in it. `pick` is any hash; it chooses by weight among lists of equal priority that do not chain.
    pub fn from_locators(locators: &[Locator], pick: u64) -> Option<Self> {
        let lists = locators::chain(locators, pick);
        let mut path = Self::default();
        for list in &lists {
            path.add_list(&list.items, None, false);
        }
        let node = |rloc: Option<IpAddr>| path.node(rloc?);
        let joints: Vec<Node> = (lists.iter())
            .filter(|list| lists.iter().any(|o| o != *list && list.leads_to(o)))
            .filter_map(|list| node(list.last))
            .collect();
        path.ends = node(lists.first()?.first).zip(node(lists.last()?.last));
        path.chained = !joints.is_empty();
        for joint in joints {
            path.rsus[usize::from(joint)].joint = true;
        }
        path.coverage = Coverage::new(&path);
        Some(path)
    }

    /// The RSUs in the order of the list, with each branch at the place where it is written.
    pub fn rlocs(&self) -> impl ExactSizeIterator<Item = IpAddr> + Clone + '_ {
        self.rsus.iter().map(|rsu| rsu.rloc)
    }

    pub fn contains(&self, rloc: IpAddr) -> bool {
        self.nodes.contains_key(&rloc)
    }

    /// Whether the mapping named more than [`MAX_RSUS`].
    #[cfg(test)]
    pub(crate) fn is_truncated(&self) -> bool {
        self.truncated
    }

    /// Where the RSU stands, with its widest ring.
    pub(crate) fn position(&self, rloc: IpAddr) -> Option<Location> {
        self.locations(self.node(rloc)?).last().copied()
    }

    /// The RSUs that are at most `hops` away in any direction, nearest first. There are at most 256.
    pub(crate) fn neighbours(&self, rloc: IpAddr, hops: usize) -> Vec<IpAddr> {
        let Some(node) = self.node(rloc) else {
            return Vec::new();
        };
        Graph::whole(self)
            .walk(node, &Direction::BOTH, hops, Scope::Everywhere)
            .map(|visit| self.rloc(visit.node))
            .collect()
    }

    /// Fills in the positions that the list itself does not give.
    #[must_use]
    pub(crate) fn with_positions(mut self, position: impl Fn(IpAddr) -> Option<Location>) -> Self {
        for rsu in self.rsus.iter_mut().filter(|rsu| rsu.locations.is_empty()) {
            rsu.locations.extend(position(rsu.rloc));
        }
        self.coverage = Coverage::new(&self);
        self
    }

    pub(super) fn len(&self) -> usize {
        self.rsus.len()
    }

    pub(super) fn node(&self, rloc: IpAddr) -> Option<Node> {
        self.nodes.get(&rloc).copied()
    }

    pub(super) fn rloc(&self, node: Node) -> IpAddr {
        self.rsu(node).rloc
    }

    pub(super) fn locations(&self, node: Node) -> &[Location] {
        &self.rsu(node).locations
    }

    pub(super) fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    pub(super) fn ends(&self) -> Option<(Node, Node)> {
        self.ends
    }

    pub(super) fn is_chained(&self) -> bool {
        self.chained
    }

    pub(super) fn is_joint(&self, node: Node) -> bool {
        self.rsu(node).joint
    }

    /// The arms of the next crossing, among them the one back to `node`.
    pub(super) fn crossing(&self, node: Node, heading: Direction) -> &[Arm] {
        &self.crossings[self.exit(node, heading)]
    }

    pub(super) fn is_beside_junction(&self, node: Node) -> bool {
        let forks = |heading| self.crossing(node, heading).len() > 2;
        Direction::BOTH.into_iter().any(forks)
    }

    fn rsu(&self, node: Node) -> &Rsu {
        &self.rsus[usize::from(node)]
    }

    fn exit(&self, node: Node, heading: Direction) -> usize {
        self.rsu(node).exits[heading as usize]
    }

    /// Adds a list whose first RSU follows `previous`. If there is no previous RSU, it returns those
    /// with which the list and its leading branches start.
    fn add_list(
        &mut self,
        items: &[Item],
        mut previous: Option<Node>,
        mut branch: bool,
    ) -> Vec<Node> {
        // Branches written before any RSU meet at the crossing before the first one.
        let mut heads = Vec::new();
        for item in items {
            match item {
                Item::Branch(items) => heads.extend(self.add_list(items, previous, true)),
                Item::Rsu(rloc, locations) => {
                    let Some(node) = self.find_or_add(*rloc, locations) else {
                        continue;
                    };
                    match previous.replace(node) {
                        Some(previous) if previous == node => continue,
                        Some(previous) => self.link(previous, node, branch),
                        None => {
                            heads.push(node);
                            self.mark_branch(node, branch);
                        }
                    }
                    branch = false;
                }
            }
        }
        for pair in heads.windows(2) {
            let before = |node| self.exit(node, Direction::Backward);
            self.merge(before(pair[0]), before(pair[1]));
        }
        heads
    }

    /// Finds or adds an RSU. The first entry that gives it a position counts.
    fn find_or_add(&mut self, rloc: IpAddr, locations: &[Location]) -> Option<Node> {
        let node = self.node(rloc).or_else(|| self.create(rloc))?;
        let known = &mut self.rsus[usize::from(node)].locations;
        if known.is_empty() {
            known.extend(locations);
            known.sort_by_key(|location| location.radius_m);
        }
        Some(node)
    }

    /// Adds an RSU with a crossing of its own at each end, unless the path is full.
    fn create(&mut self, rloc: IpAddr) -> Option<Node> {
        if self.len() == MAX_RSUS {
            self.truncated = true;
            return None;
        }
        let node = self.len() as Node;
        let exits = Direction::BOTH.map(|leaving| {
            self.crossings.push(SmallVec::from_slice(&[Arm {
                node,
                heading: leaving.reversed(),
                branch: false,
            }]));
            self.crossings.len() - 1
        });
        self.rsus.push(Rsu {
            rloc,
            locations: Vec::new(),
            exits,
            joint: false,
        });
        self.nodes.insert(rloc, node);
        Some(node)
    }

    /// Makes `to` follow `from`, by joining the crossings between them.
    fn link(&mut self, from: Node, to: Node, branch: bool) {
        // A list that runs out and back names each stretch twice.
        let exits = self.rsu(to).exits;
        if !self.rsu(from).exits.iter().any(|exit| exits.contains(exit)) {
            self.mark_branch(to, branch);
            let ahead = self.exit(from, Direction::Forward);
            self.merge(ahead, self.exit(to, Direction::Backward));
        }
    }

    /// If `branch` is set, notes that a vehicle leaves the through line to reach this RSU.
    fn mark_branch(&mut self, node: Node, branch: bool) {
        let before = self.exit(node, Direction::Backward);
        for arm in &mut self.crossings[before] {
            arm.branch |= branch && arm.node == node;
        }
    }

    /// Joins two crossings. The arms of the smaller move, so that building takes nearly linear time.
    fn merge(&mut self, a: usize, b: usize) {
        let smaller = self.crossings[a].len() < self.crossings[b].len();
        let (kept, emptied) = if smaller { (b, a) } else { (a, b) };
        if kept == emptied {
            return;
        }
        for arm in std::mem::take(&mut self.crossings[emptied]) {
            self.rsus[usize::from(arm.node)].exits[arm.heading.reversed() as usize] = kept;
            self.crossings[kept].push(arm);
        }
    }
}
