//! What the database says of each system: for the other roles, `xtr show isis` and `xtr decode`.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

use serde::{Deserialize, Serialize};

use super::{
    Header, Instance, Pdu, State, SystemId,
    pdu::OVERLOAD,
    tlv::{Description, Geo, MAX_ADDRESSES},
};
use crate::{config::isis::MAX_METRIC, geo::Location};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
    pub altitude_m: Option<f64>,
    pub uncertainty_m: Option<f64>,
    pub radius_m: Option<u32>,
    /// Whatever follows the position in its TLV, in hex.
    pub sub_tlvs: Option<String>,
}

impl From<&Geo> for Position {
    fn from(Geo { location, sub_tlvs }: &Geo) -> Self {
        let (latitude, longitude) = location.point.short_degrees();
        Self {
            latitude,
            longitude,
            altitude_m: location.altitude_cm.map(|cm| cm as f64 / 100.0),
            uncertainty_m: location.uncertainty_cm.map(|cm| f64::from(cm) / 100.0),
            radius_m: location.radius_m,
            sub_tlvs: (!sub_tlvs.is_empty()).then(|| hex::encode(sub_tlvs)),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub system_id: String,
    pub listen_only: bool,
    /// Whether this node's position is going out.
    pub announcing: bool,
    pub neighbours: Vec<Neighbour>,
    pub nodes: Vec<Node>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Neighbour {
    pub interface: String,
    pub system_id: String,
    pub hostname: Option<String>,
    pub state: State,
    pub expires_in_s: u64,
    pub distance_m: Option<f64>,
    /// What the link would cost if cost followed distance.
    pub metric: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Node {
    pub system_id: String,
    pub hostname: Option<String>,
    /// Whether it is this node.
    pub own: bool,
    pub rlocs: Vec<IpAddr>,
    pub position: Option<Position>,
    pub distance_m: Option<f64>,
    /// These three are of fragment zero, and absent for a neighbour known only by its hellos.
    pub overload: Option<bool>,
    pub sequence: Option<u32>,
    pub expires_in_s: Option<u16>,
}

/// One PDU, as `xtr decode` shows it.
#[derive(Debug)]
pub struct Explanation {
    pub pdu: &'static str,
    pub level: u8,
    pub system_id: String,
    pub lsp_id: Option<String>,
    pub sequence: Option<u32>,
    pub lifetime_s: Option<u16>,
    pub checksum_ok: Option<bool>,
    pub hostname: Option<String>,
    pub addresses: Vec<IpAddr>,
    pub position: Option<Position>,
    pub position_error: Option<String>,
}

impl Pdu<'_> {
    pub fn explain(&self, geo_tlv: u8) -> Explanation {
        let (pdu, system, lsp) = match self.header {
            Header::Hello { source, .. } => ("isis-hello", source, None),
            Header::Lsp { entry, .. } => ("isis-lsp", entry.id.system(), Some(entry)),
            Header::Snp { source, range } => {
                (range.map_or("isis-psnp", |_| "isis-csnp"), source, None)
            }
        };
        let description = self.description(geo_tlv);
        Explanation {
            pdu,
            level: self.level,
            system_id: system.to_string(),
            lsp_id: lsp.map(|lsp| lsp.id.to_string()),
            sequence: lsp.map(|lsp| lsp.sequence),
            lifetime_s: lsp.map(|lsp| lsp.lifetime),
            checksum_ok: (lsp.filter(|lsp| !lsp.is_purge())).map(|_| self.checksum_holds()),
            position: description.position().map(Position::from),
            position_error: description.geo.and_then(Result::err),
            hostname: description.hostname,
            addresses: description.addresses,
        }
    }
}

/// Everything that one system says of itself, in order of authority.
#[derive(Default)]
struct Sources<'a>(Vec<&'a Description>);

impl Sources<'_> {
    fn hostname(&self) -> Option<String> {
        self.0.iter().find_map(|source| source.hostname.clone())
    }

    fn geo(&self) -> Option<&Geo> {
        self.0.iter().find_map(|source| source.position())
    }

    fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        let all = self.0.iter().flat_map(|source| &source.addresses);
        all.copied().take(MAX_ADDRESSES)
    }
}

impl Instance {
    /// With the position in a neighbour's hellos, which stands in where its LSPs have none.
    fn systems(&self) -> BTreeMap<SystemId, (Sources<'_>, Option<&Geo>)> {
        let mut systems = BTreeMap::<_, (Sources, _)>::new();
        for (id, lsp) in self.database.all() {
            // Later fragments count only while fragment zero lives (ISO 10589 §7.2.5).
            let counts = id.fragment() == 0 || systems.contains_key(&id.system());
            if counts && id.pseudonode() == 0 && !lsp.is_purge() {
                let (sources, _) = systems.entry(id.system()).or_default();
                sources.0.push(&lsp.description);
            }
        }
        for neighbour in self.circuits.values().filter_map(|it| it.neighbour()) {
            let (sources, in_hello) = (systems.entry(neighbour.system))
                .or_insert_with(|| (Sources(vec![&neighbour.description]), None));
            if sources.geo().is_none() && in_hello.is_none() {
                *in_hello = neighbour.description.position();
            }
        }
        systems
    }

    /// Positions by RLOC, ours too if it is announced; `None` if nothing has changed since the last
    /// call. Of two systems with one RLOC, the one whose LSP will live longer is believed.
    pub fn changed_positions(&mut self, now: Instant) -> Option<BTreeMap<IpAddr, Location>> {
        if !std::mem::take(&mut self.database.changed) {
            return None;
        }
        let mut systems: Vec<_> = self.systems().into_iter().collect();
        systems.sort_by_cached_key(|(system, _)| {
            (self.database.get(system.fragment_zero())).map(|lsp| lsp.entry(now).lifetime)
        });
        let mut positions = BTreeMap::new();
        for (_, (sources, in_hello)) in &systems {
            if let Some(geo) = sources.geo().or(*in_hello) {
                positions.extend(sources.addresses().map(|rloc| (rloc, geo.location)));
            }
        }
        Some(positions)
    }

    /// Distances are from this node's position, whether or not that is announced.
    pub fn report(&self, now: Instant) -> Report {
        let nodes: BTreeMap<SystemId, Node> = (self.systems().iter())
            .map(|(&system, (sources, in_hello))| {
                let geo = sources.geo().or(*in_hello);
                let lsp = self.database.get(system.fragment_zero());
                let lsp = lsp.filter(|lsp| !lsp.is_purge());
                let metres = (self.position.zip(geo))
                    .map(|(here, there)| here.point.distance(there.location.point));
                let node = Node {
                    system_id: system.to_string(),
                    hostname: sources.hostname(),
                    own: system == self.settings.system,
                    rlocs: sources.addresses().collect(),
                    position: geo.map(Position::from),
                    distance_m: metres.map(|metres| (metres * 10.0).round() / 10.0),
                    overload: lsp.map(|lsp| lsp.flags & OVERLOAD != 0),
                    sequence: lsp.map(|lsp| lsp.entry(now).sequence),
                    expires_in_s: lsp.map(|lsp| lsp.entry(now).lifetime),
                };
                (system, node)
            })
            .collect();
        let neighbours = self.circuits.iter().filter_map(|(interface, circuit)| {
            let adjacency = circuit.adjacency.as_ref()?;
            let node = nodes.get(&adjacency.system);
            let distance_m = node.and_then(|node| node.distance_m);
            let steps = |metres: f64| (metres / f64::from(self.settings.metres_per_metric)).ceil();
            Some(Neighbour {
                interface: interface.clone(),
                system_id: adjacency.system.to_string(),
                hostname: node.and_then(|node| node.hostname.clone()),
                state: adjacency.state,
                expires_in_s: adjacency.expires.saturating_duration_since(now).as_secs(),
                distance_m,
                metric: distance_m.map(|metres| (steps(metres) as u32).clamp(1, MAX_METRIC)),
            })
        });
        Report {
            system_id: self.settings.system.to_string(),
            listen_only: self.settings.listen_only,
            announcing: self.announced_position().is_some(),
            neighbours: neighbours.collect(),
            nodes: nodes.into_values().collect(),
        }
    }

    pub fn adjacency(&self, interface: &str) -> Option<(SystemId, State)> {
        let adjacency = self.circuits.get(interface)?.adjacency.as_ref()?;
        Some((adjacency.system, adjacency.state))
    }

    pub(crate) fn lsp_count(&self) -> usize {
        self.database.len()
    }
}
