//! What the radio does, and when.

use std::time::Duration;

use super::{Journey, Stop};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// After `gap` the vehicle is in range of `rsus`, and associated with the first.
    Tune { rsus: Vec<usize>, gap: Duration },
    /// What an access point would report.
    Station { rsu: usize, attach: bool },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub at: Duration,
    pub vehicle: usize,
    pub change: Change,
}

/// The changes after the start, in order, and the journey's length.
pub fn timetable(journey: &Journey) -> (Vec<Entry>, Duration) {
    let mut entries = Vec::new();
    let mut length = Duration::ZERO;
    for (vehicle, stops) in journey.vehicles.iter().enumerate() {
        let mut at = Duration::ZERO;
        for (index, &Stop { rsu: from, dwell }) in stops.iter().enumerate() {
            if !journey.fade.is_zero() {
                // The time in range is split evenly around it.
                let start = (journey.break_length() + dwell - journey.fade) / 2;
                entries.push(Entry {
                    at: at + start,
                    vehicle,
                    change: Change::Tune {
                        rsus: vec![from],
                        gap: journey.fade,
                    },
                });
            }
            at += dwell;
            let Some(to) = stops.get(index + 1).filter(|next| next.rsu != from) else {
                continue;
            };
            entries.extend(
                hand_over(journey, from, to.rsu).map(|(after, change)| Entry {
                    at: at + after,
                    vehicle,
                    change,
                }),
            );
        }
        length = length.max(at);
    }
    entries.sort_by_key(|entry| entry.at);
    (entries, length)
}

fn hand_over(
    journey: &Journey,
    from: usize,
    to: usize,
) -> impl Iterator<Item = (Duration, Change)> {
    let (gap, overlap, now) = (journey.gap, journey.overlap, Duration::ZERO);
    let tune = |rsus: &[usize]| Change::Tune {
        rsus: rsus.to_vec(),
        gap,
    };
    let station = |rsu, attach| Change::Station { rsu, attach };
    let changes = if gap.is_zero() {
        vec![
            (now, tune(&[from, to])),
            (overlap / 2, tune(&[to, from])),
            (overlap / 2, station(to, true)),
            (overlap, tune(&[to])),
            (overlap, station(from, false)),
        ]
    } else {
        vec![
            (now, tune(&[to])),
            (now, station(from, false)),
            (gap, station(to, true)),
        ]
    };
    let stations = !journey.reported(0).is_empty();
    (changes.into_iter()).filter(move |(_, c)| stations || matches!(c, Change::Tune { .. }))
}

#[cfg(test)]
mod tests {
    use super::{super::Scenario, *};

    #[test]
    fn without_a_gap_the_vehicle_moves_over_in_the_middle_of_the_overlap() {
        let mut journey = Scenario::Line.journey(2, None, Duration::from_millis(100));
        journey.gap = Duration::ZERO;
        let (entries, length) = timetable(&journey);
        let heard = entries.into_iter().map(|entry| match entry.change {
            Change::Tune { rsus, .. } => (entry.at.as_millis(), rsus),
            Change::Station { .. } => panic!("no station events were asked for"),
        });
        let expected = [(100, vec![0, 1]), (110, vec![1, 0]), (120, vec![1])];
        assert_eq!(heard.collect::<Vec<_>>(), expected);
        assert_eq!(length.as_millis(), 200);
    }
}
