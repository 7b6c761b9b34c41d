//! `cargo xtask test`: builds every test as the caller and runs it as root, here or in a guest.

use std::{
    env, fs,
    io::{BufRead, BufReader},
    panic::resume_unwind,
    process::{Command, Stdio},
    sync::mpsc,
    thread,
};

use anyhow::{Context, Result, ensure};

use crate::{
    apt,
    artifacts::{self, Executable},
    ebpf,
    guest::{self, Kernel, Series},
    shell::{as_root, workspace},
};

/// A namespace test runs several routers; more at once would starve them.
const MOST_NAMESPACE_TESTS: usize = 4;
/// Unless tests are named, a guest runs those of every module of this name.
const GUEST_TESTS: &str = "guest::";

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
    /// Run the guest tests, or the named namespace tests, under Debian's kernel of this series in QEMU
    #[arg(long, value_name = "SERIES", value_delimiter = ',')]
    kernel: Vec<Series>,
    /// Passed on to each test binary, such as a part of a test's name
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<String>,
}

pub fn test(args: &Args) -> Result<()> {
    let ci = env::var("CI").unwrap_or_default();
    if !args.no_install {
        install_packages()?;
        if !args.kernel.is_empty() {
            guest::install()?;
        }
    }
    let kernels = args.kernel.iter().map(|&series| Kernel::fetch(series));
    let kernels = kernels.collect::<Result<Vec<_>>>()?;
    if args.install_only {
        return Ok(());
    }
    if args.from_source || ci == "true" {
        ebpf::build(&ebpf::Args::default())?;
    }
    let mut results = Results::default();
    if kernels.is_empty() {
        run_here(&args.arguments, &ci, &mut results)?;
    } else {
        run_in_guests(&kernels, &args.arguments, &ci, &mut results)?;
    }
    let Results { skipped, failed } = results;
    skipped.iter().for_each(|line| eprintln!("{line}"));
    ensure!(failed.is_empty(), "tests failed in {}", failed.join(", "));
    eprintln!("No test failed; {} skipped.", skipped.len());
    Ok(())
}

/// What is reported once every test has run.
#[derive(Default)]
struct Results {
    skipped: Vec<String>,
    /// The test binaries or guests in which a test failed.
    failed: Vec<String>,
}

impl Results {
    /// Shows a line of a test's output, or keeps it for the end if it tells of a skip.
    fn take_line(&mut self, label: &str, line: &str) {
        match line.contains("SKIPPED ") {
            true => self.skipped.push(format!("{label}{line}")),
            false => eprintln!("{label}{line}"),
        }
    }
}

fn run_here(arguments: &[String], ci: &str, results: &mut Results) -> Result<()> {
    let built = artifacts::build(&["test", "--no-run"])?;
    for test in built.iter().filter(|built| built.is_test) {
        eprintln!("Running {}", test.path.display());
        let mut command = command(test, ci);
        let mut child = (command.args(arguments).stderr(Stdio::piped()).spawn())
            .with_context(|| format!("cannot start {}", test.path.display()))?;
        let errors = BufReader::new(child.stderr.take().context("no pipe")?);
        for line in errors.split(b'\n') {
            results.take_line("", &String::from_utf8_lossy(&line?));
        }
        if !child.wait()?.success() {
            results.failed.push(test.path.display().to_string());
        }
    }
    Ok(())
}

fn run_in_guests(
    kernels: &[Kernel],
    arguments: &[String],
    ci: &str,
    results: &mut Results,
) -> Result<()> {
    let built = artifacts::build(&["test", "--no-run", "--package=xtr-user", "--test=suite"])?;
    let suite = built.iter().find(|built| built.is_test);
    let suite = suite.context("Cargo built no tests")?;
    let mut command = Command::new(&suite.path);
    command
        .args(["--include-ignored", "--color=never"])
        .args(arguments)
        .args(arguments.is_empty().then_some(GUEST_TESTS))
        .current_dir(&suite.package)
        .env("CI", ci)
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
        .env("CARGO_MANIFEST_DIR", &suite.package);
    // Each guest keeps one core busy, so they run side by side.
    let (lines, received) = mpsc::channel();
    thread::scope(|scope| {
        let start = |kernel| {
            let (command, lines) = (&command, lines.clone());
            scope.spawn(move || {
                guest::run(kernel, command, |line| {
                    _ = lines.send((kernel, line.to_owned()))
                })
            })
        };
        let guests = Vec::from_iter(kernels.iter().map(start));
        drop(lines);
        for (kernel, line) in received {
            results.take_line(&format!("[{}] ", kernel.release), &line);
        }
        for (kernel, guest) in kernels.iter().zip(guests) {
            if !guest.join().unwrap_or_else(|panic| resume_unwind(panic))? {
                results.failed.push(format!("Linux {}", kernel.release));
            }
        }
        Ok(())
    })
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
