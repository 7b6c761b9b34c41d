//! A closed loop: the reflector checks each frame that leaves the path under test, and turns it
//! back into that path's input until a budget runs out.

use aya_ebpf::{
    bindings::{
        BPF_F_BROADCAST,
        xdp_action::{XDP_DROP, XDP_PASS},
    },
    helpers::{bpf_ktime_get_ns, bpf_xdp_adjust_head},
    macros::{map, xdp},
    maps::{Array, DevMap, PerCpuArray},
    programs::XdpContext,
};

use crate::layout::{COPIES, Plan, Run, SEEDS, WORDS};

/// In a frame that holds IPv4.
const CHECKSUM: usize = 24;
const DESTINATION: usize = 30;

#[map(name = "lab_plan")]
static PLAN: Array<Plan> = Array::with_max_entries(1, 0);

#[map(name = "lab_run")]
static RUN: PerCpuArray<Run> = PerCpuArray::with_max_entries(1, 0);

/// 0 leads to the path's input; 1 is the way out for the bare redirect.
#[map(name = "lab_ports")]
static PORTS: DevMap = DevMap::with_max_entries(2, 0);

#[map(name = "lab_fan")]
static FAN: DevMap = DevMap::with_max_entries(SEEDS, 0);

/// The least that XDP can do to forward a frame.
#[xdp]
fn lab_redirect(_: XdpContext) -> u32 {
    PORTS.redirect(1, 0).unwrap_or(XDP_DROP)
}

/// Copies a frame to every entry of the fan. That seeds the loop with a whole batch at once, or,
/// with an entry that leads back here, feeds a path that has no output.
#[xdp]
fn lab_fan_out(_: XdpContext) -> u32 {
    match run().map(spend) {
        Some(true) => FAN.redirect(0, BPF_F_BROADCAST.into()).unwrap_or(XDP_DROP),
        _ => XDP_DROP,
    }
}

#[xdp]
fn lab_reflect(ctx: XdpContext) -> u32 {
    reflect(&ctx).unwrap_or(XDP_DROP)
}

#[inline(always)]
fn reflect(ctx: &XdpContext) -> Option<u32> {
    let (plan, run) = (PLAN.get(0)?, run()?);
    if !is_expected(&Frame::of(ctx), plan)? {
        run.wrong += 1;
        return Some(XDP_PASS);
    }
    let copy = match plan.replicated {
        0 => 0,
        _ => usize::from(Frame::of(ctx).read::<u8>(DESTINATION + 3)?) % COPIES,
    };
    run.copies[copy] += 1;
    if copy != 0 && run.budget != 0 {
        return None;
    }
    if !spend(run) {
        // User space checks the last frames to the last byte.
        return Some(XDP_PASS);
    }
    let growth = plan.expected_length.wrapping_sub(plan.input_length) as i32;
    // SAFETY: the context is this program's, and no pointer into the frame is kept.
    if growth != 0 && unsafe { bpf_xdp_adjust_head(ctx.ctx, growth) } != 0 {
        return None;
    }
    let frame = Frame::of(ctx);
    for word in 0..WORDS {
        if word as u32 == plan.input_words {
            break;
        }
        frame.write(word * 8, plan.input[word])?;
    }
    if plan.destinations != 0 {
        vary_destination(&frame, plan, run.budget)?;
    }
    PORTS.redirect(0, 0).ok()
}

#[inline(always)]
fn is_expected(frame: &Frame, plan: &Plan) -> Option<bool> {
    if (frame.end - frame.start) as u32 != plan.expected_length {
        return Some(false);
    }
    let mut differences = 0;
    for word in 0..WORDS {
        if word as u32 == plan.expected_words {
            break;
        }
        differences |= (frame.read::<u64>(word * 8)? ^ plan.expected[word]) & plan.mask[word];
    }
    Some(differences == 0)
}

/// Visits every destination, in an order that no prefetcher follows.
#[inline(always)]
fn vary_destination(frame: &Frame, plan: &Plan, turn: u64) -> Option<()> {
    const PRIME: u64 = 2_654_435_761;
    let nth = turn
        .wrapping_mul(PRIME)
        .checked_rem(plan.destinations.into())?;
    let old = u32::from_be(frame.read(DESTINATION)?);
    let new = old.wrapping_add((nth as u32) << (plan.destination_shift % 32));
    frame.write(DESTINATION, new.to_be())?;
    // RFC 1624, equation 3.
    let halves = |word: u32| (word >> 16) + (word & 0xffff);
    let sum = u32::from(!u16::from_be(frame.read(CHECKSUM)?)) + halves(!old) + halves(new);
    frame.write(CHECKSUM, (!halves(halves(sum)) as u16).to_be())
}

#[inline(always)]
fn run() -> Option<&'static mut Run> {
    // SAFETY: the value is this core's own, and XDP programs do not interrupt one another.
    RUN.get_ptr_mut(0).map(|run| unsafe { &mut *run })
}

/// Takes one frame from the budget if there is any left, and times the first and the last.
#[inline(always)]
fn spend(run: &mut Run) -> bool {
    if run.budget == 0 {
        return false;
    }
    run.budget -= 1;
    if run.started_ns == 0 || run.budget == 0 {
        // SAFETY: the helper takes no argument.
        run.ended_ns = unsafe { bpf_ktime_get_ns() };
        if run.started_ns == 0 {
            run.started_ns = run.ended_ns;
        }
    }
    true
}

struct Frame {
    start: usize,
    end: usize,
}

impl Frame {
    #[inline(always)]
    fn of(ctx: &XdpContext) -> Self {
        Self {
            start: ctx.data(),
            end: ctx.data_end(),
        }
    }

    #[inline(always)]
    fn at<T>(&self, offset: usize) -> Option<*mut T> {
        let at = self.start + offset;
        (at + size_of::<T>() <= self.end).then_some(at as *mut T)
    }

    // The pointers may be unaligned. Volatile accesses stay whole where unaligned ones would be
    // split into bytes, and the verifier refuses them on a machine that cannot do them.
    #[inline(always)]
    fn read<T>(&self, offset: usize) -> Option<T> {
        // SAFETY: `at` checked the bounds.
        self.at::<T>(offset).map(|p| unsafe { p.read_volatile() })
    }

    #[inline(always)]
    fn write<T>(&self, offset: usize, value: T) -> Option<()> {
        // SAFETY: `at` checked the bounds.
        self.at::<T>(offset)
            .map(|p| unsafe { p.write_volatile(value) })
    }
}
