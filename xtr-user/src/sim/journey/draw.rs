//! The generator: from a seed and a list of ingredients to a journey.
//!
//! Every journey that it draws can be served without loss. A stay is long enough for the vehicle to
//! be found and, on a radio with a finite rate, for the backlog of the gap before it to be sent.

use std::{ops::RangeInclusive, time::Duration};

use rand::{RngExt, SeedableRng, seq::IndexedRandom};

use super::{Family, Journey, Line, Sender, Shape, Stay, Via};
use crate::sim::{Delay, Rng};

macro_rules! ingredients {
    ($($(#[$doc:meta])* $name:ident,)+) => {
        /// One way in which a journey departs from the plainest: a vehicle that talks often and runs
        /// from end to end of a straight line, with gaps of up to 100 ms, an ideal radio, and one
        /// sender of IPv4 unicast.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Ingredient { $($(#[$doc])* $name,)+ }

        impl Ingredient {
            pub const ALL: &[Self] = &[$(Self::$name,)+];
        }
    };
}

ingredients! {
    /// The vehicle sends nothing of its own accord.
    Listener,
    /// It sends ten packets a second.
    Quiet,
    /// The EIDs are IPv6, and in half the journeys the RLOCs too.
    Ipv6,
    Multicast,
    /// The radio takes up to 50 ms each way, with jitter, and that changes twice in every stay.
    Delay,
    /// The radio carries twice the traffic's rate, and queues 64 frames.
    Queue,
    /// The radio tells an RSU when a vehicle comes in range.
    Announcements,
    /// The link breaks and comes back at the same RSU, after the radio's round trip and 80 ms or more.
    Fades,
    /// Fades, and returns after a flap, may be as short as 30 ms. They are judged on loss alone.
    ShortFades,
    /// Some gaps last up to 2 s.
    LongGaps,
    /// One gap lasts up to 30 s, with `hold` raised to cover it.
    Tunnel,
    /// Two RSUs are in range together.
    Overlap,
    /// The vehicle turns in mid-line.
    Reversals,
    /// Soon after a hand-over it is back at the RSU before for a moment.
    Flaps,
    /// It passes an RSU without coming in range.
    Skips,
    DeadRsu,
    Ring,
    /// The line forks, and the vehicle takes either arm.
    Junction,
    /// The vehicle registers its position, but for a period of up to 10 s.
    GnssOutage,
    /// Two or three senders, whose delays differ by up to 20 ms from RSU to RSU.
    SeveralItrs,
    /// The underlay takes up to 50 ms between any two nodes.
    SlowUnderlay,
    /// A sender reaches the RSUs through an RTR.
    Rtr,
    /// So does one behind an ITR of another make.
    ForeignItr,
    /// A sender adds keep-alives that are all the same.
    Identical,
    /// A tenth of the hand-over messages is lost.
    MessageLoss,
    /// Each sender has two to four flows, and each router four CPUs.
    SeveralCpus,
    /// The vehicle ignores ARP requests from outside its subnet, and so the RSUs' probes. They must
    /// then infer what it got, which is right only on an ideal radio. It is judged on loss alone.
    StrictArp,
}

/// The stays of a journey, at least.
const STAYS: usize = 20;
/// An RSU notices an absence that lasts this much longer than the radio's round trip.
const NOTICE: Duration = Duration::from_millis(80);

struct Dice<'a> {
    rng: Rng,
    ingredients: &'a [Ingredient],
}

impl Dice<'_> {
    fn has(&self, ingredient: Ingredient) -> bool {
        self.ingredients.contains(&ingredient)
    }

    /// Whether an ingredient is there, and strikes this time.
    fn strikes(&mut self, ingredient: Ingredient, chance: f64) -> bool {
        self.has(ingredient) && self.rng.random_bool(chance)
    }

    fn millis(&mut self, range: RangeInclusive<u64>) -> Duration {
        let micros = range.start() * 1000..=range.end() * 1000;
        Duration::from_micros(self.rng.random_range(micros))
    }

    fn one_of(&mut self, choices: &[u32]) -> u32 {
        choices.choose(&mut self.rng).copied().unwrap_or(0)
    }
}

impl Ingredient {
    /// Those that may be mixed in any way without a loss: all but `StrictArp`.
    pub const COVERED: &[Self] = Self::ALL.split_at(Self::StrictArp as usize).0;

    /// A random choice from `offered`. Some seeds take few of them and some take many, since a fault
    /// that needs two ingredients can be masked by a third.
    pub fn mix(seed: u64, offered: &[Self]) -> Vec<Self> {
        let mut rng = Rng::seed_from_u64(seed.rotate_left(32) ^ 1);
        let share = rng.random_range(0.1..0.6);
        let chance = |ingredient| match ingredient {
            // These make a journey several times as long to simulate.
            Self::Tunnel | Self::GnssOutage => share / 4.0,
            _ => share,
        };
        let offered = offered.iter().copied();
        offered.filter(|&it| rng.random_bool(chance(it))).collect()
    }
}

impl Journey {
    /// A journey with all of these ingredients. `Listener` overrides `Quiet`, and `Junction` `Ring`.
    pub fn draw(seed: u64, ingredients: &[Ingredient]) -> Self {
        let dice = &mut Dice {
            rng: Rng::seed_from_u64(seed.rotate_left(32) ^ 2),
            ingredients,
        };
        let mut journey = Self::along(line(dice), &[], Duration::ZERO, Duration::ZERO);
        journey.seed = seed;
        if dice.has(Ingredient::Ipv6) {
            journey.eids = Family::Ipv6;
        }
        if dice.strikes(Ingredient::Ipv6, 0.5) {
            journey.rlocs = Family::Ipv6;
        }
        journey.talk = match () {
            () if dice.has(Ingredient::Listener) => 0,
            () if dice.has(Ingredient::Quiet) => 10,
            () => dice.one_of(&[50, 50, 50, 100, 100, 100, 200, 1000]),
        };
        journey.strict_arp = dice.has(Ingredient::StrictArp);
        journey.may_reorder = dice.has(Ingredient::ShortFades) || journey.strict_arp;
        if dice.has(Ingredient::SlowUnderlay) {
            journey.underlay_delay = dice.millis(1..=50);
        }
        if dice.has(Ingredient::SeveralCpus) {
            journey.cpus = 4;
        }
        journey.senders = senders(dice, &journey);
        if dice.has(Ingredient::Queue) {
            journey.radio.rate = Some(2 * journey.rate());
        }
        if dice.has(Ingredient::Delay) {
            journey.radio.jitter = dice.millis(0..=5);
        }
        journey.radio.announces = dice.has(Ingredient::Announcements);
        if dice.has(Ingredient::MessageLoss) {
            journey.message_loss = 0.1;
        }
        journey.stays = stays(dice, &journey);
        if dice.has(Ingredient::Tunnel) {
            journey.rsu_settings = "hold = '35s'".into();
        }
        if dice.has(Ingredient::GnssOutage) {
            let start = journey.duration().mul_f64(dice.rng.random_range(0.1..0.7));
            journey.gnss_outage = Some(start..start + dice.millis(2000..=10_000));
        }
        journey
    }
}

fn line(dice: &mut Dice) -> Line {
    let mut line = match dice.rng.random_range(6..=9) {
        _ if dice.has(Ingredient::Junction) => Line::junction(),
        rsus if dice.has(Ingredient::Ring) => Line::ring(rsus),
        rsus => Line::straight(rsus),
    };
    if dice.has(Ingredient::DeadRsu) {
        line.dead = Some(dice.rng.random_range(1..line.rsus - 1));
    }
    line
}

fn senders(dice: &mut Dice, journey: &Journey) -> Vec<Sender> {
    let mut senders = Vec::new();
    let mut add = |via, multicast| {
        senders.push(Sender {
            via,
            multicast,
            ..Sender::at(0)
        });
    };
    if dice.has(Ingredient::Multicast) {
        add(Via::Itr, true);
    }
    if dice.has(Ingredient::Rtr) {
        add(Via::Rtr, false);
    }
    if dice.has(Ingredient::ForeignItr) {
        add(Via::ForeignItr, false);
    }
    let least = match dice.has(Ingredient::SeveralItrs) {
        true => dice.rng.random_range(2..=3),
        false => 1,
    };
    senders.resize(senders.len().max(least), Sender::at(0));
    let total = match dice.has(Ingredient::Queue) {
        true => dice.one_of(&[200, 200, 200, 500]),
        false => dice.one_of(&[50, 50, 50, 100, 100, 100, 200, 500]),
    };
    let rate = total / senders.len() as u32;
    for sender in &mut senders {
        sender.rate = rate;
        if dice.has(Ingredient::SeveralCpus) {
            sender.flows = dice.rng.random_range(2..=4);
        }
        if dice.has(Ingredient::SeveralItrs) {
            let least = journey.underlay_delay.min(Duration::from_millis(30));
            let delays = (0..journey.line.rsus).map(|_| least + dice.millis(0..=20));
            sender.delays = delays.collect();
        }
    }
    if dice.has(Ingredient::Identical) {
        senders[0].keep_alives = dice.one_of(&[1, 5, 10]);
    }
    senders
}

/// The RSUs that the vehicle comes in range of, in their order.
fn visits(dice: &mut Dice, line: &Line) -> Vec<usize> {
    let routes = line.routes();
    let length = routes[0].len();
    let (mut route, mut forward) = (&routes[0], dice.rng.random_bool(0.5));
    let mut place = dice.rng.random_range(0..length);
    let mut visits = Vec::new();
    let mut passed_by = false;
    while visits.len() < STAYS {
        let rsu = route[place];
        let is_end = line.shape != Shape::Ring && (place == 0 || place == length - 1);
        // Never two in a row: nothing promises that the look-ahead reaches past them.
        let near_dead = (line.dead).is_some_and(|dead| {
            let near = |route: &Vec<usize>| {
                let places = [place + length - 1, place + 1].map(|place| place % length);
                route[place] == rsu && places.iter().any(|&place| route[place] == dead)
            };
            routes.iter().any(near)
        });
        let may_skip = !(passed_by || is_end || near_dead || visits.is_empty());
        passed_by = line.dead == Some(rsu) || may_skip && dice.strikes(Ingredient::Skips, 0.2);
        if !passed_by {
            visits.push(rsu);
        }
        if is_end {
            forward = place == 0;
        } else if !passed_by && dice.strikes(Ingredient::Reversals, 0.2) {
            forward = !forward;
        }
        // The points can be set while the vehicle is on the part that the routes share.
        if let Some(other) = routes.choose(&mut dice.rng).filter(|it| it[place] == rsu) {
            route = other;
        }
        place = if forward {
            place + 1
        } else {
            place + length - 1
        } % length;
    }
    visits
}

fn stays(dice: &mut Dice, journey: &Journey) -> Vec<Stay> {
    let visits = visits(dice, &journey.line);
    let tunnel = dice.rng.random_range(2..visits.len());
    let mut stays: Vec<Stay> = Vec::new();
    for (index, &rsu) in visits.iter().enumerate() {
        let before = stays.last().map(|stay| stay.rsu);
        let mut arrival = stay(dice, journey, rsu, 200..=500);
        if index == tunnel && dice.has(Ingredient::Tunnel) {
            arrival.gap = dice.millis(5000..=30_000);
        } else if before != Some(rsu) && index > 0 && dice.strikes(Ingredient::Overlap, 0.4) {
            (arrival.gap, arrival.overlap) = (Duration::ZERO, dice.millis(0..=150));
        }
        if dice.has(Ingredient::GnssOutage) {
            // A fix each second says little of a vehicle that passes RSUs faster.
            arrival.length += dice.millis(1500..=2000);
        }
        if let Some(before) = before.filter(|&before| before != rsu)
            && dice.strikes(Ingredient::Flaps, 0.2)
        {
            let mut first = stay(dice, journey, rsu, 50..=200);
            first.gap = dice.millis(0..=100);
            let mut back = stay(dice, journey, before, 50..=200);
            back.gap = dice.millis(0..=50);
            stays.extend([first, back]);
        }
        stays.push(arrival);
        if dice.strikes(Ingredient::Fades, 0.3) {
            let mut rest = stay(dice, journey, rsu, 200..=400);
            rest.gap += NOTICE;
            stays.push(rest);
        }
        if dice.strikes(Ingredient::ShortFades, 0.3) {
            let mut rest = stay(dice, journey, rsu, 200..=400);
            rest.gap = dice.millis(30..=80);
            stays.push(rest);
        }
    }
    stays[0].gap = Duration::ZERO;
    lengthen_absences(&mut stays, journey);
    if journey.radio.rate.is_some() {
        make_room_for_backlogs(&mut stays);
    }
    stays
}

/// A stay with an ordinary gap before it. It lasts for `length` milliseconds and two round trips.
fn stay(dice: &mut Dice, journey: &Journey, rsu: usize, length: RangeInclusive<u64>) -> Stay {
    let mut delays = [Delay::default(); 2];
    if dice.has(Ingredient::Delay) {
        let most = Duration::from_millis(50) - journey.radio.jitter;
        delays = [(); 2].map(|()| {
            let [down, up] = [(); 2].map(|()| dice.millis(0..=50).min(most));
            Delay { down, up }
        });
    }
    let round_trip = delays[0].round_trip().max(delays[1].round_trip());
    let gap = match dice.strikes(Ingredient::LongGaps, 0.15) {
        true => dice.millis(100..=1900),
        false => dice.millis(0..=100),
    };
    Stay {
        rsu,
        gap,
        overlap: Duration::ZERO,
        length: dice.millis(length) + round_trip * 2,
        delays,
    }
}

/// Keeps the vehicle away from an RSU to which it returns for long enough that the RSU can notice.
fn lengthen_absences(stays: &mut [Stay], journey: &Journey) {
    for index in 1..stays.len() {
        let rsu = stays[index].rsu;
        let Some(left) = stays[..index].iter().rposition(|stay| stay.rsu == rsu) else {
            continue;
        };
        let between = stays[left + 1..index].iter();
        let between: Duration = between.map(|stay| stay.gap + stay.length).sum();
        let absence = (between + stays[index].gap).saturating_sub(stays[left + 1].overlap);
        let round_trips = [left, index].map(|stay| stays[stay].round_trip());
        let least = match journey.may_reorder {
            true => Duration::from_millis(30),
            false => round_trips[0].max(round_trips[1]) + journey.radio.jitter * 2 + NOTICE,
        };
        let missing = least.saturating_sub(absence);
        match left + 1 == index {
            true => stays[index].gap += missing,
            false => stays[index - 1].length += missing,
        }
    }
}

/// A radio that is loaded to half needs as long again as a gap lasted to send what waited in it.
/// Each stay gets half as much more, since solicitations and duplicates take their share.
fn make_room_for_backlogs(stays: &mut [Stay]) {
    for stay in stays {
        stay.length += (stay.gap + stay.round_trip()) * 3 / 2;
    }
}
