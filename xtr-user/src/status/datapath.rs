//! What the data plane shows: its interfaces, its programs and its way to each RLOC.

use std::net::IpAddr;

use serde::Serialize;

use crate::wire::Mac;

/// The `datapath` section of `xtr show status`.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    pub xdp_mode: XdpMode,
    pub rlocs: Vec<IpAddr>,
    /// The directory in which the maps and links are pinned.
    pub pins: Option<String>,
    #[serde(rename = "groups")]
    pub cohorts: usize,
    pub neighbours: usize,
    pub stations: usize,
    pub interfaces: Vec<Interface>,
    pub programs: Vec<Program>,
}

/// The mode in which the programs really run, whatever the config asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum XdpMode {
    Native,
    Generic,
}

/// An interface that the config names. The optional fields are `None` while it is missing.
#[derive(Clone, Debug, Serialize)]
pub struct Interface {
    pub name: String,
    pub side: Side,
    pub state: LinkState,
    pub xdp_mode: Option<XdpMode>,
    /// Whether XDP can send frames through it.
    pub redirects: Option<bool>,
    pub mtu: Option<u32>,
    /// The instance of its hosts, if it is an access interface.
    pub instance: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Side {
    Underlay,
    Access,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum LinkState {
    Up,
    Down,
    Missing,
}

/// A loaded kernel program, with the ID by which bpftool knows it.
#[derive(Clone, Debug, Serialize)]
pub struct Program {
    pub name: &'static str,
    pub id: u32,
    pub verified_instructions: Option<u32>,
}

/// How packets for one RLOC leave this router.
#[derive(Clone, Debug, Serialize)]
pub struct NextHop {
    pub rloc: IpAddr,
    /// `xdp`, or else a phrase that says why XDP does not send them.
    pub path: &'static str,
    #[serde(flatten)]
    pub route: Option<Route>,
}

/// The kernel's route to an RLOC.
#[derive(Clone, Debug, Serialize)]
pub struct Route {
    pub source: IpAddr,
    pub interface: Option<String>,
    pub next_hop: IpAddr,
    pub mac: Option<Mac>,
    /// The longest inner packet that fits.
    pub mtu: u16,
}
