//! Encapsulation: finds an EID's locators, and writes the outer headers (RFC 9300 §5).

use core::mem::offset_of;

use aya_ebpf::programs::XdpContext;
use bytemuck::{Pod, Zeroable, must_cast_ref};
use network_types::{
    ip::{Ipv4Hdr, Ipv6Hdr},
    udp::UdpHdr,
};
use xtr_common::{
    Channel, Cohort, Entry, Event, Hop, Ipv6, MAX_COPIES, OVERHEAD_V4, OVERHEAD_V6, Origin,
    Outcome, Set, Settings, event, finish_checksum, lisp_header, local, mode, numbered_word,
    origin, remote, source_port,
};

use crate::{
    Arrival, deliver,
    frame::{self, Bytes},
    maps,
    parse::{ETH, Family, LISP_HEADER, Packet, Scope, UDP_AND_LISP, UDP_LENGTH},
    replicate, report,
};

/// What an outer header takes from the packet inside it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct OuterFields {
    pub instance: u32,
    pub hash: u32,
    pub len: u16,
    pub ttl: u8,
    pub tos: u8,
    /// The number that all copies of a replicated packet carry, or 0.
    pub number: u32,
}

/// Sends a packet of the site, or one that an RTR took out of a tunnel, into the overlay. The frame
/// stays unchanged until nothing can divert it to the slow path.
#[inline(always)]
pub fn forward<F: Family>(arrival: &Arrival, packet: &mut Packet<F>, origin: &Origin) -> Outcome {
    let ctx = arrival.ctx;
    let (relayed, offset, source) = (
        origin.kind == origin::TUNNEL,
        origin.start(),
        F::fold(packet.source),
    );
    let entry = match F::scope(packet.destination) {
        Scope::Multicast => channel(origin, packet).copied(),
        _ => F::look_up_remote(origin.instance, packet.destination),
    };
    // An RTR must not let a tunnelled packet out of the overlay.
    let native = if relayed {
        Outcome::NegativeMapping
    } else {
        Outcome::Native
    };
    let Some(entry) = entry else {
        return if arrival.settings.resolves == 0 {
            native
        } else {
            report::punt_within_budget(ctx, origin, source, Outcome::Miss)
        };
    };
    if entry.watched != 0 {
        note_use(origin, packet);
    }
    match entry.kind {
        remote::COHORT => {}
        remote::NATIVE => return native,
        remote::SITE if !relayed => return within_site(arrival, packet, origin),
        remote::ASK => return report::punt_within_budget(ctx, origin, source, Outcome::Miss),
        remote::REFUSE => return report::punt_within_budget(ctx, origin, source, Outcome::Refused),
        _ => return Outcome::NegativeMapping,
    }
    let Some(cohort) = maps::cohort(entry.target) else {
        return Outcome::BrokenEntry;
    };
    if cohort.watched != 0 {
        report_activity(cohort, entry.target);
    }
    let route = maps::route(cohort);
    if packet.ttl <= 1 {
        return report::punt_within_budget(ctx, origin, source, Outcome::TtlExpired);
    }
    let mut outer = OuterFields {
        instance: origin.instance,
        hash: packet.flow_hash(ctx, offset),
        len: packet.len as u16,
        ttl: packet.ttl - 1,
        tos: packet.tos,
        number: 0,
    };
    // A route names its hop directly unless there are several to choose from or to copy to.
    let mut hop = u32::from(route.hop);
    if hop == 0 {
        let Some(set) = maps::set(route.set) else {
            return Outcome::BrokenEntry;
        };
        match set.mode {
            mode::BALANCE => hop = choose_hop(set, (outer.hash >> 16) as u16),
            mode::REPLICATE if set.count == 1 || frame::is_linear(ctx, offset + packet.len) => {}
            mode::REPLICATE | mode::SLOW => return report::punt(ctx, origin, Outcome::CannotClone),
            _ => return Outcome::BrokenEntry,
        }
        if packet.len > usize::from(set.mtu) {
            return report::punt(ctx, origin, Outcome::TooBig);
        }
        if set.mode == mode::REPLICATE {
            // Map versions use the same field, and come first.
            if arrival.settings.version == 0 || route.version == 0 {
                outer.number = replicate::take_number(F::fold(packet.destination));
            }
            if set.remainder != 0 {
                report::punt_remainder(ctx, origin, route.set, outer.number);
            }
            if set.count > 1 {
                return match F::rewrite(ctx, offset, outer.ttl, outer.tos) {
                    Some(()) => replicate::stamp_and_clone(ctx, offset, route.set, set, &outer),
                    None => Outcome::Malformed,
                };
            }
            hop = set.hops[0].into();
        }
    }
    let Some(hop) = maps::hop(hop).filter(|hop| hop.overhead != 0) else {
        return report::punt(ctx, origin, Outcome::NoNextHop);
    };
    if packet.len > usize::from(hop.mtu) {
        return report::punt(ctx, origin, Outcome::TooBig);
    }
    if !frame::is_linear(ctx, offset + packet.len) && !maps::takes_multi_buffer(hop.port) {
        return report::punt(ctx, origin, Outcome::MultiBuffer);
    }
    if F::rewrite(ctx, offset, outer.ttl, outer.tos).is_none() {
        return Outcome::Malformed;
    }
    if write_headers(ctx, offset, arrival.settings, route.version, hop, &outer).is_none() {
        return Outcome::NoHeadroom;
    }
    maps::redirect(
        hop.port,
        if relayed {
            Outcome::Reencapsulated
        } else {
            Outcome::Encapsulated
        },
    )
}

/// Forwards between two hosts of the site. That is left to the kernel in the default instance, but the
/// kernel would mix up the addresses of the other instances.
#[inline(always)]
fn within_site<F: Family>(arrival: &Arrival, packet: &Packet<F>, origin: &Origin) -> Outcome {
    match F::look_up_local(origin.instance, packet.destination) {
        Some(entry) if origin.instance != 0 && entry.kind != local::GATEWAY => {
            deliver::to_site(arrival, packet, origin, entry, Outcome::Switched)
        }
        _ => Outcome::Local,
    }
}

/// Picks the hop whose share of the hash space holds `point`, the top of a flow's hash.
#[inline(never)]
fn choose_hop(set: &Set, point: u16) -> u32 {
    (0..MAX_COPIES)
        .find(|&i| point <= set.bounds[i])
        .map_or(0, |i| set.hops[i].into())
}

#[inline(always)]
fn channel<F: Family>(origin: &Origin, packet: &Packet<F>) -> Option<&'static mut Entry> {
    maps::channel(&Channel {
        instance: origin.instance,
        source: F::to_ipv6(packet.source),
        group: F::to_ipv6(packet.destination),
    })
}

/// Tells the controller, once, that a watched map-cache entry has taken a packet.
#[inline(always)]
fn note_use<F: Family>(origin: &Origin, packet: &Packet<F>) {
    let entry = match F::scope(packet.destination) {
        Scope::Multicast => channel(origin, packet),
        _ => F::cache_entry(origin.instance, packet.destination),
    };
    if let Some(entry) = entry {
        report_use(
            entry,
            origin.instance,
            &F::to_ipv6(packet.source),
            &F::to_ipv6(packet.destination),
        );
    }
}

#[inline(never)]
fn report_use(entry: &mut Entry, instance: u32, source: &Ipv6, destination: &Ipv6) {
    if report::send_event(&Event {
        kind: event::USED,
        instance,
        eid: *destination,
        peer: *source,
        ..Event::default()
    }) {
        entry.watched = 0;
    }
}

/// Tells the controller, once, that a watched cohort has taken a packet.
#[inline(never)]
fn report_activity(cohort: &mut Cohort, index: u32) {
    if report::send_event(&Event {
        kind: event::ACTIVE,
        cohort: index,
        ..Event::default()
    }) {
        cohort.watched = 0;
    }
}

/// Replaces all that precedes the packet at `offset` with a hop's headers.
#[inline(always)]
pub fn write_headers(
    ctx: &XdpContext,
    offset: usize,
    settings: &Settings,
    version: u16,
    hop: &Hop,
    outer: &OuterFields,
) -> Option<()> {
    let header = lisp_header(
        outer.instance,
        match outer.number {
            0 => maps::read_once(&hop.nonce),
            number => numbered_word(number),
        },
        settings.version,
        version,
        settings.status_bits,
    );
    let udp_len = outer.len.wrapping_add(UDP_AND_LISP as u16).to_be();
    if hop.overhead == OVERHEAD_V4 as u32 {
        let frame =
            write_template::<{ ETH + OVERHEAD_V4 }>(ctx, offset, hop, outer, udp_len, header)?;
        let len = outer.len.wrapping_add(OVERHEAD_V4 as u16).to_be();
        let varying = u32::from(u16::from_ne_bytes([0, outer.tos]))
            + u32::from(u16::from_ne_bytes([outer.ttl, 0]));
        frame.set(ETH + offset_of!(Ipv4Hdr, tos), outer.tos);
        frame.set(ETH + offset_of!(Ipv4Hdr, tot_len), len);
        frame.set(ETH + offset_of!(Ipv4Hdr, ttl), outer.ttl);
        frame.set(
            ETH + offset_of!(Ipv4Hdr, check),
            finish_checksum(hop.partial_sum + varying + u32::from(len)),
        );
    } else {
        let frame =
            write_template::<{ ETH + OVERHEAD_V6 }>(ctx, offset, hop, outer, udp_len, header)?;
        // The flow label carries the hash too, for routers that balance on it (RFC 6438).
        frame.set(
            ETH,
            (6 << 28 | u32::from(outer.tos) << 20 | outer.hash & 0xf_ffff).to_be(),
        );
        frame.set(ETH + offset_of!(Ipv6Hdr, payload_len), udp_len);
        frame.set(ETH + offset_of!(Ipv6Hdr, hop_limit), outer.ttl);
    }
    Some(())
}

/// Makes room for `N` bytes and writes all of them but the varying fields of the IP header.
#[inline(always)]
fn write_template<const N: usize>(
    ctx: &XdpContext,
    offset: usize,
    hop: &Hop,
    outer: &OuterFields,
    udp_len: u16,
    header: [u32; 2],
) -> Option<Bytes<N>> {
    frame::move_start(ctx, offset, N)?;
    let frame = Bytes::<N>::at(ctx, 0)?;
    let (udp, lisp) = (N - UDP_AND_LISP, N - LISP_HEADER);
    let template: &[u64; 10] = must_cast_ref(hop);
    for (i, &word) in template.iter().enumerate().take(lisp.div_ceil(8)) {
        frame.set(i * 8, word);
    }
    frame.set(
        udp + offset_of!(UdpHdr, src),
        source_port(outer.hash).to_be(),
    );
    frame.set(udp + UDP_LENGTH, udp_len);
    frame.set(lisp, [header[0].to_be(), header[1].to_be()]);
    Some(frame)
}
