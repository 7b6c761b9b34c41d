//! Finding roaming EIDs and group members on the access side.

use core::mem::offset_of;

use bytemuck::must_cast;
use network_types::{arp::ArpHdr, ip::IpProto};
use xtr_common::{
    Entry, Event, Ipv6, Origin, Outcome, PROBE_SOURCE4, PROBE_SOURCE6, UNTAGGED, event, local,
    origin, probe_tag, rsu,
};

use crate::{
    Arrival,
    frame::Bytes,
    maps,
    parse::{self, ETH, Family, Packet, V4, V6},
    report,
};

/// The least time between two reports of one station.
const REPORT_GAP_NS: u64 = 1_000_000;
/// The operation of an ARP reply (RFC 826).
const ARP_REPLY: u16 = 2;
/// The ICMPv6 type of a Neighbor Advertisement (RFC 4861 §4.4).
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
/// Where the target address lies in that message.
const TARGET: usize = 8;

/// Whether an address is an EID of this router. A roaming one is noted as heard.
#[inline(always)]
pub fn check_source<F: Family>(arrival: &Arrival, address: F::Address) -> bool {
    let Some(entry) = F::look_up_local(arrival.interface.instance, address) else {
        return false;
    };
    match entry.kind {
        local::STATION | local::ROAMING => {
            note_heard(arrival, &entry, &F::to_ipv6(address));
            true
        }
        kind => matches!(kind, local::NEIGHBOUR | local::SITE),
    }
}

/// On a road-side unit, notes the sender of an ARP packet as heard. It has an outcome only if it
/// answers a probe.
#[inline(always)]
pub fn inspect_arp(arrival: &Arrival) -> Option<Outcome> {
    if arrival.settings.rsu == rsu::NONE || arrival.interface.access == 0 {
        return None;
    }
    let arp = Bytes::<{ ArpHdr::LEN }>::at(arrival.ctx, ETH)?;
    let sender = arp.get(offset_of!(ArpHdr, spa));
    if arp.be16(offset_of!(ArpHdr, ptype)) != parse::IPV4 || !check_source::<V4>(arrival, sender) {
        return None;
    }
    if arp.be16(offset_of!(ArpHdr, oper)) != ARP_REPLY {
        return None;
    }
    let tag = probe_tag(arp.get(offset_of!(ArpHdr, tpa)), PROBE_SOURCE4);
    on_answer(arrival, &V4::to_ipv6(sender), tag)
}

/// Looks at ND, IGMP and MLD. It gives an outcome for a membership message or the answer to a probe.
#[inline(always)]
pub fn inspect_signalling<F: Family>(
    arrival: &Arrival,
    packet: &Packet<F>,
    origin: &mut Origin,
) -> Option<Outcome> {
    let is_v6 = F::ETHER_TYPE == parse::IPV6;
    // An advertisement may come from a link-local address, and names the EID as its target.
    if is_v6
        && packet.protocol == V6::ICMP
        && arrival.settings.rsu != rsu::NONE
        && let Some(message) =
            Bytes::<{ TARGET + size_of::<Ipv6>() }>::at(arrival.ctx, ETH + V6::HEADER)
        && message.get::<u8>(0) == NEIGHBOUR_ADVERTISEMENT
    {
        let target = message.get(TARGET);
        let [a, b, c, last]: [u32; 4] = must_cast(F::to_ipv6(packet.destination));
        let [x, y, z, untagged]: [u32; 4] = must_cast(PROBE_SOURCE6);
        let tag = probe_tag(last.to_ne_bytes(), untagged.to_ne_bytes())
            .filter(|_| (a ^ x) | (b ^ y) | (c ^ z) == 0);
        if check_source::<V6>(arrival, target) {
            return on_answer(arrival, &target, tag);
        }
    }
    // MLD follows a hop-by-hop header, and has a hop limit of 1 (RFC 3810 §5).
    let membership = if is_v6 {
        IpProto::HopOpt
    } else {
        IpProto::Igmp
    };
    if packet.protocol != membership as u8 || packet.ttl != 1 {
        return None;
    }
    origin.kind = origin::MEMBERSHIP;
    report::punt_within_budget(arrival.ctx, origin, F::fold(packet.source), Outcome::Local);
    Some(Outcome::Local)
}

/// Tells the controller that a station has answered a solicitation. An answer with no tag may be to
/// the kernel's own, and goes on to it.
#[inline(always)]
fn on_answer(arrival: &Arrival, eid: &Ipv6, tag: Option<u8>) -> Option<Outcome> {
    if tag.is_none() && arrival.settings.rsu != rsu::HOLDING {
        return None;
    }
    let outcome = report_answer(arrival, eid, tag.unwrap_or(UNTAGGED));
    tag.map(|_| outcome)
}

#[inline(never)]
fn report_answer(arrival: &Arrival, eid: &Ipv6, tag: u8) -> Outcome {
    if !report::within_budget(V6::fold(*eid)) {
        return Outcome::OverBudget;
    }
    report::send_event(&Event {
        time_ns: maps::now(),
        kind: event::ANSWERED,
        instance: arrival.interface.instance,
        header: [tag.into(), 0],
        eid: *eid,
        ..Event::default()
    });
    Outcome::ProbeAnswer
}

/// Records that a roaming EID has spoken. The controller is told only if the EID is new here, or has
/// spoken from another MAC or port.
#[inline(never)]
fn note_heard(arrival: &Arrival, entry: &Entry, eid: &Ipv6) {
    let mac = parse::source_mac(arrival.ctx);
    let now = maps::now();
    if entry.kind == local::STATION
        && let Some(station) = maps::station(entry.target)
    {
        station.confirmed = station.delivered;
        station.confirmed_ns = station.delivered_ns;
        station.heard_ns = now;
        let known = maps::hop(maps::read_once(&station.hop)).is_some_and(|hop| {
            let [a, b, c, ..] = *bytemuck::must_cast_ref::<_, [u16; 40]>(hop);
            parse::mac_difference([a, b, c], mac) | (hop.port ^ u16::from(arrival.port)) == 0
        });
        if known || now.wrapping_sub(station.reported_ns) < REPORT_GAP_NS {
            return;
        }
        station.reported_ns = now;
    } else if !report::within_budget(u32::from(mac[1]) << 16 | u32::from(mac[2])) {
        maps::count(Outcome::EventLost);
        return;
    }
    report::send_event(&Event {
        time_ns: now,
        kind: event::HEARD,
        port: arrival.port,
        mac: must_cast(mac),
        instance: arrival.interface.instance,
        eid: *eid,
        ..Event::default()
    });
}
