//! A GNSS log as fixes in time.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use jiff::{Timestamp, civil::DateTime};

use super::read::{Reader, Sample};
use crate::geo::Fix;

const DAY_S: f64 = 86_400.0;
/// A log that is faster than this on average has its times in another unit than we think.
const TOO_FAST: f64 = 1000.0;

/// The fixes of a CSV, GPX or NMEA log: at least two, at rising times since the first. Where the
/// log has no speed or course, they are worked out from the fixes.
pub fn read_trace(path: &Path) -> Result<Vec<(Duration, Fix)>> {
    let mut reader = Reader::default();
    let layer = reader.open(path, false)?;
    for warning in reader.warnings {
        tracing::warn!("{warning}");
    }
    in_time(layer.log).with_context(|| path.display().to_string())
}

fn in_time(log: Vec<Sample>) -> Result<Vec<(Duration, Fix)>> {
    let mut timed: Vec<(f64, &Sample)> = Vec::new();
    let mut numbers = None;
    for sample in &log {
        let Some(text) = &sample.time else { continue };
        let moment = moment(text);
        let is_number = matches!(moment, Some(Moment::Number(_)));
        ensure!(
            moment.is_none() || *numbers.get_or_insert(is_number) == is_number,
            "{}: {text:?} mixes dates and plain numbers with the times above it; use one form",
            sample.place
        );
        let mut seconds = match moment {
            Some(Moment::Number(seconds) | Moment::Absolute(seconds)) => seconds,
            // The day that puts it nearest to the fix before.
            Some(Moment::OfDay(seconds)) => {
                let before = timed.last().map_or(seconds, |last| last.0);
                seconds + ((before - seconds) / DAY_S).round() * DAY_S
            }
            None => bail!(
                "{}: {text:?} is not a time; write it like 2026-02-25T09:32:54.4",
                sample.place
            ),
        };
        seconds = (seconds * 1000.0).round() / 1000.0;
        timed.push((seconds, sample));
    }
    if let Some(pair) = timed.windows(2).find(|pair| pair[1].0 < pair[0].0) {
        let place = &pair[1].1.place;
        tracing::warn!(
            "the time goes backwards at {place} of the log; its fixes were sorted by time"
        );
        timed.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    timed.dedup_by_key(|(seconds, _)| *seconds);
    let [(start, _), .., (end, _)] = timed[..] else {
        bail!(
            "it holds fewer than two fixes with different times; a log is CSV with a time column, GPX or NMEA"
        );
    };

    let point = |at: usize| timed[at].1.fix.location.point;
    let length: f64 = (1..timed.len())
        .map(|at| point(at - 1).distance(point(at)))
        .sum();
    ensure!(
        length / (end - start) < TOO_FAST,
        "it covers {length:.0} m in {:.3} s; give times as dates or in seconds",
        end - start
    );
    let complete = |at: usize| {
        let (from, to) = (at.max(1) - 1, at.max(1));
        let metres = point(from).distance(point(to));
        let mut fix = timed[at].1.fix;
        fix.speed = fix.speed.or(Some(metres / (timed[to].0 - timed[from].0)));
        fix.course = fix
            .course
            .or((metres > 0.1).then(|| point(from).bearing(point(to))));
        (
            Duration::from_millis(((timed[at].0 - start) * 1000.0).round() as u64),
            fix,
        )
    };
    Ok((0..timed.len()).map(complete).collect())
}

#[derive(Debug, PartialEq)]
enum Moment {
    Number(f64),
    Absolute(f64),
    OfDay(f64),
}

/// Only differences matter. So a time with no zone counts as UTC, and of a date such as 01/02/2026,
/// which has two readings, only the time of day is used.
fn moment(text: &str) -> Option<Moment> {
    let text = text.to_uppercase().replace(',', ".");
    let text = text.trim_end_matches("UTC").trim();
    if let Ok(number) = text.parse::<f64>() {
        // As seconds, 1e11 would be the year 5138.
        let unit = [(1e17, 1e9), (1e14, 1e6), (1e11, 1e3)]
            .into_iter()
            .find(|unit| number >= unit.0);
        return (number.abs() < 1e19)
            .then(|| Moment::Number(number / unit.map_or(1.0, |unit| unit.1)));
    }
    if let Ok(time) = text.parse::<Timestamp>() {
        return Some(Moment::Absolute(time.as_duration().as_secs_f64()));
    }
    if let Ok(time) = text.parse::<DateTime>() {
        let epoch = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
        return Some(Moment::Absolute(time.duration_since(epoch).as_secs_f64()));
    }
    let clock = text
        .split([' ', 'T', '\u{202f}'])
        .find(|word| word.contains(':'))?;
    let parts = clock.trim_end_matches(['Z', 'A', 'P', 'M']).split(':');
    let parts: Vec<f64> = parts
        .map(|p| p.parse().ok().filter(|n| (0.0..=DAY_S).contains(n)))
        .collect::<Option<_>>()?;
    let [hours, minutes, seconds] = parts[..] else {
        return None;
    };
    let hours = match text {
        _ if text.ends_with("AM") => hours % 12.0,
        _ if text.ends_with("PM") => hours % 12.0 + 12.0,
        _ => hours,
    };
    Some(Moment::OfDay(hours * 3600.0 + minutes * 60.0 + seconds))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::route::table;

    fn trace(times: [&str; 3]) -> Result<Vec<(Duration, Fix)>> {
        let [a, b, c] = times;
        in_time(
            table::read(&format!(
                "time;lat;lon\n{a};1;0\n{a};;\n{b};1;0,001\n{c};1;0,002"
            ))?
            .log,
        )
    }

    #[test]
    fn times_read_in_any_form_and_motion_is_worked_out() {
        for times in [
            [
                "2026-02-25T23:59:58",
                "2026-02-26 00:00:00,5",
                "2026-02-26T00:00:03.000",
            ],
            [
                "2026-02-25T23:59:58Z",
                "2026-02-26T01:00:00.5+01:00",
                "2026-02-26 00:00:03 UTC",
            ],
            [
                "1/2/2026 11:59:58 PM",
                "2/2/2026 12:00:00.5 AM",
                "02.02.2026 00:00:03",
            ],
            ["1772063998000", "1772064000500", "1772064003000"],
            ["0", "2,5", "5"],
        ] {
            let fixes = trace(times).unwrap();
            let millis: Vec<_> = fixes.iter().map(|(at, _)| at.as_millis()).collect();
            assert_eq!(millis, [0, 2500, 5000], "{times:?}");
            for (_, fix) in fixes {
                assert_eq!(
                    (fix.speed.map(f64::round), fix.course.map(f64::round)),
                    (Some(45.0), Some(90.0))
                );
            }
        }
    }

    #[test]
    fn rows_out_of_order_are_sorted_by_time() {
        let fixes = trace(["1", "9", "5"]).unwrap();
        let read = fixes
            .iter()
            .map(|(at, fix)| format!("{at:?} {}", fix.location));
        assert!(read.eq(["0ns 1,0", "4s 1,0.002", "8s 1,0.001"]));
    }

    #[test]
    fn times_that_make_no_sense_are_refused() {
        for (times, cause) in [
            (["1", "noon", "5"], "row 4: \"noon\" is not a time"),
            (
                ["46078.4", "2026-02-25T10:00:00", "5"],
                "row 4: \"2026-02-25T10:00:00\" mixes",
            ),
            (["1", "1", "1"], "fewer than two"),
            (
                ["46078.1", "46078.11", "46078.12"],
                "give times as dates or in seconds",
            ),
        ] {
            let error = trace(times).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
