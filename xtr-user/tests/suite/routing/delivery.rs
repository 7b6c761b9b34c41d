//! What hosts and the gateway itself see of the overlay.

use anyhow::Result;
use xtr::lab::{TcpFlow, UdpFlow};

use super::{net::*, packets::*};
use crate::support::{counts, program};

fn carries_everything(outer: Family) -> Result<()> {
    let Pair {
        a,
        b,
        itr,
        etr,
        server: _server,
        ..
    } = &Pair::new(outer)?;
    let (here, there) = (&a.lan.host, &b.lan.host);
    for inner in [V4, V6] {
        assert!(entry(itr, &inner.prefix(2))?.is_null());
        ping(here, &[&inner.host(2)])?;
        assert_eq!(entry(itr, &inner.prefix(2))?["source"], "subscribed");

        // The first full-sized segments are refused, and TCP learns from that.
        let mut stream = TcpFlow::new(here, there, &inner.host(2))?;
        stream.transfer(100_000)?;
        let work = || {
            anyhow::Ok([
                count(itr, "forwarded.encapsulated")?,
                count(etr, "forwarded.decapsulated")?,
                total(itr, "slow_path")? + total(etr, "slow_path")?,
            ])
        };
        let before = work()?;
        stream.transfer(1_500_000)?;
        let after = work()?;
        assert!(
            after[0] - before[0] > 1000 && after[1] - before[1] > 1000,
            "{before:?} {after:?}"
        );
        assert_eq!(after[2], before[2], "{:?} {:?}", counts(itr), counts(etr));

        ping(here, &[&inner.gateway(2)])?;
        ping(&a.router, &["-I", &inner.gateway(1), &inner.host(2)])?;
        TcpFlow::new(here, &b.router, &inner.gateway(2))?.transfer(50_000)?;
        // What the gateway sends from an RLOC stays out of the overlay.
        let tunnelled = count(itr, "router.encapsulated")?;
        ping(&a.router, &[inner.server()])?;
        assert_eq!(count(itr, "router.encapsulated")?, tunnelled);
    }
    Ok(())
}

#[test]
fn cold_pings_tcp_and_the_gateways_traffic_cross_an_ipv4_underlay() -> Result<()> {
    needs_root!();
    if program("ping") {
        carries_everything(V4)
    } else {
        Ok(())
    }
}

#[test]
fn cold_pings_tcp_and_the_gateways_traffic_cross_an_ipv6_underlay() -> Result<()> {
    needs_root!();
    if program("ping") {
        carries_everything(V6)
    } else {
        Ok(())
    }
}

#[test]
fn a_traceroute_shows_every_hop() -> Result<()> {
    needs_root!();
    for outer in [V4, V6] {
        let pair = Pair::new(outer)?;
        let (mut host, _) = Tap::around(&pair.a)?;
        for inner in [V4, V6] {
            pair.warm_up(inner)?;
            // An address of the other family cannot be shown, so the ITR stands in.
            let core = if inner == outer {
                outer.core(1)
            } else {
                inner.gateway(1)
            };
            for (ttl, hop) in (1..).zip([inner.gateway(1), core, inner.gateway(2), inner.host(2)]) {
                let probe = Ip::udp(
                    &inner.host(1),
                    &inner.host(2),
                    33_000 + u16::from(ttl),
                    b"probe",
                );
                host.send(&probe.clone().with(ttl, 0))?;
                let error = host.icmp_error()?;
                let kind = if ttl < 4 {
                    inner.pick([11, 0], [3, 0])
                } else {
                    inner.pick([3, 3], [1, 4])
                };
                assert_eq!(
                    (error.from.to_string(), &error.payload[..2]),
                    (hop, &kind[..]),
                    "{outer:?} {ttl}"
                );
                assert_eq!(
                    Ip::read(&error.payload[8..]).map(|quoted| quoted.payload),
                    Some(probe.payload)
                );
            }
        }
    }
    Ok(())
}

#[test]
fn instances_keep_overlapping_addresses_apart() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let (a8, b8) = (
        net.lan(&a.router, "lan8", 1)?,
        net.lan(&b.router, "lan8", 2)?,
    );
    let config = |site| {
        format!(
            "[xtr]\nunderlay = ['wan']\naccess = ['lan', 'lan8']\ninstances = {{ lan = 7, lan8 = 8 }}\n{}\
         [[xtr.eids]]\nprefix = '[7]10.{site}.0.0/24'\n[[xtr.eids]]\nprefix = '[8]10.{site}.0.0/24'",
            mapping_system(V4, "")
        )
    };
    let (_server, [itr, etr]) = net.start([(&a, config(1)), (&b, config(2))])?;
    let (mut host7, mut core) = Tap::around(&a)?;
    let host8 = Tap::new(&a8.eth0, &a8.access)?;
    let mut far = [
        Tap::new(&b.lan.eth0, &b.lan.access)?,
        Tap::new(&b8.eth0, &b8.access)?,
    ];
    for round in ["cold", "warm"] {
        for (host, instance) in [(&host7, 7), (&host8, 8)] {
            let packet = Ip::udp("10.1.0.2", "10.2.0.2", instance, round.as_bytes());
            host.send(&packet)?;
            assert_eq!(core.tunnelled()?.1, [0x0800_0000, u32::from(instance) << 8]);
            assert_eq!(
                far[usize::from(instance) - 7].delivery()?.payload,
                packet.payload
            );
        }
        for (from, to) in [(&a.lan, &b.lan), (&a8, &b8)] {
            until_fast(
                &mut UdpFlow::new(&from.host, &to.host, "10.2.0.2")?,
                &itr,
                &etr,
            )?;
            TcpFlow::new(&from.host, &to.host, "10.2.0.2")?.transfer(100_000)?;
        }
    }
    for tap in &mut far {
        assert!(!tap.drain()?.iter().any(|packet| packet.is_to_port(9)));
    }

    // The far gateway lives in instance 7, and must not answer there what it is asked in 8.
    host7.drain()?;
    host8.send(&Ip::udp("10.1.0.2", "10.2.0.1", 8, b""))?;
    await_count(&etr, "dropped.not_our_eid", 1)?;
    host7.send(&Ip::udp("10.1.0.2", "10.2.0.1", 7, b""))?;
    let answer = host7.find("the gateway's answer", |packet| {
        packet.from.to_string() == "10.2.0.1"
    })?;
    assert_eq!(answer.word(28), 7);
    Ok(())
}

#[test]
fn a_host_behind_a_router_of_the_site_is_reached_in_xdp() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    b.lan.host.link("lo")?.address("10.22.0.9/32")?;
    b.lan.access.route("10.22.0.0/24", "10.2.0.2")?;
    let [itr, etr] = start([
        (
            &a,
            a.unaided(&static_mapping("10.22.0.0/16", "'198.18.2.2'")),
        ),
        (&b, b.unaided("[[xtr.eids]]\nprefix = '10.22.0.0/16'")),
    ])?;
    until_fast(
        &mut UdpFlow::new(&a.lan.host, &b.lan.host, "10.22.0.9")?,
        &itr,
        &etr,
    )?;
    // With a static mapping, the gateway's own programs need not choose their source.
    let mut own = UdpFlow::new(&a.router, &b.lan.host, "10.22.0.9")?;
    carry(&mut own, 3)?;
    Tap::around(&a)?
        .0
        .send(&Ip::udp("10.1.0.2", "10.22.1.9", 1, b""))?;
    await_count(&etr, "dropped.no_route", 1).map(drop)
}
