//! Packets that arrive from the site: the ITR and the PITR.

use xtr_common::{Origin, Outcome, local, origin};

use super::{
    Arrival, discover, encap,
    parse::{self, ETH, Packet, Scope},
};

pub fn receive(arrival: &mut Arrival, packet: &Packet) -> Option<Outcome> {
    if arrival.frame.len() < ETH + packet.len {
        return None;
    }
    let instance = arrival.interface.instance;
    let mut origin = Origin {
        instance,
        offset: ETH as u32,
        len: packet.len as u32,
        kind: origin::ACCESS,
        port: arrival.port,
        ..Origin::default()
    };
    let ours = parse::in_site(&arrival.interface, packet.source)
        || discover::check_source(arrival, packet.source);
    let scope = parse::scope(packet.destination);
    if (scope != Scope::Unicast || packet.is_icmp())
        && let Some(outcome) = discover::inspect_signalling(arrival, packet, &mut origin)
    {
        return Some(outcome);
    }
    if scope == Scope::Link {
        return Some(Outcome::Local);
    }
    let proxied = arrival.maps.settings.pitr != 0
        && (arrival.maps.local.lookup(instance, packet.destination))
            .is_some_and(|entry| matches!(entry.kind, local::PROXY | local::RELAY_AND_PROXY));
    if !ours && !proxied {
        return Some(Outcome::ForeignSource);
    }
    Some(encap::forward(arrival, packet, &origin))
}
