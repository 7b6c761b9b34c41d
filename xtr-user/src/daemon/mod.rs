//! Sockets, timers and the control socket: what carries out the decisions of `control`.

mod isis;
pub mod log;
pub mod map_server;
mod position;
pub mod role;
pub mod roles;
mod router;
pub mod socket;
pub mod state_dir;
pub mod supervisor;
mod switchboard;
mod web;
