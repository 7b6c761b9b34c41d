//! One bulk TCP stream between two sites, every byte checked.
//!
//! ```text
//! host ─ gateway ═ gateway ─ host
//! ```

use std::{any::Any, path::Path, time::Instant};

use anyhow::{Context, Result};
use xtr::lab::{Capture, Datagram, Link, Netns, Node, TcpFlow, UdpFlow, Veth, veth, wait_until};

use crate::{
    Options, oor,
    results::{Results, median},
};

#[derive(Clone, Copy)]
enum Tunnel<'a> {
    Vxlan,
    Xtr,
    Oor(&'a Path),
}

struct Sites {
    stream: TcpFlow,
    _parts: Vec<Box<dyn Any>>,
}

impl Sites {
    fn new(tunnel: Tunnel, offload: bool) -> Result<Self> {
        let is_xtr = matches!(tunnel, Tunnel::Xtr);
        let cable = |mtu| Veth {
            for_xdp: !offload || is_xtr,
            ..Veth::with_mtu(mtu)
        };
        let ends = cable(1600).join(&Netns::new()?, "underlay", &Netns::new()?, "underlay")?;
        let mut wire = Capture::new(&ends.0)?;
        let hosts = [Netns::new()?, Netns::new()?];
        let mut parts: Vec<Box<dyn Any>> = Vec::new();
        for (site, other, underlay, host) in [(1, 2, ends.0, &hosts[0]), (2, 1, ends.1, &hosts[1])]
        {
            let gateway = &underlay.netns;
            let (eth0, access) = if offload && is_xtr {
                let switch = Netns::new()?;
                parts.push(Box::new(switch.clone()));
                through_a_switch(host, &switch, gateway)?
            } else {
                cable(1500).join(host, "eth0", gateway, "access")?
            };
            (eth0.address(&format!("10.{site}.0.2/24"))?)
                .route("default", &format!("10.{site}.0.1"))?;
            access.address(&format!("10.{site}.0.1/24"))?;
            underlay.address(&format!("192.0.2.{site}/24"))?;
            parts.push(connect(tunnel, &underlay, site, other)?);
            parts.push(Box::new(underlay));
        }
        // OOR needs a default route, by which packets could pass outside its tunnel.
        for (from, to, address) in [(0, 1, "10.2.0.2"), (1, 0, "10.1.0.2")] {
            let mut flow = UdpFlow::new(&hosts[from], &hosts[to], address)?.warmed_up()?;
            wait_until("packets to pass, and only in the tunnel", || {
                let lost = flow.tally().lost;
                wire.drain()?;
                let passed = flow.run(10, 1000)?.lost == lost;
                let bare = |frame: &Vec<u8>| {
                    Datagram::in_frame(frame).is_some_and(|udp| flow.counts(&udp))
                };
                Ok(passed && !wire.drain()?.iter().any(bare))
            })?;
        }
        Ok(Self {
            stream: TcpFlow::new(&hosts[0], &hosts[1], "10.2.0.2")?,
            _parts: parts,
        })
    }

    fn gigabits(&mut self, bytes: u64) -> Result<f64> {
        let start = Instant::now();
        self.stream.transfer(bytes)?;
        Ok(bytes as f64 * 8.0 / start.elapsed().as_secs_f64() / 1e9)
    }
}

/// XDP takes only finished frames. The host keeps its offloads, and the switch does in software
/// what a network card would do.
fn through_a_switch(host: &Netns, switch: &Netns, gateway: &Netns) -> Result<(Link, Link)> {
    let plain = Veth {
        for_xdp: false,
        ..Veth::default()
    };
    let bridge = switch.bridge("bridge")?;
    let (eth0, to_host) = plain.join(host, "eth0", switch, "host")?;
    let (access, to_gateway) = veth(gateway, "access", switch, "gateway")?;
    to_host.join(&bridge)?;
    to_gateway.join(&bridge)?;
    Ok((eth0, access))
}

fn connect(tunnel: Tunnel, underlay: &Link, site: u8, other: u8) -> Result<Box<dyn Any>> {
    let [rloc, far_rloc] = [site, other].map(|site| format!("192.0.2.{site}"));
    let [prefix, far_prefix] = [site, other].map(|site| format!("10.{site}.0.0/24"));
    Ok(match tunnel {
        Tunnel::Vxlan => {
            let vxlan = underlay.netns.forward()?.vxlan("vxlan", &rloc, &far_rloc)?;
            (vxlan.address(&format!("10.9.0.{site}/24"))?)
                .route(&far_prefix, &format!("10.9.0.{other}"))?;
            Box::new(())
        }
        Tunnel::Xtr => {
            let config = format!(
                "[xtr]
                 underlay = ['underlay']
                 access = ['access']
                 rlocs = ['{rloc}']
                 eids = [{{ prefix = '{prefix}' }}]
                 static-mappings = [{{ eid = '{far_prefix}', rlocs = ['{far_rloc}'] }}]"
            );
            Box::new(Node::start(&underlay.netns, &config)?)
        }
        Tunnel::Oor(binary) => {
            let (ours, theirs) = ((&*prefix, &*rloc), (&*far_prefix, &*far_rloc));
            Box::new(oor::start(binary, underlay, ours, theirs)?)
        }
    })
}

pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    let (repeats, bytes) = options.size((5, 200 << 20), (1, 10 << 20));
    let mut kinds = vec![
        ("kernel VXLAN, offload on", Tunnel::Vxlan, true),
        ("kernel VXLAN, offload off", Tunnel::Vxlan, false),
        ("xtr, offload on, through a switch", Tunnel::Xtr, true),
        ("xtr, offload off", Tunnel::Xtr, false),
    ];
    kinds.extend((options.oor.as_deref()).map(|oor| ("OOR, offload off", Tunnel::Oor(oor), false)));
    let mut all = Vec::new();
    for (name, tunnel, offload) in kinds {
        all.push((name, Sites::new(tunnel, offload).context(name)?, Vec::new()));
    }
    for _ in 0..repeats {
        for (name, sites, rates) in &mut all {
            rates.push(sites.gigabits(bytes).context(*name)?);
        }
    }
    for (name, _, rates) in all {
        results.add(name, median(rates), "Gbit/s");
    }
    Ok(())
}
