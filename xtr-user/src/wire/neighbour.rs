//! Reads and answers ARP requests (RFC 826) and Neighbor Solicitations (RFC 4861).
//!
//! ```text
//! ARP: hardware:16 protocol:16 lengths:16 operation:16 sender MAC, sender IP, target MAC, target IP
//! ND:  type:8 code:8 checksum:16 flags:32 target:128 options
//! ```

use std::net::{IpAddr, Ipv4Addr};

use super::{
    Mac,
    packet::{Packet, icmp, link, transport_checksum},
};

const ETHER_TYPE_ARP: [u8; 2] = 0x0806_u16.to_be_bytes();
const ETHER_TYPE_IPV6: [u8; 2] = 0x86dd_u16.to_be_bytes();
/// The hardware type, the protocol type and their address lengths, for IPv4 over Ethernet.
const ARP_FOR_IPV4: [u8; 6] = [0, 1, 0x08, 0, 6, 4];
const ARP_REQUEST: [u8; 2] = [0, 1];
const ARP_REPLY: [u8; 2] = [0, 2];
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
/// A message with another hop limit has come from beyond the link (RFC 4861 §7.1.1).
const ND_HOP_LIMIT: u8 = 255;
const ND_CHECKSUM: std::ops::Range<usize> = 2..4;
/// A proxy leaves the Override flag clear, so that the owner's own answer wins (RFC 4861 §7.2.8).
const SOLICITED_ONLY: u8 = 0x40;
/// The type, and the length in units of 8 bytes, of the option that holds the target's MAC address.
const TARGET_MAC_OPTION: [u8; 2] = [2, 1];

/// A host asks which MAC address `target` has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Question {
    pub mac: Mac,
    pub sender: IpAddr,
    pub target: IpAddr,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Message {
    Question(Question),
    /// The owner of this address has answered.
    Answer(IpAddr),
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (field, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*field)
}

impl Message {
    /// Gives `None` for any other frame, and for one that is damaged.
    pub fn read(mut frame: &[u8]) -> Option<Self> {
        let (_destination, source) = (take::<6>(&mut frame)?, Mac(take(&mut frame)?));
        match take(&mut frame)? {
            ETHER_TYPE_ARP => Self::read_arp(source, frame),
            ETHER_TYPE_IPV6 => Self::read_nd(source, &Packet::parse(frame)?),
            _ => None,
        }
    }

    fn read_arp(mac: Mac, mut arp: &[u8]) -> Option<Self> {
        let arp = &mut arp;
        let (kind, operation) = (take(arp)?, take(arp)?);
        let (_sender_mac, sender) = (take::<6>(arp)?, take::<4>(arp)?.into());
        let (_target_mac, target) = (take::<6>(arp)?, take::<4>(arp)?.into());
        match (kind, operation) {
            (ARP_FOR_IPV4, ARP_REQUEST) => Some(Self::Question(Question {
                mac,
                sender,
                target,
            })),
            (ARP_FOR_IPV4, ARP_REPLY) => Some(Self::Answer(sender)),
            _ => None,
        }
    }

    fn read_nd(mac: Mac, packet: &Packet) -> Option<Self> {
        let (sender, mut body) = (packet.source, packet.payload());
        let is_sound = sender.is_ipv6()
            && (packet.protocol, packet.ttl) == (icmp::V6, ND_HOP_LIMIT)
            && transport_checksum(sender, packet.destination, icmp::V6, body) == [0; 2];
        let [kind, code, ..] = take::<8>(&mut body).filter(|_| is_sound)?;
        let target = take::<16>(&mut body)?.into();
        match (kind, code) {
            (SOLICITATION, 0) => Some(Self::Question(Question {
                mac,
                sender,
                target,
            })),
            (ADVERTISEMENT, 0) => Some(Self::Answer(target)),
            _ => None,
        }
    }
}

impl Question {
    /// Whether the host is only testing or announcing an address of its own (RFC 5227 §2,
    /// RFC 4862 §5.4). An answer would make it give the address up.
    pub fn is_about_own_address(self) -> bool {
        self.sender.is_unspecified() || self.sender == self.target
    }

    /// The frame which says that the target has the MAC address `ours`.
    pub fn answer(self, ours: Mac) -> Option<Vec<u8>> {
        match (self.sender, self.target) {
            (IpAddr::V4(sender), IpAddr::V4(target)) => Some(self.arp_reply(ours, sender, target)),
            (_, IpAddr::V6(target)) => {
                let head = [ADVERTISEMENT, 0, 0, 0, SOLICITED_ONLY, 0, 0, 0];
                let mut body = [&head[..], &target.octets(), &TARGET_MAC_OPTION, &ours.0].concat();
                let source = link::link_local(ours).into();
                let sum = transport_checksum(source, self.sender, icmp::V6, &body);
                body.splice(ND_CHECKSUM, sum);
                let mut packet = Packet::new(source, self.sender, icmp::V6, &body)?;
                packet.rewrite(ND_HOP_LIMIT, 0);
                Some(link::frame(self.mac, ours, &packet))
            }
            _ => None,
        }
    }

    fn arp_reply(self, ours: Mac, sender: Ipv4Addr, target: Ipv4Addr) -> Vec<u8> {
        let ethernet = [&self.mac.0[..], &ours.0, &ETHER_TYPE_ARP].concat();
        let owner = [&ours.0[..], &target.octets()].concat();
        let asker = [&self.mac.0[..], &sender.octets()].concat();
        [&ethernet[..], &ARP_FOR_IPV4, &ARP_REPLY, &owner, &asker].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_question_and_its_answer_read_back_and_no_part_of_them_does() {
        let (mac, ours) = (Mac([2; 6]), Mac([4; 6]));
        let sender4 = Ipv4Addr::new(10, 200, 0, 7);
        for (sender, target) in [
            (sender4.into(), "10.200.0.8".parse().unwrap()),
            (link::link_local(mac).into(), "fd00::8".parse().unwrap()),
        ] {
            let question = Question {
                mac,
                sender,
                target,
            };
            let asked = link::solicitation(mac, Some(sender4), target, None).unwrap();
            let answered = question.answer(ours).unwrap();
            assert_eq!(Message::read(&asked), Some(Message::Question(question)));
            assert_eq!(Message::read(&answered), Some(Message::Answer(target)));
            for frame in [asked, answered] {
                assert!((0..frame.len()).all(|len| Message::read(&frame[..len]).is_none()));
            }
        }
    }

    #[test]
    fn a_solicitation_that_was_routed_or_damaged_is_not_read() {
        const HOP_LIMIT: usize = 14 + 7;
        let sound =
            link::solicitation(Mac([2; 6]), None, "fd00::8".parse().unwrap(), None).unwrap();
        for at in [HOP_LIMIT, sound.len() - 1] {
            let mut frame = sound.clone();
            frame[at] ^= 1;
            assert_eq!(Message::read(&frame), None);
        }
    }
}
