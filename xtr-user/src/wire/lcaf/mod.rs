//! Addresses on the wire: the plain families, and the LCAFs of RFC 8060, 9306 and 10040.

mod read;
mod write;

use self::{read::read_address, write::write_address};
use super::{
    Address, Eid,
    bytes::{DecodeError, Decoded, EncodeError, Encoded, Reader, written},
};

mod afi {
    pub const NONE: u16 = 0;
    pub const IPV4: u16 = 1;
    pub const IPV6: u16 = 2;
    pub const MAC: u16 = 6;
    pub const NAME: u16 = 17;
    pub const LCAF: u16 = 16387;
    pub const ADDRESSES: [u16; 5] = [IPV4, IPV6, MAC, NAME, LCAF];
}

mod kind {
    pub const NULL: u8 = 0;
    pub const AFI_LIST: u8 = 1;
    pub const INSTANCE: u8 = 2;
    pub const AS_NUMBER: u8 = 3;
    pub const APPLICATION: u8 = 4;
    pub const OLD_GEO: u8 = 5;
    pub const OPAQUE_KEY: u8 = 6;
    pub const NAT: u8 = 7;
    pub const NONCE: u8 = 8;
    pub const MULTICAST: u8 = 9;
    pub const ELP: u8 = 10;
    pub const SECURITY_KEY: u8 = 11;
    pub const SOURCE_DEST: u8 = 12;
    pub const RLE: u8 = 13;
    pub const JSON: u8 = 14;
    pub const KEY_VALUE: u8 = 15;
    pub const ENCAPSULATIONS: u8 = 16;
    pub const GEO: u8 = 17;
    pub const VENDOR: u8 = 255;
}

const LOW_24: u32 = 0xff_ffff;
const UNEVEN_KEY: &str = "an opaque key must divide into 1 to 16 equal fields";

impl Address {
    /// An AFI and its address, and nothing after them.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Reader::whole(bytes, Self::read)
    }

    pub fn encode(&self) -> Result<Vec<u8>, EncodeError> {
        written(|out| self.write(out))
    }

    pub(super) fn read(r: &mut Reader) -> Decoded<Self> {
        read_address(r, 0)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) -> Encoded {
        write_address(self, out, 0)
    }
}

impl Eid {
    /// The mask length, then the address, as in a Map-Request.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Reader::whole(bytes, |r| {
            let [mask_len] = r.array("EID")?;
            Self::read(r, mask_len)
        })
    }

    pub fn encode(&self) -> Result<Vec<u8>, EncodeError> {
        written(|out| {
            out.push(self.mask_len);
            self.address.write(out)
        })
    }

    pub(super) fn read(r: &mut Reader, mask_len: u8) -> Decoded<Self> {
        let address = Address::read(r)?;
        check_mask(&address, mask_len)?;
        Ok(Self { address, mask_len })
    }
}

fn check_mask(address: &Address, len: u8) -> Decoded<()> {
    match address.takes_mask() && len > address.full_mask() {
        true => Err(DecodeError::MaskLen(len)),
        false => Ok(()),
    }
}

/// Padding moves a multicast LCAF's masks to where its source's AFI was, so they must not read as one.
fn can_pad(source_len: u8, group_len: u8) -> bool {
    !afi::ADDRESSES.contains(&u16::from_be_bytes([source_len, group_len]))
}

fn divides(fields: u8, key: &[u8]) -> bool {
    (1..=16).contains(&fields) && key.len().is_multiple_of(fields.into())
}
