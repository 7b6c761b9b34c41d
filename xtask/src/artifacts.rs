//! Builds without privileges, and finds what was built.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::shell::{self, Run};

pub struct Executable {
    pub path: PathBuf,
    /// `lib`, `bin`, `test` or `bench`.
    pub kind: String,
    pub is_test: bool,
    /// Its package's directory, where Cargo would run it.
    pub package: PathBuf,
}

pub fn build(arguments: &[&str]) -> Result<Vec<Executable>> {
    let messages = shell::cargo()
        .args(arguments)
        .args(["--locked", "--message-format=json-render-diagnostics"])
        .read()?;
    let executable = |line| {
        let message: Value = serde_json::from_str(line).ok()?;
        let manifest = PathBuf::from(message["manifest_path"].as_str()?);
        Some(Executable {
            path: message["executable"].as_str()?.into(),
            kind: message["target"]["kind"][0].as_str()?.into(),
            is_test: message["profile"]["test"] == true,
            package: manifest.parent()?.into(),
        })
    };
    Ok(messages.lines().filter_map(executable).collect())
}

#[derive(clap::Args)]
pub struct Profile {
    /// Build without optimisation, which is much quicker
    #[arg(long)]
    pub dev: bool,
}

impl Profile {
    pub fn name(&self) -> &'static str {
        if self.dev { "dev" } else { "release" }
    }

    pub fn build_xtr(&self) -> Result<PathBuf> {
        let built = build(&["build", "--package", "xtr-user", "--profile", self.name()])?;
        let xtr = built.into_iter().next().context("Cargo built no binary")?;
        Ok(xtr.path)
    }
}
