//! Journeys on an ideal radio, and the simulator's own promises: it repeats, and it sees a loss.

use std::time::Duration;

use anyhow::Result;
use xtr::sim::{FaultKind, Ingredient, Ingredient::*, Journey, Line, Survey};

const MS: Duration = Duration::from_millis(1);

/// Six RSUs, 500 packets a second, and a hand-over each second with a gap of 80 ms.
fn plain_line() -> Journey {
    Journey::along(Line::straight(6), &[0, 1, 2, 3, 4, 5], MS * 1000, MS * 80)
}

#[test]
fn an_ideal_radio_loses_nothing_for_three_copies() -> Result<()> {
    let verdict = plain_line().check()?;
    assert_eq!((verdict.downlink.sent, verdict.handovers.len()), (3000, 5));
    assert_eq!(verdict.steady_copies, 3, "{verdict}");
    assert_eq!(verdict.wasteful_handovers().count(), 0, "{verdict}");
    // What the vehicle sends in its five gaps reaches nobody.
    assert!((195..=205).contains(&verdict.uplink.lost), "{verdict:?}");
    Ok(())
}

#[test]
fn any_vehicle_and_any_sender_lose_nothing_on_an_ideal_radio() -> Result<()> {
    let ingredients = [
        Listener,
        Quiet,
        Ipv6,
        Multicast,
        Announcements,
        Ring,
        Rtr,
        ForeignItr,
    ];
    let totals = Survey::MixOf(&ingredients).check(0..12)?;
    assert!(totals.handovers >= 19 * totals.journeys, "{totals}");
    Ok(())
}

#[test]
fn a_journey_goes_on_while_the_map_server_is_down() -> Result<()> {
    let mut journey = plain_line();
    journey.map_server_outage = Some(MS * 1500..MS * 4500);
    journey.check().map(drop)
}

/// With holding off, as in the draft, exactly the packets of the gaps are lost.
#[test]
fn a_loss_is_counted_and_explained() -> Result<()> {
    let mut journey = Journey::along(Line::straight(4), &[0, 1, 2], MS * 500, MS * 100);
    journey.rsu_settings = "hold = '0s'".into();
    journey.seed = 77;
    let verdict = journey.run()?;
    assert!((99..=112).contains(&verdict.downlink.lost), "{verdict}");
    let first = verdict.faults[0];
    assert_eq!(first.kind, FaultKind::Lost);
    assert!(first.sent_at.abs_diff(verdict.handovers[0].at - MS * 100) < MS * 3);

    let account = journey.check().unwrap_err().to_string();
    let lost = first.packet;
    for line in [
        "Seed 77".into(),
        "rsu0      == vehicle is out of range".into(),
        format!("itr0      tunnels {lost} to rsu1"),
        "rsu1      == vehicle is in range".into(),
        "solicitation for vehicle".into(),
        "→ itr0: Report".into(),
    ] {
        assert!(account.contains(&line), "no {line:?} in:\n{account}");
    }
    assert!(!account.contains(&format!("receives {lost}\n")));
    Ok(())
}

/// Each `HashMap` has keys of its own, so a state machine that depends on their order fails here.
#[test]
fn a_journey_repeats_from_its_seed_and_differs_with_another() -> Result<()> {
    let mut offered = Ingredient::ALL.to_vec();
    offered.retain(|ingredient| ![Tunnel, GnssOutage].contains(ingredient));
    let everything = Duration::ZERO..Duration::MAX;
    for seed in 0..4 {
        let mut journey = Survey::MixOf(&offered).journey(seed);
        assert_eq!(journey, Survey::MixOf(&offered).journey(seed));
        journey.stays.truncate(8);
        let [first, second] = [
            journey.trace(everything.clone())?,
            journey.trace(everything.clone())?,
        ];
        let difference = first.lines().zip(second.lines()).find(|(a, b)| a != b);
        assert_eq!(difference, None, "{journey}");
        assert!(first.len() == second.len() && first.lines().count() > 1000);
        journey.seed += 1;
        assert!(!first.starts_with(&journey.trace(Duration::ZERO..MS * 300)?));
    }
    Ok(())
}
