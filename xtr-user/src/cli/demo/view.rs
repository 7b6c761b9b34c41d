//! What the demo shows.

use std::{
    io::{self, IsTerminal, Write},
    sync::mpsc,
    thread,
    time::Duration,
};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use crate::{
    cli::output::Table,
    lab::{
        Conditions,
        journey::{Journey, Progress, Report, rsu_name},
    },
};

/// The RSUs that fit on a line of the terminal.
const SHOWN: usize = 9;

pub fn introduction(journey: &Journey) -> String {
    let radio = match journey.gap {
        Duration::ZERO => format!("Radio ranges overlap for {:?}", journey.overlap),
        gap => format!("The radio is silent for {gap:?} at each"),
    };
    let fades = match journey.fade {
        Duration::ZERO => String::new(),
        fade => format!(", and the signal fades for {fade:?} in each stay"),
    };
    let ways = match journey.silent {
        true => "to a vehicle that only listens",
        false => "each way, beside TCP",
    };
    let replay = journey
        .replay
        .as_ref()
        .map(|replay| format!("The log runs {:.1} times as fast. ", replay.speed_up));
    format!(
        "{}{} road-side units, {} hand-overs. {radio}{fades}.\n\
         {}\n\
         {} packets a second {ways}. The Map-Server is {:?} away.",
        replay.unwrap_or_default(),
        journey.rsus,
        journey.handovers(),
        describe_radio(&journey.radio),
        journey.rate,
        journey.delay,
    )
}

/// The demo's RSUs differ only in their delays.
fn describe_radio(conditions: &[Conditions]) -> String {
    let Some(first) = conditions.first() else {
        return "In range the radio is ideal: it has no delay and no queue.".into();
    };
    let delays: Vec<_> = conditions
        .iter()
        .map(|it| format!("{:?}", it.delay))
        .collect();
    let mut text = format!("It takes {} each way", delays.join(" or "));
    if !first.jitter.is_zero() {
        text += &format!(" and up to {:?} more", first.jitter);
    }
    if let Some(rate) = first.rate {
        text += &format!(", sends {rate} frames a second and queues {}", first.queue);
    }
    text + "."
}

/// The live line on standard error. Where that is no terminal, it shows nothing.
pub struct Track {
    bar: ProgressBar,
    rsus: usize,
}

impl Track {
    pub fn new(name: &str, rsus: usize) -> Self {
        let style = ProgressStyle::with_template("{prefix:12} {wide_msg}");
        let bar = ProgressBar::new_spinner()
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()))
            .with_prefix(name.to_owned());
        bar.set_message("starting the routers");
        Self { bar, rsus }
    }

    pub fn say(&self, line: &str) {
        self.bar.suspend(|| writeln!(io::stderr(), "{line}").ok());
    }

    /// Runs `travel` with a watcher that draws on another thread: a slow terminal must not hold
    /// the train up.
    pub fn follow<T>(&self, travel: impl FnOnce(Box<dyn FnMut(Progress) + Send>) -> T) -> T {
        let (sender, moments) = mpsc::sync_channel(1);
        thread::scope(|scope| {
            if io::stderr().is_terminal() {
                scope.spawn(|| {
                    for moment in moments {
                        self.bar.set_message(draw(&moment, self.rsus));
                    }
                });
            }
            travel(Box::new(move |moment| drop(sender.try_send(moment))))
        })
    }
}

impl Drop for Track {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// `[B]` has the vehicle, `(C)` gets copies, and `>` is the vehicle in a gap.
fn draw(moment: &Progress, rsus: usize) -> String {
    let centre = moment.vehicles.first().map_or(0, |&(rsu, _)| rsu);
    let first = (centre.saturating_sub(SHOWN / 2)).min(rsus.saturating_sub(SHOWN));
    let place = |rsu| {
        let (track, name) = match moment.vehicles.contains(&(rsu, true)) {
            true => ('>', rsu_name(rsu)),
            false => ('─', rsu_name(rsu)),
        };
        if moment.vehicles.contains(&(rsu, false)) {
            format!("{track}[{name}]")
        } else if moment.copied_to.contains(&rsu) {
            format!("{track}({name})")
        } else {
            format!("{track} {name} ")
        }
    };
    let line: String = (first..rsus).take(SHOWN).map(place).collect();
    let (percent, counts) = (moment.share * 100.0, moment.downlink);
    format!(
        "{line}─ {percent:3.0}%  {} sent, {} missing",
        counts.sent, counts.lost
    )
}

/// One report as it is; several by name.
pub fn json(reports: &[(String, Report)]) -> serde_json::Result<Value> {
    if let [(_, only)] = reports {
        return serde_json::to_value(only);
    }
    let named = |(name, report): &(String, Report)| {
        Ok((name.replace(' ', "_"), serde_json::to_value(report)?))
    };
    reports.iter().map(named).collect()
}

/// The reports side by side, without the rows that none of them has.
pub fn table(reports: &[(String, Report)]) -> Table {
    let names = reports.iter().map(|(name, _)| name.as_str());
    let mut table = Table::new([""].into_iter().chain(names));
    let mut row = |label: &str, cell: &dyn Fn(&Report) -> Option<String>| {
        let cells = reports.iter().map(|(_, report)| cell(report));
        if let Some(cells) = cells.collect::<Option<Vec<_>>>() {
            table.row([label.to_owned()].into_iter().chain(cells));
        }
    };
    let count = |count: u64| Some(count.to_string());
    let copies = |copies: f64| Some(format!("{copies:.2}"));
    row("hand-overs", &|r| count(r.handovers as u64));
    row("sent to the vehicle", &|r| count(r.downlink.sent));
    row("  lost", &|r| count(r.downlink.lost));
    row("  duplicates", &|r| count(r.downlink.duplicates));
    row("  reordered", &|r| count(r.downlink.reordered));
    row("  copies per packet", &|r| copies(r.copies_per_packet));
    row("  at the RTR", &|r| copies(r.rtr_copies_per_packet?));
    row("  longest silence, ms", &|r| count(r.longest_silence_ms));
    row("frames that overflowed an RSU's radio", &|r| {
        count(r.radio?.down.queue_full)
    });
    row("broadcasts a second", &|r| {
        Some(format!("{:.1}", r.broadcasts_per_second))
    });
    row("sent by the vehicle", &|r| count(r.uplink?.sent));
    row("  lost, as any sent in a gap is", &|r| {
        count(r.uplink?.lost)
    });
    row("TCP time-outs from downlink loss", &|r| {
        count(r.tcp?.timeouts_from_downlink_loss.into())
    });
    row("TCP time-outs from uplink loss", &|r| {
        count(r.tcp?.timeouts_from_uplink_loss.into())
    });
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_track_shows_the_vehicle_and_its_window() {
        let mut moment = Progress {
            vehicles: vec![(1, false)],
            copied_to: vec![1, 2],
            ..Progress::default()
        };
        assert!(draw(&moment, 4).starts_with("─ A ─[B]─(C)─ D ─ "));
        moment.vehicles = vec![(2, true)];
        assert!(draw(&moment, 4).starts_with("─ A ─(B)>(C)─ D ─ "));
        moment.vehicles = vec![(29, false)];
        assert!(draw(&moment, 30).contains("─ C1 ─[D1]─ "));
    }
}
