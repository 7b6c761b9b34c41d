//! Many journeys from the generator, a seed for each.

use std::{fmt, ops::Range, time::Duration};

use anyhow::{Context, Result, bail};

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
    pub fn add(&mut self, seed: u64, verdict: &Verdict) {
        self.journeys += 1;
        self.handovers += verdict.handovers.len() as u64;
        self.downlink = self.downlink + verdict.downlink;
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
    pub fn ingredients(self, seed: u64) -> Vec<Ingredient> {
        match self {
            Self::Of(ingredients) => ingredients.into(),
            Self::MixOf(offered) => Ingredient::mix(seed, offered),
        }
    }

    pub fn journey(self, seed: u64) -> Journey {
        Journey::draw(seed, &self.ingredients(seed))
    }

    /// Runs the journey of each seed.
    pub fn run(self, seeds: Range<u64>) -> Result<Totals> {
        let mut totals = Totals::default();
        for seed in seeds {
            let verdict = self.journey(seed).run();
            totals.add(seed, &verdict.with_context(|| format!("seed {seed}"))?);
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
