//! The unsolicited Map-Notifies that await a Map-Notify-Ack (RFC 9301 §5.7).

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use super::{audience::Notice, clock::Millis};

/// Further Map-Notifies are sent only once.
const MAX_UNACKNOWLEDGED: usize = 200_000;
/// Among how many Map-Notifies with one nonce an acknowledgement is sought.
const MAX_SAME_NONCE: usize = 64;

/// The last transmission of a notice.
pub struct Sent {
    pub notice: Notice,
    pub nonce: u64,
    pub to: IpAddr,
    /// How many transmissions came before it.
    pub attempt: usize,
    /// When it is sent again or given up.
    pub due: Millis,
    /// Until when the recipient may use its records.
    pub cached_until: Millis,
}

/// A nonce, and a serial number that tells equal nonces apart.
pub type SentId = (u64, u64);

#[derive(Default)]
pub struct Unacknowledged {
    sent: BTreeMap<SentId, Sent>,
    by_notice: BTreeMap<Notice, SentId>,
    by_due: BTreeSet<(Millis, SentId)>,
    serial: u64,
}

impl Unacknowledged {
    pub fn count(&self) -> usize {
        self.sent.len()
    }

    pub fn next_timer(&self) -> Option<Millis> {
        self.by_due.first().map(|(due, _)| *due)
    }

    /// Replaces any earlier transmission of the same notice. Returns whether there was room.
    pub fn insert(&mut self, sent: Sent) -> bool {
        if let Some(&old) = self.by_notice.get(&sent.notice) {
            self.remove(old);
        }
        if self.sent.len() >= MAX_UNACKNOWLEDGED {
            return false;
        }
        self.serial += 1;
        let id = (sent.nonce, self.serial);
        self.by_notice.insert(sent.notice.clone(), id);
        self.by_due.insert((sent.due, id));
        self.sent.insert(id, sent);
        true
    }

    pub fn remove(&mut self, id: SentId) -> Option<Sent> {
        let sent = self.sent.remove(&id)?;
        self.by_notice.remove(&sent.notice);
        self.by_due.remove(&(sent.due, id));
        Some(sent)
    }

    /// Takes out the one that is most overdue, if any is due.
    pub fn pop_due(&mut self, now: Millis) -> Option<Sent> {
        let &(_, id) = self.by_due.first().filter(|(due, _)| *due <= now)?;
        self.remove(id)
    }

    pub fn with_nonce(&self, nonce: u64) -> impl Iterator<Item = (SentId, &Sent)> {
        let all = self.sent.range((nonce, 0)..=(nonce, u64::MAX));
        all.take(MAX_SAME_NONCE).map(|(&id, sent)| (id, sent))
    }
}
