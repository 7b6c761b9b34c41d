//! The slow path: it forwards the packets that XDP hands to the controller, by the same rules, and
//! queues those that must wait for a mapping or for a vehicle to be found.

mod icmp;
mod waiting;

use std::{collections::VecDeque, net::IpAddr, time::Duration};

use serde::Serialize;
use xtr_common::{decapsulated_tos, lisp_header, next_number, numbered_word};

use self::{icmp::ErrorSender, waiting::Waiting};
pub use self::{icmp::UnderlayError, waiting::Awaited};
use super::{
    context::{Context, Place},
    key::Key,
    map_cache::MapCache,
    reachability::Reachability,
    site,
};
use crate::{
    control::plane::{
        Action, Arrival, Attachment, CohortId, ForwardingMode, Host, Kernel, Origin, Plan,
    },
    status,
    wire::{
        IpEid,
        packet::{self, Header, Packet, PacketNumber, icmp::Error},
    },
};

/// A packet that has waited longer than this is no longer wanted.
const MAX_WAIT: Duration = Duration::from_secs(5);
const IPV6_MIN_MTU: usize = 1280;

/// A packet that another part of the router must see before it can leave.
pub enum Onward {
    /// It is to be encapsulated, so the map-cache must say where to.
    Overlay(Arrival),
    /// It is for the listeners of a multicast group.
    Listeners(Arrival),
    /// It is for a roaming EID, which the RSU delivers to or holds packets for.
    Station(Arrival),
}

/// The slow path's share of the `dropped` counters. The kernel counts some of the same reasons.
#[derive(Default, Serialize)]
struct Drops {
    not_our_eid: u64,
    negative_mapping: u64,
    congestion: u64,
    ttl_expired: u64,
    too_big: u64,
    no_route: u64,
    /// The packet was bound out of the overlay, where the kernel would not have forwarded it.
    not_forwarded: u64,
    no_usable_locator: u64,
    name_loop: u64,
    unresolved: u64,
    queue_full: u64,
    queue_timeout: u64,
}

#[derive(Default, Serialize)]
struct Counters {
    encapsulated: u64,
    delivered: u64,
    native: u64,
    queued: u64,
    fragmented: u64,
    segmented: u64,
}

pub struct SlowPath {
    waiting: Waiting,
    /// The packets whose wait is over, and those that this router has made. They are dispatched next.
    ready: VecDeque<Arrival>,
    errors: ErrorSender,
    /// The number of the last packet that was replicated here.
    last_number: u32,
    drops: Drops,
    counters: Counters,
    actions: VecDeque<Action>,
}

fn covers(list: &[IpEid], host: Host) -> bool {
    list.iter().any(|prefix| prefix.covers(&host.into()))
}

impl SlowPath {
    /// Packets are numbered on from `seed`, so that two ITRs seldom give the same numbers.
    pub fn new(seed: u32) -> Self {
        Self {
            last_number: seed,
            waiting: Waiting::default(),
            ready: VecDeque::new(),
            errors: ErrorSender::new(),
            drops: Drops::default(),
            counters: Counters::default(),
            actions: VecDeque::new(),
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Gives a packet that is ready to go to [`Self::dispatch`].
    pub fn poll_ready(&mut self) -> Option<Arrival> {
        self.ready.pop_front()
    }

    pub fn queued_bytes(&self) -> usize {
        self.waiting.bytes()
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add_fields("dropped", &self.drops);
        counters.add_fields("router", &self.counters);
        counters.add_fields("router", &self.errors.counters);
    }

    /// Carries the outer header's TTL and congestion mark over to a tunnelled packet (RFC 9300 §5.3,
    /// RFC 6040 §4.2). Gives `None` if the mark demands that the packet be dropped.
    pub fn decapsulate(&mut self, mut arrival: Arrival) -> Option<Arrival> {
        if let Origin::Tunnel { ttl, tos, .. } = arrival.origin {
            let Some(tos) = decapsulated_tos(arrival.packet.tos, tos) else {
                self.drops.congestion += 1;
                return None;
            };
            arrival.packet.rewrite(arrival.packet.ttl.min(ttl), tos);
        }
        Some(arrival)
    }

    /// Forwards or drops a packet, or says which part must see it next. `is_present` says whether a
    /// roaming EID is at this RSU.
    pub fn dispatch(
        &mut self,
        cx: &Context,
        map_cache: &MapCache,
        is_present: impl Fn(Host) -> bool,
        arrival: Arrival,
        kernel: &dyn Kernel,
    ) -> Option<Onward> {
        if cx.now > arrival.at + MAX_WAIT {
            self.drops.queue_timeout += 1;
            return None;
        }
        let (to, tunnelled) = (arrival.to(), arrival.is_tunnelled());
        let relayed = tunnelled && covers(&cx.xtr.rtr, to);
        if to.address.is_multicast() && tunnelled && !relayed {
            return Some(Onward::Listeners(arrival));
        }
        match cx.place(to) {
            // In another instance than its own, the gateway's answer would go to a stranger.
            Place::Gateway
                if !cx
                    .links
                    .gateway_eids(&cx.xtr, cx.rsu.as_ref())
                    .contains(&to.into()) =>
            {
                self.drops.not_our_eid += 1
            }
            Place::Gateway => self.actions.push_back(Action::ToGateway(arrival.packet)),
            Place::Site if tunnelled || !map_cache.has_left_site(cx, to) => {
                self.send_to_site(cx, arrival, kernel)
            }
            Place::Roaming if tunnelled || arrival.origin == Origin::Gateway && is_present(to) => {
                return Some(Onward::Station(arrival));
            }
            _ if relayed || !tunnelled => return Some(Onward::Overlay(arrival)),
            _ if covers(&cx.xtr.petr, arrival.from()) => self.forward_natively(cx, arrival, kernel),
            _ => self.drops.not_our_eid += 1,
        }
        None
    }

    pub fn wait(&mut self, awaited: Awaited, arrival: Arrival) {
        self.counters.queued += 1;
        self.drops.queue_full += self.waiting.push(awaited, arrival) as u64;
    }

    /// Ends the wait of the packets for a mapping that has been stored.
    pub fn on_mapping(&mut self, key: &Key) {
        self.ready.extend(self.waiting.take_within(key));
    }

    /// Ends the wait of the packets for a vehicle that was sought.
    pub fn on_search_ended(&mut self, id: CohortId) {
        self.ready.extend(self.waiting.take(&Awaited::Position(id)));
    }

    /// Drops the packets that waited for a lookup which got no answer.
    pub fn on_lookup_failed(&mut self, key: Key) {
        self.drops.unresolved += self.waiting.take(&Awaited::Mapping(key)).len() as u64;
    }

    /// Drops the packets for a mapping that the map-cache had no room for.
    pub fn on_mapping_not_stored(&mut self, key: &Key) {
        self.drops.unresolved += self.waiting.take_within(key).len() as u64;
    }

    /// Handles a packet whose mapping says that it is not for an EID.
    pub fn on_not_an_eid(&mut self, cx: &Context, arrival: Arrival, kernel: &dyn Kernel) {
        if arrival.is_tunnelled() || arrival.packet.destination.is_multicast() {
            self.drop_by_mapping();
        } else {
            self.forward_natively(cx, arrival, kernel);
        }
    }

    /// Counts a packet whose mapping says to drop it in silence.
    pub fn drop_by_mapping(&mut self) {
        self.drops.negative_mapping += 1;
    }

    /// Drops a packet whose mapping says so, and tells its sender.
    pub fn refuse_by_mapping(&mut self, cx: &Context, arrival: &Arrival) {
        self.drops.negative_mapping += 1;
        self.send_error(cx, arrival, Error::Unreachable);
    }

    /// Drops a packet whose mapping's names lead to no locator, and tells its sender.
    pub fn refuse_name_loop(&mut self, cx: &Context, arrival: &Arrival) {
        self.drops.name_loop += 1;
        self.send_error(cx, arrival, Error::Unreachable);
    }

    /// Encapsulates a packet as its cohort's plan says.
    pub fn send_by_plan(
        &mut self,
        cx: &Context,
        reachability: &Reachability,
        plan: &Plan,
        mut arrival: Arrival,
        kernel: &dyn Kernel,
    ) -> Option<Onward> {
        let rlocs = match &plan.mode {
            ForwardingMode::Replicate(rlocs) => rlocs.as_slice(),
            ForwardingMode::Balance(shares) => {
                let point = (arrival.packet.flow_hash() >> u16::BITS) as u16;
                let share = shares.iter().find(|(_, bound)| point <= *bound);
                share
                    .map(|(rloc, _)| std::slice::from_ref(rloc))
                    .unwrap_or_default()
            }
        };
        if rlocs.is_empty() {
            self.drops.no_usable_locator += 1;
            self.send_error(cx, &arrival, Error::Unreachable);
            return None;
        }
        // As in XDP, map versions use the same field of the header, and come first.
        let is_numbered = matches!(plan.mode, ForwardingMode::Replicate(_))
            && (cx.xtr.map_version == 0 || plan.version == 0);
        if is_numbered {
            self.last_number = next_number(self.last_number);
        }
        arrival.packet = (arrival.packet)
            .with_number(PacketNumber::new(self.last_number).filter(|_| is_numbered));
        self.encapsulate(cx, reachability, arrival, rlocs, plan.version, kernel)
    }

    /// Sends a copy to each RLOC. `version` is that of the destination's mapping. If one of the
    /// RLOCs is our own, the copy for it is returned: it is for a listener or another vehicle here.
    pub fn encapsulate(
        &mut self,
        cx: &Context,
        reachability: &Reachability,
        arrival: Arrival,
        rlocs: &[IpAddr],
        version: u16,
        kernel: &dyn Kernel,
    ) -> Option<Onward> {
        let multicast = arrival.packet.destination.is_multicast();
        let (mut own_copy, mut routed, mut least_mtu) = (None, Vec::new(), usize::MAX);
        for &rloc in rlocs {
            if !cx.links.is_own_rloc(rloc) {
                let Some(mtu) = kernel.tunnel_mtu(rloc) else {
                    self.drops.no_route += 1;
                    continue;
                };
                routed.push(rloc);
                least_mtu = least_mtu.min(mtu);
            } else if multicast {
                own_copy = Some(Onward::Listeners(arrival.clone()));
            } else if cx.may_roam(arrival.to()) {
                own_copy = Some(Onward::Station(arrival.clone()));
            }
        }
        if routed.is_empty() {
            return own_copy;
        }
        // Where the sender cannot be told, or need not listen, the outer packet is fragmented.
        let mtu = if !arrival.packet.may_fragment && (arrival.is_tunnelled() || multicast) {
            usize::MAX
        } else if arrival.packet.source.is_ipv6() {
            least_mtu.max(IPV6_MIN_MTU)
        } else {
            least_mtu
        };
        let (instance, status_bits) = (arrival.instance, site::status_bits(cx));
        for packet in self.prepare(cx, arrival, mtu) {
            for &rloc in &routed {
                let nonce = match packet.number() {
                    Some(number) => numbered_word(number.get()),
                    None => reachability.get(rloc).map_or(0, |remote| remote.peer.nonce),
                };
                let header = lisp_header(instance, nonce, cx.xtr.map_version, version, status_bits);
                self.counters.encapsulated += 1;
                self.actions.push_back(Action::Tunnel {
                    rloc,
                    header,
                    packet: packet.clone(),
                });
            }
        }
        own_copy
    }

    /// Sends a packet over its last hop, to a known MAC address.
    pub fn deliver(
        &mut self,
        cx: &Context,
        to: Attachment,
        station: Option<Host>,
        arrival: Arrival,
    ) {
        let Some(link) = cx.links.access_link(to.port) else {
            self.drops.no_route += 1;
            return;
        };
        self.counters.delivered += 1;
        for packet in self.prepare(cx, arrival, link.mtu) {
            self.actions.push_back(Action::Deliver {
                to,
                station,
                packet,
            });
        }
    }

    /// Tells a host that its packet did not fit the path to an RLOC, which has this MTU.
    pub fn pass_on_too_big(&mut self, cx: &Context, report: &UnderlayError, path_mtu: u16) {
        let Some((instance, inner, header)) =
            report.inner().filter(|(.., header)| !header.may_fragment)
        else {
            return;
        };
        let mut mtu = usize::from(path_mtu) - packet::overhead(report.outer.destination);
        if header.source.is_ipv6() {
            mtu = mtu.max(IPV6_MIN_MTU);
        }
        let from = icmp::error_source(cx, instance, &header);
        if let Some(message) = self
            .errors
            .make(cx, Error::TooBig(mtu as u32), inner, &header, from)
        {
            self.originate(cx, instance, message);
        }
    }

    /// Tells a host where in the underlay its packet's TTL ran out. The outer TTL is a copy of the
    /// inner one, so a traceroute sees the underlay (RFC 9300 §14).
    pub fn pass_on_time_exceeded(&mut self, cx: &Context, report: &UnderlayError) {
        let Some((instance, inner, header)) = report.inner() else {
            return;
        };
        let from = if report.reporter.is_ipv4() == header.source.is_ipv4() {
            report.reporter
        } else {
            icmp::error_source(cx, instance, &header)
        };
        if let Some(message) = self
            .errors
            .make(cx, Error::TimeExceeded, inner, &header, from)
        {
            self.originate(cx, instance, message);
        }
    }

    fn forward_natively(&mut self, cx: &Context, arrival: Arrival, kernel: &dyn Kernel) {
        let routable = arrival.packet.is_routable();
        let Some(mtu) = routable.then(|| kernel.native_mtu(&arrival)).flatten() else {
            self.drops.not_forwarded += 1;
            return;
        };
        self.counters.native += 1;
        if arrival.origin != Origin::Gateway {
            self.actions.push_back(Action::ToKernel(arrival));
            return;
        }
        for packet in self.prepare(cx, arrival, mtu) {
            self.actions.push_back(Action::Native(packet));
        }
    }

    fn send_to_site(&mut self, cx: &Context, arrival: Arrival, kernel: &dyn Kernel) {
        let Some(mtu) = kernel.site_mtu(&arrival) else {
            self.drops.no_route += 1;
            return self.send_error(cx, &arrival, Error::Unreachable);
        };
        self.counters.delivered += 1;
        let instance = arrival.instance;
        for packet in self.prepare(cx, arrival, mtu) {
            self.actions.push_back(Action::ToSite { instance, packet });
        }
    }

    /// Takes this hop off a packet's TTL and makes it fit `mtu`, or else tells its sender why not.
    fn prepare(&mut self, cx: &Context, mut arrival: Arrival, mtu: usize) -> Vec<Packet> {
        let Header { ttl, tos, len, .. } = *arrival.packet;
        if arrival.origin != Origin::Gateway {
            if ttl <= 1 {
                self.drops.ttl_expired += 1;
                self.send_error(cx, &arrival, Error::TimeExceeded);
                return Vec::new();
            }
            arrival.packet.rewrite(ttl - 1, tos);
        }
        // A packet that is larger than the link that it came by was merged by an offload.
        if let Origin::Access(from) = arrival.origin
            && let Some(link) = cx
                .links
                .access_link(from.port)
                .filter(|link| len > link.mtu)
            && let Some(segments) = packet::segment(&arrival.packet, mtu.min(link.mtu))
        {
            self.counters.segmented += 1;
            return segments;
        }
        if len <= mtu {
            return vec![arrival.packet];
        }
        if let Some(fragments) = packet::fragment(&arrival.packet, mtu) {
            self.counters.fragmented += 1;
            return fragments;
        }
        self.drops.too_big += 1;
        // The error quotes the packet as it came.
        arrival.packet.rewrite(ttl, tos);
        self.send_error(cx, &arrival, Error::TooBig(mtu as u32));
        Vec::new()
    }

    fn send_error(
        &mut self,
        cx: &Context,
        Arrival {
            instance,
            origin,
            packet: offender,
            ..
        }: &Arrival,
        error: Error,
    ) {
        let from = icmp::error_source(cx, *instance, offender);
        let Some(packet) = self
            .errors
            .make(cx, error, offender.bytes(), offender, from)
        else {
            return;
        };
        match *origin {
            Origin::Access(to) => self.actions.push_back(Action::Deliver {
                to,
                station: None,
                packet,
            }),
            _ => self.originate(cx, *instance, packet),
        }
    }

    /// Sends a packet that this router has made.
    fn originate(&mut self, cx: &Context, instance: u32, packet: Packet) {
        self.ready.push_back(Arrival {
            at: cx.now,
            instance,
            origin: Origin::Gateway,
            packet,
        });
    }
}
