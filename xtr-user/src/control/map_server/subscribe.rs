//! How subscriptions are made, renewed and ended (RFC 9437 §5, §7.1).

use std::collections::VecDeque;

use hashbrown::HashSet;

use super::{
    actions::{Actions, Route},
    clock::Millis,
    context::Context,
    counters::Counter,
    ids::{RowId, SubscriptionId},
    key::Key,
    sites::{Signer, Signing},
    subscription::{GRACE, MAX_EXCLUDED, MAX_RLOCS, Subscription, Subscriptions, cached_until},
};
use crate::{
    config::map_server::Network,
    wire::{
        Address, MapRequest, NegativeAction, Record, Ttl,
        inquiry::{Reason, Refusal, Refused},
        sec::{EcmAuth, Otk},
    },
};

/// How many subscriptions of one router may cover the same EID. Each gets every publication.
const MAX_OVERLAPPING: usize = 64;
/// How many one-time keys are remembered, to refuse their reuse.
const MAX_OTKS: usize = 1 << 16;

/// A Map-Request, and how it came.
pub struct Question<'a> {
    pub request: &'a MapRequest,
    /// The way back to the requester.
    pub route: Route,
    /// With LISP-SEC, its authentication data and the one-time key that was in it.
    pub security: Option<(&'a EcmAuth, Otk)>,
}

impl Question<'_> {
    fn otk(&self) -> Option<Otk> {
        self.security.map(|(_, otk)| otk)
    }
}

/// What is to be sent in answer to a subscription request.
pub enum Outcome {
    /// The Map-Notify that confirms it.
    Confirm(SubscriptionId),
    /// That Map-Notify, and a Map-Reply in case the subscriber cannot verify it.
    ConfirmAndReply(SubscriptionId),
    /// A plain Map-Reply, so that the requester resolves the EID all the same.
    Reply,
    /// A negative Map-Reply that says that authentication has failed.
    Refuse,
}

/// The latest one-time keys.
#[derive(Default)]
struct UsedOtks {
    all: HashSet<Otk>,
    oldest_first: VecDeque<Otk>,
}

impl UsedOtks {
    /// Returns whether the key is new.
    fn insert(&mut self, otk: Otk) -> bool {
        if !self.all.insert(otk) {
            return false;
        }
        self.oldest_first.push_back(otk);
        if self.oldest_first.len() > MAX_OTKS
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.all.remove(&oldest);
        }
        true
    }
}

/// The subscriptions, and the rules by which requests and acknowledgements change them.
#[derive(Default)]
pub struct Subscribers {
    pub subscriptions: Subscriptions,
    otks: UsedOtks,
}

impl Subscribers {
    /// Takes a request for `asked` with the N bit, which `records` answer.
    pub fn subscribe(
        &mut self,
        question: &Question,
        asked: &Key,
        records: &[Record],
        context: Context,
        actions: &mut Actions,
    ) -> Outcome {
        let (request, otk) = (question.request, question.otk());
        let signing = context.likely_keys(request).next();
        let (Some(ids), Some(signing)) = (request.ids, signing.or(otk.map(|_| Signing::default())))
        else {
            actions.count(Counter::subscriptions_without_key);
            return Outcome::Reply;
        };
        if !asked.members().is_empty() {
            // A list may be answered by any of its members, which no one scope covers.
            return Outcome::Reply;
        }
        let answered = records.first().map(|record| Key::from(&record.eid));
        let scope = answered.filter(|scope| asked.location().is_none() && scope.covers(asked));
        let id = SubscriptionId {
            scope: scope.unwrap_or_else(|| asked.clone()),
            xtr_id: ids.xtr_id.to_be_bytes(),
            asked: asked.clone(),
        };
        let preferred = question.route.to.ip();
        let around = self.subscriptions.around(asked, id.xtr_id);
        let crowded = around.len() >= MAX_OVERLAPPING;
        let (old_id, held) = (around.into_iter().find(|(_, it)| it.asked == *asked)).unzip();
        let is_retransmission = held.is_some_and(|held| {
            (held.request_nonce, held.nonce, held.otk) == (request.nonce, request.nonce, otk)
                && held.rlocs.first() == Some(&preferred)
        });
        if is_retransmission && old_id.as_ref() == Some(&id) {
            return Outcome::Confirm(id);
        }
        let stale = |held: &Subscription| held.otk.is_some() || request.nonce <= held.request_nonce;
        if otk.is_none() && held.is_some_and(stale) {
            actions.count(Counter::subscriptions_replayed);
            return Outcome::Reply;
        }
        let limit = context.database.settings.max_subscriptions as usize;
        if held.is_none() && (self.subscriptions.count() >= limit || crowded) {
            actions.count(Counter::subscriptions_over_limit);
            return Outcome::Reply;
        }
        // If it did not take the last confirmation, it may hold another key.
        let may_lack_key = otk.is_none() && held.is_some_and(|held| !held.acknowledged);
        let stored_expiry = held.and_then(|held| held.stored_expiry);
        if otk.is_some_and(|otk| !self.otks.insert(otk)) {
            actions.count(Counter::subscriptions_replayed);
            return Outcome::Refuse;
        }
        let others = request.itr_rlocs.iter().filter_map(Address::ip);
        let others = others.filter(|&ip| ip != preferred && context.database.can_reach(ip));
        let rlocs = [preferred].into_iter().chain(others).take(MAX_RLOCS);
        let subscription = Subscription {
            asked: asked.clone(),
            rlocs: rlocs.collect(),
            port: question.route.to.port(),
            via: question.route.via,
            signing,
            otk,
            excluded: Vec::new(),
            request_nonce: request.nonce,
            nonce: request.nonce,
            since: context.clock.stamp(),
            expires: cached_until(records, context.clock.now()),
            stored_expiry,
            acknowledged: false,
            adopted: false,
        };
        actions.count(Counter::subscriptions_accepted);
        if let Some(old_id) = old_id.filter(|old_id| *old_id != id) {
            self.remove(&old_id, context, actions);
        }
        self.subscriptions.insert(id.clone(), subscription);
        match may_lack_key {
            true => Outcome::ConfirmAndReply(id),
            false => Outcome::Confirm(id),
        }
    }

    /// The answer to an inquiry about `request`, if its nonce is too low for a subscription.
    pub fn refusal(&self, request: &MapRequest) -> Option<Refusal> {
        let (eid, xtr_id) = (&request.queries.first()?.eid, request.ids?.xtr_id);
        let asked = Key::from(eid);
        let around = self.subscriptions.around(&asked, xtr_id.to_be_bytes());
        let (_, held) = around.into_iter().find(|(_, held)| held.asked == asked)?;
        // Anyone may ask, so the random lower half of the nonce is not given away.
        let last = held.request_nonce | u64::from(u32::MAX);
        (held.otk.is_none() && request.nonce < held.request_nonce).then(|| Refusal {
            what: Refused::Subscription,
            nonce: request.nonce,
            records: vec![(eid.clone(), Reason::Replay { last })],
        })
    }

    /// Ends the requester's subscription to `asked`, or takes `asked` out of a wider one.
    pub fn unsubscribe(
        &mut self,
        question: &Question,
        asked: &Key,
        context: Context,
        actions: &mut Actions,
    ) {
        let (request, otk) = (question.request, question.otk());
        let around =
            (request.ids).map(|ids| self.subscriptions.around(asked, ids.xtr_id.to_be_bytes()));
        let found = (around.into_iter().flatten())
            .min_by_key(|(id, _)| (id.asked != *asked, id.scope != *asked));
        let Some((id, held)) = found else {
            return actions.count(Counter::dropped_not_subscribed);
        };
        let mut held = held.clone();
        let whole = *asked == id.scope || *asked == id.asked;
        let genuine = match otk {
            Some(otk) => self.otks.insert(otk),
            None => held.otk.is_none() && (!whole || request.nonce > held.request_nonce),
        };
        if !genuine {
            return actions.count(Counter::subscriptions_replayed);
        }
        let signer = match otk {
            Some(otk) => Some(Signer {
                auth: held.signing.authentication(),
                secret: otk.pubsub_key(request.nonce),
            }),
            None => context.subscriber_signer(id.xtr_id, &held),
        };
        if whole {
            actions.count(Counter::subscriptions_ended);
            held.rlocs.clear();
            (held.request_nonce, held.expires) = (request.nonce, context.clock.now() + GRACE);
        } else if held.excluded.len() < MAX_EXCLUDED && !held.excluded.contains(asked) {
            held.excluded.push(asked.clone());
        }
        if held.stored_expiry.is_some() {
            let row = RowId::Subscription(id.clone());
            actions.journal.write_now(row, context.clock.stamp());
        }
        self.subscriptions.insert(id, held);
        if let Some(signer) = signer {
            let record = Record::new(asked.eid(), Ttl::WITHDRAWN, Vec::new());
            actions.notify(question.route, request.nonce, &signer, vec![record]);
        }
    }

    /// The subscriber has acknowledged records that it may use until `cached_until`. Only now is a
    /// subscription stored: a request alone may be forged, and must not cost a write.
    pub fn on_acknowledged(
        &mut self,
        id: SubscriptionId,
        cached_until: Millis,
        context: Context,
        actions: &mut Actions,
    ) {
        let Some(mut held) = self.subscriptions.get(&id).cloned() else {
            return;
        };
        let renewed = !std::mem::replace(&mut held.acknowledged, true);
        held.expires = held.expires.max(cached_until);
        if renewed || held.expires > held.stored_expiry.unwrap_or(0) + GRACE / 2 {
            let (row, stamp) = (RowId::Subscription(id.clone()), context.clock.stamp());
            if held.stored_expiry.replace(held.expires).is_some() {
                actions.journal.write_soon(row, stamp);
            } else {
                actions.journal.write_now(row, stamp);
            }
        }
        self.subscriptions.insert(id, held);
    }

    /// The subscriber has acknowledged no copy of the Map-Notify whose last nonce was `nonce`.
    pub fn on_silence(
        &mut self,
        id: &SubscriptionId,
        nonce: u64,
        was_confirmation: bool,
        context: Context,
        actions: &mut Actions,
    ) {
        let Some(held) = self.subscriptions.get(id) else {
            return;
        };
        // Another server's subscriber may be listening to that server alone.
        let foreign = held.adopted && actions.journal.is_shared();
        // The acknowledgements of lispers.net go astray, and a notice would stop its traffic.
        let lispers_net = &context.database.settings.type5_geo_for;
        let mute = (held.rlocs.iter()).any(|&rloc| Network::any_holds(lispers_net, rloc));
        if foreign || mute || was_confirmation && held.acknowledged {
            return;
        }
        if let Some(to) = held.destination(0)
            && let Some(signer) = context.subscriber_signer(id.xtr_id, held)
        {
            // Its acknowledgements may be what is lost; this tells it to subscribe again.
            let notice =
                Record::negative(id.scope.eid(), Ttl::WITHDRAWN, NegativeAction::AuthFailure);
            actions.notify(Route { via: held.via, to }, nonce, &signer, vec![notice]);
        }
        self.end(id, Counter::subscriptions_unacknowledged, context, actions);
    }

    /// Removes a subscription, and counts it under `reason` unless it had ended already.
    pub fn end(
        &mut self,
        id: &SubscriptionId,
        reason: Counter,
        context: Context,
        actions: &mut Actions,
    ) {
        if (self.remove(id, context, actions)).is_some_and(|old| !old.has_ended()) {
            actions.count(reason);
        }
    }

    fn remove(
        &mut self,
        id: &SubscriptionId,
        context: Context,
        actions: &mut Actions,
    ) -> Option<Subscription> {
        let old = self.subscriptions.remove(id)?;
        if old.stored_expiry.is_some() {
            let row = RowId::Subscription(id.clone());
            actions.journal.write_soon(row, context.clock.stamp());
        }
        Some(old)
    }
}
