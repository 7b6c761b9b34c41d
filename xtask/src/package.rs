//! `cargo xtask package`: a Debian package, laid out by dist/install and packed by dpkg-deb.

use std::{
    env, fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::{
    apt,
    artifacts::Profile,
    shell::{Run, target_dir, workspace},
};

/// Prints the package's path, and nothing else, on standard output.
pub fn package(profile: &Profile) -> Result<()> {
    ensure!(
        apt::available(),
        "a .deb is built on Debian or a system like it; elsewhere, dist/install lays out the files"
    );
    apt::install("the packaging tools", &["dpkg-dev"])?;
    let xtr = profile.build_xtr()?;
    let work = target_dir().join("debian");
    let tree = work.join("tree");
    if tree.exists() {
        fs::remove_dir_all(&tree)?;
    }
    let dist = workspace().join("dist");
    Command::new(dist.join("install"))
        .args([&xtr, &tree])
        .run()?;

    let meta = tree.join("DEBIAN");
    fs::create_dir(&meta)?;
    fs::set_permissions(&meta, fs::Permissions::from_mode(0o755))?;
    let version = env!("CARGO_PKG_VERSION");
    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    let size = Command::new("du").arg("-sk").arg(&tree).read()?;
    let maintainer = match (env::var("DEBFULLNAME"), env::var("DEBEMAIL")) {
        (Ok(name), Ok(email)) => format!("{name} <{email}>"),
        _ => "The xtr project".into(),
    };
    let control = fs::read_to_string(dist.join("debian/control"))?
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", architecture.trim())
        .replace("@MAINTAINER@", &maintainer)
        .replace("@SIZE@", size.split('\t').next().unwrap_or_default())
        .replace("@LIBRARIES@", &libraries(&tree.join("usr/bin/xtr"), &work)?);
    fs::write(meta.join("control"), control)?;
    for script in ["postinst", "prerm", "postrm"] {
        fs::copy(dist.join("debian").join(script), meta.join(script))?;
        fs::set_permissions(meta.join(script), fs::Permissions::from_mode(0o755))?;
    }

    let deb: PathBuf = work.join(format!("xtr_{version}_{}.deb", architecture.trim()));
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "-Zgzip"])
        .args(profile.dev.then_some("-z1"))
        .arg("--build")
        .args([&tree, &deb])
        .read()?;
    println!("{}", deb.display());
    Ok(())
}

/// The packages of the shared libraries that `binary` needs, with their lowest versions.
fn libraries(binary: &Path, work: &Path) -> Result<String> {
    // dpkg-shlibdeps insists on this file, though it needs nothing from it.
    fs::create_dir_all(work.join("debian"))?;
    fs::write(work.join("debian/control"), "")?;
    let found = Command::new("dpkg-shlibdeps")
        .arg("-O")
        .arg(binary)
        .current_dir(work)
        .read()?;
    let list = found.trim().strip_prefix("shlibs:Depends=");
    Ok(list.context("dpkg-shlibdeps found no library")?.into())
}
