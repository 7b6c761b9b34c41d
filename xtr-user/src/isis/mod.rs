//! A level-2 IS-IS leaf that announces and learns positions (draft-shen-isis-geo-coordinates).
//!
//! It keeps point-to-point adjacencies and the link-state database, and computes no routes. PDUs
//! and the time go in, PDUs and a deadline come out.

mod adjacency;
mod auth;
mod circuit;
mod counters;
mod database;
pub mod frame;
mod id;
mod instance;
mod origin;
mod pdu;
pub(crate) mod report;
#[cfg(test)]
mod tests;
mod tlv;
mod update;

use std::{net::IpAddr, time::Duration};

pub use adjacency::State;
pub use auth::{Key, Keys};
pub use circuit::Link;
pub(crate) use counters::Counters;
pub use counters::Refusal;
pub(crate) use id::LspId;
pub use id::SystemId;
pub use instance::Instance;
pub(crate) use instance::Transmit;
pub(crate) use pdu::{Entry, Malformed};
pub use pdu::{Header, Pdu, set_checksum};

/// The `[isis]` table with its defaults filled in.
#[derive(Clone, PartialEq, Eq)]
pub struct Settings {
    pub system: SystemId,
    pub area: Vec<u8>,
    pub hostname: String,
    pub rlocs: Vec<IpAddr>,
    pub geo_tlv: u8,
    pub announce_position: bool,
    pub position_in_hellos: bool,
    /// The least time between LSPs that differ only by a move.
    pub position_interval: Duration,
    pub listen_only: bool,
    pub hello_interval: Duration,
    /// Seconds.
    pub hold_time: u16,
    /// Seconds.
    pub lsp_lifetime: u16,
    pub metric: u32,
    pub metres_per_metric: u32,
    pub keys: Keys,
}

impl Settings {
    /// ISO 10589's minimumLSPTransmissionInterval, or less on a link with fast hellos.
    fn retransmit_interval(&self) -> Duration {
        (self.hello_interval * 2).min(Duration::from_secs(5))
    }

    /// The least time between two versions of our LSP.
    fn generation_interval(&self) -> Duration {
        self.hello_interval.min(Duration::from_secs(1))
    }

    fn lifetime(&self) -> Duration {
        Duration::from_secs(self.lsp_lifetime.into())
    }
}
