//! The last hop, to a host of the site or to a station.

use bytemuck::must_cast_ref;
use xtr_common::{Entry, Origin, Outcome, Station, digest, local};

use crate::{
    Arrival,
    frame::{self, Bytes},
    maps,
    parse::{ETH, ETHER_TYPE, Family, Packet},
    report,
};

#[inline(always)]
pub fn to_site<F: Family>(
    at: &Arrival,
    packet: &Packet<F>,
    origin: &Origin,
    entry: Entry,
    done: Outcome,
) -> Outcome {
    let (ctx, offset) = (at.ctx, origin.start());
    let (hop, station) = match entry.kind {
        local::NEIGHBOUR => (entry.target, None),
        local::STATION => {
            let Some(station) = maps::station(entry.target) else {
                return Outcome::BrokenEntry;
            };
            let (hop, now) = (maps::once(&station.hop), maps::now());
            if hop == 0 || station.punted_ns > station.drained_ns && now < station.open_ns {
                return report::hold(ctx, origin, entry.target);
            }
            (hop, Some((station, now)))
        }
        local::ROAMING => return report::hold(ctx, origin, 0),
        local::GATEWAY => return report::slow(ctx, origin, Outcome::ToGateway),
        local::SITE => return report::slow(ctx, origin, Outcome::NoNextHop),
        _ => return Outcome::NotOurEid,
    };
    let Some(hop) = maps::hop(hop) else {
        return Outcome::BrokenEntry;
    };
    if packet.ttl <= 1 {
        return report::ask(ctx, origin, F::fold(packet.source), Outcome::TtlExpired);
    }
    if packet.len > usize::from(hop.mtu) {
        // A hop on a device that takes no redirect has room for nothing.
        return report::slow(
            ctx,
            origin,
            if hop.mtu == 0 {
                Outcome::NoNextHop
            } else {
                Outcome::TooBig
            },
        );
    }
    if let Some((station, now)) = station {
        record::<F>(at, origin, station, now);
    }
    let eth = F::rewrite(ctx, offset, packet.ttl - 1, packet.tos)
        .and_then(|()| frame::shift(ctx, offset, ETH))
        .and_then(|()| Bytes::<ETH>::at(ctx, 0));
    let Some(eth) = eth else {
        return Outcome::Malformed;
    };
    let [a, b, c, ..] = *must_cast_ref::<_, [u32; 20]>(hop);
    eth.set(0, [a, b, c]);
    eth.set(ETHER_TYPE, F::ETHER_TYPE.to_be());
    maps::redirect(hop.port, done)
}

/// Notes what was delivered last, so that the next RSU can take over from there.
#[inline(never)]
fn record<F: Family>(at: &Arrival, origin: &Origin, station: &mut Station, now: u64) {
    let offset = origin.start();
    let Some(header) = Bytes::<6>::at(at.ctx, offset) else {
        return;
    };
    station.delivered = digest(header.get::<u16>(4).into(), |index| {
        let start = F::HEADER + index * 4;
        Bytes::<4>::at(at.ctx, offset + start)
            .filter(|_| start + 4 <= origin.len as usize)
            .map(|word| word.get(0))
    });
    station.delivered_ns = now;
    station.itr = origin.rloc;
}
