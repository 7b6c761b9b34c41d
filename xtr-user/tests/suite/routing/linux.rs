//! The router among an operator's routes, rules, addresses, firewall and IPsec policies.

mod guest;

use std::{path::Path, process::Command};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use xtr::{
    daemon::role::Topic,
    lab::{Netns, Node, TcpFlow, UdpFlow, Veth, binary, wait_until},
};

use super::{net::*, packets::*};
use crate::support::program;

/// Runs shell commands in a namespace, and gives what they print.
pub fn sh(netns: &Netns, script: &str) -> Result<String> {
    let output = netns.output(Command::new("sh").args(["-ec", script]))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{script}: {errors}");
    Ok(String::from_utf8(output.stdout)?)
}

fn explain(node: &Node, eid: &str) -> Result<Value> {
    let output = node.command(&["explain", eid, "--json"])?;
    Ok(serde_json::from_slice(&output.stdout)?)
}

/// Waits until the router says of its next hop toward an EID what `wanted` asks for.
fn await_next_hop(node: &Node, eid: &str, wanted: impl Fn(&Value) -> bool) -> Result<()> {
    let waited = wait_until("the next hop", || {
        Ok(wanted(&explain(node, eid)?["next_hops"][0]))
    });
    waited.map_err(|error| error.context(format!("{:?}", explain(node, eid))))
}

fn says(path: &'static str) -> impl Fn(&Value) -> bool {
    move |hop| hop["path"].as_str().is_some_and(|it| it.contains(path))
}

fn await_log(node: &Node, words: &str) -> Result<()> {
    let waited = wait_until(words, || Ok(node.log().contains(words)));
    waited.map_err(|error| error.context(node.log()))
}

/// Starts a router with only the capabilities that its systemd unit gives it.
fn start_confined(site: &Site, config: &str) -> Result<Node> {
    let unit = include_str!("../../../../dist/xtr.service");
    let mut settings = unit.lines();
    let allowed = settings.find_map(|line| line.strip_prefix("CapabilityBoundingSet="));
    let allowed = allowed.unwrap_or_default().to_lowercase();
    let allowed = allowed.replace("cap_", "+").replace(' ', ",");
    let wrapper = Path::new(env!("CARGO_TARGET_TMPDIR")).join("xtr-confined");
    // A child writes the script, since a file that this process has open for writing cannot be run.
    let write = format!(
        r#"printf '#!/bin/sh\nexec setpriv --bounding-set=-all,{allowed} "{}" "$@"\n' > "{1}.$$"
        chmod +x "{1}.$$"; mv "{1}.$$" "{1}""#,
        binary()?.display(),
        wrapper.display()
    );
    sh(&site.router, &write)?;
    let mut node = Node::spawn_binary(&wrapper, &site.router, config)?;
    node.wait_ready()?;
    Ok(node)
}

/// Sites 1 and 2, with static mappings for each other.
fn static_pair(a: &Site, b: &Site, outer: Family, settings: &str) -> Result<[Node; 2]> {
    let config = |here: &Site, there: &Site| {
        let rloc = format!("'{}'", outer.rloc(there.number));
        let mappings = [V4, V6].map(|inner| static_mapping(&inner.prefix(there.number), &rloc));
        here.unaided(&format!("{settings}\n{}", mappings.concat()))
    };
    Ok([
        start_confined(a, &config(a, b))?,
        start_confined(b, &config(b, a))?,
    ])
}

#[test]
fn a_packet_that_waited_for_a_lookup_meets_the_firewall_like_any_other() -> Result<()> {
    needs_root!();
    if !program("nft") {
        return Ok(());
    }
    ["native", "generic"]
        .into_iter()
        .try_for_each(first_packets_meet_the_firewall)
}

fn first_packets_meet_the_firewall(mode: &str) -> Result<()> {
    let net = Net {
        veth: Veth::with_mtu(9000),
        ..Net::new()?
    };
    let site = net.site(1)?;
    let office = net.lan(&site.router, "office", 9)?;
    site.router.forward()?;
    // Only default routes lead to the destinations, so each must be looked up.
    sh(
        &site.router,
        "ip route add default via 10.9.0.2 table 7; ip rule add iif lan lookup 7
             ip -6 route add default via fd00:9::2 table 7; ip -6 rule add iif lan lookup 7
             nft 'add table inet gate
                 add counter inet gate refused
                 add chain inet gate transit { type filter hook forward priority 0; policy drop; }
                 add rule inet gate transit ct state established accept
                 add rule inet gate transit iifname lan oifname office udp sport 1 accept
                 add rule inet gate transit iifname lan counter name refused'",
    )?;
    let config = site.config(V4, &format!("xdp-mode = '{mode}'"));
    let _server = Node::start(&net.core, MAP_SERVER)?;
    let node = start_confined(&site, &config)?;
    let (host, _) = Tap::around(&site)?;
    let mut beyond = Tap::new(&office.eth0, &office.access)?;
    let destinations = [
        (V4, "203.0.113.9", "100.64.0.9"),
        (V6, "2001:db8:99::9", "fe00::9"),
    ];
    for (round, (family, refused, allowed)) in (1..).zip(destinations) {
        host.send(&Ip::udp(&family.host(1), refused, 2, b"refused"))?;
        wait_until("the forward chain to refuse the packet", || {
            let shown = sh(&site.router, "nft list counter inet gate refused")?;
            Ok(shown.contains(&format!("packets {round} ")))
        })?;
        let jumbo = Ip::sized(&family.host(1), allowed, 9000);
        host.send(&jumbo)?;
        assert_eq!(beyond.delivery()?, jumbo.with(63, 0));
    }
    assert_eq!(count(&node, "slow_path.miss")?, 4, "{mode}");
    assert_eq!(count(&node, "router.native")?, 4, "{mode}");
    Ok(())
}

#[test]
fn local_routing_does_not_wait_for_the_mapping_system() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let site = net.site(1)?;
    let office = net.lan(&site.router, "office", 9)?;
    site.router.forward()?;
    // A summary route covers EIDs, the site's own among them, and so says nothing about the others.
    office.access.route("10.0.0.0/8", &V4.host(9))?;
    // No Map-Server runs.
    let settings = "map-resolvers = ['198.18.0.1']\noverlay = ['fd00::/16']";
    let [node] = start([(&site, site.unaided(settings))])?;
    for family in [V4, V6] {
        for (from, to, address) in [
            (&site.lan.host, &office.host, family.host(9)),
            (&site.lan.host, &site.router, family.gateway(9)),
            (&office.host, &site.router, family.gateway(1)),
            (&site.router, &office.host, family.host(9)),
        ] {
            TcpFlow::new(from, to, &address)?.transfer(20_000)?;
        }
        let mut to_underlay = UdpFlow::new(&site.lan.host, &net.core, &family.core(1))?;
        carry(&mut to_underlay, 20)?;
    }
    assert_eq!(count(&node, "router.queued")?, 0);
    assert_eq!(total(&node, "slow_path")?, 0);
    assert_eq!(explain(&node, "10.2.0.2")?["action"], "resolve");

    // A network behind a router of that LAN comes, in a table of its own, and goes.
    office.host.link("lo")?.address("172.16.0.9/32")?;
    let route = "172.16.0.0/24 via 10.9.0.2 table 7";
    let add = format!("ip rule add iif lan lookup 7; ip route add {route}");
    let becomes = |action| {
        wait_until(action, || {
            Ok(explain(&node, "172.16.0.9")?["action"] == action)
        })
    };
    sh(&site.router, &add)?;
    becomes("forward-natively")?;
    let mut flow = UdpFlow::new(&site.lan.host, &office.host, "172.16.0.9")?;
    carry(&mut flow, 20)?;
    assert_eq!(total(&node, "slow_path")?, 0);
    sh(&site.router, &format!("ip route del {route}"))?;
    becomes("resolve")?;
    flow.send()?;
    await_count(&node, "slow_path.miss", 1).map(drop)
}

#[test]
fn a_mapping_returns_when_the_local_route_that_hid_it_goes() -> Result<()> {
    needs_root!();
    let pair = Pair::new(V4)?;
    pair.warm_up(V4)?;
    let office = Net::new()?.lan(&pair.a.router, "office", 9)?;
    pair.a.router.forward()?;
    let mut tap = Tap::new(&office.eth0, &office.access)?;
    let mut flow = pair.flow(V4)?;
    office.access.route("10.2.0.0/24", &V4.host(9))?;
    wait_until("the route to be followed", || {
        flow.send()?;
        Ok(tap.drain()?.iter().any(|packet| packet.protocol == UDP))
    })?;
    let misses = count(&pair.itr, "slow_path.miss")?;
    office.access.delete_route("10.2.0.0/24", &V4.host(9))?;
    until_fast(&mut flow, &pair.itr, &pair.etr)?;
    assert_eq!(count(&pair.itr, "slow_path.miss")?, misses);
    Ok(())
}

#[test]
fn a_route_that_depends_on_the_source_or_port_carries_every_packet() -> Result<()> {
    needs_root!();
    let by_source = "ip route del default; ip route add default via 198.18.1.1 table 100
        ip rule add from 198.18.1.2 lookup 100";
    let by_source6 = "ip -6 route del default
        ip -6 route add default from 2001:db8:1::2 via 2001:db8:1::1";
    let by_port = "ip route del default; ip route add default via 198.18.1.1 table 100
        ip rule add ipproto udp dport 4341-4342 lookup 100";
    // Nobody has these gateways' addresses.
    let decoy = "ip route add default via 198.18.1.99";
    let decoy6 = "ip -6 route del default; ip -6 route add default via 2001:db8:1::99
        ip -6 route add default via 2001:db8:1::1 table 100
        ip -6 rule add from 2001:db8:1::2 lookup 100";
    for (outer, script) in [
        (V4, by_source.to_owned()),
        (V6, by_source6.to_owned()),
        (V4, format!("{by_source}\n{decoy}")),
        (V6, decoy6.to_owned()),
        (V4, format!("{by_port}\n{decoy}")),
    ] {
        let net = Net::new()?;
        let (a, b) = (net.site(1)?, net.site(2)?);
        sh(&a.router, &script)?;
        let (_server, [itr, etr]) =
            net.start([(&a, a.config(outer, "")), (&b, b.config(outer, ""))])?;
        // The first packet finds neither a mapping nor a neighbour.
        sh(&a.router, "ip neighbour flush dev wan")?;
        let mut flow = UdpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?;
        carry(&mut flow, 10).map_err(|error| error.context(script.clone()))?;
        until_fast(&mut flow, &itr, &etr)?;
        TcpFlow::new(&b.lan.host, &a.router, "10.1.0.1")?.transfer(20_000)?;
    }
    Ok(())
}

#[test]
fn a_site_prefix_moves_to_the_link_that_still_has_a_carrier() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let backup = net.lan(&b.router, "lan2", 3)?;
    for host in [&b.lan.host, &backup.host] {
        host.link("lo")?.address("10.22.0.9/32")?;
    }
    b.router
        .sysctl("net.ipv4.conf.all.ignore_routes_with_linkdown", "1")?;
    sh(
        &b.router,
        "ip route add 10.22.0.0/24 via 10.2.0.2 metric 1
         ip route add 10.22.0.0/24 via 10.3.0.2 metric 2",
    )?;
    let etr = b.unaided("[[xtr.eids]]\nprefix = '10.22.0.0/24'");
    let itr = a.unaided(&static_mapping("10.22.0.0/24", "'198.18.2.2'"));
    let etr = etr.replace("['lan']", "['lan', 'lan2']");
    let [itr, etr] = start([(&a, itr), (&b, etr)])?;
    let settles_on = |host: &Netns| {
        let mut flow = UdpFlow::new(&a.lan.host, host, "10.22.0.9")?;
        until_fast(&mut flow, &itr, &etr)?;
        carry(&mut flow, 10)
    };
    settles_on(&b.lan.host)?;
    b.lan.eth0.down()?;
    settles_on(&backup.host)?;
    b.lan.eth0.up()?;
    settles_on(&b.lan.host)
}

#[test]
fn a_routes_mtu_and_encapsulation_are_obeyed() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let [itr, etr] = static_pair(&a, &b, V4, "")?;
    let mut flow = UdpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?;
    until_fast(&mut flow, &itr, &etr)?;
    let (mut host, _) = Tap::around(&a)?;
    for (router, route, room) in [
        (&a.router, "198.18.2.0/24 via 198.18.1.1 mtu 1400", 1364),
        (&b.router, "10.2.0.0/25 dev lan mtu 1300", 1300),
    ] {
        sh(router, &format!("ip route add {route}"))?;
        let too_big = Ip::sized("10.1.0.2", "10.2.0.2", usize::from(room) + 1);
        wait_until("the route's MTU to be reported", || {
            host.send(&too_big)?;
            let mut errors = host.drain()?.into_iter().filter(Ip::is_icmp_error);
            Ok(errors.any(|error| error.word(6) == room))
        })?;
    }

    // This tunnel only attaches metadata, so the packets still arrive.
    let encap = "encap ip id 1 dst 192.0.2.9";
    let underlay = format!("ip route replace 198.18.2.0/24 {encap} via 198.18.1.1");
    sh(&a.router, &underlay)?;
    let site = format!("ip route replace 10.2.0.0/25 {encap} dev lan");
    sh(&b.router, &site)?;
    await_next_hop(&itr, "10.2.0.2", says("`encap`"))?;
    let slow = count(&etr, "slow_path.no_next_hop")?;
    wait_until("the ETR to follow", || {
        carry(&mut flow, 1)?;
        Ok(count(&etr, "slow_path.no_next_hop")? > slow)
    })?;
    let fast = || anyhow::Ok(total(&itr, "forwarded")? + total(&etr, "forwarded")?);
    let before = fast()?;
    carry(&mut flow, 10)?;
    assert_eq!(fast()?, before);
    Ok(())
}

#[test]
fn a_change_that_the_kernel_does_not_announce_is_found() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let [itr, _etr] = static_pair(&a, &b, V6, "")?;
    await_next_hop(&itr, "10.2.0.2", |hop| hop["mtu"] == 1444)?;
    // The kernel learns a path's MTU from an error about a packet that is not ours.
    b.uplink.core.set_mtu(1400)?;
    let mut own = UdpFlow::new(&a.router, &b.router, &V6.rloc(2))?.with_size(1440);
    own.send()?;
    await_next_hop(&itr, "10.2.0.2", |hop| hop["mtu"] == 1344)
}

#[test]
fn what_another_program_removes_is_restored() -> Result<()> {
    needs_root!();
    let mut pair = Pair::new(V4)?;
    let state = || {
        let script = "ip rule; ip -6 rule; ip route show table all; ip -6 route show table all";
        let shown = sh(&pair.b.router, script)?;
        let is_ours = |line: &&str| line.starts_with("434") || line.contains(" table 1");
        let mut ours: Vec<_> = shown.lines().filter(is_ours).map(String::from).collect();
        ours.sort();
        anyhow::Ok(ours)
    };
    let installed = state()?;
    assert!(installed.len() >= 8, "{installed:?}");
    assert_eq!(pair.etr.log().matches("restored").count(), 0);
    for (round, damage) in (1..).zip([
        "ip rule del priority 4341",
        "ip -6 rule del priority 4342",
        "ip rule del priority 4343",
        "ip route flush table all type throw",
        "ip link set xtr0 down",
        "ip link del xtr0",
    ]) {
        sh(&pair.b.router, damage)?;
        await_count(&pair.etr, "datapath.own_traffic_restored", round)?;
        wait_until(damage, || Ok(state()? == installed))?;
        for family in [V4, V6] {
            for from in [&pair.a.lan.host, &pair.b.lan.host] {
                TcpFlow::new(from, &pair.b.router, &family.gateway(2))?.transfer(5_000)?;
            }
        }
    }
    assert!(pair.etr.log().contains("restored"));
    pair.etr.stop(nix::sys::signal::Signal::SIGTERM)?;
    assert_eq!(state()?, [""; 0]);
    Ok(())
}

#[test]
fn the_default_rloc_lasts_and_is_no_eid() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let site = net.site(1)?;
    site.router.sysctl("net.ipv6.conf.wan.use_tempaddr", "2")?;
    sh(
        &site.router,
        "ip address flush dev wan scope global
         ip address add 10.200.0.1/16 dev wan
         ip address add 2001:db8:1::7/64 dev wan preferred_lft 0
         ip address add 2001:db8:1::2/64 dev wan mngtmpaddr
         ip address add fd00:1::99/128 dev wan
         ip -6 route replace default via 2001:db8:1::1",
    )?;
    let temporary = sh(&site.router, "ip address show dev wan temporary")?;
    assert!(temporary.contains("inet6 2001:db8:1:"), "{temporary}");
    let rsu = "[rsu]\nroaming = ['10.200.0.0/16']\nlevel = 10";
    let config = site.unaided(&mapping_system(V6, "")) + rsu;
    let (server, [node]) = net.start([(&site, config)])?;
    let lists = |rlocs: Value| node.wait_for(Topic::Status, |it| it["datapath"]["rlocs"] == rlocs);
    // The EID serves IPv4 only because that family has nothing else.
    lists(json!(["2001:db8:1::2", "2001:db8:1::7", "10.200.0.1"]))?;
    sh(&site.router, "ip address add 2001:db8:1::3/64 dev wan")?;
    lists(json!([
        "2001:db8:1::2",
        "2001:db8:1::3",
        "2001:db8:1::7",
        "10.200.0.1"
    ]))?;
    let shown = server.show(Topic::Registrations)?;
    let path = rows(&shown["registrations"]).find(|row| row["eid"] == "10.200.0.0/16");
    let locators = path.map(|row| row["locators"].to_string());
    assert!(
        (locators.as_ref()).is_some_and(|it| it.contains("2001:db8:1::2")),
        "{shown}"
    );
    Ok(())
}

#[test]
fn no_packet_under_an_ipsec_policy_crosses_in_the_clear() -> Result<()> {
    needs_root!();
    [V4, V6]
        .into_iter()
        .try_for_each(|outer| ipsec_is_obeyed(outer, false))
}

/// Not every kernel has ESP itself, which `with_keys` needs.
fn ipsec_is_obeyed(outer: Family, with_keys: bool) -> Result<()> {
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let [itr, etr] = static_pair(&a, &b, outer, "probe-interval = '0s'")?;
    let mut flow = UdpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?;
    until_fast(&mut flow, &itr, &etr)?;
    let ends = format!("src {} dst {}", outer.rloc(1), outer.rloc(2));
    let policy = |direction| {
        format!(
            "ip xfrm policy add {ends} proto udp dport 4341 dir {direction} priority 9 tmpl proto esp"
        )
    };
    let refused = |router, counter: &str| {
        let counters = sh(router, "cat /proc/net/xfrm_stat")?;
        let line = counters.lines().find_map(|line| line.strip_prefix(counter));
        anyhow::Ok(line.unwrap_or_default().trim().parse::<u64>()?)
    };

    // The ETR's kernel refuses what the ITR still sends in the clear.
    sh(&b.router, &policy("in"))?;
    await_log(&etr, "all packets of the RLOC")?;
    etr.show(Topic::Status)?;
    let (before, arrived) = (total(&etr, "forwarded")?, flow.missing().count());
    (0..5).try_for_each(|_| flow.send())?;
    wait_until("five refusals", || {
        Ok(refused(&b.router, "XfrmInTmplMismatch")? == 5)
    })?;
    flow.receive()?;
    assert_eq!(flow.missing().count(), arrived + 5);
    assert_eq!(total(&etr, "forwarded")?, before);

    // With a policy and no keys, the ITR's kernel sends nothing.
    sh(&a.router, &policy("out"))?;
    await_next_hop(&itr, "10.2.0.2", says("IPsec"))?;
    await_log(&itr, "dir out` covers LISP data packets")?;
    let (_, mut core) = Tap::around(&a)?;
    (0..5).try_for_each(|_| flow.send())?;
    wait_until("five refusals", || {
        Ok(refused(&a.router, "XfrmOutNoStates")? >= 5)
    })?;
    assert!(!core.drain()?.iter().any(|packet| packet.is_to_port(4341)));

    let state = format!(
        "ip xfrm state add {ends} proto esp spi 7 aead 'rfc4106(gcm(aes))' 0x{} 128",
        "5a".repeat(20)
    );
    if with_keys {
        sh(&a.router, &state)?;
        sh(&b.router, &state)?;
        carry(&mut flow, 10)?;
        TcpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?.transfer(100_000)?;
        let crossed = core.drain()?;
        assert!(!crossed.iter().any(|packet| packet.is_to_port(4341)));
        assert!(crossed.iter().filter(|it| it.protocol == 50).count() > 70);
    }

    // A policy that comes first exempts the packets.
    let exempt = format!("ip xfrm policy add {ends} dir out priority 1");
    sh(&a.router, &exempt)?;
    sh(&b.router, "ip xfrm policy flush")?;
    until_fast(&mut flow, &itr, &etr)
}

#[test]
fn the_log_and_the_doctor_name_the_chains_and_policies_that_xdp_goes_round() -> Result<()> {
    needs_root!();
    if !program("nft") {
        return Ok(());
    }
    let site = Net::new()?.site(1)?;
    let node = start_confined(&site, &site.unaided(""))?;
    sh(
        &site.router,
        "nft 'add table inet gate
             add chain inet gate idle { type filter hook forward priority 0; }
             add chain inet gate local { type filter hook input priority 0; }
             add rule inet gate local counter
             add chain inet gate transit { type filter hook forward priority 1; policy drop; }'
         ip xfrm policy add src 192.0.2.0/24 dst 172.16.0.0/12 dir out tmpl proto esp
         ip xfrm policy add src 10.1.0.0/25 dst 10.2.0.0/24 dir out tmpl proto esp",
    )?;
    await_log(&node, "`inet gate transit` does not see overlay traffic")?;
    await_log(&node, "dst 10.2.0.0/24 dir out` selects EIDs")?;
    for harmless in ["gate idle", "gate local", "172.16.0.0"] {
        assert!(!node.log().contains(harmless), "{}", node.log());
    }

    let between_rlocs = "src 198.18.1.2 dst 198.18.2.2 dir out tmpl proto esp";
    sh(&site.router, &format!("ip xfrm policy add {between_rlocs}"))?;
    let config = format!("--config {}", node.path("xtr.toml").display());
    for arguments in [&config, "--underlay wan --access lan"] {
        let doctor = format!("{} doctor --json {arguments} || true", binary()?.display());
        let report: Value = serde_json::from_str(&sh(&site.router, &doctor)?)?;
        for (check, names) in [
            ("forward_chain", "inet gate transit"),
            ("ipsec_bypassed", "src 10.1.0.0/25"),
            ("ipsec_slow_path", "dst 198.18.2.2/32"),
        ] {
            let found: Vec<_> = rows(&report["findings"])
                .filter(|it| it["check"] == check)
                .collect();
            assert!(
                found.len() == 1 && found[0]["problem"].to_string().contains(names),
                "{report}"
            );
        }
    }
    Ok(())
}
