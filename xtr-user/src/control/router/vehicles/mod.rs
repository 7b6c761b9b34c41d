//! The ITR's side of a hand-over: it tracks each vehicle along its path, searches for one that is
//! lost, and relays claims between RSUs. A *vehicle* is a cohort whose mapping holds a path.

mod paths;
mod relays;

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::Serialize;

pub use self::paths::SharedPath;
use self::{paths::Paths, relays::Relays};
use super::{context::Context, key::Key, map_cache::MapCache, reachability::Reachability};
use crate::{
    control::{
        plane::{Action, CohortId, Host},
        schedule::{Buckets, Deadlines},
    },
    geo::Fix,
    predict::{self, Evidence, MAX_WINDOW, Path, Tracker},
    status,
    wire::{
        Eid, Locator,
        handover::{Body, Handover, Lender, Mark, NEAR_HOPS, Reach},
    },
};

/// How often a vehicle is checked for packets.
const USAGE_INTERVAL: Duration = Duration::from_secs(1);
/// How long the RSUs around a lost vehicle have to answer before all on its path are asked.
const ASK_NEAR: Duration = Duration::from_millis(30);
/// How long all of them have to answer before its packets are copied to a guess.
const ASK_ALL: Duration = Duration::from_millis(200);
/// While a vehicle with traffic stays lost, its path is asked at every so many checks.
const ASK_AGAIN_EVERY: u32 = 8;
/// The most Locate messages that are sent in a second.
const LOCATE_RATE: u32 = 20_000;

pub enum Outcome {
    Act(Action),
    /// Send a hand-over message to this RSU.
    Tell(IpAddr, Handover),
    /// A path has its first vehicle, which has this EID.
    PathUsed(Arc<Path>, Eid),
    /// A path has lost its last vehicle.
    PathUnused(Arc<Path>),
    /// The RSUs that get a vehicle's packets, or that are worth probing, may have changed.
    WindowChanged(CohortId),
    /// The search for a vehicle is over, so the packets that waited for it can be forwarded.
    SearchEnded(CohortId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The evidence of the vehicle's position has aged enough to change its window.
    Tracker(CohortId),
    /// Take the next step of a search, or check whether the vehicle still gets packets.
    Usage(CohortId),
}

#[derive(Default, Serialize)]
struct Counters {
    reports_heard: u64,
    locates_sent: u64,
    claims_relayed: u64,
}

/// Whether a vehicle gets packets.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Usage {
    /// It gets none, so none of its RSUs is probed.
    Idle,
    /// It is lost, and its first packets wait for an RSU to report it.
    Sought { everywhere: bool },
    /// `seen` says that a packet came since the last check, and `checks_lost` counts the checks in
    /// a row that found the vehicle lost.
    Busy { seen: bool, checks_lost: u32 },
}

pub struct Vehicle {
    /// The map-cache entry that holds its path.
    pub key: Key,
    pub tracker: Tracker,
    pub path: Rc<SharedPath>,
    settings: predict::Settings,
    usage: Usage,
    /// The locator that last gave its position.
    position: Option<Locator>,
    /// An address on board, to ask the RSUs for.
    host: Option<Host>,
    /// The last two RSUs that gave evidence of it, believed or not, with the later one first.
    witnesses: [Option<IpAddr>; 2],
}

impl Vehicle {
    /// A dormant vehicle's packets come to the controller, since copies to a guess would be lost.
    pub fn is_dormant(&self) -> bool {
        self.tracker.is_lost() && !matches!(self.usage, Usage::Busy { .. })
    }

    /// The RSUs that get copies. They are sorted, so that equal windows share a set in the kernel.
    pub fn copies(&self) -> Vec<IpAddr> {
        if self.is_dormant() {
            return Vec::new();
        }
        let mut rlocs = self.tracker.window().to_vec();
        rlocs.sort_unstable();
        rlocs
    }

    /// The RSUs that are worth probing for it.
    pub fn watch_list(&self) -> Vec<IpAddr> {
        match self.usage {
            Usage::Idle => Vec::new(),
            _ => self.tracker.watch_list(),
        }
    }
}

pub struct Vehicles {
    all: BTreeMap<CohortId, Box<Vehicle>>,
    paths: Paths,
    relays: Relays,
    locate_rate: Buckets,
    timers: Deadlines<Timer>,
    counters: Counters,
    outcomes: VecDeque<Outcome>,
}

impl Vehicles {
    pub fn new() -> Self {
        Self {
            all: BTreeMap::new(),
            paths: Paths::default(),
            relays: Relays::default(),
            locate_rate: Buckets::new(1, LOCATE_RATE),
            timers: Deadlines::default(),
            counters: Counters::default(),
            outcomes: VecDeque::new(),
        }
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add_fields("router", &self.counters);
    }

    pub fn get(&self, id: CohortId) -> Option<&Vehicle> {
        self.all.get(&id).map(Box::as_ref)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Vehicle> {
        self.all.values().map(Box::as_ref)
    }

    pub fn paths(&self) -> impl Iterator<Item = &SharedPath> {
        self.paths.iter()
    }

    /// The vehicle that carries a host, if `rsu` is on its path.
    pub fn passing(
        &self,
        map_cache: &MapCache,
        host: Host,
        rsu: IpAddr,
    ) -> Option<(CohortId, &Vehicle)> {
        let id = map_cache.cohort_of(host)?;
        let vehicle = self.get(id)?;
        vehicle.path.graph.contains(rsu).then_some((id, vehicle))
    }

    /// Has each path built anew when [`Self::track`] next meets it.
    pub fn outdate_paths(&mut self) {
        self.paths.outdate();
    }

    /// Starts to track a cohort along the path in `locators`, or moves it to that path.
    pub fn track(
        &mut self,
        cx: &Context,
        reachability: &Reachability,
        id: CohortId,
        key: Key,
        locators: &[Locator],
        settings: predict::Settings,
    ) {
        let eid = key.eid();
        let Some((path, is_new)) = self.paths.acquire(cx, locators, &eid) else {
            self.forget(id);
            return self.window_changed(id);
        };
        if is_new {
            self.outcomes
                .push_back(Outcome::PathUsed(path.graph.clone(), eid));
        }
        let old = self.get(id).map(|vehicle| vehicle.path.clone());
        let vehicle = self.all.entry(id).or_insert_with(|| {
            Box::new(Vehicle {
                host: key.host(),
                key,
                tracker: Tracker::new(path.graph.clone(), settings, cx.now),
                path: path.clone(),
                settings,
                usage: Usage::Idle,
                position: None,
                witnesses: [None; 2],
            })
        });
        if std::mem::replace(&mut vehicle.settings, settings) != settings {
            vehicle.tracker.set_settings(cx.now, settings);
        }
        if old.as_ref().is_none_or(|old| !Rc::ptr_eq(old, &path)) {
            if old.is_some() {
                vehicle.tracker.set_path(cx.now, path.graph.clone());
            }
            for rloc in path.graph.rlocs() {
                vehicle
                    .tracker
                    .set_reachable(cx.now, rloc, reachability.is_reachable(cx, rloc));
            }
            vehicle.path = path;
        }
        self.window_changed(id);
        if let Some(old) = old {
            self.leave_path(&old);
        }
    }

    /// Stops tracking a cohort, if it is a vehicle.
    pub fn forget(&mut self, id: CohortId) {
        if let Some(vehicle) = self.all.remove(&id) {
            self.leave_path(&vehicle.path);
            self.timers.remove(&Timer::Tracker(id));
            self.timers.remove(&Timer::Usage(id));
            self.outcomes.push_back(Outcome::SearchEnded(id));
        }
    }

    fn leave_path(&mut self, path: &SharedPath) {
        if self.paths.release(path) {
            self.outcomes
                .push_back(Outcome::PathUnused(path.graph.clone()));
        }
    }

    pub fn set_reachable(&mut self, cx: &Context, rsu: IpAddr, reachable: bool) {
        let mut concerned = Vec::new();
        for (&id, vehicle) in &mut self.all {
            if vehicle.path.graph.contains(rsu) {
                vehicle.tracker.set_reachable(cx.now, rsu, reachable);
                concerned.push(id);
            }
        }
        for id in concerned {
            self.window_changed(id);
        }
    }

    /// Gives a vehicle's tracker evidence of where it is.
    pub fn observe(&mut self, cx: &Context, id: CohortId, evidence: Evidence) {
        let Some(vehicle) = self.all.get_mut(&id) else {
            return;
        };
        vehicle.tracker.observe(cx.now, evidence);
        if let Evidence::Packet(rsu) | Evidence::Report(rsu) = evidence
            && vehicle.witnesses[0] != Some(rsu)
            && vehicle.path.graph.contains(rsu)
        {
            vehicle.witnesses = [Some(rsu), vehicle.witnesses[0]];
        }
        if matches!(vehicle.usage, Usage::Sought { .. }) && !vehicle.tracker.is_lost() {
            self.start_copying(cx, id);
        }
        self.window_changed(id);
    }

    /// Another part of this router has learnt that `rsu` serves the host.
    pub fn on_sighting(&mut self, cx: &Context, map_cache: &MapCache, host: Host, rsu: IpAddr) {
        if let Some((id, _)) = self.passing(map_cache, host, rsu) {
            self.observe(cx, id, Evidence::Report(rsu));
        }
    }

    /// The vehicle's mapping gives its position. One that a refresh only repeats is not news, and a
    /// blurred one is too vague to use.
    pub fn on_position(&mut self, cx: &Context, id: CohortId, locator: Locator) {
        let Some(vehicle) = self.all.get_mut(&id) else {
            return;
        };
        let location = locator.address.position();
        let is_news = vehicle.position.as_ref() != Some(&locator);
        vehicle.position = Some(locator);
        if let Some(location) = location.filter(|at| is_news && at.radius_m.is_none()) {
            self.observe(
                cx,
                id,
                Evidence::Fix(Fix {
                    location,
                    speed: None,
                    course: None,
                }),
            );
        }
    }

    /// The cohort has had a packet, in the kernel or on the slow path.
    pub fn on_active(&mut self, cx: &Context, id: CohortId) {
        let Some(vehicle) = self.all.get_mut(&id) else {
            return;
        };
        match &mut vehicle.usage {
            Usage::Busy { seen, .. } => *seen = true,
            Usage::Idle if !vehicle.tracker.is_lost() => {
                self.start_copying(cx, id);
                self.window_changed(id);
            }
            _ => {}
        }
    }

    /// A packet for `host` is to be copied along its path. If the vehicle is lost, this starts a
    /// search, and says that the packet must wait for [`Outcome::SearchEnded`].
    pub fn search_if_lost(&mut self, cx: &Context, id: CohortId, host: Host) -> bool {
        let Some(vehicle) = self.all.get_mut(&id) else {
            return false;
        };
        vehicle.host = Some(host);
        if vehicle.usage == Usage::Idle {
            vehicle.tracker.on_timer(cx.now);
            let near = vehicle.tracker.window().to_vec();
            self.set_usage(id, Usage::Sought { everywhere: false }, cx.now + ASK_NEAR);
            self.locate(cx, id, near);
        }
        self.get(id).is_some_and(Vehicle::is_dormant)
    }

    /// An RSU says that it serves the host.
    pub fn on_report(
        &mut self,
        cx: &Context,
        map_cache: &MapCache,
        rsu: IpAddr,
        host: Host,
        nonce: u64,
    ) {
        let Some((id, _)) = self.passing(map_cache, host, rsu) else {
            return;
        };
        self.counters.reports_heard += 1;
        if let Some(vehicle) = self.all.get_mut(&id) {
            vehicle.host = Some(host);
        }
        self.observe(cx, id, Evidence::Report(rsu));
        let entered = self
            .get(id)
            .and_then(|vehicle| vehicle.tracker.in_window_since(rsu));
        let in_window = entered.map_or(Duration::ZERO, |at| cx.now.saturating_duration_since(at));
        self.tell(rsu, host.message(nonce, Body::ReportAck { in_window }));
    }

    /// Passes an RSU's claim on to its neighbours, and to the RSU that had the host before it.
    pub fn relay_claim(&mut self, map_cache: &MapCache, rsu: IpAddr, host: Host, nonce: u64) {
        let Some((_, vehicle)) = self.passing(map_cache, host, rsu) else {
            return;
        };
        let mut others = vehicle.path.graph.neighbours(rsu, NEAR_HOPS.into());
        match vehicle
            .witnesses
            .into_iter()
            .flatten()
            .find(|&other| other != rsu)
        {
            Some(previous) if others.contains(&previous) => {}
            Some(previous) => others.push(previous),
            None => self.tell(rsu, host.message(nonce, Body::Yield(None))),
        }
        self.relays.insert(nonce, rsu);
        self.counters.claims_relayed += 1;
        for other in others {
            self.tell(other, host.message(nonce, Body::Claim));
        }
    }

    /// Passes back the one answer to a relayed claim that matters: that of the RSU which served the
    /// vehicle.
    pub fn relay_yield(&mut self, from: IpAddr, host: Host, nonce: u64, mark: Option<Mark>) {
        if let Some(claimant) = self.relays.claimant(nonce)
            && let Some(mark) = mark.filter(|mark| mark.serving || mark.ledger.is_some())
        {
            let ledger = mark.ledger.map(|_| Lender::Relayed(from));
            self.tell(
                claimant,
                host.message(nonce, Body::Yield(Some(Mark { ledger, ..mark }))),
            );
        }
    }

    /// Passes a message on between RSUs of a vehicle's path that cannot reach each other.
    pub fn forward(
        &mut self,
        cx: &Context,
        map_cache: &MapCache,
        from: IpAddr,
        (host, nonce): (Host, u64),
        to: Reach,
        body: Box<Body>,
    ) {
        let Some((id, vehicle)) = self.passing(map_cache, host, from) else {
            return;
        };
        let path = &vehicle.path.graph;
        let rsus = match to {
            Reach::One(rsu) => Vec::from_iter(path.contains(rsu).then_some(rsu)),
            Reach::Within(hops) => path.neighbours(from, usize::from(hops).min(MAX_WINDOW)),
        };
        if matches!(*body, Body::Presence(presence) if !presence.is_missing) {
            self.observe(cx, id, Evidence::Report(from));
        }
        for rsu in rsus {
            self.tell(
                rsu,
                host.message(
                    nonce,
                    Body::Forwarded {
                        from,
                        body: body.clone(),
                    },
                ),
            );
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// Fires the one timer that is most overdue. `uses_path` says whether a cohort's packets follow
    /// its path, and not a locator of better priority.
    pub fn on_timer(&mut self, cx: &Context, uses_path: impl Fn(CohortId) -> bool) {
        match self.timers.pop_due(cx.now) {
            Some(Timer::Tracker(id)) => {
                if let Some(vehicle) = self.all.get_mut(&id) {
                    vehicle.tracker.on_timer(cx.now);
                    self.window_changed(id);
                }
            }
            Some(Timer::Usage(id)) => self.on_usage_timer(cx, id, uses_path(id)),
            None => {}
        }
    }

    fn on_usage_timer(&mut self, cx: &Context, id: CohortId, uses_path: bool) {
        let Some(vehicle) = self.all.get_mut(&id) else {
            return;
        };
        let path = vehicle.path.graph.clone();
        match vehicle.usage {
            Usage::Idle => {}
            Usage::Sought { everywhere: false } => {
                self.set_usage(id, Usage::Sought { everywhere: true }, cx.now + ASK_ALL);
                self.locate(cx, id, path.rlocs());
            }
            Usage::Sought { everywhere: true } => self.start_copying(cx, id),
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
                    cx.now + USAGE_INTERVAL,
                );
                self.outcomes
                    .push_back(Outcome::Act(Action::WatchCohort(id)));
                let is_due = checks_lost.is_power_of_two() || checks_lost % ASK_AGAIN_EVERY == 0;
                if uses_path && checks_lost > 0 && is_due {
                    self.locate(cx, id, path.rlocs());
                }
            }
        }
        self.window_changed(id);
    }

    /// Reports a change of the tracker, and brings its timer forward if need be.
    fn window_changed(&mut self, id: CohortId) {
        let tracked = self.get(id).filter(|vehicle| !vehicle.is_dormant());
        if let Some(at) = tracked.and_then(|vehicle| vehicle.tracker.next_deadline()) {
            self.timers.set_if_sooner(Timer::Tracker(id), at);
        }
        self.outcomes.push_back(Outcome::WindowChanged(id));
    }

    fn start_copying(&mut self, cx: &Context, id: CohortId) {
        self.set_usage(
            id,
            Usage::Busy {
                seen: true,
                checks_lost: 0,
            },
            cx.now + USAGE_INTERVAL,
        );
        self.outcomes.push_back(Outcome::SearchEnded(id));
    }

    fn set_usage(&mut self, id: CohortId, usage: Usage, next_check: Instant) {
        if let Some(vehicle) = self.all.get_mut(&id) {
            vehicle.usage = usage;
            self.timers.set(Timer::Usage(id), next_check);
        }
    }

    /// Asks RSUs to report the vehicle if they have it, and to look for it if not.
    fn locate(&mut self, cx: &Context, id: CohortId, rsus: impl IntoIterator<Item = IpAddr>) {
        let Some(host) = self.get(id).and_then(|vehicle| vehicle.host) else {
            return;
        };
        for rsu in rsus {
            if cx.links.can_send_to(rsu) && self.locate_rate.take(cx.now, ()) {
                self.counters.locates_sent += 1;
                self.tell(rsu, host.message(0, Body::Locate));
            }
        }
    }

    fn tell(&mut self, rsu: IpAddr, message: Handover) {
        self.outcomes.push_back(Outcome::Tell(rsu, message));
    }
}
