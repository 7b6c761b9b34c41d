//! `xtr run`

use std::process::ExitCode;

use super::{ConfigFile, Output};
use crate::{
    config::{Config, node::LogFormat},
    daemon::{log::Log, supervisor},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let config = Config::load(&args.file.config)?;
    let format = match out.json {
        true => LogFormat::Json,
        false => config.node.log_format,
    };
    let log = Log::start(config.node.log_level, format);
    supervisor::run(&args.file.config, config, log)?;
    Ok(ExitCode::SUCCESS)
}
