//! Reading and injecting frames.

use std::{
    io::{ErrorKind, Read},
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::Result;
use socket2::Socket;

use super::{Link, sys, wait_for};

/// The frames that cross an interface, in both directions, from now on. It misses those that XDP
/// handles on that interface, so capture on the other end of a router's veth.
pub struct Capture {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Capture {
    pub fn new(link: &Link) -> Result<Self> {
        Ok(Self {
            socket: link.netns.run(|| Ok(sys::packet_socket(link.index)?))?,
            buffer: vec![0; 1 << 16],
        })
    }

    /// The next frame, if one is waiting.
    pub fn read(&mut self) -> Result<Option<&[u8]>> {
        match self.socket.read(&mut self.buffer) {
            Ok(length) => Ok(Some(&self.buffer[..length])),
            Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::NetworkDown) => {
                Ok(None)
            }
            Err(e) => Err(e.into()),
        }
    }

    /// All frames that are waiting.
    pub fn drain(&mut self) -> Result<Vec<Vec<u8>>> {
        std::iter::from_fn(|| self.read().map(|f| f.map(<[u8]>::to_vec)).transpose()).collect()
    }

    /// Skips frames until one is `wanted`.
    pub fn find(&mut self, what: &str, mut wanted: impl FnMut(&[u8]) -> bool) -> Result<Vec<u8>> {
        wait_for(what, || {
            while let Some(frame) = self.read()? {
                if wanted(frame) {
                    return Ok(Some(frame.to_vec()));
                }
            }
            Ok(None)
        })
    }

    /// Sends a frame out of the interface.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        self.socket.send(frame)?;
        Ok(())
    }
}

impl AsFd for Capture {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A UDP datagram in a captured frame. It is read apart from the router's parsers, which it checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    pub fn in_frame(frame: &'a [u8]) -> Option<Self> {
        match frame.get(12..14)? {
            [0x08, 0x00] | [0x86, 0xdd] => Self::in_packet(&frame[14..]),
            _ => None,
        }
    }

    /// The datagram inside, if this is a LISP data packet (RFC 9300 §5).
    pub fn tunnelled(&self) -> Option<Self> {
        Self::in_packet(self.payload.get(8..).filter(|_| self.to.port() == 4341)?)
    }

    fn in_packet(packet: &'a [u8]) -> Option<Self> {
        fn address<const N: usize>(packet: &[u8], at: usize) -> Option<IpAddr>
        where
            IpAddr: From<[u8; N]>,
        {
            Some(IpAddr::from(*packet.get(at..)?.first_chunk()?))
        }
        let (protocol, from, to, header) = match packet.first()? >> 4 {
            4 => {
                let header = usize::from(packet[0] & 15) * 4;
                (
                    9,
                    address::<4>(packet, 12),
                    address::<4>(packet, 16),
                    header,
                )
            }
            6 => (6, address::<16>(packet, 8), address::<16>(packet, 24), 40),
            _ => return None,
        };
        let udp = packet.get(header..)?;
        let word = |at| Some(u16::from_be_bytes(*udp.get(at..)?.first_chunk()?));
        (*packet.get(protocol)? == 17).then_some(Self {
            from: SocketAddr::new(from?, word(0)?),
            to: SocketAddr::new(to?, word(2)?),
            payload: udp.get(8..word(4)?.into())?,
        })
    }
}
