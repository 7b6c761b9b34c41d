//! Addresses on the wire: the plain families, and the LCAFs of RFC 8060, 9306 and 10040.

use std::net::IpAddr;

use super::{
    Address, Eid, ElpHop, GeoForm, Lcaf, Mac, Name, PortRange, RleEntry,
    bytes::{
        DecodeError, Decoded, EncodeError, Encoded, MAX_COUNT, MAX_DEPTH, Reader, count, flag,
        length, written,
    },
    position::{self, GEO_BODY},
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

fn read_address(r: &mut Reader, depth: usize) -> Decoded<Address> {
    Ok(match r.u16("address family")? {
        afi::NONE => Address::None,
        afi::IPV4 => Address::Ip(r.array::<4>("IPv4 address")?.into()),
        afi::IPV6 => Address::Ip(r.array::<16>("IPv6 address")?.into()),
        afi::MAC => Address::Mac(Mac(r.array("MAC address")?)),
        afi::NAME => {
            let len =
                r.0.iter()
                    .position(|&byte| byte == 0)
                    .ok_or(DecodeError::Truncated("name"))?;
            let name = str::from_utf8(&r.take(len + 1, "name")?[..len])
                .map_err(|_| DecodeError::Invalid("a name is neither ASCII nor UTF-8"))?;
            Address::Name(Name::new(name)?)
        }
        afi::LCAF if depth == MAX_DEPTH => return Err(DecodeError::TooDeep),
        afi::LCAF => {
            let [_, flags, kind, reserved] = r.array("LCAF header")?;
            read_lcaf(read_body(r, kind)?, [flags, kind, reserved], depth + 1)?.into()
        }
        other => return Err(DecodeError::UnknownAfi(other)),
    })
}

/// The body of an LCAF, with the three faults of lispers.net mended. None of them could be a
/// correct encoding.
fn read_body<'a>(r: &mut Reader<'a>, kind: u8) -> Decoded<Reader<'a>> {
    let mut len = usize::from(r.u16("LCAF header")?);
    match (kind, r.0) {
        // The length is 2 too large.
        (kind::JSON, [high, low, rest @ ..]) => {
            let json = usize::from(u16::from_be_bytes([*high, *low]));
            if len == json + 6 && rest.get(json..json + 2) == Some(&[0, 0]) {
                len -= 2;
            }
        }
        // Around a position, the length is that of its printed form.
        (kind::INSTANCE, [_, _, _, _, 0x40, 0x03, _, _, kind::OLD_GEO, _, 0, 22, ..]) => len = 34,
        // Two bytes of padding come first, which puts the masks where an AFI should be.
        (kind::MULTICAST, [0, 0, _, _, _, _, 0, 0, source_len, group_len, 0, family, ..])
            if matches!((len, family), (20, 1) | (44, 2))
                && !afi::ADDRESSES.contains(&u16::from_be_bytes([*source_len, *group_len])) =>
        {
            r.u16("LCAF body")?;
        }
        _ => {}
    }
    r.take(len, "LCAF body").map(Reader)
}

/// Bytes left over in a body are skipped, as after a name's early NUL (RFC 9735 §3).
fn read_lcaf(mut body: Reader, [flags, kind, reserved]: [u8; 3], depth: usize) -> Decoded<Lcaf> {
    const FIELD: &str = "LCAF body";
    let r = &mut body;
    let address = |r: &mut Reader| read_address(r, depth);
    let prefix = |r: &mut Reader, len| address(r).and_then(|a| check_mask(&a, len).map(|()| a));
    let ports = |r: &mut Reader| {
        Decoded::Ok(PortRange {
            low: r.u16(FIELD)?,
            high: r.u16(FIELD)?,
        })
    };
    Ok(match kind {
        kind::NULL => Lcaf::Null,
        kind::AFI_LIST => Lcaf::AfiList(r.until_end(address)?),
        kind::INSTANCE => {
            let (id, address) = (r.u32(FIELD)?, address(r)?);
            // Open Overlay Router sends 32 beside a real address, where it means nothing.
            let mask_len = flag(address == Address::None, reserved);
            Lcaf::Instance {
                id,
                mask_len,
                address,
            }
        }
        kind::AS_NUMBER => Lcaf::AsNumber {
            number: r.u32(FIELD)?,
            address: address(r)?,
        },
        kind::APPLICATION => {
            let word = r.u32(FIELD)?;
            Lcaf::Application {
                class: word >> 8,
                protocol: word as u8,
                local_ports: ports(r)?,
                remote_ports: ports(r)?,
                address: address(r)?,
            }
        }
        kind::OLD_GEO => read_old_geo(*r, depth)?,
        kind::OPAQUE_KEY => {
            let [last_field] = r.array(FIELD)?;
            let (fields, wildcards) = (last_field.saturating_add(1), r.u16(FIELD)?);
            if !divides(fields, r.0) {
                return Err(DecodeError::Invalid(UNEVEN_KEY));
            }
            Lcaf::OpaqueKey {
                fields,
                wildcards,
                key: r.0.to_vec(),
            }
        }
        kind::NAT => Lcaf::Nat {
            server_port: r.u16(FIELD)?,
            etr_port: r.u16(FIELD)?,
            global: address(r)?,
            server: address(r)?,
            private: address(r)?,
            rtrs: r.until_end(address)?,
        },
        kind::NONCE => Lcaf::Nonce {
            nonce: r.u32(FIELD)? & LOW_24,
            address: address(r)?,
        },
        kind::MULTICAST => {
            let instance = r.u32(FIELD)?;
            let [_, _, source_len, group_len] = r.array(FIELD)?;
            Lcaf::Multicast {
                instance,
                source_len,
                group_len,
                source: prefix(r, source_len)?,
                group: prefix(r, group_len)?,
            }
        }
        kind::ELP => Lcaf::Elp(r.until_end(|r| {
            let flags = r.u16("ELP hop")?;
            Ok(ElpHop {
                lookup: flags & 4 != 0,
                probe: flags & 2 != 0,
                strict: flags & 1 != 0,
                address: address(r)?,
            })
        })?),
        kind::SECURITY_KEY => {
            let [count, _, algorithm, flags] = r.array(FIELD)?;
            Lcaf::SecurityKey {
                algorithm,
                revoked: flags & 1 != 0,
                keys: r.repeat(count, |r| Ok(r.counted("security key")?.to_vec()))?,
                address: address(r)?,
            }
        }
        kind::SOURCE_DEST => {
            let [_, _, source_len, dest_len] = r.array(FIELD)?;
            Lcaf::SourceDest {
                source_len,
                dest_len,
                source: prefix(r, source_len)?,
                dest: prefix(r, dest_len)?,
            }
        }
        kind::RLE => Lcaf::Rle(r.until_end(|r| read_rle_entry(r, depth))?),
        kind::JSON => Lcaf::Json {
            binary: reserved & 1 != 0,
            data: r.counted("JSON")?.to_vec(),
            address: address(r)?,
        },
        kind::KEY_VALUE => Lcaf::KeyValue {
            key: address(r)?,
            value: address(r)?,
        },
        kind::ENCAPSULATIONS => Lcaf::Encapsulations {
            formats: r.u32(FIELD)?,
            address: address(r)?,
        },
        kind::GEO => Lcaf::Geo {
            location: position::read(r)?,
            form: GeoForm::Type17,
            address: address(r)?,
        },
        kind::VENDOR => Lcaf::Vendor {
            oui: r.u32(FIELD)? & LOW_24,
            data: r.0.to_vec(),
        },
        _ => Lcaf::Unknown {
            kind,
            flags,
            reserved,
            body: r.0.to_vec(),
        },
    })
}

fn divides(fields: u8, key: &[u8]) -> bool {
    (1..=16).contains(&fields) && key.len().is_multiple_of(fields.into())
}

fn read_rle_entry(r: &mut Reader, depth: usize) -> Decoded<RleEntry> {
    let [_, _, _, level] = r.array("RLE entry")?;
    let mut address = read_address(r, depth)?;
    // lispers.net puts an entry's name where the next entry's reserved bits would be.
    if matches!(address, Address::Ip(_)) && r.0.starts_with(&afi::NAME.to_be_bytes()) {
        if depth == MAX_DEPTH {
            return Err(DecodeError::TooDeep);
        }
        address = Lcaf::AfiList(vec![address, read_address(r, depth)?]).into();
    }
    Ok(RleEntry { level, address })
}

/// Type 5 has two bodies. The right one is that which its address fills exactly. Each reading is
/// tried on the address's header alone, or nested positions would take exponential time.
fn read_old_geo(mut r: Reader, depth: usize) -> Decoded<Lcaf> {
    let fills = |at: usize| match r.0.get(at..) {
        Some([0x40, 0x03, _, _, _, _, high, low, rest @ ..]) => {
            usize::from(u16::from_be_bytes([*high, *low])) == rest.len()
        }
        Some(rest) => Reader::whole(rest, |r| read_address(r, MAX_DEPTH)).is_ok(),
        None => false,
    };
    let (location, form) = match fills(12) || !fills(GEO_BODY) {
        true => (position::read_seconds(&mut r)?, GeoForm::Type5Seconds),
        false => (position::read(&mut r)?, GeoForm::Type5),
    };
    Ok(Lcaf::Geo {
        location,
        form,
        address: read_address(&mut r, depth)?,
    })
}

fn write_address(address: &Address, out: &mut Vec<u8>, depth: usize) -> Encoded {
    let mut put = |afi: u16, bytes: &[u8]| {
        out.extend(afi.to_be_bytes());
        out.extend_from_slice(bytes);
    };
    match address {
        Address::None => put(afi::NONE, &[]),
        Address::Ip(IpAddr::V4(ip)) => put(afi::IPV4, &ip.octets()),
        Address::Ip(IpAddr::V6(ip)) => put(afi::IPV6, &ip.octets()),
        Address::Mac(mac) => put(afi::MAC, &mac.0),
        Address::Name(name) => {
            put(afi::NAME, name.as_str().as_bytes());
            out.push(0);
        }
        Address::Lcaf(_) if depth == MAX_DEPTH => return Err(EncodeError::TooDeep),
        Address::Lcaf(lcaf) => {
            let [flags, kind, reserved] = header(lcaf)?;
            put(afi::LCAF, &[0, flags, kind, reserved, 0, 0]);
            let start = out.len();
            write_lcaf(lcaf, out, depth + 1)?;
            let len = length(out.len() - start)?;
            out[start - 2..start].copy_from_slice(&len);
        }
    }
    Ok(())
}

/// Flags, type and the second reserved byte.
fn header(lcaf: &Lcaf) -> Result<[u8; 3], EncodeError> {
    let kind = match lcaf {
        Lcaf::Unknown {
            kind: ..=kind::GEO | kind::VENDOR,
            ..
        } => {
            return Err(EncodeError::Invalid("that LCAF type has a form of its own"));
        }
        Lcaf::Unknown {
            kind,
            flags,
            reserved,
            ..
        } => return Ok([*flags, *kind, *reserved]),
        Lcaf::Instance { mask_len, .. } => return Ok([0, kind::INSTANCE, *mask_len]),
        Lcaf::Json { binary, .. } => return Ok([0, kind::JSON, u8::from(*binary)]),
        Lcaf::Null => kind::NULL,
        Lcaf::AfiList(_) => kind::AFI_LIST,
        Lcaf::AsNumber { .. } => kind::AS_NUMBER,
        Lcaf::Application { .. } => kind::APPLICATION,
        Lcaf::OpaqueKey { .. } => kind::OPAQUE_KEY,
        Lcaf::Nat { .. } => kind::NAT,
        Lcaf::Nonce { .. } => kind::NONCE,
        Lcaf::Multicast { .. } => kind::MULTICAST,
        Lcaf::Elp(_) => kind::ELP,
        Lcaf::SecurityKey { .. } => kind::SECURITY_KEY,
        Lcaf::SourceDest { .. } => kind::SOURCE_DEST,
        Lcaf::Rle(_) => kind::RLE,
        Lcaf::KeyValue { .. } => kind::KEY_VALUE,
        Lcaf::Encapsulations { .. } => kind::ENCAPSULATIONS,
        Lcaf::Geo {
            form: GeoForm::Type17,
            ..
        } => kind::GEO,
        Lcaf::Geo { .. } => kind::OLD_GEO,
        Lcaf::Vendor { .. } => kind::VENDOR,
    };
    Ok([0, kind, 0])
}

fn low_24(value: u32) -> Result<u32, EncodeError> {
    match value {
        ..=LOW_24 => Ok(value),
        _ => Err(EncodeError::Invalid(
            "a class, nonce or OUI is wider than 24 bits",
        )),
    }
}

fn write_lcaf(lcaf: &Lcaf, out: &mut Vec<u8>, depth: usize) -> Encoded {
    let put = |address: &Address, out: &mut Vec<u8>| write_address(address, out, depth);
    match lcaf {
        Lcaf::Null => {}
        Lcaf::AfiList(items) => items.iter().try_for_each(|item| put(item, out))?,
        Lcaf::Instance {
            id: word, address, ..
        }
        | Lcaf::AsNumber {
            number: word,
            address,
        }
        | Lcaf::Encapsulations {
            formats: word,
            address,
        } => {
            out.extend(word.to_be_bytes());
            put(address, out)?;
        }
        Lcaf::Application {
            class,
            protocol,
            local_ports: local,
            remote_ports: remote,
            address,
        } => {
            out.extend((low_24(*class)? << 8 | u32::from(*protocol)).to_be_bytes());
            out.extend(
                [local.low, local.high, remote.low, remote.high]
                    .into_iter()
                    .flat_map(u16::to_be_bytes),
            );
            put(address, out)?;
        }
        Lcaf::OpaqueKey {
            fields,
            wildcards,
            key,
        } => {
            if !divides(*fields, key) {
                return Err(EncodeError::Invalid(UNEVEN_KEY));
            }
            out.push(fields - 1);
            out.extend(wildcards.to_be_bytes());
            out.extend(key);
        }
        Lcaf::Nat {
            server_port,
            etr_port,
            global,
            server,
            private,
            rtrs,
        } => {
            out.extend(server_port.to_be_bytes());
            out.extend(etr_port.to_be_bytes());
            [global, server, private]
                .into_iter()
                .chain(rtrs)
                .try_for_each(|address| put(address, out))?;
        }
        Lcaf::Nonce { nonce, address } => {
            out.extend(low_24(*nonce)?.to_be_bytes());
            put(address, out)?;
        }
        Lcaf::Multicast {
            instance,
            source_len,
            group_len,
            source,
            group,
        } => {
            out.extend(instance.to_be_bytes());
            out.extend([0, 0, *source_len, *group_len]);
            put(source, out)?;
            put(group, out)?;
        }
        Lcaf::Elp(hops) => {
            for hop in hops {
                out.extend([
                    0,
                    flag(hop.lookup, 4) | flag(hop.probe, 2) | flag(hop.strict, 1),
                ]);
                put(&hop.address, out)?;
            }
        }
        Lcaf::SecurityKey {
            algorithm,
            revoked,
            keys,
            address,
        } => {
            out.extend([
                count(keys.len(), MAX_COUNT, "keys")?,
                0,
                *algorithm,
                u8::from(*revoked),
            ]);
            for key in keys {
                out.extend(length(key.len())?);
                out.extend(key);
            }
            put(address, out)?;
        }
        Lcaf::SourceDest {
            source_len,
            dest_len,
            source,
            dest,
        } => {
            out.extend([0, 0, *source_len, *dest_len]);
            put(source, out)?;
            put(dest, out)?;
        }
        Lcaf::Rle(entries) => {
            for entry in entries {
                out.extend([0, 0, 0, entry.level]);
                put(&entry.address, out)?;
            }
        }
        Lcaf::Json { data, address, .. } => {
            out.extend(length(data.len())?);
            out.extend(data);
            put(address, out)?;
        }
        Lcaf::KeyValue { key, value } => {
            put(key, out)?;
            put(value, out)?;
        }
        Lcaf::Geo {
            location,
            form,
            address,
        } => {
            match form {
                GeoForm::Type5Seconds => position::write_seconds(location, out),
                GeoForm::Type5 | GeoForm::Type17 => out.extend(position::encode_geo(location)),
            }
            put(address, out)?;
        }
        Lcaf::Vendor { oui, data } => {
            out.extend(low_24(*oui)?.to_be_bytes());
            out.extend(data);
        }
        Lcaf::Unknown { body, .. } => out.extend(body),
    }
    Ok(())
}
