//! Packets that arrive from the site: the ITR and the PITR.

use xtr_common::{Ipv6, Origin, Outcome, local, origin};

use crate::{
    Arrival, discover, encap, frame,
    parse::{ETH, Family, Scope},
};

/// Sends a packet into the overlay if its source may use it. Returns `None` if it is not whole.
#[inline(always)]
pub fn receive<F: Family>(arrival: &Arrival) -> Option<Outcome> {
    let mut packet = F::parse(arrival.ctx, ETH)?;
    if !frame::has_bytes(arrival.ctx, ETH + packet.len) {
        return None;
    }
    let instance = arrival.interface.instance;
    let mut origin = Origin {
        instance,
        offset: ETH as u32,
        len: packet.len as u32,
        kind: origin::ACCESS,
        port: arrival.port,
        outer_ttl: 0,
        outer_tos: 0,
        rloc: Ipv6::default(),
    };
    let ours = F::in_site(arrival.interface, packet.source)
        || discover::check_source::<F>(arrival, packet.source);
    let scope = F::scope(packet.destination);
    if (scope != Scope::Unicast || packet.protocol == F::ICMP)
        && let Some(outcome) = discover::inspect_signalling(arrival, &packet, &mut origin)
    {
        return Some(outcome);
    }
    if scope == Scope::Link {
        return Some(Outcome::Local);
    }
    // RFC 6832 §5.2: a PITR takes any source, but only for the EIDs that it advertises.
    let proxied = || {
        arrival.settings.pitr != 0
            && F::look_up_local(instance, packet.destination)
                .is_some_and(|entry| matches!(entry.kind, local::PROXY | local::RELAY_AND_PROXY))
    };
    if !ours && !proxied() {
        return Some(Outcome::ForeignSource);
    }
    Some(encap::forward(arrival, &mut packet, &origin))
}
