//! What the package holds.

mod removal;

use std::{
    collections::BTreeMap,
    fs,
    io::Read,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use tempfile::{NamedTempFile, TempDir};
use xtr::{
    config::Config,
    daemon::{
        role::{Query, Topic},
        socket,
    },
    lab::{Netns, Process, Signal, TcpFlow, UdpFlow, binary, veth, wait_until},
};

use crate::support::{program, root};

fn stage() -> Result<TempDir> {
    let root = tempfile::tempdir()?;
    let install = Path::new(env!("CARGO_MANIFEST_DIR")).join("../dist/install");
    let output = Command::new(install)
        .arg(binary()?)
        .arg(root.path())
        .output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok(root)
}

#[test]
fn the_unit_man_pages_and_completions_are_sound() -> Result<()> {
    if !program("systemd-analyze") {
        return Ok(());
    }
    let root = stage()?;
    let path = |below: &str| root.path().join(below);
    let mut verify = Command::new("systemd-analyze");
    verify.args(["verify", "--man=no"]);
    for name in ["xtr.service", "xtr-detach.service"] {
        let unit = fs::read_to_string(path(&format!("usr/lib/systemd/system/{name}")))?;
        let staged = path("usr/bin/xtr").display().to_string();
        fs::write(path(name), unit.replace("/usr/bin/xtr", &staged))?;
        verify.arg(path(name));
    }
    let verdict = verify.output()?;
    // A misspelt setting is only a warning.
    let complaints = String::from_utf8_lossy(&verdict.stderr);
    let warned = complaints.contains("xtr.service") || complaints.contains("xtr-detach.service");
    ensure!(verdict.status.success() && !warned, "{verdict:?}");

    for page in ["xtr", "xtr-run", "xtr-doctor"] {
        assert!(path(&format!("usr/share/man/man1/{page}.1.gz")).is_file());
    }
    let script = r#"source "$0"; COMP_WORDS=(xtr doc) COMP_CWORD=1; _xtr xtr doc xtr; echo "${COMPREPLY[@]}""#;
    let completions = path("usr/share/bash-completion/completions/xtr");
    let completed = Command::new("bash")
        .args(["-c", script])
        .arg(completions)
        .output()?;
    assert_eq!(completed.stdout, b"doctor\n");
    Ok(())
}

/// The value of one of the unit's settings.
fn unit_setting(key: &str) -> &'static str {
    let mut lines = include_str!("../../../dist/xtr.service").lines();
    let value = lines.find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    value.unwrap_or_default()
}

/// An example, run as the unit runs it: as another user, with only its capabilities, and with a
/// /run, /var/lib, /dev/net and /sys/fs/bpf of its own.
struct Service {
    /// Keeps the mounts from one start to the next.
    machine: Process,
    process: Option<Process>,
    netns: Netns,
    log: NamedTempFile,
}

impl Service {
    fn new(example: &Path, netns: &Netns) -> Result<Self> {
        const SCRIPT: &str = r#"
            exec 4< "$0"
            for place in /run /var/lib /dev/net /sys/fs/bpf; do mount -t tmpfs -o mode=755 xtr $place; done
            mknod -m 666 /dev/net/tun c 10 200
            mkdir /run/xtr /var/lib/xtr /sys/fs/bpf/xtr
            mount -t bpf -o mode=700 xtr /sys/fs/bpf/xtr
            cat <&4 > /run/xtr.toml
            chown 65534 /run/xtr /run/xtr.toml /var/lib/xtr /sys/fs/bpf/xtr
            echo mounted
            exec sleep 300
        "#;
        let mut command = Command::new("unshare");
        command
            .args(["--mount", "sh", "-ec", SCRIPT])
            .arg(example)
            .stdout(Stdio::piped());
        let mut machine = netns.spawn(command)?;
        let said = machine
            .0
            .stdout
            .take()
            .context("no pipe")?
            .read(&mut [0; 16])?;
        ensure!(said > 0, "cannot make the service's mounts");
        let mut service = Self {
            machine,
            process: None,
            netns: netns.clone(),
            log: NamedTempFile::new()?,
        };
        service.start()?;
        Ok(service)
    }

    /// Kills the process that runs, if there is one.
    fn start(&mut self) -> Result<()> {
        const SCRIPT: &str = r#"
            exec nsenter --mount="$1" setpriv --reuid=65534 --regid=65534 --clear-groups \
                --no-new-privs --pdeathsig=KILL --bounding-set="$2" --inh-caps="$2" \
                --ambient-caps="$2" /proc/self/fd/3 run --config /run/xtr.toml 3< "$0"
        "#;
        self.process = None;
        let capabilities = unit_setting("AmbientCapabilities").to_lowercase();
        let capabilities = capabilities.replace("cap_", "+").replace(' ', ",");
        let mut command = Command::new("sh");
        command.args(["-c", SCRIPT]).arg(binary()?);
        command.arg(format!("/proc/{}/ns/mnt", self.machine.0.id()));
        command.arg(format!("-all,{capabilities}"));
        command
            .env_remove("NOTIFY_SOCKET")
            .stderr(fs::File::create(&self.log)?);
        self.process = Some(self.netns.spawn(command)?);
        Ok(())
    }

    fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(&self.log)?)
    }

    fn wait_ready(&self) -> Result<()> {
        wait_until("a service to start", || {
            let log = self.log()?;
            ensure!(!log.contains("error:"), "{log}");
            Ok(log.contains(" ready "))
        })
    }

    fn path(&self, inside: &str) -> PathBuf {
        format!("/proc/{}/root{inside}", self.machine.0.id()).into()
    }

    fn show(&self, topic: Topic) -> Result<String> {
        Ok(socket::ask(&self.path("/run/xtr/xtr.sock"), Query::Show { topic })?.to_string())
    }
}

#[test]
fn every_example_runs_with_only_the_rights_of_the_service() -> Result<()> {
    if !root() || !["setpriv", "nsenter", "unshare"].into_iter().all(program) {
        return Ok(());
    }
    assert_eq!(
        unit_setting("AmbientCapabilities"),
        unit_setting("CapabilityBoundingSet")
    );
    let switch = Netns::new()?.bridge("switch")?;
    let (mut services, mut hosts) = (BTreeMap::new(), BTreeMap::new());
    let examples = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples"))?;
    for (n, example) in examples.enumerate() {
        let example = example?;
        let name = example.file_name().to_string_lossy().replace(".toml", "");
        let (config, netns, host) = (Config::load(&example.path())?, Netns::new()?, Netns::new()?);
        let (eth0, port) = veth(&netns, "eth0", &switch.netns, &format!("port{n}"))?;
        port.join(&switch)?;
        let rloc = config.xtr.and_then(|xtr| xtr.rlocs.first().copied());
        let listen = config.map_server.and_then(|s| s.listen.first().copied());
        let address = rloc.or(listen).unwrap_or([192, 0, 2, 200 + n as u8].into());
        eth0.address(&format!("{address}/24"))?;
        let (eth1, inside) = veth(&netns, "eth1", &host, "eth0")?;
        let sites = [
            ("gateway", "10.1.0"),
            ("static", "10.2.0"),
            ("rsu", "10.200.0"),
        ];
        if let Some((_, site)) = sites.iter().find(|(role, _)| *role == name) {
            eth1.address(&format!("{site}.1/24"))?;
            (inside.address(&format!("{site}.7/24"))?).route("default", &format!("{site}.1"))?;
        }
        services.insert(name.clone(), Service::new(&example.path(), &netns)?);
        hosts.insert(name, host);
    }
    services.values().try_for_each(Service::wait_ready)?;
    wait_until("the gateway and the RSU to register", || {
        let held = services["map-server"].show(Topic::Registrations)?;
        Ok(held.contains("10.1.0.0/24") && held.contains("10.200.0.7"))
    })?;

    for (from, to, address) in [
        (&hosts["static"], "gateway", "10.1.0.7"),
        (&hosts["static"], "rsu", "10.200.0.7"),
        (&hosts["rsu"], "gateway", "10.1.0.7"),
        // The gateway's own packets, which take its TUN device.
        (&services["static"].netns, "gateway", "10.1.0.7"),
    ] {
        let tally = UdpFlow::new(from, &hosts[to], address)?
            .warmed_up()?
            .run(50, 1000)?;
        assert_eq!(tally.lost, 0, "to {address}");
    }
    let mut tcp = TcpFlow::new(&hosts["gateway"], &hosts["rsu"], "10.200.0.7")?;
    tcp.transfer(100_000)?;
    let gateway = services.get_mut("gateway").context("no gateway")?;
    gateway.start()?;
    gateway.wait_ready()?;
    assert!(gateway.log()?.contains("adopting"), "{}", gateway.log()?);
    tcp.transfer(100_000)?;

    for (name, service) in &mut services {
        let mut process = service.process.take().context("it never started")?;
        process.signal(Signal::SIGTERM)?;
        let (status, log) = (process.wait()?, service.log()?);
        let refused = log.contains("not permitted") || log.contains("ermission denied");
        ensure!(status.success() && !refused, "{name}: {log}");
        assert!(!service.path("/sys/fs/bpf/xtr/var-lib-xtr").exists());
    }
    Ok(())
}
