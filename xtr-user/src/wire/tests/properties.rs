use std::net::IpAddr;

use proptest::{collection::vec, option, prelude::*, sample::Index, test_runner::RngSeed};

use super::*;
use crate::{
    geo::{Location, Point},
    wire::auth::Authentication,
};

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 0..6)
}

/// Those that `form` can hold.
fn positions() -> impl Strategy<Value = (Location, GeoForm)> {
    let point = (
        -324_000_000..=324_000_000_i64,
        -648_000_000..=648_000_000_i64,
    );
    let radius = prop_oneof![0..=65_535_u32, (0..=65_535_u32).prop_map(|km| km * 1000)];
    let forms = prop_oneof![
        Just(GeoForm::Type17),
        Just(GeoForm::Type5),
        Just(GeoForm::Type5Seconds)
    ];
    (
        point,
        any::<Option<i32>>(),
        any::<Option<u16>>(),
        option::of(radius),
        forms,
    )
        .prop_map(
            |((north, east), altitude, uncertainty_cm, radius_m, form)| {
                let point = |unit: i64| {
                    Point::from_milliarcseconds(north / unit * unit, east / unit * unit).unwrap()
                };
                let altitude_cm = altitude.map(i64::from);
                let location = match form {
                    GeoForm::Type5Seconds => Location {
                        altitude_cm: altitude_cm.map(|cm| cm / 100 * 100),
                        ..point(1000).into()
                    },
                    _ => Location {
                        point: point(1),
                        altitude_cm,
                        uncertainty_cm,
                        radius_m,
                    },
                };
                (location, form)
            },
        )
}

fn addresses() -> impl Strategy<Value = Address> {
    let letters = prop_oneof![
        any::<char>(),
        proptest::sample::select(&[',', '(', ')', '@', '/', '"', '\\', ' ', '\n', 'a'][..])
    ];
    let plain = prop_oneof![
        Just(Address::None),
        any::<IpAddr>().prop_map(Address::Ip),
        any::<[u8; 6]>().prop_map(|mac| Mac(mac).into()),
        vec(letters, 0..6).prop_filter_map("NUL", |name| Name::new(&String::from_iter(name))
            .ok()
            .map(Address::Name)),
    ];
    plain.prop_recursive(4, 24, 4, |inner| {
        (
            0..19,
            vec(inner, 3..5),
            any::<[u32; 3]>(),
            bytes(),
            positions(),
        )
            .prop_map(|(kind, items, [a, b, c], data, (location, form))| {
                let [address, second, third] = [0, 1, 2].map(|at| items[at].clone());
                let some = items[..c as usize % items.len()].to_vec();
                let ports = |word: u32| PortRange {
                    low: word as u16,
                    high: (word >> 16) as u16,
                };
                let bit = |n: u32| a >> n & 1 == 1;
                let (source_len, other_len) = (address.full_mask(), second.full_mask());
                Address::from(match kind {
                    0 => Lcaf::Null,
                    1 => Lcaf::AfiList(some),
                    2 => Lcaf::Instance {
                        id: a,
                        mask_len: if address == Address::None { b as u8 } else { 0 },
                        address,
                    },
                    3 => Lcaf::AsNumber { number: a, address },
                    4 => Lcaf::Application {
                        class: a >> 8,
                        protocol: a as u8,
                        local_ports: ports(b),
                        remote_ports: ports(c),
                        address,
                    },
                    5 => Lcaf::Geo {
                        location,
                        form,
                        address,
                    },
                    6 => Lcaf::OpaqueKey {
                        fields: 3,
                        wildcards: a as u16,
                        key: data.repeat(3),
                    },
                    7 => Lcaf::Nat {
                        server_port: a as u16,
                        etr_port: b as u16,
                        global: address,
                        server: second,
                        private: third,
                        rtrs: some,
                    },
                    8 => Lcaf::Nonce {
                        nonce: a >> 8,
                        address,
                    },
                    9 => Lcaf::Multicast {
                        instance: a,
                        source_len,
                        group_len: other_len,
                        source: address,
                        group: second,
                        padding: Default::default(),
                    },
                    10 => Lcaf::Elp(
                        some.into_iter()
                            .map(|address| ElpHop {
                                lookup: bit(0),
                                probe: bit(1),
                                strict: bit(2),
                                address,
                            })
                            .collect(),
                    ),
                    11 => Lcaf::SecurityKey {
                        algorithm: b as u8,
                        revoked: bit(0),
                        keys: vec![data; some.len()],
                        address,
                    },
                    12 => Lcaf::SourceDest {
                        source_len,
                        dest_len: other_len,
                        source: address,
                        dest: second,
                    },
                    13 => Lcaf::Rle(
                        some.into_iter()
                            .map(|address| RleEntry {
                                level: a as u8,
                                address,
                            })
                            .collect(),
                    ),
                    14 => Lcaf::Json {
                        binary: bit(0),
                        data: if bit(1) {
                            data
                        } else {
                            br#"{"a": [1, ")"]}"#.into()
                        },
                        address,
                    },
                    15 => Lcaf::KeyValue {
                        key: address,
                        value: second,
                    },
                    16 => Lcaf::Encapsulations {
                        formats: a,
                        address,
                    },
                    17 => Lcaf::Vendor { oui: a >> 8, data },
                    _ => Lcaf::Unknown {
                        kind: (a as u8).clamp(18, 254),
                        flags: b as u8,
                        reserved: c as u8,
                        body: data,
                    },
                })
            })
    })
}

fn records() -> impl Strategy<Value = Record> {
    let locator = (any::<[u8; 4]>(), any::<[bool; 3]>(), addresses()).prop_map(
        |(numbers, [local, probed, reachable], address)| {
            let [priority, weight, multicast_priority, multicast_weight] = numbers;
            Locator {
                priority,
                weight,
                multicast_priority,
                multicast_weight,
                local,
                probed,
                reachable,
                address,
            }
        },
    );
    use NegativeAction::*;
    let actions = proptest::sample::select(
        &[
            NoAction,
            NativelyForward,
            SendMapRequest,
            Drop,
            PolicyDenied,
            AuthFailure,
        ][..],
    );
    (
        addresses(),
        any::<(u32, bool)>(),
        actions,
        0..4096_u16,
        vec(locator, 0..3),
    )
        .prop_map(
            |(address, (ttl, authoritative), action, version, locators)| Record {
                eid: address.into(),
                ttl: Ttl(ttl),
                action,
                authoritative,
                version,
                locators,
            },
        )
}

fn messages() -> impl Strategy<Value = Message> {
    (
        0..7,
        any::<[bool; 8]>(),
        any::<u64>(),
        any::<Option<(u128, u64)>>(),
        vec(records(), 1..3),
    )
        .prop_map(|(kind, flags, nonce, ids, records)| {
            let ids = ids.map(|(xtr_id, site_id)| Ids { xtr_id, site_id });
            let auth = Authentication {
                key_id: nonce as u8,
                algorithm: (nonce >> 8) as u8,
                length: (nonce % 40) as u16,
            };
            let [a, b, c, d, e, f, g, h] = flags;
            let request = MapRequest {
                authoritative: a,
                probe: b,
                smr: c,
                pitr: d,
                smr_invoked: e,
                local_xtr: f,
                dont_reply: g,
                nonce,
                source_eid: records[0].eid.address.clone(),
                itr_rlocs: records
                    .iter()
                    .map(|record| record.eid.address.clone())
                    .collect(),
                queries: records
                    .iter()
                    .map(|record| Query {
                        eid: record.eid.clone(),
                        subscribe: h,
                    })
                    .collect(),
                record: records.get(1).cloned().map(Box::new),
                ids,
            };
            match kind {
                0 => Message::MapRequest(request),
                1 => Message::Ecm(Ecm {
                    ddt: a,
                    to_etr: b,
                    to_map_server: c,
                    ..Ecm::new(request, nonce as u16)
                }),
                2 => Message::MapReply(MapReply {
                    probe: a,
                    echo_nonce: b,
                    ..MapReply::new(nonce, records)
                }),
                3 => Message::MapRegister(MapRegister {
                    proxy_reply: a,
                    lisp_sec: b,
                    eid_notify: c,
                    use_ttl: d,
                    merge: e,
                    want_notify: f,
                    nonce,
                    auth,
                    records,
                    ids,
                }),
                4 => Message::MapNotify(MapNotify {
                    nonce,
                    auth,
                    records,
                    ids,
                }),
                5 => Message::MapNotifyAck(MapNotify {
                    nonce,
                    auth,
                    records,
                    ids,
                }),
                _ => Message::Extension {
                    sub_type: nonce as u16 & 0xfff,
                    body: nonce.to_be_bytes().into(),
                },
            }
        })
}

fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 512,
        rng_seed: RngSeed::Fixed(4342),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_address_survives_the_wire_and_its_text(address in addresses()) {
        prop_assert_eq!(&Address::decode(&address.encode()?)?, &address);
        let text = address.to_string();
        prop_assert!(!text.contains(char::is_control));
        prop_assert_eq!(text.parse::<Address>()?, address);
    }

    #[test]
    fn a_canonical_key_is_settled_and_covers_what_it_came_from(address in addresses(), mask_len in 0..=32_u8) {
        let original = Eid { address, mask_len };
        let key = original.canonical();
        prop_assert_eq!(&key.canonical(), &key);
        prop_assert!(key.covers(&key), "{}", key);
        prop_assert_eq!(key.ip(), original.ip());
    }

    #[test]
    fn a_message_survives_the_wire(message in messages()) {
        prop_assert_eq!(Message::decode(&message.encode()?)?, message);
    }

    #[test]
    fn a_damaged_message_is_refused_or_can_be_relayed(message in messages(), damage in vec(any::<(Index, u8)>(), 1..4)) {
        let mut bytes = message.encode()?;
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        if let Ok(decoded) = Message::decode(&bytes) {
            prop_assert_eq!(Message::decode(&decoded.encode()?)?, decoded);
        }
    }

    #[test]
    fn damaged_text_is_refused_or_prints_back(address in addresses(), at in any::<Index>(), letter in any::<char>()) {
        let mut letters: Vec<_> = address.to_string().chars().collect();
        *at.get_mut(&mut letters) = letter;
        if let Ok(parsed) = String::from_iter(letters).parse::<Address>() {
            prop_assert_eq!(parsed.to_string().parse::<Address>()?, parsed);
        }
    }
}
