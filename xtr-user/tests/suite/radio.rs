//! The lab's radio with delay, a rate and a queue, checked between two plain hosts.

mod guest;

use std::{
    num::NonZeroU32,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use xtr::lab::{Capture, Conditions, Link, Netns, Radio, TcpFlow, UdpFlow, wait_until};

use crate::support::root;

const DELAY: Duration = Duration::from_millis(30);
const VEHICLE: &str = "10.0.0.2";

/// A radio, the interface of its one RSU, and that of a vehicle in range.
fn pair(conditions: &[Conditions]) -> Result<(Radio, Link, Link)> {
    let mut radio = Radio::with_conditions(conditions)?;
    // No IPv6, and permanent neighbours, so that only the test's frames are on the air.
    let hosts = [Netns::new()?, Netns::new()?];
    for host in &hosts {
        host.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
    }
    let rsu = radio.add_rsu(&hosts[0], "air")?;
    let vehicle = radio.add_vehicle(&hosts[1], "air")?;
    rsu.address("10.0.0.1/24")?
        .neighbour(VEHICLE, vehicle.mac()?)?;
    (vehicle.address("10.0.0.2/24")?).neighbour("10.0.0.1", rsu.mac()?)?;
    radio.tune(0, &[0], Duration::ZERO)?;
    Ok((radio, rsu, vehicle))
}

#[test]
fn frames_take_their_time_and_keep_their_order() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_radio, rsu, vehicle) = pair(&[Conditions {
        delay: DELAY,
        jitter: DELAY,
        ..Conditions::default()
    }])?;
    let start = Instant::now();
    let mut stream = TcpFlow::new(&rsu.netns, &vehicle.netns, VEHICLE)?;
    assert!(start.elapsed() >= 3 * DELAY, "a handshake has three parts");
    assert_eq!(stream.transfer(100_000)?.bytes, 100_000);
    let mut flow = UdpFlow::new(&rsu.netns, &vehicle.netns, VEHICLE)?;
    assert!(flow.run(2000, 10_000)?.is_perfect());
    Ok(())
}

#[test]
fn every_loss_is_counted_with_its_reason() -> Result<()> {
    if !root() {
        return Ok(());
    }
    // So slow that no stall of this test lets a frame leave the queue.
    let (mut radio, rsu, vehicle) = pair(&[Conditions {
        rate: NonZeroU32::new(1),
        queue: 8,
        ..Conditions::default()
    }])?;
    let mut flow = UdpFlow::new(&rsu.netns, &vehicle.netns, VEHICLE)?;
    radio.take_tally()?;
    (0..20).try_for_each(|_| flow.send())?;
    wait_until("a first frame", || flow.receive())?;
    radio.tune(0, &[0], Duration::from_secs(60))?;
    (0..5).try_for_each(|_| flow.send())?;
    assert_eq!(flow.finish()?.lost, 24);
    let down = radio.take_tally()?.context("no tally")?.down;
    let counts = [
        down.carried,
        down.queue_full,
        down.cut_off,
        down.out_of_range,
    ];
    assert_eq!(counts, [1, 12, 7, 5]);
    Ok(())
}

#[test]
fn both_radios_count_broadcasts_and_no_other_frames() -> Result<()> {
    if !root() {
        return Ok(());
    }
    for conditions in [&[][..], &[Conditions::default()]] {
        let (mut radio, rsu, vehicle) = pair(conditions)?;
        let (sender, mut listener) = (Capture::new(&rsu)?, Capture::new(&vehicle)?);
        let before = radio.broadcasts()?;
        let (solicited_node, stream) = ([0x33, 0x33, 0xff, 0, 0, 7], [1, 0, 0x5e, 1, 1, 1]);
        for destination in [[0xff; 6], solicited_node, stream, vehicle.mac()?] {
            let frame = [&destination[..], &rsu.mac()?, &[0x88, 0xb5], &[0; 46]].concat();
            sender.send(&frame)?;
            listener.find("the frame", |heard| heard == frame)?;
        }
        assert_eq!(radio.broadcasts()? - before, 2);
    }
    Ok(())
}
