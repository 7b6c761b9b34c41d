//! Follows one vehicle, which may carry a whole cohort of EIDs, along its path.

use std::{net::IpAddr, sync::Arc, time::Instant};

use serde::Serialize;
use smallvec::SmallVec;

use super::{
    Direction, EvidenceKind, MAX_WINDOW, Path, Pattern, Settings,
    belief::Belief,
    coverage::Reach,
    motion::Motion,
    path::Node,
    walk::{Graph, Scope},
    window::{self, FixRole, Window},
};
use crate::geo::Fix;

/// This many RSUs beyond the look-ahead are probed, so that a dead one is known before it matters.
const WATCHED_BEYOND: usize = 2;
/// The most RSUs that are probed for one vehicle.
const MAX_WATCHED: usize = 4 * MAX_WINDOW;

/// Something that shows where a vehicle is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Evidence {
    /// A packet from the vehicle had this RSU as its outer source. It may be late or forged.
    Packet(IpAddr),
    /// The RSU says that it serves the vehicle.
    Report(IpAddr),
    /// The vehicle has given its geographic position.
    Fix(Fix),
}

/// What a tracker believes, for `xtr show`.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Status {
    /// The RSU that is taken to serve the vehicle.
    pub position: Option<IpAddr>,
    pub direction: Option<Direction>,
    pub window: Vec<IpAddr>,
    pub evidence: Option<EvidenceKind>,
    pub evidence_age_ms: Option<u64>,
    /// The speed in metres a second, which is known only while fixes are fresh.
    pub speed: Option<f64>,
    pub handovers: u64,
    pub lost: bool,
}

/// Turns evidence of one vehicle's position into its window.
///
/// Every method that takes `&mut self` returns whether the set of RLOCs in the window changed.
#[derive(Clone, Debug)]
pub struct Tracker {
    line: Line,
    /// This is `None` until there has been some evidence.
    belief: Option<Belief>,
    /// This is boxed, since most vehicles send no fixes.
    fixes: Option<Box<Fixes>>,
    window: SmallVec<[IpAddr; 3]>,
    /// When each RLOC of the window entered it.
    entered: SmallVec<[Instant; 3]>,
    /// When the window must be chosen again, even if the evidence has not aged.
    expires: Option<Instant>,
    /// The time that the window was chosen for.
    now: Instant,
    /// When the search for a vehicle that has never been seen began.
    started: Instant,
    handovers: u64,
    lost: bool,
}

/// What a tracker is told about the line, as opposed to what it infers about the vehicle.
#[derive(Clone, Debug)]
struct Line {
    path: Arc<Path>,
    settings: Settings,
    /// The RSUs that fail their probes, in ascending order.
    dead: Vec<Node>,
}

impl Line {
    fn graph(&self) -> Graph<'_> {
        Graph {
            path: &self.path,
            dead: &self.dead,
            wraps: self.settings.pattern == Pattern::Circular,
        }
    }
}

/// What the vehicle's position fixes say.
#[derive(Clone, Debug)]
struct Fixes {
    motion: Motion,
    /// The reachability set of the last fix that was believed.
    reach: Reach,
}

impl Tracker {
    pub fn new(path: Arc<Path>, settings: Settings, now: Instant) -> Self {
        let mut tracker = Self {
            line: Line {
                path,
                settings: settings.clamped(),
                dead: Vec::new(),
            },
            belief: None,
            fixes: None,
            window: SmallVec::new(),
            entered: SmallVec::new(),
            expires: None,
            now,
            started: now,
            handovers: 0,
            lost: false,
        };
        tracker.update_window(now);
        tracker
    }

    pub fn observe(&mut self, now: Instant, evidence: Evidence) -> bool {
        let now = now.max(self.now);
        let (rloc, kind) = match evidence {
            Evidence::Packet(rloc) => (rloc, EvidenceKind::Packet),
            Evidence::Report(rloc) => (rloc, EvidenceKind::Report),
            Evidence::Fix(fix) => {
                self.observe_fix(now, fix);
                return self.update_window(now);
            }
        };
        let Some(node) = self.line.path.node(rloc) else {
            return false;
        };
        let due = self.next_deadline().is_some_and(|at| at <= now);
        let fresh = |belief: &Belief| belief.is_fresh(now, &self.line.settings);
        let repeats = |b: &Belief| b.node == node && b.kind != EvidenceKind::Fix;
        let routine = !due && self.belief.as_ref().is_some_and(|b| fresh(b) && repeats(b));
        if self.place_at(now, node, kind) && !self.has_fresh_fix(now) {
            // The vehicle has left the place of its last fix.
            self.fixes = None;
        }
        !routine && self.update_window(now)
    }

    /// Moves the vehicle to a new path, keeping its position and direction as far as that allows.
    pub fn set_path(&mut self, now: Instant, path: Arc<Path>) -> bool {
        let old = std::mem::replace(&mut self.line.path, path);
        let Line { path, dead, .. } = &mut self.line;
        let remap = |node: &mut Node| path.node(old.rloc(*node)).map(|n| *node = n).is_some();
        dead.retain_mut(remap);
        dead.sort_unstable();
        if let Some(fixes) = &mut self.fixes {
            fixes.reach.nodes.retain(remap);
            fixes.reach.holding = 0;
        }
        let new = Graph {
            dead: &[],
            ..self.line.graph()
        };
        let old = Graph { path: &old, ..new };
        if let Some(belief) = self.belief.take() {
            self.belief = belief.transfer(old, new);
            self.started = now;
        }
        self.update_reach(now);
        self.update_window(now)
    }

    pub fn set_reachable(&mut self, now: Instant, rloc: IpAddr, reachable: bool) -> bool {
        let Some(node) = self.line.path.node(rloc) else {
            return false;
        };
        let dead = &mut self.line.dead;
        match (dead.binary_search(&node), reachable) {
            (Ok(at), true) => drop(dead.remove(at)),
            (Err(at), false) => dead.insert(at, node),
            _ => return false,
        }
        self.update_window(now)
    }

    pub fn set_settings(&mut self, now: Instant, settings: Settings) -> bool {
        self.line.settings = settings.clamped();
        self.update_reach(now);
        self.update_window(now)
    }

    /// When to call [`Self::on_timer`]. Repeated evidence only postpones it and an early call is
    /// harmless, so a timer needs moving only when the deadline comes closer.
    pub fn next_deadline(&self) -> Option<Instant> {
        let settings = &self.line.settings;
        let ageing = self.belief.iter().flat_map(|b| window::steps(b, settings));
        let fix = self.fixes.iter();
        let fix = fix.map(|fixes| fixes.motion.heard + settings.fix_lifetime());
        let deadlines = ageing.chain(fix).chain(self.expires);
        deadlines.filter(|&at| at > self.now).min()
    }

    pub fn on_timer(&mut self, now: Instant) -> bool {
        self.next_deadline().is_some_and(|at| at <= now) && self.update_window(now)
    }

    /// The RLOCs that get copies: 1 to [`MAX_WINDOW`] of them, in no promised order.
    pub fn window(&self) -> &[IpAddr] {
        &self.window
    }

    /// Since when an RSU has been in the window without a break.
    pub fn in_window_since(&self, rloc: IpAddr) -> Option<Instant> {
        let place = self.window.iter().position(|&other| other == rloc)?;
        self.entered.get(place).copied()
    }

    pub fn path(&self) -> &Arc<Path> {
        &self.line.path
    }

    /// The RSU that is taken to serve the vehicle, however old the evidence.
    pub fn position(&self) -> Option<IpAddr> {
        Some(self.line.path.rloc(self.belief.as_ref()?.node))
    }

    /// A vehicle is lost if its position is not fresh and the window leaves out some live RSU. This
    /// can change while the window does not.
    pub fn is_lost(&self) -> bool {
        self.lost
    }

    /// The RSUs worth probing: the window, the next few, and the dead ones that it skips.
    pub fn watch_list(&self) -> Vec<IpAddr> {
        let (graph, settings) = (self.line.graph(), &self.line.settings);
        let mut nodes = Vec::new();
        if let Some(belief) = &self.belief {
            let depth = settings.depth();
            let heading = belief.heading(graph, settings);
            let ahead = heading
                .as_ref()
                .map_or(&Direction::BOTH[..], std::slice::from_ref);
            let ahead = graph.walk(belief.node, ahead, depth + WATCHED_BEYOND, Scope::Through);
            let around = graph.walk(belief.node, &Direction::BOTH, depth, Scope::Through);
            nodes.push(belief.node);
            nodes.extend(ahead.chain(around.filter(|v| v.dead)).map(|v| v.node));
        }
        nodes.extend(self.fixes.iter().flat_map(|b| &b.reach.nodes));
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
        let (graph, settings) = (self.line.graph(), &self.line.settings);
        let belief = self.belief.as_ref();
        let fixes = self.fixes.as_ref().filter(|_| self.has_fresh_fix(now));
        let age = |belief: &Belief| now.saturating_duration_since(belief.heard).as_millis() as u64;
        Status {
            position: self.position(),
            direction: belief.and_then(|belief| belief.heading(graph, settings)),
            window: self.window.to_vec(),
            evidence: belief.map(|belief| belief.kind),
            evidence_age_ms: belief.map(age),
            speed: fixes.and_then(|fixes| fixes.motion.speed),
            handovers: self.handovers,
            lost: self.lost,
        }
    }

    /// Takes in evidence that the vehicle is at `node`, and says whether it is believed to have moved.
    fn place_at(&mut self, now: Instant, node: Node, kind: EvidenceKind) -> bool {
        let (graph, settings) = (self.line.graph(), &self.line.settings);
        let first = || Belief::new(now, node, kind, settings);
        let belief = self.belief.get_or_insert_with(first);
        let moved = belief.observe(now, node, kind, graph, settings);
        self.handovers += u64::from(moved);
        moved
    }

    fn observe_fix(&mut self, now: Instant, fix: Fix) {
        let last = self.fixes.as_ref().map(|fixes| &fixes.motion);
        let motion = Motion::new(now, fix, last, self.line.settings.max_speed);
        let reach = Reach::default();
        let first = || Box::new(Fixes { motion, reach });
        self.fixes.get_or_insert_with(first).motion = motion;

        // A fix gives the position only while the radio says nothing.
        if !self.update_reach(now) || self.heard_by_radio(now).is_some() {
            return;
        }
        let Some(Fixes { reach, .. }) = self.fixes.as_deref() else {
            return;
        };
        let live = |node: &Node| !self.line.graph().is_dead(*node);
        let mut holding = reach.nodes[..reach.holding].iter().copied().filter(live);
        let current = self.belief.as_ref().map(|belief| belief.node);
        let stays = holding.clone().find(|&node| Some(node) == current);
        if let Some(node) = stays.or_else(|| holding.next()) {
            self.place_at(now, node, EvidenceKind::Fix);
        }
    }

    /// Works out the reachability set, and says whether the last fix was good for that.
    fn update_reach(&mut self, now: Instant) -> bool {
        let believed = self.believes_fix(now);
        let Line { path, settings, .. } = &self.line;
        if let Some(fixes) = self.fixes.as_mut().filter(|_| believed) {
            let motion = &fixes.motion;
            fixes.reach = (path.coverage()).reach(path, motion, settings.look_ahead_time);
        }
        believed
    }

    fn is_fresh(&self, now: Instant) -> bool {
        let fresh = |belief: &Belief| belief.is_fresh(now, &self.line.settings);
        self.belief.as_ref().is_some_and(fresh)
    }

    /// The RSU that has lately heard the vehicle, if one has.
    fn heard_by_radio(&self, now: Instant) -> Option<Node> {
        let belief = self.belief.as_ref()?;
        (belief.kind != EvidenceKind::Fix && self.is_fresh(now)).then_some(belief.node)
    }

    fn has_fresh_fix(&self, now: Instant) -> bool {
        let lifetime = self.line.settings.fix_lifetime();
        (self.fixes.as_ref()).is_some_and(|fixes| now < fixes.motion.heard + lifetime)
    }

    /// Whether the last fix is fresh, possible, and not contradicted by the radio.
    fn believes_fix(&self, now: Instant) -> bool {
        let Some(Fixes { motion, .. }) = self.fixes.as_deref() else {
            return false;
        };
        let path = &self.line.path;
        let agrees = |node| path.coverage().admits(path, node, motion.location.point);
        self.has_fresh_fix(now) && motion.possible && self.heard_by_radio(now).is_none_or(agrees)
    }

    /// Says how much the last fix counts in the choice of the window.
    fn fix_role(&self, now: Instant, belief: &Belief) -> FixRole<'_> {
        let Some(Fixes { motion, reach }) = self.fixes.as_deref() else {
            return FixRole::Nothing;
        };
        // Circles say nothing of an RSU without a position, nor of what a vehicle does in a hole
        // or beside a dead RSU.
        let graph = self.line.graph();
        let placed = |node| !graph.path.locations(node).is_empty();
        let depth = self.line.settings.depth();
        let mut around = graph.walk(belief.node, &Direction::BOTH, depth, Scope::Through);
        let decides = reach.holding > 0
            && motion.speed.is_some()
            && self.believes_fix(now)
            && !reach.nodes.iter().any(|&node| graph.is_dead(node))
            && around.all(|visit| placed(visit.node));
        if decides {
            FixRole::Decides(reach)
        } else {
            FixRole::Widens(reach)
        }
    }

    /// Chooses the window for this time, and says whether it has changed.
    fn update_window(&mut self, now: Instant) -> bool {
        let now = now.max(self.now);
        let mut graph = self.line.graph();
        if graph.dead.len() == graph.path.len() {
            // Probes that all fail say more about this router than about the RSUs.
            graph.dead = &[];
        }
        let mut window = Window::new(now, graph, &self.line.settings);
        let mut located = self.is_fresh(now);
        match &self.belief {
            Some(belief) => {
                let fix_role = self.fix_role(now, belief);
                located |= matches!(fix_role, FixRole::Decides(_));
                window.follow(belief, fix_role);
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
            let rlocs: SmallVec<_> = rlocs;
            let entered = rlocs
                .iter()
                .map(|&rloc| self.in_window_since(rloc).unwrap_or(now));
            (self.entered, self.window) = (entered.collect(), rlocs);
        }
        (self.now, self.expires, self.lost) = (now, expires, !located && !covers);
        changed
    }
}
