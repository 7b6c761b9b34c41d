//! Encoding addresses.

use std::net::IpAddr;

use super::{LOW_24, UNEVEN_KEY, afi, can_pad, divides, kind};
use crate::wire::{
    Address, GeoForm, Lcaf, Padding,
    bytes::{EncodeError, Encoded, MAX_COUNT, MAX_DEPTH, count, flag, length},
    position,
};

pub(super) fn write_address(address: &Address, out: &mut Vec<u8>, depth: usize) -> Encoded {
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
            if takes_padding(lcaf) {
                // The length does not count it.
                out.splice(start..start, [0, 0]);
            }
        }
    }
    Ok(())
}

/// Only where a reader can tell it from the standard form.
fn takes_padding(lcaf: &Lcaf) -> bool {
    matches!(lcaf, Lcaf::Multicast {
        padding: Padding(true),
        source: Address::Ip(source),
        group: Address::Ip(group),
        source_len,
        group_len,
        ..
    } if source.is_ipv4() == group.is_ipv4() && can_pad(*source_len, *group_len))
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
        Lcaf::Instance {
            mask_len,
            address: Address::None,
            ..
        } => return Ok([0, kind::INSTANCE, *mask_len]),
        // It means nothing beside an address, but Open Overlay Router knows its own EIDs only with 32.
        Lcaf::Instance { .. } => return Ok([0, kind::INSTANCE, 32]),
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
            ..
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
