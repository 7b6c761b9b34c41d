//! What would become of a packet, in words. It changes nothing and asks nobody.

use std::net::IpAddr;

use super::{
    Router,
    cache::{Entry, Source, Target},
    forward::Place,
    groups::Group,
    key::Key,
    plane::{Destination, ForwardingMode, Host, Route},
    settle::MAX_NAMES,
};
use crate::{
    status::router::{Action, Explanation},
    wire::Eid,
};

fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    items
        .into_iter()
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(", ")
}

impl Router {
    /// Also gives the RLOCs that the packet would go to.
    pub fn explain(&self, eid: &Eid) -> Result<(Explanation, Vec<IpAddr>), String> {
        let key = Key::of(eid).ok_or_else(|| format!("no packet is looked up by {eid}; give an address, a prefix, a name or a channel with its source"))?;
        let host = key.ip().map(|eid| Host {
            instance: eid.instance,
            address: eid.prefix.addr(),
        });
        let (mut mapping, mut why, mut rlocs) = (None, Vec::new(), Vec::new());
        let found = match &key {
            Key::To(destination) => self.cache.find(*destination),
            Key::Name(_) => self.cache.get(&key).map(|entry| (key.clone(), entry)),
        };
        let action = match (
            host.and_then(|host| self.explain_local(host, &mut why)),
            found,
        ) {
            (Some(action), _) => action,
            (None, None) => self.explain_miss(&key, &mut why),
            (None, Some((key, entry))) => {
                rlocs = self.explain_entry(&key, entry, &mut why);
                mapping.insert(self.describe_entry(&key, entry)).action
            }
        };
        let explanation = Explanation {
            eid: key.eid(),
            action,
            why,
            mapping,
            station: host.and_then(|host| self.describe_station(self.station_for(host))),
            next_hops: Vec::new(),
        };
        Ok((explanation, rlocs))
    }

    fn explain_local(&self, host: Host, why: &mut Vec<String>) -> Option<Action> {
        let holds = self.rsu.as_ref().filter(|rsu| rsu.holds());
        let (action, reason) = match self.place(host) {
            Place::Gateway => (Action::Deliver, "it is an address of this gateway".into()),
            Place::Site if !self.has_left_site(host) => (
                Action::Deliver,
                "it is in a prefix of [[xtr.eids]], so it goes out of an access interface".into(),
            ),
            Place::Roaming if self.is_present(host) => (
                Action::Deliver,
                "it is a roaming EID, and has been heard on the access side".into(),
            ),
            Place::Roaming => match holds {
                Some(rsu) => (
                    Action::Hold,
                    format!(
                        "it is a roaming EID that is not here: copies are held for {}, and it is solicited",
                        humantime::format_duration(rsu.hold)
                    ),
                ),
                None => (
                    Action::Drop,
                    "it is a roaming EID that is not here, and this RSU holds nothing".into(),
                ),
            },
            Place::Site | Place::Elsewhere => return None,
        };
        why.push(reason);
        Some(action)
    }

    fn explain_miss(&self, key: &Key, why: &mut Vec<String>) -> Action {
        why.push("the map-cache has no entry for it".into());
        let (action, reason) = if !self.xtr.map_resolvers.is_empty() {
            (
                Action::Resolve,
                format!(
                    "a packet would wait while {} is asked",
                    listed(&self.xtr.map_resolvers)
                ),
            )
        } else if !self.xtr.use_petr.is_empty() && matches!(key, Key::To(Destination::Prefix(_))) {
            (
                Action::Encapsulate,
                format!(
                    "with no `map-resolvers` it is not an EID, and goes to a PETR: {}",
                    listed(&self.xtr.use_petr)
                ),
            )
        } else {
            (
                Action::ForwardNatively,
                "with no `map-resolvers` it is not an EID, and the kernel routes it".into(),
            )
        };
        why.push(reason);
        action
    }

    fn explain_entry(&self, key: &Key, entry: &Entry, why: &mut Vec<String>) -> Vec<IpAddr> {
        let source = match entry.source {
            Source::Static | Source::Setting => "which follows from the config",
            Source::Resolved => "which the mapping system gave",
            Source::Subscribed => "which the mapping system gave, and keeps up to date",
            Source::Inherited => "which an earlier process left in the kernel",
            Source::EachHost => "a host of a prefix whose hosts travel apart",
        };
        why.push(format!("it matches {key}, {source}"));
        let names = self.names_after(entry);
        if !names.is_empty() {
            why.push(format!(
                "that points to {}",
                names
                    .iter()
                    .map(Key::to_string)
                    .collect::<Vec<_>>()
                    .join(", which points to ")
            ));
        }
        if entry.record.is_negative() {
            why.push(format!(
                "the mapping has no locators, and its action is {}",
                entry.record.action
            ));
        }
        why.extend(match &entry.target {
            Some(Target::NameLoop) => Some(format!("the names form a loop, or a chain of more than {MAX_NAMES}; register locators for one of them")),
            Some(Target::Pending(name)) => Some(format!("a packet would wait for the mapping of {name}")),
            Some(Target::EachHost) => Some("its first packet gives the host a window of its own".into()),
            Some(Target::Route(Route::Refuse)) if !names.is_empty() => Some("that name has no locators, so the sender is told that it is unreachable".into()),
            _ => None,
        });
        match entry.target {
            Some(Target::Route(Route::Cohort(id))) => self
                .groups
                .get(id)
                .map(|group| self.explain_group(group, why))
                .unwrap_or_default(),
            _ => Vec::new(),
        }
    }

    fn explain_group(&self, group: &Group, why: &mut Vec<String>) -> Vec<IpAddr> {
        let vehicle = group.vehicle.as_ref().filter(|_| self.copies(group));
        if let Some(vehicle) = vehicle {
            let status = vehicle.tracker.status(self.now);
            why.push(match status.position.zip(status.evidence_age_ms) {
                Some((rsu, age)) => format!(
                    "it travels a path of {} RSUs, and was at {rsu} {age} ms ago",
                    vehicle.line.path.rlocs().len()
                ),
                None => format!(
                    "it travels a path of {} RSUs, and has not been seen yet",
                    vehicle.line.path.rlocs().len()
                ),
            });
        }
        let on_path = vehicle
            .into_iter()
            .flat_map(|vehicle| vehicle.line.path.rlocs());
        let dead: Vec<_> = self
            .worth_probing(group)
            .into_iter()
            .chain(on_path)
            .filter(|&rloc| !self.is_reachable(rloc))
            .collect();
        if !dead.is_empty() {
            why.push(format!("these cannot be reached: {}", listed(dead)));
        }
        let Some(plan) = &group.plan else {
            return Vec::new();
        };
        why.push(match &plan.spread {
            ForwardingMode::Replicate(_) if vehicle.is_some_and(|vehicle| vehicle.is_dormant()) => "a packet would wait while the RSUs are asked who has it".into(),
            ForwardingMode::Replicate(rlocs) if rlocs.is_empty() => "no locator can be used: each is marked down, has priority 255, or is of a family that we have no RLOC in".into(),
            ForwardingMode::Replicate(rlocs) => format!("a copy goes to each of {}", listed(rlocs)),
            ForwardingMode::Balance(shares) if shares.len() == 1 => format!("it is encapsulated to {}", listed(plan.spread.rlocs())),
            ForwardingMode::Balance(_) => format!("each flow is encapsulated to one of {}, by weight", listed(plan.spread.rlocs())),
        });
        plan.spread.rlocs()
    }
}
