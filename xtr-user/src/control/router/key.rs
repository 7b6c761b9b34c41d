//! What the map-cache is keyed by.

use std::{fmt, net::IpAddr};

use crate::{
    control::plane::{Destination, Host},
    wire::{Address, Eid, IpEid, Lcaf},
};

/// An EID that the map-cache can hold an entry for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Key {
    /// A prefix or a multicast channel, which the kernel looks packets up by.
    To(Destination),
    /// A name that other mappings point to (draft-ietf-lisp-predictive-rlocs §8).
    Name(Eid),
}

pub fn is_multicast(eid: &Eid) -> bool {
    matches!(eid.address.lcaf(), Some(Lcaf::Multicast { .. }))
}

/// The EID of a multicast channel. With no source, it stands for any source (RFC 8378 §8).
pub fn channel_eid(source: Option<IpAddr>, group: Host) -> Eid {
    let (bits, any) = if group.address.is_ipv4() {
        (32, IpAddr::from([0_u8; 4]))
    } else {
        (128, IpAddr::from([0_u8; 16]))
    };
    let channel = Lcaf::Multicast {
        instance: group.instance,
        source_len: if source.is_some() { bits } else { 0 },
        group_len: bits,
        source: source.unwrap_or(any).into(),
        group: group.address.into(),
        padding: Default::default(),
    };
    Eid::from(Address::from(channel)).canonical()
}

impl Key {
    pub fn prefix(eid: impl Into<IpEid>) -> Self {
        Self::To(Destination::Prefix(eid.into()))
    }

    /// Gives `None` for an EID that no packet is looked up by, and for a channel with wildcards.
    pub fn of(eid: &Eid) -> Option<Self> {
        if let Some(Lcaf::Multicast {
            instance,
            source,
            group,
            ..
        }) = eid.address.lcaf()
        {
            let (source, group) = (
                source.ip()?,
                Host {
                    instance: *instance,
                    address: group.ip()?,
                },
            );
            return (channel_eid(Some(source), group) == eid.canonical())
                .then_some(Self::To(Destination::Channel { source, group }));
        }
        eid.ip()
            .map(Self::prefix)
            .or_else(|| eid.name().map(|_| Self::Name(eid.canonical())))
    }

    pub fn eid(&self) -> Eid {
        match self {
            Self::To(Destination::Prefix(eid)) => (*eid).into(),
            Self::To(Destination::Channel { source, group }) => channel_eid(Some(*source), *group),
            Self::Name(eid) => eid.clone(),
        }
    }

    pub fn ip(&self) -> Option<IpEid> {
        match self {
            Self::To(Destination::Prefix(eid)) => Some(*eid),
            _ => None,
        }
    }

    /// The one address that the key names, if its prefix has the full length.
    pub fn host(&self) -> Option<Host> {
        let IpEid { instance, prefix } = self.ip()?;
        (prefix.prefix_len() == prefix.max_prefix_len()).then_some(Host {
            instance,
            address: prefix.addr(),
        })
    }

    pub fn is_channel(&self) -> bool {
        matches!(self, Self::To(Destination::Channel { .. }))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.eid().fmt(f)
    }
}
