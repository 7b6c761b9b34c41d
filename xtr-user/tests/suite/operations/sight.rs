//! `xtr explain`, the metrics, the page and bpftool, against real routers.

use xtr::lab::Signal;

use super::*;
use crate::{
    support::{program, root},
    web,
};

#[track_caller]
fn explains(node: &Node, eid: &str, action: &str, why: &str) {
    let json: Value =
        serde_json::from_str(&text(node, &["explain", eid, "--json"]).unwrap()).unwrap();
    assert_eq!(json["action"], action, "{json:#}");
    says(&text(node, &["explain", eid]).unwrap(), why);
}

#[test]
fn explain_has_an_answer_for_every_kind_of_destination() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let net = Network::new(2, "")?;
    let (gateway, here, ahead) = (&net.a.node, &net.rsus[0].node, &net.rsus[1].node);
    explains(gateway, "10.2.0.2", "resolve", "while 192.0.2.100 is asked");
    assert_eq!(net.a.count("resolver.requests")?, 0);
    let _flows = (net.between_sites()?, net.to_train()?);
    explains(
        gateway,
        "10.2.0.2",
        "encapsulate",
        "encapsulated to 192.0.2.2",
    );
    explains(gateway, TRAIN, "replicate", "was at 192.0.2.11");
    explains(gateway, "10.1.0.1", "deliver", "an address of this gateway");
    explains(gateway, "10.1.0.2", "deliver", "out of an access interface");
    explains(here, TRAIN, "deliver", "has been heard");
    explains(ahead, TRAIN, "hold", "held for 3s");
    net.rsus[1].reload("hold = '0s'")?;
    explains(ahead, TRAIN, "drop", "holds nothing");

    let sender = (net.host_a.netns).run(|| Ok(std::net::UdpSocket::bind("0.0.0.0:0")?))?;
    sender.send_to(b"", "198.51.100.1:9")?;
    gateway.wait_for(Topic::MapCache, |shown| {
        shown.to_string().contains("natively")
    })?;
    explains(gateway, "198.51.100.1", "forward-natively", "no locators");

    let alone = net.a.config.replace("map-resolvers = ['192.0.2.100']", "");
    let config = format!(
        "{alone}
         [[xtr.static-mappings]]\neid = '10.3.0.0/24'\nrlocs = ['192.0.2.2', '192.0.2.11']
         [[xtr.static-mappings]]\neid = '10.4.0.0/24'\nrlocs = ['name:loop']
         [[xtr.static-mappings]]\neid = 'name:loop'\nrlocs = ['name:loop']
         [[xtr.static-mappings]]\neid = '10.5.0.0/24'\nrlocs = ['name:nobody']
         [[xtr.static-mappings]]\neid = '10.6.0.0/24'\nrle = ['192.0.2.11', '192.0.2.12']
         [[xtr.static-mappings]]\neid = '10.7.0.0/24'\nrlocs = ['2001:db8::2']
         [[xtr.mobility]]\neid = '10.6.0.0/24'\neach-host = true"
    );
    gateway.set_config(&config)?;
    says(&text(gateway, &["reload"])?, "in force");
    explains(gateway, "10.3.0.1", "encapsulate", "by weight");
    explains(gateway, "10.4.0.1", "name-loop", "form a loop");
    explains(gateway, "10.5.0.1", "refuse", "unreachable");
    explains(gateway, "10.6.0.1", "each-host", "a window of its own");
    explains(gateway, "10.7.0.1", "drop", "no locator can be used");
    explains(
        gateway,
        "[7]10.3.0.1",
        "forward-natively",
        "the kernel routes it",
    );
    gateway.set_config(&config.replace("[xtr]", "[xtr]\nuse-petr = ['192.0.2.2']"))?;
    says(&text(gateway, &["reload"])?, "in force");
    explains(gateway, "[7]10.3.0.1", "encapsulate", "goes to a PETR");
    says(
        &text(gateway, &["explain", "geo:1,2"])?,
        "error: no packet is looked up by",
    );
    Ok(())
}

/// The contents of a page's code blocks in one language.
fn blocks(page: &str, language: &str) -> String {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

#[test]
fn bpftool_the_metrics_and_the_page_show_a_real_router() -> Result<()> {
    if !root()
        || !["bpftool", "jq", "promtool", "chromium"]
            .into_iter()
            .all(program)
    {
        return Ok(());
    }
    let mut net = Network::new(4, "[web]")?;
    let _flows = (net.between_sites()?, net.to_train()?);
    net.hand_over(0, 1)?;
    net.wait_for_window(&[1, 2, 3])?;
    let node = &net.a.node;

    let page = include_str!("../../../../docs/bpftool.md");
    let script = format!(
        "xtr() {{ \"$0\" \"$@\" --socket \"$SOCKET\"; }}\n{}",
        blocks(page, "sh")
    );
    let mut shell = Command::new("bash");
    shell
        .args(["-euo", "pipefail", "-c", &script])
        .arg(binary()?);
    let output = node.netns.output(shell.env("SOCKET", node.socket()))?;
    ensure!(output.status.success(), "{output:?}");
    let (output, promised) = (printed(output)?, blocks(page, "text"));
    assert!(promised.contains("xtr_ingress") && promised.contains("\"instance\""));
    // An ellipsis stands for what differs from run to run.
    for part in promised.lines().flat_map(|line| line.split('…')) {
        says(&output, part);
    }

    let metrics = web::get(&node.netns, "/metrics")?;
    web::check_with_promtool(node, &metrics)?;
    says(&metrics, "\nxtr_map_cache_entries 2\n");
    says(&metrics, "\nxtr_interface_native{interface=\"eth1\"} 1\n");
    let replicated = "xtr_forwarded_total{reason=\"replicated\"} ";
    let replicated = metrics
        .lines()
        .find_map(|line| line.strip_prefix(replicated)?.parse().ok());
    assert!((1..=net.a.count("forwarded.replicated")?).contains(&replicated.unwrap_or(0)));

    let brief = text(node, &["show", "counters"])?;
    assert!(
        brief.contains("replicated") && !brief.contains("ring_full"),
        "{brief}"
    );
    says(&text(node, &["show", "counters", "--all"])?, "ring_full");

    let page = web::browse(&node.netns, "127.0.0.1:4380")?;
    for part in [
        ">Live<",
        ">0 of 4<",
        ">10.200.0.7/32<",
        "class=\"vehicle\"",
        "rsu copied",
    ] {
        says(&page, part);
    }
    Ok(())
}

#[test]
fn keys_never_appear_in_output() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(0, "lisp-sec = true\n[web]")?;
    let config = net
        .a
        .config
        .replace("[node]", "[node]\nlog-level = 'trace'");
    net.a.node.set_config(&config)?;
    net.a.node.restart(Signal::SIGUSR2)?;
    nothing_lost(net.between_sites()?)?;
    let mut all =
        web::get(&net.a.node.netns, "/metrics")? + &web::get(&net.a.node.netns, "/state.json")?;
    for node in [&net.a.node, &net.map_server] {
        for topic in [
            "status",
            "map-cache",
            "registrations",
            "vehicles",
            "counters",
        ] {
            all += &text(node, &["show", topic, "--json"])?;
        }
        all += &text(node, &["explain", "10.2.0.2", "--json"])?;
        all += &with_config(node, &["check", "--json"])?;
    }
    let file = net.a.node.path("xtr.toml");
    let good = std::fs::read_to_string(&file)?;
    let line = format!("key = \"{KEY}\"");
    for mistake in [
        format!("key = \"{KEY}"),
        format!("key = {KEY}"),
        format!("kye = \"{KEY}\""),
        format!("key = [\"{KEY}\"]"),
        format!("{line}\n{line}"),
        "key = 86420975".into(),
    ] {
        std::fs::write(&file, good.replace(&line, &mistake))?;
        let refusal = text(&net.a.node, &["reload"])?;
        says(&refusal, "the old settings stay");
        all += &refusal;
    }
    all += &(net.a.node.log() + &net.map_server.log());
    says(&all, "192.0.2.100");
    let bytes = format!("{:?}", KEY.as_bytes());
    for form in [
        KEY,
        &hex::encode(KEY),
        bytes.trim_matches(['[', ']']),
        "86420975",
    ] {
        let leak = all.lines().find(|line| line.contains(form));
        assert_eq!(leak, None);
    }
    Ok(())
}
