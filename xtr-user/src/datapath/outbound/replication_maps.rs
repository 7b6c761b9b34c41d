//! The devmaps to which XDP broadcasts a frame to copy it: `xtr_fan0` and so on. Each names a
//! device once for each copy that leaves by it, so that no copy is made only to be dropped.

use std::time::Instant;

use anyhow::Result;
use aya::{
    maps::{MapData, xdp::DevMap},
    programs::ProgramFd,
};
use xtr_common::{FANS, MAX_COPIES};

use crate::datapath::{faults::Faults, programs::Programs, shared::delete_element, slots::REST};

/// One devmap. Sets whose copies leave by the same devices share it.
struct ReplicationMap {
    devmap: DevMap<MapData>,
    /// The same map: aya's `DevMap` cannot remove an entry.
    raw: std::os::fd::OwnedFd,
    /// Empty if the map's entries are unknown.
    devices: Vec<u32>,
    users: usize,
    /// A set that an earlier process wrote may still use it.
    inherited: bool,
    idle_since: Option<Instant>,
}

/// Hands out the fixed number of devmaps that the kernel program has.
pub struct ReplicationMaps {
    maps: Vec<ReplicationMap>,
    egress: ProgramFd,
}

impl ReplicationMaps {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        let maps = (0..FANS).map(|index| {
            let found = programs.map(&format!("xtr_fan{index}"))?;
            let aya::maps::Map::DevMap(data) = &found else {
                anyhow::bail!("xtr_fan{index} is not a devmap")
            };
            let raw = std::os::fd::AsFd::as_fd(data.fd()).try_clone_to_owned()?;
            Ok(ReplicationMap {
                devmap: found.try_into()?,
                raw,
                devices: Vec::new(),
                users: 0,
                inherited: false,
                idle_since: None,
            })
        });
        Ok(Self {
            maps: maps.collect::<Result<_>>()?,
            egress: programs.egress.try_clone()?,
        })
    }

    pub fn inherit(&mut self, number: u8) {
        if let Some(map) = self.maps.get_mut(usize::from(number)) {
            map.inherited = true;
        }
    }

    pub fn release_inherited(&mut self) {
        for map in self.maps.iter_mut().filter(|map| map.inherited) {
            (map.inherited, map.idle_since) = (false, Some(Instant::now()));
        }
    }

    /// The kernel has taken these interfaces out of every devmap.
    pub fn forget_devices(&mut self, gone: &[u32]) {
        for map in self
            .maps
            .iter_mut()
            .filter(|map| map.devices.iter().any(|device| gone.contains(device)))
        {
            map.devices.clear();
        }
    }

    /// Gives the number of a map with these entries: one that has them, or else the one that has
    /// been idle longest, rewritten.
    pub fn acquire(&mut self, devices: Vec<u32>, faults: &mut Faults) -> Option<u8> {
        let index = match self.maps.iter().position(|map| map.devices == devices) {
            Some(index) => index,
            None => {
                let is_free = |map: &ReplicationMap| {
                    map.users == 0
                        && !map.inherited
                        && map.idle_since.is_none_or(|since| since.elapsed() >= REST)
                };
                let free = self
                    .maps
                    .iter_mut()
                    .enumerate()
                    .filter(|(_, map)| is_free(map))
                    .min_by_key(|(_, map)| map.idle_since);
                let full = format!(
                    "replication takes the slow path: {FANS} combinations of interfaces and copies are in use"
                );
                let (index, map) = faults.check("fans_full", free.ok_or(full))?;
                map.devices.clear();
                for (entry, &device) in (0..).zip(&devices) {
                    faults.check(
                        "map_errors",
                        map.devmap.set(entry, device, Some(&self.egress), 0),
                    )?;
                }
                for entry in devices.len()..MAX_COPIES {
                    faults.check("map_errors", delete_element(&map.raw, entry as u32))?;
                }
                map.devices = devices;
                index
            }
        };
        self.maps.get_mut(index)?.users += 1;
        Some(index as u8)
    }

    pub fn release(&mut self, number: u8) {
        if let Some(map) = self.maps.get_mut(usize::from(number)) {
            (map.users, map.idle_since) = (map.users.saturating_sub(1), Some(Instant::now()));
        }
    }
}
