//! Works out where a vehicle is on its path, and which road-side units (RSUs) must get its packets.
//! It does no I/O and reads no clock.
//!
//! A [`Path`] is the graph that a mapping's replication lists describe. A [`Tracker`] follows one
//! vehicle on it and keeps the *window*: the RSUs that get copies. The rules extend
//! draft-ietf-lisp-predictive-rlocs-09, which comments here call "the draft"; docs/prediction.md
//! explains them.

mod belief;
mod coverage;
mod locators;
mod motion;
mod path;
mod settings;
mod tracker;
mod walk;
mod window;

#[cfg(test)]
mod tests;

pub(crate) use belief::EvidenceKind;
pub(crate) use locators::nearest_locator;
pub(crate) use path::Direction;
pub use path::Path;
pub use settings::Settings;
pub(crate) use settings::{LookAhead, Pattern};
pub use tracker::{Evidence, Status, Tracker};
pub(crate) use window::MAX_WINDOW;
