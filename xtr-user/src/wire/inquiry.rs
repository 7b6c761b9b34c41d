//! How a router asks a Map-Server why it gets no answer, and how the server says so.
//!
//! RFC 9301 §5.6 has a server drop a bad Map-Register in silence, which leaves a router unable to
//! tell a wrong key from a nonce that is too low. These messages are xtr's own. They are a sub-type
//! of the extension message (RFC 9304 §3), which other implementations ignore, and a server sends
//! a refusal only in answer to an inquiry.
//!
//! ```text
//!  0                   1                   2                   3
//!  0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1
//! +-------+-----------------------+---------------+---------------+
//! |Type=15|   Sub-type = 0xf79    |   Kind = 1    |   Reserved    |  Inquiry
//! +-------+-----------------------+---------------+---------------+
//! ~       A whole Map-Register, or a Map-Request with the N bit   ~
//! +---------------------------------------------------------------+
//!
//! +-------+-----------------------+---------------+---------------+
//! |Type=15|   Sub-type = 0xf79    | Kind = 2 or 3 | Record count  |  Refusal of a register (2)
//! +-------+-----------------------+---------------+---------------+  or of a subscription (3)
//! ~           The nonce of the refused message (64 bits)          ~
//! +---------------+---------------+-------------------------------+ -+
//! |    Reason     | EID mask-len  |    Detail (64 bits) ...       ~  | for each record
//! +---------------+---------------+-------------------------------+  | that was refused
//! ~                      EID, after its AFI                       ~  |
//! +---------------------------------------------------------------+ -+
//! ~ HMAC-SHA-256 of all the above, if the server knows the key    ~
//! +---------------------------------------------------------------+
//! ```

use subtle::ConstantTimeEq;

use super::{
    Eid, Message,
    auth::{AuthError, Authentication, Form, Key},
    bytes::{Decoded, EncodeError, MAX_COUNT, Reader, count},
};

/// From the first-come range, and not registered.
const SUB_TYPE: u16 = 0xf79;
const INQUIRY: u8 = 1;
const MAC_LEN: usize = 32;

/// Wraps an encoded Map-Register or Map-Request in an inquiry.
pub fn wrap(message: &[u8]) -> Result<Vec<u8>, EncodeError> {
    Message::Extension {
        sub_type: SUB_TYPE,
        body: [&[INQUIRY, 0], message].concat(),
    }
    .encode()
}

/// The bytes of the message inside `message`, if that is an inquiry.
pub(crate) fn enclosed(message: &Message) -> Option<&[u8]> {
    match body(message)? {
        [INQUIRY, _, inner @ ..] => Some(inner),
        _ => None,
    }
}

fn body(message: &Message) -> Option<&[u8]> {
    match message {
        Message::Extension { sub_type, body } if *sub_type == SUB_TYPE => Some(body),
        _ => None,
    }
}

/// Why a Map-Server did not accept a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    /// It holds the instance in which a site does cover the EID, if there is one.
    #[error("no site's eids cover this EID{}", match .0 {
        Some(instance) => format!(" in its instance, but one does in instance {instance}"),
        None => String::new(),
    })]
    NoSite(Option<u32>),
    #[error("{0}")]
    Auth(AuthError),
    #[error("{0} is not in the site's accept-auth")]
    Form(Form),
    /// A nonce above `last` would be accepted.
    #[error(
        "the nonce is not above this xTR-ID's last: a replay, a router whose clock has gone \
         back, or one that does not count (see replay-protection)"
    )]
    Replay { last: u64 },
    #[error("the map version is older than {0}, which is registered")]
    StaleVersion(u16),
    #[error("the table is full; raise max-registrations")]
    Full,
    #[error("too many xTR-IDs have registered in the last 30 days; raise max-registrations")]
    TooManyRouters,
    #[error("this EID has {0} registrants already; split the path")]
    TooManyRegistrants(u16),
    #[error("too many changes are waiting for the store; see xtr show status")]
    Backlog,
    /// A code from a later version of xtr.
    #[error("reason {0}, which xtr show registrations explains at the Map-Server")]
    Unknown(u8),
}

/// The Reason field.
mod code {
    pub const NO_SITE: u8 = 1;
    pub const OTHER_INSTANCE: u8 = 2;
    pub const WRONG_KEY: u8 = 3;
    pub const NO_MAC: u8 = 4;
    pub const UNSUPPORTED_MAC: u8 = 5;
    pub const FORBIDDEN_MAC: u8 = 6;
    pub const REPLAY: u8 = 7;
    pub const STALE_VERSION: u8 = 8;
    pub const FULL: u8 = 9;
    pub const TOO_MANY_ROUTERS: u8 = 10;
    pub const TOO_MANY_REGISTRANTS: u8 = 11;
    pub const BACKLOG: u8 = 12;
}

impl Reason {
    /// The Reason and Detail fields.
    fn on_wire(self) -> (u8, u64) {
        let mac = |algorithm: u8, length: u16| u64::from(algorithm) << 16 | u64::from(length);
        match self {
            Self::NoSite(None) => (code::NO_SITE, 0),
            Self::NoSite(Some(instance)) => (code::OTHER_INSTANCE, instance.into()),
            Self::Auth(AuthError::Mismatch) => (code::WRONG_KEY, 0),
            Self::Auth(AuthError::Unauthenticated | AuthError::Malformed) => (code::NO_MAC, 0),
            Self::Auth(AuthError::Unsupported { algorithm, length }) => {
                (code::UNSUPPORTED_MAC, mac(algorithm, length))
            }
            Self::Form(form) => {
                let auth = Authentication::new(0, form);
                (code::FORBIDDEN_MAC, mac(auth.algorithm, auth.length))
            }
            Self::Replay { last } => (code::REPLAY, last),
            Self::StaleVersion(version) => (code::STALE_VERSION, version.into()),
            Self::Full => (code::FULL, 0),
            Self::TooManyRouters => (code::TOO_MANY_ROUTERS, 0),
            Self::TooManyRegistrants(limit) => (code::TOO_MANY_REGISTRANTS, limit.into()),
            Self::Backlog => (code::BACKLOG, 0),
            Self::Unknown(code) => (code, 0),
        }
    }

    fn from_wire(code: u8, detail: u64) -> Self {
        let (algorithm, length) = ((detail >> 16) as u8, detail as u16);
        match code {
            code::NO_SITE => Self::NoSite(None),
            code::OTHER_INSTANCE => Self::NoSite(Some(detail as u32)),
            code::WRONG_KEY => Self::Auth(AuthError::Mismatch),
            code::NO_MAC => Self::Auth(AuthError::Unauthenticated),
            code::UNSUPPORTED_MAC => Self::Auth(AuthError::Unsupported { algorithm, length }),
            code::FORBIDDEN_MAC => {
                let auth = Authentication {
                    key_id: 0,
                    algorithm,
                    length,
                };
                auth.form().map_or_else(Self::Auth, Self::Form)
            }
            code::REPLAY => Self::Replay { last: detail },
            code::STALE_VERSION => Self::StaleVersion(detail as u16),
            code::FULL => Self::Full,
            code::TOO_MANY_ROUTERS => Self::TooManyRouters,
            code::TOO_MANY_REGISTRANTS => Self::TooManyRegistrants(detail as u16),
            code::BACKLOG => Self::Backlog,
            _ => Self::Unknown(code),
        }
    }
}

/// What a refusal is about. The values are those of the Kind field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    Register = 2,
    Subscription = 3,
}

/// A Map-Server's answer to an inquiry whose message it did not accept in full.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub what: Refused,
    /// The nonce of the message inside the inquiry.
    pub nonce: u64,
    pub records: Vec<(Eid, Reason)>,
}

impl Refusal {
    /// The UDP payload. A server that does not know the sender's key leaves out the MAC.
    pub fn encode(&self, key: Option<&Key>) -> Result<Vec<u8>, EncodeError> {
        let records = count(self.records.len(), MAX_COUNT, "records")?;
        let mut body = vec![self.what as u8, records];
        body.extend(self.nonce.to_be_bytes());
        for (eid, reason) in &self.records {
            let (code, detail) = reason.on_wire();
            body.extend([code, eid.mask_len]);
            body.extend(detail.to_be_bytes());
            eid.address.write(&mut body)?;
        }
        let sub_type = SUB_TYPE;
        let mut bytes = Message::Extension { sub_type, body }.encode()?;
        if let Some(key) = key {
            bytes.extend(key.mac(&bytes));
        }
        Ok(bytes)
    }

    /// `None` if `message` is no well-formed refusal. The MAC is not checked.
    pub fn decode(message: &Message) -> Option<Self> {
        let r = &mut Reader(body(message)?);
        let [kind, records] = r.array("refusal").ok()?;
        let mut kinds = [Refused::Register, Refused::Subscription].into_iter();
        let record = |r: &mut Reader| -> Decoded<_> {
            let [code, mask_len] = r.array("reason")?;
            let reason = Reason::from_wire(code, r.u64("detail")?);
            Ok((Eid::read(r, mask_len)?, reason))
        };
        Some(Self {
            what: kinds.find(|&what| what as u8 == kind)?,
            nonce: r.u64("nonce").ok()?,
            records: r.repeat(records, record).ok()?,
        })
    }

    /// Whether the payload of a refusal ends in the MAC that `key` gives.
    pub fn is_signed_with(bytes: &[u8], key: &Key) -> bool {
        let parts = bytes.split_last_chunk::<MAC_LEN>();
        parts.is_some_and(|(signed, mac)| key.mac(signed).ct_eq(mac).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::tests::eid;

    fn refusal(reasons: impl IntoIterator<Item = Reason>) -> Refusal {
        let record = |reason| (eid("[7]10.1.0.0/24"), reason);
        Refusal {
            what: Refused::Register,
            nonce: 0x0102_0304_0506_0708,
            records: reasons.into_iter().map(record).collect(),
        }
    }

    #[test]
    fn the_bytes_are_those_of_the_diagram() {
        let mut refusal = refusal([Reason::Replay { last: 9 }]);
        refusal.records[0].0 = eid("10.1.0.0/24");
        assert_eq!(
            hex::encode(refusal.encode(None).unwrap()),
            "ff79 0201 0102030405060708 0718 0000000000000009 00010a010000".replace(' ', "")
        );
        let inquiry = wrap(&[0xab]).unwrap();
        assert_eq!(hex::encode(&inquiry), "ff790100ab");
        let inquiry = Message::decode(&inquiry).unwrap();
        assert_eq!(enclosed(&inquiry), Some(&[0xab][..]));
        assert_eq!(Refusal::decode(&inquiry), None);
    }

    #[test]
    fn every_reason_comes_back_and_any_damage_voids_the_mac() {
        let (algorithm, length) = (9, 300);
        let reasons = [
            Reason::NoSite(None),
            Reason::NoSite(Some(0)),
            Reason::Auth(AuthError::Mismatch),
            Reason::Auth(AuthError::Unauthenticated),
            Reason::Auth(AuthError::Unsupported { algorithm, length }),
            Reason::Replay { last: u64::MAX },
            Reason::StaleVersion(10),
            Reason::Full,
            Reason::TooManyRouters,
            Reason::TooManyRegistrants(2048),
            Reason::Backlog,
            Reason::Unknown(200),
        ];
        let refusal = refusal(reasons.into_iter().chain(Form::ALL.map(Reason::Form)));
        let key = Key::from("key");
        let bytes = refusal.encode(Some(&key)).unwrap();
        let decode = |bytes: &[u8]| Refusal::decode(&Message::decode(bytes).ok()?);
        assert_eq!(decode(&bytes), Some(refusal));
        assert!(Refusal::is_signed_with(&bytes, &key));
        assert!(!Refusal::is_signed_with(&bytes, &"other".into()));
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            assert!(!Refusal::is_signed_with(&flipped, &key));
            let whole = at >= bytes.len() - MAC_LEN;
            assert_eq!(decode(&bytes[..at]).is_some(), whole);
        }
    }
}
