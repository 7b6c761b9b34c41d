//! The ITR's side of the mapping system: Map-Requests (RFC 9301), subscriptions (RFC 9437) and
//! LISP-SEC (RFC 9303).
//!
//! Offer each received message to [`Resolver::on_message`] first, and to the registrar only if
//! that gives `None`: Map-Notifies serve both.

mod answer;
mod subscription;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant, SystemTime},
};

use rand::{RngExt, rngs::StdRng};
use serde::Serialize;

use self::subscription::Subscriptions;
use super::{
    output::Datagram,
    schedule::{Buckets, Deadlines},
};
use crate::{
    config::peer::MapServer,
    wire::{
        Address, CONTROL_PORT, Ecm, Eid, GeoForm, Ids, MapRequest, Message, Record,
        auth::Key,
        sec::{EcmAuth, Otk},
    },
};

pub type Output = super::output::Output<Outcome>;

/// Lookups in progress. One more ends the oldest, so that a scan cannot lock real misses out.
pub const MAX_PENDING: usize = 4096;
/// Beyond this, lookups are plain.
pub const MAX_SUBSCRIPTIONS: usize = 65_536;
/// New lookups a second, in all and for one source EID.
const RATE: u32 = 10_000;
const RATE_PER_SOURCE: u32 = 1000;
/// Between requests for one EID, and after the last retry (RFC 9301 §5.3).
const SPACING: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_secs(30);
/// The rest stay due, so that a scan's retries do not keep packets waiting.
const RETRIES_AT_ONCE: usize = 64;
/// Requests after this many wait twice as long.
const QUICK_ATTEMPTS: usize = 5;
/// A resolver that has ignored this many subscriptions in a row gets none for a while.
const IGNORED_LIMIT: u8 = 3;
const PLAIN_FOR: Duration = Duration::from_mins(5);

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// In order of preference.
    pub resolvers: Vec<SocketAddr>,
    pub itr_rlocs: Vec<IpAddr>,
    /// The port on which the caller receives.
    pub reply_port: u16,
    pub ids: Ids,
    /// Takes effect only with `subscription_key` or `lisp_sec`.
    pub subscribe: bool,
    pub subscription_key: Option<Key>,
    /// How often a subscription is made again, in case the server has lost it.
    pub resubscribe: Duration,
    /// The key ID and the secret shared with the resolvers. With them, only protected answers count.
    pub lisp_sec: Option<(u8, Key)>,
    /// Requests sent before a lookup fails.
    pub attempts: usize,
    /// Whether this node is a proxy ITR.
    pub pitr: bool,
    /// How the resolvers want EIDs spelt.
    pub geo_form: GeoForm,
}

impl Settings {
    /// The defaults. Keys come from the first of the node's Map-Servers.
    pub fn new(
        resolvers: Vec<SocketAddr>,
        itr_rlocs: Vec<IpAddr>,
        ids: Ids,
        map_servers: &[MapServer],
    ) -> Self {
        let first = map_servers.first();
        Self {
            resolvers,
            itr_rlocs,
            reply_port: CONTROL_PORT,
            ids,
            subscribe: true,
            subscription_key: first.and_then(|server| server.key.clone()),
            resubscribe: Duration::from_mins(1),
            lisp_sec: first
                .and_then(|server| Some((server.lisp_sec_key_id, server.lisp_sec_key.clone()?))),
            attempts: 11,
            pitr: false,
            geo_form: first.map(|server| server.geo_form).unwrap_or_default(),
        }
    }
}

/// EIDs in outcomes are canonical.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// One record at least answers `asked`, and the others lie inside one that does.
    Resolved {
        asked: Eid,
        records: Vec<Record>,
        subscribed: bool,
    },
    /// A mapping that was resolved has changed. A TTL of 0 withdraws a record.
    Published { records: Vec<Record> },
    /// No answer came, or a limit was reached.
    Failed { eid: Eid },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Counters {
    pub requests: u64,
    pub retries: u64,
    pub resolved: u64,
    pub failovers: u64,
    pub failed_timeout: u64,
    pub failed_paused: u64,
    pub failed_rate_limit: u64,
    pub failed_table_full: u64,
    /// There is no resolver or no ITR-RLOC, or the EID does not fit in a request.
    pub failed_unsendable: u64,
    pub dropped_unknown_nonce: u64,
    pub dropped_not_covering: u64,
    pub dropped_lisp_sec: u64,
    pub dropped_bad_mac: u64,
    pub dropped_old_publication: u64,
    pub dropped_unrelated_records: u64,
    pub subscriptions_confirmed: u64,
    pub subscriptions_refused: u64,
    pub subscriptions_ignored: u64,
    /// Confirmed with no MAC or with another key, and so taken as a plain reply.
    pub subscriptions_unverified: u64,
    pub subscriptions_cancelled: u64,
    pub publications: u64,
    pub publications_unverified: u64,
}

/// What is known of one Map-Resolver.
#[derive(Clone, Default)]
struct Peer {
    ignored: u8,
    plain_until: Option<Instant>,
}

/// One request. Each has a nonce of its own, and an answer to any of them ends the lookup.
#[derive(Clone)]
struct Attempt {
    nonce: u64,
    resolver: usize,
    otk: Option<Otk>,
    /// The key that signs the Map-Notifies, if this is a subscription.
    subscription_key: Option<Key>,
}

#[derive(Default)]
struct Lookup {
    /// Its key in `Resolver::by_age`.
    serial: u64,
    source: Address,
    smr_invoked: bool,
    /// Nobody waits for it: it only makes a subscription again.
    renewal: bool,
    refused: bool,
    attempts: Vec<Attempt>,
}

pub struct Resolver {
    settings: Settings,
    peers: Vec<Peer>,
    /// The resolver that answered last.
    preferred: usize,
    lookups: HashMap<Eid, Lookup>,
    by_age: BTreeMap<u64, Eid>,
    by_nonce: BTreeMap<u64, Eid>,
    retries: Deadlines<Eid>,
    /// EIDs that may not be asked for again yet.
    quiet: Deadlines<Eid>,
    subscriptions: Subscriptions,
    rate: Buckets,
    rate_per_source: Buckets,
    /// An instant, and the Unix time in seconds at that instant.
    epoch: (Instant, u64),
    rng: StdRng,
    counters: Counters,
}

impl Resolver {
    /// `wall` is the time of day at `now`: it makes the nonces of subscriptions rise across
    /// restarts. `rng` is `rand::make_rng()`, except in tests.
    pub fn new(settings: Settings, now: Instant, wall: SystemTime, rng: StdRng) -> Self {
        let seconds = wall
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs();
        Self {
            peers: vec![Peer::default(); settings.resolvers.len()],
            settings,
            preferred: 0,
            lookups: HashMap::new(),
            by_age: BTreeMap::new(),
            by_nonce: BTreeMap::new(),
            retries: Deadlines::default(),
            quiet: Deadlines::default(),
            subscriptions: Subscriptions::default(),
            rate: Buckets::new(1, RATE),
            rate_per_source: Buckets::new(1024, RATE_PER_SOURCE),
            epoch: (now, seconds),
            rng,
            counters: Counters::default(),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn pending(&self) -> usize {
        self.lookups.len()
    }

    /// Lookups in progress start again and subscriptions are renewed, at the next `on_timer`.
    pub fn reconfigure(&mut self, now: Instant, settings: Settings) {
        if settings == self.settings {
            return;
        }
        if settings.resolvers != self.settings.resolvers {
            self.peers = vec![Peer::default(); settings.resolvers.len()];
            self.preferred = 0;
        }
        self.settings = settings;
        self.by_nonce.clear();
        self.quiet = Deadlines::default();
        for (eid, lookup) in &mut self.lookups {
            lookup.attempts.clear();
            self.retries.set(eid.clone(), now);
        }
        self.subscriptions.renew_all(now);
    }

    pub fn set_itr_rlocs(&mut self, now: Instant, itr_rlocs: Vec<IpAddr>) {
        self.reconfigure(
            now,
            Settings {
                itr_rlocs,
                ..self.settings.clone()
            },
        );
    }

    /// Asks for `eid`, on behalf of `source` if that is known. It ends in one `Resolved` or
    /// `Failed`, which calls made in the meantime share.
    ///
    /// A subscription lasts while the caller may hold the records: until their TTL has passed
    /// with no new `resolve` or publication, or until [`Self::unsubscribe`].
    pub fn resolve(
        &mut self,
        now: Instant,
        eid: &Eid,
        source: Option<Address>,
        smr_invoked: bool,
    ) -> Output {
        let mut out = Output::default();
        let eid = eid.canonical();
        match self.lookups.get(&eid) {
            Some(lookup) if lookup.renewal => drop(self.finish(&eid)),
            Some(_) => return out,
            None => {}
        }
        let start = self.quiet.get(&eid).map_or(now, |until| until.max(now));
        let refusal = if start > now + SPACING {
            &mut self.counters.failed_paused
        } else if source
            .as_ref()
            .is_some_and(|source| !self.rate_per_source.take(now, source))
            || !self.rate.take(now, ())
        {
            &mut self.counters.failed_rate_limit
        } else {
            let lookup = Lookup {
                source: source.unwrap_or_default(),
                smr_invoked,
                ..Lookup::default()
            };
            self.begin(&eid, lookup, &mut out);
            match start > now {
                true => self.retries.set(eid, start),
                false => self.attempt(now, eid, &mut out),
            }
            return out;
        };
        *refusal += 1;
        out.outcomes.push(Outcome::Failed { eid });
        out
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        [self.retries.earliest(), self.subscriptions.next_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn on_timer(&mut self, now: Instant) -> Output {
        let mut out = Output::default();
        for _ in 0..RETRIES_AT_ONCE {
            let Some(eid) = self.retries.pop_due(now) else {
                break;
            };
            self.attempt(now, eid, &mut out);
        }
        self.renew_due(now, &mut out);
        out
    }

    fn begin(&mut self, eid: &Eid, mut lookup: Lookup, out: &mut Output) {
        if self.lookups.len() >= MAX_PENDING
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.counters.failed_table_full += 1;
            self.fail(oldest, out);
        }
        lookup.serial = self.by_age.last_key_value().map_or(0, |(last, _)| last + 1);
        self.by_age.insert(lookup.serial, eid.clone());
        self.lookups.insert(eid.clone(), lookup);
    }

    fn finish(&mut self, eid: &Eid) -> Option<Lookup> {
        let lookup = self.lookups.remove(eid)?;
        self.by_age.remove(&lookup.serial);
        self.retries.remove(eid);
        for attempt in &lookup.attempts {
            self.by_nonce.remove(&attempt.nonce);
        }
        Some(lookup)
    }

    fn fail(&mut self, eid: Eid, out: &mut Output) {
        if self.finish(&eid).is_some_and(|lookup| !lookup.renewal) {
            out.outcomes.push(Outcome::Failed { eid });
        }
    }

    fn keep_quiet(&mut self, now: Instant, eid: &Eid, time: Duration) {
        while self.quiet.pop_due(now).is_some() {}
        if self.quiet.count() >= MAX_PENDING {
            self.quiet.pop_earliest();
        }
        self.quiet.set(eid.clone(), now + time);
    }

    /// Sends the next request of a lookup, to the next resolver, or gives up.
    fn attempt(&mut self, now: Instant, eid: Eid, out: &mut Output) {
        let Some(lookup) = self.lookups.get(&eid) else {
            return;
        };
        let (sent, renewal) = (lookup.attempts.len(), lookup.renewal);
        if self.peers.is_empty() {
            self.counters.failed_unsendable += 1;
            return self.fail(eid, out);
        }
        let limit = if renewal {
            2 * self.peers.len()
        } else {
            self.settings.attempts
        };
        if sent >= limit + usize::from(lookup.refused) {
            if !renewal {
                self.counters.failed_timeout += 1;
                self.keep_quiet(now, &eid, PAUSE);
            }
            return self.fail(eid, out);
        }
        let resolver = match lookup.attempts.last() {
            Some(last) => (last.resolver + 1) % self.peers.len(),
            None => self.preferred,
        };
        // A server may ignore what it does not understand, so its second request is plain.
        let tried = lookup
            .attempts
            .iter()
            .any(|attempt| attempt.resolver == resolver);
        let subscribe =
            renewal || (!tried && !lookup.refused && self.may_subscribe(now, &eid, resolver));
        let (source, smr_invoked) = (lookup.source.clone(), lookup.smr_invoked);
        let last_nonce = lookup
            .attempts
            .iter()
            .filter(|a| a.subscription_key.is_some())
            .map(|a| a.nonce)
            .max();

        let nonce = match subscribe {
            true => self.subscription_nonce(now, &eid, last_nonce),
            false => self.rng.random(),
        };
        let mut request = self.request(nonce, &eid, subscribe);
        request.source_eid = source;
        request.smr_invoked = smr_invoked;
        let Some((datagram, otk)) = self.encapsulate(request, resolver) else {
            self.counters.failed_unsendable += 1;
            return self.fail(eid, out);
        };
        out.datagrams.push(datagram);
        self.counters.requests += 1;
        self.counters.retries += u64::from(sent > 0);

        let key = || {
            otk.map(|otk| otk.pubsub_key(nonce))
                .or_else(|| self.settings.subscription_key.clone())
        };
        let attempt = Attempt {
            nonce,
            resolver,
            otk,
            subscription_key: subscribe.then(key).flatten(),
        };
        self.lookups
            .entry(eid.clone())
            .and_modify(|lookup| lookup.attempts.push(attempt));
        self.by_nonce.insert(nonce, eid.clone());
        if !renewal {
            self.keep_quiet(now, &eid, SPACING);
        }
        self.retries.set(
            eid,
            now + SPACING * if sent < QUICK_ATTEMPTS { 1 } else { 2 },
        );
    }

    fn request(&self, nonce: u64, eid: &Eid, subscribe: bool) -> MapRequest {
        let mut request = MapRequest::new(nonce, eid.clone(), &self.settings.itr_rlocs);
        request.pitr = self.settings.pitr;
        let query = &mut request.queries[0];
        query.eid.address.set_geo_form(self.settings.geo_form);
        query.subscribe = subscribe;
        request.ids = subscribe.then_some(self.settings.ids);
        request
    }

    fn encapsulate(
        &mut self,
        request: MapRequest,
        resolver: usize,
    ) -> Option<(Datagram, Option<Otk>)> {
        let nonce = request.nonce;
        let mut ecm = Ecm::new(request, self.settings.reply_port);
        let otk = self.settings.lisp_sec.as_ref().map(|(key_id, key)| {
            let otk = Otk(self.rng.random());
            ecm.security = Some(Box::new(EcmAuth::new(&otk, nonce, *key_id, key)));
            otk
        });
        let destination = *self.settings.resolvers.get(resolver)?;
        Some(((destination, Message::Ecm(ecm).encode().ok()?), otk))
    }
}
