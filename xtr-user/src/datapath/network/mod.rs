//! What the kernel says about interfaces, neighbours and routes, kept fresh over netlink.
//!
//! The router does not evaluate routes or rules itself. It asks the kernel where a packet would
//! go, and asks again after every change.

pub mod bypass;
mod fib;
mod local;
mod neighbours;
mod rlocs;
mod selectors;
mod site;
mod survey;
mod underlay;
mod worker;

use std::{
    io,
    net::IpAddr,
    os::fd::{AsRawFd, RawFd},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};

use self::{
    fib::Fib,
    neighbours::{NeighbourKey, Neighbours},
    selectors::Selector,
    site::SiteRoutes,
    survey::{Bounded, MAX_SELECTORS, Survey},
    underlay::Underlay,
    worker::NetlinkWorker,
};
pub use self::{
    fib::{MARK, interface_setting, whole_family},
    rlocs::usable_rlocs,
    site::{Routing, SiteHop},
    underlay::{NeedsKernel, NextHop},
};
pub use crate::netlink::Link;
use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    netlink::{self, Flow, Monitor, Netlink, Protocol, Route, ipsec::Policies},
    printable::escape,
    wire::{IpEid, Mac, packet::Packet},
};

/// The notifications after which a next hop may be another.
const NOTIFICATIONS: [u32; 11] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
    libc::RTNLGRP_NEXTHOP,
];
/// Some changes come with no notification: a redirect, an expired route, a dead member of a
/// multipath route. So each tick asks again about this many RLOCs, and as many parts of the site.
pub const RECHECKS_PER_TICK: usize = 32;

/// What the kernel has announced.
#[derive(Default)]
pub struct Changes {
    /// Those whose MAC has appeared, changed or gone.
    pub neighbours: Vec<NeighbourKey>,
    /// Something else has changed, which takes a [`Network::reload`].
    pub needs_reload: bool,
}

/// The router's view of the machine's network.
pub struct Network {
    pub netlink: Netlink,
    pub worker: NetlinkWorker,
    monitor: Monitor,
    ipsec_monitor: Option<Monitor>,
    /// The settings by which the answers below were read.
    xtr: Arc<Xtr>,
    links: Vec<Link>,
    neighbours: Neighbours,
    rlocs: Vec<IpAddr>,
    survey: Survey,
    /// Those of routes and of rules.
    selectors: Bounded<Selector>,
    site: SiteRoutes,
    local: Vec<IpEid>,
    ipsec: Policies,
    /// What the log has been told, and is still true.
    warnings: Vec<String>,
}

impl Network {
    pub fn open(xtr: &Arc<Xtr>, rsu: Option<&Rsu>) -> Result<Self> {
        let open = || {
            let mut network = Self {
                netlink: Netlink::open()?,
                worker: NetlinkWorker::start()?,
                monitor: Monitor::open(Protocol::Route, &NOTIFICATIONS)?,
                // Without the privilege for this, loading the programs will fail and say so.
                ipsec_monitor: Policies::monitor().or_else(|error| match error.kind() {
                    io::ErrorKind::PermissionDenied => Ok(None),
                    _ => Err(error),
                })?,
                xtr: xtr.clone(),
                links: Vec::new(),
                neighbours: Neighbours::default(),
                rlocs: Vec::new(),
                survey: Survey::default(),
                selectors: Bounded::default(),
                site: SiteRoutes::default(),
                local: Vec::new(),
                ipsec: Policies::default(),
                warnings: Vec::new(),
            };
            network.reload(xtr, rsu)?;
            io::Result::Ok(network)
        };
        open().context("cannot read the network's state over netlink")
    }

    /// Reads the interfaces and neighbours again, and asks again about the site and local networks.
    pub fn reload(&mut self, xtr: &Arc<Xtr>, rsu: Option<&Rsu>) -> io::Result<()> {
        self.xtr = xtr.clone();
        self.links = self.netlink.links()?;
        self.neighbours = Neighbours::read(&self.netlink)?;
        self.rlocs = usable_rlocs(&self.links, xtr, rsu);
        if self.ipsec_monitor.is_some() {
            self.ipsec = Policies::read()?;
        }
        let fib = Fib {
            netlink: &self.netlink,
            links: &self.links,
            xtr,
        };
        self.survey.refresh(fib)?;
        let mut boundaries = self.survey.within_site.clone();
        self.selectors = self.survey.selectors.clone();
        for rule in self.netlink.rules()? {
            boundaries.items.extend(selectors::destination_of(&rule));
            if let Some(selector) = Selector::of_rule(&rule) {
                self.selectors.insert(selector, MAX_SELECTORS);
            }
        }
        self.site = SiteRoutes::ask(fib, &boundaries, &self.selectors);
        self.local = local::local_networks(fib, rsu, &self.survey, &self.site);
        self.log_warnings(rsu);
        Ok(())
    }

    fn log_warnings(&mut self, rsu: Option<&Rsu>) {
        let eids = bypass::served_eids(&self.xtr, rsu);
        let notices = bypass::ipsec_notices(&self.ipsec, &self.rlocs, &eids);
        let mut warnings: Vec<_> = notices.iter().map(ToString::to_string).collect();
        if self.survey.within_site.overflowed {
            warnings.push("the site has too many routes to follow, so its packets take the slow path; raise `neighbours` under [xtr.limits]".into());
        }
        if self.selectors.overflowed {
            warnings.push("too many rules and routes select packets by source, port or DSCP to follow, so overlay packets take the slow path".into());
        }
        if self.survey.elsewhere.overflowed {
            warnings.push("there are too many local routes to follow, so some of their destinations wait for the mapping system; list the interfaces that carry the Internet's routes in `underlay`".into());
        }
        for warning in warnings.iter().filter(|it| !self.warnings.contains(it)) {
            tracing::warn!("{warning}");
        }
        self.warnings = warnings;
    }

    /// Fails unless the interfaces and RLOCs that the settings name are there.
    pub fn require(&self, xtr: &Xtr) -> Result<()> {
        for name in xtr.interfaces() {
            let Some(link) = self.link(name) else {
                let ethernet = self.links.iter().filter(|link| link.ethernet);
                let names: Vec<_> = ethernet.map(|link| escape(&link.name)).take(16).collect();
                let names = if names.is_empty() {
                    "none".into()
                } else {
                    names.join(", ")
                };
                bail!("there is no interface {name}; this machine has: {names}");
            };
            ensure!(
                link.ethernet,
                "{name} is not an Ethernet interface; name one that is"
            );
        }
        if let Some(rloc) = xtr.rlocs.iter().find(|&&rloc| !self.is_own(rloc)) {
            bail!(
                "the RLOC {rloc} is not an address of this machine; add it with `ip address add`, or correct `rlocs`"
            );
        }
        Ok(())
    }

    fn fib(&self) -> Fib<'_> {
        Fib {
            netlink: &self.netlink,
            links: &self.links,
            xtr: &self.xtr,
        }
    }

    fn underlay(&self) -> Underlay<'_> {
        Underlay {
            fib: self.fib(),
            rlocs: &self.rlocs,
            selectors: &self.selectors,
            ipsec: &self.ipsec,
        }
    }

    pub fn all_links(&self) -> &[Link] {
        &self.links
    }

    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        self.links.iter().any(|link| link.has_address(address))
    }

    /// Our RLOCs that can be used now, the best first.
    pub fn rlocs(&self) -> &[IpAddr] {
        &self.rlocs
    }

    /// The VRF that one of this machine's addresses is in.
    pub fn vrf_of(&self, address: IpAddr) -> Option<u32> {
        self.fib().vrf_of_address(address)
    }

    /// Whether the kernel must see the data packets for one of our RLOCs, to apply IPsec to them.
    pub fn has_inbound_ipsec(&self, rloc: IpAddr) -> bool {
        underlay::inbound_policy(&self.ipsec, rloc).is_some()
    }

    /// Asks the kernel where data packets for an RLOC go.
    pub fn next_hop(&self, rloc: IpAddr) -> Option<NextHop> {
        self.underlay().next_hop(rloc)
    }

    /// Asks the kernel from which of our RLOCs an address can be reached.
    pub fn source_toward(&self, address: IpAddr) -> Option<IpAddr> {
        self.underlay().choose_source(address)?.0.source
    }

    pub fn suits_raw_socket(&self, rloc: IpAddr, next_hop: &NextHop) -> bool {
        self.underlay().suits_raw_socket(rloc, next_hop)
    }

    /// The MTU of the route that a packet of the gateway's takes out of the overlay.
    pub fn native_mtu(&self, packet: &Packet) -> Option<u32> {
        let source = Some(packet.source).filter(|&source| self.is_own(source));
        let vrf = source.and_then(|source| self.vrf_of(source));
        let flow = Flow {
            source,
            ..fib::marked_flow(packet.destination, vrf)
        };
        self.fib().mtu(&self.netlink.route(&flow)?)
    }

    /// The parts into which routes and rules cut the site's prefixes.
    pub fn site_parts(&self) -> impl Iterator<Item = (IpEid, Routing)> {
        self.site.parts()
    }

    /// `None` outside the site.
    pub fn site_routing(&self, instance: u32, address: IpAddr) -> Option<Routing> {
        self.site.routing_of(instance, address)
    }

    /// Where a packet for a host of the site goes.
    pub fn site_hop(&self, instance: u32, packet: &Packet) -> Option<SiteHop> {
        self.site.next_hop(self.fib(), instance, packet)
    }

    /// Asks again about a few parts of the site, and says whether an answer has changed.
    pub fn recheck_site(&mut self) -> bool {
        let fib = Fib {
            netlink: &self.netlink,
            links: &self.links,
            xtr: &self.xtr,
        };
        self.site.recheck(fib, RECHECKS_PER_TICK)
    }

    /// The prefixes that the kernel routes by itself, with no lookup in the mapping system.
    pub fn local_networks(&self) -> &[IpEid] {
        &self.local
    }

    pub fn neighbour(&self, ifindex: u32, address: IpAddr) -> Option<Mac> {
        let neighbour = self.neighbours.get((ifindex, address))?;
        Some(neighbour.mac)
    }

    pub fn neighbours(&self) -> impl Iterator<Item = NeighbourKey> {
        self.neighbours.keys()
    }

    /// Has the kernel resolve a neighbour, or confirm a stale one: it does not see XDP's packets,
    /// and would let the entry lapse. A permanent entry would lose its permanence, and is left alone.
    pub fn keep_resolved(&self, ifindex: u32, address: IpAddr) {
        let neighbour = self.neighbours.get((ifindex, address));
        if neighbour.is_none_or(|neighbour| neighbour.stale) {
            self.worker.resolve(ifindex, address);
        }
    }

    /// When one of these is readable, call [`Self::read_changes`].
    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let monitors = [&self.monitor].into_iter().chain(&self.ipsec_monitor);
        monitors.map(AsRawFd::as_raw_fd)
    }

    /// Reads the notifications that are waiting.
    pub fn read_changes(&mut self) -> Changes {
        let mut changes = Changes::default();
        let read = self.monitor.read(|kind, payload| {
            if let libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH = kind {
                let message = netlink::decode(kind, payload);
                let changed = message.and_then(|message| self.neighbours.update(&message));
                return changes.neighbours.extend(changed);
            }
            changes.needs_reload = true;
            if let libc::RTM_NEWROUTE | libc::RTM_DELROUTE = kind
                && let Some(route) = Route::parse(payload)
            {
                match kind {
                    libc::RTM_NEWROUTE => self.survey.on_added(&route),
                    _ => self.survey.on_deleted(&route),
                }
            }
        });
        if read.is_err() {
            self.survey.invalidate();
            changes.needs_reload = true;
        }
        changes.needs_reload |= self.ipsec_monitor.as_ref().is_some_and(Monitor::has_news);
        changes
    }
}
