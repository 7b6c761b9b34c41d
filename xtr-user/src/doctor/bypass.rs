//! The firewall's chains and the IPsec policies that XDP goes round, or stands aside for.

use anyhow::Result;

use super::facts::{Plan, Side};
use crate::{
    config::xtr::Xtr,
    datapath::{
        bypass::{Notice, ipsec_notices, served_eids},
        usable_rlocs,
    },
    netlink::{
        Link, Netlink,
        firewall::{Firewall, legacy_forward_chains},
        ipsec::Policies,
    },
    wire::IpEid,
};

/// Without a config, any address of an interface that is not an access interface may become an
/// RLOC, and any subnet of one that is not in the underlay may hold EIDs.
fn guess(plan: &Plan, links: &[Link]) -> (Xtr, Vec<IpEid>) {
    let may_be = |side| {
        links.iter().filter(move |link| match &plan.interfaces {
            Some(named) => named.contains(&(link.name.clone(), side)),
            None => link.ethernet,
        })
    };
    let xtr = Xtr {
        underlay: may_be(Side::Underlay).map(|it| it.name.clone()).collect(),
        ..Xtr::default()
    };
    let addresses = may_be(Side::Access).flat_map(Link::global_addresses);
    (xtr, addresses.map(|it| IpEid::new(0, it.subnet)).collect())
}

/// Only root can read any of this; the doctor tells other users so.
pub fn gather(plan: &Plan) -> Result<Vec<Notice>> {
    let links = Netlink::open()?.links()?;
    let rsu = plan.rsu.as_ref();
    let (xtr, eids) = match &plan.xtr {
        Some(xtr) => (xtr.clone(), served_eids(xtr, rsu)),
        None => guess(plan, &links),
    };
    let policies = Policies::read().unwrap_or_default();
    let mut notices = ipsec_notices(&policies, &usable_rlocs(&links, &xtr, rsu), &eids);
    let nftables = Firewall::open().and_then(|firewall| firewall.forward_chains());
    let chains = [nftables.unwrap_or_default(), legacy_forward_chains()].concat();
    notices.extend(chains.into_iter().map(Notice::ForwardChain));
    Ok(notices)
}

/// The name by which scripts know a finding.
pub fn check(notice: &Notice) -> &'static str {
    match notice {
        Notice::ForwardChain(_) => "forward_chain",
        Notice::IpsecBypassed(_) => "ipsec_bypassed",
        Notice::IpsecOutbound(_) | Notice::IpsecInbound(..) => "ipsec_slow_path",
    }
}
