//! The state as rows of bytes, in format 1. A change that an earlier xtr would misread needs a new
//! format number in `store`. Bytes after a value are ignored, so a value may grow at its end.
//!
//! Widths are in bytes, and numbers are big-endian. `~` marks a field that follows its length, which
//! takes two bytes. EIDs, addresses and records are as on the wire.
//!
//! ```text
//! A registration. Its stamp is when it was last registered.
//!          +-----+------+---+        place 0: without the merge bit
//!   key    | 'r' | ~EID | 1 | ...    place 1: merged, then the xTR-ID (16)
//!          +-----+------+---+        place 2: merged, then the ~source address
//!          +---------+---------+---------+--------+------------+------------+---------+
//!   value  | P S T M | ~xTR-ID | ~source | port 2 | signing 11 | ~site name | ~record |
//!          +---------+---------+---------+--------+------------+------------+---------+
//!          P, S, T and M are the bits of the Map-Register, a byte each. The xTR-ID may be empty.
//!          If other routers of the site stand by, a count (1) follows, and then for each
//!          +----------------+------------------+
//!          | seconds left 4 | ~a value as above |
//!          +----------------+------------------+
//!
//! A sender's last nonce, which is the row's stamp.
//!          +-----+-----------+---------------+         +--------------------+------------+
//!   key    | 'n' | xTR-ID 16 | fingerprint 8 |  value  | stamp in seconds 4 | signing 11 |
//!          +-----+-----------+---------------+         +--------------------+------------+
//!
//! A subscription. Its stamp is when it last changed.
//!          +-----+------------+-----------+------------+
//!   key    | 's' | ~scope EID | xTR-ID 16 | ~asked EID |
//!          +-----+------------+-----------+------------+
//!          +---------+---------+---------+------------+-----------------+--------+
//!   value  | nonce 8 | since 8 | until 8 | signing 11 | ~server address | port 2 |
//!          +---------+---------+---------+---+--------+-----+---------+-+--------+-----+
//!          | count 1 | ~ITR-RLOC of each ... | ~one-time key | count 1 | ~excluded EID ... |
//!          +---------+-----------------------+---------------+---------+-------------------+
//!
//!            +-----------------------+----------+-------------+--------------+
//!   signing  | fingerprint of key 8  | key ID 1 | algorithm 1 | MAC length 1 |
//!            +-----------------------+----------+-------------+--------------+
//! ```

use std::net::IpAddr;

use anyhow::{Context as _, Result, bail, ensure};

use super::{
    clock::{Clock, Stamp},
    context::Context,
    database::Database,
    ids::{Place, Registrant, RowId, Sender, SubscriptionId},
    journal::Ticket,
    key::Key,
    registration::{Flags, Registration},
    replay::LastRegister,
    sites::{Fingerprint, Signing},
    standby::MAX_STANDBYS,
    subscription::{LONGEST, MAX_EXCLUDED, MAX_RLOCS, Subscription, Subscriptions},
};
use crate::wire::{Address, Eid, Record, auth::Authentication, sec::Otk};

/// The first byte of a key.
const REGISTRATION: u8 = b'r';
const NONCE: u8 = b'n';
const SUBSCRIPTION: u8 = b's';
/// The place in a registration's key.
const WHOLE: u8 = 0;
const BY_XTR_ID: u8 = 1;
const BY_ADDRESS: u8 = 2;

/// What the store keeps for one registration, nonce or subscription.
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

    fn optional(self, bytes: Option<[u8; 16]>) -> Self {
        self.field(bytes.as_ref().map_or(&[], |bytes| &bytes[..]))
    }

    fn signing(self, signing: Signing) -> Self {
        let auth = signing.authentication();
        let form = [auth.key_id, auth.algorithm, auth.length as u8];
        self.put(signing.key.0.to_be_bytes()).put(form)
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

    fn optional(&mut self) -> Result<Option<[u8; 16]>> {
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

    /// Items after their count, of which the first `limit` are kept.
    fn list<T>(&mut self, limit: usize, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let [count] = self.get()?;
        let mut items: Vec<_> = (0..count).map(|_| item(self)).collect::<Result<_>>()?;
        items.truncate(limit);
        Ok(items)
    }
}

fn encode_id(id: &RowId) -> Writer {
    let out = Writer::new();
    match id {
        RowId::Registration(key, place) => {
            let out = out.put([REGISTRATION]).key(key);
            match *place {
                Place::Whole => out.put([WHOLE]),
                Place::Merged(Registrant::Xtr(id)) => out.put([BY_XTR_ID]).put(id),
                Place::Merged(Registrant::Address(ip)) => out.put([BY_ADDRESS]).ip(ip),
            }
        }
        RowId::Nonce((id, key)) => out.put([NONCE]).put(*id).put(key.0.to_be_bytes()),
        RowId::Subscription(id) => {
            let out = out.put([SUBSCRIPTION]).key(&id.scope);
            out.put(id.xtr_id).key(&id.asked)
        }
    }
}

/// Reads the key of a row.
pub fn decode_id(bytes: &[u8]) -> Result<RowId> {
    let r = &mut Reader(bytes);
    Ok(match r.get()? {
        [REGISTRATION] => RowId::Registration(
            r.key()?,
            match r.get()? {
                [WHOLE] => Place::Whole,
                [BY_XTR_ID] => Place::Merged(Registrant::Xtr(r.get()?)),
                _ => Place::Merged(Registrant::Address(r.ip()?)),
            },
        ),
        [NONCE] => RowId::Nonce((r.get()?, Fingerprint(r.number()?))),
        [SUBSCRIPTION] => RowId::Subscription(SubscriptionId {
            scope: r.key()?,
            xtr_id: r.get()?,
            asked: r.key()?,
        }),
        _ => bail!("a row is of an unknown kind"),
    })
}

/// The row for `id` as the state is now, which is a deletion if there is no such state. `stamp` is
/// that of its last change.
pub fn encode(id: &RowId, stamp: Stamp, context: Context, subscriptions: &Subscriptions) -> Row {
    let held = match id {
        RowId::Registration(key, place) => encode_place(key, *place, context),
        RowId::Nonce(sender) => encode_nonce(sender, context),
        RowId::Subscription(id) => {
            (subscriptions.get(id)).map(|held| (stamp, encode_subscription(held, context.clock)))
        }
    };
    Row {
        key: encode_id(id).0,
        stamp: held.as_ref().map_or(stamp, |(stamp, _)| *stamp),
        value: held.map(|(_, value)| value.0),
    }
}

fn encode_place(key: &Key, place: Place, context: Context) -> Option<(Stamp, Writer)> {
    let (database, now) = (context.database, context.clock.now());
    let registration = database.table.get(key, place)?;
    let mut out = encode_registration(key, registration, database)?;
    let standbys = database.table.standbys.of(key, now).filter_map(|standby| {
        let seconds_left = u32::try_from((standby.expires - now) / 1000).unwrap_or(u32::MAX);
        let value = encode_registration(key, standby, database)?.0;
        (value.len() <= u16::MAX.into()).then_some((seconds_left, value))
    });
    let standbys: Vec<_> = standbys.collect();
    if place == Place::Whole && !standbys.is_empty() {
        out = out.put([standbys.len() as u8]);
        for (seconds_left, value) in standbys {
            out = out.put(seconds_left.to_be_bytes()).field(&value);
        }
    }
    Some((registration.stamp, out))
}

fn encode_registration(key: &Key, it: &Registration, database: &Database) -> Option<Writer> {
    let flags = it.flags;
    let flags = [
        flags.proxy_reply,
        flags.lisp_sec,
        flags.use_ttl,
        it.wants_notify,
    ];
    let out = (Writer::new().put(flags.map(u8::from)))
        .optional(it.xtr_id)
        .ip(it.source)
        .put(it.port.to_be_bytes())
        .signing(it.signing)
        .field(database.sites.name(it.site).as_bytes())
        .field(&it.content.record(key).encode().ok()?);
    Some(out)
}

/// A registration from the store, and those that stand by for it.
pub struct StoredRegistration {
    pub registration: Registration,
    pub standbys: Vec<Registration>,
}

/// `None` if no site here may register it. It gets its whole lifetime from now, since its stamp may
/// be from another server's clock.
pub fn decode_registration(
    (key, place): (&Key, Place),
    stamp: Stamp,
    value: &[u8],
    context: Context,
) -> Result<Option<StoredRegistration>> {
    let (database, now) = (context.database, context.clock.now());
    let read = |r: &mut Reader| -> Result<Option<Registration>> {
        let [proxy_reply, lisp_sec, use_ttl, wants_notify] = r.get()?.map(|flag| flag != 0);
        let (xtr_id, source, port) = (r.optional()?, r.ip()?, u16::from_be_bytes(r.get()?));
        let signing = r.signing()?;
        let site = database.sites.named(str::from_utf8(r.field()?)?);
        let record = Record::decode(r.field()?)?;
        let registration = site.map(|site| Registration {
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
            expires: now,
            ticket: Ticket::default(),
            adopted: true,
        });
        Ok(registration.filter(|it| database.admits(key, it)))
    };
    let r = &mut Reader(value);
    let Some(mut registration) = read(r)? else {
        return Ok(None);
    };
    ensure!(
        registration.place() == place,
        "a row is filed under another registrant"
    );
    registration.expires += database.lifetime(&registration);
    let standby = |r: &mut Reader| {
        let expires = now + u64::from(u32::from_be_bytes(r.get()?)) * 1000;
        let standby = read(&mut Reader(r.field()?))?;
        Ok(standby.map(|standby| Registration { expires, ..standby }))
    };
    let standbys = match place == Place::Whole && !r.0.is_empty() {
        true => r.list(MAX_STANDBYS, standby)?,
        false => Vec::new(),
    };
    Ok(Some(StoredRegistration {
        registration,
        standbys: standbys.into_iter().flatten().collect(),
    }))
}

fn encode_nonce(sender: &Sender, context: Context) -> Option<(u64, Writer)> {
    let last = context.nonces.get(sender)?;
    let out = Writer::new().put(last.seen.to_be_bytes());
    Some((last.nonce, out.signing(last.signing(sender.1))))
}

pub fn decode_nonce(nonce: u64, value: &[u8]) -> Result<LastRegister> {
    let r = &mut Reader(value);
    let seen = u32::from_be_bytes(r.get()?);
    Ok(LastRegister::new(nonce, seen, r.signing()?))
}

fn encode_subscription(held: &Subscription, clock: &Clock) -> Writer {
    let until = clock.stamp() + held.expires.saturating_sub(clock.now()) * 1000;
    let out = (Writer::new().put(held.request_nonce.to_be_bytes()))
        .put(held.since.to_be_bytes())
        .put(until.to_be_bytes())
        .signing(held.signing)
        .ip(held.via)
        .put(held.port.to_be_bytes())
        .put([held.rlocs.len() as u8]);
    let out = (held.rlocs.iter().fold(out, |out, &ip| out.ip(ip)))
        .optional(held.otk.map(|otk| otk.0))
        .put([held.excluded.len() as u8]);
    held.excluded.iter().fold(out, Writer::key)
}

/// The subscription gets the time that it had left when it was written. Both `stamp` and its end are
/// by the writer's clock, so that holds whatever ours says.
pub fn decode_subscription(
    id: &SubscriptionId,
    stamp: Stamp,
    value: &[u8],
    clock: &Clock,
) -> Result<Subscription> {
    let r = &mut Reader(value);
    let (nonce, since, until) = (r.number()?, r.number()?, r.number()?);
    let expires = clock.now() + (until.saturating_sub(stamp) / 1000).min(LONGEST);
    Ok(Subscription {
        signing: r.signing()?,
        via: r.ip()?,
        port: u16::from_be_bytes(r.get()?),
        rlocs: r.list(MAX_RLOCS, Reader::ip)?,
        otk: r.optional()?.map(Otk),
        asked: id.asked.clone(),
        excluded: r.list(MAX_EXCLUDED, Reader::key)?,
        request_nonce: nonce,
        nonce,
        since,
        expires,
        stored_expiry: Some(expires),
        acknowledged: true,
        adopted: true,
    })
}
