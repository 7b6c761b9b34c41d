//! A network of nodes and hosts: building it, changing it, and reading what happened in it.

mod carry;
mod run;

use std::{collections::BTreeMap, net::IpAddr, ops::Range, path::Path, time::Duration};

use anyhow::{Context, Result};
use rand::{RngExt, SeedableRng};
use xtr_common::Outcome;

use self::run::Event;
use super::{
    Delay, Flow, FlowId, Link, RadioSettings, Rng, Tally,
    clock::{Agenda, Clock},
    host::{Host, Place},
    nodes::{MapServerNode, Node, Output, Registrant, Role, RouterNode},
    radio::Radio,
    trace::{Subject, Trace},
    traffic::{Numbered, Traffic},
    underlay::Underlay,
};
use crate::{
    config::{Config, mapping::Static},
    control::router,
    geo::Fix,
    status::Counters,
    wire::{Ids, Record, Ttl},
};

/// Names a router, a Map-Server or another machine on the underlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(pub(super) usize);

/// Names a host of a site, or a vehicle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostId(pub(super) usize);

/// What has happened on the radio.
#[derive(Clone, Copy, Default)]
pub(super) struct RadioCounts {
    /// Frames to every station, but for the data of multicast groups.
    pub broadcasts: u64,
    /// Frames that found the queue full while their receiver was in range.
    pub queue_drops: u64,
}

pub struct Network {
    /// A controller that sleeps wakes within this time, and at the soonest after a tenth of it.
    pub controller_latency: Duration,
    /// The CPUs of each router, which take the flows in turn, as a network card spreads them.
    pub cpus: u32,
    clock: Clock,
    agenda: Agenda<Event>,
    rng: Rng,
    nodes: Vec<Node>,
    by_address: BTreeMap<IpAddr, NodeId>,
    hosts: Vec<Host>,
    underlay: Underlay,
    radio: Radio,
    pub(super) radio_counts: RadioCounts,
    pub(super) traffic: Traffic,
    trace: Trace,
    /// Empty between events, and kept for their memory.
    outputs: Vec<Output>,
    frames: Vec<(u8, Vec<u8>)>,
}

fn parse(name: &str, config: &str) -> Result<Config> {
    Ok(Config::parse(config, Path::new(&format!("/{name}.toml")))?)
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            controller_latency: Duration::from_micros(300),
            cpus: 1,
            clock: Clock::start(),
            agenda: Agenda::new(),
            rng: Rng::seed_from_u64(seed),
            nodes: Vec::new(),
            by_address: BTreeMap::new(),
            hosts: Vec::new(),
            underlay: Underlay::new(),
            radio: Radio::default(),
            radio_counts: RadioCounts::default(),
            traffic: Traffic::default(),
            trace: Trace::default(),
            outputs: Vec::new(),
            frames: Vec::new(),
        }
    }

    pub fn now(&self) -> Duration {
        self.clock.now
    }

    fn add_node(&mut self, name: &str, addresses: Vec<IpAddr>, role: Role) -> NodeId {
        let id = NodeId(self.nodes.len());
        self.by_address.extend(addresses.iter().map(|&ip| (ip, id)));
        self.nodes.push(Node {
            name: name.into(),
            addresses,
            role,
            is_up: true,
            inbox: Default::default(),
            is_awake: false,
            timer: None,
        });
        self.wake(id);
        id
    }

    /// Starts a router from its config. `gateway` are the addresses of its access interface, which
    /// is a radio if the router is an RSU.
    pub fn add_router(&mut self, name: &str, config: &str, gateway: &[IpAddr]) -> Result<NodeId> {
        let router = RouterNode::start(parse(name, config)?, gateway, self.clock, &mut self.rng)?;
        let rlocs = router.datapath.links.rlocs.clone();
        Ok(self.add_node(name, rlocs, Role::Router(router.into())))
    }

    pub fn add_map_server(&mut self, name: &str, config: &str) -> Result<NodeId> {
        let settings = parse(name, config)?.map_server;
        let settings = settings.context("the config has no [map-server]")?;
        let listen = settings.listen.clone();
        let server = MapServerNode::start(settings, self.clock);
        Ok(self.add_node(name, listen, Role::MapServer(server.into())))
    }

    /// Starts a third party that registers the static mappings of a router's config with that
    /// config's Map-Servers.
    pub(crate) fn add_registrant(&mut self, name: &str, config: &str) -> Result<NodeId> {
        let xtr = parse(name, config)?.xtr;
        let xtr = xtr.context("the config has no [xtr]")?;
        let address = *xtr.rlocs.first().context("the config has no `rlocs`")?;
        let record = |mapping: &Static| Record {
            ttl: Ttl(10),
            ..mapping.record()
        };
        let records = xtr.static_mappings.iter().map(record).collect();
        let ids = self.new_ids();
        let node = Registrant::third_party(address, xtr.map_servers, ids, records, self.clock);
        Ok(self.add_node(name, vec![address], Role::Registrant(node.into())))
    }

    /// Starts a node with a `[position]` table, which takes its fixes from [`Self::give_fix`].
    pub(crate) fn add_gnss(&mut self, name: &str, config: &str, address: IpAddr) -> Result<NodeId> {
        let position = parse(name, config)?.position;
        let position = position.context("the config has no [position]")?;
        let node = Registrant::receiver(address, position, self.new_ids(), self.clock);
        Ok(self.add_node(name, vec![address], Role::Registrant(node.into())))
    }

    fn new_ids(&mut self) -> Ids {
        Ids {
            xtr_id: self.rng.random(),
            site_id: 0,
        }
    }

    fn add_host_at(&mut self, name: &str, address: IpAddr, place: Place) -> HostId {
        let id = HostId(self.hosts.len());
        self.hosts.push(Host {
            name: name.into(),
            address,
            mac: id.mac(),
            place,
            groups: Vec::new(),
            strict_arp: false,
        });
        id
    }

    /// Adds a host to a router's site.
    pub fn add_host(&mut self, name: &str, address: IpAddr, router: NodeId) -> HostId {
        let id = self.add_host_at(name, address, Place::Site(router));
        if let Role::Router(router) = &mut self.nodes[router.0].role {
            router.datapath.add_neighbour(address, id.mac());
        }
        id
    }

    /// Adds a host that is out of range until it is connected.
    pub(crate) fn add_vehicle(&mut self, name: &str, address: IpAddr) -> HostId {
        self.add_host_at(name, address, Place::Radio)
    }

    /// Makes a host answer only those ARP requests whose sender is in its own /16, or has no
    /// address, as Linux does with `arp_ignore = 2`.
    pub(crate) fn ignore_arp_from_other_subnets(&mut self, host: HostId) {
        self.hosts[host.0].strict_arp = true;
    }

    /// Adds an ITR of another make, which answers no message and puts a random nonce on each packet.
    pub(crate) fn add_foreign_itr(&mut self, name: &str, rloc: IpAddr) -> NodeId {
        self.add_node(name, vec![rloc], Role::Foreign)
    }

    /// Adds a host whose packets such an ITR sends to `rloc`.
    pub(crate) fn add_foreign_host(
        &mut self,
        name: &str,
        ip: IpAddr,
        itr: NodeId,
        rloc: IpAddr,
    ) -> HostId {
        self.add_host_at(name, ip, Place::BehindForeignItr { itr, rloc })
    }

    pub fn add_flow(&mut self, flow: Flow) -> FlowId {
        let [source, receiver] = [flow.from, flow.to].map(|host| self.hosts[host.0].address);
        let id = self.traffic.add(flow, source, receiver);
        self.schedule_flow(id);
        id
    }

    /// Makes a host listen to a group. It says so now, and once more within a second.
    pub fn join(&mut self, host: HostId, group: IpAddr) {
        self.hosts[host.0].groups.push(group);
        self.schedule_report(host, group, false, Duration::ZERO);
        self.schedule_report(host, group, false, Duration::from_secs(1));
    }

    /// Sets the link between two nodes, in both directions.
    pub fn set_link(&mut self, a: NodeId, b: NodeId, link: Link) {
        self.underlay.set_link(a, b, link);
        self.underlay.set_link(b, a, link);
    }

    /// Sets the link between all nodes that have none of their own.
    pub fn set_usual_link(&mut self, link: Link) {
        self.underlay.usual = link;
    }

    /// Sets the share of xtr's hand-over messages that the underlay loses.
    pub(crate) fn set_handover_loss(&mut self, share: f64) {
        self.underlay.handover_loss = share;
    }

    pub(crate) fn set_radio(&mut self, settings: RadioSettings) {
        self.radio.settings = settings;
    }

    pub(crate) fn set_delay(&mut self, rsu: NodeId, delay: Delay) {
        self.radio.set_delay(rsu, delay);
        let Delay { down, up } = delay;
        self.note(
            rsu,
            format_args!("== the radio takes {down:?} down, {up:?} up"),
        );
    }

    /// Brings a vehicle into the range of an RSU.
    pub(crate) fn connect(&mut self, host: HostId, rsu: NodeId) {
        self.radio.connect(rsu, host);
        self.note_radio(host, rsu, "is in range");
        if self.radio.settings.announces
            && let Role::Router(node) = &mut self.nodes[rsu.0].role
        {
            let station = router::Radio::Mac(host.mac());
            // A router that is no RSU has no use for it.
            let _ = node.with_router(self.clock, |router| router.on_radio(true, station));
            self.wake(rsu);
        }
    }

    pub(crate) fn disconnect(&mut self, host: HostId, rsu: NodeId) {
        self.radio.disconnect(rsu, host);
        self.note_radio(host, rsu, "is out of range");
    }

    fn note_radio(&mut self, host: HostId, rsu: NodeId, change: &str) {
        self.trace.radio_changed();
        let name = self.hosts[host.0].name.clone();
        self.note(rsu, format_args!("== {name} {change}"));
    }

    fn note(&mut self, node: NodeId, what: impl std::fmt::Display) {
        let name = &self.nodes[node.0].name;
        self.trace.note(self.clock.now, name, Subject::Other, what);
    }

    pub(crate) fn give_fix(&mut self, gnss: NodeId, fix: Fix) {
        if let Role::Registrant(node) = &mut self.nodes[gnss.0].role {
            node.on_fix(self.clock, fix);
            self.wake(gnss);
        }
    }

    /// Takes a node's power away.
    pub fn switch_off(&mut self, id: NodeId) {
        let node = &mut self.nodes[id.0];
        node.is_up = false;
        node.inbox.clear();
        self.note(id, "== goes down");
    }

    /// Starts a Map-Server again, with nothing but its store.
    pub fn restart_map_server(&mut self, id: NodeId) -> Result<()> {
        let node = &mut self.nodes[id.0];
        let Role::MapServer(server) = &mut node.role else {
            anyhow::bail!("{} is not a Map-Server", node.name);
        };
        server.restart(self.clock)?;
        node.is_up = true;
        self.note(id, "== starts again");
        self.wake(id);
        Ok(())
    }

    pub fn tally(&self, flow: FlowId) -> Tally {
        self.traffic.tally(flow)
    }

    /// A router's counters that are not zero, as `section.name`. The kernel's are in `xdp`.
    pub fn counters(&self, id: NodeId) -> BTreeMap<String, u64> {
        let Role::Router(node) = &self.nodes[id.0].role else {
            return BTreeMap::new();
        };
        let mut counters = Counters::default();
        node.router.show_counters(&mut counters);
        for (outcome, &count) in Outcome::ALL.iter().zip(&node.datapath.maps.counters) {
            counters.add("xdp", outcome.name(), count);
        }
        let counters = counters.without_zeros();
        let all = counters.sections().flat_map(|(section, counts)| {
            (counts.iter()).map(move |(name, &count)| (format!("{section}.{name}"), count))
        });
        all.collect()
    }

    /// Every node, and its name.
    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &str)> {
        let nodes = self.nodes.iter().enumerate();
        nodes.map(|(id, node)| (NodeId(id), node.name.as_str()))
    }

    /// Records everything that happens in this period.
    pub fn record(&mut self, window: Range<Duration>) {
        self.trace = Trace::new(window, None);
    }

    /// Records what happens in this period and bears on one packet.
    pub(super) fn record_around(&mut self, window: Range<Duration>, packet: Numbered) {
        self.trace = Trace::new(window, Some(packet));
    }

    /// What has been recorded, with names in place of addresses.
    pub(crate) fn trace(&self) -> String {
        let nodes = self.by_address.iter();
        let nodes = nodes.map(|(&ip, id)| (ip, self.nodes[id.0].name.as_str()));
        let hosts = self.hosts.iter();
        let hosts = hosts.map(|host| (host.address, host.name.as_str()));
        self.trace.text(nodes.chain(hosts))
    }
}
