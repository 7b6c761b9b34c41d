//! The recent hand-overs at a road-side unit, and what became of the packets of each.

use std::net::IpAddr;

use serde::Serialize;

/// The answer to `xtr show handovers`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Handovers {
    /// The newest comes first, and there are at most [`Handovers::MAX`].
    pub handovers: Vec<Handover>,
}

impl Handovers {
    pub(crate) const MAX: usize = 256;
}

/// One move of a vehicle between RSUs. If `from` and `to` are equal, it was a fade.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Handover {
    pub vehicle: String,
    pub from: Option<IpAddr>,
    pub to: Option<IpAddr>,
    /// How long ago it happened.
    pub age_ms: u64,
    /// How long the vehicle was out of reach.
    pub gap_ms: Option<u64>,
    /// The measured round trip of the radio.
    pub delay_ms: Option<f64>,
    /// Held packets that were sent to the vehicle.
    pub released: u64,
    /// Packets that other RSUs supplied.
    pub fetched: u64,
    pub given_up: GivenUp,
}

/// Packets that the vehicle may not have got. Each count is named for the limit that caused it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct GivenUp {
    pub hold: u64,
    pub hold_bytes: u64,
    pub max_age: u64,
    /// No other RSU supplied them.
    pub unsupplied: u64,
}

impl GivenUp {
    /// Each count, with the name of its field.
    pub(crate) fn by_limit(self) -> [(&'static str, u64); 4] {
        let Self {
            hold,
            hold_bytes,
            max_age,
            unsupplied,
        } = self;
        [
            ("hold", hold),
            ("hold_bytes", hold_bytes),
            ("max_age", max_age),
            ("unsupplied", unsupplied),
        ]
    }
}
