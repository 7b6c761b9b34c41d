//! The kernel's links, addresses, routes and neighbours, kept fresh over netlink.

use std::{
    collections::HashMap,
    io,
    net::IpAddr,
    os::fd::{AsRawFd, RawFd},
};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use rtnetlink::{
    packet_core::NetlinkPayload,
    packet_route::{
        AddressFamily, RouteNetlinkMessage as Message,
        address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope},
        link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage},
        neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState},
        route::{
            RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteMetric, RouteType,
            RouteVia,
        },
    },
    sys::{Socket, protocols::NETLINK_ROUTE},
};
use xtr_common::MAX_RLOCS;

use super::{
    errands::Errands,
    netlink::{self, Netlink},
    ports::Ports,
    sockets::MARK,
};
use crate::{
    config::xtr::Xtr,
    control::router::plane::{AccessLink, Links},
    printable::escape,
    wire::Mac,
};

/// The notifications after which a next hop may be another.
const GROUPS: [u32; 8] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
];

pub struct Link {
    pub name: String,
    pub ifindex: u32,
    pub mac: Mac,
    pub mtu: u32,
    pub running: bool,
    ethernet: bool,
    /// Without those of link or host scope, or those that failed duplicate detection.
    pub addresses: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
    metric: u32,
}

#[derive(Clone, Copy)]
struct Neighbour {
    mac: Mac,
    stale: bool,
}

#[derive(Default)]
pub struct News {
    /// Those whose MAC has appeared, changed or gone.
    pub neighbours: Vec<(u32, IpAddr)>,
    pub stale: bool,
}

pub struct Network {
    pub netlink: Netlink,
    pub errands: Errands,
    monitor: Socket,
    links: Vec<Link>,
    /// The routes out of access interfaces, by instance.
    site_routes: HashMap<u32, JointPrefixMap<IpNet, Route>>,
    /// As many as the kernel keeps.
    neighbours: HashMap<(u32, IpAddr), Neighbour>,
}

pub fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    }
}

impl Network {
    pub fn open(xtr: &Xtr) -> Result<Self> {
        let open = || {
            let mut monitor = Socket::new(NETLINK_ROUTE)?;
            monitor.bind_auto()?;
            monitor.set_non_blocking(true)?;
            for group in GROUPS {
                monitor.add_membership(group)?;
            }
            let (links, site_routes, neighbours) = Default::default();
            let mut network = Self {
                netlink: Netlink::open()?,
                errands: Errands::start()?,
                monitor,
                links,
                site_routes,
                neighbours,
            };
            network.reload(xtr)?;
            io::Result::Ok(network)
        };
        open().context("cannot read the network's state over netlink")
    }

    pub fn reload(&mut self, xtr: &Xtr) -> io::Result<()> {
        let links = self
            .netlink
            .dump(Message::GetLink(LinkMessage::default()))?;
        self.links = links.iter().filter_map(read_link).collect();
        for (ifindex, address) in self
            .netlink
            .dump(Message::GetAddress(AddressMessage::default()))?
            .iter()
            .filter_map(read_address)
        {
            self.links
                .iter_mut()
                .filter(|link| link.ifindex == ifindex)
                .for_each(|link| link.addresses.push(address));
        }
        let neighbours = self
            .netlink
            .dump(Message::GetNeighbour(NeighbourMessage::default()))?;
        self.neighbours = neighbours
            .iter()
            .filter_map(read_neighbour)
            .filter_map(|(key, found)| Some((key, found?)))
            .collect();
        self.site_routes.clear();
        for name in &xtr.access {
            let Some(ifindex) = self.link(name).map(|link| link.ifindex) else {
                continue;
            };
            let routes = self.site_routes.entry(xtr.instance_of(name)).or_default();
            for family in [AddressFamily::Inet, AddressFamily::Inet6] {
                let mut request = RouteMessage::default();
                (request.header.address_family, request.header.table) =
                    (family, RouteHeader::RT_TABLE_MAIN);
                request.attributes.push(RouteAttribute::Oif(ifindex));
                for (prefix, route) in self
                    .netlink
                    .dump(Message::GetRoute(request))?
                    .iter()
                    .filter_map(read_route)
                {
                    if route.ifindex == ifindex
                        && routes
                            .get(&prefix)
                            .is_none_or(|old| route.metric < old.metric)
                    {
                        routes.insert(prefix, route);
                    }
                }
            }
        }
        Ok(())
    }

    /// Fails unless the interfaces and RLOCs that the settings name are there.
    pub fn require(&self, xtr: &Xtr) -> Result<()> {
        for name in xtr.interfaces() {
            let Some(link) = self.link(name) else {
                let names: Vec<_> = self
                    .links
                    .iter()
                    .filter(|link| link.ethernet)
                    .map(|link| escape(&link.name))
                    .take(16)
                    .collect();
                bail!(
                    "there is no interface {name}; this machine has: {}",
                    if names.is_empty() {
                        "none".into()
                    } else {
                        names.join(", ")
                    }
                );
            };
            ensure!(
                link.ethernet,
                "{name} is not an Ethernet interface; name one that is"
            );
        }
        let missing = xtr
            .rlocs
            .iter()
            .find(|rloc| !self.links.iter().any(|link| link.addresses.contains(rloc)));
        missing.map_or(Ok(()), |rloc| bail!("the RLOC {rloc} is not an address of this machine; add it with `ip address add`, or correct `rlocs`"))
    }

    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    pub fn mtu(&self, ifindex: u32) -> Option<u32> {
        self.links
            .iter()
            .find(|link| link.ifindex == ifindex)
            .map(|link| link.mtu)
    }

    pub fn route_mtu(&self, route: &Route) -> Option<u32> {
        Some(self.mtu(route.ifindex)?.min(route.mtu.unwrap_or(u32::MAX)))
    }

    pub fn links(&self, xtr: &Xtr, ports: &Ports) -> Links {
        let running = || self.links.iter().filter(|link| link.running);
        let mut rlocs: Vec<IpAddr> = if xtr.rlocs.is_empty() {
            running()
                .filter(|link| xtr.underlay.contains(&link.name))
                .flat_map(|link| link.addresses.clone())
                .collect()
        } else {
            xtr.rlocs
                .iter()
                .copied()
                .filter(|rloc| running().any(|link| link.addresses.contains(rloc)))
                .collect()
        };
        let mut counts = [0, 0];
        rlocs.retain(|rloc| {
            counts[usize::from(rloc.is_ipv6())] += 1;
            counts[usize::from(rloc.is_ipv6())] <= MAX_RLOCS
        });
        let access = xtr.access.iter().filter_map(|name| {
            let link = self.link(name)?;
            let port = ports.get(link.ifindex)?.port;
            Some(AccessLink {
                name: name.clone(),
                port,
                instance: xtr.instance_of(name),
                mac: link.mac,
                mtu: link.mtu as usize,
                addresses: link.addresses.clone(),
            })
        });
        Links {
            rlocs,
            access: access.collect(),
            own: self
                .links
                .iter()
                .flat_map(|link| link.addresses.clone())
                .collect(),
        }
    }

    /// The route that our own sockets would take. `None` for an address of this machine.
    pub fn route(&self, to: IpAddr, from: Option<IpAddr>) -> Option<Route> {
        let mut request = RouteMessage::default();
        let bits = IpNet::from(to).prefix_len();
        (
            request.header.address_family,
            request.header.destination_prefix_length,
        ) = (family(to), bits);
        request.attributes.extend([
            RouteAttribute::Destination(to.into()),
            RouteAttribute::Mark(MARK),
        ]);
        if let Some(from) = from {
            request.header.source_prefix_length = bits;
            request.attributes.push(RouteAttribute::Source(from.into()));
        }
        self.netlink
            .request(Message::GetRoute(request), 0)
            .ok()?
            .iter()
            .find_map(read_route)
            .map(|(_, route)| route)
    }

    /// The narrowest route out of an instance's access interfaces that covers a prefix.
    pub fn site_route(&self, instance: u32, prefix: IpNet) -> Option<&Route> {
        self.site_routes
            .get(&instance)?
            .get_lpm(&prefix)
            .map(|(_, route)| route)
    }

    /// The prefixes of such routes that lie inside a prefix.
    pub fn site_routes_within(&self, instance: u32, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        self.site_routes
            .get(&instance)
            .into_iter()
            .flat_map(move |routes| routes.children(&prefix).map(|(prefix, _)| prefix))
    }

    pub fn neighbour(&self, ifindex: u32, address: IpAddr) -> Option<Mac> {
        self.neighbours
            .get(&(ifindex, address))
            .map(|neighbour| neighbour.mac)
    }

    pub fn neighbours(&self) -> impl Iterator<Item = (u32, IpAddr)> {
        self.neighbours.keys().copied()
    }

    /// Has the kernel resolve a neighbour, or confirm a stale one: it does not see XDP's packets,
    /// and would let the entry lapse. A permanent entry would lose its permanence, and is left alone.
    pub fn refresh(&self, ifindex: u32, address: IpAddr) {
        if self
            .neighbours
            .get(&(ifindex, address))
            .is_some_and(|neighbour| !neighbour.stale)
        {
            return;
        }
        self.errands.resolve(ifindex, address);
    }

    /// Reads the notifications that are waiting.
    pub fn follow(&mut self) -> News {
        let mut news = News::default();
        loop {
            let bytes = match self.monitor.recv_from_full() {
                Ok((bytes, _)) => bytes,
                // The socket overflowed, so some news is lost.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    news.stale = true;
                    continue;
                }
                Err(_) => return news,
            };
            for payload in netlink::split(&bytes) {
                let Some(NetlinkPayload::InnerMessage(
                    message @ (Message::NewNeighbour(_) | Message::DelNeighbour(_)),
                )) = payload
                else {
                    news.stale = true;
                    continue;
                };
                let Some((key, new)) = read_neighbour(&message) else {
                    continue;
                };
                let old = match new {
                    Some(new) => self.neighbours.insert(key, new),
                    None => self.neighbours.remove(&key),
                };
                if old.map(|old| old.mac) != new.map(|new| new.mac) {
                    news.neighbours.push(key);
                }
            }
        }
    }
}

impl AsRawFd for Network {
    fn as_raw_fd(&self) -> RawFd {
        self.monitor.as_raw_fd()
    }
}

fn read_link(message: &Message) -> Option<Link> {
    let Message::NewLink(message) = message else {
        return None;
    };
    let mut link = Link {
        name: String::new(),
        ifindex: message.header.index,
        mac: Mac::default(),
        mtu: 0,
        running: message
            .header
            .flags
            .contains(LinkFlags::Up | LinkFlags::LowerUp),
        ethernet: message.header.link_layer_type == LinkLayerType::Ether,
        addresses: Vec::new(),
    };
    for attribute in &message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name.clone_from(name),
            LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
            LinkAttribute::Address(mac) => {
                link.mac = Mac(mac.as_slice().try_into().unwrap_or_default())
            }
            _ => {}
        }
    }
    Some(link)
}

fn read_address(message: &Message) -> Option<(u32, IpAddr)> {
    let Message::NewAddress(AddressMessage {
        header, attributes, ..
    }) = message
    else {
        return None;
    };
    if matches!(header.scope, AddressScope::Link | AddressScope::Host)
        || header.flags.contains(AddressHeaderFlags::Dadfailed)
    {
        return None;
    }
    // On a point-to-point link, `Address` is the far end's.
    let address = attributes
        .iter()
        .fold(None, |found, attribute| match attribute {
            AddressAttribute::Local(address) => Some(*address),
            AddressAttribute::Address(address) => found.or(Some(*address)),
            _ => found,
        });
    Some((header.index, address?))
}

fn read_neighbour(message: &Message) -> Option<((u32, IpAddr), Option<Neighbour>)> {
    let (Message::NewNeighbour(entry) | Message::DelNeighbour(entry)) = message else {
        return None;
    };
    let (mut address, mut mac) = (None, None);
    for attribute in &entry.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                address = Some(IpAddr::V4(*ip))
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                address = Some(IpAddr::V6(*ip))
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => {
                mac = bytes.as_slice().try_into().ok().map(Mac)
            }
            _ => {}
        }
    }
    let present = matches!(message, Message::NewNeighbour(_));
    let stale = entry.header.state == NeighbourState::Stale;
    let neighbour = mac
        .filter(|mac| present && mac.0[0] & 1 == 0)
        .map(|mac| Neighbour { mac, stale });
    let is_ip = matches!(
        entry.header.family,
        AddressFamily::Inet | AddressFamily::Inet6
    );
    is_ip.then_some(((entry.header.ifindex, address?), neighbour))
}

fn read_route(message: &Message) -> Option<(IpNet, Route)> {
    let Message::NewRoute(message) = message else {
        return None;
    };
    let ip = |address: &RouteAddress| match address {
        RouteAddress::Inet(ip) => Some(IpAddr::V4(*ip)),
        RouteAddress::Inet6(ip) => Some(IpAddr::V6(*ip)),
        _ => None,
    };
    let v4 = message.header.address_family == AddressFamily::Inet;
    let mut destination = if v4 {
        IpAddr::from([0_u8; 4])
    } else {
        IpAddr::from([0_u8; 16])
    };
    let mut route = Route {
        ifindex: 0,
        gateway: None,
        source: None,
        mtu: None,
        metric: 0,
    };
    let first_path = message
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            RouteAttribute::MultiPath(paths) => paths.first(),
            _ => None,
        });
    route.ifindex = first_path.map_or(0, |path| path.interface_index);
    for attribute in message
        .attributes
        .iter()
        .chain(first_path.iter().flat_map(|path| &path.attributes))
    {
        match attribute {
            RouteAttribute::Destination(address) => destination = ip(address)?,
            RouteAttribute::Oif(ifindex) => route.ifindex = *ifindex,
            RouteAttribute::Gateway(address) => route.gateway = ip(address),
            RouteAttribute::Via(RouteVia::Inet6(address)) => {
                route.gateway = Some((*address).into())
            }
            RouteAttribute::PrefSource(address) => route.source = ip(address),
            RouteAttribute::Priority(metric) => route.metric = *metric,
            RouteAttribute::Metrics(metrics) => {
                route.mtu = metrics.iter().find_map(|metric| {
                    if let RouteMetric::Mtu(mtu) = metric {
                        Some(*mtu)
                    } else {
                        None
                    }
                });
            }
            _ => {}
        }
    }
    let prefix = IpNet::new(destination, message.header.destination_prefix_length).ok()?;
    (message.header.kind == RouteType::Unicast).then_some((prefix, route))
}
