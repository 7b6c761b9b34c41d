//! IGMP (RFC 2236, RFC 3376) and MLD (RFC 2710, RFC 3810).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Packet, array, be16, checksum, icmp, link, put, seal, transport_checksum};
use crate::wire::Mac;

const IGMP: u8 = 2;
const HOP_BY_HOP: u8 = 0;

/// What a host says of one group. Excluded sources are not kept: the host filters them itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    AnySource,
    /// These sources and no others; none at all is a leave.
    Only(Vec<IpAddr>),
    Allow(Vec<IpAddr>),
    Block(Vec<IpAddr>),
}

/// The groups in a report or leave. `None` if it is damaged; a query has none.
pub fn read(packet: &Packet) -> Option<Vec<(IpAddr, Change)>> {
    let v4 = packet.source.is_ipv4();
    let (message, sum) = if v4 {
        (packet.payload(), checksum(&[packet.payload()]))
    } else {
        let [next, words] = array(packet.payload(), 0)?;
        let message = packet
            .payload()
            .get(8 + usize::from(words) * 8..)
            .filter(|_| next == icmp::V6)?;
        (
            message,
            transport_checksum(packet.source, packet.destination, icmp::V6, message),
        )
    };
    let size = if v4 { 4 } else { 16 };
    let address = |at| {
        if v4 {
            array::<4>(message, at).map(IpAddr::from)
        } else {
            array::<16>(message, at).map(IpAddr::from)
        }
    };
    let lone = |change| Some(vec![(address(if v4 { 4 } else { 8 })?, change)]);
    match (v4, *message.first()?) {
        _ if sum != [0; 2] => None,
        (true, 0x12 | 0x16) | (false, 131) => lone(Change::AnySource),
        (true, 0x17) | (false, 132) => lone(Change::Only(Vec::new())),
        (true, 0x22) | (false, 143) => {
            let (mut changes, mut at) = (Vec::new(), 8);
            for _ in 0..be16(message, 6)? {
                let [kind, auxiliary] = array(message, at)?;
                let count = usize::from(be16(message, at + 2)?);
                let group = address(at + 4)?;
                let sources = (1..=count)
                    .map(|n| address(at + 4 + n * size))
                    .collect::<Option<_>>()?;
                at += 4 + (1 + count) * size + usize::from(auxiliary) * 4;
                // RFC 3376 §4.2.12.
                changes.push(match kind {
                    1 | 3 => (group, Change::Only(sources)),
                    2 | 4 => (group, Change::AnySource),
                    5 => (group, Change::Allow(sources)),
                    6 => (group, Change::Block(sources)),
                    _ => continue,
                });
            }
            Some(changes)
        }
        _ => Some(Vec::new()),
    }
}

/// General queries for IGMPv3 and MLDv2, as frames, to be answered within a second.
pub fn queries(from: Mac, source: Option<Ipv4Addr>, interval_s: u8) -> Vec<Vec<u8>> {
    let packets = [
        igmp_query(source.unwrap_or(Ipv4Addr::UNSPECIFIED), interval_s),
        mld_query(from, interval_s),
    ];
    let frames = packets.into_iter().flatten().map(|mut packet| {
        packet.rewrite(1, 0xc0);
        link::frame(link::group_mac(packet.destination), from, &packet)
    });
    frames.collect()
}

fn igmp_query(source: Ipv4Addr, interval_s: u8) -> Option<Packet> {
    let mut query = [0x11, 10, 0, 0, 0, 0, 0, 0, 2, interval_s, 0, 0];
    let sum = checksum(&[&query]);
    put(&mut query, 2, &sum);
    let router_alert = [0x94, 4, 0, 0];
    let all_hosts = Ipv4Addr::new(224, 0, 0, 1);
    let mut bytes = Packet::new(
        source.into(),
        all_hosts.into(),
        IGMP,
        &[&router_alert[..], &query].concat(),
    )?
    .bytes;
    put(&mut bytes, 0, &[0x46]);
    seal(&mut bytes, 24);
    Packet::parse(&bytes)
}

fn mld_query(from: Mac, interval_s: u8) -> Option<Packet> {
    let (source, all_nodes) = (
        link::link_local(from).into(),
        Ipv6Addr::from(0xff02 << 112 | 1).into(),
    );
    let query = [
        &[130, 0, 0, 0][..],
        &1000_u16.to_be_bytes(),
        &[0; 18],
        &[2, interval_s, 0, 0],
    ]
    .concat();
    let query = icmp::message(source, all_nodes, query)?;
    let router_alert = [icmp::V6, 0, 5, 2, 0, 0, 1, 0];
    Packet::new(
        source,
        all_nodes,
        HOP_BY_HOP,
        &[&router_alert, query.payload()].concat(),
    )
}
