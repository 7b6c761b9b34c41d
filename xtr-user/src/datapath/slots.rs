//! Handing out the slots of an array map.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use anyhow::Result;
use bytemuck::Pod;

use super::{programs::Programs, shared::MappedArray};

/// A freed slot rests this long, since packets in flight may still name it.
pub const REST: Duration = Duration::from_millis(500);

/// The free slots of one map. Slot 0 means none, and is never handed out.
pub struct Slots {
    len: u32,
    /// The first of the slots that this process has never handed out.
    untouched: u32,
    /// With the time at which each was freed, the oldest first.
    freed: VecDeque<(u32, Instant)>,
    /// In use by what an earlier process wrote.
    inherited: BTreeSet<u32>,
}

impl Slots {
    pub fn new(len: u32) -> Self {
        Self {
            len,
            untouched: 1,
            freed: VecDeque::new(),
            inherited: BTreeSet::new(),
        }
    }

    pub fn take(&mut self) -> Option<u32> {
        while self.untouched < self.len {
            self.untouched += 1;
            if !self.inherited.contains(&(self.untouched - 1)) {
                return Some(self.untouched - 1);
            }
        }
        self.freed
            .pop_front_if(|(_, since)| since.elapsed() >= REST)
            .map(|(slot, _)| slot)
    }

    pub fn free(&mut self, slot: u32) {
        if slot != 0 {
            self.freed.push_back((slot, Instant::now()));
        }
    }

    pub fn inherit(&mut self, slot: u32) {
        self.inherited.insert(slot);
    }

    /// Frees the slots of the earlier process. Those that `take` has not yet passed over need no
    /// freeing: it will reach them in their turn.
    pub fn release_inherited(&mut self) {
        for &slot in std::mem::take(&mut self.inherited).range(..self.untouched) {
            self.free(slot);
        }
    }
}

/// An array map and its free slots.
pub struct Table<T> {
    pub values: MappedArray<T>,
    pub slots: Slots,
}

impl<T: Pod> Table<T> {
    pub fn open(programs: &mut Programs, name: &str) -> Result<Self> {
        let values = MappedArray::open(programs.map(name)?)?;
        Ok(Self {
            slots: Slots::new(values.len()),
            values,
        })
    }

    pub fn insert(&mut self, value: T) -> Option<u32> {
        let slot = self.slots.take()?;
        self.values.write(slot, value);
        Some(slot)
    }

    /// Reads a slot of an earlier process, and keeps it from being handed out.
    pub fn inherit(&mut self, slot: u32) -> T {
        self.slots.inherit(slot);
        self.values.read(slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inherited_and_resting_slots_are_not_handed_out() {
        let mut slots = Slots::new(5);
        slots.inherit(2);
        slots.inherit(4);
        assert_eq!([slots.take(), slots.take()], [Some(1), Some(3)]);
        slots.release_inherited();
        assert_eq!(slots.take(), Some(4));
        assert_eq!(
            slots.freed.iter().map(|freed| freed.0).collect::<Vec<_>>(),
            [2]
        );
        slots.freed[0].1 = Instant::now() + REST * 100;
        assert_eq!(slots.take(), None);
        slots.freed[0].1 = Instant::now() - REST;
        assert_eq!(slots.take(), Some(2));
    }
}
