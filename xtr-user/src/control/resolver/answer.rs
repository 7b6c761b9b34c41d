//! Which answers end a lookup, and which of their records may be given out.

use std::{net::SocketAddr, time::Instant};

use super::{
    Attempt, IGNORED_LIMIT, Outcome, Output, PLAIN_FOR, Peer, Resolver, SPACING,
    subscription::{NEAREST, RACE},
};
use crate::wire::{
    Eid, MapNotify, MapReply, Message, NegativeAction, Record,
    auth::{self, Key},
    sec,
};

/// Whether this is how a server refuses or cancels a subscription (RFC 9437 §5).
pub(super) fn is_refusal(records: &[Record]) -> bool {
    use NegativeAction::{AuthFailure, PolicyDenied};
    matches!(records, [only] if only.is_negative() && matches!(only.action, PolicyDenied | AuthFailure))
}

pub(super) fn canonical(mut record: Record) -> Record {
    record.eid = record.eid.canonical();
    record
}

pub(super) fn acknowledge(notify: &MapNotify, key: &Key, server: SocketAddr, out: &mut Output) {
    out.datagrams
        .extend(notify.ack(key).ok().map(|ack| (server, ack)));
}

pub(super) fn acknowledge_unsigned(notify: &MapNotify, server: SocketAddr, out: &mut Output) {
    let ack = Message::MapNotifyAck(notify.clone()).encode();
    out.datagrams.extend(ack.ok().map(|ack| (server, ack)));
}

impl Resolver {
    /// Takes a Map-Reply, or a Map-Notify that belongs to a subscription. `bytes` is the payload
    /// that `message` was decoded from. Anything else, a probe's reply too, gives `None`.
    pub fn on_message(
        &mut self,
        now: Instant,
        from: SocketAddr,
        message: &Message,
        bytes: &[u8],
    ) -> Option<Output> {
        let mut out = Output::default();
        let taken = match message {
            Message::MapReply(reply) if !reply.probe => {
                self.on_reply(now, reply, bytes, &mut out);
                true
            }
            Message::MapNotify(notify) => {
                self.on_confirmation(now, from, notify, bytes, &mut out)
                    || self.on_hint(now, from, notify, &mut out)
                    || self.on_publication(now, from, notify, bytes, &mut out)
            }
            _ => false,
        };
        taken.then_some(out)
    }

    fn find_attempt(&self, nonce: u64) -> Option<(Eid, Attempt)> {
        let eid = self.by_nonce.get(&nonce)?;
        let attempts = &self.lookups.get(eid)?.attempts;
        Some((
            eid.clone(),
            attempts
                .iter()
                .find(|attempt| attempt.nonce == nonce)?
                .clone(),
        ))
    }

    fn on_reply(&mut self, now: Instant, reply: &MapReply, bytes: &[u8], out: &mut Output) {
        let Some((eid, attempt)) = self.find_attempt(reply.nonce) else {
            self.counters.dropped_unknown_nonce += 1;
            return;
        };
        let records = match attempt.otk.map(|otk| sec::verify_reply(bytes, reply, &otk)) {
            None => reply.records.clone(),
            Some(Ok(verified)) => verified.records,
            Some(Err(_)) => {
                self.counters.dropped_lisp_sec += 1;
                return;
            }
        };
        if attempt.subscription_key.is_none() || !is_refusal(&records) {
            return self.conclude(now, eid, &attempt, None, records, out);
        }
        // The mapping itself may still be ours to read.
        self.counters.subscriptions_refused += 1;
        match self.lookups.get_mut(&eid) {
            Some(lookup) if lookup.renewal => self.fail(eid, out),
            Some(lookup) if !lookup.refused => {
                lookup.refused = true;
                self.attempt(now, eid, out);
            }
            _ => {}
        }
    }

    /// A publication that overtakes the confirmation serves as one: it is newer.
    fn on_confirmation(
        &mut self,
        now: Instant,
        from: SocketAddr,
        notify: &MapNotify,
        bytes: &[u8],
        out: &mut Output,
    ) -> bool {
        let near = self
            .by_nonce
            .range(notify.nonce.saturating_sub(RACE)..=notify.nonce);
        let found = near
            .rev()
            .take(NEAREST)
            .filter_map(|(&nonce, _)| self.find_attempt(nonce))
            .find_map(|(eid, attempt)| {
                let key = attempt.subscription_key.clone()?;
                let answers = || notify.records.iter().any(|record| record.eid.answers(&eid));
                (attempt.nonce == notify.nonce || answers()).then_some((eid, attempt, key))
            });
        let Some((eid, attempt, key)) = found else {
            return false;
        };
        let records = notify.records.clone();
        if auth::verify(bytes, &key).is_ok() {
            if is_refusal(&records)
                && attempt.nonce == notify.nonce
                && records[0].action == NegativeAction::AuthFailure
            {
                // The server gave up on a confirmation that never got here; a retry follows.
                self.counters.subscriptions_cancelled += 1;
                return true;
            }
            acknowledge(notify, &key, from, out);
            self.conclude(now, eid, &attempt, Some(notify.nonce), records, out);
        } else if attempt.nonce == notify.nonce && attempt.otk.is_none() {
            // lispers.net signs nothing here. The nonce makes this as good as a Map-Reply.
            self.counters.subscriptions_unverified += 1;
            let unsigned = (notify.auth.length == 0).then_some(notify.nonce);
            self.conclude(now, eid, &attempt, unsigned, records, out);
            if let Some(nonce) = unsigned {
                acknowledge_unsigned(notify, from, out);
                self.subscriptions.mark_unsigned(nonce);
            }
        } else {
            self.counters.dropped_bad_mac += 1;
        }
        true
    }

    /// Ends the lookup if `records` answer it. `confirmed` is the nonce of a Map-Notify that made a subscription.
    fn conclude(
        &mut self,
        now: Instant,
        asked: Eid,
        attempt: &Attempt,
        confirmed: Option<u64>,
        records: Vec<Record>,
        out: &mut Output,
    ) {
        let received = records.len();
        let mut records: Vec<_> = records.into_iter().map(canonical).collect();
        let answers: Vec<_> = (records.iter().map(|record| &record.eid))
            .filter(|eid| eid.answers(&asked))
            .cloned()
            .collect();
        records.retain(|record| {
            answers
                .iter()
                .any(|eid| *eid == record.eid || eid.covers(&record.eid))
        });
        let Some(scope) = answers
            .into_iter()
            .reduce(|best, eid| if best.covers(&eid) { eid } else { best })
        else {
            self.counters.dropped_not_covering += 1;
            return;
        };
        self.counters.dropped_unrelated_records += (received - records.len()) as u64;
        let Some(lookup) = self.finish(&asked) else {
            return;
        };
        self.counters.failovers += u64::from(self.preferred != attempt.resolver);
        self.preferred = attempt.resolver;

        let peer = &mut self.peers[attempt.resolver];
        let subscribed_there = |other: &Attempt| {
            other.resolver == attempt.resolver && other.subscription_key.is_some()
        };
        let ignored = attempt.subscription_key.is_none()
            && !lookup.refused
            && lookup.attempts.iter().any(subscribed_there);
        if attempt.subscription_key.is_some() {
            *peer = Peer::default();
        } else if ignored {
            self.counters.subscriptions_ignored += 1;
            peer.ignored = peer.ignored.saturating_add(1);
            peer.plain_until = (peer.ignored >= IGNORED_LIMIT).then_some(now + PLAIN_FOR);
        }

        let changed = self.subscriptions.differs(&asked, &records);
        let mut news = Vec::new();
        if confirmed.is_some() {
            self.counters.subscriptions_confirmed += 1;
            let renew_at = now + self.settings.resubscribe.max(SPACING);
            (self.subscriptions).insert(&asked, scope, attempt, confirmed, renew_at);
            news = self.subscriptions.reconcile(now, &asked, &records);
        } else if lookup.renewal {
            self.subscriptions.give_up(&asked);
        } else if (ignored || attempt.subscription_key.is_some())
            && !self.subscriptions.contains(&asked)
        {
            // It may have been lost, or have come before our first register told the server our
            // key, or have had a nonce below that of our last run.
            (self.subscriptions).insert(&asked, scope, attempt, None, now + SPACING);
        }
        if !lookup.renewal || changed {
            self.subscriptions.given_out(now, &asked, &records);
        }
        if !lookup.renewal {
            self.counters.resolved += 1;
            out.outcomes.push(Outcome::Resolved {
                asked,
                records,
                subscribed: confirmed.is_some(),
            });
        } else if changed {
            news.splice(..0, records);
        }
        if !news.is_empty() {
            out.outcomes.push(Outcome::Published { records: news });
        }
    }
}
