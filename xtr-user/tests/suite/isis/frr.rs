//! FRR's zebra and isisd in a namespace, with no vty port and no file outside their own directory.

use std::{fs, os::unix::process::CommandExt, path::Path, process::Command, thread};

use anyhow::{Context, Result, ensure};
use nix::unistd::Group;
use serde_json::Value;
use tempfile::TempDir;
use xtr::lab::{Netns, Process, Signal, wait_until};

use crate::support::{program, skip};

const DAEMONS: &str = "/usr/lib/frr";

pub fn installed() -> bool {
    let found = Path::new(DAEMONS).join("isisd").is_file();
    if !found {
        skip("frr");
    }
    found && program("vtysh") && program("unshare")
}

pub struct Frr {
    isisd: Process,
    _zebra: Process,
    pub netns: Netns,
    directory: TempDir,
}

impl Frr {
    /// The settings of docs/isis.md, with short timers.
    pub fn start(netns: &Netns, interfaces: &[&str], secret: Option<&str>) -> Result<Self> {
        let signed = |line: &str| secret.map_or(String::new(), |it| line.replace("SECRET", it));
        let mut config = format!(
            "hostname core\nrouter isis line\n lsp-gen-interval 1\n spf-interval 1\n \
             net 49.0001.0000.0000.00ff.00\n is-type level-2-only\n{}",
            signed(" domain-password md5 SECRET authenticate snp validate\n")
        );
        for interface in interfaces {
            config += &format!(
                "interface {interface}\n ip router isis line\n isis network point-to-point\n \
                 isis hello-interval 1\n{}",
                signed(" isis password md5 SECRET\n")
            );
        }
        let directory = TempDir::with_prefix("xtr-frr-")?;
        fs::write(directory.path().join("isisd.conf"), config)?;
        for empty in ["zebra.conf", "vtysh.conf"] {
            fs::write(directory.path().join(empty), "")?;
        }
        let zebra = launch(netns, directory.path(), "zebra")?;
        wait_until("zebra", || Ok(directory.path().join("zebra.vty").exists()))?;
        Ok(Self {
            isisd: launch(netns, directory.path(), "isisd")?,
            _zebra: zebra,
            netns: netns.clone(),
            directory,
        })
    }

    /// A crash: it forgets its database, and tells nobody.
    pub fn restart(&mut self) -> Result<()> {
        self.isisd.signal(Signal::SIGKILL)?;
        self.isisd.wait()?;
        self.isisd = launch(&self.netns, self.directory.path(), "isisd")?;
        Ok(())
    }

    pub fn ask(&self, question: &str) -> Result<String> {
        let mut vtysh = Command::new("vtysh");
        for option in ["--vty_socket", "--config_dir"] {
            vtysh.arg(option).arg(self.directory.path());
        }
        vtysh.env("VTYSH_HISTFILE", "/dev/null");
        let output = self.netns.output(vtysh.args(["-c", question]))?;
        ensure!(output.status.success(), "{output:?}");
        Ok(String::from_utf8(output.stdout)?)
    }

    pub fn wait_for_route(&self, prefix: &str, via: &str) -> Result<()> {
        wait_until(&format!("FRR's route to {prefix}"), || {
            let routes: Value = serde_json::from_str(&self.ask("show ip route isis json")?)?;
            Ok(routes[prefix][0]["nexthops"][0]["ip"] == via)
        })
    }
}

impl Drop for Frr {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = fs::read_to_string(self.directory.path().join("isisd.log"));
            eprintln!("--- the log of isisd\n{}", log.unwrap_or_default());
        }
    }
}

fn launch(netns: &Netns, directory: &Path, daemon: &str) -> Result<Process> {
    // FRR insists on this group. Changing to it later would cancel the parent-death signal.
    let group = Group::from_name("frrvty")?.context("FRR's group frrvty is missing")?;
    let file = |extension| directory.join(daemon).with_extension(extension);
    let log = fs::File::create(file("log"))?;
    // No option moves what it keeps in /var/tmp and /run.
    let hide = r#"mount -t tmpfs frr /var/tmp && mount -t tmpfs frr /run && exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", hide, "sh"]);
    command.arg(Path::new(DAEMONS).join(daemon));
    command.args(["--user=root", "--group=frrvty", "--vty_port=0"]);
    command
        .args(["--log=stdout", "--vty_socket"])
        .arg(directory);
    command.arg("--socket").arg(directory.join("zserv"));
    command.arg("--config_file").arg(file("conf"));
    command.arg("--pid_file").arg(file("pid"));
    command.gid(group.gid.as_raw());
    command.stdout(log.try_clone()?).stderr(log);
    netns.spawn(command)
}
