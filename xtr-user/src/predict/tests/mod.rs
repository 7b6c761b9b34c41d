//! Shared scaffolding. RSUs are numbered; in text, the letters A to Z stand for 0 to 25.

mod draft;
mod fixes;
mod journeys;
mod movement;
mod paths;

use std::{
    net::{IpAddr, Ipv4Addr},
    str::Chars,
    sync::Arc,
    time::{Duration, Instant},
};

use super::*;
use crate::wire::{Address, Lcaf, Locator, RleEntry};

const FIRST_RLOC: u32 = 0x0a00_0000;

fn rloc(number: usize) -> IpAddr {
    Ipv4Addr::from(FIRST_RLOC + number as u32).into()
}

fn number(rloc: IpAddr) -> usize {
    match rloc {
        IpAddr::V4(rloc) => (u32::from(rloc) - FIRST_RLOC) as usize,
        IpAddr::V6(_) => panic!("{rloc} is not numbered"),
    }
}

fn rsu(letter: char) -> IpAddr {
    rloc(letter as usize - 'A' as usize)
}

fn letters(rlocs: impl IntoIterator<Item = IpAddr>) -> String {
    let letter = |rloc| char::from(b'A' + number(rloc) as u8);
    rlocs.into_iter().map(letter).collect()
}

fn rle(addresses: impl IntoIterator<Item = Address>) -> Address {
    let entry = |address| RleEntry { level: 0, address };
    Address::from(Lcaf::Rle(addresses.into_iter().map(entry).collect()))
}

/// A record for each word; brackets nest.
fn records(text: &str) -> Vec<Locator> {
    fn list(text: &mut Chars) -> Address {
        let mut items = Vec::new();
        while let Some(letter) = text.next().filter(|&letter| letter != ')') {
            items.push(match letter {
                '(' => list(text),
                _ => Address::Ip(rsu(letter)),
            });
        }
        rle(items)
    }
    let record = |word: &str| Locator::new(list(&mut word.chars()));
    text.split(' ').map(record).collect()
}

fn path(text: &str) -> Arc<Path> {
    Arc::new(Path::from_locators(&records(text), 0).unwrap())
}

fn path_of(addresses: impl IntoIterator<Item = Address>) -> Arc<Path> {
    Arc::new(Path::from_locators(&[Locator::new(rle(addresses))], 0).unwrap())
}

fn line(length: usize) -> Arc<Path> {
    path_of((0..length).map(rloc).map(Address::Ip))
}

fn settings(text: &str) -> Settings {
    toml::from_str(text).unwrap()
}

/// A tracker and its clock. It checks the promises that hold after every call.
struct Rig {
    tracker: Tracker,
    now: Instant,
    timers: usize,
}

impl Rig {
    fn new(path: Arc<Path>, keys: &str) -> Self {
        let now = Instant::now();
        Self {
            tracker: Tracker::new(path, settings(keys), now),
            now,
            timers: 0,
        }
    }

    fn call(&mut self, call: impl FnOnce(&mut Tracker, Instant) -> bool) -> &mut Self {
        let before = self.numbers();
        let changed = call(&mut self.tracker, self.now);
        let after = self.numbers();
        assert_eq!(changed, before != after, "{before:?} became {after:?}");
        assert!((1..=MAX_WINDOW).contains(&after.len()), "{after:?}");
        assert!(after.is_sorted_by(|a, b| a < b), "{after:?}");
        self
    }

    fn observe(&mut self, evidence: Evidence) -> &mut Self {
        self.call(|tracker, now| tracker.observe(now, evidence))
    }

    fn hear(&mut self, letter: char) -> &mut Self {
        self.observe(Evidence::Packet(rsu(letter)))
    }

    fn reachable(&mut self, rsus: &str, reachable: bool) -> &mut Self {
        for letter in rsus.chars() {
            self.call(|tracker, now| tracker.set_reachable(now, rsu(letter), reachable));
        }
        self
    }

    fn set_path(&mut self, text: &str) -> &mut Self {
        self.call(|tracker, now| tracker.set_path(now, path(text)))
    }

    fn wait(&mut self, milliseconds: u64) -> &mut Self {
        let end = self.now + Duration::from_millis(milliseconds);
        while let Some(deadline) = self.tracker.next_deadline().filter(|&at| at <= end) {
            assert!(deadline > self.now, "a timer that spins");
            self.now = deadline;
            self.timers += 1;
            self.call(Tracker::on_timer);
        }
        self.now = end;
        self
    }

    /// Stays at each RSU in turn, heard as often as the kernel reports.
    fn drive(&mut self, rsus: &str, dwell: u64) -> &mut Self {
        for letter in rsus.chars() {
            for elapsed in (0..dwell).step_by(250) {
                self.hear(letter).wait((dwell - elapsed).min(250));
            }
        }
        self
    }

    fn numbers(&self) -> Vec<usize> {
        let mut numbers: Vec<_> = self.tracker.window().iter().copied().map(number).collect();
        numbers.sort_unstable();
        numbers
    }

    fn window(&self) -> String {
        letters(self.numbers().into_iter().map(rloc))
    }

    fn status(&self) -> Status {
        self.tracker.status(self.now)
    }
}
