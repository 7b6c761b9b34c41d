//! Opening a file, and telling its format by what it holds.

use std::{
    fs::File,
    io::{Cursor, Read},
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::Encoding;
use zip::ZipArchive;

use super::{columns::Fields, geojson, gtfs, table, xml};
use crate::{
    config::text,
    geo::{Fix, Nmea, Point, Sentence},
};

/// For a file, and for each member of an archive once unpacked.
const MAX_BYTES: u64 = 512 << 20;

/// What a file holds.
#[derive(Default)]
pub struct Layer {
    /// Single points: the candidates for sites.
    pub marks: Vec<Mark>,
    pub lines: Vec<Line>,
    /// The lines are alternatives, never pieces of one.
    pub separate: bool,
    /// A receiver's fixes, in the file's order.
    pub log: Vec<Sample>,
    /// `Reader::open` moves them to its own.
    pub warnings: Vec<String>,
}

pub struct Mark {
    /// Where in the file, as in "row 7".
    pub place: String,
    /// `None` if the coordinates are blank.
    pub point: Option<Point>,
    pub fields: Fields,
}

pub struct Line {
    pub name: String,
    /// Helps to choose among lines.
    pub remark: String,
    pub points: Vec<Point>,
    /// The marks that belong to this line, if the file says.
    pub marks: Option<Vec<usize>>,
}

impl Line {
    pub fn new(name: Option<&str>, points: Vec<Point>) -> Self {
        Self {
            name: name.unwrap_or_default().into(),
            remark: String::new(),
            points,
            marks: None,
        }
    }
}

pub struct Sample {
    pub place: String,
    pub time: Option<String>,
    pub fix: Fix,
}

impl Layer {
    pub fn from_log(log: Vec<Sample>) -> Self {
        let line = Line::new(None, log.iter().map(|s| s.fix.location.point).collect());
        Self {
            lines: vec![line],
            log,
            ..Self::default()
        }
    }
}

#[derive(Default)]
pub struct Reader {
    pub code_page: Option<&'static Encoding>,
    pub warnings: Vec<String>,
}

impl Reader {
    /// Without `marks`, a GTFS feed's timetable need not be read.
    pub fn open(&mut self, path: &Path, marks: bool) -> Result<Layer> {
        let before = self.warnings.len();
        let mut layer = (self.read(path, marks))
            // A code page that was guessed wrongly can break the syntax.
            .map_err(|error| match self.warnings.get(before) {
                Some(warning) => anyhow!("{error:#} ({warning})"),
                None => error,
            })
            .with_context(|| path.display().to_string())?;
        self.warnings.append(&mut layer.warnings);
        Ok(layer)
    }

    fn read(&mut self, path: &Path, marks: bool) -> Result<Layer> {
        if path.is_dir() {
            let entries = path.read_dir()?.collect::<Result<Vec<_>, _>>()?;
            let mut member = |name: &str| {
                let entry = entries
                    .iter()
                    .find(|e| e.file_name().eq_ignore_ascii_case(name));
                entry
                    .map(|e| self.text(&bounded(File::open(e.path())?)?, name))
                    .transpose()
            };
            return gtfs::read(&mut member, marks);
        }
        let bytes = bounded(File::open(path)?)?;
        if bytes.starts_with(b"PK\x03\x04") {
            return self.archive(&bytes, marks);
        }
        let text = match self.text(&bytes, &path.display().to_string()) {
            Ok(text) => without_wrapping(&text),
            // A capture of a serial port has noise and binary messages between its sentences.
            Err(error) => {
                return self
                    .nmea(&String::from_utf8_lossy(&bytes))
                    .unwrap_or(Err(error));
            }
        };
        match text.trim_start().chars().next() {
            None => bail!("the file is empty"),
            Some('{') => geojson::read(&text),
            Some('<') => xml::read(&text),
            _ => self.nmea(&text).unwrap_or_else(|| table::read(&text)),
        }
    }

    fn text(&mut self, bytes: &[u8], name: &str) -> Result<String> {
        let decoded = text::decode_with(bytes, self.code_page)?;
        if let Some(line) = decoded.guessed_at_line {
            self.warnings.push(format!(
                "line {line} of {name} is not UTF-8 and was read as Windows-1252; \
                 if that is wrong, give the code page with --encoding"
            ));
        }
        Ok(decoded.text)
    }

    /// A GTFS feed, also one inside a folder, or a KMZ.
    fn archive(&mut self, bytes: &[u8], marks: bool) -> Result<Layer> {
        let mut zip = ZipArchive::new(Cursor::new(bytes)).context("the zip file is damaged")?;
        let mut names: Vec<String> = zip.file_names().map(String::from).collect();
        names.retain(|name| !name.starts_with("__MACOSX"));
        names.sort_by_key(String::len);
        ensure!(
            !names
                .iter()
                .any(|name| name == "xl/workbook.xml" || name == "content.xml"),
            "this is a spreadsheet's own format; save the sheet as CSV"
        );
        let mut member = |wanted: &str| {
            let base = |name: &str| name.rsplit('/').next().map(str::to_lowercase);
            let found = names.iter().find(|name| base(name) == base(wanted));
            found
                .map(|name| self.text(&bounded(zip.by_name(name)?)?, name))
                .transpose()
        };
        match names
            .iter()
            .find(|name| name.to_lowercase().ends_with(".kml"))
        {
            Some(kml) => xml::read(&member(kml)?.unwrap_or_default()),
            None => gtfs::read(&mut member, marks),
        }
    }

    /// `None` if no line is a sentence with a position.
    fn nmea(&mut self, text: &str) -> Option<Result<Layer>> {
        let mut nmea = Nmea::default();
        let (mut log, mut garbled, mut without_fix) = (Vec::<Sample>::new(), Vec::new(), false);
        for (number, line) in (1..).zip(text.lines()) {
            match nmea.read(line) {
                Sentence::Fix(time, fix) => {
                    let time = time.map(|t| format!("0:0:{}", t.as_secs_f64()));
                    // Each sentence of one moment knows more than the one before.
                    log.pop_if(|last| time.is_some() && last.time == time);
                    log.push(Sample {
                        place: format!("line {number}"),
                        time,
                        fix,
                    });
                }
                Sentence::NoFix => without_fix = true,
                Sentence::Garbled => garbled.push(number),
                Sentence::Other => {}
            }
        }
        let damage = garbled.first().map(|first| {
            format!(
                "NMEA sentences are damaged or fail their checksum: {}, from line {first}",
                garbled.len()
            )
        });
        if log.is_empty() {
            let never = without_fix.then(|| "the receiver never had a fix in this NMEA log".into());
            return damage.or(never).map(|cause| Err(anyhow::Error::msg(cause)));
        }
        self.warnings.extend(damage);
        Some(Ok(Layer::from_log(log)))
    }
}

/// Blanks the fences of text copied from a page, and comments above it. Lines keep their numbers.
pub fn without_wrapping(text: &str) -> String {
    let mut above = true;
    let lines = text.lines().map(|line| {
        let wrapping = line.starts_with("```") || above && line.starts_with("//");
        above &= wrapping || line.is_empty();
        if wrapping { "" } else { line }
    });
    lines.collect::<Vec<_>>().join("\n")
}

fn bounded(source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "it is larger than {} MiB; cut it down to the line in question",
        MAX_BYTES >> 20
    );
    Ok(bytes)
}
