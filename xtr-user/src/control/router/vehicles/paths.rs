//! The paths that vehicles travel. Vehicles whose mappings hold the same lists share one.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    rc::Rc,
    sync::Arc,
};

use crate::{
    control::router::context::Context,
    predict::Path,
    wire::{Eid, Locator},
};

/// A hash of the EID chooses among lists of equal priority. It has only this many values, so that
/// vehicles can still share paths.
const PICKS: u64 = 64;
/// Multiplying by this spreads a small number over 64 bits (Fibonacci hashing).
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Everything that a path is built from.
#[derive(Clone, PartialEq, Eq, Hash)]
struct PathKey {
    lists: Vec<Locator>,
    pick: u64,
    epoch: u64,
}

pub struct SharedPath {
    /// The number by which the status names it.
    pub id: u64,
    pub graph: Arc<Path>,
    /// Its priority against the mapping's other locators.
    pub priority: u8,
    key: PathKey,
}

#[derive(Default)]
pub struct Paths {
    /// Each path, with the number of vehicles on it.
    all: HashMap<PathKey, (Rc<SharedPath>, usize)>,
    /// This rises when the RSUs' positions or our own RLOCs change, so that paths are built anew.
    epoch: u64,
    last_id: u64,
}

impl Paths {
    pub fn outdate(&mut self) {
        self.epoch += 1;
    }

    pub fn iter(&self) -> impl Iterator<Item = &SharedPath> {
        self.all.values().map(|(path, _)| &**path)
    }

    /// Takes a reference on the path that `locators` describe, and says whether it is the first.
    /// Gives `None` if they list no usable RSU.
    pub fn acquire(
        &mut self,
        cx: &Context,
        locators: &[Locator],
        eid: &Eid,
    ) -> Option<(Rc<SharedPath>, bool)> {
        let lists: Vec<_> = locators
            .iter()
            .filter(|locator| locator.address.rle().is_some())
            .cloned()
            .collect();
        let pick = match lists.len() {
            0 | 1 => 0,
            _ => BuildHasherDefault::<DefaultHasher>::default().hash_one(eid) % PICKS,
        };
        let key = PathKey {
            lists,
            pick,
            epoch: self.epoch,
        };
        if let Some((path, vehicles)) = self.all.get_mut(&key) {
            *vehicles += 1;
            return Some((path.clone(), false));
        }
        let graph = Path::from_locators(&key.lists, pick.wrapping_mul(SCATTER))?
            .with_positions(|rloc| cx.positions.get(&rloc).copied());
        let priority = key.lists.iter().map(|locator| locator.priority).min()?;
        self.last_id += 1;
        let path = Rc::new(SharedPath {
            id: self.last_id,
            graph: Arc::new(graph),
            priority,
            key: key.clone(),
        });
        self.all.insert(key, (path.clone(), 1));
        Some((path, true))
    }

    /// Gives a reference back, and says whether it was the last.
    pub fn release(&mut self, path: &SharedPath) -> bool {
        match self.all.get_mut(&path.key) {
            Some((_, vehicles)) if *vehicles > 1 => {
                *vehicles -= 1;
                false
            }
            _ => self.all.remove(&path.key).is_some(),
        }
    }
}
