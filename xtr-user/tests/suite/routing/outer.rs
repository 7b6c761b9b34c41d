//! What an ETR checks in the outer headers of a data packet.

use anyhow::Result;
use xtr::{
    daemon::role::Topic,
    lab::{Capture, wait_until},
};

use super::{drivers::lone_router, net::*, packets::*};

const VERSIONS: u32 = 0x1000_0000;
const NONCE: u32 = 0x8000_0000;
const STATUS_BITS: u32 = 0x4000_0000;
const ECHO: u32 = 0x2000_0000;
const ENCRYPTED: u32 = 0x0100_0000;

fn inner(text: &str) -> Ip {
    Ip::udp("10.2.0.2", "10.1.0.2", 1, text.as_bytes())
}

#[test]
fn a_damaged_outer_header_or_a_wrong_length_drops_the_packet() -> Result<()> {
    needs_root!();
    let site = Net::new()?.site(1)?;
    let node = lone_router(&site, "")?;
    let ((_, core), mut host) = (Tap::around(&site)?, Capture::new(&site.lan.eth0)?);
    let wrap = |outer: Family, text| inner(text).tunnelled(&outer.rloc(2), &outer.rloc(1), [0; 2]);
    // The traffic class, identification, TTL, checksum and source.
    for at in [1, 4, 8, 10, 15] {
        let mut bytes = wrap(V4, "damaged").bytes();
        bytes[at] ^= 4;
        core.send_bytes(true, &bytes)?;
    }
    assert_eq!(await_count(&node, "dropped.bad_checksum", 5)?, 5);

    for outer in [V4, V6] {
        let whole = wrap(outer, "damaged");
        let right = whole.word(4);
        for udp_len in [0, 15, right - 1, right + 1, u16::MAX] {
            let mut packet = whole.clone();
            packet.payload[4..6].copy_from_slice(&udp_len.to_be_bytes());
            core.send(&packet)?;
        }
        let bytes = whole.bytes();
        core.send_bytes(outer == V4, &bytes[..bytes.len() - 1])?;

        // As in the kernel, bytes after the UDP datagram are no fault.
        let mut longer = wrap(outer, "intact");
        longer.payload.extend([0; 4]);
        core.send(&longer)?;
        let frame = host.find("a delivery", |frame| frame[12..16] == [8, 0, 0x45, 0])?;
        assert!(frame[14..].starts_with(&inner("intact").with(63, 0).bytes()));
    }
    assert_eq!(await_count(&node, "dropped.malformed", 12)?, 12);
    Ok(())
}

#[test]
fn versions_are_refused_by_an_unversioned_etr_but_not_by_an_rtr() -> Result<()> {
    needs_root!();
    let site = Net::new()?.site(1)?;
    let node = lone_router(&site, "rtr = ['10.3.0.0/24']")?;
    let (mut host, mut core) = Tap::around(&site)?;
    let wrap = |packet: &Ip, first| packet.tunnelled("198.18.2.2", "198.18.1.2", [first, 0]);
    // RFC 9302 §6.1.
    for versions in [5 << 12 | 5, 5 << 12, 0] {
        core.send(&wrap(&inner("versioned"), VERSIONS | versions))?;
    }
    assert_eq!(await_count(&node, "dropped.map_version", 3)?, 3);
    // With the N bit too, the field is a nonce (RFC 9300 §5.3).
    core.send(&wrap(&inner("nonce"), NONCE | VERSIONS | 5))?;
    assert_eq!(host.delivery()?, inner("nonce").with(63, 0));

    let relayed = Ip::udp("10.2.0.2", "10.3.0.2", 1, b"relayed");
    core.send(&wrap(&relayed, VERSIONS | 5 << 12 | 5))?;
    assert_eq!(core.tunnelled()?.2, relayed.with(63, 0));
    Ok(())
}

/// Sends a tunnelled packet in two outer fragments, which XDP leaves to the kernel.
fn send_in_two(core: &Tap, packet: &Ip) -> Result<()> {
    packet.in_two().iter().try_for_each(|part| core.send(part))
}

#[test]
fn reassembled_packets_have_their_versions_checked() -> Result<()> {
    needs_root!();
    let pair = Pair::with(Net::new()?, V4, "map-version = 5\nsubscribe = false")?;
    pair.warm_up(V4)?;
    let (mut host, core) = Tap::around(&pair.b)?;
    let packet = |text: &str| Ip::udp("10.1.0.2", "10.2.0.2", 1, text.as_bytes());
    let send = |text, first| {
        send_in_two(
            &core,
            &packet(text).tunnelled("198.18.1.2", "198.18.2.2", [first, 0]),
        )
    };
    let versions = |source: u32, destination: u32| VERSIONS | source << 12 | destination;
    // RFC 9302 §7: a destination version that is too new or null, and a source version that is too old.
    for first in [versions(5, 6), versions(5, 0), versions(4, 5), ENCRYPTED] {
        send("refused", first)?;
    }
    send("taken", versions(5, 5))?;
    assert_eq!(host.delivery()?, packet("taken").with(63, 0));
    assert_eq!(await_count(&pair.etr, "dropped.map_version", 3)?, 3);
    assert_eq!(await_count(&pair.etr, "dropped.unsupported_header", 1)?, 1);

    for (first, node, counter) in [
        (versions(5, 4), &pair.itr, "responder.smrs"),
        (versions(6, 5), &pair.etr, "router.refreshes"),
    ] {
        assert_eq!(count(node, counter)?, 0);
        send("stale", first)?;
        await_count(node, counter, 1)?;
    }
    Ok(())
}

#[test]
fn reassembled_packets_have_their_nonces_and_status_bits_heeded() -> Result<()> {
    needs_root!();
    let site = Net::new()?.site(1)?;
    let locators = "'198.18.4.2', { address = '198.18.5.2', priority = 2 }";
    let mapping = static_mapping("10.4.0.0/24", locators);
    let node = lone_router(
        &site,
        &format!("status-bits = true\necho-nonce = true\n{mapping}"),
    )?;
    let (host, mut core) = Tap::around(&site)?;
    let outbound = |core: &mut Tap| {
        host.send(&Ip::udp("10.1.0.2", "10.4.0.2", 1, b""))?;
        core.tunnelled()
    };
    let inbound = |core: &Tap, rloc, header| {
        let packet = Ip::udp("10.4.0.2", "10.1.0.2", 1, b"");
        send_in_two(core, &packet.tunnelled(rloc, "198.18.1.2", header))
    };
    inbound(&core, "198.18.4.2", [NONCE | ECHO | 0xabcdef, 0])?;
    wait_until("the nonce to be echoed", || {
        Ok(outbound(&mut core)?.1[0] == NONCE | STATUS_BITS | 0xabcdef)
    })?;
    inbound(&core, "198.18.5.2", [STATUS_BITS, 0b10])?;
    wait_until("the status bits to be heeded", || {
        Ok(outbound(&mut core)?.0.to.to_string() == "198.18.5.2")
    })?;

    inbound(&core, "198.18.5.2", [VERSIONS | 5 << 12 | 5, 0])?;
    assert_eq!(await_count(&node, "dropped.map_version", 1)?, 1);
    assert_eq!(count(&node, "forwarded.decapsulated")?, 0);
    Ok(())
}

#[test]
fn a_reassembled_packet_shows_where_its_vehicle_is() -> Result<()> {
    needs_root!();
    let site = Net::new()?.site(1)?;
    let path = Vec::from_iter((11..=16).map(|rsu| format!("198.18.{rsu}.2")));
    let node = lone_router(
        &site,
        &format!(
            "[[xtr.mobility]]\neid = '10.200.0.0/16'
         [[xtr.static-mappings]]\neid = '10.200.0.7/32'\nrle = {path:?}"
        ),
    )?;
    let (mut host, core) = Tap::around(&site)?;
    let packet = Ip::udp("10.200.0.7", "10.1.0.2", 1, b"");
    for rsu in &path[..2] {
        send_in_two(&core, &packet.tunnelled(rsu, "198.18.1.2", [0; 2]))?;
        host.delivery()?;
        node.wait_for(Topic::Vehicles, |shown| {
            shown["vehicles"][0]["position"] == **rsu
        })?;
    }
    assert_eq!(count(&node, "forwarded.decapsulated")?, 0);
    Ok(())
}
