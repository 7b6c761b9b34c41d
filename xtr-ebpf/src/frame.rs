//! Checked access to the bytes of a frame.

#![allow(unsafe_code)]

use aya_ebpf::{
    helpers::{
        bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
        bpf_xdp_store_bytes,
    },
    programs::XdpContext,
};
use bytemuck::Pod;
use xtr_common::MIN_FRAME;

use crate::maps;

/// The most that the programs read from the start of a frame: Ethernet, an IPv6 tunnel, an inner IPv6
/// header and the words of a digest.
const HEADERS: u64 = 136;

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
    pub fn get<T: Pod>(self, offset: usize) -> T {
        assert!(offset + size_of::<T>() <= N);
        // SAFETY: the bytes are inside the frame, as checked here and in `at`, and any bytes make a
        // valid `Pod`. The verifier judges alignment.
        unsafe { ((self.0 + offset) as *const T).read() }
    }

    #[inline(always)]
    pub fn set<T: Pod>(self, offset: usize, value: T) {
        assert!(offset + size_of::<T>() <= N);
        // SAFETY: as for `get`; nothing else refers to the frame while the program runs.
        unsafe { ((self.0 + offset) as *mut T).write(value) }
    }

    #[inline(always)]
    pub fn be16(self, offset: usize) -> u16 {
        u16::from_be(self.get(offset))
    }
}

/// The start and end of the frame's first buffer. The reads are volatile, so that LLVM neither keeps a
/// pointer across a helper nor merges two bounds checks into a form that the verifier cannot follow.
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
pub fn has_bytes(ctx: &XdpContext, len: usize) -> bool {
    // SAFETY: the kernel passes a valid context.
    is_linear(ctx, len) || len as u64 <= unsafe { bpf_xdp_get_buff_len(ctx.ctx) }
}

/// Moves the start of the frame so that what lay at `from` lies at `to`.
#[inline(always)]
pub fn move_start(ctx: &XdpContext, from: usize, to: usize) -> Option<()> {
    // SAFETY: the kernel passes a valid context, and checks the distance.
    (from == to || unsafe { bpf_xdp_adjust_head(ctx.ctx, from as i32 - to as i32) } == 0)
        .then_some(())
}

/// Pads a short frame with zeros to Ethernet's minimum. Some drivers, such as cpsw, do not pad what XDP
/// sends, and drop it with the rest of its batch. A frame with no room to grow is left as it is.
#[inline(never)]
pub fn pad(ctx: &XdpContext) {
    // SAFETY: the kernel passes a valid context, checks the distance, and clears the new bytes.
    unsafe {
        let len = bpf_xdp_get_buff_len(ctx.ctx) as usize;
        if len < MIN_FRAME {
            bpf_xdp_adjust_tail(ctx.ctx, (MIN_FRAME - len) as i32);
        }
    }
}

/// Brings the headers into the first buffer, which mlx5 leaves empty at a large MTU. If this fails, the
/// frame may be spoilt and must be dropped.
///
/// No helper takes bytes off the front of a later buffer. So the first buffer grows into its headroom,
/// the whole frame moves forward into that space, and the tail is cut by as much.
#[inline(never)]
pub fn pull_headers(ctx: &XdpContext) -> bool {
    let Some(scratch) = maps::scratch(0) else {
        return false;
    };
    // SAFETY: the kernel passes a valid context, and checks each distance. `scratch` belongs to this
    // CPU, and has room for `len` bytes.
    unsafe {
        // With the last byte's index, one comparison gives the verifier both bounds.
        let last = maps::read_once(&bpf_xdp_get_buff_len(ctx.ctx).wrapping_sub(1));
        if last >= scratch.bytes.len() as u64 {
            return false;
        }
        let (len, bytes) = (last + 1, scratch.bytes.as_mut_ptr().cast());
        let distance = len.min(HEADERS) as i32;
        bpf_xdp_load_bytes(ctx.ctx, 0, bytes, len as u32) == 0
            && bpf_xdp_adjust_head(ctx.ctx, -distance) == 0
            && bpf_xdp_store_bytes(ctx.ctx, 0, bytes, len as u32) == 0
            && bpf_xdp_adjust_tail(ctx.ctx, -distance) == 0
    }
}

/// The interface that a frame is leaving by. Only the egress program may ask.
#[inline(always)]
pub fn egress_ifindex(ctx: &XdpContext) -> u32 {
    // SAFETY: the kernel passes a valid context.
    unsafe { (*ctx.ctx).egress_ifindex }
}
