//! What a Map-Server shows: its registrations, those that it rejected, and how it would answer.

use std::net::IpAddr;

use serde::Serialize;

use crate::wire::{Address, Eid, NegativeAction, Ttl};

/// The `map_server` section of `xtr show status`.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    pub listen: Vec<IpAddr>,
    pub sites: usize,
    pub eids: usize,
    /// An EID that several routers register with the merge bit counts once for each.
    pub registrations: usize,
    pub subscriptions: usize,
    pub notifies_pending: usize,
    pub store: StoreKind,
    pub store_error: Option<String>,
    /// Changes that the store has not taken yet.
    pub store_backlog: usize,
    /// Map-Notifies that wait until their change is stored.
    pub acknowledgements_waiting: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum StoreKind {
    None,
    Redb,
    Etcd,
}

/// The Map-Server's part of `xtr show registrations`.
#[derive(Debug, Serialize)]
pub struct Registrations {
    pub registrations: Vec<Registration>,
    pub rejections: Vec<Rejection>,
    #[serde(rename = "map_server")]
    pub totals: Totals,
}

/// How much of the table the listing covers.
#[derive(Debug, Serialize)]
pub struct Totals {
    pub eids: usize,
    pub eids_shown: usize,
    pub registrations: usize,
    pub listing_limit: usize,
}

/// One EID, with the locators of all its registrants merged.
#[derive(Debug, Serialize)]
pub struct Registration {
    pub eid: Eid,
    pub ttl_seconds: Option<Ttl>,
    pub locators: Option<Vec<Locator>>,
    pub registrants: Vec<Registrant>,
}

#[derive(Debug, Serialize)]
pub struct Locator {
    pub address: Address,
    pub priority: u8,
    pub weight: u8,
}

/// A router that registers an EID.
#[derive(Debug, Serialize)]
pub struct Registrant {
    pub site: String,
    pub address: IpAddr,
    /// The xTR-ID in hexadecimal, if the router sends one.
    pub xtr_id: Option<String>,
    pub merge: bool,
    pub proxy_reply: bool,
    pub expires_in_s: u64,
}

/// The last register that was rejected from one source for one site.
#[derive(Debug, Serialize)]
pub(crate) struct Rejection {
    pub site: Option<String>,
    pub source: IpAddr,
    pub eid: Eid,
    pub reason: String,
    pub age_s: u64,
    /// How many have been rejected from this source for this site.
    pub count: u64,
}

/// How a Map-Request for an EID would be answered.
#[derive(Debug, Serialize)]
pub struct Explanation {
    pub eid: Eid,
    pub outcome: Outcome,
    pub reason: String,
    /// The sites that may register the EID.
    pub sites: Vec<String>,
    pub records: Vec<ReplyRecord>,
    pub registration: Option<Registration>,
    pub subscribers: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    /// The request is passed on to an ETR, which answers it.
    Forward,
    Reply,
    Negative,
}

/// A record of the Map-Reply.
#[derive(Debug, Serialize)]
pub struct ReplyRecord {
    pub eid: Eid,
    pub ttl_seconds: Ttl,
    /// Only a record without locators has an action.
    pub action: Option<NegativeAction>,
    pub locators: Vec<Locator>,
}
