//! Checked reading and writing of big-endian fields, and the limits of the codec.

use crate::geo::RangeError;

use super::NameError;

/// How many LCAFs may lie inside one another.
pub const MAX_DEPTH: usize = 16;
/// The largest message: what one UDP datagram holds over IPv4.
pub const MAX_MESSAGE: usize = 65_507;
/// Records in a message, and locators in a record.
pub const MAX_COUNT: usize = 255;
/// ITR-RLOCs in a Map-Request.
pub const MAX_ITR_RLOCS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum DecodeError {
    #[error("cut short in the {0}")]
    Truncated(&'static str),
    #[error("unknown address family {0}")]
    UnknownAfi(u16),
    #[error("unknown message type {0}")]
    UnknownType(u8),
    #[error("LCAFs nest more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("{0} bytes is over the limit of {MAX_MESSAGE}")]
    TooLong(usize),
    #[error("mask length {0} is longer than the address")]
    MaskLen(u8),
    #[error("{0}")]
    Invalid(&'static str),
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(transparent)]
    Position(#[from] RangeError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EncodeError {
    #[error("LCAFs nest more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("{0} bytes do not fit in a message, which holds {MAX_MESSAGE}; split the list")]
    TooLong(usize),
    #[error("{count} {what} are more than the {limit} that fit")]
    TooMany {
        what: &'static str,
        count: usize,
        limit: usize,
    },
    #[error("{0}")]
    Invalid(&'static str),
}

pub(super) type Decoded<T> = Result<T, DecodeError>;
pub(super) type Encoded = Result<(), EncodeError>;

/// The bytes not yet read. Each read names its field for the error.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Reads a value that must fill `bytes`.
    pub fn whole<T>(bytes: &'a [u8], read: impl FnOnce(&mut Self) -> Decoded<T>) -> Decoded<T> {
        let mut reader = Self(bytes);
        let value = read(&mut reader)?;
        match reader.0 {
            [] => Ok(value),
            _ => Err(DecodeError::Invalid("bytes are left over")),
        }
    }

    #[inline]
    pub fn take(&mut self, len: usize, field: &'static str) -> Decoded<&'a [u8]> {
        self.0.split_off(..len).ok_or(DecodeError::Truncated(field))
    }

    #[inline]
    pub fn array<const N: usize>(&mut self, field: &'static str) -> Decoded<[u8; N]> {
        let (head, rest) = self
            .0
            .split_first_chunk()
            .ok_or(DecodeError::Truncated(field))?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub fn u16(&mut self, field: &'static str) -> Decoded<u16> {
        self.array(field).map(u16::from_be_bytes)
    }

    #[inline]
    pub fn u32(&mut self, field: &'static str) -> Decoded<u32> {
        self.array(field).map(u32::from_be_bytes)
    }

    #[inline]
    pub fn u64(&mut self, field: &'static str) -> Decoded<u64> {
        self.array(field).map(u64::from_be_bytes)
    }

    /// Bytes that follow their 16-bit length.
    pub fn counted(&mut self, field: &'static str) -> Decoded<&'a [u8]> {
        let len = self.u16(field)?;
        self.take(len.into(), field)
    }

    pub fn repeat<T>(
        &mut self,
        count: u8,
        mut read: impl FnMut(&mut Self) -> Decoded<T>,
    ) -> Decoded<Vec<T>> {
        // A count alone must not reserve memory: no item is shorter than two bytes.
        let mut items = Vec::with_capacity(usize::from(count).min(self.0.len() / 2));
        for _ in 0..count {
            items.push(read(self)?);
        }
        Ok(items)
    }

    pub fn until_end<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Decoded<T>,
    ) -> Decoded<Vec<T>> {
        let mut items = Vec::new();
        while !self.0.is_empty() {
            items.push(read(self)?);
        }
        Ok(items)
    }
}

/// Collects what `write` produces.
pub(super) fn written(write: impl FnOnce(&mut Vec<u8>) -> Encoded) -> Result<Vec<u8>, EncodeError> {
    let mut out = Vec::with_capacity(128);
    write(&mut out)?;
    Ok(out)
}

pub(super) fn count(count: usize, limit: usize, what: &'static str) -> Result<u8, EncodeError> {
    (u8::try_from(count).ok().filter(|_| count <= limit)).ok_or(EncodeError::TooMany {
        what,
        count,
        limit,
    })
}

pub(super) fn length(len: usize) -> Result<[u8; 2], EncodeError> {
    u16::try_from(len)
        .map(u16::to_be_bytes)
        .map_err(|_| EncodeError::TooLong(len))
}

/// `mask` if `set`.
pub(super) fn flag<T: Default>(set: bool, mask: T) -> T {
    if set { mask } else { T::default() }
}
