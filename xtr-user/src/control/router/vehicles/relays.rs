//! The claims that an ITR has passed on for RSUs that cannot reach their neighbours.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
};

/// Beyond this many claims, the oldest is forgotten.
const MAX_RELAYS: usize = 4096;

/// Remembers which RSU made each claim, by its nonce, so that the answer can be passed back.
#[derive(Default)]
pub struct Relays {
    claimants: HashMap<u64, IpAddr>,
    order: VecDeque<u64>,
}

impl Relays {
    pub fn insert(&mut self, nonce: u64, claimant: IpAddr) {
        if self.claimants.insert(nonce, claimant).is_none() {
            self.order.push_back(nonce);
        }
        if self.order.len() > MAX_RELAYS
            && let Some(oldest) = self.order.pop_front()
        {
            self.claimants.remove(&oldest);
        }
    }

    pub fn claimant(&self, nonce: u64) -> Option<IpAddr> {
        self.claimants.get(&nonce).copied()
    }
}
