//! `xtr reload`

use std::process::ExitCode;

use super::{Output, Socket};
use crate::daemon::socket::{self, Command};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    node: Socket,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let answer = socket::ask(&args.node.socket, Command::Reload)?;
    out.report(&answer, "The new settings are in force.")?;
    Ok(ExitCode::SUCCESS)
}
