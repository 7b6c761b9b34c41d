//! Positions as text: `50.88,4.47;r=500;alt=12.5;u=3`, and the other ways people write them.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Location, Point, RangeError};

/// Longer than any way of writing a point; it bounds the search for where the latitude ends.
const MAX_POINT_BYTES: usize = 128;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ParseError {
    #[error(transparent)]
    Range(#[from] RangeError),
    #[error("{0:?} is not a position; write latitude and longitude, as in 50.88,4.47")]
    Point(String),
    #[error("{0:?} is not in degrees; write it like 50.88, 50.88N or 50°52'48\"N")]
    Degrees(String),
    #[error("{0:?} has minutes or seconds of 60 or more")]
    Sixty(String),
    #[error("{0:?} points along the other axis; are latitude and longitude swapped?")]
    Axis(String),
    #[error("{0:?} is not a length; write metres, like 500 or 1.5km")]
    Length(String),
    #[error("{0:?} is unknown or repeated; a position takes ;r=, ;alt= and ;u=, in metres")]
    Parameter(String),
    #[error("the {name} must be from {min} to {max} metres")]
    Limit {
        name: &'static str,
        min: f64,
        max: f64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Axis {
    Latitude,
    Longitude,
}

/// One coordinate, in decimal degrees or with minutes and seconds, with a sign or a compass letter,
/// and with a decimal point or comma. [`Point::new`] checks the range.
pub fn parse_degrees(text: &str, axis: Axis) -> Result<f64, ParseError> {
    match angle(text)? {
        (_, Some(named)) if named != axis => Err(ParseError::Axis(text.into())),
        (degrees, _) => Ok(degrees),
    }
}

/// `500`, `500 m` or `0.5km`.
pub fn parse_metres(text: &str) -> Result<f64, ParseError> {
    let lower = text.trim().to_lowercase().replace('−', "-");
    let (number, unit) = match lower.strip_suffix("km") {
        Some(number) => (number, 1000.0),
        None => (lower.strip_suffix('m').unwrap_or(&lower), 1.0),
    };
    let metres = number.trim().parse().map(|n: f64| n * unit);
    metres
        .ok()
        .filter(|m| m.is_finite())
        .ok_or_else(|| ParseError::Length(text.into()))
}

/// Signed degrees, and the axis if a compass letter names it.
fn angle(text: &str) -> Result<(f64, Option<Axis>), ParseError> {
    let invalid = || ParseError::Degrees(text.into());
    let plain = text
        .trim()
        .to_uppercase()
        .replace(',', ".")
        .replace(['−', '–'], "-");
    // Programs print small numbers as 1e-5, where the E is not east.
    if let Ok(degrees) = plain.parse::<f64>()
        && degrees.is_finite()
        && (!plain.contains('E') || plain.contains("E-") || plain.contains("E+"))
    {
        return Ok((degrees, None));
    }
    let (compass, rest) = split_compass(&plain);
    let (sign, rest) = match (compass, rest.strip_prefix('-')) {
        (Some(_), Some(_)) => return Err(invalid()),
        (None, Some(rest)) => (-1.0, rest),
        (Some('S' | 'W'), None) => (-1.0, rest),
        (_, None) => (1.0, rest.strip_prefix('+').unwrap_or(rest)),
    };
    let parts = sexagesimal(rest).ok_or_else(invalid)?;
    if parts[1..].iter().any(|&part| part >= 60.0) {
        return Err(ParseError::Sixty(text.into()));
    }
    let axis = compass.map(|letter| match letter {
        'N' | 'S' => Axis::Latitude,
        _ => Axis::Longitude,
    });
    Ok((
        sign * (parts[0] + parts[1] / 60.0 + parts[2] / 3600.0),
        axis,
    ))
}

fn split_compass(text: &str) -> (Option<char>, &str) {
    const COMPASS: [char; 4] = ['N', 'S', 'E', 'W'];
    if let Some(rest) = text.strip_prefix(COMPASS) {
        return (text.chars().next(), rest.trim());
    }
    match text.strip_suffix(COMPASS) {
        // In 50d52m48s the S stands for seconds.
        Some(rest)
            if text.ends_with('S')
                && rest.contains('M')
                && rest.ends_with(|c: char| c.is_ascii_digit()) =>
        {
            (None, text)
        }
        Some(rest) => (text.chars().last(), rest.trim()),
        None => (None, text),
    }
}

/// Degrees, minutes and seconds. Only the last one given may have a fraction.
fn sexagesimal(text: &str) -> Option<[f64; 3]> {
    const MARKS: [&[&str]; 3] = [
        &["°", "º", "˚", "D", "DEG"],
        &["'", "′", "’", "‘", "´", "M"],
        &["\"", "″", "”", "“", "''", "′′", "’’", "S"],
    ];
    let numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut parts = [0.0; 3];
    let mut rest = text.trim();
    for (part, marks) in parts.iter_mut().zip(MARKS) {
        let (number, after) = rest.split_at(rest.find(|c| !numeric(c)).unwrap_or(rest.len()));
        let (mark, after) = after.split_at(after.find(numeric).unwrap_or(after.len()));
        *part = number.parse().ok()?;
        let mark = mark.trim();
        if !(mark.is_empty() || marks.contains(&mark) || mark == ":" && !after.is_empty()) {
            return None;
        }
        if after.is_empty() {
            return Some(parts);
        }
        if number.contains('.') {
            return None;
        }
        rest = after;
    }
    None
}

fn pair(first: &str, second: &str) -> Result<Point, ParseError> {
    let (latitude, longitude) = match (angle(first)?, angle(second)?) {
        ((a, None | Some(Axis::Latitude)), (b, None | Some(Axis::Longitude))) => (a, b),
        ((a, Some(Axis::Longitude)), (b, Some(Axis::Latitude))) => (b, a),
        _ => return Err(ParseError::Point(format!("{first},{second}"))),
    };
    Ok(Point::new(latitude, longitude)?)
}

impl FromStr for Point {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let invalid = || ParseError::Point(text.chars().take(MAX_POINT_BYTES).collect());
        let commas = text.matches(',').count();
        if text.len() > MAX_POINT_BYTES || commas > 1 && text.contains('.') {
            return Err(invalid());
        }
        if let (1, Some((first, second))) = (commas, text.split_once(',')) {
            return pair(first, second);
        }
        // Spaces and commas also occur inside a coordinate: take the one cut that makes sense.
        let mut readings = Vec::new();
        let mut out_of_range = None;
        for (at, c) in text.char_indices() {
            let (first, second) = match c.to_ascii_uppercase() {
                ',' | '/' => (&text[..at], &text[at + 1..]),
                'N' | 'S' if at > 0 => text.split_at(at + 1),
                'E' | 'W' if text.starts_with(['N', 'S', 'n', 's']) => text.split_at(at),
                c if c.is_whitespace() => text.split_at(at),
                _ => continue,
            };
            match pair(first, second) {
                Ok(point) if !readings.contains(&point) => readings.push(point),
                Err(error @ ParseError::Range(_)) => out_of_range = Some(error),
                _ => {}
            }
        }
        match (&readings[..], out_of_range) {
            (&[point], None) => Ok(point),
            ([], Some(error)) => Err(error),
            _ => Err(invalid()),
        }
    }
}

impl FromStr for Location {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut parts = text.split(';');
        let mut location = Self::from(parts.next().unwrap_or_default().parse::<Point>()?);
        for part in parts {
            let (key, value) = part.split_once('=').unwrap_or_default();
            let within = |name, min, max| match parse_metres(value)? {
                metres if (min..=max).contains(&metres) => Ok(metres),
                _ => Err(ParseError::Limit { name, min, max }),
            };
            // The limits are those of the fields in RFC 10040 §7.
            match key.trim().to_ascii_lowercase().as_str() {
                "r" if location.radius_m.is_none() => {
                    location.radius_m = Some(within("radius", 0.0, 65_535_000.0)?.round() as u32);
                }
                "alt" if location.altitude_cm.is_none() => {
                    let metres = within("altitude", i32::MIN.into(), i32::MAX.into())?;
                    location.altitude_cm = Some((metres * 100.0).round() as i64);
                }
                "u" if location.uncertainty_cm.is_none() => {
                    let metres = within("uncertainty", 0.0, 655.35)?;
                    location.uncertainty_cm = Some((metres * 100.0).round() as u16);
                }
                _ => return Err(ParseError::Parameter(part.into())),
            }
        }
        Ok(location)
    }
}

impl Point {
    /// Latitude and longitude with the fewest decimals that give the same milliarcsecond back.
    pub(crate) fn short_degrees(self) -> (f64, f64) {
        let shorten = |degrees: f64| {
            let rounded = |scale: f64| (degrees * scale).round() / scale;
            [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6]
                .map(rounded)
                .into_iter()
                .find(|&short| Self::new(0.0, short) == Self::new(0.0, degrees))
                .unwrap_or(rounded(1e7))
        };
        (shorten(self.latitude()), shorten(self.longitude()))
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (latitude, longitude) = self.short_degrees();
        write!(f, "{latitude},{longitude}")
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.point)?;
        if let Some(radius) = self.radius_m {
            write!(f, ";r={radius}")?;
        }
        if let Some(altitude) = self.altitude_cm {
            write!(f, ";alt={}", altitude as f64 / 100.0)?;
        }
        if let Some(uncertainty) = self.uncertainty_cm {
            write!(f, ";u={}", f64::from(uncertainty) / 100.0)?;
        }
        Ok(())
    }
}

macro_rules! serde_as_text {
    ($type:ty) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?
                    .parse()
                    .map_err(de::Error::custom)
            }
        }
    };
}

serde_as_text!(Point);
serde_as_text!(Location);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::geo::index::tests::locations;

    #[test]
    fn reads_what_people_write() {
        for text in [
            "50.88,-4.47",
            " +50.88, −4.47 ",
            "50.88 -4.47",
            "50,88 -4,47",
            "50,88, -4,47",
            "50.88N 4.47W",
            "50.88n4.47w",
            "N50.88 W4.47",
            "4.47° W, 50.88° N",
            "50°52'48\"N 4°28'12\"W",
            "50° 52′ 48″ N, 4° 28′ 12″ W",
            "N 50°52.8' W 004°28.2'",
            "50 52 48 N 4 28 12 W",
            "50:52:48,-4:28:12",
            "50d52m48s, -4d28m12s",
            "5.088e+1,-447e-2",
        ] {
            let read = text.parse::<Point>().map(|p| p.to_string());
            assert_eq!(read.as_deref(), Ok("50.88,-4.47"), "{text}");
        }
        assert_eq!(
            "-0°30', 0 30 W".parse(),
            Ok(Point::new(-0.5, -0.5).unwrap())
        );
    }

    #[test]
    fn refusals_name_the_cause() {
        for (text, cause) in [
            ("", "not a position"),
            ("50.88", "not a position"),
            ("50 52 4 28", "not a position"),
            ("50.88,4.47,12", "not a position"),
            ("50N,4N", "not a position"),
            ("NaN,4", "not in degrees"),
            ("-50S,4", "not in degrees"),
            ("50°30\",4", "not in degrees"),
            ("50°60',4", "60 or more"),
            ("122.4 37.7", "swapped"),
            ("0,180.001", "outside -180 to 180"),
            ("0,0;r=-1", "radius must be"),
            ("0,0;r=far", "not a length"),
            ("0,0;u=656", "uncertainty must be"),
            ("0,0;r=1;r=2", "repeated"),
            ("0,0;radius=1", "unknown"),
        ] {
            let error = text.parse::<Location>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn serde_uses_the_text() {
        let json = "\"50.88,4.47;r=500;alt=12.5;u=3\"";
        let location: Location = serde_json::from_str(json).unwrap();
        assert_eq!(
            (location.altitude_cm, location.uncertainty_cm),
            (Some(1250), Some(300))
        );
        assert_eq!(serde_json::to_string(&location).unwrap(), json);
    }

    proptest! {
        #[test]
        fn printing_reads_back(location in locations()) {
            prop_assert_eq!(location.to_string().parse(), Ok(location));
        }

        #[test]
        fn whatever_reads_also_prints(text in "[0-9NSEWdms°′'\"ß ,.;:=r−-]{0,16}") {
            if let Ok(location) = text.parse::<Location>() {
                prop_assert_eq!(location.to_string().parse(), Ok(location));
            }
        }
    }
}
