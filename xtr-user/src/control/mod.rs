//! The roles as state machines: events and time in, actions out. No sockets, no clock.

pub mod map_server;
pub mod output;
pub mod plane;
pub mod position;
pub mod registrar;
pub mod resolver;
pub mod responder;
pub mod router;
pub mod rsu;
pub mod schedule;
