//! What the kernel tells the controller through its rings.

use bytemuck::{Pod, Zeroable};

use crate::Ipv6;

/// A change that the kernel has noticed, as a record in `xtr_events`. Its kind says which fields are set.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub time_ns: u64,
    /// One of [`event`].
    pub kind: u8,
    pub port: u8,
    pub mac: [u8; 6],
    pub instance: u32,
    pub cohort: u32,
    pub header: [u32; 2],
    pub eid: Ipv6,
    /// An RLOC, or the source of a multicast channel.
    pub peer: Ipv6,
}

/// The kinds of [`Event`].
pub mod event {
    /// A packet of `cohort` came from the RLOC `peer`.
    pub const MOVED: u8 = 1;
    /// A roaming `eid` that was not known to be here spoke from `mac` on `port`.
    pub const HEARD: u8 = 2;
    /// A watched entry took a packet from `peer` for `eid`.
    pub const USED: u8 = 3;
    /// A watched `cohort` took a packet.
    pub const ACTIVE: u8 = 4;
    /// `peer` sent this LISP `header` on a packet from `eid`.
    pub const HEADER: u8 = 5;
    /// The station `eid` has answered a solicitation. `header[0]` is its tag, or [`crate::UNTAGGED`].
    pub const ANSWERED: u8 = 6;
}

/// Where a packet came from.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Origin {
    /// The outer source, if the packet came in a tunnel.
    pub rloc: Ipv6,
    pub instance: u32,
    /// Where the IP packet starts in its frame. In a [`Punt`], its number stands above that byte.
    pub offset: u32,
    pub len: u32,
    /// One of [`origin`].
    pub kind: u8,
    pub port: u8,
    pub outer_ttl: u8,
    pub outer_tos: u8,
}

impl Origin {
    /// The offset, with a bound that the verifier can see.
    #[inline(always)]
    pub const fn start(&self) -> usize {
        self.offset as u8 as usize
    }

    /// The number that an ITR gave the packet, or 0.
    #[inline(always)]
    pub const fn number(&self) -> u32 {
        self.offset >> 8
    }

    #[inline(always)]
    pub const fn set_number(&mut self, number: u32) {
        self.offset = number << 8 | self.start() as u32;
    }
}

/// The kinds of [`Origin`].
pub mod origin {
    pub const ACCESS: u8 = 1;
    pub const TUNNEL: u8 = 2;
    /// An ICMP error about one of our encapsulated packets.
    pub const UNDERLAY_ERROR: u8 = 3;
    /// An IGMP or MLD message from the access side.
    pub const MEMBERSHIP: u8 = 4;
    /// As [`TUNNEL`], but the kernel has delivered the packet to a station, and this is a copy.
    pub const DELIVERED: u8 = 5;
}

/// The head of a record in `xtr_slow` or `xtr_misses`, by which the kernel punts a packet: hands it
/// to the controller. The IP packet follows, as it arrived.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Punt {
    pub time_ns: u64,
    pub origin: Origin,
    /// The station whose later packets must wait until the controller has dealt with this one, or 0.
    pub station: u32,
    /// If not 0, the kernel has made some of this set's copies, and the controller makes the rest.
    pub remainder_of: u32,
    pub source_mac: [u8; 6],
    pub reserved: [u8; 2],
}
