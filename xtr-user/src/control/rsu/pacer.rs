//! How fast held packets may go to a radio whose rate and queue are unknown. Either of two reasons
//! allows a frame: so few are unconfirmed that any queue holds them all, or the radio has been
//! carrying at least half of this rate anyway.

use std::time::{Duration, Instant};

use super::probes::RoundTrip;

/// Unconfirmed frames that are always safe. With `BURST` they fit a queue of 64.
const WINDOW: usize = 40;
const BURST: f64 = 10.0;
/// The rate of release, as a multiple of the rate of arrival. It fits a radio loaded to half.
const GAIN: f64 = 1.8;
/// The same while the round trip shows that frames queue up.
const CAUTIOUS_GAIN: f64 = 1.25;
/// Frames a second that any radio is taken to carry, so that a release ends when the traffic has.
const LEAST_RATE: f64 = 150.0;
/// Timers are no finer than this.
const TICK: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct Pacer {
    window: usize,
    /// Frames a second.
    rate: f64,
    credit: f64,
    updated: Instant,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self {
            window: WINDOW,
            rate: 0.0,
            credit: 0.0,
            updated: now,
        }
    }

    /// `releasing` stations share the radio's queue, and packets for this one arrive at `arrival_rate`.
    pub fn update(
        &mut self,
        now: Instant,
        arrival_rate: f64,
        trip: Option<RoundTrip>,
        releasing: usize,
    ) {
        let queued = trip.map_or(0.0, |trip| {
            (trip.latest - trip.least).as_secs_f64() * arrival_rate
        });
        let gain = if queued < WINDOW as f64 * 0.75 {
            GAIN
        } else {
            CAUTIOUS_GAIN
        };
        let sharers = releasing.max(1);
        self.rate = (arrival_rate * gain).max(LEAST_RATE / sharers as f64);
        self.window = (WINDOW / sharers).max(3);
        let earned = now.saturating_duration_since(self.updated).as_secs_f64() * self.rate;
        let most = (BURST / sharers as f64).max(1.0) + self.rate * TICK.as_secs_f64();
        self.credit = (self.credit + earned).min(most);
        self.updated = now;
    }

    /// Whether a frame may be sent while this many are under way, if that is known.
    pub fn allows(&self, under_way: Option<usize>) -> bool {
        under_way.is_some_and(|frames| frames < self.window) || self.credit >= 1.0
    }

    /// Notes a frame. A probe is sent whatever the credit, and is paid for later.
    pub fn spend(&mut self) {
        self.credit = (self.credit - 1.0).max(-1.0);
    }

    /// When the rate will allow the next frame.
    pub fn next_credit(&self) -> Option<Instant> {
        let wait = Duration::try_from_secs_f64((1.0 - self.credit) / self.rate).ok()?;
        self.updated.checked_add(wait.max(TICK))
    }
}
