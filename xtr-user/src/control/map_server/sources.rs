//! The multicast channels that ITRs are sending to, as their Map-Requests show.
//!
//! A join for one source tells the server which site to notify (RFC 8378 §5.3). A join for any
//! source does not, so the server remembers who has asked for an (S,G) of that group.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
};

use super::{clock::Millis, key::Key, prefix::Prefix};

/// One more displaces the one that would expire first.
const MAX_SOURCES: usize = 65_536;

/// The group, the (S,G), and the ITR that asked for it. The group leads, so that all its channels
/// sort together.
type SourceId = (Prefix, Key, IpAddr);

#[derive(Default)]
pub struct ActiveSources {
    /// Until when each ITR may have the answer in its map-cache.
    until: BTreeMap<SourceId, Millis>,
    by_expiry: BTreeSet<(Millis, SourceId)>,
}

impl ActiveSources {
    /// `itr` has asked for `channel`, and may use the answer until `until`.
    pub fn insert(&mut self, channel: &Key, itr: IpAddr, until: Millis, now: Millis) {
        self.set((channel.anchor(), channel.clone(), itr), until);
        while let Some((first, _)) = self.by_expiry.first()
            && (*first <= now || self.until.len() > MAX_SOURCES)
            && let Some((_, id)) = self.by_expiry.pop_first()
        {
            self.until.remove(&id);
        }
    }

    /// `itr` has been sent a newer answer, which it may use until `until`.
    pub fn extend(&mut self, channel: &Key, itr: IpAddr, until: Millis) {
        let id = (channel.anchor(), channel.clone(), itr);
        if self.until.get(&id).is_some_and(|&old| old < until) {
            self.set(id, until);
        }
    }

    fn set(&mut self, id: SourceId, until: Millis) {
        if let Some(old) = self.until.insert(id.clone(), until) {
            self.by_expiry.remove(&(old, id.clone()));
        }
        self.by_expiry.insert((until, id));
    }

    /// The channels that `join` covers, each with an ITR that has asked. It compares `limit` at most.
    pub fn within<'a>(
        &'a self,
        join: &'a Key,
        now: Millis,
        limit: usize,
    ) -> impl Iterator<Item = (&'a Key, IpAddr)> {
        // A plain prefix sorts before every multicast key.
        let first_of = |group| (group, Key::Prefix(group), Ipv4Addr::UNSPECIFIED.into());
        let groups = first_of(join.anchor())..first_of(join.anchor().end());
        (self.until.range(groups).take(limit))
            .filter(move |&((_, channel, _), &until)| until > now && join.covers(channel))
            .map(|((_, channel, itr), _)| (channel, *itr))
    }
}
