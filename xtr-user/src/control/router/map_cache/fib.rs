//! The forwarding information base (FIB): the cached mappings, and the route in the kernel that
//! follows from each. It stores and evicts what it is given, and sends no messages.

use std::{
    collections::VecDeque,
    net::IpAddr,
    rc::Rc,
    time::{Duration, Instant},
};

use super::{
    cohorts::{Acquired, Cohorts, LocatorSet, is_eid_position},
    table::{Entry, EvictionClass, MAX_NAMES, Source, Table, Target},
};
use crate::{
    config::mapping::Mobility,
    control::{
        plane::{Action, CohortId, Route},
        router::{context::Context, key::Key},
        schedule::Deadlines,
    },
    predict::{self, Pattern},
    wire::{Eid, Locator, NegativeAction, Record, Ttl},
};

/// The TTL of entries that we make ourselves. They last for as long as they are used.
pub const OWN_TTL: Ttl = Ttl(1);
/// A mapping is reviewed no sooner than this. One with a TTL of 0 is gone by then.
const MIN_TTL: Duration = Duration::from_secs(1);
/// A TTL of all ones leaves the time to us (RFC 9301 §5.4), and no other counts for more.
const MAX_TTL: Duration = Duration::from_hours(24);
/// An entry whose packets keep coming to the controller is written again this often, in case the
/// kernel had no room for it.
const REWRITE: Duration = Duration::from_secs(1);

/// What the map-cache tells the other parts. The order matters: a cohort is defined before a route
/// names it, and is removed only after the last such route.
pub enum Outcome {
    Act(Action),
    /// A cohort that is about to be defined names these RLOCs. Their probes can ask for the EID.
    RlocsUsed(Vec<IpAddr>, Eid),
    /// A cohort no longer names these RLOCs.
    RlocsUnused(Vec<IpAddr>),
    /// A cohort is new, or has new locators. `key` is one of its members. `tracking` is set if the
    /// locators hold a vehicle's path.
    CohortDefined {
        id: CohortId,
        key: Key,
        locators: Rc<LocatorSet>,
        tracking: Option<predict::Settings>,
    },
    CohortRemoved(CohortId),
    /// The cohort's mapping has this locator, which gives the position of the EID itself.
    EidPosition(CohortId, Locator),
    /// The packets that wait for this key, or for a host inside it, can be forwarded now.
    Stored(Key),
    /// The answer for this key could not be stored, so its packets wait in vain.
    NoRoom(Key),
    /// The mapping system has answered a lookup, or has published a change.
    Answered,
    /// The lookup of this EID got no answer.
    LookupFailed(Eid),
}

/// What the FIB needs from the mapping system.
pub enum Request {
    /// An entry points to this name, which is not cached.
    Resolve(Key),
    /// This entry is gone, so its changes are of no more interest.
    Unsubscribe(Eid),
}

/// Where an entry leads.
struct Resolution {
    target: Target,
    /// The cohort on which a reference has been taken for the entry.
    cohort: Option<CohortId>,
    parent: Option<Key>,
}

impl From<Target> for Resolution {
    fn from(target: Target) -> Self {
        Self {
            target,
            cohort: None,
            parent: None,
        }
    }
}

#[derive(Default)]
pub struct Fib {
    pub table: Table,
    cohorts: Cohorts,
    /// When each entry is next reviewed: at three quarters of its TTL, and then when it expires.
    pub reviews: Deadlines<Key>,
    pub requests: VecDeque<Request>,
    pub outcomes: VecDeque<Outcome>,
    pub evictions: u64,
}

impl Fib {
    /// Adds a mapping from the config, which never expires. Call [`Self::update_fib_entry`] next.
    pub fn put_static(&mut self, key: &Key, record: Record) {
        self.reviews.remove(key);
        self.table.put(key, record, Source::Static, None);
    }

    /// Caches a record, unless a static mapping has its key, and lets the packets for it go.
    pub fn store(&mut self, cx: &Context, key: &Key, record: Record, source: Source) {
        let known = self.table.get(key).map(|entry| entry.source);
        if known.is_none() && !self.make_room(cx, &record) {
            self.outcomes.push_back(Outcome::NoRoom(key.clone()));
            return;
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
            self.table.put(key, record, source, Some(cx.now + ttl));
            self.reviews.set(key.clone(), cx.now + review);
            self.update_fib_entry(cx, key);
        }
        self.outcomes.push_back(Outcome::Stored(key.clone()));
    }

    /// Removes an entry that is known to be out of date.
    pub fn remove(&mut self, cx: &Context, key: &Key) {
        let Some(entry) = self.table.remove(key) else {
            return;
        };
        self.reviews.remove(key);
        if let Key::To(destination) = key {
            self.act(Action::Route(*destination, None));
        }
        self.update_dependents(cx, key);
        if let Some(id) = entry.cohort {
            self.release_cohort(id);
        }
    }

    /// Removes an entry that may still be true. The wider ones go with it, or they would take its
    /// packets (RFC 9301 §5.5).
    pub fn discard(&mut self, cx: &Context, key: &Key) {
        let wider = if self.table.is_learnt(key) {
            self.table.learnt_around(key)
        } else {
            Vec::new()
        };
        for key in wider.iter().chain([key]) {
            self.requests.push_back(Request::Unsubscribe(key.eid()));
            self.remove(cx, key);
        }
    }

    /// Makes room for one more entry. It fails only if static mappings fill the table.
    fn make_room(&mut self, cx: &Context, record: &Record) -> bool {
        let limits = cx.xtr.limits;
        let (entries, cohorts) = (limits.map_cache as usize, limits.groups as usize);
        if self.table.len() > entries / 2 || self.cohorts.len() > cohorts / 2 {
            // Start to find out which entries are idle, faster than new ones come.
            for _ in 0..2 {
                if let Some(key) = self.table.demote_oldest_active() {
                    self.watch(&key);
                }
            }
        }
        if self.cohorts.len() >= cohorts && !record.is_negative() {
            self.evict(cx, EvictionClass::Quiet);
        }
        self.table.len() < entries || self.evict(cx, EvictionClass::Negative)
    }

    /// Evicts one entry, sparing the classes before `from`, and says whether there was one.
    pub fn evict(&mut self, cx: &Context, from: EvictionClass) -> bool {
        let Some(victim) = self.table.first_to_evict(from) else {
            return false;
        };
        self.evictions += 1;
        if self.evictions.is_power_of_two() {
            tracing::warn!(
                count = self.evictions,
                "the map-cache is full, and evicts what is least used; raise `map-cache` or `groups` under [xtr.limits]"
            );
        }
        self.discard(cx, &victim);
        true
    }

    /// Asks the kernel to report the next packet that uses an entry.
    pub fn watch(&mut self, key: &Key) {
        if let Key::To(destination) = key {
            self.act(Action::Watch(*destination));
        }
    }

    /// Writes an entry's route again, unless that was done a moment ago.
    pub fn rewrite_if_due(&mut self, now: Instant, key: &Key) {
        let is_due = |entry: &Entry| entry.written.is_none_or(|at| now >= at + REWRITE);
        if self.table.get(key).is_some_and(is_due) {
            self.write_route(now, key);
        }
    }

    fn write_route(&mut self, now: Instant, key: &Key) {
        if let (Key::To(destination), Some(entry)) = (key, self.table.get_mut(key)) {
            entry.written = Some(now);
            let route = entry.target.as_ref().map(Target::route);
            self.act(Action::Route(*destination, route));
        }
    }

    /// Works out where an entry leads, and brings the kernel and the entry's dependents up to date.
    pub fn update_fib_entry(&mut self, cx: &Context, key: &Key) {
        let Resolution {
            target,
            cohort,
            parent,
        } = self.resolve_target(cx, key);
        self.table.set_parent(key, parent.as_ref());
        let Some(entry) = self.table.get_mut(key) else {
            return;
        };
        let old_cohort = std::mem::replace(&mut entry.cohort, cohort);
        let changed = entry.target.replace(target.clone()).as_ref() != Some(&target);
        if changed {
            self.write_route(cx.now, key);
        }
        if changed && target == Target::NameLoop {
            tracing::warn!(eid = %key, "the mapping's names form a loop, or a chain of more than {MAX_NAMES}; give the last one locators");
        }
        if changed || target == Target::EachHost {
            self.update_dependents(cx, key);
        }
        if let Some(id) = old_cohort {
            self.release_cohort(id);
        }
        // A name that nothing depends on asks for no other, or a chain of them would never lapse.
        if let Target::Pending(name) = target
            && (matches!(key, Key::To(_)) || self.table.dependent_count(key) > 0)
        {
            self.requests.push_back(Request::Resolve(*name));
        }
    }

    fn update_dependents(&mut self, cx: &Context, key: &Key) {
        let split_record = (self.table.get(key))
            .filter(|entry| entry.target == Some(Target::EachHost))
            .map(|entry| entry.record.clone());
        for dependent in self.table.dependents(key).cloned().collect::<Vec<_>>() {
            let entry = self.table.get_mut(&dependent);
            if let Some(host) = entry.filter(|entry| entry.source == Source::EachHost) {
                let Some(record) = &split_record else {
                    self.remove(cx, &dependent);
                    continue;
                };
                host.record = record.clone();
            }
            self.update_fib_entry(cx, &dependent);
        }
    }

    /// Follows an entry's names, or else finds the cohort for its locators.
    fn resolve_target(&mut self, cx: &Context, key: &Key) -> Resolution {
        let Some(entry) = self.table.get(key) else {
            return Target::Route(Route::Drop).into();
        };
        if let Some(resolution) = self.follow_names(entry) {
            return resolution;
        }
        let record = &entry.record;
        let mut locators = LocatorSet::of(record, key.is_channel());
        if record.is_negative() {
            let petrs = &cx.xtr.use_petr;
            let native = record.action == NegativeAction::NativelyForward;
            if !native || key.ip().is_none() || petrs.is_empty() {
                return Target::Route(negative_route(record.action)).into();
            }
            locators.locators = petrs.iter().map(|&petr| Locator::new(petr)).collect();
        }
        let mobility = cx.mobility(&key.eid());
        let has_many_hosts = key.ip().is_some() && key.host().is_none();
        if locators.is_path()
            && has_many_hosts
            && cx.each_host(&key.eid()).unwrap_or(entry.hosts_apart)
        {
            return Target::EachHost.into();
        }
        let mut settings = mobility.map_or_else(predict::Settings::default, Mobility::settings);
        if entry.source == Source::Inherited {
            // The kernel kept the window, but not its order.
            settings.pattern = Pattern::Random;
        }
        let split_from = record.eid.ip().filter(|_| entry.source == Source::EachHost);
        let position = record
            .locators
            .iter()
            .find(|locator| is_eid_position(locator))
            .cloned();
        let id = self.acquire_cohort(key, entry.cohort, locators, settings);
        if let Some(position) = position {
            self.outcomes.push_back(Outcome::EidPosition(id, position));
        }
        Resolution {
            target: Target::Route(Route::Cohort(id)),
            cohort: Some(id),
            parent: split_from.map(Key::prefix),
        }
    }

    /// An entry that points to a name goes where the last name of the chain goes.
    fn follow_names(&self, entry: &Entry) -> Option<Resolution> {
        let names = self.table.names_after(entry);
        let (first, last) = (names.first()?, names.last()?);
        let target = match self.table.get(last).map(|entry| entry.cohort) {
            _ if names.len() > MAX_NAMES => Target::NameLoop,
            None => Target::Pending(last.clone().into()),
            Some(Some(id)) => Target::Route(Route::Cohort(id)),
            Some(None) => Target::Route(Route::Refuse),
        };
        Some(Resolution {
            parent: Some(first.clone()),
            ..target.into()
        })
    }

    fn acquire_cohort(
        &mut self,
        key: &Key,
        held: Option<CohortId>,
        locators: LocatorSet,
        settings: predict::Settings,
    ) -> CohortId {
        match self.cohorts.acquire(held, locators) {
            Acquired::Shared(id) => id,
            Acquired::Defined {
                id,
                locators,
                replaced,
            } => {
                let tracking = locators.is_path().then_some(settings);
                self.outcomes.extend([
                    Outcome::RlocsUsed(locators.rlocs(), key.eid()),
                    Outcome::CohortDefined {
                        id,
                        key: key.clone(),
                        locators,
                        tracking,
                    },
                ]);
                if let Some(old) = replaced {
                    self.outcomes.push_back(Outcome::RlocsUnused(old.rlocs()));
                }
                id
            }
        }
    }

    fn release_cohort(&mut self, id: CohortId) {
        if let Some(locators) = self.cohorts.release(id) {
            self.outcomes.extend([
                Outcome::CohortRemoved(id),
                Outcome::RlocsUnused(locators.rlocs()),
            ]);
        }
    }

    pub fn act(&mut self, action: Action) {
        self.outcomes.push_back(Outcome::Act(action));
    }
}

/// What the action of a mapping without locators asks for (RFC 9301 §5.4).
fn negative_route(action: NegativeAction) -> Route {
    match action {
        NegativeAction::NativelyForward | NegativeAction::NoAction => Route::Native,
        NegativeAction::SendMapRequest => Route::Ask,
        NegativeAction::Drop => Route::Refuse,
        NegativeAction::PolicyDenied | NegativeAction::AuthFailure => Route::Drop,
    }
}
