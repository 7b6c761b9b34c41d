//! The running node: the threads, sockets and timers that carry out the decisions of `control`.
//!
//! The [`supervisor`] starts a thread for each role in the config. [`role`] defines the requests
//! that every role takes, and `registry` puts the operator's questions to all of them.

mod context;
mod isis;
pub(crate) mod log;
pub mod map_server;
mod packet_socket;
mod position;
mod registry;
pub mod role;
mod roles;
mod router;
mod service;
pub mod socket;
pub(crate) mod state_dir;
pub(crate) mod supervisor;
mod web;
mod wifi;
