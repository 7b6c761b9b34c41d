//! Events and packets for the controller.

#![allow(unsafe_code)]

use aya_ebpf::{helpers::bpf_xdp_load_bytes, programs::XdpContext};
use bytemuck::must_cast;
use xtr_common::{Event, Origin, Outcome, Punt};

use crate::{maps, parse};

/// Reports that one source may cause in a round, on one CPU.
const BUDGET: u32 = 256;
/// A round is 2^24 ns, about 17 ms.
const ROUND_SHIFT: u32 = 24;

#[inline(always)]
pub fn event(event: &Event) -> bool {
    let sent = maps::EVENTS.output(event, 0).is_ok();
    if !sent {
        maps::count(Outcome::EventLost);
    }
    sent
}

/// Keeps a scan or a flood from one source from filling a ring.
#[inline(always)]
pub fn within_budget(source: u32) -> bool {
    let Some(budget) = maps::budget(source.wrapping_mul(0x9e37_79b1) >> 24) else {
        return false;
    };
    let round = (maps::coarse_now() >> ROUND_SHIFT) as u32;
    if budget.round != round {
        *budget = maps::Tally { round, count: 0 };
    }
    budget.count = budget.count.wrapping_add(1);
    budget.count <= BUDGET
}

/// Hands over a packet that calls for a lookup or an ICMP error.
#[inline(never)]
pub fn ask(ctx: &XdpContext, origin: &Origin, source: u32, why: Outcome) -> Outcome {
    if !within_budget(source) {
        return Outcome::OverBudget;
    }
    if copy(&maps::MISSES, ctx, origin, 0, 0) {
        why
    } else {
        Outcome::RingFull
    }
}

/// Hands over a packet for the controller to forward.
#[inline(always)]
pub fn slow(ctx: &XdpContext, origin: &Origin, why: Outcome) -> Outcome {
    if copy(&maps::SLOW, ctx, origin, 0, 0) {
        why
    } else {
        Outcome::RingFull
    }
}

/// Hands over a packet that the station's later packets must not overtake.
#[inline(always)]
pub fn hold(ctx: &XdpContext, origin: &Origin, station: u32) -> Outcome {
    if copy(&maps::SLOW, ctx, origin, station, 0) {
        Outcome::Held
    } else {
        Outcome::RingFull
    }
}

/// Asks the controller for the copies of a set that the kernel cannot make.
#[inline(always)]
pub fn remainder(ctx: &XdpContext, origin: &Origin, set: u32) {
    if !copy(&maps::SLOW, ctx, origin, 0, set) {
        maps::count(Outcome::CopyFailed);
    }
}

#[repr(C)]
struct Record<const N: usize> {
    punt: Punt,
    packet: [u8; N],
}

/// A reservation must have a constant size, hence the classes.
#[inline(never)]
fn copy(
    ring: &maps::Ring,
    ctx: &XdpContext,
    origin: &Origin,
    station: u32,
    remainder_of: u32,
) -> bool {
    let punt = Punt {
        time_ns: maps::now(),
        origin: *origin,
        station,
        remainder_of,
        source_mac: must_cast(parse::source_mac(ctx)),
        reserved: [0; 2],
    };
    match origin.len {
        ..=256 => copy_into::<256>(ring, ctx, &punt),
        257..=1536 => copy_into::<1536>(ring, ctx, &punt),
        1537..=9216 => copy_into::<9216>(ring, ctx, &punt),
        _ => copy_into::<65600>(ring, ctx, &punt),
    }
}

#[inline(always)]
fn copy_into<const N: usize>(ring: &maps::Ring, ctx: &XdpContext, punt: &Punt) -> bool {
    let Some(mut entry) = ring.reserve_untyped::<Record<N>>(0) else {
        return false;
    };
    let record = entry.as_mut_ptr();
    // The last byte's index, so that one comparison gives the verifier both bounds.
    let last = maps::once(&u64::from(punt.origin.len).wrapping_sub(1));
    // SAFETY: the record is ours until it is submitted, and has room for `N` bytes.
    let copied = last < N as u64
        && unsafe {
            (*record).punt = *punt;
            bpf_xdp_load_bytes(
                ctx.ctx,
                punt.origin.offset,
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
