//! Starts, reloads and stops the roles of a node.
//!
//! The supervisor blocks, on the main thread. A second thread serves signals, the control socket
//! and the watchdog, so a node answers questions during a reload.

use std::{
    path::Path,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use sd_notify::NotifyState;
use serde_json::Value;
use tokio::{
    runtime,
    signal::unix::{SignalKind, signal},
    sync::{mpsc, oneshot, watch},
    time::{sleep, timeout},
};
use tracing::{error, info};

use super::{
    context::Context,
    log::Log,
    registry::{self, ROLE_TIMEOUT, RoleQueue, RoleRegistry},
    role::{Answer, Request},
    roles::{self, ROLES, Role},
    service::{self, notify},
    socket::{self, Command},
    state_dir::StateDir,
};
use crate::{
    config::{
        Config,
        node::{LogLevel, Node},
    },
    status::Reloaded,
};

/// How many events may wait for the supervisor.
const EVENTS: usize = 16;
/// How often the roles are asked whether another machine has this node's xTR-ID.
const IDENTITY_CHECK: Duration = Duration::from_secs(2);

/// What wakes the supervisor.
enum Event {
    Stop {
        keep_forwarding: bool,
    },
    /// A reload has nobody to answer if a signal asked for it.
    Reload(Option<oneshot::Sender<Answer<Reloaded>>>),
    /// Some role's thread has ended.
    Ended,
    /// Another machine registers with this xTR-ID.
    XtrIdShared(u128),
}

/// A role that runs, and the channel on which the result of its thread will arrive.
struct Running {
    queue: RoleQueue,
    outcome: oneshot::Receiver<Result<()>>,
}

struct Supervisor {
    roles: &'static [Role],
    config: Config,
    context: Context,
    running: Vec<Running>,
    queues: watch::Sender<Arc<[RoleQueue]>>,
    xtr_id: watch::Sender<u128>,
    events: mpsc::Sender<Event>,
    runtime: runtime::Handle,
}

/// Runs the node until a signal stops it or a role fails.
pub fn run(path: &Path, config: Config, log: Log) -> Result<()> {
    let path = std::path::absolute(path)?;
    let state = StateDir::lock(&config.node.state_dir)?;
    let runtime = background_runtime()?;
    let (events, mut inbox) = mpsc::channel(EVENTS);
    let (listener, _socket_file) = {
        let _entered = runtime.enter();
        forward_signals(&events)?;
        socket::bind(&config.node.control_socket)?
    };
    let xtr_id = state.xtr_id(&config)?;
    let mut supervisor = Supervisor::new(ROLES, config, xtr_id, events.clone(), &runtime);
    supervisor.start_all()?;
    service::record_node(&supervisor.config.node);

    let registry = supervisor.context.registry.clone();
    if let Some(limit) = sd_notify::watchdog_enabled() {
        runtime.spawn(service::feed_watchdog(limit, registry.clone()));
    }
    runtime.spawn(watch_identity(registry.clone(), events.clone()));
    runtime.spawn(socket::serve(listener, move |command| {
        carry_out(command, registry.clone(), events.clone())
    }));
    info!(roles = supervisor.config.roles().join(","), "ready");
    notify(&[NotifyState::Ready]);

    let renew_xtr_id =
        |config: &Config| state.renew_xtr_id(config, "another machine registers with the same");
    let outcome = supervisor.serve(
        &mut inbox,
        &path,
        |level| log.set_level(level),
        renew_xtr_id,
    );
    info!("stopped");
    outcome
}

fn background_runtime() -> Result<runtime::Handle> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let handle = runtime.handle().clone();
    thread::Builder::new()
        .name("xtr-control".into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

fn forward_signals(events: &mpsc::Sender<Event>) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hand_over = signal(SignalKind::user_defined2())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let events = events.clone();
    tokio::spawn(async move {
        let stop = |keep_forwarding| Event::Stop { keep_forwarding };
        loop {
            let event = tokio::select! {
                _ = terminate.recv() => stop(false),
                _ = interrupt.recv() => stop(false),
                _ = hand_over.recv() => stop(true),
                _ = hangup.recv() => Event::Reload(None),
            };
            if events.send(event).await.is_err() {
                break;
            }
        }
    });
    Ok(())
}

async fn carry_out(
    command: Command,
    roles: RoleRegistry,
    events: mpsc::Sender<Event>,
) -> Answer<Value> {
    match command {
        Command::Query(query) => roles.answer(query).await,
        Command::Reload => {
            let (reply, answer) = oneshot::channel();
            let _ = events.send(Event::Reload(Some(reply))).await;
            registry::to_json(answer.await.unwrap_or(Err("the node is stopping".into()))?)
        }
    }
}

/// Catches the clones that a start cannot recognise, such as those of an image of the last release.
async fn watch_identity(roles: RoleRegistry, events: mpsc::Sender<Event>) {
    loop {
        sleep(IDENTITY_CHECK).await;
        let xtr_id = *roles.xtr_id.borrow();
        if (roles.status().await).is_ok_and(|status| status.xtr_id_is_shared()) {
            let _ = events.send(Event::XtrIdShared(xtr_id)).await;
        }
    }
}

impl Supervisor {
    fn new(
        roles: &'static [Role],
        config: Config,
        xtr_id: u128,
        events: mpsc::Sender<Event>,
        runtime: &runtime::Handle,
    ) -> Self {
        let queues = watch::Sender::default();
        let xtr_id = watch::Sender::new(xtr_id);
        let registry = RoleRegistry {
            queues: queues.subscribe(),
            xtr_id: xtr_id.subscribe(),
            started: Instant::now(),
        };
        Self {
            roles,
            config,
            context: Context::new(registry),
            running: Vec::new(),
            queues,
            xtr_id,
            events,
            runtime: runtime.clone(),
        }
    }

    fn start_all(&mut self) -> Result<()> {
        let config = self.config.clone();
        self.publish_position();
        for role in self.roles.iter().filter(|role| role.is_configured(&config)) {
            if let Err(error) = self.start(role, &config) {
                // The failure to start is the one message; any other is in the log.
                let _ = self.stop_all(false);
                return Err(error);
            }
        }
        Ok(())
    }

    fn serve(
        &mut self,
        inbox: &mut mpsc::Receiver<Event>,
        path: &Path,
        set_log_level: impl Fn(LogLevel),
        renew_xtr_id: impl Fn(&Config) -> u128,
    ) -> Result<()> {
        loop {
            match inbox.blocking_recv() {
                Some(Event::Stop { keep_forwarding }) => {
                    notify(&[NotifyState::Stopping]);
                    info!(keep_forwarding, "stopping");
                    return self.stop_all(keep_forwarding);
                }
                Some(Event::Reload(reply)) => {
                    let answer = self.reload_file(path);
                    set_log_level(self.config.node.log_level);
                    if let Some(reply) = reply {
                        let _ = reply.send(answer);
                    }
                }
                Some(Event::XtrIdShared(xtr_id)) if xtr_id == self.context.xtr_id => {
                    // As in a restart, traffic flows on and the router adopts its data plane.
                    self.stop_all(true)?;
                    self.context.xtr_id = renew_xtr_id(&self.config);
                    self.xtr_id.send_replace(self.context.xtr_id);
                    self.start_all()?;
                }
                // This news is of an xTR-ID that has been given up already.
                Some(Event::XtrIdShared(_)) => {}
                Some(Event::Ended) | None => {
                    if let Some(failure) = self.failure() {
                        // As after a crash, traffic flows on until the next process takes over.
                        let _ = self.stop_all(true);
                        return Err(failure);
                    }
                }
            }
        }
    }

    fn start(&mut self, role: &Role, config: &Config) -> Result<()> {
        let name = role.name;
        let handle = (role.start)(config, &mut self.context)
            .with_context(|| format!("cannot start [{name}]"))?;
        let outcome = self.await_end(handle.thread)?;
        let requests = handle.requests;
        let queue = RoleQueue { name, requests };
        self.running.push(Running { queue, outcome });
        self.publish_queues();
        Ok(())
    }

    fn await_end(&self, role: JoinHandle<Result<()>>) -> Result<oneshot::Receiver<Result<()>>> {
        let (report, outcome) = oneshot::channel();
        let events = self.events.clone();
        thread::Builder::new().spawn(move || {
            let _ = report.send(role.join().unwrap_or_else(|_| Err(anyhow!("it panicked"))));
            let _ = events.blocking_send(Event::Ended);
        })?;
        Ok(outcome)
    }

    /// Removes a role that has ended without being told to, and returns its error.
    fn failure(&mut self) -> Option<anyhow::Error> {
        let (index, outcome) = (self.running.iter_mut().enumerate())
            .find_map(|(index, role)| Some((index, role.outcome.try_recv().ok()?)))?;
        let name = self.running.remove(index).queue.name;
        let cause = outcome.err().unwrap_or_else(|| anyhow!("it ended unasked"));
        Some(cause.context(format!("[{name}] failed")))
    }

    /// Stops the roles that `which` picks, last started first, and returns the first failure.
    fn stop(&mut self, which: impl Fn(&str) -> bool, keep_forwarding: bool) -> Result<()> {
        let leaving: Vec<_> =
            (self.running.extract_if(.., |role| which(role.queue.name))).collect();
        self.publish_queues();
        let mut result = Ok(());
        for Running { queue, outcome } in leaving.into_iter().rev() {
            let stopped = self.runtime.block_on(async {
                let end = async {
                    let _ = queue.requests.send(Request::Stop { keep_forwarding }).await;
                    outcome.await?
                };
                timeout(ROLE_TIMEOUT, end).await?
            });
            let stopped = stopped.with_context(|| format!("[{}] did not stop cleanly", queue.name));
            if let Err(error) = &stopped {
                error!("{error:#}");
            }
            result = result.and(stopped);
        }
        result
    }

    fn stop_all(&mut self, keep_forwarding: bool) -> Result<()> {
        self.stop(|_| true, keep_forwarding)
    }

    fn reload_file(&mut self, path: &Path) -> Answer<Reloaded> {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify(&[NotifyState::Reloading, now]);
        }
        let outcome = (Config::load(path).map_err(Into::into)).and_then(|new| self.reload(new));
        notify(&[NotifyState::Ready]);
        match outcome {
            Ok(()) => {
                info!("reloaded");
                Ok(Reloaded {
                    reloaded: true,
                    roles: self.config.roles(),
                })
            }
            Err(error) => {
                let message = format!("the old settings stay in force: {error:#}");
                error!("{message}");
                Err(message)
            }
        }
    }

    /// All roles take the new settings, or all keep the old.
    fn reload(&mut self, new: Config) -> Result<()> {
        let old = self.config.clone();
        let log_level = old.node.log_level;
        ensure!(
            old.node
                == Node {
                    log_level,
                    ..new.node.clone()
                },
            "of [node], only log-level can change while xtr runs; restart it to apply the rest"
        );
        for role in self.roles {
            ensure!(
                role.can_toggle_on_reload || role.is_configured(&old) == role.is_configured(&new),
                "[{}] cannot be added or removed while xtr runs; restart it",
                role.name
            );
        }
        let mut changed = Vec::new();
        let outcome = self.apply(&new, &mut changed);
        match outcome {
            Ok(()) => self.config = new,
            Err(_) => {
                for queue in changed.iter().rev() {
                    if let Err(error) = self.send_settings(queue, &old) {
                        error!("cannot restore the old settings: {error:#}");
                    }
                }
            }
        }
        // Removal comes last, because it cannot be undone. A failure is logged.
        let wanted = self.config.roles();
        let _ = self.stop(|name| !wanted.contains(&name), false);
        self.publish_position();
        outcome
    }

    fn apply(&mut self, new: &Config, changed: &mut Vec<RoleQueue>) -> Result<()> {
        for role in self.roles.iter().filter(|role| role.is_configured(new)) {
            match self.running.iter().find(|r| r.queue.name == role.name) {
                Some(Running { queue, .. }) => {
                    self.send_settings(queue, new)?;
                    changed.push(queue.clone());
                }
                None => self.start(role, new)?,
            }
        }
        Ok(())
    }

    fn send_settings(&self, queue: &RoleQueue, config: &Config) -> Result<()> {
        let request = |reply| Request::Reload(Box::new(config.clone()), reply);
        match self.runtime.block_on(queue.ask(request)) {
            Ok(()) => Ok(()),
            Err(refusal) => bail!("[{}]: {refusal}", queue.name),
        }
    }

    fn publish_queues(&self) {
        let queues = self.running.iter().map(|role| role.queue.clone());
        self.queues.send_replace(queues.collect());
    }

    /// Without a position role, the position is the one in `[rsu]`. Without IS-IS, none is learnt.
    fn publish_position(&self) {
        let roles = self.config.roles();
        if !roles.contains(&"position") {
            let fix = roles::fixed_position(&self.config);
            (self.context.own).send_if_modified(|own| std::mem::replace(own, fix) != fix);
        }
        if !roles.contains(&"isis") {
            (self.context.learnt).send_if_modified(|learnt| !std::mem::take(learnt).is_empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::role::Handle;

    #[test]
    fn a_role_that_dies_ends_the_node_and_the_others_keep_forwarding() {
        static KEPT: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
        const fn role(start: fn(&Config, &mut Context) -> Result<Handle>) -> Role {
            Role {
                name: "web",
                can_toggle_on_reload: false,
                start,
            }
        }
        const ROLES: &[Role] = &[
            role(|_, _| {
                let (requests, mut inbox) = mpsc::channel(1);
                let thread = thread::spawn(move || {
                    if let Some(Request::Stop { keep_forwarding }) = inbox.blocking_recv() {
                        KEPT.get_or_init(|| keep_forwarding);
                    }
                    Ok(())
                });
                Ok(Handle { requests, thread })
            }),
            role(|_, _| {
                let thread = thread::spawn(|| bail!("the disk is full"));
                Ok(Handle {
                    requests: mpsc::channel(1).0,
                    thread,
                })
            }),
        ];
        let config = Config::parse("[web]", Path::new("x")).unwrap();
        let (events, mut inbox) = mpsc::channel(EVENTS);
        let mut node = Supervisor::new(ROLES, config, 1, events, &background_runtime().unwrap());
        node.start_all().unwrap();
        let error = node
            .serve(&mut inbox, Path::new("x"), |_| {}, |_| 2)
            .unwrap_err();
        assert_eq!(format!("{error:#}"), "[web] failed: the disk is full");
        assert_eq!(KEPT.get(), Some(&true));
    }
}
