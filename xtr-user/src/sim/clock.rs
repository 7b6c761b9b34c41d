//! Virtual time, and the events that wait for it.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    time::{Duration, Instant, SystemTime},
};

/// The kernel's clock when a run starts. It is not 0, which means "never" in the maps.
const BOOT_NS: u64 = 1_000_000_000_000;
/// The time of day when a run starts, in seconds since 1970.
const WALL: Duration = Duration::from_secs(1_800_000_000);

/// The time since the start of a run, in each of the forms that the state machines take.
#[derive(Clone, Copy)]
pub struct Clock {
    /// `Instant` has no constant, so a run counts from an arbitrary one.
    start: Instant,
    pub now: Duration,
}

impl Clock {
    pub(crate) fn start() -> Self {
        Self {
            start: Instant::now(),
            now: Duration::ZERO,
        }
    }

    pub(crate) fn instant(self) -> Instant {
        self.start + self.now
    }

    pub(crate) fn wall(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + WALL + self.now
    }

    pub(crate) fn kernel_ns(self) -> u64 {
        BOOT_NS + self.now.as_nanos() as u64
    }

    /// A timestamp of the kernel as an `Instant`; `None` for 0, which means never.
    pub(crate) fn instant_of(self, kernel_ns: u64) -> Option<Instant> {
        Some(self.start + Duration::from_nanos(kernel_ns.checked_sub(BOOT_NS)?))
    }

    pub(crate) fn time_of(self, instant: Instant) -> Duration {
        instant.saturating_duration_since(self.start)
    }
}

/// Future events. Those that are due together keep the order in which they were added.
pub struct Agenda<E> {
    /// The time in nanoseconds, the serial number and the slot of each event, as one number.
    order: BinaryHeap<Reverse<u128>>,
    slots: Vec<Option<E>>,
    free: Vec<u32>,
    serial: u32,
}

impl<E> Agenda<E> {
    pub fn new() -> Self {
        Self {
            order: BinaryHeap::new(),
            slots: Vec::new(),
            free: Vec::new(),
            serial: 0,
        }
    }

    pub fn add(&mut self, at: Duration, event: E) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.slots[slot as usize] = Some(event);
        self.serial = self.serial.wrapping_add(1);
        let key = at.as_nanos() << 64 | u128::from(self.serial) << 32 | u128::from(slot);
        self.order.push(Reverse(key));
    }

    pub fn earliest(&self) -> Option<Duration> {
        let Reverse(key) = self.order.peek()?;
        Some(Duration::from_nanos((key >> 64) as u64))
    }

    /// The next event and its time, unless that is after `limit`.
    pub fn pop_until(&mut self, limit: Duration) -> Option<(Duration, E)> {
        let at = self.earliest().filter(|&at| at <= limit)?;
        let slot = self.order.pop()?.0 as u32;
        self.free.push(slot);
        Some((at, self.slots[slot as usize].take()?))
    }
}
