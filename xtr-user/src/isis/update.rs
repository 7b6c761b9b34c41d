//! The update process: what LSPs and sequence number PDUs do to the database and to flooding
//! (ISO 10589 §7.3.15, §7.3.16).

use std::{
    cmp::Ordering,
    collections::BTreeSet,
    time::{Duration, Instant},
};

use super::{
    Entry, Instance, LspId, Pdu, Refusal, SystemId,
    circuit::Circuit,
    database::{Lsp, MAX_LSPS, ZERO_AGE},
    origin,
};

/// How often an LSP that fails authentication may raise our sequence number. A change of key needs
/// it once; a forger must not be able to use the numbers up (RFC 5304 §2.1).
const MAX_UNVERIFIED_RECOVERIES: u64 = 3;
const MAX_UNVERIFIED_SEQUENCE: u32 = u32::MAX / 2;

impl Instance {
    pub(super) fn receive_lsp(
        &mut self,
        interface: &str,
        pdu: &Pdu,
        theirs: Entry,
        now: Instant,
    ) -> Result<(), Refusal> {
        if !pdu.checksum_holds() {
            return Err(Refusal::Checksum);
        }
        if !self.settings.listen_only && self.neighbour_on(interface).is_none() {
            return Err(Refusal::NoAdjacency);
        }
        if let Err(refusal) = self.settings.keys.verify(pdu) {
            if self.is_own(theirs.id)
                && (self.origin.sequence.saturating_add(1)..MAX_UNVERIFIED_SEQUENCE)
                    .contains(&theirs.sequence)
                && self.counters.sequence_recoveries_unverified < MAX_UNVERIFIED_RECOVERIES
            {
                self.counters.sequence_recoveries_unverified += 1;
                self.outbid(theirs, now);
            }
            return Err(refusal);
        }
        let known = self.database.get(theirs.id).is_some();
        match self.compare(theirs, now) {
            Ordering::Less => self.on(interface, |circuit| circuit.flood(theirs.id, now)),
            Ordering::Equal => self.on(interface, |circuit| circuit.mention(theirs, now)),
            Ordering::Greater if self.is_own(theirs.id) => self.outbid(theirs, now),
            // The purge of an LSP that we never had is acknowledged and goes no further.
            Ordering::Greater if !known && theirs.is_purge() => {
                self.on(interface, |circuit| circuit.mention(theirs, now));
            }
            Ordering::Greater if !known && self.database.len() >= MAX_LSPS => {
                return Err(Refusal::DatabaseFull);
            }
            // A fragment or pseudonode left by whatever had our system ID before.
            Ordering::Greater if self.in_our_name(theirs.id) && !theirs.is_purge() => {
                self.store(&origin::purge(theirs, &self.settings), now);
            }
            Ordering::Greater => {
                self.store(pdu.bytes, now);
                self.on(interface, |circuit| circuit.mention(theirs, now));
            }
        }
        Ok(())
    }

    pub(super) fn receive_snp(
        &mut self,
        interface: &str,
        pdu: &Pdu,
        source: SystemId,
        range: Option<(LspId, LspId)>,
        now: Instant,
    ) -> Result<(), Refusal> {
        if self.neighbour_on(interface) != Some(source) {
            return Err(Refusal::NoAdjacency);
        }
        self.settings.keys.verify(pdu)?;
        let entries = pdu.entries()?;
        for &theirs in &entries {
            let id = theirs.id;
            match self.compare(theirs, now) {
                Ordering::Less => self.on(interface, |circuit| circuit.flood(id, now)),
                Ordering::Equal => self.on(interface, |circuit| circuit.acknowledged(id)),
                // An SNP may be unsigned where LSPs are not. Send ours, and let the neighbour answer
                // with the newer LSP itself.
                Ordering::Greater if self.is_own(id) => {
                    self.on(interface, |circuit| circuit.flood(id, now));
                }
                Ordering::Greater => {
                    if let Some(request) = self.request_for(theirs, now) {
                        self.on(interface, |circuit| circuit.mention(request, now));
                    }
                }
            }
        }
        if let (Some((first, last)), Some(circuit)) = (range, self.circuits.get_mut(interface)) {
            let listed: BTreeSet<LspId> = entries.iter().map(|entry| entry.id).collect();
            for (id, lsp) in self.database.range(first..=last) {
                if !listed.contains(&id) && !lsp.is_purge() {
                    circuit.flood(id, now);
                }
            }
        }
        Ok(())
    }

    /// One asks for an LSP by naming an older version; sequence number zero is older than any.
    fn request_for(&self, theirs: Entry, now: Instant) -> Option<Entry> {
        if let Some(ours) = self.database.get(theirs.id) {
            return Some(ours.entry(now));
        }
        let exists = !theirs.is_purge() && theirs.sequence != 0 && theirs.checksum != 0;
        (exists && self.database.len() < MAX_LSPS).then_some(Entry {
            sequence: 0,
            ..theirs
        })
    }

    /// Whether a neighbour's version is older than ours, the same, or newer.
    fn compare(&self, theirs: Entry, now: Instant) -> Ordering {
        let Some(ours) = self.database.get(theirs.id).map(|lsp| lsp.entry(now)) else {
            return Ordering::Greater;
        };
        match theirs.recency().cmp(&ours.recency()) {
            // Another LSP under our current number must be outbid, whichever checksum is higher
            // (§7.3.16.2).
            Ordering::Less if self.is_own(theirs.id) && theirs.sequence == ours.sequence => {
                Ordering::Greater
            }
            ordering => ordering,
        }
    }

    fn in_our_name(&self, id: LspId) -> bool {
        !self.settings.listen_only && id.system() == self.settings.system
    }

    fn is_own(&self, id: LspId) -> bool {
        self.in_our_name(id) && id == id.system().fragment_zero()
    }

    fn neighbour_on(&self, interface: &str) -> Option<SystemId> {
        Some(self.circuits.get(interface)?.neighbour()?.system)
    }

    fn on(&mut self, interface: &str, act: impl FnOnce(&mut Circuit)) {
        self.circuits.get_mut(interface).map(act);
    }

    /// Sequence recovery: the area remembers an LSP of ours from before a restart (§7.3.16.1).
    fn outbid(&mut self, theirs: Entry, now: Instant) {
        self.counters.sequence_recoveries += 1;
        self.origin.sequence = self.origin.sequence.max(theirs.sequence);
        self.origin.renew(self.settings.generation_interval());
        if theirs.sequence == u32::MAX {
            self.pause(Duration::from_secs(theirs.lifetime.into()), now);
        }
    }

    /// Keeps silent until an LSP that cannot be outbid has aged out everywhere.
    fn pause(&mut self, lifetime: Duration, now: Instant) {
        self.paused_until = Some(now + lifetime.max(self.settings.lifetime()) + ZERO_AGE);
        self.database.remove(self.settings.system.fragment_zero());
        self.drop_adjacencies(|_| true, now);
    }

    pub(super) fn originate(&mut self, now: Instant) {
        let (circuits, position) = (self.circuits.values(), self.announced_position());
        match self.origin.next(&self.settings, circuits, position, now) {
            Some(lsp) => {
                self.counters.lsps_originated += 1;
                self.store(&lsp, now);
            }
            None => self.pause(Duration::ZERO, now),
        }
    }

    /// Stores an LSP and floods it to every neighbour.
    fn store(&mut self, bytes: &[u8], now: Instant) {
        let pdu = Pdu::parse(bytes).ok();
        let Some(lsp) = pdu.and_then(|pdu| Lsp::new(&pdu, self.settings.geo_tlv, now)) else {
            return;
        };
        self.counters.bad_geo_tlvs += u64::from(matches!(lsp.description.geo, Some(Err(_))));
        for circuit in self.circuits.values_mut() {
            circuit.flood(lsp.entry(now).id, now);
        }
        self.database.insert(lsp);
    }

    /// An LSP that runs out becomes a purge, and a purge is then forgotten (§7.3.16.4).
    pub(super) fn age(&mut self, now: Instant) {
        while let Some(lsp) = self.database.pop_expired(now) {
            let entry = lsp.entry(now);
            for circuit in self.circuits.values_mut() {
                circuit.acknowledged(entry.id);
            }
            if !lsp.is_purge() {
                self.counters.lsps_expired += 1;
                // A listener's purge would reach nobody, and only keep it from learning the LSP anew.
                if !self.settings.listen_only {
                    self.store(&origin::purge(entry, &self.settings), now);
                }
            }
        }
    }
}
