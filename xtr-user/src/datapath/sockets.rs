//! The sockets of the slow path.

#![allow(unsafe_code)]

use std::{
    collections::BTreeMap,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
    num::NonZeroU32,
    os::fd::{AsRawFd, RawFd},
    time::Instant,
};

use anyhow::{Context as _, Result};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, Protocol, Socket, Type};

use super::Context;
use crate::{
    control::router::plane::{Arrival, Event, Origin},
    wire::{
        DATA_PORT,
        packet::{self, Packet},
    },
};

/// On all that this router sends, so that the rules for the gateway's own traffic pass it by.
pub const MARK: u32 = 0x0800_0000;
/// Packets that wait for a dead neighbour count against a socket, and must not stop the others.
const BUFFER: usize = 8 << 20;

pub struct Sockets {
    frames: Socket,
    /// By family and by the interface that each is bound to; 0 is none.
    raw: BTreeMap<(bool, u32), Socket>,
    /// Data packets that XDP left to the kernel: fragments, and those with options or a VLAN tag.
    data: BTreeMap<IpAddr, Socket>,
    buffer: Vec<u8>,
}

fn open(domain: Domain, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
    let socket = Socket::new(domain, kind.nonblocking(), protocol)?;
    socket.set_mark(MARK)?;
    // In a user namespace this is refused, and the default size serves.
    let _ = setsockopt(&socket, sockopt::SndBufForce, &BUFFER);
    let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER);
    Ok(socket)
}

/// For options that neither socket2 nor nix names.
fn set_option(
    socket: &Socket,
    level: libc::c_int,
    name: libc::c_int,
    value: libc::c_int,
) -> io::Result<()> {
    let size = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the pointer and the size describe `value`.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            size,
        )
    };
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

fn bound(address: SocketAddr) -> io::Result<Socket> {
    let socket = open(Domain::for_address(address), Type::DGRAM, None)?;
    // A new IPv6 address is not yet usable while the kernel checks that it is unique.
    if address.is_ipv6() {
        socket.set_freebind_v6(true)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

/// A non-blocking socket for control messages.
pub fn control_socket(address: SocketAddr) -> io::Result<UdpSocket> {
    bound(address).map(Into::into)
}

fn data_socket(rloc: IpAddr) -> io::Result<Socket> {
    const UDP_NO_CHECK6_RX: libc::c_int = 102;
    let socket = bound((rloc, DATA_PORT).into())?;
    let options: &[_] = match rloc {
        IpAddr::V4(_) => &[
            (libc::SOL_IP, libc::IP_RECVTTL, 1),
            (libc::SOL_IP, libc::IP_RECVTOS, 1),
        ],
        // RFC 9300 §5.3: a zero checksum must be accepted, over IPv6 too.
        IpAddr::V6(_) => &[
            (libc::SOL_IPV6, libc::IPV6_RECVHOPLIMIT, 1),
            (libc::SOL_IPV6, libc::IPV6_RECVTCLASS, 1),
            (libc::SOL_UDP, UDP_NO_CHECK6_RX, 1),
        ],
    };
    options
        .iter()
        .try_for_each(|&(level, name, value)| set_option(&socket, level, name, value))?;
    Ok(socket)
}

impl Context {
    /// A raw socket sends whatever the kernel's forwarding switches say, so they are read here.
    pub(super) fn native_mtu(&self, arrival: &Arrival) -> Option<usize> {
        let to = arrival.packet.destination;
        let switch = match arrival.origin {
            Origin::Gateway => None,
            _ if to.is_ipv6() => Some(("ipv6", "all")),
            Origin::Tunnel { .. } => Some(("ipv4", "all")),
            Origin::Access(from) => Some(("ipv4", self.ports.find(from.port).ok()?.name.as_str())),
        };
        let is_off = |(family, interface)| {
            std::fs::read(format!(
                "/proc/sys/net/{family}/conf/{interface}/forwarding"
            ))
            .is_ok_and(|value| value.starts_with(b"0"))
        };
        if switch.is_some_and(is_off) {
            return None;
        }
        let route = self.network.route(to, None)?;
        Some(self.network.route_mtu(&route)? as usize)
    }
}

impl Sockets {
    pub fn open() -> Result<Self> {
        let frames =
            open(Domain::PACKET, Type::RAW, None).context("cannot open a packet socket")?;
        Ok(Self {
            frames,
            raw: BTreeMap::new(),
            data: BTreeMap::new(),
            buffer: vec![0; 1 << 16],
        })
    }

    /// Follows the RLOCs and interfaces.
    pub fn bind(&mut self, cx: &mut Context) {
        self.raw
            .retain(|&(_, ifindex), _| ifindex == 0 || cx.ports.get(ifindex).is_some());
        self.data.retain(|rloc, _| cx.links.rlocs.contains(rloc));
        for &rloc in &cx.links.rlocs {
            if !self.data.contains_key(&rloc) {
                let socket = data_socket(rloc).map_err(|cause| {
                    format!("fragmented tunnel packets to {rloc} will be lost: {cause}")
                });
                self.data.extend(
                    cx.faults
                        .check("bind_errors", socket)
                        .map(|socket| (rloc, socket)),
                );
            }
        }
    }

    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.data.values().map(AsRawFd::as_raw_fd)
    }

    /// Sends a whole packet by the kernel's routes, out of one interface unless `ifindex` is 0.
    pub fn routed(&mut self, packet: &Packet, ifindex: u32) -> io::Result<()> {
        let to = SocketAddr::from((packet.destination, 0));
        let socket = match self.raw.entry((to.is_ipv4(), ifindex)) {
            std::collections::btree_map::Entry::Occupied(socket) => socket.into_mut(),
            std::collections::btree_map::Entry::Vacant(vacant) => {
                let socket = open(
                    Domain::for_address(to),
                    Type::RAW,
                    Some(libc::IPPROTO_RAW.into()),
                )?;
                socket.bind_device_by_index_v4(NonZeroU32::new(ifindex))?;
                vacant.insert(socket)
            }
        };
        socket.send_to(packet.bytes(), &to.into()).map(drop)
    }

    /// A packet larger than `mtu` leaves in outer fragments.
    pub fn tunnel(
        &mut self,
        source: IpAddr,
        rloc: IpAddr,
        header: [u32; 2],
        packet: &Packet,
        mtu: Option<usize>,
    ) -> io::Result<()> {
        let outer = packet
            .encapsulated(source, rloc, header)
            .ok_or(io::ErrorKind::InvalidInput)?;
        let Some(mtu) = mtu.filter(|&mtu| packet.len > mtu) else {
            return self.routed(&outer, 0);
        };
        // The kernel did not see the error that gave us the path's MTU, so it cannot do this. It
        // would replace an IPv4 identification of 0, in each fragment with another.
        let fragments = packet::fragment_own(
            &outer,
            mtu + packet::overhead(rloc),
            rand::random::<u32>() | 1,
        );
        let fragments = fragments.ok_or(io::ErrorKind::InvalidInput)?;
        fragments
            .iter()
            .try_for_each(|fragment| self.routed(fragment, 0))
    }

    pub fn frame(&self, ifindex: u32, frame: &[u8]) -> io::Result<()> {
        let ether_type = frame
            .get(12..)
            .and_then(|rest| rest.first_chunk().copied())
            .unwrap_or_default();
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: u16::from_ne_bytes(ether_type),
            sll_ifindex: ifindex as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (fd, size) = (
            self.frames.as_raw_fd(),
            size_of_val(&address) as libc::socklen_t,
        );
        // SAFETY: the pointers and sizes describe `frame` and `address`.
        let sent = unsafe {
            libc::sendto(
                fd,
                frame.as_ptr().cast(),
                frame.len(),
                0,
                (&raw const address).cast(),
                size,
            )
        };
        if sent < 0 {
            Err(io::Error::last_os_error())
        } else {
            Ok(())
        }
    }

    pub fn receive(&mut self, cx: &mut Context) -> Option<Event> {
        for socket in self.data.values() {
            while let Some((len, origin)) = receive(socket, &mut self.buffer) {
                let plain = |(header, ..): &([u32; 2], u32, &[u8])| {
                    header[0] & xtr_common::flag::UNSUPPORTED == 0
                };
                let inner = packet::split_lisp_header(&self.buffer[..len]).filter(plain);
                let inner =
                    inner.and_then(|(_, instance, bytes)| Some((instance, Packet::parse(bytes)?)));
                if let Some((instance, packet)) = cx
                    .faults
                    .check("malformed", inner.ok_or("dropped a malformed data packet"))
                {
                    return Some(Event::Packet(Arrival {
                        at: Instant::now(),
                        instance,
                        origin,
                        packet,
                    }));
                }
            }
        }
        None
    }
}

fn receive(socket: &Socket, buffer: &mut [u8]) -> Option<(usize, Origin)> {
    let (mut parts, mut space) = ([IoSliceMut::new(buffer)], [0; 128]);
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut space),
        MsgFlags::empty(),
    )
    .ok()?;
    let from = message.address?;
    let rloc = from
        .as_sockaddr_in()
        .map(|from| from.ip().into())
        .or(from.as_sockaddr_in6().map(|from| from.ip().into()))?;
    let (mut ttl, mut tos) = (u8::MAX, 0);
    for note in message.cmsgs().into_iter().flatten() {
        match note {
            ControlMessageOwned::Ipv4Ttl(value) | ControlMessageOwned::Ipv6HopLimit(value) => {
                ttl = value as u8
            }
            ControlMessageOwned::Ipv4Tos(value) => tos = value,
            ControlMessageOwned::Ipv6TClass(value) => tos = value as u8,
            _ => {}
        }
    }
    Some((message.bytes, Origin::Tunnel { rloc, ttl, tos }))
}
