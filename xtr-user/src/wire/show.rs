//! The text forms of addresses, which `parse` reads back. docs/tools.md lists them.

use std::fmt::{self, Display, Formatter, Write};

use super::{Address, Eid, ElpHop, GeoForm, IpEid, Lcaf, Mac, Name, PortRange, RleEntry};

/// Controls, and the invisible characters that reorder or break a line.
fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

impl Display for Name {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let mut text = String::new();
        for c in self.as_str().chars() {
            match c {
                '\\' | '"' => text.extend(['\\', c]),
                _ if is_hidden(c) => text.extend(c.escape_unicode()),
                _ => text.push(c),
            }
        }
        f.pad(&text)
    }
}

impl Display for Mac {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.pad(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// Writes `text`, honouring a column width.
fn padded(f: &mut Formatter, text: fmt::Arguments) -> fmt::Result {
    match f.width() {
        Some(_) => f.pad(&text.to_string()),
        None => f.write_fmt(text),
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let needs_quotes = |c: char| c.is_whitespace() || ",()@/".contains(c);
        match self {
            Self::None => f.pad("none"),
            Self::Ip(ip) => ip.fmt(f),
            Self::Mac(mac) => padded(f, format_args!("mac:{mac}")),
            Self::Name(name) if name.as_str().contains(needs_quotes) => {
                padded(f, format_args!("name:\"{name}\""))
            }
            Self::Name(name) => padded(f, format_args!("name:{name}")),
            Self::Lcaf(lcaf) => padded(f, format_args!("{lcaf}")),
        }
    }
}

/// The mask length shows only where it selects a prefix.
impl Display for Eid {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self { address, mask_len } = self;
        let is_ip = matches!(address.masked(), Address::Ip(_));
        match is_ip || (address.takes_mask() && *mask_len != address.full_mask()) {
            true => padded(f, format_args!("{address}/{mask_len}")),
            false => address.fmt(f),
        }
    }
}

impl Display for IpEid {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        Eid::from(*self).fmt(f)
    }
}

impl Display for PortRange {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self.low == self.high {
            true => write!(f, "{}", self.low),
            false => write!(f, "{}-{}", self.low, self.high),
        }
    }
}

impl Display for RleEntry {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self.address.lcaf() {
            Some(Lcaf::Rle(branch)) => write!(f, "({})@{}", commas(branch), self.level),
            _ => write!(f, "{}@{}", self.address, self.level),
        }
    }
}

impl Display for ElpHop {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{}", self.address)?;
        let flags = [
            (self.lookup, "@lookup"),
            (self.probe, "@probe"),
            (self.strict, "@strict"),
        ];
        flags
            .iter()
            .filter(|(set, _)| *set)
            .try_for_each(|(_, name)| f.write_str(name))
    }
}

fn commas<T: Display>(items: &[T]) -> impl Display {
    fmt::from_fn(move |f| {
        for (index, item) in items.iter().enumerate() {
            write!(f, "{}{item}", if index == 0 { "" } else { "," })?;
        }
        Ok(())
    })
}

/// A last argument, left out when it is AFI 0.
fn optional(address: &Address) -> impl Display {
    fmt::from_fn(move |f| match address {
        Address::None => Ok(()),
        _ => write!(f, ",{address}"),
    })
}

fn bytes(data: &[u8]) -> String {
    format!("0x{}", hex::encode(data))
}

/// An object or array stays as it is, if that is safe to print and to read back.
fn json(data: &[u8]) -> String {
    match (data, str::from_utf8(data)) {
        ([b'{', .., b'}'] | [b'[', .., b']'], Ok(text))
            if !text.contains(is_hidden)
                && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() =>
        {
            text.to_owned()
        }
        _ => bytes(data),
    }
}

impl GeoForm {
    pub(super) fn keyword(self) -> &'static str {
        match self {
            Self::Type17 => "geo",
            Self::Type5 => "geo5",
            Self::Type5Seconds => "geo5s",
        }
    }
}

impl Display for Lcaf {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null()"),
            Self::AfiList(items) => write!(f, "list({})", commas(items)),
            Self::Instance {
                id,
                mask_len: 0,
                address,
            } => write!(f, "[{id}]{address}"),
            Self::Instance {
                id,
                mask_len,
                address,
            } => write!(f, "[{id}/{mask_len}]{address}"),
            Self::AsNumber { number, address } => write!(f, "as({number}{})", optional(address)),
            Self::Application {
                class,
                protocol,
                local_ports,
                remote_ports,
                address,
            } => {
                write!(
                    f,
                    "app({class},{protocol},{local_ports},{remote_ports}{})",
                    optional(address)
                )
            }
            Self::OpaqueKey {
                fields,
                wildcards,
                key,
            } => write!(f, "opaque({},{fields},{wildcards:#x})", bytes(key)),
            Self::Nat {
                server_port,
                etr_port,
                global,
                server,
                private,
                rtrs,
            } => {
                write!(
                    f,
                    "nat({server_port},{etr_port},{global},{server},{private}"
                )?;
                rtrs.iter().try_for_each(|rtr| write!(f, ",{rtr}"))?;
                f.write_char(')')
            }
            Self::Nonce { nonce, address } => write!(f, "nonce({nonce:#x}{})", optional(address)),
            Self::Multicast {
                instance,
                source_len,
                group_len,
                source,
                group,
                ..
            } => {
                write!(f, "multicast({source}/{source_len},{group}/{group_len}")?;
                match instance {
                    0 => f.write_char(')'),
                    _ => write!(f, ",{instance})"),
                }
            }
            Self::Elp(hops) => write!(f, "elp({})", commas(hops)),
            Self::SecurityKey {
                algorithm,
                revoked,
                keys,
                address,
            } => {
                let keyword = if *revoked { "revoked-key" } else { "key" };
                write!(f, "{keyword}({algorithm},{address}")?;
                keys.iter()
                    .try_for_each(|key| write!(f, ",{}", bytes(key)))?;
                f.write_char(')')
            }
            Self::SourceDest {
                source_len,
                dest_len,
                source,
                dest,
            } => write!(f, "source-dest({source}/{source_len},{dest}/{dest_len})"),
            Self::Rle(entries) => write!(f, "rle({})", commas(entries)),
            Self::Json {
                binary: false,
                data,
                address,
            } => write!(f, "json({}{})", json(data), optional(address)),
            Self::Json {
                binary: true,
                data,
                address,
            } => write!(f, "binary-json({}{})", bytes(data), optional(address)),
            Self::KeyValue { key, value } => write!(f, "key-value({key},{value})"),
            Self::Encapsulations { formats, address } => {
                write!(f, "encap({formats:#x}{})", optional(address))
            }
            Self::Geo {
                location,
                form,
                address: Address::None,
            } => write!(f, "{}:{location}", form.keyword()),
            Self::Geo {
                location,
                form,
                address,
            } => write!(f, "{}({location},{address})", form.keyword()),
            Self::Vendor { oui, data } => write!(f, "vendor({oui:#08x},{})", bytes(data)),
            Self::Unknown {
                kind,
                flags: 0,
                reserved: 0,
                body,
            } => write!(f, "lcaf({kind},{})", bytes(body)),
            Self::Unknown {
                kind,
                flags,
                reserved,
                body,
            } => write!(f, "lcaf({kind},{},{flags},{reserved})", bytes(body)),
        }
    }
}
