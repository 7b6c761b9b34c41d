//! Keys and values of the maps: EID → [`Entry`] → [`Cohort`] → [`Set`] → [`Hop`].
//!
//! A *cohort* is the EIDs that share their locators; its map is named `xtr_groups`. A set lists those
//! locators as hops, and a hop holds the headers that lead to one of them.
//!
//! A set or hop never changes while in use. The controller writes a new one and then stores its
//! index, so a packet sees the old or the new, never a mix. Index 0 means none.

use bytemuck::{Pod, Zeroable};

use crate::{MAX_COPIES, MAX_RLOCS};

/// An IPv4 address, aligned so that the kernel reads it as one word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Ipv4 {
    pub octets: [u8; 4],
}

/// An IPv6 address. Where either family may stand, it holds an IPv4 address in mapped form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Ipv6 {
    pub octets: [u8; 16],
}

/// The key of the IPv4 tables.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Eid4 {
    pub instance: u32,
    pub address: Ipv4,
}

/// The key of the IPv6 tables.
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
    /// One of [`remote`] in the map-cache, and one of [`local`] in the `xtr_own_` tables.
    pub kind: u16,
    /// While set, the next packet clears it and raises [`crate::event::USED`].
    pub watched: u16,
    /// An index into the array that the kind names.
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
    /// The packet is encapsulated. The target is a cohort.
    pub const COHORT: u16 = 1;
    /// The destination is not an EID, so the kernel routes the packet.
    pub const NATIVE: u16 = 2;
    pub const DROP: u16 = 3;
    /// The packet is dropped, and the controller tells its sender.
    pub const REFUSE: u16 = 4;
    /// The packet goes to the controller, as if there were no entry.
    pub const ASK: u16 = 5;
    /// The destination is behind this router.
    pub const SITE: u16 = 6;
}

/// Kinds of entry in the tables of what lies behind this router.
pub mod local {
    /// The packet is delivered. The target is a hop.
    pub const NEIGHBOUR: u16 = 1;
    /// The EID is in our site, but its next hop is not known yet.
    pub const SITE: u16 = 2;
    /// The EID is an address of the gateway itself.
    pub const GATEWAY: u16 = 3;
    /// The target is a station.
    pub const STATION: u16 = 4;
    /// The EID roams, and may appear on the access side.
    pub const ROAMING: u16 = 5;
    /// The EID is elsewhere, and this router is an RTR for it.
    pub const RELAY: u16 = 6;
    /// The EID is elsewhere, and this router is a PITR for it.
    pub const PROXY: u16 = 7;
    /// The EID is elsewhere, and this router is both an RTR and a PITR for it.
    pub const RELAY_AND_PROXY: u16 = 8;
}

/// The EIDs that share their locators, such as those of one train. One store to `route` moves them all.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Cohort {
    pub route: Route,
    /// While set, the next packet clears it and raises [`crate::event::ACTIVE`].
    pub watched: u32,
    /// The last two outer sources that were reported, each reduced by [`crate::fold`].
    pub seen: u32,
    pub seen_before: u32,
    pub reserved: u32,
    /// When the last of them was reported.
    pub seen_ns: u64,
}

/// A cohort's current set. It fits one word, so that it is read and written whole.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Route {
    pub set: u32,
    /// If the set is just one hop, that hop, which spares a packet the set. Otherwise 0.
    pub hop: u16,
    /// A copy of the set's map version.
    pub version: u16,
}

/// The locators to which a cohort's packets go, and how they are shared among them.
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
    /// The version of the mapping, or 0 if it has none.
    pub version: u16,
    /// Non-zero if the outer source of the cohort's own packets is evidence of position.
    pub tracked: u16,
    /// Non-zero if every hop leaves by the first port.
    pub one_port: u16,
    /// Indexes into `xtr_hops`. For replication, the hops of one port stand together.
    pub hops: [u16; MAX_COPIES],
    /// The port by which each hop leaves.
    pub ports: [u8; MAX_COPIES],
    /// A flow takes the first hop whose bound is not below the top of its hash.
    pub bounds: [u16; MAX_COPIES],
}

/// The ways in which a [`Set`] uses its hops.
pub mod mode {
    /// Each flow takes one hop.
    pub const BALANCE: u8 = 1;
    /// Each packet takes every hop.
    pub const REPLICATE: u8 = 2;
    /// The controller makes every copy, because the kernel cannot.
    pub const SLOW: u8 = 3;
}

/// A next hop with its headers prebuilt.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Hop {
    /// The Ethernet header and, toward an RLOC, the outer IP and UDP headers.
    pub header: [u8; 64],
    /// The ones'-complement sum of the constant words of an outer IPv4 header, as they lie in memory.
    pub partial_sum: u32,
    /// The first word of the LISP header while a nonce is asked or echoed (RFC 9300 §10.1).
    pub nonce: u32,
    /// The largest inner packet.
    pub mtu: u16,
    pub port: u16,
    /// The bytes that encapsulation adds, which is 0 for a neighbour on the access side.
    pub overhead: u32,
}

/// An interface that the ingress program runs on. Its index in `xtr_ifaces` is its port.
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

/// What XDP can send through an interface. Its index in `xtr_port_caps` is the port.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct PortCapabilities {
    /// Non-zero if a frame that lies in several buffers can be redirected to it.
    pub multi_buffer: u32,
    pub reserved: u32,
}

/// A member of one of our bonds, in `xtr_bond_ports` under its own interface index. In native mode
/// the kernel reports that index, and not the bond's, as where a frame arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct BondPort {
    /// The interface index of the bond.
    pub bond: u32,
    /// Non-zero while it stands by. It then receives a second copy of each multicast frame.
    pub backup: u32,
}

/// How a tracepoint recognises the devices of the router's network namespace.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct DeviceIdentity {
    /// What `SO_NETNS_COOKIE` gives in that namespace.
    pub namespace_cookie: u64,
    /// The offset of `ifindex` in the kernel's `struct net_device`.
    pub ifindex_offset: u64,
    /// The offset of `nd_net` in `struct net_device`.
    pub namespace_offset: u64,
    /// The offset of `net_cookie` in `struct net`.
    pub cookie_offset: u64,
}

/// The router's roles and RLOCs: the only value of `xtr_settings`.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Settings {
    pub layout: u32,
    /// Non-zero if there is a mapping system. Without one, an address with no mapping is not an EID.
    pub resolves: u8,
    /// Non-zero if some cohort is tracked, so that decapsulation must look up inner sources.
    pub tracks: u8,
    pub pitr: u8,
    pub petr: u8,
    /// One of [`crate::rsu`].
    pub rsu: u8,
    pub generic: u8,
    /// The version of our own mappings, or 0 if they have none.
    pub version: u16,
    /// The flags of the LISP header that the controller wants to hear of.
    pub heeded: u32,
    /// The locator-status bits that we send, or 0 to send none.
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
    /// The hop that reaches it, or 0 while it is away.
    pub hop: u32,
    /// The digest of the last packet delivered.
    pub delivered: u32,
    pub delivered_ns: u64,
    pub heard_ns: u64,
    /// `delivered` and its time, as they were when the station was last heard.
    pub confirmed_ns: u64,
    pub confirmed: u32,
    pub reserved: u32,
    /// When the kernel last handed one of its packets to the controller.
    pub punted_ns: u64,
    /// The controller has dealt with the packets up to this time. Until it has caught up with
    /// `punted_ns`, new packets go to it too, so that they do not overtake.
    pub drained_ns: u64,
    /// From this time on, XDP delivers even if the controller has not caught up.
    pub open_ns: u64,
    /// When the kernel last reported having heard it.
    pub reported_ns: u64,
    /// The outer source of the last packet delivered.
    pub itr: Ipv6,
}
