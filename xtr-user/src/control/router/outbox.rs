//! The actions that the router has decided on, until the daemon takes them.

use std::net::IpAddr;

use crate::{
    control::plane::Action,
    wire::{CONTROL_PORT, handover::Handover},
};

/// Keeps what is sent apart from the writes to the kernel's maps. Packets must leave before the maps
/// change, or those that XDP forwards next would overtake them.
#[derive(Default)]
pub struct Outbox {
    sends: Vec<Action>,
    writes: Vec<Action>,
}

impl Outbox {
    pub fn push(&mut self, action: Action) {
        if action.sends() {
            self.sends.push(action)
        } else {
            self.writes.push(action)
        }
    }

    /// Sends a hand-over message to another router.
    pub fn tell(&mut self, rloc: IpAddr, message: &Handover) {
        if let Ok(bytes) = message.to_message().encode() {
            self.sends
                .push(Action::Send((rloc, CONTROL_PORT).into(), bytes));
        }
    }

    pub fn queued_sends(&self) -> usize {
        self.sends.len()
    }

    pub fn move_into(&mut self, actions: &mut Vec<Action>) {
        actions.append(&mut self.sends);
        actions.append(&mut self.writes);
        // Loading a large table must not leave its room behind.
        self.writes.shrink_to(1024);
    }
}
