//! The maps that decapsulation reads: what lies behind this router, and how to reach it.

use std::collections::BTreeMap;

use xtr_common::{Entry, Hop, Station, local};

use super::{ACCESS_MTU, GATEWAY_MAC, entry, insert};
use crate::{
    config::{
        rsu::{Network, Rsu},
        xtr::Xtr,
    },
    control::plane::{Activity, Attachment, Host, Links},
    sim::{
        clock::Clock,
        kernel::{Maps, narrow},
    },
    wire::IpEid,
};

/// How long a station's packets may stay behind a controller that is not catching up.
const PATIENCE_NS: u64 = 500_000_000;

/// The hop to a host on the access side.
pub fn access_hop(to: Attachment) -> Hop {
    let mut hop: Hop = bytemuck::Zeroable::zeroed();
    hop.header[..12].copy_from_slice([to.mac.0, GATEWAY_MAC.0].as_flattened());
    (hop.mtu, hop.port) = (ACCESS_MTU, to.port.0.into());
    hop
}

#[derive(Default)]
pub struct Inbound {
    /// The kinds of entry that the settings call for.
    configured: BTreeMap<IpEid, u16>,
    networks: Vec<Network>,
    neighbours: BTreeMap<Host, Attachment>,
    /// The slot of each hop, by port and MAC.
    hops: BTreeMap<(u8, [u8; 6]), u32>,
    stations: BTreeMap<Host, u32>,
    /// New stations, whose earlier packets may still be in the ring.
    undrained: Vec<u32>,
}

impl Inbound {
    pub fn open(maps: &mut Maps, xtr: &Xtr, rsu: Option<&Rsu>, links: &Links) -> Self {
        let mut configured = BTreeMap::new();
        let covers = |list: &[IpEid], eid: &IpEid| list.iter().any(|wide| wide.covers(eid));
        for eid in xtr.rtr.iter().chain(&xtr.pitr) {
            let kind = match (covers(&xtr.rtr, eid), covers(&xtr.pitr, eid)) {
                (true, true) => local::RELAY_AND_PROXY,
                (true, false) => local::RELAY,
                (false, _) => local::PROXY,
            };
            configured.insert(*eid, kind);
        }
        let sites = xtr.eids.iter().map(|site| site.prefix);
        let networks = rsu.map_or(Vec::new(), |rsu| rsu.networks.clone());
        let roaming = rsu.iter().flat_map(|rsu| rsu.roaming.iter().copied());
        let roaming = roaming.chain(networks.iter().map(|network| network.prefix));
        let ours: Vec<_> = sites.clone().chain(roaming.clone()).collect();
        configured.extend(sites.map(|eid| (eid, local::SITE)));
        configured.extend(roaming.map(|eid| (eid, local::ROAMING)));
        for link in &links.access {
            let own = links.own_addresses(link.instance);
            let own = own.map(|address| IpEid::host(link.instance, address));
            let own = own.filter(|eid| covers(&ours, eid));
            configured.extend(own.map(|eid| (eid, local::GATEWAY)));
        }
        for (&eid, &kind) in &configured {
            maps.local.put(eid, Some(entry(kind, 0)));
        }
        for &client in &xtr.petr {
            maps.clients.put(client, Some(Entry::default()));
        }
        Self {
            configured,
            networks,
            ..Self::default()
        }
    }

    fn hop(&mut self, maps: &mut Maps, to: Attachment) -> u32 {
        let slot = self.hops.entry((to.port.0, to.mac.0));
        *slot.or_insert_with(|| insert(&mut maps.hops, access_hop(to)))
    }

    pub fn add_neighbour(&mut self, maps: &mut Maps, host: Host, at: Attachment) {
        self.neighbours.insert(host, at);
        let hop = self.hop(maps, at);
        (maps.local).put(host.into(), Some(entry(local::NEIGHBOUR, hop)));
    }

    pub fn neighbour(&self, host: Host) -> Option<Attachment> {
        self.neighbours.get(&host).copied()
    }

    /// Writes the entries of a station and of the networks behind it.
    fn refresh_station(&self, maps: &mut Maps, host: Host) {
        let station = self.stations.get(&host);
        let behind = self.networks.iter().filter(|network| {
            (network.prefix.instance, network.router) == (host.instance, host.address)
        });
        for eid in behind.map(|network| network.prefix).chain([host.into()]) {
            let configured = self.configured.get(&eid).map(|&kind| entry(kind, 0));
            let station = station.map(|&slot| entry(local::STATION, slot));
            maps.local.put(eid, station.or(configured));
        }
    }

    pub fn station(&mut self, maps: &mut Maps, now: u64, host: Host, at: Option<Attachment>) {
        let slot = *self.stations.entry(host).or_insert_with(|| {
            let station = Station {
                punted_ns: now,
                ..Station::default()
            };
            let slot = insert(&mut maps.stations, station);
            self.undrained.push(slot);
            slot
        });
        let hop = at.map_or(0, |at| self.hop(maps, at));
        let station = &mut maps.stations[slot as usize];
        (station.open_ns, station.hop) = (now + PATIENCE_NS, hop);
        self.refresh_station(maps, host);
    }

    pub fn forget_station(&mut self, maps: &mut Maps, host: Host) {
        self.stations.remove(&host);
        self.refresh_station(maps, host);
    }

    /// The controller has dealt with a station's packets up to this time.
    pub fn drained(maps: &mut Maps, slot: u32, time_ns: u64) {
        let station = &mut maps.stations[slot as usize];
        station.drained_ns = station.drained_ns.max(time_ns);
    }

    /// The ring held nothing from before this time.
    pub fn ring_was_empty(&mut self, maps: &mut Maps, time_ns: u64) {
        for slot in self.undrained.drain(..) {
            Self::drained(maps, slot, time_ns);
        }
    }

    pub fn note_delivery(&self, maps: &mut Maps, now: u64, host: Host, digest: u32) {
        if let Some(&slot) = self.stations.get(&host) {
            let station = &mut maps.stations[slot as usize];
            (station.delivered, station.delivered_ns) = (digest, now);
        }
    }

    pub fn activity(&self, maps: &Maps, clock: Clock, host: Host) -> Activity {
        let Some(&slot) = self.stations.get(&host) else {
            return Activity::default();
        };
        let station = &maps.stations[slot as usize];
        Activity {
            heard: clock.instant_of(station.heard_ns),
            delivered: clock.instant_of(station.delivered_ns),
            confirmed: (clock.instant_of(station.confirmed_ns)).map(|at| (station.confirmed, at)),
            itr: Some(narrow(station.itr)).filter(|itr| !itr.is_unspecified()),
        }
    }
}
