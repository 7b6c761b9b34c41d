use proptest::{collection::vec, prelude::*, sample::Index};

use super::*;
use crate::config::isis::{MAX_INTERFACES, MAX_RLOCS};

/// The first bytes of digests worked out in Python by the steps of RFC 5304 §2 and RFC 5310 §3.3,
/// for a short key and for one of 40 bytes: longer than some digests, shorter than any block.
#[test]
fn digests_match_an_independent_computation() {
    use Algorithm::*;
    for (algorithm, tlv_len, digests) in [
        (HmacMd5, 17, ["a3470fc6b14246ed", "85040fc873f5d451"]),
        (HmacSha1, 23, ["bf583220c0ab5246", "9b33a65f8322f414"]),
        (HmacSha224, 31, ["1893d2aed6b94bcb", "8e207b358a28f33a"]),
        (HmacSha256, 35, ["499571601024b677", "74dbb570f1fdd3f6"]),
        (HmacSha384, 51, ["9673b191d589e8b9", "508ba1a34b42d582"]),
        (HmacSha512, 67, ["9d397e9ccb9d900e", "3b0e33bbfc280149"]),
    ] {
        for (secret, digest) in ["secret", &"k".repeat(40)].into_iter().zip(digests) {
            let keys = Keys(vec![key(algorithm, 0x0102, secret)]);
            let entry = Entry {
                lifetime: 1200,
                id: system(0).fragment_zero(),
                sequence: 5,
                checksum: 0,
            };
            let hostname = Writer(vec![137, 1, b'a']);
            let bytes = keys.seal(Header::Lsp { entry, flags: 7 }, &hostname, 0);
            let kind = if algorithm == HmacMd5 { "36" } else { "030102" };
            let expected = format!("0a{tlv_len:02x}{kind}{digest}");
            let tlvs = hex::encode(&bytes[27..]);
            assert_eq!(tlvs[..expected.len()], expected, "{algorithm:?}");
        }
    }
}

#[test]
fn the_largest_settings_fit_fragment_zero() {
    let mut line = Line::new(1, |_, settings| {
        settings.area = vec![0x49; 13];
        settings.hostname = "h".repeat(255);
        settings.rlocs = vec!["2001:db8::1".parse().unwrap(); MAX_RLOCS];
        settings
            .keys
            .0
            .push(key(Algorithm::HmacSha512, 1, "secret"));
    });
    line.run(1);
    let lsp = line.nodes[0].database.all().next().unwrap().1;
    let mut neighbours = Writer::default();
    neighbours.neighbours(&[system(1); MAX_INTERFACES], 10);
    assert!(lsp.bytes.len() + neighbours.0.len() <= 1492);
    assert_eq!(lsp.description.addresses.len(), MAX_RLOCS);
}

#[test]
fn a_frame_gives_back_its_pdu_at_any_size() {
    for (len, length) in [(30, [0, 33]), (1497, [5, 0xdc]), (1498, [0x88, 0x70])] {
        let pdu = vec![0x83; len];
        let frame = frame::wrap([2; 6], &pdu);
        assert_eq!(frame[12..14], length);
        assert_eq!(frame::unwrap(&frame), Some(&pdu[..]));
    }
    assert_eq!(frame::in_payload(0x0800, &frame::SIGNATURE), None);
}

fn any_tlvs() -> impl Strategy<Value = Writer> {
    let code = prop_oneof![
        any::<u8>(),
        proptest::sample::select(&[9, 10, 132, 137, 232, 240, GEO][..])
    ];
    vec((code, vec(any::<u8>(), 0..40)), 0..6).prop_map(|tlvs| {
        let mut writer = Writer::default();
        tlvs.iter()
            .for_each(|(code, value)| writer.put(*code, value));
        writer
    })
}

fn any_header() -> impl Strategy<Value = Header> {
    let id = || prop_oneof![(1..4u64).prop_map(|n| n << 16), any::<u64>()].prop_map(LspId);
    let source = system(1);
    prop_oneof![
        (0..4u8, any::<u16>()).prop_map(move |(circuit_type, hold)| Header::Hello {
            lan: false,
            circuit_type,
            source,
            hold,
        }),
        (prop_oneof![Just(0), any::<u16>()], id(), any::<(u32, u8)>()).prop_map(
            |(lifetime, id, (sequence, flags))| {
                let entry = Entry {
                    lifetime,
                    id,
                    sequence,
                    checksum: 0,
                };
                Header::Lsp { entry, flags }
            }
        ),
        proptest::option::of((id(), id())).prop_map(move |range| Header::Snp { source, range }),
    ]
}

proptest! {
    #[test]
    fn a_pdu_reads_back_whole_and_never_in_part(header in any_header(), tlvs in any_tlvs(), cut: Index) {
        let bytes = header.encode(&tlvs.0);
        let padded = [&bytes[..], &[0; 9]].concat();
        let pdu = Pdu::parse(&padded).unwrap();
        prop_assert_eq!((pdu.header, pdu.bytes), (header, &bytes[..]));
        let mut again = Writer::default();
        pdu.tlvs().for_each(|tlv| again.put(tlv.code, tlv.value));
        prop_assert_eq!(again, tlvs);
        let part = Pdu::parse(&bytes[..cut.index(bytes.len())]);
        prop_assert_eq!(part.err(), Some(Malformed::Truncated));
    }

    #[test]
    fn the_checksum_notices_any_flipped_bit(tlvs in any_tlvs(), at: Index, bit in 0..8u8) {
        let mut bytes = lsp(LspId(7), 1, 100, &tlvs, &Keys::default());
        prop_assert!(Pdu::parse(&bytes).unwrap().checksum_holds());
        let at = 12 + at.index(bytes.len() - 12);
        bytes[at] ^= 1 << bit;
        prop_assert!(!Pdu::parse(&bytes).is_ok_and(|pdu| pdu.checksum_holds()));
    }

    #[test]
    fn a_signature_covers_all_but_lifetime_and_checksum(at: Index, bit in 0..8u8, md5: bool) {
        let algorithm = if md5 { Algorithm::HmacMd5 } else { Algorithm::HmacSha256 };
        let keys = Keys(vec![key(algorithm, 1, "secret")]);
        let mut bytes = lsp(LspId(7), 1, 100, &tlvs_of(1), &keys);
        let at = at.index(bytes.len());
        bytes[at] ^= 1 << bit;
        let accepted = Pdu::parse(&bytes).is_ok_and(|pdu| keys.verify(&pdu).is_ok());
        prop_assert_eq!(accepted, matches!(at, 10 | 11 | 24 | 25));
    }

    #[test]
    fn hellos_are_padded_to_the_link(room in 100..1498usize) {
        let header = Header::Hello { lan: false, circuit_type: 2, source: system(0), hold: 9 };
        let bytes = Keys::default().seal(header, &tlvs_of(0), room);
        prop_assert!((room - 1..=room).contains(&Pdu::parse(&bytes).unwrap().bytes.len()));
    }

    #[test]
    fn every_pdu_is_counted_once_and_none_upsets_the_system(
        pdus in vec((any_header(), any_tlvs(), proptest::option::of(any::<(Index, u8)>())), 1..8),
    ) {
        let outcomes = |line: &Line| -> u64 {
            let counters = serde_json::to_value(&line.nodes[0].counters).unwrap();
            (counters.as_object().unwrap().iter())
                .filter(|(name, _)| name.starts_with("dropped") || name.ends_with("received"))
                .filter_map(|(_, count)| count.as_u64())
                .sum()
        };
        let mut line = Line::converged(2);
        for (header, tlvs, damage) in pdus {
            let mut bytes = Keys::default().seal(header, &tlvs, 0);
            if let Some((at, byte)) = damage {
                *at.get_mut(&mut bytes) = byte;
            }
            let before = outcomes(&line);
            let _ = line.inject(&bytes);
            prop_assert_eq!(outcomes(&line), before + 1);
            line.run(1);
            line.nodes[0].report(line.now);
        }
    }
}
