//! `[xtr]`: the tunnel router.

use std::{collections::BTreeMap, net::IpAddr, path::Path, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Invalid, mapping, peer};
use crate::wire::IpEid;

/// Half of the data plane's slots, so that a free one is near.
const MAX_INTERFACES: usize = 64;
/// A data packet has room for 24 bits (RFC 9300 §5.3).
const MAX_INSTANCE: u32 = 0xff_ffff;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Xtr {
    pub underlay: Vec<String>,
    pub access: Vec<String>,
    /// By access interface; the others are in instance 0.
    pub instances: BTreeMap<String, u32>,
    /// Empty follows the addresses of the underlay interfaces.
    pub rlocs: Vec<IpAddr>,
    pub xdp_mode: XdpMode,
    pub map_resolvers: Vec<peer::Endpoint>,
    pub subscribe: bool,
    pub rtr: Vec<IpEid>,
    pub pitr: Vec<IpEid>,
    pub petr: Vec<IpEid>,
    pub use_petr: Vec<IpAddr>,
    pub own_traffic: bool,
    pub overlay: Vec<IpEid>,
    #[serde(with = "humantime_serde")]
    pub register_interval: Duration,
    /// Zero turns probing off.
    #[serde(with = "humantime_serde")]
    pub probe_interval: Duration,
    pub echo_nonce: bool,
    pub status_bits: bool,
    pub map_version: u16,
    pub prefer_nearest: bool,
    pub multicast: bool,
    pub plain_locators_for: Vec<IpEid>,
    pub type5_geo_for: Vec<IpEid>,
    pub map_servers: Vec<peer::MapServer>,
    pub eids: Vec<mapping::Site>,
    pub static_mappings: Vec<mapping::Static>,
    pub mobility: Vec<mapping::Mobility>,
    pub position: mapping::PositionPolicy,
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum XdpMode {
    #[default]
    Auto,
    Native,
    Generic,
}

/// The sizes of the kernel's maps, and of the tables that mirror them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Limits {
    pub map_cache: u32,
    pub groups: u32,
    pub locators: u32,
    pub neighbours: u32,
    pub stations: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            map_cache: 65_536,
            groups: 16_384,
            locators: 4096,
            neighbours: 4096,
            stations: 4096,
        }
    }
}

impl Default for Xtr {
    fn default() -> Self {
        Self {
            underlay: Vec::new(),
            access: Vec::new(),
            instances: BTreeMap::new(),
            rlocs: Vec::new(),
            xdp_mode: XdpMode::Auto,
            map_resolvers: Vec::new(),
            subscribe: true,
            rtr: Vec::new(),
            pitr: Vec::new(),
            petr: Vec::new(),
            use_petr: Vec::new(),
            own_traffic: true,
            overlay: Vec::new(),
            register_interval: Duration::from_secs(60),
            probe_interval: Duration::from_secs(2),
            echo_nonce: false,
            status_bits: false,
            map_version: 0,
            prefer_nearest: false,
            multicast: true,
            plain_locators_for: Vec::new(),
            type5_geo_for: Vec::new(),
            map_servers: Vec::new(),
            eids: Vec::new(),
            static_mappings: Vec::new(),
            mobility: Vec::new(),
            position: mapping::PositionPolicy::default(),
            limits: Limits::default(),
        }
    }
}

/// Fails with `message` for `key` unless `holds`.
pub(super) fn require(holds: bool, key: &str, message: impl ToString) -> Result<(), Invalid> {
    if holds {
        Ok(())
    } else {
        Err(Invalid::new(key, message))
    }
}

pub(super) fn require_unicast(key: &str, addresses: &[IpAddr]) -> Result<(), Invalid> {
    let odd = addresses
        .iter()
        .find(|address| address.is_unspecified() || address.is_multicast());
    odd.map_or(Ok(()), |address| {
        Err(Invalid::new(
            key,
            format!("{address} is not the address of one router"),
        ))
    })
}

impl Xtr {
    pub(crate) fn instance_of(&self, interface: &str) -> u32 {
        self.instances.get(interface).copied().unwrap_or(0)
    }

    /// Each once, though it may be on both sides.
    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &String> {
        self.underlay.iter().chain(
            self.access
                .iter()
                .filter(|name| !self.underlay.contains(name)),
        )
    }

    pub(super) fn validate(&mut self, directory: &Path) -> Result<(), Invalid> {
        self.validate_interfaces()?;
        for (key, addresses) in [("xtr.rlocs", &self.rlocs), ("xtr.use-petr", &self.use_petr)] {
            require_unicast(key, addresses)?;
        }
        let most = xtr_common::MAX_RLOCS;
        let v4 = self.rlocs.iter().filter(|rloc| rloc.is_ipv4()).count();
        require(
            v4.max(self.rlocs.len() - v4) <= most,
            "xtr.rlocs",
            format!("may hold {most} addresses of each family"),
        )?;
        require(
            self.map_version < 4096,
            "xtr.map-version",
            "has 12 bits: use 1 to 4095, or 0 for none",
        )?;
        let (second, day) = (Duration::from_secs(1), Duration::from_secs(86_400));
        require(
            (second / 10..=day).contains(&self.register_interval),
            "xtr.register-interval",
            "must be from 100ms to 1day",
        )?;
        require(
            self.probe_interval.is_zero() || (second / 100..=day).contains(&self.probe_interval),
            "xtr.probe-interval",
            "must be from 10ms to 1day, or \"0s\" for no probing",
        )?;
        peer::MapServer::validate_all(&mut self.map_servers, "xtr.map-servers", directory)?;
        for (index, site) in self.eids.iter().enumerate() {
            let key = format!("xtr.eids[{index}]");
            self.require_access(&format!("{key}.prefix"), site.prefix)?;
            site.validate(&key)?;
        }
        for (index, mapping) in self.static_mappings.iter().enumerate() {
            mapping.validate(&format!("xtr.static-mappings[{index}]"))?;
        }
        for (index, mobility) in self.mobility.iter().enumerate() {
            mobility.validate(&format!("xtr.mobility[{index}]"))?;
        }
        self.limits.validate(self.static_mappings.len())
    }

    fn validate_interfaces(&self) -> Result<(), Invalid> {
        require(
            !self.underlay.is_empty(),
            "xtr.underlay",
            "name the interfaces that face the RLOCs, as in [\"eth0\"]",
        )?;
        require(
            !self.access.is_empty() || !self.rtr.is_empty() || !self.petr.is_empty(),
            "xtr.access",
            "name the interfaces that face the EIDs, as in [\"eth1\"]; only an RTR or PETR needs none",
        )?;
        require(
            self.interfaces().count() <= MAX_INTERFACES,
            "xtr.access",
            format!("a router takes {MAX_INTERFACES} interfaces"),
        )?;
        for (key, names) in [
            ("xtr.underlay", &self.underlay),
            ("xtr.access", &self.access),
        ] {
            for (index, name) in names.iter().enumerate() {
                let legal =
                    (1..16).contains(&name.len()) && !name.contains(|c: char| c == '/' || c <= ' ');
                require(
                    legal,
                    key,
                    format!("{name:?} is not an interface's name; `ip link` lists them"),
                )?;
                require(
                    !names[..index].contains(name),
                    key,
                    format!("names {name:?} twice"),
                )?;
            }
        }
        for (name, &instance) in &self.instances {
            require(
                self.access.contains(name),
                "xtr.instances",
                format!("{name:?} is not listed in `access`"),
            )?;
            require(
                instance <= MAX_INSTANCE,
                "xtr.instances",
                format!("{instance} is above {MAX_INSTANCE}"),
            )?;
        }
        Ok(())
    }

    /// A prefix behind this router needs an access interface in its instance.
    pub(super) fn require_access(&self, key: &str, eid: IpEid) -> Result<(), Invalid> {
        let instance = eid.instance;
        require(
            self.access
                .iter()
                .any(|name| self.instance_of(name) == instance),
            key,
            format!(
                "{eid} is in instance {instance}, but no access interface is; write the prefix as [N]{}, \
                 or set `instances = {{ INTERFACE = {instance} }}` under [xtr]",
                eid.prefix
            ),
        )
    }
}

impl Limits {
    /// Room for every next hop, and for a second of each locator while one replaces the other.
    pub(crate) fn hops(&self) -> u32 {
        2 * self.locators + self.neighbours + self.stations
    }

    fn validate(&self, static_mappings: usize) -> Result<(), Invalid> {
        for (key, value, most) in [
            ("map-cache", self.map_cache, 1 << 24),
            ("groups", self.groups, 1 << 22),
            ("locators", self.locators, 1 << 14),
            ("neighbours", self.neighbours, 16_000),
            ("stations", self.stations, 16_000),
        ] {
            require(
                (16..=most).contains(&value),
                &format!("xtr.limits.{key}"),
                format!("must be from 16 to {most}"),
            )?;
        }
        require(
            static_mappings <= self.map_cache as usize,
            "xtr.static-mappings",
            format!("{static_mappings} mappings do not fit; raise `map-cache` under [xtr.limits]"),
        )
    }
}
