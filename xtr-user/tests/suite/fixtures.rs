//! Packet fixtures: maps and a frame in; verdict, frames and counters out. Each runs against the
//! loaded kernel programs, by `BPF_PROG_TEST_RUN`, and against the simulator's model of them.

mod decap;
mod discover;
mod effects;
mod encap;
mod fixture;
mod loaded;
mod router;

use anyhow::{Context, Result};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use xtr_common::Outcome;

use self::{effects::Effects, fixture::Fixture, loaded::Loaded};
use crate::support::{root, skip};

/// The outcomes that no run of a program on one frame can have, and why.
const UNREACHABLE: [(Outcome, &str); 2] = [
    (Outcome::RedirectRefused, "a tracepoint counts it"),
    (Outcome::DriverDropped, "a tracepoint counts it"),
];

fn all() -> Vec<Fixture> {
    let all = [encap::fixtures(), decap::fixtures(), discover::fixtures()];
    all.into_iter().flatten().collect()
}

#[test]
fn every_outcome_has_a_fixture_or_a_reason_to_have_none() {
    let all = all();
    for &outcome in Outcome::ALL {
        let covered = all.iter().any(|fixture| fixture.counts(outcome));
        let excuse = UNREACHABLE.iter().find(|(listed, _)| *listed == outcome);
        assert_ne!(covered, excuse.is_some(), "{outcome:?}: {excuse:?}");
    }
}

#[test]
fn the_model_does_what_each_fixture_says() {
    for fixture in all().iter().filter(|fixture| fixture.is_modelled()) {
        fixture.judge(&Effects::of_model(fixture));
    }
}

/// The model must also leave the same records in the rings and the same values in the maps.
#[test]
fn the_kernel_does_what_each_fixture_says_and_agrees_with_the_model() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut loaded = Loaded::new()?;
    for fixture in all() {
        if fixture.has_empty_first_buffer && !xtr::datapath::driver::may_pull_headers() {
            skip("Linux 6.18, to run a program on a frame with an empty first buffer");
            continue;
        }
        for shortcuts in [false, true] {
            let effects = loaded.run(&fixture, shortcuts);
            let effects = effects.with_context(|| fixture.name.clone())?;
            fixture.judge(&effects);
            if fixture.is_modelled() && fixture.repeat == 1 {
                assert_eq!(effects, Effects::of_model(&fixture), "{}", fixture.name);
            }
        }
    }
    Ok(())
}

/// This finds differences in cases that nobody has thought to write a fixture for.
#[test]
fn the_kernel_and_the_model_agree_on_damaged_frames() -> Result<()> {
    const HEADERS: usize = 14 + 56 + 48;
    if !root() {
        return Ok(());
    }
    let (mut loaded, mut rng) = (Loaded::new()?, Xoshiro256PlusPlus::seed_from_u64(0));
    let mut fixtures = all();
    fixtures.retain(|fixture| fixture.is_modelled() && fixture.repeat == 1 && fixture.backlog == 0);
    for mut fixture in fixtures.iter().cycle().take(fixtures.len() * 20).cloned() {
        let frame = &mut fixture.frame;
        let at = rng.random_range(0..frame.len().min(HEADERS));
        match rng.random_range(0..8) {
            // The kernel runs no program on less than an Ethernet header.
            0 => frame.truncate(at.max(14)),
            1 => frame.extend([0xaa; 7]),
            2 => frame[at] = [0, 1, 0xff][rng.random_range(0..3)],
            _ => frame[at] ^= 1 << rng.random_range(0..8),
        }
        let (kernel, model) = (loaded.run(&fixture, true)?, Effects::of_model(&fixture));
        assert_eq!(kernel, model, "{}: {:02x?}", fixture.name, fixture.frame);
    }
    Ok(())
}
