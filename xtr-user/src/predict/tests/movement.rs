//! The cases that break naive pruning.

use std::collections::BTreeSet;

use super::*;

/// Has come from A to E at one RSU a second.
fn at_e(keys: &str) -> Rig {
    let mut rig = Rig::new(line(26), keys);
    rig.drive("ABCDE", 1000);
    rig
}

#[test]
fn the_third_copy_lingers_behind_and_then_moves_ahead() {
    let mut rig = at_e("");
    assert_eq!(rig.hear('F').window(), "EFG");
    assert_eq!(rig.drive("F", 500).window(), "FGH");
    assert_eq!(rig.hear('H').window(), "HIJ", "a skip");
    assert_eq!(at_e("linger = '0s'").hear('F').window(), "FGH");
}

#[test]
fn a_fast_vehicle_keeps_its_whole_look_ahead() {
    let mut rig = Rig::new(line(26), "");
    assert_eq!(rig.drive("A", 5000).hear('B').window(), "ABCD");
    assert_eq!(rig.drive("B", 100).hear('C').window(), "CDE");
    assert_eq!(rig.drive("C", 60_000).hear('D').window(), "DEF");
}

#[test]
fn flapping_keeps_both_at_any_rate() {
    for dwell in [20, 100, 300, 490] {
        let mut rig = at_e("");
        for letter in "FE".repeat(20).chars() {
            let window = rig.drive(&letter.to_string(), dwell).window();
            assert!(window.contains("EFG"), "{window} at {dwell} ms");
        }
    }
    let mut rig = at_e("");
    rig.drive("F", 1000);
    for letter in "EFEFE".chars() {
        let window = rig.drive(&letter.to_string(), 10_000).window();
        assert!(window.contains("EF") && window.len() == 3, "{window}");
    }
}

#[test]
fn late_packets_never_drag_the_window_back() {
    let mut rig = at_e("");
    rig.drive("FGH", 100)
        .hear('F')
        .hear('G')
        .wait(250)
        .hear('G');
    assert!(rig.window().contains("HIJ"));
    assert_eq!(rig.status().position, Some(rsu('H')));
    assert_eq!(rig.drive("H", 2000).window(), "HIJ");
    assert_eq!(rig.status().handovers, 7);
}

#[test]
fn a_reversal_is_covered_at_once_and_then_followed() {
    let mut rig = at_e("");
    assert_eq!(rig.hear('D').window(), "CDEFG");
    assert_eq!(rig.drive("D", 750).window(), "BCDE");
    assert_eq!(rig.status().direction, Some(Direction::Backward));
    assert_eq!(rig.drive("C", 2000).window(), "ABC");
}

#[test]
fn a_second_reversal_just_as_the_first_is_believed_is_covered() {
    let mut rig = at_e("");
    rig.drive("D", 500).hear('D').wait(20);
    assert_eq!(rig.status().position, Some(rsu('D')));
    assert_eq!(rig.hear('E').window(), "BCDEF");
}

#[test]
fn a_long_stop_stays_narrow_and_sets_off_no_timer() {
    let mut rig = at_e("");
    rig.timers = 0;
    assert_eq!(rig.drive("E", 600_000).window(), "EFG");
    assert_eq!((rig.timers, rig.tracker.is_lost()), (0, false));
}

#[test]
fn aged_evidence_widens_step_by_step() {
    let mut rig = at_e("");
    assert_eq!(rig.hear('E').wait(999).window(), "EFG");
    assert_eq!(rig.wait(1).window(), "DEFGHI");
    assert!(rig.tracker.is_lost());
    assert_eq!(rig.wait(1000).window(), "CDEFGHIJKLM");
    assert_eq!(rig.wait(1000).window(), "ABCDEFGHIJKLMNOP");
    assert!(rig.wait(60_000).window().contains("DEFG"));
    assert_eq!(rig.hear('E').window(), "EFG");
    assert!(!rig.tracker.is_lost());

    let mut short = Rig::new(line(12), "");
    assert_eq!(short.hear('A').wait(5000).numbers().len(), 12);
    assert!(!short.tracker.is_lost() && short.tracker.next_deadline().is_none());
}

#[test]
fn a_router_that_starts_mid_journey_learns_the_direction() {
    for (journey, window) in [("NO", "OPQ"), ("LK", "IJK")] {
        let mut rig = Rig::new(line(26), "");
        assert_eq!(rig.hear('M').window(), "KLMNO");
        assert_eq!(rig.drive("M", 2000).window(), "LMN");
        assert_eq!(rig.status().direction, None);
        assert_eq!(rig.drive(journey, 1000).window(), window);
    }
}

#[test]
fn a_long_path_is_swept_ever_more_slowly_until_the_vehicle_is_found() {
    let mut rig = Rig::new(line(500), "");
    rig.reachable("CQ", false);
    let mut swept = BTreeSet::new();
    for _ in 0..32 {
        assert!(rig.tracker.is_lost() && rig.numbers().len() == MAX_WINDOW);
        swept.extend(rig.numbers());
        rig.wait(250);
    }
    assert!(swept.len() == 498 && !swept.contains(&2) && !swept.contains(&16));
    rig.wait(600_000).timers = 0;
    assert_eq!(rig.wait(80_000).timers, 10);
    rig.observe(Evidence::Report(rloc(400)));
    assert_eq!(rig.numbers(), [398, 399, 400, 401, 402]);
    assert!(!rig.tracker.is_lost());
}

#[test]
fn forged_sources_take_nothing_away() {
    let mut rig = at_e("");
    let before = rig.status();
    assert_eq!(rig.observe(Evidence::Packet(rloc(99))).status(), before);
    assert_eq!(rig.hear('T').window(), "EFGSTU");
    assert_eq!(rig.drive("E", 2000).window(), "EFG");
}

#[test]
fn dead_rsus_do_not_count_but_are_watched() {
    let mut rig = at_e("");
    assert_eq!(rig.reachable("FH", false).window(), "EGI");
    assert_eq!(letters(rig.tracker.watch_list()), "EGIFHJK");
    assert_eq!(rig.reachable("E", false).window(), "EGI");
    assert_eq!(rig.reachable("F", true).window(), "EFG");

    let mut rig = Rig::new(path("ABC(XY)D"), "");
    assert_eq!(rig.hear('C').reachable("X", false).window(), "CDY");
    assert_eq!(rig.reachable("ABCDY", false).window(), "CDX");
}

#[test]
fn each_pattern_at_the_end_of_the_line() {
    let end = |list, keys| Rig::new(path(list), keys).drive("ABCDEFG", 1000).window();
    assert_eq!(end("ABCDEFG", ""), "EFG");
    assert_eq!(end("ABCDEFG", "pattern = 'back-and-forth'"), "EFG");
    assert_eq!(end("ABCDEFG", "pattern = 'circular'"), "ABG");
    assert_eq!(end("ABCDEFGA", ""), "ABG");
    assert_eq!(end("ABCD DEFGA", ""), "ABG");
    assert_eq!(end("ABCDEFG", "pattern = 'random'"), "ABCDEFG");
}

#[test]
fn a_shuttle_always_covers_both_neighbours() {
    let mut rig = Rig::new(line(5), "pattern = 'back-and-forth'");
    rig.drive("ABC", 1000);
    for (letter, window) in "DEDCBAB"
        .chars()
        .zip("CDE CDE CDE BCD ABC ABC ABC".split(' '))
    {
        assert_eq!(rig.hear(letter).window(), window);
        assert_eq!(rig.drive(&letter.to_string(), 1000).window(), window);
    }
}

#[test]
fn random_takes_the_nearest_of_a_long_list() {
    let mut rig = Rig::new(line(26), "pattern = 'random'");
    assert_eq!(rig.hear('Z').window(), "KLMNOPQRSTUVWXYZ");
    assert_eq!(rig.hear('M').window(), "FGHIJKLMNOPQRSTU");
}

#[test]
fn position_and_direction_survive_a_new_path() {
    for (list, window) in [
        ("ABCDEXFGH", "EFX"),
        ("ABCDEGH", "EGH"),
        ("HGFEDCBA", "EFG"),
        ("YXEDCBA", "EXY"),
        ("HGFDCBA", "DFG"),
    ] {
        assert_eq!(at_e("").set_path(list).window(), window, "{list}");
    }
    let mut rig = at_e("");
    assert_eq!(rig.reachable("F", false).set_path("HGFED").window(), "EGH");
    assert_eq!(rig.set_path("XYZ").status().position, None);
    assert_eq!(rig.window(), "XYZ");
}

#[test]
fn new_settings_apply_at_once() {
    let mut rig = at_e("");
    for (keys, window) in [("look-ahead = 4", "EFGHI"), ("look-ahead = 0", "E")] {
        rig.call(|tracker, now| tracker.set_settings(now, settings(keys)));
        assert_eq!(rig.window(), window);
    }
}

#[test]
fn status_as_json() {
    let expected = serde_json::json!({
        "position": "10.0.0.4", "direction": "forward",
        "window": ["10.0.0.4", "10.0.0.5", "10.0.0.6"],
        "evidence": "packet", "evidence_age_ms": 250, "speed": null, "handovers": 4, "lost": false,
    });
    assert_eq!(serde_json::to_value(at_e("").status()).unwrap(), expected);
}

#[test]
fn a_tracker_is_small() {
    assert!(size_of::<Tracker>() <= 512, "{}", size_of::<Tracker>());
}
