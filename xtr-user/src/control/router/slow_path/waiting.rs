//! The packets that wait for a mapping, or for a lost vehicle to be found.

use std::collections::BTreeMap;

use crate::{
    control::{
        plane::{Arrival, CohortId},
        router::key::Key,
    },
    wire::IpEid,
};

/// The most memory that one queue may take, and that all may take together.
const MAX_BYTES_EACH: usize = 1 << 20;
const MAX_BYTES: usize = 8 << 20;

/// What a queue of packets waits for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Awaited {
    Mapping(Key),
    Position(CohortId),
}

struct Queue {
    /// Its key in `Waiting::by_age`.
    serial: u64,
    bytes: usize,
    packets: Vec<Arrival>,
}

#[derive(Default)]
pub struct Waiting {
    queues: BTreeMap<Awaited, Queue>,
    by_age: BTreeMap<u64, Awaited>,
    bytes: usize,
}

impl Waiting {
    /// Returns how many packets were dropped. When all is full, the oldest queue goes: a real miss
    /// is answered soon, so what has waited longest is most likely a scan.
    pub fn push(&mut self, awaited: Awaited, arrival: Arrival) -> usize {
        let queue = self.queues.entry(awaited).or_insert_with_key(|awaited| {
            let serial = self.by_age.last_key_value().map_or(0, |(last, _)| last + 1);
            self.by_age.insert(serial, awaited.clone());
            Queue {
                serial,
                bytes: 0,
                packets: Vec::with_capacity(1),
            }
        });
        let cost = arrival.footprint();
        if queue.bytes + cost > MAX_BYTES_EACH {
            return 1;
        }
        queue.bytes += cost;
        queue.packets.push(arrival);
        self.bytes += cost;
        let mut dropped = 0;
        while self.bytes > MAX_BYTES
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            dropped += self.take(&oldest).len();
        }
        dropped
    }

    pub fn take(&mut self, awaited: &Awaited) -> Vec<Arrival> {
        let Some(queue) = self.queues.remove(awaited) else {
            return Vec::new();
        };
        self.by_age.remove(&queue.serial);
        self.bytes -= queue.bytes;
        queue.packets
    }

    /// Takes what waits for this key or, if it is a prefix, for any host in it.
    pub fn take_within(&mut self, key: &Key) -> Vec<Arrival> {
        let Some(IpEid { instance, prefix }) = key.ip() else {
            return self.take(&Awaited::Mapping(key.clone()));
        };
        let [first, last] = [prefix.network(), prefix.broadcast()]
            .map(|end| Awaited::Mapping(Key::prefix(IpEid::host(instance, end))));
        let found: Vec<_> = self
            .queues
            .range(first..=last)
            .map(|(awaited, _)| awaited.clone())
            .collect();
        found
            .iter()
            .flat_map(|awaited| self.take(awaited))
            .collect()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
