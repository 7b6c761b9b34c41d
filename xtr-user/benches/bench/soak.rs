//! A train goes round while much goes wrong: a fifth of the control messages are lost, the
//! Map-Server stands still for a time, and the routers get a steady stream of malformed packets,
//! misses and made-up sources. Forwarding must go on, and memory stay flat.

use std::{
    net::{IpAddr, Ipv4Addr, UdpSocket},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use nix::{sys::signal::kill, unistd::Pid};
use xtr::lab::{
    Capture, Pace, Signal,
    journey::{Network, Riders, Scenario},
};

use crate::{Options, footprint::resident, frames::Frame, results::Results};

/// Of each kind of nuisance, in a second.
const NUISANCES: u32 = 1000;

struct Nuisance {
    underlay: UdpSocket,
    rlocs: Vec<IpAddr>,
    site: UdpSocket,
    air: Capture,
    macs: ([u8; 6], [u8; 6]),
}

impl Nuisance {
    fn new(network: &Network) -> Result<Self> {
        let socket = || {
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
            socket.set_nonblocking(true)?;
            Ok(socket)
        };
        let vehicle = network.vehicles[0].link("eth0")?;
        let routers = network.rsus.iter().chain([&network.itr]);
        Ok(Self {
            underlay: network.map_server.netns.run(socket)?,
            rlocs: routers.map(|router| router.rlocs[0]).collect(),
            site: network.server.run(socket)?,
            air: Capture::new(&vehicle)?,
            macs: (vehicle.mac()?, network.rsus[0].netns.link("access")?.mac()?),
        })
    }

    /// One of each. Whether it gets anywhere does not matter.
    fn cause(&mut self) -> Result<()> {
        let noise: [u8; 64] = rand::random();
        let router = self.rlocs[rand::random_range(..self.rlocs.len())];
        let (bytes, port) = (
            &noise[..rand::random_range(..64)],
            rand::random_range(4341..=4342),
        );
        self.underlay.send_to(bytes, (router, port)).ok();
        let unmapped = Ipv4Addr::new(10, 64 + noise[0] % 64, noise[1], noise[2]);
        self.site.send_to(&noise, (unmapped, 9)).ok();
        // Half of them are in the train's prefix.
        let made_up = Ipv4Addr::new(10, 200, 6 + noise[3] % 4, noise[4]);
        let packet = Frame::payload(18).udp(made_up.into(), ([10, 1, 0, 2], 9).into());
        (self.air).send(&packet.ethernet(self.macs.0, self.macs.1).bytes)?;
        while self.air.read()?.is_some() {}
        Ok(())
    }

    fn keep_up(&mut self, time: Duration) -> Result<()> {
        let (start, mut pace) = (Instant::now(), Pace::per_second(NUISANCES));
        while start.elapsed() < time {
            pace.wait();
            self.cause()?;
        }
        Ok(())
    }
}

pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    let seconds = options.size(120, 8);
    let mut journey = Scenario::Loop.journey(6, Some(seconds), Duration::from_secs(1));
    journey.riders = Riders::Prefix(1);
    let mut network = Network::build(&journey)?;
    network.map_server_link.set_loss_percent(20);
    let mut nuisance = Nuisance::new(&network)?;
    let itr = network.itr.node()?.pid();
    let rsu = network.rsus[0].node()?.pid();
    let map_server = network.map_server.pid();
    let nodes = [("ITR", itr), ("RSU", rsu), ("Map-Server", map_server)];
    let memory = || {
        nodes
            .iter()
            .map(|n| resident(n.1))
            .collect::<Result<Vec<_>>>()
    };
    let signal = |signal| kill(Pid::from_raw(map_server.cast_signed()), signal);

    let quarter = Duration::from_secs(seconds as u64) / 4;
    let (report, halfway, last) = thread::scope(|scope| {
        let train = scope.spawn(|| network.travel(|_| ()));
        nuisance.keep_up(quarter)?;
        signal(Signal::SIGSTOP)?;
        nuisance.keep_up(quarter / 2)?;
        signal(Signal::SIGCONT)?;
        nuisance.keep_up(quarter / 2)?;
        let halfway = memory()?;
        nuisance.keep_up(2 * quarter)?;
        let report = train.join().ok().context("the journey panicked")??;
        anyhow::Ok((report, halfway, memory()?))
    })?;

    let lost = report.downlink.lost as f64;
    (results.add(format!("{seconds} s of faults: lost"), lost, "packets")).at_most(0.0);
    for ((name, _), (halfway, last)) in nodes.iter().zip(halfway.iter().zip(last)) {
        let name = format!("{name}: memory at the end / at half time");
        results.add(name, last / halfway, "times").at_most(1.1);
    }
    Ok(())
}
