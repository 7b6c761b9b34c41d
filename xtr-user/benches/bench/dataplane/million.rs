//! A map-cache too large for a config file, written through the router's own data-plane module.

use std::{net::Ipv4Addr, sync::mpsc, thread};

use anyhow::{Context, Result};
use xtr::{
    config::Config,
    control::plane::{Action, CohortId, Destination, ForwardingMode, Plan, Route},
    datapath::Datapath,
    wire::IpEid,
};

use super::paths::{self, Path, ROUTER, SMALL, V4};

/// The EIDs are shared among this many sites.
const GROUPS: u32 = 1000;

/// `count` EIDs of `1 << host_bits` addresses each, with traffic spread over all of them.
pub fn xtr_encap(count: u32, host_bits: u32) -> Result<Path> {
    let mut load = V4.encap(SMALL);
    let bits = (count << host_bits).next_power_of_two() - 1;
    load.spread = (count, host_bits);
    load.output.1 = load.output.1.any_innermost_destination(bits);
    let rig = paths::rig(load, 1)?;

    // A data plane belongs to the thread that opened it, which waits until `keep` is dropped.
    let netns = rig.gateway.netns.clone();
    let ((keep, kept), (ready, loaded)) = (mpsc::channel::<()>(), mpsc::channel());
    thread::spawn(move || {
        netns.run(move || {
            let mut datapath = None;
            let filled = fill(count, host_bits).map(|filled| datapath = Some(filled));
            ready.send(filled).ok();
            kept.recv().ok();
            Ok(())
        })
    });
    loaded.recv()??;
    Path::new(rig, keep)
}

fn fill(count: u32, host_bits: u32) -> Result<Datapath> {
    let config: Config = toml::from_str(&format!(
        "node = {{ pin = false }}
         {ROUTER}
         eids = [{{ prefix = '10.1.0.0/24' }}]
         limits = {{ map-cache = {} }}",
        count + 16
    ))?;
    let xtr = config.xtr.context("no router")?.into();
    let (mut datapath, _) = Datapath::open(&config.node, &xtr, None)?;
    let plan = Plan {
        mode: ForwardingMode::Balance([(V4.far_rloc(0), u16::MAX)].into_iter().collect()),
        version: 0,
        tracked: false,
    };
    let group = |nth: u32| CohortId((nth % GROUPS + 1).into());
    for nth in 0..GROUPS {
        datapath.apply(Action::Cohort(group(nth), Some(plan.clone())));
    }
    for nth in 0..count {
        let address = Ipv4Addr::from_bits(paths::FAR_HOSTS.to_bits() + (nth << host_bits));
        let prefix = ipnet::IpNet::new(address.into(), 32 - host_bits as u8)?;
        let destination = Destination::Prefix(IpEid::new(0, prefix));
        datapath.apply(Action::Route(destination, Some(Route::Cohort(group(nth)))));
    }
    datapath.commit()?;
    Ok(datapath)
}
