//! A table keyed by EID: a hash for hosts and a trie for prefixes, in each family.

use std::net::{IpAddr, Ipv6Addr};

use anyhow::Result;
use aya::maps::{
    HashMap, MapData, MapError,
    lpm_trie::{Key, LpmTrie},
};
use bytemuck::Pod;
use ipnet::IpNet;
use xtr_common::{Eid4, Eid6, Entry, Ipv4, Ipv6};

use super::{programs::Programs, shared::Plain, shortcuts::Shortcuts};
use crate::{control::plane::Host, wire::IpEid};

const INSTANCE_BITS: u32 = u32::BITS;

/// An address as the maps hold one of either family: IPv4 in its IPv4-mapped form.
pub fn wide(address: IpAddr) -> Ipv6 {
    match address {
        IpAddr::V4(address) => Ipv6 {
            octets: address.to_ipv6_mapped().octets(),
        },
        IpAddr::V6(address) => Ipv6 {
            octets: address.octets(),
        },
    }
}

/// The reverse of [`wide`].
pub fn narrow(address: Ipv6) -> IpAddr {
    Ipv6Addr::from(address.octets).to_canonical()
}

/// An entry that is not watched.
pub fn entry(kind: u16, target: u32) -> Entry {
    Entry {
        kind,
        watched: 0,
        target,
    }
}

/// The instance leads a trie's key, and always matches in full.
pub fn trie_key<K: Pod>(key: K, prefix_len: u8) -> Key<Plain<K>> {
    Key::new(INSTANCE_BITS + u32::from(prefix_len), Plain(key))
}

enum MapKey {
    V4(Eid4),
    V6(Eid6),
}

fn map_key(instance: u32, address: IpAddr) -> MapKey {
    match address {
        IpAddr::V4(address) => MapKey::V4(Eid4 {
            instance,
            address: Ipv4 {
                octets: address.octets(),
            },
        }),
        IpAddr::V6(_) => MapKey::V6(Eid6 {
            instance,
            address: wide(address),
        }),
    }
}

/// The two maps of one address family.
struct Family<K> {
    hosts: HashMap<MapData, Plain<K>, Plain<Entry>>,
    nets: LpmTrie<MapData, Plain<K>, Plain<Entry>>,
}

impl<K: Pod> Family<K> {
    /// The length of a host's prefix.
    const BITS: u8 = (size_of::<K>() as u32 * 8 - INSTANCE_BITS) as u8;

    fn open(programs: &mut Programs, stem: &str, version: u8) -> Result<Self> {
        let hosts = programs.map(&format!("{stem}hosts{version}"))?.try_into()?;
        Ok(Self {
            hosts,
            nets: programs.map(&format!("{stem}nets{version}"))?.try_into()?,
        })
    }

    fn get(&self, key: K, len: u8) -> Option<Entry> {
        let found = if len == Self::BITS {
            self.hosts.get(&Plain(key), 0)
        } else {
            self.nets.get(&trie_key(key, len), 0)
        };
        found.ok().map(|entry| entry.0)
    }

    /// The entry that XDP finds for an address.
    fn longest_match(&self, key: K) -> Option<Entry> {
        let covering = || self.nets.get(&trie_key(key, Self::BITS), 0).ok();
        (self.get(key, Self::BITS)).or_else(|| covering().map(|entry| entry.0))
    }

    fn put(&mut self, key: K, len: u8, entry: Option<Entry>) -> Result<(), MapError> {
        // Removing what is not there is no fault.
        match (len == Self::BITS, entry) {
            (true, Some(entry)) => self.hosts.insert(Plain(key), Plain(entry), 0),
            (false, Some(entry)) => self.nets.insert(&trie_key(key, len), Plain(entry), 0),
            (true, None) => self.hosts.remove(&Plain(key)).or(Ok(())),
            (false, None) => self.nets.remove(&trie_key(key, len)).or(Ok(())),
        }
    }

    fn dump(&self) -> impl Iterator<Item = (K, u8, Entry)> {
        let hosts = self
            .hosts
            .iter()
            .flatten()
            .map(|(key, entry)| (key.0, Self::BITS, entry.0));
        let nets = self.nets.iter().flatten().map(|(key, entry)| {
            (
                key.data().0,
                key.prefix_len().saturating_sub(INSTANCE_BITS) as u8,
                entry.0,
            )
        });
        hosts.chain(nets)
    }
}

/// The maps of one table: either the map-cache, or the EIDs behind this router.
pub struct Eids {
    v4: Family<Eid4>,
    v6: Family<Eid6>,
    shortcuts: Shortcuts,
}

impl Eids {
    /// The names of the table's maps start with `stem`.
    pub fn open(programs: &mut Programs, stem: &str) -> Result<Self> {
        Ok(Self {
            v4: Family::open(programs, stem, 4)?,
            v6: Family::open(programs, stem, 6)?,
            shortcuts: Shortcuts::open(programs, &format!("{stem}quick4"))?,
        })
    }

    /// For a prefix that is not there, this gives the entry that covers it; for a host, `None`.
    pub fn get(&self, IpEid { instance, prefix }: IpEid) -> Option<Entry> {
        match map_key(instance, prefix.network()) {
            MapKey::V4(key) => self.v4.get(key, prefix.prefix_len()),
            MapKey::V6(key) => self.v6.get(key, prefix.prefix_len()),
        }
    }

    /// The entry that XDP finds for an address.
    pub fn longest_match(&self, instance: u32, address: IpAddr) -> Option<Entry> {
        match map_key(instance, address) {
            MapKey::V4(key) => self.v4.longest_match(key),
            MapKey::V6(key) => self.v6.longest_match(key),
        }
    }

    /// The entry that XDP would find for an address: the host's own, or else the narrowest prefix's.
    pub fn look_up(&self, Host { instance, address }: Host) -> Option<Entry> {
        let host = IpEid::host(instance, address);
        self.get(host)
            .or_else(|| self.get(IpEid::new(instance, host.prefix.supernet()?)))
    }

    /// The entry of this very prefix, unless it only repeats the entry that covers it.
    pub fn get_own(&self, eid: IpEid) -> Option<Entry> {
        let wider = eid.prefix.supernet();
        let covering = wider.and_then(|prefix| self.get(IpEid::new(eid.instance, prefix)));
        self.get(eid).filter(|entry| Some(*entry) != covering)
    }

    /// Writes an entry, or with `None` removes it.
    pub fn put(&mut self, eid: IpEid, entry: Option<Entry>) -> Result<(), MapError> {
        let stored = self.store(eid, entry);
        self.write_shortcut(eid, entry.filter(|_| stored.is_ok()));
        stored
    }

    /// Gives a host its shortcut back, now that the kernel has stopped watching it.
    pub fn used(&self, eid: IpEid) {
        self.write_shortcut(eid, self.get(eid));
    }

    fn write_shortcut(&self, eid: IpEid, entry: Option<Entry>) {
        if let (0, IpAddr::V4(address), 32) =
            (eid.instance, eid.prefix.addr(), eid.prefix.prefix_len())
        {
            self.shortcuts.put(
                Ipv4 {
                    octets: address.octets(),
                },
                entry,
            );
        }
    }

    fn store(
        &mut self,
        IpEid { instance, prefix }: IpEid,
        entry: Option<Entry>,
    ) -> Result<(), MapError> {
        match map_key(instance, prefix.network()) {
            MapKey::V4(key) => self.v4.put(key, prefix.prefix_len(), entry),
            MapKey::V6(key) => self.v6.put(key, prefix.prefix_len(), entry),
        }
    }

    pub fn dump(&self) -> Vec<(IpEid, Entry)> {
        let v4 = self
            .v4
            .dump()
            .map(|(key, len, entry)| (key.instance, IpAddr::from(key.address.octets), len, entry));
        let v6 = self
            .v6
            .dump()
            .map(|(key, len, entry)| (key.instance, IpAddr::from(key.address.octets), len, entry));
        let all = v4.chain(v6).filter_map(|(instance, address, len, entry)| {
            Some((IpEid::new(instance, IpNet::new(address, len).ok()?), entry))
        });
        all.collect()
    }
}
