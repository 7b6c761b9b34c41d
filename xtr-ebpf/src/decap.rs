//! Packets that arrive in a tunnel: the ETR, the RTR and the PETR (RFC 9300 §5.3).

use xtr_common::{
    DATA_PORT, Eid6, Event, Group, Ipv6, Origin, Outcome, decapsulated_tos, event, flag, is_newer,
    local, origin, remote,
};

use crate::{
    Arrival, deliver, encap,
    frame::{self, Bytes},
    icmp, maps,
    parse::{ETH, ETHER_TYPE, Family, Packet, Scope, UDP, V4, V6},
    report,
};

/// An unchanged outer source or header is reported this often, to show that it is still true.
const REFRESH_NS: u64 = 250_000_000;
/// Two that alternate are reported no more often than this.
const ALTERNATION_NS: u64 = 4_000_000;

/// `None` if this is not a LISP data packet for one of our RLOCs. Outer fragments and options go
/// to the kernel, which hands them to the controller's socket.
#[inline(always)]
pub fn receive<F: Family>(at: &Arrival) -> Option<Outcome> {
    let outer = F::parse(at.ctx, ETH)?;
    if outer.protocol != UDP {
        icmp::notice(at, &outer);
        return None;
    }
    let udp = Bytes::<8>::at(at.ctx, ETH + F::HEADER)?;
    if !outer.plain || udp.be16(2) != DATA_PORT || !F::is_rloc(at.settings, outer.destination) {
        return None;
    }
    let Some(lisp) = Bytes::<9>::at(at.ctx, ETH + F::HEADER + 8) else {
        return Some(Outcome::Malformed);
    };
    let header = [u32::from_be(lisp.get(0)), u32::from_be(lisp.get(4))];
    let version = lisp.get::<u8>(8) >> 4;
    if header[0] & flag::UNSUPPORTED != 0 {
        return Some(Outcome::UnsupportedHeader);
    }
    if outer.len < F::HEADER + 16 || !frame::holds(at.ctx, ETH + outer.len) {
        return Some(Outcome::Malformed);
    }
    let mut origin = Origin {
        instance: if header[0] & flag::INSTANCE == 0 {
            0
        } else {
            header[1] >> 8
        },
        offset: (ETH + F::HEADER + 16) as u32,
        len: (outer.len - F::HEADER - 16) as u32,
        kind: origin::TUNNEL,
        port: at.port,
        outer_ttl: outer.ttl,
        outer_tos: outer.tos,
        rloc: F::wide(outer.source),
    };
    Some(if version == 4 {
        inner::<V4>(at, &mut origin, header)
    } else {
        inner::<V6>(at, &mut origin, header)
    })
}

#[inline(always)]
fn inner<F: Family>(at: &Arrival, origin: &mut Origin, header: [u32; 2]) -> Outcome {
    let packet = F::parse(at.ctx, origin.start());
    let Some(mut packet) = packet.filter(|packet| packet.len <= origin.len as usize) else {
        return Outcome::Malformed;
    };
    origin.len = packet.len as u32;
    let Some(tos) = decapsulated_tos(packet.tos, origin.outer_tos) else {
        return Outcome::Congestion;
    };
    packet.tos = tos;
    packet.ttl = packet.ttl.min(origin.outer_ttl);
    let heeded = header[0] & at.settings.heeded != 0;
    if heeded {
        report_header(origin, &header, &F::wide(packet.source));
    }
    // RFC 9302 §7.1: nobody can hold a newer version of our mapping than we do.
    let versioned = heeded && header[0] & (flag::VERSIONS | flag::NONCE) == flag::VERSIONS;
    if versioned && is_newer(header[0] as u16 & 0xfff, at.settings.version) {
        return Outcome::MapVersion;
    }
    if (at.settings.tracks != 0 || versioned)
        && let Some(entry) = F::remote(origin.instance, packet.source)
        && entry.kind == remote::GROUP
        && let Some(group) = maps::group(entry.target)
        && let Some(set) = maps::set(maps::route(group).set)
    {
        // RFC 9302 §7.2.
        if versioned && is_newer(set.version, (header[0] >> 12) as u16 & 0xfff) {
            return Outcome::MapVersion;
        }
        if set.tracked != 0 {
            report_position(group, entry.target, &origin.rloc);
        }
    }
    match F::local(origin.instance, packet.destination) {
        Some(entry) if matches!(entry.kind, local::RELAY | local::RELAY_AND_PROXY) => {
            encap::forward(at, &mut packet, origin)
        }
        Some(entry) if entry.kind != local::PROXY => {
            deliver::to_site(at, &packet, origin, entry, Outcome::Decapsulated)
        }
        _ => leave_overlay(at, &packet, origin).unwrap_or(Outcome::NotOurEid),
    }
}

/// RFC 6832 §6: a PETR gives the kernel what its own clients send to the rest of the Internet.
#[inline(always)]
fn leave_overlay<F: Family>(at: &Arrival, packet: &Packet<F>, origin: &Origin) -> Option<Outcome> {
    let source = Eid6 {
        instance: origin.instance,
        address: F::wide(packet.source),
    };
    if at.settings.petr == 0
        || F::scope(packet.destination) != Scope::Unicast
        || !maps::is_client(source)
    {
        return None;
    }
    let macs: [u32; 3] = Bytes::<ETH>::at(at.ctx, 0)?.get(0);
    F::rewrite(at.ctx, origin.start(), packet.ttl, packet.tos)?;
    frame::shift(at.ctx, origin.start(), ETH)?;
    let eth = Bytes::<ETH>::at(at.ctx, 0)?;
    eth.set(0, macs);
    eth.set(ETHER_TYPE, F::ETHER_TYPE.to_be());
    Some(Outcome::Proxied)
}

/// Reports changes of a group's outer source, not packets. A source that is in no mapping is ignored.
#[inline(never)]
fn report_position(group: &mut Group, index: u32, rloc: &Ipv6) {
    let (source, now) = (V6::fold(*rloc), maps::coarse_now());
    let age = now.wrapping_sub(group.seen_ns);
    let repeated = source == group.seen && age < REFRESH_NS
        || source == group.seen_before && age < ALTERNATION_NS;
    if repeated || maps::peer(rloc).is_none() {
        return;
    }
    if report::event(&Event {
        time_ns: maps::now(),
        kind: event::MOVED,
        group: index,
        peer: *rloc,
        ..Event::default()
    }) {
        if source != group.seen {
            group.seen_before = group.seen;
        }
        group.seen = source;
        group.seen_ns = now;
    }
}

/// Samples a peer's nonce, status bits and versions.
#[inline(never)]
fn report_header(origin: &Origin, header: &[u32; 2], source: &Ipv6) {
    let Some(peer) = maps::peer(&origin.rloc) else {
        return;
    };
    let now = maps::coarse_now();
    let changed = (peer.header[0] ^ header[0]) | (peer.header[1] ^ header[1]) != 0;
    if now.wrapping_sub(peer.reported_ns) < if changed { ALTERNATION_NS } else { REFRESH_NS } {
        return;
    }
    (peer.header, peer.reported_ns) = (*header, now);
    report::event(&Event {
        kind: event::HEADER,
        instance: origin.instance,
        header: *header,
        eid: *source,
        peer: origin.rloc,
        ..Event::default()
    });
}
