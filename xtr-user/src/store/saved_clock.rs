//! A clock that goes on from where it stopped, for machines whose wall clock cannot be trusted.
//!
//! A router's nonces are times, and must rise across restarts (RFC 9301 §5.6). A Map-Server must
//! know how old its stored registrations are. Each keeps a file in the state directory for that,
//! which holds one number: nanoseconds since 1970, in decimal.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::{Duration, Instant, SystemTime},
};

use tracing::warn;

/// A crash loses at most this much of the time that has run. It is long to spare flash memory.
const SAVE_INTERVAL: Duration = Duration::from_mins(5);
/// The file is this far ahead of the clock. A nonce counts in nanoseconds, so that leaves room for
/// 250 million registers before it must be written again.
const HEADROOM: Duration = Duration::from_millis(250);
/// A wall clock that leads ours by more than this has been set forward.
const STEP: Duration = Duration::from_secs(1);
/// Later wall clocks, from the year 2262 on, read as this, so that nonces keep room to rise.
const LATEST_WALL: Duration = Duration::from_nanos(1 << 63);

/// A time, from which the clock runs on at the pace of the monotonic clock.
#[derive(Clone, Copy)]
struct Reading {
    time: SystemTime,
    taken: Instant,
}

impl Reading {
    fn new(time: SystemTime) -> Self {
        let taken = Instant::now();
        Self { time, taken }
    }

    fn now(self) -> SystemTime {
        self.time + self.taken.elapsed()
    }
}

/// It saves itself on a thread of its own, so that a slow disk holds up no packet. At the start and
/// at the end it does not wait for the disk, which would lengthen a restart.
pub(crate) struct SavedClock {
    reading: Reading,
    writer: Option<(mpsc::Sender<Reading>, JoinHandle<()>)>,
}

impl SavedClock {
    /// The time at which the clock in `path` was last saved.
    pub fn last(path: &Path) -> Option<SystemTime> {
        let read = || -> anyhow::Result<u64> { Ok(fs::read_to_string(path)?.trim().parse()?) };
        match read() {
            Ok(nanoseconds) => Some(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanoseconds)),
            Err(error) => {
                if path.exists() {
                    warn!(path = %path.display(), %error, "ignored a saved clock; it is made anew");
                }
                None
            }
        }
    }

    /// Starts a clock for nonces, from the wall clock or from the saved time if that is later.
    pub fn for_nonces(path: PathBuf) -> io::Result<Self> {
        let saved = Self::last(&path).unwrap_or(SystemTime::UNIX_EPOCH);
        Self::start(path, saved.max(wall()))
    }

    /// Starts from `time`, which is in the file before this returns.
    pub fn start(path: PathBuf, time: SystemTime) -> io::Result<Self> {
        let reading = Reading::new(time);
        let mut file = ClockFile {
            path,
            failing: false,
        };
        file.save(time, Durability::Cached);
        let (readings, received) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("xtr-clock".into())
            .spawn(move || file.keep_saving(reading, &received))?;
        Ok(Self {
            reading,
            writer: Some((readings, thread)),
        })
    }

    pub fn now(&self) -> SystemTime {
        self.reading.now()
    }

    /// The wall clock, if it has been set forward past this one.
    pub fn wall_if_ahead(&self) -> Option<SystemTime> {
        Some(wall()).filter(|&wall| wall > self.now() + STEP)
    }

    /// Makes sure that the next start is later than `used`, the time of the last nonce sent.
    pub fn cover(&mut self, used: SystemTime) {
        if used <= self.reading.time + HEADROOM / 2 {
            return;
        }
        self.reading = Reading::new(used.max(self.now()));
        if let Some((readings, _)) = &self.writer {
            // The thread ends only when this sender is dropped.
            let _ = readings.send(self.reading);
        }
    }
}

impl Drop for SavedClock {
    fn drop(&mut self) {
        if let Some((readings, thread)) = self.writer.take() {
            drop(readings);
            if thread.join().is_err() {
                warn!("the thread that saves the clock panicked");
            }
        }
    }
}

fn wall() -> SystemTime {
    let earliest = SystemTime::UNIX_EPOCH;
    SystemTime::now().clamp(earliest, earliest + LATEST_WALL)
}

/// Whether a write must outlast only the process, or a power cut too.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Durability {
    Cached,
    OnDisk,
}

struct ClockFile {
    path: PathBuf,
    /// Whether the last write failed, which is logged once.
    failing: bool,
}

impl ClockFile {
    fn keep_saving(&mut self, mut reading: Reading, readings: &mpsc::Receiver<Reading>) {
        loop {
            self.save(reading.now(), Durability::OnDisk);
            match readings.recv_timeout(SAVE_INTERVAL) {
                Ok(next) => reading = readings.try_iter().last().unwrap_or(next),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return self.save(reading.now(), Durability::Cached);
                }
            }
        }
    }

    /// A full disk must not stop a node, so a failure is only logged.
    fn save(&mut self, time: SystemTime, durability: Durability) {
        let result = self.write(time + HEADROOM, durability);
        if let (Err(error), false) = (&result, self.failing) {
            warn!(
                path = %self.path.display(),
                %error,
                "cannot save the clock, so the next start depends on the wall clock; free some \
                 space or mend the disk"
            );
        }
        self.failing = result.is_err();
    }

    /// The file changes whole or not at all.
    fn write(&self, time: SystemTime, durability: Durability) -> io::Result<()> {
        let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH);
        let nanoseconds = u64::try_from(since_1970.unwrap_or_default().as_nanos());
        let draft = self.path.with_extension("clock.new");
        let mut file = File::create(&draft)?;
        writeln!(file, "{}", nanoseconds.unwrap_or(u64::MAX))?;
        if durability == Durability::Cached {
            return fs::rename(draft, &self.path);
        }
        file.sync_all()?;
        fs::rename(draft, &self.path)?;
        match self.path.parent() {
            Some(directory) => File::open(directory)?.sync_all(),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_start_is_later_than_any_time_that_was_used() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("router.clock");
        let mut clock = SavedClock::for_nonces(path.clone()).unwrap();
        assert!(SavedClock::last(&path) > Some(clock.reading.time));
        let used = SystemTime::now() + Duration::from_hours(1);
        clock.cover(used);
        assert_eq!(clock.wall_if_ahead(), None);
        drop(clock);
        assert!(SavedClock::for_nonces(path).unwrap().now() > used);
    }

    #[test]
    fn a_damaged_file_or_a_missing_directory_leaves_the_wall_clock() {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("damaged"), b"\xff12").unwrap();
        for name in ["damaged", "missing/router.clock"] {
            let before = SystemTime::now();
            let clock = SavedClock::for_nonces(directory.path().join(name)).unwrap();
            assert!((before..=SystemTime::now()).contains(&clock.reading.time));
        }
    }
}
