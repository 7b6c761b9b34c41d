//! The state as rows of bytes, in format 1. A change here needs a new format number in `store`.
//!
//! | Key | Stamp | Value |
//! |---|---|---|
//! | `r`, EID, place | time registered | flags, xTR-ID, source, signing, site, record |
//! | `n`, xTR-ID, key fingerprint | last nonce | time seen, signing |
//! | `s`, scope, xTR-ID, EID asked | time changed | nonce, times, signing, addresses, one-time key, EIDs |
//!
//! Numbers are big-endian. EIDs, addresses and records are as on the wire, after a 16-bit length.

use std::net::IpAddr;

use anyhow::{Context, Result, bail};

use super::{
    Counter, MapServer,
    journal::{RowId, Ticket},
    key::Key,
    mapping::{Flags, Part, Place, Signing},
    millis,
    replay::LastRegister,
    sites::Fingerprint,
    subscribe::{MAX_EXCLUDED, MAX_RLOCS, Subscription, SubscriptionId},
};
use crate::wire::{Address, Eid, Record, auth::Authentication, sec::Otk};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub key: Vec<u8>,
    /// Of two versions of a row, the one with the higher stamp counts.
    pub stamp: u64,
    /// `None` deletes the row.
    pub value: Option<Vec<u8>>,
}

struct Writer(Vec<u8>);

impl Writer {
    fn new() -> Self {
        Self(Vec::with_capacity(128))
    }

    fn put<const N: usize>(mut self, bytes: [u8; N]) -> Self {
        self.0.extend(bytes);
        self
    }

    /// Whatever came in a datagram fits in 16 bits.
    fn field(self, bytes: &[u8]) -> Self {
        let mut this = self.put((bytes.len() as u16).to_be_bytes());
        this.0.extend(bytes);
        this
    }

    fn key(self, key: &Key) -> Self {
        self.field(&key.eid().encode().unwrap_or_default())
    }

    fn ip(self, ip: IpAddr) -> Self {
        self.field(&Address::from(ip).encode().unwrap_or_default())
    }

    fn id(self, id: Option<[u8; 16]>) -> Self {
        self.field(id.as_ref().map_or(&[], |id| &id[..]))
    }

    fn signing(self, signing: Signing) -> Self {
        let auth = signing.authentication();
        (self.put(signing.key.0.to_be_bytes())).put([
            auth.key_id,
            auth.algorithm,
            auth.length as u8,
        ])
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn get<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk().context("a row is cut short")?;
        self.0 = rest;
        Ok(*bytes)
    }

    fn number(&mut self) -> Result<u64> {
        self.get().map(u64::from_be_bytes)
    }

    fn field(&mut self) -> Result<&'a [u8]> {
        let len = usize::from(u16::from_be_bytes(self.get()?));
        self.0.split_off(..len).context("a row is cut short")
    }

    fn key(&mut self) -> Result<Key> {
        Ok(Key::from(&Eid::decode(self.field()?)?))
    }

    fn ip(&mut self) -> Result<IpAddr> {
        (Address::decode(self.field()?)?.ip()).context("a row lacks an address")
    }

    fn id(&mut self) -> Result<Option<[u8; 16]>> {
        Ok(self.field()?.try_into().ok())
    }

    fn signing(&mut self) -> Result<Signing> {
        let key = Fingerprint(self.number()?);
        let [key_id, algorithm, length] = self.get()?;
        let auth = Authentication {
            key_id,
            algorithm,
            length: length.into(),
        };
        let form = auth.form()?;
        Ok(Signing { key, key_id, form })
    }

    fn list<T>(&mut self, limit: usize, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let [count] = self.get()?;
        let mut items: Vec<_> = (0..count).map(|_| item(self)).collect::<Result<_>>()?;
        items.truncate(limit);
        Ok(items)
    }
}

impl RowId {
    fn encode(&self) -> Vec<u8> {
        let out = Writer::new();
        match self {
            Self::Part(key, place) => {
                let out = out.put(*b"r").key(key);
                match place {
                    Place::Whole => out.put([0]),
                    Place::Xtr(id) => out.put([1]).put(*id),
                    Place::Source(ip) => out.put([2]).ip(*ip),
                }
            }
            Self::Nonce((id, key)) => out.put(*b"n").put(*id).put(key.0.to_be_bytes()),
            Self::Subscription(id) => out.put(*b"s").key(&id.scope).put(id.xtr_id).key(&id.asked),
        }
        .0
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let r = &mut Reader(bytes);
        Ok(match &r.get()? {
            b"r" => Self::Part(
                r.key()?,
                match r.get()? {
                    [0] => Place::Whole,
                    [1] => Place::Xtr(r.get()?),
                    _ => Place::Source(r.ip()?),
                },
            ),
            b"n" => Self::Nonce((r.get()?, Fingerprint(r.number()?))),
            b"s" => Self::Subscription(SubscriptionId {
                scope: r.key()?,
                xtr_id: r.get()?,
                asked: r.key()?,
            }),
            _ => bail!("a row is of an unknown kind"),
        })
    }
}

impl MapServer {
    /// The rows that the store is to write next, if it is free and there are any.
    pub fn take_rows(&mut self) -> Vec<Row> {
        let batch = self.journal.take(self.now).into_iter();
        let rows = batch.map(|(id, stamp)| {
            let held = self.encode(&id, stamp);
            Row {
                key: id.encode(),
                stamp: held.as_ref().map_or(stamp, |(stamp, _)| *stamp),
                value: held.map(|(_, value)| value.0),
            }
        });
        rows.collect()
    }

    /// The store has made the last rows durable.
    pub fn rows_written(&mut self) {
        self.counters.add(Counter::store_writes);
        let released = self.journal.written(&mut self.outbox);
        (self.counters).add_many(Counter::registers_acknowledged, released);
    }

    fn encode(&self, id: &RowId, stamp: u64) -> Option<(u64, Writer)> {
        let out = Writer::new();
        match id {
            RowId::Part(key, place) => {
                let part = self.table.part(key, *place)?;
                let flags = part.flags;
                let flags = [
                    flags.proxy_reply,
                    flags.lisp_sec,
                    flags.use_ttl,
                    part.wants_notify,
                ];
                let out = (out.put(flags.map(u8::from)).id(part.xtr_id))
                    .ip(part.source)
                    .put(part.port.to_be_bytes())
                    .signing(part.signing)
                    .field(self.sites.name(part.site).as_bytes())
                    .field(&part.content.record(key).encode().ok()?);
                Some((part.stamp, out))
            }
            RowId::Nonce(sender) => {
                let last = self.nonces.get(sender)?;
                let out = out.put(last.seen.to_be_bytes()).signing(Signing {
                    key: sender.1,
                    key_id: last.key_id,
                    form: last.form,
                });
                Some((last.nonce, out))
            }
            RowId::Subscription(id) => {
                let held = self.subscriptions.get(id)?;
                let until = self.stamp() + held.expires.saturating_sub(self.now) * 1000;
                let out = (out.put(held.request_nonce.to_be_bytes()))
                    .put(held.since.to_be_bytes())
                    .put(until.to_be_bytes())
                    .signing(held.signing)
                    .ip(held.via)
                    .put(held.port.to_be_bytes())
                    .put([held.rlocs.len() as u8]);
                let out = (held.rlocs.iter().fold(out, |out, &ip| out.ip(ip)))
                    .id(held.otk.map(|otk| otk.0))
                    .put([held.excluded.len() as u8]);
                Some((stamp, held.excluded.iter().fold(out, Writer::key)))
            }
        }
    }

    /// Takes in a row from the store: at the start, or when another server has written it.
    pub fn adopt(&mut self, row: &Row) -> Result<()> {
        let id = RowId::decode(&row.key)?;
        // Our own change is on its way; the store keeps the later of the two and tells us.
        let ahead = self.journal.is_ahead(&id);
        match (id, row.value.as_deref().map(Reader)) {
            (_, None) if ahead => {}
            (RowId::Part(key, place), None) => {
                self.change(&key, false, |table| table.set(&key, place, None));
            }
            (RowId::Nonce(sender), None) => drop(self.nonces.remove(&sender)),
            (RowId::Subscription(id), None) => drop(self.subscriptions.remove(&id)),
            (RowId::Part(key, place), Some(mut r)) => {
                let held = self.table.part(&key, place);
                if held.map_or(!ahead, |held| held.stamp < row.stamp) {
                    self.adopt_part(key, place, row.stamp, &mut r)?;
                }
            }
            (RowId::Nonce(sender), Some(mut r)) => {
                let (seen, signing) = (u32::from_be_bytes(r.get()?), r.signing()?);
                let last = LastRegister {
                    nonce: row.stamp,
                    seen,
                    key_id: signing.key_id,
                    form: signing.form,
                    retired: false,
                };
                if (self.nonces.get(&sender)).is_none_or(|held| held.nonce < last.nonce) {
                    self.nonces.note(sender, last);
                }
            }
            (RowId::Subscription(id), Some(mut r)) => {
                let mut new = self.read_subscription(&id, &mut r)?;
                match self.subscriptions.get(&id) {
                    Some(held) if held.since > new.since => return Ok(()),
                    Some(held) if held.since == new.since => {
                        (new.nonce, new.adopted) = (held.nonce, held.adopted);
                    }
                    _ => {}
                }
                self.subscriptions.insert(id, new);
            }
        }
        Ok(())
    }

    fn adopt_part(&mut self, key: Key, place: Place, stamp: u64, r: &mut Reader) -> Result<()> {
        let [proxy_reply, lisp_sec, use_ttl, wants_notify] = r.get()?.map(|flag| flag != 0);
        let (xtr_id, source, port) = (r.id()?, r.ip()?, u16::from_be_bytes(r.get()?));
        let signing = r.signing()?;
        let site = self.sites.named(str::from_utf8(r.field()?)?);
        let record = Record::decode(r.field()?)?;
        let Some(site) = site.filter(|site| self.sites.covering(&key).contains(site)) else {
            self.counters.add(Counter::registrations_revoked);
            // Other servers may have the site.
            if !self.journal.is_shared() {
                self.journal.soon(RowId::Part(key, place), stamp);
            }
            return Ok(());
        };
        let mut part = Part {
            content: (&record).into(),
            flags: Flags {
                merge: place != Place::Whole,
                proxy_reply,
                lisp_sec,
                use_ttl,
            },
            wants_notify,
            xtr_id,
            source,
            port,
            site,
            signing,
            stamp,
            expires: 0,
            ticket: Ticket::default(),
            adopted: true,
        };
        if part.place() != place {
            bail!("a row is filed under another registrant");
        }
        // Only the refreshes of a registration that outlasts the usual lifetime are all stored.
        // Any router gets that usual time to send its next.
        let lifetime = self.lifetime(&part);
        let left = lifetime.saturating_sub(self.stamp().saturating_sub(stamp) / 1000);
        let usual = millis(self.settings.registration_lifetime);
        part.expires = self.now + left.max(lifetime.min(usual));
        self.change(&key, false, |table| table.set(&key, place, Some(part)));
        Ok(())
    }

    fn read_subscription(&self, id: &SubscriptionId, r: &mut Reader) -> Result<Subscription> {
        let (nonce, since) = (r.number()?, r.number()?);
        let expires = self.now + r.number()?.saturating_sub(self.stamp()) / 1000;
        Ok(Subscription {
            signing: r.signing()?,
            via: r.ip()?,
            port: u16::from_be_bytes(r.get()?),
            rlocs: r.list(MAX_RLOCS, Reader::ip)?,
            otk: r.id()?.map(Otk),
            asked: id.asked.clone(),
            excluded: r.list(MAX_EXCLUDED, Reader::key)?,
            request_nonce: nonce,
            nonce,
            since,
            expires,
            stored_expiry: expires,
            acknowledged: true,
            adopted: true,
        })
    }
}
