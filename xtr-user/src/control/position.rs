//! A node's own position: when it is fresh, and when it is worth registering again.

use std::time::Instant;

use crate::{
    config::position::Position,
    geo::{self, Fix, Location},
    wire::{Address, GeoForm, Lcaf, Locator, Record, Ttl},
};

/// A locator of this priority is never used for forwarding (RFC 9301 §5.4).
const UNUSABLE: u8 = 255;

/// One report of a receiver.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reading {
    /// The name of the receiver, since gpsd may serve several.
    pub receiver: String,
    /// The receiver's own time, which is only compared: its clock and ours need not agree.
    pub stamp: Option<String>,
    /// `None` if it has lost its fix.
    pub fix: Option<Fix>,
}

/// Turns a receiver's reports into the records that register this node's position.
pub struct Beacon {
    settings: Position,
    /// The latest report, and when one with its time stamp first came.
    latest: Option<(Reading, Instant)>,
    /// The position that was registered last.
    registered: Option<Location>,
    /// No change is registered before this.
    quiet_until: Option<Instant>,
    /// When the position was last registered, and how often. The count is sent as the locator's
    /// weight, so that an ITR can tell a vehicle that stands still from one that has gone silent.
    heartbeat: Option<(Instant, u8)>,
}

impl Beacon {
    pub fn new(settings: Position) -> Self {
        Self {
            settings,
            latest: None,
            registered: None,
            quiet_until: None,
            heartbeat: None,
        }
    }

    pub fn settings(&self) -> &Position {
        &self.settings
    }

    /// Keeps the fix if the source is the same, and returns the records to register from now on.
    pub fn reconfigure(&mut self, now: Instant, settings: Position) -> Vec<Record> {
        let latest = self
            .latest
            .take()
            .filter(|_| settings.stream() == self.settings.stream());
        *self = Self {
            latest,
            ..Self::new(settings)
        };
        self.changed_records(now).unwrap_or_default()
    }

    pub fn on_reading(&mut self, now: Instant, reading: Reading) {
        let since = match &self.latest {
            // Two antennas on one train would make it jump to and fro.
            Some((old, _)) if old.receiver != reading.receiver && self.exact(now).is_some() => {
                return;
            }
            // A receiver that has hung may repeat its last fix for ever.
            Some((old, since)) if old.stamp.is_some() && old.stamp == reading.stamp => *since,
            _ => now,
        };
        self.latest = Some((reading, since));
    }

    /// The position, unless it is stale.
    fn exact(&self, now: Instant) -> Option<Fix> {
        let fixed = self.settings.fixed.map(|location| Fix {
            location,
            speed: None,
            course: None,
        });
        fixed.or(self
            .fresh_until(now)
            .and_then(|_| self.latest.as_ref()?.0.fix))
    }

    /// The position as others may know it. Speed and course would sharpen a blurred one.
    pub fn public(&self, now: Instant) -> Option<Fix> {
        let fix = self.exact(now)?;
        Some(self.settings.blur.map_or(fix, |radius| Fix {
            location: geo::blur(fix.location, radius),
            speed: None,
            course: None,
        }))
    }

    /// When the latest report goes stale, unless it has already.
    fn fresh_until(&self, now: Instant) -> Option<Instant> {
        let (_, since) = self.latest.as_ref()?;
        Some(*since + self.settings.max_age).filter(|&until| now < until)
    }

    /// All the records that should be registered, if they have changed. It goes by the public
    /// position alone, so that the timing of registers tells no more than their content.
    pub fn changed_records(&mut self, now: Instant) -> Option<Vec<Record>> {
        let location = self.public(now).map(|fix| fix.location);
        let changed = match (self.registered, location) {
            (Some(old), Some(new)) => {
                old != new && old.point.distance(new.point) >= self.settings.min_movement.into()
            }
            (old, new) => old != new,
        };
        let heartbeat_due = self.next_heartbeat().is_some_and(|at| at <= now);
        if !(changed || heartbeat_due) || self.quiet_until.is_some_and(|until| now < until) {
            return None;
        }
        self.registered = location;
        self.quiet_until = Some(now + self.settings.interval);
        let count = self.heartbeat.map_or(0, |(_, count)| count.wrapping_add(1));
        self.heartbeat = Some((now, count));
        let record = |eid: &crate::wire::Eid| {
            let geo = Lcaf::Geo {
                location: location?,
                form: GeoForm::default(),
                address: Address::None,
            };
            let locator = Locator {
                priority: UNUSABLE,
                weight: count,
                ..Locator::new(geo)
            };
            Some(Record::new(
                eid.clone(),
                Ttl::exact(self.settings.ttl),
                vec![locator],
            ))
        };
        Some(
            self.settings
                .register_as
                .iter()
                .filter_map(record)
                .collect(),
        )
    }

    /// When an unchanged position is registered again. That takes a new fix since the last time, and
    /// is never done for a blurred position, by which no ITR steers.
    fn next_heartbeat(&self) -> Option<Instant> {
        let ((last, _), (_, since)) = (self.heartbeat?, self.latest.as_ref()?);
        let wanted = !self.settings.heartbeat.is_zero()
            && self.settings.blur.is_none()
            && self.registered.is_some();
        (wanted && *since > last).then(|| last + self.settings.heartbeat)
    }

    /// When [`Self::changed_records`] may next have news without another report.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let quiet = self.quiet_until.filter(|&until| now < until);
        let heartbeat = self.next_heartbeat().filter(|&at| now < at);
        quiet
            .into_iter()
            .chain(heartbeat)
            .chain(self.fresh_until(now))
            .min()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    struct Drive {
        beacon: Beacon,
        start: Instant,
    }

    impl Drive {
        fn new(blur: Option<u32>) -> Self {
            let register_as = vec!["10.0.0.7".parse().unwrap()];
            let beacon = Beacon::new(Position {
                register_as,
                blur,
                heartbeat: Duration::ZERO,
                ..Position::default()
            });
            Self {
                beacon,
                start: Instant::now(),
            }
        }

        fn at(&self, millis: u64) -> Instant {
            self.start + Duration::from_millis(millis)
        }

        /// What is registered anew, or "withdrawn".
        fn poll(&mut self, millis: u64) -> Option<String> {
            let records = self.beacon.changed_records(self.at(millis))?;
            let position = records
                .first()
                .and_then(|r| r.locators[0].address.position());
            Some(position.map_or("withdrawn".into(), |position| position.to_string()))
        }

        fn hear(&mut self, millis: u64, receiver: &str, stamp: u64, point: &str) -> Option<String> {
            let fix = point
                .parse()
                .ok()
                .map(|point| Fix::measured(point, None, Some(9.0), None));
            let reading = Reading {
                receiver: receiver.into(),
                stamp: Some(stamp.to_string()),
                fix,
            };
            self.beacon.on_reading(self.at(millis), reading);
            self.poll(millis)
        }
    }

    #[test]
    fn moves_are_registered_once_an_interval_and_jitter_is_not() {
        let mut drive = Drive::new(None);
        assert_eq!(drive.poll(0), None);
        assert_eq!(drive.hear(0, "a", 1, "1,1").as_deref(), Some("1,1"));
        assert_eq!(drive.hear(400, "a", 2, "1,1.001"), None);
        assert_eq!(
            drive.beacon.next_deadline(drive.at(400)),
            Some(drive.at(1000))
        );
        assert_eq!(drive.poll(1000).as_deref(), Some("1,1.001"));
        assert_eq!(drive.hear(3000, "a", 3, "1,1.00105"), None);
        assert_eq!(
            drive.hear(4000, "a", 4, "no fix").as_deref(),
            Some("withdrawn")
        );
    }

    #[test]
    fn a_hung_receiver_goes_stale_and_only_then_another_takes_over() {
        let mut drive = Drive::new(None);
        drive.hear(0, "a", 1, "1,1");
        assert_eq!(drive.hear(2000, "b", 7, "2,2"), None);
        assert_eq!(drive.hear(4000, "a", 1, "1,1"), None);
        assert_eq!(
            drive.beacon.next_deadline(drive.at(4000)),
            Some(drive.at(5000))
        );
        assert_eq!(drive.poll(5000).as_deref(), Some("withdrawn"));
        assert_eq!(drive.hear(6000, "a", 1, "1,1"), None);
        assert_eq!(drive.hear(7000, "b", 8, "2,2").as_deref(), Some("2,2"));
    }

    #[test]
    fn a_blurred_node_is_silent_while_it_moves_within_its_cell() {
        let mut drive = Drive::new(Some(5000));
        let cell = geo::blur("1,1".parse().unwrap(), 5000);
        assert_eq!(drive.hear(0, "a", 1, "1,1"), Some(cell.to_string()));
        let elsewhere = cell.point.destination(45.0, 3000.0).to_string();
        assert_eq!(drive.hear(2000, "a", 2, &elsewhere), None);
        let public = drive.beacon.public(drive.at(2000)).unwrap();
        assert_eq!((public.location, public.speed), (cell, None));
    }

    #[test]
    fn a_node_that_stands_still_beats_only_while_its_receiver_speaks() {
        let mut drive = Drive::new(None);
        drive.beacon.settings.heartbeat = Duration::from_secs(1);
        assert!(drive.hear(0, "a", 0, "50, 4").is_some());
        assert!(drive.hear(500, "a", 1, "50, 4").is_none());
        let beat = drive.beacon.changed_records(drive.at(1000)).unwrap();
        assert_eq!(beat[0].locators[0].weight, 1);
        assert_eq!(drive.poll(2500), None);
    }
}
