//! The grammar of nested addresses, by recursive descent.

use std::net::IpAddr;

use serde::de;

use super::{ParseError, Parsed, error, quoted};
use crate::{
    geo::Location,
    wire::{
        Address, Eid, ElpHop, EncodeError, GeoForm, Lcaf, MAX_DEPTH, Name, PortRange, RleEntry,
    },
};

const DELIMITERS: [char; 5] = [',', '(', ')', '@', '/'];
const GEO_FORMS: [GeoForm; 3] = [GeoForm::Type17, GeoForm::Type5, GeoForm::Type5Seconds];

pub(super) struct Parser<'a> {
    rest: &'a str,
    /// LCAFs that are open.
    depth: usize,
    /// Whether a delimiter may follow the address. If not, a name or position runs to the end.
    in_list: bool,
}

impl<'a> Parser<'a> {
    pub fn whole<T>(text: &'a str, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let mut parser = Self {
            rest: text.trim(),
            depth: 0,
            in_list: false,
        };
        let value = parse(&mut parser)?;
        match parser.rest {
            "" => Ok(value),
            _ => Err(parser.expected("the end")),
        }
    }

    fn expected(&self, what: &str) -> ParseError {
        match self.rest {
            "" => error(format_args!("expected {what} at the end")),
            rest => error(format_args!("expected {what} at {}", quoted(rest))),
        }
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        let found = self
            .rest
            .get(..token.len())
            .is_some_and(|head| head.eq_ignore_ascii_case(token));
        if found {
            self.rest = &self.rest[token.len()..];
        }
        found
    }

    fn need(&mut self, token: &str) -> Parsed<()> {
        self.eat(token)
            .then_some(())
            .ok_or_else(|| self.expected(&format!("`{token}`")))
    }

    fn until(&mut self, ends: impl Fn(char) -> bool) -> &'a str {
        let word;
        (word, self.rest) = self
            .rest
            .split_at(self.rest.find(ends).unwrap_or(self.rest.len()));
        word.trim()
    }

    fn word(&mut self) -> &'a str {
        self.until(|c| DELIMITERS.contains(&c))
    }

    /// Decimal, or hexadecimal after `0x`.
    fn number<T: TryFrom<u64>>(&mut self, what: &str) -> Parsed<T> {
        let radix = if self.eat("0x") { 16 } else { 10 };
        let here = self.rest;
        let digits = self.until(|c| !c.is_ascii_alphanumeric());
        let number = u64::from_str_radix(digits, radix).ok();
        number
            .and_then(|number| number.try_into().ok())
            .ok_or_else(|| {
                self.rest = here;
                self.expected(&format!(
                    "{what} from 0 to {}",
                    (1_u128 << (8 * size_of::<T>())) - 1
                ))
            })
    }

    fn bytes(&mut self) -> Parsed<Vec<u8>> {
        self.eat("0x");
        let digits = self.word();
        hex::decode(digits).map_err(|_| {
            error(format_args!(
                "{} is not pairs of hexadecimal digits",
                quoted(digits)
            ))
        })
    }

    /// An argument that is not the first.
    fn next<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        self.need(",")?;
        parse(self)
    }

    fn optional<T: Default>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.eat(",") {
            parse(self)
        } else {
            Ok(T::default())
        }
    }

    fn remaining<T>(&mut self, mut parse: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = Vec::new();
        while self.eat(",") {
            items.push(parse(self)?);
        }
        Ok(items)
    }

    fn list<T>(&mut self, mut parse: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        if self.rest.trim_start().starts_with(')') {
            return Ok(Vec::new());
        }
        let mut items = vec![parse(self)?];
        items.extend(self.remaining(parse)?);
        Ok(items)
    }

    pub fn nested(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<Lcaf>) -> Parsed<Address> {
        if self.depth == MAX_DEPTH {
            return Err(error(EncodeError::TooDeep));
        }
        self.depth += 1;
        let lcaf = parse(self)?;
        self.depth -= 1;
        Ok(lcaf.into())
    }

    pub fn address(&mut self) -> Parsed<Address> {
        if self.eat("[") {
            return self.nested(Self::instance);
        }
        if self.eat("name:") {
            return self.name().map(Address::Name);
        }
        if self.eat("mac:") {
            return self.word().parse().map(Address::Mac);
        }
        for form in GEO_FORMS {
            if self.eat(&format!("{}:", form.keyword())) {
                return self.nested(|p| {
                    Ok(Lcaf::Geo {
                        location: p.location()?,
                        form,
                        address: Address::None,
                    })
                });
            }
        }
        let word = self.word();
        if self.eat("(") {
            self.in_list = true;
            let address = self.nested(|p| p.arguments(&word.to_ascii_lowercase()))?;
            return self.need(")").map(|()| address);
        }
        match word {
            "" => Err(self.expected("an address")),
            _ if word.eq_ignore_ascii_case("none") => Ok(Address::None),
            _ => (word.parse::<IpAddr>().map(Address::Ip)).or_else(|_| word.parse().map(Address::Mac)).map_err(|_| {
                error(format_args!(
                    "{} is not an address; write one like 10.1.0.7, 2001:db8::7, [7]10.1.0.7, name:am-train or geo:50.88,4.47",
                    quoted(word)
                ))
            }),
        }
    }

    fn instance(&mut self) -> Parsed<Lcaf> {
        let id = self.number("an instance ID")?;
        let mask_len = if self.eat("/") {
            self.number("a mask length")?
        } else {
            0
        };
        self.need("]")?;
        let address = self.address()?;
        if mask_len != 0 && address != Address::None {
            return Err(error(format_args!(
                "a range of instances holds no address; write [{id}/{mask_len}]none"
            )));
        }
        Ok(Lcaf::Instance {
            id,
            mask_len,
            address,
        })
    }

    fn name(&mut self) -> Parsed<Name> {
        if !self.eat("\"") {
            let in_list = self.in_list;
            return self.until(|c| in_list && DELIMITERS.contains(&c)).parse();
        }
        let mut escaped = false;
        let end = self.rest.find(|c| {
            let closes = c == '"' && !escaped;
            escaped = c == '\\' && !escaped;
            closes
        });
        let end = end.ok_or_else(|| error("a name's opening quote is not closed"))?;
        let name = self.rest[..end].parse();
        self.rest = &self.rest[end + 1..];
        name
    }

    /// The first comma is the position's own.
    fn location(&mut self) -> Parsed<Location> {
        let mut commas = 0;
        let end = self.rest.find(|c| {
            commas += usize::from(c == ',');
            self.in_list && (commas > 1 || ")@/".contains(c))
        });
        let text;
        (text, self.rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        text.trim().parse().map_err(error)
    }

    /// An address with an optional mask length, which may not leave host bits.
    pub fn prefix(&mut self) -> Parsed<Eid> {
        let mut eid = Eid::from(self.address()?);
        if !self.eat("/") {
            return Ok(eid);
        }
        let full = std::mem::replace(&mut eid.mask_len, self.number("a mask length")?);
        if eid.address.takes_mask() {
            if eid.mask_len > full {
                return Err(error(format_args!(
                    "the mask length of {eid} is over {full}"
                )));
            }
            let masked = eid.canonical();
            if masked.address.masked() != eid.address.masked() {
                return Err(error(format_args!(
                    "{eid} has host bits set; did you mean {masked}?"
                )));
            }
        }
        Ok(eid)
    }

    fn ports(&mut self) -> Parsed<PortRange> {
        let low = self.number("a port")?;
        let high = if self.eat("-") {
            self.number("a port")?
        } else {
            low
        };
        Ok(PortRange { low, high })
    }

    fn json(&mut self) -> Parsed<Vec<u8>> {
        self.rest = self.rest.trim_start();
        if !self.rest.starts_with(['{', '[']) {
            return self.bytes();
        }
        let mut values =
            serde_json::Deserializer::from_str(self.rest).into_iter::<de::IgnoredAny>();
        values
            .next()
            .transpose()
            .map_err(|cause| error(format_args!("invalid JSON: {cause}")))?;
        let json;
        (json, self.rest) = self.rest.split_at(values.byte_offset());
        Ok(json.into())
    }

    fn hop(&mut self) -> Parsed<ElpHop> {
        let mut hop = ElpHop {
            lookup: false,
            probe: false,
            strict: false,
            address: self.address()?,
        };
        while self.eat("@") {
            match () {
                () if self.eat("lookup") => hop.lookup = true,
                () if self.eat("probe") => hop.probe = true,
                () if self.eat("strict") => hop.strict = true,
                () => return Err(self.expected("lookup, probe or strict")),
            }
        }
        Ok(hop)
    }

    /// With no levels given they are spread over the path. Otherwise a missing one is 10 above the
    /// one before.
    pub fn rle(&mut self) -> Parsed<Lcaf> {
        self.in_list = true;
        let entries = self.list(|p| {
            Ok((
                p.address()?,
                p.eat("@").then(|| p.number::<u8>("a level")).transpose()?,
            ))
        })?;
        if entries.iter().all(|(_, level)| level.is_none()) {
            return Ok(Lcaf::Rle(RleEntry::path(
                entries.into_iter().map(|(address, _)| address),
            )));
        }
        let mut next = 0;
        let entries = entries.into_iter().map(|(address, level)| {
            let level = level.unwrap_or(next);
            next = level.saturating_add(10);
            RleEntry { level, address }
        });
        Ok(Lcaf::Rle(entries.collect()))
    }

    /// What stands between the brackets of `keyword(...)`.
    fn arguments(&mut self, keyword: &str) -> Parsed<Lcaf> {
        if let Some(form) = GEO_FORMS.into_iter().find(|form| form.keyword() == keyword) {
            return Ok(Lcaf::Geo {
                location: self.location()?,
                form,
                address: self.optional(Self::address)?,
            });
        }
        Ok(match keyword {
            "null" => Lcaf::Null,
            "list" => Lcaf::AfiList(self.list(Self::address)?),
            "rle" | "" => self.rle()?,
            "elp" => Lcaf::Elp(self.list(Self::hop)?),
            "as" => Lcaf::AsNumber {
                number: self.number("an AS number")?,
                address: self.optional(Self::address)?,
            },
            "app" => Lcaf::Application {
                class: self.number("a traffic class")?,
                protocol: self.next(|p| p.number("a protocol"))?,
                local_ports: self.next(Self::ports)?,
                remote_ports: self.next(Self::ports)?,
                address: self.optional(Self::address)?,
            },
            "opaque" => Lcaf::OpaqueKey {
                key: self.bytes()?,
                fields: self
                    .optional(|p| p.number("a count of fields").map(Some))?
                    .unwrap_or(1),
                wildcards: self.optional(|p| p.number("a wildcard mask"))?,
            },
            "nat" => Lcaf::Nat {
                server_port: self.number("a port")?,
                etr_port: self.next(|p| p.number("a port"))?,
                global: self.next(Self::address)?,
                server: self.next(Self::address)?,
                private: self.next(Self::address)?,
                rtrs: self.remaining(Self::address)?,
            },
            "nonce" => Lcaf::Nonce {
                nonce: self.number("a nonce")?,
                address: self.optional(Self::address)?,
            },
            "multicast" => {
                let (source, group) = (self.prefix()?, self.next(Self::prefix)?);
                Lcaf::Multicast {
                    instance: self.optional(|p| p.number("an instance ID"))?,
                    source_len: source.mask_len,
                    group_len: group.mask_len,
                    source: source.address,
                    group: group.address,
                    padding: Default::default(),
                }
            }
            "key" | "revoked-key" => Lcaf::SecurityKey {
                revoked: keyword != "key",
                algorithm: self.number("an algorithm")?,
                address: self.next(Self::address)?,
                keys: self.remaining(Self::bytes)?,
            },
            "source-dest" => {
                let (source, dest) = (self.prefix()?, self.next(Self::prefix)?);
                Lcaf::SourceDest {
                    source_len: source.mask_len,
                    dest_len: dest.mask_len,
                    source: source.address,
                    dest: dest.address,
                }
            }
            "json" | "binary-json" => Lcaf::Json {
                binary: keyword != "json",
                data: self.json()?,
                address: self.optional(Self::address)?,
            },
            "key-value" => Lcaf::KeyValue {
                key: self.address()?,
                value: self.next(Self::address)?,
            },
            "encap" => Lcaf::Encapsulations {
                formats: self.number("a mask of formats")?,
                address: self.optional(Self::address)?,
            },
            "vendor" => Lcaf::Vendor {
                oui: self.number("an OUI")?,
                data: self.next(Self::bytes)?,
            },
            "lcaf" => Lcaf::Unknown {
                kind: self.number("a type")?,
                body: self.next(Self::bytes)?,
                flags: self.optional(|p| p.number("flags"))?,
                reserved: self.optional(|p| p.number("a reserved byte"))?,
            },
            _ => {
                return Err(error(format_args!(
                    "{} is not a kind of address; there are list, rle, elp, geo, as, app, opaque, nat, nonce, multicast, key, \
                     source-dest, json, key-value, encap, vendor, null and lcaf",
                    quoted(keyword)
                )));
            }
        })
    }
}
