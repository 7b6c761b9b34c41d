//! An RSU that gets copies for a vehicle that has not arrived. Nothing comes out, so a generator
//! on the same core takes the place of the loop.

use anyhow::{Context, Result};
use serde_json::Value;
use xtr::{daemon::role::Topic, lab::Node};

use super::paths::{self, ROUTER, SMALL, V4};
use crate::{
    Options,
    results::{Results, median},
};

/// The counter of this name, wherever it is.
fn counter(shown: &Value, name: &str) -> Option<u64> {
    let inner = || shown.as_object()?.values().find_map(|v| counter(v, name));
    shown[name].as_u64().or_else(inner)
}

pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    let (repeats, packets) = options.size((5, 2_000_000), (1, 100_000));
    let mut rig = paths::rig(V4.decap(SMALL), 1)?;
    let config = format!("{ROUTER}[rsu]\nroaming = ['{}/32']", V4.near_host);
    let node = Node::start(&rig.gateway.netns, &config)?;
    let held =
        || counter(&node.show(Topic::Counters)?, "held").context("no counter of held packets");
    let (mut offered, mut taken) = (Vec::new(), Vec::new());
    for _ in 0..repeats {
        let before = held()?;
        let rate = rig.flood(packets)? / 1e6;
        offered.push(rate);
        taken.push(rate * (held()? - before) as f64 / packets as f64);
    }
    results.add("xtr as a holding RSU, offered", median(offered), "Mpps");
    results.add("xtr as a holding RSU, taken", median(taken), "Mpps");
    Ok(())
}
