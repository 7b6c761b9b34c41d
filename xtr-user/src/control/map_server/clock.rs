//! The Map-Server's two kinds of time, neither of which a wrong wall clock can use to end anything.
//!
//! Timers run on the monotonic clock, in [`Millis`]. Stored rows carry a [`Stamp`], which looks like
//! a time of day but never goes back:
//!
//! - A server with a store of its own reads the wall clock only while that store is empty. After a
//!   restart its stamps go on from where they stopped, so a row's age is the time for which the
//!   server has run since.
//! - Servers that share a store use stamps only to order their writes. Each stays ahead of its own
//!   wall clock and of every stamp that it reads, so a change outranks all that its server has seen.

use std::time::{Duration, Instant, SystemTime};

/// Milliseconds since the server started.
pub type Millis = u64;
/// Microseconds since 1970, by the server's own reckoning.
pub type Stamp = u64;

/// Later wall clocks, from the year 2089 on, read as this: rows hold seconds in 32 bits.
const LATEST_WALL: Stamp = 0xe000_0000 * 1_000_000;
/// Later stamps in the store read as this, so that ours cannot overflow.
const LATEST_STAMP: Stamp = 1 << 62;
/// Stamps that leap further than this no longer tell the age of what was stamped before.
const LEAP: Stamp = 3600 * 1_000_000;

pub fn millis(duration: Duration) -> Millis {
    duration.as_millis() as Millis
}

fn stamp_of(time: SystemTime) -> Stamp {
    let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH);
    (since_1970.unwrap_or_default().as_micros()).min(LATEST_WALL.into()) as Stamp
}

pub struct Clock {
    started: Instant,
    /// Microseconds since `started`.
    elapsed: u64,
    stamp: Stamp,
    shared: bool,
    /// The highest stamp that has come from the store.
    newest_stored: Option<Stamp>,
    /// When the stamps last leapt. Only those of a shared store do, and its start counts as a leap.
    leapt: Option<Millis>,
}

impl Clock {
    /// `shared` is whether other servers write to the store.
    pub fn new(now: Instant, wall: SystemTime, shared: bool) -> Self {
        Self {
            started: now,
            elapsed: 0,
            stamp: stamp_of(wall),
            shared,
            newest_stored: None,
            leapt: shared.then_some(0),
        }
    }

    pub fn advance(&mut self, now: Instant, wall: SystemTime) {
        let elapsed = now.saturating_duration_since(self.started).as_micros() as u64;
        self.stamp += elapsed.saturating_sub(self.elapsed);
        self.elapsed = self.elapsed.max(elapsed);
        if self.shared {
            self.catch_up(stamp_of(wall));
        }
    }

    /// Takes note of a stamp from the store.
    pub fn observe(&mut self, stamp: Stamp) {
        let stamp = stamp.min(LATEST_STAMP);
        self.newest_stored = self.newest_stored.max(Some(stamp));
        self.catch_up(stamp + u64::from(self.shared));
    }

    fn catch_up(&mut self, stamp: Stamp) {
        if self.shared && stamp > self.stamp + LEAP {
            self.leapt = Some(self.now());
        }
        self.stamp = self.stamp.max(stamp);
    }

    /// Once a store of the server's own has been read, goes on from its newest stamp, or from
    /// `last_ran` if that is later. Returns the newest stamp if it did.
    pub fn resume(&mut self, last_ran: Option<SystemTime>) -> Option<Stamp> {
        let newest = self.newest_stored.filter(|_| !self.shared)?;
        self.stamp = newest.max(last_ran.map_or(0, stamp_of));
        Some(newest)
    }

    pub fn now(&self) -> Millis {
        self.elapsed / 1000
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// The stamp in seconds, as the rows of nonces hold it.
    pub fn stamp_seconds(&self) -> u32 {
        u32::try_from(self.stamp / 1_000_000).unwrap_or(u32::MAX)
    }

    /// The milliseconds from `stamp` to now.
    pub fn age(&self, stamp: Stamp) -> Millis {
        self.stamp.saturating_sub(stamp) / 1000
    }

    /// Whether something that looks `age` old by its stamp is known to be so.
    pub fn can_tell_age(&self, age: Millis) -> bool {
        self.leapt.is_none_or(|leapt| self.now() - leapt >= age)
    }

    pub fn instant(&self, at: Millis) -> Option<Instant> {
        self.started.checked_add(Duration::from_millis(at))
    }

    pub fn now_instant(&self) -> Instant {
        self.started + Duration::from_micros(self.elapsed)
    }
}
