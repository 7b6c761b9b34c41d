//! A journey along a GNSS log, sped up, past RSUs that are spaced evenly on it.

use std::{ops::Range, time::Duration};

use anyhow::{Context, Result};

use super::{Journey, Scenario, Stop};
use crate::geo::{Fix, Location, Point, Polyline};

const SPACING_M: f64 = 200.0;
const MOST_RSUS: usize = 24;
/// Of the spacing, so that neighbouring circles overlap.
const COVERAGE: f64 = 0.6;
/// A log is sped up to about this length, unless a stay would then be shorter than the other.
const LENGTH: Duration = Duration::from_secs(15);
const SHORTEST_STAY: Duration = Duration::from_millis(400);
/// A longer pause in the log is cut to this, unless the vehicle would then pass the other.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const WALKING_M_PER_S: f64 = 1.0;
/// A pause that is this many times the log's usual one is an outage of the receiver.
const OUTAGE: u32 = 3;
/// Between two fixes that the receiver gives.
pub const FIX_INTERVAL: Duration = Duration::from_millis(50);

/// Where the RSUs stand, and what the first vehicle's receiver says.
#[derive(Clone, Debug)]
pub struct Replay {
    pub sites: Vec<Location>,
    /// In the journey's time. With none, the ITR has only the fixed window.
    pub fixes: Vec<(Duration, Point)>,
    /// When the receiver says nothing. Repeating its last fix would tell the ITR that the vehicle
    /// had stopped.
    pub outages: Vec<Range<Duration>>,
    pub speed_up: f64,
}

impl Journey {
    /// `gap` bounds how far the log can be sped up.
    pub fn along(log: &[(Duration, Fix)], rsus: Option<usize>, gap: Duration) -> Result<Self> {
        let track = Polyline::new(log.iter().map(|(_, fix)| fix.location.point))
            .context("the log never moves; choose one of a journey")?;
        let rsus =
            rsus.unwrap_or(((track.length() / SPACING_M) as usize).clamp(1, MOST_RSUS - 1) + 1);
        let spacing = track.length() / (rsus - 1) as f64;

        // The log in its own time: each fix, and when the vehicle comes to each RSU.
        let (mut now, mut along) = (Duration::ZERO, 0.0);
        let (mut fixes, mut arrivals) = (vec![(now, track.point_at(0.0))], vec![now]);
        let (usual_pause, mut outages) = (median_pause(log), Vec::new());
        for [(then, from), (time, to)] in log.array_windows() {
            let metres = from.location.point.distance(to.location.point);
            let on_foot = Duration::from_secs_f64(metres / WALKING_M_PER_S);
            let pause = (*time - *then).min(LONGEST_PAUSE.max(on_foot));
            if pause > usual_pause * OUTAGE {
                outages.push(now + usual_pause..now + pause);
            }
            while let Some(border) = Some((arrivals.len() as f64 - 0.5) * spacing)
                .filter(|&border| border < along + metres)
            {
                arrivals.push(now + pause.mul_f64((border - along) / metres));
            }
            (now, along) = (now + pause, along + metres);
            fixes.push((now, to.location.point));
        }
        arrivals.push(now);

        let stays: Vec<_> = arrivals
            .array_windows()
            .map(|[from, until]| *until - *from)
            .collect();
        let least = SHORTEST_STAY.max(gap * 3);
        let whole = stays.iter().skip(1).take(rsus - 2).min().unwrap_or(&now);
        let speed_up = now
            .div_duration_f64(LENGTH)
            .min(whole.div_duration_f64(least))
            .max(1.0);
        // The first and last RSUs are passed only half, so the vehicle waits there.
        let stops = stays.iter().enumerate().map(|(rsu, stay)| Stop {
            rsu,
            dwell: stay.div_f64(speed_up).max(least),
        });
        let stops: Vec<_> = stops.collect();
        let wait = stops[0].dwell - stays[0].div_f64(speed_up);
        let sped_up = |at: Duration| wait + at.div_f64(speed_up);
        let radius_m = Some((spacing * COVERAGE).ceil() as u32);
        let replay = Replay {
            sites: (0..rsus)
                .map(|rsu| Location {
                    radius_m,
                    ..track.point_at(rsu as f64 * spacing).into()
                })
                .collect(),
            fixes: fixes
                .into_iter()
                .map(|(at, point)| (sped_up(at), point))
                .collect(),
            outages: outages
                .into_iter()
                .map(|outage| sped_up(outage.start)..sped_up(outage.end))
                .collect(),
            speed_up,
        };
        Ok(Self {
            vehicles: vec![stops],
            replay: Some(replay),
            ..Scenario::Line.journey(rsus, None, least)
        })
    }
}

fn median_pause(log: &[(Duration, Fix)]) -> Duration {
    let pauses = log
        .array_windows()
        .map(|[(then, _), (time, _)]| *time - *then);
    let mut pauses: Vec<_> = pauses.filter(|pause| !pause.is_zero()).collect();
    pauses.sort_unstable();
    pauses.get(pauses.len() / 2).copied().unwrap_or_default()
}

impl Replay {
    /// The receiver's sentence at a time of the journey. Its clock is the journey's.
    pub(super) fn sentence(&self, now: Duration) -> Option<String> {
        if self.outages.iter().any(|outage| outage.contains(&now)) {
            return None;
        }
        let passed = self.fixes.partition_point(|(at, _)| *at <= now);
        let (_, point) = self.fixes.get(passed.saturating_sub(1))?;
        let angle = |degrees: f64, digits: usize, [plus, minus]: [char; 2]| {
            let micro_minutes = (degrees.abs() * 60e6).round() as u64;
            let (whole, minutes) = (
                micro_minutes / 60_000_000,
                (micro_minutes % 60_000_000) as f64 / 1e6,
            );
            format!(
                "{whole:0digits$}{minutes:09.6},{}",
                if degrees < 0.0 { minus } else { plus }
            )
        };
        let (seconds, hundredths) = (now.as_secs(), now.subsec_millis() / 10);
        let time = format!(
            "{:02}{:02}{:02}.{hundredths:02}",
            seconds / 3600 % 24,
            seconds / 60 % 60,
            seconds % 60
        );
        let body = format!(
            "GPRMC,{time},A,{},{},,,010120,,,A",
            angle(point.latitude(), 2, ['N', 'S']),
            angle(point.longitude(), 3, ['E', 'W'])
        );
        Some(format!(
            "${body}*{:02X}\r\n",
            body.bytes().fold(0, |sum, byte| sum ^ byte)
        ))
    }

    /// The ITR's horizon and speed limit, on the journey's clock. The horizon must still cover the
    /// gap and the mapping system's delay, which are not sped up.
    pub(super) fn mobility(&self, journey: &Journey) -> String {
        let horizon = Duration::from_secs(3)
            .div_f64(self.speed_up)
            .max(journey.gap + 2 * journey.delay + 4 * FIX_INTERVAL);
        format!(
            "look-ahead-time = '{}ms'\nmax-speed = {:.1}\n",
            horizon.as_millis(),
            300.0 * self.speed_up
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geo::{Nmea, Sentence};

    #[test]
    fn a_steady_log_gives_even_stays_and_sentences_that_read_back() {
        let start = Point::new(-33.9, -70.6).unwrap();
        let fix = |second: u64| {
            (
                Duration::from_secs(second),
                Fix::measured(
                    start.destination(90.0, second as f64 * 20.0),
                    None,
                    None,
                    None,
                ),
            )
        };
        let log: Vec<_> = (0..=150).map(fix).collect();
        let journey = Journey::along(&log, Some(6), Duration::from_millis(80)).unwrap();
        let stays: Vec<_> = journey.vehicles[0]
            .iter()
            .map(|stop| (stop.dwell.as_secs_f64() * 10.0).round())
            .collect();
        assert_eq!(stays, [15.0, 30.0, 30.0, 30.0, 30.0, 15.0]);

        let sentence = journey
            .replay
            .unwrap()
            .sentence(Duration::from_millis(5010))
            .unwrap();
        let Sentence::Fix(_, read) = Nmea::default().read(sentence.trim()) else {
            panic!("{sentence}")
        };
        assert!(read.location.point.distance(log[50].1.location.point) < 0.1);
    }

    #[test]
    fn in_an_outage_the_receiver_is_silent_and_the_vehicle_keeps_its_speed() {
        let start = Point::new(50.0, 4.0).unwrap();
        let fix = |second: u64| {
            let point = start.destination(90.0, second as f64 * 20.0);
            let fix = Fix::measured(point, None, None, None);
            (Duration::from_secs(second), fix)
        };
        let log: Vec<_> = (0..=50).chain(100..=150).map(fix).collect();
        let journey = Journey::along(&log, Some(6), Duration::from_millis(80)).unwrap();
        for stop in &journey.vehicles[0][1..5] {
            assert_eq!((stop.dwell.as_secs_f64() * 10.0).round(), 30.0);
        }
        let replay = journey.replay.unwrap();
        let speaks = |ms| replay.sentence(Duration::from_millis(ms)).is_some();
        assert_eq!(
            [5050, 5150, 9950, 10_050].map(speaks),
            [true, false, false, true]
        );
    }
}
