use std::time::Duration;

use super::*;

/// Text, then the LCAF from its type on, laid out from the figures of the RFCs.
const FIGURES: &[(&str, &str)] = &[
    ("null()", "00 00 0000"),
    (
        "list(192.0.2.1,mac:02:00:00:00:00:01,name:a)",
        "01 00 0012 0001c0000201 0006020000000001 00116100",
    ),
    ("[7]192.0.2.1", "02 20 000a 00000007 0001c0000201"),
    ("[256/24]none", "02 18 0006 00000100 0000"),
    ("as(64496,192.0.2.1)", "03 00 000a 0000fbf0 0001c0000201"),
    (
        "app(46,17,80-81,443,192.0.2.1)",
        "04 00 0012 00002e11 00500051 01bb01bb 0001c0000201",
    ),
    (
        "geo5s:50.5,-4.01;alt=-3",
        "05 00 000e 80321e00 00040024 fffffffd 0000",
    ),
    (
        "geo5s(0,0,192.0.2.1)",
        "05 00 0012 80000000 80000000 7fffffff 0001c0000201",
    ),
    (
        "geo5:50.5,4;r=500",
        "05 00 0016 6400 0000 321b7740 04000000 00000000 01f4 0000 0000",
    ),
    ("opaque(0x01020304,2,0x1)", "06 00 0007 01 0001 01020304"),
    (
        "nat(4342,1024,192.0.2.1,none,10.0.0.1,192.0.2.9)",
        "07 00 0018 10f6 0400 0001c0000201 0000 00010a000001 0001c0000209",
    ),
    ("nonce(0xabcdef)", "08 00 0006 00abcdef 0000"),
    (
        "multicast(10.0.0.0/8,232.1.1.1/32,7)",
        "09 00 0014 00000007 0000 0820 00010a000000 0001e8010101",
    ),
    (
        "multicast(0.0.0.0/0,0.0.0.0/0)",
        "09 00 0014 00000000 0000 0000 000100000000 000100000000",
    ),
    (
        "elp(192.0.2.1@lookup@strict,192.0.2.2@probe)",
        "0a 00 0010 0005 0001c0000201 0002 0001c0000202",
    ),
    (
        "revoked-key(3,192.0.2.1,0xaabb,0xcc)",
        "0b 00 0011 02 00 03 01 0002aabb 0001cc 0001c0000201",
    ),
    (
        "source-dest(10.0.0.0/8,192.0.2.0/24)",
        "0c 00 0010 0000 0818 00010a000000 0001c0000200",
    ),
    (
        "rle(192.0.2.1@0,(192.0.2.2@0)@10)",
        "0d 00 0020 00000000 0001c0000201 0000000a 4003 0000 0d00 000a 00000000 0001c0000202",
    ),
    ("json({})", "0e 00 0006 0002 7b7d 0000"),
    ("binary-json(0xff,name:a)", "0e 01 0007 0001 ff 00116100"),
    (
        "key-value(name:a,192.0.2.1)",
        "0f 00 000a 00116100 0001c0000201",
    ),
    ("encap(0x5,192.0.2.1)", "10 00 000a 00000005 0001c0000201"),
    (
        "geo:-33.5,-70;r=100000;alt=12.34;u=2.5",
        "11 00 0016 9600 00fa 211b7740 46000000 000004d2 0064 0000 0000",
    ),
    (
        "geo:0,0;alt=35786000",
        "11 00 0016 7800 0000 00000000 00000000 02220d10 0000 0000 0000",
    ),
    ("vendor(0x00005e,0x01)", "ff 00 0005 0000005e 01"),
    ("lcaf(99,0x0102,0,7)", "63 07 0002 0102"),
];

fn lcaf(from_type: &str) -> Result<Address, DecodeError> {
    Address::decode(&unhex(&format!("4003 0000 {from_type}")))
}

#[test]
fn every_lcaf_is_as_its_figure_draws_it() {
    for (text, bytes) in FIGURES {
        assert_eq!(address(text).encode().unwrap()[4..], unhex(bytes), "{text}");
        assert_eq!(lcaf(bytes).unwrap().to_string(), *text);
    }
}

#[test]
fn the_faults_of_peers_are_read_as_they_were_meant() {
    for (text, bytes) in [
        ("json({})", "0e 00 0008 0002 7b7d 0000"),
        (
            "[7]geo5:1,2",
            "02 00 001a 00000007 4003 0000 0500 0016 6000 0000 01000000 02000000 00000000 0000 0000 0000",
        ),
        (
            "geo5:0,0",
            "05 00 0016 0000 0000 00000000 00000000 00000000 0000 0000 0000",
        ),
        (
            "multicast(10.1.0.2/32,232.1.1.1/32,7)",
            "09 00 0014 0000 00000007 0000 2020 00010a010002 0001e8010101",
        ),
        (
            "multicast(0.0.0.0/0,232.1.1.1/32)",
            "09 00 0014 0000 00000000 0000 0020 000100000000 0001e8010101",
        ),
        (
            "rle(list(192.0.2.1,name:a)@10,192.0.2.2@20)",
            "0d 00 0018 0000000a 0001c0000201 00116100 00000014 0001c0000202",
        ),
        ("[7]192.0.2.1", "02 20 000a 00000007 0001c0000201"),
        ("[7]name:a", "02 00 000a 00000007 0011 61006200"),
    ] {
        assert_eq!(lcaf(bytes), Ok(address(text)), "{text}");
    }
}

#[test]
fn values_out_of_range_are_refused() {
    for (cause, bytes) in [
        (
            "latitude",
            "11 00 0016 6000 0000 5a000001 00000000 00000000 0000 0000 0000",
        ),
        (
            "longitude",
            "11 00 0016 6000 0000 00000000 b5000000 00000000 0000 0000 0000",
        ),
        (
            "milliseconds",
            "11 00 0016 6000 0000 0036ee80 00000000 00000000 0000 0000 0000",
        ),
        ("60 or more", "05 00 000e 80003c00 80000000 7fffffff 0000"),
        (
            "mask length 33",
            "0c 00 0010 0000 2118 00010a000000 0001c0000200",
        ),
        ("equal fields", "06 00 0006 01 0000 010203"),
        ("address family 3", "01 00 0002 0003"),
        ("cut short in the name", "01 00 0003 0011 61"),
    ] {
        let error = lcaf(bytes).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(
        Eid::decode(&unhex("21 0001 0a000000")),
        Err(DecodeError::MaskLen(33))
    );
}

#[test]
fn nesting_stops_at_the_stated_depth() {
    let nest = |depth| (0..depth).fold(Address::None, |inner, _| Lcaf::AfiList(vec![inner]).into());
    let deepest = nest(MAX_DEPTH).encode().unwrap();
    assert_eq!(Address::decode(&deepest), Ok(nest(MAX_DEPTH)));
    assert_eq!(nest(MAX_DEPTH + 1).encode(), Err(EncodeError::TooDeep));
    let wrapped = format!("01 00 {:04x} {}", deepest.len(), hex::encode(&deepest));
    assert_eq!(lcaf(&wrapped), Err(DecodeError::TooDeep));
    assert!(
        "(".repeat(100_000)
            .parse::<Address>()
            .unwrap_err()
            .to_string()
            .contains("deep")
    );
}

#[test]
fn a_path_of_500_units_with_positions_fits_and_one_of_1100_does_not() {
    let reply = |units: u32| {
        let rle = RleEntry::path(
            (0..units).map(|n| address(&format!("list(2001:db8::{n:x},geo:50,4.{n})"))),
        );
        assert!(rle.is_sorted_by_key(|entry| entry.level));
        let record = Record::new(eid("10.0.0.7"), Ttl(1), vec![Locator::new(Lcaf::Rle(rle))]);
        Message::MapReply(MapReply::new(1, vec![record]))
    };
    assert_eq!(
        Message::decode(&reply(500).encode().unwrap()),
        Ok(reply(500))
    );
    assert!(matches!(reply(1100).encode(), Err(EncodeError::TooLong(_))));
    let crowded = record("10.0.0.7", &["192.0.2.1"; 256]);
    assert!(matches!(
        crowded.encode(),
        Err(EncodeError::TooMany { count: 256, .. })
    ));
}

#[test]
fn a_subscription_needs_its_xtr_id_but_not_its_site_id() {
    let request = "10100001 0000000000000009 0000 0001c0000201 8020 00010a000001";
    assert_eq!(
        Message::decode(&unhex(request)),
        Err(DecodeError::Truncated("xTR-ID"))
    );
    let Ok(Message::MapRequest(decoded)) =
        Message::decode(&unhex(&format!("{request} {:032x}", 5)))
    else {
        panic!()
    };
    assert_eq!(
        (decoded.ids, decoded.queries[0].subscribe),
        (
            Some(Ids {
                xtr_id: 5,
                site_id: 0
            }),
            true
        )
    );
}

#[test]
fn an_ecm_may_lack_its_ip_header_but_not_hold_another() {
    let request = "10000001 0000000000000009 0000 0001c0000201 0000 00116100";
    // The source port starts as an IPv4 header would.
    let Ok(Message::Ecm(mut ecm)) =
        Message::decode(&unhex(&format!("80000000 4500 10f6 0022 0000 {request}")))
    else {
        panic!()
    };
    assert_eq!(
        (
            ecm.source.port(),
            ecm.request().unwrap().queries[0].eid.canonical()
        ),
        (0x4500, eid("name:a"))
    );
    assert!(
        Message::decode(&unhex("80000000 10f6 10f6 000c 0000 80000000"))
            .unwrap_err()
            .to_string()
            .contains("another")
    );
    *ecm.message = Message::Ecm(ecm.clone());
    assert!(Message::Ecm(ecm).encode().is_err());
}

#[test]
fn an_extension_is_type_15() {
    let message = Message::Extension {
        sub_type: 0x123,
        body: vec![9],
    };
    assert_eq!(message.encode().unwrap(), [0xf1, 0x23, 9]);
}

#[test]
fn ttls_are_minutes_unless_the_top_bit_says_seconds() {
    let seconds = Duration::from_secs;
    assert_eq!(
        [Ttl(2), Ttl(0x8000_0005), Ttl(u32::MAX)].map(Ttl::duration),
        [120, 5, 86_400].map(seconds)
    );
    assert_eq!(
        [0, 1, 61].map(seconds).map(Ttl::from_duration),
        [Ttl(0), Ttl(1), Ttl(2)]
    );
    assert_eq!(
        [5, 120].map(seconds).map(Ttl::exact),
        [Ttl(0x8000_0005), Ttl(2)]
    );
    assert_eq!(Ttl::exact(Duration::MAX), Ttl(0x7fff_ffff));
}

#[test]
fn a_radius_too_long_for_metres_is_rounded_up() {
    let sent = decode_geo(&encode_geo(&"37,-122;r=96561".parse().unwrap())).unwrap();
    assert_eq!(sent.radius_m, Some(97_000));
}

#[test]
fn helpers_see_through_lists() {
    let unit = address("list(none,name:rsu-1,geo(50,4,192.0.2.1))");
    assert_eq!(
        (unit.ip(), unit.position()),
        ("192.0.2.1".parse().ok(), "50,4".parse().ok())
    );
    assert_eq!(unit.name().unwrap().as_str(), "rsu-1");
    let path = address("list(none,rle(list(192.0.2.1,geo:50,4)),elp(192.0.2.2))");
    assert_eq!((path.ip(), path.position()), (None, None));
    assert_eq!(
        (path.rle().unwrap().len(), path.elp().unwrap().len()),
        (1, 1)
    );
}

#[test]
fn positions_can_be_removed_from_any_depth_and_locators_made_plain() {
    let full = record(
        "10.0.0.7",
        &[
            "geo:1,2",
            "rle(list(192.0.2.1,geo:1,2),(geo5(1,2,192.0.2.2)))",
            "key-value(name:a,geo:1,2)",
            "elp(192.0.2.3,192.0.2.4)",
        ],
    );
    let (mut hidden, mut plain) = (full.clone(), full);
    hidden.edit_positions(|_| None);
    assert_eq!(
        hidden,
        record(
            "10.0.0.7",
            &[
                "rle(192.0.2.1,(192.0.2.2))",
                "key-value(name:a,none)",
                "elp(192.0.2.3,192.0.2.4)"
            ]
        )
    );
    plain.make_plain();
    assert_eq!(
        plain,
        record("10.0.0.7", &["192.0.2.1", "192.0.2.2", "192.0.2.3"])
    );
}

#[test]
fn a_channel_keeps_its_padding_until_it_is_a_key() {
    let body = "00000007 0000 0820 00010a000000 0001e8010101";
    let standard = unhex(&format!("08 4003 0000 09 00 0014 {body}"));
    let padded = unhex(&format!("08 4003 0000 09 00 0014 0000 {body}"));
    let read = Eid::decode(&padded).unwrap();
    assert_eq!(read, Eid::decode(&standard).unwrap());
    assert_eq!(read.encode().unwrap(), padded);
    assert_eq!(read.canonical().encode().unwrap(), standard);

    let mut ambiguous = address("multicast(0.0.0.0/0,128.0.0.0/1)");
    let before = ambiguous.encode().unwrap();
    ambiguous.pad();
    assert_eq!(ambiguous.encode().unwrap(), before);
}
