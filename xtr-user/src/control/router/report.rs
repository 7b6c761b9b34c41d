//! The router's answers to `xtr show`, gathered from its parts.

use std::collections::BTreeMap;

use super::{
    key::Key,
    map_cache::{Entry, Target},
    parts::Parts,
    planner::Cohort,
    vehicles::{SharedPath, Vehicle},
};
use crate::{
    control::{
        plane::Route,
        rsu::{self, RoadSideUnit},
    },
    status::{
        Counters,
        router::{self as status, Action},
    },
    wire::Locator,
};

/// The most rows that one table of an answer has. Its total is given beside it.
const MAX_ROWS: usize = 10_000;

/// The first rows by key, without sorting or copying the rest.
fn first_rows<'a, T>(all: impl Iterator<Item = (&'a Key, T)>) -> BTreeMap<&'a Key, T> {
    let mut rows = BTreeMap::new();
    for (key, value) in all {
        if rows.len() < MAX_ROWS || rows.last_key_value().is_some_and(|(last, _)| key < *last) {
            rows.insert(key, value);
        }
        if rows.len() > MAX_ROWS {
            rows.pop_last();
        }
    }
    rows
}

pub fn summary(parts: &Parts) -> status::Summary {
    status::Summary {
        map_cache_entries: parts.map_cache.table().len(),
        pending_lookups: parts.map_cache.resolver().pending(),
        subscriptions: parts.map_cache.resolver().subscriptions(),
        queued_bytes: parts.slow_path.queued_bytes(),
        held_bytes: parts.rsu.as_ref().map_or(0, RoadSideUnit::held_bytes),
        xtr_id_is_shared: parts.site.registrar().xtr_id_is_shared()
            || parts.multicast.registrar().xtr_id_is_shared(),
    }
}

pub fn add_counters(parts: &Parts, counters: &mut Counters) {
    parts.map_cache.show_counters(counters);
    parts.planner.show_counters(counters);
    parts.reachability.show_counters(counters);
    parts.vehicles.show_counters(counters);
    parts.site.show_counters(counters);
    parts.multicast.show_counters(counters);
    parts.joins.show_counters(counters);
    parts.neighbour_proxy.show_counters(counters);
    parts.hosts_apart.show_counters(counters);
    parts.slow_path.show_counters(counters);
    // Every router lists the same reasons for drops, whether or not it is an RSU.
    counters.add_fields("dropped", &rsu::Drops::default());
    if let Some(rsu) = &parts.rsu {
        counters.add_fields("dropped", rsu.drops());
        counters.add_fields("rsu", rsu.counters());
    }
}

pub fn registrations(parts: &Parts) -> status::Registrations {
    let mut map_servers = parts.site.registrar().status(parts.cx.now);
    for (server, channels) in map_servers
        .iter_mut()
        .zip(parts.multicast.registrar().status(parts.cx.now))
    {
        server.records.extend(channels.records);
    }
    status::Registrations {
        map_servers,
        listeners: parts.multicast.show_listeners(parts.rsu.as_ref()),
    }
}

pub fn map_cache(parts: &Parts) -> status::MapCache {
    let table = parts.map_cache.table();
    let rows = first_rows(table.iter()).into_iter();
    status::MapCache {
        map_cache: rows
            .map(|(key, entry)| mapping(parts, key, entry))
            .collect(),
        map_cache_entries: table.len(),
    }
}

pub fn mapping(parts: &Parts, key: &Key, entry: &Entry) -> status::Mapping {
    let cohort = match entry.target {
        Some(Target::Route(Route::Cohort(id))) => parts.planner.get(id),
        _ => None,
    };
    let replicates = |cohort: &Cohort| cohort.locators.multicast || cohort.uses_path();
    let action = match entry.target {
        _ if cohort.is_some_and(Cohort::has_no_usable_locator) => Action::Drop,
        _ if cohort.is_some_and(replicates) => Action::Replicate,
        Some(Target::Route(Route::Cohort(_))) => Action::Encapsulate,
        Some(Target::Route(Route::Native)) => Action::ForwardNatively,
        Some(Target::Route(Route::Drop)) => Action::Drop,
        Some(Target::Route(Route::Refuse)) => Action::Refuse,
        Some(Target::EachHost) => Action::EachHost,
        Some(Target::NameLoop) => Action::NameLoop,
        Some(Target::Route(Route::Ask) | Target::Pending(_)) | None => Action::Resolve,
    };
    let remaining = entry
        .expires
        .map(|at| at.saturating_duration_since(parts.cx.now));
    let plan = cohort.and_then(|cohort| cohort.plan.as_ref());
    status::Mapping {
        eid: key.eid(),
        action,
        source: entry.source,
        expires_s: remaining.map(|time| time.as_secs()),
        version: Some(entry.record.version).filter(|&version| version != 0),
        hosts_apart: entry.hosts_apart,
        in_use: plan.map(|plan| plan.mode.rlocs()),
        locators: entry
            .record
            .locators
            .iter()
            .map(|it| locator(parts, it))
            .collect(),
    }
}

fn locator(parts: &Parts, locator: &Locator) -> status::Locator {
    let remote = locator
        .address
        .ip()
        .and_then(|rloc| parts.reachability.get(rloc));
    let probed = remote.and_then(|remote| remote.reachable);
    let rtt = remote.and_then(|remote| remote.rtt);
    status::Locator {
        address: locator.address.clone(),
        priority: locator.priority,
        weight: locator.weight,
        reachable: if locator.reachable {
            probed
        } else {
            Some(false)
        },
        rtt_us: rtt.map(|rtt| rtt.as_micros() as u64),
        path_mtu: remote.and_then(|remote| remote.peer.mtu),
    }
}

pub fn vehicles(parts: &Parts) -> status::Vehicles {
    let rows = first_rows(parts.vehicles.iter().map(|vehicle| (&vehicle.key, vehicle)));
    let mut paths: Vec<_> = parts.vehicles.paths().collect();
    paths.sort_by_key(|path| path.id);
    let mut room = MAX_ROWS;
    let paths = paths.into_iter().map_while(|it| {
        room = room.checked_sub(it.graph.rlocs().len())?;
        Some(path(parts, it))
    });
    status::Vehicles {
        vehicles: rows.into_values().map(|it| vehicle(parts, it)).collect(),
        vehicle_count: parts.vehicles.iter().len(),
        paths: paths.collect(),
        rsu: parts.rsu.as_ref().map(RoadSideUnit::status),
    }
}

fn vehicle(parts: &Parts, vehicle: &Vehicle) -> status::Vehicle {
    let tracked = vehicle.tracker.status(parts.cx.now);
    let in_order = vehicle.path.graph.rlocs();
    let passengers = parts.map_cache.table().dependent_count(&vehicle.key);
    status::Vehicle {
        eid: vehicle.key.eid(),
        position: tracked.position,
        direction: tracked.direction,
        window: in_order
            .filter(|rloc| tracked.window.contains(rloc))
            .collect(),
        evidence: tracked.evidence,
        age_ms: tracked.evidence_age_ms,
        speed: tracked.speed,
        handovers: tracked.handovers,
        lost: tracked.lost,
        passengers: (passengers > 0).then_some(passengers),
        path: vehicle.path.id,
    }
}

fn path(parts: &Parts, path: &SharedPath) -> status::Path {
    let rsu = |rloc| status::Rsu {
        rloc,
        position: path.graph.position(rloc),
        reachable: parts
            .reachability
            .get(rloc)
            .and_then(|remote| remote.reachable),
    };
    status::Path {
        id: path.id,
        rsus: path.graph.rlocs().map(rsu).collect(),
    }
}
