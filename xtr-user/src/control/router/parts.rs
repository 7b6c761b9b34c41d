//! The router's parts, and the wiring between them: which part hears each outcome of another, and
//! which parts a packet passes through. No decision is made here.

use std::time::SystemTime;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    context::Context,
    hosts_apart::{self, HostsApart},
    joins::{self, Joins, Task},
    key::Key,
    map_cache::{self, Found, MapCache},
    multicast::{self, Multicast},
    neighbour_proxy::{self, NeighbourProxy},
    outbox::Outbox,
    planner::{self, Planner, Selector},
    reachability::{self, Reachability},
    site::{self, Site},
    slow_path::{Awaited, Onward, SlowPath},
    vehicles::{self, Vehicles},
    view::View,
};
use crate::control::{
    plane::{Arrival, CohortId, Host, Kernel, Route},
    rsu::{self, RoadSideUnit, Surroundings},
};

/// Each part owns its state. It may be shown another part, but changes only itself, and queues
/// outcomes for [`Self::route_outcomes`] to pass on.
pub struct Parts {
    pub cx: Context,
    pub map_cache: MapCache,
    pub planner: Planner,
    pub reachability: Reachability,
    pub vehicles: Vehicles,
    pub site: Site,
    pub rsu: Option<RoadSideUnit>,
    pub neighbour_proxy: NeighbourProxy,
    pub hosts_apart: HostsApart,
    pub multicast: Multicast,
    pub joins: Joins,
    pub slow_path: SlowPath,
    pub outbox: Outbox,
}

impl Parts {
    /// The RSU is left for the caller to add, as it is after a reload.
    pub fn new(cx: Context, wall: SystemTime, rng: &mut StdRng) -> Self {
        Self {
            map_cache: MapCache::new(&cx, wall, StdRng::from_rng(rng)),
            planner: Planner::default(),
            reachability: Reachability::new(StdRng::from_rng(rng)),
            vehicles: Vehicles::new(),
            site: Site::new(&cx, wall, StdRng::from_rng(rng)),
            neighbour_proxy: NeighbourProxy::new(),
            hosts_apart: HostsApart::new(),
            rsu: None,
            multicast: Multicast::new(&cx, wall),
            joins: Joins::default(),
            slow_path: SlowPath::new(rng.random()),
            outbox: Outbox::default(),
            cx,
        }
    }

    /// Passes outcomes on until no part has any left.
    ///
    /// A part is polled only while those before it have nothing, so that all that follows from one
    /// of its outcomes is done before its next. That keeps the writes to the kernel in order: an
    /// RLOC before the plan that names it, and the plan before the route.
    pub fn route_outcomes(&mut self) {
        loop {
            if let Some(action) = self.slow_path.poll_action() {
                self.outbox.push(action);
            } else if let Some(outcome) = self.reachability.poll_outcome() {
                self.on_reachability_outcome(outcome);
            } else if let Some(outcome) = self.planner.poll_outcome() {
                self.on_planner_outcome(outcome);
            } else if let Some(outcome) = self.vehicles.poll_outcome() {
                self.on_vehicles_outcome(outcome);
            } else if let Some(outcome) = self.map_cache.poll_outcome() {
                self.on_map_cache_outcome(outcome);
            } else if let Some(outcome) = self.site.poll_outcome() {
                self.on_site_outcome(outcome);
            } else if let Some(outcome) = self.multicast.poll_outcome() {
                self.on_multicast_outcome(outcome);
            } else if let Some(outcome) = self.joins.poll_outcome() {
                self.on_joins_outcome(outcome);
            } else if let Some(outcome) = self.rsu.as_mut().and_then(RoadSideUnit::poll_outcome) {
                self.on_rsu_outcome(outcome);
            } else if let Some(outcome) = self.neighbour_proxy.poll_outcome() {
                self.on_neighbour_proxy_outcome(outcome);
            } else if let Some(outcome) = self.hosts_apart.poll_outcome() {
                self.on_hosts_apart_outcome(outcome);
            } else {
                return;
            }
        }
    }

    fn on_reachability_outcome(&mut self, outcome: reachability::Outcome) {
        use reachability::Outcome::{Act, Changed};
        match outcome {
            Act(action) => self.outbox.push(action),
            Changed(rloc) => {
                let reachable = self.reachability.is_reachable(&self.cx, rloc);
                self.vehicles.set_reachable(&self.cx, rloc, reachable);
                self.with_planner(|planner, selector, vehicles| {
                    planner.on_reachability_changed(selector, vehicles, rloc)
                });
            }
        }
    }

    fn on_planner_outcome(&mut self, outcome: planner::Outcome) {
        use planner::Outcome::{Act, ProbedChanged, Unreachable};
        match outcome {
            Act(action) => self.outbox.push(action),
            ProbedChanged { before, now } => {
                self.reachability.change_probed(&self.cx, &before, &now)
            }
            Unreachable(cohorts) => self.map_cache.on_unreachable(&self.cx, &cohorts),
        }
    }

    fn on_vehicles_outcome(&mut self, outcome: vehicles::Outcome) {
        use vehicles::Outcome::{Act, PathUnused, PathUsed, SearchEnded, Tell, WindowChanged};
        match outcome {
            Act(action) => self.outbox.push(action),
            Tell(rloc, message) => self.outbox.tell(rloc, &message),
            PathUsed(path, eid) => self.reachability.acquire(&self.cx, path.rlocs(), &eid),
            PathUnused(path) => self.reachability.release(path.rlocs()),
            WindowChanged(id) => self.replan(id),
            SearchEnded(id) => self.slow_path.on_search_ended(id),
        }
    }

    fn on_map_cache_outcome(&mut self, outcome: map_cache::Outcome) {
        use map_cache::Outcome;
        let cx = &self.cx;
        match outcome {
            Outcome::Act(action) => self.outbox.push(action),
            Outcome::RlocsUsed(rlocs, eid) => self.reachability.acquire(cx, rlocs, &eid),
            Outcome::RlocsUnused(rlocs) => self.reachability.release(rlocs),
            Outcome::CohortDefined {
                id,
                key,
                locators,
                tracking,
            } => {
                self.planner.define(id, locators.clone());
                match tracking {
                    Some(settings) => self.vehicles.track(
                        cx,
                        &self.reachability,
                        id,
                        key,
                        &locators.locators,
                        settings,
                    ),
                    None => self.replan(id),
                }
            }
            Outcome::CohortRemoved(id) => {
                self.planner.remove(id);
                self.vehicles.forget(id);
            }
            Outcome::EidPosition(id, locator) => self.vehicles.on_position(cx, id, locator),
            Outcome::Stored(key) => self.slow_path.on_mapping(&key),
            Outcome::NoRoom(key) => self.slow_path.on_mapping_not_stored(&key),
            Outcome::Answered => self.joins.on_answer(&self.map_cache),
            Outcome::LookupFailed(eid) => {
                if let Some(key) = Key::of(&eid) {
                    self.slow_path.on_lookup_failed(key);
                }
                self.joins.on_lookup_failed();
            }
        }
    }

    fn on_site_outcome(&mut self, outcome: site::Outcome) {
        use site::Outcome::{Act, ChannelChanged, Published, RegisteredElsewhere, Solicited};
        match outcome {
            Act(action) => self.outbox.push(action),
            ChannelChanged(record) => self.map_cache.on_publication(&self.cx, record),
            Published => self.multicast.review(&self.cx, self.rsu.as_ref()),
            RegisteredElsewhere(eid) => {
                if let Some(rsu) = &mut self.rsu {
                    rsu.on_registered_elsewhere(eid);
                }
            }
            Solicited(eid) => self.map_cache.on_smr(&self.cx, &eid),
        }
    }

    fn on_multicast_outcome(&mut self, outcome: multicast::Outcome) {
        use multicast::Outcome::{Act, ChannelChanged, StationReported, UnknownSender};
        match outcome {
            Act(action) => self.outbox.push(action),
            UnknownSender(at) => {
                if let Some(rsu) = &mut self.rsu {
                    rsu.identify(at.mac);
                }
            }
            StationReported(station) => self.run_join(station, Task::Announce),
            ChannelChanged(record) => self.map_cache.on_publication(&self.cx, record),
        }
    }

    fn on_joins_outcome(&mut self, outcome: joins::Outcome) {
        use joins::Outcome::{Expect, Next, Prefetch, Sighted, Tell};
        let cx = &self.cx;
        match outcome {
            Tell(rloc, message) => self.outbox.tell(rloc, &message),
            Prefetch(station) => self.map_cache.prefetch(cx, station, station.address),
            Sighted { station, rsu } => {
                self.vehicles.on_sighting(cx, &self.map_cache, station, rsu)
            }
            Expect(station, channel) => {
                self.multicast
                    .expect_station(cx, self.rsu.as_ref(), station, channel)
            }
            Next(station, task) => self.run_join(station, task),
        }
    }

    fn on_rsu_outcome(&mut self, outcome: rsu::Outcome) {
        use rsu::Outcome;
        let (cx, rsu) = (&self.cx, self.rsu.as_ref());
        let prefixes_of = |station| {
            rsu.into_iter()
                .flat_map(move |rsu| rsu.prefixes_of(station))
        };
        match outcome {
            Outcome::Act(action) => self.outbox.push(action),
            Outcome::Tell(rloc, message) => self.outbox.tell(rloc, &message),
            Outcome::Deliver {
                to,
                station,
                arrival,
            } => self.slow_path.deliver(cx, to, station, arrival),
            Outcome::Prefetch { station, address } => self.map_cache.prefetch(cx, station, address),
            Outcome::SolicitMapRequest { itr, moved, sender } => {
                self.site.send_smr(cx, itr, moved, Some(sender))
            }
            Outcome::Arrived(station) => {
                for eid in prefixes_of(station) {
                    self.site.on_arrival(cx, eid);
                }
            }
            Outcome::Admitted(station, at) => {
                self.multicast.on_station_admitted(cx, rsu, station, at)
            }
            Outcome::Reattached(station) => self.multicast.on_station_moved(cx, rsu, station),
            Outcome::StillHere(station) => self.run_join(station, Task::Announce),
            Outcome::GateMoved(station) => self.multicast.on_gate_moved(rsu, station),
            Outcome::StillAwaited(station) => {
                self.multicast.on_station_moved(cx, rsu, station);
                self.run_join(station, Task::TellWindow);
            }
            Outcome::Lent { station, to } => self.run_join(station, Task::TellSuccessor(to)),
            Outcome::Departed {
                station,
                taken_over,
            } => {
                for eid in prefixes_of(station) {
                    self.site.on_departure(cx, eid, taken_over);
                }
                self.multicast.on_station_moved(cx, rsu, station);
            }
            Outcome::Sighted { vehicle, rsu } => {
                self.vehicles.on_sighting(cx, &self.map_cache, vehicle, rsu)
            }
        }
    }

    fn on_neighbour_proxy_outcome(&mut self, outcome: neighbour_proxy::Outcome) {
        use neighbour_proxy::Outcome::{Act, Prefetch};
        match outcome {
            Act(action) => self.outbox.push(action),
            Prefetch { asker, target } => self.map_cache.prefetch(&self.cx, asker, target),
        }
    }

    fn on_hosts_apart_outcome(&mut self, outcome: hosts_apart::Outcome) {
        use hosts_apart::Outcome::{Apart, Tell};
        match outcome {
            Tell(rloc, message) => self.outbox.tell(rloc, &message),
            Apart(key) => self.map_cache.on_hosts_apart(&self.cx, &key),
        }
    }

    /// Takes a decapsulated packet through the slow path, and through the parts that it names.
    pub fn forward(&mut self, arrival: Arrival, kernel: &dyn Kernel) {
        let is_present = |host| self.rsu.as_ref().is_some_and(|rsu| rsu.is_present(host));
        let onward =
            self.slow_path
                .dispatch(&self.cx, &self.map_cache, is_present, arrival, kernel);
        self.pass_on(onward, kernel);
    }

    /// Gives a packet to the part that the slow path has named, if it has named one.
    pub fn pass_on(&mut self, onward: Option<Onward>, kernel: &dyn Kernel) {
        match onward {
            Some(Onward::Overlay(arrival)) => self.send_to_overlay(arrival, kernel),
            Some(Onward::Station(arrival)) => {
                self.with_hosts_apart(|apart, cx, view, rsu| {
                    if let Some(rsu) = rsu {
                        apart.on_packet(cx, view, rsu, &arrival);
                    }
                });
                self.send_to_station(arrival.to(), arrival, kernel);
            }
            Some(Onward::Listeners(arrival)) => {
                let recipients = self.multicast.recipients(&arrival);
                for link in recipients.links {
                    self.slow_path
                        .deliver(&self.cx, link, None, arrival.clone());
                }
                for station in recipients.stations {
                    self.send_to_station(station, arrival.clone(), kernel);
                }
            }
            None => {}
        }
    }

    fn send_to_overlay(&mut self, arrival: Arrival, kernel: &dyn Kernel) {
        let destination = arrival.destination();
        self.map_cache.on_used(&self.cx, destination);
        let found = self
            .map_cache
            .look_up(&self.cx, destination, arrival.packet.source);
        // The lookup may have made a cohort, which must be planned before it can be used.
        self.route_outcomes();
        let (cx, slow_path) = (&self.cx, &mut self.slow_path);
        match found {
            Found::Wait(key) => slow_path.wait(Awaited::Mapping(key), arrival),
            Found::Route(Route::Cohort(id)) => self.send_to_cohort(id, arrival, kernel),
            Found::Route(Route::Native) => slow_path.on_not_an_eid(cx, arrival, kernel),
            Found::Route(Route::Refuse) => slow_path.refuse_by_mapping(cx, &arrival),
            Found::Route(Route::Drop | Route::Ask) => slow_path.drop_by_mapping(),
            Found::NameLoop => slow_path.refuse_name_loop(cx, &arrival),
        }
    }

    fn send_to_cohort(&mut self, id: CohortId, arrival: Arrival, kernel: &dyn Kernel) {
        self.vehicles.on_active(&self.cx, id);
        self.route_outcomes();
        if self.planner.uses_path(id) && self.vehicles.search_if_lost(&self.cx, id, arrival.to()) {
            self.slow_path.wait(Awaited::Position(id), arrival);
        } else if let Some(plan) = self.planner.get(id).and_then(|cohort| cohort.plan.as_ref()) {
            let own_copy =
                self.slow_path
                    .send_by_plan(&self.cx, &self.reachability, plan, arrival, kernel);
            self.pass_on(own_copy, kernel);
        }
    }

    fn send_to_station(&mut self, recipient: Host, arrival: Arrival, kernel: &dyn Kernel) {
        self.with_rsu(kernel, |rsu, around| {
            rsu.on_packet(recipient, arrival, around)
        });
    }

    /// Gives the RSU its copy of a packet that the kernel has delivered.
    pub fn keep_delivered(&mut self, arrival: Arrival, kernel: &dyn Kernel) {
        if !arrival.packet.destination.is_multicast() {
            return self.with_rsu(kernel, |rsu, around| {
                rsu.on_delivered(arrival.to(), arrival, around)
            });
        }
        for station in self.multicast.recipients(&arrival).stations {
            self.with_rsu(kernel, |rsu, around| {
                rsu.on_delivered(station, arrival.clone(), around)
            });
        }
    }

    /// Gives the RSU an input, if this router is one.
    pub fn with_rsu(
        &mut self,
        kernel: &dyn Kernel,
        input: impl FnOnce(&mut RoadSideUnit, Surroundings),
    ) {
        let routing = &View {
            map_cache: &self.map_cache,
            vehicles: &self.vehicles,
            multicast: &self.multicast,
            reachability: &self.reachability,
        };
        if let Some(rsu) = &mut self.rsu {
            input(rsu, Surroundings { routing, kernel });
        }
    }

    /// Gives the planner an input, with the parts that it reads.
    pub fn with_planner(&mut self, input: impl FnOnce(&mut Planner, Selector, &Vehicles)) {
        let selector = Selector {
            cx: &self.cx,
            reachability: &self.reachability,
        };
        input(&mut self.planner, selector, &self.vehicles);
    }

    /// Gives [`HostsApart`] an input, with the parts that it reads.
    pub fn with_hosts_apart(
        &mut self,
        input: impl FnOnce(&mut HostsApart, &Context, View, Option<&RoadSideUnit>),
    ) {
        let view = View {
            map_cache: &self.map_cache,
            vehicles: &self.vehicles,
            multicast: &self.multicast,
            reachability: &self.reachability,
        };
        input(&mut self.hosts_apart, &self.cx, view, self.rsu.as_ref());
    }

    pub fn run_join(&mut self, station: Host, task: Task) {
        let view = View {
            map_cache: &self.map_cache,
            vehicles: &self.vehicles,
            multicast: &self.multicast,
            reachability: &self.reachability,
        };
        self.joins
            .run(&self.cx, view, self.rsu.as_ref(), station, task);
    }

    fn replan(&mut self, id: CohortId) {
        self.with_planner(|planner, selector, vehicles| planner.replan(selector, vehicles, id));
    }
}
