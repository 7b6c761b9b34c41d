//! How the supervisor talks to a role. Each role runs on a thread of its own and is the only owner
//! of its state.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, thread::JoinHandle};

use tokio::sync::{mpsc, oneshot, watch};

use crate::geo::{Fix, Location};

/// Requests that may wait for one role.
pub const QUEUE: usize = 256;

/// A JSON answer, or a message for the operator.
pub type Answer = Result<serde_json::Value, String>;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub enum Topic {
    /// Roles, interfaces and the mode of XDP on each
    Status,
    /// The mappings that this router has learnt
    MapCache,
    /// What this router registers, or what this Map-Server holds
    Registrations,
    /// Where each roaming EID is, and which RSUs get its packets
    Vehicles,
    /// Every outcome of a packet or message, by reason
    Counters,
    /// IS-IS nodes, their positions and distances
    Isis,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case", tag = "command")]
pub enum Query {
    /// A role answers with an object whose keys no other role uses, or with `{}`.
    Show {
        topic: Topic,
    },
    Explain {
        eid: String,
    },
    Station {
        attach: bool,
        station: String,
    },
}

pub enum Request<C> {
    Query(Query, oneshot::Sender<Answer>),
    /// Apply these settings whole, or refuse them and keep the old ones.
    Reload(Box<C>, oneshot::Sender<Answer>),
    /// With `keep_forwarding`, the data plane stays in the kernel for the next process to adopt.
    Stop {
        keep_forwarding: bool,
    },
}

/// A role that has started: its sockets are bound and its programs attached.
pub struct Handle<C> {
    pub requests: mpsc::Sender<Request<C>>,
    pub thread: JoinHandle<anyhow::Result<()>>,
}

/// A control message that the Map-Server hands to a router on the same address.
#[derive(Debug)]
pub struct Datagram {
    pub from: SocketAddr,
    pub to: std::net::IpAddr,
    pub payload: Vec<u8>,
}

/// Positions learnt from the underlay, by RLOC.
pub type Positions = Arc<BTreeMap<std::net::IpAddr, Location>>;

/// What the roles of one node know in common.
#[derive(Clone)]
pub struct Surroundings {
    /// This node's position; `None` while it is unknown or stale.
    pub own: watch::Receiver<Option<Fix>>,
    pub learnt: watch::Receiver<Positions>,
}

impl<C: Send + 'static> Handle<C> {
    /// Lets a role that takes one part of the settings be sent the whole.
    pub fn adapt<W: Send + 'static>(self, part: fn(W) -> Option<C>) -> anyhow::Result<Handle<W>> {
        let (requests, mut incoming) = mpsc::channel::<Request<W>>(1);
        let inner = self.requests;
        std::thread::Builder::new().spawn(move || {
            while let Some(request) = incoming.blocking_recv() {
                let request = match request {
                    Request::Query(query, reply) => Request::Query(query, reply),
                    Request::Stop { keep_forwarding } => Request::Stop { keep_forwarding },
                    Request::Reload(whole, reply) => match part(*whole) {
                        Some(part) => Request::Reload(Box::new(part), reply),
                        None => continue,
                    },
                };
                if inner.blocking_send(request).is_err() {
                    break;
                }
            }
        })?;
        let thread = self.thread;
        Ok(Handle { requests, thread })
    }
}
