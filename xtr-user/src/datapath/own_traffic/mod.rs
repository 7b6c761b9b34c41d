//! The gateway's own packets, which XDP never sees: a TUN device, and rules that lead to it.
//!
//! Only what the gateway itself sends is diverted, and only if it comes from one of its EID
//! addresses or goes to a prefix that is known to be in the overlay.

mod table;
mod tun;

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Read, Write},
    os::fd::{AsRawFd, RawFd},
    time::Instant,
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use rtnetlink::LinkUnspec;

use self::{
    table::{Rule, Table, Target},
    tun::Tun,
};
use super::{environment::Environment, network::whole_family};
use crate::{
    config::node::Node,
    control::plane::{Arrival, Event, Origin},
    netlink::{Link, Message, Netlink},
    wire::{IpEid, packet::Packet},
};

/// Rules are tried one by one, so static mappings beyond this many get none.
const MAX_STATIC_RULES: usize = 64;
/// The device's MTU stays between IPv6's minimum and a little under the longest IP packet.
const MTU_RANGE: [u32; 2] = [1280, 65_000];

/// All that should be in the kernel. With no rules, nothing is needed.
#[derive(Default, PartialEq)]
struct Diversion {
    rules: BTreeSet<Rule>,
    routes: BTreeMap<IpNet, Target>,
    mtu: u32,
}

pub struct OwnTraffic {
    table: Table,
    tun: Option<Tun>,
    /// What was last put in the kernel without an error.
    installed: Option<Diversion>,
    /// The instance in which the gateway lives.
    instance: u32,
    buffer: Vec<u8>,
}

/// Removes the rules of a process that was killed, and says whether there were any.
pub fn remove_rules(node: &Node) -> Result<bool> {
    (Table::of(node).clear(&Netlink::open()?))
        .context("cannot remove the routing rules; run this as root")
}

impl Diversion {
    /// `own` are the gateway's EID addresses, which are all in one instance.
    fn wanted(env: &Environment, own: &[IpEid]) -> Self {
        let xtr = &env.xtr;
        // The gateway's address for reaching a prefix, if it has one in that instance and family.
        let source_for = |eid: &IpEid| {
            let key = |eid: &IpEid| (eid.instance, eid.prefix.addr().is_ipv4());
            let found = own.iter().find(|own| key(own) == key(eid))?;
            Some(found.prefix.addr())
        };
        let reachable = |eid: IpEid| source_for(&eid).map(|_| eid.prefix);
        // A default mapping would take management traffic along.
        let mapped = (xtr.static_mappings.iter())
            .filter_map(|mapping| mapping.eid.ip())
            .filter(|eid| eid.prefix.prefix_len() > 0)
            .take(MAX_STATIC_RULES);
        let overlay = xtr.overlay.iter().copied().chain(mapped.clone());
        let resolves =
            !xtr.map_resolvers.is_empty() || xtr.static_mappings.len() > MAX_STATIC_RULES;
        let sources = (own.iter().map(|eid| eid.prefix))
            .filter(|source| resolves && !env.links.rlocs.contains(&source.addr()));
        let sites = xtr.eids.iter().filter_map(|site| reachable(site.prefix));

        let mut wanted = Self::default();
        wanted.rules.extend(sites.map(Rule::Except));
        (wanted.rules).extend(overlay.filter_map(reachable).map(Rule::To));
        wanted.rules.extend(sources.map(Rule::From));
        for source in own.iter().map(|eid| eid.prefix.addr()) {
            let all = whole_family(source.is_ipv6());
            wanted.rules.insert(Rule::Resume(all));
            let routes = wanted.routes.entry(all);
            routes.or_insert(Target::Overlay { source });
        }
        let local = env.network.local_networks();
        for prefix in local.iter().copied().filter_map(reachable) {
            wanted.routes.insert(prefix, Target::Kernel);
        }
        for eid in mapped.filter(|eid| local.iter().any(|network| network.covers(eid))) {
            if let Some(source) = source_for(&eid) {
                wanted.routes.insert(eid.prefix, Target::Overlay { source });
            }
        }
        let underlay = env.ports.all().filter(|port| port.underlay);
        let mtu = underlay.map(|port| port.mtu).min().unwrap_or(1500);
        let [least, most] = MTU_RANGE;
        wanted.mtu = (mtu.saturating_sub(xtr_common::OVERHEAD_V6 as u32)).clamp(least, most);
        wanted
    }
}

impl OwnTraffic {
    pub fn new(node: &Node) -> Self {
        Self {
            table: Table::of(node),
            tun: None,
            installed: None,
            instance: 0,
            buffer: vec![0; 1 << 16],
        }
    }

    /// Makes the kernel follow the settings and the network, and restores what others have removed.
    pub fn synchronise(&mut self, env: &mut Environment) {
        let own = env.links.gateway_eids(&env.xtr, env.rsu.as_ref());
        self.instance = own.first().map_or(0, |eid| eid.instance);
        let wanted = Diversion::wanted(env, &own);
        let is_unchanged = self.installed.take().as_ref() == Some(&wanted);
        let repairs = match is_unchanged && wanted.rules.is_empty() {
            true => Ok(0),
            false => self.install(&env.network.netlink, &wanted),
        };
        match repairs {
            Ok(repairs) => {
                if is_unchanged && repairs > 0 {
                    env.faults.note(
                        "own_traffic_restored",
                        "restored the rules, routes or device for the gateway's own traffic, which \
                         another program had removed or changed",
                    );
                }
                self.installed = Some(wanted);
            }
            Err(cause) => env.faults.note(
                "own_traffic_errors",
                format!("the gateway's own traffic cannot use the overlay: {cause}"),
            ),
        }
    }

    /// Gives the number of things that were missing.
    fn install(&mut self, netlink: &Netlink, wanted: &Diversion) -> io::Result<usize> {
        if wanted.rules.is_empty() {
            self.table.clear(netlink)?;
            self.tun = None;
            return Ok(0);
        }
        let link = match &self.tun {
            Some(tun) => netlink.link_message(tun.ifindex)?,
            None => None,
        };
        let link = link.as_ref().map(Link::from_message);
        let tun = match self.tun.take().filter(|_| link.is_some()) {
            Some(tun) => self.tun.insert(tun),
            None => self.tun.insert(Tun::open()?),
        };
        let is_ready = link.is_some_and(|link| link.up && link.mtu == wanted.mtu);
        if !is_ready {
            let change = LinkUnspec::new_with_index(tun.ifindex).mtu(wanted.mtu).up();
            netlink.request(Message::SetLink(change.build()), 0)?;
        }
        let [routes, _] = self
            .table
            .set_routes(netlink, &wanted.routes, tun.ifindex)?;
        let [rules, _] = self.table.set_rules(netlink, &wanted.rules)?;
        Ok(usize::from(!is_ready) + routes + rules)
    }

    pub fn remove(&mut self, netlink: &Netlink) {
        if self.tun.take().is_some() {
            let _ = self.table.clear(netlink);
        }
    }

    pub fn descriptor(&self) -> Option<RawFd> {
        self.tun.as_ref().map(|tun| tun.file.as_raw_fd())
    }

    /// Hands a packet from the overlay to the gateway's own stack.
    pub fn deliver(&mut self, packet: &Packet) -> io::Result<()> {
        let tun = self.tun.as_mut().ok_or_else(|| {
            io::Error::other("it is for the gateway, whose own traffic is not in the overlay")
        })?;
        tun.file.write_all(packet.bytes())
    }

    /// The next packet that the gateway has sent into the overlay.
    pub fn receive(&mut self) -> Option<Event> {
        let tun = self.tun.as_mut()?;
        while let Ok(len @ 1..) = tun.file.read(&mut self.buffer) {
            // The stack also sends router solicitations and listener reports on the device.
            if let Some(packet) = Packet::parse(&self.buffer[..len])
                && !packet.destination.is_multicast()
            {
                return Some(Event::Packet(Arrival {
                    at: Instant::now(),
                    instance: self.instance,
                    origin: Origin::Gateway,
                    packet,
                }));
            }
        }
        None
    }
}
