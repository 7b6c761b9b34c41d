//! Fills in the defaults of `[isis]` that depend on the machine.

use std::net::IpAddr;

use sha2::{Digest, Sha256};

use crate::{
    config::{Config, isis::Isis},
    isis::{Key, Keys, Settings, SystemId},
};

/// A private area (AFI 49). At level 2 it need not be the neighbour's.
const DEFAULT_AREA: [u8; 3] = [0x49, 0x00, 0x01];

/// Completes the table. `fallback` is the system ID of a node that has neither a `net` nor an RLOC.
pub fn resolve(table: &Isis, fallback: SystemId) -> Settings {
    let derived = table.rlocs.first().map_or(fallback, system_id);
    let hostname = table.hostname.clone().unwrap_or_else(|| {
        let name = std::fs::read_to_string("/proc/sys/kernel/hostname");
        name.unwrap_or_default().trim().to_owned()
    });
    let keys = table.keys.iter().map(|key| Key {
        algorithm: key.algorithm,
        id: key.id.unwrap_or_default(),
        secret: key.secret().to_vec(),
        pdus: key.pdus.clone(),
    });
    let seconds = |time: std::time::Duration| time.as_secs().try_into().unwrap_or(u16::MAX);
    Settings {
        system: (table.net.as_ref()).map_or(derived, |net| SystemId(net.system)),
        area: (table.net.as_ref()).map_or(DEFAULT_AREA.into(), |net| net.area.clone()),
        hostname,
        rlocs: table.rlocs.clone(),
        geo_tlv: table.geo_tlv,
        announce_position: table.announce_position,
        position_in_hellos: table.position_in_hellos,
        position_interval: table.position_interval,
        listen_only: table.listen_only,
        hello_interval: table.hello_interval,
        hold_time: seconds(table.hold_time),
        lsp_lifetime: seconds(table.lsp_lifetime),
        metric: table.metric,
        metres_per_metric: table.metres_per_metric,
        keys: Keys(keys.collect()),
    }
}

/// The system ID for a node whose first IS-IS interface has this name and MAC address. All RSUs of
/// a line have one MAC address on their access side, so there the xTR-ID stands in for it.
pub fn fallback_id(config: &Config, interface: &str, mac: [u8; 6], xtr_id: u128) -> SystemId {
    let mut access = config.xtr.iter().flat_map(|xtr| &xtr.access);
    let mut id = mac;
    if config.rsu.is_some() && access.any(|name| name == interface) {
        id.copy_from_slice(&Sha256::digest(xtr_id.to_be_bytes())[..6]);
    }
    SystemId(id)
}

/// Makes a system ID from an IPv4 address as operators do by hand: 192.0.2.1 gives 1920.0000.2001.
/// No part of an IPv6 address is sure to be unique, so that is hashed.
fn system_id(rloc: &IpAddr) -> SystemId {
    let mut id = [0; 6];
    match rloc {
        IpAddr::V4(rloc) => {
            let digits = rloc
                .octets()
                .map(|octet| [octet / 100, octet / 10 % 10, octet % 10]);
            for (byte, pair) in id.iter_mut().zip(digits.as_flattened().chunks(2)) {
                *byte = pair[0] << 4 | pair[1];
            }
        }
        IpAddr::V6(rloc) => id.copy_from_slice(&Sha256::digest(rloc.octets())[..6]),
    }
    SystemId(id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rloc_has_a_system_id_of_its_own() {
        let id = |rloc: &str| system_id(&rloc.parse().unwrap()).to_string();
        assert_eq!(id("192.0.2.17"), "1920.0000.2017");
        assert_ne!(id("2001:db8:1::1"), id("2001:db8:2::1"));
    }
}
