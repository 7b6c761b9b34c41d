//! Which rows the store has yet to write, and the acknowledgements that wait for them.
//!
//! A row is noted by name and encoded only when its turn comes, so any number of changes to it cost
//! one write. Changes gather while the store is busy, and share its next commit.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
};

use super::{clock::Millis, ids::RowId, outbox::Outbox};
use crate::config::map_server::StoreSettings;

/// How many rows go in one write. Encoding them must not hold up replies.
const BATCH: usize = 2048;
/// How long a row that nobody waits for may stay unwritten, alone and beside other servers.
const LAZY: Millis = 1000;
const LAZY_SHARED: Millis = 200;
/// With this many unwritten rows, changes are refused.
const MAX_BACKLOG: usize = 1_000_000;
/// How many bytes of acknowledgements may wait. Routers repeat the registers that get none.
const MAX_HELD_BYTES: usize = 8 << 20;
/// How long after a shared store has come back the other servers' rows may still be on their way.
const CATCH_UP: Millis = 15_000;

/// The number of a round of writes, for an acknowledgement to wait on. The default is durable from
/// the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// Rows with the stamps of their last changes. `closed` is being written; `open` is the next round.
#[derive(Default)]
struct Queue {
    open: BTreeMap<RowId, u64>,
    closed: BTreeMap<RowId, u64>,
}

impl Queue {
    fn holds(&self, row: &RowId) -> bool {
        self.open.contains_key(row) || self.closed.contains_key(row)
    }

    fn len(&self) -> usize {
        self.open.len() + self.closed.len()
    }

    /// Starts the next round if the last is over.
    fn start_round(&mut self) -> bool {
        let turning = self.closed.is_empty() && !self.open.is_empty();
        if turning {
            std::mem::swap(&mut self.open, &mut self.closed);
        }
        turning
    }
}

pub struct Journal {
    /// Whether there is a store at all.
    enabled: bool,
    /// Whether other servers write to it too.
    shared: bool,
    /// The rows for which an acknowledgement waits.
    urgent: Queue,
    /// The rows for which nobody waits, and when they are next written.
    lazy: Queue,
    lazy_due: Millis,
    /// The batch that the store has, if any. Its rows matter only beside other servers.
    writing: Option<BTreeSet<RowId>>,
    /// The round that new urgent rows join, and the last that is durable.
    open_round: Ticket,
    durable: Ticket,
    /// The acknowledgements that wait, each with the addresses that it goes from and to.
    held: Vec<(Ticket, IpAddr, SocketAddr, Box<[u8]>)>,
    held_bytes: usize,
    /// What is wrong with the store, and when it last recovered.
    trouble: Option<String>,
    recovered: Option<Millis>,
}

impl Journal {
    pub fn new(store: &StoreSettings) -> Self {
        Self {
            enabled: *store != StoreSettings::Memory,
            shared: matches!(store, StoreSettings::Etcd(_)),
            urgent: Queue::default(),
            lazy: Queue::default(),
            lazy_due: 0,
            writing: None,
            open_round: Ticket(1),
            durable: Ticket(0),
            held: Vec::new(),
            held_bytes: 0,
            trouble: None,
            recovered: None,
        }
    }

    pub fn is_shared(&self) -> bool {
        self.shared
    }

    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    pub fn set_trouble(&mut self, trouble: Option<String>, now: Millis) {
        if trouble.is_none() {
            self.recovered = Some(now);
        }
        self.trouble = trouble;
    }

    /// Whether other servers may have written what has not come here yet.
    pub fn may_lack_news(&self, now: Millis) -> bool {
        let catching_up = self.recovered.is_some_and(|at| now < at + CATCH_UP);
        self.shared && (self.trouble.is_some() || catching_up)
    }

    pub fn backlog(&self) -> usize {
        self.urgent.len() + self.lazy.len()
    }

    pub fn is_full(&self) -> bool {
        self.urgent.len() >= MAX_BACKLOG
    }

    pub fn held(&self) -> usize {
        self.held.len()
    }

    /// Whether the store has yet to confirm a change to `row`.
    pub fn is_unwritten(&self, row: &RowId) -> bool {
        let writing = self.writing.as_ref().is_some_and(|rows| rows.contains(row));
        writing || self.urgent.holds(row) || self.lazy.holds(row)
    }

    /// Notes a row to be written as soon as the store is free.
    pub fn write_now(&mut self, row: RowId, stamp: u64) -> Ticket {
        if self.enabled {
            self.urgent.open.insert(row, stamp);
        }
        self.latest()
    }

    /// Notes a row that nobody waits for.
    pub fn write_soon(&mut self, row: RowId, stamp: u64) {
        // Only a store that is down falls this far behind, and such rows mend themselves.
        if self.enabled && self.lazy.open.len() < MAX_BACKLOG {
            self.lazy.open.insert(row, stamp);
        }
    }

    /// The ticket that is durable once every urgent row so far is.
    pub fn latest(&self) -> Ticket {
        Ticket(self.open_round.0 - u64::from(self.urgent.open.is_empty()))
    }

    pub fn is_durable(&self, ticket: Ticket) -> bool {
        ticket <= self.durable
    }

    /// Keeps a datagram until `ticket` is durable, if there is room.
    pub fn hold(&mut self, ticket: Ticket, via: IpAddr, to: SocketAddr, bytes: Box<[u8]>) -> bool {
        let fits = self.held_bytes + bytes.len() <= MAX_HELD_BYTES;
        if fits {
            self.held_bytes += bytes.len();
            self.held.push((ticket, via, to, bytes));
        }
        fits
    }

    pub fn next_timer(&self) -> Option<Millis> {
        (self.writing.is_none() && !self.lazy.open.is_empty()).then_some(self.lazy_due)
    }

    pub fn hurry(&mut self) {
        self.lazy_due = 0;
    }

    /// The next batch; empty while the store has one.
    pub fn take(&mut self, now: Millis) -> BTreeMap<RowId, u64> {
        let mut batch = BTreeMap::new();
        if self.writing.is_some() {
            return batch;
        }
        self.open_round.0 += u64::from(self.urgent.start_round());
        if now >= self.lazy_due && self.lazy.start_round() {
            self.lazy_due = now + if self.shared { LAZY_SHARED } else { LAZY };
        }
        // Lazy rows get a share of every batch, but a small one when somebody is waiting.
        let lazy = if self.urgent.closed.is_empty() {
            BATCH
        } else {
            BATCH / 8
        };
        for (queue, limit) in [(&mut self.lazy, lazy), (&mut self.urgent, BATCH)] {
            for (row, stamp) in std::iter::from_fn(|| queue.closed.pop_first()).take(limit) {
                let latest = batch.entry(row).or_insert(stamp);
                *latest = stamp.max(*latest);
            }
        }
        if !batch.is_empty() {
            let rows = batch.keys().filter(|_| self.shared);
            self.writing = Some(rows.cloned().collect());
        }
        batch
    }

    /// The batch is durable. Releases what waited for it, and says how many datagrams that was.
    pub fn written(&mut self, outbox: &mut Outbox) -> usize {
        self.writing = None;
        if self.urgent.closed.is_empty() {
            self.durable = Ticket(self.open_round.0 - 1);
        }
        let (before, durable) = (self.held.len(), self.durable);
        for (_, via, to, bytes) in self.held.extract_if(.., |(ticket, ..)| *ticket <= durable) {
            self.held_bytes -= bytes.len();
            outbox.bytes(via, to, &bytes);
        }
        before - self.held.len()
    }
}
