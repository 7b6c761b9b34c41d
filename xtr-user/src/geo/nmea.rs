//! Fixes from NMEA 0183 sentences. One fix is spread over several: RMC has the motion, GGA and
//! GNS the altitude.

use std::time::Duration;

use nmea::{
    Error, ParseResult,
    sentences::{FaaMode, FixType, rmc::RmcStatusOfFix},
};

use super::{Fix, Location, Point};

const KNOT: f64 = 1852.0 / 3600.0;
/// For how many further sentences with a position an altitude or a motion still holds.
const CARRIED: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sentence {
    /// With the time of day in UTC.
    Fix(Option<Duration>, Fix),
    NoFix,
    /// Says nothing of where the receiver is.
    Other,
    /// Cut short, with a wrong checksum, or off the globe.
    Garbled,
}

#[derive(Debug, Default)]
pub struct Nmea {
    altitude: Carried<f32>,
    speed: Carried<f32>,
    course: Carried<f32>,
}

#[derive(Debug, Default)]
struct Carried<T> {
    value: Option<T>,
    age: u8,
}

impl<T: Copy> Carried<T> {
    fn set(&mut self, value: Option<T>) {
        *self = Self { value, age: 0 };
    }

    fn carry(&mut self) -> Option<T> {
        self.age = self.age.saturating_add(1);
        self.value.filter(|_| self.age <= CARRIED + 1)
    }
}

impl Nmea {
    /// Whatever a logger has put before the `$` is skipped.
    pub fn read(&mut self, line: &str) -> Sentence {
        let Some(start) = line.rfind('$') else {
            return Sentence::Other;
        };
        let sentence = line[start..].trim_end();
        if !matches!(sentence.get(3..7), Some("RMC," | "GGA," | "GNS," | "GLL,")) {
            return Sentence::Other;
        }
        let measured = |mode: Option<FaaMode>| mode.is_none_or(|m| FixType::from(m).is_valid());
        let (valid, time, latitude, longitude) = match nmea::parse_str(sentence) {
            Ok(ParseResult::RMC(s)) => {
                self.speed.set(s.speed_over_ground);
                self.course.set(s.true_course);
                let valid = s.status_of_fix != RmcStatusOfFix::Invalid && measured(s.faa_mode);
                (valid, s.fix_time, s.lat, s.lon)
            }
            Ok(ParseResult::GGA(s)) => {
                self.altitude.set(s.altitude);
                (
                    s.fix_type.is_some_and(FixType::is_valid),
                    s.fix_time,
                    s.latitude,
                    s.longitude,
                )
            }
            Ok(ParseResult::GNS(s)) => {
                self.altitude.set(s.alt);
                (
                    FixType::from(s.faa_modes).is_valid(),
                    s.fix_time,
                    s.lat,
                    s.lon,
                )
            }
            Ok(ParseResult::GLL(s)) => (
                s.valid && measured(s.faa_mode),
                s.fix_time,
                s.latitude,
                s.longitude,
            ),
            // A receiver that has just started leaves out fields that the parser wants.
            Err(Error::ParsingError(_)) if sentence.contains(",,,,") => return Sentence::NoFix,
            // Nor does it read GLL from before NMEA 2.3, whose receivers also send RMC or GGA.
            Err(Error::ParsingError(_))
                if sentence.contains("GLL,") && sentence.contains(",A*") =>
            {
                return Sentence::Other;
            }
            _ => return Sentence::Garbled,
        };
        let (true, Some(latitude), Some(longitude)) = (valid, latitude, longitude) else {
            *self = Self::default();
            return Sentence::NoFix;
        };
        let Ok(point) = Point::new(latitude, longitude) else {
            return Sentence::Garbled;
        };
        let since_midnight =
            time.and_then(|t| t.signed_duration_since(Default::default()).to_std().ok());
        let fix = Fix::measured(
            point,
            self.altitude.carry().map(f64::from),
            self.speed.carry().map(|knots| f64::from(knots) * KNOT),
            self.course.carry().map(f64::from),
        );
        Sentence::Fix(since_midnight, fix)
    }
}

impl Fix {
    /// From a receiver's figures, in metres, seconds and degrees, leaving out any that cannot be.
    pub fn measured(
        point: Point,
        altitude: Option<f64>,
        speed: Option<f64>,
        course: Option<f64>,
    ) -> Self {
        Self {
            location: Location {
                altitude_cm: altitude
                    .filter(|m| m.abs() < 1e7)
                    .map(|m| (m * 100.0).round() as i64),
                ..point.into()
            },
            speed: speed.filter(|s| s.is_finite() && *s >= 0.0),
            course: course
                .filter(|c| c.is_finite())
                .map(|c| c.rem_euclid(360.0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signed(body: &str) -> String {
        format!(
            "${body}*{:02X}\r\n",
            body.bytes().fold(0, |sum, byte| sum ^ byte)
        )
    }

    const RMC: &str = "GNRMC,010203.50,A,5052.8000,N,00428.2000,W,10.0,270.0,010126,,,A";

    #[test]
    fn sentences_add_up_to_one_fix() {
        let mut nmea = Nmea::default();
        nmea.read(&signed(
            "GPGGA,010203.50,5052.8000,N,00428.2000,W,1,08,1.0,12.5,M,47.0,M,,",
        ));
        let Sentence::Fix(time, fix) = nmea.read(&format!("12:00 {}", signed(RMC))) else {
            panic!("no fix");
        };
        assert_eq!(time, Some(Duration::from_millis(3_723_500)));
        assert_eq!(fix.location.to_string(), "50.88,-4.47;alt=12.5");
        assert_eq!((fix.speed, fix.course), (Some(10.0 * KNOT), Some(270.0)));
        let later = (0..CARRIED).map(|_| nmea.read(&signed(RMC))).last();
        assert!(matches!(later, Some(Sentence::Fix(_, fix)) if fix.location.altitude_cm.is_none()));
    }

    #[test]
    fn only_a_measured_position_is_a_fix() {
        for (line, expected) in [
            (signed(&RMC.replace(",A,", ",V,")), Sentence::NoFix),
            (signed(&RMC.replace(",,,A", ",,,E")), Sentence::NoFix),
            (signed("GPGGA,,,,,,0,00,99.99,,,,,,"), Sentence::NoFix),
            (signed("GPGLL,,,,,,V,N"), Sentence::NoFix),
            (signed(&RMC.replace("5052", "9552")), Sentence::Garbled),
            (signed(RMC).replace("5052", "5053"), Sentence::Garbled),
            ("$GPRMC,0102é".into(), Sentence::Garbled),
            (signed("GPGLL,5052.8,N,00428.2,W,010203,A"), Sentence::Other),
            (signed("GPGSV,1,1,00"), Sentence::Other),
            ("# a comment".into(), Sentence::Other),
        ] {
            assert_eq!(Nmea::default().read(&line), expected, "{line}");
        }
    }
}
