//! The roles that a node can run, and how each is started.

use anyhow::Result;
use tokio::sync::mpsc;

use super::{
    context::{Context, SharedSockets},
    role::Handle,
};
use crate::{config::Config, geo::Fix};

/// How many messages may wait between the Map-Server and a router on the same address.
const FORWARDED: usize = 4096;

/// A role that a node can run.
pub(super) struct Role {
    /// The name of its table in the config.
    pub name: &'static str,
    /// Whether a reload may add or remove it. Otherwise that takes a restart.
    pub can_toggle_on_reload: bool,
    /// The supervisor calls this, outside any async runtime, if the config has the role's table.
    pub start: fn(&Config, &mut Context) -> Result<Handle>,
}

impl Role {
    pub fn is_configured(&self, config: &Config) -> bool {
        config.roles().contains(&self.name)
    }
}

/// Roles start in this order. The router follows all that can fail over their settings, so that no
/// such failure takes down a data plane that it has just adopted. `[rsu]` needs the router to run.
pub(super) const ROLES: &[Role] = &[
    Role {
        name: "position",
        can_toggle_on_reload: true,
        start: super::position::start,
    },
    Role {
        name: "isis",
        can_toggle_on_reload: true,
        start: super::isis::start,
    },
    Role {
        name: "web",
        can_toggle_on_reload: true,
        start: super::web::start,
    },
    Role {
        name: "map-server",
        can_toggle_on_reload: false,
        start: start_map_server,
    },
    Role {
        name: "xtr",
        can_toggle_on_reload: false,
        start: super::router::start,
    },
    Role {
        name: "rsu",
        can_toggle_on_reload: true,
        start: super::wifi::start,
    },
];

fn start_map_server(config: &Config, context: &mut Context) -> Result<Handle> {
    let (to_router, datagrams) = mpsc::channel(FORWARDED);
    let to_router = config.xtr.is_some().then_some(to_router);
    let (handle, sockets) = super::map_server::start(config, context.position_feeds(), to_router)?;
    context.shared_sockets = Some(SharedSockets { sockets, datagrams });
    Ok(handle)
}

/// The position of a node that has no position role.
pub(super) fn fixed_position(config: &Config) -> Option<Fix> {
    let location = config.rsu.as_ref()?.position?;
    Some(Fix {
        location,
        speed: None,
        course: None,
    })
}
