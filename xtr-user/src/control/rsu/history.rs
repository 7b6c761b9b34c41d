//! The recent hand-overs to this RSU, for the operator.

use std::{
    collections::VecDeque,
    net::IpAddr,
    time::{Duration, Instant},
};

use crate::{control::plane::Host, status::handover as status, wire::handover::GivenUp};

/// One hand-over, or one fade that ended here. Its counts grow while the backlog is released.
#[derive(Debug)]
pub struct Record {
    pub vehicle: Host,
    pub from: Option<IpAddr>,
    pub to: Option<IpAddr>,
    pub at: Instant,
    pub gap: Option<Duration>,
    pub round_trip: Option<Duration>,
    pub released: u64,
    pub fetched: u64,
    pub given_up: GivenUp,
}

/// Names a record for as long as it is kept.
#[derive(Clone, Copy, Debug)]
pub struct RecordId(u64);

#[derive(Debug, Default)]
pub struct History {
    records: VecDeque<Record>,
    forgotten: u64,
}

impl History {
    pub fn add(&mut self, record: Record) -> RecordId {
        if self.records.len() == status::Handovers::MAX {
            self.records.pop_front();
            self.forgotten += 1;
        }
        self.records.push_back(record);
        RecordId(self.forgotten + self.records.len() as u64 - 1)
    }

    pub fn get_mut(&mut self, id: Option<RecordId>) -> Option<&mut Record> {
        self.records
            .get_mut(id?.0.checked_sub(self.forgotten)? as usize)
    }

    /// Newest first.
    pub fn status(&self, now: Instant) -> Vec<status::Handover> {
        let describe = |record: &Record| {
            let GivenUp {
                hold,
                hold_bytes,
                max_age,
                unsupplied,
            } = record.given_up;
            status::Handover {
                vehicle: record.vehicle.to_string(),
                from: record.from,
                to: record.to,
                age_ms: now.saturating_duration_since(record.at).as_millis() as u64,
                gap_ms: record.gap.map(|gap| gap.as_millis() as u64),
                delay_ms: record
                    .round_trip
                    .map(|trip| trip.as_micros() as f64 / 1000.0),
                released: record.released,
                fetched: record.fetched,
                given_up: status::GivenUp {
                    hold,
                    hold_bytes,
                    max_age,
                    unsupplied,
                },
            }
        };
        self.records.iter().rev().map(describe).collect()
    }
}
