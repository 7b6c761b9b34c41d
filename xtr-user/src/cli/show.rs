//! `xtr show`

use std::process::ExitCode;

use super::{Output, Socket, render};
use crate::daemon::{
    role::{Query, Topic},
    socket,
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "WHAT", default_value = "status", ignore_case = true)]
    topic: Topic,
    #[command(flatten)]
    node: Socket,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let answer = socket::ask(&args.node.socket, Query::Show { topic: args.topic })?;
    if args.topic == Topic::Isis && !out.json {
        let report = serde_json::from_value(answer["isis"].clone())?;
        out.report(&answer, &super::isis::report(&report))?;
    } else {
        render::print(&answer, out)?;
    }
    Ok(ExitCode::SUCCESS)
}
