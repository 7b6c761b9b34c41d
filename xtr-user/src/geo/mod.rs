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

pub use blur::blur;
pub use index::Index;
pub use nmea::{Nmea, Sentence};
pub use order::order_along_line;
pub use point::{Fix, Location, Point, RangeError};
pub use polyline::{Polyline, Projection};
pub use text::{Axis, ParseError, parse_degrees, parse_metres};
