//! The last nonce of each xTR-ID and key (RFC 9301 §5.6), and so the key that each xTR-ID uses.

use super::{
    clock::Millis,
    ids::{Sender, XtrId},
    shards::{self, Shards, Slot},
    sites::{Fingerprint, Signing},
};
use crate::wire::auth::Form;

/// A router that has been silent for 30 days is forgotten.
const MEMORY_S: u32 = 30 * 24 * 3600;
pub const MEMORY_MS: Millis = MEMORY_S as Millis * 1000;

/// What is kept of a sender's last accepted Map-Register.
#[derive(Clone, Copy, Debug)]
pub struct LastRegister {
    pub nonce: u64,
    /// When it came: the server's stamp, in seconds.
    pub seen: u32,
    pub key_id: u8,
    pub form: Form,
    /// Whether the xTR-ID has used another key since.
    pub retired: bool,
}

impl LastRegister {
    pub fn new(nonce: u64, seen: u32, signing: Signing) -> Self {
        Self {
            nonce,
            seen,
            key_id: signing.key_id,
            form: signing.form,
            retired: false,
        }
    }

    pub fn signing(&self, key: Fingerprint) -> Signing {
        Signing {
            key,
            key_id: self.key_id,
            form: self.form,
        }
    }
}

#[derive(Default)]
pub struct Nonces {
    entries: Vec<(Sender, LastRegister)>,
    /// The entries by xTR-ID alone, so that all its keys are found together.
    shards: Shards,
    /// The entry that [`Self::forget_one`] looked at last.
    cursor: usize,
}

impl Nonces {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    fn slots_of(&self, xtr_id: XtrId) -> impl Iterator<Item = usize> {
        let slots = self.shards.candidates(&xtr_id).map(|slot| slot as usize);
        slots.filter(move |&slot| self.entries[slot].0.0 == xtr_id)
    }

    fn find(&self, sender: &Sender) -> Option<usize> {
        (self.slots_of(sender.0)).find(|&slot| self.entries[slot].0 == *sender)
    }

    pub fn get(&self, sender: &Sender) -> Option<&LastRegister> {
        Some(&self.entries[self.find(sender)?].1)
    }

    /// Brings the entries of many routers into the processor's cache.
    pub fn prefetch(&self, xtr_ids: impl Iterator<Item = XtrId>) {
        for slot in self.shards.likely(xtr_ids) {
            std::hint::black_box(self.entries[slot as usize]);
        }
    }

    /// Notes an accepted register, and says whether its sender is new.
    pub fn note(&mut self, sender: Sender, register: LastRegister) -> bool {
        let mut new = true;
        for slot in self.shards.candidates(&sender.0) {
            let (held, last) = &mut self.entries[slot as usize];
            if *held == sender {
                (*last, new) = (register, false);
            } else if held.0 == sender.0 {
                last.retired |= last.seen <= register.seen;
            }
        }
        if new {
            let slot = shards::push(&mut self.entries, (sender, register));
            self.add_to_index(slot as usize);
        }
        new
    }

    /// Takes in a nonce from the store, unless a higher one has come here.
    pub fn adopt(&mut self, sender: Sender, stored: LastRegister) {
        if (self.get(&sender)).is_none_or(|held| held.nonce < stored.nonce) {
            self.note(sender, stored);
        }
    }

    fn add_to_index(&mut self, slot: usize) {
        let xtr_id_at = |slot| Some(&self.entries.get(slot as usize)?.0.0);
        (self.shards).insert(&self.entries[slot].0.0, slot as Slot, xtr_id_at);
    }

    pub fn remove(&mut self, sender: &Sender) -> Option<LastRegister> {
        let (slot, end) = (self.find(sender)?, self.entries.len() - 1);
        self.shards.remove(&sender.0, slot as Slot);
        let (_, last) = self.entries.swap_remove(slot);
        if let Some(((moved, _), _)) = self.entries.get(slot) {
            self.shards.remove(moved, end as Slot);
            self.add_to_index(slot);
        }
        Some(last)
    }

    /// How this xTR-ID last signed a register.
    pub fn signing(&self, xtr_id: XtrId) -> Option<Signing> {
        let used = self.slots_of(xtr_id).map(|slot| &self.entries[slot]);
        let &((_, key), last) =
            used.max_by_key(|(sender, last)| (last.seen, !last.retired, sender.1))?;
        Some(last.signing(key))
    }

    /// Looks at the next entry in turn and takes it out if it is old. Two calls for each new
    /// sender keep up without a scan.
    pub fn forget_one(&mut self, now_s: u32) -> Option<(Sender, LastRegister)> {
        // Downwards, because a removal fills its place from the end.
        self.cursor = match self.cursor.min(self.entries.len()) {
            0 => self.entries.len().checked_sub(1)?,
            cursor => cursor - 1,
        };
        let (sender, last) = self.entries[self.cursor];
        if now_s.saturating_sub(last.seen) <= MEMORY_S {
            return None;
        }
        Some((sender, self.remove(&sender)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each router has two keys.
    fn sender(number: u32) -> Sender {
        let xtr_id = u128::from(number / 2).to_be_bytes();
        (xtr_id, Fingerprint((number % 2).into()))
    }

    fn register(nonce: u32, seen: u32) -> LastRegister {
        LastRegister {
            nonce: nonce.into(),
            seen,
            key_id: 0,
            form: Form::default(),
            retired: false,
        }
    }

    #[test]
    fn one_pass_forgets_the_old_and_keeps_the_rest_in_reach() {
        const COUNT: u32 = 5000;
        let is_old = |number: u32| number.is_multiple_of(3);
        let mut nonces = Nonces::default();
        for number in 0..COUNT {
            let seen = if is_old(number) { 0 } else { MEMORY_S };
            assert!(nonces.note(sender(number), register(number, seen)));
        }
        let forgotten = (0..COUNT).filter_map(|_| nonces.forget_one(MEMORY_S + 1));
        assert_eq!(forgotten.count(), COUNT.div_ceil(3) as usize);
        for number in 0..COUNT {
            let nonce = nonces.get(&sender(number)).map(|last| last.nonce);
            assert_eq!(nonce, (!is_old(number)).then_some(number.into()));
        }
    }

    #[test]
    fn the_key_used_last_signs_even_within_one_second() {
        let mut nonces = Nonces::default();
        for number in [1, 0, 1, 0] {
            nonces.note(sender(number), register(1, 7));
            let signing = nonces.signing(sender(number).0).unwrap();
            assert_eq!(signing.key, sender(number).1);
        }
        assert_eq!(nonces.len(), 2);
    }
}
