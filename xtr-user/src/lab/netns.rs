//! Network namespaces without names. The kernel frees one when its last descriptor, socket and
//! process are gone, so there is nothing to clean up.

use std::{
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::process::CommandExt,
    },
    panic::resume_unwind,
    process::{Child, Command, ExitStatus, Output, Stdio},
    sync::{Arc, LazyLock, mpsc},
    thread,
};

use anyhow::{Context, Result};
use nix::{
    sched::{CloneFlags, setns, unshare},
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use super::{sys, wait_for};

/// A handle to a network namespace; clones share it.
#[derive(Clone, Debug)]
pub struct Netns(Arc<OwnedFd>);

impl Netns {
    /// An empty namespace with `lo` up, and addresses that are usable at once.
    pub fn new() -> Result<Self> {
        let file = on_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace; run this as root")?;
            anyhow::Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let netns = Self(Arc::new(file.into()));
        for scope in ["all", "default"] {
            // A new namespace inherits the host's IPv4 settings.
            netns.sysctl(&format!("net.ipv4.conf.{scope}.rp_filter"), "0")?;
            netns.sysctl(&format!("net.ipv4.conf.{scope}.forwarding"), "0")?;
            netns.sysctl(&format!("net.ipv6.conf.{scope}.accept_dad"), "0")?;
            netns.sysctl(&format!("net.ipv6.conf.{scope}.router_solicitations"), "0")?;
        }
        netns.link("lo")?.up()?;
        Ok(netns)
    }

    /// Runs `work` inside. Sockets that it opens stay inside, whichever thread uses them.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_a_thread(|| {
            setns(self, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")?;
            work()
        })
    }

    /// Sets one of the namespace's own sysctls, such as `net.ipv4.ip_forward`.
    pub fn sysctl(&self, name: &str, value: &str) -> Result<&Self> {
        let below_net = name
            .strip_prefix("net.")
            .with_context(|| format!("{name} is the host's; only net.* belongs to a namespace"))?;
        let path = format!("/proc/sys/net/{}", below_net.replace('.', "/"));
        self.run(|| fs::write(path, value).with_context(|| format!("cannot set {name}")))?;
        Ok(self)
    }

    /// Makes the kernel route IPv4 and IPv6.
    pub fn forward(&self) -> Result<&Self> {
        self.sysctl("net.ipv4.ip_forward", "1")?
            .sysctl("net.ipv6.conf.all.forwarding", "1")
    }

    /// Starts a program inside. It is killed when the result is dropped or this process dies.
    pub fn spawn(&self, mut command: Command) -> Result<Process> {
        let program = command.get_program().to_owned();
        sys::confine(&mut command, self.0.try_clone()?);
        // Ctrl-C is for the owner, which then ends its children in order.
        command.process_group(0);
        let (reply, child) = mpsc::channel();
        PARENT
            .send((command, reply))
            .ok()
            .context("the thread that starts programs has ended")?;
        let child = child.recv()?;
        Ok(Process(child.with_context(|| {
            format!("cannot start {}", program.display())
        })?))
    }

    /// Runs a program inside to its end.
    pub fn output(&self, command: &mut Command) -> Result<Output> {
        sys::confine(command, self.0.try_clone()?);
        let output = command.stdin(Stdio::null()).output();
        output.with_context(|| format!("cannot run {}", command.get_program().display()))
    }
}

impl AsFd for Netns {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub(super) fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| resume_unwind(panic))
}

type Birth = (Command, mpsc::Sender<io::Result<Child>>);

/// The parent-death signal comes when the spawning *thread* ends, so one that never does spawns all.
static PARENT: LazyLock<mpsc::Sender<Birth>> = LazyLock::new(|| {
    let (sender, births) = mpsc::channel::<Birth>();
    thread::spawn(move || {
        sys::be_favoured();
        for (mut command, reply) in births {
            reply.send(command.spawn()).ok();
        }
    });
    sender
});

/// A child process, killed on drop.
#[derive(Debug)]
pub struct Process(pub Child);

impl Process {
    /// Does nothing once the process has ended, when its id may be another's.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if self.0.try_wait()?.is_none() {
            kill(Pid::from_raw(self.0.id().cast_signed()), signal)?;
        }
        Ok(())
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to end", || Ok(self.0.try_wait()?))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
