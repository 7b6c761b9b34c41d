//! Packets that arrive in a tunnel: the ETR, the RTR and the PETR (RFC 9300 §5.3).

use xtr_common::{
    Cohort, DATA_PORT, Eid6, Event, Ipv6, Origin, Outcome, accepts_destination_version,
    decapsulated_tos, event, flag, is_newer, local, map_versions, origin, remote,
};

use crate::{
    Arrival, deliver, encap,
    frame::{self, Bytes},
    icmp, maps,
    parse::{
        ETH, ETHER_TYPE, Family, LISP_HEADER, Packet, Scope, UDP, UDP_AND_LISP, UDP_DESTINATION,
        UDP_HEADER, UDP_LENGTH, V4, V6,
    },
    report,
};

/// An unchanged outer source or header is reported this often, to show that it is still true.
const REFRESH_NS: u64 = 250_000_000;
/// Two sources or headers that alternate are reported no more often than this.
const ALTERNATION_NS: u64 = 4_000_000;

/// Checks the outer headers, and goes on to the inner packet. Returns `None` if this is not a LISP data
/// packet for one of our RLOCs, and also for outer fragments and options: the kernel hands those to the
/// controller's socket.
#[inline(always)]
pub fn receive<F: Family>(arrival: &Arrival) -> Option<Outcome> {
    let outer = F::parse(arrival.ctx, ETH)?;
    if outer.protocol != UDP {
        icmp::report_error(arrival, &outer);
        return None;
    }
    let udp = Bytes::<UDP_HEADER>::at(arrival.ctx, ETH + F::HEADER)?;
    if !outer.plain
        || udp.be16(UDP_DESTINATION) != DATA_PORT
        || !F::is_rloc(arrival.settings, outer.destination)
    {
        return None;
    }
    // The kernel's stack never sees this packet, so its checks are made here (RFC 1122 §3.2.1.2).
    if !F::is_intact(arrival.ctx, ETH) {
        return Some(Outcome::BadChecksum);
    }
    let udp_len = usize::from(udp.be16(UDP_LENGTH));
    let inner_offset = ETH + F::HEADER + UDP_AND_LISP;
    if udp_len < UDP_AND_LISP || F::HEADER + udp_len > outer.len {
        return Some(Outcome::Malformed);
    }
    if !frame::is_linear(arrival.ctx, ETH + outer.len) {
        if !frame::has_bytes(arrival.ctx, ETH + outer.len) {
            return Some(Outcome::Malformed);
        }
        // A driver that splits headers from payload leaves the inner header out of our reach.
        if !frame::is_linear(arrival.ctx, inner_offset + V6::HEADER) {
            return None;
        }
    }
    // The byte after the LISP header gives the inner packet's IP version.
    let Some(lisp) = Bytes::<{ LISP_HEADER + 1 }>::at(arrival.ctx, ETH + F::HEADER + UDP_HEADER)
    else {
        return Some(Outcome::Malformed);
    };
    let header = lisp.get::<[u32; 2]>(0).map(u32::from_be);
    let ip_version = lisp.get::<u8>(LISP_HEADER) >> 4;
    if header[0] & flag::UNSUPPORTED != 0 {
        return Some(Outcome::UnsupportedHeader);
    }
    let mut origin = Origin {
        instance: if header[0] & flag::INSTANCE == 0 {
            0
        } else {
            header[1] >> 8
        },
        offset: inner_offset as u32,
        len: (udp_len - UDP_AND_LISP) as u32,
        kind: origin::TUNNEL,
        port: arrival.port,
        outer_ttl: outer.ttl,
        outer_tos: outer.tos,
        rloc: F::to_ipv6(outer.source),
    };
    Some(if ip_version == 4 {
        receive_inner::<V4>(arrival, &mut origin, header)
    } else {
        receive_inner::<V6>(arrival, &mut origin, header)
    })
}

/// Learns what the tunnel says of its sender, and then delivers or relays the packet inside.
#[inline(always)]
fn receive_inner<F: Family>(arrival: &Arrival, origin: &mut Origin, header: [u32; 2]) -> Outcome {
    let packet = F::parse(arrival.ctx, origin.start());
    let Some(mut packet) = packet.filter(|packet| packet.len <= origin.len as usize) else {
        return Outcome::Malformed;
    };
    origin.len = packet.len as u32;
    let Some(tos) = decapsulated_tos(packet.tos, origin.outer_tos) else {
        return Outcome::Congestion;
    };
    packet.tos = tos;
    packet.ttl = packet.ttl.min(origin.outer_ttl);
    if header[0] & arrival.settings.heeded != 0 {
        report_header(origin, &header, &F::to_ipv6(packet.source));
    }
    let versions = map_versions(header[0]);
    if (arrival.settings.tracks != 0 || versions.is_some())
        && let Some(entry) = F::look_up_remote(origin.instance, packet.source)
        && entry.kind == remote::COHORT
        && let Some(cohort) = maps::cohort(entry.target)
        && let Some(set) = maps::set(maps::route(cohort).set)
    {
        // The sender's own mapping is older than the one that we have cached (RFC 9302 §7.2).
        if let Some((source_version, _)) = versions
            && arrival.settings.version != 0
            && is_newer(set.version, source_version)
        {
            return Outcome::MapVersion;
        }
        if set.tracked != 0 {
            report_position(cohort, entry.target, &origin.rloc);
        }
    }
    match F::look_up_local(origin.instance, packet.destination) {
        Some(entry) if matches!(entry.kind, local::RELAY | local::RELAY_AND_PROXY) => {
            encap::forward(arrival, &mut packet, origin)
        }
        Some(entry) if entry.kind != local::PROXY => {
            // The destination version is the ETR's to judge, so an RTR or a PETR lets it pass.
            if let Some((_, destination_version)) = versions
                && !accepts_destination_version(destination_version, arrival.settings.version)
            {
                return Outcome::MapVersion;
            }
            deliver::to_site(arrival, &packet, origin, entry, Outcome::Decapsulated)
        }
        _ => leave_overlay(arrival, &packet, origin).unwrap_or(Outcome::NotOurEid),
    }
}

/// A PETR gives the kernel what its own clients send to the rest of the Internet (RFC 6832 §6).
#[inline(always)]
fn leave_overlay<F: Family>(
    arrival: &Arrival,
    packet: &Packet<F>,
    origin: &Origin,
) -> Option<Outcome> {
    let source = Eid6 {
        instance: origin.instance,
        address: F::to_ipv6(packet.source),
    };
    if arrival.settings.petr == 0
        || F::scope(packet.destination) != Scope::Unicast
        || !maps::is_client(source)
    {
        return None;
    }
    let macs: [u32; 3] = Bytes::<ETH>::at(arrival.ctx, 0)?.get(0);
    F::rewrite(arrival.ctx, origin.start(), packet.ttl, packet.tos)?;
    frame::move_start(arrival.ctx, origin.start(), ETH)?;
    let eth = Bytes::<ETH>::at(arrival.ctx, 0)?;
    eth.set(0, macs);
    eth.set(ETHER_TYPE, F::ETHER_TYPE.to_be());
    Some(Outcome::Proxied)
}

/// Tells the controller when a cohort's packets start to come from another RLOC, which shows where the
/// vehicle is. An RLOC that is in no cached mapping is ignored.
#[inline(never)]
fn report_position(cohort: &mut Cohort, index: u32, rloc: &Ipv6) {
    let (source, now) = (V6::fold(*rloc), maps::coarse_now());
    let age = now.wrapping_sub(cohort.seen_ns);
    let repeated = source == cohort.seen && age < REFRESH_NS
        || source == cohort.seen_before && age < ALTERNATION_NS;
    if repeated || maps::peer(rloc).is_none() {
        return;
    }
    if report::send_event(&Event {
        time_ns: maps::now(),
        kind: event::MOVED,
        cohort: index,
        peer: *rloc,
        ..Event::default()
    }) {
        if source != cohort.seen {
            cohort.seen_before = cohort.seen;
        }
        cohort.seen = source;
        cohort.seen_ns = now;
    }
}

/// Gives the controller a sample of a peer's LISP headers, for their nonce, status bits and versions.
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
    report::send_event(&Event {
        kind: event::HEADER,
        instance: origin.instance,
        header: *header,
        eid: *source,
        peer: origin.rloc,
        ..Event::default()
    });
}
