//! `xtr route plan`

use std::{
    fs,
    io::{self, Write},
    net::IpAddr,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;

use super::output::{Output, Table, escape};
use crate::{
    geo::parse_metres,
    route::{Plan, Request},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Turn a line and its RSU sites into an ordered path
    Plan(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// RSU sites as CSV (name, rloc, latitude, longitude, radius), GeoJSON or KML; or a track to
    /// put sites along
    file: PathBuf,
    /// The track: GeoJSON, KML, GPX, GTFS (folder or zip) or a GNSS log [default: the line in FILE,
    /// or else the sites' geometry]
    #[arg(long, value_name = "FILE")]
    line: Option<PathBuf>,
    /// Which line or GTFS shape, by name or number, where there are several; repeat to join them
    #[arg(long, value_name = "LINE")]
    select: Vec<String>,
    /// Put new sites along the track in FILE, at most this far apart
    #[arg(long, value_name = "METRES", value_parser = length, conflicts_with = "line")]
    spacing: Option<f64>,
    /// The coverage radius of sites that have none
    #[arg(long, value_name = "METRES", value_parser = length)]
    radius: Option<f64>,
    /// Leave out sites further than this from the track [default: their radius, and at least 300]
    #[arg(long, value_name = "METRES", value_parser = length)]
    max_offset: Option<f64>,
    /// Give sites that have no RLOC the addresses from this one upwards
    #[arg(long, value_name = "ADDRESS")]
    first_rloc: Option<IpAddr>,
    /// Travel the other way
    #[arg(long)]
    reverse: bool,
    /// The code page of files that are not Unicode, such as windows-1250 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = code_page)]
    encoding: Option<&'static Encoding>,
    /// Write a config fragment for each RSU into this directory
    #[arg(long, value_name = "DIR", help_heading = "Outputs")]
    settings: Option<PathBuf>,
    /// Write the path, for `xtr register --rle @FILE`
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    path: Option<PathBuf>,
    /// Put each RSU's position and radius in the path
    #[arg(long, requires = "path", help_heading = "Outputs")]
    with_positions: bool,
    /// Write the sites, the track and the holes as GeoJSON
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    geojson: Option<PathBuf>,
    /// Write a map
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    svg: Option<PathBuf>,
}

fn length(text: &str) -> Result<f64> {
    let metres = parse_metres(text)?;
    ensure!(
        (1.0..=65_535_000.0).contains(&metres),
        "it must be from 1 m to 65535 km"
    );
    Ok(metres)
}

fn code_page(name: &str) -> Result<&'static Encoding> {
    Encoding::for_label_no_replacement(name.as_bytes()).context(
        "known names include windows-1250, iso-8859-15, macintosh, koi8-r, gbk and shift_jis",
    )
}

pub fn run(Command::Plan(args): Command, out: &mut Output) -> Result<ExitCode> {
    let plan = Plan::new(&Request {
        file: args.file.clone(),
        line: args.line.clone(),
        select: args.select.clone(),
        spacing: args.spacing,
        radius: args.radius.map(|metres| metres.round() as u32),
        max_offset: args.max_offset,
        first_rloc: args.first_rloc,
        reverse: args.reverse,
        code_page: args.encoding,
    })?;
    write_files(&args, &plan)?;
    if out.json {
        out.print_json(&plan.json())?;
        return Ok(ExitCode::SUCCESS);
    }
    writeln!(out, "{}\n{}", table(&plan), plan.summary())?;
    for hole in &plan.holes {
        writeln!(out, "warning: {}", escape(&plan.describe(hole)))?;
    }
    for warning in &plan.warnings {
        writeln!(io::stderr(), "warning: {}", escape(warning))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn table(plan: &Plan) -> Table {
    fn shown(value: Option<impl ToString>) -> String {
        value.map_or("-".into(), |value| value.to_string())
    }
    let mut table = Table::new([
        "#",
        "LEVEL",
        "NAME",
        "RLOC",
        "POSITION",
        "RADIUS",
        "KM",
        "OFF TRACK",
    ]);
    for (number, site) in (1..).zip(&plan.sites) {
        table.row([
            format!("{number}"),
            shown(site.level),
            site.name.clone(),
            shown(site.rloc),
            site.location.point.to_string(),
            shown(site.location.radius_m.map(|metres| format!("{metres} m"))),
            format!("{:.3}", site.along / 1000.0),
            shown(site.offset.map(|metres| format!("{metres:.0} m"))),
        ]);
    }
    table
}

/// Nothing is written until every output is ready.
fn write_files(args: &Args, plan: &Plan) -> Result<()> {
    let mut files: Vec<(PathBuf, String)> = Vec::new();
    if let Some(directory) = &args.settings {
        files.extend(
            plan.settings()?
                .into_iter()
                .map(|(name, text)| (directory.join(name), text)),
        );
    }
    if let Some(path) = &args.path {
        files.push((path.clone(), plan.path(args.with_positions)?));
    }
    files.extend(args.geojson.clone().map(|path| (path, plan.geojson())));
    files.extend(args.svg.clone().map(|path| (path, plan.svg())));

    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
    let mut used: std::collections::HashSet<_> = args
        .line
        .iter()
        .chain([&args.file])
        .map(|p| real(p))
        .collect();
    for (path, _) in &files {
        ensure!(
            used.insert(real(path)),
            "{} is an input or another output, and would be overwritten; choose another name",
            path.display()
        );
    }
    for (path, text) in files {
        let directory = path.parent().unwrap_or(Path::new(""));
        fs::create_dir_all(directory)
            .and_then(|()| fs::write(&path, text))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
