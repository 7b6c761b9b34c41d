//! The fixed parts of the PDUs (ISO 10589 §9), and the checksum of an LSP.

use std::ops::Range;

use super::{
    LspId, SystemId,
    tlv::{self, Tlvs},
};

pub(super) const DISCRIMINATOR: u8 = 0x83;
/// In a hello's circuit type.
pub(super) const LEVEL_2: u8 = 0x02;
/// In an LSP's flags: no traffic may pass through this system.
pub(super) const OVERLOAD: u8 = 0x04;
/// In an LSP's flags: the type of a level-2 system.
pub(super) const LEVEL_2_SYSTEM: u8 = 0x03;
/// The fields of an LSP that change after it has been signed.
pub(super) const LIFETIME: Range<usize> = 10..12;
pub(super) const CHECKSUM: Range<usize> = 24..26;

const L1_LAN_HELLO: u8 = 15;
const L2_LAN_HELLO: u8 = 16;
const HELLO: u8 = 17;
const L1_LSP: u8 = 18;
const L2_LSP: u8 = 20;
const L1_CSNP: u8 = 24;
const L2_CSNP: u8 = 25;
const L1_PSNP: u8 = 26;
const L2_PSNP: u8 = 27;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the PDU is cut short")]
    Truncated,
    #[error("this is not version 1 of IS-IS")]
    Version,
    #[error("system IDs of length {0} are not supported, only of 6 bytes")]
    IdLength(u8),
    #[error("the sender allows {0} area addresses, where routers must agree on 3")]
    MaxAreas(u8),
    #[error("PDU type {0} is unknown")]
    Type(u8),
    #[error("a length in the header does not fit the PDU's type")]
    Length,
    #[error("TLV {0} runs past the end of the PDU")]
    Overrun(u8),
    #[error("TLV {0} has an impossible length or value")]
    Tlv(u8),
}

/// What tells one version of an LSP from another: its header, or a line of a sequence number PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Seconds; zero in a purge.
    pub lifetime: u16,
    pub id: LspId,
    pub sequence: u32,
    pub checksum: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Hello {
        lan: bool,
        circuit_type: u8,
        source: SystemId,
        /// Seconds.
        hold: u16,
    },
    Lsp {
        entry: Entry,
        flags: u8,
    },
    /// Complete if it has the range of IDs that it covers; otherwise partial.
    Snp {
        source: SystemId,
        range: Option<(LspId, LspId)>,
    },
}

/// A PDU whose header is sound and whose TLVs end where it does.
#[derive(Clone, Copy, Debug)]
pub struct Pdu<'a> {
    pub header: Header,
    /// A point-to-point hello serves both levels, and counts as level 2.
    pub level: u8,
    /// Without the frame's padding.
    pub bytes: &'a [u8],
    tlvs_at: usize,
}

/// Takes the next field off the front of `bytes`.
pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Malformed> {
    let (field, rest) = bytes.split_first_chunk().ok_or(Malformed::Truncated)?;
    *bytes = rest;
    Ok(*field)
}

impl Entry {
    pub(super) const LEN: usize = 16;

    pub(super) fn read(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(Self {
            lifetime: u16::from_be_bytes(take(bytes)?),
            id: LspId(u64::from_be_bytes(take(bytes)?)),
            sequence: u32::from_be_bytes(take(bytes)?),
            checksum: u16::from_be_bytes(take(bytes)?),
        })
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        [
            &self.lifetime.to_be_bytes()[..],
            &self.id.0.to_be_bytes(),
            &self.sequence.to_be_bytes(),
            &self.checksum.to_be_bytes(),
        ]
        .concat()
    }

    pub(crate) fn is_purge(self) -> bool {
        self.lifetime == 0
    }

    /// Greater is newer (ISO 10589 §7.3.16, with the tie-break of RFC 3719 §10).
    pub(super) fn recency(self) -> impl Ord {
        let checksum = if self.is_purge() { 0 } else { self.checksum };
        (self.sequence, self.is_purge(), checksum)
    }
}

impl<'a> Pdu<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let rest = &mut &*bytes;
        let [
            first,
            header_len,
            extension,
            id_len,
            kind,
            version,
            _,
            areas,
        ] = take(rest)?;
        if (first, extension, version) != (DISCRIMINATOR, 1, 1) {
            return Err(Malformed::Version);
        }
        // Zero stands for the usual value (RFC 3719 §3).
        if !matches!(id_len, 0 | 6) {
            return Err(Malformed::IdLength(id_len));
        }
        if !matches!(areas, 0 | 3) {
            return Err(Malformed::MaxAreas(areas));
        }
        let kind = kind & 0x1f;
        let (header, length) = Header::read(kind, rest)?;
        let (tlvs_at, length) = (bytes.len() - rest.len(), usize::from(length));
        if usize::from(header_len) != tlvs_at || length < tlvs_at {
            return Err(Malformed::Length);
        }
        let bytes = bytes.get(..length).ok_or(Malformed::Truncated)?;
        tlv::check(&bytes[tlvs_at..])?;
        let level_1 = matches!(kind, L1_LAN_HELLO | L1_LSP | L1_CSNP | L1_PSNP);
        Ok(Self {
            header,
            level: if level_1 { 1 } else { 2 },
            bytes,
            tlvs_at,
        })
    }

    pub(super) fn tlvs(&self) -> Tlvs<'a> {
        Tlvs::new(self.bytes, self.tlvs_at)
    }

    /// Only an LSP has a checksum, and that of a purge means nothing (ISO 10589 §7.3.16.4). Zero is
    /// never right (RFC 3719 §7).
    pub fn checksum_holds(&self) -> bool {
        match self.header {
            Header::Lsp { entry, .. } if !entry.is_purge() => {
                entry.checksum != 0 && fletcher(&self.bytes[LIFETIME.end..]) == (0, 0)
            }
            _ => true,
        }
    }
}

impl Header {
    /// With the length of the whole PDU.
    fn read(kind: u8, rest: &mut &[u8]) -> Result<(Self, u16), Malformed> {
        let length;
        let header = match kind {
            HELLO | L1_LAN_HELLO | L2_LAN_HELLO => {
                let [circuit_type, source @ ..] = take::<7>(rest)?;
                let hold = u16::from_be_bytes(take(rest)?);
                length = take(rest)?;
                // The local circuit ID; on a LAN a priority, and then the LAN's ID.
                take::<1>(rest)?;
                if kind != HELLO {
                    take::<7>(rest)?;
                }
                Self::Hello {
                    lan: kind != HELLO,
                    circuit_type: circuit_type & 0x03,
                    source: SystemId(source),
                    hold,
                }
            }
            L1_LSP | L2_LSP => {
                length = take(rest)?;
                let entry = Entry::read(rest)?;
                let [flags] = take(rest)?;
                Self::Lsp { entry, flags }
            }
            L1_CSNP | L2_CSNP | L1_PSNP | L2_PSNP => {
                length = take(rest)?;
                let [source @ .., _] = take::<7>(rest)?;
                let mut id = || take(rest).map(|id| LspId(u64::from_be_bytes(id)));
                let range = match kind {
                    L1_CSNP | L2_CSNP => Some((id()?, id()?)),
                    _ => None,
                };
                let source = SystemId(source);
                Self::Snp { source, range }
            }
            _ => return Err(Malformed::Type(kind)),
        };
        Ok((header, u16::from_be_bytes(length)))
    }

    /// A level-2 PDU with these TLVs; a hello is always point-to-point. An LSP has no checksum yet.
    pub(super) fn encode(self, tlvs: &[u8]) -> Vec<u8> {
        let mut out = vec![DISCRIMINATOR, 0, 1, 0, 0, 1, 0, 0];
        let kind = match self {
            Self::Hello {
                circuit_type,
                source,
                hold,
                ..
            } => {
                out.push(circuit_type);
                out.extend(source.0);
                out.extend(hold.to_be_bytes());
                // The length, and a circuit ID that the extended one replaces (RFC 5303 §2.2).
                out.extend([0, 0, 1]);
                HELLO
            }
            Self::Lsp { entry, flags } => {
                out.extend([0, 0]);
                out.extend(entry.to_bytes());
                out[CHECKSUM].fill(0);
                out.push(flags);
                L2_LSP
            }
            Self::Snp { source, range } => {
                out.extend([0, 0]);
                out.extend(source.0);
                out.push(0);
                range.map_or(L2_PSNP, |(first, last)| {
                    out.extend(first.0.to_be_bytes());
                    out.extend(last.0.to_be_bytes());
                    L2_CSNP
                })
            }
        };
        (out[1], out[4]) = (out.len() as u8, kind);
        out.extend(tlvs);
        let (at, length) = (if kind == HELLO { 17 } else { 8 }, out.len() as u16);
        out[at..at + 2].copy_from_slice(&length.to_be_bytes());
        out
    }
}

fn fletcher(bytes: &[u8]) -> (i64, i64) {
    bytes.iter().fold((0, 0), |(c0, c1), &byte| {
        let c0 = (c0 + i64::from(byte)) % 255;
        (c0, (c1 + c0) % 255)
    })
}

/// Chooses the two bytes that bring both of Fletcher's sums to zero (ISO 10589 §7.3.11).
pub fn set_checksum(lsp: &mut [u8]) {
    lsp[CHECKSUM].fill(0);
    let (c0, c1) = fletcher(&lsp[LIFETIME.end..]);
    let following = (lsp.len() - CHECKSUM.start - 1) as i64;
    let x = following * c0 - c1;
    // 255 stands in for zero.
    let bytes = [x, -x - c0].map(|sum| ((sum - 1).rem_euclid(255) + 1) as u8);
    lsp[CHECKSUM].copy_from_slice(&bytes);
}
