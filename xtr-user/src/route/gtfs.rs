//! Shapes and stops from a GTFS feed. Only the columns in use are checked, so a fault in the
//! timetable or the fares does not stand in the way.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};

use super::{
    columns::{self, Fields, filled, words},
    read::{Layer, Line, Mark, without_wrapping},
    table,
};
use crate::geo::Point;

/// The text of a file in the feed, if it is there.
type Member<'a> = &'a mut dyn FnMut(&str) -> Result<Option<String>>;

/// Columns that read as blank where a file lacks them.
const OPTIONAL: [&str; 4] = ["route_id", "direction_id", "trip_headsign", "stop_name"];

struct Feed<'a> {
    member: Member<'a>,
    warnings: Vec<String>,
}

impl Feed<'_> {
    /// Calls `each` with these columns of every row, and its number.
    fn scan<const N: usize>(
        &mut self,
        file: &str,
        names: [&str; N],
        each: impl FnMut(usize, [&str; N]) -> Result<()>,
    ) -> Result<()> {
        let text = (self.member)(file).with_context(|| file.to_owned())?;
        if let Some(text) = text
            && scan(&without_wrapping(&text), file, names, each)? == 0
        {
            let warning = format!("{file} has no rows, so the feed was read without it");
            self.warnings.push(warning);
        }
        Ok(())
    }

    /// A spreadsheet that saves one file of a feed turns its 007 into 7.
    fn unmatched(&mut self, file: &str, other: &str, rows: Unmatched) {
        self.warnings.extend(rows.first.map(|(row, id)| {
            format!(
                "rows of {file} name an ID that {other} lacks: {}, from {id:?} in row {row}; \
                 spell IDs alike in both, with any leading zeros",
                rows.count
            )
        }));
    }
}

/// The rows of one file whose ID is not in another.
#[derive(Default)]
struct Unmatched {
    count: usize,
    first: Option<(usize, String)>,
}

impl Unmatched {
    fn add(&mut self, row: usize, id: &str) {
        self.count += 1;
        self.first.get_or_insert_with(|| (row, id.into()));
    }
}

/// Returns the number of rows.
fn scan<const N: usize>(
    text: &str,
    file: &str,
    names: [&str; N],
    mut each: impl FnMut(usize, [&str; N]) -> Result<()>,
) -> Result<usize> {
    if text.trim().is_empty() {
        return Ok(0);
    }
    let column = |cells: &[String], name: &str| {
        cells
            .iter()
            .position(|c| words(c).concat() == words(name).concat())
    };
    let (header, rows) = table::below(text, |cells| column(cells, names[0]).is_some())
        .with_context(|| format!("{file} has no column {}", names[0]))?;
    let columns = names.map(|name| column(&header.cells, name));
    for (name, at) in names.iter().zip(columns) {
        let optional = OPTIONAL.contains(name) || (file, *name) == ("trips.txt", "shape_id");
        ensure!(at.is_some() || optional, "{file} has no column {name}");
    }
    let mut count = 0;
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
        count += 1;
    }
    Ok(count)
}

fn sequence(text: &str) -> Result<u64> {
    // 1.000 may be a thousand; 1.0 and 1E+03 have one reading.
    let grouped = text
        .split_once('.')
        .is_some_and(|(_, rest)| rest.len() == 3);
    let number = text.parse::<f64>().ok().filter(|_| !grouped);
    let whole = number.filter(|number| *number >= 0.0 && number.fract() == 0.0);
    whole.map(|number| number as u64).with_context(|| {
        format!("the sequence number {text:?} is not a whole number; write it in digits alone")
    })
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
    let mut feed = Feed {
        member,
        warnings: Vec::new(),
    };
    let mut patterns: BTreeMap<String, Pattern> = BTreeMap::new();
    let shape_columns = [
        "shape_id",
        "shape_pt_lat",
        "shape_pt_lon",
        "shape_pt_sequence",
    ];
    feed.scan(
        "shapes.txt",
        shape_columns,
        |_, [id, latitude, longitude, number]| {
            let shape = &mut patterns.entry(id.into()).or_default().shape;
            shape.insert(sequence(number)?, columns::point(latitude, longitude)?);
            Ok(())
        },
    )?;
    let has_shapes = !patterns.is_empty();
    let with_stops = with_stops || !has_shapes;

    let mut shapeless = Unmatched::default();
    let mut trips = BTreeMap::new();
    let trip_columns = [
        "trip_id",
        "shape_id",
        "route_id",
        "direction_id",
        "trip_headsign",
    ];
    feed.scan(
        "trips.txt",
        trip_columns,
        |row, [trip, shape, route, direction, headsign]| {
            let id = filled(shape).map_or_else(|| format!("{route}/{direction}"), String::from);
            let pattern = patterns.entry(id.clone()).or_default();
            pattern.headsign = headsign.into();
            if has_shapes && filled(shape).is_some() && pattern.shape.is_empty() {
                shapeless.add(row, shape);
            }
            trips.insert(trip.to_owned(), (id, BTreeMap::new()));
            Ok(())
        },
    )?;

    feed.unmatched("trips.txt", "shapes.txt", shapeless);

    let mut marks = Vec::new();
    if with_stops {
        let mut stops = HashMap::new();
        let (mut no_trip, mut no_stop) = (Unmatched::default(), Unmatched::default());
        let stop_columns = ["stop_id", "stop_name", "stop_lat", "stop_lon"];
        feed.scan(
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
        feed.scan(
            "stop_times.txt",
            ["trip_id", "stop_id", "stop_sequence"],
            |row, [trip, stop, number]| {
                match (trips.get_mut(trip), stops.get(stop)) {
                    (Some((_, calls)), Some(&stop)) => drop(calls.insert(sequence(number)?, stop)),
                    (None, _) => no_trip.add(row, trip),
                    // A call in a zone, on demand, has no stop.
                    _ if stop.is_empty() => {}
                    _ => no_stop.add(row, stop),
                }
                Ok(())
            },
        )?;
        feed.unmatched("stop_times.txt", "trips.txt", no_trip);
        feed.unmatched("stop_times.txt", "stops.txt", no_stop);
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
        warnings: feed.warnings,
    })
}
