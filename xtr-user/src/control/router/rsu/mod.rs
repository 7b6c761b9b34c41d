//! The road-side unit: which roaming EIDs are here, and holding packets for those that are not yet.

mod claim;
mod hold;
#[cfg(test)]
mod tests;
mod watch;

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    time::{Duration, Instant},
};

pub use self::watch::Radio;
use self::{
    claim::Claim,
    hold::{Hold, Lag},
};
use super::{
    Router, Timer,
    plane::{Action, Arrival, Attachment, Host, Origin},
};
use crate::{
    config::rsu::Mode,
    status::router as status,
    wire::{IpEid, Mac},
};

/// The ITRs of one station that are told where it is.
const MAX_ITRS: usize = 16;
/// How long a station that something points to is looked for.
const SEEK: Duration = Duration::from_millis(400);

enum State {
    Away,
    /// Heard; its packets are held until the previous RSU has said what it delivered.
    Claiming(Box<Claim>),
    Present,
}

struct Station {
    state: State,
    /// When it last came or went.
    since: Instant,
    /// Where it was last heard, and when.
    at: Option<Attachment>,
    heard: Option<Instant>,
    /// The claim to which we gave it up.
    ceded_to: Option<u64>,
    /// How often in a row it was heard again as soon as we had given it up.
    rebounds: u8,
    /// Until then another RSU delivers to it too, and we make no claim.
    shared_until: Option<Instant>,
    hold: Hold,
    lag: Lag,
    /// The address by which ITRs know it: its own, or one in a network behind it.
    subject: Host,
    /// Who sends to it, and when each last did.
    itrs: Vec<(IpAddr, Instant)>,
    /// When a packet last came for a group that it listens to, and from which ITR.
    channel: Option<(Instant, Option<IpAddr>)>,
    /// The source whose mapping was last fetched for it.
    prefetched: Option<IpAddr>,
    sought_until: Instant,
    solicited: Option<Instant>,
    reported: Option<Instant>,
    announced: Option<Instant>,
    /// The radio has named it, and not yet said that it has left.
    attached: bool,
}

impl Station {
    fn is_away(&self) -> bool {
        matches!(self.state, State::Away)
    }

    fn note_itr(&mut self, itr: IpAddr, at: Instant) {
        match self.itrs.iter_mut().find(|(known, _)| *known == itr) {
            Some((_, last)) => *last = at.max(*last),
            None => {
                self.itrs.sort_by_key(|(_, last)| std::cmp::Reverse(*last));
                self.itrs.truncate(MAX_ITRS - 1);
                self.itrs.push((itr, at));
            }
        }
    }
}

#[derive(Default)]
pub struct Stations {
    all: HashMap<Host, Station>,
    away: usize,
    held_bytes: usize,
    /// MACs that the radio has attached.
    radio: HashSet<Mac>,
    /// Reports in a row that each ITR has not acknowledged.
    unacknowledged: HashMap<IpAddr, u32>,
}

impl Stations {
    pub fn present(&self) -> impl Iterator<Item = Host> {
        self.all
            .iter()
            .filter(|(_, station)| !station.is_away())
            .map(|(host, _)| *host)
    }

    /// Where its packets can be delivered now.
    pub fn attachment(&self, host: Host) -> Option<Attachment> {
        self.all
            .get(&host)
            .filter(|station| matches!(station.state, State::Present))?
            .at
    }

    /// The station that speaks from a MAC, in one instance and family.
    pub fn behind(&self, from: Attachment, like: Host) -> Option<Host> {
        let alike = |host: &Host| {
            host.instance == like.instance && host.address.is_ipv4() == like.address.is_ipv4()
        };
        self.present()
            .filter(|host| {
                alike(host)
                    && self
                        .all
                        .get(host)
                        .is_some_and(|station| station.at == Some(from))
            })
            .min()
    }

    pub fn channel_itr(&self, member: Host) -> Option<IpAddr> {
        self.all.get(&member)?.channel?.1
    }

    pub fn acknowledged(&mut self, itr: IpAddr) {
        self.unacknowledged.remove(&itr);
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Keeps the total right while a station's buffer changes.
    fn edit_hold<T>(&mut self, host: Host, edit: impl FnOnce(&mut Hold) -> T) -> Option<T> {
        let hold = &mut self.all.get_mut(&host)?.hold;
        self.held_bytes -= hold.bytes();
        let result = edit(hold);
        self.held_bytes += hold.bytes();
        Some(result)
    }

    fn set_state(&mut self, host: Host, state: State, now: Instant) -> Option<State> {
        let station = self.all.get_mut(&host)?;
        let old = std::mem::replace(&mut station.state, state);
        if matches!(old, State::Away) != station.is_away() {
            station.since = now;
            self.away = if station.is_away() {
                self.away + 1
            } else {
                self.away - 1
            };
        }
        Some(old)
    }
}

impl Router {
    /// The station that takes an address's packets: the router of its network, or the host itself.
    pub(super) fn station_for(&self, host: Host) -> Host {
        let networks = self
            .rsu
            .iter()
            .flat_map(|rsu| &rsu.networks)
            .filter(|network| network.prefix.covers(&host.into()));
        networks
            .max_by_key(|network| network.prefix.prefix.prefix_len())
            .map_or(host, |network| Host {
                address: network.router,
                ..host
            })
    }

    /// A station's own address, and the networks behind it.
    pub(super) fn prefixes_of(&self, station: Host) -> Vec<IpEid> {
        let networks = self.rsu.iter().flat_map(|rsu| &rsu.networks);
        let behind = networks.filter(|network| {
            (network.prefix.instance, network.router) == (station.instance, station.address)
        });
        [station.into()]
            .into_iter()
            .chain(behind.map(|network| network.prefix))
            .collect()
    }

    pub(super) fn is_present(&self, host: Host) -> bool {
        self.stations.attachment(self.station_for(host)).is_some()
    }

    /// Neither made-up sources nor a scan can take more than three quarters of the table.
    fn station(&mut self, host: Host, heard: bool) -> Option<&mut Station> {
        if !self.stations.all.contains_key(&host) {
            let (limit, all, away) = (
                self.xtr.limits.stations as usize,
                self.stations.all.len(),
                self.stations.away,
            );
            if !self.may_roam(host) {
                return None;
            }
            if all >= limit || if heard { all - away } else { away } >= limit * 3 / 4 {
                self.counters.dropped.stations_full += 1;
                return None;
            }
            let station = Station {
                state: State::Away,
                since: self.now,
                at: None,
                heard: None,
                ceded_to: None,
                rebounds: 0,
                shared_until: None,
                hold: Hold::default(),
                lag: Lag::default(),
                subject: host,
                itrs: Vec::new(),
                channel: None,
                prefetched: None,
                sought_until: self.now,
                solicited: None,
                reported: None,
                announced: None,
                attached: false,
            };
            self.stations.all.insert(host, station);
            self.stations.away += 1;
            self.out.writes.push(Action::Station(host, None));
            self.timers.set(Timer::Station(host), self.now);
        }
        self.stations.all.get_mut(&host)
    }

    /// Solicits a station for a while, unless it is here.
    pub(super) fn seek(&mut self, host: Host) {
        let now = self.now;
        if let Some(station) = self
            .station(host, false)
            .filter(|station| station.is_away())
            && std::mem::replace(&mut station.sought_until, now + SEEK) <= now
        {
            self.timers.set(Timer::Station(host), now);
        }
    }

    pub(super) fn send_to_station(&mut self, arrival: Arrival) {
        self.send_to_member(self.station_for(arrival.to()), arrival);
    }

    /// Delivers or holds a packet for a station, or for a group that it listens to.
    pub(super) fn send_to_member(&mut self, host: Host, arrival: Arrival) {
        let (subject, source, now) = (arrival.to(), arrival.packet.source, self.now);
        let itr = if let Origin::Tunnel { rloc, .. } = arrival.origin {
            Some(rloc)
        } else {
            None
        };
        let unicast = !subject.address.is_multicast();
        let Some(station) = self.station(host, false) else {
            return;
        };
        if unicast {
            station.subject = subject;
            itr.inspect(|&itr| station.note_itr(itr, now));
        } else {
            station.channel = Some((now, itr));
        }
        if let (State::Present, Some(at)) = (&station.state, station.at) {
            return self.hand_to(host, at, arrival);
        }
        let (path_of, fresh_source) = (
            station.subject,
            station.prefetched.replace(source) != Some(source),
        );
        self.seek(host);
        let Some(rsu) = &self.rsu else { return };
        if rsu.mode == Mode::Reactive {
            // draft-ietf-lisp-eid-mobility §4.2.4.
            if let Some(itr) =
                itr.filter(|&itr| unicast && self.rates.smrs_per_peer.take(now, (itr, host)))
            {
                let theirs = IpEid::host(subject.instance, source);
                self.send_smr(itr, subject.into(), Some(theirs));
            }
            return self.counters.dropped.station_absent += 1;
        }
        if rsu.hold.is_zero() {
            self.counters.dropped.station_absent += 1;
        } else {
            let (each, total) = (rsu.hold_bytes, rsu.hold_bytes_total);
            let own = self
                .stations
                .all
                .get(&host)
                .map_or(0, |station| station.hold.bytes());
            let room = each.min(total.saturating_sub(self.stations.held_bytes - own));
            let overflow = self.stations.edit_hold(host, |hold| {
                hold.push(arrival);
                hold.trim(|_, bytes| bytes > room)
            });
            self.counters.rsu.held += 1;
            self.counters.dropped.hold_full += overflow.unwrap_or(0);
        }
        if fresh_source {
            // So that neither its first answer nor our claim waits for the mapping system.
            self.prefetch(host.instance, host.address, source);
            self.prefetch(host.instance, host.address, path_of.address);
        }
    }

    fn hand_to(&mut self, host: Host, at: Attachment, arrival: Arrival) {
        if !arrival.packet.destination.is_multicast() {
            return self.deliver(at, Some(host), arrival);
        }
        if let Some(station) = self.stations.all.get_mut(&host) {
            station.lag.note(arrival.at, self.now, station.heard);
        }
        self.deliver(at, None, arrival);
    }

    /// Stops delivering. `moved` says that another router has the station now.
    fn depart(&mut self, host: Host, moved: bool) {
        if self
            .stations
            .set_state(host, State::Away, self.now)
            .is_none_or(|old| matches!(old, State::Away))
        {
            return;
        }
        tracing::debug!(eid = %host, "a station has left");
        self.stations.all.entry(host).and_modify(|station| {
            (station.shared_until, station.attached, station.prefetched) = (None, false, None)
        });
        self.counters.rsu.departures += 1;
        self.out.writes.push(Action::Station(host, None));
        self.register_departure(host, moved);
        self.member_moved(host);
    }

    fn forget_station(&mut self, host: Host) {
        self.depart(host, false);
        self.counters.rsu.expired += self
            .stations
            .edit_hold(host, |hold| hold.trim(|_, _| true))
            .unwrap_or(0);
        if self.stations.all.remove(&host).is_some() {
            self.stations.away -= 1;
            self.timers.remove(&Timer::Station(host));
            self.out.writes.push(Action::ForgetStation(host));
        }
    }

    /// The Map-Server says that another router has registered this EID.
    pub(super) fn on_moved_away(&mut self, eid: IpEid) {
        self.depart(
            self.station_for(Host {
                instance: eid.instance,
                address: eid.prefix.addr(),
            }),
            true,
        );
    }

    /// After a change of settings or links.
    pub(super) fn review_stations(&mut self) {
        for host in self.stations.all.keys().copied().collect::<Vec<_>>() {
            if !self.may_roam(host) {
                self.forget_station(host);
            } else if self
                .stations
                .attachment(host)
                .is_some_and(|at| self.link_mtu(at).is_none())
            {
                self.depart(host, false);
            }
        }
    }

    pub(super) fn inherit_stations(&mut self, stations: Vec<(Host, Attachment)>) {
        let now = self.now;
        for (host, at) in stations {
            if host.address.is_multicast() {
                self.inherit_listeners(host, at);
            } else if let Some(station) = self.station(host, true) {
                (station.at, station.heard) = (Some(at), Some(now));
                self.stations.set_state(host, State::Present, now);
                // In place of the write that would have stopped its packets for a moment.
                self.out.writes.pop();
                self.out.writes.push(Action::Station(host, Some(at)));
            }
        }
    }

    pub(super) fn describe_station(&self, host: Host) -> Option<status::Station> {
        let station = self.stations.all.get(&host)?;
        let link = station
            .at
            .and_then(|at| self.links.access.iter().find(|link| link.port == at.port));
        Some(status::Station {
            eid: host.to_string(),
            state: match station.is_away() {
                true => status::Presence::Expected,
                false => status::Presence::Present,
            },
            mac: station.at.map(|at| at.mac),
            interface: link.map(|link| link.name.clone()),
            age_ms: (station.heard)
                .map(|heard| self.now.saturating_duration_since(heard).as_millis() as u64),
            held: station.hold.len(),
        })
    }

    /// Those that are here, and those for which packets are held.
    pub(super) fn describe_stations(&self) -> status::Stations {
        let mut hosts: Vec<_> = self.stations.all.iter().collect();
        hosts.sort_by_key(|(host, _)| **host);
        let (away, here): (Vec<_>, Vec<_>) = hosts
            .into_iter()
            .filter(|(_, s)| !s.is_away() || s.hold.len() > 0)
            .partition(|(_, station)| station.is_away());
        let [stations, expected] = [here, away].map(|list| {
            list.into_iter()
                .filter_map(|(host, _)| self.describe_station(*host))
                .collect()
        });
        status::Stations { stations, expected }
    }
}
