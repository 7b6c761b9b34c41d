//! What is registered for each EID, and when it expires.

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr},
};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::{
    Millis,
    index::Index,
    journal::Ticket,
    key::{Key, holds_position},
    prefix::Prefix,
    shards::Slot,
    sites::{Fingerprint, SiteId},
};
use crate::{
    geo,
    wire::{
        Address, Locator, NegativeAction, Record, Ttl,
        auth::{Authentication, Form},
    },
};

/// Registrants of one EID. Their IPv6 RLOCs still fit in one datagram.
pub const MAX_PARTS: usize = 2048;

/// As bytes, since a `u128` would pad every entry to 16 bytes.
pub type XtrId = [u8; 16];

/// How to sign for a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Signing {
    pub key: Fingerprint,
    pub key_id: u8,
    pub form: Form,
}

impl Signing {
    pub fn authentication(self) -> Authentication {
        Authentication::new(self.key_id, self.form)
    }
}

/// Which of a mapping's parts a register sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// The one registration without merge, whoever made it last.
    Whole,
    Xtr(XtrId),
    Source(IpAddr),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub merge: bool,
    pub proxy_reply: bool,
    pub lisp_sec: bool,
    pub use_ttl: bool,
}

/// What a registrant says of an EID.
#[derive(Clone, Debug, PartialEq)]
pub struct Content {
    pub locators: SmallVec<[Locator; 1]>,
    pub ttl: Ttl,
    pub version: u16,
    pub action: NegativeAction,
    pub holds_position: bool,
}

impl From<&Record> for Content {
    fn from(record: &Record) -> Self {
        let locators = &record.locators;
        // RFC 9301 §5.4: these flags are the ETR's own, and a proxy clears them.
        let proxied = |locator: &Locator| Locator {
            local: false,
            probed: false,
            ..locator.clone()
        };
        Self {
            locators: locators.iter().map(proxied).collect(),
            ttl: record.ttl,
            version: record.version,
            action: match locators.is_empty() {
                true => record.action,
                false => NegativeAction::NoAction,
            },
            holds_position: locators.iter().any(|one| holds_position(&one.address)),
        }
    }
}

impl Content {
    pub fn record(&self, key: &Key) -> Record {
        Record {
            action: self.action,
            version: self.version,
            ..Record::new(key.eid(), self.ttl, self.locators.to_vec())
        }
    }

    /// Whether it says where the EID is on the globe, and nothing of how to reach it.
    pub fn is_only_position(&self) -> bool {
        let lone = |address: &Address| {
            address.position().is_some()
                && address.ip().is_none()
                && address.name().is_none()
                && address.rle().is_none()
                && address.elp().is_none()
        };
        self.holds_position && self.locators.iter().all(|locator| lone(&locator.address))
    }

    pub fn rlocs(&self) -> impl Iterator<Item = IpAddr> {
        (self.locators.iter()).filter_map(|locator| locator.address.ip())
    }

    pub fn has_rle(&self) -> bool {
        (self.locators.iter()).any(|locator| locator.address.rle().is_some())
    }
}

/// One registrant's share of a mapping.
#[derive(Clone, Debug)]
pub struct Part {
    pub content: Content,
    pub flags: Flags,
    pub wants_notify: bool,
    pub xtr_id: Option<XtrId>,
    pub source: IpAddr,
    pub port: u16,
    pub site: SiteId,
    pub signing: Signing,
    /// When it was last registered, in microseconds since 1970.
    pub stamp: u64,
    pub expires: Millis,
    /// The write that makes it durable.
    pub ticket: Ticket,
    /// Read from the store, and not refreshed here since.
    pub adopted: bool,
}

impl Part {
    pub fn registrant(&self) -> Place {
        self.xtr_id.map_or(Place::Source(self.source), Place::Xtr)
    }

    pub fn place(&self) -> Place {
        match self.flags.merge {
            true => self.registrant(),
            false => Place::Whole,
        }
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.source, self.port)
    }

    /// Whether a reader could tell the two apart.
    pub fn says_the_same(&self, other: &Self) -> bool {
        self.content == other.content && self.flags == other.flags && self.site == other.site
    }
}

#[derive(Default)]
pub struct Mapping {
    pub parts: SmallVec<[Part; 1]>,
    /// No part expires before this. Refreshes leave it alone, so they never touch the timers.
    timer: Millis,
}

impl Mapping {
    pub fn part(&self, place: Place) -> Option<&Part> {
        self.parts.iter().find(|part| part.place() == place)
    }

    pub fn part_mut(&mut self, place: Place) -> Option<&mut Part> {
        self.parts.iter_mut().find(|part| part.place() == place)
    }

    /// The parts that answers are made of. A registration without merge stands for the whole
    /// mapping, but for positions; the merged parts wait beneath it.
    pub fn active(&self) -> impl Iterator<Item = &Part> {
        let routes = |part: &Part| !part.content.is_only_position();
        let whole = self.part(Place::Whole).is_some_and(routes);
        (self.parts.iter()).filter(move |part| !(whole && part.flags.merge && routes(part)))
    }

    /// Whether it only adds a position to the mapping around it, as a vehicle does inside a
    /// roaming prefix.
    pub fn is_rider(&self) -> bool {
        (self.parts.iter()).all(|part| part.flags.merge && part.content.is_only_position())
    }
}

#[derive(Default)]
pub struct Table {
    pub mappings: Index<Mapping>,
    pub parts: usize,
    /// By instance.
    pub circles: HashMap<u32, geo::Index<Slot>>,
    pub riders: BTreeSet<Prefix>,
    /// The mappings whose order may depend on positions.
    pub merged_lists: BTreeSet<Key>,
    /// The AFI lists, under each of their items.
    pub listed: BTreeSet<(Key, Slot)>,
    pub instance_ranges: BTreeSet<Slot>,
    timers: BTreeSet<(Millis, Slot)>,
}

impl Table {
    pub fn part(&self, key: &Key, place: Place) -> Option<&Part> {
        self.mappings.get(key)?.1.part(place)
    }

    /// Sets or removes one part.
    pub fn set(&mut self, key: &Key, place: Place, part: Option<Part>) {
        let (slot, mapping) = self.mappings.entry(key);
        let count = mapping.parts.len();
        match (mapping.parts.iter().position(|p| p.place() == place), part) {
            (Some(at), Some(part)) => mapping.parts[at] = part,
            (Some(at), None) => drop(mapping.parts.remove(at)),
            (None, part) => mapping.parts.extend(part),
        }
        self.parts = self.parts + mapping.parts.len() - count;
        let gone = mapping.parts.is_empty();
        let mut lists = (mapping.parts.iter()).filter(|p| p.flags.merge && p.content.has_rle());
        match lists.nth(1).is_some() && !key.is_multicast() {
            true => self.merged_lists.insert(key.clone()),
            false => self.merged_lists.remove(key),
        };
        if let Key::Prefix(prefix) = key {
            match !gone && mapping.is_rider() {
                true => self.riders.insert(*prefix),
                false => self.riders.remove(prefix),
            };
        }
        for member in key.members() {
            match gone {
                true => self.listed.remove(&(member, slot)),
                false => self.listed.insert((member, slot)),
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
        self.arm(slot);
        if gone {
            self.mappings.remove(slot);
        }
    }

    /// Sets the mapping's timer to its first expiry.
    pub fn arm(&mut self, slot: Slot) {
        let Some(mapping) = self.mappings.at_mut(slot) else {
            return;
        };
        self.timers.remove(&(mapping.timer, slot));
        if let Some(first) = mapping.parts.iter().map(|part| part.expires).min() {
            mapping.timer = first;
            self.timers.insert((first, slot));
        }
    }

    pub fn next_timer(&self) -> Option<(Millis, Slot)> {
        self.timers.first().copied()
    }
}
