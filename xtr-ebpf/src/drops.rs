//! Counts the frames that the kernel or a driver drops after `xtr_ingress` has redirected them.
//!
//! An XDP program never learns what became of its redirect, but two tracepoints do. They fire for
//! every XDP program on the machine, so each checks that the frame arrived on one of our interfaces.

#![allow(unsafe_code)]

use aya_ebpf::{
    Global, helpers::bpf_probe_read_kernel, macros::raw_tracepoint, programs::RawTracePointContext,
};
use bytemuck::{Pod, Zeroable};
use xtr_common::{DeviceIdentity, Outcome};

use crate::maps;

/// The loader fills this in from the running kernel's BTF.
#[unsafe(no_mangle)]
static XTR_DEVICE_IDENTITY: Global<DeviceIdentity> = Global::new(DeviceIdentity {
    namespace_cookie: 0,
    ifindex_offset: 0,
    namespace_offset: 0,
    cookie_offset: 0,
});

/// Both tracepoints name the receiving device first (include/trace/events/xdp.h).
const RECEIVING_DEVICE: usize = 0;
/// The argument of `xdp_devmap_xmit` that says how many frames of the batch were not sent.
const DROPS: usize = 3;

/// Runs at `xdp_redirect_err`, when the kernel refuses to queue a frame for a device.
#[raw_tracepoint(tracepoint = "xdp_redirect_err")]
#[inline(always)]
fn xtr_refused(ctx: RawTracePointContext) -> u32 {
    if is_our_device(ctx.arg(RECEIVING_DEVICE)) {
        maps::add(Outcome::RedirectRefused, 1);
    }
    0
}

/// Runs at `xdp_devmap_xmit`, after a driver has been given a batch of frames.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
#[inline(always)]
fn xtr_unsent(ctx: RawTracePointContext) -> u32 {
    let drops = ctx.arg::<u64>(DROPS) as u32;
    if drops != 0 && is_our_device(ctx.arg(RECEIVING_DEVICE)) {
        maps::add(Outcome::DriverDropped, drops.into());
    }
    0
}

/// Whether a `struct net_device` is one of our interfaces, or a port of one of our bonds. An
/// interface index is unique only within its network namespace.
#[inline(always)]
fn is_our_device(device: u64) -> bool {
    let identity = XTR_DEVICE_IDENTITY.load();
    let namespace: u64 = read_field(device, identity.namespace_offset);
    let ifindex: u32 = read_field(device, identity.ifindex_offset);
    read_field::<u64>(namespace, identity.cookie_offset) == identity.namespace_cookie
        && ifindex != 0
        && (maps::interface(ifindex).is_some() || maps::bond_port(ifindex).is_some())
}

/// Reads a field of a kernel structure. One that cannot be read is zero.
#[inline(always)]
fn read_field<T: Pod>(structure: u64, offset: u64) -> T {
    let field = structure.wrapping_add(offset) as *const T;
    // SAFETY: the helper checks the address, and any bytes make a valid `Pod`.
    unsafe { bpf_probe_read_kernel(field) }.unwrap_or(Zeroable::zeroed())
}
