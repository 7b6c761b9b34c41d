//! Everything that can stand in an AFI-encoded field (RFC 8060).

use std::net::IpAddr;

use ipnet::IpNet;

use crate::geo::Location;

/// The longest name, in bytes.
pub(crate) const MAX_NAME: usize = 255;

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

/// The LCAFs, in the order of their type codes, by which locators sort (RFC 8060 §3).
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Lcaf {
    Null,
    AfiList(Vec<Address>),
    /// `mask_len` makes a range of instances, and is 0 beside a real address (RFC 8060 §4.1).
    Instance {
        id: u32,
        mask_len: u8,
        address: Address,
    },
    AsNumber {
        number: u32,
        address: Address,
    },
    /// RFC 8060 §5.1. In a key, a zero field matches anything.
    Application {
        /// TOS, traffic class or flow label: 24 bits.
        class: u32,
        protocol: u8,
        local_ports: PortRange,
        remote_ports: PortRange,
        address: Address,
    },
    /// RFC 8060 §5.2.
    OpaqueKey {
        /// How many equal parts the key has: 1 to 16.
        fields: u8,
        /// Bit 0 is the last part.
        wildcards: u16,
        key: Vec<u8>,
    },
    Nat {
        server_port: u16,
        etr_port: u16,
        global: Address,
        server: Address,
        private: Address,
        rtrs: Vec<Address>,
    },
    Nonce {
        /// 24 bits.
        nonce: u32,
        address: Address,
    },
    Multicast {
        instance: u32,
        source_len: u8,
        group_len: u8,
        source: Address,
        group: Address,
        padding: Padding,
    },
    Elp(Vec<ElpHop>),
    SecurityKey {
        algorithm: u8,
        revoked: bool,
        keys: Vec<Vec<u8>>,
        address: Address,
    },
    SourceDest {
        source_len: u8,
        dest_len: u8,
        source: Address,
        dest: Address,
    },
    Rle(Vec<RleEntry>),
    Json {
        binary: bool,
        data: Vec<u8>,
        address: Address,
    },
    KeyValue {
        key: Address,
        value: Address,
    },
    /// RFC 8060 §5.6.
    Encapsulations {
        formats: u32,
        address: Address,
    },
    Geo {
        location: Location,
        form: GeoForm,
        address: Address,
    },
    /// RFC 9306.
    Vendor {
        /// 24 bits.
        oui: u32,
        data: Vec<u8>,
    },
    /// Kept whole, so that it can be relayed.
    Unknown {
        kind: u8,
        flags: u8,
        reserved: u8,
        body: Vec<u8>,
    },
}

/// Both ends are inside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PortRange {
    pub low: u16,
    pub high: u16,
}

/// The encodings of a position.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub enum GeoForm {
    /// RFC 10040 §7.
    #[default]
    Type17,
    /// The same body under type 5, as in draft-ietf-lisp-geo-04.
    Type5,
    /// Whole seconds and no radius (RFC 8060 §4.3).
    Type5Seconds,
}

/// Whether a multicast LCAF has the two extra bytes that lispers.net writes, and without which it
/// misreads one. That is only a spelling, so all values compare as equal.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct Padding(pub bool);

impl PartialEq for Padding {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Ord for Padding {
    fn cmp(&self, _: &Self) -> std::cmp::Ordering {
        std::cmp::Ordering::Equal
    }
}

impl PartialOrd for Padding {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl std::hash::Hash for Padding {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("a name of {0} bytes is longer than the limit of {MAX_NAME}")]
    TooLong(usize),
    #[error("a name cannot hold a NUL")]
    Nul,
}

impl Name {
    /// Takes the text as it is, where `parse` reads escapes.
    pub fn new(name: &str) -> Result<Self, NameError> {
        if name.len() > MAX_NAME {
            return Err(NameError::TooLong(name.len()));
        }
        if name.contains('\0') {
            return Err(NameError::Nul);
        }
        Ok(Self(name.into()))
    }

    /// Unescaped: for matching, not for showing.
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl RleEntry {
    /// Entries in path order. Levels rise by 10, or by less on a path of more than 26.
    pub fn path(addresses: impl IntoIterator<Item = Address>) -> Vec<Self> {
        let addresses: Vec<_> = addresses.into_iter().collect();
        let gaps = addresses.len().saturating_sub(1).max(1);
        let level = |index: usize| match (255 / gaps).min(10) {
            0 => index * 255 / gaps,
            step => index * step,
        };
        let entry = |(index, address)| Self {
            level: level(index) as u8,
            address,
        };
        addresses.into_iter().enumerate().map(entry).collect()
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        Self::Ip(ip)
    }
}

impl From<Mac> for Address {
    fn from(mac: Mac) -> Self {
        Self::Mac(mac)
    }
}

impl From<Name> for Address {
    fn from(name: Name) -> Self {
        Self::Name(name)
    }
}

impl From<Lcaf> for Address {
    fn from(lcaf: Lcaf) -> Self {
        Self::Lcaf(Box::new(lcaf))
    }
}

impl From<Location> for Address {
    fn from(location: Location) -> Self {
        Lcaf::Geo {
            location,
            form: GeoForm::Type17,
            address: Self::None,
        }
        .into()
    }
}
