//! A stop or a removal of the package detaches a node whose config no longer lets it start.
//!
//! No service manager runs here. The tests run the units' own commands, with the units' rights.

use super::*;

const SERVICE: &str = include_str!("../../../../dist/xtr.service");
const DETACH: &str = include_str!("../../../../dist/xtr-detach.service");
const GOOD: &str = "[xtr]\nunderlay = ['eth0']\naccess = ['eth1']\nmap-resolvers = ['192.0.2.100']
                    [[xtr.eids]]\nprefix = '10.1.0.0/24'\n";

/// All values of one of a unit's settings.
fn settings<'a>(unit: &'a str, key: &'a str) -> impl Iterator<Item = &'a str> {
    (unit.lines()).filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='))
}

/// A gateway with an /etc, /run, /var/lib and /sys/fs/bpf of its own, and `xtr` in /run/bin.
struct Machine {
    mounts: Process,
    netns: Netns,
    _peer: Netns,
}

impl Machine {
    fn new() -> Result<Self> {
        const SCRIPT: &str = r#"
            for place in /run /var/lib /dev/net /sys/fs/bpf; do mount -t tmpfs -o mode=755 xtr $place; done
            mknod -m 666 /dev/net/tun c 10 200
            mkdir /run/bin /run/xtr /var/lib/xtr /sys/fs/bpf/xtr
            mount -t bpf -o mode=700 xtr /sys/fs/bpf/xtr
            chown 65534 /run/xtr /var/lib/xtr /sys/fs/bpf/xtr
            touch /run/bin/xtr
            mount --bind "$0" /run/bin/xtr
            mount -t tmpfs -o mode=755 xtr /etc
            mkdir /etc/xtr
            echo mounted
            exec sleep 300
        "#;
        let (netns, peer) = (Netns::new()?, Netns::new()?);
        for (name, address) in [("eth0", "192.0.2.1/24"), ("eth1", "10.1.0.1/24")] {
            veth(&netns, name, &peer, name)?.0.address(address)?;
        }
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-ec", SCRIPT]);
        command.arg(binary()?).stdout(Stdio::piped());
        let mut mounts = netns.spawn(command)?;
        let mut said = mounts.0.stdout.take().context("no pipe")?;
        ensure!(said.read(&mut [0; 16])? > 0, "cannot make the mounts");
        Ok(Self {
            mounts,
            netns,
            _peer: peer,
        })
    }

    fn path(&self, inside: &str) -> PathBuf {
        format!("/proc/{}/root{inside}", self.mounts.0.id()).into()
    }

    fn as_root(&self) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--mount=/proc/{}/ns/mnt", self.mounts.0.id()));
        command.env("PATH", "/run/bin:/usr/sbin:/usr/bin:/sbin:/bin");
        command.env_remove("NOTIFY_SOCKET");
        command
    }

    /// One of a unit's command lines, with that unit's environment and capabilities.
    fn as_unit(&self, unit: &str, line: &str) -> Command {
        let capabilities: String = settings(unit, "AmbientCapabilities").collect();
        let capabilities = (capabilities.to_lowercase().replace("cap_", "+")).replace(' ', ",");
        let mut command = self.as_root();
        command
            .args("setpriv --reuid=65534 --regid=65534 --clear-groups --pdeathsig=KILL".split(' '));
        for set in ["bounding-set", "inh-caps", "ambient-caps"] {
            command.arg(format!("--{set}=-all,{capabilities}"));
        }
        let line = line.trim_start_matches('-').replace("/usr/bin", "/run/bin");
        command.args(line.split(' '));
        command.envs(settings(unit, "Environment").filter_map(|pair| pair.split_once('=')));
        command
    }

    /// Starts the service on `good`, and restarts it on `bad`. With `None`, the file is deleted.
    fn fail_to_restart(&self, good: &str, bad: Option<&str>) -> Result<()> {
        let config = self.path("/etc/xtr/xtr.toml");
        let start = || self.as_unit(SERVICE, unit_setting("ExecStart"));
        fs::write(&config, good)?;
        let log = NamedTempFile::new()?;
        let mut command = start();
        command.stderr(fs::File::create(&log)?);
        let mut node = self.netns.spawn(command)?;
        wait_until("the service to start", || {
            let log = fs::read_to_string(&log)?;
            ensure!(node.0.try_wait()?.is_none(), "{log}");
            Ok(log.contains(" ready "))
        })?;
        match bad {
            Some(bad) => fs::write(&config, bad)?,
            None => fs::remove_file(&config)?,
        }
        node.signal(unit_setting("RestartKillSignal").parse()?)?;
        node.wait()?;
        ensure!(!self.netns.output(&mut start())?.status.success());
        assert_eq!(self.leftovers()?, ["programs", "pins"]);
        Ok(())
    }

    fn leftovers(&self) -> Result<Vec<&'static str>> {
        let ip = |what| -> Result<_> {
            let output = self.netns.output(Command::new("ip").arg(what))?;
            Ok(String::from_utf8(output.stdout)?)
        };
        let mut pins = fs::read_dir(self.path("/sys/fs/bpf/xtr"))?.flatten();
        let found = [
            ("programs", ip("link")?.contains("prog/xdp")),
            ("pins", pins.any(|entry| entry.path().is_dir())),
        ];
        let found = found.into_iter().filter(|(_, left)| *left);
        Ok(found.map(|(what, _)| what).collect())
    }
}

fn can_run() -> bool {
    root()
        && ["ip", "setpriv", "nsenter", "unshare"]
            .into_iter()
            .all(program)
}

#[test]
fn a_stop_detaches_whatever_has_become_of_the_config() -> Result<()> {
    if !can_run() {
        return Ok(());
    }
    // These make systemd run the second unit's ExecStop at a stop, and not at a restart.
    assert!(unit_setting("Wants").contains("xtr-detach.service"));
    assert!(settings(DETACH, "StopWhenUnneeded").eq(["yes"]));
    assert!(settings(DETACH, "Before").eq(["xtr.service"]));

    let machine = Machine::new()?;
    let elsewhere = format!("{GOOD}[node]\nstate-dir = '/var/lib/xtr/a'");
    let moved = elsewhere.replace("xtr/a", "xtr/b");
    for (good, bad) in [
        (GOOD, Some("[xtr]\nunderly = ['eth0']")),
        (&elsewhere, Some(&moved)),
        (&elsewhere, None),
    ] {
        machine.fail_to_restart(good, bad)?;
        let mut outputs = Vec::new();
        for line in settings(DETACH, "ExecStop") {
            outputs.push(machine.netns.output(&mut machine.as_unit(DETACH, line))?);
        }
        ensure!(machine.leftovers()?.is_empty(), "{bad:?}: {outputs:?}");
    }
    Ok(())
}

#[test]
fn removing_the_package_detaches_and_an_upgrade_does_not() -> Result<()> {
    if !can_run() {
        return Ok(());
    }
    let machine = Machine::new()?;
    let good = format!("{GOOD}[node]\nstate-dir = '/var/lib/xtr/a'");
    machine.fail_to_restart(&good, Some(&good.replace("'eth0'", "“eth0”")))?;
    let run = |arguments: &[&str]| machine.netns.output(machine.as_root().args(arguments));
    let prerm = include_str!("../../../../dist/debian/prerm");

    let mistyped = run(&["xtr", "detach", "--config", "/etc/xtr/xrt.toml"])?;
    assert!(String::from_utf8(mistyped.stderr)?.contains("cannot tell which node"));
    assert!(
        run(&["sh", "-c", prerm, "prerm", "upgrade"])?
            .status
            .success()
    );
    assert_eq!(machine.leftovers()?, ["programs", "pins"]);

    let removal = run(&["sh", "-c", prerm, "prerm", "remove"])?;
    assert!(removal.status.success());
    ensure!(machine.leftovers()?.is_empty(), "{removal:?}");
    Ok(())
}
