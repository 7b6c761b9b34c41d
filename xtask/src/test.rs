//! `cargo xtask test`: builds every test as the caller and runs it as root.

use std::{
    env, fs,
    io::{BufRead, BufReader},
    process::{Command, Stdio},
    thread,
};

use anyhow::{Context, Result, ensure};

use crate::{
    apt,
    artifacts::{self, Executable},
    ebpf,
    shell::{as_root, workspace},
};

/// A namespace test runs several routers; more at once would starve them.
const MOST_NAMESPACE_TESTS: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// Compile the kernel programs first instead of testing the committed ones, as CI=true does
    #[arg(long)]
    from_source: bool,
    /// Install nothing, and skip the tests whose peer programs are missing
    #[arg(long)]
    no_install: bool,
    /// Install the peer programs, and run nothing
    #[arg(long, conflicts_with = "no_install")]
    install_only: bool,
    /// Passed on to each test binary, such as a part of a test's name
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<String>,
}

pub fn test(args: &Args) -> Result<()> {
    let ci = env::var("CI").unwrap_or_default();
    if !args.no_install {
        install_packages()?;
    }
    if args.install_only {
        return Ok(());
    }
    if args.from_source || ci == "true" {
        ebpf::build(&ebpf::Args::default())?;
    }
    let built = artifacts::build(&["test", "--no-run"])?;
    let (mut skipped, mut failed) = (Vec::new(), Vec::new());
    for test in built.iter().filter(|built| built.is_test) {
        eprintln!("Running {}", test.path.display());
        let mut command = command(test, &ci);
        let mut child = (command.args(&args.arguments).stderr(Stdio::piped()).spawn())
            .with_context(|| format!("cannot start {}", test.path.display()))?;
        let errors = BufReader::new(child.stderr.take().context("no pipe")?);
        for line in errors.split(b'\n') {
            let line = String::from_utf8_lossy(&line?).into_owned();
            match line.starts_with("SKIPPED") {
                true => skipped.push(line),
                false => eprintln!("{line}"),
            }
        }
        if !child.wait()?.success() {
            failed.push(test.path.display().to_string());
        }
    }
    skipped.iter().for_each(|line| eprintln!("{line}"));
    ensure!(failed.is_empty(), "tests failed in {}", failed.join(", "));
    eprintln!("No test failed; {} skipped.", skipped.len());
    Ok(())
}

fn install_packages() -> Result<()> {
    let list = fs::read_to_string(workspace().join(".ci/packages"))?;
    let packages: Vec<_> = (list.lines())
        .filter_map(|line| line.split('#').next()?.split_whitespace().next())
        .collect();
    if apt::available() {
        apt::install("the programs that the tests use", &packages)
    } else {
        eprintln!("This is not Debian: install the programs in .ci/packages yourself.");
        Ok(())
    }
}

fn command(test: &Executable, ci: &str) -> Command {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    let package = test.package.to_string_lossy();
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let threads = env::var("RUST_TEST_THREADS").unwrap_or(match test.kind.as_str() {
        "test" => cores.min(MOST_NAMESPACE_TESTS).to_string(),
        _ => cores.to_string(),
    });
    let variables = [
        ("CI", ci),
        ("PATH", &path),
        ("CARGO_MANIFEST_DIR", &package),
        ("RUST_TEST_THREADS", &threads),
    ];
    let mut command = as_root(&test.path, &variables).unwrap_or_else(|_| {
        eprintln!("There is no sudo, so the tests that need root are skipped.");
        let mut command = Command::new(&test.path);
        command.envs(variables);
        command
    });
    command.current_dir(&test.package);
    command
}
