//! The hand-over messages, as values.

use std::{net::IpAddr, ops::AddAssign, time::Duration};

use crate::wire::{
    Mac,
    packet::{Packet, PacketNumber},
};

/// How far along the path an RSU's claims go, and most of its presences.
pub const NEAR_HOPS: u8 = 2;
/// The most entries in a page, ITRs in a page, and names in a fetch. Each message fits in 1,280 bytes.
pub const MAX_LISTED: usize = 75;
pub const MAX_ITRS: usize = 16;
pub const MAX_FETCH: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handover {
    pub nonce: u64,
    pub instance: u32,
    pub eid: IpAddr,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Body {
    /// RSU to ITR: I serve this EID now.
    Report,
    /// ITR to RSU: reports are understood here, and you have had every packet for this long.
    ReportAck { in_window: Duration },
    /// ITR to RSU: report if you serve this EID, and look for it if not.
    Locate,
    /// RSU to RSU: the EID has come to me; hold from now on, and say what it got from you.
    Claim,
    /// RSU to ITR: pass my claim on to the RSUs around me.
    Relay,
    /// The answer to a claim; `None` from an RSU that has not served the EID.
    Yield(Option<Mark>),
    /// RSU to RSU: this EID, which listens to a channel, may come to you.
    Join(Channel),
    /// RSU to the channel's ITR: pass this join on to the EID's window, not all of which I can reach.
    RelayJoin(Channel),
    /// ITR to RSU: the join of the RSU that has the EID.
    RelayedJoin { from: IpAddr, channel: Channel },
    /// RSU to RSU: I have this EID, or had it last.
    Presence(Presence),
    /// RSU to the one that yielded: list your ledger from this index on. The answers repeat `stamp`.
    Read { from: u64, stamp: Duration },
    /// An answer to `Read`.
    Page(Box<Page>),
    /// The answer to `Read` if the ledger is not lent to that claim.
    Closed,
    /// RSU to the one that listed them: send me these packets.
    Fetch(Vec<PacketId>),
    /// An answer to `Fetch`.
    Supply { id: PacketId, packet: Packet },
    /// RSU to ITR: pass this on to RSUs that I cannot reach, or do not know.
    Forward { to: Reach, body: Box<Body> },
    /// ITR to RSU: another RSU has sent you this.
    Forwarded { from: IpAddr, body: Box<Body> },
}

impl Body {
    /// Whether an ITR passes it on between RSUs.
    pub(crate) fn may_be_forwarded(&self) -> bool {
        use Body::{Closed, Fetch, Page, Presence, Read, Supply};
        matches!(
            self,
            Presence(_) | Read { .. } | Page(_) | Closed | Fetch(_) | Supply { .. }
        )
    }
}

/// The RSUs to which an ITR is to forward a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    One(IpAddr),
    /// All up to this many steps from the sender on the path.
    Within(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Channel {
    /// `None` stands for any.
    pub source: Option<IpAddr>,
    pub group: IpAddr,
}

/// How far an RSU's deliveries are known to have reached a station.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    /// Whether the RSU was the last to serve the station, as far as it knows.
    pub serving: bool,
    /// Since the station was last heard, or since the oldest packet that it may lack arrived.
    pub silence: Duration,
    /// The digest of the last packet delivered before that, and by how long.
    pub delivered: Option<(u32, Duration)>,
    /// Who has a ledger that says it exactly. Release 0.1.0 neither sends nor relays this.
    pub ledger: Option<Lender>,
}

/// The RSU whose ledger a claimant may read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lender {
    /// The sender of the yield.
    Sender,
    /// This one, by way of the ITR that has relayed its yield.
    Relayed(IpAddr),
}

/// What the RSU that has a station tells the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presence {
    pub mac: Mac,
    /// The station has stopped answering, so the others should look for it.
    pub is_missing: bool,
    /// The station answers only plain solicitations.
    pub ignores_tags: bool,
    /// Since the station was last heard.
    pub silence: Duration,
    /// The station needs no copy that is older than this.
    pub settled_age: Option<Duration>,
    /// How long this holds if nothing follows it.
    pub lifetime: Duration,
}

/// A part of an RSU's ledger. Its entries are numbered from `oldest` up to `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub stamp: Duration,
    pub oldest: u64,
    /// The index of the first of `entries`.
    pub first: u64,
    pub end: u64,
    /// No further page answers the same request.
    pub is_last: bool,
    /// The station needs no copy that is older than this.
    pub settled_age: Duration,
    /// The ledger may still gain packets that arrived this long ago, from one that its RSU is reading.
    pub open_age: Duration,
    pub given_up: GivenUp,
    /// The routers that have lately sent to the station.
    pub itrs: Vec<IpAddr>,
    pub entries: Vec<Listed>,
}

/// One packet in a [`Page`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed {
    pub id: PacketId,
    /// Since it arrived.
    pub age: Duration,
    pub dscp: u8,
    /// Whether the station may still need it.
    pub owed: bool,
}

/// The packets that were dropped with no evidence of delivery, by the limit that caused it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GivenUp {
    pub hold: u64,
    pub hold_bytes: u64,
    pub max_age: u64,
    /// The RSU that listed them stopped answering.
    pub unsupplied: u64,
}

impl AddAssign for GivenUp {
    fn add_assign(&mut self, other: Self) {
        self.hold += other.hold;
        self.hold_bytes += other.hold_bytes;
        self.max_age += other.max_age;
        self.unsupplied += other.unsupplied;
    }
}

/// Names a packet the same way at every RSU: 24 bits of the number that its ITR gave it, or zeros,
/// and then 40 bits of a hash of fields that do not change on the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PacketId(pub(super) u64);

impl PacketId {
    const HASH_BITS: u32 = 40;
    /// Enough of the payload for any transport header, with its checksum.
    const HASHED_BYTES: usize = 64;

    pub(crate) fn of(packet: &Packet) -> Self {
        let mix = |hash: u64, word: u64| {
            let product = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            product ^ product >> 29
        };
        // In both families, TTL, traffic class and checksum lie outside these bytes.
        let bytes = packet.bytes();
        let (fixed, addresses) = if packet.source.is_ipv4() {
            (2..8, 12)
        } else {
            (4..7, 8)
        };
        let end = bytes.len().min(packet.header_len + Self::HASHED_BYTES);
        let parts = [bytes.get(fixed), bytes.get(addresses..end)];
        let hash = parts
            .into_iter()
            .flatten()
            .flat_map(|part| part.chunks(8))
            .fold(1, |hash, chunk| {
                let mut word = [0; 8];
                word[..chunk.len()].copy_from_slice(chunk);
                mix(hash, u64::from_le_bytes(word))
            });
        let number = packet.number().map_or(0, |number| u64::from(number.get()));
        Self(number << Self::HASH_BITS | mix(hash, 0) >> (u64::BITS - Self::HASH_BITS))
    }

    pub(crate) fn number(self) -> Option<PacketNumber> {
        PacketNumber::new((self.0 >> Self::HASH_BITS) as u32)
    }
}
