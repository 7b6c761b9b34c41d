//! Debian packages.

use std::{path::Path, process::Command};

use anyhow::Result;

use crate::shell::{Run, as_root, which};

/// Debian's way to keep packages from starting their services. A policy that exists stays.
const INSTALL: &str = r#"
set -e
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    trap 'rm -f $policy' EXIT
    trap 'exit 130' INT TERM HUP
    printf '#!/bin/sh\nexit 101\n' > $policy
    chmod 755 $policy
fi
apt-get -qq update || echo 'apt-get update failed; trying the package lists as they are' >&2
apt-get -qq -o DPkg::Lock::Timeout=300 install --yes --no-install-recommends "$@" > /dev/null
"#;

pub fn available() -> bool {
    which("apt-get").is_some() && Path::new("/etc/debian_version").exists()
}

pub fn offers(package: &str) -> bool {
    Command::new("apt-cache")
        .args(["show", package])
        .output()
        .is_ok_and(|output| output.status.success())
}

/// The packages that one depends on. There are none if apt does not know it.
pub fn dependencies(package: &str) -> Vec<String> {
    let output = Command::new("apt-cache")
        .args(["depends", package])
        .env("LC_ALL", "C")
        .output();
    let text = output.map(|output| output.stdout).unwrap_or_default();
    (String::from_utf8_lossy(&text).lines())
        .filter_map(|line| Some(line.trim().strip_prefix("Depends: ")?.to_owned()))
        .collect()
}

pub fn update() -> Result<()> {
    as_root("apt-get", &[])?.args(["-qq", "update"]).run()
}

fn installed(package: &str) -> bool {
    Command::new("dpkg-query")
        .args(["--show", "--showformat=${db:Status-Status}", package])
        .output()
        .is_ok_and(|output| output.stdout == b"installed")
}

/// Installs those of `packages` that are missing, saying so, and starts none of their services.
pub fn install(purpose: &str, packages: &[&str]) -> Result<()> {
    let missing: Vec<_> = packages.iter().copied().filter(|p| !installed(p)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("Installing {purpose} with apt-get: {}", missing.join(" "));
    as_root("sh", &[("DEBIAN_FRONTEND", "noninteractive")])?
        .args(["-c", INSTALL, "sh"])
        .args(missing)
        .run()
}
