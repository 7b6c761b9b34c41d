//! Network interfaces and their addresses.

use std::{io, net::IpAddr};

use ipnet::IpNet;
use rtnetlink::packet_route::{
    address::{AddressAttribute, AddressFlags, AddressMessage, AddressScope},
    link::{
        AfSpecInet6, AfSpecUnspec, InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
        LinkMessage, LinkXdp,
    },
};

use super::{Message, Netlink};
use crate::wire::Mac;

/// A network interface.
#[derive(Clone, Debug, Default)]
pub struct Link {
    pub name: String,
    pub ifindex: u32,
    /// All zeros if it has none.
    pub mac: Mac,
    /// The MAC address that the hardware was made with.
    pub permanent_mac: Option<Mac>,
    pub mtu: u32,
    /// IPv6's own MTU, which a router advertisement can lower.
    pub ipv6_mtu: Option<u32>,
    pub up: bool,
    /// It is up, and has a carrier.
    pub running: bool,
    pub ethernet: bool,
    /// `None` for hardware.
    pub kind: Option<InfoKind>,
    /// The bond, bridge or VRF that it belongs to.
    pub master: Option<u32>,
    /// What a VLAN sits on, or the other end of a veth.
    pub lower: Option<u32>,
    /// The ID of the XDP program that it runs.
    pub xdp_program: Option<u32>,
    /// In the kernel's order.
    pub addresses: Vec<Address>,
}

/// An address of an interface.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub ip: IpAddr,
    pub subnet: IpNet,
    pub scope: AddressScope,
    pub flags: AddressFlags,
    /// When it was added, in hundredths of a second since the machine started.
    pub created: u32,
}

impl Link {
    /// The addresses at which other links can reach this machine.
    pub(crate) fn global_addresses(&self) -> impl Iterator<Item = &Address> {
        self.addresses.iter().filter(|address| {
            !matches!(address.scope, AddressScope::Link | AddressScope::Host)
                && !address.flags.contains(AddressFlags::Dadfailed)
        })
    }

    pub(crate) fn has_address(&self, ip: IpAddr) -> bool {
        self.global_addresses().any(|address| address.ip == ip)
    }

    /// Reads all but the addresses, which come in messages of their own.
    pub(crate) fn from_message(message: &LinkMessage) -> Self {
        let flags = message.header.flags;
        let mut link = Self {
            ifindex: message.header.index,
            up: flags.contains(LinkFlags::Up),
            running: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Self::default()
        };
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name.clone_from(name),
                LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
                LinkAttribute::Address(mac) => {
                    link.mac = Mac(mac.as_slice().try_into().unwrap_or_default());
                }
                LinkAttribute::PermAddress(mac) => {
                    link.permanent_mac = mac.as_slice().try_into().ok().map(Mac);
                }
                LinkAttribute::Controller(ifindex) => link.master = Some(*ifindex),
                LinkAttribute::Link(ifindex) => link.lower = Some(*ifindex),
                LinkAttribute::LinkInfo(infos) => link.kind = kind(infos),
                LinkAttribute::Xdp(xdp) => link.xdp_program = xdp_program(xdp),
                LinkAttribute::AfSpecUnspec(families) => link.ipv6_mtu = ipv6_mtu(families),
                _ => {}
            }
        }
        link
    }
}

fn kind(infos: &[LinkInfo]) -> Option<InfoKind> {
    infos.iter().find_map(|info| match info {
        LinkInfo::Kind(kind) => Some(kind.clone()),
        _ => None,
    })
}

fn xdp_program(xdp: &[LinkXdp]) -> Option<u32> {
    xdp.iter().find_map(|attribute| match attribute {
        LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(*id),
        _ => None,
    })
}

fn ipv6_mtu(families: &[AfSpecUnspec]) -> Option<u32> {
    let settings = families.iter().find_map(|family| match family {
        AfSpecUnspec::Inet6(settings) => Some(settings),
        _ => None,
    })?;
    settings.iter().find_map(|setting| match setting {
        AfSpecInet6::DevConf(conf) => conf.mtu6.try_into().ok(),
        _ => None,
    })
}

fn read_address(message: &AddressMessage) -> Option<Address> {
    let (mut local, mut on_link, mut flags, mut created) = (None, None, AddressFlags::empty(), 0);
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(ip) => local = Some(*ip),
            AddressAttribute::Address(ip) => on_link = Some(*ip),
            AddressAttribute::Flags(all) => flags = *all,
            AddressAttribute::CacheInfo(times) => created = times.cstamp,
            _ => {}
        }
    }
    Some(Address {
        // On a point-to-point link, IFA_ADDRESS is the far end's.
        ip: local.or(on_link)?,
        subnet: IpNet::new(on_link.or(local)?, message.header.prefix_len)
            .ok()?
            .trunc(),
        scope: message.header.scope,
        flags,
        created,
    })
}

impl Netlink {
    /// Every interface, with its addresses.
    pub(crate) fn links(&self) -> io::Result<Vec<Link>> {
        let messages = self.link_messages()?;
        let mut links: Vec<_> = messages.iter().map(Link::from_message).collect();
        links.sort_by_key(|link| link.ifindex);
        for message in self.address_messages()? {
            if let Ok(at) = links.binary_search_by_key(&message.header.index, |link| link.ifindex) {
                links[at].addresses.extend(read_address(&message));
            }
        }
        Ok(links)
    }

    /// Every interface, as the kernel describes it.
    pub(crate) fn link_messages(&self) -> io::Result<Vec<LinkMessage>> {
        let answers = self.dump(Message::GetLink(LinkMessage::default()))?;
        Ok(answers.into_iter().filter_map(link_message).collect())
    }

    /// One interface, as the kernel describes it. `None` if it has gone.
    pub(crate) fn link_message(&self, ifindex: u32) -> io::Result<Option<LinkMessage>> {
        let mut request = LinkMessage::default();
        request.header.index = ifindex;
        match self.request(Message::GetLink(request), 0) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            answers => Ok(answers?.into_iter().find_map(link_message)),
        }
    }

    /// Every address, as the kernel describes it.
    pub(crate) fn address_messages(&self) -> io::Result<Vec<AddressMessage>> {
        let answers = self.dump(Message::GetAddress(AddressMessage::default()))?;
        let addresses = answers.into_iter().filter_map(|answer| match answer {
            Message::NewAddress(message) => Some(message),
            _ => None,
        });
        Ok(addresses.collect())
    }
}

fn link_message(message: Message) -> Option<LinkMessage> {
    match message {
        Message::NewLink(message) => Some(message),
        _ => None,
    }
}
