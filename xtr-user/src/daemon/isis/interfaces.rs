//! What the kernel knows of an interface, and when that may have changed.

use std::net::IpAddr;

use anyhow::{Context, Result};
use tokio::io::{Interest, unix::AsyncFd};

use crate::netlink::{Monitor, Netlink, Protocol};

/// The addresses of each kind that a hello lists.
const MAX_ADDRESSES: usize = 8;

/// What IS-IS needs to know of an interface.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub index: u32,
    /// `None` unless it is Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: usize,
    /// Up, with a carrier.
    pub running: bool,
    pub addresses: Vec<IpAddr>,
}

/// Follows the machine's interfaces and their addresses.
pub struct Interfaces {
    netlink: Netlink,
    monitor: AsyncFd<Monitor>,
}

impl Interfaces {
    #[allow(unsafe_code)]
    pub fn open() -> Result<Self> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
        ];
        let monitor =
            Monitor::open(Protocol::Route, &groups).context("cannot follow interfaces")?;
        // SAFETY: the monitor owns its descriptor, which stays open and unchanged until it is dropped.
        let monitor = unsafe { AsyncFd::register_with_interest(monitor, Interest::READABLE) };
        Ok(Self {
            netlink: Netlink::open().context("cannot ask about interfaces")?,
            monitor: monitor.map_err(std::io::Error::from)?,
        })
    }

    /// Returns when any interface or address has changed.
    pub async fn changed(&mut self) {
        while let Ok(mut ready) = self.monitor.readable().await {
            ready.clear_ready();
            if self.monitor.get_ref().has_news() {
                return;
            }
        }
        std::future::pending().await
    }

    /// `None` if there is no such interface.
    pub fn get(&self, name: &str) -> Result<Option<Interface>> {
        let links = self.netlink.links();
        let links = links.with_context(|| format!("cannot look up interface {name}"))?;
        let Some(link) = links.into_iter().find(|link| link.name == name) else {
            return Ok(None);
        };
        let kind = |address: &IpAddr| match address {
            IpAddr::V4(_) => None,
            IpAddr::V6(address) => Some(address.is_unicast_link_local()),
        };
        let mut addresses = Vec::new();
        for address in link.addresses.iter().map(|address| address.ip) {
            let alike = addresses.iter().filter(|it| kind(it) == kind(&address));
            if alike.count() < MAX_ADDRESSES {
                addresses.push(address);
            }
        }
        Ok(Some(Interface {
            index: link.ifindex,
            mac: link.ethernet.then_some(link.mac.0),
            mtu: link.mtu as usize,
            running: link.running,
            addresses,
        }))
    }
}
