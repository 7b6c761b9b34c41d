//! `xtr demo`, as a user runs it.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::{Command, Stdio},
};

use anyhow::{Context, Result};
use serde_json::Value;
use xtr::lab::{Netns, Process, Signal, wait_until};

use crate::support::alone;

fn demo(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_xtr"));
    // It needs no other program.
    command.env("PATH", "").arg("demo");
    command.args(arguments.split_whitespace());
    command
}

fn printed(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{errors}");
    Ok(String::from_utf8(output.stdout)?)
}

#[test]
fn it_compares_the_two_modes() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    let both: Value = serde_json::from_str(&printed(&mut demo("--dwell 250ms --json"))?)?;
    let (ours, baseline) = (&both["predictive"], &both["reactive"]);
    for (field, value) in [
        ("sent", 1500),
        ("lost", 0),
        ("reordered", 0),
        ("handovers", 5),
    ] {
        assert_eq!(ours[field], value, "{field} in {both:#}");
    }
    assert!(ours["duplicates"].is_u64());
    // By default the radio has frames on their way at each break.
    assert!(ours["radio"]["down"]["cut_off"].as_u64() >= Some(5));
    assert!(ours["copies_per_packet"].as_f64() > baseline["copies_per_packet"].as_f64());
    assert!(baseline["lost"].as_u64() > Some(100));
    Ok(())
}

#[test]
fn it_prints_a_table() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    let text = printed(&mut demo(
        "--mode predictive --rsus 2 --handovers 2 --dwell 200",
    ))?;
    let rows: Vec<Vec<_>> = text
        .lines()
        .map(|l| l.split_whitespace().collect())
        .collect();
    assert!(rows.contains(&vec!["hand-overs", "2"]), "{text}");
    assert!(rows.contains(&vec!["lost", "0"]), "{text}");
    Ok(())
}

#[test]
fn the_radios_flags_change_the_radio() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    let report = |flags| -> Result<Value> {
        let arguments = format!("--mode draft --rsus 2 --dwell 500 --silent --json {flags}");
        Ok(serde_json::from_str(&printed(&mut demo(&arguments))?)?)
    };
    let faded = report("--ideal-radio --gap 0 --fade 200")?;
    assert!(
        faded["radio"].is_null() && faded["lost"].as_u64() > Some(100),
        "{faded}"
    );
    let slow = report("--radio-rate 200 --radio-queue 8")?;
    assert!(
        slow["radio"]["down"]["queue_full"].as_u64() > Some(100),
        "{slow}"
    );
    Ok(())
}

#[test]
fn flags_that_cannot_work_name_the_remedy() -> Result<()> {
    for (arguments, remedy) in [
        ("--gap 1s --dwell 500ms", "raise --dwell"),
        ("--scenario junction --rsus 3", "--rsus 4"),
        ("--passengers 3", "--scenario passengers"),
        ("--rsus 1", "2..=200"),
        ("--gap 1h", "the longest is 10m"),
        ("--radio-delay 5ms,2s", "the longest is 1s"),
        ("--ideal-radio --radio-delay 5", "cannot be used with"),
        ("--radio-queue 0", "1..=10000"),
        ("--fade 950ms --dwell 1s", "raise --dwell"),
    ] {
        let output = demo(arguments).output()?;
        let complaint = String::from_utf8(output.stderr)?;
        assert_eq!(output.status.code(), Some(2));
        assert!(complaint.contains(remedy), "{complaint}");
    }
    Ok(())
}

/// A demo in the middle of its journey, on a host of its own, and the address of its page.
fn travelling(host: &Netns, temporary: &tempfile::TempDir) -> Result<(Process, String)> {
    let mut command = demo("--rsus 2 --web 0");
    command.env("TMPDIR", temporary.path());
    command.stdout(Stdio::null()).stderr(Stdio::piped());
    let mut demo = host.spawn(command)?;
    let mut line = String::new();
    BufReader::new(demo.0.stderr.as_mut().context("no pipe")?).read_line(&mut line)?;
    let (_, address) = line.split_once("http://").with_context(|| line.clone())?;
    Ok((demo, address.trim_end_matches(['/', '\n']).to_owned()))
}

#[test]
fn the_status_page_is_on_the_hosts_loopback() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    let host = Netns::new()?;
    let (_demo, address) = travelling(&host, &tempfile::tempdir()?)?;
    let mut stream = host.run(|| Ok(TcpStream::connect(&address)?))?;
    write!(stream, "GET / HTTP/1.0\r\nHost: {address}\r\n\r\n")?;
    let mut page = String::new();
    stream.read_to_string(&mut page)?;
    assert!(page.contains(" 200 ") && page.contains("<html"), "{page}");
    Ok(())
}

fn children(parent: u32) -> Result<Vec<String>> {
    let mut children = Vec::new();
    for process in fs::read_dir("/proc")? {
        let status = process?.path().join("status");
        let text = fs::read_to_string(&status).unwrap_or_default();
        if text.contains(&format!("\nPPid:\t{parent}\n")) {
            children.push(status.display().to_string());
        }
    }
    Ok(children)
}

#[test]
fn neither_ctrl_c_nor_kill_9_leaves_anything() -> Result<()> {
    if !alone() {
        return Ok(());
    }
    for (signal, code) in [(Signal::SIGINT, Some(130)), (Signal::SIGKILL, None)] {
        let (host, temporary) = (Netns::new()?, tempfile::tempdir()?);
        let (mut demo, _) = travelling(&host, &temporary)?;
        let nodes = children(demo.0.id())?;
        assert_eq!(nodes.len(), 4, "two RSUs, the ITR and the Map-Server");
        demo.signal(signal)?;
        assert_eq!(demo.wait()?.code(), code);

        let ended = |status| fs::read_to_string(status).map_or(true, |s| s.contains("(zombie)"));
        assert!(signal == Signal::SIGKILL || nodes.iter().all(ended));
        wait_until("the nodes to end", || Ok(nodes.iter().all(ended)))?;
        assert_eq!(fs::read_dir(temporary.path())?.count(), 0);
        let run = fs::read_dir("/run")?
            .flatten()
            .map(|entry| entry.file_name());
        assert_eq!(
            run.filter(|name| name.to_string_lossy().starts_with("xtr-lab"))
                .count(),
            0
        );
        assert_eq!(
            host.run(|| Ok(nix::net::if_::if_nameindex()?.iter().count()))?,
            1
        );
    }
    Ok(())
}
