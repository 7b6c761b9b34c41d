//! LISP addresses and messages, their authentication and their text forms. No I/O.

mod address;
pub mod auth;
mod bytes;
mod ecm;
mod eid;
pub(crate) mod handover;
pub mod inquiry;
mod lcaf;
mod locator;
mod message;
pub(crate) mod neighbour;
pub mod packet;
mod parse;
mod position;
mod record;
pub mod sec;
mod show;
#[cfg(test)]
pub(crate) mod tests;

pub use address::*;
pub(crate) use bytes::{DecodeError, EncodeError, MAX_COUNT, MAX_DEPTH, MAX_MESSAGE};
pub use ecm::Ecm;
pub use message::*;
pub(crate) use position::{GEO_BODY, decode_geo, encode_geo};
pub use record::*;

/// RFC 9300 §5.3.
pub(crate) const DATA_PORT: u16 = 4341;
/// RFC 9301 §5.
pub const CONTROL_PORT: u16 = 4342;
