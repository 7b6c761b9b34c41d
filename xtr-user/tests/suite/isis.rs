//! `[isis]`: against FRR, against itself, and as tshark and `xtr decode` read it.

mod frr;

use std::{
    fs,
    io::{self, Write},
    net::TcpStream,
    process::Command,
    time::Duration,
};

use anyhow::{Result, ensure};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use xtr::{
    daemon::role::Topic,
    isis::{frame, set_checksum},
    lab::{Capture, Link, Netns, Node, Signal, binary, veth, wait_until},
};

use self::frr::Frr;
use crate::support::{program, root};

type Place = [f64; 2];

const BRUSSELS: Place = [50.8455, 4.357];
const SCHAERBEEK: Place = [50.8785, 4.3786];
const LEUVEN: Place = [50.8813, 4.7157];
const SANTIAGO: Place = [-33.4521, -70.6788];

const ANNOUNCE: &str = "announce-position = true\n";
const ETHERNET_AND_LLC: usize = 17;

/// Node `n` is called `rsuN`, and has the RLOC 198.51.100.N. `more` continues `[isis]`.
fn config(n: u8, [latitude, longitude]: Place, more: &str) -> String {
    format!(
        "[position]\nfixed = '{latitude}, {longitude}'\n\
         [isis]\ngeo-tlv = 250\ninterfaces = ['eth0']\nhostname = 'rsu{n}'\n\
         rlocs = ['198.51.100.{n}']\nhello-interval = '200ms'\nposition-interval = '200ms'\n{more}"
    )
}

fn key(algorithm: &str, secret: &str) -> String {
    let id = if algorithm == "md5" { "" } else { "id = 7\n" };
    format!("[[isis.keys]]\nalgorithm = 'hmac-{algorithm}'\nkey = '{secret}'\n{id}")
}

/// A namespace for node `n`, and the end of its link that is `portN` in `core`.
fn spoke(core: &Netns, n: u8) -> Result<(Netns, Link)> {
    let netns = Netns::new()?;
    let (eth0, port) = veth(&netns, "eth0", core, &format!("port{n}"))?;
    eth0.address(&format!("10.0.{n}.2/24"))?;
    port.address(&format!("10.0.{n}.1/24"))?;
    Ok((netns, port))
}

fn reload(node: &Node, config: &str) -> Result<()> {
    node.set_config(config)?;
    let output = node.command(&["reload"])?;
    ensure!(output.status.success(), "{output:?}");
    Ok(())
}

fn listed<'a>(shown: &'a Value, hostname: &str) -> &'a Value {
    let mut nodes = shown["isis"]["nodes"].as_array().into_iter().flatten();
    (nodes.find(|node| node["hostname"] == hostname)).unwrap_or(&Value::Null)
}

fn place(of: &Value) -> Option<Place> {
    let degrees = |name: &str| of["position"][name].as_f64();
    Some([degrees("latitude")?, degrees("longitude")?])
}

/// Waits until `node` lists `hostname` at that place, or at none, and returns the entry.
fn learns(node: &Node, hostname: &str, at: Option<Place>) -> Result<Value> {
    let shown = node.wait_for(Topic::Isis, |shown| {
        let entry = listed(shown, hostname);
        !entry["sequence"].is_null() && place(entry) == at
    })?;
    Ok(listed(&shown, hostname).clone())
}

fn counts(node: &Node, counter: &str, least: u64) -> Result<Value> {
    let shown = node.wait_for(Topic::Counters, |shown| {
        shown["isis"][counter].as_u64() >= Some(least)
    })?;
    Ok(shown["isis"].clone())
}

fn pcap(frames: &[Vec<u8>]) -> Result<NamedTempFile> {
    let file = NamedTempFile::new()?;
    let mut writer = PcapWriter::new(file.as_file())?;
    for frame in frames {
        writer.write_packet(&PcapPacket::new(
            Duration::ZERO,
            frame.len() as u32,
            &frame[..],
        )?)?;
    }
    Ok(file)
}

/// The exit code and the output of `xtr decode`.
fn decode(file: &NamedTempFile, flags: &[&str]) -> Result<(i32, String)> {
    let mut command = Command::new(binary()?);
    let output = command
        .arg("decode")
        .args(flags)
        .arg(file.path())
        .output()?;
    let code = output.status.code().unwrap_or(-1);
    Ok((code, String::from_utf8(output.stdout)?))
}

/// Two nodes on either side of FRR, from their start to the end of one.
fn through_frr(secret: Option<&str>) -> Result<()> {
    if !root() || !frr::installed() || !program("tshark") {
        return Ok(());
    }
    let keys = secret.map_or(String::new(), |secret| key("md5", secret));
    let announce = format!("{ANNOUNCE}position-in-hellos = true\n{keys}");
    let core = Netns::new()?;
    let ((west, port), (east, _)) = (spoke(&core, 1)?, spoke(&core, 2)?);
    let mut capture = Capture::new(&port)?;
    let mut frr = Frr::start(&core, &["port1", "port2"], secret)?;
    let mut west = Node::start(&west, &config(1, BRUSSELS, &announce))?;
    let east = Node::start(&east, &config(2, SCHAERBEEK, &announce))?;

    learns(&west, "rsu2", Some(SCHAERBEEK))?;
    let entry = learns(&east, "rsu1", Some(BRUSSELS))?;
    assert_eq!(entry["rlocs"], json!(["198.51.100.1"]));
    assert_eq!(entry["overload"], true);
    learns(&east, "core", None)?;
    frr.wait_for_route("198.51.100.1/32", "10.0.1.2")?;
    let neighbours = frr.ask("show isis neighbor")?;
    assert_eq!(neighbours.matches(" Up ").count(), 2, "{neighbours}");

    reload(&west, &config(1, SANTIAGO, &announce))?;
    learns(&east, "rsu1", Some(SANTIAGO))?;
    reload(&west, &config(1, SANTIAGO, &keys))?;
    let withdrawn = learns(&east, "rsu1", None)?;
    assert_eq!(counts(&west, "adjacencies_up", 1)?["adjacencies_down"], 0);

    // It comes back with sequence number 1, and FRR still holds a higher one.
    west.set_config(&config(1, LEUVEN, &announce))?;
    west.restart(Signal::SIGKILL)?;
    let entry = learns(&east, "rsu1", Some(LEUVEN))?;
    assert!(entry["sequence"].as_u64() > withdrawn["sequence"].as_u64());
    counts(&west, "sequence_recoveries", 1)?;
    learns(&west, "rsu2", Some(SCHAERBEEK))?;

    frr.restart()?;
    reload(&east, &config(2, SANTIAGO, &announce))?;
    counts(&east, "adjacencies_up", 2)?;
    learns(&west, "rsu2", Some(SANTIAGO))?;
    reload(&west, &config(1, BRUSSELS, &announce))?;
    learns(&east, "rsu1", Some(BRUSSELS))?;

    for node in [&west, &east] {
        let counters = counts(node, "lsps_received", 1)?;
        for fault in ["malformed", "checksum", "wrong_key", "forged_purge"] {
            assert_eq!(counters[format!("dropped_{fault}")], 0, "{counters:#}");
        }
    }
    assert!(west.stop(Signal::SIGINT)?.success());
    east.wait_for(Topic::Isis, |shown| listed(shown, "rsu1").is_null())?;

    let mac = west.netns.link("eth0")?.mac()?;
    let mut ours = capture.drain()?;
    ours.retain(|it| it[6..12] == mac && frame::unwrap(it).is_some());
    tshark_agrees(&ours)
}

fn tshark_agrees(frames: &[Vec<u8>]) -> Result<()> {
    let file = pcap(frames)?;
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-Tfields", "-r"]).arg(file.path());
    for field in [
        "isis.type",
        "isis.lsp.remaining_life",
        "isis.lsp.checksum.status",
        "_ws.malformed",
    ] {
        tshark.args(["-e", field]);
    }
    let text = String::from_utf8(tshark.output()?.stdout)?;
    let rows: Vec<Vec<_>> = text.lines().map(|it| it.split('\t').collect()).collect();
    assert_eq!(rows.len(), frames.len());
    assert!(rows.iter().all(|row| row[3].is_empty()), "{text}");
    for hello_csnp_psnp in ["17", "25", "27"] {
        assert!(rows.iter().any(|row| row[0] == hello_csnp_psnp), "{text}");
    }
    let live = rows.iter().filter(|row| row[0] == "20" && row[1] != "0");
    let good: Vec<_> = live.map(|row| row[2] == "1").collect();
    assert!(good.len() >= 5 && !good.contains(&false), "{text}");
    Ok(())
}

#[test]
fn positions_cross_frr_through_changes_and_restarts() -> Result<()> {
    through_frr(None)
}

#[test]
fn positions_cross_frr_with_hmac_md5() -> Result<()> {
    through_frr(Some("line-secret"))
}

#[test]
fn a_wrong_key_keeps_the_adjacency_with_frr_down_until_it_is_mended() -> Result<()> {
    if !root() || !frr::installed() {
        return Ok(());
    }
    let core = Netns::new()?;
    let (netns, _) = spoke(&core, 1)?;
    let frr = Frr::start(&core, &["port1"], Some("right"))?;
    let node = Node::start(&netns, &config(1, BRUSSELS, &key("md5", "wrong")))?;
    assert_eq!(counts(&node, "dropped_wrong_key", 2)?["hellos_received"], 0);
    assert!(node.log().contains("signed with another key"));
    assert!(!frr.ask("show isis neighbor")?.contains("port1"));
    reload(&node, &config(1, BRUSSELS, &key("md5", "right")))?;
    counts(&node, "adjacencies_up", 1)?;
    Ok(())
}

/// Nodes 1 and 2 on one link, and a capture at node 1's end of it.
fn pair(more: &str) -> Result<(Node, Node, Capture)> {
    let (west, east) = (Netns::new()?, Netns::new()?);
    let capture = Capture::new(&veth(&west, "eth0", &east, "eth0")?.0)?;
    let west = Node::start(&west, &config(1, BRUSSELS, more))?;
    let east = Node::start(&east, &config(2, SCHAERBEEK, more))?;
    learns(&west, "rsu2", Some(SCHAERBEEK))?;
    learns(&east, "rsu1", Some(BRUSSELS))?;
    Ok((west, east, capture))
}

#[test]
fn show_and_decode_give_positions_distances_and_metrics() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let more = format!(
        "{ANNOUNCE}position-in-hellos = true\n{}",
        key("sha-256", "s")
    );
    let (west, _east, mut capture) = pair(&more)?;
    let text = String::from_utf8(west.command(&["show", "isis"])?.stdout)?;
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in [
        "System 1980.5110.0001 announces its position.",
        "METRIC rsu2 eth0 up",
        "s 4.0 km 40 NODE",
        "rsu1 1980.5110.0001 198.51.100.1 50.8455, 4.357 here",
        "rsu2 1980.5110.0002 198.51.100.2 50.8785, 4.3786 4.0 km",
    ] {
        assert!(text.contains(part), "{part} is not in {text}");
    }

    let file = pcap(&capture.drain()?)?;
    let (code, json) = decode(&file, &["--json", "--isis-geo-tlv", "250"])?;
    assert_eq!(code, 0, "{json}");
    let pdus: Vec<Value> = serde_json::from_str(&json)?;
    for kind in ["isis-hello", "isis-lsp"] {
        let theirs = |pdu: &&Value| pdu["type"] == kind && pdu["system_id"] == "1980.5110.0002";
        assert_eq!(pdus.iter().rfind(theirs).and_then(place), Some(SCHAERBEEK));
    }
    let position = "\n  position: 50.8455, 4.357\n";
    assert!(decode(&file, &["--isis-geo-tlv=250"])?.1.contains(position));
    assert!(
        !decode(&file, &["--isis-geo-tlv=249"])?
            .1
            .contains("position")
    );
    assert!(decode(&file, &[])?.1.contains("give --isis-geo-tlv"));
    Ok(())
}

#[test]
fn damaged_pdus_are_counted_and_explained_and_do_no_harm() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (west, east, mut capture) = pair(ANNOUNCE)?;
    let mac = west.netns.link("eth0")?.mac()?;
    let lsp = capture.find("an LSP that ends in a position", |it| {
        it[6..12] == mac
            && frame::unwrap(it).is_some_and(|pdu| pdu[4] == 20 && pdu[pdu.len() - 22] == 250)
    })?;
    let lsp = &lsp[ETHERNET_AND_LLC..];
    let with = |at: usize, byte| {
        let mut pdu = lsp.to_vec();
        pdu[at] = byte;
        pdu
    };
    let (tlv_length, latitude) = (lsp.len() - 21, lsp.len() - 16);
    // From a third system, sound but for a latitude of 91°, and with an escape in its name.
    let mut stranger = with(latitude, 91);
    let name = lsp.windows(4).position(|it| it == b"rsu1").unwrap();
    (stranger[17], stranger[name]) = (3, 0x1b);
    set_checksum(&mut stranger);
    let cases = [
        (lsp[..20].to_vec(), "cut short"),
        (lsp[..lsp.len() - 1].to_vec(), "cut short"),
        (with(1, 99), "a length in the header"),
        (with(4, 9), "PDU type 9"),
        (with(tlv_length, 21), "TLV 250 runs past"),
        (with(latitude, 49), "the checksum is wrong"),
        (stranger, "TLV 250 is not a position"),
    ];
    let frames = cases.each_ref().map(|(pdu, _)| frame::wrap(mac, pdu));
    frames.iter().try_for_each(|frame| capture.send(frame))?;

    let counters = counts(&east, "bad_geo_tlvs", 1)?;
    let names = ["dropped_malformed", "dropped_checksum", "adjacencies_down"];
    assert_eq!(names.map(|name| &counters[name]), [5, 1, 0]);
    learns(&east, "rsu1", Some(BRUSSELS))?;
    learns(&east, "\u{1b}su1", None)?;
    let shown = String::from_utf8(east.command(&["show", "isis"])?.stdout)?;

    let (code, text) = decode(&pcap(&frames)?, &["--isis-geo-tlv=250"])?;
    let headings: Vec<_> = text.lines().filter(|it| it.starts_with("frame")).collect();
    assert_eq!((code, headings.len()), (1, cases.len()), "{text}");
    for (heading, (_, cause)) in headings.iter().zip(cases) {
        assert!(heading.contains(cause), "{heading}");
    }
    for text in [shown, text] {
        assert!(
            text.contains(r"\u{1b}su1") && !text.contains('\x1b'),
            "{text}"
        );
    }
    Ok(())
}

#[test]
fn a_listener_learns_and_sends_nothing() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let hub = Netns::new()?;
    let bridge = hub.bridge("hub")?;
    let join = |n, at, more| -> Result<_> {
        let (netns, port) = spoke(&hub, n)?;
        let capture = Capture::new(port.join(&bridge)?)?;
        Ok((Node::start(&netns, &config(n, at, more))?, capture))
    };
    let (listener, mut capture) = join(3, LEUVEN, "listen-only = true")?;
    let (west, _) = join(1, BRUSSELS, ANNOUNCE)?;
    let _east = join(2, SCHAERBEEK, ANNOUNCE)?;
    learns(&listener, "rsu1", Some(BRUSSELS))?;
    learns(&listener, "rsu2", Some(SCHAERBEEK))?;
    reload(&west, &config(1, BRUSSELS, ""))?;
    learns(&listener, "rsu1", None)?;
    counts(&listener, "dropped_listen_only", 10)?;

    let mac = listener.netns.link("eth0")?.mac()?;
    let mut frames = capture.drain()?;
    frames.retain(|it| frame::unwrap(it).is_some());
    assert!(frames.len() >= 10 && frames.iter().all(|it| it[6..12] != mac));
    Ok(())
}

#[test]
fn learnt_positions_order_a_merged_path() -> Result<()> {
    if !root() || !frr::installed() {
        return Ok(());
    }
    let core = Netns::new()?;
    let start = |n, config: &str| Node::start(&spoke(&core, n)?.0, config);
    let rsus = [(1, BRUSSELS), (2, LEUVEN), (3, SCHAERBEEK)];
    let rsus = rsus.map(|(n, at)| start(n, &config(n, at, ANNOUNCE)));
    let rsus = rsus.into_iter().collect::<Result<Vec<_>>>()?;
    let server = start(
        4,
        "[isis]\ngeo-tlv = 250\ninterfaces = ['eth0']\nhello-interval = '200ms'\n\
         [map-server]\nlisten = ['10.0.4.2']\n\
         [[map-server.sites]]\nname = 'line'\nkey = 'k'\neids = ['10.200.0.0/16']",
    )?;
    let xtr = |arguments: &str| -> Result<String> {
        let mut command = Command::new(binary()?);
        command
            .args(arguments.split(' '))
            .current_dir(server.path(""));
        let output = server.netns.output(&mut command)?;
        ensure!(output.status.success(), "{output:?}");
        Ok(String::from_utf8(output.stdout)?)
    };
    fs::write(server.path("key"), "k")?;
    for n in 1..=3 {
        xtr(&format!(
            "register 10.200.0.7 --map-server 10.0.4.2 --key-file key --merge --rle 198.51.100.{n}"
        ))?;
    }
    let path_becomes = |order: [u8; 3]| {
        let wanted = order.map(|n| format!("198.51.100.{n}@0")).join(",");
        wait_until(&format!("the path {wanted}"), || {
            Ok(xtr("lig 10.200.0.7 --resolver 10.0.4.2")?.contains(&wanted))
        })
    };
    path_becomes([1, 2, 3])?;
    let _frr = Frr::start(&core, &["port1", "port2", "port3", "port4"], None)?;
    path_becomes([1, 3, 2])?;
    reload(&rsus[2], &config(3, SCHAERBEEK, ""))?;
    path_becomes([1, 2, 3])
}

/// Both nodes take their interface and RLOC from `[xtr]`, and their PDUs pass its XDP programs.
#[test]
fn an_rsus_position_reaches_a_gateways_status_page() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (gateway, rsu, hosts) = (Netns::new()?, Netns::new()?, Netns::new()?);
    let ends = veth(&gateway, "eth0", &rsu, "eth0")?;
    for (n, end) in [(1, ends.0), (2, ends.1)] {
        end.address(&format!("192.0.2.{n}/24"))?;
        let (access, _) = veth(&end.netns, "access", &hosts, &format!("host{n}"))?;
        access.address(&format!("10.{n}.0.1/24"))?;
    }
    let router = |n| {
        format!(
            "[xtr]\nunderlay = ['eth0']\naccess = ['access']\nrlocs = ['192.0.2.{n}']\n\
             [isis]\ngeo-tlv = 250\nhello-interval = '200ms'\n"
        )
    };
    let line = "[[xtr.eids]]\nprefix = '10.1.0.0/24'\n\
                [[xtr.static-mappings]]\neid = '10.200.0.7/32'\nrle = ['192.0.2.2', '192.0.2.3']\n\
                [web]\nshow-positions = true";
    let gateway = Node::start(&gateway, &(router(1) + line))?;
    let unit = "[[xtr.map-servers]]\naddress = '192.0.2.100'\nkey = 'k'\n\
                [rsu]\nroaming = ['10.200.0.0/16']\nposition = '50.8785, 4.3786'";
    let rsu = Node::start(&rsu, &(router(2) + ANNOUNCE + unit))?;
    let page_shows = |position: Value| {
        wait_until(&format!("the page to show {position}"), || {
            let mut page = (gateway.netns).run(|| Ok(TcpStream::connect("127.0.0.1:4380")?))?;
            page.write_all(b"GET /state.json HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
            let response = io::read_to_string(page)?;
            let state: Value = serde_json::from_str(response.lines().last().unwrap_or_default())?;
            let shown = &state["paths"][0]["rsus"][0];
            Ok(shown["rloc"] == "192.0.2.2" && shown["position"] == position)
        })
    };
    page_shows(json!("50.8785,4.3786"))?;
    reload(&rsu, &(router(2) + unit))?;
    page_shows(Value::Null)
}
