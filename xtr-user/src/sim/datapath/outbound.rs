//! The maps that encapsulation reads: EID → cohort → set → hops.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
};

use xtr_common::{Cohort, DATA_PORT, Entry, Hop, MAX_COPIES, Set, mode, remote};

use super::{UNDERLAY, UNDERLAY_MAC, UNDERLAY_MTU, entry, insert};
use crate::{
    config::xtr::Xtr,
    control::plane::{CohortId, Destination, ForwardingMode, Links, Peer, Plan, Route},
    sim::kernel::{Maps, parse::ETH},
    wire::{
        IpEid,
        packet::{self, Packet, link},
    },
};

/// The hop from one of our RLOCs to another router's. `None` if their families differ.
pub fn tunnel_hop(source: IpAddr, rloc: IpAddr) -> Option<Hop> {
    /// The bytes of an IPv4 header that each packet fills in: its length, TTL and checksum.
    const VARYING: [usize; 5] = [2, 3, 8, 10, 11];
    let udp = [0, DATA_PORT, 0, 0].map(u16::to_be_bytes);
    let outer = Packet::new(source, rloc, packet::UDP, udp.as_flattened())?;
    let frame = link::frame(UNDERLAY_MAC, UNDERLAY_MAC, &outer);
    let mut hop: Hop = bytemuck::Zeroable::zeroed();
    hop.header[..frame.len()].copy_from_slice(&frame);
    if rloc.is_ipv4() {
        let ip = &mut hop.header[ETH..ETH + 20];
        for at in VARYING {
            ip[at] = 0;
        }
        let words = ip.as_chunks().0.iter();
        hop.partial_sum = words.map(|&word| u32::from(u16::from_ne_bytes(word))).sum();
    }
    hop.overhead = packet::overhead(rloc) as u32;
    hop.mtu = UNDERLAY_MTU - hop.overhead as u16;
    hop.port = UNDERLAY.0.into();
    Some(hop)
}

#[derive(Default)]
pub struct Outbound {
    rlocs: Vec<IpAddr>,
    /// The gateway's own addresses and prefixes, which no mapping overrides.
    fixed: BTreeSet<IpEid>,
    /// The slot of each cohort, and whether it is tracked.
    cohorts: BTreeMap<CohortId, (u32, bool)>,
    ids: BTreeMap<u32, CohortId>,
    sets: HashMap<Plan, u32>,
    /// By set: the copies that are the controller's to make.
    remainders: BTreeMap<u32, Vec<IpAddr>>,
    /// The slot of the hop to each RLOC; 0 where XDP cannot send.
    hops: BTreeMap<IpAddr, u16>,
}

impl Outbound {
    pub fn open(maps: &mut Maps, xtr: &Xtr, links: &Links) -> Self {
        maps.sets[0].mode = mode::SLOW;
        let own = links.access.iter().flat_map(|link| {
            let own = links.own_addresses(link.instance);
            own.map(|address| (IpEid::host(link.instance, address), remote::NATIVE))
        });
        let sites = xtr.eids.iter().map(|site| (site.prefix, remote::SITE));
        let mut fixed = BTreeSet::new();
        for (eid, kind) in sites.chain(own) {
            maps.remote.put(eid, Some(entry(kind, 0)));
            fixed.insert(eid);
        }
        Self {
            rlocs: links.rlocs.clone(),
            fixed,
            ..Self::default()
        }
    }

    pub fn source_toward(&self, address: IpAddr) -> Option<IpAddr> {
        let mut own = self.rlocs.iter().copied();
        own.find(|own| own.is_ipv4() == address.is_ipv4())
    }

    fn put(&self, maps: &mut Maps, destination: Destination, entry: Option<Entry>) {
        match destination {
            Destination::Prefix(eid) if self.fixed.contains(&eid) => {}
            Destination::Prefix(eid) => maps.remote.put(eid, entry),
            Destination::Channel { source, group } => {
                let key = (group.instance, source, group.address);
                match entry {
                    Some(entry) => maps.channels.insert(key, entry),
                    None => maps.channels.remove(&key),
                };
            }
        }
    }

    pub fn route(&self, maps: &mut Maps, destination: Destination, route: Option<Route>) {
        let entry = route.map(|route| match route {
            Route::Cohort(id) => {
                let slot = self.cohorts.get(&id).map_or(0, |&(slot, _)| slot);
                entry(remote::COHORT, slot)
            }
            Route::Native => entry(remote::NATIVE, 0),
            Route::Drop => entry(remote::DROP, 0),
            Route::Refuse => entry(remote::REFUSE, 0),
            Route::Ask => entry(remote::ASK, 0),
        });
        self.put(maps, destination, entry);
    }

    pub fn watch(&self, maps: &mut Maps, destination: Destination) {
        let entry = match destination {
            Destination::Prefix(eid) => {
                let mut all = maps.remote.iter();
                all.find(|(known, _)| *known == eid).map(|(_, entry)| entry)
            }
            Destination::Channel { source, group } => {
                let key = (group.instance, source, group.address);
                maps.channels.get(&key).copied()
            }
        };
        if let Some(mut entry) = entry {
            entry.watched = 1;
            self.put(maps, destination, Some(entry));
        }
    }

    pub fn cohort(&mut self, maps: &mut Maps, id: CohortId, plan: Option<Plan>) {
        let old = self.cohorts.remove(&id).map(|(slot, _)| slot);
        if let Some(plan) = plan {
            let slot = old.unwrap_or_else(|| insert(&mut maps.cohorts, Cohort::default()));
            self.cohorts.insert(id, (slot, plan.tracked));
            self.ids.insert(slot, id);
            let index = self.set(maps, plan);
            let set = &maps.sets[index as usize];
            // A window of one RSU goes through its set too, where its packets are numbered.
            let single = set.count == 1 && set.mode == mode::BALANCE;
            maps.cohorts[slot as usize].route = xtr_common::Route {
                set: index,
                hop: if single { set.hops[0] } else { 0 },
                version: set.version,
            };
        } else if let Some(slot) = old {
            self.ids.remove(&slot);
        }
        maps.settings.tracks = self.cohorts.values().any(|&(_, tracked)| tracked).into();
    }

    pub fn watch_cohort(&self, maps: &mut Maps, id: CohortId) {
        if let Some(&(slot, _)) = self.cohorts.get(&id) {
            maps.cohorts[slot as usize].watched = 1;
        }
    }

    pub fn cohort_at(&self, slot: u32) -> Option<CohortId> {
        self.ids.get(&slot).copied()
    }

    pub fn remainder(&self, set: u32) -> Vec<IpAddr> {
        self.remainders.get(&set).cloned().unwrap_or_default()
    }

    /// The modelled underlay sends no ICMP errors, so a peer's MTU is never learnt.
    pub fn peer(&mut self, maps: &mut Maps, rloc: IpAddr, peer: Option<Peer>) {
        if peer.is_some() {
            maps.peers.entry(rloc).or_default();
        } else {
            maps.peers.remove(&rloc);
        }
        if let slot @ 1.. = self.hop(maps, rloc) {
            maps.hops[usize::from(slot)].nonce = peer.unwrap_or_default().nonce;
        }
    }

    fn hop(&mut self, maps: &mut Maps, rloc: IpAddr) -> u16 {
        let source = self.source_toward(rloc);
        let source = source.filter(|_| !self.rlocs.contains(&rloc));
        *self.hops.entry(rloc).or_insert_with(|| {
            let hop = source.and_then(|source| tunnel_hop(source, rloc));
            hop.map_or(0, |hop| insert(&mut maps.hops, hop) as u16)
        })
    }

    /// The slot of a plan's set.
    fn set(&mut self, maps: &mut Maps, plan: Plan) -> u32 {
        if let Some(&slot) = self.sets.get(&plan) {
            return slot;
        }
        let mut set = Set {
            version: plan.version,
            tracked: plan.tracked.into(),
            mtu: u16::MAX,
            one_port: 1,
            ..Set::default()
        };
        let (mut hops, mut remainder) = (Vec::new(), Vec::new());
        match &plan.mode {
            ForwardingMode::Balance(shares) => {
                set.mode = mode::BALANCE;
                for (bound, &(rloc, share)) in set.bounds.iter_mut().zip(shares) {
                    *bound = share;
                    hops.push(self.hop(maps, rloc));
                }
            }
            ForwardingMode::Replicate(rlocs) => {
                for &rloc in rlocs {
                    match self.hop(maps, rloc) {
                        hop @ 1.. if hops.len() < MAX_COPIES => hops.push(hop),
                        _ => remainder.push(rloc),
                    }
                }
                set.mode = match hops.len() {
                    0 => mode::SLOW,
                    _ => mode::REPLICATE,
                };
                set.remainder = (!remainder.is_empty()).into();
            }
        }
        set.count = hops.len() as u8;
        for (index, &slot) in hops.iter().enumerate().filter(|(_, slot)| **slot != 0) {
            (set.hops[index], set.ports[index]) = (slot, UNDERLAY.0);
            set.mtu = set.mtu.min(maps.hops[usize::from(slot)].mtu);
        }
        let slot = insert(&mut maps.sets, set);
        self.remainders.insert(slot, remainder);
        self.sets.insert(plan, slot);
        slot
    }
}
