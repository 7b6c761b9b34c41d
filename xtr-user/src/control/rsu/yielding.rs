//! The claims of other RSUs to a station: which have been answered, and which one it was given up to.

use std::time::{Duration, Instant};

/// A station that we go on hearing, with no longer pause than this, is in range of two RSUs.
const OVERHEARD_PAUSE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug)]
struct Yielded {
    /// The claim to which we answer as the RSU that served the station last.
    nonce: Option<u64>,
    /// When we last heard it since, or else when we gave it up.
    overheard: Instant,
}

#[derive(Debug, Default)]
pub struct Yielding {
    /// The nonces of the last claims, newest first.
    answered: [Option<u64>; 4],
    yielded: Option<Yielded>,
}

impl Yielding {
    pub fn has_answered(&self, nonce: u64) -> bool {
        self.answered.contains(&Some(nonce))
    }

    /// Notes a claim, and says whether it is new. A repeated one says nothing of where the station is.
    pub fn note_claim(&mut self, nonce: u64) -> bool {
        let is_new = !self.has_answered(nonce);
        if is_new {
            self.answered.rotate_right(1);
            self.answered[0] = Some(nonce);
        }
        is_new
    }

    /// Whether we have given the station up since we last served it.
    pub fn has_yielded(&self) -> bool {
        self.yielded.is_some()
    }

    pub fn was_serving_at(&self, nonce: u64) -> bool {
        self.yielded
            .is_some_and(|yielded| yielded.nonce == Some(nonce))
    }

    /// Gives the station up. `nonce` is that of the claim, if we were serving it until then.
    pub fn give_up(&mut self, nonce: Option<u64>, now: Instant) {
        self.yielded = Some(Yielded {
            nonce,
            overheard: now,
        });
    }

    pub fn take_back(&mut self) {
        self.yielded = None;
    }

    /// Notes a frame from the station, and says whether it has stayed in range since we gave it up.
    pub fn overhear(&mut self, at: Instant) -> bool {
        let yielded = self
            .yielded
            .as_mut()
            .filter(|it| at < it.overheard + OVERHEARD_PAUSE);
        yielded.map(|yielded| yielded.overheard = at).is_some()
    }
}
