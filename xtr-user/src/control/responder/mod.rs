//! The ETR's answers to Map-Requests and RLOC probes (RFC 9301 §5.5, §7.1), and the messages that
//! xTRs send straight to each other.

mod database;
mod direct;
#[cfg(test)]
mod tests;

use std::{
    net::{IpAddr, SocketAddr},
    time::Instant,
};

use ipnet::IpNet;
use serde::Serialize;

use self::database::Database;
pub use self::direct::{probe, probe_reply, smrs};
use super::schedule::Buckets;
use crate::{
    config::peer::MapServer,
    geo,
    wire::{
        Address, Eid, Locator, MAX_COUNT, MapReply, MapRequest, Message, NegativeAction, Record,
        Ttl,
        auth::Key,
        sec::{EcmAuth, Grant},
    },
};

pub type Output = super::output::Output<Outcome>;

/// Requesters whose addresses hash alike share one of this many token buckets.
const BUCKETS: usize = 4096;
/// A refusal is cached for only a minute, since the policy may change (RFC 9301 §8.3).
const REFUSAL_TTL: Ttl = Ttl(1);
/// The TTL of a record that is made up only to answer a probe.
const PROBED_TTL: Ttl = Ttl(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The keys shared with the Map-Servers, which wrap LISP-SEC's one-time keys with them.
    pub keys: Vec<Key>,
    /// How many replies go to one requester in a second.
    pub replies_per_second: u32,
    /// Whether this ETR echoes data-plane nonces.
    pub echo_nonce: bool,
    pub positions: PositionPolicy,
    /// Requesters that take no LCAF locator.
    pub plain_locators: Vec<IpNet>,
    /// Requesters that read positions only as type 5.
    pub type5_geo: Vec<IpNet>,
}

impl Settings {
    pub fn new(map_servers: &[MapServer]) -> Self {
        Self {
            keys: map_servers
                .iter()
                .filter_map(|server| server.key.clone())
                .collect(),
            replies_per_second: 1000,
            echo_nonce: false,
            positions: PositionPolicy::default(),
            plain_locators: Vec::new(),
            type5_geo: Vec::new(),
        }
    }
}

/// Who may read the positions in this ETR's records (RFC 10040 §9). It is judged on where the
/// reply goes, which a requester cannot forge and still hear the answer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PositionPolicy {
    /// They get positions as they are. `None` is everyone, unless there is a blur.
    pub readers: Option<Vec<IpNet>>,
    /// The others get a circle of this many metres, or else nothing.
    pub blur_m: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// A peer's mapping has changed. Ask the mapping system again for those of `eids` that the
    /// map-cache holds (RFC 9301 §6.1): peers differ on which field names the mapping.
    Smr { from: IpAddr, eids: Vec<Eid> },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Counters {
    pub replies: u64,
    pub probe_replies: u64,
    pub smrs: u64,
    pub positions_withheld: u64,
    pub positions_blurred: u64,
    pub dropped_unknown_eid: u64,
    pub dropped_no_reply_wanted: u64,
    pub dropped_no_itr_rloc: u64,
    pub dropped_rate_limit: u64,
    pub dropped_encapsulated_probe: u64,
    pub dropped_lisp_sec: u64,
    pub dropped_too_large: u64,
}

/// Answers Map-Requests from the ETR's own records. It has no timers.
pub struct Responder {
    settings: Settings,
    database: Database,
    buckets: Buckets,
    counters: Counters,
}

fn listed(prefixes: &[IpNet], address: IpAddr) -> bool {
    prefixes.iter().any(|prefix| prefix.contains(&address))
}

/// The record for a probe of an EID that the database lacks, such as one that roams past this RSU.
/// Peers take a reply with no record for none, and discard one without the A bit (RFC 9301 §5.4).
fn probed_record(eid: &Eid, rloc: IpAddr) -> Option<Record> {
    let locator = Locator {
        local: true,
        probed: true,
        ..Locator::new(rloc)
    };
    eid.ip().map(|_| Record {
        authoritative: true,
        ..Record::new(eid.clone(), PROBED_TTL, vec![locator])
    })
}

impl Responder {
    pub fn new(settings: Settings) -> Self {
        Self {
            buckets: Buckets::new(BUCKETS, settings.replies_per_second),
            settings,
            database: Database::default(),
            counters: Counters::default(),
        }
    }

    pub(crate) fn reconfigure(&mut self, settings: Settings) {
        self.buckets = Buckets::new(BUCKETS, settings.replies_per_second);
        self.settings = settings;
    }

    /// Adds or replaces the record for an EID. Its locators' flags are sent as they are.
    pub fn set(&mut self, record: Record) {
        self.database.insert(record);
    }

    pub(crate) fn remove(&mut self, eid: &Eid) {
        self.database.remove(eid);
    }

    pub(crate) fn replace_all(&mut self, records: impl IntoIterator<Item = Record>) {
        self.database = Database::default();
        records.into_iter().for_each(|record| self.set(record));
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Takes a Map-Request, bare or in an ECM, that came to the local address `to`. Any other
    /// message gives `None`. A probe's reply must be sent from `to`.
    pub fn on_message(
        &mut self,
        now: Instant,
        from: SocketAddr,
        to: IpAddr,
        message: &Message,
    ) -> Option<Output> {
        let mut out = Output::default();
        let (request, port, security) = match message {
            Message::MapRequest(request) => (request, from.port(), None),
            Message::Ecm(ecm) if ecm.request()?.probe => {
                self.counters.dropped_encapsulated_probe += 1;
                return Some(out);
            }
            Message::Ecm(ecm) => (ecm.request()?, ecm.source.port(), ecm.security.as_deref()),
            _ => return None,
        };
        if request.smr {
            out.outcomes.extend(self.on_smr(now, from.ip(), request));
            if !request.probe {
                return Some(out);
            }
        }
        let unicast = |ip: &IpAddr| !ip.is_unspecified() && !ip.is_multicast();
        match request.reply_address(from.ip()).filter(unicast) {
            _ if request.dont_reply => self.counters.dropped_no_reply_wanted += 1,
            None => self.counters.dropped_no_itr_rloc += 1,
            Some(requester) if !self.buckets.take(now, requester) => {
                self.counters.dropped_rate_limit += 1
            }
            Some(requester) => {
                let reply = self.answer(request, security, requester, to);
                out.datagrams
                    .extend(reply.map(|bytes| ((requester, port).into(), bytes)));
            }
        }
        Some(out)
    }

    fn on_smr(&mut self, now: Instant, from: IpAddr, request: &MapRequest) -> Option<Outcome> {
        if !self.buckets.take(now, from) {
            self.counters.dropped_rate_limit += 1;
            return None;
        }
        self.counters.smrs += 1;
        let mut eids: Vec<_> = request
            .queries
            .iter()
            .map(|query| query.eid.canonical())
            .collect();
        if *request.source_eid.split_instance().1 != Address::None {
            let source = Eid::from(request.source_eid.clone()).canonical();
            // The field has no mask, so the same address in a query says it better.
            if !eids.iter().any(|eid| eid.address == source.address) {
                // The query then only says which of our EIDs the sender knows.
                eids.retain(|eid| self.database.lookup(eid).is_empty());
                eids.insert(0, source);
            }
        }
        Some(Outcome::Smr { from, eids })
    }

    fn answer(
        &mut self,
        request: &MapRequest,
        security: Option<&EcmAuth>,
        requester: IpAddr,
        to: IpAddr,
    ) -> Option<Vec<u8>> {
        let receive = |auth| {
            (self.settings.keys.iter())
                .find_map(|key| Grant::receive(auth, request.nonce, key).ok())
        };
        let grant = security.and_then(receive);
        if security.is_some() && grant.is_none() {
            self.counters.dropped_lisp_sec += 1;
            return None;
        }
        let mut records: Vec<Record> = Vec::new();
        for record in request
            .queries
            .iter()
            .flat_map(|query| self.database.lookup(&query.eid))
            .take(MAX_COUNT)
        {
            if !records.iter().any(|known| known.eid == record.eid) {
                records.push(record);
            }
        }
        // A probe asks after the locator, so it is answered even when another registered the EID.
        if records.is_empty() && !request.probe {
            self.counters.dropped_unknown_eid += 1;
            return None;
        }
        for record in &mut records {
            self.adapt_to_requester(record, requester, request);
            let probed = record
                .locators
                .iter()
                .position(|locator| locator.address.ip() == Some(to));
            for (index, locator) in record.locators.iter_mut().enumerate() {
                locator.probed = request.probe && probed == Some(index);
            }
        }
        records.dedup();
        if records.is_empty() {
            records.extend(
                request
                    .queries
                    .first()
                    .and_then(|it| probed_record(&it.eid, to)),
            );
        }
        let reply = MapReply {
            probe: request.probe,
            echo_nonce: self.settings.echo_nonce,
            ..MapReply::new(request.nonce, records)
        };
        let bytes = match grant {
            Some(grant) => grant.sign(reply),
            None => Message::MapReply(reply).encode(),
        };
        match bytes {
            Err(_) => self.counters.dropped_too_large += 1,
            Ok(_) if request.probe => self.counters.probe_replies += 1,
            Ok(_) => self.counters.replies += 1,
        }
        bytes.ok()
    }

    /// Leaves in the record only what this requester may see and can read.
    fn adapt_to_requester(&mut self, record: &mut Record, requester: IpAddr, request: &MapRequest) {
        let Self {
            settings, counters, ..
        } = self;
        let PositionPolicy { readers, blur_m } = &settings.positions;
        let had_locators = !record.is_negative();
        let may_read = match readers {
            Some(readers) => listed(readers, requester),
            None => blur_m.is_none(),
        };
        if !may_read {
            record.edit_positions(|position| {
                match blur_m {
                    Some(_) => counters.positions_blurred += 1,
                    None => counters.positions_withheld += 1,
                }
                blur_m.map(|radius| geo::blur(position, radius))
            });
            // An EID that is a position cannot be blurred and still be the key that was asked for.
            if record.eid.location().is_some()
                && let Some(query) = request
                    .queries
                    .iter()
                    .find(|query| record.eid.answers(&query.eid))
            {
                counters.positions_withheld += 1;
                record.eid = query.eid.clone();
                record.locators.clear();
            }
        }
        if listed(&settings.plain_locators, requester) {
            record.make_plain();
            record.sort_locators();
        } else if listed(&settings.type5_geo, requester) {
            record.fit_type5_requester();
        }
        if had_locators && record.is_negative() {
            *record = Record::negative(
                record.eid.clone(),
                REFUSAL_TTL,
                NegativeAction::PolicyDenied,
            );
        }
        record.authoritative = true;
    }
}
