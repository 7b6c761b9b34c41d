//! Finds what on this machine would keep a router from working. [`gather`] only reads, and
//! [`judge`] is a pure function of what was read.

mod bypass;
mod facts;
mod gather;
mod judge;
#[cfg(test)]
mod tests;

pub use facts::{Plan, Side};
pub use gather::gather;
pub use judge::{Finding, Severity, judge};
