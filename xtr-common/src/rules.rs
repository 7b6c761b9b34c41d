//! Arithmetic that must come out the same in XDP and on the slow path.

#[inline(always)]
const fn mix(hash: u32, word: u32) -> u32 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b1);
    product ^ (product >> 15)
}

/// Reduces an address, given as the words in which it lies in memory, to one word.
#[inline(always)]
pub const fn fold([a, b, c, d]: [u32; 4]) -> u32 {
    mix(mix(mix(a, b), c), d)
}

/// The hash that keeps a flow on one locator and one source port (RFC 9300 §12).
#[inline(always)]
pub const fn flow_hash(source: u32, destination: u32, protocol: u8, ports: u32) -> u32 {
    // The first two products are independent, so the processor computes them side by side.
    let addresses =
        ((source as u64) << 32 | destination as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let sum =
        addresses ^ ((ports as u64) << 8 | protocol as u64).wrapping_mul(0xc2b2_ae3d_27d4_eb4f);
    ((sum ^ sum >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// Whether a protocol's header begins with two ports, as those of TCP, UDP and SCTP do.
#[inline(always)]
pub const fn has_ports(protocol: u8) -> bool {
    matches!(protocol, 6 | 17 | 132)
}

/// The outer UDP source port of a flow. It is in the dynamic range, so it is never a LISP port.
#[inline(always)]
pub const fn source_port(hash: u32) -> u16 {
    0xc000 | hash as u16
}

/// A digest covers this many words after the IP header, which takes in a TCP or UDP checksum.
pub const DIGEST_WORDS: usize = 6;

/// Names a packet the same way at every RSU. It covers the word that holds the length in IPv6 and
/// the identification in IPv4, and the start of the payload; nothing that changes on the way.
#[inline(always)]
pub fn digest(identity: u32, word: impl Fn(usize) -> Option<u32>) -> u32 {
    let mut hash = mix(1, identity);
    for index in 0..DIGEST_WORDS {
        let Some(word) = word(index) else { break };
        hash = mix(hash, word);
    }
    hash
}

/// The inner traffic class after decapsulation: the outer DSCP (RFC 9300 §5.3) and the ECN field of
/// RFC 6040 §4.2. `None` means drop.
#[inline(always)]
pub const fn decapsulated_tos(inner: u8, outer: u8) -> Option<u8> {
    let ecn = match (inner & 3, outer & 3) {
        (0, 3) => return None,
        (_, 3) => 3,
        (2, 1) => 1,
        (ecn, _) => ecn,
    };
    Some(outer & !3 | ecn)
}

/// Whether map version `a` is newer than `b`; neither is newer than 0 (RFC 9302 §6).
#[inline(always)]
pub const fn is_newer(a: u16, b: u16) -> bool {
    a != 0 && b != 0 && if a > b { a - b <= 2048 } else { b - a > 2048 }
}

/// The source and destination map versions in the first word of a LISP header, if it has any. With
/// both the N and the V bit set, the field is a nonce (RFC 9300 §5.3).
#[inline(always)]
pub const fn map_versions(first_word: u32) -> Option<(u16, u16)> {
    use crate::flag::{NONCE, VERSIONS};
    if first_word & (VERSIONS | NONCE) == VERSIONS {
        Some(((first_word >> 12) as u16 & 0xfff, first_word as u16 & 0xfff))
    } else {
        None
    }
}

/// Whether an ETR whose mappings have the version `ours` takes a packet with this destination
/// version. An unversioned ETR takes none (RFC 9302 §6.1). The null version is not allowed there, and
/// nobody can hold a newer version than the ETR itself (§7.1).
#[inline(always)]
pub const fn accepts_destination_version(carried: u16, ours: u16) -> bool {
    ours != 0 && carried != 0 && !is_newer(carried, ours)
}

/// The LISP header, in host order (RFC 9300 §5.3). A nonce displaces the versions.
#[inline(always)]
pub const fn lisp_header(
    instance: u32,
    nonce: u32,
    ours: u16,
    theirs: u16,
    status_bits: u32,
) -> [u32; 2] {
    let mut first = nonce;
    if nonce == 0 && ours != 0 && theirs != 0 {
        first = crate::flag::VERSIONS | (ours as u32) << 12 | theirs as u32;
    }
    if status_bits != 0 {
        first |= crate::flag::STATUS_BITS;
    }
    if instance == 0 {
        [first, status_bits]
    } else {
        [
            first | crate::flag::INSTANCE,
            instance << 8 | status_bits & 0xff,
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ecn_follows_figure_4_of_rfc_6040() {
        let [not_ect, ect1, ect0, ce] = [0, 1, 2, 3];
        let outer = [not_ect, ect0, ect1, ce];
        let row = |inner| outer.map(|outer| decapsulated_tos(inner, outer));
        assert_eq!(
            row(not_ect),
            [Some(not_ect), Some(not_ect), Some(not_ect), None]
        );
        assert_eq!(row(ect0), [ect0, ect0, ect1, ce].map(Some));
        assert_eq!(row(ect1), [ect1, ect1, ect1, ce].map(Some));
        assert_eq!(row(ce), [Some(ce); 4]);
    }

    #[test]
    fn versions_wrap() {
        assert!(is_newer(2117, 69) && !is_newer(2118, 69));
        assert!(is_newer(1, 4095) && !is_newer(4095, 1));
        assert!(!is_newer(5, 5) && !is_newer(5, 0) && !is_newer(0, 4000));
    }
}
