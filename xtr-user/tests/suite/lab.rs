//! The lab's instruments, checked against the kernel alone.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use anyhow::Result;
use xtr::lab::{
    Capture, Datagram, DelayedLink, Link, Netns, Radio, TcpFlow, UdpFlow, veth, wait_until,
};

use crate::support::root;

fn host(link: &Link, site: u8) -> Result<()> {
    link.address(&format!("10.{site}.0.2/24"))?
        .address(&format!("2001:db8:{site}::2/64"))?
        .route("default", &format!("10.{site}.0.1"))?
        .route("default", &format!("2001:db8:{site}::1"))?;
    Ok(())
}

#[test]
fn traffic_crosses_a_kernel_router_and_an_outage_is_counted() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (a, router, b) = (Netns::new()?, Netns::new()?, Netns::new()?);
    router.forward()?;
    for (netns, site) in [(&a, 1), (&b, 2)] {
        let (near, far) = veth(netns, "eth0", &router, &format!("site{site}"))?;
        far.address(&format!("10.{site}.0.1/24"))?
            .address(&format!("2001:db8:{site}::1/64"))?;
        host(&near, site)?;
    }
    for address in ["10.2.0.2", "2001:db8:2::2"] {
        let mut capture = Capture::new(&b.link("eth0")?)?;
        let mut flow = UdpFlow::new(&a, &b, address)?.warmed_up()?;
        assert!(flow.run(100, 10_000)?.is_perfect());
        let frames = capture.drain()?;
        let seen = frames.iter().filter_map(|frame| Datagram::in_frame(frame));
        assert_eq!(seen.filter(|datagram| flow.counts(datagram)).count(), 100);
        let stream = TcpFlow::new(&a, &b, address)?.transfer(1 << 20)?;
        assert_eq!(stream.bytes, 1 << 20);
    }

    let mut flow = UdpFlow::new(&a, &b, "10.2.0.2")?.warmed_up()?;
    flow.run(10, 10_000)?;
    router.link("site2")?.delete()?;
    assert_eq!(flow.run(3, 10_000)?.lost, 3);
    assert_eq!(flow.missing().collect::<Vec<_>>(), [10, 11, 12]);
    Ok(())
}

#[test]
fn a_delayed_link_delays_and_loses() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (a, b) = (Netns::new()?, Netns::new()?);
    let delay = Duration::from_millis(20);
    let link = DelayedLink::new(&a, "eth0", &b, "eth0", delay)?;
    link.ends.0.address("10.0.0.1/24")?;
    link.ends.1.address("10.0.0.2/24")?;
    let stream = TcpFlow::new(&a, &b, "10.0.0.2")?.transfer(100_000)?;
    assert_eq!(stream.bytes, 100_000);

    let mut flow = UdpFlow::new(&a, &b, "10.0.0.2")?.warmed_up()?;
    let start = Instant::now();
    flow.send()?;
    wait_until("the datagram", || {
        flow.receive()?;
        Ok(flow.tally().lost == 0)
    })?;
    assert!(start.elapsed() >= delay);

    link.set_loss_percent(50);
    assert!((100..300).contains(&flow.run(400, 10_000)?.lost));
    Ok(())
}

#[test]
fn a_child_outlives_the_thread_that_started_it_but_not_its_handle() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let netns = Netns::new()?;
    let mut sleep = Command::new("sleep");
    sleep.arg("60");
    let mut child = netns.run(|| netns.spawn(sleep))?;
    let inside = netns.run(|| Ok(std::fs::read_link("/proc/thread-self/ns/net")?))?;
    let path = format!("/proc/{}/ns/net", child.0.id());
    assert_eq!(std::fs::read_link(&path)?, inside);
    assert!(child.0.try_wait()?.is_none());
    drop(child);
    assert!(std::fs::read_link(&path).is_err());
    Ok(())
}

#[test]
fn the_radio_carries_what_is_in_range_and_nothing_in_a_gap() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut radio = Radio::new()?;
    let (mut rsus, mut vehicles) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        rsus.push(Capture::new(&radio.add_rsu(&Netns::new()?, "air")?)?);
        vehicles.push(Capture::new(&radio.add_vehicle(&Netns::new()?, "air")?)?);
    }
    let mut frame = [0xff_u8; 60];
    frame[6..14].copy_from_slice(&[2, 0, 0, 0, 0, 9, 0x88, 0xb5]);
    let mut heard = |from: &Capture, listeners: &mut [Capture]| -> Result<Vec<bool>> {
        frame[14] = frame[14].wrapping_add(1);
        from.send(&frame)?;
        std::thread::sleep(Duration::from_millis(30));
        let has = |listener: &mut Capture| Ok(listener.drain()?.contains(&frame.to_vec()));
        listeners.iter_mut().map(has).collect()
    };

    radio.tune(0, &[0, 1], Duration::ZERO)?;
    radio.tune(1, &[1], Duration::ZERO)?;
    assert_eq!(heard(&rsus[0], &mut vehicles)?, [true, false]);
    assert_eq!(heard(&rsus[1], &mut vehicles)?, [true, true]);
    assert_eq!(heard(&vehicles[0], &mut rsus)?, [true, false]);

    radio.tune(0, &[1], Duration::from_secs(60))?;
    assert_eq!(heard(&rsus[1], &mut vehicles)?, [false, true]);
    assert_eq!(heard(&vehicles[0], &mut rsus)?, [false, false]);

    radio.tune(0, &[1], Duration::from_millis(10))?;
    wait_until("the gap to end", || Ok(heard(&vehicles[0], &mut rsus)?[1]))
}
