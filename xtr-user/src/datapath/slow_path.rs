//! Sending the packets that the controller forwards, by the route that XDP would use.

use std::{io, net::IpAddr};

use super::{
    environment::Environment,
    network::{NextHop, interface_setting},
    sockets::{RawRoute, Sockets},
};
use crate::{
    control::plane::{Arrival, Attachment, Origin},
    wire::packet::{self, Packet, link},
};

/// The counter of the packets for which the kernel, routing each by itself, had no route.
pub const NO_ROUTE: &str = "no_route";

/// Sends a packet in a frame to a neighbour whose MAC is known.
pub fn to_neighbour(
    env: &Environment,
    sockets: &Sockets,
    to: Attachment,
    packet: &Packet,
) -> io::Result<()> {
    let port = env.ports.find(to.port)?;
    sockets.send_frame(port.ifindex, &link::frame(to.mac, port.mac, packet))
}

/// Where and how a packet is to be encapsulated.
pub struct Tunnel {
    pub rloc: IpAddr,
    pub next_hop: NextHop,
    pub header: [u32; 2],
    /// A longer inner packet leaves in outer fragments.
    pub inner_mtu: usize,
}

/// Encapsulates a packet and sends it. Where it can, it sends the very frame that XDP would.
pub fn to_rloc(
    env: &mut Environment,
    sockets: &mut Sockets,
    tunnel: &Tunnel,
    packet: &Packet,
) -> io::Result<()> {
    let Tunnel { rloc, next_hop, .. } = *tunnel;
    let neighbour = (env.ports.get(next_hop.ifindex).filter(|port| port.underlay))
        .and_then(|_| env.attachment(next_hop.ifindex, next_hop.neighbour));
    if next_hop.needs_kernel.is_some()
        || neighbour.is_none() && !env.network.suits_raw_socket(rloc, &next_hop)
    {
        let sent = sockets.send_datagram(next_hop.source, rloc, tunnel.header, packet);
        // These are the errors of no route, and of `unreachable`, `blackhole` and `prohibit`.
        let refusals = [
            libc::ENETUNREACH,
            libc::EHOSTUNREACH,
            libc::EINVAL,
            libc::EACCES,
        ];
        if let Err(error) = &sent
            && error
                .raw_os_error()
                .is_some_and(|code| refusals.contains(&code))
        {
            env.faults.note(
                NO_ROUTE,
                format!("the kernel refused a packet for {rloc}: {error}"),
            );
            return Ok(());
        }
        return sent;
    }
    let route = RawRoute {
        toward: rloc,
        source: Some(next_hop.source),
        device: env.network.vrf_of(next_hop.source),
    };
    let mut send = |outer: &Packet| match neighbour {
        Some(to) => to_neighbour(env, sockets, to, outer),
        // The kernel keeps the packet while it resolves the neighbour.
        None => sockets.send_raw(route, outer),
    };
    let outer = packet
        .encapsulated(next_hop.source, rloc, tunnel.header)
        .ok_or(io::ErrorKind::InvalidInput)?;
    if packet.len <= tunnel.inner_mtu {
        return send(&outer);
    }
    // The kernel did not see the error that gave us the path's MTU, so it cannot do this. It
    // would replace an IPv4 identification of 0, in each fragment with another.
    let outer_mtu = tunnel.inner_mtu + packet::overhead(rloc);
    let fragments = packet::fragment_own(&outer, outer_mtu, rand::random::<u32>() | 1);
    (fragments.ok_or(io::ErrorKind::InvalidInput)?.iter()).try_for_each(send)
}

/// Sends a packet to a host of the site.
pub fn to_site(
    env: &Environment,
    sockets: &mut Sockets,
    instance: u32,
    packet: &Packet,
) -> io::Result<()> {
    let host = packet.destination;
    let hop = env.network.site_hop(instance, packet).ok_or_else(|| {
        io::Error::other(format!(
            "no route to {host} leads into the site; add one with `ip route`"
        ))
    })?;
    let neighbour = hop.gateway.filter(|_| !hop.encapsulates).unwrap_or(host);
    if !hop.encapsulates
        && let Some(to) = env.attachment(hop.ifindex, neighbour)
    {
        return to_neighbour(env, sockets, to, packet);
    }
    let route = RawRoute {
        toward: Some(neighbour)
            .filter(|neighbour| neighbour.is_ipv4() == host.is_ipv4())
            .unwrap_or(host),
        source: None,
        device: Some(hop.ifindex),
    };
    sockets.send_raw(route, packet)
}

/// Sends a packet of the gateway's own out of the overlay.
pub fn natively(env: &Environment, sockets: &mut Sockets, packet: &Packet) -> io::Result<()> {
    let source = Some(packet.source).filter(|&source| env.network.is_own(source));
    let route = RawRoute {
        toward: packet.destination,
        source,
        device: source.and_then(|source| env.network.vrf_of(source)),
    };
    sockets.send_raw(route, packet)
}

/// Whether the kernel's forwarding is on for a packet that is to leave the overlay.
pub fn kernel_forwards(env: &Environment, arrival: &Arrival) -> bool {
    let (family, interface) = match arrival.origin {
        Origin::Gateway => return true,
        _ if arrival.packet.destination.is_ipv6() => ("ipv6", "all"),
        Origin::Tunnel { .. } => ("ipv4", "all"),
        Origin::Access(from) => match env.ports.find(from.port) {
            Ok(port) => ("ipv4", port.name.as_str()),
            Err(_) => return false,
        },
    };
    interface_setting(family, interface, "forwarding") != Some(0)
}
