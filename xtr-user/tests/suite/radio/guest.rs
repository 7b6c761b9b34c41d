//! A vehicle roams between real access points: mac80211_hwsim, hostapd and wpa_supplicant, with WPA2.

mod hwsim;

use std::{fs, io::Write, os::unix::fs::PermissionsExt, process::Command};

use anyhow::Result;
use serde_json::{Value, json};
use tempfile::TempDir;
use xtr::{
    daemon::role::Topic,
    lab::{Link, Netns, Node, Signal, Tally, UdpFlow, Veth, binary, veth},
};

use self::hwsim::{Daemon, add_radio, run};
use crate::support::{alone, counts, program};

const SERVER: &str = "10.1.0.2";
const TRAIN: &str = "10.200.0.7";
const GATEWAY: &str = "10.200.0.1";
const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ACCESS_POINTS: usize = 3;
/// An emulated processor carries little more.
const RATE: u32 = 100;

fn has_wifi() -> bool {
    alone()
        && ["hostapd", "wpa_supplicant", "iw", "setpriv"]
            .into_iter()
            .all(program)
}

/// How an RSU reaches its access point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Layout {
    /// The radio is the access interface, so each RSU has a MAC of its own.
    Radio,
    /// The radio is a port of the access bridge, which has the shared MAC.
    Bridge,
    /// The access point is another machine, and the cable to it has the shared MAC.
    Cable,
}

/// A server that sends to a train, and the access points that the train passes.
struct Line {
    server: Netns,
    train: Daemon,
    access_points: Vec<Daemon>,
    /// None on a plain bridged network.
    rsus: Vec<Node>,
    others: Vec<Node>,
    _switch: Link,
    _scripts: Option<TempDir>,
}

/// A script that runs `xtr` with only the capabilities that its service has.
fn confined_xtr(directory: &TempDir) -> Result<std::path::PathBuf> {
    let mut unit = include_str!("../../../../dist/xtr.service").lines();
    let granted = unit.find_map(|line| line.strip_prefix("CapabilityBoundingSet="));
    let granted = granted.unwrap_or_default().to_lowercase();
    let granted = granted.replace("cap_", "+").replace(' ', ",");
    let script = format!(
        "#!/bin/sh\nexec setpriv --no-new-privs --bounding-set=-all,{granted} /proc/self/fd/3 \"$@\" 3< {:?}\n",
        binary()?
    );
    let path = directory.path().join("xtr");
    fs::write(&path, script)?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755))?;
    Ok(path)
}

fn plug(netns: &Netns, switch: &Link, number: usize) -> Result<()> {
    let port = format!("port{number}");
    let (underlay, port) = Veth::with_mtu(1600).join(netns, "eth0", &switch.netns, &port)?;
    underlay.address(&format!("192.0.2.{number}/24"))?;
    port.join(switch)?;
    Ok(())
}

fn router_config(access: &Link, role: &str) -> String {
    format!(
        "[xtr]\nunderlay = ['eth0']\naccess = ['{}']\nmap-resolvers = ['192.0.2.100']
         [[xtr.map-servers]]\naddress = '192.0.2.100'\nkey = 'wifi'\n{role}",
        access.name
    )
}

/// Makes the server, and gives its gateway's interface.
fn add_server(server: &Netns, gateway: &Netns) -> Result<Link> {
    let (host, access) = veth(server, "eth0", gateway, "eth1")?;
    (host.address(&format!("{SERVER}/24"))?).route("default", "10.1.0.1")?;
    access.address("10.1.0.1/24")?;
    Ok(access)
}

fn add_train(ssid: &str, first: &Daemon) -> Result<Daemon> {
    let train = Daemon::station(&add_radio(&Netns::new()?)?, ssid, first)?;
    (train.radio.address(&format!("{TRAIN}/16"))?).route("default", GATEWAY)?;
    Ok(train)
}

/// A machine that bridges a radio to a cable. Gives the cable's other end, in `far`.
fn bridging_access_point(ssid: &str, far: &Netns, name: &str) -> Result<(Daemon, Link)> {
    let bridge = Netns::new()?.bridge("br0")?;
    let (port, cable) = veth(&bridge.netns, "eth0", far, name)?;
    port.join(&bridge)?;
    let radio = add_radio(&bridge.netns)?;
    Ok((Daemon::access_point(&radio, ssid, Some(&bridge))?, cable))
}

impl Line {
    fn with_rsus(layout: Layout) -> Result<Self> {
        // The service has systemd load this module.
        run(Command::new("modprobe").arg("tun"))?;
        let (ssid, scripts) = (format!("{layout:?}"), TempDir::new()?);
        let (xtr, switch) = (confined_xtr(&scripts)?, Netns::new()?.bridge("switch")?);
        let (server, gateway, map_server) = (Netns::new()?, Netns::new()?, Netns::new()?);
        plug(&gateway, &switch, 1)?;
        plug(&map_server, &switch, 100)?;
        let config = "[map-server]\nlisten = ['192.0.2.100']
                      [[map-server.sites]]\nname = 'line'\nkey = 'wifi'\neids = ['10.0.0.0/8']";
        let map_server = Node::start(&map_server, config)?;
        let site = "[[xtr.eids]]\nprefix = '10.1.0.0/24'";
        let config = router_config(&add_server(&server, &gateway)?, site);
        let mut gateway = Node::spawn(&gateway, &config)?;

        let (mut rsus, mut access_points) = (Vec::new(), Vec::new());
        for level in 0..ACCESS_POINTS {
            let netns = Netns::new()?;
            plug(&netns, &switch, 11 + level)?;
            let access = match layout {
                Layout::Radio => {
                    let radio = add_radio(&netns)?;
                    access_points.push(Daemon::access_point(&radio, &ssid, None)?);
                    radio
                }
                Layout::Bridge => netns.bridge("br0")?,
                Layout::Cable => {
                    let (access_point, cable) = bridging_access_point(&ssid, &netns, "eth1")?;
                    access_points.push(access_point);
                    cable
                }
            };
            if layout != Layout::Radio {
                access.set_mac(GATEWAY_MAC)?;
            }
            access.address(&format!("{GATEWAY}/16"))?;
            let role = format!("[rsu]\nroaming = ['{TRAIN}/32']\nlevel = {level}");
            rsus.push(Node::spawn_binary(
                &xtr,
                &netns,
                &router_config(&access, &role),
            )?);
        }
        for node in rsus.iter_mut().chain([&mut gateway]) {
            node.wait_ready()?;
            let confirmed = |shown: &Value| shown["map_servers"][0]["state"] == "registered";
            node.wait_for(Topic::Registrations, confirmed)?;
        }
        if layout == Layout::Bridge {
            // These radios come while the RSUs run.
            for rsu in &rsus {
                let (radio, bridge) = (add_radio(&rsu.netns)?, rsu.netns.link("br0")?);
                access_points.push(Daemon::access_point(&radio, &ssid, Some(&bridge))?);
            }
        }
        Ok(Self {
            server,
            train: add_train(&ssid, &access_points[0])?,
            access_points,
            rsus,
            others: vec![map_server, gateway],
            _switch: switch,
            _scripts: Some(scripts),
        })
    }

    /// The same access points on one switch, behind a kernel that routes.
    fn bridged() -> Result<Self> {
        let (server, switch) = (Netns::new()?, Netns::new()?.bridge("switch")?);
        switch.address(&format!("{GATEWAY}/16"))?;
        add_server(&server, switch.netns.forward()?)?;
        let mut access_points = Vec::new();
        for number in 0..ACCESS_POINTS {
            let port = format!("port{number}");
            let (access_point, port) = bridging_access_point("Plain", &switch.netns, &port)?;
            port.join(&switch)?;
            access_points.push(access_point);
        }
        Ok(Self {
            server,
            train: add_train("Plain", &access_points[0])?,
            access_points,
            rsus: Vec::new(),
            others: Vec::new(),
            _switch: switch,
            _scripts: None,
        })
    }

    /// Goes to the end of the line and one step back, and counts what the train is sent. The train
    /// is silent through each roam, and then checks that it can send.
    fn travel(&self) -> Result<Tally> {
        let train = &self.train.radio.netns;
        UdpFlow::new(train, &self.server, SERVER)?.warmed_up()?;
        let downlink = UdpFlow::new(&self.server, train, TRAIN)?.warmed_up()?;
        let downlink = downlink.spawn(RATE);
        downlink.let_pass(100)?;
        for next in [1, 2, 1] {
            self.train.roam(&self.access_points[next])?;
            if let Some(rsu) = self.rsus.get(next) {
                wait_for_train(rsu, true)?;
            }
            downlink.let_pass(100)?;
            let uplink = UdpFlow::new(train, &self.server, SERVER)?.run(10, RATE)?;
            assert_eq!(uplink.lost, 0, "the uplink at access point {next}");
        }
        let tally = downlink.stop()?;
        // This passes the harness's capture, so that each run shows the comparison.
        let test = std::thread::current();
        writeln!(
            std::io::stderr(),
            "{}: {tally:?}",
            test.name().unwrap_or_default()
        )?;
        Ok(tally)
    }
}

impl Drop for Line {
    /// The harness shows this if the test fails, by a panic or by an error.
    fn drop(&mut self) {
        for node in self.rsus.iter().chain(&self.others) {
            println!("{:?}\n{}", counts(node), node.log());
        }
    }
}

fn wait_for_train(rsu: &Node, present: bool) -> Result<Value> {
    rsu.wait_for(Topic::Vehicles, |shown| {
        (shown["stations"][0]["state"] == "present") == present
    })
}

fn wait_for_count(rsu: &Node, name: &str, least: u64) -> Result<Value> {
    rsu.wait_for(Topic::Counters, |counters| {
        counters["wifi"][name].as_u64() >= Some(least)
    })
}

/// Travels, and checks that nothing is lost and that each RSU has followed its own radio, if any.
fn loses_nothing(layout: Layout) -> Result<Line> {
    let line = Line::with_rsus(layout)?;
    let tally = line.travel()?;
    assert_eq!((tally.lost, tally.reordered), (0, 0));
    for (rsu, access_point) in line.rsus.iter().zip(&line.access_points) {
        let followed = rsu.show(Topic::Status)?["wifi"]["interfaces"].take();
        if layout == Layout::Cable {
            assert_eq!(followed, Value::Null);
        } else {
            assert_eq!(followed, json!([access_point.radio.name]));
            wait_for_count(rsu, "attached", 1)?;
        }
        assert_eq!(counts(rsu)?.get("wifi.errors"), None, "{}", rsu.log());
    }
    Ok(line)
}

#[test]
#[ignore = "it runs in a guest"]
fn a_plain_bridged_network_loses_packets_as_the_train_roams() -> Result<()> {
    if has_wifi() {
        let tally = Line::bridged()?.travel()?;
        assert!((1..tally.sent / 2).contains(&tally.lost));
    }
    Ok(())
}

#[test]
#[ignore = "it runs in a guest"]
fn a_cable_to_the_access_point_loses_nothing() -> Result<()> {
    if has_wifi() {
        loses_nothing(Layout::Cable)?;
    }
    Ok(())
}

#[test]
#[ignore = "it runs in a guest"]
fn a_radio_in_the_access_bridge_loses_nothing() -> Result<()> {
    if has_wifi() {
        loses_nothing(Layout::Bridge)?;
    }
    Ok(())
}

#[test]
#[ignore = "it runs in a guest"]
fn a_radio_as_the_access_interface_loses_nothing_and_its_stations_are_followed() -> Result<()> {
    if !has_wifi() {
        return Ok(());
    }
    let mut line = loses_nothing(Layout::Radio)?;
    let (train, access_point, rsu) = (&line.train, &line.access_points[1], &mut line.rsus[1]);

    // A new process has seen no event, so it can know the station only from a dump.
    rsu.restart(Signal::SIGTERM)?;
    wait_for_count(rsu, "attached", 1)?;
    wait_for_train(rsu, true)?;

    // The kernel announces each frame that hostapd sends. These leave no room for the train's event.
    rsu.signal(Signal::SIGSTOP)?;
    for _ in 0..400 {
        access_point.order("DEAUTHENTICATE 02:00:00:00:99:99")?;
    }
    train.order("DISCONNECT")?;
    access_point.wait_for_status(&["num_sta[0]=0"])?;
    rsu.signal(Signal::SIGCONT)?;
    wait_for_count(rsu, "overruns", 1)?;
    wait_for_count(rsu, "detached", 1)?;
    wait_for_train(rsu, false)?;
    assert_eq!(rsu.show(Topic::Status)?["wifi"]["stations"], 0);
    Ok(())
}
