use proptest::prelude::*;

use super::*;

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn fragmentable(payload: &[u8]) -> Packet {
    let mut bytes = Packet::new(ip("10.0.0.1"), ip("10.0.0.2"), UDP, payload)
        .unwrap()
        .bytes;
    bytes[6] = 0;
    seal(&mut bytes, 20);
    Packet::parse(&bytes).unwrap()
}

#[test]
fn the_checksum_is_that_of_rfc_1071() {
    assert_eq!(
        checksum(&[&[0x00, 0x01, 0xf2, 0x03], &[0xf4, 0xf5, 0xf6, 0xf7]]),
        [0x22, 0x0d]
    );
}

#[test]
fn fragments_fit_and_cover_the_payload() {
    let payload: Vec<u8> = (0..3000).map(|n| n as u8).collect();
    let pieces = fragment(&fragmentable(&payload), 1464).unwrap();
    let shape: Vec<_> = pieces
        .iter()
        .map(|p| (p.len, p.fragment_offset, p.more_fragments))
        .collect();
    assert_eq!(
        shape,
        [(1460, 0, true), (1460, 1440, true), (140, 2880, false)]
    );
    assert_eq!(
        pieces
            .iter()
            .flat_map(Packet::payload)
            .copied()
            .collect::<Vec<_>>(),
        payload
    );
}

#[test]
fn segments_number_their_bytes_and_only_the_last_ends_the_stream() {
    let mut tcp = vec![0; 20 + 2500];
    (tcp[7], tcp[12], tcp[13]) = (100, 5 << 4, 0x19);
    let (source, destination) = (ip("2001:db8::1"), ip("2001:db8::2"));
    let segments = segment(&Packet::new(source, destination, TCP, &tcp).unwrap(), 1060).unwrap();
    let shape = segments
        .iter()
        .map(|s| (s.len, be16(s.payload(), 6).unwrap(), s.payload()[13]));
    assert_eq!(
        shape.collect::<Vec<_>>(),
        [(1060, 100, 0x10), (1060, 1100, 0x10), (560, 2100, 0x19)]
    );
    for segment in segments {
        assert_eq!(
            transport_checksum(source, destination, TCP, segment.payload()),
            [0; 2]
        );
    }
}

#[test]
fn a_too_big_error_has_every_field_set() {
    let offender = Packet::new(ip("10.0.0.1"), ip("10.0.0.2"), UDP, &[7; 1480]).unwrap();
    let error = icmp::Error::TooBig(1464)
        .about(offender.bytes(), ip("10.0.0.254"))
        .unwrap();
    let header = [
        0x45, 0, 0x02, 0x40, 0, 0, 0x40, 0, 64, 1, 0x23, 0xbf, 10, 0, 0, 254, 10, 0, 0, 1,
    ];
    assert_eq!(error.bytes()[..20], header);
    assert_eq!(
        icmp::Error::read(&error),
        Some((icmp::Error::TooBig(1464), &offender.bytes()[..548]))
    );
    assert_eq!(
        icmp::Error::TimeExceeded.about(error.bytes(), ip("10.0.0.254")),
        None
    );
}

#[test]
fn the_digest_ignores_what_routers_change() {
    let mut packet = fragmentable(b"0123456789");
    let digest = packet.digest();
    packet.rewrite(3, 0xb8);
    assert_eq!(packet.digest(), digest);
    assert_ne!(fragmentable(b"0123x56789").digest(), digest);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn whatever_is_made_from_a_packet_fits(
        payload in proptest::collection::vec(any::<u8>(), 0..200),
        options in 0_u8..10,
        protocol in prop_oneof![Just(TCP), Just(2), Just(icmp::V4)],
        mtu in 0_usize..120,
    ) {
        let mut bytes = fragmentable(&payload).bytes;
        (bytes[0], bytes[9]) = (0x45 + options, protocol);
        seal(&mut bytes, 20 + usize::from(options) * 4);
        if let Some(packet) = Packet::parse(&bytes) {
            membership::read(&packet);
            icmp::Error::read(&packet);
            for piece in [fragment(&packet, mtu), segment(&packet, mtu)].into_iter().flatten().flatten() {
                prop_assert!(piece.len <= mtu);
            }
        }
    }
}
