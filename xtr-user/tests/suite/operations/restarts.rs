//! Crashes, upgrades, reloads and `xtr detach`.

use std::{fs, path::PathBuf, thread};

use aya::maps::{Array, Map, MapData, MapInfo, PerCpuArray};
use xtr::lab::{Signal, TcpFlow};
use xtr_common::{LAYOUT, Settings};

use super::*;
use crate::support::{program, root};

fn pins(router: &Router) -> Result<PathBuf> {
    Ok(serde_json::from_value(
        router.status()?["datapath"]["pins"].take(),
    )?)
}

fn map_id(router: &Router) -> Result<u32> {
    Ok(MapInfo::from_pin(pins(router)?.join("xtr_hosts4"))?.id())
}

fn fail_to_start(router: &Router, rloc: &str) -> Result<()> {
    let _taken = (router.node.netns).run(|| Ok(std::net::UdpSocket::bind((rloc, 4342))?))?;
    says(
        &with_config(&router.node, &["run"])?,
        "stop the other LISP program",
    );
    Ok(())
}

/// Restarts a router, and checks that its links go from the old program straight to the new one.
fn upgrade(router: &mut Router, signal: Signal, traffic: &RunningFlow) -> Result<()> {
    let links = |router: &Router, pins: &Path| -> Result<Vec<_>> {
        let pin = |link: &Link| pins.join(format!("link-{}", link.index));
        let id = |link| -> Result<_> {
            let pinned = aya::programs::links::PinnedLink::from_pin(pin(link))?;
            Ok(aya::programs::links::FdLink::from(pinned).info()?.id())
        };
        [&router.underlay, &router.access]
            .into_iter()
            .map(id)
            .collect()
    };
    let (pins, old) = (pins(router)?, router.programs()?);
    let old_links = links(router, &pins)?;
    let ended = router.node.stop(signal)?;
    ensure!(ended.success() || signal == Signal::SIGKILL, "{ended}");
    traffic.let_pass(100)?;
    assert_eq!(router.programs()?, old);

    router.node.restart(signal)?;
    assert_eq!(links(router, &pins)?, old_links);
    let new = router.node.show(Topic::Status)?["datapath"]["programs"][0]["id"].take();
    let new: Option<u32> = serde_json::from_value(new)?;
    assert!(router.programs()? == [new; 2] && !old.contains(&new));
    Ok(())
}

#[test]
fn a_killed_or_replaced_controller_loses_nothing() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(3, "")?;
    let [there, back] = net.between_sites()?;
    let flows = [
        there,
        back,
        net.to_train()?,
        flow(&net.train, &net.host_b, "10.2.0.2")?,
    ];
    let mut tcp = TcpFlow::new(&net.host_a.netns, &net.train.netns, TRAIN)?;
    for (stop, signal) in [Signal::SIGKILL, Signal::SIGUSR2].into_iter().enumerate() {
        let (map, replicated) = (map_id(&net.a)?, net.a.count("forwarded.replicated")?);
        // The sender, the receiver and the train's RSU, all at once.
        thread::scope(|scope| {
            let routers = [&mut net.a, &mut net.b, &mut net.rsus[stop]];
            let upgrades = routers.map(|it| scope.spawn(|| upgrade(it, signal, &flows[2])));
            upgrades.into_iter().try_for_each(|it| it.join().unwrap())
        })?;
        assert_eq!(map_id(&net.a)?, map);
        assert!(net.a.count("forwarded.replicated")? >= replicated + 100);
        tcp.transfer(100_000)?;
        net.hand_over(stop, stop + 1)?;
    }
    let followed = |shown: &Value| shown["vehicles"][0]["position"] == "192.0.2.13";
    net.a.node.wait_for(Topic::Vehicles, followed)?;

    // An outage long enough for the gateway's probes to fail.
    net.rsus[2].node.stop(Signal::SIGKILL)?;
    let dead = |shown: &Value| shown["paths"][0]["rsus"][2]["reachable"] == false;
    net.a.node.wait_for(Topic::Vehicles, dead)?;
    flows[2].let_pass(50)?;
    net.rsus[2].node.restart(Signal::SIGKILL)?;
    nothing_lost(flows)
}

#[test]
fn a_frozen_window_serves_what_it_looks_ahead_and_the_rsu_past_it_fetches() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(5, "")?;
    let served = net.to_train()?;
    net.hand_over(0, 1)?;
    net.wait_for_window(&[1, 2, 3])?;
    net.a.node.stop(Signal::SIGKILL)?;
    net.hand_over(1, 2)?;
    net.hand_over(2, 3)?;
    nothing_lost([served])?;

    net.radio.tune(0, &[4], Duration::ZERO)?;
    // Its own packet tells the next RSU that it has come.
    UdpFlow::new(&net.train.netns, &net.host_b.netns, "10.2.0.2")?.warmed_up()?;
    let mut outrun = UdpFlow::new(&net.host_a.netns, &net.train.netns, TRAIN)?;
    assert_eq!(outrun.run(20, RATE)?.lost, 0);
    assert!(net.rsus[4].count("rsu.fetched")? >= 20);
    says(&text(&net.a.node, &["show"])?, "no node is running");
    net.a.node.restart(Signal::SIGKILL)?;
    nothing_lost([net.to_train()?])
}

#[test]
fn maps_that_do_not_fit_are_replaced_under_traffic() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(0, "")?;
    let flows = net.between_sites()?;
    let first = map_id(&net.a)?;
    let pinned = MapData::from_pin(pins(&net.a)?.join("xtr_settings"))?;
    let mut settings = Array::<_, [u32; size_of::<Settings>() / 4]>::try_from(Map::Array(pinned))?;
    net.a.node.signal(Signal::SIGSTOP)?;
    let mut words = settings.get(&0, 0)?;
    words[0] = LAYOUT + 1;
    settings.set(0, words, 0)?;
    net.a.node.restart(Signal::SIGKILL)?;
    says(
        &net.a.node.log(),
        &format!("their layout is version {}", LAYOUT + 1),
    );
    let second = map_id(&net.a)?;
    assert_ne!(second, first);

    says(
        &net.a.reload("[xtr.limits]\nmap-cache = 1000")?,
        "restart xtr",
    );
    upgrade(&mut net.a, Signal::SIGUSR2, &flows[0])?;
    says(&net.a.node.log(), "[xtr.limits] has changed");
    assert_ne!(map_id(&net.a)?, second);

    // A start that fails leaves the old program at work.
    net.a.node.stop(Signal::SIGKILL)?;
    let old = net.a.programs()?;
    fail_to_start(&net.a, "192.0.2.1")?;
    assert_eq!(net.a.programs()?, old);
    nothing_lost(flows)?;

    // A link cannot change its mode, so it is made anew.
    let generic = net.a.config.replace("[xtr]", "[xtr]\nxdp-mode = 'generic'");
    net.a.node.set_config(&generic)?;
    net.a.node.restart(Signal::SIGUSR2)?;
    let hook = LinkXdp::Attached(rtnetlink::packet_route::link::XdpAttached::SocketBuffer);
    let is_generic = |it: &_| matches!(it, LinkAttribute::Xdp(xdp) if xdp.contains(&hook));
    assert!(net.a.access.attributes()?.iter().any(is_generic));
    nothing_lost(net.between_sites()?)
}

#[test]
fn the_pins_of_a_release_with_fewer_maps_and_counters_are_adopted() -> Result<()> {
    if !root() || !program("bpftool") {
        return Ok(());
    }
    let mut net = Network::new(0, "")?;
    let flows = net.between_sites()?;
    let (pins, map) = (pins(&net.a)?, map_id(&net.a)?);
    net.a.node.stop(Signal::SIGUSR2)?;
    for name in ["xtr_port_caps", "xtr_bond_ports", "xtr_counters"] {
        fs::remove_file(pins.join(name))?;
    }
    // The first release had 32 counters. The second of them is `replicated`.
    let counters = pins.join("xtr_counters");
    let shape = "type percpu_array key 4 value 256 entries 1 name xtr_counters";
    let mut create = Command::new("bpftool");
    create.args(["map", "create"]).arg(&counters);
    ensure!(create.args(shape.split(' ')).status()?.success());
    let mut cpus = vec![[0_u64; 32]; aya::util::nr_cpus().map_err(|(_, cause)| cause)?];
    cpus[0][1] = 77;
    let old = Map::PerCpuArray(MapData::from_pin(&counters)?);
    PerCpuArray::try_from(old)?.set(0, cpus.try_into()?, 0)?;

    net.a.node.restart(Signal::SIGUSR2)?;
    says(&net.a.node.log(), "adopting the maps");
    assert_eq!(map_id(&net.a)?, map);
    assert!(pins.join("xtr_port_caps").exists());
    assert_eq!(net.a.count("forwarded.replicated")?, 77);
    flows[0].let_pass(50)?;
    assert!(net.a.count("forwarded.encapsulated")? > 0);
    nothing_lost(flows)
}

#[test]
fn detach_and_a_stop_remove_all_of_one_node_and_nothing_of_another() -> Result<()> {
    if !root() || !program("ip") {
        return Ok(());
    }
    let mut net = Network::new(0, "")?;
    let (own, other) = (pins(&net.a)?, pins(&net.b)?);
    assert_ne!(map_id(&net.a)?, map_id(&net.b)?);
    let map = map_id(&net.a)?;
    let has_rules = |router: &Router| -> Result<_> {
        let rules = router.node.netns.output(Command::new("ip").arg("rule"))?;
        Ok(printed(rules)?.contains("4341:"))
    };
    says(
        &with_config(&net.a.node, &["detach"])?,
        "only a stopped node",
    );
    net.a.node.stop(Signal::SIGKILL)?;
    assert!(own.exists() && has_rules(&net.a)? && net.a.programs()?[0].is_some());

    says(&with_config(&net.a.node, &["detach"])?, "Detached");
    assert!(!own.exists() && !has_rules(&net.a)?);
    assert_eq!(net.a.programs()?, [None; 2]);
    wait_until(
        "the maps to be freed",
        || Ok(MapInfo::from_id(map).is_err()),
    )?;
    says(
        &with_config(&net.a.node, &["detach"])?,
        "Nothing was attached",
    );
    assert!(other.join("xtr_hosts4").exists() && net.b.programs()?[0].is_some());

    assert!(net.b.node.stop(Signal::SIGTERM)?.success());
    assert!(!other.exists() && !has_rules(&net.b)?);
    assert_eq!(net.b.programs()?, [None; 2]);

    // Nor does a start that fails leave anything.
    fail_to_start(&net.b, "192.0.2.2")?;
    assert!(!other.exists() && !has_rules(&net.b)?);
    assert_eq!(net.b.programs()?, [None; 2]);
    let left = fs::read_dir(net.bpffs.path())?.flatten();
    assert_eq!(left.filter(|entry| entry.path().is_dir()).count(), 0);
    Ok(())
}

#[test]
fn a_reload_loses_nothing_and_a_bad_config_is_refused() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(2, "")?;
    let [there, back] = net.between_sites()?;
    let flows = [there, back, net.to_train()?];
    let more = "[[xtr.static-mappings]]\neid = '10.9.0.0/16'\nrlocs = ['192.0.2.2']
                [[xtr.mobility]]\neid = '10.200.0.0/16'\nlook-ahead = 1
                [[xtr.eids]]\nprefix = '10.8.0.0/24'";
    says(&net.a.reload(more)?, "in force");
    says(&net.rsus[0].reload("hold = '1s'")?, "in force");
    let registered = |shown: &Value| shown.to_string().contains("10.8.0.0/24");
    net.map_server.wait_for(Topic::Registrations, registered)?;

    let (gateway, rsu) = (&net.a, &net.rsus[0]);
    for (router, from, to, complaint) in [
        (
            gateway,
            "map-resolvers",
            "map-resolver",
            "did you mean `map-resolvers`?",
        ),
        (
            gateway,
            "10.1.0.0/24",
            "10.1.0.1/24",
            "did you mean 10.1.0.0/24?",
        ),
        (gateway, "eth1", "eth9", "there is no interface eth9"),
        (
            gateway,
            "[xtr]",
            "[xtr]\nrlocs = ['192.0.2.77']",
            "not an address of this machine",
        ),
        (rsu, "roaming", "roamign", "did you mean `roaming`?"),
        (
            rsu,
            "10.201.0.0/16",
            "10.201.3.0/16",
            "did you mean 10.201.0.0/16?",
        ),
    ] {
        router.node.set_config(&router.config.replace(from, to))?;
        let refusal = text(&router.node, &["reload"])?;
        says(&refusal, "the old settings stay in force");
        says(&refusal, complaint);
    }
    says(
        &text(&net.a.node, &["explain", "10.9.0.1"])?,
        "encapsulated to 192.0.2.2",
    );

    net.a.node.set_config(&net.a.config)?;
    net.a.node.signal(Signal::SIGHUP)?;
    (net.a.node).wait_for(Topic::MapCache, |shown| {
        !shown.to_string().contains("10.9.0.0")
    })?;
    net.hand_over(0, 1)?;
    nothing_lost(flows)
}

#[test]
fn interfaces_that_vanish_and_return_are_picked_up() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(0, "")?;
    nothing_lost(net.between_sites()?)?;
    let (gateway, mac) = (net.a.node.netns.clone(), net.a.underlay.mac()?);
    for unattended in [false, true] {
        if unattended {
            net.a.node.stop(Signal::SIGKILL)?;
        }
        net.a.access.delete()?;
        net.a.underlay.delete()?;
        if !unattended {
            let missing = |shown: &Value| shown["datapath"]["interfaces"][0]["state"] == "missing";
            net.a.node.wait_for(Topic::Status, missing)?;
        }
        (net.a.access, net.host_a) = cable_site(&gateway, &net.host_a.netns, 1)?;
        (net.a.underlay, net.a.port) = plug(&gateway, &net.switch, 1)?;
        // As a NIC would, it returns with the address that its neighbours know.
        net.a.underlay.set_mac(mac)?;
        if unattended {
            net.a.node.restart(Signal::SIGKILL)?;
        }
        let before = net.a.count("forwarded.encapsulated")?;
        nothing_lost(net.between_sites()?)?;
        assert!(net.a.count("forwarded.encapsulated")? > before);
        let pinned = fs::read_dir(pins(&net.a)?)?.flatten();
        let links = pinned.filter(|pin| pin.file_name().to_string_lossy().starts_with("link-"));
        assert_eq!(links.count(), 2);
    }
    Ok(())
}
