//! Brings the FIB into line with the records of a Map-Reply.

use std::collections::HashSet;

use super::{
    fib::{Fib, OWN_TTL},
    table::{Entry, EvictionClass, Source, Table, Target},
};
use crate::{
    control::{
        plane::Route,
        router::{context::Context, key::Key},
    },
    wire::{Eid, IpEid, NegativeAction, Record},
};

/// The narrowest of the records that answer a request for `asked`.
pub fn best_answer<'a>(records: &'a [Record], asked: &Eid) -> Option<&'a Record> {
    let answers = records.iter().filter(|record| record.eid.answers(asked));
    answers.reduce(|best, record| {
        if best.eid.covers(&record.eid) {
            record
        } else {
            best
        }
    })
}

/// Stores replies, and sees that a record with a TTL of 0 is not kept (RFC 9301 §5.4). Such a record
/// serves the packets that waited for it, and no others.
#[derive(Default)]
pub struct Replies {
    /// The entries with a TTL of 0, which last until the waiting packets have been forwarded.
    transient: Vec<Key>,
}

impl Replies {
    pub fn store(
        &mut self,
        fib: &mut Fib,
        cx: &Context,
        asked: &Eid,
        records: Vec<Record>,
        source: Source,
    ) {
        let (Some(key), Some(best)) = (Key::of(asked), best_answer(&records, asked).cloned())
        else {
            return;
        };
        let Some(asked) = key.ip() else {
            return self.store_as(fib, cx, key, best, source);
        };
        store_prefixes(fib, cx, asked, records, source);
        // The record may hide narrower ones that did not fit the reply, so it serves only the host
        // that was asked for.
        if best.ttl.is_zero() && key.host().is_some() {
            self.store_as(fib, cx, key, best, source);
        }
    }

    /// Removes the entries with a TTL of 0, and says whether there were any. Call this when no
    /// packet is left to forward.
    pub fn remove_transient(&mut self, fib: &mut Fib, cx: &Context) -> bool {
        let had_any = !self.transient.is_empty();
        for key in self.transient.drain(..) {
            if fib
                .table
                .get(&key)
                .is_some_and(|entry| entry.record.ttl.is_zero())
            {
                uncache(fib, cx, &key);
            }
        }
        had_any
    }

    fn store_as(&mut self, fib: &mut Fib, cx: &Context, key: Key, record: Record, source: Source) {
        let is_transient = record.ttl.is_zero();
        fib.store(cx, &key, record, source);
        if is_transient {
            self.transient.push(key);
        }
    }
}

/// Stores a reply's best match and the exceptions inside it, and removes what they outdate.
fn store_prefixes(fib: &mut Fib, cx: &Context, asked: IpEid, records: Vec<Record>, source: Source) {
    let mut records: Vec<_> = records
        .into_iter()
        .filter_map(|record| Some((record.eid.ip()?, record)))
        .collect();
    // The narrow ones go first, so that no packet for them takes the wide one (RFC 9301 §5.5).
    records.sort_by_key(|(eid, _)| std::cmp::Reverse(eid.prefix.prefix_len()));
    let Some(best) = records
        .iter()
        .map(|(eid, _)| *eid)
        .find(|eid| eid.covers(&asked))
    else {
        return;
    };
    let (uncacheable, records): (Vec<_>, Vec<_>) = records
        .into_iter()
        .partition(|(_, record)| record.ttl.is_zero());
    let kept: HashSet<_> = records.iter().map(|(eid, _)| Key::prefix(*eid)).collect();
    // Room is made for all at once, or the wide one could evict its own exception.
    let overflows = |table: &Table| {
        let new = kept.iter().filter(|key| table.get(key).is_none()).count();
        table.len() + new > cx.xtr.limits.map_cache as usize
    };
    while overflows(&fib.table) && fib.evict(cx, EvictionClass::Negative) {}
    for (eid, record) in records {
        fib.store(cx, &Key::prefix(eid), record, source);
    }
    let mut outdated = fib.table.covering(asked);
    outdated.retain(|key| key.ip().is_some_and(|eid| best.covers(&eid)));
    outdated.extend(fib.table.negatives_within(best));
    for key in outdated.iter().filter(|key| !kept.contains(key)) {
        if fib.table.is_learnt(key) {
            fib.remove(cx, key);
        }
    }
    for (eid, _) in uncacheable {
        uncache(fib, cx, &Key::prefix(eid));
    }
}

/// Removes a mapping that is true, but may not be kept. If a wider learnt mapping would then take
/// its packets, an entry is left in its place that has each of them looked up.
fn uncache(fib: &mut Fib, cx: &Context, key: &Key) {
    if fib.table.is_learnt(key) {
        fib.remove(cx, key);
    }
    let takes_packets =
        |wider: &Entry| wider.source.is_learnt() && wider.target != Some(Target::Route(Route::Ask));
    if let Key::To(destination) = key
        && fib
            .table
            .find(*destination)
            .is_some_and(|(_, wider)| takes_packets(wider))
    {
        let ask_again = Record::negative(key.eid(), OWN_TTL, NegativeAction::SendMapRequest);
        fib.store(cx, key, ask_again, Source::Resolved);
    }
}
