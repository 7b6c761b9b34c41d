//! Reading the kernel's events and packets, in the order in which `datapath` reads them.

use xtr_common::{Punt, event, origin};

use super::{inbound::Inbound, outbound::Outbound};
use crate::{
    control::plane::{Arrival, Attachment, Destination, Event, Host, Origin, Port},
    sim::{
        clock::Clock,
        kernel::{Maps, narrow},
    },
    wire::{
        Mac,
        packet::{Packet, PacketNumber},
    },
};

/// The slow ring goes first, but only this many times in a row.
const SLOW_TURNS: u32 = 64;

#[derive(Default)]
pub struct Rings {
    /// The station and time of the packet given out last.
    given: Option<(u32, u64)>,
    turn: u32,
}

impl Rings {
    pub fn next(
        &mut self,
        maps: &mut Maps,
        clock: Clock,
        outbound: &Outbound,
        inbound: &mut Inbound,
    ) -> Option<Event> {
        // Each gives `None` if its ring is empty, and `Some(None)` for a record that means nothing.
        let next_event = |maps: &mut Maps| {
            let event = maps.events.pop_front()?;
            Some(translate(clock, outbound, &event))
        };
        let next_miss = |maps: &mut Maps| {
            let (punt, packet) = maps.misses.pop()?;
            Some(arrival(clock, outbound, &punt, &packet))
        };
        loop {
            if let Some((station, time_ns)) = self.given.take() {
                Inbound::drained(maps, station, time_ns);
            }
            self.turn = (self.turn + 1) % SLOW_TURNS;
            let found = match self.turn {
                0 => next_event(maps),
                1 => next_miss(maps),
                _ => None,
            };
            let found = found.or_else(|| {
                let Some((punt, packet)) = maps.slow.pop() else {
                    inbound.ring_was_empty(maps, clock.kernel_ns());
                    return None;
                };
                self.given = (punt.station != 0).then_some((punt.station, punt.time_ns));
                Some(arrival(clock, outbound, &punt, &packet))
            });
            let found = found.or_else(|| next_event(maps));
            if let Some(event) = found.or_else(|| next_miss(maps))? {
                return Some(event);
            }
        }
    }
}

fn translate(clock: Clock, outbound: &Outbound, event: &xtr_common::Event) -> Option<Event> {
    let host = Host {
        instance: event.instance,
        address: narrow(event.eid),
    };
    let peer = narrow(event.peer);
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
            at: clock.instant_of(event.time_ns)?,
            host,
            tag: event.header[0] as u8,
        },
        event::HEARD => Event::Heard {
            at: clock.instant_of(event.time_ns)?,
            host,
            from: Attachment {
                port: Port(event.port),
                mac: Mac(event.mac),
            },
        },
        _ => return None,
    })
}

fn arrival(clock: Clock, outbound: &Outbound, punt: &Punt, packet: &[u8]) -> Option<Event> {
    let (packet, instance) = (Packet::parse(packet)?, punt.origin.instance);
    let from = Attachment {
        port: Port(punt.origin.port),
        mac: Mac(punt.source_mac),
    };
    let origin = match punt.origin.kind {
        origin::ACCESS => Origin::Access(from),
        origin::TUNNEL | origin::DELIVERED => Origin::Tunnel {
            rloc: narrow(punt.origin.rloc),
            ttl: punt.origin.outer_ttl,
            tos: punt.origin.outer_tos,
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
        at: clock.instant_of(punt.time_ns)?,
        instance,
        origin,
        packet: packet.with_number(PacketNumber::new(punt.origin.number())),
    };
    Some(match punt.remainder_of {
        0 if punt.origin.kind == origin::DELIVERED => Event::Delivered(arrival),
        0 => Event::Packet(arrival),
        set => Event::Remainder(arrival, outbound.remainder(set)),
    })
}
