//! Ethernet frames, and asking a link who has an address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use xtr_common::{PROBE_SOURCE4, PROBE_SOURCE6};

use super::{Packet, icmp};
use crate::wire::Mac;

const BROADCAST: Mac = Mac([0xff; 6]);

fn ethernet(to: Mac, from: Mac, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&to.0[..], &from.0, &ether_type.to_be_bytes(), payload].concat()
}

pub fn frame(to: Mac, from: Mac, packet: &Packet) -> Vec<u8> {
    ethernet(
        to,
        from,
        if packet.source.is_ipv4() {
            0x0800
        } else {
            0x86dd
        },
        packet.bytes(),
    )
}

/// RFC 1112 §6.4 and RFC 2464 §7.
pub fn group_mac(group: IpAddr) -> Mac {
    match group {
        IpAddr::V4(group) => {
            let [_, a, b, c] = group.octets();
            Mac([1, 0, 0x5e, a & 0x7f, b, c])
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            Mac([0x33, 0x33, a, b, c, d])
        }
    }
}

/// The address that an interface may always use on its link (RFC 4291 appendix A).
pub fn link_local(Mac([a, b, c, d, e, f]): Mac) -> Ipv6Addr {
    [
        0xfe,
        0x80,
        0,
        0,
        0,
        0,
        0,
        0,
        a ^ 2,
        b,
        c,
        0xff,
        0xfe,
        d,
        e,
        f,
    ]
    .into()
}

/// An ARP request (RFC 826) or a neighbour solicitation (RFC 4861 §4.3) for `target`, sent to
/// everyone unless its MAC is known. An IPv4 interface with no address sends a probe (RFC 5227).
pub fn solicitation(
    from: Mac,
    source: Option<Ipv4Addr>,
    target: IpAddr,
    known: Option<Mac>,
) -> Option<Vec<u8>> {
    request(
        from,
        (source.unwrap_or(Ipv4Addr::UNSPECIFIED), link_local(from)),
        target,
        known,
    )
}

/// A unicast solicitation from an address that ends in `tag`. Neither ARP nor ND has a field to match
/// an answer with its request, but the answer is sent to that address.
pub fn probe(from: Mac, target: IpAddr, to: Mac, tag: u8) -> Option<Vec<u8>> {
    let source4 = Ipv4Addr::from(PROBE_SOURCE4).to_bits() | u32::from(tag);
    let source6 = Ipv6Addr::from(PROBE_SOURCE6).to_bits() | u128::from(tag);
    request(from, (source4.into(), source6.into()), target, Some(to))
}

/// An unsolicited advertisement that a router's `address` is now at `from` (RFC 4861 §7.2.6).
pub(crate) fn router_moved(from: Mac, address: Ipv6Addr, to: Mac) -> Option<Vec<u8>> {
    const ADVERTISEMENT: u8 = 136;
    const ROUTER_AND_OVERRIDE: u8 = 0xa0;
    const TARGET_LINK_ADDRESS: [u8; 2] = [2, 1];
    const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
    let body = [
        &[ADVERTISEMENT, 0, 0, 0, ROUTER_AND_OVERRIDE, 0, 0, 0][..],
        &address.octets(),
        &TARGET_LINK_ADDRESS,
        &from.0,
    ];
    let mut packet = icmp::message(address.into(), ALL_NODES.into(), body.concat())?;
    packet.rewrite(255, 0);
    Some(frame(to, from, &packet))
}

/// Of the two sources, that of the target's family is used.
fn request(
    from: Mac,
    (source4, source6): (Ipv4Addr, Ipv6Addr),
    target: IpAddr,
    known: Option<Mac>,
) -> Option<Vec<u8>> {
    match target {
        IpAddr::V4(target) => {
            let source = source4.octets();
            let request = [
                &[0, 1, 8, 0, 6, 4, 0, 1][..],
                &from.0,
                &source,
                &[0; 6],
                &target.octets(),
            ];
            Some(ethernet(
                known.unwrap_or(BROADCAST),
                from,
                0x0806,
                &request.concat(),
            ))
        }
        IpAddr::V6(target) => {
            let solicited_node =
                Ipv6Addr::from(0xff02 << 112 | 0x01ff << 24 | u128::from(target) & 0xff_ffff);
            let destination = IpAddr::from(if known.is_some() {
                target
            } else {
                solicited_node
            });
            let body = [
                &[135, 0, 0, 0, 0, 0, 0, 0][..],
                &target.octets(),
                &[1, 1],
                &from.0,
            ];
            let mut packet = icmp::message(source6.into(), destination, body.concat())?;
            packet.rewrite(255, 0);
            Some(frame(
                known.unwrap_or_else(|| group_mac(destination)),
                from,
                &packet,
            ))
        }
    }
}
