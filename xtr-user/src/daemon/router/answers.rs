//! What the router says on the control socket.

use serde_json::{Value, json};

use super::Daemon;
use crate::{
    control::router::{Radio, plane::Host},
    daemon::role::{Answer, Query, Topic},
    wire::{Eid, IpEid},
};

fn parse_station(text: &str) -> Result<Radio, String> {
    if let Ok(mac) = text.trim().parse() {
        return Ok(Radio::Mac(mac));
    }
    let eid = text
        .parse::<IpEid>()
        .map_err(|error| format!("{error}; name the station by its EID or its MAC address"))?;
    Ok(Radio::Eid(Host {
        instance: eid.instance,
        address: eid.prefix.addr(),
    }))
}

impl Daemon {
    pub(super) fn answer(&mut self, query: Query) -> Answer {
        self.router.advance(std::time::Instant::now());
        Ok(match query {
            Query::Show {
                topic: Topic::Status,
            } => json!({ "datapath": self.datapath.status(), "router": self.router.show_status() }),
            Query::Show {
                topic: Topic::Counters,
            } => self.counters(),
            Query::Show {
                topic: Topic::MapCache,
            } => self.router.show_map_cache(),
            Query::Show {
                topic: Topic::Registrations,
            } => self.router.show_registrations(),
            Query::Show {
                topic: Topic::Vehicles,
            } => self.router.show_vehicles(),
            Query::Show { topic: Topic::Isis } => json!({}),
            Query::Explain { eid } => {
                let (mut explained, rlocs) = self
                    .router
                    .explain(&eid.parse::<Eid>().map_err(|error| error.to_string())?)?;
                if !rlocs.is_empty() {
                    explained["next_hops"] = rlocs
                        .into_iter()
                        .map(|rloc| self.datapath.describe_way(rloc))
                        .collect();
                }
                explained
            }
            Query::Station { attach, station } => {
                let station = parse_station(&station)?;
                let hosts = self.with_router(|router| router.on_radio(attach, station))?;
                let eids: Vec<_> = hosts.iter().map(Host::to_string).collect();
                json!({ if attach { "soliciting" } else { "detached" }: eids })
            }
        })
    }

    /// A reason for a drop is one counter, whether the kernel or the slow path met it.
    fn counters(&self) -> Value {
        let mut counters = self.router.show_counters();
        for (section, counts) in self.datapath.counters() {
            for (name, count) in counts {
                let shown = &mut counters[section][name];
                *shown = (shown.as_u64().unwrap_or(0) + count).into();
            }
        }
        counters
    }
}
