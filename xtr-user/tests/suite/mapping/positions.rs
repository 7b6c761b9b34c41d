//! Positions in the mapping system, and `xtr inside`.

use xtr::geo::{Location, Point};

use super::*;

const PARCEL: &str = "2001:db8::1234:5678";
const CITY: &str = "name:san~francisco";
/// Sixty miles.
const AREA: &str = "37.77,-122.42;r=96.56km";
const OAKLAND: &str = "37.8044,-122.2712";
const FRESNO: &str = "36.74,-119.79";

/// draft-ietf-lisp-geo-08 §4.2.
#[test]
fn the_parcel_example_works_as_written() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("", "")?;
    tools.register(&format!("{CITY} --position {AREA}"))?;
    tools.register(&format!("geo:{AREA} --name san~francisco"))?;
    let inside = || tools.run(&format!("inside {PARCEL} {CITY}"));
    assert_eq!(inside()?.0, 2);
    // Whichever node finds the parcel registers it.
    for (node, place, name, code) in [
        (1, OAKLAND, "name:\"san francisco\"", 0),
        (2, FRESNO, "", 1),
    ] {
        tools.register(&format!("{PARCEL} --position {place} --xtr-id {node}"))?;
        let point = tools.lig(PARCEL)?;
        assert_eq!(point, format!("geo:{place}"));
        assert_eq!(tools.lig(&point)?, name);
        assert_eq!(inside()?.0, code);
        assert_eq!(tools.run(&format!("inside {PARCEL} geo:{AREA}"))?.0, code);
    }
    Ok(())
}

#[test]
fn a_watch_reports_entering_and_leaving_by_subscription() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (node, tools) = start("", "")?;
    tools.register(&format!("{CITY} --position {AREA}"))?;
    let mut watch = tools.spawn(&format!("inside {PARCEL} {CITY} --watch --key-file secret"))?;
    assert_eq!(watch.next()?["event"], "unknown");
    for (change, event) in [
        (format!("{PARCEL} --position {FRESNO}"), "outside"),
        (format!("{PARCEL} --position {OAKLAND}"), "entered"),
        (format!("{CITY} --position 37.77,-122.42;r=1km"), "left"),
        (format!("{PARCEL} --withdraw"), "unknown"),
    ] {
        tools.register(&change)?;
        assert_eq!(watch.next()?["event"], event);
    }
    counted(&node, "publications", 4)?;
    watch.interrupt()
}

#[test]
fn lookups_are_right_at_the_rim_the_poles_and_the_date_line() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("", "")?;
    for (latitude, longitude) in [(89.999, 10.0), (-90.0, 0.0), (10.0, 179.999), (0.0, 0.0)] {
        let centre = format!("geo:{latitude},{longitude}");
        tools.register(&format!("{centre};r=2000 --name outer"))?;
        tools.register(&format!("{centre};r=1000 --name inner"))?;
        for (bearing, metres, found) in [
            (90.0, 1000.0, "name:inner name:outer"),
            (0.0, 1000.1, "name:outer"),
            (270.0, 2000.1, ""),
        ] {
            let point =
                Location::from(Point::new(latitude, longitude)?.destination(bearing, metres));
            assert_eq!(tools.lig(&format!("geo:{point}"))?, found, "{point}");
        }
    }
    assert_eq!(tools.run("register geo:91,0;r=5 --name nowhere")?.0, 2);
    Ok(())
}

#[test]
fn rsus_without_levels_are_ordered_along_a_curve() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("", "")?;
    let along = [7, 2, 9, 4, 1, 8, 5, 3, 6];
    let mut rsus: Vec<_> = along.into_iter().zip(0..).collect();
    rsus.sort();
    for (rsu, step) in rsus {
        let at = Location::from(Point::new(50.0, 4.0)?.destination(f64::from(step) * 33.0, 2000.0));
        tools.register(&format!(
            "{HOST} --merge --rle 192.0.2.{rsu}@0 --position {at}"
        ))?;
    }
    let path: Address = tools.lig(HOST)?.parse()?;
    let mut path: Vec<_> = path
        .rle()
        .context("no path")?
        .iter()
        .map(|it| it.address.ip())
        .collect();
    let along = along.map(|rsu| Some(IpAddr::from([192, 0, 2, rsu])));
    if path[0] != along[0] {
        path.reverse();
    }
    assert_eq!(path, along);
    Ok(())
}

#[test]
fn strangers_get_no_position_or_a_blurred_one() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let readers = "position-readers = ['127.0.0.2']";
    let (node, tools) = start("subscriber-key = 'new'", readers)?;
    tools.register(&format!("{PARCEL} --rloc 192.0.2.1 --position {FRESNO}"))?;
    tools.register(&format!("geo:{AREA} --name city"))?;
    let watch = |source| {
        tools.spawn(&format!(
            "lig {PARCEL} --watch --key-file new --source {source}"
        ))
    };
    let (mut reader, mut stranger) = (watch("127.0.0.2")?, watch("127.0.0.3")?);
    assert_eq!(
        locators(&reader.next()?),
        format!("list(192.0.2.1,geo:{FRESNO})")
    );
    assert_eq!(locators(&stranger.next()?), "192.0.2.1");
    tools.register(&format!("{PARCEL} --rloc 192.0.2.2 --position {OAKLAND}"))?;
    assert_eq!(
        locators(&reader.next()?),
        format!("list(192.0.2.2,geo:{OAKLAND})")
    );
    assert_eq!(locators(&stranger.next()?), "192.0.2.2");
    counted(&node, "publications", 2)?;
    assert_eq!(
        tools.lig(&format!("geo:{OAKLAND} --source 127.0.0.2"))?,
        "name:city"
    );
    assert_eq!(tools.lig(&format!("geo:{OAKLAND}"))?, "");
    let inside = |area: &str| tools.run(&format!("inside {PARCEL} geo:{area}"));
    assert_eq!(inside(AREA)?.0, 2);

    let blur = format!("{readers}\nposition-blur-m = 5000\nposition-ttl = '1m'");
    reload(&node, &config("", &blur))?;
    let answer = tools.lig_json(PARCEL)?;
    let circle = locators(&answer)
        .parse::<Address>()?
        .position()
        .context("no circle")?;
    assert!(circle.radius_m == Some(5000) && circle.contains(&OAKLAND.parse()?));
    assert_eq!(answer["records"][0]["ttl_seconds"], 60);
    assert_eq!(inside(AREA)?.0, 0);
    let (code, text) = inside(&format!("{OAKLAND};r=100"))?;
    assert!(code == 2 && text.contains("crosses the rim"), "{text}");
    Ok(())
}
