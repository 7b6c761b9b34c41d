//! `xtr detach`

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
    process::ExitCode,
};

use anyhow::Context;
use serde::Serialize;

use super::{ConfigFile, Output};
use crate::{
    config::{self, Config, node::Node, text},
    daemon::state_dir::StateDir,
    datapath,
};

/// This much of a config that does not load is searched for `[node]`.
const LONGEST_SALVAGE: u64 = 256 << 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
}

#[derive(Serialize)]
struct Outcome {
    detached: bool,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let path = &args.file.config;
    // A node is often left attached just because its config no longer lets it start.
    let node = match Config::load(path) {
        Ok(config) => config.node,
        Err(error) => salvage(path).ok_or(error).context(
            "cannot tell which node to detach; give --config a file with its state-dir and pin-dir",
        )?,
    };
    // The lock keeps a node from starting meanwhile, too.
    let lock = (node.state_dir.exists()).then(|| StateDir::lock(&node.state_dir));
    let _lock = lock
        .transpose()
        .context("only a stopped node can be detached; SIGTERM stops one and detaches it")?;
    let detached = datapath::detach(&Config {
        node,
        ..Config::default()
    })?;
    let text = if detached {
        "Detached: the programs, maps and rules are gone.\n"
    } else {
        "Nothing was attached.\n"
    };
    out.report(&Outcome { detached }, text)?;
    Ok(ExitCode::SUCCESS)
}

fn salvage(path: &Path) -> Option<Node> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(LONGEST_SALVAGE).read_to_end(&mut bytes)) {
        Ok(_) => {}
        // The service's config has been deleted. Any other missing file may be a typing mistake,
        // which must not detach the default node.
        Err(error) if error.kind() == io::ErrorKind::NotFound && path == config::DEFAULT_PATH => {}
        Err(_) => return None,
    }
    let directory = std::path::absolute(path).ok()?.parent()?.to_owned();
    let directory = directory.canonicalize().unwrap_or(directory);
    Node::salvage(&text::decode_with(&bytes, None).ok()?.text, &directory)
}
