//! Sends unsolicited Map-Notifies until they are acknowledged (RFC 9301 §5.7): to subscribers
//! (RFC 9437 §6), to the router that a host has left, and to multicast sources (RFC 8378 §5.3).

use std::net::{IpAddr, SocketAddr};

use super::{
    actions::{Actions, Route},
    audience::{Audience, Notice, Origin, Recipient, source_routers},
    clock::Millis,
    context::Context,
    counters::Counter,
    ids::{Place, SubscriptionId},
    key::Key,
    lookup::Lookup,
    registration::Registration,
    sites::Signer,
    sources::ActiveSources,
    subscribe::Subscribers,
    subscription::cached_until,
    unacknowledged::{Sent, Unacknowledged},
    view::Reader,
};
use crate::wire::{CONTROL_PORT, MapNotify, Record, Ttl, auth};

/// How long an acknowledgement is awaited after each transmission (RFC 9301 §5.7).
const WAITS: [Millis; 7] = [3000, 3000, 3000, 6000, 12_000, 24_000, 3000];
/// How many other routers of a site are told when a host has left it.
const MAX_SIBLINGS: usize = 8;

/// The notices that a coming change may call for, each with the record that it would carry now.
pub type Snapshot = Vec<(Notice, Option<Record>)>;

#[derive(Default)]
pub struct Publisher {
    pub subscribers: Subscribers,
    pub unacknowledged: Unacknowledged,
    sources: ActiveSources,
    /// The nonce of the last Map-Notify to a registrant.
    registrant_nonce: u64,
}

impl Publisher {
    fn audience<'a>(&'a self, context: Context<'a>) -> Audience<'a> {
        Audience {
            database: context.database,
            subscriptions: &self.subscribers.subscriptions,
            sources: &self.sources,
            now: context.clock.now(),
        }
    }

    /// Call before the mapping of `key` changes, and give the result to [`Self::publish`] after.
    pub fn snapshot(&self, key: &Key, origin: Origin, context: Context) -> Snapshot {
        let audience = self.audience(context);
        let with_record = |notice| {
            let record = audience.record(&notice, 0);
            (notice, record)
        };
        let notices = audience.notices(key, origin).into_iter();
        notices.map(with_record).collect()
    }

    /// Tells those for whom the change makes a difference. A reader who may not see a position thus
    /// does not even learn that it changed.
    pub fn publish(&mut self, before: Snapshot, context: Context, actions: &mut Actions) {
        for (notice, record) in before {
            if self.audience(context).record(&notice, 0) != record {
                self.send(notice, 0, context, actions);
            }
        }
    }

    /// Sends the Map-Notify that confirms a subscription.
    pub fn confirm(&mut self, id: SubscriptionId, context: Context, actions: &mut Actions) {
        let notice = Notice {
            recipient: Recipient::Subscriber(id),
            topic: None,
        };
        self.send(notice, 0, context, actions);
    }

    /// Tells the routers of `previous` that `key` has left (draft-ietf-lisp-eid-mobility §4.2.3).
    pub fn notify_move(
        &mut self,
        key: &Key,
        previous: &Registration,
        context: Context,
        actions: &mut Actions,
    ) {
        let siblings = previous.content.rlocs().filter(|&ip| ip != previous.source);
        let siblings = siblings.filter(|&ip| context.database.can_reach(ip));
        let siblings = (siblings.take(MAX_SIBLINGS)).map(|ip| SocketAddr::new(ip, CONTROL_PORT));
        for to in siblings.chain([previous.address()]) {
            let notice = Notice {
                recipient: Recipient::Registrant(to, previous.signing),
                topic: Some(key.clone()),
            };
            actions.count(Counter::moves_notified);
            self.send(notice, 0, context, actions);
        }
    }

    /// `itr` has been given `records` for `channel`, with no subscription. If it is a router of the
    /// source's, it is told from now on of the receivers that join for any source too.
    pub fn note_source(
        &mut self,
        channel: &Key,
        itr: IpAddr,
        records: &[Record],
        context: Context,
    ) {
        let now = context.clock.now();
        let mut routers = source_routers(context.database, channel, now);
        if routers.any(|it| it.source == itr || it.content.rlocs().any(|rloc| rloc == itr)) {
            (self.sources).insert(channel, itr, cached_until(records, now), now);
        }
    }

    fn signer(&self, recipient: &Recipient, context: Context) -> Option<Signer> {
        match recipient {
            Recipient::Subscriber(id) => {
                context.subscriber_signer(id.xtr_id, self.subscribers.subscriptions.get(id)?)
            }
            Recipient::Registrant(_, signing) => context.database.sites.signer(*signing),
        }
    }

    /// A publication takes a new nonce even when repeated, since a later one may have overtaken it.
    fn next_nonce(&mut self, notice: &Notice, context: Context, shared: bool) -> Option<u64> {
        let Recipient::Subscriber(id) = &notice.recipient else {
            self.registrant_nonce = context.clock.stamp().max(self.registrant_nonce + 1);
            return Some(self.registrant_nonce);
        };
        let held = self.subscribers.subscriptions.get_mut(id)?;
        Some(match notice.topic {
            Some(_) => held.next_nonce(context.clock, shared),
            None => held.request_nonce,
        })
    }

    fn send(&mut self, notice: Notice, attempt: usize, context: Context, actions: &mut Actions) {
        let audience = self.audience(context);
        let Some(to) = audience.destination(&notice.recipient, attempt) else {
            return;
        };
        let Some(signer) = self.signer(&notice.recipient, context) else {
            return actions.count(Counter::dropped_key_removed);
        };
        let subscription = match &notice.recipient {
            Recipient::Subscriber(id) => audience.subscriptions.get(id),
            Recipient::Registrant(..) => None,
        };
        let lookup = Lookup::new(context.database, Reader::At(to.ip()));
        let withdrawal = |topic: &Key| {
            let mut record = Record::new(topic.eid(), Ttl::WITHDRAWN, Vec::new());
            record.set_geo_form(lookup.view.geo_form());
            record
        };
        let records = match (&notice.topic, subscription) {
            (Some(topic), _) => {
                vec![(audience.record(&notice, attempt)).unwrap_or_else(|| withdrawal(topic))]
            }
            (None, Some(held)) => lookup.answer(&held.asked).records,
            (None, None) => return,
        };
        if subscription.is_some() && notice.topic.is_some() && attempt == 0 {
            actions.count(Counter::publications);
        }
        let via = subscription.map_or(to.ip(), |held| held.via);
        let Some(nonce) = self.next_nonce(&notice, context, actions.journal.is_shared()) else {
            return;
        };
        let now = context.clock.now();
        let cached_until = cached_until(&records, now);
        if let Some(channel) = notice.topic.as_ref().filter(|topic| topic.is_multicast()) {
            self.sources.extend(channel, to.ip(), cached_until);
        }
        actions.notify(Route { via, to }, nonce, &signer, records);
        let sent = Sent {
            notice,
            nonce,
            to: to.ip(),
            attempt,
            due: now + WAITS[attempt],
            cached_until,
        };
        if !self.unacknowledged.insert(sent) {
            actions.count(Counter::notifies_not_retried);
        }
    }

    /// Takes a Map-Notify-Ack, decoded from `bytes`.
    pub fn on_ack(
        &mut self,
        ack: &MapNotify,
        bytes: &[u8],
        from: IpAddr,
        context: Context,
        actions: &mut Actions,
    ) {
        let about = ack.records.first().map(|record| Key::from(&record.eid));
        let mut candidates: Vec<_> = self.unacknowledged.with_nonce(ack.nonce).collect();
        candidates.sort_by_key(|(_, sent)| (sent.to != from, sent.notice.topic != about));
        let genuine = candidates.into_iter().find_map(|(id, sent)| {
            let signer = self.signer(&sent.notice.recipient, context)?;
            auth::verify(bytes, &signer.secret).is_ok().then_some(id)
        });
        let Some(sent) = genuine.and_then(|id| self.unacknowledged.remove(id)) else {
            return actions.count(Counter::dropped_unexpected_ack);
        };
        actions.count(Counter::notifies_acknowledged);
        if let Recipient::Subscriber(id) = sent.notice.recipient {
            (self.subscribers).on_acknowledged(id, sent.cached_until, context, actions);
        }
    }

    /// When a subscription next expires, or a Map-Notify is next due again.
    pub fn next_timer(&self) -> Option<Millis> {
        let expiry = self.subscribers.subscriptions.next_timer();
        let timers = [
            expiry.map(|(due, _)| *due),
            self.unacknowledged.next_timer(),
        ];
        timers.into_iter().flatten().min()
    }

    /// Serves one timer of each kind that is due.
    pub fn on_timer(&mut self, context: Context, actions: &mut Actions) {
        let now = context.clock.now();
        let expiry = self.subscribers.subscriptions.next_timer();
        if let Some((_, id)) = expiry.filter(|(due, _)| *due <= now).cloned() {
            (self.subscribers).end(&id, Counter::subscriptions_expired, context, actions);
        }
        if let Some(sent) = self.unacknowledged.pop_due(now) {
            self.retransmit(sent, context, actions);
        }
    }

    /// Repeats a Map-Notify whose acknowledgement is overdue, or gives it up.
    fn retransmit(&mut self, sent: Sent, context: Context, actions: &mut Actions) {
        let Notice { recipient, topic } = &sent.notice;
        // A router must not be told that a host has left once it has come back.
        if let (Recipient::Registrant(to, _), Some(key)) = (recipient, topic)
            && let Some(holder) = context.database.table.get(key, Place::Whole)
            && holder.address() == *to
        {
            return;
        }
        if sent.attempt + 1 < WAITS.len() {
            actions.count(Counter::notifies_repeated);
            return self.send(sent.notice, sent.attempt + 1, context, actions);
        }
        actions.count(Counter::notifies_unacknowledged);
        if let Recipient::Subscriber(id) = recipient {
            (self.subscribers).on_silence(id, sent.nonce, topic.is_none(), context, actions);
        }
    }
}
