//! `xtr register` and `xtr lig`.

use super::*;

#[test]
fn the_example_serves_a_third_partys_path_as_the_manual_shows() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let netns = Netns::new()?;
    netns.link("lo")?.address("192.0.2.100/32")?;
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/map-server.toml");
    let _node = Node::start(&netns, &fs::read_to_string(example)?)?;
    let tools = Tools::new(&netns)?.at("192.0.2.100");
    fs::write(tools.path("secret"), "change-me\r\n")?;
    fs::write(
        tools.path("path"),
        "\u{feff}# line 36\r\n192.0.2.11\r\n192.0.2.12\r\n",
    )?;
    tools.register("name:am-train --rle @path")?;
    tools.register("10.200.0.7 --name am-train")?;
    let printed = "\
10.200.0.7/32 is mapped
  10.200.0.7/32  ttl 1day
    name:am-train  priority 1  weight 100
name:am-train is mapped
  name:am-train  ttl 1day
    rle(192.0.2.11@0,192.0.2.12@10)  priority 1  weight 100
";
    assert_eq!(tools.run("lig 10.200.0.7 --follow")?, (0, printed.into()));

    tools.register("name:am-train --name pm-train")?;
    assert_eq!(tools.run("lig 10.200.0.7 --follow")?.0, 1);
    tools.register("name:pm-train --name am-train")?;
    let (code, text) = tools.run("lig 10.200.0.7 --follow")?;
    assert!(code == 2 && text.contains("form a loop"), "{text}");
    Ok(())
}

#[test]
fn lig_tells_mapped_from_unmapped_from_silence_in_both_families() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("", "")?;
    tools
        .at("::1")
        .register("10.2.0.0/24 --rloc 192.0.2.1,2001:db8::1")?;
    assert_eq!(tools.lig(HOST)?, "192.0.2.1 2001:db8::1");
    for (asked, prefix, ttl) in [
        ("10.2.1.1", "10.2.1.0/24", 60),
        ("11.1.1.1", "11.0.0.0/8", 900),
        ("2001:db8::1", "2001:db8::/32", 60),
    ] {
        let record = &tools.at("::1").lig_json(asked)?["records"][0];
        assert!(
            record["eid"] == prefix && record["ttl_seconds"] == ttl,
            "{record}"
        );
        assert_eq!(record["action"], "natively-forward");
    }
    assert_eq!(
        tools.lig("10.2.0.1 -r 127.0.0.99")?,
        "192.0.2.1 2001:db8::1"
    );
    let (code, text) = tools.at("127.0.0.99").run("lig 10.2.0.1 --timeout 1s")?;
    assert!(code == 2 && text.contains("no answer"), "{text}");
    tools.register("10.2.0.0/24 --withdraw")?;
    assert_eq!(tools.lig(HOST)?, "");
    Ok(())
}

#[test]
fn a_watch_follows_merged_entries_as_they_join_leave_and_die() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (node, tools) = start("registration-lifetime = '2s'", "")?;
    let mut watch = tools.spawn(&format!("lig {HOST} --watch --key-file secret"))?;
    let first = watch.next()?;
    assert!(first["subscribed"] == true && first["mapped"] == false);
    let mut expect = |path: &str| -> Result<()> {
        assert_eq!(locators(&watch.next()?), path);
        Ok(())
    };
    let rsu = |entry| {
        let flags = "--merge --keep-alive --interval 200ms";
        let mut rsu = tools.spawn(&format!("register {HOST} --rle {entry} {flags}"))?;
        rsu.next().map(|_| rsu)
    };
    let mut leaving = rsu("192.0.2.1@30")?;
    expect("rle(192.0.2.1@30)")?;
    let dying = rsu("192.0.2.2@10")?;
    expect("rle(192.0.2.2@10,192.0.2.1@30)")?;
    tools.register(&format!("{HOST} --merge --rle 192.0.2.3@20"))?;
    expect("rle(192.0.2.2@10,192.0.2.3@20,192.0.2.1@30)")?;
    drop(dying);
    expect("rle(192.0.2.3@20,192.0.2.1@30)")?;
    leaving.interrupt()?;
    expect("rle(192.0.2.3@20)")?;
    tools.register(&format!("{HOST} --merge --rle 192.0.2.3 --withdraw"))?;
    expect("")?;
    watch.interrupt()?;
    counted(&node, "subscriptions_ended", 1)
}

#[test]
fn a_watch_without_a_key_polls_and_a_one_off_lasts_its_ttl() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("", "")?;
    tools.register(&format!("{HOST} --rloc 192.0.2.1"))?;
    let mut watch = tools.spawn(&format!("lig {HOST} --watch"))?;
    let first = watch.next()?;
    assert!(first["subscribed"] == false && first["mapped"] == true);
    tools.register(&format!("{HOST} --rloc 192.0.2.1 --ttl 1s"))?;
    while watch.next()?["mapped"] == true {}
    watch.interrupt()
}

#[test]
fn a_register_reaches_several_servers_and_names_the_one_that_is_silent() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (first, tools) = start("", "")?;
    let _second = Node::start(&first.netns, &config("listen = ['127.0.0.101']", ""))?;
    tools.register(&format!("{HOST} --rloc 192.0.2.1 -m 127.0.0.101"))?;
    for server in [SERVER, "127.0.0.101"] {
        assert_eq!(tools.at(server).lig(HOST)?, "192.0.2.1");
    }
    let line = format!("register {HOST} --rloc 192.0.2.2 -m 127.0.0.99 --timeout 300ms");
    let (code, text) = tools.run(&line)?;
    assert!(
        code == 2 && text.contains("127.0.0.99 did not confirm"),
        "{text}"
    );
    tools.wait_for(HOST, "192.0.2.2")
}
