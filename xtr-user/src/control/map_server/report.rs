//! What the operator sees: the registrations, and how an EID would be answered.

use super::{
    clock::Millis,
    database::Database,
    journal::Journal,
    key::Key,
    lookup::Lookup,
    publisher::Publisher,
    registration::Registration,
    rejections::Rejections,
    subscription::Subscriptions,
    table::Mapping,
    view::{Reader, View},
};
use crate::{
    config::map_server::StoreSettings,
    status::map_server::{self as status, Outcome, StoreKind},
    wire::{Eid, Record},
};

/// How many registrations one listing holds. A mapping is never cut short.
const MAX_SHOWN: usize = 1000;

pub fn summary(database: &Database, publisher: &Publisher, journal: &Journal) -> status::Summary {
    let Database {
        settings, table, ..
    } = database;
    status::Summary {
        listen: settings.listen.clone(),
        sites: settings.sites.len(),
        eids: table.mappings.len(),
        registrations: table.registrations,
        subscriptions: publisher.subscribers.subscriptions.count(),
        notifies_pending: publisher.unacknowledged.count(),
        store: match settings.store() {
            StoreSettings::Memory => StoreKind::None,
            StoreSettings::Embedded => StoreKind::Redb,
            StoreSettings::Etcd(_) => StoreKind::Etcd,
        },
        store_error: journal.trouble().map(String::from),
        store_backlog: journal.backlog(),
        acknowledgements_waiting: journal.held(),
    }
}

pub fn registrations(
    database: &Database,
    rejections: &Rejections,
    now: Millis,
) -> status::Registrations {
    let table = &database.table;
    let mut count = 0;
    let shown = table.mappings.iter().take_while(|(_, mapping)| {
        let has_room = count < MAX_SHOWN;
        count += mapping.registrations.len();
        has_room
    });
    let mut shown: Vec<_> = shown.collect();
    shown.sort_by_key(|(key, _)| *key);
    let described = (shown.iter()).map(|(key, mapping)| describe(database, key, mapping, now));
    status::Registrations {
        registrations: described.collect(),
        rejections: rejections.list(&database.sites, now),
        totals: status::Totals {
            eids: table.mappings.len(),
            eids_shown: shown.len(),
            registrations: table.registrations,
            listing_limit: MAX_SHOWN,
        },
    }
}

fn describe(
    database: &Database,
    key: &Key,
    mapping: &Mapping,
    now: Millis,
) -> status::Registration {
    let reader = Reader::Operator;
    let record = View { database, reader }.record(key, mapping);
    let registrant = |it: &Registration| status::Registrant {
        site: database.sites.name(it.site).into(),
        address: it.source,
        xtr_id: it.xtr_id.map(hex::encode),
        merge: it.flags.merge,
        proxy_reply: it.flags.proxy_reply,
        expires_in_s: it.expires.saturating_sub(now) / 1000,
    };
    let all = (mapping.registrations.iter()).chain(database.table.standbys.of(key, now));
    status::Registration {
        eid: key.eid(),
        ttl_seconds: record.as_ref().map(|record| record.ttl),
        locators: record.as_ref().map(locators),
        registrants: all.map(registrant).collect(),
    }
}

/// How a request for `eid` would be answered, to a requester that may read every position.
pub fn explain(
    eid: &Eid,
    database: &Database,
    subscriptions: &Subscriptions,
    now: Millis,
) -> status::Explanation {
    let (asked, lookup) = (Key::from(eid), Lookup::new(database, Reader::Operator));
    let (answer, best) = (lookup.answer(&asked), lookup.best(&asked));
    let first = &answer.records[0];
    let sites = database.sites.covering(&asked);
    let (outcome, reason) = if answer.forward_to.is_some() {
        let reason = "no registrant asked for proxy replies, so an ETR answers";
        (Outcome::Forward, reason.into())
    } else if !first.is_negative() || best.is_some() {
        (Outcome::Reply, format!("{} is registered", first.eid))
    } else if sites.is_empty() {
        (Outcome::Negative, "no site's eids cover it".into())
    } else {
        let reason = "a site covers it, but nothing is registered; see the rejections in \
                      xtr show registrations";
        (Outcome::Negative, reason.into())
    };
    let records = answer.records.iter().map(|record| status::ReplyRecord {
        eid: record.eid.clone(),
        ttl_seconds: record.ttl,
        action: record.is_negative().then_some(record.action),
        locators: locators(record),
    });
    let subscribers = subscriptions.scopes.covering(&asked).into_iter();
    let subscribers = subscribers.flat_map(|(_, held)| held.values().flatten());
    let names = sites.iter().map(|&site| database.sites.name(site).into());
    status::Explanation {
        eid: asked.eid(),
        outcome,
        reason,
        sites: names.collect(),
        records: records.collect(),
        registration: best.map(|best| describe(database, best.key, best.mapping, now)),
        subscribers: subscribers.filter(|held| !held.has_ended()).count(),
    }
}

fn locators(record: &Record) -> Vec<status::Locator> {
    let locators = record.locators.iter().map(|locator| status::Locator {
        address: locator.address.clone(),
        priority: locator.priority,
        weight: locator.weight,
    });
    locators.collect()
}
