//! The order of the entries of an RLE that several routers have merged.

use std::{cell::RefCell, collections::BTreeMap, net::IpAddr, sync::Arc};

use hashbrown::HashMap;

use crate::{
    geo::{self, Location, Point},
    wire::RleEntry,
};

/// How many orders of points are remembered. Finding one takes quadratic time.
const MAX_ORDERS: usize = 256;

/// An entry of a merged RLE, and the number of the registration that it came from.
pub type Entry<'a> = (&'a RleEntry, usize);

#[derive(Default)]
pub struct RleOrder {
    /// The positions of RLOCs as IS-IS announces them, for entries that hold none.
    pub learnt: Arc<BTreeMap<IpAddr, Location>>,
    known: RefCell<HashMap<Vec<Point>, Vec<usize>>>,
}

impl RleOrder {
    /// Sorts by level (draft-ietf-lisp-predictive-rlocs §4.1). Equal levels go along the line if
    /// `by_position` and each has a position, and otherwise by address.
    pub fn sort(&self, entries: &mut Vec<Entry>, by_position: bool) {
        // A router that comes back under a new xTR-ID is listed once, as it registered last.
        let owners: HashMap<_, _> = (entries.iter())
            .filter_map(|(entry, owner)| Some((entry.address.ip()?, *owner)))
            .collect();
        entries.retain(|(entry, owner)| entry.address.ip().is_none_or(|ip| owners[&ip] == *owner));
        entries.sort_by_key(|(entry, _)| entry.level);
        for tied in entries.chunk_by_mut(|a, b| a.0.level == b.0.level) {
            // One router's entries stay in its own order.
            if tied.iter().all(|(_, owner)| *owner == tied[0].1) {
                continue;
            }
            tied.sort_by_cached_key(|(entry, _)| (entry.address.ip(), &entry.address));
            let points = tied.iter().map(|(entry, _)| {
                let learnt = || self.learnt.get(&entry.address.ip()?).copied();
                Some(entry.address.position().or_else(learnt)?.point)
            });
            if by_position && let Some(points) = points.collect() {
                let order = self.along_line(points);
                let ordered: Vec<_> = order.into_iter().map(|index| tied[index]).collect();
                tied.copy_from_slice(&ordered);
            }
        }
    }

    fn along_line(&self, points: Vec<Point>) -> Vec<usize> {
        let mut known = self.known.borrow_mut();
        if known.len() >= MAX_ORDERS && !known.contains_key(&points) {
            known.clear();
        }
        let order = known.entry(points);
        order
            .or_insert_with_key(|points| geo::order_along_line(points))
            .clone()
    }
}
