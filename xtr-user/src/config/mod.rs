//! Typed, validated settings.

use std::path::Path;

use serde::{Deserialize, Serialize};

pub mod isis;
mod load;
pub mod map_server;
pub(crate) mod mapping;
pub(crate) mod node;
pub(crate) mod peer;
pub(crate) mod position;
pub(crate) mod rsu;
pub(crate) mod text;
pub(crate) mod web;
pub mod xtr;

pub use load::Error;
pub(crate) use load::Invalid;

pub(crate) const DEFAULT_PATH: &str = "/etc/xtr/xtr.toml";

/// A config file. A role is on when its table is present. It serialises with its keys hidden.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub node: node::Node,
    pub xtr: Option<xtr::Xtr>,
    pub rsu: Option<rsu::Rsu>,
    pub position: Option<position::Position>,
    pub map_server: Option<map_server::MapServer>,
    pub isis: Option<isis::Isis>,
    pub web: Option<web::Web>,
}

impl Config {
    /// Checks what the types cannot, and completes the settings: a table joins its relative paths
    /// to `directory`, which holds the file, and reads its key files.
    fn validate(&mut self, directory: &Path) -> Result<(), Invalid> {
        self.node.validate(directory)?;
        if let Some(xtr) = &mut self.xtr {
            xtr.validate(directory)?;
        }
        if let Some(rsu) = &self.rsu {
            rsu.validate(self.xtr.as_ref())?;
        }
        if let Some(position) = &mut self.position {
            position.validate(directory)?;
        }
        if let Some(server) = &mut self.map_server {
            server.validate(directory)?;
        }
        if let Some(isis) = &mut self.isis {
            let xtr = self
                .xtr
                .as_ref()
                .map(|xtr| (&xtr.underlay[..], &xtr.rlocs[..]));
            let (underlay, rlocs) = xtr.unwrap_or_default();
            isis.validate(directory, underlay, rlocs)?;
        }
        self.web.iter().try_for_each(web::Web::validate)?;
        Ok(())
    }

    /// The tables that are present, but for `[node]`.
    pub(crate) fn roles(&self) -> Vec<&'static str> {
        let tables: &[(&str, bool)] = &[
            ("xtr", self.xtr.is_some()),
            ("rsu", self.rsu.is_some()),
            ("position", self.position.is_some()),
            ("map-server", self.map_server.is_some()),
            ("isis", self.isis.is_some()),
            ("web", self.web.is_some()),
        ];
        let present = tables.iter().filter(|(_, present)| *present);
        present.map(|(name, _)| *name).collect()
    }
}
