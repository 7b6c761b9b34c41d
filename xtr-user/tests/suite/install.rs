//! What the package holds.

use std::{fs, path::Path, process::Command};

use anyhow::{Result, ensure};
use tempfile::TempDir;
use xtr::lab::binary;

use crate::support::program;

fn stage() -> Result<TempDir> {
    let root = tempfile::tempdir()?;
    let install = Path::new(env!("CARGO_MANIFEST_DIR")).join("../dist/install");
    let output = Command::new(install)
        .arg(binary()?)
        .arg(root.path())
        .output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok(root)
}

#[test]
fn the_unit_man_pages_and_completions_are_sound() -> Result<()> {
    if !program("systemd-analyze") {
        return Ok(());
    }
    let root = stage()?;
    let path = |below: &str| root.path().join(below);
    let unit = fs::read_to_string(path("usr/lib/systemd/system/xtr.service"))?;
    let staged = format!("={}", path("usr/bin/xtr").display());
    fs::write(path("xtr.service"), unit.replace("=/usr/bin/xtr", &staged))?;
    let mut verify = Command::new("systemd-analyze");
    let verdict = verify
        .args(["verify", "--man=no"])
        .arg(path("xtr.service"))
        .output()?;
    // A misspelt setting is only a warning.
    let warned = String::from_utf8_lossy(&verdict.stderr).contains("xtr.service");
    ensure!(verdict.status.success() && !warned, "{verdict:?}");

    for page in ["xtr", "xtr-run", "xtr-doctor"] {
        assert!(path(&format!("usr/share/man/man1/{page}.1.gz")).is_file());
    }
    let script = r#"source "$0"; COMP_WORDS=(xtr doc) COMP_CWORD=1; _xtr xtr doc xtr; echo "${COMPREPLY[@]}""#;
    let completions = path("usr/share/bash-completion/completions/xtr");
    let completed = Command::new("bash")
        .args(["-c", script])
        .arg(completions)
        .output()?;
    assert_eq!(completed.stdout, b"doctor\n");
    Ok(())
}
