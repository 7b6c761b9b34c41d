//! A wrong wall clock for the programs of one test, by libfaketime. The host's clock is untouched.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::SystemTime,
};

use anyhow::{Result, ensure};
use tempfile::TempDir;

pub const HOUR: i64 = 3600;
pub const YEAR: i64 = 365 * 24 * HOUR;

/// The offset that puts a clock in January 1970, as on a machine without a battery.
pub fn to_1970() -> Result<i64> {
    Ok(24 * HOUR - SystemTime::UNIX_EPOCH.elapsed()?.as_secs() as i64)
}

pub struct FakeClock(TempDir);

impl FakeClock {
    /// A clock that is `offset` seconds ahead.
    pub fn new(offset: i64) -> Result<Self> {
        let clock = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?);
        clock.wrap(Path::new("date"))?;
        clock.set(offset)?;
        Ok(clock)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Steps the clock, for programs that are running too, and checks that it has.
    pub fn set(&self, offset: i64) -> Result<()> {
        fs::write(self.path("next"), format!("{offset:+}\n"))?;
        fs::rename(self.path("next"), self.path("offset"))?;
        let shown = Command::new(self.path("date")).arg("+%s").output()?.stdout;
        let shown: i64 = String::from_utf8(shown)?.trim().parse()?;
        let wanted = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() as i64 + offset;
        ensure!((shown - wanted).abs() < 60, "libfaketime has no effect");
        Ok(())
    }

    /// A script that runs `program` on this clock.
    pub fn wrap(&self, program: &Path) -> Result<PathBuf> {
        let (directory, name) = (self.0.path().display(), program.file_name());
        let script = format!(
            "#!/bin/sh
             echo $$ >> '{directory}/pids'
             export LD_PRELOAD='/usr/$LIB/faketime/libfaketimeMT.so.1' FAKETIME_NO_CACHE=1
             export FAKETIME_TIMESTAMP_FILE='{directory}/offset' FAKETIME_DONT_FAKE_MONOTONIC=1
             exec '{}' \"$@\"\n",
            program.display()
        );
        fs::write(self.path("script"), script)?;
        // A file that we had written ourselves could be busy in a child of another test.
        let wrapper = self.0.path().join(name.unwrap_or_default());
        let mut install = Command::new("install");
        let status = install.arg(self.path("script")).arg(&wrapper).status()?;
        ensure!(status.success(), "install ended with {status}");
        Ok(wrapper)
    }
}

impl Drop for FakeClock {
    /// libfaketime leaves these behind when its program is killed.
    fn drop(&mut self) {
        let pids = fs::read_to_string(self.path("pids")).unwrap_or_default();
        for pid in pids.lines() {
            for name in ["faketime_shm", "sem.faketime_sem"] {
                fs::remove_file(format!("/dev/shm/{name}_{pid}")).ok();
            }
        }
    }
}
