//! What a tunnel router shows: its map-cache, its vehicles and stations, and what it registers.

use std::net::IpAddr;

use serde::Serialize;

use super::{datapath::NextHop, registrar::ServerStatus};
use crate::{
    geo::Location,
    predict::{Direction, EvidenceKind},
    wire::{Address, Eid, Mac},
};

/// The `router` section of `xtr show status`.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    pub map_cache_entries: usize,
    pub pending_lookups: usize,
    pub subscriptions: usize,
    /// The size of the packets that wait for a mapping.
    pub queued_bytes: usize,
    /// The size of the packets that wait for a vehicle to arrive.
    pub held_bytes: usize,
    /// Whether a Map-Server has shown that another machine registers with this xTR-ID.
    #[serde(skip)]
    pub xtr_id_is_shared: bool,
}

/// The answer to `xtr show map-cache`.
#[derive(Debug, Serialize)]
pub struct MapCache {
    /// The first entries in the order of their EIDs. A large cache has more.
    pub map_cache: Vec<Mapping>,
    pub map_cache_entries: usize,
}

/// An entry of the map-cache.
#[derive(Debug, Serialize)]
pub struct Mapping {
    pub eid: Eid,
    pub action: Action,
    pub source: Source,
    pub expires_s: Option<u64>,
    /// The map version (RFC 9302), if the mapping has one.
    pub version: Option<u16>,
    /// The RLOCs that packets go to now.
    pub in_use: Option<Vec<IpAddr>>,
    pub locators: Vec<Locator>,
    /// The prefix's hosts have been found on different vehicles.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub hosts_apart: bool,
}

/// What the router does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Encapsulate,
    Replicate,
    ForwardNatively,
    Drop,
    /// The packet is dropped, and its sender gets an ICMP error.
    Refuse,
    /// The packet's destination gets a map-cache entry of its own.
    EachHost,
    /// The packet is dropped, because the mapping's names lead to no locator.
    NameLoop,
    /// The packet waits for a Map-Reply.
    Resolve,
    Deliver,
    /// The packet waits at this RSU until its vehicle arrives.
    Hold,
}

/// Where an entry of the map-cache came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    Static,
    /// It was made for one lookup, from a setting with a wildcard.
    Setting,
    Resolved,
    Subscribed,
    /// An earlier process left it in the kernel. It is in force until it is resolved again.
    Inherited,
    /// It is one host of a prefix whose hosts travel apart.
    EachHost,
}

#[derive(Debug, Serialize)]
pub struct Locator {
    pub address: Address,
    pub priority: u8,
    pub weight: u8,
    /// `None` until a probe has been answered or given up.
    pub reachable: Option<bool>,
    pub rtt_us: Option<u64>,
    pub path_mtu: Option<u16>,
}

/// The answer to `xtr show vehicles`.
#[derive(Debug, Default, Serialize)]
pub struct Vehicles {
    /// The first vehicles in the order of their EIDs, out of `vehicle_count`.
    pub vehicles: Vec<Vehicle>,
    pub vehicle_count: usize,
    pub paths: Vec<Path>,
    /// Only a road-side unit has stations.
    #[serde(flatten)]
    pub rsu: Option<Stations>,
}

/// A roaming EID, as the ITR that sends to it sees it.
#[derive(Debug, Serialize)]
pub struct Vehicle {
    pub eid: Eid,
    /// The RSU that is taken to serve it.
    pub position: Option<IpAddr>,
    pub direction: Option<Direction>,
    /// The RSUs that get copies of its packets, in the order of the path.
    pub window: Vec<IpAddr>,
    pub evidence: Option<EvidenceKind>,
    /// The age of that evidence.
    pub age_ms: Option<u64>,
    /// Metres a second, while its fixes are fresh.
    pub speed: Option<f64>,
    pub handovers: u64,
    pub lost: bool,
    /// How many other EIDs have a mapping that names this vehicle.
    pub passengers: Option<usize>,
    /// The `id` of its path.
    pub path: u64,
}

/// The RSUs along a line, in order.
#[derive(Debug, Serialize)]
pub struct Path {
    pub id: u64,
    pub rsus: Vec<Rsu>,
}

#[derive(Debug, Serialize)]
pub struct Rsu {
    pub rloc: IpAddr,
    pub position: Option<Location>,
    pub reachable: Option<bool>,
}

/// The roaming EIDs that a road-side unit knows of.
#[derive(Debug, Default, Serialize)]
pub struct Stations {
    /// Those that are here.
    pub stations: Vec<Station>,
    /// Those that are not, and for which packets are held.
    pub expected: Vec<Station>,
}

/// A roaming EID, as a road-side unit sees it.
#[derive(Debug, Serialize)]
pub struct Station {
    pub eid: String,
    pub state: Presence,
    pub mac: Option<Mac>,
    pub interface: Option<String>,
    /// The time since it was last heard.
    pub age_ms: Option<u64>,
    /// How many packets are held for it.
    pub held: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Presence {
    Present,
    Expected,
}

/// The router's part of `xtr show registrations`.
#[derive(Debug, Serialize)]
pub struct Registrations {
    pub map_servers: Vec<ServerStatus>,
    pub listeners: Vec<Listener>,
}

/// A host that has joined a multicast group.
#[derive(Debug, Serialize)]
pub struct Listener {
    pub address: IpAddr,
    pub channels: Vec<Eid>,
    pub present: bool,
}

/// What the router would do with a packet for an EID.
#[derive(Debug, Serialize)]
pub struct Explanation {
    pub eid: Eid,
    pub action: Action,
    /// The steps that lead to the action, as sentences.
    pub why: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mapping: Option<Mapping>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub station: Option<Station>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub next_hops: Vec<NextHop>,
}
