//! What an interface's driver can do with XDP.

use std::io::Read;

use aya::util::KernelVersion;
use socket2::{Protocol, Socket, Type};

/// What the `netdev` family of generic netlink says of an interface, since Linux 6.3.
#[derive(Clone, Copy, Debug, Default)]
pub struct Features {
    /// The driver runs programs itself, and they may redirect.
    pub native: bool,
    /// Frames can be redirected to the interface.
    pub takes_redirects: bool,
    /// The driver gives a program frames that lie in several buffers.
    pub multi_buffer: bool,
    /// Such frames can be redirected to the interface too.
    pub takes_multi_buffer: bool,
}

/// Whether frames can be redirected to an interface. A kernel that does not say is trusted.
pub fn takes_redirects(ifindex: u32) -> bool {
    features(ifindex).is_none_or(|features| features.takes_redirects)
}

/// Whether a frame in several buffers can be redirected to an interface. A kernel that does not say is
/// older than 6.3, and drops every such redirect.
pub fn takes_multi_buffer(ifindex: u32) -> bool {
    features(ifindex).is_some_and(|features| features.takes_multi_buffer)
}

/// Whether the ingress program may move headers into an empty first buffer. Before Linux 6.18, mlx5
/// takes that buffer to be still empty when a program passes the frame on, and would corrupt it.
pub fn may_pull_headers() -> bool {
    KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 18, 0))
}

/// Returns `None` if the kernel does not tell, or the interface has gone.
pub fn features(ifindex: u32) -> Option<Features> {
    // These numbers are those of linux/netdev.h.
    const CMD_DEV_GET: u8 = 1;
    const A_DEV_IFINDEX: u16 = 1;
    const A_DEV_XDP_FEATURES: u16 = 3;
    const BASIC_AND_REDIRECT: u64 = 0b11;
    const NDO_XMIT: u64 = 1 << 2;
    const RX_SG: u64 = 1 << 5;
    const NDO_XMIT_SG: u64 = 1 << 6;

    let family = u16::from_ne_bytes(generic_netlink(
        libc::GENL_ID_CTRL as u16,
        libc::CTRL_CMD_GETFAMILY as u8,
        (libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0"),
        libc::CTRL_ATTR_FAMILY_ID as u16,
    )?);
    let device = (A_DEV_IFINDEX, &ifindex.to_ne_bytes()[..]);
    let features = generic_netlink(family, CMD_DEV_GET, device, A_DEV_XDP_FEATURES)?;
    let features = u64::from_ne_bytes(features);
    Some(Features {
        native: features & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
        takes_redirects: features & NDO_XMIT != 0,
        multi_buffer: features & RX_SG != 0,
        takes_multi_buffer: features & NDO_XMIT_SG != 0,
    })
}

/// Sends a command with one attribute, and returns the `wanted` attribute of the reply.
fn generic_netlink<const N: usize>(
    family: u16,
    command: u8,
    (attribute, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
    /// The length of `nlmsghdr` and `genlmsghdr` together.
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
