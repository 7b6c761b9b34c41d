//! The roles as state machines: events and time in, actions out. No sockets, no clock.

pub mod map_server;
pub mod output;
pub mod plane;
pub(crate) mod position;
pub(crate) mod registrar;
pub(crate) mod resolver;
pub mod responder;
pub mod router;
pub(crate) mod rsu;
pub(crate) mod schedule;
