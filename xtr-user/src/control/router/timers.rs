//! Gives the parts' timers their turns, earliest first. Each part explains its own timers.

use std::time::Instant;

use super::parts::Parts;
use crate::control::{plane::Kernel, rsu::RoadSideUnit};

/// The most timers that fire before the router's other inputs, such as a vehicle's move, get a turn.
const TIMERS_AT_ONCE: usize = 8;
/// Stop firing timers in this turn once this many packets are queued.
const SENDS_AT_ONCE: usize = 16;

/// The parts that have timers.
#[derive(Clone, Copy)]
enum Owner {
    MapCache,
    Planner,
    Reachability,
    Vehicles,
    Site,
    Rsu,
    Multicast,
    NeighbourProxy,
}

pub fn next_deadline(parts: &Parts) -> Option<Instant> {
    let deadlines = [
        parts.map_cache.resolver().next_deadline(),
        parts.site.registrar().next_deadline(),
        parts.multicast.registrar().next_deadline(),
        earliest(parts).map(|(at, _)| at),
    ];
    deadlines.into_iter().flatten().min()
}

pub fn fire_due(parts: &mut Parts, kernel: &dyn Kernel) {
    // These come first, so that no backlog of other timers can make a registration lapse.
    parts.map_cache.repeat_requests(&parts.cx);
    parts.site.repeat_registers(&parts.cx);
    parts.multicast.repeat_registers(&parts.cx);
    parts.route_outcomes();
    for _ in 0..TIMERS_AT_ONCE {
        match earliest(parts) {
            Some((at, owner))
                if at <= parts.cx.now && parts.outbox.queued_sends() < SENDS_AT_ONCE =>
            {
                fire(parts, owner, kernel)
            }
            _ => break,
        }
    }
}

fn earliest(parts: &Parts) -> Option<(Instant, Owner)> {
    let rsu = parts.rsu.as_ref();
    let timers = [
        (parts.map_cache.next_timer(), Owner::MapCache),
        (parts.planner.next_timer(), Owner::Planner),
        (parts.reachability.next_timer(), Owner::Reachability),
        (parts.vehicles.next_timer(), Owner::Vehicles),
        (parts.site.next_timer(), Owner::Site),
        (rsu.and_then(RoadSideUnit::next_deadline), Owner::Rsu),
        (parts.multicast.next_timer(), Owner::Multicast),
        (parts.neighbour_proxy.next_timer(), Owner::NeighbourProxy),
    ];
    timers
        .into_iter()
        .filter_map(|(at, owner)| Some((at?, owner)))
        .min_by_key(|(at, _)| *at)
}

fn fire(parts: &mut Parts, owner: Owner, kernel: &dyn Kernel) {
    let (cx, rsu) = (&parts.cx, parts.rsu.as_ref());
    match owner {
        Owner::MapCache => parts.map_cache.on_timer(cx),
        Owner::Planner => parts.with_planner(|planner, selector, _| planner.on_timer(selector)),
        Owner::Reachability => parts.reachability.on_timer(cx),
        Owner::Vehicles => parts
            .vehicles
            .on_timer(cx, |id| parts.planner.uses_path(id)),
        Owner::Site => parts
            .site
            .on_timer(cx, parts.map_cache.table(), &parts.reachability),
        Owner::Rsu => parts.with_rsu(kernel, RoadSideUnit::on_timer),
        Owner::Multicast => parts.multicast.on_timer(cx, rsu),
        Owner::NeighbourProxy => parts.neighbour_proxy.on_timer(cx, &parts.map_cache, rsu),
    }
    parts.route_outcomes();
}
