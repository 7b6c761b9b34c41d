//! The state directory: one node's alone, and the home of its identity.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

const IDENTITY_FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    #[serde(default)]
    xtr_id: String,
}

/// Holds the lock until it is dropped or the process dies.
pub struct StateDir {
    path: PathBuf,
    lock: File,
}

impl StateDir {
    pub fn lock(path: &Path) -> Result<Self> {
        let shown = path.display();
        let unusable =
            || format!("cannot use {shown}; run as root or set another state-dir in [node]");
        (DirBuilder::new().recursive(true).mode(0o700).create(path)).with_context(unusable)?;
        let lock = File::open(path).with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another xtr is running with the state directory {shown}; stop it, or give each \
                 node its own state-dir in [node]"
            ),
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
        let path = path.into();
        Ok(Self { path, lock })
    }

    /// RFC 9301 §5.6. Map-Servers know a router by it, so it outlives restarts.
    pub fn xtr_id(&self) -> Result<u128> {
        let file = self.path.join("identity.json");
        match fs::read(&file) {
            Ok(bytes) => parse(&bytes),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(create(&file, &self.lock)?),
            Err(error) => Err(error.into()),
        }
    }
}

fn parse(bytes: &[u8]) -> Result<u128> {
    let Identity { format, xtr_id } = serde_json::from_slice(bytes)?;
    ensure!(
        format == IDENTITY_FORMAT,
        "it has format {format}, and this version reads {IDENTITY_FORMAT}"
    );
    Ok(u128::from_str_radix(&xtr_id, 16)?)
}

/// The file appears whole or not at all.
fn create(file: &Path, directory: &File) -> io::Result<u128> {
    let xtr_id: u128 = rand::random();
    let identity = Identity {
        format: IDENTITY_FORMAT,
        xtr_id: format!("{xtr_id:032x}"),
    };
    let draft = file.with_extension("new");
    let mut out = File::create(&draft)?;
    writeln!(out, "{}", serde_json::to_string(&identity)?)?;
    out.sync_all()?;
    fs::rename(draft, file)?;
    directory.sync_all()?;
    Ok(xtr_id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identity_that_cannot_be_read_is_left_as_it_is() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("identity.json");
        fs::write(&file, r#"{"format":2}"#).unwrap();
        let error = StateDir::lock(directory.path())
            .unwrap()
            .xtr_id()
            .err()
            .unwrap();
        assert!(format!("{error:#}").contains("it has format 2"));
        assert_eq!(fs::read_to_string(file).unwrap(), r#"{"format":2}"#);
    }
}
