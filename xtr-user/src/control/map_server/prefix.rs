//! The leading bits of an address of any fixed width, in an instance.

use std::{
    hash::{Hash, Hasher},
    net::IpAddr,
};

/// The kind of address that a prefix is of. Prefixes of different families never overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
    Mac,
    /// The first 16 bytes of a name.
    Name,
    /// This and the next two have no bits of their own; they only keep keys of one kind together.
    Geo,
    Opaque,
    Other,
}

impl Family {
    pub fn width(self) -> u8 {
        match self {
            Self::V4 => 32,
            Self::V6 | Self::Name => 128,
            Self::Mac => 48,
            Self::Geo | Self::Opaque | Self::Other => 0,
        }
    }
}

/// A prefix sorts just before everything that it covers, so a range of an ordered set finds that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    pub instance: u32,
    pub family: Family,
    /// Left-aligned. Two halves, because a `u128` would pad every table entry to 16 bytes.
    bits: [u64; 2],
    len: u8,
}

impl Hash for Prefix {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(self.bits());
        let kind = (self.family as u64) << 8 | u64::from(self.len);
        state.write_u64(u64::from(self.instance) << 32 | kind);
    }
}

fn mask(len: u8) -> u128 {
    !u128::MAX.checked_shr(len.into()).unwrap_or(0)
}

impl Prefix {
    /// Clears the bits past `len`. `None` if `len` is more than the family has.
    pub fn new(instance: u32, family: Family, octets: &[u8], len: u8) -> Option<Self> {
        let mut padded = [0; 16];
        padded.get_mut(..octets.len())?.copy_from_slice(octets);
        let whole = Self::all(instance, family);
        (len <= family.width()).then(|| whole.with(u128::from_be_bytes(padded) & mask(len), len))
    }

    pub fn ip(instance: u32, address: IpAddr, len: u8) -> Option<Self> {
        match address {
            IpAddr::V4(address) => Self::new(instance, Family::V4, &address.octets(), len),
            IpAddr::V6(address) => Self::new(instance, Family::V6, &address.octets(), len),
        }
    }

    pub fn all(instance: u32, family: Family) -> Self {
        Self {
            instance,
            family,
            bits: [0; 2],
            len: 0,
        }
    }

    fn with(self, bits: u128, len: u8) -> Self {
        Self {
            bits: [(bits >> 64) as u64, bits as u64],
            len,
            ..self
        }
    }

    fn bits(self) -> u128 {
        u128::from(self.bits[0]) << 64 | u128::from(self.bits[1])
    }

    pub fn octets(self) -> [u8; 16] {
        self.bits().to_be_bytes()
    }

    pub fn mask_len(self) -> u8 {
        self.len
    }

    pub fn is_host(self) -> bool {
        self.len == self.family.width()
    }

    /// The covering prefix of at most `len` bits.
    pub fn widened(self, len: u8) -> Self {
        let len = len.min(self.len);
        self.with(self.bits() & mask(len), len)
    }

    pub fn covers(self, other: Self) -> bool {
        other.widened(self.len) == self
    }

    /// A bound that sorts after everything that this covers, and before the rest.
    pub fn end(self) -> Self {
        self.with(self.bits() | !mask(self.len), u8::MAX)
    }

    /// The least length at which this stays clear of `other`, which is not inside it.
    pub fn clearance(self, other: Self) -> u8 {
        if (self.instance, self.family) != (other.instance, other.family) || other.covers(self) {
            return 0;
        }
        (self.bits() ^ other.bits()).leading_zeros() as u8 + 1
    }
}
