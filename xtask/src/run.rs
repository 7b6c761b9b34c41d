//! `cargo xtask run` and `cargo xtask bench`.

use std::{os::unix::process::CommandExt, process::Command};

use anyhow::{Context, Result};

use crate::{
    artifacts::{self, Profile},
    shell::as_root,
};

/// The commands of `xtr` that touch neither the kernel nor a node.
const UNPRIVILEGED: [&str; 7] = [
    "check",
    "completions",
    "decode",
    "help",
    "lig",
    "register",
    "route",
];

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    profile: Profile,
    /// Passed on to the program
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    let xtr = args.profile.build_xtr()?;
    let arguments = with_command(args.arguments);
    let mut command = match UNPRIVILEGED.contains(&arguments[0].as_str()) {
        true => Command::new(&xtr),
        false => as_root(&xtr, &[])?,
    };
    // In our place, it gets the signals and gives the exit code.
    Err(command.args(arguments).exec()).context("cannot start xtr")
}

/// Bare flags are for `xtr run` if they name a config file, and otherwise for `xtr demo`.
fn with_command(mut arguments: Vec<String>) -> Vec<String> {
    let first = arguments.iter().find(|a| *a != "--json");
    if first.is_none_or(|first| first.starts_with('-')) {
        let config = |a: &String| a == "-c" || a == "--config" || a.starts_with("--config=");
        let gateway = arguments.iter().any(config);
        arguments.insert(0, if gateway { "run" } else { "demo" }.into());
    }
    arguments
}

pub fn bench(args: Args) -> Result<()> {
    let profile = args.profile.name();
    let built = artifacts::build(&[
        "bench",
        "--no-run",
        "--package=xtr-user",
        "--bench=bench",
        "--profile",
        profile,
    ])?;
    let bench = built.into_iter().find(|built| built.kind == "bench");
    let bench = bench.context("Cargo built no benchmark")?;
    Err(as_root(&bench.path, &[])?.args(args.arguments).exec()).context("cannot start it")
}

#[cfg(test)]
mod tests {
    #[test]
    fn arguments_choose_the_command() {
        for (given, meant) in [
            ("", "demo"),
            ("--json --mode reactive", "demo --json --mode reactive"),
            ("--config a.toml", "run --config a.toml"),
            ("check --config a.toml", "check --config a.toml"),
            ("--json doctor", "--json doctor"),
        ] {
            let given = given.split_whitespace().map(String::from).collect();
            assert_eq!(super::with_command(given).join(" "), meant);
        }
    }
}
