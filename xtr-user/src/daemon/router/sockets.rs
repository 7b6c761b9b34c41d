//! The router's control sockets: one on each RLOC.

use std::{
    io,
    net::{IpAddr, SocketAddr, UdpSocket},
    os::fd::{AsRawFd, RawFd},
};

use anyhow::{Result, anyhow};

use crate::{
    datapath::{Datapath, bind_to_device, control_socket},
    wire::CONTROL_PORT,
};

/// The sockets on which the router sends and receives control messages.
pub struct Sockets {
    own: Vec<(IpAddr, UdpSocket)>,
    /// The sockets of a Map-Server in this process. The router sends on those that are at its
    /// RLOCs, and the Map-Server receives for it.
    shared: Vec<(IpAddr, UdpSocket)>,
    rlocs: Vec<IpAddr>,
    /// The index of the socket that was read last, so that a busy one cannot starve the others.
    turn: usize,
}

impl Sockets {
    pub fn with_shared(shared: Vec<UdpSocket>) -> Self {
        let shared = shared
            .into_iter()
            .filter_map(|socket| Some((socket.local_addr().ok()?.ip(), socket)));
        Self {
            own: Vec::new(),
            shared: shared.collect(),
            rlocs: Vec::new(),
            turn: 0,
        }
    }

    /// Opens and closes sockets to match the RLOCs. One that cannot be opened does not stop the rest.
    pub fn bind(&mut self, datapath: &Datapath) -> Result<()> {
        let rlocs = &datapath.links().rlocs;
        self.rlocs = rlocs.clone();
        self.own.retain(|(address, _)| rlocs.contains(address));
        for (rloc, socket) in &self.own {
            bind_to_device(socket, datapath.vrf_of(*rloc))?;
        }
        let mut outcome = Ok(());
        for &rloc in rlocs {
            if self.at(rloc).is_none() {
                match control_socket((rloc, CONTROL_PORT).into(), datapath.vrf_of(rloc)) {
                    Ok(socket) => self.own.push((rloc, socket)),
                    Err(error) => {
                        let remedy = if error.kind() == io::ErrorKind::AddrInUse {
                            "; stop the other LISP program there, or change `rlocs`"
                        } else {
                            ""
                        };
                        outcome = Err(anyhow!(
                            "cannot listen on {rloc}, UDP port {CONTROL_PORT}: {error}{remedy}"
                        ));
                    }
                }
            }
        }
        outcome
    }

    fn at(&self, rloc: IpAddr) -> Option<&UdpSocket> {
        self.own
            .iter()
            .chain(&self.shared)
            .find(|(address, _)| *address == rloc)
            .map(|(_, socket)| socket)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.own.iter().map(|(_, socket)| socket.as_raw_fd())
    }

    /// Sends from an RLOC of the destination's family. If there are several, `choose` picks one.
    pub fn send(
        &self,
        to: SocketAddr,
        payload: &[u8],
        choose: impl FnOnce() -> Option<IpAddr>,
    ) -> io::Result<()> {
        let mut usable = self
            .rlocs
            .iter()
            .copied()
            .filter(|rloc| rloc.is_ipv4() == to.is_ipv4());
        let (first, second) = (usable.next(), usable.next());
        let socket = second
            .and_then(|_| choose())
            .or(first)
            .and_then(|source| self.at(source));
        let socket =
            socket.ok_or_else(|| io::Error::other("no RLOC of that address family is up"))?;
        socket.send_to(payload, to).map(drop)
    }

    /// Gives the length, the sender and our address of the next datagram, from each socket in turn.
    pub fn receive(&mut self, buffer: &mut [u8]) -> Option<(usize, SocketAddr, IpAddr)> {
        (0..self.own.len()).find_map(|_| {
            self.turn = (self.turn + 1) % self.own.len();
            let (to, socket) = self.own.get(self.turn)?;
            socket
                .recv_from(buffer)
                .ok()
                .map(|(len, from)| (len, from, *to))
        })
    }
}
