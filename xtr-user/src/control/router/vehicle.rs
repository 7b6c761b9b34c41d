//! The ITR's side of a hand-over: a tracker for each roaming mapping, and finding a lost one.

use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    net::IpAddr,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Router, Timer,
    groups::Recipe,
    plane::{Action, CohortId, Host},
    waiting::Awaited,
};
use crate::{
    geo::Fix,
    predict::{self, Evidence, Path, Tracker},
    wire::{
        Eid, Locator,
        handover::{Body, Mark},
    },
};

/// How often a vehicle is checked for packets.
const USAGE_INTERVAL: Duration = Duration::from_secs(1);
/// How long the RSUs around a lost vehicle have to answer before all are asked, and how long all have.
const ASK_NEAR: Duration = Duration::from_millis(30);
const ASK_ALL: Duration = Duration::from_millis(200);
/// Equal lists are chosen among by one of this many hashes, so that vehicles can share paths.
const PICKS: u64 = 64;
/// How far along the path a claim goes.
pub const CLAIM_HOPS: usize = 2;
const MAX_RELAYS: usize = 4096;

type LineKey = (Vec<Locator>, u64, u64);

/// A path, shared by the vehicles on it.
pub struct Line {
    pub id: u64,
    pub path: Arc<Path>,
    /// Against the mapping's other locators.
    pub priority: u8,
    key: LineKey,
}

#[derive(Default)]
pub struct Lines {
    all: HashMap<LineKey, (Rc<Line>, usize)>,
    /// Rises when something that paths are built from has changed.
    epoch: u64,
    last_id: u64,
}

impl Lines {
    pub fn outdate(&mut self) {
        self.epoch += 1;
    }

    pub fn iter(&self) -> impl Iterator<Item = &Line> {
        self.all.values().map(|(line, _)| &**line)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Usage {
    /// No packets: nothing is probed.
    Idle,
    /// Lost, with its first packets waiting for an RSU to report.
    Sought { everywhere: bool },
    /// `checks_lost` counts the checks in a row that found it lost.
    Busy { seen: bool, checks_lost: u32 },
}

pub struct Vehicle {
    pub tracker: Tracker,
    pub line: Rc<Line>,
    settings: predict::Settings,
    usage: Usage,
    /// The locator that gave the last fix.
    fix: Option<Locator>,
    /// An address on board, to ask the RSUs for.
    host: Option<Host>,
    /// The last two RSUs that gave evidence, believed or not.
    witnesses: [Option<IpAddr>; 2],
}

impl Vehicle {
    /// Its packets come to the controller, since copying them to a guess would lose them.
    pub fn is_dormant(&self) -> bool {
        self.tracker.is_lost() && !matches!(self.usage, Usage::Busy { .. })
    }

    /// Sorted, so that equal windows share a set in the kernel.
    pub fn copies(&self) -> Vec<IpAddr> {
        let mut rlocs = if self.is_dormant() {
            Vec::new()
        } else {
            self.tracker.window().to_vec()
        };
        rlocs.sort_unstable();
        rlocs
    }

    pub fn watch_list(&self) -> Vec<IpAddr> {
        if self.usage == Usage::Idle {
            Vec::new()
        } else {
            self.tracker.watch_list()
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.tracker.next_deadline().filter(|_| !self.is_dormant())
    }
}

/// Claims passed on for RSUs that cannot reach their neighbours, with who made each.
#[derive(Default)]
pub struct Relays {
    claimants: HashMap<u64, IpAddr>,
    order: VecDeque<u64>,
}

impl Router {
    pub(super) fn acquire_line(&mut self, recipe: &Recipe, eid: &Eid) -> Option<Rc<Line>> {
        let lists: Vec<_> = recipe
            .locators
            .iter()
            .filter(|locator| locator.address.rle().is_some())
            .cloned()
            .collect();
        let pick = if lists.len() > 1 {
            BuildHasherDefault::<DefaultHasher>::default().hash_one(eid) % PICKS
        } else {
            0
        };
        let key = (lists, pick, self.groups.lines.epoch);
        if let Some((line, users)) = self.groups.lines.all.get_mut(&key) {
            *users += 1;
            return Some(line.clone());
        }
        let path = Path::from_locators(&key.0, pick.wrapping_mul(0x9e37_79b9_7f4a_7c15))?;
        let path = Arc::new(path.with_positions(|rloc| self.positions.get(&rloc).copied()));
        path.rlocs().for_each(|rloc| self.acquire_remote(rloc, eid));
        let lines = &mut self.groups.lines;
        lines.last_id += 1;
        let priority = key.0.iter().map(|locator| locator.priority).min()?;
        let line = Rc::new(Line {
            id: lines.last_id,
            path,
            priority,
            key: key.clone(),
        });
        lines.all.insert(key, (line.clone(), 1));
        Some(line)
    }

    pub(super) fn release_line(&mut self, line: &Line) {
        match self.groups.lines.all.get_mut(&line.key) {
            Some((_, users)) if *users > 1 => *users -= 1,
            _ => {
                self.groups.lines.all.remove(&line.key);
                line.path.rlocs().for_each(|rloc| self.release_remote(rloc));
            }
        }
    }

    /// Puts a group's vehicle on a line, on which a reference has been taken for it.
    pub(super) fn board(&mut self, id: CohortId, line: Rc<Line>, settings: predict::Settings) {
        let now = self.now;
        let same = self
            .groups
            .vehicle(id)
            .is_some_and(|vehicle| Rc::ptr_eq(&vehicle.line, &line));
        let health: Vec<_> = line
            .path
            .rlocs()
            .filter(|_| !same)
            .map(|rloc| (rloc, self.is_reachable(rloc)))
            .collect();
        let Some(group) = self.groups.get_mut(id) else {
            return;
        };
        let old = group
            .vehicle
            .as_mut()
            .map(|vehicle| std::mem::replace(&mut vehicle.line, line.clone()));
        let vehicle = group.vehicle.get_or_insert_with(|| {
            let tracker = Tracker::new(line.path.clone(), settings, now);
            Box::new(Vehicle {
                tracker,
                line: line.clone(),
                settings,
                usage: Usage::Idle,
                fix: None,
                host: group.key.host(),
                witnesses: [None; 2],
            })
        });
        if std::mem::replace(&mut vehicle.settings, settings) != settings {
            vehicle.tracker.set_settings(now, settings);
        }
        if old.is_some() && !same {
            vehicle.tracker.set_path(now, line.path.clone());
        }
        for (rloc, reachable) in health {
            vehicle.tracker.set_reachable(now, rloc, reachable);
        }
        old.inspect(|old| self.release_line(old));
    }

    pub(super) fn observe(&mut self, id: CohortId, evidence: Evidence) {
        let Some(vehicle) = self.groups.vehicle_mut(id) else {
            return;
        };
        vehicle.tracker.observe(self.now, evidence);
        if let Evidence::Packet(rsu) | Evidence::Report(rsu) = evidence
            && vehicle.witnesses[0] != Some(rsu)
            && vehicle.line.path.contains(rsu)
        {
            vehicle.witnesses = [Some(rsu), vehicle.witnesses[0]];
        }
        if matches!(vehicle.usage, Usage::Sought { .. }) && !vehicle.tracker.is_lost() {
            self.start_copying(id);
        }
        self.replan(id);
    }

    /// A position that is only repeated by a refresh is not news, and a blurred one is no fix.
    pub(super) fn on_fix(&mut self, id: CohortId, locator: Locator) {
        let Some(vehicle) = self.groups.vehicle_mut(id) else {
            return;
        };
        let position = locator
            .address
            .position()
            .filter(|_| vehicle.fix.as_ref() != Some(&locator));
        vehicle.fix = Some(locator);
        if let Some(location) = position.filter(|at| at.radius_m.is_none()) {
            self.observe(
                id,
                Evidence::Fix(Fix {
                    location,
                    speed: None,
                    course: None,
                }),
            );
        }
    }

    pub(super) fn on_tracker_timer(&mut self, id: CohortId) {
        if let Some(vehicle) = self.groups.vehicle_mut(id) {
            vehicle.tracker.on_timer(self.now);
            self.replan(id);
        }
    }

    fn start_copying(&mut self, id: CohortId) {
        self.set_usage(
            id,
            Usage::Busy {
                seen: true,
                checks_lost: 0,
            },
            USAGE_INTERVAL,
        );
        self.released
            .extend(self.waiting.take(&Awaited::Position(id)));
    }

    fn set_usage(&mut self, id: CohortId, usage: Usage, until_next: Duration) {
        self.groups
            .vehicle_mut(id)
            .into_iter()
            .for_each(|vehicle| vehicle.usage = usage);
        self.timers.set(Timer::Usage(id), self.now + until_next);
    }

    /// The kernel has had a packet for the group.
    pub(super) fn on_active(&mut self, id: CohortId) {
        let Some(vehicle) = self.groups.vehicle_mut(id) else {
            return;
        };
        match &mut vehicle.usage {
            Usage::Busy { seen, .. } => *seen = true,
            Usage::Idle if !vehicle.tracker.is_lost() => {
                self.start_copying(id);
                self.replan(id);
            }
            _ => {}
        }
    }

    /// Notes a packet on the slow path, and says whether it must wait until `host` is found.
    pub(super) fn must_find(&mut self, id: CohortId, host: Host) -> bool {
        self.on_active(id);
        let copying = self
            .groups
            .get(id)
            .is_some_and(|group| group.vehicle.is_some() && self.spread(group).is_none());
        let Some(vehicle) = self.groups.vehicle_mut(id).filter(|_| copying) else {
            return false;
        };
        vehicle.host = Some(host);
        if vehicle.usage == Usage::Idle {
            vehicle.tracker.on_timer(self.now);
            let near = vehicle.tracker.window().to_vec();
            self.set_usage(id, Usage::Sought { everywhere: false }, ASK_NEAR);
            self.locate(id, near);
        }
        self.groups.vehicle(id).is_some_and(Vehicle::is_dormant)
    }

    fn locate(&mut self, id: CohortId, rsus: Vec<IpAddr>) {
        let Some(host) = self.groups.vehicle(id).and_then(|vehicle| vehicle.host) else {
            return;
        };
        for rsu in rsus {
            if self.speaks_to(rsu) && self.rates.locates.take(self.now, ()) {
                self.counters.router.locates_sent += 1;
                self.tell(rsu, host, 0, Body::Locate);
            }
        }
    }

    pub(super) fn on_usage_timer(&mut self, id: CohortId) {
        let Some(vehicle) = self.groups.vehicle_mut(id) else {
            return;
        };
        let path = vehicle.line.path.clone();
        match vehicle.usage {
            Usage::Idle => {}
            Usage::Sought { everywhere: false } => {
                self.set_usage(id, Usage::Sought { everywhere: true }, ASK_ALL);
                self.locate(id, path.rlocs().collect());
            }
            Usage::Sought { everywhere: true } => self.start_copying(id),
            Usage::Busy { seen: false, .. } => vehicle.usage = Usage::Idle,
            Usage::Busy {
                seen: true,
                checks_lost,
            } => {
                let checks_lost = if vehicle.tracker.is_lost() {
                    checks_lost.wrapping_add(1)
                } else {
                    0
                };
                self.set_usage(
                    id,
                    Usage::Busy {
                        seen: false,
                        checks_lost,
                    },
                    USAGE_INTERVAL,
                );
                self.out.writes.push(Action::WatchCohort(id));
                let copying = self
                    .groups
                    .get(id)
                    .is_some_and(|group| self.spread(group).is_none());
                if copying
                    && checks_lost > 0
                    && (checks_lost.is_power_of_two() || checks_lost % 8 == 0)
                {
                    self.locate(id, path.rlocs().collect());
                }
            }
        }
        self.replan(id);
    }

    /// The group of a host, if `rsu` is on its path.
    pub(super) fn group_passing(&self, host: Host, rsu: IpAddr) -> Option<CohortId> {
        self.group_of(host).filter(|&id| {
            self.groups
                .vehicle(id)
                .is_some_and(|vehicle| vehicle.line.path.contains(rsu))
        })
    }

    pub(super) fn on_report(&mut self, rsu: IpAddr, host: Host, nonce: u64) {
        let Some(id) = self.group_passing(host, rsu) else {
            return;
        };
        self.counters.router.reports_heard += 1;
        self.groups
            .vehicle_mut(id)
            .into_iter()
            .for_each(|vehicle| vehicle.host = Some(host));
        self.observe(id, Evidence::Report(rsu));
        self.tell(rsu, host, nonce, Body::ReportAck);
    }

    pub(super) fn on_relay(&mut self, rsu: IpAddr, host: Host, nonce: u64) {
        let Some(vehicle) = self
            .group_passing(host, rsu)
            .and_then(|id| self.groups.vehicle(id))
        else {
            return;
        };
        let mut others = vehicle.line.path.neighbours(rsu, CLAIM_HOPS);
        let previous = vehicle
            .witnesses
            .into_iter()
            .flatten()
            .find(|&other| other != rsu);
        others.extend(previous.filter(|previous| !others.contains(previous)));
        if previous.is_none() {
            self.tell(rsu, host, nonce, Body::Yield(None));
        }
        let relays = &mut self.relays;
        if relays.claimants.insert(nonce, rsu).is_none() {
            relays.order.push_back(nonce);
        }
        if relays.order.len() > MAX_RELAYS {
            relays
                .order
                .pop_front()
                .map(|oldest| relays.claimants.remove(&oldest));
        }
        self.counters.router.claims_relayed += 1;
        others
            .into_iter()
            .for_each(|other| self.tell(other, host, nonce, Body::Claim));
    }

    /// Passes on the one answer that matters: that of the RSU which served the vehicle.
    pub(super) fn relay_yield(&mut self, host: Host, nonce: u64, mark: Option<Mark>) {
        if let Some(&claimant) = self
            .relays
            .claimants
            .get(&nonce)
            .filter(|_| mark.is_some_and(|mark| mark.serving))
        {
            self.tell(claimant, host, nonce, Body::Yield(mark));
        }
    }
}
