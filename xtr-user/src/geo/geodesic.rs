//! Distances, bearings and containment on the ellipsoid.

use std::sync::LazyLock;

use geographiclib_rs::{DirectGeodesic, Geodesic, InverseGeodesic};

use super::{Location, Point};

static WGS84: LazyLock<Geodesic> = LazyLock::new(Geodesic::wgs84);

/// Rounding to milliarcseconds moves a point by up to this much, so a point of the rim may be
/// stored this far outside it.
pub(super) const RIM_M: f64 = 0.022;

/// No two points are further apart than the poles.
const POLE_TO_POLE_M: f64 = 20_003_931.46;

impl Point {
    /// Metres along the geodesic.
    pub fn distance(self, to: Self) -> f64 {
        WGS84.inverse(
            self.latitude(),
            self.longitude(),
            to.latitude(),
            to.longitude(),
        )
    }

    /// The direction in which the geodesic leaves, in degrees clockwise from true north, 0 to 360.
    pub(crate) fn bearing(self, to: Self) -> f64 {
        let (leaving, _arriving, _arc): (f64, f64, f64) = WGS84.inverse(
            self.latitude(),
            self.longitude(),
            to.latitude(),
            to.longitude(),
        );
        (leaving + 360.0) % 360.0
    }

    /// Where the geodesic that leaves at `bearing` is after `metres`. If either is not finite,
    /// the point stays where it is.
    pub fn destination(self, bearing: f64, metres: f64) -> Self {
        let (latitude, longitude) =
            WGS84.direct(self.latitude(), self.longitude(), bearing, metres);
        Self::new(latitude, longitude).unwrap_or(self)
    }
}

impl Location {
    /// Metres between the centres. Height counts only if both have one.
    pub(crate) fn distance(&self, to: &Self) -> f64 {
        let rise = match (self.altitude_cm, to.altitude_cm) {
            (Some(a), Some(b)) => a.abs_diff(b) as f64 / 100.0,
            _ => 0.0,
        };
        self.point.distance(to.point).hypot(rise)
    }

    /// Whether all of `inner`, a point or a prefix, lies in this circle or sphere. The boundary is
    /// inside, a point holds only itself, and uncertainty plays no part.
    pub fn contains(&self, inner: &Self) -> bool {
        let (outer_m, inner_m) = (self.radius_m.unwrap_or(0), inner.radius_m.unwrap_or(0));
        let Some(room) = outer_m.checked_sub(inner_m) else {
            return false;
        };
        if self.altitude_cm.is_none() && f64::from(outer_m) >= POLE_TO_POLE_M {
            return true;
        }
        let rim = if outer_m == 0 { 1e-9 } else { RIM_M };
        self.distance(inner) <= f64::from(room) + rim
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Location {
        text.parse().unwrap()
    }

    #[test]
    fn distances_match_the_ellipsoid() {
        let between = |a, b| at(a).distance(&at(b));
        assert!((between("0,0", "90,0") - 10_001_965.729).abs() < 0.001);
        assert!((between("0,179.5", "0,-179.5") - 111_319.491).abs() < 0.001);
        assert!((between("0,0", "0,180") - POLE_TO_POLE_M).abs() < 0.01);
    }

    #[test]
    fn destination_undoes_bearing_and_distance() {
        let (from, to) = (at("50.88,4.47").point, at("-33.9,-70.7").point);
        assert_eq!(from.destination(from.bearing(to), from.distance(to)), to);
        assert_eq!(at("0,1").point.bearing(at("0,0").point), 270.0);
        assert_eq!(from.destination(f64::NAN, f64::INFINITY), from);
    }

    #[test]
    fn the_rim_is_inside_everywhere() {
        for centre in ["0,0", "90,0", "-89.999,12", "10,180", "50.88,4.47"] {
            let circle = at(&format!("{centre};r=500"));
            for bearing in (0..360).step_by(7).map(f64::from) {
                let holds = |m| circle.contains(&circle.point.destination(bearing, m).into());
                assert!(holds(500.0) && !holds(500.05), "{centre} at {bearing}");
            }
        }
    }

    #[test]
    fn spheres_and_prefixes_nest() {
        for (outer, inner, expected) in [
            ("0,0;r=100;alt=0", "0,0;alt=100", true),
            ("0,0;r=100;alt=0", "0,0.0008;alt=60", false),
            ("0,0;r=100;alt=900", "0,0.0008", true),
            ("0,0;r=100", "0,0;alt=9000", true),
            ("0,0;r=100", "0,0;r=100", true),
            ("0,0;r=100", "0,0;r=101", false),
            ("0,0;r=100", "0,0.0008;r=10", true),
            ("0,0;r=100", "0,0.0008;r=12", false),
            ("0,0;r=20004km", "0,180;r=9km", true),
            ("5,180", "5,-180", true),
            ("90,0", "90,77", true),
            ("80,0", "80,0.0000003", false),
        ] {
            assert_eq!(
                at(outer).contains(&at(inner)),
                expected,
                "{inner} in {outer}"
            );
        }
    }
}
