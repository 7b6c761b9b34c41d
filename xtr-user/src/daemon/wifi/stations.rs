//! Turns the kernel's entries for Wi-Fi stations into attaches and detaches. It has no socket and
//! no clock.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use crate::wire::Mac;

/// The stations that are attached, and as many again that wait for their keys.
pub const MAX_STATIONS: usize = 4096;
/// The kernel does not announce the end of a handshake, so a new station is asked about: at first
/// this often, and then at an eighth of its age.
const FIRST_POLL: Duration = Duration::from_millis(2);
const SLOWEST_POLL: Duration = Duration::from_secs(1);

/// A MAC address at one wireless interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Station {
    pub mac: Mac,
    pub ifindex: u32,
}

/// A station's entry in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub station: Station,
    /// Whether it has its keys, so that data passes (IEEE 802.1X).
    pub authorized: bool,
    /// For how long it has been silent.
    pub inactive_ms: u32,
}

/// What the router is to be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Attach(Mac),
    Detach(Mac),
}

/// A station that has no keys yet. Anyone in range can make one, so the router hears nothing of it.
struct Handshake {
    started: Instant,
    next_poll: Instant,
}

#[derive(Default)]
pub struct Stations {
    handshakes: BTreeMap<Station, Handshake>,
    /// The interface that each MAC address joined last. One that it has left may list it for minutes.
    attached: BTreeMap<Mac, u32>,
    changes: Vec<Change>,
    /// The stations for which there was no room.
    pub refused: u64,
}

impl Stations {
    pub fn on_added(&mut self, now: Instant, station: Station) {
        if self.handshakes.len() >= MAX_STATIONS {
            self.refused += 1;
            return;
        }
        let handshake = Handshake {
            started: now,
            next_poll: now,
        };
        self.handshakes.insert(station, handshake);
    }

    pub fn on_removed(&mut self, station: Station) {
        self.handshakes.remove(&station);
        if self.attached.get(&station.mac) == Some(&station.ifindex) {
            self.attached.remove(&station.mac);
            self.changes.push(Change::Detach(station.mac));
        }
    }

    /// The station to ask the kernel about next, and when.
    pub fn next_poll(&self) -> Option<(Instant, Station)> {
        let polls = self.handshakes.iter();
        polls.map(|(station, it)| (it.next_poll, *station)).min()
    }

    /// Takes the kernel's answer about a station.
    pub fn on_polled(&mut self, now: Instant, station: Station, authorized: bool) {
        if authorized {
            self.handshakes.remove(&station);
            self.attach(station);
        } else if let Some(handshake) = self.handshakes.get_mut(&station) {
            let age = now.saturating_duration_since(handshake.started);
            handshake.next_poll = now + (age / 8).clamp(FIRST_POLL, SLOWEST_POLL);
        }
    }

    /// Replaces all that is known. Events may have been missed, so a station that is still there
    /// may have been away, and is attached again.
    pub fn on_dump(&mut self, now: Instant, mut entries: Vec<Entry>) {
        let authorized = entries.iter().filter(|entry| entry.authorized);
        let present: BTreeSet<_> = authorized.map(|entry| entry.station.mac).collect();
        let gone = std::mem::take(&mut self.attached).into_keys();
        self.changes.extend(
            gone.filter(|mac| !present.contains(mac))
                .map(Change::Detach),
        );
        self.handshakes.clear();
        // The interface that heard a station last has the last word.
        entries.sort_by_key(|entry| Reverse(entry.inactive_ms));
        for entry in entries {
            if entry.authorized {
                self.attach(entry.station);
            } else {
                self.on_added(now, entry.station);
            }
        }
    }

    fn attach(&mut self, Station { mac, ifindex }: Station) {
        if self.attached.len() >= MAX_STATIONS && !self.attached.contains_key(&mac) {
            self.refused += 1;
            return;
        }
        self.attached.insert(mac, ifindex);
        self.changes.push(Change::Attach(mac));
    }

    pub fn attached(&self) -> usize {
        self.attached.len()
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }
}

#[cfg(test)]
mod tests {
    use super::{
        Change::{Attach, Detach},
        *,
    };

    fn mac(number: u16) -> Mac {
        let [high, low] = number.to_be_bytes();
        Mac([2, 0, 0, 0, high, low])
    }

    fn at(number: u16, ifindex: u32) -> Station {
        let mac = mac(number);
        Station { mac, ifindex }
    }

    #[test]
    fn a_station_counts_only_once_it_has_its_keys() {
        let (mut stations, start) = (Stations::default(), Instant::now());
        stations.on_added(start, at(1, 5));
        let mut polls = 0;
        while let Some((now, station)) = stations.next_poll()
            && now < start + Duration::from_secs(60)
        {
            stations.on_polled(now, station, false);
            polls += 1;
        }
        assert!((60..150).contains(&polls), "{polls}");
        stations.on_removed(at(1, 5));
        assert_eq!(
            (stations.take_changes(), stations.next_poll()),
            (vec![], None)
        );

        stations.on_added(start, at(1, 5));
        stations.on_polled(start, at(1, 5), true);
        assert_eq!(stations.next_poll(), None);
        stations.on_removed(at(1, 5));
        assert_eq!(stations.take_changes(), [Attach(mac(1)), Detach(mac(1))]);
    }

    #[test]
    fn the_interface_that_a_station_has_left_cannot_detach_it() {
        let (mut stations, now) = (Stations::default(), Instant::now());
        stations.on_polled(now, at(1, 5), true);
        stations.on_polled(now, at(1, 6), true);
        stations.on_removed(at(1, 5));
        assert_eq!(stations.take_changes(), [Attach(mac(1)); 2]);
        stations.on_removed(at(1, 6));
        assert_eq!(stations.take_changes(), [Detach(mac(1))]);
    }

    #[test]
    fn a_dump_makes_up_for_missed_events() {
        let (mut stations, now) = (Stations::default(), Instant::now());
        stations.on_polled(now, at(1, 5), true);
        stations.take_changes();
        let entry = |station, authorized, inactive_ms| Entry {
            station,
            authorized,
            inactive_ms,
        };
        let dump = vec![
            entry(at(2, 5), true, 10),
            entry(at(2, 6), true, 9000),
            entry(at(3, 5), false, 0),
        ];
        stations.on_dump(now, dump);
        stations.on_removed(at(2, 6));
        let changes = [Detach(mac(1)), Attach(mac(2)), Attach(mac(2))];
        assert_eq!(stations.take_changes(), changes);
        assert_eq!(stations.next_poll(), Some((now, at(3, 5))));
    }

    #[test]
    fn both_tables_have_a_limit() {
        let (mut stations, now) = (Stations::default(), Instant::now());
        for number in 0..=MAX_STATIONS as u16 {
            stations.on_added(now, at(number, 5));
            stations.on_polled(now, at(number, 6), true);
        }
        assert_eq!((stations.attached(), stations.refused), (MAX_STATIONS, 2));
    }
}
