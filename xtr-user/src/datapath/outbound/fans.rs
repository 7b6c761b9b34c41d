//! The devmaps that make copies. Each names a device once for each copy that leaves by it, so that
//! no copy is made only to be dropped.

use std::time::Instant;

use anyhow::Result;
use aya::{
    maps::{MapData, xdp::DevMap},
    programs::ProgramFd,
};
use xtr_common::{FANS, MAX_COPIES};

use crate::datapath::{Faults, programs::Programs, shared::delete_element, slots::REST};

struct Fan {
    map: DevMap<MapData>,
    /// The same map: aya's `DevMap` cannot remove an entry.
    raw: std::os::fd::OwnedFd,
    /// Empty if the map's entries are unknown.
    devices: Vec<u32>,
    users: usize,
    inherited: bool,
    idle_since: Option<Instant>,
}

pub struct Fans {
    fans: Vec<Fan>,
    egress: ProgramFd,
}

impl Fans {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        let fans = (0..FANS).map(|index| {
            let map = programs.map(&format!("xtr_fan{index}"))?;
            let aya::maps::Map::DevMap(data) = &map else {
                anyhow::bail!("a fan is not a devmap")
            };
            let raw = std::os::fd::AsFd::as_fd(data.fd()).try_clone_to_owned()?;
            Ok(Fan {
                map: map.try_into()?,
                raw,
                devices: Vec::new(),
                users: 0,
                inherited: false,
                idle_since: None,
            })
        });
        Ok(Self {
            fans: fans.collect::<Result<_>>()?,
            egress: programs.egress.try_clone()?,
        })
    }

    pub fn inherit(&mut self, fan: u8) {
        if let Some(fan) = self.fans.get_mut(usize::from(fan)) {
            fan.inherited = true;
        }
    }

    pub fn release_inherited(&mut self) {
        for fan in self.fans.iter_mut().filter(|fan| fan.inherited) {
            (fan.inherited, fan.idle_since) = (false, Some(Instant::now()));
        }
    }

    pub fn forget_devices(&mut self, gone: &[u32]) {
        for fan in self
            .fans
            .iter_mut()
            .filter(|fan| fan.devices.iter().any(|device| gone.contains(device)))
        {
            fan.devices.clear();
        }
    }

    /// A fan with these entries: one that has them, or else the one that has been idle longest.
    pub fn acquire(&mut self, devices: Vec<u32>, faults: &mut Faults) -> Option<u8> {
        let index = match self.fans.iter().position(|fan| fan.devices == devices) {
            Some(index) => index,
            None => {
                let rested = |fan: &Fan| {
                    fan.users == 0
                        && !fan.inherited
                        && fan.idle_since.is_none_or(|since| since.elapsed() >= REST)
                };
                let free = self
                    .fans
                    .iter_mut()
                    .enumerate()
                    .filter(|(_, fan)| rested(fan))
                    .min_by_key(|(_, fan)| fan.idle_since);
                let full = format!(
                    "replication takes the slow path: {FANS} combinations of interfaces and copies are in use"
                );
                let (index, fan) = faults.check("fans_full", free.ok_or(full))?;
                fan.devices.clear();
                for (entry, &device) in (0..).zip(&devices) {
                    faults.check(
                        "map_errors",
                        fan.map.set(entry, device, Some(&self.egress), 0),
                    )?;
                }
                for entry in devices.len()..MAX_COPIES {
                    faults.check("map_errors", delete_element(&fan.raw, entry as u32))?;
                }
                fan.devices = devices;
                index
            }
        };
        self.fans.get_mut(index)?.users += 1;
        Some(index as u8)
    }

    pub fn release(&mut self, fan: u8) {
        if let Some(fan) = self.fans.get_mut(usize::from(fan)) {
            (fan.users, fan.idle_since) = (fan.users.saturating_sub(1), Some(Instant::now()));
        }
    }
}
