//! Derives a vehicle's speed and course from successive position fixes, and says which to doubt.

use std::time::{Duration, Instant};

use crate::geo::{Fix, Location, Point};

/// Fixes carry no time and cross the mapping system, so two may arrive this many seconds closer
/// together than they were taken.
const JITTER: f64 = 0.5;
/// Movement is measured between fixes that are this far apart in time. Over less, jitter and noise
/// swamp it; over more, the vehicle may have turned.
const SHORTEST_BASELINE: Duration = Duration::from_millis(200);
const LONGEST_BASELINE: Duration = Duration::from_secs(5);
/// A step of fewer metres than this may be noise, and gives no course.
const NOISE: f64 = 1.0;

/// The last fix, with the speed and course that it gives or that follow from earlier ones.
#[derive(Clone, Copy, Debug)]
pub(super) struct Motion {
    pub location: Location,
    pub heard: Instant,
    /// The speed is in metres a second, and the course in degrees from north.
    pub speed: Option<f64>,
    pub course: Option<f64>,
    /// This is false if the vehicle cannot have got here, or cannot go as fast as the fix says.
    pub possible: bool,
    /// The earlier fix that movement is measured from.
    anchor: (Point, Instant),
}

impl Motion {
    pub fn new(now: Instant, fix: Fix, last: Option<&Self>, max_speed: f64) -> Self {
        let here = fix.location.point;
        let follows = |last: &Self| {
            let seconds = now.saturating_duration_since(last.heard).as_secs_f64();
            last.location.point.distance(here) <= max_speed * (seconds + JITTER)
        };
        let possible = last.is_none_or(follows)
            && fix.speed.is_none_or(|v| (0.0..=max_speed).contains(&v))
            && fix.course.is_none_or(f64::is_finite);
        let mut motion = Self {
            location: fix.location,
            heard: now,
            speed: None,
            course: None,
            possible,
            anchor: (here, now),
        };
        if possible {
            if let Some(last) = last {
                motion.derive(last, max_speed);
            }
            motion.speed = fix.speed.or(motion.speed);
            motion.course = fix.course.or(motion.course);
        }
        motion
    }

    fn derive(&mut self, last: &Self, max_speed: f64) {
        let (from, since) = last.anchor;
        let baseline = self.heard.saturating_duration_since(since);
        if baseline < SHORTEST_BASELINE {
            (self.speed, self.course, self.anchor) = (last.speed, last.course, last.anchor);
        } else if baseline <= LONGEST_BASELINE {
            let (metres, seconds) = (from.distance(self.location.point), baseline.as_secs_f64());
            // The estimate halves each second at most, so a repeated fix does not park the vehicle.
            let braking = last.speed.unwrap_or(0.0) * 0.5_f64.powf(seconds);
            self.speed = Some((metres / seconds).max(braking).min(max_speed));
            self.course = (metres >= NOISE)
                .then(|| from.bearing(self.location.point))
                .or(last.course);
        }
    }
}
