//! What xtr's routers tell each other about a hand-over. These messages are our own: they travel as
//! a sub-type of the extension message (RFC 9304 §3), which other routers ignore. A reader skips a
//! kind that it does not know, and any bytes after the fields that it does.
//!
//! ```text
//!  0                   1                   2                   3
//!  0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1
//! +-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//! |Type=15|   Sub-type = 0xf78    |     Kind      |   Reserved    |
//! +-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//! |                             Nonce                             |
//! |                                                               |
//! +-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//! |                          Instance ID                          |
//! +-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//! |            EID AFI            |        EID address ...        |
//! +-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//! |                  The fields of the kind ...                   |
//! +-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//! ```
//!
//! The fields follow with their widths in bits. An address is an AFI and its octets, with AFI 0 for
//! none. A time is 32 bits of microseconds, and counts back from the sending: no clocks are compared.
//!
//! | Kind | Name | Fields |
//! |---|---|---|
//! | 1, 3 | Report, Locate | |
//! | 2 | ReportAck | optionally, the time in the window |
//! | 4, 8 | Claim, Relay | |
//! | 5 | Yield, with no mark | |
//! | 6 | Yield | serving:8, has digest:8, silence, digest:32, lead, and optionally the lender's address |
//! | 7, 9 | Join, RelayJoin | source address, group address |
//! | 10 | RelayedJoin | RSU address, source address, group address |
//! | 11 | Presence | MAC:48, flags:8 (1 missing, 2 ignores tags, 4 has settled age), silence, settled age, lifetime |
//! | 12 | Read | index:64, stamp |
//! | 13 | Page | stamp, oldest:64, first:64, end:64, last:8, settled age, open age, 4 × given up:32, count:8 × ITR address, count:8 × (name:64, age in ms:16, owed:1, reserved:1, DSCP:6) |
//! | 14 | Closed | |
//! | 15 | Fetch | count:8 × name:64 |
//! | 16 | Supply | name:64, IP packet |
//! | 17 | Forward | hops:8, RSU address, kind:8 and its fields |
//! | 18 | Forwarded | RSU address, kind:8 and its fields |

mod codec;
mod types;

pub use self::{codec::SUB_TYPE, types::*};
