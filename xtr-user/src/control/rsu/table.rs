//! The stations of one RSU, each with its timer. Every change to a station goes through here, which
//! keeps the RSU's load right.

use std::{collections::BTreeMap, time::Instant};

use super::{
    boundary::{Outcome, Surroundings},
    shared::{Load, Shared},
    station::Station,
};
use crate::control::{
    plane::{Action, Attachment, Host},
    schedule::Deadlines,
};

/// A station, its part of the RSU's load when it last ran, and when its timer fires.
struct Slot {
    station: Box<Station>,
    load: Load,
    wake: Option<Instant>,
}

impl Slot {
    fn update_load(&mut self, shared: &mut Shared) {
        let old = std::mem::replace(&mut self.load, self.station.load(shared.now));
        shared.load.replace(old, self.load);
    }
}

#[derive(Default)]
pub struct Stations {
    slots: BTreeMap<Host, Slot>,
    /// When each station next has something to do.
    timers: Deadlines<Host>,
}

impl Stations {
    pub fn get(&self, host: Host) -> Option<&Station> {
        Some(&self.slots.get(&host)?.station)
    }

    /// In order of address.
    pub fn iter(&self) -> impl Iterator<Item = (Host, &Station)> {
        self.slots
            .iter()
            .map(|(&host, slot)| (host, &*slot.station))
    }

    pub fn hosts(&self) -> Vec<Host> {
        self.slots.keys().copied().collect()
    }

    /// The stations that are in range, and where each is.
    pub fn visitors(&self) -> impl Iterator<Item = (Host, Attachment)> {
        self.iter()
            .filter_map(|(host, station)| Some((host, station.visit.as_ref().and(station.at)?)))
    }

    pub fn absent(&self, shared: &Shared) -> usize {
        self.slots.len() - shared.load.here
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// The station whose timer is most overdue.
    pub fn pop_due(&mut self, now: Instant) -> Option<Host> {
        let host = self.timers.pop_due(now)?;
        self.slots.get_mut(&host)?.wake = None;
        Some(host)
    }

    /// Adds a station unless it is there, and says whether it is now. Neither made-up sources nor a
    /// scan can take more than three quarters of the table.
    pub fn add(&mut self, host: Host, is_heard: bool, shared: &mut Shared) -> bool {
        if self.slots.contains_key(&host) {
            return true;
        }
        if !shared.config.may_roam(host.into()) {
            return false;
        }
        let limit = shared.limits.stations as usize;
        let alike = if is_heard {
            shared.load.here
        } else {
            self.absent(shared)
        };
        if self.slots.len() >= limit || alike >= limit * 3 / 4 {
            shared.drops.stations_full += 1;
            return false;
        }
        let (station, load) = (Station::new(host, shared.now).into(), Load::default());
        self.slots.insert(
            host,
            Slot {
                station,
                load,
                wake: None,
            },
        );
        shared.emit(Outcome::Act(Action::Station(host, None)));
        true
    }

    /// Gives a station an input, and lets it do all that has become due.
    pub fn run<T>(
        &mut self,
        host: Host,
        shared: &mut Shared,
        around: Surroundings,
        input: impl FnOnce(&mut Station, &mut Shared) -> T,
    ) -> Option<T> {
        let slot = self.slots.get_mut(&host)?;
        let result = input(&mut slot.station, shared);
        let others_bytes = shared.load.bytes - slot.load.bytes;
        let next = slot.station.run(others_bytes, shared, around);
        slot.update_load(shared);
        match next {
            // An early call does no harm, and not moving the timer for each packet saves much.
            Some(at) if slot.wake.is_some_and(|wake| wake <= at) => {}
            Some(at) => {
                slot.wake = Some(at);
                self.timers.set(host, at);
            }
            None => self.forget(host, shared),
        }
        Some(result)
    }

    /// As [`Self::run`], but what becomes due is left to the station's timer, which fires at once.
    pub fn edit(
        &mut self,
        host: Host,
        shared: &mut Shared,
        input: impl FnOnce(&mut Station, &mut Shared),
    ) {
        if let Some(slot) = self.slots.get_mut(&host) {
            input(&mut slot.station, shared);
            slot.station.set_gate(shared);
            slot.update_load(shared);
            slot.wake = Some(shared.now);
            self.timers.set(host, shared.now);
        }
    }

    /// Has the kernel deliver to every station in range.
    pub fn leave_to_kernel(&mut self, shared: &mut Shared) {
        for slot in self.slots.values_mut() {
            slot.station.leave_to_kernel(shared);
            slot.update_load(shared);
        }
    }

    pub fn forget(&mut self, host: Host, shared: &mut Shared) {
        if let Some(mut slot) = self.slots.remove(&host) {
            slot.station.depart(false, shared);
            slot.station.backlog.clear(shared);
            shared.load.replace(slot.load, Load::default());
            self.timers.remove(&host);
            shared.emit(Outcome::Act(Action::ForgetStation(host)));
        }
    }
}
