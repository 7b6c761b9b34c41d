//! The latest rejected registrations, for the log and for `xtr show registrations`.

use std::{
    collections::{BTreeMap, VecDeque},
    mem::discriminant,
    net::IpAddr,
};

use super::{
    clock::Millis,
    counters::Counter,
    key::Key,
    sites::{SiteId, Sites},
};
use crate::{status::map_server as status, wire::inquiry::Reason};

/// For how many pairs of site and source address the last rejection is kept.
const MAX_REJECTIONS: usize = 256;
/// The least time between two lines in the log.
const LOG_INTERVAL: Millis = 1000;

/// Why a record was not registered, and by the rules of which site.
#[derive(Clone, Copy, Debug)]
pub struct Rejection {
    pub site: Option<SiteId>,
    pub reason: Reason,
}

impl Rejection {
    pub fn at(site: SiteId, reason: Reason) -> Self {
        let site = Some(site);
        Self { site, reason }
    }

    pub fn counter(self) -> Counter {
        match self.reason {
            Reason::NoSite(_) => Counter::rejected_no_site,
            Reason::Auth(_) | Reason::Form(_) => Counter::rejected_authentication,
            Reason::Replay { .. } => Counter::rejected_replay,
            Reason::StaleVersion(_) => Counter::rejected_stale_version,
            Reason::Full
            | Reason::TooManyRouters
            | Reason::TooManyRegistrants(_)
            | Reason::Backlog
            | Reason::Unknown(_) => Counter::rejected_over_limit,
        }
    }
}

/// The last rejection for one site from one address, and how many there have been.
struct Last {
    key: Key,
    reason: Reason,
    at: Millis,
    count: u64,
}

#[derive(Default)]
pub struct Rejections {
    last: BTreeMap<(Option<SiteId>, IpAddr), Last>,
    oldest_first: VecDeque<(Option<SiteId>, IpAddr)>,
    next_log: Millis,
}

impl Rejections {
    /// Keeps a rejection, and logs it if it is of another kind than the last from that router.
    pub fn note(
        &mut self,
        rejection: Rejection,
        source: IpAddr,
        key: Key,
        sites: &Sites,
        now: Millis,
    ) {
        let Rejection { site, reason } = rejection;
        let old = self.last.get(&(site, source));
        let count = old.map_or(0, |old| old.count) + 1;
        let is_news = old.is_none_or(|old| discriminant(&old.reason) != discriminant(&reason));
        if is_news && now >= self.next_log {
            self.next_log = now + LOG_INTERVAL;
            let site = site.map(|site| sites.name(site));
            tracing::warn!(site, %source, eid = %key, %reason, "rejected a registration");
        }
        let last = Last {
            key,
            reason,
            at: now,
            count,
        };
        if self.last.insert((site, source), last).is_none() {
            self.oldest_first.push_back((site, source));
        }
        if self.last.len() > MAX_REJECTIONS
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.last.remove(&oldest);
        }
    }

    pub fn list(&self, sites: &Sites, now: Millis) -> Vec<status::Rejection> {
        let all = (self.last.iter()).map(|(&(site, source), last)| status::Rejection {
            site: site.map(|site| sites.name(site).into()),
            source,
            eid: last.key.eid(),
            reason: last.reason.to_string(),
            age_s: (now - last.at) / 1000,
            count: last.count,
        });
        all.collect()
    }
}
