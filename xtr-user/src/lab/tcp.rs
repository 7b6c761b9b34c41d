//! A TCP stream whose every byte is checked.

use std::{
    io::{ErrorKind, Read, Write},
    net::{IpAddr, TcpListener, TcpStream},
    sync::LazyLock,
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{Netns, PATIENCE, sys, wait_until};

const CHUNK: usize = 1 << 16;
/// A prime, so that a misplaced segment does not line up with the pattern.
const PERIOD: usize = 65_521;

/// The stream's bytes from `offset` on.
fn pattern(offset: u64, length: usize) -> &'static [u8] {
    static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let byte = |i: usize| {
            ((i % PERIOD) as u32)
                .wrapping_mul(0x9e37_79b1)
                .to_be_bytes()[0]
        };
        (0..PERIOD + CHUNK).map(byte).collect()
    });
    &BYTES[(offset % PERIOD as u64) as usize..][..length.min(CHUNK)]
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct TcpTally {
    /// Received and checked.
    pub bytes: u64,
    pub retransmissions: u32,
    /// Retransmission time-outs while the receiver lacked data that had been sent.
    pub timeouts_for_data: u32,
    /// Time-outs while it had everything, so that only acknowledgements were lost.
    pub timeouts_for_acks: u32,
}

/// Both ends of a connection that carries data one way. Nothing moves unless a method is called.
pub struct TcpFlow {
    sender: TcpStream,
    receiver: TcpStream,
    buffer: Vec<u8>,
    written: u64,
    tally: TcpTally,
    timeouts: u32,
    data_was_missing: bool,
}

impl TcpFlow {
    /// Connects to `address`, which `to` has.
    pub fn new(from: &Netns, to: &Netns, address: &str) -> Result<Self> {
        let address: IpAddr = address.parse()?;
        let listener = to.run(|| Ok(TcpListener::bind((address, 0))?))?;
        let target = listener.local_addr()?;
        let sender = from
            .run(|| Ok(TcpStream::connect_timeout(&target, PATIENCE)?))
            .with_context(|| format!("cannot connect to {address} with TCP"))?;
        socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
        let (receiver, _) = listener.accept().context("the TCP handshake did not end")?;
        sender.set_nodelay(true)?;
        sender.set_nonblocking(true)?;
        receiver.set_nonblocking(true)?;
        Ok(Self {
            sender,
            receiver,
            buffer: vec![0; CHUNK],
            written: 0,
            tally: TcpTally::default(),
            timeouts: 0,
            data_was_missing: false,
        })
    }

    /// Offers up to `bytes` more, and checks what has arrived. Call it often: a time-out is
    /// explained by what the receiver had at the call before.
    pub(crate) fn pump(&mut self, bytes: usize) -> Result<()> {
        match self.sender.write(pattern(self.written, bytes)) {
            Ok(length) => self.written += length as u64,
            Err(e) if e.kind() == ErrorKind::WouldBlock => {}
            Err(e) => return Err(e).context("the TCP stream broke"),
        }
        loop {
            let length = match self.receiver.read(&mut self.buffer) {
                Ok(0) => bail!("the TCP stream closed early"),
                Ok(length) => length,
                Err(e) if e.kind() == ErrorKind::WouldBlock => break,
                Err(e) => return Err(e).context("the TCP stream broke"),
            };
            let at = self.tally.bytes;
            let intact = self.buffer[..length] == *pattern(at, length);
            ensure!(intact, "the TCP stream was damaged after byte {at}");
            self.tally.bytes += length as u64;
        }
        self.explain_timeouts()
    }

    fn explain_timeouts(&mut self) -> Result<()> {
        // Offsets in `struct tcp_info`, whose fields never move.
        const BACKOFF: usize = 4;
        const TOTAL_RETRANS: usize = 100;
        const NOTSENT_BYTES: usize = 144;
        const TOTAL_RTO: usize = 240;
        let info = sys::tcp_info(&self.sender)?;
        let field = |at: usize| info.get(at..).unwrap_or_default();
        let word = |at| {
            field(at)
                .first_chunk()
                .map_or(0, |w| u32::from_ne_bytes(*w))
        };
        // Before Linux 6.7 there is only the count since the last progress, which misses some.
        let timeouts = match field(TOTAL_RTO).first_chunk() {
            Some(total) => u16::from_ne_bytes(*total).into(),
            None => field(BACKOFF).first().map_or(0, |&n| u32::from(n)),
        };
        let new = timeouts.saturating_sub(std::mem::replace(&mut self.timeouts, timeouts));
        if self.data_was_missing {
            self.tally.timeouts_for_data += new;
        } else {
            self.tally.timeouts_for_acks += new;
        }
        self.tally.retransmissions = word(TOTAL_RETRANS);
        self.data_was_missing = self.tally.bytes + u64::from(word(NOTSENT_BYTES)) < self.written;
        Ok(())
    }

    /// Waits until all that was written has arrived.
    pub(crate) fn finish(&mut self) -> Result<TcpTally> {
        self.transfer(0)
    }

    /// Moves `bytes` more as fast as it can, and waits until they have arrived.
    pub fn transfer(&mut self, bytes: u64) -> Result<TcpTally> {
        let goal = self.written + bytes;
        wait_until("the TCP stream to arrive", || {
            loop {
                let before = (self.written, self.tally.bytes);
                self.pump((goal - self.written) as usize)?;
                if before == (self.written, self.tally.bytes) {
                    return Ok(self.tally.bytes == goal);
                }
            }
        })?;
        Ok(self.tally)
    }
}
