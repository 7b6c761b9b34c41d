//! One record as one Map-Server gets it, and how far its registration has come.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::shared::{Outcome, Settings};
use crate::{
    config::peer::MapServer,
    status::registrar::State,
    wire::{GeoForm, Lcaf, Name, Record, inquiry::Reason},
};

/// A registration lapses after this many periods with no Map-Notify (RFC 9301 §8.2).
const LAPSE: u32 = 3;
/// How many nonces are remembered of a record's present version, and of its earlier ones.
const NONCES: usize = 8;
const OUTDATED_NONCES: usize = 32;

/// A record that the caller wants registered.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Registration {
    pub record: Record,
    /// Whether the server is to merge it with what others register for the EID.
    pub merge: bool,
}

impl Registration {
    /// The registration in the form that `server` takes.
    pub fn for_server(&self, server: &MapServer) -> Self {
        let (mut record, merge) = (self.record.clone(), self.merge);
        if server.plain_locators {
            record.make_plain();
        }
        if server.geo_form != GeoForm::default() {
            record.set_geo_form(server.geo_form);
        }
        if server.geo_form == GeoForm::Type5 {
            record.flatten_lists(None);
            if let (true, Ok(name)) = (merge, Name::new("xtr")) {
                record.name_lists(&name);
            }
        }
        record.sort_locators();
        // The server echoes what the wire can hold, such as a large radius in whole kilometres.
        if let Ok(Ok(sent)) = record.encode().map(|bytes| Record::decode(&bytes)) {
            record = sent;
        }
        Self { record, merge }
    }
}

/// How we learn that the server has taken a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Confirmation {
    /// The Map-Register has the M bit.
    ByNotify,
    /// A multicast join must not have the M bit (RFC 8378 §5.1.2), so a copy that has it goes in
    /// an inquiry. Only xtr's own server answers that.
    ByInquiry,
    /// The settings ask for no Map-Notify.
    None,
}

/// What a Map-Register says of all its records. Records can share a message only if these agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Flags {
    pub merge: bool,
    pub proxy_reply: bool,
    pub confirmation: Confirmation,
}

impl Flags {
    pub fn new(registration: &Registration, server: &MapServer, settings: &Settings) -> Self {
        let Registration { record, merge } = registration;
        let join = *merge && matches!(record.eid.address.lcaf(), Some(Lcaf::Multicast { .. }));
        let mut lists = record.locators.iter().filter_map(|it| it.address.rle());
        // Only the server has the whole of a merged list, so only it can answer. But the P bit
        // also lets it disclose our positions, and xtr's server answers for a list without it.
        let part_of_list =
            *merge && lists.any(|list| list.iter().all(|entry| entry.address.position().is_none()));
        Self {
            merge: *merge,
            proxy_reply: server.proxy_reply || join || part_of_list,
            confirmation: if !server.want_notify {
                Confirmation::None
            } else if join && !settings.third_party {
                Confirmation::ByInquiry
            } else {
                Confirmation::ByNotify
            },
        }
    }
}

/// The present version of a record, and what has been sent and heard of it.
pub(super) struct Entry {
    pub registration: Registration,
    pub flags: Flags,
    /// How often it has been sent since it was last confirmed.
    pub unanswered: u32,
    /// Why the server does not take it, if the server has said so.
    pub refusal: Option<Reason>,
    /// Whether that refusal has come since the record was last sent.
    refused_again: bool,
    /// The nonces of the latest Map-Registers that held this version, the newest first.
    nonces: VecDeque<u64>,
    /// The nonces of earlier versions, whose late Map-Notifies are no news.
    outdated_nonces: Vec<u64>,
    confirmed_at: Option<Instant>,
}

impl Entry {
    pub fn new(registration: Registration, flags: Flags, previous: Option<Self>) -> Self {
        let refusal = previous.as_ref().and_then(|previous| previous.refusal);
        let outdated_nonces = (previous.into_iter())
            .flat_map(|old| old.nonces.into_iter().chain(old.outdated_nonces))
            .take(OUTDATED_NONCES);
        Self {
            registration,
            flags,
            unanswered: 0,
            refusal,
            refused_again: true,
            nonces: VecDeque::new(),
            outdated_nonces: outdated_nonces.collect(),
            confirmed_at: None,
        }
    }

    pub fn sent(&mut self, nonces: &[u64]) {
        for &nonce in nonces {
            self.nonces.push_front(nonce);
        }
        self.nonces.truncate(NONCES);
        if self.flags.confirmation != Confirmation::None {
            self.unanswered = self.unanswered.saturating_add(1);
        } else if !std::mem::take(&mut self.refused_again) {
            // No Map-Notify will say that the server takes it now, but its silence does.
            self.refusal = None;
        }
    }

    pub fn confirm(&mut self, now: Instant) {
        (self.unanswered, self.confirmed_at, self.refusal) = (0, Some(now), None);
    }

    /// Notes why the server refuses the record. Returns whether that is a new reason.
    pub fn refuse(&mut self, reason: Reason) -> bool {
        self.refused_again = true;
        self.refusal.replace(reason) != Some(reason)
    }

    pub fn was_sent_with(&self, nonce: u64) -> bool {
        self.nonces.contains(&nonce)
    }

    /// Whether `nonce` is that of an earlier version of the record.
    pub fn is_outdated(&self, nonce: u64) -> bool {
        self.outdated_nonces.contains(&nonce)
    }

    pub fn is_withdrawal(&self) -> bool {
        self.registration.record.ttl.is_zero()
    }

    pub fn is_registered(&self, now: Instant, period: Duration) -> bool {
        self.confirmed_at
            .is_some_and(|at| now < at + period * LAPSE)
    }

    /// Whether the server may have dropped the last Map-Register.
    pub fn is_in_doubt(&self) -> bool {
        self.unanswered > 0 || self.flags.confirmation == Confirmation::None
    }

    /// Whether a Map-Notify that every server owes has failed to come in time.
    pub fn is_overdue(&self) -> bool {
        self.flags.confirmation == Confirmation::ByNotify && self.unanswered > 1
    }

    /// Whether it has been sent, and confirmed if every server would confirm it.
    pub fn is_settled(&self) -> bool {
        match self.flags.confirmation {
            Confirmation::ByNotify => self.confirmed_at.is_some(),
            Confirmation::ByInquiry | Confirmation::None => !self.nonces.is_empty(),
        }
    }

    pub fn state(&self, now: Instant, period: Duration) -> State {
        if self.is_withdrawal() {
            State::Withdrawing
        } else if self.refusal.is_some() {
            State::Waiting
        } else if self.is_registered(now, period) {
            State::Registered
        } else if self.flags.confirmation == Confirmation::ByNotify {
            State::Waiting
        } else {
            State::Sent
        }
    }

    /// Whether a Map-Notify with this nonce and record answers one of our Map-Registers. Without
    /// merge, locators that are all another's are news of that router's, whatever the nonce.
    pub fn is_confirmed_by(&self, nonce: u64, record: &Record) -> bool {
        self.was_sent_with(nonce)
            && (self.has_same_locators(record) || self.unanswered > 0 && !self.has_moved(record))
    }

    /// What the server's version of the record means for ours, if the two differ.
    pub fn news(&self, record: Record) -> Option<Outcome> {
        if self.has_same_locators(&record) && record.ttl.is_zero() == self.is_withdrawal() {
            None
        } else if self.has_moved(&record) {
            Some(Outcome::Moved { record })
        } else {
            Some(Outcome::Changed { record })
        }
    }

    /// Whether `record` replaces ours with locators of which none is ours.
    fn has_moved(&self, record: &Record) -> bool {
        let ours = &self.registration.record.locators;
        let shares_a_locator = record.locators.iter().any(|theirs| {
            ours.iter().map(|locator| &locator.address).any(|our| {
                *our == theirs.address || our.ip().is_some_and(|ip| theirs.address.ip() == Some(ip))
            })
        });
        let gone = record.is_negative() || record.ttl.is_zero();
        !(self.registration.merge || shares_a_locator || gone)
    }

    pub fn has_same_locators(&self, other: &Record) -> bool {
        let (ours, theirs) = (&self.registration.record.locators, &other.locators);
        ours.len() == theirs.len()
            && (ours.iter()).all(|our| theirs.iter().any(|their| their.address == our.address))
    }
}
