//! Routes and routing rules: listing them, and asking where a packet would go.

use std::{io, net::IpAddr};

use ipnet::IpNet;
use rtnetlink::{
    packet_core::NLM_F_DUMP,
    packet_route::{
        AddressFamily,
        route::{RouteAttribute, RouteFlags, RouteMessage, RouteType},
        rule::RuleMessage,
    },
};

use super::{Message, Netlink, attribute, attributes, field};

/// The size of `struct rtmsg`.
const ROUTE_HEADER_LEN: usize = 12;
// From linux/rtnetlink.h; libc lacks them on some targets.
const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTAX_MTU: u16 = 2;

pub fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    }
}

/// All that the kernel may route a packet by: the arguments of `ip route get`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub destination: IpAddr,
    pub source: Option<IpAddr>,
    pub mark: u32,
    pub tos: u8,
    pub protocol: Option<u8>,
    /// The source port and the destination port.
    pub ports: Option<[u16; 2]>,
    /// The interface on which it arrived. `None` for a packet that this machine sends.
    pub input: Option<u32>,
    /// The interface or VRF to which its socket is bound.
    pub output: Option<u32>,
}

impl Flow {
    pub(crate) fn to(destination: IpAddr) -> Self {
        Self {
            destination,
            source: None,
            mark: 0,
            tos: 0,
            protocol: None,
            ports: None,
            input: None,
            output: None,
        }
    }

    fn message(&self) -> RouteMessage {
        let mut message = RouteMessage::default();
        let host_len = IpNet::from(self.destination).prefix_len();
        message.header.address_family = family(self.destination);
        message.header.destination_prefix_length = host_len;
        message.header.source_prefix_length = self.source.map_or(0, |_| host_len);
        // The ECN bits are no part of the key.
        message.header.tos = self.tos & !0b11;
        // The kernel refuses a question about any other protocol.
        let icmp = if self.destination.is_ipv4() {
            libc::IPPROTO_ICMP
        } else {
            libc::IPPROTO_ICMPV6
        };
        let known = [libc::IPPROTO_TCP, libc::IPPROTO_UDP, icmp];
        let protocol = self.protocol.filter(|&it| known.contains(&it.into()));
        let attributes = [
            Some(RouteAttribute::Destination(self.destination.into())),
            Some(RouteAttribute::Mark(self.mark)),
            self.source.map(|ip| RouteAttribute::Source(ip.into())),
            protocol.map(RouteAttribute::IpProto),
            self.ports.map(|[port, _]| RouteAttribute::Sport(port)),
            self.ports.map(|[_, port]| RouteAttribute::Dport(port)),
            self.input.map(RouteAttribute::Iif),
            self.output.map(RouteAttribute::Oif),
        ];
        message.attributes = attributes.into_iter().flatten().collect();
        message
    }
}

/// An entry of a routing table, or the kernel's decision about one [`Flow`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: IpNet,
    /// The sources to which an IPv6 route is limited.
    pub from: Option<IpNet>,
    /// The type of service to which an IPv4 route is limited, or 0.
    pub tos: u8,
    pub kind: RouteType,
    pub table: u32,
    pub metric: u32,
    /// 0 in an entry that has several next hops, or none.
    pub ifindex: u32,
    /// It may be of the other family (RFC 8950).
    pub gateway: Option<IpAddr>,
    pub preferred_source: Option<IpAddr>,
    pub mtu: Option<u32>,
    /// A lightweight tunnel, such as MPLS or SRv6, wraps its packets.
    pub encapsulates: bool,
}

fn ip(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

fn number(bytes: &[u8]) -> Option<u32> {
    field(bytes, 0).map(u32::from_ne_bytes)
}

impl Route {
    /// Reads the payload of `RTM_NEWROUTE` or `RTM_DELROUTE`. netlink-packet-route would refuse the
    /// whole message for one tunnel attribute that it does not know, and allocates for each of a
    /// full table's million routes.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let [
            family,
            to_len,
            from_len,
            tos,
            table,
            _protocol,
            _scope,
            kind,
        ] = field(payload, 0)?;
        let any = match i32::from(family) {
            libc::AF_INET => IpAddr::from([0_u8; 4]),
            libc::AF_INET6 => IpAddr::from([0_u8; 16]),
            _ => return None,
        };
        let mut route = Self {
            prefix: IpNet::new(any, 0).ok()?,
            from: None,
            tos,
            kind: kind.into(),
            table: table.into(),
            metric: 0,
            ifindex: 0,
            gateway: None,
            preferred_source: None,
            mtu: None,
            encapsulates: false,
        };
        for (kind, value) in attributes(payload.get(ROUTE_HEADER_LEN..)?) {
            match kind {
                libc::RTA_DST => route.prefix = IpNet::new(ip(value)?, to_len).ok()?.trunc(),
                libc::RTA_SRC => route.from = Some(IpNet::new(ip(value)?, from_len).ok()?.trunc()),
                libc::RTA_TABLE => route.table = number(value)?,
                libc::RTA_PRIORITY => route.metric = number(value)?,
                libc::RTA_OIF => route.ifindex = number(value)?,
                libc::RTA_GATEWAY => route.gateway = ip(value),
                // `struct rtvia` starts with the address family.
                RTA_VIA => route.gateway = ip(value.get(size_of::<libc::sa_family_t>()..)?),
                libc::RTA_PREFSRC => route.preferred_source = ip(value),
                libc::RTA_METRICS => route.mtu = attribute(value, RTAX_MTU).and_then(number),
                RTA_ENCAP_TYPE => route.encapsulates = true,
                _ => {}
            }
        }
        Some(route)
    }

    /// Whether both send a packet to the same neighbour in the same way.
    pub(crate) fn has_next_hop_of(&self, other: &Self) -> bool {
        let next_hop = |it: &Self| (it.kind, it.ifindex, it.gateway, it.mtu, it.encapsulates);
        next_hop(self) == next_hop(other)
    }
}

impl Netlink {
    /// Where the kernel would send a packet, as `ip route get` says. `None` if it would not: there
    /// is no route, or one such as `blackhole`.
    pub(crate) fn route(&self, flow: &Flow) -> Option<Route> {
        self.ask(flow.message())
    }

    /// The table's entry that would route a packet, as `ip route get fibmatch` says.
    pub(crate) fn matching_route(&self, flow: &Flow) -> Option<Route> {
        let mut message = flow.message();
        message.header.flags = RouteFlags::FibMatch;
        self.ask(message)
    }

    fn ask(&self, question: RouteMessage) -> Option<Route> {
        let mut route = None;
        self.exchange_route(&Message::GetRoute(question), 0, |_, payload| {
            route = Route::parse(payload);
        })
        .ok()?;
        route
    }

    /// Passes on each IPv4 and IPv6 route of one table, or of all.
    pub(crate) fn for_each_route(
        &self,
        table: Option<u32>,
        mut on_route: impl FnMut(Route),
    ) -> io::Result<()> {
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut request = RouteMessage::default();
            request.header.address_family = family;
            request.attributes.extend(table.map(RouteAttribute::Table));
            let dumped =
                self.exchange_route(&Message::GetRoute(request), NLM_F_DUMP, |_, bytes| {
                    if let Some(route) = Route::parse(bytes) {
                        on_route(route);
                    }
                });
            unless_absent(dumped)?;
        }
        Ok(())
    }

    /// The IPv4 and IPv6 routing rules.
    pub(crate) fn rules(&self) -> io::Result<Vec<RuleMessage>> {
        let mut rules = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut request = RuleMessage::default();
            request.header.family = family;
            for answer in unless_absent(self.dump(Message::GetRule(request)))? {
                if let Message::NewRule(rule) = answer {
                    rules.push(rule);
                }
            }
        }
        Ok(rules)
    }
}

/// A table that was never used, or a family that the kernel was built without, is empty.
fn unless_absent<T: Default>(dumped: io::Result<T>) -> io::Result<T> {
    dumped.or_else(|error| match error.raw_os_error() {
        Some(libc::ENOENT | libc::EAFNOSUPPORT | libc::EOPNOTSUPP) => Ok(T::default()),
        _ => Err(error),
    })
}
