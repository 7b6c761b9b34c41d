//! The control messages of RFC 9301.

use std::net::IpAddr;

use smallvec::{SmallVec, smallvec};

use super::{
    Address, Ecm, Eid, Record,
    auth::{self, Authentication, Key},
    bytes::{
        DecodeError, Decoded, EncodeError, Encoded, MAX_COUNT, MAX_ITR_RLOCS, MAX_MESSAGE, Reader,
        count, flag, written,
    },
    sec::ReplyAuth,
};

/// The top four bits of a message.
pub mod kind {
    pub(crate) const MAP_REQUEST: u8 = 1;
    pub(crate) const MAP_REPLY: u8 = 2;
    pub(crate) const MAP_REGISTER: u8 = 3;
    pub(crate) const MAP_NOTIFY: u8 = 4;
    pub(crate) const MAP_NOTIFY_ACK: u8 = 5;
    pub(crate) const ECM: u8 = 8;
    pub(crate) const EXTENSION: u8 = 15;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    MapRequest(MapRequest),
    MapReply(MapReply),
    MapRegister(MapRegister),
    MapNotify(MapNotify),
    MapNotifyAck(MapNotify),
    Ecm(Ecm),
    /// RFC 9304 §3. The sub-type has 12 bits, and the body starts at the third byte.
    Extension {
        sub_type: u16,
        body: Vec<u8>,
    },
}

/// Who sent a message, whatever its address (RFC 9301 §5.6).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ids {
    pub xtr_id: u128,
    pub site_id: u64,
}

/// RFC 9301 §5.2.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapRequest {
    /// The site must answer, not a proxy.
    pub authoritative: bool,
    pub probe: bool,
    pub smr: bool,
    pub pitr: bool,
    pub smr_invoked: bool,
    pub local_xtr: bool,
    pub dont_reply: bool,
    pub nonce: u64,
    pub source_eid: Address,
    /// One at least. A lone AFI 0 unsubscribes (RFC 9437 §5).
    pub itr_rlocs: SmallVec<[Address; 2]>,
    pub queries: SmallVec<[Query; 1]>,
    /// The requester's own mapping.
    pub record: Option<Box<Record>>,
    pub ids: Option<Ids>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub eid: Eid,
    /// The N bit (RFC 9437 §4).
    pub subscribe: bool,
}

/// RFC 9301 §5.4.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapReply {
    pub probe: bool,
    pub echo_nonce: bool,
    pub nonce: u64,
    pub records: Vec<Record>,
    /// Set by [`super::sec::Grant::sign`].
    pub security: Option<Box<ReplyAuth>>,
}

/// RFC 9301 §5.6.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapRegister {
    pub proxy_reply: bool,
    pub lisp_sec: bool,
    pub eid_notify: bool,
    /// The records' TTLs, not the server's timer, end the registration.
    pub use_ttl: bool,
    pub merge: bool,
    pub want_notify: bool,
    pub nonce: u64,
    pub auth: Authentication,
    pub records: Vec<Record>,
    pub ids: Option<Ids>,
}

/// A Map-Notify or its acknowledgement (RFC 9301 §5.7).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapNotify {
    pub nonce: u64,
    pub auth: Authentication,
    pub records: Vec<Record>,
    /// RFC 9301 defines none here, but deployed servers copy them from the register.
    pub ids: Option<Ids>,
}

/// Masks in the first word.
mod bit {
    pub const REQUEST_AUTHORITATIVE: u32 = 0x0800_0000;
    pub const REQUEST_RECORD: u32 = 0x0400_0000;
    pub const REQUEST_PROBE: u32 = 0x0200_0000;
    pub const REQUEST_SMR: u32 = 0x0100_0000;
    pub const REQUEST_PITR: u32 = 0x0080_0000;
    pub const REQUEST_SMR_INVOKED: u32 = 0x0040_0000;
    pub const REQUEST_IDS: u32 = 0x0010_0000;
    pub const REQUEST_LOCAL_XTR: u32 = 0x4000;
    pub const REQUEST_DONT_REPLY: u32 = 0x2000;
    pub const REPLY_PROBE: u32 = 0x0800_0000;
    pub const REPLY_ECHO_NONCE: u32 = 0x0400_0000;
    pub const REPLY_SECURITY: u32 = 0x0200_0000;
    pub const REGISTER_PROXY_REPLY: u32 = 0x0800_0000;
    pub const REGISTER_LISP_SEC: u32 = 0x0400_0000;
    pub const REGISTER_IDS: u32 = 0x0200_0000;
    pub const REGISTER_EID_NOTIFY: u32 = 0x1000;
    pub const REGISTER_USE_TTL: u32 = 0x800;
    pub const REGISTER_MERGE: u32 = 0x400;
    pub const REGISTER_WANT_NOTIFY: u32 = 0x100;
    pub const NOTIFY_IDS: u32 = 0x0800_0000;
}

/// The twelve bytes with which types 1 to 5 begin.
#[derive(Clone, Copy)]
struct Head {
    word: u32,
    nonce: u64,
}

impl Head {
    fn read(r: &mut Reader) -> Decoded<Self> {
        Ok(Self {
            word: r.u32("header")?,
            nonce: r.u64("nonce")?,
        })
    }

    fn write(kind: u8, flags: u32, records: usize, nonce: u64, out: &mut Vec<u8>) -> Encoded {
        let records = count(records, MAX_COUNT, "records")?;
        out.extend((u32::from(kind) << 28 | flags | u32::from(records)).to_be_bytes());
        out.extend(nonce.to_be_bytes());
        Ok(())
    }

    fn has(self, mask: u32) -> bool {
        self.word & mask != 0
    }

    fn count(self) -> u8 {
        self.word as u8
    }
}

impl Ids {
    pub(super) const LEN: usize = 24;

    fn read(r: &mut Reader) -> Decoded<Self> {
        let xtr_id = u128::from_be_bytes(r.array("xTR-ID")?);
        // lispers.net leaves the site-ID out of subscriptions.
        let site_id = if r.0.is_empty() { 0 } else { r.u64("site-ID")? };
        Ok(Self { xtr_id, site_id })
    }
}

fn write_tail<'a>(
    records: impl IntoIterator<Item = &'a Record>,
    ids: Option<Ids>,
    out: &mut Vec<u8>,
) -> Encoded {
    records
        .into_iter()
        .try_for_each(|record| record.encode_into(out))?;
    if let Some(ids) = ids {
        out.extend(ids.xtr_id.to_be_bytes());
        out.extend(ids.site_id.to_be_bytes());
    }
    Ok(())
}

impl Message {
    /// Reads one UDP payload. Bytes after the message are ignored.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        if bytes.len() > MAX_MESSAGE {
            return Err(DecodeError::TooLong(bytes.len()));
        }
        let r = &mut Reader(bytes);
        Ok(
            match bytes.first().ok_or(DecodeError::Truncated("header"))? >> 4 {
                kind::MAP_REQUEST => Self::MapRequest(MapRequest::read(r)?),
                kind::MAP_REPLY => Self::MapReply(MapReply::read(r)?),
                kind::MAP_REGISTER => Self::MapRegister(MapRegister::read(r)?),
                kind::MAP_NOTIFY => Self::MapNotify(MapNotify::read(r)?),
                kind::MAP_NOTIFY_ACK => Self::MapNotifyAck(MapNotify::read(r)?),
                kind::ECM => Self::Ecm(Ecm::read(r)?),
                kind::EXTENSION => Self::Extension {
                    sub_type: r.u16("header")? & 0xfff,
                    body: r.0.to_vec(),
                },
                other => return Err(DecodeError::UnknownType(other)),
            },
        )
    }

    /// The MAC of a register or notify is left as zeros: see [`Self::encode_signed`].
    pub fn encode(&self) -> Result<Vec<u8>, EncodeError> {
        written(|out| self.encode_into(out))
    }

    /// Appends to `out`, which holds part of a message after an error.
    pub(crate) fn encode_into(&self, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let start = out.len();
        match self {
            Self::MapRequest(request) => request.write(out)?,
            Self::MapReply(reply) => reply.write(out)?,
            Self::MapRegister(register) => register.write(out)?,
            Self::MapNotify(notify) => notify.write(kind::MAP_NOTIFY, out)?,
            Self::MapNotifyAck(ack) => ack.write(kind::MAP_NOTIFY_ACK, out)?,
            Self::Ecm(ecm) => ecm.write(out)?,
            Self::Extension { sub_type, body } => {
                out.extend((u16::from(kind::EXTENSION) << 12 | sub_type & 0xfff).to_be_bytes());
                out.extend(body);
            }
        }
        match out.len() - start {
            ..=MAX_MESSAGE => Ok(()),
            len => Err(EncodeError::TooLong(len)),
        }
    }

    /// A register, notify or acknowledgement, signed in the form that its `auth` names.
    pub fn encode_signed(&self, key: &Key) -> Result<Vec<u8>, EncodeError> {
        let mut bytes = self.encode()?;
        auth::sign(&mut bytes, key)
            .map_err(|_| EncodeError::Invalid("the message names no form of authentication"))?;
        Ok(bytes)
    }

    /// As RFC 9301 spells it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::MapRequest(_) => "Map-Request",
            Self::MapReply(_) => "Map-Reply",
            Self::MapRegister(_) => "Map-Register",
            Self::MapNotify(_) => "Map-Notify",
            Self::MapNotifyAck(_) => "Map-Notify-Ack",
            Self::Ecm(_) => "ECM",
            Self::Extension { .. } => "Extension",
        }
    }
}

impl MapRequest {
    /// One plain question. Only the first [`MAX_ITR_RLOCS`] addresses are kept.
    pub fn new(nonce: u64, eid: Eid, itr_rlocs: &[IpAddr]) -> Self {
        Self {
            nonce,
            itr_rlocs: itr_rlocs
                .iter()
                .take(MAX_ITR_RLOCS)
                .map(|&ip| ip.into())
                .collect(),
            queries: smallvec![Query {
                eid,
                subscribe: false
            }],
            ..Self::default()
        }
    }

    /// Whether it ends subscriptions: its one ITR-RLOC has AFI 0 (RFC 9437 §5).
    pub(crate) fn is_unsubscription(&self) -> bool {
        self.itr_rlocs[..] == [Address::None] && self.queries.iter().all(|query| query.subscribe)
    }

    /// Where to answer a request that came from `sender`: that address if it is an ITR-RLOC, or
    /// else the first of its family, or else the first.
    pub(crate) fn reply_address(&self, sender: IpAddr) -> Option<IpAddr> {
        let rlocs = self.itr_rlocs.iter().filter_map(Address::ip);
        rlocs.min_by_key(|&ip| (ip != sender, ip.is_ipv4() != sender.is_ipv4()))
    }

    fn read(r: &mut Reader) -> Decoded<Self> {
        let head = Head::read(r)?;
        let mut request = Self {
            authoritative: head.has(bit::REQUEST_AUTHORITATIVE),
            probe: head.has(bit::REQUEST_PROBE),
            smr: head.has(bit::REQUEST_SMR),
            pitr: head.has(bit::REQUEST_PITR),
            smr_invoked: head.has(bit::REQUEST_SMR_INVOKED),
            local_xtr: head.has(bit::REQUEST_LOCAL_XTR),
            dont_reply: head.has(bit::REQUEST_DONT_REPLY),
            nonce: head.nonce,
            source_eid: Address::read(r)?,
            ..Self::default()
        };
        for _ in 0..=head.word >> 8 & 0x1f {
            request.itr_rlocs.push(Address::read(r)?);
        }
        for _ in 0..head.count() {
            let [flags, mask_len] = r.array("EID")?;
            request.queries.push(Query {
                subscribe: flags & 0x80 != 0,
                eid: Eid::read(r, mask_len)?,
            });
        }
        if head.has(bit::REQUEST_RECORD) {
            request.record = Some(Box::new(Record::read(r)?));
        }
        if head.has(bit::REQUEST_IDS) {
            request.ids = Some(Ids::read(r)?);
        }
        Ok(request)
    }

    fn write(&self, out: &mut Vec<u8>) -> Encoded {
        let more_rlocs = count(self.itr_rlocs.len(), MAX_ITR_RLOCS, "ITR-RLOCs")?
            .checked_sub(1)
            .ok_or(EncodeError::Invalid("a Map-Request needs an ITR-RLOC"))?;
        let flags = flag(self.authoritative, bit::REQUEST_AUTHORITATIVE)
            | flag(self.record.is_some(), bit::REQUEST_RECORD)
            | flag(self.probe, bit::REQUEST_PROBE)
            | flag(self.smr, bit::REQUEST_SMR)
            | flag(self.pitr, bit::REQUEST_PITR)
            | flag(self.smr_invoked, bit::REQUEST_SMR_INVOKED)
            | flag(self.ids.is_some(), bit::REQUEST_IDS)
            | flag(self.local_xtr, bit::REQUEST_LOCAL_XTR)
            | flag(self.dont_reply, bit::REQUEST_DONT_REPLY)
            | u32::from(more_rlocs) << 8;
        Head::write(
            kind::MAP_REQUEST,
            flags,
            self.queries.len(),
            self.nonce,
            out,
        )?;
        self.source_eid.write(out)?;
        self.itr_rlocs.iter().try_for_each(|rloc| rloc.write(out))?;
        for query in &self.queries {
            out.extend([flag(query.subscribe, 0x80), query.eid.mask_len]);
            query.eid.address.write(out)?;
        }
        write_tail(self.record.as_deref(), self.ids, out)
    }
}

impl MapReply {
    pub fn new(nonce: u64, records: Vec<Record>) -> Self {
        Self {
            nonce,
            records,
            ..Self::default()
        }
    }

    fn read(r: &mut Reader) -> Decoded<Self> {
        let head = Head::read(r)?;
        Ok(Self {
            probe: head.has(bit::REPLY_PROBE),
            echo_nonce: head.has(bit::REPLY_ECHO_NONCE),
            nonce: head.nonce,
            records: r.repeat(head.count(), Record::read)?,
            security: head
                .has(bit::REPLY_SECURITY)
                .then(|| ReplyAuth::read(r).map(Box::new))
                .transpose()?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) -> Encoded {
        let flags = flag(self.probe, bit::REPLY_PROBE)
            | flag(self.echo_nonce, bit::REPLY_ECHO_NONCE)
            | flag(self.security.is_some(), bit::REPLY_SECURITY);
        Head::write(kind::MAP_REPLY, flags, self.records.len(), self.nonce, out)?;
        write_tail(&self.records, None, out)?;
        self.security
            .as_ref()
            .map_or(Ok(()), |auth| auth.write(out))
    }
}

impl MapRegister {
    /// Whether these bytes are a register that says it ends with IDs.
    pub(super) fn has_ids(bytes: &[u8]) -> bool {
        Head::read(&mut Reader(bytes)).is_ok_and(|head| {
            head.word >> 28 == u32::from(kind::MAP_REGISTER) && head.has(bit::REGISTER_IDS)
        })
    }

    fn read(r: &mut Reader) -> Decoded<Self> {
        let head = Head::read(r)?;
        Ok(Self {
            proxy_reply: head.has(bit::REGISTER_PROXY_REPLY),
            lisp_sec: head.has(bit::REGISTER_LISP_SEC),
            eid_notify: head.has(bit::REGISTER_EID_NOTIFY),
            use_ttl: head.has(bit::REGISTER_USE_TTL),
            merge: head.has(bit::REGISTER_MERGE),
            want_notify: head.has(bit::REGISTER_WANT_NOTIFY),
            nonce: head.nonce,
            auth: Authentication::read(r)?,
            records: r.repeat(head.count(), Record::read)?,
            ids: head
                .has(bit::REGISTER_IDS)
                .then(|| Ids::read(r))
                .transpose()?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) -> Encoded {
        let flags = flag(self.proxy_reply, bit::REGISTER_PROXY_REPLY)
            | flag(self.lisp_sec, bit::REGISTER_LISP_SEC)
            | flag(self.ids.is_some(), bit::REGISTER_IDS)
            | flag(self.eid_notify, bit::REGISTER_EID_NOTIFY)
            | flag(self.use_ttl, bit::REGISTER_USE_TTL)
            | flag(self.merge, bit::REGISTER_MERGE)
            | flag(self.want_notify, bit::REGISTER_WANT_NOTIFY);
        Head::write(
            kind::MAP_REGISTER,
            flags,
            self.records.len(),
            self.nonce,
            out,
        )?;
        self.auth.write(out);
        write_tail(&self.records, self.ids, out)
    }
}

impl MapNotify {
    /// The signed Map-Notify-Ack for this notify.
    pub(crate) fn ack(&self, key: &Key) -> Result<Vec<u8>, EncodeError> {
        Message::MapNotifyAck(self.clone()).encode_signed(key)
    }

    fn read(r: &mut Reader) -> Decoded<Self> {
        let head = Head::read(r)?;
        let auth = Authentication::read(r)?;
        let records = r.repeat(head.count(), Record::read)?;
        // Peers send the IDs without the flag, and the flag without the IDs.
        let has_ids = r.0.len() == Ids::LEN || (head.has(bit::NOTIFY_IDS) && r.0.len() > Ids::LEN);
        let ids = has_ids.then(|| Ids::read(r)).transpose()?;
        Ok(Self {
            nonce: head.nonce,
            auth,
            records,
            ids,
        })
    }

    fn write(&self, kind: u8, out: &mut Vec<u8>) -> Encoded {
        let flags = flag(self.ids.is_some(), bit::NOTIFY_IDS);
        Head::write(kind, flags, self.records.len(), self.nonce, out)?;
        self.auth.write(out);
        write_tail(&self.records, self.ids, out)
    }
}
