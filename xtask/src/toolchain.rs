//! Finds or installs a compiler and a linker for the BPF target.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail};

use crate::{
    apt,
    shell::{self, Run, which},
};

pub const TARGET: &str = "bpfel-unknown-none";
const LINKER_VERSION: &str = "0.13.0";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Route {
    /// Debian's rustc-web, which has a prebuilt `core` for BPF
    Debian,
    /// The active toolchain, with `core` built from its rust-src component
    Rustup,
}

pub struct Toolchain {
    route: Route,
    rustc: PathBuf,
    pub linker: PathBuf,
}

impl Toolchain {
    /// Debian's is preferred, because the committed objects come from it.
    pub fn prepare(route: Option<Route>, clippy: bool) -> Result<Self> {
        let route = route.unwrap_or_else(|| {
            // A fresh container has no package lists yet, so its release counts too.
            let bookworm = fs::read_to_string("/etc/debian_version")
                .is_ok_and(|version| version.starts_with("12"));
            match apt::available() && (bookworm || apt::offers("libstd-rust-web-dev-bpf")) {
                true => Route::Debian,
                false => Route::Rustup,
            }
        });
        let rustc = match route {
            Route::Debian => {
                let mut packages = vec!["rustc-web", "libstd-rust-web-dev-bpf"];
                packages.extend(clippy.then_some("rust-web-clippy"));
                apt::install("the BPF compiler", &packages)?;
                PathBuf::from("/usr/bin/rustc")
            }
            Route::Rustup => {
                let rustc = sysroot(Path::new("rustc"))?.join("bin/rustc");
                if !sysroot(&rustc)?.join("lib/rustlib/src/rust").exists() {
                    eprintln!("Installing the rust-src component with rustup");
                    Command::new("rustup")
                        .args(["component", "add", "rust-src"])
                        .run()
                        .context("building `core` for BPF needs the rust-src component")?;
                }
                rustc
            }
        };
        let linker = linker(&rustc)?;
        Ok(Self {
            route,
            rustc,
            linker,
        })
    }

    pub fn sysroot(&self) -> Result<PathBuf> {
        sysroot(&self.rustc)
    }

    /// `cargo build` or `cargo clippy`, for the BPF target.
    pub fn cargo(&self, subcommand: &str) -> Command {
        let mut command = shell::cargo();
        if subcommand == "clippy" {
            // `cargo clippy` would take the driver of the active toolchain, which cannot read
            // another compiler's `core`.
            command
                .arg("check")
                .env(
                    "RUSTC_WORKSPACE_WRAPPER",
                    self.rustc.with_file_name("clippy-driver"),
                )
                .env("CLIPPY_ARGS", "-Dwarnings__CLIPPY_HACKERY__");
        } else {
            command.arg(subcommand);
        }
        if self.route == Route::Debian {
            // Clippy finds its sysroot through these, if they are set.
            for name in ["RUSTUP_HOME", "RUSTUP_TOOLCHAIN", "LD_LIBRARY_PATH"] {
                command.env_remove(name);
            }
        } else {
            command.arg("-Zbuild-std=core");
        }
        command
            .args(["--target", TARGET])
            .env("RUSTC", &self.rustc)
            .env("RUSTC_BOOTSTRAP", "1");
        command
    }
}

fn sysroot(rustc: &Path) -> Result<PathBuf> {
    let printed = Command::new(rustc).args(["--print", "sysroot"]).read()?;
    Ok(printed.trim().into())
}

pub fn cargo_home() -> PathBuf {
    env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .unwrap_or_else(|| env::home_dir().unwrap_or_default().join(".cargo"))
}

/// bpf-linker reads the compiler's bitcode, so it is built on the same major version of LLVM.
fn linker(rustc: &Path) -> Result<PathBuf> {
    let installed = cargo_home().join("bin/bpf-linker");
    if let Some(path) = which("bpf-linker").or(installed.exists().then(|| installed.clone())) {
        return Ok(path);
    }
    let version = Command::new(rustc).arg("-vV").read()?;
    let llvm = version
        .lines()
        .find_map(|line| line.strip_prefix("LLVM version: ")?.split('.').next())
        .context("rustc does not name its version of LLVM")?;
    let tools = PathBuf::from(format!("/usr/lib/llvm-{llvm}/bin"));
    if apt::available() {
        apt::install("LLVM for bpf-linker", &[&format!("llvm-{llvm}-dev")])?;
    } else if which("llvm-config").is_none() && !tools.exists() {
        bail!(
            "bpf-linker is missing; run `cargo binstall bpf-linker`, or install the development \
             files of LLVM {llvm} and try again"
        );
    }
    eprintln!("Installing bpf-linker {LINKER_VERSION} with cargo install");
    let path = env::var_os("PATH").unwrap_or_default();
    shell::cargo()
        .args(["install", "bpf-linker", "--locked", "--debug"])
        .args(["--version", LINKER_VERSION, "--no-default-features"])
        .args(["--features", &format!("llvm-{llvm}"), "--root"])
        .arg(cargo_home())
        // The work is done in LLVM's shared library: optimising the wrapper only costs time.
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .env(
            "PATH",
            env::join_paths([tools].into_iter().chain(env::split_paths(&path)))?,
        )
        .run()?;
    Ok(installed)
}
