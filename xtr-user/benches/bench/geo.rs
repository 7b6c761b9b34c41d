//! The spatial index at two sizes, and ordering a line.

use std::{hint::black_box, time::Instant};

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use xtr::geo::{Index, Location, Point, order_along_line};

use crate::{
    Options,
    results::{Results, median},
};

const ROUNDS: usize = 7;
/// Circles to a square degree, near the equator. A point then lies in about two.
const DENSITY: f64 = 10_000.0;
const RADII_M: std::ops::Range<u32> = 100..1500;

/// Circles at the same density whatever their number, so that lookups match equally many.
struct Field {
    index: Index<usize>,
    half_side: f64,
}

impl Field {
    fn new(circles: usize, rng: &mut StdRng) -> Result<Self> {
        let mut field = Self {
            index: Index::new(),
            half_side: (circles as f64 / DENSITY).sqrt() / 2.0,
        };
        for value in 0..circles {
            let radius_m = Some(rng.random_range(RADII_M));
            field.index.insert(
                Location {
                    radius_m,
                    ..field.anywhere(rng)?
                },
                value,
            );
        }
        Ok(field)
    }

    fn anywhere(&self, rng: &mut StdRng) -> Result<Location> {
        let mut degrees = || rng.random_range(-self.half_side..self.half_side);
        Ok(Point::new(degrees(), degrees())?.into())
    }

    /// Microseconds and matches a lookup. The points are new, so a large index is out of cache.
    fn look_up(&self, count: usize, rng: &mut StdRng) -> Result<(f64, f64)> {
        let points = (0..count)
            .map(|_| self.anywhere(rng))
            .collect::<Result<Vec<_>>>()?;
        let start = Instant::now();
        let matches: usize = points
            .iter()
            .map(|point| black_box(self.index.containing(point)).len())
            .sum();
        Ok((
            start.elapsed().as_secs_f64() * 1e6 / count as f64,
            matches as f64 / count as f64,
        ))
    }
}

pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    let mut rng = StdRng::seed_from_u64(1);
    let sizes = [10_000, options.size(1_000_000, 50_000)];
    let fields = [
        Field::new(sizes[0], &mut rng)?,
        Field::new(sizes[1], &mut rng)?,
    ];
    // The sizes take turns, so that both see the same load on the machine.
    let mut rounds = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (field, rounds) in fields.iter().zip(&mut rounds) {
            rounds.push(field.look_up(options.size(50_000, 2000), &mut rng)?);
        }
    }
    let [small, large] = rounds.map(|rounds| {
        let (costs, matches) = rounds.into_iter().unzip();
        (median(costs), median(matches))
    });
    for (circles, (cost, matches)) in sizes.into_iter().zip([small, large]) {
        results.add(format!("lookup among {circles} circles"), cost, "µs");
        results.add(
            format!("matches among {circles} circles"),
            matches,
            "a lookup",
        );
    }
    ensure!(
        (large.1 / small.1 - 1.0).abs() < 0.1,
        "the sizes do not match equally many circles"
    );
    results
        .add(
            format!("lookup, {} against {} circles", sizes[1], sizes[0]),
            large.0 / small.0,
            "×",
        )
        .at_most(3.0);

    let mut at = Point::new(46.0, 8.0)?;
    let wind = |step: u32| {
        at = at.destination(
            (f64::from(step) / 9.0).sin() * 100.0,
            rng.random_range(100.0..900.0),
        );
        at
    };
    let line: Vec<Point> = (0..500).map(wind).collect();
    let order = |_| {
        let start = Instant::now();
        black_box(order_along_line(&line));
        start.elapsed().as_secs_f64() * 1e3
    };
    results.add(
        "ordering 500 RSUs by position",
        median((0..ROUNDS).map(order).collect()),
        "ms",
    );
    Ok(())
}
