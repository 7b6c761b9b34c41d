//! Questions to the kernel that no crate of ours asks: ethtool's, and a driver's XDP features.

use std::{io::Read, os::fd::AsRawFd};

use socket2::{Domain, Protocol, Socket, Type};

use super::facts::{Offloads, XdpSupport};

// linux/ethtool.h
const GDRVINFO: u32 = 0x03;
const GTXCSUM: u32 = 0x16;
const GFLAGS: u32 = 0x25;
const GGRO: u32 = 0x2b;
const FLAG_RXVLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;
/// `struct ethtool_drvinfo`, the largest answer to the commands above.
type Answer = [u32; 49];

#[allow(unsafe_code)]
fn ethtool(interface: &str, command: u32) -> Option<Answer> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    let mut answer: Answer = [0; _];
    answer[0] = command;
    let mut name = (interface.bytes().take(libc::IFNAMSIZ - 1)).map(|byte| byte as libc::c_char);
    let mut request = libc::ifreq {
        ifr_name: std::array::from_fn(|_| name.next().unwrap_or(0)),
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_data: answer.as_mut_ptr().cast(),
        },
    };
    // SAFETY: the name ends in NUL, and `answer` holds all that this file's commands write.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    (result == 0).then_some(answer)
}

pub fn offloads(interface: &str) -> Offloads {
    let value = |command| ethtool(interface, command).map_or(0, |answer| answer[1]);
    let flags = value(GFLAGS);
    Offloads {
        tx_checksum: value(GTXCSUM) != 0,
        gro: value(GGRO) != 0,
        lro: flags & FLAG_LRO != 0,
        rx_vlan: flags & FLAG_RXVLAN != 0,
    }
}

pub fn driver(interface: &str) -> Option<String> {
    let answer = ethtool(interface, GDRVINFO)?;
    let name = std::ffi::CStr::from_bytes_until_nul(bytemuck::cast_slice(&answer[1..9])).ok()?;
    Some(name.to_string_lossy().into())
}

pub fn xdp_support(ifindex: u32) -> Option<XdpSupport> {
    // linux/netdev.h
    const CMD_DEV_GET: u8 = 1;
    const A_DEV_IFINDEX: u16 = 1;
    const A_DEV_XDP_FEATURES: u16 = 3;
    const BASIC_AND_REDIRECT: u64 = 0b11;
    const RX_SG: u64 = 1 << 5;

    let family = u16::from_ne_bytes(generic_netlink(
        libc::GENL_ID_CTRL as u16,
        libc::CTRL_CMD_GETFAMILY as u8,
        (libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0"),
        libc::CTRL_ATTR_FAMILY_ID as u16,
    )?);
    let device = (A_DEV_IFINDEX, &ifindex.to_ne_bytes()[..]);
    let features = generic_netlink(family, CMD_DEV_GET, device, A_DEV_XDP_FEATURES)?;
    let features = u64::from_ne_bytes(features);
    Some(XdpSupport {
        native: features & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
        multi_buffer: features & RX_SG != 0,
    })
}

/// Sends a command with one attribute, and returns the `wanted` attribute of the reply.
fn generic_netlink<const N: usize>(
    family: u16,
    command: u8,
    (attribute, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
    /// `nlmsghdr` and `genlmsghdr`.
    const HEADERS: usize = 20;
    let length = (HEADERS + 4 + value.len()).next_multiple_of(4);
    let mut request = [
        &(length as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &(4 + value.len() as u16).to_ne_bytes(),
        &attribute.to_ne_bytes(),
        value,
    ]
    .concat();
    request.resize(length, 0);
    let protocol = Protocol::from(libc::NETLINK_GENERIC);
    let mut socket = Socket::new(libc::AF_NETLINK.into(), Type::RAW, Some(protocol)).ok()?;
    socket.send(&request).ok()?;
    let mut reply = [0; 8192];
    let length = socket.read(&mut reply).ok()?;

    let word = |bytes: &[u8], at: usize| Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?));
    // An error comes as another type of message.
    word(&reply, 4).filter(|kind| *kind == family)?;
    let mut rest = reply.get(HEADERS..length)?;
    loop {
        let length = usize::from(word(rest, 0)?).max(4);
        if word(rest, 2)? == wanted {
            return rest.get(4..length)?.try_into().ok();
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
}
