//! Finds a vehicle's *reachability set* (RFC 10040): the RSUs whose coverage holds it, or lies on
//! its course.

use std::time::Duration;

use rstar::{
    AABB, RTree,
    primitives::{GeomWithData, Rectangle},
};
use smallvec::SmallVec;

use super::{
    MAX_WINDOW,
    motion::Motion,
    path::{Direction, Node, Path},
};
use crate::geo::{Location, Point};

/// This many metres are allowed for the error of a fix, and for a vehicle that starts to move.
const MARGIN: f64 = 10.0;
/// Curves and changes of speed may take a vehicle this many metres off its predicted course, for
/// each metre that it travels.
const DRIFT: f64 = 0.3;
/// A vehicle that covers fewer metres a second than this is parked.
const PARKED: f64 = 0.5;
/// The course is examined at this many points, besides the fix itself.
const STEPS: u32 = 8;
/// An RSU without a radius is taken to cover this share of the way to its farther neighbour.
const ASSUMED_SHARE: f64 = 0.6;

/// A spatial index of the outermost circle of coverage of each of a path's RSUs.
#[derive(Clone, Debug, Default)]
pub(super) struct Coverage {
    index: RTree<GeomWithData<Rectangle<[f64; 3]>, Node>>,
    /// The radius of each node's circle, in metres.
    radii: Vec<f64>,
}

/// A reachability set.
#[derive(Clone, Debug, Default)]
pub(super) struct Reach {
    /// The RSUs in the order in which the vehicle will reach them, and then by distance.
    pub nodes: SmallVec<[Node; 8]>,
    /// How many of them, from the first, have the vehicle in their coverage now.
    pub holding: usize,
    pub parked: bool,
}

/// An RSU, placed in a plane around the fix by its metres along the course and across it.
struct Candidate<'a> {
    node: Node,
    along: f64,
    across: f64,
    radius: f64,
    rings: &'a [Location],
}

impl Candidate<'_> {
    /// Its distance from a vehicle that has `travelled` so many metres along the course.
    fn distance(&self, travelled: f64) -> f64 {
        (self.along - travelled).hypot(self.across)
    }

    fn radii(&self) -> impl Iterator<Item = f64> {
        self.rings.iter().filter_map(|r| r.radius_m.map(f64::from))
    }

    /// The radius of the smallest ring that reaches this far.
    fn ring(&self, distance: f64) -> Option<f64> {
        self.radii().chain([self.radius]).find(|&r| distance <= r)
    }
}

impl Coverage {
    pub fn new(path: &Path) -> Self {
        let (mut boxes, mut radii) = (Vec::new(), Vec::new());
        for node in 0..path.len() as Node {
            let outer = path.locations(node).last();
            let radius = outer.map_or(0.0, |outer| match outer.radius_m {
                Some(radius) if radius > 0 => radius.into(),
                _ => ASSUMED_SHARE * spacing(path, node, outer.point),
            });
            radii.push(radius);
            if let Some(outer) = outer {
                boxes.push(GeomWithData::new(bounds(outer.point, radius).into(), node));
            }
        }
        Self {
            index: RTree::bulk_load(boxes),
            radii,
        }
    }

    /// Whether a vehicle at `point` could be talking to `node`. A radio may reach farther than
    /// planned, so only a distance of over twice the radius rules it out.
    pub fn admits(&self, path: &Path, node: Node, point: Point) -> bool {
        let reach = 2.0 * self.radii[usize::from(node)] + MARGIN;
        let outer = path.locations(node).last();
        outer.is_none_or(|outer| outer.point.distance(point) <= reach)
    }

    /// Finds the RSUs that the vehicle may be in range of, from now until `look_ahead` has passed.
    pub fn reach(&self, path: &Path, motion: &Motion, look_ahead: Duration) -> Reach {
        let here = motion.location.point;
        let speed = motion.speed.unwrap_or(0.0);
        let travel = speed * look_ahead.as_secs_f64();
        let step = travel / f64::from(STEPS);
        let uncertainty = f64::from(motion.location.uncertainty_cm.unwrap_or(0)) / 100.0;
        let blur = motion.location.radius_m.map_or(0.0, f64::from);
        let error = MARGIN + uncertainty + blur;

        let farthest = error + travel * (1.0 + DRIFT) + step / 2.0;
        let place = |node: Node| {
            let rings = path.locations(node);
            let point = rings.last()?.point;
            let angle = here.bearing(point) - motion.course.unwrap_or(0.0);
            let (sin, cos) = angle.to_radians().sin_cos();
            let distance = here.distance(point);
            Some(Candidate {
                node,
                along: distance * cos,
                across: distance * sin,
                radius: self.radii[usize::from(node)],
                rings,
            })
        };
        let near = self
            .index
            .locate_in_envelope_intersecting(bounds(here, farthest));
        let mut candidates: Vec<_> = near.filter_map(|found| place(found.data)).collect();
        candidates.sort_by(|a, b| a.distance(0.0).total_cmp(&b.distance(0.0)));
        candidates.truncate(4 * MAX_WINDOW);

        let mut reach = Reach {
            parked: speed < PARKED && blur == 0.0,
            ..Reach::default()
        };
        reach.add(&candidates, 0.0, error);
        reach.holding = reach.nodes.len();
        for travelled in (1..=STEPS).map(|n| step * f64::from(n)) {
            let slack = error + travelled * DRIFT + step / 2.0;
            match motion.course {
                Some(_) => reach.add(&candidates, travelled, slack),
                None => reach.add(&candidates, 0.0, slack + travelled),
            }
        }
        reach.nodes.truncate(MAX_WINDOW);
        reach.holding = reach.holding.min(MAX_WINDOW);
        reach
    }
}

impl Reach {
    /// Adds the RSUs that may serve a vehicle within `slack` of a point on its course. One that
    /// reaches it only with an outer ring yields to another that surely has it in a smaller ring.
    fn add(&mut self, candidates: &[Candidate], travelled: f64, slack: f64) {
        let sure = |c: &Candidate| c.ring(c.distance(travelled) + slack);
        let best = candidates.iter().filter_map(sure).reduce(f64::min);
        for candidate in candidates {
            let Some(ring) = candidate.ring(candidate.distance(travelled) - slack) else {
                continue;
            };
            let outer = candidate.radii().any(|inner| inner < ring);
            let outdone = outer && best.is_some_and(|best| best < ring);
            if !outdone && !self.nodes.contains(&candidate.node) {
                self.nodes.push(candidate.node);
            }
        }
    }
}

/// The distance to the farthest adjacent RSU that has a position.
fn spacing(path: &Path, node: Node, point: Point) -> f64 {
    let arms = |heading| path.crossing(node, heading).iter().take(MAX_WINDOW);
    (Direction::BOTH.into_iter().flat_map(arms))
        .filter_map(|arm| path.locations(arm.node).last())
        .map(|other| point.distance(other.point))
        .fold(0.0, f64::max)
}

/// A box that holds the circle. The sphere has the ellipsoid's least radius of curvature,
/// so distances on it never exceed true ones.
fn bounds(centre: Point, radius: f64) -> AABB<[f64; 3]> {
    const SPHERE: f64 = 6_335_000.0;
    let (z, ring) = centre.latitude().to_radians().sin_cos();
    let (y, x) = centre.longitude().to_radians().sin_cos();
    let corner = |offset: f64| [ring * x, ring * y, z].map(|axis| axis * SPHERE + offset);
    AABB::from_corners(corner(-radius), corner(radius))
}
