//! What the usual test machine lacks, and what older kernels may do otherwise. These tests run under
//! Debian's kernels, by `cargo xtask test --kernel`.

use anyhow::Result;
use xtr::lab::UdpFlow;

use super::{first_packets_meet_the_firewall, ipsec_is_obeyed, sh};
use crate::routing::net::*;

#[test]
#[ignore = "it runs in a guest"]
fn esp_between_the_rlocs_carries_the_overlay() -> Result<()> {
    ipsec_is_obeyed(V4, true)
}

#[test]
#[ignore = "it runs in a guest"]
fn a_packet_that_waited_goes_back_to_the_kernel() -> Result<()> {
    first_packets_meet_the_firewall("native")
}

#[test]
#[ignore = "it runs in a guest"]
fn the_underlay_and_the_site_may_each_be_in_a_vrf() -> Result<()> {
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    // Joining a VRF takes an interface down and up, and its routes stay behind.
    a.router
        .sysctl("net.ipv6.conf.all.keep_addr_on_down", "1")?;
    sh(
        &a.router,
        "ip link add transport up type vrf table 10; ip link set wan master transport
         ip link add tenant up type vrf table 20; ip link set lan master tenant
         ip route add default via 198.18.1.1 vrf transport
         ip -6 route add default via 2001:db8:1::1 vrf transport",
    )?;
    let config = |site: &Site| site.unaided(&mapping_system(V4, ""));
    let (server, [itr, etr]) = net.start([(&a, config(&a)), (&b, config(&b))])?;
    let pair = Pair {
        a,
        b,
        itr,
        etr,
        server,
    };
    for inner in [V4, V6] {
        // Each first packet takes the slow path.
        carry(&mut pair.flow(inner)?, 3)?;
        let mut back = UdpFlow::new(&pair.b.lan.host, &pair.a.lan.host, &inner.host(1))?;
        carry(&mut back, 3)?;
        pair.warm_up(inner)?;
    }
    Ok(())
}
