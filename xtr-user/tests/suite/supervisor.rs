//! The life of a node: start, control socket, reload, signals and systemd.

use std::{
    fs,
    io::{Read, Write},
    net::TcpListener,
    os::unix::{
        fs::PermissionsExt,
        net::{UnixDatagram, UnixStream},
        process::CommandExt,
    },
    process::{Command, Output, Stdio},
};

use anyhow::Result;
use serde_json::{Value, json};
use xtr::{
    daemon::role::Topic,
    lab::{Netns, Node, PATIENCE, Signal, binary, wait_until},
};

use crate::support::root;

fn node(config: &str) -> Result<Option<Node>> {
    root()
        .then(|| Node::start(&Netns::new()?, config))
        .transpose()
}

/// The one message of a command that must fail.
#[track_caller]
fn refusal(output: Output) -> String {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(2), "{message}");
    assert_eq!(message.matches("error: ").count(), 1, "{message}");
    assert!(output.stdout.is_empty());
    message.into()
}

fn run_beside(node: &Node, config: &str) -> Result<Output> {
    fs::write(node.path("second.toml"), config)?;
    let mut run = Command::new(binary()?);
    (node.netns).output(run.args(["run", "--config"]).arg(node.path("second.toml")))
}

#[test]
fn the_identity_survives_a_crash_and_a_stop_removes_the_socket() -> Result<()> {
    let Some(mut node) = node("[web]")? else {
        return Ok(());
    };
    let before = node.show(Topic::Status)?["node"].take();
    node.restart(Signal::SIGKILL)?;
    let after = node.show(Topic::Status)?["node"].take();
    assert_eq!(before["xtr_id"].as_str().map(str::len), Some(32));
    assert_eq!(before["xtr_id"], after["xtr_id"]);
    assert_ne!(before["pid"], after["pid"]);

    for signal in [Signal::SIGINT, Signal::SIGUSR2, Signal::SIGTERM] {
        node.restart(signal)?;
        assert!(node.stop(signal)?.success());
        assert!(!node.socket().exists());
    }
    assert!(refusal(node.command(&["show"])?).contains("no node is running at"));
    Ok(())
}

#[test]
fn a_second_node_takes_nothing_from_the_first() -> Result<()> {
    let Some(node) = node("[web]")? else {
        return Ok(());
    };
    for (state, socket, said) in [
        (
            "state",
            "other.sock",
            "another xtr is running with the state",
        ),
        ("other", "xtr.sock", "another program is listening on"),
        ("other", "xtr.toml", "exists and is not a socket"),
        (
            "other",
            "other.sock",
            "cannot start [web]: cannot listen on",
        ),
    ] {
        let config = format!("[web]\n[node]\nstate-dir = '{state}'\ncontrol-socket = '{socket}'");
        let message = refusal(run_beside(&node, &config)?);
        assert!(message.contains(said), "{message}");
    }
    assert!(node.path("xtr.toml").exists() && !node.path("other.sock").exists());
    assert_eq!(node.show(Topic::Status)?["node"]["pid"], node.pid());
    Ok(())
}

#[test]
fn a_reload_applies_a_good_config_and_keeps_the_old_one_otherwise() -> Result<()> {
    let Some(mut node) = node("[web]\nlisten = '127.0.0.1:81'")? else {
        return Ok(());
    };
    let _taken = node.netns.run(|| Ok(TcpListener::bind("127.0.0.1:82")?))?;
    for (config, said) in [
        ("[web]\nlisen = 1", "did you mean `listen`?"),
        ("[web]\nlisten = '127.0.0.1:82'", "cannot listen on"),
        ("[web]\n[node]\npin = true", "restart it"),
    ] {
        node.set_config(config)?;
        let message = refusal(node.command(&["reload"])?);
        assert!(message.contains(said), "{message}");
        assert_eq!(
            node.show(Topic::Status)?["web"]["url"],
            "http://127.0.0.1:81/"
        );
    }
    node.set_config("[web]\nlisten = '0.0.0.0:81'")?;
    node.signal(Signal::SIGHUP)?;
    node.wait_for(Topic::Status, |s| s["web"]["url"] == "http://0.0.0.0:81/")?;
    Ok(())
}

#[test]
fn the_control_socket_is_private_and_outlasts_bad_clients() -> Result<()> {
    let Some(node) = node("[web]")? else {
        return Ok(());
    };
    assert_eq!(
        node.socket().metadata()?.permissions().mode() & 0o777,
        0o600
    );
    let _idle = UnixStream::connect(node.socket())?;
    let mut garbled = UnixStream::connect(node.socket())?;
    garbled.write_all(b"\xff{\n")?;
    let mut reply = String::new();
    garbled.read_to_string(&mut reply)?;
    assert!(reply.contains("does not know this command"), "{reply}");
    assert!(refusal(node.command(&["explain", "10.0.0.1"])?).contains("no [xtr] table"));

    // Even with the file's mode opened, another user gets no answer.
    fs::set_permissions(node.socket(), fs::Permissions::from_mode(0o666))?;
    fs::set_permissions(node.path(""), fs::Permissions::from_mode(0o755))?;
    let xtr = binary()?;
    fs::hard_link(&xtr, node.path("xtr"))
        .or_else(|_| fs::copy(&xtr, node.path("xtr")).map(drop))?;
    let mut show = Command::new(node.path("xtr"));
    show.args(["show", "--socket"])
        .arg(node.socket())
        .uid(65534);
    assert!(refusal(show.output()?).contains("did not answer"));
    Ok(())
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() -> Result<()> {
    let (reader, writer) = std::io::pipe()?;
    drop(reader);
    let mut command = Command::new(binary()?);
    let output = command
        .args(["completions", "bash"])
        .stdout(writer)
        .output()?;
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    Ok(())
}

#[test]
fn systemd_hears_of_each_stage_and_logs_can_be_json() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let directory = tempfile::tempdir()?;
    let path = |name| directory.path().join(name);
    let config = "[web]\n[node]\nstate-dir = 's'\ncontrol-socket = 'c'\nlog-format = 'json'";
    fs::write(path("xtr.toml"), config)?;
    let manager = UnixDatagram::bind(path("notify"))?;
    manager.set_read_timeout(Some(PATIENCE))?;
    let hear = |wanted: &str| {
        wait_until(wanted, || {
            let mut message = [0; 256];
            let length = manager.recv(&mut message)?;
            Ok(message[..length].starts_with(wanted.as_bytes()))
        })
    };
    let mut run = Command::new("sh");
    run.args(["-c", r#"WATCHDOG_PID=$$ exec "$0" run --config "$1""#])
        .args([binary()?, path("xtr.toml")])
        .envs([("NOTIFY_SOCKET", path("notify"))])
        .env("WATCHDOG_USEC", "400000")
        .stdin(Stdio::null())
        .stderr(fs::File::create(path("log"))?);
    let mut node = Netns::new()?.spawn(run)?;
    hear("READY=1")?;
    hear("WATCHDOG=1")?;
    hear("WATCHDOG=1")?;
    node.signal(Signal::SIGHUP)?;
    hear("RELOADING=1")?;
    hear("READY=1")?;
    node.signal(Signal::SIGUSR2)?;
    hear("STOPPING=1")?;
    assert!(node.wait()?.success());

    let log = fs::read_to_string(path("log"))?;
    let events: Vec<Value> = log
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<_, _>>()?;
    let stopping = events.iter().find(|event| event["message"] == "stopping");
    assert_eq!(stopping.map(|e| &e["keep_forwarding"]), Some(&json!(true)));
    Ok(())
}
