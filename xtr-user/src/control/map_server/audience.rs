//! Who must hear of a change to a mapping, and what each of them would be told.

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr},
};

use super::{
    clock::Millis, database::Database, ids::SubscriptionId, index::MAX_COMPARED, key::Key,
    lookup::Lookup, registration::Registration, sites::Signing, sources::ActiveSources,
    subscription::Subscriptions, view::Reader,
};
use crate::wire::Record;

/// Where a change was made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    ThisServer,
    /// Another server that shares the store. It tells its own subscribers and registrants.
    Store,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Recipient {
    Subscriber(SubscriptionId),
    /// A router that has registered: one that a host has left, or a multicast source's.
    Registrant(SocketAddr, Signing),
}

/// Who an unsolicited Map-Notify is for and what it is about. Its records are made afresh for each
/// transmission, so a newer notice replaces an equal one that is still unacknowledged.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Notice {
    pub recipient: Recipient,
    /// The EID of its record. `None` confirms a subscription.
    pub topic: Option<Key>,
}

/// The registrations of the site that holds the source of a multicast channel, if they ask to be
/// notified (RFC 8378 §5.2).
pub fn source_routers<'a>(
    database: &'a Database,
    channel: &Key,
    now: Millis,
) -> impl Iterator<Item = &'a Registration> + use<'a> {
    let table = &database.table;
    let source = channel.source().filter(|_| channel.is_multicast());
    let site = source.and_then(|source| table.mappings.best(&Key::Prefix(source)));
    (site.into_iter())
        .flat_map(move |(key, mapping)| mapping.active().chain(table.standbys.of(key, now)))
        .filter(|registration| registration.wants_notify)
}

#[derive(Clone, Copy)]
pub struct Audience<'a> {
    pub database: &'a Database,
    pub subscriptions: &'a Subscriptions,
    pub sources: &'a ActiveSources,
    pub now: Millis,
}

impl Audience<'_> {
    /// The notices that a change to the mapping of `key` may call for.
    pub fn notices(self, key: &Key, origin: Origin) -> BTreeSet<Notice> {
        let mut notices = BTreeSet::new();
        if self.subscriptions.scopes.is_empty() && !key.is_multicast() {
            return notices;
        }
        let dependents = self.dependents(key);
        for key in std::iter::once(key).chain(&dependents) {
            self.add_subscribers(key, origin, &mut notices);
            if origin == Origin::ThisServer {
                self.add_source_routers(key, None, &mut notices);
            }
        }
        if key.is_multicast() {
            // Only this server knows who has asked it, wherever the change was made.
            for (channel, itr) in self.sources.within(key, self.now, MAX_COMPARED) {
                self.add_source_routers(channel, Some(itr), &mut notices);
            }
        }
        notices
    }

    /// The registered keys that take locators from the mapping of `key`.
    fn dependents(self, key: &Key) -> Vec<Key> {
        let table = &self.database.table;
        match key {
            Key::Prefix(prefix) => {
                let inside = table.dependents.range(*prefix..prefix.end());
                (inside.take(MAX_COMPARED).map(|&it| Key::Prefix(it))).collect()
            }
            Key::Lcaf(_) if key.is_multicast() => {
                let channels = table.mappings.inside(key, MAX_COMPARED);
                channels.map(|(channel, _)| channel.clone()).collect()
            }
            Key::Lcaf(_) => Vec::new(),
        }
    }

    fn add_subscribers(self, key: &Key, origin: Origin, notices: &mut BTreeSet<Notice>) {
        let scopes = &self.subscriptions.scopes;
        let around = scopes.covering(key).into_iter().map(|held| (held, key));
        // One who subscribed to a part of `key` hears of that part, but of a circle the whole.
        let is_circle = key.location().is_some();
        let inside = scopes.inside(key, usize::MAX);
        let inside = inside.map(|held| (held, if is_circle { key } else { held.0 }));
        for ((scope, subscribers), topic) in around.chain(inside) {
            for (&xtr_id, own) in subscribers {
                for held in own {
                    let ours = origin == Origin::ThisServer || !held.adopted;
                    if ours && !held.excluded.iter().any(|it| it.covers(topic)) {
                        notices.insert(Notice {
                            recipient: Recipient::Subscriber(held.id(scope, xtr_id)),
                            topic: Some(topic.clone()),
                        });
                    }
                }
            }
        }
    }

    /// RFC 8378 §5.3. Of the RSUs on a roaming source's path, only `itr`, which has asked, is told.
    fn add_source_routers(
        self,
        channel: &Key,
        itr: Option<IpAddr>,
        notices: &mut BTreeSet<Notice>,
    ) {
        for router in source_routers(self.database, channel, self.now) {
            if router.content.rlocs().next().is_some() || itr == Some(router.source) {
                notices.insert(Notice {
                    recipient: Recipient::Registrant(router.address(), router.signing),
                    topic: Some(channel.clone()),
                });
            }
        }
    }

    /// Where this attempt to reach the recipient goes; `None` if its subscription has ended.
    pub fn destination(self, recipient: &Recipient, attempt: usize) -> Option<SocketAddr> {
        match recipient {
            Recipient::Registrant(to, _) => Some(*to),
            Recipient::Subscriber(id) => self.subscriptions.get(id)?.destination(attempt),
        }
    }

    /// The record that the notice would carry now; `None` for a withdrawal.
    pub fn record(self, notice: &Notice, attempt: usize) -> Option<Record> {
        let to = self.destination(&notice.recipient, attempt)?;
        let lookup = Lookup::new(self.database, Reader::At(to.ip()));
        let topic = notice.topic.as_ref()?;
        // Whoever caches the topic as a whole uses the mapping around it while it has none itself.
        let is_cached_whole = match &notice.recipient {
            Recipient::Subscriber(id) => id.scope == *topic && topic.location().is_none(),
            Recipient::Registrant(..) => topic.is_multicast(),
        };
        if !is_cached_whole {
            return lookup.exact(topic);
        }
        let mut record = lookup.best(topic)?.record;
        if !topic.holds_position() {
            record.eid = topic.eid();
        }
        Some(record)
    }
}
