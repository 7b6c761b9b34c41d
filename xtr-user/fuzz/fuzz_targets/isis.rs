//! The input is a run of PDUs from a neighbour that is up. None may cause a panic, stall the timers,
//! or make the system send anything unsound.

#![no_main]

use std::time::{Duration, Instant};

use libfuzzer_sys::fuzz_target;
use xtr::{
    config::isis::{Algorithm, PduClass},
    isis::{Header, Instance, Key, Keys, Link, Pdu, Settings, State, SystemId, set_checksum},
};

const GEO_TLV: u8 = 250;
const INTERFACES: [&str; 2] = ["near", "far"];
/// From system 0000.0000.0000, with no three-way option, so that it brings an adjacency up alone.
const HELLO: [u8; 20] = [
    0x83, 20, 1, 0, 17, 1, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0, 20, 1,
];

fn system(keys: Keys, now: Instant) -> Instance {
    let settings = Settings {
        system: SystemId([0, 0, 0, 0, 0, 1]),
        area: vec![0x49],
        hostname: "fuzz".into(),
        rlocs: vec![[192, 0, 2, 1].into()],
        geo_tlv: GEO_TLV,
        announce_position: true,
        position_in_hellos: true,
        position_interval: Duration::from_secs(5),
        listen_only: false,
        hello_interval: Duration::from_secs(3),
        hold_time: 30,
        lsp_lifetime: 1200,
        metric: 10,
        metres_per_metric: 100,
        keys,
    };
    let mut system = Instance::new(settings, 0, now);
    system.set_position("50.88,4.47".parse().ok());
    for (id, interface) in (0..).zip(INTERFACES) {
        let link = Link {
            id,
            room: 128,
            addresses: Vec::new(),
        };
        system.set_link(interface, Some(link), now);
        system.receive(interface, &HELLO, now).expect("it is sound");
        assert!(matches!(system.adjacency(interface), Some((_, State::Up))));
    }
    system
}

fn run_timers(system: &mut Instance, now: Instant) {
    for sent in system.poll(now) {
        let pdu = Pdu::parse(&sent.pdu).expect("what is sent can be read");
        assert!(pdu.checksum_holds() && pdu.bytes.len() == sent.pdu.len());
    }
    assert!(system.deadline().is_none_or(|deadline| deadline > now));
    system.changed_positions(now);
}

fuzz_target!(|bytes: &[u8]| {
    if Pdu::parse(bytes).is_err() {
        return;
    }
    let mut now = Instant::now();
    let key = |algorithm| Key {
        algorithm,
        id: 0,
        secret: b"unguessed".into(),
        pdus: vec![PduClass::Lsp, PduClass::Snp],
    };
    let keys = Keys(vec![key(Algorithm::HmacMd5), key(Algorithm::HmacSha1)]);
    let (mut open, mut guarded) = (system(Keys::default(), now), system(keys, now));
    let mut rest = bytes;
    while let Ok(pdu) = Pdu::parse(rest) {
        rest = &rest[pdu.bytes.len()..];
        pdu.explain(GEO_TLV);
        let mut mended = pdu.bytes.to_vec();
        if let Header::Lsp { .. } = pdu.header {
            set_checksum(&mut mended);
        }
        open.receive(INTERFACES[0], &mended, now).ok();
        let accepted = guarded.receive(INTERFACES[0], &mended, now).is_ok();
        assert!(!accepted || matches!(pdu.header, Header::Hello { .. }));
        run_timers(&mut open, now);
        now += Duration::from_millis(700);
    }
    open.report(now);
    for seconds in [0, 300, 65_536, 61] {
        now += Duration::from_secs(seconds);
        run_timers(&mut open, now);
    }
});
