//! ICMP errors, for IPv4 (RFC 792, RFC 1812 §4.3) and IPv6 (RFC 4443).

use std::net::IpAddr;

use super::{Header, Packet, array, checksum, put, transport_checksum};

pub const V4: u8 = 1;
pub(crate) const V6: u8 = 58;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// With the largest packet that fits.
    TooBig(u32),
    TimeExceeded,
    Unreachable,
}

/// An ICMP message of the addresses' family, with its checksum filled in.
pub(super) fn message(source: IpAddr, destination: IpAddr, mut body: Vec<u8>) -> Option<Packet> {
    let (protocol, sum) = match source {
        IpAddr::V4(_) => (V4, checksum(&[&body])),
        IpAddr::V6(_) => (V6, transport_checksum(source, destination, V6, &body)),
    };
    put(&mut body, 2, &sum);
    Packet::new(source, destination, protocol, &body)
}

impl Error {
    /// The error for the sender of `offender`, which may be cut short. `None` where none may be sent.
    pub fn about(self, offender: &[u8], from: IpAddr) -> Option<Packet> {
        let header = Header::of_excerpt(offender)?;
        let v4 = header.source.is_ipv4();
        let is_error = match (header.protocol, offender.get(header.header_len)) {
            (V4, Some(kind)) if v4 => matches!(kind, 3..=5 | 11 | 12),
            (V6, Some(&kind)) if !v4 => kind < 128,
            _ => false,
        };
        let to_group =
            header.destination.is_multicast() && (v4 || !matches!(self, Self::TooBig(_)));
        let no_sender = header.source.is_multicast() || header.source.is_unspecified();
        if is_error || to_group || no_sender || header.fragment_offset != 0 {
            return None;
        }
        let (kind, code, value) = match (self, v4) {
            (Self::TooBig(mtu), true) => (3, 4, mtu.min(u16::MAX.into())),
            (Self::TooBig(mtu), false) => (2, 0, mtu),
            (Self::TimeExceeded, true) => (11, 0, 0),
            (Self::TimeExceeded, false) => (3, 0, 0),
            (Self::Unreachable, true) => (3, 1, 0),
            (Self::Unreachable, false) => (1, 3, 0),
        };
        let room = if v4 { 576 - 28 } else { 1280 - 48 };
        let mut body = vec![kind, code, 0, 0];
        body.extend(value.to_be_bytes());
        body.extend(offender.iter().take(room));
        message(from, header.source, body)
    }

    /// The error in a packet, and the start of the packet that caused it.
    pub fn read(packet: &Packet) -> Option<(Self, &[u8])> {
        let body = packet.payload();
        let [kind, code] = array(body, 0)?;
        let value = u32::from_be_bytes(array(body, 4)?);
        let sum = match packet.source {
            IpAddr::V4(_) => checksum(&[body]),
            IpAddr::V6(_) => transport_checksum(packet.source, packet.destination, V6, body),
        };
        let error = match (packet.protocol, kind, code) {
            _ if sum != [0; 2] => return None,
            (V4, 3, 4) => Self::TooBig(value & 0xffff),
            (V6, 2, _) => Self::TooBig(value),
            (V4, 11, 0) | (V6, 3, 0) => Self::TimeExceeded,
            (V4, 3, _) | (V6, 1, _) => Self::Unreachable,
            _ => return None,
        };
        Some((error, body.get(8..)?))
    }
}
