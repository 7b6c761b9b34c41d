//! What is registered for each EID, the indexes that find it, and when it expires.

use std::{collections::BTreeSet, net::IpAddr};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::{
    clock::Millis, ids::Place, index::Index, key::Key, prefix::Prefix, registration::Registration,
    shards::Slot, standby::Standbys,
};
use crate::geo;

/// Routers that may merge into one EID. Their IPv6 RLOCs still fit in one datagram.
pub const MAX_REGISTRANTS: u16 = 2048;

/// All the registrations of one EID.
#[derive(Default)]
pub struct Mapping {
    pub registrations: SmallVec<[Registration; 1]>,
    /// No registration expires before this. Refreshes leave it alone, so they never touch the timers.
    timer: Millis,
}

impl Mapping {
    pub fn get(&self, place: Place) -> Option<&Registration> {
        self.registrations.iter().find(|it| it.place() == place)
    }

    pub fn get_mut(&mut self, place: Place) -> Option<&mut Registration> {
        (self.registrations.iter_mut()).find(|it| it.place() == place)
    }

    /// The registrations that answers are made of. One without the merge bit stands for the whole
    /// mapping, and hides the merged ones, except those that only give a position.
    pub fn active(&self) -> impl Iterator<Item = &Registration> {
        let routes = |it: &Registration| !it.content.is_only_position();
        let whole = self.get(Place::Whole).is_some_and(routes);
        (self.registrations.iter()).filter(move |it| !(whole && it.flags.merge && routes(it)))
    }

    /// Whether it only adds a position to the mapping around it, and takes its locators from that
    /// one. A vehicle inside a roaming prefix does so.
    pub fn is_dependent(&self) -> bool {
        (self.registrations.iter()).all(|it| it.flags.merge && it.content.is_only_position())
    }
}

/// New contents for some of the places of one mapping. `None` empties a place.
pub type Edit = SmallVec<[(Place, Option<Registration>); 1]>;

#[derive(Default)]
pub struct Table {
    pub mappings: Index<Mapping>,
    pub standbys: Standbys,
    /// How many registrations the mappings hold in all.
    pub registrations: usize,
    /// The mappings whose EID is a point or a circle, by instance.
    pub circles: HashMap<u32, geo::Index<Slot>>,
    /// The prefixes whose mapping [is dependent](Mapping::is_dependent).
    pub dependents: BTreeSet<Prefix>,
    /// The mappings with an RLE from several routers, whose order may depend on their positions.
    pub merged_lists: BTreeSet<Key>,
    /// The mappings whose EID is an AFI list, under each item of the list.
    pub by_list_item: BTreeSet<(Key, Slot)>,
    /// The mappings whose EID is a range of instances.
    pub instance_ranges: BTreeSet<Slot>,
    timers: BTreeSet<(Millis, Slot)>,
}

impl Table {
    pub fn get(&self, key: &Key, place: Place) -> Option<&Registration> {
        self.mappings.get(key)?.1.get(place)
    }

    pub fn apply(&mut self, key: &Key, edit: Edit) {
        for (place, registration) in edit {
            self.set(key, place, registration);
        }
    }

    fn set(&mut self, key: &Key, place: Place, registration: Option<Registration>) {
        if place == Place::Whole && registration.is_none() {
            self.standbys.replace(key, Vec::new());
        }
        let (slot, mapping) = self.mappings.entry(key);
        let all = &mut mapping.registrations;
        self.registrations -= all.len();
        match (all.iter().position(|it| it.place() == place), registration) {
            (Some(at), Some(registration)) => all[at] = registration,
            (Some(at), None) => drop(all.remove(at)),
            (None, registration) => all.extend(registration),
        }
        self.registrations += all.len();
        let gone = all.is_empty();
        let mut lists = (all.iter()).filter(|it| it.flags.merge && it.content.has_rle());
        match lists.nth(1).is_some() && !key.is_multicast() {
            true => self.merged_lists.insert(key.clone()),
            false => self.merged_lists.remove(key),
        };
        if let Key::Prefix(prefix) = key {
            match !gone && mapping.is_dependent() {
                true => self.dependents.insert(*prefix),
                false => self.dependents.remove(prefix),
            };
        }
        self.index_special_key(key, slot, gone);
        self.set_timer(slot);
        if gone {
            self.mappings.remove(slot);
        }
    }

    /// Files a key that [`Index`] cannot match by prefix, or takes it out if it is `gone`.
    fn index_special_key(&mut self, key: &Key, slot: Slot, gone: bool) {
        for member in key.members() {
            match gone {
                true => self.by_list_item.remove(&(member, slot)),
                false => self.by_list_item.insert((member, slot)),
            };
        }
        if key.is_instance_range() {
            match gone {
                true => self.instance_ranges.remove(&slot),
                false => self.instance_ranges.insert(slot),
            };
        }
        if let Some(location) = key.location() {
            let instance = key.anchor().instance;
            let circles = self.circles.entry(instance).or_default();
            match gone {
                true => circles.remove(&location),
                false => circles.insert(location, slot),
            };
            if circles.is_empty() {
                self.circles.remove(&instance);
            }
        }
    }

    /// Sets the mapping's timer to its first expiry.
    pub fn set_timer(&mut self, slot: Slot) {
        let Some(mapping) = self.mappings.at_mut(slot) else {
            return;
        };
        self.timers.remove(&(mapping.timer, slot));
        if let Some(first) = mapping.registrations.iter().map(|it| it.expires).min() {
            mapping.timer = first;
            self.timers.insert((first, slot));
        }
    }

    pub fn next_timer(&self) -> Option<(Millis, Slot)> {
        self.timers.first().copied()
    }

    /// The keys of the merged lists that have an entry whose RLOC is `wanted`.
    pub fn merged_lists_with(&self, wanted: impl Fn(IpAddr) -> bool) -> impl Iterator<Item = &Key> {
        self.merged_lists.iter().filter(move |key| {
            let mapping = self.mappings.get(key).into_iter();
            (mapping.flat_map(|(_, mapping)| &mapping.registrations))
                .flat_map(|registration| &registration.content.locators)
                .flat_map(|locator| locator.address.rle().unwrap_or_default())
                .any(|entry| entry.address.ip().is_some_and(&wanted))
        })
    }

    /// Brings the mappings of a batch of messages into the processor's cache.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a Key>) {
        self.mappings.prefetch(keys, |mapping| {
            // These fields are spread over all the cache lines of a registration.
            let fields = |it: &Registration| {
                let weight = it.content.locators.first().map(|locator| locator.weight);
                (it.stamp, it.site, it.xtr_id, it.content.ttl, weight)
            };
            std::hint::black_box(mapping.registrations.first().map(fields));
        });
    }
}
