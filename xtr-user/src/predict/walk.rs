//! Walks along a path, which visit the nearest RSUs first and do a bounded amount of work.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::path::{Arm, Direction, Node, Path};

/// A walk visits no more RSUs than this, however many of them are dead.
const MAX_VISITS: usize = 256;
/// Arms of one junction beyond this many are ignored.
const MAX_ARMS: usize = 32;

/// A path as one tracker sees it.
#[derive(Clone, Copy)]
pub(super) struct Graph<'a> {
    pub path: &'a Path,
    /// The RSUs that fail their probes, in ascending order.
    pub dead: &'a [Node],
    /// Whether the first RSU follows the last.
    pub wraps: bool,
}

/// How far a walk goes at junctions, and where lists are joined.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// It follows every branch to the full depth.
    Everywhere,
    /// It follows the through line, and each branch as far as its first live RSU (draft §5).
    Through,
    /// It does the same, but stops where one list ends and the next begins (draft §4.3).
    Record,
}

/// An RSU that a walk has reached.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub node: Node,
    /// The direction of a vehicle that came this way.
    pub heading: Direction,
    /// Its distance from the start, which is 1 for the next RSU. Dead RSUs on the way do not count.
    pub hops: usize,
    pub dead: bool,
    /// Whether the walk entered or left a branch to get here.
    turned: bool,
}

impl<'a> Graph<'a> {
    /// The path with every RSU alive, and with ends that do not meet.
    pub fn whole(path: &'a Path) -> Self {
        Self {
            path,
            dead: &[],
            wraps: false,
        }
    }

    pub fn is_dead(self, node: Node) -> bool {
        self.dead.binary_search(&node).is_ok()
    }

    /// Visits the RSUs within `depth` hops of `from`, including the dead ones.
    pub fn walk(self, from: Node, headings: &[Direction], depth: usize, scope: Scope) -> Walk<'a> {
        let mut walk = Walk {
            graph: self,
            scope,
            depth,
            queue: VecDeque::new(),
            seen: SmallVec::from_slice(&[from]),
        };
        for &heading in headings {
            walk.leave(Visit {
                node: from,
                heading,
                hops: 0,
                dead: false,
                turned: false,
            });
        }
        walk
    }

    /// Whether no live RSU lies that way.
    pub fn is_end(self, node: Node, heading: Direction) -> bool {
        let mut walk = self.walk(node, &[heading], 1, Scope::Everywhere);
        walk.all(|visit| visit.dead)
    }

    /// Finds the shortest way to `to` for a vehicle that sets off in `heading`.
    pub fn way(self, from: Node, heading: Direction, to: Node, depth: usize) -> Option<Visit> {
        let mut walk = self.walk(from, &[heading], depth, Scope::Everywhere);
        walk.find(|visit| visit.node == to)
    }

    /// On a ring, the arm that leads from one end of the list to the other.
    fn wrap(self, node: Node, heading: Direction) -> Option<Arm> {
        let (first, last) = self.path.ends().filter(|_| self.wraps)?;
        let (from, to) = match heading {
            Direction::Forward => (last, first),
            Direction::Backward => (first, last),
        };
        (node == from).then_some(Arm {
            node: to,
            heading,
            branch: false,
        })
    }
}

/// A breadth-first search, in which passing a dead RSU costs no hop.
pub(super) struct Walk<'a> {
    graph: Graph<'a>,
    scope: Scope,
    depth: usize,
    queue: VecDeque<Visit>,
    seen: SmallVec<[Node; 32]>,
}

impl Walk<'_> {
    /// Queues the RSUs that follow this one.
    fn leave(&mut self, from: Visit) {
        let hops = from.hops + usize::from(!from.dead);
        if hops > self.depth {
            return;
        }
        let arms = self.graph.path.crossing(from.node, from.heading);
        let junction = arms.len() > 2;
        let arms = arms.iter().copied().take(MAX_ARMS);
        let from_branch = arms.clone().any(|arm| arm.node == from.node && arm.branch);
        for arm in arms.chain(self.graph.wrap(from.node, from.heading)) {
            if arm.node == from.node {
                continue;
            }
            let visit = Visit {
                node: arm.node,
                heading: arm.heading,
                hops,
                dead: self.graph.is_dead(arm.node),
                turned: from.turned || junction && (from_branch || arm.branch),
            };
            if from.dead {
                self.queue.push_front(visit);
            } else {
                self.queue.push_back(visit);
            }
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = Visit;

    fn next(&mut self) -> Option<Visit> {
        while self.seen.len() <= MAX_VISITS {
            let visit = self.queue.pop_front()?;
            if self.seen.contains(&visit.node) {
                continue;
            }
            self.seen.push(visit.node);
            let stops = match self.scope {
                Scope::Everywhere => false,
                Scope::Through => visit.turned,
                Scope::Record => visit.turned || self.graph.path.is_joint(visit.node),
            };
            if visit.dead || !stops {
                self.leave(visit);
            }
            return Some(visit);
        }
        None
    }
}
