//! `[isis]`: positions in an IS-IS underlay.

use std::{
    fmt,
    net::IpAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Invalid, peer::load_key};
use crate::wire::auth::Key as Secret;

/// With these two limits, a node's LSP always fits one fragment.
pub(crate) const MAX_INTERFACES: usize = 16;
pub(crate) const MAX_RLOCS: usize = 16;
const MAX_KEYS: usize = 16;
/// One more would take the link out of routing (RFC 5305 §3).
pub(crate) const MAX_METRIC: u32 = 0xff_fffe;

/// TLVs that xtr sends, or that routers commonly parse: they may drop an LSP in which one of these
/// holds a position.
const CODES_IN_USE: &[u8] = &[
    0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 22, 23, 24, 25, 27, 128, 129, 130,
    131, 132, 133, 134, 135, 137, 138, 139, 140, 141, 149, 150, 211, 222, 223, 229, 232, 233, 235,
    236, 237, 240, 242,
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Isis {
    pub geo_tlv: u8,
    #[serde(default)]
    pub interfaces: Vec<String>,
    #[serde(default)]
    pub announce_position: bool,
    #[serde(default)]
    pub position_in_hellos: bool,
    #[serde(default = "seconds::<5>", with = "humantime_serde")]
    pub position_interval: Duration,
    #[serde(default)]
    pub listen_only: bool,
    #[serde(default)]
    pub rlocs: Vec<IpAddr>,
    pub net: Option<Net>,
    pub hostname: Option<String>,
    #[serde(default = "seconds::<3>", with = "humantime_serde")]
    pub hello_interval: Duration,
    #[serde(default = "seconds::<30>", with = "humantime_serde")]
    pub hold_time: Duration,
    #[serde(default = "seconds::<1200>", with = "humantime_serde")]
    pub lsp_lifetime: Duration,
    #[serde(default = "number::<10>")]
    pub metric: u32,
    #[serde(default = "number::<100>")]
    pub metres_per_metric: u32,
    #[serde(default)]
    pub keys: Vec<Key>,
}

fn seconds<const N: u64>() -> Duration {
    Duration::from_secs(N)
}

fn number<const N: u32>() -> u32 {
    N
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Key {
    pub algorithm: Algorithm,
    pub id: Option<u16>,
    key: Option<Secret>,
    key_file: Option<PathBuf>,
    #[serde(default = "PduClass::all")]
    pub pdus: Vec<PduClass>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    #[serde(rename = "hmac-md5")]
    HmacMd5,
    #[serde(rename = "hmac-sha-1")]
    HmacSha1,
    #[serde(rename = "hmac-sha-224")]
    HmacSha224,
    #[serde(rename = "hmac-sha-256")]
    HmacSha256,
    #[serde(rename = "hmac-sha-384")]
    HmacSha384,
    #[serde(rename = "hmac-sha-512")]
    HmacSha512,
}

/// Routers often have one password for a link's hellos and another for the domain (RFC 5304 §2),
/// and some leave sequence number PDUs unsigned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PduClass {
    Hello,
    Lsp,
    Snp,
}

impl PduClass {
    pub(crate) fn all() -> Vec<Self> {
        vec![Self::Hello, Self::Lsp, Self::Snp]
    }
}

/// A network entity title: an area, a system ID and a selector of zero (ISO 10589 §7.1).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Net {
    pub area: Vec<u8>,
    pub system: [u8; 6],
}

impl TryFrom<String> for Net {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let groups: Result<Vec<_>, _> = text.trim().split('.').map(hex::decode).collect();
        let bytes = groups.unwrap_or_default().concat();
        match bytes.split_last_chunk::<7>() {
            Some((area, &[system @ .., 0])) if (1..=13).contains(&area.len()) => Ok(Self {
                area: area.to_vec(),
                system,
            }),
            _ => Err(
                "a NET is an area of 1 to 13 bytes, a system ID of 6 and then 00, in hex, \
                 as in \"49.0001.1920.0000.2001.00\"",
            ),
        }
    }
}

impl From<Net> for String {
    fn from(Net { area, system }: Net) -> Self {
        let (afi, area) = area.split_at(1);
        let groups = [afi]
            .into_iter()
            .chain(area.chunks(2))
            .chain(system.chunks(2));
        groups
            .map(|group| hex::encode(group) + ".")
            .collect::<String>()
            + "00"
    }
}

fn require(holds: bool, key: &str, message: impl fmt::Display) -> Result<(), Invalid> {
    match holds {
        true => Ok(()),
        false => Err(Invalid::new(format!("isis.{key}"), message)),
    }
}

fn require_short_and_distinct<T: PartialEq + fmt::Debug>(
    key: &str,
    items: &[T],
    limit: usize,
) -> Result<(), Invalid> {
    require(
        items.len() <= limit,
        key,
        format!("list at most {limit} here"),
    )?;
    for (n, item) in items.iter().enumerate() {
        require(
            !items[..n].contains(item),
            key,
            format!("{item:?} is listed twice"),
        )?;
    }
    Ok(())
}

impl Isis {
    /// `underlay` and `rlocs` are those of `[xtr]`, which serve unless this table has its own.
    pub(super) fn validate(
        &mut self,
        directory: &Path,
        underlay: &[String],
        rlocs: &[IpAddr],
    ) -> Result<(), Invalid> {
        if self.interfaces.is_empty() {
            self.interfaces = underlay.to_vec();
        }
        if self.rlocs.is_empty() {
            self.rlocs = rlocs.to_vec();
        }
        require(
            !CODES_IN_USE.contains(&self.geo_tlv),
            "geo-tlv",
            "routers give this code another meaning; choose an unused one, such as 250",
        )?;
        require(
            !(self.listen_only && self.announce_position),
            "announce-position",
            "a node with listen-only sends nothing; switch one of the two off",
        )?;
        require(
            (self.hostname.iter()).all(|name| {
                name.len() <= 255 && name.bytes().all(|b| b.is_ascii_graphic() || b == b' ')
            }),
            "hostname",
            "must be at most 255 printable ASCII characters: no accents, and no no-break spaces",
        )?;
        self.validate_lists()?;
        self.validate_numbers()?;
        require(
            self.keys.len() <= MAX_KEYS,
            "keys",
            format!("list at most {MAX_KEYS} here"),
        )?;
        for (n, key) in self.keys.iter_mut().enumerate() {
            key.validate(&format!("keys[{n}]"), directory)?;
        }
        Ok(())
    }

    fn validate_lists(&self) -> Result<(), Invalid> {
        require(
            !self.interfaces.is_empty(),
            "interfaces",
            "name at least one, as in interfaces = [\"eth0\"]",
        )?;
        require_short_and_distinct("interfaces", &self.interfaces, MAX_INTERFACES)?;
        for name in &self.interfaces {
            let fits = (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains('\0');
            require(
                fits,
                "interfaces",
                format!("{name:?} cannot be an interface's name"),
            )?;
        }
        require_short_and_distinct("rlocs", &self.rlocs, MAX_RLOCS)?;
        for rloc in &self.rlocs {
            let unicast = !rloc.is_unspecified() && !rloc.is_multicast();
            require(
                unicast,
                "rlocs",
                format!("{rloc} is not the address of a node"),
            )?;
        }
        Ok(())
    }

    fn validate_numbers(&self) -> Result<(), Invalid> {
        let whole_seconds = |time: Duration| time.subsec_nanos() == 0 && time.as_secs() <= 0xffff;
        require(
            (Duration::from_millis(100)..=seconds::<3600>()).contains(&self.hello_interval),
            "hello-interval",
            "must be from 100ms to 1h",
        )?;
        require(
            whole_seconds(self.hold_time) && self.hold_time >= self.hello_interval * 2,
            "hold-time",
            "must be whole seconds, from twice hello-interval to 65535s",
        )?;
        require(
            whole_seconds(self.lsp_lifetime) && self.lsp_lifetime >= seconds::<30>(),
            "lsp-lifetime",
            "must be whole seconds, from 30s to 65535s",
        )?;
        require(
            self.position_interval <= self.lsp_lifetime,
            "position-interval",
            "cannot be longer than lsp-lifetime",
        )?;
        require(
            (1..=MAX_METRIC).contains(&self.metric),
            "metric",
            format!("must be from 1 to {MAX_METRIC}"),
        )?;
        require(
            self.metres_per_metric > 0,
            "metres-per-metric",
            "must be at least 1",
        )
    }
}

impl Key {
    fn validate(&mut self, path: &str, directory: &Path) -> Result<(), Invalid> {
        match self.algorithm {
            Algorithm::HmacMd5 => require(
                self.id.is_none(),
                &format!("{path}.id"),
                "hmac-md5 sends no key ID; leave it out",
            ),
            _ => require(
                self.id.is_some(),
                path,
                "needs an id: the key ID that the other routers give this key",
            ),
        }?;
        require(
            !self.pdus.is_empty(),
            &format!("{path}.pdus"),
            "is empty; leave it out to sign every PDU",
        )?;
        load_key(
            &mut self.key,
            &mut self.key_file,
            &format!("isis.{path}.key"),
            directory,
        )?;
        require(self.key.is_some(), path, "needs a key or a key-file")
    }

    pub fn secret(&self) -> &[u8] {
        self.key.as_ref().map_or(&[], Secret::secret)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn parse(more: &str) -> Result<Isis, String> {
        let text = format!("[isis]\ngeo-tlv = 250\ninterfaces = ['eth0']\n{more}");
        let config = Config::parse(&text, Path::new("xtr.toml"));
        Ok(config.map_err(|error| error.to_string())?.isis.unwrap())
    }

    #[test]
    fn a_net_reads_back_as_written() {
        for net in ["49.0001.1920.0000.2001.00", "49.1920.0000.2001.00"] {
            let parsed = parse(&format!("net = '{net}'")).unwrap().net.unwrap();
            assert_eq!(parsed.system, [0x19, 0x20, 0, 0, 0x20, 1]);
            assert_eq!(String::from(parsed), net);
        }
    }

    #[test]
    fn the_code_is_required_and_the_announcement_is_off() {
        assert!(!parse("").unwrap().announce_position);
        for table in ["[isis]", "[isis]\ngeo-tlv = 135"] {
            let error = Config::parse(table, Path::new("xtr.toml")).unwrap_err();
            assert!(error.to_string().contains("geo-tlv"), "{error}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (more, named) in [
            ("net = '49.0001.1920.0000.2001'", "then 00"),
            ("net = '1920.0000.2001.00'", "an area"),
            ("hello-interval = '20s'", "hold-time"),
            ("hold-time = '6500ms'", "whole seconds"),
            ("lsp-lifetime = '1day'", "65535s"),
            ("listen-only = true\nannounce-position = true", "line 5"),
            ("rlocs = ['192.0.2.1', '192.0.2.1']", "twice"),
            ("hostname = 'Liège'", "ASCII"),
            ("metres-per-metric = 0", "at least 1"),
            ("keys = [{algorithm = 'hmac-sha-1', key = 'k'}]", "an id"),
            ("keys = [{algorithm = 'hmac-md5'}]", "key-file"),
        ] {
            let error = parse(more).unwrap_err();
            assert!(error.contains(named), "{more}: {error}");
        }
    }

    #[test]
    fn keys_stay_hidden() {
        let table = parse("keys = [{algorithm = 'hmac-md5', key = 'hush'}]").unwrap();
        assert_eq!(table.keys[0].secret(), b"hush");
        let shown = format!("{table:?} {}", serde_json::json!(table));
        assert!(!shown.contains("hush"), "{shown}");
    }
}
