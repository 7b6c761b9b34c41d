//! `cargo xtask bench [SECTION...]`: measures xtr against its targets. Speeds are compared only
//! within one run.

mod control;
mod cores;
mod dataplane;
mod footprint;
mod frames;
mod geo;
mod handover;
mod oor;
mod plot;
mod results;
mod simulator;
mod soak;
mod tcp;

use std::{fs, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::{Parser, builder::PossibleValuesParser};

use results::Results;

type Section = fn(&Options, &mut Results) -> Result<()>;

const SECTIONS: &[(&str, Section)] = &[
    ("data-plane", dataplane::run),
    ("tcp", tcp::run),
    ("footprint", footprint::run),
    ("reaction", dataplane::reaction::run),
    ("hand-over", handover::run),
    ("simulator", simulator::run),
    ("control", control::run),
    ("geo", geo::run),
    ("soak", soak::run),
];

#[derive(Parser)]
#[command(name = "cargo xtask bench")]
pub struct Options {
    /// Run only these [default: all]
    #[arg(value_parser = PossibleValuesParser::new(SECTIONS.iter().map(|(name, _)| name)))]
    sections: Vec<String>,
    /// Use small sizes, to see that the benchmark works; the figures mean little
    #[arg(long)]
    quick: bool,
    /// In the data-plane section, measure only this path, as for a profile; may be repeated
    #[arg(long, value_name = "NAME")]
    path: Vec<String>,
    /// In the simulator section, run this many hand-overs [default: a million]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..))]
    handovers: Option<u64>,
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,
    /// Draw the packet rates into this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Measure this Open Overlay Router binary too
    #[arg(long, value_name = "PATH")]
    oor: Option<PathBuf>,
    /// `cargo bench` passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    /// `full`, or `quick` with `--quick`.
    pub fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }
}

/// A missed target is a result; only a section that could not be measured is a failure.
fn main() -> Result<ExitCode> {
    let options = Options::parse();
    xtr::lab::keep_files_private();
    let mut results = Results::new(options.quick);
    for &(name, section) in SECTIONS {
        if options.sections.is_empty() || options.sections.iter().any(|asked| asked == name) {
            eprintln!("Measuring {name}");
            results.section(name, |results| section(&options, results));
        }
    }
    match options.json {
        true => println!("{}", serde_json::to_string_pretty(&results)?),
        false => print!("{results}"),
    }
    if let Some(path) = &options.plot {
        let failure = || format!("cannot write {}", path.display());
        fs::write(path, plot::svg(&results)?).with_context(failure)?;
    }
    Ok(ExitCode::from(u8::from(results.has_errors())))
}
