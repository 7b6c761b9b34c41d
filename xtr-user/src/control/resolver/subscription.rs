//! The subscriber's state (RFC 9437).

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    net::SocketAddr,
    time::{Duration, Instant},
};

use ipnet::IpNet;
use rand::RngExt;

use super::{
    Attempt, Lookup, MAX_PENDING, MAX_SUBSCRIPTIONS, Outcome, Output, Resolver, SPACING,
    answer::{acknowledge, acknowledge_unsigned, canonical, is_refusal},
};
use crate::{
    control::schedule::Deadlines,
    wire::{
        Address, Eid, IpEid, MapNotify, NegativeAction, Record, Ttl,
        auth::{self, Key},
    },
};

/// How far above a request's nonce a publication that overtakes the confirmation may be, and so
/// how far the next request leaps. Servers that share a store count in milliseconds, not by one.
pub(super) const RACE: u64 = 1 << 24;
/// How far above it any publication may be.
const WINDOW: u64 = 1 << 40;
/// How many requests or subscriptions are tried on a Map-Notify for their nonce alone.
pub(super) const NEAREST: usize = 256;
/// Renewals sent at once, and the time before the next of them.
const RENEWAL_BURST: usize = 64;
const RENEWAL_GAP: Duration = Duration::from_millis(10);
/// Prefixes of one subscription that are followed when its scope changes. Others last their TTL.
const MAX_GIVEN: usize = 4096;
/// Sorts before every other.
const LEAST: Eid = Eid {
    address: Address::None,
    mask_len: 0,
};

struct Subscription {
    /// The best match in the confirmation.
    scope: Eid,
    resolver: usize,
    /// `None` until it is confirmed.
    key: Option<Key>,
    /// Whether the confirmation had no MAC.
    unsigned: bool,
    first_nonce: u64,
    last_nonce: u64,
    /// Of the records given out last.
    digest: u64,
    /// When the caller will have dropped those records.
    wanted_until: Option<Instant>,
    /// The IP prefixes with locators that the caller holds through this subscription.
    given: BTreeSet<Eid>,
}

impl Subscription {
    fn concerns(&self, asked: &Eid, eid: &Eid) -> bool {
        eid.answers(asked) || asked.covers(eid) || self.scope.covers(eid)
    }
}

#[derive(Default)]
pub(super) struct Subscriptions {
    by_asked: HashMap<Eid, Subscription>,
    by_scope: BTreeSet<(Eid, Eid)>,
    by_nonce: BTreeSet<(u64, Eid)>,
    renewals: Deadlines<Eid>,
    not_before: Option<Instant>,
}

fn digest(records: &[Record]) -> u64 {
    let mut hasher = DefaultHasher::new();
    records
        .iter()
        .for_each(|record| record.encode().ok().hash(&mut hasher));
    hasher.finish()
}

/// `eid` and, if it is an IP prefix, every prefix around it.
fn enclosing(eid: &Eid) -> Vec<Eid> {
    let Some(IpEid { instance, prefix }) = eid.ip() else {
        return vec![eid.canonical()];
    };
    let prefixes = std::iter::successors(Some(prefix), IpNet::supernet);
    prefixes
        .map(|prefix| IpEid::new(instance, prefix).into())
        .collect()
}

impl Subscriptions {
    pub fn contains(&self, asked: &Eid) -> bool {
        self.by_asked.contains_key(asked)
    }

    /// `confirmed` is the nonce of the Map-Notify that answered `attempt`, if one did.
    pub fn insert(
        &mut self,
        asked: &Eid,
        scope: Eid,
        attempt: &Attempt,
        confirmed: Option<u64>,
        renew_at: Instant,
    ) {
        // One subscription serves a prefix, whichever host in it was asked for.
        let siblings = self.made_for(&scope).filter(|_| asked.location().is_none());
        let replaced: Vec<_> = siblings.chain([asked]).cloned().collect();
        let mut new = Subscription {
            scope,
            resolver: attempt.resolver,
            key: confirmed.and(attempt.subscription_key.clone()),
            unsigned: false,
            first_nonce: confirmed.map_or(0, |nonce| nonce.min(attempt.nonce)),
            last_nonce: confirmed.unwrap_or(0),
            digest: self.by_asked.get(asked).map_or(0, |old| old.digest),
            wanted_until: None,
            given: BTreeSet::new(),
        };
        for old in replaced.iter().filter_map(|other| self.remove(other)) {
            new.wanted_until = new.wanted_until.max(old.wanted_until);
            new.given.extend(old.given);
        }
        self.add(asked, new, renew_at);
    }

    fn made_with(&self, nonce: u64) -> Option<Eid> {
        let (first, asked) = self.by_nonce.range((nonce, LEAST)..).next()?;
        (*first == nonce).then(|| asked.clone())
    }

    pub fn mark_unsigned(&mut self, nonce: u64) {
        if let Some(asked) = self.made_with(nonce) {
            (self.by_asked.entry(asked)).and_modify(|known| known.unsigned = true);
        }
    }

    fn add(&mut self, asked: &Eid, new: Subscription, renew_at: Instant) {
        self.by_scope.insert((new.scope.clone(), asked.clone()));
        self.by_nonce.insert((new.first_nonce, asked.clone()));
        self.renewals.set(asked.clone(), renew_at);
        self.by_asked.insert(asked.clone(), new);
    }

    /// Accounts for the prefixes that the caller holds and that a confirmation with `records` no
    /// longer names. One that would have been the best match is gone, and its withdrawal is
    /// returned. The others may now be outside the scope, so each gets a subscription of its own.
    pub fn reconcile(&mut self, now: Instant, asked: &Eid, records: &[Record]) -> Vec<Record> {
        let Some(known) = self.by_asked.get_mut(asked) else {
            return Vec::new();
        };
        let unnamed = |eid: &Eid| records.iter().all(|record| record.eid != *eid);
        let (gone, adrift): (Vec<_>, Vec<_>) = (known.given.extract_if(.., unnamed))
            .partition(|eid| eid.covers(asked) && known.scope.covers(eid));
        let (resolver, wanted_until) = (known.resolver, known.wanted_until);
        for eid in adrift {
            let followed = self.made_for(&eid).any(|other| self.contains(other));
            if followed || self.by_asked.len() >= MAX_SUBSCRIPTIONS {
                continue;
            }
            let own = Subscription {
                scope: eid.clone(),
                resolver,
                key: None,
                unsigned: false,
                first_nonce: 0,
                last_nonce: 0,
                digest: 0,
                wanted_until,
                given: [eid.clone()].into(),
            };
            self.add(&eid, own, now);
        }
        let withdrawal = |eid| Record::new(eid, Ttl::WITHDRAWN, Vec::new());
        gone.into_iter().map(withdrawal).collect()
    }

    /// Ends a subscription that its second request, too, has left unconfirmed.
    pub fn give_up(&mut self, asked: &Eid) {
        if (self.by_asked.get(asked)).is_some_and(|known| known.key.is_none()) {
            self.remove(asked);
        }
    }

    /// The questions that were `eid` itself, or were answered with it.
    fn made_for<'a>(&'a self, eid: &'a Eid) -> impl Iterator<Item = &'a Eid> {
        let answered = self.by_scope.range((eid.clone(), LEAST)..);
        let answered = answered.take_while(move |(scope, _)| scope == eid);
        answered.map(|(_, asked)| asked).chain([eid])
    }

    fn remove(&mut self, asked: &Eid) -> Option<Subscription> {
        let old = self.by_asked.remove(asked)?;
        self.by_scope.remove(&(old.scope.clone(), asked.clone()));
        self.by_nonce.remove(&(old.first_nonce, asked.clone()));
        self.renewals.remove(asked);
        Some(old)
    }

    pub fn differs(&self, asked: &Eid, records: &[Record]) -> bool {
        self.by_asked
            .get(asked)
            .is_some_and(|known| known.digest != digest(records))
    }

    pub fn given_out(&mut self, now: Instant, asked: &Eid, records: &[Record]) {
        if let Some(subscription) = self.by_asked.get_mut(asked) {
            let until = records
                .iter()
                .filter_map(|record| now.checked_add(record.ttl.duration()))
                .max();
            subscription.wanted_until = subscription.wanted_until.max(until);
            subscription.digest = digest(records);
            for record in records.iter().filter(|record| record.eid.ip().is_some()) {
                if record.is_negative() || record.ttl.is_zero() {
                    subscription.given.remove(&record.eid);
                } else if subscription.given.len() < MAX_GIVEN {
                    subscription.given.insert(record.eid.clone());
                }
            }
        }
    }

    pub fn renew_all(&mut self, now: Instant) {
        for asked in self.by_asked.keys() {
            self.renewals.set(asked.clone(), now);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.renewals
            .earliest()
            .map(|at| self.not_before.map_or(at, |gap| gap.max(at)))
    }
}

impl Resolver {
    /// Subscriptions that are confirmed or being made again.
    pub fn subscriptions(&self) -> usize {
        self.subscriptions.by_asked.len()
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
            if self
                .lookups
                .get(&asked)
                .is_some_and(|lookup| lookup.renewal)
            {
                let renewals = self
                    .finish(&asked)
                    .into_iter()
                    .flat_map(|lookup| lookup.attempts);
                last = renewals.map(|attempt| attempt.nonce).fold(last, u64::max);
            }
            // Sent once: if it is lost, the server stops when its publications go unanswered.
            let nonce = self.subscription_nonce(now, &asked, Some(last));
            let mut request = self.request(nonce, &asked, true);
            request.itr_rlocs = [Address::None].into_iter().collect();
            out.datagrams.extend(
                self.encapsulate(request, old.resolver)
                    .map(|(datagram, _)| datagram),
            );
        }
        out
    }

    pub(super) fn may_subscribe(&self, now: Instant, eid: &Eid, resolver: usize) -> bool {
        let Self {
            settings,
            subscriptions,
            ..
        } = self;
        settings.subscribe
            && (settings.subscription_key.is_some() || settings.lisp_sec.is_some())
            && self
                .peers
                .get(resolver)
                .is_some_and(|peer| peer.plain_until <= Some(now))
            && (self.subscriptions() < MAX_SUBSCRIPTIONS || subscriptions.contains(eid))
    }

    /// The server drops a nonce that is not above the last for this EID (§5). With the time in its
    /// upper half, that holds after a restart too; the lower half is random.
    pub(super) fn subscription_nonce(&mut self, now: Instant, eid: &Eid, sent: Option<u64>) -> u64 {
        let seconds = self.epoch.1 + now.saturating_duration_since(self.epoch.0).as_secs();
        let held = self
            .subscriptions
            .made_for(eid)
            .filter_map(|asked| self.subscriptions.by_asked.get(asked));
        let last = held.map(|known| known.last_nonce).max().max(sent);
        let floor = last.map_or(0, |last| last.saturating_add(RACE));
        floor
            .max(seconds << 32)
            .saturating_add(self.rng.random_range(1..1 << 31))
    }

    pub(super) fn renew_due(&mut self, now: Instant, out: &mut Output) {
        if self.subscriptions.not_before > Some(now) {
            return;
        }
        for _ in 0..RENEWAL_BURST {
            let Some(asked) = self.subscriptions.renewals.pop_due(now) else {
                return;
            };
            let wanted = (self.subscriptions.by_asked.get(&asked))
                .is_some_and(|known| known.wanted_until > Some(now));
            if !wanted || !self.may_subscribe(now, &asked, self.preferred) {
                self.subscriptions.remove(&asked);
                continue;
            }
            let next = now + self.settings.resubscribe.max(SPACING);
            self.subscriptions.renewals.set(asked.clone(), next);
            if !self.lookups.contains_key(&asked) && self.lookups.len() < MAX_PENDING {
                self.begin(
                    &asked,
                    Lookup {
                        renewal: true,
                        ..Lookup::default()
                    },
                    out,
                );
                self.attempt(now, asked, out);
            }
        }
        self.subscriptions.not_before = Some(now + RENEWAL_GAP);
    }

    /// lispers.net publishes with no MAC, under the request's nonce. Such records are not believed,
    /// but the subscription is renewed at once, which brings the change and voids that nonce.
    pub(super) fn on_hint(
        &mut self,
        now: Instant,
        from: SocketAddr,
        notify: &MapNotify,
        out: &mut Output,
    ) -> bool {
        let all = &mut self.subscriptions;
        let unsigned = |asked: &Eid| all.by_asked.get(asked).is_some_and(|known| known.unsigned);
        let asked = all.made_with(notify.nonce);
        let Some(asked) = asked.filter(|asked| notify.auth.length == 0 && unsigned(asked)) else {
            return false;
        };
        self.counters.publications_unverified += 1;
        acknowledge_unsigned(notify, from, out);
        all.renewals.set(asked, now);
        true
    }

    pub(super) fn on_publication(
        &mut self,
        now: Instant,
        from: SocketAddr,
        notify: &MapNotify,
        bytes: &[u8],
        out: &mut Output,
    ) -> bool {
        let all = &mut self.subscriptions;
        let keys = notify
            .records
            .first()
            .map(|record| enclosing(&record.eid))
            .unwrap_or_default();
        let earlier = all
            .by_nonce
            .range(..(notify.nonce.saturating_add(1), LEAST));
        let mut candidates: Vec<_> = (keys.iter().flat_map(|key| all.made_for(key)))
            .chain(earlier.rev().take(NEAREST).map(|(_, asked)| asked))
            .filter_map(|asked| {
                let known = all.by_asked.get(asked)?;
                notify
                    .nonce
                    .checked_sub(known.first_nonce)
                    .filter(|&ahead| ahead <= WINDOW)?;
                let concerned = notify
                    .records
                    .iter()
                    .any(|record| known.concerns(asked, &record.eid));
                Some((asked, known, known.key.as_ref().filter(|_| concerned)?))
            })
            .collect();
        if candidates.is_empty() {
            return false;
        }
        // Of subscriptions that overlap, it belongs to the one whose nonce is nearest below.
        candidates.sort_by_key(|(_, known, _)| Reverse(known.first_nonce));
        let Some((asked, known, key)) = candidates
            .into_iter()
            .find(|(.., key)| auth::verify(bytes, key).is_ok())
        else {
            self.counters.dropped_bad_mac += 1;
            return true;
        };
        let asked = asked.clone();
        let cancelled =
            is_refusal(&notify.records) && notify.records[0].action == NegativeAction::AuthFailure;
        if cancelled && notify.nonce >= known.last_nonce {
            self.counters.subscriptions_cancelled += 1;
            all.renewals.set(asked, now + SPACING);
            return true;
        }
        // A repeat is acknowledged too: it means that the first acknowledgement was lost.
        acknowledge(notify, key, from, out);
        if notify.nonce <= known.last_nonce {
            self.counters.dropped_old_publication += 1;
            return true;
        }
        let records = notify
            .records
            .iter()
            .filter(|record| known.concerns(&asked, &record.eid));
        let records: Vec<_> = records.cloned().map(canonical).collect();
        self.counters.dropped_unrelated_records += (notify.records.len() - records.len()) as u64;
        self.counters.publications += 1;
        all.by_asked
            .entry(asked.clone())
            .and_modify(|known| known.last_nonce = notify.nonce);
        all.given_out(now, &asked, &records);
        out.outcomes.push(Outcome::Published { records });
        true
    }
}
