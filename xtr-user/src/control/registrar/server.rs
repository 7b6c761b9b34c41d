//! The exchange with one Map-Server: what is sent when, and what its answers mean.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use super::{
    entry::{Confirmation, Entry, Flags, Registration},
    shared::{Outcome, Output, Shared},
};
use crate::{
    config::peer::MapServer,
    control::schedule::{Buckets, Deadlines},
    status::registrar::{RecordStatus, ServerStatus, State},
    wire::{
        Eid, EncodeError, Lcaf, MAX_COUNT, MapNotify, MapRegister, Message, Record,
        auth::{self, Authentication, Key},
        inquiry::{self, Reason, Refusal},
    },
};

/// How long the first Map-Register waits for its Map-Notify. The wait doubles with each retry, up
/// to the period (RFC 9301 §5.7).
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// How often a withdrawal is sent before it is given up.
const WITHDRAWAL_TRIES: u32 = 5;
/// How often a join is sent in quick succession. Only xtr's own server confirms one.
const JOIN_TRIES: u32 = 3;
/// At most this many records are sent at once, and then none for the gap.
const BURST: usize = 1024;
const BURST_GAP: Duration = Duration::from_millis(10);
/// The bytes of a Map-Register that are not records: the header, the longest MAC and the IDs.
const OVERHEAD: usize = 16 + 32 + 24;
/// Keeps inquiries from doubling the load on a server that is only slow.
const INQUIRIES_PER_SECOND: u32 = 16;
/// How many unsolicited Map-Notifies are remembered, to recognise their repeats.
const NOTIFIES: usize = 64;
/// After this, the same Map-Notify is news again: lispers.net's nonces do not change.
const REPEATS: Duration = Duration::from_secs(30);

const SILENCE: &str = "no Map-Notify, and no reason given; check that the Map-Server runs and can \
                       be reached. If it does, its log says why it refuses";

/// The records of one Map-Register, and their size in bytes.
#[derive(Default)]
struct Batch {
    eids: Vec<Eid>,
    bytes: usize,
}

/// What one Map-Server has been told, and has answered.
pub(super) struct Server {
    pub config: MapServer,
    /// The last failure on our side, such as a datagram that could not be sent.
    pub last_error: Option<String>,
    key: Key,
    entries: BTreeMap<Eid, Entry>,
    /// When each record is next sent, as a retry or as a refresh.
    due: Deadlines<Eid>,
    /// The end of the pause after a full burst.
    not_before: Option<Instant>,
    inquiries: Buckets,
    last_notify: Option<Instant>,
    /// Whether it has confirmed any Map-Register of this run.
    has_confirmed: bool,
    /// Digests of recent unsolicited Map-Notifies, which a server repeats until one is acknowledged.
    seen: VecDeque<([u8; 32], Instant)>,
}

impl Server {
    /// `None` without a key, which validated settings always have.
    pub fn new(config: &MapServer) -> Option<Self> {
        Some(Self {
            key: config.key.clone()?,
            config: config.clone(),
            last_error: None,
            entries: BTreeMap::new(),
            due: Deadlines::default(),
            not_before: None,
            inquiries: Buckets::new(1, INQUIRIES_PER_SECOND),
            last_notify: None,
            has_confirmed: false,
            seen: VecDeque::new(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.config.address.0
    }

    /// Makes a record due now, in the form that this server takes.
    pub fn offer(&mut self, now: Instant, eid: &Eid, registration: &Registration, shared: &Shared) {
        let registration = registration.for_server(&self.config);
        let known = self.entries.get(eid);
        if known.is_none_or(|entry| entry.registration != registration) {
            let flags = Flags::new(&registration, &self.config, &shared.settings);
            let entry = Entry::new(registration, flags, self.entries.remove(eid));
            self.entries.insert(eid.clone(), entry);
        }
        self.due.set(eid.clone(), now);
    }

    pub fn forget(&mut self, eid: &Eid) {
        self.entries.remove(eid);
        self.due.remove(eid);
    }

    /// Whether the server may have dropped the last Map-Register of any record.
    pub fn is_in_doubt(&self) -> bool {
        self.entries.values().any(Entry::is_in_doubt)
    }

    /// Makes the records due that the server may have dropped, now that the nonce is higher.
    pub fn retry_now(&mut self, now: Instant) {
        for (eid, entry) in &self.entries {
            if entry.is_in_doubt() {
                self.due.set(eid.clone(), now);
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.due
            .earliest()
            .map(|at| self.not_before.map_or(at, |gap| gap.max(at)))
    }

    /// Sends the records that are due, in as few messages as their flags and sizes allow.
    pub fn send_due(&mut self, now: Instant, shared: &mut Shared, out: &mut Output) {
        if self.not_before > Some(now) {
            return;
        }
        let due: Vec<_> = std::iter::from_fn(|| self.due.pop_due(now))
            .take(BURST)
            .collect();
        self.not_before = (due.len() == BURST).then_some(now + BURST_GAP);
        let room = shared.settings.batch_bytes.saturating_sub(OVERHEAD);
        let mut batches = BTreeMap::<Flags, Batch>::new();
        for eid in due {
            let Some(entry) = self.entries.get(&eid) else {
                continue;
            };
            let flags = entry.flags;
            if entry.is_withdrawal() && entry.unanswered >= WITHDRAWAL_TRIES {
                shared.counters.withdrawals_unconfirmed += 1;
                self.forget(&eid);
                continue;
            }
            // A record that cannot be encoded goes alone too, and fails alone.
            let encoded = entry.registration.record.encode();
            let size = encoded.map_or(room + 1, |bytes| bytes.len());
            let batch = batches.entry(flags).or_default();
            if batch.bytes + size > room || batch.eids.len() == MAX_COUNT {
                self.send(now, std::mem::take(batch).eids, flags, shared, out);
            }
            batch.eids.push(eid);
            batch.bytes += size;
        }
        for (flags, batch) in batches {
            self.send(now, batch.eids, flags, shared, out);
        }
    }

    /// Sends one Map-Register, and an inquiry beside it if no Map-Notify can be counted on.
    fn send(
        &mut self,
        now: Instant,
        eids: Vec<Eid>,
        flags: Flags,
        shared: &mut Shared,
        out: &mut Output,
    ) {
        let Some(first) = eids.first() else { return };
        let mut entries = eids.iter().filter_map(|eid| self.entries.get(eid));
        let retry = entries.any(|entry| entry.unanswered > 0);
        let inquire = match flags.confirmation {
            Confirmation::ByInquiry => true,
            Confirmation::ByNotify if !retry => false,
            Confirmation::ByNotify | Confirmation::None => self.inquiries.take(now, ()),
        };
        let mut nonces = vec![shared.next_nonce()];
        let want_notify = flags.confirmation == Confirmation::ByNotify;
        match self.encode(&eids, flags, want_notify, shared) {
            Ok(bytes) => {
                shared.counters.registers += 1;
                out.datagrams.push((self.address(), bytes));
            }
            Err(error) => {
                shared.counters.records_unsendable += eids.len() as u64;
                self.last_error = Some(format!("cannot register {first}: {error}"));
            }
        }
        if inquire {
            nonces.push(shared.next_nonce());
            let register = self.encode(&eids, flags, self.config.want_notify, shared);
            if let Ok(bytes) = register.and_then(|register| inquiry::wrap(&register)) {
                shared.counters.inquiries += 1;
                out.datagrams.push((self.address(), bytes));
            }
        }
        for eid in eids {
            self.schedule_next(now, eid, &nonces, shared);
        }
    }

    /// Notes that a record has been sent under `nonces`, and sets the time of its next sending.
    fn schedule_next(&mut self, now: Instant, eid: Eid, nonces: &[u64], shared: &mut Shared) {
        let Some(entry) = self.entries.get_mut(&eid) else {
            return;
        };
        let period = shared.settings.period.max(FIRST_RETRY / 10);
        let backoff = FIRST_RETRY * (1 << entry.unanswered.min(6));
        let repeat = match entry.flags.confirmation {
            Confirmation::ByNotify => {
                shared.counters.records_retried += u64::from(entry.unanswered > 0);
                true
            }
            Confirmation::ByInquiry => entry.unanswered < JOIN_TRIES - 1,
            Confirmation::None => false,
        };
        entry.sent(nonces);
        if repeat {
            self.due.set(eid, now + backoff.min(period));
        } else if entry.is_withdrawal() {
            self.forget(&eid);
        } else {
            self.due.set(eid, now + period);
        }
    }

    /// A signed Map-Register of `eids`, with the latest nonce.
    fn encode(
        &self,
        eids: &[Eid],
        flags: Flags,
        want_notify: bool,
        shared: &Shared,
    ) -> Result<Vec<u8>, EncodeError> {
        let entries = eids.iter().filter_map(|eid| self.entries.get(eid));
        let records = entries.map(|entry| entry.registration.record.clone());
        let register = MapRegister {
            proxy_reply: flags.proxy_reply,
            lisp_sec: self.config.lisp_sec,
            eid_notify: false,
            use_ttl: shared.settings.use_ttl,
            merge: flags.merge,
            want_notify,
            nonce: shared.nonce,
            auth: Authentication::new(self.config.key_id, self.config.auth),
            records: records.collect(),
            ids: self.config.send_xtr_id.then_some(shared.settings.ids),
        };
        Message::MapRegister(register).encode_signed(&self.key)
    }

    /// Whether `eid` went to this server, in this version or an earlier one, under `nonce`.
    pub fn has_sent(&self, eid: &Eid, nonce: u64) -> bool {
        let entry = self.entries.get(&eid.canonical());
        entry.is_some_and(|entry| entry.was_sent_with(nonce) || entry.is_outdated(nonce))
    }

    /// Takes the answer to an inquiry. Returns whether it has raised the nonce.
    pub fn on_refusal(&mut self, refusal: &Refusal, bytes: &[u8], shared: &mut Shared) -> bool {
        // A server cannot sign for a key that it lacks. Such a refusal is only ever shown.
        let signed = Refusal::is_signed_with(bytes, &self.key);
        let (server, mut raised) = (self.address(), false);
        shared.counters.refusals += 1;
        for (eid, reason) in &refusal.records {
            let entry = self.entries.get_mut(&eid.canonical());
            let Some(entry) = entry.filter(|entry| entry.was_sent_with(refusal.nonce)) else {
                continue;
            };
            if let Reason::Replay { last } = *reason {
                if signed && shared.raise_nonce(last) {
                    tracing::info!(%server, "the Map-Server has seen a higher nonce; going on from it");
                    shared.xtr_id_is_shared |= self.has_confirmed;
                    raised = true;
                }
                if !signed || last < u64::MAX {
                    continue;
                }
            }
            if entry.refuse(*reason) {
                tracing::warn!(%server, %eid, %reason, "the Map-Server refuses a registration");
            }
        }
        raised
    }

    /// Takes a Map-Notify: the confirmation of our registers, news of another's, or both.
    pub fn on_notify(
        &mut self,
        now: Instant,
        notify: &MapNotify,
        bytes: &[u8],
        shared: &mut Shared,
        out: &mut Output,
    ) {
        if let Err(error) = auth::verify(bytes, &self.key) {
            // A publication to a subscription that has ended may have another key, and rightly so.
            let answers = |record: &Record| self.has_sent(&record.eid, notify.nonce);
            if notify.records.iter().any(answers) {
                self.last_error = Some(format!("a Map-Notify was dropped: {error}"));
            }
            shared.counters.dropped_bad_mac += 1;
            return;
        }
        shared.counters.notifies += 1;
        self.last_notify = Some(now);
        let mut news = Vec::new();
        let mut solicited = false;
        for record in &notify.records {
            let record = Record {
                eid: record.eid.canonical(),
                ..record.clone()
            };
            let Some(entry) = self.entries.get(&record.eid) else {
                if self.concerns(&record.eid) {
                    news.push(Outcome::Changed { record });
                }
                continue;
            };
            if entry.is_outdated(notify.nonce) {
                solicited = true;
            } else if entry.is_confirmed_by(notify.nonce, &record) {
                solicited = true;
                news.extend(self.confirm(now, record, shared.settings.period, out));
            } else {
                news.extend(entry.news(record));
            }
        }
        let about_ours = |record: &Record| self.entries.contains_key(&record.eid.canonical());
        if solicited {
            self.has_confirmed = true;
            self.last_error = None;
        } else if !news.is_empty() || notify.records.iter().any(about_ours) {
            shared.counters.notifies_unsolicited += 1;
            if let Ok(ack) = notify.ack(&self.key) {
                out.datagrams.push((self.address(), ack));
            }
            if self.is_repeat(now, bytes) {
                shared.counters.dropped_repeated += 1;
                return;
            }
        }
        out.outcomes.append(&mut news);
    }

    /// The server has taken our record. Returns news if its own differs, as a merged list does.
    fn confirm(
        &mut self,
        now: Instant,
        record: Record,
        period: Duration,
        out: &mut Output,
    ) -> Option<Outcome> {
        let (server, eid) = (self.address(), record.eid.clone());
        let entry = self.entries.get_mut(&eid)?;
        if entry.is_withdrawal() {
            self.forget(&eid);
            out.outcomes.push(Outcome::Withdrawn { server, eid });
            return None;
        }
        if entry.unanswered == 0 {
            return None;
        }
        self.due.set(eid.clone(), now + period);
        if !entry.is_registered(now, period) {
            out.outcomes.push(Outcome::Registered { server, eid });
        }
        entry.confirm(now);
        (!entry.has_same_locators(&record)).then_some(Outcome::Changed { record })
    }

    /// Whether this unsolicited Map-Notify has come before. If not, it is remembered.
    fn is_repeat(&mut self, now: Instant, bytes: &[u8]) -> bool {
        let digest = self.key.mac(bytes);
        let mut seen = self.seen.iter();
        if seen.any(|&(seen, at)| seen == digest && now < at + REPEATS) {
            return true;
        }
        self.seen.truncate(NOTIFIES - 1);
        self.seen.push_front((digest, now));
        false
    }

    /// Whether news of an EID that we do not register is meant for us: it lies in one of our
    /// prefixes, or is a group whose source does (RFC 8378 §5.2). Anything else is a publication
    /// that nobody wants now, and acknowledging it would keep the subscription alive.
    fn concerns(&self, eid: &Eid) -> bool {
        let source = match eid.address.lcaf() {
            Some(Lcaf::Multicast {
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
        self.entries
            .keys()
            .any(|ours| ours.covers(source) || source.covers(ours) && source != eid)
    }

    pub fn is_settled(&self) -> bool {
        self.entries.values().all(Entry::is_settled)
    }

    pub fn status(&self, now: Instant, period: Duration) -> ServerStatus {
        let record = |(eid, entry): (&Eid, &Entry)| RecordStatus {
            eid: eid.clone(),
            state: entry.state(now, period),
            merge: entry.registration.merge,
            locators: (entry.registration.record.locators.iter())
                .map(|locator| locator.address.clone())
                .collect(),
            refusal: entry.refusal.map(|reason| reason.to_string()),
        };
        let records: Vec<_> = self.entries.iter().map(record).collect();
        let refusal = records.iter().find_map(|record| {
            let reason = record.refusal.as_ref()?;
            Some(format!("the Map-Server refuses {}: {reason}", record.eid))
        });
        let silence = (self.entries.values().any(Entry::is_overdue)).then(|| SILENCE.into());
        let states = records.iter().map(|record| record.state);
        ServerStatus {
            address: self.config.address,
            state: states.max().unwrap_or(State::Idle),
            last_notify_seconds_ago: self
                .last_notify
                .map(|at| now.saturating_duration_since(at).as_secs()),
            last_error: refusal.or(self.last_error.clone()).or(silence),
            records,
        }
    }
}
