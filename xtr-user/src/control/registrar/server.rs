//! The exchange with one Map-Server.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use super::{Common, Outcome, Output, Registration};
use crate::{
    config::peer::MapServer,
    control::schedule::Deadlines,
    status::registrar::{RecordStatus, ServerStatus, State},
    wire::{
        Eid, EncodeError, GeoForm, MAX_COUNT, MapNotify, MapRegister, Message, Name, Record,
        auth::{self, Authentication, Key},
    },
};

/// It doubles, up to the period (RFC 9301 §5.7).
const FIRST_RETRY: Duration = Duration::from_secs(1);
const WITHDRAWAL_TRIES: u32 = 5;
/// A registration lapses after this many periods with no notify (§8.2).
const LAPSE: u32 = 3;
/// Records sent at once, and the time before the next of them.
const BURST: usize = 1024;
const BURST_GAP: Duration = Duration::from_millis(10);
/// The header, the longest MAC and the IDs.
const OVERHEAD: usize = 16 + 32 + 24;
/// How many of a record's nonces, and of a server's unsolicited notifies, are remembered.
const NONCES: usize = 4;
const SUPERSEDED: usize = 32;
const NOTIFIES: usize = 64;
/// After this, the same notify is news again: lispers.net's nonces do not change.
const REPEATS: Duration = Duration::from_secs(30);

/// A record as this server gets it.
struct Slot {
    registration: Registration,
    /// Of the latest registers that held this version of the record.
    nonces: VecDeque<u64>,
    /// Those of earlier versions, whose late notifies are no news.
    superseded: Vec<u64>,
    unanswered: u32,
    confirmed_at: Option<Instant>,
}

impl Slot {
    fn is_withdrawal(&self) -> bool {
        self.registration.record.ttl.is_zero()
    }

    fn is_registered(&self, now: Instant, period: Duration) -> bool {
        self.confirmed_at
            .is_some_and(|at| now < at + period * LAPSE)
    }

    /// What a server's version of the record means for ours.
    fn news(&self, record: Record) -> Outcome {
        let Registration {
            record: ours,
            merge,
        } = &self.registration;
        let shared = record.locators.iter().any(|theirs| {
            (ours.locators.iter().map(|locator| &locator.address)).any(|our| {
                *our == theirs.address || our.ip().is_some_and(|ip| theirs.address.ip() == Some(ip))
            })
        });
        match *merge || shared || record.is_negative() || record.ttl.is_zero() {
            true => Outcome::Changed { record },
            false => Outcome::Moved { record },
        }
    }

    fn has_same_locators(&self, other: &Record) -> bool {
        let ours = &self.registration.record.locators;
        ours.len() == other.locators.len()
            && (ours.iter()).all(|our| {
                other
                    .locators
                    .iter()
                    .any(|their| their.address == our.address)
            })
    }
}

pub(super) struct Server {
    pub config: MapServer,
    pub last_error: Option<String>,
    key: Key,
    slots: BTreeMap<Eid, Slot>,
    due: Deadlines<Eid>,
    not_before: Option<Instant>,
    last_notify: Option<Instant>,
    /// Digests of recent unsolicited notifies, which a server repeats until one is acknowledged.
    seen: VecDeque<([u8; 32], Instant)>,
}

impl Server {
    /// `None` without a key, which validated settings always have.
    pub fn new(config: &MapServer) -> Option<Self> {
        Some(Self {
            key: config.key.clone()?,
            config: config.clone(),
            last_error: None,
            slots: BTreeMap::new(),
            due: Deadlines::default(),
            not_before: None,
            last_notify: None,
            seen: VecDeque::new(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.config.address.0
    }

    /// Makes a record due now, in the form that this server takes.
    pub fn offer(&mut self, now: Instant, eid: &Eid, registration: &Registration) {
        let mut registration = registration.clone();
        if self.config.plain_locators {
            registration.record.make_plain();
        }
        if self.config.geo_form != Default::default() {
            registration.record.set_geo_form(self.config.geo_form);
        }
        if self.config.geo_form == GeoForm::Type5 {
            registration.record.flatten_lists(None);
            if let (true, Ok(name)) = (registration.merge, Name::new("xtr")) {
                registration.record.name_lists(&name);
            }
        }
        // The server echoes what the wire can hold, such as a large radius in whole kilometres.
        if let Ok(Ok(sent)) = (registration.record.encode()).map(|bytes| Record::decode(&bytes)) {
            registration.record = sent;
        }
        if self
            .slots
            .get(eid)
            .is_none_or(|slot| slot.registration != registration)
        {
            let old = self.slots.remove(eid).into_iter();
            let superseded = old
                .flat_map(|old| old.nonces.into_iter().chain(old.superseded))
                .take(SUPERSEDED)
                .collect();
            let slot = Slot {
                registration,
                nonces: VecDeque::new(),
                superseded,
                unanswered: 0,
                confirmed_at: None,
            };
            self.slots.insert(eid.clone(), slot);
        }
        self.due.set(eid.clone(), now);
    }

    pub fn forget(&mut self, eid: &Eid) {
        self.slots.remove(eid);
        self.due.remove(eid);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.due
            .earliest()
            .map(|at| self.not_before.map_or(at, |gap| gap.max(at)))
    }

    pub fn send_due(&mut self, now: Instant, common: &mut Common, out: &mut Output) {
        if self.not_before > Some(now) {
            return;
        }
        let due: Vec<_> = std::iter::from_fn(|| self.due.pop_due(now))
            .take(BURST)
            .collect();
        self.not_before = (due.len() == BURST).then_some(now + BURST_GAP);
        // Merge is a flag of the message, so each kind has batches of its own.
        let mut batches: [(Vec<Eid>, usize); 2] = Default::default();
        for eid in due {
            let Some(slot) = self.slots.get(&eid) else {
                continue;
            };
            if slot.is_withdrawal() && slot.unanswered == WITHDRAWAL_TRIES {
                common.counters.withdrawals_unconfirmed += 1;
                self.forget(&eid);
                continue;
            }
            let Registration { record, merge } = &slot.registration;
            let (merge, room) = (*merge, common.settings.batch_bytes.saturating_sub(OVERHEAD));
            // One that cannot be encoded goes alone too, and fails alone.
            let size = record.encode().map_or(room + 1, |bytes| bytes.len());
            let batch = &mut batches[usize::from(merge)];
            if batch.1 + size > room || batch.0.len() == MAX_COUNT {
                self.send(now, std::mem::take(batch).0, merge, common, out);
            }
            batch.0.push(eid);
            batch.1 += size;
        }
        for ((eids, _), merge) in batches.into_iter().zip([false, true]) {
            self.send(now, eids, merge, common, out);
        }
    }

    fn send(
        &mut self,
        now: Instant,
        eids: Vec<Eid>,
        merge: bool,
        common: &mut Common,
        out: &mut Output,
    ) {
        let Some(first) = eids.first() else { return };
        common.nonce += 1;
        match self.register(&eids, merge, common) {
            Ok(bytes) => {
                common.counters.registers += 1;
                out.datagrams.push((self.address(), bytes));
            }
            Err(error) => {
                common.counters.records_unsendable += eids.len() as u64;
                self.last_error = Some(format!("cannot register {first}: {error}"));
            }
        }
        let period = common.settings.period.max(FIRST_RETRY / 10);
        for eid in eids {
            let Some(slot) = self.slots.get_mut(&eid) else {
                continue;
            };
            slot.nonces.truncate(NONCES - 1);
            slot.nonces.push_front(common.nonce);
            if self.config.want_notify {
                common.counters.records_retried += u64::from(slot.unanswered > 0);
                let wait = FIRST_RETRY * (1 << slot.unanswered.min(6));
                slot.unanswered = slot.unanswered.saturating_add(1);
                self.due.set(eid, now + wait.min(period));
            } else if slot.is_withdrawal() {
                self.forget(&eid);
            } else {
                self.due.set(eid, now + period);
            }
        }
    }

    fn register(&self, eids: &[Eid], merge: bool, common: &Common) -> Result<Vec<u8>, EncodeError> {
        let slots = eids.iter().filter_map(|eid| self.slots.get(eid));
        let register = MapRegister {
            proxy_reply: self.config.proxy_reply,
            lisp_sec: self.config.lisp_sec,
            eid_notify: false,
            use_ttl: common.settings.use_ttl,
            merge,
            want_notify: self.config.want_notify,
            nonce: common.nonce,
            auth: Authentication::new(self.config.key_id, self.config.auth),
            records: slots.map(|slot| slot.registration.record.clone()).collect(),
            ids: self.config.send_xtr_id.then_some(common.settings.ids),
        };
        Message::MapRegister(register).encode_signed(&self.key)
    }

    pub fn on_notify(
        &mut self,
        now: Instant,
        notify: &MapNotify,
        bytes: &[u8],
        common: &mut Common,
        out: &mut Output,
    ) {
        if let Err(error) = auth::verify(bytes, &self.key) {
            // Publications to a subscription that has ended look like this too.
            let ours = |record: &Record| self.slots.contains_key(&record.eid.canonical());
            if notify.records.iter().any(ours) {
                self.last_error = Some(format!("a Map-Notify was dropped: {error}"));
            }
            common.counters.dropped_bad_mac += 1;
            return;
        }
        common.counters.notifies += 1;
        self.last_notify = Some(now);
        let (server, period) = (self.address(), common.settings.period);
        let mut news = Vec::new();
        let mut solicited = false;
        for record in &notify.records {
            let eid = record.eid.canonical();
            let record = Record {
                eid: eid.clone(),
                ..record.clone()
            };
            let Some(slot) = self.slots.get_mut(&eid) else {
                news.extend(self.concerns(&eid).then_some(Outcome::Changed { record }));
                continue;
            };
            if slot.superseded.contains(&notify.nonce) {
                solicited = true;
                continue;
            }
            let (echoed, same) = (
                slot.nonces.contains(&notify.nonce),
                slot.has_same_locators(&record),
            );
            // Without merge, other locators are news of another's register, whatever the nonce.
            if !echoed
                || !(same || slot.unanswered > 0)
                || matches!(slot.news(record.clone()), Outcome::Moved { .. } if !same)
            {
                news.extend(
                    (!same || record.ttl.is_zero() != slot.is_withdrawal())
                        .then(|| slot.news(record)),
                );
                continue;
            }
            solicited = true;
            if slot.is_withdrawal() {
                self.forget(&eid);
                out.outcomes.push(Outcome::Withdrawn { server, eid });
            } else if slot.unanswered > 0 {
                if !slot.is_registered(now, period) {
                    out.outcomes.push(Outcome::Registered {
                        server,
                        eid: eid.clone(),
                    });
                }
                (slot.unanswered, slot.confirmed_at) = (0, Some(now));
                self.due.set(eid, now + period);
                news.extend((!same).then_some(Outcome::Changed { record }));
            }
        }
        if solicited {
            self.last_error = None;
        } else if !news.is_empty()
            || notify
                .records
                .iter()
                .any(|record| self.slots.contains_key(&record.eid.canonical()))
        {
            common.counters.notifies_unsolicited += 1;
            out.datagrams
                .extend(notify.ack(&self.key).ok().map(|ack| (server, ack)));
            let digest = self.key.mac(bytes);
            if self
                .seen
                .iter()
                .any(|&(seen, at)| seen == digest && now < at + REPEATS)
            {
                common.counters.dropped_repeated += 1;
                return;
            }
            self.seen.truncate(NOTIFIES - 1);
            self.seen.push_front((digest, now));
        }
        out.outcomes.append(&mut news);
    }

    /// Whether news of an EID that we do not register is meant for us: it lies in one of our
    /// prefixes, or is a group whose source does (RFC 8378 §5.2). Anything else is a publication
    /// that nobody wants now, and acknowledging it would keep the subscription alive.
    fn concerns(&self, eid: &Eid) -> bool {
        let source = match eid.address.lcaf() {
            Some(crate::wire::Lcaf::Multicast {
                instance,
                source,
                source_len,
                ..
            }) => &Eid {
                address: source.clone().in_instance(*instance),
                mask_len: *source_len,
            },
            _ => eid,
        };
        self.slots
            .keys()
            .any(|ours| ours.covers(source) || source.covers(ours) && source != eid)
    }

    pub fn is_settled(&self) -> bool {
        let settled = |slot: &Slot| match self.config.want_notify {
            true => slot.confirmed_at.is_some(),
            false => !slot.nonces.is_empty(),
        };
        self.slots.values().all(settled)
    }

    pub fn status(&self, now: Instant, period: Duration) -> ServerStatus {
        let record = |(eid, slot): (&Eid, &Slot)| RecordStatus {
            eid: eid.clone(),
            state: match () {
                () if slot.is_withdrawal() => State::Withdrawing,
                () if slot.is_registered(now, period) => State::Registered,
                () if self.config.want_notify => State::Waiting,
                () => State::Sent,
            },
            merge: slot.registration.merge,
            locators: (slot.registration.record.locators.iter())
                .map(|locator| locator.address.clone())
                .collect(),
        };
        let records: Vec<_> = self.slots.iter().map(record).collect();
        let silent = self.slots.values().any(|slot| slot.unanswered > 1);
        let hint = "no Map-Notify; check the address, the key, and that the server's site holds these EIDs";
        ServerStatus {
            address: self.config.address,
            state: records
                .iter()
                .map(|record| record.state)
                .max()
                .unwrap_or(State::Idle),
            last_notify_seconds_ago: self
                .last_notify
                .map(|at| now.saturating_duration_since(at).as_secs()),
            last_error: self.last_error.clone().or(silent.then(|| hint.into())),
            records,
        }
    }
}
