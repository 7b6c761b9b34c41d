//! Points, circles and distances on WGS 84.

mod point;

pub use point::{Fix, Location, Point, RangeError};
