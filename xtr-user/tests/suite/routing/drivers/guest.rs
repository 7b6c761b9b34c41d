//! Devices that the usual test machine lacks, and limits that only older kernels have. These tests run
//! under Debian's kernels, by `cargo xtask test --kernel`.

use std::{
    os::fd::{AsFd, AsRawFd},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use rtnetlink::{LinkUnspec, packet_route::link::LinkAttribute};
use serde_json::Value;
use xtr::{
    daemon::role::Topic,
    lab::{Link, Netns, Node, Veth, binary, veth, wait_until},
};

use super::lone_router;
use crate::routing::{net::*, packets::*};

fn ip(netns: &Netns, arguments: &str) -> Result<()> {
    let output = netns.output(Command::new("ip").args(arguments.split(' ')))?;
    ensure!(output.status.success(), "ip {arguments}: {output:?}");
    Ok(())
}

/// Site 1 on links of any kind. Each pair has the router's end first: `wan`, and then `lan`.
fn site_on((wan, core): (Link, Link), (access, eth0): (Link, Link)) -> Result<Site> {
    for family in [V4, V6] {
        let length = family.pick(24, 64);
        (wan.up()?.address(&format!("{}/{length}", family.rloc(1))))?
            .route("default", &family.core(1))?;
        (access.up()?).address(&format!("{}/{length}", family.gateway(1)))?;
    }
    let links = [&wan, core.up()?, &access, eth0.up()?];
    wait_until("the links to have a carrier", || {
        let mut carriers = links.iter().map(|link| link.attributes());
        carriers.try_fold(true, |all, link| {
            Ok(all && link?.contains(&LinkAttribute::Carrier(1)))
        })
    })?;
    Ok(Site {
        number: 1,
        router: wan.netns.clone(),
        uplink: Uplink { router: wan, core },
        lan: Lan {
            host: eth0.netns.clone(),
            eth0,
            access,
        },
    })
}

fn xdp_modes(node: &Node) -> Result<Vec<Value>> {
    let status = node.show(Topic::Status)?;
    Ok(rows(&status["datapath"]["interfaces"])
        .map(|link| link["xdp_mode"].clone())
        .collect())
}

/// Sends a packet of `len` bytes each way in each outer family, and checks every byte that comes out.
fn exchange(site: &Site, len: usize) -> Result<()> {
    let (mut host, mut core) = Tap::around(site)?;
    for (far, outer) in [(2, V4), (3, V6)] {
        let packet = Ip::sized("10.1.0.2", &V4.host(far), len);
        host.send(&packet)?;
        let (sent, _, inside) = core.tunnelled()?;
        assert_eq!(
            (sent.to.to_string(), inside),
            (outer.rloc(far), packet.with(63, 0))
        );

        let packet = Ip::sized(&V4.host(far), "10.1.0.2", len);
        core.send(&packet.tunnelled(&outer.rloc(far), &outer.rloc(1), [0; 2]))?;
        assert_eq!(host.delivery()?, packet.with(63, 0));
    }
    Ok(())
}

/// As [`exchange`], and checks that XDP carried all four packets.
fn exchange_in_xdp(site: &Site, node: &Node, len: usize) -> Result<()> {
    let before = total(node, "forwarded")?;
    exchange(site, len)?;
    assert_eq!(total(node, "forwarded")?, before + 4);
    Ok(())
}

#[test]
#[ignore = "it runs in a guest"]
fn the_demo_loses_nothing() -> Result<()> {
    if !crate::support::alone() {
        return Ok(());
    }
    let arguments = "demo --mode predictive --rsus 3 --rate 100 --json";
    let output = Command::new(binary()?)
        .args(arguments.split(' '))
        .output()?;
    ensure!(output.status.success(), "{output:?}");
    let shown: Value = serde_json::from_slice(&output.stdout)?;
    let report = shown.get("predictive").unwrap_or(&shown);
    assert!(report["sent"].as_u64() >= Some(100), "{shown:#}");
    assert_eq!([&report["handovers"], &report["lost"]], [2, 0], "{shown:#}");
    Ok(())
}

/// Moves one of the guest's own cards into a namespace, under a new name.
fn take_card(card: &str, netns: &Netns, name: &str) -> Result<Link> {
    let index =
        nix::net::if_::if_nametoindex(card).with_context(|| format!("there is no {card}"))?;
    let moved = LinkUnspec::new_with_index(index).setns_by_fd(netns.as_fd().as_raw_fd());
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_io().build()?.block_on(async {
        let (connection, netlink, _) = rtnetlink::new_connection()?;
        tokio::spawn(connection);
        anyhow::Ok(
            netlink
                .link()
                .set(moved.name(name).build())
                .execute()
                .await?,
        )
    })?;
    netns.link(name)
}

#[test]
#[ignore = "it runs in a guest"]
fn virtio_net_forwards_and_replicates_in_native_mode() -> Result<()> {
    needs_root!();
    // Outside a guest, the cards of these names would be the machine's own.
    if std::env::var_os("XTR_GUEST").is_none() {
        crate::support::skip("a guest's network cards");
        return Ok(());
    }
    ensure!(
        Command::new("modprobe")
            .arg("virtio_net")
            .status()?
            .success()
    );
    let (router, core, host) = (Netns::new()?, Netns::new()?, Netns::new()?);
    let site = site_on(
        (
            take_card("eth0", &router, "wan")?,
            take_card("eth1", &core, "core")?,
        ),
        (
            take_card("eth2", &router, "lan")?,
            take_card("eth3", &host, "host")?,
        ),
    )?;
    let copies = "[[xtr.static-mappings]]\neid = '10.4.0.0/24'\nrle = ['198.18.2.2', '198.18.3.2']";
    let node = lone_router(&site, &format!("xdp-mode = 'native'\n{copies}"))?;
    assert_eq!(xdp_modes(&node)?, ["native"; 2]);
    for len in [28, 1444] {
        exchange_in_xdp(&site, &node, len)?;
    }

    let (host, mut core) = Tap::around(&site)?;
    host.send(&Ip::udp("10.1.0.2", "10.4.0.2", 1, b"twice"))?;
    let mut rlocs = [core.tunnelled()?, core.tunnelled()?].map(|(outer, ..)| outer.to.to_string());
    rlocs.sort();
    assert_eq!(rlocs, ["198.18.2.2", "198.18.3.2"]);
    assert_eq!(count(&node, "forwarded.replicated")?, 1);
    Ok(())
}

/// An active-backup bond of two veths in `router`, and the far end of each.
fn bond(router: &Netns, name: &str) -> Result<(Link, [Link; 2])> {
    ip(
        router,
        &format!("link add {name} type bond mode active-backup"),
    )?;
    let (bond, far) = (router.link(name)?, Netns::new()?);
    let member = |number| {
        let name = format!("{name}{number}");
        let (member, far_end) = veth(router, &name, &far, &name)?;
        member.down()?.join(&bond)?;
        anyhow::Ok(far_end)
    };
    let far_ends = [member(0)?, member(1)?];
    far_ends[1].set_mac(far_ends[0].mac()?)?;
    Ok((bond, far_ends))
}

#[test]
#[ignore = "it runs in a guest"]
fn bonds_forward_in_native_mode_across_a_fail_over() -> Result<()> {
    needs_root!();
    let router = Netns::new()?;
    let ((wan, cores), (lan, hosts)) = (bond(&router, "wan")?, bond(&router, "lan")?);
    let mut site = site_on((wan, cores[0].clone()), (lan, hosts[0].clone()))?;
    let node = lone_router(&site, "xdp-mode = 'native'")?;
    assert_eq!(xdp_modes(&node)?, ["native"; 2]);
    exchange_in_xdp(&site, &node, 1000)?;

    // A switch floods a multicast frame to both members, and the router must take it once.
    let group = Ip::udp("10.1.0.2", "232.1.1.1", 1, b"flooded").bytes();
    let frame = [
        &[1, 0, 0x5e, 1, 1, 1][..],
        &hosts[0].mac()?,
        &[8, 0],
        &group,
    ]
    .concat();
    for host in hosts.iter().rev() {
        xtr::lab::Capture::new(host)?.send(&frame)?;
    }
    assert_eq!(await_count(&node, "passed.native", 1)?, 1);

    for bond in ["wan", "lan"] {
        ip(
            &router,
            &format!("link set {bond} type bond active_slave {bond}1"),
        )?;
    }
    (site.uplink.core, site.lan.eth0) = (cores[1].clone(), hosts[1].clone());
    exchange_in_xdp(&site, &node, 1000)
}

#[test]
#[ignore = "it runs in a guest"]
fn vlans_forward_on_both_sides() -> Result<()> {
    needs_root!();
    let (router, switch) = (Netns::new()?, Netns::new()?);
    veth(&router, "trunk", &switch, "trunk")?;
    let vlan = |name: &str, id: u16| {
        for netns in [&router, &switch] {
            ip(
                netns,
                &format!("link add link trunk name {name} type vlan id {id}"),
            )?;
        }
        anyhow::Ok((router.link(name)?, switch.link(name)?))
    };
    let site = site_on(vlan("wan", 7)?, vlan("lan", 8)?)?;
    let node = lone_router(&site, "")?;
    assert_eq!(xdp_modes(&node)?, ["generic"; 2]);
    exchange_in_xdp(&site, &node, 1444)
}

#[test]
#[ignore = "it runs in a guest"]
fn jumbo_frames_arrive_and_only_those_count_as_forwarded_that_xdp_can_send() -> Result<()> {
    needs_root!();
    let (router, cable) = (Netns::new()?, Veth::with_mtu(9000));
    let site = site_on(
        cable.join(&router, "wan", &Netns::new()?, "core")?,
        cable.join(&router, "lan", &Netns::new()?, "host")?,
    )?;
    let node = lone_router(&site, "xdp-mode = 'native'")?;
    exchange_in_xdp(&site, &node, 1500)?;
    // These lie around the end of a frame's first buffer, and at the tunnel's limit.
    let lengths = [3400, 3460, 3500, 3520, 4100, 8944];
    for len in lengths {
        exchange(&site, len)?;
    }
    let slow = count(&node, "slow_path.multi_buffer")?;
    assert_eq!(
        total(&node, "forwarded")? + slow,
        4 + 4 * lengths.len() as u64
    );
    let before_6_3 = aya::util::KernelVersion::current()? < aya::util::KernelVersion::new(6, 3, 0);
    assert!(if before_6_3 { slow >= 8 } else { slow == 0 }, "{slow}");
    let mut doctor = Command::new(binary()?);
    let findings = router.output(
        doctor
            .args(["doctor", "--config"])
            .arg(node.path("xtr.toml")),
    )?;
    let findings = String::from_utf8(findings.stdout)?;
    assert_eq!(
        findings.contains("leave by the slow path"),
        before_6_3,
        "{findings}"
    );

    // The tracepoints are read by this kernel's own layout of its structures.
    site.uplink.core.set_mtu(1300)?;
    Tap::around(&site)?
        .0
        .send(&Ip::sized("10.1.0.2", "10.2.0.2", 1400))?;
    assert_eq!(await_count(&node, "dropped.driver_dropped", 1)?, 1);
    Ok(())
}
