//! Flows of numbered UDP packets, and the record of what became of each packet.

use std::{collections::BTreeMap, fmt, net::IpAddr, time::Duration};

use super::{
    HostId,
    kernel::parse::{self, UDP, array, be16, put},
};
use crate::wire::{
    DATA_PORT,
    packet::{DEFAULT_TTL, Packet, transport_checksum},
};

/// A flow is known by its UDP port, which counts from here.
const FIRST_PORT: u16 = 10_000;
const UDP_LEN: usize = 40;

/// Identical packets differ only in their TTL, by which no router can name a packet, since it changes
/// on the way. It carries the packet's number modulo `TTL_CYCLE`, in steps that outlast the hops.
const TTL_CYCLE: u32 = 28;
const TTL_STEP: u32 = 8;
const LEAST_TTL: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowId(pub(super) usize);

/// Packets at a steady rate from one host to another.
#[derive(Clone, Debug)]
pub struct Flow {
    pub from: HostId,
    pub to: HostId,
    /// The multicast group that the packets are addressed to, in place of the host.
    pub group: Option<IpAddr>,
    pub start: Duration,
    pub interval: Duration,
    pub count: u32,
    pub dscp: u8,
    /// Every packet has the same bytes, as a keep-alive has.
    pub identical: bool,
}

impl Flow {
    /// `count` unicast packets, `rate` a second.
    pub fn new(from: HostId, to: HostId, start: Duration, rate: u32, count: u32) -> Self {
        Self {
            from,
            to,
            group: None,
            start,
            interval: Duration::from_secs(1) / rate,
            count,
            dscp: 0,
            identical: false,
        }
    }

    fn sent_at(&self, number: u32) -> Duration {
        self.start + self.interval * number
    }
}

/// What became of the packets of one or more flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub sent: u64,
    pub lost: u64,
    /// Packets that first arrived after a later one of the same sender and DSCP.
    pub reordered: u64,
    pub duplicates: u64,
    /// Tunnel packets that were sent to RSUs.
    pub copies: u64,
    /// The longest that a packet took to arrive.
    pub longest_wait: Duration,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            sent: self.sent + other.sent,
            lost: self.lost + other.lost,
            reordered: self.reordered + other.reordered,
            duplicates: self.duplicates + other.duplicates,
            copies: self.copies + other.copies,
            longest_wait: self.longest_wait.max(other.longest_wait),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    Lost,
    Reordered,
}

/// A packet that did not arrive as it should.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    pub sent_at: Duration,
    pub packet: Numbered,
    pub kind: FaultKind,
}

/// Names one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Numbered {
    pub flow: FlowId,
    pub number: u32,
}

impl fmt::Display for Numbered {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "packet {}:{}", self.flow.0, self.number)
    }
}

/// What is known of one packet that was sent.
#[derive(Clone, Copy, Default)]
struct Fate {
    arrived: bool,
    reordered: bool,
    copies: u8,
}

struct Record {
    flow: Flow,
    source: IpAddr,
    destination: IpAddr,
    fates: Vec<Fate>,
    arrived: u32,
    /// The number after the highest that has arrived.
    expected: u32,
    /// When each duplicate arrived.
    duplicates: Vec<Duration>,
    longest_wait: Duration,
}

#[derive(Default)]
pub struct Traffic {
    records: Vec<Record>,
    /// By sender, receiver and DSCP: when the newest packet that has arrived was sent.
    newest: BTreeMap<(HostId, HostId, u8), Duration>,
}

impl Traffic {
    pub fn add(&mut self, flow: Flow, source: IpAddr, receiver: IpAddr) -> FlowId {
        self.records.push(Record {
            source,
            destination: flow.group.unwrap_or(receiver),
            fates: Vec::with_capacity(flow.count as usize),
            arrived: 0,
            expected: 0,
            duplicates: Vec::new(),
            longest_wait: Duration::ZERO,
            flow,
        });
        FlowId(self.records.len() - 1)
    }

    pub fn flow(&self, id: FlowId) -> &Flow {
        &self.records[id.0].flow
    }

    /// When a flow's next packet is due; `None` after its last.
    pub fn next_due(&self, id: FlowId) -> Option<Duration> {
        let Record { flow, fates, .. } = &self.records[id.0];
        let number = fates.len() as u32;
        (number < flow.count).then(|| flow.sent_at(number))
    }

    /// Makes a flow's next packet. `None` if its two ends are of different families.
    pub fn send(&mut self, id: FlowId) -> Option<Packet> {
        let record = &mut self.records[id.0];
        let number = record.fates.len() as u32;
        record.fates.push(Fate::default());
        let mut udp = [0; UDP_LEN];
        let port = FIRST_PORT + id.0 as u16;
        let header = [port, port, UDP_LEN as u16].map(u16::to_be_bytes);
        put(&mut udp, 0, header.as_flattened());
        let mut ttl = DEFAULT_TTL;
        if record.flow.identical {
            ttl = (LEAST_TTL + (number % TTL_CYCLE + 1) * TTL_STEP - 1) as u8;
        } else {
            put(&mut udp, 8, &number.to_be_bytes());
        }
        let sum = transport_checksum(record.source, record.destination, UDP, &udp);
        put(&mut udp, 6, &sum);
        let mut packet = Packet::new(record.source, record.destination, UDP, &udp)?;
        packet.rewrite(ttl, record.flow.dscp << 2);
        Some(packet)
    }

    /// Which packet of a flow an IP packet is, or carries in a tunnel.
    pub fn identify(&self, ip: &[u8]) -> Option<Numbered> {
        let packet = parse::any_packet(ip, 0).filter(|packet| packet.protocol == UDP)?;
        let udp = ip.get(packet.header()..)?;
        let port = be16(udp, 2)?;
        if port == DATA_PORT {
            return self.identify(udp.get(16..)?);
        }
        let flow = FlowId(port.checked_sub(FIRST_PORT)?.into());
        let record = self.records.get(flow.0)?;
        let number = if record.flow.identical {
            let first = u32::from(packet.ttl).checked_sub(LEAST_TTL)? / TTL_STEP;
            let candidates = (first..record.fates.len() as u32).step_by(TTL_CYCLE as usize);
            candidates.min_by_key(|number| number.abs_diff(record.expected))?
        } else {
            u32::from_be_bytes(array(udp, 8)?)
        };
        Some(Numbered { flow, number })
    }

    /// Counts a copy that is on its way to an RSU.
    pub fn count_copy(&mut self, packet: Numbered) {
        let fate = &mut self.records[packet.flow.0].fates[packet.number as usize];
        fate.copies = fate.copies.saturating_add(1);
    }

    /// Notes that a packet has reached its receiver, and says how.
    pub fn arrive(&mut self, now: Duration, packet: Numbered) -> &'static str {
        let record = &mut self.records[packet.flow.0];
        let fate = &mut record.fates[packet.number as usize];
        if std::mem::replace(&mut fate.arrived, true) {
            record.duplicates.push(now);
            return " again";
        }
        let (flow, sent_at) = (&record.flow, record.flow.sent_at(packet.number));
        record.arrived += 1;
        record.expected = record.expected.max(packet.number + 1);
        record.longest_wait = record.longest_wait.max(now - sent_at);
        let newest = self.newest.entry((flow.from, flow.to, flow.dscp));
        let newest = newest.or_default();
        fate.reordered = sent_at < *newest;
        *newest = sent_at.max(*newest);
        if fate.reordered { " OUT OF ORDER" } else { "" }
    }

    pub fn is_complete(&self, id: FlowId) -> bool {
        let record = &self.records[id.0];
        record.arrived == record.flow.count
    }

    /// A packet that is still on its way counts as lost.
    pub fn tally(&self, id: FlowId) -> Tally {
        let record = &self.records[id.0];
        let sum = |count: fn(&Fate) -> u8| record.fates.iter().map(count).map(u64::from).sum();
        Tally {
            sent: record.fates.len() as u64,
            lost: sum(|fate| (!fate.arrived).into()),
            reordered: sum(|fate| fate.reordered.into()),
            duplicates: record.duplicates.len() as u64,
            copies: sum(|fate| fate.copies),
            longest_wait: record.longest_wait,
        }
    }

    pub fn faults(&self, flow: FlowId) -> impl Iterator<Item = Fault> {
        let record = &self.records[flow.0];
        (0..).zip(&record.fates).filter_map(move |(number, fate)| {
            let kind = match fate {
                Fate { arrived: false, .. } => FaultKind::Lost,
                Fate { reordered, .. } if *reordered => FaultKind::Reordered,
                _ => return None,
            };
            Some(Fault {
                sent_at: record.flow.sent_at(number),
                packet: Numbered { flow, number },
                kind,
            })
        })
    }

    /// When each duplicate arrived.
    pub fn duplicates(&self, id: FlowId) -> &[Duration] {
        &self.records[id.0].duplicates
    }

    /// How many copies of each packet were sent to RSUs.
    pub fn copies(&self, id: FlowId) -> impl Iterator<Item = u8> {
        self.records[id.0].fates.iter().map(|fate| fate.copies)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duplicate_does_not_hide_a_loss_even_among_identical_packets() {
        for identical in [false, true] {
            let mut traffic = Traffic::default();
            let mut flow = Flow::new(HostId(0), HostId(1), Duration::ZERO, 10, 100);
            flow.identical = identical;
            let id = traffic.add(flow, [10, 1, 0, 2].into(), [10, 2, 0, 2].into());
            let packets: Vec<_> = (0..100).filter_map(|_| traffic.send(id)).collect();
            let order = (0..40).chain([39, 41, 43, 42]).chain(44..100);
            for mut packet in order.map(|number| packets[number].clone()) {
                assert_eq!(packet.digest() == packets[40].digest(), identical);
                packet.rewrite(packet.ttl - 3, 0);
                let packet = traffic.identify(packet.bytes()).unwrap();
                traffic.arrive(Duration::from_secs(10), packet);
            }
            let tally = traffic.tally(id);
            assert_eq!((tally.lost, tally.reordered, tally.duplicates), (1, 1, 1));
            let faults = traffic.faults(id).map(|it| (it.packet.number, it.kind));
            assert!(faults.eq([(40, FaultKind::Lost), (42, FaultKind::Reordered)]));
        }
    }
}
