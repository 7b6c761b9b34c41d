//! What rules and routes select packets by, other than their destination.
//!
//! XDP picks a next hop by the destination alone. To learn whether that is enough, the router asks
//! the kernel about one packet for each selector, and compares the answers.

use ipnet::IpNet;
use rtnetlink::packet_route::{
    AddressFamily,
    rule::{RuleAttribute, RuleMessage},
};

use crate::netlink::{Flow, Route};

// From linux/fib_rules.h. Linux 6.12 and 6.14 added them.
const FRA_DSCP: u16 = 25;
const FRA_FLOWLABEL: u16 = 26;

/// The packets that one rule or route singles out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Selector {
    pub ipv6: bool,
    pub source: Option<IpNet>,
    pub tos: u8,
    pub protocol: Option<u8>,
    /// The first and the last of a range.
    pub source_ports: Option<[u16; 2]>,
    pub destination_ports: Option<[u16; 2]>,
    /// It selects by the IPv6 flow label, about which most kernels cannot be asked.
    pub by_flow_label: bool,
}

impl Selector {
    fn unless_empty(self) -> Option<Self> {
        let empty = Self {
            ipv6: self.ipv6,
            ..Self::default()
        };
        (self != empty).then_some(self)
    }

    pub fn of_route(route: &Route) -> Option<Self> {
        let selector = Self {
            ipv6: route.prefix.addr().is_ipv6(),
            source: route.from,
            tos: route.tos,
            ..Self::default()
        };
        selector.unless_empty()
    }

    pub fn of_rule(rule: &RuleMessage) -> Option<Self> {
        use rtnetlink::packet_core::Nla;
        let mut selector = Self {
            ipv6: rule.header.family == AddressFamily::Inet6,
            tos: rule.header.tos,
            ..Self::default()
        };
        for attribute in &rule.attributes {
            match attribute {
                RuleAttribute::Source(address) => {
                    let prefix = IpNet::new(*address, rule.header.src_len).ok();
                    selector.source = prefix.map(|prefix| prefix.trunc());
                }
                RuleAttribute::IpProtocol(protocol) => selector.protocol = Some((*protocol).into()),
                RuleAttribute::SourcePortRange(range) => {
                    selector.source_ports = Some([range.start, range.end]);
                }
                RuleAttribute::DestinationPortRange(range) => {
                    selector.destination_ports = Some([range.start, range.end]);
                }
                RuleAttribute::Other(it) if it.kind() == FRA_DSCP && it.value_len() == 1 => {
                    let mut dscp = [0];
                    it.emit_value(&mut dscp);
                    selector.tos = dscp[0] << 2;
                }
                RuleAttribute::Other(it) if it.kind() == FRA_FLOWLABEL => {
                    selector.by_flow_label = true;
                }
                _ => {}
            }
        }
        selector.unless_empty()
    }

    /// Variants of a flow that it selects, if their sources are right: one for each end of its
    /// port ranges, since an earlier rule may hide the other.
    pub fn variants(&self, flow: Flow) -> impl Iterator<Item = Flow> + use<> {
        let has_ports = self.source_ports.or(self.destination_ports).is_some();
        let selector = *self;
        (0..=usize::from(has_ports)).map(move |end| {
            let port = |range: Option<[u16; 2]>| range.map_or(0, |range| range[end]);
            let udp = has_ports.then_some(libc::IPPROTO_UDP as u8);
            Flow {
                tos: selector.tos,
                protocol: selector.protocol.or(udp),
                ports: has_ports
                    .then(|| [selector.source_ports, selector.destination_ports].map(port)),
                ..flow
            }
        })
    }
}

/// The destinations to which a rule is limited.
pub fn destination_of(rule: &RuleMessage) -> Option<IpNet> {
    rule.attributes.iter().find_map(|it| match it {
        RuleAttribute::Destination(address) => {
            Some(IpNet::new(*address, rule.header.dst_len).ok()?.trunc())
        }
        _ => None,
    })
}
