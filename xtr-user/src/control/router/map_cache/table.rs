//! The map-cache's table: its entries, which covers which, and which goes first when it is full.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Instant,
};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

pub use crate::status::router::Source;
use crate::{
    control::{
        plane::{CohortId, Destination, Route},
        router::key::Key,
    },
    wire::{Address, Eid, IpEid, Record},
};

/// How many names may follow each other before a mapping must give locators.
pub const MAX_NAMES: usize = 4;

impl Source {
    /// Whether the entry came from the mapping system, which may therefore change or remove it.
    pub(crate) fn is_learnt(self) -> bool {
        matches!(self, Self::Resolved | Self::Subscribed | Self::Inherited)
    }
}

/// Where an entry's packets go, once the names that it points to have been followed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Route(Route),
    /// The packets wait for this name's mapping.
    Pending(Box<Key>),
    /// The first packet for each host of the prefix gives that host an entry of its own.
    EachHost,
    NameLoop,
}

impl Target {
    /// What the kernel is told to do.
    pub fn route(&self) -> Route {
        match self {
            Self::Route(route) => *route,
            Self::Pending(_) | Self::EachHost => Route::Ask,
            Self::NameLoop => Route::Refuse,
        }
    }
}

/// How near an entry is to the end of its TTL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Fresh,
    /// The next packet starts a refresh.
    Ageing,
    Refreshing,
}

/// A full table evicts from the first of these classes that has an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EvictionClass {
    Negative,
    /// The kernel was asked to report the entry's next packet, and has seen none.
    Quiet,
    Active,
}

/// One cached mapping.
pub struct Entry {
    pub record: Record,
    pub source: Source,
    pub expires: Option<Instant>,
    pub stage: Stage,
    /// This is `None` until the entry's route has first been worked out.
    pub target: Option<Target>,
    /// The cohort on which this entry holds a reference.
    pub cohort: Option<CohortId>,
    /// The name that it points to, or the prefix that it was split from.
    pub parent: Option<Box<Key>>,
    /// The hosts of its prefix have been found on different vehicles.
    pub hosts_apart: bool,
    /// When its route was last written to the kernel.
    pub written: Option<Instant>,
    /// Its key in `Table::eviction_order`. A static entry has none.
    rank: Option<(EvictionClass, u64)>,
}

#[derive(Default)]
pub struct Table {
    entries: HashMap<Key, Entry>,
    /// The IP keys of each instance, for longest-prefix matches.
    prefixes: HashMap<u32, JointPrefixSet<IpNet>>,
    /// The channels and names that a record with another EID may concern.
    inexact: BTreeSet<Key>,
    /// The entries whose parent each key is.
    dependents: HashMap<Key, BTreeSet<Key>>,
    eviction_order: BTreeMap<(EvictionClass, u64), Key>,
    serial: u64,
}

/// The name that a record points to, if it has no address to send to.
fn name_in(record: &Record) -> Option<Key> {
    let usable = || {
        record
            .locators
            .iter()
            .filter(|locator| locator.priority != u8::MAX)
    };
    let routable = |address: &Address| {
        address.ip().is_some() || address.rle().is_some() || address.elp().is_some()
    };
    if usable().any(|locator| routable(&locator.address)) {
        return None;
    }
    let (_, name) = usable()
        .filter_map(|locator| Some((locator.priority, locator.address.name()?)))
        .min_by_key(|(priority, _)| *priority)?;
    let name = Address::from(name.clone()).in_instance(record.eid.instance());
    Some(Key::Name(Eid::from(name).canonical()))
}

impl Table {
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

    pub fn is_learnt(&self, key: &Key) -> bool {
        self.get(key).is_some_and(|entry| entry.source.is_learnt())
    }

    /// The entry that the kernel would find.
    pub fn find(&self, destination: Destination) -> Option<(Key, &Entry)> {
        let key = match destination {
            Destination::Prefix(IpEid { instance, prefix }) => {
                let longest = self.prefixes.get(&instance)?.get_lpm(&prefix)?;
                Key::prefix(IpEid::new(instance, longest))
            }
            channel => Key::To(channel),
        };
        self.entries.get(&key).map(|entry| (key, entry))
    }

    /// The prefixes around this one, and itself if it is there.
    pub fn covering(&self, IpEid { instance, prefix }: IpEid) -> Vec<Key> {
        let set = self.prefixes.get(&instance);
        let all = set.into_iter().flat_map(|set| set.cover(&prefix));
        all.map(|prefix| Key::prefix(IpEid::new(instance, prefix)))
            .collect()
    }

    /// The learnt prefixes that are wider than this key, and cover it.
    pub fn learnt_around(&self, key: &Key) -> Vec<Key> {
        let mut keys = key.ip().map(|eid| self.covering(eid)).unwrap_or_default();
        keys.retain(|wider| wider != key && self.is_learnt(wider));
        keys
    }

    /// The learnt negative entries that are narrower than this prefix, and lie inside it.
    pub fn negatives_within(&self, eid: IpEid) -> Vec<Key> {
        let set = self.prefixes.get(&eid.instance);
        let is_negative = |entry: &Entry| entry.source.is_learnt() && entry.record.is_negative();
        set.into_iter()
            .flat_map(|set| set.children(&eid.prefix))
            .filter(|&prefix| prefix != eid.prefix)
            .map(|prefix| Key::prefix(IpEid::new(eid.instance, prefix)))
            .filter(|key| self.get(key).is_some_and(is_negative))
            .collect()
    }

    /// The names that an entry leads through, ending with one that has no further name.
    pub fn names_after(&self, entry: &Entry) -> Vec<Key> {
        let next = |name: &Key| name_in(&self.get(name)?.record);
        std::iter::successors(name_in(&entry.record), next)
            .take(MAX_NAMES + 1)
            .collect()
    }

    /// Adds or replaces a record. An entry that is there already keeps its target and its cohort.
    pub fn put(&mut self, key: &Key, record: Record, source: Source, expires: Option<Instant>) {
        if let Some(IpEid { instance, prefix }) = key.ip() {
            self.prefixes.entry(instance).or_default().insert(prefix);
        } else if key.is_channel() || record.eid != key.eid() {
            self.inexact.insert(key.clone());
        }
        let class = if record.is_negative() {
            EvictionClass::Negative
        } else {
            EvictionClass::Active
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
                cohort: None,
                parent: None,
                hosts_apart: false,
                written: None,
                rank: None,
            },
        };
        self.entries.insert(key.clone(), entry);
        self.rank(key, (source != Source::Static).then_some(class));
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
        let entry = self.entries.get_mut(key);
        let Some(entry) = entry.filter(|entry| entry.parent.as_deref() != parent) else {
            return;
        };
        if let Some(old) = std::mem::replace(&mut entry.parent, parent.cloned().map(Box::new))
            && let Some(dependents) = self.dependents.get_mut(&old)
        {
            dependents.remove(key);
            if dependents.is_empty() {
                self.dependents.remove(&old);
            }
        }
        if let Some(parent) = parent {
            self.dependents
                .entry(parent.clone())
                .or_default()
                .insert(key.clone());
        }
    }

    /// The entries that point to this name, or that were split from this prefix.
    pub fn dependents(&self, key: &Key) -> impl Iterator<Item = &Key> + use<'_> {
        self.dependents.get(key).into_iter().flatten()
    }

    pub fn dependent_count(&self, key: &Key) -> usize {
        self.dependents.get(key).map_or(0, BTreeSet::len)
    }

    /// Moves an entry to the end of a class, or exempts it from eviction.
    fn rank(&mut self, key: &Key, class: Option<EvictionClass>) {
        let Some(entry) = self.entries.get_mut(key) else {
            return;
        };
        self.serial += 1;
        if let Some(old) = entry.rank.take() {
            self.eviction_order.remove(&old);
        }
        if let Some(class) = class {
            entry.rank = Some((class, self.serial));
            self.eviction_order
                .insert((class, self.serial), key.clone());
        }
    }

    pub fn mark_used(&mut self, key: &Key) {
        if let Some((EvictionClass::Quiet, _)) = self.get(key).and_then(|entry| entry.rank) {
            self.rank(key, Some(EvictionClass::Active));
        }
    }

    /// Takes the active entry that has gone longest without a sign of use to be quiet, until it
    /// gives one. An entry that others depend on sees no packets itself, and so stays active.
    pub fn demote_oldest_active(&mut self) -> Option<Key> {
        let key = self.first_to_evict(EvictionClass::Active)?;
        let class = match self.dependent_count(&key) {
            0 => EvictionClass::Quiet,
            _ => EvictionClass::Active,
        };
        self.rank(&key, Some(class));
        Some(key)
    }

    /// The entry to evict first, sparing the classes before `from`.
    pub fn first_to_evict(&self, from: EvictionClass) -> Option<Key> {
        let (_, key) = self.eviction_order.range((from, 0)..).next()?;
        Some(key.clone())
    }
}
