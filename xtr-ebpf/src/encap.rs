//! From an EID to its locators (RFC 9300 §5).

use aya_ebpf::programs::XdpContext;
use bytemuck::must_cast_ref;
use xtr_common::{
    Channel, Entry, Event, Group, Hop, Ipv6, MAX_COPIES, OVERHEAD_V4, OVERHEAD_V6, Origin, Outcome,
    Set, Settings, event, lisp_header, local, mode, origin, remote, source_port,
};

use crate::{
    Arrival, deliver,
    frame::{self, Bytes},
    maps,
    parse::{ETH, Family, Packet, Scope, checksum},
    replicate, report,
};

/// What an outer header takes from the packet inside it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Outer {
    pub instance: u32,
    pub hash: u32,
    pub len: u16,
    pub ttl: u8,
    pub tos: u8,
}

/// Sends a packet of the site, or one that an RTR took out of a tunnel, into the overlay. The frame
/// stays unchanged until nothing can divert it to the slow path.
#[inline(always)]
pub fn forward<F: Family>(at: &Arrival, packet: &mut Packet<F>, origin: &Origin) -> Outcome {
    let ctx = at.ctx;
    let (relayed, offset, source) = (
        origin.kind == origin::TUNNEL,
        origin.start(),
        F::fold(packet.source),
    );
    let entry = match F::scope(packet.destination) {
        Scope::Multicast => channel(origin, packet).copied(),
        _ => F::remote(origin.instance, packet.destination),
    };
    let native = if relayed {
        Outcome::NegativeMapping
    } else {
        Outcome::Native
    };
    let Some(entry) = entry else {
        return if at.settings.resolves == 0 {
            native
        } else {
            report::ask(ctx, origin, source, Outcome::Miss)
        };
    };
    if entry.watched != 0 {
        used(origin, packet);
    }
    match entry.kind {
        remote::GROUP => {}
        remote::NATIVE => return native,
        remote::SITE if !relayed => return within_site(at, packet, origin),
        remote::ASK => return report::ask(ctx, origin, source, Outcome::Miss),
        remote::REFUSE => return report::ask(ctx, origin, source, Outcome::Refused),
        _ => return Outcome::NegativeMapping,
    }
    let Some(group) = maps::group(entry.target) else {
        return Outcome::BrokenEntry;
    };
    if group.watched != 0 {
        active(group, entry.target);
    }
    let route = maps::route(group);
    if packet.ttl <= 1 {
        return report::ask(ctx, origin, source, Outcome::TtlExpired);
    }
    let outer = Outer {
        instance: origin.instance,
        hash: packet.flow_hash(ctx, offset),
        len: packet.len as u16,
        ttl: packet.ttl - 1,
        tos: packet.tos,
    };
    let mut hop = u32::from(route.hop);
    if hop == 0 {
        let Some(set) = maps::set(route.set) else {
            return Outcome::BrokenEntry;
        };
        match set.mode {
            mode::BALANCE => hop = weigh(set, (outer.hash >> 16) as u16),
            mode::REPLICATE if frame::is_linear(ctx, offset + packet.len) => {}
            mode::REPLICATE | mode::SLOW => return report::slow(ctx, origin, Outcome::CannotClone),
            _ => return Outcome::BrokenEntry,
        }
        if packet.len > usize::from(set.mtu) {
            return report::slow(ctx, origin, Outcome::TooBig);
        }
        if set.mode == mode::REPLICATE {
            if set.remainder != 0 {
                report::remainder(ctx, origin, route.set);
            }
            if set.count > 1 {
                return match F::rewrite(ctx, offset, outer.ttl, outer.tos) {
                    Some(()) => replicate::start(ctx, offset, route.set, set, &outer),
                    None => Outcome::Malformed,
                };
            }
            hop = set.hops[0].into();
        }
    }
    let Some(hop) = maps::hop(hop).filter(|hop| hop.overhead != 0) else {
        return report::slow(ctx, origin, Outcome::NoNextHop);
    };
    if packet.len > usize::from(hop.mtu) {
        return report::slow(ctx, origin, Outcome::TooBig);
    }
    if F::rewrite(ctx, offset, outer.ttl, outer.tos).is_none() {
        return Outcome::Malformed;
    }
    if wrap(ctx, offset, at.settings, route.version, hop, &outer).is_none() {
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

/// The kernel routes inside the default instance. It would mix up the addresses of the others.
#[inline(always)]
fn within_site<F: Family>(at: &Arrival, packet: &Packet<F>, origin: &Origin) -> Outcome {
    match F::local(origin.instance, packet.destination) {
        Some(entry) if origin.instance != 0 && entry.kind != local::GATEWAY => {
            deliver::to_site(at, packet, origin, entry, Outcome::Switched)
        }
        _ => Outcome::Local,
    }
}

#[inline(never)]
fn weigh(set: &Set, point: u16) -> u32 {
    (0..MAX_COPIES)
        .find(|&i| point <= set.bounds[i])
        .map_or(0, |i| set.hops[i].into())
}

#[inline(always)]
fn channel<F: Family>(origin: &Origin, packet: &Packet<F>) -> Option<&'static mut Entry> {
    maps::channel(&Channel {
        instance: origin.instance,
        source: F::wide(packet.source),
        group: F::wide(packet.destination),
    })
}

#[inline(always)]
fn used<F: Family>(origin: &Origin, packet: &Packet<F>) {
    let entry = match F::scope(packet.destination) {
        Scope::Multicast => channel(origin, packet),
        _ => F::stored(origin.instance, packet.destination),
    };
    if let Some(entry) = entry {
        report_use(
            entry,
            origin.instance,
            &F::wide(packet.source),
            &F::wide(packet.destination),
        );
    }
}

#[inline(never)]
fn report_use(entry: &mut Entry, instance: u32, source: &Ipv6, destination: &Ipv6) {
    if report::event(&Event {
        kind: event::USED,
        instance,
        eid: *destination,
        peer: *source,
        ..Event::default()
    }) {
        entry.watched = 0;
    }
}

#[inline(never)]
fn active(group: &mut Group, index: u32) {
    if report::event(&Event {
        kind: event::ACTIVE,
        group: index,
        ..Event::default()
    }) {
        group.watched = 0;
    }
}

/// Replaces all that precedes the packet at `offset` with a hop's headers.
#[inline(always)]
pub fn wrap(
    ctx: &XdpContext,
    offset: usize,
    settings: &Settings,
    version: u16,
    hop: &Hop,
    outer: &Outer,
) -> Option<()> {
    let header = lisp_header(
        outer.instance,
        maps::once(&hop.nonce),
        settings.version,
        version,
        settings.status_bits,
    );
    let udp_len = outer.len.wrapping_add(16).to_be();
    if hop.overhead == OVERHEAD_V4 as u32 {
        let frame = prefix::<{ ETH + OVERHEAD_V4 }>(ctx, offset, hop, outer, udp_len, header)?;
        let len = outer.len.wrapping_add(OVERHEAD_V4 as u16).to_be();
        let varying = u32::from(u16::from_ne_bytes([0, outer.tos]))
            + u32::from(u16::from_ne_bytes([outer.ttl, 0]));
        frame.set(ETH + 1, outer.tos);
        frame.set(ETH + 2, len);
        frame.set(ETH + 8, outer.ttl);
        frame.set(
            ETH + 10,
            checksum(hop.partial_sum + varying + u32::from(len)),
        );
    } else {
        let frame = prefix::<{ ETH + OVERHEAD_V6 }>(ctx, offset, hop, outer, udp_len, header)?;
        // The flow label carries the hash too, for routers that balance on it (RFC 6438).
        frame.set(
            ETH,
            (6 << 28 | u32::from(outer.tos) << 20 | outer.hash & 0xf_ffff).to_be(),
        );
        frame.set(ETH + 4, udp_len);
        frame.set(ETH + 7, outer.ttl);
    }
    Some(())
}

/// Makes room for `N` bytes and writes all of them but the varying fields of the IP header.
#[inline(always)]
fn prefix<const N: usize>(
    ctx: &XdpContext,
    offset: usize,
    hop: &Hop,
    outer: &Outer,
    udp_len: u16,
    header: [u32; 2],
) -> Option<Bytes<N>> {
    frame::shift(ctx, offset, N)?;
    let frame = Bytes::<N>::at(ctx, 0)?;
    let template: &[u64; 10] = must_cast_ref(hop);
    for (i, &word) in template.iter().enumerate().take((N - 8).div_ceil(8)) {
        frame.set(i * 8, word);
    }
    frame.set(N - 16, source_port(outer.hash).to_be());
    frame.set(N - 12, udp_len);
    frame.set(N - 8, header[0].to_be());
    frame.set(N - 4, header[1].to_be());
    Some(frame)
}
