//! Prediction against the GNSS log of a real train, in virtual time.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
    time::{Duration, Instant},
};

use xtr::{
    geo::{Fix, Location, Point, Polyline},
    predict::{Evidence, Path, Settings, Tracker},
    route::read_trace,
    wire::{Address, Lcaf, Locator, RleEntry},
};

use crate::support::sample_data;

const SPACING_M: f64 = 200.0;
const RADIUS_M: u32 = 120;

struct Replay {
    copies: f64,
    handovers: u64,
}

fn rloc(site: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, site as u8).into()
}

/// The train uses the nearest RSU, which must be in the window from the fix before.
fn replay(trace: &[(Duration, Fix)], sites: &[Point], fixes: bool, reports: bool) -> Replay {
    let entries = sites.iter().enumerate().map(|(site, &point)| {
        Address::Ip(rloc(site)).with_position(Location {
            radius_m: Some(RADIUS_M),
            ..point.into()
        })
    });
    let list = Locator::new(Lcaf::Rle(RleEntry::path(entries)));
    let path = Arc::new(Path::from_locators(&[list], 0).unwrap());
    let start = Instant::now();
    let mut tracker = Tracker::new(path, Settings::default(), start);
    let mut copies = 0;
    for &(time, fix) in trace {
        let distance = |site: &usize| sites[*site].distance(fix.location.point) as u64;
        let serving = rloc((0..sites.len()).min_by_key(distance).unwrap());
        let now = start + time;
        assert!(tracker.window().contains(&serving), "{serving} at {time:?}");
        tracker.on_timer(now);
        assert!(tracker.window().contains(&serving), "{serving} at {time:?}");
        if reports {
            tracker.observe(now, Evidence::Report(serving));
        }
        if fixes {
            // The mapping system carries neither speed nor course.
            let fix = Fix {
                speed: None,
                course: None,
                ..fix
            };
            tracker.observe(now, Evidence::Fix(fix));
        }
        copies += tracker.window().len();
    }
    Replay {
        copies: copies as f64 / trace.len() as f64,
        handovers: tracker.status(start).handovers,
    }
}

#[test]
fn fixes_cover_a_real_train_with_fewer_copies() {
    let Some(log) = sample_data("routes/log_28876_L36-B.csv") else {
        return;
    };
    let trace = read_trace(&log).unwrap();
    let track = Polyline::new(trace.iter().map(|(_, fix)| fix.location.point)).unwrap();
    let sites: Vec<_> = (0..=(track.length() / SPACING_M) as usize)
        .map(|site| track.point_at(site as f64 * SPACING_M))
        .collect();

    let counted = replay(&trace, &sites, false, true);
    assert_eq!(counted.handovers as usize, sites.len() - 1);
    assert!(counted.copies <= 3.0, "{} copies", counted.copies);
    for reports in [true, false] {
        let placed = replay(&trace, &sites, true, reports);
        println!("{:.2} copies, not {:.2}", placed.copies, counted.copies);
        assert_eq!(placed.handovers, counted.handovers);
        assert!(placed.copies < 2.0, "{} copies", placed.copies);
    }
}
