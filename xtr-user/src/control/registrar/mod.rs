//! Keeps a changing set of records registered with several Map-Servers (RFC 9301 §5.6, §8.2).
//!
//! A server drops a Map-Register whose nonce is not above the last that it saw from our xTR-ID.
//! Nonces start from a time that the caller gives, and count up. If that time was too early, the
//! inquiry that goes with a retry (see [`crate::wire::inquiry`]) brings the server's last nonce,
//! signed, and the count goes on from there.

mod entry;
mod server;
mod shared;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant, SystemTime},
};

pub use self::shared::{Counters, Outcome, Output, Settings};
use self::{
    entry::Registration,
    server::Server,
    shared::{Shared, nonce_at},
};
pub use crate::status::registrar::{ServerStatus, State};
use crate::wire::{
    Eid, Message, Record, Ttl,
    inquiry::{Refusal, Refused},
};

/// The registering side of an ETR. It holds the records that its caller sets, and each removal for
/// half a minute at most.
pub struct Registrar {
    records: BTreeMap<Eid, Registration>,
    servers: Vec<Server>,
    shared: Shared,
}

fn refusal_of_register(message: &Message) -> Option<Refusal> {
    Refusal::decode(message).filter(|refusal| refusal.what == Refused::Register)
}

impl Registrar {
    /// Nonces count up from `start`, which should be later than the last run's [`Self::nonce_time`].
    pub fn new(settings: Settings, start: SystemTime) -> Self {
        Self {
            records: BTreeMap::new(),
            servers: settings.servers.iter().filter_map(Server::new).collect(),
            shared: Shared {
                settings,
                nonce: nonce_at(start),
                xtr_id_is_shared: false,
                counters: Counters::default(),
            },
        }
    }

    /// The last nonce that was sent, as a time.
    pub fn nonce_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.shared.nonce)
    }

    /// Whether another machine registers with our xTR-ID and key: a server that had confirmed one of
    /// our nonces has since seen a higher one than we have sent. Once true, it stays so.
    pub fn xtr_id_is_shared(&self) -> bool {
        self.shared.xtr_id_is_shared
    }

    /// The wall clock has been set forward to `wall`. If a server is silent, our nonces may be too
    /// low for it, and it may be one that answers no inquiry, so they go on from the new time.
    pub fn on_clock_step(&mut self, now: Instant, wall: SystemTime) -> Output {
        if self.servers.iter().any(Server::is_in_doubt) && self.shared.raise_nonce(nonce_at(wall)) {
            return self.retry_now(now);
        }
        Output::default()
    }

    fn retry_now(&mut self, now: Instant) -> Output {
        for server in &mut self.servers {
            server.retry_now(now);
        }
        self.on_timer(now)
    }

    /// Registers everything afresh if the settings differ. A server that is no longer listed is
    /// left to expire its records.
    pub fn reconfigure(&mut self, now: Instant, settings: Settings) -> Output {
        if settings == self.shared.settings {
            return Output::default();
        }
        let mut old = std::mem::take(&mut self.servers);
        for config in &settings.servers {
            let kept = old.iter().position(|server| server.config == *config);
            self.servers.extend(
                kept.map(|at| old.swap_remove(at))
                    .or_else(|| Server::new(config)),
            );
        }
        self.shared.settings = settings;
        self.refresh(now)
    }

    /// Registers everything now, as after a link has come back.
    pub fn refresh(&mut self, now: Instant) -> Output {
        for server in &mut self.servers {
            for (eid, registration) in &self.records {
                server.offer(now, eid, registration, &self.shared);
            }
        }
        self.on_timer(now)
    }

    /// Adds or replaces the record for an EID. A change is sent at once.
    pub fn set(&mut self, now: Instant, record: Record, merge: bool) -> Output {
        self.update(now, [(record, merge)], [])
    }

    /// Sends the record with a TTL of 0, and with its locators, which a merged list needs.
    pub fn remove(&mut self, now: Instant, eid: &Eid) -> Output {
        self.update(now, [], [eid.clone()])
    }

    /// Makes these the only records, each with whether it merges.
    pub fn replace_all(
        &mut self,
        now: Instant,
        records: impl IntoIterator<Item = (Record, bool)>,
    ) -> Output {
        let new: BTreeMap<_, _> = (records.into_iter())
            .map(|entry| (entry.0.eid.canonical(), entry))
            .collect();
        let gone: Vec<_> = self
            .records
            .keys()
            .filter(|eid| !new.contains_key(eid))
            .cloned()
            .collect();
        self.update(now, new.into_values(), gone)
    }

    /// Stops registering an EID without withdrawing it, as when it has moved away.
    pub fn forget(&mut self, eid: &Eid) {
        let eid = eid.canonical();
        self.records.remove(&eid);
        for server in &mut self.servers {
            server.forget(&eid);
        }
    }

    /// Makes several changes, in as few messages as possible.
    pub fn update(
        &mut self,
        now: Instant,
        set: impl IntoIterator<Item = (Record, bool)>,
        remove: impl IntoIterator<Item = Eid>,
    ) -> Output {
        let mut changes = Vec::new();
        for eid in remove {
            if let Some((eid, mut registration)) = self.records.remove_entry(&eid.canonical()) {
                registration.record.ttl = Ttl::WITHDRAWN;
                changes.push((eid, registration));
            }
        }
        for (record, merge) in set {
            let (eid, registration) = (record.eid.canonical(), Registration { record, merge });
            let old = match registration.record.ttl.is_zero() {
                true => self.records.remove(&eid),
                false => self.records.insert(eid.clone(), registration.clone()),
            };
            if old.as_ref() != Some(&registration) {
                changes.push((eid, registration));
            }
        }
        for server in &mut self.servers {
            for (eid, registration) in &changes {
                server.offer(now, eid, registration, &self.shared);
            }
        }
        self.on_timer(now)
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records
            .values()
            .map(|registration| &registration.record)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.servers.iter().filter_map(Server::next_deadline).min()
    }

    /// Sends the retries and refreshes that are due.
    pub fn on_timer(&mut self, now: Instant) -> Output {
        let mut out = Output::default();
        for server in &mut self.servers {
            server.send_due(now, &mut self.shared, &mut out);
        }
        out
    }

    /// Whether `message` answers a Map-Register of this registrar's. A router that has several
    /// registrars asks this to find the right one.
    pub fn is_answer(&self, message: &Message) -> bool {
        let sent = |eid, nonce| self.servers.iter().any(|it| it.has_sent(eid, nonce));
        if let Message::MapNotify(notify) = message {
            return (notify.records.iter()).any(|record| sent(&record.eid, notify.nonce));
        }
        let refusal = refusal_of_register(message);
        (refusal.as_ref()).is_some_and(|it| it.records.iter().any(|(eid, _)| sent(eid, it.nonce)))
    }

    /// Takes a Map-Notify or a refusal, decoded from `bytes`. Any other message gives `None`.
    pub fn on_message(
        &mut self,
        now: Instant,
        from: SocketAddr,
        message: &Message,
        bytes: &[u8],
    ) -> Option<Output> {
        let refusal = refusal_of_register(message);
        if refusal.is_none() && !matches!(message, Message::MapNotify(_)) {
            return None;
        }
        let mut out = Output::default();
        let same_host =
            (self.servers.iter_mut()).filter(|server| server.address().ip() == from.ip());
        let Some(server) = same_host.min_by_key(|server| server.address() != from) else {
            self.shared.counters.dropped_unknown_server += 1;
            return Some(out);
        };
        if let Message::MapNotify(notify) = message {
            server.on_notify(now, notify, bytes, &mut self.shared, &mut out);
        } else if server.on_refusal(&refusal?, bytes, &mut self.shared) {
            out = self.retry_now(now);
        }
        Some(out)
    }

    /// Notes that a datagram could not be sent, so that the status can say why.
    pub fn on_send_error(&mut self, to: SocketAddr, error: &impl std::fmt::Display) {
        if let Some(server) = self
            .servers
            .iter_mut()
            .find(|server| server.address() == to)
        {
            self.shared.counters.send_errors += 1;
            server.last_error = Some(format!("cannot send: {error}"));
        }
    }

    /// Whether every change has been sent, and confirmed by the servers that are asked to.
    pub fn is_settled(&self) -> bool {
        self.servers.iter().all(Server::is_settled)
    }

    pub fn status(&self, now: Instant) -> Vec<ServerStatus> {
        let status = |server: &Server| server.status(now, self.shared.settings.period);
        self.servers.iter().map(status).collect()
    }

    pub fn counters(&self) -> &Counters {
        &self.shared.counters
    }
}
