//! The packet sockets of one interface.

use std::{
    io::{self, Read},
    os::fd::AsRawFd,
    task::{Context, Poll, ready},
};

use nix::sys::socket::{LinkAddr, getsockname};
use socket2::{SockFilter, Socket};
use tokio::io::{Interest, unix::AsyncFd};

use crate::{
    daemon::packet_socket::{self, Membership},
    isis::frame,
};

/// Room for a neighbour's burst of LSPs, as far as `net.core.rmem_max` allows.
const RECEIVE_BUFFER: usize = 2 << 20;

/// Lets through IS-IS alone, and not from a VLAN that has no interface here.
const FILTER: [SockFilter; 6] = {
    const LOAD: u16 = (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16;
    const IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16;
    const KEEP: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
    [
        SockFilter::new(LOAD, 0, 0, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32),
        SockFilter::new(IF_EQUAL, 3, 0, libc::PACKET_OTHERHOST as u32),
        SockFilter::new(LOAD, 0, 0, libc::ETH_HLEN as u32),
        SockFilter::new(IF_EQUAL, 0, 1, u32::from_be_bytes(frame::SIGNATURE)),
        SockFilter::new(KEEP, 0, 0, u32::MAX),
        SockFilter::new(KEEP, 0, 0, 0),
    ]
};

/// One socket for 802.3 frames, and one for the EtherType that routers use for longer ones. A
/// single socket for all protocols would put its filter in the path of every packet.
pub struct Sockets([AsyncFd<Socket>; 2]);

impl Sockets {
    pub fn open(index: u32) -> io::Result<Self> {
        let plain = bound(index, libc::ETH_P_802_2 as u16)?;
        for group in frame::GROUPS {
            packet_socket::join(&plain, index, Membership::Group(group))?;
        }
        let jumbo = bound(index, frame::JUMBO_LLC)?;
        Ok(Self([register(plain)?, register(jumbo)?]))
    }

    /// The index of the interface; `None` once that has been deleted or has left the namespace.
    pub fn index(&self) -> Option<u32> {
        let address = getsockname::<LinkAddr>(self.0[0].as_raw_fd()).ok()?;
        address.as_ref().sll_ifindex.try_into().ok()
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        let socket = self.0[0].get_ref();
        // An ENETDOWN from when the interface last went down would be blamed on this frame.
        socket.take_error()?;
        socket.send(frame).map(drop)
    }

    pub fn poll_readable(&self, context: &mut Context) -> bool {
        (self.0.iter()).any(|socket| socket.poll_read_ready(context).is_ready())
    }

    /// Hands over at most `limit` waiting frames from each socket.
    pub fn receive(&self, buffer: &mut [u8], limit: usize, mut take: impl FnMut(&[u8])) {
        let context = &mut Context::from_waker(std::task::Waker::noop());
        for socket in &self.0 {
            for _ in 0..limit {
                match read(socket, buffer, context) {
                    Poll::Ready(Ok(len)) => take(&buffer[..len]),
                    // Reported once when the interface goes down, which netlink tells us too.
                    Poll::Ready(Err(_)) => {}
                    Poll::Pending => break,
                }
            }
        }
    }

    /// Frames that found a socket full since the last call.
    pub fn take_drops(&self) -> u64 {
        self.0.iter().map(|socket| drops(socket.get_ref())).sum()
    }
}

fn read(
    socket: &AsyncFd<Socket>,
    buffer: &mut [u8],
    context: &mut Context,
) -> Poll<io::Result<usize>> {
    let mut ready = ready!(socket.poll_read_ready(context))?;
    let read = ready.try_io(|socket| socket.get_ref().read(buffer));
    read.map_or(Poll::Pending, Poll::Ready)
}

#[allow(unsafe_code)]
fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a `Socket` owns its descriptor, and this one is never borrowed mutably or replaced.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

fn bound(index: u32, protocol: u16) -> io::Result<Socket> {
    let socket = packet_socket::bound(index, protocol, &FILTER)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    Ok(socket)
}

#[allow(unsafe_code)]
fn drops(socket: &Socket) -> u64 {
    let mut statistics = libc::tpacket_stats {
        tp_packets: 0,
        tp_drops: 0,
    };
    let mut len = size_of_val(&statistics) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are valid for two integers. If
    // it fails it writes none, and we report no drops.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            libc::PACKET_STATISTICS,
            (&raw mut statistics).cast(),
            &raw mut len,
        );
    }
    statistics.tp_drops.into()
}
