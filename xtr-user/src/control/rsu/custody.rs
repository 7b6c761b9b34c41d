//! The duty of the RSU that served a station last. It keeps all that is owed to the station, tells
//! the other RSUs how far deliveries have got, and lends its ledger to whichever claims it.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    ledger::{Ledger, SKEW},
    shared::{Peer, Shared},
};
use crate::{
    control::plane::Host,
    wire::handover::{Body, GivenUp, Listed, MAX_LISTED, PacketId, Page},
};

/// The most pages that answer one request.
const PAGES_AT_ONCE: u64 = 16;
/// A ledger stays open for this long after it was last read.
const LOAN: Duration = Duration::from_secs(2);
/// The most claims whose makers may read at once.
const MAX_LOANS: usize = 4;

#[derive(Debug)]
pub struct Custody {
    /// Every packet that arrived before this is settled, or is owed in the ledger.
    pub accounted_until: Instant,
    /// The nonces of the claims that the ledger is lent to.
    loans: Vec<u64>,
    last_read: Option<Instant>,
}

/// What a page says besides its entries.
pub struct Summary {
    pub subject: Host,
    pub settled_before: Instant,
    /// The ledger may still gain packets from this time on.
    pub open_from: Option<Instant>,
    pub given_up: GivenUp,
    pub itrs: Vec<IpAddr>,
}

impl Custody {
    pub fn new(accounted_until: Instant) -> Self {
        Self {
            accounted_until,
            loans: Vec::new(),
            last_read: None,
        }
    }

    /// The time of the oldest packet whose fate is open. The ledger may lack packets from
    /// `incomplete_from` on.
    pub fn frontier(&self, ledger: &Ledger, incomplete_from: Option<Instant>) -> Instant {
        let oldest = ledger.oldest_owed().map(|(_, entry)| entry.at);
        oldest
            .into_iter()
            .chain(incomplete_from)
            .fold(self.accounted_until, Instant::min)
    }

    /// Another RSU may drop every copy that reached it before this time. The ledger names the
    /// settled packets of the time around it, so that the later copies can be told apart.
    pub fn settled_before(&self, ledger: &Ledger, incomplete_from: Option<Instant>) -> Instant {
        let frontier = self.frontier(ledger, incomplete_from);
        let remembered = ledger
            .forgotten()
            .map_or(SKEW * 2, |at| frontier.saturating_duration_since(at));
        frontier - SKEW.min(remembered / 2)
    }

    pub fn lend(&mut self, nonce: u64, now: Instant) {
        if !self.loans.contains(&nonce) {
            if self.loans.len() == MAX_LOANS {
                self.loans.remove(0);
            }
            self.loans.push(nonce);
        }
        self.last_read = Some(now);
    }

    pub fn is_lent_to(&self, nonce: u64) -> bool {
        self.loans.contains(&nonce)
    }

    pub fn last_read(&self) -> Option<Instant> {
        self.last_read
    }

    pub fn is_being_read(&self, shared: &Shared) -> bool {
        self.last_read
            .is_some_and(|at| shared.now < at + shared.stretched(LOAN))
    }

    /// Answers a request to read the ledger from an index on.
    pub fn send_pages(
        &mut self,
        (peer, nonce): (Peer, u64),
        (from, stamp): (u64, Duration),
        summary: &Summary,
        ledger: &Ledger,
        shared: &mut Shared,
    ) {
        let (now, indexes) = (shared.now, ledger.indexes());
        self.last_read = Some(now);
        let mut first = from.clamp(indexes.start, indexes.end);
        for count in 1..=PAGES_AT_ONCE {
            let end = indexes.end.min(first + MAX_LISTED as u64);
            let entries = (first..end)
                .filter_map(|index| ledger.get(index))
                .map(|entry| Listed {
                    id: entry.id,
                    age: now.saturating_duration_since(entry.at),
                    dscp: entry.dscp,
                    owed: entry.is_owed(),
                });
            let is_last = end == indexes.end || count == PAGES_AT_ONCE;
            let page = Page {
                stamp,
                oldest: indexes.start,
                first,
                end: indexes.end,
                is_last,
                settled_age: now.saturating_duration_since(summary.settled_before),
                open_age: summary
                    .open_from
                    .map_or(Duration::ZERO, |at| now.saturating_duration_since(at)),
                given_up: summary.given_up,
                itrs: summary.itrs.clone(),
                entries: entries.collect(),
            };
            shared.tell_peer(peer, summary.subject, nonce, Body::Page(page.into()));
            if is_last {
                break;
            }
            first = end;
        }
    }
}

/// Sends another RSU those of the named packets that the ledger holds.
pub fn supply(
    (peer, nonce): (Peer, u64),
    subject: Host,
    ids: &[PacketId],
    ledger: &mut Ledger,
    shared: &mut Shared,
) {
    for &id in ids {
        if let Some(arrival) = ledger
            .named(id)
            .find_map(|(_, entry)| entry.arrival.as_ref())
        {
            let packet = arrival.packet.clone();
            shared.counters.supplied += 1;
            shared.tell_peer(peer, subject, nonce, Body::Supply { id, packet });
        }
    }
}
