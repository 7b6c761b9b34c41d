//! Routers that start from copies of one state directory, as from one disk image.
//!
//! All nodes here share one /etc/machine-id and one boot, and the RSUs have one gateway MAC.

use std::{collections::BTreeSet, fs};

use xtr::lab::Signal;

use super::*;
use crate::support::root;

const XTR_ID: &str = "000102030405060708090a0b0c0d0e0f";

fn xtr_id(node: &Node) -> Result<String> {
    Ok(serde_json::from_value(
        node.show(Topic::Status)?["node"]["xtr_id"].take(),
    )?)
}

fn xtr_ids(net: &Network) -> Result<Vec<String>> {
    net.rsus.iter().map(|rsu| xtr_id(&rsu.node)).collect()
}

/// Waits until the Map-Server's path for the train has every RSU, each under its present xTR-ID.
fn wait_for_whole_path(net: &Network) -> Result<()> {
    wait_until("every RSU to be in the path", || {
        let explained = text(&net.map_server, &["explain", TRAIN, "--json"])?;
        // An RSU that is just taking a new xTR-ID may not answer.
        let ids: BTreeSet<_> = xtr_ids(net).into_iter().flatten().collect();
        Ok(ids.len() == 3
            && ids.iter().all(|id| explained.contains(id))
            && explained.contains("rle(192.0.2.11@0,192.0.2.12@1,192.0.2.13@2)"))
    })
}

/// A machine with the given underlay, that runs a router on the state directory `state`.
fn boot(state: &Path, address: &str, mac: u8) -> Result<(Node, Link, Netns)> {
    let (netns, outside) = (Netns::new()?, Netns::new()?);
    let (underlay, _) = veth(&netns, "eth0", &outside, "eth0")?;
    underlay.set_mac([2, 0, 0, 0, 1, mac])?.address(address)?;
    veth(&netns, "eth1", &outside, "eth1")?;
    let config =
        format!("[node]\nstate-dir = {state:?}\n[xtr]\nunderlay = ['eth0']\naccess = ['eth1']");
    Ok((Node::start(&netns, &config)?, underlay, outside))
}

#[test]
fn three_rsus_from_one_image_are_all_in_the_path() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(3, "")?;
    assert_eq!(net.rsus[0].access.mac()?, net.rsus[2].access.mac()?);
    let original = xtr_id(&net.rsus[0].node)?;
    for rsu in &mut net.rsus {
        rsu.node.stop(Signal::SIGTERM)?;
    }
    for file in fs::read_dir(net.rsus[0].node.path("state"))? {
        let file = file?;
        for clone in &net.rsus[1..] {
            fs::copy(file.path(), clone.node.path("state").join(file.file_name()))?;
        }
    }
    for rsu in &mut net.rsus {
        rsu.node.restart(Signal::SIGTERM)?;
    }
    wait_for_whole_path(&net)?;
    let ids = xtr_ids(&net)?;
    assert_eq!(ids[0], original);
    says(&net.rsus[1].node.log(), "is another machine's");
    let flow = net.to_train()?;
    net.hand_over(0, 1)?;
    net.hand_over(1, 2)?;
    nothing_lost([flow])?;

    net.rsus[1].node.restart(Signal::SIGKILL)?;
    assert_eq!(xtr_ids(&net)?, ids);

    // An IS-IS system ID must not come from the gateway MAC either.
    let isis = "[isis]\ngeo-tlv = 250\ninterfaces = ['eth1']\nlisten-only = true";
    let mut system_ids = BTreeSet::new();
    for rsu in &net.rsus {
        says(&rsu.reload(isis)?, "in force");
        system_ids.insert(rsu.status()?["isis"]["system_id"].to_string());
    }
    assert_eq!(system_ids.len(), 3);
    Ok(())
}

#[test]
fn a_reboot_or_a_renumbering_keeps_the_identity_and_a_cloned_mac_does_not() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let state = TempDir::new()?;
    let (mut first, underlay, _outside) = boot(state.path(), "192.0.2.1/24", 1)?;
    let original = xtr_id(&first)?;
    underlay.delete_address("192.0.2.1")?;
    underlay.address("192.0.2.9/24")?;
    first.restart(Signal::SIGTERM)?;
    assert_eq!(xtr_id(&first)?, original);
    first.stop(Signal::SIGTERM)?;

    // A board with no MAC address of its own makes one up at each boot.
    let (mut rebooted, ..) = boot(state.path(), "192.0.2.1/24", 2)?;
    assert_eq!(xtr_id(&rebooted)?, original);
    rebooted.stop(Signal::SIGTERM)?;

    // Or systemd derives it from /etc/machine-id, and then every clone has the same.
    let (clone, ..) = boot(state.path(), "198.51.100.1/24", 1)?;
    assert_ne!(xtr_id(&clone)?, original);
    Ok(())
}

#[test]
fn the_identity_survives_an_upgrade_and_a_downgrade() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let Some(released) = crate::released::binary()? else {
        return Ok(());
    };
    let mut node = Node::spawn_binary(&released, &Netns::new()?, "[web]")?;
    node.wait_ready()?;
    let original = xtr_id(&node)?;
    for binary in [binary()?, released, binary()?] {
        node.set_binary(&binary);
        node.restart(Signal::SIGUSR2)?;
        assert_eq!(xtr_id(&node)?, original);
        says(
            &fs::read_to_string(node.path("state/identity.json"))?,
            "machine",
        );
    }
    Ok(())
}

/// The last release's identity.json does not say whose it is, so only the Map-Server can tell.
#[test]
fn clones_of_an_image_from_the_last_release_part_as_they_register() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(3, "")?;
    for rsu in &mut net.rsus {
        rsu.node.stop(Signal::SIGTERM)?;
        let identity = format!(r#"{{"format":1,"xtr_id":"{XTR_ID}"}}"#);
        fs::write(rsu.node.path("state/identity.json"), identity)?;
        let config = (rsu.config).replace("[xtr]", "[xtr]\nregister-interval = '1s'");
        rsu.node.set_config(&config)?;
    }
    net.rsus[0].node.restart(Signal::SIGTERM)?;
    assert_eq!(xtr_id(&net.rsus[0].node)?, XTR_ID);
    for rsu in &mut net.rsus[1..] {
        rsu.node.restart(Signal::SIGTERM)?;
    }
    wait_for_whole_path(&net)?;
    let logs: String = net.rsus.iter().map(|rsu| rsu.node.log()).collect();
    says(&logs, "another machine registers with the same");
    Ok(())
}
