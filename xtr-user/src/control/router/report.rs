//! The router's answers to `xtr show`.

use std::{collections::BTreeMap, net::IpAddr};

use super::{
    Router,
    cache::{Entry, Target},
    groups::Group,
    key::Key,
    plane::Route,
    vehicle::Vehicle,
};
use crate::status::{
    Counters,
    router::{self as status, Action},
};

/// The rows of one table in an answer; its total is given beside it.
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

/// It has no usable locator, and is not just waiting for its vehicle to be found.
fn is_stranded(group: &Group) -> bool {
    let nowhere = (group.plan.as_ref()).is_some_and(|plan| plan.spread.rlocs().is_empty());
    nowhere && group.vehicle.is_none() && !group.recipe.multicast
}

impl Router {
    pub fn show_status(&self) -> status::Summary {
        status::Summary {
            map_cache_entries: self.cache.len(),
            pending_lookups: self.resolver.pending(),
            subscriptions: self.resolver.subscriptions(),
            queued_bytes: self.waiting.bytes(),
            held_bytes: self.stations.held_bytes(),
        }
    }

    pub fn show_counters(&self, counters: &mut Counters) {
        counters.add_fields("dropped", &self.counters.dropped);
        counters.add_fields("router", &self.counters.router);
        counters.add_fields("resolver", self.resolver.counters());
        counters.add_fields("registrar", self.registrar.counters());
        counters.add_fields("responder", self.responder.counters());
        if self.rsu.is_some() {
            counters.add_fields("rsu", &self.counters.rsu);
        }
    }

    pub fn show_registrations(&self) -> status::Registrations {
        let mut servers = self.registrar.status(self.now);
        for (server, joins) in servers.iter_mut().zip(self.joiner.status(self.now)) {
            server.records.extend(joins.records);
        }
        status::Registrations {
            map_servers: servers,
            listeners: self.describe_listeners(),
        }
    }

    fn health(&self, rloc: IpAddr) -> Option<bool> {
        self.remotes.get(&rloc)?.reachable
    }

    pub(super) fn describe_entry(&self, key: &Key, entry: &Entry) -> status::Mapping {
        let group = if let Some(Target::Route(Route::Cohort(id))) = entry.target {
            self.groups.get(id)
        } else {
            None
        };
        let action = match entry.target {
            Some(Target::Route(Route::Cohort(_))) if group.is_some_and(is_stranded) => Action::Drop,
            Some(Target::Route(Route::Cohort(_)))
                if group.is_some_and(|group| self.copies(group)) =>
            {
                Action::Replicate
            }
            Some(Target::Route(Route::Cohort(_))) => Action::Encapsulate,
            Some(Target::Route(Route::Native)) => Action::ForwardNatively,
            Some(Target::Route(Route::Drop)) => Action::Drop,
            Some(Target::Route(Route::Refuse)) => Action::Refuse,
            Some(Target::EachHost) => Action::EachHost,
            Some(Target::NameLoop) => Action::NameLoop,
            Some(Target::Route(Route::Ask) | Target::Pending(_)) | None => Action::Resolve,
        };
        let locators = entry.record.locators.iter().map(|locator| {
            let remote = locator
                .address
                .ip()
                .and_then(|rloc| self.remotes.get(&rloc));
            status::Locator {
                address: locator.address.clone(),
                priority: locator.priority,
                weight: locator.weight,
                reachable: if locator.reachable {
                    remote.and_then(|remote| remote.reachable)
                } else {
                    Some(false)
                },
                rtt_us: remote
                    .and_then(|remote| remote.rtt)
                    .map(|rtt| rtt.as_micros() as u64),
                path_mtu: remote.and_then(|remote| remote.peer.mtu),
            }
        });
        status::Mapping {
            eid: key.eid(),
            action,
            source: entry.source,
            expires_s: entry
                .expires
                .map(|at| at.saturating_duration_since(self.now).as_secs()),
            version: Some(entry.record.version).filter(|&version| version != 0),
            in_use: group
                .and_then(|group| group.plan.as_ref())
                .map(|plan| plan.spread.rlocs()),
            locators: locators.collect(),
        }
    }

    pub(super) fn copies(&self, group: &Group) -> bool {
        group.recipe.multicast || group.vehicle.is_some() && self.spread(group).is_none()
    }

    pub fn show_map_cache(&self) -> status::MapCache {
        let rows = first_rows(self.cache.iter())
            .into_iter()
            .map(|(key, entry)| self.describe_entry(key, entry));
        status::MapCache {
            map_cache: rows.collect(),
            map_cache_entries: self.cache.len(),
        }
    }

    pub(super) fn describe_vehicle(&self, key: &Key, vehicle: &Vehicle) -> status::Vehicle {
        let tracked = vehicle.tracker.status(self.now);
        let window: Vec<_> = vehicle
            .line
            .path
            .rlocs()
            .filter(|rloc| tracked.window.contains(rloc))
            .collect();
        status::Vehicle {
            eid: key.eid(),
            position: tracked.position,
            direction: tracked.direction,
            window,
            evidence: tracked.evidence,
            age_ms: tracked.evidence_age_ms,
            speed: tracked.speed,
            handovers: tracked.handovers,
            lost: tracked.lost,
            passengers: Some(self.cache.rider_count(key)).filter(|&count| count > 0),
            path: vehicle.line.id,
        }
    }

    pub fn show_vehicles(&self) -> status::Vehicles {
        let all = || {
            self.groups
                .iter()
                .filter_map(|(_, group)| Some((&group.key, group.vehicle.as_deref()?)))
        };
        let vehicles: Vec<_> = first_rows(all())
            .into_iter()
            .map(|(key, vehicle)| self.describe_vehicle(key, vehicle))
            .collect();
        let mut lines: Vec<_> = self.groups.lines.iter().collect();
        lines.sort_by_key(|line| line.id);
        let mut room = MAX_ROWS;
        let paths = lines.into_iter().map_while(|line| {
            room = room.checked_sub(line.path.rlocs().len())?;
            let rsu = |rloc| status::Rsu {
                rloc,
                position: line.path.position(rloc),
                reachable: self.health(rloc),
            };
            Some(status::Path {
                id: line.id,
                rsus: line.path.rlocs().map(rsu).collect(),
            })
        });
        status::Vehicles {
            vehicles,
            vehicle_count: all().count(),
            paths: paths.collect(),
            rsu: self.rsu.is_some().then(|| self.describe_stations()),
        }
    }
}
