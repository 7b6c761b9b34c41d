//! The roles as state machines: events and time in, actions out. No sockets, no clock.
