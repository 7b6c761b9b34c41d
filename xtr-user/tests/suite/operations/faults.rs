//! One fault after another, while traffic is counted.

use std::net::{Ipv4Addr, UdpSocket};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use xtr::lab::{Capture, Pace, Signal};

use super::*;
use crate::support::root;

const LIMIT: u64 = 512;
/// More hosts than the map-cache holds, each with a mapping of its own.
const HOSTS: u32 = 700;
const FLOOD: u32 = 2000;

fn flood(mut send: impl FnMut(u32) -> Result<()>) -> Result<()> {
    let mut pace = Pace::per_second(200);
    for n in 0..FLOOD {
        if n % 20 == 0 {
            pace.wait();
        }
        send(n)?;
    }
    Ok(())
}

fn socket(netns: &Netns, address: &str) -> Result<UdpSocket> {
    netns.run(|| Ok(UdpSocket::bind((address, 0))?))
}

fn host(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a03_0000 + n % HOSTS)
}

/// A frame with an empty IPv4 packet of no known protocol, for site B's host.
fn frame(to: [u8; 6], source: Ipv4Addr) -> Vec<u8> {
    let mut ip = [
        [0x45, 0, 0, 20],
        [0; 4],
        [64, 253, 0, 0],
        source.octets(),
        [10, 2, 0, 2],
    ]
    .concat();
    let sum: u32 = ip
        .chunks(2)
        .map(|word| u32::from(word[0]) << 8 | u32::from(word[1]))
        .sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    ip[10..12].copy_from_slice(&(!(sum + (sum >> 16)) as u16).to_be_bytes());
    [&to[..], &[2, 9, 9, 9, 9, 9], &[8, 0], &ip].concat()
}

fn noise(net: &Network) -> Result<()> {
    let mut rng = StdRng::seed_from_u64(0);
    let stranger = socket(&net.switch.netns, "192.0.2.66")?;
    flood(|n| {
        let noise: Vec<u8> = (0..rng.random_range(0..80)).map(|_| rng.random()).collect();
        let router = ["192.0.2.1", "192.0.2.11", "192.0.2.13"][n as usize % 3];
        stranger.send_to(&noise, (router, 4341 + (n % 2) as u16))?;
        Ok(())
    })
}

fn scan(net: &Network) -> Result<()> {
    let scanner = socket(&net.host_a.netns, "10.1.0.66")?;
    flood(|n| {
        let target = match n % 2 {
            0 => host(n / 2),
            _ => [10, 64, rand::random(), rand::random()].into(),
        };
        scanner.send_to(&[0; 1200], (target, 9))?;
        Ok(())
    })
}

fn made_up_sources(net: &Network) -> Result<()> {
    let (radio, site) = (Capture::new(&net.train)?, Capture::new(&net.host_a)?);
    let (rsu, gateway) = (net.rsus[0].access.mac()?, net.a.access.mac()?);
    flood(|_| {
        let source = [10, 201, rand::random(), rand::random()].into();
        radio.send(&frame(rsu, source))?;
        site.send(&frame(gateway, source))
    })
}

/// Repeats each flood until a counter shows that it has hit home.
fn floods(net: &Network, train_at: usize, sign_of_scan: &str) -> Result<()> {
    let noise: fn(&Network) -> Result<()> = noise;
    for (flood, router, counter) in [
        (noise, &net.a, "dropped.malformed"),
        (scan, &net.a, sign_of_scan),
        (
            made_up_sources,
            &net.rsus[train_at],
            "dropped.stations_full",
        ),
    ] {
        let before = router.count(counter)?;
        wait_until(counter, || {
            flood(net)?;
            within_limits(net)?;
            Ok(router.count(counter)? > before)
        })?;
    }
    Ok(())
}

fn within_limits(net: &Network) -> Result<()> {
    for router in [&net.a, &net.rsus[0], &net.rsus[2]] {
        let status = router.status()?;
        for (section, name, limit) in [
            ("router", "map_cache_entries", LIMIT),
            ("router", "pending_lookups", 4096),
            ("router", "queued_bytes", 8 << 20),
            ("datapath", "stations", LIMIT),
        ] {
            let size = status[section][name].as_u64();
            ensure!(
                size.is_some_and(|size| size <= limit),
                "{name} in {status:#}"
            );
        }
    }
    Ok(())
}

#[test]
fn forwarding_goes_on_through_faults_and_floods() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let limits = format!("[xtr.limits]\nmap-cache = {LIMIT}\nstations = {LIMIT}");
    let mut net = Network::new(4, &limits)?;
    net.switch.address("192.0.2.66/24")?;
    net.host_a.address("10.1.0.66/24")?;
    let hosts = (0..HOSTS).map(|n| format!("[[xtr.eids]]\nprefix = '{}/32'\n", host(n)));
    says(&net.b.reload(&hosts.collect::<String>())?, "in force");
    let registered = |shown: &Value| shown["map_server"]["eids"] == HOSTS + 4;
    net.map_server.wait_for(Topic::Registrations, registered)?;
    let (sites, train) = (net.between_sites()?, net.to_train()?);

    net.map_server_link.set_loss_percent(20);
    floods(&net, 0, "router.evictions")?;
    for counter in [
        "dropped.malformed_message",
        "resolver.retries",
        "passed.foreign_source",
    ] {
        wait_until(counter, || Ok(net.a.count(counter)? > 0))?;
    }

    net.map_server.stop(Signal::SIGKILL)?;
    net.rsus[1].node.stop(Signal::SIGKILL)?;
    net.rsus[1].port.down()?;
    net.hand_over(0, 2)?;
    floods(&net, 2, "router.queued")?;
    nothing_lost(sites)?;

    for link in [&net.b.port, &net.b.underlay].repeat(3) {
        link.down()?;
        train.let_pass(20)?;
        link.up()?;
        train.let_pass(20)?;
    }
    net.hand_over(2, 3)?;
    let before = net.b.count("forwarded.encapsulated")?;
    nothing_lost(net.between_sites()?)?;
    assert!(net.b.count("forwarded.encapsulated")? > before);
    nothing_lost([train])
}
