//! `[position]`: a node follows its receiver, and a Map-Server follows the node.

use std::{
    fs,
    io::Write,
    net::TcpListener,
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    process::{Command, Stdio},
};

use anyhow::Result;
use nix::{sys::stat::Mode, unistd::mkfifo};
use serde_json::Value;
use xtr::{
    daemon::role::Topic,
    geo::Location,
    lab::{Netns, Node, wait_for},
};

use crate::support::{program, root};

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

#[test]
fn a_node_registers_what_a_real_gpsd_reports_as_it_moves() -> Result<()> {
    if !root() || !program("gpsfake") {
        return Ok(());
    }
    let netns = Netns::new()?;
    let server = Node::start(
        &netns,
        "[map-server]\nlisten = ['127.0.0.100']
         sites = [{ name = 'line', key = 'k', eids = ['10.200.0.0/16'] }]",
    )?;
    let node = Node::start(
        &netns,
        "[position]\ngpsd = '127.0.0.1:2947'\nregister-as = ['10.200.0.7']\ninterval = '100ms'
         map-servers = [{ address = '127.0.0.100', key = 'k' }]",
    )?;
    // Northward from 50.5° N, at about the speed that the sentences state.
    let log = (0..1200).map(|second| rmc(second, 30.0 + f64::from(second) * 0.0055));
    fs::write(node.path("log.nmea"), log.collect::<String>())?;
    // In namespaces of its own, the gpsd ends with gpsfake and shares no memory with another.
    let mut gpsfake = Command::new("unshare");
    gpsfake.args([
        "--pid",
        "--ipc",
        "--kill-child",
        "gpsfake",
        "-q",
        "-P",
        "2947",
        "-c",
        "0.05",
    ]);
    gpsfake
        .arg(node.path("log.nmea"))
        .env("TMPDIR", node.path(""));
    // Or it would announce the made-up fixes on the machine's bus.
    gpsfake.env("DBUS_SYSTEM_BUS_ADDRESS", "disabled:");
    gpsfake.stdin(Stdio::null()).stdout(Stdio::null());
    let _gpsfake = netns.spawn(gpsfake)?;

    let registered = |shown: &Value| {
        let address = shown["registrations"][0]["locators"][0]["address"].as_str()?;
        Some(
            address
                .strip_prefix("geo:")?
                .parse::<Location>()
                .ok()?
                .point,
        )
    };
    let mut latitude = 50.49;
    for _ in 0..3 {
        let further = |shown: &Value| registered(shown).is_some_and(|at| at.latitude() > latitude);
        let at = registered(&server.wait_for(Topic::Registrations, further)?).unwrap();
        assert!(at.latitude() < 50.62 && at.longitude() == 4.0, "{at}");
        latitude = at.latitude();
    }
    assert_eq!(node.show(Topic::Status)?["position"]["speed_m_s"], 10.29);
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
