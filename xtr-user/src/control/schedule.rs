//! Timers and rate limits for state machines. Neither scans a table, and a rate limit's memory is fixed.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, Hash},
    time::{Duration, Instant},
};

use hashbrown::DefaultHashBuilder;

/// A set of timers, which holds at most one deadline for each key.
#[derive(Debug)]
pub struct Deadlines<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self {
            by_key: BTreeMap::new(),
            by_time: BTreeSet::new(),
        }
    }
}

impl<K: Clone + Ord> Deadlines<K> {
    /// Sets a key's deadline, in place of any that it had.
    pub fn set(&mut self, key: K, at: Instant) {
        self.remove(&key);
        self.by_key.insert(key.clone(), at);
        self.by_time.insert((at, key));
    }

    /// Sets a deadline, unless the key has an earlier one.
    pub fn set_if_sooner(&mut self, key: K, at: Instant) {
        if self.get(&key).is_none_or(|set| at < set) {
            self.set(key, at);
        }
    }

    pub fn get(&self, key: &K) -> Option<Instant> {
        self.by_key.get(key).copied()
    }

    pub fn remove(&mut self, key: &K) {
        if let Some((key, at)) = self.by_key.remove_entry(key) {
            self.by_time.remove(&(at, key));
        }
    }

    pub fn count(&self) -> usize {
        self.by_key.len()
    }

    pub fn earliest(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, _)| *at)
    }

    /// Removes the earliest deadline, whether or not it has come, and gives its key.
    pub fn pop_earliest(&mut self) -> Option<K> {
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }

    /// Does the same, but only if that deadline has come.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.earliest().filter(|at| *at <= now)?;
        self.pop_earliest()
    }
}

/// A token bucket for each key, which holds one second's worth. Keys are hashed into a fixed
/// table, so a flood of new ones uses no memory; those that collide share a bucket.
#[derive(Debug)]
pub struct Buckets {
    /// When each bucket will be full again.
    full_at: Vec<Option<Instant>>,
    /// The time in which a bucket regains one token.
    cost: Duration,
    /// A fast hasher with a random seed, since a Map-Server takes a token for every request.
    hasher: DefaultHashBuilder,
}

impl Buckets {
    const DEPTH: Duration = Duration::from_secs(1);

    pub fn new(buckets: usize, per_second: u32) -> Self {
        Self {
            full_at: vec![None; buckets.max(1)],
            cost: Self::DEPTH / per_second.max(1),
            hasher: DefaultHashBuilder::default(),
        }
    }

    /// Takes a token, if there is one.
    pub fn take(&mut self, now: Instant, key: impl Hash) -> bool {
        let index = self.hasher.hash_one(key) as usize % self.full_at.len();
        let full_at = self.full_at[index].map_or(now, |at| at.max(now)) + self.cost;
        let allowed = full_at <= now + Self::DEPTH;
        if allowed {
            self.full_at[index] = Some(full_at);
        }
        allowed
    }
}
