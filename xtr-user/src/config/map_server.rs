//! `[map-server]`: the Map-Server and Map-Resolver, its sites and its store.

use std::{
    collections::HashSet,
    fmt,
    net::IpAddr,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{
    Invalid,
    peer::{load_key, read_key_file},
};
use crate::wire::{
    Address, Eid, IpEid,
    auth::{Form, Key},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct MapServer {
    pub listen: Vec<IpAddr>,
    #[serde(with = "humantime_serde")]
    pub registration_lifetime: Duration,
    #[serde(with = "humantime_serde")]
    pub negative_ttl: Duration,
    #[serde(with = "humantime_serde")]
    pub unregistered_ttl: Duration,
    pub max_registrations: u32,
    pub max_subscriptions: u32,
    pub max_reply_bytes: u16,
    /// Answers a second to one requester; 0 is no limit.
    pub reply_rate: u32,
    pub geo_order: GeoOrder,
    pub plain_locators_for: Vec<Network>,
    pub type5_geo_for: Vec<Network>,
    pub subscriber_key: Option<Key>,
    pub subscriber_key_file: Option<PathBuf>,
    /// For the ITRs of any site, or of none.
    pub lisp_sec_key: Option<Key>,
    pub lisp_sec_key_file: Option<PathBuf>,
    pub persist: bool,
    pub etcd: Option<EtcdSettings>,
    pub sites: Vec<Site>,
}

impl Default for MapServer {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            // RFC 9301 §8.2 and §8.3.
            registration_lifetime: Duration::from_mins(3),
            negative_ttl: Duration::from_mins(15),
            unregistered_ttl: Duration::from_mins(1),
            max_registrations: 2_000_000,
            max_subscriptions: 200_000,
            max_reply_bytes: 1200,
            reply_rate: 10_000,
            geo_order: GeoOrder::SmallestFirst,
            plain_locators_for: Vec::new(),
            type5_geo_for: Vec::new(),
            subscriber_key: None,
            subscriber_key_file: None,
            lisp_sec_key: None,
            lisp_sec_key_file: None,
            persist: true,
            etcd: None,
            sites: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GeoOrder {
    SmallestFirst,
    LargestFirst,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Site {
    pub name: String,
    pub key: Option<Key>,
    pub key_file: Option<PathBuf>,
    /// Also accepted, so that routers can change keys one by one.
    pub other_keys: Vec<Key>,
    pub other_key_files: Vec<PathBuf>,
    /// Protects the requests of this site's ITRs.
    pub lisp_sec_key: Option<Key>,
    pub lisp_sec_key_file: Option<PathBuf>,
    pub eids: Vec<Scope>,
    pub accept_auth: Vec<Form>,
    pub replay_protection: bool,
    /// Who may read exact positions; `None` is everyone, unless they are blurred.
    pub position_readers: Option<Vec<Network>>,
    /// What everyone else gets, in place of nothing.
    pub position_blur_m: Option<u32>,
    #[serde(with = "humantime_serde")]
    pub position_ttl: Option<Duration>,
}

impl Default for Site {
    fn default() -> Self {
        Self {
            name: String::new(),
            key: None,
            key_file: None,
            other_keys: Vec::new(),
            other_key_files: Vec::new(),
            lisp_sec_key: None,
            lisp_sec_key_file: None,
            eids: Vec::new(),
            accept_auth: Form::ALL.into(),
            replay_protection: true,
            position_readers: None,
            position_blur_m: None,
            position_ttl: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct EtcdSettings {
    pub endpoints: Vec<String>,
    pub prefix: String,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// The login for a cluster that has run `etcdctl auth enable`.
    pub user: Option<String>,
    pub password: Option<Key>,
    pub password_file: Option<PathBuf>,
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
}

impl Default for EtcdSettings {
    fn default() -> Self {
        Self {
            endpoints: Vec::new(),
            prefix: "/xtr".into(),
            ca_file: None,
            cert_file: None,
            key_file: None,
            user: None,
            password: None,
            password_file: None,
            timeout: Duration::from_secs(5),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum StoreSettings {
    Memory,
    Embedded,
    Etcd(EtcdSettings),
}

/// What a site may register.
#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    /// `*`: any key of an instance.
    Everything(u32),
    /// `geo:*`
    Positions(u32),
    /// This and what it covers. `name:*` is the empty name, with which all names begin.
    Within(Eid),
}

impl FromStr for Scope {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |text: &str| text.parse::<Eid>().map_err(|error| error.to_string());
        let Some(stem) = text.trim().strip_suffix('*') else {
            return parse(text).map(Self::Within);
        };
        let (instance, kind) = stem.split_at(match stem.starts_with('[') {
            true => stem.find(']').map_or(0, |at| at + 1),
            false => 0,
        });
        let instance = parse(&format!("{instance}0.0.0.0/0"))?.instance();
        match kind.to_ascii_lowercase().as_str() {
            "" => Ok(Self::Everything(instance)),
            "geo:" => Ok(Self::Positions(instance)),
            kind if kind.starts_with("name:") => parse(stem).map(Self::Within),
            _ => Err(format!(
                "{text:?}: a star stands alone, as geo:*, or at the end of a name; \
                 write addresses as a prefix such as 10.0.0.0/8"
            )),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Everything(0) => f.write_str("*"),
            Self::Everything(instance) => write!(f, "[{instance}]*"),
            Self::Positions(0) => f.write_str("geo:*"),
            Self::Positions(instance) => write!(f, "[{instance}]geo:*"),
            Self::Within(eid) => match eid.address.split_instance().1 {
                Address::Name(_) => write!(f, "{eid}*"),
                _ => eid.fmt(f),
            },
        }
    }
}

impl Serialize for Scope {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Scope {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        (String::deserialize(deserializer)?.parse()).map_err(de::Error::custom)
    }
}

/// An underlay address or prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Network(IpNet);

impl Network {
    pub(crate) fn any_holds(networks: &[Self], address: IpAddr) -> bool {
        networks.iter().any(|network| network.0.contains(&address))
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match IpEid::deserialize(deserializer)? {
            IpEid {
                instance: 0,
                prefix,
            } => Ok(Self(prefix)),
            _ => Err(de::Error::custom("an underlay address has no instance")),
        }
    }
}

/// Refuses `key` of the table at `table` unless `holds`.
fn require(holds: bool, table: &str, key: &str, message: &str) -> Result<(), Invalid> {
    match holds {
        true => Ok(()),
        false => Err(Invalid::new(format!("{table}.{key}"), message)),
    }
}

impl MapServer {
    pub(crate) fn store(&self) -> StoreSettings {
        match &self.etcd {
            Some(etcd) => StoreSettings::Etcd(etcd.clone()),
            None if self.persist => StoreSettings::Embedded,
            None => StoreSettings::Memory,
        }
    }

    pub(super) fn validate(&mut self, directory: &Path) -> Result<(), Invalid> {
        let require = |holds, key, message| require(holds, "map-server", key, message);
        require(
            !self.listen.is_empty(),
            "listen",
            "name the addresses to serve on, as in listen = [\"192.0.2.100\"]",
        )?;
        require(
            (self.listen.iter()).all(|ip| !ip.is_unspecified() && !ip.is_multicast()),
            "listen",
            "name this machine's own addresses: answers must come from the address that was asked",
        )?;
        require(
            self.listen.iter().collect::<HashSet<_>>().len() == self.listen.len(),
            "listen",
            "names an address twice",
        )?;
        let span = Duration::from_millis(100)..=Duration::from_hours(7 * 24);
        for (key, duration) in [
            ("registration-lifetime", self.registration_lifetime),
            ("negative-ttl", self.negative_ttl),
            ("unregistered-ttl", self.unregistered_ttl),
        ] {
            require(span.contains(&duration), key, "must be 100ms to 7 days")?;
        }
        require(
            self.max_registrations > 0,
            "max-registrations",
            "must be at least 1",
        )?;
        require(
            (500..=60_000).contains(&self.max_reply_bytes),
            "max-reply-bytes",
            "must be 500 to 60000",
        )?;
        let (key, file) = (&mut self.subscriber_key, &mut self.subscriber_key_file);
        load_key(key, file, "map-server.subscriber-key", directory)?;
        let (key, file) = (&mut self.lisp_sec_key, &mut self.lisp_sec_key_file);
        load_key(key, file, "map-server.lisp-sec-key", directory)?;
        if let Some(etcd) = &mut self.etcd {
            require(
                self.persist,
                "persist",
                "cannot be false beside [map-server.etcd]; remove one of them",
            )?;
            etcd.validate(directory)?;
        }
        let mut names = HashSet::new();
        for (index, site) in self.sites.iter_mut().enumerate() {
            let table = format!("map-server.sites[{index}]");
            site.validate(directory, &table)?;
            let fresh = names.insert(site.name.clone());
            self::require(fresh, &table, "name", "another site has this name")?;
        }
        Ok(())
    }
}

impl Site {
    fn validate(&mut self, directory: &Path, table: &str) -> Result<(), Invalid> {
        let require = |holds, key, message| require(holds, table, key, message);
        require(
            (1..=255).contains(&self.name.len()) && !self.name.contains(char::is_control),
            "name",
            "a site needs a name of 1 to 255 bytes, without control characters",
        )?;
        let (key, file) = (&mut self.key, &mut self.key_file);
        load_key(key, file, &format!("{table}.key"), directory)?;
        require(
            self.key.is_some(),
            "key",
            "a site needs a key or a key-file",
        )?;
        for file in &mut self.other_key_files {
            *file = directory.join(&file);
            let invalid = |error| Invalid::new(format!("{table}.other-key-files"), error);
            self.other_keys.push(read_key_file(file).map_err(invalid)?);
        }
        let (key, file) = (&mut self.lisp_sec_key, &mut self.lisp_sec_key_file);
        load_key(key, file, &format!("{table}.lisp-sec-key"), directory)?;
        require(
            !self.eids.is_empty(),
            "eids",
            "list what the site may register, as in eids = [\"10.0.0.0/8\", \"name:*\"]",
        )?;
        require(
            !self.accept_auth.is_empty(),
            "accept-auth",
            "is empty, so nothing could register; leave it out to accept every form",
        )?;
        require(
            (self.position_blur_m).is_none_or(|metres| (1..=10_000_000).contains(&metres)),
            "position-blur-m",
            "must be 1 to 10000000 metres",
        )?;
        require(
            (self.position_ttl).is_none_or(|ttl| ttl >= Duration::from_secs(1)),
            "position-ttl",
            "must be at least 1s",
        )
    }
}

impl EtcdSettings {
    fn validate(&mut self, directory: &Path) -> Result<(), Invalid> {
        let require = |holds, key, message| require(holds, "map-server.etcd", key, message);
        let all = |scheme| self.endpoints.iter().all(|url| url.starts_with(scheme));
        require(
            !self.endpoints.is_empty() && (all("https://") || all("http://")),
            "endpoints",
            "list etcd's client URLs, all https or all http, as in [\"https://192.0.2.9:2379\"]",
        )?;
        require(
            !self.endpoints.iter().any(|url| url.contains('@')),
            "endpoints",
            "a URL cannot hold a user or password; set user and password-file",
        )?;
        require(
            all("https://") == self.ca_file.is_some(),
            "ca-file",
            "https endpoints need the certificate that signed etcd's; http endpoints take none",
        )?;
        require(
            self.cert_file.is_some() == self.key_file.is_some()
                && (self.cert_file.is_none() || self.ca_file.is_some()),
            "cert-file",
            "cert-file and key-file go together, and with https endpoints",
        )?;
        require(
            (Duration::from_millis(100)..=Duration::from_secs(20)).contains(&self.timeout),
            "timeout",
            "must be 100ms to 20s",
        )?;
        let (password, file) = (&mut self.password, &mut self.password_file);
        load_key(password, file, "map-server.etcd.password", directory)?;
        require(
            self.user.as_ref().is_some_and(|user| !user.is_empty()) == self.password.is_some(),
            "user",
            "a user goes together with a password or a password-file",
        )?;
        let files = [&mut self.ca_file, &mut self.cert_file, &mut self.key_file];
        for file in files.into_iter().flatten() {
            *file = directory.join(&file);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Config, *};

    const SERVER: &str = "[map-server]\nlisten = ['192.0.2.100']\n";
    const SITE: &str = "[[map-server.sites]]\nname = 'a'\nkey = 'hunter2'\n";

    #[test]
    fn scopes_read_back_from_their_text() {
        let scopes = "* [7]* geo:* [7]geo:* name:* [7]name:bus-* 10.0.0.0/8 [7]2001:db8::/32";
        for text in scopes.split(' ') {
            assert_eq!(text.parse::<Scope>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn mistakes_are_named() {
        let site = |rest| format!("{SERVER}{SITE}{rest}");
        let etcd = |rest| format!("{SERVER}[map-server.etcd]\n{rest}");
        for (text, expected) in [
            ("[map-server]".into(), "name the addresses"),
            (SERVER.replace("192.0.2.100", "0.0.0.0"), "own addresses"),
            (site(""), "list what the site may register"),
            (site("eids = ['10.0.0.1/8']"), "10.0.0.0/8"),
            (site("eids = ['10.*']"), "as a prefix"),
            (site("eids = ['*']\nkey-file = 'k'"), "remove one"),
            (
                site(&format!("eids = ['*']\n{SITE}eids = ['*']")),
                "another",
            ),
            (etcd("endpoints = ['192.0.2.9:2379']"), "client URLs"),
            (etcd("endpoints = ['https://192.0.2.9']"), "certificate"),
            (etcd("endpoints = ['http://a']\nuser = 'xtr'"), "password"),
            (
                etcd("endpoints = ['http://a']\npassword = 'hunter2'"),
                "a user goes",
            ),
        ] {
            let error = Config::parse(&text, Path::new("x.toml")).unwrap_err();
            let error = error.to_string();
            assert!(error.contains(expected), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
