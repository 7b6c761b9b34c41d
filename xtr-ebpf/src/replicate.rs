//! One copy for each RLOC of a set.
//!
//! XDP clones a frame only by a devmap broadcast, and every clone on a device runs the same egress
//! program. So the ingress program stamps the frame with its set and a serial number, and the
//! egress program counts the consecutive frames with that serial to learn which copy it holds.
//!
//! The stamp lies where the Ethernet and outer headers will be, and never leaves the machine. Its
//! numbers are in the host's byte order.
//!
//! ```text
//!  byte  0               4               8              12      14      16
//!        +---------------+---------------+---------------+-------+-------+
//!     0  |      set      |    serial     |    unused     |0xffff |unused |
//!        +---------------+---------------+-------+---+---+-------+-------+
//!    16  |   instance    |   flow hash   |length |TTL|TOS|    number     |
//!        +---------------+---------------+-------+---+---+---------------+
//!    32  |        unused, up to byte 50, where the inner packet starts   |
//!        +---------------------------------------------------------------+
//! ```

use aya_ebpf::programs::XdpContext;
use xtr_common::{MAX_COPIES, OVERHEAD_V4, Outcome, PORTS, Set, next_number, number_counter};

use crate::{
    encap::{self, OuterFields},
    frame::{self, Bytes},
    maps,
    parse::{ETH, ETHER_TYPE},
};

/// The stamp takes the place of the headers of an IPv4 hop.
const STAMP_LEN: usize = ETH + OVERHEAD_V4;
/// This reserved EtherType marks a stamp. We write the EtherType of every frame that we redirect, so a
/// sender cannot forge one.
const STAMPED: u16 = 0xffff;
const SET_OFFSET: usize = 0;
const SERIAL_OFFSET: usize = 4;
const OUTER_FIELDS_OFFSET: usize = 16;

/// The slot of `xtr_copies` that gives this CPU's stamps their serials. The slots before it belong to the ports.
const SERIAL_SLOT: u32 = PORTS as u32;

/// Numbers a packet, so that RSUs can tell each other exactly which copies they mean. Each CPU counts
/// on its own from a random start. `destination` is the fold of the inner address.
#[inline(never)]
pub fn take_number(destination: u32) -> u32 {
    let Some(last) = maps::last_number(number_counter(destination)) else {
        return 0;
    };
    *last = next_number(if *last == 0 { maps::random() } else { *last });
    *last
}

/// Stamps the packet at `offset` for the set at `index`, and has the kernel clone it.
#[inline(always)]
pub fn stamp_and_clone(
    ctx: &XdpContext,
    offset: usize,
    index: u32,
    set: &Set,
    outer: &OuterFields,
) -> Outcome {
    let Some(serials) = maps::copies(SERIAL_SLOT) else {
        return Outcome::BrokenEntry;
    };
    let Some(stamp) =
        frame::move_start(ctx, offset, STAMP_LEN).and_then(|()| Bytes::<STAMP_LEN>::at(ctx, 0))
    else {
        return Outcome::NoHeadroom;
    };
    serials.round = serials.round.wrapping_add(1);
    stamp.set(SET_OFFSET, index);
    stamp.set(SERIAL_OFFSET, serials.round);
    stamp.set(ETHER_TYPE, STAMPED);
    stamp.set(OUTER_FIELDS_OFFSET, *outer);
    if maps::broadcast(set.fan) {
        maps::add(Outcome::Copy, set.count.into());
        Outcome::Replicated
    } else {
        Outcome::NoDevice
    }
}

/// Gives a stamped frame its own outer header, and says whether the frame may leave.
#[inline(always)]
pub fn finish_copy(ctx: &XdpContext) -> bool {
    let stamp =
        Bytes::<STAMP_LEN>::at(ctx, 0).filter(|stamp| stamp.get::<u16>(ETHER_TYPE) == STAMPED);
    stamp.is_none_or(|stamp| replace_stamp(ctx, stamp).is_some())
}

/// Works out which of the set's hops this copy is for, and writes that hop's headers over the stamp.
#[inline(always)]
fn replace_stamp(ctx: &XdpContext, stamp: Bytes<STAMP_LEN>) -> Option<()> {
    let (set, serial, outer): (u32, u32, OuterFields) = (
        stamp.get(SET_OFFSET),
        stamp.get(SERIAL_OFFSET),
        stamp.get(OUTER_FIELDS_OFFSET),
    );
    let set = maps::set(set)?;
    let port = match set.one_port {
        0 => maps::interface(frame::egress_ifindex(ctx))?.0,
        _ => set.ports[0],
    };
    // For each port, `round` is the last packet's serial and `count` is the index of its last hop.
    let position = maps::copies(port.into())?;
    if position.round == serial {
        position.count = position.count.wrapping_add(1);
    } else {
        let first = (0..MAX_COPIES as u32).find(|&i| set.ports[i as usize] == port)?;
        *position = maps::RoundCount {
            round: serial,
            count: first,
        };
    }
    let copy = maps::read_once(&position.count) as usize;
    if copy >= MAX_COPIES || set.ports[copy] != port {
        return None;
    }
    let hop = maps::hop(set.hops[copy].into()).filter(|hop| hop.overhead != 0)?;
    encap::write_headers(ctx, STAMP_LEN, maps::settings()?, set.version, hop, &outer)
}
