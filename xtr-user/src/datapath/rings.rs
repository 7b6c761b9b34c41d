//! Reading the kernel's events, packets and counters.

use std::os::fd::{AsRawFd, RawFd};

use anyhow::Result;
use aya::maps::{MapData, PerCpuArray, RingBuf};
use xtr_common::{Counters, Outcome, Punt, event, origin};

use super::{
    eids::narrow, environment::Environment, inbound::Inbound, outbound::Outbound,
    programs::Programs, shared::Plain,
};
use crate::{
    control::plane::{Arrival, Attachment, Destination, Event, Host, Origin, Port},
    wire::{
        Mac,
        packet::{Packet, PacketNumber},
    },
};

/// A record that waited longer than this, because no controller was running, is no longer acted on.
const MAX_AGE_NS: u64 = 2_000_000_000;
/// The slow ring is read first, so that held packets are known before their station is heard. Once in
/// this many turns each other ring goes first, so that a flood on the slow path cannot starve it.
const TURNS: u32 = 64;

/// Owns the three rings from the kernel, and the counters.
pub struct Rings {
    events: RingBuf<MapData>,
    misses: RingBuf<MapData>,
    slow: RingBuf<MapData>,
    counters: PerCpuArray<MapData, Plain<Counters>>,
    logger: Option<aya_log::EbpfLogger<&'static dyn log::Log>>,
    /// The station and time of the packet that was returned last. By the next call the controller has
    /// dealt with it, and the kernel is told so.
    last_for_station: Option<(u32, u64)>,
    turn: u32,
}

/// What came of reading one record from a ring.
enum Record {
    Event(Event),
    /// The record is too old, is damaged, or names what no longer exists.
    Void,
}

impl From<Option<Event>> for Record {
    fn from(event: Option<Event>) -> Self {
        event.map_or(Self::Void, Self::Event)
    }
}

/// Takes a ring's next record. Its packet is `None` if that does not parse.
fn take_punt(ring: &mut RingBuf<MapData>) -> Option<(Punt, Option<Packet>)> {
    let record = ring.next()?;
    let (punt, bytes) = record.split_at_checked(size_of::<Punt>())?;
    Some((bytemuck::pod_read_unaligned(punt), Packet::parse(bytes)))
}

impl Rings {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            events: programs.map("xtr_events")?.try_into()?,
            misses: programs.map("xtr_misses")?.try_into()?,
            slow: programs.map("xtr_slow")?.try_into()?,
            counters: programs.map("xtr_counters")?.try_into()?,
            logger: programs.logger.take(),
            last_for_station: None,
            turn: 0,
        })
    }

    pub fn descriptors(&self) -> Vec<RawFd> {
        let rings = [&self.events, &self.misses, &self.slow].map(AsRawFd::as_raw_fd);
        rings
            .into_iter()
            .chain(self.logger.as_ref().map(AsRawFd::as_raw_fd))
            .collect()
    }

    /// The count of each outcome, summed over the CPUs.
    pub fn counters(&self) -> Vec<(Outcome, u64)> {
        let cpus: Vec<Counters> = self
            .counters
            .get(&0, 0)
            .iter()
            .flat_map(|cpus| cpus.iter().map(|cpu| cpu.0))
            .collect();
        let total = |outcome: Outcome| {
            cpus.iter()
                .copied()
                .filter_map(|mut cpu| cpu.at(outcome as usize).copied())
                .sum()
        };
        Outcome::ALL
            .iter()
            .map(|&outcome| (outcome, total(outcome)))
            .collect()
    }

    /// The next event from any ring, or `None` once all are empty.
    pub fn next(
        &mut self,
        env: &mut Environment,
        outbound: &Outbound,
        inbound: &mut Inbound,
    ) -> Option<Event> {
        if let Some(logger) = &mut self.logger {
            logger.flush();
        }
        loop {
            if let Some((station, time_ns)) = self.last_for_station.take() {
                inbound.drained(station, time_ns);
            }
            self.turn = (self.turn + 1) % TURNS;
            let found = match self.turn {
                0 => self.next_event(env, outbound),
                1 => self.next_miss(env, outbound),
                _ => None,
            };
            let found = found.or_else(|| self.next_slow(env, outbound, inbound));
            if let Record::Event(event) = found
                .or_else(|| self.next_event(env, outbound))
                .or_else(|| self.next_miss(env, outbound))?
            {
                return Some(event);
            }
        }
    }

    /// Returns `None` if the ring is empty, as the two below do.
    fn next_slow(
        &mut self,
        env: &mut Environment,
        outbound: &Outbound,
        inbound: &mut Inbound,
    ) -> Option<Record> {
        let now = env.clock.now_ns();
        let Some((punt, packet)) = take_punt(&mut self.slow) else {
            inbound.ring_was_empty(now);
            return None;
        };
        self.last_for_station = (punt.station != 0).then_some((punt.station, punt.time_ns));
        Some(read_punt(env, outbound, &punt, packet).into())
    }

    fn next_miss(&mut self, env: &mut Environment, outbound: &Outbound) -> Option<Record> {
        take_punt(&mut self.misses)
            .map(|(punt, packet)| read_punt(env, outbound, &punt, packet).into())
    }

    fn next_event(&mut self, env: &Environment, outbound: &Outbound) -> Option<Record> {
        let event = bytemuck::try_pod_read_unaligned(&self.events.next()?).ok();
        Some(
            event
                .and_then(|event| read_event(env, outbound, &event))
                .into(),
        )
    }
}

/// Turns the kernel's event into the router's.
fn read_event(env: &Environment, outbound: &Outbound, event: &xtr_common::Event) -> Option<Event> {
    let (host, peer) = (
        Host {
            instance: event.instance,
            address: narrow(event.eid),
        },
        narrow(event.peer),
    );
    if event.time_ns != 0 && env.clock.now_ns() > event.time_ns + MAX_AGE_NS {
        return None;
    }
    Some(match event.kind {
        event::MOVED => Event::Moved(outbound.cohort_at(event.cohort)?, peer),
        event::ACTIVE => Event::Active(outbound.cohort_at(event.cohort)?),
        event::USED => Event::Used(Destination::of(host.instance, peer, host.address)),
        event::HEADER => Event::Header {
            rloc: peer,
            source: host,
            header: event.header,
        },
        event::ANSWERED => Event::Answered {
            at: env.clock.instant(event.time_ns)?,
            host,
            tag: event.header[0] as u8,
        },
        event::HEARD => Event::Heard {
            at: env.clock.instant(event.time_ns)?,
            host,
            from: Attachment {
                port: Port(event.port),
                mac: Mac(event.mac),
            },
        },
        _ => return None,
    })
}

/// Turns a packet from the kernel into the router's event, or counts why it is dropped.
fn read_punt(
    env: &mut Environment,
    outbound: &Outbound,
    punt: &Punt,
    packet: Option<Packet>,
) -> Option<Event> {
    let packet = env.faults.check(
        "bad_checksum",
        packet.ok_or("dropped a packet whose IP header is damaged"),
    )?;
    if env.clock.now_ns() > punt.time_ns + MAX_AGE_NS {
        if punt.origin.kind == origin::DELIVERED {
            return None;
        }
        env.faults.note(
            "too_late",
            "dropped a packet that had waited two seconds for the controller",
        );
        return None;
    }
    let xtr_common::Origin {
        instance,
        kind,
        port,
        outer_ttl,
        outer_tos,
        rloc,
        ..
    } = punt.origin;
    let from = Attachment {
        port: Port(port),
        mac: Mac(punt.source_mac),
    };
    let origin = match kind {
        origin::ACCESS => Origin::Access(from),
        origin::TUNNEL | origin::DELIVERED => Origin::Tunnel {
            rloc: narrow(rloc),
            ttl: outer_ttl,
            tos: outer_tos,
        },
        origin::MEMBERSHIP => {
            return Some(Event::Membership {
                instance,
                from,
                packet,
            });
        }
        _ => return Some(Event::UnderlayError(packet)),
    };
    let arrival = Arrival {
        at: env.clock.instant(punt.time_ns)?,
        instance,
        origin,
        packet: packet.with_number(PacketNumber::new(punt.origin.number())),
    };
    Some(match punt.remainder_of {
        0 if kind == origin::DELIVERED => Event::Delivered(arrival),
        0 => Event::Packet(arrival),
        set => Event::Remainder(arrival, outbound.sets.remainder(set)),
    })
}
