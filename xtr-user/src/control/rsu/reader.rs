//! Reading the ledger of the RSU that had a station before, and fetching the packets that we lack.
//! The reader asks and repeats, so the other RSU keeps no timer, and any message may be lost.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    ledger::{Entry, Fate},
    shared::{Peer, Shared, Wake},
};
use crate::{
    control::plane::Host,
    wire::handover::{Body, GivenUp, Listed, MAX_FETCH, PacketId, Page},
};

/// The least time after which a request is repeated.
const RETRY: Duration = Duration::from_millis(20);
/// The time between requests while the order of packets depends on them, and otherwise at most.
const EAGER: Duration = Duration::from_millis(15);
const LAZY: Duration = Duration::from_millis(160);
/// An RSU that makes no progress for this long is given up.
const PATIENCE: Duration = Duration::from_millis(600);
/// The most packets that have been asked for and have not come.
const FETCH_WINDOW: usize = 4 * MAX_FETCH;

/// What a page has added to the reading.
pub struct Batch {
    pub entries: Vec<Entry>,
    /// Everything that reached the other RSU before this time is settled, listed or not.
    pub settled_before: Instant,
    pub given_up: GivenUp,
}

#[derive(Debug)]
pub struct Reader {
    pub peer: Peer,
    /// That of our claim. It names this reading in every message.
    pub nonce: u64,
    /// Requests are stamped with their time since this, which the answers repeat.
    pub opened: Instant,
    next: u64,
    asked: Option<Instant>,
    /// The time between requests while nothing depends on them.
    backoff: Duration,
    progressed: Instant,
    round_trip: Duration,
    /// All that reached the other RSU before this time has been read. `None` until the reading has
    /// got past the packets that are settled.
    pub read_until: Option<Instant>,
    /// Whether it has once got to the end of the ledger.
    pub has_caught_up: bool,
    to_fetch: VecDeque<PacketId>,
    fetching: VecDeque<(PacketId, Instant)>,
    supplied: Instant,
}

impl Reader {
    pub fn new(peer: Peer, nonce: u64, now: Instant) -> Self {
        Self {
            peer,
            nonce,
            opened: now,
            next: 0,
            asked: None,
            backoff: EAGER,
            progressed: now,
            round_trip: Duration::ZERO,
            read_until: None,
            has_caught_up: false,
            to_fetch: VecDeque::new(),
            fetching: VecDeque::new(),
            supplied: now,
        }
    }

    pub fn has_failed(&self, now: Instant) -> bool {
        let unanswered = self.asked.is_some_and(|asked| asked > self.progressed);
        unanswered && now > self.progressed + self.backoff.max(LAZY) * 2 + PATIENCE
    }

    /// Asks for what is new in the ledger, if that is due. `eager` says that packets wait for it.
    pub fn ask(&mut self, subject: Host, eager: bool, shared: &mut Shared, wake: &mut Wake) {
        let interval = |reader: &Self, shared: &Shared| match reader.has_caught_up {
            false => RETRY.max(reader.round_trip / 2),
            true if eager => shared.stretched(EAGER),
            true => reader.backoff,
        };
        if self
            .asked
            .is_none_or(|asked| shared.now >= asked + interval(self, shared))
        {
            self.asked = Some(shared.now);
            self.backoff = (interval(self, shared) * 2).min(shared.stretched(LAZY));
            let (from, stamp) = (self.next, shared.now - self.opened);
            shared.tell_peer(self.peer, subject, self.nonce, Body::Read { from, stamp });
        }
        wake.by(self.asked.map(|asked| asked + interval(self, shared)));
    }

    /// Takes the entries of a page that follow those already read, up to the first for which
    /// `is_ripe` is false. That is given an entry and its age at the other RSU.
    pub fn on_page(
        &mut self,
        page: &Page,
        now: Instant,
        mut is_ripe: impl FnMut(&Entry, Duration) -> bool,
    ) -> Batch {
        // The page was written between our request and now.
        let asked = (self.opened + page.stamp).min(now);
        self.round_trip = now - asked;
        let written = asked + self.round_trip / 2;
        let start = self.next;
        self.next = self.next.max(page.oldest);
        let mut batch = Batch {
            entries: Vec::new(),
            settled_before: asked - page.settled_age,
            given_up: page.given_up,
        };
        let mut read_until = None;
        if let Some(skipped) = self.next.checked_sub(page.first) {
            for &Listed {
                id,
                age,
                dscp,
                owed,
            } in page.entries.iter().skip(skipped as usize)
            {
                let fate = if owed { Fate::Unsent } else { Fate::Confirmed };
                let entry = Entry {
                    id,
                    at: written - age,
                    dscp,
                    fate,
                    arrival: None,
                    received: false,
                    listed_in: Some(self.nonce),
                    delayed: true,
                };
                if !is_ripe(&entry, age) {
                    read_until = Some(asked - age);
                    break;
                }
                if owed {
                    read_until = Some(asked - age);
                }
                batch.entries.push(entry);
                self.next = self.next.saturating_add(1);
            }
        }
        let is_at_end = self.next >= page.end;
        if is_at_end {
            (read_until, self.has_caught_up) = (Some(asked), true);
        }
        if read_until.is_some() || self.next > start {
            self.progressed = now;
            self.read_until = self
                .read_until
                .max(read_until.min(Some(asked - page.open_age)));
            if page.is_last
                && !is_at_end
                && self.next >= page.first.saturating_add(page.entries.len() as u64)
            {
                self.asked = None;
            }
        }
        batch
    }

    pub fn want(&mut self, id: PacketId, now: Instant) {
        if !self.is_fetching() {
            self.supplied = now;
        }
        self.to_fetch.push_back(id);
    }

    pub fn is_fetching(&self) -> bool {
        !self.to_fetch.is_empty() || !self.fetching.is_empty()
    }

    /// Notes that a packet has come, from this RSU or from its ITR.
    pub fn on_packet(&mut self, id: PacketId, now: Instant) {
        if let Some(place) = self.fetching.iter().position(|(wanted, _)| *wanted == id) {
            self.fetching.remove(place);
            self.supplied = now;
        }
    }

    /// Asks for the packets that `is_lacking`. It gives those that the other RSU has failed to supply.
    pub fn fetch(
        &mut self,
        subject: Host,
        mut is_lacking: impl FnMut(PacketId) -> bool,
        shared: &mut Shared,
        wake: &mut Wake,
    ) -> Vec<PacketId> {
        let (now, retry) = (shared.now, RETRY.max(self.round_trip * 3 / 2));
        if now > self.supplied + PATIENCE + self.round_trip * 4 {
            let asked = self.fetching.drain(..).map(|(id, _)| id);
            return asked.chain(self.to_fetch.drain(..)).collect();
        }
        let mut ids = Vec::new();
        while let Some((id, _)) = self
            .fetching
            .pop_front_if(|(_, asked)| now >= *asked + retry)
        {
            ids.extend(is_lacking(id).then_some(id));
        }
        if self.fetching.len() <= FETCH_WINDOW / 2 {
            while self.fetching.len() + ids.len() < FETCH_WINDOW
                && let Some(id) = self.to_fetch.pop_front()
            {
                ids.extend(is_lacking(id).then_some(id));
            }
        }
        self.fetching.extend(ids.iter().map(|&id| (id, now)));
        for chunk in ids.chunks(MAX_FETCH) {
            shared.tell_peer(self.peer, subject, self.nonce, Body::Fetch(chunk.into()));
        }
        wake.by(self.fetching.front().map(|(_, asked)| *asked + retry));
        Vec::new()
    }
}
