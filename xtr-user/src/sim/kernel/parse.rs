//! Reading and rewriting Ethernet and IP headers.

use std::net::{IpAddr, Ipv6Addr};

use xtr_common::{Interface, Ipv6, Settings, flow_hash, has_ports};

use super::Arrival;

pub const ETH: usize = 14;
pub const ETHER_TYPE: usize = 12;
pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const UDP: u8 = 17;

pub fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    array(bytes, at).map(u16::from_be_bytes)
}

pub fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    bytes[at..at + value.len()].copy_from_slice(value);
}

/// The type of a frame that is addressed to this interface or to a group.
pub(super) fn ether_type(arrival: &Arrival) -> Option<u16> {
    let to: [u8; 6] = array(arrival.frame, 0)?;
    be16(arrival.frame, ETHER_TYPE).filter(|_| to == arrival.interface.mac || to[0] & 1 != 0)
}

pub fn source_mac(frame: &[u8]) -> [u8; 6] {
    array(frame, 6).unwrap_or_default()
}

/// The fields of an IP header that forwarding needs.
#[derive(Clone, Copy)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// With the header.
    pub len: usize,
    pub protocol: u8,
    pub ttl: u8,
    pub tos: u8,
    /// The transport header follows the fixed header: no options, and not a fragment.
    pub plain: bool,
}

/// The packet at `offset`, if it has this IP version.
pub fn packet(frame: &[u8], offset: usize, version: u8) -> Option<Packet> {
    if version == 4 {
        let ip: [u8; 20] = array(frame, offset)?;
        let len = usize::from(be16(&ip, 2)?);
        if !(0x45..=0x4f).contains(&ip[0]) || len < usize::from(ip[0] & 0xf) * 4 {
            return None;
        }
        return Some(Packet {
            source: array::<4>(&ip, 12)?.into(),
            destination: array::<4>(&ip, 16)?.into(),
            len,
            protocol: ip[9],
            ttl: ip[8],
            tos: ip[1],
            plain: ip[0] == 0x45 && be16(&ip, 6)? & 0x3fff == 0,
        });
    }
    let ip: [u8; 40] = array(frame, offset).filter(|ip| ip[0] >> 4 == 6)?;
    Some(Packet {
        source: array::<16>(&ip, 8)?.into(),
        destination: array::<16>(&ip, 24)?.into(),
        len: 40 + usize::from(be16(&ip, 4)?),
        protocol: ip[6],
        ttl: ip[7],
        tos: ip[0] << 4 | ip[1] >> 4,
        plain: true,
    })
}

/// The packet at `offset`, of whichever version it says.
pub fn any_packet(frame: &[u8], offset: usize) -> Option<Packet> {
    packet(frame, offset, frame.get(offset)? >> 4)
}

impl Packet {
    fn by_family<T>(&self, ipv4: T, ipv6: T) -> T {
        if self.source.is_ipv4() { ipv4 } else { ipv6 }
    }

    pub fn version(&self) -> u8 {
        self.by_family(4, 6)
    }

    /// The length of the fixed header.
    pub fn header(&self) -> usize {
        self.by_family(20, 40)
    }

    pub fn ether_type(&self) -> u16 {
        self.by_family(IPV4, IPV6)
    }

    pub fn is_icmp(&self) -> bool {
        self.protocol == self.by_family(1, 58)
    }

    pub fn flow_hash(&self, frame: &[u8], offset: usize) -> u32 {
        let ports = array(frame, offset + self.header())
            .filter(|_| self.plain && has_ports(self.protocol))
            .map_or(0, u32::from_ne_bytes);
        let (source, destination) = (fold(self.source), fold(self.destination));
        flow_hash(source, destination, self.protocol, ports)
    }
}

/// Whether the header at `offset`, which has no options, has the right checksum.
pub fn is_intact(frame: &[u8], offset: usize, packet: &Packet) -> bool {
    let header = array::<20>(frame, offset).map(bytemuck::cast);
    packet.source.is_ipv6() || header.is_some_and(xtr_common::is_intact_ipv4_header)
}

/// Writes the fields that a router changes into the header at the start of `ip`. The checksum is
/// updated as in RFC 1624, so a header that arrived damaged stays invalid.
pub fn rewrite(ip: &mut [u8], ttl: u8, tos: u8) {
    const FIRST: usize = 0;
    const TTL: usize = 8;
    const CHECKSUM: usize = 10;
    const HOP_LIMIT: usize = 7;
    if ip[0] >> 4 == 6 {
        (ip[0], ip[1], ip[HOP_LIMIT]) = (0x60 | tos >> 4, tos << 4 | ip[1] & 0xf, ttl);
        return;
    }
    let word = |ip: &[u8], at: usize| u16::from_ne_bytes([ip[at], ip[at + 1]]);
    let before: u32 = [FIRST, TTL, CHECKSUM]
        .map(|at| u32::from(!word(ip, at)))
        .iter()
        .sum();
    (ip[1], ip[TTL]) = (tos, ttl);
    let sum =
        xtr_common::finish_checksum(before + u32::from(word(ip, FIRST)) + u32::from(word(ip, TTL)));
    put(ip, CHECKSUM, &sum.to_ne_bytes());
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Unicast,
    Multicast,
    /// Never leaves the link.
    Link,
}

pub fn scope(address: IpAddr) -> Scope {
    match address {
        IpAddr::V4(address) => match address.to_bits() >> 8 {
            0xa9_fe00..=0xa9_feff | 0xe0_0000 | 0xf0_0000.. => Scope::Link,
            0xe0_0001.. => Scope::Multicast,
            _ => Scope::Unicast,
        },
        IpAddr::V6(address) => match address.segments()[0] {
            ..0xfe80 => Scope::Unicast,
            first @ 0xff00.. if first & 0xf > 2 => Scope::Multicast,
            _ => Scope::Link,
        },
    }
}

/// An address as the maps hold it where either family may stand.
pub fn wide(address: IpAddr) -> Ipv6 {
    let octets = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    Ipv6 { octets }
}

pub fn narrow(address: Ipv6) -> IpAddr {
    Ipv6Addr::from(address.octets).to_canonical()
}

pub fn fold(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => u32::from_ne_bytes(address.octets()),
        IpAddr::V6(address) => xtr_common::fold(bytemuck::cast(address.octets())),
    }
}

pub fn is_rloc(settings: &Settings, address: IpAddr) -> bool {
    !address.is_unspecified()
        && match address {
            IpAddr::V4(v4) => settings.rlocs4.iter().any(|it| it.octets == v4.octets()),
            IpAddr::V6(v6) => settings.rlocs6.iter().any(|it| it.octets == v6.octets()),
        }
}

pub fn in_site(interface: &Interface, address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            address.to_bits() & u32::from_be_bytes(interface.mask4.octets)
                == u32::from_be_bytes(interface.site4.octets)
        }
        IpAddr::V6(address) => {
            address.to_bits() & u128::from_be_bytes(interface.mask6.octets)
                == u128::from_be_bytes(interface.site6.octets)
        }
    }
}
