//! ICMP errors from the underlay about packets that we encapsulated.

use xtr_common::{DATA_PORT, Origin, Outcome, origin};

use crate::{
    Arrival,
    frame::{self, Bytes},
    parse::{ETH, Family, Packet, UDP, UDP_DESTINATION},
    report,
};

/// An ICMP error quotes the offending packet after this many bytes (RFC 792, RFC 4443 §3).
const ICMP_HEADER: usize = 8;

/// Copies such an error to the controller, which learns the path's MTU from it or relays it to a
/// traceroute. The kernel has no socket to give it to.
#[inline(always)]
pub fn report_error<F: Family>(arrival: &Arrival, packet: &Packet<F>) {
    let quoted = ETH + F::HEADER + ICMP_HEADER;
    if packet.protocol == F::ICMP
        && packet.plain
        && let Some(sent) = F::parse(arrival.ctx, quoted)
        && sent.protocol == UDP
        && Bytes::<{ UDP_DESTINATION + 2 }>::at(arrival.ctx, quoted + F::HEADER)
            .is_some_and(|ports| ports.be16(UDP_DESTINATION) == DATA_PORT)
        && F::is_rloc(arrival.settings, sent.source)
        && frame::has_bytes(arrival.ctx, ETH + packet.len)
    {
        let origin = Origin {
            offset: ETH as u32,
            len: packet.len as u32,
            kind: origin::UNDERLAY_ERROR,
            port: arrival.port,
            ..Origin::default()
        };
        report::punt_within_budget(
            arrival.ctx,
            &origin,
            F::fold(packet.source),
            Outcome::NotOurs,
        );
    }
}
