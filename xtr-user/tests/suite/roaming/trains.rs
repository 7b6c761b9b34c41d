//! Two trains in one subnet, on a line of RSUs that is set up as in docs/deployment.md.

use std::{net::IpAddr, process::Command, time::Duration};

use anyhow::Result;
use xtr::{
    daemon::role::Topic,
    lab::{Capture, Link, Netns, Node, Radio, UdpFlow, veth, wait_until},
    wire::{Mac, packet::link},
};

use crate::support::{counts, root};

const RSUS: usize = 6;
const TRAINS: [[&str; 2]; 2] = [["10.200.0.7", "fd00:200::7"], ["10.200.0.8", "fd00:200::8"]];
const EACH_TRAIN: &str = "'10.200.0.7', '10.200.0.8', 'fd00:200::7', 'fd00:200::8'";
const ONE_PREFIX: &str = "'10.200.0.0/24'";
const ROUTER: &str =
    "[xtr]\nunderlay = ['underlay']\naccess = ['access']\nmap-resolvers = ['192.0.2.100']
                      [[xtr.map-servers]]\naddress = '192.0.2.100'\nkey = 'secret'\n";
const MAP_SERVER: &str = "[map-server]\nlisten = ['192.0.2.100']\npersist = false
                          [[map-server.sites]]\nname = 'all'\nkey = 'secret'\neids = ['10.0.0.0/8', 'fd00::/16']";

struct Line {
    host: Netns,
    gateway: Node,
    rsus: Vec<Node>,
    /// Each RSU's interface on the air.
    air: Vec<Link>,
    trains: Vec<Link>,
    radio: Radio,
    _server: Node,
}

impl Line {
    /// The trains start out of range. `mobility` ends the gateway's config.
    fn new(roaming: &str, mobility: &str) -> Result<Self> {
        let core = Netns::new()?;
        let switch = core.bridge("switch")?;
        // A bridge with no MAC address of its own changes it as ports are added.
        switch
            .set_mac([2, 0, 0, 0, 0, 100])?
            .address("192.0.2.100/24")?;
        let server = Node::start(&core, MAP_SERVER)?;
        let router = |number: usize| {
            let netns = Netns::new()?;
            let (underlay, port) = veth(&netns, "underlay", &core, &format!("port{number}"))?;
            underlay.address(&format!("192.0.2.{number}/24"))?;
            port.join(&switch)?;
            anyhow::Ok(netns)
        };
        let (host, gateway) = (Netns::new()?, router(1)?);
        let (eth0, access) = veth(&host, "eth0", &gateway, "access")?;
        access.address("10.1.0.1/24")?;
        eth0.address("10.1.0.2/24")?.route("default", "10.1.0.1")?;
        let site = format!("{ROUTER}[[xtr.eids]]\nprefix = '10.1.0.0/24'\n{mobility}");
        let mut gateway = Node::spawn(&gateway, &site)?;

        let (mut radio, mut rsus, mut air) = (Radio::new()?, Vec::new(), Vec::new());
        for level in 0..RSUS {
            let netns = router(11 + level)?;
            let link = radio.add_rsu(&netns, "access")?;
            link.address("10.200.0.1/16")?.address("fd00:200::1/64")?;
            let config = format!("{ROUTER}[rsu]\nroaming = [{roaming}]\nlevel = {level}");
            rsus.push(Node::spawn(&netns, &config)?);
            air.push(link);
        }
        let mut trains = Vec::new();
        for [v4, v6] in TRAINS {
            let link = radio.add_vehicle(&Netns::new()?, "eth0")?;
            link.address(&format!("{v4}/16"))?
                .address(&format!("{v6}/64"))?
                .route("default", "10.200.0.1")?;
            trains.push(link);
        }
        for node in rsus.iter_mut().chain([&mut gateway]) {
            node.wait_ready()?;
            node.wait_for(Topic::Registrations, |shown| {
                shown["map_servers"][0]["state"] == "registered"
            })?;
        }
        Ok(Self {
            host,
            gateway,
            rsus,
            air,
            trains,
            radio,
            _server: server,
        })
    }

    fn place(&mut self, train: usize, rsu: usize) -> Result<()> {
        self.radio.tune(train, &[rsu], Duration::ZERO)
    }

    fn downlink(&self, train: usize) -> Result<UdpFlow> {
        UdpFlow::new(&self.host, &self.trains[train].netns, TRAINS[train][0])
    }

    /// Sends to both trains, which say nothing, until the gateway knows that they are apart.
    fn send_until_found_apart(&self) -> Result<()> {
        let mut flows = [self.downlink(0)?.warmed_up()?, self.downlink(1)?];
        wait_until("the trains to be found apart", || {
            flows.iter_mut().try_for_each(UdpFlow::send)?;
            Ok(self.gateway.show(Topic::MapCache)?["map_cache"][0]["hosts_apart"] == true)
        })
    }

    fn proxy_answers(&self, rsu: usize) -> Result<u64> {
        Ok(counts(&self.rsus[rsu])?
            .get("router.proxy_answers")
            .copied()
            .unwrap_or(0))
    }
}

#[test]
fn trains_in_one_subnet_talk_from_different_rsus() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut line = Line::new(EACH_TRAIN, "")?;
    line.place(0, 0)?;
    line.place(1, 4)?;
    for (from, to) in [(0, 1), (1, 0)] {
        for address in TRAINS[to] {
            let mut flow = UdpFlow::new(&line.trains[from].netns, &line.trains[to].netns, address)?;
            // The first of these wait in the train for the RSU's answer.
            let tally = flow.run(20, 50)?;
            assert_eq!(
                tally.lost,
                0,
                "to {address}: {:?}",
                counts(&line.rsus[from * 4])?
            );
        }
    }
    assert!(line.proxy_answers(0)? >= 2 && line.proxy_answers(4)? >= 2);
    Ok(())
}

#[test]
fn an_rsu_answers_neither_a_probe_nor_for_a_host_on_the_link_nor_for_no_eid() -> Result<()> {
    if !root() {
        return Ok(());
    }
    // The ninth train is on the line's list, and is not in range of the first RSU.
    let mut line = Line::new(&format!("{EACH_TRAIN}, '10.200.0.9', 'fd00:200::9'"), "")?;
    line.place(0, 0)?;
    line.place(1, 0)?;
    let (train, mac) = (&line.trains[0], Mac(line.trains[0].mac()?));
    let mut capture = Capture::new(train)?;
    let own = "10.200.0.7".parse().ok();
    let ask = |capture: &Capture, source, target: &str| {
        capture.send(&link::solicitation(mac, source, target.parse()?, None).unwrap())
    };
    // The solicitations come from a link-local address, so the RSU must know whose MAC that is.
    UdpFlow::new(&train.netns, &line.air[0].netns, "fd00:200::1")?.warmed_up()?;
    line.rsus[0].wait_for(Topic::Vehicles, |shown| {
        shown["stations"].to_string().contains("fd00:200::7")
    })?;

    // The kernel's own duplicate address detection, and an ARP probe.
    train
        .netns
        .sysctl("net.ipv6.conf.eth0.accept_dad", "1")?
        .sysctl("net.ipv6.conf.eth0.dad_transmits", "1")?;
    let ip = |arguments: &str| {
        train
            .netns
            .output(Command::new("ip").args(arguments.split(' ')))
    };
    assert!(ip("address add fd00:200::9/64 dev eth0")?.status.success());
    ask(&capture, None, "10.200.0.9")?;
    // The other train, which the RSU has not heard yet, and addresses that nobody has registered.
    for target in ["10.200.0.8", "fd00:200::8", "10.200.9.9", "fd00:200::99"] {
        ask(&capture, own, target)?;
    }
    wait_until("duplicate address detection to pass", || {
        Ok(ip("-6 address show dev eth0 tentative")?.stdout.is_empty())
    })?;
    assert!(
        ip("address delete fd00:200::9/64 dev eth0")?
            .status
            .success()
    );

    // Questions are decided in the order of asking, so these two are answered after all the others.
    for target in ["10.200.0.9", "fd00:200::9"] {
        ask(&capture, own, target)?;
        let octets = match target.parse()? {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        capture.find(&format!("the RSU's answer for {target}"), |frame| {
            frame.starts_with(&mac.0) && frame.windows(octets.len()).any(|it| it == octets)
        })?;
    }
    assert_eq!(line.proxy_answers(0)?, 2);
    Ok(())
}

#[test]
fn two_trains_in_one_roaming_prefix_are_found_apart_and_then_lose_nothing() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut line = Line::new(ONE_PREFIX, "")?;
    line.place(0, 0)?;
    line.place(1, 4)?;
    line.send_until_found_apart()?;
    assert!(line.gateway.log().contains("are on different vehicles"));

    let flows = [line.downlink(0)?.spawn(200), line.downlink(1)?.spawn(200)];
    for (train, rsu) in [(0, 1), (1, 5), (0, 2)] {
        flows.iter().try_for_each(|flow| flow.let_pass(100))?;
        line.place(train, rsu)?;
    }
    for flow in flows {
        flow.let_pass(100)?;
        assert_eq!(flow.stop()?.lost, 0, "{:?}", counts(&line.gateway)?);
    }
    assert_eq!(line.gateway.show(Topic::Vehicles)?["vehicle_count"], 2);

    // A train's RSU is the ITR toward the other train, and finds the same out for itself.
    UdpFlow::new(&line.trains[0].netns, &line.trains[1].netns, TRAINS[1][0])?.warmed_up()?;
    Ok(())
}

#[test]
fn trains_that_the_config_joins_are_named_as_the_cause_of_loss() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let joined = "[[xtr.mobility]]\neid = '10.200.0.0/24'\neach-host = false";
    let mut line = Line::new(ONE_PREFIX, joined)?;
    line.place(0, 0)?;
    line.place(1, 4)?;
    line.send_until_found_apart()?;
    assert_eq!(
        line.gateway.show(Topic::Vehicles)?["vehicles"][0]["eid"],
        "10.200.0.0/24"
    );
    let explained = line.gateway.command(&["explain", "10.200.0.8"])?.stdout;
    for said in [line.gateway.log(), String::from_utf8(explained)?] {
        assert!(said.contains("`each-host = false`"), "{said}");
    }
    Ok(())
}

#[test]
fn a_host_that_does_not_exist_does_not_split_a_train() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut line = Line::new(ONE_PREFIX, "")?;
    line.place(0, 0)?;
    let mut flows = [line.downlink(0)?.warmed_up()?, line.downlink(1)?];
    // Only the gateway's search makes the last RSU look for the train that is nowhere.
    let looked = || {
        Ok::<_, anyhow::Error>(
            counts(&line.rsus[RSUS - 1])?
                .get("rsu.solicitations")
                .copied(),
        )
    };
    let explained = || line.rsus[RSUS - 1].command(&["explain", TRAINS[1][0], "--json"]);
    wait_until("the search", || {
        flows.iter_mut().try_for_each(UdpFlow::send)?;
        Ok(String::from_utf8(explained()?.stdout)?.contains("\"station\"") && looked()?.is_some())
    })?;
    assert_eq!(flows[0].run(100, 200)?.lost, 0);
    assert_eq!(
        line.gateway.show(Topic::Vehicles)?["vehicles"][0]["eid"],
        "10.200.0.0/24"
    );
    assert!(!counts(&line.gateway)?.contains_key("router.prefixes_apart"));
    Ok(())
}
