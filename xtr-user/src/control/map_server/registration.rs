//! What one router has registered for one EID.

use std::net::{IpAddr, SocketAddr};

use smallvec::SmallVec;

use super::{
    clock::{Millis, Stamp},
    ids::{Place, Registrant, XtrId},
    journal::Ticket,
    key::{Key, holds_position},
    sites::{Signing, SiteId},
};
use crate::wire::{Address, Locator, NegativeAction, Record, Ttl, sort_locators};

/// The bits of a Map-Register's header that shape its registrations (RFC 9301 §5.6).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub merge: bool,
    pub proxy_reply: bool,
    pub lisp_sec: bool,
    pub use_ttl: bool,
}

/// A record without its EID.
#[derive(Clone, Debug, PartialEq)]
pub struct Content {
    pub locators: SmallVec<[Locator; 1]>,
    pub ttl: Ttl,
    pub version: u16,
    pub action: NegativeAction,
    pub holds_position: bool,
}

impl From<&Record> for Content {
    fn from(record: &Record) -> Self {
        // RFC 9301 §5.4: these flags are the ETR's own, and a proxy clears them.
        let proxied = |locator: &Locator| Locator {
            local: false,
            probed: false,
            ..locator.clone()
        };
        let mut locators: SmallVec<_> = record.locators.iter().map(proxied).collect();
        sort_locators(&mut locators);
        Self {
            ttl: record.ttl,
            version: record.version,
            action: match locators.is_empty() {
                true => record.action,
                false => NegativeAction::NoAction,
            },
            holds_position: locators.iter().any(|one| holds_position(&one.address)),
            locators,
        }
    }
}

impl Content {
    pub fn record(&self, key: &Key) -> Record {
        Record {
            action: self.action,
            version: self.version,
            ..Record::new(key.eid(), self.ttl, self.locators.to_vec())
        }
    }

    /// Whether it says where the EID is on the globe, and nothing of how to reach it.
    pub fn is_only_position(&self) -> bool {
        let lone = |address: &Address| {
            address.position().is_some()
                && address.ip().is_none()
                && address.name().is_none()
                && address.rle().is_none()
                && address.elp().is_none()
        };
        self.holds_position && self.locators.iter().all(|locator| lone(&locator.address))
    }

    /// The locators that are IP addresses, without those inside an RLE or an explicit path.
    pub fn rlocs(&self) -> impl Iterator<Item = IpAddr> {
        (self.locators.iter()).filter_map(|locator| locator.address.ip())
    }

    pub fn has_rle(&self) -> bool {
        (self.locators.iter()).any(|locator| locator.address.rle().is_some())
    }

    /// Whether both have a map version, and this one's is the older (RFC 9302 §6).
    pub fn is_older_than(&self, other: &Self) -> bool {
        const VERSIONS: u16 = 1 << 12;
        let behind = other.version.wrapping_sub(self.version) % VERSIONS;
        let older = match behind {
            0 => false,
            half if half == VERSIONS / 2 => self.version < other.version,
            _ => behind < VERSIONS / 2,
        };
        older && self.version != 0 && other.version != 0
    }
}

#[derive(Clone, Debug)]
pub struct Registration {
    pub content: Content,
    pub flags: Flags,
    /// The M bit, which also asks for news of multicast receivers (RFC 8378 §5.2).
    pub wants_notify: bool,
    pub xtr_id: Option<XtrId>,
    /// The address and port from which the Map-Register came.
    pub source: IpAddr,
    pub port: u16,
    pub site: SiteId,
    pub signing: Signing,
    /// When it was last registered.
    pub stamp: Stamp,
    pub expires: Millis,
    /// The write that makes it durable.
    pub ticket: Ticket,
    /// Whether it was read from the store, and has not been refreshed here since.
    pub adopted: bool,
}

impl Registration {
    pub fn registrant(&self) -> Registrant {
        (self.xtr_id).map_or(Registrant::Address(self.source), Registrant::Xtr)
    }

    pub fn place(&self) -> Place {
        match self.flags.merge {
            true => Place::Merged(self.registrant()),
            false => Place::Whole,
        }
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.source, self.port)
    }

    /// Whether a requester would get the same answer from either.
    pub fn says_the_same(&self, other: &Self) -> bool {
        self.content == other.content && self.flags == other.flags && self.site == other.site
    }

    /// Whether both come from the routers of one LISP site: from one router, or from two that list
    /// an RLOC in common. If not, the EID has moved.
    pub fn is_of_same_routers(&self, other: &Self) -> bool {
        let in_both = |rloc| other.content.rlocs().any(|theirs| theirs == rloc);
        self.registrant() == other.registrant() || self.content.rlocs().any(in_both)
    }
}
