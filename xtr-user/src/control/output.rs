//! What the resolver, the registrar and the responder hand back.

use std::net::SocketAddr;

/// A UDP payload and its destination.
pub type Datagram = (SocketAddr, Vec<u8>);

/// The datagrams to send, in order, and the outcomes that the caller must act on.
#[derive(Debug, PartialEq)]
#[must_use]
pub struct Output<O> {
    pub datagrams: Vec<Datagram>,
    pub outcomes: Vec<O>,
}

impl<O> Default for Output<O> {
    fn default() -> Self {
        Self {
            datagrams: Vec::new(),
            outcomes: Vec::new(),
        }
    }
}
