//! The order in which a line visits a set of points, from the points alone.
//!
//! The shortest path through them is nearly it, but zigzags between the legs of a hairpin. So the
//! cost of a path is its length plus a charge for each bend. A few paths are grown greedily, the
//! best are improved by local moves, and the cheapest wins.

use std::{collections::BTreeSet, ops::Range};

use super::{Point, vector::Vector};

/// Local moves join a point only to this many of its nearest.
const NEIGHBOURS: usize = 10;
/// What a right angle costs, in lengths of the shorter leg beside it. Going by the shorter leg
/// keeps two masts on one platform from counting as a sharp bend.
const BEND: f64 = 1.5;
/// How strongly a growing path prefers to go straight on.
const MOMENTUM: f64 = 4.0;
/// How many of the grown paths are improved.
const IMPROVED: usize = 3;
/// How often each point is looked at for a local move, on average and at most.
const LOOKS: usize = 4;

/// Indices into `points`, from one end of the line to the other.
///
/// The result does not depend on the order of the input. A line runs west to east, or south to
/// north if it is closer to that; one that doubles back runs anticlockwise. Time is quadratic.
pub fn order_along_line(points: &[Point]) -> Vec<usize> {
    let mut sorted: Vec<usize> = (0..points.len()).collect();
    sorted.sort_by_key(|&i| points[i]);
    let places: Vec<&[usize]> = sorted.chunk_by(|&a, &b| points[a] == points[b]).collect();
    if places.len() < 2 {
        return sorted;
    }
    let cloud = Cloud::new(places.iter().map(|same| points[same[0]].into()).collect());
    let mut path = cloud.best_path();
    if cloud.runs_backwards(&path) {
        path.reverse();
    }
    path.into_iter()
        .flat_map(|place| places[place])
        .copied()
        .collect()
}

struct Cloud {
    places: Vec<Vector>,
    /// For each place, the closest others, nearest first.
    near: Vec<Vec<usize>>,
}

/// A run of a path, and whether it is to be walked backwards.
type Piece = (Range<usize>, bool);

impl Cloud {
    fn new(places: Vec<Vector>) -> Self {
        let nearest = |from: usize| {
            let mut best: Vec<(f64, usize)> = Vec::with_capacity(NEIGHBOURS + 1);
            for (other, &place) in places.iter().enumerate() {
                let step = place - places[from];
                let squared = step.dot(step);
                if other != from && (best.len() < NEIGHBOURS || squared < best[NEIGHBOURS - 1].0) {
                    best.insert(best.partition_point(|b| b.0 <= squared), (squared, other));
                    best.truncate(NEIGHBOURS);
                }
            }
            best.into_iter().map(|(_, other)| other).collect()
        };
        let near = (0..places.len()).map(nearest).collect();
        Self { places, near }
    }

    fn distance(&self, a: usize, b: usize) -> f64 {
        (self.places[a] - self.places[b]).length()
    }

    /// The legs into and out of `b`, and the turn between them: 0 straight on, 2 straight back.
    fn corner(&self, a: usize, b: usize, c: usize) -> (f64, f64, f64) {
        let (into, out) = (
            self.places[b] - self.places[a],
            self.places[c] - self.places[b],
        );
        let (into_m, out_m) = (into.length(), out.length());
        (
            into_m,
            out_m,
            1.0 - into.dot(out) / (into_m * out_m).max(1e-12),
        )
    }

    fn bend(&self, a: Option<usize>, b: usize, c: Option<usize>) -> f64 {
        a.zip(c).map_or(0.0, |(a, c)| {
            let (into, out, turn) = self.corner(a, b, c);
            BEND * into.min(out) * turn.min(1.0)
        })
    }

    fn cost(&self, path: &[usize]) -> f64 {
        let length: f64 = path.windows(2).map(|w| self.distance(w[0], w[1])).sum();
        let bends: f64 = path
            .windows(3)
            .map(|w| self.bend(Some(w[0]), w[1], Some(w[2])))
            .sum();
        length + bends
    }

    fn best_path(&self) -> Vec<usize> {
        let furthest = |from| {
            let all = 0..self.places.len();
            all.max_by(|&a, &b| self.distance(from, a).total_cmp(&self.distance(from, b)))
                .unwrap_or(from)
        };
        let mut starts = Vec::new();
        for seed in [furthest(0), furthest(furthest(0))] {
            starts.push(self.grow(seed, self.near[seed][0], 0.0));
            let headings = self.near[seed].iter().take(4);
            starts.extend(headings.map(|&second| self.grow(seed, second, MOMENTUM)));
        }
        for path in &mut starts {
            if path.first() > path.last() {
                path.reverse();
            }
        }
        let cheapest_first = |paths: &mut Vec<Vec<usize>>| {
            // Costs are positive, so their bits sort as they do.
            paths.sort_by_cached_key(|path| (self.cost(path).to_bits(), path.clone()));
            paths.dedup();
        };
        cheapest_first(&mut starts);
        let mut improved = starts
            .into_iter()
            .take(IMPROVED)
            .map(|path| self.improve(path))
            .collect();
        cheapest_first(&mut improved);
        improved.swap_remove(0)
    }

    /// Extends the leg from `first` to `second`, always at the end where that is cheaper.
    fn grow(&self, first: usize, second: usize, momentum: f64) -> Vec<usize> {
        let mut free = vec![true; self.places.len()];
        (free[first], free[second]) = (false, false);
        let mut arms = [vec![second, first], vec![first, second]];
        let mut offers = [0, 1].map(|arm| self.next_step(&arms[arm], &free, momentum));
        while let [Some(back), Some(front)] = offers {
            let (arm, place) = if back.0 < front.0 {
                (0, back.1)
            } else {
                (1, front.1)
            };
            arms[arm].push(place);
            free[place] = false;
            for (offer, arm) in offers.iter_mut().zip(&arms) {
                if offer.is_some_and(|(_, wanted)| wanted == place) {
                    *offer = self.next_step(arm, &free, momentum);
                }
            }
        }
        arms[0][2..].iter().rev().chain(&arms[1]).copied().collect()
    }

    fn next_step(&self, arm: &[usize], free: &[bool], momentum: f64) -> Option<(f64, usize)> {
        let &[before, end] = arm.last_chunk()?;
        let offer = |place: usize| {
            free[place].then(|| {
                let (_, out, turn) = self.corner(before, end, place);
                (out * (1.0 + momentum * turn.min(1.0)), place)
            })
        };
        let cheaper = |a: &(f64, usize), b: &(f64, usize)| a.0.total_cmp(&b.0);
        let near = self.near[end]
            .iter()
            .copied()
            .filter_map(offer)
            .min_by(cheaper);
        near.or_else(|| (0..free.len()).filter_map(offer).min_by(cheaper))
    }

    fn improve(&self, mut path: Vec<usize>) -> Vec<usize> {
        let mut index = vec![0; path.len()];
        let renumber = |path: &[usize], index: &mut [usize]| {
            path.iter()
                .enumerate()
                .for_each(|(i, &place)| index[place] = i);
        };
        renumber(&path, &mut index);
        let mut unsettled: BTreeSet<usize> = (0..path.len()).collect();
        for _ in 0..LOOKS * path.len() {
            let Some(place) = unsettled.pop_first() else {
                break;
            };
            let (at, worth) = (index[place], self.worth(&path, index[place]));
            let near = self.near[place]
                .iter()
                .take_while(|&&o| self.distance(place, o) < worth);
            let mut apart = near.filter(|&&other| index[other].abs_diff(at) > 1);
            if let Some(better) = apart.find_map(|&other| self.join(&path, at, index[other])) {
                let new_legs = better
                    .windows(2)
                    .filter(|leg| index[leg[0]].abs_diff(index[leg[1]]) > 1);
                unsettled.extend(new_legs.flatten().chain([&place]));
                path = better;
                renumber(&path, &mut index);
            }
        }
        path
    }

    /// The most that a new leg from the place at `at` could save.
    fn worth(&self, path: &[usize], at: usize) -> f64 {
        if at == 0 || at + 1 == path.len() {
            return f64::INFINITY;
        }
        let bend = |i: usize| {
            self.bend(
                i.checked_sub(1).map(|i| path[i]),
                path[i],
                path.get(i + 1).copied(),
            )
        };
        let side = |other: usize| self.distance(path[at], path[other]) + bend(other);
        bend(at) + side(at - 1).max(side(at + 1))
    }

    /// A cheaper path in which the places at `i` and `j` are neighbours, if reversing a run or
    /// moving one gives that.
    fn join(&self, path: &[usize], i: usize, j: usize) -> Option<Vec<usize>> {
        let (low, high, n) = (i.min(j), i.max(j), path.len());
        // Each move cuts the path into a head, two runs and a tail.
        let mut cuts = vec![[low, low, high], [low + 1, low + 1, high + 1]];
        cuts.extend([
            [0, low + 1, high + 1],
            [low, high, n],
            [0, low + 1, high],
            [low + 1, high, n],
        ]);
        for run in 1..=3 {
            cuts.extend([[low, low + run, high], [low, low + run, high + 1]]);
            let start = (high + 1).saturating_sub(run);
            cuts.extend([[low, start, high + 1], [low + 1, start, high + 1]]);
        }
        let mut best = (1e-6, None);
        for [a, b, c] in cuts.into_iter().filter(|cut| cut.is_sorted()) {
            let whole = |first: Piece, second: Piece| [(0..a, false), first, second, (c..n, false)];
            let before = self.seams(path, &whole((a..b, false), (b..c, false)), true);
            for (flip_first, flip_second) in
                [(false, false), (false, true), (true, false), (true, true)]
            {
                let pieces = whole((b..c, flip_first), (a..b, flip_second));
                // The new legs alone rule out most moves.
                if self.seams(path, &pieces, false) >= before {
                    continue;
                }
                let gain = before - self.seams(path, &pieces, true);
                if gain > best.0 {
                    best = (gain, Some(pieces));
                }
            }
        }
        let mut joined = Vec::new();
        for (run, backwards) in best.1? {
            let start = joined.len();
            joined.extend_from_slice(&path[run]);
            if backwards {
                joined[start..].reverse();
            }
        }
        Some(joined)
    }

    /// The part of the cost that depends on how the pieces are put together.
    fn seams(&self, path: &[usize], pieces: &[Piece], with_bends: bool) -> f64 {
        let bend = |a, b, c| if with_bends { self.bend(a, b, c) } else { 0.0 };
        let mut cost = 0.0;
        let (mut before_last, mut last) = (None, None);
        for (run, backwards) in pieces.iter().filter(|(run, _)| !run.is_empty()) {
            let run = &path[run.clone()];
            let nth = |n: usize| run[if *backwards { run.len() - 1 - n } else { n }];
            if let Some(last) = last {
                cost += self.distance(last, nth(0)) + bend(before_last, last, Some(nth(0)));
            }
            if run.len() > 1 {
                cost += bend(last, nth(0), Some(nth(1)));
                last = Some(nth(run.len() - 2));
            }
            (before_last, last) = (last, Some(nth(run.len() - 1)));
        }
        cost
    }

    /// Any rule flips somewhere. This one does so far from the common shapes, so that a point
    /// more or less does not turn a line round.
    fn runs_backwards(&self, path: &[usize]) -> bool {
        let (start, end) = (self.places[path[0]], self.places[path[path.len() - 1]]);
        let up = (start + end) * (1.0 / (start + end).length());
        let length: f64 = path.windows(2).map(|w| self.distance(w[0], w[1])).sum();
        if (end - start).length() < length / 4.0 {
            let swept = |w: &[usize]| (self.places[w[0]] - start).cross(self.places[w[1]] - start);
            return path.windows(2).map(|w| swept(w).dot(up)).sum::<f64>() < 0.0;
        }
        let east = Vector {
            x: -up.y,
            y: up.x,
            z: 0.0,
        };
        (end - start).dot(east + up.cross(east) * 0.6) < 0.0
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

    use super::*;

    /// Points at so many metres east and north of `origin`.
    fn laid_out(origin: &str, shape: &[(f64, f64)]) -> Vec<Point> {
        let origin: Point = origin.parse().unwrap();
        let place = |&(x, y): &(f64, f64)| origin.destination(x.atan2(y).to_degrees(), x.hypot(y));
        shape.iter().map(place).collect()
    }

    fn ordered(points: &[Point]) -> Vec<Point> {
        order_along_line(points)
            .into_iter()
            .map(|i| points[i])
            .collect()
    }

    fn recovers(line: &[Point], rng: &mut StdRng) -> bool {
        let mut shuffled = line.to_vec();
        shuffled.shuffle(rng);
        let found = ordered(&shuffled);
        found == line || found.iter().rev().eq(line)
    }

    /// Legs of eight points 300 m apart, `gap` metres from each other, after an approach.
    fn switchbacks(legs: u32, gap: f64, stagger: f64) -> Vec<(f64, f64)> {
        let place = |n: u32| match (n / 8, f64::from(n % 8) * 300.0) {
            (leg, x) if leg % 2 == 0 => (x, f64::from(leg) * gap),
            (leg, x) => (2100.0 - x - stagger, f64::from(leg) * gap),
        };
        let approach = [(-1200.0, 0.0), (-900.0, 0.0), (-600.0, 0.0), (-300.0, 0.0)];
        approach
            .into_iter()
            .chain((0..legs * 8).map(place))
            .collect()
    }

    fn shapes() -> Vec<(&'static str, Vec<(f64, f64)>)> {
        let curve = |n: u32, f: fn(f64) -> (f64, f64)| (0..n).map(f64::from).map(f).collect();
        vec![
            ("north", curve(20, |i| ((i * 7.0).sin() * 15.0, i * 300.0))),
            (
                "both sides of a road",
                curve(20, |i| (i * 200.0, (i % 2.0) * 30.0)),
            ),
            ("uneven", curve(15, |i| (1.6f64.powf(i) * 20.0, i * i))),
            (
                "clusters",
                curve(24, |i| ((i / 6.0).floor() * 9000.0 + i * 80.0, i * i)),
            ),
            ("waves", curve(60, |i| (i * 100.0, (i / 3.0).sin() * 600.0))),
            (
                "right angle",
                curve(14, |i| (i.min(6.0) * 300.0, (i - 6.0).max(0.0) * 250.0)),
            ),
            (
                "horseshoe",
                curve(22, |i| ((i / 4.0).cos() * 900.0, (i / 4.0).sin() * 900.0)),
            ),
            (
                "spiral",
                curve(50, |i| {
                    let (radius, (sin, cos)) = (500.0 + i * 30.0, (i * PI / 10.0).sin_cos());
                    (radius * cos, radius * sin)
                }),
            ),
            ("wide hairpin", switchbacks(2, 400.0, 0.0)),
        ]
    }

    #[test]
    fn follows_curves_anywhere_on_the_globe() {
        let mut rng = StdRng::seed_from_u64(1);
        // With a point missing these have two fair readings, so the next test leaves them out.
        let tight = [
            ("tight hairpin", switchbacks(2, 150.0, 0.0)),
            ("staggered hairpin", switchbacks(2, 150.0, 130.0)),
            ("switchbacks", switchbacks(4, 350.0, 60.0)),
        ];
        for (name, shape) in shapes().into_iter().chain(tight) {
            for origin in ["50.88,4.47", "-0.001,179.99", "89.99,0"] {
                assert!(
                    recovers(&laid_out(origin, &shape), &mut rng),
                    "{name} at {origin}"
                );
            }
        }
    }

    #[test]
    fn one_point_less_changes_neither_order_nor_direction() {
        for (name, shape) in shapes() {
            let line = ordered(&laid_out("50.88,4.47", &shape));
            for gone in (0..line.len()).step_by(5).chain([line.len() - 1]) {
                let mut rest = line.clone();
                rest.remove(gone);
                assert!(ordered(&rest) == rest, "{name} without {gone}");
            }
        }
    }

    #[test]
    fn follows_long_winding_lines_with_uneven_spacing() {
        for seed in 0..4 {
            let mut rng = StdRng::seed_from_u64(seed);
            let (mut at, mut heading) = (Point::new(46.0, 8.0).unwrap(), 0.0f64);
            let mut line = Vec::new();
            for _ in 0..500 {
                heading = (heading + rng.random_range(-35.0..35.0)).clamp(-100.0, 100.0);
                at = at.destination(heading, rng.random_range(60.0..900.0));
                line.push(at);
            }
            assert!(recovers(&line, &mut rng), "seed {seed}");
        }
    }

    #[test]
    fn takes_few_and_repeated_points() {
        let [west, east] = ["0,1", "0,2"].map(|text| text.parse().unwrap());
        assert!(order_along_line(&[]).is_empty());
        assert_eq!(order_along_line(&[west, west]), [0, 1]);
        assert_eq!(order_along_line(&[east, west, east]), [1, 0, 2]);
    }
}
