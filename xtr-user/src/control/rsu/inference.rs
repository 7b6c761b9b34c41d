//! The hand-over to or from an RSU that keeps no ledger: one of release 0.1.0, or one whose `hold`
//! is zero. All that passes is a mark, with the digest of one packet and two times, from which the
//! next RSU infers what the station got.

use std::time::{Duration, Instant};

use super::ledger::{Entry, Fate, Ledger, SKEW};
use crate::wire::handover::Mark;

/// How much sooner than the previous RSU we may get a multicast packet, which no digest covers.
const MULTICAST_SKEW: Duration = Duration::from_millis(5);

/// Settles the packets that the previous RSU has delivered by its `mark`, and counts them. A
/// delivery counts as received if the station was heard `margin` or more after it.
///
/// The mark's times count back from later than `asked`, so ours err toward a duplicate.
pub fn apply(mark: Mark, asked: Instant, margin: Duration, ledger: &mut Ledger) -> u64 {
    let heard = asked - mark.silence;
    let anchor = mark.delivered.and_then(|(digest, lead)| {
        let expected = heard - lead;
        let has_digest = |entry: &Entry| {
            entry
                .arrival
                .as_ref()
                .is_some_and(|it| it.packet.digest() == digest)
        };
        // Identical packets have one digest, so it names only one that came about then.
        let candidates = ledger
            .owed_entries()
            .filter(|(_, entry)| entry.at <= expected + SKEW && has_digest(entry));
        let (index, entry) =
            candidates.min_by_key(|(_, entry)| entry.at.max(expected) - entry.at.min(expected))?;
        Some((index, entry.at - margin.saturating_sub(lead)))
    });
    let was_delivered = |index: u64, entry: &Entry| match (&entry.arrival, anchor) {
        (Some(arrival), _) if arrival.packet.destination.is_multicast() => {
            entry.at + margin + MULTICAST_SKEW <= heard
        }
        (_, Some((last, cut))) => index <= last && entry.at <= cut,
        (_, None) => false,
    };
    let delivered = ledger
        .owed_entries()
        .filter(|(index, entry)| was_delivered(*index, entry));
    let delivered: Vec<_> = delivered.map(|(index, _)| index).collect();
    for &index in &delivered {
        ledger.settle(index, Fate::Confirmed);
    }
    delivered.len() as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        control::plane::{Arrival, Origin},
        wire::packet::{Packet, UDP},
    };

    const MS: Duration = Duration::from_millis(1);

    fn packet(number: u8) -> Packet {
        Packet::new(
            [10, 1, 0, 2].into(),
            [10, 200, 0, 7].into(),
            UDP,
            &[number; 12],
        )
        .unwrap()
    }

    /// Packets 0 to 99, a millisecond apart; the claim is made at 100 ms.
    fn released(mark: Option<(u32, u8, u32)>) -> Vec<u8> {
        let start = Instant::now() + MS * 1000;
        let mut ledger = Ledger::default();
        for number in 0..100 {
            let arrival = Arrival {
                at: start + MS * number.into(),
                instance: 0,
                origin: Origin::Gateway,
                packet: packet(number),
            };
            ledger.push(Entry::new(arrival, true));
        }
        if let Some((silence, number, lead)) = mark {
            let delivered = Some((packet(number).digest(), MS * lead));
            let mark = Mark {
                serving: true,
                silence: MS * silence,
                delivered,
                ledger: None,
            };
            apply(mark, start + MS * 100, MS * 2, &mut ledger);
        }
        let owed = ledger
            .owed_entries()
            .filter_map(|(_, entry)| entry.arrival.as_ref());
        owed.map(|arrival| arrival.packet.payload()[0]).collect()
    }

    #[test]
    fn release_resumes_a_margin_before_the_last_sign_of_life() {
        assert_eq!(released(Some((80, 20, 0))), (19..100).collect::<Vec<_>>());
        assert_eq!(released(Some((75, 20, 5))), (21..100).collect::<Vec<_>>());
    }

    #[test]
    fn the_digest_decides_whatever_the_clocks_say() {
        assert_eq!(released(Some((10, 20, 5)))[0], 21);
    }

    #[test]
    fn in_doubt_everything_is_released() {
        assert_eq!(released(None).len(), 100);
        assert_eq!(released(Some((80, 200, 0))).len(), 100);
    }
}
