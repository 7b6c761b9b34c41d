//! Windows from GNSS fixes. RSUs stand 200 m apart on a line that runs east.

use super::*;
use crate::geo::{Fix, Location, Point};

fn east(metres: f64) -> Point {
    Point::new(0.0, 179.99).unwrap().destination(90.0, metres)
}

fn site(number: usize, point: Point, rings: &[u32]) -> Address {
    let ring = |&radius: &u32| Location {
        radius_m: (radius > 0).then_some(radius),
        ..point.into()
    };
    let items = rings.iter().map(ring).map(Address::from);
    let items = items.chain([Address::Ip(rloc(number))]);
    Address::from(Lcaf::AfiList(items.collect()))
}

/// A radius of 0 stands for a bare point.
fn rig(rings: &[u32]) -> Rig {
    let site = |n| site(n, east(200.0 * n as f64), rings);
    Rig::new(path_of((0..26).map(site)), "")
}

fn fix(point: Point, speed: Option<f64>, course: Option<f64>) -> Evidence {
    Evidence::Fix(Fix {
        location: point.into(),
        speed,
        course,
    })
}

impl Rig {
    fn fix(&mut self, metres: f64) -> &mut Self {
        self.observe(fix(east(metres), None, None))
    }

    /// Arrives at `metres` after a second at `speed`.
    fn approach(&mut self, metres: f64, speed: f64) -> &mut Self {
        self.fix(metres - speed).wait(1000).fix(metres)
    }
}

#[test]
fn copies_grow_with_speed_and_follow_the_course() {
    for rings in [120, 0] {
        let window = |metres, speed| rig(&[rings]).approach(metres, speed).window();
        assert_eq!(window(2000.0, 0.0), "K");
        assert_eq!(window(2100.0, 0.0), "KL");
        assert_eq!(window(2000.0, 30.0), "KL");
        assert_eq!(window(2000.0, -30.0), "JK");
        assert_eq!(window(2000.0, 150.0), "KLMN");
    }
    assert_eq!(rig(&[700]).approach(2010.0, 0.0).window(), "KL");
}

#[test]
fn speed_and_course_are_used_when_given_and_never_assumed() {
    let window = |speed, course| rig(&[120]).observe(fix(east(2e3), speed, course)).window();
    assert_eq!(window(Some(30.0), Some(270.0)), "JK");
    assert_eq!(window(Some(30.0), None), "JKL");
    assert_eq!(window(None, None), "IJKLM");
}

#[test]
fn a_repeated_fix_does_not_park_the_vehicle() {
    let mut rig = rig(&[120]);
    assert_eq!(
        rig.approach(2000.0, 40.0).wait(300).fix(2000.0).window(),
        "KL"
    );
    assert!(rig.status().speed.unwrap() > 30.0);
}

#[test]
fn rings_prefer_the_better_signal() {
    let window = |rings, metres| rig(rings).approach(metres, 0.0).window();
    assert_eq!(window(&[300], 2030.0), "KL");
    assert_eq!(window(&[300, 80], 2030.0), "K");
    assert_eq!(window(&[300, 80], 2100.0), "KL");
}

#[test]
fn a_stale_or_impossible_fix_only_widens() {
    let spoilers: [fn(&mut Rig) -> &mut Rig; 5] = [
        |rig| rig.wait(2000),
        |rig| rig.wait(100).fix(4800.0),
        |rig| rig.observe(fix(east(2000.0), Some(f64::NAN), None)),
        |rig| rig.observe(fix(east(2000.0), Some(900.0), Some(90.0))),
        |rig| rig.observe(fix(east(2000.0), Some(1.0), Some(f64::INFINITY))),
    ];
    for spoil in spoilers {
        let mut rig = rig(&[120]);
        assert!(spoil(rig.approach(2000.0, 0.0)).window().contains("JKL"));
        let mut rig = self::rig(&[120]);
        assert!(spoil(rig.approach(2000.0, 150.0)).window().contains("KLMN"));
    }
}

#[test]
fn the_radio_outranks_a_fix() {
    let mut rig = rig(&[120]);
    rig.approach(2000.0, 0.0);
    assert_eq!(rig.hear('J').window(), "JK");
    assert_eq!(rig.status().evidence, Some(EvidenceKind::Packet));
    assert!(rig.drive("IH", 500).fix(2000.0).window().contains("FGH"));
}

#[test]
fn holes_dead_rsus_and_missing_positions_bring_the_list_back() {
    let mut holed = rig(&[50]);
    holed.fix(2100.0).drive("JK", 1000).fix(2100.0);
    assert_eq!(holed.window(), "KLM");
    let mut dead = rig(&[120]);
    dead.reachable("L", false).approach(2000.0, 30.0);
    assert!(dead.window().contains("KM"));
    let mut bare = Rig::new(line(26), "");
    assert!(bare.approach(2000.0, 30.0).tracker.is_lost());
    assert_eq!(bare.drive("AB", 1000).fix(2060.0).window(), "BCD");
}
