//! What the stations of one RSU have in common: its settings, its clock, its budgets and its output.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    net::IpAddr,
    time::{Duration, Instant},
};

use rand::rngs::StdRng;

use super::{
    boundary::{Counters, Drops, Outcome, Routing},
    history::History,
};
use crate::{
    config::{rsu::Rsu, xtr::Limits},
    control::{
        plane::{Action, Attachment, Host, Links},
        schedule::Buckets,
    },
    wire::{
        IpEid, Mac,
        handover::{Body, Reach},
        packet::link,
    },
};

/// Up to this many stations here, each is announced and followed at the full pace.
const FEW_STATIONS: usize = 100;

/// Another RSU, and the ITR that passes messages on if they cannot go to it directly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub rloc: IpAddr,
    pub via: Option<IpAddr>,
}

/// What one station, or all together, ask of the RSU.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub here: usize,
    /// Stations with traffic, whose deliveries are being confirmed.
    pub busy: usize,
    /// Stations whose backlog is going to the radio.
    pub releasing: usize,
    /// Stations that are being solicited because they are absent, or have stopped answering.
    pub missing: usize,
    pub bytes: usize,
}

impl Load {
    /// Updates a total when one station's part of it changes.
    pub fn replace(&mut self, old: Self, new: Self) {
        self.here = self.here + new.here - old.here;
        self.busy = self.busy + new.busy - old.busy;
        self.releasing = self.releasing + new.releasing - old.releasing;
        self.missing = self.missing + new.missing - old.missing;
        self.bytes = self.bytes + new.bytes - old.bytes;
    }
}

/// The earliest time at which a station has something to do.
#[derive(Clone, Copy, Debug)]
pub struct Wake(pub Instant);

impl Wake {
    pub fn by(&mut self, at: impl Into<Option<Instant>>) {
        self.0 = at.into().map_or(self.0, |at| at.min(self.0));
    }
}

pub struct Shared {
    pub config: Rsu,
    pub limits: Limits,
    pub links: Links,
    pub now: Instant,
    pub rng: StdRng,
    pub load: Load,
    pub counters: Counters,
    pub drops: Drops,
    pub history: History,
    pub outcomes: VecDeque<Outcome>,
    /// The MAC addresses that the radio has attached.
    pub attached: HashSet<Mac>,
    /// How many reports in a row each ITR has not acknowledged.
    pub unacknowledged: HashMap<IpAddr, u32>,
    /// The RSUs whose claim no presence has followed. They are of release 0.1.0, or hold nothing.
    pub silent_claimants: HashSet<IpAddr>,
    solicitations: Buckets,
    /// Probes may take only part of `solicit-rate`, so that they never delay a discovery.
    probes: Buckets,
}

fn probe_rate(config: &Rsu) -> u32 {
    config.solicit_rate - config.solicit_rate / 4
}

impl Shared {
    pub fn new(config: Rsu, limits: Limits, links: Links, now: Instant, rng: StdRng) -> Self {
        Self {
            solicitations: Buckets::new(1, config.solicit_rate),
            probes: Buckets::new(1, probe_rate(&config)),
            config,
            limits,
            links,
            now,
            rng,
            load: Load::default(),
            counters: Counters::default(),
            drops: Drops::default(),
            history: History::default(),
            outcomes: VecDeque::new(),
            attached: HashSet::new(),
            silent_claimants: HashSet::new(),
            unacknowledged: HashMap::new(),
        }
    }

    pub fn reconfigure(&mut self, config: Rsu, limits: Limits) {
        self.solicitations = Buckets::new(1, config.solicit_rate);
        self.probes = Buckets::new(1, probe_rate(&config));
        (self.config, self.limits) = (config, limits);
    }

    pub fn emit(&mut self, outcome: Outcome) {
        self.outcomes.push_back(outcome);
    }

    pub fn prefetch(&mut self, station: Host, address: IpAddr) {
        self.emit(Outcome::Prefetch { station, address });
    }

    pub fn own_rloc(&self) -> Option<IpAddr> {
        self.links.rlocs.first().copied()
    }

    pub fn tell(&mut self, rloc: IpAddr, subject: Host, nonce: u64, body: Body) {
        self.emit(Outcome::Tell(rloc, subject.message(nonce, body)));
    }

    pub fn tell_peer(&mut self, peer: Peer, subject: Host, nonce: u64, body: Body) {
        match peer.via {
            None => self.tell(peer.rloc, subject, nonce, body),
            Some(itr) => {
                let (to, body) = (Reach::One(peer.rloc), body.into());
                self.tell(itr, subject, nonce, Body::Forward { to, body });
            }
        }
    }

    /// The RSUs up to `hops` steps away on a vehicle's path, and those that the settings name.
    pub fn neighbours(&self, vehicle: Host, hops: u8, routing: &dyn Routing) -> Vec<IpAddr> {
        let mut all = self.config.neighbours.clone();
        for &own in &self.links.rlocs {
            all.extend(routing.path_neighbours(vehicle, own, hops.into()));
        }
        all.retain(|&rloc| !self.links.is_own_rloc(rloc));
        all.sort_unstable();
        all.dedup();
        all
    }

    /// A station's own address, and the networks behind it.
    pub fn prefixes_of(&self, station: Host) -> Vec<IpEid> {
        let behind = (self.config.networks.iter()).filter(|network| {
            (network.prefix.instance, network.router) == (station.instance, station.address)
        });
        [station.into()]
            .into_iter()
            .chain(behind.map(|network| network.prefix))
            .collect()
    }

    /// An address in each of those prefixes. In the one that holds `subject`, it is that.
    pub fn subjects(&self, station: Host, subject: Host) -> Vec<Host> {
        let address_in = |eid: IpEid| {
            if eid.covers(&subject.into()) {
                subject
            } else {
                Host::first_of(eid)
            }
        };
        self.prefixes_of(station)
            .into_iter()
            .map(address_in)
            .collect()
    }

    /// Whether a router may be told that a vehicle is here, or may take it away.
    pub fn trusts(&self, router: IpAddr, vehicle: Host, routing: &dyn Routing) -> bool {
        self.config.itrs.is_empty()
            || self.lists_itr(router)
            || self.is_fellow_rsu(router, vehicle, routing)
    }

    pub fn lists_itr(&self, router: IpAddr) -> bool {
        self.config
            .itrs
            .iter()
            .any(|itr| itr.prefix.contains(&router))
    }

    pub fn is_fellow_rsu(&self, router: IpAddr, vehicle: Host, routing: &dyn Routing) -> bool {
        self.config.neighbours.contains(&router) || routing.is_on_path(vehicle, router)
    }

    /// Stretches the interval of a message about each station, so that many stations together
    /// cost little more than a hundred do.
    pub fn stretched(&self, interval: Duration) -> Duration {
        interval * (1 + self.load.here / FEW_STATIONS) as u32
    }

    /// The least time between two probes of a station that has traffic.
    pub fn probe_share(&self) -> Duration {
        // A fifth is left for the probes that clock a release.
        Duration::from_secs(self.load.busy as u64) / probe_rate(&self.config).max(1) * 5 / 4
    }

    /// The time between two solicitations of a station that is missing.
    pub fn search_interval(&self) -> Duration {
        let share = Duration::from_secs(self.load.missing as u64) / self.config.solicit_rate.max(1);
        self.config.solicit_interval.max(share)
    }

    /// Takes a probe from the budget, if it has one.
    pub fn may_probe(&mut self) -> bool {
        self.probes.take(self.now, ()) && self.may_solicit()
    }

    /// Takes any other solicitation from the budget, if it has one.
    pub fn may_solicit(&mut self) -> bool {
        self.solicitations.take(self.now, ())
    }

    /// Solicits a station that is here. The answer repeats the tag, if there is one.
    pub fn solicit_at(&mut self, host: Host, at: Attachment, tag: Option<u8>) {
        let frame = self.links.access_link(at.port).and_then(|link| match tag {
            Some(tag) => link::probe(link.mac, host.address, at.mac, tag),
            None => link::solicitation(link.mac, link.ipv4(), host.address, Some(at.mac)),
        });
        if let Some(frame) = frame {
            self.counters.solicitations += 1;
            self.emit(Outcome::Act(Action::Frame(at.port, frame)));
        }
    }

    /// Tells a station that has come which MAC address its gateway has here. On Wi-Fi that is the
    /// BSSID, which differs from one RSU to the next.
    pub fn introduce_gateway(&mut self, host: Host, at: Attachment) {
        let Some(link) = self.links.access_link(at.port) else {
            return;
        };
        for &address in &link.addresses {
            let frame = match address {
                _ if address.is_ipv4() != host.address.is_ipv4() => None,
                // A host that is asked for notes the asker's MAC address (RFC 826).
                IpAddr::V4(gateway) => {
                    link::solicitation(link.mac, Some(gateway), host.address, Some(at.mac))
                }
                IpAddr::V6(gateway) => link::router_moved(link.mac, gateway, at.mac),
            };
            self.outcomes
                .extend(frame.map(|frame| Outcome::Act(Action::Frame(at.port, frame))));
        }
    }

    /// Solicits a station on every access link of its instance, by broadcast unless its MAC is given.
    pub fn solicit_anywhere(&mut self, host: Host, mac: Option<Mac>) {
        if !self.may_solicit() {
            return;
        }
        self.counters.solicitations += 1;
        self.counters.broadcasts += u64::from(mac.is_none());
        for link in self
            .links
            .access
            .iter()
            .filter(|link| link.instance == host.instance)
        {
            if let Some(frame) = link::solicitation(link.mac, link.ipv4(), host.address, mac) {
                self.outcomes
                    .push_back(Outcome::Act(Action::Frame(link.port, frame)));
            }
        }
    }
}
