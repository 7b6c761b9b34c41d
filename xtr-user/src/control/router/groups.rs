//! Groups: EIDs that share their locators. Mappings with equal locators share one; each vehicle
//! has its own.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    rc::Rc,
    time::Duration,
};

use super::{
    Router, Timer,
    cache::Stage,
    key::Key,
    plane::{Action, CohortId, ForwardingMode, Plan},
    vehicle::{Lines, Vehicle},
    waiting::Awaited,
};
use crate::{
    predict,
    wire::{Address, Locator, Record},
};

/// Locators that die together are dealt with in one pass over the map-cache.
const STRANDED_DELAY: Duration = Duration::from_millis(200);
/// Between the lookups of a mapping whose locators stay dead.
const STRANDED_RETRY: Duration = Duration::from_secs(10);

/// All that a group's plan takes from a mapping.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Recipe {
    pub locators: Vec<Locator>,
    pub version: u16,
    pub multicast: bool,
}

impl Recipe {
    pub fn of(record: &Record, multicast: bool) -> Self {
        let routing = record
            .locators
            .iter()
            .filter(|locator| !Self::is_fix(locator));
        let locators = routing.map(|locator| Locator {
            local: false,
            probed: false,
            ..locator.clone()
        });
        Self {
            locators: locators.collect(),
            version: record.version,
            multicast,
        }
    }

    /// A locator that is only a position says where the EID itself is (RFC 10040 §4).
    pub fn is_fix(Locator { address, .. }: &Locator) -> bool {
        address.ip().is_none()
            && address.rle().is_none()
            && address.elp().is_none()
            && address.position().is_some()
    }

    pub fn is_path(&self) -> bool {
        !self.multicast
            && self
                .locators
                .iter()
                .any(|locator| locator.address.rle().is_some())
    }

    /// The RLOCs that it names, but for those of a vehicle's path.
    fn rlocs(&self) -> Vec<IpAddr> {
        fn collect(address: &Address, lists: bool, all: &mut Vec<IpAddr>) {
            match (address.rle(), address.elp()) {
                (Some(entries), _) => entries
                    .iter()
                    .filter(|_| lists)
                    .for_each(|entry| collect(&entry.address, lists, all)),
                (_, Some(hops)) => all.extend(hops.iter().filter_map(|hop| hop.address.ip())),
                _ => all.extend(address.ip()),
            }
        }
        let mut all = Vec::new();
        self.locators
            .iter()
            .for_each(|locator| collect(&locator.address, self.multicast, &mut all));
        all
    }
}

pub struct Group {
    pub recipe: Rc<Recipe>,
    /// One of its members.
    pub key: Key,
    users: usize,
    /// The locators that the site's status bits say are down.
    pub down: u32,
    pub vehicle: Option<Box<Vehicle>>,
    pub plan: Option<Plan>,
    probed: Vec<IpAddr>,
}

#[derive(Default)]
pub struct Groups {
    all: HashMap<CohortId, Group>,
    shared: HashMap<Rc<Recipe>, CohortId>,
    pub lines: Lines,
    last_id: u64,
}

impl Groups {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, id: CohortId) -> Option<&Group> {
        self.all.get(&id)
    }

    pub fn get_mut(&mut self, id: CohortId) -> Option<&mut Group> {
        self.all.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (CohortId, &Group)> {
        self.all.iter().map(|(id, group)| (*id, group))
    }

    pub fn vehicle(&self, id: CohortId) -> Option<&Vehicle> {
        self.get(id)?.vehicle.as_deref()
    }

    pub fn vehicle_mut(&mut self, id: CohortId) -> Option<&mut Vehicle> {
        self.get_mut(id)?.vehicle.as_deref_mut()
    }

    pub fn outdate_lines(&mut self) {
        self.lines.outdate();
    }
}

impl Router {
    /// Takes a reference on a group for `recipe`. A vehicle keeps the one that it `held`.
    pub(super) fn acquire_group(
        &mut self,
        held: Option<CohortId>,
        key: &Key,
        recipe: Recipe,
        settings: predict::Settings,
    ) -> CohortId {
        if let Some(&id) = self.groups.shared.get(&recipe) {
            self.groups
                .get_mut(id)
                .into_iter()
                .for_each(|group| group.users += 1);
            return id;
        }
        let (recipe, eid) = (Rc::new(recipe), key.eid());
        recipe
            .rlocs()
            .into_iter()
            .for_each(|rloc| self.acquire_remote(rloc, &eid));
        let line = recipe
            .is_path()
            .then(|| self.acquire_line(&recipe, &eid))
            .flatten();
        let kept = held.filter(|&id| line.is_some() && self.groups.vehicle(id).is_some());
        let id = kept.unwrap_or_else(|| {
            self.groups.last_id += 1;
            CohortId(self.groups.last_id)
        });
        if let Some(group) = self.groups.get_mut(id) {
            group.users += 1;
            let old = std::mem::replace(&mut group.recipe, recipe);
            old.rlocs()
                .into_iter()
                .for_each(|rloc| self.release_remote(rloc));
        } else {
            if line.is_none() {
                self.groups.shared.insert(recipe.clone(), id);
            }
            let group = Group {
                recipe,
                key: key.clone(),
                users: 1,
                down: 0,
                vehicle: None,
                plan: None,
                probed: Vec::new(),
            };
            self.groups.all.insert(id, group);
        }
        line.into_iter()
            .for_each(|line| self.board(id, line, settings));
        self.replan(id);
        id
    }

    pub(super) fn release_group(&mut self, id: CohortId) {
        let Some(group) = self.groups.get_mut(id) else {
            return;
        };
        group.users -= 1;
        let Some(group) = (group.users == 0)
            .then(|| self.groups.all.remove(&id))
            .flatten()
        else {
            return;
        };
        self.out.writes.push(Action::Cohort(id, None));
        group
            .probed
            .iter()
            .for_each(|&rloc| self.want_probes(rloc, false));
        group
            .recipe
            .rlocs()
            .into_iter()
            .for_each(|rloc| self.release_remote(rloc));
        match group.vehicle {
            None => drop(self.groups.shared.remove(&group.recipe)),
            Some(vehicle) => {
                self.release_line(&vehicle.line);
                self.timers.remove(&Timer::Tracker(id));
                self.timers.remove(&Timer::Usage(id));
                self.released
                    .extend(self.waiting.take(&Awaited::Position(id)));
            }
        }
    }

    /// Gives the kernel the group's plan if it has changed, and probes what the plan rests on.
    pub(super) fn replan(&mut self, id: CohortId) {
        let Some(group) = self.groups.get(id) else {
            return;
        };
        let mut probed = self.worth_probing(group);
        let spread = match (self.spread(group), &group.vehicle) {
            (Some(spread), _) => spread,
            (None, Some(vehicle)) => {
                probed.extend(
                    vehicle
                        .watch_list()
                        .into_iter()
                        .filter(|&rloc| !self.is_own(rloc)),
                );
                ForwardingMode::Replicate(vehicle.copies())
            }
            (None, None) => ForwardingMode::Replicate(Vec::new()),
        };
        let plan = Plan {
            spread,
            version: group.recipe.version,
            tracked: group.vehicle.is_some(),
        };
        let Some(group) = self.groups.get_mut(id) else {
            return;
        };
        if group.plan.as_ref() != Some(&plan) {
            let first = group.plan.replace(plan.clone()).is_none();
            self.counters.router.window_moves += u64::from(plan.tracked && !first);
            let watch = (first && plan.tracked).then_some(Action::WatchCohort(id));
            self.out
                .writes
                .extend([Action::Cohort(id, Some(plan))].into_iter().chain(watch));
        }
        match group
            .vehicle
            .as_ref()
            .and_then(|vehicle| vehicle.next_deadline())
        {
            Some(at)
                if self
                    .timers
                    .get(&Timer::Tracker(id))
                    .is_none_or(|set| at < set) =>
            {
                self.timers.set(Timer::Tracker(id), at)
            }
            _ => {}
        }
        if group.probed != probed {
            let old = std::mem::replace(&mut group.probed, probed.clone());
            probed
                .into_iter()
                .for_each(|rloc| self.want_probes(rloc, true));
            old.into_iter()
                .for_each(|rloc| self.want_probes(rloc, false));
        }
    }

    pub(super) fn replan_all(&mut self) {
        let ids: Vec<_> = self.groups.all.keys().copied().collect();
        ids.into_iter().for_each(|id| self.replan(id));
    }

    pub(super) fn reachability_changed(&mut self, rloc: IpAddr) {
        let (now, reachable) = (self.now, self.is_reachable(rloc));
        let mut concerned = Vec::new();
        for (&id, group) in &mut self.groups.all {
            let tracker = group.vehicle.as_mut().map(|vehicle| &mut vehicle.tracker);
            if let Some(tracker) = tracker.filter(|tracker| tracker.path().contains(rloc)) {
                tracker.set_reachable(now, rloc, reachable);
                concerned.push(id);
            } else if group.recipe.rlocs().contains(&rloc) {
                concerned.push(id);
            }
        }
        let mut stranded = false;
        for id in concerned {
            self.replan(id);
            stranded |= self
                .groups
                .get(id)
                .is_some_and(|group| self.is_stranded(group));
        }
        let soon = now + STRANDED_DELAY;
        if stranded && self.timers.get(&Timer::Stranded).is_none_or(|at| soon < at) {
            self.timers.set(Timer::Stranded, soon);
        }
    }

    fn is_stranded(&self, group: &Group) -> bool {
        group.vehicle.is_none()
            && !group.probed.is_empty()
            && group.probed.iter().all(|&rloc| !self.is_reachable(rloc))
    }

    /// With every locator dead, a mapping is probably out of date: its next packet asks again.
    pub(super) fn on_stranded_timer(&mut self) {
        let stranded = self
            .groups
            .iter()
            .filter(|(_, group)| self.is_stranded(group));
        let stranded: HashSet<_> = stranded.map(|(id, _)| id).collect();
        if stranded.is_empty() || self.xtr.map_resolvers.is_empty() {
            return;
        }
        self.timers.set(Timer::Stranded, self.now + STRANDED_RETRY);
        let members = self.cache.iter().filter(|(_, entry)| {
            entry.source.is_learnt() && entry.group.is_some_and(|id| stranded.contains(&id))
        });
        for key in members.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            if let (Key::To(_), Some(entry)) = (&key, self.cache.get_mut(&key)) {
                entry.stage = Stage::Ageing;
                self.watch(&key);
            } else {
                self.refresh(&key, false);
            }
        }
    }
}
