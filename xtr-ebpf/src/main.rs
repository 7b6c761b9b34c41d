//! The XDP programs of xtr. They apply maps and hold no policy.

#![no_std]
#![no_main]

mod access;
mod decap;
mod deliver;
mod discover;
mod encap;
mod frame;
mod icmp;
mod maps;
mod parse;
mod replicate;
mod report;

use aya_ebpf::{Global, bindings::xdp_action, macros::xdp, programs::XdpContext};
use aya_log_ebpf::debug;
use xtr_common::{Class, Interface, Outcome, Settings};

use crate::parse::{V4, V6};

/// Set by the loader. It is constant to the verifier, which removes the logging when it is off.
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
static XTR_DEBUG: Global<u8> = Global::new(0);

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
    if replicate::finish(&ctx) {
        return xdp_action::XDP_PASS;
    }
    maps::count(Outcome::CopyFailed);
    xdp_action::XDP_DROP
}

#[inline(always)]
fn handle(ctx: &XdpContext) -> Option<Outcome> {
    let (port, interface) = maps::interface(ctx.ingress_ifindex() as u32)?;
    let at = Arrival {
        ctx,
        settings: maps::settings()?,
        interface,
        port,
    };
    match parse::ether_type(&at)? {
        parse::IPV4 => handle_ip::<V4>(&at),
        parse::IPV6 => handle_ip::<V6>(&at),
        parse::ARP => {
            discover::arp(&at);
            None
        }
        _ => None,
    }
}

#[inline(always)]
fn handle_ip<F: parse::Family>(at: &Arrival) -> Option<Outcome> {
    if at.interface.underlay != 0
        && let Some(outcome) = decap::receive::<F>(at)
    {
        return Some(outcome);
    }
    if at.interface.access == 0 {
        return None;
    }
    access::receive::<F>(at)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program from which this loop can be reached.
    loop {}
}
