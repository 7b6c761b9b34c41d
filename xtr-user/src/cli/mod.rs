//! The subcommands, a file each.
//!
//! A command exits with 0 on success, 1 when its answer is no, and 2 on an error.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{Parser, Subcommand};

use crate::config;

mod check;
mod client;
mod decode;
mod demo;
mod detach;
mod doctor;
mod explain;
mod inside;
mod isis;
mod lig;
mod lookup;
mod manual;
pub mod output;
mod register;
mod reload;
mod render;
mod route;
mod run;
mod show;
mod station;

use output::Output;

/// A LISP router with an XDP data plane and hand-overs that lose nothing.
#[derive(Parser)]
#[command(name = "xtr", version)]
pub(crate) struct Cli {
    /// Print JSON instead of text
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run every role in a config file, in the foreground
    Run(run::Args),
    /// Validate a config file; needs no privileges and changes nothing
    Check(check::Args),
    /// Drive a train past road-side units in throw-away namespaces, and count what it loses
    Demo(demo::Args),
    /// Check the kernel, drivers, offloads, MTUs and sysctls, and name each fix
    Doctor(doctor::Args),
    /// Show the state of a running node
    Show(show::Args),
    /// Say what a running node would do with a packet for an EID, and why
    Explain(explain::Args),
    /// Make a running node read its config file again
    Reload(reload::Args),
    /// Remove all that a stopped node has left in the kernel
    Detach(detach::Args),
    /// Tell a road-side unit that a station has joined or left its radio
    Station(station::Args),
    /// Plan the RSUs along a line
    #[command(subcommand)]
    Route(route::Command),
    /// Look an EID up; exits with 0 if it is mapped and 1 if not
    Lig(lig::Args),
    /// Register a mapping with a Map-Server, or withdraw it
    Register(register::Args),
    /// Say whether an EID is inside an area; exits with 0 if so and 1 if not
    Inside(inside::Args),
    /// Explain the LISP messages in a capture, or one UDP payload
    Decode(decode::Args),
    /// Print a script that completes these commands in a shell
    Completions(manual::Completions),
    /// Write a man page for each command into a directory
    ManPages(manual::ManPages),
}

impl Command {
    fn run(self, out: &mut Output) -> anyhow::Result<ExitCode> {
        match self {
            Self::Run(args) => run::run(args, out),
            Self::Check(args) => check::run(args, out),
            Self::Demo(args) => demo::run(args, out),
            Self::Doctor(args) => doctor::run(args, out),
            Self::Show(args) => show::run(args, out),
            Self::Explain(args) => explain::run(args, out),
            Self::Reload(args) => reload::run(args, out),
            Self::Detach(args) => detach::run(args, out),
            Self::Station(args) => station::run(args, out),
            Self::Route(command) => route::run(command, out),
            Self::Lig(args) => lig::run(args, out),
            Self::Register(args) => register::run(args, out),
            Self::Inside(args) => inside::run(args, out),
            Self::Decode(args) => decode::run(args, out),
            Self::Completions(args) => manual::completions(args, out),
            Self::ManPages(args) => manual::man_pages(args),
        }
    }
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The config file
    #[arg(long, short, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
}

#[derive(clap::Args)]
struct Socket {
    /// The node's control socket
    #[arg(long, global = true, value_name = "PATH", default_value = config::node::DEFAULT_SOCKET)]
    socket: PathBuf,
}

pub fn main() -> ExitCode {
    let Cli { json, command } = Cli::parse();
    let mut out = Output {
        json,
        closed: false,
    };
    if !matches!(command, Command::Run(_)) {
        crate::daemon::log::show_warnings();
    }
    match command.run(&mut out) {
        Ok(code) => code,
        Err(_) if out.closed => ExitCode::SUCCESS,
        Err(error) => {
            let message = format!("{error:#}");
            let lines: Vec<_> = message.lines().map(output::escape).collect();
            // With standard error closed too, the exit code is all that is left.
            let _ = writeln!(io::stderr(), "error: {}", lines.join("\n  "));
            ExitCode::from(2)
        }
    }
}
