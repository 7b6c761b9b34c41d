//! The requests that a role takes. A role is one table of the config, such as `[xtr]` or
//! `[map-server]`. It runs on a thread of its own, and is the only owner of its state.

use std::thread::JoinHandle;

use tokio::sync::{mpsc, oneshot};

use crate::{
    config::Config,
    status::{
        Counters, Explanation, IsisDatabase, Registrations, StationOutcome, Status,
        handover::Handovers,
        router::{MapCache, Vehicles},
    },
    wire::Eid,
};

/// How many requests may wait for one role.
pub(super) const QUEUE: usize = 256;

/// The outcome of a request. The error is a message for the operator.
pub(super) type Answer<T = ()> = Result<T, String>;

/// What `xtr show` can show.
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
    /// Recent hand-overs: their gaps, and the packets released or given up
    Handovers,
    /// Every outcome of a packet or message, by reason
    Counters,
    /// IS-IS nodes, their positions and distances
    Isis,
}

/// A command for the roles, as it travels over the control socket.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case", tag = "command")]
pub enum Query {
    Show { topic: Topic },
    Explain { eid: String },
    Station { attach: bool, station: String },
}

/// A role's side of the operator's queries. The answer passes from role to role, and each fills in
/// its own part. A role implements only the methods for which it has something to say.
pub(super) trait Reporter {
    fn status(&mut self, status: &mut Status);

    fn counters(&mut self, counters: &mut Counters);

    fn registrations(&mut self, _: &mut Registrations) {}

    fn explain(&mut self, _: &Eid, _: &mut Explanation) -> Answer {
        Ok(())
    }

    fn map_cache(&mut self) -> Option<MapCache> {
        None
    }

    fn vehicles(&mut self) -> Option<Vehicles> {
        None
    }

    fn handovers(&mut self) -> Option<Handovers> {
        None
    }

    fn isis_database(&mut self) -> Option<IsisDatabase> {
        None
    }

    /// Acts on the news that a station, named by its EID or MAC address, has joined or left the radio.
    fn station(&mut self, _attach: bool, _station: &str) -> Answer<Option<StationOutcome>> {
        Ok(None)
    }
}

/// A query on its way to a role. The role calls it with itself, and it sends the answer back.
pub(super) type PendingQuery = Box<dyn FnOnce(&mut dyn Reporter) + Send>;

/// A message in a role's queue.
pub(super) enum Request {
    Query(PendingQuery),
    /// Apply these settings whole, or refuse them and keep the old ones.
    Reload(Box<Config>, oneshot::Sender<Answer>),
    /// With `keep_forwarding`, the data plane stays in the kernel for the next process to adopt.
    Stop {
        keep_forwarding: bool,
    },
}

/// A role that has started: its sockets are bound and its programs are attached.
pub(super) struct Handle {
    pub requests: mpsc::Sender<Request>,
    pub thread: JoinHandle<anyhow::Result<()>>,
}
