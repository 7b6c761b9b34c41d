//! From a cached record to the route that the kernel is given.

use std::{net::IpAddr, time::Duration};

use super::{
    Router, Timer,
    cache::{Entry, Source, Target},
    groups::Recipe,
    key::Key,
    plane::{Action, CohortId, Destination, Host, Route},
};
use crate::{
    config::mapping::Mobility,
    predict::{self, Pattern},
    wire::{Address, Eid, Locator, NegativeAction, Record},
};

/// Names in a row before a mapping must give locators.
pub const MAX_NAMES: usize = 4;
/// An entry whose packets keep coming here is written again this often, in case the kernel had no room.
const REWRITE: Duration = Duration::from_secs(1);

pub enum Found {
    Route(Route),
    NameLoop,
    /// A lookup of this is under way.
    Wait(Key),
}

/// The name that a record points to, if it has no address to send to.
pub fn name_in(record: &Record) -> Option<Key> {
    let usable = || {
        record
            .locators
            .iter()
            .filter(|locator| locator.priority != u8::MAX)
    };
    if usable().any(|locator| {
        locator.address.ip().is_some()
            || locator.address.rle().is_some()
            || locator.address.elp().is_some()
    }) {
        return None;
    }
    let (_, name) = usable()
        .filter_map(|locator| Some((locator.priority, locator.address.name()?)))
        .min_by_key(|(priority, _)| *priority)?;
    Some(Key::Name(
        Eid::from(Address::from(name.clone()).in_instance(record.eid.instance())).canonical(),
    ))
}

impl Router {
    /// What to do with a packet. It starts whatever lookup that takes.
    pub(super) fn look_up(&mut self, destination: Destination, source: Option<IpAddr>) -> Found {
        let exact = Key::To(destination);
        let source = source.map(|source| Address::from(source).in_instance(destination.instance()));
        // Each step but the last ends at once, if it needs no message.
        for _ in 0..3 {
            let found = self
                .cache
                .find(destination)
                .and_then(|(key, entry)| Some((key, entry.target.clone()?)));
            let awaited = match found {
                Some((_, Target::NameLoop)) => return Found::NameLoop,
                // RFC 9301 §5.4, ACT 2: each packet asks again, as often as the resolver allows.
                Some((key, Target::Route(Route::Ask))) if key == exact => {
                    self.ask(&key, source, false);
                    return Found::Wait(key);
                }
                None | Some((_, Target::Route(Route::Ask))) => exact.clone(),
                Some((key, Target::Route(route))) => {
                    self.rewrite_if_due(&key);
                    return Found::Route(route);
                }
                Some((_, Target::Pending(name))) => *name,
                Some((prefix, Target::EachHost)) => {
                    let record = self.cache.get(&prefix).map(|entry| entry.record.clone());
                    record
                        .into_iter()
                        .for_each(|record| self.store(&exact, record, Source::EachHost));
                    continue;
                }
            };
            self.ask(&awaited, source.clone(), false);
            if !self.xtr.map_resolvers.is_empty() && self.cache.get(&awaited).is_none() {
                return Found::Wait(awaited);
            }
        }
        Found::Route(Route::Drop)
    }

    /// The group that serves a host, if that is known.
    pub(super) fn group_of(&self, host: Host) -> Option<CohortId> {
        match self.cache.find(Destination::Prefix(host.into()))?.1.target {
            Some(Target::Route(Route::Cohort(id))) => Some(id),
            _ => None,
        }
    }

    fn rewrite_if_due(&mut self, key: &Key) {
        if self
            .cache
            .get(key)
            .is_some_and(|entry| entry.written.is_none_or(|at| self.now >= at + REWRITE))
        {
            self.write_route(key);
        }
    }

    fn write_route(&mut self, key: &Key) {
        if let (Key::To(destination), Some(entry)) = (key, self.cache.get_mut(key)) {
            entry.written = Some(self.now);
            self.out.writes.push(Action::Route(
                *destination,
                entry.target.as_ref().map(Target::route),
            ));
        }
    }

    /// The narrowest `[[xtr.mobility]]` that covers an EID.
    pub(super) fn mobility(&self, eid: &Eid) -> Option<&Mobility> {
        let covering = self
            .xtr
            .mobility
            .iter()
            .filter(|mobility| mobility.eid.covers(eid));
        covering.reduce(|best, other| {
            if best.eid.covers(&other.eid) {
                other
            } else {
                best
            }
        })
    }

    /// The names that an entry leads through, ending with one that has no further name.
    pub(super) fn names_after(&self, entry: &Entry) -> Vec<Key> {
        let next = |name: &Key| name_in(&self.cache.get(name)?.record);
        std::iter::successors(name_in(&entry.record), next)
            .take(MAX_NAMES + 1)
            .collect()
    }

    /// Works out where an entry leads, and brings the kernel and the entry's riders up to date.
    pub(super) fn settle(&mut self, key: &Key) {
        let Some(entry) = self.cache.get(key) else {
            return;
        };
        let (old_target, old_group) = (entry.target.clone(), entry.group);
        let (target, group, parent) = self.aim(key);
        self.cache.set_parent(key, parent.as_ref());
        let Some(entry) = self.cache.get_mut(key) else {
            return;
        };
        (entry.target, entry.group) = (Some(target.clone()), group);
        let changed = old_target.as_ref() != Some(&target);
        if changed {
            self.write_route(key);
        }
        if changed && target == Target::NameLoop {
            tracing::warn!(eid = %key, "the mapping's names form a loop, or a chain of more than {MAX_NAMES}; give the last one locators");
        }
        if changed || target == Target::EachHost {
            self.settle_riders(key);
        }
        old_group.inspect(|&id| self.release_group(id));
        // Names that only follow each other must be able to lapse.
        if let Target::Pending(name) = target
            && (matches!(key, Key::To(_)) || self.cache.rider_count(key) > 0)
        {
            self.ask(&name, None, false);
        }
    }

    fn settle_riders(&mut self, key: &Key) {
        let parent = self
            .cache
            .get(key)
            .filter(|entry| entry.target == Some(Target::EachHost));
        let shared = parent.map(|entry| entry.record.clone());
        for rider in self.cache.riders(key).cloned().collect::<Vec<_>>() {
            match (
                self.cache
                    .get_mut(&rider)
                    .filter(|entry| entry.source == Source::EachHost),
                &shared,
            ) {
                (Some(_), None) => self.unlearn(&rider),
                (host, _) => {
                    host.zip(shared.clone())
                        .into_iter()
                        .for_each(|(host, record)| host.record = record);
                    self.settle(&rider);
                }
            }
        }
    }

    /// An entry's target, the group on which it now holds a reference, and what it follows.
    fn aim(&mut self, key: &Key) -> (Target, Option<CohortId>, Option<Key>) {
        let Some(entry) = self.cache.get(key) else {
            return (Target::Route(Route::Drop), None, None);
        };
        let (record, eid) = (&entry.record, key.eid());
        let names = self.names_after(entry);
        if let (Some(first), Some(last)) = (names.first(), names.last()) {
            let target = match self.cache.get(last) {
                _ if names.len() > MAX_NAMES => Target::NameLoop,
                None => Target::Pending(last.clone().into()),
                Some(Entry {
                    group: Some(id), ..
                }) => Target::Route(Route::Cohort(*id)),
                Some(_) => Target::Route(Route::Refuse),
            };
            return (target, None, Some(first.clone()));
        }
        let mut recipe = Recipe::of(record, key.is_channel());
        if record.is_negative() {
            let route = match record.action {
                NegativeAction::NativelyForward
                    if key.ip().is_some() && !self.xtr.use_petr.is_empty() =>
                {
                    None
                }
                NegativeAction::NativelyForward | NegativeAction::NoAction => Some(Route::Native),
                NegativeAction::SendMapRequest => Some(Route::Ask),
                NegativeAction::Drop => Some(Route::Refuse),
                NegativeAction::PolicyDenied | NegativeAction::AuthFailure => Some(Route::Drop),
            };
            if let Some(route) = route {
                return (Target::Route(route), None, None);
            }
            recipe.locators = self
                .xtr
                .use_petr
                .iter()
                .map(|&petr| Locator::new(petr))
                .collect();
        }
        let mobility = self.mobility(&eid);
        if recipe.is_path()
            && key.ip().is_some()
            && key.host().is_none()
            && mobility.is_some_and(|mobility| mobility.each_host)
        {
            return (Target::EachHost, None, None);
        }
        let mut settings = mobility.map_or_else(predict::Settings::default, Mobility::settings);
        if entry.source == Source::Inherited {
            // The kernel kept the window, but not its order.
            settings.pattern = Pattern::Random;
        }
        let parent = (entry.source == Source::EachHost)
            .then(|| record.eid.ip().map(Key::prefix))
            .flatten();
        let (held, fix) = (
            entry.group,
            record
                .locators
                .iter()
                .find(|locator| Recipe::is_fix(locator))
                .cloned(),
        );
        let id = self.acquire_group(held, key, recipe, settings);
        fix.into_iter().for_each(|fix| self.on_fix(id, fix));
        (Target::Route(Route::Cohort(id)), Some(id), parent)
    }

    /// After a change of settings or links that any entry may depend on.
    pub(super) fn settle_all(&mut self) {
        self.groups.outdate_lines();
        let keys: Vec<_> = self.cache.iter().map(|(key, _)| key.clone()).collect();
        keys.iter().for_each(|key| self.settle(key));
        self.replan_all();
    }

    pub(super) fn unlearn(&mut self, key: &Key) {
        let Some(entry) = self.cache.remove(key) else {
            return;
        };
        self.timers.remove(&Timer::Entry(key.clone()));
        if let Key::To(destination) = key {
            self.out.writes.push(Action::Route(*destination, None));
        }
        self.settle_riders(key);
        entry.group.inspect(|&id| self.release_group(id));
    }
}
