//! A table by key that also finds the keys around and inside a given one.
//!
//! Exact matches go through a hash, and everything else through ordered sets.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    key::Key,
    prefix::Prefix,
    shards::{self, Shards, Slot},
};

/// How many keys with wildcards or ranges one lookup compares, for each prefix that covers it.
pub const MAX_COMPARED: usize = 4096;

pub struct Index<V> {
    entries: Vec<Option<(Key, V)>>,
    /// The slots of `entries` that are empty.
    free: Vec<Slot>,
    shards: Shards,
    prefixes: BTreeSet<Prefix>,
    /// The keys with a range or a wildcard, by anchor. A lookup must compare these one by one.
    ranged: BTreeSet<(Prefix, Slot)>,
    /// The remaining keys, by anchor.
    exact: BTreeSet<(Prefix, Slot)>,
    /// How many prefixes and ranged keys have each length, by instance and family.
    lengths: BTreeMap<(Prefix, u8), usize>,
}

impl<V> Default for Index<V> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            free: Vec::new(),
            shards: Shards::default(),
            prefixes: BTreeSet::new(),
            ranged: BTreeSet::new(),
            exact: BTreeSet::new(),
            lengths: BTreeMap::new(),
        }
    }
}

/// The key in `Index::lengths` under which a prefix is counted.
fn length_of(prefix: Prefix) -> (Prefix, u8) {
    (prefix.widened(0), prefix.mask_len())
}

impl<V> Index<V> {
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        self.entries.len() - self.free.len()
    }

    /// Every slot in use is below this.
    pub fn end(&self) -> Slot {
        self.entries.len() as Slot
    }

    pub fn at(&self, slot: Slot) -> Option<(&Key, &V)> {
        let (key, value) = self.entries.get(slot as usize)?.as_ref()?;
        Some((key, value))
    }

    pub fn at_mut(&mut self, slot: Slot) -> Option<&mut V> {
        Some(&mut self.entries.get_mut(slot as usize)?.as_mut()?.1)
    }

    pub fn find(&self, key: &Key) -> Option<Slot> {
        let same = |&slot: &Slot| self.at(slot).is_some_and(|(held, _)| held == key);
        self.shards.candidates(key).find(same)
    }

    /// Brings the entries of many keys into the processor's cache.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a Key>, touch: impl Fn(&V)) {
        let slots = self.shards.likely(keys);
        for (key, value) in slots.into_iter().filter_map(|slot| self.at(slot)) {
            std::hint::black_box(matches!(key, Key::Prefix(_)));
            touch(value);
        }
    }

    pub fn get(&self, key: &Key) -> Option<(&Key, &V)> {
        self.at(self.find(key)?)
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut V> {
        self.at_mut(self.find(key)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &V)> {
        (self.entries.iter().flatten()).map(|(key, value)| (key, value))
    }

    /// Finds the key, or adds it with the default value.
    pub fn entry(&mut self, key: &Key) -> (Slot, &mut V)
    where
        V: Default,
    {
        let slot = self.find(key).unwrap_or_else(|| self.allocate(key));
        let entry = self.entries[slot as usize].get_or_insert_with(|| (key.clone(), V::default()));
        (slot, &mut entry.1)
    }

    /// Takes a free slot for a new key, and files the key in the indexes.
    fn allocate(&mut self, key: &Key) -> Slot {
        let slot = (self.free.pop()).unwrap_or_else(|| shards::push(&mut self.entries, None));
        let key_at = |slot| Some(&self.entries.get(slot as usize)?.as_ref()?.0);
        self.shards.insert(key, slot, key_at);
        let anchor = key.anchor();
        if key.is_exact() {
            self.exact.insert((anchor, slot));
            return slot;
        }
        match key {
            Key::Prefix(_) => self.prefixes.insert(anchor),
            Key::Lcaf(_) => self.ranged.insert((anchor, slot)),
        };
        *self.lengths.entry(length_of(anchor)).or_default() += 1;
        slot
    }

    pub fn remove(&mut self, slot: Slot) {
        let Some((key, _)) = self.entries.get_mut(slot as usize).and_then(Option::take) else {
            return;
        };
        self.free.push(slot);
        self.shards.remove(&key, slot);
        let anchor = key.anchor();
        if key.is_exact() {
            self.exact.remove(&(anchor, slot));
            return;
        }
        match key {
            Key::Prefix(_) => self.prefixes.remove(&anchor),
            Key::Lcaf(_) => self.ranged.remove(&(anchor, slot)),
        };
        if let Some(count) = self.lengths.get_mut(&length_of(anchor)) {
            *count -= 1;
            if *count == 0 {
                self.lengths.remove(&length_of(anchor));
            }
        }
    }

    /// The prefixes around `anchor` at each length in use, longest first.
    fn around(&self, anchor: Prefix) -> impl Iterator<Item = Prefix> {
        let lengths = self
            .lengths
            .range((anchor.widened(0), 0)..=length_of(anchor));
        lengths.rev().map(move |(&(_, len), _)| anchor.widened(len))
    }

    /// The most specific entry that covers `key`.
    pub fn best(&self, key: &Key) -> Option<(&Key, &V)> {
        match key {
            Key::Prefix(prefix) if self.ranged.is_empty() => {
                (self.around(*prefix)).find_map(|prefix| self.get(&Key::Prefix(prefix)))
            }
            _ => (self.get(key)).or_else(|| self.covering(key).into_iter().next()),
        }
    }

    /// The entries that cover `key`, most specific first. Circles are found elsewhere.
    pub fn covering(&self, key: &Key) -> Vec<(&Key, &V)> {
        let mut found = Vec::new();
        self.each_covering(key, |held, value| found.push((held, value)));
        found
    }

    /// [`Self::covering`], without the list.
    pub fn each_covering<'a>(&'a self, key: &Key, mut visit: impl FnMut(&'a Key, &'a V)) {
        let mut visit = |(held, value)| visit(held, value);
        if let Some(exact) = self.get(key) {
            visit(exact);
        }
        (key.shorter_names().filter_map(|name| self.get(&name))).for_each(&mut visit);
        let matches = |(held, _): &(&Key, &V)| *held != key && held.covers(key);
        for prefix in self.around(key.anchor()) {
            if !self.ranged.is_empty() {
                let slots = self.ranged.range((prefix, 0)..=(prefix, Slot::MAX));
                let anchored = slots
                    .take(MAX_COMPARED)
                    .filter_map(|&(_, slot)| self.at(slot));
                let mut found: Vec<_> = anchored.filter(matches).collect();
                found.sort_by_key(|(held, _)| (held.breadth(), *held));
                found.into_iter().for_each(&mut visit);
            }
            if let Some(plain) = self.get(&Key::Prefix(prefix)).filter(matches) {
                visit(plain);
            }
        }
    }

    /// The instances that have prefixes, some more than once.
    pub fn instances(&self) -> impl Iterator<Item = u32> {
        self.lengths.keys().map(|(family, _)| family.instance)
    }

    /// The plain prefixes inside `prefix`, without itself.
    pub fn prefixes_inside(&self, prefix: Prefix) -> impl Iterator<Item = (&Key, &V)> {
        let inside = (!prefix.is_host()).then(|| self.prefixes.range(prefix..prefix.end()));
        (inside.into_iter().flatten())
            .filter(move |&&held| held != prefix)
            .filter_map(|&held| self.get(&Key::Prefix(held)))
    }

    /// The entries that `key` covers, without itself, comparing at most `limit` that are not plain.
    pub fn inside<'a>(&'a self, key: &Key, limit: usize) -> impl Iterator<Item = (&'a Key, &'a V)> {
        let anchor = key.anchor();
        let span = (anchor, 0)..(anchor.end(), 0);
        let anchored = self
            .ranged
            .range(span.clone())
            .chain(self.exact.range(span));
        let anchored = (anchored.take(if key.has_inside() { limit } else { 0 }))
            .filter_map(|&(_, slot)| self.at(slot))
            .filter(move |(held, _)| *held != key && key.covers(held));
        let plain = matches!(key, Key::Prefix(_)).then(|| self.prefixes_inside(anchor));
        plain.into_iter().flatten().chain(anchored)
    }

    /// The widest prefix around `prefix` that overlaps nothing but what covers `prefix` already
    /// (RFC 9301 §8.4); `prefix` itself if there are entries inside it.
    pub fn gap(&self, prefix: Prefix) -> Prefix {
        let before = self.prefixes.range(..prefix).next_back();
        let after = self.prefixes.range(prefix..).find(|&&held| held != prefix);
        let clear = |&held: &Prefix| match prefix.covers(held) {
            true => prefix.mask_len(),
            false => prefix.clearance(held),
        };
        let len = before.into_iter().chain(after).map(clear).max();
        let floor = self.best(&Key::Prefix(prefix));
        let floor = floor.map(|(held, _)| held.anchor().mask_len());
        prefix.widened(len.max(floor).unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{super::prefix::Family, *};

    /// Few enough prefixes that they often nest and meet.
    fn prefix() -> impl Strategy<Value = Prefix> {
        (0..2u32, any::<u8>(), prop_oneof![0..=8u8, Just(32)]).prop_map(|(instance, top, len)| {
            Prefix::new(instance, Family::V4, &[top, 0, 0, 0], len).unwrap()
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_brute_force(
            steps in prop::collection::vec((prefix(), prop::bool::weighted(0.7)), 0..40),
            asked in prefix(),
        ) {
            let (mut index, mut model) = (Index::<()>::default(), BTreeSet::new());
            for (prefix, add) in steps {
                if add {
                    index.entry(&Key::Prefix(prefix));
                    model.insert(prefix);
                } else if let Some(&held) = model.range(prefix..).next() {
                    index.remove(index.find(&Key::Prefix(held)).unwrap());
                    model.remove(&held);
                }
            }
            let key = Key::Prefix(asked);
            let around: Vec<_> = model.iter().rev().filter(|held| held.covers(asked)).copied().collect();
            let inside: Vec<_> =
                model.iter().filter(|&&held| held != asked && asked.covers(held)).copied().collect();
            let anchors = |found: Vec<(&Key, &())>| -> Vec<_> {
                found.iter().map(|(key, _)| key.anchor()).collect()
            };
            prop_assert_eq!(index.len(), model.len());
            prop_assert_eq!(index.best(&key).map(|(key, _)| key.anchor()), around.first().copied());
            prop_assert_eq!(&anchors(index.covering(&key)), &around);
            prop_assert_eq!(anchors(index.inside(&key, 9).collect()), inside);
            let floor = around.first().map_or(0, |held| held.mask_len());
            let gap = (floor..=asked.mask_len())
                .map(|len| asked.widened(len))
                .find(|gap| model.iter().all(|&held| held.covers(asked) || !gap.covers(held)));
            prop_assert_eq!(index.gap(asked), gap.unwrap_or(asked));
        }
    }
}
