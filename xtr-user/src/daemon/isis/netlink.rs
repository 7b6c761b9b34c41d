//! What the kernel knows of an interface, and when that may have changed.

use std::net::IpAddr;

use anyhow::{Context, Result};
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt};
use rtnetlink::{
    MulticastGroup,
    packet_route::{
        address::{AddressAttribute, AddressMessage},
        link::{LinkAttribute, LinkFlags, LinkLayerType},
    },
};

/// The addresses of each kind that a hello lists.
const MAX_ADDRESSES: usize = 8;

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

pub struct Netlink {
    requests: rtnetlink::Handle,
    changes: Box<dyn Stream<Item = ()> + Unpin + Send>,
}

impl Netlink {
    /// Requests have a socket of their own, so that a storm of events cannot cost them an answer.
    pub fn open() -> Result<Self> {
        let groups = [
            MulticastGroup::Link,
            MulticastGroup::Ipv4Ifaddr,
            MulticastGroup::Ipv6Ifaddr,
        ];
        let (events, _, changes) =
            rtnetlink::new_multicast_connection(&groups).context("cannot follow interfaces")?;
        let (connection, requests, _) =
            rtnetlink::new_connection().context("cannot ask about interfaces")?;
        tokio::spawn(events);
        tokio::spawn(connection);
        Ok(Self {
            requests,
            changes: Box::new(changes.map(drop)),
        })
    }

    /// Returns when any interface or address has changed.
    pub async fn changed(&mut self) {
        if self.changes.next().await.is_none() {
            std::future::pending::<()>().await;
        }
        while self.changes.next().now_or_never().flatten().is_some() {}
    }

    /// `None` if there is no such interface.
    pub async fn interface(&self, name: &str) -> Result<Option<Interface>> {
        let mut links = self.requests.link().get().match_name(name).execute();
        let link = match links.try_next().await {
            Err(rtnetlink::Error::NetlinkError(error)) if error.raw_code() == -libc::ENODEV => None,
            other => other.with_context(|| format!("cannot look up interface {name}"))?,
        };
        let Some(link) = link else { return Ok(None) };
        let mut interface = Interface {
            index: link.header.index,
            running: (link.header.flags).contains(LinkFlags::Up | LinkFlags::LowerUp),
            ..Interface::default()
        };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu as usize,
                LinkAttribute::Address(mac)
                    if link.header.link_layer_type == LinkLayerType::Ether =>
                {
                    interface.mac = mac.try_into().ok();
                }
                _ => {}
            }
        }
        let request = self.requests.address().get();
        let messages: Vec<_> = (request.set_link_index_filter(interface.index).execute())
            .try_collect()
            .await
            .with_context(|| format!("cannot list the addresses of {name}"))?;
        let kind = |address: &IpAddr| match address {
            IpAddr::V4(_) => None,
            IpAddr::V6(address) => Some(address.is_unicast_link_local()),
        };
        for address in messages.iter().filter_map(local_address) {
            let alike = (interface.addresses.iter()).filter(|other| kind(other) == kind(&address));
            if alike.count() < MAX_ADDRESSES {
                interface.addresses.push(address);
            }
        }
        Ok(Some(interface))
    }
}

/// Where there is an `IFA_LOCAL`, `IFA_ADDRESS` may be the far end's.
fn local_address(message: &AddressMessage) -> Option<IpAddr> {
    let mut found = None;
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(address) => return Some(*address),
            AddressAttribute::Address(address) => found = Some(*address),
            _ => {}
        }
    }
    found
}
