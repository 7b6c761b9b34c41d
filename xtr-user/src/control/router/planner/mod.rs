//! The planner: it decides which RLOCs get each cohort's packets, from the cohort's locators, their
//! health and, for a vehicle, its window. The result is the cohort's [`Plan`] in the kernel.

mod selection;

use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    net::IpAddr,
    rc::Rc,
    time::{Duration, Instant},
};

pub use self::selection::Selector;
use super::{map_cache::LocatorSet, vehicles::Vehicles};
use crate::{
    control::plane::{Action, CohortId, ForwardingMode, Plan},
    status,
};

/// How long to wait after a cohort's last locator dies, so that locators that die together are
/// dealt with in one pass over the map-cache.
const UNREACHABLE_DELAY: Duration = Duration::from_millis(200);
/// The time between the lookups of a mapping whose locators stay dead.
const UNREACHABLE_RETRY: Duration = Duration::from_secs(10);

pub enum Outcome {
    Act(Action),
    /// A cohort wants the RLOCs in `now` probed, in place of those in `before`.
    ProbedChanged {
        before: Vec<IpAddr>,
        now: Vec<IpAddr>,
    },
    /// Every locator of these cohorts is dead.
    Unreachable(HashSet<CohortId>),
}

/// What the planner keeps of one cohort.
pub struct Cohort {
    pub locators: Rc<LocatorSet>,
    /// A bit for each locator that the site's locator-status bits say is down.
    down: u32,
    /// What the kernel was last told.
    pub plan: Option<Plan>,
    probed: Vec<IpAddr>,
}

impl Cohort {
    /// Whether it is a vehicle whose packets follow its path, and not a locator of better priority.
    pub fn uses_path(&self) -> bool {
        matches!(
            self.plan,
            Some(Plan {
                tracked: true,
                mode: ForwardingMode::Replicate(_),
                ..
            })
        )
    }

    /// Whether it is an ordinary unicast mapping that has no locator we could ever send to.
    pub fn has_no_usable_locator(&self) -> bool {
        let is_empty = |plan: &Plan| !plan.tracked && plan.mode.rlocs().is_empty();
        !self.locators.multicast && self.plan.as_ref().is_some_and(is_empty)
    }

    fn is_unreachable(&self, selector: Selector) -> bool {
        self.plan.as_ref().is_some_and(|plan| !plan.tracked)
            && !self.probed.is_empty()
            && self.probed.iter().all(|&rloc| !selector.is_reachable(rloc))
    }
}

#[derive(Default)]
pub struct Planner {
    cohorts: BTreeMap<CohortId, Cohort>,
    /// When to look for cohorts whose locators are all dead.
    unreachable_check: Option<Instant>,
    /// How often a vehicle's plan has changed.
    window_moves: u64,
    outcomes: VecDeque<Outcome>,
}

impl Planner {
    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add("router", "window_moves", self.window_moves);
    }

    pub fn get(&self, id: CohortId) -> Option<&Cohort> {
        self.cohorts.get(&id)
    }

    pub fn uses_path(&self, id: CohortId) -> bool {
        self.get(id).is_some_and(Cohort::uses_path)
    }

    /// Adds a cohort, or changes its locators. The kernel learns of it at the next [`Self::replan`].
    pub fn define(&mut self, id: CohortId, locators: Rc<LocatorSet>) {
        match self.cohorts.get_mut(&id) {
            Some(cohort) => cohort.locators = locators,
            None => {
                self.cohorts.insert(
                    id,
                    Cohort {
                        locators,
                        down: 0,
                        plan: None,
                        probed: Vec::new(),
                    },
                );
            }
        }
    }

    pub fn remove(&mut self, id: CohortId) {
        if let Some(cohort) = self.cohorts.remove(&id) {
            self.outcomes.extend([
                Outcome::Act(Action::Cohort(id, None)),
                Outcome::ProbedChanged {
                    before: cohort.probed,
                    now: Vec::new(),
                },
            ]);
        }
    }

    /// Gives the kernel the cohort's plan if it has changed, and probes what the plan rests on.
    pub fn replan(&mut self, selector: Selector, vehicles: &Vehicles, id: CohortId) {
        let Some(cohort) = self.cohorts.get_mut(&id) else {
            return;
        };
        let vehicle = vehicles.get(id);
        let path_priority = vehicle.map(|vehicle| vehicle.path.priority);
        let mut probed = selector.worth_probing(&cohort.locators);
        let mode = match (
            selector.select(&cohort.locators, cohort.down, path_priority),
            vehicle,
        ) {
            (Some(mode), _) => mode,
            (None, Some(vehicle)) => {
                let rsus = vehicle.watch_list().into_iter();
                probed.extend(rsus.filter(|&rloc| !selector.cx.links.is_own_rloc(rloc)));
                ForwardingMode::Replicate(vehicle.copies())
            }
            (None, None) => ForwardingMode::Replicate(Vec::new()),
        };
        let tracked = vehicle.is_some();
        let plan = Plan {
            mode,
            version: cohort.locators.version,
            tracked,
        };
        if cohort.plan.as_ref() != Some(&plan) {
            let was_tracked = cohort
                .plan
                .replace(plan.clone())
                .is_some_and(|old| old.tracked);
            self.outcomes
                .push_back(Outcome::Act(Action::Cohort(id, Some(plan))));
            if tracked && was_tracked {
                self.window_moves += 1;
            } else if tracked {
                self.outcomes
                    .push_back(Outcome::Act(Action::WatchCohort(id)));
            }
        }
        if cohort.probed != probed {
            let before = std::mem::replace(&mut cohort.probed, probed.clone());
            self.outcomes.push_back(Outcome::ProbedChanged {
                before,
                now: probed,
            });
        }
    }

    pub fn replan_all(&mut self, selector: Selector, vehicles: &Vehicles) {
        for id in self.cohorts.keys().copied().collect::<Vec<_>>() {
            self.replan(selector, vehicles, id);
        }
    }

    /// An RLOC has died or come back.
    pub fn on_reachability_changed(
        &mut self,
        selector: Selector,
        vehicles: &Vehicles,
        rloc: IpAddr,
    ) {
        let concerned: Vec<_> = (self.cohorts.iter())
            .filter(|(_, cohort)| cohort.locators.rlocs().contains(&rloc))
            .map(|(&id, _)| id)
            .collect();
        for id in concerned {
            self.replan(selector, vehicles, id);
            if self
                .get(id)
                .is_some_and(|cohort| cohort.is_unreachable(selector))
            {
                let soon = selector.cx.now + UNREACHABLE_DELAY;
                self.unreachable_check =
                    Some(self.unreachable_check.map_or(soon, |at| at.min(soon)));
            }
        }
    }

    /// A packet of the cohort, sent by `rloc`, says which of its site's locators are `down`. Only
    /// one of those locators may say so (RFC 9300 §10).
    pub fn on_status_bits(
        &mut self,
        selector: Selector,
        vehicles: &Vehicles,
        id: CohortId,
        rloc: IpAddr,
        down: u32,
    ) {
        if let Some(cohort) = self.cohorts.get_mut(&id)
            && cohort
                .locators
                .locators
                .iter()
                .any(|locator| locator.address.ip() == Some(rloc))
            && std::mem::replace(&mut cohort.down, down) != down
        {
            self.replan(selector, vehicles, id);
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.unreachable_check
    }

    /// Reports the cohorts whose locators are all dead, for as long as there are any.
    pub fn on_timer(&mut self, selector: Selector) {
        let cx = selector.cx;
        if self.unreachable_check.take_if(|at| *at <= cx.now).is_none() {
            return;
        }
        let unreachable: HashSet<_> = (self.cohorts.iter())
            .filter(|(_, cohort)| cohort.is_unreachable(selector))
            .map(|(&id, _)| id)
            .collect();
        if !unreachable.is_empty() && cx.has_map_resolvers() {
            self.unreachable_check = Some(cx.now + UNREACHABLE_RETRY);
            self.outcomes.push_back(Outcome::Unreachable(unreachable));
        }
    }
}
