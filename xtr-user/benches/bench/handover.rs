//! What a vehicle loses, at 1,000 packets a second.

use std::{num::NonZeroU32, thread, time::Duration};

use anyhow::{Context, Result};
use xtr::daemon::role::Topic;
use xtr::lab::{
    Conditions, Tally,
    journey::{Journey, Mode, Network, Report, Riders, Scenario},
};

use crate::{Options, results::Results};

const MODES: [(&str, Mode); 3] = [
    ("predictive", Mode::Predictive),
    ("draft", Mode::Draft),
    ("reactive", Mode::Reactive),
];
/// The many hand-overs are shared among this many trains, each in a network of its own.
const TRAINS: usize = 4;
const SHORT_DWELL: Duration = Duration::from_millis(200);
const SECOND: Duration = Duration::from_secs(1);

pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    many(options, results)?;
    one_a_second(options, results)?;
    unkind_radio(options, results)?;
    passengers(options, results)?;
    let (rsus, dwell) = (options.size(60, 12), SHORT_DWELL);
    let long = Scenario::Line.journey(rsus, None, dwell).run()?;
    let name = |what| format!("a line of {rsus} RSUs: {what}");
    (results.add(name("lost"), long.downlink.lost as f64, "packets")).at_most(0.0);
    (results.add(
        name("steady copies"),
        long.steady_copies_per_packet,
        "per packet",
    ))
    .at_most(3.0);
    Ok(())
}

/// Builds all the networks first, so that no train travels while routers start.
fn side_by_side(journeys: &[Journey]) -> Result<Vec<Report>> {
    let mut networks: Vec<_> = journeys.iter().map(Network::build).collect::<Result<_>>()?;
    thread::scope(|scope| {
        let trains: Vec<_> = (networks.iter_mut())
            .map(|network| scope.spawn(|| network.travel(|_| ())))
            .collect();
        (trains.into_iter())
            .map(|train| train.join().ok().context("a journey panicked")?)
            .collect()
    })
}

fn many(options: &Options, results: &mut Results) -> Result<()> {
    let handovers = options.size(1000, 20);
    for (name, mode) in MODES {
        let ring = Scenario::Loop.journey(6, Some(handovers / TRAINS), SHORT_DWELL);
        let reports = side_by_side(&vec![Journey { mode, ..ring }; TRAINS])?;
        let tally = (reports.iter()).fold(Tally::default(), |sum, report| sum + report.downlink);
        for (what, count) in [("lost", tally.lost), ("reordered", tally.reordered)] {
            let name = format!("{handovers} hand-overs, 80 ms gaps, {name}: {what}");
            let figure = results.add(name, count as f64, "packets");
            if mode == Mode::Predictive {
                figure.at_most(0.0);
            }
        }
    }
    Ok(())
}

/// The demo's default radio, and then one whose delay changes at each RSU and that fades.
fn unkind_radio(options: &Options, results: &mut Results) -> Result<()> {
    let with_delay = |milliseconds| Conditions {
        delay: Duration::from_millis(milliseconds),
        jitter: Duration::from_millis(2),
        rate: NonZeroU32::new(6000),
        queue: 64,
    };
    let handovers = options.size(100, 3);
    let predictive = Journey {
        radio: vec![with_delay(10)],
        ..Scenario::Loop.journey(6, Some(handovers), SECOND)
    };
    let reactive = Journey {
        mode: Mode::Reactive,
        ..predictive.clone()
    };
    let changing = Journey {
        radio: [0, 50, 5, 30].map(with_delay).into(),
        fade: Duration::from_millis(250),
        tcp: false,
        ..Scenario::Loop.journey(6, Some(handovers / 2), 2 * SECOND)
    };
    let titles = [
        "10 ms, predictive",
        "10 ms, reactive",
        "0 to 50 ms, with fades",
    ];
    let reports = side_by_side(&[predictive, reactive, changing])?;
    for (title, report) in titles.into_iter().zip(reports) {
        let name = |what| format!("{} hand-overs, radio of {title}: {what}", report.handovers);
        let down = report.downlink;
        let lost = results.add(name("lost"), down.lost as f64, "packets");
        if report.mode == Mode::Reactive {
            continue;
        }
        lost.at_most(0.0);
        (results.add(name("reordered"), down.reordered as f64, "packets")).at_most(0.0);
        let each = down.duplicates as f64 / report.handovers as f64;
        results.add(name("duplicates"), each, "per hand-over");
        (results.add(name("broadcasts"), report.broadcasts_per_second, "a second")).at_most(10.0);
    }
    Ok(())
}

fn passengers(options: &Options, results: &mut Results) -> Result<()> {
    let count = options.size(1000, 20);
    let mut journey = Scenario::Passengers.journey(6, None, SECOND);
    journey.riders = Riders::Passengers(count);
    let mut network = Network::build(&journey)?;
    let report = network.travel(|_| ())?;
    let counters = network.itr.node()?.show(Topic::Counters)?;
    let writes = counters["router"]["window_moves"].as_f64();
    let name = |what| {
        format!(
            "{count} passengers, {} hand-overs: {what}",
            report.handovers
        )
    };
    (results.add(name("lost"), report.downlink.lost as f64, "packets")).at_most(0.0);
    results.add(
        name("window"),
        writes.context("no count of moves")?,
        "writes",
    );
    Ok(())
}

fn one_a_second(options: &Options, results: &mut Results) -> Result<()> {
    let ring = Scenario::Loop.journey(6, Some(options.size(30, 3)), SECOND);
    let silent = Journey {
        silent: true,
        gap: Duration::from_millis(30),
        ..ring.clone()
    };
    for (title, journey, duplicates) in [("80 ms gaps", ring, 0.5), ("silent, 30 ms", silent, 2.0)]
    {
        let journeys = MODES.map(|(_, mode)| Journey {
            mode,
            ..journey.clone()
        });
        for ((name, mode), report) in MODES.into_iter().zip(side_by_side(&journeys)?) {
            let name = |what| format!("1 a second, {title}, {name}: {what}");
            let percent = |count, of: Tally| 100.0 * count as f64 / of.sent as f64;
            let (down, ours) = (report.downlink, mode == Mode::Predictive);
            let lost = results.add(name("lost"), percent(down.lost, down), "%");
            if !ours {
                continue;
            }
            lost.at_most(0.0);
            (results.add(name("duplicates"), percent(down.duplicates, down), "%"))
                .under(duplicates);
            results.add(name("copies"), report.copies_per_packet, "per packet");
            if let (Some(up), Some(tcp)) = (report.uplink, report.tcp) {
                results.add(name("uplink lost"), percent(up.lost, up), "%");
                let (down, up) = (
                    tcp.timeouts_from_downlink_loss,
                    tcp.timeouts_from_uplink_loss,
                );
                (results.add(name("TCP, downlink"), down.into(), "time-outs")).at_most(0.0);
                results.add(name("TCP, uplink"), up.into(), "time-outs");
            }
        }
    }
    Ok(())
}
