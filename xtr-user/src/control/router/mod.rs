//! The tunnel router in all its roles: ITR, ETR, RTR, proxy and road-side unit.
//!
//! The kernel forwards; the router decides what the kernel's maps say, and forwards what the kernel
//! cannot. Give a [`Router`] the time and an input, then carry out [`Router::take_actions`].
//!
//! `Router` itself only hands each input to the part that it concerns, and `parts.rs` carries what
//! one part tells another.
//!
//! | Part | Owns |
//! |---|---|
//! | `map_cache` | The cached mappings, their lookups, and the cohorts that they share |
//! | `planner` | The RLOCs that each cohort's packets go to now |
//! | `reachability` | The health and the path MTU of other routers' RLOCs |
//! | `vehicles` | Where each vehicle is on its path, as an ITR sees it |
//! | `site` | The mappings that this router registers and answers for |
//! | [`super::rsu`] | The roaming EIDs in range of this router's radio, and the packets held for them |
//! | `neighbour_proxy` | The ARP and ND requests that an RSU answers for EIDs elsewhere |
//! | `hosts_apart` | The doubt that the hosts of a roaming prefix are on one vehicle |
//! | `multicast` | The listeners of each group, and the registration of their channels |
//! | `joins` | The messages that take a vehicle's channels along with it |
//! | `slow_path` | The packets that XDP hands over, and their queues |

mod context;
mod explain;
mod hosts_apart;
mod joins;
mod key;
mod map_cache;
mod multicast;
mod neighbour_proxy;
mod outbox;
mod parts;
mod planner;
mod reachability;
mod report;
mod site;
mod slow_path;
#[cfg(test)]
mod tests;
mod timers;
mod underlay;
mod vehicles;
mod view;

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Instant, SystemTime},
};

use rand::{SeedableRng, rngs::StdRng};
use serde::Serialize;

use self::{context::Context, joins::Task, parts::Parts, planner::Planner};
pub use super::rsu::Radio;
use super::{
    plane::{AccessLink, Action, Event, Host, Inheritance, Kernel, Links, Port},
    responder,
    rsu::RoadSideUnit,
    schedule::Buckets,
};
use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    geo::Location,
    predict::Evidence,
    status,
    wire::{
        Eid, Ids, Message,
        handover::{self, Body, Handover},
    },
};

/// The most hand-over messages that are taken from one peer in a second.
const HANDOVERS_PER_PEER: u32 = 100_000;

/// What a router starts from.
pub struct Start {
    pub xtr: Arc<Xtr>,
    pub rsu: Option<Rsu>,
    pub links: Links,
    pub xtr_id: u128,
    /// This node's position, if it is known.
    pub here: Option<Location>,
    pub inheritance: Inheritance,
}

/// The control messages that reached no part, or that could not be sent.
#[derive(Default, Serialize)]
struct MessageDrops {
    malformed_message: u64,
    unexpected_message: u64,
    message_rate: u64,
    message_unsent: u64,
}

pub struct Router {
    parts: Parts,
    handovers_per_peer: Buckets,
    drops: MessageDrops,
    /// It seeds the generator of an RSU that a reload adds.
    rng: StdRng,
}

impl Router {
    /// The router's nonces run on from `wall`, which should be later than those of its last run.
    pub fn new(start: Start, now: Instant, wall: SystemTime, mut rng: StdRng) -> Self {
        let Start {
            xtr,
            rsu,
            links,
            xtr_id,
            here,
            inheritance,
        } = start;
        let cx = Context {
            now,
            xtr,
            rsu,
            links,
            ids: Ids { xtr_id, site_id: 0 },
            here,
            positions: Arc::default(),
        };
        let mut router = Self {
            parts: Parts::new(cx, wall, &mut rng),
            handovers_per_peer: Buckets::new(1024, HANDOVERS_PER_PEER),
            drops: MessageDrops::default(),
            rng,
        };
        router.configure_rsu();
        let parts = &mut router.parts;
        parts.map_cache.load_static_mappings(&parts.cx);
        for (plan, destinations) in inheritance.cohorts {
            parts.map_cache.inherit(&parts.cx, &plan, destinations);
            parts.route_outcomes();
        }
        for (host, at) in inheritance.stations {
            if host.address.is_multicast() {
                parts.multicast.inherit(&parts.cx, host, at);
            } else if let Some(rsu) = &mut parts.rsu {
                rsu.inherit(host, at);
            }
        }
        router.publish_site();
        router
    }

    /// Tells the router the time. Call this before each input.
    pub fn advance(&mut self, now: Instant) {
        let Parts { cx, rsu, .. } = &mut self.parts;
        cx.now = cx.now.max(now);
        if let Some(rsu) = rsu {
            rsu.advance(now);
        }
    }

    pub fn reconfigure(&mut self, xtr: Arc<Xtr>, rsu: Option<Rsu>) {
        let parts = &mut self.parts;
        let old = std::mem::replace(&mut parts.cx.xtr, xtr.clone());
        parts.cx.rsu = rsu;
        parts.map_cache.reconfigure(&parts.cx);
        parts.site.reconfigure(&parts.cx);
        parts.multicast.reconfigure(&parts.cx);
        if (&old.static_mappings, &old.use_petr) != (&xtr.static_mappings, &xtr.use_petr) {
            parts.map_cache.load_static_mappings(&parts.cx);
        }
        parts.route_outcomes();
        if (&old.mobility, &old.use_petr, old.prefer_nearest)
            != (&xtr.mobility, &xtr.use_petr, xtr.prefer_nearest)
        {
            self.update_all_routes();
        }
        if (old.probe_interval, old.echo_nonce) != (xtr.probe_interval, xtr.echo_nonce) {
            self.parts.reachability.restart_probes(&self.parts.cx);
        }
        self.configure_rsu();
        self.publish_site();
    }

    pub fn set_links(&mut self, links: &Links) {
        let parts = &mut self.parts;
        let old = std::mem::replace(&mut parts.cx.links, links.clone());
        if let Some(rsu) = &mut parts.rsu {
            rsu.set_links(links);
        }
        parts.route_outcomes();
        if old.rlocs != links.rlocs {
            tracing::info!(rlocs = ?links.rlocs, "the usable RLOCs have changed");
            parts.map_cache.reconfigure(&parts.cx);
            self.update_all_routes();
            self.parts.reachability.restart_probes(&self.parts.cx);
            self.publish_site();
            self.parts.site.register_again(&self.parts.cx);
            self.parts.route_outcomes();
        }
    }

    /// Sets this node's own position.
    pub fn set_position(&mut self, here: Option<Location>) {
        if std::mem::replace(&mut self.parts.cx.here, here) != here {
            if self.parts.cx.xtr.prefer_nearest {
                self.parts.with_planner(Planner::replan_all);
            }
            self.publish_site();
        }
    }

    /// Sets the positions of other RLOCs, for those whose mappings give none.
    pub fn set_positions(&mut self, positions: Arc<BTreeMap<IpAddr, Location>>) {
        if self.parts.cx.positions != positions {
            self.parts.cx.positions = positions;
            self.update_all_routes();
        }
    }

    /// The highest nonce of a Map-Register so far, as a time. The next run should start after it.
    pub fn nonce_time(&self) -> SystemTime {
        let registrars = [
            self.parts.site.registrar(),
            self.parts.multicast.registrar(),
        ];
        let [site, joins] = registrars.map(|registrar| registrar.nonce_time());
        site.max(joins)
    }

    /// The wall clock has been set forward to `wall`, which may end a Map-Server's silence.
    pub fn on_clock_step(&mut self, wall: SystemTime) {
        self.parts.site.on_clock_step(&self.parts.cx, wall);
        self.parts.multicast.on_clock_step(&self.parts.cx, wall);
        let time = self.nonce_time();
        self.parts.map_cache.raise_nonces(&self.parts.cx, time);
        self.parts.route_outcomes();
    }

    /// Handles something that the data plane has seen.
    pub fn on_event(&mut self, event: Event, kernel: &dyn Kernel) {
        let parts = &mut self.parts;
        let cx = &parts.cx;
        match event {
            Event::Packet(arrival) => {
                if let Some(arrival) = parts.slow_path.decapsulate(arrival) {
                    parts.forward(arrival, kernel);
                }
            }
            Event::Remainder(arrival, rlocs) => {
                if let Some(arrival) = parts.slow_path.decapsulate(arrival) {
                    let mapping = parts.map_cache.table().find(arrival.destination());
                    let version = mapping.map_or(0, |(_, entry)| entry.record.version);
                    let own_copy = parts.slow_path.encapsulate(
                        cx,
                        &parts.reachability,
                        arrival,
                        &rlocs,
                        version,
                        kernel,
                    );
                    parts.pass_on(own_copy, kernel);
                }
            }
            Event::Membership {
                instance,
                from,
                packet,
            } => parts
                .multicast
                .on_membership(cx, parts.rsu.as_ref(), instance, from, &packet),
            Event::UnderlayError(packet) => underlay::on_icmp_error(parts, &packet),
            Event::Moved(id, rloc) => parts.vehicles.observe(cx, id, Evidence::Packet(rloc)),
            Event::Heard { at, host, from } => {
                parts.with_rsu(kernel, |rsu, around| rsu.on_heard(at, host, from, around))
            }
            Event::Answered { at, host, tag } => {
                parts.with_rsu(kernel, |rsu, around| rsu.on_answer(at, host, tag, around))
            }
            Event::Delivered(arrival) => {
                if let Some(arrival) = parts.slow_path.decapsulate(arrival) {
                    parts.keep_delivered(arrival, kernel);
                }
            }
            Event::Used(destination) => parts.map_cache.on_used(cx, destination),
            Event::Active(id) => parts.vehicles.on_active(cx, id),
            Event::Header {
                rloc,
                source,
                header,
            } => underlay::on_lisp_header(parts, rloc, source, header),
        }
        self.parts.route_outcomes();
    }

    /// Handles a control message that came to our address `to`.
    pub fn on_datagram(&mut self, from: SocketAddr, to: IpAddr, bytes: &[u8], kernel: &dyn Kernel) {
        let Ok(message) = Message::decode(bytes) else {
            self.drops.malformed_message += 1;
            return;
        };
        let parts = &mut self.parts;
        let cx = &parts.cx;
        if let Message::Extension {
            sub_type: handover::SUB_TYPE,
            body,
        } = &message
        {
            self.on_handover(from.ip(), body, kernel);
        } else if let Some(reply) = responder::probe_reply(&message) {
            parts.reachability.on_probe_reply(cx, reply.nonce);
        } else {
            // A Map-Notify may be for any of the three, and each knows its own.
            let taken = parts.map_cache.on_message(cx, from, &message, bytes)
                || parts.multicast.on_message(cx, from, &message, bytes)
                || parts.site.on_message(cx, from, to, &message, bytes);
            self.drops.unexpected_message += u64::from(!taken);
        }
        self.parts.route_outcomes();
    }

    /// The access links whose ARP and ND frames the router wants, for [`Self::on_neighbour_frame`].
    pub fn proxied_links(&self) -> &[AccessLink] {
        match self.parts.rsu {
            Some(_) => &self.parts.cx.links.access,
            None => &[],
        }
    }

    /// Handles an ARP or Neighbor Discovery frame from an access link.
    pub fn on_neighbour_frame(&mut self, port: Port, frame: &[u8]) {
        let parts = &mut self.parts;
        if let Some(rsu) = &parts.rsu {
            parts.neighbour_proxy.on_frame(&parts.cx, rsu, port, frame);
            parts.route_outcomes();
        }
    }

    /// Handles the radio's word that a station has attached or left. Gives the EIDs that this
    /// concerns, or says why there are none.
    pub fn on_radio(&mut self, attach: bool, station: Radio) -> Result<Vec<Host>, String> {
        let rsu = (self.parts.rsu.as_mut())
            .ok_or("this node is not a road-side unit: its config has no [rsu] table")?;
        let hosts = rsu.on_radio(attach, station);
        self.parts.route_outcomes();
        hosts
    }

    /// Notes that a control message could not be sent, so that the status can say why.
    pub fn on_send_error(&mut self, to: SocketAddr, error: &std::io::Error) {
        self.drops.message_unsent += 1;
        self.parts.site.on_send_error(to, error);
    }

    /// When to call [`Self::on_timer`].
    pub fn next_deadline(&self) -> Option<Instant> {
        timers::next_deadline(&self.parts)
    }

    pub fn on_timer(&mut self, kernel: &dyn Kernel) {
        timers::fire_due(&mut self.parts, kernel);
    }

    /// Prepares for the end of this process, after which the kernel forwards alone.
    pub fn leave_to_kernel(&mut self) {
        if let Some(rsu) = &mut self.parts.rsu {
            rsu.leave_to_kernel();
        }
        self.parts.route_outcomes();
    }

    /// Withdraws all that is registered.
    pub fn withdraw(&mut self) {
        let parts = &mut self.parts;
        parts.site.withdraw(&parts.cx);
        parts.multicast.withdraw(&parts.cx);
        parts.route_outcomes();
    }

    /// Finishes the work that the inputs have caused, and moves what must be done into `actions`, in
    /// the order of doing: first what is sent, then the writes to the kernel's maps.
    pub fn take_actions(&mut self, kernel: &dyn Kernel, actions: &mut Vec<Action>) {
        let parts = &mut self.parts;
        loop {
            if !parts.map_cache.work(&parts.cx) {
                match parts.slow_path.poll_ready() {
                    Some(arrival) => parts.forward(arrival, kernel),
                    None if parts.map_cache.remove_transient(&parts.cx) => {}
                    None => break,
                }
            }
            parts.route_outcomes();
        }
        parts.outbox.move_into(actions);
    }

    pub fn show_status(&self) -> status::router::Summary {
        report::summary(&self.parts)
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add_fields("dropped", &self.drops);
        report::add_counters(&self.parts, counters);
    }

    pub fn show_registrations(&self) -> status::router::Registrations {
        report::registrations(&self.parts)
    }

    pub fn show_map_cache(&self) -> status::router::MapCache {
        report::map_cache(&self.parts)
    }

    pub fn show_handovers(&self) -> status::handover::Handovers {
        let handovers = self.parts.rsu.as_ref().map(RoadSideUnit::handovers);
        status::handover::Handovers {
            handovers: handovers.unwrap_or_default(),
        }
    }

    pub fn show_vehicles(&self) -> status::router::Vehicles {
        report::vehicles(&self.parts)
    }

    /// Says what would become of a packet for an EID, and gives the RLOCs that it would go to.
    pub fn explain(&self, eid: &Eid) -> Result<(status::router::Explanation, Vec<IpAddr>), String> {
        explain::explain(&self.parts, eid)
    }

    fn on_handover(&mut self, from: IpAddr, body: &[u8], kernel: &dyn Kernel) {
        let Some(message) = Handover::decode(body) else {
            self.drops.malformed_message += 1;
            return;
        };
        let parts = &mut self.parts;
        if !self.handovers_per_peer.take(parts.cx.now, from) {
            self.drops.message_rate += 1;
            return;
        }
        let (host, nonce) = (Host::named_in(&message), message.nonce);
        match message.body {
            Body::Yield(None) if nonce == hosts_apart::MISSING => {
                parts.with_hosts_apart(|apart, cx, view, _| apart.on_missing(cx, view, from, host))
            }
            Body::Report => {
                parts.with_hosts_apart(|apart, cx, view, _| apart.on_report(cx, view, from, host));
                parts
                    .vehicles
                    .on_report(&parts.cx, &parts.map_cache, from, host, nonce)
            }
            Body::Relay => parts
                .vehicles
                .relay_claim(&parts.map_cache, from, host, nonce),
            Body::Forward { to, body } => {
                parts
                    .vehicles
                    .forward(&parts.cx, &parts.map_cache, from, (host, nonce), to, body)
            }
            Body::Join(channel) => parts.run_join(host, Task::Accept { from, channel }),
            Body::RelayJoin(channel) => parts.run_join(host, Task::Relay { from, channel }),
            Body::RelayedJoin { from: rsu, channel } => parts.run_join(
                host,
                Task::AcceptRelayed {
                    itr: from,
                    from: rsu,
                    channel,
                },
            ),
            // It answers either a claim that we have relayed, or one of our own.
            Body::Yield(mark) => {
                parts.vehicles.relay_yield(from, host, nonce, mark);
                parts.with_rsu(kernel, |rsu, around| rsu.on_message(from, message, around));
            }
            _ if parts.rsu.is_none() => self.drops.unexpected_message += 1,
            _ => parts.with_rsu(kernel, |rsu, around| rsu.on_message(from, message, around)),
        }
    }

    /// Starts, reconfigures or ends the RSU, as the settings now say.
    fn configure_rsu(&mut self) {
        let parts = &mut self.parts;
        let cx = &parts.cx;
        match (&mut parts.rsu, cx.rsu.clone()) {
            (Some(rsu), Some(config)) => rsu.reconfigure(config, cx.xtr.limits),
            (Some(rsu), None) => rsu.shut_down(),
            (None, Some(config)) => {
                let rng = StdRng::from_rng(&mut self.rng);
                parts.rsu = Some(RoadSideUnit::new(
                    config,
                    cx.xtr.limits,
                    cx.links.clone(),
                    cx.now,
                    rng,
                ));
            }
            (None, None) => {}
        }
        parts.route_outcomes();
        if parts.cx.rsu.is_none() {
            parts.rsu = None;
        }
    }

    /// Works every route and plan out again, after a change that any of them may depend on.
    fn update_all_routes(&mut self) {
        let parts = &mut self.parts;
        parts.vehicles.outdate_paths();
        parts.map_cache.update_all_entries(&parts.cx);
        parts.route_outcomes();
        parts.with_planner(Planner::replan_all);
        parts.route_outcomes();
    }

    fn publish_site(&mut self) {
        let parts = &mut self.parts;
        let arrived: Vec<_> = (parts.rsu.iter())
            .flat_map(|rsu| {
                rsu.stations_here()
                    .flat_map(|station| rsu.prefixes_of(station))
            })
            .collect();
        parts.site.publish(&parts.cx, &arrived);
        parts.route_outcomes();
    }
}
