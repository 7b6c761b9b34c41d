//! `xtr doctor`

use std::{
    io::Write,
    path::{Path, PathBuf},
    process::ExitCode,
};

use serde::Serialize;

use super::{Output, output::escape};
use crate::{
    config::{self, Config, xtr::XdpMode},
    doctor::{self, Finding, Plan, Severity, Side},
};

#[derive(clap::Args)]
pub struct Args {
    /// Judge the machine for this config [default: /etc/xtr/xtr.toml if it exists, or else every
    /// interface that is up]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Without a config: an interface toward the RLOCs
    #[arg(
        long,
        value_name = "INTERFACE",
        value_delimiter = ',',
        conflicts_with = "config"
    )]
    underlay: Vec<String>,
    /// Without a config: an interface toward the EIDs
    #[arg(
        long,
        value_name = "INTERFACE",
        value_delimiter = ',',
        conflicts_with = "config"
    )]
    access: Vec<String>,
}

/// The JSON form of the answer.
#[derive(Serialize)]
struct Verdict<'a> {
    ok: bool,
    findings: &'a [Finding],
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let findings = match plan(args)? {
        Some(plan) => doctor::judge(&plan, &doctor::gather(&plan)?),
        // Only a router asks anything of the kernel.
        None => Vec::new(),
    };
    let count = |severity| findings.iter().filter(|f| f.severity == severity).count();
    let (faults, warnings) = (count(Severity::Fault), count(Severity::Warning));
    if out.json {
        out.print_json(&Verdict {
            ok: faults == 0,
            findings: &findings,
        })?;
    } else {
        for finding in &findings {
            print(finding, out)?;
        }
        writeln!(out, "Faults: {faults}. Warnings: {warnings}.")?;
    }
    Ok(u8::from(faults > 0).into())
}

fn plan(args: Args) -> anyhow::Result<Option<Plan>> {
    let named = sides(&args.underlay, &args.access);
    let default = Path::new(config::DEFAULT_PATH);
    let file =
        (args.config.as_deref()).or((named.is_empty() && default.exists()).then_some(default));
    let Some(file) = file else {
        return Ok(Some(Plan {
            interfaces: (!named.is_empty()).then_some(named),
            pin_dir: Some(config::node::Node::default().pin_dir),
            ..Plan::default()
        }));
    };
    let Config { node, xtr, rsu, .. } = Config::load(file)?;
    Ok(xtr.map(|xtr| Plan {
        interfaces: Some(sides(&xtr.underlay, &xtr.access)),
        insists_on_native: xtr.xdp_mode == XdpMode::Native,
        insists_on_generic: xtr.xdp_mode == XdpMode::Generic,
        needs_forwarding: !xtr.petr.is_empty(),
        ipv6_rlocs: xtr.rlocs.iter().any(|rloc| rloc.is_ipv6()),
        pin_dir: node.pin.then_some(node.pin_dir),
        xtr: Some(xtr),
        rsu,
    }))
}

fn sides(underlay: &[String], access: &[String]) -> Vec<(String, Side)> {
    let access = access.iter().filter(|name| !underlay.contains(name));
    (underlay.iter().map(|name| (name.clone(), Side::Underlay)))
        .chain(access.map(|name| (name.clone(), Side::Access)))
        .collect()
}

fn print(finding: &Finding, out: &mut Output) -> std::io::Result<()> {
    let severity = format!("{:?}", finding.severity).to_lowercase();
    let subject = finding.interface.as_deref().unwrap_or("this machine");
    writeln!(
        out,
        "{severity}: {}: {}",
        escape(subject),
        escape(&finding.problem)
    )?;
    if let Some(fix) = &finding.fix {
        writeln!(out, "    {}", escape(fix))?;
    }
    writeln!(out)
}
