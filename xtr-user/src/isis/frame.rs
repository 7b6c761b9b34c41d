//! IS-IS on Ethernet: an 802.3 header and LLC, with no IP (ISO 10589 §8.4.8).

/// Where PDUs go on a point-to-point circuit over Ethernet (RFC 5309 §4.1).
const ALL_SYSTEMS: [u8; 6] = [0x09, 0x00, 0x2b, 0x00, 0x00, 0x05];
/// Every group to which a router may send a PDU: the one above, and those of levels 1 and 2.
pub(crate) const GROUPS: [[u8; 6]; 3] = [
    ALL_SYSTEMS,
    [0x01, 0x80, 0xc2, 0x00, 0x00, 0x14],
    [0x01, 0x80, 0xc2, 0x00, 0x00, 0x15],
];
/// Stands in for the length when that would read as an EtherType.
pub(crate) const JUMBO_LLC: u16 = 0x8870;
/// The LLC header of OSI, and the first byte of a PDU.
pub(crate) const SIGNATURE: [u8; 4] = [0xfe, 0xfe, 0x03, super::pdu::DISCRIMINATOR];

const LLC_LEN: usize = 3;
const MAX_LENGTH: usize = 1500;

/// The longest PDU that fits a plain 802.3 frame on a link.
pub fn room(mtu: usize) -> usize {
    mtu.min(MAX_LENGTH).saturating_sub(LLC_LEN)
}

pub fn wrap(source: [u8; 6], pdu: &[u8]) -> Vec<u8> {
    let length = match LLC_LEN + pdu.len() {
        length @ ..=MAX_LENGTH => length as u16,
        _ => JUMBO_LLC,
    };
    let llc = &SIGNATURE[..LLC_LEN];
    [&ALL_SYSTEMS[..], &source, &length.to_be_bytes(), llc, pdu].concat()
}

/// The PDU in an untagged Ethernet frame, with any padding of the frame.
pub fn unwrap(frame: &[u8]) -> Option<&[u8]> {
    let (length, payload) = frame.get(12..)?.split_first_chunk()?;
    in_payload(u16::from_be_bytes(*length), payload)
}

/// The same, given the length or EtherType and what follows it.
pub(crate) fn in_payload(length: u16, payload: &[u8]) -> Option<&[u8]> {
    let llc = usize::from(length) <= MAX_LENGTH || length == JUMBO_LLC;
    (llc && payload.starts_with(&SIGNATURE)).then(|| &payload[LLC_LEN..])
}
