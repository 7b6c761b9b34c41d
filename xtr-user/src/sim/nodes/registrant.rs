//! A node that only registers: a third party with a path, or a vehicle's GNSS receiver.

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use super::{Datagram, Output};
use crate::{
    config::{peer, position::Position},
    control::{
        position::{Beacon, Reading},
        registrar::{self, Registrar, Settings},
    },
    geo::Fix,
    sim::clock::Clock,
    wire::{Ids, Message, Record},
};

/// It sends from a port of its own choosing, as a client does.
const PORT: u16 = 50_000;

pub struct Registrant {
    address: SocketAddr,
    registrar: Registrar,
    beacon: Option<Beacon>,
    /// Records that have not been given to the registrar yet.
    fresh: Option<Vec<Record>>,
}

impl Registrant {
    /// Keeps these records registered, as `xtr register --merge` does.
    pub fn third_party(
        address: IpAddr,
        servers: Vec<peer::MapServer>,
        ids: Ids,
        records: Vec<Record>,
        clock: Clock,
    ) -> Self {
        Self {
            address: (address, PORT).into(),
            registrar: Registrar::new(Settings::new(servers, ids), clock.wall()),
            beacon: None,
            fresh: Some(records),
        }
    }

    /// The `[position]` role.
    pub fn receiver(address: IpAddr, position: Position, ids: Ids, clock: Clock) -> Self {
        let settings = Settings {
            period: (position.ttl / 3).min(Duration::from_mins(1)),
            use_ttl: true,
            ..Settings::new(position.map_servers.clone(), ids)
        };
        Self {
            address: (address, PORT).into(),
            registrar: Registrar::new(settings, clock.wall()),
            beacon: Some(Beacon::new(position)),
            fresh: None,
        }
    }

    pub fn on_fix(&mut self, clock: Clock, fix: Fix) {
        if let Some(beacon) = &mut self.beacon {
            let reading = Reading {
                fix: Some(fix),
                ..Reading::default()
            };
            beacon.on_reading(clock.instant(), reading);
        }
    }

    pub fn next_deadline(&self, clock: Clock) -> Option<Instant> {
        let beacon = self.beacon.as_ref();
        let beacon = beacon.and_then(|beacon| beacon.next_deadline(clock.instant()));
        beacon
            .into_iter()
            .chain(self.registrar.next_deadline())
            .min()
    }

    pub fn step(&mut self, clock: Clock, input: Option<Datagram>, out: &mut Vec<Output>) -> bool {
        let now = clock.instant();
        let changed = || self.beacon.as_mut()?.changed_records(now);
        let output = if let Some(Datagram { from, payload, .. }) = input {
            let message = Message::decode(&payload).ok();
            message.and_then(|message| self.registrar.on_message(now, from, &message, &payload))
        } else if let Some(records) = self.fresh.take().or_else(changed) {
            let merged = records.into_iter().map(|record| (record, true));
            Some(self.registrar.replace_all(now, merged))
        } else if self.registrar.next_deadline().is_some_and(|at| at <= now) {
            Some(self.registrar.on_timer(now))
        } else {
            return false;
        };
        let registrar::Output { datagrams, .. } = output.unwrap_or_default();
        let from = self.address;
        let send = |(to, payload)| Output::Datagram(Datagram { from, to, payload });
        out.extend(datagrams.into_iter().map(send));
        true
    }
}
