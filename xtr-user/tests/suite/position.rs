//! `[position]`: a node follows its receiver, and a Map-Server follows the node.

use std::{
    fs,
    io::Write,
    net::TcpListener,
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
};

use anyhow::Result;
use nix::{sys::stat::Mode, unistd::mkfifo};
use serde_json::Value;
use xtr::{
    daemon::role::Topic,
    lab::{Netns, Node, wait_for},
};

use crate::support::root;

/// A fix at `minutes` north of 50° N, 4° E, taken at `second`.
fn rmc(second: u32, minutes: f64) -> String {
    let (minute, second) = (second / 60 % 60, second % 60);
    let body = format!(
        "GPRMC,12{minute:02}{second:02}.00,A,50{minutes:07.4},N,00400.0000,E,20.0,0.0,010126,,,A"
    );
    format!(
        "${body}*{:02X}\r\n",
        body.bytes().fold(0, |sum, byte| sum ^ byte)
    )
}

/// Sends fresh fixes at one place until the node shows `wanted`.
fn feed(node: &Node, receiver: &mut impl Write, minutes: f64, wanted: &str) -> Result<Value> {
    let mut second = minutes as u32 * 100;
    node.wait_for(Topic::Status, |status| {
        second += 1;
        receiver.write_all(rmc(second, minutes).as_bytes()).unwrap();
        status["position"]["location"] == wanted
    })
}

fn wait_for_error(node: &Node, cause: &str) -> Result<Value> {
    node.wait_for(Topic::Status, |status| {
        status["position"]["last_error"]
            .as_str()
            .is_some_and(|error| error.contains(cause))
    })
}

#[test]
fn a_tcp_stream_survives_noise_and_reconnects() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let netns = Netns::new()?;
    let node = Node::start(
        &netns,
        "[position]\nnmea = 'tcp://127.0.0.1:10110'\nmax-age = '1s'",
    )?;
    wait_for_error(&node, "refused")?;
    let listener = netns.run(|| Ok(TcpListener::bind("127.0.0.1:10110")?))?;
    listener.set_nonblocking(true)?;
    let accept = || {
        wait_for("the node to connect", || {
            Ok(listener.accept().ok().map(|a| a.0))
        })
    };

    let mut receiver = accept()?;
    receiver.write_all(&vec![b'$'; 100_000])?;
    write!(receiver, "\n{}", rmc(0, 1.0).replace("5001", "5002"))?;
    let status = feed(&node, &mut receiver, 30.0, "50.5,4")?;
    assert_eq!(status["position"]["speed_m_s"], 10.29);
    let counters = &node.show(Topic::Counters)?["position"];
    assert_eq!(
        [&counters["dropped_too_long"], &counters["dropped_garbled"]],
        [1, 1]
    );

    drop(receiver);
    node.wait_for(Topic::Status, |status| {
        status["position"]["location"].is_null()
    })?;
    feed(&node, &mut accept()?, 15.0, "50.25,4")?;
    Ok(())
}

#[test]
fn a_fifo_outlives_its_writers_and_a_reload_moves_to_a_serial_port() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let node = Node::start(&Netns::new()?, "[position]\nnmea = 'gnss'")?;
    wait_for_error(&node, "No such file")?;
    mkfifo(&node.path("gnss"), Mode::S_IRWXU)?;
    for (minutes, wanted) in [(30.0, "50.5,4"), (15.0, "50.25,4")] {
        let mut writer = fs::File::options()
            .read(true)
            .write(true)
            .open(node.path("gnss"))?;
        feed(&node, &mut writer, minutes, wanted)?;
    }

    let port = serial_port()?;
    node.set_config(&format!("[position]\nnmea = {:?}\nbaud = 9600", port.1))?;
    assert!(node.command(&["reload"])?.status.success());
    feed(&node, &mut &port.0, 6.0, "50.1,4")?;
    Ok(())
}

/// The far end of a pseudo-terminal, and the path of its near end.
#[allow(unsafe_code)]
fn serial_port() -> Result<(fs::File, String)> {
    let far = fs::File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NOCTTY)
        .open("/dev/ptmx")?;
    let mut number: libc::c_uint = 0;
    // SAFETY: the descriptor is open, and TIOCGPTN writes one unsigned int.
    let results = unsafe {
        [
            libc::unlockpt(far.as_raw_fd()),
            libc::ioctl(far.as_raw_fd(), libc::TIOCGPTN, &mut number),
        ]
    };
    assert_eq!(results, [0, 0]);
    Ok((far, format!("/dev/pts/{number}")))
}
