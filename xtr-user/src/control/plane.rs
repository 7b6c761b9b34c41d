//! The vocabulary between the router's logic and its data plane. The data plane reports [`Event`]s,
//! carries out [`Action`]s, and answers the questions of [`Kernel`].

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Instant,
};

use smallvec::SmallVec;

use super::output::Datagram;
use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    wire::{
        IpEid, Mac,
        handover::{Body, Handover},
        packet::Packet,
    },
};

/// Names a cohort: the EIDs that share their locators, so that one write moves them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CohortId(pub u64);

/// An interface, as the data plane numbers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Port(pub u8);

/// One address in an instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Host {
    pub instance: u32,
    pub address: IpAddr,
}

impl Host {
    /// Whether the two are in one instance and address family.
    pub fn is_like(self, other: Self) -> bool {
        self.instance == other.instance && self.address.is_ipv4() == other.address.is_ipv4()
    }

    /// A hand-over message about this host.
    pub fn message(self, nonce: u64, body: Body) -> Handover {
        Handover {
            nonce,
            instance: self.instance,
            eid: self.address,
            body,
        }
    }

    /// The host that a hand-over message is about.
    pub fn named_in(message: &Handover) -> Self {
        Self {
            instance: message.instance,
            address: message.eid,
        }
    }

    /// Another address in the same instance.
    pub fn sibling(self, address: IpAddr) -> Self {
        Self { address, ..self }
    }

    /// The first address of a prefix.
    pub fn first_of(eid: IpEid) -> Self {
        Self {
            instance: eid.instance,
            address: eid.prefix.addr(),
        }
    }
}

impl From<Host> for IpEid {
    fn from(host: Host) -> Self {
        Self::host(host.instance, host.address)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        IpEid::from(*self).fmt(f)
    }
}

/// What the kernel looks a packet up by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Destination {
    Prefix(IpEid),
    Channel { source: IpAddr, group: Host },
}

impl Destination {
    pub fn instance(self) -> u32 {
        match self {
            Self::Prefix(eid) => eid.instance,
            Self::Channel { group, .. } => group.instance,
        }
    }

    /// The narrowest destination that a packet from `source` to `address` matches.
    pub fn of(instance: u32, source: IpAddr, address: IpAddr) -> Self {
        let host = Host { instance, address };
        if address.is_multicast() {
            Self::Channel {
                source,
                group: host,
            }
        } else {
            Self::Prefix(host.into())
        }
    }
}

/// What the kernel does with the packets for a [`Destination`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Encapsulate them as this cohort's [`Plan`] says.
    Cohort(CohortId),
    /// Leave them to the kernel's own forwarding, since they are not for an EID.
    Native,
    Drop,
    /// Drop them, and send the sender an ICMP error.
    Refuse,
    /// Hand each packet to the controller.
    Ask,
}

/// Where a cohort's packets go.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Plan {
    pub mode: ForwardingMode,
    /// The version of the cohort's mapping (RFC 9302), or 0 if it has none.
    pub version: u16,
    /// Whether the cohort is a vehicle, so that the RLOC that its own packets come from is reported.
    pub tracked: bool,
}

/// How a cohort's packets are shared among its RLOCs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ForwardingMode {
    /// Each flow goes to one RLOC, by weight. It takes the first whose bound is not below the top
    /// 16 bits of its hash.
    Balance(SmallVec<[(IpAddr, u16); 2]>),
    /// Each RLOC gets a copy of every packet.
    Replicate(Vec<IpAddr>),
}

impl ForwardingMode {
    pub fn rlocs(&self) -> Vec<IpAddr> {
        match self {
            Self::Balance(shares) => shares.iter().map(|&(rloc, _)| rloc).collect(),
            Self::Replicate(rlocs) => rlocs.clone(),
        }
    }
}

/// What the kernel must know of another router, beyond the route to its RLOC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Peer {
    /// The path MTU, if an ICMP error has shown it to be less than the route's.
    pub mtu: Option<u16>,
    /// The first word of the LISP header while a nonce is asked or echoed, or 0.
    pub nonce: u32,
}

/// Where a host is on the access side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Attachment {
    pub port: Port,
    pub mac: Mac,
}

/// Something that the router wants sent, or written to the kernel's maps. In a write, `None` removes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send a control message.
    Send(SocketAddr, Vec<u8>),
    /// Set the route for a destination.
    Route(Destination, Option<Route>),
    /// Raise [`Event::Used`] for the next packet that takes this route.
    Watch(Destination),
    /// Set a cohort's plan.
    Cohort(CohortId, Option<Plan>),
    /// Raise [`Event::Active`] for the next packet that is sent to this cohort.
    WatchCohort(CohortId),
    /// Set what is known of an RLOC that a cached mapping names.
    Peer(IpAddr, Option<Peer>),
    /// Set the locator-status bits that we send. With 0, none are sent.
    StatusBits(u32),
    /// Keep a record of a station or a multicast group. With an attachment the kernel delivers its
    /// packets, and without one it hands them to the controller.
    Station(Host, Option<Attachment>),
    ForgetStation(Host),
    /// Encapsulate a packet, whose TTL has been lowered already.
    Tunnel {
        rloc: IpAddr,
        header: [u32; 2],
        packet: Packet,
    },
    /// Send a packet to a known MAC address, and note it as the station's last if one is named.
    Deliver {
        to: Attachment,
        station: Option<Host>,
        packet: Packet,
    },
    /// Send a packet to a host of the site, by the kernel's routes.
    ToSite {
        instance: u32,
        packet: Packet,
    },
    /// Give a packet to the IP stack of the machine that the router runs on.
    ToGateway(Packet),
    /// Send a packet of the gateway's own out of the overlay, by the kernel's routes.
    Native(Packet),
    /// Give a packet that is not overlay traffic back to the kernel unchanged, as if XDP had passed it.
    ToKernel(Arrival),
    /// Send a whole Ethernet frame.
    Frame(Port, Vec<u8>),
}

impl From<Datagram> for Action {
    fn from((to, payload): Datagram) -> Self {
        Self::Send(to, payload)
    }
}

impl Action {
    /// Whether it sends something, as opposed to writing to a map.
    pub fn sends(&self) -> bool {
        use Action::{Deliver, Frame, Native, Send, ToGateway, ToKernel, ToSite, Tunnel};
        matches!(
            self,
            Send(..)
                | Tunnel { .. }
                | Deliver { .. }
                | ToSite { .. }
                | ToGateway(_)
                | Native(_)
                | ToKernel(_)
                | Frame(..)
        )
    }
}

/// Where a packet on the slow path came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A host on the access side sent it.
    Access(Attachment),
    /// It came encapsulated, under an outer header with this source, TTL and traffic class.
    Tunnel { rloc: IpAddr, ttl: u8, tos: u8 },
    /// The machine's own IP stack sent it, or the router made it.
    Gateway,
}

/// A packet on the slow path, with when and how it came.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub at: Instant,
    pub instance: u32,
    pub origin: Origin,
    pub packet: Packet,
}

impl Arrival {
    /// The host or multicast group that the packet is addressed to.
    pub fn to(&self) -> Host {
        Host {
            instance: self.instance,
            address: self.packet.destination,
        }
    }

    /// The host that sent the packet.
    pub fn from(&self) -> Host {
        Host {
            instance: self.instance,
            address: self.packet.source,
        }
    }

    /// What the packet is looked up by.
    pub fn destination(&self) -> Destination {
        Destination::of(self.instance, self.packet.source, self.packet.destination)
    }

    pub fn is_tunnelled(&self) -> bool {
        matches!(self.origin, Origin::Tunnel { .. })
    }

    /// The memory that keeping it takes.
    pub fn footprint(&self) -> usize {
        size_of::<Self>() + self.packet.len
    }
}

/// Something that the data plane tells the router.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The kernel could not forward this packet.
    Packet(Arrival),
    /// The kernel has made the packet's other copies, and could not make these.
    Remainder(Arrival, Vec<IpAddr>),
    /// A host has sent an IGMP or MLD message.
    Membership {
        instance: u32,
        from: Attachment,
        packet: Packet,
    },
    /// The underlay has sent an ICMP error about a packet that we encapsulated.
    UnderlayError(Packet),
    /// A vehicle's packet came from this RLOC.
    Moved(CohortId, IpAddr),
    /// A roaming EID has spoken, and was not known to be at this attachment.
    Heard {
        at: Instant,
        host: Host,
        from: Attachment,
    },
    /// A station has answered a solicitation with this tag, or with [`xtr_common::UNTAGGED`].
    Answered { at: Instant, host: Host, tag: u8 },
    /// The kernel has delivered this packet to a station, or to a multicast group.
    Delivered(Arrival),
    /// A watched route has had a packet for this destination.
    Used(Destination),
    /// A watched cohort has had a packet.
    Active(CohortId),
    /// This is a sample of the LISP headers that an RLOC sends, from a packet of `source`.
    Header {
        rloc: IpAddr,
        source: Host,
        header: [u32; 2],
    },
}

/// What the kernel has noted of a station.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    pub heard: Option<Instant>,
    pub delivered: Option<Instant>,
    /// The digest and time of the last delivery before it was last heard.
    pub confirmed: Option<(u32, Instant)>,
    /// The outer source of the last delivery.
    pub itr: Option<IpAddr>,
}

/// An interface toward the site's hosts, or toward the radio.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessLink {
    pub name: String,
    pub port: Port,
    pub instance: u32,
    pub mac: Mac,
    pub mtu: usize,
    /// Its addresses, except those of link scope.
    pub addresses: Vec<IpAddr>,
}

impl AccessLink {
    pub fn ipv4(&self) -> Option<Ipv4Addr> {
        self.addresses.iter().find_map(|address| match address {
            IpAddr::V4(address) => Some(*address),
            IpAddr::V6(_) => None,
        })
    }
}

/// The router's place in the network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Links {
    /// Our RLOCs that can be used now.
    pub rlocs: Vec<IpAddr>,
    pub access: Vec<AccessLink>,
    /// Every address of the gateway.
    pub own: Vec<IpAddr>,
}

impl Links {
    /// Whether we have an RLOC of the same address family, from which to send to this one.
    pub fn can_send_to(&self, rloc: IpAddr) -> bool {
        self.rlocs.iter().any(|own| own.is_ipv4() == rloc.is_ipv4())
    }

    pub fn is_own_rloc(&self, rloc: IpAddr) -> bool {
        self.rlocs.contains(&rloc)
    }

    pub fn access_link(&self, port: Port) -> Option<&AccessLink> {
        self.access.iter().find(|link| link.port == port)
    }

    /// The gateway's addresses as an instance sees them. Only the default one sees them all.
    pub fn own_addresses(&self, instance: u32) -> impl Iterator<Item = IpAddr> {
        let access = self
            .access
            .iter()
            .filter(move |link| link.instance == instance)
            .flat_map(|link| &link.addresses);
        access
            .chain(self.own.iter().filter(move |_| instance == 0))
            .copied()
    }

    /// The gateway's addresses in the overlay. It has one stack, so it lives in one instance: that
    /// of its first EID address.
    pub fn gateway_eids(&self, xtr: &Xtr, rsu: Option<&Rsu>) -> Vec<IpEid> {
        let own = self.access.iter().flat_map(|&AccessLink { instance, .. }| {
            self.own_addresses(instance)
                .map(move |address| IpEid::host(instance, address))
        });
        let in_site = |eid: &IpEid| xtr.eids.iter().any(|site| site.prefix.covers(eid));
        let roams = |eid: &IpEid| rsu.is_some_and(|rsu| rsu.may_roam(*eid));
        let mut own: Vec<_> = own
            .filter(|eid| xtr.own_traffic && in_site(eid) && !roams(eid))
            .collect();
        let instance = own.first().map(|eid| eid.instance);
        own.retain(|eid| Some(eid.instance) == instance);
        own
    }
}

/// State that the data plane keeps and the logic only reads.
pub trait Kernel {
    fn activity(&self, station: Host) -> Activity;
    /// The largest packet that can be encapsulated toward an RLOC; `None` without a route.
    fn tunnel_mtu(&self, rloc: IpAddr) -> Option<usize>;
    /// The same for a packet toward a host of the site.
    fn site_mtu(&self, arrival: &Arrival) -> Option<usize>;
    /// The same out of the overlay; `None` too if the kernel would not forward the packet.
    fn native_mtu(&self, arrival: &Arrival) -> Option<usize>;
}

/// What an earlier process left in the kernel.
#[derive(Clone, Debug, Default)]
pub struct Inheritance {
    /// Each cohort's plan, with the destinations that share it.
    pub cohorts: Vec<(Plan, Vec<Destination>)>,
    pub stations: Vec<(Host, Attachment)>,
}
