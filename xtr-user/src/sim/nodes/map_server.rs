//! The real [`MapServer`], with a store that is a table in memory and writes at once.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{Datagram, Output};
use crate::{
    config,
    control::map_server::{MapServer, Row},
    sim::clock::Clock,
    wire::CONTROL_PORT,
};

pub struct MapServerNode {
    pub server: MapServer,
    settings: config::map_server::MapServer,
    store: BTreeMap<Vec<u8>, Row>,
}

impl MapServerNode {
    pub fn start(settings: config::map_server::MapServer, clock: Clock) -> Self {
        Self {
            server: MapServer::new(&settings, clock.instant(), clock.wall()),
            settings,
            store: BTreeMap::new(),
        }
    }

    /// Starts again from what was stored.
    pub fn restart(&mut self, clock: Clock) -> Result<()> {
        self.server = MapServer::new(&self.settings, clock.instant(), clock.wall());
        (self.store.values()).try_for_each(|row| self.server.adopt(row))
    }

    pub fn step(&mut self, clock: Clock, input: Option<Datagram>, out: &mut Vec<Output>) -> bool {
        let now = clock.instant();
        self.server.advance(now, clock.wall());
        if let Some(Datagram { from, to, payload }) = input {
            let _ = self.server.receive(&payload, from, to.ip(), false);
        } else if self.server.next_deadline().is_some_and(|at| at <= now) {
            self.server.tick();
        } else {
            return false;
        }
        self.write_rows();
        for datagram in self.server.outbox.iter() {
            let usable = self.settings.listen.iter();
            let usable = usable.filter(|own| own.is_ipv4() == datagram.to.is_ipv4());
            if let Some(&own) = usable.min_by_key(|&&own| own != datagram.via) {
                out.push(Output::Datagram(Datagram {
                    from: (own, CONTROL_PORT).into(),
                    to: datagram.to,
                    payload: datagram.payload.into(),
                }));
            }
        }
        self.server.outbox.clear();
        true
    }

    fn write_rows(&mut self) {
        loop {
            let rows = self.server.take_rows();
            if rows.is_empty() {
                return;
            }
            for row in rows {
                match row.value {
                    Some(_) => self.store.insert(row.key.clone(), row),
                    None => self.store.remove(&row.key),
                };
            }
            self.server.rows_written();
        }
    }
}
