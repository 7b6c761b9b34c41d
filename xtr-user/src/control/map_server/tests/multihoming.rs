//! Several routers that register one site, and the sources that must hear of multicast receivers.

use super::*;

const BOTH: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
const MAPPED: &str = "10.2.0.7/32 192.0.2.1 192.0.2.2";
const UNMAPPED: &str = "10.0.0.0/8 natively-forward 1";

fn withdraw(rig: &mut Rig, router: u8) -> Vec<Sent> {
    rig.register_with(router, withdrawal(HOST), |_| {})
}

fn dual_homed(rig: &mut Rig) {
    for router in [1, 2, 1, 2] {
        rig.register(router, HOST, &BOTH);
    }
    rig.pass(1);
}

#[test]
fn the_mapping_ends_with_the_last_withdrawal_in_either_order_and_across_crashes() {
    for (order, crash) in [
        ([1, 2], false),
        ([2, 1], false),
        ([1, 2], true),
        ([2, 1], true),
    ] {
        let mut rig = Rig::new();
        dual_homed(&mut rig);
        rig.subscribe(ITR, HOST);
        for (router, left, published) in [(order[0], MAPPED, 0), (order[1], UNMAPPED, 1)] {
            if crash {
                rig.crash();
            }
            let sent = withdraw(&mut rig, router);
            assert_eq!(notifies(router, &sent).len(), 1);
            assert_eq!(rig.hear(ITR, &sent).len(), published);
            assert_eq!(rig.ask(HOST), left);
        }
    }
}

#[test]
fn a_standby_lasts_no_longer_than_its_own_registration() {
    for silent_for in [100, 200] {
        let mut rig = Rig::new();
        rig.register(1, HOST, &BOTH);
        for _ in 0..silent_for / 50 {
            rig.pass(50);
            rig.register(2, HOST, &BOTH);
        }
        withdraw(&mut rig, 2);
        assert_eq!(rig.ask(HOST) == MAPPED, silent_for < 180);
        rig.pass(80);
        assert_eq!(rig.ask(HOST), UNMAPPED);
    }
}

#[test]
fn nobody_stands_by_after_a_move_with_an_older_version_or_for_itself() {
    let changes: [fn(&mut MapRegister); 3] = [
        |it| it.records = vec![record(HOST, &["192.0.2.3"])],
        |it| it.records[0].version = 6,
        |it| it.ids = Some(ids(99)),
    ];
    for (router, change) in [2, 2, 1].into_iter().zip(changes) {
        let (mut rig, mut ours) = (Rig::new(), record(HOST, &BOTH));
        ours.version = 5;
        rig.register_with(1, ours.clone(), |_| {});
        rig.register_with(router, ours.clone(), change);
        rig.register_with(router, ours, |it| {
            change(it);
            it.records[0].ttl = Ttl::WITHDRAWN;
        });
        assert_eq!(rig.ask(HOST), UNMAPPED);
    }
}

#[test]
fn another_server_learns_the_standbys_from_the_store() {
    let shared = "etcd = { endpoints = ['http://192.0.2.9:2379'] }";
    let (mut near, mut far) = (Rig::with(shared, ""), Rig::with(shared, ""));
    dual_homed(&mut near);
    (near.disk.values()).for_each(|row| far.server.adopt(row).unwrap());
    far.nonce = near.nonce;
    for (router, left) in [(2, MAPPED), (1, UNMAPPED)] {
        withdraw(&mut far, router);
        assert_eq!(far.ask(HOST), left);
    }
}

#[test]
fn a_join_for_any_source_is_told_to_the_routers_of_the_sources_that_have_asked() {
    let mut rig = Rig::new();
    dual_homed(&mut rig);
    rig.register(3, "10.3.0.0/24", &["192.0.2.3"]);
    rig.merge(4, "10.4.0.7", "rle(192.0.2.4@0)");
    rig.merge(5, "10.4.0.7", "rle(192.0.2.5@1)");
    let channel = |source| eid(&format!("multicast({source},232.1.1.1)")).to_string();
    rig.ask_as(1, &channel("10.2.0.7"));
    rig.ask_as(4, &channel("10.4.0.7"));
    // A stranger's question makes no source of a site.
    rig.ask(&channel("10.3.0.1"));

    let any = "multicast(0.0.0.0/0,232.1.1.1)";
    let sent = rig.merge(9, any, "rle(192.0.2.9@128)");
    let news = |source| format!("{} rle(192.0.2.9@128)", channel(source));
    assert_eq!(
        [1, 2, 3, 4, 5].map(|router| rig.hear(router, &sent).concat()),
        [
            news("10.2.0.7"),
            news("10.2.0.7"),
            "".into(),
            news("10.4.0.7"),
            "".into()
        ]
    );
    let sent = rig.register_with(9, withdrawal(any), |it| it.merge = true);
    assert_eq!(rig.hear(1, &sent), [channel("10.2.0.7") + " withdrawn"]);
}
