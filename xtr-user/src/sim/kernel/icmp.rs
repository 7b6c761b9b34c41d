//! ICMP errors from the underlay about packets that we encapsulated.

use xtr_common::{DATA_PORT, Origin, Outcome, origin};

use super::{
    Arrival,
    parse::{self, ETH, Packet, UDP, be16},
    report,
};

/// Copies such an error to the controller.
pub fn report_error(arrival: &mut Arrival, packet: &Packet) {
    let quoted = ETH + packet.header() + 8;
    if packet.is_icmp()
        && packet.plain
        && let Some(sent) = parse::packet(arrival.frame, quoted, packet.version())
        && sent.protocol == UDP
        && be16(arrival.frame, quoted + sent.header() + 2) == Some(DATA_PORT)
        && parse::is_rloc(&arrival.maps.settings, sent.source)
        && arrival.frame.len() >= ETH + packet.len
    {
        let origin = Origin {
            offset: ETH as u32,
            len: packet.len as u32,
            kind: origin::UNDERLAY_ERROR,
            port: arrival.port,
            ..Origin::default()
        };
        report::punt_within_budget(
            arrival,
            &origin,
            parse::fold(packet.source),
            Outcome::NotOurs,
        );
    }
}
