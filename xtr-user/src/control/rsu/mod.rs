//! The road-side unit (RSU): it knows which roaming EIDs are in range of its radio, and sees to it
//! that they get every packet, across gaps and fades. A *station* is a roaming EID that an RSU has
//! heard or expects. A packet is dropped only on evidence that its station has it, or by a limit
//! that is counted.
//!
//! Call [`RoadSideUnit::advance`], give one input, and then take every
//! [`RoadSideUnit::poll_outcome`]. This file only finds the `Station` that an input is for.
//!
//! | Part of a station | Job |
//! |---|---|
//! | `visit` | Its stay in range, from the first frame to the last |
//! | `backlog`, `ledger` | Its packets in order, what became of each, and the limits on them |
//! | `search` | Soliciting it while it is away |
//! | `claim`, `reader`, `intake` | Taking it over, reading the previous RSU's ledger, and merging that with our copies |
//! | `inference` | The same from an RSU that keeps no ledger |
//! | `downlink`, `probes`, `pacer` | Releasing held packets, and gathering the evidence that they arrived |
//! | `yielding`, `custody`, `announcer` | Giving it up, lending the ledger, and telling other RSUs how far it has got |
//! | `reports` | Telling its ITRs that it is here |

mod announcer;
mod backlog;
mod boundary;
mod claim;
mod custody;
mod downlink;
mod history;
mod inference;
mod intake;
mod ledger;
mod pacer;
mod probes;
mod rate;
mod reader;
mod reports;
mod search;
mod shared;
mod station;
mod table;
mod visit;
mod yielding;

use std::{net::IpAddr, time::Instant};

use rand::rngs::StdRng;

pub use self::boundary::{Counters, Drops, Outcome, Radio, Routing, Surroundings};
use self::{
    shared::{Peer, Shared},
    station::Station,
    table::Stations,
    visit::Sign,
};
use super::{
    plane::{Arrival, Attachment, Host, Links, Origin},
    schedule::Buckets,
};
use crate::{
    config::{
        rsu::{Mode, Rsu},
        xtr::Limits,
    },
    status::{
        handover,
        router::{self as status, Presence},
    },
    wire::{
        IpEid, Mac,
        handover::{Body, Handover, NEAR_HOPS},
    },
};

/// The most roaming hosts that are solicited when only a MAC address is known.
const MAX_GUESSES: usize = 64;

/// The state machine of a road-side unit.
pub struct RoadSideUnit {
    shared: Shared,
    stations: Stations,
    /// Allows one Solicit-Map-Request a second for each ITR and station.
    smrs: Buckets,
}

impl RoadSideUnit {
    pub fn new(config: Rsu, limits: Limits, links: Links, now: Instant, rng: StdRng) -> Self {
        Self {
            shared: Shared::new(config, limits, links, now, rng),
            stations: Stations::default(),
            smrs: Buckets::new(4096, 1),
        }
    }

    /// Call this before each input.
    pub fn advance(&mut self, now: Instant) {
        self.shared.now = self.shared.now.max(now);
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.shared.outcomes.pop_front()
    }

    pub fn reconfigure(&mut self, config: Rsu, limits: Limits) {
        let held = self.shared.config.holds();
        self.shared.reconfigure(config, limits);
        if held != self.shared.config.holds() {
            // Each station starts afresh, with or without a ledger, and stays where it is.
            let here: Vec<_> = self
                .stations
                .iter()
                .filter_map(|(host, station)| Some((host, station.attachment()?)))
                .collect();
            for (host, at) in here {
                self.edit(host, |station, shared| station.inherit(at, shared));
            }
        }
        self.review_stations();
    }

    pub fn set_links(&mut self, links: &Links) {
        let old = std::mem::replace(&mut self.shared.links, links.clone());
        if old.access != links.access {
            self.review_stations();
        }
    }

    /// Forgets every station, because the router is about to stop being an RSU.
    pub fn shut_down(&mut self) {
        for host in self.stations.hosts() {
            self.stations.forget(host, &mut self.shared);
        }
    }

    /// Has the kernel deliver to every station in range, because this process is about to end.
    pub fn leave_to_kernel(&mut self) {
        self.stations.leave_to_kernel(&mut self.shared);
    }

    /// Goes on delivering to a station that an earlier process left in the kernel.
    pub fn inherit(&mut self, host: Host, at: Attachment) {
        if self.add(host, true) {
            // This replaces the write that would have stopped its packets for a moment.
            self.shared.outcomes.pop_back();

            self.edit(host, |station, shared| station.inherit(at, shared));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.stations.next_deadline()
    }

    /// Fires the one timer that is most overdue, so that the caller can serve packets in between.
    pub fn on_timer(&mut self, around: Surroundings) {
        if let Some(host) = self.stations.pop_due(self.shared.now) {
            self.run(host, around, |station, shared| {
                station.on_timer(shared, around)
            });
        }
    }

    /// The kernel has seen a frame from a roaming EID.
    pub fn on_heard(&mut self, at: Instant, host: Host, from: Attachment, around: Surroundings) {
        let host = self.station_for(host);
        if self.add(host, true) {
            self.run(host, around, |station, shared| {
                station.on_heard(at, from, shared, around)
            });
        }
    }

    /// A station has answered a probe.
    pub fn on_answer(&mut self, at: Instant, host: Host, tag: u8, around: Surroundings) {
        self.run(host, around, |station, shared| {
            station.on_sign(at, Sign::Answer(tag), shared)
        });
    }

    /// Delivers or holds a packet for a roaming EID, or for a multicast group that it listens to.
    pub fn on_packet(&mut self, recipient: Host, arrival: Arrival, around: Surroundings) {
        let host = self.station_for(recipient);
        if !self.add(host, false) {
            return;
        }
        if let Origin::Tunnel { rloc: itr, .. } = arrival.origin
            && self.shared.config.mode == Mode::Reactive
            && !arrival.packet.destination.is_multicast()
            && self.attachment(host).is_none()
            && self.smrs.take(self.shared.now, (itr, host))
        {
            // draft-ietf-lisp-eid-mobility §4.2.4.
            let (moved, sender) = (arrival.to().into(), arrival.from().into());
            self.shared
                .emit(Outcome::SolicitMapRequest { itr, moved, sender });
        }
        self.run(host, around, |station, shared| {
            station.on_packet(arrival, false, shared)
        });
    }

    /// Keeps a copy of a packet that the kernel has delivered, until that is confirmed.
    pub fn on_delivered(&mut self, recipient: Host, arrival: Arrival, around: Surroundings) {
        let host = self.station_for(recipient);
        if self.add(host, false) {
            self.run(host, around, |station, shared| {
                station.on_packet(arrival, true, shared)
            });
        }
    }

    /// Handles a hand-over message from another router.
    pub fn on_message(&mut self, sender: IpAddr, message: Handover, around: Surroundings) {
        let (subject, nonce, now) = (Host::named_in(&message), message.nonce, self.shared.now);
        let host = self.station_for(subject);
        let (from, body) = match message.body {
            Body::Forwarded { from, body } => (
                Peer {
                    rloc: from,
                    via: Some(sender),
                },
                *body,
            ),
            body => (
                Peer {
                    rloc: sender,
                    via: None,
                },
                body,
            ),
        };
        let is_answer = matches!(body, Body::ReportAck { .. } | Body::Yield(_));
        let is_allowed = self.may_roam(subject) && self.trusts(sender, subject, around.routing);
        if !is_answer && !is_allowed {
            self.shared.drops.unexpected_message += 1;
            return;
        }
        if matches!(body, Body::ReportAck { .. } | Body::Locate) {
            self.shared.unacknowledged.remove(&sender);
        }
        // What far RSUs say of their stations must leave room for those that packets come for.
        let has_room =
            self.stations.absent(&self.shared) < self.shared.limits.stations as usize / 3;
        if matches!(body, Body::Presence(_)) {
            self.shared.silent_claimants.remove(&from.rloc);
        }
        if matches!(body, Body::Locate | Body::Claim)
            || matches!(body, Body::Presence(_)) && has_room
        {
            self.add(host, false);
        }
        if body == Body::Claim {
            // What we are about to take over belongs in our answer. The claimant will ask again.
            if self
                .stations
                .get(host)
                .is_some_and(|station| station.defers_claim(nonce, now))
            {
                return;
            }
            let mark = self.run(host, around, |station, shared| {
                station.on_claim(sender, nonce, shared, around)
            });
            self.shared
                .tell(sender, subject, nonce, Body::Yield(mark.flatten()));
            return self.shared.emit(Outcome::Sighted {
                vehicle: subject,
                rsu: sender,
            });
        }
        self.run(host, around, |station, shared| {
            station.on_message((from, nonce), subject, body, shared, around)
        });
    }

    /// The Map-Server says that another router has registered this EID.
    pub fn on_registered_elsewhere(&mut self, eid: IpEid) {
        self.edit(self.station_for(Host::first_of(eid)), |station, shared| {
            station.depart(true, shared)
        });
    }

    /// Solicits, at a MAC address, the EIDs that may be behind it: those that packets are held for,
    /// those that have had it, and the hosts that `roaming` names one by one.
    pub fn identify(&mut self, mac: Mac) -> Vec<Host> {
        let is_host = |eid: &&IpEid| eid.prefix.prefix_len() == eid.prefix.max_prefix_len();
        let named = self
            .shared
            .config
            .roaming
            .iter()
            .filter(is_host)
            .take(MAX_GUESSES);
        let mut hosts: Vec<_> = named
            .map(|&eid| self.station_for(Host::first_of(eid)))
            .collect();
        hosts.retain(|&host| self.add(host, false));
        let all = || self.stations.iter();
        let known: Vec<_> = all()
            .filter(|(_, it)| it.search.mac == Some(mac))
            .map(|(host, _)| host)
            .collect();
        // A station whose MAC address is known is tried only in case it has changed that.
        let guesses = all().filter(|(_, it)| {
            it.backlog.held() > 0 && (known.is_empty() || it.search.mac.is_none())
        });
        hosts.extend(guesses.map(|(host, _)| host).take(MAX_GUESSES));
        hosts.extend(known);
        hosts.sort_unstable();
        hosts.dedup();
        hosts.retain(|&host| self.attachment(host).is_none());
        for &host in &hosts {
            self.edit(host, |station, shared| {
                station.search.seek_at(mac, shared.now);
                shared.solicit_anywhere(host, Some(mac));
            });
        }
        hosts
    }

    /// Handles the radio's word that a station has attached or left. Gives the stations that this
    /// concerns, or why there are none.
    pub fn on_radio(&mut self, attach: bool, station: Radio) -> Result<Vec<Host>, String> {
        let hosts = match station {
            Radio::Eid(host) if !self.may_roam(host) => {
                return Err(format!(
                    "{host} is not a roaming EID here; add it to `roaming` under [rsu]"
                ));
            }
            Radio::Eid(host) if attach => {
                let host = self.station_for(host);
                if !self.add(host, true) {
                    return Err(
                        "the table of stations is full; raise `stations` under [xtr.limits]".into(),
                    );
                }
                self.edit(host, |station, shared| {
                    station.is_attached = true;
                    station.search.seek(shared.now);
                    shared.solicit_anywhere(host, station.search.mac);
                });
                return Ok(vec![host]);
            }
            Radio::Mac(mac) if attach => {
                if self.shared.attached.len() >= self.shared.limits.stations as usize {
                    self.shared.attached.clear();
                }
                self.shared.attached.insert(mac);
                return Ok(self.identify(mac));
            }
            Radio::Eid(host) => vec![self.station_for(host)],
            Radio::Mac(mac) => {
                self.shared.attached.remove(&mac);
                self.stations
                    .visitors()
                    .filter(|(_, at)| at.mac == mac)
                    .map(|(host, _)| host)
                    .collect()
            }
        };
        for &host in &hosts {
            self.edit(host, |station, shared| station.depart(false, shared));
        }
        Ok(hosts)
    }

    /// The station that takes an address's packets: the router of its network, or the host itself.
    pub fn station_for(&self, host: Host) -> Host {
        let networks = self.shared.config.networks.iter();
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
        self.shared.prefixes_of(station)
    }

    /// Whether packets for this address are being delivered here.
    pub fn is_present(&self, host: Host) -> bool {
        self.attachment(self.station_for(host)).is_some()
    }

    /// Where a station's packets are being delivered, if they are.
    pub fn attachment(&self, station: Host) -> Option<Attachment> {
        self.stations.get(station)?.attachment()
    }

    /// Whether the kernel may deliver to a station, because nothing has to go first.
    pub fn is_flowing(&self, station: Host) -> bool {
        self.stations
            .get(station)
            .is_some_and(|station| station.gate.is_some())
    }

    /// The stations that this process has heard, and that have not left.
    pub fn stations_here(&self) -> impl Iterator<Item = Host> {
        let is_heard = |host: &Host| {
            self.stations
                .get(*host)
                .is_some_and(|station| station.heard.is_some())
        };
        self.stations
            .visitors()
            .map(|(host, _)| host)
            .filter(is_heard)
    }

    /// The station that speaks from a MAC address, in the instance and address family of `like`.
    pub fn station_at(&self, from: Attachment, like: Host) -> Option<Host> {
        self.stations
            .visitors()
            .find(|&(host, at)| at == from && host.is_like(like))
            .map(|(host, _)| host)
    }

    /// The station that has this MAC address, here or not, in the instance and family of `like`.
    pub fn station_with_mac(&self, mac: Mac, like: Host) -> Option<Host> {
        let mut all = self.stations.iter().filter(|(host, _)| host.is_like(like));
        all.find(|(_, station)| station.search.mac == Some(mac))
            .map(|(host, _)| host)
    }

    /// Whether a MAC address is that of a station which another RSU serves, and we only overhear.
    pub fn is_served_elsewhere(&self, mac: Mac) -> bool {
        self.stations.iter().any(|(_, station)| {
            station.search.mac == Some(mac) && station.search.is_served_elsewhere(self.shared.now)
        })
    }

    /// The ITR that last sent a multicast packet for a station.
    pub fn multicast_itr(&self, station: Host) -> Option<IpAddr> {
        self.stations.get(station)?.other_itr
    }

    /// The RSUs from which a vehicle may come.
    pub fn neighbours_of(&self, vehicle: Host, routing: &dyn Routing) -> Vec<IpAddr> {
        self.shared.neighbours(vehicle, NEAR_HOPS, routing)
    }

    /// Whether a router may be told that a vehicle is here, or may take it away.
    pub fn trusts(&self, router: IpAddr, vehicle: Host, routing: &dyn Routing) -> bool {
        self.shared.trusts(router, vehicle, routing)
    }

    pub fn counters(&self) -> &Counters {
        &self.shared.counters
    }

    pub fn drops(&self) -> &Drops {
        &self.shared.drops
    }

    pub fn held_bytes(&self) -> usize {
        self.shared.load.bytes
    }

    /// The recent hand-overs to this RSU, newest first.
    pub fn handovers(&self) -> Vec<handover::Handover> {
        self.shared.history.status(self.shared.now)
    }

    pub fn station_status(&self, host: Host) -> Option<status::Station> {
        let station = self.stations.get(host)?;
        let link = station
            .at
            .and_then(|at| self.shared.links.access_link(at.port));
        let age = station
            .heard
            .map(|heard| self.shared.now.saturating_duration_since(heard));
        Some(status::Station {
            eid: host.to_string(),
            state: if station.visit.is_some() {
                Presence::Present
            } else {
                Presence::Expected
            },
            mac: station.at.map(|at| at.mac),
            interface: link.map(|link| link.name.clone()),
            age_ms: age.map(|age| age.as_millis() as u64),
            held: station.backlog.held(),
        })
    }

    /// The stations that are here, and those for which packets are held, in order of address.
    pub fn status(&self) -> status::Stations {
        let (stations, expected) = (self.stations.iter())
            .filter_map(|(host, _)| self.station_status(host))
            .filter(|station| station.state == Presence::Present || station.held > 0)
            .partition(|station| station.state == Presence::Present);
        status::Stations { stations, expected }
    }

    fn may_roam(&self, host: Host) -> bool {
        self.shared.config.may_roam(host.into())
    }

    fn add(&mut self, host: Host, is_heard: bool) -> bool {
        self.stations.add(host, is_heard, &mut self.shared)
    }

    fn run<T>(
        &mut self,
        host: Host,
        around: Surroundings,
        input: impl FnOnce(&mut Station, &mut Shared) -> T,
    ) -> Option<T> {
        self.stations.run(host, &mut self.shared, around, input)
    }

    fn edit(&mut self, host: Host, input: impl FnOnce(&mut Station, &mut Shared)) {
        self.stations.edit(host, &mut self.shared, input);
    }

    /// Drops the stations that the settings or the links no longer allow.
    fn review_stations(&mut self) {
        for host in self.stations.hosts() {
            let port = self.attachment(host).map(|at| at.port);
            if !self.may_roam(host) {
                self.stations.forget(host, &mut self.shared);
            } else if port.is_some_and(|port| self.shared.links.access_link(port).is_none()) {
                self.edit(host, |station, shared| station.depart(false, shared));
            }
        }
    }
}
