//! Routers and their Map-Server in the less usual set-ups: wrong clocks, a site with two routers,
//! no subscriptions, and no proxy replies.

use std::{
    fs,
    net::{Ipv4Addr, UdpSocket},
    path::Path,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xtr::{
    control::responder,
    daemon::role::Topic,
    lab::{Netns, Node, PATIENCE, Signal, binary, wait_for, wait_until},
    wire::{CONTROL_PORT, MapRegister, Message},
};

use super::net::*;
use crate::{
    mapping::fake_clock::{FakeClock, HOUR, YEAR, to_1970},
    released,
    support::program,
};

const CHANNEL_PORT: u16 = 5000;

/// What the Map-Server's answer for `eid` holds: each locator, with a space between.
fn lig(net: &Net, eid: &str) -> Result<String> {
    let mut command = Command::new(binary()?);
    command.args(["lig", "--json", "--timeout", "30s", "-r", V4.server(), eid]);
    let output = net.core.output(&mut command)?;
    let answer: Value = serde_json::from_slice(&output.stdout).context(format!("{output:?}"))?;
    let locators = rows(&answer["records"][0]["locators"]);
    let locators: Vec<_> = locators.filter_map(|it| it["address"].as_str()).collect();
    Ok(locators.join(" "))
}

fn await_state(node: &Node, state: &str) -> Result<Value> {
    let shown = node.wait_for(Topic::Registrations, |it| {
        it["map_servers"][0]["state"] == state
    })?;
    Ok(shown["map_servers"][0].clone())
}

/// Makes a router subscribe to a host outside both sites, and checks that it hears of a move.
fn follows_a_move(net: &Net, site: &Site, itr: &Node, server: &Node, to: u8) -> Result<()> {
    let (host, rloc) = ("10.9.0.1", format!("198.18.9.{to}"));
    register(net, server, &[host, "--rloc", "198.18.9.100"])?;
    let socket = site.lan.host.run(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    wait_until("the subscription", || {
        socket.send_to(b"hello", (host, 9))?;
        Ok(count(itr, "resolver.subscriptions_confirmed")? > 0)
    })?;
    register(net, server, &[host, "--rloc", &rloc])?;
    await_entry(itr, "10.9.0.1/32", |row| {
        row["locators"][0]["address"] == *rloc
    })
}

/// Restarts a router with its clock at each offset in turn, and with or without its saved clock.
fn restart_on_wrong_clocks(server_binary: &Path, keep_clock: bool) -> Result<()> {
    let net = Net::new()?;
    let site = net.site(1)?;
    let mut server = Node::spawn_binary(server_binary, &net.core, MAP_SERVER)?;
    server.wait_ready()?;
    let clock = FakeClock::new(YEAR)?;
    let config = site.config(V4, "");
    let mut router = Node::spawn_binary(&clock.wrap(&binary()?)?, &site.router, &config)?;
    router.wait_ready()?;
    await_state(&router, "registered")?;
    follows_a_move(&net, &site, &router, &server, 1)?;
    for (step, offset) in [(2, -HOUR), (3, to_1970()?)] {
        router.stop(Signal::SIGKILL)?;
        if !keep_clock {
            fs::remove_file(router.path("state/router.clock"))?;
        }
        clock.set(offset)?;
        router.restart(Signal::SIGKILL)?;
        assert_eq!(
            await_state(&router, "registered")?["last_error"],
            Value::Null
        );
        follows_a_move(&net, &site, &router, &server, step)?;
        for leaps in ["registrar.nonce_leaps", "resolver.nonce_leaps"] {
            assert_eq!(count(&router, leaps)?, u64::from(!keep_clock), "{leaps}");
        }
    }
    Ok(())
}

#[test]
fn a_router_registers_and_subscribes_whatever_its_clock_says_with_nothing_saved() -> Result<()> {
    needs_root!();
    match program("faketime") {
        true => restart_on_wrong_clocks(&binary()?, false),
        false => Ok(()),
    }
}

#[test]
fn its_saved_clock_does_the_same_with_a_released_server() -> Result<()> {
    needs_root!();
    match released::binary()?.filter(|_| program("faketime")) {
        Some(released) => restart_on_wrong_clocks(&released, true),
        None => Ok(()),
    }
}

#[test]
fn a_router_shows_and_logs_why_it_is_refused_until_that_is_mended() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let site = net.site(1)?;
    let (_server, [router]) = net.start([(&site, site.config(V4, "map-version = 10"))])?;
    for (config, reason) in [
        (site.config(V4, "map-version = 5"), "older than 10"),
        (
            site.config(V4, "").replace("secret", "other"),
            "keys differ",
        ),
    ] {
        reload(&router, &config)?;
        let explains = |shown: &Value| {
            let server = &shown["map_servers"][0];
            let texts = [&server["last_error"], &server["records"][0]["refusal"]];
            texts.iter().all(|text| text.to_string().contains(reason))
        };
        router.wait_for(Topic::Registrations, explains)?;
        assert!(router.log().contains(reason), "{}", router.log());
    }
    reload(&router, &site.config(V4, "map-version = 11"))?;
    assert_eq!(
        await_state(&router, "registered")?["last_error"],
        Value::Null
    );
    Ok(())
}

/// Sites 2 and 3 as two routers of one prefix, which the second has registered last.
fn dual_homed(net: &Net, server_line: &str) -> Result<[(Site, Node); 2]> {
    let router = |number| {
        let site = net.site(number)?;
        let config = format!(
            "[xtr]\nunderlay = ['wan']\naccess = ['lan']\nrlocs = ['{}']\n{}{server_line}
             [[xtr.eids]]\nprefix = '10.2.0.0/24'\nrlocs = ['198.18.2.2', '198.18.3.2']",
            V4.rloc(number),
            mapping_system(V4, "")
        );
        let [node] = start([(&site, config)])?;
        anyhow::Ok((site, node))
    };
    Ok([router(2)?, router(3)?])
}

#[test]
fn a_dual_homed_site_stays_mapped_until_its_last_router_stops() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let mut server = Node::start(&net.core, &MAP_SERVER.replace("persist = false", ""))?;
    let [(_first_site, mut first), (_last_site, mut last)] = dual_homed(&net, "")?;
    let shown = server.show(Topic::Registrations)?;
    assert_eq!(rows(&shown["registrations"][0]["registrants"]).count(), 2);
    // The server does not forget the first router when it restarts.
    server.restart(Signal::SIGTERM)?;
    for (router, withdrawn, left) in [(&mut last, 1, "198.18.2.2 198.18.3.2"), (&mut first, 2, "")]
    {
        router.stop(Signal::SIGTERM)?;
        await_count(&server, "map_server.registrations_withdrawn", withdrawn)?;
        assert_eq!(lig(&net, "10.2.0.2")?, left);
    }
    Ok(())
}

#[test]
fn without_proxy_replies_a_dual_homed_site_answers_though_one_router_has_died() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let _server = Node::start(&net.core, MAP_SERVER)?;
    let [_first, (_last_site, mut last)] = dual_homed(&net, "proxy-reply = false")?;
    last.stop(Signal::SIGKILL)?;
    assert_eq!(lig(&net, "10.2.0.2")?, "198.18.2.2 198.18.3.2");
    Ok(())
}

fn without_proxy_replies(site: &Site, settings: &str) -> String {
    (site.config(V4, settings)).replace("key = 'secret'", "key = 'secret'\nproxy-reply = false")
}

/// A socket that has joined `group`, for one source or for any.
fn join(host: &Netns, group: Ipv4Addr, source: Option<Ipv4Addr>) -> Result<UdpSocket> {
    let socket = host.run(|| Ok(UdpSocket::bind((group, CHANNEL_PORT))?))?;
    let any = Ipv4Addr::UNSPECIFIED;
    match source {
        Some(source) => socket2::SockRef::from(&socket).join_ssm_v4(&source, &group, &any)?,
        None => socket.join_multicast_v4(&group, &any)?,
    }
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

#[test]
fn a_source_without_subscriptions_reaches_each_receiver_that_joins_later() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let sites = [net.site(1)?, net.site(2)?, net.site(3)?];
    // No answer lapses during the test, so only a Map-Notify can tell the ITR of a receiver.
    let server = (MAP_SERVER.replace(
        "persist = false",
        "persist = false\nunregistered-ttl = '1h'",
    ))
    .replace("\"name:*\"", "\"224.0.0.0/4\"");
    let _server = Node::start(&net.core, &server)?;
    let config = |site: &Site| without_proxy_replies(site, "subscribe = false");
    let [itr, _etrs @ ..] = start(sites.each_ref().map(|site| (site, config(site))))?;
    let sender = sites[0]
        .lan
        .host
        .run(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    sender.set_multicast_ttl_v4(64)?;

    let one_source = (Ipv4Addr::new(232, 1, 1, 1), Some(V4.host(1).parse()?));
    for (group, source) in [one_source, (Ipv4Addr::new(239, 1, 1, 1), None)] {
        let await_channel = |wanted: &dyn Fn(String) -> bool| {
            let is_wanted = |row: &Value| {
                row["eid"].to_string().contains(&group.to_string())
                    && wanted(row["locators"].to_string())
            };
            itr.wait_for(Topic::MapCache, |it| rows(&it["map_cache"]).any(is_wanted))
        };
        sender.send_to(&[u8::MAX], (group, CHANNEL_PORT))?;
        await_channel(&|locators| locators == "[]")?;
        let mut receivers = Vec::new();
        for site in &sites[1..] {
            receivers.push(join(&site.lan.host, group, source)?);
            await_channel(&|locators| locators.contains(&V4.rloc(site.number)))?;
            for number in 0..20 {
                sender.send_to(&[number], (group, CHANNEL_PORT))?;
                for receiver in &receivers {
                    let mut got = [0];
                    receiver
                        .recv(&mut got)
                        .context(format!("{group}: {number}"))?;
                    assert_eq!(got, [number]);
                }
            }
        }
        receivers.pop();
        await_channel(&|locators| !locators.contains(&V4.rloc(3)))?;
    }
    Ok(())
}

/// The next Map-Register at `server` that has the merge bit.
fn next_merged(server: &UdpSocket) -> Result<MapRegister> {
    wait_for("a register with the merge bit", || {
        let mut bytes = [0; 1500];
        let length = server.recv(&mut bytes)?;
        Ok(match Message::decode(&bytes[..length])? {
            Message::MapRegister(register) if register.merge => Some(register),
            _ => None,
        })
    })
}

fn core_socket(net: &Net, port: u16) -> Result<UdpSocket> {
    let socket = (net.core).run(|| Ok(UdpSocket::bind((V4.server(), port))?))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

#[test]
fn a_join_asks_for_proxy_replies_and_for_no_notify_whatever_the_settings() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let (site, server) = (net.site(1)?, core_socket(&net, CONTROL_PORT)?);
    let _etr = Node::start(&site.router, &without_proxy_replies(&site, ""))?;
    let _receiver = join(&site.lan.host, Ipv4Addr::new(239, 1, 1, 1), None)?;
    let join = next_merged(&server)?;
    assert_eq!((join.proxy_reply, join.want_notify), (true, false));
    Ok(())
}

#[test]
fn a_path_is_found_without_proxy_replies_and_its_rsus_answer_probes_with_the_a_bit() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let sites = [net.site(1)?, net.site(2)?];
    let rsu = |site: &Site, more: &str| {
        let level = site.number;
        let rsu = format!("[rsu]\nroaming = ['10.200.0.{level}', '10.200.0.7']\nlevel = {level}");
        format!("{}{rsu}\n{more}", without_proxy_replies(site, ""))
    };
    let (plain, placed) = (rsu(&sites[0], ""), rsu(&sites[1], "position = '50,4'"));
    let (_server, _rsus) = net.start([(&sites[0], plain), (&sites[1], placed)])?;
    // An RSU that answers for itself keeps its position from the server's readers.
    assert_eq!(lig(&net, "10.200.0.1")?, "rle(198.18.1.2@1)");
    assert_eq!(lig(&net, "10.200.0.2")?, "rle(198.18.2.2@2)");
    assert_eq!(lig(&net, "10.200.0.7")?, "rle(198.18.1.2@1,198.18.2.2@2)");

    let itr = core_socket(&net, 0)?;
    let (rloc, own) = (V4.rloc(1).parse()?, [V4.server().parse()?]);
    let (to, probe) = responder::probe(rloc, 9, &"10.200.0.7".parse()?, &own)?;
    itr.send_to(&probe, to)?;
    let mut bytes = [0; 1500];
    let length = itr.recv(&mut bytes)?;
    let reply = Message::decode(&bytes[..length])?;
    let records = &responder::probe_reply(&reply)
        .context("no probe reply")?
        .records;
    ensure!(records.len() == 1 && records[0].authoritative, "{reply:?}");
    Ok(())
}
