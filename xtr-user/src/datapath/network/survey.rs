//! Which questions are worth asking the kernel.
//!
//! The router keeps no copy of the routing tables. It only notes the prefixes and selectors at
//! which the kernel's answer may change. One that has gone costs a needless question and no more,
//! so notifications only add to the notes, and the tables are seldom read whole.

use std::{collections::BTreeSet, io};

use ipnet::IpNet;
use rtnetlink::packet_route::route::RouteType;

use super::{fib::Fib, selectors::Selector};
use crate::netlink::Route;

/// Routes inside the site's prefixes, beyond `limits.neighbours`.
const MAX_SITE_ROUTES: usize = 4096;
/// The most routes that may be local, and again the most subnets.
pub const MAX_LOCAL_ROUTES: usize = 1024;
/// The most selectors, of routes and rules together.
pub const MAX_SELECTORS: usize = 256;
/// The tables are read again after this many of the noted routes have been deleted.
const MAX_DELETED: usize = 256;
/// A shorter prefix, such as a VPN's 0.0.0.0/1 or 2000::/3, serves as a default route.
const SHORTEST_SPECIFIC_PREFIX: u8 = 8;

/// A set that knows when it has had to leave something out.
#[derive(Clone)]
pub struct Bounded<T> {
    pub items: BTreeSet<T>,
    pub overflowed: bool,
}

impl<T> Default for Bounded<T> {
    fn default() -> Self {
        Self {
            items: BTreeSet::new(),
            overflowed: false,
        }
    }
}

impl<T: Ord> Bounded<T> {
    pub fn insert(&mut self, item: T, limit: usize) {
        if self.items.len() < limit {
            self.items.insert(item);
        } else if !self.items.contains(&item) {
            self.overflowed = true;
        }
    }
}

/// The settings that decide which routes are noted.
#[derive(Default, PartialEq)]
struct Interest {
    site: Vec<IpNet>,
    underlay: Vec<u32>,
    max_site_routes: usize,
}

/// The notes. They are complete as of the last notification read.
#[derive(Default)]
pub struct Survey {
    /// `None` while the tables must be read whole.
    interest: Option<Interest>,
    deleted: usize,
    /// The prefixes of the routes, in any table, that lie inside the site's prefixes.
    pub within_site: Bounded<IpNet>,
    /// The specific routes that may leave by an interface that is not in the underlay.
    pub elsewhere: Bounded<IpNet>,
    pub selectors: Bounded<Selector>,
}

/// Whether a route leads to a particular network, unlike a default route or a blackhole.
pub fn is_specific(route: &Route) -> bool {
    let link_scope = match route.prefix {
        IpNet::V4(prefix) => prefix.addr().is_link_local(),
        IpNet::V6(prefix) => prefix.addr().is_unicast_link_local(),
    };
    route.kind == RouteType::Unicast
        && route.prefix.prefix_len() >= SHORTEST_SPECIFIC_PREFIX
        && !link_scope
        && !route.prefix.addr().is_multicast()
}

impl Survey {
    /// Reads the tables whole, if the notes cannot be trusted to be complete.
    pub fn refresh(&mut self, fib: Fib) -> io::Result<()> {
        let underlay = (fib.links.iter()).filter(|link| fib.xtr.underlay.contains(&link.name));
        let interest = Some(Interest {
            site: fib.xtr.eids.iter().map(|site| site.prefix.prefix).collect(),
            underlay: underlay.map(|link| link.ifindex).collect(),
            max_site_routes: MAX_SITE_ROUTES + fib.xtr.limits.neighbours as usize,
        });
        if self.interest == interest && self.deleted < MAX_DELETED {
            return Ok(());
        }
        let mut fresh = Self {
            interest,
            ..Self::default()
        };
        fib.netlink
            .for_each_route(None, |route| fresh.on_added(&route))?;
        *self = fresh;
        Ok(())
    }

    /// Notifications have been lost.
    pub fn invalidate(&mut self) {
        self.interest = None;
    }

    pub fn on_added(&mut self, route: &Route) {
        let Some(interest) = &self.interest else {
            return;
        };
        let prefix = route.prefix;
        if let Some(selector) = Selector::of_route(route) {
            self.selectors.insert(selector, MAX_SELECTORS);
        }
        if interest.site.iter().any(|site| site.contains(&prefix)) {
            self.within_site.insert(prefix, interest.max_site_routes);
        }
        if is_specific(route) && !interest.underlay.contains(&route.ifindex) {
            self.elsewhere.insert(prefix, MAX_LOCAL_ROUTES);
        }
    }

    pub fn on_deleted(&mut self, route: &Route) {
        let noted = [&self.within_site, &self.elsewhere]
            .iter()
            .any(|notes| notes.items.contains(&route.prefix));
        self.deleted += usize::from(noted || Selector::of_route(route).is_some());
    }
}
