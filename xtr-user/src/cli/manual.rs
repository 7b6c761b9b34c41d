//! `xtr completions` and `xtr man-pages`, both made from the definitions of the commands.

use std::{fs, io::Write, path::PathBuf, process::ExitCode};

use anyhow::Context;
use clap::CommandFactory;

use super::{Cli, Output};

#[derive(clap::Args)]
pub struct Completions {
    shell: clap_complete::Shell,
}

/// The JSON form of the completions.
#[derive(serde::Serialize)]
struct Script {
    script: String,
}

pub fn completions(args: Completions, out: &mut Output) -> anyhow::Result<ExitCode> {
    // The generator panics when it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "xtr", &mut script);
    match out.json {
        true => out.print_json(&Script {
            script: String::from_utf8(script)?,
        })?,
        false => out.write_all(&script)?,
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(clap::Args)]
pub struct ManPages {
    /// Where to write them, such as /usr/local/share/man/man1
    directory: PathBuf,
}

pub fn man_pages(args: ManPages) -> anyhow::Result<ExitCode> {
    fs::create_dir_all(&args.directory)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &args.directory))
        .with_context(|| format!("cannot write to {}", args.directory.display()))?;
    Ok(ExitCode::SUCCESS)
}
