//! The start of a hand-over. The RSU that hears a station claims it from its neighbours; the one
//! that had it stops delivering and yields; the new one then reads that one's ledger.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use rand::RngExt;

use super::{
    ledger::Entry,
    reader::Reader,
    shared::{Peer, Shared, Wake},
};
use crate::{
    control::plane::Host,
    wire::handover::{Body, GivenUp, Lender, Mark, Page},
};

/// A claim is repeated this often. It is given up after `TRIES`, or after `TRIES_IF_KNOWN` if some
/// RSU has said that it has the station.
const RETRY: Duration = Duration::from_millis(20);
const TRIES: u8 = 5;
const TRIES_IF_KNOWN: u8 = 30;
/// The longest that another RSU's claim waits for the end of our own.
const DEFERRAL: Duration = Duration::from_millis(300);
/// The most entries that are taken from another RSU's ledger.
const MAX_LISTED: usize = 1 << 18;

/// The RSU that is taken to have served a station last.
#[derive(Clone, Copy, Debug)]
pub struct Predecessor {
    pub peer: Peer,
    pub mark: Mark,
}

/// Another RSU's ledger, as far as it has been read.
pub struct Borrowed {
    pub reader: Reader,
    pub entries: Vec<Entry>,
    pub settled_before: Option<Instant>,
    pub given_up: GivenUp,
}

pub struct Claim {
    pub nonce: u64,
    pub asked: Instant,
    tries: u8,
    most_tries: u8,
    /// The neighbours that have not answered.
    awaited: Vec<IpAddr>,
    /// The ITR knows where the station was, and can reach RSUs that we cannot. It is asked to pass
    /// the claim on unless a neighbour settles it at once.
    relay: Option<IpAddr>,
    is_relaying: bool,
    next_try: Instant,
    is_decided: bool,
    pub best: Option<Predecessor>,
    pub borrowed: Option<Borrowed>,
}

impl Claim {
    /// `custodian` is the RSU that has said last that it has the station.
    pub fn new(
        mut neighbours: Vec<IpAddr>,
        relay: Option<IpAddr>,
        custodian: Option<Peer>,
        shared: &mut Shared,
    ) -> Self {
        if let Some(Peer { rloc, .. }) = custodian.filter(|peer| !neighbours.contains(&peer.rloc)) {
            neighbours.push(rloc);
        }
        let all = neighbours.len();
        neighbours.retain(|&rloc| shared.links.can_send_to(rloc));
        let mut claim = Self {
            nonce: shared.rng.random(),
            asked: shared.now,
            tries: 0,
            most_tries: if custodian.is_some() {
                TRIES_IF_KNOWN
            } else {
                TRIES
            },
            is_relaying: neighbours.is_empty() || neighbours.len() < all,
            awaited: neighbours,
            relay,
            next_try: shared.now,
            is_decided: false,
            best: None,
            borrowed: None,
        };
        // It is nearly always the one that yields, and reading at once saves a round trip.
        claim.borrow_from(custodian, shared.now);
        claim
    }

    fn borrow_from(&mut self, peer: Option<Peer>, now: Instant) {
        let lender = self
            .borrowed
            .as_ref()
            .map(|borrowed| borrowed.reader.peer.rloc);
        if lender != peer.map(|peer| peer.rloc) {
            self.borrowed = peer.map(|peer| Borrowed {
                reader: Reader::new(peer, self.nonce, now),
                entries: Vec::new(),
                settled_before: None,
                given_up: GivenUp::default(),
            });
        }
    }

    /// An RSU that has not answered says that it has the station, or is claiming it too.
    pub fn on_presence(&mut self, from: IpAddr) {
        if self.awaited.contains(&from) {
            self.most_tries = TRIES_IF_KNOWN;
        }
    }

    pub fn defers_others(&self, now: Instant) -> bool {
        now < self.asked + DEFERRAL
    }

    pub fn has_someone_to_ask(&self) -> bool {
        !self.awaited.is_empty() || self.relay.is_some()
    }

    /// Sends the claim to all that have not answered it.
    pub fn send(&mut self, subject: Host, shared: &mut Shared) {
        self.is_relaying |= self.tries > 0;
        self.tries += 1;
        self.next_try = shared.now + RETRY;
        for &rloc in &self.awaited {
            shared.tell(rloc, subject, self.nonce, Body::Claim);
        }
        if let Some(itr) = self.relay.filter(|_| self.is_relaying) {
            shared.tell(itr, subject, self.nonce, Body::Relay);
        }
    }

    pub fn on_yield(&mut self, from: IpAddr, mark: Option<Mark>, now: Instant) {
        if self.is_decided {
            return;
        }
        self.awaited.retain(|&rloc| rloc != from);
        // The ITR also passes on the answers of RSUs that had the station earlier.
        self.relay
            .take_if(|itr| *itr == from && self.is_relaying && mark.is_none());
        if let Some(mark) = mark
            && self
                .best
                .is_none_or(|best| mark.serving || mark.silence < best.mark.silence)
        {
            let peer = match mark.ledger {
                Some(Lender::Relayed(rloc)) => Peer {
                    rloc,
                    via: Some(from),
                },
                _ => Peer {
                    rloc: from,
                    via: None,
                },
            };
            self.best = Some(Predecessor { peer, mark });
            if self
                .borrowed
                .as_ref()
                .is_some_and(|it| it.reader.peer.rloc == peer.rloc)
            {
                // The RSU that we knew of has answered, so only one that it yielded to is left.
                self.most_tries = self.most_tries.min(self.tries + TRIES * 2);
            }
        }
        let is_serving = mark.is_some_and(|mark| mark.serving);
        // An RSU does not lend its ledger to every ITR, but its direct answer may still come.
        let is_second_hand = self.relay == Some(from)
            && mark.is_some_and(|mark| mark.ledger.is_none())
            && !self.awaited.is_empty();
        if is_serving && is_second_hand {
            self.most_tries = self.most_tries.min(self.tries + TRIES);
        } else if is_serving || !self.has_someone_to_ask() {
            self.decide(now);
        } else if self.awaited.is_empty() && !self.is_relaying {
            self.next_try = now;
        }
    }

    fn decide(&mut self, now: Instant) {
        self.is_decided = true;
        let lender = self.best.filter(|best| best.mark.ledger.is_some());
        self.borrow_from(lender.map(|best| best.peer), now);
    }

    pub fn on_page(&mut self, from: Peer, page: &Page, now: Instant) {
        let borrowed = self
            .borrowed
            .as_mut()
            .filter(|it| it.reader.peer.rloc == from.rloc);
        if let Some(borrowed) = borrowed.filter(|it| it.entries.len() < MAX_LISTED) {
            let mut batch = borrowed.reader.on_page(page, now, |_, _| true);
            borrowed.entries.append(&mut batch.entries);
            borrowed.settled_before = borrowed.settled_before.max(Some(batch.settled_before));
            borrowed.given_up = batch.given_up;
        }
    }

    /// Does what is due, and says whether the claim has ended. Then `borrowed` has been read up to
    /// the packets that are owed, or is `None`.
    pub fn run(&mut self, subject: Host, shared: &mut Shared, wake: &mut Wake) -> bool {
        let now = shared.now;
        if !self.is_decided && now >= self.next_try {
            if self.tries < self.most_tries {
                self.send(subject, shared);
            } else {
                shared.counters.claims_unanswered += 1;
                self.decide(now);
            }
        }
        if !self.is_decided {
            wake.by(self.next_try);
        }
        let Some(Borrowed { reader, .. }) = self
            .borrowed
            .as_mut()
            .filter(|it| it.reader.read_until.is_none())
        else {
            return self.is_decided;
        };
        if self.is_decided && reader.has_failed(now) {
            shared.counters.claims_unanswered += 1;
            self.borrowed = None;
            return true;
        }
        reader.ask(subject, true, shared, wake);
        false
    }
}
