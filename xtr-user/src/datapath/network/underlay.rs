//! The kernel's route to a remote RLOC.

use std::net::IpAddr;

use rtnetlink::packet_route::route::RouteType;
use xtr_common::{DATA_PORT, source_port};

use super::{
    fib::{Fib, MARK, marked_flow},
    selectors::Selector,
    survey::Bounded,
};
use crate::{
    netlink::{
        Flow, Route,
        ipsec::{Direction, Policies, Policy, UdpTraffic},
    },
    wire::packet::UDP,
};

/// The most that ESP adds to a packet: an IPv6 tunnel header, UDP, an IV, padding and a long ICV.
const ESP_OVERHEAD: u32 = 128;

/// Where the kernel sends data packets for one RLOC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    /// Our RLOC that they come from.
    pub source: IpAddr,
    pub ifindex: u32,
    /// The neighbour that gets them: a gateway, or the RLOC itself.
    pub neighbour: IpAddr,
    /// Of the outer packet.
    pub mtu: u32,
    pub needs_kernel: Option<NeedsKernel>,
}

/// Why a prebuilt header cannot stand in for the kernel's own output path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeedsKernel {
    Ipsec,
    LightweightTunnel,
    /// A rule or route tells the packets apart, as by their DSCP.
    RoutedPerPacket,
}

/// What the route to an RLOC depends on.
pub struct Underlay<'a> {
    pub fib: Fib<'a>,
    /// Our own RLOCs, the best first.
    pub rlocs: &'a [IpAddr],
    pub selectors: &'a Bounded<Selector>,
    pub ipsec: &'a Policies,
}

/// A policy by which the kernel would refuse some data packet that came to our RLOC in the clear.
pub fn inbound_policy(ipsec: &Policies, rloc: IpAddr) -> Option<&Policy> {
    ipsec.protecting(&UdpTraffic {
        direction: Direction::In,
        source: None,
        destination: rloc,
        port: DATA_PORT,
        mark: 0,
    })
}

impl Underlay<'_> {
    /// A data packet. The lowest source port stands for all, so that one member of a multipath
    /// route is chosen for each RLOC.
    fn data_flow(rloc: IpAddr, source: Option<IpAddr>, vrf: Option<u32>) -> Flow {
        Flow {
            source,
            protocol: Some(UDP),
            ports: Some([source_port(0), DATA_PORT]),
            ..marked_flow(rloc, vrf)
        }
    }

    /// Chooses the source. It is the one that the kernel prefers if that is an RLOC, or else an
    /// RLOC on the interface that the kernel prefers, or else the first from which there is a route.
    pub fn choose_source(&self, rloc: IpAddr) -> Option<(Flow, Route)> {
        let fib = self.fib;
        let own = self.rlocs.iter().copied();
        let mut sources: Vec<_> = own.filter(|it| it.is_ipv4() == rloc.is_ipv4()).collect();
        if let [first, _, ..] = sources[..]
            && let Some(unbound) =
                (fib.netlink).route(&Self::data_flow(rloc, None, fib.vrf_of_address(first)))
        {
            let link = fib.link(unbound.ifindex);
            sources.sort_by_key(|&source| {
                let is_on_link = link.is_some_and(|link| link.has_address(source));
                (unbound.preferred_source != Some(source), !is_on_link)
            });
        }
        sources.into_iter().find_map(|source| {
            let flow = Self::data_flow(rloc, Some(source), fib.vrf_of_address(source));
            let route = fib.netlink.route(&flow)?;
            let usable = route.kind == RouteType::Unicast && fib.link(route.ifindex)?.running;
            usable.then_some((flow, route))
        })
    }

    /// `None` if there is no route, or the RLOC is an address of this machine.
    pub fn next_hop(&self, rloc: IpAddr) -> Option<NextHop> {
        let (flow, route) = self.choose_source(rloc)?;
        let source = flow.source?;
        let mut mtu = self.fib.mtu(&route)?;
        let outbound = UdpTraffic {
            direction: Direction::Out,
            source: Some(source),
            destination: rloc,
            port: DATA_PORT,
            mark: MARK,
        };
        let needs_kernel = if self.ipsec.protecting(&outbound).is_some() {
            mtu = mtu.saturating_sub(ESP_OVERHEAD);
            Some(NeedsKernel::Ipsec)
        } else if inbound_policy(self.ipsec, source).is_some() {
            // XDP ignores that RLOC, and so would miss the ICMP errors about its own packets.
            Some(NeedsKernel::Ipsec)
        } else if route.encapsulates {
            Some(NeedsKernel::LightweightTunnel)
        } else {
            (self.is_routed_per_packet(flow, &route)).then_some(NeedsKernel::RoutedPerPacket)
        };
        Some(NextHop {
            source,
            ifindex: route.ifindex,
            neighbour: route.gateway.unwrap_or(rloc),
            mtu,
            needs_kernel,
        })
    }

    /// Data packets to one RLOC differ in their traffic class, source port and flow label.
    fn is_routed_per_packet(&self, flow: Flow, route: &Route) -> bool {
        let netlink = self.fib.netlink;
        let differs = |variant: Flow| {
            let port = variant.ports.map_or(0, |[source, _]| source);
            let variant = Flow {
                tos: variant.tos,
                ports: Some([port.max(source_port(0)), DATA_PORT]),
                ..flow
            };
            variant != flow
                && !(netlink.route(&variant)).is_some_and(|other| other.has_next_hop_of(route))
                && netlink.matching_route(&variant) != netlink.matching_route(&flow)
        };
        let mut selectors =
            (self.selectors.items.iter()).filter(|it| it.ipv6 == flow.destination.is_ipv6());
        self.selectors.overflowed
            || selectors.any(|it| it.by_flow_label || it.variants(flow).any(differs))
    }

    /// Whether a raw socket reaches the same neighbour. The kernel routes its packets without
    /// their protocol and ports.
    pub fn suits_raw_socket(&self, rloc: IpAddr, next_hop: &NextHop) -> bool {
        let flow = Flow {
            source: Some(next_hop.source),
            ..marked_flow(rloc, self.fib.vrf_of_address(next_hop.source))
        };
        self.fib.netlink.route(&flow).is_some_and(|route| {
            (route.ifindex, route.gateway.unwrap_or(rloc)) == (next_hop.ifindex, next_hop.neighbour)
                && !route.encapsulates
        })
    }
}
