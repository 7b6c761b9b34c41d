//! Datagrams to send, encoded one after another in one buffer.

use std::{
    net::{IpAddr, SocketAddr},
    ops::Range,
};

use crate::wire::{
    EncodeError, Message,
    auth::{self, Key as Secret},
};

/// How much of the buffer stays allocated after a burst.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Outbox {
    buffer: Vec<u8>,
    datagrams: Vec<(IpAddr, SocketAddr, Range<usize>)>,
}

/// One datagram of the outbox.
pub struct Outgoing<'a> {
    /// The address to send from. If it is not ours, any of the right family will do.
    pub via: IpAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

impl Outbox {
    pub(crate) fn is_empty(&self) -> bool {
        self.datagrams.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Outgoing<'_>> {
        self.datagrams.iter().map(|(via, to, place)| Outgoing {
            via: *via,
            to: *to,
            payload: &self.buffer[place.clone()],
        })
    }

    pub fn clear(&mut self) {
        self.buffer.clear();
        self.buffer.shrink_to(KEPT_BYTES);
        self.datagrams.clear();
    }

    pub(super) fn bytes(&mut self, via: IpAddr, to: SocketAddr, payload: &[u8]) {
        let start = self.buffer.len();
        self.buffer.extend(payload);
        self.datagrams.push((via, to, start..self.buffer.len()));
    }

    pub(super) fn plain(
        &mut self,
        via: IpAddr,
        to: SocketAddr,
        message: &Message,
    ) -> Result<(), EncodeError> {
        let start = self.buffer.len();
        if let Err(error) = message.encode_into(&mut self.buffer) {
            self.buffer.truncate(start);
            return Err(error);
        }
        self.datagrams.push((via, to, start..self.buffer.len()));
        Ok(())
    }

    pub(super) fn signed(
        &mut self,
        via: IpAddr,
        to: SocketAddr,
        message: &Message,
        secret: &Secret,
    ) -> Result<(), EncodeError> {
        let start = self.buffer.len();
        self.plain(via, to, message)?;
        if auth::sign(&mut self.buffer[start..], secret).is_err() {
            self.datagrams.pop();
            return Err(EncodeError::Invalid(
                "the message names no form of authentication",
            ));
        }
        Ok(())
    }
}
