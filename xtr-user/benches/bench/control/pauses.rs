//! The longest that the Map-Server keeps a request waiting while it works through its whole table.
//! The state machine runs in virtual time, and each turn of the daemon's loop is timed on the CPU.

use std::{
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use nix::time::ClockId;
use xtr::{config::Config, control::map_server::MapServer, daemon::map_server::batch::BATCH};

use super::{
    seconds,
    traffic::{Kind, Question, SERVER, Traffic, config},
};
use crate::results::Results;

struct Timed {
    server: MapServer,
    now: Instant,
    longest: f64,
}

impl Timed {
    /// Gives whether there is more to do.
    fn turn(&mut self, messages: &[Question]) -> Result<bool> {
        let start = seconds(ClockId::CLOCK_THREAD_CPUTIME_ID)?;
        self.server.advance(self.now, SystemTime::now());
        self.server.tick();
        for message in messages {
            let _ = (self.server).receive(&message.bytes, (SERVER, 1).into(), SERVER, false);
        }
        let writing = !self.server.take_rows().is_empty();
        if writing {
            self.server.rows_written();
        }
        self.server.outbox.clear();
        let spent = seconds(ClockId::CLOCK_THREAD_CPUTIME_ID)? - start;
        self.longest = self.longest.max(spent);
        Ok(writing || self.server.next_deadline().is_some_and(|at| at <= self.now))
    }

    fn finish(&mut self, what: &str, left: u32, results: &mut Results) -> Result<()> {
        while self.turn(&[])? {}
        let held = self.server.show_status().registrations;
        ensure!(
            held == left as usize,
            "{held} registrations are left after {what}"
        );
        let longest = std::mem::take(&mut self.longest) * 1e3;
        (results.add(format!("longest pause during {what}"), longest, "ms")).under(10.0);
        Ok(())
    }
}

pub fn run(hosts: u32, results: &mut Results) -> Result<()> {
    let config = Config::parse(&config(), Path::new("xtr.toml"))?;
    let mut settings = config.map_server.context("no [map-server]")?;
    let (now, mut traffic) = (Instant::now(), Traffic::new(hosts, 100, 1));
    let mut timed = Timed {
        server: MapServer::new(&settings, now, SystemTime::now()),
        now,
        longest: 0.0,
    };
    for first in (0..hosts).step_by(BATCH) {
        let batch = (first..hosts).take(BATCH);
        let messages = batch.map(|host| traffic.message(Kind::Register, host));
        timed.turn(&messages.collect::<Result<Vec<_>>>()?)?;
    }
    timed.finish("growth", hosts, results)?;
    settings.sites[0].other_keys.push("another".into());
    timed.server.reload(&settings).map_err(anyhow::Error::msg)?;
    timed.finish("a reload", hosts, results)?;
    timed.now += settings.registration_lifetime + Duration::from_secs(1);
    timed.finish("the expiry of all", 0, results)
}
