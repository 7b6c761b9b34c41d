//! `xtr show`

use std::process::ExitCode;

use serde_json::{Map, Value};

use super::{Output, Socket, render};
use crate::daemon::{
    role::{Query, Topic},
    socket,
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
    if args.topic == Topic::Isis && !out.json {
        let report = serde_json::from_value(answer["isis"].clone())?;
        out.report(&answer, &super::isis::report(&report))?;
    } else if args.topic == Topic::Counters && !out.json && !args.all {
        match without_zeros(&answer) {
            Some(counted) => render::print(&counted, out)?,
            None => out.report(&answer, "Nothing has been counted yet.")?,
        }
    } else {
        render::print(&answer, out)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn without_zeros(value: &Value) -> Option<Value> {
    let Value::Object(fields) = value else {
        return (*value != 0).then(|| value.clone());
    };
    let counted = |(name, value): (&String, _)| Some((name.clone(), without_zeros(value)?));
    let fields: Map<_, _> = fields.iter().filter_map(counted).collect();
    (!fields.is_empty()).then(|| fields.into())
}
