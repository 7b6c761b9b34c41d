//! Interfaces, addresses, routes and neighbours, over rtnetlink.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::fd::{AsFd, AsRawFd},
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use rtnetlink::{
    LinkBridge, LinkMessageBuilder, LinkUnspec, LinkVeth, LinkVxlan, RouteMessageBuilder,
    packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE},
    packet_route::{
        address::{AddressAttribute, AddressMessage},
        link::{InfoData, InfoVeth, LinkAttribute, LinkMessage, State},
        neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState},
        route::{RouteMessage, RouteScope},
    },
};

use super::{Netns, sys, wait_until};
use crate::netlink::{Message, Netlink, family};

const ADD: u16 = NLM_F_CREATE | NLM_F_EXCL;
const REPLACE: u16 = NLM_F_CREATE | NLM_F_REPLACE;

impl Netns {
    /// A netlink socket inside.
    pub fn netlink(&self) -> Result<Netlink> {
        self.run(|| Ok(Netlink::open()?))
    }

    /// An interface that exists.
    pub fn link(&self, name: &str) -> Result<Link> {
        let index = self.run(|| Ok(nix::net::if_::if_nametoindex(name)?));
        Ok(Link {
            netns: self.clone(),
            name: name.to_owned(),
            index: index.with_context(|| format!("there is no interface {name}"))?,
        })
    }

    /// A bridge that is up and floods multicast.
    pub fn bridge(&self, name: &str) -> Result<Link> {
        let bridge = LinkBridge::new(name).mcast_snooping(false);
        self.add_link(name, bridge.up().build())
    }

    /// One end of a kernel VXLAN tunnel, up.
    pub fn vxlan(&self, name: &str, local: &str, remote: &str) -> Result<Link> {
        let tunnel = LinkVxlan::new(name, 1).port(4789).learning(false);
        let tunnel = tunnel.local(local.parse()?).remote(remote.parse()?);
        self.add_link(name, tunnel.udp_csum(false).up().build())
    }

    fn add_link(&self, name: &str, link: LinkMessage) -> Result<Link> {
        (self.netlink()?.request(Message::NewLink(link), ADD))
            .with_context(|| format!("cannot make interface {name}"))?;
        self.link(name)
    }
}

/// What ethtool can switch, by the number of its command.
#[derive(Clone, Copy, Debug)]
pub enum Offload {
    /// Without it there is no segmentation offload either.
    TxChecksum = 0x17,
    Tso = 0x1f,
    Gro = 0x2c,
}

/// How to make a veth pair.
#[derive(Clone, Copy, Debug)]
pub struct Veth {
    pub mtu: u32,
    pub queues: u32,
    /// Finish checksums, which XDP would forward unfinished, and turn GRO on, without which an end
    /// takes no frames from XDP on the other. If false, the pair is as the kernel makes it.
    pub for_xdp: bool,
}

impl Default for Veth {
    fn default() -> Self {
        Self {
            mtu: 1500,
            queues: 1,
            for_xdp: true,
        }
    }
}

impl Veth {
    pub fn with_mtu(mtu: u32) -> Self {
        Self {
            mtu,
            ..Self::default()
        }
    }

    /// Makes the pair, and returns when both ends carry frames.
    pub fn join(self, a: &Netns, a_name: &str, b: &Netns, b_name: &str) -> Result<(Link, Link)> {
        let peer = self.shape(LinkUnspec::new_with_name(b_name));
        let peer = peer.setns_by_fd(b.as_fd().as_raw_fd()).build();
        let pair = self.shape(LinkVeth::new(a_name, b_name));
        let pair = pair.set_info_data(InfoData::Veth(InfoVeth::Peer(peer)));
        let ends = (a.add_link(a_name, pair.build())?, b.link(b_name)?);
        // The kernel notes whether an end takes redirects as it comes up, from its peer's GRO then.
        for end in [&ends.0, &ends.1].into_iter().filter(|_| self.for_xdp) {
            end.offload(Offload::TxChecksum, false)?
                .offload(Offload::Gro, true)?;
        }
        ends.0.up()?;
        ends.1.up()?;
        wait_until("a veth pair to come up", || {
            Ok(ends.0.is_running()? && ends.1.is_running()?)
        })?;
        Ok(ends)
    }

    fn shape<T>(self, end: LinkMessageBuilder<T>) -> LinkMessageBuilder<T> {
        end.mtu(self.mtu)
            .append_extra_attribute(LinkAttribute::NumTxQueues(self.queues))
            .append_extra_attribute(LinkAttribute::NumRxQueues(self.queues))
    }
}

/// A veth pair on which native XDP and TCP work.
pub fn veth(a: &Netns, a_name: &str, b: &Netns, b_name: &str) -> Result<(Link, Link)> {
    Veth::default().join(a, a_name, b, b_name)
}

/// An interface in a namespace. Dropping this leaves the interface alone.
#[derive(Clone, Debug)]
pub struct Link {
    pub netns: Netns,
    pub name: String,
    pub index: u32,
}

impl Link {
    /// Adds an address, such as `10.1.0.1/24`.
    pub fn address(&self, address: &str) -> Result<&Self> {
        let net: IpNet = address.parse().with_context(|| address.to_owned())?;
        let mut message = AddressMessage::default();
        message.header.family = family(net.addr());
        (message.header.index, message.header.prefix_len) = (self.index, net.prefix_len());
        message.attributes = vec![AddressAttribute::Local(net.addr())];
        if let IpNet::V4(net) = net
            && net.prefix_len() < 31
        {
            (message.attributes).push(AddressAttribute::Broadcast(net.broadcast()));
        }
        self.request(&format!("add {address}"), Message::NewAddress(message), ADD)
    }

    pub fn delete_address(&self, address: &str) -> Result<&Self> {
        let ip: IpAddr = address.parse().with_context(|| address.to_owned())?;
        for found in self.netns.netlink()?.address_messages()? {
            if found.header.index == self.index
                && found.attributes.contains(&AddressAttribute::Address(ip))
            {
                self.request(&format!("delete {address}"), Message::DelAddress(found), 0)?;
            }
        }
        Ok(self)
    }

    /// Adds or replaces a route. `to` is a prefix or `default`; an empty `via` means on this link.
    pub fn route(&self, to: &str, via: &str) -> Result<&Self> {
        let route = self.route_message(to, via)?;
        self.request(&format!("route {to}"), Message::NewRoute(route), REPLACE)
    }

    pub fn delete_route(&self, to: &str, via: &str) -> Result<&Self> {
        let route = self.route_message(to, via)?;
        self.request(
            &format!("delete the route to {to}"),
            Message::DelRoute(route),
            0,
        )
    }

    fn route_message(&self, to: &str, via: &str) -> Result<RouteMessage> {
        let via: Option<IpAddr> = (!via.is_empty()).then(|| via.parse()).transpose()?;
        let to: IpNet = match (to, via) {
            ("default", Some(IpAddr::V6(_))) => IpNet::new(Ipv6Addr::UNSPECIFIED.into(), 0)?,
            ("default", _) => IpNet::new(Ipv4Addr::UNSPECIFIED.into(), 0)?,
            _ => to.parse().with_context(|| to.to_owned())?,
        };
        let route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(to.addr(), to.prefix_len())?
            .output_interface(self.index);
        Ok(match via {
            Some(via) => route.gateway(via)?.build(),
            None => route.scope(RouteScope::Link).build(),
        })
    }

    /// Adds a permanent neighbour.
    pub fn neighbour(&self, address: &str, mac: [u8; 6]) -> Result<&Self> {
        let address: IpAddr = address.parse()?;
        let mut message = NeighbourMessage::default();
        (message.header.family, message.header.ifindex) = (family(address), self.index);
        message.header.state = NeighbourState::Permanent;
        message.attributes = vec![
            NeighbourAttribute::Destination(address.into()),
            NeighbourAttribute::LinkLayerAddress(mac.into()),
        ];
        self.request("add a neighbour", Message::NewNeighbour(message), REPLACE)
    }

    pub fn up(&self) -> Result<&Self> {
        self.set("come up", |link| link.up())
    }

    /// As always, the kernel forgets the routes and IPv6 addresses of a link that goes down.
    pub fn down(&self) -> Result<&Self> {
        self.set("go down", |link| link.down())
    }

    pub fn set_mtu(&self, mtu: u32) -> Result<&Self> {
        self.set("set the MTU", |link| link.mtu(mtu))
    }

    pub fn set_mac(&self, mac: [u8; 6]) -> Result<&Self> {
        self.set("set the MAC address", |link| link.address(mac.to_vec()))
    }

    /// Makes this a port of `bridge`.
    pub fn join(&self, bridge: &Link) -> Result<&Self> {
        self.set("join the bridge", |link| link.controller(bridge.index))
    }

    pub fn offload(&self, offload: Offload, on: bool) -> Result<&Self> {
        let set = || Ok(sys::ethtool_set(&self.name, offload as u32, on.into())?);
        let failure = || format!("{}: cannot switch {offload:?}", self.name);
        self.netns.run(set).with_context(failure)?;
        Ok(self)
    }

    /// Stops GRO from merging frames, which a packet socket could then not send on. GRO itself
    /// stays on, because XDP at the other end of a veth needs it.
    pub(super) fn keep_frames_apart(&self) -> Result<&Self> {
        self.set("limit GRO", |link| {
            link.append_extra_attribute(LinkAttribute::GroMaxSize(0))
        })
    }

    /// Deletes the interface, and its peer if it has one.
    pub fn delete(&self) -> Result<()> {
        let link = LinkUnspec::new_with_index(self.index).build();
        self.request("delete", Message::DelLink(link), 0)?;
        Ok(())
    }

    pub fn mac(&self) -> Result<[u8; 6]> {
        let mac = self.attributes()?.into_iter().find_map(|a| match a {
            LinkAttribute::Address(mac) => mac.try_into().ok(),
            _ => None,
        });
        mac.with_context(|| format!("{} has no MAC address", self.name))
    }

    /// Whether it is up and has a carrier.
    pub fn is_running(&self) -> Result<bool> {
        let up = LinkAttribute::OperState(State::Up);
        Ok(self.attributes()?.contains(&up))
    }

    pub fn attributes(&self) -> Result<Vec<LinkAttribute>> {
        let link = self.netns.netlink()?.link_message(self.index)?;
        let link = link.with_context(|| format!("{} is gone", self.name))?;
        Ok(link.attributes)
    }

    /// Changes any of its settings. `what` completes "cannot".
    pub fn set(
        &self,
        what: &str,
        change: impl FnOnce(LinkMessageBuilder<LinkUnspec>) -> LinkMessageBuilder<LinkUnspec>,
    ) -> Result<&Self> {
        let link = change(LinkUnspec::new_with_index(self.index)).build();
        self.request(what, Message::SetLink(link), 0)
    }

    fn request(&self, what: &str, message: Message, flags: u16) -> Result<&Self> {
        let answer = self.netns.netlink()?.request(message, flags);
        answer.with_context(|| format!("{}: cannot {what}", self.name))?;
        Ok(self)
    }
}
