//! Sockets, timers and the control socket: what carries out the decisions of `control`.

pub mod role;
