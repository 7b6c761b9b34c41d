//! Telling the ITRs that send to a station that it is here.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    boundary::{Outcome, Routing},
    shared::{Shared, Wake},
};
use crate::{
    control::plane::Host,
    wire::handover::{Body, MAX_ITRS},
};

/// An ITR expects a report at least every 250 ms.
pub const REPORT_INTERVAL: Duration = Duration::from_millis(230);
/// The first report of a visit is repeated this often, for up to `PATIENCE`, until it is acknowledged.
const RETRY: Duration = Duration::from_millis(40);
const PATIENCE: Duration = Duration::from_millis(300);
/// An ITR that has sent nothing for this long gets no more reports.
const MEMORY: Duration = Duration::from_secs(3);
/// An ITR of another make acknowledges nothing. After this many reports it gets only one in `FEW`.
const UNACKNOWLEDGED: u32 = 16;
const FEW: u32 = 64;

#[derive(Debug)]
struct Itr {
    rloc: IpAddr,
    last_packet: Instant,
    /// From then on it is taken to know of this visit. An acknowledgement brings that forward.
    informed: Instant,
    /// It was sending here well before this visit began.
    is_steady: bool,
    reported: Option<Instant>,
}

/// The ITRs of one station.
#[derive(Debug, Default)]
pub struct Reports {
    itrs: Vec<Itr>,
    /// When the router's own tracker was last told.
    sighted: Option<Instant>,
}

impl Reports {
    /// Notes an ITR that sent a packet `at`.
    pub fn note(&mut self, rloc: IpAddr, at: Instant, now: Instant) {
        if let Some(itr) = self.itrs.iter_mut().find(|itr| itr.rloc == rloc) {
            itr.last_packet = itr.last_packet.max(at);
            return;
        }
        self.itrs
            .sort_by_key(|itr| std::cmp::Reverse(itr.last_packet));
        self.itrs.truncate(MAX_ITRS - 1);
        self.itrs.push(Itr {
            rloc,
            last_packet: at,
            informed: now + PATIENCE,
            is_steady: false,
            reported: None,
        });
    }

    /// As [`Self::note`], for a packet that may be long past.
    pub fn note_if_recent(&mut self, rloc: IpAddr, at: Instant, now: Instant) {
        if now < at + MEMORY {
            self.note(rloc, at, now);
        }
    }

    pub fn knows(&self, rloc: IpAddr) -> bool {
        self.itrs.iter().any(|itr| itr.rloc == rloc)
    }

    pub fn itrs(&self) -> Vec<IpAddr> {
        self.itrs.iter().map(|itr| itr.rloc).collect()
    }

    pub fn latest_itr(&self) -> Option<IpAddr> {
        self.itrs
            .iter()
            .max_by_key(|itr| itr.last_packet)
            .map(|itr| itr.rloc)
    }

    /// Forgets the ITRs that have gone quiet.
    pub fn expire(&mut self, now: Instant) {
        self.itrs.retain(|itr| now < itr.last_packet + MEMORY);
    }

    /// A visit begins, of which no ITR knows.
    pub fn restart(&mut self, now: Instant) {
        self.expire(now);
        self.sighted = None;
        for itr in &mut self.itrs {
            (itr.informed, itr.is_steady, itr.reported) = (now + PATIENCE, false, None);
        }
    }

    /// An ITR has asked, so it gets the next report at once.
    pub fn on_locate(&mut self, rloc: IpAddr, now: Instant) {
        self.note(rloc, now, now);
        for itr in self.itrs.iter_mut().filter(|itr| itr.rloc == rloc) {
            itr.reported = None;
        }
    }

    pub fn on_acknowledged(&mut self, rloc: IpAddr, is_steady: bool, now: Instant) {
        for itr in self.itrs.iter_mut().filter(|itr| itr.rloc == rloc) {
            (itr.informed, itr.is_steady) = (itr.informed.min(now), is_steady);
        }
    }

    /// From this time on, every ITR's window holds this RSU. `None` if they all did before the visit.
    pub fn all_informed(&self) -> Option<Instant> {
        self.itrs
            .iter()
            .filter(|itr| !itr.is_steady)
            .map(|itr| itr.informed)
            .max()
    }

    /// Sends the reports that are due. `subjects` gives an address in each prefix on board.
    pub fn run(
        &mut self,
        subjects: impl Fn(&Shared) -> Vec<Host>,
        routing: &dyn Routing,
        shared: &mut Shared,
        wake: &mut Wake,
    ) {
        let now = shared.now;
        if self.sighted.is_none_or(|at| now >= at + REPORT_INTERVAL) {
            self.sighted = Some(now);
            for vehicle in subjects(shared) {
                let sightings = shared
                    .links
                    .rlocs
                    .iter()
                    .map(|&rsu| Outcome::Sighted { vehicle, rsu });
                shared.outcomes.extend(sightings);
            }
        }
        for itr in &mut self.itrs {
            let interval = match now < itr.informed {
                true => shared.stretched(RETRY).min(REPORT_INTERVAL),
                false => REPORT_INTERVAL,
            };
            if itr.reported.is_none_or(|at| now >= at + interval) {
                itr.reported = Some(now);
                for subject in subjects(shared) {
                    send(itr.rloc, subject, routing, shared);
                }
            }
            wake.by(itr.reported.map(|at| at + interval));
        }
    }
}

fn send(itr: IpAddr, subject: Host, routing: &dyn Routing, shared: &mut Shared) {
    if !shared.trusts(itr, subject, routing) {
        return;
    }
    let tally = &mut shared.unacknowledged;
    if tally.len() >= shared.limits.locators as usize && !tally.contains_key(&itr) {
        tally.clear();
    }
    let count = tally.entry(itr).or_default();
    *count = count.wrapping_add(1);
    if *count <= UNACKNOWLEDGED || count.is_multiple_of(FEW) {
        shared.counters.reports_sent += 1;
        shared.tell(itr, subject, 0, Body::Report);
    }
}
