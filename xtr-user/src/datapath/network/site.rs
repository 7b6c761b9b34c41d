//! The kernel's routes to the hosts of the site.
//!
//! Routes and rules cut each of the site's prefixes into parts, within which every address is
//! routed alike. The kernel is asked about one address of each part. A decapsulated packet has
//! arrived on no interface of the kernel's, so it is routed like one that this machine sends.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    ops::Bound,
};

use ipnet::IpNet;
use rtnetlink::packet_route::route::{RouteHeader, RouteType};

use super::{
    fib::{Fib, interface_setting, marked_flow, representative, whole_family},
    selectors::{Classes, Selector},
    survey::Bounded,
};
use crate::{
    netlink::{Flow, Route},
    wire::{
        IpEid,
        packet::{Packet, TCP, UDP},
    },
};

/// The loopback interface has this index in every namespace.
const LOOPBACK: u32 = 1;
/// The most questions about selectors after one change. Further parts are routed per packet.
const MAX_QUESTIONS: usize = 16_384;

/// Where the kernel sends a packet for a host of the site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SiteHop {
    pub ifindex: u32,
    /// `None` if the host is on the link.
    pub gateway: Option<IpAddr>,
    pub mtu: u32,
    /// A lightweight tunnel wraps the packet, which only the kernel can do.
    pub encapsulates: bool,
}

/// How the addresses of one part are routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    Via(SiteHop),
    Unreachable,
    /// It depends on more than the destination, so the kernel is asked about each packet.
    PerPacket,
}

/// The kernel's answer for one part, and the address that it was asked about.
struct Part {
    representative: IpAddr,
    routing: Routing,
}

/// The kernel's answers for the whole site.
#[derive(Default)]
pub struct SiteRoutes {
    /// By instance and prefix. The narrowest that covers an address is its part.
    parts: BTreeMap<(u32, IpNet), Part>,
    /// For IPv4 and for IPv6, the packets that may be routed apart from each other, with a
    /// placeholder for their destination. `None` if not all routes and selectors are known.
    variants: [Option<Vec<Flow>>; 2],
    /// Counts the parts that [`Self::recheck`] has asked about.
    rechecked: usize,
}

/// Asks where a packet goes, and gives the question in the form that the kernel answered.
fn ask(fib: Fib, flow: Flow) -> (Flow, Option<Route>) {
    let is_own = |source| fib.links.iter().any(|link| link.has_address(source));
    let Some(source) = flow.source.filter(|&it| it.is_ipv4() && !is_own(it)) else {
        return (flow, fib.netlink.route(&flow));
    };
    // IPv4 takes another machine's source only in a question about forwarding.
    let input = flow.output.unwrap_or(LOOPBACK);
    let forwarded = Flow {
        input: Some(input),
        output: None,
        ..flow
    };
    if let Some(route) = fib.netlink.route(&forwarded) {
        return (forwarded, Some(route));
    }
    // The refusal says nothing about the destination if forwarding is off, or the source is at fault.
    let name = fib.link(input).map_or("lo", |link| &link.name);
    let rp_filter = |interface| interface_setting("ipv4", interface, "rp_filter");
    let accepts_source = match rp_filter("all").max(rp_filter(name)) {
        Some(0) => true,
        Some(2) => (fib.netlink.route(&marked_flow(source, flow.output))).is_some(),
        _ => false,
    };
    if accepts_source && interface_setting("ipv4", name, "forwarding") == Some(1) {
        return (forwarded, None);
    }
    let sourceless = Flow {
        source: None,
        ..flow
    };
    (sourceless, fib.netlink.route(&sourceless))
}

/// Instances that share one routing table may use the same addresses, so each takes the best route
/// out of its own interfaces.
fn ask_each_interface(fib: Fib, instance: u32, flow: Flow) -> Option<Route> {
    let candidates = fib.access_links(instance).filter_map(|link| {
        let flow = Flow {
            source: None,
            output: Some(link.ifindex),
            ..flow
        };
        // Without a matching entry, IPv4 would assume that the destination is on the link.
        let entry = fib.netlink.matching_route(&flow)?;
        let route = (fib.netlink.route(&flow)).filter(|it| it.ifindex == link.ifindex)?;
        let rank = (std::cmp::Reverse(entry.prefix.prefix_len()), entry.metric);
        Some((rank, route))
    });
    candidates.min_by_key(|it| it.0).map(|(_, route)| route)
}

/// `None` if the kernel would not send the packet, or would send it out of the site.
fn next_hop(fib: Fib, instance: u32, flow: Flow) -> Option<SiteHop> {
    let (asked, route) = ask(fib, flow);
    let shares_table = instance != 0 && flow.output.is_none();
    let mut route = route?;
    let name = &fib.link(route.ifindex)?.name;
    let leads_to = (fib.xtr.access.contains(name)).then(|| fib.xtr.instance_of(name));
    if leads_to.map_or(shares_table, |other| other != instance) {
        route = ask_each_interface(fib, instance, flow)?;
    } else if leads_to.is_none() {
        let entry = fib.netlink.matching_route(&asked)?;
        let is_main_default =
            entry.prefix.prefix_len() == 0 && entry.table == u32::from(RouteHeader::RT_TABLE_MAIN);
        if fib.xtr.underlay.contains(name) || is_main_default {
            return None;
        }
    }
    let usable = route.kind == RouteType::Unicast && fib.link(route.ifindex)?.running;
    usable.then_some(SiteHop {
        ifindex: route.ifindex,
        gateway: route.gateway,
        mtu: fib.mtu(&route)?,
        encapsulates: route.encapsulates,
    })
}

/// Whether these sources are all in the site or on a subnet of this machine, and so are not those of
/// decapsulated packets. Rules that send such sources out by a certain uplink are common.
fn is_nearby(fib: Fib, sources: IpNet) -> bool {
    let subnets = fib.links.iter().flat_map(|link| &link.addresses);
    let mut nearby = (subnets.flat_map(|address| [address.subnet, address.ip.into()]))
        .chain(fib.xtr.eids.iter().map(|site| site.prefix.prefix));
    nearby.any(|prefix| prefix.contains(&sources))
}

/// One packet of each kind that the selectors tell apart.
fn variants(fib: Fib, selectors: &Bounded<Selector>, ipv6: bool) -> Option<Vec<Flow>> {
    let family = whole_family(ipv6);
    let selected = selectors.items.iter().filter_map(|it| it.source);
    let selected: BTreeSet<_> = selected.filter(|it| family.contains(it)).collect();
    let mut classes = Classes::of(&selectors.items, ipv6);
    let remote = selected.iter().copied().filter(|&it| !is_nearby(fib, it));
    for prefix in remote.chain((!selected.is_empty()).then_some(family)) {
        let narrower = (selected.iter().copied()).filter(|it| *it != prefix && prefix.contains(it));
        (classes.sources).extend(representative(prefix, narrower).map(Some));
    }
    classes.variants(marked_flow(family.addr(), None))
}

impl SiteRoutes {
    /// `boundaries` are the prefixes at which the kernel's answer may change.
    pub fn ask(fib: Fib, boundaries: &Bounded<IpNet>, selectors: &Bounded<Selector>) -> Self {
        let is_complete = !boundaries.overflowed && !selectors.overflowed;
        let mut routes = Self {
            variants: [false, true]
                .map(|ipv6| variants(fib, selectors, ipv6).filter(|_| is_complete)),
            ..Self::default()
        };
        let within = |prefix: IpNet| {
            let after = (boundaries.items).range((Bound::Excluded(prefix), Bound::Unbounded));
            after.copied().take_while(move |it| prefix.contains(it))
        };
        for IpEid { instance, prefix } in fib.xtr.eids.iter().map(|site| site.prefix) {
            for part in [prefix].into_iter().chain(within(prefix)) {
                let address = representative(part, within(part)).unwrap_or(part.addr());
                let affordable =
                    routes.parts.len() * (routes.questions_per_part() - 1) < MAX_QUESTIONS;
                let routing = match affordable {
                    true => routes.routing(fib, instance, address),
                    false => Routing::PerPacket,
                };
                let answer = Part {
                    representative: address,
                    routing,
                };
                routes.parts.insert((instance, part), answer);
            }
        }
        routes
    }

    fn questions_per_part(&self) -> usize {
        let counts = self.variants.iter().flatten().map(Vec::len);
        counts.max().unwrap_or(1)
    }

    fn routing(&self, fib: Fib, instance: u32, address: IpAddr) -> Routing {
        let Some(variants) = &self.variants[usize::from(address.is_ipv6())] else {
            return Routing::PerPacket;
        };
        let flow = marked_flow(address, fib.vrf_of_instance(instance));
        let hop = next_hop(fib, instance, flow);
        let differs = |variant: &Flow| {
            let variant = Flow {
                destination: address,
                output: flow.output,
                ..*variant
            };
            let entry = |flow| fib.netlink.matching_route(&ask(fib, flow).0);
            // Two members of one multipath route are as good as each other.
            variant != flow
                && next_hop(fib, instance, variant) != hop
                && entry(variant) != entry(flow)
        };
        if variants.iter().any(differs) {
            return Routing::PerPacket;
        }
        hop.map_or(Routing::Unreachable, Routing::Via)
    }

    /// Asks again about the next few parts, and says whether an answer has changed.
    pub fn recheck(&mut self, fib: Fib, questions: usize) -> bool {
        let count = (questions / self.questions_per_part()).max(1);
        if self.rechecked >= self.parts.len() {
            self.rechecked = 0;
        }
        let next = self.parts.iter().skip(self.rechecked).take(count);
        let changed: Vec<_> = next
            .filter(|(_, part)| part.routing != Routing::PerPacket)
            .map(|(&key, part)| (key, part, self.routing(fib, key.0, part.representative)))
            .filter(|(_, part, routing)| part.routing != *routing)
            .map(|(key, _, routing)| (key, routing))
            .collect();
        self.rechecked += count;
        for (key, routing) in &changed {
            if let Some(part) = self.parts.get_mut(key) {
                part.routing = *routing;
            }
        }
        !changed.is_empty()
    }

    pub fn parts(&self) -> impl Iterator<Item = (IpEid, Routing)> {
        let parts = self.parts.iter();
        parts.map(|(&(instance, prefix), part)| (IpEid::new(instance, prefix), part.routing))
    }

    /// A host that could send from the site, and the interface behind which it would be.
    pub fn some_host(&self, instance: u32, ipv4: bool) -> Option<(IpAddr, u32)> {
        self.parts
            .iter()
            .find_map(|(key, part)| match part.routing {
                Routing::Via(hop) if key.0 == instance && part.representative.is_ipv4() == ipv4 => {
                    Some((part.representative, hop.ifindex))
                }
                _ => None,
            })
    }

    /// `None` outside the site.
    pub fn routing_of(&self, instance: u32, address: IpAddr) -> Option<Routing> {
        let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        covering.find_map(|prefix| Some(self.parts.get(&(instance, prefix))?.routing))
    }

    /// Where one packet goes.
    pub fn next_hop(&self, fib: Fib, instance: u32, packet: &Packet) -> Option<SiteHop> {
        match self.routing_of(instance, packet.destination)? {
            Routing::Via(hop) => Some(hop),
            Routing::Unreachable => None,
            Routing::PerPacket => {
                let has_ports = [TCP, UDP].contains(&packet.protocol)
                    && packet.fragment_offset == 0
                    && !packet.more_fragments;
                let ports = (packet.payload().first_chunk::<4>().filter(|_| has_ports))
                    .map(|&[a, b, c, d]| [[a, b], [c, d]].map(u16::from_be_bytes));
                let flow = Flow {
                    source: Some(packet.source),
                    tos: packet.tos,
                    protocol: Some(packet.protocol),
                    ports,
                    ..marked_flow(packet.destination, fib.vrf_of_instance(instance))
                };
                next_hop(fib, instance, flow)
            }
        }
    }
}
