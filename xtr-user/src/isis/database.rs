//! The level-2 link-state database and its ageing (ISO 10589 §7.3.16).

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use super::{Entry, Header, LspId, Pdu, pdu::LIFETIME, tlv::Description};

/// LSPs beyond this many are neither stored nor acknowledged.
pub const MAX_LSPS: usize = 16_384;
/// How long a purge is remembered, so that it reaches everyone.
pub const ZERO_AGE: Duration = Duration::from_secs(60);

pub struct Lsp {
    /// As it arrived, so that TLVs and sub-TLVs unknown to us are flooded intact.
    pub bytes: Vec<u8>,
    pub flags: u8,
    pub description: Description,
    pub stored: Instant,
    header: Entry,
}

impl Lsp {
    /// `None` for another kind of PDU.
    pub fn new(pdu: &Pdu, geo_tlv: u8, now: Instant) -> Option<Self> {
        let Header::Lsp { entry, flags } = pdu.header else {
            return None;
        };
        Some(Self {
            bytes: pdu.bytes.to_vec(),
            flags,
            description: pdu.description(geo_tlv),
            stored: now,
            header: entry,
        })
    }

    pub fn is_purge(&self) -> bool {
        self.header.is_purge()
    }

    /// When it is to be purged or, if it has been, forgotten.
    fn expires(&self) -> Instant {
        match self.header.lifetime {
            0 => self.stored + ZERO_AGE,
            seconds => self.stored + Duration::from_secs(seconds.into()),
        }
    }

    /// The lifetime loses at least a second at each hop (§7.3.16.3), but only a purge has none.
    pub fn entry(&self, now: Instant) -> Entry {
        let age = now.saturating_duration_since(self.stored).as_secs() + 1;
        let left = u64::from(self.header.lifetime).saturating_sub(age) as u16;
        Entry {
            lifetime: left.max(u16::from(!self.is_purge())),
            ..self.header
        }
    }

    pub fn to_send(&self, now: Instant) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        bytes[LIFETIME].copy_from_slice(&self.entry(now).lifetime.to_be_bytes());
        bytes
    }
}

#[derive(Default)]
pub struct Database {
    lsps: BTreeMap<LspId, Lsp>,
    expiry: BTreeSet<(Instant, LspId)>,
    /// Whether what some LSP says of its system has changed since this was last cleared.
    pub changed: bool,
}

impl Database {
    pub fn get(&self, id: LspId) -> Option<&Lsp> {
        self.lsps.get(&id)
    }

    pub fn len(&self) -> usize {
        self.lsps.len()
    }

    pub fn all(&self) -> impl Iterator<Item = (LspId, &Lsp)> {
        self.range(LspId::FIRST..=LspId::LAST)
    }

    pub fn range(&self, ids: RangeInclusive<LspId>) -> impl Iterator<Item = (LspId, &Lsp)> {
        (self.lsps.range(ids.start()..))
            .take_while(move |(id, _)| *id <= ids.end())
            .map(|(id, lsp)| (*id, lsp))
    }

    pub fn insert(&mut self, lsp: Lsp) {
        let (id, expires) = (lsp.header.id, lsp.expires());
        let same = self.get(id).is_some_and(|old| {
            old.description == lsp.description && old.is_purge() == lsp.is_purge()
        });
        self.changed |= !same;
        if let Some(old) = self.lsps.insert(id, lsp) {
            self.expiry.remove(&(old.expires(), id));
        }
        self.expiry.insert((expires, id));
    }

    pub fn remove(&mut self, id: LspId) -> Option<Lsp> {
        let lsp = self.lsps.remove(&id)?;
        self.expiry.remove(&(lsp.expires(), id));
        self.changed |= !lsp.is_purge();
        Some(lsp)
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.expiry.first().map(|(at, _)| *at)
    }

    pub fn pop_expired(&mut self, now: Instant) -> Option<Lsp> {
        let &(_, id) = self.expiry.first().filter(|(at, _)| *at <= now)?;
        self.remove(id)
    }
}
