//! Reading what an earlier process left in the pinned maps.

use std::{collections::BTreeMap, net::IpAddr};

use xtr_common::{Hop, local, mode, remote};

use super::{environment::Environment, inbound::Inbound, outbound::Outbound};
use crate::{
    control::plane::{Attachment, Destination, ForwardingMode, Host, Inheritance, Plan, Port},
    wire::{Mac, packet::Header},
};

const ETHERNET_HEADER_LEN: usize = 14;
/// The high byte of an IPv4 header's total length.
const IPV4_LENGTH: usize = ETHERNET_HEADER_LEN + 2;

/// The RLOC that a hop's prebuilt header is addressed to.
fn rloc(hop: Hop) -> Option<IpAddr> {
    let mut frame = hop.header;
    // The prebuilt header has no length, and would not parse without one.
    frame[IPV4_LENGTH] = 1;
    Header::of_excerpt(&frame[ETHERNET_HEADER_LEN..]).map(|header| header.destination)
}

/// Reads the cohorts and stations back. Every slot that the old entries lead to is kept from reuse
/// until they have been replaced.
pub fn inherit(
    env: &mut Environment,
    outbound: &mut Outbound,
    inbound: &mut Inbound,
) -> Inheritance {
    let mut members: BTreeMap<u32, Vec<Destination>> = BTreeMap::new();
    for (destination, entry) in outbound
        .inherit()
        .into_iter()
        .filter(|(_, entry)| entry.kind == remote::COHORT)
    {
        members.entry(entry.target).or_default().push(destination);
    }
    let cohorts = members.into_iter().filter_map(|(cohort, destinations)| {
        let set = outbound
            .sets
            .inherit(outbound.table.inherit(cohort).route.set);
        if set.mode == mode::REPLICATE && set.count > 1 {
            env.ports.expect_copies(&mut env.faults);
        }
        let hops = set.hops.into_iter().zip(set.bounds).take(set.count.into());
        let shares: Vec<_> = hops
            .filter_map(|(slot, bound)| Some((rloc(env.hops.inherit(slot.into()))?, bound)))
            .collect();
        let mode = match set.mode {
            _ if shares.is_empty() => return None,
            mode::BALANCE => ForwardingMode::Balance(shares.into()),
            _ => ForwardingMode::Replicate(shares.into_iter().map(|(rloc, _)| rloc).collect()),
        };
        Some((
            Plan {
                mode,
                version: set.version,
                tracked: set.tracked != 0,
            },
            destinations,
        ))
    });
    let cohorts = cohorts.collect();
    let mut stations = Vec::new();
    for (eid, entry) in inbound.inherit() {
        let slot = match entry.kind {
            local::NEIGHBOUR => entry.target,
            local::STATION => inbound.table.inherit(entry.target).hop,
            _ => continue,
        };
        let hop = env.hops.inherit(slot);
        if entry.kind == local::STATION
            && slot != 0
            && eid.prefix.prefix_len() == eid.prefix.max_prefix_len()
        {
            let mac = Mac(hop.header.first_chunk().copied().unwrap_or_default());
            stations.push((
                Host {
                    instance: eid.instance,
                    address: eid.prefix.addr(),
                },
                Attachment {
                    port: Port(hop.port as u8),
                    mac,
                },
            ));
        }
    }
    Inheritance { cohorts, stations }
}
