//! From locator records to a path, and from text to settings.

use super::{super::path::MAX_RSUS, *};
use crate::{
    geo::{Location, Point},
    wire::ElpHop,
};

fn order(locators: &[Locator], pick: u64) -> Option<String> {
    Some(letters(Path::from_locators(locators, pick)?.rlocs()))
}

#[test]
fn entries_go_by_level_then_by_wire_order() {
    let entries = [(20, 'D'), (10, 'C'), (10, 'B'), (0, 'A')].map(|(level, letter)| RleEntry {
        level,
        address: Address::Ip(rsu(letter)),
    });
    let list = Locator::new(Address::from(Lcaf::Rle(entries.to_vec())));
    assert_eq!(order(&[list], 0).unwrap(), "ACBD");
}

#[test]
fn a_path_needs_a_usable_list() {
    let mut unusable = records("AB");
    unusable[0].priority = 255;
    let empty = Locator::new(rle([Address::None, rle([])]));
    for locator in [
        unusable.remove(0),
        Locator::new(Address::Ip(rsu('A'))),
        empty,
    ] {
        assert_eq!(order(&[locator], 0), None);
    }
}

#[test]
fn unchained_records_go_by_priority_then_weight() {
    let mut lists = records("AB XY IJ YZ");
    (lists[0].weight, lists[1].weight) = (75, 25);
    (lists[2].priority, lists[3].priority) = (2, 3);
    let count = |lists: &[Locator], wanted: &str| {
        let chosen = |&pick: &u64| order(lists, pick).unwrap() == wanted;
        (0..100).filter(chosen).count()
    };
    assert_eq!((count(&lists, "AB"), count(&lists, "XYZ")), (75, 25));
    (lists[0].weight, lists[1].weight) = (0, 0);
    assert_eq!((count(&lists, "AB"), count(&lists, "XYZ")), (50, 50));
}

#[test]
fn equality_ignores_the_order_of_records_but_not_the_shape() {
    assert_eq!(path("DEF FGA ABCD"), path("FGA ABCD DEF"));
    assert_ne!(path("ABCD"), path("ABCDA"));
    assert_ne!(path("ABCD"), path("AB(C)D"));
}

#[test]
fn neighbours_come_nearest_first() {
    let near = |list, letter, hops| letters(path(list).neighbours(rsu(letter), hops));
    assert_eq!(near("ABC(XYZ)(IJK)DE", 'C', 2), "XIDBYJEA");
    assert_eq!(near("ABCDEFA", 'A', 1), "BF");
    assert_eq!(near("ABCDCBA", 'B', 1), "CA");
    assert_eq!(near("AB BC BX", 'A', 2), "BCX");
    assert_eq!(near("A(XYD)BCDE", 'Y', 1).len(), 3);
    assert_eq!(near("(XY)(IJ)AB", 'A', 1), "BXI");
    assert_eq!(near("ABC", 'Z', 1), "");
}

#[test]
fn entries_are_read_through_their_wrappers() {
    let here = Location::from(Point::new(50.0, 4.0).unwrap());
    let ring = |radius| Location {
        radius_m: Some(radius),
        ..here
    };
    let hop = |letter| ElpHop {
        lookup: false,
        probe: false,
        strict: false,
        address: Address::Ip(rsu(letter)),
    };
    let v6: IpAddr = "2001:db8::1".parse().unwrap();
    let name = Address::Name("rsu-1".parse().unwrap());
    let first = vec![
        Address::from(ring(900)),
        name,
        Address::Ip(rsu('A')),
        Address::from(ring(100)),
    ];
    let elp = Address::from(Lcaf::Elp(vec![hop('B'), hop('Z')]));
    let path = path_of([Address::from(Lcaf::AfiList(first)), elp, Address::Ip(v6)]);
    assert!(path.rlocs().eq([rsu('A'), rsu('B'), v6]));
    assert_eq!(path.position(rsu('B')), None);

    let path = Path::clone(&path).with_positions(|_| Some(here));
    assert_eq!(path.position(rsu('A')), Some(ring(900)));
    assert_eq!(path.position(rsu('B')), Some(here));
}

#[test]
fn an_oversized_path_is_cut_and_says_so() {
    assert!(!line(MAX_RSUS).is_truncated());
    let long = line(MAX_RSUS + 1);
    assert!(long.is_truncated() && !long.contains(rloc(MAX_RSUS)));
    assert_eq!(long.rlocs().len(), MAX_RSUS);
}

#[test]
fn the_nearest_of_the_best_locators_wins() {
    let at = |longitude| Point::new(0.0, longitude).unwrap();
    let placed = |letter, longitude| {
        let items = vec![
            Address::Ip(rsu(letter)),
            Location::from(at(longitude)).into(),
        ];
        Locator::new(Address::from(Lcaf::AfiList(items)))
    };
    let mut locators = [placed('A', 170.0), placed('B', -179.0), placed('C', 179.0)];
    locators[2].priority = 2;
    assert_eq!(nearest_locator(&locators, at(179.0)), Some(&locators[1]));
    assert_eq!(nearest_locator(&locators, at(100.0)), Some(&locators[0]));
    let bare = [Locator::new(Address::Ip(rsu('A')))];
    assert_eq!(nearest_locator(&bare, at(0.0)), None);
}

#[test]
fn bad_settings_name_the_cause() {
    let error = |text| toml::from_str::<Settings>(text).unwrap_err().to_string();
    assert!(error("look-ahead = 16").contains("from 0 to 15, or \"all\""));
    assert!(error("lookahead = 1").contains("unknown field"));
    let error = |text| settings(text).validate().unwrap_err().to_string();
    assert!(error("stale-after = '0s'").starts_with("stale-after must be between 10ms"));
    assert!(error("max-speed = nan").starts_with("max-speed"));

    let all = settings("look-ahead = 'all'\nmax-speed = 50");
    assert_eq!(all.validate(), Ok(()));
    assert_eq!(settings(&toml::to_string(&all).unwrap()), all);

    let wild = "sweep-interval = '0s'\nlinger = '500000000000years'";
    Rig::new(line(26), wild).wait(100).drive("AB", 300);
}
