//! Builds, runs, tests, measures and packages xtr.

use std::process::ExitCode;

use clap::Parser;

mod apt;
#[path = "../../xtr-user/bpf/digest.rs"]
mod digest;
mod ebpf;
mod shell;
mod toolchain;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Compile the kernel programs into xtr-user/bpf, installing a BPF toolchain if there is none
    BuildEbpf(ebpf::Args),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::BuildEbpf(args) => ebpf::build(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
