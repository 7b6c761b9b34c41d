//! `xtr route plan`, and the readers behind `xtr demo --trace`.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;
use xtr::{route::read_trace, wire::Address};

use crate::support::sample_data;

/// On the equator, where 0.01° is 1113.2 m.
const SITES: &str = "name,rloc,latitude,longitude,radius
Far <end> & ../x,192.0.2.3,0,0.03,600
Liège,192.0.2.1,0,0,600
Middle,2001:db8::2,0,0.01,600
";

struct Desk(TempDir);

impl Desk {
    fn new() -> Result<Self> {
        let desk = Self(TempDir::new()?);
        desk.write("sites.csv", SITES)?;
        Ok(desk)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(self.0.path().join(name), content)?)
    }

    fn read(&self, name: &str) -> Result<String> {
        Ok(fs::read_to_string(self.0.path().join(name))?)
    }

    /// What it prints, or an error with its message. `routes/` stands for the shared data.
    fn run(&self, arguments: &str) -> Result<String> {
        let argument = |word: &str| {
            word.strip_prefix("routes/")
                .map_or(word.into(), |name| shared().join(name))
        };
        let output = Command::new(env!("CARGO_BIN_EXE_xtr"))
            .args(["route", "plan"])
            .args(arguments.split(' ').map(argument))
            .current_dir(&self.0)
            .output()?;
        ensure!(
            output.status.success(),
            "{}",
            String::from_utf8(output.stderr)?
        );
        Ok(String::from_utf8(output.stdout)?)
    }

    fn plan(&self, arguments: &str) -> Result<Value> {
        Ok(serde_json::from_str(
            &self.run(&format!("{arguments} --json"))?,
        )?)
    }

    fn refusal(&self, arguments: &str) -> String {
        self.run(arguments).expect_err(arguments).to_string()
    }
}

fn shared() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/routes")
}

fn have_shared() -> bool {
    sample_data("routes").is_some()
}

fn column(plan: &Value, field: &str) -> Vec<Value> {
    plan["sites"]
        .as_array()
        .unwrap()
        .iter()
        .map(|site| site[field].clone())
        .collect()
}

#[test]
fn sites_are_ordered_and_the_hole_is_measured() -> Result<()> {
    let desk = Desk::new()?;
    let plan = desk.plan("sites.csv")?;
    assert_eq!(
        column(&plan, "rloc"),
        ["192.0.2.1", "2001:db8::2", "192.0.2.3"]
    );
    assert_eq!(column(&plan, "level"), [0, 10, 20]);
    let hole = json!({"after": "Middle", "before": "Far <end> & ../x", "along_m": 1713.2, "length_m": 1026.4});
    assert_eq!(plan["holes"], json!([hole]));
    assert!(
        desk.run("sites.csv")?
            .contains("coverage hole of 1026 m between Middle and Far")
    );
    assert_eq!(
        column(&desk.plan("sites.csv --reverse")?, "name")[2],
        "Liège"
    );
    Ok(())
}

#[test]
fn every_output_reads_back() -> Result<()> {
    let desk = Desk::new()?;
    let plan = desk.plan(
        "sites.csv --settings rsu --path path --with-positions --geojson g.json --svg m.svg",
    )?;
    let fragment: toml::Table = desk.read("rsu/far-end-x.toml")?.parse()?;
    assert_eq!(
        json!(fragment),
        json!({"xtr": {"rlocs": ["192.0.2.3"]}, "rsu": {"level": 20, "position": "0,0.03;r=600"}})
    );
    let path = Address::parse_rle(&desk.read("path")?)?;
    let entry = &path.rle().unwrap()[1];
    assert_eq!(
        (entry.level, entry.address.ip()),
        (10, "2001:db8::2".parse().ok())
    );
    assert_eq!(entry.address.position(), "0,0.01;r=600".parse().ok());
    desk.run("sites.csv --path path")?;
    assert_eq!(
        desk.read("path")?,
        "192.0.2.1@0,2001:db8::2@10,192.0.2.3@20\n"
    );

    let again = desk.plan("g.json")?;
    assert_eq!(
        (column(&again, "rloc"), &again["holes"]),
        (column(&plan, "rloc"), &plan["holes"])
    );
    let mut texts = Vec::new();
    for event in xml::EventReader::from_str(&desk.read("m.svg")?) {
        if let xml::reader::XmlEvent::Characters(text) = event? {
            texts.push(text);
        }
    }
    assert!(
        ["3. Far <end> & ../x", "1026 m"]
            .iter()
            .all(|label| texts.iter().any(|t| t == label))
    );
    Ok(())
}

#[test]
fn a_track_in_any_format_sets_the_direction() -> Result<()> {
    let desk = Desk::new()?;
    let kml = "<kml><Placemark><LineString><coordinates>0.04,0 0,0</coordinates></LineString></Placemark></kml>";
    let shapes = "shape_id,shape_pt_lat,shape_pt_lon,shape_pt_sequence\na,0,0,10\na,0,0.04,9\n";
    desk.write("t.kml", kml)?;
    desk.write(
        "t.gpx",
        r#"<gpx><rte><rtept lat="0" lon="0.04"/><rtept lat="0" lon="0"/></rte></gpx>"#,
    )?;
    desk.write(
        "t.json",
        r#"{"type":"LineString","coordinates":[[0.04,0],[0,0]]}"#,
    )?;
    desk.write("t.csv", "lat,lon\n0,0.04\n0,0\n")?;
    desk.write(
        "pasted.json",
        format!("```json\n// L36\n{}\n```", desk.read("t.json")?),
    )?;
    desk.write(
        "t.nmea",
        b"\xb5b\0\0$GPGLL,0000.0,N,00002.4,E,000001,A,A*40\n$GPGLL,0000.0,N,00000.0,E,000101,A,A*47",
    )?;
    desk.write("shapes.txt", shapes)?;
    let zip = |name: &str, members: &[(&str, &str)]| -> Result<()> {
        let mut zip = zip::ZipWriter::new(fs::File::create(desk.0.path().join(name))?);
        for (member, text) in members {
            zip.start_file(*member, zip::write::SimpleFileOptions::default())?;
            zip.write_all(text.as_bytes())?;
        }
        Ok(zip.finish().map(drop)?)
    };
    zip("t.zip", &[("feed/Shapes.txt", shapes)])?;
    zip("t.kmz", &[("doc.kml", kml)])?;
    zip(
        "shapeless.zip",
        &[
            ("stops.txt", "stop_id,stop_lat,stop_lon\nw,0,0\ne,0,0.04"),
            ("trips.txt", "route_id,trip_id\nr,1"),
            (
                "stop_times.txt",
                "trip_id,stop_id,stop_sequence\n1,e,1\n1,w,2",
            ),
        ],
    )?;
    for track in [
        "t.kml",
        "t.gpx",
        "t.json",
        "t.csv",
        ".",
        "t.zip",
        "t.kmz",
        "shapeless.zip",
        "pasted.json",
        "t.nmea",
    ] {
        let plan = desk.plan(&format!("sites.csv --line {track}"))?;
        assert_eq!(
            column(&plan, "along_m"),
            [1113.2, 3339.6, 4452.8],
            "{track}"
        );
        assert_eq!(plan["holes"][0]["length_m"], 513.2, "{track}");
    }
    Ok(())
}

#[test]
fn long_lines_get_smaller_steps_and_then_no_levels() -> Result<()> {
    let desk = Desk::new()?;
    desk.write("t.csv", "lat,lon\n0,0\n0,1\n")?;
    for (gaps, last_level) in [
        (25, json!(250)),
        (26, json!(234)),
        (255, json!(255)),
        (256, Value::Null),
    ] {
        let spacing = 111_320.0 / f64::from(gaps);
        let plan = desk.plan(&format!(
            "t.csv --spacing {spacing} --first-rloc 10.0.0.1 --path path"
        ))?;
        assert_eq!(column(&plan, "level").pop(), Some(last_level));
        let path = Address::parse_rle(&desk.read("path")?)?;
        assert_eq!(path.rle().unwrap().len(), gaps as usize + 1);
    }
    Ok(())
}

#[test]
fn a_code_page_is_named_or_its_guess_is_reported() -> Result<()> {
    let desk = Desk::new()?;
    desk.write("old.csv", b"Name;Lat;Lon\r\nPore\xe8;45,2;13,6\r\n")?;
    assert!(
        desk.plan("old.csv")?["warnings"][0]
            .as_str()
            .unwrap()
            .contains("--encoding")
    );
    assert_eq!(
        column(&desk.plan("old.csv --encoding windows-1250")?, "name"),
        ["Poreč"]
    );
    Ok(())
}

#[test]
fn a_wrong_code_page_that_breaks_the_syntax_is_named() -> Result<()> {
    let desk = Desk::new()?;
    // In Shift JIS, the second byte of this letter is a backslash.
    let start = br#"{"type":"Feature","geometry":{"type":"Point","coordinates":[1,2]},"#;
    let end = b"\"properties\":{\"name\":\"\x95\\\\u0000\"}}";
    desk.write(
        "sjis.json",
        [&start[..], b"\"id\":\"\x95\\\",", end].concat(),
    )?;
    assert!(desk.refusal("sjis.json").contains("--encoding"));
    let plan = desk.plan("sjis.json --encoding shift_jis")?;
    assert_eq!(column(&plan, "name"), ["表"]);
    Ok(())
}

#[test]
fn a_feed_that_a_spreadsheet_has_touched_reads_alike_or_says_why_not() -> Result<()> {
    let shapes = "shape_id,shape_pt_lat,shape_pt_lon,shape_pt_sequence\n01,0,0,1\n01,0,0.02,1000\n";
    let stops = "stop_id,stop_name,stop_lat,stop_lon\n07,W,0,0\n08,M,0,0.01\nE,E,0,0.02\n";
    let calls = "trip_id,stop_id,stop_sequence\n09,07,1\n09,E,2\n";
    let trips = "trip_id,shape_id\n09,01\n";
    let plan = |file: &str, from: &str, to: &str| {
        let desk = Desk::new()?;
        desk.write("shapes.txt", shapes)?;
        desk.write("stops.txt", stops)?;
        desk.write("stop_times.txt", calls)?;
        desk.write("trips.txt", trips)?;
        desk.write(file, desk.read(file)?.replace(from, to))?;
        desk.plan(". --radius 2000 --select 1")
    };
    let clean = plan("shapes.txt", "", "")?;
    assert_eq!(column(&clean, "name"), ["W", "E"]);
    assert_eq!(clean["warnings"], json!([]));
    for (from, to) in [("1000", "1E+03"), (shapes, &format!("```\n{shapes}```"))] {
        assert_eq!(plan("shapes.txt", from, to)?, clean);
    }
    for (file, from, to, cause) in [
        (
            "stops.txt",
            "07",
            "7",
            "stops.txt lacks: 1, from \"07\" in row 2",
        ),
        (
            "trips.txt",
            "09",
            "9",
            "trips.txt lacks: 2, from \"09\" in row 2",
        ),
        ("shapes.txt", "01,", "1,", "shapes.txt lacks: 1"),
        ("shapes.txt", shapes, "", "shapes.txt has no rows"),
        ("shapes.txt", "1000", "1.000", "in digits alone"),
        ("shapes.txt", "_sequence", "", "no column shape_pt_sequence"),
    ] {
        let said = match plan(file, from, to) {
            Ok(plan) => plan["warnings"][0].as_str().unwrap_or_default().into(),
            Err(error) => error.to_string(),
        };
        assert!(said.contains(cause), "{cause}: {said}");
    }
    Ok(())
}

#[test]
fn faults_are_named_and_nothing_is_written() -> Result<()> {
    let desk = Desk::new()?;
    desk.write("twice.csv", SITES.replace("2.3,", "2.1,"))?;
    desk.write("blank.csv", format!("{SITES}Later,192.0.2.9,,,\n"))?;
    desk.write("typo.csv", SITES.replace("192.0.2.1", "192.0.2"))?;
    desk.write("t.csv", "lat,lon\n9,0\n9,1\n")?;
    for (arguments, cause) in [
        ("twice.csv", "row 3 and row 2 have the same RLOC"),
        ("blank.csv", "row 5: it has no coordinates"),
        ("typo.csv", "row 3: the RLOC \"192.0.2\""),
        ("sites.csv --line t.csv", "no site is near the track"),
        ("t.csv --spacing 1", "space them wider"),
        ("t.csv --path path", "--first-rloc"),
        ("sites.csv --geojson ./sites.csv", "would be overwritten"),
    ] {
        let refusal = desk.refusal(&format!("{arguments} --svg m.svg"));
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(desk.read("m.svg").is_err() && desk.read("sites.csv")? == SITES);
    Ok(())
}

#[test]
fn real_tracks_read() -> Result<()> {
    if !have_shared() {
        return Ok(());
    }
    let desk = Desk::new()?;
    for (file, km) in [
        ("around-visnjan-with-car.gpx", 2.7),
        ("bt451.log", 2.0),
        ("log_28876_L36-B.csv", 5.5),
        ("log_28876_L36-B-path-calculation.geojson", 5.6),
        ("metro-lines-stations.geojson --select Silkboard", 18.4),
        ("gtfs-caltrain --select cal_sf_gil", 123.6),
    ] {
        let plan = desk.plan(&format!("routes/{file} --spacing 500 --radius 260"))?;
        assert_eq!(
            (plan["length_m"].as_f64().unwrap() / 100.0).round() / 10.0,
            km,
            "{file}"
        );
        assert_eq!(plan["holes"], json!([]), "{file}");
    }
    assert!(desk.refusal("routes/gtfs-caltrain").contains("cal_sj_tam"));
    assert!(
        desk.refusal("routes/metro-lines-stations.geojson")
            .contains("10 lines")
    );
    Ok(())
}

#[test]
fn real_stations_come_in_the_same_order_without_their_track() -> Result<()> {
    if !have_shared() {
        return Ok(());
    }
    let desk = Desk::new()?;
    for (line, at_least) in [
        ("gtfs-caltrain --select cal_sf_gil", 25),
        (
            "metro-lines-stations.geojson --select 3 --select 1 --select 4 --max-offset 50",
            35,
        ),
        (
            "metro-lines-stations.geojson --select 5 --select 2 --select 6 --max-offset 50",
            30,
        ),
    ] {
        let tracked = desk.plan(&format!("routes/{line}"))?;
        let row = |site: &Value| {
            format!(
                "{},{},{}\n",
                site["name"], site["latitude"], site["longitude"]
            )
        };
        let mut rows: Vec<_> = tracked["sites"]
            .as_array()
            .unwrap()
            .iter()
            .map(row)
            .collect();
        assert!(rows.len() >= at_least, "{line}: {}", rows.len());
        rows.sort();
        desk.write("bare.csv", format!("name,lat,lon\n{}", rows.concat()))?;
        let (expected, mut found) = (
            column(&tracked, "name"),
            column(&desk.plan("bare.csv")?, "name"),
        );
        if found[0] != expected[0] {
            found.reverse();
        }
        assert_eq!(found, expected);
    }
    Ok(())
}

#[test]
fn real_logs_read_as_traces() -> Result<()> {
    if !have_shared() {
        return Ok(());
    }
    let train = read_trace(&shared().join("log_28876_L36-B.csv"))?;
    assert_eq!((train.len(), train[1131].0.as_millis()), (1132, 452_400));
    assert_eq!(train[1].1.speed.map(f64::round), Some(21.0));
    assert_eq!(
        read_trace(&shared().join("around-visnjan-with-car.gpx"))?.len(),
        104
    );
    let car = read_trace(&shared().join("bt451.log"))?;
    // The drive was recorded before the rest that precedes it in the file.
    assert_eq!(car.len(), 15);
    assert!(car[1].1.speed > Some(15.0) && car[14].1.speed < Some(1.0));
    Ok(())
}
