//! The last nonce of each xTR-ID and key (RFC 9301 §5.6), and so the key that each xTR-ID uses.

use std::{collections::BTreeMap, ops::Bound};

use super::{
    mapping::{Signing, XtrId},
    sites::Fingerprint,
};
use crate::wire::auth::Form;

/// A router that has been silent for 30 days is forgotten.
const MEMORY_S: u32 = 30 * 24 * 3600;

pub type Sender = (XtrId, Fingerprint);

#[derive(Clone, Copy, Debug)]
pub struct LastRegister {
    pub nonce: u64,
    /// Seconds since 1970.
    pub seen: u32,
    pub key_id: u8,
    pub form: Form,
    /// Whether the xTR-ID has used another key since.
    pub retired: bool,
}

#[derive(Default)]
pub struct Nonces {
    pub last: BTreeMap<Sender, LastRegister>,
    cursor: Sender,
}

impl Nonces {
    fn span(xtr_id: XtrId) -> std::ops::RangeInclusive<Sender> {
        (xtr_id, Fingerprint(0))..=(xtr_id, Fingerprint(u64::MAX))
    }

    /// Notes an accepted register, and says whether its sender is new.
    pub fn note(&mut self, sender: Sender, register: LastRegister) -> bool {
        let mut new = true;
        for (held, last) in self.last.range_mut(Self::span(sender.0)) {
            if *held == sender {
                (*last, new) = (register, false);
            } else {
                last.retired |= last.seen <= register.seen;
            }
        }
        if new {
            self.last.insert(sender, register);
        }
        new
    }

    /// How this xTR-ID last signed a register.
    pub fn signing(&self, xtr_id: XtrId) -> Option<Signing> {
        let used = self.last.range(Self::span(xtr_id));
        let (&(_, key), last) = used.max_by_key(|(_, last)| (last.seen, !last.retired))?;
        Some(Signing {
            key,
            key_id: last.key_id,
            form: last.form,
        })
    }

    /// Looks at the next entry in turn and takes it out if it is old. Two calls for each new
    /// sender keep up without a scan.
    pub fn forget_one(&mut self, now_s: u32) -> Option<(Sender, LastRegister)> {
        let later = (Bound::Excluded(self.cursor), Bound::Unbounded);
        let (&sender, last) = (self.last.range(later).next()).or(self.last.first_key_value())?;
        self.cursor = sender;
        (now_s.saturating_sub(last.seen) > MEMORY_S).then(|| self.last.remove_entry(&sender))?
    }
}
