//! Travels. One thread sends and works the radio, and its clock is the count of datagrams, so what
//! falls into a gap does not depend on the machine's load.

use std::{
    io::Write,
    net::{IpAddr, TcpStream},
    ops::Range,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    Journey, Network, Report, TcpReport, Traffic,
    addresses::Site,
    replay::FIX_INTERVAL,
    timetable::{Change, timetable},
    underlay::Router,
};
use crate::daemon::role::{Query, Topic};
use crate::lab::{
    Capture, Datagram, Netns, Node, Pace, Radio, RadioTally, Signal, Tally, TcpFlow, UdpFlow,
    carry_on, netns::on_a_thread, sys, wait_until,
};

/// What each TCP stream is offered with every datagram.
const TCP_BYTES: usize = 500;
const PROGRESS_EVERY: Duration = Duration::from_millis(50);
/// The second server sends on one beat in this many.
const SECOND_SERVER_BEATS: u64 = 3;
/// The holes that a report lists.
const HOLES: usize = 16;

/// A moment of a journey.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// From 0 to 1.
    pub share: f64,
    /// The RSU of each vehicle, and whether the vehicle is still in the gap before it.
    pub vehicles: Vec<(usize, bool)>,
    /// The RSUs that got a copy since the last call.
    pub copied_to: Vec<usize>,
    /// What an RSU is holding shows as lost, for now.
    pub downlink: Tally,
}

/// Counts a flow's tunnelled copies as they leave some routers.
struct Tap {
    ports: Vec<(Capture, Vec<IpAddr>)>,
    copies: u64,
    /// The number of the first datagram of the second half, and the copies from there on.
    steady_from: u64,
    steady_copies: u64,
    recent: Vec<IpAddr>,
}

impl Tap {
    fn new<'a>(routers: impl IntoIterator<Item = &'a Router>) -> Result<Self> {
        let port = |router: &Router| Ok((Capture::new(&router.port)?, router.rlocs.clone()));
        Ok(Self {
            ports: routers.into_iter().map(port).collect::<Result<_>>()?,
            copies: 0,
            steady_from: u64::MAX,
            steady_copies: 0,
            recent: Vec::new(),
        })
    }

    fn count(&mut self, flow: &UdpFlow) -> Result<()> {
        for (capture, rlocs) in &mut self.ports {
            while let Some(frame) = capture.read()? {
                let ours = Datagram::in_frame(frame).filter(|d| rlocs.contains(&d.from.ip()));
                let numbered = |copy: Datagram| flow.number_of(&copy.tunnelled()?);
                let Some((copy, number)) = ours.zip(ours.and_then(numbered)) else {
                    continue;
                };
                self.copies += 1;
                self.steady_copies += u64::from(number >= self.steady_from);
                if !self.recent.contains(&copy.to.ip()) {
                    self.recent.push(copy.to.ip());
                }
            }
        }
        Ok(())
    }
}

/// All the traffic of a journey.
struct Flows {
    down: UdpFlow,
    /// From the second server.
    second: Option<UdpFlow>,
    up: Vec<UdpFlow>,
    tcp: Option<[TcpFlow; 2]>,
    /// At the ITR, and at the RTR if there is one.
    taps: Vec<Tap>,
    /// The beats in a row that have brought nothing from the server, and the most so far.
    silence: u64,
    longest_silence: u64,
}

impl Flows {
    fn beat(&mut self, journey: &Journey) -> Result<()> {
        let beat = self.down.sent();
        let uplink_rate = journey.uplink_rate.unwrap_or(journey.rate);
        for flow in &mut self.up {
            if flow.sent() * u64::from(journey.rate) <= beat * u64::from(uplink_rate) {
                flow.send()?;
            }
            flow.receive()?;
        }
        self.down.send()?;
        self.silence = if self.down.receive()? {
            0
        } else {
            self.silence + 1
        };
        self.longest_silence = self.longest_silence.max(self.silence);
        if let Some(flow) = &mut self.second {
            if beat.is_multiple_of(SECOND_SERVER_BEATS) {
                flow.send()?;
            }
            flow.receive()?;
        }
        for stream in self.tcp.iter_mut().flatten() {
            stream.pump(TCP_BYTES)?;
        }
        self.taps.iter_mut().try_for_each(|t| t.count(&self.down))
    }
}

/// A call of `xtr station`, not to be made before the radio is back.
struct StationEvent<'a> {
    node: &'a Node,
    attach: bool,
    stations: Vec<IpAddr>,
    not_before: Instant,
}

impl<'a> StationEvent<'a> {
    fn new(
        journey: &Journey,
        rsu: &'a Router,
        vehicle: usize,
        attach: bool,
        not_before: Instant,
    ) -> Result<Self> {
        Ok(Self {
            node: rsu.node.as_ref().context("no such RSU")?,
            attach,
            stations: journey.reported(vehicle),
            not_before,
        })
    }

    fn report(self) -> Result<()> {
        thread::sleep(self.not_before.saturating_duration_since(Instant::now()));
        let (attach, mut stations) = (self.attach, self.stations.iter().map(IpAddr::to_string));
        let Some(first) = stations.next() else {
            return Ok(());
        };
        let verb = if attach { "attach" } else { "detach" };
        let output = self.node.command(&["station", verb, &first])?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "xtr station failed: {complaint}");
        // A process for each passenger would be unfairly slow. The Map-Server tells of their leaving.
        stations
            .filter(|_| attach)
            .try_for_each(|station| self.node.ask(Query::Station { attach, station }).map(drop))
    }
}

impl Network<'_> {
    /// Makes the journey. `watch` is called twenty times a second, and must not block.
    pub fn travel(&mut self, watch: impl FnMut(Progress) + Send) -> Result<Report> {
        let journey = self.journey;
        // In range before they join a group, so that an RSU hears of it.
        for (vehicle, stops) in journey.vehicles.iter().enumerate() {
            let first = journey.lead_in.first().unwrap_or(&stops[0]);
            self.radio.tune(vehicle, &[first.rsu], Duration::ZERO)?;
        }
        let mut flows = self.flows()?;
        self.get_ready(&mut flows)?;
        for &rsu in &journey.killed {
            let router = self.rsus.get_mut(rsu).context("no such RSU")?;
            router.node()?.stop(Signal::SIGKILL)?;
        }
        // A router in the field does not share its cores with a compiler.
        let routers = self
            .rsus
            .iter()
            .enumerate()
            .filter(|(rsu, _)| !journey.killed.contains(rsu));
        let routers = routers
            .map(|(_, router)| router)
            .chain([&self.itr])
            .chain(self.second_itr.iter().map(|(itr, _)| itr))
            .chain(&self.rtr)
            .chain(self.receiver.iter().map(|(modem, _)| modem));
        for node in routers
            .flat_map(|router| &router.node)
            .chain([&self.map_server])
        {
            sys::make_punctual(node.pid());
        }
        self.radio.take_tally()?;
        let (start, broadcasts_before) = (Instant::now(), self.radio.broadcasts()?);
        let (stations, events) = mpsc::channel::<StationEvent>();
        let driver = Driver {
            journey,
            rsus: &self.rsus,
            radio: &mut self.radio,
            stations,
            receiver: self.receiver.as_ref().map(|(_, stream)| stream),
        };
        thread::scope(|scope| {
            let reporter = scope.spawn(|| {
                sys::be_favoured();
                events.into_iter().try_for_each(StationEvent::report)
            });
            on_a_thread(|| driver.drive(&mut flows, watch))?;
            reporter.join().ok().context("xtr station panicked")?
        })?;
        let broadcasts = self.radio.broadcasts()? - broadcasts_before;
        let broadcasts_per_second = broadcasts as f64 / start.elapsed().as_secs_f64();
        let radio = self.radio.take_tally()?;
        self.report(flows, broadcasts_per_second, radio)
    }

    /// Who talks to the first vehicle.
    fn correspondent(&self) -> (&Netns, IpAddr) {
        match self.journey.traffic {
            Traffic::BetweenVehicles => (&self.vehicles[1], self.journey.hosts(1)[0]),
            _ => (&self.server, self.journey.family.server(Site::ITR).addr()),
        }
    }

    fn flows(&self) -> Result<Flows> {
        let journey = self.journey;
        let group = [journey.family.group()];
        let (far, far_address) = self.correspondent();
        let senders = match journey.traffic {
            Traffic::BetweenVehicles => &self.rsus[..],
            _ => std::slice::from_ref(&self.itr),
        };
        let (riding, down_to) = match journey.traffic {
            Traffic::Multicast => (self.vehicles.iter().collect(), group.to_vec()),
            _ => (vec![&self.vehicles[0]], journey.hosts(0)),
        };
        let up_to = match journey.traffic {
            Traffic::MulticastSource => group,
            _ => [far_address],
        };
        let talking = riding.iter().filter(|_| !journey.silent);
        let mut taps = vec![Tap::new(senders)?];
        taps.extend(self.rtr.as_ref().map(|rtr| Tap::new([rtr])).transpose()?);
        let second = |(_, server): &(_, Netns)| UdpFlow::spread(server, &riding, &down_to);
        Ok(Flows {
            down: UdpFlow::spread(far, &riding, &down_to)?,
            second: self.second_itr.as_ref().map(second).transpose()?,
            up: (talking.map(|v| UdpFlow::spread(v, &[far], &up_to))).collect::<Result<_>>()?,
            tcp: None,
            taps,
            silence: 0,
            longest_silence: 0,
        })
    }

    /// Brings the network to where counting starts.
    fn get_ready(&mut self, flows: &mut Flows) -> Result<()> {
        let journey = self.journey;
        if !journey.lead_in.is_empty() {
            for stop in journey.lead_in.iter().chain(journey.vehicles[0].first()) {
                self.radio.tune(0, &[stop.rsu], Duration::ZERO)?;
                for flow in &mut flows.up {
                    flow.probe()?;
                }
                thread::sleep(stop.dwell);
            }
            return self.start_itr();
        }
        for (vehicle, stops) in journey.vehicles.iter().enumerate() {
            let rsu = &self.rsus[stops[0].rsu];
            StationEvent::new(journey, rsu, vehicle, true, Instant::now())?.report()?;
        }
        wait_until("the first packets to pass", || {
            let down = flows.second.iter_mut().chain([&mut flows.down]);
            let mut all = flows.up.iter_mut().chain(down);
            all.try_fold(true, |warm, flow| Ok(flow.probe()? && warm))
        })?;
        // As an ITR hands its first packets over from the controller to XDP, two can change places.
        if journey.traffic != Traffic::BetweenVehicles {
            let second = self.second_itr.iter().map(|(itr, _)| itr);
            let senders = [&self.itr].into_iter().chain(second).chain(&self.rtr);
            for node in senders.flat_map(|router| &router.node) {
                node.wait_for(Topic::Counters, |counters| {
                    flows.down.nudge();
                    flows.second.iter_mut().for_each(UdpFlow::nudge);
                    let count = |name: &&str| counters["forwarded"][name].as_u64() > Some(0);
                    ["encapsulated", "reencapsulated", "replicated"]
                        .iter()
                        .any(count)
                })?;
            }
        }
        wait_until("the radio to send the first packets", || {
            Ok(self.radio.backlog()? == 0)
        })?;
        if journey.tcp && !journey.silent {
            let (far, far_address) = self.correspondent();
            let (vehicle, address) = (&self.vehicles[0], journey.hosts(0)[0]);
            flows.tcp = Some([
                TcpFlow::new(far, vehicle, &address.to_string())?,
                TcpFlow::new(vehicle, far, &far_address.to_string())?,
            ]);
        }
        Ok(())
    }

    fn report(
        &self,
        mut flows: Flows,
        broadcasts_per_second: f64,
        radio: Option<RadioTally>,
    ) -> Result<Report> {
        let tcp = match &mut flows.tcp {
            Some([down, up]) => Some(TcpReport::new(down.finish()?, up.finish()?)),
            None => None,
        };
        let mut downlink = flows.down.finish()?;
        if let Some(second) = &mut flows.second {
            downlink = downlink + second.finish()?;
        }
        // What the uplink lacks by now was lost in a gap, long ago.
        for flow in &mut flows.up {
            flow.receive()?;
        }
        let sent = flows.down.sent();
        let per = |copies: u64, sent: u64| copies as f64 / sent.max(1) as f64;
        let steady = |tap: &Tap| per(tap.steady_copies, sent.saturating_sub(tap.steady_from));
        for tap in &mut flows.taps {
            tap.count(&flows.down)?;
        }
        Ok(Report {
            mode: self.journey.mode,
            downlink,
            handovers: self.journey.handovers(),
            copies_per_packet: per(flows.taps[0].copies, sent),
            steady_copies_per_packet: steady(&flows.taps[0]),
            rtr_copies_per_packet: flows.taps.get(1).map(steady),
            broadcasts_per_second,
            longest_silence_ms: flows.longest_silence * 1000 / u64::from(self.journey.rate.max(1)),
            radio,
            uplink: flows.up.iter().map(UdpFlow::tally).reduce(|a, b| a + b),
            tcp,
            holes: ranges(flows.down.missing()),
        })
    }
}

fn ranges(numbers: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for number in numbers {
        let full = ranges.len() == HOLES;
        match ranges.last_mut() {
            Some(last) if last.end == number => last.end += 1,
            _ if full => break,
            _ => ranges.push(number..number + 1),
        }
    }
    ranges
}

struct Driver<'a> {
    journey: &'a Journey,
    rsus: &'a [Router],
    radio: &'a mut Radio,
    stations: mpsc::Sender<StationEvent<'a>>,
    receiver: Option<&'a TcpStream>,
}

impl Driver<'_> {
    fn drive(self, flows: &mut Flows, mut watch: impl FnMut(Progress)) -> Result<()> {
        sys::be_punctual();
        let journey = self.journey;
        let (entries, length) = timetable(journey);
        let mut entries = entries.into_iter().peekable();
        // Each vehicle's RSU, and when its radio is back.
        let mut places: Vec<_> = (journey.vehicles.iter())
            .map(|stops| (stops[0].rsu, Instant::now()))
            .collect();
        let (mut next_progress, mut next_fix) = (Duration::ZERO, Duration::ZERO);
        let mut pace = Pace::per_second(journey.rate);
        let clock = (0..).map(|beat| Duration::from_secs(beat) / journey.rate.max(1));
        for now in clock.take_while(|&now| now < length) {
            carry_on()?;
            pace.wait();
            while let Some(entry) = entries.next_if(|entry| entry.at <= now) {
                let place = &mut places[entry.vehicle];
                match entry.change {
                    Change::Tune { rsus, gap } => {
                        self.radio.tune(entry.vehicle, &rsus, gap)?;
                        *place = (rsus[0], Instant::now() + gap);
                    }
                    Change::Station { rsu, attach } => {
                        let at = if attach { place.1 } else { Instant::now() };
                        let event =
                            StationEvent::new(journey, &self.rsus[rsu], entry.vehicle, attach, at)?;
                        // If the reporter has failed, its own error says why.
                        self.stations.send(event).ok();
                    }
                }
            }
            if let Some(mut receiver) = self.receiver.filter(|_| now >= next_fix) {
                next_fix = now + FIX_INTERVAL;
                let sentence = journey
                    .replay
                    .as_ref()
                    .and_then(|replay| replay.sentence(now));
                receiver.write_all(sentence.unwrap_or_default().as_bytes())?;
            }
            flows.beat(journey)?;
            if now >= length / 2 {
                let next = flows.down.sent();
                (flows.taps.iter_mut()).for_each(|tap| tap.steady_from = tap.steady_from.min(next));
            }
            if now >= next_progress {
                next_progress = now + PROGRESS_EVERY;
                let recent = flows.taps.last_mut().map(|t| std::mem::take(&mut t.recent));
                let rsu_at = |rloc| self.rsus.iter().position(|rsu| rsu.rlocs.contains(rloc));
                watch(Progress {
                    share: now.div_duration_f64(length),
                    vehicles: (places.iter().map(|p| (p.0, Instant::now() < p.1))).collect(),
                    copied_to: recent.iter().flatten().filter_map(rsu_at).collect(),
                    downlink: flows.down.tally(),
                });
            }
        }
        Ok(())
    }
}
