//! `xtr check`

use std::process::ExitCode;

use super::{ConfigFile, Output, output::escape};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let config = Config::load(&args.file.config)?;
    let text = format!(
        "{} is valid; it runs: {}",
        args.file.config.display(),
        config.roles().join(", ")
    );
    out.report(&config, &escape(&text))?;
    Ok(ExitCode::SUCCESS)
}
