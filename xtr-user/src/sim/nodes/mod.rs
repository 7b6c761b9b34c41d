//! The machines on the underlay. Each drives a state machine of `control` as its thread in `daemon`
//! does, with virtual time in place of the clock and queues in place of the sockets.

mod map_server;
mod registrant;
mod router;

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

pub use self::{map_server::MapServerNode, registrant::Registrant, router::RouterNode};
use super::clock::Clock;

/// A control message.
pub struct Datagram {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: Vec<u8>,
}

/// What a node has done.
pub enum Output {
    /// A frame that leaves by a port.
    Frame(u8, Vec<u8>),
    Datagram(Datagram),
    /// A line for the trace, such as a write to a map.
    Note(String),
}

pub enum Role {
    Router(Box<RouterNode>),
    MapServer(Box<MapServerNode>),
    Registrant(Box<Registrant>),
    /// A router of another make. Its hosts' packets are encapsulated, and all else is ignored.
    Foreign,
}

pub struct Node {
    pub name: String,
    pub addresses: Vec<IpAddr>,
    pub role: Role,
    /// A node that is down neither forwards nor answers.
    pub is_up: bool,
    pub inbox: VecDeque<Datagram>,
    /// Whether its thread is running, or about to.
    pub is_awake: bool,
    /// The deadline for which its timer is set.
    pub timer: Option<Duration>,
}

impl Node {
    /// Takes one input that is waiting, and says whether there was any. `verbose` asks for notes.
    pub fn step(&mut self, clock: Clock, verbose: bool, out: &mut Vec<Output>) -> bool {
        let inbox = &mut self.inbox;
        match &mut self.role {
            Role::Router(router) => router.step(clock, inbox, verbose, out),
            Role::MapServer(server) => server.step(clock, inbox.pop_front(), out),
            Role::Registrant(registrant) => registrant.step(clock, inbox.pop_front(), out),
            Role::Foreign => inbox.pop_front().is_some(),
        }
    }

    pub fn next_deadline(&self, clock: Clock) -> Option<Instant> {
        match &self.role {
            Role::Router(node) => node.deadline,
            Role::MapServer(node) => node.server.next_deadline(),
            Role::Registrant(registrant) => registrant.next_deadline(clock),
            Role::Foreign => None,
        }
    }
}
