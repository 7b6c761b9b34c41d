//! This build beside the last release, and in its place.

use aya::maps::MapInfo;
use xtr::lab::{Signal, TcpFlow};

use super::*;
use crate::{released, support::root};

/// The last release's binary, unless this test must be skipped.
fn release() -> Result<Option<PathBuf>> {
    Ok(released::binary()?.filter(|_| root()))
}

fn runs(node: &Node, binary: &Path) -> Result<bool> {
    Ok(std::fs::read_link(format!("/proc/{}/exe", node.pid()))? == binary.canonicalize()?)
}

/// Restarts a node as its service does, with this build, and checks that it is the same node.
fn upgrade(node: &mut Node, release: &Path) -> Result<()> {
    let identity = |node: &Node| anyhow::Ok(node.show(Topic::Status)?["node"]["xtr_id"].take());
    let before = identity(node)?;
    assert!(runs(node, release)? && before.is_string());
    node.set_binary(&binary()?);
    node.restart(Signal::SIGUSR2)?;
    assert!(runs(node, &binary()?)?);
    assert_eq!(identity(node)?, before);
    Ok(())
}

/// The same for a router, which must keep its maps and replace its programs.
fn upgrade_router(router: &mut Router, release: &Path) -> Result<()> {
    let map = |router: &Router| {
        let pins: PathBuf = serde_json::from_value(router.status()?["datapath"]["pins"].take())?;
        anyhow::Ok(MapInfo::from_pin(pins.join("xtr_hosts4"))?.id())
    };
    let (old_map, old_programs) = (map(router)?, router.programs()?);
    upgrade(&mut router.node, release)?;
    assert_eq!(map(router)?, old_map, "{}", router.node.log());
    for program in router.programs()? {
        assert!(program.is_some() && !old_programs.contains(&program));
    }
    Ok(())
}

fn all_flows(net: &Network) -> Result<[RunningFlow; 4]> {
    let [there, back] = net.between_sites()?;
    let uplink = flow(&net.train, &net.host_b, "10.2.0.2")?;
    Ok([there, back, net.to_train()?, uplink])
}

#[test]
fn a_line_of_the_last_release_is_upgraded_node_by_node_with_no_loss() -> Result<()> {
    let Some(release) = release()? else {
        return Ok(());
    };
    let mut net = Network::with_binaries(3, "", |_| release.clone())?;
    let flows = all_flows(&net)?;
    let mut tcp = TcpFlow::new(&net.host_a.netns, &net.train.netns, TRAIN)?;

    // With its link cut, all that the Map-Server knows comes from the release's store.
    net.map_server_link.set_loss_percent(100);
    upgrade(&mut net.map_server, &release)?;
    let stored = net.map_server.show(Topic::Registrations)?.to_string();
    for part in ["10.1.0.0/24", "10.2.0.0/24", TRAIN, "192.0.2.13"] {
        says(&stored, part);
    }
    net.map_server_link.set_loss_percent(0);

    // The RSU that has the train, which then leaves it for an old one.
    upgrade_router(&mut net.rsus[0], &release)?;
    net.hand_over(0, 1)?;
    tcp.transfer(100_000)?;
    // The gateway that copies to the line, and the one that the train sends to.
    upgrade_router(&mut net.a, &release)?;
    upgrade_router(&mut net.b, &release)?;
    tcp.transfer(100_000)?;
    // An RSU that holds copies, and then takes the train from an old one.
    upgrade_router(&mut net.rsus[2], &release)?;
    net.hand_over(1, 2)?;
    upgrade_router(&mut net.rsus[1], &release)?;
    tcp.transfer(100_000)?;

    let followed = |shown: &Value| shown["vehicles"][0]["position"] == "192.0.2.13";
    net.a.node.wait_for(Topic::Vehicles, followed)?;
    nothing_lost(flows)
}

#[test]
fn old_and_new_nodes_register_resolve_and_hand_over_together() -> Result<()> {
    let Some(release) = release()? else {
        return Ok(());
    };
    let this = binary()?;
    // Each build takes each part once: the Map-Server, either gateway, and every other RSU.
    for old in [[100, 1, 12].as_slice(), &[2, 11, 13]] {
        let mut net = Network::with_binaries(3, "", |number| match old.contains(&number) {
            true => release.clone(),
            false => this.clone(),
        })?;
        let flows = all_flows(&net)?;
        net.hand_over(0, 1)?;
        net.hand_over(1, 2)?;
        let followed = |shown: &Value| shown["vehicles"][0]["position"] == "192.0.2.13";
        net.a.node.wait_for(Topic::Vehicles, followed)?;
        nothing_lost(flows)?;
    }
    Ok(())
}
