//! The facts that every part of the router reads and none of them changes.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc, time::Instant};

use crate::{
    config::{mapping::Mobility, rsu::Rsu, xtr::Xtr},
    control::plane::{Host, Links},
    geo::Location,
    wire::{Eid, Ids},
};

/// The time, the settings and the router's place in the network. Only the router's inputs set them.
pub struct Context {
    pub now: Instant,
    pub xtr: Arc<Xtr>,
    pub rsu: Option<Rsu>,
    pub links: Links,
    pub ids: Ids,
    /// This node's own position.
    pub here: Option<Location>,
    /// The positions of other RLOCs, as the underlay's routing protocol gives them.
    pub positions: Arc<BTreeMap<IpAddr, Location>>,
}

/// What an address is to this router.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// An EID of the machine that the router runs on.
    Gateway,
    /// A host of our own site.
    Site,
    /// An EID that may come into this RSU's range.
    Roaming,
    Elsewhere,
}

impl Context {
    /// Whether this is another router's RLOC, of an address family that we can send to.
    pub fn is_peer(&self, rloc: IpAddr) -> bool {
        self.links.can_send_to(rloc) && !self.links.is_own_rloc(rloc)
    }

    /// The RLOC by which this router stands in replication lists.
    pub fn listed_rloc(&self) -> Option<IpAddr> {
        self.links.rlocs.first().copied()
    }

    pub fn has_map_resolvers(&self) -> bool {
        !self.xtr.map_resolvers.is_empty()
    }

    pub fn may_roam(&self, host: Host) -> bool {
        self.rsu
            .as_ref()
            .is_some_and(|rsu| rsu.may_roam(host.into()))
    }

    /// The narrowest configured prefix that covers the host decides, as it does in the kernel.
    pub fn place(&self, host: Host) -> Place {
        let sites = self.xtr.eids.iter().map(|site| (&site.prefix, Place::Site));
        let roaming = self.rsu.iter().flat_map(|rsu| &rsu.roaming);
        let served = self.xtr.rtr.iter().chain(&self.xtr.pitr);
        let narrowest = served
            .map(|prefix| (prefix, Place::Elsewhere))
            .chain(sites)
            .chain(roaming.map(|prefix| (prefix, Place::Roaming)))
            .filter(|(prefix, _)| prefix.covers(&host.into()))
            .max_by_key(|(eid, _)| eid.prefix.prefix_len());
        let is_own = || {
            self.links
                .own_addresses(host.instance)
                .any(|own| own == host.address)
        };
        match narrowest.map_or(Place::Elsewhere, |(_, place)| place) {
            Place::Site | Place::Roaming if is_own() => Place::Gateway,
            Place::Site if self.may_roam(host) => Place::Roaming,
            place => place,
        }
    }

    /// Whether the config says that the hosts of a prefix travel apart, or that they do not.
    pub fn each_host(&self, eid: &Eid) -> Option<bool> {
        self.mobility(eid)?.each_host
    }

    /// The narrowest `[[xtr.mobility]]` that covers an EID.
    pub fn mobility(&self, eid: &Eid) -> Option<&Mobility> {
        let all = self.xtr.mobility.iter();
        all.filter(|mobility| mobility.eid.covers(eid))
            .reduce(|best, other| {
                if best.eid.covers(&other.eid) {
                    other
                } else {
                    best
                }
            })
    }
}
