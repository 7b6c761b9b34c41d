//! The subcommands, a file each.

use std::process::ExitCode;

use clap::Parser;

/// A LISP router with an XDP data plane and hand-overs that lose nothing.
#[derive(Debug, Parser)]
#[command(name = "xtr", version)]
pub struct Cli {
    /// Print JSON instead of text
    #[arg(long, global = true)]
    json: bool,
}

pub fn main() -> ExitCode {
    Cli::parse();
    ExitCode::SUCCESS
}
