//! The contract between the kernel programs of xtr and its controller: map keys and values, events
//! and counters, and the arithmetic on which both sides must agree.
//!
//! It is internal to xtr and changes with [`LAYOUT`].

#![no_std]

mod checksum;
mod counters;
mod events;
mod handover;
mod reinjection;
mod rules;
mod tables;

pub use checksum::*;
pub use counters::*;
pub use events::*;
pub use handover::*;
pub use reinjection::*;
pub use rules::*;
pub use tables::*;

/// The version of the maps' keys and values. A process adopts pinned maps only if they have its own
/// version, so raising it interrupts an upgrade. Adding a map or an [`Outcome`] does not raise it.
pub const LAYOUT: u32 = 1;

/// The most copies that the kernel makes of a packet, and the most locators that it balances over.
pub const MAX_COPIES: usize = 16;
/// The most RLOCs that this router can have in each family.
pub const MAX_RLOCS: usize = 8;
/// The number of slots in `xtr_ifaces` and `xtr_ports`. An interface's slot is called its *port*.
pub const PORTS: usize = 256;
/// An interface's port is one of this many slots, starting at `ifindex % PORTS`.
pub const PORT_PROBES: usize = 4;
/// The number of *fans*: devmaps that fan a frame out into copies. Each serves one combination of
/// devices and of copies for each device.
pub const FANS: usize = 32;

/// The UDP port of LISP data packets (RFC 9300 §5.3).
pub const DATA_PORT: u16 = 4341;
/// The length of the outer IPv4, UDP and LISP headers.
pub const OVERHEAD_V4: usize = 36;
/// The length of the outer IPv6, UDP and LISP headers.
pub const OVERHEAD_V6: usize = 56;
/// The shortest Ethernet frame, without its check sequence (IEEE 802.3).
pub const MIN_FRAME: usize = 60;

/// The flags in the first word of the LISP header (RFC 9300 §5.3).
pub mod flag {
    pub const NONCE: u32 = 0x8000_0000;
    pub const STATUS_BITS: u32 = 0x4000_0000;
    pub const ECHO: u32 = 0x2000_0000;
    pub const VERSIONS: u32 = 0x1000_0000;
    pub const INSTANCE: u32 = 0x0800_0000;
    /// With GPE (RFC 9305) or encryption (RFC 8061), the payload is not a plain IP packet.
    pub const UNSUPPORTED: u32 = 0x0700_0000;
}
