//! What the data plane shows of itself.

use std::{collections::BTreeMap, net::IpAddr};

use serde_json::{Value, json};
use xtr_common::Class;

use super::Datapath;

impl Datapath {
    pub fn status(&self) -> Value {
        let cx = &self.cx;
        let mode = if cx.ports.is_generic() {
            "generic"
        } else {
            "native"
        };
        let interfaces = cx.xtr.interfaces().map(|name| {
            let link = cx.network.link(name);
            let port = link.and_then(|link| cx.ports.get(link.ifindex));
            let side = match (cx.xtr.underlay.contains(name), cx.xtr.access.contains(name)) {
                (true, true) => "both",
                (true, false) => "underlay",
                (false, _) => "access",
            };
            json!({
                "name": name,
                "side": side,
                "state": link.map_or("missing", |link| if link.running { "up" } else { "down" }),
                "xdp_mode": port.map(|_| mode),
                "redirects": port.map(|port| port.redirects),
                "mtu": link.map(|link| link.mtu),
                "instance": port.and_then(|port| port.access),
            })
        });
        let programs = self.programs.describe().into_iter().map(|(name, id, verified)| json!({ "name": name, "id": id, "verified_instructions": verified }));
        let (neighbours, stations) = self.inbound.counts();
        json!({
            "xdp_mode": mode,
            "rlocs": cx.links.rlocs,
            "pins": self.programs.pins.as_ref().map(|pins| pins.to_string_lossy()),
            "groups": self.outbound.group_count(),
            "neighbours": neighbours,
            "stations": stations,
            "interfaces": interfaces.collect::<Vec<_>>(),
            "programs": programs.collect::<Vec<_>>(),
        })
    }

    /// By section and name.
    pub fn counters(&self) -> BTreeMap<&'static str, BTreeMap<&'static str, u64>> {
        let mut sections: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
        for (outcome, count) in self.rings.counters() {
            let section = match outcome.class() {
                Class::Forwarded => "forwarded",
                Class::Passed => "passed",
                Class::Slow => "slow_path",
                Class::Dropped => "dropped",
                Class::Noted => "datapath",
            };
            sections
                .entry(section)
                .or_default()
                .insert(outcome.name(), count);
        }
        for (&name, count) in &self.cx.faults.0 {
            let is_drop = matches!(name, "malformed" | "bad_checksum" | "too_late");
            let section = sections.entry(if is_drop { "dropped" } else { "datapath" });
            *section.or_default().entry(name).or_default() += count;
        }
        sections
    }

    /// How packets for an RLOC leave this router.
    pub fn describe_way(&self, rloc: IpAddr) -> Value {
        self.outbound.describe_way(&self.cx, rloc)
    }
}
