//! Who has sent a Map-Register, whether they may, and whether it is a replay (RFC 9301 §5.6, §8.2).

use std::{cmp::Ordering, net::SocketAddr};

use smallvec::SmallVec;

use super::{
    clock::Clock,
    database::Database,
    ids::{RowId, XtrId},
    journal::{Journal, Ticket},
    key::Key,
    registration::{Flags, Registration},
    rejections::Rejection,
    replay::{self, LastRegister, Nonces},
    sites::{Fingerprint, Signing, SiteId, Sites},
};
use crate::wire::{
    MapRegister, Record,
    auth::{self, AuthError},
    inquiry::Reason,
};

/// How many old nonces are looked at for each new sender, and when there is no room for one.
const LOOKS_PER_SENDER: usize = 2;
const LOOKS_WHEN_FULL: usize = 64;

/// One Map-Register, and what its earlier records have shown, so that each key is tried only once.
pub struct Arrival<'a> {
    register: &'a MapRegister,
    bytes: &'a [u8],
    from: SocketAddr,
    /// The key that signed it, once found.
    signing: Option<Signing>,
    /// The nonce of the sender's last accepted Map-Register, once the key is found.
    last_nonce: Option<u64>,
    wrong_keys: SmallVec<[Fingerprint; 2]>,
}

impl<'a> Arrival<'a> {
    pub fn new(register: &'a MapRegister, bytes: &'a [u8], from: SocketAddr) -> Self {
        Self {
            register,
            bytes,
            from,
            signing: None,
            last_nonce: None,
            wrong_keys: SmallVec::new(),
        }
    }

    pub fn signing(&self) -> Option<Signing> {
        self.signing
    }

    fn xtr_id(&self) -> Option<XtrId> {
        self.register.ids.map(|ids| ids.xtr_id.to_be_bytes())
    }

    fn is_signed_with(&mut self, key: Fingerprint, sites: &Sites) -> bool {
        if let Some(signing) = self.signing {
            return signing.key == key;
        }
        if self.wrong_keys.contains(&key) {
            return false;
        }
        let right = (sites.secret(key)).is_some_and(|it| auth::verify(self.bytes, it).is_ok());
        if !right {
            self.wrong_keys.push(key);
        }
        right
    }
}

/// A record from a router that may register it.
pub enum Admitted {
    New(Registration),
    /// Its Map-Register has the same nonce as the sender's last, so it must change nothing.
    Repeated(Registration),
}

/// Checks each record of a Map-Register, and keeps the last nonce of each sender.
#[derive(Default)]
pub struct Authenticator {
    pub nonces: Nonces,
}

impl Authenticator {
    pub fn admit(
        &self,
        arrival: &mut Arrival,
        key: &Key,
        record: &Record,
        database: &Database,
        clock: &Clock,
    ) -> Result<Admitted, Rejection> {
        let (site, signing) = self.find_site(arrival, key, &database.sites)?;
        let reject = |reason| Rejection::at(site, reason);
        let (register, xtr_id) = (arrival.register, arrival.xtr_id());
        if arrival.signing.replace(signing).is_none() {
            let last = xtr_id.and_then(|xtr_id| self.nonces.get(&(xtr_id, signing.key)));
            arrival.last_nonce = last.map(|last| last.nonce);
        }
        let room = 2 * database.settings.max_registrations as usize;
        if xtr_id.is_some() && arrival.last_nonce.is_none() && self.nonces.len() >= room {
            return Err(reject(Reason::TooManyRouters));
        }
        let known = database.sites.get(site);
        let settings = &known.ok_or(reject(Reason::NoSite(None)))?.settings;
        if !settings.accept_auth.contains(&signing.form) {
            return Err(reject(Reason::Form(signing.form)));
        }
        let mut registration = Registration {
            content: record.into(),
            flags: Flags {
                merge: register.merge,
                proxy_reply: register.proxy_reply,
                lisp_sec: register.lisp_sec,
                use_ttl: register.use_ttl,
            },
            wants_notify: register.want_notify,
            xtr_id,
            source: arrival.from.ip(),
            port: arrival.from.port(),
            site,
            signing,
            stamp: clock.stamp(),
            expires: 0,
            ticket: Ticket::default(),
            adopted: false,
        };
        registration.expires = clock.now() + database.lifetime(&registration);
        let Some(last) = arrival.last_nonce.filter(|_| settings.replay_protection) else {
            return Ok(Admitted::New(registration));
        };
        match register.nonce.cmp(&last) {
            Ordering::Less => Err(reject(Reason::Replay { last })),
            Ordering::Equal => Ok(Admitted::Repeated(registration)),
            Ordering::Greater => Ok(Admitted::New(registration)),
        }
    }

    /// The first site around `key` whose key signed the message.
    fn find_site(
        &self,
        arrival: &mut Arrival,
        key: &Key,
        sites: &Sites,
    ) -> Result<(SiteId, Signing), Rejection> {
        let candidates = sites.covering(key);
        let Some(&nearest) = candidates.first() else {
            let reason = Reason::NoSite(sites.other_instance(key));
            return Err(Rejection { site: None, reason });
        };
        let reject = |error| Rejection::at(nearest, Reason::Auth(error));
        let auth = arrival.register.auth;
        let (key_id, form) = (auth.key_id, auth.form().map_err(reject)?);
        let keys = candidates.iter().flat_map(|&id| {
            let keys = sites.get(id).map_or(&[][..], |site| &site.keys);
            keys.iter().map(move |&key| (id, key))
        });
        // Where many sites share a prefix, the key that the sender used last saves trying them all.
        let xtr_id = arrival.xtr_id().filter(|_| candidates.len() > 1);
        let usual = xtr_id.and_then(|xtr_id| self.nonces.signing(xtr_id));
        let usual = usual.and_then(|usual| keys.clone().find(|(_, key)| *key == usual.key));
        let (site, key) = (usual.into_iter().chain(keys))
            .find(|&(_, key)| arrival.is_signed_with(key, sites))
            .ok_or(reject(AuthError::Mismatch))?;
        Ok((site, Signing { key, key_id, form }))
    }

    /// Keeps the nonce of a Map-Register that was accepted. It is stored along with `ticket`, the
    /// write of what the message changed.
    pub fn accepted(
        &mut self,
        arrival: &Arrival,
        ticket: Ticket,
        clock: &Clock,
        journal: &mut Journal,
    ) {
        let nonce = arrival.register.nonce;
        let (Some(xtr_id), Some(signing)) = (arrival.xtr_id(), arrival.signing) else {
            return;
        };
        if arrival.last_nonce >= Some(nonce) {
            return;
        }
        let sender = (xtr_id, signing.key);
        let last = LastRegister::new(nonce, clock.stamp_seconds(), signing);
        if self.nonces.note(sender, last) && clock.can_tell_age(replay::MEMORY_MS) {
            self.forget_old_nonces(LOOKS_PER_SENDER, clock, journal);
        }
        if journal.is_durable(ticket) {
            journal.write_soon(RowId::Nonce(sender), nonce);
        } else {
            journal.write_now(RowId::Nonce(sender), nonce);
        }
    }

    /// Looks for room after a router has been turned away for the lack of it.
    pub fn make_room(&mut self, clock: &Clock, journal: &mut Journal) {
        self.forget_old_nonces(LOOKS_WHEN_FULL, clock, journal);
    }

    fn forget_old_nonces(&mut self, looks: usize, clock: &Clock, journal: &mut Journal) {
        for _ in 0..looks {
            if let Some((sender, last)) = self.nonces.forget_one(clock.stamp_seconds()) {
                journal.write_soon(RowId::Nonce(sender), last.nonce);
            }
        }
    }
}
