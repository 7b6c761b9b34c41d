//! Wall clocks that are behind or ahead, at the tools, at a vehicle and at the Map-Server.

use std::path::Path;

use super::{
    fake_clock::{FakeClock, HOUR, YEAR, to_1970},
    *,
};
use crate::released;

const VEHICLE: &str = "[position]\nfixed = '50,4'\nregister-as = ['10.2.0.7']
    [[position.map-servers]]\naddress = '127.0.0.100'\nkey = 'secret'";

fn start_on(clock: &FakeClock, netns: &Netns, config: &str) -> Result<Node> {
    let mut node = Node::spawn_binary(&clock.wrap(&binary()?)?, netns, config)?;
    node.wait_ready()?;
    Ok(node)
}

fn register_on(clock: &FakeClock, tools: &Tools, arguments: &str) -> Result<()> {
    let plain = tools.command(&format!("register {arguments}"))?;
    let mut command = Command::new(clock.wrap(&binary()?)?);
    command.current_dir(tools.path("")).args(plain.get_args());
    let output = tools.netns.output(&mut command)?;
    ensure!(output.status.success(), "{output:?}");
    Ok(())
}

/// Kills the vehicle, and starts it again at `position`, with or without its saved clock.
fn reboot(vehicle: &mut Node, position: &str, keep_clock: bool) -> Result<()> {
    vehicle.stop(Signal::SIGKILL)?;
    if !keep_clock {
        fs::remove_file(vehicle.path("state/position.clock"))?;
    }
    vehicle.set_config(&VEHICLE.replace("50,4", position))?;
    vehicle.restart(Signal::SIGKILL)
}

/// Returns once a registration made now has outlasted `registration-lifetime` and expired.
fn outlast_the_usual_lifetime(tools: &Tools) -> Result<()> {
    tools.register("name:brief --rloc 192.0.2.1 --ttl 2s")?;
    tools.wait_for("name:brief", "")
}

#[test]
fn xtr_register_works_after_a_run_whose_clock_was_later() -> Result<()> {
    if !root() || !program("faketime") {
        return Ok(());
    }
    let (node, tools) = start("", "")?;
    let clock = FakeClock::new(0)?;
    for (step, offset) in [700 * YEAR, 0, to_1970()?].into_iter().enumerate() {
        clock.set(offset)?;
        register_on(&clock, &tools, &format!("{HOST} --rloc 192.0.2.{step}"))?;
        assert_eq!(tools.lig(HOST)?, format!("192.0.2.{step}"));
    }
    counted(&node, "refusals_sent", 2)
}

#[test]
fn a_vehicle_registers_whatever_its_clock_says_and_with_nothing_saved() -> Result<()> {
    if !root() || !program("faketime") {
        return Ok(());
    }
    let (_server, tools) = start("", "")?;
    let clock = FakeClock::new(30 * YEAR)?;
    let mut vehicle = start_on(&clock, &tools.netns, VEHICLE)?;
    tools.wait_for(HOST, "geo:50,4")?;
    clock.set(to_1970()?)?;
    reboot(&mut vehicle, "51,4", false)?;
    tools.wait_for(HOST, "geo:51,4")?;
    let leaps = &vehicle.show(Topic::Counters)?["position_registrar"]["nonce_leaps"];
    assert_eq!(leaps, 1);
    Ok(())
}

#[test]
fn a_released_server_is_satisfied_by_the_saved_clock_or_by_a_corrected_one() -> Result<()> {
    if !root() || !program("faketime") {
        return Ok(());
    }
    let Some(released) = released::binary()? else {
        return Ok(());
    };
    let tools = Tools::new(&Netns::new()?)?;
    let mut server = Node::spawn_binary(&released, &tools.netns, &config("", ""))?;
    server.wait_ready()?;
    let clock = FakeClock::new(0)?;
    let mut vehicle = start_on(&clock, &tools.netns, VEHICLE)?;
    tools.wait_for(HOST, "geo:50,4")?;

    clock.set(-HOUR)?;
    reboot(&mut vehicle, "51,4", true)?;
    tools.wait_for(HOST, "geo:51,4")?;
    assert_eq!(
        server.show(Topic::Counters)?["map_server"]["rejected_replay"],
        0
    );

    reboot(&mut vehicle, "52,4", false)?;
    let hint = |shown: &Value| shown["position_map_servers"][0]["last_error"].clone();
    let hint = hint(&vehicle.wait_for(Topic::Registrations, |it| hint(it).is_string())?);
    assert!(!hint.to_string().contains("key"), "{hint}");
    assert_eq!(tools.lig(HOST)?, "geo:51,4");
    clock.set(0)?;
    tools.wait_for(HOST, "geo:52,4")
}

#[test]
fn a_server_keeps_its_registrations_and_subscriptions_whatever_its_clock_says() -> Result<()> {
    if !root() || !program("faketime") {
        return Ok(());
    }
    let tools = Tools::new(&Netns::new()?)?;
    let clock = FakeClock::new(to_1970()?)?;
    let config = config("registration-lifetime = '1s'", "");
    let mut server = start_on(&clock, &tools.netns, &config)?;
    tools.register("name:depot --rloc 192.0.2.1 --ttl 30m")?;
    tools.register(&format!("{HOST} --rloc 192.0.2.1"))?;
    let mut watch = tools.spawn(&format!("lig {HOST} --watch --key-file secret"))?;
    assert_eq!(watch.next()?["subscribed"], true);
    counted(&server, "notifies_acknowledged", 1)?;

    let mut host = 1;
    let mut publishes = || {
        host += 1;
        tools.register(&format!("{HOST} --rloc 192.0.2.{host}"))?;
        assert_eq!(locators(&watch.next()?), format!("192.0.2.{host}"));
        anyhow::Ok(())
    };
    for (running, starting) in [(0, 50 * YEAR), (HOUR, to_1970()?)] {
        clock.set(running)?;
        publishes()?;
        server.stop(Signal::SIGKILL)?;
        clock.set(starting)?;
        server.restart(Signal::SIGKILL)?;
        publishes()?;
        // The subscription came from the store, and not from a renewal.
        let counters = &server.show(Topic::Counters)?["map_server"];
        assert_eq!(counters["subscriptions_accepted"], 0);
        outlast_the_usual_lifetime(&tools)?;
        assert_eq!(tools.lig("name:depot")?, "192.0.2.1");
    }

    // Nothing was stored during that last wait, and yet a restart does not give the time back.
    let seconds_left = |server: &Node| {
        let shown = server.show(Topic::Registrations)?;
        let left = shown["registrations"][0]["registrants"][0]["expires_in_s"].as_u64();
        left.context("nothing is registered")
    };
    let before = seconds_left(&server)?;
    server.restart(Signal::SIGTERM)?;
    assert!(seconds_left(&server)? <= before);
    Ok(())
}

/// An etcd without TLS, whose certificates would depend on the wall clock.
fn etcd(netns: &Netns, directory: &Path) -> Result<Process> {
    let flags = "--data-dir data --heartbeat-interval 20 --election-timeout 100 \
        --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379";
    let (mut etcd, log) = (Command::new("etcd"), directory.join("log"));
    etcd.current_dir(directory).args(flags.split_whitespace());
    etcd.stdout(Stdio::null()).stderr(File::create(&log)?);
    let etcd = netns.spawn(etcd)?;
    wait_until("etcd to serve", || {
        Ok(fs::read_to_string(&log)?.contains("serving insecure client"))
    })?;
    Ok(etcd)
}

#[test]
fn servers_that_share_etcd_agree_though_their_clocks_do_not() -> Result<()> {
    if !root() || !program("faketime") || !program("etcd") {
        return Ok(());
    }
    let tools = Tools::new(&Netns::new()?)?;
    let _etcd = etcd(&tools.netns, &tools.path(""))?;
    let clocks = [FakeClock::new(to_1970()?)?, FakeClock::new(20 * YEAR)?];
    let server = |n: usize| {
        let lines = format!(
            "listen = ['127.0.0.10{n}']\nregistration-lifetime = '1s'
             etcd = {{ endpoints = ['http://127.0.0.1:2379'] }}"
        );
        let node = start_on(&clocks[n], &tools.netns, &config(&lines, ""))?;
        anyhow::Ok((node, tools.at(&format!("127.0.0.10{n}"))))
    };
    let ((mut slow_node, slow), (fast_node, fast)) = (server(0)?, server(1)?);
    slow.register("name:depot --rloc 192.0.2.1 --ttl 30m")?;
    slow.register(&format!("{HOST} --rloc 192.0.2.1"))?;
    let mut watch = slow.spawn(&format!("lig {HOST} --watch --key-file secret"))?;
    assert_eq!(watch.next()?["subscribed"], true);
    let subscribed = |status: &Value| status["map_server"]["subscriptions"] == 1;
    fast_node.wait_for(Topic::Status, subscribed)?;

    // Whichever server a change is made at, the later one stays at both.
    for (host, at) in [(2, &fast), (3, &slow), (4, &fast)] {
        let rloc = format!("192.0.2.{host}");
        at.register(&format!("{HOST} --rloc {rloc}"))?;
        slow.wait_for(HOST, &rloc)?;
        fast.wait_for(HOST, &rloc)?;
        assert_eq!(locators(&watch.next()?), rloc);
    }
    slow_node.restart(Signal::SIGKILL)?;
    outlast_the_usual_lifetime(&slow)?;
    for server in [&slow, &fast] {
        assert_eq!(server.lig("name:depot")?, "192.0.2.1");
    }
    assert!(subscribed(&slow_node.show(Topic::Status)?));
    Ok(())
}
