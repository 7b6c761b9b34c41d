//! What the operator sees: registrations, why others were rejected, and how an EID is answered.

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
};

use super::{
    Counter, MapServer, Millis,
    key::Key,
    mapping::{MAX_PARTS, Mapping, Part},
    merge::Reader,
    sites::SiteId,
};
use crate::{
    config::map_server::StoreSettings,
    status::{
        Counters,
        map_server::{self as status, Outcome, StoreKind},
    },
    wire::{
        Eid, Record,
        auth::{AuthError, Form},
    },
};

/// Registrations in one listing. A mapping is never cut short.
const MAX_SHOWN: usize = 1000;
/// Pairs of site and source whose last rejection is kept.
const MAX_REJECTIONS: usize = 256;
const LOG_INTERVAL: Millis = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// With the instance in which a site does cover it.
    #[error("no site's eids cover this EID{}", match .0 {
        Some(instance) => format!(" in its instance, but one does in instance {instance}"),
        None => String::new(),
    })]
    NoSite(Option<u32>),
    #[error("{0}")]
    Auth(AuthError),
    #[error("{0} is not in the site's accept-auth")]
    Form(Form),
    #[error(
        "the nonce is not above this xTR-ID's last: a replay, or a router that does not count \
         (see replay-protection)"
    )]
    Replay,
    #[error("the map version is older than {0}, which is registered")]
    StaleVersion(u16),
    #[error("the table is full; raise max-registrations")]
    Full,
    #[error("too many xTR-IDs have registered in the last 30 days; raise max-registrations")]
    TooManyRouters,
    #[error("this EID has {MAX_PARTS} registrants already; split the path")]
    TooManyParts,
    #[error("too many changes are waiting for the store; see xtr show status")]
    Backlog,
}

impl Rejection {
    fn counter(self) -> Counter {
        match self {
            Self::NoSite(_) => Counter::rejected_no_site,
            Self::Auth(_) | Self::Form(_) => Counter::rejected_authentication,
            Self::Replay => Counter::rejected_replay,
            Self::StaleVersion(_) => Counter::rejected_stale_version,
            Self::Full | Self::TooManyRouters | Self::TooManyParts | Self::Backlog => {
                Counter::rejected_over_limit
            }
        }
    }
}

struct Rejected {
    key: Key,
    reason: Rejection,
    at: Millis,
    count: u64,
}

#[derive(Default)]
pub struct Rejections {
    last: BTreeMap<(Option<SiteId>, IpAddr), Rejected>,
    oldest_first: VecDeque<(Option<SiteId>, IpAddr)>,
    next_log: Millis,
}

impl MapServer {
    pub(super) fn reject(
        &mut self,
        site: Option<SiteId>,
        source: IpAddr,
        key: Key,
        reason: Rejection,
    ) {
        self.counters.add(reason.counter());
        let rejections = &mut self.rejections;
        let old = rejections.last.get(&(site, source));
        let count = old.map_or(0, |old| old.count) + 1;
        if old.is_none_or(|old| old.reason != reason) && self.now >= rejections.next_log {
            rejections.next_log = self.now + LOG_INTERVAL;
            let site = site.map(|site| self.sites.name(site));
            tracing::warn!(site, %source, eid = %key, %reason, "rejected a registration");
        }
        let rejected = Rejected {
            key,
            reason,
            at: self.now,
            count,
        };
        if rejections.last.insert((site, source), rejected).is_none() {
            rejections.oldest_first.push_back((site, source));
        }
        if rejections.last.len() > MAX_REJECTIONS {
            (rejections.oldest_first.pop_front()).map(|old| rejections.last.remove(&old));
        }
    }

    pub fn show_status(&self) -> status::Summary {
        status::Summary {
            listen: self.settings.listen.clone(),
            sites: self.settings.sites.len(),
            eids: self.table.mappings.len(),
            registrations: self.table.parts,
            subscriptions: self.subscriptions.count(),
            notifies_pending: self.pending.count(),
            store: match self.settings.store() {
                StoreSettings::Memory => StoreKind::None,
                StoreSettings::Embedded => StoreKind::Redb,
                StoreSettings::Etcd(_) => StoreKind::Etcd,
            },
            store_error: self.trouble.clone(),
            store_backlog: self.journal.backlog(),
            acknowledgements_waiting: self.journal.held(),
        }
    }

    pub fn show_counters(&self, counters: &mut Counters) {
        for (name, count) in self.counters.iter() {
            counters.add("map_server", name, count);
        }
    }

    pub fn show_registrations(&self) -> status::Registrations {
        let mut parts = 0;
        let shown = self.table.mappings.iter().take_while(|(_, mapping)| {
            parts += mapping.parts.len();
            parts - mapping.parts.len() < MAX_SHOWN
        });
        let mut shown: Vec<_> = shown.collect();
        shown.sort_by_key(|(key, _)| *key);
        let rejections =
            self.rejections
                .last
                .iter()
                .map(|((site, source), last)| status::Rejection {
                    site: site.map(|site| self.sites.name(site).into()),
                    source: *source,
                    eid: last.key.eid(),
                    reason: last.reason.to_string(),
                    age_s: (self.now - last.at) / 1000,
                    count: last.count,
                });
        let registrations = shown
            .iter()
            .map(|(key, mapping)| self.describe(key, mapping));
        status::Registrations {
            registrations: registrations.collect(),
            rejections: rejections.collect(),
            totals: status::Totals {
                eids: self.table.mappings.len(),
                eids_shown: shown.len(),
                registrations: self.table.parts,
                listing_limit: MAX_SHOWN,
            },
        }
    }

    fn describe(&self, key: &Key, mapping: &Mapping) -> status::Registration {
        let record = self.view(key, mapping, Reader::Operator);
        let registrant = |part: &Part| status::Registrant {
            site: self.sites.name(part.site).into(),
            address: part.source,
            xtr_id: part.xtr_id.map(hex::encode),
            merge: part.flags.merge,
            proxy_reply: part.flags.proxy_reply,
            expires_in_s: part.expires.saturating_sub(self.now) / 1000,
        };
        status::Registration {
            eid: key.eid(),
            ttl_seconds: record.as_ref().map(|record| record.ttl),
            locators: record.as_ref().map(locators),
            registrants: mapping.parts.iter().map(registrant).collect(),
        }
    }

    /// How a request for `eid` would be answered, to a requester that may read every position.
    pub fn explain(&self, eid: &Eid) -> status::Explanation {
        let asked = Key::from(eid);
        let answer = self.answer(&asked, Reader::Operator);
        let first = &answer.records[0];
        let sites = self.sites.covering(&asked);
        let best = self.best(&asked, Reader::Operator);
        let (outcome, reason) = match () {
            _ if answer.forward_to.is_some() => (
                Outcome::Forward,
                "no registrant asked for proxy replies, so an ETR answers".into(),
            ),
            _ if !first.is_negative() || best.is_some() => {
                (Outcome::Reply, format!("{} is registered", first.eid))
            }
            _ if sites.is_empty() => (Outcome::Negative, "no site's eids cover it".into()),
            _ => (
                Outcome::Negative,
                "a site covers it, but nothing is registered; see the rejections in \
                 xtr show registrations"
                    .into(),
            ),
        };
        let records = answer.records.iter().map(|record| status::ReplyRecord {
            eid: record.eid.clone(),
            ttl_seconds: record.ttl,
            action: record.is_negative().then_some(record.action),
            locators: locators(record),
        });
        let subscribers = self.subscriptions.scopes.covering(&asked).into_iter();
        let subscribers = subscribers.flat_map(|(_, held)| held.values().flatten());
        status::Explanation {
            eid: asked.eid(),
            outcome,
            reason,
            sites: sites
                .iter()
                .map(|&site| self.sites.name(site).into())
                .collect(),
            records: records.collect(),
            registration: best.map(|best| self.describe(best.key, best.mapping)),
            subscribers: subscribers.filter(|held| !held.rlocs.is_empty()).count(),
        }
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
