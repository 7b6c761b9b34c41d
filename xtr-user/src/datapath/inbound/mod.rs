//! The maps that decapsulation reads: what lies behind this router, and how to reach it.

mod access_hops;
mod petr_clients;

use std::{
    collections::{HashMap, HashSet},
    mem::offset_of,
    net::IpAddr,
};

use anyhow::Result;
use xtr_common::{Entry, Station, local};

use self::{
    access_hops::{AccessHop, AccessHops},
    petr_clients::PetrClients,
};
use super::{
    eids::{Eids, entry, narrow},
    environment::Environment,
    network::Routing,
    programs::Programs,
    slots::Table,
};
use crate::{
    control::plane::{Activity, Attachment, Host},
    wire::IpEid,
};

/// How long a station's packets may stay behind a controller that is not catching up.
const MAX_CATCH_UP_NS: u64 = 500_000_000;
/// Ticks between confirmations of the site's stale neighbours.
const REFRESH_TICKS: u32 = 15;

/// What XDP does with a packet for an EID behind this router.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Delivery {
    /// One of [`local`]'s kinds of entry that have no target.
    Kind(u16),
    Neighbour(AccessHop),
    /// The station's slot.
    Station(u32),
}

/// Owns the table of the EIDs behind this router, and the records of its stations.
pub struct Inbound {
    eids: Eids,
    petr_clients: PetrClients,
    /// What the settings, addresses and routes say.
    configured: HashMap<IpEid, Delivery>,
    /// The hosts of the site that the kernel has resolved.
    neighbours: HashMap<IpEid, AccessHop>,
    /// The routers through which parts of the site are reached.
    gateways: HashSet<(u32, IpAddr)>,
    /// What the kernel's table holds.
    written: HashMap<IpEid, Delivery>,
    /// What an earlier process wrote there, and this one has not written since.
    inherited: HashSet<IpEid>,
    hops: AccessHops,
    pub table: Table<Station>,
    /// The slot of each station, and where it is while it is here.
    stations: HashMap<Host, (u32, Option<Attachment>)>,
    /// New stations, whose earlier packets may still be in the ring.
    undrained: Vec<u32>,
    ticks: u32,
}

impl Inbound {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            eids: Eids::open(programs, "xtr_own_")?,
            petr_clients: PetrClients::open(programs)?,
            configured: HashMap::new(),
            neighbours: HashMap::new(),
            gateways: HashSet::new(),
            written: HashMap::new(),
            inherited: HashSet::new(),
            hops: AccessHops::default(),
            table: Table::open(programs, "xtr_stations")?,
            stations: HashMap::new(),
            undrained: Vec::new(),
            ticks: 0,
        })
    }

    /// The entries of an earlier process. Those not written again by [`Self::sweep`] are removed.
    pub fn inherit(&mut self) -> Vec<(IpEid, Entry)> {
        let all = self.eids.dump();
        self.inherited = all.iter().map(|(eid, _)| *eid).collect();
        all
    }

    /// What decapsulation would find for a destination.
    pub fn entry_for(&self, host: Host) -> Option<Entry> {
        self.eids.look_up(host)
    }

    pub fn sweep(&mut self, env: &mut Environment) {
        for eid in std::mem::take(&mut self.inherited) {
            env.faults.check("map_errors", self.eids.put(eid, None));
        }
        self.table.slots.release_inherited();
    }

    /// The gateway's own address comes first, then a station, a resolved host, and the settings.
    fn wanted(&self, env: &Environment, eid: IpEid) -> Option<Delivery> {
        let network = env
            .rsu
            .iter()
            .flat_map(|rsu| &rsu.networks)
            .find(|network| network.prefix == eid);
        let is_host = eid.prefix.prefix_len() == eid.prefix.max_prefix_len();
        let station = network
            .map(|network| network.router)
            .or(is_host.then(|| eid.prefix.addr()));
        let station = station.and_then(|address| {
            self.stations.get(&Host {
                instance: eid.instance,
                address,
            })
        });
        let configured = self.configured.get(&eid).copied();
        configured
            .filter(|&delivery| delivery == Delivery::Kind(local::GATEWAY))
            .or(station.map(|&(slot, _)| Delivery::Station(slot)))
            .or(self.neighbours.get(&eid).map(|&to| Delivery::Neighbour(to)))
            .or(configured)
    }

    /// Writes the entry that an EID should have now.
    fn write_entry(&mut self, env: &mut Environment, eid: IpEid) {
        let new = self.wanted(env, eid);
        let old = match new {
            Some(new) => self.written.insert(eid, new),
            None => self.written.remove(&eid),
        };
        if old == new {
            return;
        }
        let entry = new.map(|new| match new {
            Delivery::Kind(kind) => entry(kind, 0),
            Delivery::Station(slot) => entry(local::STATION, slot),
            Delivery::Neighbour(to) => match self.hops.acquire(env, to) {
                0 => entry(local::SITE, 0),
                slot => entry(local::NEIGHBOUR, slot),
            },
        });
        self.inherited.remove(&eid);
        env.faults.check("map_errors", self.eids.put(eid, entry));
        if let Some(Delivery::Neighbour(to)) = old {
            self.hops.release(env, to);
        }
    }

    /// Makes the maps follow the settings and the network.
    pub fn synchronise(&mut self, env: &mut Environment) {
        self.configure(env);
        self.neighbours.clear();
        for (ifindex, address) in env.network.neighbours().collect::<Vec<_>>() {
            self.learn_neighbour(env, ifindex, address);
        }
        let eids: HashSet<_> = self
            .written
            .keys()
            .chain(self.configured.keys())
            .chain(self.neighbours.keys())
            .copied()
            .collect();
        for eid in eids {
            self.write_entry(env, eid);
        }
        self.hops.rewrite(env);
        self.petr_clients.write(env);
    }

    /// Works out `configured` and `gateways` afresh.
    fn configure(&mut self, env: &Environment) {
        self.configured.clear();
        self.gateways.clear();
        let (xtr, covers) = (&env.xtr, |list: &[IpEid], eid| {
            list.iter().any(|wide| wide.covers(eid))
        });
        for eid in xtr.rtr.iter().chain(&xtr.pitr) {
            let kind = match (covers(&xtr.rtr, eid), covers(&xtr.pitr, eid)) {
                (true, true) => local::RELAY_AND_PROXY,
                (true, false) => local::RELAY,
                (false, _) => local::PROXY,
            };
            self.configured.insert(*eid, Delivery::Kind(kind));
        }
        for (part, routing) in env.network.site_parts() {
            let mut delivery = Delivery::Kind(local::SITE);
            if let Routing::Via(route) = routing
                && let Some(gateway) = route.gateway
            {
                self.gateways.insert((route.ifindex, gateway));
                delivery =
                    AccessHop::of_route(env, route, gateway).map_or(delivery, Delivery::Neighbour);
            }
            if !env.may_roam(part) {
                self.configured.insert(part, delivery);
            }
        }
        if let Some(rsu) = &env.rsu {
            let prefixes = rsu
                .roaming
                .iter()
                .copied()
                .chain(rsu.networks.iter().map(|network| network.prefix));
            self.configured
                .extend(prefixes.map(|eid| (eid, Delivery::Kind(local::ROAMING))));
        }
        for instance in env.links.access.iter().map(|link| link.instance) {
            let own = env
                .links
                .own_addresses(instance)
                .map(|address| IpEid::host(instance, address));
            self.configured.extend(
                own.filter(|&eid| env.in_site(eid) || env.may_roam(eid))
                    .map(|eid| (eid, Delivery::Kind(local::GATEWAY))),
            );
        }
    }

    /// Gives the EID of a neighbour that is, or was, a host of the site.
    fn learn_neighbour(
        &mut self,
        env: &mut Environment,
        ifindex: u32,
        address: IpAddr,
    ) -> Option<IpEid> {
        let eid = IpEid::host(env.ports.get(ifindex)?.access?, address);
        let Routing::Via(route) = env.network.site_routing(eid.instance, address)? else {
            return None;
        };
        if (route.ifindex, route.gateway) != (ifindex, None) || env.may_roam(eid) {
            return None;
        }
        self.neighbours.remove(&eid);
        match AccessHop::of_route(env, route, address) {
            Some(to) if self.neighbours.len() < env.xtr.limits.neighbours as usize => {
                self.neighbours.insert(eid, to);
            }
            Some(_) => env.faults.note(
                "neighbours_full",
                "a host takes the slow path; raise `neighbours` under [xtr.limits]",
            ),
            None => {}
        }
        Some(eid)
    }

    pub fn neighbour_changed(&mut self, env: &mut Environment, ifindex: u32, address: IpAddr) {
        if self.gateways.contains(&(ifindex, address)) {
            self.synchronise(env);
        } else if let Some(eid) = self.learn_neighbour(env, ifindex, address) {
            self.write_entry(env, eid);
        }
    }

    /// Keeps the kernel's entries for the site's neighbours from lapsing.
    pub fn tick(&mut self, env: &Environment) {
        for &(ifindex, address) in &self.gateways {
            env.network.keep_resolved(ifindex, address);
        }
        self.ticks = (self.ticks + 1) % REFRESH_TICKS;
        if self.ticks != 0 {
            return;
        }
        for (eid, hop) in &self.neighbours {
            if let Ok(port) = env.ports.find(hop.to.port) {
                env.network.keep_resolved(port.ifindex, eid.prefix.addr());
            }
        }
    }

    /// Writes the entries of a station and of the networks behind it.
    fn write_station_entries(&mut self, env: &mut Environment, host: Host) {
        let networks = env.rsu.iter().flat_map(|rsu| &rsu.networks);
        let behind = networks.filter(|network| {
            (network.prefix.instance, network.router) == (host.instance, host.address)
        });
        for eid in behind
            .map(|network| network.prefix)
            .chain([host.into()])
            .collect::<Vec<_>>()
        {
            self.write_entry(env, eid);
        }
    }

    /// Keeps a record of a station. XDP delivers its packets while it is `at` an attachment, and
    /// otherwise hands them to the controller.
    pub fn station(&mut self, env: &mut Environment, host: Host, at: Option<Attachment>) {
        let now = env.clock.now_ns();
        let (slot, old) = match self.stations.get(&host) {
            Some(known) => *known,
            None => {
                let Some(slot) = self.table.insert(Station {
                    punted_ns: now,
                    ..Station::default()
                }) else {
                    return env.faults.note(
                        "stations_full",
                        "a station takes the slow path; raise `stations` under [xtr.limits]",
                    );
                };
                self.undrained.push(slot);
                (slot, None)
            }
        };
        let hop = at.map_or(0, |at| self.hops.acquire(env, AccessHop::of_station(at)));
        self.table
            .values
            .store_wide(slot, offset_of!(Station, open_ns), now + MAX_CATCH_UP_NS);
        self.table.values.store(slot, offset_of!(Station, hop), hop);
        if let Some(old) = old {
            self.hops.release(env, AccessHop::of_station(old));
        }
        self.stations.insert(host, (slot, at));
        self.write_station_entries(env, host);
    }

    pub fn forget_station(&mut self, env: &mut Environment, host: Host) {
        if let Some((slot, at)) = self.stations.remove(&host) {
            self.write_station_entries(env, host);
            self.table.slots.free(slot);
            if let Some(at) = at {
                self.hops.release(env, AccessHop::of_station(at));
            }
        }
    }

    /// The controller has dealt with a station's packets up to this time.
    pub fn drained(&self, slot: u32, time_ns: u64) {
        if time_ns > self.table.values.read(slot).drained_ns {
            self.table
                .values
                .store_wide(slot, offset_of!(Station, drained_ns), time_ns);
        }
    }

    /// The ring held nothing from before this time.
    pub fn ring_was_empty(&mut self, time_ns: u64) {
        std::mem::take(&mut self.undrained)
            .into_iter()
            .for_each(|slot| self.drained(slot, time_ns));
    }

    /// Records a delivery by the slow path, as XDP records its own.
    pub fn note_delivery(&self, env: &Environment, host: Host, digest: u32) {
        if let Some(&(slot, _)) = self.stations.get(&host) {
            self.table
                .values
                .store(slot, offset_of!(Station, delivered), digest);
            self.table.values.store_wide(
                slot,
                offset_of!(Station, delivered_ns),
                env.clock.now_ns(),
            );
        }
    }

    /// Reads what XDP has noted of a station.
    pub fn activity(&self, env: &Environment, host: Host) -> Activity {
        let Some(&(slot, _)) = self.stations.get(&host) else {
            return Activity::default();
        };
        let station = self.table.values.read(slot);
        Activity {
            heard: env.clock.instant(station.heard_ns),
            delivered: env.clock.instant(station.delivered_ns),
            confirmed: env
                .clock
                .instant(station.confirmed_ns)
                .map(|at| (station.confirmed, at)),
            itr: Some(narrow(station.itr)).filter(|itr| !itr.is_unspecified()),
        }
    }

    /// The numbers of resolved hosts and of stations.
    pub fn counts(&self) -> (usize, usize) {
        (self.neighbours.len(), self.stations.len())
    }
}
