//! Who has which address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::{Family, Journey, Riders, Rlocs};

/// A node's number on the underlay, where it has an address of each family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site(u8);

impl Site {
    pub const ITR: Self = Self(1);
    pub const RTR: Self = Self(2);
    pub const MAP_SERVER: Self = Self(3);
    /// The vehicle's own way to the Map-Server, such as a cellular link.
    pub const MODEM: Self = Self(4);
    pub const SECOND_ITR: Self = Self(5);

    pub fn rsu(rsu: usize) -> Self {
        Self(11 + rsu as u8)
    }

    pub fn number(self) -> u8 {
        self.0
    }

    pub fn port_name(self) -> String {
        format!("port{}", self.0)
    }

    pub fn address(self, family: Family) -> IpNet {
        match family {
            Family::Ipv4 => IpNet::new_assert(Ipv4Addr::new(192, 0, 2, self.0).into(), 24),
            Family::Ipv6 => v6(0xff, self.0.into()),
        }
    }

    /// The addresses that it uses as RLOCs.
    pub fn rlocs(self, rlocs: Rlocs) -> Vec<IpAddr> {
        let families: &[Family] = match rlocs {
            Rlocs::Ipv4 => &[Family::Ipv4],
            Rlocs::Ipv6 => &[Family::Ipv6],
            Rlocs::Mixed if self.0 < Self::rsu(0).0 => &[Family::Ipv4, Family::Ipv6],
            Rlocs::Mixed if self.0 % 2 == 1 => &[Family::Ipv4],
            Rlocs::Mixed => &[Family::Ipv6],
        };
        families.iter().map(|&f| self.address(f).addr()).collect()
    }

    pub fn rloc(self, rlocs: Rlocs) -> IpAddr {
        self.rlocs(rlocs)[0]
    }
}

fn v6(subnet: u16, host: u16) -> IpNet {
    let address = Ipv6Addr::new(0x2001, 0xdb8, subnet, 0, 0, 0, 0, host);
    IpNet::new_assert(address.into(), 64)
}

/// The riders of the first vehicle share the 1,024 addresses from here.
const RIDERS: u16 = 1024;

impl Family {
    fn eid(self, subnet: u8, host: u16) -> IpNet {
        let [high, low] = host.to_be_bytes();
        match self {
            Self::Ipv4 => IpNet::new_assert(Ipv4Addr::new(10, subnet, high, low).into(), 16),
            Self::Ipv6 => v6(subnet.into(), host),
        }
    }

    pub(super) fn server_gateway(self, itr: Site) -> IpNet {
        self.eid(itr.0, 1)
    }

    /// The host behind an ITR.
    pub(super) fn server(self, itr: Site) -> IpNet {
        self.eid(itr.0, 2)
    }

    /// Every RSU's address on the air.
    pub(super) fn gateway(self) -> IpNet {
        self.eid(200, 1)
    }

    pub(super) fn group(self) -> IpAddr {
        match self {
            Self::Ipv4 => Ipv4Addr::new(239, 1, 1, 1).into(),
            Self::Ipv6 => Ipv6Addr::new(0xff1e, 0, 0, 0, 0, 0, 1, 1).into(),
        }
    }
}

impl Journey {
    /// The addresses on board a vehicle.
    pub fn hosts(&self, vehicle: usize) -> Vec<IpAddr> {
        let host = |number: usize| self.family.eid(200, number as u16).addr();
        match self.riders {
            Riders::Prefix(count) | Riders::Passengers(count) if vehicle == 0 => {
                (1..=count).map(|n| host(usize::from(RIDERS) + n)).collect()
            }
            _ => vec![host(7 + vehicle)],
        }
    }

    /// What roams with each vehicle.
    pub(super) fn roaming(&self) -> Vec<IpNet> {
        let of = |vehicle| {
            let host = IpNet::from(self.hosts(vehicle)[0]);
            if self.riders == Riders::Host || vehicle != 0 {
                return host;
            }
            IpNet::new_assert(host.addr(), host.prefix_len() - RIDERS.ilog2() as u8).trunc()
        };
        (0..self.vehicles.len()).map(of).collect()
    }
}
