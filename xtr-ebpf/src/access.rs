//! Packets that arrive from the site: the ITR and the PITR.

use xtr_common::{Ipv6, Origin, Outcome, local, origin};

use crate::{
    Arrival, discover, encap, frame,
    parse::{ETH, Family, Scope},
};

#[inline(always)]
pub fn receive<F: Family>(at: &Arrival) -> Option<Outcome> {
    let mut packet = F::parse(at.ctx, ETH)?;
    if !frame::holds(at.ctx, ETH + packet.len) {
        return None;
    }
    let instance = at.interface.instance;
    let mut origin = Origin {
        instance,
        offset: ETH as u32,
        len: packet.len as u32,
        kind: origin::ACCESS,
        port: at.port,
        outer_ttl: 0,
        outer_tos: 0,
        rloc: Ipv6::default(),
    };
    let ours = F::in_site(at.interface, packet.source) || discover::source::<F>(at, packet.source);
    let scope = F::scope(packet.destination);
    if (scope != Scope::Unicast || packet.protocol == F::ICMP)
        && discover::signalling(at, &packet, &mut origin)
        || scope == Scope::Link
    {
        return Some(Outcome::Local);
    }
    // RFC 6832 §5.2: a PITR takes any source, but only for the EIDs that it advertises.
    let proxied = || {
        at.settings.pitr != 0
            && F::local(instance, packet.destination)
                .is_some_and(|entry| matches!(entry.kind, local::PROXY | local::RELAY_AND_PROXY))
    };
    if !ours && !proxied() {
        return Some(Outcome::ForeignSource);
    }
    Some(encap::forward(at, &mut packet, &origin))
}
