//! Does for the data packets that arrive by a socket what `xtr_ingress` does for the others: checks
//! their map versions, and reports their LISP header and their outer source.
//!
//! Those are the packets that XDP left to the kernel, mostly outer fragments to be reassembled. The
//! rules follow `receive_inner` in xtr-ebpf/src/decap.rs, and read the same maps.

use std::{collections::VecDeque, net::IpAddr};

use xtr_common::{Settings, accepts_destination_version, is_newer, local, map_versions};

use super::{
    environment::Environment, inbound::Inbound, outbound::Outbound, shared::MappedArray,
    sockets::Sockets,
};
use crate::control::plane::{Arrival, Event, Host, Origin};

/// The events of the last packet that have not been given out yet. There are at most three.
#[derive(Default)]
pub struct Reassembled(VecDeque<Event>);

/// What a packet is judged against.
pub struct Maps<'a> {
    pub settings: &'a MappedArray<Settings>,
    pub outbound: &'a Outbound,
    pub inbound: &'a Inbound,
}

impl Reassembled {
    /// Returns `None` once the sockets are empty.
    pub fn next(
        &mut self,
        env: &mut Environment,
        sockets: &mut Sockets,
        maps: &Maps,
    ) -> Option<Event> {
        while self.0.is_empty() {
            let (header, arrival) = sockets.receive(env)?;
            let Origin::Tunnel { rloc, .. } = arrival.origin else {
                continue;
            };
            if self.inspect(maps, rloc, header, &arrival) {
                self.0.push_back(Event::Packet(arrival));
            } else {
                env.faults.count("map_version");
            }
        }
        self.0.pop_front()
    }

    /// Queues what a packet tells of its sender, and says whether its versions let it pass.
    fn inspect(&mut self, maps: &Maps, rloc: IpAddr, header: [u32; 2], arrival: &Arrival) -> bool {
        let host = |address| Host {
            instance: arrival.instance,
            address,
        };
        let (source, destination) = (
            host(arrival.packet.source),
            host(arrival.packet.destination),
        );
        let (settings, versions) = (maps.settings.read(0), map_versions(header[0]));
        // Only the locators of cached mappings are listened to.
        let is_peer = maps.outbound.is_peer(rloc);
        if is_peer && header[0] & settings.heeded != 0 {
            self.0.push_back(Event::Header {
                rloc,
                source,
                header,
            });
        }
        if (settings.tracks != 0 || versions.is_some())
            && let Some((id, plan)) = maps.outbound.cohort_of(source)
        {
            // The sender's own mapping is older than the one that we have cached (RFC 9302 §7.2).
            if let Some((source_version, _)) = versions
                && settings.version != 0
                && is_newer(plan.version, source_version)
            {
                return false;
            }
            if plan.tracked && is_peer {
                self.0.push_back(Event::Moved(id, rloc));
            }
        }
        // The destination version is the ETR's to judge, so an RTR or a PETR lets it pass.
        let is_etr = || {
            let kind = maps.inbound.entry_for(destination).map(|entry| entry.kind);
            !matches!(
                kind,
                None | Some(local::RELAY | local::PROXY | local::RELAY_AND_PROXY)
            )
        };
        versions.is_none_or(|(_, version)| {
            accepts_destination_version(version, settings.version) || !is_etr()
        })
    }
}
