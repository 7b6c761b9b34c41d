//! Finds out that the hosts of a roaming prefix are on different vehicles.
//!
//! An ITR tracks a prefix as one vehicle, and XDP does not tell it which hosts its packets are for.
//! If they are on two trains, one train's packets go to the RSUs around the other. Those RSUs can
//! see that, so it is they who raise the doubt:
//!
//! 1. An RSU keeps getting packets for a host that it cannot hear, while it hears another host of the
//!    same prefix. It tells the ITR that the host is *missing*.
//! 2. The ITR asks every RSU of the path to locate that host.
//! 3. If another RSU reports it, the hosts are apart, and the map-cache follows each on its own.
//!
//! The first message is a Yield with no mark, which says that the sender has not heard the host, and
//! with a nonce of 0, since it answers no claim. Routers that do not know this use of it ignore it.

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{context::Context, key::Key, vehicles::Vehicle, view::View};
use crate::{
    control::{
        plane::{Arrival, Host, Origin},
        rsu::RoadSideUnit,
        schedule::Buckets,
    },
    status,
    wire::{
        IpEid,
        handover::{Body, Handover},
    },
};

/// The nonce of the Yield with which an RSU says that a host is missing.
pub const MISSING: u64 = 0;
/// How long after its companion a host may be heard, and still be on the same vehicle.
const GRACE: Duration = Duration::from_millis(300);
/// The time between an RSU's checks of one absent host.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The most checks in a second. Each may go through the table of stations.
const CHECK_RATE: u32 = 100;
/// The pause after each message about one host doubles up to this, since the host may not exist.
const MAX_PAUSE: Duration = Duration::from_secs(8);
/// An absent host that gets no packet for this long is forgotten.
const FORGET_AFTER: Duration = Duration::from_secs(5);
/// How long the RSUs have to report a missing host. A prefix has one search at a time.
const SEARCH_TIME: Duration = Duration::from_secs(1);
/// The most Locate messages that searches send in a second.
const LOCATE_RATE: u32 = 5000;
/// The most absent hosts that an RSU watches, and the most searches that an ITR runs.
const MAX_ENTRIES: usize = 1024;

pub enum Outcome {
    /// Send a hand-over message to this router.
    Tell(IpAddr, Handover),
    /// The hosts of this map-cache entry have been found at different RSUs.
    Apart(Key),
}

/// A host of a roaming prefix for which this RSU gets packets, and which it has not heard.
struct Absent {
    last_packet: Instant,
    next_check: Instant,
    /// Since when another host of its prefix has been here.
    accompanied_since: Option<Instant>,
    pause: Duration,
}

/// An ITR's search for a host that the RSU `missing_at` has not heard.
struct Search {
    host: Host,
    missing_at: IpAddr,
    until: Instant,
}

pub struct HostsApart {
    absent: BTreeMap<Host, Absent>,
    checks: Buckets,
    /// The searches, by the map-cache entry of their prefix.
    searches: BTreeMap<Key, Search>,
    locates: Buckets,
    prefixes_apart: u64,
    outcomes: VecDeque<Outcome>,
}

/// The widest prefix in `roaming` that holds this host, if it holds others too.
fn roaming_prefix(cx: &Context, host: Host) -> Option<IpEid> {
    let roaming = cx.rsu.iter().flat_map(|rsu| &rsu.roaming).copied();
    let shared = roaming.filter(|eid| *eid != host.into() && eid.covers(&host.into()));
    shared.min_by_key(|eid| eid.prefix.prefix_len())
}

/// Whether a station that serves part of `prefix` is here, and was heard within the last `time`.
fn has_companion(rsu: &RoadSideUnit, prefix: IpEid, time: Duration) -> bool {
    rsu.stations_here().any(|station| {
        let age_ms = || rsu.station_status(station)?.age_ms;
        rsu.prefixes_of(station)
            .iter()
            .any(|eid| prefix.covers(eid))
            && age_ms().is_some_and(|age| Duration::from_millis(age) < time)
    })
}

impl HostsApart {
    pub fn new() -> Self {
        Self {
            absent: BTreeMap::new(),
            checks: Buckets::new(1, CHECK_RATE),
            searches: BTreeMap::new(),
            locates: Buckets::new(1, LOCATE_RATE),
            prefixes_apart: 0,
            outcomes: VecDeque::new(),
        }
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add("router", "prefixes_apart", self.prefixes_apart);
    }

    /// On an RSU: a packet for a roaming EID has come to the controller.
    pub fn on_packet(&mut self, cx: &Context, view: View, rsu: &RoadSideUnit, arrival: &Arrival) {
        let (host, now) = (arrival.to(), cx.now);
        let Some(prefix) = roaming_prefix(cx, host) else {
            return;
        };
        if rsu.is_present(host) {
            self.absent.remove(&host);
            return;
        }
        let fresh = Absent {
            last_packet: now,
            next_check: now,
            accompanied_since: None,
            pause: SEARCH_TIME,
        };
        if self
            .absent
            .get(&host)
            .is_none_or(|absent| now > absent.last_packet + FORGET_AFTER)
        {
            if self.absent.len() >= MAX_ENTRIES {
                self.absent.clear();
            }
            self.absent.insert(host, fresh);
        }
        let Some(absent) = self.absent.get_mut(&host) else {
            return;
        };
        absent.last_packet = now;
        if now < absent.next_check || !self.checks.take(now, ()) {
            return;
        }
        absent.next_check = now + CHECK_INTERVAL;
        if !has_companion(rsu, prefix, Duration::MAX) {
            absent.accompanied_since = None;
            return;
        }
        // A companion that has been silent all this time may have left unnoticed.
        let waited = now - *absent.accompanied_since.get_or_insert(now);
        if waited < GRACE || !has_companion(rsu, prefix, waited.min(SEARCH_TIME)) {
            return;
        }
        absent.next_check = now + absent.pause;
        absent.pause = MAX_PAUSE.min(absent.pause * 2);
        // A packet that came in no tunnel is from a vehicle here, so this router is its ITR.
        let itr = match arrival.origin {
            Origin::Tunnel { rloc, .. } => Some(rloc).filter(|&itr| rsu.trusts(itr, host, &view)),
            _ => cx.listed_rloc(),
        };
        if let Some(itr) = itr {
            self.outcomes
                .push_back(Outcome::Tell(itr, host.message(MISSING, Body::Yield(None))));
        }
    }

    /// On an ITR: `rsu` says that it has another host of this host's prefix, but not this one.
    pub fn on_missing(&mut self, cx: &Context, view: View, rsu: IpAddr, host: Host) {
        let (Some((key, entry)), Some(vehicle)) = (
            view.map_cache.entry_for(host),
            view.vehicle_passing(host, rsu),
        ) else {
            return;
        };
        // A prefix that points to a name has been declared to be on that vehicle.
        if key.host().is_some() || key != vehicle.key || entry.hosts_apart {
            return;
        }
        self.searches.retain(|_, search| cx.now < search.until);
        if self.searches.len() >= MAX_ENTRIES || self.searches.contains_key(&key) {
            return;
        }
        self.searches.insert(
            key,
            Search {
                host,
                missing_at: rsu,
                until: cx.now + SEARCH_TIME,
            },
        );
        for other in vehicle.path.graph.rlocs() {
            if other != rsu && cx.links.can_send_to(other) && self.locates.take(cx.now, ()) {
                self.outcomes
                    .push_back(Outcome::Tell(other, host.message(0, Body::Locate)));
            }
        }
    }

    /// On an ITR: `rsu` reports that it serves this host.
    pub fn on_report(&mut self, cx: &Context, view: View, rsu: IpAddr, host: Host) {
        if self.searches.is_empty() {
            return;
        }
        let Some(Vehicle { key, .. }) = view.vehicle_passing(host, rsu) else {
            return;
        };
        if self
            .searches
            .get(key)
            .is_none_or(|search| search.host != host)
        {
            return;
        }
        if let Some(Search {
            missing_at, until, ..
        }) = self.searches.remove(key)
            && missing_at != rsu
            && cx.now < until
        {
            let remedy = match cx.each_host(&key.eid()) {
                Some(false) => {
                    "`each-host = false` makes them one vehicle, so packets are lost; remove it from [[xtr.mobility]]"
                }
                _ => {
                    "each is followed on its own from now on; to do so from the first packet, set `each-host = true` in [[xtr.mobility]]"
                }
            };
            tracing::warn!(
                "the hosts of {key} are on different vehicles, at {missing_at} and at {rsu}: {remedy}"
            );
            self.prefixes_apart += 1;
            self.outcomes.push_back(Outcome::Apart(key.clone()));
        }
    }
}
