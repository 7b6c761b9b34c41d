//! Many journeys from the generator, a seed for each.

use std::{
    fmt,
    ops::Range,
    panic,
    sync::{Mutex, PoisonError},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};

use super::{Ingredient, Journey, Verdict};
use crate::sim::Tally;

/// The seeds of failed journeys that are kept.
const MOST_SEEDS: usize = 20;

/// What the journeys of a survey are made of.
#[derive(Clone, Copy)]
pub enum Survey<'a> {
    /// Each has all of these ingredients.
    Of(&'a [Ingredient]),
    /// Each has its own choice from these.
    MixOf(&'a [Ingredient]),
}

/// The verdicts of many journeys, added up.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub journeys: u64,
    pub handovers: u64,
    pub downlink: Tally,
    /// Those of the reordered packets that were no fault, by [`Journey::may_reorder`].
    pub reordered_in_short_fades: u64,
    /// Hand-overs that repeated more packets than they may.
    pub wasteful_handovers: u64,
    pub broadcasts: u64,
    pub queue_drops: u64,
    pub duration: Duration,
    /// Journeys that lost or reordered a packet, and the first of their seeds.
    pub failures: u64,
    pub failed_seeds: Vec<u64>,
}

impl Totals {
    pub(crate) fn add(&mut self, seed: u64, verdict: &Verdict) {
        self.journeys += 1;
        self.handovers += verdict.handovers.len() as u64;
        self.downlink = self.downlink + verdict.downlink;
        let Tally {
            lost, reordered, ..
        } = verdict.downlink;
        self.reordered_in_short_fades += lost + reordered - verdict.faults.len() as u64;
        self.wasteful_handovers += verdict.wasteful_handovers().count() as u64;
        self.broadcasts += verdict.broadcasts;
        self.queue_drops += verdict.queue_drops;
        self.duration += verdict.duration;
        if !verdict.faults.is_empty() {
            self.failures += 1;
            self.failed_seeds.push(seed);
            self.failed_seeds.sort_unstable();
            self.failed_seeds.truncate(MOST_SEEDS);
        }
    }

    pub fn copies_per_packet(&self) -> f64 {
        self.downlink.copies as f64 / self.downlink.sent as f64
    }

    pub fn broadcasts_per_second(&self) -> f64 {
        self.broadcasts as f64 / self.duration.as_secs_f64()
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{} of {} journeys failed {:?}: {} of {} lost, {} reordered, {} duplicates in {} \
             hand-overs ({} over their allowance), {:.2} copies a packet, {:.1} broadcasts a \
             second, {} queue drops",
            self.failures,
            self.journeys,
            self.failed_seeds,
            self.downlink.lost,
            self.downlink.sent,
            self.downlink.reordered,
            self.downlink.duplicates,
            self.handovers,
            self.wasteful_handovers,
            self.copies_per_packet(),
            self.broadcasts_per_second(),
            self.queue_drops,
        )
    }
}

impl Survey<'_> {
    pub(crate) fn ingredients(self, seed: u64) -> Vec<Ingredient> {
        match self {
            Self::Of(ingredients) => ingredients.into(),
            Self::MixOf(offered) => Ingredient::mix(seed, offered),
        }
    }

    pub fn journey(self, seed: u64) -> Journey {
        Journey::draw(seed, &self.ingredients(seed))
    }

    /// A state machine that panics has printed where, and this adds the seed.
    fn verdict(self, seed: u64) -> Result<Verdict> {
        let journey = self.journey(seed);
        let verdict = panic::catch_unwind(|| journey.run());
        let verdict = verdict.unwrap_or_else(|_| Err(anyhow!("it panicked\n{journey}")));
        verdict.with_context(|| format!("seed {seed}, with {:?}", self.ingredients(seed)))
    }

    /// The first seeds whose journeys have this many hand-overs together, at least.
    pub fn seeds_for(self, handovers: u64) -> Range<u64> {
        let (mut seeds, mut drawn) = (0, 0);
        while drawn < handovers {
            drawn += self.journey(seeds).stays.len() as u64 - 1;
            seeds += 1;
        }
        0..seeds
    }

    /// As [`Self::run`], on every core. `progress` is told the totals after each journey.
    pub fn run_in_parallel(
        self,
        seeds: Range<u64>,
        progress: impl Fn(&Totals) + Sync,
    ) -> Result<Totals> {
        let shared = Mutex::new((seeds, Totals::default()));
        let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
        let next_seed = || lock().0.next();
        let work = || -> Result<()> {
            while let Some(seed) = next_seed() {
                let verdict = self.verdict(seed)?;
                let totals = &mut lock().1;
                totals.add(seed, &verdict);
                progress(totals);
            }
            Ok(())
        };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        thread::scope(|scope| {
            let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
            let mut results = workers.into_iter().map(|worker| worker.join());
            results.try_for_each(|result| result.ok().context("a journey panicked")?)
        })?;
        let totals = lock().1.clone();
        Ok(totals)
    }

    /// Runs the journey of each seed.
    pub fn run(self, seeds: Range<u64>) -> Result<Totals> {
        let mut totals = Totals::default();
        for seed in seeds {
            totals.add(seed, &self.verdict(seed)?);
        }
        Ok(totals)
    }

    /// As [`Self::run`], but fails with an account of the first journey that loses or reorders a
    /// packet. `XTR_SEED=N` runs that seed instead, and `XTR_SEED=FROM..TO` those.
    pub fn check(self, seeds: Range<u64>) -> Result<Totals> {
        let totals = self.run(asked_seeds()?.unwrap_or(seeds))?;
        if let Some(&seed) = totals.failed_seeds.first() {
            let (journey, ingredients) = (self.journey(seed), self.ingredients(seed));
            let account = journey.explain(&journey.run()?)?;
            bail!("{ingredients:?}\n{account}\n{totals}\nXTR_SEED={seed} runs that journey alone.");
        }
        Ok(totals)
    }
}

fn asked_seeds() -> Result<Option<Range<u64>>> {
    let Ok(text) = std::env::var("XTR_SEED") else {
        return Ok(None);
    };
    let seeds = match text.split_once("..") {
        Some((from, to)) => from.parse().ok().zip(to.parse().ok()),
        None => (text.parse().ok()).and_then(|seed: u64| Some((seed, seed.checked_add(1)?))),
    };
    match seeds {
        Some((from, to)) if from < to => Ok(Some(from..to)),
        _ => bail!("XTR_SEED is {text:?}; give a number, or a range such as 0..500"),
    }
}
