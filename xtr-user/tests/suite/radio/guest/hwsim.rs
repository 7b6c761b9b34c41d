//! Simulated Wi-Fi radios, with hostapd or wpa_supplicant on each.

use std::{
    fs,
    os::{
        fd::{AsFd, AsRawFd},
        unix::net::UnixDatagram,
    },
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use xtr::{
    lab::{Link, Netns, PATIENCE, Process, wait_until},
    wire::Mac,
};

/// It protects nothing: no frame leaves the guest.
const PASSPHRASE: &str = "no-secret";
/// Enough for all tests of one guest, so that none waits for another's namespaces to give theirs back.
const RADIOS: usize = 20;

pub fn run(command: &mut Command) -> Result<()> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?}: {output:?}");
    Ok(())
}

/// Moves an unused radio into a namespace. All radios hear one another.
pub fn add_radio(netns: &Netns) -> Result<Link> {
    static NEXT: std::sync::Mutex<usize> = std::sync::Mutex::new(0);
    let mut next = NEXT.lock().ok().context("another test has panicked")?;
    if *next == 0 {
        run(Command::new("modprobe").args(["mac80211_hwsim", &format!("radios={RADIOS}")]))?;
    }
    let name = format!("wlan{next}");
    *next += 1;
    let phy = fs::read_to_string(format!("/sys/class/net/{name}/phy80211/name"))?;
    let path = format!(
        "/proc/{}/fd/{}",
        std::process::id(),
        netns.as_fd().as_raw_fd()
    );
    run(Command::new("iw").args(["phy", phy.trim(), "set", "netns", "name", &path]))?;
    netns.link(&name)
}

/// hostapd or wpa_supplicant on one radio. Both take commands on a socket.
pub struct Daemon {
    pub radio: Link,
    control: UnixDatagram,
    directory: TempDir,
    _process: Process,
}

impl Daemon {
    /// An access point with WPA2. hostapd itself puts the radio in `bridge`.
    pub fn access_point(radio: &Link, ssid: &str, bridge: Option<&Link>) -> Result<Self> {
        let bridge = bridge.map_or_else(String::new, |bridge| format!("bridge={}", bridge.name));
        let config = format!(
            "interface={}\nssid={ssid}\nhw_mode=g\nchannel=1\n{bridge}\n\
             wpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_passphrase={PASSPHRASE}\n",
            radio.name
        );
        let daemon = Self::start(radio, Command::new("hostapd"), &config)?;
        daemon.wait_for_status(&["state=ENABLED"])?;
        Ok(daemon)
    }

    /// A station that has joined `first`.
    pub fn station(radio: &Link, ssid: &str, first: &Self) -> Result<Self> {
        let config = format!(
            "p2p_disabled=1\nnetwork={{\nssid=\"{ssid}\"\npsk=\"{PASSPHRASE}\"\nproto=RSN\n\
             scan_freq=2412\n}}\n"
        );
        let mut command = Command::new("wpa_supplicant");
        command.args(["-i", &radio.name, "-c"]);
        let daemon = Self::start(radio, command, &config)?;
        daemon.wait_for_status(&["wpa_state=COMPLETED"])?;
        if !daemon
            .ask("STATUS")?
            .contains(&format!("bssid={}", first.bssid()?))
        {
            daemon.roam(first)?;
        }
        Ok(daemon)
    }

    fn start(radio: &Link, mut command: Command, config: &str) -> Result<Self> {
        let directory = TempDir::new()?;
        let path = |name: &str| directory.path().join(name);
        let sockets = path("sockets");
        fs::write(
            path("config"),
            format!("ctrl_interface={}\n{config}", sockets.display()),
        )?;
        let log = fs::File::create(path("log"))?;
        command.arg(path("config")).stdin(Stdio::null());
        command.stdout(log.try_clone()?).stderr(log);
        let mut process = radio.netns.spawn(command)?;
        let control = UnixDatagram::bind(path("client"))?;
        control.set_read_timeout(Some(PATIENCE))?;
        wait_until("a control socket", || {
            ensure!(
                process.0.try_wait()?.is_none(),
                "{}",
                fs::read_to_string(path("log"))?
            );
            Ok(control.connect(sockets.join(&radio.name)).is_ok())
        })?;
        Ok(Self {
            radio: radio.clone(),
            control,
            directory,
            _process: process,
        })
    }

    fn ask(&self, command: &str) -> Result<String> {
        self.control.send(command.as_bytes())?;
        let mut answer = [0; 4096];
        let length = self.control.recv(&mut answer)?;
        Ok(String::from_utf8_lossy(&answer[..length]).into_owned())
    }

    pub fn order(&self, command: &str) -> Result<()> {
        let answer = self.ask(command)?;
        ensure!(answer == "OK\n", "{command}: {answer}");
        Ok(())
    }

    pub fn wait_for_status(&self, lines: &[&str]) -> Result<()> {
        let waited = wait_until(&lines.join(" and "), || {
            let status = self.ask("STATUS")?;
            Ok(lines
                .iter()
                .all(|&wanted| status.lines().any(|line| line == wanted)))
        });
        waited.with_context(|| {
            fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
        })
    }

    fn bssid(&self) -> Result<Mac> {
        self.radio.mac().map(Mac)
    }

    fn wait_until_at(&self, access_point: &Self) -> Result<()> {
        let bssid = format!("bssid={}", access_point.bssid()?);
        self.wait_for_status(&["wpa_state=COMPLETED", &bssid])
    }

    /// Makes a station move, with a whole new handshake.
    pub fn roam(&self, to: &Self) -> Result<()> {
        self.order(&format!("ROAM {}", to.bssid()?))?;
        self.wait_until_at(to)
    }
}
