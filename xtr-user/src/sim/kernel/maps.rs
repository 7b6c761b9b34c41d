//! The maps, as ordinary collections.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::IpAddr,
};

use xtr_common::{
    Cohort, Entry, Event, Hop, Interface, Outcome, Peer, Punt, Set, Settings, Station,
};

use crate::wire::IpEid;

/// A table keyed by EID, which stands for a hash of hosts and a trie of prefixes in each family.
#[derive(Clone, Default)]
pub struct Eids {
    hosts: BTreeMap<(u32, IpAddr), Entry>,
    /// The longest prefix comes first.
    nets: Vec<(IpEid, Entry)>,
}

impl Eids {
    /// Writes an entry, or removes it.
    pub fn put(&mut self, eid: IpEid, entry: Option<Entry>) {
        if eid.prefix.prefix_len() == eid.prefix.max_prefix_len() {
            let key = (eid.instance, eid.prefix.addr());
            match entry {
                Some(entry) => self.hosts.insert(key, entry),
                None => self.hosts.remove(&key),
            };
            return;
        }
        self.nets.retain(|(known, _)| *known != eid);
        self.nets.extend(entry.map(|entry| (eid, entry)));
        self.nets
            .sort_by_key(|(eid, _)| std::cmp::Reverse(eid.prefix.prefix_len()));
    }

    /// The entry with the longest prefix that holds an address.
    pub fn lookup(&mut self, instance: u32, address: IpAddr) -> Option<&mut Entry> {
        self.hosts.get_mut(&(instance, address)).or_else(|| {
            let mut nets = self.nets.iter_mut();
            nets.find(|(eid, _)| eid.instance == instance && eid.prefix.contains(&address))
                .map(|(_, entry)| entry)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpEid, Entry)> {
        let hosts = self.hosts.iter();
        hosts
            .map(|(&(instance, address), &entry)| (IpEid::host(instance, address), entry))
            .chain(self.nets.iter().copied())
    }
}

/// A ring of packets for the controller. It fills up as the kernel's does.
#[derive(Clone)]
pub struct Ring {
    records: VecDeque<(Punt, Vec<u8>)>,
    size: usize,
    used: usize,
}

impl Ring {
    pub fn new(size: usize) -> Self {
        Self {
            records: VecDeque::new(),
            size,
            used: 0,
        }
    }

    /// The ring's size in bytes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The room that a packet takes: its size class, its [`Punt`] and the kernel's header.
    fn room(len: usize) -> usize {
        let class = [256, 1536, 9216].into_iter().find(|&class| len <= class);
        class.unwrap_or(65600) + size_of::<Punt>() + 8
    }

    pub(super) fn push(&mut self, punt: Punt, packet: &[u8]) -> bool {
        let used = self.used + Self::room(packet.len());
        if used >= self.size {
            return false;
        }
        self.used = used;
        self.records.push_back((punt, packet.into()));
        true
    }

    pub fn pop(&mut self) -> Option<(Punt, Vec<u8>)> {
        let (punt, packet) = self.records.pop_front()?;
        self.used -= Self::room(packet.len());
        Some((punt, packet))
    }

    pub(super) fn is_half_full(&self) -> bool {
        self.used > self.size / 2
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }
}

/// Everything that the programs read and write. In the arrays, index 0 means none.
#[derive(Clone)]
pub struct Maps {
    pub settings: Settings,
    /// By port.
    pub interfaces: BTreeMap<u8, Interface>,
    /// The map-cache.
    pub remote: Eids,
    /// What lies behind this router.
    pub local: Eids,
    /// By instance, source and group.
    pub channels: BTreeMap<(u32, IpAddr, IpAddr), Entry>,
    /// The sources that may leave the overlay through this PETR.
    pub clients: Eids,
    /// `xtr_groups`.
    pub cohorts: Vec<Cohort>,
    pub sets: Vec<Set>,
    pub hops: Vec<Hop>,
    pub stations: Vec<Station>,
    pub peers: BTreeMap<IpAddr, Peer>,
    /// The ports to which a frame can be redirected.
    pub devices: BTreeSet<u8>,
    /// By [`Outcome`].
    pub counters: Vec<u64>,
    /// The round and the count of each source's budget.
    pub budgets: BTreeMap<u32, (u32, u32)>,
    /// By CPU and counter: the last number that was given to a replicated packet.
    pub numbers: BTreeMap<(u32, u32), u32>,
    /// Stands for the random number from which the first CPU starts a counter.
    pub first_number: u32,
    /// The CPU on which the next frame arrives.
    pub cpu: u32,
    pub events: VecDeque<Event>,
    /// The size of `xtr_events` in bytes.
    pub events_size: usize,
    pub misses: Ring,
    pub slow: Ring,
}

impl Default for Maps {
    /// Empty maps, with rings of the sizes that the loader gives them.
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            interfaces: BTreeMap::new(),
            remote: Eids::default(),
            local: Eids::default(),
            channels: BTreeMap::new(),
            clients: Eids::default(),
            cohorts: vec![Cohort::default()],
            sets: vec![Set::default()],
            hops: vec![bytemuck::Zeroable::zeroed()],
            stations: vec![Station::default()],
            peers: BTreeMap::new(),
            devices: BTreeSet::new(),
            counters: vec![0; Outcome::ALL.len()],
            budgets: BTreeMap::new(),
            numbers: BTreeMap::new(),
            first_number: 0,
            cpu: 0,
            events: VecDeque::new(),
            events_size: 256 << 10,
            misses: Ring::new(512 << 10),
            slow: Ring::new(2 << 20),
        }
    }
}

impl Maps {
    pub(super) fn add(&mut self, outcome: Outcome, count: u64) {
        self.counters[outcome as usize] += count;
    }

    /// Whether a ring has something for the controller.
    pub(crate) fn has_news(&self) -> bool {
        !(self.events.is_empty() && self.misses.is_empty() && self.slow.is_empty())
    }
}
