//! An ETR's own records, and which of them answer a request (RFC 9301 §5.5).

use std::{collections::BTreeMap, iter::successors};

use ipnet::IpNet;

use crate::wire::{Eid, IpEid, Record};

/// How many records one answer holds. With more, the answer is narrowed to what was asked.
const MOST_RECORDS: usize = 32;

#[derive(Default)]
pub(super) struct Database {
    /// The records of IP prefixes. A prefix sorts just before those inside it.
    prefixes: BTreeMap<IpEid, Record>,
    /// Names, areas and the like, of which an ETR has few.
    others: BTreeMap<Eid, Record>,
}

impl Database {
    pub fn insert(&mut self, mut record: Record) {
        record.eid = record.eid.canonical();
        match record.eid.ip() {
            Some(eid) => self.prefixes.insert(eid, record),
            None => self.others.insert(record.eid.clone(), record),
        };
    }

    pub fn remove(&mut self, eid: &Eid) {
        match eid.ip() {
            Some(eid) => self.prefixes.remove(&eid),
            None => self.others.remove(&eid.canonical()),
        };
    }

    /// The records that answer `asked`, the best match first.
    pub fn lookup(&self, asked: &Eid) -> Vec<Record> {
        if let Some(asked) = asked.ip() {
            return self.lookup_prefix(asked).unwrap_or_default();
        }
        let all = self.others.values().chain(self.prefixes.values());
        let mut matches: Vec<_> = all.filter(|record| record.eid.answers(asked)).collect();
        if asked.location().is_some() {
            // Every area that holds the point, the smallest first (RFC 10040 §5).
            matches.sort_by_key(|record| record.eid.location().map(|area| area.radius_m));
            return matches.into_iter().take(MOST_RECORDS).cloned().collect();
        }
        let best = matches.into_iter().reduce(|best, next| {
            if best.eid.covers(&next.eid) {
                next
            } else {
                best
            }
        });
        best.into_iter().cloned().collect()
    }

    /// The best match and everything inside it, so that the ITR's cache has no holes.
    fn lookup_prefix(&self, asked: IpEid) -> Option<Vec<Record>> {
        let (&best, record) =
            successors(Some(asked.prefix), IpNet::supernet).find_map(|prefix| {
                self.prefixes
                    .get_key_value(&IpEid::new(asked.instance, prefix))
            })?;
        let inside = |outer: IpEid| {
            let after = self
                .prefixes
                .range(outer..)
                .filter(move |(eid, _)| **eid != outer);
            after
                .take_while(move |(eid, _)| outer.covers(eid))
                .map(|(_, record)| record)
        };
        let scope = if inside(best).nth(MOST_RECORDS - 1).is_none() {
            best
        } else {
            asked
        };
        let first = Record {
            eid: scope.into(),
            ..record.clone()
        };
        Some(
            [first]
                .into_iter()
                .chain(inside(scope).take(MOST_RECORDS - 1).cloned())
                .collect(),
        )
    }
}
