//! How a node's own registrations stand with each of its Map-Servers.

use serde::Serialize;

use crate::{
    config::peer::Endpoint,
    wire::{Address, Eid},
};

/// How far a registration has come. A later variant is further from being registered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// There is nothing to register.
    Idle,
    /// A Map-Notify has confirmed it.
    Registered,
    /// No Map-Notify was asked for.
    Sent,
    Withdrawing,
    /// No Map-Notify has come yet, or the Map-Server refuses it.
    Waiting,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ServerStatus {
    pub address: Endpoint,
    /// The state of the record that is furthest from being registered.
    pub state: State,
    pub last_notify_seconds_ago: Option<u64>,
    pub last_error: Option<String>,
    pub records: Vec<RecordStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct RecordStatus {
    pub eid: Eid,
    pub state: State,
    pub merge: bool,
    pub locators: Vec<Address>,
    /// Why the Map-Server refuses the record, if it has said so.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
}
