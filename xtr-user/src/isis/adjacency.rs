//! The three-way handshake of a point-to-point circuit (RFC 5303).

use std::time::Instant;

use super::{SystemId, tlv::Description};

/// With the values that stand for them on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Up = 0,
    Initializing = 1,
    Down = 2,
}

/// The option in a hello, as its sender sees the circuit (§3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreeWay {
    pub state: State,
    pub circuit: Option<u32>,
    pub neighbour: Option<SystemId>,
    pub neighbour_circuit: Option<u32>,
}

/// A neighbour that is initializing or up. One that is down is forgotten.
pub struct Adjacency {
    pub state: State,
    pub system: SystemId,
    pub circuit: Option<u32>,
    pub expires: Instant,
    /// From its last hello.
    pub description: Description,
}

impl State {
    /// The table of §3.2. A neighbour without the option is taken at its word.
    pub(crate) fn after(self, received: Option<Self>) -> Self {
        match (self, received) {
            (_, Some(Self::Down)) => Self::Initializing,
            // It still holds an adjacency that we do not, and must see us start again.
            (Self::Down, Some(Self::Up)) => Self::Down,
            _ => Self::Up,
        }
    }
}

impl ThreeWay {
    pub fn new(circuit: u32, adjacency: Option<&Adjacency>) -> Self {
        Self {
            state: adjacency.map_or(State::Down, |adjacency| adjacency.state),
            circuit: Some(circuit),
            neighbour: adjacency.map(|adjacency| adjacency.system),
            neighbour_circuit: adjacency.and_then(|adjacency| adjacency.circuit),
        }
    }

    /// False if the sender is talking to another system, or to another circuit of this one.
    pub fn is_for(&self, system: SystemId, circuit: u32) -> bool {
        self.neighbour.is_none_or(|named| named == system)
            && self.neighbour_circuit.is_none_or(|named| named == circuit)
    }
}
