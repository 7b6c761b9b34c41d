//! What the controller counts. The kernel's outcomes are in `xtr_common`.

use serde::Serialize;

#[derive(Debug, Default)]
pub struct Counters {
    pub dropped: Dropped,
    pub router: Events,
    pub rsu: Rsu,
}

/// A name that the kernel has too is added to its count.
#[derive(Debug, Default, Serialize)]
pub struct Dropped {
    pub not_our_eid: u64,
    pub negative_mapping: u64,
    pub congestion: u64,
    pub ttl_expired: u64,
    pub too_big: u64,
    pub no_route: u64,
    /// Bound out of the overlay, where the kernel would not have forwarded it.
    pub not_forwarded: u64,
    pub no_usable_locator: u64,
    pub name_loop: u64,
    pub unresolved: u64,
    pub queue_full: u64,
    pub queue_timeout: u64,
    /// For a roaming EID that is not here, with holding off.
    pub station_absent: u64,
    pub stations_full: u64,
    pub hold_full: u64,
    pub malformed_message: u64,
    pub unexpected_message: u64,
    pub message_rate: u64,
    pub message_unsent: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Events {
    pub encapsulated: u64,
    pub delivered: u64,
    pub native: u64,
    pub queued: u64,
    pub fragmented: u64,
    pub segmented: u64,
    pub icmp_sent: u64,
    pub icmp_withheld: u64,
    pub path_mtus_learnt: u64,
    pub evictions: u64,
    pub expiries: u64,
    pub refreshes: u64,
    pub probes: u64,
    pub locators_lost: u64,
    pub nonces_echoed: u64,
    pub echoes_heard: u64,
    pub smrs_sent: u64,
    pub window_moves: u64,
    pub reports_heard: u64,
    pub locates_sent: u64,
    pub claims_relayed: u64,
    pub joins: u64,
    pub joins_relayed: u64,
    pub listeners_refused: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Rsu {
    pub arrivals: u64,
    pub departures: u64,
    pub held: u64,
    pub released: u64,
    /// Copies that the vehicle got from another RSU.
    pub suppressed: u64,
    pub expired: u64,
    pub solicitations: u64,
    pub claims_unanswered: u64,
    pub reports_sent: u64,
}
