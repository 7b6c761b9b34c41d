//! Hand-made packets, built and read apart from the router's own code.

use std::net::IpAddr;

use anyhow::{Context, Result};
use xtr::lab::{Capture, Link};

use super::net::Site;

pub const UDP: u8 = 17;

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
    let sum = words.fold(0, |sum, word| {
        (sum + word) % 0x1_0000 + (sum + word) / 0x1_0000
    });
    (!sum as u16).to_be_bytes()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ip {
    pub from: IpAddr,
    pub to: IpAddr,
    pub ttl: u8,
    pub tos: u8,
    /// IPv4's flags and offset.
    pub fragment: u16,
    pub protocol: u8,
    pub payload: Vec<u8>,
}

impl Ip {
    pub const DF: u16 = 0x4000;

    /// From `port` to the discard port, with DF set.
    pub fn udp(from: &str, to: &str, port: u16, data: &[u8]) -> Self {
        let mut packet = Self::datagram(from, to, [port, 9], data);
        let sum = packet.transport_checksum();
        packet.payload[6..8].copy_from_slice(&sum);
        packet
    }

    /// Its checksum is zero.
    pub fn datagram(from: &str, to: &str, [source, destination]: [u16; 2], data: &[u8]) -> Self {
        let header = [source, destination, 8 + data.len() as u16, 0].map(u16::to_be_bytes);
        let (from, to): (IpAddr, _) = (from.parse().unwrap(), to.parse().unwrap());
        Self {
            from,
            to,
            ttl: 64,
            tos: 0,
            fragment: if from.is_ipv4() { Self::DF } else { 0 },
            protocol: UDP,
            payload: [header.as_flattened(), data].concat(),
        }
    }

    /// As [`Self::udp`], `len` bytes long in all.
    pub fn sized(from: &str, to: &str, len: usize) -> Self {
        let headers = Self::udp(from, to, 1, &[]).bytes().len();
        Self::udp(
            from,
            to,
            1,
            &(0..len - headers).map(|i| i as u8).collect::<Vec<_>>(),
        )
    }

    pub fn with(self, ttl: u8, tos: u8) -> Self {
        Self { ttl, tos, ..self }
    }

    pub fn under(&self, header: [u32; 2]) -> Vec<u8> {
        [header.map(u32::to_be_bytes).as_flattened(), &self.bytes()].concat()
    }

    pub fn tunnelled(&self, from: &str, to: &str, header: [u32; 2]) -> Self {
        Self::datagram(from, to, [50_000, 4341], &self.under(header))
    }

    /// An IPv4 packet in two fragments, which XDP leaves to the kernel and the slow path.
    pub fn in_two(&self) -> [Self; 2] {
        let (first, second) = self.payload.split_at(16);
        [(0x2000, first), (2, second)].map(|(fragment, part)| Self {
            fragment,
            payload: part.into(),
            ..self.clone()
        })
    }

    pub fn transport_checksum(&self) -> [u8; 2] {
        let rest = [self.protocol.into(), self.payload.len() as u16].map(u16::to_be_bytes);
        checksum(
            &[
                &octets(self.from),
                &octets(self.to),
                rest.as_flattened(),
                &self.payload,
            ]
            .concat(),
        )
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (len, addresses) = (
            self.payload.len() as u16,
            [octets(self.from), octets(self.to)].concat(),
        );
        if self.from.is_ipv6() {
            let first = (6 << 28 | u32::from(self.tos) << 20).to_be_bytes();
            return [
                &first[..],
                &len.to_be_bytes(),
                &[self.protocol, self.ttl],
                &addresses,
                &self.payload,
            ]
            .concat();
        }
        let words =
            [0x4500 | u16::from(self.tos), 20 + len, 7, self.fragment].map(u16::to_be_bytes);
        let mut header = [
            words.as_flattened(),
            &[self.ttl, self.protocol, 0, 0],
            &addresses,
        ]
        .concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        [header, self.payload.clone()].concat()
    }

    /// `None` too if the length or the header's checksum is wrong.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        match bytes.first()? {
            0x45 if checksum(bytes.get(..20)?) == [0; 2]
                && usize::from(word(2)?) == bytes.len() =>
            {
                Some(Self {
                    from: (*bytes[12..].first_chunk::<4>()?).into(),
                    to: (*bytes[16..].first_chunk::<4>()?).into(),
                    ttl: bytes[8],
                    tos: bytes[1],
                    fragment: word(6)?,
                    protocol: bytes[9],
                    payload: bytes[20..].into(),
                })
            }
            0x60..=0x6f if usize::from(word(4)?) + 40 == bytes.len() => Some(Self {
                from: (*bytes[8..].first_chunk::<16>()?).into(),
                to: (*bytes[24..].first_chunk::<16>()?).into(),
                ttl: bytes[7],
                tos: (word(0)? >> 4) as u8,
                fragment: 0,
                protocol: bytes[6],
                payload: bytes[40..].into(),
            }),
            _ => None,
        }
    }

    pub fn word(&self, at: usize) -> u16 {
        u16::from_be_bytes([self.payload[at], self.payload[at + 1]])
    }

    pub fn is_to_port(&self, port: u16) -> bool {
        self.protocol == UDP && self.fragment & 0x1fff == 0 && self.word(2) == port
    }

    /// The LISP header and the packet behind it.
    pub fn inside(&self) -> Option<([u32; 2], Self)> {
        let lisp = self.payload.get(8..).filter(|_| self.is_to_port(4341))?;
        let word = |at: usize| Some(u32::from_be_bytes(*lisp.get(at..)?.first_chunk()?));
        Some(([word(0)?, word(4)?], Self::read(&lisp[8..])?))
    }

    pub fn is_icmp_error(&self) -> bool {
        matches!(
            (self.protocol, self.payload.first()),
            (1, Some(3 | 11)) | (58, Some(..128))
        )
    }
}

/// The far end of one of a router's links: it sends to the router, and reads what that sends.
pub struct Tap {
    capture: Capture,
    router: [u8; 6],
    own: [u8; 6],
}

impl Tap {
    pub fn new(here: &Link, router: &Link) -> Result<Self> {
        Ok(Self {
            capture: Capture::new(here)?,
            router: router.mac()?,
            own: here.mac()?,
        })
    }

    /// On the host, and in the core.
    pub fn around(site: &Site) -> Result<(Self, Self)> {
        Ok((
            Self::new(&site.lan.eth0, &site.lan.access)?,
            Self::new(&site.uplink.core, &site.uplink.router)?,
        ))
    }

    pub fn send(&self, packet: &Ip) -> Result<()> {
        self.send_bytes(packet.from.is_ipv4(), &packet.bytes())
    }

    pub fn send_bytes(&self, v4: bool, packet: &[u8]) -> Result<()> {
        let ether_type = if v4 { [0x08, 0x00] } else { [0x86, 0xdd] };
        self.capture
            .send(&[&self.router[..], &self.own, &ether_type, packet].concat())
    }

    fn read(router: [u8; 6], frame: &[u8]) -> Option<Ip> {
        // Zeros may follow the packet in a frame of Ethernet's least length.
        let least = if frame.len() == 60 { 14 } else { frame.len() };
        (least..=frame.len())
            .filter(|&end| frame[6..12] == router && frame[end..].iter().all(|&byte| byte == 0))
            .find_map(|end| Ip::read(&frame[14..end]))
    }

    pub fn find(&mut self, what: &str, wanted: impl Fn(&Ip) -> bool) -> Result<Ip> {
        let router = self.router;
        let frame = self.capture.find(what, |frame| {
            Self::read(router, frame).is_some_and(|packet| wanted(&packet))
        })?;
        Self::read(router, &frame).context("it was read before")
    }

    pub fn drain(&mut self) -> Result<Vec<Ip>> {
        let frames = self.capture.drain()?;
        Ok(frames
            .iter()
            .filter_map(|frame| Self::read(self.router, frame))
            .collect())
    }

    /// The next packet made by [`Ip::udp`].
    pub fn delivery(&mut self) -> Result<Ip> {
        self.find("a delivery", |packet| packet.is_to_port(9))
    }

    /// The next such packet in a tunnel: the outer packet, the LISP header and the inner packet.
    pub fn tunnelled(&mut self) -> Result<(Ip, [u32; 2], Ip)> {
        let outer = self.find("a tunnelled packet", |outer| {
            outer.inside().is_some_and(|(_, inner)| inner.is_to_port(9))
        })?;
        let (header, inner) = outer.inside().context("it was read before")?;
        Ok((outer, header, inner))
    }

    pub fn icmp_error(&mut self) -> Result<Ip> {
        self.find("an ICMP error", Ip::is_icmp_error)
    }
}
