//! The status page and the metrics. Each test has a namespace with no way out, so what works there
//! works offline.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::Command,
    thread,
};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use xtr::{
    daemon::role::Topic,
    lab::{Netns, Node, PATIENCE},
};

use crate::support::{program, root};

const ADDRESS: &str = "127.0.0.1:4380";

fn connect(netns: &Netns) -> Result<TcpStream> {
    let stream = netns.run(|| Ok(TcpStream::connect(ADDRESS)?))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// The whole response, head and body.
fn request(netns: &Netns, line: &str, host: &str) -> Result<String> {
    let mut stream = connect(netns)?;
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes())?;
    Ok(std::io::read_to_string(stream)?)
}

pub fn get(netns: &Netns, path: &str) -> Result<String> {
    let response = request(netns, &format!("GET {path}"), ADDRESS)?;
    ensure!(response.starts_with("HTTP/1.1 200 "), "{response}");
    Ok(response.split_once("\r\n\r\n").unwrap_or_default().1.into())
}

/// The page's elements once its script has run. XTR_SCREENSHOT names a file for a picture of it.
pub fn browse(netns: &Netns, address: &str) -> Result<String> {
    let profile = tempfile::tempdir()?;
    let mut chromium = Command::new("timeout");
    chromium
        .args([
            "120",
            "chromium",
            "--headless",
            "--disable-gpu",
            "--disable-quic",
        ])
        .args([
            "--no-first-run",
            "--disable-background-networking",
            "--disable-sync",
        ])
        .args(["--disable-component-update", "--window-size=1280,900"])
        .args(["--dump-dom", "--virtual-time-budget=1500"])
        // It refuses to start as root with its sandbox.
        .args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"))
        .args(std::env::var("XTR_SCREENSHOT").map(|file| format!("--screenshot={file}")))
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .arg(format!("http://{address}/"))
        .env_remove("DBUS_SESSION_BUS_ADDRESS");
    let output = netns.output(&mut chromium)?;
    ensure!(output.status.success(), "{output:?}");
    Ok(String::from_utf8(output.stdout)?)
}

#[test]
fn it_only_shows_and_only_under_its_own_names() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let netns = Netns::new()?;
    let node = Node::start(&netns, "[web]\nhosts = ['itr.test']")?;
    let idle: Vec<_> = (0..32).map(|_| connect(&netns)).collect::<Result<_>>()?;
    assert_eq!(connect(&netns)?.read(&mut [0])?, 0);
    assert_eq!(
        node.show(Topic::Counters)?["web"]["too_many_connections"],
        1
    );
    drop(idle);
    xtr::lab::wait_until("a free connection", || Ok(get(&netns, "/").is_ok()))?;

    for (line, host, status) in [
        ("GET /?x", "itr.test:4380", "200"),
        ("GET /state.json", "other.test", "421"),
        ("POST /", ADDRESS, "405"),
        ("GET /../xtr.toml", ADDRESS, "404"),
        ("\u{1} /", ADDRESS, "400"),
    ] {
        let response = request(&netns, line, host)?;
        assert_eq!(&response[9..12], status, "{line}");
        assert!(response.contains("Content-Security-Policy: default-src 'none'"));
    }
    assert!(request(&netns, "HEAD /", ADDRESS)?.ends_with("\r\n\r\n"));
    Ok(())
}

#[test]
fn promtool_accepts_the_metrics() -> Result<()> {
    if !root() || !program("promtool") {
        return Ok(());
    }
    let node = Node::start(&Netns::new()?, "[web]")?;
    let metrics = get(&node.netns, "/metrics")?;
    assert!(
        metrics.contains("\nxtr_web_total{reason=\"accepted\"} 1\n"),
        "{metrics}"
    );
    check_with_promtool(&node, &metrics)
}

pub fn check_with_promtool(node: &Node, metrics: &str) -> Result<()> {
    fs::write(node.path("metrics"), metrics)?;
    let mut promtool = Command::new("promtool");
    promtool
        .args(["check", "metrics"])
        .stdin(fs::File::open(node.path("metrics"))?);
    let verdict = promtool.output()?;
    ensure!(verdict.status.success(), "{verdict:?}");
    Ok(())
}

/// Serves the node's own page with `state` in place of the node's.
fn stand_in(netns: &Netns, state: Value) -> Result<String> {
    let listener = netns.run(|| Ok(TcpListener::bind("127.0.0.1:0")?))?;
    let address = listener.local_addr()?.to_string();
    let netns = netns.clone();
    let answer = move |mut stream: TcpStream| -> Result<()> {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let response = match head.first().and_then(|line| line.strip_suffix(" HTTP/1.1")) {
            Some("GET /state.json") => format!("HTTP/1.0 200 OK\r\n\r\n{state}"),
            Some(line) => request(&netns, line, ADDRESS)?,
            None => String::new(),
        };
        Ok(stream.write_all(response.as_bytes())?)
    };
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let answer = answer.clone();
            thread::spawn(move || answer(stream));
        }
    });
    Ok(address)
}

#[test]
fn the_page_draws_lines_and_markup_in_names_stays_text() -> Result<()> {
    if !root() || !program("chromium") {
        return Ok(());
    }
    let node = Node::start(&Netns::new()?, "[web]")?;
    let name = "<img src=x onerror=alert(1)>";
    let rsu = |n: u8| {
        let (latitude, longitude) = (50.8 + f64::from(n * n) / 2000.0, 4.4 + f64::from(n) / 50.0);
        let position = format!("{latitude}, {longitude}");
        json!({"rloc": format!("192.0.2.{n}"), "position": position, "reachable": n != 4})
    };
    let mut state: Value = serde_json::from_str(&get(&node.netns, "/state.json")?)?;
    state["paths"] = json!([
        {"id": 1, "rsus": (1..=8).map(rsu).collect::<Vec<_>>()},
        {"id": name, "rsus": [{"rloc": name}, {"rloc": "192.0.2.9"}]},
    ]);
    state["vehicles"] = json!([
        {"eid": "10.200.0.7/32", "path": 1, "position": "192.0.2.3", "direction": "forward",
         "window": ["192.0.2.3", "192.0.2.5", "192.0.2.6"], "evidence": "packet", "age_ms": 12},
        {"eid": name, "path": name, "position": name, "window": [name], "evidence": name},
    ]);
    state["stations"] = json!([{"eid": name, "interface": name}]);
    state["counters"] = json!({"dropped": {"ttl_expired": 7, name: 1}, name: {name: 1}});

    let page = browse(&node.netns, &stand_in(&node.netns, state)?)?;
    assert!(!page.contains("<img"), "{page}");
    assert!(
        page.contains("&lt;img src=x onerror=alert(1)&gt;"),
        "{page}"
    );
    for (part, times) in [
        (">Live<", 1),
        (">1 of 10<", 1),
        ("units, to scale", 1),
        ("units, diagram", 1),
        ("class=\"rsu copied\"", 4),
        ("class=\"rsu down\"", 1),
        ("class=\"rsu unknown\"", 1),
        ("class=\"vehicle\"", 2),
        (">ttl expired<", 1),
    ] {
        assert_eq!(page.matches(part).count(), times, "{part} in {page}");
    }
    Ok(())
}
