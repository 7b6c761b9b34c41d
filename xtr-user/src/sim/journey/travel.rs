//! Running a journey: its traffic, and its changes in their order.

use std::{ops::Range, time::Duration};

use anyhow::Result;
use rand::SeedableRng;

use super::{Journey, Verdict, build::Cast};
use crate::{
    geo::{Fix, Point},
    sim::{Delay, Flow, FlowId, Network, Rng, up_to},
};

/// The routers have registered, and the vehicle is switched on at its first RSU.
const SWITCH_ON: Duration = Duration::from_millis(100);
/// The first stay and the traffic begin. A trace counts its time from the routers' start.
pub(super) const DEPARTURE: Duration = Duration::from_millis(200);
/// After the last stay the vehicle stands still, and packets that are late are awaited in steps of
/// this length: for as long as any arrive, and for `PATIENCE` after that.
const STEP: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(5);
const SECOND: Duration = Duration::from_secs(1);

enum Change {
    Connect(usize),
    Disconnect(usize),
    Delay(usize, Delay),
    Fix(Fix),
    StopMapServer,
    StartMapServer,
}

impl Journey {
    /// Fails only if the journey makes no sense, or a router refuses its config.
    pub fn run(&self) -> Result<Verdict> {
        self.travel(&mut Network::new(self.seed))
    }

    /// Runs the journey, and gives everything that happens in this period.
    pub fn trace(&self, window: Range<Duration>) -> Result<String> {
        let mut network = Network::new(self.seed);
        network.record(window);
        self.travel(&mut network)?;
        Ok(network.trace())
    }

    /// Runs the journey in an empty network, whose counters can be read afterwards.
    pub fn travel(&self, network: &mut Network) -> Result<Verdict> {
        let cast = self.build(network)?;
        network.run_until(SWITCH_ON);
        self.switch_on(network, &cast);
        let (downlink, uplink) = self.add_flows(network, &cast);
        network.run_until(DEPARTURE);
        let broadcasts_before = network.radio_counts.broadcasts;
        for (at, change) in self.changes()? {
            network.run_until(DEPARTURE + at);
            match change {
                Change::Connect(rsu) => network.connect(cast.vehicle, cast.rsus[rsu]),
                Change::Disconnect(rsu) => network.disconnect(cast.vehicle, cast.rsus[rsu]),
                Change::Delay(rsu, delay) => network.set_delay(cast.rsus[rsu], delay),
                Change::Fix(fix) => {
                    if let Some(gnss) = cast.gnss {
                        network.give_fix(gnss, fix);
                    }
                }
                Change::StopMapServer => network.switch_off(cast.map_server),
                Change::StartMapServer => network.restart_map_server(cast.map_server)?,
            }
        }
        network.run_until(DEPARTURE + self.duration());
        let broadcasts = network.radio_counts.broadcasts - broadcasts_before;
        await_stragglers(network, &downlink);
        Ok(self.judge(network, &downlink, uplink, broadcasts))
    }

    fn switch_on(&self, network: &mut Network, cast: &Cast) {
        if let Some(dead) = self.line.dead {
            network.switch_off(cast.rsus[dead]);
        }
        let first = &self.stays[0];
        network.set_delay(cast.rsus[first.rsu], first.delays[0]);
        network.connect(cast.vehicle, cast.rsus[first.rsu]);
        if self.senders.iter().any(|sender| sender.multicast) {
            network.join(cast.vehicle, self.eids.group());
        }
        if let Some((rsu, _)) = self.crowd {
            for &other in &cast.crowd {
                network.connect(other, cast.rsus[rsu]);
            }
        }
    }

    /// Gives the flows to the vehicle, and the one from it.
    fn add_flows(&self, network: &mut Network, cast: &Cast) -> (Vec<FlowId>, Option<FlowId>) {
        let mut rng = Rng::seed_from_u64(!self.seed);
        let mut flow = |from, to, rate: u32| {
            let start = DEPARTURE + up_to(&mut rng, SECOND / rate);
            let count = self.duration().as_secs_f64() * f64::from(rate);
            Flow::new(from, to, start, rate, count as u32)
        };
        let mut downlink = Vec::new();
        for (sender, &server) in self.senders.iter().zip(&cast.servers) {
            for (rate, identical) in sender.rates() {
                let flow = flow(server, cast.vehicle, rate);
                let lag = Duration::from_millis(if identical { 10 } else { 0 });
                downlink.push(network.add_flow(Flow {
                    start: sender.start.map_or(flow.start, |at| DEPARTURE + at + lag),
                    group: sender.multicast.then(|| self.eids.group()),
                    dscp: sender.dscp,
                    identical,
                    ..flow
                }));
            }
        }
        let uplink = (self.talk > 0).then(|| flow(cast.vehicle, cast.listener, self.talk));
        let uplink = uplink.map(|flow| network.add_flow(flow));
        for &other in &cast.crowd {
            network.add_flow(flow(other, cast.listener, 1));
        }
        (downlink, uplink)
    }

    /// Everything that changes along the way, in the order of time.
    fn changes(&self) -> Result<Vec<(Duration, Change)>> {
        let mut changes = Vec::new();
        let mut before: Option<(usize, Duration)> = None;
        for (stay, period) in self.timetable() {
            if let Some((rsu, end)) = before.replace((stay.rsu, period.end)) {
                changes.push((end + stay.overlap, Change::Disconnect(rsu)));
                changes.push((period.start, Change::Delay(stay.rsu, stay.delays[0])));
                changes.push((period.start, Change::Connect(stay.rsu)));
            }
            if stay.delays[1] != stay.delays[0] {
                let middle = period.start + stay.length / 2;
                changes.push((middle, Change::Delay(stay.rsu, stay.delays[1])));
            }
        }
        if let Some(outage) = &self.gnss_outage {
            let seconds = (0..=self.duration().as_secs()).map(Duration::from_secs);
            for at in seconds.filter(|at| !outage.contains(at)) {
                let fix = Fix {
                    location: self.position_at(at)?.into(),
                    speed: None,
                    course: None,
                };
                changes.push((at, Change::Fix(fix)));
            }
        }
        if let Some(outage) = &self.map_server_outage {
            changes.push((outage.start, Change::StopMapServer));
            changes.push((outage.end, Change::StartMapServer));
        }
        changes.sort_by_key(|(at, _)| *at);
        Ok(changes)
    }

    /// The vehicle passes each RSU in the middle of its time there, fades included, and keeps a
    /// steady speed from one to the next. It does not move for a flap, which lasts under a second.
    fn position_at(&self, at: Duration) -> Result<Point> {
        let timetable: Vec<_> = self.timetable().collect();
        let visits = timetable.chunk_by(|(a, _), (b, _)| a.rsu == b.rsu);
        let passes = visits.filter_map(|stays| {
            let (start, end) = (stays[0].1.start, stays[stays.len() - 1].1.end);
            let middle = (start + end).as_secs_f64() / 2.0;
            (end - start >= SECOND).then_some((stays[0].0.rsu, middle))
        });
        let passes: Vec<_> = passes.collect();
        let (at, mut legs) = (at.as_secs_f64(), passes.array_windows());
        let leg = legs.clone().find(|[_, (_, arrival)]| at < *arrival);
        let Some(&[(from, left), (to, arrival)]) = leg.or(legs.next_back()) else {
            return self.line.position(self.stays[0].rsu);
        };
        let (from, to) = (self.line.position(from)?, self.line.position(to)?);
        // Before the first RSU the share is negative, and after the last it is more than one.
        let share = (at - left) / (arrival - left);
        Ok(from.destination(from.bearing(to), from.distance(to) * share))
    }
}

fn await_stragglers(network: &mut Network, flows: &[FlowId]) {
    let (mut missing, mut deadline) = (u64::MAX, network.now() + PATIENCE);
    while network.now() < deadline {
        network.run_for(STEP);
        if flows.iter().all(|&flow| network.traffic.is_complete(flow)) {
            return;
        }
        let lost = flows.iter().map(|&flow| network.tally(flow).lost).sum();
        if lost < missing {
            (missing, deadline) = (lost, network.now() + PATIENCE);
        }
    }
}
