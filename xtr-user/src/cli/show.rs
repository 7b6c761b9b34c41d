//! `xtr show`

use std::process::ExitCode;

use anyhow::Context;

use super::{Output, Socket, render};
use crate::{
    daemon::{
        role::{Query, Topic},
        socket,
    },
    status::{Counters, IsisDatabase},
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "WHAT", default_value = "status", ignore_case = true)]
    topic: Topic,
    /// With `counters`: list those that are zero too, as `--json` always does
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    node: Socket,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let answer = socket::ask(&args.node.socket, Query::Show { topic: args.topic })?;
    let unreadable = "cannot read the node's answer; is it another version of xtr? Try --json";
    match args.topic {
        Topic::Isis if !out.json => {
            let database: IsisDatabase = serde_json::from_value(answer).context(unreadable)?;
            out.report(&database, &super::isis::report(&database.isis))?;
        }
        Topic::Counters if !out.json && !args.all => {
            let counters: Counters = serde_json::from_value(answer).context(unreadable)?;
            let counted = counters.without_zeros();
            match counted.is_empty() {
                true => out.report(&counted, "Nothing has been counted yet.")?,
                false => render::print(&serde_json::to_value(counted)?, out)?,
            }
        }
        _ => render::print(&answer, out)?,
    }
    Ok(ExitCode::SUCCESS)
}
