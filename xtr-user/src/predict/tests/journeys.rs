//! Seeded random journeys in virtual time. From the moment that a vehicle leaves one RSU until it
//! leaves the next, that next RSU must be in the window.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;

const SEEDS: u64 = 100;

/// A road map, kept apart from the product's graph so that each checks the other.
#[derive(Default)]
struct Roads {
    next: Vec<Vec<usize>>,
    dead: Vec<usize>,
}

impl Roads {
    fn lay(&mut self, rng: &mut StdRng, mut last: Option<usize>, nesting: u32) -> Vec<Address> {
        let mut list = Vec::new();
        for _ in 0..rng.random_range(if last.is_none() { 16..40 } else { 1..8 }) {
            let here = self.next.len();
            self.next.push(Vec::new());
            if let Some(last) = last.replace(here) {
                self.next[last].push(here);
            }
            list.push(Address::Ip(rloc(here)));
            for _ in 0..2 {
                if nesting > 0 && rng.random_bool(0.12) {
                    list.push(rle(self.lay(rng, last, nesting - 1)));
                }
            }
        }
        list
    }

    fn live_after(&self, rsu: usize) -> Vec<usize> {
        let pass = |&next: &usize| match self.dead.contains(&next) {
            true => self.live_after(next),
            false => vec![next],
        };
        self.next[rsu].iter().flat_map(pass).collect()
    }
}

struct Trip {
    seed: u64,
    rng: StdRng,
    roads: Roads,
    list: Vec<Address>,
}

impl Trip {
    fn new(seed: u64, nesting: u32) -> Self {
        let (mut rng, mut roads) = (StdRng::seed_from_u64(seed), Roads::default());
        let list = roads.lay(&mut rng, None, nesting);
        let dies = |&rsu: &usize| rsu % 4 != 0 && rng.random_bool(0.15);
        roads.dead = (0..roads.next.len()).filter(dies).collect();
        Self {
            seed,
            rng,
            roads,
            list,
        }
    }

    /// A way from the first RSU to some end, perhaps run backwards.
    fn way(&mut self) -> Vec<usize> {
        let mut way = vec![0];
        while let Some(&next) = (self.roads.live_after(way[way.len() - 1])).choose(&mut self.rng) {
            way.push(next);
        }
        if self.rng.random() {
            way.reverse();
        }
        way
    }

    /// The list as records that chain, the last first.
    fn records(&mut self) -> Vec<Locator> {
        let (mut records, mut record) = (Vec::new(), Vec::new());
        for item in &self.list {
            record.push(item.clone());
            if record.len() > 1 && matches!(item, Address::Ip(_)) && self.rng.random_bool(0.1) {
                records.insert(0, Locator::new(rle(record.splice(.., [item.clone()]))));
            }
        }
        records.insert(0, Locator::new(rle(record)));
        records
    }

    /// Drives past `stops`, and returns the largest window after the third.
    fn run(&mut self, keys: &str, stops: &[usize], dwell: (u64, u64), late: f64) -> usize {
        let path = Path::from_locators(&self.records(), self.seed).unwrap();
        let mut rig = Rig::new(Arc::new(path), keys);
        for &dead in &self.roads.dead {
            rig.call(|tracker, now| tracker.set_reachable(now, rloc(dead), false));
        }
        let (mut delayed, mut widest, mut clock) = (Vec::new(), 0, 0);
        for (index, &stop) in stops.iter().enumerate() {
            let gap = self.rng.random_range(0..=250) / 10;
            let stay = self.rng.random_range(dwell.0..=dwell.1) / 10;
            for tick in 0..gap + stay {
                if tick >= gap && (tick - gap) % 25 == 0 {
                    rig.observe(Evidence::Report(rloc(stop)));
                    if self.rng.random_bool(late) {
                        delayed.push((clock + self.rng.random_range(1..=30), stop));
                    }
                }
                for (_, source) in delayed.extract_if(.., |(due, _)| *due == clock) {
                    rig.observe(Evidence::Packet(rloc(source)));
                }
                let window = rig.tracker.window();
                let (seed, past) = (self.seed, &stops[..=index]);
                let covered = window.contains(&rloc(stop)) || index == 0 && tick < gap;
                assert!(covered, "seed {seed}: {past:?} at tick {tick}, {window:?}");
                widest = widest.max(if index > 2 { window.len() } else { 0 });
                rig.wait(10);
                clock += 1;
            }
        }
        widest
    }
}

fn trips(nesting: u32) -> impl Iterator<Item = Trip> {
    (0..SEEDS).map(move |seed| Trip::new(seed, nesting))
}

#[test]
fn directional_through_junctions_from_anywhere() {
    for mut trip in trips(2) {
        let way = trip.way();
        let start = trip.rng.random_range(0..way.len());
        // Beside a junction, a vehicle that was never seen to move is taken to follow the list.
        let start = if way[0] == 0 { start } else { 0 };
        trip.run("", &way[start..], (100, 900), 0.3);
    }
}

#[test]
fn a_plain_line_with_skips_costs_three_copies() {
    for mut trip in trips(0) {
        let mut skipped = true;
        let mut way = trip.way();
        way.retain(|_| {
            skipped = !skipped && trip.rng.random_bool(0.3);
            !skipped
        });
        let dwell = *[100, 300, 600, 1200].choose(&mut trip.rng).unwrap();
        let widest = trip.run("", &way, (dwell, dwell + dwell / 4), 0.0);
        assert!(widest <= 3, "seed {}: {widest} copies", trip.seed);
        trip.run("", &way, (dwell, dwell + dwell / 4), 0.3);
    }
}

#[test]
fn back_and_forth_turning_anywhere() {
    for mut trip in trips(0).chain(trips(2)) {
        let way = trip.way();
        let (mut at, mut step) = (trip.rng.random_range(0..way.len()), 1);
        let mut stops = Vec::new();
        while stops.len() < 30 && way.len() > 1 {
            stops.push(way[at]);
            let onward = at.checked_add_signed(step).filter(|&to| to < way.len());
            if onward.is_none() || at > 0 && at + 1 < way.len() && trip.rng.random_bool(0.2) {
                step = -step;
            }
            at = at.wrapping_add_signed(step);
        }
        trip.run("pattern = 'back-and-forth'", &stops, (100, 900), 0.3);
    }
}

#[test]
fn circular_by_pattern_or_by_list() {
    for mut trip in trips(0) {
        let way = trip.way();
        let start = trip.rng.random_range(0..way.len());
        let stops = &way.repeat(2)[start..];
        trip.run("pattern = 'circular'", stops, (100, 600), 0.3);
        trip.list.push(Address::Ip(rloc(0)));
        assert_eq!(trip.run("", stops, (650, 700), 0.0), 3);
    }
}

#[test]
fn random_jumps_on_a_list_that_fits() {
    for mut trip in trips(0) {
        trip.list.truncate(MAX_WINDOW);
        let mut way = trip.way();
        way.retain(|&rsu| rsu < MAX_WINDOW);
        let jump = |_| *way.choose(&mut trip.rng).unwrap();
        let stops: Vec<_> = (0..20).map(jump).collect();
        trip.run("pattern = 'random'", &stops, (100, 600), 0.3);
    }
}

#[test]
fn any_calls_on_any_list_keep_the_window_on_the_path() {
    for seed in 0..SEEDS {
        let mut rng = StdRng::seed_from_u64(seed);
        let alphabet: Vec<char> = "ABCDEFGHIJKLMNOPQRSTUVWXYZ((())) ".chars().collect();
        let tangle = |rng: &mut StdRng| {
            let length = rng.random_range(0..60);
            let text = (0..length).map(|_| alphabet.choose(rng).unwrap());
            format!("A{}", text.collect::<String>())
        };
        let pattern = ["directional", "back-and-forth", "circular", "random"][seed as usize % 4];
        let look_ahead = ["0", "1", "2", "15", "'all'"][seed as usize % 5];
        let keys = format!("pattern = '{pattern}'\nlook-ahead = {look_ahead}");
        let mut rig = Rig::new(path(&tangle(&mut rng)), &keys);
        for _ in 0..100 {
            let letter = alphabet[rng.random_range(0..26)];
            match rng.random_range(0..10) {
                0 => rig.set_path(&tangle(&mut rng)),
                1..4 => rig.reachable(&letter.to_string(), rng.random_bool(0.2)),
                4..6 => rig.wait(rng.random_range(0..3000)),
                _ => rig.hear(letter),
            };
            let (tracker, watched) = (&rig.tracker, rig.tracker.watch_list());
            assert!(watched.starts_with(tracker.window()));
            assert!(watched.iter().all(|&rloc| tracker.path().contains(rloc)));
        }
    }
}
