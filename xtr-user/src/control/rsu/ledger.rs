//! The ledger of one station: its packets in the order of their release, and what became of each.
//!
//! ```text
//!   oldest                                                newest
//!   │ confirmed (names only) │ sent, unconfirmed │ unsent      │
//!                            └── these keep their bytes ───────┘
//! ```
//!
//! Entries are only appended, and keep their index, so that another RSU can read on from one.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::rate::Rate;
use crate::{
    control::plane::{Arrival, Origin},
    wire::handover::PacketId,
};

/// The most by which the copies of one packet may differ in their time of arrival at two RSUs.
/// Beyond it a hand-over repeats packets.
pub const SKEW: Duration = Duration::from_millis(200);
/// The most confirmed packets that are remembered by name.
const MAX_REMEMBERED: u64 = 4096;

/// What has become of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Unsent,
    /// It was given to the radio, and there is no evidence yet that the station got it.
    Sent,
    /// The station has it, or the RSU that served the station gave it up.
    Confirmed,
    /// This RSU has let it go, which says nothing about the station.
    Discarded,
}

/// One packet in a ledger.
#[derive(Debug)]
pub struct Entry {
    pub id: PacketId,
    /// When it arrived here, or at the RSU that listed it.
    pub at: Instant,
    pub dscp: u8,
    pub fate: Fate,
    /// `None` once its fate is settled, and while it has yet to be fetched.
    pub arrival: Option<Box<Arrival>>,
    /// Our own copy of it has come from its ITR.
    pub received: bool,
    /// If another RSU has listed it, the nonce of that reading.
    pub listed_in: Option<u64>,
    /// It could not be sent on as it came, so sending it counts as a release.
    pub delayed: bool,
}

impl Entry {
    /// An entry for our own copy of a packet.
    pub fn new(arrival: Arrival, delayed: bool) -> Self {
        Self {
            id: PacketId::of(&arrival.packet),
            at: arrival.at,
            dscp: arrival.packet.tos >> 2,
            fate: Fate::Unsent,
            arrival: Some(arrival.into()),
            received: true,
            listed_in: None,
            delayed,
        }
    }

    /// Whether the station may still need it.
    pub fn is_owed(&self) -> bool {
        matches!(self.fate, Fate::Unsent | Fate::Sent)
    }

    /// The memory that counts toward `hold-bytes`.
    pub fn footprint(&self) -> usize {
        match &self.arrival {
            Some(arrival) => arrival.footprint(),
            None if self.is_owed() => size_of::<Self>(),
            None => 0,
        }
    }

    /// The router that sent our own copy.
    pub fn sender(&self) -> Option<std::net::IpAddr> {
        match self.arrival.as_ref().filter(|_| self.received)?.origin {
            Origin::Tunnel { rloc, .. } => Some(rloc),
            _ => None,
        }
    }

    /// Whether a packet with the same name that arrived `at` is this one. Only time tells apart
    /// identical packets that their ITR did not number.
    pub fn is_same_packet(&self, at: Instant) -> bool {
        self.id.number().is_some() || self.at.max(at) - self.at.min(at) <= SKEW
    }
}

/// Which queue a packet waits in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// It has an age limit, and passes the backlog.
    Urgent,
    Ordinary,
}

#[derive(Debug, Default)]
pub struct Ledger {
    entries: VecDeque<Entry>,
    /// The index of the front of `entries`.
    first: u64,
    /// No entry before this index is owed.
    first_owed: u64,
    owed: usize,
    bytes: usize,
    /// A bit for each DSCP whose packets are urgent.
    urgent_dscps: u64,
    /// The indexes of unsent entries for each [`Queue`]. Settled ones are skipped as they are met.
    unsent: [VecDeque<u64>; 2],
    /// The indexes of unconfirmed entries, in the order of sending.
    sent: VecDeque<u64>,
    /// How many sendings have been made, and so the position of the next.
    sendings: u64,
    /// Finds entries by name. Only a hand-over needs that, so it is built on demand.
    names: Option<BTreeSet<(PacketId, u64)>>,
    /// The time of the newest confirmed entry that had to be forgotten early.
    forgotten: Option<Instant>,
    last_confirmed: Option<(u32, Instant)>,
    arrivals: Rate,
}

impl Ledger {
    pub fn set_urgent_dscps(&mut self, dscps: u64) {
        self.urgent_dscps = dscps;
    }

    /// The number of packets that the station may still need.
    pub fn owed(&self) -> usize {
        self.owed
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The number of packets that were sent and are not confirmed.
    pub fn unconfirmed(&self) -> usize {
        self.sent.len()
    }

    pub fn sendings(&self) -> u64 {
        self.sendings
    }

    /// The indexes of all entries.
    pub fn indexes(&self) -> std::ops::Range<u64> {
        self.first..self.first + self.entries.len() as u64
    }

    pub fn get(&self, index: u64) -> Option<&Entry> {
        self.entries.get(index.checked_sub(self.first)? as usize)
    }

    fn get_mut(&mut self, index: u64) -> Option<&mut Entry> {
        self.entries
            .get_mut(index.checked_sub(self.first)? as usize)
    }

    /// The entries that are owed, oldest first.
    pub fn owed_entries(&self) -> impl Iterator<Item = (u64, &Entry)> {
        let all = (self.first_owed..self.indexes().end).filter_map(|at| Some((at, self.get(at)?)));
        all.filter(|(_, entry)| entry.is_owed())
    }

    pub fn oldest_owed(&self) -> Option<(u64, &Entry)> {
        self.owed_entries().next()
    }

    /// The digest and time of the last packet that was confirmed here, with none owed before it.
    pub fn last_confirmed(&self) -> Option<(u32, Instant)> {
        self.last_confirmed
    }

    fn queue_of(&self, dscp: u8) -> Queue {
        match self.urgent_dscps >> (dscp & 63) & 1 {
            1 => Queue::Urgent,
            _ => Queue::Ordinary,
        }
    }

    /// Adds an entry behind all others.
    pub fn push(&mut self, entry: Entry) {
        let index = self.indexes().end;
        match entry.fate {
            Fate::Unsent => self.unsent[self.queue_of(entry.dscp) as usize].push_back(index),
            Fate::Sent => self.note_sending(index),
            Fate::Confirmed | Fate::Discarded => {}
        }
        if let Some(names) = &mut self.names {
            names.insert((entry.id, index));
        }
        self.arrivals.note(entry.at);
        self.owed += usize::from(entry.is_owed());
        self.bytes += entry.footprint();
        self.entries.push_back(entry);
        self.skip_settled();
    }

    fn note_sending(&mut self, index: u64) {
        self.sent.push_back(index);
        self.sendings += 1;
    }

    /// Changes an entry, and keeps the totals right.
    pub fn edit(&mut self, index: u64, edit: impl FnOnce(&mut Entry)) {
        let Some(entry) = self.get_mut(index) else {
            return;
        };
        let (bytes, owed) = (entry.footprint(), entry.is_owed());
        edit(entry);
        if !entry.is_owed() {
            entry.arrival = None;
        }
        let (new_bytes, still_owed) = (entry.footprint(), entry.is_owed());
        self.bytes = self.bytes - bytes + new_bytes;
        self.owed -= usize::from(owed && !still_owed);
        self.skip_settled();
    }

    /// Ends the wait for an entry that is owed.
    pub fn settle(&mut self, index: u64, fate: Fate) {
        self.edit(index, |entry| {
            if entry.is_owed() {
                entry.fate = fate;
            }
        });
    }

    fn skip_settled(&mut self) {
        while self
            .get(self.first_owed)
            .is_some_and(|entry| !entry.is_owed())
        {
            self.first_owed += 1;
        }
        for queue in [Queue::Urgent, Queue::Ordinary] {
            while let Some(&index) = self.unsent[queue as usize].front()
                && self
                    .get(index)
                    .is_none_or(|entry| entry.fate != Fate::Unsent)
            {
                self.unsent[queue as usize].pop_front();
            }
        }
    }

    pub fn has_unsent(&self) -> bool {
        self.unsent.iter().any(|queue| !queue.is_empty())
    }

    /// The next entry to send from a queue. It may still lack its bytes.
    pub fn next_unsent(&self, queue: Queue) -> Option<(u64, &Entry)> {
        let index = *self.unsent[queue as usize].front()?;
        Some((index, self.get(index)?))
    }

    /// Notes that an entry which [`Self::next_unsent`] gave has gone to the radio.
    pub fn mark_sent(&mut self, index: u64) {
        self.note_sending(index);
        self.edit(index, |entry| entry.fate = Fate::Sent);
    }

    /// The station has got all that was sent before this position.
    pub fn confirm(&mut self, position: u64) {
        while self.sendings - (self.sent.len() as u64) < position
            && let Some(index) = self.sent.pop_front()
        {
            if index == self.first_owed
                && let Some(Entry {
                    arrival: Some(arrival),
                    at,
                    ..
                }) = self.get(index)
                && !arrival.packet.destination.is_multicast()
            {
                self.last_confirmed = Some((arrival.packet.digest(), *at));
            }
            self.settle(index, Fate::Confirmed);
        }
    }

    /// Puts all that is unconfirmed back in line, ahead of what is unsent, and counts it.
    pub fn rewind(&mut self) -> u64 {
        let mut count = 0;
        while let Some(index) = self.sent.pop_back() {
            if let Some(entry) = self.get_mut(index).filter(|entry| entry.fate == Fate::Sent) {
                (entry.fate, entry.delayed) = (Fate::Unsent, true);
                let dscp = entry.dscp;
                self.unsent[self.queue_of(dscp) as usize].push_front(index);
                count += 1;
            }
        }
        count
    }

    /// Discards the oldest packets while `unwanted`, which is also told the bytes that are held,
    /// and counts them.
    pub fn discard_while(&mut self, unwanted: impl Fn(&Entry, usize) -> bool) -> u64 {
        let mut count = 0;
        while let Some((index, entry)) = self.oldest_owed()
            && unwanted(entry, self.bytes)
        {
            self.settle(index, Fate::Discarded);
            count += 1;
        }
        count
    }

    /// Forgets the settled entries that arrived before `horizon`, or all if there is none.
    pub fn forget_settled(&mut self, horizon: Option<Instant>) {
        while self.first < self.first_owed
            && let Some(entry) = self.entries.front()
        {
            if horizon.is_some_and(|horizon| entry.at >= horizon) {
                if self.first_owed - self.first <= MAX_REMEMBERED {
                    break;
                }
                self.forgotten = self.forgotten.max(Some(entry.at));
            }
            if let Some(names) = &mut self.names {
                names.remove(&(entry.id, self.first));
            }
            self.entries.pop_front();
            self.first += 1;
        }
        if self.entries.is_empty() && self.entries.capacity() > 64 {
            self.entries.shrink_to_fit();
            self.sent.shrink_to_fit();
            self.unsent.iter_mut().for_each(VecDeque::shrink_to_fit);
        }
    }

    /// The time of the newest entry that was forgotten before its horizon.
    pub fn forgotten(&self) -> Option<Instant> {
        self.forgotten
    }

    /// The entries with a name, newest first.
    pub fn named(&mut self, id: PacketId) -> impl Iterator<Item = (u64, &Entry)> {
        if self.names.is_none() {
            let names = self.entries.iter().map(|entry| entry.id).zip(self.first..);
            self.names = Some(names.collect());
        }
        let this = &*self;
        let found = (this.names.iter()).flat_map(move |all| all.range((id, 0)..=(id, u64::MAX)));
        found
            .rev()
            .filter_map(|&(_, index)| Some((index, this.get(index)?)))
    }

    /// Saves the work of keeping entries findable by name, until that is next needed.
    pub fn drop_names(&mut self) {
        self.names = None;
    }

    /// Empties the ledger, and gives what is owed or confirmed. Indexes go on from where they were.
    pub fn take_entries(&mut self) -> VecDeque<Entry> {
        self.rewind();
        let (end, urgent_dscps) = (self.indexes().end, self.urgent_dscps);
        let fresh = Self {
            first: end,
            first_owed: end,
            sendings: self.sendings,
            urgent_dscps,
            ..Self::default()
        };
        let mut entries = std::mem::replace(self, fresh).entries;
        entries.retain(|entry| entry.fate != Fate::Discarded);
        entries
    }

    /// The packets that have arrived in a second, lately. It errs on the low side.
    pub fn arrival_rate(&self, now: Instant) -> f64 {
        self.arrivals.per_second(now)
    }
}
