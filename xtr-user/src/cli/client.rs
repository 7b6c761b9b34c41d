//! What the commands that talk to the mapping system share.

use std::{
    fmt::Write,
    future::pending,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Instant,
};

use anyhow::{Context, ensure};
use tokio::{
    net::UdpSocket,
    runtime::Runtime,
    signal::unix::{Signal, SignalKind, signal},
};

use crate::{
    config::peer::Endpoint,
    control::output::Datagram,
    wire::{MAX_MESSAGE, Message, Record},
};

/// What ended a wait.
pub enum Event {
    /// A message, with its sender and the bytes that it was decoded from.
    Message(SocketAddr, Box<Message>, Vec<u8>),
    Timer,
    /// SIGINT or SIGTERM, after [`Client::catch_signals`].
    Stop,
}

/// A UDP socket on a free port.
pub struct Client {
    pub local: SocketAddr,
    /// Why the last datagram that did not decode was dropped.
    pub last_malformed: Option<String>,
    socket: UdpSocket,
    signals: Option<[Signal; 2]>,
    runtime: Runtime,
}

impl Client {
    /// Binds to `source`, or to the address from which this host reaches the first peer.
    pub fn open(peers: &[Endpoint], source: Option<IpAddr>) -> anyhow::Result<Self> {
        let first = peers.first().context("no server was given")?;
        let route = || -> io::Result<IpAddr> {
            let any: IpAddr = if first.0.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let socket = std::net::UdpSocket::bind((any, 0))?;
            socket.connect(first.0)?;
            Ok(socket.local_addr()?.ip())
        };
        let source = source
            .map_or_else(route, Ok)
            .with_context(|| format!("cannot reach {first}"))?;
        ensure!(
            !source.is_unspecified(),
            "answers cannot come to {source}; give --source an address of this host"
        );
        for peer in peers {
            ensure!(
                peer.0.is_ipv4() == source.is_ipv4(),
                "{peer} cannot be reached from {source}; use addresses of one family"
            );
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let socket = (runtime.block_on(UdpSocket::bind((source, 0)))).with_context(|| {
            format!("cannot send from {source}; is it an address of this host?")
        })?;
        Ok(Self {
            local: socket.local_addr()?,
            last_malformed: None,
            socket,
            signals: None,
            runtime,
        })
    }

    pub fn catch_signals(&mut self) -> io::Result<()> {
        let _inside = self.runtime.enter();
        self.signals = Some([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ]);
        Ok(())
    }

    /// Tries every datagram, and gives the failures.
    pub fn send(&self, datagrams: Vec<Datagram>) -> Vec<(SocketAddr, io::Error)> {
        let failure = |(to, bytes): Datagram| {
            Some((
                to,
                self.runtime
                    .block_on(self.socket.send_to(&bytes, to))
                    .err()?,
            ))
        };
        datagrams.into_iter().filter_map(failure).collect()
    }

    pub fn wait(&mut self, deadline: Option<Instant>) -> io::Result<Event> {
        let Self {
            socket,
            signals,
            last_malformed,
            ..
        } = self;
        let stop = async {
            let Some([interrupt, terminate]) = signals else {
                return pending().await;
            };
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        };
        let timer = async {
            let Some(deadline) = deadline else {
                return pending().await;
            };
            tokio::time::sleep_until(deadline.into()).await;
        };
        let receive = async {
            loop {
                let mut bytes = Vec::with_capacity(MAX_MESSAGE);
                let (_, from) = socket.recv_buf_from(&mut bytes).await?;
                match Message::decode(&bytes) {
                    Ok(message) => return Ok(Event::Message(from, message.into(), bytes)),
                    Err(error) => {
                        *last_malformed = Some(format!("{from} sent a malformed message: {error}"))
                    }
                }
            }
        };
        self.runtime.block_on(async {
            tokio::select! { () = stop => Ok(Event::Stop), () = timer => Ok(Event::Timer), event = receive => event }
        })
    }
}

/// A line for the record and one for each locator, each after `indent`.
pub fn describe(record: &Record, indent: &str) -> String {
    let mut text = format!("{indent}{}  ttl {}", record.eid, record.ttl);
    // Writing to a string cannot fail.
    if record.version != 0 {
        let _ = write!(text, "  version {}", record.version);
    }
    if record.authoritative {
        text += "  authoritative";
    }
    if record.is_negative() {
        let _ = write!(text, "  negative: {}", record.action);
    }
    for locator in &record.locators {
        let _ = write!(
            text,
            "\n{indent}  {}  priority {}  weight {}",
            locator.address, locator.priority, locator.weight
        );
        if locator.multicast_priority != u8::MAX {
            let _ = write!(
                text,
                "  multicast {}/{}",
                locator.multicast_priority, locator.multicast_weight
            );
        }
        let flags = [
            (!locator.reachable, "  unreachable"),
            (locator.local, "  local"),
            (locator.probed, "  probed"),
        ];
        text.extend(flags.iter().filter(|(set, _)| *set).map(|(_, name)| *name));
    }
    text + "\n"
}
