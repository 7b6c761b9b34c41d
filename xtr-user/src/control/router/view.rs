//! What the RSU and the joins may read of the router's other parts.

use std::net::IpAddr;

use super::{
    map_cache::MapCache,
    multicast::Multicast,
    reachability::Reachability,
    vehicles::{Vehicle, Vehicles},
};
use crate::control::{plane::Host, rsu::Routing};

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub map_cache: &'a MapCache,
    pub vehicles: &'a Vehicles,
    pub multicast: &'a Multicast,
    pub reachability: &'a Reachability,
}

impl<'a> View<'a> {
    /// The vehicle that carries a host, if `rsu` is on its path.
    pub fn vehicle_passing(self, host: Host, rsu: IpAddr) -> Option<&'a Vehicle> {
        let (_, vehicle) = self.vehicles.passing(self.map_cache, host, rsu)?;
        Some(vehicle)
    }
}

impl Routing for View<'_> {
    fn path_neighbours(&self, vehicle: Host, rsu: IpAddr, hops: usize) -> Vec<IpAddr> {
        let vehicle = self.vehicle_passing(vehicle, rsu);
        vehicle.map_or_else(Vec::new, |vehicle| vehicle.path.graph.neighbours(rsu, hops))
    }

    fn is_on_path(&self, vehicle: Host, rsu: IpAddr) -> bool {
        self.vehicle_passing(vehicle, rsu).is_some()
    }

    fn is_locator(&self, router: IpAddr) -> bool {
        self.reachability.get(router).is_some()
    }

    fn groups_of(&self, station: Host) -> Vec<Host> {
        self.multicast.groups_of(station).collect()
    }
}
