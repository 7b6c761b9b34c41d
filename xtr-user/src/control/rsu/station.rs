//! The table of stations: the roaming EIDs that an RSU has heard or expects.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::IpAddr,
    time::Instant,
};

use super::hold::{Hold, Lag};
use crate::{
    control::plane::{Attachment, Host},
    wire::{Mac, handover::Mark},
};

/// The ITRs of one station that are told where it is.
const MAX_ITRS: usize = 16;

/// A request to the previous RSU to give a station up.
pub struct Claim {
    pub nonce: u64,
    pub asked: Instant,
    pub tries: u8,
    /// The neighbours that have not answered.
    pub awaited: Vec<IpAddr>,
    /// The ITR knows where the station was, and can reach RSUs that we cannot. It is asked to pass
    /// the claim on unless a neighbour settles it at once.
    pub relay: Option<IpAddr>,
    pub relaying: bool,
    pub best: Option<Mark>,
}

pub enum State {
    Away,
    /// Heard; its packets are held until the previous RSU has said what it delivered.
    Claiming(Box<Claim>),
    Present,
}

/// What an RSU knows of one roaming EID.
pub struct Station {
    pub state: State,
    /// When it last came or went.
    pub since: Instant,
    /// Where it was last heard, and when.
    pub at: Option<Attachment>,
    pub heard: Option<Instant>,
    /// The claim to which we gave it up.
    pub ceded_to: Option<u64>,
    /// How often in a row it was heard again as soon as we had given it up.
    pub rebounds: u8,
    /// Until then another RSU delivers to it too, and we make no claim.
    pub shared_until: Option<Instant>,
    pub hold: Hold,
    pub lag: Lag,
    /// The address by which ITRs know it: its own, or one in a network behind it.
    pub subject: Host,
    /// Who sends to it, and when each last did.
    pub itrs: Vec<(IpAddr, Instant)>,
    /// When a packet last came for a group that it listens to, and from which ITR.
    pub channel: Option<(Instant, Option<IpAddr>)>,
    /// The source whose mapping was last fetched for it.
    pub prefetched: Option<IpAddr>,
    pub sought_until: Instant,
    pub solicited: Option<Instant>,
    pub reported: Option<Instant>,
    pub announced: Option<Instant>,
    /// The radio has named it, and not yet said that it has left.
    pub attached: bool,
}

impl Station {
    pub fn new(host: Host, now: Instant) -> Self {
        Self {
            state: State::Away,
            since: now,
            at: None,
            heard: None,
            ceded_to: None,
            rebounds: 0,
            shared_until: None,
            hold: Hold::default(),
            lag: Lag::default(),
            subject: host,
            itrs: Vec::new(),
            channel: None,
            prefetched: None,
            sought_until: now,
            solicited: None,
            reported: None,
            announced: None,
            attached: false,
        }
    }

    pub fn is_away(&self) -> bool {
        matches!(self.state, State::Away)
    }

    pub fn note_itr(&mut self, itr: IpAddr, at: Instant) {
        match self.itrs.iter_mut().find(|(known, _)| *known == itr) {
            Some((_, last)) => *last = at.max(*last),
            None => {
                self.itrs.sort_by_key(|(_, last)| std::cmp::Reverse(*last));
                self.itrs.truncate(MAX_ITRS - 1);
                self.itrs.push((itr, at));
            }
        }
    }
}

/// Every roaming EID that is here or expected.
#[derive(Default)]
pub struct Stations {
    pub all: BTreeMap<Host, Station>,
    pub away: usize,
    pub held_bytes: usize,
    /// MACs that the radio has attached.
    pub radio: HashSet<Mac>,
    /// Reports in a row that each ITR has not acknowledged.
    pub unacknowledged: HashMap<IpAddr, u32>,
}

impl Stations {
    pub fn present(&self) -> impl Iterator<Item = Host> {
        self.all
            .iter()
            .filter(|(_, station)| !station.is_away())
            .map(|(host, _)| *host)
    }

    /// Where its packets can be delivered now.
    pub fn attachment(&self, host: Host) -> Option<Attachment> {
        self.all
            .get(&host)
            .filter(|station| matches!(station.state, State::Present))?
            .at
    }

    /// The station that speaks from a MAC, in one instance and family.
    pub fn behind(&self, from: Attachment, like: Host) -> Option<Host> {
        let alike = |host: &Host| {
            host.instance == like.instance && host.address.is_ipv4() == like.address.is_ipv4()
        };
        self.present()
            .filter(|host| {
                alike(host)
                    && self
                        .all
                        .get(host)
                        .is_some_and(|station| station.at == Some(from))
            })
            .min()
    }

    pub fn channel_itr(&self, member: Host) -> Option<IpAddr> {
        self.all.get(&member)?.channel?.1
    }

    pub fn acknowledged(&mut self, itr: IpAddr) {
        self.unacknowledged.remove(&itr);
    }

    /// Keeps the total right while a station's buffer changes.
    pub fn edit_hold<T>(&mut self, host: Host, edit: impl FnOnce(&mut Hold) -> T) -> Option<T> {
        let hold = &mut self.all.get_mut(&host)?.hold;
        self.held_bytes -= hold.bytes();
        let result = edit(hold);
        self.held_bytes += hold.bytes();
        Some(result)
    }

    pub fn set_state(&mut self, host: Host, state: State, now: Instant) -> Option<State> {
        let station = self.all.get_mut(&host)?;
        let old = std::mem::replace(&mut station.state, state);
        if matches!(old, State::Away) != station.is_away() {
            station.since = now;
            self.away = if station.is_away() {
                self.away + 1
            } else {
                self.away - 1
            };
        }
        Some(old)
    }
}
