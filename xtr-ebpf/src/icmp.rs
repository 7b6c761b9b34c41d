//! ICMP errors from the underlay about packets that we encapsulated.

use xtr_common::{DATA_PORT, Origin, Outcome, origin};

use crate::{
    Arrival,
    frame::{self, Bytes},
    parse::{ETH, Family, Packet, UDP},
    report,
};

/// Copies such an error to the controller, which learns the path's MTU from it or relays it to a
/// traceroute. The kernel has no socket to give it to.
#[inline(always)]
pub fn notice<F: Family>(at: &Arrival, packet: &Packet<F>) {
    let quoted = ETH + F::HEADER + 8;
    if packet.protocol == F::ICMP
        && packet.plain
        && let Some(sent) = F::parse(at.ctx, quoted)
        && sent.protocol == UDP
        && Bytes::<4>::at(at.ctx, quoted + F::HEADER)
            .is_some_and(|ports| ports.be16(2) == DATA_PORT)
        && F::is_rloc(at.settings, sent.source)
        && frame::holds(at.ctx, ETH + packet.len)
    {
        let origin = Origin {
            offset: ETH as u32,
            len: packet.len as u32,
            kind: origin::UNDERLAY_ERROR,
            port: at.port,
            ..Origin::default()
        };
        report::ask(at.ctx, &origin, F::fold(packet.source), Outcome::NotOurs);
    }
}
