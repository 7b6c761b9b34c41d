//! Evidence of delivery. A solicitation that is sent behind some packets goes through the same
//! queue, so its answer confirms them. Each such *probe* has a tag that comes back in its answer.
//!
//! A probe that is overdue or passed over means that the radio has faded. The RSU then *stalls*:
//! it sends no more packets, and repeats one last probe until that is answered.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::StdRng};
use xtr_common::PROBE_TAGS;

/// Fewer than half of the tags are in use at once, so that a late answer matches no newer probe.
const MAX_OUTSTANDING: usize = PROBE_TAGS as usize / 2 - 2;
/// The least by which an answer must be late to stall the station.
const LATENESS: Duration = Duration::from_millis(20);
/// The round trip that is assumed until one has been measured.
const ASSUMED_ROUND_TRIP: Duration = Duration::from_millis(130);
/// A station that answers plain solicitations for this long, and no tagged one, ignores tags.
const TAG_PATIENCE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug)]
struct Probe {
    tag: u8,
    sent: Instant,
    /// The position in the order of sending before which it confirms every packet.
    position: u64,
}

#[derive(Clone, Copy, Debug)]
struct Stall {
    /// The tag of the probe that is repeated.
    tag: u8,
    since: Instant,
    /// A probe was passed over, so later answers confirm nothing.
    broken: bool,
}

/// The radio's round trip, smoothed as in RFC 6298 §2.
#[derive(Clone, Copy, Debug)]
pub struct RoundTrip {
    pub smoothed: Duration,
    variation: Duration,
    pub latest: Duration,
    pub least: Duration,
    /// It is only an upper bound, which the first measurement replaces.
    is_bound: bool,
}

impl RoundTrip {
    fn with(old: Option<Self>, latest: Duration) -> Self {
        match old.filter(|old| !old.is_bound) {
            None => Self {
                smoothed: latest,
                variation: Duration::ZERO,
                latest,
                least: latest,
                is_bound: false,
            },
            Some(old) => Self {
                smoothed: (old.smoothed * 7 + latest) / 8,
                variation: (old.variation * 3 + old.smoothed.abs_diff(latest)) / 4,
                latest,
                least: old.least.min(latest),
                is_bound: false,
            },
        }
    }
}

/// What an answer shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Nothing,
    /// The station has every packet before `position`; the probe was sent at `until`.
    Confirmed {
        position: u64,
        until: Instant,
    },
    /// The radio works again, and what is still unconfirmed must be sent once more.
    Resumed,
}

/// The probes of one visit of a station.
#[derive(Debug)]
pub struct Probes {
    outstanding: VecDeque<Probe>,
    tag: u8,
    /// Odd and random, so that answers to the previous RSU's probes do not follow our sequence.
    stride: u8,
    stall: Option<Stall>,
    round_trip: Option<RoundTrip>,
    last_answer: Instant,
    /// The station answers only plain solicitations, so those answers must serve as evidence.
    ignores_tags: bool,
    /// The first and last time of the unbroken spell in which it has answered only those.
    heard_untagged: Option<(Instant, Instant)>,
}

impl Probes {
    /// A visit starts stalled, so that nothing is sent until the radio is known to work both ways.
    pub fn new(now: Instant, ignores_tags: bool, rng: &mut StdRng) -> Self {
        let mut probes = Self {
            outstanding: VecDeque::new(),
            tag: rng.random(),
            stride: rng.random::<u8>() | 1,
            stall: None,
            round_trip: None,
            last_answer: now,
            ignores_tags,
            heard_untagged: None,
        };
        probes.stall(now, true);
        probes
    }

    /// Goes on without a first answer, for a station that the kernel is serving already.
    pub fn assume_working(&mut self) {
        self.stall = None;
    }

    fn next_tag(&mut self) -> u8 {
        self.tag = self.tag.wrapping_add(self.stride) % PROBE_TAGS;
        self.tag
    }

    pub fn outstanding(&self) -> usize {
        self.outstanding.len()
    }

    pub fn round_trip(&self) -> Option<RoundTrip> {
        self.round_trip
    }

    pub fn ignores_tags(&self) -> bool {
        self.ignores_tags
    }

    /// Whether the station has ever answered a tagged probe on this visit.
    fn is_proven(&self) -> bool {
        self.round_trip.is_some()
    }

    /// While stalled, the tag to repeat.
    pub fn stall_tag(&self) -> Option<u8> {
        self.stall.map(|stall| stall.tag)
    }

    /// Notes a probe that is sent now, and gives its tag.
    pub fn send(&mut self, now: Instant, position: u64) -> u8 {
        let tag = self.next_tag();
        self.outstanding.push_back(Probe {
            tag,
            sent: now,
            position,
        });
        tag
    }

    /// When the oldest probe will be overdue.
    pub fn overdue_at(&self) -> Option<Instant> {
        let oldest = self.outstanding.front().filter(|_| self.stall.is_none())?;
        if self.outstanding.len() >= MAX_OUTSTANDING {
            return Some(oldest.sent);
        }
        let (usual, variation) = (self.round_trip)
            .map_or((ASSUMED_ROUND_TRIP, Duration::ZERO), |trip| {
                (trip.smoothed, trip.variation)
            });
        // A queue that grows delays every answer, so lateness also counts from the last one.
        let expected = (oldest.sent + usual).max(self.last_answer);
        Some(expected + (variation * 2).clamp(LATENESS, LATENESS * 2))
    }

    pub fn stall(&mut self, now: Instant, broken: bool) {
        match &mut self.stall {
            Some(stall) => stall.broken |= broken,
            None => {
                self.stall = Some(Stall {
                    tag: self.next_tag(),
                    since: now,
                    broken,
                })
            }
        }
    }

    fn resume(&mut self) -> Evidence {
        self.stall = None;
        self.outstanding.clear();
        Evidence::Resumed
    }

    /// The answer with this tag arrived `at`.
    pub fn on_answer(&mut self, at: Instant, tag: u8) -> Evidence {
        if std::mem::take(&mut self.ignores_tags) {
            self.stall(at, true);
        }
        self.heard_untagged = None;
        if let Some(stall) = self.stall.filter(|stall| stall.tag == tag) {
            // Nothing says which repetition was answered, so this is only an upper bound.
            let bound = at
                .saturating_duration_since(stall.since)
                .min(ASSUMED_ROUND_TRIP);
            self.round_trip.get_or_insert(RoundTrip {
                is_bound: true,
                ..RoundTrip::with(None, bound)
            });
            self.last_answer = at;
            return self.resume();
        }
        let Some(place) = self.outstanding.iter().position(|probe| probe.tag == tag) else {
            return Evidence::Nothing;
        };
        self.last_answer = at;
        let Some(probe) = self.outstanding.drain(..=place).next_back() else {
            return Evidence::Nothing;
        };
        let trip = at.saturating_duration_since(probe.sent);
        self.round_trip = Some(RoundTrip::with(self.round_trip, trip));
        if place > 0 {
            self.stall(at, true);
        }
        match self.stall {
            Some(Stall { broken: true, .. }) => Evidence::Nothing,
            _ => Evidence::Confirmed {
                position: probe.position,
                until: probe.sent,
            },
        }
    }

    /// An answer with no tag arrived `at`. That is evidence only if the station ignores tags; then it is
    /// taken to have what was sent `margin` earlier. Solicitations go to it every `interval`.
    pub fn on_plain_answer(
        &mut self,
        at: Instant,
        margin: Duration,
        interval: Duration,
    ) -> Evidence {
        if !self.ignores_tags && !self.is_proven() {
            let unbroken = |(_, last): &(Instant, Instant)| at <= *last + interval * 10;
            let first = self
                .heard_untagged
                .filter(unbroken)
                .map_or(at, |(first, _)| first);
            self.heard_untagged = Some((first, at));
            self.ignores_tags = at >= first + TAG_PATIENCE;
        }
        if !self.ignores_tags || at <= self.last_answer {
            return Evidence::Nothing;
        }
        self.last_answer = at;
        if self.stall.is_some() {
            return self.resume();
        }
        let mut evidence = Evidence::Nothing;
        while let Some(probe) = self
            .outstanding
            .pop_front_if(|probe| probe.sent + margin <= at)
        {
            evidence = Evidence::Confirmed {
                position: probe.position,
                until: probe.sent,
            };
        }
        evidence
    }
}
