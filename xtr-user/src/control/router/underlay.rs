//! Reads what the data plane overhears on the underlay, and hands it to the parts that it concerns:
//! ICMP errors, and the signals in the LISP headers of peers (RFC 9300 §5.3).
//!
//! ```text
//! first word:   |N|L|E|V|I|R|K|K|  nonce (24), or source version (12) and destination version (12) |
//! second word:  |  instance (24) and locator-status bits (8), or locator-status bits (32)          |
//! ```

use std::net::IpAddr;

use xtr_common::flag;

use super::{parts::Parts, slow_path::UnderlayError};
use crate::{
    control::plane::Host,
    wire::packet::{Packet, icmp},
};

const VERSION_WIDTH: u32 = 12;
const VERSION_MASK: u32 = (1 << VERSION_WIDTH) - 1;
/// The locator-status bits that are left beside an instance ID.
const SHORT_STATUS_BITS: u32 = 0xff;

/// The two words of a LISP header.
#[derive(Clone, Copy)]
struct LispHeader([u32; 2]);

/// The map versions that a packet's sender holds (RFC 9302 §4).
struct Versions {
    /// The version of its own mapping.
    source: u16,
    /// The version of our mapping.
    destination: u16,
}

impl LispHeader {
    /// The first word, if it holds a nonce.
    fn nonce_word(self) -> Option<u32> {
        let [first, _] = self.0;
        (first & flag::NONCE != 0).then_some(first)
    }

    /// A bit for each locator of the sender's site that is down, if the header tells.
    fn locators_down(self) -> Option<u32> {
        let [first, second] = self.0;
        let width = if first & flag::INSTANCE == 0 {
            u32::MAX
        } else {
            SHORT_STATUS_BITS
        };
        (first & flag::STATUS_BITS != 0).then_some(!second & width)
    }

    /// If a header claims to hold both versions and a nonce, it holds a nonce.
    fn versions(self) -> Option<Versions> {
        let [first, _] = self.0;
        (first & (flag::VERSIONS | flag::NONCE) == flag::VERSIONS).then_some(Versions {
            source: (first >> VERSION_WIDTH & VERSION_MASK) as u16,
            destination: (first & VERSION_MASK) as u16,
        })
    }
}

/// Handles an ICMP error about a packet that we encapsulated.
pub fn on_icmp_error(parts: &mut Parts, packet: &Packet) {
    let Parts {
        cx,
        reachability,
        slow_path,
        ..
    } = parts;
    let Some(report) = UnderlayError::read(packet) else {
        return;
    };
    let rloc = report.outer.destination;
    if reachability.get(rloc).is_none() {
        return;
    }
    match report.error {
        icmp::Error::TooBig(mtu) => {
            if let Some(mtu) = reachability.on_too_big(cx, rloc, mtu, report.outer.len) {
                slow_path.pass_on_too_big(cx, &report, mtu);
            }
        }
        icmp::Error::TimeExceeded => slow_path.pass_on_time_exceeded(cx, &report),
        icmp::Error::Unreachable => reachability.on_unreachable(cx, rloc),
    }
}

/// Handles a sample of the headers that `rloc` puts on the packets of `source`.
pub fn on_lisp_header(parts: &mut Parts, rloc: IpAddr, source: Host, words: [u32; 2]) {
    let header = LispHeader(words);
    if parts.cx.xtr.echo_nonce
        && let Some(word) = header.nonce_word()
    {
        parts.reachability.on_nonce(&parts.cx, rloc, word);
    }
    if parts.cx.xtr.status_bits
        && let Some(down) = header.locators_down()
        && let Some(id) = parts.map_cache.cohort_of(source)
    {
        parts.with_planner(|planner, selector, vehicles| {
            planner.on_status_bits(selector, vehicles, id, rloc, down)
        });
    }
    if let Some(versions) = header.versions() {
        parts
            .map_cache
            .on_source_version(&parts.cx, source, versions.source);
        parts
            .site
            .on_destination_version(&parts.cx, rloc, source.instance, versions.destination);
    }
}
