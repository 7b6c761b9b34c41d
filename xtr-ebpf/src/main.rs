//! The kernel programs of xtr. They apply maps and hold no policy.
//!
//! `xtr_ingress` gives a frame from the underlay to `decap`, and one from the site to `access`. Both
//! end in `encap`, toward an RLOC, or in `deliver`, toward a host. What they cannot finish goes to the
//! controller through `report`. Each step returns an `Outcome`, which is counted and decides the verdict.

#![no_std]
#![no_main]

mod access;
mod decap;
mod deliver;
mod discover;
mod drops;
mod encap;
mod frame;
mod icmp;
mod maps;
mod parse;
mod reinject;
mod replicate;
mod report;

use aya_ebpf::{Global, bindings::xdp_action, macros::xdp, programs::XdpContext};
use aya_log_ebpf::debug;
use xtr_common::{Class, Interface, Outcome, Settings};

use crate::parse::{ETH, V4, V6};

/// The loader sets this. It is constant to the verifier, which removes the logging when it is off.
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
static XTR_DEBUG: Global<u8> = Global::new(0);

/// The loader sets this on kernels whose drivers allow [`frame::pull_headers`].
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
static XTR_PULL_HEADERS: Global<u8> = Global::new(0);

#[allow(unsafe_code)]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// A frame, and what is known of where it arrived.
struct Arrival<'a> {
    ctx: &'a XdpContext,
    settings: &'static Settings,
    interface: &'static Interface,
    port: u8,
}

/// Runs on every underlay and access interface.
#[xdp(frags)]
#[inline(always)]
fn xtr_ingress(ctx: XdpContext) -> u32 {
    let outcome = handle(&ctx).unwrap_or(Outcome::NotOurs);
    maps::count(outcome);
    if XTR_DEBUG.load() != 0 {
        debug!(
            &ctx,
            "interface {} outcome {}",
            ctx.ingress_ifindex(),
            outcome as u32
        );
    }
    match outcome.class() {
        Class::Forwarded => xdp_action::XDP_REDIRECT,
        Class::Passed => xdp_action::XDP_PASS,
        Class::Slow | Class::Dropped | Class::Noted => xdp_action::XDP_DROP,
    }
}

/// Once a router replicates, this runs on every frame that is redirected to an underlay interface,
/// replicated or not: a batch is given to the program of its first frame.
#[xdp(frags, map = "devmap")]
#[inline(always)]
fn xtr_egress(ctx: XdpContext) -> u32 {
    if replicate::finish_copy(&ctx) {
        return xdp_action::XDP_PASS;
    }
    maps::count(Outcome::CopyFailed);
    xdp_action::XDP_DROP
}

/// Returns `None` for a frame that is none of the router's business.
#[inline(always)]
fn handle(ctx: &XdpContext) -> Option<Outcome> {
    if !frame::is_linear(ctx, ETH) && XTR_PULL_HEADERS.load() != 0 && !frame::pull_headers(ctx) {
        return Some(Outcome::NoHeadroom);
    }
    let ifindex = ctx.ingress_ifindex() as u32;
    let (port, interface) = maps::interface(ifindex).or_else(|| receiving_bond(ctx, ifindex))?;
    let arrival = Arrival {
        ctx,
        settings: maps::settings()?,
        interface,
        port,
    };
    match parse::ether_type(&arrival)? {
        parse::IPV4 => handle_ip::<V4>(&arrival),
        parse::IPV6 => handle_ip::<V6>(&arrival),
        parse::ARP => discover::inspect_arp(&arrival),
        _ => None,
    }
}

/// The bond on whose behalf one of its members has received a frame.
#[inline(always)]
fn receiving_bond(ctx: &XdpContext, ifindex: u32) -> Option<(u8, &'static Interface)> {
    let member = maps::bond_port(ifindex)?;
    // A backup still takes unicast frames, which reach it before the controller learns of a fail-over.
    if member.backup != 0 && parse::is_multicast(frame::Bytes::at(ctx, 0)?) {
        return None;
    }
    maps::interface(member.bond)
}

#[inline(always)]
fn handle_ip<F: parse::Family>(arrival: &Arrival) -> Option<Outcome> {
    if arrival.interface.underlay != 0
        && let Some(outcome) = decap::receive::<F>(arrival)
    {
        return Some(outcome);
    }
    if arrival.interface.access == 0 {
        return None;
    }
    access::receive::<F>(arrival)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program from which this loop can be reached.
    loop {}
}
