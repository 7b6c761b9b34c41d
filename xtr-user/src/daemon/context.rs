//! What a role gets from the supervisor when it starts, including its channels to the other roles.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::Arc,
};

use tokio::sync::{mpsc, watch};

use super::registry::RoleRegistry;
use crate::geo::{Fix, Location};

/// The positions that IS-IS has learnt from the underlay, by RLOC.
pub(super) type Positions = Arc<BTreeMap<IpAddr, Location>>;

/// The channels on which a role hears of positions.
#[derive(Clone)]
pub(super) struct PositionFeeds {
    /// This node's position. It is `None` while the position is unknown or stale.
    pub own: watch::Receiver<Option<Fix>>,
    pub learnt: watch::Receiver<Positions>,
}

/// A control message that the Map-Server hands to a router on the same address.
#[derive(Debug)]
pub(super) struct Datagram {
    pub from: SocketAddr,
    pub to: IpAddr,
    pub payload: Vec<u8>,
}

/// A router and a Map-Server on one address cannot both bind UDP port 4342. The Map-Server does,
/// and the router sends on clones of its sockets and receives through a queue.
pub(super) struct SharedSockets {
    pub sockets: Vec<UdpSocket>,
    pub datagrams: mpsc::Receiver<Datagram>,
}

/// The supervisor keeps one of these, and lends it to each role as that starts.
pub(super) struct Context {
    pub xtr_id: u128,
    /// The position role publishes here. Without that role, the supervisor sends the configured
    /// position.
    pub own: watch::Sender<Option<Fix>>,
    /// The IS-IS role publishes here.
    pub learnt: watch::Sender<Positions>,
    pub registry: RoleRegistry,
    /// The Map-Server leaves these for the router, which starts after it.
    pub shared_sockets: Option<SharedSockets>,
}

impl Context {
    pub fn new(registry: RoleRegistry) -> Self {
        let xtr_id = *registry.xtr_id.borrow();
        Self {
            xtr_id,
            registry,
            shared_sockets: None,
            own: watch::Sender::default(),
            learnt: watch::Sender::default(),
        }
    }

    pub fn position_feeds(&self) -> PositionFeeds {
        PositionFeeds {
            own: self.own.subscribe(),
            learnt: self.learnt.subscribe(),
        }
    }
}
