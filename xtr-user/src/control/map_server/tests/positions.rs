//! Lookups by position, and who may read one.

use super::*;
use crate::geo::Point;

const READERS: &str = "position-readers = ['192.0.2.51']";
const READER: u8 = 51;

fn names(rig: &mut Rig, point: &str) -> Vec<String> {
    let locators = rig
        .records(ITR, point)
        .into_iter()
        .flat_map(|it| it.locators);
    locators.map(|it| it.address.to_string()).collect()
}

#[test]
fn circles_hold_their_rims_at_the_poles_the_date_line_and_zero() {
    for (latitude, longitude) in [
        (50.0, 4.0),
        (89.999, 0.0),
        (-90.0, 0.0),
        (10.0, 180.0),
        (-10.0, -179.999),
        (0.0, 0.0),
    ] {
        let mut rig = Rig::new();
        let centre = Point::new(latitude, longitude).unwrap();
        rig.register(
            1,
            &format!("geo:{latitude},{longitude};r=1000"),
            &["name:here"],
        );
        for bearing in (0..360).step_by(45) {
            for (metres, found) in [(0.0, 1), (1000.0, 1), (1000.1, 0)] {
                let point = Location::from(centre.destination(bearing.into(), metres));
                assert_eq!(
                    names(&mut rig, &format!("geo:{point}")).len(),
                    found,
                    "{point}"
                );
            }
        }
    }
}

#[test]
fn a_reply_keeps_the_smallest_circles_in_either_order() {
    for (order, first) in [("smallest-first", true), ("largest-first", false)] {
        let mut rig = Rig::with(&format!("geo-order = '{order}'"), "");
        for ring in (1..=40).rev() {
            rig.register(
                1,
                &format!("geo:50,4;r={ring}00"),
                &[&format!("name:{ring}")],
            );
        }
        let mut found = names(&mut rig, "geo:50,4");
        if !first {
            found.reverse();
        }
        let expected: Vec<_> = (1..=found.len())
            .map(|ring| format!("name:{ring}"))
            .collect();
        assert!(
            (10..40).contains(&found.len()) && found == expected,
            "{found:?}"
        );
    }
}

#[test]
fn a_circle_is_one_key_in_each_instance_however_it_is_spelt() {
    let mut rig = Rig::with("", "eids = ['geo:*', '[7]geo:*']");
    rig.register(1, "[7]geo:50,4;r=100", &["name:seven"]);
    rig.register(1, "geo(50,4;r=100,10.0.0.1)", &["name:old"]);
    rig.register(1, "geo5:50,4;r=100", &["name:new"]);
    assert_eq!(names(&mut rig, "geo:50,4"), ["name:new"]);
    assert_eq!(names(&mut rig, "[7]geo:50,4"), ["name:seven"]);
    assert_eq!(rig.server.show_status().registrations, 2);
}

#[test]
fn no_reply_shows_a_position_to_a_stranger() {
    let mut rig = Rig::with("", READERS);
    rig.register(1, "10.2.0.0/24", &["list(192.0.2.1,geo:50,4)"]);
    rig.merge(2, HOST, "geo:50,4");
    rig.merge(3, "10.3.0.1", "rle(list(192.0.2.3,geo:50,4)@0)");
    rig.register(4, "10.4.0.1", &["elp(geo(50,4,192.0.2.4))"]);
    rig.register(5, "name:depot", &["geo:50,4;r=100"]);
    rig.register(6, "geo:50,4;r=100", &["name:depot"]);
    for (asked, answer) in [
        (HOST, "10.2.0.7/32 192.0.2.1"),
        ("10.2.0.1", "10.2.0.0/24 192.0.2.1 | 10.2.0.7/32 192.0.2.1"),
        ("10.3.0.1", "10.3.0.1/32 rle(192.0.2.3@0)"),
        ("10.4.0.1", "10.4.0.1/32 elp(192.0.2.4)"),
        ("name:depot", "name:depot drop 1"),
        ("geo:50.0001,4", "geo:50.0001,4 drop 1"),
    ] {
        assert_eq!(rig.ask(asked), answer);
        assert_eq!(rig.subscribe(ITR, asked), answer);
        assert!(rig.ask_as(READER, asked).contains("50,4"), "{asked}");
    }
    // Naming a reader as the ITR-RLOC sends the answer to that reader.
    let sent = rig.request(ITR, MapRequest::new(7, eid(HOST), &[ip(READER)]));
    assert_eq!((sent.len(), sent[0].to), (1, at(READER)));
}

#[test]
fn no_notify_shows_a_position_to_a_stranger_or_that_it_changed() {
    let mut rig = Rig::with("", READERS);
    rig.register(1, HOST, &["192.0.2.1"]);
    for router in [ITR, READER] {
        rig.subscribe(router, HOST);
        rig.subscribe(router, "geo:1,1");
    }
    for (key, locator) in [
        (HOST, "geo:50,4"),
        (HOST, "geo:51,4"),
        ("geo:1,1;r=5", "name:a"),
    ] {
        let sent = rig.merge(9, key, locator);
        assert!(rig.hear(READER, &sent)[0].contains(locator));
        assert!(notifies(ITR, &sent).is_empty());
    }
    let sent = rig.register(2, HOST, &["list(192.0.2.2,geo:52,4)"]);
    for stranger in [1, ITR] {
        assert_eq!(rig.hear(stranger, &sent), ["10.2.0.7/32 192.0.2.2"]);
    }
}

#[test]
fn each_rloc_of_a_subscriber_is_judged_on_its_own() {
    let mut rig = Rig::with("", READERS);
    rig.register(1, HOST, &["list(192.0.2.1,geo:50,4)"]);
    let mut request = rig.subscription(READER, HOST);
    request.itr_rlocs.push(ip(ITR).into());
    let sent = rig.request(READER, request);
    assert!(text(&notifies(READER, &sent)[0].records).contains("geo:"));
    let sent = rig.pass(3);
    assert_eq!(rig.hear(ITR, &sent), ["10.2.0.7/32 192.0.2.1"]);
}

#[test]
fn a_blurred_position_cannot_be_sharpened_and_has_a_short_ttl() {
    let mut rig = Rig::with(
        "",
        &format!("{READERS}\nposition-blur-m = 1000\nposition-ttl = '10s'"),
    );
    let exact: Location = "50.88,4.47;alt=20".parse().unwrap();
    rig.register(1, HOST, &[&format!("geo:{exact}")]);
    let first = rig.records(ITR, HOST).remove(0);
    let circle = first.locators[0].address.position().unwrap();
    assert!(circle.contains(&exact) && circle.point != exact.point);
    assert_eq!((circle.radius_m, circle.altitude_cm), (Some(1000), None));
    assert_eq!(first.ttl.duration(), Duration::from_secs(10));
    assert_eq!(
        rig.records(READER, HOST)[0].locators[0].address.position(),
        Some(exact)
    );

    rig.subscribe(ITR, HOST);
    for bearing in [0.0, 100.0, 200.0] {
        let nearby = Location::from(circle.point.destination(bearing, 500.0));
        assert!(notifies(ITR, &rig.register(1, HOST, &[&format!("geo:{nearby}")])).is_empty());
        assert_eq!(rig.records(ITR, HOST)[0], first);
    }
    let sent = rig.register(1, HOST, &["geo:51,5"]);
    assert!(rig.hear(ITR, &sent)[0].ends_with(";r=1000"));
}

#[test]
fn the_position_of_an_etr_that_answers_for_itself_is_never_given_out() {
    let mut rig = Rig::new();
    rig.register(1, "10.2.0.0/24", &["192.0.2.1"]);
    let own = record(HOST, &["list(192.0.2.2,geo:50,4)"]);
    rig.register_with(2, own, |it| it.proxy_reply = false);
    assert_eq!(
        rig.ask("10.2.0.1"),
        "10.2.0.0/24 192.0.2.1 | 10.2.0.7/32 192.0.2.2"
    );
}
