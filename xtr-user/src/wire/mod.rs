//! LISP addresses and messages, their authentication and their text forms. No I/O.

mod address;
mod message;

pub use address::*;
pub use message::*;

/// RFC 9300 §5.3.
pub const DATA_PORT: u16 = 4341;
/// RFC 9301 §5.
pub const CONTROL_PORT: u16 = 4342;
