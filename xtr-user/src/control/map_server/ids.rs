//! What each piece of the server's state is known by, in its tables and in the store.

use std::net::IpAddr;

use super::{key::Key, sites::Fingerprint};

/// A router's own name for itself (RFC 9301 §5.6). It is held as bytes, since a `u128` would pad
/// every table entry to a multiple of 16 bytes.
pub type XtrId = [u8; 16];

/// The router behind a registration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Registrant {
    Xtr(XtrId),
    /// A router that sends no xTR-ID is known by its source address.
    Address(IpAddr),
}

/// Which of an EID's registrations a Map-Register sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// The one registration without the merge bit, which belongs to whoever made it last.
    Whole,
    /// One router's share of a merged mapping.
    Merged(Registrant),
}

/// A router and a key that it signs with. Each such pair has a nonce of its own (RFC 9301 §5.6).
pub type Sender = (XtrId, Fingerprint);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubscriptionId {
    /// The EID of the record that confirmed the subscription. The subscriber caches all of that,
    /// so it is told of every change within it.
    pub scope: Key,
    pub xtr_id: XtrId,
    /// The EID in the Map-Request. Nonces count for each of these.
    pub asked: Key,
}

/// A row of the store.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RowId {
    Registration(Key, Place),
    Nonce(Sender),
    Subscription(SubscriptionId),
}
