//! Planning a line: reading sites, tracks and GNSS logs, and putting RSUs in order.
//!
//! Every format is read into one `Layer`, which the planner and the trace reader then pick from.

mod columns;
mod export;
mod geojson;
mod gtfs;
mod plan;
mod read;
mod svg;
mod table;
mod trace;
mod track;
mod xml;

pub use plan::Plan;
pub(crate) use plan::{Hole, Request, Site};
pub use trace::read_trace;
