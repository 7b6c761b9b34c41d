//! The maps that decapsulation reads: what lies behind this router, and how to reach it.

use std::{
    collections::{HashMap, HashSet},
    mem::offset_of,
    net::IpAddr,
};

use anyhow::Result;
use aya::maps::{MapData, lpm_trie::LpmTrie};
use xtr_common::{Eid6, Entry, Hop, Station, local};

use super::{
    context::Context,
    eids::{Eids, entry, narrow, trie_key, wide},
    network::{Routing, SiteHop},
    programs::Programs,
    shared::Plain,
    slots::Table,
};
use crate::{
    control::router::plane::{Activity, Attachment, Host},
    wire::IpEid,
};

/// How long a station's packets may stay behind a controller that is not catching up.
const PATIENCE_NS: u64 = 500_000_000;
/// Ticks between confirmations of the site's stale neighbours.
const REFRESH_TICKS: u32 = 15;

/// A neighbour on an access interface, to which a hop in the kernel's map leads.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct AccessHop {
    to: Attachment,
    /// The MTU of the route by which it is reached, if there is one.
    route_mtu: Option<u32>,
}

impl AccessHop {
    /// A station is reached by no route.
    fn of_station(to: Attachment) -> Self {
        Self {
            to,
            route_mtu: None,
        }
    }

    /// `None` until the kernel has resolved the neighbour, or if XDP cannot follow the route.
    fn of_route(cx: &Context, route: SiteHop, neighbour: IpAddr) -> Option<Self> {
        let is_access = cx.ports.get(route.ifindex)?.access.is_some();
        (is_access && !route.encapsulates).then_some(Self {
            to: cx.attachment(route.ifindex, neighbour)?,
            route_mtu: Some(route.mtu),
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Behind {
    Kind(u16),
    Neighbour(AccessHop),
    Station(u32),
}

pub struct Inbound {
    eids: Eids,
    clients: LpmTrie<MapData, Plain<Eid6>, Plain<Entry>>,
    /// What the settings, addresses and routes say.
    configured: HashMap<IpEid, Behind>,
    /// The hosts of the site that the kernel has resolved.
    neighbours: HashMap<IpEid, AccessHop>,
    /// The routers through which parts of the site are reached.
    gateways: HashSet<(u32, IpAddr)>,
    written: HashMap<IpEid, Behind>,
    inherited: HashSet<IpEid>,
    /// The slot and the number of users of each hop.
    hops: HashMap<AccessHop, (u32, usize)>,
    pub table: Table<Station>,
    stations: HashMap<Host, (u32, Option<Attachment>)>,
    /// New stations, whose earlier packets may still be in the ring.
    undrained: Vec<u32>,
    ticks: u32,
}

impl Inbound {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            eids: Eids::open(programs, "xtr_own_")?,
            clients: programs.map("xtr_clients")?.try_into()?,
            configured: HashMap::new(),
            neighbours: HashMap::new(),
            gateways: HashSet::new(),
            written: HashMap::new(),
            inherited: HashSet::new(),
            hops: HashMap::new(),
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

    pub fn sweep(&mut self, cx: &mut Context) {
        for eid in std::mem::take(&mut self.inherited) {
            cx.faults.check("map_errors", self.eids.put(eid, None));
        }
        self.table.slots.release_inherited();
    }

    /// `None` if its interface has gone. One that takes no redirect gets an MTU of 0.
    fn hop(cx: &Context, AccessHop { to, route_mtu }: AccessHop) -> Option<Hop> {
        let port = cx.ports.find(to.port).ok()?;
        let mut header = [0; 64];
        header[..12].copy_from_slice([to.mac.0, port.mac.0].as_flattened());
        let mtu = if port.redirects {
            u16::try_from(route_mtu.unwrap_or(port.mtu)).unwrap_or(u16::MAX)
        } else {
            0
        };
        Some(Hop {
            header,
            partial_sum: 0,
            nonce: 0,
            mtu,
            port: to.port.0.into(),
            overhead: 0,
        })
    }

    fn acquire_hop(&mut self, cx: &mut Context, to: AccessHop) -> u32 {
        let (slot, users) = self.hops.entry(to).or_insert_with(|| {
            (
                Self::hop(cx, to)
                    .and_then(|hop| cx.insert_hop(hop))
                    .unwrap_or(0),
                0,
            )
        });
        *users += 1;
        *slot
    }

    fn release_hop(&mut self, cx: &mut Context, to: AccessHop) {
        if let Some((slot, users)) = self.hops.get_mut(&to) {
            *users -= 1;
            if *users == 0 {
                cx.hops.slots.free(*slot);
                self.hops.remove(&to);
            }
        }
    }

    fn wanted(&self, cx: &Context, eid: IpEid) -> Option<Behind> {
        let network = cx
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
            .filter(|&behind| behind == Behind::Kind(local::GATEWAY))
            .or(station.map(|&(slot, _)| Behind::Station(slot)))
            .or(self.neighbours.get(&eid).map(|&to| Behind::Neighbour(to)))
            .or(configured)
    }

    /// Writes the entry that an EID should have now.
    fn refresh(&mut self, cx: &mut Context, eid: IpEid) {
        let new = self.wanted(cx, eid);
        let old = match new {
            Some(new) => self.written.insert(eid, new),
            None => self.written.remove(&eid),
        };
        if old == new {
            return;
        }
        let entry = new.map(|new| match new {
            Behind::Kind(kind) => entry(kind, 0),
            Behind::Station(slot) => entry(local::STATION, slot),
            Behind::Neighbour(to) => match self.acquire_hop(cx, to) {
                0 => entry(local::SITE, 0),
                slot => entry(local::NEIGHBOUR, slot),
            },
        });
        self.inherited.remove(&eid);
        cx.faults.check("map_errors", self.eids.put(eid, entry));
        if let Some(Behind::Neighbour(to)) = old {
            self.release_hop(cx, to);
        }
    }

    pub fn synchronise(&mut self, cx: &mut Context) {
        self.configure(cx);
        self.neighbours.clear();
        for (ifindex, address) in cx.network.neighbours().collect::<Vec<_>>() {
            self.learn_neighbour(cx, ifindex, address);
        }
        let eids: HashSet<_> = self
            .written
            .keys()
            .chain(self.configured.keys())
            .chain(self.neighbours.keys())
            .copied()
            .collect();
        eids.into_iter().for_each(|eid| self.refresh(cx, eid));
        for (&to, &(slot, _)) in self.hops.iter().filter(|(_, (slot, _))| *slot != 0) {
            if let Some(hop) = Self::hop(cx, to) {
                cx.hops.values.write(slot, hop);
            }
        }
        self.write_clients(cx);
    }

    fn configure(&mut self, cx: &Context) {
        self.configured.clear();
        self.gateways.clear();
        let (xtr, covers) = (&cx.xtr, |list: &[IpEid], eid| {
            list.iter().any(|wide| wide.covers(eid))
        });
        for eid in xtr.rtr.iter().chain(&xtr.pitr) {
            let kind = match (covers(&xtr.rtr, eid), covers(&xtr.pitr, eid)) {
                (true, true) => local::RELAY_AND_PROXY,
                (true, false) => local::RELAY,
                (false, _) => local::PROXY,
            };
            self.configured.insert(*eid, Behind::Kind(kind));
        }
        for (part, routing) in cx.network.site_parts() {
            let mut behind = Behind::Kind(local::SITE);
            if let Routing::Via(route) = routing
                && let Some(gateway) = route.gateway
            {
                self.gateways.insert((route.ifindex, gateway));
                behind = AccessHop::of_route(cx, route, gateway).map_or(behind, Behind::Neighbour);
            }
            if !cx.may_roam(part) {
                self.configured.insert(part, behind);
            }
        }
        if let Some(rsu) = &cx.rsu {
            let prefixes = rsu
                .roaming
                .iter()
                .copied()
                .chain(rsu.networks.iter().map(|network| network.prefix));
            self.configured
                .extend(prefixes.map(|eid| (eid, Behind::Kind(local::ROAMING))));
        }
        for instance in cx.links.access.iter().map(|link| link.instance) {
            let own = cx
                .links
                .own_addresses(instance)
                .map(|address| IpEid::host(instance, address));
            self.configured.extend(
                own.filter(|&eid| cx.in_site(eid) || cx.may_roam(eid))
                    .map(|eid| (eid, Behind::Kind(local::GATEWAY))),
            );
        }
    }

    fn write_clients(&mut self, cx: &mut Context) {
        let keys = cx.xtr.petr.iter().map(|IpEid { instance, prefix }| {
            let key = Eid6 {
                instance: *instance,
                address: wide(prefix.network()),
            };
            trie_key(key, prefix.prefix_len() + (128 - prefix.max_prefix_len()))
        });
        let keys: Vec<_> = keys.collect();
        let name = |key: &aya::maps::lpm_trie::Key<Plain<Eid6>>| {
            (
                key.prefix_len(),
                key.data().0.instance,
                key.data().0.address,
            )
        };
        for old in self.clients.keys().flatten().collect::<Vec<_>>() {
            if !keys.iter().any(|key| name(key) == name(&old)) {
                cx.faults.check("map_errors", self.clients.remove(&old));
            }
        }
        for key in &keys {
            cx.faults.check(
                "map_errors",
                self.clients.insert(key, Plain(Entry::default()), 0),
            );
        }
    }

    /// Gives the EID of a neighbour that is, or was, a host of the site.
    fn learn_neighbour(
        &mut self,
        cx: &mut Context,
        ifindex: u32,
        address: IpAddr,
    ) -> Option<IpEid> {
        let eid = IpEid::host(cx.ports.get(ifindex)?.access?, address);
        let Routing::Via(route) = cx.network.site_routing(eid.instance, address)? else {
            return None;
        };
        if (route.ifindex, route.gateway) != (ifindex, None) || cx.may_roam(eid) {
            return None;
        }
        self.neighbours.remove(&eid);
        match AccessHop::of_route(cx, route, address) {
            Some(to) if self.neighbours.len() < cx.xtr.limits.neighbours as usize => {
                self.neighbours.extend([(eid, to)])
            }
            Some(_) => cx.faults.note(
                "neighbours_full",
                "a host takes the slow path; raise `neighbours` under [xtr.limits]",
            ),
            None => {}
        }
        Some(eid)
    }

    pub fn neighbour_changed(&mut self, cx: &mut Context, ifindex: u32, address: IpAddr) {
        if self.gateways.contains(&(ifindex, address)) {
            self.synchronise(cx);
        } else if let Some(eid) = self.learn_neighbour(cx, ifindex, address) {
            self.refresh(cx, eid);
        }
    }

    pub fn tick(&mut self, cx: &Context) {
        for &(ifindex, address) in &self.gateways {
            cx.network.keep_resolved(ifindex, address);
        }
        self.ticks = (self.ticks + 1) % REFRESH_TICKS;
        if self.ticks != 0 {
            return;
        }
        for (eid, hop) in &self.neighbours {
            if let Ok(port) = cx.ports.find(hop.to.port) {
                cx.network.keep_resolved(port.ifindex, eid.prefix.addr());
            }
        }
    }

    /// Writes the entries of a station and of the networks behind it.
    fn refresh_station(&mut self, cx: &mut Context, host: Host) {
        let networks = cx.rsu.iter().flat_map(|rsu| &rsu.networks);
        let behind = networks.filter(|network| {
            (network.prefix.instance, network.router) == (host.instance, host.address)
        });
        for eid in behind
            .map(|network| network.prefix)
            .chain([host.into()])
            .collect::<Vec<_>>()
        {
            self.refresh(cx, eid);
        }
    }

    pub fn station(&mut self, cx: &mut Context, host: Host, at: Option<Attachment>) {
        let now = cx.clock.now_ns();
        let (slot, old) = match self.stations.get(&host) {
            Some(known) => *known,
            None => {
                let Some(slot) = self.table.insert(Station {
                    punted_ns: now,
                    ..Station::default()
                }) else {
                    return cx.faults.note(
                        "stations_full",
                        "a station takes the slow path; raise `stations` under [xtr.limits]",
                    );
                };
                self.undrained.push(slot);
                (slot, None)
            }
        };
        let hop = at.map_or(0, |at| self.acquire_hop(cx, AccessHop::of_station(at)));
        self.table
            .values
            .store_wide(slot, offset_of!(Station, open_ns), now + PATIENCE_NS);
        self.table.values.store(slot, offset_of!(Station, hop), hop);
        if let Some(old) = old {
            self.release_hop(cx, AccessHop::of_station(old));
        }
        self.stations.insert(host, (slot, at));
        self.refresh_station(cx, host);
    }

    pub fn forget_station(&mut self, cx: &mut Context, host: Host) {
        if let Some((slot, at)) = self.stations.remove(&host) {
            self.refresh_station(cx, host);
            self.table.slots.free(slot);
            if let Some(at) = at {
                self.release_hop(cx, AccessHop::of_station(at));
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

    pub fn note_delivery(&self, cx: &Context, host: Host, digest: u32) {
        if let Some(&(slot, _)) = self.stations.get(&host) {
            self.table
                .values
                .store(slot, offset_of!(Station, delivered), digest);
            self.table.values.store_wide(
                slot,
                offset_of!(Station, delivered_ns),
                cx.clock.now_ns(),
            );
        }
    }

    pub fn activity(&self, cx: &Context, host: Host) -> Activity {
        let Some(&(slot, _)) = self.stations.get(&host) else {
            return Activity::default();
        };
        let station = self.table.values.read(slot);
        Activity {
            heard: cx.clock.instant(station.heard_ns),
            delivered: cx.clock.instant(station.delivered_ns),
            confirmed: cx
                .clock
                .instant(station.confirmed_ns)
                .map(|at| (station.confirmed, at)),
            itr: Some(narrow(station.itr)).filter(|itr| !itr.is_unspecified()),
        }
    }

    pub fn counts(&self) -> (usize, usize) {
        (self.neighbours.len(), self.stations.len())
    }
}
