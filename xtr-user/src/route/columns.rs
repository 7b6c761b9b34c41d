//! What a column or property means, however its name is spelt, and reading its values.

use std::net::IpAddr;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::geo::{Axis, Point, parse_degrees, parse_metres};

/// Words in a heading that do not say what the column is.
const UNITS: &str = "m km metres meters deg degrees dd dms decimal wgs84 wgs 84 s ms in optional";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    Latitude,
    Longitude,
    /// Both in one cell.
    Position,
    Name,
    Rloc,
    Radius,
    Time,
}

impl Meaning {
    /// Words that give a heading this meaning, and weaker ones that count only as the whole of it.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Latitude => (
                "latitude lat lattitude latitud latitudine breitengrad breedtegraad",
                "breite breedte y ycoord",
            ),
            Self::Longitude => (
                "longitude lon lng long longtitude longitud longitudine längengrad laengengrad lengtegraad",
                "länge laenge lengte x xcoord",
            ),
            Self::Position => (
                "position coordinates coords latlon latlng latlong wkt",
                "location geometry geom gps",
            ),
            Self::Name => (
                "name naam nom nombre nome",
                "site rsu station stop label title bezeichnung standort siteid rsuid id",
            ),
            Self::Rloc => (
                "rloc rlocs locator",
                "ip ipaddress ipaddr ipadresse adresseip ipadres rsuip ipv4 ipv6 address addr",
            ),
            Self::Radius => (
                "radius rayon straal raggio reichweite",
                "coverage range reach r",
            ),
            Self::Time => (
                "timestamp time datetime zeit tijd heure",
                "utc t seconds elapsed epoch date",
            ),
        }
    }

    /// Lower is better.
    fn rank(self, heading: &str) -> Option<usize> {
        let mut words = words(heading);
        words.retain(|word| !UNITS.split(' ').any(|unit| unit == word));
        let (strong, weak) = self.words();
        let whole = words.concat();
        if strong.split(' ').any(|word| word == whole) {
            return Some(0);
        }
        // "Long name" is not a longitude, nor "Lat/Lon" a latitude.
        let has = |list: &str| words.iter().any(|w| list.split(' ').any(|word| word == w));
        let other = match self {
            Self::Latitude => has(Self::Longitude.words().0),
            Self::Longitude => has(Self::Latitude.words().0) || has("name"),
            Self::Position => true,
            _ => false,
        };
        if has(strong) && !other {
            return Some(1);
        }
        weak.split(' ')
            .position(|word| word == whole)
            .map(|at| 2 + at)
    }

    /// The heading that fits best. Two that fit equally are an error, except for names and times.
    pub fn find(self, headings: &[impl AsRef<str>]) -> Result<Option<usize>> {
        let headings = headings.iter().map(AsRef::as_ref).enumerate();
        let mut fits: Vec<_> = headings
            .filter_map(|(at, h)| Some((self.rank(h)?, at, h)))
            .collect();
        fits.sort_unstable();
        if let [(best, _, a), (next, _, b), ..] = fits[..]
            && best == next
            && !matches!(self, Self::Name | Self::Time)
        {
            let meaning = format!("{self:?}").to_lowercase();
            bail!("both {a:?} and {b:?} could be the {meaning}; rename or remove one");
        }
        Ok(fits.first().map(|fit| fit.1))
    }
}

/// Whether a cell holds a unit or nothing, as in a second header row.
pub fn is_unit(cell: &str) -> bool {
    words(cell)
        .iter()
        .all(|word| UNITS.split(' ').any(|unit| unit == word))
}

/// In lower case, split at punctuation and where camelCase has a hump.
pub fn words(heading: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for c in heading.chars() {
        if after_lower && c.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = c.is_lowercase();
        spaced.extend(c.to_lowercase());
    }
    let words = spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty());
    words.map(String::from).collect()
}

/// Which columns hold a site's fields.
pub struct Columns {
    name: Option<usize>,
    rloc: Option<usize>,
    radius: Option<usize>,
    kilometres: bool,
    /// The heading of the RLOC could also be that of a street address.
    maybe_street: bool,
}

/// A site's fields as text, never blank. They are checked only if the site is used.
#[derive(Default)]
pub struct Fields {
    pub name: Option<String>,
    rloc: Option<String>,
    radius: Option<String>,
}

impl Columns {
    pub fn new(headings: &[impl AsRef<str>]) -> Result<Self> {
        let (rloc, radius) = (
            Meaning::Rloc.find(headings)?,
            Meaning::Radius.find(headings)?,
        );
        let heading = |at: Option<usize>| {
            at.map(|at| words(headings[at].as_ref()))
                .unwrap_or_default()
        };
        Ok(Self {
            name: Meaning::Name.find(headings)?,
            rloc,
            radius,
            kilometres: heading(radius).iter().any(|word| word == "km"),
            maybe_street: heading(rloc) == ["address"],
        })
    }

    pub fn describe_sites(&self) -> bool {
        self.rloc.is_some() || self.radius.is_some()
    }

    pub fn fields(&self, cells: &[impl AsRef<str>]) -> Fields {
        let cell = |at: Option<usize>| filled(cells.get(at?)?.as_ref());
        let with_unit = |radius: &str| match self.kilometres && !radius.ends_with(['m', 'M']) {
            true => format!("{radius} km"),
            false => radius.into(),
        };
        let name = self.name.and_then(|at| cells.get(at));
        // Exports of fixed width pad with NULs.
        let name = name.map(|n| n.as_ref().replace('\0', " "));
        let name = name.map(|n| n.split_whitespace().collect::<Vec<_>>().join(" "));
        let street = |text: &&str| self.maybe_street && text.contains(' ');
        Fields {
            name: name.filter(|name| !name.is_empty()),
            rloc: cell(self.rloc)
                .filter(|text| !street(text))
                .map(String::from),
            radius: cell(self.radius).map(with_unit),
        }
    }
}

/// The cell, unless it is blank or a program's word for blank.
pub fn filled(cell: &str) -> Option<&str> {
    let cell = cell.trim().trim_start_matches('\'');
    let blanks = [
        "", "-", "–", "n/a", "#n/a", "na", "null", "none", "nan", "\\n",
    ];
    (!blanks.iter().any(|blank| cell.eq_ignore_ascii_case(blank))).then_some(cell)
}

impl Fields {
    pub fn from_properties(properties: Vec<(String, String)>) -> Result<Self> {
        let (keys, values): (Vec<_>, Vec<_>) = properties.into_iter().unzip();
        Ok(Columns::new(&keys)?.fields(&values))
    }

    pub fn rloc(&self) -> Result<Option<IpAddr>> {
        let Some(text) = &self.rloc else {
            return Ok(None);
        };
        let address: IpAddr = (text.trim_matches(['[', ']']).parse())
            .map_err(|_| anyhow!("the RLOC {text:?} is not an IPv4 or IPv6 address"))?;
        ensure!(
            !address.is_unspecified() && !address.is_multicast(),
            "the RLOC {address} is not the address of one router"
        );
        Ok(Some(address))
    }

    pub fn radius(&self) -> Result<Option<u32>> {
        self.radius.as_deref().map(radius).transpose()
    }
}

fn radius(text: &str) -> Result<u32> {
    let mut plain = text
        .to_lowercase()
        .replace([' ', '\u{a0}', '\u{202f}', '\'', '’'], "");
    // Where both marks occur, the first one groups thousands.
    if plain.contains('.') && plain.contains(',') {
        let grouping = if plain.find('.') < plain.find(',') {
            '.'
        } else {
            ','
        };
        plain = plain.replace(grouping, "");
    }
    plain = plain.replace(',', ".");
    if let Some((whole, fraction)) = plain.trim_end_matches('m').split_once('.') {
        ensure!(
            whole.len() > 2 || fraction.len() != 3 || plain.ends_with("km"),
            "the radius {text:?} could be {whole}{fraction} m or about {whole} m; \
             write it without a separator"
        );
    }
    match parse_metres(&plain) {
        Ok(metres) if (1.0..=65_535_000.0).contains(&metres) => Ok(metres.round() as u32),
        Ok(_) => bail!("the radius {text:?} is not from 1 m to 65535 km"),
        Err(_) => bail!("the radius {text:?} is not a length; write metres, like 500 or 1.5km"),
    }
}

pub fn point(latitude: &str, longitude: &str) -> Result<Point> {
    degrees(
        parse_degrees(latitude, Axis::Latitude).context("the latitude")?,
        parse_degrees(longitude, Axis::Longitude).context("the longitude")?,
    )
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{0}, {1} is not in degrees; export the file in WGS 84 (EPSG:4326), with its decimal marks"
)]
pub struct NotDegrees(f64, f64);

pub fn degrees(latitude: f64, longitude: f64) -> Result<Point> {
    ensure!(
        latitude.abs() < 1000.0 && longitude.abs() < 1000.0,
        NotDegrees(latitude, longitude)
    );
    Ok(Point::new(latitude, longitude)?)
}

/// `50.88, 4.47`, or well-known text, which has the longitude first: `POINT (4.47 50.88)`.
pub fn position(text: &str) -> Result<Point> {
    if text.to_uppercase().starts_with("POINT")
        && let Some((_, inner)) = text.trim_end_matches(')').split_once('(')
        && let [longitude, latitude, ..] = inner.split_whitespace().collect::<Vec<_>>()[..]
    {
        return point(latitude, longitude);
    }
    Ok(text.trim_matches(['(', ')']).replace(';', " ").parse()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headings_are_found_by_their_best_spelling() {
        let headings = [
            "id",
            "Y",
            "geom_latitude",
            "Latitude (°)",
            "stopLon",
            "Long name",
            "IP-Address",
        ];
        let found = [
            Meaning::Latitude,
            Meaning::Longitude,
            Meaning::Name,
            Meaning::Rloc,
            Meaning::Radius,
        ]
        .map(|meaning| meaning.find(&headings).unwrap());
        assert_eq!(found, [Some(3), Some(4), Some(5), Some(6), None]);
        let error = Meaning::Latitude
            .find(&["start_lat", "end_lat"])
            .unwrap_err();
        assert!(
            error
                .to_string()
                .contains("both \"start_lat\" and \"end_lat\"")
        );
    }

    #[test]
    fn a_radius_is_read_or_called_ambiguous() {
        for text in [
            "1500", "1500,0", "1 500 m", "1.500,00", "1,500.00", "1,5 km", "1.500km", "1.5E+03",
        ] {
            assert_eq!(radius(text).unwrap(), 1500, "{text}");
        }
        for (text, cause) in [
            ("1,500", "could be 1500 m"),
            ("0", "from 1 m"),
            ("far", "not a length"),
        ] {
            assert!(
                radius(text).unwrap_err().to_string().contains(cause),
                "{text}"
            );
        }
    }
}
