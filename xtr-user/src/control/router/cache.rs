//! The map-cache's table: its entries, which covers which, and which goes first when it is full.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Instant,
};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

use super::{
    key::Key,
    plane::{CohortId, Destination, Route},
};
pub use crate::status::router::Source;
use crate::wire::{IpEid, Record};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Route(Route),
    /// Waits for this name's mapping.
    Pending(Box<Key>),
    EachHost,
    NameLoop,
}

impl Target {
    pub fn route(&self) -> Route {
        match self {
            Self::Route(route) => *route,
            Self::Pending(_) | Self::EachHost => Route::Ask,
            Self::NameLoop => Route::Refuse,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Fresh,
    /// The next packet starts a refresh.
    Ageing,
    Refreshing,
}

/// The order of eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Worth {
    Negative,
    /// Watched, and not used since.
    Quiet,
    Active,
}

pub struct Entry {
    pub record: Record,
    pub source: Source,
    pub expires: Option<Instant>,
    pub stage: Stage,
    /// `None` until it has been settled.
    pub target: Option<Target>,
    /// The group on which this entry holds a reference.
    pub group: Option<CohortId>,
    /// The name or prefix that it follows.
    pub parent: Option<Box<Key>>,
    pub written: Option<Instant>,
    rank: Option<(Worth, u64)>,
}

#[derive(Default)]
pub struct Cache {
    entries: HashMap<Key, Entry>,
    prefixes: HashMap<u32, JointPrefixSet<IpNet>>,
    /// Channels and names that a record with another EID may concern.
    inexact: BTreeSet<Key>,
    riders: HashMap<Key, BTreeSet<Key>>,
    ranks: BTreeMap<(Worth, u64), Key>,
    serial: u64,
    /// Static mappings that no one key stands for.
    pub wildcards: Vec<Record>,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, key: &Key) -> Option<&Entry> {
        self.entries.get(key)
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut Entry> {
        self.entries.get_mut(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Entry)> {
        self.entries.iter()
    }

    pub fn inexact(&self) -> impl Iterator<Item = &Key> {
        self.inexact.iter()
    }

    /// The entry that the kernel would find.
    pub fn find(&self, destination: Destination) -> Option<(Key, &Entry)> {
        let key = match destination {
            Destination::Prefix(IpEid { instance, prefix }) => Key::prefix(IpEid::new(
                instance,
                self.prefixes.get(&instance)?.get_lpm(&prefix)?,
            )),
            channel => Key::To(channel),
        };
        self.entries.get(&key).map(|entry| (key, entry))
    }

    /// The prefixes around this one, and itself if it is there.
    pub fn covering(&self, IpEid { instance, prefix }: IpEid) -> Vec<Key> {
        let all = self
            .prefixes
            .get(&instance)
            .into_iter()
            .flat_map(|set| set.cover(&prefix));
        all.map(|prefix| Key::prefix(IpEid::new(instance, prefix)))
            .collect()
    }

    /// The prefixes inside this one, and itself if it is there.
    pub fn within(&self, IpEid { instance, prefix }: IpEid) -> Vec<Key> {
        let all = self
            .prefixes
            .get(&instance)
            .into_iter()
            .flat_map(|set| set.children(&prefix));
        all.map(|prefix| Key::prefix(IpEid::new(instance, prefix)))
            .collect()
    }

    /// An entry that is there keeps what it leads to, until it is settled again.
    pub fn put(&mut self, key: &Key, record: Record, source: Source, expires: Option<Instant>) {
        if let Some(IpEid { instance, prefix }) = key.ip() {
            self.prefixes.entry(instance).or_default().insert(prefix);
        } else if key.is_channel() || record.eid != key.eid() {
            self.inexact.insert(key.clone());
        }
        let worth = if record.is_negative() {
            Worth::Negative
        } else {
            Worth::Active
        };
        let stage = Stage::Fresh;
        let entry = match self.entries.remove(key) {
            Some(old) => Entry {
                record,
                source,
                expires,
                stage,
                ..old
            },
            None => Entry {
                record,
                source,
                expires,
                stage,
                target: None,
                group: None,
                parent: None,
                written: None,
                rank: None,
            },
        };
        self.entries.insert(key.clone(), entry);
        self.rank(key, (source != Source::Static).then_some(worth));
    }

    pub fn remove(&mut self, key: &Key) -> Option<Entry> {
        self.rank(key, None);
        self.set_parent(key, None);
        self.inexact.remove(key);
        if let Some(IpEid { instance, prefix }) = key.ip()
            && let Some(set) = self.prefixes.get_mut(&instance)
        {
            set.remove(&prefix);
            if set.is_empty() {
                self.prefixes.remove(&instance);
            }
        }
        self.entries.remove(key)
    }

    pub fn set_parent(&mut self, key: &Key, parent: Option<&Key>) {
        let Some(entry) = self
            .entries
            .get_mut(key)
            .filter(|entry| entry.parent.as_deref() != parent)
        else {
            return;
        };
        if let Some(old) = std::mem::replace(&mut entry.parent, parent.cloned().map(Box::new))
            && let Some(riders) = self.riders.get_mut(&old)
        {
            riders.remove(key);
            if riders.is_empty() {
                self.riders.remove(&old);
            }
        }
        if let Some(parent) = parent {
            self.riders
                .entry(parent.clone())
                .or_default()
                .insert(key.clone());
        }
    }

    pub fn riders(&self, key: &Key) -> impl Iterator<Item = &Key> + use<'_> {
        self.riders.get(key).into_iter().flatten()
    }

    pub fn rider_count(&self, key: &Key) -> usize {
        self.riders.get(key).map_or(0, BTreeSet::len)
    }

    fn rank(&mut self, key: &Key, worth: Option<Worth>) {
        let Some(entry) = self.entries.get_mut(key) else {
            return;
        };
        self.serial += 1;
        if let Some(old) =
            std::mem::replace(&mut entry.rank, worth.map(|worth| (worth, self.serial)))
        {
            self.ranks.remove(&old);
        }
        self.ranks
            .extend(entry.rank.map(|rank| (rank, key.clone())));
    }

    pub fn mark_used(&mut self, key: &Key) {
        if self
            .get(key)
            .and_then(|entry| entry.rank)
            .is_some_and(|(worth, _)| worth == Worth::Quiet)
        {
            self.rank(key, Some(Worth::Active));
        }
    }

    /// The entry that has gone longest without a sign of use. It counts as quiet until it gives one.
    pub fn suspect(&mut self) -> Option<Key> {
        let key = self.ranks.range((Worth::Active, 0)..).next()?.1.clone();
        self.rank(
            &key,
            Some(if self.rider_count(&key) > 0 {
                Worth::Active
            } else {
                Worth::Quiet
            }),
        );
        Some(key)
    }

    pub fn least_worth(&self, least: Worth) -> Option<Key> {
        Some(self.ranks.range((least, 0)..).next()?.1.clone())
    }
}
