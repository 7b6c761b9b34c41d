//! Lines on which some nodes know nothing of this build's hand-over messages.

use xtr::lab::journey::OtherBuild;

use super::*;
use crate::released;

/// The journey with the last release on some nodes, unless this test must be skipped.
fn with_release(journey: &Journey, itr: bool, rsus: &[usize]) -> Result<Option<Journey>> {
    let binary = released::binary()?.filter(|_| alone());
    Ok(binary.map(|binary| Journey {
        other_build: Some(OtherBuild {
            binary,
            itr,
            rsus: rsus.to_vec(),
        }),
        ..journey.clone()
    }))
}

/// Old to new, new to new, new to old and old to old.
const MIXED: [usize; 3] = [0, 3, 4];

fn five_rsus() -> Journey {
    let mut journey = visiting(&[0, 1, 2, 3, 4]);
    for stop in &mut journey.vehicles[0] {
        stop.dwell = 500 * MS;
    }
    journey
}

#[test]
fn a_mixed_line_loses_nothing_on_an_ideal_radio() -> Result<()> {
    for old_itr in [false, true] {
        if let Some(journey) = with_release(&five_rsus(), old_itr, &MIXED)? {
            travel(journey, flawless);
        }
    }
    Ok(())
}

#[test]
fn a_mixed_line_loses_no_more_than_the_last_release_alone() -> Result<()> {
    let journey = on(delayed(30), five_rsus());
    let Some(old) = with_release(&journey, true, &[0, 1, 2, 3, 4])? else {
        return Ok(());
    };
    let alone = old.run()?.downlink;
    println!("the release alone: {alone:?}");
    for old_itr in [false, true] {
        if let Some(journey) = with_release(&journey, old_itr, &MIXED)? {
            travel(journey, |mixed| {
                // Each break can fall just before a packet, or just after it.
                assert!(mixed.downlink.lost <= alone.lost + mixed.handovers as u64);
            });
        }
    }
    Ok(())
}

#[test]
fn an_itr_that_numbers_no_packets_is_protected_through_an_rtr() -> Result<()> {
    let mut journey = on(unkind(20), line());
    (journey.rtr, journey.records) = (true, vec!["A,B,C,D".into()]);
    if let Some(journey) = with_release(&journey, true, &[])? {
        travel(journey, |report| {
            flawless(report);
            assert_eq!(report.copies_per_packet, 1.0);
        });
    }
    Ok(())
}
