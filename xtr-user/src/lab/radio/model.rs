//! What a radio does to frames. It has no socket and no clock, so a late caller changes when frames
//! are handed on, and never which ones.
//!
//! Each RSU and each vehicle has one queue, which sends in order at a fixed rate. A frame arrives
//! only if both ends stay in range from when it is queued until it has crossed the air.

use std::{
    collections::{BTreeMap, VecDeque},
    num::NonZeroU32,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use smallvec::SmallVec;

use crate::lab::layout::{VEHICLES, is_broadcast};

/// The radio between one RSU and its vehicles. It is the same in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Conditions {
    pub delay: Duration,
    /// A frame takes up to this much longer, at random, but never overtakes another.
    pub jitter: Duration,
    /// Frames a second, of any size. Without a rate, nothing queues.
    pub rate: Option<NonZeroU32>,
    /// The frames that can wait, with the one that is being sent.
    pub queue: usize,
}

/// What became of the frames of one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct FrameTally {
    pub carried: u64,
    /// Nobody could hear the sender when it queued the frame.
    pub out_of_range: u64,
    /// The frame was in the queue or in the air when the contact broke.
    pub cut_off: u64,
    /// The receiver was in range, but the queue had no room.
    pub queue_full: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct RadioTally {
    /// From the RSUs.
    pub down: FrameTally,
    /// From the vehicles.
    pub up: FrameTally,
}

impl RadioTally {
    fn of(&mut self, sender: Sender) -> &mut FrameTally {
        match sender {
            Sender::Rsu(_) => &mut self.down,
            Sender::Vehicle(_) => &mut self.up,
        }
    }
}

/// One who has an interface on the air, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sender {
    Rsu(usize),
    Vehicle(usize),
}

/// A vehicle and an RSU in its range.
#[derive(Clone, Copy)]
struct Contact {
    vehicle: usize,
    rsu: usize,
}

/// A frame in a queue or in the air.
pub struct Flight {
    pub frame: Vec<u8>,
    sender: Sender,
    /// The contacts that have lasted since it was queued.
    contacts: SmallVec<[Contact; VEHICLES as usize]>,
}

impl Flight {
    pub fn receivers(&self) -> impl Iterator<Item = Sender> {
        self.contacts.iter().map(|contact| match self.sender {
            Sender::Rsu(_) => Sender::Vehicle(contact.vehicle),
            Sender::Vehicle(_) => Sender::Rsu(contact.rsu),
        })
    }
}

#[derive(Default)]
struct Queue {
    /// When each frame will have been sent.
    departures: VecDeque<Instant>,
    last_arrival: Option<Instant>,
}

impl Queue {
    /// When a frame that is queued `now` has been sent, or `None` if there is no room for it.
    fn admit(&mut self, now: Instant, conditions: &Conditions) -> Option<Instant> {
        let Some(rate) = conditions.rate else {
            return Some(now);
        };
        while self.departures.pop_front_if(|at| *at <= now).is_some() {}
        if self.departures.len() >= conditions.queue {
            return None;
        }
        let start = self.departures.back().copied().unwrap_or(now);
        let departure = start + Duration::from_secs(1) / rate.get();
        self.departures.push_back(departure);
        Some(departure)
    }
}

/// The RSUs that a vehicle hears from a time on. It is associated with the first.
struct Range {
    from: Instant,
    rsus: Vec<usize>,
}

pub struct Model {
    /// The RSUs take these in turn. There is at least one.
    conditions: Vec<Conditions>,
    now: Instant,
    ranges: BTreeMap<usize, Range>,
    queues: BTreeMap<Sender, Queue>,
    /// By time of arrival, and then in the order of sending.
    flights: BTreeMap<(Instant, u64), Flight>,
    sent: u64,
    random: SmallRng,
    broadcasts: u64,
    tally: RadioTally,
}

impl Model {
    pub fn new(conditions: &[Conditions], now: Instant) -> Self {
        Self {
            conditions: conditions.to_vec(),
            now,
            ranges: BTreeMap::new(),
            queues: BTreeMap::new(),
            flights: BTreeMap::new(),
            sent: 0,
            random: SmallRng::seed_from_u64(0),
            broadcasts: 0,
            tally: RadioTally::default(),
        }
    }

    /// Time never runs backward here.
    pub fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    pub fn send(&mut self, sender: Sender, frame: &[u8]) {
        self.broadcasts += u64::from(frame.first_chunk().is_some_and(is_broadcast));
        let contacts = self.contacts(sender);
        let rsu = match (sender, contacts.first()) {
            (Sender::Rsu(rsu), _) | (_, Some(&Contact { rsu, .. })) => rsu,
            (Sender::Vehicle(_), None) => {
                self.tally.up.out_of_range += 1;
                return;
            }
        };
        let conditions = self.conditions[rsu % self.conditions.len()];
        // An RSU spends the airtime even if nobody hears it.
        let queue = self.queues.entry(sender).or_default();
        let departure = queue.admit(self.now, &conditions);
        if contacts.is_empty() {
            self.tally.of(sender).out_of_range += 1;
            return;
        }
        let Some(departure) = departure else {
            self.tally.of(sender).queue_full += 1;
            return;
        };
        let jitter = conditions.jitter.mul_f64(self.random.random());
        let arrival = departure + conditions.delay + jitter;
        let arrival = queue.last_arrival.map_or(arrival, |last| last.max(arrival));
        queue.last_arrival = Some(arrival);
        self.sent += 1;
        let flight = Flight {
            frame: frame.to_vec(),
            sender,
            contacts,
        };
        self.flights.insert((arrival, self.sent), flight);
    }

    fn contacts(&self, sender: Sender) -> SmallVec<[Contact; VEHICLES as usize]> {
        let contact = |(&vehicle, range): (&usize, &Range)| {
            let rsu = match sender {
                Sender::Rsu(rsu) => range.rsus.contains(&rsu).then_some(rsu)?,
                Sender::Vehicle(own) => *range.rsus.first().filter(|_| own == vehicle)?,
            };
            (range.from <= self.now).then_some(Contact { vehicle, rsu })
        };
        self.ranges.iter().filter_map(contact).collect()
    }

    /// See [`Radio::tune`](super::Radio::tune).
    pub fn tune(&mut self, vehicle: usize, rsus: &[usize], gap: Duration) {
        let lasts = |contact: &mut Contact| {
            contact.vehicle != vehicle || gap.is_zero() && rsus.contains(&contact.rsu)
        };
        self.flights.retain(|&(arrival, _), flight| {
            if arrival > self.now {
                flight.contacts.retain(lasts);
            }
            self.tally.of(flight.sender).cut_off += u64::from(flight.contacts.is_empty());
            !flight.contacts.is_empty()
        });
        let range = Range {
            from: self.now + gap,
            rsus: rsus.to_vec(),
        };
        self.ranges.insert(vehicle, range);
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.flights.keys().next().map(|&(arrival, _)| arrival)
    }

    /// Takes out the oldest frame that has crossed the air.
    pub fn take_arrived(&mut self) -> Option<Flight> {
        let first = self.flights.first_entry()?;
        let flight = (first.key().0 <= self.now).then(|| first.remove())?;
        self.tally.of(flight.sender).carried += 1;
        Some(flight)
    }

    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }

    /// No frame arrives sooner than this after it was sent.
    pub fn shortest_delay(&self) -> Duration {
        let delays = self.conditions.iter().map(|conditions| conditions.delay);
        delays.min().unwrap_or_default()
    }

    pub fn backlog(&self) -> usize {
        let waiting = |queue: &Queue| queue.departures.iter().filter(|&&at| at > self.now).count();
        self.queues.values().map(waiting).max().unwrap_or(0)
    }

    pub fn broadcasts(&self) -> u64 {
        self.broadcasts
    }

    pub fn take_tally(&mut self) -> RadioTally {
        std::mem::take(&mut self.tally)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const A: Sender = Sender::Rsu(0);
    const B: Sender = Sender::Rsu(1);
    const TRAIN: Sender = Sender::Vehicle(0);

    /// A vehicle at A, which is 10 ms away.
    fn model(conditions: Conditions) -> Model {
        let delay = 10 * MS;
        let conditions = Conditions {
            delay,
            ..conditions
        };
        let mut model = Model::new(&[conditions], Instant::now());
        model.tune(0, &[0], Duration::ZERO);
        model
    }

    /// Lets time pass, and gives the first byte of each frame that arrives.
    fn wait(model: &mut Model, time: Duration) -> Vec<u8> {
        model.advance(model.now + time);
        let arrived = std::iter::from_fn(|| model.take_arrived());
        arrived.map(|flight| flight.frame[0]).collect()
    }

    #[test]
    fn a_burst_leaves_at_the_rate_and_overflows_the_queue() {
        let mut model = model(Conditions {
            rate: NonZeroU32::new(1000),
            queue: 4,
            ..Conditions::default()
        });
        (0..6).for_each(|number| model.send(A, &[number]));
        assert_eq!(model.backlog(), 4);
        assert!(wait(&mut model, 10 * MS).is_empty());
        assert_eq!(wait(&mut model, 2 * MS), [0, 1]);
        model.send(A, &[6]);
        assert_eq!(wait(&mut model, 20 * MS), [2, 3, 6]);
        let down = model.take_tally().down;
        assert_eq!((down.carried, down.queue_full), (5, 2));
    }

    #[test]
    fn jitter_delays_frames_and_keeps_their_order() {
        let mut model = model(Conditions {
            jitter: 20 * MS,
            ..Conditions::default()
        });
        let mut arrived = Vec::new();
        for number in 0..200 {
            model.send(A, &[number]);
            arrived.extend(wait(&mut model, MS));
        }
        assert!((170..185).contains(&arrived.len()), "{}", arrived.len());
        arrived.extend(wait(&mut model, 30 * MS));
        assert!(arrived.into_iter().eq(0..200));
    }

    #[test]
    fn a_break_loses_what_is_on_its_way_but_not_what_a_late_caller_has_yet_to_take() {
        let mut model = model(Conditions::default());
        model.send(A, &[0]);
        model.advance(model.now + 10 * MS);
        model.send(A, &[1]);
        model.send(TRAIN, &[2]);
        model.tune(0, &[0], 5 * MS);
        // The fade is over before this would arrive.
        model.send(A, &[3]);
        assert_eq!(wait(&mut model, 5 * MS), [0]);
        model.send(A, &[4]);
        assert_eq!(wait(&mut model, 20 * MS), [4]);
        let RadioTally { down, up } = model.take_tally();
        assert_eq!((down.cut_off, up.cut_off, down.out_of_range), (1, 1, 1));
    }

    #[test]
    fn frames_outlast_a_move_while_their_rsu_stays_in_range() {
        let mut model = model(Conditions::default());
        model.send(A, &[0]);
        model.send(TRAIN, &[1]);
        model.tune(0, &[1, 0], Duration::ZERO);
        model.send(TRAIN, &[2]);
        model.advance(model.now + 10 * MS);
        let receivers: Vec<_> =
            std::iter::from_fn(|| model.take_arrived()?.receivers().next()).collect();
        assert_eq!(receivers, [TRAIN, A, B]);

        model.send(A, &[3]);
        model.send(B, &[4]);
        model.tune(0, &[1], Duration::ZERO);
        assert_eq!(wait(&mut model, 10 * MS), [4]);
    }
}
