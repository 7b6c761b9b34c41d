//! One interface: its neighbour, and the PDUs that are owed to it (ISO 10589 §7.3.15).

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    Entry, Header, LspId, Settings,
    adjacency::{Adjacency, State, ThreeWay},
    database::{Database, MAX_LSPS},
    pdu::LEVEL_2,
    tlv::Writer,
};
use crate::geo::Location;

/// The least time between hellos, however often the handshake changes state.
const HELLO_GAP: Duration = Duration::from_millis(50);
/// LSPs leave in bursts that a neighbour's socket can hold.
const BURST: usize = 32;
const BURST_GAP: Duration = Duration::from_millis(20);
/// Acknowledgements wait this long for others to share their PDU.
const PSNP_DELAY: Duration = Duration::from_millis(50);
/// Five full TLVs, which with the longest digest stay within an MTU of 1,315.
const ENTRIES_PER_SNP: usize = 75;
/// A complete list of LSPs now and then mends whatever flooding has missed.
const HELLOS_PER_CSNP: u32 = 10;

/// An interface that is up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// The extended local circuit ID: unique on this system.
    pub id: u32,
    /// The longest PDU that it carries.
    pub room: usize,
    pub addresses: Vec<IpAddr>,
}

pub(super) struct Circuit {
    pub link: Link,
    pub adjacency: Option<Adjacency>,
    hello_at: Instant,
    hello_not_before: Instant,
    csnp_at: Option<Instant>,
    /// The SRM flags: LSPs that the neighbour has not acknowledged, and when to send each.
    unacknowledged: BTreeMap<LspId, Instant>,
    flood_at: Option<Instant>,
    flood_not_before: Instant,
    /// The SSN flags: acknowledgements and requests for the next partial SNP.
    to_mention: BTreeMap<LspId, Entry>,
    psnp_at: Option<Instant>,
}

fn is_due(at: Option<Instant>, now: Instant) -> bool {
    at.is_some_and(|at| at <= now)
}

impl Circuit {
    pub fn new(link: Link, now: Instant) -> Self {
        Self {
            link,
            adjacency: None,
            hello_at: now,
            hello_not_before: now,
            csnp_at: None,
            unacknowledged: BTreeMap::new(),
            flood_at: None,
            flood_not_before: now,
            to_mention: BTreeMap::new(),
            psnp_at: None,
        }
    }

    /// The adjacency, if it is up.
    pub fn neighbour(&self) -> Option<&Adjacency> {
        self.adjacency.as_ref().filter(|it| it.state == State::Up)
    }

    /// Has the next hello sent without waiting for its turn.
    pub fn hurry_hello(&mut self) {
        self.hello_at = self.hello_not_before;
    }

    /// Both sides list their LSPs. Ours are sent later unless its list shows that it has them, so
    /// that a lost list does no harm (§7.3.17).
    pub fn synchronise(&mut self, database: &Database, settings: &Settings, now: Instant) {
        self.csnp_at = Some(now);
        for (id, _) in database.all() {
            self.flood(id, now + settings.retransmit_interval());
        }
    }

    pub fn stop_flooding(&mut self) {
        self.unacknowledged.clear();
        self.to_mention.clear();
        (self.csnp_at, self.flood_at, self.psnp_at) = (None, None, None);
    }

    /// The neighbour lacks our version of this LSP.
    pub fn flood(&mut self, id: LspId, at: Instant) {
        if self.neighbour().is_some() {
            self.to_mention.remove(&id);
            self.unacknowledged.insert(id, at);
            let at = at.max(self.flood_not_before);
            self.flood_at = Some(self.flood_at.map_or(at, |earlier| earlier.min(at)));
        }
    }

    pub fn acknowledged(&mut self, id: LspId) {
        self.unacknowledged.remove(&id);
    }

    /// Tells the neighbour which version we hold: an acknowledgement, or a request if it is older.
    pub fn mention(&mut self, entry: Entry, now: Instant) {
        self.acknowledged(entry.id);
        // Past the limit the neighbour repeats itself, as it would after a loss.
        if self.neighbour().is_some() && self.to_mention.len() < MAX_LSPS {
            self.to_mention.insert(entry.id, entry);
            self.psnp_at.get_or_insert(now + PSNP_DELAY);
        }
    }

    pub fn deadline(&self) -> Instant {
        let expires = self.adjacency.as_ref().map(|adjacency| adjacency.expires);
        let timers = [expires, self.csnp_at, self.flood_at, self.psnp_at];
        (timers.into_iter().flatten()).fold(self.hello_at, Instant::min)
    }

    pub fn hello(&self, settings: &Settings, position: Option<Location>) -> Vec<u8> {
        let mut tlvs = Writer::default();
        tlvs.protocols(&self.link.addresses);
        tlvs.area(&settings.area);
        tlvs.three_way(&ThreeWay::new(self.link.id, self.adjacency.as_ref()));
        tlvs.interface_addresses(&self.link.addresses);
        if let Some(position) = position.filter(|_| settings.position_in_hellos) {
            tlvs.geo(settings.geo_tlv, &position);
        }
        let header = Header::Hello {
            lan: false,
            circuit_type: LEVEL_2,
            source: settings.system,
            hold: settings.hold_time,
        };
        // Until it is up, padding proves that the link carries the longest LSP (RFC 3719 §6).
        let pad_to = self.neighbour().map_or(self.link.room, |_| 0);
        settings.keys.seal(header, &tlvs, pad_to)
    }

    /// Whether to send a hello now; if so, the next one follows after `interval`.
    pub fn take_hello_turn(&mut self, interval: impl FnOnce() -> Duration, now: Instant) -> bool {
        let due = self.hello_at <= now;
        if due {
            (self.hello_at, self.hello_not_before) = (now + interval(), now + HELLO_GAP);
        }
        due
    }

    pub fn due_lsps(&mut self, lsps: &Database, settings: &Settings, now: Instant) -> Vec<Vec<u8>> {
        if !is_due(self.flood_at, now) {
            return Vec::new();
        }
        let mut pdus = Vec::new();
        self.unacknowledged.retain(|id, at| {
            if *at > now || pdus.len() == BURST {
                return true;
            }
            *at = now + settings.retransmit_interval();
            let lsp = lsps.get(*id);
            pdus.extend(lsp.map(|lsp| lsp.to_send(now)));
            lsp.is_some()
        });
        self.flood_not_before = now + BURST_GAP;
        let next = self.unacknowledged.values().min();
        self.flood_at = next.map(|&at| at.max(self.flood_not_before));
        pdus
    }

    pub fn due_snps(&mut self, lsps: &Database, settings: &Settings, now: Instant) -> Vec<Vec<u8>> {
        let mut pdus = Vec::new();
        let mut send = |entries: &[Entry], range| {
            let (source, mut tlvs) = (settings.system, Writer::default());
            tlvs.entries(entries);
            pdus.push(settings.keys.seal(Header::Snp { source, range }, &tlvs, 0));
        };
        // Not ahead of the hello that brings the neighbour up, or it would drop them.
        if is_due(self.csnp_at, now) && self.hello_at <= self.hello_not_before {
            self.csnp_at = Some(self.hello_at);
        } else if is_due(self.csnp_at, now) {
            self.csnp_at = Some(now + settings.hello_interval * HELLOS_PER_CSNP);
            let all: Vec<Entry> = lsps.all().map(|(_, lsp)| lsp.entry(now)).collect();
            // Together the ranges cover every possible ID (RFC 3719 §11).
            let (mut first, mut rest) = (LspId::FIRST, &all[..]);
            while let Some((entries, more @ [next, ..])) = rest.split_at_checked(ENTRIES_PER_SNP) {
                send(entries, Some((first, LspId(next.id.0 - 1))));
                (first, rest) = (next.id, more);
            }
            send(rest, Some((first, LspId::LAST)));
        }
        if self.psnp_at.take_if(|at| *at <= now).is_some() {
            let entries: Vec<Entry> = std::mem::take(&mut self.to_mention).into_values().collect();
            (entries.chunks(ENTRIES_PER_SNP)).for_each(|entries| send(entries, None));
        }
        pdus
    }
}
