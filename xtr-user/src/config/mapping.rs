//! The tables under `[xtr]` that describe mappings.

use std::{fmt, time::Duration};

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{self, value::MapAccessDeserializer},
};

use super::{Invalid, xtr::require};
use crate::{
    predict,
    wire::{self, Address, Eid, IpEid, Lcaf, Record, RleEntry, Ttl},
};

/// A locator, written as its address or as a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub struct Locator {
    pub address: Address,
    #[serde(default = "default_priority")]
    pub priority: u8,
    #[serde(default = "default_weight")]
    pub weight: u8,
}

fn default_priority() -> u8 {
    1
}

fn default_weight() -> u8 {
    100
}

impl Serialize for Locator {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for Locator {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Locator;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("an address, or { address = ..., priority = ..., weight = ... }")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Locator, E> {
                let address = text.parse().map_err(E::custom)?;
                Ok(Locator {
                    address,
                    priority: default_priority(),
                    weight: default_weight(),
                })
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Locator, A::Error> {
                Locator::deserialize(MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

impl From<&Locator> for wire::Locator {
    fn from(locator: &Locator) -> Self {
        Self {
            priority: locator.priority,
            weight: locator.weight,
            ..Self::new(locator.address.clone())
        }
    }
}

/// `[[xtr.eids]]`: a prefix behind this router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Site {
    pub prefix: IpEid,
    /// All the site's locators; empty for this router's RLOCs, with equal shares.
    #[serde(default)]
    pub rlocs: Vec<Locator>,
    #[serde(default = "default_ttl", with = "humantime_serde")]
    pub ttl: Duration,
}

fn default_ttl() -> Duration {
    Duration::from_secs(600)
}

impl Site {
    pub(super) fn validate(&self, key: &str) -> Result<(), Invalid> {
        require(
            !self.ttl.is_zero(),
            &format!("{key}.ttl"),
            "a TTL of 0 withdraws a mapping; leave it out for 10m",
        )?;
        encodable(
            key,
            &Record::new(
                self.prefix,
                Ttl(1),
                self.rlocs.iter().map(Into::into).collect(),
            ),
        )
    }
}

fn encodable(key: &str, record: &Record) -> Result<(), Invalid> {
    record
        .encode()
        .map(drop)
        .map_err(|error| Invalid::new(key, error))
}

/// `[[xtr.static-mappings]]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Static {
    pub eid: Eid,
    #[serde(default)]
    pub rlocs: Vec<Locator>,
    #[serde(default)]
    pub rle: Vec<Stop>,
}

/// An entry of `rle`: an RSU, or a list that branches off.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Stop {
    Rsu(Address),
    Branch(Vec<Stop>),
}

impl<'de> Deserialize<'de> for Stop {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Stop;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("an RSU's address, or a list of them for a branch")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Stop, E> {
                let address = if text.starts_with('(') {
                    Address::parse_rle(text)
                } else {
                    text.parse()
                };
                Ok(match address.map_err(E::custom)? {
                    // The parser has wrapped the branch in a list of its own.
                    list if text.starts_with('(') => match list.rle() {
                        Some([branch]) => Stop::Rsu(branch.address.clone()),
                        _ => Stop::Rsu(list),
                    },
                    address => Stop::Rsu(address),
                })
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, seq: A) -> Result<Stop, A::Error> {
                Deserialize::deserialize(de::value::SeqAccessDeserializer::new(seq))
                    .map(Stop::Branch)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

/// A channel's receivers all have level 0: for it, a level is a depth in the tree (RFC 8060 §4.9).
fn rle(stops: &[Stop], is_channel: bool) -> Address {
    let addresses = stops.iter().map(|stop| match stop {
        Stop::Rsu(address) => address.clone(),
        Stop::Branch(stops) => rle(stops, is_channel),
    });
    let mut entries = RleEntry::path(addresses);
    if is_channel {
        entries.iter_mut().for_each(|entry| entry.level = 0);
    }
    Lcaf::Rle(entries).into()
}

impl Static {
    fn is_channel(&self) -> bool {
        matches!(self.eid.address.lcaf(), Some(Lcaf::Multicast { .. }))
    }

    pub fn record(&self) -> Record {
        let list =
            (!self.rle.is_empty()).then(|| wire::Locator::new(rle(&self.rle, self.is_channel())));
        let locators = self.rlocs.iter().map(Into::into).chain(list);
        Record::new(self.eid.canonical(), Ttl(u32::MAX), locators.collect())
    }

    pub(super) fn validate(&self, key: &str) -> Result<(), Invalid> {
        require(
            !self.rlocs.is_empty() || !self.rle.is_empty(),
            key,
            "give the mapping `rlocs` or an `rle`",
        )?;
        require(
            self.eid.ip().is_some() || self.eid.name().is_some() || self.is_channel(),
            &format!("{key}.eid"),
            "a router forwards by prefix, name or multicast channel; register other keys with `xtr register`",
        )?;
        encodable(key, &self.record())
    }
}

/// `[[xtr.mobility]]`: how the EIDs under `eid` move.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Mobility {
    pub eid: Eid,
    /// Whether the hosts of a prefix travel apart. If it is not set, they are one vehicle until they
    /// are found at different RSUs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub each_host: Option<bool>,
    #[serde(default)]
    pattern: predict::Pattern,
    #[serde(default = "defaults::look_ahead")]
    look_ahead: predict::LookAhead,
    #[serde(default = "defaults::stale_after", with = "humantime_serde")]
    stale_after: Duration,
    #[serde(default = "defaults::linger", with = "humantime_serde")]
    linger: Duration,
    #[serde(default = "defaults::settle_time", with = "humantime_serde")]
    settle_time: Duration,
    #[serde(default = "defaults::sweep_interval", with = "humantime_serde")]
    sweep_interval: Duration,
    #[serde(default = "defaults::look_ahead_time", with = "humantime_serde")]
    look_ahead_time: Duration,
    #[serde(default = "defaults::max_speed")]
    max_speed: f64,
}

/// The fields of `predict::Settings` are repeated above because serde cannot both flatten a struct
/// and refuse unknown keys.
macro_rules! prediction_fields {
    ($($field:ident: $type:ty),+) => {
        mod defaults {
            use super::*;
            $(pub fn $field() -> $type { predict::Settings::default().$field })+
        }

        impl Mobility {
            pub fn settings(&self) -> predict::Settings {
                predict::Settings { pattern: self.pattern, $($field: self.$field),+ }
            }
        }
    };
}

prediction_fields! {
    look_ahead: predict::LookAhead,
    stale_after: Duration,
    linger: Duration,
    settle_time: Duration,
    sweep_interval: Duration,
    look_ahead_time: Duration,
    max_speed: f64
}

impl Mobility {
    pub(super) fn validate(&self, key: &str) -> Result<(), Invalid> {
        self.settings()
            .validate()
            .map_err(|error| Invalid::new(key, error))
    }
}

/// `[xtr.position]`: whether this router's own mappings say where it is, and to whom.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct PositionPolicy {
    /// Put the position in Map-Registers, where the site's policy takes over.
    pub register: bool,
    /// Requesters to whom this ETR itself gives positions.
    pub readers: Vec<IpEid>,
    /// Metres.
    pub blur: Option<u32>,
}
