//! What an interface's driver can do with XDP.

pub(crate) mod ethtool;
mod limits;

pub use self::limits::may_pull_headers;
pub(crate) use self::limits::{Card, Limit, ONE_PAGE_MTU, PULLS_HEADERS_SINCE};
use crate::netlink::{Netlink, Protocol, attribute};

/// What the `netdev` family of generic netlink says of an interface, since Linux 6.3.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Features {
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
pub(crate) fn takes_redirects(ifindex: u32) -> bool {
    features(ifindex).is_none_or(|features| features.takes_redirects)
}

/// Whether a frame in several buffers can be redirected to an interface. A kernel that does not say is
/// older than 6.3, and drops every such redirect.
pub(crate) fn takes_multi_buffer(ifindex: u32) -> bool {
    features(ifindex).is_some_and(|features| features.takes_multi_buffer)
}

/// Returns `None` if the kernel does not tell, or the interface has gone.
pub(crate) fn features(ifindex: u32) -> Option<Features> {
    // These numbers are those of linux/netdev.h.
    const CMD_DEV_GET: u8 = 1;
    const A_DEV_IFINDEX: u16 = 1;
    const A_DEV_XDP_FEATURES: u16 = 3;
    const BASIC_AND_REDIRECT: u64 = 0b11;
    const NDO_XMIT: u64 = 1 << 2;
    const RX_SG: u64 = 1 << 5;
    const NDO_XMIT_SG: u64 = 1 << 6;

    let netlink = Netlink::open_for(Protocol::Generic).ok()?;
    let family = netlink.generic_family("netdev")?;
    let device = (A_DEV_IFINDEX, &ifindex.to_ne_bytes()[..]);
    let answer = netlink.generic_request(family, CMD_DEV_GET, device).ok()?;
    let features = u64::from_ne_bytes(*attribute(&answer, A_DEV_XDP_FEATURES)?.first_chunk()?);
    Some(Features {
        native: features & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
        takes_redirects: features & NDO_XMIT != 0,
        multi_buffer: features & RX_SG != 0,
        takes_multi_buffer: features & NDO_XMIT_SG != 0,
    })
}
