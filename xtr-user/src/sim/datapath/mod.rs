//! A model of `datapath`: it writes the router's actions into the modelled maps, and reads their
//! rings. Every router has one underlay interface and at most one access interface, and its routes
//! and neighbours never change.

mod inbound;
mod outbound;
mod rings;

use std::net::IpAddr;

use xtr_common::{Entry, Interface, Settings, flag};

use self::{inbound::Inbound, outbound::Outbound, rings::Rings};
pub use self::{inbound::access_hop, outbound::tunnel_hop};
use super::{clock::Clock, kernel::Maps};
use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    control::plane::{
        AccessLink, Action, Activity, Arrival, Attachment, Event, Host, Kernel, Links, Port,
    },
    wire::{
        Mac,
        packet::{self, Packet, link},
    },
};

pub const UNDERLAY: Port = Port(1);
pub const ACCESS: Port = Port(2);
/// The underlay delivers by IP address, so all its interfaces can have one MAC.
pub const UNDERLAY_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
/// Every access interface has this MAC, as the RSUs of a line should.
pub const GATEWAY_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);
const ACCESS_MTU: u16 = 1500;
const UNDERLAY_MTU: u16 = 1600;

fn entry(kind: u16, target: u32) -> Entry {
    Entry {
        kind,
        watched: 0,
        target,
    }
}

/// Adds a value to an array map, and gives its index. The model never uses a slot again.
fn insert<T>(table: &mut Vec<T>, value: T) -> u32 {
    table.push(value);
    table.len() as u32 - 1
}

pub struct Datapath {
    pub maps: Maps,
    /// The router's thread sets it before each input.
    pub clock: Clock,
    pub links: Links,
    /// The frames that the slow path has sent, each with its port.
    pub sent: Vec<(u8, Vec<u8>)>,
    inbound: Inbound,
    outbound: Outbound,
    rings: Rings,
}

impl Datapath {
    /// `gateway` are the addresses of the access interface.
    pub fn open(xtr: &Xtr, rsu: Option<&Rsu>, gateway: &[IpAddr], clock: Clock) -> Self {
        let access = xtr.access.first().map(|name| AccessLink {
            name: name.clone(),
            port: ACCESS,
            instance: xtr.instance_of(name),
            mac: GATEWAY_MAC,
            mtu: ACCESS_MTU.into(),
            addresses: gateway.into(),
        });
        let links = Links {
            rlocs: xtr.rlocs.clone(),
            access: access.into_iter().collect(),
            own: [&xtr.rlocs, gateway].concat(),
        };
        let mut maps = Maps {
            settings: settings(xtr, rsu),
            ..Maps::default()
        };
        let mut attach = |port: Port, mac: Mac, access: Option<u32>| {
            let mut interface = Interface {
                ifindex: port.0.into(),
                instance: access.unwrap_or(0),
                mac: mac.0,
                access: access.is_some().into(),
                underlay: access.is_none().into(),
                ..Interface::default()
            };
            // No prefix stands in the interface, so every source is looked up.
            (interface.site4.octets, interface.site6.octets) = ([0xff; 4], [0xff; 16]);
            maps.interfaces.insert(port.0, interface);
            maps.devices.insert(port.0);
        };
        attach(UNDERLAY, UNDERLAY_MAC, None);
        for link in &links.access {
            attach(link.port, link.mac, Some(link.instance));
        }
        Self {
            inbound: Inbound::open(&mut maps, xtr, rsu, &links),
            outbound: Outbound::open(&mut maps, xtr, &links),
            rings: Rings::default(),
            sent: Vec::new(),
            maps,
            clock,
            links,
        }
    }

    /// Makes a host of the site a resolved neighbour.
    pub(crate) fn add_neighbour(&mut self, address: IpAddr, mac: Mac) {
        if let Some(&AccessLink { instance, port, .. }) = self.links.access.first() {
            let (host, at) = (Host { instance, address }, Attachment { port, mac });
            self.inbound.add_neighbour(&mut self.maps, host, at);
        }
    }

    /// The next thing that the kernel has to say.
    pub(crate) fn next_event(&mut self) -> Option<Event> {
        self.rings.next(
            &mut self.maps,
            self.clock,
            &self.outbound,
            &mut self.inbound,
        )
    }

    /// Our RLOC from which an address is reached.
    pub(crate) fn source_toward(&self, address: IpAddr) -> Option<IpAddr> {
        self.outbound.source_toward(address)
    }

    /// Carries out any action but [`Action::Send`].
    pub(crate) fn apply(&mut self, action: Action) {
        let (maps, now) = (&mut self.maps, self.clock.kernel_ns());
        match action {
            Action::Tunnel {
                rloc,
                header,
                packet,
            } => {
                let source = self.source_toward(rloc);
                if let Some(outer) = source.and_then(|own| packet.encapsulated(own, rloc, header)) {
                    let frame = link::frame(UNDERLAY_MAC, UNDERLAY_MAC, &outer);
                    self.sent.push((UNDERLAY.0, frame));
                }
            }
            Action::Deliver {
                to,
                station,
                packet,
            } => {
                if let Some(station) = station {
                    self.inbound
                        .note_delivery(maps, now, station, packet.digest());
                }
                self.deliver(to, &packet);
            }
            Action::Frame(port, frame) => self.sent.push((port.0, frame)),
            Action::ToSite { instance, packet } => {
                let address = packet.destination;
                if let Some(to) = self.inbound.neighbour(Host { instance, address }) {
                    self.deliver(to, &packet);
                }
            }
            // The model has no stack of the gateway's own, and no network outside the overlay.
            Action::Native(_) | Action::ToKernel(_) | Action::ToGateway(_) | Action::Send(..) => {}
            Action::Route(destination, route) => self.outbound.route(maps, destination, route),
            Action::Watch(destination) => self.outbound.watch(maps, destination),
            Action::Cohort(id, plan) => self.outbound.cohort(maps, id, plan),
            Action::WatchCohort(id) => self.outbound.watch_cohort(maps, id),
            Action::Peer(rloc, peer) => self.outbound.peer(maps, rloc, peer),
            Action::Station(host, at) => self.inbound.station(maps, now, host, at),
            Action::ForgetStation(host) => self.inbound.forget_station(maps, host),
            Action::StatusBits(bits) => maps.settings.status_bits = bits,
        }
    }

    fn deliver(&mut self, to: Attachment, packet: &Packet) {
        let frame = link::frame(to.mac, GATEWAY_MAC, packet);
        self.sent.push((to.port.0, frame));
    }
}

fn settings(xtr: &Xtr, rsu: Option<&Rsu>) -> Settings {
    let heed = |wanted, flags| if wanted { flags } else { 0 };
    let mut settings = Settings {
        layout: xtr_common::LAYOUT,
        resolves: (!xtr.map_resolvers.is_empty() || !xtr.use_petr.is_empty()).into(),
        pitr: (!xtr.pitr.is_empty()).into(),
        petr: (!xtr.petr.is_empty()).into(),
        rsu: Rsu::kernel_mode(rsu),
        version: xtr.map_version,
        heeded: heed(xtr.echo_nonce, flag::NONCE)
            | heed(xtr.status_bits, flag::STATUS_BITS)
            | heed(xtr.map_version != 0, flag::VERSIONS),
        ..Settings::default()
    };
    for (index, rloc) in xtr.rlocs.iter().take(xtr_common::MAX_RLOCS).enumerate() {
        match rloc {
            IpAddr::V4(rloc) => settings.rlocs4[index].octets = rloc.octets(),
            IpAddr::V6(rloc) => settings.rlocs6[index].octets = rloc.octets(),
        }
    }
    settings
}

impl Kernel for Datapath {
    fn activity(&self, station: Host) -> Activity {
        self.inbound.activity(&self.maps, self.clock, station)
    }

    fn tunnel_mtu(&self, rloc: IpAddr) -> Option<usize> {
        self.source_toward(rloc)?;
        Some(usize::from(UNDERLAY_MTU) - packet::overhead(rloc))
    }

    fn site_mtu(&self, _: &Arrival) -> Option<usize> {
        self.links.access.first().map(|link| link.mtu)
    }

    fn native_mtu(&self, _: &Arrival) -> Option<usize> {
        Some(UNDERLAY_MTU.into())
    }
}
