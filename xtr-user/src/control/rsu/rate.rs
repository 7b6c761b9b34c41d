//! The rate at which a station's packets have lately arrived.

use std::time::{Duration, Instant};

/// Packets are counted in this many periods of this length, of which the last is not over.
const PERIODS: usize = 8;
const PERIOD: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub struct Rate {
    /// When the newest period ends.
    end: Option<Instant>,
    /// The newest comes first.
    counts: [u32; PERIODS],
}

fn periods_in(time: Duration) -> usize {
    (time.as_nanos() / PERIOD.as_nanos()).min(PERIODS as u128) as usize
}

impl Rate {
    /// Counts a packet, which may be older than the last.
    pub fn note(&mut self, at: Instant) {
        let mut end = *self.end.get_or_insert(at);
        if at >= end {
            let passed = periods_in(at - end) + 1;
            self.counts.rotate_right(passed.min(PERIODS));
            self.counts[..passed.min(PERIODS)].fill(0);
            end = if passed > PERIODS {
                at + PERIOD
            } else {
                end + PERIOD * passed as u32
            };
            self.end = Some(end);
        }
        if let Some(count) = self
            .counts
            .get_mut(periods_in(end - at - Duration::from_nanos(1)))
        {
            *count = count.saturating_add(1);
        }
    }

    /// It errs on the low side.
    pub fn per_second(&self, now: Instant) -> f64 {
        let past = self.end.and_then(|end| now.checked_duration_since(end));
        let recent = PERIODS.saturating_sub(past.map_or(0, |time| periods_in(time) + 1));
        let count: f64 = self.counts[..recent].iter().copied().map(f64::from).sum();
        count / (PERIOD.as_secs_f64() * PERIODS as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_any_rate_from_below_and_falls_to_nothing() {
        for per_second in [100, 100_000] {
            let (mut rate, start) = (Rate::default(), Instant::now());
            let at = |packet| start + Duration::from_secs(1) * packet / per_second;
            (0..per_second).for_each(|packet| rate.note(at(packet)));
            let share = rate.per_second(at(per_second)) / f64::from(per_second);
            assert!((0.85..=1.0).contains(&share), "{share}");
            assert_eq!(rate.per_second(at(per_second * 2)), 0.0);
        }
    }
}
