//! One RSU and its ITR, with no mapping system: discovery, holding, and finding a lost vehicle.

mod trains;

use std::{net::UdpSocket, time::Duration};

use anyhow::Result;
use serde_json::{Value, json};
use xtr::{
    daemon::role::Topic,
    lab::{Link, Netns, Node, Radio, UdpFlow, veth, wait_until},
    wire::packet::{Packet, UDP},
};

use crate::support::{alone, counts, root};

const VEHICLE: &str = "10.200.0.7";
const RSU: &str = "192.0.2.11";

struct Spot {
    server: Netns,
    vehicle: Link,
    itr: Node,
    rsu: Node,
    /// The RSU's link to the ITR.
    underlay: Link,
    radio: Radio,
}

impl Spot {
    /// `mappings` ends the ITR's config, and `settings` the RSU's. The vehicle starts out of range.
    fn new(mappings: &str, settings: &str) -> Result<Self> {
        let [server, itr, rsu, vehicle] = [(); 4].map(|()| Netns::new().unwrap());
        let (host, access) = veth(&server, "eth0", &itr, "access")?;
        access.address("10.1.0.1/24")?;
        host.address("10.1.0.2/24")?.route("default", "10.1.0.1")?;
        let (near, underlay) = veth(&itr, "underlay", &rsu, "underlay")?;
        near.address("192.0.2.1/24")?.route("198.18.0.0/15", RSU)?;
        underlay.address("192.0.2.11/24")?;
        let mut radio = Radio::new()?;
        radio.add_rsu(&rsu, "access")?.address("10.200.0.1/24")?;
        let vehicle = radio.add_vehicle(&vehicle, "eth0")?;
        vehicle
            .address("10.200.0.7/24")?
            .route("default", "10.200.0.1")?;
        let router = "[xtr]\nunderlay = ['underlay']\naccess = ['access']\nprobe-interval = '0s'";
        let mut itr = Node::spawn(
            &itr,
            &format!("{router}\neids = [{{ prefix = '10.1.0.0/24' }}]\n{mappings}"),
        )?;
        let rsu = Node::start(
            &rsu,
            &format!(
                "{router}
                 rlocs = ['{RSU}']
                 static-mappings = [{{ eid = '10.1.0.0/24', rlocs = ['192.0.2.1'] }}]
                 [rsu]
                 roaming = ['10.200.0.0/24', '10.201.0.0/24']
                 {settings}"
            ),
        )?;
        itr.wait_ready()?;
        Ok(Self {
            server,
            vehicle,
            itr,
            rsu,
            underlay,
            radio,
        })
    }

    fn downlink(&self, address: &str) -> Result<UdpFlow> {
        UdpFlow::new(&self.server, &self.vehicle.netns, address)
    }

    fn arrive(&mut self) -> Result<()> {
        self.radio.tune(0, &[0], Duration::ZERO)
    }

    fn wait_for_count(&self, name: &str, least: u64) -> Result<()> {
        wait_until(name, || Ok(counts(&self.rsu)?.get(name) >= Some(&least)))
    }

    /// A packet from the vehicle, as if the router at `rloc` had encapsulated it.
    fn speak_from(&self, rloc: &str, source: &str) -> Result<()> {
        let inner = Packet::new(
            source.parse()?,
            "10.1.0.2".parse()?,
            UDP,
            &[0, 9, 0, 9, 0, 8, 0, 0],
        )
        .unwrap();
        self.underlay.netns.run(|| {
            Ok(UdpSocket::bind((rloc, 0))?.send_to(&inner.behind([0, 0]), "192.0.2.1:4341")?)
        })?;
        Ok(())
    }
}

fn mapping(eid: &str, rsus: &[String]) -> String {
    format!("[[xtr.static-mappings]]\neid = '{eid}'\nrle = {rsus:?}\n")
}

/// A path on which only the RSU at `ours` exists.
fn path(length: usize, ours: usize) -> Vec<String> {
    let rloc = |n| {
        if n == ours {
            RSU.into()
        } else {
            format!("198.18.{}.{}", n / 200, n % 200 + 1)
        }
    };
    (0..length).map(rloc).collect()
}

fn position(shown: &Value) -> &Value {
    &shown["vehicles"][0]["position"]
}

#[test]
fn a_silent_vehicle_on_a_path_of_500_gets_its_first_packet() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    let mut spot = Spot::new(&mapping(VEHICLE, &path(500, 377)), "")?;
    spot.arrive()?;
    assert_eq!(spot.itr.show(Topic::Vehicles)?["vehicles"][0]["lost"], true);
    let tally = spot.downlink(VEHICLE)?.run(200, 200)?;
    assert_eq!(tally.lost, 0, "{:?}", counts(&spot.itr)?);
    let shown = spot.itr.show(Topic::Vehicles)?;
    assert_eq!(
        (position(&shown), &shown["vehicles"][0]["evidence"]),
        (&json!(RSU), &json!("report"))
    );
    assert!(shown["vehicles"][0]["window"].as_array().unwrap().len() <= 5);
    Ok(())
}

#[test]
fn only_an_outer_source_on_the_path_is_evidence_and_hosts_can_travel_apart() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let each = "[[xtr.mobility]]\neid = '10.200.0.0/24'\neach-host = true";
    let mut spot = Spot::new(&(mapping("10.200.0.0/24", &path(8, 0)) + each), "")?;
    spot.underlay
        .address("192.0.2.66/32")?
        .address("198.18.0.6/32")?;
    spot.arrive()?;
    spot.downlink(VEHICLE)?.warmed_up()?;
    spot.server
        .run(|| Ok(UdpSocket::bind("0.0.0.0:0")?.send_to(b"?", "10.200.0.9:9")?))?;
    spot.itr.wait_for(Topic::Vehicles, |shown| {
        shown["vehicle_count"] == 2 && position(shown) == RSU
    })?;

    // Events keep their order, so the forged one has been judged when the true one shows.
    spot.speak_from("192.0.2.66", VEHICLE)?;
    spot.speak_from("198.18.0.6", "10.200.0.9")?;
    let shown = spot.itr.wait_for(Topic::Vehicles, |shown| {
        shown["vehicles"][1]["position"] == "198.18.0.6"
    })?;
    assert_eq!(
        (position(&shown), &shown["vehicles"][0]["handovers"]),
        (&json!(RSU), &json!(0))
    );
    Ok(())
}

#[test]
fn the_hold_keeps_the_newest_that_fit_and_releases_them_in_order() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut spot = Spot::new(
        &mapping(VEHICLE, &path(1, 0)),
        "hold = '10s'\nhold-bytes = 50000",
    )?;
    let mut flow = spot.downlink(VEHICLE)?.with_size(1000);
    for sent in 1..=100 {
        flow.send()?;
        spot.wait_for_count("rsu.held", sent)?;
    }
    let (dropped, held) = (
        counts(&spot.rsu)?["dropped.hold_full"],
        spot.rsu.show(Topic::Status)?["router"]["held_bytes"]
            .as_u64()
            .unwrap(),
    );
    assert!((48_000..=50_000).contains(&held), "{held} bytes are held");
    assert_eq!(
        spot.rsu.show(Topic::Vehicles)?["expected"][0]["held"],
        100 - dropped
    );

    spot.arrive()?;
    spot.wait_for_count("rsu.released", 100 - dropped)?;
    let tally = flow.finish()?;
    assert_eq!(
        (tally.lost, tally.duplicates, tally.reordered),
        (dropped, 0, 0)
    );
    assert!(flow.missing().eq(0..dropped));
    Ok(())
}

#[test]
fn held_packets_expire_and_a_station_that_falls_silent_ages_out() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut spot = Spot::new(
        &mapping(VEHICLE, &path(1, 0)),
        "hold = '50ms'\ntimeout = '500ms'",
    )?;
    let mut flow = spot.downlink(VEHICLE)?;
    flow.send()?;
    spot.wait_for_count("rsu.expired", 1)?;
    spot.arrive()?;
    let mut flow = flow.warmed_up()?;
    let shown = spot.rsu.wait_for(Topic::Vehicles, |shown| {
        shown["stations"][0]["state"] == "present"
    })?;
    assert_eq!(shown["stations"][0]["interface"], "access");
    assert_eq!(flow.finish()?.lost, 1);

    spot.radio.tune(0, &[], Duration::ZERO)?;
    spot.rsu
        .wait_for(Topic::Vehicles, |shown| shown["stations"] == json!([]))?;
    let before = counts(&spot.rsu)?["rsu.held"];
    flow.send()?;
    spot.wait_for_count("rsu.held", before + 1)
}

#[test]
fn the_radio_names_a_station_by_its_mac_and_a_network_follows_its_router() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let network = "hold = '10s'\nsolicit-interval = '1s'\nnetworks = [{ prefix = '10.201.0.0/24', router = '10.200.0.7' }]";
    let mut spot = Spot::new(&mapping("10.201.0.0/24", &path(1, 0)), network)?;
    // The router answers ARP only for its own address, as one with hosts behind it would.
    spot.vehicle
        .netns
        .sysctl("net.ipv4.conf.all.arp_ignore", "1")?
        .link("lo")?
        .address("10.201.0.5/32")?;
    let mac = spot
        .vehicle
        .mac()?
        .map(|byte| format!("{byte:02x}"))
        .join(":");
    let station = |rsu: &Node, verb, name: &str| -> Result<Value> {
        Ok(serde_json::from_slice(
            &rsu.command(&["station", verb, name, "--json"])?.stdout,
        )?)
    };

    let mut flow = spot.downlink("10.201.0.5")?;
    for round in 1..=2 {
        let held = counts(&spot.rsu)?.get("rsu.held").copied().unwrap_or(0);
        (0..10).try_for_each(|_| flow.send())?;
        spot.wait_for_count("rsu.held", held + 10)?;
        spot.arrive()?;
        assert!(station(&spot.rsu, "attach", &mac)?["soliciting"].is_array());
        spot.wait_for_count("rsu.released", round * 10)?;
        assert!(flow.finish()?.is_perfect());

        spot.radio.tune(0, &[], Duration::ZERO)?;
        assert_eq!(
            station(&spot.rsu, "detach", &mac)?["detached"],
            json!(["10.200.0.7/32"])
        );
    }
    let refused = spot.rsu.command(&["station", "attach", "10.9.9.9"])?;
    assert!(String::from_utf8_lossy(&refused.stderr).contains("add it to `roaming`"));
    Ok(())
}

/// draft-ietf-lisp-predictive-rlocs-09 §5.
#[test]
fn a_junction_has_the_drafts_sets_and_a_late_packet_drags_none_back() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let rloc = |rsu: char| format!("198.18.0.{}", rsu as u8);
    let list = |rsus: &str| rsus.chars().map(rloc).collect::<Vec<_>>();
    let (path, branches) = (list("ABCDE"), [list("XYZ"), list("IJK")]);
    let [a, b, c, d, e] = &path[..] else { panic!() };
    let [x, i] = &branches;
    let rle = json!([a, b, c, x, i, d, e]);
    let spot = Spot::new(
        &format!("[[xtr.static-mappings]]\neid = '10.200.0.7'\nrle = {rle}"),
        "",
    )?;
    for rsu in "ABCDXI".chars() {
        spot.underlay.address(&format!("{}/32", rloc(rsu)))?;
    }
    let window = |shown: &Value| {
        let all = shown["vehicles"][0]["window"]
            .as_array()
            .into_iter()
            .flatten();
        let letter = |rloc: &Value| rloc.as_str()?.rsplit('.').next()?.parse::<u8>().ok();
        let mut letters: Vec<_> = all.filter_map(letter).map(char::from).collect();
        letters.sort_unstable();
        String::from_iter(letters)
    };
    let reach = |rsu: char, set: Option<&str>| {
        spot.itr.wait_for(Topic::Vehicles, |shown| {
            spot.speak_from(&rloc(rsu), VEHICLE).unwrap();
            *position(shown) == rloc(rsu) && set.is_none_or(|set| window(shown) == set)
        })
    };
    for (rsu, set) in [('X', "XYZ"), ('I', "IJK"), ('D', "DE")] {
        reach('A', None)?;
        reach('B', None)?;
        reach('C', Some("CDEIX"))?;
        reach(rsu, Some(set))?;
    }
    // Evidence from behind widens the window, and takes nothing from its front.
    spot.itr.wait_for(Topic::Vehicles, |shown| {
        spot.speak_from(&rloc('C'), VEHICLE).unwrap();
        assert!(window(shown).contains("DE"), "{shown}");
        window(shown).contains('C')
    })?;
    Ok(())
}
