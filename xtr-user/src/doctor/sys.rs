//! Questions to the kernel that no crate of ours asks: ethtool's.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use super::facts::{Offloads, XdpSupport};
use crate::datapath::driver;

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
    driver::features(ifindex).map(|features| XdpSupport {
        native: features.native,
        takes_redirects: features.takes_redirects,
        multi_buffer: features.multi_buffer,
    })
}
