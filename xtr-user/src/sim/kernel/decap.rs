//! Packets that arrive in a tunnel: the ETR, the RTR and the PETR (RFC 9300 §5.3).

use std::net::IpAddr;

use xtr_common::{
    DATA_PORT, Event, Ipv6, Origin, Outcome, accepts_destination_version, decapsulated_tos, event,
    flag, is_newer, local, map_versions, origin, remote,
};

use super::{
    Arrival, deliver, encap, icmp,
    parse::{self, ETH, ETHER_TYPE, Packet, Scope, UDP, array, be16, narrow, wide},
    report,
};

/// Offsets in the UDP header, and its length together with the LISP header's.
const UDP_DESTINATION: usize = 2;
const UDP_LENGTH: usize = 4;
const UDP_AND_LISP: usize = 16;

/// An unchanged outer source or header is reported this often, to show that it is still true.
const REFRESH_NS: u64 = 250_000_000;
/// Two that alternate are reported no more often than this.
const ALTERNATION_NS: u64 = 4_000_000;

/// `None` if this is not a LISP data packet for one of our RLOCs.
pub fn receive(arrival: &mut Arrival, outer: &Packet) -> Option<Outcome> {
    if outer.protocol != UDP {
        icmp::report_error(arrival, outer);
        return None;
    }
    let udp: [u8; 8] = array(arrival.frame, ETH + outer.header())?;
    if !outer.plain
        || be16(&udp, UDP_DESTINATION)? != DATA_PORT
        || !parse::is_rloc(&arrival.maps.settings, outer.destination)
    {
        return None;
    }
    if !parse::is_intact(arrival.frame, ETH, outer) {
        return Some(Outcome::BadChecksum);
    }
    let udp_len = usize::from(be16(&udp, UDP_LENGTH)?);
    if udp_len < UDP_AND_LISP
        || outer.header() + udp_len > outer.len
        || arrival.frame.len() < ETH + outer.len
    {
        return Some(Outcome::Malformed);
    }
    let Some(lisp) = array::<9>(arrival.frame, ETH + outer.header() + 8) else {
        return Some(Outcome::Malformed);
    };
    let header = [array(&lisp, 0)?, array(&lisp, 4)?].map(u32::from_be_bytes);
    if header[0] & flag::UNSUPPORTED != 0 {
        return Some(Outcome::UnsupportedHeader);
    }
    let mut origin = Origin {
        instance: if header[0] & flag::INSTANCE == 0 {
            0
        } else {
            header[1] >> 8
        },
        offset: (ETH + outer.header() + UDP_AND_LISP) as u32,
        len: (udp_len - UDP_AND_LISP) as u32,
        kind: origin::TUNNEL,
        port: arrival.port,
        outer_ttl: outer.ttl,
        outer_tos: outer.tos,
        rloc: wide(outer.source),
    };
    Some(receive_inner(arrival, &mut origin, header))
}

fn receive_inner(arrival: &mut Arrival, origin: &mut Origin, header: [u32; 2]) -> Outcome {
    let packet = parse::any_packet(arrival.frame, origin.start());
    let Some(mut packet) = packet.filter(|packet| packet.len <= origin.len as usize) else {
        return Outcome::Malformed;
    };
    origin.len = packet.len as u32;
    let Some(tos) = decapsulated_tos(packet.tos, origin.outer_tos) else {
        return Outcome::Congestion;
    };
    packet.tos = tos;
    packet.ttl = packet.ttl.min(origin.outer_ttl);
    if header[0] & arrival.maps.settings.heeded != 0 {
        report_header(arrival, origin, header, packet.source);
    }
    let (versions, our_version) = (map_versions(header[0]), arrival.maps.settings.version);
    if (arrival.maps.settings.tracks != 0 || versions.is_some())
        && let Some(&mut entry) = arrival.maps.remote.lookup(origin.instance, packet.source)
        && entry.kind == remote::COHORT
        && let Some(cohort) = arrival.maps.cohorts.get(entry.target as usize)
        && let Some(set) = arrival.maps.sets.get(cohort.route.set as usize)
    {
        if let Some((source_version, _)) = versions
            && our_version != 0
            && is_newer(set.version, source_version)
        {
            return Outcome::MapVersion;
        }
        if set.tracked != 0 {
            report_position(arrival, entry.target, origin.rloc);
        }
    }
    let entry = arrival
        .maps
        .local
        .lookup(origin.instance, packet.destination);
    match entry.copied() {
        Some(entry) if matches!(entry.kind, local::RELAY | local::RELAY_AND_PROXY) => {
            encap::forward(arrival, &packet, origin)
        }
        Some(entry) if entry.kind != local::PROXY => {
            if let Some((_, destination_version)) = versions
                && !accepts_destination_version(destination_version, our_version)
            {
                return Outcome::MapVersion;
            }
            deliver::to_site(arrival, &packet, origin, entry, Outcome::Decapsulated)
        }
        _ => leave_overlay(arrival, &packet, origin).unwrap_or(Outcome::NotOurEid),
    }
}

/// A PETR gives the kernel what its own clients send to the rest of the Internet.
fn leave_overlay(arrival: &mut Arrival, packet: &Packet, origin: &Origin) -> Option<Outcome> {
    if arrival.maps.settings.petr == 0 || parse::scope(packet.destination) != Scope::Unicast {
        return None;
    }
    arrival
        .maps
        .clients
        .lookup(origin.instance, packet.source)?;
    arrival.frame.drain(ETH..origin.start());
    parse::put(
        arrival.frame,
        ETHER_TYPE,
        &packet.ether_type().to_be_bytes(),
    );
    parse::rewrite(&mut arrival.frame[ETH..], packet.ttl, packet.tos);
    Some(Outcome::Proxied)
}

/// Reports changes of a cohort's outer source. A source that is in no mapping is ignored.
fn report_position(arrival: &mut Arrival, index: u32, rloc: Ipv6) {
    let (source, now) = (xtr_common::fold(bytemuck::cast(rloc)), arrival.coarse_now());
    let cohort = arrival.maps.cohorts[index as usize];
    let age = now.wrapping_sub(cohort.seen_ns);
    let repeated = source == cohort.seen && age < REFRESH_NS
        || source == cohort.seen_before && age < ALTERNATION_NS;
    if repeated || !arrival.maps.peers.contains_key(&narrow(rloc)) {
        return;
    }
    let moved = Event {
        time_ns: arrival.now,
        kind: event::MOVED,
        cohort: index,
        peer: rloc,
        ..Event::default()
    };
    if report::send_event(arrival, moved) {
        let cohort = &mut arrival.maps.cohorts[index as usize];
        if source != cohort.seen {
            cohort.seen_before = cohort.seen;
        }
        (cohort.seen, cohort.seen_ns) = (source, now);
    }
}

/// Samples a peer's nonce, status bits and versions.
fn report_header(arrival: &mut Arrival, origin: &Origin, header: [u32; 2], source: IpAddr) {
    let now = arrival.coarse_now();
    let Some(peer) = arrival.maps.peers.get_mut(&narrow(origin.rloc)) else {
        return;
    };
    let changed = peer.header != header;
    if now.wrapping_sub(peer.reported_ns) < if changed { ALTERNATION_NS } else { REFRESH_NS } {
        return;
    }
    (peer.header, peer.reported_ns) = (header, now);
    let sample = Event {
        kind: event::HEADER,
        instance: origin.instance,
        header,
        eid: wide(source),
        peer: origin.rloc,
        ..Event::default()
    };
    report::send_event(arrival, sample);
}
