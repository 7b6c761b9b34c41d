//! The node's own routing table, and the rules that lead to it. Each `set_` method compares what
//! the kernel has with what is wanted and mends the difference, so it also undoes others' changes.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::IpAddr,
    os::unix::ffi::OsStrExt,
};

use ipnet::IpNet;
use rtnetlink::{
    packet_core::{NLM_F_CREATE, NLM_F_REPLACE},
    packet_route::{
        route::{RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType},
        rule::{RuleAction, RuleAttribute, RuleMessage},
    },
};
use sha2::{Digest, Sha256};

use crate::{
    config::node::Node,
    datapath::network::MARK,
    netlink::{Message, Netlink, Route, family},
};

// The priorities of the rules lie between the local table's rule and the main table's.
const EXCEPT_PRIORITY: u32 = 4341;
const DIVERT_PRIORITY: u32 = 4342;
const RESUME_PRIORITY: u32 = 4343;

/// A routing rule for the packets that the gateway itself sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// Does nothing, but is where `Except` jumps to. Its prefix is the whole family.
    Resume(IpNet),
    /// Packets for this prefix skip the two rules below.
    Except(IpNet),
    /// Packets for this prefix look in our table.
    To(IpNet),
    /// Packets from this prefix look in our table.
    From(IpNet),
}

/// What our table does with the packets for a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// They enter the TUN device, and come from this address unless they have chosen another.
    Overlay { source: IpAddr },
    /// They go on to the machine's other rules, by a `throw` route.
    Kernel,
}

/// The table's number, which also tells this node's rules from another's.
#[derive(Clone, Copy)]
pub struct Table(u32);

impl Table {
    pub fn of(node: &Node) -> Self {
        let digest = Sha256::digest(node.state_dir.as_os_str().as_bytes());
        Self(0x4000_0000 | u32::from_be_bytes([0, digest[0], digest[1], digest[2]]))
    }

    /// Marks a rule as ours. It suppresses a group of interfaces that none is in.
    fn signature(self) -> RuleAttribute {
        RuleAttribute::SuppressIfGroup(self.0)
    }

    fn rule_message(self, rule: Rule) -> RuleMessage {
        let (Rule::Resume(prefix) | Rule::Except(prefix) | Rule::To(prefix) | Rule::From(prefix)) =
            rule;
        let (priority, action, target) = match rule {
            Rule::Resume(_) => (RESUME_PRIORITY, RuleAction::Nop, None),
            Rule::Except(_) => {
                let target = RuleAttribute::Goto(RESUME_PRIORITY);
                (EXCEPT_PRIORITY, RuleAction::Goto, Some(target))
            }
            Rule::To(_) | Rule::From(_) => {
                let target = RuleAttribute::Table(self.0);
                (DIVERT_PRIORITY, RuleAction::ToTable, Some(target))
            }
        };
        let mut message = RuleMessage::default();
        (message.header.family, message.header.action) = (family(prefix.addr()), action);
        let selector = if let Rule::From(_) = rule {
            message.header.src_len = prefix.prefix_len();
            RuleAttribute::Source(prefix.addr())
        } else {
            message.header.dst_len = prefix.prefix_len();
            RuleAttribute::Destination(prefix.addr())
        };
        message.attributes = vec![
            // To the kernel, its own packets come from `lo`.
            RuleAttribute::Iifname("lo".into()),
            RuleAttribute::FwMask(MARK),
            RuleAttribute::Priority(priority),
            // systemd-networkd removes every rule that is not its own, except the kernel's.
            RuleAttribute::Protocol(RouteProtocol::Kernel),
            self.signature(),
        ];
        message.attributes.extend(target);
        (message.attributes).extend((prefix.prefix_len() > 0).then_some(selector));
        message
    }

    /// Gives how many rules it had to add, and how many to delete.
    pub fn set_rules(self, netlink: &Netlink, wanted: &BTreeSet<Rule>) -> io::Result<[usize; 2]> {
        let mut surplus = netlink.rules()?;
        surplus.retain(|rule| rule.attributes.contains(&self.signature()));
        let mut added = 0;
        for ours in wanted.iter().map(|&rule| self.rule_message(rule)) {
            let key = |it: &RuleMessage| {
                let header = &it.header;
                (header.family, header.action, header.dst_len, header.src_len)
            };
            let is_ours = |found: &RuleMessage| {
                key(found) == key(&ours)
                    && (ours.attributes.iter()).all(|it| found.attributes.contains(it))
            };
            if let Some(at) = surplus.iter().position(is_ours) {
                surplus.remove(at);
            } else {
                netlink.request(Message::NewRule(ours), NLM_F_CREATE)?;
                added += 1;
            }
        }
        let deleted = surplus.len();
        for rule in surplus {
            netlink.request(Message::DelRule(rule), 0)?;
        }
        Ok([added, deleted])
    }

    fn route_message(self, prefix: IpNet, kind: RouteType) -> RouteMessage {
        let mut message = RouteMessage::default();
        let header = &mut message.header;
        (header.address_family, header.kind) = (family(prefix.addr()), kind);
        header.destination_prefix_length = prefix.prefix_len();
        message.attributes = vec![
            RouteAttribute::Table(self.0),
            RouteAttribute::Destination(prefix.addr().into()),
        ];
        message
    }

    /// Gives how many routes it had to add, and how many to delete. `tun` is the device's index.
    pub fn set_routes(
        self,
        netlink: &Netlink,
        wanted: &BTreeMap<IpNet, Target>,
        tun: u32,
    ) -> io::Result<[usize; 2]> {
        let mut surplus: BTreeMap<IpNet, Route> = BTreeMap::new();
        netlink.for_each_route(Some(self.0), |route| {
            surplus.insert(route.prefix, route);
        })?;
        let replace = |mut route: RouteMessage| {
            route.header.protocol = RouteProtocol::Static;
            netlink.request(Message::NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE)
        };
        let mut added = 0;
        for (&prefix, &target) in wanted {
            let found = surplus.remove(&prefix);
            let Target::Overlay { source } = target else {
                if found.is_none_or(|route| route.kind != RouteType::Throw) {
                    replace(self.route_message(prefix, RouteType::Throw))?;
                    added += 1;
                }
                continue;
            };
            let found = found.filter(|route| route.ifindex == tun);
            if found.is_some_and(|route| route.preferred_source == Some(source)) {
                continue;
            }
            let mut plain = self.route_message(prefix, RouteType::Unicast);
            plain.attributes.push(RouteAttribute::Oif(tun));
            let mut sourced = plain.clone();
            (sourced.attributes).push(RouteAttribute::PrefSource(source.into()));
            // An IPv6 address cannot be preferred until it is known to be unique.
            if replace(sourced).is_err() && found.is_none() {
                replace(plain)?;
            }
            added += usize::from(found.is_none());
        }
        for route in surplus.values() {
            let mut message = self.route_message(route.prefix, route.kind);
            // This scope matches any.
            message.header.scope = RouteScope::NoWhere;
            netlink.request(Message::DelRoute(message), 0)?;
        }
        Ok([added, surplus.len()])
    }

    /// Removes the rules and routes, and says whether there were any.
    pub fn clear(self, netlink: &Netlink) -> io::Result<bool> {
        let [_, rules] = self.set_rules(netlink, &BTreeSet::new())?;
        let [_, routes] = self.set_routes(netlink, &BTreeMap::new(), 0)?;
        Ok(rules + routes > 0)
    }
}
