//! Checked access to the bytes of a frame.

#![allow(unsafe_code)]

use aya_ebpf::{
    helpers::{bpf_xdp_adjust_head, bpf_xdp_get_buff_len},
    programs::XdpContext,
};

/// `N` bytes that lie inside the frame. The verifier refuses any use of one after the frame's
/// start has moved.
#[derive(Clone, Copy)]
pub struct Bytes<const N: usize>(usize);

impl<const N: usize> Bytes<N> {
    #[inline(always)]
    pub fn at(ctx: &XdpContext, offset: usize) -> Option<Self> {
        let (start, end) = bounds(ctx);
        (start + offset + N <= end).then_some(Self(start + offset))
    }

    /// Reads in memory order, as one load: told that the address may be unaligned, LLVM would load
    /// byte by byte.
    #[inline(always)]
    pub fn get<T: Copy>(self, offset: usize) -> T {
        assert!(offset + size_of::<T>() <= N);
        // SAFETY: inside the frame, as checked here and in `at`; the verifier judges alignment.
        unsafe { ((self.0 + offset) as *const T).read() }
    }

    #[inline(always)]
    pub fn set<T: Copy>(self, offset: usize, value: T) {
        assert!(offset + size_of::<T>() <= N);
        // SAFETY: as for `get`; nothing else refers to the frame while the program runs.
        unsafe { ((self.0 + offset) as *mut T).write(value) }
    }

    #[inline(always)]
    pub fn be16(self, offset: usize) -> u16 {
        u16::from_be(self.get(offset))
    }
}

/// Volatile, so that LLVM neither keeps a pointer across a helper nor merges two bounds checks
/// into a form that the verifier cannot follow.
#[inline(always)]
fn bounds(ctx: &XdpContext) -> (usize, usize) {
    // SAFETY: the kernel passes a valid context.
    unsafe {
        let start = (&raw const (*ctx.ctx).data).read_volatile();
        let end = (&raw const (*ctx.ctx).data_end).read_volatile();
        (start as usize, end as usize)
    }
}

/// Whether the frame's first buffer has this many bytes.
#[inline(always)]
pub fn is_linear(ctx: &XdpContext, len: usize) -> bool {
    let (start, end) = bounds(ctx);
    len <= end - start
}

/// Whether the frame has this many bytes in all its buffers.
#[inline(always)]
pub fn holds(ctx: &XdpContext, len: usize) -> bool {
    // SAFETY: the kernel passes a valid context.
    is_linear(ctx, len) || len as u64 <= unsafe { bpf_xdp_get_buff_len(ctx.ctx) }
}

/// Moves the start of the frame so that what lay at `from` lies at `to`.
#[inline(always)]
pub fn shift(ctx: &XdpContext, from: usize, to: usize) -> Option<()> {
    // SAFETY: the kernel passes a valid context, and checks the distance.
    (from == to || unsafe { bpf_xdp_adjust_head(ctx.ctx, from as i32 - to as i32) } == 0)
        .then_some(())
}

#[inline(always)]
pub fn egress_ifindex(ctx: &XdpContext) -> u32 {
    // SAFETY: the kernel passes a valid context.
    unsafe { (*ctx.ctx).egress_ifindex }
}
