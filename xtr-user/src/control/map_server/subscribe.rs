//! Subscriptions (RFC 9437 §5, §7.1).

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::{IpAddr, SocketAddr},
};

use hashbrown::HashSet;

use super::{
    Counter, MapServer, Millis, Secret,
    index::Index,
    journal::RowId,
    key::Key,
    mapping::{Signing, XtrId},
    merge::Reader,
    millis,
    notify::{Recipient, Subject},
    request::Question,
};
use crate::wire::{Address, GeoForm, NegativeAction, Record, Ttl, auth::Authentication, sec::Otk};

pub const MAX_RLOCS: usize = 4;
pub const MAX_EXCLUDED: usize = 16;
/// Subscriptions of one router that cover the same EID. Each gets every publication.
const MAX_OVERLAPPING: usize = 64;
/// One-time keys that are remembered, to refuse their reuse.
const MAX_OTKS: usize = 1 << 16;
/// A subscription outlives the records that it brought by this much.
const GRACE: Millis = 15 * 60_000;
const LONGEST: Millis = 7 * 24 * 3_600_000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubscriptionId {
    /// The EID of the record that confirmed it: the subscriber caches all of that.
    pub scope: Key,
    pub xtr_id: XtrId,
    /// Nonces count for each EID asked.
    pub asked: Key,
}

#[derive(Clone, Debug)]
pub struct Subscription {
    pub asked: Key,
    /// Where to publish, the preferred first. Empty once ended, when only the nonce matters.
    pub rlocs: Vec<IpAddr>,
    pub port: u16,
    pub via: IpAddr,
    pub signing: Signing,
    /// With LISP-SEC the key comes from this, not from `signing`.
    pub otk: Option<Otk>,
    /// More specific keys from which the subscriber has unsubscribed.
    pub excluded: Vec<Key>,
    pub request_nonce: u64,
    /// Of the last Map-Notify.
    pub nonce: u64,
    /// When the request came, in microseconds since 1970.
    pub since: u64,
    pub expires: Millis,
    /// `expires`, as the store has it.
    pub stored_expiry: Millis,
    pub acknowledged: bool,
    /// Read from the store, so that the last nonce sent is not known.
    pub adopted: bool,
}

impl Subscription {
    pub fn id(&self, scope: &Key, xtr_id: XtrId) -> SubscriptionId {
        SubscriptionId {
            scope: scope.clone(),
            xtr_id,
            asked: self.asked.clone(),
        }
    }
}

#[derive(Default)]
pub struct Subscriptions {
    pub scopes: Index<BTreeMap<XtrId, Vec<Subscription>>>,
    timers: BTreeSet<(Millis, SubscriptionId)>,
    otks: HashSet<Otk>,
    otks_in_order: VecDeque<Otk>,
}

impl Subscriptions {
    pub fn count(&self) -> usize {
        self.timers.len()
    }

    pub fn get(&self, id: &SubscriptionId) -> Option<&Subscription> {
        let own = self.scopes.get(&id.scope)?.1.get(&id.xtr_id)?;
        own.iter().find(|held| held.asked == id.asked)
    }

    pub fn get_mut(&mut self, id: &SubscriptionId) -> Option<&mut Subscription> {
        let own = self.scopes.get_mut(&id.scope)?.get_mut(&id.xtr_id)?;
        own.iter_mut().find(|held| held.asked == id.asked)
    }

    /// The subscriptions of one router that cover `key`, the most specific first.
    fn around(&self, key: &Key, xtr_id: XtrId) -> Vec<(SubscriptionId, &Subscription)> {
        let scopes = self.scopes.covering(key).into_iter();
        let own = scopes.filter_map(|(scope, all)| Some((scope, all.get(&xtr_id)?)));
        own.flat_map(|(scope, own)| own.iter().map(move |held| (held.id(scope, xtr_id), held)))
            .collect()
    }

    pub fn insert(&mut self, id: SubscriptionId, subscription: Subscription) {
        let expires = subscription.expires;
        if let Some(held) = self.get_mut(&id) {
            let old = std::mem::replace(held, subscription);
            self.timers.remove(&(old.expires, id.clone()));
        } else {
            let own = self.scopes.entry(&id.scope).1.entry(id.xtr_id).or_default();
            own.reserve_exact(1);
            own.push(subscription);
        }
        self.timers.insert((expires, id));
    }

    pub fn remove(&mut self, id: &SubscriptionId) -> Option<Subscription> {
        let slot = self.scopes.find(&id.scope)?;
        let subscribers = self.scopes.at_mut(slot)?;
        let own = subscribers.get_mut(&id.xtr_id)?;
        let old = own.swap_remove(own.iter().position(|held| held.asked == id.asked)?);
        if own.is_empty() {
            subscribers.remove(&id.xtr_id);
        }
        if subscribers.is_empty() {
            self.scopes.remove(slot);
        }
        self.timers.remove(&(old.expires, id.clone()));
        Some(old)
    }

    pub fn next_timer(&self) -> Option<&(Millis, SubscriptionId)> {
        self.timers.first()
    }

    fn is_new(&mut self, otk: Otk) -> bool {
        if !self.otks.insert(otk) {
            return false;
        }
        self.otks_in_order.push_back(otk);
        if self.otks_in_order.len() > MAX_OTKS {
            (self.otks_in_order.pop_front()).map(|old| self.otks.remove(&old));
        }
        true
    }
}

pub enum Outcome {
    Confirmed,
    /// A plain Map-Reply is due, so that the requester resolves all the same.
    Reply,
    Refused(NegativeAction),
}

impl MapServer {
    /// Until when a subscriber that has just been given `records` may be using them.
    pub(super) fn cached_until(&self, records: &[Record]) -> Millis {
        let longest = records.iter().map(|record| millis(record.ttl.duration()));
        self.now + longest.max().unwrap_or(0).min(LONGEST) + GRACE
    }

    pub(super) fn subscribe(
        &mut self,
        question: &Question,
        asked: &Key,
        records: &[Record],
    ) -> Outcome {
        let request = question.request;
        let otk = question.security.map(|(_, otk)| otk);
        let signing = self.likely_keys(request).next();
        let (Some(ids), Some(signing)) = (request.ids, signing.or(otk.map(|_| Signing::default())))
        else {
            self.counters.add(Counter::subscriptions_without_key);
            return Outcome::Reply;
        };
        if !asked.members().is_empty() {
            // A list may be answered by any of its members, which no one scope covers.
            return Outcome::Reply;
        }
        let scope = Key::from(&records[0].eid);
        let scope = match asked.location().is_none() && scope.covers(asked) {
            true => scope,
            false => asked.clone(),
        };
        let id = SubscriptionId {
            scope,
            xtr_id: ids.xtr_id.to_be_bytes(),
            asked: asked.clone(),
        };
        let around = self.subscriptions.around(asked, id.xtr_id);
        let crowded = around.len() >= MAX_OVERLAPPING;
        let (old_id, held) = around
            .into_iter()
            .find(|(_, held)| held.asked == *asked)
            .unzip();
        if old_id.as_ref() == Some(&id)
            && held.is_some_and(|held| {
                (held.request_nonce, held.nonce, held.otk) == (request.nonce, request.nonce, otk)
                    && held.rlocs.first() == Some(&question.reply_to.ip())
            })
        {
            self.notify(Subject::confirmation(id), 0);
            return Outcome::Confirmed;
        }
        let stale = |held: &Subscription| held.otk.is_some() || request.nonce <= held.request_nonce;
        if otk.is_none() && held.is_some_and(stale) {
            self.counters.add(Counter::subscriptions_replayed);
            return Outcome::Reply;
        }
        let full = self.subscriptions.count() >= self.settings.max_subscriptions as usize;
        if held.is_none() && (full || crowded) {
            self.counters.add(Counter::subscriptions_over_limit);
            return Outcome::Reply;
        }
        // If it did not take the last confirmation, it may hold another key.
        let doubtful = held.is_some_and(|held| !held.acknowledged);
        let stored_expiry = held.map_or(0, |held| held.stored_expiry);
        if otk.is_some_and(|otk| !self.subscriptions.is_new(otk)) {
            self.counters.add(Counter::subscriptions_replayed);
            return Outcome::Refused(NegativeAction::AuthFailure);
        }
        let preferred = question.reply_to.ip();
        let others = request.itr_rlocs.iter().filter_map(Address::ip);
        let others = others.filter(|&ip| ip != preferred && self.can_reach(ip));
        let subscription = Subscription {
            asked: asked.clone(),
            rlocs: [preferred]
                .into_iter()
                .chain(others)
                .take(MAX_RLOCS)
                .collect(),
            port: question.reply_to.port(),
            via: question.via,
            signing,
            otk,
            excluded: Vec::new(),
            request_nonce: request.nonce,
            nonce: request.nonce,
            since: self.stamp(),
            expires: self.cached_until(records),
            stored_expiry,
            acknowledged: false,
            adopted: false,
        };
        self.counters.add(Counter::subscriptions_accepted);
        if let Some(old_id) = old_id.filter(|old_id| *old_id != id) {
            self.drop_subscription(&old_id);
        }
        self.subscriptions.insert(id.clone(), subscription);
        self.notify(Subject::confirmation(id), 0);
        match doubtful && otk.is_none() {
            true => Outcome::Reply,
            false => Outcome::Confirmed,
        }
    }

    pub(super) fn unsubscribe(&mut self, question: &Question, asked: &Key) {
        let request = question.request;
        let otk = question.security.map(|(_, otk)| otk);
        let around =
            (request.ids).map(|ids| self.subscriptions.around(asked, ids.xtr_id.to_be_bytes()));
        let found = (around.into_iter().flatten())
            .min_by_key(|(id, _)| (id.asked != *asked, id.scope != *asked));
        let Some((id, held)) = found else {
            return self.counters.add(Counter::dropped_not_subscribed);
        };
        let mut held = held.clone();
        let whole = *asked == id.scope || *asked == id.asked;
        let genuine = match otk {
            Some(otk) => self.subscriptions.is_new(otk),
            None => held.otk.is_none() && (!whole || request.nonce > held.request_nonce),
        };
        if !genuine {
            return self.counters.add(Counter::subscriptions_replayed);
        }
        let signer = match otk {
            Some(otk) => Some((held.signing.authentication(), otk.pubsub_key(request.nonce))),
            None => self.signer(id.xtr_id, &held),
        };
        if whole {
            self.counters.add(Counter::subscriptions_ended);
            held.rlocs.clear();
            (held.request_nonce, held.expires) = (request.nonce, self.now + GRACE);
        } else if held.excluded.len() < MAX_EXCLUDED && !held.excluded.contains(asked) {
            held.excluded.push(asked.clone());
        }
        if held.stored_expiry > 0 {
            self.journal
                .now(RowId::Subscription(id.clone()), self.stamp());
        }
        self.subscriptions.insert(id, held);
        if let Some(signer) = signer {
            let record = Record::new(asked.eid(), Ttl::WITHDRAWN, Vec::new());
            let (via, to) = (question.via, question.reply_to);
            self.send_notify(via, to, request.nonce, &signer, vec![record]);
        }
    }

    /// A subscriber that also registers is followed through a change of key.
    pub(super) fn signer(
        &self,
        xtr_id: XtrId,
        subscription: &Subscription,
    ) -> Option<(Authentication, Secret)> {
        if let Some(otk) = subscription.otk {
            let secret = otk.pubsub_key(subscription.request_nonce);
            return Some((subscription.signing.authentication(), secret));
        }
        let signings = self.nonces.signing(xtr_id).into_iter();
        (signings.chain([subscription.signing])).find_map(|signing| self.shared_signer(signing))
    }

    pub(super) fn shared_signer(&self, signing: Signing) -> Option<(Authentication, Secret)> {
        let secret = self.sites.secret(signing.key)?;
        Some((signing.authentication(), secret.clone()))
    }

    /// Only now is it stored: a request alone may be forged, and must not cost a write.
    pub(super) fn subscriber_acknowledged(&mut self, id: SubscriptionId, cached_until: Millis) {
        let Some(mut held) = self.subscriptions.get(&id).cloned() else {
            return;
        };
        let renewed = !std::mem::replace(&mut held.acknowledged, true);
        held.expires = held.expires.max(cached_until);
        if renewed || held.expires > held.stored_expiry + GRACE / 2 {
            let row = RowId::Subscription(id.clone());
            match std::mem::replace(&mut held.stored_expiry, held.expires) {
                0 => drop(self.journal.now(row, self.stamp())),
                _ => self.journal.soon(row, self.stamp()),
            }
        }
        self.subscriptions.insert(id, held);
    }

    /// The subscriber has acknowledged none of the copies of a Map-Notify.
    pub(super) fn subscriber_silent(&mut self, subject: &Subject, nonce: u64) {
        let Recipient::Subscriber(id) = &subject.recipient else {
            return;
        };
        let Some(held) = self.subscriptions.get(id) else {
            return;
        };
        // Another server's subscriber may be listening to that server alone.
        let foreign = held.adopted && self.journal.is_shared();
        // The acknowledgements of lispers.net go astray, and a notice would stop its traffic.
        let mute = |&rloc| self.geo_form(Reader::At(rloc)) == GeoForm::Type5;
        if foreign || held.rlocs.iter().any(mute) || subject.topic.is_none() && held.acknowledged {
            return;
        }
        if let (Some(&rloc), Some(signer)) = (held.rlocs.first(), self.signer(id.xtr_id, held)) {
            // Its acknowledgements may be what is lost; this tells it to subscribe again.
            let notice =
                Record::negative(id.scope.eid(), Ttl::WITHDRAWN, NegativeAction::AuthFailure);
            let (via, to) = (held.via, SocketAddr::new(rloc, held.port));
            self.send_notify(via, to, nonce, &signer, vec![notice]);
        }
        self.end_subscription(id, Counter::subscriptions_unacknowledged);
    }

    pub(super) fn end_subscription(&mut self, id: &SubscriptionId, reason: Counter) {
        if self
            .drop_subscription(id)
            .is_some_and(|old| !old.rlocs.is_empty())
        {
            self.counters.add(reason);
        }
    }

    fn drop_subscription(&mut self, id: &SubscriptionId) -> Option<Subscription> {
        let old = self.subscriptions.remove(id)?;
        if old.stored_expiry > 0 {
            self.journal
                .soon(RowId::Subscription(id.clone()), self.stamp());
        }
        Some(old)
    }
}
