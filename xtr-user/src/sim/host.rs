//! An unmodified host. It answers ARP, neighbour solicitations and membership queries, and does
//! nothing about a hand-over, of which it knows nothing.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use super::{
    HostId, NodeId,
    datapath::GATEWAY_MAC,
    kernel::parse::{self, ARP, ETH, ETHER_TYPE, array, be16, put},
};
use crate::wire::{
    Mac,
    packet::{Packet, checksum, link, transport_checksum},
};

const ICMPV6: u8 = 58;
const IGMP: u8 = 2;
const HOP_BY_HOP: u8 = 0;

/// How a host is connected.
#[derive(Clone, Copy)]
pub enum Place {
    /// By a cable to a router's access interface.
    Site(NodeId),
    Radio,
    /// Behind an ITR of another make, which sends everything to one RLOC.
    BehindForeignItr {
        itr: NodeId,
        rloc: IpAddr,
    },
}

pub struct Host {
    pub name: String,
    pub address: IpAddr,
    pub mac: Mac,
    pub place: Place,
    pub groups: Vec<IpAddr>,
    /// It ignores ARP requests from outside its subnet.
    pub strict_arp: bool,
}

/// A frame of ARP, neighbour discovery, IGMP or MLD.
pub enum Signal {
    /// An ARP request or a neighbour solicitation, and who sent it.
    Solicitation {
        target: IpAddr,
        from: IpAddr,
    },
    /// The answer to one, and whom it is for.
    Advertisement {
        to: IpAddr,
    },
    /// A membership query of this IP version, and how long the answer may wait.
    Query {
        version: u8,
        within: Duration,
    },
    Report,
}

impl Signal {
    pub fn read(frame: &[u8]) -> Option<Self> {
        if be16(frame, ETHER_TYPE)? == ARP {
            // RFC 826.
            const OPERATION: usize = ETH + 6;
            const SENDER: usize = ETH + 14;
            const TARGET: usize = ETH + 24;
            return Some(match be16(frame, OPERATION)? {
                1 => Self::Solicitation {
                    target: array::<4>(frame, TARGET)?.into(),
                    from: array::<4>(frame, SENDER)?.into(),
                },
                _ => Self::Advertisement {
                    to: array::<4>(frame, TARGET)?.into(),
                },
            });
        }
        let packet = parse::any_packet(frame, ETH)?;
        let (version, body) = (packet.version(), ETH + packet.header());
        let query = |within| Self::Query { version, within };
        match (version, packet.protocol) {
            // RFC 4861 §4.3 and §4.4.
            (6, ICMPV6) => match frame.get(body)? {
                135 => Some(Self::Solicitation {
                    target: array::<16>(frame, body + 8)?.into(),
                    from: packet.source,
                }),
                136 => Some(Self::Advertisement {
                    to: packet.destination,
                }),
                _ => None,
            },
            // RFC 3810 §5.1, behind a router alert of 8 bytes.
            (6, HOP_BY_HOP) => Some(match frame.get(body + 8)? {
                130 => query(Duration::from_millis(be16(frame, body + 12)?.into())),
                _ => Self::Report,
            }),
            // RFC 3376 §4.1.
            (4, IGMP) => Some(
                match array(frame, ETH + usize::from(frame[ETH] & 0xf) * 4)? {
                    [0x11, tenths] => query(Duration::from_millis(100) * tenths.into()),
                    _ => Self::Report,
                },
            ),
            _ => None,
        }
    }
}

impl HostId {
    pub(super) fn mac(self) -> Mac {
        let [.., high, low] = self.0.to_be_bytes();
        Mac([2, 0, 0, 1, high, low])
    }

    pub(super) fn of_mac(mac: Mac) -> Option<Self> {
        let [2, 0, 0, 1, high, low] = mac.0 else {
            return None;
        };
        Some(Self(u16::from_be_bytes([high, low]).into()))
    }
}

impl Host {
    pub fn to_gateway(&self, packet: &Packet) -> Vec<u8> {
        link::frame(GATEWAY_MAC, self.mac, packet)
    }

    /// The answer to a solicitation for this host, which came from `from` at the MAC `to`.
    pub fn advertisement(&self, to: Mac, from: IpAddr) -> Option<Vec<u8>> {
        match (self.address, from) {
            (IpAddr::V4(own), IpAddr::V4(from)) => {
                let on_link = own.octets()[..2] == from.octets()[..2] || from.is_unspecified();
                if self.strict_arp && !on_link {
                    return None;
                }
                let ethernet = [&to.0[..], &self.mac.0, &ARP.to_be_bytes()].concat();
                let reply = [0, 1, 8, 0, 6, 4, 0, 2];
                let (own, from) = (own.octets(), from.octets());
                Some([&ethernet[..], &reply, &self.mac.0, &own, &to.0, &from].concat())
            }
            (IpAddr::V6(own), _) => {
                let solicited_and_override = [136, 0, 0, 0, 0x60, 0, 0, 0];
                let body = [&solicited_and_override[..], &own.octets(), &[2, 1]];
                let body = icmpv6(
                    self.address,
                    from,
                    [&body.concat()[..], &self.mac.0].concat(),
                );
                let mut packet = Packet::new(self.address, from, ICMPV6, &body)?;
                packet.rewrite(255, 0);
                Some(link::frame(to, self.mac, &packet))
            }
            _ => None,
        }
    }

    /// An IGMPv3 or MLDv2 report that this host listens to a group from any source. One that is
    /// not `solicited` tells of a change (RFC 3376 §4.2.12).
    pub fn membership_report(&self, group: IpAddr, solicited: bool) -> Option<Vec<u8>> {
        let record = [if solicited { 2 } else { 4 }, 0, 0, 0];
        let mut packet = match group {
            IpAddr::V4(group) => {
                let mut report =
                    [&[0x22, 0, 0, 0, 0, 0, 0, 1][..], &record, &group.octets()].concat();
                let sum = checksum(&[&report]);
                put(&mut report, 2, &sum);
                let routers = Ipv4Addr::new(224, 0, 0, 22).into();
                Packet::new(self.address, routers, IGMP, &report)?
            }
            IpAddr::V6(group) => {
                let source = link::link_local(self.mac).into();
                let routers = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16).into();
                let report = [&[143, 0, 0, 0, 0, 0, 0, 1][..], &record, &group.octets()].concat();
                let router_alert = [ICMPV6, 0, 5, 2, 0, 0, 1, 0];
                let body = [&router_alert[..], &icmpv6(source, routers, report)].concat();
                Packet::new(source, routers, HOP_BY_HOP, &body)?
            }
        };
        packet.rewrite(1, 0xc0);
        let routers = link::group_mac(packet.destination);
        Some(link::frame(routers, self.mac, &packet))
    }
}

/// Fills in the checksum of an ICMPv6 message.
fn icmpv6(source: IpAddr, destination: IpAddr, mut message: Vec<u8>) -> Vec<u8> {
    let sum = transport_checksum(source, destination, ICMPV6, &message);
    put(&mut message, 2, &sum);
    message
}
