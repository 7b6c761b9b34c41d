//! Local networks: destinations that the kernel has a route of its own to, and that are therefore
//! never looked up in the mapping system.

use std::collections::{BTreeSet, HashSet};

use ipnet::IpNet;

use super::{
    fib::{Fib, address_in, marked_flow, to_bits},
    site::SiteRoutes,
    survey::{MAX_LOCAL_ROUTES, Survey, is_specific},
};
use crate::{
    config::rsu::Rsu,
    netlink::{Flow, Link},
    wire::IpEid,
};

/// Whether the settings say that a route's prefix has EIDs. One that covers known EIDs is a
/// summary, as a default route is, and may cover unknown ones too.
fn has_eids(fib: Fib, rsu: Option<&Rsu>, route: IpEid) -> bool {
    let xtr = fib.xtr;
    let roaming = rsu.into_iter().flat_map(|rsu| {
        let networks = rsu.networks.iter().map(|network| network.prefix);
        rsu.roaming.iter().copied().chain(networks)
    });
    let mut served = (xtr.eids.iter().map(|site| site.prefix))
        .chain(roaming)
        .chain(xtr.rtr.iter().copied());
    let mut remote = (xtr.overlay.iter().chain(&xtr.pitr).copied())
        .chain(xtr.mobility.iter().filter_map(|it| it.eid.ip()));
    served.any(|eids| eids.covers(&route) || route.covers(&eids))
        || remote.any(|eids| route.covers(&eids))
}

/// The subnets of this machine's addresses.
fn subnets(fib: Fib) -> impl Iterator<Item = IpNet> {
    let addresses = fib.links.iter().flat_map(Link::global_addresses);
    let subnets = addresses.filter(|address| address.subnet != address.ip.into());
    subnets.map(|address| address.subnet)
}

/// Whether the kernel routes a packet by this very prefix, to a subnet of ours or away from the
/// underlay. The underlay's other routes lead to RLOCs and to the Internet, and may cover EIDs.
fn is_routed_locally(fib: Fib, prefix: IpNet, flow: &Flow) -> bool {
    let Some(entry) = fib.netlink.matching_route(flow) else {
        return false;
    };
    let avoids_underlay = || {
        let link = (fib.netlink.route(flow)).and_then(|route| fib.link(route.ifindex));
        link.is_some_and(|link| !fib.xtr.underlay.contains(&link.name))
    };
    entry.prefix == prefix
        && is_specific(&entry)
        && (subnets(fib).any(|it| it == prefix) || avoids_underlay())
}

fn is_local(fib: Fib, site: &SiteRoutes, IpEid { instance, prefix }: IpEid) -> bool {
    // Narrower routes, such as those to our own addresses, may hide the route at some of these.
    let (first, last) = (to_bits(prefix.network()), to_bits(prefix.broadcast()));
    let spread = [3, 2, 1].map(|quarters| first + (last - first) / 4 * quarters);
    let addresses = spread.into_iter().chain([first + 2, first + 1, last]);
    let from_site = site.some_host(instance, prefix.addr().is_ipv4());
    addresses
        .filter_map(|bits| address_in(prefix, bits))
        .any(|address| {
            let own = marked_flow(address, fib.vrf_of_instance(instance));
            let forwarded = from_site.map(|(host, ifindex)| Flow {
                source: Some(host),
                input: Some(ifindex),
                ..Flow::to(address)
            });
            let mut flows = [own].into_iter().chain(forwarded);
            flows.any(|flow| is_routed_locally(fib, prefix, &flow))
        })
}

/// The local networks of each instance that has a routing table to itself.
pub fn local_networks(
    fib: Fib,
    rsu: Option<&Rsu>,
    survey: &Survey,
    site: &SiteRoutes,
) -> Vec<IpEid> {
    let instances: BTreeSet<_> = (fib.xtr.access.iter())
        .map(|name| fib.xtr.instance_of(name))
        .filter(|&instance| instance == 0 || fib.vrf_of_instance(instance).is_some())
        .collect();
    let mut prefixes = survey.elsewhere.items.clone();
    prefixes.extend(subnets(fib).take(MAX_LOCAL_ROUTES));
    let candidates = instances.into_iter().flat_map(|instance| {
        let prefixes = prefixes.iter();
        prefixes.map(move |&prefix| IpEid::new(instance, prefix))
    });
    let mut local: HashSet<_> = candidates
        .filter(|&route| !has_eids(fib, rsu, route) && is_local(fib, site, route))
        .collect();
    for mapped in fib.xtr.static_mappings.iter().filter_map(|it| it.eid.ip()) {
        local.remove(&mapped);
    }
    local.into_iter().collect()
}
