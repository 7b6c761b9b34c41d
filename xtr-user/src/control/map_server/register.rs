//! Map-Registers: who may send them, what they change, and how registrations end.

use std::net::{IpAddr, SocketAddr};

use smallvec::SmallVec;

use super::{
    Counter, MapServer, Millis, Secret,
    journal::{RowId, Ticket},
    key::Key,
    mapping::{Flags, MAX_PARTS, Part, Place, Signing},
    millis,
    replay::LastRegister,
    report::Rejection,
    shards::Slot,
    sites::{Fingerprint, SiteId},
};
use crate::wire::{MapNotify, MapRegister, Message, Record, auth};

/// How long after the shared store returns its news may still be on their way.
const CATCH_UP: Millis = 15_000;

/// One Map-Register on its way through.
struct Arrival<'a> {
    register: &'a MapRegister,
    bytes: &'a [u8],
    from: SocketAddr,
    /// The key that signed it, once found.
    signing: Option<Signing>,
    /// How its nonce compares with the sender's last.
    nonce: std::cmp::Ordering,
    wrong_keys: SmallVec<[Fingerprint; 2]>,
}

type Refusal = (Option<SiteId>, Rejection);

/// RFC 9302 §6.
fn is_older(version: u16, than: u16) -> bool {
    version != 0
        && than != 0
        && (than > version && than - version <= 2048 || version > than && version - than > 2048)
}

impl MapServer {
    pub(super) fn register(
        &mut self,
        mut register: MapRegister,
        bytes: &[u8],
        from: SocketAddr,
        via: IpAddr,
    ) {
        self.counters.add(Counter::registers);
        let mut records = std::mem::take(&mut register.records);
        if records.is_empty() {
            return self.counters.add(Counter::dropped_malformed);
        }
        let mut arrival = Arrival {
            register: &register,
            bytes,
            from,
            signing: None,
            nonce: std::cmp::Ordering::Greater,
            wrong_keys: SmallVec::new(),
        };
        let mut ticket = Ticket::default();
        records.retain(|record| {
            let key = Key::from(&record.eid);
            let outcome = self.accept(&mut arrival, &key, record);
            match outcome {
                Ok(needed) => ticket = ticket.max(needed),
                Err((site, reason)) => self.reject(site, from.ip(), key, reason),
            }
            outcome.is_ok()
        });
        let (Some(signing), false) = (arrival.signing, records.is_empty()) else {
            return;
        };
        if let Some(ids) = register.ids.filter(|_| arrival.nonce.is_gt()) {
            self.note_nonce(ids.xtr_id, signing, register.nonce, ticket);
        }
        if register.want_notify {
            let notify = Message::MapNotify(MapNotify {
                nonce: register.nonce,
                auth: register.auth,
                records,
                ids: register.ids,
            });
            self.acknowledge(&notify, signing.key, ticket, via, from);
        }
    }

    fn acknowledge(
        &mut self,
        notify: &Message,
        key: Fingerprint,
        ticket: Ticket,
        via: IpAddr,
        to: SocketAddr,
    ) {
        let Some(secret) = self.sites.secret(key) else {
            return;
        };
        let counter = if self.journal.is_durable(ticket) {
            let sent = self.outbox.signed(via, to, notify, secret);
            sent.map_or(Counter::dropped_too_long, |()| {
                Counter::registers_acknowledged
            })
        } else {
            match notify.encode_signed(secret) {
                Ok(bytes) if self.journal.hold(ticket, via, to, bytes[..].into()) => return,
                Ok(_) => Counter::dropped_acknowledgement_queue_full,
                Err(_) => Counter::dropped_too_long,
            }
        };
        self.counters.add(counter);
    }

    fn note_nonce(&mut self, xtr_id: u128, signing: Signing, nonce: u64, ticket: Ticket) {
        let sender = (xtr_id.to_be_bytes(), signing.key);
        let seen = (self.stamp() / 1_000_000) as u32;
        let last = LastRegister {
            nonce,
            seen,
            key_id: signing.key_id,
            form: signing.form,
            retired: false,
        };
        if self.nonces.note(sender, last) {
            self.forget_nonces(2);
        }
        if self.journal.is_durable(ticket) {
            self.journal.soon(RowId::Nonce(sender), nonce);
        } else {
            self.journal.now(RowId::Nonce(sender), nonce);
        }
    }

    fn forget_nonces(&mut self, looks: usize) {
        for _ in 0..looks {
            if let Some((old, last)) = self.nonces.forget_one((self.stamp() / 1_000_000) as u32) {
                self.journal.soon(RowId::Nonce(old), last.nonce);
            }
        }
    }

    /// The first site around `key` whose key signed the message.
    fn authenticate(&self, arrival: &mut Arrival, key: &Key) -> Result<(SiteId, Signing), Refusal> {
        let register = arrival.register;
        let candidates = self.sites.covering(key);
        let Some(&nearest) = candidates.first() else {
            return Err((None, Rejection::NoSite(self.sites.other_instance(key))));
        };
        let form = (register.auth.form()).map_err(|e| (Some(nearest), Rejection::Auth(e)))?;
        let xtr_id = register.ids.map(|ids| ids.xtr_id.to_be_bytes());
        let keys = candidates.iter().flat_map(|&id| {
            let keys = self.sites.get(id).map_or(&[][..], |site| &site.keys);
            keys.iter().map(move |&key| (id, key))
        });
        // Where many sites share a prefix, the key that the sender used last saves trying them all.
        let usual =
            (xtr_id.filter(|_| candidates.len() > 1)).and_then(|id| self.nonces.signing(id));
        let usual = usual.and_then(|usual| keys.clone().find(|(_, key)| *key == usual.key));
        let verify = |secret: &Secret| auth::verify(arrival.bytes, secret).is_ok();
        let (site, key) = (usual.into_iter().chain(keys))
            .find(|&(_, key)| match arrival.signing {
                Some(signing) => signing.key == key,
                None if arrival.wrong_keys.contains(&key) => false,
                None => {
                    let right = self.sites.secret(key).is_some_and(verify);
                    arrival.wrong_keys.extend((!right).then_some(key));
                    right
                }
            })
            .ok_or((Some(nearest), Rejection::Auth(auth::AuthError::Mismatch)))?;
        let signing = Signing {
            key,
            key_id: register.auth.key_id,
            form,
        };
        if arrival.signing.replace(signing).is_none()
            && let Some(xtr_id) = xtr_id
        {
            match self.nonces.get(&(xtr_id, key)) {
                Some(last) => arrival.nonce = register.nonce.cmp(&last.nonce),
                None if self.nonces.len() >= 2 * self.settings.max_registrations as usize => {
                    arrival.signing = None;
                    return Err((Some(site), Rejection::TooManyRouters));
                }
                None => {}
            }
        }
        Ok((site, signing))
    }

    /// Applies one record, and gives the write for which its acknowledgement must wait.
    fn accept(
        &mut self,
        arrival: &mut Arrival,
        key: &Key,
        record: &Record,
    ) -> Result<Ticket, Refusal> {
        let (site, signing) = self.authenticate(arrival, key).inspect_err(|(_, reason)| {
            if *reason == Rejection::TooManyRouters {
                self.forget_nonces(64);
            }
        })?;
        let refuse = |reason| (Some(site), reason);
        let settings = &self
            .sites
            .get(site)
            .ok_or(refuse(Rejection::NoSite(None)))?
            .settings;
        if !settings.accept_auth.contains(&signing.form) {
            return Err(refuse(Rejection::Form(signing.form)));
        }
        let register = arrival.register;
        let mut part = Part {
            content: record.into(),
            flags: Flags {
                merge: register.merge,
                proxy_reply: register.proxy_reply,
                lisp_sec: register.lisp_sec,
                use_ttl: register.use_ttl,
            },
            wants_notify: register.want_notify,
            xtr_id: register.ids.map(|ids| ids.xtr_id.to_be_bytes()),
            source: arrival.from.ip(),
            port: arrival.from.port(),
            site,
            signing,
            stamp: self.stamp(),
            expires: 0,
            ticket: Ticket::default(),
            adopted: false,
        };
        part.expires = self.now + self.lifetime(&part);
        let counted = settings.replay_protection && part.xtr_id.is_some();
        match arrival.nonce {
            std::cmp::Ordering::Less if counted => Err(Rejection::Replay),
            std::cmp::Ordering::Equal if counted => self.repeated(key, &part),
            _ if record.ttl.is_zero() => Ok(self.withdraw(key, &part)),
            _ => self.put(key, part, counted),
        }
        .map_err(refuse)
    }

    pub(super) fn lifetime(&self, part: &Part) -> Millis {
        millis(match part.flags.use_ttl {
            true => part.content.ttl.duration(),
            false => self.settings.registration_lifetime,
        })
    }

    /// A retransmission whose Map-Notify was lost (RFC 9301 §5.7) is acknowledged again if what it
    /// says still holds. It changes nothing, so a replay gains nothing.
    fn repeated(&self, key: &Key, part: &Part) -> Result<Ticket, Rejection> {
        let held = self.table.part(key, part.place());
        match held.filter(|held| held.registrant() == part.registrant()) {
            Some(held) if held.says_the_same(part) => Ok(held.ticket),
            None if part.content.ttl.is_zero() => Ok(self.journal.latest()),
            _ => Err(Rejection::Replay),
        }
    }

    fn withdraw(&mut self, key: &Key, part: &Part) -> Ticket {
        let only_position = part.content.is_only_position();
        let own = [part.place(), Place::Whole, part.registrant()]
            .into_iter()
            .find(|&place| {
                self.table.part(key, place).is_some_and(|held| {
                    held.registrant() == part.registrant()
                        && (place == part.place()
                            || held.content.is_only_position() == only_position)
                })
            });
        if let Some(place) = own {
            self.counters.add(Counter::registrations_withdrawn);
            self.remove(key, place, part.stamp);
        }
        self.journal.latest()
    }

    /// Takes a part out of the table, and out of the store unless that has one later than `stamp`.
    fn remove(&mut self, key: &Key, place: Place, stamp: u64) {
        let stamp = (self.table.part(key, place)).map_or(stamp, |part| part.stamp.max(stamp));
        self.journal.now(RowId::Part(key.clone(), place), stamp);
        self.change(key, true, |table| table.set(key, place, None));
    }

    /// `fresh` is whether its nonce shows that the message is the registrant's latest.
    fn put(&mut self, key: &Key, mut part: Part, fresh: bool) -> Result<Ticket, Rejection> {
        let place = part.place();
        let lasting = self.lifetime(&part) > millis(self.settings.registration_lifetime);
        let mut mapping = self.table.mappings.get_mut(key);
        let siblings = mapping.as_ref().map_or(0, |mapping| mapping.parts.len());
        let held = mapping.as_mut().and_then(|mapping| mapping.part_mut(place));
        let (mut moved_from, mut drifting) = (None, None);
        if let Some(held) = held {
            part.stamp = part.stamp.max(held.stamp.saturating_add(1));
            let same_registrant = held.registrant() == part.registrant();
            if held.says_the_same(&part) && part.expires >= held.expires {
                let unchanged = same_registrant
                    && (held.address(), held.signing) == (part.address(), part.signing);
                part.ticket = held.ticket;
                *held = part;
                if !unchanged || lasting || self.journal.is_shared() {
                    self.journal
                        .soon(RowId::Part(key.clone(), place), held.stamp);
                }
                self.counters.add(Counter::registrations_refreshed);
                return Ok(held.ticket);
            }
            let among_new = |ip| part.content.rlocs().any(|new| new == ip);
            let same_site = same_registrant || held.content.rlocs().any(among_new);
            if same_site
                && !(same_registrant && fresh)
                && is_older(part.content.version, held.content.version)
            {
                return Err(Rejection::StaleVersion(held.content.version));
            }
            if !same_site && held.content.locators != part.content.locators {
                moved_from = Some(held.clone());
            }
            if !lasting && held.content.is_only_position() && part.content.is_only_position() {
                drifting = Some(held.ticket);
            }
        } else if siblings >= MAX_PARTS {
            return Err(Rejection::TooManyParts);
        } else if self.table.parts >= self.settings.max_registrations as usize {
            return Err(Rejection::Full);
        }
        if self.journal.is_full() {
            return Err(Rejection::Backlog);
        }
        let row = RowId::Part(key.clone(), place);
        // A position that is kept alive is soon stale: that there is one must be durable, not which.
        part.ticket = match drifting {
            Some(ticket) => {
                self.journal.soon(row, part.stamp);
                ticket
            }
            None => self.journal.now(row, part.stamp),
        };
        // A registrant that turns merge on or off leaves nothing behind.
        let other = match place {
            Place::Whole => part.registrant(),
            _ => Place::Whole,
        };
        let outdated = self.table.part(key, other).filter(|held| {
            held.registrant() == part.registrant()
                && held.content.is_only_position() == part.content.is_only_position()
        });
        let outdated = outdated.map(|held| held.stamp.max(part.stamp));
        let mut ticket = part.ticket;
        if let Some(stamp) = outdated {
            ticket = self.journal.now(RowId::Part(key.clone(), other), stamp);
        }
        self.counters.add(Counter::registrations_changed);
        self.change(key, true, |table| {
            table.set(key, place, Some(part));
            if outdated.is_some() {
                table.set(key, other, None);
            }
        });
        if let Some(previous) = moved_from {
            self.notify_previous(key, &previous);
        }
        Ok(ticket)
    }

    /// Ends the parts of one mapping whose time is up.
    pub(super) fn expire(&mut self, slot: Slot) {
        // Another server may be getting the refreshes. Without the store there is no telling.
        let unsure = self.journal.is_shared()
            && (self.trouble.is_some() || self.mended.is_some_and(|at| self.now < at + CATCH_UP));
        if unsure && let Some(mapping) = self.table.mappings.at_mut(slot) {
            for part in mapping.parts.iter_mut().filter(|part| part.adopted) {
                part.expires = part.expires.max(self.now + CATCH_UP);
            }
        }
        self.remove_where(slot, Counter::registrations_expired, |server, _, part| {
            part.expires <= server.now
        });
        self.table.arm(slot);
    }

    /// Ends the parts of one mapping that the settings no longer allow.
    pub(super) fn review(&mut self, slot: Slot) {
        self.remove_where(slot, Counter::registrations_revoked, |server, key, part| {
            !server.sites.covering(key).contains(&part.site)
        });
    }

    fn remove_where(
        &mut self,
        slot: Slot,
        counter: Counter,
        ends: impl Fn(&Self, &Key, &Part) -> bool,
    ) {
        let Some((key, mapping)) = self.table.mappings.at(slot) else {
            return;
        };
        let ending = mapping.parts.iter().filter(|part| ends(self, key, part));
        let ending: Vec<_> = ending.map(|part| (part.place(), part.stamp)).collect();
        if ending.is_empty() {
            return;
        }
        let key = key.clone();
        for &(place, stamp) in &ending {
            self.counters.add(counter);
            self.journal.now(RowId::Part(key.clone(), place), stamp);
        }
        self.change(&key, true, |table| {
            (ending.iter()).for_each(|&(place, _)| table.set(&key, place, None));
        });
    }
}
