//! The subscriber's state, and the publications that it takes (RFC 9437).

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    net::SocketAddr,
    time::{Duration, Instant},
};

use ipnet::IpNet;

use super::{
    answer::{acknowledge, canonical, is_cancellation},
    lookups::Attempt,
    nonces::{HIGHEST_FLOOR, RETRY_LEAP, WINDOW},
    outcome::{Counters, Outcome, Output},
    settings::SPACING,
};
use crate::{
    control::schedule::Deadlines,
    wire::{
        Address, Eid, IpEid, MapNotify, Record, Ttl,
        auth::{self, Key},
        inquiry::{Reason, Refusal},
    },
};

/// Beyond this many subscriptions, lookups are made without one.
pub const MAX_SUBSCRIPTIONS: usize = 65_536;
/// How many requests or subscriptions are tried on a Map-Notify for their nonce alone.
pub(super) const NEAREST: usize = 256;
/// At most this many renewals are sent at once, and then none for the gap.
const RENEWAL_BURST: usize = 64;
const RENEWAL_GAP: Duration = Duration::from_millis(10);
/// How many prefixes of one subscription are followed when its scope changes. Others last their TTL.
const MAX_GIVEN: usize = 4096;
/// An EID that sorts before every other, to start a range with.
const LEAST: Eid = Eid {
    address: Address::None,
    mask_len: 0,
};

/// What the ITR knows of its subscription for one EID.
pub(super) struct Subscription {
    /// The best match in the confirmation.
    scope: Eid,
    /// The index of the Map-Resolver that holds it.
    pub resolver: usize,
    /// The key that signs its publications; `None` until it is confirmed.
    key: Option<Key>,
    /// Whether the confirmation had no MAC.
    unsigned: bool,
    /// The nonces of the request and of the last Map-Notify.
    first_nonce: u64,
    pub last_nonce: u64,
    /// The next request's nonce must be above this, for a server that remembers an earlier run.
    nonce_floor: u64,
    /// The nonce of the request about which the server has been sent an inquiry.
    inquired: Option<u64>,
    /// A digest of the records that were given out last.
    digest: u64,
    /// When the caller will have dropped those records.
    wanted_until: Option<Instant>,
    /// The IP prefixes with locators that the caller holds through this subscription.
    given: BTreeSet<Eid>,
}

impl Subscription {
    /// Whether a published record for `eid` belongs to this subscription, which was made for `asked`.
    fn concerns(&self, asked: &Eid, eid: &Eid) -> bool {
        eid.answers(asked) || asked.covers(eid) || self.scope.covers(eid)
    }
}

/// The subscriptions that are confirmed or being made again, by the EID that was asked for.
#[derive(Default)]
pub(super) struct Subscriptions {
    by_asked: HashMap<Eid, Subscription>,
    /// The same EIDs, after the scope and after the nonce of their subscriptions.
    by_scope: BTreeSet<(Eid, Eid)>,
    by_nonce: BTreeSet<(u64, Eid)>,
    /// When each subscription is next made again.
    renewals: Deadlines<Eid>,
    /// The end of the pause after a full burst of renewals.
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
            nonce_floor: 0,
            inquired: None,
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

    /// Notes that the confirmation with this nonce had no MAC.
    pub fn mark_unsigned(&mut self, nonce: u64) {
        if let Some(asked) = self.made_with(nonce)
            && let Some(known) = self.by_asked.get_mut(&asked)
        {
            known.unsigned = true;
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
        let (gone, outside): (Vec<_>, Vec<_>) = (known.given.extract_if(.., unnamed))
            .partition(|eid| eid.covers(asked) && known.scope.covers(eid));
        let (resolver, wanted_until) = (known.resolver, known.wanted_until);
        for eid in outside {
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
                nonce_floor: 0,
                inquired: None,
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
    pub fn made_for<'a>(&'a self, eid: &'a Eid) -> impl Iterator<Item = &'a Eid> {
        let answered = self.by_scope.range((eid.clone(), LEAST)..);
        let answered = answered.take_while(move |(scope, _)| scope == eid);
        answered.map(|(_, asked)| asked).chain([eid])
    }

    pub fn remove(&mut self, asked: &Eid) -> Option<Subscription> {
        let old = self.by_asked.remove(asked)?;
        self.by_scope.remove(&(old.scope.clone(), asked.clone()));
        self.by_nonce.remove(&(old.first_nonce, asked.clone()));
        self.renewals.remove(asked);
        Some(old)
    }

    /// Whether `records` differ from those that were last given out for `asked`.
    pub fn differs(&self, asked: &Eid, records: &[Record]) -> bool {
        self.by_asked
            .get(asked)
            .is_some_and(|known| known.digest != digest(records))
    }

    /// Notes that the caller has been given `records`, and so wants the subscription for their TTL.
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

    pub fn count(&self) -> usize {
        self.by_asked.len()
    }

    /// Whether a subscription for `asked` exists or may be added.
    pub fn has_room_for(&self, asked: &Eid) -> bool {
        self.count() < MAX_SUBSCRIPTIONS || self.contains(asked)
    }

    /// The highest nonce that the server may hold for `eid`.
    pub fn last_nonce(&self, eid: &Eid) -> Option<u64> {
        let held = self.made_for(eid).filter_map(|it| self.by_asked.get(it));
        held.map(|it| it.last_nonce.max(it.nonce_floor)).max()
    }

    /// Takes a burst of those that are due for renewal, and makes each due again after `interval`.
    /// Those whose records the caller no longer holds end here.
    pub fn take_due(&mut self, now: Instant, interval: Duration) -> Vec<Eid> {
        if self.not_before > Some(now) {
            return Vec::new();
        }
        let due = std::iter::from_fn(|| self.renewals.pop_due(now));
        let mut due: Vec<_> = due.take(RENEWAL_BURST).collect();
        self.not_before = (due.len() == RENEWAL_BURST).then_some(now + RENEWAL_GAP);
        due.retain(|asked| {
            let wanted = (self.by_asked.get(asked)).is_some_and(|it| it.wanted_until > Some(now));
            if wanted {
                self.renewals.set(asked.clone(), now + interval);
            } else {
                self.remove(asked);
            }
            wanted
        });
        due
    }

    /// The request with `nonce` has got a plain Map-Reply, for which one cause is a nonce below that
    /// of an earlier run. Returns whether there will be another request, so that it is worth asking.
    pub fn begin_inquiry(&mut self, asked: &Eid, nonce: u64) -> bool {
        let Some(known) = self.by_asked.get_mut(asked) else {
            return false;
        };
        if known.key.is_none() {
            known.nonce_floor = nonce.saturating_add(RETRY_LEAP);
        }
        known.inquired = Some(nonce);
        true
    }

    /// Takes the verified answer to an inquiry. It raises the nonce of that subscription alone, since
    /// the server's last may come from a forged request.
    pub fn on_refusal(&mut self, now: Instant, refusal: &Refusal, counters: &mut Counters) {
        if let [(asked, Reason::Replay { last })] = &refusal.records[..]
            && *last <= HIGHEST_FLOOR
            && let Some(known) = self.by_asked.get_mut(&asked.canonical())
            && known.inquired.take_if(|it| *it == refusal.nonce).is_some()
        {
            known.nonce_floor = *last;
            counters.nonce_leaps += 1;
            self.renewals.set(asked.canonical(), now + SPACING);
        } else {
            counters.dropped_unknown_nonce += 1;
        }
    }

    /// lispers.net publishes with no MAC, under the request's nonce. Such records are not believed,
    /// but the subscription is renewed at once, which brings the change and voids that nonce.
    /// Returns whether `notify` is of that kind.
    pub fn on_unsigned_publication(&mut self, now: Instant, notify: &MapNotify) -> bool {
        let unsigned = |asked: &Eid| self.by_asked.get(asked).is_some_and(|known| known.unsigned);
        let asked = self.made_with(notify.nonce);
        let Some(asked) = asked.filter(|asked| notify.auth.length == 0 && unsigned(asked)) else {
            return false;
        };
        self.renewals.set(asked, now);
        true
    }

    /// The confirmed subscriptions that `notify` may belong to. Of those that overlap, the likeliest
    /// is the one whose nonce is nearest below, and it comes first.
    fn candidates(&self, notify: &MapNotify) -> Vec<(Eid, u64, Key)> {
        let around = (notify.records.first()).map_or_else(Vec::new, |it| enclosing(&it.eid));
        let earlier = (self.by_nonce).range(..(notify.nonce.saturating_add(1), LEAST));
        let all = (around.iter().flat_map(|eid| self.made_for(eid)))
            .chain(earlier.rev().take(NEAREST).map(|(_, asked)| asked));
        let mut candidates: Vec<_> = all
            .filter_map(|asked| {
                let known = self.by_asked.get(asked)?;
                let ahead = notify.nonce.checked_sub(known.first_nonce)?;
                let concerned = |record: &Record| known.concerns(asked, &record.eid);
                let fits = ahead <= WINDOW && notify.records.iter().any(concerned);
                let key = known.key.as_ref().filter(|_| fits)?;
                Some((asked.clone(), known.first_nonce, key.clone()))
            })
            .collect();
        candidates.sort_by_key(|&(_, first_nonce, _)| Reverse(first_nonce));
        candidates
    }

    /// Takes a Map-Notify, decoded from `bytes`, and returns whether it is for a subscription.
    pub fn on_publication(
        &mut self,
        now: Instant,
        from: SocketAddr,
        notify: &MapNotify,
        bytes: &[u8],
        counters: &mut Counters,
        out: &mut Output,
    ) -> bool {
        let candidates = self.candidates(notify);
        if candidates.is_empty() {
            return false;
        }
        let verified = (candidates.into_iter()).find(|(.., key)| auth::verify(bytes, key).is_ok());
        let Some((asked, _, key)) = verified else {
            counters.dropped_bad_mac += 1;
            return true;
        };
        let Some(known) = self.by_asked.get_mut(&asked) else {
            return false;
        };
        if is_cancellation(&notify.records) && notify.nonce >= known.last_nonce {
            counters.subscriptions_cancelled += 1;
            self.renewals.set(asked, now + SPACING);
            return true;
        }
        // A repeat is acknowledged too: it means that the first acknowledgement was lost.
        acknowledge(notify, Some(&key), from, out);
        if notify.nonce <= known.last_nonce {
            counters.dropped_old_publication += 1;
            return true;
        }
        known.last_nonce = notify.nonce;
        let records = (notify.records.iter()).filter(|record| known.concerns(&asked, &record.eid));
        let records: Vec<_> = records.cloned().map(canonical).collect();
        counters.dropped_unrelated_records += (notify.records.len() - records.len()) as u64;
        counters.publications += 1;
        self.given_out(now, &asked, &records);
        out.outcomes.push(Outcome::Published { records });
        true
    }
}
