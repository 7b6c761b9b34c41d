//! How mappings are found, and what a router refuses to believe.

use std::{
    net::UdpSocket,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use xtr::{
    daemon::role::Topic,
    lab::{Node, PATIENCE, TcpFlow, UdpFlow, wait_until},
    wire::{Address, Eid, Locator, MapReply, Message, NegativeAction, Record, Ttl},
};

use super::{net::*, packets::*};
use crate::support::counts;

const SCANNED: &str = "10.99";

/// The router of site 1, whose resolver is the test.
struct Scripted {
    site: Site,
    node: Node,
    host: Tap,
    core: Tap,
    resolver: UdpSocket,
}

fn positive(eid: &str, locator: &str) -> Result<Record> {
    Ok(Record::new(
        eid.parse::<Eid>()?,
        Ttl(10),
        vec![Locator::new(locator.parse::<Address>()?)],
    ))
}

fn negative(eid: &str, action: NegativeAction) -> Result<Record> {
    Ok(Record::negative(eid.parse::<Eid>()?, Ttl(10), action))
}

impl Scripted {
    fn new(settings: &str) -> Result<Self> {
        let net = Net::new()?;
        net.core.sysctl("net.ipv4.ip_forward", "0")?;
        let site = net.site(1)?;
        let resolver = net.core.run(|| Ok(UdpSocket::bind("198.18.0.1:4342")?))?;
        resolver.set_read_timeout(Some(PATIENCE))?;
        nix::sys::socket::setsockopt(
            &resolver,
            nix::sys::socket::sockopt::RcvBufForce,
            &(32 << 20),
        )?;
        let config = site.unaided(&format!(
            "map-resolvers = ['198.18.0.1']\nprobe-interval = '0s'\n{settings}"
        ));
        let [node] = start([(&site, config)])?;
        let (host, core) = Tap::around(&site)?;
        Ok(Self {
            site,
            node,
            host,
            core,
            resolver,
        })
    }

    fn send(&self, to: &str) -> Result<()> {
        self.host.send(&Ip::udp("10.1.0.2", to, 1, b""))
    }

    /// The nonce of the next request for `eid`. Those for [`SCANNED`] get negative answers meanwhile.
    fn request(&self, eid: &str) -> Result<u64> {
        let (eid, mut buffer) = (eid.parse::<Eid>()?, [0; 1500]);
        loop {
            let len = self
                .resolver
                .recv(&mut buffer)
                .with_context(|| format!("no request for {eid}: {:?}", counts(&self.node)))?;
            let Message::Ecm(ecm) = Message::decode(&buffer[..len])? else {
                continue;
            };
            let request = ecm.request().context("an ECM holds no request")?;
            let asked = request.queries[0].eid.canonical();
            if asked == eid.canonical() {
                return Ok(request.nonce);
            } else if asked.to_string().starts_with(SCANNED) {
                self.reply(
                    request.nonce,
                    vec![Record::negative(
                        asked,
                        Ttl(10),
                        NegativeAction::PolicyDenied,
                    )],
                )?;
            }
        }
    }

    fn reply(&self, nonce: u64, records: Vec<Record>) -> Result<()> {
        let reply = Message::MapReply(MapReply::new(nonce, records)).encode()?;
        Ok(self.resolver.send_to(&reply, "198.18.1.2:4342").map(drop)?)
    }

    /// Sends a packet, and answers the request that it causes.
    fn miss(&self, to: &str, records: Vec<Record>) -> Result<()> {
        self.send(to)?;
        self.reply(self.request(to)?, records)
    }

    /// The RLOC of the next packet.
    fn rloc(&mut self) -> Result<String> {
        Ok(self.core.tunnelled()?.0.to.to_string())
    }
}

#[test]
fn only_a_true_answer_is_cached_and_the_narrowest_prefix_wins() -> Result<()> {
    needs_root!();
    let mut itr = Scripted::new("")?;
    itr.send("10.2.0.2")?;
    let nonce = itr.request("10.2.0.2")?;
    itr.reply(nonce ^ 1, vec![positive("10.2.0.0/16", "198.18.66.2")?])?;
    itr.reply(nonce, vec![positive("10.3.0.0/16", "198.18.66.2")?])?;
    await_count(&itr.node, "resolver.dropped_unknown_nonce", 1)?;
    await_count(&itr.node, "resolver.dropped_not_covering", 1)?;
    assert_eq!(itr.node.show(Topic::MapCache)?["map_cache_entries"], 0);

    itr.reply(
        nonce,
        vec![
            positive("10.2.0.0/16", "198.18.2.2")?,
            positive("10.2.1.0/24", "198.18.3.2")?,
            positive("10.2.1.7/32", "198.18.4.2")?,
            positive("10.3.0.0/16", "198.18.66.2")?,
        ],
    )?;
    assert_eq!(itr.rloc()?, "198.18.2.2");
    assert_eq!(itr.node.show(Topic::MapCache)?["map_cache_entries"], 3);
    for (to, rloc) in [
        ("10.2.9.9", "198.18.2.2"),
        ("10.2.1.6", "198.18.3.2"),
        ("10.2.1.7", "198.18.4.2"),
    ] {
        itr.send(to)?;
        assert_eq!(itr.rloc()?, rloc);
    }
    assert_eq!(count(&itr.node, "slow_path.miss")?, 1);
    Ok(())
}

#[test]
fn each_negative_action_is_obeyed() -> Result<()> {
    needs_root!();
    use NegativeAction::*;
    let mut itr = Scripted::new("")?;
    // The first packet, which the controller holds, fares as the kernel treats the later ones.
    itr.miss("10.9.0.2", vec![negative("10.9.0.0/16", NativelyForward)?])?;
    await_count(&itr.node, "dropped.not_forwarded", 1)?;
    itr.site.router.forward()?;
    itr.miss("127.0.0.1", vec![negative("127.0.0.0/8", NativelyForward)?])?;
    await_count(&itr.node, "dropped.not_forwarded", 2)?;

    for (site, action) in (10..).zip([NativelyForward, NoAction, Drop, PolicyDenied, AuthFailure]) {
        let (to, dropped) = (V4.host(site), count(&itr.node, "dropped.negative_mapping")?);
        itr.miss(&to, vec![negative(&V4.prefix(site), action)?])?;
        await_entry(&itr.node, &V4.prefix(site), |_| true)?;
        itr.send(&to)?;
        for _ in 0..2 {
            match action {
                NativelyForward | NoAction => assert_eq!(
                    itr.core.delivery()?,
                    Ip::udp("10.1.0.2", &to, 1, b"").with(63, 0)
                ),
                Drop => assert_eq!(itr.host.icmp_error()?.payload[..2], [3, 1]),
                _ => _ = await_count(&itr.node, "dropped.negative_mapping", dropped + 2)?,
            }
        }
    }
    assert_eq!(
        (
            count(&itr.node, "passed.native")?,
            count(&itr.node, "router.icmp_sent")?
        ),
        (2, 2)
    );

    for (to, eid) in [("10.20.0.2", "10.20.0.0/16"), ("10.21.0.2", "10.21.0.2/32")] {
        itr.miss(to, vec![negative(eid, SendMapRequest)?])?;
        itr.reply(itr.request(to)?, vec![positive(eid, "198.18.2.2")?])?;
        assert_eq!(itr.core.tunnelled()?.2.to.to_string(), to);
    }
    Ok(())
}

#[test]
fn a_scan_starves_no_real_miss_and_evicts_no_mapping() -> Result<()> {
    needs_root!();
    let mut itr = Scripted::new("[xtr.limits]\nmap-cache = 64")?;
    for site in 2..14 {
        let scan = (0..400)
            .map(|host| format!("{SCANNED}.{}.{}", site * 2 + (host / 200) as u8, host % 200));
        let scan: Vec<_> = scan
            .map(|to| Ip::udp("10.1.0.66", &to, 1, b"").bytes())
            .collect();
        scan.iter()
            .try_for_each(|packet| itr.host.send_bytes(true, packet))?;
        itr.miss(
            &V4.host(site),
            vec![positive(&V4.prefix(site), "198.18.2.2")?],
        )?;
        assert_eq!(itr.core.tunnelled()?.2.to.to_string(), V4.host(site));
    }
    assert!(count(&itr.node, "dropped.over_budget")? > 0);
    assert!(count(&itr.node, "router.evictions")? > 900);
    let shown = itr.node.show(Topic::MapCache)?;
    let mapped = rows(&shown["map_cache"]).filter(|row| row["action"] == "encapsulate");
    assert_eq!(
        (rows(&shown["map_cache"]).count(), mapped.count()),
        (64, 12)
    );
    Ok(())
}

#[test]
fn a_packet_in_xdp_starts_a_refresh_and_none_misses() -> Result<()> {
    needs_root!();
    let (mut itr, ttl) = (Scripted::new("")?, Duration::from_secs(4));
    let record = Record {
        ttl: Ttl::exact(ttl),
        ..positive("10.2.0.0/24", "198.18.2.2")?
    };
    let start = Instant::now();
    itr.miss("10.2.0.2", vec![record])?;
    itr.rloc()?;
    // The map is written after the waiting packet has left, and before this is answered.
    itr.node.show(Topic::Status)?;
    wait_until("a refresh", || {
        itr.send("10.2.0.2")?;
        assert_eq!(itr.rloc()?, "198.18.2.2");
        Ok(count(&itr.node, "router.refreshes")? > 0)
    })?;
    assert!(start.elapsed() >= ttl * 3 / 4);
    itr.reply(
        itr.request("10.2.0.0/24")?,
        vec![positive("10.2.0.0/24", "198.18.3.2")?],
    )?;
    wait_until("the new locator", || {
        itr.send("10.2.0.2")?;
        Ok(itr.rloc()? == "198.18.3.2")
    })?;
    assert_eq!(count(&itr.node, "slow_path.miss")?, 1);
    Ok(())
}

#[test]
fn a_full_map_cache_says_so_and_keeps_what_is_in_use() -> Result<()> {
    needs_root!();
    let mut itr = Scripted::new("[xtr.limits]\nmap-cache = 16")?;
    for site in 2..60 {
        itr.miss(
            &V4.host(site),
            vec![positive(&V4.prefix(site), "198.18.2.2")?],
        )?;
        itr.rloc()?;
        itr.node.show(Topic::Status)?;
        itr.send("10.2.0.2")?;
        itr.rloc()?;
    }
    assert_eq!(count(&itr.node, "slow_path.miss")?, 58);
    assert_eq!(count(&itr.node, "router.evictions")?, 58 - 16);
    assert_eq!(itr.node.show(Topic::MapCache)?["map_cache_entries"], 16);
    assert!(entry(&itr.node, "10.3.0.0/24")?.is_null());
    assert!(itr.node.log().contains("the map-cache is full"));
    Ok(())
}

#[test]
fn names_are_followed_and_a_loop_of_them_is_an_error() -> Result<()> {
    needs_root!();
    let mut itr = Scripted::new("")?;
    itr.miss("10.2.0.2", vec![positive("10.2.0.0/24", "name:ping")?])?;
    itr.reply(
        itr.request("name:ping")?,
        vec![positive("name:ping", "name:pong")?],
    )?;
    itr.reply(
        itr.request("name:pong")?,
        vec![positive("name:pong", "name:ping")?],
    )?;
    assert_eq!(itr.host.icmp_error()?.payload[..2], [3, 1]);
    assert_eq!(count(&itr.node, "dropped.name_loop")?, 1);
    assert_eq!(entry(&itr.node, "10.2.0.0/24")?["action"], "name-loop");
    assert!(itr.node.log().contains("names form a loop"));

    itr.miss("10.3.0.2", vec![positive("10.3.0.0/24", "name:depot")?])?;
    itr.reply(
        itr.request("name:depot")?,
        vec![positive("name:depot", "198.18.3.2")?],
    )?;
    assert_eq!(itr.rloc()?, "198.18.3.2");
    Ok(())
}

#[test]
fn the_next_resolver_answers_for_a_dead_one_and_no_packet_is_lost() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let config = a
        .config(V4, "")
        .replace("map-resolvers = [", "map-resolvers = ['198.18.1.1', ");
    let (_server, [itr, _etr]) = net.start([(&a, config), (&b, b.config(V4, ""))])?;
    for inner in [V4, V6] {
        let mut flow = UdpFlow::new(&a.lan.host, &b.lan.host, &inner.host(2))?;
        carry(&mut flow, 50)?;
    }
    assert_eq!(count(&itr, "resolver.failovers")?, 1);
    Ok(())
}

#[test]
fn lisp_sec_protects_an_answer_from_itr_to_server_to_etr() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b, c) = (net.site(1)?, net.site(2)?, net.site(3)?);
    let _server = Node::start(&net.core, &format!("{MAP_SERVER}lisp-sec-key = 'wrap'"))?;
    let config = |site: &Site, key: &str| {
        site.config(V4, "subscribe = false").replace(
            "key = 'secret'",
            &format!("key = 'secret'\nproxy-reply = false\n{key}"),
        )
    };
    let key = "lisp-sec-key = 'wrap'";
    let [itr, etr, unprotected] = start([
        (&a, config(&a, key)),
        (&b, config(&b, key)),
        (&c, config(&c, "")),
    ])?;
    let mut core = Tap::around(&b)?.1;
    TcpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?.transfer(10_000)?;
    // A Map-Reply with the S bit, from the ETR itself.
    core.find("a signed reply", |packet| {
        packet.is_to_port(4342) && packet.payload[8] & 0xfa == 0x22
    })?;
    assert!(count(&etr, "responder.replies")? > 0);

    // An ETR that cannot sign is not asked.
    Tap::around(&a)?
        .0
        .send(&Ip::udp("10.1.0.2", "10.3.0.2", 1, b""))?;
    await_count(&itr, "resolver.resolved", 2)?;
    assert!(entry(&itr, "10.3.0.0/24")?["in_use"].is_null());
    assert_eq!(count(&unprotected, "responder.replies")?, 0);
    Ok(())
}

/// RFC 9301 §5.4.
#[test]
fn a_record_with_a_ttl_of_0_serves_the_waiting_packet_and_is_not_kept() -> Result<()> {
    needs_root!();
    let mut itr = Scripted::new("")?;
    let once = |eid, rloc| {
        anyhow::Ok(Record {
            ttl: Ttl(0),
            ..positive(eid, rloc)?
        })
    };
    for rloc in ["198.18.2.2", "198.18.3.2"] {
        itr.miss("10.2.0.2", vec![once("10.2.0.0/16", rloc)?])?;
        assert_eq!(itr.rloc()?, rloc);
        assert_eq!(itr.node.show(Topic::MapCache)?["map_cache_entries"], 0);
    }

    // Inside a prefix that is kept, it is asked for each time, and the wider one does not take it.
    let (wide, narrow) = (
        positive("10.4.0.0/16", "198.18.4.2")?,
        once("10.4.7.0/24", "198.18.7.2")?,
    );
    itr.miss("10.4.0.2", vec![wide, narrow.clone()])?;
    assert_eq!(itr.rloc()?, "198.18.4.2");
    for _ in 0..2 {
        itr.miss("10.4.7.2", vec![narrow.clone()])?;
        assert_eq!(itr.rloc()?, "198.18.7.2");
    }
    itr.send("10.4.0.2")?;
    assert_eq!(itr.rloc()?, "198.18.4.2");
    Ok(())
}

#[test]
fn a_cached_prefix_that_gains_more_exceptions_than_a_reply_holds_is_removed() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let settings = "subscribe = false\nprobe-interval = '0s'";
    let (server, [itr, etr]) =
        net.start([(&a, a.config(V4, settings)), (&b, b.config(V4, settings))])?;
    register(&net, &server, &["10.4.0.0/15", "--rloc", "198.18.9.2"])?;
    let (host, _) = Tap::around(&a)?;
    host.send(&Ip::udp("10.1.0.2", "10.4.0.2", 1, b""))?;
    await_entry(&itr, "10.4.0.0/15", |_| true)?;

    // The second site takes 61 prefixes inside it, and its host moves into one of them.
    let inside = (0..61).map(|third| format!("[[xtr.eids]]\nprefix = '10.5.{third}.0/24'\n"));
    b.lan.access.address("10.5.60.1/24")?;
    b.lan.eth0.address("10.5.60.2/24")?;
    reload(
        &etr,
        &(b.config(V4, settings) + &inside.collect::<String>()),
    )?;
    server.wait_for(Topic::Registrations, |shown| {
        shown.to_string().contains("10.5.60.0/24")
    })?;

    // An SMR starts the refresh that three quarters of the TTL would.
    let eid = "10.4.0.0/15".parse()?;
    let (rloc, sender) = (V4.rloc(1).parse()?, [V4.core(1).parse()?]);
    let socket = net.core.run(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    wait_until("the /15 to be removed", || {
        for (to, smr) in xtr::control::responder::smrs(rloc, 1, eid, None, &sender) {
            socket.send_to(&smr, to)?;
        }
        host.send(&Ip::udp("10.1.0.2", "10.4.0.2", 1, b""))?;
        Ok(entry(&itr, "10.4.0.0/15")?.is_null())
    })?;
    carry(
        &mut UdpFlow::new(&a.lan.host, &b.lan.host, "10.5.60.2")?,
        20,
    )
}
