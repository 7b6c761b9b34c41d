//! Keeps a changing set of records registered with several Map-Servers (RFC 9301 §5.6, §8.2).

mod server;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant, SystemTime},
};

use serde::Serialize;

use self::server::Server;
pub use crate::status::registrar::{RecordStatus, ServerStatus, State};
use crate::{
    config::peer::MapServer,
    wire::{Eid, Ids, Message, Record, Ttl},
};

pub type Output = super::output::Output<Outcome>;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub servers: Vec<MapServer>,
    pub ids: Ids,
    pub period: Duration,
    /// The UDP payload up to which records share a message. A larger record goes alone.
    pub batch_bytes: usize,
    /// Asks the servers to keep each record for its TTL, not for three minutes.
    pub use_ttl: bool,
}

impl Settings {
    /// Once a minute, in messages that fit IPv6's least MTU.
    pub fn new(servers: Vec<MapServer>, ids: Ids) -> Self {
        Self {
            servers,
            ids,
            period: Duration::from_mins(1),
            batch_bytes: 1232,
            use_ttl: false,
        }
    }
}

/// EIDs in outcomes are canonical.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// The server has confirmed a record that is new or changed, or whose registration had lapsed.
    Registered { server: SocketAddr, eid: Eid },
    /// The server has confirmed a removal.
    Withdrawn { server: SocketAddr, eid: Eid },
    /// An EID that we register without merge is now at locators that are not ours.
    Moved { record: Record },
    /// Any other news from a server, such as a merged list that has changed.
    Changed { record: Record },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Counters {
    pub registers: u64,
    pub records_retried: u64,
    pub records_unsendable: u64,
    pub withdrawals_unconfirmed: u64,
    pub send_errors: u64,
    pub notifies: u64,
    pub notifies_unsolicited: u64,
    pub dropped_unknown_server: u64,
    pub dropped_bad_mac: u64,
    pub dropped_repeated: u64,
}

#[derive(Clone, Debug, PartialEq)]
struct Registration {
    record: Record,
    merge: bool,
}

/// What the servers share.
struct Common {
    settings: Settings,
    nonce: u64,
    counters: Counters,
}

/// It holds what its caller sets, and a removal for half a minute at most.
pub struct Registrar {
    records: BTreeMap<Eid, Registration>,
    servers: Vec<Server>,
    common: Common,
}

impl Registrar {
    /// Nonces count up from `wall`, the time of day, and so rise across restarts.
    pub fn new(settings: Settings, wall: SystemTime) -> Self {
        let since_1970 = wall
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        Self {
            records: BTreeMap::new(),
            servers: settings.servers.iter().filter_map(Server::new).collect(),
            common: Common {
                settings,
                nonce: since_1970.as_nanos() as u64,
                counters: Counters::default(),
            },
        }
    }

    /// Registers everything afresh if the settings differ. A server that is no longer listed is
    /// left to expire its records.
    pub fn reconfigure(&mut self, now: Instant, settings: Settings) -> Output {
        if settings == self.common.settings {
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
        self.common.settings = settings;
        self.refresh(now)
    }

    /// Registers everything now, as after a link has come back.
    pub fn refresh(&mut self, now: Instant) -> Output {
        for server in &mut self.servers {
            for (eid, registration) in &self.records {
                server.offer(now, eid, registration);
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
        self.servers
            .iter_mut()
            .for_each(|server| server.forget(&eid));
    }

    /// Several changes, in as few messages as possible.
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
                server.offer(now, eid, registration);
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

    pub fn on_timer(&mut self, now: Instant) -> Output {
        let mut out = Output::default();
        for server in &mut self.servers {
            server.send_due(now, &mut self.common, &mut out);
        }
        out
    }

    /// Takes a Map-Notify, decoded from `bytes`. Any other message gives `None`.
    pub fn on_message(
        &mut self,
        now: Instant,
        from: SocketAddr,
        message: &Message,
        bytes: &[u8],
    ) -> Option<Output> {
        let Message::MapNotify(notify) = message else {
            return None;
        };
        let mut out = Output::default();
        let same_host =
            (self.servers.iter_mut()).filter(|server| server.address().ip() == from.ip());
        match same_host.min_by_key(|server| server.address() != from) {
            Some(server) => server.on_notify(now, notify, bytes, &mut self.common, &mut out),
            None => self.common.counters.dropped_unknown_server += 1,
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
            self.common.counters.send_errors += 1;
            server.last_error = Some(format!("cannot send: {error}"));
        }
    }

    /// Whether every change has been sent, and confirmed by the servers that are asked to.
    pub fn is_settled(&self) -> bool {
        self.servers.iter().all(Server::is_settled)
    }

    pub fn status(&self, now: Instant) -> Vec<ServerStatus> {
        let status = |server: &Server| server.status(now, self.common.settings.period);
        self.servers.iter().map(status).collect()
    }

    pub fn counters(&self) -> &Counters {
        &self.common.counters
    }
}
