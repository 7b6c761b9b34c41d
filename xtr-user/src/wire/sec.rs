//! LISP-SEC (RFC 9303): replies that the ITR can trace to the Map-Server and the ETR.
//!
//! | Role | Calls |
//! |---|---|
//! | ITR | [`EcmAuth::new`], then [`verify_reply`] |
//! | Map-Server | [`EcmAuth::unwrap_otk`] and [`Grant::new`], then [`Grant::sign`] or [`Grant::forward`] |
//! | ETR | [`Grant::receive`], then [`Grant::sign`] |

use std::fmt;

use aes_kw::{KeyInit, KwAes128};
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::{
    Eid, MapReply, Message, Record,
    auth::{Key, LONGEST_MAC, hkdf, hmac},
    bytes::{DecodeError, Decoded, EncodeError, Encoded, MAX_COUNT, Reader, count, flag, length},
};

const AD_TYPE: u8 = 1;
/// AES-KEY-WRAP-128+HKDF-SHA256. The null wrap needs DTLS, and so is refused (§6.5).
const AES_WRAP: u8 = 2;
const WRAPPED_OTK: usize = 24;
/// The OTK-AD with its length and IDs, as Figure 1 brackets it. Either length is accepted.
const OTK_AD: u16 = 28;
const FIELD: &str = "LISP-SEC data";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SecError {
    #[error("the reply is not protected by LISP-SEC")]
    Unprotected,
    #[error("key wrap {0} is not supported")]
    Wrap(u8),
    #[error("the one-time key does not unwrap; the LISP-SEC keys differ")]
    Unwrap,
    #[error("the reply uses an HMAC or KDF that was not asked for")]
    Algorithm,
    #[error("the LISP-SEC data is malformed")]
    Malformed,
    #[error("the Map-Server's HMAC over the EID prefixes does not match")]
    EidMac,
    #[error("the HMAC over the reply does not match")]
    PacketMac,
}

/// The hash of an HMAC or a KDF, whose codes agree (§8.3, §8.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hash {
    Sha1 = 1,
    Sha256 = 2,
}

impl Hash {
    /// No preference, or one that we lack, gets SHA-256 (§6.7.1).
    fn choose(id: u16) -> Self {
        if id == Self::Sha1 as u16 {
            Self::Sha1
        } else {
            Self::Sha256
        }
    }

    fn id(self) -> [u8; 2] {
        (self as u16).to_be_bytes()
    }

    fn mac_len(self) -> usize {
        match self {
            Self::Sha1 => 12,
            Self::Sha256 => 16,
        }
    }

    /// The MAC of `bytes`, whose last `len` are the field for it.
    fn mac(self, otk: &Otk, bytes: &[u8], len: usize) -> [u8; LONGEST_MAC] {
        let parts = [&bytes[..bytes.len() - len], &[0; LONGEST_MAC][..len]];
        match self {
            Self::Sha1 => hmac::<Sha1>(&otk.0, &parts),
            Self::Sha256 => hmac::<Sha256>(&otk.0, &parts),
        }
    }

    fn seal(self, otk: &Otk, bytes: &mut [u8]) {
        let len = self.mac_len();
        let (mac, at) = (self.mac(otk, bytes, len), bytes.len() - len);
        bytes[at..].copy_from_slice(&mac[..len]);
    }

    /// The MAC may also be untruncated, as peers send those of RFC 9301.
    fn is_sealed(self, otk: &Otk, bytes: &[u8], len: usize) -> bool {
        (len == self.mac_len() || len == LONGEST_MAC)
            && len <= bytes.len()
            && bytes[bytes.len() - len..]
                .ct_eq(&self.mac(otk, bytes, len)[..len])
                .into()
    }
}

/// A one-time key, which the ITR draws at random for each request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Otk(pub [u8; 16]);

impl fmt::Debug for Otk {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Otk(hidden)")
    }
}

impl Otk {
    /// The key of the subscription that this OTK protected (RFC 9437 §7.1).
    pub(crate) fn pubsub_key(&self, nonce: u64) -> Key {
        Key::new(hkdf::<Sha256, 16>(&[], &[&self.0, &nonce.to_be_bytes()]))
    }

    /// The MS-OTK.
    fn derive(&self, kdf: Hash) -> Self {
        Self(match kdf {
            Hash::Sha1 => hkdf::<Sha1, 16>(&[], &[&self.0]),
            Hash::Sha256 => hkdf::<Sha256, 16>(&[], &[&self.0]),
        })
    }

    fn wrap(&self, nonce: u64, key: &Key) -> [u8; WRAPPED_OTK] {
        let mut wrapped = [0; WRAPPED_OTK];
        wrapper(nonce, key)
            .wrap_key(&self.0, &mut wrapped)
            .expect("16 bytes wrap into 24");
        wrapped
    }
}

/// §6.5.
fn wrapper(nonce: u64, key: &Key) -> KwAes128 {
    let key = hkdf::<Sha256, 16>(&[], &[&nonce.to_be_bytes(), b"OTK-Key-Wrap", key.secret()]);
    KwAes128::new(&key.into())
}

/// The EID-AD, kept as bytes because the ETR must copy it exactly. It has four at least.
#[derive(Clone, Debug, PartialEq, Eq)]
struct EidAd(Vec<u8>);

/// What an EID-AD says.
struct Authorised {
    prefixes: Vec<Eid>,
    etr_cant_sign: bool,
    hmac: u16,
    mac_len: usize,
}

impl EidAd {
    fn read(r: &mut Reader) -> Decoded<Self> {
        match Reader(r.0).u16(FIELD)? {
            ..4 => Err(DecodeError::Invalid(
                "the EID-AD is shorter than its header",
            )),
            len => Ok(Self(r.take(len.into(), FIELD)?.to_vec())),
        }
    }

    fn kdf(&self) -> u16 {
        u16::from_be_bytes([self.0[2], self.0[3]])
    }

    fn parse(&self) -> Decoded<Authorised> {
        let r = &mut Reader(&self.0[4..]);
        let [count, flags] = r.array(FIELD)?;
        Ok(Authorised {
            etr_cant_sign: flags & 0x80 != 0,
            hmac: r.u16(FIELD)?,
            prefixes: r.repeat(count, |r| {
                let [_, mask_len] = r.array(FIELD)?;
                Eid::read(r, mask_len)
            })?,
            mac_len: r.0.len(),
        })
    }
}

fn read_type(r: &mut Reader) -> Decoded<u16> {
    match r.array(FIELD)? {
        [AD_TYPE, _, high, low] => Ok(u16::from_be_bytes([high, low])),
        _ => Err(DecodeError::Invalid("unknown type of authentication data")),
    }
}

/// The authentication data of an ECM (§6.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EcmAuth {
    /// Which shared secret wraps the one-time key.
    pub key_id: u8,
    hmac: u16,
    wrap: u8,
    wrapped: [u8; WRAPPED_OTK],
    eid_ad: EidAd,
}

impl EcmAuth {
    /// The ITR's, which asks for SHA-256 throughout.
    pub fn new(otk: &Otk, nonce: u64, key_id: u8, key: &Key) -> Self {
        Self {
            key_id,
            hmac: Hash::Sha256 as u16,
            wrap: AES_WRAP,
            wrapped: otk.wrap(nonce, key),
            eid_ad: EidAd([[0, 4], Hash::Sha256.id()].concat()),
        }
    }

    /// `nonce` is that of the Map-Request inside.
    pub(crate) fn unwrap_otk(&self, nonce: u64, key: &Key) -> Result<Otk, SecError> {
        if self.wrap != AES_WRAP {
            return Err(SecError::Wrap(self.wrap));
        }
        let mut otk = Otk([0; 16]);
        wrapper(nonce, key)
            .unwrap_key(&self.wrapped, &mut otk.0)
            .or(Err(SecError::Unwrap))?;
        Ok(otk)
    }

    pub(super) fn read(r: &mut Reader) -> Decoded<Self> {
        let hmac = read_type(r)?;
        if ![OTK_AD, WRAPPED_OTK as u16].contains(&r.u16(FIELD)?) {
            return Err(DecodeError::Invalid("the one-time key is not 128 bits"));
        }
        let [key_id, wrap] = r.array(FIELD)?;
        Ok(Self {
            key_id,
            hmac,
            wrap,
            wrapped: r.array(FIELD)?,
            eid_ad: EidAd::read(r)?,
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend([AD_TYPE, 0]);
        out.extend(self.hmac.to_be_bytes());
        out.extend(OTK_AD.to_be_bytes());
        out.extend([self.key_id, self.wrap]);
        out.extend(self.wrapped);
        out.extend(&self.eid_ad.0);
    }
}

/// The authentication data of a Map-Reply (§6.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyAuth {
    eid_ad: EidAd,
    hmac: u16,
    mac: Vec<u8>,
}

impl ReplyAuth {
    pub(super) fn read(r: &mut Reader) -> Decoded<Self> {
        read_type(r)?;
        let eid_ad = EidAd::read(r)?;
        let (len, hmac) = (r.u16(FIELD)?, r.u16(FIELD)?);
        let len = len.checked_sub(4).ok_or(DecodeError::Invalid(
            "the PKT-AD is shorter than its header",
        ))?;
        Ok(Self {
            eid_ad,
            hmac,
            mac: r.take(len.into(), FIELD)?.to_vec(),
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) -> Encoded {
        out.extend([AD_TYPE, 0, 0, 0]);
        out.extend(&self.eid_ad.0);
        out.extend(length(4 + self.mac.len())?);
        out.extend(self.hmac.to_be_bytes());
        out.extend(&self.mac);
        Ok(())
    }
}

/// The Map-Server's leave to answer one request for certain prefixes.
#[derive(Clone, Debug)]
pub(crate) struct Grant {
    eid_ad: EidAd,
    ms_otk: Otk,
    hmac: Hash,
}

impl Grant {
    /// The Map-Server vouches for `prefixes` (§6.7.1).
    pub fn new<'a>(
        request: &EcmAuth,
        itr_otk: &Otk,
        prefixes: impl IntoIterator<Item = &'a Eid>,
        etr_cant_sign: bool,
    ) -> Result<Self, EncodeError> {
        let (hmac, kdf) = (
            Hash::choose(request.hmac),
            Hash::choose(request.eid_ad.kdf()),
        );
        let mut ad = [[0, 0], kdf.id(), [0, flag(etr_cant_sign, 0x80)], hmac.id()].concat();
        for (index, eid) in prefixes.into_iter().enumerate() {
            ad[4] = count(index + 1, MAX_COUNT, "prefixes")?;
            ad.extend([0, eid.mask_len]);
            eid.address.write(&mut ad)?;
        }
        ad.resize(ad.len() + hmac.mac_len(), 0);
        let len = length(ad.len())?;
        ad[..2].copy_from_slice(&len);
        hmac.seal(itr_otk, &mut ad);
        Ok(Self {
            eid_ad: EidAd(ad),
            ms_otk: itr_otk.derive(kdf),
            hmac,
        })
    }

    /// For the ECM that passes the request to an ETR, wrapped with that ETR's key.
    pub fn forward(&self, nonce: u64, key_id: u8, key: &Key) -> EcmAuth {
        EcmAuth {
            hmac: self.hmac as u16,
            eid_ad: self.eid_ad.clone(),
            ..EcmAuth::new(&self.ms_otk, nonce, key_id, key)
        }
    }

    /// The ETR takes it from a forwarded request (§6.8).
    pub fn receive(auth: &EcmAuth, nonce: u64, key: &Key) -> Result<Self, SecError> {
        Ok(Self {
            ms_otk: auth.unwrap_otk(nonce, key)?,
            eid_ad: auth.eid_ad.clone(),
            hmac: Hash::choose(auth.hmac),
        })
    }

    /// Encodes the protected reply.
    pub(crate) fn sign(&self, mut reply: MapReply) -> Result<Vec<u8>, EncodeError> {
        reply.security = Some(Box::new(ReplyAuth {
            eid_ad: self.eid_ad.clone(),
            hmac: self.hmac as u16,
            mac: vec![0; self.hmac.mac_len()],
        }));
        let mut bytes = Message::MapReply(reply).encode()?;
        self.hmac.seal(&self.ms_otk, &mut bytes);
        Ok(bytes)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verified {
    /// Narrowed to what the Map-Server vouched for.
    pub records: Vec<Record>,
    /// An unprotected request might reach more ETRs.
    pub etr_cant_sign: bool,
}

/// The ITR's check (§6.9) of `reply`, decoded from `bytes`, to a request made by [`EcmAuth::new`].
pub fn verify_reply(bytes: &[u8], reply: &MapReply, itr_otk: &Otk) -> Result<Verified, SecError> {
    let auth = reply.security.as_deref().ok_or(SecError::Unprotected)?;
    let granted = auth.eid_ad.parse().or(Err(SecError::Malformed))?;
    let hash = Hash::Sha256;
    if [granted.hmac, auth.hmac, auth.eid_ad.kdf()] != [hash as u16; 3] {
        return Err(SecError::Algorithm);
    }
    if !hash.is_sealed(itr_otk, &auth.eid_ad.0, granted.mac_len) {
        return Err(SecError::EidMac);
    }
    if !hash.is_sealed(&itr_otk.derive(hash), bytes, auth.mac.len()) {
        return Err(SecError::PacketMac);
    }
    let (mut records, wider): (Vec<_>, Vec<_>) =
        (reply.records.iter().cloned()).partition(|record| {
            granted
                .prefixes
                .iter()
                .any(|prefix| prefix.covers(&record.eid))
        });
    for prefix in &granted.prefixes {
        if !records.iter().any(|record| record.eid.covers(prefix))
            && let Some(record) = wider.iter().find(|record| record.eid.covers(prefix))
        {
            records.push(Record {
                eid: prefix.clone(),
                ..record.clone()
            });
        }
    }
    Ok(Verified {
        records,
        etr_cant_sign: granted.etr_cant_sign,
    })
}
