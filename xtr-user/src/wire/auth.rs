//! The MACs of Map-Registers, Map-Notifies and their acknowledgements (RFC 9301 §5.6).

use std::{fmt, sync::Arc};

use hkdf::Hkdf;
use hmac::{EagerHash, Hmac, KeyInit, Mac};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::{
    Ids, MapRegister,
    bytes::{Decoded, Reader},
    message::kind,
};

/// Where the MAC starts in a message.
const MAC_AT: usize = 16;
pub(super) const LONGEST_MAC: usize = 32;
const HIDDEN: &str = "(hidden)";

/// A shared secret. It never prints or serialises.
#[derive(Clone)]
pub struct Key(Arc<Secret>);

struct Secret {
    bytes: Box<[u8]>,
    /// Keyed once, which saves two blocks of each short message's five.
    sha256: Hmac<Sha256>,
}

impl Key {
    pub fn new(secret: impl AsRef<[u8]>) -> Self {
        let bytes = secret.as_ref();
        Self(Arc::new(Secret {
            bytes: bytes.into(),
            sha256: keyed(bytes),
        }))
    }

    pub(crate) fn secret(&self) -> &[u8] {
        &self.0.bytes
    }

    /// HMAC-SHA-256 of `data`, for values that only the key's holders may compute.
    pub(crate) fn mac(&self, data: &[u8]) -> [u8; 32] {
        finish(self.0.sha256.clone(), &[data])
    }
}

impl From<&str> for Key {
    fn from(secret: &str) -> Self {
        Self::new(secret)
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.secret().ct_eq(other.secret()).into()
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(HIDDEN)
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // The deserializer's own message would quote the value.
        match String::deserialize(deserializer) {
            Ok(secret) if !secret.is_empty() => Ok(Self::new(secret)),
            _ => Err(de::Error::custom(
                "a key is a string in quotes, and not empty",
            )),
        }
    }
}

/// An algorithm and the length of its MAC.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub enum Form {
    /// HMAC-SHA-256, all 32 bytes, as deployed peers send it
    #[default]
    Sha256,
    /// HMAC-SHA-256 cut to 16 bytes, as RFC 9301 names it
    #[serde(rename = "sha256-128")]
    #[value(name = "sha256-128")]
    Sha256Truncated,
    /// Those 16 bytes and four zeros, as some Cisco releases send it
    #[serde(rename = "sha256-128-padded")]
    #[value(name = "sha256-128-padded")]
    Sha256Padded,
    /// HMAC-SHA-1, all 20 bytes, for Open Overlay Router
    Sha1,
    /// HMAC-SHA-1 cut to 12 bytes
    #[serde(rename = "sha1-96")]
    #[value(name = "sha1-96")]
    Sha1Truncated,
    /// HMAC-SHA-256 with a key derived for each message
    HkdfSha256,
    /// The same, cut to 16 bytes
    #[serde(rename = "hkdf-sha256-128")]
    #[value(name = "hkdf-sha256-128")]
    HkdfSha256Truncated,
}

impl Form {
    pub const ALL: [Self; 7] = [
        Self::Sha256,
        Self::Sha256Truncated,
        Self::Sha256Padded,
        Self::Sha1,
        Self::Sha1Truncated,
        Self::HkdfSha256,
        Self::HkdfSha256Truncated,
    ];

    /// The algorithm ID (RFC 9301 §12.5) and the length of the field.
    fn on_wire(self) -> (u8, u16) {
        match self {
            Self::Sha1 => (1, 20),
            Self::Sha1Truncated => (1, 12),
            Self::Sha256 => (2, 32),
            Self::Sha256Truncated => (2, 16),
            Self::Sha256Padded => (2, 20),
            Self::HkdfSha256 => (3, 32),
            Self::HkdfSha256Truncated => (3, 16),
        }
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// What a message says of its MAC. The default is no authentication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Authentication {
    pub key_id: u8,
    pub algorithm: u8,
    pub length: u16,
}

impl Authentication {
    pub fn new(key_id: u8, form: Form) -> Self {
        let (algorithm, length) = form.on_wire();
        Self {
            key_id,
            algorithm,
            length,
        }
    }

    pub(crate) fn form(self) -> Result<Form, AuthError> {
        let Self {
            algorithm, length, ..
        } = self;
        if algorithm == 0 || length == 0 {
            return Err(AuthError::Unauthenticated);
        }
        (Form::ALL
            .into_iter()
            .find(|form| form.on_wire() == (algorithm, length)))
        .ok_or(AuthError::Unsupported { algorithm, length })
    }

    pub(super) fn read(r: &mut Reader) -> Decoded<Self> {
        let [key_id, algorithm] = r.array("authentication data")?;
        let length = r.counted("authentication data")?.len() as u16;
        Ok(Self {
            key_id,
            algorithm,
            length,
        })
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        out.extend([self.key_id, self.algorithm]);
        out.extend(self.length.to_be_bytes());
        out.resize(out.len() + usize::from(self.length), 0);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuthError {
    #[error("not a message that carries a MAC")]
    Malformed,
    #[error("the message is not authenticated")]
    Unauthenticated,
    #[error("algorithm {algorithm} with a MAC of {length} bytes is not supported")]
    Unsupported { algorithm: u8, length: u16 },
    #[error("the MAC does not match; the keys differ")]
    Mismatch,
}

/// Fills in the MAC of an encoded message, in the form that the message names. It covers the whole
/// payload, as deployed peers have it.
pub(crate) fn sign(message: &mut [u8], key: &Key) -> Result<(), AuthError> {
    let (form, mac) = compute(message, key)?;
    let len = usize::from(form.on_wire().1);
    message[MAC_AT..MAC_AT + len].copy_from_slice(&mac[..len]);
    Ok(())
}

/// Checks the MAC of a received payload in constant time, and gives the form that it had.
pub fn verify(message: &[u8], key: &Key) -> Result<Form, AuthError> {
    let check = |covered: &[u8]| {
        let (form, mac) = compute(covered, key)?;
        let len = usize::from(form.on_wire().1);
        let equal = covered[MAC_AT..MAC_AT + len].ct_eq(&mac[..len]);
        bool::from(equal).then_some(form).ok_or(AuthError::Mismatch)
    };
    match check(message) {
        // Read literally, RFC 9301 §5.6 ends the MAC at the last locator, before the IDs.
        Err(AuthError::Mismatch) if MapRegister::has_ids(message) => {
            check(&message[..message.len().saturating_sub(Ids::LEN)]).or(Err(AuthError::Mismatch))
        }
        result => result,
    }
}

fn compute(message: &[u8], key: &Key) -> Result<(Form, [u8; LONGEST_MAC]), AuthError> {
    let mut r = Reader(message);
    let head = r.array::<12>("header").or(Err(AuthError::Malformed))?;
    let salt = match head[0] >> 4 {
        kind::MAP_REGISTER => "Map-Register Authentication",
        kind::MAP_NOTIFY => "Map-Notify Authentication",
        kind::MAP_NOTIFY_ACK => "Map-Notify-Ack Authentication",
        _ => return Err(AuthError::Malformed),
    };
    let auth = Authentication::read(&mut r).or(Err(AuthError::Malformed))?;
    let form = auth.form()?;
    let parts = [
        &message[..MAC_AT],
        &[0; LONGEST_MAC][..auth.length.into()],
        r.0,
    ];
    let mut mac = match form {
        Form::Sha1 | Form::Sha1Truncated => hmac::<Sha1>(key.secret(), &parts),
        Form::Sha256 | Form::Sha256Truncated | Form::Sha256Padded => {
            finish(key.0.sha256.clone(), &parts)
        }
        Form::HkdfSha256 | Form::HkdfSha256Truncated => {
            let key = hkdf::<Sha256, 32>(salt.as_bytes(), &[&head[4..], key.secret()]);
            hmac::<Sha256>(&key, &parts)
        }
    };
    if form == Form::Sha256Padded {
        mac[16..].fill(0);
    }
    Ok((form, mac))
}

/// The HMAC of `parts` joined, followed by zeros if it is short.
pub(super) fn hmac<H: EagerHash>(key: &[u8], parts: &[&[u8]]) -> [u8; LONGEST_MAC] {
    finish(keyed::<H>(key), parts)
}

fn keyed<H: EagerHash>(key: &[u8]) -> Hmac<H> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

fn finish<H: EagerHash>(mut mac: Hmac<H>, parts: &[&[u8]]) -> [u8; LONGEST_MAC] {
    parts.iter().for_each(|part| mac.update(part));
    let mac = mac.finalize().into_bytes();
    let mut out = [0; LONGEST_MAC];
    out[..mac.len()].copy_from_slice(&mac);
    out
}

/// RFC 5869 over `input` joined. The LISP texts give no `info`, so it is empty.
pub(super) fn hkdf<H: EagerHash, const N: usize>(salt: &[u8], input: &[&[u8]]) -> [u8; N] {
    let mut key = [0; N];
    Hkdf::<H>::new(Some(salt), &input.concat())
        .expand(&[], &mut key)
        .expect("keys are far shorter than HKDF's limit");
    key
}
