//! Which of this machine's addresses are its RLOCs, and in which order.

use std::net::IpAddr;

use rtnetlink::packet_route::address::AddressFlags;
use xtr_common::MAX_RLOCS;

use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    netlink::{Address, Link},
};

/// An address in a prefix of the site, or on the subnet that an RSU shares with its vehicles.
fn is_eid(xtr: &Xtr, rsu: Option<&Rsu>, link: &Link, address: &Address) -> bool {
    let instance = xtr.instance_of(&link.name);
    let roaming = || rsu.into_iter().flat_map(|rsu| &rsu.roaming);
    let mut eids = xtr.eids.iter().map(|site| &site.prefix).chain(roaming());
    eids.any(|eid| eid.instance == instance && eid.prefix.contains(&address.ip))
        || xtr.access.contains(&link.name)
            && roaming().any(|eid| address.subnet.contains(&eid.prefix))
}

/// The addresses of the underlay, the most lasting first. The order depends only on the addresses,
/// so it survives a restart, and a new address does not displace an old one that is as good.
fn default_rlocs(links: &[Link], xtr: &Xtr, rsu: Option<&Rsu>) -> Vec<IpAddr> {
    let underlay = links
        .iter()
        .filter(|link| link.running && xtr.underlay.contains(&link.name));
    let mut ranked = Vec::new();
    for link in underlay {
        for address in link.global_addresses() {
            let (ip, has) = (address.ip, |flag| address.flags.contains(flag));
            // In IPv6 this flag marks a temporary address (RFC 8981).
            let temporary = ip.is_ipv6() && has(AddressFlags::Secondary);
            let unfit = temporary || is_eid(xtr, rsu, link, address);
            // The kernel lists IPv4 addresses oldest first, but IPv6 addresses newest first.
            let age = (ip.is_ipv6()).then(|| (!has(AddressFlags::Permanent), address.created, ip));
            ranked.push((
                (unfit, has(AddressFlags::Deprecated), link.ifindex, age),
                ip,
            ));
        }
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    // An unfit address serves only a family that has no other.
    let has_fit = |ipv4| (ranked.iter()).any(|((unfit, ..), ip)| !unfit && ip.is_ipv4() == ipv4);
    let chosen = (ranked.iter()).filter(|((unfit, ..), ip)| !unfit || !has_fit(ip.is_ipv4()));
    chosen.map(|(_, ip)| *ip).collect()
}

/// The RLOCs that can be used now. The router stands in paths and lists by the first.
pub fn usable_rlocs(links: &[Link], xtr: &Xtr, rsu: Option<&Rsu>) -> Vec<IpAddr> {
    let candidates = if xtr.rlocs.is_empty() {
        default_rlocs(links, xtr, rsu)
    } else {
        let is_up = |rloc: &IpAddr| links.iter().any(|it| it.running && it.has_address(*rloc));
        xtr.rlocs.iter().copied().filter(is_up).collect()
    };
    let mut rlocs: Vec<IpAddr> = Vec::new();
    for rloc in candidates {
        let of_family = rlocs.iter().filter(|it| it.is_ipv4() == rloc.is_ipv4());
        if of_family.count() < MAX_RLOCS && !rlocs.contains(&rloc) {
            rlocs.push(rloc);
        }
    }
    rlocs
}
