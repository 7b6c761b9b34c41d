//! The kernel's route to a remote RLOC.

use std::net::IpAddr;

use rtnetlink::packet_route::route::RouteType;
use xtr_common::{DATA_PORT, source_port};

use super::{
    fib::{Fib, MARK, marked_flow},
    selectors::{Classes, Selector},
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
        let flows = sources
            .iter()
            .map(|&source| Self::data_flow(rloc, Some(source), fib.vrf_of_address(source)));
        // There may be a route for only some of the packets.
        let variants = (flows.clone()).flat_map(|flow| self.variants(flow).unwrap_or_default());
        flows.chain(variants).find_map(|flow| {
            let route = fib.netlink.route(&flow)?;
            let usable = route.kind == RouteType::Unicast && fib.link(route.ifindex)?.running;
            usable.then_some((flow, route))
        })
    }

    /// The other data packets to the same RLOC that rules may tell apart from one: they differ in
    /// their traffic class and source port. `None` if the kernel cannot be asked about all.
    fn variants(&self, flow: Flow) -> Option<Vec<Flow>> {
        let mut classes = Classes::of(&self.selectors.items, flow.destination.is_ipv6());
        classes.sources = vec![flow.source];
        classes.protocols = vec![Some(UDP)];
        classes.destination_ports = [DATA_PORT].into();
        let ports = classes.source_ports.iter();
        classes.source_ports = ports.map(|&port| port.max(source_port(0))).collect();
        let mut variants = classes.variants(flow)?;
        variants.retain(|variant| *variant != flow);
        (!self.selectors.overflowed).then_some(variants)
    }

    /// `None` if there is no route, or the RLOC is an address of this machine.
    pub fn next_hop(&self, rloc: IpAddr) -> Option<NextHop> {
        let (flow, route) = self.choose_source(rloc)?;
        let source = flow.source?;
        let others = self.other_routes(flow, &route);
        let narrowest = (others.iter().flatten().flatten()).filter_map(|it| self.fib.mtu(it));
        let mut mtu = narrowest.fold(self.fib.mtu(&route)?, u32::min);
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
            (others.is_none_or(|others| !others.is_empty())).then_some(NeedsKernel::RoutedPerPacket)
        };
        Some(NextHop {
            source,
            ifindex: route.ifindex,
            neighbour: route.gateway.unwrap_or(rloc),
            mtu,
            needs_kernel,
        })
    }

    /// The routes, or the lack of one, of the variants of a flow that do not go as it does. `None`
    /// if the kernel cannot be asked about all.
    fn other_routes(&self, flow: Flow, route: &Route) -> Option<Vec<Option<Route>>> {
        let netlink = self.fib.netlink;
        let others = self.variants(flow)?.into_iter().filter_map(|variant| {
            let other = netlink.route(&variant);
            // Two members of one multipath route are as good as each other.
            let goes_alike = other.is_some_and(|other| other.has_next_hop_of(route))
                || netlink.matching_route(&variant) == netlink.matching_route(&flow);
            (!goes_alike).then_some(other)
        });
        Some(others.collect())
    }

    /// Whether a raw socket reaches the same neighbour. The kernel routes its packets without
    /// their protocol and ports.
    pub fn suits_raw_socket(&self, rloc: IpAddr, next_hop: &NextHop) -> bool {
        if Classes::of(&self.selectors.items, rloc.is_ipv6()).by_transport() {
            return false;
        }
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
