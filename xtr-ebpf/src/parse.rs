//! Reads Ethernet and IP headers. The [`Family`] trait lets the rest be written once for IPv4 and IPv6.

use core::mem::offset_of;

use aya_ebpf::programs::XdpContext;
use bytemuck::{must_cast, must_cast_ref};
use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
    udp::UdpHdr,
};
use xtr_common::{
    Eid4, Eid6, Entry, Interface, Ipv4, Ipv6, Settings, finish_checksum, flow_hash, fold,
    has_ports, is_intact_ipv4_header,
};

use crate::{Arrival, frame::Bytes, maps};

/// The length of an Ethernet header.
pub const ETH: usize = EthHdr::LEN;
/// Where the EtherType lies in that header.
pub const ETHER_TYPE: usize = offset_of!(EthHdr, ether_type);
pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const UDP: u8 = IpProto::Udp as u8;

pub const UDP_HEADER: usize = UdpHdr::LEN;
pub const UDP_DESTINATION: usize = offset_of!(UdpHdr, dst);
pub const UDP_LENGTH: usize = offset_of!(UdpHdr, len);
pub const LISP_HEADER: usize = 8;
/// What lies between the outer IP header and the inner one.
pub const UDP_AND_LISP: usize = UDP_HEADER + LISP_HEADER;

/// The More Fragments flag and the fragment offset of an IPv4 header (RFC 791 §3.1).
const FRAGMENT_BITS: u16 = 0x3fff;
/// The first byte of an IPv4 header without options.
const PLAIN_IPV4: u8 = 0x45;

/// Whether a frame is addressed to a multicast group, or to everyone.
#[inline(always)]
pub fn is_multicast(eth: Bytes<ETH>) -> bool {
    eth.get::<u8>(0) & 1 != 0
}

/// The EtherType of a frame that is addressed to this interface or to a multicast group.
#[inline(always)]
pub fn ether_type(arrival: &Arrival) -> Option<u16> {
    let eth = Bytes::<ETH>::at(arrival.ctx, 0)?;
    // The MAC is aligned within an `Interface`, so its first four bytes are compared as one word.
    let words: &[u32; 14] = must_cast_ref(arrival.interface);
    let tail = u16::from_ne_bytes([arrival.interface.mac[4], arrival.interface.mac[5]]);
    let ours =
        eth.get::<u32>(0) == words[offset_of!(Interface, mac) / 4] && eth.get::<u16>(4) == tail;
    (ours || is_multicast(eth)).then(|| eth.be16(ETHER_TYPE))
}

#[inline(always)]
pub fn source_mac(ctx: &XdpContext) -> [u16; 3] {
    Bytes::<ETH>::at(ctx, 0).map_or([0; 3], |eth| eth.get(offset_of!(EthHdr, src_addr)))
}

/// Zero if two MACs are equal. It has no branches for the verifier to walk.
#[inline(always)]
pub fn mac_difference(a: [u16; 3], b: [u16; 3]) -> u16 {
    (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2])
}

/// The fields of an IP header that forwarding needs.
pub struct Packet<F: Family> {
    pub source: F::Address,
    pub destination: F::Address,
    /// The length of the packet, with its header.
    pub len: usize,
    pub protocol: u8,
    pub ttl: u8,
    pub tos: u8,
    /// Whether the transport header follows the fixed header. Options and fragments rule that out.
    pub plain: bool,
}

impl<F: Family> Packet<F> {
    #[inline(always)]
    pub fn flow_hash(&self, ctx: &XdpContext, offset: usize) -> u32 {
        let ports = match Bytes::<4>::at(ctx, offset + F::HEADER) {
            Some(ports) if self.plain && has_ports(self.protocol) => ports.get(0),
            _ => 0,
        };
        flow_hash(
            F::fold(self.source),
            F::fold(self.destination),
            self.protocol,
            ports,
        )
    }
}

/// How far a destination address reaches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Unicast,
    Multicast,
    /// The packet never leaves its link.
    Link,
}

/// What differs between IPv4 and IPv6.
pub trait Family: Sized {
    type Address: Copy;
    /// The length of the fixed header.
    const HEADER: usize;
    const ETHER_TYPE: u16;
    const ICMP: u8;

    fn parse(ctx: &XdpContext, offset: usize) -> Option<Packet<Self>>;
    /// Whether the checksum of a header without options is right. IPv6 has none.
    fn is_intact(ctx: &XdpContext, offset: usize) -> bool;
    /// Writes the fields that a router changes.
    fn rewrite(ctx: &XdpContext, offset: usize, ttl: u8, tos: u8) -> Option<()>;
    fn scope(address: Self::Address) -> Scope;
    /// Maps an IPv4 address, for the fields in which either family may stand.
    fn to_ipv6(address: Self::Address) -> Ipv6;
    /// Reduces an address to one word, for hashing.
    fn fold(address: Self::Address) -> u32;
    fn is_rloc(settings: &Settings, address: Self::Address) -> bool;
    /// Whether an address is in the one site prefix that the interface's own record holds.
    fn in_site(interface: &Interface, address: Self::Address) -> bool;
    /// The map-cache's entry itself, which may be written, and not a shortcut to it.
    fn cache_entry(instance: u32, address: Self::Address) -> Option<&'static mut Entry>;
    /// Looks an EID up in the map-cache.
    fn look_up_remote(instance: u32, address: Self::Address) -> Option<Entry>;
    /// Looks an EID up among those that this router serves.
    fn look_up_local(instance: u32, address: Self::Address) -> Option<Entry>;
}

pub struct V4;

impl Family for V4 {
    type Address = Ipv4;
    const HEADER: usize = Ipv4Hdr::LEN;
    const ETHER_TYPE: u16 = IPV4;
    const ICMP: u8 = IpProto::Icmp as u8;

    #[inline(always)]
    fn parse(ctx: &XdpContext, offset: usize) -> Option<Packet<Self>> {
        let ip = Bytes::<{ Ipv4Hdr::LEN }>::at(ctx, offset)?;
        let first: u8 = ip.get(0);
        let len = usize::from(ip.be16(offset_of!(Ipv4Hdr, tot_len)));
        if !(PLAIN_IPV4..=0x4f).contains(&first) || len < usize::from(first & 0xf) * 4 {
            return None;
        }
        Some(Packet {
            source: ip.get(offset_of!(Ipv4Hdr, src_addr)),
            destination: ip.get(offset_of!(Ipv4Hdr, dst_addr)),
            len,
            protocol: ip.get(offset_of!(Ipv4Hdr, proto)),
            ttl: ip.get(offset_of!(Ipv4Hdr, ttl)),
            tos: ip.get(offset_of!(Ipv4Hdr, tos)),
            plain: u16::from(first ^ PLAIN_IPV4)
                | ip.be16(offset_of!(Ipv4Hdr, frags)) & FRAGMENT_BITS
                == 0,
        })
    }

    #[inline(always)]
    fn is_intact(ctx: &XdpContext, offset: usize) -> bool {
        Bytes::<{ Ipv4Hdr::LEN }>::at(ctx, offset)
            .is_some_and(|ip| is_intact_ipv4_header(ip.get(0)))
    }

    /// Updates the checksum as in RFC 1624, so a header that arrived damaged stays invalid.
    #[inline(always)]
    fn rewrite(ctx: &XdpContext, offset: usize, ttl: u8, tos: u8) -> Option<()> {
        let ip = Bytes::<{ Ipv4Hdr::LEN }>::at(ctx, offset)?;
        let [first, hops, check] = [0, offset_of!(Ipv4Hdr, ttl), offset_of!(Ipv4Hdr, check)];
        let old = |field| u32::from(!ip.get::<u16>(field));
        let before = old(first) + old(hops) + old(check);
        let new_first = u16::from_ne_bytes([ip.get(first), tos]);
        let new_hops = u16::from_ne_bytes([ttl, ip.get(hops + 1)]);
        ip.set(first, new_first);
        ip.set(hops, new_hops);
        ip.set(
            check,
            finish_checksum(before + u32::from(new_first) + u32::from(new_hops)),
        );
        Some(())
    }

    #[inline(always)]
    fn scope(address: Ipv4) -> Scope {
        // 169.254.0.0/16, 224.0.0.0/24 and 240.0.0.0/4, which holds the broadcast address, stay on the link.
        match u32::from_be(must_cast(address)) >> 8 {
            0xa9_fe00..=0xa9_feff | 0xe0_0000 | 0xf0_0000.. => Scope::Link,
            0xe0_0001.. => Scope::Multicast,
            _ => Scope::Unicast,
        }
    }

    #[inline(always)]
    fn to_ipv6(address: Ipv4) -> Ipv6 {
        must_cast([0, 0, 0xffff_u32.to_be(), must_cast(address)])
    }

    #[inline(always)]
    fn fold(address: Ipv4) -> u32 {
        must_cast(address)
    }

    #[inline(always)]
    fn is_rloc(settings: &Settings, address: Ipv4) -> bool {
        let word = Self::fold(address);
        word != 0 && settings.rlocs4.iter().any(|&rloc| Self::fold(rloc) == word)
    }

    #[inline(always)]
    fn in_site(interface: &Interface, address: Ipv4) -> bool {
        Self::fold(address) & Self::fold(interface.mask4) == Self::fold(interface.site4)
    }

    #[inline(always)]
    fn cache_entry(instance: u32, address: Ipv4) -> Option<&'static mut Entry> {
        maps::remote4(Eid4 { instance, address })
    }

    #[inline(always)]
    fn look_up_remote(instance: u32, address: Ipv4) -> Option<Entry> {
        maps::remote_shortcut(Eid4 { instance, address })
            .or_else(|| Self::cache_entry(instance, address).copied())
    }

    #[inline(always)]
    fn look_up_local(instance: u32, address: Ipv4) -> Option<Entry> {
        let key = Eid4 { instance, address };
        maps::local_shortcut(key).or_else(|| maps::local4(key).copied())
    }
}

pub struct V6;

#[inline(always)]
fn words(address: Ipv6) -> [u32; 4] {
    must_cast(address)
}

/// The bits, under a mask, in which two addresses differ. It has no branches for the verifier to walk.
#[inline(always)]
fn difference(address: Ipv6, mask: [u32; 4], other: Ipv6) -> u32 {
    let (address, other) = (words(address), words(other));
    (0..4).fold(0, |bits, i| bits | (address[i] & mask[i]) ^ other[i])
}

impl Family for V6 {
    type Address = Ipv6;
    const HEADER: usize = Ipv6Hdr::LEN;
    const ETHER_TYPE: u16 = IPV6;
    const ICMP: u8 = IpProto::Ipv6Icmp as u8;

    #[inline(always)]
    fn parse(ctx: &XdpContext, offset: usize) -> Option<Packet<Self>> {
        let ip = Bytes::<{ Ipv6Hdr::LEN }>::at(ctx, offset)?;
        let first = ip.be16(0);
        (first >> 12 == 6).then(|| Packet {
            source: ip.get(offset_of!(Ipv6Hdr, src_addr)),
            destination: ip.get(offset_of!(Ipv6Hdr, dst_addr)),
            len: Self::HEADER + usize::from(ip.be16(offset_of!(Ipv6Hdr, payload_len))),
            protocol: ip.get(offset_of!(Ipv6Hdr, next_hdr)),
            ttl: ip.get(offset_of!(Ipv6Hdr, hop_limit)),
            tos: (first >> 4) as u8,
            plain: true,
        })
    }

    #[inline(always)]
    fn is_intact(_: &XdpContext, _: usize) -> bool {
        true
    }

    #[inline(always)]
    fn rewrite(ctx: &XdpContext, offset: usize, ttl: u8, tos: u8) -> Option<()> {
        let ip = Bytes::<{ Ipv6Hdr::LEN }>::at(ctx, offset)?;
        ip.set(0, (ip.be16(0) & 0xf00f | u16::from(tos) << 4).to_be());
        ip.set(offset_of!(Ipv6Hdr, hop_limit), ttl);
        Some(())
    }

    #[inline(always)]
    fn scope(address: Ipv6) -> Scope {
        // A multicast address leaves the link if its scope is above 2 (RFC 4291 §2.7).
        match u32::from_be(words(address)[0]) >> 16 {
            ..0xfe80 => Scope::Unicast,
            first @ 0xff00.. if first & 0xf > 2 => Scope::Multicast,
            _ => Scope::Link,
        }
    }

    #[inline(always)]
    fn to_ipv6(address: Ipv6) -> Ipv6 {
        address
    }

    #[inline(always)]
    fn fold(address: Ipv6) -> u32 {
        fold(words(address))
    }

    #[inline(always)]
    fn is_rloc(settings: &Settings, address: Ipv6) -> bool {
        words(address)[0] != 0
            && settings
                .rlocs6
                .iter()
                .any(|&rloc| difference(address, [!0; 4], rloc) == 0)
    }

    #[inline(always)]
    fn in_site(interface: &Interface, address: Ipv6) -> bool {
        difference(address, words(interface.mask6), interface.site6) == 0
    }

    #[inline(always)]
    fn cache_entry(instance: u32, address: Ipv6) -> Option<&'static mut Entry> {
        maps::remote6(Eid6 { instance, address })
    }

    #[inline(always)]
    fn look_up_remote(instance: u32, address: Ipv6) -> Option<Entry> {
        Self::cache_entry(instance, address).copied()
    }

    #[inline(always)]
    fn look_up_local(instance: u32, address: Ipv6) -> Option<Entry> {
        maps::local6(Eid6 { instance, address }).copied()
    }
}
