//! Systems joined by simulated links, in virtual time.

mod codec;
mod protocol;

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{tlv::Writer, *};
use crate::{
    config::isis::{Algorithm, PduClass},
    geo::{Location, Point},
};

const GEO: u8 = 250;

fn system(n: usize) -> SystemId {
    SystemId([0, 0, 0, 0, 0, n as u8 + 1])
}

fn rloc(n: usize) -> IpAddr {
    [192, 0, 2, n as u8 + 1].into()
}

/// About 1.1 km apart, from south to north.
fn place(n: usize) -> Location {
    Point::new(50.0 + n as f64 / 100.0, -4.5).unwrap().into()
}

fn settings(n: usize) -> Settings {
    Settings {
        system: system(n),
        area: vec![0x49, 0, 1],
        hostname: format!("rsu-{n}"),
        rlocs: vec![rloc(n)],
        geo_tlv: GEO,
        announce_position: true,
        position_in_hellos: false,
        position_interval: Duration::from_secs(5),
        listen_only: false,
        hello_interval: Duration::from_secs(3),
        hold_time: 30,
        lsp_lifetime: 1200,
        metric: 10,
        metres_per_metric: 100,
        keys: Keys::default(),
    }
}

fn key(algorithm: Algorithm, id: u16, secret: &str) -> Key {
    Key {
        algorithm,
        id,
        secret: secret.into(),
        pdus: PduClass::all(),
    }
}

fn lsp(id: LspId, sequence: u32, lifetime: u16, tlvs: &Writer, keys: &Keys) -> Vec<u8> {
    let entry = Entry {
        lifetime,
        id,
        sequence,
        checksum: 0,
    };
    keys.seal(Header::Lsp { entry, flags: 3 }, tlvs, 0)
}

/// The TLVs of a system that is not in the simulation.
fn tlvs_of(n: usize) -> Writer {
    let mut tlvs = Writer::default();
    tlvs.addresses(&[rloc(n)]);
    tlvs.geo(GEO, &place(n));
    tlvs
}

/// Each system's "east" interface is joined to the next one's "west".
struct Line {
    now: Instant,
    nodes: Vec<Instance>,
    /// Whether a PDU from this node is lost.
    lose: Box<dyn FnMut(usize) -> bool>,
    /// Every PDU, with its sender.
    sent: Vec<(usize, Vec<u8>)>,
}

impl Line {
    fn new(count: usize, adjust: impl Fn(usize, &mut Settings)) -> Self {
        let mut line = Self {
            now: Instant::now(),
            nodes: Vec::new(),
            lose: Box::new(|_| false),
            sent: Vec::new(),
        };
        for n in 0..count {
            let mut settings = settings(n);
            adjust(n, &mut settings);
            line.nodes.push(line.boot(n, settings));
        }
        line
    }

    fn converged(count: usize) -> Self {
        let mut line = Self::new(count, |_, _| {});
        line.run(3);
        line
    }

    fn boot(&self, n: usize, settings: Settings) -> Instance {
        let mut node = Instance::new(settings, n as u64, self.now);
        for (id, interface) in [(1, "west"), (2, "east")] {
            let link = Link {
                id,
                room: frame::room(1500),
                addresses: vec![[10, n as u8, id as u8, 1].into()],
            };
            node.set_link(interface, Some(link), self.now);
        }
        node.set_position(Some(place(n)));
        node
    }

    fn reconfigure(&mut self, n: usize, adjust: impl FnOnce(&mut Settings)) {
        let mut settings = self.nodes[n].settings.clone();
        adjust(&mut settings);
        let farewell = self.nodes[n].reconfigure(settings, self.now);
        self.deliver(n, farewell);
    }

    fn deliver(&mut self, from: usize, pdus: Vec<Transmit>) {
        for Transmit { interface, pdu } in pdus {
            let (to, side) = match interface.as_str() {
                "east" => (from + 1, "west"),
                _ => (from.wrapping_sub(1), "east"),
            };
            if let Some(node) = self.nodes.get_mut(to).filter(|_| !(self.lose)(from)) {
                let _ = node.receive(side, &pdu, self.now);
            }
            self.sent.push((from, pdu));
        }
    }

    /// Polls each system only at the deadline that it asks for.
    fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        for _ in 0..200_000 {
            let deadlines = self.nodes.iter().map(Instance::deadline).enumerate();
            let next = deadlines.filter_map(|(n, at)| Some((at?, n))).min();
            let Some((at, n)) = next.filter(|(at, _)| *at <= end) else {
                self.now = end;
                return;
            };
            self.now = self.now.max(at);
            let pdus = self.nodes[n].poll(self.now);
            self.deliver(n, pdus);
        }
        panic!("the systems never come to rest");
    }

    /// Hands node 0 a PDU as if from node 1.
    fn inject(&mut self, pdu: &[u8]) -> Result<(), Refusal> {
        self.nodes[0].receive("east", pdu, self.now)
    }

    fn positions(&mut self, n: usize) -> BTreeMap<IpAddr, Location> {
        self.nodes[n].database.changed = true;
        self.nodes[n].changed_positions(self.now).unwrap()
    }

    fn knows(&mut self, n: usize, other: usize) -> Option<Location> {
        self.positions(n).get(&rloc(other)).copied()
    }

    fn neighbours_up(&self, n: usize) -> usize {
        let report = self.nodes[n].report(self.now);
        (report.neighbours.iter().filter(|it| it.state == State::Up)).count()
    }

    fn sequence(&self, n: usize, of: usize) -> u32 {
        let lsp = self.nodes[n].database.get(system(of).fragment_zero());
        lsp.unwrap().entry(self.now).sequence
    }
}
