//! The other routers of a multihomed site.
//!
//! Each router of such a site registers the whole mapping, without the merge bit, and the last to do
//! so holds it. The others stand by, so that the mapping outlives its holder.

use hashbrown::HashMap;

use super::{clock::Millis, ids::Registrant, key::Key, registration::Registration};

/// How many routers stand by for one EID. One more displaces the one that has been silent longest.
pub const MAX_STANDBYS: usize = 7;

/// They are kept apart from the mappings, of which few have any. A standby has no timer: it is
/// passed over once it has expired, and goes with its mapping at the latest.
#[derive(Default)]
pub struct Standbys(HashMap<Key, Vec<Registration>>);

impl Standbys {
    /// Those that stand by for `key`, in the order in which they last registered.
    pub fn of(&self, key: &Key, now: Millis) -> impl Iterator<Item = &Registration> + use<'_> {
        let all = self.0.get(key).into_iter().flatten();
        all.filter(move |standby| standby.expires > now)
    }

    /// `holder` has taken the mapping over from `previous`, another router of its site.
    pub fn add(&mut self, key: &Key, previous: Registration, holder: &Registration) {
        let mut all = self.0.remove(key).unwrap_or_default();
        all.push(previous);
        // A router that comes back under a new xTR-ID does not stand by for itself.
        all.retain(|it| it.registrant() != holder.registrant() && it.address() != holder.address());
        all.drain(..all.len().saturating_sub(MAX_STANDBYS));
        self.replace(key, all);
    }

    pub fn replace(&mut self, key: &Key, all: Vec<Registration>) {
        if all.is_empty() {
            self.0.remove(key);
        } else {
            self.0.insert(key.clone(), all);
        }
    }

    pub fn remove(&mut self, key: &Key, registrant: Registrant) -> Option<Registration> {
        let all = self.0.get_mut(key)?;
        let removed = all.remove(all.iter().position(|it| it.registrant() == registrant)?);
        if all.is_empty() {
            self.0.remove(key);
        }
        Some(removed)
    }
}
