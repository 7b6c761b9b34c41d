//! Reads the signals that peers put into the LISP headers of their data packets (RFC 9300 §5.3).
//!
//! ```text
//! first word:   |N|L|E|V|I|R|K|K|  nonce (24), or source version (12) and destination version (12) |
//! second word:  |  instance (24) and locator-status bits (8), or locator-status bits (32)          |
//! ```

use xtr_common::flag;

const VERSION_WIDTH: u32 = 12;
const VERSION_MASK: u32 = (1 << VERSION_WIDTH) - 1;
/// The locator-status bits that are left beside an instance ID.
const SHORT_STATUS_BITS: u32 = 0xff;

/// The two words of a LISP header.
#[derive(Clone, Copy)]
pub struct LispHeader(pub [u32; 2]);

/// The map versions that a packet's sender holds (RFC 9302 §4).
pub struct Versions {
    /// The version of its own mapping.
    pub source: u16,
    /// The version of our mapping.
    pub destination: u16,
}

impl LispHeader {
    /// The first word, if it holds a nonce.
    pub fn nonce_word(self) -> Option<u32> {
        let [first, _] = self.0;
        (first & flag::NONCE != 0).then_some(first)
    }

    /// A bit for each locator of the sender's site that is down, if the header tells.
    pub fn locators_down(self) -> Option<u32> {
        let [first, second] = self.0;
        let width = if first & flag::INSTANCE == 0 {
            u32::MAX
        } else {
            SHORT_STATUS_BITS
        };
        (first & flag::STATUS_BITS != 0).then_some(!second & width)
    }

    /// If a header claims to hold both versions and a nonce, it holds a nonce.
    pub fn versions(self) -> Option<Versions> {
        let [first, _] = self.0;
        (first & (flag::VERSIONS | flag::NONCE) == flag::VERSIONS).then_some(Versions {
            source: (first >> VERSION_WIDTH & VERSION_MASK) as u16,
            destination: (first & VERSION_MASK) as u16,
        })
    }
}
