//! Gives the kernel a frame as if it had just arrived on an interface, which no socket can do.
//!
//! The program is attached to nothing: the controller runs it with `BPF_PROG_RUN`. That command
//! takes at most a page of data, so the frame comes through a map.

#![allow(unsafe_code)]

use aya_ebpf::{
    bindings::BPF_F_INGRESS,
    btf_maps::Array,
    helpers::{bpf_skb_change_tail, bpf_skb_store_bytes},
    macros::{btf_map, classifier},
    programs::TcContext,
};
use xtr_common::{MAX_REINJECTED, Reinjection};

use crate::maps;

#[btf_map(name = "xtr_returning")]
static RETURNING: Array<Reinjection, 1> = Array::new();

/// Returns 0 if the kernel has taken the frame.
#[classifier]
#[inline(always)]
fn xtr_reinject(ctx: TcContext) -> i32 {
    reinject(&ctx).is_none().into()
}

#[inline(always)]
fn reinject(ctx: &TcContext) -> Option<()> {
    let returning = RETURNING.get(0)?;
    // The last byte's index, so that one comparison gives the verifier both bounds.
    let last = maps::read_once(&u64::from(returning.len).wrapping_sub(1));
    if last >= MAX_REINJECTED as u64 {
        return None;
    }
    let (buffer, len) = (ctx.skb.skb, last as u32 + 1);
    // SAFETY: the buffer is this run's own, and the frame has at least `len` bytes.
    let copied = unsafe {
        bpf_skb_change_tail(buffer, len, 0) == 0
            && bpf_skb_store_bytes(buffer, 0, returning.frame.as_ptr().cast(), len, 0) == 0
    };
    if !copied {
        return None;
    }
    ctx.clone_redirect(returning.ifindex, BPF_F_INGRESS.into())
        .ok()
}
