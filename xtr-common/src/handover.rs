//! What the kernel programs and the controller share about hand-overs: how the copies of a packet
//! are numbered, and how a probe of the radio is tagged.

use crate::flag;

/// The number of counters in `xtr_numbers`. Destinations that share one only hand over more slowly.
pub const NUMBER_COUNTERS: u32 = 1024;
/// A packet's number takes the place of the nonce. 0 stands for none.
pub const NUMBER_MASK: u32 = 0xff_ffff;

/// The counter that numbers the packets to an address, which is given by its [`crate::fold`].
#[inline(always)]
pub const fn number_counter(destination: u32) -> u32 {
    (destination.wrapping_mul(0x9e37_79b1) >> 16) % NUMBER_COUNTERS
}

#[inline(always)]
pub const fn next_number(number: u32) -> u32 {
    match number.wrapping_add(1) & NUMBER_MASK {
        0 => 1,
        next => next,
    }
}

/// The first word of a LISP header that carries a number. It has the E bit without the N bit, so
/// other routers ignore both that and the number (RFC 9300 §5.3).
#[inline(always)]
pub const fn numbered_word(number: u32) -> u32 {
    flag::ECHO | number & NUMBER_MASK
}

/// The number in the first word of a LISP header, or 0.
#[inline(always)]
pub const fn number_in(word: u32) -> u32 {
    match word & (flag::NONCE | flag::ECHO | flag::VERSIONS) {
        flag::ECHO => word & NUMBER_MASK,
        _ => 0,
    }
}

/// A probe's tag is the last byte of its source address, to which the answer is sent. It is less
/// than this.
pub const PROBE_TAGS: u8 = 64;
/// Stands for the tag in the answer to a solicitation that had none.
pub const UNTAGGED: u8 = PROBE_TAGS;
/// The IPv4 source with tag 0. No host may choose an address of this /24 (RFC 3927 §2.1).
pub const PROBE_SOURCE4: [u8; 4] = [169, 254, 255, 0];
/// The IPv6 source with tag 0, `fe80::7874:7200:0:0`, which spells "xtr".
pub const PROBE_SOURCE6: [u8; 16] = [
    0xfe, 0x80, 0, 0, 0, 0, 0, 0, 0x78, 0x74, 0x72, 0, 0, 0, 0, 0,
];

/// The tag of a probe, if this is the last word of its IPv4 or IPv6 source.
#[inline(always)]
pub const fn probe_tag(last_word: [u8; 4], untagged: [u8; 4]) -> Option<u8> {
    let tag = u32::from_be_bytes(last_word) ^ u32::from_be_bytes(untagged);
    if tag < PROBE_TAGS as u32 {
        Some(tag as u8)
    } else {
        None
    }
}

/// The values of `Settings::rsu`.
pub mod rsu {
    pub const NONE: u8 = 0;
    /// A road-side unit that holds nothing.
    pub const PLAIN: u8 = 1;
    /// A road-side unit whose controller gets a copy of each packet that is delivered to a station.
    pub const HOLDING: u8 = 2;
}
