//! A copy of the kernel's ARP and ND tables.

use std::{collections::HashMap, io, net::IpAddr};

use rtnetlink::packet_route::{
    AddressFamily,
    neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState},
};

use crate::{
    netlink::{Message, Netlink},
    wire::Mac,
};

/// An interface's index, and an address on its link.
pub type NeighbourKey = (u32, IpAddr);

#[derive(Clone, Copy)]
pub struct Neighbour {
    pub mac: Mac,
    /// The kernel has not heard from it lately.
    pub stale: bool,
}

/// The neighbours that have a unicast MAC address; as many as the kernel keeps.
#[derive(Default)]
pub struct Neighbours(HashMap<NeighbourKey, Neighbour>);

impl Neighbours {
    pub fn read(netlink: &Netlink) -> io::Result<Self> {
        let mut neighbours = Self::default();
        for message in netlink.dump(Message::GetNeighbour(NeighbourMessage::default()))? {
            neighbours.update(&message);
        }
        Ok(neighbours)
    }

    pub fn get(&self, key: NeighbourKey) -> Option<Neighbour> {
        self.0.get(&key).copied()
    }

    pub fn keys(&self) -> impl Iterator<Item = NeighbourKey> {
        self.0.keys().copied()
    }

    /// Takes in a notification, and gives the neighbour if its MAC has appeared, changed or gone.
    pub fn update(&mut self, message: &Message) -> Option<NeighbourKey> {
        let (Message::NewNeighbour(entry) | Message::DelNeighbour(entry)) = message else {
            return None;
        };
        let (mut address, mut mac) = (None, None);
        for attribute in &entry.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                    address = Some(IpAddr::V4(*ip));
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                    address = Some(IpAddr::V6(*ip));
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => {
                    mac = bytes.as_slice().try_into().ok().map(Mac);
                }
                _ => {}
            }
        }
        let is_ip = [AddressFamily::Inet, AddressFamily::Inet6].contains(&entry.header.family);
        let key = (entry.header.ifindex, address.filter(|_| is_ip)?);
        let is_unicast = |mac: &Mac| mac.0[0] & 1 == 0;
        let mac = mac.filter(|mac| is_unicast(mac) && matches!(message, Message::NewNeighbour(_)));
        let stale = entry.header.state == NeighbourState::Stale;
        let old = match mac {
            Some(mac) => self.0.insert(key, Neighbour { mac, stale }),
            None => self.0.remove(&key),
        };
        (old.map(|old| old.mac) != mac).then_some(key)
    }
}
