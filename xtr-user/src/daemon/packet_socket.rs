//! Packet sockets that receive one protocol from one interface. See packet(7).

use std::{io, os::fd::AsRawFd};

use socket2::{Domain, SockFilter, Socket, Type};

/// The multicast frames that an interface is asked to accept.
#[derive(Clone, Copy)]
pub enum Membership {
    Group([u8; 6]),
    AllMulticast,
}

/// Opens a non-blocking socket for the frames of an EtherType that pass `filter`.
#[allow(unsafe_code)]
pub fn bound(ifindex: u32, protocol: u16, filter: &[SockFilter]) -> io::Result<Socket> {
    // With no protocol yet, nothing is queued before the filter is in place.
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    socket.attach_filter(filter)?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: ifindex.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes, which is the size of `address`.
    let status = unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) };
    nix::Error::result(status)?;
    Ok(socket)
}

/// Has the interface accept multicast frames for as long as the socket is open.
#[allow(unsafe_code)]
pub fn join(socket: &Socket, ifindex: u32, membership: Membership) -> io::Result<()> {
    let (kind, len, [a, b, c, d, e, f]) = match membership {
        Membership::Group(mac) => (libc::PACKET_MR_MULTICAST, 6, mac),
        Membership::AllMulticast => (libc::PACKET_MR_ALLMULTI, 0, [0; 6]),
    };
    let request = libc::packet_mreq {
        mr_ifindex: ifindex.cast_signed(),
        mr_type: kind as u16,
        mr_alen: len,
        mr_address: [a, b, c, d, e, f, 0, 0],
    };
    // SAFETY: the kernel reads as many bytes as `request` has.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            libc::PACKET_ADD_MEMBERSHIP,
            (&raw const request).cast(),
            size_of_val(&request) as libc::socklen_t,
        )
    };
    nix::Error::result(status)?;
    Ok(())
}
