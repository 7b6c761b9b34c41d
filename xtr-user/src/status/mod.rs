//! What a running node says about itself: the answers to `xtr show`, `explain` and `station`.
//!
//! The roles fill these types in, and the control socket, the status page and the metrics read
//! them. A field's name is its key in the JSON output, so a released field keeps its name and its
//! type. `tests/suite/operations/released.rs` checks that.

mod counters;
pub mod datapath;
pub mod handover;
pub mod map_server;
pub mod registrar;
pub mod router;

use serde::Serialize;

pub use self::counters::Counters;
use crate::{geo::Location, isis};

/// The answer to `xtr show status`. A section is absent if the node does not run its role.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Status {
    pub node: Node,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub router: Option<router::Summary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub datapath: Option<datapath::Summary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub map_server: Option<map_server::Summary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub isis: Option<IsisSummary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<Position>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub web: Option<Web>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wifi: Option<Wifi>,
}

impl Status {
    /// Whether the node must take a new xTR-ID. It does so at once, so the output has no such field.
    pub fn xtr_id_is_shared(&self) -> bool {
        (self.router.as_ref()).is_some_and(|router| router.xtr_id_is_shared)
            || (self.position.as_ref()).is_some_and(|position| position.xtr_id_is_shared)
    }
}

/// The process as a whole.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Node {
    pub version: &'static str,
    /// The xTR-ID, as 32 hexadecimal digits.
    pub xtr_id: String,
    pub pid: u32,
    pub uptime_s: u64,
    pub roles: Vec<&'static str>,
}

/// The `[isis]` role in brief. [`isis::report::Report`] has the whole database.
#[derive(Clone, Debug, Serialize)]
pub struct IsisSummary {
    pub system_id: String,
    pub listen_only: bool,
    pub interfaces: Vec<IsisInterface>,
    pub lsps: usize,
    /// How many RLOCs have a known position.
    pub positions: usize,
}

#[derive(Clone, Debug, Serialize)]
pub struct IsisInterface {
    pub name: String,
    pub up: bool,
    pub adjacency: isis::State,
    /// The system ID at the other end of the link.
    pub neighbour: Option<String>,
}

/// The `[position]` role. The location is blurred as much as the one that is registered.
#[derive(Clone, Debug, Serialize)]
pub struct Position {
    pub source: String,
    /// `None` for a fixed position, which has no receiver to connect to.
    pub connected: Option<bool>,
    pub last_error: Option<String>,
    pub location: Option<Location>,
    pub speed_m_s: Option<f64>,
    pub course_deg: Option<f64>,
    /// Whether a Map-Server has shown that another machine registers with this xTR-ID.
    #[serde(skip)]
    pub xtr_id_is_shared: bool,
}

/// The `[web]` role.
#[derive(Clone, Debug, Serialize)]
pub struct Web {
    pub url: Option<String>,
}

/// What an RSU knows from nl80211.
#[derive(Clone, Debug, Serialize)]
pub struct Wifi {
    /// The wireless interfaces whose stations it follows.
    pub interfaces: Vec<String>,
    /// How many stations of those have their keys.
    pub stations: usize,
    pub last_error: Option<String>,
}

/// The answer to `xtr show registrations`: what this node registers, and what it holds for others.
#[derive(Debug, Default, Serialize)]
pub struct Registrations {
    #[serde(flatten)]
    pub router: Option<router::Registrations>,
    #[serde(flatten)]
    pub map_server: Option<map_server::Registrations>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position_map_servers: Option<Vec<registrar::ServerStatus>>,
}

impl Registrations {
    pub fn is_empty(&self) -> bool {
        self.router.is_none() && self.map_server.is_none() && self.position_map_servers.is_none()
    }
}

/// The answer to `xtr show isis`.
#[derive(Debug, Serialize, serde::Deserialize)]
pub struct IsisDatabase {
    pub isis: isis::report::Report,
}

/// The answer to `xtr explain`, from the router, the Map-Server or both.
#[derive(Debug, Default, Serialize)]
pub struct Explanation {
    #[serde(flatten)]
    pub router: Option<router::Explanation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub map_server: Option<map_server::Explanation>,
}

impl Explanation {
    pub fn is_empty(&self) -> bool {
        self.router.is_none() && self.map_server.is_none()
    }
}

/// The answer to `xtr station`: the EIDs that the event concerned.
#[derive(Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum StationOutcome {
    Soliciting(Vec<String>),
    Detached(Vec<String>),
}

/// The answer to `xtr reload`. A refused reload is an error instead.
#[derive(Debug, Serialize)]
pub struct Reloaded {
    pub reloaded: bool,
    pub roles: Vec<&'static str>,
}
