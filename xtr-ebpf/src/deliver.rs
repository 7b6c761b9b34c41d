//! The last hop, to a host of the site or to a station.

use bytemuck::must_cast_ref;
use xtr_common::{Entry, MIN_FRAME, Origin, Outcome, Station, digest, local, origin, rsu};

use crate::{
    Arrival,
    frame::{self, Bytes},
    maps,
    parse::{ETH, ETHER_TYPE, Family, Packet},
    report,
};

/// Where a digest starts in an IP header: the identification of IPv4, or the length of IPv6.
const IDENTITY: usize = 4;

/// Sends a packet to the host that `entry` names, and returns `done` if it will go. The frame stays
/// unchanged until nothing can divert it to the slow path.
#[inline(always)]
pub fn to_site<F: Family>(
    arrival: &Arrival,
    packet: &Packet<F>,
    origin: &Origin,
    entry: Entry,
    done: Outcome,
) -> Outcome {
    let (ctx, offset) = (arrival.ctx, origin.start());
    let (hop, station) = match entry.kind {
        local::NEIGHBOUR => (entry.target, None),
        local::STATION => {
            let Some(station) = maps::station(entry.target) else {
                return Outcome::BrokenEntry;
            };
            let (hop, now) = (maps::read_once(&station.hop), maps::now());
            // While the controller still has earlier packets, this one must queue behind them.
            if hop == 0 || station.punted_ns > station.drained_ns && now < station.open_ns {
                return report::punt_to_hold(ctx, origin, entry.target);
            }
            (hop, Some((station, now)))
        }
        local::ROAMING => return report::punt_to_hold(ctx, origin, 0),
        local::GATEWAY => return report::punt(ctx, origin, Outcome::ToGateway),
        local::SITE => return report::punt(ctx, origin, Outcome::NoNextHop),
        _ => return Outcome::NotOurEid,
    };
    let Some(hop) = maps::hop(hop) else {
        return Outcome::BrokenEntry;
    };
    if packet.ttl <= 1 {
        return report::punt_within_budget(
            ctx,
            origin,
            F::fold(packet.source),
            Outcome::TtlExpired,
        );
    }
    if packet.len > usize::from(hop.mtu) {
        // The controller gives an MTU of 0 to a hop on a device that takes no redirect.
        return report::punt(
            ctx,
            origin,
            if hop.mtu == 0 {
                Outcome::NoNextHop
            } else {
                Outcome::TooBig
            },
        );
    }
    if !frame::is_linear(ctx, offset + packet.len) && !maps::takes_multi_buffer(hop.port) {
        return report::punt(ctx, origin, Outcome::MultiBuffer);
    }
    if let Some((station, now)) = station {
        record_delivery::<F>(arrival, origin, station, now);
        if arrival.settings.rsu == rsu::HOLDING && origin.kind == origin::TUNNEL {
            report::keep_copy(ctx, origin);
        }
    }
    let eth = F::rewrite(ctx, offset, packet.ttl - 1, packet.tos)
        .and_then(|()| frame::move_start(ctx, offset, ETH))
        .and_then(|()| Bytes::<ETH>::at(ctx, 0));
    let Some(eth) = eth else {
        return Outcome::Malformed;
    };
    // A hop starts with the two MACs, which are three words.
    let [a, b, c, ..] = *must_cast_ref::<_, [u32; 20]>(hop);
    eth.set(0, [a, b, c]);
    eth.set(ETHER_TYPE, F::ETHER_TYPE.to_be());
    if ETH + packet.len < MIN_FRAME {
        frame::pad(ctx);
    }
    maps::redirect(hop.port, done)
}

/// Notes what was delivered last, so that the next RSU can take over from one that keeps no copies.
#[inline(never)]
fn record_delivery<F: Family>(arrival: &Arrival, origin: &Origin, station: &mut Station, now: u64) {
    let offset = origin.start();
    let Some(header) = Bytes::<{ IDENTITY + 2 }>::at(arrival.ctx, offset) else {
        return;
    };
    station.delivered = digest(header.get::<u16>(IDENTITY).into(), |index| {
        let start = F::HEADER + index * 4;
        Bytes::<4>::at(arrival.ctx, offset + start)
            .filter(|_| start + 4 <= origin.len as usize)
            .map(|word| word.get(0))
    });
    station.delivered_ns = now;
    station.itr = origin.rloc;
}
