//! Builds a journey's namespaces and starts its nodes.

use std::{
    fs,
    net::{IpAddr, TcpListener, TcpStream},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use super::{
    Family, Journey, Mode, Riders,
    addresses::Site,
    configs::{KEY, TRAIN},
    rsu_name,
    underlay::{Router, join_underlay},
};
use crate::{
    daemon::role::{Query, Topic},
    lab::{DelayedLink, Netns, Node, Radio, binary, carry_on, veth, wait_for, wait_until},
};

/// A journey's network, with every path registered and the vehicles at their first stops.
pub struct Network<'a> {
    pub(super) journey: &'a Journey,
    pub server: Netns,
    pub vehicles: Vec<Netns>,
    pub itr: Router,
    /// The second ITR, and the server behind it.
    pub second_itr: Option<(Router, Netns)>,
    pub rtr: Option<Router>,
    pub rsus: Vec<Router>,
    pub map_server: Node,
    pub map_server_link: DelayedLink,
    pub radio: Radio,
    /// The node that registers the vehicle's position, and its connection to the receiver.
    pub(super) receiver: Option<(Router, TcpStream)>,
}

impl<'a> Network<'a> {
    pub fn build(journey: &'a Journey) -> Result<Self> {
        journey.check()?;
        let family = journey.family;
        let core = Netns::new()?;
        core.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
        let bridge = core.bridge("bridge")?;

        let netns = Netns::new()?;
        let link = DelayedLink::new(&netns, "underlay", &core, "delayed", journey.delay)?;
        join_underlay(&bridge, &link.ends.0, &link.ends.1, Site::MAP_SERVER)?;
        let itr = Router::new(journey, &bridge, Site::ITR)?;
        let mut network = Self {
            journey,
            server: add_server(family, &itr)?,
            vehicles: Vec::new(),
            itr,
            second_itr: None,
            rtr: (journey
                .rtr
                .then(|| Router::new(journey, &bridge, Site::RTR)))
            .transpose()?,
            rsus: Vec::new(),
            map_server: Node::start(&netns, &journey.map_server_config())?,
            map_server_link: link,
            radio: Radio::with_conditions(&journey.radio)?,
            receiver: None,
        };

        for rsu in 0..journey.rsus {
            let mut router = Router::new(journey, &bridge, Site::rsu(rsu))?;
            let access = network.radio.add_rsu(&router.netns, "access")?;
            access.address(&family.gateway().to_string())?;
            router.spawn(&journey.rsu_config(rsu))?;
            network.rsus.push(router);
        }
        if let Some(rtr) = &mut network.rtr {
            rtr.spawn(&journey.rtr_config())?;
        }
        for vehicle in 0..journey.vehicles.len() {
            network.add_vehicle(vehicle)?;
        }
        for router in network.rsus.iter_mut().chain(&mut network.rtr) {
            router.node()?.wait_ready()?;
        }
        network.register_path()?;
        if journey
            .replay
            .as_ref()
            .is_some_and(|replay| !replay.fixes.is_empty())
        {
            let mut modem = Router::new(journey, &bridge, Site::MODEM)?;
            let listener = modem.netns.run(|| Ok(TcpListener::bind("127.0.0.1:0")?))?;
            listener.set_nonblocking(true)?;
            modem.spawn(&journey.receiver_config(listener.local_addr()?.port()))?;
            modem.node()?.wait_ready()?;
            let (stream, _) = wait_for("the node to read its receiver", || {
                Ok(listener.accept().ok())
            })?;
            stream.set_nodelay(true)?;
            network.receiver = Some((modem, stream));
        }
        if journey.second_itr.is_some() {
            let mut itr = Router::new(journey, &bridge, Site::SECOND_ITR)?;
            let server = add_server(family, &itr)?;
            start_itr(journey, &mut itr, &network.map_server)?;
            network.second_itr = Some((itr, server));
        }
        if journey.lead_in.is_empty() {
            network.start_itr()?;
        }
        Ok(network)
    }

    fn add_vehicle(&mut self, vehicle: usize) -> Result<()> {
        let netns = Netns::new()?;
        let link = self.radio.add_vehicle(&netns, "eth0")?;
        // Host addresses, so that vehicles reach even one another through the gateway.
        for host in self.journey.hosts(vehicle) {
            link.address(&IpNet::from(host).to_string())?;
        }
        let gateway = self.journey.family.gateway().addr();
        link.route(&IpNet::from(gateway).to_string(), "")?
            .route("default", &gateway.to_string())?;
        self.vehicles.push(netns);
        Ok(())
    }

    pub(super) fn start_itr(&mut self) -> Result<()> {
        start_itr(self.journey, &mut self.itr, &self.map_server)
    }

    fn wait_registered(&self, rlocs: &[IpAddr]) -> Result<()> {
        self.map_server.wait_for(Topic::Registrations, |shown| {
            let shown = shown.to_string();
            let words = || shown.split(|c: char| !c.is_ascii_hexdigit() && c != '.' && c != ':');
            (rlocs.iter()).all(|rloc| words().any(|word| word.parse() == Ok(*rloc)))
        })?;
        Ok(())
    }

    fn register_path(&self) -> Result<()> {
        let journey = self.journey;
        if !journey.has_third_party() {
            if journey.mode != Mode::Reactive {
                let rlocs: Vec<_> = self.rsus.iter().map(|rsu| rsu.rlocs[0]).collect();
                self.wait_registered(&rlocs)?;
            }
            return Ok(());
        }
        let mut locators = Vec::new();
        if let Some(rtr) = &self.rtr {
            // ITRs prefer the RTR, which itself takes the next best locator.
            let front = ["--merge", "--rloc", &rtr.rlocs[0].to_string()].map(String::from);
            for eid in journey.roaming() {
                self.register(&eid.to_string(), &front)?;
            }
            locators.extend(["--merge", "--priority", "2"].map(String::from));
        }
        for record in &journey.records {
            locators.extend(["--rle".into(), self.with_rlocs(record)?]);
        }
        if let Riders::Passengers(_) = journey.riders {
            self.register(&format!("name:{TRAIN}"), &locators)?;
            for host in journey.hosts(0) {
                self.register(&host.to_string(), &["--name".into(), TRAIN.into()])?;
            }
            return Ok(());
        }
        (journey.roaming().iter()).try_for_each(|eid| self.register(&eid.to_string(), &locators))
    }

    /// Puts RLOCs in the place of the RSUs' names.
    fn with_rlocs(&self, record: &str) -> Result<String> {
        let entry = |entry: &str| {
            let name = entry.trim_matches(['(', ')']);
            let rsu = (0..self.rsus.len()).find(|&rsu| rsu_name(rsu) == name);
            let rsu = rsu.with_context(|| format!("there is no RSU {name}"))?;
            Ok(entry.replace(name, &self.rsus[rsu].rlocs[0].to_string()))
        };
        let entries: Result<Vec<_>> = record.split(',').map(entry).collect();
        Ok(entries?.join(","))
    }

    /// Runs `xtr register` beside the Map-Server.
    fn register(&self, eid: &str, locators: &[String]) -> Result<()> {
        carry_on()?;
        let key_file = self.map_server.path("key");
        fs::write(&key_file, KEY)?;
        let server = Site::MAP_SERVER.rloc(self.journey.rlocs).to_string();
        let mut command = Command::new(binary()?);
        command.args(["register", eid, "--map-server", &server]);
        command.args(locators).arg("--key-file").arg(key_file);
        let output = self.map_server.netns.output(&mut command)?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "xtr register failed: {complaint}");
        Ok(())
    }
}

/// Makes the host behind an ITR.
fn add_server(family: Family, itr: &Router) -> Result<Netns> {
    let (server, gateway) = (Netns::new()?, family.server_gateway(itr.site));
    let (host, access) = veth(&server, "eth0", &itr.netns, "access")?;
    access.address(&gateway.to_string())?;
    host.address(&family.server(itr.site).to_string())?
        .route("default", &gateway.addr().to_string())?;
    Ok(server)
}

fn start_itr(journey: &Journey, itr: &mut Router, map_server: &Node) -> Result<()> {
    itr.spawn(&journey.itr_config(itr.site))?;
    itr.node()?.wait_ready()?;
    // A thousand passengers push the ITR out of the listing.
    let eid = journey.family.server(itr.site).addr().to_string();
    wait_until("the ITR to register", || {
        let explained = map_server.ask(Query::Explain { eid: eid.clone() })?;
        Ok(!explained["map_server"]["registration"].is_null())
    })
}
