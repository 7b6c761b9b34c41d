//! How mappings enter the map-cache, stay fresh and leave it.

use std::{collections::HashSet, net::IpAddr, time::Duration};

use super::{
    Router, Timer,
    cache::{Cache, Source, Stage, Target, Worth},
    key::Key,
    plane::{Action, Destination, ForwardingMode, Plan},
    waiting::Awaited,
};
use crate::{
    control::resolver::Outcome,
    wire::{Address, Eid, IpEid, Lcaf, Locator, NegativeAction, Record, RleEntry, Ttl},
};

/// How long past its TTL a mapping in use stays while no resolver answers.
const GRACE: Duration = Duration::from_hours(1);
/// Between the refreshes of such a mapping.
const RETRY: Duration = Duration::from_secs(35);
const MAX_TTL: Duration = Duration::from_hours(24);
/// For entries that we make ourselves, and that last while they are used.
const OWN_TTL: Ttl = Ttl(1);
/// A TTL of 0 in a reply still serves the packets that waited for it.
const MIN_TTL: Duration = Duration::from_secs(1);

impl Source {
    pub(super) fn is_learnt(self) -> bool {
        matches!(self, Self::Resolved | Self::Subscribed | Self::Inherited)
    }
}

impl Router {
    pub(super) fn load_static_mappings(&mut self) {
        let xtr = self.xtr.clone();
        let mut listed = HashSet::new();
        self.cache.wildcards.clear();
        for record in xtr.static_mappings.iter().map(|mapping| mapping.record()) {
            let Some(key) = Key::of(&record.eid) else {
                self.cache.wildcards.push(record);
                continue;
            };
            self.timers.remove(&Timer::Entry(key.clone()));
            self.cache.put(&key, record, Source::Static, None);
            listed.insert(key);
        }
        // Only now, so that a name is found even if it is listed after its passengers.
        listed.iter().for_each(|key| self.settle(key));
        let ours = self
            .cache
            .iter()
            .filter(|(_, entry)| matches!(entry.source, Source::Static | Source::Setting));
        let gone: Vec<_> = ours
            .map(|(key, _)| key)
            .filter(|key| !listed.contains(key))
            .cloned()
            .collect();
        gone.iter().for_each(|key| self.unlearn(key));
    }

    /// Keeps forwarding as an earlier process did, and resolves each mapping again when it is used.
    pub(super) fn inherit_mappings(&mut self, groups: Vec<(Plan, Vec<Destination>)>) {
        for (plan, destinations) in groups
            .into_iter()
            .filter(|_| !self.xtr.map_resolvers.is_empty())
            .collect::<Vec<_>>()
        {
            let locators: Vec<_> = match &plan.spread {
                ForwardingMode::Balance(shares) => {
                    shares.iter().map(|&(rloc, _)| Locator::new(rloc)).collect()
                }
                ForwardingMode::Replicate(rlocs) => {
                    let entries = rlocs.iter().map(|&rloc| RleEntry {
                        level: 0,
                        address: rloc.into(),
                    });
                    vec![Locator::new(Lcaf::Rle(entries.collect()))]
                }
            };
            for key in destinations.into_iter().map(Key::To) {
                if self.cache.get(&key).is_none() {
                    let record = Record {
                        version: plan.version,
                        ..Record::new(key.eid(), OWN_TTL, locators.clone())
                    };
                    self.store(&key, record, Source::Inherited);
                    self.timers.set(Timer::Entry(key), self.now);
                }
            }
        }
    }

    /// Starts a lookup, which ends in [`Self::on_answer`].
    pub(super) fn ask(&mut self, key: &Key, source: Option<Address>, smr_invoked: bool) {
        let asked = key.eid();
        let wildcard = self
            .cache
            .wildcards
            .iter()
            .filter(|record| record.eid.answers(&asked));
        let wildcard = wildcard.reduce(|best, record| {
            if best.eid.covers(&record.eid) {
                record
            } else {
                best
            }
        });
        if let Some(record) = wildcard {
            return self.store(
                key,
                Record {
                    ttl: OWN_TTL,
                    ..record.clone()
                },
                Source::Setting,
            );
        }
        if !self.xtr.map_resolvers.is_empty() {
            let output = self.resolver.resolve(self.now, &asked, source, smr_invoked);
            return self.resolved(output);
        }
        // Without a mapping system, what has no static mapping is not an EID.
        let key = key.ip().map_or(key.clone(), |IpEid { instance, prefix }| {
            let everything = std::iter::successors(Some(prefix), ipnet::IpNet::supernet).last();
            Key::prefix(IpEid::new(instance, everything.unwrap_or(prefix)))
        });
        self.store(
            &key,
            Record::negative(key.eid(), OWN_TTL, NegativeAction::NativelyForward),
            Source::Setting,
        );
    }

    pub(super) fn on_answer(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Resolved {
                asked,
                records,
                subscribed,
            } => {
                let source = if subscribed {
                    Source::Subscribed
                } else {
                    Source::Resolved
                };
                let Some(key) = Key::of(&asked) else { return };
                match key.ip() {
                    Some(asked) => self.learn_prefixes(asked, records, source),
                    None => {
                        let answers = records
                            .into_iter()
                            .filter(|record| record.eid.answers(&asked));
                        let best = answers.reduce(|best, record| {
                            if best.eid.covers(&record.eid) {
                                record
                            } else {
                                best
                            }
                        });
                        best.into_iter()
                            .for_each(|record| self.store(&key, record, source));
                    }
                }
            }
            Outcome::Published { records } => records
                .into_iter()
                .for_each(|record| self.on_publication(record)),
            Outcome::Failed { eid } => {
                let lost =
                    Key::of(&eid).map_or(0, |key| self.waiting.take(&Awaited::Mapping(key)).len());
                self.counters.dropped.unresolved += lost as u64;
            }
        }
    }

    fn learn_prefixes(&mut self, asked: IpEid, records: Vec<Record>, source: Source) {
        let mut records: Vec<_> = records
            .into_iter()
            .filter_map(|record| Some((record.eid.ip()?, record)))
            .collect();
        // The narrow ones first, so that no packet for them takes the wide one (RFC 9301 §5.5).
        records.sort_by_key(|(eid, _)| std::cmp::Reverse(eid.prefix.prefix_len()));
        let Some(best) = records
            .iter()
            .map(|(eid, _)| *eid)
            .find(|eid| eid.covers(&asked))
        else {
            return;
        };
        let answered: HashSet<_> = records.iter().map(|(eid, _)| Key::prefix(*eid)).collect();
        // Room for all at once, or the wide one could evict its own exception.
        let most = self.xtr.limits.map_cache as usize;
        let new = |cache: &Cache| {
            answered
                .iter()
                .filter(|key| cache.get(key).is_none())
                .count()
        };
        while self.cache.len() + new(&self.cache) > most && self.evict(Worth::Negative) {}
        for (eid, record) in records {
            self.store(&Key::prefix(eid), record, source);
        }
        let narrower = self
            .cache
            .covering(asked)
            .into_iter()
            .filter(|key| key.ip().is_some_and(|eid| best.covers(&eid)));
        let outdated = narrower
            .chain(self.negatives_within(best))
            .filter(|key| !answered.contains(key));
        for key in outdated.collect::<Vec<_>>() {
            if self
                .cache
                .get(&key)
                .is_some_and(|entry| entry.source.is_learnt())
            {
                self.unlearn(&key);
            }
        }
    }

    fn negatives_within(&self, eid: IpEid) -> Vec<Key> {
        let mut keys = self.cache.within(eid);
        keys.retain(|key| {
            key.ip() != Some(eid)
                && self
                    .cache
                    .get(key)
                    .is_some_and(|entry| entry.source.is_learnt() && entry.record.is_negative())
        });
        keys
    }

    pub(super) fn on_publication(&mut self, record: Record) {
        let exact = Key::of(&record.eid);
        if let Some(eid) = record.eid.ip() {
            self.negatives_within(eid)
                .iter()
                .for_each(|key| self.unlearn(key));
        } else {
            let others = self
                .cache
                .inexact()
                .filter(|&key| Some(key) != exact.as_ref() && record.eid.answers(&key.eid()));
            for key in others.cloned().collect::<Vec<_>>() {
                // A narrower record may still hold, or may include this one: only the server knows.
                let replaces = |old: &Record| old.is_negative() || old.eid.covers(&record.eid);
                if !record.ttl.is_zero()
                    && self
                        .cache
                        .get(&key)
                        .is_some_and(|entry| replaces(&entry.record))
                {
                    self.store(&key, record.clone(), Source::Subscribed);
                } else {
                    self.refresh(&key, false);
                }
            }
        }
        let Some(key) = exact.filter(|key| key.ip().is_some() || self.cache.get(key).is_some())
        else {
            return;
        };
        if !record.ttl.is_zero() {
            self.store(&key, record, Source::Subscribed);
        } else if self
            .cache
            .get(&key)
            .is_some_and(|entry| entry.source.is_learnt())
        {
            self.unlearn(&key);
        }
    }

    /// Caches a record, unless a static mapping has its key, and lets the packets for it go.
    pub(super) fn store(&mut self, key: &Key, record: Record, source: Source) {
        let known = self.cache.get(key).map(|entry| entry.source);
        if known.is_none() && !self.make_room(&record) {
            let lost = self.waiting.take_within(key).len();
            return self.counters.dropped.unresolved += lost as u64;
        }
        if known != Some(Source::Static) {
            let ttl = if source == Source::EachHost {
                OWN_TTL
            } else {
                record.ttl
            };
            let ttl = ttl.duration().clamp(MIN_TTL, MAX_TTL);
            // A negative entry just lapses: the next packet waits for the answer, and is not lost.
            let review = if record.is_negative() {
                ttl
            } else {
                ttl * 3 / 4
            };
            self.cache.put(key, record, source, Some(self.now + ttl));
            self.timers
                .set(Timer::Entry(key.clone()), self.now + review);
            self.settle(key);
        }
        self.released.extend(self.waiting.take_within(key));
    }

    /// Fails only if static mappings fill the cache.
    fn make_room(&mut self, record: &Record) -> bool {
        let limits = self.xtr.limits;
        let (entries, groups) = (limits.map_cache as usize, limits.groups as usize);
        if self.cache.len() > entries / 2 || self.groups.len() > groups / 2 {
            for _ in 0..2 {
                self.cache.suspect().inspect(|key| self.watch(key));
            }
        }
        if self.groups.len() >= groups && !record.is_negative() {
            self.evict(Worth::Quiet);
        }
        self.cache.len() < entries || self.evict(Worth::Negative)
    }

    /// Removes the entry that is worth least, of those worth `least` or more.
    fn evict(&mut self, least: Worth) -> bool {
        let Some(victim) = self.cache.least_worth(least) else {
            return false;
        };
        self.counters.router.evictions += 1;
        if self.counters.router.evictions.is_power_of_two() {
            let count = self.counters.router.evictions;
            tracing::warn!(
                count,
                "the map-cache is full, and evicts what is least used; raise `map-cache` or `groups` under [xtr.limits]"
            );
        }
        self.discard(&victim);
        true
    }

    /// Removes an entry that may still be true. The wider ones go with it, or they would take its
    /// packets (RFC 9301 §5.5).
    fn discard(&mut self, key: &Key) {
        let is_exception = self
            .cache
            .get(key)
            .is_some_and(|entry| entry.source.is_learnt());
        for wider in self
            .learnt_around(key)
            .iter()
            .filter(|_| is_exception)
            .chain([key])
        {
            let ended = self.resolver.unsubscribe(self.now, &wider.eid());
            self.resolved(ended);
            self.unlearn(wider);
        }
    }

    fn learnt_around(&self, key: &Key) -> Vec<Key> {
        let mut keys = key
            .ip()
            .map(|eid| self.cache.covering(eid))
            .unwrap_or_default();
        keys.retain(|wider| {
            wider != key
                && self
                    .cache
                    .get(wider)
                    .is_some_and(|entry| entry.source.is_learnt())
        });
        keys
    }

    pub(super) fn watch(&mut self, key: &Key) {
        if let Key::To(destination) = key {
            self.out.writes.push(Action::Watch(*destination));
        }
    }

    pub(super) fn on_entry_timer(&mut self, key: &Key) {
        let Some(entry) = self.cache.get(key) else {
            return;
        };
        let Some(expires) = entry.expires else { return };
        let expired = self.now >= expires;
        if expired && (entry.stage != Stage::Refreshing || self.now >= expires + GRACE) {
            self.counters.router.expiries += 1;
            return self.discard(key);
        }
        let in_loop = entry.target == Some(Target::NameLoop);
        let needed = self
            .cache
            .riders(key)
            .any(|rider| !in_loop || matches!(rider, Key::To(_)))
            || entry.source.is_learnt() && !self.learnt_around(key).is_empty();
        self.timers.set(
            Timer::Entry(key.clone()),
            if expired { self.now + RETRY } else { expires },
        );
        self.cache
            .get_mut(key)
            .into_iter()
            .for_each(|entry| entry.stage = Stage::Ageing);
        if needed {
            self.refresh(key, false)
        } else {
            self.watch(key)
        }
    }

    pub(super) fn on_used(&mut self, destination: Destination) {
        let Some((key, entry)) = self.cache.find(destination) else {
            return;
        };
        if entry.stage == Stage::Ageing {
            self.refresh(&key, false);
        }
        self.cache.mark_used(&key);
    }

    pub(super) fn refresh(&mut self, key: &Key, smr_invoked: bool) {
        let Some(entry) = self
            .cache
            .get_mut(key)
            .filter(|entry| entry.source != Source::Static)
        else {
            return;
        };
        entry.stage = Stage::Refreshing;
        if matches!(entry.source, Source::EachHost) {
            let record = entry.record.clone();
            return self.store(key, record, Source::EachHost);
        }
        self.counters.router.refreshes += 1;
        let source = self.source_eid(key).filter(|_| smr_invoked);
        self.ask(key, source, smr_invoked);
    }

    /// An address of the site, in the instance and if possible the family of what is asked for.
    fn source_eid(&self, key: &Key) -> Option<Address> {
        let (instance, v4) = (
            key.eid().instance(),
            key.ip().map(|eid| eid.prefix.addr().is_ipv4()),
        );
        let sites = self.xtr.eids.iter().map(|site| site.prefix);
        let site = sites
            .filter(|site| site.instance == instance)
            .min_by_key(|site| Some(site.prefix.addr().is_ipv4()) != v4)?;
        Some(Eid::from(site).address)
    }

    /// RFC 9301 §6.1: only what is cached is asked for again.
    pub(super) fn on_smr(&mut self, eid: &Eid) {
        let Some(key) = Key::of(eid) else { return };
        match &key {
            // It may be a host that has left the cached prefix, so ask for just what was named.
            Key::To(destination)
                if self
                    .cache
                    .find(*destination)
                    .is_some_and(|(_, entry)| entry.source.is_learnt()) =>
            {
                self.counters.router.refreshes += 1;
                self.ask(&key, self.source_eid(&key), true);
            }
            _ => self.refresh(&key, true),
        }
    }

    /// Looks an address up ahead of need, on behalf of `source`.
    pub(super) fn prefetch(&mut self, instance: u32, source: IpAddr, address: IpAddr) {
        if !self.xtr.map_resolvers.is_empty() {
            self.look_up(Destination::of(instance, source, address), Some(source));
        }
    }
}
