//! A plan as a map: north up, no background, nothing fetched.

use std::fmt::{self, Write};

use super::Plan;
use crate::{geo::Point, printable::escape};

/// In pixels.
const MAP: Xy = Xy(900.0, 760.0);
const MARGIN: Xy = Xy(150.0, 80.0);
const FONT: f64 = 12.0;
const LONGEST_LABEL: usize = 32;

const TRACK: &str = "#37474f";
const COVERAGE: &str = "#1976d2";
const HOLE: &str = "#d32f2f";

#[derive(Clone, Copy)]
struct Xy(f64, f64);

/// Azimuthal equidistant about the middle of the line, which has no seam at the date line.
struct View {
    centre: Point,
    /// Metres at the top left of the map.
    corner: Xy,
    pixels_a_metre: f64,
    page: Xy,
}

impl View {
    fn new(plan: &Plan) -> Self {
        let middle = plan
            .line
            .as_ref()
            .map(|line| line.point_at(line.length() / 2.0));
        let centre = middle.unwrap_or(plan.sites[0].location.point);
        let circles = plan
            .sites
            .iter()
            .map(|s| (s.location.point, s.location.radius_m.unwrap_or(0)));
        let track = plan
            .line
            .iter()
            .flat_map(|line| line.points())
            .map(|point| (point, 0));
        let (mut low, mut high) = (Xy(-50.0, -50.0), Xy(50.0, 50.0));
        for (point, radius) in circles.chain(track) {
            let (Xy(x, y), radius) = (metres(centre, point), f64::from(radius));
            low = Xy(low.0.min(x - radius), low.1.min(y - radius));
            high = Xy(high.0.max(x + radius), high.1.max(y + radius));
        }
        let size = Xy(high.0 - low.0, high.1 - low.1);
        let pixels_a_metre = (MAP.0 / size.0).min(MAP.1 / size.1);
        let width = (size.0 * pixels_a_metre).max(MAP.0 / 2.0);
        Self {
            centre,
            corner: Xy(low.0 - (width / pixels_a_metre - size.0) / 2.0, low.1),
            pixels_a_metre,
            page: Xy(
                width + 2.0 * MARGIN.0,
                size.1 * pixels_a_metre + 2.0 * MARGIN.1,
            ),
        }
    }

    fn pixel(&self, point: Point) -> Xy {
        let Xy(x, y) = metres(self.centre, point);
        Xy(
            MARGIN.0 + (x - self.corner.0) * self.pixels_a_metre,
            MARGIN.1 + (y - self.corner.1) * self.pixels_a_metre,
        )
    }

    fn points(&self, points: impl IntoIterator<Item = Point>) -> String {
        let pixels = points.into_iter().map(|point| self.pixel(point));
        let mut pairs: Vec<_> = pixels.map(|Xy(x, y)| format!("{x:.1},{y:.1}")).collect();
        pairs.dedup();
        pairs.join(" ")
    }
}

/// East and south.
fn metres(centre: Point, point: Point) -> Xy {
    let (sin, cos) = centre.bearing(point).to_radians().sin_cos();
    let distance = centre.distance(point);
    Xy(distance * sin, -distance * cos)
}

fn xml(text: &str) -> String {
    let text = escape(text).replace(['\u{fffe}', '\u{ffff}'], "");
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

/// Puts each label where it covers nothing else, or leaves it out.
struct Labels {
    page: Xy,
    /// Top left and bottom right.
    taken: Vec<(Xy, Xy)>,
}

impl Labels {
    fn avoid(&mut self, Xy(x, y): Xy, reach: f64) {
        self.taken
            .push((Xy(x - reach, y - reach), Xy(x + reach, y + reach)));
    }

    /// Whether there was room.
    fn write(
        &mut self,
        svg: &mut String,
        at: Xy,
        text: &str,
        colour: &str,
    ) -> Result<bool, fmt::Error> {
        let mut short: String = text.chars().take(LONGEST_LABEL).collect();
        if short.len() < text.len() {
            short.push('…');
        }
        let size = Xy(short.chars().count() as f64 * FONT * 0.6, FONT + 2.0);
        let sides = [
            (1.0, 0.0),
            (-1.0, 0.0),
            (0.0, -1.0),
            (0.0, 1.0),
            (1.0, -1.0),
            (-1.0, 1.0),
            (1.0, 1.0),
            (-1.0, -1.0),
        ];
        for (right, down) in sides {
            let middle = Xy(
                at.0 + right * (size.0 / 2.0 + 8.0),
                at.1 + down * (size.1 / 2.0 + 8.0),
            );
            let low = Xy(middle.0 - size.0 / 2.0, middle.1 - size.1 / 2.0);
            let high = Xy(low.0 + size.0, low.1 + size.1);
            let clear =
                |(a, b): &(Xy, Xy)| high.0 < a.0 || b.0 < low.0 || high.1 < a.1 || b.1 < low.1;
            if low.0 > 0.0 && high.0 < self.page.0 && self.taken.iter().all(clear) {
                self.taken.push((low, high));
                let anchor = ["end", "middle", "start"][(right + 1.0) as usize];
                let (x, y, text) = (at.0 + right * 8.0, middle.1 + FONT / 3.0, xml(&short));
                return writeln!(
                    svg,
                    r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#
                ).map(|()| true);
            }
        }
        Ok(false)
    }
}

impl Plan {
    pub(crate) fn svg(&self) -> String {
        let mut svg = String::new();
        self.draw(&mut svg)
            .expect("writing to a string cannot fail");
        svg
    }

    fn draw(&self, svg: &mut String) -> fmt::Result {
        let view = View::new(self);
        let Xy(width, height) = view.page;
        let mut labels = Labels {
            page: view.page,
            taken: Vec::new(),
        };
        writeln!(
            svg,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0}" height="{height:.0}" viewBox="0 0 {width:.0} {height:.0}" font-family="sans-serif" font-size="{FONT}">"#
        )?;
        writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        writeln!(
            svg,
            r#"<text x="20" y="30" font-size="16">{}</text>"#,
            self.summary()
        )?;
        for site in &self.sites {
            if let Some(radius) = site.location.radius_m {
                let (Xy(x, y), r) = (
                    view.pixel(site.location.point),
                    f64::from(radius) * view.pixels_a_metre,
                );
                writeln!(
                    svg,
                    r#"<circle cx="{x:.1}" cy="{y:.1}" r="{r:.1}" fill="{COVERAGE}" fill-opacity="0.1" stroke="{COVERAGE}" stroke-opacity="0.4"/>"#
                )?;
            }
        }
        let mut hole_labels = Vec::new();
        if let Some(line) = &self.line {
            let points = view.points(line.points());
            writeln!(
                svg,
                r#"<polyline points="{points}" fill="none" stroke="{TRACK}" stroke-width="2" stroke-linejoin="round"/>"#
            )?;
            for step in 0..=400 {
                labels.avoid(
                    view.pixel(line.point_at(line.length() * f64::from(step) / 400.0)),
                    2.0,
                );
            }
            for hole in &self.holes {
                let (points, title) = (
                    view.points(line.part(&hole.stretch)),
                    xml(&self.describe(hole)),
                );
                writeln!(
                    svg,
                    r#"<polyline points="{points}" fill="none" stroke="{HOLE}" stroke-width="5" stroke-linecap="round"><title>{title}</title></polyline>"#
                )?;
                let middle = line.point_at(hole.stretch.start + hole.length() / 2.0);
                hole_labels.push((view.pixel(middle), format!("{:.0} m", hole.length())));
            }
        }
        for site in &self.sites {
            let (at, title) = (view.pixel(site.location.point), xml(&site.name));
            labels.avoid(at, 4.0);
            writeln!(
                svg,
                r#"<circle cx="{:.1}" cy="{:.1}" r="4" fill="{COVERAGE}" stroke="white"><title>{title}</title></circle>"#,
                at.0, at.1
            )?;
        }
        for (number, site) in (1..).zip(&self.sites) {
            let at = view.pixel(site.location.point);
            if !labels.write(svg, at, &format!("{number}. {}", site.name), "black")? {
                labels.write(svg, at, &format!("{number}"), "black")?;
            }
        }
        for (at, text) in hole_labels {
            labels.write(svg, at, &text, HOLE)?;
        }
        legend(svg, &view)?;
        writeln!(svg, "</svg>")
    }

    pub(crate) fn summary(&self) -> String {
        let count = |n: usize, what: &str| format!("{n} {what}{}", if n == 1 { "" } else { "s" });
        let mut text = format!(
            "{} over {:.1} km",
            count(self.sites.len(), "site"),
            self.length() / 1000.0
        );
        if !self.holes.is_empty() {
            let metres: f64 = self.holes.iter().map(|hole| hole.length()).sum();
            text += &format!(
                ", {} of {metres:.0} m in all",
                count(self.holes.len(), "coverage hole")
            );
        }
        text
    }
}

fn legend(svg: &mut String, view: &View) -> fmt::Result {
    let most = 150.0 / view.pixels_a_metre;
    let power = 10f64.powf(most.log10().floor());
    let metres = [5.0, 2.0]
        .map(|n| n * power)
        .into_iter()
        .find(|&m| m <= most)
        .unwrap_or(power);
    let label = if metres < 1000.0 {
        format!("{metres} m")
    } else {
        format!("{} km", metres / 1000.0)
    };
    let (bar, y) = (metres * view.pixels_a_metre, view.page.1 - 24.0);
    writeln!(
        svg,
        r#"<g transform="translate(20 {y:.0})"><path d="M0 -6V0H{bar:.1}V-6" fill="none" stroke="black"/><text x="{:.1}">{label}</text>
<text x="230">↑ north</text>
<circle cx="320" cy="-4" r="8" fill="{COVERAGE}" fill-opacity="0.1" stroke="{COVERAGE}" stroke-opacity="0.4"/><text x="334">coverage</text>
<path d="M420 -4h20" stroke="{HOLE}" stroke-width="5" stroke-linecap="round"/><text x="450">hole</text></g>"#,
        bar + 6.0
    )
}
