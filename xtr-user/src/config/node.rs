//! `[node]`: what all roles of one process share.

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use super::Invalid;

pub const DEFAULT_SOCKET: &str = "/run/xtr/xtr.sock";

/// `sun_path` in unix(7), without its NUL.
const LONGEST_SOCKET_PATH: usize = 107;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Node {
    pub control_socket: PathBuf,
    pub state_dir: PathBuf,
    pub pin: bool,
    /// May be shared with other nodes: see [`Node::pins`].
    pub pin_dir: PathBuf,
    pub log_level: LogLevel,
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LogFormat {
    Text,
    Json,
}

impl Default for Node {
    fn default() -> Self {
        Self {
            control_socket: DEFAULT_SOCKET.into(),
            state_dir: "/var/lib/xtr".into(),
            pin: true,
            pin_dir: "/sys/fs/bpf/xtr".into(),
            log_level: LogLevel::Info,
            log_format: LogFormat::Text,
        }
    }
}

impl Node {
    pub(super) fn validate(&mut self, directory: &Path) -> Result<(), Invalid> {
        for (key, path) in [
            ("node.control-socket", &mut self.control_socket),
            ("node.state-dir", &mut self.state_dir),
            ("node.pin-dir", &mut self.pin_dir),
        ] {
            if path.as_os_str().is_empty() {
                return Err(Invalid::new(key, "is empty; leave it out for the default"));
            }
            *path = directory.join(&path).components().collect();
        }
        if self.control_socket.as_os_str().len() > LONGEST_SOCKET_PATH {
            let path = self.control_socket.display();
            return Err(Invalid::new(
                "node.control-socket",
                format!("{path} is longer than the {LONGEST_SOCKET_PATH} bytes that Linux allows"),
            ));
        }
        Ok(())
    }

    /// Finds where a node keeps its state and its pins in the text of a config that is wrong
    /// elsewhere, or is not even TOML. Relative paths start from `directory`. It gives `None` if
    /// those two settings cannot be read themselves.
    pub(crate) fn salvage(text: &str, directory: &Path) -> Option<Self> {
        let whole = text.parse::<toml::Table>().ok();
        let mut node = Self::default();
        for (key, path) in [
            ("state-dir", &mut node.state_dir),
            ("pin-dir", &mut node.pin_dir),
        ] {
            // No other table has keys of these names, so a line can be read out of its context.
            let lines = text.lines().filter(|line| {
                let before_comment = line.split('#').next().unwrap_or_default();
                before_comment.contains(key)
            });
            let tables: Vec<toml::Table> = match &whole {
                Some(whole) => vec![whole.clone()],
                None => lines.map(|line| line.parse().ok()).collect::<Option<_>>()?,
            };
            let mut values = (tables.iter())
                .filter_map(|table| table.get(key).or_else(|| table.get("node")?.get(key)));
            match (values.next(), values.next()) {
                (None, _) => {}
                (Some(value), None) => *path = value.as_str()?.into(),
                (Some(_), Some(_)) => return None,
            }
        }
        node.validate(directory).ok()?;
        Some(node)
    }

    /// The directory of this node's own pins, such as `/sys/fs/bpf/xtr/var-lib-xtr`. It is named
    /// after the state directory, which no two nodes share, and has no dot, which bpffs forbids.
    pub(crate) fn pins(&self) -> PathBuf {
        let path = self.state_dir.as_os_str().as_bytes();
        let name: String = (path.strip_prefix(b"/").unwrap_or(path).iter())
            .map(|&byte| match byte {
                b'/' => "-".into(),
                _ if byte.is_ascii_alphanumeric() => char::from(byte).into(),
                _ => format!("_{byte:02x}"),
            })
            .collect();
        self.pin_dir.join(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_directories_are_found_in_a_broken_config_or_not_guessed() {
        let state_dir = |text| Node::salvage(text, Path::new("/etc")).map(|node| node.state_dir);
        for (text, expected) in [
            ("[xtr]\nunderly = 1", Some("/var/lib/xtr")),
            ("[xtr\n# state-dir = '/a'", Some("/var/lib/xtr")),
            ("[node]\nstate-dir = 'a'\npin = 7", Some("/etc/a")),
            ("[node]\nstate-dir = '/a' # b\n[xtr]\nkey = “k”", Some("/a")),
            ("node = { state-dir = '/a' }\n[xtr", Some("/a")),
            ("[node]\nstate-dir = /a", None),
            ("[node]\nstate-dir = 7", None),
            ("[node]\nstate-dir = '/a'\nstate-dir = '/b'", None),
        ] {
            assert_eq!(state_dir(text), expected.map(PathBuf::from), "{text}");
        }
    }

    #[test]
    fn state_directories_that_look_alike_get_their_own_pins() {
        let pins = |state_dir: &str| {
            let state_dir = state_dir.into();
            Node {
                state_dir,
                ..Node::default()
            }
            .pins()
        };
        assert_eq!(
            pins("/var/lib/xtr"),
            Path::new("/sys/fs/bpf/xtr/var-lib-xtr")
        );
        assert_eq!(pins("/a-b/.c"), Path::new("/sys/fs/bpf/xtr/a_2db-_2ec"));
        assert_ne!(pins("/a/b"), pins("/a-b"));
    }
}
