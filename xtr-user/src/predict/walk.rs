//! Bounded walks along a path, nearest RSU first.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::path::{Arm, Direction, Node, Path};

/// Bounds the work of a walk, however many RSUs are dead.
const MAX_VISITS: usize = 256;
/// Arms of one junction beyond this many are ignored.
const MAX_ARMS: usize = 32;

/// A path as one tracker sees it.
#[derive(Clone, Copy)]
pub(super) struct Graph<'a> {
    pub path: &'a Path,
    /// Sorted.
    pub dead: &'a [Node],
    /// Whether the first RSU follows the last.
    pub wraps: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route {
    Everywhere,
    /// Along the through line, and to the first live RSU of each turning (draft §5).
    Through,
    /// The same, as far as the end of the record (draft §4.3).
    Record,
}

#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub node: Node,
    /// The direction of a vehicle that came this way.
    pub heading: Direction,
    /// 1 for the next RSU. Dead RSUs on the way do not count.
    pub hops: usize,
    pub dead: bool,
    turned: bool,
}

impl<'a> Graph<'a> {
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

    /// The RSUs, dead ones too, within `depth` hops of `from`.
    pub fn walk(self, from: Node, headings: &[Direction], depth: usize, route: Route) -> Walk<'a> {
        let mut walk = Walk {
            graph: self,
            route,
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
        let mut walk = self.walk(node, &[heading], 1, Route::Everywhere);
        walk.all(|visit| visit.dead)
    }

    /// The shortest way to `to` for a vehicle that sets off in `heading`.
    pub fn way(self, from: Node, heading: Direction, to: Node, depth: usize) -> Option<Visit> {
        let mut walk = self.walk(from, &[heading], depth, Route::Everywhere);
        walk.find(|visit| visit.node == to)
    }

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

pub(super) struct Walk<'a> {
    graph: Graph<'a>,
    route: Route,
    depth: usize,
    queue: VecDeque<Visit>,
    seen: SmallVec<[Node; 32]>,
}

impl Walk<'_> {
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
            let stops = match self.route {
                Route::Everywhere => false,
                Route::Through => visit.turned,
                Route::Record => visit.turned || self.graph.path.is_joint(visit.node),
            };
            if visit.dead || !stops {
                self.leave(visit);
            }
            return Some(visit);
        }
        None
    }
}
