//! The Map-Server and Map-Resolver (RFC 9301, 9303, 9437, 8378), as a state machine.
//!
//! The daemon sets the time with [`MapServer::advance`], feeds in datagrams, and then empties the
//! [`Outbox`] and takes the rows that are to be stored. Nothing here scans a table or waits.

mod counters;
mod index;
mod journal;
mod key;
mod lookup;
mod mapping;
mod merge;
mod notify;
mod outbox;
mod prefix;
mod register;
mod replay;
mod report;
mod request;
mod rows;
mod shards;
mod sites;
mod subscribe;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use smallvec::SmallVec;

pub use counters::{Counter, Counters};
pub use outbox::{Outbox, Outgoing};
pub use rows::Row;

use crate::{
    config::map_server as config,
    geo::Location,
    wire::{Address, DecodeError, EncodeError, Message, auth::Key as Secret, kind},
};

/// Timers of each kind that one call to [`MapServer::tick`] serves, so that replies go on between.
const TICK_BUDGET: usize = 128;

/// Milliseconds since the server started.
type Millis = u64;

fn millis(duration: Duration) -> Millis {
    duration.as_millis() as Millis
}

/// A batch of this many needs no large allocation, each of which makes glibc tidy its heap.
const USUAL_BATCH: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    Handled,
    /// For the tunnel router at the same address.
    ForRouter,
}

pub struct MapServer {
    pub outbox: Outbox,
    pub counters: Counters,
    settings: config::MapServer,
    started: Instant,
    now: Millis,
    /// Microseconds since 1970.
    wall: u64,
    sites: sites::Sites,
    table: mapping::Table,
    nonces: replay::Nonces,
    subscriptions: subscribe::Subscriptions,
    pending: notify::Pending,
    journal: journal::Journal,
    rejections: report::Rejections,
    limiter: request::Limiter,
    orders: merge::Orders,
    learnt: Arc<BTreeMap<IpAddr, Location>>,
    /// The slots below this have not been checked against the sites since the last reload.
    unreviewed: shards::Slot,
    /// What is wrong with the store, and when it last recovered.
    trouble: Option<String>,
    mended: Option<Millis>,
}

impl MapServer {
    pub fn new(settings: &config::MapServer, now: Instant, wall: SystemTime) -> Self {
        let mut server = Self {
            outbox: Outbox::default(),
            counters: Counters::default(),
            settings: settings.clone(),
            started: now,
            now: 0,
            wall: 0,
            sites: Default::default(),
            table: Default::default(),
            nonces: Default::default(),
            subscriptions: Default::default(),
            pending: Default::default(),
            journal: journal::Journal::new(&settings.store()),
            rejections: Default::default(),
            limiter: Default::default(),
            orders: Default::default(),
            learnt: Arc::default(),
            unreviewed: 0,
            trouble: None,
            mended: None,
        };
        server.sites.configure(settings);
        server.advance(now, wall);
        server
    }

    /// Keeps every registration that the new sites allow.
    pub fn reload(&mut self, settings: &config::MapServer) -> Result<(), &'static str> {
        if (&settings.listen, settings.store()) != (&self.settings.listen, self.settings.store()) {
            return Err("listen, persist and etcd cannot change while xtr runs; restart it");
        }
        if settings.sites != self.settings.sites {
            self.unreviewed = self.table.mappings.end();
        }
        self.sites.configure(settings);
        self.settings = settings.clone();
        Ok(())
    }

    /// Timers run on `now`; `wall` only orders the writes of several servers.
    pub fn advance(&mut self, now: Instant, wall: SystemTime) {
        self.now = millis(now.saturating_duration_since(self.started)).max(self.now);
        let since_1970 = wall.duration_since(SystemTime::UNIX_EPOCH);
        self.wall = since_1970.map_or(0, |since| since.as_micros() as u64);
    }

    fn stamp(&self) -> u64 {
        self.wall
    }

    /// Takes a datagram that came to `via`, where a tunnel router listens too if `beside_router`.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        from: SocketAddr,
        via: IpAddr,
        beside_router: bool,
    ) -> Verdict {
        self.take(bytes, Message::decode(bytes), from, via, beside_router)
    }

    /// As [`Self::receive`] for each, but faster. `for_router` gets those with that verdict.
    pub fn receive_all<'a>(
        &mut self,
        datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
        via: IpAddr,
        mut for_router: Option<impl FnMut(SocketAddr, &[u8]) -> Counter>,
    ) -> usize {
        let mut all: SmallVec<[_; USUAL_BATCH]> = datagrams
            .map(|(from, bytes)| (from, bytes, Message::decode(bytes)))
            .collect();
        let eids = all
            .iter()
            .filter_map(|(.., message)| match message.as_ref().ok()? {
                Message::Ecm(ecm) => Some(&ecm.request()?.queries.first()?.eid),
                Message::MapRegister(register) => Some(&register.records.first()?.eid),
                _ => None,
            });
        let keys: SmallVec<[_; USUAL_BATCH]> = eids
            .filter(|eid| matches!(eid.address.split_instance().1, Address::Ip(_)))
            .map(key::Key::from)
            .collect();
        self.table.mappings.warm(keys.iter(), |mapping| {
            let spread = |part: &mapping::Part| {
                (
                    part.stamp,
                    part.site,
                    part.xtr_id,
                    part.content.ttl,
                    part.content.locators.first().map(|it| it.weight),
                )
            };
            std::hint::black_box(mapping.parts.first().map(spread));
        });
        let routers = all.iter().filter_map(|(.., message)| match message {
            Ok(Message::MapRegister(register)) => Some(register.ids?.xtr_id.to_be_bytes()),
            _ => None,
        });
        self.nonces.warm(routers);
        let count = all.len();
        for (from, bytes, message) in all.drain(..) {
            if let (Verdict::ForRouter, Some(pass)) = (
                self.take(bytes, message, from, via, for_router.is_some()),
                &mut for_router,
            ) {
                self.counters.add(pass(from, bytes));
            }
        }
        count
    }

    fn take(
        &mut self,
        bytes: &[u8],
        message: Result<Message, DecodeError>,
        from: SocketAddr,
        via: IpAddr,
        beside_router: bool,
    ) -> Verdict {
        let served = [kind::ECM, kind::MAP_REGISTER, kind::MAP_NOTIFY_ACK];
        if beside_router && bytes.first().is_some_and(|it| !served.contains(&(it >> 4))) {
            return Verdict::ForRouter;
        }
        match message {
            Ok(Message::Ecm(ecm)) => match ecm.request().filter(|_| !ecm.to_etr) {
                Some(request) => self.request(request, Some(&ecm), from, via),
                None if beside_router => return Verdict::ForRouter,
                None => self.counters.add(Counter::dropped_not_for_a_server),
            },
            Ok(Message::MapRequest(request)) => self.request(&request, None, from, via),
            Ok(Message::MapRegister(register)) => self.register(register, bytes, from, via),
            Ok(Message::MapNotifyAck(ack)) => self.acknowledged(&ack, bytes, from.ip()),
            Ok(_) => self.counters.add(Counter::dropped_not_for_a_server),
            Err(error) => {
                tracing::debug!(%from, %error, "dropped a malformed message");
                self.counters.add(Counter::dropped_malformed);
            }
        }
        Verdict::Handled
    }

    /// When [`Self::tick`] or [`Self::take_rows`] next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        let timers = [
            self.table.next_timer().map(|(due, _)| due),
            self.subscriptions.next_timer().map(|(due, _)| *due),
            self.pending.next_timer(),
            self.journal.next_timer(),
            (self.unreviewed > 0).then_some(self.now),
        ];
        let first = timers.into_iter().flatten().min()?;
        self.started.checked_add(Duration::from_millis(first))
    }

    /// Serves some of the timers that are due.
    pub fn tick(&mut self) {
        let now = self.now;
        for _ in 0..TICK_BUDGET {
            let mut idle = true;
            if let Some((_, slot)) = self.table.next_timer().filter(|(due, _)| *due <= now) {
                self.expire(slot);
                idle = false;
            }
            let subscription = self.subscriptions.next_timer();
            if let Some((_, id)) = subscription.filter(|(due, _)| *due <= now).cloned() {
                self.end_subscription(&id, Counter::subscriptions_expired);
                idle = false;
            }
            if self.pending.next_timer().is_some_and(|due| due <= now) {
                self.retransmit();
                idle = false;
            }
            if let Some(slot) = self.unreviewed.checked_sub(1) {
                self.unreviewed = slot;
                self.review(slot);
                idle = false;
            }
            if idle {
                break;
            }
        }
    }

    /// Takes the positions of RLOCs as the underlay announces them, and publishes the lists whose
    /// order they change.
    pub fn set_learnt(&mut self, learnt: Arc<BTreeMap<IpAddr, Location>>) {
        let moved = |ip: IpAddr| self.learnt.get(&ip) != learnt.get(&ip);
        let affected = self.table.merged_lists.iter().filter(|key| {
            let mapping = self.table.mappings.get(key).into_iter();
            (mapping.flat_map(|(_, mapping)| &mapping.parts))
                .flat_map(|part| &part.content.locators)
                .flat_map(|locator| locator.address.rle().unwrap_or_default())
                .any(|entry| entry.address.ip().is_some_and(moved))
        });
        let before = affected.flat_map(|key| self.before(key, true)).collect();
        self.learnt = learnt;
        self.publish(before);
    }

    /// What is wrong with the store, or `None` when it works again.
    pub fn set_store_trouble(&mut self, trouble: Option<String>) {
        match trouble {
            Some(_) => self.counters.add(Counter::store_failures),
            None => self.mended = Some(self.now),
        }
        self.trouble = trouble;
    }

    /// Makes every unwritten row due now.
    pub fn hurry_rows(&mut self) {
        self.journal.hurry();
    }

    fn count_sent(&mut self, sent: Result<(), EncodeError>, counter: Counter) {
        (self.counters).add(sent.map_or(Counter::dropped_too_long, |()| counter));
    }
}
