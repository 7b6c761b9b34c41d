//! The tunnel router in all its roles: ITR, ETR, RTR, proxy and road-side unit.
//!
//! The kernel forwards; this decides what its maps say, and forwards what it cannot. Give a
//! [`Router`] the time and an input, then carry out [`Router::take_actions`].

mod cache;
mod counters;
mod explain;
mod forward;
mod groups;
mod joins;
mod key;
mod learn;
mod multicast;
pub mod plane;
mod remotes;
mod report;
mod rsu;
mod settle;
mod site;
mod spread;
#[cfg(test)]
mod tests;
mod underlay;
mod vehicle;
mod waiting;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Instant, SystemTime},
};

use rand::{RngExt, SeedableRng, rngs::StdRng};

pub use self::rsu::Radio;
use self::{
    cache::Cache,
    counters::Counters,
    groups::Groups,
    joins::Deferred,
    key::Key,
    multicast::Listeners,
    plane::{Action, Arrival, CohortId, Event, Host, Inheritance, Kernel, Links},
    remotes::Remotes,
    rsu::Stations,
    vehicle::Relays,
    waiting::Waiting,
};
use super::{
    output::Datagram,
    registrar::{self, Registrar},
    resolver::{self, Resolver},
    responder::{self, PositionPolicy, Responder},
    schedule::{Buckets, Deadlines},
};
use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    geo::Location,
    wire::{
        CONTROL_PORT, Ids, IpEid, Message,
        handover::{self, Body, Handover},
    },
};

/// Timers that fire before the router's other inputs get a turn. A vehicle's move waits for them.
const TIMERS_AT_ONCE: usize = 8;
/// Fewer fire once they have this much to send.
const SENDS_AT_ONCE: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Entry(Key),
    Tracker(CohortId),
    /// Whether a vehicle still gets packets, or has been found.
    Usage(CohortId),
    Probe(IpAddr),
    Echo(IpAddr),
    PathMtu(IpAddr),
    /// Some mappings have no live locator.
    Stranded,
    Smr {
        last: bool,
    },
    Station(Host),
    Listener {
        group: Host,
        member: IpAddr,
    },
    Query,
}

/// What may be sent in a second, beside what the resolver and the responder limit themselves.
struct Rates {
    icmp: Buckets,
    icmp_per_host: Buckets,
    probes: Buckets,
    locates: Buckets,
    smrs_per_peer: Buckets,
    handovers_per_peer: Buckets,
    solicitations: Buckets,
    queries: Buckets,
}

impl Rates {
    fn new(rsu: Option<&Rsu>) -> Self {
        Self {
            icmp: Buckets::new(1, 2000),
            icmp_per_host: Buckets::new(1024, 200),
            probes: Buckets::new(1, 5000),
            locates: Buckets::new(1, 20_000),
            smrs_per_peer: Buckets::new(4096, 1),
            handovers_per_peer: Buckets::new(1024, 100_000),
            solicitations: Buckets::new(1, rsu.map_or(1, |rsu| rsu.solicit_rate)),
            queries: Buckets::new(256, 1),
        }
    }
}

/// Packets leave before the maps change, so that the kernel's do not overtake them.
#[derive(Default)]
struct Out {
    sends: Vec<Action>,
    writes: Vec<Action>,
}

impl Out {
    fn datagrams(&mut self, datagrams: impl IntoIterator<Item = Datagram>) {
        self.sends.extend(
            datagrams
                .into_iter()
                .map(|(to, bytes)| Action::Send(to, bytes)),
        );
    }
}

pub struct Router {
    xtr: Arc<Xtr>,
    rsu: Option<Rsu>,
    links: Links,
    ids: Ids,
    /// This node's position, and those learnt from the underlay.
    here: Option<Location>,
    positions: Arc<BTreeMap<IpAddr, Location>>,
    now: Instant,
    rng: StdRng,

    resolver: Resolver,
    registrar: Registrar,
    /// For multicast channels, so that a server that refuses one does not refuse the site with it.
    joiner: Registrar,
    responder: Responder,

    cache: Cache,
    groups: Groups,
    remotes: Remotes,
    /// The RLOC of each probe's nonce.
    probes: HashMap<u64, IpAddr>,
    waiting: Waiting,
    relays: Relays,
    stations: Stations,
    listeners: Listeners,
    deferred: Deferred,

    timers: Deadlines<Timer>,
    rates: Rates,
    counters: Counters,
    /// Work that is put off until [`Self::take_actions`], so that no handler re-enters another.
    answers: VecDeque<resolver::Outcome>,
    released: VecDeque<Arrival>,
    out: Out,
}

fn resolver_settings(xtr: &Xtr, links: &Links, ids: Ids) -> resolver::Settings {
    let resolvers = xtr
        .map_resolvers
        .iter()
        .map(|endpoint| endpoint.0)
        .collect();
    resolver::Settings {
        subscribe: xtr.subscribe,
        pitr: !xtr.pitr.is_empty(),
        ..resolver::Settings::new(resolvers, links.rlocs.clone(), ids, &xtr.map_servers)
    }
}

fn registrar_settings(xtr: &Xtr, ids: Ids) -> registrar::Settings {
    registrar::Settings {
        period: xtr.register_interval,
        ..registrar::Settings::new(xtr.map_servers.clone(), ids)
    }
}

/// A server keeps one rising nonce for each xTR-ID, so this has an ID of its own.
fn joiner_settings(xtr: &Xtr, ids: Ids) -> registrar::Settings {
    registrar::Settings {
        batch_bytes: 0,
        ..registrar_settings(
            xtr,
            Ids {
                xtr_id: ids.xtr_id ^ 2,
                ..ids
            },
        )
    }
}

fn responder_settings(xtr: &Xtr) -> responder::Settings {
    let prefixes = |list: &[IpEid]| list.iter().map(|eid| eid.prefix).collect();
    responder::Settings {
        echo_nonce: xtr.echo_nonce,
        positions: PositionPolicy {
            readers: Some(prefixes(&xtr.position.readers)),
            blur_m: xtr.position.blur,
        },
        plain_locators: prefixes(&xtr.plain_locators_for),
        type5_geo: prefixes(&xtr.type5_geo_for),
        ..responder::Settings::new(&xtr.map_servers)
    }
}

/// What a router starts from.
pub struct Start {
    pub xtr: Arc<Xtr>,
    pub rsu: Option<Rsu>,
    pub links: Links,
    pub xtr_id: u128,
    pub here: Option<Location>,
    pub inheritance: Inheritance,
}

impl Router {
    pub fn new(start: Start, now: Instant, wall: SystemTime, mut rng: StdRng) -> Self {
        let Start {
            xtr,
            rsu,
            links,
            xtr_id,
            here,
            inheritance,
        } = start;
        let ids = Ids { xtr_id, site_id: 0 };
        let mut router = Self {
            resolver: Resolver::new(
                resolver_settings(&xtr, &links, ids),
                now,
                wall,
                StdRng::from_rng(&mut rng),
            ),
            registrar: Registrar::new(registrar_settings(&xtr, ids), wall),
            joiner: Registrar::new(joiner_settings(&xtr, ids), wall),
            responder: Responder::new(responder_settings(&xtr)),
            rates: Rates::new(rsu.as_ref()),
            xtr,
            rsu,
            links,
            ids,
            here,
            positions: Arc::default(),
            now,
            rng,
            cache: Cache::default(),
            groups: Groups::default(),
            remotes: HashMap::new(),
            probes: HashMap::new(),
            waiting: Waiting::default(),
            relays: Relays::default(),
            stations: Stations::default(),
            listeners: Listeners::default(),
            deferred: Deferred::default(),
            timers: Deadlines::default(),
            counters: Counters::default(),
            answers: VecDeque::new(),
            released: VecDeque::new(),
            out: Out::default(),
        };
        router.load_static_mappings();
        router.inherit_mappings(inheritance.groups);
        router.inherit_stations(inheritance.stations);
        router.publish_site();
        router
    }

    /// Call before each input.
    pub fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    pub fn reconfigure(&mut self, xtr: Arc<Xtr>, rsu: Option<Rsu>) {
        let old = std::mem::replace(&mut self.xtr, xtr.clone());
        (self.rates, self.rsu) = (Rates::new(rsu.as_ref()), rsu);
        self.resolver
            .reconfigure(self.now, resolver_settings(&xtr, &self.links, self.ids));
        self.responder.reconfigure(responder_settings(&xtr));
        let registers = self
            .registrar
            .reconfigure(self.now, registrar_settings(&xtr, self.ids));
        self.registered(registers);
        let joins = self
            .joiner
            .reconfigure(self.now, joiner_settings(&xtr, self.ids));
        self.registered(joins);
        if (&old.static_mappings, &old.use_petr) != (&xtr.static_mappings, &xtr.use_petr) {
            self.load_static_mappings();
        }
        if (&old.mobility, &old.use_petr, old.prefer_nearest)
            != (&xtr.mobility, &xtr.use_petr, xtr.prefer_nearest)
        {
            self.settle_all();
        }
        if (old.probe_interval, old.echo_nonce) != (xtr.probe_interval, xtr.echo_nonce) {
            self.restart_probes();
        }
        self.review_stations();
        self.publish_site();
    }

    pub fn set_links(&mut self, links: &Links) {
        let old = std::mem::replace(&mut self.links, links.clone());
        if old.access != links.access {
            self.review_stations();
        }
        if old.rlocs != links.rlocs {
            tracing::info!(rlocs = ?links.rlocs, "the usable RLOCs have changed");
            self.resolver.set_itr_rlocs(self.now, links.rlocs.clone());
            self.settle_all();
            self.restart_probes();
            self.publish_site();
            let again = self.registrar.refresh(self.now);
            self.registered(again);
        }
    }

    pub fn set_position(&mut self, here: Option<Location>) {
        if std::mem::replace(&mut self.here, here) != here {
            self.publish_site();
            if self.xtr.prefer_nearest {
                self.replan_all();
            }
        }
    }

    /// The positions of other RLOCs, for those whose mappings give none.
    pub fn set_positions(&mut self, positions: Arc<BTreeMap<IpAddr, Location>>) {
        if std::mem::replace(&mut self.positions, positions) != self.positions {
            self.settle_all();
        }
    }

    pub fn on_event(&mut self, event: Event, kernel: &dyn Kernel) {
        match event {
            Event::Packet(arrival) => self.on_packet(arrival, kernel),
            Event::Remainder(arrival, rlocs) => self.on_remainder(arrival, &rlocs, kernel),
            Event::Membership {
                instance,
                from,
                packet,
            } => self.on_membership(instance, from, &packet),
            Event::UnderlayError(packet) => self.on_underlay_error(&packet),
            Event::Moved(group, rloc) => {
                self.observe(group, crate::predict::Evidence::Packet(rloc))
            }
            Event::Heard { at, host, from } => self.on_heard(at, host, from, kernel),
            Event::Used(destination) => self.on_used(destination),
            Event::Active(group) => self.on_active(group),
            Event::Header {
                rloc,
                source,
                header,
            } => self.on_header(rloc, source, header),
        }
    }

    /// A control message that came to our address `to`.
    pub fn on_datagram(&mut self, from: SocketAddr, to: IpAddr, bytes: &[u8], kernel: &dyn Kernel) {
        let Ok(message) = Message::decode(bytes) else {
            return self.counters.dropped.malformed_message += 1;
        };
        let now = self.now;
        if let Message::Extension {
            sub_type: handover::SUB_TYPE,
            body,
        } = &message
        {
            self.on_handover(from.ip(), body, kernel);
        } else if let Some(reply) = responder::probe_reply(&message) {
            self.on_probe_reply(reply.nonce);
        } else if let Some(output) = self.resolver.on_message(now, from, &message, bytes) {
            self.resolved(output);
        } else if let Some(output) = self.responder.on_message(now, from, to, &message) {
            self.out.datagrams(output.datagrams);
            for responder::Outcome::Smr { eids, .. } in output.outcomes {
                eids.iter().for_each(|eid| self.on_smr(eid));
            }
        } else {
            let of_channel = matches!(&message, Message::MapNotify(notify) if notify.records.iter().any(|record| key::is_multicast(&record.eid)));
            let registrar = if of_channel {
                &mut self.joiner
            } else {
                &mut self.registrar
            };
            match registrar.on_message(now, from, &message, bytes) {
                Some(output) => self.registered(output),
                None => self.counters.dropped.unexpected_message += 1,
            }
        }
    }

    fn on_handover(&mut self, from: IpAddr, body: &[u8], kernel: &dyn Kernel) {
        let Some(Handover {
            nonce,
            instance,
            eid,
            body,
        }) = Handover::decode(body)
        else {
            return self.counters.dropped.malformed_message += 1;
        };
        if !self.rates.handovers_per_peer.take(self.now, from) {
            return self.counters.dropped.message_rate += 1;
        }
        let host = Host {
            instance,
            address: eid,
        };
        match body {
            Body::Report => self.on_report(from, host, nonce),
            Body::ReportAck => self.stations.acknowledged(from),
            Body::Locate => self.on_locate(from, host, kernel),
            Body::Claim => self.on_claim(from, host, nonce, kernel),
            Body::Relay => self.on_relay(from, host, nonce),
            Body::Yield(mark) => {
                self.relay_yield(host, nonce, mark);
                self.on_yield(from, host, nonce, mark, kernel);
            }
            Body::Join(channel) => self.on_join(from, host, channel),
            Body::RelayJoin(channel) => self.on_relay_join(from, host, channel),
            Body::RelayedJoin { from: rsu, channel } => {
                self.on_relayed_join(from, rsu, host, channel)
            }
        }
    }

    /// Tells the status why a register did not leave.
    pub fn on_send_error(&mut self, to: SocketAddr, error: &std::io::Error) {
        self.counters.dropped.message_unsent += 1;
        self.registrar.on_send_error(to, error);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let others = [
            self.resolver.next_deadline(),
            self.registrar.next_deadline(),
            self.joiner.next_deadline(),
        ];
        others
            .into_iter()
            .chain([self.timers.earliest()])
            .flatten()
            .min()
    }

    pub fn on_timer(&mut self, kernel: &dyn Kernel) {
        let lookups = self.resolver.on_timer(self.now);
        self.resolved(lookups);
        for output in [
            self.registrar.on_timer(self.now),
            self.joiner.on_timer(self.now),
        ] {
            self.registered(output);
        }
        for _ in 0..TIMERS_AT_ONCE {
            if self.out.sends.len() >= SENDS_AT_ONCE {
                break;
            }
            match self.timers.pop_due(self.now) {
                None => break,
                Some(Timer::Entry(key)) => self.on_entry_timer(&key),
                Some(Timer::Tracker(group)) => self.on_tracker_timer(group),
                Some(Timer::Usage(group)) => self.on_usage_timer(group),
                Some(Timer::Probe(rloc)) => self.on_probe_timer(rloc),
                Some(Timer::Echo(rloc)) => self.on_echo_timer(rloc),
                Some(Timer::PathMtu(rloc)) => self.edit_peer(rloc, |peer| peer.mtu = None),
                Some(Timer::Stranded) => self.on_stranded_timer(),
                Some(Timer::Smr { .. }) => self.solicit_requests(),
                Some(Timer::Station(host)) => self.on_station_timer(host, kernel),
                Some(Timer::Listener { group, member }) => self.forget_listener(group, member),
                Some(Timer::Query) => self.on_query_timer(),
            }
        }
    }

    /// Withdraws all that is registered.
    pub fn withdraw(&mut self) {
        for output in [
            self.registrar.replace_all(self.now, []),
            self.joiner.replace_all(self.now, []),
        ] {
            self.out.datagrams(output.datagrams);
        }
    }

    /// Moves what must be done into `actions`, in the order of doing: first what is sent, then the
    /// writes to the maps.
    pub fn take_actions(&mut self, kernel: &dyn Kernel, actions: &mut Vec<Action>) {
        loop {
            if let Some(answer) = self.answers.pop_front() {
                let failed = matches!(answer, resolver::Outcome::Failed { .. });
                self.on_answer(answer);
                self.resume_joins(failed);
            } else if let Some(arrival) = self.released.pop_front() {
                self.dispatch(arrival, kernel);
            } else {
                break;
            }
        }
        actions.append(&mut self.out.sends);
        actions.append(&mut self.out.writes);
        // Loading a large table must not leave its room behind.
        self.out.writes.shrink_to(1024);
    }

    fn resolved(&mut self, output: resolver::Output) {
        self.out.datagrams(output.datagrams);
        self.answers.extend(output.outcomes);
    }

    /// Whether we have an RLOC from which to send to this one.
    fn speaks_to(&self, rloc: IpAddr) -> bool {
        self.links
            .rlocs
            .iter()
            .any(|own| own.is_ipv4() == rloc.is_ipv4())
    }

    fn is_own(&self, rloc: IpAddr) -> bool {
        self.links.rlocs.contains(&rloc)
    }

    fn nonce(&mut self) -> u64 {
        self.rng.random()
    }

    fn tell(&mut self, rloc: IpAddr, host: Host, nonce: u64, body: Body) {
        let message = Handover {
            nonce,
            instance: host.instance,
            eid: host.address,
            body,
        }
        .to_message();
        self.out.datagrams(
            message
                .encode()
                .ok()
                .map(|bytes| ((rloc, CONTROL_PORT).into(), bytes)),
        );
    }
}
