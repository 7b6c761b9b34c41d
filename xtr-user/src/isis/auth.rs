//! HMAC authentication of PDUs: MD5 by RFC 5304, the SHA family by RFC 5310.

use std::ops::Range;

use hmac::{EagerHash, Hmac, KeyInit, Mac, digest::Digest};
use subtle::ConstantTimeEq;

use super::{
    Header, Pdu, Refusal,
    pdu::{self, CHECKSUM, LIFETIME},
    tlv::{self, Writer},
};
use crate::config::isis::{Algorithm, PduClass};

const HMAC_MD5: u8 = 54;
const CRYPTO_AUTH: u8 = 3;
/// RFC 5310 §3.3.
const APAD: [u8; 4] = [0x87, 0x8f, 0xe1, 0xf3];

#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    pub algorithm: Algorithm,
    /// Not sent with MD5.
    pub id: u16,
    pub secret: Vec<u8>,
    pub pdus: Vec<PduClass>,
}

/// The first key for a class of PDU signs it, and any of them may have signed what arrives. A class
/// without a key is not authenticated.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Keys(pub Vec<Key>);

fn hmac<H: EagerHash>(key: &[u8], text: &[u8]) -> Vec<u8> {
    let mut mac = Hmac::<H>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.update(text);
    mac.finalize().into_bytes().to_vec()
}

/// Unlike plain HMAC, RFC 5310 §3.3 hashes every key that is longer than the digest, even one that
/// would fit a block.
fn crypto_auth<H: EagerHash>(key: &[u8], text: &[u8]) -> Vec<u8> {
    if key.len() > <H as Digest>::output_size() {
        hmac::<H>(&H::digest(key), text)
    } else {
        hmac::<H>(key, text)
    }
}

impl Key {
    /// What comes before the digest in the TLV, and the digest's length.
    fn layout(&self) -> (Vec<u8>, usize) {
        let len = match self.algorithm {
            Algorithm::HmacMd5 => return (vec![HMAC_MD5], 16),
            Algorithm::HmacSha1 => 20,
            Algorithm::HmacSha224 => 28,
            Algorithm::HmacSha256 => 32,
            Algorithm::HmacSha384 => 48,
            Algorithm::HmacSha512 => 64,
        };
        let [high, low] = self.id.to_be_bytes();
        (vec![CRYPTO_AUTH, high, low], len)
    }

    /// What belongs in `field` of this PDU.
    fn digest(&self, class: PduClass, pdu: &[u8], field: Range<usize>) -> Vec<u8> {
        let mut text = pdu.to_vec();
        if class == PduClass::Lsp {
            text[LIFETIME].fill(0);
            text[CHECKSUM].fill(0);
        }
        let filler = match self.algorithm {
            Algorithm::HmacMd5 => [0; 4],
            _ => APAD,
        };
        text[field].as_chunks_mut().0.fill(filler);
        let digest = match self.algorithm {
            Algorithm::HmacMd5 => hmac::<md5::Md5>,
            Algorithm::HmacSha1 => crypto_auth::<sha1::Sha1>,
            Algorithm::HmacSha224 => crypto_auth::<sha2::Sha224>,
            Algorithm::HmacSha256 => crypto_auth::<sha2::Sha256>,
            Algorithm::HmacSha384 => crypto_auth::<sha2::Sha384>,
            Algorithm::HmacSha512 => crypto_auth::<sha2::Sha512>,
        };
        digest(&self.secret, &text)
    }

    fn signed(&self, pdu: &Pdu, tlv: &tlv::Tlv) -> bool {
        let (prefix, len) = self.layout();
        let digest = tlv.value.strip_prefix(&prefix[..]);
        digest.is_some_and(|digest| {
            let at = tlv.at + prefix.len();
            digest.len() == len
                && (self.digest(class(&pdu.header), pdu.bytes, at..at + len))
                    .ct_eq(digest)
                    .into()
        })
    }
}

fn class(header: &Header) -> PduClass {
    match header {
        Header::Hello { .. } => PduClass::Hello,
        Header::Lsp { .. } => PduClass::Lsp,
        Header::Snp { .. } => PduClass::Snp,
    }
}

impl Keys {
    fn of(&self, class: PduClass) -> impl Iterator<Item = &Key> {
        self.0.iter().filter(move |key| key.pdus.contains(&class))
    }

    /// A finished PDU: padded up to `pad_to` bytes, then signed, then given its checksum.
    pub(super) fn seal(&self, header: Header, tlvs: &Writer, pad_to: usize) -> Vec<u8> {
        let class = class(&header);
        let header_len = header.encode(&[]).len();
        let mut all = Writer::default();
        let signer = self.of(class).next().map(|key| {
            let (prefix, len) = key.layout();
            all.put(tlv::AUTHENTICATION, &[prefix, vec![0; len]].concat());
            let end = header_len + all.0.len();
            (key, end - len..end)
        });
        all.0.extend(&tlvs.0);
        all.pad(pad_to.saturating_sub(header_len + all.0.len()));
        let mut bytes = header.encode(&all.0);
        if let Some((key, field)) = signer {
            let digest = key.digest(class, &bytes, field.clone());
            bytes[field].copy_from_slice(&digest);
        }
        if class == PduClass::Lsp {
            pdu::set_checksum(&mut bytes);
        }
        bytes
    }

    pub(super) fn verify(&self, pdu: &Pdu) -> Result<(), Refusal> {
        let mut keys = self.of(class(&pdu.header)).peekable();
        if keys.peek().is_none() {
            return Ok(());
        }
        let tlv = pdu.tlvs().find(|tlv| tlv.code == tlv::AUTHENTICATION);
        let tlv = tlv.ok_or(Refusal::Unauthenticated)?;
        if !keys.any(|key| key.signed(pdu, &tlv)) {
            return Err(Refusal::WrongKey);
        }
        // The lifetime is not signed, so only its TLVs show that an LSP was meant as a purge, or
        // was not (RFC 5304 §2, RFC 6233 §3).
        if let Header::Lsp { entry, .. } = pdu.header {
            let misplaced = |tlv: tlv::Tlv| match tlv.code {
                tlv::AUTHENTICATION | tlv::HOSTNAME => false,
                tlv::PURGE_ORIGINATOR => !entry.is_purge(),
                _ => entry.is_purge(),
            };
            if pdu.tlvs().any(misplaced) {
                return Err(Refusal::ForgedPurge);
            }
        }
        Ok(())
    }
}
