//! Vehicles pass real RSUs. Everything is counted at the hosts and on the wire.

mod handovers;

use std::time::Duration;

use anyhow::Result;
use xtr::lab::journey::{
    Family, Journey, Mode, Network, Replay, Report, Riders, Rlocs, Scenario, Stop, Traffic, stops,
};
use xtr::{
    daemon::role::Topic,
    geo::{Fix, Location, Point},
    lab::Signal,
    route::read_trace,
};

use crate::support::{alone, counts, root, sample_data};

const DWELL: Duration = Duration::from_millis(250);
/// The datagrams that fall into one gap.
const GAP: u64 = 80;

fn scenario(scenario: Scenario, rsus: usize) -> Journey {
    scenario.journey(rsus, None, DWELL)
}

fn line(rsus: usize) -> Journey {
    scenario(Scenario::Line, rsus)
}

/// A line on which the vehicle stops at `visits`.
fn visiting(visits: &[usize]) -> Journey {
    Journey {
        vehicles: vec![stops(visits.iter().copied(), DWELL)],
        ..line(visits.iter().max().unwrap() + 1)
    }
}

/// Travels, if this is root, and checks the report. A failure prints it, and the nodes' counters and logs.
fn travel(journey: Journey, check: impl FnOnce(&Report)) {
    if alone() {
        let mut network = Network::build(&journey).unwrap();
        let report = network.travel(|_| ()).unwrap();
        println!("{report:?}");
        explain(&network);
        assert!(report.downlink.sent > 0 && report.handovers > 0);
        check(&report);
    }
}

/// Prints the routers' counters, which the harness shows if the test fails.
fn explain(network: &Network) {
    let routers = [&network.itr]
        .into_iter()
        .chain(&network.rtr)
        .chain(&network.rsus);
    for router in routers {
        let counts = router.node.as_ref().and_then(|node| counts(node).ok());
        println!("{:?}: {:?}", router.rlocs, counts.unwrap_or_default());
    }
}

/// Nothing is lost or out of order, and most of what was held is not delivered twice.
fn seamless(report: &Report) {
    assert_eq!((report.downlink.lost, report.downlink.reordered), (0, 0));
    assert!(report.downlink.duplicates <= report.handovers as u64 * GAP / 4);
    if let Some(tcp) = report.tcp {
        assert!(tcp.bytes_down > 0 && tcp.bytes_up > 0);
        assert_eq!(tcp.timeouts_from_downlink_loss, 0);
    }
}

/// As `seamless`, with a window that stays narrow.
fn frugal(report: &Report) {
    seamless(report);
    assert!((1.0..=3.0).contains(&report.steady_copies_per_packet));
}

fn lossless(report: &Report) {
    assert_eq!(report.downlink.lost, 0);
}

#[test]
fn a_line_loses_only_the_uplink_in_its_gaps() {
    travel(line(6), |report| {
        frugal(report);
        assert!((1..=5 * (GAP + 1)).contains(&report.uplink.unwrap().lost));
    });
}

#[test]
fn the_draft_loses_what_falls_into_a_gap() {
    let mode = Mode::Draft;
    travel(Journey { mode, ..line(4) }, |report| {
        assert!(report.downlink.lost > GAP, "there were three gaps");
        assert!(report.copies_per_packet > 1.5);
    });
}

#[test]
fn reactive_mode_loses_while_it_signals_and_then_recovers() {
    let mut journey = Scenario::Line.journey(3, None, 2 * DWELL);
    (journey.mode, journey.gap) = (Mode::Reactive, Duration::ZERO);
    travel(journey, |report| {
        assert!((20..400).contains(&report.downlink.lost));
        assert!(report.copies_per_packet <= 1.0);
    });
}

#[test]
fn overlapping_ranges_lose_nothing_either_way() {
    let gap = Duration::ZERO;
    travel(Journey { gap, ..line(5) }, |report| {
        frugal(report);
        assert_eq!(report.uplink.unwrap().lost, 0);
    });
}

#[test]
fn a_shuttle() {
    travel(scenario(Scenario::Shuttle, 5), seamless);
}

#[test]
fn a_loop() {
    travel(scenario(Scenario::Loop, 5), frugal);
}

#[test]
fn a_junction() {
    travel(scenario(Scenario::Junction, 6), seamless);
}

#[test]
fn passengers_share_one_path_lookup_and_one_write_for_each_move() -> Result<()> {
    if alone() {
        let journey = scenario(Scenario::Passengers, 5);
        let mut network = Network::build(&journey)?;
        frugal(&network.travel(|_| ())?);
        let itr = network.itr.node()?;
        let counts = counts(itr)?;
        assert_eq!(counts["resolver.resolved"], 20 + 1);
        assert!(counts["router.window_moves"] < 10, "{counts:?}");
        assert_eq!(itr.show(Topic::Status)?["datapath"]["groups"], 1);
        assert_eq!(itr.show(Topic::Vehicles)?["vehicles"][0]["passengers"], 20);
    }
    Ok(())
}

#[test]
fn multicast_to_two_trains() {
    travel(scenario(Scenario::Multicast, 6), seamless);
}

#[test]
fn multicast_to_silent_trains() {
    let mut journey = scenario(Scenario::Multicast, 6);
    journey.silent = true;
    travel(journey, seamless);
}

#[test]
fn multicast_between_rsus_with_no_family_in_common() {
    let mut journey = Scenario::Multicast.journey(6, None, 3 * DWELL);
    (journey.rlocs, journey.tcp) = (Rlocs::Mixed, false);
    travel(journey, seamless);
}

#[test]
fn multicast_over_ipv6() {
    let mut journey = scenario(Scenario::Multicast, 4);
    journey.family = Family::Ipv6;
    travel(journey, seamless);
}

#[test]
fn a_silent_vehicle() {
    let mut journey = line(6);
    (journey.silent, journey.gap) = (true, Duration::from_millis(30));
    travel(journey, |report| {
        assert_eq!((report.downlink.lost, report.uplink), (0, None));
        assert!(report.downlink.duplicates < report.downlink.sent / 8);
    });
}

#[test]
fn reactive_mode_finds_a_silent_vehicle_by_the_radio() {
    let mut journey = Scenario::Line.journey(3, None, 2 * DWELL);
    (journey.mode, journey.silent) = (Mode::Reactive, true);
    travel(journey, |report| {
        assert!((2 * GAP..600).contains(&report.downlink.lost));
    });
}

#[test]
fn reactive_mode_finds_silent_passengers_by_the_radio() {
    let mut journey = Scenario::Passengers.journey(3, None, 2 * DWELL);
    journey.mode = Mode::Reactive;
    travel(journey, |report| {
        assert!((2 * GAP..800).contains(&report.downlink.lost));
    });
}

#[test]
fn the_radio_reports_its_stations() {
    let mut journey = line(5);
    (journey.silent, journey.stations) = (true, true);
    travel(journey, lossless);
}

#[test]
fn a_skipped_rsu() {
    travel(visiting(&[0, 1, 3, 4, 6]), frugal);
}

#[test]
fn dead_rsus_do_not_count_toward_the_look_ahead() {
    let mut journey = visiting(&[0, 3, 4]);
    journey.killed = vec![1, 2];
    journey.probe_interval = Some(Duration::from_millis(100));
    journey.vehicles[0][0].dwell = Duration::from_secs(2);
    travel(journey, seamless);
}

#[test]
fn a_reversal() {
    travel(visiting(&[0, 1, 2, 3, 2, 1, 0]), lossless);
}

#[test]
fn a_long_stop() {
    let mut journey = line(5);
    journey.vehicles[0][1].dwell = Duration::from_secs(6);
    travel(journey, frugal);
}

#[test]
fn flapping_between_two_rsus() {
    let mut journey = visiting(&[0, 1, 2, 1, 2, 1, 2, 1, 2, 3]);
    journey.gap = Duration::from_millis(10);
    // At a pace that leaves time for a copy to linger behind: see docs/prediction.md.
    for stop in &mut journey.vehicles[0][..2] {
        stop.dwell = Duration::from_millis(600);
    }
    for stop in &mut journey.vehicles[0][2..8] {
        stop.dwell = Duration::from_millis(50);
    }
    travel(journey, lossless);
}

#[test]
fn ipv6_hosts_over_ipv4() {
    let family = Family::Ipv6;
    travel(Journey { family, ..line(4) }, frugal);
}

#[test]
fn a_silent_ipv6_host_over_ipv6() {
    let mut journey = line(4);
    (journey.family, journey.rlocs, journey.silent) = (Family::Ipv6, Rlocs::Ipv6, true);
    travel(journey, lossless);
}

#[test]
fn mixed_rloc_families() {
    let rlocs = Rlocs::Mixed;
    travel(Journey { rlocs, ..line(5) }, frugal);
}

#[test]
fn chained_records() {
    let records = ["A,B", "B,C,D,E", "E,F"].map(String::from).into();
    travel(Journey { records, ..line(6) }, frugal);
}

#[test]
fn an_rtr_near_the_line_makes_the_copies() {
    let mut journey = line(6);
    (journey.rtr, journey.records) = (true, vec!["A,B,C,D,E,F".into()]);
    travel(journey, |report| {
        seamless(report);
        assert_eq!(report.copies_per_packet, 1.0);
        assert!((1.5..=3.0).contains(&report.rtr_copies_per_packet.unwrap()));
    });
}

#[test]
fn a_roaming_prefix() {
    let riders = Riders::Prefix(5);
    travel(Journey { riders, ..line(5) }, frugal);
}

#[test]
fn two_moving_vehicles_talk_to_each_other() {
    // With overlaps, because what the sender says in a gap never reaches an RSU.
    let mut journey = visiting(&[0, 1, 2, 3, 4]);
    let mut other = stops([2, 3, 4, 5], DWELL);
    other[0].dwell = DWELL * 3 / 2;
    journey.vehicles.push(other);
    (journey.rsus, journey.gap) = (6, Duration::ZERO);
    journey.traffic = Traffic::BetweenVehicles;
    travel(journey, |report| {
        lossless(report);
        assert_eq!(report.uplink.unwrap().lost, 0);
    });
}

#[test]
fn a_roaming_multicast_source() {
    let mut journey = line(4);
    (journey.traffic, journey.gap) = (Traffic::MulticastSource, Duration::ZERO);
    travel(journey, |report| {
        let group = report.uplink.unwrap();
        assert_eq!((group.lost, group.duplicates), (0, 0));
    });
}

#[test]
fn an_itr_that_starts_mid_journey() {
    let mut journey = visiting(&[3, 4, 5, 6]);
    let dwell = Duration::from_millis(50);
    journey.lead_in = (0..3).map(|rsu| Stop { rsu, dwell }).collect();
    travel(journey, lossless);
}

#[test]
fn the_itr_follows_an_rsu_that_leaves_the_list_and_joins_it_again() -> Result<()> {
    if root() {
        let journey = visiting(&[0, 1, 2]);
        let mut network = Network::build(&journey)?;
        network
            .server
            .run(|| Ok(std::net::UdpSocket::bind("0.0.0.0:0")?.send_to(b"?", "10.200.0.7:9")?))?;
        let wait_for_path = |network: &mut Network, hosts: &[u8]| {
            let wanted: Vec<_> = hosts.iter().map(|host| format!("192.0.2.{host}")).collect();
            network.itr.node()?.wait_for(Topic::Vehicles, |shown| {
                let rsus = shown["paths"][0]["rsus"].as_array().into_iter().flatten();
                rsus.map(|rsu| &rsu["rloc"]).eq(&wanted)
            })
        };
        wait_for_path(&mut network, &[11, 12, 13])?;
        network.rsus[1].node()?.stop(Signal::SIGTERM)?;
        wait_for_path(&mut network, &[11, 13])?;
        network.rsus[1].node()?.restart(Signal::SIGTERM)?;
        wait_for_path(&mut network, &[11, 12, 13])?;
    }
    Ok(())
}

#[test]
fn a_parked_vehicle_that_sends_fixes_costs_one_copy() {
    let start = Point::new(50.88, 4.47).unwrap();
    let site = |rsu: u8| Location {
        radius_m: Some(120),
        ..start.destination(90.0, f64::from(rsu) * 200.0).into()
    };
    let replay = Replay {
        sites: (0..4).map(site).collect(),
        fixes: vec![(Duration::ZERO, site(1).point)],
        outages: Vec::new(),
        speed_up: 1.0,
    };
    let mut journey = Journey {
        replay: Some(replay),
        ..visiting(&[1])
    };
    (journey.rsus, journey.vehicles[0][0].dwell) = (4, Duration::from_secs(5));
    if alone() {
        let report = journey.run().unwrap();
        assert_eq!(
            (report.downlink.lost, report.steady_copies_per_packet),
            (0, 1.0)
        );
    }
}

#[test]
fn a_gnss_outage_across_several_rsus() {
    let start = Point::new(50.0, 4.0).unwrap();
    let fix = |second: u64| {
        let point = start.destination(90.0, second as f64 * 25.0);
        let fix = Fix::measured(point, None, None, None);
        (Duration::from_secs(second), fix)
    };
    let log: Vec<_> = (0..=10).chain(30..=40).map(fix).collect();
    let mut journey = Journey::along(&log, None, Duration::from_millis(80)).unwrap();
    journey.rate = 200;
    travel(journey, seamless);
}

#[test]
fn the_belgian_train_loses_nothing_with_fewer_copies_than_the_fixed_window() {
    let Some(log) = sample_data("routes/log_28876_L36-B.csv") else {
        return;
    };
    let journey = Journey::along(
        &read_trace(&log).unwrap(),
        Some(10),
        Duration::from_millis(80),
    );
    travel(journey.unwrap(), |report| {
        lossless(report);
        assert!(report.copies_per_packet < 2.5);
    });
}
