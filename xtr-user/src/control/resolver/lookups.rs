//! The lookups in progress, and the EIDs that must not be asked for again yet.

use std::{
    collections::{BTreeMap, HashMap},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use crate::{
    control::schedule::Deadlines,
    wire::{Address, Eid, auth::Key, sec::Otk},
};

/// How many lookups may be in progress. One more ends the oldest, so that a scan cannot lock real
/// misses out.
pub const MAX_PENDING: usize = 4096;

/// One request. Each has a nonce of its own, and an answer to any of them ends the lookup.
#[derive(Clone)]
pub(super) struct Attempt {
    pub nonce: u64,
    /// The index of the Map-Resolver that it went to.
    pub resolver: usize,
    /// LISP-SEC's one-time key.
    pub otk: Option<Otk>,
    /// The key that signs the Map-Notifies, if this is a subscription.
    pub subscription_key: Option<Key>,
}

impl Attempt {
    pub fn is_subscription(&self) -> bool {
        self.subscription_key.is_some()
    }
}

/// The search for one EID, from its first request to its answer.
#[derive(Default)]
pub(super) struct Lookup {
    /// The EID whose packet caused it, if there is one.
    pub source: Address,
    pub smr_invoked: bool,
    /// Whether it only makes a subscription again, so that nobody waits for it.
    pub renewal: bool,
    /// Whether the server has refused the subscription, so that the next request is plain.
    pub refused: bool,
    pub attempts: Vec<Attempt>,
}

#[derive(Default)]
pub(super) struct Lookups {
    /// Each lookup, after its key in `by_age`.
    by_eid: HashMap<Eid, (u64, Lookup)>,
    by_age: BTreeMap<u64, Eid>,
    by_nonce: BTreeMap<u64, Eid>,
    /// When each lookup sends its next request, or gives up.
    pub retries: Deadlines<Eid>,
    /// Until when each EID may not be asked for again.
    quiet: Deadlines<Eid>,
}

impl Lookups {
    pub fn count(&self) -> usize {
        self.by_eid.len()
    }

    pub fn is_full(&self) -> bool {
        self.count() >= MAX_PENDING
    }

    pub fn oldest(&self) -> Option<&Eid> {
        self.by_age.values().next()
    }

    pub fn get(&self, eid: &Eid) -> Option<&Lookup> {
        Some(&self.by_eid.get(eid)?.1)
    }

    pub fn get_mut(&mut self, eid: &Eid) -> Option<&mut Lookup> {
        Some(&mut self.by_eid.get_mut(eid)?.1)
    }

    pub fn insert(&mut self, eid: &Eid, lookup: Lookup) {
        let serial = self.by_age.last_key_value().map_or(0, |(last, _)| last + 1);
        self.by_age.insert(serial, eid.clone());
        self.by_eid.insert(eid.clone(), (serial, lookup));
    }

    pub fn remove(&mut self, eid: &Eid) -> Option<Lookup> {
        let (serial, lookup) = self.by_eid.remove(eid)?;
        self.by_age.remove(&serial);
        self.retries.remove(eid);
        for attempt in &lookup.attempts {
            self.by_nonce.remove(&attempt.nonce);
        }
        Some(lookup)
    }

    pub fn add_attempt(&mut self, eid: &Eid, attempt: Attempt) {
        if let Some((_, lookup)) = self.by_eid.get_mut(eid) {
            self.by_nonce.insert(attempt.nonce, eid.clone());
            lookup.attempts.push(attempt);
        }
    }

    /// The requests whose nonces are in a range, the highest first, each with its EID.
    pub fn attempts(&self, nonces: RangeInclusive<u64>) -> impl Iterator<Item = (&Eid, &Attempt)> {
        self.by_nonce
            .range(nonces)
            .rev()
            .filter_map(|(&nonce, eid)| {
                let mut attempts = self.get(eid)?.attempts.iter();
                Some((eid, attempts.find(|attempt| attempt.nonce == nonce)?))
            })
    }

    /// Forgets the requests that have been sent, and makes every lookup due.
    pub fn restart_all(&mut self, now: Instant) {
        self.by_nonce.clear();
        self.quiet = Deadlines::default();
        for (eid, (_, lookup)) in &mut self.by_eid {
            lookup.attempts.clear();
            self.retries.set(eid.clone(), now);
        }
    }

    /// When `eid` may next be asked for.
    pub fn earliest_start(&self, now: Instant, eid: &Eid) -> Instant {
        self.quiet.get(eid).map_or(now, |until| until.max(now))
    }

    pub fn keep_quiet(&mut self, now: Instant, eid: &Eid, time: Duration) {
        while self.quiet.pop_due(now).is_some() {}
        if self.quiet.count() >= MAX_PENDING {
            self.quiet.pop_earliest();
        }
        self.quiet.set(eid.clone(), now + time);
    }
}
