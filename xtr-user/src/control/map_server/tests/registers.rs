//! Who may register, and for how long.

use super::*;

fn host() -> Record {
    record(HOST, &["192.0.2.1"])
}

const MAPPED: &str = "10.2.0.7/32 192.0.2.1";
const UNMAPPED: &str = "10.0.0.0/8 natively-forward 1";

#[test]
fn every_form_is_accepted_and_answered_in_kind() {
    let mut rig = Rig::new();
    for form in Form::ALL {
        let auth = Authentication::new(3, form);
        let sent = rig.register_with(1, host(), |it| it.auth = auth);
        let notify = notifies(1, &sent)[0];
        assert_eq!((notify.auth, notify.nonce), (auth, rig.nonce));
    }
}

#[test]
fn each_refusal_is_silent_and_shown_with_its_reason() {
    let refused = |key, change: fn(&mut MapRegister), reason| {
        let mut rig = Rig::with("", "accept-auth = ['sha256']");
        let mut register = rig.message(1, host());
        change(&mut register);
        let message = Message::MapRegister(register);
        let bytes = message
            .encode_signed(&Secret::new(key))
            .or(message.encode());
        assert!(rig.send(1, &bytes.unwrap()).is_empty());
        assert!(rig.rejection().contains(reason), "{}", rig.rejection());
        assert_eq!(rig.server.show_status().registrations, 0);
    };
    refused("other", |_| {}, "the keys differ");
    refused(
        "key",
        |it| it.auth = Authentication::default(),
        "not authenticated",
    );
    refused("key", |it| it.auth.length = 1, "not supported");
    refused(
        "key",
        |it| it.auth = Authentication::new(0, Form::Sha1),
        "sha1 is not in",
    );
    refused("key", |it| it.records[0].eid = eid("10.0.0.0/7"), "no site");
    refused(
        "key",
        |it| it.records[0].eid = eid("[7]10.0.0.1"),
        "in instance 0",
    );
    refused(
        "key",
        |it| it.records[0].eid = eid("list(10.0.0.1,11.0.0.1)"),
        "no site",
    );
}

#[test]
fn a_key_opens_only_its_own_site_and_each_record_is_judged_alone() {
    let other = "[[map-server.sites]]\nname = 'other'\nkey = 'other'\neids = ['11.0.0.0/8']";
    let mut rig = Rig::with("", &format!("eids = ['10.0.0.0/8']\n{other}"));
    let foreign = record("11.0.0.1", &["192.0.2.1"]);
    let sent = rig.register_with(1, foreign, |it| it.records.push(host()));
    assert_eq!(text(&notifies(1, &sent)[0].records), MAPPED);
    assert_eq!(rig.ask("11.0.0.1"), "11.0.0.0/8 natively-forward 1");
    assert_eq!(
        rig.server.show_registrations().rejections[0]
            .site
            .as_deref(),
        Some("other")
    );
}

#[test]
fn a_replay_changes_nothing_and_a_retransmission_is_acknowledged() {
    let mut rig = Rig::new();
    let old = rig.message(1, record(HOST, &["192.0.2.9"]));
    let new = rig.message(1, host());
    for (register, answers) in [(&old, 1), (&new, 1), (&old, 0), (&new, 1)] {
        assert_eq!(rig.submit(1, register, "key").len(), answers);
    }
    assert_eq!(rig.ask(HOST), MAPPED);

    // Nor does the last one keep the registration alive, or bring it back.
    rig.pass(179);
    rig.submit(1, &new, "key");
    rig.pass(1);
    assert!(rig.submit(1, &new, "key").is_empty());
    assert_eq!(rig.ask(HOST), UNMAPPED);
    assert_eq!(rig.count(Counter::rejected_replay), 2);
}

#[test]
fn a_site_may_admit_routers_that_do_not_count() {
    let mut rig = Rig::with("", "replay-protection = false");
    for (nonce, rloc) in [(5, "192.0.2.8"), (5, "192.0.2.9"), (4, "192.0.2.1")] {
        rig.register_with(1, record(HOST, &[rloc]), |it| it.nonce = nonce);
        assert_eq!(rig.ask(HOST), format!("{HOST} {rloc}"));
    }
}

#[test]
fn an_older_version_from_the_same_site_is_refused() {
    let mut rig = Rig::new();
    for (router, version, accepted) in [(1, 4095, true), (2, 1, true), (1, 4095, false)] {
        let sent = rig.register_with(router, Record { version, ..host() }, |_| {});
        assert_eq!(sent.len(), usize::from(accepted));
    }
    assert_eq!(rig.records(ITR, HOST)[0].version, 1);
}

#[test]
fn a_registration_lasts_three_minutes_from_its_last_refresh_or_else_its_ttl() {
    let mut rig = Rig::new();
    rig.register_with(2, record("name:depot", &["192.0.2.2"]), |it| {
        it.use_ttl = true
    });
    rig.register(1, HOST, &["192.0.2.1"]);
    rig.pass(100);
    rig.register(1, HOST, &["192.0.2.1"]);
    rig.pass(179);
    assert_eq!(rig.ask(HOST), MAPPED);
    rig.pass(1);
    assert_eq!(rig.ask(HOST), UNMAPPED);
    rig.pass(319);
    assert_eq!(rig.ask("name:depot"), "name:depot 192.0.2.2");
    rig.pass(1);
    assert_eq!(rig.ask("name:depot"), "name:depot drop 1");
    assert_eq!(rig.server.next_deadline(), None);
}

#[test]
fn a_move_is_told_before_the_disk_has_it_and_acknowledged_after() {
    let mut rig = Rig::new();
    rig.register(1, HOST, &["192.0.2.1"]);
    rig.subscribe(ITR, HOST);
    rig.stalled = true;
    let sent = rig.register(2, HOST, &["192.0.2.2"]);
    let moved = ["10.2.0.7/32 192.0.2.2"];
    assert_eq!(rig.hear(1, &sent), moved);
    assert_eq!(rig.hear(ITR, &sent), moved);
    assert_eq!(sent.len(), 2);
    rig.stalled = false;
    assert_eq!(notifies(2, &rig.settle()).len(), 1);

    // The old router's withdrawal is late, and not of its registration any more.
    assert_eq!(rig.register_with(1, withdrawal(HOST), |_| {}).len(), 1);
    assert_eq!([rig.ask(HOST)], moved);
    let sent = rig.register_with(2, withdrawal(HOST), |_| {});
    assert_eq!(rig.hear(ITR, &sent), ["10.2.0.7/32 withdrawn"]);
}

#[test]
fn a_router_is_not_told_again_that_a_host_has_left_once_it_is_back() {
    let mut rig = Rig::new();
    rig.register(1, HOST, &["192.0.2.1"]);
    rig.register(2, HOST, &["192.0.2.2"]);
    assert_eq!(notifies(1, &rig.pass(3)).len(), 1);
    rig.register(1, HOST, &["192.0.2.1"]);
    assert!(notifies(1, &rig.pass(60)).is_empty());
}

#[test]
fn a_full_table_refuses_new_eids_only() {
    let mut rig = Rig::with("max-registrations = 1", "");
    rig.register(1, HOST, &["192.0.2.9"]);
    assert!(rig.register(1, "10.3.0.1", &["192.0.2.1"]).is_empty());
    assert!(rig.rejection().contains("max-registrations"));
    rig.register(1, HOST, &["192.0.2.1"]);
    assert_eq!(rig.ask(HOST), MAPPED);
}

#[test]
fn a_reload_drops_only_what_the_new_sites_forbid() {
    let mut rig = Rig::new();
    rig.register(1, HOST, &["192.0.2.1"]);
    rig.register(1, "name:bus", &["192.0.2.1"]);
    rig.subscribe(ITR, "name:bus");
    assert!(rig.server.reload(&settings("persist = false", "")).is_err());
    (rig.server.reload(&settings("", "eids = ['10.0.0.0/8']"))).unwrap();
    let sent = rig.pass(1);
    assert_eq!(rig.hear(ITR, &sent), ["name:bus withdrawn"]);
    assert_eq!(rig.ask(HOST), MAPPED);
}

#[test]
fn a_damaged_register_is_counted_and_changes_nothing() {
    let mut rig = Rig::new();
    let register = Message::MapRegister(rig.message(1, host()));
    let good = register.encode_signed(&"key".into()).unwrap();
    for at in 0..good.len() {
        let mut flipped = good.clone();
        flipped[at] ^= 1;
        assert!(rig.send(1, &flipped).is_empty() && rig.send(1, &good[..at]).is_empty());
    }
    let counters = rig.server.counters.iter();
    let lost =
        counters.filter(|(name, _)| name.starts_with("dropped") || name.starts_with("rejected"));
    assert_eq!(
        lost.map(|(_, count)| count).sum::<u64>(),
        2 * good.len() as u64
    );
    assert_eq!(rig.ask(HOST), UNMAPPED);
}
