//! The last hop, to a host of the site or to a station.

use xtr_common::{Entry, MIN_FRAME, Origin, Outcome, digest, local, origin, rsu};

use super::{
    Arrival,
    parse::{self, ETH, ETHER_TYPE, Packet, array},
    report,
};

pub fn to_site(
    arrival: &mut Arrival,
    packet: &Packet,
    origin: &Origin,
    entry: Entry,
    done: Outcome,
) -> Outcome {
    let (hop, station) = match entry.kind {
        local::NEIGHBOUR => (entry.target, None),
        local::STATION => {
            let Some(station) = arrival.maps.stations.get(entry.target as usize) else {
                return Outcome::BrokenEntry;
            };
            let behind = station.punted_ns > station.drained_ns && arrival.now < station.open_ns;
            if station.hop == 0 || behind {
                return report::punt_to_hold(arrival, origin, entry.target);
            }
            (station.hop, Some(entry.target))
        }
        local::ROAMING => return report::punt_to_hold(arrival, origin, 0),
        local::GATEWAY => return report::punt(arrival, origin, Outcome::ToGateway),
        local::SITE => return report::punt(arrival, origin, Outcome::NoNextHop),
        _ => return Outcome::NotOurEid,
    };
    let Some(&hop) = arrival.maps.hops.get(hop as usize) else {
        return Outcome::BrokenEntry;
    };
    if packet.ttl <= 1 {
        return report::punt_within_budget(
            arrival,
            origin,
            parse::fold(packet.source),
            Outcome::TtlExpired,
        );
    }
    if hop.mtu == 0 {
        return report::punt(arrival, origin, Outcome::NoNextHop);
    }
    if packet.len > usize::from(hop.mtu) {
        return report::punt(arrival, origin, Outcome::TooBig);
    }
    if let Some(station) = station {
        record_delivery(arrival, packet, origin, station);
        if arrival.maps.settings.rsu == rsu::HOLDING && origin.kind == origin::TUNNEL {
            report::keep_copy(arrival, origin);
        }
    }
    let mut frame = std::mem::take(arrival.frame);
    frame.drain(ETH..origin.start());
    parse::put(&mut frame, 0, &hop.header[..ETHER_TYPE]);
    parse::put(&mut frame, ETHER_TYPE, &packet.ether_type().to_be_bytes());
    parse::rewrite(&mut frame[ETH..], packet.ttl - 1, packet.tos);
    frame.resize(frame.len().max(MIN_FRAME), 0);
    arrival.redirect(hop.port, frame, done)
}

/// Notes what was delivered last, so that the next RSU can take over from there.
fn record_delivery(arrival: &mut Arrival, packet: &Packet, origin: &Origin, station: u32) {
    let ip = &arrival.frame[origin.start()..][..packet.len];
    let identity = array(ip, 4).map_or(0, u16::from_ne_bytes);
    let station = &mut arrival.maps.stations[station as usize];
    station.delivered = digest(identity.into(), |index| {
        array(ip, packet.header() + index * 4).map(u32::from_ne_bytes)
    });
    station.delivered_ns = arrival.now;
    station.itr = origin.rloc;
}
