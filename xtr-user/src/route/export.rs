//! A plan as JSON, settings, a path and GeoJSON.

use std::{collections::HashSet, net::IpAddr};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{Hole, Plan, Site};
use crate::{geo::Point, printable::escape, wire::Address};

/// To a tenth of a metre.
fn tidy(metres: f64) -> f64 {
    (metres * 10.0).round() / 10.0
}

impl Site {
    fn needed_rloc(&self) -> Result<IpAddr> {
        self.rloc.with_context(|| {
            format!(
                "{} ({}) has no RLOC; add an rloc column, or number the sites with --first-rloc",
                self.name, self.place
            )
        })
    }

    fn json(&self) -> Value {
        let (latitude, longitude) = self.location.point.short_degrees();
        json!({
            "name": self.name,
            "rloc": self.rloc,
            "level": self.level,
            "latitude": latitude,
            "longitude": longitude,
            "radius_m": self.location.radius_m,
            "along_m": tidy(self.along),
            "offset_m": self.offset.map(tidy),
        })
    }
}

impl Hole {
    pub fn length(&self) -> f64 {
        self.stretch.end - self.stretch.start
    }
}

impl Plan {
    pub fn length(&self) -> f64 {
        self.line.as_ref().map_or(0.0, |line| line.length())
    }

    fn name(&self, site: Option<usize>) -> Option<&str> {
        site.map(|at| self.sites[at].name.as_str())
    }

    pub(crate) fn describe(&self, hole: &Hole) -> String {
        format!(
            "coverage hole of {:.0} m between {} and {}, from km {:.3}",
            hole.length().max(1.0),
            self.name(hole.after).unwrap_or("the start"),
            self.name(hole.before).unwrap_or("the end"),
            hole.stretch.start / 1000.0
        )
    }

    fn hole_json(&self, hole: &Hole) -> Value {
        json!({
            "after": self.name(hole.after),
            "before": self.name(hole.before),
            "along_m": tidy(hole.stretch.start),
            "length_m": tidy(hole.length()),
        })
    }

    pub(crate) fn json(&self) -> Value {
        json!({
            "length_m": tidy(self.length()),
            "sites": self.sites.iter().map(Site::json).collect::<Value>(),
            "holes": self.holes.iter().map(|hole| self.hole_json(hole)).collect::<Value>(),
            "warnings": self.warnings,
        })
    }

    /// A file name and a config fragment for each site.
    pub fn settings(&self) -> Result<Vec<(String, String)>> {
        let mut used = HashSet::new();
        let fragment = |site: &Site| {
            let level = site
                .level
                .map(|level| format!("level = {level}\n"))
                .unwrap_or_default();
            let text = format!(
                "# {}\n\n[xtr]\nrlocs = [\"{}\"]\n\n[rsu]\n{level}position = \"{}\"\n",
                escape(&site.name),
                site.needed_rloc()?,
                site.location
            );
            let stem = file_stem(&site.name);
            let (mut name, mut copy) = (format!("{stem}.toml"), 1);
            while !used.insert(name.clone()) {
                copy += 1;
                name = format!("{stem}-{copy}.toml");
            }
            Ok((name, text))
        };
        self.sites.iter().map(fragment).collect()
    }

    /// One line for `xtr register --rle @FILE`.
    pub(crate) fn path(&self, with_positions: bool) -> Result<String> {
        let entry = |site: &Site| {
            let mut address = Address::Ip(site.needed_rloc()?);
            if with_positions {
                address = address.with_position(site.location);
            }
            Ok(match site.level {
                Some(level) => format!("{address}@{level}"),
                None => address.to_string(),
            })
        };
        let path = self
            .sites
            .iter()
            .map(entry)
            .collect::<Result<Vec<_>>>()?
            .join(",");
        Address::parse_rle(&path)
            .context("the path does not fit in one record; plan the line in parts")?;
        Ok(path + "\n")
    }

    pub(crate) fn geojson(&self) -> String {
        let position = |point: Point| {
            let (latitude, longitude) = point.short_degrees();
            json!([longitude, latitude])
        };
        let feature = |kind: &str, mut properties: Value, shape: &str, coordinates: Value| {
            properties["kind"] = kind.into();
            let geometry = json!({"type": shape, "coordinates": coordinates});
            json!({"type": "Feature", "properties": properties, "geometry": geometry}).to_string()
        };
        let mut features = Vec::new();
        if let Some(line) = &self.line {
            let properties = json!({"length_m": tidy(line.length())});
            features.push(feature(
                "track",
                properties,
                "LineString",
                line.points().map(position).collect(),
            ));
            for hole in &self.holes {
                let part = line.part(&hole.stretch).into_iter().map(position).collect();
                features.push(feature("hole", self.hole_json(hole), "LineString", part));
            }
        }
        for site in &self.sites {
            features.push(feature(
                "site",
                site.json(),
                "Point",
                position(site.location.point),
            ));
        }
        format!(
            "{{\"type\":\"FeatureCollection\",\"features\":[\n{}\n]}}\n",
            features.join(",\n")
        )
    }
}

/// Letters and digits only, so that no name can leave the directory.
fn file_stem(name: &str) -> String {
    let name: String = name.to_lowercase().chars().take(50).collect();
    let words: Vec<_> = name
        .split(|c: char| !c.is_alphanumeric())
        .filter(|w| !w.is_empty())
        .collect();
    if words.is_empty() {
        "rsu".into()
    } else {
        words.join("-")
    }
}
