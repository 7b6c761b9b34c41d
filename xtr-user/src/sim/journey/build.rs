//! From a journey to its network: the addresses, and the configs that an operator would write.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use anyhow::{Result, ensure};
use ipnet::IpNet;

use super::{Family, Journey, Line, Sender, Via};
use crate::sim::{HostId, Link, Network, NodeId};

/// It protects nothing: no packet leaves the process.
const KEY: &str = "simulated";

/// The nodes' numbers on the underlay. ITRs, RTRs and RSUs count up from theirs.
const FIRST_ITR: usize = 1;
const FIRST_RTR: usize = 21;
const THIRD_PARTY: usize = 41;
const GNSS: usize = 42;
const MAP_SERVER: usize = 50;
const FIRST_RSU: usize = 100;

/// The subnet of the radio, and the hosts' numbers in it.
const AIR: u8 = 200;
const GATEWAY: u16 = 1;
const SERVER: u16 = 2;
const VEHICLE: u16 = 7;
const FIRST_OF_CROWD: u16 = 1 << 12;

impl Family {
    fn rloc(self, node: usize) -> IpAddr {
        match self {
            Self::Ipv4 => Ipv4Addr::new(192, 0, 2, node as u8).into(),
            Self::Ipv6 => Ipv6Addr::new(0x2001, 0xdb8, 0xff, 0, 0, 0, 0, node as u16).into(),
        }
    }

    fn eid(self, subnet: u8, host: u16) -> IpAddr {
        let [high, low] = host.to_be_bytes();
        match self {
            Self::Ipv4 => Ipv4Addr::new(10, subnet, high, low).into(),
            Self::Ipv6 => Ipv6Addr::new(0x2001, 0xdb8, subnet.into(), 0, 0, 0, 0, host).into(),
        }
    }

    /// The prefix of the 4,096 addresses from a host on.
    fn block(self, subnet: u8, first: u16) -> IpNet {
        let host = IpNet::from(self.eid(subnet, first));
        IpNet::new_assert(host.addr(), host.prefix_len() - 12)
    }

    pub(super) fn group(self) -> IpAddr {
        match self {
            Self::Ipv4 => Ipv4Addr::new(239, 1, 1, 1).into(),
            Self::Ipv6 => Ipv6Addr::new(0xff1e, 0, 0, 0, 0, 0, 1, 1).into(),
        }
    }
}

/// Those who take part in a journey.
pub(super) struct Cast {
    pub map_server: NodeId,
    pub rsus: Vec<NodeId>,
    pub gnss: Option<NodeId>,
    pub vehicle: HostId,
    pub crowd: Vec<HostId>,
    /// The host of each sender.
    pub servers: Vec<HostId>,
    /// The host to which the vehicle talks.
    pub listener: HostId,
}

impl Journey {
    fn vehicle(&self) -> IpAddr {
        self.eids.eid(AIR, VEHICLE)
    }

    fn map_servers(&self) -> String {
        let server = self.rlocs.rloc(MAP_SERVER);
        format!("map-servers = [{{ address = '{server}', key = '{KEY}' }}]")
    }

    /// What every tunnel router has. `more` are further keys of `[xtr]`.
    fn router_config(&self, node: usize, more: &str) -> String {
        let (rloc, resolver) = (self.rlocs.rloc(node), self.rlocs.rloc(MAP_SERVER));
        let (servers, vehicle) = (self.map_servers(), self.vehicle());
        let mobility = match self.mobility_settings.as_str() {
            "" => String::new(),
            settings => format!("[[xtr.mobility]]\neid = '{vehicle}'\n{settings}"),
        };
        format!(
            "[xtr]
             underlay = ['underlay']
             rlocs = ['{rloc}']
             map-resolvers = ['{resolver}']
             {servers}
             {more}
             {mobility}\n"
        )
    }

    fn rsu_config(&self, rsu: usize, register: bool) -> Result<String> {
        let router = self.router_config(FIRST_RSU + rsu, "access = ['radio']");
        let mut roaming = format!("'{}'", self.vehicle());
        if self.crowd.is_some() {
            roaming += &format!(", '{}'", self.eids.block(AIR, FIRST_OF_CROWD));
        }
        let position = match self.gnss_outage {
            Some(_) => format!("position = '{}'", self.location(rsu)?),
            None => String::new(),
        };
        let settings = &self.rsu_settings;
        Ok(format!(
            "{router}
             [rsu]
             roaming = [{roaming}]
             level = {rsu}
             register = {register}
             {position}
             {settings}"
        ))
    }

    fn location(&self, rsu: usize) -> Result<crate::geo::Location> {
        Ok(crate::geo::Location {
            radius_m: Some(Line::RADIUS as u32),
            ..self.line.position(rsu)?.into()
        })
    }

    /// An RSU as it stands in a path that a third party registers.
    fn path_entry(&self, rsu: usize) -> String {
        let rloc = self.rlocs.rloc(FIRST_RSU + rsu);
        match self.gnss_outage.as_ref().and(self.location(rsu).ok()) {
            Some(location) => {
                let (latitude, longitude) = (location.point.latitude(), location.point.longitude());
                format!("geo({latitude},{longitude};r={},{rloc})", Line::RADIUS)
            }
            None => rloc.to_string(),
        }
    }

    /// Starts every node.
    pub(super) fn build(&self, network: &mut Network) -> Result<Cast> {
        ensure!(
            self.line.rsus <= 150 && self.senders.len() < FIRST_RTR - FIRST_ITR,
            "a journey may have 150 RSUs and 19 senders"
        );
        ensure!(
            !self.stays.is_empty() && self.stays.iter().all(|stay| stay.rsu < self.line.rsus),
            "a journey needs stays, each at one of the line's RSUs"
        );
        network.cpus = self.cpus;
        network.set_radio(self.radio);
        network.set_usual_link(Link::with_delay(self.underlay_delay));
        network.set_handover_loss(self.message_loss);
        let (listen, vehicle) = (self.rlocs.rloc(MAP_SERVER), self.vehicle());
        let config = format!(
            "[map-server]
             listen = ['{listen}']
             [[map-server.sites]]
             name = 'line'
             key = '{KEY}'
             eids = ['10.0.0.0/8', '2001:db8::/32', '239.0.0.0/8', 'ff1e::/16']"
        );
        let map_server = network.add_map_server("ms", &config)?;

        let path = self.line.registered_path(|rsu| self.path_entry(rsu));
        if let Some(path) = &path {
            let mapping = format!("static-mappings = [{{ eid = '{vehicle}', rle = {path} }}]");
            let config = self.router_config(THIRD_PARTY, &format!("access = ['none']\n{mapping}"));
            network.add_registrant("planner", &config)?;
        }
        let rsus = (0..self.line.rsus).map(|rsu| {
            let config = self.rsu_config(rsu, path.is_none())?;
            let gateway = [self.eids.eid(AIR, GATEWAY)];
            network.add_router(&format!("rsu{rsu}"), &config, &gateway)
        });
        let rsus: Vec<_> = rsus.collect::<Result<_>>()?;

        let servers = (self.senders.iter().enumerate())
            .map(|(index, sender)| self.build_site(network, index, sender, &rsus));
        let servers: Vec<_> = servers.collect::<Result<_>>()?;
        let ours = (self.senders.iter()).position(|sender| sender.via != Via::ForeignItr);
        let listener = match ours {
            Some(index) => servers[index],
            None => self.build_site(network, servers.len(), &Sender::at(0), &rsus)?,
        };

        let gnss = self.gnss_outage.as_ref().map(|_| {
            let servers = self.map_servers();
            let config = format!(
                "[position]\ngpsd = 'localhost:2947'\nregister-as = ['{vehicle}']\n{servers}"
            );
            network.add_gnss("gnss", &config, self.rlocs.rloc(GNSS))
        });
        let vehicle = network.add_vehicle("vehicle", vehicle);
        if self.strict_arp {
            network.ignore_arp_from_other_subnets(vehicle);
        }
        let crowd = (0..self.crowd.map_or(0, |(_, count)| count)).map(|index| {
            let address = self.eids.eid(AIR, FIRST_OF_CROWD + index);
            network.add_vehicle(&format!("other{index}"), address)
        });
        Ok(Cast {
            map_server,
            rsus,
            gnss: gnss.transpose()?,
            vehicle,
            crowd: crowd.collect(),
            servers,
            listener,
        })
    }

    /// Starts a sender's ITR, and its RTR if it has one, and gives its host.
    fn build_site(
        &self,
        network: &mut Network,
        index: usize,
        sender: &Sender,
        rsus: &[NodeId],
    ) -> Result<HostId> {
        ensure!(
            !sender.multicast || sender.via == Via::Itr,
            "a multicast sender takes an ITR of its own"
        );
        let (subnet, vehicle) = (1 + index as u8, self.vehicle());
        let (itr_name, name) = (format!("itr{index}"), format!("server{index}"));
        let (address, rtr) = (
            self.eids.eid(subnet, SERVER),
            self.rlocs.rloc(FIRST_RTR + index),
        );
        let prefix = self.eids.block(subnet, 0);
        let (itr, host) = if sender.via == Via::ForeignItr {
            let itr = network.add_foreign_itr(&itr_name, self.rlocs.rloc(FIRST_ITR + index));
            (itr, network.add_foreign_host(&name, address, itr, rtr))
        } else {
            let mut keys = format!("access = ['access']\neids = [{{ prefix = '{prefix}' }}]\n");
            if sender.via == Via::Rtr {
                keys += &format!("static-mappings = [{{ eid = '{vehicle}', rlocs = ['{rtr}'] }}]");
            }
            let config = self.router_config(FIRST_ITR + index, &keys);
            let itr = network.add_router(&itr_name, &config, &[self.eids.eid(subnet, GATEWAY)])?;
            (itr, network.add_host(&name, address, itr))
        };
        let mut copier = itr;
        if sender.via != Via::Itr {
            let config = self.router_config(FIRST_RTR + index, &format!("rtr = ['{vehicle}']"));
            copier = network.add_router(&format!("rtr{index}"), &config, &[])?;
            network.set_link(itr, copier, Link::with_delay(Duration::from_millis(5)));
        }
        for (&rsu, &delay) in rsus.iter().zip(&sender.delays) {
            network.set_link(copier, rsu, Link::with_delay(delay));
        }
        Ok(host)
    }
}
