//! Follows one vehicle, or one group of EIDs that travel together.

use std::{net::IpAddr, sync::Arc, time::Instant};

use serde::Serialize;
use smallvec::SmallVec;

use super::{
    Direction, EvidenceKind, MAX_WINDOW, Path, Pattern, Settings,
    belief::Belief,
    coverage::Reach,
    motion::Motion,
    path::Node,
    walk::{Graph, Route},
    window::{self, Geo, Window},
};
use crate::geo::Fix;

/// RSUs beyond the look-ahead that are probed, so that a dead one is known before it matters.
const WATCHED_BEYOND: usize = 2;
const MAX_WATCHED: usize = 4 * MAX_WINDOW;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Evidence {
    /// The outer source of the EID's own packet. It may be late or forged.
    Packet(IpAddr),
    /// The RSU says that it serves the vehicle.
    Report(IpAddr),
    Fix(Fix),
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Status {
    /// The RSU that is taken to serve the vehicle.
    pub position: Option<IpAddr>,
    pub direction: Option<Direction>,
    pub window: Vec<IpAddr>,
    pub evidence: Option<EvidenceKind>,
    pub evidence_age_ms: Option<u64>,
    /// Metres a second, while fixes are fresh.
    pub speed: Option<f64>,
    pub handovers: u64,
    pub lost: bool,
}

/// Every method that takes `&mut self` returns whether the set of RLOCs in the window changed.
#[derive(Clone, Debug)]
pub struct Tracker {
    terrain: Terrain,
    belief: Option<Belief>,
    /// Boxed, since most vehicles send no fixes.
    bearings: Option<Box<Bearings>>,
    window: SmallVec<[IpAddr; 3]>,
    expires: Option<Instant>,
    /// The time that the window was chosen for.
    now: Instant,
    started: Instant,
    handovers: u64,
    lost: bool,
}

#[derive(Clone, Debug)]
struct Terrain {
    path: Arc<Path>,
    settings: Settings,
    /// Sorted.
    dead: Vec<Node>,
}

impl Terrain {
    fn graph(&self) -> Graph<'_> {
        Graph {
            path: &self.path,
            dead: &self.dead,
            wraps: self.settings.pattern == Pattern::Circular,
        }
    }
}

#[derive(Clone, Debug)]
struct Bearings {
    motion: Motion,
    /// From the last fix that was believed.
    reach: Reach,
}

impl Tracker {
    pub fn new(path: Arc<Path>, settings: Settings, now: Instant) -> Self {
        let mut tracker = Self {
            terrain: Terrain {
                path,
                settings: settings.clamped(),
                dead: Vec::new(),
            },
            belief: None,
            bearings: None,
            window: SmallVec::new(),
            expires: None,
            now,
            started: now,
            handovers: 0,
            lost: false,
        };
        tracker.choose(now);
        tracker
    }

    pub fn observe(&mut self, now: Instant, evidence: Evidence) -> bool {
        let now = now.max(self.now);
        let (rloc, kind) = match evidence {
            Evidence::Packet(rloc) => (rloc, EvidenceKind::Packet),
            Evidence::Report(rloc) => (rloc, EvidenceKind::Report),
            Evidence::Fix(fix) => {
                self.observe_fix(now, fix);
                return self.choose(now);
            }
        };
        let Some(node) = self.terrain.path.node(rloc) else {
            return false;
        };
        let due = self.next_deadline().is_some_and(|at| at <= now);
        let fresh = |belief: &Belief| belief.is_fresh(now, &self.terrain.settings);
        let repeats = |b: &Belief| b.node == node && b.kind != EvidenceKind::Fix;
        let routine = !due && self.belief.as_ref().is_some_and(|b| fresh(b) && repeats(b));
        if self.place(now, node, kind) && !self.has_fresh_fix(now) {
            // The vehicle has left the place of its last fix.
            self.bearings = None;
        }
        !routine && self.choose(now)
    }

    /// Keeps position and direction as far as the new path allows.
    pub fn set_path(&mut self, now: Instant, path: Arc<Path>) -> bool {
        let old = std::mem::replace(&mut self.terrain.path, path);
        let Terrain { path, dead, .. } = &mut self.terrain;
        let remap = |node: &mut Node| path.node(old.rloc(*node)).map(|n| *node = n).is_some();
        dead.retain_mut(remap);
        dead.sort_unstable();
        if let Some(bearings) = &mut self.bearings {
            bearings.reach.nodes.retain(remap);
            bearings.reach.holding = 0;
        }
        let new = Graph {
            dead: &[],
            ..self.terrain.graph()
        };
        let old = Graph { path: &old, ..new };
        if let Some(belief) = self.belief.take() {
            self.belief = belief.transfer(old, new);
            self.started = now;
        }
        self.survey(now);
        self.choose(now)
    }

    pub fn set_reachable(&mut self, now: Instant, rloc: IpAddr, reachable: bool) -> bool {
        let Some(node) = self.terrain.path.node(rloc) else {
            return false;
        };
        let dead = &mut self.terrain.dead;
        match (dead.binary_search(&node), reachable) {
            (Ok(at), true) => drop(dead.remove(at)),
            (Err(at), false) => dead.insert(at, node),
            _ => return false,
        }
        self.choose(now)
    }

    pub fn set_settings(&mut self, now: Instant, settings: Settings) -> bool {
        self.terrain.settings = settings.clamped();
        self.survey(now);
        self.choose(now)
    }

    /// When to call [`Self::on_timer`]. Repeated evidence only postpones it and an early call is
    /// harmless, so a timer needs moving only when the deadline comes closer.
    pub fn next_deadline(&self) -> Option<Instant> {
        let settings = &self.terrain.settings;
        let ageing = self.belief.iter().flat_map(|b| window::steps(b, settings));
        let fix = self.bearings.iter();
        let fix = fix.map(|bearings| bearings.motion.heard + settings.fix_lifetime());
        let deadlines = ageing.chain(fix).chain(self.expires);
        deadlines.filter(|&at| at > self.now).min()
    }

    pub fn on_timer(&mut self, now: Instant) -> bool {
        self.next_deadline().is_some_and(|at| at <= now) && self.choose(now)
    }

    /// The RLOCs that get copies: 1 to [`MAX_WINDOW`] of them, in no promised order.
    pub fn window(&self) -> &[IpAddr] {
        &self.window
    }

    pub fn path(&self) -> &Arc<Path> {
        &self.terrain.path
    }

    /// The RSU that is taken to serve the vehicle, however old the evidence.
    pub fn position(&self) -> Option<IpAddr> {
        Some(self.terrain.path.rloc(self.belief.as_ref()?.node))
    }

    /// There is no fresh position, and the window leaves out some live RSU. This can change while
    /// the window does not.
    pub fn is_lost(&self) -> bool {
        self.lost
    }

    /// The RSUs worth probing: the window, the next few, and the dead ones that it skips.
    pub fn watch_list(&self) -> Vec<IpAddr> {
        let (graph, settings) = (self.terrain.graph(), &self.terrain.settings);
        let mut nodes = Vec::new();
        if let Some(belief) = &self.belief {
            let depth = settings.depth();
            let heading = belief.heading(graph, settings);
            let ahead = heading
                .as_ref()
                .map_or(&Direction::BOTH[..], std::slice::from_ref);
            let ahead = graph.walk(belief.node, ahead, depth + WATCHED_BEYOND, Route::Through);
            let around = graph.walk(belief.node, &Direction::BOTH, depth, Route::Through);
            nodes.push(belief.node);
            nodes.extend(ahead.chain(around.filter(|v| v.dead)).map(|v| v.node));
        }
        nodes.extend(self.bearings.iter().flat_map(|b| &b.reach.nodes));
        if settings.pattern == Pattern::Random || !self.is_fresh(self.now) {
            nodes.extend(graph.dead.iter().take(MAX_WATCHED));
        }
        let mut list = self.window.to_vec();
        for rloc in nodes.into_iter().map(|node| graph.path.rloc(node)) {
            if list.len() < MAX_WATCHED && !list.contains(&rloc) {
                list.push(rloc);
            }
        }
        list
    }

    pub fn status(&self, now: Instant) -> Status {
        let (graph, settings) = (self.terrain.graph(), &self.terrain.settings);
        let belief = self.belief.as_ref();
        let bearings = self.bearings.as_ref().filter(|_| self.has_fresh_fix(now));
        let age = |belief: &Belief| now.saturating_duration_since(belief.heard).as_millis() as u64;
        Status {
            position: self.position(),
            direction: belief.and_then(|belief| belief.heading(graph, settings)),
            window: self.window.to_vec(),
            evidence: belief.map(|belief| belief.kind),
            evidence_age_ms: belief.map(age),
            speed: bearings.and_then(|bearings| bearings.motion.speed),
            handovers: self.handovers,
            lost: self.lost,
        }
    }

    /// Says whether the vehicle moved.
    fn place(&mut self, now: Instant, node: Node, kind: EvidenceKind) -> bool {
        let (graph, settings) = (self.terrain.graph(), &self.terrain.settings);
        let first = || Belief::new(now, node, kind, settings);
        let belief = self.belief.get_or_insert_with(first);
        let moved = belief.observe(now, node, kind, graph, settings);
        self.handovers += u64::from(moved);
        moved
    }

    fn observe_fix(&mut self, now: Instant, fix: Fix) {
        let last = self.bearings.as_ref().map(|bearings| &bearings.motion);
        let motion = Motion::new(now, fix, last, self.terrain.settings.max_speed);
        let reach = Reach::default();
        let first = || Box::new(Bearings { motion, reach });
        self.bearings.get_or_insert_with(first).motion = motion;

        // A fix gives the position only while the radio says nothing.
        if !self.survey(now) || self.heard_by_radio(now).is_some() {
            return;
        }
        let Some(Bearings { reach, .. }) = self.bearings.as_deref() else {
            return;
        };
        let live = |node: &Node| !self.terrain.graph().is_dead(*node);
        let mut holding = reach.nodes[..reach.holding].iter().copied().filter(live);
        let current = self.belief.as_ref().map(|belief| belief.node);
        let stays = holding.clone().find(|&node| Some(node) == current);
        if let Some(node) = stays.or_else(|| holding.next()) {
            self.place(now, node, EvidenceKind::Fix);
        }
    }

    /// Works out the reachability set, and says whether the last fix was good for that.
    fn survey(&mut self, now: Instant) -> bool {
        let believed = self.believes_fix(now);
        let Terrain { path, settings, .. } = &self.terrain;
        if let Some(bearings) = self.bearings.as_mut().filter(|_| believed) {
            let motion = &bearings.motion;
            bearings.reach = (path.coverage()).reach(path, motion, settings.look_ahead_time);
        }
        believed
    }

    fn is_fresh(&self, now: Instant) -> bool {
        let fresh = |belief: &Belief| belief.is_fresh(now, &self.terrain.settings);
        self.belief.as_ref().is_some_and(fresh)
    }

    fn heard_by_radio(&self, now: Instant) -> Option<Node> {
        let belief = self.belief.as_ref()?;
        (belief.kind != EvidenceKind::Fix && self.is_fresh(now)).then_some(belief.node)
    }

    fn has_fresh_fix(&self, now: Instant) -> bool {
        let lifetime = self.terrain.settings.fix_lifetime();
        (self.bearings.as_ref()).is_some_and(|bearings| now < bearings.motion.heard + lifetime)
    }

    /// The last fix is fresh, possible, and not contradicted by the radio.
    fn believes_fix(&self, now: Instant) -> bool {
        let Some(Bearings { motion, .. }) = self.bearings.as_deref() else {
            return false;
        };
        let path = &self.terrain.path;
        let agrees = |node| path.coverage().admits(path, node, motion.location.point);
        self.has_fresh_fix(now) && motion.possible && self.heard_by_radio(now).is_none_or(agrees)
    }

    fn geo(&self, now: Instant, belief: &Belief) -> Geo<'_> {
        let Some(Bearings { motion, reach }) = self.bearings.as_deref() else {
            return Geo::Nothing;
        };
        // Circles say nothing of an RSU without a position, nor of what a vehicle does in a hole
        // or beside a dead RSU.
        let graph = self.terrain.graph();
        let placed = |node| !graph.path.locations(node).is_empty();
        let depth = self.terrain.settings.depth();
        let mut around = graph.walk(belief.node, &Direction::BOTH, depth, Route::Through);
        let decides = reach.holding > 0
            && motion.speed.is_some()
            && self.believes_fix(now)
            && !reach.nodes.iter().any(|&node| graph.is_dead(node))
            && around.all(|visit| placed(visit.node));
        if decides {
            Geo::Decides(reach)
        } else {
            Geo::Widens(reach)
        }
    }

    fn choose(&mut self, now: Instant) -> bool {
        let now = now.max(self.now);
        let mut graph = self.terrain.graph();
        if graph.dead.len() == graph.path.len() {
            // Probes that all fail say more about this router than about the RSUs.
            graph.dead = &[];
        }
        let mut window = Window::new(now, graph, &self.terrain.settings);
        let mut located = self.is_fresh(now);
        match &self.belief {
            Some(belief) => {
                let geo = self.geo(now, belief);
                located |= matches!(geo, Geo::Decides(_));
                window.follow(belief, geo);
            }
            None => window.search(self.started),
        }
        let live = window.nodes.iter().filter(|&&node| !graph.is_dead(node));
        let covers = live.count() + graph.dead.len() == graph.path.len();
        let rlocs = window.nodes.iter().map(|&node| graph.path.rloc(node));
        let changed = rlocs.len() != self.window.len()
            || rlocs.clone().any(|rloc| !self.window.contains(&rloc));
        let (rlocs, expires) = (changed.then(|| rlocs.collect()), window.expires);
        drop(window);
        if let Some(rlocs) = rlocs {
            self.window = rlocs;
        }
        (self.now, self.expires, self.lost) = (now, expires, !located && !covers);
        changed
    }
}
