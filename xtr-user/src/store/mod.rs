//! Durable rows of bytes for the Map-Server: in a file of its own, or shared through etcd.
//!
//! The Map-Server answers from memory. One thread here does the waiting for disk and network.

mod embedded;
mod etcd;
mod overlay;
mod saved_clock;

use std::{
    path::Path,
    sync::mpsc::{self, RecvTimeoutError},
    thread::JoinHandle,
    time::{Duration, Instant},
};

use anyhow::Context;
use tokio::sync::mpsc::Sender;

pub(crate) use self::saved_clock::SavedClock;
use crate::{config::map_server::StoreSettings, control::map_server::Row};

/// The layout of rows. A store with a higher number is refused untouched.
const FORMAT: u64 = 1;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(4);
/// Batches of other servers' rows that may wait; beyond that the watch is not read.
const QUEUE: usize = 16;

#[derive(Debug)]
pub enum Event {
    /// The last batch is durable. These rows of it had been overtaken by another server's.
    Written { overtaken: Vec<Row> },
    /// What other servers wrote.
    Changed(Vec<Row>),
    /// What is wrong with the store, or `None` when it works again. A failed batch is retried.
    Trouble(Option<String>),
}

trait Backend: Send {
    /// Returns once the rows are durable, with the newer rows that were kept instead.
    fn write(&mut self, rows: &[Row]) -> anyhow::Result<Vec<Row>>;

    /// Drops the changes, each with its revision, that this server's own writes have replaced.
    fn news(&mut self, _changes: Vec<(u64, Row)>) -> Vec<Row> {
        Vec::new()
    }
}

enum Command {
    Write(Vec<Row>),
    Watched(anyhow::Result<Vec<(u64, Row)>>),
    Close,
}

pub struct Store {
    /// Apart from `wake`, so that a busy watch never blocks the Map-Server.
    batches: mpsc::Sender<Command>,
    wake: mpsc::SyncSender<Option<Command>>,
    thread: JoinHandle<()>,
}

impl Store {
    /// Passes every stored row to `load`, then reports to `events`. `None` if nothing is stored.
    pub fn open(
        settings: &StoreSettings,
        state_dir: &Path,
        load: &mut dyn FnMut(Row) -> anyhow::Result<()>,
        events: Sender<Event>,
    ) -> anyhow::Result<Option<Self>> {
        let (wake, woken) = mpsc::sync_channel(QUEUE);
        let backend: Box<dyn Backend> = match settings {
            StoreSettings::Memory => return Ok(None),
            StoreSettings::Embedded => Box::new(embedded::Embedded::open(state_dir, load)?),
            StoreSettings::Etcd(settings) => {
                let wake = wake.clone();
                let report = move |seen| wake.send(Some(Command::Watched(seen))).is_ok();
                Box::new(etcd::Etcd::open(settings, load, report)?)
            }
        };
        let (batches, queued) = mpsc::channel();
        let worker = Worker {
            backend,
            events,
            batch: None,
            write_fault: None,
            watch_fault: None,
            reported: None,
        };
        let thread = std::thread::Builder::new()
            .name("store".into())
            .spawn(move || worker.run(&queued, &woken))
            .context("cannot start the store's thread")?;
        Ok(Some(Self {
            batches,
            wake,
            thread,
        }))
    }

    /// Starts to write a batch. The next one must wait for [`Event::Written`].
    pub fn write(&self, rows: Vec<Row>) {
        self.send(Command::Write(rows));
    }

    /// Waits for the write in progress, if any. Close the receiver of events first.
    pub fn close(self) {
        self.send(Command::Close);
        if self.thread.join().is_err() {
            tracing::error!("the store's thread panicked");
        }
    }

    fn send(&self, command: Command) {
        // A dead worker shows as the end of its events, and a full queue wakes it anyway.
        let _ = self.batches.send(command);
        let _ = self.wake.try_send(None);
    }
}

struct Worker {
    backend: Box<dyn Backend>,
    events: Sender<Event>,
    batch: Option<Attempt>,
    write_fault: Option<String>,
    watch_fault: Option<String>,
    reported: Option<String>,
}

struct Attempt {
    rows: Vec<Row>,
    due: Instant,
    pause: Duration,
}

impl Worker {
    fn run(mut self, queued: &mpsc::Receiver<Command>, woken: &mpsc::Receiver<Option<Command>>) {
        loop {
            let wait = self.batch.as_ref().map_or(Duration::MAX, |batch| {
                batch.due.saturating_duration_since(Instant::now())
            });
            let watched = match woken.recv_timeout(wait) {
                Ok(command) => command,
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            for command in watched.into_iter().chain(queued.try_iter()) {
                match command {
                    Command::Write(rows) => {
                        self.batch = Some(Attempt {
                            rows,
                            due: Instant::now(),
                            pause: FIRST_RETRY,
                        });
                    }
                    Command::Watched(Ok(changes)) => {
                        self.watch_fault = None;
                        let rows = self.backend.news(changes);
                        if !rows.is_empty() {
                            self.report(Event::Changed(rows));
                        }
                    }
                    Command::Watched(Err(error)) => self.watch_fault = Some(format!("{error:#}")),
                    Command::Close => return,
                }
            }
            self.attempt();
            let fault = self.write_fault.as_ref().or(self.watch_fault.as_ref());
            if fault != self.reported.as_ref() {
                self.reported = fault.cloned();
                self.report(Event::Trouble(self.reported.clone()));
            }
        }
    }

    fn attempt(&mut self) {
        let Some(mut batch) = self.batch.take_if(|batch| batch.due <= Instant::now()) else {
            return;
        };
        match self.backend.write(&batch.rows) {
            Ok(overtaken) => {
                self.write_fault = None;
                self.report(Event::Written { overtaken });
            }
            Err(error) => {
                self.write_fault = Some(format!("{error:#}"));
                batch.due = Instant::now() + batch.pause;
                batch.pause = (batch.pause * 2).min(LAST_RETRY);
                self.batch = Some(batch);
            }
        }
    }

    fn report(&self, event: Event) {
        // Nobody listens once the Map-Server is stopping.
        let _ = self.events.blocking_send(event);
    }
}

/// The stamp leads, big-endian, so that etcd's comparison of values orders them in time.
fn pack(stamp: u64, value: &[u8]) -> Vec<u8> {
    [&stamp.to_be_bytes(), value].concat()
}

fn unpack(key: &[u8], packed: &[u8]) -> anyhow::Result<Row> {
    let (stamp, value) = packed.split_first_chunk().context("a row is too short")?;
    Ok(Row {
        key: key.to_vec(),
        stamp: u64::from_be_bytes(*stamp),
        value: Some(value.to_vec()),
    })
}

#[derive(Debug, thiserror::Error)]
#[error("it has format {0}, from a newer xtr; this one reads format {FORMAT}")]
struct NewerFormat(u64);

fn check_format(found: u64) -> Result<(), NewerFormat> {
    if found > FORMAT {
        return Err(NewerFormat(found));
    }
    Ok(())
}
