//! The radio between RSUs and vehicles. Each RSU has a *cell*, whose frames wait in one queue, leave
//! at a finite rate, and stay in order.
//!
//! A frame arrives only if its link is up from the moment it is queued until it lands. The sender
//! is not told of a loss, and frames for a vehicle that has gone still take their turn in the queue.

use std::{collections::BTreeMap, time::Duration};

use super::{HostId, NodeId, Rng, up_to};

/// What all the cells have in common.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RadioSettings {
    /// Frames a second from each RSU; `None` for no limit. The uplink has none.
    pub rate: Option<u32>,
    /// Frames that can wait at each RSU.
    pub queue: u32,
    /// Each frame takes up to this much longer than the cell's delay.
    pub jitter: Duration,
    /// Whether an RSU is told the MAC of each vehicle that comes in range, as on Wi-Fi. It is not
    /// told when one leaves.
    pub announces: bool,
}

impl Default for RadioSettings {
    /// An ideal radio.
    fn default() -> Self {
        Self {
            rate: None,
            queue: 64,
            jitter: Duration::ZERO,
            announces: false,
        }
    }
}

/// The time that a frame spends in the air.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Delay {
    pub down: Duration,
    pub up: Duration,
}

impl Delay {
    pub(crate) fn each_way(delay: Duration) -> Self {
        Self {
            down: delay,
            up: delay,
        }
    }

    pub(crate) fn round_trip(self) -> Duration {
        self.down + self.up
    }
}

/// Even an ideal radio, and the host behind it, take this long.
const LEAST_DELAY: Duration = Duration::from_micros(30);

/// One unbroken period for which a vehicle is in a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    pub rsu: NodeId,
    pub host: HostId,
    serial: u32,
}

#[derive(Default)]
struct Cell {
    delay: Delay,
    /// When the last frame in the queue will have been sent.
    busy_until: Duration,
    last_arrival: Duration,
    /// The serial number of each vehicle's contact, and when its last frame arrives at the RSU.
    contacts: BTreeMap<HostId, (u32, Duration)>,
}

#[derive(Default)]
pub struct Radio {
    pub settings: RadioSettings,
    cells: BTreeMap<NodeId, Cell>,
    serial: u32,
}

impl Radio {
    pub fn set_delay(&mut self, rsu: NodeId, delay: Delay) {
        self.cells.entry(rsu).or_default().delay = delay;
    }

    pub fn connect(&mut self, rsu: NodeId, host: HostId) {
        self.serial += 1;
        let contacts = &mut self.cells.entry(rsu).or_default().contacts;
        contacts
            .entry(host)
            .or_insert((self.serial, Duration::ZERO));
    }

    pub fn disconnect(&mut self, rsu: NodeId, host: HostId) {
        self.cells.entry(rsu).or_default().contacts.remove(&host);
    }

    pub fn contact(&self, rsu: NodeId, host: HostId) -> Option<Contact> {
        let &(serial, _) = self.cells.get(&rsu)?.contacts.get(&host)?;
        Some(Contact { rsu, host, serial })
    }

    /// All the vehicles in a cell.
    pub fn contacts(&self, rsu: NodeId) -> impl Iterator<Item = Contact> {
        let cell = self.cells.get(&rsu).into_iter();
        cell.flat_map(|cell| &cell.contacts)
            .map(move |(&host, &(serial, _))| Contact { rsu, host, serial })
    }

    pub fn is_unbroken(&self, contact: Contact) -> bool {
        self.contact(contact.rsu, contact.host) == Some(contact)
    }

    /// Queues a frame at an RSU, and gives the time when it lands; `None` if the queue is full.
    pub fn send_down(&mut self, rng: &mut Rng, now: Duration, rsu: NodeId) -> Option<Duration> {
        let cell = self.cells.entry(rsu).or_default();
        let mut sent = now;
        if let Some(rate) = self.settings.rate {
            let airtime = Duration::from_secs(1) / rate;
            sent = cell.busy_until.max(now) + airtime;
            if sent > now + airtime * self.settings.queue {
                return None;
            }
            cell.busy_until = sent;
        }
        let arrival = sent + LEAST_DELAY + cell.delay.down + up_to(rng, self.settings.jitter);
        cell.last_arrival = arrival.max(cell.last_arrival);
        Some(cell.last_arrival)
    }

    /// Sends a frame from a vehicle, and gives the time when it lands at each RSU in range.
    pub fn send_up(
        &mut self,
        rng: &mut Rng,
        now: Duration,
        host: HostId,
    ) -> impl Iterator<Item = (Contact, Duration)> {
        let sent = now + LEAST_DELAY + up_to(rng, self.settings.jitter);
        self.cells.iter_mut().filter_map(move |(&rsu, cell)| {
            let (serial, last) = cell.contacts.get_mut(&host)?;
            *last = (sent + cell.delay.up).max(*last);
            let serial = *serial;
            Some((Contact { rsu, host, serial }, *last))
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_burst_overruns_the_queue_and_the_rest_keeps_its_order_and_pace() {
        let (mut radio, mut rng) = (Radio::default(), Rng::seed_from_u64(1));
        (radio.settings.rate, radio.settings.jitter) = (Some(1000), MS * 5);
        radio.set_delay(NodeId(0), Delay::each_way(MS * 10));
        let burst = (0..100).filter_map(|_| radio.send_down(&mut rng, MS, NodeId(0)));
        let arrivals: Vec<_> = burst.collect();
        assert_eq!(arrivals.len(), 64);
        assert!(arrivals.is_sorted() && arrivals[0] > MS * 12 && arrivals[63] > MS * 75);
        assert!(radio.send_down(&mut rng, MS * 2, NodeId(0)).is_some());
    }

    #[test]
    fn a_fade_breaks_the_contact_even_if_the_vehicle_comes_back() {
        let (mut radio, rsu, host) = (Radio::default(), NodeId(0), HostId(0));
        radio.connect(rsu, host);
        let before = radio.contact(rsu, host).unwrap();
        assert!(radio.is_unbroken(before));
        radio.disconnect(rsu, host);
        radio.connect(rsu, host);
        assert!(!radio.is_unbroken(before));
    }
}
