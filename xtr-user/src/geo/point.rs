//! Positions as the rest of the program passes them around.

/// A coordinate that is not on the globe.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum RangeError {
    #[error("latitude {0} is outside -90 to 90; are latitude and longitude swapped?")]
    Latitude(f64),
    #[error("longitude {0} is outside -180 to 180")]
    Longitude(f64),
}

const MAS_PER_DEGREE: f64 = 3_600_000.0;

/// A point on the ellipsoid, kept in milliarcseconds as on the wire (RFC 10040 §7), so that it
/// compares and hashes exactly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Point {
    latitude: i32,
    longitude: i32,
}

impl Point {
    /// From degrees; north and east are positive.
    pub fn new(latitude: f64, longitude: f64) -> Result<Self, RangeError> {
        if !(-90.0..=90.0).contains(&latitude) {
            return Err(RangeError::Latitude(latitude));
        }
        if !(-180.0..=180.0).contains(&longitude) {
            return Err(RangeError::Longitude(longitude));
        }
        Ok(Self {
            latitude: (latitude * MAS_PER_DEGREE).round() as i32,
            longitude: (longitude * MAS_PER_DEGREE).round() as i32,
        })
    }

    pub(crate) fn from_milliarcseconds(latitude: i64, longitude: i64) -> Result<Self, RangeError> {
        Self::new(
            latitude as f64 / MAS_PER_DEGREE,
            longitude as f64 / MAS_PER_DEGREE,
        )
    }

    /// Latitude and longitude.
    pub(crate) fn milliarcseconds(self) -> (i32, i32) {
        (self.latitude, self.longitude)
    }

    pub fn latitude(self) -> f64 {
        f64::from(self.latitude) / MAS_PER_DEGREE
    }

    pub fn longitude(self) -> f64 {
        f64::from(self.longitude) / MAS_PER_DEGREE
    }
}

/// A geo-point or, with a radius, a geo-prefix (RFC 10040 §3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    pub point: Point,
    /// Above sea level.
    pub altitude_cm: Option<i64>,
    pub uncertainty_cm: Option<u16>,
    /// A circle, or a sphere if there is an altitude.
    pub radius_m: Option<u32>,
}

impl From<Point> for Location {
    fn from(point: Point) -> Self {
        Self {
            point,
            altitude_cm: None,
            uncertainty_cm: None,
            radius_m: None,
        }
    }
}

/// What a GNSS receiver reports.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fix {
    pub location: Location,
    /// Metres a second over ground.
    pub speed: Option<f64>,
    /// Degrees clockwise from true north.
    pub course: Option<f64>,
}
