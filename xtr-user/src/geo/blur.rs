//! Hiding a point in a prefix (RFC 10040, privacy considerations).

use std::f64::consts::SQRT_2;

use super::{Location, Point};

/// No degree of latitude, or of longitude at the equator, is longer.
const DEGREE_M: f64 = 111_694.0;

/// A circle of `radius_m` that holds `location`; a prefix grows by its own radius.
///
/// The centre is that of a cell in a fixed grid. Noise would average out over repeated queries,
/// whereas every point of a cell gives the same answer. Altitude and uncertainty are dropped.
pub fn blur(location: Location, radius_m: u32) -> Location {
    let radius_m = radius_m.max(1);
    // The largest square that fits in the circle.
    let side = f64::from(radius_m) * SQRT_2 / DEGREE_M;
    let (latitude, height) = snap(location.point.latitude(), 180.0, side);
    let widest = (latitude.abs() - height / 2.0).max(0.0).to_radians().cos();
    let (longitude, _) = snap(location.point.longitude(), 360.0, side / widest);
    let centre = Point::new(latitude, longitude).expect("a cell's centre is on the globe");
    Location {
        radius_m: Some(radius_m.saturating_add(location.radius_m.unwrap_or(0))),
        ..centre.into()
    }
}

/// Cuts `span` degrees around zero into equal cells of at most `largest`, and returns the centre
/// and size of the one that holds `degrees`.
fn snap(degrees: f64, span: f64, largest: f64) -> (f64, f64) {
    let cells = (span / largest).ceil().max(1.0);
    let size = span / cells;
    let cell = ((degrees + span / 2.0) / size).floor().min(cells - 1.0);
    ((cell + 0.5) * size - span / 2.0, size)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::geo::index::tests::{locations, radii};

    proptest! {
        #[test]
        fn holds_what_it_hides(location in locations(), radius in radii()) {
            let blurred = blur(location, radius);
            prop_assert!(blurred.contains(&location), "{blurred}");
            prop_assert_eq!((blurred.altitude_cm, blurred.uncertainty_cm), (None, None));
        }
    }

    #[test]
    fn a_whole_cell_gives_one_answer() {
        let centre = blur("50.88,4.47".parse().unwrap(), 1000).point;
        let answers: BTreeSet<_> = (0..700)
            .map(|step| centre.destination(f64::from(step * 37), f64::from(step)))
            .map(|point| blur(point.into(), 1000).point)
            .collect();
        assert_eq!(answers, BTreeSet::from([centre]));
    }
}
