//! Hand-overs on a real radio: nothing lost, nothing reordered, and the costs within their limits.

use std::time::Duration;

use anyhow::Result;
use xtr::sim::{
    Family, Ingredient, Ingredient::*, Journey, Line, Network, Sender, Stay, Survey, Via,
};

const MS: Duration = Duration::from_millis(1);

/// Six RSUs, 500 packets a second, and a hand-over each second with a gap of 80 ms.
fn line() -> Journey {
    Journey::along(Line::straight(6), &[0, 1, 2, 3, 4, 5], MS * 1000, MS * 80)
}

fn three_fades(gap: Duration) -> Journey {
    let mut journey = line();
    for index in [4, 3, 2] {
        let stay = &mut journey.stays[index];
        stay.length = (stay.length - gap) / 2;
        let rest = Stay {
            gap,
            ..stay.clone()
        };
        journey.stays.insert(index + 1, rest);
    }
    journey
}

fn three_gaps(gap: Duration) -> Journey {
    let mut journey = line();
    for index in [2, 3, 4] {
        journey.stays[index].gap = gap;
    }
    journey
}

fn slow_radio() -> Journey {
    let mut journey = Journey::along(Line::straight(6), &[0, 1, 2, 3, 4, 5], MS * 1000, MS * 250);
    journey.radio.rate = Some(1000);
    journey
}

fn reversal() -> Journey {
    Journey::along(Line::straight(6), &[0, 1, 2, 3, 2, 1], MS * 1000, MS * 80)
}

/// A keep-alive and one other packet fall in each gap, and there is no other traffic.
fn keep_alives() -> Journey {
    let mut journey = line();
    journey.eids = Family::Ipv6;
    journey.senders = vec![Sender {
        keep_alives: 1,
        start: Some(MS * 20),
        ..Sender::at(1)
    }];
    journey
}

/// The second ITR's packets reach the next RSU 10 ms before the serving one.
fn two_itrs() -> Journey {
    let mut journey = line();
    journey.senders.push(Sender {
        delays: (0..6).rev().map(|steps| MS * 10 * steps).collect(),
        ..Sender::at(500)
    });
    journey
}

/// 25 metres a second, and no fix for 35 s.
fn gnss_outage() -> Journey {
    let rsus = Vec::from_iter(0..18);
    let mut journey = Journey::along(Line::straight(18), &rsus, MS * 4000, MS * 80);
    (journey.senders, journey.talk) = (vec![Sender::at(200)], 200);
    journey.gnss_outage = Some(MS * 20_500..MS * 54_500);
    journey
}

fn foreign_itr() -> Journey {
    let mut journey = line().with_delay(MS * 10);
    journey.senders[0].via = Via::ForeignItr;
    journey
}

macro_rules! rows {
    ($($name:ident: $journey:expr;)+) => {
        $(#[test]
        fn $name() -> Result<()> {
            let verdict = $journey.check()?;
            assert_eq!(verdict.wasteful_handovers().next(), None, "{verdict}");
            assert_eq!(verdict.queue_drops, 0, "{verdict}");
            assert!(verdict.broadcasts_per_second() <= 10.0, "{verdict}");
            Ok(())
        })+
    };
}

rows! {
    an_ideal_radio: line();
    a_radio_that_takes_10_ms: line().with_delay(MS * 10);
    a_radio_that_takes_30_ms: line().with_delay(MS * 30);
    three_fades_of_100_ms: three_fades(MS * 100);
    three_gaps_of_500_ms: three_gaps(MS * 500);
    three_gaps_of_1500_ms: three_gaps(MS * 1500);
    a_radio_with_a_rate_and_a_queue: slow_radio();
    a_reversal_in_mid_line: reversal();
    identical_keep_alives: keep_alives();
    two_itrs_with_different_delays: two_itrs();
    a_gnss_outage: gnss_outage();
    a_foreign_itr_through_an_rtr: foreign_itr();
}

#[test]
fn an_ideal_radio_costs_three_copies_and_few_duplicates() -> Result<()> {
    for talk in [1000, 10] {
        let verdict = Journey { talk, ..line() }.check()?;
        let tally = verdict.downlink;
        assert!(
            tally.duplicates * 200 < tally.sent,
            "talk {talk}: {verdict}"
        );
        assert!(verdict.steady_copies <= 3, "talk {talk}: {verdict}");
    }
    Ok(())
}

#[test]
fn two_thousand_stations_do_not_delay_a_discovery() -> Result<()> {
    let mut alone = Journey::along(Line::straight(4), &[0, 1, 2], MS * 1500, MS * 80);
    alone.talk = 0;
    let crowded = Journey {
        crowd: Some((2, 2000)),
        ..alone.clone()
    };
    let [alone, crowded] = [alone.check()?, crowded.check()?].map(|it| it.downlink.longest_wait);
    assert!(
        crowded <= alone + MS * 20,
        "{crowded:?}, and {alone:?} alone"
    );
    Ok(())
}

#[test]
fn a_vehicle_that_ignores_probes_loses_nothing_on_an_ideal_radio() -> Result<()> {
    Survey::Of(&[StrictArp]).check(0..3).map(drop)
}

/// For such a vehicle the RSUs infer what it got, as release 0.1.0 always does. Inference loses the
/// packets that are on the air as it leaves, and the simulator must see that.
#[test]
fn the_simulator_catches_a_hand_over_by_inference() -> Result<()> {
    let mut journey = line().with_delay(MS * 30);
    journey.strict_arp = true;
    let verdict = journey.run()?;
    assert!(verdict.downlink.lost >= 5, "{verdict}");
    // The remedy is the same as in that release.
    (journey.rsu_settings, journey.may_reorder) = ("hold-margin = '65ms'".into(), true);
    journey.check().map(drop)
}

/// The radio needs a second to send the backlog of this gap, which the class must not wait for.
#[test]
fn a_class_is_dropped_at_its_age_and_passes_the_backlog() -> Result<()> {
    let mut journey = Journey::along(Line::straight(4), &[0, 1], MS * 3000, MS * 1000);
    journey.radio.rate = Some(1000);
    let voice = Sender {
        dscp: 46,
        ..Sender::at(100)
    };
    journey.senders = vec![Sender::at(400), voice];
    let unclassed = journey.check()?.senders[1];
    assert!(unclassed.longest_wait > MS * 990, "{unclassed:?}");

    journey.rsu_settings = "classes = [{ dscp = [46], max-age = '150ms' }]".into();
    let mut network = Network::new(journey.seed);
    let verdict = journey.travel(&mut network)?;
    let [bulk, voice] = [verdict.senders[0], verdict.senders[1]];
    assert_eq!((bulk.lost, verdict.downlink.reordered), (0, 0), "{verdict}");
    // Those of the gap's first 850 ms are too old, and no later one is.
    assert!((83..=90).contains(&voice.lost), "{voice:?}");
    // A packet of the greatest age may still find the radio's queue full of others.
    assert!(voice.longest_wait <= MS * (150 + 64), "{voice:?}");
    let rsu = network.nodes().find(|(_, name)| *name == "rsu1").unwrap().0;
    let counters = network.counters(rsu);
    assert!(counters["dropped.max_age"] >= voice.lost, "{counters:?}");
    Ok(())
}

macro_rules! alone {
    ($($name:ident: $ingredient:expr, $seeds:expr;)+) => {
        /// Each ingredient of the generator on its own.
        mod only {
            use super::*;

            $(#[test]
            fn $name() -> Result<()> {
                let totals = Survey::Of(&[$ingredient]).check(0..$seeds)?;
                assert!(totals.broadcasts_per_second() <= 10.0, "{totals}");
                assert_eq!(totals.wasteful_handovers, 0, "{totals}");
                Ok(())
            })+

            #[test]
            fn none_is_left_out() {
                assert_eq!([$($ingredient),+], Ingredient::COVERED);
            }
        }
    };
}

alone! {
    listener: Listener, 2;
    quiet: Quiet, 2;
    ipv6: Ipv6, 2;
    multicast: Multicast, 2;
    delay: Delay, 2;
    queue: Queue, 2;
    announcements: Announcements, 2;
    fades: Fades, 2;
    short_fades: ShortFades, 2;
    long_gaps: LongGaps, 2;
    tunnel: Tunnel, 2;
    overlap: Overlap, 2;
    reversals: Reversals, 2;
    flaps: Flaps, 2;
    skips: Skips, 2;
    dead_rsu: DeadRsu, 2;
    ring: Ring, 2;
    junction: Junction, 2;
    gnss_outage: GnssOutage, 1;
    several_itrs: SeveralItrs, 2;
    slow_underlay: SlowUnderlay, 2;
    rtr: Rtr, 2;
    foreign_itr: ForeignItr, 2;
    identical: Identical, 2;
    message_loss: MessageLoss, 2;
    several_cpus: SeveralCpus, 2;
}

/// The first of the journeys of which the benchmark runs a million hand-overs.
#[test]
fn any_mix() -> Result<()> {
    Survey::MixOf(Ingredient::COVERED).check(0..30).map(drop)
}

/// The vehicle is out of range while a claim crosses a slow underlay, and back as the release ends.
#[test]
fn a_break_during_a_claim_reorders_nothing() -> Result<()> {
    Survey::MixOf(Ingredient::COVERED).check(103..104).map(drop)
}
