//! `xtr detach`

use std::process::ExitCode;

use anyhow::Context;
use serde_json::json;

use super::{ConfigFile, Output};
use crate::{config::Config, daemon::state_dir::StateDir, datapath};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let config = Config::load(&args.file.config)?;
    // The lock keeps a node from starting meanwhile, too.
    let directory = &config.node.state_dir;
    let lock = directory.exists().then(|| StateDir::open(directory));
    let _lock = lock
        .transpose()
        .context("only a stopped node can be detached; SIGTERM stops one and detaches it")?;
    let detached = datapath::detach(&config)?;
    let text = if detached {
        "Detached: the programs, maps and rules are gone.\n"
    } else {
        "Nothing was attached.\n"
    };
    out.report(&json!({ "detached": detached }), text)?;
    Ok(ExitCode::SUCCESS)
}
