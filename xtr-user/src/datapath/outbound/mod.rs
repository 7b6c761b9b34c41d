//! The maps that encapsulation reads: EID → cohort → set → hops.

mod next_hops;
mod replication_maps;
mod sets;

use std::{
    collections::{HashMap, HashSet},
    mem::offset_of,
    net::IpAddr,
    rc::Rc,
};

use anyhow::Result;
use aya::maps::{self, MapData};
use xtr_common::{Channel, Cohort, Entry, remote};

use self::{next_hops::NextHops, sets::Sets};
use super::{
    eids::{Eids, entry, narrow, wide},
    environment::Environment,
    network::NextHop,
    programs::Programs,
    shared::Plain,
    slots::Table,
};
use crate::{
    control::plane::{CohortId, Destination, Host, Peer, Plan, Route},
    wire::IpEid,
};

/// Owns the kernel's map-cache and its cohorts.
pub struct Outbound {
    eids: Eids,
    channels: maps::HashMap<MapData, Plain<Channel>, Plain<Entry>>,
    /// The kind of entry for each of the gateway's own addresses, its site's prefixes and its local
    /// networks. No mapping for the same prefix overrides these.
    fixed: HashMap<IpEid, u16>,
    /// The mappings that fixed entries hide, to be written when those go.
    hidden: HashMap<IpEid, Entry>,
    /// Written by an earlier process, and not since.
    inherited: HashSet<Destination>,
    pub table: Table<Cohort>,
    /// The slot and plan of each cohort. Slot 0, for one that found no room, sends every packet to
    /// the controller.
    cohorts: HashMap<CohortId, (u32, Rc<Plan>)>,
    /// The cohort in each slot.
    ids: HashMap<u32, CohortId>,
    /// The number of cohorts whose packets' outer source XDP reports.
    tracked: usize,
    pub sets: Sets,
    next_hops: NextHops,
}

fn channel(source: IpAddr, group: Host) -> Plain<Channel> {
    Plain(Channel {
        instance: group.instance,
        source: wide(source),
        group: wide(group.address),
    })
}

impl Outbound {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            eids: Eids::open(programs, "xtr_")?,
            channels: programs.map("xtr_channels")?.try_into()?,
            fixed: HashMap::new(),
            hidden: HashMap::new(),
            inherited: HashSet::new(),
            table: Table::open(programs, "xtr_groups")?,
            cohorts: HashMap::new(),
            ids: HashMap::new(),
            tracked: 0,
            sets: Sets::open(programs)?,
            next_hops: NextHops::open(programs)?,
        })
    }

    /// The entries of an earlier process. Those not written again by [`Self::sweep`] are removed.
    pub fn inherit(&mut self) -> Vec<(Destination, Entry)> {
        let prefixes = self
            .eids
            .dump()
            .into_iter()
            .map(|(eid, entry)| (Destination::Prefix(eid), entry));
        let channels = self.channels.iter().flatten().map(|(Plain(key), entry)| {
            let group = Host {
                instance: key.instance,
                address: narrow(key.group),
            };
            (
                Destination::Channel {
                    source: narrow(key.source),
                    group,
                },
                entry.0,
            )
        });
        let all: Vec<_> = prefixes.chain(channels).collect();
        self.inherited = all.iter().map(|(destination, _)| *destination).collect();
        all
    }

    pub fn sweep(&mut self, env: &mut Environment) {
        for destination in std::mem::take(&mut self.inherited) {
            self.put(env, destination, None);
        }
        self.table.slots.release_inherited();
        self.sets.release_inherited();
        self.next_hops.sweep();
    }

    fn put(&mut self, env: &mut Environment, destination: Destination, entry: Option<Entry>) {
        self.inherited.remove(&destination);
        let written = match (destination, entry) {
            (Destination::Prefix(eid), _) => self.eids.put(eid, entry),
            (Destination::Channel { source, group }, Some(entry)) => {
                self.channels
                    .insert(channel(source, group), Plain(entry), 0)
            }
            (Destination::Channel { source, group }, None) => {
                self.channels.remove(&channel(source, group)).or(Ok(()))
            }
        };
        env.faults.check(
            "map_cache_full",
            written.map_err(|cause| {
                format!("the kernel's map-cache took no more ({cause}); raise [xtr.limits]")
            }),
        );
    }

    fn is_fixed(&self, destination: Destination) -> bool {
        matches!(destination, Destination::Prefix(eid) if self.fixed.contains_key(&eid))
    }

    /// Writes an entry of the map-cache, or with `None` removes it.
    pub fn route(&mut self, env: &mut Environment, destination: Destination, route: Option<Route>) {
        let entry = route.map(|route| match route {
            Route::Cohort(id) => entry(
                remote::COHORT,
                self.cohorts.get(&id).map_or(0, |&(slot, _)| slot),
            ),
            Route::Native => entry(remote::NATIVE, 0),
            Route::Drop => entry(remote::DROP, 0),
            Route::Refuse => entry(remote::REFUSE, 0),
            Route::Ask => entry(remote::ASK, 0),
        });
        match (destination, entry) {
            _ if !self.is_fixed(destination) => self.put(env, destination, entry),
            (Destination::Prefix(eid), Some(entry)) => _ = self.hidden.insert(eid, entry),
            (Destination::Prefix(eid), None) => _ = self.hidden.remove(&eid),
            (Destination::Channel { .. }, _) => {}
        }
    }

    /// Whether XDP leaves the packets for an address to the kernel.
    pub fn is_native(&self, instance: u32, address: IpAddr) -> bool {
        let entry = self.eids.longest_match(instance, address);
        entry.is_some_and(|entry| entry.kind == remote::NATIVE)
    }

    /// Has XDP report the next packet for an entry.
    pub fn watch(&mut self, env: &mut Environment, destination: Destination) {
        let entry = match destination {
            Destination::Prefix(eid) => self.eids.get(eid),
            Destination::Channel { source, group } => self
                .channels
                .get(&channel(source, group), 0)
                .ok()
                .map(|entry| entry.0),
        };
        if let Some(entry) = entry.filter(|_| !self.is_fixed(destination)) {
            self.put(
                env,
                destination,
                Some(Entry {
                    watched: 1,
                    ..entry
                }),
            );
        }
    }

    /// XDP has reported a packet for a watched entry, and stopped watching it.
    pub fn used(&self, destination: Destination) {
        if let Destination::Prefix(eid) = destination {
            self.eids.used(eid);
        }
    }

    /// Makes a cohort follow a plan, or with `None` removes it.
    pub fn set_cohort(&mut self, env: &mut Environment, id: CohortId, plan: Option<Plan>) {
        let old = self.cohorts.remove(&id);
        if let Some(plan) = plan {
            let plan = self.sets.acquire(env, &mut self.next_hops, plan);
            let slot = match &old {
                Some((slot, _)) => *slot,
                None => self.table.insert(Cohort::default()).unwrap_or_else(|| {
                    env.faults.note(
                        "groups_full",
                        "a cohort takes the slow path; raise `groups` under [xtr.limits]",
                    );
                    0
                }),
            };
            if slot != 0 {
                self.point(slot, &plan);
                self.ids.insert(slot, id);
            }
            self.tracked += usize::from(plan.tracked);
            self.cohorts.insert(id, (slot, plan));
        } else if let Some((slot, _)) = &old {
            self.ids.remove(slot);
            self.table.slots.free(*slot);
        }
        if let Some((_, plan)) = old {
            self.tracked -= usize::from(plan.tracked);
            self.sets.release(&mut self.next_hops, &plan);
        }
    }

    pub fn watch_cohort(&self, id: CohortId) {
        if let Some(&(slot, _)) = self.cohorts.get(&id) {
            self.table
                .values
                .store(slot, offset_of!(Cohort, watched), 1);
        }
    }

    pub fn cohort_at(&self, slot: u32) -> Option<CohortId> {
        self.ids.get(&slot).copied()
    }

    pub fn cohort_count(&self) -> usize {
        self.cohorts.len()
    }

    /// The cohort that the kernel's map-cache puts a host in, and that cohort's plan.
    pub fn cohort_of(&self, host: Host) -> Option<(CohortId, &Plan)> {
        let entry = self
            .eids
            .look_up(host)
            .filter(|entry| entry.kind == remote::COHORT)?;
        let id = *self.ids.get(&entry.target)?;
        Some((id, &self.cohorts.get(&id)?.1))
    }

    /// Whether an RLOC is a locator of a cached mapping.
    pub fn is_peer(&self, rloc: IpAddr) -> bool {
        self.next_hops.is_peer(rloc)
    }

    /// Whether XDP must look at the source of each decapsulated packet.
    pub fn tracks(&self) -> bool {
        self.tracked > 0
    }

    pub fn peer(&mut self, env: &mut Environment, rloc: IpAddr, peer: Option<Peer>) {
        if self.next_hops.set_peer(env, rloc, peer) {
            self.rebuild(env, &[rloc]);
        }
    }

    pub fn neighbour_changed(&mut self, env: &mut Environment, ifindex: u32, address: IpAddr) {
        let changed = self.next_hops.neighbour_changed(env, ifindex, address);
        self.rebuild(env, &changed);
    }

    /// Makes new sets in place of those that lead to these RLOCs, and moves their cohorts over.
    fn rebuild(&mut self, env: &mut Environment, rlocs: &[IpAddr]) {
        if rlocs.is_empty() {
            return;
        }
        self.sets.rebuild(env, &self.next_hops, |plan, _| {
            plan.mode.rlocs().iter().any(|rloc| rlocs.contains(rloc))
        });
        self.point_cohorts();
    }

    fn point_cohorts(&self) {
        for (slot, plan) in self.cohorts.values().filter(|(slot, _)| *slot != 0) {
            self.point(*slot, plan);
        }
    }

    /// Moves a cohort to the set of a plan, in one store.
    fn point(&self, slot: u32, plan: &Plan) {
        let route = bytemuck::must_cast(self.sets.route(plan));
        self.table
            .values
            .store_wide(slot, offset_of!(Cohort, route), route);
    }

    fn write_fixed(&mut self, env: &mut Environment) {
        let instances: HashSet<u32> = env.links.access.iter().map(|link| link.instance).collect();
        let own = instances.iter().flat_map(|&instance| {
            let addresses = env.links.own_addresses(instance);
            addresses.map(move |address| IpEid::host(instance, address))
        });
        let native = own.chain(env.network.local_networks().iter().copied());
        let sites = env.xtr.eids.iter().map(|site| (site.prefix, remote::SITE));
        let fixed: HashMap<_, _> = sites
            .chain(native.map(|eid| (eid, remote::NATIVE)))
            .collect();
        let old = std::mem::replace(&mut self.fixed, fixed.clone());
        for &eid in old.keys().filter(|eid| !fixed.contains_key(eid)) {
            let mapping = self.hidden.remove(&eid);
            self.put(env, Destination::Prefix(eid), mapping);
        }
        for (&eid, &kind) in &fixed {
            let destination = Destination::Prefix(eid);
            if !old.contains_key(&eid)
                && !self.inherited.contains(&destination)
                && let Some(mapping) = self.eids.get_own(eid)
            {
                self.hidden.insert(eid, mapping);
            }
            if old.get(&eid) != Some(&kind) {
                self.put(env, destination, Some(entry(kind, 0)));
            }
        }
    }

    /// Follows the settings and the network. `gone` are the interfaces that the kernel has taken
    /// out of every devmap.
    pub fn synchronise(&mut self, env: &mut Environment, gone: &[u32]) {
        self.write_fixed(env);
        self.sets.forget_devices(gone);
        let changed = self.next_hops.look_up_again(env);
        self.rebuild(env, &changed);
    }

    /// Follows unannounced changes of routes, and retries the sets that found no room.
    pub fn tick(&mut self, env: &mut Environment) {
        let changed = self.next_hops.tick(env);
        self.rebuild(env, &changed);
        if self
            .sets
            .rebuild(env, &self.next_hops, |_, lacked_room| lacked_room)
        {
            self.point_cohorts();
        }
    }

    /// Where data packets for an RLOC go, and the longest packet that they can carry.
    pub fn next_hop(&self, env: &Environment, rloc: IpAddr) -> Option<(NextHop, usize)> {
        let next_hop = self.next_hops.get(env, rloc)?;
        Some((next_hop, self.next_hops.inner_mtu(rloc, &next_hop).into()))
    }

    pub fn describe_next_hop(
        &self,
        env: &Environment,
        rloc: IpAddr,
    ) -> crate::status::datapath::NextHop {
        self.next_hops.describe(env, rloc)
    }
}
