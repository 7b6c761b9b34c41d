//! Waiting for conditions, and keeping a rate.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};

/// How long anything may take. It is generous because only a failure ever waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// The error with which everything ends after [`interrupt`].
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

/// Makes every wait and journey in this process fail, so that its owner unwinds in order.
pub fn interrupt() {
    INTERRUPTED.store(true, Relaxed);
}

pub fn carry_on() -> Result<(), Interrupted> {
    if INTERRUPTED.load(Relaxed) {
        return Err(Interrupted);
    }
    Ok(())
}

/// Polls until `look` finds something. `what` completes "waiting for".
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        carry_on()?;
        if let Some(found) = look()? {
            return Ok(found);
        }
        let waited = start.elapsed();
        if waited > PATIENCE {
            bail!("gave up waiting for {what} after {} s", PATIENCE.as_secs());
        }
        sleep((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

/// Polls until `done` holds. `what` completes "waiting for".
pub fn wait_until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(done()?.then_some(())))
}

/// A steady beat. Beats missed in a stall are dropped, never made up for in a burst.
pub struct Pace {
    period: Duration,
    next: Instant,
}

impl Pace {
    pub fn per_second(rate: u32) -> Self {
        Self {
            period: Duration::from_secs(1) / rate.max(1),
            next: Instant::now(),
        }
    }

    /// Sleeps until the next beat.
    pub fn wait(&mut self) {
        sleep(self.next.saturating_duration_since(Instant::now()));
        self.next = (self.next + self.period).max(Instant::now());
    }
}
