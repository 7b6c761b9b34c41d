//! Mappings, as replies, registers and notifies carry them (RFC 9301 §5.4).

use std::{fmt, time::Duration};

use serde::{Serialize, Serializer};

use super::{
    Address, Eid,
    bytes::{DecodeError, Decoded, EncodeError, Encoded, MAX_COUNT, Reader, count, flag, written},
};

/// A mapping (RFC 9301 §5.4).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Record {
    pub eid: Eid,
    #[serde(rename = "ttl_seconds")]
    pub ttl: Ttl,
    /// Counts only when there are no locators.
    pub action: NegativeAction,
    pub authoritative: bool,
    /// 12 bits; 0 is unversioned (RFC 9302 §6.1).
    pub version: u16,
    pub locators: Vec<Locator>,
}

/// A record's lifetime as sent, in minutes. It serialises in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ttl(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum NegativeAction {
    #[default]
    NoAction,
    NativelyForward,
    SendMapRequest,
    Drop,
    PolicyDenied,
    AuthFailure,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Locator {
    pub priority: u8,
    pub weight: u8,
    pub multicast_priority: u8,
    pub multicast_weight: u8,
    pub local: bool,
    pub probed: bool,
    pub reachable: bool,
    pub address: Address,
}

impl Ttl {
    pub const WITHDRAWN: Self = Self(0);
    pub const DAY: Self = Self(24 * 60);
    /// lispers.net counts in seconds when the top bit is set.
    const IN_SECONDS: u32 = 1 << 31;

    /// Rounded up to whole minutes, which every peer understands.
    pub(crate) fn from_duration(duration: Duration) -> Self {
        let minutes = duration.as_nanos().div_ceil(60_000_000_000);
        Self(minutes.min((Self::IN_SECONDS - 1).into()) as u32)
    }

    /// In seconds unless it is whole minutes. Only xtr and lispers.net read seconds.
    pub fn exact(duration: Duration) -> Self {
        match u32::try_from(duration.as_nanos().div_ceil(1_000_000_000)) {
            Ok(seconds) if seconds % 60 != 0 && seconds < Self::IN_SECONDS - 1 => {
                Self(Self::IN_SECONDS | seconds)
            }
            _ => Self::from_duration(duration),
        }
    }

    /// All ones leaves the choice to the receiver, and ours is a day.
    pub(crate) fn duration(self) -> Duration {
        match self.0 {
            u32::MAX => Self::DAY.duration(),
            Self::IN_SECONDS.. => Duration::from_secs((self.0 - Self::IN_SECONDS).into()),
            minutes => Duration::from_mins(minutes.into()),
        }
    }

    pub(crate) fn is_zero(self) -> bool {
        self.duration().is_zero()
    }
}

impl From<Duration> for Ttl {
    fn from(duration: Duration) -> Self {
        Self::from_duration(duration)
    }
}

impl From<Ttl> for Duration {
    fn from(ttl: Ttl) -> Self {
        ttl.duration()
    }
}

impl fmt::Display for Ttl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.duration()).fmt(f)
    }
}

impl Serialize for Ttl {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(self.duration().as_secs())
    }
}

impl NegativeAction {
    /// The two unassigned codes read as a drop.
    fn from_code(code: u8) -> Self {
        match code {
            0 => Self::NoAction,
            1 => Self::NativelyForward,
            2 => Self::SendMapRequest,
            4 => Self::PolicyDenied,
            5 => Self::AuthFailure,
            _ => Self::Drop,
        }
    }
}

impl fmt::Display for NegativeAction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

impl Locator {
    /// Reachable, at priority 1 and weight 100, and not for multicast.
    pub fn new(address: impl Into<Address>) -> Self {
        Self {
            priority: 1,
            weight: 100,
            multicast_priority: 255,
            multicast_weight: 0,
            local: false,
            probed: false,
            reachable: true,
            address: address.into(),
        }
    }

    fn read(r: &mut Reader) -> Decoded<Self> {
        let [
            priority,
            weight,
            multicast_priority,
            multicast_weight,
            _,
            flags,
        ] = r.array("locator")?;
        Ok(Self {
            priority,
            weight,
            multicast_priority,
            multicast_weight,
            local: flags & 4 != 0,
            probed: flags & 2 != 0,
            reachable: flags & 1 != 0,
            address: Address::read(r)?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) -> Encoded {
        let flags = flag(self.local, 4) | flag(self.probed, 2) | flag(self.reachable, 1);
        out.extend([
            self.priority,
            self.weight,
            self.multicast_priority,
            self.multicast_weight,
            0,
            flags,
        ]);
        self.address.write(out)
    }
}

/// Puts the locators that are IP addresses in ascending order, IPv4 first (RFC 9301 §5.5). The others,
/// such as the lists of a path, have no such order and stay where they are.
pub(crate) fn sort_locators(locators: &mut [Locator]) {
    let ip = |locator: &Locator| locator.address.ip();
    if locators.iter().filter_map(ip).is_sorted() {
        return;
    }
    let mut sorted: Vec<_> = (locators.iter().filter(|it| ip(it).is_some()).cloned()).collect();
    sorted.sort_by_key(ip);
    let places = locators.iter_mut().filter(|it| ip(it).is_some());
    for (place, locator) in places.zip(sorted) {
        *place = locator;
    }
}

impl Record {
    /// Unversioned and not authoritative.
    pub fn new(eid: impl Into<Eid>, ttl: Ttl, locators: Vec<Locator>) -> Self {
        Self {
            eid: eid.into(),
            ttl,
            action: NegativeAction::NoAction,
            authoritative: false,
            version: 0,
            locators,
        }
    }

    pub fn negative(eid: impl Into<Eid>, ttl: Ttl, action: NegativeAction) -> Self {
        Self {
            action,
            ..Self::new(eid, ttl, Vec::new())
        }
    }

    pub fn is_negative(&self) -> bool {
        self.locators.is_empty()
    }

    /// See [`sort_locators`].
    pub(crate) fn sort_locators(&mut self) {
        sort_locators(&mut self.locators);
    }

    /// One record, and nothing after it.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Reader::whole(bytes, Self::read)
    }

    pub fn encode(&self) -> Result<Vec<u8>, EncodeError> {
        written(|out| self.encode_into(out))
    }

    pub(super) fn read(r: &mut Reader) -> Decoded<Self> {
        let ttl = Ttl(r.u32("record")?);
        let [locators, mask_len, flags, _] = r.array("record")?;
        Ok(Self {
            ttl,
            action: NegativeAction::from_code(flags >> 5),
            authoritative: flags & 0x10 != 0,
            version: r.u16("record")? & 0xfff,
            eid: Eid::read(r, mask_len)?,
            locators: r.repeat(locators, Locator::read)?,
        })
    }

    /// Appends to `out`.
    pub(crate) fn encode_into(&self, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let locators = count(self.locators.len(), MAX_COUNT, "locators")?;
        let flags = (self.action as u8) << 5 | flag(self.authoritative, 0x10);
        out.extend(self.ttl.0.to_be_bytes());
        out.extend([locators, self.eid.mask_len, flags, 0]);
        out.extend((self.version & 0xfff).to_be_bytes());
        self.eid.address.write(out)?;
        self.locators
            .iter()
            .try_for_each(|locator| locator.write(out))
    }
}
