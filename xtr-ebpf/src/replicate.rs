//! One copy for each RLOC of a set.
//!
//! XDP clones a frame only by a devmap broadcast, and every clone on a device runs the same egress
//! program. So the ingress program stamps the frame with its set and a packet number, and the
//! egress program counts the consecutive frames with that number to learn which copy it holds.

use aya_ebpf::programs::XdpContext;
use xtr_common::{MAX_COPIES, OVERHEAD_V4, Outcome, PORTS, Set};

use crate::{
    encap::{self, Outer},
    frame::{self, Bytes},
    maps,
    parse::{ETH, ETHER_TYPE},
};

/// The stamp takes the place of the headers of an IPv4 hop.
const ROOM: usize = ETH + OVERHEAD_V4;
/// A reserved EtherType. Every other frame that we redirect has ours, so a stamp cannot be forged.
const STAMPED: u16 = 0xffff;
const SET: usize = 0;
const NUMBER: usize = 4;
const OUTER: usize = 16;

#[inline(always)]
pub fn start(ctx: &XdpContext, offset: usize, index: u32, set: &Set, outer: &Outer) -> Outcome {
    let Some(numbers) = maps::copies(PORTS as u32) else {
        return Outcome::BrokenEntry;
    };
    let Some(stamp) = frame::shift(ctx, offset, ROOM).and_then(|()| Bytes::<ROOM>::at(ctx, 0))
    else {
        return Outcome::NoHeadroom;
    };
    numbers.round = numbers.round.wrapping_add(1);
    stamp.set(SET, index);
    stamp.set(NUMBER, numbers.round);
    stamp.set(ETHER_TYPE, STAMPED);
    stamp.set(OUTER, *outer);
    if maps::broadcast(set.fan) {
        maps::add(Outcome::Copy, set.count.into());
        Outcome::Replicated
    } else {
        Outcome::NoDevice
    }
}

/// Gives a stamped frame its own outer header, and says whether the frame may leave.
#[inline(always)]
pub fn finish(ctx: &XdpContext) -> bool {
    let stamp = Bytes::<ROOM>::at(ctx, 0).filter(|stamp| stamp.get::<u16>(ETHER_TYPE) == STAMPED);
    stamp.is_none_or(|stamp| address(ctx, stamp).is_some())
}

#[inline(always)]
fn address(ctx: &XdpContext, stamp: Bytes<ROOM>) -> Option<()> {
    let (set, number, outer): (u32, u32, Outer) =
        (stamp.get(SET), stamp.get(NUMBER), stamp.get(OUTER));
    let set = maps::set(set)?;
    let port = match set.one_port {
        0 => maps::interface(frame::egress_ifindex(ctx))?.0,
        _ => set.ports[0],
    };
    let tally = maps::copies(port.into())?;
    if tally.round == number {
        tally.count = tally.count.wrapping_add(1);
    } else {
        let first = (0..MAX_COPIES as u32).find(|&i| set.ports[i as usize] == port)?;
        *tally = maps::Tally {
            round: number,
            count: first,
        };
    }
    let copy = maps::once(&tally.count) as usize;
    if copy >= MAX_COPIES || set.ports[copy] != port {
        return None;
    }
    let hop = maps::hop(set.hops[copy].into()).filter(|hop| hop.overhead != 0)?;
    encap::wrap(ctx, ROOM, maps::settings()?, set.version, hop, &outer)
}
