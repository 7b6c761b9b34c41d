//! EIDs as lookup keys: their canonical form, and which covers which.

use std::{mem, net::IpAddr};

use ipnet::IpNet;

use super::{Address, Eid, GeoForm, IpEid, Lcaf, Name, Padding, PortRange, decode_geo, encode_geo};
use crate::geo::Location;

impl IpEid {
    pub fn new(instance: u32, prefix: IpNet) -> Self {
        Self {
            instance,
            prefix: prefix.trunc(),
        }
    }

    pub fn host(instance: u32, address: IpAddr) -> Self {
        Self::new(instance, address.into())
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.instance == other.instance && self.prefix.contains(&other.prefix)
    }
}

impl From<IpEid> for Eid {
    fn from(eid: IpEid) -> Self {
        Self {
            address: Address::Ip(eid.prefix.addr()).in_instance(eid.instance),
            mask_len: eid.prefix.prefix_len(),
        }
    }
}

/// An EID that is not an IP prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not an IP prefix")]
pub struct NotIp;

impl TryFrom<&Eid> for IpEid {
    type Error = NotIp;

    fn try_from(eid: &Eid) -> Result<Self, NotIp> {
        eid.ip().ok_or(NotIp)
    }
}

/// The whole address: a host, or a key that has no mask.
impl From<Address> for Eid {
    fn from(address: Address) -> Self {
        Self {
            mask_len: address.full_mask(),
            address,
        }
    }
}

impl From<Name> for Eid {
    fn from(name: Name) -> Self {
        Address::from(name).into()
    }
}

impl From<Location> for Eid {
    fn from(location: Location) -> Self {
        Address::from(location).into()
    }
}

impl Address {
    /// Instance 0 is a bare address.
    pub(crate) fn in_instance(self, id: u32) -> Self {
        match id {
            0 => self,
            _ => Lcaf::Instance {
                id,
                mask_len: 0,
                address: self,
            }
            .into(),
        }
    }

    /// The instance and what is in it, seen through AFI lists of one item.
    pub(crate) fn split_instance(&self) -> (u32, &Self) {
        match self.lcaf() {
            Some(Lcaf::Instance { id, address, .. }) => (*id, address.sole()),
            Some(Lcaf::Multicast { instance, .. }) => (*instance, self),
            Some(Lcaf::AfiList(items)) if items.len() == 1 => items[0].split_instance(),
            _ => (0, self),
        }
    }

    fn sole(&self) -> &Self {
        match self.lcaf() {
            Some(Lcaf::AfiList(items)) if items.len() == 1 => items[0].sole(),
            _ => self,
        }
    }

    /// The address to which an EID's mask length applies.
    pub(super) fn masked(&self) -> &Self {
        match self.sole().lcaf() {
            Some(
                Lcaf::Instance { address, .. }
                | Lcaf::AsNumber { address, .. }
                | Lcaf::Application { address, .. }
                | Lcaf::Nonce { address, .. }
                | Lcaf::Encapsulations { address, .. },
            ) => address.masked(),
            _ => self.sole(),
        }
    }

    /// Whether a mask length selects a prefix of this address.
    pub(super) fn takes_mask(&self) -> bool {
        matches!(self.masked(), Self::Ip(_) | Self::Mac(_))
    }

    /// The mask length that goes with the whole address.
    pub(super) fn full_mask(&self) -> u8 {
        match self.masked() {
            Self::None => 0,
            Self::Ip(IpAddr::V4(_)) => 32,
            Self::Ip(IpAddr::V6(_)) => 128,
            Self::Mac(_) => 48,
            // RFC 9735 §3. The field cannot count past 30 characters.
            Self::Name(name) => u8::try_from(8 * (name.as_str().len() + 1)).unwrap_or(0),
            Self::Lcaf(lcaf) => match **lcaf {
                Lcaf::Multicast { source_len, .. } => source_len,
                _ => 0,
            },
        }
    }

    /// Clears the bits past `len`, and every difference that does not change the key.
    pub(super) fn normalise(&mut self, len: u8) {
        let lcaf = match self {
            Self::Ip(ip) => return *ip = IpNet::new(*ip, len).map_or(*ip, |net| net.network()),
            Self::Mac(mac) => {
                for (byte, start) in mac.0.iter_mut().zip((0..).step_by(8)) {
                    *byte &= !0xff_u8.unbounded_shr(len.saturating_sub(start).into());
                }
                return;
            }
            Self::Lcaf(lcaf) => &mut **lcaf,
            Self::None | Self::Name(_) => return,
        };
        if let Lcaf::Multicast { padding, .. } = lcaf {
            *padding = Padding(false);
        }
        match lcaf {
            Lcaf::Instance {
                address: Self::None,
                ..
            } => {}
            Lcaf::Instance { id, address, .. } => {
                address.normalise(len);
                *self = mem::take(address).in_instance(*id);
            }
            Lcaf::AfiList(items) if items.len() == 1 => {
                *self = items.remove(0);
                self.normalise(len);
            }
            Lcaf::AfiList(items) => {
                items.iter_mut().for_each(|item| item.normalise(u8::MAX));
                items.sort();
            }
            Lcaf::AsNumber { address, .. }
            | Lcaf::Application { address, .. }
            | Lcaf::Nonce { address, .. }
            | Lcaf::Encapsulations { address, .. } => address.normalise(len),
            Lcaf::Multicast {
                source_len,
                group_len: other_len,
                source,
                group: other,
                ..
            }
            | Lcaf::SourceDest {
                source_len,
                dest_len: other_len,
                source,
                dest: other,
            } => {
                source.normalise(*source_len);
                other.normalise(*other_len);
            }
            Lcaf::Geo { location, form, .. } => {
                *form = GeoForm::Type17;
                *location = decode_geo(&encode_geo(location)).unwrap_or(*location);
            }
            _ => {}
        }
    }
}

impl Eid {
    /// The prefix, with host bits cleared. An instance LCAF of 0 reads as a bare address.
    pub(crate) fn ip(&self) -> Option<IpEid> {
        match self.address.split_instance() {
            (instance, Address::Ip(ip)) => {
                Some(IpEid::new(instance, IpNet::new(*ip, self.mask_len).ok()?))
            }
            _ => None,
        }
    }

    pub(crate) fn instance(&self) -> u32 {
        self.address.split_instance().0
    }

    pub(crate) fn name(&self) -> Option<&Name> {
        match self.address.split_instance().1 {
            Address::Name(name) => Some(name),
            _ => None,
        }
    }

    pub(crate) fn location(&self) -> Option<Location> {
        match self.address.split_instance().1.lcaf()? {
            Lcaf::Geo { location, .. } => Some(*location),
            _ => None,
        }
    }

    /// The one spelling of this key, for tables: no instance 0, no host bits, no list of one item,
    /// lists sorted, positions as type 17, and the standard mask length where it selects nothing.
    pub fn canonical(&self) -> Self {
        let mut address = self.address.clone();
        address.normalise(self.mask_len);
        let mask_len = match address.takes_mask() {
            true => self.mask_len.min(address.full_mask()),
            false => address.full_mask(),
        };
        Self { address, mask_len }
    }

    /// Whether everything that `other` names lies within this EID. Neither need be canonical.
    pub fn covers(&self, other: &Self) -> bool {
        self.matches(other, Match::Whole)
    }

    /// Whether a record for this EID is an answer to a lookup of `asked`. That is `covers`, but
    /// the question's wildcards count too, and one item of its AFI list is enough.
    pub fn answers(&self, asked: &Self) -> bool {
        self.matches(asked, Match::Lookup)
    }

    fn matches(&self, other: &Self, how: Match) -> bool {
        covers(
            (&self.address, self.mask_len),
            (&other.address, other.mask_len),
            how,
        )
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Match {
    Whole,
    Lookup,
}

type Prefix<'a> = (&'a Address, u8);

fn covers((outer, outer_len): Prefix, (inner, inner_len): Prefix, how: Match) -> bool {
    if let Some(Lcaf::Instance {
        id,
        mask_len,
        address: Address::None,
    }) = outer.lcaf()
        && *mask_len > 0
    {
        let inner_bits = match inner.lcaf() {
            Some(Lcaf::Instance {
                mask_len: bits @ 1..,
                address: Address::None,
                ..
            }) => *bits,
            _ => 32,
        };
        let other = inner.split_instance().0.to_be_bytes();
        return bits_cover(&id.to_be_bytes(), *mask_len, &other, inner_bits);
    }
    let (instance, outer) = outer.split_instance();
    let (other_instance, inner) = inner.split_instance();
    instance == other_instance && covers_in_instance((outer, outer_len), (inner, inner_len), how)
}

fn covers_in_instance(outer: Prefix, inner: Prefix, how: Match) -> bool {
    let within = |outer: Prefix, inner: Prefix| covers(outer, inner, how);
    let ((a, a_len), (b, b_len)) = (outer, inner);
    match (a, b) {
        (Address::Ip(IpAddr::V4(a)), Address::Ip(IpAddr::V4(b))) => {
            return bits_cover(&a.octets(), a_len, &b.octets(), b_len);
        }
        (Address::Ip(IpAddr::V6(a)), Address::Ip(IpAddr::V6(b))) => {
            return bits_cover(&a.octets(), a_len, &b.octets(), b_len);
        }
        (Address::Mac(a), Address::Mac(b)) => return bits_cover(&a.0, a_len, &b.0, b_len),
        (Address::Name(a), Address::Name(b)) => return b.as_str().starts_with(a.as_str()),
        _ => {}
    }
    match (a.lcaf(), b.lcaf()) {
        (Some(Lcaf::AfiList(ours)), Some(Lcaf::AfiList(theirs))) if ours == theirs => true,
        (_, Some(Lcaf::AfiList(items))) if !items.is_empty() => {
            let mut covered = items
                .iter()
                .map(|item| within(outer, (item, item.full_mask())));
            match how {
                Match::Whole => covered.all(|yes| yes),
                Match::Lookup => covered.any(|yes| yes),
            }
        }
        (Some(Lcaf::AfiList(items)), _) if !items.is_empty() => items
            .iter()
            .any(|item| within((item, item.full_mask()), inner)),
        (Some(Lcaf::Geo { location: a, .. }), Some(Lcaf::Geo { location: b, .. })) => {
            a == b || a.contains(b)
        }
        (
            Some(Lcaf::Multicast {
                source_len: s_len,
                group_len: d_len,
                source: s,
                group: d,
                ..
            }),
            Some(Lcaf::Multicast {
                source_len,
                group_len: dest_len,
                source,
                group: dest,
                ..
            }),
        )
        | (
            Some(Lcaf::SourceDest {
                source_len: s_len,
                dest_len: d_len,
                source: s,
                dest: d,
            }),
            Some(Lcaf::SourceDest {
                source_len,
                dest_len,
                source,
                dest,
            }),
        ) => {
            (*s == Address::None || within((s, *s_len), (source, *source_len)))
                && within((d, *d_len), (dest, *dest_len))
        }
        (
            Some(Lcaf::Application {
                class: c,
                protocol: p,
                local_ports: l,
                remote_ports: r,
                address: a,
            }),
            Some(Lcaf::Application {
                class,
                protocol,
                local_ports,
                remote_ports,
                address,
            }),
        ) => {
            (*c == 0 || c == class)
                && (*p == 0 || p == protocol)
                && l.covers(*local_ports)
                && r.covers(*remote_ports)
                && within((a, a_len), (address, b_len))
        }
        (
            Some(Lcaf::OpaqueKey {
                fields: n,
                wildcards: w,
                key: k,
            }),
            Some(Lcaf::OpaqueKey {
                fields,
                wildcards,
                key,
            }),
        ) => {
            (n == fields || *wildcards == 0)
                && (how == Match::Lookup || wildcards & !w == 0)
                && parts_match(k, key, *n, w | wildcards)
        }
        (
            Some(Lcaf::AsNumber {
                number: x,
                address: a,
            }),
            Some(Lcaf::AsNumber {
                number: y,
                address: b,
            }),
        )
        | (
            Some(Lcaf::Nonce {
                nonce: x,
                address: a,
            }),
            Some(Lcaf::Nonce {
                nonce: y,
                address: b,
            }),
        )
        | (
            Some(Lcaf::Encapsulations {
                formats: x,
                address: a,
            }),
            Some(Lcaf::Encapsulations {
                formats: y,
                address: b,
            }),
        ) => x == y && within((a, a_len), (b, b_len)),
        // A plain prefix covers the keys that narrow it.
        (None, Some(Lcaf::SourceDest { dest, dest_len, .. })) => within(outer, (dest, *dest_len)),
        (
            None,
            Some(
                Lcaf::Application { address, .. }
                | Lcaf::AsNumber { address, .. }
                | Lcaf::Nonce { address, .. }
                | Lcaf::Encapsulations { address, .. },
            ),
        ) => within(outer, (address, b_len)),
        (Some(Lcaf::Instance { .. }), Some(Lcaf::Instance { .. })) => within(outer, inner),
        _ => a == b,
    }
}

fn bits_cover(a: &[u8], a_len: u8, b: &[u8], b_len: u8) -> bool {
    let differing = a.iter().zip(b).enumerate().find(|(_, (a, b))| a != b);
    let width = 8 * a.len();
    let common = differing.map_or(width, |(at, (a, b))| {
        8 * at + (a ^ b).leading_zeros() as usize
    });
    usize::from(a_len).min(width) <= common.min(b_len.into())
}

fn parts_match(a: &[u8], b: &[u8], fields: u8, wildcards: u16) -> bool {
    let width = (a.len() / usize::from(fields.max(1))).max(1);
    let ignored = |part| wildcards.unbounded_shr(part) & 1 == 1;
    a.len() == b.len()
        && (a.rchunks(width).zip(b.rchunks(width)).zip(0..))
            .all(|((a, b), part)| a == b || ignored(part))
}

impl PortRange {
    fn covers(self, other: Self) -> bool {
        self == Self::default() || (self.low <= other.low && other.high <= self.high)
    }
}
