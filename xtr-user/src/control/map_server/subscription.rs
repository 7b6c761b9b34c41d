//! The table of subscriptions (RFC 9437), by the EIDs that they cover and by their expiry.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
};

use super::{
    clock::{Clock, Millis, Stamp, millis},
    ids::{SubscriptionId, XtrId},
    index::Index,
    key::Key,
    sites::Signing,
};
use crate::wire::{Record, sec::Otk};

/// How many of a subscriber's ITR-RLOCs are kept.
pub const MAX_RLOCS: usize = 4;
/// From how many parts of its scope a subscriber may unsubscribe.
pub const MAX_EXCLUDED: usize = 16;
/// A subscription outlives the records that it brought by this much, and its nonce its end.
pub const GRACE: Millis = 15 * 60_000;
/// No TTL keeps a subscription for longer than this without a renewal.
pub const LONGEST: Millis = 7 * 24 * 3_600_000 + GRACE;
/// How far the clock may take a publication's nonce beyond the request's. An xtr router takes none
/// that is more than twice as far.
const FURTHEST_LEAP: u64 = 1 << 39;

/// Until when a router that is given `records` now may be using them.
pub fn cached_until(records: &[Record], now: Millis) -> Millis {
    let longest = records.iter().map(|record| millis(record.ttl.duration()));
    now + (longest.max().unwrap_or(0) + GRACE).min(LONGEST)
}

#[derive(Clone, Debug)]
pub struct Subscription {
    pub asked: Key,
    /// Where to publish, the preferred first. It is empty once the subscription has ended, when it
    /// is kept only for its nonce.
    pub rlocs: Vec<IpAddr>,
    pub port: u16,
    /// The server's address to which the request came.
    pub via: IpAddr,
    pub signing: Signing,
    /// With LISP-SEC, the key is derived from this one-time key, and not found by `signing`.
    pub otk: Option<Otk>,
    /// More specific keys from which the subscriber has unsubscribed.
    pub excluded: Vec<Key>,
    pub request_nonce: u64,
    /// The nonce of the last Map-Notify.
    pub nonce: u64,
    /// When the request came.
    pub since: Stamp,
    pub expires: Millis,
    /// `expires` as the store has it, if it is stored.
    pub stored_expiry: Option<Millis>,
    /// Whether the subscriber has acknowledged any Map-Notify since the request.
    pub acknowledged: bool,
    /// Whether it was read from the store, so that the last nonce sent is not known.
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

    pub fn has_ended(&self) -> bool {
        self.rlocs.is_empty()
    }

    /// Each attempt to deliver a Map-Notify goes to the subscriber's next RLOC.
    pub fn destination(&self, attempt: usize) -> Option<SocketAddr> {
        let rloc = self.rlocs[attempt.checked_rem(self.rlocs.len())?];
        Some(SocketAddr::new(rloc, self.port))
    }

    /// Takes the nonce for the next publication. `shared` is whether other servers publish too.
    pub fn next_nonce(&mut self, clock: &Clock, shared: bool) -> u64 {
        let mut ahead = self.nonce.wrapping_sub(self.request_nonce).wrapping_add(1);
        // Nonces are not stored one by one. After a restart, or beside other servers, the count of
        // milliseconds since the request is above any that was sent.
        if self.adopted || shared {
            ahead = ahead.max(clock.age(self.since).min(FURTHEST_LEAP));
        }
        self.nonce = self.request_nonce.wrapping_add(ahead);
        self.nonce
    }
}

#[derive(Default)]
pub struct Subscriptions {
    pub scopes: Index<BTreeMap<XtrId, Vec<Subscription>>>,
    timers: BTreeSet<(Millis, SubscriptionId)>,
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
    pub fn around(&self, key: &Key, xtr_id: XtrId) -> Vec<(SubscriptionId, &Subscription)> {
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

    /// Takes in a subscription from the store, unless a later request has come here.
    pub fn adopt(&mut self, id: SubscriptionId, mut stored: Subscription) {
        match self.get(&id) {
            Some(held) if held.since > stored.since => return,
            Some(held) if held.since == stored.since => {
                (stored.nonce, stored.adopted) = (held.nonce, held.adopted);
            }
            _ => {}
        }
        self.insert(id, stored);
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
}
