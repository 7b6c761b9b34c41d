//! What an operator does to a router under traffic, and what they see of it.

mod clones;
mod faults;
mod reactive;
mod released;
mod restarts;
mod sight;
mod upgrades;

use std::{
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use rtnetlink::packet_route::link::{LinkAttribute, LinkXdp};
use serde_json::Value;
use tempfile::TempDir;
use xtr::{
    daemon::role::Topic,
    lab::{
        DelayedLink, Link, Netns, Node, Radio, RunningFlow, UdpFlow, Veth, binary, veth, wait_until,
    },
};

use crate::support::counts;

const KEY: &str = "hush-7c1e9a";
const TRAIN: &str = "10.200.0.7";
const RATE: u32 = 500;

/// A BPF file system in a temporary directory. Its pins go with it.
struct Bpffs(TempDir);

impl Bpffs {
    fn new() -> Result<Self> {
        let directory = TempDir::with_prefix("xtr-pins-")?;
        let (bpf, none) = (Some("bpf"), None::<&str>);
        mount(bpf, directory.path(), bpf, MsFlags::empty(), none)?;
        Ok(Self(directory))
    }

    fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Bpffs {
    fn drop(&mut self) {
        umount2(self.path(), MntFlags::MNT_DETACH).ok();
    }
}

struct Router {
    node: Node,
    config: String,
    underlay: Link,
    /// The switch's end of the underlay link.
    port: Link,
    access: Link,
}

impl Router {
    /// Applies the first config with `more` after it.
    fn reload(&self, more: &str) -> Result<String> {
        self.node.set_config(&format!("{}\n{more}", self.config))?;
        text(&self.node, &["reload"])
    }

    fn count(&self, counter: &str) -> Result<u64> {
        Ok(counts(&self.node)?.remove(counter).unwrap_or(0))
    }

    fn status(&self) -> Result<Value> {
        self.node.show(Topic::Status)
    }

    /// The ID of the XDP program on each of its links.
    fn programs(&self) -> Result<[Option<u32>; 2]> {
        let id = |link: &Link| -> Result<_> {
            Ok(link.attributes()?.iter().find_map(|it| match it {
                LinkAttribute::Xdp(xdp) => xdp.iter().find_map(|it| match it {
                    LinkXdp::ProgId(id) => Some(*id),
                    _ => None,
                }),
                _ => None,
            }))
        };
        Ok([id(&self.underlay)?, id(&self.access)?])
    }
}

/// Two sites and a line of RSUs around a Map-Server, with the addresses of docs/deployment.md. All
/// routers pin in one directory.
struct Network {
    a: Router,
    b: Router,
    rsus: Vec<Router>,
    host_a: Link,
    host_b: Link,
    train: Link,
    radio: Radio,
    switch: Link,
    map_server: Node,
    map_server_link: DelayedLink,
    bpffs: Bpffs,
}

impl Network {
    /// `more` is added to every router's config. The train starts at the first RSU.
    fn new(rsus: usize, more: &str) -> Result<Self> {
        let this = binary()?;
        Self::with_binaries(rsus, more, |_| this.clone())
    }

    /// `binary_at` gives the program of each node, by the last number of its address.
    fn with_binaries(
        rsus: usize,
        more: &str,
        binary_at: impl Fn(usize) -> PathBuf,
    ) -> Result<Self> {
        let (bpffs, switch) = (Bpffs::new()?, Netns::new()?.bridge("switch")?);
        let netns = Netns::new()?;
        let link = DelayedLink::new(&netns, "eth0", &switch.netns, "ms", Duration::ZERO)?;
        link.ends.0.address("192.0.2.100/24")?;
        link.ends.1.join(&switch)?;
        let config = format!(
            "[map-server]\nlisten = ['192.0.2.100']
             [[map-server.sites]]\nname = 'line'\nkey = '{KEY}'\neids = ['10.0.0.0/8']"
        );
        let mut map_server = Node::spawn_binary(&binary_at(100), &netns, &config)?;
        map_server.wait_ready()?;

        let router = |number: usize, access: Link, role: String| -> Result<_> {
            let (underlay, port) = plug(&access.netns, &switch, number)?;
            let config = format!(
                "[node]\npin = true\npin-dir = {:?}
                 [xtr]\nunderlay = ['eth0']\naccess = ['eth1']\nmap-resolvers = ['192.0.2.100']
                 [[xtr.map-servers]]\naddress = '192.0.2.100'\nkey = '{KEY}'
                 {more}\n{role}",
                bpffs.path()
            );
            let node = Node::spawn_binary(&binary_at(number), &access.netns, &config)?;
            Ok(Router {
                node,
                config,
                underlay,
                port,
                access,
            })
        };
        let site = |number| -> Result<_> {
            let (access, host) = cable_site(&Netns::new()?, &Netns::new()?, number)?;
            let role = format!("[[xtr.eids]]\nprefix = '10.{number}.0.0/24'");
            Ok((router(number, access, role)?, host))
        };
        let ((mut a, host_a), (mut b, host_b)) = (site(1)?, site(2)?);
        let mut radio = Radio::new()?;
        let rsu = |n: usize| {
            let access = radio.add_rsu(&Netns::new()?, "eth1")?;
            access.address("10.200.0.1/16")?;
            let roaming = format!("['{TRAIN}/32', '10.201.0.0/16']");
            router(
                11 + n,
                access,
                format!("[rsu]\nroaming = {roaming}\nlevel = {n}"),
            )
        };
        let mut rsus = (0..rsus).map(rsu).collect::<Result<Vec<_>>>()?;
        let train = radio.add_vehicle(&Netns::new()?, "eth0")?;
        (train.address(&format!("{TRAIN}/16"))?).route("default", "10.200.0.1")?;
        if !rsus.is_empty() {
            radio.tune(0, &[0], Duration::ZERO)?;
        }
        for router in [&mut a, &mut b].into_iter().chain(&mut rsus) {
            router.node.wait_ready()?;
            let confirmed = |shown: &Value| shown["map_servers"][0]["state"] == "registered";
            router.node.wait_for(Topic::Registrations, confirmed)?;
        }
        Ok(Self {
            a,
            b,
            rsus,
            host_a,
            host_b,
            train,
            radio,
            switch,
            map_server,
            map_server_link: link,
            bpffs,
        })
    }

    fn between_sites(&self) -> Result<[RunningFlow; 2]> {
        Ok([
            flow(&self.host_a, &self.host_b, "10.2.0.2")?,
            flow(&self.host_b, &self.host_a, "10.1.0.2")?,
        ])
    }

    fn to_train(&self) -> Result<RunningFlow> {
        flow(&self.host_a, &self.train, TRAIN)
    }

    /// The ranges overlap until the new RSU has the train, so that no stall can cause a loss.
    fn hand_over(&mut self, from: usize, to: usize) -> Result<()> {
        self.radio.tune(0, &[to, from], Duration::ZERO)?;
        wait_until("the next RSU to deliver", || {
            Ok(text(&self.rsus[to].node, &["explain", TRAIN])?.contains("has been heard"))
        })?;
        self.radio.tune(0, &[to], Duration::ZERO)
    }

    /// Waits until site A's gateway copies to just these RSUs, in XDP.
    fn wait_for_window(&self, rsus: &[usize]) -> Result<()> {
        let rlocs: Value = rsus.iter().map(|n| format!("192.0.2.{}", 11 + n)).collect();
        self.a.node.wait_for(Topic::MapCache, |shown| {
            let mut entries = shown["map_cache"].as_array().into_iter().flatten();
            entries.any(|entry| entry["in_use"] == rlocs && entry["source"] != "inherited")
        })?;
        Ok(())
    }
}

fn plug(netns: &Netns, switch: &Link, number: usize) -> Result<(Link, Link)> {
    let port = format!("port{number}");
    let (underlay, port) = Veth::with_mtu(1600).join(netns, "eth0", &switch.netns, &port)?;
    underlay.address(&format!("192.0.2.{number}/24"))?;
    port.join(switch)?;
    Ok((underlay, port))
}

fn cable_site(gateway: &Netns, host: &Netns, number: usize) -> Result<(Link, Link)> {
    let (access, host) = veth(gateway, "eth1", host, "eth0")?;
    access.address(&format!("10.{number}.0.1/24"))?;
    (host.address(&format!("10.{number}.0.2/24"))?)
        .route("default", &format!("10.{number}.0.1"))?;
    Ok((access, host))
}

fn flow(from: &Link, to: &Link, address: &str) -> Result<RunningFlow> {
    let flow = UdpFlow::new(&from.netns, &to.netns, address)?.warmed_up()?;
    let flow = flow.spawn(RATE);
    flow.let_pass(50)?;
    Ok(flow)
}

fn nothing_lost(flows: impl IntoIterator<Item = RunningFlow>) -> Result<()> {
    for (n, flow) in flows.into_iter().enumerate() {
        flow.let_pass(50)?;
        let tally = flow.stop()?;
        ensure!(tally.lost == 0, "flow {n}: {tally:?}");
    }
    Ok(())
}

fn printed(output: std::process::Output) -> Result<String> {
    Ok(String::from_utf8([output.stdout, output.stderr].concat())?)
}

/// All that a command for a running node prints.
fn text(node: &Node, arguments: &[&str]) -> Result<String> {
    printed(node.command(arguments)?)
}

/// All that a command for a node's config prints.
fn with_config(node: &Node, arguments: &[&str]) -> Result<String> {
    let mut command = Command::new(binary()?);
    // Any way to the file must lead to the same node.
    let file = node.path("state/../xtr.toml");
    printed(
        node.netns
            .output(command.args(arguments).arg("--config").arg(file))?,
    )
}

#[track_caller]
fn says(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
