//! Map-Notifies that nobody is waiting for, sent until they are acknowledged (RFC 9301 §5.7): to
//! subscribers (RFC 9437 §6), to the router that a host has left, and to multicast sources.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
};

use super::{
    Counter, MapServer, Millis, Secret,
    index::MAX_COMPARED,
    key::Key,
    mapping::{Part, Place, Signing, Table},
    merge::Reader,
    subscribe::SubscriptionId,
};
use crate::wire::{
    CONTROL_PORT, MapNotify, Message, Record, Ttl,
    auth::{self, Authentication},
};

/// The wait after each transmission.
const WAITS: [Millis; 7] = [3000, 3000, 3000, 6000, 12_000, 24_000, 3000];
/// Notifies that await acknowledgement. Further ones are sent once.
const MAX_PENDING: usize = 200_000;
/// Other routers of a site that are told when a host has left it.
const MAX_SIBLINGS: usize = 8;
/// Notifies with one nonce among which an acknowledgement is sought.
const MAX_SAME_NONCE: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Recipient {
    Subscriber(SubscriptionId),
    Registrant(SocketAddr, Signing),
}

/// A notify is made afresh for each transmission, so a newer one about a subject replaces the old.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subject {
    pub recipient: Recipient,
    /// `None` confirms a subscription.
    pub topic: Option<Key>,
}

impl Subject {
    pub fn confirmation(id: SubscriptionId) -> Self {
        Self {
            recipient: Recipient::Subscriber(id),
            topic: None,
        }
    }
}

struct Sent {
    subject: Subject,
    to: IpAddr,
    attempt: usize,
    due: Millis,
    cached_until: Millis,
}

/// A nonce, and a serial number that tells equal nonces apart.
type SentId = (u64, u64);

#[derive(Default)]
pub struct Pending {
    sent: BTreeMap<SentId, Sent>,
    by_subject: BTreeMap<Subject, SentId>,
    by_due: BTreeSet<(Millis, SentId)>,
    serial: u64,
    /// The last nonce of a notify to a registrant.
    nonce: u64,
}

impl Pending {
    pub fn count(&self) -> usize {
        self.sent.len()
    }

    pub fn next_timer(&self) -> Option<Millis> {
        self.by_due.first().map(|(due, _)| *due)
    }

    fn insert(&mut self, nonce: u64, sent: Sent) -> bool {
        if let Some(&old) = self.by_subject.get(&sent.subject) {
            self.remove(old);
        }
        if self.sent.len() >= MAX_PENDING {
            return false;
        }
        self.serial += 1;
        let id = (nonce, self.serial);
        self.by_subject.insert(sent.subject.clone(), id);
        self.by_due.insert((sent.due, id));
        self.sent.insert(id, sent);
        true
    }

    fn remove(&mut self, id: SentId) -> Option<Sent> {
        let sent = self.sent.remove(&id)?;
        self.by_subject.remove(&sent.subject);
        self.by_due.remove(&(sent.due, id));
        Some(sent)
    }
}

/// What each interested party would be told now.
type Before = Vec<(Subject, Option<Record>)>;

impl MapServer {
    /// Edits the mapping of `key`, and tells those for whom that makes a difference. A reader who
    /// may not see a position thus does not even learn that it changed.
    ///
    /// `local` is false for news from another server, which tells its own subscribers.
    pub(super) fn change(&mut self, key: &Key, local: bool, edit: impl FnOnce(&mut Table)) {
        let before = self.before(key, local);
        edit(&mut self.table);
        self.publish(before);
    }

    pub(super) fn before(&self, key: &Key, local: bool) -> Before {
        if self.subscriptions.scopes.is_empty() && !key.is_multicast() {
            return Vec::new();
        }
        let mut subjects = BTreeSet::new();
        self.interested(key, local, &mut subjects);
        // These take their locators from `key`.
        let riders = match key {
            Key::Prefix(prefix) => Some(self.table.riders.range(*prefix..prefix.end())),
            Key::Rich(_) => None,
        };
        let riders = riders.into_iter().flatten().map(|&it| Key::Prefix(it));
        let sources = key
            .is_multicast()
            .then(|| self.table.mappings.inside(key, MAX_COMPARED));
        let sources = sources.into_iter().flatten().map(|(key, _)| key.clone());
        for dependant in riders.chain(sources).take(MAX_COMPARED) {
            self.interested(&dependant, local, &mut subjects);
        }
        (subjects.into_iter())
            .map(|subject| {
                let record = self.news(&subject, 0);
                (subject, record)
            })
            .collect()
    }

    pub(super) fn publish(&mut self, before: Before) {
        for (subject, record) in before {
            if self.news(&subject, 0) != record {
                self.notify(subject, 0);
            }
        }
    }

    fn interested(&self, key: &Key, local: bool, subjects: &mut BTreeSet<Subject>) {
        let scopes = &self.subscriptions.scopes;
        let around = scopes.covering(key).into_iter().map(|held| (held, key));
        // One who subscribed to a part of `key` hears of that part; of a circle, the whole.
        let inside = scopes.inside(key, usize::MAX);
        let inside = inside.map(|held| {
            (
                held,
                if key.location().is_some() {
                    key
                } else {
                    held.0
                },
            )
        });
        for ((scope, subscribers), topic) in around.chain(inside) {
            for (xtr_id, held) in subscribers
                .iter()
                .flat_map(|(id, own)| own.iter().map(move |it| (id, it)))
            {
                if (local || !held.adopted) && !held.excluded.iter().any(|it| it.covers(topic)) {
                    subjects.insert(Subject {
                        recipient: Recipient::Subscriber(held.id(scope, *xtr_id)),
                        topic: Some(topic.clone()),
                    });
                }
            }
        }
        // RFC 8378 §5.3. The RSUs on a roaming source's path ask when they need to.
        let source = key.source().filter(|_| local && key.is_multicast());
        let site = source.and_then(|source| self.table.mappings.best(&Key::Prefix(source)));
        for part in site.into_iter().flat_map(|(_, mapping)| mapping.active()) {
            if part.wants_notify && part.content.rlocs().next().is_some() {
                subjects.insert(Subject {
                    recipient: Recipient::Registrant(part.address(), part.signing),
                    topic: Some(key.clone()),
                });
            }
        }
    }

    /// Tells the site that a host has left (draft-ietf-lisp-eid-mobility §4.2.3).
    pub(super) fn notify_previous(&mut self, key: &Key, previous: &Part) {
        let siblings = previous.content.rlocs().filter(|&ip| ip != previous.source);
        let siblings = siblings.filter(|&ip| self.can_reach(ip)).take(MAX_SIBLINGS);
        let siblings = siblings.map(|ip| SocketAddr::new(ip, CONTROL_PORT));
        for to in siblings.chain([previous.address()]).collect::<Vec<_>>() {
            let subject = Subject {
                recipient: Recipient::Registrant(to, previous.signing),
                topic: Some(key.clone()),
            };
            self.counters.add(Counter::moves_notified);
            self.notify(subject, 0);
        }
    }

    /// Each attempt goes to the subscriber's next RLOC.
    fn destination(&self, recipient: &Recipient, attempt: usize) -> Option<SocketAddr> {
        match recipient {
            Recipient::Registrant(to, _) => Some(*to),
            Recipient::Subscriber(id) => {
                let held = self.subscriptions.get(id)?;
                let rloc = held.rlocs[attempt.checked_rem(held.rlocs.len())?];
                Some(SocketAddr::new(rloc, held.port))
            }
        }
    }

    /// The record that a notify about `subject` would carry; `None` for a withdrawal.
    fn news(&self, subject: &Subject, attempt: usize) -> Option<Record> {
        let reader = Reader::At(self.destination(&subject.recipient, attempt)?.ip());
        let topic = subject.topic.as_ref()?;
        match &subject.recipient {
            Recipient::Subscriber(id) if id.scope == *topic && topic.location().is_none() => {
                let mut record = self.best(topic, reader)?.record;
                if !topic.holds_position() {
                    record.eid = topic.eid();
                }
                Some(record)
            }
            _ => self.exact(topic, reader),
        }
    }

    fn signer_of(&self, recipient: &Recipient) -> Option<(Authentication, Secret)> {
        match recipient {
            Recipient::Subscriber(id) => self.signer(id.xtr_id, self.subscriptions.get(id)?),
            Recipient::Registrant(_, signing) => self.shared_signer(*signing),
        }
    }

    /// A publication takes a new nonce even when repeated, since a later one may have overtaken it.
    fn next_nonce(&mut self, subject: &Subject) -> Option<u64> {
        let stamp = self.stamp();
        let Recipient::Subscriber(id) = &subject.recipient else {
            self.pending.nonce = stamp.max(self.pending.nonce + 1);
            return Some(self.pending.nonce);
        };
        let held = self.subscriptions.get_mut(id)?;
        if subject.topic.is_none() {
            return Some(held.request_nonce);
        }
        let mut ahead = held.nonce.wrapping_sub(held.request_nonce).wrapping_add(1);
        // Nonces are not stored one by one. After a restart, or beside other servers, the count of
        // milliseconds since the request is above any that was sent.
        if held.adopted || self.journal.is_shared() {
            ahead = ahead.max(stamp.saturating_sub(held.since) / 1000);
        }
        held.nonce = held.request_nonce.wrapping_add(ahead);
        Some(held.nonce)
    }

    pub(super) fn notify(&mut self, subject: Subject, attempt: usize) {
        let Some(to) = self.destination(&subject.recipient, attempt) else {
            return;
        };
        let Some(signer) = self.signer_of(&subject.recipient) else {
            return self.counters.add(Counter::dropped_key_removed);
        };
        let subscription = match &subject.recipient {
            Recipient::Subscriber(id) => self.subscriptions.get(id),
            Recipient::Registrant(..) => None,
        };
        let via = subscription.map_or(to.ip(), |held| held.via);
        let records = match (&subject.topic, subscription) {
            (Some(topic), _) => {
                let withdrawn = || {
                    let mut record = Record::new(topic.eid(), Ttl::WITHDRAWN, Vec::new());
                    record.set_geo_form(self.geo_form(Reader::At(to.ip())));
                    record
                };
                vec![self.news(&subject, attempt).unwrap_or_else(withdrawn)]
            }
            (None, Some(held)) => self.answer(&held.asked, Reader::At(to.ip())).records,
            (None, None) => return,
        };
        if subscription.is_some() && subject.topic.is_some() && attempt == 0 {
            self.counters.add(Counter::publications);
        }
        let Some(nonce) = self.next_nonce(&subject) else {
            return;
        };
        let sent = Sent {
            subject,
            to: to.ip(),
            attempt,
            due: self.now + WAITS[attempt],
            cached_until: self.cached_until(&records),
        };
        self.send_notify(via, to, nonce, &signer, records);
        if !self.pending.insert(nonce, sent) {
            self.counters.add(Counter::notifies_not_retried);
        }
    }

    pub(super) fn send_notify(
        &mut self,
        via: IpAddr,
        to: SocketAddr,
        nonce: u64,
        (auth, secret): &(Authentication, Secret),
        records: Vec<Record>,
    ) {
        let notify = Message::MapNotify(MapNotify {
            nonce,
            auth: *auth,
            records,
            ids: None,
        });
        let sent = self.outbox.signed(via, to, &notify, secret);
        self.count_sent(sent, Counter::notifies);
    }

    /// Repeats the notify whose acknowledgement is most overdue, or gives it up.
    pub(super) fn retransmit(&mut self) {
        let Some(&(_, id)) = self.pending.by_due.first() else {
            return;
        };
        let Some(sent) = self.pending.remove(id) else {
            return;
        };
        // A router must not be told that a host has left once it has come back.
        if let (Recipient::Registrant(to, _), Some(key)) =
            (&sent.subject.recipient, &sent.subject.topic)
            && (self.table.part(key, Place::Whole)).is_some_and(|part| part.address() == *to)
        {
            return;
        }
        if sent.attempt + 1 < WAITS.len() {
            self.counters.add(Counter::notifies_repeated);
            return self.notify(sent.subject, sent.attempt + 1);
        }
        self.counters.add(Counter::notifies_unacknowledged);
        self.subscriber_silent(&sent.subject, id.0);
    }

    pub(super) fn acknowledged(&mut self, ack: &MapNotify, bytes: &[u8], from: IpAddr) {
        let about = ack.records.first().map(|record| Key::from(&record.eid));
        let same_nonce = self
            .pending
            .sent
            .range((ack.nonce, 0)..=(ack.nonce, u64::MAX));
        let mut candidates: Vec<_> = same_nonce.take(MAX_SAME_NONCE).collect();
        candidates.sort_by_key(|(_, sent)| (sent.to != from, sent.subject.topic != about));
        let genuine = candidates.into_iter().find(|(_, sent)| {
            let signer = self.signer_of(&sent.subject.recipient);
            signer.is_some_and(|(_, secret)| auth::verify(bytes, &secret).is_ok())
        });
        let Some(sent) = genuine
            .map(|(id, _)| *id)
            .and_then(|id| self.pending.remove(id))
        else {
            return self.counters.add(Counter::dropped_unexpected_ack);
        };
        self.counters.add(Counter::notifies_acknowledged);
        if let Recipient::Subscriber(id) = sent.subject.recipient {
            self.subscriber_acknowledged(id, sent.cached_until);
        }
    }
}
