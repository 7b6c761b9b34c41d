//! Ordinary LISP routing, through the real binary and its XDP programs.

/// Ends a test that may not make namespaces.
macro_rules! needs_root {
    () => {
        if !crate::support::root() {
            return Ok(());
        }
    };
}

mod changes;
mod delivery;
mod differential;
mod drivers;
mod headers;
mod linux;
mod mtu;
mod net;
mod outer;
mod packets;
mod positions;
mod registration;
mod replication;
mod resolution;
mod roles;
mod startup;
