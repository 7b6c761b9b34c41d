//! The directory in which maps and links outlive the process.

use std::{
    fs::{self, DirBuilder},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use nix::{
    mount::{MsFlags, mount},
    sys::statfs::{BPF_FS_MAGIC, statfs},
};

use crate::config::node::Node;

const USUAL_MOUNT: &str = "/sys/fs/bpf";
/// The name of every pinned link starts with this.
pub const LINK: &str = "link-";
/// The name of a pinned link in generic mode starts with this.
pub const GENERIC_LINK: &str = "link-generic-";

/// Whether a path is on a BPF file system, or would be once it is made.
fn is_bpffs(path: &Path) -> bool {
    let existing = path.ancestors().find_map(|ancestor| statfs(ancestor).ok());
    existing.is_some_and(|filesystem| filesystem.filesystem_type() == BPF_FS_MAGIC)
}

/// Makes the node's directory, mounting bpffs at its usual place if it belongs there.
pub fn prepare(node: &Node) -> Result<PathBuf> {
    let directory = node.pins();
    if !is_bpffs(&directory) && directory.starts_with(USUAL_MOUNT) {
        let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
        mount(
            Some("bpf"),
            USUAL_MOUNT,
            Some("bpf"),
            flags,
            Some("mode=0700"),
        )
        .with_context(|| format!("cannot mount bpffs; run `mount -t bpf bpf {USUAL_MOUNT}`"))?;
    }
    let shown = node.pin_dir.display();
    ensure!(
        is_bpffs(&directory),
        "{shown} is not on a bpffs; run `mount -t bpf bpf {shown}`"
    );
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&directory)
        .with_context(|| format!("cannot write to {shown}"))?;
    Ok(directory)
}

/// The pins in a directory whose names start with `prefix`.
pub fn list(directory: &Path, prefix: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter(|entry| {
            entry
                .file_name()
                .as_encoded_bytes()
                .starts_with(prefix.as_bytes())
        })
        .map(|entry| entry.path())
        .collect()
}

/// Removes a pin. A link is detached at once unless a process still holds it: the kernel would
/// free the last pin only after a delay, so it is opened first and closed last.
pub fn unpin(path: &Path) -> io::Result<()> {
    let _last = aya::programs::links::PinnedLink::from_pin(path);
    fs::remove_file(path)
}

/// Removes a directory of pins, and says whether there was one.
pub fn remove_directory(directory: &Path) -> Result<bool> {
    if !directory.exists() || !is_bpffs(directory) {
        return Ok(false);
    }
    let removed = list(directory, "")
        .iter()
        .try_for_each(|pin| unpin(pin))
        .and_then(|()| fs::remove_dir(directory));
    removed
        .map(|()| true)
        .with_context(|| format!("cannot remove {}", directory.display()))
}

/// Removes a node's pins, and says whether there were any.
pub fn remove(node: &Node) -> Result<bool> {
    let directory = node.pins();
    directory
        .try_exists()
        .with_context(|| format!("cannot read {}; run this as root", directory.display()))?;
    remove_directory(&directory)
}
