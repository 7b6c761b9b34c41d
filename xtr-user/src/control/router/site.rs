//! The mappings that this router offers: its site's prefixes, and an RSU's place on the path.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use super::{
    Router, Timer,
    key::is_multicast,
    plane::{Action, Host},
};
use crate::{
    config::{
        mapping::Site,
        rsu::{Mode, Rsu},
    },
    control::{registrar, responder},
    geo::Location,
    wire::{Address, Eid, IpEid, Lcaf, Locator, Record, RleEntry, Ttl},
};

pub const ROAMING_TTL: Ttl = Ttl(10);
/// SMRs wait for the Map-Server to have the change, and are repeated once (RFC 9301 §6.1).
const SMR_DELAYS: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(3250)];
/// The prefixes that one round of SMRs names.
const MAX_SMR_PREFIXES: usize = 16;

impl Router {
    /// Configured RLOCs stay listed while they are down, so that status bits keep their meaning.
    fn own_locators(&self) -> Vec<Locator> {
        let mut rlocs = if self.xtr.rlocs.is_empty() {
            self.links.rlocs.clone()
        } else {
            self.xtr.rlocs.clone()
        };
        // RFC 9301 §5.5.
        rlocs.sort_unstable();
        rlocs
            .into_iter()
            .map(|rloc| self.mark_own(Locator::new(rloc)))
            .collect()
    }

    fn mark_own(&self, mut locator: Locator) -> Locator {
        if let Some(rloc) = locator
            .address
            .ip()
            .filter(|rloc| self.is_own(*rloc) || self.xtr.rlocs.contains(rloc))
        {
            (locator.local, locator.reachable) = (true, self.is_own(rloc));
            if let Some(here) = self
                .here
                .filter(|_| self.xtr.position.register && locator.address.position().is_none())
            {
                locator.address = locator.address.with_position(here);
            }
        }
        locator
    }

    fn own_record(&self, eid: IpEid, ttl: Ttl, locators: Vec<Locator>) -> Record {
        Record {
            authoritative: true,
            version: self.xtr.map_version,
            ..Record::new(eid, ttl, locators)
        }
    }

    fn site_record(&self, site: &Site) -> Record {
        // RFC 9301 §5.5. The site's routers then agree on what each status bit stands for.
        let mut listed: Vec<Locator> = site.rlocs.iter().map(Into::into).collect();
        listed.sort_by_key(|locator| (locator.address.ip().is_none(), locator.address.ip()));
        let listed = listed.into_iter().map(|locator| self.mark_own(locator));
        self.own_record(
            site.prefix,
            Ttl::exact(site.ttl),
            if site.rlocs.is_empty() {
                self.own_locators()
            } else {
                listed.collect()
            },
        )
    }

    /// A list with one entry, ours, for the Map-Server to merge.
    pub(super) fn list_record(&self, eid: Eid, level: u8, address: Address) -> Record {
        let locator = Locator::new(Lcaf::Rle(vec![RleEntry { level, address }]));
        Record {
            authoritative: true,
            ..Record::new(
                eid,
                ROAMING_TTL,
                vec![Locator {
                    multicast_priority: 1,
                    multicast_weight: 100,
                    ..locator
                }],
            )
        }
    }

    /// The RLOC by which this router stands in lists.
    pub(super) fn listed_rloc(&self) -> Option<IpAddr> {
        self.links.rlocs.first().copied()
    }

    /// draft-ietf-lisp-predictive-rlocs §4.1.
    fn path_records(&self, rsu: &Rsu) -> Vec<Record> {
        let Some(rloc) = self.listed_rloc() else {
            return Vec::new();
        };
        let address = match rsu
            .position
            .or(self.here.filter(|_| self.xtr.position.register))
        {
            None => rloc.into(),
            Some(position) => {
                let rings = rsu.rings.iter().map(|&radius| Location {
                    radius_m: Some(radius),
                    ..position
                });
                Lcaf::AfiList(
                    [position]
                        .into_iter()
                        .chain(rings)
                        .map(Address::from)
                        .chain([rloc.into()])
                        .collect(),
                )
                .into()
            }
        };
        rsu.roaming
            .iter()
            .map(|&eid| {
                self.list_record(eid.into(), rsu.level.unwrap_or(0), Address::clone(&address))
            })
            .collect()
    }

    fn registers_arrivals(&self) -> bool {
        self.rsu
            .as_ref()
            .is_some_and(|rsu| rsu.register && rsu.mode == Mode::Reactive)
    }

    fn arrival_records(&self, station: Host) -> Vec<Record> {
        let eids = self
            .prefixes_of(station)
            .into_iter()
            .filter(|_| self.registers_arrivals());
        eids.map(|eid| self.own_record(eid, ROAMING_TTL, self.own_locators()))
            .collect()
    }

    /// Registers and answers with what the settings and the links now say.
    pub(super) fn publish_site(&mut self) {
        self.out.writes.push(Action::StatusBits(self.status_bits()));
        // With no RLOC nothing can be sent, and what is registered is worth keeping.
        if self.links.rlocs.is_empty() {
            return;
        }
        let sites: Vec<_> = self
            .xtr
            .eids
            .iter()
            .map(|site| self.site_record(site))
            .collect();
        let routes = |record: &Record| {
            (
                record.version,
                record
                    .locators
                    .iter()
                    .map(|l| (l.address.ip(), l.priority, l.weight, l.reachable))
                    .collect::<Vec<_>>(),
            )
        };
        let changed = self.registrar.records().any(|old| {
            sites
                .iter()
                .any(|new| new.eid.canonical() == old.eid.canonical() && routes(new) != routes(old))
        });
        for (last, delay) in [false, true]
            .into_iter()
            .zip(SMR_DELAYS)
            .filter(|_| changed)
        {
            // A flapping link must not put its SMRs off for ever, nor multiply them.
            if last || self.timers.get(&Timer::Smr { last }).is_none() {
                self.timers.set(Timer::Smr { last }, self.now + delay);
            }
        }
        let arrived = self
            .stations
            .present()
            .flat_map(|station| self.arrival_records(station));
        let own: Vec<_> = sites.into_iter().chain(arrived).collect();
        self.responder.replace_all(own.iter().cloned());
        let on_path = self
            .rsu
            .iter()
            .filter(|rsu| rsu.register && rsu.mode == Mode::Predictive)
            .flat_map(|rsu| self.path_records(rsu));
        let all: Vec<_> = own
            .into_iter()
            .map(|record| (record, false))
            .chain(on_path.map(|record| (record, true)))
            .collect();
        let output = self.registrar.replace_all(self.now, all);
        self.registered(output);
        self.review_listeners();
    }

    /// draft-ietf-lisp-eid-mobility §4.2.3.
    pub(super) fn register_arrival(&mut self, station: Host) {
        for record in self.arrival_records(station) {
            self.responder.set(record.clone());
            let output = self.registrar.set(self.now, record, false);
            self.registered(output);
        }
    }

    /// An EID that has `moved` belongs to another router now, and must not be withdrawn.
    pub(super) fn register_departure(&mut self, station: Host, moved: bool) {
        for Record { eid, .. } in self.arrival_records(station) {
            self.responder.remove(&eid);
            if moved {
                self.registrar.forget(&eid);
            } else {
                let output = self.registrar.remove(self.now, &eid);
                self.registered(output);
            }
        }
    }

    pub(super) fn registered(&mut self, output: registrar::Output) {
        self.out.datagrams(output.datagrams);
        for outcome in output.outcomes {
            match outcome {
                registrar::Outcome::Registered { server, eid } => {
                    tracing::debug!(%server, %eid, "registered")
                }
                registrar::Outcome::Moved { record } => record
                    .eid
                    .ip()
                    .into_iter()
                    .for_each(|eid| self.on_moved_away(eid)),
                // RFC 8378 §5.3: the source's site is told when a channel's list changes.
                registrar::Outcome::Changed { record } if is_multicast(&record.eid) => {
                    self.on_publication(record)
                }
                _ => {}
            }
        }
    }

    /// Bit k is locator k of every site; 0 if they differ, or if the setting is off (RFC 9300 §10).
    pub(super) fn status_bits(&self) -> u32 {
        let Some(site) = self.xtr.eids.first().filter(|first| {
            self.xtr.status_bits && self.xtr.eids.iter().all(|site| site.rlocs == first.rlocs)
        }) else {
            return 0;
        };
        (0..32)
            .zip(self.site_record(site).locators)
            .fold(0, |bits, (index, locator)| {
                bits | u32::from(locator.reachable) << index
            })
    }

    /// Tells the routers that we talk to that our mappings have changed.
    pub(super) fn solicit_requests(&mut self) {
        let peers: Vec<_> = self
            .remotes
            .keys()
            .copied()
            .filter(|&rloc| self.speaks_to(rloc) && !self.is_own(rloc))
            .collect();
        let kind = |eid: IpEid| (eid.instance, eid.prefix.addr().is_ipv4());
        let mut behind = HashMap::new();
        for (eid, entry) in (self.cache.iter()).filter_map(|(key, entry)| Some((key.ip()?, entry)))
        {
            let rlocs = entry.record.locators.iter();
            behind.extend(rlocs.filter_map(|it| Some(((it.address.ip()?, kind(eid)), eid))));
        }
        for rloc in peers.into_iter().take(self.xtr.limits.locators as usize) {
            for site in self.xtr.clone().eids.iter().take(MAX_SMR_PREFIXES) {
                let theirs = behind.get(&(rloc, kind(site.prefix))).copied();
                self.send_smr(rloc, site.prefix, theirs);
            }
        }
    }

    /// `theirs` is an EID behind `rloc`, in the instance and family of `changed`.
    pub(super) fn send_smr(&mut self, rloc: IpAddr, changed: IpEid, theirs: Option<IpEid>) {
        self.counters.router.smrs_sent += 1;
        let nonce = self.nonce();
        let smrs = responder::smrs(rloc, nonce, changed, theirs, &self.links.rlocs);
        self.out.datagrams(smrs);
    }
}
