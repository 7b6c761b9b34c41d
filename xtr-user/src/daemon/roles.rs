//! The roles that a node can run, and how each is started.

use std::net::UdpSocket;

use anyhow::Result;
use tokio::sync::{mpsc, watch};

use super::{
    role::{Datagram, Handle, Positions, Surroundings},
    switchboard::Switchboard,
};
use crate::{config::Config, geo::Fix};

/// Messages that may wait between the Map-Server and the router.
const FORWARDED: usize = 4096;

/// The Map-Server's sockets, for a router at the same address, and what arrives on them for it.
pub(super) struct Shared {
    pub sockets: Vec<UdpSocket>,
    pub datagrams: mpsc::Receiver<Datagram>,
}

/// What the supervisor gives a role to start with.
pub struct Context {
    pub xtr_id: u128,
    /// For the position role. Without one, the supervisor sends the configured position.
    pub own: watch::Sender<Option<Fix>>,
    /// For the IS-IS role.
    pub learnt: watch::Sender<Positions>,
    pub(super) switchboard: Switchboard,
    pub(super) shared: Option<Shared>,
}

impl Context {
    pub(super) fn new(switchboard: Switchboard) -> Self {
        Self {
            xtr_id: switchboard.xtr_id,
            switchboard,
            shared: None,
            own: watch::Sender::default(),
            learnt: watch::Sender::default(),
        }
    }

    pub fn surroundings(&self) -> Surroundings {
        Surroundings {
            own: self.own.subscribe(),
            learnt: self.learnt.subscribe(),
        }
    }
}

pub struct Role {
    /// The name of its table.
    pub name: &'static str,
    /// Whether a reload may add or remove it.
    pub comes_and_goes: bool,
    /// Called, outside any async runtime, only if the config has its table. A role that takes less
    /// than the whole config is wrapped by [`Handle::adapt`].
    pub start: fn(&Config, &mut Context) -> Result<Handle<Config>>,
}

impl Role {
    pub(super) fn wanted(&self, config: &Config) -> bool {
        config.roles().contains(&self.name)
    }
}

/// In the order of starting. The router is last, so that no other role's failure to start takes
/// down a data plane that it has just adopted.
pub(super) const ROLES: &[Role] = &[
    Role {
        name: "position",
        comes_and_goes: true,
        start: super::position::start,
    },
    Role {
        name: "isis",
        comes_and_goes: true,
        start: super::isis::start,
    },
    Role {
        name: "web",
        comes_and_goes: true,
        start: super::web::start,
    },
    Role {
        name: "map-server",
        comes_and_goes: false,
        start: start_map_server,
    },
    Role {
        name: "xtr",
        comes_and_goes: false,
        start: super::router::start,
    },
];

fn start_map_server(config: &Config, context: &mut Context) -> Result<Handle<Config>> {
    let (to_router, datagrams) = mpsc::channel(FORWARDED);
    let to_router = config.xtr.is_some().then_some(to_router);
    let (handle, sockets) = super::map_server::start(config, context.surroundings(), to_router)?;
    context.shared = Some(Shared { sockets, datagrams });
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
