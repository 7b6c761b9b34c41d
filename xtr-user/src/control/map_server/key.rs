//! An EID as the tables hold it: canonical, and small if it is a plain prefix.

use std::{fmt, net::IpAddr, sync::Arc};

use super::prefix::{Family, Prefix};
use crate::{
    geo::Location,
    wire::{Address, Eid, Lcaf, Mac, Name, PortRange},
};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Key {
    /// An IPv4, IPv6 or MAC prefix.
    Prefix(Prefix),
    /// Any other EID: an LCAF, or a name.
    Lcaf(Arc<LcafKey>),
}

/// A canonical EID, with what the tables ask of it most often.
#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LcafKey {
    /// See [`Key::anchor`].
    anchor: Prefix,
    eid: Eid,
    holds_position: bool,
}

/// Whether a position is anywhere in `address`, however deep.
pub fn holds_position(address: &Address) -> bool {
    let mut found = false;
    if address.lcaf().is_some() {
        address.clone().visit_mut(&mut |inner| {
            found |= matches!(inner.lcaf(), Some(Lcaf::Geo { .. }));
        });
    }
    found
}

/// The prefix of an IP or MAC address.
fn plain(instance: u32, address: &Address, len: u8) -> Option<Prefix> {
    match address {
        Address::Ip(ip) => Prefix::ip(instance, *ip, len.min(if ip.is_ipv4() { 32 } else { 128 })),
        Address::Mac(mac) => Prefix::new(instance, Family::Mac, &mac.0, len.min(48)),
        _ => None,
    }
}

fn anchor(instance: u32, address: &Address, len: u8) -> Option<Prefix> {
    if let Address::Name(name) = address {
        let start = &name.as_str().as_bytes()[..name.as_str().len().min(16)];
        return Prefix::new(instance, Family::Name, start, 8 * start.len() as u8);
    }
    match address.lcaf() {
        None => plain(instance, address, len),
        Some(Lcaf::AfiList(items)) => anchor(instance, items.first()?, u8::MAX),
        Some(
            Lcaf::Multicast {
                group: dest,
                group_len: dest_len,
                ..
            }
            | Lcaf::SourceDest { dest, dest_len, .. },
        ) => anchor(instance, dest, *dest_len),
        Some(
            Lcaf::Application { address, .. }
            | Lcaf::AsNumber { address, .. }
            | Lcaf::Nonce { address, .. }
            | Lcaf::Encapsulations { address, .. },
        ) => anchor(instance, address, len),
        Some(Lcaf::Geo { .. }) => Some(Prefix::all(instance, Family::Geo)),
        Some(Lcaf::OpaqueKey { .. }) => Some(Prefix::all(instance, Family::Opaque)),
        Some(_) => None,
    }
}

impl From<&Eid> for Key {
    fn from(eid: &Eid) -> Self {
        let (instance, address) = eid.address.split_instance();
        if let Some(prefix) = plain(instance, address, eid.mask_len) {
            return Self::Prefix(prefix);
        }
        // As a key, a position stands alone (draft-ietf-lisp-geo-08 §5): the spatial index holds each once.
        let eid = match eid.location() {
            Some(location) => Eid::from(Address::from(location).in_instance(instance)).canonical(),
            None => eid.canonical(),
        };
        let (instance, address) = eid.address.split_instance();
        Self::Lcaf(Arc::new(LcafKey {
            anchor: anchor(instance, address, eid.mask_len)
                .unwrap_or(Prefix::all(instance, Family::Other)),
            holds_position: holds_position(address),
            eid,
        }))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.eid().fmt(f)
    }
}

impl Key {
    fn of(instance: u32, address: Address) -> Self {
        Self::from(&Eid::from(address.in_instance(instance)))
    }

    pub fn eid(&self) -> Eid {
        let prefix = match self {
            Self::Lcaf(key) => return key.eid.clone(),
            Self::Prefix(prefix) => prefix,
        };
        let octets @ [a, b, c, d, e, f, ..] = prefix.octets();
        let address = match prefix.family {
            Family::V4 => IpAddr::from([a, b, c, d]).into(),
            Family::Mac => Mac([a, b, c, d, e, f]).into(),
            _ => Address::from(IpAddr::from(octets)),
        };
        Eid {
            address: address.in_instance(prefix.instance),
            mask_len: prefix.mask_len(),
        }
    }

    /// The prefix under which the key is filed: its destination, group or first member. A key's
    /// anchor covers the anchors of the keys that it covers.
    pub fn anchor(&self) -> Prefix {
        match self {
            Self::Prefix(prefix) => *prefix,
            Self::Lcaf(key) => key.anchor,
        }
    }

    fn address(&self) -> Option<&Address> {
        match self {
            Self::Prefix(_) => None,
            Self::Lcaf(key) => Some(key.eid.address.split_instance().1),
        }
    }

    fn lcaf(&self) -> Option<&Lcaf> {
        self.address()?.lcaf()
    }

    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Prefix(a), Self::Prefix(b)) => a.covers(*b),
            _ => self.eid().covers(&other.eid()),
        }
    }

    pub fn holds_position(&self) -> bool {
        matches!(self, Self::Lcaf(key) if key.holds_position)
    }

    pub fn location(&self) -> Option<Location> {
        match self.lcaf()? {
            Lcaf::Geo { location, .. } => Some(*location),
            _ => None,
        }
    }

    pub fn is_name(&self) -> bool {
        matches!(self.address(), Some(Address::Name(_)))
    }

    /// Whether it stands for a range of instances, and for no address (RFC 8060 §4.1).
    pub fn is_instance_range(&self) -> bool {
        matches!(self, Self::Lcaf(key) if matches!(
            key.eid.address.lcaf(),
            Some(Lcaf::Instance { mask_len: 1.., address: Address::None, .. })
        ))
    }

    pub fn is_multicast(&self) -> bool {
        matches!(self.lcaf(), Some(Lcaf::Multicast { .. }))
    }

    /// The source prefix of a multicast or source/destination key, unless it is any source.
    pub fn source(&self) -> Option<Prefix> {
        match self.lcaf()? {
            Lcaf::Multicast {
                source, source_len, ..
            }
            | Lcaf::SourceDest {
                source, source_len, ..
            } if *source_len > 0 => plain(self.anchor().instance, source, *source_len),
            _ => None,
        }
    }

    pub fn has_wildcards(&self) -> bool {
        matches!(self.lcaf(), Some(Lcaf::OpaqueKey { wildcards: 1.., .. }))
    }

    /// Whether it has no range or wildcard that a lookup must compare. It is then found by its hash,
    /// or by the spatial index.
    pub fn is_exact(&self) -> bool {
        match self.lcaf() {
            None => self.address().is_some(),
            Some(Lcaf::Multicast { .. } | Lcaf::SourceDest { .. }) => {
                self.anchor().is_host() && self.source().is_some_and(Prefix::is_host)
            }
            Some(Lcaf::OpaqueKey { .. }) => !self.has_wildcards(),
            Some(Lcaf::Geo { .. }) => true,
            Some(_) => self.anchor().family == Family::Other,
        }
    }

    /// Whether it can cover any key but itself.
    pub fn has_inside(&self) -> bool {
        !self.is_exact() || self.is_name() || self.location().is_some()
    }

    /// A measure of how much the key covers. Among keys with one anchor, the least is the best match.
    pub fn breadth(&self) -> u64 {
        let ports = |range: &PortRange| match *range == PortRange::default() {
            true => 1 << 16,
            false => u64::from(range.high.saturating_sub(range.low)),
        };
        match self.lcaf() {
            Some(Lcaf::Application {
                class,
                protocol,
                local_ports,
                remote_ports,
                ..
            }) => {
                let open = u64::from(*class == 0) + u64::from(*protocol == 0);
                (open << 20) + ports(local_ports) + ports(remote_ports)
            }
            Some(Lcaf::OpaqueKey {
                fields, wildcards, ..
            }) => u64::from(wildcards.count_ones()) * 1000 / u64::from((*fields).max(1)),
            _ => 128 - u64::from(self.source().map_or(0, Prefix::mask_len)),
        }
    }

    /// The leading parts of a name, longest first (RFC 9735 §4).
    pub fn shorter_names(&self) -> impl Iterator<Item = Self> {
        let name = match self.address() {
            Some(Address::Name(name)) => name.as_str(),
            _ => "",
        };
        (name.char_indices().rev())
            .filter_map(|(end, _)| Name::new(&name[..end]).ok())
            .map(|name| Self::of(self.anchor().instance, name.into()))
    }

    /// The items of an AFI list.
    pub fn members(&self) -> Vec<Self> {
        match self.lcaf() {
            Some(Lcaf::AfiList(items)) => (items.iter())
                .map(|item| Self::of(self.anchor().instance, item.clone()))
                .collect(),
            _ => Vec::new(),
        }
    }
}
