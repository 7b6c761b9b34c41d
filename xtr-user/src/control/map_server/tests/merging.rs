//! Lists that several routers make together.

use super::*;
use crate::geo::Point;

/// The routers on the host's path, in order.
fn path(rig: &mut Rig) -> Vec<IpAddr> {
    let records = rig.records(ITR, HOST);
    let entries = records[0].locators[0].address.rle().unwrap();
    entries.iter().map(|it| it.address.ip().unwrap()).collect()
}

fn join(rig: &mut Rig, router: u8, level: u8) -> Vec<Sent> {
    rig.merge(router, HOST, &format!("rle({}@{level})", ip(router)))
}

/// A step along three quarters of a circle, on which neither coordinate keeps its order.
fn on_curve(step: usize) -> Location {
    let centre = Point::new(50.0, 4.0).unwrap();
    centre.destination(step as f64 * 30.0, 2000.0).into()
}

/// In the order of [`on_curve`], which is not that of their addresses.
const CURVE: [u8; 10] = [7, 2, 9, 4, 1, 10, 5, 8, 3, 6];

fn assert_follows_curve(rig: &mut Rig) {
    let mut found = path(rig);
    if found[0] != ip(CURVE[0]) {
        found.reverse();
    }
    assert_eq!(found, CURVE.map(ip));
}

#[test]
fn entries_are_ordered_by_level_and_each_ends_on_its_own() {
    let mut rig = Rig::new();
    for (router, level) in [(1, 30), (2, 10), (3, 20), (4, 40)] {
        join(&mut rig, router, level);
    }
    assert_eq!(path(&mut rig), [2, 3, 1, 4].map(ip));
    rig.subscribe(ITR, HOST);
    rig.pass(100);
    for (router, level) in [(1, 30), (2, 10)] {
        assert_eq!(
            join(&mut rig, router, level).len(),
            1,
            "a refresh is no news"
        );
    }
    let sent = rig.register_with(4, withdrawal(HOST), |it| it.merge = true);
    assert_eq!(
        rig.hear(ITR, &sent),
        ["10.2.0.7/32 rle(192.0.2.2@10,192.0.2.3@20,192.0.2.1@30)"]
    );
    let sent = rig.pass(80);
    assert_eq!(
        rig.hear(ITR, &sent),
        ["10.2.0.7/32 rle(192.0.2.2@10,192.0.2.1@30)"]
    );
    join(&mut rig, 1, 5);
    assert_eq!(path(&mut rig), [1, 2].map(ip));
}

#[test]
fn a_router_with_a_new_xtr_id_is_listed_once() {
    let mut rig = Rig::new();
    join(&mut rig, 1, 10);
    rig.merge(9, HOST, "rle(192.0.2.1@20)");
    assert_eq!(rig.ask(HOST), "10.2.0.7/32 rle(192.0.2.1@20)");
}

#[test]
fn a_third_partys_lists_stay_as_they_came_and_stand_over_merged_ones() {
    let mut rig = Rig::new();
    join(&mut rig, 1, 10);
    let lists = [
        "rle(192.0.2.9@0,(192.0.2.8@0,192.0.2.7@0)@0,192.0.2.3@0)",
        "rle(192.0.2.3@10,192.0.2.2@0)",
    ];
    rig.register(9, HOST, &lists);
    assert_eq!(rig.records(ITR, HOST), [record(HOST, &lists)]);
    rig.register_with(9, withdrawal(HOST), |_| {});
    assert_eq!(path(&mut rig), [ip(1)]);
}

#[test]
fn plain_locators_merge_sorted() {
    let mut rig = Rig::new();
    for (router, rloc) in [
        (1, "2001:db8::1"),
        (2, "192.0.2.9"),
        (3, "192.0.2.3"),
        (4, "192.0.2.3"),
    ] {
        rig.merge(router, HOST, rloc);
    }
    assert_eq!(rig.ask(HOST), "10.2.0.7/32 192.0.2.3 192.0.2.9 2001:db8::1");
}

#[test]
fn without_levels_positions_order_a_curved_line() {
    let mut rig = Rig::new();
    for router in 1..=10 {
        let position = on_curve(CURVE.iter().position(|&it| it == router).unwrap());
        rig.merge(
            router,
            HOST,
            &format!("rle(list({},geo:{position})@0)", ip(router)),
        );
    }
    assert_follows_curve(&mut rig);
}

#[test]
fn positions_learnt_from_the_underlay_order_it_too() {
    let mut rig = Rig::new();
    (1..=10).for_each(|router| drop(join(&mut rig, router, 0)));
    assert!(path(&mut rig).is_sorted());
    rig.subscribe(ITR, HOST);
    let learnt = CURVE
        .iter()
        .enumerate()
        .map(|(step, &it)| (ip(it), on_curve(step)));
    rig.server.set_learnt(Arc::new(learnt.collect()));
    let sent = rig.settle();
    assert_eq!(rig.hear(ITR, &sent), [rig.ask(HOST)]);
    assert_follows_curve(&mut rig);
}

#[test]
fn a_vehicles_position_rides_beside_its_path_or_that_of_its_prefix() {
    for roaming in [HOST, "10.2.0.0/24"] {
        let mut rig = Rig::new();
        rig.merge(9, HOST, "geo:50,4");
        rig.merge(1, roaming, "rle(192.0.2.1@10)");
        assert_eq!(
            rig.subscribe(ITR, HOST),
            "10.2.0.7/32 rle(192.0.2.1@10) geo:50,4"
        );
        let sent = rig.merge(9, HOST, "geo:51,4");
        assert_eq!(
            rig.hear(ITR, &sent),
            ["10.2.0.7/32 rle(192.0.2.1@10) geo:51,4"]
        );
        let sent = rig.merge(2, roaming, "rle(192.0.2.2@20)");
        let both = "10.2.0.7/32 rle(192.0.2.1@10,192.0.2.2@20)";
        assert_eq!(rig.hear(ITR, &sent), [format!("{both} geo:51,4")]);
        let sent = rig.register_with(9, withdrawal(HOST), |it| it.merge = true);
        assert_eq!(rig.hear(ITR, &sent), [both]);
    }
}

#[test]
fn joins_merge_and_the_source_site_hears_of_them() {
    let mut rig = Rig::new();
    let channel = eid("multicast(10.1.0.2,232.1.1.1)").to_string();
    rig.register(9, "10.1.0.0/24", &["192.0.2.9"]);
    let mut join = |router, key: &str| {
        let entry = record(key, &[&format!("rle({}@128)", ip(router))]);
        let sent = rig.register_with(router, entry, |it| {
            (it.merge, it.want_notify) = (true, false)
        });
        assert!(notifies(router, &sent).is_empty());
        rig.hear(9, &sent).concat()
    };
    assert_eq!(join(2, &channel), format!("{channel} rle(192.0.2.2@128)"));
    assert_eq!(join(2, &channel), "");
    assert_eq!(
        join(1, &channel),
        format!("{channel} rle(192.0.2.1@128,192.0.2.2@128)")
    );
    let all = format!("{channel} rle(192.0.2.1@128,192.0.2.2@128,192.0.2.3@128)");
    assert_eq!(join(3, "multicast(0.0.0.0/0,232.1.1.1)"), all);
    assert_eq!(rig.ask(&channel), all);
    let other_source = rig.records(ITR, "multicast(10.1.0.3,232.1.1.1)");
    assert_eq!(
        other_source[0].locators[0].address,
        address("rle(192.0.2.3@128)")
    );
}
