//! The sockets of the slow path.

#![allow(unsafe_code)]

use std::{
    collections::{BTreeMap, btree_map},
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
    num::NonZeroU32,
    os::fd::{AsFd, AsRawFd, RawFd},
    time::Instant,
};

use anyhow::{Context, Result};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use super::{environment::Environment, network::MARK};
use crate::{
    control::plane::{Arrival, Origin},
    wire::{
        DATA_PORT,
        packet::{self, Packet},
    },
};

/// Packets that wait for a dead neighbour count against a socket, and must not stop the others.
const BUFFER: usize = 8 << 20;

/// What the kernel is to route a raw packet by, in place of its header.
#[derive(Clone, Copy)]
pub struct RawRoute {
    /// The packet's destination, or the gateway that is to get it.
    pub toward: IpAddr,
    /// An address of this machine.
    pub source: Option<IpAddr>,
    /// An interface or a VRF.
    pub device: Option<u32>,
}

pub struct Sockets {
    frames: Socket,
    /// By whether each is for IPv4, and by the device that it is bound to.
    raw: BTreeMap<(bool, Option<u32>), Socket>,
    /// By RLOC. They get the data packets that XDP left to the kernel: fragments, those with
    /// options or a VLAN tag, and those under IPsec. They send those that only the kernel can route.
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

/// Binds a socket to an interface or a VRF, or with `None` to no device.
pub fn bind_to_device(socket: &impl AsFd, device: Option<u32>) -> io::Result<()> {
    // In spite of its name, this serves IPv6 too.
    SockRef::from(socket).bind_device_by_index_v4(device.and_then(NonZeroU32::new))
}

fn bound(address: SocketAddr, vrf: Option<u32>) -> io::Result<Socket> {
    let socket = open(Domain::for_address(address), Type::DGRAM, None)?;
    // A new IPv6 address is not yet usable while the kernel checks that it is unique.
    if address.is_ipv6() {
        socket.set_freebind_v6(true)?;
    }
    bind_to_device(&socket, vrf)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// A non-blocking socket for control messages.
pub fn control_socket(address: SocketAddr, vrf: Option<u32>) -> io::Result<UdpSocket> {
    bound(address, vrf).map(Into::into)
}

fn data_socket(rloc: IpAddr, vrf: Option<u32>) -> io::Result<Socket> {
    const SO_NO_CHECK: libc::c_int = 11;
    const UDP_NO_CHECK6_TX: libc::c_int = 101;
    const UDP_NO_CHECK6_RX: libc::c_int = 102;
    let socket = bound((rloc, DATA_PORT).into(), vrf)?;
    let options: &[_] = match rloc {
        IpAddr::V4(_) => &[
            (libc::SOL_IP, libc::IP_RECVTTL, 1),
            (libc::SOL_IP, libc::IP_RECVTOS, 1),
            (libc::SOL_SOCKET, SO_NO_CHECK, 1),
        ],
        // RFC 9300 §5.3: the checksum is sent as zero, and zero is accepted, over IPv6 too.
        IpAddr::V6(_) => &[
            (libc::SOL_IPV6, libc::IPV6_RECVHOPLIMIT, 1),
            (libc::SOL_IPV6, libc::IPV6_RECVTCLASS, 1),
            (libc::SOL_UDP, UDP_NO_CHECK6_RX, 1),
            (libc::SOL_UDP, UDP_NO_CHECK6_TX, 1),
        ],
    };
    options
        .iter()
        .try_for_each(|&(level, name, value)| set_option(&socket, level, name, value))?;
    Ok(socket)
}

fn raw_socket(to: SocketAddr, device: Option<u32>) -> io::Result<Socket> {
    let protocol = Some(libc::IPPROTO_RAW.into());
    let socket = open(Domain::for_address(to), Type::RAW, protocol)?;
    if to.is_ipv6() {
        socket.set_freebind_v6(true)?;
    }
    bind_to_device(&socket, device)?;
    Ok(socket)
}

fn send(socket: &Socket, bytes: &[u8], to: SocketAddr, with: &[ControlMessage]) -> io::Result<()> {
    let (parts, to) = ([IoSlice::new(bytes)], SockaddrStorage::from(to));
    sendmsg(
        socket.as_raw_fd(),
        &parts,
        with,
        MsgFlags::empty(),
        Some(&to),
    )?;
    Ok(())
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
    pub fn bind(&mut self, env: &mut Environment) {
        let links = env.network.all_links();
        let exists = |ifindex| links.iter().any(|link| link.ifindex == ifindex);
        self.raw.retain(|&(_, device), _| device.is_none_or(exists));
        self.data.retain(|rloc, _| env.links.rlocs.contains(rloc));
        for &rloc in &env.links.rlocs {
            let vrf = env.network.vrf_of(rloc);
            if let Some(socket) = self.data.get(&rloc) {
                env.faults.check("bind_errors", bind_to_device(socket, vrf));
            } else {
                let socket = data_socket(rloc, vrf).map_err(|cause| {
                    format!("fragmented tunnel packets to {rloc} will be lost: {cause}")
                });
                self.data.extend(
                    env.faults
                        .check("bind_errors", socket)
                        .map(|socket| (rloc, socket)),
                );
            }
        }
    }

    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.data.values().map(AsRawFd::as_raw_fd)
    }

    /// Sends a whole packet, unchanged, by the kernel's routes.
    pub fn send_raw(&mut self, route: RawRoute, packet: &Packet) -> io::Result<()> {
        let to = SocketAddr::from((route.toward, 0));
        let socket = match self.raw.entry((to.is_ipv4(), route.device)) {
            btree_map::Entry::Occupied(socket) => socket.into_mut(),
            btree_map::Entry::Vacant(vacant) => vacant.insert(raw_socket(to, route.device)?),
        };
        let bytes = packet.bytes();
        match route.source {
            None => send(socket, bytes, to, &[]),
            Some(IpAddr::V4(source)) => {
                let info = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: libc::in_addr {
                        s_addr: source.to_bits().to_be(),
                    },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                send(socket, bytes, to, &[ControlMessage::Ipv4PacketInfo(&info)])
            }
            Some(IpAddr::V6(source)) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr {
                        s6_addr: source.octets(),
                    },
                    ipi6_ifindex: 0,
                };
                send(socket, bytes, to, &[ControlMessage::Ipv6PacketInfo(&info)])
            }
        }
    }

    /// Has the kernel write the outer IP and UDP headers, so that every rule and IPsec policy
    /// applies. The source port is then the data port, whatever the flow.
    pub fn send_datagram(
        &self,
        source: IpAddr,
        rloc: IpAddr,
        header: [u32; 2],
        packet: &Packet,
    ) -> io::Result<()> {
        let socket = (self.data.get(&source)).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let (ttl, class) = (packet.ttl.into(), packet.tos.into());
        let fields = match rloc {
            IpAddr::V4(_) => [
                ControlMessage::Ipv4Ttl(&ttl),
                ControlMessage::Ipv4Tos(&packet.tos),
            ],
            IpAddr::V6(_) => [
                ControlMessage::Ipv6HopLimit(&ttl),
                ControlMessage::Ipv6TClass(&class),
            ],
        };
        let to = (rloc, DATA_PORT).into();
        send(socket, &packet.behind(header), to, &fields)
    }

    pub fn send_frame(&self, ifindex: u32, frame: &[u8]) -> io::Result<()> {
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

    pub fn receive(&mut self, env: &mut Environment) -> Option<([u32; 2], Arrival)> {
        for socket in self.data.values() {
            while let Some((len, origin)) = receive(socket, &mut self.buffer) {
                let inner = packet::split_lisp_header(&self.buffer[..len]);
                if inner.is_some_and(|(header, ..)| header[0] & xtr_common::flag::UNSUPPORTED != 0)
                {
                    env.faults.count("unsupported_header");
                    continue;
                }
                let inner = inner.and_then(|(header, instance, bytes)| {
                    let arrival = Arrival {
                        at: Instant::now(),
                        instance,
                        origin,
                        packet: Packet::parse(bytes)?
                            .with_number(packet::PacketNumber::in_header(header)),
                    };
                    Some((header, arrival))
                });
                if inner.is_some() {
                    return inner;
                }
                env.faults
                    .note("malformed", "dropped a malformed data packet");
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
