//! Wrong wall clocks at the server and at its routers, and what a replay can still not do.

use super::*;
use crate::{
    config::peer,
    control::registrar::{Registrar, Settings, State},
};

const DAY: Duration = Duration::from_hours(24);
const SHARED: &str = "etcd = { endpoints = ['http://192.0.2.9:2379'] }";

fn register_for_its_ttl(rig: &mut Rig, key: &str) {
    rig.register_with(1, record(key, &["192.0.2.1"]), |it| it.use_ttl = true);
}

fn registrations(rig: &Rig) -> usize {
    rig.server.show_status().registrations
}

#[test]
fn a_ttl_counts_only_the_time_that_the_server_has_run() {
    let years = |count| SystemTime::UNIX_EPOCH + DAY * 365 * count;
    for (running, starting) in [(0, 57), (57, 0), (90, 600), (600, 57)] {
        let mut rig = Rig::new();
        register_for_its_ttl(&mut rig, "name:depot");
        rig.wall = years(running);
        rig.pass(100);
        rig.register(2, HOST, &["192.0.2.2"]);
        rig.register_with(2, withdrawal(HOST), |_| {});
        rig.wall = years(starting);
        rig.crash();
        for (seconds, left) in [(499, 1), (1, 0)] {
            rig.pass(seconds);
            assert_eq!(registrations(&rig), left, "{running} then {starting}");
        }
    }
}

#[test]
fn a_row_that_the_last_release_stamped_by_another_clock_keeps_its_ttl() {
    let mut rig = Rig::new();
    register_for_its_ttl(&mut rig, "name:before");
    let before = rig.disk.values_mut().find(|row| row.key[0] == b'r');
    before.unwrap().stamp = 5;
    register_for_its_ttl(&mut rig, "name:after");
    rig.crash();
    rig.pass(599);
    assert_eq!(registrations(&rig), 2);
}

#[test]
fn a_leap_of_the_clock_makes_no_server_forget_a_nonce() {
    for store in ["", SHARED] {
        let mut rig = Rig::with(store, "");
        let old = rig.message(1, record(HOST, &["192.0.2.9"]));
        rig.submit(1, &old, "key");
        rig.register(1, HOST, &["192.0.2.1"]);
        rig.wall += DAY * 365;
        rig.pass(1);
        rig.crash();
        for router in 2..10 {
            rig.register(router, &format!("10.3.0.{router}"), &["192.0.2.1"]);
        }
        assert!(rig.submit(1, &old, "key").is_empty());
    }
}

/// Our registrar for [`HOST`], whose nonces start at `start`.
fn registrar(start: SystemTime, change: impl FnOnce(&mut peer::MapServer)) -> Registrar {
    let mut server = peer::MapServer::new(ip(SERVER).into(), "key".into());
    change(&mut server);
    Registrar::new(Settings::new(vec![server], ids(1)), start)
}

/// Registers `record` and lets two seconds pass. Returns all that the registrar has sent.
fn run(rig: &mut Rig, registrar: &mut Registrar, record: Record, merge: bool) -> Vec<Vec<u8>> {
    let mut all: Vec<_> = registrar.set(rig.now, record, merge).datagrams;
    let mut done = 0;
    for _ in 0..2 {
        while let Some((_, bytes)) = all.get(done).cloned() {
            done += 1;
            for sent in rig.send(1, &bytes) {
                let output = registrar.on_message(rig.now, at(SERVER), &sent.message, &sent.bytes);
                all.extend(output.unwrap().datagrams);
            }
        }
        rig.pass(1);
        all.extend(registrar.on_timer(rig.now).datagrams);
    }
    all.drain(..done).map(|(_, bytes)| bytes).collect()
}

#[test]
fn a_router_whose_clock_went_back_catches_up_and_none_of_its_messages_can_be_replayed() {
    let channel = eid("multicast(10.1.0.2,232.1.1.1)").to_string();
    for (key, want_notify, state) in [
        (HOST, true, State::Registered),
        (HOST, false, State::Sent),
        (&channel, true, State::Registered),
    ] {
        let (mut rig, mut overheard) = (Rig::new(), Vec::new());
        for (days_behind, rloc) in [(0, "192.0.2.7"), (1, "192.0.2.8"), (20_000, "192.0.2.9")] {
            let start = rig.wall - DAY * days_behind;
            let mut etr = registrar(start, |server| server.want_notify = want_notify);
            let record = record(key, &[rloc]);
            overheard.extend(run(&mut rig, &mut etr, record, key != HOST));
            assert_eq!(rig.ask(key), format!("{key} {rloc}"));
            assert_eq!(etr.status(rig.now)[0].state, state);
            assert!(!etr.xtr_id_is_shared());
        }
        let changes = rig.count(Counter::registrations_changed);
        let refreshes = rig.count(Counter::registrations_refreshed);
        overheard.iter().for_each(|bytes| drop(rig.send(9, bytes)));
        assert_eq!(rig.count(Counter::registrations_changed), changes);
        assert_eq!(rig.count(Counter::registrations_refreshed), refreshes);
    }
}

#[test]
fn only_a_refusal_with_our_key_and_our_nonce_moves_the_nonce() {
    let mut rig = Rig::new();
    let mut etr = registrar(rig.wall, |_| {});
    run(&mut rig, &mut etr, record(HOST, &["192.0.2.1"]), false);
    let time = etr.nonce_time();
    let ours = time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
    let ours = ours.as_nanos() as u64;
    for (nonce, key, moves) in [
        (ours, None, false),
        (ours, Some("other"), false),
        (ours + 1, Some("key"), false),
        (ours, Some("key"), true),
    ] {
        let refusal = Refusal {
            what: Refused::Register,
            nonce,
            records: vec![(eid(HOST), Reason::Replay { last: ours + 1000 })],
        };
        let bytes = refusal.encode(key.map(Secret::from).as_ref()).unwrap();
        let message = Message::decode(&bytes).unwrap();
        assert!((etr.on_message(rig.now, at(SERVER), &message, &bytes)).is_some());
        assert_eq!(
            (etr.nonce_time() > time, etr.xtr_id_is_shared()),
            (moves, moves)
        );
    }
}
