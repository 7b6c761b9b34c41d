//! The RTR (RFC 9300 §4.2) and the proxies (RFC 6832).

use std::net::UdpSocket;

use anyhow::Result;
use xtr::lab::{TcpFlow, UdpFlow, wait_until};

use super::{net::*, packets::*};

#[test]
fn an_explicit_path_leads_through_an_rtr_and_around_a_dead_one() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b, c) = (net.site(1)?, net.site(2)?, net.site(3)?);
    let rtr = format!(
        "[xtr]\nunderlay = ['wan']\nrtr = ['10.2.0.0/24']\n{}",
        mapping_system(V4, "")
    );
    let path = "prefix = '10.2.0.0/24'\nrlocs = ['elp(198.18.3.2,2001:db8:2::2@strict)']";
    let (_server, [itr, etr, rtr]) = net.start([
        (
            &a,
            a.unaided(&mapping_system(V4, "probe-interval = '400ms'")),
        ),
        (
            &b,
            b.unaided(&mapping_system(V4, ""))
                .replace("prefix = '10.2.0.0/24'", path),
        ),
        (&c, rtr),
    ])?;
    let mut flow = UdpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?;
    carry(&mut flow, 5)?;
    // The second leg is IPv6, and has less room than the first.
    TcpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?.transfer(200_000)?;
    let ((host, _), (mut far, _), (_, mut middle)) =
        (Tap::around(&a)?, Tap::around(&b)?, Tap::around(&c)?);
    wait_until("XDP to re-encapsulate", || {
        let before = count(&rtr, "forwarded.reencapsulated")?;
        carry(&mut flow, 1)?;
        Ok(count(&rtr, "forwarded.reencapsulated")? > before)
    })?;
    host.send(&Ip::udp("10.1.0.2", "10.2.0.2", 1, b"").with(64, 0xb8))?;
    let (outer, ..) = middle.tunnelled()?;
    assert_eq!(
        (outer.from.to_string(), outer.to.to_string()),
        (V6.rloc(3), V6.rloc(2))
    );
    // Three routers, and the core twice.
    assert_eq!(
        far.delivery().map(|packet| (packet.ttl, packet.tos))?,
        (59, 0xb8)
    );

    middle.send(&Ip::udp("10.2.0.2", "10.1.0.2", 1, b"").tunnelled(
        "198.18.2.2",
        "198.18.3.2",
        [0; 2],
    ))?;
    await_count(&rtr, "dropped.not_our_eid", 1)?;
    drop(rtr);
    await_entry(&itr, "10.2.0.0/24", |entry| {
        entry["in_use"][0] == V6.rloc(2)
    })?;
    until_fast(&mut flow, &itr, &etr)
}

#[test]
fn proxies_join_a_site_to_the_rest_of_the_internet() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    // The host behind the proxy stands for the Internet.
    b.router.forward()?;
    b.lan
        .host
        .link("lo")?
        .address("203.0.113.9/32")?
        .address("2001:db8:99::9/128")?;
    b.lan
        .access
        .route("203.0.113.0/24", &V4.host(2))?
        .route("2001:db8:99::/64", &V6.host(2))?;
    let served = "['10.1.0.0/16', 'fd00:1::/32']";
    let proxy = format!(
        "[xtr]\nunderlay = ['wan']\naccess = ['lan']\npitr = {served}\npetr = {served}\n{}",
        mapping_system(V4, "")
    );
    let (_server, [itr, proxy]) =
        net.start([(&a, a.config(V4, "use-petr = ['198.18.2.2']")), (&b, proxy)])?;
    for outside in ["203.0.113.9", "2001:db8:99::9"] {
        let work = || {
            anyhow::Ok([
                count(&proxy, "passed.proxied")?,
                count(&proxy, "forwarded.encapsulated")?,
            ])
        };
        let before = work()?;
        carry(&mut UdpFlow::new(&a.lan.host, &b.lan.host, outside)?, 5)?;
        TcpFlow::new(&a.lan.host, &b.lan.host, outside)?.transfer(300_000)?;
        assert!(work()?[0] > before[0] + 200 && work()?[1] > before[1]);
    }
    for inner in [V4, V6] {
        TcpFlow::new(&b.lan.host, &a.lan.host, &inner.host(1))?.transfer(300_000)?;
    }
    assert_eq!(count(&itr, "passed.native")?, 0);

    // Strangers get nothing through, and clients do not reach the proxy's loopback.
    let (mut outside, core) = Tap::around(&b)?;
    let private = b.router.run(|| Ok(UdpSocket::bind("127.0.0.1:9")?))?;
    private.set_nonblocking(true)?;
    for (from, to) in [
        ("10.3.0.2", "203.0.113.9"),
        ("10.1.0.2", "127.0.0.1"),
        ("10.1.0.2", "203.0.113.9"),
    ] {
        let wrapped = Ip::udp(from, to, 1, b"").tunnelled("198.18.1.2", "198.18.2.2", [0; 2]);
        core.send(&wrapped)?;
        wrapped
            .in_two()
            .iter()
            .try_for_each(|part| core.send(part))?;
    }
    for _ in 0..2 {
        assert_eq!(
            outside.delivery()?,
            Ip::udp("10.1.0.2", "203.0.113.9", 1, b"").with(63, 0)
        );
    }
    assert_eq!(
        (
            count(&proxy, "dropped.not_our_eid")?,
            count(&proxy, "dropped.not_forwarded")?
        ),
        (2, 1)
    );
    assert!(private.recv(&mut [0; 8]).is_err());
    Ok(())
}

#[test]
fn a_router_and_a_map_server_share_a_process_and_an_address() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let config = |site: &Site| {
        format!(
            "{}{}",
            site.config(V4, ""),
            if site.number == 1 { MAP_SERVER } else { "" }
        )
        .replace(V4.server(), "198.18.1.2")
        .replace(", \"2001:db8::1\"", "")
    };
    let [both] = start([(&a, config(&a))])?;
    let [other] = start([(&b, config(&b))])?;
    TcpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?.transfer(100_000)?;
    for (node, eid) in [(&both, "10.2.0.0/24"), (&other, "10.1.0.0/24")] {
        await_entry(node, eid, |entry| {
            entry["source"] == "subscribed" && entry["locators"][0]["reachable"] == true
        })?;
    }
    Ok(())
}

#[test]
fn the_nearest_locator_is_preferred_on_request() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b, c) = (net.site(1)?, net.site(2)?, net.site(3)?);
    let config = |position| {
        format!(
            "{}[position]\nfixed = '{position}'",
            a.config(V4, "prefer-nearest = true\nprobe-interval = '0s'")
        )
    };
    let (server, [itr]) = net.start([(&a, config("50.88, 4.70"))])?;
    let locators = [
        "--rloc",
        "list(198.18.2.2,geo:48.85,2.35)",
        "--rloc",
        "list(198.18.3.2,geo:50.85,4.35)",
    ];
    register(&net, &server, &[&["10.9.0.0/24"], &locators[..]].concat())?;
    let (host, mut core) = Tap::around(&a)?;
    for (position, nearest) in [("50.88, 4.70", &c), ("48.80, 2.10", &b)] {
        reload(&itr, &config(position))?;
        host.send(&Ip::udp("10.1.0.2", "10.9.0.2", 1, b""))?;
        core.tunnelled()?;
        let rloc = V4.rloc(nearest.number);
        await_entry(&itr, "10.9.0.0/24", |entry| {
            entry["in_use"] == serde_json::json!([rloc])
        })?;
        for port in 0..20 {
            host.send(&Ip::udp("10.1.0.2", "10.9.0.2", port, b""))?;
            assert_eq!(core.tunnelled()?.0.to.to_string(), rloc);
        }
    }
    Ok(())
}
