//! What the resolver tells its caller, and what it counts.

use serde::Serialize;

use crate::wire::{Eid, Record};

pub type Output = crate::control::output::Output<Outcome>;

/// The end of a lookup, or news from a subscription. EIDs in outcomes are canonical.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// One record at least answers `asked`, and the others lie inside one that does.
    Resolved {
        asked: Eid,
        records: Vec<Record>,
        subscribed: bool,
    },
    /// A mapping that was resolved has changed. A TTL of 0 withdraws a record.
    Published { records: Vec<Record> },
    /// No answer came, or a limit was reached.
    Failed { eid: Eid },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Counters {
    pub requests: u64,
    pub retries: u64,
    pub resolved: u64,
    pub failovers: u64,
    pub failed_timeout: u64,
    pub failed_paused: u64,
    pub failed_rate_limit: u64,
    pub failed_table_full: u64,
    /// There is no resolver or no ITR-RLOC, or the EID does not fit in a request.
    pub failed_unsendable: u64,
    pub dropped_unknown_nonce: u64,
    pub dropped_not_covering: u64,
    pub dropped_lisp_sec: u64,
    pub dropped_bad_mac: u64,
    pub dropped_old_publication: u64,
    pub dropped_unrelated_records: u64,
    pub subscriptions_confirmed: u64,
    pub subscriptions_refused: u64,
    pub subscriptions_ignored: u64,
    /// Confirmed with no MAC or with another key, and so taken as a plain reply.
    pub subscriptions_unverified: u64,
    pub subscriptions_cancelled: u64,
    /// Subscriptions that got a plain reply, after which the server was asked why.
    pub inquiries: u64,
    /// How often the server said that a subscription's nonce was below that of an earlier run.
    pub nonce_leaps: u64,
    pub publications: u64,
    pub publications_unverified: u64,
}
