//! The IP packets that the slow path forwards or makes.

pub mod icmp;
pub mod link;
pub(crate) mod membership;
mod split;

use std::{net::IpAddr, num::NonZeroU32};

pub(crate) use split::{fragment, fragment_own, segment};
pub(crate) use xtr_common::checksum;

pub(crate) const TCP: u8 = 6;
pub const UDP: u8 = 17;
/// Of the packets that this router originates.
pub(crate) const DEFAULT_TTL: u8 = 64;

/// The fixed IP header of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub ttl: u8,
    pub tos: u8,
    /// With IPv4 options, without IPv6 extension headers.
    pub header_len: usize,
    /// As the header states it.
    pub len: usize,
    pub may_fragment: bool,
    /// In bytes.
    pub fragment_offset: usize,
    pub more_fragments: bool,
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    array(bytes, at).map(u16::from_be_bytes)
}

fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    if let Some(field) = bytes.get_mut(at..at + value.len()) {
        field.copy_from_slice(value);
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The checksum of a transport message whose own checksum field is zero.
pub(crate) fn transport_checksum(
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    message: &[u8],
) -> [u8; 2] {
    let len = (message.len() as u32).to_be_bytes();
    checksum(&[
        &octets(source),
        &octets(destination),
        &[0, protocol],
        &len,
        message,
    ])
}

/// Recomputes the checksum of an IPv4 header.
fn seal(packet: &mut [u8], header_len: usize) {
    put(packet, 10, &[0; 2]);
    let sum = checksum(&[packet.get(..header_len).unwrap_or_default()]);
    put(packet, 10, &sum);
}

impl Header {
    /// Reads the header of a packet that may be cut short, as in an ICMP error.
    pub(crate) fn of_excerpt(packet: &[u8]) -> Option<Self> {
        let [first, second] = array(packet, 0)?;
        let header = match first >> 4 {
            4 if first >= 0x45 => {
                let fragment = be16(packet, 6)?;
                let [ttl, protocol] = array(packet, 8)?;
                Self {
                    source: array::<4>(packet, 12)?.into(),
                    destination: array::<4>(packet, 16)?.into(),
                    protocol,
                    ttl,
                    tos: second,
                    header_len: usize::from(first & 0xf) * 4,
                    len: be16(packet, 2)?.into(),
                    may_fragment: fragment & 0x4000 == 0,
                    fragment_offset: usize::from(fragment & 0x1fff) * 8,
                    more_fragments: fragment & 0x2000 != 0,
                }
            }
            6 => {
                let [protocol, ttl] = array(packet, 6)?;
                Self {
                    source: array::<16>(packet, 8)?.into(),
                    destination: array::<16>(packet, 24)?.into(),
                    protocol,
                    ttl,
                    tos: first << 4 | second >> 4,
                    header_len: 40,
                    len: 40 + usize::from(be16(packet, 4)?),
                    may_fragment: false,
                    fragment_offset: 0,
                    more_fragments: false,
                }
            }
            _ => return None,
        };
        (header.header_len <= header.len.min(packet.len())).then_some(header)
    }

    /// Whether a router may take it out of the overlay, which its addresses' scope can forbid
    /// (RFC 1812 §5.3.7, RFC 4291 §2.5).
    pub(crate) fn is_routable(&self) -> bool {
        [self.source, self.destination]
            .into_iter()
            .all(|address| match address {
                IpAddr::V4(v4) => !matches!(v4.octets(), [0 | 127 | 224.., ..] | [169, 254, ..]),
                IpAddr::V6(v6) => (2..0xfe80 << 112).contains(&v6.to_bits()),
            })
    }

    /// The transport header follows at its usual place, so XDP reads its ports too.
    fn is_plain(&self) -> bool {
        self.fragment_offset == 0 && !self.more_fragments && self.header_len == self.fixed_len()
    }

    fn fixed_len(&self) -> usize {
        if self.source.is_ipv4() { 20 } else { 40 }
    }
}

/// A whole IP packet whose header has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    header: Header,
    bytes: Vec<u8>,
    number: Option<PacketNumber>,
}

/// What an ITR puts in the LISP header of every copy of one packet, so that RSUs can name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PacketNumber(NonZeroU32);

impl PacketNumber {
    /// `None` for 0, which stands for no number.
    pub fn new(number: u32) -> Option<Self> {
        NonZeroU32::new(number & xtr_common::NUMBER_MASK).map(Self)
    }

    /// The number in a LISP header, if it has one.
    pub(crate) fn in_header([first, _]: [u32; 2]) -> Option<Self> {
        Self::new(xtr_common::number_in(first))
    }

    pub fn get(self) -> u32 {
        self.0.get()
    }
}

impl std::ops::Deref for Packet {
    type Target = Header;

    fn deref(&self) -> &Header {
        &self.header
    }
}

impl Packet {
    /// Bytes after the packet are dropped.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let header = Header::of_excerpt(bytes)?;
        let bytes = bytes.get(..header.len)?;
        let intact =
            header.source.is_ipv6() || checksum(&[bytes.get(..header.header_len)?]) == [0; 2];
        intact.then(|| Self {
            header,
            bytes: bytes.into(),
            number: None,
        })
    }

    /// An IPv4 packet has DF set. `None` if the families differ or the payload is too long.
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8, payload: &[u8]) -> Option<Self> {
        let mut bytes = Vec::with_capacity(40 + payload.len());
        match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let [high, low] = u16::try_from(20 + payload.len()).ok()?.to_be_bytes();
                bytes.extend([
                    0x45,
                    0,
                    high,
                    low,
                    0,
                    0,
                    0x40,
                    0,
                    DEFAULT_TTL,
                    protocol,
                    0,
                    0,
                ]);
                bytes.extend(source.octets());
                bytes.extend(destination.octets());
                seal(&mut bytes, 20);
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let [high, low] = u16::try_from(payload.len()).ok()?.to_be_bytes();
                bytes.extend([0x60, 0, 0, 0, high, low, protocol, DEFAULT_TTL]);
                bytes.extend(source.octets());
                bytes.extend(destination.octets());
            }
            _ => return None,
        }
        bytes.extend(payload);
        Some(Self {
            header: Header::of_excerpt(&bytes)?,
            bytes,
            number: None,
        })
    }

    /// The number that it had in its tunnel, or is to have in the next. It is not part of its bytes.
    pub(crate) fn number(&self) -> Option<PacketNumber> {
        self.number
    }

    #[must_use]
    pub(crate) fn with_number(self, number: Option<PacketNumber>) -> Self {
        Self { number, ..self }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn payload(&self) -> &[u8] {
        self.bytes.get(self.header_len..).unwrap_or_default()
    }

    /// Sets the fields that a router changes.
    pub fn rewrite(&mut self, ttl: u8, tos: u8) {
        (self.header.ttl, self.header.tos) = (ttl, tos);
        if self.source.is_ipv4() {
            put(&mut self.bytes, 1, &[tos]);
            put(&mut self.bytes, 8, &[ttl]);
            seal(&mut self.bytes, self.header.header_len);
        } else {
            let first = be16(&self.bytes, 0).unwrap_or_default() & 0xf00f | u16::from(tos) << 4;
            put(&mut self.bytes, 0, &first.to_be_bytes());
            put(&mut self.bytes, 7, &[ttl]);
        }
    }

    fn word(&self, at: usize) -> Option<u32> {
        array(&self.bytes, at).map(u32::from_ne_bytes)
    }

    /// The hash that XDP computes for this packet.
    pub fn flow_hash(&self) -> u32 {
        let fold = |address| match address {
            IpAddr::V4(address) => u32::from_ne_bytes(address.octets()),
            IpAddr::V6(address) => xtr_common::fold(bytemuck::cast(address.octets())),
        };
        let ports = self
            .word(self.header_len)
            .filter(|_| self.is_plain() && xtr_common::has_ports(self.protocol));
        xtr_common::flow_hash(
            fold(self.source),
            fold(self.destination),
            self.protocol,
            ports.unwrap_or(0),
        )
    }

    /// The digest that XDP computes for this packet.
    pub(crate) fn digest(&self) -> u32 {
        let identity = array(&self.bytes, 4).map_or(0, u16::from_ne_bytes);
        xtr_common::digest(identity.into(), |index| {
            self.word(self.fixed_len() + index * 4)
        })
    }

    /// The UDP payload that carries this packet under a LISP header.
    pub fn behind(&self, header: [u32; 2]) -> Vec<u8> {
        [
            &header[0].to_be_bytes()[..],
            &header[1].to_be_bytes(),
            &self.bytes,
        ]
        .concat()
    }

    /// This packet in a tunnel, as XDP would send it (RFC 9300 §5.1 and §5.2).
    pub fn encapsulated(&self, source: IpAddr, rloc: IpAddr, header: [u32; 2]) -> Option<Self> {
        let hash = self.flow_hash();
        let len = u16::try_from(self.len + 16).ok()?;
        let udp = [xtr_common::source_port(hash), super::DATA_PORT, len, 0].map(u16::to_be_bytes);
        let mut outer = Self::new(
            source,
            rloc,
            UDP,
            &[udp.as_flattened(), &self.behind(header)].concat(),
        )?;
        if rloc.is_ipv6() {
            put(
                &mut outer.bytes,
                0,
                &(6 << 28 | hash & 0xf_ffff).to_be_bytes(),
            );
        }
        outer.rewrite(self.ttl, self.tos);
        Some(outer)
    }
}

/// The LISP header at the start of a UDP payload, its instance, and what follows it.
pub(crate) fn split_lisp_header(payload: &[u8]) -> Option<([u32; 2], u32, &[u8])> {
    let header = [array(payload, 0)?, array(payload, 4)?].map(u32::from_be_bytes);
    let instance = if header[0] & xtr_common::flag::INSTANCE == 0 {
        0
    } else {
        header[1] >> 8
    };
    Some((header, instance, payload.get(8..)?))
}

/// What encapsulation toward an RLOC adds to a packet.
pub(crate) fn overhead(rloc: IpAddr) -> usize {
    if rloc.is_ipv4() {
        xtr_common::OVERHEAD_V4
    } else {
        xtr_common::OVERHEAD_V6
    }
}

#[cfg(test)]
mod tests;
