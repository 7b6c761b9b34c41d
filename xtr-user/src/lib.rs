//! The `xtr` LISP router.
//!
//! The product's interface is the binary: its commands, settings and JSON. The hidden modules are
//! public only so that this workspace's tests, benchmarks and fuzz targets can reach them.

#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod datapath;
mod doctor;
#[doc(hidden)]
pub mod geo;
#[doc(hidden)]
pub mod isis;
#[doc(hidden)]
pub mod lab;
#[doc(hidden)]
pub mod netlink;
#[doc(hidden)]
pub mod predict;
mod printable;
#[doc(hidden)]
pub mod route;
#[doc(hidden)]
pub mod sim;
mod status;
mod store;
#[doc(hidden)]
pub mod wire;
