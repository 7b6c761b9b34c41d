//! Keeping sight of stations: soliciting them, ageing them out, reporting them to their ITRs, and
//! what the radio says of them.

use std::{net::IpAddr, time::Duration};

use super::{Outcome, Radio, RoadSideUnit, Surroundings, station::State};
use crate::{
    config::rsu::Mode,
    control::plane::{Action, Host},
    wire::{Mac, handover::Body, packet::link},
};

const REPORT_INTERVAL: Duration = Duration::from_millis(250);
/// An ITR that has sent nothing for this long gets no more reports.
const ITR_MEMORY: Duration = Duration::from_secs(3);
/// An ITR of another make acknowledges nothing. After this many reports it gets only one in `FEW`.
const UNACKNOWLEDGED: u32 = 16;
const FEW: u32 = 64;
/// How often a station without traffic is looked at, and when its traffic counts as over.
const IDLE_POLL: Duration = Duration::from_millis(100);
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// A station that the radio vouches for may be silent this many times longer.
const RADIO_TRUST: u32 = 20;
/// Roaming hosts that are solicited when only a MAC is known.
const MAX_GUESSES: usize = 64;

impl RoadSideUnit {
    pub(super) fn on_station_timer(&mut self, host: Host, around: Surroundings) {
        let rsu = &self.config;
        // With many stations, each gets its share of the rate.
        let share = Duration::from_secs(self.stations.all.len() as u64) / rsu.solicit_rate.max(1);
        let (now, interval, hold, timeout) = (
            self.now,
            rsu.solicit_interval.max(share),
            rsu.hold,
            rsu.timeout,
        );
        let Some(station) = self.stations.all.get_mut(&host) else {
            return;
        };
        station.itrs.retain(|(_, last)| now < *last + ITR_MEMORY);
        let next = match station.state {
            State::Claiming(_) => return self.repeat_claim(host, around),
            State::Present => self.watch_present(host, interval, timeout, around),
            State::Away => {
                let (sought, wanted) = (
                    now < station.sought_until,
                    station.sought_until.max(station.since),
                );
                let holding = self.stations.edit_hold(host, |held| {
                    (
                        held.trim(|oldest, _| now > oldest.at + hold),
                        held.len() > 0,
                    )
                });
                let (expired, holding) = holding.unwrap_or_default();
                self.counters.expired += expired;
                if sought || holding {
                    self.solicit(host, None);
                    interval
                } else if now >= wanted + timeout {
                    return self.forget_station(host);
                } else {
                    timeout
                }
            }
        };
        self.timers.set(host, now + next);
    }

    /// Gives the time until the next look.
    fn watch_present(
        &mut self,
        host: Host,
        interval: Duration,
        timeout: Duration,
        around: Surroundings,
    ) -> Duration {
        let (now, activity) = (self.now, around.kernel.activity(host));
        let in_kernel = around
            .routing
            .groups_of(host)
            .into_iter()
            .filter_map(|group| {
                let activity = around.kernel.activity(group);
                Some((activity.delivered?, activity.itr))
            });
        let in_kernel = in_kernel.max();
        let Some(station) = self.stations.all.get_mut(&host) else {
            return timeout;
        };
        // While another member is expected, a group's packets pass through the controller.
        station.channel = station.channel.max(in_kernel);
        let delivered = activity.delivered.max(station.channel.map(|(at, _)| at));
        activity
            .itr
            .zip(activity.delivered)
            .filter(|(_, at)| now < *at + ITR_MEMORY)
            .inspect(|&(itr, at)| station.note_itr(itr, at));
        station.heard = station.heard.max(activity.heard);
        let silence = station
            .heard
            .map_or(Duration::MAX, |heard| now.saturating_duration_since(heard));
        let vouched = station.attached
            || station
                .at
                .is_some_and(|at| self.stations.radio.contains(&at.mac));
        if silence > timeout * if vouched { RADIO_TRUST } else { 1 } {
            self.depart(host, false);
            return interval;
        }
        if station
            .shared_until
            .take_if(|until| *until <= now)
            .is_some()
            && silence <= interval * 2
        {
            self.claim(host, around);
            return interval;
        }
        let older = |at: Option<std::time::Instant>, age| at.is_none_or(|at| now >= at + age);
        let busy = !older(delivered, IDLE_AFTER);
        let poll = if busy {
            interval
        } else {
            IDLE_POLL.max(interval).min(timeout / 4)
        };
        // Its answer confirms all that was delivered before it, which the next RSU then leaves out.
        let unconfirmed = delivered > station.heard && silence >= interval / 2;
        let keep_alive = silence >= timeout / 3 && older(station.solicited, timeout / 10);
        let (report, announce) = (
            silence <= poll * 2 && older(station.reported, REPORT_INTERVAL),
            older(station.announced, REPORT_INTERVAL),
        );
        let mac = station.at.map(|at| at.mac);
        if announce {
            station.announced = Some(now);
        }
        if unconfirmed && busy || keep_alive {
            self.solicit(host, mac);
        }
        if report {
            self.report_station(host, around);
        }
        if announce {
            self.outcomes.push_back(Outcome::StillHere(host));
        }
        poll
    }

    fn solicit(&mut self, host: Host, known: Option<Mac>) {
        if !self.solicitations.take(self.now, ()) {
            return;
        }
        self.counters.solicitations += 1;
        let Some(station) = self.stations.all.get_mut(&host) else {
            return;
        };
        station.solicited = Some(self.now);
        let port = station.at.filter(|_| !station.is_away()).map(|at| at.port);
        for link in self.links.access.iter().filter(|link| {
            link.instance == host.instance && port.is_none_or(|port| port == link.port)
        }) {
            let frame = link::solicitation(link.mac, link.ipv4(), host.address, known);
            self.outcomes
                .extend(frame.map(|frame| Outcome::Act(Action::Frame(link.port, frame))));
        }
    }

    /// Tells a station's ITRs, and our own tracker of it, that it is here.
    pub(super) fn report_station(&mut self, host: Host, around: Surroundings) {
        let predictive = self.config.mode == Mode::Predictive;
        let Some(station) = self.stations.all.get_mut(&host).filter(|_| predictive) else {
            return;
        };
        station.reported = Some(self.now);
        let itrs: Vec<_> = station.itrs.iter().map(|(itr, _)| *itr).collect();
        let subject = station.subject;
        let subjects =
            self.prefixes_of(host)
                .into_iter()
                .map(|eid| match eid.covers(&subject.into()) {
                    true => subject,
                    false => Host {
                        instance: eid.instance,
                        address: eid.prefix.addr(),
                    },
                });
        for subject in subjects {
            for &own in &self.links.rlocs {
                self.outcomes.push_back(Outcome::Sighted {
                    vehicle: subject,
                    rsu: own,
                });
            }
            itrs.iter()
                .for_each(|&itr| self.send_report(itr, subject, around));
        }
    }

    fn send_report(&mut self, itr: IpAddr, subject: Host, around: Surroundings) {
        if !self.trusts(itr, subject, around.routing) {
            return;
        }
        let tally = &mut self.stations.unacknowledged;
        if tally.len() >= self.limits.locators as usize && !tally.contains_key(&itr) {
            tally.clear();
        }
        let count = tally.entry(itr).or_default();
        *count = count.wrapping_add(1);
        if *count <= UNACKNOWLEDGED || count.is_multiple_of(FEW) {
            self.counters.reports_sent += 1;
            self.tell(itr, subject, 0, Body::Report);
        }
    }

    pub(super) fn on_locate(&mut self, itr: IpAddr, subject: Host, around: Surroundings) {
        if !self.trusts(itr, subject, around.routing) {
            self.drops.unexpected_message += 1;
            return;
        }
        let (host, now) = (self.station_for(subject), self.now);
        let Some(station) = self.station(host, false) else {
            return;
        };
        station.note_itr(itr, now);
        (station.subject, station.reported) = (subject, None);
        let fresh = station
            .heard
            .max(around.kernel.activity(host).heard)
            .is_some_and(|heard| now < heard + REPORT_INTERVAL);
        let (away, mac) = (station.is_away(), station.at.map(|at| at.mac));
        self.stations.acknowledged(itr);
        match (away, fresh) {
            (true, _) => self.seek(host),
            (false, true) => self.report_station(host, around),
            (false, false) => {
                self.solicit(host, mac);
                let soon = self.config.solicit_interval;
                self.timers.set(host, now + soon);
            }
        }
    }

    /// Solicits, at a MAC, the EIDs that may be behind it: those that packets are held for, and
    /// the hosts that `roaming` names one by one.
    pub fn identify(&mut self, mac: Mac) -> Vec<Host> {
        let named = self
            .config
            .roaming
            .iter()
            .filter(|eid| eid.prefix.prefix_len() == eid.prefix.max_prefix_len())
            .map(|&eid| Host::first_of(eid));
        let mut hosts: Vec<_> = named
            .take(MAX_GUESSES)
            .map(|host| self.station_for(host))
            .collect();
        hosts.iter().for_each(|&host| self.seek(host));
        hosts.extend(
            self.stations
                .all
                .iter()
                .filter(|(_, station)| {
                    station.hold.len() > 0 || station.at.is_some_and(|at| at.mac == mac)
                })
                .map(|(host, _)| *host),
        );
        hosts.sort_unstable();
        hosts.dedup();
        hosts.retain(|&host| self.stations.attachment(host).is_none());
        hosts.iter().for_each(|&host| self.solicit(host, Some(mac)));
        hosts
    }

    /// Gives the stations that the event concerns, or why there are none.
    pub fn on_radio(&mut self, attach: bool, station: Radio) -> Result<Vec<Host>, String> {
        match station {
            Radio::Eid(host) if !self.may_roam(host) => Err(format!(
                "{host} is not a roaming EID here; add it to `roaming` under [rsu]"
            )),
            Radio::Eid(host) if attach => {
                let host = self.station_for(host);
                self.station(host, true)
                    .ok_or("the table of stations is full; raise `stations` under [xtr.limits]")?
                    .attached = true;
                self.seek(host);
                self.solicit(host, None);
                Ok(vec![host])
            }
            Radio::Mac(mac) if attach => {
                if self.stations.radio.len() >= self.limits.stations as usize {
                    self.stations.radio.clear();
                }
                self.stations.radio.insert(mac);
                Ok(self.identify(mac))
            }
            Radio::Eid(host) => {
                let host = self.station_for(host);
                self.depart(host, false);
                Ok(vec![host])
            }
            Radio::Mac(mac) => {
                self.stations.radio.remove(&mac);
                let behind = |host: &Host| {
                    self.stations
                        .all
                        .get(host)
                        .and_then(|station| station.at)
                        .is_some_and(|at| at.mac == mac)
                };
                let hosts: Vec<_> = self.stations.present().filter(behind).collect();
                hosts.iter().for_each(|&host| self.depart(host, false));
                Ok(hosts)
            }
        }
    }
}
