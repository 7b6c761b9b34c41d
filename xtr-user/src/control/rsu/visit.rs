//! One stay of a station in range of this RSU.

use std::time::{Duration, Instant};

use super::{
    announcer::Announcer,
    boundary::Outcome,
    claim::Claim,
    downlink::Downlink,
    ledger::Ledger,
    reports::REPORT_INTERVAL,
    shared::{Shared, Wake},
};
use crate::control::plane::{Attachment, Host};

/// How often a station without traffic is looked at, and when its traffic counts as over.
const IDLE_POLL: Duration = Duration::from_millis(100);
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// A station that the radio vouches for may be silent this many times longer.
const RADIO_TRUST: u32 = 20;

pub struct Visit {
    /// While this lasts, the station's packets are held.
    pub claim: Option<Box<Claim>>,
    /// `None` at an RSU that holds nothing, and so has no use for evidence.
    pub downlink: Option<Downlink>,
    pub announcer: Announcer,
    /// An earlier process was serving it, and it has not been heard since.
    pub is_inherited: bool,
    /// When the kernel last delivered to it.
    pub delivered: Option<Instant>,
    /// When it was last heard before the present stall.
    pub stalled_after: Option<Instant>,
    solicited: Option<Instant>,
    reminded: Option<Instant>,
}

impl Visit {
    pub fn new(ignores_tags: bool, ledger: &Ledger, shared: &mut Shared) -> Self {
        Self {
            claim: None,
            downlink: shared
                .config
                .holds()
                .then(|| Downlink::new(ignores_tags, ledger, shared)),
            announcer: Announcer::default(),
            is_inherited: false,
            delivered: None,
            stalled_after: None,
            solicited: None,
            reminded: None,
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.downlink.as_ref().is_some_and(Downlink::is_stalled)
    }

    /// Whether it has stopped answering, as opposed to not having answered yet.
    pub fn is_missing(&self, silence: Duration) -> bool {
        self.is_stalled() && (self.stalled_after.is_some() || silence > IDLE_POLL * 3 / 2)
    }

    /// The silence after which the station has gone.
    pub fn timeout(is_attached: bool, at: Attachment, shared: &Shared) -> Duration {
        let is_vouched_for = is_attached || shared.attached.contains(&at.mac);
        shared.config.timeout * if is_vouched_for { RADIO_TRUST } else { 1 }
    }

    /// Whether the station has been heard lately enough to be reported.
    pub fn is_fresh(&self, silence: Duration) -> bool {
        !self.is_inherited && silence <= IDLE_POLL * 2
    }

    /// Sends a plain solicitation, whose answer shows only that the station is there.
    pub fn solicit_now(&mut self, host: Host, at: Attachment, shared: &mut Shared) {
        self.solicited = Some(shared.now);
        if shared.may_solicit() {
            shared.solicit_at(host, at, None);
        }
    }

    /// Solicits a quiet station before it times out, and keeps its multicast channels alive.
    pub fn keep_in_touch(
        &mut self,
        (host, at): (Host, Attachment),
        silence: Duration,
        ledger: &Ledger,
        shared: &mut Shared,
        wake: &mut Wake,
    ) {
        let (now, timeout) = (shared.now, shared.config.timeout);
        let is_older = |at: Option<Instant>, age| at.is_none_or(|at| now >= at + age);
        let is_quiet =
            (silence >= timeout / 3 || self.is_inherited) && is_older(self.solicited, timeout / 10);
        let mut poll = IDLE_POLL.min(timeout / 4);
        match &mut self.downlink {
            Some(downlink) if is_quiet && !downlink.is_stalled() => {
                self.solicited = Some(now);
                downlink.probe(host, at, ledger, shared);
                wake.by(downlink.probes.overdue_at());
            }
            Some(_) => {}
            None => {
                // An answer after a delivery tells the ITR, and the next RSU, how far we have got.
                let interval = shared.config.solicit_interval.max(shared.probe_share());
                let is_busy = !is_older(self.delivered, IDLE_AFTER);
                let is_unconfirmed =
                    is_busy && self.delivered > Some(now - silence) && silence >= interval / 2;
                if is_quiet || is_unconfirmed && is_older(self.solicited, interval) {
                    self.solicit_now(host, at, shared);
                }
                if is_busy {
                    poll = interval;
                }
            }
        }
        if self.claim.is_none() && is_older(self.reminded, REPORT_INTERVAL) {
            self.reminded = Some(now);
            shared.emit(Outcome::StillHere(host));
        }
        wake.by(now + poll);
    }
}
