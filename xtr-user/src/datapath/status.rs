//! What the data plane shows of itself.

use std::net::IpAddr;

use xtr_common::Class;

use super::{Datapath, reinject::NOT_REINJECTED, slow_path::NO_ROUTE};
use crate::status::{
    Counters,
    datapath::{Interface, LinkState, NextHop, Program, Side, Summary, XdpMode},
};

impl Datapath {
    pub fn status(&self) -> Summary {
        let env = &self.env;
        let mode = if env.ports.is_generic() {
            XdpMode::Generic
        } else {
            XdpMode::Native
        };
        let interfaces = env.xtr.interfaces().map(|name| {
            let link = env.network.link(name);
            let port = link.and_then(|link| env.ports.get(link.ifindex));
            let side = match (
                env.xtr.underlay.contains(name),
                env.xtr.access.contains(name),
            ) {
                (true, true) => Side::Both,
                (true, false) => Side::Underlay,
                (false, _) => Side::Access,
            };
            Interface {
                name: name.clone(),
                side,
                state: match link {
                    Some(link) if link.running => LinkState::Up,
                    Some(_) => LinkState::Down,
                    None => LinkState::Missing,
                },
                xdp_mode: port.map(|_| mode),
                redirects: port.map(|port| port.redirects),
                mtu: link.map(|link| link.mtu),
                instance: port.and_then(|port| port.access),
            }
        });
        let program = |(name, id, verified_instructions)| Program {
            name,
            id,
            verified_instructions,
        };
        let (neighbours, stations) = self.inbound.counts();
        Summary {
            xdp_mode: mode,
            rlocs: env.links.rlocs.clone(),
            pins: (self.programs.pins.as_ref()).map(|pins| pins.display().to_string()),
            cohorts: self.outbound.cohort_count(),
            neighbours,
            stations,
            interfaces: interfaces.collect(),
            programs: self.programs.describe().into_iter().map(program).collect(),
        }
    }

    pub fn show_counters(&self, counters: &mut Counters) {
        for (outcome, count) in self.rings.counters() {
            let section = match outcome.class() {
                Class::Forwarded => "forwarded",
                Class::Passed => "passed",
                Class::Slow => "slow_path",
                Class::Dropped => "dropped",
                Class::Noted => "datapath",
            };
            counters.add(section, outcome.name(), count);
        }
        for (&name, &count) in &self.env.faults.0 {
            let is_drop = matches!(
                name,
                "malformed"
                    | "unsupported_header"
                    | "map_version"
                    | "bad_checksum"
                    | "too_late"
                    | NOT_REINJECTED
                    | NO_ROUTE
            );
            counters.add(if is_drop { "dropped" } else { "datapath" }, name, count);
        }
    }

    /// How packets for an RLOC leave this router.
    pub fn describe_next_hop(&self, rloc: IpAddr) -> NextHop {
        self.outbound.describe_next_hop(&self.env, rloc)
    }
}
