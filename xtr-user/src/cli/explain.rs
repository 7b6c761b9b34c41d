//! `xtr explain`

use std::process::ExitCode;

use super::{Output, Socket, render};
use crate::daemon::{role::Query, socket};

#[derive(clap::Args)]
pub struct Args {
    /// The packet's destination, such as 10.2.0.7 or [7]2001:db8::1
    eid: String,
    #[command(flatten)]
    node: Socket,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let answer = socket::ask(&args.node.socket, Query::Explain { eid: args.eid })?;
    render::print(&answer, out)?;
    Ok(ExitCode::SUCCESS)
}
