use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::*;
use crate::isis::{adjacency::ThreeWay, database::MAX_LSPS};

fn hello(from: usize, option: Option<ThreeWay>) -> Vec<u8> {
    let mut tlvs = Writer::default();
    option.inspect(|option| tlvs.three_way(option));
    let header = Header::Hello {
        lan: false,
        circuit_type: 3,
        source: system(from),
        hold: 30,
    };
    header.encode(&tlvs.0)
}

fn plain_lsp(id: LspId, sequence: u32, lifetime: u16, tlvs: &Writer) -> Vec<u8> {
    lsp(id, sequence, lifetime, tlvs, &Keys::default())
}

#[test]
fn positions_cross_the_line_and_then_it_falls_quiet() {
    let mut line = Line::converged(4);
    for n in 0..4 {
        let all = (0..4).map(|n| (rloc(n), place(n))).collect();
        assert_eq!(line.positions(n), all);
    }
    let report = line.nodes[0].report(line.now);
    assert!(report.nodes.iter().all(|node| node.overload == Some(true)));
    let neighbour = &report.neighbours[0];
    assert_eq!(neighbour.hostname.as_deref(), Some("rsu-1"));
    assert_eq!(neighbour.distance_m, Some(1112.3));
    assert_eq!(neighbour.metric, Some(12));

    let sent = line.nodes[1].counters.lsps_sent;
    line.run(600);
    assert_eq!(line.nodes[1].counters.lsps_sent, sent);
    assert_eq!(line.nodes[0].changed_positions(line.now), None);
}

#[test]
fn the_handshake_follows_the_table_of_rfc_5303() {
    use State::*;
    let rows = [
        (&[][..], [Initializing, Up, Down]),
        (&[Down], [Initializing, Up, Up]),
        (&[Initializing], [Initializing, Up, Up]),
    ];
    for (before, row) in rows {
        for (received, expected) in [Down, Initializing, Up].into_iter().zip(row) {
            let mut line = Line::new(1, |_, _| {});
            for &state in before.iter().chain([&received]) {
                let option = ThreeWay {
                    state,
                    ..ThreeWay::new(9, None)
                };
                line.inject(&hello(1, Some(option))).unwrap();
            }
            let adjacency = line.nodes[0].adjacency("east");
            let state = adjacency.map_or(Down, |(_, state)| state);
            assert_eq!(state, expected, "{before:?}, then {received:?}");
        }
    }
}

#[test]
fn hellos_that_are_not_for_us_change_nothing() {
    let mut line = Line::new(1, |_, _| {});
    for (neighbour, circuit) in [(system(7), 2), (system(0), 1)] {
        let option = ThreeWay {
            state: State::Initializing,
            circuit: Some(1),
            neighbour: Some(neighbour),
            neighbour_circuit: Some(circuit),
        };
        let refusal = line.inject(&hello(1, Some(option)));
        assert_eq!(refusal, Err(Refusal::OtherCircuit));
    }
    assert_eq!(line.inject(&hello(0, None)), Err(Refusal::OwnSystemId));
    let mut level_1 = hello(1, None);
    level_1[8] = 1;
    assert_eq!(line.inject(&level_1), Err(Refusal::Level1));
    let mut bad_state = hello(1, Some(ThreeWay::new(1, None)));
    bad_state[22] = 3;
    assert_eq!(line.inject(&bad_state), Err(Malformed::Tlv(240).into()));
    let early = plain_lsp(system(5).fragment_zero(), 1, 100, &tlvs_of(5));
    assert_eq!(line.inject(&early), Err(Refusal::NoAdjacency));
    assert!(line.nodes[0].report(line.now).neighbours.is_empty());

    // A neighbour from before RFC 5303.
    line.inject(&hello(1, None)).unwrap();
    assert_eq!(line.neighbours_up(0), 1);
}

#[test]
fn a_link_that_works_one_way_never_comes_up() {
    let mut line = Line::new(2, |_, _| {});
    line.lose = Box::new(|from| from == 0);
    line.run(100);
    assert_eq!((line.neighbours_up(0), line.neighbours_up(1)), (0, 0));
    let padded = |(_, pdu): &(usize, Vec<u8>)| pdu.len() >= 1496;
    assert!(line.sent.iter().all(padded));
}

#[test]
fn flooding_survives_the_loss_of_a_third_of_all_pdus() {
    for seed in 0..10 {
        let mut line = Line::new(4, |_, _| {});
        let mut random = SmallRng::seed_from_u64(seed);
        line.lose = Box::new(move |_| random.random_ratio(1, 3));
        line.run(90);
        line.nodes[0].set_position(Some(place(9)));
        line.run(90);
        assert_eq!(line.knows(3, 0), Some(place(9)), "seed {seed}");
        assert_eq!(line.positions(0).len(), 4, "seed {seed}");
    }
}

#[test]
fn nothing_is_announced_unless_switched_on_and_known() {
    let mut line = Line::new(2, |n, settings| {
        settings.announce_position = n == 1;
        settings.position_in_hellos = true;
    });
    line.nodes[1].set_position(None);
    line.run(10);
    let has_geo =
        |(_, pdu): &(usize, Vec<u8>)| (Pdu::parse(pdu).unwrap().tlvs()).any(|tlv| tlv.code == GEO);
    assert!(!line.sent.iter().any(has_geo));

    line.reconfigure(0, |settings| settings.announce_position = true);
    line.run(1);
    assert_eq!(line.knows(1, 0), Some(place(0)));
    line.reconfigure(0, |settings| settings.announce_position = false);
    line.sent.clear();
    line.run(1);
    assert_eq!(line.nodes[1].changed_positions(line.now), Some([].into()));
    assert!(!line.sent.iter().any(has_geo));
    assert_eq!(line.nodes[1].counters.adjacencies_down, 0);
}

#[test]
fn a_moving_node_floods_at_a_bounded_rate_and_ends_on_its_last_position() {
    let mut line = Line::converged(2);
    let before = line.sequence(1, 0);
    for step in 1..=50 {
        line.nodes[0].set_position(Some(place(step)));
        line.run(1);
    }
    line.run(5);
    assert!((10..=11).contains(&(line.sequence(1, 0) - before)));
    assert_eq!(line.knows(1, 0), Some(place(50)));
}

#[test]
fn a_neighbour_that_floods_nothing_is_placed_by_its_hellos() {
    let mut line = Line::new(1, |_, _| {});
    let header = Pdu::parse(&hello(1, None)).unwrap().header;
    line.inject(&header.encode(&tlvs_of(1).0)).unwrap();
    assert_eq!(line.knows(0, 1), Some(place(1)));
    line.run(31);
    let positions = line.nodes[0].changed_positions(line.now).unwrap();
    assert!(!positions.contains_key(&rloc(1)));
}

#[test]
fn a_restarted_node_outbids_its_old_lsp_whatever_its_number() {
    for moves in 0..4 {
        for new_place in 20..26 {
            let mut line = Line::converged(3);
            for step in 0..moves {
                line.nodes[0].set_position(Some(place(10 + step)));
                line.run(6);
            }
            line.nodes[0] = line.boot(0, settings(0));
            line.nodes[0].set_position(Some(place(new_place)));
            line.run(4);
            assert_eq!(line.knows(2, 0), Some(place(new_place)));
            assert_eq!(line.knows(0, 2), Some(place(2)));
        }
    }
}

#[test]
fn leftovers_in_our_name_are_purged_and_a_purge_of_ours_is_outbid() {
    let mut line = Line::converged(2);
    let own = system(0).fragment_zero();
    let leftover = plain_lsp(LspId(own.0 + 1), 9, 1000, &tlvs_of(7));
    line.nodes[1].receive("west", &leftover, line.now).unwrap();
    assert_eq!(line.knows(1, 7), Some(place(0)));
    line.run(40);
    assert_eq!(line.knows(1, 7), None);

    (line.inject(&plain_lsp(own, 70, 0, &Writer::default()))).unwrap();
    line.run(2);
    assert_eq!(line.sequence(1, 0), 71);
}

#[test]
fn the_last_sequence_number_is_waited_out() {
    let mut line = Line::converged(2);
    let last = plain_lsp(system(0).fragment_zero(), u32::MAX, 1200, &tlvs_of(7));
    line.nodes[1].receive("west", &last, line.now).unwrap();
    line.inject(&last).unwrap();
    line.sent.clear();
    line.run(1259);
    assert!(line.sent.iter().all(|(from, _)| *from == 1));
    line.run(10);
    assert_eq!(line.knows(1, 0), Some(place(0)));
}

#[test]
fn a_silent_node_ages_out_and_the_living_are_refreshed() {
    let mut line = Line::converged(3);
    line.nodes.pop();
    line.run(31);
    assert_eq!(line.neighbours_up(1), 1);
    line.run(1100);
    assert_eq!(line.knows(0, 2), Some(place(2)));
    line.run(70);
    assert_eq!(line.knows(0, 2), None);
    line.run(3000);
    assert_eq!((line.nodes[0].lsp_count(), line.positions(0).len()), (2, 2));
}

#[test]
fn a_new_system_id_purges_the_old_one() {
    let mut line = Line::converged(3);
    line.reconfigure(0, |settings| settings.system = system(8));
    line.run(3);
    let nodes = line.nodes[2].report(line.now).nodes;
    let ids: Vec<_> = nodes.iter().map(|node| &node.system_id[10..]).collect();
    assert_eq!(ids, ["0002", "0003", "0009"]);
}

#[test]
fn unknown_and_unreadable_tlvs_are_flooded_intact() {
    let mut line = Line::converged(2);
    let mut with_sub_tlv = tlvs_of(5);
    with_sub_tlv.0[7] += 3;
    with_sub_tlv.0.extend([7, 1, 0xaa]);
    with_sub_tlv.put(199, b"unknown");
    let mut short = Writer::default();
    short.put(GEO, &[0; 16]);
    for (n, tlvs) in [(5, with_sub_tlv), (6, short)] {
        let id = system(n).fragment_zero();
        let sent = plain_lsp(id, 1, 1000, &tlvs);
        line.inject(&sent).unwrap();
        line.run(40);
        assert_eq!(
            line.nodes[1].database.get(id).unwrap().bytes[12..],
            sent[12..]
        );
    }
    let nodes = line.nodes[1].report(line.now).nodes;
    let position = nodes[2].position.as_ref().unwrap();
    assert_eq!(position.sub_tlvs.as_deref(), Some("0701aa"));
    assert_eq!((position.latitude, position.longitude), (50.05, -4.5));
    assert_eq!(nodes[3].position, None);
    assert_eq!(line.nodes[1].counters.bad_geo_tlvs, 1);
}

#[test]
fn a_later_fragment_counts_only_with_fragment_zero() {
    let mut line = Line::converged(2);
    let zero = system(5).fragment_zero();
    (line.inject(&plain_lsp(LspId(zero.0 + 2), 1, 99, &tlvs_of(5)))).unwrap();
    assert_eq!(line.knows(0, 5), None);
    (line.inject(&plain_lsp(zero, 1, 99, &Writer::default()))).unwrap();
    assert_eq!(line.knows(0, 5), Some(place(5)));
}

#[test]
fn a_large_database_is_synchronised_and_a_full_one_refuses() {
    let mut line = Line::converged(2);
    let filler = |n: usize| plain_lsp(LspId((n as u64 + 9) << 16), 1, 999, &Writer::default());
    (0..500).for_each(|n| line.inject(&filler(n)).unwrap());
    line.nodes[1] = line.boot(1, settings(1));
    line.run(2);
    assert_eq!(line.nodes[1].lsp_count(), 502);
    assert!(line.sent.iter().all(|(_, pdu)| pdu.len() <= 1497));

    (500..MAX_LSPS - 2).for_each(|n| line.inject(&filler(n)).unwrap());
    assert_eq!(line.inject(&filler(MAX_LSPS)), Err(Refusal::DatabaseFull));
}

#[test]
fn a_listener_learns_and_forgets_without_a_word() {
    let mut line = Line::converged(3);
    line.nodes[2].set_position(Some(place(7)));
    line.run(6);
    let mut settings = settings(9);
    settings.listen_only = true;
    let mut listener = line.boot(9, settings);
    for (_, pdu) in &line.sent {
        let _ = listener.receive("east", pdu, line.now);
        assert!(listener.poll(line.now).is_empty());
    }
    assert_eq!(
        listener.changed_positions(line.now),
        Some(line.positions(0))
    );
    while let Some(at) = listener.deadline() {
        assert!(listener.poll(at).is_empty());
    }
    assert_eq!(listener.changed_positions(line.now), Some([].into()));
    assert!(listener.leave(line.now).is_empty());
}

#[test]
fn only_the_same_key_brings_an_adjacency_up() {
    let right = key(Algorithm::HmacSha256, 1, "right");
    for (other, up) in [
        (Some(right.clone()), 1),
        (Some(key(Algorithm::HmacSha256, 1, "wrong")), 0),
        (Some(key(Algorithm::HmacSha256, 2, "right")), 0),
        (Some(key(Algorithm::HmacSha1, 1, "right")), 0),
        (Some(key(Algorithm::HmacMd5, 1, "right")), 0),
        (None, 0),
    ] {
        let keys = [Some(right.clone()), other];
        let mut line = Line::new(2, |n, settings| settings.keys.0.extend(keys[n].clone()));
        line.run(10);
        assert_eq!((line.neighbours_up(0), line.neighbours_up(1)), (up, up));
        assert_eq!(line.positions(0).len(), 1 + up);
    }
}

#[test]
fn keys_roll_over_without_a_flap() {
    let old = key(Algorithm::HmacMd5, 0, "old");
    let new = key(Algorithm::HmacSha512, 2, "new");
    let mut line = Line::new(3, |_, settings| settings.keys.0.push(old.clone()));
    line.run(3);
    for keys in [vec![&old, &new], vec![&new, &old], vec![&new]] {
        for n in 0..3 {
            line.reconfigure(n, |it| it.keys.0 = keys.iter().copied().cloned().collect());
            line.run(40);
            assert_eq!(line.positions(0).len(), 3);
        }
    }
    assert_eq!(line.nodes[1].counters.adjacencies_down, 0);
}

#[test]
fn a_forger_can_neither_purge_nor_use_up_sequence_numbers() {
    let keys = Keys(vec![key(Algorithm::HmacMd5, 0, "secret")]);
    let mut line = Line::new(2, |_, settings| settings.keys = keys.clone());
    line.run(3);
    let [own, other] = [0, 1].map(|n| system(n).fragment_zero());
    let mut zeroed = line.nodes[0].database.get(other).unwrap().bytes.clone();
    zeroed[pdu::LIFETIME].fill(0);
    assert_eq!(line.inject(&zeroed), Err(Refusal::ForgedPurge));
    let unsigned = plain_lsp(other, 99, 0, &Writer::default());
    assert_eq!(line.inject(&unsigned), Err(Refusal::Unauthenticated));
    assert_eq!(line.knows(0, 1), Some(place(1)));
    (line.inject(&lsp(other, 99, 0, &Writer::default(), &keys))).unwrap();
    assert_eq!(line.knows(0, 1), None);

    // As if signed with the key from before a restart (RFC 5304 §2.1).
    let old_keys = Keys(vec![key(Algorithm::HmacMd5, 0, "old")]);
    for sequence in [u32::MAX, 100, 200, 300, 400] {
        let old = lsp(own, sequence, 999, &tlvs_of(7), &old_keys);
        assert_eq!(line.inject(&old), Err(Refusal::WrongKey));
        line.run(2);
    }
    assert_eq!(line.sequence(1, 0), 301);
}
