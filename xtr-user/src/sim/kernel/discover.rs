//! Finding roaming EIDs and group members on the access side.

use std::net::IpAddr;

use xtr_common::{
    Entry, Event, Origin, Outcome, PROBE_SOURCE4, PROBE_SOURCE6, UNTAGGED, event, local, origin,
    probe_tag, rsu,
};

use super::{
    Arrival,
    parse::{self, ETH, Packet, array, be16, wide},
    report,
};

/// The least time between two reports of one station.
const REPORT_GAP_NS: u64 = 1_000_000;
/// RFC 4861 §4.4.
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
const HOP_BY_HOP: u8 = 0;
const IGMP: u8 = 2;

/// Whether an address is an EID of this router. A roaming one is noted as heard.
pub fn check_source(arrival: &mut Arrival, address: IpAddr) -> bool {
    let Some(&mut entry) = arrival
        .maps
        .local
        .lookup(arrival.interface.instance, address)
    else {
        return false;
    };
    match entry.kind {
        local::STATION | local::ROAMING => {
            note_heard(arrival, entry, address);
            true
        }
        kind => matches!(kind, local::NEIGHBOUR | local::SITE),
    }
}

pub fn inspect_arp(arrival: &mut Arrival) -> Option<Outcome> {
    const PROTOCOL: usize = 2;
    const OPERATION: usize = 6;
    const SENDER: usize = 14;
    const TARGET: usize = 24;
    const REPLY: u16 = 2;
    if arrival.maps.settings.rsu == rsu::NONE || arrival.interface.access == 0 {
        return None;
    }
    let arp = array::<28>(arrival.frame, ETH)?;
    let sender = array::<4>(&arp, SENDER)?.into();
    if be16(&arp, PROTOCOL) != Some(parse::IPV4) || !check_source(arrival, sender) {
        return None;
    }
    if be16(&arp, OPERATION) != Some(REPLY) {
        return None;
    }
    on_answer(
        arrival,
        sender,
        probe_tag(array(&arp, TARGET)?, PROBE_SOURCE4),
    )
}

/// Looks at ND, IGMP and MLD. It gives an outcome for a membership message or the answer to a probe.
pub fn inspect_signalling(
    arrival: &mut Arrival,
    packet: &Packet,
    origin: &mut Origin,
) -> Option<Outcome> {
    const TARGET: usize = 8;
    const LAST_WORD: usize = 12;
    let is_v6 = packet.source.is_ipv6();
    if is_v6
        && packet.is_icmp()
        && arrival.maps.settings.rsu != rsu::NONE
        && let Some(message) = array::<24>(arrival.frame, ETH + packet.header())
        && message[0] == NEIGHBOUR_ADVERTISEMENT
        && let Some(target) = array::<16>(&message, TARGET)
    {
        let to = wide(packet.destination).octets;
        let tag = probe_tag(array(&to, LAST_WORD)?, array(&PROBE_SOURCE6, LAST_WORD)?)
            .filter(|_| to[..LAST_WORD] == PROBE_SOURCE6[..LAST_WORD]);
        if check_source(arrival, target.into()) {
            return on_answer(arrival, target.into(), tag);
        }
    }
    let membership = if is_v6 { HOP_BY_HOP } else { IGMP };
    if packet.protocol != membership || packet.ttl != 1 {
        return None;
    }
    origin.kind = origin::MEMBERSHIP;
    report::punt_within_budget(arrival, origin, parse::fold(packet.source), Outcome::Local);
    Some(Outcome::Local)
}

fn on_answer(arrival: &mut Arrival, eid: IpAddr, tag: Option<u8>) -> Option<Outcome> {
    if tag.is_none() && arrival.maps.settings.rsu != rsu::HOLDING {
        return None;
    }
    let outcome = report_answer(arrival, eid, tag.unwrap_or(UNTAGGED));
    tag.map(|_| outcome)
}

fn report_answer(arrival: &mut Arrival, eid: IpAddr, tag: u8) -> Outcome {
    if !report::within_budget(arrival, parse::fold(wide(eid).octets.into())) {
        return Outcome::OverBudget;
    }
    let answered = Event {
        time_ns: arrival.now,
        kind: event::ANSWERED,
        instance: arrival.interface.instance,
        header: [tag.into(), 0],
        eid: wide(eid),
        ..Event::default()
    };
    report::send_event(arrival, answered);
    Outcome::ProbeAnswer
}

fn note_heard(arrival: &mut Arrival, entry: Entry, eid: IpAddr) {
    let (mac, now) = (parse::source_mac(arrival.frame), arrival.now);
    if entry.kind == local::STATION
        && let Some(station) = arrival.maps.stations.get_mut(entry.target as usize)
    {
        station.confirmed = station.delivered;
        station.confirmed_ns = station.delivered_ns;
        station.heard_ns = now;
        let known = (arrival.maps.hops.get(station.hop as usize))
            .is_some_and(|hop| hop.header[..6] == mac && hop.port == u16::from(arrival.port));
        if known || now.wrapping_sub(station.reported_ns) < REPORT_GAP_NS {
            return;
        }
        station.reported_ns = now;
    } else {
        let [_, _, a, b, c, d] = mac;
        let source = u32::from(u16::from_ne_bytes([a, b])) << 16;
        if !report::within_budget(arrival, source | u32::from(u16::from_ne_bytes([c, d]))) {
            arrival.maps.add(Outcome::EventLost, 1);
            return;
        }
    }
    let heard = Event {
        time_ns: now,
        kind: event::HEARD,
        port: arrival.port,
        mac,
        instance: arrival.interface.instance,
        eid: wide(eid),
        ..Event::default()
    };
    report::send_event(arrival, heard);
}
