//! The figures of a run, and their targets.

use std::{fmt, fs};

use anyhow::Result;
use serde::Serialize;
use xtr::cli::output::Table;

#[derive(Serialize)]
pub struct Results {
    machine: String,
    quick: bool,
    sections: Vec<Section>,
}

#[derive(Serialize)]
struct Section {
    name: &'static str,
    figures: Vec<Figure>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
pub struct Figure {
    pub name: String,
    pub value: f64,
    pub unit: &'static str,
    #[serde(flatten)]
    target: Option<Target>,
}

#[derive(Serialize)]
struct Target {
    target: String,
    met: bool,
}

impl Figure {
    pub fn at_least(&mut self, limit: f64) {
        self.aim("≥", limit, self.value >= limit);
    }

    pub fn at_most(&mut self, limit: f64) {
        self.aim("≤", limit, self.value <= limit);
    }

    pub fn under(&mut self, limit: f64) {
        self.aim("<", limit, self.value < limit);
    }

    fn aim(&mut self, relation: &str, limit: f64, met: bool) {
        let target = format!("{relation} {limit}");
        self.target = Some(Target { target, met });
    }
}

impl Results {
    pub fn new(quick: bool) -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let cpus = read("/proc/cpuinfo");
        let model = (cpus.lines()).find_map(|l| l.strip_prefix("model name")?.split_once(": "));
        let model = model.map_or("unknown CPU", |(_, model)| model);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let kernel = read("/proc/sys/kernel/osrelease");
        Self {
            machine: format!("{model}, {cores} cores, Linux {}", kernel.trim()),
            quick,
            sections: Vec::new(),
        }
    }

    /// Runs a section. If it fails, what it had measured stays, and the others go on.
    pub fn section(&mut self, name: &'static str, measure: impl FnOnce(&mut Self) -> Result<()>) {
        self.sections.push(Section {
            name,
            figures: Vec::new(),
            error: None,
        });
        if let Err(error) = measure(self) {
            eprintln!("error: {name}: {error:#}");
            self.current().error = Some(format!("{error:#}"));
        }
    }

    fn current(&mut self) -> &mut Section {
        self.sections.last_mut().expect("a section has begun")
    }

    /// Records a figure; give it a target with `.at_least(6.0)` or the like.
    pub fn add(&mut self, name: impl Into<String>, value: f64, unit: &'static str) -> &mut Figure {
        self.current().figures.push_mut(Figure {
            name: name.into(),
            value,
            unit,
            target: None,
        })
    }

    pub fn figures(&self) -> impl Iterator<Item = &Figure> {
        self.sections.iter().flat_map(|section| &section.figures)
    }

    pub fn has_errors(&self) -> bool {
        self.sections.iter().any(|section| section.error.is_some())
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sizes = if self.quick { "; small sizes" } else { "" };
        writeln!(f, "{}{sizes}", self.machine)?;
        for section in &self.sections {
            let mut table = Table::default();
            for figure in &section.figures {
                let whole = figure.value.fract() == 0.0 || figure.value >= 100.0;
                let digits = if figure.value < 0.1 { 3 } else { 2 };
                let value = format!("{:9.*}", if whole { 0 } else { digits }, figure.value);
                let (target, verdict) = match &figure.target {
                    Some(Target { target, met: true }) => (target.as_str(), "met"),
                    Some(Target { target, met: false }) => (target.as_str(), "MISSED"),
                    None => ("", ""),
                };
                table.row([&figure.name, &value, figure.unit, target, verdict]);
            }
            write!(f, "\n{}\n{table}", section.name)?;
            if let Some(error) = &section.error {
                writeln!(f, "FAILED: {error}")?;
            }
        }
        Ok(())
    }
}

/// The middle value; not a number if there is none.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
