//! Keys, authentication, forwarding and reloading.

use std::{
    thread,
    time::{Duration, Instant},
};

use xtr::control::responder::{Responder, Settings};

use super::*;

/// One of each address family and LCAF type.
const ADDRESSES: [&str; 23] = [
    "10.9.0.1",
    "2001:db8::9",
    "mac:02:00:5e:10:00:01",
    "name:bus",
    "null()",
    "list(10.8.0.1,name:tram)",
    "[7]10.0.0.1",
    "as(64496,10.0.0.1)",
    "app(46,6,1024,80-90,10.0.0.1)",
    "geo5s:50,5",
    "opaque(0x01020304,2,0x0)",
    "nat(4342,4341,192.0.2.1,192.0.2.2,10.0.0.1,192.0.2.3)",
    "nonce(0xabcdef,10.0.0.1)",
    "multicast(10.0.0.1,232.1.1.1)",
    "elp(192.0.2.1@strict,192.0.2.2)",
    "key(1,192.0.2.1,0x0102)",
    "source-dest(10.0.0.0/8,11.0.0.0/8)",
    "rle(192.0.2.1@0,(192.0.2.2@0,2001:db8::3@10)@10)",
    "json({\"a\":1},10.0.0.1)",
    "key-value(name:a,10.0.0.1)",
    "encap(0x5,10.0.0.1)",
    "geo:50.88,4.47;r=500;alt=30;u=2.5",
    "vendor(0x00005e,0x0102)",
];

#[test]
fn every_lcaf_is_registered_stored_and_found_as_a_key_and_as_a_locator() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (mut node, tools) = start("", "eids = ['*', '[7]*']")?;
    let all = || ADDRESSES.into_iter().chain(["lcaf(99,0x0102)"]);
    for text in all() {
        tools.register(&format!("{text} --rloc {text}"))?;
    }
    node.restart(Signal::SIGKILL)?;
    for text in all() {
        // Each requester gets positions in the one form that it reads.
        let expected: Address = text.replace("geo5s", "geo").parse()?;
        assert_eq!(tools.lig(text)?, expected.to_string());
    }
    for (asked, found) in [
        ("name:bus.7", "name:bus"),
        ("name:tram", "list(10.8.0.1,name:tram)"),
        (
            "app(46,6,1024,85,10.0.0.1)",
            "app(46,6,1024,80-90,10.0.0.1)",
        ),
        ("opaque(0x0102ffff,2,1)", "opaque(0x01020304,2,0x0)"),
        (
            "source-dest(10.1.1.1,11.1.1.1)",
            "source-dest(10.0.0.0/8,11.0.0.0/8)",
        ),
        ("source-dest(12.1.1.1,11.1.1.1)", ""),
        ("multicast(10.0.0.2,232.1.1.1)", ""),
        ("[8]10.0.0.1", ""),
    ] {
        assert_eq!(tools.lig(asked)?, found);
    }
    Ok(())
}

#[test]
fn every_form_of_authentication_works_and_rejections_are_shown() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (node, tools) = start("", "")?;
    for form in Form::ALL {
        tools.register(&format!("{HOST} --name {form} --auth {form}"))?;
    }
    reload(&node, &config("", "accept-auth = ['sha256']"))?;
    tools.refused("10.3.0.1 --name a --source 127.0.0.2 --auth sha1")?;
    tools.refused("10.3.0.1 --name a --source 127.0.0.3 --key-file new")?;
    tools.refused("[7]10.3.0.1 --name a --source 127.0.0.4")?;
    let router = tools.router("127.0.0.5")?;
    let unsigned = Message::MapRegister(MapRegister {
        auth: Authentication::default(),
        ..router.message(1, "192.0.2.5")?
    });
    (router.socket).send_to(&unsigned.encode()?, (SERVER, CONTROL_PORT))?;
    node.wait_for(Topic::Registrations, |it| it["rejections"][3].is_object())?;

    let shown = String::from_utf8(node.command(&["show", "registrations"])?.stdout)?;
    for (source, reason) in [
        ("127.0.0.2", "sha1 is not in the site's accept-auth"),
        ("127.0.0.3", "the keys differ"),
        ("127.0.0.4", "one does in instance 0"),
        ("127.0.0.5", "not authenticated"),
    ] {
        let explains = |line: &str| line.contains(source) && line.contains(reason);
        assert!(shown.lines().any(explains), "{shown}");
    }
    assert!(shown.contains("name:hkdf-sha256-128"), "{shown}");
    assert!(!(shown + &node.log()).contains("secret"));
    Ok(())
}

#[test]
fn reloads_rotate_a_key_and_narrow_a_site_and_a_bad_one_changes_nothing() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (node, tools) = start("", "")?;
    tools.register("name:bus --rloc 192.0.2.1")?;
    reload(&node, &config("", "key = 'new'\nother-keys = ['secret']"))?;
    tools.register("10.0.0.1 --rloc 192.0.2.1")?;
    tools.register("10.0.0.2 --rloc 192.0.2.2 --key-file new")?;
    reload(&node, &config("", "key = 'new'\neids = ['10.0.0.0/8']"))?;
    tools.refused("10.0.0.1 --rloc 192.0.2.9")?;
    tools.wait_for("name:bus", "")?;

    for (server, site, said) in [
        ("listen = ['127.0.0.101']", "", "restart"),
        ("", "eids = ['10.0.0.1/8']", "10.0.0.0/8"),
    ] {
        let error = reload(&node, &config(server, site)).unwrap_err();
        assert!(error.to_string().contains(said), "{error}");
    }
    tools.register("10.0.0.3 --rloc 192.0.2.3 --key-file new")?;
    assert_eq!(tools.lig("10.0.0.0/24")?, "192.0.2.1 192.0.2.2 192.0.2.3");
    Ok(())
}

#[test]
fn an_etr_answers_for_itself_with_and_without_lisp_sec() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("", "lisp-sec-key = 'itr'")?;
    let etr = tools.router("127.0.0.2")?;
    let mut register = etr.message(1, "127.0.0.2")?;
    (register.proxy_reply, register.lisp_sec) = (false, true);
    etr.register(&register)?;
    let mut responder = Responder::new(Settings {
        keys: vec!["secret".into()],
        ..Settings::new(&[])
    });
    responder.set(register.records.remove(0));
    (etr.socket).set_read_timeout(Some(Duration::from_millis(20)))?;
    for (flags, protected) in [("", false), ("--lisp-sec-key-file itr", true)] {
        let answer = thread::scope(|scope| {
            let lig = scope.spawn(|| tools.lig_json(&format!("{HOST} {flags}")));
            while !lig.is_finished() {
                let Ok(request) = etr.receive() else { continue };
                let (from, own) = ((etr.server, CONTROL_PORT).into(), etr.socket.local_addr()?);
                let output = responder.on_message(Instant::now(), from, own.ip(), &request);
                for (to, bytes) in output.context("not a request")?.datagrams {
                    etr.socket.send_to(&bytes, to)?;
                }
            }
            lig.join().unwrap()
        })?;
        assert_eq!(locators(&answer), "127.0.0.2");
        assert_eq!(answer["records"][0]["authoritative"], true);
        assert_eq!(answer["lisp_sec"], protected);
    }
    Ok(())
}

#[test]
fn lisp_sec_protects_proxy_replies_and_subscriptions() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (node, tools) = start("lisp-sec-key = 'itr'", "")?;
    tools.register(&format!("{HOST} --position 50,4"))?;
    let (code, text) = tools.run(&format!("lig {HOST} --lisp-sec-key-file itr"))?;
    assert!(code == 0 && text.contains("verified by LISP-SEC"), "{text}");
    let (code, text) = tools.run(&format!("lig {HOST} --lisp-sec-key-file new --timeout 1s"))?;
    assert!(code == 2 && text.contains("LISP-SEC key"), "{text}");
    counted(&node, "dropped_lisp_sec_key", 1)?;

    let mut watch = tools.spawn(&format!("lig {HOST} --watch --lisp-sec-key-file itr"))?;
    assert_eq!(watch.next()?["subscribed"], true);
    tools.register(&format!("{HOST} --position 51,4"))?;
    assert_eq!(locators(&watch.next()?), "geo:51,4");
    counted(&node, "notifies_acknowledged", 2)
}

#[test]
fn a_move_is_told_to_the_router_that_the_host_left() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("", "")?;
    let (old, new) = (tools.router("127.0.0.2")?, tools.router("127.0.0.3")?);
    old.register(&old.message(1, "127.0.0.2")?)?;
    let moved = new.message(1, "127.0.0.3")?;
    new.register(&moved)?;
    assert!(matches!(old.receive()?, Message::MapNotify(it) if it.records == moved.records));
    assert_eq!(tools.lig(HOST)?, "127.0.0.3");
    Ok(())
}

#[test]
fn listed_requesters_get_plain_locators_or_type_5() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let lists = "plain-locators-for = ['127.0.0.2']\ntype5-geo-for = ['127.0.1.0/24']";
    let (_node, tools) = start(lists, "")?;
    tools.register(&format!("{HOST} --rle 192.0.2.1@0 --position 50,4"))?;
    for (source, answer) in [
        ("127.0.0.1", "rle(list(192.0.2.1,geo:50,4)@0)"),
        ("127.0.0.2", "192.0.2.1"),
        ("127.0.1.1", "rle(192.0.2.1@0)"),
    ] {
        assert_eq!(tools.lig(&format!("{HOST} --source {source}"))?, answer);
    }
    Ok(())
}
