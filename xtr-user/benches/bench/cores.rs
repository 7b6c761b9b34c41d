//! Keeping what is measured and what measures it on cores of their own.

use std::{fs, thread};

use anyhow::{Context, Result};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

/// The cores that this process may use.
pub fn cores() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let has = |&core: &usize| allowed.is_set(core).unwrap_or(false);
    Ok((0..CpuSet::count()).filter(has).collect())
}

/// Keeps a thread on one core; 0 is this one.
pub fn pin(thread: u32, core: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(core)?;
    Ok(sched_setaffinity(
        Pid::from_raw(thread.cast_signed()),
        &only,
    )?)
}

pub fn pin_threads(pid: u32, core: usize) -> Result<()> {
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        pin(thread?.file_name().to_string_lossy().parse()?, core)?;
    }
    Ok(())
}

/// Runs `measure` on the first core, and gives it the last for its subject.
pub fn beside(measure: impl FnOnce(usize) -> Result<()> + Send) -> Result<()> {
    let cores = cores()?;
    let (&own, &other) = cores.first().zip(cores.last()).context("no cores")?;
    let pinned = || pin(0, own).and_then(|()| measure(other));
    let outcome = thread::scope(|scope| scope.spawn(pinned).join());
    outcome.ok().context("the measurement panicked")?
}
