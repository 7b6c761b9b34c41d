//! `[web]`: the status page and the metrics.

use std::net::{Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::Invalid;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Web {
    pub listen: SocketAddr,
    /// Names by which browsers may reach it, beside `localhost` and IP addresses.
    pub hosts: Vec<String>,
    pub show_positions: bool,
}

impl Default for Web {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 4380).into(),
            hosts: Vec::new(),
            show_positions: false,
        }
    }
}

impl Web {
    pub(super) fn validate(&self) -> Result<(), Invalid> {
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let wrong = |host: &String| host.is_empty() || !host.chars().all(in_name);
        match self.hosts.iter().position(wrong) {
            Some(n) => Err(Invalid::new(
                format!("web.hosts[{n}]"),
                "give a bare name, such as \"itr.example.net\", with no scheme, port or wildcard",
            )),
            None => Ok(()),
        }
    }
}
