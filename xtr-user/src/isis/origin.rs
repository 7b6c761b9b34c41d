//! This system's own LSP: what it says, and when a new version is due (ISO 10589 §7.3.5 to §7.3.7).

use std::{net::IpAddr, time::Instant};

use super::{
    Entry, Header, Settings, SystemId,
    circuit::Circuit,
    pdu::{LEVEL_2_SYSTEM, OVERLOAD},
    tlv::{self, Writer},
};
use crate::{config::isis::MAX_RLOCS, geo::Location};

pub(super) struct Origin {
    /// The highest sequence number that we have used, or seen on an LSP in our name.
    pub sequence: u32,
    /// When the next version is due.
    pub due: Instant,
    /// When the last one was made.
    made: Option<Instant>,
}

impl Origin {
    pub fn new(now: Instant) -> Self {
        Self {
            sequence: 0,
            due: now,
            made: None,
        }
    }

    /// Asks for a new version, at least `gap` after the last.
    pub fn renew(&mut self, gap: std::time::Duration) {
        if let Some(made) = self.made {
            self.due = self.due.min(made + gap);
        }
    }

    /// The next version, or `None` when the sequence numbers have run out. Everything fits in
    /// fragment zero, because the settings limit RLOCs and interfaces.
    pub fn next<'a>(
        &mut self,
        settings: &Settings,
        circuits: impl Iterator<Item = &'a Circuit>,
        position: Option<Location>,
        now: Instant,
    ) -> Option<Vec<u8>> {
        self.sequence = self.sequence.checked_add(1)?;
        self.made = Some(now);
        self.due = now + settings.lifetime() * 3 / 4;

        let mut neighbours: Vec<SystemId> = Vec::new();
        let mut addresses: Vec<IpAddr> = settings.rlocs.clone();
        for circuit in circuits {
            neighbours.extend(circuit.neighbour().map(|adjacency| adjacency.system));
            addresses.extend(&circuit.link.addresses);
        }
        let mut tlvs = Writer::default();
        tlvs.area(&settings.area);
        tlvs.protocols(&addresses);
        if !settings.hostname.is_empty() {
            tlvs.put(tlv::HOSTNAME, settings.hostname.as_bytes());
        }
        if settings.rlocs.is_empty() {
            // Every IP router must list an address (RFC 1195 §5.1).
            addresses.retain(|address| !tlv::is_link_local(address));
            addresses.truncate(MAX_RLOCS);
            tlvs.addresses(&addresses);
        } else {
            tlvs.addresses(&settings.rlocs);
        }
        tlvs.neighbours(&neighbours, settings.metric);
        tlvs.host_routes(&settings.rlocs);
        if let Some(position) = position {
            tlvs.geo(settings.geo_tlv, &position);
        }
        let entry = Entry {
            lifetime: settings.lsp_lifetime,
            id: settings.system.fragment_zero(),
            sequence: self.sequence,
            checksum: 0,
        };
        let flags = OVERLOAD | LEVEL_2_SYSTEM;
        Some(settings.keys.seal(Header::Lsp { entry, flags }, &tlvs, 0))
    }
}

/// An LSP's header with no lifetime and no TLV but our signature (RFC 5304 §2).
pub(super) fn purge(entry: Entry, settings: &Settings) -> Vec<u8> {
    let header = Header::Lsp {
        entry: Entry {
            lifetime: 0,
            ..entry
        },
        flags: LEVEL_2_SYSTEM,
    };
    settings.keys.seal(header, &Writer::default(), 0)
}
