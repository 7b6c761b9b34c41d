//! Two sites and a Map-Server, with no vehicle.

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use xtr::sim::{Flow, FlowId, HostId, Link, Network, NodeId};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

struct Sites {
    network: Network,
    map_server: NodeId,
    routers: [NodeId; 2],
    hosts: [HostId; 2],
}

impl Sites {
    /// `server` are further keys of `[map-server]`.
    fn new(seed: u64, link: Link, server: &str) -> Result<Self> {
        let mut network = Network::new(seed);
        network.set_usual_link(link);
        let config = format!(
            "[map-server]
             listen = ['192.0.2.100']
             {server}
             sites = [{{ name = 'all', key = 'key', eids = ['10.0.0.0/8', '239.0.0.0/8'] }}]"
        );
        let map_server = network.add_map_server("ms", &config)?;
        let mut site = |n: u8| -> Result<_> {
            let config = format!(
                "[xtr]
                 underlay = ['underlay']
                 access = ['access']
                 rlocs = ['192.0.2.{n}']
                 map-resolvers = ['192.0.2.100']
                 map-servers = [{{ address = '192.0.2.100', key = 'key' }}]
                 eids = [{{ prefix = '10.{n}.0.0/24' }}]"
            );
            let router =
                network.add_router(&format!("xtr{n}"), &config, &[[10, n, 0, 1].into()])?;
            let host = network.add_host(&format!("host{n}"), [10, n, 0, 2].into(), router);
            Ok((router, host))
        };
        let (a, b) = (site(1)?, site(2)?);
        Ok(Self {
            network,
            map_server,
            routers: [a.0, b.0],
            hosts: [a.1, b.1],
        })
    }

    /// Sends `count` packets from the first site to the second, and waits for them.
    fn send(&mut self, rate: u32, count: u32, group: Option<IpAddr>) -> FlowId {
        let flow = Flow::new(
            self.hosts[0],
            self.hosts[1],
            self.network.now(),
            rate,
            count,
        );
        let flow = self.network.add_flow(Flow { group, ..flow });
        self.network.run_for(SECOND * count / rate + SECOND);
        flow
    }

    fn count(&self, site: usize, name: &str) -> u64 {
        let counters = self.network.counters(self.routers[site]);
        counters.get(name).copied().unwrap_or(0)
    }

    fn assert_perfect(&self, flow: FlowId, sent: u64) {
        let tally = self.network.tally(flow);
        let found = (tally.sent, tally.lost, tally.reordered, tally.duplicates);
        let counters = self.network.counters(self.routers[0]);
        assert_eq!(found, (sent, 0, 0, 0), "{counters:?}");
    }
}

#[test]
fn packets_wait_for_their_lookup_and_later_ones_stay_in_xdp() -> Result<()> {
    for seed in 0..5 {
        let mut sites = Sites::new(seed, Link::with_delay(MS * 10), "")?;
        sites.network.run_for(SECOND);
        let flow = sites.send(1000, 300, None);
        sites.assert_perfect(flow, 300);
        let missed = sites.count(0, "xdp.miss");
        assert!((20..=23).contains(&missed), "{missed} missed");
        assert_eq!(sites.count(0, "xdp.encapsulated"), 300 - missed);
        assert_eq!(sites.count(1, "xdp.decapsulated"), 300);
    }
    Ok(())
}

#[test]
fn a_map_server_answers_from_its_store_as_soon_as_it_has_restarted() -> Result<()> {
    for (persist, lost) in [(true, 0), (false, 100)] {
        let mut sites = Sites::new(1, Link::with_delay(MS), &format!("persist = {persist}"))?;
        sites.network.run_for(SECOND * 5);
        sites.network.restart_map_server(sites.map_server)?;
        let flow = sites.send(100, 100, None);
        assert_eq!(sites.network.tally(flow).lost, lost, "persist = {persist}");
    }
    Ok(())
}

#[test]
fn a_map_server_without_a_store_learns_the_sites_again() -> Result<()> {
    let mut sites = Sites::new(1, Link::with_delay(MS), "persist = false")?;
    sites.network.run_for(SECOND * 5);
    sites.network.restart_map_server(sites.map_server)?;
    sites.network.run_for(SECOND * 61);
    let flow = sites.send(100, 100, None);
    sites.assert_perfect(flow, 100);
    Ok(())
}

#[test]
fn traffic_goes_on_for_an_hour_of_refreshes_and_through_an_outage() -> Result<()> {
    let mut sites = Sites::new(2, Link::with_delay(MS * 5), "")?;
    sites.network.run_for(SECOND);
    let [from, to] = sites.hosts;
    let flow = sites.network.add_flow(Flow::new(from, to, SECOND, 1, 3600));
    sites.network.run_for(SECOND * 1000);
    sites.network.switch_off(sites.map_server);
    sites.network.run_for(SECOND * 100);
    sites.network.restart_map_server(sites.map_server)?;
    sites.network.run_until(SECOND * 3602);
    sites.assert_perfect(flow, 3600);
    assert_eq!(sites.count(0, "xdp.miss"), 1);
    Ok(())
}

#[test]
fn routers_register_and_resolve_over_links_that_lose_and_reorder() -> Result<()> {
    let bad = Link {
        jitter: MS * 30,
        reorders: true,
        loss: 0.2,
        ..Link::with_delay(MS * 10)
    };
    for seed in 0..10 {
        let mut sites = Sites::new(seed, bad, "")?;
        let [a, b] = sites.routers;
        sites.network.set_link(a, b, Link::with_delay(MS));
        sites.network.run_for(SECOND * 130);
        sites.send(1, 30, None);
        let flow = sites.send(100, 100, None);
        sites.assert_perfect(flow, 100);

        // The same links do harm data, so the control messages have been through something.
        sites.network.set_link(a, b, bad);
        let flow = sites.send(500, 250, None);
        let tally = sites.network.tally(flow);
        assert!(tally.lost > 20 && tally.reordered > 20, "{tally:?}");
    }
    Ok(())
}

#[test]
fn a_group_reaches_a_site_once_a_host_there_has_joined() -> Result<()> {
    let mut sites = Sites::new(3, Link::with_delay(MS), "")?;
    let group = IpAddr::from([239, 1, 1, 1]);
    sites.network.run_for(SECOND);
    sites.send(100, 50, Some(group));
    assert_eq!(sites.count(0, "xdp.encapsulated"), 0);
    sites.network.join(sites.hosts[1], group);
    // The router's queries keep the membership alive past its time-out.
    for wait in [MS * 100, SECOND * 600] {
        sites.network.run_for(wait);
        let flow = sites.send(100, 50, Some(group));
        sites.assert_perfect(flow, 50);
    }
    Ok(())
}
