//! The nonces of subscription requests.
//!
//! A server drops a request whose nonce is not above the last for that EID (RFC 9437 §5). The upper
//! half of ours is a time in seconds, so that they rise with nothing stored for each EID. The lower
//! half is random, so that no answer can be forged.

use std::time::{Instant, SystemTime};

use rand::{RngExt, rngs::StdRng};

/// How far above a request's nonce a publication that overtakes the confirmation may be, and so
/// how far the next request leaps. Servers that share a store count in milliseconds, not by one.
pub(super) const RACE: u64 = 1 << 24;
/// How far above a request's nonce any publication may be.
pub(super) const WINDOW: u64 = 1 << 40;
/// How far the nonce leaps after a first request has got a plain reply: ten minutes. The clock from
/// which nonces are made is saved only now and then, so after a crash it may start that far behind.
pub(super) const RETRY_LEAP: u64 = 600 << 32;
/// No server's word takes a nonce above this, where it would have no room to rise.
pub(super) const HIGHEST_FLOOR: u64 = 0xff00_0000 << 32;
/// The time wraps here, in the year 2089, so that nonces can rise for 17 years from any start.
const WRAP_SECONDS: u64 = 0xe000_0000;

/// A time in seconds, and the instant from which it runs on.
pub(super) struct NonceClock {
    seconds: u64,
    at: Instant,
}

impl NonceClock {
    pub fn new(now: Instant, time: SystemTime) -> Self {
        let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH);
        Self {
            seconds: since_1970.unwrap_or_default().as_secs() % WRAP_SECONDS,
            at: now,
        }
    }

    fn seconds(&self, now: Instant) -> u64 {
        self.seconds + now.saturating_duration_since(self.at).as_secs()
    }

    /// Runs on from `time`, if that is later.
    pub fn raise(&mut self, now: Instant, time: SystemTime) {
        let raised = Self::new(now, time);
        if raised.seconds > self.seconds(now) {
            *self = raised;
        }
    }

    /// A nonce for an EID for which `last` is the highest known.
    pub fn nonce(&self, now: Instant, last: Option<u64>, rng: &mut StdRng) -> u64 {
        let floor = last.map_or(0, |last| last.saturating_add(RACE));
        (floor.max(self.seconds(now) << 32)).saturating_add(rng.random_range(1..1 << 31))
    }
}
