//! What every question to the kernel's routing tables (the FIB) needs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rtnetlink::packet_route::link::InfoKind;

use crate::{
    config::xtr::Xtr,
    netlink::{Flow, Link, Netlink, Route},
};

/// The firewall mark on all that this router sends. The rules that divert the gateway's own
/// traffic into the overlay leave such packets alone.
pub const MARK: u32 = 0x0800_0000;

/// The socket on which to ask, and the interfaces and settings by which to read the answers.
#[derive(Clone, Copy)]
pub struct Fib<'a> {
    pub netlink: &'a Netlink,
    pub links: &'a [Link],
    pub xtr: &'a Xtr,
}

/// A packet that this router sends, in a VRF or in none.
pub fn marked_flow(destination: IpAddr, vrf: Option<u32>) -> Flow {
    Flow {
        mark: MARK,
        output: vrf,
        ..Flow::to(destination)
    }
}

impl<'a> Fib<'a> {
    pub fn link(&self, ifindex: u32) -> Option<&'a Link> {
        self.links.iter().find(|link| link.ifindex == ifindex)
    }

    /// The VRF that an interface is, or is in.
    pub fn vrf_of(&self, link: &Link) -> Option<u32> {
        let master = link.master.and_then(|master| self.link(master));
        let mut candidates = [link].into_iter().chain(master);
        let vrf = candidates.find(|link| link.kind == Some(InfoKind::Vrf))?;
        Some(vrf.ifindex)
    }

    /// The VRF that one of this machine's addresses is in.
    pub fn vrf_of_address(&self, address: IpAddr) -> Option<u32> {
        self.vrf_of(self.links.iter().find(|link| link.has_address(address))?)
    }

    /// The VRF of an instance is that of its first access interface.
    pub fn vrf_of_instance(&self, instance: u32) -> Option<u32> {
        self.vrf_of(self.access_links(instance).next()?)
    }

    pub fn access_links(&self, instance: u32) -> impl Iterator<Item = &'a Link> + use<'a> {
        let (xtr, links) = (self.xtr, self.links);
        let names = xtr.access.iter();
        names
            .filter(move |name| xtr.instance_of(name) == instance)
            .filter_map(|name| links.iter().find(|link| link.name == *name))
    }

    /// The largest IP packet that a route carries.
    pub fn mtu(&self, route: &Route) -> Option<u32> {
        let link = self.link(route.ifindex)?;
        let of_family = link.ipv6_mtu.filter(|_| route.prefix.addr().is_ipv6());
        Some(link.mtu.min(route.mtu.or(of_family).unwrap_or(u32::MAX)))
    }
}

/// The value of a sysctl under `net.FAMILY.conf.INTERFACE`.
pub fn interface_setting(family: &str, interface: &str, name: &str) -> Option<u8> {
    let path = format!("/proc/sys/net/{family}/conf/{interface}/{name}");
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The prefix that covers a whole family.
pub fn whole_family(ipv6: bool) -> IpNet {
    match ipv6 {
        true => IpNet::V6(<_>::default()),
        false => IpNet::V4(<_>::default()),
    }
}

pub fn to_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// The address with this number, if it lies in the prefix.
pub fn address_in(prefix: IpNet, bits: u128) -> Option<IpAddr> {
    let address = match prefix {
        IpNet::V4(_) => Ipv4Addr::from_bits(bits.try_into().ok()?).into(),
        IpNet::V6(_) => Ipv6Addr::from_bits(bits).into(),
    };
    prefix.contains(&address).then_some(address)
}

/// An address to ask about on behalf of a prefix: the lowest that is in none of the `narrower`
/// prefixes, which must be sorted. `None` if they leave nothing.
pub fn representative(prefix: IpNet, narrower: impl Iterator<Item = IpNet>) -> Option<IpAddr> {
    // The kernel treats the addresses in 0.0.0.0/8 and ::/8 specially.
    let first_ordinary = 1 << (prefix.max_prefix_len() - 8);
    let mut next = to_bits(prefix.network());
    if address_in(prefix, first_ordinary).is_some() {
        next = first_ordinary;
    }
    for hole in narrower {
        if to_bits(hole.network()) > next {
            break;
        }
        next = next.max(to_bits(hole.broadcast()).checked_add(1)?);
    }
    address_in(prefix, next)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_representative_avoids_narrower_prefixes_and_special_addresses() {
        let of = |prefix: &str, narrower: &[&str]| {
            let narrower = narrower.iter().map(|it| it.parse().unwrap());
            representative(prefix.parse().unwrap(), narrower).map(|it| it.to_string())
        };
        let holes = [
            "10.0.0.0/25",
            "10.0.0.4/32",
            "10.0.0.128/31",
            "10.0.0.200/32",
        ];
        assert_eq!(of("10.0.0.0/24", &holes).unwrap(), "10.0.0.130");
        assert_eq!(of("10.0.0.0/24", &["10.0.0.0/25", "10.0.0.128/25"]), None);
        assert_eq!(of("0.0.0.0/0", &[]).unwrap(), "1.0.0.0");
        assert_eq!(of("::/0", &[]).unwrap(), "100::");
        assert_eq!(of("ff00::/8", &["ff00::/9", "ff80::/9"]), None);
        assert_eq!(of("fd00::7/128", &[]).unwrap(), "fd00::7");
    }
}
