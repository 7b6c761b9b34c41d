//! Shapes and stops from a GTFS feed. Only the columns in use are checked, so a fault in the
//! timetable or the fares does not stand in the way.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};

use super::{
    columns::{self, Fields, filled, words},
    read::{Layer, Line, Mark},
    table,
};
use crate::geo::Point;

/// The text of a file in the feed, if it is there.
type Member<'a> = &'a mut dyn FnMut(&str) -> Result<Option<String>>;

/// Calls `each` with these columns of every row. The first must exist; others are blank if absent.
fn scan<const N: usize>(
    member: Member,
    file: &str,
    names: [&str; N],
    mut each: impl FnMut(usize, [&str; N]) -> Result<()>,
) -> Result<()> {
    let text = member(file)
        .with_context(|| file.to_owned())?
        .unwrap_or_default();
    if text.trim().is_empty() {
        return Ok(());
    }
    let column = |cells: &[String], name: &str| {
        cells
            .iter()
            .position(|c| words(c).concat() == words(name).concat())
    };
    let (header, rows) = table::below(&text, |cells| column(cells, names[0]).is_some())
        .with_context(|| format!("{file} has no column {}", names[0]))?;
    let columns = names.map(|name| column(&header.cells, name));
    for row in rows.filter(|row| row.cells != header.cells && !row.cells[0].starts_with('#')) {
        let place = || format!("{file}, row {}", row.number);
        let extra = row
            .cells
            .iter()
            .skip(header.cells.len())
            .any(|cell| !cell.is_empty());
        ensure!(!extra, "{} has more cells than the header", place());
        let cells = columns.map(|at| {
            at.and_then(|at| row.cells.get(at))
                .map_or("", String::as_str)
        });
        each(row.number, cells).with_context(place)?;
    }
    Ok(())
}

fn sequence(text: &str) -> Result<u64> {
    let whole = text.strip_suffix(".0").unwrap_or(text);
    whole
        .parse()
        .with_context(|| format!("the sequence number {text:?} is not a whole number"))
}

/// A shape or, for trips that have none, a route in one direction.
#[derive(Default)]
struct Pattern {
    shape: BTreeMap<u64, Point>,
    headsign: String,
    stops: BTreeSet<usize>,
    longest_trip: Vec<usize>,
}

pub fn read(member: Member, with_stops: bool) -> Result<Layer> {
    let mut patterns: BTreeMap<String, Pattern> = BTreeMap::new();
    let shape_columns = [
        "shape_id",
        "shape_pt_lat",
        "shape_pt_lon",
        "shape_pt_sequence",
    ];
    scan(
        member,
        "shapes.txt",
        shape_columns,
        |_, [id, latitude, longitude, number]| {
            let shape = &mut patterns.entry(id.into()).or_default().shape;
            shape.insert(sequence(number)?, columns::point(latitude, longitude)?);
            Ok(())
        },
    )?;
    let with_stops = with_stops || patterns.is_empty();

    let mut trips = BTreeMap::new();
    let trip_columns = [
        "trip_id",
        "shape_id",
        "route_id",
        "direction_id",
        "trip_headsign",
    ];
    scan(
        member,
        "trips.txt",
        trip_columns,
        |_, [trip, shape, route, direction, headsign]| {
            let id = filled(shape).map_or_else(|| format!("{route}/{direction}"), String::from);
            patterns.entry(id.clone()).or_default().headsign = headsign.into();
            trips.insert(trip.to_owned(), (id, BTreeMap::new()));
            Ok(())
        },
    )?;

    let mut marks = Vec::new();
    if with_stops {
        let mut stops = HashMap::new();
        let stop_columns = ["stop_id", "stop_name", "stop_lat", "stop_lon"];
        scan(
            member,
            "stops.txt",
            stop_columns,
            |row, [id, name, latitude, longitude]| {
                // Nodes inside a station need no coordinates.
                if filled(latitude).is_some() || filled(longitude).is_some() {
                    stops.insert(id.to_owned(), marks.len());
                    marks.push(Mark {
                        place: format!("stops.txt, row {row}"),
                        point: Some(columns::point(latitude, longitude)?),
                        fields: Fields::from_properties(vec![("name".into(), name.into())])?,
                    });
                }
                Ok(())
            },
        )?;
        scan(
            member,
            "stop_times.txt",
            ["trip_id", "stop_id", "stop_sequence"],
            |_, [trip, stop, number]| {
                if let (Some((_, calls)), Some(&stop)) = (trips.get_mut(trip), stops.get(stop)) {
                    calls.insert(sequence(number)?, stop);
                }
                Ok(())
            },
        )?;
    }
    for (id, calls) in trips.into_values() {
        let pattern = patterns.entry(id).or_default();
        pattern.stops.extend(calls.values());
        if calls.len() > pattern.longest_trip.len() {
            pattern.longest_trip = calls.into_values().collect();
        }
    }

    let lines = patterns.into_iter().map(|(name, pattern)| Line {
        name,
        remark: filled(&pattern.headsign)
            .map(|to| format!("to {to}"))
            .unwrap_or_default(),
        points: match pattern.shape.is_empty() {
            true => pattern
                .longest_trip
                .iter()
                .filter_map(|&stop| marks[stop].point)
                .collect(),
            false => pattern.shape.into_values().collect(),
        },
        marks: (!pattern.stops.is_empty()).then(|| pattern.stops.into_iter().collect()),
    });
    let lines: Vec<Line> = lines.collect();
    ensure!(
        !lines.is_empty() || !marks.is_empty(),
        "this is not a GTFS feed: shapes.txt and stops.txt are missing or empty"
    );
    Ok(Layer {
        marks,
        lines,
        separate: true,
        log: Vec::new(),
    })
}
