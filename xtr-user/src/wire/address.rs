//! Everything that can stand in an AFI-encoded field (RFC 8060).

use std::net::IpAddr;

use ipnet::IpNet;

use crate::geo::Location;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Address {
    /// AFI 0.
    #[default]
    None,
    Ip(IpAddr),
    Mac(Mac),
    Name(Name),
    Lcaf(Box<Lcaf>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

/// A distinguished name (RFC 9735), without its final NUL.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(Box<str>);

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Lcaf {
    AfiList(Vec<Address>),
    Instance {
        id: u32,
        mask_len: u8,
        address: Address,
    },
    Multicast {
        instance: u32,
        source_len: u8,
        group_len: u8,
        source: Address,
        group: Address,
    },
    Elp(Vec<ElpHop>),
    Rle(Vec<RleEntry>),
    Geo {
        location: Location,
        form: GeoForm,
        address: Address,
    },
}

/// The encodings of a position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum GeoForm {
    /// RFC 10040 §7.
    #[default]
    Type17,
    /// The same body under type 5, as in draft-ietf-lisp-geo-04.
    Type5,
    /// Whole seconds and no radius (RFC 8060 §4.3).
    Type5Seconds,
}

/// RFC 8060 §4.6.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ElpHop {
    pub lookup: bool,
    pub probe: bool,
    pub strict: bool,
    pub address: Address,
}

/// RFC 8060 §4.9. An RSU's position rides in `address`, as an AFI list of a geo LCAF and its RLOC.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RleEntry {
    pub level: u8,
    pub address: Address,
}

/// The key of a mapping.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Eid {
    pub address: Address,
    pub mask_len: u8,
}

/// An EID that packets can be addressed to: a prefix in an instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct IpEid {
    pub instance: u32,
    pub prefix: IpNet,
}
