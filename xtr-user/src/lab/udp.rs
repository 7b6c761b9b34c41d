//! Numbered UDP, and what became of it.

use std::{
    io::ErrorKind,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle, sleep},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use socket2::SockRef;

use super::{Datagram, Netns, Pace, sys, wait_until};

/// Datagrams numbered from here up only try the path, and are not counted.
const PROBE: u64 = 1 << 63;
/// The most that one flow sends.
const LIMIT: u64 = 1 << 28;

/// With several receivers, each count is the sum over them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    pub sent: u64,
    pub lost: u64,
    pub duplicates: u64,
    /// First copies that came after a later datagram for the same address.
    pub reordered: u64,
}

impl Tally {
    /// Everything arrived, once and in order.
    pub fn is_perfect(&self) -> bool {
        self.sent > 0 && self.lost + self.duplicates + self.reordered == 0
    }
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            sent: self.sent + other.sent,
            lost: self.lost + other.lost,
            duplicates: self.duplicates + other.duplicates,
            reordered: self.reordered + other.reordered,
        }
    }
}

/// What one receiver has seen. Datagram `n` goes to address `n % lanes`.
struct Ledger {
    seen: Vec<bool>,
    highest: Vec<u64>,
    probed: Vec<bool>,
    arrived: u64,
    duplicates: u64,
    reordered: u64,
}

impl Ledger {
    fn new(lanes: usize) -> Self {
        Self {
            seen: Vec::new(),
            highest: vec![0; lanes],
            probed: vec![false; lanes],
            arrived: 0,
            duplicates: 0,
            reordered: 0,
        }
    }

    fn record(&mut self, number: u64) {
        let index = (number & !PROBE) as usize;
        let lane = index % self.highest.len();
        if number >= PROBE {
            self.probed[lane] = true;
            return;
        }
        self.seen.resize(self.seen.len().max(index + 1), false);
        if std::mem::replace(&mut self.seen[index], true) {
            self.duplicates += 1;
            return;
        }
        self.arrived += 1;
        self.reordered += u64::from(number < self.highest[lane]);
        self.highest[lane] = self.highest[lane].max(number);
    }
}

/// Numbered datagrams from one namespace to others. Nothing moves unless a method is called.
pub struct UdpFlow {
    source: UdpSocket,
    targets: Vec<SocketAddr>,
    sinks: Vec<(UdpSocket, Ledger)>,
    payload: Vec<u8>,
    sent: u64,
}

impl UdpFlow {
    /// To `address`, which `to` has; or to a multicast group, which `to` joins.
    pub fn new(from: &Netns, to: &Netns, address: &str) -> Result<Self> {
        Self::spread(from, &[to], &[address.parse()?])
    }

    /// To each of `addresses` in turn. Every one of `receivers` should get every datagram.
    pub fn spread(from: &Netns, receivers: &[&Netns], addresses: &[IpAddr]) -> Result<Self> {
        static FLOWS: AtomicU16 = AtomicU16::new(0);
        let port = 10_000 + FLOWS.fetch_add(1, Relaxed) % 20_000;
        let first = *addresses.first().context("a flow needs an address")?;
        let any: IpAddr = match first {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let source = from.run(|| Ok(UdpSocket::bind((any, 0))?))?;
        source.set_nonblocking(true)?;
        match first {
            IpAddr::V4(_) => source.set_multicast_ttl_v4(64)?,
            IpAddr::V6(_) => SockRef::from(&source).set_multicast_hops_v6(64)?,
        }
        let sink = |netns: &&Netns| {
            let socket = netns.run(|| Ok(UdpSocket::bind((any, port))?))?;
            socket.set_nonblocking(true)?;
            sys::deepen(&socket)?;
            for group in addresses.iter().filter(|a| a.is_multicast()) {
                match group {
                    IpAddr::V4(group) => socket.join_multicast_v4(group, &Ipv4Addr::UNSPECIFIED)?,
                    IpAddr::V6(group) => socket.join_multicast_v6(group, 0)?,
                }
            }
            Ok((socket, Ledger::new(addresses.len())))
        };
        Ok(Self {
            source,
            targets: addresses.iter().map(|&a| (a, port).into()).collect(),
            sinks: receivers.iter().map(sink).collect::<Result<_>>()?,
            payload: (0..64).collect(),
            sent: 0,
        })
    }

    /// Sets the size of the UDP payload, which is at least 8 bytes.
    pub fn with_size(mut self, bytes: usize) -> Self {
        self.payload = (0..bytes.max(8)).map(|i| i as u8).collect();
        self
    }

    /// Marks the datagrams with a code point of differentiated services (RFC 2474).
    pub fn with_dscp(self, dscp: u8) -> Result<Self> {
        let (socket, class) = (SockRef::from(&self.source), u32::from(dscp) << 2);
        match self.targets[0] {
            SocketAddr::V4(_) => socket.set_tos_v4(class)?,
            SocketAddr::V6(_) => socket.set_tclass_v6(class)?,
        }
        Ok(self)
    }

    /// Sends uncounted datagrams until one has reached every receiver at every address.
    pub fn warmed_up(mut self) -> Result<Self> {
        let what = format!("a first packet to reach {}", self.targets[0].ip());
        wait_until(&what, || self.probe())?;
        Ok(self)
    }

    /// One round of warming up; true if no more is needed.
    pub(crate) fn probe(&mut self) -> Result<bool> {
        self.receive()?;
        let cold = |lane: &usize| self.sinks.iter().any(|(_, seen)| !seen.probed[*lane]);
        // A few at a time, so that no queue on the way overflows.
        let cold: Vec<_> = (0..self.targets.len()).filter(cold).take(100).collect();
        for &lane in &cold {
            self.transmit(PROBE | lane as u64);
        }
        Ok(cold.is_empty())
    }

    /// Sends an uncounted datagram to the first address, warm or not.
    pub(super) fn nudge(&mut self) {
        self.transmit(PROBE);
    }

    /// Sends the next datagram.
    pub fn send(&mut self) -> Result<()> {
        ensure!(self.sent < LIMIT, "a flow ends after {LIMIT} datagrams");
        self.transmit(self.sent);
        self.sent += 1;
        Ok(())
    }

    fn transmit(&mut self, number: u64) {
        self.payload[..8].copy_from_slice(&number.to_be_bytes());
        let target = self.targets[(number & !PROBE) as usize % self.targets.len()];
        // A datagram that the network refuses is lost like any other.
        self.source.send_to(&self.payload, target).ok();
    }

    /// Takes in what has arrived, and says whether there was anything.
    pub fn receive(&mut self) -> Result<bool> {
        let mut buffer = vec![0; self.payload.len() + 1];
        let mut any = false;
        for (socket, ledger) in &mut self.sinks {
            loop {
                let got = match socket.recv(&mut buffer) {
                    Ok(length) => &buffer[..length],
                    Err(e) if e.kind() == ErrorKind::WouldBlock => break,
                    Err(e) => return Err(e.into()),
                };
                let number = got
                    .split_first_chunk()
                    .filter(|(_, rest)| *rest == &self.payload[8..])
                    .map(|(number, _)| u64::from_be_bytes(*number))
                    .filter(|&number| number < self.sent || number >= PROBE);
                ledger.record(number.context("a datagram was damaged on its way")?);
                any = true;
            }
        }
        Ok(any)
    }

    /// Whether a captured datagram is one that this flow counts.
    pub fn counts(&self, datagram: &Datagram) -> bool {
        self.number_of(datagram).is_some()
    }

    pub(super) fn number_of(&self, datagram: &Datagram) -> Option<u64> {
        let number = u64::from_be_bytes(*datagram.payload.first_chunk()?);
        (datagram.to.port() == self.targets[0].port() && number < PROBE).then_some(number)
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// The counts so far; what is still on its way shows as lost.
    pub fn tally(&self) -> Tally {
        let of = |(_, ledger): &(_, Ledger)| Tally {
            sent: self.sent,
            lost: self.sent - ledger.arrived,
            duplicates: ledger.duplicates,
            reordered: ledger.reordered,
        };
        (self.sinks.iter().map(of)).fold(Tally::default(), |sum, one| sum + one)
    }

    /// The numbers of the datagrams that some receiver lacks.
    pub fn missing(&self) -> impl Iterator<Item = u64> {
        (0..self.sent).filter(|&number| {
            let lacks = |(_, ledger): &(_, Ledger)| ledger.seen.get(number as usize) != Some(&true);
            self.sinks.iter().any(lacks)
        })
    }

    /// Receives until the path is quiet: briefly if all is there, for a second if not.
    pub fn finish(&mut self) -> Result<Tally> {
        let mut quiet = 0;
        while quiet < if self.tally().lost == 0 { 5 } else { 200 } {
            sleep(Duration::from_millis(5));
            quiet = if self.receive()? { 0 } else { quiet + 1 };
        }
        Ok(self.tally())
    }

    /// Sends `count` datagrams at `rate` a second, and finishes.
    pub fn run(&mut self, count: u64, rate: u32) -> Result<Tally> {
        let mut pace = Pace::per_second(rate);
        for _ in 0..count {
            pace.wait();
            self.send()?;
            self.receive()?;
        }
        self.finish()
    }

    /// Sends `rate` datagrams a second from another thread, until stopped or dropped.
    pub fn spawn(mut self, rate: u32) -> RunningFlow {
        let shared = Arc::new((AtomicBool::new(false), AtomicU64::new(0)));
        let state = shared.clone();
        let thread = thread::spawn(move || {
            let (stop, sent) = &*state;
            let mut pace = Pace::per_second(rate);
            while !stop.load(Relaxed) {
                pace.wait();
                self.send()?;
                self.receive()?;
                sent.store(self.sent, Relaxed);
            }
            self.finish()
        });
        RunningFlow {
            shared,
            thread: Some(thread),
        }
    }
}

/// A flow in the background.
pub struct RunningFlow {
    shared: Arc<(AtomicBool, AtomicU64)>,
    thread: Option<JoinHandle<Result<Tally>>>,
}

impl RunningFlow {
    /// Waits until `count` more datagrams have been sent.
    pub fn let_pass(&self, count: u64) -> Result<()> {
        let sent = || self.shared.1.load(Relaxed);
        let goal = sent() + count;
        let what = format!("{count} datagrams to be sent");
        wait_until(&what, || Ok(sent() >= goal))
    }

    pub fn stop(mut self) -> Result<Tally> {
        self.shared.0.store(true, Relaxed);
        let ended = self.thread.take().and_then(|thread| thread.join().ok());
        ended.context("the flow's thread panicked")?
    }
}

impl Drop for RunningFlow {
    fn drop(&mut self) {
        self.shared.0.store(true, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_duplicates_from_late_datagrams_and_ignores_probes() {
        let mut ledger = Ledger::new(1);
        for number in [PROBE, 0, 2, 1, 2, 0, 5] {
            ledger.record(number);
        }
        let counts = (ledger.arrived, ledger.duplicates, ledger.reordered);
        assert_eq!(counts, (4, 2, 1));
    }

    #[test]
    fn order_is_per_address() {
        let mut ledger = Ledger::new(2);
        for number in [1, 3, 0, 4, 2] {
            ledger.record(number);
        }
        assert_eq!(ledger.reordered, 1);
    }
}
