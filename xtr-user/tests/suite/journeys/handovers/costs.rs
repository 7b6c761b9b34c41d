//! Copies, duplicates, broadcasts, and the time that a discovery takes.

use std::{fs, net::Ipv4Addr};

use xtr::{
    daemon::role::Topic,
    lab::{Capture, Netns, Pace},
};

use super::*;

const MOST_COPIES: f64 = 3.0;
const MOST_BROADCASTS: f64 = 10.0;

#[test]
fn duplicates_stay_within_a_round_trip_and_20_ms() {
    let radio = unkind(30);
    let allowed = 2 * (radio.delay + radio.jitter) + 20 * MS;
    travel(on(radio, visiting(&[0, 1, 2, 3, 4])), |report| {
        flawless(report);
        let each = report.downlink.duplicates as f64 / report.handovers as f64;
        assert!(each <= allowed.as_secs_f64() * f64::from(RATE), "{each}");
        assert!(report.steady_copies_per_packet <= MOST_COPIES);
    });
}

/// On an ideal radio, with a hand-over each second.
fn cheap(report: &Report) {
    flawless(report);
    assert!(report.downlink.duplicates * 200 < report.downlink.sent);
    assert!(report.steady_copies_per_packet <= MOST_COPIES);
    assert!(report.broadcasts_per_second <= MOST_BROADCASTS);
}

#[test]
fn a_vehicle_that_talks_is_cheap() {
    travel(visiting(&[0, 1, 2, 3, 4]), cheap);
}

#[test]
fn a_vehicle_that_speaks_ten_times_a_second_is_cheap() {
    let mut journey = visiting(&[0, 1, 2, 3, 4]);
    journey.uplink_rate = Some(10);
    // So that each break comes at another time after its last packet.
    for stop in &mut journey.vehicles[0] {
        stop.dwell += 23 * MS;
    }
    travel(journey, cheap);
}

#[test]
fn a_silent_vehicle_costs_few_broadcasts() {
    let mut journey = on(unkind(10), line());
    journey.silent = true;
    travel(journey, |report| {
        flawless(report);
        assert!(report.broadcasts_per_second <= MOST_BROADCASTS);
    });
}

/// Parks `count` stations at an RSU. One host answers for all of them.
fn crowd(network: &mut Network, rsu: usize, count: u32) -> Result<Netns> {
    const FIRST: Ipv4Addr = Ipv4Addr::new(10, 200, 16, 1);
    const GATEWAY: [u8; 4] = [10, 200, 0, 1];
    const ARP_REQUEST: [u8; 10] = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
    let host = Netns::new()?;
    let link = network.radio.add_vehicle(&host, "eth0")?;
    host.link("lo")?.address(&format!("{FIRST}/20"))?;
    link.route("default", "")?;
    network.radio.tune(1, &[rsu], Duration::ZERO)?;

    let node = network.rsus[rsu].node()?;
    let config = fs::read_to_string(node.path("xtr.toml"))?;
    node.set_config(&config.replace("roaming = [", "roaming = ['10.200.16.0/20', "))?;
    assert!(node.command(&["reload"])?.status.success());
    let (radio, mac, mut pace) = (Capture::new(&link)?, link.mac()?, Pace::per_second(4000));
    for station in (FIRST.to_bits()..).take(count as usize) {
        let sender = [&mac[..], &station.to_be_bytes()].concat();
        let frame = [
            &[0xff; 6][..],
            &mac,
            &ARP_REQUEST,
            &sender,
            &[0; 6],
            &GATEWAY,
        ];
        pace.wait();
        radio.send(&frame.concat())?;
    }
    node.wait_for(Topic::Counters, |counters| {
        counters["rsu"]["arrivals"].as_u64() >= Some(count.into())
    })?;
    Ok(host)
}

#[test]
fn two_thousand_stations_do_not_delay_a_discovery() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    // A silent vehicle is found only by soliciting it. It comes to the crowded RSU three times.
    let mut journey = visiting(&[0, 1, 0, 1, 0, 1]);
    (journey.silent, journey.pattern) = (true, "back-and-forth");
    for stop in &mut journey.vehicles[0] {
        stop.dwell = 660 * MS;
    }
    let uncrowded = journey.run()?;
    let mut network = Network::build(&journey)?;
    let _crowd = crowd(&mut network, 1, 2000)?;
    let crowded = network.travel(|_| ())?;
    println!("{uncrowded:?}\n{crowded:?}");
    explain(&network);
    flawless(&crowded);
    assert!(crowded.longest_silence_ms <= uncrowded.longest_silence_ms + 50);
    Ok(())
}
