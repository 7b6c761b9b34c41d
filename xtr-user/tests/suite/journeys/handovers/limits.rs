//! What the operator sees of hand-overs, and the limits at which an RSU gives packets up.

use serde_json::{Value, json};
use xtr::lab::{Capture, Datagram, Node, Pace};

use super::*;
use crate::web;

/// What `xtr show handovers` lists at a node, the newest first.
fn shown(node: &Node) -> Result<Vec<Value>> {
    let output = node.command(&["show", "handovers", "--json"])?;
    let mut answer: Value = serde_json::from_slice(&output.stdout)?;
    println!("{answer:#}");
    Ok(serde_json::from_value(answer["handovers"].take())?)
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

#[test]
fn a_hand_over_and_a_fade_are_shown_and_exported() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    let mut journey = on(delayed(10), visiting(&[0, 1]));
    (journey.fade, journey.rsu_settings) = (300 * MS, "[web]");
    let mut network = Network::build(&journey)?;
    flawless(&network.travel(|_| ())?);
    let node = network.rsus[1].node()?;
    let (all, metrics) = (shown(node)?, web::get(&node.netns, "/metrics")?);

    for (from, gap) in [("192.0.2.11", journey.gap), ("192.0.2.12", journey.fade)] {
        // A stall of this machine can show as a further, short fade.
        let listed = all.iter().filter(|it| it["from"] == from);
        let it = listed.max_by_key(|it| it["gap_ms"].as_u64()).unwrap();
        assert_eq!([&it["vehicle"], &it["to"]], ["10.200.0.7/32", "192.0.2.12"]);
        let gap_ms = gap.as_millis() as f64;
        assert!((gap_ms..gap_ms + 200.0).contains(&number(&it["gap_ms"])));
        assert!((20.0..100.0).contains(&number(&it["delay_ms"])));
        assert!(number(&it["released"]) >= gap.as_secs_f64() * f64::from(RATE) / 2.0);
        let nothing = json!({"hold": 0, "hold_bytes": 0, "max_age": 0, "unsupplied": 0});
        assert_eq!(it["given_up"], nothing);

        let latest = all.iter().find(|it| it["from"] == from).unwrap();
        let labels = format!(r#"vehicle="10.200.0.7/32",from="{from}",to="192.0.2.12""#);
        let sample = format!(
            "xtr_handover_released_packets{{{labels}}} {}\n",
            latest["released"]
        );
        assert!(metrics.contains(&sample), "no {sample} in\n{metrics}");
    }
    let text = String::from_utf8(node.command(&["show", "handovers"])?.stdout)?;
    assert!(
        text.contains("10.200.0.7") && text.contains("192.0.2.11"),
        "{text}"
    );
    Ok(())
}

#[test]
fn what_a_limit_loses_is_shown_under_its_name() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    for (setting, limit) in [
        ("hold = '300ms'", "hold"),
        ("hold-bytes = 30000", "hold_bytes"),
    ] {
        let mut journey = visiting(&[0, 1]);
        (journey.gap, journey.rsu_settings) = (700 * MS, setting);
        let mut network = Network::build(&journey)?;
        let lost = network.travel(|_| ())?.downlink.lost;
        explain(&network);
        let all = shown(network.rsus[1].node()?)?;
        let counts = all.iter().filter_map(|it| it["given_up"][limit].as_u64());
        let given_up: u64 = counts.sum();
        // The last packets before the break arrived, but were never confirmed.
        assert!(
            lost > 0 && (lost..lost + 20).contains(&given_up),
            "{lost} lost, {given_up} shown"
        );
    }
    Ok(())
}

#[test]
fn a_class_loses_its_old_packets_and_passes_the_backlog_with_the_rest() -> Result<()> {
    const EXPEDITED: u8 = 46;
    const BACKLOG: usize = 300;
    if !alone() {
        return Ok(());
    }
    let mut journey = on(unkind(5), visiting(&[0, 1]));
    journey.rsu_settings = "[[rsu.classes]]\ndscp = [46]\nmax-age = '700ms'";
    let mut network = Network::build(&journey)?;
    network.radio.tune(0, &[0], Duration::ZERO)?;
    let (server, vehicle) = (&network.server, &network.vehicles[0]);
    let flow = || UdpFlow::spread(server, &[vehicle], &journey.hosts(0))?.warmed_up();
    let (mut bulk, mut voice) = (flow()?, flow()?.with_dscp(EXPEDITED)?);
    assert_eq!(bulk.run(200, RATE)?.lost, 0);
    let mut capture = Capture::new(&vehicle.link("eth0")?)?;

    network.radio.tune(0, &[], Duration::ZERO)?;
    (0..10).try_for_each(|_| voice.send())?;
    // This takes a second, in which those ten grow too old.
    let mut pace = Pace::per_second(BACKLOG as u32);
    for _ in 0..BACKLOG {
        pace.wait();
        bulk.send()?;
    }
    (0..5).try_for_each(|_| voice.send())?;
    network.radio.tune(0, &[1], Duration::ZERO)?;

    let (bulk_tally, _) = (bulk.finish()?, voice.finish()?);
    explain(&network);
    assert_eq!((bulk_tally.lost, bulk_tally.reordered), (0, 0));
    assert_eq!(Vec::from_iter(voice.missing()), Vec::from_iter(0..10));
    let frames = capture.drain()?;
    let mut arrived = frames.iter().filter_map(|frame| Datagram::in_frame(frame));
    let after_voice = arrived.by_ref().rev().take_while(|it| !voice.counts(it));
    assert!(after_voice.count() > BACKLOG * 3 / 4);
    let all = shown(network.rsus[1].node()?)?;
    let counts = all
        .iter()
        .filter_map(|it| it["given_up"]["max_age"].as_u64());
    assert_eq!(counts.sum::<u64>(), 10);
    Ok(())
}
