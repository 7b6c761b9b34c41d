//! Map-Requests: answered, passed to an ETR, or turned into subscriptions, with or without LISP-SEC.

use std::net::{IpAddr, SocketAddr};

use smallvec::SmallVec;

use super::{
    actions::{Actions, Route},
    clock::Clock,
    context::Context,
    counters::Counter,
    key::Key,
    lookup::Lookup,
    publisher::Publisher,
    registration::Registration,
    subscribe::{Outcome, Question},
    table::Mapping,
    view::Reader,
};
use crate::{
    control::schedule::Buckets,
    wire::{
        Address, CONTROL_PORT, Ecm, Eid, Lcaf, MAX_COUNT, MapReply, MapRequest, Message,
        NegativeAction, Query, Record, Ttl,
        sec::{EcmAuth, Grant, Otk},
    },
};

/// How many questions of one request are answered.
const MAX_QUERIES: usize = 16;
/// How many keys are tried on a one-time key.
const MAX_UNWRAPS: usize = 32;
/// Requesters whose addresses hash alike share a token bucket, so forged ones use no memory.
const BUCKETS: usize = 1 << 14;

/// Limits how many answers go to one address in a second (RFC 9301 §5.4).
pub struct ReplyLimit(Option<Buckets>);

impl ReplyLimit {
    /// A rate of 0 is no limit.
    pub fn new(per_second: u32) -> Self {
        Self((per_second > 0).then(|| Buckets::new(BUCKETS, per_second)))
    }

    pub fn admits(&mut self, requester: IpAddr, clock: &Clock) -> bool {
        (self.0.as_mut()).is_none_or(|buckets| buckets.take(clock.now_instant(), requester))
    }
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

/// What the questions of one request have come to so far.
#[derive(Default)]
struct Progress {
    /// The records of the Map-Reply.
    records: Vec<Record>,
    /// Whether the request has been passed to an ETR, which is done once at most.
    forwarded: bool,
    /// LISP-SEC's ETR-Cant-Sign bit.
    etr_cant_sign: bool,
}

/// The Map-Resolver's work on one Map-Request.
pub struct RequestHandler<'a> {
    pub limit: &'a mut ReplyLimit,
    pub publisher: &'a mut Publisher,
    pub context: Context<'a>,
    pub actions: Actions<'a>,
}

impl RequestHandler<'_> {
    /// Takes a request that came from `from` to the server's address `via`, bare or inside `ecm`.
    pub fn serve(
        &mut self,
        request: &MapRequest,
        ecm: Option<&Ecm>,
        from: SocketAddr,
        via: IpAddr,
    ) {
        self.actions.count(Counter::requests);
        let queries = &request.queries[..request.queries.len().min(MAX_QUERIES)];
        let question = match self.admit(request, queries.len(), ecm, from, via) {
            Ok(question) => question,
            Err(reason) => return self.actions.count(reason),
        };
        if request.is_unsubscription() {
            for query in queries {
                let (subscribers, asked) = (&mut self.publisher.subscribers, Key::from(&query.eid));
                subscribers.unsubscribe(&question, &asked, self.context, &mut self.actions);
            }
            return;
        }
        let mut progress = Progress::default();
        for query in queries {
            let Some(mut records) = self.answer(&question, ecm, query, &mut progress) else {
                continue;
            };
            spell_like(&query.eid, &mut records);
            if progress.records.is_empty() {
                progress.records = records;
            } else if progress.records.len() + records.len() <= MAX_COUNT {
                progress.records.append(&mut records);
            }
        }
        self.reply(&question, progress);
    }

    /// Finds where the answer goes, or the counter under which the request is dropped.
    fn admit<'r>(
        &mut self,
        request: &'r MapRequest,
        queries: usize,
        ecm: Option<&'r Ecm>,
        from: SocketAddr,
        via: IpAddr,
    ) -> Result<Question<'r>, Counter> {
        if request.probe || request.smr || request.dont_reply {
            return Err(Counter::dropped_not_for_a_server);
        }
        let port = ecm.map_or(from.port(), |ecm| ecm.source.port());
        let address = (request.reply_address(from.ip()))
            .or(request.is_unsubscription().then_some(from.ip()))
            .filter(|&address| port != 0 && self.context.database.can_reach(address))
            .ok_or(Counter::dropped_no_reply_address)?;
        if queries == 0 {
            return Err(Counter::dropped_malformed);
        }
        if !(0..queries).all(|_| self.limit.admits(address, self.context.clock)) {
            return Err(Counter::dropped_rate_limited);
        }
        let mut security = None;
        if let Some(auth) = ecm.and_then(|ecm| ecm.security.as_deref()) {
            let otk = self.unwrap_otk(auth, request);
            security = Some((auth, otk.ok_or(Counter::dropped_lisp_sec_key)?));
        }
        let to = SocketAddr::new(address, port);
        Ok(Question {
            request,
            route: Route { via, to },
            security,
        })
    }

    fn unwrap_otk(&self, auth: &EcmAuth, request: &MapRequest) -> Option<Otk> {
        let sites = &self.context.database.sites;
        let likely = self.context.likely_keys(request);
        let likely = likely.flat_map(|signing| sites.itr_keys(signing.key));
        (likely.chain(&sites.all_itr_keys).take(MAX_UNWRAPS))
            .find_map(|secret| auth.unwrap_otk(request.nonce, secret).ok())
    }

    /// The records for the Map-Reply; `None` if an ETR or a Map-Notify answers the question.
    fn answer(
        &mut self,
        question: &Question,
        ecm: Option<&Ecm>,
        query: &Query,
        progress: &mut Progress,
    ) -> Option<Vec<Record>> {
        let (context, asked) = (self.context, Key::from(&query.eid));
        let requester = question.route.to.ip();
        let answer = Lookup::new(context.database, Reader::At(requester)).answer(&asked);
        let records = answer.records;
        let refusal = |action| {
            let ttl = Ttl::from_duration(context.database.settings.unregistered_ttl);
            Some(vec![Record::negative(asked.eid(), ttl, action)])
        };
        if let Some(mapping) = answer.forward_to {
            if let Some((etr, ecm)) = self.forwarded(question, ecm, mapping, &records[0].eid) {
                if !std::mem::replace(&mut progress.forwarded, true) {
                    let sent = (self.actions.outbox).plain(question.route.via, etr, &ecm);
                    self.actions.count_sent(sent, Counter::requests_forwarded);
                }
                return None;
            }
            // RFC 9303 §6.7, rule 3.
            if question.security.is_some() {
                progress.etr_cant_sign = true;
                return refusal(NegativeAction::SendMapRequest);
            }
        } else if query.subscribe {
            let (publisher, actions) = (&mut *self.publisher, &mut self.actions);
            match (publisher.subscribers).subscribe(question, &asked, &records, context, actions) {
                Outcome::Confirm(id) => {
                    publisher.confirm(id, context, actions);
                    return None;
                }
                Outcome::ConfirmAndReply(id) => publisher.confirm(id, context, actions),
                Outcome::Reply => {}
                Outcome::Refuse => return refusal(NegativeAction::AuthFailure),
            }
        }
        if asked.is_multicast() {
            (self.publisher).note_source(&asked, requester, &records, context);
        }
        Some(records)
    }

    fn reply(&mut self, question: &Question, progress: Progress) {
        let counter = match progress.records.first() {
            None => return,
            Some(record) if record.is_negative() => Counter::replies_negative,
            Some(_) => Counter::replies_positive,
        };
        let reply = MapReply::new(question.request.nonce, progress.records);
        let (Route { via, to }, outbox) = (question.route, &mut *self.actions.outbox);
        let sent = match &question.security {
            None => outbox.plain(via, to, &Message::MapReply(reply)),
            Some((auth, otk)) => {
                let eids = reply.records.iter().map(|record| &record.eid);
                let grant = Grant::new(auth, otk, eids, progress.etr_cant_sign);
                (grant.and_then(|grant| grant.sign(reply))).map(|it| outbox.bytes(via, to, &it))
            }
        };
        self.actions.count_sent(sent, counter);
    }

    /// The registration whose ETR is to answer. Each retry has a new nonce, so choosing by that
    /// among the routers of a multihomed site gets past one that has died.
    fn answering<'m>(
        &'m self,
        question: &Question,
        (key, mapping): (&Key, &'m Mapping),
    ) -> Option<&'m Registration> {
        let able = |it: &&Registration| it.flags.lisp_sec || question.security.is_none();
        let latest = mapping.active().filter(able).max_by_key(|it| it.stamp)?;
        let standbys = (self.context.database.table.standbys).of(key, self.context.clock.now());
        let standbys = standbys.filter(able).filter(|it| it.says_the_same(latest));
        let all: SmallVec<[_; 2]> = [latest].into_iter().chain(standbys).collect();
        Some(all[(question.request.nonce % all.len() as u64) as usize])
    }

    /// The ETR that is to answer, and the ECM for it (RFC 9301 §8.3, RFC 9303 §6.7.1).
    fn forwarded(
        &self,
        question: &Question,
        ecm: Option<&Ecm>,
        mapping: (&Key, &Mapping),
        eid: &Eid,
    ) -> Option<(SocketAddr, Message)> {
        let (database, request) = (self.context.database, question.request);
        let registration = self.answering(question, mapping)?;
        // The registrant itself is known to be alive, and to hold the key.
        let etr = (registration.content.locators.iter())
            .filter_map(|locator| Some((locator, locator.address.ip()?)))
            .filter(|&(_, ip)| database.can_reach(ip))
            .min_by_key(|&(it, ip)| (ip != registration.source, !it.reachable, it.priority))
            .map_or(registration.source, |(_, ip)| ip);
        let mut ecm = match ecm {
            Some(ecm) if !ecm.destination.ip().is_unspecified() => ecm.clone(),
            _ => Ecm::new(request.clone(), question.route.to.port()),
        };
        // The to-ETR bit also keeps a request from circling between servers.
        (ecm.to_etr, ecm.to_map_server, ecm.ddt) = (true, false, false);
        if let Some((auth, otk)) = &question.security {
            let cant_sign = mapping.1.active().any(|it| !it.flags.lisp_sec);
            let grant = Grant::new(auth, otk, [eid], cant_sign).ok()?;
            let secret = database.sites.secret(registration.signing.key)?;
            let auth = grant.forward(request.nonce, registration.signing.key_id, secret);
            ecm.security = Some(Box::new(auth));
        }
        Some((SocketAddr::new(etr, CONTROL_PORT), Message::Ecm(ecm)))
    }
}
