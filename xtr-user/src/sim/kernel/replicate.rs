//! One copy for each RLOC of a set. The kernel clones the frame in a devmap and addresses each clone
//! in its egress program; the model does both at once.

use xtr_common::{FANS, Outcome, Set, next_number, number_counter};

use super::{
    Arrival,
    encap::{self, OuterFields},
};

pub fn take_number(arrival: &mut Arrival, destination: u32) -> u32 {
    let maps = &mut *arrival.maps;
    // Each CPU starts somewhere else.
    let start = maps.first_number ^ maps.cpu.wrapping_mul(0x9e37_79b1);
    let counter = (maps.cpu, number_counter(destination));
    let last = maps.numbers.entry(counter).or_insert(start);
    *last = next_number(*last);
    *last
}

pub fn clone(arrival: &mut Arrival, offset: usize, set: &Set, outer: &OuterFields) -> Outcome {
    if usize::from(set.fan) >= FANS {
        return Outcome::NoDevice;
    }
    arrival.maps.add(Outcome::Copy, set.count.into());
    for (&hop, &port) in set.hops.iter().zip(&set.ports).take(set.count.into()) {
        let hop = arrival.maps.hops.get(usize::from(hop));
        match hop.filter(|hop| hop.overhead != 0) {
            Some(hop) => {
                let packet = &arrival.frame[offset..];
                let copy =
                    encap::write_headers(packet, &arrival.maps.settings, set.version, hop, outer);
                arrival.sent.push((port, copy));
            }
            None => arrival.maps.add(Outcome::CopyFailed, 1),
        }
    }
    Outcome::Replicated
}
