//! Events and packets for the controller.

use xtr_common::{Event, Origin, Outcome, Punt, number_in, origin};

use super::{Arrival, Maps, Ring, parse};

/// Reports that one source may cause in a round.
const BUDGET: u32 = 256;
/// A round is 2^24 ns, about 17 ms.
const ROUND_SHIFT: u32 = 24;
const LISP_HEADER: usize = 8;

pub fn send_event(arrival: &mut Arrival, event: Event) -> bool {
    const RECORD: usize = size_of::<Event>() + 8;
    let fits = (arrival.maps.events.len() + 1) * RECORD < arrival.maps.events_size;
    if fits {
        arrival.maps.events.push_back(event);
    } else {
        arrival.maps.add(Outcome::EventLost, 1);
    }
    fits
}

/// Keeps a scan or a flood from one source from filling a ring.
pub fn within_budget(arrival: &mut Arrival, source: u32) -> bool {
    let now = (arrival.coarse_now() >> ROUND_SHIFT) as u32;
    let index = source.wrapping_mul(0x9e37_79b1) >> 24;
    let (round, count) = arrival.maps.budgets.entry(index).or_default();
    if *round != now {
        (*round, *count) = (now, 0);
    }
    *count += 1;
    *count <= BUDGET
}

/// Hands over a packet that calls for a lookup or an ICMP error.
pub fn punt_within_budget(
    arrival: &mut Arrival,
    origin: &Origin,
    source: u32,
    why: Outcome,
) -> Outcome {
    if !within_budget(arrival, source) {
        return Outcome::OverBudget;
    }
    if copy_to_ring(arrival, |maps| &mut maps.misses, origin, 0, 0) {
        why
    } else {
        Outcome::RingFull
    }
}

/// Hands over a packet for the controller to forward.
pub fn punt(arrival: &mut Arrival, origin: &Origin, why: Outcome) -> Outcome {
    if copy_to_ring(arrival, |maps| &mut maps.slow, origin, 0, 0) {
        why
    } else {
        Outcome::RingFull
    }
}

/// Hands over a packet that the station's later packets must not overtake.
pub fn punt_to_hold(arrival: &mut Arrival, origin: &Origin, station: u32) -> Outcome {
    if copy_to_ring(arrival, |maps| &mut maps.slow, origin, station, 0) {
        Outcome::Held
    } else {
        Outcome::RingFull
    }
}

/// Asks the controller for the copies of a set that the kernel cannot make.
pub fn punt_remainder(arrival: &mut Arrival, origin: &Origin, set: u32, number: u32) {
    let mut origin = *origin;
    origin.set_number(number);
    if !copy_to_ring(arrival, |maps| &mut maps.slow, &origin, 0, set) {
        arrival.maps.add(Outcome::CopyFailed, 1);
    }
}

/// Gives the controller a copy of a packet that is being delivered to a station.
pub fn keep_copy(arrival: &mut Arrival, origin: &Origin) {
    let origin = Origin {
        kind: origin::DELIVERED,
        ..*origin
    };
    if arrival.maps.slow.is_half_full()
        || !copy_to_ring(arrival, |maps| &mut maps.slow, &origin, 0, 0)
    {
        arrival.maps.add(Outcome::NotKept, 1);
    }
}

fn copy_to_ring(
    arrival: &mut Arrival,
    ring: fn(&mut Maps) -> &mut Ring,
    origin: &Origin,
    station: u32,
    remainder_of: u32,
) -> bool {
    let mut punt = Punt {
        time_ns: arrival.now,
        origin: *origin,
        station,
        remainder_of,
        source_mac: parse::source_mac(arrival.frame),
        ..Punt::default()
    };
    if remainder_of == 0
        && matches!(origin.kind, origin::TUNNEL | origin::DELIVERED)
        && let Some(word) = parse::array(arrival.frame, origin.start() - LISP_HEADER)
    {
        punt.origin.set_number(number_in(u32::from_be_bytes(word)));
    }
    if !ring(arrival.maps).push(
        punt,
        &arrival.frame[origin.start()..][..origin.len as usize],
    ) {
        return false;
    }
    if station != 0
        && let Some(station) = arrival.maps.stations.get_mut(station as usize)
    {
        station.punted_ns = punt.time_ns;
    }
    true
}
