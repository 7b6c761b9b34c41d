//! Reading the text forms of addresses. docs/tools.md lists them.

mod grammar;

use std::{fmt::Display, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use self::grammar::Parser;
use super::{Address, Eid, IpEid, Lcaf, Mac, Name};

/// What is wrong with a text, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(String);

type Parsed<T> = Result<T, ParseError>;

fn error(message: impl Display) -> ParseError {
    ParseError(message.to_string())
}

/// The start of `text`, safe to print.
fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// What parses must also fit on the wire.
fn sendable(address: &Address) -> Parsed<()> {
    address.encode().map(drop).map_err(error)
}

impl Address {
    /// An RLE written as its entries alone, such as `A,B,(X,Y),C`.
    pub fn parse_rle(text: &str) -> Result<Self, ParseError> {
        let rle = Parser::whole(text, |p| p.nested(Parser::rle))?;
        sendable(&rle).map(|()| rle)
    }
}

impl FromStr for Address {
    type Err = ParseError;

    fn from_str(text: &str) -> Parsed<Self> {
        let address = Parser::whole(text, Parser::address)?;
        sendable(&address).map(|()| address)
    }
}

impl FromStr for Eid {
    type Err = ParseError;

    fn from_str(text: &str) -> Parsed<Self> {
        let mut eid = Parser::whole(text, Parser::prefix)?;
        // `[7]multicast(S,G)` names the instance that the multicast LCAF itself carries.
        if let Some(Lcaf::Instance {
            id,
            address: Address::Lcaf(inner),
            ..
        }) = eid.address.lcaf()
            && let mut inner = (**inner).clone()
            && let Lcaf::Multicast {
                instance: instance @ 0,
                ..
            } = &mut inner
        {
            *instance = *id;
            eid.address = inner.into();
        }
        sendable(&eid.address).map(|()| eid)
    }
}

impl FromStr for IpEid {
    type Err = ParseError;

    fn from_str(text: &str) -> Parsed<Self> {
        let eid: Eid = text.parse()?;
        eid.ip().ok_or_else(|| {
            error(format_args!(
                "{eid} is not an IP prefix such as 10.1.0.0/24 or [7]2001:db8::/32"
            ))
        })
    }
}

/// Six pairs of digits between colons or hyphens.
impl FromStr for Mac {
    type Err = ParseError;

    fn from_str(text: &str) -> Parsed<Self> {
        let pairs: Vec<_> = text.trim().split([':', '-']).collect();
        let mut mac = Self::default();
        match pairs.iter().all(|pair| pair.len() == 2)
            && hex::decode_to_slice(pairs.concat(), &mut mac.0).is_ok()
        {
            true => Ok(mac),
            false => Err(error(format_args!(
                "{} is not a MAC address such as 02:00:5e:10:00:01",
                quoted(text)
            ))),
        }
    }
}

/// The name alone, without `name:`.
impl FromStr for Name {
    type Err = ParseError;

    fn from_str(mut text: &str) -> Parsed<Self> {
        let mut name = String::new();
        while let Some((before, after)) = text.split_once('\\') {
            let code_point = || {
                let (digits, rest) = after.strip_prefix("u{")?.split_once('}')?;
                Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, rest))
            };
            let (c, rest) = match after.chars().next() {
                Some(c @ ('\\' | '"')) => (c, &after[1..]),
                _ => code_point()
                    .ok_or_else(|| error(r#"a backslash in a name starts \\, \" or \u{HEX}"#))?,
            };
            name.push_str(before);
            name.push(c);
            text = rest;
        }
        Self::new(&(name + text)).map_err(error)
    }
}

macro_rules! serde_as_text {
    ($($type:ty),*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )*};
}

serde_as_text!(Address, Eid, IpEid, Mac, Name);
