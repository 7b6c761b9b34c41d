//! Making packets fit.

use super::{Packet, TCP, array, be16, put, seal, transport_checksum};

/// Cuts an IPv4 packet into fragments of at most `mtu` bytes (RFC 791 §3.2).
pub fn fragment(packet: &Packet, mtu: usize) -> Option<Vec<Packet>> {
    let room = mtu.checked_sub(packet.header_len)? / 8 * 8;
    if !packet.may_fragment
        || room == 0
        || packet.fragment_offset + packet.len > usize::from(u16::MAX)
    {
        return None;
    }
    let header = packet.bytes.get(..packet.header_len)?;
    let later_header = without_first_fragment_options(header);
    let payload = packet.payload();
    let pieces = payload.chunks(room).enumerate().map(|(index, piece)| {
        let mut bytes = [if index == 0 { header } else { &later_header }, piece].concat();
        let more = packet.more_fragments || (index + 1) * room < payload.len();
        let field = ((packet.fragment_offset + index * room) / 8) as u16 | u16::from(more) << 13;
        let len = bytes.len() as u16;
        put(&mut bytes, 2, &len.to_be_bytes());
        put(&mut bytes, 6, &field.to_be_bytes());
        seal(&mut bytes, header.len());
        Packet::parse(&bytes)
    });
    pieces.collect()
}

/// Cuts a packet that this router has made, of either family (RFC 8200 §4.5).
pub fn fragment_own(packet: &Packet, mtu: usize, identification: u32) -> Option<Vec<Packet>> {
    const FRAGMENT_HEADER: u8 = 44;
    let identification = identification.to_be_bytes();
    if packet.source.is_ipv4() {
        let mut bytes = packet.bytes.clone();
        put(&mut bytes, 4, &[identification[2], identification[3], 0, 0]);
        seal(&mut bytes, packet.header_len);
        return fragment(&Packet::parse(&bytes)?, mtu);
    }
    let (header, payload) = packet.bytes.split_at_checked(packet.header_len)?;
    let room = Some(mtu.checked_sub(header.len() + 8)? / 8 * 8).filter(|&room| room > 0)?;
    let pieces = payload.chunks(room).enumerate().map(|(index, piece)| {
        let place = (index * room) as u16 | u16::from((index + 1) * room < payload.len());
        let mut bytes = [
            header,
            &[packet.protocol, 0],
            &place.to_be_bytes(),
            &identification,
            piece,
        ]
        .concat();
        put(&mut bytes, 4, &(8 + piece.len() as u16).to_be_bytes());
        put(&mut bytes, 6, &[FRAGMENT_HEADER]);
        Packet::parse(&bytes)
    });
    pieces.collect()
}

/// Overwrites with no-operations each option whose copied flag is clear.
fn without_first_fragment_options(header: &[u8]) -> Vec<u8> {
    const END: u8 = 0;
    const NOP: u8 = 1;
    let mut header = header.to_vec();
    let mut at = 20;
    while let Some([kind, len]) = array(&header, at).filter(|[kind, _]| *kind != END) {
        let len = if kind == NOP {
            1
        } else {
            usize::from(len).max(2)
        };
        if kind & 0x80 == 0 {
            put(&mut header, at, &vec![NOP; len]);
        }
        at += len;
    }
    header
}

/// Cuts a TCP packet that GRO or GSO merged into segments of at most `mtu` bytes.
pub fn segment(packet: &Packet, mtu: usize) -> Option<Vec<Packet>> {
    const FIN_PSH: u8 = 0x09;
    const CWR: u8 = 0x80;
    if packet.protocol != TCP || packet.fragment_offset != 0 || packet.more_fragments {
        return None;
    }
    let tcp = packet.header_len;
    let [words, flags] = array(&packet.bytes, tcp + 12)?;
    let (headers, data) = packet
        .bytes
        .split_at_checked(tcp + usize::from(words >> 4).max(5) * 4)?;
    let room = mtu.checked_sub(headers.len()).filter(|&room| room > 0)?;
    let sequence = u32::from_be_bytes(array(headers, tcp + 4)?);
    let segments = data.chunks(room).enumerate().map(|(index, piece)| {
        let mut bytes = [headers, piece].concat();
        let first_only = if index == 0 { 0 } else { CWR };
        let last_only = if (index + 1) * room < data.len() {
            FIN_PSH
        } else {
            0
        };
        put(
            &mut bytes,
            tcp + 4,
            &sequence.wrapping_add((index * room) as u32).to_be_bytes(),
        );
        put(&mut bytes, tcp + 13, &[flags & !first_only & !last_only]);
        put(&mut bytes, tcp + 16, &[0; 2]);
        let sum = transport_checksum(packet.source, packet.destination, TCP, bytes.get(tcp..)?);
        put(&mut bytes, tcp + 16, &sum);
        let len = bytes.len() as u16;
        if packet.source.is_ipv4() {
            put(&mut bytes, 2, &len.to_be_bytes());
            put(
                &mut bytes,
                4,
                &be16(headers, 4)?.wrapping_add(index as u16).to_be_bytes(),
            );
            seal(&mut bytes, tcp);
        } else {
            put(&mut bytes, 4, &(len - 40).to_be_bytes());
        }
        Packet::parse(&bytes)
    });
    segments.collect()
}
