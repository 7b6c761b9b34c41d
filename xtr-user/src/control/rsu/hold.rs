//! The last moments of a station's traffic, and where to resume in them.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::{control::plane::Arrival, wire::handover::Mark};

/// How much sooner than the previous RSU we may get a copy, when only time can tell what it delivered.
const SKEW: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Hold {
    packets: VecDeque<Arrival>,
    bytes: usize,
}

/// What the previous RSU answered to a claim.
#[derive(Clone, Copy)]
pub struct Handoff {
    pub mark: Mark,
    /// When we asked. Its times count back from later than that, so ours err toward a duplicate.
    pub asked: Instant,
}

/// A spell in which a station's multicast packets left later than they came. No digest covers
/// those, and the next RSU would take them for delivered on time.
#[derive(Default)]
pub struct Lag {
    /// When the first came, and when the last left.
    spell: Option<(Instant, Instant)>,
}

impl Lag {
    /// Part of [`SKEW`].
    const PROMPT: Duration = Duration::from_millis(2);

    pub fn note(&mut self, came: Instant, left: Instant, heard: Option<Instant>) {
        if left > came + Self::PROMPT {
            let first = heard.and_then(|heard| self.open(heard));
            self.spell = Some((first.map_or(came, |first| first.min(came)), left));
        }
    }

    /// The start of a spell that the station was not heard after.
    fn open(&self, heard: Instant) -> Option<Instant> {
        let (first, last) = self.spell?;
        (heard < last + Self::PROMPT).then_some(first)
    }

    /// Up to when a station that was last `heard` then has had what came for it.
    pub fn served_until(&self, heard: Instant) -> Instant {
        self.open(heard).map_or(heard, |first| first.min(heard))
    }
}

impl Hold {
    pub fn len(&self) -> usize {
        self.packets.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, arrival: Arrival) {
        self.bytes += arrival.footprint();
        self.packets.push_back(arrival);
    }

    /// Drops the oldest packets while `unwanted`, which is also told the bytes held, and counts them.
    pub fn trim(&mut self, unwanted: impl Fn(&Arrival, usize) -> bool) -> u64 {
        let mut dropped = 0;
        while let Some(oldest) = self
            .packets
            .pop_front_if(|oldest| unwanted(oldest, self.bytes))
        {
            self.bytes -= oldest.footprint();
            dropped += 1;
        }
        if self.packets.is_empty() {
            self.packets.shrink_to(16);
        }
        dropped
    }

    /// Empties the buffer, and gives what the station may have missed. A delivery counts as
    /// received if the station was heard `margin` or more after it. In doubt, all is given.
    pub fn release(&mut self, handoff: Option<Handoff>, margin: Duration) -> Vec<Arrival> {
        let mut packets = Vec::from(std::mem::take(self).packets);
        let Some(Handoff { mark, asked }) = handoff else {
            return packets;
        };
        let heard = asked.checked_sub(mark.silence);
        let anchor = mark.delivered.and_then(|(digest, lead)| {
            let expected = heard?.checked_sub(lead)?;
            // Identical packets have one digest.
            let same = packets
                .iter()
                .enumerate()
                .filter(|(_, held)| held.packet.digest() == digest);
            let (index, held) =
                same.min_by_key(|(_, held)| held.at.max(expected) - held.at.min(expected))?;
            Some((index, held.at.checked_sub(margin.saturating_sub(lead))?))
        });
        let group_cut = heard.and_then(|heard| heard.checked_sub(margin + SKEW));
        let mut index = 0;
        packets.retain(|held| {
            index += 1;
            match held.packet.destination.is_multicast() {
                true => group_cut.is_none_or(|cut| held.at > cut),
                false => anchor.is_none_or(|(last, cut)| index - 1 > last || held.at > cut),
            }
        });
        packets
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        control::plane::Origin,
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
        let mut hold = Hold::default();
        for number in 0..100 {
            hold.push(Arrival {
                at: start + MS * number.into(),
                instance: 0,
                origin: Origin::Gateway,
                packet: packet(number),
            });
        }
        let handoff = mark.map(|(silence, number, lead)| Handoff {
            mark: Mark {
                serving: true,
                silence: MS * silence,
                delivered: Some((packet(number).digest(), MS * lead)),
            },
            asked: start + MS * 100,
        });
        let numbers = hold
            .release(handoff, MS * 2)
            .iter()
            .map(|held| held.packet.payload()[0])
            .collect();
        assert_eq!((hold.len(), hold.bytes()), (0, 0));
        numbers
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
