//! `xtr station`

use std::process::ExitCode;

use super::{Output, Socket, render};
use crate::daemon::{role::Query, socket};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Event {
    /// The station has associated
    Attach,
    /// The station has left
    Detach,
}

#[derive(clap::Args)]
pub struct Args {
    event: Event,
    /// The station's EID or MAC address
    #[arg(value_name = "EID-OR-MAC")]
    station: String,
    #[command(flatten)]
    node: Socket,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let query = Query::Station {
        attach: args.event == Event::Attach,
        station: args.station,
    };
    render::print(&socket::ask(&args.node.socket, query)?, out)?;
    Ok(ExitCode::SUCCESS)
}
