//! The contract between the kernel programs of xtr and its controller: map keys and values, events
//! and counters, and the arithmetic on which both sides must agree.
//!
//! It is internal to xtr and changes with [`LAYOUT`].

#![no_std]

mod counters;
mod events;
mod rules;
mod tables;

pub use counters::*;
pub use events::*;
pub use rules::*;
pub use tables::*;

/// Rises whenever a map's key, value or meaning changes. Pinned maps of another layout are not adopted.
pub const LAYOUT: u32 = 1;

/// Copies of one packet, and locators that share its flows.
pub const MAX_COPIES: usize = 16;
/// RLOCs of this router, in each family.
pub const MAX_RLOCS: usize = 8;
/// Slots in `xtr_ifaces` and `xtr_ports`.
pub const PORTS: usize = 256;
/// An interface sits in one of this many slots from `ifindex % PORTS` on.
pub const PORT_PROBES: usize = 4;
/// Devmaps for replication; each serves one combination of devices and copy counts.
pub const FANS: usize = 32;

/// RFC 9300 §5.3.
pub const DATA_PORT: u16 = 4341;
/// Outer IPv4, UDP and LISP headers.
pub const OVERHEAD_V4: usize = 36;
/// Outer IPv6, UDP and LISP headers.
pub const OVERHEAD_V6: usize = 56;

/// The flags in the first word of the LISP header (RFC 9300 §5.3).
pub mod flag {
    pub const NONCE: u32 = 0x8000_0000;
    pub const STATUS_BITS: u32 = 0x4000_0000;
    pub const ECHO: u32 = 0x2000_0000;
    pub const VERSIONS: u32 = 0x1000_0000;
    pub const INSTANCE: u32 = 0x0800_0000;
    /// GPE (RFC 9305) and encryption (RFC 8061): the payload is not a plain IP packet.
    pub const UNSUPPORTED: u32 = 0x0700_0000;
}
