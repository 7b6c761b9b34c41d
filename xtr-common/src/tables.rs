//! Keys and values of the maps: EID → [`Entry`] → [`Group`] → [`Set`] → [`Hop`].
//!
//! A set or hop never changes while in use. The controller writes a new one and then stores its
//! index, so a packet sees the old or the new, never a mix. Index 0 means none.

use bytemuck::{Pod, Zeroable};

use crate::{MAX_COPIES, MAX_RLOCS};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Ipv4 {
    pub octets: [u8; 4],
}

/// Also holds an IPv4 address, mapped, where either family may stand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Ipv6 {
    pub octets: [u8; 16],
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Eid4 {
    pub instance: u32,
    pub address: Ipv4,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Eid6 {
    pub instance: u32,
    pub address: Ipv6,
}

/// A multicast (S,G).
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Channel {
    pub instance: u32,
    pub source: Ipv6,
    pub group: Ipv6,
}

/// What to do with packets for an EID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    /// One of [`remote`] or [`local`], as the table is.
    pub kind: u16,
    /// While set, the next packet clears it and raises [`crate::event::USED`].
    pub watched: u16,
    pub target: u32,
}

/// A copy of an unwatched IPv4 host's entry in the default instance. It spares a packet the calls
/// and the two cache misses of the hash, which stays the authority. It is read and written whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Shortcut {
    pub address: Ipv4,
    /// The entry's kind in the top byte, over its target. 0 is a free place.
    pub entry: u32,
}

/// The places in which one address's shortcut may be.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Bucket {
    pub shortcuts: [Shortcut; 4],
}

impl Bucket {
    #[inline(always)]
    pub const fn index(address: Ipv4, buckets: u32) -> u32 {
        let hash = u32::from_be_bytes(address.octets).wrapping_mul(0x9e37_79b9);
        ((hash as u64 * buckets as u64) >> 32) as u32
    }
}

/// Kinds of entry in the map-cache tables.
pub mod remote {
    /// Encapsulate; the target is a group.
    pub const GROUP: u16 = 1;
    /// Not an EID: the kernel routes it.
    pub const NATIVE: u16 = 2;
    pub const DROP: u16 = 3;
    /// Drop, and tell the sender.
    pub const REFUSE: u16 = 4;
    /// Treat as a miss.
    pub const ASK: u16 = 5;
    /// Behind this router.
    pub const SITE: u16 = 6;
}

/// Kinds of entry in the tables of what lies behind this router.
pub mod local {
    /// Deliver; the target is a hop.
    pub const NEIGHBOUR: u16 = 1;
    /// Ours, with no next hop yet.
    pub const SITE: u16 = 2;
    /// An address of the gateway itself.
    pub const GATEWAY: u16 = 3;
    /// The target is a station.
    pub const STATION: u16 = 4;
    /// May appear on the access side.
    pub const ROAMING: u16 = 5;
    /// Not here, but served as an RTR.
    pub const RELAY: u16 = 6;
    /// Not here, but served as a PITR.
    pub const PROXY: u16 = 7;
    /// Not here, but served as an RTR and as a PITR.
    pub const RELAY_AND_PROXY: u16 = 8;
}

/// EIDs that travel together. A move is one store to `route`.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Group {
    pub route: Route,
    /// While set, the next packet clears it and raises [`crate::event::ACTIVE`].
    pub watched: u32,
    /// Folds of the last two outer sources reported, and when.
    pub seen: u32,
    pub seen_before: u32,
    pub reserved: u32,
    pub seen_ns: u64,
}

/// It is read and written whole.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Route {
    pub set: u32,
    /// If the set is just one hop, that hop, which spares a packet the set. Otherwise 0.
    pub hop: u16,
    /// The set's.
    pub version: u16,
}

/// Where a group's packets go.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Set {
    /// One of [`mode`].
    pub mode: u8,
    pub count: u8,
    /// The devmap that makes the copies.
    pub fan: u8,
    /// Non-zero if the controller must make further copies.
    pub remainder: u8,
    /// The largest inner packet that every hop takes.
    pub mtu: u16,
    /// Of the mapping; 0 is unversioned.
    pub version: u16,
    /// Non-zero if the outer source of the group's own packets is evidence of position.
    pub tracked: u16,
    /// Non-zero if every hop leaves by the first port.
    pub one_port: u16,
    /// For replication, those of one port stand together.
    pub hops: [u16; MAX_COPIES],
    pub ports: [u8; MAX_COPIES],
    /// A flow takes the first hop whose bound is not below the top of its hash.
    pub bounds: [u16; MAX_COPIES],
}

pub mod mode {
    pub const BALANCE: u8 = 1;
    pub const REPLICATE: u8 = 2;
    /// Replication that only the controller can do.
    pub const SLOW: u8 = 3;
}

/// A next hop with its headers prebuilt.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Hop {
    /// Ethernet and, for an RLOC, outer IP and UDP.
    pub header: [u8; 64],
    /// The ones'-complement sum of the constant words of an outer IPv4 header, as they lie in memory.
    pub partial_sum: u32,
    /// The first word of the LISP header while a nonce is asked or echoed (RFC 9300 §10.1).
    pub nonce: u32,
    /// The largest inner packet.
    pub mtu: u16,
    pub port: u16,
    /// 0 for a neighbour on the access side.
    pub overhead: u32,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Interface {
    pub ifindex: u32,
    pub instance: u32,
    pub mac: [u8; 6],
    pub access: u8,
    pub underlay: u8,
    /// One prefix of the site in each family, which spares its hosts a lookup of their source.
    /// An all-ones prefix under an empty mask matches nothing.
    pub site4: Ipv4,
    pub mask4: Ipv4,
    pub site6: Ipv6,
    pub mask6: Ipv6,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Settings {
    pub layout: u32,
    /// Without a mapping system, what has no mapping is not an EID.
    pub resolves: u8,
    /// Some group is tracked, so decapsulation looks at inner sources.
    pub tracks: u8,
    pub pitr: u8,
    pub petr: u8,
    pub rsu: u8,
    pub generic: u8,
    /// Of our own mappings; 0 is unversioned.
    pub version: u16,
    /// The flags of the LISP header that the controller wants to hear of.
    pub heeded: u32,
    /// 0 leaves them out.
    pub status_bits: u32,
    pub rlocs4: [Ipv4; MAX_RLOCS],
    pub rlocs6: [Ipv6; MAX_RLOCS],
}

/// An RLOC of a cached mapping, and the LISP header last reported from it.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Peer {
    pub header: [u32; 2],
    pub reported_ns: u64,
}

/// A roaming EID, or a multicast group, on the access side. Times are `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Station {
    /// The hop that reaches it; 0 while it is away.
    pub hop: u32,
    /// The digest of the last packet delivered.
    pub delivered: u32,
    pub delivered_ns: u64,
    pub heard_ns: u64,
    /// `delivered` and its time, as they were when the station was last heard.
    pub confirmed_ns: u64,
    pub confirmed: u32,
    pub reserved: u32,
    /// Packets stay behind those handed to the controller until it has caught up, or until `open_ns`.
    pub punted_ns: u64,
    pub drained_ns: u64,
    pub open_ns: u64,
    pub reported_ns: u64,
    /// The outer source of the last packet delivered.
    pub itr: Ipv6,
}
