//! Where the vehicle is taken to be, and how evidence changes that.

use std::time::{Duration, Instant};

use serde::Serialize;
use smallvec::SmallVec;

use super::{
    LookAhead, MAX_WINDOW, Pattern, Settings,
    path::{Direction, Node},
    walk::{Graph, Scope},
};

/// The longest radio gap that a hand-over is meant to survive.
const GAP: Duration = Duration::from_millis(250);
/// The longest that evidence is taken to be under way. It is also more than a gap plus the 250 ms
/// between reports, so an RSU that has been silent this long has lost the vehicle.
pub(super) const LATE: Duration = Duration::from_millis(600);
/// No vehicle turns round sooner than this after it arrives.
const SHORTEST_DWELL: Duration = Duration::from_millis(100);
/// Beyond this many rivals, the oldest is forgotten.
const MAX_RIVALS: usize = 6;

/// The kind of the last evidence that was believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum EvidenceKind {
    Packet,
    Report,
    Fix,
}

/// An RSU whose evidence does not fit the belief. Only time tells a late or forged packet from a
/// flap or a reversal, so until then it shares the window.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rival {
    pub node: Node,
    /// Until this time the vehicle may be moving on from it, so its neighbours get copies too.
    pub neighbours_until: Instant,
    /// When it leaves the window.
    pub until: Instant,
}

/// The RSU at which the vehicle is taken to be, and how sure that is.
#[derive(Clone, Debug)]
pub(super) struct Belief {
    pub node: Node,
    pub kind: EvidenceKind,
    /// When the last evidence for `node` came.
    pub heard: Instant,
    /// The direction is in doubt, so the RSU behind gets copies.
    pub unsure: bool,
    /// Until this time the RSU just left gets copies, in case the vehicle flaps back.
    pub linger_until: Instant,
    /// Until this time a copy for the RSU behind is an extra one, not taken from the look-ahead.
    pub wary_until: Instant,
    pub rivals: SmallVec<[Rival; 1]>,
    /// The RSU that last heard the vehicle by radio, and when. It holds what the vehicle misses in a
    /// gap, so it needs every packet even when fixes have placed the vehicle elsewhere.
    pub served: Option<(Node, Instant)>,
    heading: Option<Direction>,
    arrived: Instant,
    /// This is false if the vehicle may have been here for a while by the time that it was believed.
    saw_arrival: bool,
    /// The time between the last two arrivals.
    interval: Option<Duration>,
}

impl Belief {
    pub fn new(now: Instant, node: Node, kind: EvidenceKind, settings: &Settings) -> Self {
        Self {
            node,
            kind,
            heard: now,
            unsure: false,
            linger_until: now,
            wary_until: now + settings.settle_time,
            rivals: SmallVec::new(),
            served: None,
            heading: None,
            arrived: now,
            saw_arrival: false,
            interval: None,
        }
    }

    /// The direction that was seen, or else the one that the path implies.
    pub fn heading(&self, graph: Graph, settings: &Settings) -> Option<Direction> {
        self.heading.or_else(|| {
            // The draft's lists are in the order of travel, and only a planner writes junctions.
            let as_listed = settings.look_ahead == LookAhead::All
                || settings.pattern == Pattern::Directional
                    && graph.path.is_beside_junction(self.node);
            let open = |heading: &Direction| graph.is_end(self.node, heading.reversed());
            let as_listed = as_listed.then_some(Direction::Forward);
            as_listed.or_else(|| Direction::BOTH.into_iter().find(open))
        })
    }

    /// How long the last evidence stays fresh.
    pub fn lifetime(&self, settings: &Settings) -> Duration {
        match self.kind {
            EvidenceKind::Fix => settings.fix_lifetime(),
            _ => settings.stale_after,
        }
    }

    pub fn is_fresh(&self, now: Instant, settings: &Settings) -> bool {
        now < self.heard + self.lifetime(settings)
    }

    /// Takes in evidence that the vehicle is at `node`, and says whether the belief moved there.
    pub fn observe(
        &mut self,
        now: Instant,
        node: Node,
        kind: EvidenceKind,
        graph: Graph,
        settings: &Settings,
    ) -> bool {
        self.rivals.retain(|rival| now < rival.until);
        let moved = node != self.node;
        if moved && !self.follow(now, node, graph, settings) {
            return false;
        }
        self.rivals.retain(|rival| rival.node != node);
        (self.node, self.kind, self.heard) = (node, kind, now);
        if kind != EvidenceKind::Fix {
            self.served = Some((node, now));
        }
        moved
    }

    /// Decides whether to believe a move to `node`. If so, it notes the vehicle's direction and pace;
    /// if not, it makes `node` a rival and returns false.
    fn follow(&mut self, now: Instant, node: Node, graph: Graph, settings: &Settings) -> bool {
        let known = self.heading(graph, settings);
        let heading = known.unwrap_or(Direction::Forward);
        // On a ring both directions lead there. The shorter counts, and a tie counts as behind.
        let ahead = graph.way(self.node, heading, node, MAX_WINDOW);
        let depth = ahead.map_or(MAX_WINDOW, |way| way.hops);
        let behind = graph.way(self.node, heading.reversed(), node, depth);
        let way = behind.or(ahead);
        let near = way.is_some_and(|way| way.hops <= settings.depth().max(2) + 1);

        let dwell = now.saturating_duration_since(self.arrived);
        let turns_at_end = behind.is_some() && graph.is_end(self.node, heading);
        let expected = near && (behind.is_none() || known.is_none() || turns_at_end);
        // If nothing lately supports the old belief, any evidence replaces it.
        let abandoned = now.saturating_duration_since(self.heard) > LATE
            || self.kind == EvidenceKind::Fix
            || settings.pattern == Pattern::Random;
        let may_be_late = dwell <= LATE;
        if !abandoned && (!expected || turns_at_end && may_be_late) {
            if near && !may_be_late {
                self.unsure = true;
                self.wary_until = now + settings.settle_time.max(LATE);
            }
            // So soon after an arrival, this can only be a late packet from before it.
            let is_straggler = near && self.saw_arrival && dwell < SHORTEST_DWELL;
            self.add_rival(now, node, !is_straggler, settings);
            return false;
        }

        self.saw_arrival = self.rivals.iter().all(|rival| rival.node != node);
        for rival in &mut self.rivals {
            rival.until = rival.until.min(rival.neighbours_until);
        }
        if known.is_none() && may_be_late && !abandoned {
            // This evidence may be the older of the two.
            self.add_rival(now, self.node, true, settings);
        }
        let adjacent = way.is_some_and(|way| way.hops == 1);
        let pace = self.interval.replace(dwell).map(|last| last.min(dwell));
        // The copy for the RSU just left is borrowed from the far end of the look-ahead, and must
        // be back before the vehicle leaves. While its pace is unknown it gets both.
        let linger = match pace {
            _ if !adjacent || graph.path.is_beside_junction(node) => Duration::ZERO,
            Some(pace) => settings.linger.min(pace.saturating_sub(GAP) * 3 / 4),
            None => settings.linger,
        };
        self.linger_until = now + linger;
        self.unsure = behind.is_some() && !expected;
        self.wary_until = match pace {
            _ if self.unsure || way.is_none() => now + settings.settle_time,
            None => self.linger_until,
            Some(_) => now,
        };
        self.heading = way.map(|way| way.heading);
        self.arrived = now;
        true
    }

    fn add_rival(&mut self, now: Instant, node: Node, with_neighbours: bool, settings: &Settings) {
        self.rivals.retain(|rival| rival.node != node);
        if self.rivals.len() == MAX_RIVALS {
            self.rivals.remove(0);
        }
        self.rivals.push(Rival {
            node,
            neighbours_until: if with_neighbours { now + LATE } else { now },
            until: now + settings.settle_time.max(LATE),
        });
    }

    /// Carries the belief over to another path. Gives `None` if no RSU near the vehicle is on that.
    pub fn transfer(mut self, old: Graph, new: Graph) -> Option<Self> {
        let map = |node| new.path.node(old.path.rloc(node));
        let heading = self.heading.unwrap_or(Direction::Forward);
        let nearest = |from, heading, to_skip: Option<Node>| {
            let mut walk = old.walk(from, &[heading], MAX_WINDOW, Scope::Through);
            walk.find_map(|visit| map(visit.node).filter(|&node| Some(node) != to_skip))
        };
        let behind = nearest(self.node, heading.reversed(), None);
        let ahead = nearest(self.node, heading, behind);
        let kept = map(self.node);
        // If its RSU has left, the vehicle is between the two that remain.
        let node = kept.or(behind).or(ahead)?;
        let towards = |landmark: Option<Node>| {
            let hops = |heading| Some(new.way(node, heading, landmark?, MAX_WINDOW)?.hops);
            let ways = Direction::BOTH.map(|heading| Some((hops(heading)?, heading)));
            let shortest = ways.into_iter().flatten().min_by_key(|way| way.0);
            shortest.map(|way| way.1)
        };
        let found = towards(ahead).or_else(|| Some(towards(behind)?.reversed()));
        self.heading = self.heading.and(found);
        self.node = node;
        self.served = self.served.and_then(|(node, at)| Some((map(node)?, at)));
        let remap = |rival: &mut Rival| map(rival.node).map(|node| rival.node = node).is_some();
        self.rivals.retain(remap);
        Some(self)
    }
}
