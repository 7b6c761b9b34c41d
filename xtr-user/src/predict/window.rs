//! Chooses the *window*, the RSUs that get copies of a vehicle's packets. The choice depends only on
//! the belief, the last fix and the time.

use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::{
    LookAhead, Pattern, Settings,
    belief::{Belief, EvidenceKind},
    coverage::Reach,
    path::{Direction, Node},
    walk::{Graph, Scope},
};

/// The most RSUs in a window, and so the most copies of a packet.
pub const MAX_WINDOW: usize = 16;

/// Aged evidence widens the window this many times; the last step fills it.
pub(super) const WIDENINGS: u32 = 3;
/// The sweep halves its speed after each pass, this many times, so that absent vehicles are cheap.
const SLOWDOWNS: u32 = 5;
const PARKED_COPIES: usize = 2;
/// No RSU holds packets through a longer gap.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

/// What the last fix contributes.
#[derive(Clone, Copy)]
pub(super) enum FixRole<'a> {
    Nothing,
    /// A fix that is stale or doubtful adds to the window.
    Widens(&'a Reach),
    /// A trusted fix replaces the look-ahead.
    Decides(&'a Reach),
}

/// A window while it is being chosen.
pub(super) struct Window<'a> {
    pub nodes: SmallVec<[Node; MAX_WINDOW]>,
    /// When the choice runs out, apart from the ageing of evidence.
    pub expires: Option<Instant>,
    now: Instant,
    graph: Graph<'a>,
    settings: &'a Settings,
}

impl<'a> Window<'a> {
    pub fn new(now: Instant, graph: Graph<'a>, settings: &'a Settings) -> Self {
        Self {
            nodes: SmallVec::new(),
            expires: None,
            now,
            graph,
            settings,
        }
    }

    /// Chooses for a vehicle that has never been seen, by sweeping the path from the time `since`.
    pub fn search(&mut self, since: Instant) {
        self.sweep(since, MAX_WINDOW);
    }

    /// Chooses for a vehicle whose position is believed. RSUs enter in the order of their importance,
    /// since the window may fill up.
    pub fn follow(&mut self, belief: &Belief, fix_role: FixRole) {
        // The vehicle's own RSU stays even if it fails its probes, since its kernel goes on delivering
        // while its controller restarts.
        self.nodes.push(belief.node);
        if let FixRole::Decides(reach) = fix_role {
            self.extend(reach.nodes.iter().copied());
            if reach.parked {
                self.nodes.truncate(PARKED_COPIES);
            }
            self.last_server(belief);
            self.rivals(belief, false);
            return;
        }

        self.last_server(belief);
        let heading = belief.heading(self.graph, self.settings);
        let depth = self.settings.depth();
        self.predict(belief, heading, depth.min(2));
        self.rivals(belief, true);
        self.predict(belief, heading, depth);
        if let FixRole::Widens(reach) = fix_role {
            self.extend(reach.nodes.iter().copied());
        }

        let stale = belief.heard + belief.lifetime(self.settings);
        let step = widenings(self.now, belief, self.settings);
        if step > WIDENINGS && self.live() > MAX_WINDOW {
            // The vehicle may only be parked and silent, so half of the window stays with it.
            let kept = MAX_WINDOW / 2;
            self.walk(belief.node, &Direction::BOTH, kept, Scope::Everywhere);
            self.nodes.truncate(kept);
            self.sweep(stale + self.settings.stale_after * WIDENINGS, kept);
        } else if step > 0 {
            self.widen(belief.node, heading, step);
        }
    }

    fn last_server(&mut self, belief: &Belief) {
        if let Some((node, heard)) = belief.served.filter(|(node, _)| *node != belief.node)
            && self.before(heard + LONGEST_HOLD)
        {
            self.extend([node]);
        }
    }

    fn predict(&mut self, belief: &Belief, heading: Option<Direction>, depth: usize) {
        let node = belief.node;
        if self.settings.pattern == Pattern::Random {
            return self.walk(node, &Direction::BOTH, 2 * depth, Scope::Everywhere);
        }
        let Some(heading) = heading else {
            let wary = self.before(belief.wary_until);
            let depth = if wary { depth } else { self.share(depth) };
            return self.walk(node, &Direction::BOTH, depth, Scope::Through);
        };
        let plain = self.settings.look_ahead == LookAhead::All;
        let scope = if plain { Scope::Record } else { Scope::Through };
        let shuttles = self.settings.pattern == Pattern::BackAndForth;
        if self.graph.is_end(node, heading) {
            // Draft §4.3 parks the vehicle at the end of a chain; §4.2 lets it turn round.
            if !(plain && self.graph.path.is_chained()) || shuttles {
                self.walk(node, &[heading.reversed()], depth, scope);
            }
            return;
        }

        // A position that came from a fix involved no hand-over, so the vehicle cannot flap back.
        let lingers = |window: &mut Self| {
            belief.kind != EvidenceKind::Fix && window.before(belief.linger_until)
        };
        let behind = depth > 0 && (belief.unsure || !plain && (shuttles || lingers(self)));
        let borrows = behind && !self.before(belief.wary_until);
        let most = self.settings.depth() - usize::from(borrows && self.settings.depth() > 1);
        self.walk(node, &[heading], depth.min(most), scope);
        if behind {
            self.walk(node, &[heading.reversed()], 1, Scope::Through);
        }
    }

    /// How much of the look-ahead each side gets while the direction is unknown.
    fn share(&self, depth: usize) -> usize {
        depth.min((self.settings.depth() / 2).max(1))
    }

    /// Adds the RSUs whose evidence contradicts the belief, and if asked their neighbours too.
    fn rivals(&mut self, belief: &Belief, with_neighbours: bool) {
        for rival in belief.rivals.iter().rev() {
            if self.before(rival.until) {
                self.extend([rival.node]);
                if with_neighbours && self.before(rival.neighbours_until) {
                    self.walk(rival.node, &Direction::BOTH, 1, Scope::Through);
                }
            }
        }
        if with_neighbours && self.settings.pattern == Pattern::Random {
            self.walk(belief.node, &Direction::BOTH, MAX_WINDOW, Scope::Everywhere);
        }
    }

    /// Adds RSUs on both sides, because the evidence has aged by `step` periods of `stale-after`.
    fn widen(&mut self, node: Node, heading: Option<Direction>, step: u32) {
        // Each step adds to the one before, so that a full window loses nothing.
        for step in 1..=step.min(WIDENINGS) {
            let far = self.settings.depth().max(1) << step;
            let (ahead, behind) = match heading {
                _ if step == WIDENINGS => (MAX_WINDOW, MAX_WINDOW),
                Some(_) => (far, step as usize),
                None => (far - 1, far - 1),
            };
            let heading = heading.unwrap_or(Direction::Forward);
            self.walk(node, &Direction::BOTH, behind, Scope::Everywhere);
            self.walk(node, &[heading], ahead, Scope::Everywhere);
        }
        if step >= WIDENINGS && self.live() <= MAX_WINDOW {
            self.search(self.now);
        }
    }

    /// Searches a path that is longer than `width` one part at a time, and adds the part whose turn
    /// it is.
    fn sweep(&mut self, since: Instant, width: usize) {
        let live = self.live();
        let parts = live.div_ceil(width);
        let mut part = 0;
        if parts > 1 {
            let (turn, ends) = turn(self.now, since, self.settings.sweep_interval, parts as u32);
            self.before(ends);
            part = turn;
        }
        // The last part overlaps the one before, to use the whole width.
        let mut start = (part * width).min(live.saturating_sub(width));
        for &dead in self.graph.dead {
            start += usize::from(usize::from(dead) <= start);
        }
        let graph = self.graph;
        let nodes = start as Node..graph.path.len() as Node;
        self.extend(nodes.filter(|&node| !graph.is_dead(node)).take(width));
    }

    /// The number of RSUs that are not dead.
    fn live(&self) -> usize {
        self.graph.path.len() - self.graph.dead.len()
    }

    /// Says whether `deadline` is still to come. If it is, the window must be chosen again by then.
    fn before(&mut self, deadline: Instant) -> bool {
        if self.now < deadline {
            self.expires = Some(self.expires.map_or(deadline, |at| at.min(deadline)));
        }
        self.now < deadline
    }

    fn walk(&mut self, from: Node, headings: &[Direction], depth: usize, scope: Scope) {
        let walk = self.graph.walk(from, headings, depth, scope);
        self.extend(walk.map(|visit| visit.node));
    }

    fn extend(&mut self, nodes: impl IntoIterator<Item = Node>) {
        for node in nodes {
            if self.nodes.len() == MAX_WINDOW {
                break;
            }
            if !self.graph.is_dead(node) && !self.nodes.contains(&node) {
                self.nodes.push(node);
            }
        }
    }
}

/// How often the window has been widened: never while the evidence is fresh, and then once more for
/// every `stale-after`, up to `WIDENINGS` + 1.
pub(super) fn widenings(now: Instant, belief: &Belief, settings: &Settings) -> u32 {
    steps(belief, settings).take_while(|&at| at <= now).count() as u32
}

/// The times at which ageing evidence changes the window.
pub(super) fn steps(belief: &Belief, settings: &Settings) -> impl Iterator<Item = Instant> {
    let (stale, period) = (
        belief.heard + belief.lifetime(settings),
        settings.stale_after,
    );
    (0..=WIDENINGS).map(move |step| stale + period * step)
}

/// Says which of `parts` the sweep is on, and until when.
fn turn(now: Instant, mut since: Instant, mut interval: Duration, parts: u32) -> (usize, Instant) {
    for _ in 0..SLOWDOWNS {
        if now < since + interval * parts {
            break;
        }
        since += interval * parts;
        interval *= 2;
    }
    let elapsed = now.saturating_duration_since(since).as_nanos();
    let into_turn = Duration::from_nanos((elapsed % interval.as_nanos()) as u64);
    let turn = elapsed / interval.as_nanos() % u128::from(parts);
    (turn as usize, now + (interval - into_turn))
}
