//! The control messages of RFC 9301.

use super::{Address, Eid};

/// A mapping (RFC 9301 §5.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub eid: Eid,
    pub ttl: Ttl,
    /// Counts only when there are no locators.
    pub action: NegativeAction,
    pub authoritative: bool,
    /// 12 bits; 0 is unversioned (RFC 9302 §6.1).
    pub version: u16,
    pub locators: Vec<Locator>,
}

/// A record's lifetime as sent, in minutes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ttl(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NegativeAction {
    #[default]
    NoAction,
    NativelyForward,
    SendMapRequest,
    Drop,
    PolicyDenied,
    AuthFailure,
}

#[derive(Clone, Debug, PartialEq, Eq)]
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
