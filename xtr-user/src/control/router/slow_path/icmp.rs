//! ICMP errors: those that the router sends to hosts, and those that the underlay sends to it.

use std::net::IpAddr;

use serde::Serialize;

use crate::{
    control::{router::context::Context, schedule::Buckets},
    wire::packet::{self, Header, Packet, icmp::Error},
};

/// The most errors that are sent in a second, in all and to one host (RFC 1812 §4.3.2.8).
const RATE: u32 = 2000;
const RATE_PER_HOST: u32 = 200;
const UDP_HEADER: usize = 8;

/// An ICMP error about a packet that we encapsulated.
pub struct UnderlayError<'a> {
    pub error: Error,
    /// The underlay router that sent it.
    pub reporter: IpAddr,
    /// The outer header of our packet.
    pub outer: Header,
    /// As much of our packet as the error quotes.
    quoted: &'a [u8],
}

impl<'a> UnderlayError<'a> {
    pub fn read(packet: &'a Packet) -> Option<Self> {
        let (error, quoted) = Error::read(packet)?;
        Some(Self {
            error,
            reporter: packet.source,
            outer: Header::of_excerpt(quoted)?,
            quoted,
        })
    }

    /// The instance, the first bytes and the header of the host's packet, if enough is quoted.
    pub fn inner(&self) -> Option<(u32, &'a [u8], Header)> {
        let lisp = self.quoted.get(self.outer.header_len + UDP_HEADER..)?;
        let (_, instance, inner) = packet::split_lisp_header(lisp)?;
        Some((instance, inner, Header::of_excerpt(inner)?))
    }
}

#[derive(Default, Serialize)]
pub struct Counters {
    icmp_sent: u64,
    icmp_withheld: u64,
}

/// Makes ICMP errors for hosts, no faster than the limits allow.
pub struct ErrorSender {
    rate: Buckets,
    rate_per_host: Buckets,
    pub counters: Counters,
}

impl ErrorSender {
    pub fn new() -> Self {
        Self {
            rate: Buckets::new(1, RATE),
            rate_per_host: Buckets::new(1024, RATE_PER_HOST),
            counters: Counters::default(),
        }
    }

    /// Makes an error about the packet that starts with `offender`, and has this `header`.
    pub fn make(
        &mut self,
        cx: &Context,
        error: Error,
        offender: &[u8],
        header: &Header,
        from: IpAddr,
    ) -> Option<Packet> {
        let message = error.about(offender, from)?;
        if !self.rate_per_host.take(cx.now, header.source) || !self.rate.take(cx.now, ()) {
            self.counters.icmp_withheld += 1;
            return None;
        }
        self.counters.icmp_sent += 1;
        Some(message)
    }
}

/// The address that an error comes from: one of ours if possible, or else the one that the offender
/// was sent to. The latter also serves the gateway's own stack, which refuses an error from itself.
pub fn error_source(cx: &Context, instance: u32, offender: &Header) -> IpAddr {
    if cx.links.own.contains(&offender.source) {
        return offender.destination;
    }
    let links = cx
        .links
        .access
        .iter()
        .filter(|link| link.instance == instance);
    links
        .flat_map(|link| &link.addresses)
        .chain(cx.links.rlocs.iter().filter(|_| instance == 0))
        .copied()
        .find(|own| own.is_ipv4() == offender.source.is_ipv4())
        .unwrap_or(offender.destination)
}
