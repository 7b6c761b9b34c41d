//! Generated routes, rules and next hops: where the router's frames go, against `ip route get`.
//! `XTR_SEED=N` repeats a run or tries another, and `XTR_ROUNDS=N` makes it longer.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::Value;
use xtr::{
    daemon::role::Topic,
    lab::{Capture, Link, Netns, Node, veth, wait_for, wait_until},
};

use super::{linux::sh, net::*, packets::*};

/// The mark on the router's own packets, as docs/routing.md gives it.
const MARK: &str = "0x8000000";
/// Link `n` has the subnet 192.168.n.0/24, and the gateways .2 and .3. Two are in the underlay.
const LINKS: [&str; 4] = ["wan", "wan2", "lan", "lan2"];
const TOS: u8 = 0x10;
/// Long enough that no frame is padded.
const PAYLOAD: &[u8] = &[0; 20];

/// The addresses of one family.
struct Plan {
    family: Family,
    own_rloc: &'static str,
    rlocs: [&'static str; 2],
    /// The prefixes that routes and rules toward the RLOCs are drawn from.
    underlay: [&'static str; 4],
    site: [&'static str; 4],
    hosts: [&'static str; 3],
    /// One EID behind each of `rlocs`.
    remote: [&'static str; 2],
}

const PLANS: [Plan; 2] = [
    Plan {
        family: V4,
        own_rloc: "198.19.0.1",
        rlocs: ["198.18.0.9", "198.18.1.9"],
        underlay: [
            "0.0.0.0/0",
            "198.18.0.0/16",
            "198.18.1.0/24",
            "198.18.0.9/32",
        ],
        site: ["10.1.0.0/16", "10.1.0.0/17", "10.1.1.0/24", "10.1.0.9/32"],
        hosts: ["10.1.0.9", "10.1.1.9", "10.1.200.9"],
        remote: ["10.2.0.9", "10.3.0.9"],
    },
    Plan {
        family: V6,
        own_rloc: "2001:db8:ff::1",
        rlocs: ["2001:db8:a::9", "2001:db8:a:1::9"],
        underlay: [
            "::/0",
            "2001:db8:a::/48",
            "2001:db8:a:1::/64",
            "2001:db8:a::9/128",
        ],
        site: [
            "fd00:1::/48",
            "fd00:1::/49",
            "fd00:1:0:1::/64",
            "fd00:1::9/128",
        ],
        hosts: ["fd00:1::9", "fd00:1:0:1::9", "fd00:1:0:c800::9"],
        remote: ["fd00:2::9", "fd00:3::9"],
    },
];

fn on_link(family: Family, link: usize, host: u8) -> String {
    family.pick(
        format!("192.168.{link}.{host}"),
        format!("fd99:{link}::{host}"),
    )
}

/// Every address has a MAC of its own, so a frame tells which neighbour it is for.
fn mac_of(address: &str) -> Result<[u8; 6]> {
    let (family, [a, b, c, d]) = match address.parse()? {
        IpAddr::V4(address) => (4, address.octets()),
        IpAddr::V6(address) => (6, [3, 6, 7, 15].map(|at| address.octets()[at])),
    };
    Ok([2, family, a, b, c, d])
}

/// The link by which a frame leaves, and the MAC that it is for.
type Exit = (String, [u8; 6]);

/// One change to the routing, as a command. The kernel refuses some, which does no harm.
fn change(rng: &mut StdRng) -> String {
    let plan = &PLANS[rng.random_range(0..2)];
    let (family, toward_site) = (plan.family, rng.random_bool(0.5));
    let mut pick = |all: &[&str]| all.choose(rng).copied().unwrap_or_default().to_owned();
    let ip = family.pick("ip -4", "ip -6");
    let prefix = pick(if toward_site {
        &plan.site
    } else {
        &plan.underlay
    });
    let source = pick(&[plan.own_rloc, plan.remote[0]]);
    let table = pick(&["main", "main", "100", "101"]);
    let options = pick(&["metric 1", "metric 2", "metric 3 mtu 1400"]);
    let reject = pick(&["blackhole", "unreachable", "prohibit", "throw"]);
    let selector = pick(&[
        &format!("from {source}"),
        &format!("not from {source}"),
        &format!("to {prefix}"),
        &format!("fwmark {MARK}"),
        &format!("tos {TOS:#x}"),
        "ipproto udp dport 4341",
        "ipproto udp dport 9",
        "ipproto tcp",
        "ipproto udp",
    ]);
    let carrier = format!("{} {}", pick(&["wan2", "lan2"]), pick(&["up", "down"]));
    let link = 2 * usize::from(toward_site) + rng.random_range(0..2);
    let via = |family, link, host| format!("{} dev {}", on_link(family, link, host), LINKS[link]);
    let (one, other) = (
        via(family, link, rng.random_range(2..4)),
        via(family, link ^ 1, 2),
    );
    let object = 10 * family.pick(4, 6) + 4 * usize::from(toward_site);
    let route = format!("{ip} route replace {prefix} table {table} {options}");
    let priority = 5000 + rng.random_range(0..4);
    match rng.random_range(0..15) {
        0 | 1 => format!("{route} via {one}"),
        2 => format!("{route} dev {}", LINKS[link]),
        3 => format!("{route} nexthop via {one} nexthop via {other}"),
        4 => format!("{ip} route replace {reject} {prefix} table {table} {options}"),
        5 if family == V4 => format!("{route} via inet6 {}", via(V6, link, 3)),
        5 => format!("{route} from {source} via {one}"),
        6 => format!("{ip} nexthop replace id {object} via {one}; {route} nhid {object}"),
        7 => format!("{ip} nexthop replace id {object} via {other}"),
        8 => format!("ip nexthop del id {object}"),
        9 => format!("{ip} route flush {prefix} table {table}"),
        10..=12 => format!("{ip} rule add priority {priority} {selector} lookup {table}"),
        13 => format!("{ip} rule del priority {priority}"),
        _ => format!("carrier {carrier}"),
    }
}

struct Bench {
    router: Netns,
    outside: Netns,
    /// The router's end and the far end of each of [`LINKS`].
    links: Vec<(Link, Link)>,
    /// In the site, and in the underlay.
    senders: [Tap; 2],
    node: Node,
}

/// One packet, and what the kernel is asked about it.
struct Probe {
    question: String,
    /// The address that is routed.
    destination: &'static str,
    toward_site: bool,
    /// Fragments and oversized packets take the slow path.
    frames: Vec<Ip>,
}

fn probes() -> Vec<Probe> {
    let mut all = Vec::new();
    for (plan, tos) in PLANS.iter().flat_map(|plan| [(plan, 0), (plan, TOS)]) {
        let common = format!("mark {MARK} tos {tos:#x} ipproto udp");
        for (index, rloc) in plan.rlocs.into_iter().enumerate() {
            let small = Ip::udp(plan.hosts[0], plan.remote[index], 1, PAYLOAD).with(64, tos);
            let eid = format!("10.{}.0.9", plan.family.pick(2, 4) + index);
            let large = Ip {
                fragment: 0,
                ..Ip::sized(PLANS[0].hosts[0], &eid, 1500).with(64, tos)
            };
            all.extend([small, large].map(|packet| Probe {
                question: format!(
                    "{rloc} from {} {common} sport 49152 dport 4341",
                    plan.own_rloc
                ),
                destination: rloc,
                toward_site: false,
                frames: vec![packet],
            }));
        }
        for (host, source) in plan
            .hosts
            .into_iter()
            .flat_map(|it| plan.remote.map(|from| (it, from)))
        {
            let inner = Ip::udp(source, host, 1, PAYLOAD).with(64, tos);
            let outer = inner.tunnelled(PLANS[0].rlocs[0], PLANS[0].own_rloc, [0; 2]);
            let outer = outer.with(64, tos);
            all.extend([outer.in_two().into(), vec![outer]].map(|frames| Probe {
                question: format!("{host} from {source} iif wan {common} sport 1 dport 9"),
                destination: host,
                toward_site: true,
                frames,
            }));
        }
    }
    all
}

impl Bench {
    fn new() -> Result<Self> {
        let (router, outside) = (Netns::new()?, Netns::new()?);
        router.forward()?;
        for family in ["ipv4", "ipv6"] {
            for scope in ["all", "default"] {
                let name = format!("net.{family}.conf.{scope}.ignore_routes_with_linkdown");
                router.sysctl(&name, "1")?;
            }
        }
        let mut links = Vec::new();
        for (index, name) in LINKS.into_iter().enumerate() {
            let (near, far) = veth(&router, name, &outside, name)?;
            for plan in &PLANS {
                let length = plan.family.pick(24, 64);
                near.address(&format!("{}/{length}", on_link(plan.family, index, 1)))?;
                let gateways = [2, 3].map(|host| on_link(plan.family, index, host));
                let others = plan.rlocs.into_iter().chain(plan.hosts);
                for address in gateways.iter().map(String::as_str).chain(others) {
                    near.neighbour(address, mac_of(address)?)?;
                }
            }
            links.push((near, far));
        }
        let mut config = format!(
            "[xtr]\nunderlay = ['wan', 'wan2']\naccess = ['lan', 'lan2']\nprobe-interval = '0s'\nrlocs = {:?}\n",
            PLANS.map(|plan| plan.own_rloc)
        );
        for plan in &PLANS {
            let own = format!("{}/{}", plan.own_rloc, plan.family.pick(32, 128));
            router.link("lo")?.address(&own)?;
            (links[0].0).route(plan.underlay[0], &on_link(plan.family, 0, 2))?;
            links[2].0.route(plan.site[0], "")?;
            config += &format!("[[xtr.eids]]\nprefix = '{}'\n", plan.site[0]);
            for (index, rloc) in plan.rlocs.into_iter().enumerate() {
                config += &static_mapping(plan.remote[index], &format!("'{rloc}'"));
                if plan.family == V6 {
                    config +=
                        &static_mapping(&format!("10.{}.0.9", 4 + index), &format!("'{rloc}'"));
                }
            }
        }
        let node = Node::start(&router, &config)?;
        let sender = |(near, far): &(Link, Link)| Tap::new(far, near);
        Ok(Self {
            senders: [sender(&links[2])?, sender(&links[0])?],
            router,
            outside,
            links,
            node,
        })
    }

    fn apply(&self, command: &str) -> Result<()> {
        let Some(change) = command.strip_prefix("carrier ") else {
            return sh(&self.router, &format!("set +e; {command}; true")).map(drop);
        };
        sh(&self.outside, &format!("ip link set {change}"))?;
        let mut near = self.links.iter().map(|(near, _)| near);
        let link = near.find(|link| change.starts_with(&format!("{} ", link.name)));
        wait_until("the carrier to change", || {
            Ok(link.context("no such link")?.is_running()? == change.ends_with("up"))
        })
    }

    /// Notifications come in order, so once the router shows a new MTU it has had all before it.
    fn await_changes(&self, round: u64) -> Result<()> {
        let mtu = 1501 + round as u32 % 2;
        self.links[3].0.set_mtu(mtu)?;
        let shows_it = |shown: &Value| shown["datapath"]["interfaces"][3]["mtu"] == mtu;
        self.node.wait_for(Topic::Status, shows_it).map(drop)
    }

    /// The exits that the kernel allows: none if it has no route, and else one. Toward the site,
    /// XDP uses one member of a multipath route for a whole prefix, so any live member will do.
    fn expected(&self, probe: &Probe, running: &[&str]) -> Result<Vec<Exit>> {
        let get = |how| {
            let command = format!("ip -j route get {how} {} || echo []", probe.question);
            let answer = sh(&self.router, &command)?;
            let answer: Value = serde_json::from_str(answer.lines().last().unwrap_or("[]"))?;
            anyhow::Ok(answer[0].clone())
        };
        let mut hops = vec![get("")?];
        if probe.toward_site
            && let Value::Array(members) = get("fibmatch")?["nexthops"].take()
        {
            hops = members;
        }
        let mut exits = Vec::new();
        for hop in hops {
            let Some(link) = hop["dev"].as_str() else {
                continue;
            };
            let gateway = hop["gateway"].as_str().or(hop["via"]["host"].as_str());
            // The kernel may pick a link without a carrier, which loses the packet too.
            let is_dead = !running.contains(&link);
            // A decapsulated packet never goes back into the underlay.
            if !(is_dead || probe.toward_site && link.starts_with("wan")) {
                exits.push((link.into(), mac_of(gateway.unwrap_or(probe.destination))?));
            }
        }
        Ok(exits)
    }

    /// `None` if the router has counted the packet as having no route.
    fn observed(&self, probe: &Probe, captures: &mut [(&str, Capture)]) -> Result<Option<Exit>> {
        let dropped = count(&self.node, "dropped.no_route")?;
        let tap = &self.senders[usize::from(probe.toward_site)];
        for (_, capture) in captures.iter_mut() {
            capture.drain()?;
        }
        probe.frames.iter().try_for_each(|frame| tap.send(frame))?;
        let destination: IpAddr = probe.destination.parse()?;
        let is_probe = |packet: Ip| {
            let inner = packet.inside().map_or(packet.clone(), |(_, inner)| inner);
            packet.to == destination && inner.is_to_port(9)
        };
        wait_for("a frame or a counted drop", || {
            let is_dropped = count(&self.node, "dropped.no_route")? > dropped;
            for (link, capture) in captures.iter_mut() {
                for frame in capture.drain()? {
                    if Ip::read(&frame[14..]).is_some_and(is_probe) {
                        return Ok(Some(Some(((*link).into(), frame[..6].try_into()?))));
                    }
                }
            }
            Ok(is_dropped.then_some(None))
        })
    }
}

#[test]
fn frames_leave_as_ip_route_get_says() -> Result<()> {
    needs_root!();
    let number = |name, default| std::env::var(name).map_or(Ok(default), |it| it.parse::<u64>());
    let (seed, rounds) = (number("XTR_SEED", 1)?, number("XTR_ROUNDS", 12)?);
    let (mut rng, bench) = (StdRng::seed_from_u64(seed), Bench::new()?);
    let (mut history, mut outcomes) = (Vec::new(), std::collections::BTreeSet::new());
    for round in 0..rounds {
        for command in std::iter::repeat_with(|| change(&mut rng)).take(8) {
            bench.apply(&command)?;
            history.push(command);
        }
        bench.await_changes(round)?;
        let mut captures = Vec::new();
        for (near, far) in &bench.links {
            if near.is_running()? {
                captures.push((far.name.as_str(), Capture::new(far)?));
            }
        }
        let running: Vec<_> = captures.iter().map(|(link, _)| *link).collect();
        let (mut question, mut expected) = (String::new(), Vec::new());
        for probe in probes() {
            if question != probe.question {
                (question, expected) = (probe.question.clone(), bench.expected(&probe, &running)?);
            }
            let story = || {
                format!(
                    "XTR_SEED={seed}, after\n{}\nip route get {question}",
                    history.join("\n")
                )
            };
            let observed = bench.observed(&probe, &mut captures).with_context(story)?;
            ensure!(
                observed
                    .as_ref()
                    .map_or(expected.is_empty(), |it| expected.contains(it)),
                "{}\nthe kernel says {expected:x?}, and the router chose {observed:x?} for {:?}",
                story(),
                probe
                    .frames
                    .iter()
                    .map(|it| it.bytes().len())
                    .collect::<Vec<_>>()
            );
            outcomes.insert(observed);
        }
    }
    let (fast, slow) = (
        total(&bench.node, "forwarded")?,
        total(&bench.node, "slow_path")?,
    );
    ensure!(
        outcomes.len() > 8 && fast > 5 * rounds && slow > 5 * rounds,
        "the set-ups were too alike: {fast} in XDP, {slow} slow, {outcomes:x?}"
    );
    Ok(())
}
