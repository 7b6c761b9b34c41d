//! The sets that the draft spells out.

use super::*;

const CROSSING: &str = "ABC(XYZ)(IJK)DE";
const ALL: &str = "look-ahead = 'all'";

/// The window just after each arrival.
fn windows(list: &str, keys: &str, journey: &str) -> Vec<String> {
    let mut rig = Rig::new(path(list), keys);
    let arrive = |letter: char| {
        let window = rig.hear(letter).window();
        rig.drive(&letter.to_string(), 1000);
        window
    };
    journey.chars().map(arrive).collect()
}

#[test]
fn passed_rsus_are_pruned_and_the_last_falls_back_to_the_list() {
    assert_eq!(windows("ABCD", ALL, "ABCD"), ["ABCD", "BCD", "CD", "ABCD"]);
    assert_eq!(windows("ABC", ALL, "B"), ["BC"]);
}

#[test]
fn back_and_forth() {
    let keys = format!("{ALL}\npattern = 'back-and-forth'");
    let sets = ["ABCD", "BCD", "CD", "ABCD", "ABC", "AB", "ABCD", "BCD"];
    assert_eq!(windows("ABCD", &keys, "ABCDCBAB"), sets);
}

#[test]
fn chained_records_in_any_order() {
    for list in ["AB BCDE EF", "EF AB BCDE", "BCDE EF AB"] {
        let sets = ["AB", "BCDE", "CDE", "DE", "EF", "F"];
        assert_eq!(windows(list, ALL, "ABCDEF"), sets);
        assert_eq!(windows(list, "", "A"), ["ABC"]);
    }
}

#[test]
fn intersection() {
    for keys in ["", ALL] {
        for (letter, set) in [('C', "CDEIX"), ('D', "DE"), ('X', "XYZ"), ('I', "IJK")] {
            let journey = if letter == 'C' { "AB" } else { "ABC" };
            let arrived = windows(CROSSING, keys, &format!("{journey}{letter}{letter}"));
            assert_eq!(arrived[journey.len()..], [set, set], "{keys}");
            assert_eq!(windows(CROSSING, keys, &letter.to_string()), [set]);
        }
    }
    assert_eq!(windows(CROSSING, ALL, "A"), ["ABCDEIX"]);
    assert_eq!(windows(CROSSING, "", "A"), ["ABC"]);
}

#[test]
fn a_vehicle_that_leaves_a_branch_can_take_any_arm() {
    assert_eq!(windows(CROSSING, "", "ZYX")[2], "CDIX");
}

#[test]
fn branches_nest() {
    let sets = windows("AB(IJ(XY)KL)CD", "", "ABIJX");
    assert_eq!(sets[3..], ["JKLX", "XY"]);
}
