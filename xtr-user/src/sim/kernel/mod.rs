//! A model of the XDP programs. It has the files of `xtr-ebpf`, function for function, and reads
//! maps with the same keys and values. The packet fixtures run against both, so that they cannot
//! drift apart.
//!
//! It leaves out what only makes the programs fast or verifiable: the shortcuts for IPv4 hosts,
//! and the stamp by which the egress program numbers copies. It has no bonds, and no frames of
//! several buffers.

mod access;
mod decap;
mod deliver;
mod discover;
mod encap;
mod icmp;
mod maps;
pub(super) mod parse;
mod replicate;
mod report;

use xtr_common::{Interface, Outcome};

pub use self::{
    maps::{Eids, Maps, Ring},
    parse::{narrow, wide},
};

/// A frame, and what is known of where and when it arrived.
struct Arrival<'a> {
    maps: &'a mut Maps,
    frame: &'a mut Vec<u8>,
    interface: Interface,
    port: u8,
    now: u64,
    /// The frames that leave, each with its port.
    sent: &'a mut Vec<(u8, Vec<u8>)>,
}

impl Arrival<'_> {
    /// The time at the kernel's last tick, at 250 ticks a second.
    fn coarse_now(&self) -> u64 {
        self.now - self.now % 4_000_000
    }

    /// Sends a frame out of a port, and gives `outcome` if it will go.
    fn redirect(&mut self, port: u16, frame: Vec<u8>, outcome: Outcome) -> Outcome {
        match u8::try_from(port) {
            Ok(port) if self.maps.devices.contains(&port) => {
                self.sent.push((port, frame));
                outcome
            }
            _ => Outcome::NoDevice,
        }
    }
}

/// Runs `xtr_ingress` on a frame that arrives on `port` at `now_ns`, and `xtr_egress` on its copies.
/// What is redirected is added to `sent`. What is passed to the kernel's stack stays in `frame`.
pub fn ingress(
    maps: &mut Maps,
    now_ns: u64,
    port: u8,
    frame: &mut Vec<u8>,
    sent: &mut Vec<(u8, Vec<u8>)>,
) -> Outcome {
    let outcome = maps.interfaces.get(&port).copied().and_then(|interface| {
        handle(&mut Arrival {
            maps,
            frame,
            interface,
            port,
            now: now_ns,
            sent,
        })
    });
    let outcome = outcome.unwrap_or(Outcome::NotOurs);
    maps.add(outcome, 1);
    outcome
}

fn handle(arrival: &mut Arrival) -> Option<Outcome> {
    match parse::ether_type(arrival)? {
        parse::IPV4 => handle_ip(arrival, 4),
        parse::IPV6 => handle_ip(arrival, 6),
        parse::ARP => discover::inspect_arp(arrival),
        _ => None,
    }
}

fn handle_ip(arrival: &mut Arrival, version: u8) -> Option<Outcome> {
    let packet = parse::packet(arrival.frame, parse::ETH, version)?;
    if arrival.interface.underlay != 0
        && let Some(outcome) = decap::receive(arrival, &packet)
    {
        return Some(outcome);
    }
    if arrival.interface.access == 0 {
        return None;
    }
    access::receive(arrival, &packet)
}
