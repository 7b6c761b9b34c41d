//! A radio between RSUs and vehicles. A vehicle hears every RSU in range, and is heard by the one
//! that it is associated with.
//!
//! The ideal radio is an XDP program, which passes a frame at once or not at all. The other is a
//! thread that applies [`Conditions`], because not every kernel has netem.

mod air;
mod model;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aya::maps::{HashMap, PerCpuArray};
use nix::time::{ClockId, clock_gettime};

pub use self::model::{Conditions, RadioTally};
use self::{air::Air, model::Sender};
use super::{
    Link, Netns, Programs,
    layout::{IN_RANGE, Reception, VEHICLES},
    veth,
};

/// Every RSU has this address on the air, so that a vehicle sees one gateway all along the line.
const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// What carries the frames between the radio's ports.
enum Medium {
    Ideal(Programs),
    Modelled(Air),
}

pub struct Radio {
    /// It holds the radio's end of each veth pair.
    netns: Netns,
    medium: Medium,
    /// The indexes of those ends.
    rsus: Vec<u32>,
    vehicles: Vec<u32>,
}

impl Radio {
    /// An ideal radio.
    pub fn new() -> Result<Self> {
        Self::with_conditions(&[])
    }

    /// The RSUs take `conditions` in turn, and start again with the first. With none, the radio is
    /// ideal.
    pub fn with_conditions(conditions: &[Conditions]) -> Result<Self> {
        let netns = Netns::new()?;
        netns.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
        let medium = match conditions {
            [] => Medium::Ideal(Programs::load()?),
            _ => Medium::Modelled(Air::start(&netns, conditions)?),
        };
        Ok(Self {
            netns,
            medium,
            rsus: Vec::new(),
            vehicles: Vec::new(),
        })
    }

    /// Gives `netns` an interface on the air. RSUs are numbered from 0 as they are added.
    pub fn add_rsu(&mut self, netns: &Netns, name: &str) -> Result<Link> {
        let number = self.rsus.len();
        let (link, port) = veth(netns, name, &self.netns, &format!("rsu{number}"))?;
        self.plug(&port, Sender::Rsu(number))?;
        // Down and up, so that its link-local address follows.
        link.down()?.set_mac(GATEWAY_MAC)?.up()?;
        self.rsus.push(port.index);
        Ok(link)
    }

    /// The same for a vehicle, which starts out of range.
    pub fn add_vehicle(&mut self, netns: &Netns, name: &str) -> Result<Link> {
        let number = self.vehicles.len();
        ensure!(
            number < VEHICLES as usize,
            "a radio serves {VEHICLES} vehicles"
        );
        let (link, port) = veth(netns, name, &self.netns, &format!("vehicle{number}"))?;
        self.plug(&port, Sender::Vehicle(number))?;
        self.vehicles.push(port.index);
        Ok(link)
    }

    fn plug(&mut self, port: &Link, owner: Sender) -> Result<()> {
        match &mut self.medium {
            Medium::Ideal(programs) => {
                programs.attach("lab_radio", port)?;
                if let Sender::Vehicle(number) = owner {
                    programs.set_port("lab_vehicles", number as u32, port)?;
                }
                Ok(())
            }
            Medium::Modelled(air) => air.plug(port.keep_frames_apart()?.index, owner),
        }
    }

    /// In one step, cuts a vehicle off for `gap` and then puts it in range of `rsus`, associated
    /// with the first. The gap ends by the clock, so that no stall of ours can stretch it.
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
        match &mut self.medium {
            Medium::Ideal(programs) => {
                let mut map: HashMap<_, u32, Reception> = programs.map("lab_reception")?;
                Ok(map.insert(vehicle as u32, reception, 0)?)
            }
            Medium::Modelled(air) => air.with_model(|model| model.tune(vehicle, rsus, gap)),
        }
    }

    /// The frames for every station that anyone has sent so far, whether or not one was in range.
    pub fn broadcasts(&mut self) -> Result<u64> {
        match &mut self.medium {
            Medium::Ideal(programs) => {
                let counts: PerCpuArray<_, u64> = programs.map("lab_broadcasts")?;
                Ok(counts.get(&0, 0)?.iter().sum())
            }
            Medium::Modelled(air) => air.with_model(|model| model.broadcasts()),
        }
    }

    /// What has become of the frames since the last call. The ideal radio does not count them.
    pub fn take_tally(&mut self) -> Result<Option<RadioTally>> {
        match &self.medium {
            Medium::Ideal(_) => Ok(None),
            Medium::Modelled(air) => air.with_model(|model| Some(model.take_tally())),
        }
    }

    /// The frames in the longest queue.
    pub(crate) fn backlog(&self) -> Result<usize> {
        match &self.medium {
            Medium::Ideal(_) => Ok(0),
            Medium::Modelled(air) => air.with_model(|model| model.backlog()),
        }
    }
}
