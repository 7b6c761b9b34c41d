//! From an EID to its locators (RFC 9300 §5).

use xtr_common::{
    Entry, Event, Hop, MAX_COPIES, OVERHEAD_V4, Origin, Outcome, Set, Settings, event, lisp_header,
    local, mode, numbered_word, origin, remote, source_port,
};

use super::{
    Arrival, Maps, deliver,
    parse::{self, ETH, Packet, Scope, put, wide},
    replicate, report,
};

/// What an outer header takes from the packet inside it.
pub struct OuterFields {
    pub instance: u32,
    pub hash: u32,
    pub len: u16,
    pub ttl: u8,
    pub tos: u8,
    pub number: u32,
}

/// Sends a packet of the site, or one that an RTR took out of a tunnel, into the overlay.
pub fn forward(arrival: &mut Arrival, packet: &Packet, origin: &Origin) -> Outcome {
    let (relayed, offset) = (origin.kind == origin::TUNNEL, origin.start());
    let source = parse::fold(packet.source);
    let native = if relayed {
        Outcome::NegativeMapping
    } else {
        Outcome::Native
    };
    let Some(&mut entry) = mapping(arrival.maps, origin, packet) else {
        return if arrival.maps.settings.resolves == 0 {
            native
        } else {
            report::punt_within_budget(arrival, origin, source, Outcome::Miss)
        };
    };
    if entry.watched != 0 {
        note_use(arrival, origin, packet);
    }
    match entry.kind {
        remote::COHORT => {}
        remote::NATIVE => return native,
        remote::SITE if !relayed => return within_site(arrival, packet, origin),
        remote::ASK => return report::punt_within_budget(arrival, origin, source, Outcome::Miss),
        remote::REFUSE => {
            return report::punt_within_budget(arrival, origin, source, Outcome::Refused);
        }
        _ => return Outcome::NegativeMapping,
    }
    let Some(&cohort) = arrival.maps.cohorts.get(entry.target as usize) else {
        return Outcome::BrokenEntry;
    };
    if cohort.watched != 0 {
        report_activity(arrival, entry.target);
    }
    let route = cohort.route;
    if packet.ttl <= 1 {
        return report::punt_within_budget(arrival, origin, source, Outcome::TtlExpired);
    }
    let mut outer = OuterFields {
        instance: origin.instance,
        hash: packet.flow_hash(arrival.frame, offset),
        len: packet.len as u16,
        ttl: packet.ttl - 1,
        tos: packet.tos,
        number: 0,
    };
    let mut hop = route.hop;
    if hop == 0 {
        let Some(&set) = arrival.maps.sets.get(route.set as usize) else {
            return Outcome::BrokenEntry;
        };
        match set.mode {
            mode::BALANCE => hop = choose_hop(&set, (outer.hash >> 16) as u16),
            mode::REPLICATE => {}
            mode::SLOW => return report::punt(arrival, origin, Outcome::CannotClone),
            _ => return Outcome::BrokenEntry,
        }
        if packet.len > usize::from(set.mtu) {
            return report::punt(arrival, origin, Outcome::TooBig);
        }
        if set.mode == mode::REPLICATE {
            if arrival.maps.settings.version == 0 || route.version == 0 {
                outer.number = replicate::take_number(arrival, parse::fold(packet.destination));
            }
            if set.remainder != 0 {
                report::punt_remainder(arrival, origin, route.set, outer.number);
            }
            if set.count > 1 {
                parse::rewrite(&mut arrival.frame[offset..], outer.ttl, outer.tos);
                return replicate::clone(arrival, offset, &set, &outer);
            }
            hop = set.hops[0];
        }
    }
    let hop = arrival.maps.hops.get(usize::from(hop));
    let Some(&hop) = hop.filter(|hop| hop.overhead != 0) else {
        return report::punt(arrival, origin, Outcome::NoNextHop);
    };
    if packet.len > usize::from(hop.mtu) {
        return report::punt(arrival, origin, Outcome::TooBig);
    }
    let inner = &mut arrival.frame[offset..];
    parse::rewrite(inner, outer.ttl, outer.tos);
    let frame = write_headers(inner, &arrival.maps.settings, route.version, &hop, &outer);
    let outcome = if relayed {
        Outcome::Reencapsulated
    } else {
        Outcome::Encapsulated
    };
    arrival.redirect(hop.port, frame, outcome)
}

/// The kernel routes inside the default instance. It would mix up the addresses of the others.
fn within_site(arrival: &mut Arrival, packet: &Packet, origin: &Origin) -> Outcome {
    match arrival
        .maps
        .local
        .lookup(origin.instance, packet.destination)
    {
        Some(&mut entry) if origin.instance != 0 && entry.kind != local::GATEWAY => {
            deliver::to_site(arrival, packet, origin, entry, Outcome::Switched)
        }
        _ => Outcome::Local,
    }
}

fn choose_hop(set: &Set, point: u16) -> u16 {
    (0..MAX_COPIES)
        .find(|&i| point <= set.bounds[i])
        .map_or(0, |i| set.hops[i])
}

/// The map-cache's entry for a packet's channel or destination.
fn mapping<'a>(maps: &'a mut Maps, origin: &Origin, packet: &Packet) -> Option<&'a mut Entry> {
    let (instance, to) = (origin.instance, packet.destination);
    match parse::scope(to) {
        Scope::Multicast => maps.channels.get_mut(&(instance, packet.source, to)),
        _ => maps.remote.lookup(instance, to),
    }
}

fn note_use(arrival: &mut Arrival, origin: &Origin, packet: &Packet) {
    let used = Event {
        kind: event::USED,
        instance: origin.instance,
        eid: wide(packet.destination),
        peer: wide(packet.source),
        ..Event::default()
    };
    if report::send_event(arrival, used)
        && let Some(entry) = mapping(arrival.maps, origin, packet)
    {
        entry.watched = 0;
    }
}

fn report_activity(arrival: &mut Arrival, index: u32) {
    let active = Event {
        kind: event::ACTIVE,
        cohort: index,
        ..Event::default()
    };
    if report::send_event(arrival, active) {
        arrival.maps.cohorts[index as usize].watched = 0;
    }
}

/// A frame with a hop's headers in front of `packet`.
pub fn write_headers(
    packet: &[u8],
    settings: &Settings,
    version: u16,
    hop: &Hop,
    outer: &OuterFields,
) -> Vec<u8> {
    let header = lisp_header(
        outer.instance,
        match outer.number {
            0 => hop.nonce,
            number => numbered_word(number),
        },
        settings.version,
        version,
        settings.status_bits,
    );
    let lisp = ETH + hop.overhead as usize - 8;
    let header = header.map(u32::to_be_bytes);
    let mut frame = [&hop.header[..lisp], header.as_flattened(), packet].concat();
    let udp_len = outer.len.wrapping_add(16).to_be_bytes();
    put(&mut frame, lisp - 8, &source_port(outer.hash).to_be_bytes());
    put(&mut frame, lisp - 4, &udp_len);
    let ip = &mut frame[ETH..];
    if hop.overhead == OVERHEAD_V4 as u32 {
        let len = outer.len.wrapping_add(OVERHEAD_V4 as u16).to_be_bytes();
        let varying = [[0, outer.tos], [outer.ttl, 0], len].map(u16::from_ne_bytes);
        let sum = hop.partial_sum + varying.into_iter().map(u32::from).sum::<u32>();
        (ip[1], ip[8]) = (outer.tos, outer.ttl);
        put(ip, 2, &len);
        put(ip, 10, &xtr_common::finish_checksum(sum).to_ne_bytes());
    } else {
        let first = 6 << 28 | u32::from(outer.tos) << 20 | outer.hash & 0xf_ffff;
        put(ip, 0, &first.to_be_bytes());
        put(ip, 4, &udp_len);
        ip[7] = outer.ttl;
    }
    frame
}
