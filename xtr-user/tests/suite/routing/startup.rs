//! Attaching, and failing to.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use anyhow::Result;
use xtr::{
    daemon::role::Topic,
    lab::{Node, Offload, TcpFlow, binary, wait_until},
};

use super::{net::*, packets::*};
use crate::support::program;

#[test]
fn generic_mode_is_a_reported_fallback_that_carries_tcp() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    // A bridge has no native XDP.
    let bridge = a.router.bridge("br0")?;
    a.lan
        .access
        .delete_address("10.1.0.1")?
        .delete_address("fd00:1::1")?
        .join(&bridge)?;
    bridge.address("10.1.0.1/24")?.address("fd00:1::1/64")?;
    let config = |settings| a.config(V6, settings).replace("['lan']", "['br0']");
    let refusal = Node::start(&a.router, &config("xdp-mode = 'native'"))
        .err()
        .map(|error| error.to_string());
    assert!(
        refusal
            .as_ref()
            .is_some_and(|said| said.contains("br0 does not take a native XDP program")),
        "{refusal:?}"
    );

    let (_server, [itr, etr]) = net.start([(&a, config("")), (&b, b.config(V6, ""))])?;
    assert_eq!(itr.show(Topic::Status)?["datapath"]["xdp_mode"], "generic");
    assert_eq!(etr.show(Topic::Status)?["datapath"]["xdp_mode"], "native");
    assert!(itr.log().contains("falling back to generic XDP"));
    // What the bridge's port has merged is cut up again on the slow path.
    for (gro, counter) in [
        (true, "router.segmented"),
        (false, "forwarded.encapsulated"),
    ] {
        a.lan.access.offload(Offload::Gro, gro)?;
        let before = count(&itr, counter)?;
        for inner in [V4, V6] {
            TcpFlow::new(&a.lan.host, &b.lan.host, &inner.host(2))?.transfer(300_000)?;
            TcpFlow::new(&b.lan.host, &a.lan.host, &inner.host(1))?.transfer(300_000)?;
        }
        assert!(count(&itr, counter)? > before + if gro { 0 } else { 400 });
    }
    assert!(count(&itr, "forwarded.decapsulated")? > 400);
    Ok(())
}

#[test]
fn the_kernel_program_logs_at_trace_and_bpftool_prints_its_names() -> Result<()> {
    needs_root!();
    if !program("bpftool") {
        return Ok(());
    }
    let net = Net::new()?;
    let (a, b) = (net.site(1)?, net.site(2)?);
    let [loud, quiet] = start([
        (
            &a,
            format!("[node]\nlog-level = 'trace'\n{}", a.unaided("")),
        ),
        (&b, b.unaided("")),
    ])?;
    for (site, node) in [(&b, &quiet), (&a, &loud)] {
        Tap::around(site)?
            .0
            .send(&Ip::udp(&V4.host(site.number), "10.9.0.2", 1, b""))?;
        await_count(node, "passed.native", 1)?;
    }
    let line = format!(
        "interface {} outcome {}",
        a.lan.access.index,
        xtr_common::Outcome::Native as u32
    );
    wait_until("the program's log", || Ok(loud.log().contains(&line)))?;
    assert!(!quiet.log().contains("outcome"));

    let bpftool = |arguments: &[&str]| -> Result<serde_json::Value> {
        Ok(serde_json::from_slice(
            &Command::new("bpftool")
                .arg("-j")
                .args(arguments)
                .output()?
                .stdout,
        )?)
    };
    let id = quiet.show(Topic::Status)?["datapath"]["programs"][0]["id"].to_string();
    let shown = bpftool(&["prog", "show", "id", &id])?;
    assert_eq!(shown["name"], "xtr_ingress");
    let is_counters = |id: &String| {
        bpftool(&["map", "show", "id", id]).is_ok_and(|map| map["name"] == "xtr_counters")
    };
    let map = rows(&shown["map_ids"])
        .map(ToString::to_string)
        .find(is_counters)
        .unwrap_or_default();
    let dump = bpftool(&["map", "dump", "id", &map])?;
    let native =
        rows(&dump[0]["formatted"]["values"]).filter_map(|cpu| cpu["value"]["native"].as_u64());
    assert_eq!(native.sum::<u64>(), 1, "{dump}");
    Ok(())
}

#[test]
fn a_start_that_fails_says_why_once_and_leaves_nothing_behind() -> Result<()> {
    needs_root!();
    if !program("ip") || !program("setpriv") {
        return Ok(());
    }
    let net = Net::new()?;
    let site = net.site(1)?;
    let directory = tempfile::tempdir()?;
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755))?;
    let kernel_state = || {
        let ip = |what| {
            Ok(String::from_utf8(
                site.router.output(Command::new("ip").arg(what))?.stdout,
            )?)
        };
        ["link", "rule"]
            .into_iter()
            .map(ip)
            .collect::<Result<String>>()
    };
    let (clean, good) = (kernel_state()?, site.config(V4, ""));
    let _rival = site
        .router
        .run(|| Ok(std::net::UdpSocket::bind("198.18.1.2:4342")?))?;
    for (config, privileged, message) in [
        (good.replace("underlay", "underlai"), true, "underlay"),
        (
            good.replace("10.1.0.0/24", "10.1.0.1/24"),
            true,
            "10.1.0.0/24",
        ),
        (
            good.replace("'lan'", "'lan', 'eth9'"),
            true,
            "there is no interface eth9; this machine has: wan, lan",
        ),
        (
            good.replace("198.18.1.2", "198.18.1.9"),
            true,
            "198.18.1.9 is not an address of this machine",
        ),
        (good.clone(), false, "needs privileges"),
        // This fails after the programs have been attached.
        (good.clone(), true, "stop the other LISP program"),
    ] {
        let path = directory.path().join("xtr.toml");
        fs::write(
            &path,
            format!(
                "[node]\nlog-level = 'warn'\npin = false\nstate-dir = 'state'\ncontrol-socket = 'xtr.sock'\n{config}"
            ),
        )?;
        let mut command = Command::new("setpriv");
        command.args(
            ["--bounding-set=-all", "--inh-caps=-all"]
                .iter()
                .filter(|_| !privileged),
        );
        let output = site
            .router
            .output(command.arg(binary()?).args(["run", "--config"]).arg(path))?;
        let said = String::from_utf8(output.stderr)?;
        assert!(
            !output.status.success() && said.contains(message) && said.lines().count() == 1,
            "{said}"
        );
        assert_eq!(kernel_state()?, clean, "after {said}");
    }
    Ok(())
}
