//! Converts between the kernel programs' timestamps and `Instant`. Both count `CLOCK_MONOTONIC`.

use std::time::{Duration, Instant};

use nix::time::ClockId;

/// One moment, in both forms.
#[derive(Clone, Copy)]
pub struct Clock {
    instant: Instant,
    ns: u64,
}

impl Clock {
    /// Pairs the two readings, taking the try in which the thread was delayed least.
    pub fn new() -> Self {
        let read = || {
            let instant = Instant::now();
            let ns = ClockId::CLOCK_MONOTONIC
                .now()
                .map_or(0, |time| Duration::from(time).as_nanos() as u64);
            (instant.elapsed(), Self { instant, ns })
        };
        let tries = std::iter::repeat_with(read).take(8);
        let (_, clock) = tries.min_by_key(|(delay, _)| *delay).unwrap_or_else(read);
        clock
    }

    pub fn now_ns(self) -> u64 {
        self.ns + self.instant.elapsed().as_nanos() as u64
    }

    /// `None` for 0, which means never.
    pub fn instant(self, ns: u64) -> Option<Instant> {
        match ns.checked_sub(self.ns) {
            _ if ns == 0 => None,
            Some(after) => self.instant.checked_add(Duration::from_nanos(after)),
            None => self.instant.checked_sub(Duration::from_nanos(self.ns - ns)),
        }
    }
}
