//! What rules and routes select packets by, other than their destination.
//!
//! XDP picks a next hop by the destination alone. To learn whether that is enough, the router asks
//! the kernel about each combination of the values that are selected, and compares the answers.

use std::{collections::BTreeSet, net::IpAddr};

use ipnet::IpNet;
use rtnetlink::{
    packet_core::Nla,
    packet_route::{
        AddressFamily,
        rule::{RuleAttribute, RuleMessage},
    },
};

use crate::{
    netlink::{Flow, Route},
    wire::packet::{TCP, UDP},
};

// From linux/fib_rules.h. Linux 6.12 and 6.14 added them.
const FRA_DSCP: u16 = 25;
const FRA_FLOWLABEL: u16 = 26;

/// The most variants of one flow that the kernel is asked about.
const MAX_VARIANTS: usize = 256;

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
}

/// For each field of a packet, one value from every class that the selectors tell apart.
pub struct Classes {
    pub sources: Vec<Option<IpAddr>>,
    pub tos: BTreeSet<u8>,
    pub protocols: Vec<Option<u8>>,
    pub source_ports: BTreeSet<u16>,
    pub destination_ports: BTreeSet<u16>,
    by_flow_label: bool,
}

impl Classes {
    /// It leaves the sources to the caller, who knows which can occur.
    pub fn of(selectors: &BTreeSet<Selector>, ipv6: bool) -> Self {
        let selectors = || selectors.iter().filter(move |it| it.ipv6 == ipv6);
        // A class of ports starts where a range does, and just after one ends.
        let starts = |range: fn(&Selector) -> Option<[u16; 2]>| {
            let ranges = selectors().filter_map(range);
            let starts = ranges.flat_map(|[first, last]| [first, last.wrapping_add(1)]);
            starts.chain([0]).collect()
        };
        let icmp = if ipv6 {
            libc::IPPROTO_ICMPV6
        } else {
            libc::IPPROTO_ICMP
        };
        Self {
            sources: vec![None],
            tos: selectors().map(|it| it.tos).chain([0]).collect(),
            // The kernel can be asked about no others.
            protocols: match selectors().any(|it| it.protocol.is_some()) {
                true => [TCP, UDP, icmp as u8].map(Some).into(),
                false => vec![None],
            },
            source_ports: starts(|it| it.source_ports),
            destination_ports: starts(|it| it.destination_ports),
            by_flow_label: selectors().any(|it| it.by_flow_label),
        }
    }

    /// Whether any selector looks beyond the IP header.
    pub fn by_transport(&self) -> bool {
        self.protocols.len() * self.source_ports.len() * self.destination_ports.len() > 1
    }

    /// A flow in every combination of the values. `None` if the kernel cannot be asked about all.
    pub fn variants(&self, flow: Flow) -> Option<Vec<Flow>> {
        let mut all = Vec::new();
        for (&source, &tos) in pairs(&self.sources, &self.tos) {
            for &protocol in &self.protocols {
                for (&from, &to) in pairs(&self.source_ports, &self.destination_ports) {
                    if self.by_flow_label || all.len() == MAX_VARIANTS {
                        return None;
                    }
                    all.push(Flow {
                        source,
                        tos,
                        protocol,
                        ports: Some([from, to]).filter(|ports| *ports != [0; 2]),
                        ..flow
                    });
                }
            }
        }
        Some(all)
    }
}

fn pairs<A: Copy, B>(
    firsts: impl IntoIterator<Item = A>,
    seconds: impl IntoIterator<Item = B> + Copy,
) -> impl Iterator<Item = (A, B)> {
    let with_each = move |first| seconds.into_iter().map(move |second| (first, second));
    firsts.into_iter().flat_map(with_each)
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
