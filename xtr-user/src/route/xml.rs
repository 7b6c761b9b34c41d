//! Points, lines and fixes from KML and GPX. Both are read from one tree that remembers its lines,
//! so that a fault has a place and unknown extensions do no harm.

use anyhow::{Context, Result, bail, ensure};
use xml::{ParserConfig, common::Position, reader::XmlEvent};

use super::{
    columns::{self, Fields},
    read::{Layer, Line, Mark, Sample},
};
use crate::geo::{Fix, Point};

const MAX_DEPTH: usize = 64;

/// Names are in lower case and without their namespace.
#[derive(Default)]
struct Element {
    name: String,
    line: u64,
    attributes: Vec<(String, String)>,
    text: String,
    children: Vec<Element>,
}

impl Element {
    /// Those below this one with any of `names`, without looking inside them.
    fn all(&self, names: &[&str]) -> Vec<&Element> {
        let each = self
            .children
            .iter()
            .map(|child| match names.contains(&child.name.as_str()) {
                true => vec![child],
                false => child.all(names),
            });
        each.flatten().collect()
    }

    fn child_text(&self, name: &str) -> Option<&str> {
        self.children
            .iter()
            .find(|child| child.name == name)
            .map(|child| child.text.trim())
    }

    fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes
            .iter()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.as_str())
    }

    fn place(&self) -> String {
        format!("line {}", self.line)
    }

    /// The name, KML's extended data, and `key: value` lines in a description.
    fn fields(&self) -> Result<Fields> {
        let mut properties = Vec::new();
        let mut add = |key: &str, value: &str| {
            if !value.is_empty()
                && !properties
                    .iter()
                    .any(|(k, _): &(String, _)| k.eq_ignore_ascii_case(key))
            {
                properties.push((key.into(), value.into()));
            }
        };
        add("name", self.child_text("name").unwrap_or_default());
        for data in self.all(&["data", "simpledata"]) {
            let value = data.child_text("value").unwrap_or(data.text.trim());
            add(data.attribute("name").unwrap_or_default(), value);
        }
        let description = self.child_text("description").or(self.child_text("desc"));
        for part in description.unwrap_or_default().split(['\n', ';', '<', '>']) {
            if let Some((key, value)) = part.split_once([':', '=']) {
                add(key.trim(), value.trim());
            }
        }
        Fields::from_properties(properties).with_context(|| self.place())
    }

    fn mark(&self, point: Point) -> Result<Mark> {
        Ok(Mark {
            place: self.place(),
            point: Some(point),
            fields: self.fields()?,
        })
    }
}

fn parse(text: &str) -> Result<Element> {
    // The text is already decoded, whatever its declaration says.
    let text = text.trim_start();
    let declaration = text
        .strip_prefix("<?xml")
        .and_then(|rest| rest.split_once("?>"));
    let body = declaration.map_or(text, |(_, body)| body);
    let mut reader = ParserConfig::new()
        .cdata_to_characters(true)
        .create_reader(body.as_bytes());
    let mut open: Vec<Element> = Vec::new();
    loop {
        match reader
            .next()
            .context("this is not valid XML, at line and column")?
        {
            XmlEvent::StartElement {
                name, attributes, ..
            } => {
                ensure!(
                    open.len() < MAX_DEPTH,
                    "elements nest more than {MAX_DEPTH} deep"
                );
                let attributes = attributes
                    .into_iter()
                    .map(|a| (a.name.local_name.to_lowercase(), a.value));
                open.push(Element {
                    name: name.local_name.to_lowercase(),
                    line: reader.position().row + 1,
                    attributes: attributes.collect(),
                    ..Element::default()
                });
            }
            XmlEvent::Characters(text) => {
                if let Some(element) = open.last_mut() {
                    element.text.push_str(&text);
                }
            }
            XmlEvent::EndElement { .. } => {
                let element = open.pop().unwrap_or_default();
                match open.last_mut() {
                    Some(parent) => parent.children.push(element),
                    None => return Ok(element),
                }
            }
            XmlEvent::EndDocument => bail!("the XML has no elements"),
            _ => {}
        }
    }
}

pub fn read(text: &str) -> Result<Layer> {
    let root = parse(text)?;
    match root.name.as_str() {
        "gpx" => gpx(&root),
        "kml" | "document" | "folder" => kml(&root),
        other => bail!("this XML is <{other}>, not KML or GPX"),
    }
}

fn gpx(root: &Element) -> Result<Layer> {
    let point = |element: &Element| {
        let (latitude, longitude) = (element.attribute("lat"), element.attribute("lon"));
        columns::point(latitude.unwrap_or_default(), longitude.unwrap_or_default())
            .with_context(|| element.place())
    };
    let mut layer = Layer::default();
    for waypoint in root.all(&["wpt"]) {
        layer.marks.push(waypoint.mark(point(waypoint)?)?);
    }
    for track in root.all(&["trk", "rte"]) {
        let mut points = Vec::new();
        for element in track.all(&["trkpt", "rtept"]) {
            let point = point(element)?;
            points.push(point);
            if track.name == "trk" {
                let altitude = element.child_text("ele").and_then(|text| text.parse().ok());
                layer.log.push(Sample {
                    place: element.place(),
                    time: element.child_text("time").map(String::from),
                    fix: Fix::measured(point, altitude, None, None),
                });
            }
        }
        layer
            .lines
            .push(Line::new(track.child_text("name"), points));
    }
    Ok(layer)
}

fn kml(root: &Element) -> Result<Layer> {
    let mut layer = Layer::default();
    for placemark in root.all(&["placemark"]) {
        for shape in placemark.all(&["point", "linestring", "track"]) {
            let points = kml_points(shape).with_context(|| shape.place())?;
            match (shape.name.as_str(), &points[..]) {
                ("point", &[point]) => layer.marks.push(placemark.mark(point)?),
                ("point", _) => bail!("{}: a point needs one longitude,latitude", shape.place()),
                _ => layer
                    .lines
                    .push(Line::new(placemark.fields()?.name.as_deref(), points)),
            }
        }
    }
    Ok(layer)
}

/// From `lon,lat[,alt]` tuples, or from the `lon lat alt` elements of a recorded track.
fn kml_points(shape: &Element) -> Result<Vec<Point>> {
    let listed = shape.child_text("coordinates").unwrap_or_default();
    let listed = listed
        .split(',')
        .map(str::trim)
        .collect::<Vec<_>>()
        .join(",");
    let recorded = shape
        .all(&["coord"])
        .into_iter()
        .map(|element| element.text.trim());
    let point = |tuple: &str| match tuple.split([',', ' ']).collect::<Vec<_>>()[..] {
        [longitude, latitude] | [longitude, latitude, _] => columns::point(latitude, longitude),
        _ => bail!("{tuple:?} is not longitude,latitude; KML needs decimal points"),
    };
    listed
        .split_whitespace()
        .chain(recorded)
        .map(point)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const KML: &str = r#"<?xml version="1.0" encoding="UTF-16"?>
        <kml xmlns="http://www.opengis.net/kml/2.2"><Folder>
        <Placemark><name>A &amp; B</name><Point><coordinates> 4.47, 50.88 </coordinates></Point>
          <ExtendedData><Data name="RLOC"><value>2001:db8::1</value></Data></ExtendedData>
          <description><![CDATA[Mast<br>radius: 500 m]]></description></Placemark>
        <Placemark><LineString><coordinates>4,50,0 5,51,0</coordinates></LineString></Placemark>
        </Folder></kml>"#;

    #[test]
    fn kml_gives_sites_and_lines() {
        let layer = read(KML).unwrap();
        let Mark {
            point,
            fields,
            place,
        } = &layer.marks[0];
        assert_eq!(
            (fields.name.as_deref(), place.as_str()),
            (Some("A & B"), "line 3")
        );
        assert_eq!(*point, "50.88,4.47".parse().ok());
        assert_eq!(fields.rloc().unwrap(), "2001:db8::1".parse().ok());
        assert_eq!(fields.radius().unwrap(), Some(500));
        assert_eq!(layer.lines[0].points[1].to_string(), "51,5");
    }

    #[test]
    fn a_file_cut_anywhere_or_nested_without_end_is_an_error() {
        assert!(
            (0..KML.len())
                .step_by(7)
                .all(|end| read(&KML[..end]).is_err())
        );
        let deep = read(&"<kml>".repeat(100)).err().unwrap();
        assert!(deep.to_string().contains("nest"));
    }
}
