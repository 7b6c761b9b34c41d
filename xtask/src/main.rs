//! Builds, runs, tests, measures and packages xtr.

use std::process::ExitCode;

use clap::Parser;

mod apt;
mod artifacts;
#[path = "../../xtr-user/bpf/digest.rs"]
mod digest;
mod ebpf;
mod guest;
mod package;
mod run;
mod shell;
mod test;
mod toolchain;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Compile the kernel programs into xtr-user/bpf, installing a BPF toolchain if there is none
    BuildEbpf(ebpf::Args),
    /// Build xtr and run it as root: the demo, a gateway with --config FILE, or any command
    Run(run::Args),
    /// Run the unit, in-kernel and namespace tests
    Test(test::Args),
    /// Run the benchmark, or the named sections of it
    Bench(run::Args),
    /// Build a .deb in target/debian
    Package(artifacts::Profile),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::BuildEbpf(args) => ebpf::build(&args),
        Task::Run(args) => run::run(args),
        Task::Test(args) => test::test(&args),
        Task::Bench(args) => run::bench(args),
        Task::Package(profile) => package::package(&profile),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
