//! The Map-Server and Map-Resolver (RFC 9301, 9303, 9437, 8378), as a state machine.
//!
//! The daemon sets the time with [`MapServer::advance`], feeds in datagrams, and then empties the
//! [`Outbox`] and takes the rows that are to be stored. Once it has started, nothing here scans a
//! table or waits. [`MapServer`] only routes each input to the parts that own the state:
//!
//! | Part | Owns | Decides |
//! |---|---|---|
//! | `authenticate` | Each router's last nonce | Whether a record comes from its site, and is no replay |
//! | `register` | The `table` of registrations | What a record or an expiry does to the table |
//! | `request` | The limit on replies | Whether a request is answered (`lookup`, `view`), forwarded or subscribed |
//! | `publisher` | Subscriptions and unacknowledged Map-Notifies | Who hears of a change (`audience`) |
//! | `journal` | The changes that are not stored yet | When `rows` are written and acknowledgements released |
//!
//! These are all its timers:
//!
//! | Timer | Fires | Then |
//! |---|---|---|
//! | A mapping's | `registration-lifetime` or the TTL after a Map-Register | What was not refreshed ends. |
//! | A subscription's | 15 minutes after the TTL of its records | It ends. |
//! | A Map-Notify's | 3 to 24 s after it was sent unacknowledged | It is sent again, or given up. |
//! | The journal's | Within a second of a change that nobody waits for | The change is written. |
//! | The review | At once, after a reload has changed the sites | Each mapping is checked against them. |

mod actions;
mod audience;
mod authenticate;
mod clock;
mod context;
mod counters;
mod database;
mod ids;
mod index;
mod journal;
mod key;
mod lookup;
mod order;
mod outbox;
mod prefix;
mod publisher;
mod register;
mod registration;
mod rejections;
mod replay;
mod report;
mod request;
mod rows;
mod shards;
mod sites;
mod sources;
mod standby;
mod subscribe;
mod subscription;
mod table;
#[cfg(test)]
mod tests;
mod unacknowledged;
mod view;

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use smallvec::{SmallVec, smallvec};

use self::{
    actions::{Actions, Route},
    audience::Origin,
    authenticate::{Admitted, Arrival, Authenticator},
    clock::{Clock, Stamp},
    context::Context,
    database::Database,
    ids::{Place, RowId},
    journal::{Journal, Ticket},
    key::Key,
    publisher::Publisher,
    register::Registry,
    rejections::{Rejection, Rejections},
    request::{ReplyLimit, RequestHandler},
    shards::{Slot, USUAL_BATCH},
    sites::Signing,
    table::Edit,
};
pub use self::{
    counters::{Counter, Counters},
    outbox::{Outbox, Outgoing},
    rows::Row,
};
use crate::{
    config::map_server as config,
    geo::Location,
    status,
    wire::{
        Address, DecodeError, Ecm, Eid, MapNotify, MapRegister, MapRequest, Message, Record,
        inquiry::{self, Reason, Refusal, Refused},
        kind,
    },
};

/// How many timers of each kind one call to [`MapServer::tick`] serves, so that replies go on between.
const TICK_BUDGET: usize = 128;

/// Whether a datagram was the server's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    Handled,
    /// It is for the tunnel router at the same address.
    ForRouter,
}

pub struct MapServer {
    pub outbox: Outbox,
    pub counters: Counters,
    journal: Journal,
    clock: Clock,
    database: Database,
    authenticator: Authenticator,
    rejections: Rejections,
    publisher: Publisher,
    reply_limit: ReplyLimit,
    /// The slots of the table below this have not been checked against the sites since a reload.
    unreviewed: Slot,
}

// These are macros because a method would borrow the whole server, and not just these fields.
macro_rules! actions {
    ($server:ident) => {
        Actions {
            outbox: &mut $server.outbox,
            journal: &mut $server.journal,
            counters: &mut $server.counters,
        }
    };
}

macro_rules! context {
    ($server:ident) => {
        Context {
            database: &$server.database,
            nonces: &$server.authenticator.nonces,
            clock: &$server.clock,
        }
    };
}

impl MapServer {
    pub fn new(settings: &config::MapServer, now: Instant, wall: SystemTime) -> Self {
        let journal = Journal::new(&settings.store());
        Self {
            outbox: Outbox::default(),
            counters: Counters::default(),
            clock: Clock::new(now, wall, journal.is_shared()),
            journal,
            database: Database::new(settings),
            authenticator: Authenticator::default(),
            rejections: Rejections::default(),
            publisher: Publisher::default(),
            reply_limit: ReplyLimit::new(settings.reply_rate),
            unreviewed: 0,
        }
    }

    /// Keeps every registration that the new sites allow.
    pub fn reload(&mut self, settings: &config::MapServer) -> Result<(), &'static str> {
        let old = &self.database.settings;
        if (&settings.listen, settings.store()) != (&old.listen, old.store()) {
            return Err("listen, persist and etcd cannot change while xtr runs; restart it");
        }
        if settings.sites != old.sites {
            self.unreviewed = self.database.table.mappings.end();
        }
        if settings.reply_rate != old.reply_rate {
            self.reply_limit = ReplyLimit::new(settings.reply_rate);
        }
        self.database.reconfigure(settings);
        Ok(())
    }

    /// Call before each input. Timers run on `now`; `wall` only orders the writes of several servers.
    pub fn advance(&mut self, now: Instant, wall: SystemTime) {
        self.clock.advance(now, wall);
    }

    fn registry(&mut self) -> Registry<'_> {
        Registry {
            database: &mut self.database,
            clock: &self.clock,
            actions: actions!(self),
        }
    }

    /// Takes a datagram that came to `via`, where a tunnel router listens too if `beside_router`.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        from: SocketAddr,
        via: IpAddr,
        beside_router: bool,
    ) -> Verdict {
        let back = Route { via, to: from };
        self.dispatch(bytes, Message::decode(bytes), back, beside_router)
    }

    /// As [`Self::receive`] for each, but faster. `for_router` gets those with that verdict.
    pub(crate) fn receive_all<'a>(
        &mut self,
        datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
        via: IpAddr,
        mut for_router: Option<impl FnMut(SocketAddr, &[u8]) -> Counter>,
    ) -> usize {
        let mut all: SmallVec<[_; USUAL_BATCH]> = datagrams
            .map(|(from, bytes)| (from, bytes, Message::decode(bytes)))
            .collect();
        self.prefetch(all.iter().filter_map(|(.., message)| message.as_ref().ok()));
        let count = all.len();
        for (from, bytes, message) in all.drain(..) {
            let back = Route { via, to: from };
            if self.dispatch(bytes, message, back, for_router.is_some()) == Verdict::ForRouter
                && let Some(pass) = &mut for_router
            {
                self.counters.add(pass(from, bytes));
            }
        }
        count
    }

    /// Brings the entries that a batch of messages will need into the processor's cache.
    fn prefetch<'a>(&self, messages: impl Iterator<Item = &'a Message> + Clone) {
        let eids = messages.clone().filter_map(|message| match message {
            Message::Ecm(ecm) => Some(&ecm.request()?.queries.first()?.eid),
            Message::MapRegister(register) => Some(&register.records.first()?.eid),
            _ => None,
        });
        let keys: SmallVec<[_; USUAL_BATCH]> = eids
            .filter(|eid| matches!(eid.address.split_instance().1, Address::Ip(_)))
            .map(Key::from)
            .collect();
        self.database.table.prefetch(keys.iter());
        let routers = messages.filter_map(|message| match message {
            Message::MapRegister(register) => Some(register.ids?.xtr_id.to_be_bytes()),
            _ => None,
        });
        self.authenticator.nonces.prefetch(routers);
    }

    /// `back` is the way back to the sender.
    fn dispatch(
        &mut self,
        bytes: &[u8],
        message: Result<Message, DecodeError>,
        back: Route,
        beside_router: bool,
    ) -> Verdict {
        if let Some(enclosed) = message.as_ref().ok().and_then(inquiry::enclosed) {
            self.on_inquiry(enclosed, back);
            return Verdict::Handled;
        }
        let served = [kind::ECM, kind::MAP_REGISTER, kind::MAP_NOTIFY_ACK];
        if beside_router && bytes.first().is_some_and(|it| !served.contains(&(it >> 4))) {
            return Verdict::ForRouter;
        }
        match message {
            Ok(Message::Ecm(ecm)) => match ecm.request().filter(|_| !ecm.to_etr) {
                Some(request) => self.on_request(request, Some(&ecm), back),
                None if beside_router => return Verdict::ForRouter,
                None => self.counters.add(Counter::dropped_not_for_a_server),
            },
            Ok(Message::MapRequest(request)) => self.on_request(&request, None, back),
            Ok(Message::MapRegister(register)) => self.on_register(register, bytes, back, false),
            Ok(Message::MapNotifyAck(ack)) => {
                let from = back.to.ip();
                (self.publisher).on_ack(&ack, bytes, from, context!(self), &mut actions!(self));
            }
            Ok(_) => self.counters.add(Counter::dropped_not_for_a_server),
            Err(error) => {
                tracing::debug!(from = %back.to, %error, "dropped a malformed message");
                self.counters.add(Counter::dropped_malformed);
            }
        }
        Verdict::Handled
    }

    fn on_request(&mut self, request: &MapRequest, ecm: Option<&Ecm>, back: Route) {
        let mut handler = RequestHandler {
            limit: &mut self.reply_limit,
            publisher: &mut self.publisher,
            context: context!(self),
            actions: actions!(self),
        };
        handler.serve(request, ecm, back.to, back.via);
    }

    /// Judges each record alone, and acknowledges those that it accepts. The sender is told why the
    /// others were rejected only if it `inquires`.
    fn on_register(
        &mut self,
        mut register: MapRegister,
        bytes: &[u8],
        back: Route,
        inquires: bool,
    ) {
        self.counters.add(Counter::registers);
        let mut records = std::mem::take(&mut register.records);
        if records.is_empty() {
            return self.counters.add(Counter::dropped_malformed);
        }
        let mut arrival = Arrival::new(&register, bytes, back.to);
        let (mut ticket, mut refused) = (Ticket::default(), Vec::new());
        records.retain(|record| {
            let key = Key::from(&record.eid);
            let outcome = self.accept(&mut arrival, &key, record, register.nonce);
            match outcome {
                Ok(needed) => ticket = ticket.max(needed),
                Err(rejection) => {
                    self.reject(rejection, back.to.ip(), key);
                    refused.extend(inquires.then(|| (record.eid.clone(), rejection.reason)));
                }
            }
            outcome.is_ok()
        });
        let (nonce, signing) = (register.nonce, arrival.signing());
        if !refused.is_empty() {
            let refusal = Refusal {
                what: Refused::Register,
                nonce,
                records: refused,
            };
            self.refuse(&refusal, signing, back);
        }
        if records.is_empty() {
            return;
        }
        (self.authenticator).accepted(&arrival, ticket, &self.clock, &mut self.journal);
        if register.want_notify
            && let Some(secret) = signing.and_then(|it| self.database.sites.secret(it.key))
        {
            let notify = MapNotify {
                nonce,
                auth: register.auth,
                records,
                ids: register.ids,
            };
            actions!(self).acknowledge(back, notify, secret, ticket);
        }
    }

    /// Applies one record, and gives the write for which its acknowledgement must wait.
    fn accept(
        &mut self,
        arrival: &mut Arrival,
        key: &Key,
        record: &Record,
        nonce: u64,
    ) -> Result<Ticket, Rejection> {
        let admitted =
            (self.authenticator).admit(arrival, key, record, &self.database, &self.clock)?;
        let (site, outcome) = match admitted {
            Admitted::New(new) => (new.site, self.registry().register(key, new)),
            Admitted::Repeated(old) => {
                let outcome = self.registry().repeat(key, &old);
                (old.site, outcome.ok_or(Reason::Replay { last: nonce }))
            }
        };
        let accepted = outcome.map_err(|reason| Rejection::at(site, reason))?;
        if !accepted.edit.is_empty() {
            self.edit(key, accepted.edit, Origin::ThisServer);
        }
        if let Some(previous) = accepted.moved_from {
            (self.publisher).notify_move(key, &previous, context!(self), &mut actions!(self));
        }
        Ok(accepted.ticket)
    }

    fn reject(&mut self, rejection: Rejection, source: IpAddr, key: Key) {
        self.counters.add(rejection.counter());
        let (sites, now) = (&self.database.sites, self.clock.now());
        self.rejections.note(rejection, source, key, sites, now);
        if rejection.reason == Reason::TooManyRouters {
            self.authenticator.make_room(&self.clock, &mut self.journal);
        }
    }

    /// A router asks why the message in `bytes` gets no answer. A Map-Register takes effect as if it
    /// had come alone; a Map-Request is only checked.
    fn on_inquiry(&mut self, bytes: &[u8], back: Route) {
        self.counters.add(Counter::inquiries);
        match Message::decode(bytes) {
            Ok(Message::MapRegister(register)) => self.on_register(register, bytes, back, true),
            Ok(Message::MapRequest(request)) => {
                if let Some(refusal) = self.publisher.subscribers.refusal(&request) {
                    let signing = context!(self).likely_keys(&request).next();
                    self.refuse(&refusal, signing, back);
                }
            }
            _ => self.counters.add(Counter::dropped_malformed),
        }
    }

    fn refuse(&mut self, refusal: &Refusal, signing: Option<Signing>, back: Route) {
        if !self.reply_limit.admits(back.to.ip(), &self.clock) {
            return self.counters.add(Counter::dropped_rate_limited);
        }
        let secret = signing.and_then(|signing| self.database.sites.secret(signing.key));
        let sent = (refusal.encode(secret)).map(|it| self.outbox.bytes(back.via, back.to, &it));
        actions!(self).count_sent(sent, Counter::refusals_sent);
    }

    /// Changes the mapping of `key`, and tells those for whom that makes a difference.
    fn edit(&mut self, key: &Key, edit: Edit, origin: Origin) {
        let before = self.publisher.snapshot(key, origin, context!(self));
        self.database.table.apply(key, edit);
        (self.publisher).publish(before, context!(self), &mut actions!(self));
    }

    /// When [`Self::tick`] or [`Self::take_rows`] next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        let timers = [
            self.database.table.next_timer().map(|(due, _)| due),
            self.publisher.next_timer(),
            self.journal.next_timer(),
            (self.unreviewed > 0).then_some(self.clock.now()),
        ];
        self.clock.instant(timers.into_iter().flatten().min()?)
    }

    /// Serves some of the timers that are due.
    pub fn tick(&mut self) {
        let now = self.clock.now();
        for _ in 0..TICK_BUDGET {
            let mut idle = true;
            if let Some((_, slot)) = (self.database.table.next_timer()).filter(|it| it.0 <= now) {
                idle = false;
                if let Some((key, edit)) = self.registry().expire(slot) {
                    self.edit(&key, edit, Origin::ThisServer);
                }
            }
            if self.publisher.next_timer().is_some_and(|due| due <= now) {
                idle = false;
                (self.publisher).on_timer(context!(self), &mut actions!(self));
            }
            if let Some(slot) = self.unreviewed.checked_sub(1) {
                (self.unreviewed, idle) = (slot, false);
                if let Some((key, edit)) = self.registry().revoke(slot) {
                    self.edit(&key, edit, Origin::ThisServer);
                }
            }
            if idle {
                break;
            }
        }
    }

    /// Takes the positions of RLOCs as the underlay announces them, and publishes the lists whose
    /// order they change.
    pub(crate) fn set_learnt(&mut self, learnt: Arc<BTreeMap<IpAddr, Location>>) {
        let moved = |rloc: IpAddr| self.database.order.learnt.get(&rloc) != learnt.get(&rloc);
        let before = (self.database.table.merged_lists_with(moved))
            .flat_map(|key| (self.publisher).snapshot(key, Origin::ThisServer, context!(self)))
            .collect();
        self.database.order.learnt = learnt;
        (self.publisher).publish(before, context!(self), &mut actions!(self));
    }

    /// The rows that the store is to write next, if it is free and there are any.
    pub fn take_rows(&mut self) -> Vec<Row> {
        let subscriptions = &self.publisher.subscribers.subscriptions;
        let batch = self.journal.take(self.clock.now()).into_iter();
        let rows = batch.map(|(id, stamp)| rows::encode(&id, stamp, context!(self), subscriptions));
        rows.collect()
    }

    /// The store has made the last rows durable.
    pub fn rows_written(&mut self) {
        self.counters.add(Counter::store_writes);
        let released = self.journal.written(&mut self.outbox);
        (self.counters).add_many(Counter::registers_acknowledged, released);
    }

    /// Makes every unwritten row due now.
    pub(crate) fn hurry_rows(&mut self) {
        self.journal.hurry();
    }

    /// What is wrong with the store, or `None` when it works again.
    pub(crate) fn set_store_trouble(&mut self, trouble: Option<String>) {
        if trouble.is_some() {
            self.counters.add(Counter::store_failures);
        }
        self.journal.set_trouble(trouble, self.clock.now());
    }

    /// Takes in a row from the store: at the start, or when another server has written it.
    pub(crate) fn adopt(&mut self, row: &Row) -> anyhow::Result<()> {
        let id = rows::decode_id(&row.key)?;
        // If our own change is on its way, the store keeps the later of the two and tells us.
        let unwritten = self.journal.is_unwritten(&id);
        let subscriptions = &mut self.publisher.subscribers.subscriptions;
        match (id, row.value.as_deref()) {
            (_, None) if unwritten => {}
            (RowId::Registration(key, place), None) => {
                self.edit(&key, smallvec![(place, None)], Origin::Store);
            }
            (RowId::Nonce(sender), None) => drop(self.authenticator.nonces.remove(&sender)),
            (RowId::Subscription(id), None) => drop(subscriptions.remove(&id)),
            (RowId::Registration(key, place), Some(value)) => {
                self.clock.observe(row.stamp);
                let held = self.database.table.get(&key, place);
                if held.map_or(!unwritten, |held| held.stamp < row.stamp) {
                    self.adopt_registration(key, place, row.stamp, value)?;
                }
            }
            (RowId::Nonce(sender), Some(value)) => {
                let last = rows::decode_nonce(row.stamp, value)?;
                self.clock.observe(Stamp::from(last.seen) * 1_000_000);
                self.authenticator.nonces.adopt(sender, last);
            }
            (RowId::Subscription(id), Some(value)) => {
                self.clock.observe(row.stamp);
                let stored = rows::decode_subscription(&id, row.stamp, value, &self.clock)?;
                subscriptions.adopt(id, stored);
            }
        }
        Ok(())
    }

    fn adopt_registration(
        &mut self,
        key: Key,
        place: Place,
        stamp: Stamp,
        value: &[u8],
    ) -> anyhow::Result<()> {
        let stored = rows::decode_registration((&key, place), stamp, value, context!(self))?;
        let Some(stored) = stored else {
            self.counters.add(Counter::registrations_revoked);
            // Other servers may have the site.
            if !self.journal.is_shared() {
                (self.journal).write_soon(RowId::Registration(key, place), stamp);
            }
            return Ok(());
        };
        if place == Place::Whole {
            self.database.table.standbys.replace(&key, stored.standbys);
        }
        let edit = smallvec![(place, Some(stored.registration))];
        self.edit(&key, edit, Origin::Store);
        Ok(())
    }

    /// Call once every stored row has been adopted at the start. `last_ran` is the last
    /// [`Self::stamp_time`] of the run before, if that was kept. The time since then does not count
    /// against any registration, because no wall clock can be trusted to tell it.
    pub(crate) fn resume(&mut self, last_ran: Option<SystemTime>) {
        if let Some(newest) = self.clock.resume(last_ran) {
            self.registry().deduct_ages(newest);
        }
    }

    /// The time with which rows are stamped now.
    pub(crate) fn stamp_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.clock.stamp())
    }

    pub fn show_status(&self) -> status::map_server::Summary {
        report::summary(&self.database, &self.publisher, &self.journal)
    }

    pub(crate) fn show_counters(&self, counters: &mut status::Counters) {
        for (name, count) in self.counters.iter() {
            counters.add("map_server", name, count);
        }
    }

    pub(crate) fn show_registrations(&self) -> status::map_server::Registrations {
        report::registrations(&self.database, &self.rejections, self.clock.now())
    }

    pub fn explain(&self, eid: &Eid) -> status::map_server::Explanation {
        let subscriptions = &self.publisher.subscribers.subscriptions;
        report::explain(eid, &self.database, subscriptions, self.clock.now())
    }
}
