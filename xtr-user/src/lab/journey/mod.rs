//! Vehicles that pass real RSUs while traffic is counted.
//!
//! ```text
//! server ─ ITR ─┬─ bridge ─┬─ RSU A ┄┐
//!               │          ├─ RSU B ┄┼┄ radio ┄ vehicle
//!  Map-Server ─ delay      └─ RSU C ┄┘
//! ```

mod addresses;
mod configs;
mod drive;
mod network;
mod replay;
mod scenario;
mod timetable;
mod underlay;

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Result, ensure};
use serde::Serialize;

pub(crate) use self::drive::Progress;
pub use self::{network::Network, replay::Replay, scenario::Scenario};
use super::{Conditions, RadioTally, Tally, TcpTally, layout::VEHICLES};

/// The most that the lab's addresses have room for.
pub(crate) const MAX_RSUS: usize = 200;
pub(crate) const MAX_PASSENGERS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Copies go to the RSUs ahead, which hold them until the vehicle arrives
    Predictive,
    /// Copies go to the RSUs ahead, which drop what comes early
    Draft,
    /// Each RSU registers the vehicle when it arrives
    Reactive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Family {
    Ipv4,
    Ipv6,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Rlocs {
    Ipv4,
    Ipv6,
    /// Every other RSU has an IPv6 RLOC
    Mixed,
}

/// Who is on board.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Riders {
    /// One host.
    Host,
    /// So many hosts of one roaming prefix.
    Prefix(usize),
    /// So many hosts, each registered to the train's name.
    Passengers(usize),
}

/// What is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// Between the server and the first vehicle.
    Unicast,
    /// The server sends to a group that every vehicle has joined.
    Multicast,
    /// The uplink goes to a group that the server has joined.
    MulticastSource,
    /// The second vehicle takes the server's place.
    BetweenVehicles,
}

/// A stay at one RSU, from the hand-over to it until the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stop {
    pub rsu: usize,
    pub dwell: Duration,
}

/// A stop at each of `rsus`, all equally long.
pub fn stops(rsus: impl IntoIterator<Item = usize>, dwell: Duration) -> Vec<Stop> {
    rsus.into_iter().map(|rsu| Stop { rsu, dwell }).collect()
}

/// RSUs are called A to Z, then A1 to Z1, and so on.
pub(crate) fn rsu_name(rsu: usize) -> String {
    let letter = char::from(b'A' + (rsu % 26) as u8);
    match rsu / 26 {
        0 => letter.into(),
        round => format!("{letter}{round}"),
    }
}

/// Nodes that run another build of `xtr` than the lab's own.
#[derive(Clone, Debug)]
pub struct OtherBuild {
    pub binary: PathBuf,
    pub itr: bool,
    pub rsus: Vec<usize>,
}

/// All that a run depends on. Start from [`Scenario::journey`].
#[derive(Clone, Debug)]
pub struct Journey {
    pub mode: Mode,
    pub rsus: usize,
    /// The stops of each vehicle.
    pub vehicles: Vec<Vec<Stop>>,
    pub riders: Riders,
    pub traffic: Traffic,
    /// The records that a third party registers, with the RSUs by name, as in `A,B,(C,D),E`. With
    /// none, the RSUs register themselves.
    pub records: Vec<String>,
    /// The `pattern` of `[[xtr.mobility]]`.
    pub pattern: &'static str,
    pub family: Family,
    pub rlocs: Rlocs,
    /// How long nothing passes at each hand-over.
    pub gap: Duration,
    /// Without a gap, how long the vehicle hears both RSUs.
    pub overlap: Duration,
    /// How long nothing passes in the middle of each stop, after which the same RSU is back.
    pub fade: Duration,
    /// The RSUs take these in turn. With none, the radio is ideal.
    pub radio: Vec<Conditions>,
    /// The share of hand-over messages that the underlay loses.
    pub messages_lost_percent: u32,
    /// A second server sends at a third of the rate, through an ITR of its own. That ITR's packets
    /// reach each RSU this much sooner than the RSU before it.
    pub second_itr: Option<Duration>,
    /// To the Map-Server, each way.
    pub delay: Duration,
    /// Datagrams a second, each way.
    pub rate: u32,
    /// The vehicle's datagrams a second, if it sends fewer than `rate`.
    pub uplink_rate: Option<u32>,
    /// The vehicle sends no data, though its kernel answers ARP and ND.
    pub silent: bool,
    pub tcp: bool,
    /// The radio runs `xtr station attach` and `detach`.
    pub stations: bool,
    /// An RTR in front of the line makes the copies.
    pub rtr: bool,
    /// RSUs that die as counting starts.
    pub killed: Vec<usize>,
    /// The stops that the first vehicle has made before the ITR starts. If there are any, counting
    /// starts cold, with the ITR's very first packet.
    pub lead_in: Vec<Stop>,
    /// More of each RSU's config, which continues its `[rsu]` table.
    pub rsu_settings: &'static str,
    pub probe_interval: Option<Duration>,
    /// Where the ITR serves its status page.
    pub web: Option<SocketAddr>,
    pub replay: Option<Replay>,
    pub other_build: Option<OtherBuild>,
}

impl Journey {
    /// Builds the network, travels, and takes it all down.
    pub fn run(&self) -> Result<Report> {
        Network::build(self)?.travel(|_| ())
    }

    pub fn check(&self) -> Result<()> {
        ensure!(
            (2..=MAX_RSUS).contains(&self.rsus),
            "a line has 2 to {MAX_RSUS} RSUs"
        );
        let least = 1 + usize::from(self.traffic == Traffic::BetweenVehicles);
        ensure!(
            (least..=VEHICLES as usize).contains(&self.vehicles.len())
                && self.vehicles.iter().all(|stops| !stops.is_empty()),
            "this journey needs {least} to {VEHICLES} vehicles, each with a stop"
        );
        for stop in self.vehicles.iter().flatten() {
            ensure!(stop.rsu < self.rsus, "there is no RSU {}", stop.rsu);
            ensure!(
                stop.dwell > self.break_length(),
                "a stop of {:?} is no longer than the gap or the overlap; raise --dwell",
                stop.dwell
            );
            ensure!(
                stop.dwell > self.break_length() + self.fade,
                "a stop of {:?} has no room for the fade; raise --dwell",
                stop.dwell
            );
        }
        Ok(())
    }

    /// The hosts of a vehicle whose coming and going the radio reports. A reactive RSU gets no
    /// copies that it could solicit for, so it has no other way to find those that are silent.
    fn reported(&self, vehicle: usize) -> Vec<IpAddr> {
        let mut hosts = self.hosts(vehicle);
        if self.mode != Mode::Reactive || !self.silent && hosts.len() == 1 {
            hosts.truncate(self.stations.into());
        }
        hosts
    }

    /// How long a hand-over takes.
    fn break_length(&self) -> Duration {
        if self.gap.is_zero() {
            self.overlap
        } else {
            self.gap
        }
    }

    pub(crate) fn handovers(&self) -> usize {
        let of = |stops: &Vec<Stop>| stops.windows(2).filter(|w| w[0].rsu != w[1].rsu).count();
        self.vehicles.iter().map(of).sum()
    }
}

/// What was counted at the hosts and on the wire.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub mode: Mode,
    /// The datagrams to the vehicle; for a group, summed over its members.
    #[serde(flatten)]
    pub downlink: Tally,
    pub handovers: usize,
    /// Tunnelled copies on the ITR's underlay link, for each datagram sent.
    pub copies_per_packet: f64,
    /// The same in the second half of the journey, when the ITR knows the vehicle's ways.
    pub steady_copies_per_packet: f64,
    /// In the second half too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtr_copies_per_packet: Option<f64>,
    /// Of all RSUs and vehicles together.
    pub broadcasts_per_second: f64,
    /// The longest time, by the journey's clock, for which no datagram reached a vehicle.
    pub longest_silence_ms: u64,
    /// What the radio did with all frames, unless it is ideal.
    pub radio: Option<RadioTally>,
    pub uplink: Option<Tally>,
    pub tcp: Option<TcpReport>,
    /// The numbers of the first datagrams lost, as ranges.
    #[serde(skip)]
    pub holes: Vec<std::ops::Range<u64>>,
}

/// One stream each way.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct TcpReport {
    pub bytes_down: u64,
    pub bytes_up: u64,
    pub retransmissions: u32,
    pub timeouts_from_downlink_loss: u32,
    pub timeouts_from_uplink_loss: u32,
}

impl TcpReport {
    /// A stream's acknowledgements travel against its data.
    fn new(down: TcpTally, up: TcpTally) -> Self {
        Self {
            bytes_down: down.bytes,
            bytes_up: up.bytes,
            retransmissions: down.retransmissions + up.retransmissions,
            timeouts_from_downlink_loss: down.timeouts_for_data + up.timeouts_for_acks,
            timeouts_from_uplink_loss: down.timeouts_for_acks + up.timeouts_for_data,
        }
    }
}
