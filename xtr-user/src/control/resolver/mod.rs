//! The ITR's side of the mapping system: Map-Requests (RFC 9301), subscriptions (RFC 9437) and
//! LISP-SEC (RFC 9303).
//!
//! Offer each received message to [`Resolver::on_message`] first, and to the registrar only if
//! that gives `None`: Map-Notifies serve both.
//!
//! It has two timers: each lookup's next request, and each subscription's renewal.

mod answer;
mod lookups;
mod nonces;
mod outcome;
mod settings;
mod subscription;
#[cfg(test)]
mod tests;

use std::{
    net::SocketAddr,
    time::{Duration, Instant, SystemTime},
};

use rand::{RngExt, rngs::StdRng};

#[cfg(test)]
pub(crate) use self::lookups::MAX_PENDING;
use self::{
    answer::{acknowledge, is_cancellation, is_denial},
    lookups::{Attempt, Lookup, Lookups},
    nonces::{NonceClock, RACE},
    settings::SPACING,
    subscription::{NEAREST, Subscriptions},
};
pub use self::{
    outcome::{Counters, Outcome, Output},
    settings::Settings,
};
use super::{output::Datagram, schedule::Buckets};
use crate::wire::{
    Address, Ecm, Eid, MapNotify, MapReply, MapRequest, Message, Record, auth,
    inquiry::{self, Refusal, Refused},
    sec::{self, EcmAuth, Otk},
};

/// How many lookups may start in a second, in all and for one source EID.
const RATE: u32 = 10_000;
const RATE_PER_SOURCE: u32 = 1000;
/// How long an EID is not asked for after its last retry has gone unanswered (RFC 9301 §5.3).
const PAUSE: Duration = Duration::from_secs(30);
/// How many retries one call of the timer sends. The rest stay due, so that a scan's retries do not
/// keep packets waiting.
const RETRIES_AT_ONCE: usize = 64;
/// After this many requests of a lookup, each waits twice as long.
const QUICK_ATTEMPTS: usize = 5;
/// A Map-Resolver that has ignored this many subscriptions in a row gets none for this long.
const IGNORED_LIMIT: u8 = 3;
const PLAIN_FOR: Duration = Duration::from_mins(5);

/// What is known of one Map-Resolver.
#[derive(Clone, Default)]
struct Peer {
    /// How many subscriptions in a row it has left unanswered.
    ignored: u8,
    /// Until when it is sent requests without a subscription.
    plain_until: Option<Instant>,
}

/// The lookups and subscriptions of one ITR.
pub struct Resolver {
    settings: Settings,
    /// One for each of the settings' Map-Resolvers.
    peers: Vec<Peer>,
    /// The index of the one that answered last.
    preferred: usize,
    lookups: Lookups,
    subscriptions: Subscriptions,
    rate: Buckets,
    rate_per_source: Buckets,
    nonces: NonceClock,
    rng: StdRng,
    counters: Counters,
}

impl Resolver {
    /// The nonces of subscriptions run on from `start`, which should be later than the end of the
    /// last run. `rng` is `rand::make_rng()`, except in tests.
    pub fn new(settings: Settings, now: Instant, start: SystemTime, rng: StdRng) -> Self {
        Self {
            peers: vec![Peer::default(); settings.resolvers.len()],
            settings,
            preferred: 0,
            lookups: Lookups::default(),
            subscriptions: Subscriptions::default(),
            rate: Buckets::new(1, RATE),
            rate_per_source: Buckets::new(1024, RATE_PER_SOURCE),
            nonces: NonceClock::new(now, start),
            rng,
            counters: Counters::default(),
        }
    }

    /// Makes the nonces of subscriptions run on from `time`, if that is later than theirs.
    pub fn raise_nonces(&mut self, now: Instant, time: SystemTime) {
        self.nonces.raise(now, time);
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// How many lookups are in progress.
    pub fn pending(&self) -> usize {
        self.lookups.count()
    }

    /// How many subscriptions are confirmed or being made again.
    pub fn subscriptions(&self) -> usize {
        self.subscriptions.count()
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
        self.lookups.restart_all(now);
        self.subscriptions.renew_all(now);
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
            Some(lookup) if lookup.renewal => drop(self.lookups.remove(&eid)),
            Some(_) => return out,
            None => {}
        }
        let start = self.lookups.earliest_start(now, &eid);
        if start > now + SPACING {
            self.counters.failed_paused += 1;
            out.outcomes.push(Outcome::Failed { eid });
            return out;
        }
        let source_may = (source.as_ref()).is_none_or(|it| self.rate_per_source.take(now, it));
        if !source_may || !self.rate.take(now, ()) {
            self.counters.failed_rate_limit += 1;
            out.outcomes.push(Outcome::Failed { eid });
            return out;
        }
        if self.lookups.is_full()
            && let Some(oldest) = self.lookups.oldest().cloned()
        {
            self.counters.failed_table_full += 1;
            self.fail(oldest, &mut out);
        }
        let lookup = Lookup {
            source: source.unwrap_or_default(),
            smr_invoked,
            ..Lookup::default()
        };
        self.lookups.insert(&eid, lookup);
        match start > now {
            true => self.lookups.retries.set(eid, start),
            false => self.attempt(now, eid, &mut out),
        }
        out
    }

    /// Ends the subscriptions that were made by asking for `eid`, or that were answered with it.
    pub fn unsubscribe(&mut self, now: Instant, eid: &Eid) -> Output {
        let mut out = Output::default();
        let eid = eid.canonical();
        let all: Vec<_> = self.subscriptions.made_for(&eid).cloned().collect();
        for asked in all {
            let Some(old) = self.subscriptions.remove(&asked) else {
                continue;
            };
            let mut last = old.last_nonce;
            if self.lookups.get(&asked).is_some_and(|it| it.renewal)
                && let Some(renewal) = self.lookups.remove(&asked)
            {
                last = (renewal.attempts.iter()).fold(last, |last, it| last.max(it.nonce));
            }
            // It is sent once: if it is lost, the server stops when its publications go unanswered.
            let nonce = self.subscription_nonce(now, &asked, Some(last));
            let mut request = self.settings.request(nonce, &asked, true);
            request.itr_rlocs = [Address::None].into_iter().collect();
            if let Some((datagram, _)) = self.encapsulate(request, old.resolver) {
                out.datagrams.push(datagram);
            }
        }
        out
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let (retry, renewal) = (
            self.lookups.retries.earliest(),
            self.subscriptions.next_deadline(),
        );
        retry.into_iter().chain(renewal).min()
    }

    /// Sends the retries and renewals that are due.
    pub fn on_timer(&mut self, now: Instant) -> Output {
        let mut out = Output::default();
        for _ in 0..RETRIES_AT_ONCE {
            let Some(eid) = self.lookups.retries.pop_due(now) else {
                break;
            };
            self.attempt(now, eid, &mut out);
        }
        for asked in (self.subscriptions).take_due(now, self.settings.renewal_interval()) {
            if !self.may_subscribe(now, &asked, self.preferred) {
                self.subscriptions.remove(&asked);
            } else if self.lookups.get(&asked).is_none() && !self.lookups.is_full() {
                let renewal = Lookup {
                    renewal: true,
                    ..Lookup::default()
                };
                self.lookups.insert(&asked, renewal);
                self.attempt(now, asked, &mut out);
            }
        }
        out
    }

    fn fail(&mut self, eid: Eid, out: &mut Output) {
        if (self.lookups.remove(&eid)).is_some_and(|lookup| !lookup.renewal) {
            out.outcomes.push(Outcome::Failed { eid });
        }
    }

    fn may_subscribe(&self, now: Instant, eid: &Eid, resolver: usize) -> bool {
        self.settings.subscribes()
            && (self.peers.get(resolver)).is_some_and(|peer| peer.plain_until <= Some(now))
            && self.subscriptions.has_room_for(eid)
    }

    /// A nonce above any that the server holds for `eid`, and above `sent`.
    fn subscription_nonce(&mut self, now: Instant, eid: &Eid, sent: Option<u64>) -> u64 {
        let last = self.subscriptions.last_nonce(eid).max(sent);
        self.nonces.nonce(now, last, &mut self.rng)
    }

    /// Sends the next request of a lookup, to the next Map-Resolver, or gives up.
    fn attempt(&mut self, now: Instant, eid: Eid, out: &mut Output) {
        let Some(lookup) = self.lookups.get(&eid) else {
            return;
        };
        let (sent, renewal) = (lookup.attempts.len(), lookup.renewal);
        if self.peers.is_empty() {
            self.counters.failed_unsendable += 1;
            return self.fail(eid, out);
        }
        let limit = match renewal {
            true => 2 * self.peers.len(),
            false => self.settings.attempts,
        };
        if sent >= limit + usize::from(lookup.refused) {
            if !renewal {
                self.counters.failed_timeout += 1;
                self.lookups.keep_quiet(now, &eid, PAUSE);
            }
            return self.fail(eid, out);
        }
        let resolver = match lookup.attempts.last() {
            Some(last) => (last.resolver + 1) % self.peers.len(),
            None => self.preferred,
        };
        // A server may ignore what it does not understand, so its second request is plain.
        let tried = lookup.attempts.iter().any(|it| it.resolver == resolver);
        let subscribe =
            renewal || (!tried && !lookup.refused && self.may_subscribe(now, &eid, resolver));
        let (source, smr_invoked) = (lookup.source.clone(), lookup.smr_invoked);
        let subscriptions = lookup.attempts.iter().filter(|it| it.is_subscription());
        let last_nonce = subscriptions.map(|attempt| attempt.nonce).max();

        let nonce = match subscribe {
            true => self.subscription_nonce(now, &eid, last_nonce),
            false => self.rng.random(),
        };
        let mut request = self.settings.request(nonce, &eid, subscribe);
        (request.source_eid, request.smr_invoked) = (source, smr_invoked);
        let Some((datagram, otk)) = self.encapsulate(request, resolver) else {
            self.counters.failed_unsendable += 1;
            return self.fail(eid, out);
        };
        out.datagrams.push(datagram);
        self.counters.requests += 1;
        self.counters.retries += u64::from(sent > 0);

        let subscription_key = match otk {
            _ if !subscribe => None,
            Some(otk) => Some(otk.pubsub_key(nonce)),
            None => self.settings.subscription_key.clone(),
        };
        let attempt = Attempt {
            nonce,
            resolver,
            otk,
            subscription_key,
        };
        self.lookups.add_attempt(&eid, attempt);
        if !renewal {
            self.lookups.keep_quiet(now, &eid, SPACING);
        }
        let wait = SPACING * if sent < QUICK_ATTEMPTS { 1 } else { 2 };
        self.lookups.retries.set(eid, now + wait);
    }

    /// The request in an ECM for a Map-Resolver, and its one-time key if LISP-SEC protects it.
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

    /// Takes a Map-Reply, or a Map-Notify or refusal that belongs to a subscription. `bytes` is the
    /// payload that `message` was decoded from. Anything else, a probe's reply too, gives `None`.
    pub fn on_message(
        &mut self,
        now: Instant,
        from: SocketAddr,
        message: &Message,
        bytes: &[u8],
    ) -> Option<Output> {
        let mut out = Output::default();
        match message {
            Message::MapReply(reply) if !reply.probe => self.on_reply(now, reply, bytes, &mut out),
            Message::MapNotify(notify) => return self.on_notify(now, from, notify, bytes),
            _ => {
                let refusal =
                    Refusal::decode(message).filter(|it| it.what == Refused::Subscription)?;
                let key = self.settings.subscription_key.as_ref();
                if key.is_some_and(|key| Refusal::is_signed_with(bytes, key)) {
                    (self.subscriptions).on_refusal(now, &refusal, &mut self.counters);
                } else {
                    self.counters.dropped_bad_mac += 1;
                }
            }
        }
        Some(out)
    }

    fn on_reply(&mut self, now: Instant, reply: &MapReply, bytes: &[u8], out: &mut Output) {
        let found = self.lookups.attempts(reply.nonce..=reply.nonce).next();
        let Some((eid, attempt)) = found.map(|(eid, it)| (eid.clone(), it.clone())) else {
            self.counters.dropped_unknown_nonce += 1;
            return;
        };
        let records = match attempt.otk.map(|otk| sec::verify_reply(bytes, reply, &otk)) {
            None => reply.records.clone(),
            Some(Ok(verified)) => verified.records,
            Some(Err(_)) => {
                self.counters.dropped_lisp_sec += 1;
                return;
            }
        };
        if !attempt.is_subscription() || !is_denial(&records) {
            self.conclude(now, eid.clone(), &attempt, None, records, out);
            // With LISP-SEC, a server does not judge a subscription by its nonce.
            if attempt.is_subscription() && attempt.otk.is_none() {
                self.inquire(&eid, &attempt, out);
            }
            return;
        }
        // The mapping itself may still be ours to read.
        self.counters.subscriptions_refused += 1;
        match self.lookups.get_mut(&eid) {
            Some(lookup) if lookup.renewal => self.fail(eid, out),
            Some(lookup) if !lookup.refused => {
                lookup.refused = true;
                self.attempt(now, eid, out);
            }
            _ => {}
        }
    }

    /// Asks the server whether the subscription in `attempt` got a plain reply for its nonce.
    fn inquire(&mut self, asked: &Eid, attempt: &Attempt, out: &mut Output) {
        let request = Message::MapRequest(self.settings.request(attempt.nonce, asked, true));
        if self.subscriptions.begin_inquiry(asked, attempt.nonce)
            && let Some(&server) = self.settings.resolvers.get(attempt.resolver)
            && let Ok(inquiry) = request.encode().and_then(|it| inquiry::wrap(&it))
        {
            self.counters.inquiries += 1;
            out.datagrams.push((server, inquiry));
        }
    }

    fn on_notify(
        &mut self,
        now: Instant,
        from: SocketAddr,
        notify: &MapNotify,
        bytes: &[u8],
    ) -> Option<Output> {
        let mut out = Output::default();
        let Some((eid, attempt)) = self.confirmed_by(notify) else {
            let (subscriptions, counters) = (&mut self.subscriptions, &mut self.counters);
            if subscriptions.on_unsigned_publication(now, notify) {
                counters.publications_unverified += 1;
                acknowledge(notify, None, from, &mut out);
                return Some(out);
            }
            let taken = subscriptions.on_publication(now, from, notify, bytes, counters, &mut out);
            return taken.then_some(out);
        };
        let (key, records) = (attempt.subscription_key.as_ref()?, notify.records.clone());
        let (verified, echoed) = (
            auth::verify(bytes, key).is_ok(),
            attempt.nonce == notify.nonce,
        );
        if verified && echoed && is_cancellation(&records) {
            // The server gave up on a confirmation that never got here; a retry follows.
            self.counters.subscriptions_cancelled += 1;
        } else if verified {
            acknowledge(notify, Some(key), from, &mut out);
            self.conclude(now, eid, &attempt, Some(notify.nonce), records, &mut out);
        } else if echoed && attempt.otk.is_none() {
            // lispers.net signs nothing here. The nonce makes this as good as a Map-Reply.
            self.counters.subscriptions_unverified += 1;
            let unsigned = (notify.auth.length == 0).then_some(notify.nonce);
            self.conclude(now, eid, &attempt, unsigned, records, &mut out);
            if let Some(nonce) = unsigned {
                acknowledge(notify, None, from, &mut out);
                self.subscriptions.mark_unsigned(nonce);
            }
        } else {
            self.counters.dropped_bad_mac += 1;
        }
        Some(out)
    }

    /// The subscription request that `notify` answers. A publication that overtakes the confirmation
    /// serves as one, since it is newer.
    fn confirmed_by(&self, notify: &MapNotify) -> Option<(Eid, Attempt)> {
        let near = (self.lookups).attempts(notify.nonce.saturating_sub(RACE)..=notify.nonce);
        let (eid, attempt) = near.take(NEAREST).find(|(eid, attempt)| {
            let answers = || notify.records.iter().any(|record| record.eid.answers(eid));
            attempt.is_subscription() && (attempt.nonce == notify.nonce || answers())
        })?;
        Some((eid.clone(), attempt.clone()))
    }

    /// Notes which Map-Resolver has answered. Returns whether it had ignored a subscription first.
    fn note_answer(&mut self, now: Instant, lookup: &Lookup, attempt: &Attempt) -> bool {
        self.counters.failovers += u64::from(self.preferred != attempt.resolver);
        self.preferred = attempt.resolver;
        let peer = &mut self.peers[attempt.resolver];
        if attempt.is_subscription() {
            *peer = Peer::default();
            return false;
        }
        let subscribed_there =
            |it: &Attempt| it.resolver == attempt.resolver && it.is_subscription();
        let ignored = !lookup.refused && lookup.attempts.iter().any(subscribed_there);
        if ignored {
            self.counters.subscriptions_ignored += 1;
            peer.ignored = peer.ignored.saturating_add(1);
            peer.plain_until = (peer.ignored >= IGNORED_LIMIT).then_some(now + PLAIN_FOR);
        }
        ignored
    }

    /// Ends the lookup if `records` answer it. `confirmed` is the nonce of the Map-Notify that made a
    /// subscription, if one did.
    fn conclude(
        &mut self,
        now: Instant,
        asked: Eid,
        attempt: &Attempt,
        confirmed: Option<u64>,
        records: Vec<Record>,
        out: &mut Output,
    ) {
        let received = records.len();
        let Some((scope, records)) = answer::select(&asked, records) else {
            self.counters.dropped_not_covering += 1;
            return;
        };
        self.counters.dropped_unrelated_records += (received - records.len()) as u64;
        let Some(lookup) = self.lookups.remove(&asked) else {
            return;
        };
        let ignored = self.note_answer(now, &lookup, attempt);

        let changed = self.subscriptions.differs(&asked, &records);
        let mut news = Vec::new();
        if confirmed.is_some() {
            self.counters.subscriptions_confirmed += 1;
            let renew_at = now + self.settings.renewal_interval();
            (self.subscriptions).insert(&asked, scope, attempt, confirmed, renew_at);
            news = self.subscriptions.reconcile(now, &asked, &records);
        } else if lookup.renewal {
            self.subscriptions.give_up(&asked);
        } else if (ignored || attempt.is_subscription()) && !self.subscriptions.contains(&asked) {
            // It is tried once more. It may have been lost, or have come before our first register
            // told the server our key, or have had a nonce below that of our last run.
            (self.subscriptions).insert(&asked, scope, attempt, None, now + SPACING);
        }
        if !lookup.renewal || changed {
            self.subscriptions.given_out(now, &asked, &records);
        }
        if !lookup.renewal {
            self.counters.resolved += 1;
            out.outcomes.push(Outcome::Resolved {
                asked,
                records,
                subscribed: confirmed.is_some(),
            });
        } else if changed {
            news.splice(..0, records);
        }
        if !news.is_empty() {
            out.outcomes.push(Outcome::Published { records: news });
        }
    }
}
