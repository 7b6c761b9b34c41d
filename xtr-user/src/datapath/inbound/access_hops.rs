//! The hops that lead to neighbours on access interfaces. EIDs behind one neighbour share its hop.

use std::{collections::HashMap, net::IpAddr};

use xtr_common::Hop;

use crate::{
    control::plane::Attachment,
    datapath::{environment::Environment, network::SiteHop},
};

/// A neighbour on an access interface, to which a hop in the kernel's map leads.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct AccessHop {
    pub to: Attachment,
    /// The MTU of the route by which it is reached, if there is one.
    route_mtu: Option<u32>,
}

impl AccessHop {
    /// A station is reached by no route.
    pub fn of_station(to: Attachment) -> Self {
        Self {
            to,
            route_mtu: None,
        }
    }

    /// `None` until the kernel has resolved the neighbour, or if XDP cannot follow the route.
    pub fn of_route(env: &Environment, route: SiteHop, neighbour: IpAddr) -> Option<Self> {
        let is_access = env.ports.get(route.ifindex)?.access.is_some();
        (is_access && !route.encapsulates).then_some(Self {
            to: env.attachment(route.ifindex, neighbour)?,
            route_mtu: Some(route.mtu),
        })
    }

    /// `None` if its interface has gone.
    fn build(self, env: &Environment) -> Option<Hop> {
        let port = env.ports.find(self.to.port).ok()?;
        let macs = [self.to.mac.0, port.mac.0].concat();
        let mut header = [0; 64];
        header[..macs.len()].copy_from_slice(&macs);
        let mtu = u16::try_from(self.route_mtu.unwrap_or(port.mtu)).unwrap_or(u16::MAX);
        Some(Hop {
            header,
            partial_sum: 0,
            nonce: 0,
            // With no room for any packet, XDP hands them all to the controller.
            mtu: if port.redirects { mtu } else { 0 },
            port: self.to.port.0.into(),
            overhead: 0,
        })
    }
}

struct InUse {
    /// 0 if the map had no room.
    slot: u32,
    users: usize,
}

/// Counts the users of each hop, and frees its slot with the last.
#[derive(Default)]
pub struct AccessHops(HashMap<AccessHop, InUse>);

impl AccessHops {
    /// Adds a user, and gives the hop's slot, or 0 if it has none.
    pub fn acquire(&mut self, env: &mut Environment, hop: AccessHop) -> u32 {
        let in_use = self.0.entry(hop).or_insert_with(|| InUse {
            slot: hop
                .build(env)
                .and_then(|hop| env.insert_hop(hop))
                .unwrap_or(0),
            users: 0,
        });
        in_use.users += 1;
        in_use.slot
    }

    pub fn release(&mut self, env: &mut Environment, hop: AccessHop) {
        if let Some(in_use) = self.0.get_mut(&hop) {
            in_use.users -= 1;
            if in_use.users == 0 {
                env.hops.slots.free(in_use.slot);
                self.0.remove(&hop);
            }
        }
    }

    /// Makes every hop follow its interface's MAC address, MTU and driver.
    pub fn rewrite(&self, env: &Environment) {
        for (hop, in_use) in self.0.iter().filter(|(_, in_use)| in_use.slot != 0) {
            if let Some(built) = hop.build(env) {
                env.hops.values.write(in_use.slot, built);
            }
        }
    }
}
