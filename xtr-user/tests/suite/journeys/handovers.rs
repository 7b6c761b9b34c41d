//! Hand-overs on a radio with delay, a queue and fades, with default settings, and what they cost.

mod costs;
mod limits;
mod peers;

use std::{net::UdpSocket, num::NonZeroU32, thread::sleep, time::Duration};

use anyhow::Result;
use xtr::lab::{
    Conditions, PATIENCE, UdpFlow,
    journey::{Family, Journey, Network, Report, Rlocs, Scenario, stops},
};

use super::{explain, travel};
use crate::support::alone;

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const RATE: u32 = 500;

/// A second at each of `visits`, on an ideal radio. There is no TCP, whose bursts could overflow a
/// radio in range.
fn visiting(visits: &[usize]) -> Journey {
    let rsus = visits.iter().max().unwrap() + 1;
    Journey {
        vehicles: vec![stops(visits.iter().copied(), SECOND)],
        rate: RATE,
        tcp: false,
        ..Scenario::Line.journey(rsus, None, SECOND)
    }
}

/// Three hand-overs.
fn line() -> Journey {
    visiting(&[0, 1, 2, 3])
}

/// Three gaps of this length.
fn with_gaps(gap: Duration) -> Journey {
    let mut journey = Journey { gap, ..line() };
    for stop in &mut journey.vehicles[0] {
        stop.dwell = gap + 600 * MS;
    }
    journey
}

fn delayed(milliseconds: u32) -> Conditions {
    Conditions {
        delay: milliseconds * MS,
        ..Conditions::default()
    }
}

/// A delay with jitter, and a queue of 64 frames that the traffic loads to half.
fn unkind(milliseconds: u32) -> Conditions {
    Conditions {
        jitter: 3 * MS,
        rate: NonZeroU32::new(2 * RATE),
        queue: 64,
        ..delayed(milliseconds)
    }
}

fn on(radio: Conditions, journey: Journey) -> Journey {
    Journey {
        radio: vec![radio],
        ..journey
    }
}

fn flawless(report: &Report) {
    let (lost, reordered) = (report.downlink.lost, report.downlink.reordered);
    assert_eq!((lost, reordered), (0, 0), "lost, and reordered");
}

#[test]
fn a_radio_that_takes_10_ms() {
    travel(on(delayed(10), line()), flawless);
}

#[test]
fn a_radio_that_takes_30_ms() {
    travel(on(delayed(30), line()), flawless);
}

#[test]
fn a_delay_that_changes_along_the_line() {
    let radio = [0, 50, 5, 30].map(unkind).into();
    travel(Journey { radio, ..line() }, flawless);
}

#[test]
fn fades_that_end_at_the_same_rsu() {
    let fade = 100 * MS;
    travel(
        Journey {
            fade,
            ..visiting(&[0, 1, 2])
        },
        flawless,
    );
}

#[test]
fn fades_on_an_unkind_radio() {
    let fade = 100 * MS;
    travel(
        on(
            unkind(10),
            Journey {
                fade,
                ..visiting(&[0, 1, 2])
            },
        ),
        flawless,
    );
}

#[test]
fn gaps_of_half_a_second() {
    travel(with_gaps(500 * MS), flawless);
}

#[test]
fn gaps_of_two_seconds() {
    travel(with_gaps(2 * SECOND), flawless);
}

#[test]
fn a_release_does_not_overrun_the_radios_queue() {
    let radio = Conditions {
        jitter: Duration::ZERO,
        ..unkind(0)
    };
    travel(on(radio, with_gaps(250 * MS)), flawless);
}

#[test]
fn a_reversal_in_mid_line() {
    let journey = visiting(&[0, 1, 2, 1, 0]);
    travel(Journey { rsus: 6, ..journey }, flawless);
}

#[test]
fn a_skip_a_reversal_and_a_flap_on_an_unkind_radio() {
    let mut journey = on(unkind(10), visiting(&[0, 2, 3, 2, 3, 2, 1]));
    journey.rsus = 6;
    for stop in &mut journey.vehicles[0][3..5] {
        stop.dwell = 150 * MS;
    }
    travel(journey, flawless);
}

#[test]
fn a_second_itr_whose_packets_reach_the_next_rsu_first() {
    let mut journey = Scenario::Line.journey(7, None, 400 * MS);
    (journey.rate, journey.tcp, journey.second_itr) = (RATE, false, Some(10 * MS));
    travel(journey, flawless);
}

#[test]
fn a_tenth_of_the_hand_over_messages_is_lost() {
    let mut journey = Scenario::Shuttle.journey(4, Some(9), 400 * MS);
    (journey.rate, journey.tcp, journey.messages_lost_percent) = (RATE, false, 10);
    travel(on(unkind(10), journey), flawless);
}

#[test]
fn a_silent_ipv6_vehicle_on_an_unkind_radio() {
    let mut journey = on(unkind(20), line());
    (journey.family, journey.rlocs, journey.silent) = (Family::Ipv6, Rlocs::Ipv6, true);
    travel(journey, flawless);
}

#[test]
fn a_silent_vehicle_that_answers_arp_only_from_its_own_subnet() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    let silent = true;
    let journey = Journey { silent, ..line() };
    let mut network = Network::build(&journey)?;
    let vehicle = &network.vehicles[0];
    vehicle.link("eth0")?.address("10.200.0.7/16")?;
    vehicle.sysctl("net.ipv4.conf.all.arp_ignore", "2")?;
    let report = network.travel(|_| ())?;
    println!("{report:?}");
    explain(&network);
    flawless(&report);
    Ok(())
}

/// Two trains that are never at one RSU.
fn multicast() -> Journey {
    let mut journey = Scenario::Multicast.journey(6, Some(3), SECOND);
    (journey.rate, journey.tcp) = (RATE, false);
    on(unkind(10), journey)
}

#[test]
fn multicast_on_an_unkind_radio() {
    travel(multicast(), flawless);
}

#[test]
fn ipv6_multicast_to_silent_trains_on_an_unkind_radio() {
    let mut journey = multicast();
    (journey.family, journey.silent) = (Family::Ipv6, true);
    travel(journey, flawless);
}

#[test]
fn a_keep_alive_in_a_gap_is_not_taken_for_its_earlier_twin() -> Result<()> {
    const KEEP_ALIVE: u8 = 0xff;
    if !alone() {
        return Ok(());
    }
    // IPv6 has no identification field, so all keep-alives are the same to the last bit.
    let family = Family::Ipv6;
    let journey = Journey { family, ..line() };
    let mut network = Network::build(&journey)?;
    network.radio.tune(0, &[0], Duration::ZERO)?;
    let (server, vehicle, address) = (&network.server, &network.vehicles[0], journey.hosts(0)[0]);
    UdpFlow::spread(server, &[vehicle], &[address])?.warmed_up()?;
    let listener = vehicle.run(|| Ok(UdpSocket::bind((address, 0))?))?;
    listener.set_read_timeout(Some(PATIENCE / 6))?;
    let sender = server.run(|| Ok(UdpSocket::bind("[::]:0")?))?;
    sender.connect(listener.local_addr()?)?;
    let hear = |wanted: u8| {
        let mut heard = [!wanted];
        while heard != [wanted] && listener.recv(&mut heard).is_ok() {}
        heard == [wanted]
    };

    sender.send(&[KEEP_ALIVE])?;
    assert!(hear(KEEP_ALIVE));
    for rsu in 1..4 {
        // The keep-alive's period.
        sleep(SECOND);
        network.radio.tune(0, &[], Duration::ZERO)?;
        sender.send(&[rsu])?;
        sender.send(&[KEEP_ALIVE])?;
        network.radio.tune(0, &[rsu.into()], journey.gap)?;
        let arrived = hear(rsu) && hear(KEEP_ALIVE);
        if !arrived {
            explain(&network);
        }
        assert!(arrived, "the packets of gap {rsu} were lost");
    }
    Ok(())
}
