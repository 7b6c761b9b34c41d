//! IS-IS PDUs, for the positions in them.

use super::explain::Explained;
use crate::{
    isis::{Pdu, frame},
    printable::escape,
};

/// `None` unless `payload`, which follows an 802.3 length or an EtherType, is IS-IS.
pub fn explain(length: u16, payload: &[u8], geo_tlv: u8) -> Option<Explained> {
    let pdu = match Pdu::parse(frame::in_payload(length, payload)?) {
        Ok(pdu) => pdu.explain(geo_tlv),
        Err(error) => return Some(Explained::broken(format!("IS-IS: {error}"))),
    };
    let no_position = |cause| format!("TLV {geo_tlv} is not a position: {cause}");
    let explained = Explained::new(pdu.pdu)
        .fault((pdu.checksum_ok == Some(false)).then_some("the checksum is wrong"))
        .fault(pdu.position_error.map(no_position))
        .field("level", pdu.level)
        .field("system_id", pdu.system_id)
        .field("lsp_id", pdu.lsp_id)
        .field("sequence", pdu.sequence)
        .field("lifetime_s", pdu.lifetime_s)
        .field("hostname", pdu.hostname.as_deref().map(escape))
        .field("addresses", pdu.addresses)
        .worded("position", pdu.position);
    Some(explained)
}
