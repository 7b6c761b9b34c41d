//! Locators, addresses, links, routes and neighbours that change under traffic.

use anyhow::Result;
use serde_json::json;
use xtr::{
    daemon::role::Topic,
    lab::{Node, UdpFlow, wait_until},
};

use super::{net::*, packets::*};

#[test]
fn probes_move_traffic_to_a_backup_and_back() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let mapping = static_mapping(
        "10.2.0.0/24",
        "'198.18.2.2', { address = '2001:db8:2::2', priority = 2 }",
    );
    let [itr, etr] = start([
        (
            &a,
            a.unaided(&format!("probe-interval = '400ms'\n{mapping}")),
        ),
        (&b, b.unaided("")),
    ])?;
    let mut flow = UdpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?;
    let mut settles_on = |rloc: &str| {
        await_entry(&itr, "10.2.0.0/24", |entry| {
            entry["in_use"] == json!([rloc])
        })?;
        until_fast(&mut flow, &itr, &etr)
    };
    settles_on("198.18.2.2")?;
    b.uplink.core.delete_address("198.18.2.1")?;
    settles_on("2001:db8:2::2")?;
    assert!(itr.log().contains("does not answer probes"));
    b.uplink.core.address("198.18.2.1/24")?;
    settles_on("198.18.2.2")
}

#[test]
fn an_etr_registers_with_each_of_its_servers_and_outlives_one() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let site = net.site(1)?;
    let addresses = [V4.server().to_string(), V6.server().to_string()];
    let server = |address: &String| {
        let sites = "[{ name = 'all', key = 'secret', eids = ['10.0.0.0/8', '::/0'] }]";
        Node::start(
            &net.core,
            &format!("[map-server]\nlisten = ['{address}']\nsites = {sites}"),
        )
    };
    let (first, second) = (server(&addresses[0])?, server(&addresses[1])?);
    let tables: String = (addresses.iter())
        .map(|address| format!("[[xtr.map-servers]]\naddress = '{address}'\nkey = 'secret'\n"))
        .collect();
    let [etr] = start([(&site, site.unaided(&tables))])?;
    let holds = |server: &Node, eid: &str| {
        server.wait_for(Topic::Registrations, |shown| {
            rows(&shown["registrations"]).any(|row| row["eid"] == eid)
        })
    };
    holds(&first, "10.1.0.0/24")?;
    holds(&second, "10.1.0.0/24")?;

    drop(first);
    etr.set_config(&site.unaided(&format!("{tables}[[xtr.eids]]\nprefix = '10.9.0.0/24'")))?;
    assert!(etr.command(&["reload"])?.status.success());
    holds(&second, "10.9.0.0/24").map(drop)
}

#[test]
fn a_new_rloc_reaches_peers_by_publication_or_by_smr() -> Result<()> {
    needs_root!();
    for (subscribe, counter) in [(true, "resolver.publications"), (false, "responder.smrs")] {
        let net = Net::new()?;
        let (a, b) = (net.site(1)?, net.site(2)?);
        b.router
            .sysctl("net.ipv4.conf.wan.promote_secondaries", "1")?;
        let settings = format!("probe-interval = '0s'\nsubscribe = {subscribe}");
        let (_server, [itr, etr]) = net.start([
            (&a, a.config(V4, &settings)),
            (&b, b.unaided(&mapping_system(V4, ""))),
        ])?;
        let mut flow = UdpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?;
        carry(&mut flow, 1)?;
        let mut back = UdpFlow::new(&b.lan.host, &a.lan.host, "10.1.0.2")?;
        carry(&mut back, 1)?;

        b.uplink
            .router
            .address("198.18.2.3/24")?
            .delete_address("198.18.2.2")?;
        await_entry(&itr, "10.2.0.0/24", |entry| {
            entry["in_use"] == json!(["198.18.2.3"])
        })?;
        assert!(count(&itr, counter)? > 0);
        until_fast(&mut flow, &itr, &etr)?;
        let (host, mut core) = Tap::around(&b)?;
        host.send(&Ip::udp("10.2.0.2", "10.1.0.2", 1, b""))?;
        assert_eq!(core.tunnelled()?.0.from.to_string(), "198.18.2.3");
    }
    Ok(())
}

#[test]
fn xdp_follows_neighbours_routes_and_links() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let second = net.uplink(&a.router, "wan2", 3)?;
    let config = a
        .unaided(&static_mapping("10.2.0.0/24", "'198.18.2.2'"))
        .replace("['wan']", "['wan', 'wan2']");
    let [itr, etr] = start([(&a, config), (&b, b.unaided(""))])?;
    let mut flow = UdpFlow::new(&a.lan.host, &b.lan.host, "10.2.0.2")?;
    until_fast(&mut flow, &itr, &etr)?;

    // The next hop, a host and the ETR itself each announce a new MAC address.
    for (index, link) in (1..).zip([&a.uplink.core, &b.lan.eth0, &b.uplink.router]) {
        link.netns
            .sysctl(&format!("net.ipv4.conf.{}.arp_notify", link.name), "1")?;
        link.set_mac([2, 0, 0, 0, 0, index])?;
        until_fast(&mut flow, &itr, &etr)?;
    }

    second.router.route("198.18.2.0/24", &V4.core(3))?;
    let mut tap = Tap::new(&second.core, &second.router)?;
    wait_until("the new route to be taken", || {
        flow.send()?;
        Ok(tap
            .drain()?
            .iter()
            .any(|outer| outer.is_to_port(4341) && outer.from.to_string() == V4.rloc(3)))
    })?;
    until_fast(&mut flow, &itr, &etr)?;

    second.router.down()?;
    itr.wait_for(Topic::Status, |shown| {
        shown["datapath"]["rlocs"] == json!([V4.rloc(1), V6.rloc(1)])
    })?;
    until_fast(&mut flow, &itr, &etr)?;

    // An interface that is made anew gets the program again.
    b.lan.access.delete()?;
    let lan = net.lan(&b.router, "lan", 2)?;
    until_fast(
        &mut UdpFlow::new(&a.lan.host, &lan.host, "10.2.0.2")?,
        &itr,
        &etr,
    )
}
