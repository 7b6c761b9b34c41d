//! The contents of `/state.json`, which the status page draws. The page has no password, so it has
//! types of its own: a field that a role adds later stays private until it is copied here.

use std::net::IpAddr;

use serde::Serialize;

use crate::{
    geo::Location,
    predict::{Direction, EvidenceKind},
    status::{
        self, Counters,
        handover::{self, GivenUp},
        router,
    },
    wire::{Eid, Mac},
};

/// The page lists this many rows of each table at most, and counts them all.
const MOST_ROWS: usize = 200;

#[derive(Serialize)]
pub struct PageState {
    node: Node,
    /// Whether the RSUs' coordinates are shown.
    positions: bool,
    vehicles: Vec<Vehicle>,
    paths: Vec<Path>,
    stations: Vec<Station>,
    handovers: Vec<Handover>,
    totals: Totals,
    counters: Counters,
}

#[derive(Serialize)]
struct Node {
    version: &'static str,
    xtr_id: String,
    uptime_s: u64,
    roles: Vec<&'static str>,
}

#[derive(Serialize)]
struct Vehicle {
    eid: Eid,
    /// The serving RSU's RLOC says where on the line the vehicle is, but not where on Earth.
    position: Option<IpAddr>,
    direction: Option<Direction>,
    window: Vec<IpAddr>,
    evidence: Option<EvidenceKind>,
    age_ms: Option<u64>,
    path: u64,
    handovers: u64,
    lost: bool,
}

#[derive(Serialize)]
struct Path {
    id: u64,
    rsus: Vec<Rsu>,
}

#[derive(Serialize)]
struct Rsu {
    rloc: IpAddr,
    reachable: Option<bool>,
    /// The key is left out if positions are hidden, and is null if this one is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<Option<Location>>,
}

#[derive(Serialize)]
struct Station {
    eid: String,
    mac: Option<Mac>,
    interface: Option<String>,
    age_ms: Option<u64>,
}

#[derive(Serialize)]
struct Handover {
    vehicle: String,
    from: Option<IpAddr>,
    to: Option<IpAddr>,
    age_ms: u64,
    gap_ms: Option<u64>,
    delay_ms: Option<f64>,
    released: u64,
    fetched: u64,
    given_up: GivenUp,
}

#[derive(Serialize)]
struct Totals {
    vehicles: usize,
    paths: usize,
    stations: usize,
    handovers: usize,
}

impl PageState {
    pub fn new(
        node: status::Node,
        mobility: router::Vehicles,
        recent: handover::Handovers,
        counters: Counters,
        show_positions: bool,
    ) -> Self {
        let stations = mobility.rsu.unwrap_or_default().stations;
        let totals = Totals {
            vehicles: mobility.vehicle_count,
            paths: mobility.paths.len(),
            stations: stations.len(),
            handovers: recent.handovers.len(),
        };
        let rsu = |rsu: router::Rsu| Rsu {
            rloc: rsu.rloc,
            reachable: rsu.reachable,
            position: show_positions.then_some(rsu.position),
        };
        Self {
            node: Node {
                version: node.version,
                xtr_id: node.xtr_id,
                uptime_s: node.uptime_s,
                roles: node.roles,
            },
            positions: show_positions,
            vehicles: first_rows(mobility.vehicles, |vehicle| Vehicle {
                eid: vehicle.eid,
                position: vehicle.position,
                direction: vehicle.direction,
                window: vehicle.window,
                evidence: vehicle.evidence,
                age_ms: vehicle.age_ms,
                path: vehicle.path,
                handovers: vehicle.handovers,
                lost: vehicle.lost,
            }),
            paths: first_rows(mobility.paths, |path| Path {
                id: path.id,
                rsus: path.rsus.into_iter().map(rsu).collect(),
            }),
            stations: first_rows(stations, |station| Station {
                eid: station.eid,
                mac: station.mac,
                interface: station.interface,
                age_ms: station.age_ms,
            }),
            handovers: first_rows(recent.handovers, |handover| Handover {
                vehicle: handover.vehicle,
                from: handover.from,
                to: handover.to,
                age_ms: handover.age_ms,
                gap_ms: handover.gap_ms,
                delay_ms: handover.delay_ms,
                released: handover.released,
                fetched: handover.fetched,
                given_up: handover.given_up,
            }),
            totals,
            counters,
        }
    }
}

fn first_rows<T, U>(all: Vec<T>, convert: impl Fn(T) -> U) -> Vec<U> {
    all.into_iter().take(MOST_ROWS).map(convert).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coordinates_are_withheld_unless_allowed() {
        let rloc = "192.0.2.1".parse().unwrap();
        let location: Location = "50.3, 4.3".parse().unwrap();
        let page = |positions| {
            let vehicle = router::Vehicle {
                eid: "10.0.0.1/32".parse().unwrap(),
                position: Some(rloc),
                direction: None,
                window: vec![rloc],
                evidence: Some(EvidenceKind::Fix),
                age_ms: Some(1),
                speed: Some(50.2),
                handovers: 0,
                lost: false,
                passengers: None,
                path: 1,
            };
            let rsus = vec![router::Rsu {
                rloc,
                position: Some(location),
                reachable: None,
            }];
            let mobility = router::Vehicles {
                vehicles: vec![vehicle],
                paths: vec![router::Path { id: 1, rsus }],
                ..Default::default()
            };
            let (node, recent, counters) = Default::default();
            let state = PageState::new(node, mobility, recent, counters, positions);
            serde_json::to_value(state).unwrap()
        };
        assert!(!page(false).to_string().contains("50."));
        assert_eq!(page(false)["vehicles"][0]["position"], "192.0.2.1");
        assert_eq!(
            page(true)["paths"][0]["rsus"][0]["position"],
            location.to_string()
        );
    }
}
