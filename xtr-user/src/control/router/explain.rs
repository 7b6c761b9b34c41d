//! Says in words what would become of a packet. It changes nothing and asks nobody.

use std::net::IpAddr;

use super::{
    context::{Context, Place},
    key::Key,
    map_cache::{Entry, MAX_NAMES, Source, Target},
    parts::Parts,
    planner::Selector,
    report,
    vehicles::Vehicle,
};
use crate::{
    control::plane::{CohortId, Destination, ForwardingMode, Host, Route},
    status::router::{Action, Explanation},
    wire::Eid,
};

fn joined(items: impl IntoIterator<Item = impl ToString>, separator: &str) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(separator)
}

fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    joined(items, ", ")
}

/// Gives the explanation, and the RLOCs that the packet would go to.
pub fn explain(parts: &Parts, eid: &Eid) -> Result<(Explanation, Vec<IpAddr>), String> {
    let Some(key) = Key::of(eid) else {
        return Err(format!(
            "no packet is looked up by {eid}; give an address, a prefix, a name or a channel with its source"
        ));
    };
    let (host, table) = (key.ip().map(Host::first_of), parts.map_cache.table());
    let found = match &key {
        Key::To(destination) => table.find(*destination),
        Key::Name(_) => table.get(&key).map(|entry| (key.clone(), entry)),
    };
    let (mut mapping, mut why, mut rlocs) = (None, Vec::new(), Vec::new());
    let action = if let Some((action, reason)) = host.and_then(|host| explain_local(parts, host)) {
        why.push(reason);
        action
    } else if let Some((key, entry)) = found {
        rlocs = explain_entry(parts, &key, entry, &mut why);
        mapping.insert(report::mapping(parts, &key, entry)).action
    } else {
        let (action, reason) = explain_miss(&parts.cx, &key);
        why.extend(["the map-cache has no entry for it".into(), reason]);
        action
    };
    let station = (parts.rsu.as_ref().zip(host))
        .and_then(|(rsu, host)| rsu.station_status(rsu.station_for(host)));
    let explanation = Explanation {
        eid: key.eid(),
        action,
        why,
        mapping,
        station,
        next_hops: Vec::new(),
    };
    Ok((explanation, rlocs))
}

/// Explains an address that is on our access side, or may come to be.
fn explain_local(parts: &Parts, host: Host) -> Option<(Action, String)> {
    let cx = &parts.cx;
    let (action, reason) = match cx.place(host) {
        Place::Gateway => (Action::Deliver, "it is an address of this gateway"),
        Place::Site if !parts.map_cache.has_left_site(cx, host) => (
            Action::Deliver,
            "it is in a prefix of [[xtr.eids]], so it goes out of an access interface",
        ),
        Place::Roaming
            if parts.rsu.as_ref().is_some_and(|rsu| {
                rsu.is_present(host) && !rsu.is_flowing(rsu.station_for(host))
            }) =>
        {
            (
                Action::Deliver,
                "it is a roaming EID that is here, but the controller delivers to it for now: it has just come, has a backlog, or has stopped answering",
            )
        }
        Place::Roaming if parts.rsu.as_ref().is_some_and(|rsu| rsu.is_present(host)) => (
            Action::Deliver,
            "it is a roaming EID, and has been heard on the access side",
        ),
        Place::Roaming => match cx.rsu.as_ref().filter(|rsu| rsu.holds()) {
            Some(rsu) => {
                let hold = humantime::format_duration(rsu.hold);
                let reason = format!(
                    "it is a roaming EID that is not here: copies are held for {hold}, and it is solicited"
                );
                return Some((Action::Hold, reason));
            }
            None => (
                Action::Drop,
                "it is a roaming EID that is not here, and this RSU holds nothing",
            ),
        },
        Place::Site | Place::Elsewhere => return None,
    };
    Some((action, reason.into()))
}

fn explain_miss(cx: &Context, key: &Key) -> (Action, String) {
    if cx.has_map_resolvers() {
        let resolvers = listed(&cx.xtr.map_resolvers);
        (
            Action::Resolve,
            format!("a packet would wait while {resolvers} is asked"),
        )
    } else if !cx.xtr.use_petr.is_empty() && matches!(key, Key::To(Destination::Prefix(_))) {
        let petrs = listed(&cx.xtr.use_petr);
        (
            Action::Encapsulate,
            format!("with no `map-resolvers` it is not an EID, and goes to a PETR: {petrs}"),
        )
    } else {
        (
            Action::ForwardNatively,
            "with no `map-resolvers` it is not an EID, and the kernel routes it".into(),
        )
    }
}

fn explain_entry(parts: &Parts, key: &Key, entry: &Entry, why: &mut Vec<String>) -> Vec<IpAddr> {
    let source = match entry.source {
        Source::Static | Source::Setting => "which follows from the config",
        Source::Resolved => "which the mapping system gave",
        Source::Subscribed => "which the mapping system gave, and keeps up to date",
        Source::Inherited => "which an earlier process left in the kernel",
        Source::EachHost => "a host of a prefix whose hosts travel apart",
    };
    why.push(format!("it matches {key}, {source}"));
    let names = parts.map_cache.table().names_after(entry);
    if !names.is_empty() {
        why.push(format!(
            "that points to {}",
            joined(&names, ", which points to ")
        ));
    }
    if entry.record.is_negative() {
        let action = entry.record.action;
        why.push(format!(
            "the mapping has no locators, and its action is {action}"
        ));
    }
    if entry.hosts_apart {
        why.push("its hosts have been found on different vehicles".into());
        if parts.cx.each_host(&key.eid()) == Some(false) {
            why.push("`each-host = false` makes them one vehicle, so packets are lost".into());
        }
    }
    match &entry.target {
        Some(Target::Route(Route::Cohort(id))) => return explain_cohort(parts, *id, why),
        Some(Target::NameLoop) => why.push(format!(
            "the names form a loop, or a chain of more than {MAX_NAMES}; register locators for one of them"
        )),
        Some(Target::Pending(name)) => why.push(format!("a packet would wait for the mapping of {name}")),
        Some(Target::EachHost) => why.push("its first packet gives the host a window of its own".into()),
        Some(Target::Route(Route::Refuse)) if !names.is_empty() => {
            why.push("that name has no locators, so the sender is told that it is unreachable".into());
        }
        _ => {}
    }
    Vec::new()
}

fn explain_cohort(parts: &Parts, id: CohortId, why: &mut Vec<String>) -> Vec<IpAddr> {
    let Some(cohort) = parts.planner.get(id) else {
        return Vec::new();
    };
    let selector = Selector {
        cx: &parts.cx,
        reachability: &parts.reachability,
    };
    let mut dead = selector.worth_probing(&cohort.locators);
    let vehicle = parts.vehicles.get(id).filter(|_| cohort.uses_path());
    if let Some(vehicle) = vehicle {
        let status = vehicle.tracker.status(parts.cx.now);
        let seen = match status.position.zip(status.evidence_age_ms) {
            Some((rsu, age)) => format!("was at {rsu} {age} ms ago"),
            None => "has not been seen yet".into(),
        };
        let rsus = vehicle.path.graph.rlocs();
        why.push(format!(
            "it travels a path of {} RSUs, and {seen}",
            rsus.len()
        ));
        dead.extend(rsus);
    }
    dead.retain(|&rloc| !selector.is_reachable(rloc));
    if !dead.is_empty() {
        why.push(format!("these cannot be reached: {}", listed(dead)));
    }
    let Some(plan) = &cohort.plan else {
        return Vec::new();
    };
    let rlocs = plan.mode.rlocs();
    why.push(match &plan.mode {
        ForwardingMode::Replicate(_) if vehicle.is_some_and(Vehicle::is_dormant) => {
            "a packet would wait while the RSUs are asked who has it".into()
        }
        ForwardingMode::Replicate(_) if rlocs.is_empty() => NO_LOCATOR.into(),
        ForwardingMode::Replicate(_) => format!("a copy goes to each of {}", listed(&rlocs)),
        ForwardingMode::Balance(_) if rlocs.len() == 1 => {
            format!("it is encapsulated to {}", listed(&rlocs))
        }
        ForwardingMode::Balance(_) => format!(
            "each flow is encapsulated to one of {}, by weight",
            listed(&rlocs)
        ),
    });
    rlocs
}

const NO_LOCATOR: &str = "no locator can be used: each is marked down, has priority 255, or is of a \
                          family that we have no RLOC in";
