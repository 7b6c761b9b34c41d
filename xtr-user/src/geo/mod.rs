//! Points, circles and distances on WGS 84.

mod blur;
mod geodesic;
mod index;
mod nmea;
mod order;
mod point;
mod polyline;
mod text;
mod vector;

pub(crate) use blur::blur;
pub use index::Index;
pub(crate) use nmea::{Nmea, Sentence};
pub use order::order_along_line;
pub(crate) use point::RangeError;
pub use point::{Fix, Location, Point};
pub use polyline::Polyline;
pub(crate) use polyline::Projection;
pub(crate) use text::{Axis, parse_degrees, parse_metres};
