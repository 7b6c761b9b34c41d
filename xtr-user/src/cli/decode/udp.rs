//! LISP's UDP datagrams, out of IP packets and their fragments.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, SocketAddr},
};

use crate::wire::{CONTROL_PORT, DATA_PORT};

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
/// Packets in reassembly, and fragments of one. Beyond either, the packet counts as incomplete.
const MOST_PACKETS: usize = 256;
const MOST_FRAGMENTS: usize = 128;

pub struct Ip<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// Of the whole packet, by its header.
    pub length: usize,
    fragment: Option<Fragment>,
    /// As much as was captured.
    payload: &'a [u8],
}

#[derive(Clone, Copy)]
struct Fragment {
    id: u32,
    offset: usize,
    more: bool,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    field(bytes, at).map(u16::from_be_bytes)
}

impl<'a> Ip<'a> {
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        match packet.first()? >> 4 {
            4 => Self::v4(packet),
            6 => Self::v6(packet),
            _ => None,
        }
    }

    fn v4(packet: &'a [u8]) -> Option<Self> {
        let (length, flags) = (usize::from(word(packet, 2)?), word(packet, 6)?);
        let fragment = Fragment {
            id: word(packet, 4)?.into(),
            offset: usize::from(flags & 0x1fff) * 8,
            more: flags & 0x2000 != 0,
        };
        Some(Self {
            source: field::<4>(packet, 12)?.into(),
            destination: field::<4>(packet, 16)?.into(),
            protocol: packet[9],
            length,
            fragment: (fragment.more || fragment.offset > 0).then_some(fragment),
            payload: packet.get(usize::from(packet[0] & 0xf) * 4..length.min(packet.len()))?,
        })
    }

    fn v6(packet: &'a [u8]) -> Option<Self> {
        let length = 40 + usize::from(word(packet, 4)?);
        let mut ip = Self {
            source: field::<16>(packet, 8)?.into(),
            destination: field::<16>(packet, 24)?.into(),
            protocol: packet[6],
            length,
            fragment: None,
            payload: packet.get(40..length.min(packet.len()))?,
        };
        // Hop-by-hop, routing, fragment and destination headers (RFC 8200 §4).
        while matches!(ip.protocol, 0 | 43 | 44 | 60) && ip.fragment.is_none() {
            let [next, mut words] = field(ip.payload, 0)?;
            if ip.protocol == 44 {
                let flags = word(ip.payload, 2)?;
                let id = u32::from_be_bytes(field(ip.payload, 4)?);
                ip.fragment = Some(Fragment {
                    id,
                    offset: usize::from(flags & !7),
                    more: flags & 1 != 0,
                });
                words = 0;
            }
            (ip.protocol, ip.payload) = (next, ip.payload.get(8 + 8 * usize::from(words)..)?);
        }
        Some(ip)
    }
}

pub struct Datagram {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: Result<Vec<u8>, String>,
}

/// The ports of a UDP header, if it is LISP's.
fn ports(udp: &[u8]) -> Option<(u16, u16)> {
    let (from, to) = (word(udp, 0)?, word(udp, 2)?);
    (to == DATA_PORT || to == CONTROL_PORT || from == CONTROL_PORT).then_some((from, to))
}

struct Partial {
    key: (IpAddr, IpAddr, u32),
    first_frame: u64,
    pieces: BTreeMap<usize, Vec<u8>>,
    length: Option<usize>,
}

impl Partial {
    fn whole(&self) -> Option<Vec<u8>> {
        let length = self.length?;
        let mut whole = Vec::new();
        for (offset, piece) in &self.pieces {
            let overlap = whole.len().checked_sub(*offset)?;
            whole.extend(piece.get(overlap..).unwrap_or_default());
        }
        (whole.len() >= length).then_some(whole)
    }

    /// Its first frame, if it is known to be LISP.
    fn loss(&self) -> Option<u64> {
        ports(self.pieces.get(&0)?).map(|_| self.first_frame)
    }
}

#[derive(Default)]
pub struct Reassembly {
    partial: VecDeque<Partial>,
    abandoned: Vec<u64>,
}

impl Reassembly {
    /// The LISP datagram that this packet holds or completes.
    pub fn datagram(&mut self, frame: u64, packet: &[u8]) -> Option<Datagram> {
        let ip = Ip::parse(packet).filter(|ip| ip.protocol == UDP)?;
        let udp = match ip.fragment {
            Some(fragment) => &self.add(frame, &ip, fragment)?,
            None => ip.payload,
        };
        let (from, to) = ports(udp)?;
        let length = word(udp, 4).map_or(UDP_HEADER, usize::from);
        // Of a data packet only the headers matter, so a short snapshot length does no harm.
        let end = if to == DATA_PORT {
            length.min(udp.len())
        } else {
            length
        };
        let payload = udp.get(UDP_HEADER..end).map(<[u8]>::to_vec);
        Some(Datagram {
            source: (ip.source, from).into(),
            destination: (ip.destination, to).into(),
            payload: payload.ok_or_else(|| {
                format!(
                    "its UDP length is {length}, and {} bytes were captured",
                    udp.len()
                )
            }),
        })
    }

    fn add(&mut self, frame: u64, ip: &Ip, fragment: Fragment) -> Option<Vec<u8>> {
        let key = (ip.source, ip.destination, fragment.id);
        let known = self.partial.iter().position(|partial| partial.key == key);
        let mut partial = (known.and_then(|at| self.partial.remove(at))).unwrap_or(Partial {
            key,
            first_frame: frame,
            pieces: BTreeMap::new(),
            length: None,
        });
        if partial.pieces.len() < MOST_FRAGMENTS {
            partial.pieces.insert(fragment.offset, ip.payload.to_vec());
        }
        if !fragment.more {
            partial.length = Some(fragment.offset + ip.payload.len());
        }
        let whole = partial.whole();
        if whole.is_none() {
            self.partial.push_back(partial);
        }
        if self.partial.len() > MOST_PACKETS {
            self.abandoned
                .extend(self.partial.pop_front().and_then(|oldest| oldest.loss()));
        }
        whole
    }

    /// The first frames of LISP packets that were never completed.
    pub fn incomplete(self) -> impl Iterator<Item = u64> {
        self.abandoned.into_iter().chain(
            self.partial
                .into_iter()
                .filter_map(|partial| partial.loss()),
        )
    }
}
