//! Sites around a routed underlay. Site `n` is
//!
//! ```text
//! host ─────────────── router ────────────────── core
//! 10.n.0.2    10.n.0.1        198.18.n.2    198.18.n.1    Map-Server 198.18.0.1
//! fd00:n::2  fd00:n::1        2001:db8:n::2          ::1             2001:db8::1
//! ```
//!
//! The routers' kernels do not forward, so only xtr can carry a host's packet.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xtr::{
    daemon::role::Topic,
    lab::{Link, Netns, Node, UdpFlow, Veth, wait_until},
};

use crate::support::counts;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

pub use Family::{V4, V6};

impl Family {
    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == V4 { v4 } else { v6 }
    }

    /// Of encapsulation with this family outside.
    pub fn overhead(self) -> usize {
        self.pick(36, 56)
    }

    pub fn server(self) -> &'static str {
        self.pick("198.18.0.1", "2001:db8::1")
    }

    pub fn rloc(self, site: u8) -> String {
        self.pick(format!("198.18.{site}.2"), format!("2001:db8:{site}::2"))
    }

    /// The core's address on a site's link.
    pub fn core(self, site: u8) -> String {
        self.pick(format!("198.18.{site}.1"), format!("2001:db8:{site}::1"))
    }

    pub fn host(self, site: u8) -> String {
        self.pick(format!("10.{site}.0.2"), format!("fd00:{site}::2"))
    }

    pub fn gateway(self, site: u8) -> String {
        self.pick(format!("10.{site}.0.1"), format!("fd00:{site}::1"))
    }

    pub fn prefix(self, site: u8) -> String {
        self.pick(format!("10.{site}.0.0/24"), format!("fd00:{site}::/64"))
    }

    fn on_link(self, address: String) -> String {
        format!("{address}/{}", self.pick(24, 64))
    }
}

pub const MAP_SERVER: &str = r#"
[map-server]
listen = ["198.18.0.1", "2001:db8::1"]
persist = false
[[map-server.sites]]
name = "all"
key = "secret"
eids = ["10.0.0.0/8", "fd00::/16", "[7]10.0.0.0/8", "[8]10.0.0.0/8", "name:*"]
"#;

pub struct Net {
    pub core: Netns,
    pub veth: Veth,
}

/// A link between a router and the core.
pub struct Uplink {
    pub router: Link,
    pub core: Link,
}

/// A host, and its link to a router.
pub struct Lan {
    pub host: Netns,
    pub eth0: Link,
    pub access: Link,
}

pub struct Site {
    pub number: u8,
    pub router: Netns,
    pub uplink: Uplink,
    pub lan: Lan,
}

impl Net {
    pub fn new() -> Result<Self> {
        let core = Netns::new()?;
        // Traceroutes and MTU probes come faster than the kernel would answer.
        core.forward()?
            .sysctl("net.ipv4.icmp_ratelimit", "0")?
            .sysctl("net.ipv6.icmp.ratelimit", "0")?;
        core.link("lo")?
            .address("198.18.0.1/32")?
            .address("2001:db8::1/128")?;
        Ok(Self {
            core,
            veth: Veth::default(),
        })
    }

    pub fn uplink(&self, router: &Netns, name: &str, number: u8) -> Result<Uplink> {
        let (router, core) = self
            .veth
            .join(router, name, &self.core, &format!("site{number}"))?;
        for family in [V4, V6] {
            core.address(&family.on_link(family.core(number)))?;
            router.address(&family.on_link(family.rloc(number)))?;
        }
        Ok(Uplink { router, core })
    }

    pub fn lan(&self, router: &Netns, name: &str, number: u8) -> Result<Lan> {
        let host = Netns::new()?;
        let (eth0, access) = self.veth.join(&host, "eth0", router, name)?;
        for family in [V4, V6] {
            access.address(&family.on_link(family.gateway(number)))?;
            eth0.address(&family.on_link(family.host(number)))?
                .route("default", &family.gateway(number))?;
        }
        Ok(Lan { host, eth0, access })
    }

    pub fn site(&self, number: u8) -> Result<Site> {
        let router = Netns::new()?;
        let uplink = self.uplink(&router, "wan", number)?;
        for family in [V4, V6] {
            uplink.router.route("default", &family.core(number))?;
        }
        let lan = self.lan(&router, "lan", number)?;
        Ok(Site {
            number,
            router,
            uplink,
            lan,
        })
    }

    /// Starts a Map-Server in the core, and then the routers, and waits until they are registered.
    pub fn start<const N: usize>(
        &self,
        routers: [(&Site, String); N],
    ) -> Result<(Node, [Node; N])> {
        Ok((Node::start(&self.core, MAP_SERVER)?, start(routers)?))
    }
}

impl Site {
    /// A router with no mapping system. `settings` go under `[xtr]`, and may end in tables.
    pub fn unaided(&self, settings: &str) -> String {
        let eids = [V4, V6]
            .map(|family| format!("[[xtr.eids]]\nprefix = '{}'\n", family.prefix(self.number)));
        format!(
            "[xtr]\nunderlay = ['wan']\naccess = ['lan']\n{settings}\n{}",
            eids.concat()
        )
    }

    /// A router with one RLOC, which registers and resolves.
    pub fn config(&self, outer: Family, settings: &str) -> String {
        let rloc = outer.rloc(self.number);
        self.unaided(&format!(
            "rlocs = ['{rloc}']\n{}",
            mapping_system(outer, settings)
        ))
    }
}

/// It ends in the table of the Map-Server.
pub fn mapping_system(outer: Family, settings: &str) -> String {
    let server = outer.server();
    format!(
        "map-resolvers = ['{server}']\n{settings}\n[[xtr.map-servers]]\naddress = '{server}'\nkey = 'secret'\n"
    )
}

pub fn static_mapping(eid: &str, rlocs: &str) -> String {
    format!("[[xtr.static-mappings]]\neid = '{eid}'\nrlocs = [{rlocs}]\n")
}

/// Starts routers side by side, and waits until they are registered.
pub fn start<const N: usize>(routers: [(&Site, String); N]) -> Result<[Node; N]> {
    let spawned = routers
        .iter()
        .map(|(site, config)| Node::spawn(&site.router, config));
    let mut nodes = spawned.collect::<Result<Vec<_>>>()?;
    for node in &mut nodes {
        node.wait_ready()?;
        node.wait_for(Topic::Registrations, |shown| {
            rows(&shown["map_servers"]).all(|server| server["state"] != "waiting")
        })?;
    }
    nodes.try_into().ok().context("a node is missing")
}

/// Sites 1 and 2, and their mapping system.
pub struct Pair {
    pub a: Site,
    pub b: Site,
    pub itr: Node,
    pub etr: Node,
    pub server: Node,
}

impl Pair {
    pub fn new(outer: Family) -> Result<Self> {
        Self::with(Net::new()?, outer, "")
    }

    pub fn with(net: Net, outer: Family, settings: &str) -> Result<Self> {
        let (a, b) = (net.site(1)?, net.site(2)?);
        let (server, [itr, etr]) = net.start([
            (&a, a.config(outer, settings)),
            (&b, b.config(outer, settings)),
        ])?;
        Ok(Self {
            a,
            b,
            itr,
            etr,
            server,
        })
    }

    pub fn flow(&self, inner: Family) -> Result<UdpFlow> {
        UdpFlow::new(&self.a.lan.host, &self.b.lan.host, &inner.host(2))
    }

    /// Returns once XDP carries packets both ways.
    pub fn warm_up(&self, inner: Family) -> Result<()> {
        until_fast(&mut self.flow(inner)?, &self.itr, &self.etr)?;
        let mut back = UdpFlow::new(&self.b.lan.host, &self.a.lan.host, &inner.host(1))?;
        until_fast(&mut back, &self.etr, &self.itr)
    }
}

pub fn rows(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// It fails for a counter that does not exist.
pub fn count(node: &Node, name: &str) -> Result<u64> {
    let shown = node.show(Topic::Counters)?;
    let value = shown.pointer(&format!("/{}", name.replace('.', "/")));
    value
        .and_then(Value::as_u64)
        .with_context(|| format!("there is no counter {name}"))
}

pub fn await_count(node: &Node, name: &str, least: u64) -> Result<u64> {
    let waited = wait_until(&format!("{name} to reach {least}"), || {
        Ok(counts(node)?.get(name).is_some_and(|&count| count >= least))
    });
    waited.with_context(|| format!("{:?}\n{}", counts(node), node.log()))?;
    count(node, name)
}

/// The sum of a section's counters.
pub fn total(node: &Node, section: &str) -> Result<u64> {
    let all = counts(node)?.into_iter();
    Ok(all
        .filter(|(name, _)| name.starts_with(section))
        .map(|(_, count)| count)
        .sum())
}

pub fn entry(node: &Node, eid: &str) -> Result<Value> {
    let shown = node.show(Topic::MapCache)?;
    Ok(rows(&shown["map_cache"])
        .find(|row| row["eid"] == eid)
        .cloned()
        .unwrap_or_default())
}

pub fn await_entry(node: &Node, eid: &str, wanted: impl Fn(&Value) -> bool) -> Result<()> {
    let has = |shown: &Value| rows(&shown["map_cache"]).any(|row| row["eid"] == eid && wanted(row));
    node.wait_for(Topic::MapCache, has).map(drop)
}

/// Sends until a datagram arrives that XDP has both encapsulated and decapsulated.
pub fn until_fast(flow: &mut UdpFlow, itr: &Node, etr: &Node) -> Result<()> {
    let fast = || {
        anyhow::Ok((
            count(itr, "forwarded.encapsulated")?,
            count(etr, "forwarded.decapsulated")?,
        ))
    };
    let waited = wait_until("XDP to carry the flow", || {
        let before = fast()?;
        flow.send()?;
        let (after, number) = (fast()?, flow.sent() - 1);
        flow.receive()?;
        Ok(after.0 > before.0 && after.1 > before.1 && flow.missing().all(|lost| lost != number))
    });
    waited.with_context(|| format!("{:?}\n{:?}", counts(itr), counts(etr)))
}

/// Sends `count` more datagrams, and waits for every one of them.
pub fn carry(flow: &mut UdpFlow, count: u64) -> Result<()> {
    let first = flow.sent();
    (0..count).try_for_each(|_| flow.send())?;
    let arrived = wait_until("the datagrams", || {
        flow.receive()?;
        Ok(flow.missing().all(|lost| lost < first))
    });
    let tally = flow.tally();
    arrived.with_context(|| format!("{tally:?}"))?;
    ensure!(tally.duplicates == 0, "{tally:?}");
    Ok(())
}

/// Fails unless three of three echoes come back.
pub fn ping(from: &Netns, arguments: &[&str]) -> Result<()> {
    let output = from.output(
        Command::new("ping")
            .args(["-n", "-c3", "-i0.1", "-w10"])
            .args(arguments),
    )?;
    let said = String::from_utf8_lossy(&output.stdout);
    let first_three = (1..=3).all(|number| said.contains(&format!("icmp_seq={number} ttl=")));
    ensure!(
        first_three && !said.contains("DUP"),
        "ping {arguments:?}: {said}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

pub fn reload(node: &Node, config: &str) -> Result<()> {
    node.set_config(config)?;
    let output = node.command(&["reload"])?;
    ensure!(output.status.success(), "{output:?}");
    Ok(())
}

/// Registers as a third party, from the core.
pub fn register(net: &Net, server: &Node, arguments: &[&str]) -> Result<()> {
    std::fs::write(server.path("key"), "secret")?;
    let mut command = Command::new(xtr::lab::binary()?);
    command
        .arg("register")
        .args(arguments)
        .args(["--map-server", V4.server(), "--key-file"]);
    let output = net.core.output(command.arg(server.path("key")))?;
    ensure!(output.status.success(), "{output:?}");
    Ok(())
}
