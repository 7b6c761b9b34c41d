//! The road-side unit (RSU): it knows which roaming EIDs are in range of its radio, and holds
//! packets for those that are about to be.
//!
//! Call [`RoadSideUnit::advance`], give one input, and then take every
//! [`RoadSideUnit::poll_outcome`]. A *station* is a roaming EID that an RSU has heard or expects.

mod boundary;
mod claim;
mod hold;
mod station;
mod watch;

use std::{
    collections::VecDeque,
    net::IpAddr,
    time::{Duration, Instant},
};

use rand::rngs::StdRng;

pub use self::boundary::{Counters, Drops, Outcome, Radio, Routing, Surroundings};
use self::station::{State, Station, Stations};
use super::{
    plane::{Action, Arrival, Attachment, Host, Links, Origin},
    schedule::{Buckets, Deadlines},
};
use crate::{
    config::{
        rsu::{Mode, Rsu},
        xtr::Limits,
    },
    status::router::{self as status, Presence},
    wire::{
        IpEid,
        handover::{Body, Handover},
    },
};

/// How long to keep soliciting an absent EID that we have reason to expect.
const SEEK: Duration = Duration::from_millis(400);

pub struct RoadSideUnit {
    config: Rsu,
    limits: Limits,
    links: Links,
    now: Instant,
    rng: StdRng,
    stations: Stations,
    /// When to look at each station next: to repeat its claim, solicit it, or age it out.
    timers: Deadlines<Host>,
    solicitations: Buckets,
    /// Allows one Solicit-Map-Request a second for each ITR and station.
    smrs: Buckets,
    counters: Counters,
    drops: Drops,
    outcomes: VecDeque<Outcome>,
}

impl RoadSideUnit {
    pub fn new(config: Rsu, limits: Limits, links: Links, now: Instant, rng: StdRng) -> Self {
        Self {
            solicitations: Buckets::new(1, config.solicit_rate),
            smrs: Buckets::new(4096, 1),
            config,
            limits,
            links,
            now,
            rng,
            stations: Stations::default(),
            timers: Deadlines::default(),
            counters: Counters::default(),
            drops: Drops::default(),
            outcomes: VecDeque::new(),
        }
    }

    /// Call this before each input.
    pub fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn reconfigure(&mut self, config: Rsu, limits: Limits) {
        self.solicitations = Buckets::new(1, config.solicit_rate);
        (self.config, self.limits) = (config, limits);
        self.review_stations();
    }

    pub fn set_links(&mut self, links: &Links) {
        let old = std::mem::replace(&mut self.links, links.clone());
        if old.access != links.access {
            self.review_stations();
        }
    }

    /// Forgets every station, because the router is about to stop being an RSU.
    pub fn shut_down(&mut self) {
        for host in self.stations.all.keys().copied().collect::<Vec<_>>() {
            self.forget_station(host);
        }
    }

    /// Goes on delivering to a station that an earlier process left in the kernel.
    pub fn inherit(&mut self, host: Host, at: Attachment) {
        let now = self.now;
        if let Some(station) = self.station(host, true) {
            (station.at, station.heard) = (Some(at), Some(now));
            self.stations.set_state(host, State::Present, now);
            // This replaces the write that would have stopped its packets for a moment.
            self.outcomes.pop_back();
            self.act(Action::Station(host, Some(at)));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// Fires the one timer that is most overdue, so that the caller can serve packets in between.
    pub fn on_timer(&mut self, around: Surroundings) {
        if let Some(host) = self.timers.pop_due(self.now) {
            self.on_station_timer(host, around);
        }
    }

    /// Handles a hand-over message from another router.
    pub fn on_message(&mut self, from: IpAddr, message: Handover, around: Surroundings) {
        let (host, nonce) = (Host::named_in(&message), message.nonce);
        match message.body {
            Body::ReportAck => self.stations.acknowledged(from),
            Body::Locate => self.on_locate(from, host, around),
            Body::Claim => self.on_claim(from, host, nonce, around),
            Body::Yield(mark) => self.on_yield(from, host, nonce, mark, around),
            _ => self.drops.unexpected_message += 1,
        }
    }

    /// The Map-Server says that another router has registered this EID.
    pub fn on_registered_elsewhere(&mut self, eid: IpEid) {
        self.depart(self.station_for(Host::first_of(eid)), true);
    }

    /// Delivers or holds a packet for a station, or for a multicast group that it listens to.
    pub fn on_packet(&mut self, recipient: Host, arrival: Arrival, _around: Surroundings) {
        let (subject, source, now) = (arrival.to(), arrival.packet.source, self.now);
        let itr = match arrival.origin {
            Origin::Tunnel { rloc, .. } => Some(rloc),
            _ => None,
        };
        let unicast = !subject.address.is_multicast();
        let host = if unicast {
            self.station_for(recipient)
        } else {
            recipient
        };
        let Some(station) = self.station(host, false) else {
            return;
        };
        if unicast {
            station.subject = subject;
            if let Some(itr) = itr {
                station.note_itr(itr, now);
            }
        } else {
            station.channel = Some((now, itr));
        }
        if let (State::Present, Some(at)) = (&station.state, station.at) {
            return self.hand_to(host, at, arrival);
        }
        let path_of = station.subject;
        let fresh_source = station.prefetched.replace(source) != Some(source);
        self.seek(host);
        if self.config.mode == Mode::Reactive {
            // draft-ietf-lisp-eid-mobility §4.2.4.
            if let Some(itr) = itr.filter(|&itr| unicast && self.smrs.take(now, (itr, host))) {
                self.outcomes.push_back(Outcome::SolicitMapRequest {
                    itr,
                    moved: subject.into(),
                    sender: arrival.from().into(),
                });
            }
            self.drops.station_absent += 1;
            return;
        }
        if self.config.hold.is_zero() {
            self.drops.station_absent += 1;
        } else {
            self.hold(host, arrival);
        }
        if fresh_source {
            // Neither its first answer nor our claim should wait for the mapping system.
            self.prefetch(host, source);
            self.prefetch(host, path_of.address);
        }
    }

    /// The station that takes an address's packets: the router of its network, or the host itself.
    pub fn station_for(&self, host: Host) -> Host {
        let networks = self.config.networks.iter();
        networks
            .filter(|network| network.prefix.covers(&host.into()))
            .max_by_key(|network| network.prefix.prefix.prefix_len())
            .map_or(host, |network| Host {
                address: network.router,
                ..host
            })
    }

    /// A station's own address, and the networks behind it.
    pub fn prefixes_of(&self, station: Host) -> Vec<IpEid> {
        let behind = self.config.networks.iter().filter(|network| {
            (network.prefix.instance, network.router) == (station.instance, station.address)
        });
        [station.into()]
            .into_iter()
            .chain(behind.map(|network| network.prefix))
            .collect()
    }

    /// Whether packets for this address are being delivered here.
    pub fn is_present(&self, host: Host) -> bool {
        self.attachment(self.station_for(host)).is_some()
    }

    /// Where a station's packets are being delivered, if they are.
    pub fn attachment(&self, station: Host) -> Option<Attachment> {
        self.stations.attachment(station)
    }

    /// The stations that have been heard here and have not left.
    pub fn stations_here(&self) -> impl Iterator<Item = Host> {
        self.stations.present()
    }

    /// The station that speaks from a MAC address, in the instance and address family of `like`.
    pub fn station_at(&self, from: Attachment, like: Host) -> Option<Host> {
        self.stations.behind(from, like)
    }

    /// The ITR that last sent a multicast packet for a station.
    pub fn multicast_itr(&self, station: Host) -> Option<IpAddr> {
        self.stations.channel_itr(station)
    }

    /// The RSUs from which a vehicle may come.
    pub fn neighbours_of(&self, vehicle: Host, routing: &dyn Routing) -> Vec<IpAddr> {
        let mut all = self.config.neighbours.clone();
        for &own in &self.links.rlocs {
            all.extend(routing.path_neighbours(vehicle, own));
        }
        all.retain(|&rloc| !self.links.is_own_rloc(rloc));
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Whether a router may be told that a vehicle is here, or may take it away.
    pub fn trusts(&self, router: IpAddr, vehicle: Host, routing: &dyn Routing) -> bool {
        let Rsu {
            itrs, neighbours, ..
        } = &self.config;
        itrs.is_empty()
            || neighbours.contains(&router)
            || itrs.iter().any(|itr| itr.prefix.contains(&router))
            || routing.is_on_path(vehicle, router)
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    pub fn held_bytes(&self) -> usize {
        self.stations.held_bytes
    }

    pub fn station_status(&self, host: Host) -> Option<status::Station> {
        let station = self.stations.all.get(&host)?;
        let link = station.at.and_then(|at| self.links.access_link(at.port));
        let age = station
            .heard
            .map(|heard| self.now.saturating_duration_since(heard));
        Some(status::Station {
            eid: host.to_string(),
            state: if station.is_away() {
                Presence::Expected
            } else {
                Presence::Present
            },
            mac: station.at.map(|at| at.mac),
            interface: link.map(|link| link.name.clone()),
            age_ms: age.map(|age| age.as_millis() as u64),
            held: station.hold.len(),
        })
    }

    /// The stations that are here, and those for which packets are held, in order of address.
    pub fn status(&self) -> status::Stations {
        let (stations, expected) = (self.stations.all.iter())
            .filter(|(_, station)| !station.is_away() || station.hold.len() > 0)
            .filter_map(|(host, _)| self.station_status(*host))
            .partition(|station| station.state == Presence::Present);
        status::Stations { stations, expected }
    }

    fn may_roam(&self, host: Host) -> bool {
        self.config.may_roam(host.into())
    }

    fn act(&mut self, action: Action) {
        self.outcomes.push_back(Outcome::Act(action));
    }

    fn tell(&mut self, rloc: IpAddr, host: Host, nonce: u64, body: Body) {
        self.outcomes
            .push_back(Outcome::Tell(rloc, host.message(nonce, body)));
    }

    fn prefetch(&mut self, station: Host, address: IpAddr) {
        self.outcomes
            .push_back(Outcome::Prefetch { station, address });
    }

    /// Finds or adds a station. Neither made-up sources nor a scan can take more than three
    /// quarters of the table.
    fn station(&mut self, host: Host, heard: bool) -> Option<&mut Station> {
        if !self.stations.all.contains_key(&host) {
            if !self.may_roam(host) {
                return None;
            }
            let limit = self.limits.stations as usize;
            let (all, away) = (self.stations.all.len(), self.stations.away);
            let alike = if heard { all - away } else { away };
            if all >= limit || alike >= limit * 3 / 4 {
                self.drops.stations_full += 1;
                return None;
            }
            self.stations.all.insert(host, Station::new(host, self.now));
            self.stations.away += 1;
            self.act(Action::Station(host, None));
            self.timers.set(host, self.now);
        }
        self.stations.all.get_mut(&host)
    }

    /// Solicits a station for a while, unless it is here.
    fn seek(&mut self, host: Host) {
        let now = self.now;
        if let Some(station) = self
            .station(host, false)
            .filter(|station| station.is_away())
            && std::mem::replace(&mut station.sought_until, now + SEEK) <= now
        {
            self.timers.set(host, now);
        }
    }

    fn hold(&mut self, host: Host, arrival: Arrival) {
        let own = self
            .stations
            .all
            .get(&host)
            .map_or(0, |station| station.hold.bytes());
        let others = self.stations.held_bytes - own;
        let room = self
            .config
            .hold_bytes
            .min(self.config.hold_bytes_total.saturating_sub(others));
        let overflow = self.stations.edit_hold(host, |hold| {
            hold.push(arrival);
            hold.trim(|_, bytes| bytes > room)
        });
        self.counters.held += 1;
        self.drops.hold_full += overflow.unwrap_or(0);
    }

    fn hand_to(&mut self, host: Host, to: Attachment, arrival: Arrival) {
        let multicast = arrival.packet.destination.is_multicast();
        if multicast && let Some(station) = self.stations.all.get_mut(&host) {
            station.lag.note(arrival.at, self.now, station.heard);
        }
        let station = (!multicast).then_some(host);
        self.outcomes.push_back(Outcome::Deliver {
            to,
            station,
            arrival,
        });
    }

    /// Stops delivering. `taken_over` says that another router has the station now.
    fn depart(&mut self, host: Host, taken_over: bool) {
        let old = self.stations.set_state(host, State::Away, self.now);
        if old.is_none_or(|old| matches!(old, State::Away)) {
            return;
        }
        tracing::debug!(eid = %host, "a station has left");
        if let Some(station) = self.stations.all.get_mut(&host) {
            (station.shared_until, station.attached, station.prefetched) = (None, false, None);
        }
        self.counters.departures += 1;
        self.act(Action::Station(host, None));
        self.outcomes.push_back(Outcome::Departed {
            station: host,
            taken_over,
        });
    }

    fn forget_station(&mut self, host: Host) {
        self.depart(host, false);
        let expired = self.stations.edit_hold(host, |hold| hold.trim(|_, _| true));
        self.counters.expired += expired.unwrap_or(0);
        if self.stations.all.remove(&host).is_some() {
            self.stations.away -= 1;
            self.timers.remove(&host);
            self.act(Action::ForgetStation(host));
        }
    }

    /// Drops the stations that the settings or the links no longer allow.
    fn review_stations(&mut self) {
        for host in self.stations.all.keys().copied().collect::<Vec<_>>() {
            let port = self.attachment(host).map(|at| at.port);
            if !self.may_roam(host) {
                self.forget_station(host);
            } else if port.is_some_and(|port| self.links.access_link(port).is_none()) {
                self.depart(host, false);
            }
        }
    }
}
