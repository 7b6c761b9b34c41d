//! A hash index over a `Vec` that its owner keeps. It is split into shards, so that growing it
//! rehashes only a small share of the entries at once, and holds up no reply.

use std::hash::{BuildHasher, Hash};

use hashbrown::{DefaultHashBuilder, HashTable};
use smallvec::SmallVec;

/// A batch of this many messages needs no large allocation, each of which makes glibc tidy its heap.
pub const USUAL_BATCH: usize = 64;
const SHARDS: usize = 256;

/// An entry's index in its owner's `Vec`, valid until the entry is removed.
pub type Slot = u32;

/// Adds an entry to a table without ever copying much of it. glibc grows a block of up to 32 MiB by
/// copying and a larger one by remapping, and room that is never written costs nothing.
pub fn push<T>(table: &mut Vec<T>, entry: T) -> Slot {
    const SMALL: usize = 1 << 20;
    const REMAPPED: usize = 33 << 20;
    if table.len() == table.capacity() && size_of_val(&table[..]) >= SMALL {
        table.reserve(REMAPPED / size_of::<T>());
    }
    table.push(entry);
    (table.len() - 1) as Slot
}

pub struct Shards {
    tables: Vec<HashTable<Slot>>,
    hasher: DefaultHashBuilder,
}

impl Default for Shards {
    fn default() -> Self {
        Self {
            tables: (0..SHARDS).map(|_| HashTable::new()).collect(),
            hasher: DefaultHashBuilder::default(),
        }
    }
}

/// The shard of a hash, chosen by bits that the hash tables themselves do not use.
fn shard(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}

impl Shards {
    /// The slots filed under `key`, and perhaps others.
    pub fn candidates<K: Hash>(&self, key: &K) -> impl Iterator<Item = Slot> + use<'_, K> {
        let hash = self.hasher.hash_one(key);
        self.tables[shard(hash)].iter_hash(hash).copied()
    }

    /// The likeliest slot of each key, to bring their entries into the processor's cache. In loops
    /// this short the misses overlap, where separate lookups would wait for each in turn.
    pub fn likely(&self, keys: impl Iterator<Item: Hash>) -> SmallVec<[Slot; USUAL_BATCH]> {
        let hashes: SmallVec<[_; USUAL_BATCH]> =
            keys.map(|key| self.hasher.hash_one(key)).collect();
        let first = |&hash: &u64| self.tables[shard(hash)].find(hash, |_| true).copied();
        hashes.iter().filter_map(first).collect()
    }

    /// `key_at` gives the key of any slot that is filed already.
    pub fn insert<'a, K: Hash + 'a>(
        &mut self,
        key: &K,
        slot: Slot,
        key_at: impl Fn(Slot) -> Option<&'a K>,
    ) {
        let hash = self.hasher.hash_one(key);
        self.tables[shard(hash)].insert_unique(hash, slot, |&slot| {
            key_at(slot).map_or(0, |key| self.hasher.hash_one(key))
        });
    }

    pub fn remove(&mut self, key: &impl Hash, slot: Slot) {
        let hash = self.hasher.hash_one(key);
        if let Ok(entry) = self.tables[shard(hash)].find_entry(hash, |&held| held == slot) {
            entry.remove();
        }
    }
}
