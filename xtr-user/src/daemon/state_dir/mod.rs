//! The state directory, which only one node may use at a time, and the xTR-ID that is kept there.

mod machine;

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::warn;

use self::machine::Machine;
use crate::config::Config;

/// A field can be added without a new format, since every version ignores those that it lacks.
const IDENTITY_FORMAT: u32 = 1;

/// The contents of `identity.json`.
#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    #[serde(default)]
    xtr_id: String,
    /// The machine as it was when it took this xTR-ID. It is never brought up to date, or a copy
    /// that first ran at the original's address could keep the xTR-ID when it gets its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    machine: Option<Machine>,
}

/// A state directory that is locked until this value is dropped or the process dies.
pub struct StateDir {
    path: PathBuf,
    directory: File,
}

fn unusable(path: &Path) -> String {
    let shown = path.display();
    format!("cannot use {shown}; run as root or set another state-dir in [node]")
}

impl StateDir {
    /// Creates the directory if it is missing, and locks it.
    pub fn lock(path: &Path) -> Result<Self> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
        let directory =
            (created.and_then(|()| File::open(path))).with_context(|| unusable(path))?;
        match directory.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another xtr is running with the state directory {}; stop it, or give each \
                 node its own state-dir in [node]",
                path.display()
            ),
            Err(TryLockError::Error(error)) => return Err(error).with_context(|| unusable(path)),
        }
        let path = path.into();
        Ok(Self { path, directory })
    }

    /// The node's xTR-ID (RFC 9301 §5.6). Map-Servers know a router by it, so it outlives restarts.
    /// A machine that finds the directory to be a copy of another's takes a new one.
    pub(super) fn xtr_id(&self, config: &Config) -> Result<u128> {
        let (file, machine) = (self.identity_file(), observe(config));
        let (xtr_id, earlier) = match fs::read(&file) {
            Ok(bytes) => parse(&bytes).with_context(|| {
                let file = file.display();
                format!("cannot read {file}; restore it, or remove it to take a new xTR-ID")
            })?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let xtr_id = rand::random();
                (self.save(xtr_id, machine)).with_context(|| unusable(&self.path))?;
                return Ok(xtr_id);
            }
            Err(error) => return Err(error).with_context(|| unusable(&self.path)),
        };
        match (machine, earlier) {
            (Some(machine), Some(earlier)) => {
                if let Some(difference) = machine.difference_from(&earlier) {
                    let reason = format!("the state directory is another machine's: {difference}");
                    return Ok(self.renew_xtr_id(config, &reason));
                }
            }
            // The last release did not describe the machine, so this is taken to be an upgrade.
            (Some(machine), None) => self.save_or_warn(xtr_id, Some(machine)),
            (None, _) => {}
        }
        Ok(xtr_id)
    }

    /// Gives up the stored xTR-ID for a new one, and logs `reason`.
    pub(super) fn renew_xtr_id(&self, config: &Config, reason: &str) -> u128 {
        let xtr_id = rand::random();
        warn!(
            xtr_id = format!("{xtr_id:032x}"),
            "taking a new xTR-ID, because {reason}"
        );
        self.save_or_warn(xtr_id, observe(config));
        xtr_id
    }

    fn identity_file(&self) -> PathBuf {
        self.path.join("identity.json")
    }

    /// A full or read-only disk does not stop a node that has an xTR-ID to run with.
    fn save_or_warn(&self, xtr_id: u128, machine: Option<Machine>) {
        if let Err(error) = self.save(xtr_id, machine) {
            let file = self.identity_file();
            warn!(%error, "cannot update {}; the next start will try again", file.display());
        }
    }

    /// Replaces the file whole or not at all.
    fn save(&self, xtr_id: u128, machine: Option<Machine>) -> io::Result<()> {
        let identity = Identity {
            format: IDENTITY_FORMAT,
            xtr_id: format!("{xtr_id:032x}"),
            machine,
        };
        let file = self.identity_file();
        let draft = file.with_extension("new");
        let mut out = File::create(&draft)?;
        writeln!(out, "{}", serde_json::to_string(&identity)?)?;
        out.sync_all()?;
        fs::rename(draft, file)?;
        self.directory.sync_all()
    }
}

fn observe(config: &Config) -> Option<Machine> {
    match Machine::observe(config) {
        Ok(machine) => Some(machine),
        Err(error) => {
            warn!(%error, "cannot list the interfaces, so a copied state directory goes unnoticed");
            None
        }
    }
}

fn parse(bytes: &[u8]) -> Result<(u128, Option<Machine>)> {
    let identity: Identity = serde_json::from_slice(bytes)?;
    let format = identity.format;
    ensure!(
        format == IDENTITY_FORMAT,
        "it has format {format}, and this version reads {IDENTITY_FORMAT}"
    );
    let xtr_id = u128::from_str_radix(&identity.xtr_id, 16)?;
    Ok((xtr_id, identity.machine))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identity_that_cannot_be_read_is_left_as_it_is() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("identity.json");
        fs::write(&file, r#"{"format":2}"#).unwrap();
        let state = StateDir::lock(directory.path()).unwrap();
        let error = state.xtr_id(&Config::default()).unwrap_err();
        assert!(format!("{error:#}").contains("it has format 2"));
        assert_eq!(fs::read_to_string(file).unwrap(), r#"{"format":2}"#);
    }
}
