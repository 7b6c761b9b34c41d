//! A million hand-overs in virtual time, on journeys that mix all that a real line can do.

use std::time::Instant;

use anyhow::Result;
use indicatif::ProgressBar;
use xtr::sim::{Ingredient, Survey};

use crate::{Options, results::Results};

/// The whole run is long, so it says what it has found after this many journeys.
const JOURNEYS_PER_LINE: u64 = 1000;

pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    let wanted = options.handovers.unwrap_or(options.size(1_000_000, 500));
    let survey = Survey::MixOf(Ingredient::COVERED);
    let (seeds, bar) = (survey.seeds_for(wanted), ProgressBar::new(wanted));
    let start = Instant::now();
    let totals = survey.run_in_parallel(seeds, |totals| {
        bar.set_position(totals.handovers);
        if totals.journeys.is_multiple_of(JOURNEYS_PER_LINE) {
            bar.suspend(|| eprintln!("So far, {totals}"));
        }
    })?;
    let seconds = start.elapsed().as_secs_f64();
    bar.finish_and_clear();

    let (packets, handovers) = (totals.downlink, totals.handovers as f64);
    results.add("journeys", totals.journeys as f64, "seeds");
    results.add("hand-overs", handovers, "in all");
    results.add("virtual time", totals.duration.as_secs_f64() / 3600.0, "h");
    results.add("sent", packets.sent as f64, "packets");
    (results.add("lost", packets.lost as f64, "packets")).at_most(0.0);
    let excused = totals.reordered_in_short_fades;
    let reordered = (packets.reordered - excused) as f64;
    (results.add("reordered", reordered, "packets")).at_most(0.0);
    let name = "reordered, on journeys with fades too short to notice";
    results.add(name, excused as f64, "packets");
    let duplicates = packets.duplicates as f64 / handovers;
    results.add("duplicates", duplicates, "per hand-over");
    let wasteful = 100.0 * totals.wasteful_handovers as f64 / handovers;
    let name = "duplicates beyond the round trip and 20 ms";
    results.add(name, wasteful, "% of hand-overs");
    results.add("copies", totals.copies_per_packet(), "per packet");
    (results.add("broadcasts", totals.broadcasts_per_second(), "a second")).at_most(10.0);
    results.add("radio queue drops", totals.queue_drops as f64, "frames");
    (results.add("speed", handovers / seconds, "hand-overs a second")).at_least(1000.0);
    if !totals.failed_seeds.is_empty() {
        let (count, seeds) = (totals.failures, &totals.failed_seeds);
        eprintln!("{count} journeys failed, first those of the seeds {seeds:?}.");
        eprintln!("`XTR_SEED=N cargo test -p xtr-user --test suite any_mix` explains one.");
    }
    Ok(())
}
