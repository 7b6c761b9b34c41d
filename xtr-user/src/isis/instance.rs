//! The state of one IS-IS system, and its inputs: settings, links, a position, PDUs and the time.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::{
    Counters, Header, Link, Pdu, Refusal, Settings, State, SystemId,
    adjacency::Adjacency,
    circuit::Circuit,
    database::{Database, Lsp},
    origin::{self, Origin},
    pdu::LEVEL_2,
};
use crate::geo::Location;

/// A PDU to send.
#[derive(Debug)]
pub struct Transmit {
    pub interface: String,
    pub pdu: Vec<u8>,
}

pub struct Instance {
    pub counters: Counters,
    pub(super) settings: Settings,
    /// By interface; only those that are up.
    pub(super) circuits: BTreeMap<String, Circuit>,
    pub(super) database: Database,
    pub(super) origin: Origin,
    pub(super) position: Option<Location>,
    /// Set while we wait out an LSP of ours with the last sequence number (ISO 10589 §7.3.16.1).
    pub(super) paused_until: Option<Instant>,
    random: SmallRng,
}

impl Instance {
    pub fn new(settings: Settings, seed: u64, now: Instant) -> Self {
        Self {
            counters: Counters::default(),
            settings,
            circuits: BTreeMap::new(),
            database: Database::default(),
            origin: Origin::new(now),
            position: None,
            paused_until: None,
            random: SmallRng::seed_from_u64(seed),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Adjacencies survive unless the system ID or the mode changes; then the old self takes its
    /// leave with the PDUs returned.
    pub(crate) fn reconfigure(&mut self, settings: Settings, now: Instant) -> Vec<Transmit> {
        let old = &self.settings;
        if *old == settings {
            return Vec::new();
        }
        let mut farewell = Vec::new();
        if (old.system, old.listen_only) != (settings.system, settings.listen_only) {
            farewell = self.leave(now);
            (self.origin, self.paused_until) = (Origin::new(now), None);
        }
        let old = std::mem::replace(&mut self.settings, settings);
        if (old.geo_tlv, &old.keys) != (self.settings.geo_tlv, &self.settings.keys) {
            self.read_database_again();
        }
        self.origin.renew(Duration::ZERO);
        self.circuits.values_mut().for_each(Circuit::hurry_hello);
        farewell
    }

    /// Finds positions under a new code, and forgets LSPs that the new keys do not vouch for.
    fn read_database_again(&mut self) {
        let old = std::mem::take(&mut self.database);
        for (_, lsp) in old.all() {
            let pdu = Pdu::parse(&lsp.bytes).ok();
            let lsp = (pdu.filter(|pdu| self.settings.keys.verify(pdu).is_ok()))
                .and_then(|pdu| Lsp::new(&pdu, self.settings.geo_tlv, lsp.stored));
            if let Some(lsp) = lsp {
                self.database.insert(lsp);
            }
        }
        self.database.changed = true;
    }

    /// Purges our LSP and ends every adjacency. Nothing is sent twice: if these PDUs are lost, the
    /// hold time and the LSP's lifetime do the same work.
    pub(crate) fn leave(&mut self, now: Instant) -> Vec<Transmit> {
        let own = self.database.remove(self.settings.system.fragment_zero());
        let purge = own.map(|lsp| {
            let mut entry = lsp.entry(now);
            entry.sequence = self.origin.sequence;
            origin::purge(entry, &self.settings)
        });
        let mut out = Vec::new();
        for interface in self.interfaces(|circuit| circuit.neighbour().is_some()) {
            self.set_adjacency(&interface, None, now);
            let hello = self.circuits[&interface].hello(&self.settings, None);
            self.counters.lsps_sent += u64::from(purge.is_some());
            self.counters.hellos_sent += 1;
            out.extend(purge.iter().cloned().chain([hello]).map(|pdu| Transmit {
                interface: interface.clone(),
                pdu,
            }));
        }
        self.drop_adjacencies(|_| true, now);
        out
    }

    /// `None` when the interface is down or gone.
    pub fn set_link(&mut self, interface: &str, link: Option<Link>, now: Instant) {
        match (self.circuits.get_mut(interface), link) {
            (None, None) => return,
            (Some(circuit), Some(link)) if circuit.link == link => return,
            (Some(circuit), Some(link)) if circuit.link.id == link.id => {
                circuit.link = link;
                circuit.hurry_hello();
            }
            (_, link) => {
                self.set_adjacency(interface, None, now);
                self.circuits.remove(interface);
                let circuit = link.map(|link| (interface.to_owned(), Circuit::new(link, now)));
                self.circuits.extend(circuit);
            }
        }
        self.origin.renew(self.settings.generation_interval());
    }

    /// `None` while the position is unknown. It is announced only if the settings say so.
    pub fn set_position(&mut self, position: Option<Location>) {
        let before = self.announced_position();
        self.position = position;
        let least = self.settings.generation_interval();
        match (before, self.announced_position()) {
            (before, after) if before == after => {}
            // Each LSP goes to every router in the area, and a receiver's fix never stands still.
            (Some(_), Some(_)) => (self.origin).renew(self.settings.position_interval.max(least)),
            _ => self.origin.renew(least),
        }
    }

    /// Never by default, and never without a value (draft §3).
    pub(super) fn announced_position(&self) -> Option<Location> {
        let announce = self.settings.announce_position && !self.settings.listen_only;
        self.position.filter(|_| announce)
    }

    /// Call `poll` afterwards. A refusal has been counted.
    pub fn receive(&mut self, interface: &str, bytes: &[u8], now: Instant) -> Result<(), Refusal> {
        (self.accept(interface, bytes, now)).inspect_err(|refusal| self.counters.count(*refusal))
    }

    fn accept(&mut self, interface: &str, bytes: &[u8], now: Instant) -> Result<(), Refusal> {
        let pdu = Pdu::parse(bytes)?;
        if self.paused_until.is_some() {
            return Err(Refusal::Paused);
        }
        match pdu.header {
            Header::Lsp { entry, .. } if pdu.level == 2 => {
                self.receive_lsp(interface, &pdu, entry, now)?;
                self.counters.lsps_received += 1;
            }
            _ if self.settings.listen_only => return Err(Refusal::ListenOnly),
            Header::Hello { lan: true, .. } => return Err(Refusal::LanHello),
            Header::Hello {
                circuit_type,
                source,
                hold,
                ..
            } if circuit_type & LEVEL_2 != 0 => {
                self.receive_hello(interface, &pdu, source, hold, now)?;
                self.counters.hellos_received += 1;
            }
            Header::Snp { source, range } if pdu.level == 2 => {
                self.receive_snp(interface, &pdu, source, range, now)?;
                self.counters.snps_received += 1;
            }
            _ => return Err(Refusal::Level1),
        }
        Ok(())
    }

    /// At level 2 the neighbour's area does not matter (ISO 10589 §8.2.4.2).
    fn receive_hello(
        &mut self,
        interface: &str,
        pdu: &Pdu,
        system: SystemId,
        hold: u16,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.settings.keys.verify(pdu)?;
        if system == self.settings.system {
            return Err(Refusal::OwnSystemId);
        }
        let option = pdu.three_way()?;
        let circuit = self.circuits.get(interface).ok_or(Refusal::OtherCircuit)?;
        if option.is_some_and(|option| !option.is_for(self.settings.system, circuit.link.id)) {
            return Err(Refusal::OtherCircuit);
        }
        let far_circuit = option.and_then(|option| option.circuit);
        let state = match &circuit.adjacency {
            Some(known) if (known.system, known.circuit) == (system, far_circuit) => known.state,
            // The cable may now lead somewhere else (RFC 3719 §9).
            _ => {
                self.set_adjacency(interface, None, now);
                State::Down
            }
        };
        let received = option.map(|option| option.state);
        let adjacency = Adjacency {
            state: state.after(received),
            system,
            circuit: far_circuit,
            expires: now + Duration::from_secs(hold.into()),
            description: pdu.description(self.settings.geo_tlv),
        };
        self.counters.bad_geo_tlvs += u64::from(matches!(adjacency.description.geo, Some(Err(_))));
        let adjacency = Some(adjacency).filter(|adjacency| adjacency.state != State::Down);
        self.set_adjacency(interface, adjacency, now);
        Ok(())
    }

    fn set_adjacency(&mut self, interface: &str, new: Option<Adjacency>, now: Instant) {
        let Some(circuit) = self.circuits.get_mut(interface) else {
            return;
        };
        let old = std::mem::replace(&mut circuit.adjacency, new);
        let (old, new) = (old.as_ref(), circuit.adjacency.as_ref());
        self.database.changed |=
            old.map(|it| (it.state, &it.description)) != new.map(|it| (it.state, &it.description));
        let [old, new] = [old, new].map(|it| it.map_or(State::Down, |it| it.state));
        if old == new {
            return;
        }
        circuit.hurry_hello();
        if new == State::Up {
            self.counters.adjacencies_up += 1;
            circuit.synchronise(&self.database, &self.settings, now);
        } else if old == State::Up {
            self.counters.adjacencies_down += 1;
            circuit.stop_flooding();
        } else {
            return;
        }
        self.origin.renew(self.settings.generation_interval());
    }

    pub(super) fn drop_adjacencies(&mut self, which: impl Fn(&Adjacency) -> bool, now: Instant) {
        for interface in self.interfaces(|circuit| circuit.adjacency.as_ref().is_some_and(&which)) {
            self.set_adjacency(&interface, None, now);
        }
    }

    fn interfaces(&self, which: impl Fn(&Circuit) -> bool) -> Vec<String> {
        (self.circuits.iter())
            .filter(|(_, circuit)| which(circuit))
            .map(|(interface, _)| interface.clone())
            .collect()
    }

    /// Runs the timers that are due, and returns what to send.
    pub fn poll(&mut self, now: Instant) -> Vec<Transmit> {
        if self.paused_until.take_if(|until| *until <= now).is_some() {
            self.origin = Origin::new(now);
        }
        self.drop_adjacencies(|adjacency| adjacency.expires <= now, now);
        if self.speaks() && self.origin.due <= now {
            self.originate(now);
        }
        self.age(now);
        if !self.speaks() {
            return Vec::new();
        }
        let mut out = Vec::new();
        let (settings, position) = (&self.settings, self.announced_position());
        for (interface, circuit) in &mut self.circuits {
            // Jitter keeps routers from falling into step (ISO 10589 §10.1).
            let interval =
                || (settings.hello_interval).mul_f64(self.random.random_range(0.75..1.0));
            let hello =
                (circuit.take_hello_turn(interval, now)).then(|| circuit.hello(settings, position));
            let snps = circuit.due_snps(&self.database, settings, now);
            let lsps = circuit.due_lsps(&self.database, settings, now);
            self.counters.hellos_sent += u64::from(hello.is_some());
            self.counters.snps_sent += snps.len() as u64;
            self.counters.lsps_sent += lsps.len() as u64;
            out.extend(
                hello
                    .into_iter()
                    .chain(snps)
                    .chain(lsps)
                    .map(|pdu| Transmit {
                        interface: interface.clone(),
                        pdu,
                    }),
            );
        }
        out
    }

    fn speaks(&self) -> bool {
        !self.settings.listen_only && self.paused_until.is_none()
    }

    /// When `poll` next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let sending = (self.circuits.values().map(Circuit::deadline))
            .chain([self.origin.due])
            .filter(|_| self.speaks());
        (sending
            .chain(self.database.next_expiry())
            .chain(self.paused_until))
        .min()
    }
}
