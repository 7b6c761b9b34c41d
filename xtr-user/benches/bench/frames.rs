//! Frames, built from the inside out, that know which of their bits a router may choose.

use std::net::{IpAddr, SocketAddr};

use xtr::lab::layout::WORDS;

#[derive(Clone)]
pub struct Frame {
    pub bytes: Vec<u8>,
    /// The bits that must be as in `bytes`.
    mask: Vec<u8>,
    /// Where the IPv4 headers start, the outermost last.
    ipv4_headers: Vec<usize>,
}

fn checksum(bytes: &[u8]) -> u16 {
    let words = bytes.as_chunks().0.iter();
    let sum: u32 = words.map(|&word| u32::from(u16::from_be_bytes(word))).sum();
    let sum = (sum >> 16) + (sum & 0xffff);
    !(sum + (sum >> 16)) as u16
}

impl Frame {
    pub fn payload(length: usize) -> Self {
        Self {
            bytes: (0..length).map(|i| i as u8).collect(),
            mask: vec![0xff; length],
            ipv4_headers: Vec::new(),
        }
    }

    /// Puts a header in front, of which the bytes at `free` may be anything.
    fn under(mut self, header: &[&[u8]], free: &[usize]) -> Self {
        let header = header.concat();
        (self.ipv4_headers.iter_mut()).for_each(|at| *at += header.len());
        let mask = (0..header.len()).map(|at| if free.contains(&at) { 0 } else { 0xff });
        self.mask.splice(..0, mask);
        self.bytes.splice(..0, header);
        self
    }

    /// UDP with no checksum, in IP.
    pub fn udp(self, from: IpAddr, to: SocketAddr) -> Self {
        let length = self.bytes.len() as u16 + 8;
        let udp = [50_000, to.port(), length, 0].map(u16::to_be_bytes);
        let datagram = self.under(&[udp.as_flattened()], &[0, 1, 6, 7]);
        match (from, to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let total = (length + 20).to_be_bytes();
                let fixed = [0x45, 0, total[0], total[1], 0, 0, 0x40, 0, 64, 17, 0, 0];
                let header = [&fixed[..], &from.octets(), &to.octets()];
                let mut packet = datagram.under(&header, &[4, 5, 6, 8, 10, 11]);
                let sum = checksum(&packet.bytes[..20]);
                packet.bytes[10..12].copy_from_slice(&sum.to_be_bytes());
                packet.ipv4_headers.push(0);
                packet
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let [high, low] = length.to_be_bytes();
                let fixed = [0x60, 0, 0, 0, high, low, 17, 64];
                datagram.under(&[&fixed, &from.octets(), &to.octets()], &[1, 2, 3, 7])
            }
            _ => panic!("{from} and {to} are of different families"),
        }
    }

    pub fn lisp(self, from: IpAddr, to: IpAddr) -> Self {
        (self.under(&[&[0; 8]], &[0, 1, 2, 3, 7])).udp(from, (to, 4341).into())
    }

    /// In network 1.
    pub fn vxlan(self, from: IpAddr, to: IpAddr) -> Self {
        (self.under(&[&[8, 0, 0, 0, 0, 0, 1, 0]], &[])).udp(from, (to, 4789).into())
    }

    pub fn ethernet(self, from: [u8; 6], to: [u8; 6]) -> Self {
        let kind = match self.bytes[0] >> 4 {
            4 => [0x08, 0x00],
            _ => [0x86, 0xdd],
        };
        self.under(&[&to, &from, &kind], &[])
    }

    /// Lets these bits of the outermost IPv4 destination be anything.
    pub fn any_destination(self, bits: u32) -> Self {
        let outermost = self.ipv4_headers.len() - 1;
        self.free_destination(outermost, bits)
    }

    pub fn any_innermost_destination(self, bits: u32) -> Self {
        self.free_destination(0, bits)
    }

    fn free_destination(mut self, depth: usize, bits: u32) -> Self {
        let header = self.ipv4_headers[depth];
        self.mask[header + 16..][..4].copy_from_slice(&(!bits).to_be_bytes());
        self
    }

    /// Whether `other` is this frame, with right header checksums.
    pub fn matches(&self, other: &[u8]) -> bool {
        let mut pairs = self.bytes.iter().zip(other).zip(&self.mask);
        other.len() == self.bytes.len()
            && pairs.all(|((ours, theirs), mask)| (ours ^ theirs) & mask == 0)
            && (self.ipv4_headers.iter()).all(|&at| checksum(&other[at..at + 20]) == 0)
    }

    /// The first whole words and their mask, as the reflector takes them, and how many there are.
    pub fn words(&self) -> ([u64; WORDS], [u64; WORDS], u32) {
        let words = |bytes: &[u8]| {
            let chunks = bytes.as_chunks().0;
            std::array::from_fn(|i| chunks.get(i).map_or(0, |&word| u64::from_ne_bytes(word)))
        };
        let count = (self.bytes.len() / 8).min(WORDS) as u32;
        (words(&self.bytes), words(&self.mask), count)
    }
}
