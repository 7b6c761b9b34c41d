//! What drivers demand of frames, how they lay them out, and what they drop.

mod guest;

use std::process::Command;

use anyhow::{Context, Result};
use aya::programs::{TestRun, TestRunOptions, Xdp, loaded_links, loaded_programs};
use xtr::{
    daemon::role::Topic,
    lab::{Capture, Link, Node, Offload, Signal, Veth, wait_until},
};

use super::{net::*, packets::*};

const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;

/// A router that knows its neighbours, and maps site 2 to that site's IPv4 RLOC and site 3 to its IPv6 one.
pub fn lone_router(site: &Site, settings: &str) -> Result<Node> {
    for family in [V4, V6] {
        (site.uplink.router).neighbour(&family.core(site.number), site.uplink.core.mac()?)?;
        (site.lan.access).neighbour(&family.host(site.number), site.lan.eth0.mac()?)?;
    }
    let mappings = [(2, V4), (3, V6)]
        .map(|(far, outer)| static_mapping(&V4.prefix(far), &format!("'{}'", outer.rloc(far))));
    let settings = format!("probe-interval = '0s'\n{settings}\n{}", mappings.concat());
    let [node] = start([(site, site.unaided(&settings))])?;
    Ok(node)
}

#[test]
fn short_frames_are_padded_with_zeros() -> Result<()> {
    needs_root!();
    let site = Net::new()?.site(1)?;
    let node = lone_router(&site, "")?;
    let ((_, core), mut host) = (Tap::around(&site)?, Capture::new(&site.lan.eth0)?);
    for len in [28, 45, 46, 47] {
        let packet = Ip::sized("10.2.0.2", "10.1.0.2", len);
        core.send(&packet.tunnelled("198.18.2.2", "198.18.1.2", [0; 2]))?;
        let mut expected = packet.with(63, 0).bytes();
        expected.resize(len.max(46), 0);
        let frame = host.find("the packet", |frame| frame[12..16] == [8, 0, 0x45, 0])?;
        assert_eq!(frame[14..], expected);
    }
    assert_eq!(count(&node, "forwarded.decapsulated")?, 4);
    Ok(())
}

#[test]
fn a_redirect_that_is_dropped_later_is_counted_by_its_own_router_alone() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (site, other_site) = (net.site(1)?, net.site(4)?);
    assert_eq!(site.lan.access.index, other_site.lan.access.index);
    let (mut node, other) = (lone_router(&site, "")?, lone_router(&other_site, "")?);
    let (host, mut core) = Tap::around(&site)?;
    let send = |times, len| {
        (0..times).try_for_each(|_| host.send(&Ip::sized("10.1.0.2", "10.2.0.2", len)))
    };
    let dropped = |node| {
        anyhow::Ok([
            count(node, "dropped.driver_dropped")?,
            count(node, "dropped.redirect_refused")?,
        ])
    };
    send(1, 1400)?;
    core.tunnelled()?;
    assert_eq!(dropped(&other)?, [0, 0]);

    // The veth driver drops what is too large for its peer.
    site.uplink.core.set_mtu(1300)?;
    send(5, 1400)?;
    assert_eq!(await_count(&node, "dropped.driver_dropped", 5)?, 5);

    // The controller is stopped, so that it cannot move the traffic to the slow path.
    node.signal(Signal::SIGSTOP)?;
    site.uplink.core.offload(Offload::Gro, false)?;
    send(3, 100)?;
    node.signal(Signal::SIGCONT)?;
    assert_eq!(await_count(&node, "dropped.redirect_refused", 3)?, 3);
    assert_eq!(count(&node, "dropped.driver_dropped")?, 5);
    assert_eq!(dropped(&other)?, [0, 0]);
    Ok(())
}

/// Runs a router's ingress program on a frame from `link`, of which the first buffer holds only
/// `linear` bytes. Returns the verdict and the frame.
fn run_split(node: &Node, link: &Link, packet: &Ip, linear: u32) -> Result<(u32, Vec<u8>)> {
    let id = node.show(Topic::Status)?["datapath"]["programs"][0]["id"].as_u64();
    let info = loaded_programs()
        .flatten()
        .find(|info| Some(info.id().into()) == id);
    let attach_type = aya_obj::programs::XdpAttachType::Interface;
    let program =
        Xdp::from_program_info(info.context("no program")?, "ingress".into(), attach_type)?;
    let ether_type = if packet.from.is_ipv4() {
        [8, 0]
    } else {
        [0x86, 0xdd]
    };
    let frame = [&link.mac()?[..], &[2; 6], &ether_type, &packet.bytes()].concat();
    // This is `struct xdp_md`: data, data_end, data_meta, and then the interface and its queue.
    let context = [0, linear, 0, link.index, 0, 0];
    let mut out = vec![0; 16384];
    let result = link.netns.run(|| {
        Ok(program.test_run(TestRunOptions {
            data_in: Some(&frame),
            data_out: Some(&mut out),
            ctx_in: Some(bytemuck::cast_slice(&context)),
            ..TestRunOptions::new()
        })?)
    })?;
    out.truncate(result.data_size_out as usize);
    Ok((result.return_value, out))
}

#[test]
fn a_frame_whose_first_buffer_is_empty_is_forwarded() -> Result<()> {
    needs_root!();
    if !xtr::datapath::driver::may_pull_headers() {
        crate::support::skip("Linux 6.18, to run a program on a frame with an empty first buffer");
        return Ok(());
    }
    let net = Net {
        veth: Veth::with_mtu(9000),
        ..Net::new()?
    };
    let site = net.site(1)?;
    let node = lone_router(&site, "")?;
    let (wan, lan) = (&site.uplink.router, &site.lan.access);
    for len in [46, 122, 123, 1500, 4100, 8900] {
        for (far, outer) in [(2, V4), (3, V6)] {
            let packet = Ip::sized("10.1.0.2", &V4.host(far), len);
            let (verdict, frame) = run_split(&node, lan, &packet, 0)?;
            let sent = Ip::read(&frame[14..]).context("no outer packet")?;
            assert_eq!(
                (verdict, sent.to.to_string()),
                (XDP_REDIRECT, outer.rloc(far))
            );
            assert_eq!(sent.inside(), Some(([0; 2], packet.with(63, 0))));

            let packet = Ip::sized(&V4.host(far), "10.1.0.2", len);
            let wrapped = packet.tunnelled(&outer.rloc(far), &outer.rloc(1), [0; 2]);
            let (verdict, frame) = run_split(&node, wan, &wrapped, 0)?;
            assert_eq!(verdict, XDP_REDIRECT);
            assert_eq!(frame[14..], packet.with(63, 0).bytes());
        }
        let stranger = Ip::sized("198.18.1.1", "198.18.1.2", len);
        let (verdict, frame) = run_split(&node, wan, &stranger, 0)?;
        assert_eq!((verdict, &frame[14..]), (XDP_PASS, &stranger.bytes()[..]));
    }

    // Where a driver splits after the UDP header, the kernel takes the packet to the slow path.
    let wrapped =
        Ip::sized("10.2.0.2", "10.1.0.2", 500).tunnelled("198.18.2.2", "198.18.1.2", [0; 2]);
    assert_eq!(run_split(&node, wan, &wrapped, 42)?.0, XDP_PASS);
    Ok(())
}

#[test]
fn a_program_that_another_tool_detaches_is_attached_again() -> Result<()> {
    needs_root!();
    if !crate::support::program("bpftool") {
        return Ok(());
    }
    let site = Net::new()?.site(1)?;
    let node = lone_router(&site, "")?;
    let program = node.show(Topic::Status)?["datapath"]["programs"][0]["id"].as_u64();
    let links = loaded_links()
        .flatten()
        .filter(|link| Some(link.program_id().into()) == program);
    for link in Vec::from_iter(links) {
        let mut detach = Command::new("bpftool");
        assert!(
            detach
                .args(["link", "detach", "id", &link.id().to_string()])
                .status()?
                .success()
        );
    }
    wait_until("both interfaces to be attached again", || {
        Ok(node.log().matches("attaching it again").count() == 2)
    })?;
    // The router answers only once it has finished.
    node.show(Topic::Status)?;
    let (host, mut core) = Tap::around(&site)?;
    host.send(&Ip::udp("10.1.0.2", "10.2.0.2", 1, b""))?;
    core.tunnelled()?;
    assert_eq!(count(&node, "forwarded.encapsulated")?, 1);
    Ok(())
}
