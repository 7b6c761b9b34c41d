//! The outer headers, written and read (RFC 9300 §5.3), by a router with hand-made peers.

use std::collections::BTreeSet;

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::json;
use xtr::lab::{Node, UdpFlow, wait_until};

use super::{net::*, packets::*};
use crate::support::counts;

const NONCE: u32 = 0x8000_0000;
const STATUS_BITS: u32 = 0x4000_0000;
const ECHO: u32 = 0x2000_0000;
const VERSIONS: u32 = 0x1000_0000;
const INSTANCE: u32 = 0x0800_0000;

/// The router of site 1, alone. The core swallows what it sends.
struct Bench {
    site: Site,
    node: Node,
    host: Tap,
    core: Tap,
}

impl Bench {
    fn new(settings: &str) -> Result<Self> {
        let net = Net::new()?;
        net.core
            .sysctl("net.ipv4.ip_forward", "0")?
            .sysctl("net.ipv6.conf.all.forwarding", "0")?;
        let site = net.site(1)?;
        for family in [V4, V6] {
            site.uplink
                .router
                .neighbour(&family.core(1), site.uplink.core.mac()?)?;
            site.lan
                .access
                .neighbour(&family.host(1), site.lan.eth0.mac()?)?;
        }
        let [node] = start([(
            &site,
            site.unaided(&format!("probe-interval = '0s'\n{settings}")),
        )])?;
        let (host, core) = Tap::around(&site)?;
        Ok(Self {
            site,
            node,
            host,
            core,
        })
    }

    /// What becomes of a packet for site 2.
    fn outbound(&mut self) -> Result<(Ip, [u32; 2], Ip)> {
        self.host.send(&Ip::udp("10.1.0.2", "10.2.0.2", 1, b""))?;
        self.core.tunnelled()
    }

    fn inbound(&self, rloc: &str, header: [u32; 2]) -> Result<()> {
        self.core
            .send(&Ip::udp("10.2.0.2", "10.1.0.2", 1, b"").tunnelled(rloc, "198.18.1.2", header))
    }
}

#[test]
fn ttl_dscp_and_ecn_follow_the_rules_on_both_paths() -> Result<()> {
    needs_root!();
    let mappings = [(2, V4), (3, V6)].map(|(site, outer)| {
        [V4, V6]
            .map(|inner| static_mapping(&inner.prefix(site), &format!("'{}'", outer.rloc(site))))
            .concat()
    });
    let Bench {
        node,
        mut host,
        mut core,
        site: _site,
    } = Bench::new(&mappings.concat())?;
    // Inner and outer TTL and class, and what is delivered (RFC 6040 §4.2).
    let cases = [
        ((64, 0x00), (10, 0xb8), Some((9, 0xb8))),
        ((10, 0x2a), (64, 0x03), Some((9, 0x03))),
        ((64, 0x00), (64, 0x03), None),
        ((64, 0x02), (64, 0x01), Some((63, 0x01))),
        ((64, 0x01), (64, 0x02), Some((63, 0x01))),
        ((64, 0x00), (64, 0x02), Some((63, 0x00))),
    ];
    for inner in [V4, V6] {
        for (site, outer) in [(2, V4), (3, V6)] {
            let packet = Ip::udp(&inner.host(1), &inner.host(site), 1, b"out");
            host.send(&packet.clone().with(20, 0xba))?;
            let (sent, packet) = (core.tunnelled()?.0, packet.with(19, 0xba));
            let ports = [sent.word(0), 4341];
            assert_eq!(
                sent,
                Ip::datagram(
                    &outer.rloc(1),
                    &outer.rloc(site),
                    ports,
                    &packet.under([0; 2])
                )
                .with(19, 0xba)
            );
        }
        for (outer, in_fragments) in [(V4, false), (V6, false), (V4, true)] {
            for ((ttl, tos), (outer_ttl, outer_tos), delivered) in cases {
                let packet = Ip::udp(&inner.host(2), &inner.host(1), 1, b"in").with(ttl, tos);
                let wrapped = packet
                    .tunnelled(&outer.rloc(2), &outer.rloc(1), [0; 2])
                    .with(outer_ttl, outer_tos);
                match in_fragments {
                    true => wrapped
                        .in_two()
                        .iter()
                        .try_for_each(|part| core.send(part))?,
                    false => core.send(&wrapped)?,
                }
                if let Some((ttl, tos)) = delivered {
                    assert_eq!(host.delivery()?, packet.with(ttl, tos));
                }
            }
        }
    }
    let shown = [
        "forwarded.decapsulated",
        "router.delivered",
        "dropped.congestion",
    ]
    .map(|name| count(&node, name).ok());
    assert_eq!(shown, [20, 10, 6].map(Some));
    Ok(())
}

#[test]
fn flows_are_shared_by_priority_and_weight_and_keep_their_port() -> Result<()> {
    needs_root!();
    let Bench {
        node,
        host,
        mut core,
        site,
    } = Bench::new(&static_mapping(
        "10.2.0.0/24",
        "{ address = '198.18.2.2', weight = 75 }, { address = '2001:db8:2::2', weight = 25 },
         { address = '198.18.3.2', priority = 2 }, { address = '198.18.4.2', priority = 255 }",
    ))?;
    let mut round = || {
        let flow = |port| {
            host.send(&Ip::udp("10.1.0.2", "10.2.0.2", port, b""))?;
            core.tunnelled()
                .map(|(outer, ..)| (outer.to.to_string(), outer.word(0)))
        };
        (1000..1400).map(flow).collect::<Result<Vec<_>>>()
    };
    let flows = round()?;
    assert_eq!(count(&node, "forwarded.encapsulated")?, 400);
    let share = |rloc| flows.iter().filter(|(to, _)| to == rloc).count();
    assert!(
        (270..330).contains(&share("198.18.2.2")),
        "{}",
        share("198.18.2.2")
    );
    assert_eq!(share("198.18.2.2") + share("2001:db8:2::2"), 400);
    let ports: BTreeSet<_> = flows.iter().map(|&(_, port)| port).collect();
    assert!(
        ports.len() > 380 && ports.first() >= Some(&49_152),
        "{ports:?}"
    );

    // XDP cannot send to a veth whose peer has no GRO, and the slow path makes the same choices.
    site.uplink.core.offload(xtr::lab::Offload::Gro, false)?;
    node.wait_for(xtr::daemon::role::Topic::Status, |shown| {
        shown["datapath"]["interfaces"][0]["redirects"] == false
    })?;
    assert_eq!(round()?, flows);
    assert_eq!(count(&node, "router.encapsulated")?, 400);
    Ok(())
}

#[test]
fn status_bits_and_nonces_are_sent_and_heeded() -> Result<()> {
    needs_root!();
    let mapping = static_mapping(
        "10.2.0.0/24",
        "'198.18.2.2', { address = '198.18.3.2', priority = 2 }",
    );
    let mut bench = Bench::new(&format!("status-bits = true\necho-nonce = true\n{mapping}"))?;
    let (_, [first, second], _) = bench.outbound()?;
    assert_eq!(
        (first & 0xff00_0000, second),
        (NONCE | STATUS_BITS | ECHO, 0b11)
    );

    // Each step is repeated, as a peer would: the kernel only samples headers.
    wait_until("the echo to be heard", || {
        let asked = bench.outbound()?.1[0] & 0xff_ffff;
        bench.inbound("198.18.2.2", [NONCE | asked, 0])?;
        Ok(count(&bench.node, "router.echoes_heard")? > 0)
    })?;
    assert_eq!(
        entry(&bench.node, "10.2.0.0/24")?["locators"][0]["reachable"],
        true
    );
    wait_until("our nonce to be echoed", || {
        bench.inbound("198.18.2.2", [NONCE | ECHO | 0xabcdef, 0])?;
        Ok(bench.outbound()?.1[0] == NONCE | STATUS_BITS | 0xabcdef)
    })?;

    for (bits, rloc) in [(0b10, "198.18.3.2"), (0b11, "198.18.2.2")] {
        reload(
            &bench.node,
            &bench.site.unaided(&format!(
                "probe-interval = '0s'\nstatus-bits = true\n{mapping}"
            )),
        )?;
        wait_until("the status bits to be heeded", || {
            bench.inbound("198.18.3.2", [STATUS_BITS, bits])?;
            Ok(bench.outbound()?.0.to.to_string() == rloc)
        })?;
    }
    Ok(())
}

#[test]
fn map_versions_bring_a_peer_up_to_date() -> Result<()> {
    needs_root!();
    let pair = Pair::with(Net::new()?, V4, "map-version = 5\nsubscribe = false")?;
    pair.warm_up(V4)?;
    let ((host, mut core), (_, far_core)) = (Tap::around(&pair.a)?, Tap::around(&pair.b)?);
    host.send(&Ip::udp("10.1.0.2", "10.2.0.2", 1, b""))?;
    assert_eq!(core.tunnelled()?.1, [VERSIONS | 5 << 12 | 5, 0]);

    let packet = Ip::udp("10.1.0.2", "10.2.0.2", 1, b"");
    let send = |source: u32, destination: u32| {
        far_core.send(&packet.tunnelled(
            "198.18.1.2",
            "198.18.2.2",
            [VERSIONS | source << 12 | destination, 0],
        ))
    };
    // RFC 9302 §7: a destination version that is too new, and a source version that is too old.
    send(5, 6)?;
    send(4, 5)?;
    assert_eq!(await_count(&pair.etr, "dropped.map_version", 2)?, 2);
    for (versions, node, counter) in [
        ((5, 4), &pair.itr, "responder.smrs"),
        ((6, 5), &pair.etr, "router.refreshes"),
    ] {
        assert_eq!(count(node, counter)?, 0);
        wait_until(counter, || {
            send(versions.0, versions.1)?;
            Ok(count(node, counter)? > 0)
        })?;
    }

    reload(
        &pair.etr,
        &pair.b.config(V4, "map-version = 6\nsubscribe = false"),
    )?;
    await_entry(&pair.itr, "10.2.0.0/24", |entry| {
        entry["version"] == json!(6)
    })?;
    pair.warm_up(V4)
}

#[test]
fn it_is_no_open_relay_and_leaves_foreign_traffic_alone() -> Result<()> {
    needs_root!();
    let Bench {
        node,
        mut host,
        mut core,
        site,
    } = Bench::new(&static_mapping("10.2.0.0/24", "'198.18.2.2'"))?;
    site.router.forward()?;
    site.lan.access.route("172.16.0.0/24", "10.1.0.2")?;
    // A mapped EID, the Internet, the router itself, a host that is no EID, and another instance.
    let strays = [
        "10.2.0.2",
        "203.0.113.9",
        "198.18.1.2",
        "127.0.0.1",
        "172.16.0.2",
    ]
    .map(|to| (to, [0; 2]));
    for (to, header) in strays.into_iter().chain([("10.1.0.2", [INSTANCE, 7 << 8])]) {
        let wrapped =
            Ip::udp("10.3.0.2", to, 1, b"stray").tunnelled("198.18.3.2", "198.18.1.2", header);
        core.send(&wrapped)?;
        wrapped
            .in_two()
            .iter()
            .try_for_each(|part| core.send(part))?;
    }
    assert_eq!(await_count(&node, "dropped.not_our_eid", 12)?, 12);
    assert!(
        !host
            .drain()?
            .iter()
            .chain(&core.drain()?)
            .any(|packet| packet.protocol == UDP)
    );

    // The kernel routes these as it would without xtr.
    for packet in [
        Ip::udp("172.16.0.2", "10.2.0.2", 1, b"not from an EID"),
        Ip::udp("10.1.0.2", "203.0.113.9", 1, b"not to an EID"),
        Ip::udp("fd00:1::2", "2001:db8:9::9", 1, b"not to an EID"),
    ] {
        host.send(&packet)?;
        assert_eq!(core.delivery()?, packet.with(63, 0));
    }
    let transit =
        Ip::udp("10.3.0.2", "10.1.0.2", 1, b"").tunnelled("198.18.3.2", "172.16.0.2", [0; 2]);
    core.send(&transit)?;
    assert_eq!(
        host.find("another's tunnel", |packet| packet.is_to_port(4341))?,
        transit.with(63, 0)
    );
    carry(
        &mut UdpFlow::new(&site.uplink.core.netns, &site.router, "198.18.1.2")?,
        3,
    )?;
    assert_eq!(
        (
            count(&node, "passed.foreign_source")?,
            count(&node, "passed.native")?
        ),
        (1, 2)
    );
    assert_eq!(total(&node, "forwarded")?, 0);
    Ok(())
}

#[test]
fn malformed_data_packets_are_counted_and_harm_nothing() -> Result<()> {
    needs_root!();
    let Bench {
        node,
        mut host,
        core,
        site: _site,
    } = Bench::new(&static_mapping("10.2.0.0/24", "'198.18.2.2'"))?;
    let inner = |family: Family| Ip::udp(&family.host(2), &family.host(1), 1, b"intact");
    let wrap = |outer: Family, lisp: &[u8]| {
        Ip::datagram(&outer.rloc(2), &outer.rloc(1), [50_000, 4341], lisp)
    };
    let mut cut = 0;
    for (outer, family) in [(V4, V4), (V4, V6), (V6, V4), (V6, V6)] {
        let whole = inner(family).under([0; 2]);
        for len in 0..whole.len() {
            core.send(&wrap(outer, &whole[..len]))?;
            cut += 1;
        }
        // Encrypted, and GPE.
        for flags in [0x0100_0000, 0x0400_0000] {
            core.send(&wrap(outer, &inner(family).under([flags, 0])))?;
        }
        await_count(&node, "dropped.malformed", cut)?;
    }
    assert_eq!(await_count(&node, "dropped.unsupported_header", 8)?, 8);
    assert_eq!(count(&node, "dropped.malformed")?, cut);
    wrap(V4, &inner(V4).under([0; 2])[..30])
        .in_two()
        .iter()
        .try_for_each(|part| core.send(part))?;
    await_count(&node, "dropped.malformed", cut + 1)?;
    assert!(!host.drain()?.iter().any(|packet| packet.protocol == UDP));

    // Whatever the damage, each frame has an outcome.
    let outcomes = || {
        let all = counts(&node)?.into_iter();
        let of_kernel = |name: &str| {
            ["forwarded", "passed", "slow_path", "dropped"]
                .iter()
                .any(|section| name.starts_with(section))
        };
        anyhow::Ok(
            all.filter(|(name, _)| of_kernel(name))
                .map(|(_, count)| count)
                .sum::<u64>(),
        )
    };
    let (mut rng, before) = (StdRng::seed_from_u64(9300), outcomes()?);
    for round in 1..=20 {
        for _ in 0..100 {
            let [outer, family] = [(); 2].map(|()| if rng.random() { V4 } else { V6 });
            let (tap, packet) = match rng.random() {
                true => (&core, wrap(outer, &inner(family).under([0; 2]))),
                false => (
                    &host,
                    Ip::udp(&family.host(1), &family.host(2), 1, b"intact"),
                ),
            };
            let mut bytes = packet.bytes();
            for _ in 0..rng.random_range(1..4) {
                let at = rng.random_range(0..bytes.len());
                bytes[at] = rng.random();
            }
            tap.send_bytes(packet.from.is_ipv4(), &bytes)?;
        }
        wait_until("an outcome for each frame", || {
            Ok(outcomes()? >= before + 100 * round)
        })?;
    }
    let last = Ip::udp("10.2.0.2", "10.1.0.2", 2, b"the last");
    core.send(&last.tunnelled("198.18.2.2", "198.18.1.2", [0; 2]))?;
    host.find("an intact packet", |packet| packet.payload == last.payload)
        .map(drop)
}
