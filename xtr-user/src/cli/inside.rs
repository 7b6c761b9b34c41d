//! `xtr inside`

use std::{io::Write, process::ExitCode, time::SystemTime};

use anyhow::{bail, ensure};
use serde::Serialize;

use super::{
    Output,
    lookup::{Options, Session, best},
};
use crate::{
    geo::Location,
    wire::{Eid, NegativeAction, Record},
};

#[derive(clap::Args)]
pub struct Args {
    /// An EID whose locator holds its position
    eid: Eid,
    /// A circle such as 'geo:37.77,-122.42;r=96km', or a name that maps to circles, such as name:depot
    area: Eid,
    #[command(flatten)]
    options: Options,
    /// Subscribe, and report entering and leaving until interrupted
    #[arg(long)]
    watch: bool,
}

#[derive(Serialize)]
struct Verdict {
    eid: Eid,
    area: Eid,
    /// `None` when that cannot be told, for `reason`.
    inside: Option<bool>,
    reason: Option<String>,
    position: Option<Location>,
    /// From the centre of the nearest circle.
    distance_m: Option<u64>,
}

#[derive(Serialize)]
struct Change<'a> {
    time: String,
    event: &'a str,
    #[serde(flatten)]
    verdict: &'a Verdict,
}

/// The positions that `eid` stands for, the preferred first, or why there are none.
fn positions(session: &mut Session, eid: &Eid) -> anyhow::Result<Result<Vec<Location>, String>> {
    if let Some(location) = eid.location() {
        return Ok(Ok(vec![location]));
    }
    let records = session.get(eid)?;
    // A lookup of a name also finds a leading part of it, which is another thing.
    let record = best(&records, eid).filter(|record| record.eid.name() == eid.name());
    let mut locators = match record {
        Some(Record { locators, .. }) if !locators.is_empty() => locators.clone(),
        Some(Record {
            action: NegativeAction::PolicyDenied,
            ..
        }) => {
            return Ok(Err(format!(
                "the position of {eid} is withheld by its site's policy"
            )));
        }
        _ => return Ok(Err(format!("{eid} is not mapped"))),
    };
    locators.sort_by_key(|locator| locator.priority);
    let positions: Vec<_> = locators
        .iter()
        .filter_map(|locator| locator.address.position())
        .collect();
    Ok(match positions.is_empty() {
        true => Err(format!(
            "{eid} is mapped, but to no position that this host may read"
        )),
        false => Ok(positions),
    })
}

/// A position that is itself a circle, such as a blurred one, may straddle the rim.
fn is_inside(position: &Location, circles: &[Location]) -> Option<bool> {
    let reach = |location: &Location| f64::from(location.radius_m.unwrap_or(0));
    let overlaps = |circle: &Location| {
        position.radius_m.is_some() && circle.distance(position) <= reach(circle) + reach(position)
    };
    match circles.iter().any(|circle| circle.contains(position)) {
        false if circles.iter().any(overlaps) => None,
        inside => Some(inside),
    }
}

impl Verdict {
    fn new(session: &mut Session, eid: &Eid, area: &Eid) -> anyhow::Result<Self> {
        let mut verdict = Self {
            eid: eid.clone(),
            area: area.clone(),
            inside: None,
            reason: None,
            position: None,
            distance_m: None,
        };
        let (circles, position) = (positions(session, area)?, positions(session, eid)?);
        verdict.reason = circles
            .and_then(|circles| verdict.judge(position?[0], circles))
            .err();
        Ok(verdict)
    }

    fn judge(&mut self, position: Location, mut circles: Vec<Location>) -> Result<(), String> {
        let Self { eid, area, .. } = self;
        circles.retain(|circle| circle.radius_m.is_some());
        self.position = Some(position);
        self.distance_m = circles
            .iter()
            .map(|circle| circle.distance(&position).round() as u64)
            .min();
        if circles.is_empty() {
            return Err(format!("{area} maps to a point, not to a circle"));
        }
        self.inside = is_inside(&position, &circles);
        (self.inside.map(drop)).ok_or_else(|| {
            format!("{eid} is known only to be in geo:{position}, which crosses the rim of {area}")
        })
    }

    fn text(&self, verb: &str) -> String {
        match (&self.reason, self.position, self.distance_m) {
            (None, Some(position), Some(distance)) => {
                format!(
                    "{} {verb} {}: at geo:{position}, {distance} m from the centre",
                    self.eid, self.area
                )
            }
            (reason, ..) => format!("cannot tell: {}", reason.as_deref().unwrap_or_default()),
        }
    }
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Args {
        eid,
        area,
        options,
        watch,
    } = args;
    match area.location() {
        Some(circle) => ensure!(
            circle.radius_m.is_some(),
            "{area} is a point; give it a radius, as in '{area};r=500'"
        ),
        None => ensure!(
            area.name().is_some(),
            "{area} is not an area; write name:NAME or 'geo:LATITUDE,LONGITUDE;r=METRES'"
        ),
    }
    let mut session = Session::open(options, watch)?;
    let mut verdict = Verdict::new(&mut session, &eid, &area)?;
    if !watch {
        let Some(inside) = verdict.inside else {
            bail!(verdict.text(""))
        };
        out.report(
            &verdict,
            &verdict.text(if inside { "is inside" } else { "is outside" }),
        )?;
        return Ok(ExitCode::from(u8::from(!inside)));
    }
    session.catch_signals()?;
    // The last side that was certain, so that a crossing by way of "unknown" is still reported.
    let mut side = None;
    loop {
        let (event, verb) = match (side, verdict.inside) {
            (_, None) => ("unknown", ""),
            (Some(false), Some(true)) => ("entered", "entered"),
            (Some(true), Some(false)) => ("left", "left"),
            (_, Some(true)) => ("inside", "is inside"),
            (_, Some(false)) => ("outside", "is outside"),
        };
        side = verdict.inside.or(side);
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        match out.json {
            true => writeln!(
                out,
                "{}",
                serde_json::to_string(&Change {
                    time,
                    event,
                    verdict: &verdict
                })?
            )?,
            false => writeln!(out, "{time}  {}", verdict.text(verb))?,
        }
        let last = verdict.inside;
        while verdict.inside == last {
            if !session.wait()? {
                return Ok(ExitCode::SUCCESS);
            }
            verdict = Verdict::new(&mut session, &eid, &area)?;
        }
    }
}
