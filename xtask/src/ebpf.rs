//! `cargo xtask build-ebpf`: makes the committed BPF objects again.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::{
    apt,
    digest::{OBJECTS, Object},
    shell::{self, Run, which, workspace},
    toolchain::{self, Route, TARGET, Toolchain},
};

#[derive(Default, clap::Args)]
pub struct Args {
    /// Build only this object: the router's or the lab's
    #[arg(value_parser = OBJECTS.map(|object| object.name))]
    object: Option<String>,
    /// Lint the kernel code instead, with warnings as errors
    #[arg(long)]
    clippy: bool,
    /// Where the compiler comes from [default: Debian's, where it is offered]
    #[arg(long)]
    toolchain: Option<Route>,
}

pub fn build(args: &Args) -> Result<()> {
    let toolchain = Toolchain::prepare(args.toolchain, args.clippy)?;
    let root = workspace();
    let target_dir = shell::target_dir().join("bpf");
    let binaries = binaries()?;
    for object in &OBJECTS {
        let asked = args.object.as_deref();
        if asked.is_some_and(|name| name != object.name) {
            continue;
        }
        let Some((binary, _)) = binaries
            .iter()
            .find(|(_, main)| main.ends_with(object.main))
        else {
            ensure!(asked.is_none(), "xtr-ebpf has no binary {}", object.main);
            continue;
        };
        // Taken first, so that an edit during the build leaves the digest stale.
        let digest = object.digest(&root)?;
        toolchain
            .cargo(if args.clippy { "clippy" } else { "build" })
            .args([
                "--package",
                "xtr-ebpf",
                "--profile",
                "ebpf",
                "--bin",
                binary,
            ])
            .arg("--target-dir")
            .arg(&target_dir)
            .env("CARGO_ENCODED_RUSTFLAGS", flags(&toolchain)?.join("\x1f"))
            // XDP does not depend on the architecture, so neither should the object.
            .env("AYA_BPF_TARGET_ARCH", "x86_64")
            .run()?;
        if !args.clippy {
            install(object, &target_dir.join(TARGET).join("ebpf").join(binary))?;
            write_if_changed(&object.digest_path(&root), format!("{digest}\n").as_bytes())?;
        }
    }
    Ok(())
}

/// The name and the main file of each binary of xtr-ebpf.
fn binaries() -> Result<Vec<(String, PathBuf)>> {
    let metadata = shell::cargo()
        .args(["metadata", "--no-deps", "--format-version", "1"])
        .read()?;
    let metadata: serde_json::Value = serde_json::from_str(&metadata)?;
    let packages = metadata["packages"].as_array().into_iter().flatten();
    Ok(packages
        .filter(|package| package["name"] == "xtr-ebpf")
        .flat_map(|package| package["targets"].as_array().into_iter().flatten())
        .filter_map(|t| Some((t["name"].as_str()?.into(), t["src_path"].as_str()?.into())))
        .collect())
}

fn flags(toolchain: &Toolchain) -> Result<Vec<String>> {
    let mut flags = vec![
        format!("-Clinker={}", toolchain.linker.display()),
        "-Ctarget-cpu=v3".into(),
        "-Clink-arg=--btf".into(),
        // Otherwise each zeroed struct is a call of a byte-by-byte memset.
        "-Clink-arg=--disable-expand-memcpy-in-order".into(),
    ];
    // The last match wins, so the more specific prefixes come later.
    let cargo_home = toolchain::cargo_home();
    let mut remapped = vec![
        (workspace(), "."),
        (shell::target_dir(), "/target"),
        (toolchain.sysroot()?.join("lib/rustlib/src/rust"), "/rust"),
        (cargo_home.clone(), "/cargo"),
    ];
    // These directories are named after the registry's host.
    let registries = fs::read_dir(cargo_home.join("registry/src"));
    remapped.extend((registries.into_iter().flatten().flatten()).map(|r| (r.path(), "/crates")));
    for (from, to) in remapped {
        flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    }
    Ok(flags)
}

/// Strips DWARF, which leaves BTF, and puts the object where xtr-user includes it.
fn install(object: &Object, built: &Path) -> Result<()> {
    let stripped = built.with_extension("stripped");
    Command::new(objcopy()?)
        .arg("--strip-debug")
        .args([built, &stripped])
        .run()?;
    let bytes = fs::read(&stripped)?;
    for local in [workspace(), toolchain::cargo_home()] {
        let local = format!("{}/", local.display());
        ensure!(
            !bytes.windows(local.len()).any(|w| w == local.as_bytes()),
            "{} names the local path {local}",
            stripped.display()
        );
    }
    let changed = write_if_changed(&object.path(&workspace()), &bytes)?;
    eprintln!(
        "xtr-user/bpf/{}.o: {} bytes, {}",
        object.name,
        bytes.len(),
        if changed { "updated" } else { "unchanged" }
    );
    Ok(())
}

fn objcopy() -> Result<PathBuf> {
    let find = || which("llvm-objcopy-22").or_else(|| which("llvm-objcopy"));
    if find().is_none() && apt::available() {
        apt::install("llvm-objcopy", &["llvm"])?;
    }
    find().context("llvm-objcopy is missing; install your distribution's LLVM tools")
}

/// An untouched file spares xtr-user a rebuild.
fn write_if_changed(path: &Path, bytes: &[u8]) -> Result<bool> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(false);
    }
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(true)
}
