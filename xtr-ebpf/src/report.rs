//! Sends events to the controller, and *punts* packets: copies them into a ring for it to forward.

#![allow(unsafe_code)]

use aya_ebpf::{helpers::bpf_xdp_load_bytes, programs::XdpContext};
use bytemuck::must_cast;
use xtr_common::{Event, Origin, Outcome, Punt, number_in, origin};

use crate::{
    frame::Bytes,
    maps,
    parse::{self, LISP_HEADER},
};

/// One source may cause this many reports in a round, on each CPU.
const BUDGET: u32 = 256;
/// A round is 2^24 ns, about 17 ms.
const ROUND_SHIFT: u32 = 24;

/// Returns whether the ring had room for the event.
#[inline(always)]
pub fn send_event(event: &Event) -> bool {
    let sent = maps::EVENTS.output(event, 0).is_ok();
    if !sent {
        maps::count(Outcome::EventLost);
    }
    sent
}

/// Takes one report from a source's budget, so that its scan or flood cannot fill a ring.
#[inline(always)]
pub fn within_budget(source: u32) -> bool {
    let Some(budget) = maps::budget(source.wrapping_mul(0x9e37_79b1) >> 24) else {
        return false;
    };
    let round = (maps::coarse_now() >> ROUND_SHIFT) as u32;
    if budget.round != round {
        *budget = maps::RoundCount { round, count: 0 };
    }
    budget.count = budget.count.wrapping_add(1);
    budget.count <= BUDGET
}

/// Hands over a packet that calls for a lookup or an ICMP error.
#[inline(never)]
pub fn punt_within_budget(ctx: &XdpContext, origin: &Origin, source: u32, why: Outcome) -> Outcome {
    if !within_budget(source) {
        return Outcome::OverBudget;
    }
    if copy_to_ring(&maps::MISSES, ctx, origin, 0, 0) {
        why
    } else {
        Outcome::RingFull
    }
}

/// Hands over a packet for the controller to forward.
#[inline(always)]
pub fn punt(ctx: &XdpContext, origin: &Origin, why: Outcome) -> Outcome {
    if copy_to_ring(&maps::SLOW, ctx, origin, 0, 0) {
        why
    } else {
        Outcome::RingFull
    }
}

/// Hands over a packet that the station's later packets must not overtake.
#[inline(always)]
pub fn punt_to_hold(ctx: &XdpContext, origin: &Origin, station: u32) -> Outcome {
    if copy_to_ring(&maps::SLOW, ctx, origin, station, 0) {
        Outcome::Held
    } else {
        Outcome::RingFull
    }
}

/// Asks the controller for the copies of a set that the kernel cannot make.
#[inline(always)]
pub fn punt_remainder(ctx: &XdpContext, origin: &Origin, set: u32, number: u32) {
    let mut origin = *origin;
    origin.set_number(number);
    if !copy_to_ring(&maps::SLOW, ctx, &origin, 0, set) {
        maps::count(Outcome::CopyFailed);
    }
}

/// Gives the controller a copy of a packet that is being delivered to a station, in case the radio
/// fades. Half of the ring is left for packets that would otherwise be lost.
#[inline(always)]
pub fn keep_copy(ctx: &XdpContext, origin: &Origin) {
    let origin = Origin {
        kind: origin::DELIVERED,
        ..*origin
    };
    if maps::is_half_full(&maps::SLOW) || !copy_to_ring(&maps::SLOW, ctx, &origin, 0, 0) {
        maps::count(Outcome::NotKept);
    }
}

/// What a ring holds for one packet of up to `N` bytes.
#[repr(C)]
struct Record<const N: usize> {
    punt: Punt,
    packet: [u8; N],
}

/// Copies a packet into a ring. A reservation must have a constant size, so there are four sizes.
#[inline(never)]
fn copy_to_ring(
    ring: &maps::Ring,
    ctx: &XdpContext,
    origin: &Origin,
    station: u32,
    remainder_of: u32,
) -> bool {
    let mut punt = Punt {
        time_ns: maps::now(),
        origin: *origin,
        station,
        remainder_of,
        source_mac: must_cast(parse::source_mac(ctx)),
        reserved: [0; 2],
    };
    if remainder_of == 0
        && matches!(origin.kind, origin::TUNNEL | origin::DELIVERED)
        && let Some(lisp) =
            Bytes::<4>::at(ctx, origin.start().wrapping_sub(LISP_HEADER) as u8 as usize)
    {
        punt.origin.set_number(number_in(u32::from_be(lisp.get(0))));
    }
    match origin.len {
        ..=256 => write_record::<256>(ring, ctx, &punt),
        257..=1536 => write_record::<1536>(ring, ctx, &punt),
        1537..=9216 => write_record::<9216>(ring, ctx, &punt),
        _ => write_record::<65600>(ring, ctx, &punt),
    }
}

#[inline(always)]
fn write_record<const N: usize>(ring: &maps::Ring, ctx: &XdpContext, punt: &Punt) -> bool {
    let Some(mut entry) = ring.reserve_untyped::<Record<N>>(0) else {
        return false;
    };
    let record = entry.as_mut_ptr();
    // With the last byte's index, one comparison gives the verifier both bounds.
    let last = maps::read_once(&u64::from(punt.origin.len).wrapping_sub(1));
    // SAFETY: the record is ours until it is submitted, and has room for `N` bytes.
    let copied = last < N as u64
        && unsafe {
            (*record).punt = *punt;
            bpf_xdp_load_bytes(
                ctx.ctx,
                punt.origin.start() as u32,
                (&raw mut (*record).packet).cast(),
                last as u32 + 1,
            ) == 0
        };
    if !copied {
        entry.discard(0);
        return false;
    }
    if punt.station != 0
        && let Some(station) = maps::station(punt.station)
    {
        station.punted_ns = punt.time_ns;
    }
    entry.submit(0);
    true
}
