//! `xtr demo`

mod view;

use std::{io::Write, num::NonZeroU32, path::PathBuf, process::ExitCode, thread, time::Duration};

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};
use tokio::signal::unix::{SignalKind, signal};

use super::Output;
use crate::lab::{
    self, Conditions, Relay,
    journey::{
        Family, Journey, MAX_PASSENGERS, MAX_RSUS, Mode, Network, Replay, Report, Riders, Rlocs,
        Scenario,
    },
};
use crate::route::read_trace;

const RSUS: usize = 6;
/// The longest line that `--handovers` makes by itself; beyond it the train turns back.
const GROWN_RSUS: usize = 24;
/// An hour of something to look at.
const WEB_HANDOVERS: usize = 3600;
const LONGEST_TIME: Duration = Duration::from_secs(600);
const LONGEST_RADIO_DELAY: Duration = Duration::from_secs(1);
/// With each datagram go a TCP segment and an acknowledgement, so the traffic fills half of this
/// many frames for each.
const RADIO_FRAMES_PER_PACKET: u32 = 6;
const SLOWEST_DEFAULT_RADIO: u32 = 1000;
/// As a shell reports Ctrl-C.
const INTERRUPTED: u8 = 130;

#[derive(clap::Args)]
pub struct Args {
    /// Run only this mode [default: predictive, then reactive]
    #[arg(long, ignore_case = true)]
    mode: Option<Mode>,
    #[arg(long, ignore_case = true, default_value = "line")]
    scenario: Scenario,
    /// Replay this GNSS log (CSV, GPX or NMEA), sped up, with and without its positions
    #[arg(long, value_name = "FILE", conflicts_with_all = ["scenario", "handovers", "dwell", "passengers"])]
    trace: Option<PathBuf>,
    /// Road-side units along the line [default: 6, or one for each 200 m of a trace]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(2..=MAX_RSUS as i64))]
    rsus: Option<u16>,
    /// Hand-overs of each train, which turns back at the end of the line [default: one trip]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100_000))]
    handovers: Option<u32>,
    /// How long the radio is silent at each hand-over; with 0, the ranges overlap instead
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "80ms")]
    gap: Duration,
    /// How long the ranges overlap, when there is no gap
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "20ms")]
    overlap: Duration,
    /// How long the radio is silent in the middle of each stay, before the same RSU is back
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "0")]
    fade: Duration,
    #[command(flatten)]
    radio: RadioArgs,
    /// The time from one hand-over to the next [default: 1s, or twice the gap and the fade]
    #[arg(long, value_name = "TIME", value_parser = time)]
    dwell: Option<Duration>,
    /// The delay to the Map-Server, each way
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "20ms")]
    delay: Duration,
    /// Numbered packets a second, each way
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = value_parser!(u32).range(1..=20_000))]
    rate: u32,
    /// The vehicle only listens: it sends no data, though it answers ARP and ND
    #[arg(long)]
    silent: bool,
    /// The radio tells each RSU who joins and leaves, with `xtr station`
    #[arg(long)]
    stations: bool,
    /// Hosts on the train, in the passengers scenario [default: 20]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = value_parser!(u16).range(1..=MAX_PASSENGERS as i64))]
    passengers: Option<u16>,
    /// The family of the hosts' addresses
    #[arg(long, ignore_case = true, default_value = "ipv4")]
    family: Family,
    /// The family of the routers' addresses
    #[arg(long, ignore_case = true, default_value = "ipv4")]
    rloc_family: Rlocs,
    /// Serve the ITR's status page on this loopback port, and travel until Ctrl-C
    #[arg(long, value_name = "PORT", num_args = 0..=1, default_missing_value = "4380")]
    web: Option<u16>,
}

/// What the radio does to the frames of a vehicle that is in range.
#[derive(clap::Args)]
struct RadioArgs {
    /// The radio passes each frame at once: it has no delay, no rate and no queue
    #[arg(long, conflicts_with_all = ["radio_delay", "radio_jitter", "radio_rate", "radio_queue"])]
    ideal_radio: bool,
    /// The radio's delay, each way; the RSUs take the times of a list in turn
    #[arg(default_value = "10ms")]
    #[arg(long, value_name = "TIME,...", value_parser = radio_time, value_delimiter = ',')]
    radio_delay: Vec<Duration>,
    /// A frame takes up to this much longer, at random, but overtakes none
    #[arg(long, value_name = "TIME", value_parser = radio_time, default_value = "2ms")]
    radio_jitter: Duration,
    /// Frames a second that the radio sends each way, or 0 for no limit [default: 6 times --rate,
    /// and at least 1000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=1_000_000))]
    radio_rate: Option<u32>,
    /// Frames that can wait for the radio at each sender
    #[arg(default_value_t = 64)]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=10_000))]
    radio_queue: u16,
}

impl RadioArgs {
    /// `rate` is that of the numbered packets.
    fn conditions(&self, rate: u32) -> Vec<Conditions> {
        if self.ideal_radio {
            return Vec::new();
        }
        let twice_the_load = (rate * RADIO_FRAMES_PER_PACKET).max(SLOWEST_DEFAULT_RADIO);
        let with_delay = |&delay| Conditions {
            delay,
            jitter: self.radio_jitter,
            rate: NonZeroU32::new(self.radio_rate.unwrap_or(twice_the_load)),
            queue: self.radio_queue.into(),
        };
        self.radio_delay.iter().map(with_delay).collect()
    }
}

fn radio_time(text: &str) -> Result<Duration> {
    time_up_to(text, LONGEST_RADIO_DELAY)
}

fn time(text: &str) -> Result<Duration> {
    time_up_to(text, LONGEST_TIME)
}

/// A time with its unit, or a number of milliseconds.
fn time_up_to(text: &str, longest: Duration) -> Result<Duration> {
    let time = match text.parse() {
        Ok(milliseconds) => Duration::from_millis(milliseconds),
        Err(_) => humantime::parse_duration(text)?,
    };
    let limit = humantime::format_duration(longest);
    ensure!(time <= longest, "the longest is {limit}");
    Ok(time)
}

impl Args {
    fn journey(&self) -> Result<Journey> {
        let asked = self.handovers.map(|n| n as usize);
        let rsus = match (self.rsus, asked, self.scenario) {
            (Some(rsus), ..) => rsus.into(),
            (None, Some(handovers), Scenario::Line) => (handovers + 1).clamp(RSUS, GROWN_RSUS),
            _ => RSUS,
        };
        let fewest = self.scenario.fewest_rsus();
        ensure!(
            rsus >= fewest,
            "this scenario needs --rsus {fewest} or more"
        );
        let handovers = asked.or(self.web.map(|_| WEB_HANDOVERS));
        let dwell = (self.dwell).unwrap_or(Duration::from_secs(1).max(2 * (self.gap + self.fade)));
        let base = match &self.trace {
            Some(file) => Journey::along(
                &read_trace(file)?,
                self.rsus.map(Into::into),
                self.gap.max(self.overlap) + self.fade,
            )?,
            None => self.scenario.journey(rsus, handovers, dwell),
        };
        let mut journey = Journey {
            gap: self.gap,
            overlap: self.overlap,
            fade: self.fade,
            radio: self.radio.conditions(self.rate),
            delay: self.delay,
            rate: self.rate,
            silent: self.silent,
            stations: self.stations,
            family: self.family,
            rlocs: self.rloc_family,
            ..base
        };
        if let Some(passengers) = self.passengers {
            let aboard = self.scenario == Scenario::Passengers;
            ensure!(aboard, "--passengers needs --scenario passengers");
            journey.riders = Riders::Passengers(passengers.into());
        }
        Ok(journey)
    }

    /// The journeys to compare, by name.
    fn journeys(&self) -> Result<Vec<(String, Journey)>> {
        let journey = self.journey()?;
        journey.check()?;
        if let (Some(replay), None, None) = (&journey.replay, self.mode, self.web) {
            let replay = Some(Replay {
                fixes: Vec::new(),
                ..replay.clone()
            });
            let fixed = Journey {
                replay,
                ..journey.clone()
            };
            return Ok(vec![
                ("positions".into(), journey),
                ("fixed window".into(), fixed),
            ]);
        }
        let modes = match (self.mode, self.web) {
            (Some(mode), _) => vec![mode],
            (None, Some(_)) => vec![Mode::Predictive],
            (None, None) => vec![Mode::Predictive, Mode::Reactive],
        };
        let named = |mode: Mode| {
            let name = mode.to_possible_value().unwrap_or_default();
            let journey = journey.clone();
            (name.get_name().to_owned(), Journey { mode, ..journey })
        };
        Ok(modes.into_iter().map(named).collect())
    }
}

pub fn run(args: Args, out: &mut Output) -> Result<ExitCode> {
    let journeys = args.journeys()?;
    lab::keep_files_private();
    unwind_on_signals()?;
    let mut reports = Vec::new();
    for (name, mut journey) in journeys {
        let relay = args.web.map(Relay::bind).transpose()?;
        journey.web = relay.as_ref().map(|relay| relay.address);
        if reports.is_empty() && !out.json {
            writeln!(out, "{}\n", view::introduction(&journey))?;
        }
        let report = travel(&name, &journey, relay);
        if lab::carry_on().is_err() {
            return Ok(ExitCode::from(INTERRUPTED));
        }
        reports.push((name, report?));
    }
    out.report(&view::json(&reports)?, &view::table(&reports).to_string())?;
    Ok(ExitCode::SUCCESS)
}

fn travel(name: &str, journey: &Journey, relay: Option<Relay>) -> Result<Report> {
    let track = view::Track::new(name, journey.rsus);
    let mut network = Network::build(journey)?;
    if let Some(relay) = &relay {
        relay.lead_to(&network.itr.netns);
        track.say(&format!("The status page is at http://{}/", relay.address));
    }
    track.follow(|watch| network.travel(watch))
}

/// Nothing would be left behind by a sudden end either, but this way the nodes are gone before we
/// are, and the terminal is tidy.
fn unwind_on_signals() -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_io().build()?;
    let (mut interrupt, mut terminate) = {
        let _inside = runtime.enter();
        let interrupt = signal(SignalKind::interrupt())?;
        (interrupt, signal(SignalKind::terminate())?)
    };
    thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => lab::interrupt(),
                _ = terminate.recv() => lab::interrupt(),
            }
        });
    });
    Ok(())
}
