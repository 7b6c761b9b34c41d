//! The environment in which every part of the data plane works.

use std::{net::IpAddr, sync::Arc};

use xtr_common::Hop;

use super::{clock::Clock, faults::Faults, network::Network, ports::Ports, slots::Table};
use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    control::plane::{AccessLink, Attachment, Links},
    netlink::Link,
    wire::IpEid,
};

/// The settings, the machine's network, and the one map that both directions of traffic use.
pub struct Environment {
    pub xtr: Arc<Xtr>,
    pub rsu: Option<Rsu>,
    pub network: Network,
    pub ports: Ports,
    /// What the router's logic is told of the network.
    pub links: Links,
    pub hops: Table<Hop>,
    pub clock: Clock,
    pub faults: Faults,
}

fn global_addresses(link: &Link) -> impl Iterator<Item = IpAddr> {
    link.global_addresses().map(|address| address.ip)
}

impl Environment {
    /// Makes `links` follow the network and the ports.
    pub fn update_links(&mut self) {
        let access = self.xtr.access.iter().filter_map(|name| {
            let link = self.network.link(name)?;
            Some(AccessLink {
                name: name.clone(),
                port: self.ports.get(link.ifindex)?.port,
                instance: self.xtr.instance_of(name),
                mac: link.mac,
                mtu: link.mtu as usize,
                addresses: global_addresses(link).collect(),
            })
        });
        let all = self.network.all_links().iter();
        self.links = Links {
            rlocs: self.network.rlocs().into(),
            access: access.collect(),
            own: all.flat_map(global_addresses).collect(),
        };
    }

    /// Gives the hop's slot, or `None` if the map is full.
    pub fn insert_hop(&mut self, hop: Hop) -> Option<u32> {
        let full = "a next hop takes the slow path; raise `locators` under [xtr.limits]";
        self.faults
            .check("hops_full", self.hops.insert(hop).ok_or(full))
    }

    pub fn in_site(&self, eid: IpEid) -> bool {
        self.xtr.eids.iter().any(|site| site.prefix.covers(&eid))
    }

    pub fn may_roam(&self, eid: IpEid) -> bool {
        self.rsu.as_ref().is_some_and(|rsu| rsu.may_roam(eid))
    }

    /// The port and MAC of a neighbour on one of our interfaces, once the kernel has resolved it.
    pub fn attachment(&self, ifindex: u32, address: IpAddr) -> Option<Attachment> {
        Some(Attachment {
            port: self.ports.get(ifindex)?.port,
            mac: self.network.neighbour(ifindex, address)?,
        })
    }
}
