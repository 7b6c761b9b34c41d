//! Every released JSON field and metric is still there, with its type. New ones are allowed.
//!
//! `released.txt` lists them. With `--nocapture`, the test prints those that it does not list yet.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Write,
    net::{Ipv4Addr, TcpListener, UdpSocket},
};

use anyhow::Context;
use xtr::lab::wait_for;

use super::*;
use crate::{support::root, web};

/// A fix at 50° N, 4° E, with a speed and a course.
const FIX: &str = "$GPRMC,120000.00,A,5000.0000,N,00400.0000,E,20.0,0.0,010126,,,A*6A\r\n";

/// An output, such as `show status`, and the path of a field in it.
type Field = (String, String);

/// The types with which each field has been seen.
#[derive(Default)]
struct Seen(BTreeMap<Field, BTreeSet<String>>);

impl Seen {
    fn add(&mut self, output: &str, path: &str, kind: &str) {
        let kinds = self.0.entry((output.into(), path.into())).or_default();
        kinds.insert(kind.into());
    }

    fn add_json(&mut self, output: &str, path: &str, value: &Value) {
        let kind = match value {
            Value::Object(fields) => {
                for (key, field) in fields {
                    self.add_json(output, &format!("{path}.{key}"), field);
                }
                return;
            }
            Value::Array(items) => {
                for item in items {
                    self.add_json(output, &format!("{path}[]"), item);
                }
                return;
            }
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "float",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
        };
        self.add(output, path, kind);
    }

    fn add_command(&mut self, node: &Node, output: &str, command: &str) -> Result<()> {
        let arguments: Vec<_> = command.split(' ').chain(["--json"]).collect();
        let printed = text(node, &arguments)?;
        let json = serde_json::from_str(&printed).context(format!("{command}: {printed}"))?;
        self.add_json(output, "", &json);
        Ok(())
    }

    /// Adds each series under its name and labels, with the type that its family declares.
    fn add_metrics(&mut self, metrics: &str) {
        let mut kind = "untyped";
        for line in metrics.lines() {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["#", "TYPE", _, declared] => kind = declared,
                [series, value] if value.parse::<f64>().is_ok() => {
                    let series = series.replace(env!("CARGO_PKG_VERSION"), "VERSION");
                    self.add("metrics", &series, kind);
                }
                _ => {}
            }
        }
    }

    /// Describes each released field that has not been seen as it should be.
    fn differences(&self, released: &BTreeMap<Field, &str>) -> Vec<String> {
        let differs = |(field, &wanted): (&Field, &&str)| {
            let mut seen = self.0.get(field).cloned().unwrap_or_default();
            let kind = wanted.trim_end_matches('?');
            if kind != wanted {
                seen.remove("null");
            }
            let same = match kind {
                "null" => !seen.is_empty(),
                _ => seen.iter().eq([kind]),
            };
            let (output, path) = field;
            (!same).then(|| format!("{output}: {path} was {wanted}, and is now {seen:?}"))
        };
        released.iter().filter_map(differs).collect()
    }
}

/// Reads the list of fields. Each counter is a series of the metrics too.
fn released(list: &str) -> BTreeMap<Field, &str> {
    let (mut fields, mut output) = (BTreeMap::new(), "");
    for line in list.lines().filter(|line| !line.starts_with('#')) {
        if let Some(heading) = line.strip_prefix('[') {
            output = heading.trim_end_matches(']');
        } else if let Some((path, kind)) = line.split_once(' ') {
            fields.insert((output.into(), path.into()), kind);
            if let ("show counters", Some((section, name))) = (output, path[1..].split_once('.')) {
                let series = format!("xtr_{section}_total{{reason=\"{name}\"}}");
                fields.insert(("metrics".into(), series), "counter");
            }
        }
    }
    fields
}

#[test]
fn a_removal_or_a_new_type_is_a_difference_and_an_addition_is_not() {
    let released = released("[x]\n.a integer\n.b[].c string?\n");
    let differences = |json: &str| {
        let mut seen = Seen::default();
        seen.add_json("x", "", &serde_json::from_str(json).unwrap());
        seen.differences(&released).len()
    };
    assert_eq!(
        differences(r#"{"a":1,"b":[{"c":"x"},{"c":null}],"d":1}"#),
        0
    );
    for changed in [
        r#"{"b":[{"c":"x"}]}"#,
        r#"{"a":1.5,"b":[{"c":"x"}]}"#,
        r#"{"a":null,"b":[{"c":"x"}]}"#,
        r#"{"a":1,"b":{"c":"x"}}"#,
        r#"{"a":1,"b":[{"c":"x"},{"c":2}]}"#,
        r#"{"a":1,"b":[{"c":null}]}"#,
    ] {
        assert_eq!(differences(changed), 1, "{changed}");
    }
}

#[test]
fn no_released_field_or_metric_has_gone_or_changed_its_type() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(3, "[web]\nshow-positions = true")?;
    let mut seen = Seen::default();

    // Site A also follows a receiver and has an IS-IS neighbour. The Map-Server rejects the name
    // under which it registers its position.
    let receiver = (net.a.node.netns).run(|| Ok(TcpListener::bind("127.0.0.1:10110")?))?;
    let isis = "[isis]\ngeo-tlv = 250\ninterfaces = ['eth0']\nannounce-position = true
                hello-interval = '200ms'\nposition-interval = '200ms'";
    let site_a = format!(
        "[[xtr.static-mappings]]\neid = 'name:bus'\nrle = ['192.0.2.11', '192.0.2.12']
         [[xtr.static-mappings]]\neid = '10.9.0.0/24'\nrlocs = ['name:bus']
         [position]\nnmea = 'tcp://127.0.0.1:10110'\nmax-age = '1h'\nregister-as = ['name:a']
         [[position.map-servers]]\naddress = '192.0.2.100'\nkey = '{KEY}'
         {isis}\nrlocs = ['192.0.2.1']"
    );
    says(&net.a.reload(&site_a)?, "in force");
    let site_b = format!("[position]\nfixed = '50.1,4.1;r=100;alt=30;u=3'\n{isis}");
    let config = (net.b.config).replace("[xtr]", "[xtr]\nmap-version = 7\nmulticast = true");
    net.b.node.set_config(&format!("{config}\n{site_b}"))?;
    seen.add_command(&net.b.node, "reload", "reload")?;
    for (n, rsu) in net.rsus.iter().enumerate() {
        says(
            &rsu.reload(&format!("position = '50.0{n}, 4'"))?,
            "in force",
        );
    }
    receiver.set_nonblocking(true)?;
    let (mut stream, _) = wait_for("site A to connect", || Ok(receiver.accept().ok()))?;
    stream.write_all(FIX.as_bytes())?;
    let _listener = net.host_b.netns.run(|| {
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        socket.join_multicast_v4(&Ipv4Addr::new(239, 1, 1, 1), &Ipv4Addr::UNSPECIFIED)?;
        Ok(socket)
    })?;
    // This Map-Server has metrics, and its receiver cannot be reached.
    let server = Node::start(
        &Netns::new()?,
        "[web]\n[position]\nnmea = 'tcp://127.0.0.1:10110'\n[map-server]\nlisten = ['127.0.0.1']",
    )?;
    let _flows = (net.between_sites()?, net.to_train()?);
    net.hand_over(0, 1)?;

    let (a, b) = (&net.a.node, &net.b.node);
    let (serving, ahead) = (&net.rsus[1].node, &net.rsus[2].node);
    seen.add_command(serving, "station", &format!("station attach {TRAIN}"))?;
    seen.add_command(ahead, "station", &format!("station detach {TRAIN}"))?;
    let look = |seen: &mut Seen| -> Result<()> {
        for (topic, nodes) in [
            ("status", &[a, serving, &server][..]),
            ("counters", &[a, serving, &server]),
            ("map-cache", &[a]),
            ("registrations", &[a, b, &net.map_server]),
            ("vehicles", &[a, serving, ahead]),
            ("isis", &[a]),
        ] {
            let command = format!("show {topic}");
            for node in nodes {
                seen.add_command(node, &command, &command)?;
            }
        }
        for (node, eid) in [
            (a, "10.2.0.2"),
            (serving, TRAIN),
            (&net.map_server, "10.2.0.2"),
            (&net.map_server, "10.77.0.1"),
        ] {
            seen.add_command(node, "explain", &format!("explain {eid}"))?;
        }
        for node in [a, serving, &server] {
            seen.add_metrics(&web::get(&node.netns, "/metrics")?);
            let mut page: Value = serde_json::from_str(&web::get(&node.netns, "/state.json")?)?;
            // The page has all the counters, which are listed once, under `show counters`.
            let counters = page["counters"].take();
            ensure!(counters["web"]["accepted"].is_u64(), "{counters}");
            page.as_object_mut().context("no state")?.remove("counters");
            seen.add_json("state.json", "", &page);
        }
        Ok(())
    };

    // Some fields get a value only after a probe, a retry or an IS-IS hello.
    let released = released(include_str!("released.txt"));
    let waited = wait_until("every released field", || {
        look(&mut seen)?;
        Ok(seen.differences(&released).is_empty())
    });
    for ((output, path), kinds) in seen.0.iter().filter(|it| !released.contains_key(it.0)) {
        println!("not listed: {output}: {path} {kinds:?}");
    }
    waited.with_context(|| seen.differences(&released).join("\n"))
}
