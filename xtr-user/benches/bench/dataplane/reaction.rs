//! How soon a vehicle's move shows in the ITR's forwarding, seen from outside: from its first
//! packet through the next RSU until a copy goes to the RSU that has just entered its window.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use xtr::lab::{Capture, Datagram, Netns, Node, PATIENCE, Pace, layout::COPIES, veth};

use super::{
    paths::{self, ROUTER, SMALL, V4},
    rig::{FAR_MAC, GATEWAY_MAC},
};
use crate::{
    Options,
    cores::{beside, pin_threads},
    frames::Frame,
    results::Results,
};

const LOOK_AHEAD: usize = 2;
/// Each vehicle moves every five seconds.
const DWELL_SECONDS: u32 = 5;
/// Packets from each vehicle during a stay, which keep the ITR sure of its position.
const PACKETS_A_STAY: u32 = 10;
/// Between two looks.
const PAUSE: Duration = Duration::from_micros(20);

struct Line {
    access: Capture,
    underlay: Capture,
}

impl Line {
    fn speak(&self, vehicle: IpAddr, rsu: usize) -> Result<()> {
        let packet = Frame::payload(SMALL).udp(vehicle, (V4.near_host, 9).into());
        let tunnelled = packet.lisp(V4.far_rloc(rsu), V4.rloc);
        (self.underlay).send(&tunnelled.ethernet(FAR_MAC, GATEWAY_MAC).bytes)
    }

    /// Whether the copies of a packet for `vehicle` go to the window of `rsu`, and no further.
    fn has_window(&mut self, vehicle: IpAddr, rsu: usize) -> Result<bool> {
        let packet = Frame::payload(SMALL).udp(V4.near_host, (vehicle, 9).into());
        (self.access).send(&packet.ethernet(FAR_MAC, GATEWAY_MAC).bytes)?;
        let mut furthest = None;
        while let Some(frame) = self.underlay.read()? {
            let is_copy =
                |outer: &Datagram| outer.tunnelled().is_some_and(|i| i.to.ip() == vehicle);
            let copy = Datagram::in_frame(frame).filter(is_copy);
            furthest = furthest.max(copy.map(|copy| copy.to.ip()));
        }
        while self.access.read()?.is_some() {}
        Ok(furthest == Some(V4.far_rloc(rsu + LOOK_AHEAD)))
    }

    fn time_move(&mut self, vehicle: IpAddr, rsu: usize) -> Result<Duration> {
        let start = Instant::now();
        self.speak(vehicle, rsu)?;
        while !self.has_window(vehicle, rsu)? {
            let waited = start.elapsed();
            ensure!(waited < PATIENCE, "the window did not follow {vehicle}");
            // Not asleep, or the observer's own waking would be counted.
            while start.elapsed() < waited + PAUSE {}
        }
        Ok(start.elapsed())
    }
}

pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    beside(|router_core| measure(options, results, router_core))
}

fn measure(options: &Options, results: &mut Results, router_core: usize) -> Result<()> {
    let (count, moves) = options.size((10_000, 2), (500, 1));
    let (gateway, far) = (Netns::new()?, Netns::new()?);
    let (access, far_access) = veth(&gateway, "access", &far, "access")?;
    let (underlay, far_underlay) = veth(&gateway, "underlay", &far, "underlay")?;
    paths::address(access.set_mac(GATEWAY_MAC)?, underlay.set_mac(GATEWAY_MAC)?)?;
    let rlocs: Vec<_> = (0..COPIES).map(|n| V4.far_rloc(n).to_string()).collect();
    let vehicle = |nth: u32| IpAddr::from(Ipv4Addr::from_bits(paths::FAR_HOSTS.to_bits() + nth));
    let mut config = format!("{ROUTER}eids = [{{ prefix = '10.1.0.0/24' }}]\n");
    // So that every move shows at the front of the window, and not only when its last copy does.
    config += "mobility = [{ eid = '10.128.0.0/9', linger = '0s' }]\n";
    for eid in (0..count).map(vehicle) {
        config += &format!("[[xtr.static-mappings]]\neid = '{eid}/32'\nrle = {rlocs:?}\n");
    }
    let node = Node::start(&gateway, &config)?;
    pin_threads(node.pid(), router_core)?;
    let mut line = Line {
        access: Capture::new(&far_access)?,
        underlay: Capture::new(&far_underlay)?,
    };

    let mut pace = Pace::per_second(options.size(count / DWELL_SECONDS, 2000));
    let (mut places, mut times) = (vec![None; count as usize], Vec::new());
    for rsu in 0..=moves {
        for nth in 0..count {
            pace.wait();
            // Just before the move, so that it waits behind them.
            let others = (1..PACKETS_A_STAY).map(|step| nth + step * count / PACKETS_A_STAY);
            for other in others.map(|other| other % count) {
                if let Some(place) = places[other as usize] {
                    line.speak(vehicle(other), place)?;
                }
            }
            let time = line.time_move(vehicle(nth), rsu)?;
            times.extend(places[nth as usize].replace(rsu).map(|_| time));
        }
    }
    times.sort();
    let at = |percent: usize| times[times.len() * percent / 100].as_secs_f64() * 1e3;
    let name = |what| format!("a move reaches the maps, {count} vehicles: {what}");
    results.add(name("median"), at(50), "ms");
    (results.add(name("99th percentile"), at(99), "ms")).at_most(1.0);
    Ok(())
}
