//! What is written, when, and what comes back from it.

use super::*;

const SHARED: &str = "etcd = { endpoints = ['http://192.0.2.9:2379'] }";

#[test]
fn what_was_acknowledged_outlives_a_crash() {
    let mut rig = Rig::new();
    let old = rig.message(1, record(HOST, &["192.0.2.9"]));
    rig.submit(1, &old, "key");
    rig.register(1, HOST, &["192.0.2.1"]);
    for position in ["geo:50,4", "geo:51,4"] {
        rig.register_with(2, record("name:depot", &[position]), |it| it.use_ttl = true);
    }
    rig.register(3, "name:bus", &["192.0.2.3"]);
    rig.register_with(3, withdrawal("name:bus"), |_| {});
    rig.crash();
    assert!(rig.submit(1, &old, "key").is_empty());
    assert_eq!(rig.ask(HOST), "10.2.0.7/32 192.0.2.1");
    assert_eq!(rig.ask("name:depot"), "name:depot geo:51,4");
    assert_eq!(rig.ask("name:bus"), "name:bus drop 1");
}

#[test]
fn only_changes_wait_for_the_disk() {
    let mut rig = Rig::new();
    rig.register(1, HOST, &["192.0.2.1"]);
    rig.merge(9, HOST, "geo:50,4");
    rig.stalled = true;
    assert_eq!(rig.register(1, HOST, &["192.0.2.1"]).len(), 1);
    assert_eq!(rig.merge(9, HOST, "geo:51,4").len(), 1);
    for _ in 0..2 {
        assert!(rig.register(1, "name:bus", &["192.0.2.1"]).is_empty());
    }
    rig.stalled = false;
    assert_eq!(rig.settle().len(), 2);
}

#[test]
fn a_restart_does_not_start_a_long_ttl_afresh() {
    let mut rig = Rig::new();
    let register = |rig: &mut Rig, key| {
        rig.register_with(1, record(key, &["192.0.2.1"]), |it| it.use_ttl = true);
    };
    register(&mut rig, "name:once");
    register(&mut rig, "name:twice");
    rig.pass(200);
    register(&mut rig, "name:twice");
    rig.pass(100);
    rig.crash();
    for (seconds, left) in [(299, 2), (1, 1), (199, 1), (1, 0)] {
        rig.pass(seconds);
        assert_eq!(rig.server.show_status().registrations, left);
    }
}

#[test]
fn another_servers_registrations_do_not_expire_while_the_store_is_out_of_reach() {
    let (mut near, mut far) = (Rig::with(SHARED, ""), Rig::with(SHARED, ""));
    far.subscribe(ITR, HOST);
    near.register(1, HOST, &["192.0.2.1"]);
    near.disk
        .values()
        .for_each(|row| far.server.adopt(row).unwrap());
    let sent = far.settle();
    assert_eq!(far.hear(ITR, &sent), ["10.2.0.7/32 192.0.2.1"]);
    far.server.set_store_trouble(Some("cut off".into()));
    far.pass(600);
    far.server.set_store_trouble(None);
    far.pass(10);
    assert_eq!(far.server.show_status().registrations, 1);
    far.pass(30);
    assert_eq!(far.server.show_status().registrations, 0);
}

/// A row of each kind, as key, stamp and value. If this test fails, stores in the field no longer
/// read: give the new layout a new format number, and keep reading this one.
const FORMAT_1: &str = include_str!("format-1.txt");

#[test]
fn format_1_is_written_and_read_byte_for_byte() {
    let mut rig = Rig::new();
    rig.register(1, HOST, &["192.0.2.1"]);
    rig.merge(2, "name:bus", "rle(list(192.0.2.2,geo:50,4)@10)");
    rig.register_with(3, record("name:bus", &["rle(2001:db8::3@20)"]), |it| {
        (it.merge, it.use_ttl, it.ids) = (true, true, None);
    });
    rig.subscribe(ITR, HOST);
    let line = |row: &Row| {
        let value = hex::encode(row.value.as_ref().unwrap());
        format!("{} {} {value}\n", hex::encode(&row.key), row.stamp)
    };
    assert_eq!(rig.disk.values().map(line).collect::<String>(), FORMAT_1);

    let mut rig = Rig::new();
    for line in FORMAT_1.lines() {
        let fields: Vec<_> = line.split(' ').collect();
        let row = Row {
            key: hex::decode(fields[0]).unwrap(),
            stamp: fields[1].parse().unwrap(),
            value: hex::decode(fields[2]).ok(),
        };
        for cut in 0..row.value.as_ref().unwrap().len() {
            let mut short = row.clone();
            short.value.as_mut().unwrap().truncate(cut);
            assert!(rig.server.adopt(&short).is_err());
        }
        rig.server.adopt(&row).unwrap();
    }
    assert_eq!(
        rig.ask("name:bus"),
        "name:bus rle(list(192.0.2.2,geo:50,4)@10,2001:db8::3@20)"
    );
    assert!(
        rig.register(1, HOST, &["192.0.2.9"]).is_empty(),
        "nonce 1 is used"
    );
    let sent = rig.register(1, HOST, &["192.0.2.9"]);
    assert_eq!(rig.hear(ITR, &sent), ["10.2.0.7/32 192.0.2.9"]);
}
