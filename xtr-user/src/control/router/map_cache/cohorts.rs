//! Cohorts: the EIDs that share their locators, so that one write to the kernel redirects them all.
//!
//! Mappings with equal locators share a cohort. A mapping with a path has one to itself, since each
//! vehicle is at its own place on that path.

use std::{collections::HashMap, net::IpAddr, rc::Rc};

use crate::{
    control::plane::CohortId,
    wire::{Address, Locator, Record},
};

/// The part of a mapping that decides where its packets go.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LocatorSet {
    pub locators: Vec<Locator>,
    pub version: u16,
    pub multicast: bool,
}

/// A locator that is only a position says where the EID itself is (RFC 10040 §4).
pub fn is_eid_position(Locator { address, .. }: &Locator) -> bool {
    address.ip().is_none()
        && address.rle().is_none()
        && address.elp().is_none()
        && address.position().is_some()
}

impl LocatorSet {
    pub fn of(record: &Record, multicast: bool) -> Self {
        let routing = record
            .locators
            .iter()
            .filter(|locator| !is_eid_position(locator));
        // These flags depend on who answered, and must not keep equal sets apart.
        let locators = routing.map(|locator| Locator {
            local: false,
            probed: false,
            ..locator.clone()
        });
        Self {
            locators: locators.collect(),
            version: record.version,
            multicast,
        }
    }

    /// Whether it lists the RSUs that a vehicle passes.
    pub fn is_path(&self) -> bool {
        !self.multicast
            && self
                .locators
                .iter()
                .any(|locator| locator.address.rle().is_some())
    }

    /// The RLOCs that it names, except those of a vehicle's path.
    pub fn rlocs(&self) -> Vec<IpAddr> {
        let mut all = Vec::new();
        for locator in &self.locators {
            self.collect_rlocs(&locator.address, &mut all);
        }
        all
    }

    fn collect_rlocs(&self, address: &Address, all: &mut Vec<IpAddr>) {
        match (address.rle(), address.elp()) {
            (Some(entries), _) if self.multicast => {
                for entry in entries {
                    self.collect_rlocs(&entry.address, all);
                }
            }
            (Some(_), _) => {}
            (_, Some(hops)) => all.extend(hops.iter().filter_map(|hop| hop.address.ip())),
            _ => all.extend(address.ip()),
        }
    }
}

struct Cohort {
    locators: Rc<LocatorSet>,
    references: usize,
}

/// What taking a reference on a cohort did.
pub enum Acquired {
    /// An existing cohort had these locators already.
    Shared(CohortId),
    /// The cohort is new, or is a vehicle's and has these locators in place of `replaced`.
    Defined {
        id: CohortId,
        locators: Rc<LocatorSet>,
        replaced: Option<Rc<LocatorSet>>,
    },
}

/// Numbers the cohorts, and counts the references of the map-cache's entries to them.
#[derive(Default)]
pub struct Cohorts {
    all: HashMap<CohortId, Cohort>,
    shared: HashMap<Rc<LocatorSet>, CohortId>,
    last_id: u64,
}

impl Cohorts {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Takes a reference on a cohort with these locators. A vehicle whose path changes keeps the
    /// cohort that it `held`, so that its position is not forgotten.
    pub fn acquire(&mut self, held: Option<CohortId>, locators: LocatorSet) -> Acquired {
        if let Some(&id) = self.shared.get(&locators)
            && let Some(cohort) = self.all.get_mut(&id)
        {
            cohort.references += 1;
            return Acquired::Shared(id);
        }
        let locators = Rc::new(locators);
        if let Some(id) = held
            && let Some(cohort) = self.all.get_mut(&id)
            && cohort.locators.is_path()
            && locators.is_path()
        {
            cohort.references += 1;
            let replaced = Some(std::mem::replace(&mut cohort.locators, locators.clone()));
            return Acquired::Defined {
                id,
                locators,
                replaced,
            };
        }
        self.last_id += 1;
        let id = CohortId(self.last_id);
        if !locators.is_path() {
            self.shared.insert(locators.clone(), id);
        }
        self.all.insert(
            id,
            Cohort {
                locators: locators.clone(),
                references: 1,
            },
        );
        Acquired::Defined {
            id,
            locators,
            replaced: None,
        }
    }

    /// Gives a reference back. If it was the last, the cohort ends and its locators are returned.
    pub fn release(&mut self, id: CohortId) -> Option<Rc<LocatorSet>> {
        let cohort = self.all.get_mut(&id)?;
        cohort.references -= 1;
        if cohort.references > 0 {
            return None;
        }
        let Cohort { locators, .. } = self.all.remove(&id)?;
        self.shared.remove(&locators);
        Some(locators)
    }
}
