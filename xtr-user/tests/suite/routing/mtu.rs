//! Packets that do not fit (RFC 9300 §7).

use anyhow::Result;
use xtr::lab::{TcpFlow, Veth};

use super::{net::*, packets::*};

/// The error that `from` should send about `offender`, byte for byte.
fn too_big(from: &str, offender: &Ip, mtu: usize) -> Ip {
    let v4 = offender.from.is_ipv4();
    let (head, room) = if v4 {
        ([3, 4, 0, 0], 548)
    } else {
        ([2, 0, 0, 0], 1232)
    };
    let mut error = Ip {
        protocol: if v4 { 1 } else { 58 },
        payload: [
            &head[..],
            &(mtu as u32).to_be_bytes(),
            &offender.bytes()[..room],
        ]
        .concat(),
        ..Ip::udp(from, &offender.from.to_string(), 0, &[])
    };
    let sum = if v4 {
        checksum(&error.payload)
    } else {
        error.transport_checksum()
    };
    error.payload[2..4].copy_from_slice(&sum);
    error
}

#[test]
fn what_is_too_big_is_refused_or_fragmented_and_a_narrow_path_is_learnt() -> Result<()> {
    needs_root!();
    for outer in [V4, V6] {
        let pair = Pair::new(outer)?;
        let ((mut host, mut core), (mut far, _)) = (Tap::around(&pair.a)?, Tap::around(&pair.b)?);
        let room = 1500 - outer.overhead();
        let sized = |inner: Family, len| Ip::sized(&inner.host(1), &inner.host(2), len);
        for inner in [V4, V6] {
            pair.warm_up(inner)?;
            host.drain()?;
            host.send(&sized(inner, room + 1))?;
            assert_eq!(
                host.icmp_error()?,
                too_big(&inner.gateway(1), &sized(inner, room + 1), room)
            );
            host.send(&sized(inner, room))?;
            assert_eq!(far.delivery()?, sized(inner, room).with(61, 0));
        }
        assert_eq!(count(&pair.itr, "dropped.too_big")?, 2);

        // Without DF the inner packet is cut, so that the far host and not the ETR reassembles.
        core.drain()?;
        let whole = Ip {
            fragment: 0,
            ..sized(V4, 1500)
        };
        host.send(&whole)?;
        let first = far.delivery()?;
        let second = far.find("the second fragment", |packet| {
            packet.fragment & 0x1fff != 0
        })?;
        assert_eq!(
            (first.fragment, usize::from(second.fragment) * 8),
            (0x2000, first.payload.len())
        );
        assert_eq!([first.payload, second.payload].concat(), whole.payload);
        assert_eq!(core.drain()?.iter().filter_map(Ip::inside).count(), 2);

        pair.b.uplink.core.set_mtu(1400)?;
        let room = 1400 - outer.overhead();
        host.drain()?;
        // The core's error is relayed; from then on the ITR refuses by itself.
        for inner in [V4, V6, V4] {
            host.send(&sized(inner, room + 1))?;
            assert_eq!(
                usize::from(
                    host.find("too-big", |error| error.is_icmp_error()
                        && error.word(6) != 0)?
                        .word(6)
                ),
                room
            );
        }
        assert_eq!(count(&pair.itr, "router.path_mtus_learnt")?, 1);
        assert_eq!(
            entry(&pair.itr, "10.2.0.0/24")?["locators"][0]["path_mtu"],
            1400
        );
        TcpFlow::new(&pair.a.lan.host, &pair.b.lan.host, "10.2.0.2")?.transfer(200_000)?;

        // IPv6 is owed 1280 bytes, so here the outer packet is cut and the ETR reassembles.
        pair.b.uplink.core.set_mtu(1280)?;
        host.send(&sized(V6, 1280))?;
        await_count(&pair.itr, "router.path_mtus_learnt", 2)?;
        let delivered = count(&pair.etr, "router.delivered")?;
        host.send(&sized(V6, 1280).with(9, 0xb8))?;
        assert_eq!(far.delivery()?, sized(V6, 1280).with(6, 0xb8));
        assert_eq!(count(&pair.etr, "router.delivered")?, delivered + 1);
        TcpFlow::new(&pair.a.lan.host, &pair.b.lan.host, "fd00:2::2")?.transfer(100_000)?;
    }
    Ok(())
}

#[test]
fn jumbo_frames_stay_in_xdp_and_a_narrow_site_refuses_them() -> Result<()> {
    needs_root!();
    for (outer, inner) in [(V4, V6), (V6, V4)] {
        let pair = Pair::with(
            Net {
                veth: Veth::with_mtu(9000),
                ..Net::new()?
            },
            outer,
            "",
        )?;
        pair.warm_up(inner)?;
        let slow = || anyhow::Ok(total(&pair.itr, "slow_path")? + total(&pair.etr, "slow_path")?);
        let before = slow()?;
        carry(&mut pair.flow(inner)?.with_size(8800), 20)?;
        assert_eq!(slow()?, before);
        TcpFlow::new(&pair.a.lan.host, &pair.b.lan.host, &inner.host(2))?.transfer(1 << 20)?;

        pair.b.lan.access.set_mtu(1500)?;
        pair.etr
            .wait_for(xtr::daemon::role::Topic::Status, |shown| {
                shown["datapath"]["interfaces"][1]["mtu"] == 1500
            })?;
        let (mut host, _) = Tap::around(&pair.a)?;
        host.send(&Ip::sized(&inner.host(1), &inner.host(2), 8000))?;
        let error = host.icmp_error()?;
        assert_eq!(
            (error.from.to_string(), error.word(6)),
            (inner.gateway(2), 1500)
        );
    }
    Ok(())
}
