//! What an admitted record does to the table, and how registrations end.
//!
//! Whatever changes an answer is returned as an [`Edit`], since subscribers must be told of it. A
//! refresh changes no answer, and is made in place.

use smallvec::smallvec;

use super::{
    actions::Actions,
    clock::{Clock, Millis, Stamp, millis},
    counters::Counter,
    database::Database,
    ids::{Place, RowId},
    journal::Ticket,
    key::Key,
    registration::Registration,
    shards::Slot,
    table::{Edit, MAX_REGISTRANTS},
};
use crate::wire::inquiry::Reason;

/// How long a registration from another server is kept at a time while the store is in doubt.
const REPRIEVE: Millis = 15_000;

/// What follows from a record that was accepted.
#[derive(Default)]
pub struct Accepted {
    /// The write for which the acknowledgement must wait.
    pub ticket: Ticket,
    pub edit: Edit,
    /// The registration of the site that the EID has left, which is to be told.
    pub moved_from: Option<Box<Registration>>,
}

impl Accepted {
    fn without_edit(ticket: Ticket) -> Self {
        Self {
            ticket,
            ..Self::default()
        }
    }
}

/// The rules for changing the table, applied to one mapping at a time.
pub struct Registry<'a> {
    pub database: &'a mut Database,
    pub clock: &'a Clock,
    pub actions: Actions<'a>,
}

impl Registry<'_> {
    /// A retransmission whose Map-Notify was lost (RFC 9301 §5.7) is acknowledged again if what it
    /// says still holds. It changes nothing, so a replay gains nothing.
    pub fn repeat(&self, key: &Key, new: &Registration) -> Option<Accepted> {
        let table = &self.database.table;
        let standbys = table.standbys.of(key, self.clock.now());
        let mut all = (table.get(key, new.place()).into_iter()).chain(standbys);
        let ticket = match all.find(|held| held.registrant() == new.registrant()) {
            Some(held) if held.says_the_same(new) => held.ticket,
            None if new.content.ttl.is_zero() => self.actions.journal.latest(),
            _ => return None,
        };
        Some(Accepted::without_edit(ticket))
    }

    /// Adds, refreshes or replaces a registration, or withdraws it if the TTL is 0.
    pub fn register(&mut self, key: &Key, new: Registration) -> Result<Accepted, Reason> {
        if new.content.ttl.is_zero() {
            return self.withdraw(key, &new);
        }
        let long_lived = self.database.lifetime(&new) > self.database.usual_lifetime();
        let table = &mut self.database.table;
        let mapping = table.mappings.get_mut(key);
        let registrants = mapping.as_ref().map_or(0, |it| it.registrations.len());
        let Some(held) = mapping.and_then(|mapping| mapping.get_mut(new.place())) else {
            if registrants >= MAX_REGISTRANTS.into() {
                return Err(Reason::TooManyRegistrants(MAX_REGISTRANTS));
            }
            if table.registrations >= self.database.settings.max_registrations as usize {
                return Err(Reason::Full);
            }
            return self.insert(key, new, None);
        };
        let stamp = new.stamp.max(held.stamp.saturating_add(1));
        let mut new = Registration { stamp, ..new };
        if !held.says_the_same(&new) || new.expires < held.expires {
            let held = held.clone();
            return self.replace(key, held, new, long_lived);
        }

        new.ticket = held.ticket;
        let old = std::mem::replace(held, new);
        let same_router = old.registrant() == held.registrant();
        let same_row =
            same_router && (old.address(), old.signing) == (held.address(), held.signing);
        // A restart gives every registration the usual lifetime, so most refreshes need no write.
        if !same_row || long_lived || self.actions.journal.is_shared() {
            let row = RowId::Registration(key.clone(), held.place());
            self.actions.journal.write_soon(row, stamp);
        }
        if !same_router {
            table.standbys.add(key, old, held);
        }
        self.actions.count(Counter::registrations_refreshed);
        Ok(Accepted::without_edit(held.ticket))
    }

    fn replace(
        &mut self,
        key: &Key,
        held: Registration,
        new: Registration,
        long_lived: bool,
    ) -> Result<Accepted, Reason> {
        let same_routers = held.is_of_same_routers(&new);
        // RFC 9302 §5. A site to which the EID has moved counts its own versions.
        if same_routers && new.content.is_older_than(&held.content) {
            return Err(Reason::StaleVersion(held.content.version));
        }
        let moved = !same_routers && held.content.locators != new.content.locators;
        // A position that is kept alive is soon stale. That there is one must be durable, not which.
        let next_fix =
            !long_lived && held.content.is_only_position() && new.content.is_only_position();
        let same_router = held.registrant() == new.registrant();
        let mut accepted = self.insert(key, new, next_fix.then_some(held.ticket))?;
        let standbys = &mut self.database.table.standbys;
        if moved {
            standbys.replace(key, Vec::new());
            accepted.moved_from = Some(held.into());
        } else if !same_router && let Some((_, Some(new))) = accepted.edit.first() {
            standbys.add(key, held, new);
        }
        Ok(accepted)
    }

    /// Stores `new`. With `durable_by`, the acknowledgement waits only for that earlier write.
    fn insert(
        &mut self,
        key: &Key,
        mut new: Registration,
        durable_by: Option<Ticket>,
    ) -> Result<Accepted, Reason> {
        let journal = &mut *self.actions.journal;
        if journal.is_full() {
            return Err(Reason::Backlog);
        }
        let place = new.place();
        let row = RowId::Registration(key.clone(), place);
        new.ticket = match durable_by {
            Some(ticket) => {
                journal.write_soon(row, new.stamp);
                ticket
            }
            None => journal.write_now(row, new.stamp),
        };
        // A router that turns the merge bit on or off leaves nothing behind.
        let other_place = match place {
            Place::Whole => Place::Merged(new.registrant()),
            Place::Merged(_) => Place::Whole,
        };
        let outdated = self.database.table.get(key, other_place).filter(|held| {
            held.registrant() == new.registrant()
                && held.content.is_only_position() == new.content.is_only_position()
        });
        let outdated_stamp = outdated.map(|held| held.stamp.max(new.stamp));
        let mut accepted = Accepted::without_edit(new.ticket);
        accepted.edit.push((place, Some(new)));
        if let Some(stamp) = outdated_stamp {
            let row = RowId::Registration(key.clone(), other_place);
            accepted.ticket = journal.write_now(row, stamp);
            accepted.edit.push((other_place, None));
        }
        self.actions.count(Counter::registrations_changed);
        Ok(accepted)
    }

    /// Removes the sender's own registration, with or without the merge bit, and nobody else's.
    fn withdraw(&mut self, key: &Key, withdrawal: &Registration) -> Result<Accepted, Reason> {
        let (table, registrant) = (&mut self.database.table, withdrawal.registrant());
        let only_position = withdrawal.content.is_only_position();
        let places = [withdrawal.place(), Place::Whole, Place::Merged(registrant)];
        let own = (places.into_iter().filter_map(|it| table.get(key, it))).find(|held| {
            held.registrant() == registrant
                && (held.place() == withdrawal.place()
                    || held.content.is_only_position() == only_position)
        });
        let mut edit = Edit::new();
        if let Some(held) = own {
            if withdrawal.content.is_older_than(&held.content) {
                return Err(Reason::StaleVersion(held.content.version));
            }
            let (place, stamp) = (held.place(), held.stamp.max(withdrawal.stamp));
            edit = smallvec![self.vacate(key, place, stamp)];
            self.actions.count(Counter::registrations_withdrawn);
        } else if table.standbys.remove(key, registrant).is_some()
            && let Some(holder) =
                (table.mappings.get_mut(key)).and_then(|it| it.get_mut(Place::Whole))
        {
            // The standbys are stored in the holder's row, and other servers read only a later one.
            holder.stamp = holder.stamp.saturating_add(1);
            let row = RowId::Registration(key.clone(), Place::Whole);
            self.actions.journal.write_now(row, holder.stamp);
            self.actions.count(Counter::registrations_withdrawn);
        }
        Ok(Accepted {
            ticket: self.actions.journal.latest(),
            edit,
            moved_from: None,
        })
    }

    /// Ends the registration in `place`, and gives the place to a standby if there is one. The
    /// store keeps its row if that is later than `stamp`.
    fn vacate(&mut self, key: &Key, place: Place, stamp: Stamp) -> (Place, Option<Registration>) {
        let database = &*self.database;
        let leaving = database.table.get(key, place);
        let successor = leaving
            .filter(|_| place == Place::Whole)
            .and_then(|leaving| {
                let standbys = database.table.standbys.of(key, self.clock.now());
                let fit = |it: &&Registration| {
                    database.admits(key, it) && !it.content.is_older_than(&leaving.content)
                };
                standbys.filter(fit).last().map(Registration::registrant)
            });
        let standbys = &mut self.database.table.standbys;
        let mut successor = successor.and_then(|registrant| standbys.remove(key, registrant));
        let stamp = stamp.saturating_add(successor.is_some().into());
        let row = RowId::Registration(key.clone(), place);
        let ticket = self.actions.journal.write_now(row, stamp);
        if let Some(successor) = &mut successor {
            (successor.stamp, successor.ticket) = (stamp, ticket);
        }
        (place, successor)
    }

    /// Ends the registrations of one mapping whose time is up.
    pub fn expire(&mut self, slot: Slot) -> Option<(Key, Edit)> {
        let now = self.clock.now();
        // Another server may be getting the refreshes. Without the store there is no telling.
        if self.actions.journal.may_lack_news(now)
            && let Some(mapping) = self.database.table.mappings.at_mut(slot)
        {
            for registration in mapping.registrations.iter_mut().filter(|it| it.adopted) {
                registration.expires = registration.expires.max(now + REPRIEVE);
            }
        }
        self.database.table.set_timer(slot);
        self.end_where(slot, Counter::registrations_expired, |_, _, it| {
            it.expires <= now
        })
    }

    /// Ends the registrations of one mapping that the sites no longer allow, after a reload.
    pub fn revoke(&mut self, slot: Slot) -> Option<(Key, Edit)> {
        self.end_where(slot, Counter::registrations_revoked, |database, key, it| {
            !database.admits(key, it)
        })
    }

    fn end_where(
        &mut self,
        slot: Slot,
        counter: Counter,
        ends: impl Fn(&Database, &Key, &Registration) -> bool,
    ) -> Option<(Key, Edit)> {
        let (key, mapping) = self.database.table.mappings.at(slot)?;
        let ending = (mapping.registrations.iter()).filter(|it| ends(self.database, key, it));
        let ending: Vec<_> = ending.map(|it| (it.place(), it.stamp)).collect();
        if ending.is_empty() {
            return None;
        }
        let key = key.clone();
        self.actions.counters.add_many(counter, ending.len());
        let edit = (ending.into_iter()).map(|(place, stamp)| self.vacate(&key, place, stamp));
        let edit = edit.collect();
        Some((key, edit))
    }

    /// After a restart, takes from each long-lived registration the time that it has lasted already.
    /// Every router still gets the usual lifetime to refresh. `newest` is the store's latest stamp.
    pub fn deduct_ages(&mut self, newest: Stamp) {
        let usual = self.database.usual_lifetime();
        let table = &mut self.database.table;
        for slot in 0..table.mappings.end() {
            let all = table.mappings.at_mut(slot).into_iter();
            let mut changed = false;
            for registration in all.flat_map(|mapping| &mut mapping.registrations) {
                let ttl = millis(registration.content.ttl.duration());
                // A row that should have expired long before the newest was written was stamped by
                // another wall clock, as an earlier version of xtr did. Its age is not known.
                let plausible = newest.saturating_sub(registration.stamp) / 1000 <= ttl + usual;
                if registration.flags.use_ttl && ttl > usual && plausible {
                    let left = ttl.saturating_sub(self.clock.age(registration.stamp));
                    registration.expires = self.clock.now() + left.max(usual);
                    changed = true;
                }
            }
            if changed {
                table.set_timer(slot);
            }
        }
    }
}
