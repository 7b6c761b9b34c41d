//! Decoding addresses, the malformed ones of deployed peers included.

use super::{LOW_24, UNEVEN_KEY, afi, can_pad, check_mask, divides, kind};
use crate::wire::{
    Address, ElpHop, GeoForm, Lcaf, Mac, Name, Padding, PortRange, RleEntry,
    bytes::{DecodeError, Decoded, MAX_DEPTH, Reader, flag},
    position::{self, GEO_BODY},
};

pub(super) fn read_address(r: &mut Reader, depth: usize) -> Decoded<Address> {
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
            let padded = kind == kind::MULTICAST && is_padded(r.0);
            let mut lcaf = read_lcaf(
                read_body(r, kind, padded)?,
                [flags, kind, reserved],
                depth + 1,
            )?;
            if let Lcaf::Multicast { padding, .. } = &mut lcaf {
                *padding = Padding(padded);
            }
            lcaf.into()
        }
        other => return Err(DecodeError::UnknownAfi(other)),
    })
}

/// Whether a multicast LCAF, from its length on, starts with two bytes of padding. They put the
/// masks where an AFI should be.
fn is_padded(lcaf: &[u8]) -> bool {
    matches!(*lcaf, [0, len, 0, 0, _, _, _, _, 0, 0, source_len, group_len, 0, family, ..]
        if matches!((len, family), (20, 1) | (44, 2)) && can_pad(source_len, group_len))
}

/// The body of an LCAF, with the three faults of lispers.net mended. None of them could be a
/// correct encoding.
fn read_body<'a>(r: &mut Reader<'a>, kind: u8, padded: bool) -> Decoded<Reader<'a>> {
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
        (kind::MULTICAST, _) if padded => _ = r.u16("LCAF body")?,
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
                padding: Padding::default(),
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
