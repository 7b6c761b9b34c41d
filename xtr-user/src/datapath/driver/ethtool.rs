//! Asks a driver about an interface through the ethtool ioctl, which needs no privileges.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

// These commands and flags are those of linux/ethtool.h.
const GDRVINFO: u32 = 0x03;
const GTXCSUM: u32 = 0x16;
const GSTRINGS: u32 = 0x1b;
const GFLAGS: u32 = 0x25;
const GPFLAGS: u32 = 0x27;
const GGRO: u32 = 0x2b;
const GCHANNELS: u32 = 0x3c;
const SS_PRIV_FLAGS: u32 = 2;
const FLAG_RXVLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;

/// The names in `struct ethtool_gstrings` start at this word, and each takes this many.
const FIRST_NAME: usize = 3;
const NAME_WORDS: usize = 8;
/// This has room for the largest answer to the commands above: the names of the private flags, of
/// which a driver can have 32.
type Answer = [u32; FIRST_NAME + 32 * NAME_WORDS];
/// Where the driver's name lies in `struct ethtool_drvinfo`, in words.
const DRIVER_NAME: std::ops::Range<usize> = 1..9;
/// The words `max_combined` and `combined_count` of `struct ethtool_channels`.
const MOST_QUEUES: usize = 4;
const QUEUES_IN_USE: usize = 8;

/// The offloads that change a frame before XDP sees it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offloads {
    pub tx_checksum: bool,
    pub gro: bool,
    pub lro: bool,
    pub rx_vlan: bool,
}

/// The pairs of a receive and a transmit queue, which `ethtool -l` calls combined channels.
#[derive(Clone, Copy, Debug, Default)]
pub struct Queues {
    pub in_use: u32,
    pub most: u32,
}

/// Runs a command, whose structure starts with the words given.
#[allow(unsafe_code)]
fn ethtool(interface: &str, command: &[u32]) -> Option<Answer> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    let mut answer: Answer = [0; _];
    answer[..command.len()].copy_from_slice(command);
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

/// Runs a command that answers with a `struct ethtool_value`. What a driver lacks reads as 0.
fn value(interface: &str, command: u32) -> u32 {
    ethtool(interface, &[command]).map_or(0, |[_, value, ..]| value)
}

pub fn offloads(interface: &str) -> Offloads {
    let flags = value(interface, GFLAGS);
    Offloads {
        tx_checksum: value(interface, GTXCSUM) != 0,
        gro: value(interface, GGRO) != 0,
        lro: flags & FLAG_LRO != 0,
        rx_vlan: flags & FLAG_RXVLAN != 0,
    }
}

fn text(words: &[u32]) -> Option<&str> {
    let text = std::ffi::CStr::from_bytes_until_nul(bytemuck::cast_slice(words));
    text.ok()?.to_str().ok()
}

pub fn driver(interface: &str) -> Option<String> {
    text(&ethtool(interface, &[GDRVINFO])?[DRIVER_NAME]).map(String::from)
}

/// Whether `ethtool --show-priv-flags` would show a flag as on. Its bit differs between the builds of
/// a driver, so it is found by name.
pub fn has_private_flag(interface: &str, flag: &str) -> bool {
    let bit = ethtool(interface, &[GSTRINGS, SS_PRIV_FLAGS]).and_then(|answer| {
        let mut names = answer[FIRST_NAME..].chunks(NAME_WORDS);
        names.position(|name| text(name) == Some(flag))
    });
    bit.is_some_and(|bit| value(interface, GPFLAGS) >> bit & 1 != 0)
}

pub fn queues(interface: &str) -> Queues {
    ethtool(interface, &[GCHANNELS]).map_or_else(Queues::default, |answer| Queues {
        in_use: answer[QUEUES_IN_USE],
        most: answer[MOST_QUEUES],
    })
}
