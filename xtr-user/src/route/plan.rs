//! From sites and a track to an ordered path and its holes.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    ops::Range,
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::Encoding;

use super::{
    read::{Layer, Line, Mark, Reader},
    track::{self, Track},
};
use crate::geo::{Location, Point, Polyline, Projection, order_along_line};

const MAX_SITES: usize = 10_000;
/// Between the sites that are put on a bare track when nothing says how far they reach.
const DEFAULT_SPACING_M: f64 = 1000.0;
/// Sites up to this far from the track always belong to it.
const DEFAULT_OFFSET_M: f64 = 300.0;
/// Shorter gaps are rounding.
const SHORTEST_HOLE_M: f64 = 0.5;

/// What `xtr route plan` is asked; lengths are in metres.
#[derive(Default)]
pub struct Request {
    pub file: PathBuf,
    pub line: Option<PathBuf>,
    pub select: Vec<String>,
    pub spacing: Option<f64>,
    pub radius: Option<u32>,
    pub max_offset: Option<f64>,
    pub first_rloc: Option<IpAddr>,
    pub reverse: bool,
    pub code_page: Option<&'static Encoding>,
}

#[derive(Debug)]
pub struct Site {
    pub name: String,
    /// Where in the file it came from.
    pub(super) place: String,
    pub rloc: Option<IpAddr>,
    /// With its coverage as the radius.
    pub location: Location,
    /// `None` on a path with more sites than there are levels.
    pub level: Option<u8>,
    pub along: f64,
    /// From the track, if one was given.
    pub offset: Option<f64>,
}

/// A stretch of the line that no site covers.
#[derive(Debug)]
pub struct Hole {
    pub stretch: Range<f64>,
    /// The sites on either side; `None` is an end of the track.
    pub after: Option<usize>,
    pub before: Option<usize>,
}

#[derive(Debug)]
pub struct Plan {
    /// At least one, in the order of travel.
    pub sites: Vec<Site>,
    /// The track, or else straight lines from site to site.
    pub line: Option<Polyline>,
    pub holes: Vec<Hole>,
    pub warnings: Vec<String>,
}

/// Points from one end of `track` to the other, evenly and at most `spacing` metres apart, each
/// with its distance from the start.
fn space_sites(track: &Polyline, spacing: f64) -> Result<Vec<(f64, Point)>> {
    let gaps = ((track.length() - SHORTEST_HOLE_M) / spacing)
        .ceil()
        .max(1.0);
    ensure!(
        spacing > 0.0 && gaps < MAX_SITES as f64,
        "a site every {spacing} m on {:.0} m of track is more than {MAX_SITES} sites; space them wider",
        track.length()
    );
    let distances = (0..=gaps as u32).map(|n| track.length() * f64::from(n) / gaps);
    Ok(distances
        .map(|along| (along, track.point_at(along)))
        .collect())
}

impl Site {
    fn new(name: String, place: String, point: Point, radius_m: Option<u32>) -> Self {
        let location = Location {
            radius_m,
            ..point.into()
        };
        Self {
            name,
            place,
            rloc: None,
            location,
            level: None,
            along: 0.0,
            offset: None,
        }
    }

    fn read(mark: &Mark, radius: Option<u32>) -> Result<Self> {
        let point = mark
            .point
            .context("it has no coordinates; fill them in or remove it")?;
        let rloc = mark.fields.rloc()?;
        let name = mark
            .fields
            .name
            .clone()
            .or(rloc.map(|rloc| rloc.to_string()));
        let name = name.unwrap_or_else(|| mark.place.clone());
        Ok(Self {
            rloc,
            ..Self::new(
                name,
                mark.place.clone(),
                point,
                mark.fields.radius()?.or(radius),
            )
        })
    }
}

impl Plan {
    pub fn new(request: &Request) -> Result<Self> {
        let mut reader = Reader {
            code_page: request.code_page,
            warnings: Vec::new(),
        };
        let in_file = || request.file.display().to_string();
        let mut layer = reader.open(&request.file, request.spacing.is_none())?;
        let mut track = match &request.line {
            Some(path) => {
                let track = as_track(&mut reader.open(path, false)?, &request.select);
                Some(Track {
                    marks: None,
                    ..track.with_context(|| path.display().to_string())?
                })
            }
            None if !layer.lines.is_empty()
                || request.spacing.is_some()
                || !request.select.is_empty() =>
            {
                Some(as_track(&mut layer, &request.select).with_context(in_file)?)
            }
            None => None,
        };
        if let Some(track) = track.as_mut().filter(|_| request.reverse) {
            track.line.reverse();
        }

        let mut plan = Self {
            sites: Vec::new(),
            line: None,
            holes: Vec::new(),
            warnings: reader.warnings,
        };
        let bare = layer.marks.is_empty() && request.line.is_none();
        match track {
            Some(track) if bare || request.spacing.is_some() => plan.space(track.line, request)?,
            Some(track) => {
                plan.sites = sites(&layer, track.marks, request.radius).with_context(in_file)?;
                plan.follow(track.line, request.max_offset)
                    .with_context(in_file)?;
            }
            None => {
                plan.sites = sites(&layer, None, request.radius).with_context(in_file)?;
                plan.order_by_geometry(request.reverse);
            }
        }
        plan.assign_rlocs(request.first_rloc)
            .with_context(in_file)?;
        plan.assign_levels();
        plan.find_holes();
        Ok(plan)
    }

    fn space(&mut self, line: Polyline, request: &Request) -> Result<()> {
        let spacing = request.spacing.unwrap_or_else(|| {
            // Neighbours overlap by a quarter of a diameter.
            let spacing = request
                .radius
                .map_or(DEFAULT_SPACING_M, |radius| f64::from(radius) * 1.5);
            self.warnings.push(format!(
                "the file holds a track and no sites, so they were put at most {spacing} m apart; \
                 --spacing changes that"
            ));
            spacing
        });
        let places = space_sites(&line, spacing)?;
        let digits = places.len().to_string().len();
        for (number, (along, point)) in (1..).zip(places) {
            let site = Site::new(
                format!("rsu-{number:0digits$}"),
                format!("site {number}"),
                point,
                request.radius,
            );
            self.sites.push(Site {
                along,
                offset: Some(0.0),
                ..site
            });
        }
        self.line = Some(line);
        Ok(())
    }

    fn follow(&mut self, line: Polyline, max_offset: Option<f64>) -> Result<()> {
        for site in &mut self.sites {
            let Projection { along, offset } = line.project(site.location.point);
            (site.along, site.offset) = (along, Some(offset));
        }
        let offset = |site: &Site| site.offset.unwrap_or(0.0);
        let too_far = |site: &mut Site| {
            let reach = f64::from(site.location.radius_m.unwrap_or(0));
            offset(site) > max_offset.unwrap_or(reach.max(DEFAULT_OFFSET_M))
        };
        let mut far: Vec<Site> = self.sites.extract_if(.., too_far).collect();
        far.sort_by(|a, b| offset(a).total_cmp(&offset(b)));
        let described = some_of(&far, |s| {
            format!("{} ({}, {:.0} m)", s.name, s.place, offset(s))
        });
        if self.sites.is_empty() {
            bail!(
                "no site is near the track: {described}; are latitude and longitude swapped? --max-offset allows more"
            );
        }
        if !far.is_empty() {
            self.warnings.push(format!(
                "left out as too far from the track: {described}; --max-offset allows more"
            ));
        }
        // Sites beyond an end all project onto it; the further out, the further from the middle.
        let key = |site: &Site| {
            site.along
                + match site.along {
                    along if along <= 0.0 => -offset(site),
                    along if along >= line.length() - 1e-6 => offset(site),
                    _ => 0.0,
                }
        };
        self.sites
            .sort_by(|a, b| key(a).total_cmp(&key(b)).then(a.location.cmp(&b.location)));
        self.line = Some(line);
        Ok(())
    }

    fn order_by_geometry(&mut self, reverse: bool) {
        let points: Vec<Point> = self.sites.iter().map(|site| site.location.point).collect();
        let mut order = order_along_line(&points);
        if reverse {
            order.reverse();
        }
        let mut unplaced: Vec<_> = self.sites.drain(..).map(Some).collect();
        for mut site in order.iter().filter_map(|&at| unplaced[at].take()) {
            if let Some(last) = self.sites.last() {
                site.along = last.along + last.location.point.distance(site.location.point);
            }
            self.sites.push(site);
        }
        self.line = Polyline::new(order.iter().map(|&at| points[at]));
    }

    fn assign_rlocs(&mut self, first: Option<IpAddr>) -> Result<()> {
        let mut taken = HashMap::new();
        for site in &self.sites {
            if let Some(rloc) = site.rloc
                && let Some(other) = taken.insert(rloc, site.place.clone())
            {
                bail!(
                    "{other} and {} have the same RLOC, {rloc}; each RSU needs its own",
                    site.place
                );
            }
        }
        let next = |address: &IpAddr| match address {
            IpAddr::V4(a) => a
                .to_bits()
                .checked_add(1)
                .map(|n| Ipv4Addr::from_bits(n).into()),
            IpAddr::V6(a) => a
                .to_bits()
                .checked_add(1)
                .map(|n| Ipv6Addr::from_bits(n).into()),
        };
        let mut free = std::iter::successors(first, next).filter(|rloc| !taken.contains_key(rloc));
        for site in self
            .sites
            .iter_mut()
            .filter(|site| site.rloc.is_none() && first.is_some())
        {
            site.rloc = Some(
                free.next()
                    .context("the addresses after --first-rloc ran out")?,
            );
        }
        Ok(())
    }

    /// Steps of 10 leave room for later sites (draft-ietf-lisp-predictive-rlocs §4.1).
    fn assign_levels(&mut self) {
        let step = (255 / (self.sites.len() - 1).max(1)).min(10);
        if step == 0 {
            self.warnings.push(format!(
                "{} sites are more than the 256 levels, so they get none: the Map-Server orders \
                 them by position, and a registered path keeps its order",
                self.sites.len()
            ));
            return;
        }
        for (at, site) in self.sites.iter_mut().enumerate() {
            site.level = u8::try_from(at * step).ok();
        }
    }

    fn find_holes(&mut self) {
        let Some(line) = &self.line else { return };
        let unknown: Vec<&Site> = self
            .sites
            .iter()
            .filter(|s| s.location.radius_m.is_none())
            .collect();
        if unknown.len() == self.sites.len() {
            self.warnings.push(
                "coverage was not checked, as no site has a radius; --radius gives one".into(),
            );
        } else if !unknown.is_empty() {
            self.warnings.push(format!(
                "coverage was not checked beside sites with no radius: {}; --radius gives one",
                some_of(&unknown, |site| site.name.clone())
            ));
        }
        let reach =
            |site: &Site| Some(line.within(site.location.point, site.location.radius_m?.into()));
        let mut covered: Vec<Range<f64>> = self.sites.iter().filter_map(reach).flatten().collect();
        covered.sort_by(|a, b| a.start.total_cmp(&b.start));
        covered.push(line.length()..line.length());
        let mut reached = 0.0f64;
        for stretch in covered {
            if stretch.start - reached >= SHORTEST_HOLE_M {
                let after = self
                    .sites
                    .partition_point(|site| site.along < reached)
                    .checked_sub(1);
                let before = self
                    .sites
                    .partition_point(|site| site.along <= stretch.start);
                let mut beside = self.sites.iter().take(before + 1).skip(after.unwrap_or(0));
                if beside.all(|site| site.location.radius_m.is_some()) {
                    let before = (before < self.sites.len()).then_some(before);
                    self.holes.push(Hole {
                        stretch: reached..stretch.start,
                        after,
                        before,
                    });
                }
            }
            reached = reached.max(stretch.end);
        }
    }
}

/// A file with only points serves as a track through them, in the file's order.
fn as_track(layer: &mut Layer, select: &[String]) -> Result<Track> {
    if layer.lines.is_empty() {
        layer.lines.push(Line::new(
            None,
            layer.marks.iter().filter_map(|mark| mark.point).collect(),
        ));
    }
    track::choose(layer, select)
}

fn sites(layer: &Layer, only: Option<Vec<usize>>, radius: Option<u32>) -> Result<Vec<Site>> {
    let mut wanted = only.unwrap_or_else(|| (0..layer.marks.len()).collect());
    wanted.sort_unstable();
    wanted.dedup();
    ensure!(
        !wanted.is_empty(),
        "it holds no sites; to put some along a track, give the track alone, with --spacing"
    );
    ensure!(
        wanted.len() <= MAX_SITES,
        "it holds {} sites, and a plan at most {MAX_SITES}",
        wanted.len()
    );
    let marks = wanted.into_iter().map(|at| &layer.marks[at]);
    marks
        .map(|mark| Site::read(mark, radius).with_context(|| mark.place.clone()))
        .collect()
}

/// The first few, and how many more there are.
fn some_of<T>(items: &[T], describe: impl Fn(&T) -> String) -> String {
    const SHOWN: usize = 5;
    let shown = items
        .iter()
        .take(SHOWN)
        .map(describe)
        .collect::<Vec<_>>()
        .join(", ");
    match items.len().saturating_sub(SHOWN) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
