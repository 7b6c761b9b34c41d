//! What a journey came to, and the account of one that went wrong.

use std::{
    fmt::{self, Write},
    ops::Add,
    time::Duration,
};

use anyhow::{Result, bail};

use super::{Journey, travel::DEPARTURE};
use crate::sim::{Fault, FaultKind, FlowId, Network, Tally, trace};

/// The duplicates of a hand-over may amount to the radio's round trip and this much traffic.
const DUPLICATE_MARGIN: Duration = Duration::from_millis(20);
/// A failure's trace starts this long before the packet was sent, and goes on for as long after the
/// vehicle is in range again.
const CONTEXT: Duration = Duration::from_millis(150);
const MOST_LINES: usize = 400;

/// A change of RSU, or the end of a fade.
#[derive(Clone, Debug, PartialEq)]
pub struct HandOver {
    /// When the vehicle came in range, on the trace's clock.
    pub at: Duration,
    pub from: usize,
    pub to: usize,
    pub gap: Duration,
    /// The duplicates that arrived from then until the next hand-over.
    pub duplicates: u64,
    /// The packets that are sent in 20 ms and the radio's longest round trip at either RSU.
    pub allowed_duplicates: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Verdict {
    /// The packets for the vehicle.
    pub downlink: Tally,
    /// The same for each sender.
    pub senders: Vec<Tally>,
    /// Those from it. What it sends in a gap is always lost.
    pub uplink: Tally,
    pub handovers: Vec<HandOver>,
    /// The median number of copies of a packet that were sent to RSUs.
    pub steady_copies: u8,
    /// Frames that all the RSUs together sent to every station, but for multicast data.
    pub broadcasts: u64,
    /// Frames that found the radio's queue full while their receiver was in range.
    pub queue_drops: u64,
    pub duration: Duration,
    /// The packets that were lost or reordered, in the order of sending.
    pub faults: Vec<Fault>,
}

impl Verdict {
    pub fn copies_per_packet(&self) -> f64 {
        self.downlink.copies as f64 / self.downlink.sent as f64
    }

    pub fn broadcasts_per_second(&self) -> f64 {
        self.broadcasts as f64 / self.duration.as_secs_f64()
    }

    /// The hand-overs that repeated more packets than they may.
    pub fn wasteful_handovers(&self) -> impl Iterator<Item = &HandOver> {
        let all = self.handovers.iter();
        all.filter(|handover| handover.duplicates > handover.allowed_duplicates)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Tally {
            sent,
            lost,
            reordered,
            duplicates,
            longest_wait,
            ..
        } = self.downlink;
        write!(
            f,
            "{lost} of {sent} lost, {reordered} reordered, {duplicates} duplicates in {} hand-overs \
             ({} over their allowance), {:.2} copies a packet ({} steady), {:.1} broadcasts a \
             second, {} queue drops, longest wait {longest_wait:.0?}",
            self.handovers.len(),
            self.wasteful_handovers().count(),
            self.copies_per_packet(),
            self.steady_copies,
            self.broadcasts_per_second(),
            self.queue_drops,
        )
    }
}

impl Journey {
    pub(super) fn judge(
        &self,
        network: &Network,
        downlink: &[FlowId],
        uplink: Option<FlowId>,
        broadcasts: u64,
    ) -> Verdict {
        let (traffic, flows) = (&network.traffic, downlink.iter().copied());
        let mut handovers = self.handovers();
        for at in flows.clone().flat_map(|flow| traffic.duplicates(flow)) {
            let begun = handovers.partition_point(|handover| handover.at <= *at);
            if let Some(handover) = handovers[..begun].last_mut() {
                handover.duplicates += 1;
            }
        }
        let mut faults = Vec::from_iter(flows.clone().flat_map(|flow| traffic.faults(flow)));
        faults.retain(|fault| fault.kind == FaultKind::Lost || !self.may_reorder);
        faults.sort_unstable();
        let mut copies = Vec::from_iter(flows.clone().flat_map(|flow| traffic.copies(flow)));
        copies.sort_unstable();
        let sum = |flows: &[FlowId]| {
            let tallies = flows.iter().map(|&flow| traffic.tally(flow));
            tallies.fold(Tally::default(), Add::add)
        };
        let by_sender = downlink.chunk_by(|&a, &b| traffic.flow(a).from == traffic.flow(b).from);
        Verdict {
            downlink: sum(downlink),
            senders: by_sender.map(sum).collect(),
            uplink: uplink.map(|flow| traffic.tally(flow)).unwrap_or_default(),
            handovers,
            steady_copies: copies.get(copies.len() / 2).copied().unwrap_or(0),
            broadcasts,
            queue_drops: network.radio_counts.queue_drops,
            duration: self.duration(),
            faults,
        }
    }

    fn handovers(&self) -> Vec<HandOver> {
        let after = self.timetable().skip(1);
        let handover =
            |(from, (to, period)): (&super::Stay, (&super::Stay, std::ops::Range<_>))| {
                let round_trip = from.round_trip().max(to.round_trip());
                let covered = round_trip + self.radio.jitter * 2 + DUPLICATE_MARGIN;
                // Each flow may have one packet more than its share of a period.
                let rates = self.senders.iter().flat_map(super::Sender::rates);
                let packets =
                    rates.map(|(rate, _)| (covered.as_secs_f64() * f64::from(rate)).ceil() as u64);
                HandOver {
                    at: DEPARTURE + period.start,
                    from: from.rsu,
                    to: to.rsu,
                    gap: to.gap,
                    duplicates: 0,
                    allowed_duplicates: packets.sum(),
                }
            };
        self.stays.iter().zip(after).map(handover).collect()
    }

    /// Runs the journey, and fails with a full account if a packet is lost or reordered.
    pub fn check(&self) -> Result<Verdict> {
        let verdict = self.run()?;
        if !verdict.faults.is_empty() {
            bail!("{}", self.explain(&verdict)?);
        }
        Ok(verdict)
    }

    /// The journey, its verdict, the routers' counters, and a trace of what bears on the first
    /// fault. With `XTR_TRACE=FROM..TO`, in seconds, the trace has everything in that period instead.
    pub fn explain(&self, verdict: &Verdict) -> Result<String> {
        let mut text = format!("{self}{verdict}\n");
        let runs = verdict.faults.chunk_by(|a, b| {
            let next = a.packet.flow != b.packet.flow || a.packet.number + 1 == b.packet.number;
            a.kind == b.kind && next && b.sent_at < a.sent_at + CONTEXT
        });
        for run in runs.take(10) {
            let (first, count) = (run[0], run.len());
            let (kind, packet, at) = (first.kind, first.packet, first.sent_at.as_secs_f64());
            writeln!(text, "{kind:?}: {count} from {packet}, sent at {at:.6}")?;
        }
        let mut network = Network::new(self.seed);
        let mut most_lines = MOST_LINES;
        if let Some(window) = asked_window()? {
            network.record(window);
            most_lines = usize::MAX;
        } else if let Some(fault) = verdict.faults.first() {
            let start = fault.sent_at.saturating_sub(CONTEXT);
            // The hand-over whose gap the packet was sent in, or shortly before.
            let next = verdict.handovers.iter().find(|it| it.at > fault.sent_at);
            let next = next.filter(|it| it.at - it.gap < fault.sent_at + CONTEXT);
            let end = next.map_or(fault.sent_at, |it| it.at) + CONTEXT * 2;
            network.record_around(start..end, fault.packet);
        }
        if trace::with_log(|| self.travel(&mut network))? != *verdict {
            text += "This journey did not repeat: a state machine has hidden randomness.\n";
        }
        for (node, name) in network.nodes() {
            let counters = network.counters(node).into_iter();
            let counters = counters
                .filter(|(name, _)| name.starts_with("dropped.") || name.starts_with("rsu."))
                .map(|(name, count)| format!("{name}={count}"));
            if let line @ [_, ..] = &Vec::from_iter(counters)[..] {
                writeln!(text, "{name}: {}", line.join(" "))?;
            }
        }
        let trace = network.trace();
        for line in trace.lines().take(most_lines) {
            writeln!(text, "{line}")?;
        }
        if trace.lines().count() > most_lines {
            text += "The trace is cut here.\n";
        }
        text += "XTR_TRACE=FROM..TO, in seconds, shows everything in a period.";
        Ok(text)
    }
}

fn asked_window() -> Result<Option<std::ops::Range<Duration>>> {
    let Ok(text) = std::env::var("XTR_TRACE") else {
        return Ok(None);
    };
    let seconds = |text: &str| Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let bounds = text.split_once("..");
    match bounds.and_then(|(from, to)| seconds(from).zip(seconds(to))) {
        Some((from, to)) => Ok(Some(from..to)),
        None => bail!("XTR_TRACE is {text:?}; give a period in seconds, such as 1.2..1.5"),
    }
}

impl fmt::Display for Journey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (seed, line, eids, rlocs) = (self.seed, &self.line, self.eids, self.rlocs);
        writeln!(f, "Seed {seed}: {line:?}, {eids:?} over {rlocs:?}")?;
        writeln!(f, "{:?}", self.radio)?;
        let (cpus, talk, loss) = (self.cpus, self.talk, self.message_loss);
        let (strict, underlay) = (self.strict_arp, self.underlay_delay);
        writeln!(
            f,
            "cpus: {cpus}, talk: {talk}, strict_arp: {strict}, underlay_delay: {underlay:?}, message_loss: {loss}"
        )?;
        for sender in &self.senders {
            writeln!(f, "{sender:?}")?;
        }
        for (name, outage) in [
            ("GNSS", &self.gnss_outage),
            ("The Map-Server", &self.map_server_outage),
        ] {
            if let Some(outage) = outage {
                let [from, to] = [outage.start, outage.end].map(|at| DEPARTURE + at);
                writeln!(f, "{name} is out from {from:.3?} to {to:.3?}.")?;
            }
        }
        if let Some((rsu, count)) = self.crowd {
            writeln!(f, "{count} other stations stand at rsu{rsu}.")?;
        }
        for settings in [&self.rsu_settings, &self.mobility_settings] {
            if !settings.is_empty() {
                writeln!(f, "{settings}")?;
            }
        }
        write!(f, "In range:")?;
        for (stay, period) in self.timetable() {
            let [from, to] = [period.start, period.end].map(|at| (DEPARTURE + at).as_secs_f64());
            write!(f, " rsu{}@{from:.3}-{to:.3}", stay.rsu)?;
        }
        writeln!(f)
    }
}
