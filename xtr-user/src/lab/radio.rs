//! A radio between RSUs and vehicles. A vehicle hears every RSU in range, and is heard by the one
//! that it is associated with.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aya::maps::HashMap;
use nix::time::{ClockId, clock_gettime};

use super::{
    Link, Netns, Programs,
    layout::{IN_RANGE, Reception, VEHICLES},
    veth,
};

/// Every RSU has this address on the air, so that a vehicle sees one gateway all along the line.
const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

pub struct Radio {
    air: Netns,
    programs: Programs,
    rsus: Vec<u32>,
    vehicles: Vec<u32>,
}

impl Radio {
    pub fn new() -> Result<Self> {
        let air = Netns::new()?;
        air.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
        Ok(Self {
            air,
            programs: Programs::load()?,
            rsus: Vec::new(),
            vehicles: Vec::new(),
        })
    }

    /// Gives `netns` an interface on the air. RSUs are numbered from 0 as they are added.
    pub fn add_rsu(&mut self, netns: &Netns, name: &str) -> Result<Link> {
        let (link, port) = self.plug(netns, name, &format!("rsu{}", self.rsus.len()))?;
        // Down and up, so that its link-local address follows.
        link.down()?.set_mac(GATEWAY_MAC)?.up()?;
        self.rsus.push(port.index);
        Ok(link)
    }

    /// The same for a vehicle, which starts out of range.
    pub fn add_vehicle(&mut self, netns: &Netns, name: &str) -> Result<Link> {
        let number = self.vehicles.len() as u32;
        ensure!(number < VEHICLES, "a radio serves {VEHICLES} vehicles");
        let (link, port) = self.plug(netns, name, &format!("vehicle{number}"))?;
        self.programs.set_port("lab_vehicles", number, &port)?;
        self.vehicles.push(port.index);
        Ok(link)
    }

    fn plug(&mut self, netns: &Netns, name: &str, port: &str) -> Result<(Link, Link)> {
        let (link, port) = veth(netns, name, &self.air, port)?;
        self.programs.attach("lab_radio", &port)?;
        Ok((link, port))
    }

    /// In one step, cuts a vehicle off for `gap` and then puts it in range of `rsus`, associated
    /// with the first. The kernel ends the gap, so that no stall of ours can stretch it.
    pub fn tune(&mut self, vehicle: usize, rsus: &[usize], gap: Duration) -> Result<()> {
        ensure!(rsus.len() <= IN_RANGE, "a vehicle hears {IN_RANGE} RSUs");
        let now = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
        let mut reception = Reception {
            from_ns: (now + gap).as_nanos().try_into()?,
            vehicle: *self.vehicles.get(vehicle).context("no such vehicle")?,
            ..Reception::default()
        };
        for (port, &rsu) in reception.rsus.iter_mut().zip(rsus) {
            *port = *self.rsus.get(rsu).context("no such RSU")?;
        }
        let mut map: HashMap<_, u32, Reception> = self.programs.map("lab_reception")?;
        Ok(map.insert(vehicle as u32, reception, 0)?)
    }
}
