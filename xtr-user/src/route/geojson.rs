//! Points and lines from GeoJSON (RFC 7946).

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::{
    columns::{self, Fields},
    read::{Layer, Line, Mark},
};
use crate::geo::Point;

pub fn read(text: &str) -> Result<Layer> {
    let mut layer = Layer::default();
    let mut number = 0;
    // GIS tools also write a feature a line, with no collection round them.
    for root in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
        let root = root.context("this is not valid JSON")?;
        if let Some(system) = root["crs"]["properties"]["name"].as_str() {
            // ETRS89 and NAD83 are within two metres of WGS 84.
            let degrees = ["CRS84", "4326", "4979", "4258", "4269"];
            ensure!(
                degrees
                    .iter()
                    .any(|code| system.to_uppercase().ends_with(code)),
                "the coordinates are in {system:?}; export the file in WGS 84 (EPSG:4326)"
            );
        }
        let features = member(&root, "features").as_array();
        for feature in features.map_or(std::slice::from_ref(&root), Vec::as_slice) {
            number += 1;
            let place = format!("feature {number}");
            add_feature(&mut layer, feature, &place).context(place)?;
        }
    }
    Ok(layer)
}

/// In any letter case.
fn member<'a>(object: &'a Value, name: &str) -> &'a Value {
    let mut members = object.as_object().into_iter().flatten();
    members
        .find(|(key, _)| key.eq_ignore_ascii_case(name))
        .map_or(&Value::Null, |(_, value)| value)
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

fn add_feature(layer: &mut Layer, feature: &Value, place: &str) -> Result<()> {
    let properties = member(feature, "properties");
    // Our own output marks its holes as lines, which are not tracks.
    if properties["kind"] == "hole" {
        return Ok(());
    }
    let scalars = properties.as_object().into_iter().flatten();
    let scalars: Vec<_> = scalars
        .filter_map(|(key, value)| Some((key.clone(), scalar(value)?)))
        .collect();
    let fields = || Fields::from_properties(scalars.clone());
    let is_feature = member(feature, "type")
        .as_str()
        .is_some_and(|t| t.trim().eq_ignore_ascii_case("feature"));
    let mut geometries = vec![if is_feature {
        member(feature, "geometry")
    } else {
        feature
    }];
    while let Some(geometry) = geometries.pop() {
        let coordinates = member(geometry, "coordinates");
        let (mut points, mut lines) = (Vec::new(), Vec::new());
        match member(geometry, "type")
            .as_str()
            .map(|kind| kind.trim().to_lowercase())
            .as_deref()
        {
            Some("point") => points.push(Some(position(coordinates)?)),
            Some("multipoint") => points.extend(positions(coordinates)?.into_iter().map(Some)),
            Some("linestring") => lines.push(coordinates),
            Some("multilinestring") => lines.extend(list(coordinates)?),
            Some("geometrycollection") => {
                geometries.extend(list(member(geometry, "geometries"))?.iter().rev())
            }
            Some("polygon" | "multipolygon") => {}
            // A site that was never placed must not vanish unnoticed.
            None if geometry.is_null() && !matches!(fields()?.rloc(), Ok(None)) => {
                points.push(None)
            }
            None if geometry.is_null() => {}
            _ => bail!("this is not GeoJSON: it has no \"type\" such as Point or LineString"),
        }
        for point in points {
            layer.marks.push(Mark {
                place: place.into(),
                point,
                fields: fields()?,
            });
        }
        for line in lines {
            layer
                .lines
                .push(Line::new(fields()?.name.as_deref(), positions(line)?));
        }
    }
    Ok(())
}

fn list(value: &Value) -> Result<&Vec<Value>> {
    value
        .as_array()
        .context("its coordinates are missing or not a list")
}

fn positions(value: &Value) -> Result<Vec<Point>> {
    list(value)?.iter().map(position).collect()
}

fn position(value: &Value) -> Result<Point> {
    match (scalar(&value[0]), scalar(&value[1])) {
        (Some(longitude), Some(latitude)) => columns::point(&latitude, &longitude),
        _ => bail!("a position is not [longitude, latitude]"),
    }
}
