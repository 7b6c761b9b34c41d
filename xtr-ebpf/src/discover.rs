//! Finding roaming EIDs and group members on the access side.

use core::mem::offset_of;

use bytemuck::must_cast;
use network_types::{arp::ArpHdr, ip::IpProto};
use xtr_common::{Entry, Event, Ipv6, Origin, event, local, origin};

use crate::{
    Arrival,
    frame::Bytes,
    maps,
    parse::{self, ETH, Family, Packet, V4, V6},
    report,
};

/// The least time between two reports of one station.
const REPORT_GAP_NS: u64 = 1_000_000;
/// RFC 4861 §4.4.
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

/// Whether an address is an EID of this router. A roaming one is noted as heard.
#[inline(always)]
pub fn source<F: Family>(at: &Arrival, address: F::Address) -> bool {
    let Some(entry) = F::local(at.interface.instance, address) else {
        return false;
    };
    match entry.kind {
        local::STATION | local::ROAMING => {
            heard(at, &entry, &F::wide(address));
            true
        }
        kind => matches!(kind, local::NEIGHBOUR | local::SITE),
    }
}

#[inline(always)]
pub fn arp(at: &Arrival) {
    if at.settings.rsu != 0
        && at.interface.access != 0
        && let Some(arp) = Bytes::<{ ArpHdr::LEN }>::at(at.ctx, ETH)
        && arp.be16(offset_of!(ArpHdr, ptype)) == parse::IPV4
    {
        source::<V4>(at, arp.get(offset_of!(ArpHdr, spa)));
    }
}

/// Looks at ND, IGMP and MLD, and says whether the packet was a membership message.
#[inline(always)]
pub fn signalling<F: Family>(at: &Arrival, packet: &Packet<F>, origin: &mut Origin) -> bool {
    let is_v6 = F::ETHER_TYPE == parse::IPV6;
    // An advertisement may come from a link-local address, and names the EID as its target.
    if is_v6
        && packet.protocol == V6::ICMP
        && at.settings.rsu != 0
        && let Some(message) = Bytes::<24>::at(at.ctx, ETH + V6::HEADER)
        && message.get::<u8>(0) == NEIGHBOUR_ADVERTISEMENT
    {
        source::<V6>(at, message.get(8));
    }
    // MLD follows a hop-by-hop header, and has a hop limit of 1 (RFC 3810 §5).
    let membership = if is_v6 {
        IpProto::HopOpt
    } else {
        IpProto::Igmp
    };
    if packet.protocol != membership as u8 || packet.ttl != 1 {
        return false;
    }
    origin.kind = origin::MEMBERSHIP;
    report::ask(
        at.ctx,
        origin,
        F::fold(packet.source),
        xtr_common::Outcome::Local,
    );
    true
}

#[inline(never)]
fn heard(at: &Arrival, entry: &Entry, eid: &Ipv6) {
    let mac = parse::source_mac(at.ctx);
    let now = maps::now();
    if entry.kind == local::STATION
        && let Some(station) = maps::station(entry.target)
    {
        station.confirmed = station.delivered;
        station.confirmed_ns = station.delivered_ns;
        station.heard_ns = now;
        let known = maps::hop(maps::once(&station.hop)).is_some_and(|hop| {
            let [a, b, c, ..] = *bytemuck::must_cast_ref::<_, [u16; 40]>(hop);
            parse::mac_difference([a, b, c], mac) | (hop.port ^ u16::from(at.port)) == 0
        });
        if known || now.wrapping_sub(station.reported_ns) < REPORT_GAP_NS {
            return;
        }
        station.reported_ns = now;
    } else if !report::within_budget(u32::from(mac[1]) << 16 | u32::from(mac[2])) {
        maps::count(xtr_common::Outcome::EventLost);
        return;
    }
    report::event(&Event {
        time_ns: now,
        kind: event::HEARD,
        port: at.port,
        mac: must_cast(mac),
        instance: at.interface.instance,
        eid: *eid,
        ..Event::default()
    });
}
