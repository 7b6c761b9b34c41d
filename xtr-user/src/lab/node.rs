//! A real `xtr run` in a namespace.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, ExitStatus, Output, Stdio},
    sync::OnceLock,
    thread,
};

use anyhow::{Context, Result, bail};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
};
use serde_json::Value;
use tempfile::TempDir;

use super::{Netns, Process, Signal, wait_until};
use crate::daemon::{
    role::{Query, Topic},
    socket,
};

/// How much of a node's last answer explains a failure.
const SHOWN_CHARS: usize = 8000;
/// How much of a log does.
const LOG_LINES: usize = 40;

static PRIVATE_FILES: OnceLock<&str> = OnceLock::new();

/// Keeps the nodes' files in a file system that only this process and its children see, so that
/// they vanish even after `kill -9`. Call it before any thread is started. Where mounting is not
/// allowed, the files go to the usual temporary directory.
pub fn keep_files_private() {
    const PLACE: &str = "/run";
    if binary().is_ok_and(|binary| binary.starts_with(PLACE)) {
        return;
    }
    let none = None::<&str>;
    let mounted = unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none))
        .and_then(|()| mount(Some("xtr"), PLACE, Some("tmpfs"), MsFlags::empty(), none));
    if mounted.is_ok() {
        PRIVATE_FILES.get_or_init(|| PLACE);
    }
}

/// The `xtr` binary: this one, or the one that Cargo built with this test or benchmark.
pub fn binary() -> Result<PathBuf> {
    let this = env::current_exe().context("cannot find the xtr binary")?;
    Ok(match this.parent() {
        Some(folder) if folder.ends_with("deps") => folder.with_file_name("xtr"),
        _ => this,
    })
}

/// A running `xtr` with a directory of its own. Dropping it kills it, and prints its log if the
/// thread is panicking.
pub struct Node {
    process: Process,
    pub netns: Netns,
    directory: TempDir,
    binary: PathBuf,
}

impl Node {
    /// Starts a node and waits until it answers. Unless `config` sets them, `[node]` gets a
    /// private `state-dir` and `control-socket`, and `pin = false`.
    pub fn start(netns: &Netns, config: &str) -> Result<Self> {
        let mut node = Self::spawn(netns, config)?;
        node.wait_ready()?;
        Ok(node)
    }

    /// Starts a node without waiting, so that several start side by side.
    pub fn spawn(netns: &Netns, config: &str) -> Result<Self> {
        Self::spawn_binary(&binary()?, netns, config)
    }

    /// As [`Self::spawn`], with another build of `xtr`.
    pub fn spawn_binary(binary: &Path, netns: &Netns, config: &str) -> Result<Self> {
        let base = PRIVATE_FILES
            .get()
            .map_or_else(env::temp_dir, PathBuf::from);
        let directory = TempDir::with_prefix_in("xtr-lab-", base)?;
        write_config(&directory, config)?;
        Ok(Self {
            process: launch(binary, netns, &directory)?,
            netns: netns.clone(),
            directory,
            binary: binary.to_owned(),
        })
    }

    pub fn wait_ready(&mut self) -> Result<()> {
        let ready = wait_until("xtr run to answer", || {
            if let Some(status) = self.process.0.try_wait()? {
                bail!("xtr run ended with {status}");
            }
            Ok(self.show(Topic::Status).is_ok())
        });
        ready.map_err(|error| self.with_log(&error))
    }

    /// What `xtr show --json` prints.
    pub fn show(&self, topic: Topic) -> Result<Value> {
        self.ask(Query::Show { topic })
    }

    pub(crate) fn ask(&self, query: Query) -> Result<Value> {
        socket::ask(&self.socket(), query)
    }

    /// Waits until `topic` is as `wanted`, and returns it. A failure shows the last answer.
    pub fn wait_for(&self, topic: Topic, mut wanted: impl FnMut(&Value) -> bool) -> Result<Value> {
        let mut last = Value::Null;
        let waited = wait_until(&format!("{topic:?} to change"), || {
            last = self.show(topic)?;
            Ok(wanted(&last))
        });
        let shown = || format!("it shows {:.SHOWN_CHARS$}", format!("{last:#}"));
        waited.map_err(|error| self.with_log(&error.context(shown())))?;
        Ok(last)
    }

    /// Runs `xtr ARGUMENTS --socket PATH` against this node.
    pub fn command(&self, arguments: &[&str]) -> Result<Output> {
        let mut command = Command::new(binary()?);
        command.args(arguments).arg("--socket").arg(self.socket());
        self.netns.output(&mut command)
    }

    /// Replaces the config file, for the next reload or restart.
    pub fn set_config(&self, config: &str) -> Result<()> {
        write_config(&self.directory, config)
    }

    /// Replaces the program, for the next restart.
    pub fn set_binary(&mut self, binary: &Path) {
        binary.clone_into(&mut self.binary);
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process.signal(signal)
    }

    /// Sends `signal` and waits for the end.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.process.wait()
    }

    /// Stops the node with `signal` if it still runs, and starts it on the same files.
    pub fn restart(&mut self, signal: Signal) -> Result<()> {
        self.stop(signal)?;
        self.process = launch(&self.binary, &self.netns, &self.directory)?;
        self.wait_ready()
    }

    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    /// A path in the node's directory, which holds `xtr.toml`, `xtr.sock`, `state` and `log`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn socket(&self) -> PathBuf {
        self.path("xtr.sock")
    }

    /// All that the node has printed, across restarts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap_or_default()).into_owned()
    }

    fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_LINES)..].join("\n")
    }

    fn with_log(&self, error: &anyhow::Error) -> anyhow::Error {
        anyhow::anyhow!("{error:#}; its log ends:\n{}", self.log_tail())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- the log of node {}\n{}", self.pid(), self.log_tail());
        }
    }
}

fn write_config(directory: &TempDir, config: &str) -> Result<()> {
    let path = |name| directory.path().join(name);
    let mut config: toml::Table = config.parse().context("the node's config is not TOML")?;
    let node = config.entry("node").or_insert(toml::Table::new().into());
    let node = node.as_table_mut().context("node must be a table")?;
    for (key, name) in [("state-dir", "state"), ("control-socket", "xtr.sock")] {
        node.entry(key)
            .or_insert(path(name).to_string_lossy().as_ref().into());
    }
    node.entry("pin").or_insert(false.into());
    Ok(fs::write(path("xtr.toml"), config.to_string())?)
}

fn launch(binary: &Path, netns: &Netns, directory: &TempDir) -> Result<Process> {
    let path = |name| directory.path().join(name);
    let log = fs::File::options()
        .create(true)
        .append(true)
        .open(path("log"))?;
    let mut command = Command::new(binary);
    command.args(["run", "--config"]).arg(path("xtr.toml"));
    // A service manager that started us is not waiting to hear from the nodes.
    command.env_remove("NOTIFY_SOCKET").stdin(Stdio::null());
    command.stdout(log.try_clone()?).stderr(log);
    netns.spawn(command)
}
