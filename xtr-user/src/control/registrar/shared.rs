//! What the exchanges with all Map-Servers have in common: settings, nonce, counters and outcomes.

use std::{
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use serde::Serialize;

use crate::{
    config::peer::MapServer,
    wire::{Eid, Ids, Record},
};

/// No clock starts the nonces above this, so that they have room to rise.
const HIGHEST_START: u64 = u64::MAX - (1 << 60);

pub type Output = crate::control::output::Output<Outcome>;

/// Where to register, as whom, and how often.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub servers: Vec<MapServer>,
    pub ids: Ids,
    /// The time from a record's confirmation to its refresh.
    pub period: Duration,
    /// The UDP payload up to which records share a message. A larger record goes alone.
    pub batch_bytes: usize,
    /// Asks the servers to keep each record for its TTL, not for three minutes.
    pub use_ttl: bool,
    /// Whether the records are registered on behalf of others. A third party is no receiver's ETR,
    /// so it may ask for a Map-Notify of a multicast entry too.
    pub third_party: bool,
}

impl Settings {
    /// An ETR's settings: once a minute, in messages that fit IPv6's least MTU.
    pub fn new(servers: Vec<MapServer>, ids: Ids) -> Self {
        Self {
            servers,
            ids,
            period: Duration::from_mins(1),
            batch_bytes: 1232,
            use_ttl: false,
            third_party: false,
        }
    }
}

/// What a Map-Server has told us. EIDs in outcomes are canonical.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// The server has confirmed a record that is new or changed, or whose registration had lapsed.
    Registered { server: SocketAddr, eid: Eid },
    /// The server has confirmed a removal.
    Withdrawn { server: SocketAddr, eid: Eid },
    /// An EID that we register without merge is now at locators that are not ours.
    Moved { record: Record },
    /// Any other news from a server, such as a merged list that has changed.
    Changed { record: Record },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Counters {
    pub registers: u64,
    /// Registers that were sent again inside an inquiry, and the refusals that came back.
    pub inquiries: u64,
    pub refusals: u64,
    /// How often the nonce has leapt, to pass a server's last or to follow the wall clock.
    pub nonce_leaps: u64,
    pub records_retried: u64,
    pub records_unsendable: u64,
    pub withdrawals_unconfirmed: u64,
    pub send_errors: u64,
    pub notifies: u64,
    pub notifies_unsolicited: u64,
    pub dropped_unknown_server: u64,
    pub dropped_bad_mac: u64,
    pub dropped_repeated: u64,
}

pub(super) struct Shared {
    pub settings: Settings,
    /// The last nonce sent to any server. Servers that share a store share one count for us.
    pub nonce: u64,
    /// Whether another machine has been shown to register under our xTR-ID.
    pub xtr_id_is_shared: bool,
    pub counters: Counters,
}

/// The nonce that stands for a time: nanoseconds since 1970.
pub(super) fn nonce_at(time: SystemTime) -> u64 {
    let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH);
    (since_1970.unwrap_or_default().as_nanos()).min(HIGHEST_START.into()) as u64
}

impl Shared {
    pub fn next_nonce(&mut self) -> u64 {
        self.nonce = self.nonce.saturating_add(1);
        self.nonce
    }

    /// Makes every later nonce higher than `floor`. Returns whether that took a leap.
    pub fn raise_nonce(&mut self, floor: u64) -> bool {
        let leaps = floor > self.nonce;
        if leaps {
            self.nonce = floor;
            self.counters.nonce_leaps += 1;
        }
        leaps
    }
}
