//! One vehicle's trip along a line of RSUs, described as plain data. Write one by hand, starting
//! from [`Journey::along`], or draw one from a seed with [`Journey::draw`].

mod build;
mod draw;
mod line;
mod survey;
mod travel;
mod verdict;

use std::{ops::Range, time::Duration};

pub use self::{
    draw::Ingredient,
    line::{Line, Shape},
    survey::{Survey, Totals},
    verdict::{HandOver, Verdict},
};
use super::{Delay, RadioSettings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Ipv4,
    Ipv6,
}

/// How a sender's packets reach the RSUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// Its ITR makes the copies.
    Itr,
    /// Its ITR sends each packet to an RTR, which makes the copies.
    Rtr,
    /// The same, from an ITR of another make.
    ForeignItr,
}

/// A site with a host that sends to the vehicle.
#[derive(Clone, Debug, PartialEq)]
pub struct Sender {
    pub via: Via,
    /// Packets a second.
    pub rate: u32,
    /// The flows that share those packets.
    pub flows: u32,
    /// It sends to a group that the vehicle has joined. This takes [`Via::Itr`].
    pub multicast: bool,
    pub dscp: u8,
    /// Identical packets a second, beside the others; at most 10.
    pub keep_alives: u32,
    /// When its first packet is sent, with its first keep-alive 10 ms later. `None` leaves both
    /// to chance.
    pub start: Option<Duration>,
    /// The delay to each RSU from the router that makes the copies. It may be empty.
    pub delays: Vec<Duration>,
}

impl Sender {
    /// Unicast packets through an ITR of its own.
    pub fn at(rate: u32) -> Self {
        Self {
            via: Via::Itr,
            rate,
            flows: 1,
            multicast: false,
            dscp: 0,
            keep_alives: 0,
            start: None,
            delays: Vec::new(),
        }
    }

    /// The rate of each of its flows, and whether that flow's packets are identical.
    fn rates(&self) -> impl Iterator<Item = (u32, bool)> {
        let share = |flow| ((self.rate + flow) / self.flows, false);
        let all = (0..self.flows).map(share).chain([(self.keep_alives, true)]);
        all.filter(|&(rate, _)| rate > 0)
    }
}

/// A period for which the vehicle is in the range of one RSU. After a fade it is the same RSU again.
#[derive(Clone, Debug, PartialEq)]
pub struct Stay {
    pub rsu: usize,
    /// The time out of range before it.
    pub gap: Duration,
    /// For this long at its start, the RSU before is still in range.
    pub overlap: Duration,
    pub length: Duration,
    /// The radio's delay at its start, and from its middle on.
    pub delays: [Delay; 2],
}

impl Stay {
    /// The radio's longest round trip during it, without jitter.
    fn round_trip(&self) -> Duration {
        self.delays[0].round_trip().max(self.delays[1].round_trip())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Journey {
    /// Decides jitter, losses, nonces and the controllers' latencies.
    pub seed: u64,
    pub line: Line,
    pub eids: Family,
    pub rlocs: Family,
    pub senders: Vec<Sender>,
    /// The CPUs of each router, each of which numbers the packets of its own flows.
    pub cpus: u32,
    /// The packets a second that the vehicle sends; 0 if it only listens.
    pub talk: u32,
    /// It ignores ARP requests from outside its subnet, as Linux does with `arp_ignore = 2`.
    pub strict_arp: bool,
    pub radio: RadioSettings,
    /// The delay between any two nodes, but for those in [`Sender::delays`].
    pub underlay_delay: Duration,
    /// A reordered packet is counted, and is no fault. No RSU can keep the order across a fade that
    /// is over before its solicitations could show it.
    pub may_reorder: bool,
    /// The traffic starts with the first, and ends with the last.
    pub stays: Vec<Stay>,
    /// The share of the hand-over messages that is lost.
    pub message_loss: f64,
    /// The RSUs have positions and the vehicle registers a fix each second, but for this period,
    /// which counts from the start of the first stay.
    pub gnss_outage: Option<Range<Duration>>,
    /// Further stations that stand at this RSU, and how many. Each sends a packet a second.
    pub crowd: Option<(usize, u16)>,
    /// The Map-Server is down for this period, and then starts from its store.
    pub map_server_outage: Option<Range<Duration>>,
    /// Lines of TOML for the `[rsu]` table of every RSU.
    pub rsu_settings: String,
    /// Lines of TOML for the vehicle's `[[xtr.mobility]]` table at every router.
    pub mobility_settings: String,
}

impl Journey {
    /// A visit to each of `rsus` in turn, one every `period`, of which `gap` is spent out of range.
    /// The radio is ideal, and 500 packets a second flow each way, in IPv4.
    pub fn along(line: Line, rsus: &[usize], period: Duration, gap: Duration) -> Self {
        let stay = |(index, &rsu)| {
            let gap = if index == 0 { Duration::ZERO } else { gap };
            Stay {
                rsu,
                gap,
                overlap: Duration::ZERO,
                length: period - gap,
                delays: Default::default(),
            }
        };
        Self {
            seed: 0,
            line,
            eids: Family::Ipv4,
            rlocs: Family::Ipv4,
            senders: vec![Sender::at(500)],
            cpus: 1,
            talk: 500,
            strict_arp: false,
            radio: RadioSettings::default(),
            underlay_delay: Duration::from_micros(100),
            may_reorder: false,
            stays: rsus.iter().enumerate().map(stay).collect(),
            message_loss: 0.0,
            gnss_outage: None,
            crowd: None,
            map_server_outage: None,
            rsu_settings: String::new(),
            mobility_settings: String::new(),
        }
    }

    /// Gives the radio this delay each way, for the whole journey.
    pub fn with_delay(mut self, delay: Duration) -> Self {
        for stay in &mut self.stays {
            stay.delays = [Delay::each_way(delay); 2];
        }
        self
    }

    /// Each stay and its period, counted from the start of the first.
    fn timetable(&self) -> impl Iterator<Item = (&Stay, Range<Duration>)> {
        self.stays.iter().scan(Duration::ZERO, |end, stay| {
            let start = *end + stay.gap;
            *end = start + stay.length;
            Some((stay, start..*end))
        })
    }

    pub(crate) fn duration(&self) -> Duration {
        self.stays.iter().map(|stay| stay.gap + stay.length).sum()
    }

    /// The packets a second that all the senders send.
    fn rate(&self) -> u32 {
        let rate = |sender: &Sender| sender.rate + sender.keep_alives;
        self.senders.iter().map(rate).sum()
    }
}
