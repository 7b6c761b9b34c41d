//! The sockets on which a road-side unit overhears ARP and Neighbor Discovery on its access links.
//! XDP passes those frames to the kernel, which gives each socket a copy.

use std::{
    io::{self, Read},
    os::fd::{AsRawFd, RawFd},
};

use nix::net::if_::if_nametoindex;
use socket2::{SockFilter, Socket};

use crate::{
    control::plane::{AccessLink, Port},
    daemon::packet_socket::{self, Membership},
    wire::packet::icmp,
};

/// The instructions of classic BPF that the filters use. A jump gives how many to skip if its
/// condition holds, and how many if not.
const LOAD_WORD: u16 = (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16;
const LOAD_BYTE: u16 = (libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16;
const IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16;
const KEEP: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
/// Linux marks a frame as another host's if it is for another MAC address, or from a VLAN that has
/// no interface here.
const PACKET_TYPE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
const OTHER_HOST: u32 = libc::PACKET_OTHERHOST as u32;
const IPV6_NEXT_HEADER: u32 = libc::ETH_HLEN as u32 + 6;
const ICMPV6_TYPE: u32 = libc::ETH_HLEN as u32 + 40;
const NEIGHBOUR_SOLICITATION: u32 = 135;
const NEIGHBOUR_ADVERTISEMENT: u32 = 136;

const ARP_FILTER: [SockFilter; 4] = [
    SockFilter::new(LOAD_WORD, 0, 0, PACKET_TYPE),
    SockFilter::new(IF_EQUAL, 1, 0, OTHER_HOST),
    SockFilter::new(KEEP, 0, 0, u32::MAX),
    SockFilter::new(KEEP, 0, 0, 0),
];
const ND_FILTER: [SockFilter; 9] = [
    SockFilter::new(LOAD_WORD, 0, 0, PACKET_TYPE),
    SockFilter::new(IF_EQUAL, 6, 0, OTHER_HOST),
    SockFilter::new(LOAD_BYTE, 0, 0, IPV6_NEXT_HEADER),
    SockFilter::new(IF_EQUAL, 0, 4, icmp::V6 as u32),
    SockFilter::new(LOAD_BYTE, 0, 0, ICMPV6_TYPE),
    SockFilter::new(IF_EQUAL, 1, 0, NEIGHBOUR_SOLICITATION),
    SockFilter::new(IF_EQUAL, 0, 1, NEIGHBOUR_ADVERTISEMENT),
    SockFilter::new(KEEP, 0, 0, u32::MAX),
    SockFilter::new(KEEP, 0, 0, 0),
];

/// One of a link's two sockets.
struct Listener {
    port: Port,
    ifindex: u32,
    socket: Socket,
}

#[derive(Default)]
pub struct NeighbourSockets {
    all: Vec<Listener>,
    turn: usize,
}

fn open(ifindex: u32) -> io::Result<[Socket; 2]> {
    let arp = packet_socket::bound(ifindex, libc::ETH_P_ARP as u16, &ARP_FILTER)?;
    let nd = packet_socket::bound(ifindex, libc::ETH_P_IPV6 as u16, &ND_FILTER)?;
    // A solicitation goes to a group that is named after its target, which may be any address.
    packet_socket::join(&nd, ifindex, Membership::AllMulticast)?;
    Ok([arp, nd])
}

impl NeighbourSockets {
    /// Listens on these links, and on no others.
    pub fn follow(&mut self, links: &[AccessLink]) {
        let wanted: Vec<_> = (links.iter())
            .filter_map(|link| Some((link, if_nametoindex(link.name.as_str()).ok()?)))
            .collect();
        let serves = |it: &Listener, link: &AccessLink, ifindex| {
            (it.port, it.ifindex) == (link.port, ifindex)
        };
        self.all.retain(|it| {
            wanted
                .iter()
                .any(|&(link, ifindex)| serves(it, link, ifindex))
        });
        for (link, ifindex) in wanted {
            if self.all.iter().any(|it| serves(it, link, ifindex)) {
                continue;
            }
            match open(ifindex) {
                Ok(sockets) => self.all.extend(sockets.map(|socket| Listener {
                    port: link.port,
                    ifindex,
                    socket,
                })),
                Err(error) => tracing::warn!(
                    "cannot listen for ARP and ND on {}, so vehicles in one subnet will not reach each other: {error}",
                    link.name
                ),
            }
        }
    }

    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.all.iter().map(|listener| listener.socket.as_raw_fd())
    }

    /// Gives the port and the length of the next frame, from each socket in turn.
    pub fn receive(&mut self, buffer: &mut [u8]) -> Option<(Port, usize)> {
        (0..self.all.len()).find_map(|_| {
            self.turn = (self.turn + 1) % self.all.len();
            let Listener { port, socket, .. } = self.all.get_mut(self.turn)?;
            loop {
                match socket.read(buffer) {
                    // This is reported once when the link goes down, and frames may wait behind it.
                    Err(error) if error.kind() == io::ErrorKind::NetworkDown => {}
                    read => return Some((*port, read.ok()?)),
                }
            }
        })
    }
}
