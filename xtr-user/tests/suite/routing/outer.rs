//! What an ETR checks in the outer headers of a data packet.

use anyhow::Result;
use xtr::lab::Capture;

use super::{drivers::lone_router, net::*, packets::*};

const VERSIONS: u32 = 0x1000_0000;
const NONCE: u32 = 0x8000_0000;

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
