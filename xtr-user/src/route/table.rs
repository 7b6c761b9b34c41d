//! CSV as spreadsheets save it: any separator, and anything above the header.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};

use super::{
    columns::{self, Columns, Meaning, filled},
    read::{Layer, Mark, Sample},
};
use crate::geo::{Fix, Point, RangeError};

const SEPARATORS: &[u8] = b",;\t| ";
const TOTALS: &[&str] = &[
    "total", "totals", "sum", "summe", "gesamt", "totaal", "totale",
];
/// The header is among this many rows.
const PREAMBLE: usize = 50;

pub struct Row {
    /// The line on which it starts, from 1.
    pub number: usize,
    pub cells: Vec<String>,
}

/// The rows that are not blank.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    // Valid UTF-8 in memory, in rows of any length, cannot fail to read.
    let records = reader.into_records().map_while(Result::ok);
    let rows = records.map(move |record| {
        // A record's position lies before the empty lines that lead up to it.
        let (byte, line) = record.position().map_or((0, 0), |p| (p.byte(), p.line()));
        let empty = text
            .as_bytes()
            .iter()
            .skip(byte as usize)
            .take_while(|&&b| b == b'\n')
            .count();
        let cells = record
            .iter()
            .filter(|cell| separator != b' ' || !cell.is_empty());
        Row {
            number: line as usize + empty,
            cells: cells.map(unquote).collect(),
        }
    });
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
}

/// Quotes after a space, and Excel's `="…"`, are not quotes to a CSV parser.
fn unquote(cell: &str) -> String {
    let cell =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    let quoted = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"');
    quoted
        .and_then(|rest| rest.strip_suffix('"'))
        .unwrap_or(cell)
        .into()
}

/// The first row that `is_header`, by whichever separator gives one, and the rows below it.
pub fn below(
    text: &str,
    is_header: impl Fn(&[String]) -> bool,
) -> Option<(Row, impl Iterator<Item = Row>)> {
    let header = |&separator: &u8| {
        let mut top = rows(text, separator).take(PREAMBLE);
        Some((separator, top.find(|row| is_header(&row.cells))?))
    };
    // A title may name the columns too, but it has fewer cells. Spaces are the last resort.
    let (separator, header) = (SEPARATORS.iter().filter_map(header))
        .max_by_key(|(separator, row)| (*separator != b' ', row.cells.len()))?;
    let first = header.number;
    Some((
        header,
        rows(text, separator).skip_while(move |row| row.number <= first),
    ))
}

enum Coordinates {
    Apart(usize, usize),
    Together(usize),
}

impl Coordinates {
    fn find(headings: &[String]) -> Result<Option<Self>> {
        let apart = Meaning::Latitude
            .find(headings)?
            .zip(Meaning::Longitude.find(headings)?);
        Ok(match apart {
            Some((latitude, longitude)) => Some(Self::Apart(latitude, longitude)),
            None if headings.len() > 1 => Meaning::Position.find(headings)?.map(Self::Together),
            None => None,
        })
    }

    fn read(&self, cells: &[String]) -> Result<Option<Point>> {
        let cell = |at: usize| filled(cells.get(at)?);
        match *self {
            Self::Together(at) => cell(at).map(columns::position).transpose(),
            Self::Apart(latitude, longitude) => match (cell(latitude), cell(longitude)) {
                (Some(latitude), Some(longitude)) => columns::point(latitude, longitude).map(Some),
                (None, None) => Ok(None),
                (None, _) => bail!("the latitude is missing"),
                (_, None) => bail!("the longitude is missing"),
            },
        }
    }
}

pub fn read(text: &str) -> Result<Layer> {
    if let Some((header, rows)) = below(text, |cells| !matches!(Coordinates::find(cells), Ok(None)))
    {
        return layer(&header, rows);
    }
    // With no header, the RLOC shows that the columns are in the documented order.
    let is_site = |cells: &[String]| cells.len() >= 4 && cells[1].parse::<IpAddr>().is_ok();
    match below(text, is_site) {
        Some((first, rest)) if first.number == 1 => {
            let cells = ["name", "rloc", "latitude", "longitude", "radius"]
                .map(String::from)
                .into();
            layer(
                &Row { number: 0, cells },
                std::iter::once(first).chain(rest),
            )
        }
        _ => bail!(
            "no row names a latitude and a longitude column, and this is not GeoJSON, KML, GPX or \
             NMEA; start the file with the row name,rloc,latitude,longitude,radius"
        ),
    }
}

/// A spreadsheet's row of sums. A site may be called Total too, but it has a place of its own.
fn is_total(cells: &[String], point: &Result<Option<Point>>, latitudes_above: f64) -> bool {
    let could_be_sums = match point {
        Ok(point) => point.is_none_or(|point| (point.latitude() - latitudes_above).abs() < 1e-3),
        Err(error) => error.is::<RangeError>() || error.is::<columns::NotDegrees>(),
    };
    let is_label = |cell: &String| {
        let words = columns::words(cell);
        words.last().is_some_and(|word| TOTALS.contains(&&**word))
    };
    could_be_sums
        && cells.iter().any(is_label)
        && !cells.iter().any(|cell| cell.parse::<IpAddr>().is_ok())
}

fn layer(header: &Row, rows: impl Iterator<Item = Row>) -> Result<Layer> {
    let in_header = || format!("row {}", header.number);
    let coordinates = Coordinates::find(&header.cells).with_context(in_header)?;
    let coordinates = coordinates.context("no coordinates")?;
    let columns = Columns::new(&header.cells).with_context(in_header)?;
    let time = Meaning::Time.find(&header.cells)?;
    let width = header
        .cells
        .iter()
        .rposition(|cell| !cell.is_empty())
        .map_or(0, |last| last + 1);

    let (mut marks, mut log, mut latitudes) = (Vec::new(), Vec::new(), 0.0);
    for Row { number, cells } in rows.filter(|row| row.cells != header.cells) {
        let place = format!("row {number}");
        let point = coordinates.read(&cells);
        if cells[0].starts_with('#') && !matches!(point, Ok(Some(_))) {
            continue;
        }
        if marks.len() > 1 && is_total(&cells, &point, latitudes) {
            continue;
        }
        if marks.is_empty() && cells.iter().all(|cell| columns::is_unit(cell)) {
            ensure!(
                !cells.iter().any(|cell| cell.contains("km")),
                "{place} gives a unit that belongs in the header, as in \"radius (km)\""
            );
            continue;
        }
        ensure!(
            cells.iter().skip(width).all(String::is_empty),
            "{place} has {} cells and the header {width}; put quotes round a value that holds \
             the separator, such as a decimal comma",
            cells.len()
        );
        let point = point.with_context(|| place.clone())?;
        latitudes += point.map_or(0.0, Point::latitude);
        // Loggers write zeroes while they have no fix.
        if let (Some(time), Some(point)) = (time, point.filter(|p| p.milliarcseconds() != (0, 0))) {
            log.push(Sample {
                place: place.clone(),
                time: cells
                    .get(time)
                    .and_then(|cell| filled(cell))
                    .map(String::from),
                fix: Fix::measured(point, None, None, None),
            });
        }
        marks.push(Mark {
            place,
            point,
            fields: columns.fields(&cells),
        });
    }
    ensure!(
        !marks.is_empty(),
        "there are no rows below the header in row {}",
        header.number
    );
    // Sites may carry the date of their survey, but they have names; a log has at most numbers.
    let named = |mark: &Mark| {
        mark.fields
            .name
            .as_ref()
            .is_some_and(|n| n.parse::<f64>().is_err())
    };
    let sites = columns.describe_sites()
        || marks.iter().any(named) && {
            marks
                .iter()
                .any(|mark| mark.fields.name != marks[0].fields.name)
        };
    if !sites && log.iter().any(|sample| sample.time.is_some()) {
        return Ok(Layer::from_log(log));
    }
    Ok(Layer {
        marks,
        log,
        ..Layer::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sites(text: &str) -> Result<Vec<String>> {
        let describe = |mark: Mark| {
            let (point, fields) = (mark.point.context("blank")?, mark.fields);
            Ok(format!(
                "{:?} {:?} {point} {:?}",
                fields.name,
                fields.rloc()?,
                fields.radius()?
            ))
        };
        read(text)?.marks.into_iter().map(describe).collect()
    }

    #[test]
    fn untidy_files_read_like_the_clean_one() {
        let clean =
            sites("name,rloc,latitude,longitude,radius\nA b,192.0.2.1,50.88,-4.47,500").unwrap();
        assert_eq!(
            clean,
            ["Some(\"A b\") Some(192.0.2.1) 50.88,-4.47 Some(500)"]
        );
        for text in [
            "A b,192.0.2.1,50.88,-4.47,500",
            "name,rloc,lat,lon,radius\n,,°,[deg],(m)\nA b,192.0.2.1,50.88,-4.47,500",
            "sep=;\nRSUs by latitude and longitude;;\n\nLong;Lat;Range (km);IP;Site\n-4,47;50,88;0,5;192.0.2.1;A b\n;;;;",
            "NAME\tRLOC\tY\tX\tRadius [m]\t\n# note\n A b \t192.0.2.1\t50°52'48\"N\t4°28'12\"W\t500 m\t",
            "name, rloc, lat, lon, radius\n\"A\nb\", \"192.0.2.1\",\"50,88\",4.47 W,=\"500\"",
            "WKT|name|rloc|radius|date\nPOINT (-4.47 50.88)|A b|192.0.2.1|500|2026-01-01",
            "name,rloc,Lat/Lon,r\nA b,192.0.2.1,\"50.88, -4.47\",500",
            "name   rloc  lat lon radius\n\"A b\"  192.0.2.1 50.88 -4.47 500",
        ] {
            assert_eq!(sites(text).unwrap(), clean, "{text}");
        }
    }

    #[test]
    fn a_row_of_sums_is_no_site_but_a_site_may_be_called_total() {
        for (rows, count) in [
            ("A,50,4\nB,51,5\nTotal,101,9", 2),
            ("A,1,4\nB,2,5\nGrand total:,3,9", 2),
            ("A,1,4\nB,2,5\nSumme,1030.5,9", 2),
            ("A,1,4\nB,2,5\nTOTAL,,", 2),
            ("A,1,4\nB,2,5\nTotal,2.5,6", 3),
            ("A,1,4\nB,2,5\nTotal,north,6", 0),
        ] {
            let found = sites(&format!("name,lat,lon\n{rows}")).map_or(0, |all| all.len());
            assert_eq!(found, count, "{rows}");
        }
    }

    #[test]
    fn faults_name_the_row_and_the_cause() {
        for (rows, cause) in [
            ("\n\nA,50,88,4,47", "row 4 has 5 cells"),
            ("A,1,2\nB,,2", "row 3: the latitude is missing"),
            (
                "A,4.47E,50.88N",
                "row 2: the latitude: \"4.47E\" points along the other axis",
            ),
            (
                "A,175808.9,162004.2",
                "row 2: 175808.9, 162004.2 is not in degrees",
            ),
            ("A,-122.4,37.7", "swapped"),
            ("", "no rows below the header"),
        ] {
            let error = format!("{:#}", sites(&format!("name,lat,lon\n{rows}")).unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
