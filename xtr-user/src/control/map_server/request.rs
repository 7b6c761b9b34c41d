//! Map-Requests: answered, passed to an ETR, or turned into subscriptions, with or without LISP-SEC.

use std::{
    hash::BuildHasher,
    net::{IpAddr, SocketAddr},
};

use hashbrown::DefaultHashBuilder;

use super::{
    Counter, MapServer, Millis,
    key::Key,
    mapping::{Mapping, Signing},
    merge::Reader,
    subscribe::Outcome,
};
use crate::wire::{
    Address, CONTROL_PORT, Ecm, Eid, Lcaf, MAX_COUNT, MapReply, MapRequest, Message,
    NegativeAction, Record, Ttl,
    sec::{EcmAuth, Grant, Otk},
};

/// Questions of one request that are answered.
const MAX_QUERIES: usize = 16;
/// Keys that are tried on a one-time key.
const MAX_UNWRAPS: usize = 32;
const BUCKETS: usize = 1 << 14;
const SECOND_NS: u64 = 1_000_000_000;

/// Token buckets that hold a second's worth. Requesters whose addresses hash alike share one, so
/// forged addresses cannot grow the table.
pub struct Limiter {
    /// When each bucket will be full again, in nanoseconds.
    full_at: Vec<u64>,
    hasher: DefaultHashBuilder,
}

impl Default for Limiter {
    fn default() -> Self {
        Self {
            full_at: vec![0; BUCKETS],
            hasher: DefaultHashBuilder::default(),
        }
    }
}

impl Limiter {
    fn admits(&mut self, now: Millis, requester: IpAddr, rate: u32) -> bool {
        let Some(cost) = SECOND_NS.checked_div(rate.into()) else {
            return true;
        };
        let now = now * 1_000_000;
        let bucket = &mut self.full_at[self.hasher.hash_one(requester) as usize % BUCKETS];
        let full_at = (*bucket).max(now) + cost;
        let admitted = full_at <= now + SECOND_NS;
        if admitted {
            *bucket = full_at;
        }
        admitted
    }
}

/// A Map-Request and how it came.
pub struct Question<'a> {
    pub request: &'a MapRequest,
    pub via: IpAddr,
    pub reply_to: SocketAddr,
    pub security: Option<(&'a EcmAuth, Otk)>,
}

/// Some peers take `[0]10.0.0.1` and `10.0.0.1` for different keys, and one that pads a
/// channel reads no other form.
fn spell_like(asked: &Eid, records: &mut [Record]) {
    if asked.address.is_padded() {
        records.iter_mut().for_each(|it| it.eid.address.pad());
    }
    if let Some(Lcaf::Instance { id: 0, .. }) = asked.address.lcaf() {
        for record in records {
            record.eid.address = Address::from(Lcaf::Instance {
                id: 0,
                mask_len: 0,
                address: std::mem::take(&mut record.eid.address),
            });
        }
    }
}

impl MapServer {
    pub(super) fn request(
        &mut self,
        request: &MapRequest,
        ecm: Option<&Ecm>,
        from: SocketAddr,
        via: IpAddr,
    ) {
        self.counters.add(Counter::requests);
        if request.probe || request.smr || request.dont_reply {
            return self.counters.add(Counter::dropped_not_for_a_server);
        }
        let leaving = request.itr_rlocs[..] == [Address::None]
            && request.queries.iter().all(|query| query.subscribe);
        let address = (request.reply_address(from.ip())).or(leaving.then_some(from.ip()));
        let port = ecm.map_or(from.port(), |ecm| ecm.source.port());
        let Some(address) = address.filter(|&address| port != 0 && self.can_reach(address)) else {
            return self.counters.add(Counter::dropped_no_reply_address);
        };
        if request.queries.is_empty() {
            return self.counters.add(Counter::dropped_malformed);
        }
        let queries = &request.queries[..request.queries.len().min(MAX_QUERIES)];
        let rate = self.settings.reply_rate;
        if !(queries.iter()).all(|_| self.limiter.admits(self.now, address, rate)) {
            return self.counters.add(Counter::dropped_rate_limited);
        }
        let mut question = Question {
            request,
            via,
            reply_to: SocketAddr::new(address, port),
            security: None,
        };
        if let Some(auth) = ecm.and_then(|ecm| ecm.security.as_deref()) {
            let Some(otk) = self.unwrap_otk(auth, request) else {
                return self.counters.add(Counter::dropped_lisp_sec_key);
            };
            question.security = Some((auth, otk));
        }
        let (mut records, mut cant_sign, mut forwarded) = (Vec::new(), false, false);
        for query in queries {
            let asked = Key::from(&query.eid);
            if leaving {
                self.unsubscribe(&question, &asked);
                continue;
            }
            let answer = self.answer(&asked, Reader::At(address));
            let mut found = answer.records;
            if let Some(mapping) = answer.forward_to {
                match self.forwarding(&question, ecm, mapping, &found[0].eid) {
                    Some(_) if forwarded => continue,
                    Some((etr, ecm)) => {
                        forwarded = true;
                        let sent = self.outbox.plain(via, etr, &Message::Ecm(ecm));
                        self.count_sent(sent, Counter::requests_forwarded);
                        continue;
                    }
                    None if question.security.is_none() => {}
                    // RFC 9303 §6.7, rule 3.
                    None => {
                        cant_sign = true;
                        found = vec![self.refusal(&asked, NegativeAction::SendMapRequest)];
                    }
                }
            } else if query.subscribe {
                match self.subscribe(&question, &asked, &found) {
                    Outcome::Confirmed => continue,
                    Outcome::Reply => {}
                    Outcome::Refused(action) => found = vec![self.refusal(&asked, action)],
                }
            }
            spell_like(&query.eid, &mut found);
            if records.is_empty() {
                records = found;
            } else if records.len() + found.len() <= MAX_COUNT {
                records.append(&mut found);
            }
        }
        if !records.is_empty() {
            self.reply(&question, records, cant_sign);
        }
    }

    fn refusal(&self, asked: &Key, action: NegativeAction) -> Record {
        let ttl = Ttl::from_duration(self.settings.unregistered_ttl);
        Record::negative(asked.eid(), ttl, action)
    }

    pub(super) fn can_reach(&self, address: IpAddr) -> bool {
        let everyone = address == IpAddr::from([255; 4]);
        !(address.is_unspecified() || address.is_multicast() || everyone)
            && (self.settings.listen.iter()).any(|own| own.is_ipv4() == address.is_ipv4())
    }

    fn reply(&mut self, question: &Question, records: Vec<Record>, cant_sign: bool) {
        let counter = match records[0].is_negative() {
            true => Counter::replies_negative,
            false => Counter::replies_positive,
        };
        let reply = MapReply::new(question.request.nonce, records);
        let (via, to) = (question.via, question.reply_to);
        let sent = match &question.security {
            None => self.outbox.plain(via, to, &Message::MapReply(reply)),
            Some((auth, otk)) => {
                let eids = reply.records.iter().map(|record| &record.eid);
                (Grant::new(auth, otk, eids, cant_sign).and_then(|grant| grant.sign(reply)))
                    .map(|bytes| self.outbox.bytes(via, to, &bytes))
            }
        };
        self.count_sent(sent, counter);
    }

    /// The ETR that is to answer, and the ECM for it (RFC 9301 §8.3, RFC 9303 §6.7.1).
    fn forwarding(
        &self,
        question: &Question,
        ecm: Option<&Ecm>,
        mapping: &Mapping,
        eid: &Eid,
    ) -> Option<(SocketAddr, Ecm)> {
        let able = (mapping.active()).filter(|p| p.flags.lisp_sec || question.security.is_none());
        let part = able.max_by_key(|part| part.stamp)?;
        // The registrant itself is known to be alive, and to hold the key.
        let etr = (part.content.locators.iter())
            .filter_map(|locator| Some((locator, locator.address.ip()?)))
            .filter(|&(_, ip)| self.can_reach(ip))
            .min_by_key(|&(it, ip)| (ip != part.source, !it.reachable, it.priority))
            .map_or(part.source, |(_, ip)| ip);
        let request = question.request;
        let wrap = || Ecm::new(request.clone(), question.reply_to.port());
        let mut ecm = (ecm
            .filter(|ecm| !ecm.destination.ip().is_unspecified())
            .cloned())
        .unwrap_or_else(wrap);
        // The mark also keeps a request from circling between servers.
        (ecm.to_etr, ecm.to_map_server, ecm.ddt) = (true, false, false);
        if let Some((auth, otk)) = &question.security {
            let cant_sign = mapping.active().any(|part| !part.flags.lisp_sec);
            let grant = Grant::new(auth, otk, [eid], cant_sign).ok()?;
            let secret = self.sites.secret(part.signing.key)?;
            let auth = grant.forward(request.nonce, part.signing.key_id, secret);
            ecm.security = Some(Box::new(auth));
        }
        Some((SocketAddr::new(etr, CONTROL_PORT), ecm))
    }

    /// The keys that a requester may hold, the likeliest first.
    pub(super) fn likely_keys(&self, request: &MapRequest) -> impl Iterator<Item = Signing> {
        let own = (request.ids).and_then(|ids| self.nonces.signing(ids.xtr_id.to_be_bytes()));
        let source = Some(&request.source_eid).filter(|source| **source != Address::None);
        let source =
            source.and_then(|source| self.sites.key_for(&Key::from(&Eid::from(source.clone()))));
        let asked = request.queries.first();
        let asked = asked.and_then(|query| self.sites.key_for(&(&query.eid).into()));
        let guesses = [source, self.sites.subscriber_key, asked]
            .into_iter()
            .flatten();
        let guesses = guesses.map(|key| Signing {
            key,
            ..Signing::default()
        });
        (own.into_iter().chain(guesses)).filter(|it| self.sites.secret(it.key).is_some())
    }

    fn unwrap_otk(&self, auth: &EcmAuth, request: &MapRequest) -> Option<Otk> {
        let likely = self.likely_keys(request);
        let likely = likely.flat_map(|signing| self.sites.itr_keys(signing.key));
        (likely.chain(&self.sites.all_itr_keys).take(MAX_UNWRAPS))
            .find_map(|secret| auth.unwrap_otk(request.nonce, secret).ok())
    }
}
