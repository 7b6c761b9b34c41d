//! `[[xtr.map-servers]]`, and the other settings that say how to deal with a peer.

use std::{
    fmt,
    fs::File,
    io::{self, Read},
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    str::FromStr,
};

use serde::{Deserialize, Serialize};

use super::{Invalid, text};
use crate::wire::{
    CONTROL_PORT, GeoForm,
    auth::{Form, Key},
};

const LONGEST_KEY_FILE: u64 = 4096;

/// Where a peer takes control messages: an IP address, with a port only if that is not 4342.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Endpoint(pub SocketAddr);

impl From<IpAddr> for Endpoint {
    fn from(ip: IpAddr) -> Self {
        Self((ip, CONTROL_PORT).into())
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = text.trim().parse::<IpAddr>().map(Self::from);
        match bare.or_else(|_| text.trim().parse().map(Self)) {
            Ok(Self(address)) if address.ip().is_unspecified() || address.port() == 0 => Err(
                format!("nothing can be sent to {address}; give the peer's own address"),
            ),
            Ok(endpoint) => Ok(endpoint),
            Err(_) => Err(format!(
                "{text:?} is not an IP address such as 192.0.2.100, 2001:db8::1 or 192.0.2.100:4342"
            )),
        }
    }
}

impl TryFrom<String> for Endpoint {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0.port() {
            CONTROL_PORT => self.0.ip().fmt(f),
            _ => self.0.fmt(f),
        }
    }
}

impl From<Endpoint> for String {
    fn from(endpoint: Endpoint) -> Self {
        endpoint.to_string()
    }
}

/// A Map-Server that this node registers with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct MapServer {
    pub address: Endpoint,
    /// Present once validated.
    pub key: Option<Key>,
    pub key_file: Option<PathBuf>,
    #[serde(default)]
    pub key_id: u8,
    #[serde(default)]
    pub auth: Form,
    #[serde(default = "yes")]
    pub proxy_reply: bool,
    #[serde(default = "yes")]
    pub want_notify: bool,
    #[serde(default = "yes")]
    pub send_xtr_id: bool,
    #[serde(default)]
    pub geo_form: GeoForm,
    #[serde(default)]
    pub plain_locators: bool,
    /// Tells the server that this ETR signs its replies.
    #[serde(default)]
    pub lisp_sec: bool,
    /// Protects this ITR's requests. RFC 9303 §6.5 wants it to differ from `key`.
    pub lisp_sec_key: Option<Key>,
    pub lisp_sec_key_file: Option<PathBuf>,
    #[serde(default)]
    pub lisp_sec_key_id: u8,
}

fn yes() -> bool {
    true
}

impl MapServer {
    /// With every default.
    pub fn new(address: Endpoint, key: Key) -> Self {
        Self {
            address,
            key: Some(key),
            key_file: None,
            key_id: 0,
            auth: Form::default(),
            proxy_reply: true,
            want_notify: true,
            send_xtr_id: true,
            geo_form: GeoForm::default(),
            plain_locators: false,
            lisp_sec: false,
            lisp_sec_key: None,
            lisp_sec_key_file: None,
            lisp_sec_key_id: 0,
        }
    }

    /// Checks a list found at `path`, such as `xtr.map-servers`, and reads its key files.
    pub(crate) fn validate_all(
        servers: &mut [Self],
        path: &str,
        directory: &Path,
    ) -> Result<(), Invalid> {
        for index in 0..servers.len() {
            let path = format!("{path}[{index}]");
            let address = servers[index].address;
            if servers[..index]
                .iter()
                .any(|other| other.address == address)
            {
                return Err(Invalid::new(
                    format!("{path}.address"),
                    format!("{address} is listed twice; remove one"),
                ));
            }
            servers[index].validate(&path, directory)?;
        }
        Ok(())
    }

    fn validate(&mut self, path: &str, directory: &Path) -> Result<(), Invalid> {
        let sec_path = format!("{path}.lisp-sec-key");
        load_key(
            &mut self.key,
            &mut self.key_file,
            &format!("{path}.key"),
            directory,
        )?;
        load_key(
            &mut self.lisp_sec_key,
            &mut self.lisp_sec_key_file,
            &sec_path,
            directory,
        )?;
        if self.key.is_none() {
            return Err(Invalid::new(
                path,
                "needs a key or a key-file; registers are always authenticated",
            ));
        }
        if self.lisp_sec_key == self.key {
            return Err(Invalid::new(
                sec_path,
                "must differ from key, or an ETR could claim prefixes that are not its own",
            ));
        }
        self.lisp_sec |= self.lisp_sec_key.is_some();
        Ok(())
    }
}

/// Completes a pair of settings, `NAME` at `path` and `NAME-file`, of which one at most is given.
pub fn load_key(
    key: &mut Option<Key>,
    file: &mut Option<PathBuf>,
    path: &str,
    directory: &Path,
) -> Result<(), Invalid> {
    let Some(file) = file else { return Ok(()) };
    let invalid = |message: String| Invalid::new(format!("{path}-file"), message);
    if key.is_some() {
        return Err(invalid(
            "is given together with the key itself; remove one".into(),
        ));
    }
    *file = directory.join(&file);
    *key = Some(read_key_file(file).map_err(|error| invalid(error.to_string()))?);
    Ok(())
}

/// A key is one line of text. Space around it, and how an editor saved it, make no difference.
pub fn read_key_file(path: &Path) -> io::Result<Key> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?
            .take(LONGEST_KEY_FILE + 1)
            .read_to_end(&mut bytes)?;
        if bytes.len() as u64 > LONGEST_KEY_FILE {
            return Err(io::Error::other(format!(
                "it is over {LONGEST_KEY_FILE} bytes long"
            )));
        }
        let decoded = text::decode_with(&bytes, None).map_err(io::Error::other)?;
        match decoded.text.trim() {
            _ if decoded.guessed_at_line.is_some() => Err(io::Error::other(
                "its encoding is unclear; save it as UTF-8",
            )),
            "" => Err(io::Error::other("it is empty")),
            key if key.contains('\n') => {
                Err(io::Error::other("it has several lines; leave only the key"))
            }
            key => Ok(Key::new(key)),
        }
    };
    read().map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot read a key from {}: {error}", path.display()),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn validated(table: &str, key_file: &[u8]) -> Result<MapServer, String> {
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join("key"), key_file).unwrap();
        let mut servers = [toml::from_str(&format!("address = '192.0.2.100'\n{table}")).unwrap()];
        MapServer::validate_all(&mut servers, "xtr.map-servers", directory.path())
            .map_err(|error| format!("{error:?}"))?;
        Ok(servers[0].clone())
    }

    #[test]
    fn the_table_and_the_constructor_have_the_same_defaults() {
        let server = MapServer::new("192.0.2.100:4342".parse().unwrap(), "s".into());
        assert_eq!(validated("key = 's'", b""), Ok(server));
    }

    #[test]
    fn a_key_file_reads_alike_however_it_was_saved() {
        for saved in [
            &b"s3"[..],
            b"s3\r\n\r\n",
            b"\xef\xbb\xbfs3 \n",
            b"\xff\xfes\x003\0\n\0",
        ] {
            assert_eq!(
                validated("key-file = 'key'", saved).unwrap().key,
                Some("s3".into())
            );
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (table, file, said) in [
            ("", &b""[..], "needs a key"),
            ("key = 's'\nkey-file = 'key'", b"s", "remove one"),
            ("key-file = 'key'", b"\n", "is empty"),
            ("key-file = 'key'", b"a\nb", "several lines"),
            ("key-file = 'key'", b"cl\xe9", "UTF-8"),
            ("key = 's'\nlisp-sec-key-file = 'key'", b"s", "must differ"),
        ] {
            let error = validated(table, file).unwrap_err();
            assert!(error.contains(said), "{error}");
        }
    }
}
