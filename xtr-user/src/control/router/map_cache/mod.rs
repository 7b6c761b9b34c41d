//! The map-cache: it asks the mapping system for mappings, keeps those in use fresh, and lets the
//! others lapse.

mod cohorts;
mod fib;
mod replies;
mod table;

use std::{
    collections::{HashSet, VecDeque},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant, SystemTime},
};

use rand::rngs::StdRng;
use xtr_common::is_newer;

pub use self::{
    cohorts::LocatorSet,
    fib::Outcome,
    table::{Entry, MAX_NAMES, Source, Table, Target},
};
use self::{
    fib::{Fib, OWN_TTL, Request},
    replies::{Replies, best_answer},
    table::Stage,
};
use super::{context::Context, key::Key};
use crate::{
    control::{
        plane::{Action, CohortId, Destination, ForwardingMode, Host, Plan, Route},
        resolver::{self, Resolver},
    },
    status,
    wire::{Address, Eid, IpEid, Lcaf, Locator, Message, NegativeAction, Record, RleEntry},
};

/// How long past its TTL a mapping in use stays while no resolver answers.
const GRACE: Duration = Duration::from_hours(1);
/// The time between the refreshes of such a mapping.
const RETRY: Duration = Duration::from_secs(35);

/// What is to be done with a packet.
pub enum Found {
    Route(Route),
    NameLoop,
    /// The packet must wait, because a lookup of this key is under way.
    Wait(Key),
}

pub struct MapCache {
    fib: Fib,
    resolver: Resolver,
    replies: Replies,
    /// The static mappings that no single key stands for, such as a range of channels.
    wildcards: Vec<Record>,
    /// The resolver's outcomes wait here for [`Self::work`]. A lookup can fail at once, and the
    /// packet that caused it must be in its queue by the time that the failure is told.
    answers: VecDeque<resolver::Outcome>,
    expiries: u64,
    refreshes: u64,
}

fn resolver_settings(cx: &Context) -> resolver::Settings {
    let xtr = &cx.xtr;
    let resolvers = xtr
        .map_resolvers
        .iter()
        .map(|endpoint| endpoint.0)
        .collect();
    resolver::Settings {
        subscribe: xtr.subscribe,
        pitr: !xtr.pitr.is_empty(),
        ..resolver::Settings::new(resolvers, cx.links.rlocs.clone(), cx.ids, &xtr.map_servers)
    }
}

impl MapCache {
    pub fn new(cx: &Context, wall: SystemTime, rng: StdRng) -> Self {
        Self {
            fib: Fib::default(),
            resolver: Resolver::new(resolver_settings(cx), cx.now, wall, rng),
            replies: Replies::default(),
            wildcards: Vec::new(),
            answers: VecDeque::new(),
            expiries: 0,
            refreshes: 0,
        }
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        let outcome = self.fib.outcomes.pop_front();
        if outcome.is_none() {
            // Loading a large table must not leave its room behind.
            self.fib.outcomes.shrink_to(1024);
        }
        outcome
    }

    pub fn table(&self) -> &Table {
        &self.fib.table
    }

    pub fn resolver(&self) -> &Resolver {
        &self.resolver
    }

    /// Makes the nonces of subscriptions run on from `time`, if that is later than theirs.
    pub fn raise_nonces(&mut self, cx: &Context, time: SystemTime) {
        self.resolver.raise_nonces(cx.now, time);
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add("router", "evictions", self.fib.evictions);
        counters.add("router", "expiries", self.expiries);
        counters.add("router", "refreshes", self.refreshes);
        counters.add_fields("resolver", self.resolver.counters());
    }

    /// The entry that serves a host, and its key.
    pub fn entry_for(&self, host: Host) -> Option<(Key, &Entry)> {
        self.table().find(Destination::Prefix(host.into()))
    }

    /// The cohort that serves a host, if that is known.
    pub fn cohort_of(&self, host: Host) -> Option<CohortId> {
        match self.entry_for(host)?.1.target {
            Some(Target::Route(Route::Cohort(id))) => Some(id),
            _ => None,
        }
    }

    /// Whether a host's packets need no further lookup.
    pub fn has_mapping(&self, host: Host) -> bool {
        let target = self
            .entry_for(host)
            .and_then(|(_, entry)| entry.target.as_ref());
        matches!(target, Some(Target::Route(_) | Target::NameLoop))
    }

    /// Whether a mapping that is narrower than our site's prefix sends a host's packets elsewhere.
    pub fn has_left_site(&self, cx: &Context, host: Host) -> bool {
        let Some(mapped) = self.entry_for(host).and_then(|(key, _)| key.ip()) else {
            return false;
        };
        let sites = cx.xtr.eids.iter().map(|site| site.prefix);
        sites
            .filter(|site| site.covers(&host.into()))
            .all(|site| !mapped.covers(&site))
    }

    /// Gives the resolver the settings and the RLOCs that are now in force.
    pub fn reconfigure(&mut self, cx: &Context) {
        self.resolver.reconfigure(cx.now, resolver_settings(cx));
    }

    /// Works every route out again, after a change of settings or links that any may depend on.
    pub fn update_all_entries(&mut self, cx: &Context) {
        let mut keys: Vec<_> = self.table().iter().map(|(key, _)| key.clone()).collect();
        keys.sort_unstable();
        for key in &keys {
            self.fib.update_fib_entry(cx, key);
        }
    }

    pub fn load_static_mappings(&mut self, cx: &Context) {
        let mut listed = Vec::new();
        self.wildcards.clear();
        for record in cx
            .xtr
            .static_mappings
            .iter()
            .map(|mapping| mapping.record())
        {
            match Key::of(&record.eid) {
                Some(key) => {
                    self.fib.put_static(&key, record);
                    listed.push(key);
                }
                None => self.wildcards.push(record),
            }
        }
        // Routes are worked out only now, so that a name may be listed after the EIDs that use it.
        for key in &listed {
            self.fib.update_fib_entry(cx, key);
        }
        let listed: HashSet<_> = listed.iter().collect();
        let gone: Vec<_> = (self.table().iter())
            .filter(|(key, entry)| {
                matches!(entry.source, Source::Static | Source::Setting) && !listed.contains(key)
            })
            .map(|(key, _)| key.clone())
            .collect();
        for key in &gone {
            self.fib.remove(cx, key);
        }
    }

    /// Keeps forwarding as an earlier process did, and resolves each mapping again when it is used.
    pub fn inherit(&mut self, cx: &Context, plan: &Plan, destinations: Vec<Destination>) {
        if !cx.has_map_resolvers() {
            return;
        }
        let locators: Vec<_> = match &plan.mode {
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
            if self.table().get(&key).is_none() {
                let record = Record {
                    version: plan.version,
                    ..Record::new(key.eid(), OWN_TTL, locators.clone())
                };
                self.fib.store(cx, &key, record, Source::Inherited);
                self.fib.reviews.set(key, cx.now);
            }
        }
    }

    /// Says what to do with a packet from `source`, and starts whatever lookup that takes.
    pub fn look_up(&mut self, cx: &Context, destination: Destination, source: IpAddr) -> Found {
        let exact = Key::To(destination);
        let source = Some(Address::from(source).in_instance(destination.instance()));
        // A step that needs no message ends at once, and then the next one can be taken.
        for _ in 0..3 {
            let found = self.table().find(destination);
            let awaited = match found.and_then(|(key, entry)| Some((key, entry.target.clone()?))) {
                Some((_, Target::NameLoop)) => return Found::NameLoop,
                // RFC 9301 §5.4, ACT 2: each packet asks again, as often as the resolver allows.
                Some((key, Target::Route(Route::Ask))) if key == exact => {
                    self.ask(cx, &key, source, false);
                    return Found::Wait(key);
                }
                None | Some((_, Target::Route(Route::Ask))) => exact.clone(),
                Some((key, Target::Route(route))) => {
                    self.fib.rewrite_if_due(cx.now, &key);
                    return Found::Route(route);
                }
                Some((_, Target::Pending(name))) => *name,
                Some((prefix, Target::EachHost)) => {
                    if let Some(record) =
                        self.table().get(&prefix).map(|entry| entry.record.clone())
                    {
                        self.fib.store(cx, &exact, record, Source::EachHost);
                    }
                    continue;
                }
            };
            self.ask(cx, &awaited, source.clone(), false);
            if cx.has_map_resolvers() && self.table().get(&awaited).is_none() {
                return Found::Wait(awaited);
            }
        }
        Found::Route(Route::Drop)
    }

    /// Looks an address up on behalf of `source`, before a packet needs it.
    pub fn prefetch(&mut self, cx: &Context, source: Host, address: IpAddr) {
        if cx.has_map_resolvers() {
            self.look_up(
                cx,
                Destination::of(source.instance, source.address, address),
                source.address,
            );
        }
    }

    /// Starts a lookup. The config may answer it at once; otherwise it ends in [`Self::on_answer`].
    fn ask(&mut self, cx: &Context, key: &Key, source: Option<Address>, smr_invoked: bool) {
        let asked = key.eid();
        if let Some(record) = best_answer(&self.wildcards, &asked) {
            let record = Record {
                ttl: OWN_TTL,
                ..record.clone()
            };
            self.fib.store(cx, key, record, Source::Setting);
        } else if cx.has_map_resolvers() {
            let output = self.resolver.resolve(cx.now, &asked, source, smr_invoked);
            self.take_from_resolver(output);
        } else {
            // Without a mapping system, what has no static mapping is not an EID.
            let key = key.ip().map_or(key.clone(), |IpEid { instance, prefix }| {
                let everything = std::iter::successors(Some(prefix), ipnet::IpNet::supernet).last();
                Key::prefix(IpEid::new(instance, everything.unwrap_or(prefix)))
            });
            let record = Record::negative(key.eid(), OWN_TTL, NegativeAction::NativelyForward);
            self.fib.store(cx, &key, record, Source::Setting);
        }
    }

    /// Offers a message to the resolver, and says whether it was the resolver's.
    pub fn on_message(
        &mut self,
        cx: &Context,
        from: SocketAddr,
        message: &Message,
        bytes: &[u8],
    ) -> bool {
        let Some(output) = self.resolver.on_message(cx.now, from, message, bytes) else {
            return false;
        };
        self.take_from_resolver(output);
        true
    }

    fn take_from_resolver(&mut self, output: resolver::Output) {
        for datagram in output.datagrams {
            self.fib.act(Action::from(datagram));
        }
        self.answers.extend(output.outcomes);
    }

    /// Does one piece of the work that was put off, and says whether there was any.
    pub fn work(&mut self, cx: &Context) -> bool {
        match self.fib.requests.pop_front() {
            Some(Request::Resolve(name)) if self.table().get(&name).is_some() => {}
            Some(Request::Resolve(name)) => self.ask(cx, &name, None, false),
            Some(Request::Unsubscribe(eid)) => {
                let output = self.resolver.unsubscribe(cx.now, &eid);
                self.take_from_resolver(output);
            }
            None => match self.answers.pop_front() {
                Some(answer) => self.on_answer(cx, answer),
                None => return false,
            },
        }
        true
    }

    /// Removes the entries that were only for the packets that waited, and says whether there were
    /// any. Call this when no packet is left to forward.
    pub fn remove_transient(&mut self, cx: &Context) -> bool {
        self.replies.remove_transient(&mut self.fib, cx)
    }

    fn on_answer(&mut self, cx: &Context, answer: resolver::Outcome) {
        match answer {
            resolver::Outcome::Resolved {
                asked,
                records,
                subscribed,
            } => {
                let source = if subscribed {
                    Source::Subscribed
                } else {
                    Source::Resolved
                };
                self.replies
                    .store(&mut self.fib, cx, &asked, records, source);
            }
            resolver::Outcome::Published { records } => {
                for record in records {
                    self.on_publication(cx, record);
                }
            }
            resolver::Outcome::Failed { eid } => {
                self.fib.outcomes.push_back(Outcome::LookupFailed(eid));
                return;
            }
        }
        self.fib.outcomes.push_back(Outcome::Answered);
    }

    /// The mapping system says, unasked, that a mapping has changed. A TTL of 0 withdraws it.
    pub fn on_publication(&mut self, cx: &Context, record: Record) {
        let exact = Key::of(&record.eid);
        if let Some(eid) = record.eid.ip() {
            for key in self.table().negatives_within(eid) {
                self.fib.remove(cx, &key);
            }
        } else {
            let others = self
                .table()
                .inexact()
                .filter(|&key| Some(key) != exact.as_ref() && record.eid.answers(&key.eid()));
            for key in others.cloned().collect::<Vec<_>>() {
                // A narrower record may still hold, or may include this one: only the server knows.
                let replaces =
                    |old: &Entry| old.record.is_negative() || old.record.eid.covers(&record.eid);
                if !record.ttl.is_zero() && self.table().get(&key).is_some_and(replaces) {
                    self.fib.store(cx, &key, record.clone(), Source::Subscribed);
                } else {
                    self.refresh(cx, &key, false);
                }
            }
        }
        let Some(key) = exact.filter(|key| key.ip().is_some() || self.table().get(key).is_some())
        else {
            return;
        };
        if !record.ttl.is_zero() {
            self.fib.store(cx, &key, record, Source::Subscribed);
        } else if self.table().is_learnt(&key) {
            self.fib.remove(cx, &key);
        }
    }

    /// A peer says that its mapping has changed. Only what is cached is asked for again
    /// (RFC 9301 §6.1).
    pub fn on_smr(&mut self, cx: &Context, eid: &Eid) {
        let Some(key) = Key::of(eid) else { return };
        if let Key::To(destination) = key
            && let Some((_, entry)) = self.table().find(destination)
            && entry.source.is_learnt()
        {
            // It may be a host that has left the cached prefix, so ask for just what was named.
            self.refreshes += 1;
            self.ask(cx, &key, source_eid(cx, &key), true);
        } else {
            self.refresh(cx, &key, true);
        }
    }

    /// A packet from `source` says which version its site's mapping has (RFC 9302 §7.2).
    pub fn on_source_version(&mut self, cx: &Context, source: Host, version: u16) {
        if let Some((key, entry)) = self.entry_for(source)
            && is_newer(version, entry.record.version)
        {
            self.refresh(cx, &key, false);
        }
    }

    /// The hosts of this prefix have been found on different vehicles.
    pub fn on_hosts_apart(&mut self, cx: &Context, key: &Key) {
        if let Some(entry) = self.fib.table.get_mut(key) {
            entry.hosts_apart = true;
            self.fib.update_fib_entry(cx, key);
        }
    }

    /// A packet has used the entry for this destination.
    pub fn on_used(&mut self, cx: &Context, destination: Destination) {
        let Some((key, entry)) = self.table().find(destination) else {
            return;
        };
        if entry.stage == Stage::Ageing {
            self.refresh(cx, &key, false);
        }
        self.fib.table.mark_used(&key);
    }

    /// Every locator of these cohorts is dead, so their mappings are probably out of date. The next
    /// packet for each asks again.
    pub fn on_unreachable(&mut self, cx: &Context, cohorts: &HashSet<CohortId>) {
        let mut members: Vec<_> = (self.table().iter())
            .filter(|(_, entry)| {
                entry.source.is_learnt() && entry.cohort.is_some_and(|id| cohorts.contains(&id))
            })
            .map(|(key, _)| key.clone())
            .collect();
        members.sort_unstable();
        for key in members {
            if let (Key::To(_), Some(entry)) = (&key, self.fib.table.get_mut(&key)) {
                entry.stage = Stage::Ageing;
                self.fib.watch(&key);
            } else {
                // No packet is looked up by a name, so there is none to wait for.
                self.refresh(cx, &key, false);
            }
        }
    }

    fn refresh(&mut self, cx: &Context, key: &Key, smr_invoked: bool) {
        let entry = self.fib.table.get_mut(key);
        let Some(entry) = entry.filter(|entry| entry.source != Source::Static) else {
            return;
        };
        entry.stage = Stage::Refreshing;
        if entry.source == Source::EachHost {
            let record = entry.record.clone();
            return self.fib.store(cx, key, record, Source::EachHost);
        }
        self.refreshes += 1;
        let source = source_eid(cx, key).filter(|_| smr_invoked);
        self.ask(cx, key, source, smr_invoked);
    }

    /// Repeats the Map-Requests and subscriptions that are due.
    pub fn repeat_requests(&mut self, cx: &Context) {
        let output = self.resolver.on_timer(cx.now);
        self.take_from_resolver(output);
    }

    /// When [`Self::on_timer`] has an entry to review.
    pub fn next_timer(&self) -> Option<Instant> {
        self.fib.reviews.earliest()
    }

    /// Reviews one entry whose TTL is running out, or has.
    pub fn on_timer(&mut self, cx: &Context) {
        let Some(key) = self.fib.reviews.pop_due(cx.now) else {
            return;
        };
        let table = &self.fib.table;
        let Some((entry, expires)) = table
            .get(&key)
            .and_then(|entry| Some((entry, entry.expires?)))
        else {
            return;
        };
        let expired = cx.now >= expires;
        if expired && (entry.stage != Stage::Refreshing || cx.now >= expires + GRACE) {
            self.expiries += 1;
            return self.fib.discard(cx, &key);
        }
        // Names in a loop depend on each other, and must not keep each other cached.
        let in_loop = entry.target == Some(Target::NameLoop);
        let has_dependents = table
            .dependents(&key)
            .any(|other| !in_loop || matches!(other, Key::To(_)));
        let is_exception = entry.source.is_learnt() && !table.learnt_around(&key).is_empty();
        self.fib
            .reviews
            .set(key.clone(), if expired { cx.now + RETRY } else { expires });
        if let Some(entry) = self.fib.table.get_mut(&key) {
            entry.stage = Stage::Ageing;
        }
        if has_dependents || is_exception {
            self.refresh(cx, &key, false);
        } else {
            self.fib.watch(&key);
        }
    }
}

/// An address of our site, in the instance and if possible the family of what is asked for.
fn source_eid(cx: &Context, asked: &Key) -> Option<Address> {
    let instance = asked.eid().instance();
    let is_ipv4 = asked.ip().map(|eid| eid.prefix.addr().is_ipv4());
    let sites = cx.xtr.eids.iter().map(|site| site.prefix);
    let site = sites
        .filter(|site| site.instance == instance)
        .min_by_key(|site| Some(site.prefix.addr().is_ipv4()) != is_ipv4)?;
    Some(Eid::from(site).address)
}
