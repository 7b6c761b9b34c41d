//! Sockets, timers and the control socket: what carries out the decisions of `control`.

mod isis;
pub mod log;
mod position;
pub mod map_server;
pub mod role;
pub mod roles;
pub mod socket;
pub mod state_dir;
pub mod supervisor;
mod switchboard;
mod web;
