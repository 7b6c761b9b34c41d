//! All that an answer is made from: the settings, the sites, and what they have registered.

use std::net::{IpAddr, Ipv4Addr};

use super::{
    clock::{Millis, millis},
    key::Key,
    order::RleOrder,
    registration::Registration,
    sites::Sites,
    table::Table,
};
use crate::config::map_server as config;

pub struct Database {
    pub settings: config::MapServer,
    pub sites: Sites,
    pub table: Table,
    pub order: RleOrder,
}

impl Database {
    pub fn new(settings: &config::MapServer) -> Self {
        let mut sites = Sites::default();
        sites.configure(settings);
        Self {
            settings: settings.clone(),
            sites,
            table: Table::default(),
            order: RleOrder::default(),
        }
    }

    pub fn reconfigure(&mut self, settings: &config::MapServer) {
        self.sites.configure(settings);
        self.settings = settings.clone();
    }

    /// Whether `address` is one host's, and of a family that the server has a socket for.
    pub fn can_reach(&self, address: IpAddr) -> bool {
        !(address.is_unspecified() || address.is_multicast() || address == Ipv4Addr::BROADCAST)
            && (self.settings.listen.iter()).any(|own| own.is_ipv4() == address.is_ipv4())
    }

    /// How long a registration lasts without the T bit (RFC 9301 §8.2).
    pub fn usual_lifetime(&self) -> Millis {
        millis(self.settings.registration_lifetime)
    }

    /// How long this registration lasts after its last Map-Register.
    pub fn lifetime(&self, registration: &Registration) -> Millis {
        match registration.flags.use_ttl {
            true => millis(registration.content.ttl.duration()),
            false => self.usual_lifetime(),
        }
    }

    /// Whether the registration's site exists, and may still register `key`.
    pub fn admits(&self, key: &Key, registration: &Registration) -> bool {
        self.sites.covering(key).contains(&registration.site)
    }
}
