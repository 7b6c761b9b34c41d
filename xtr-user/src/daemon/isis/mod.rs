//! The IS-IS role: gives `isis` its sockets, clock and position, and publishes what it learns.

mod interfaces;
mod port;
mod settings;
mod socket;

use std::{
    collections::BTreeMap,
    future::poll_fn,
    sync::Arc,
    task::Poll,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result};
use tokio::{
    sync::{mpsc, watch},
    time::sleep_until,
};
use tracing::warn;

use self::{interfaces::Interfaces, port::Port};
use super::{
    context::{Context, Positions},
    role::{Handle, QUEUE, Reporter, Request},
};
use crate::{
    config::{Config, isis::Isis},
    geo::Fix,
    isis::{Instance, State, SystemId, Transmit},
    status::{Counters, IsisDatabase, IsisInterface, IsisSummary, Status},
};

/// Room for a jumbo frame. A longer one is cut, and counted as malformed.
const LONGEST_FRAME: usize = 9600;
/// How soon to try again when an interface could not be read or opened.
const RETRY: Duration = Duration::from_secs(5);
/// How long a node that has no timer sleeps. One that only listens may have none.
const IDLE: Duration = Duration::from_secs(86_400);

/// The IS-IS role's state, which its thread owns.
struct Role {
    instance: Instance,
    /// The configured interfaces, by name.
    ports: BTreeMap<String, Port>,
    interfaces: Interfaces,
    /// When to look at the interfaces again, after one could not be read or opened.
    retry_at: Option<Instant>,
    /// The system ID if the config gives neither a `net` nor an RLOC. It is fixed at the start.
    fallback_id: SystemId,
    own: watch::Receiver<Option<Fix>>,
    learnt: watch::Sender<Positions>,
}

pub(super) fn start(config: &Config, context: &mut Context) -> Result<Handle> {
    let table = config.isis.as_ref().context("there is no [isis] table")?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    // The role's sockets register with the runtime.
    let role = runtime.block_on(async { Role::open(config, table, context) })?;
    let (requests, inbox) = mpsc::channel(QUEUE);
    let thread = thread::Builder::new()
        .name("xtr-isis".into())
        .spawn(move || {
            runtime.block_on(role.serve(inbox));
            Ok(())
        })?;
    Ok(Handle { requests, thread })
}

impl Role {
    fn open(config: &Config, table: &Isis, context: &Context) -> Result<Self> {
        let interfaces = Interfaces::open()?;
        let ports = open_ports(table, &interfaces, &BTreeMap::new())?;
        let first = table
            .interfaces
            .first()
            .and_then(|name| ports.get_key_value(name));
        let (name, port) = first.context("[isis] has no interface")?;
        let fallback_id = settings::fallback_id(config, name, port.mac, context.xtr_id);
        let settings = settings::resolve(table, fallback_id);
        let mut role = Self {
            instance: Instance::new(settings, rand::random(), Instant::now()),
            ports,
            interfaces,
            retry_at: None,
            fallback_id,
            own: context.own.subscribe(),
            learnt: context.learnt.clone(),
        };
        role.follow_interfaces();
        Ok(role)
    }

    async fn serve(mut self, mut inbox: mpsc::Receiver<Request>) {
        let mut buffer = vec![0; LONGEST_FRAME];
        loop {
            self.advance();
            let deadline = self.instance.deadline().into_iter().chain(self.retry_at);
            let deadline = deadline.fold(Instant::now() + IDLE, Instant::min);
            let readable = poll_fn(|context| {
                let any = self.ports.values().any(|port| port.poll_readable(context));
                if any { Poll::Ready(()) } else { Poll::Pending }
            });
            tokio::select! {
                () = readable => {
                    for (name, port) in &mut self.ports {
                        port.receive(name, &mut buffer, &mut self.instance);
                    }
                    // Timers and netlink need the runtime to turn, even in a flood.
                    tokio::task::yield_now().await;
                }
                () = sleep_until(deadline.into()) => {
                    if self.retry_at.is_some_and(|at| at <= deadline) {
                        self.follow_interfaces();
                    }
                }
                () = self.interfaces.changed() => self.follow_interfaces(),
                Ok(()) = self.own.changed() => {}
                request = inbox.recv() => match request {
                    Some(Request::Query(query)) => query(&mut self),
                    Some(Request::Reload(config, reply)) => {
                        let outcome = self.reload(&config);
                        let _ = reply.send(outcome.map_err(|error| format!("{error:#}")));
                    }
                    // The area keeps our LSP, and so our position, for the next process.
                    Some(Request::Stop { keep_forwarding: true }) => return,
                    Some(Request::Stop { keep_forwarding: false }) | None => {
                        let farewell = self.instance.leave(Instant::now());
                        return self.send(farewell);
                    }
                },
            }
        }
    }

    /// Sends what is due, and tells the log and the other roles what has changed.
    fn advance(&mut self) {
        let now = Instant::now();
        let position = self.own.borrow_and_update().map(|fix| fix.location);
        self.instance.set_position(position);
        let due = self.instance.poll(now);
        self.send(due);
        for (name, port) in &mut self.ports {
            port.log_adjacency(name, self.instance.adjacency(name));
        }
        if let Some(positions) = self.instance.changed_positions(now)
            && **self.learnt.borrow() != positions
        {
            self.learnt.send_replace(Arc::new(positions));
        }
    }

    fn send(&mut self, pdus: Vec<Transmit>) {
        for Transmit { interface, pdu } in pdus {
            let port = self.ports.get_mut(&interface);
            if !port.is_some_and(|port| port.send(&interface, &pdu)) {
                self.instance.counters.dropped_send_failed += 1;
            }
        }
    }

    fn follow_interfaces(&mut self) {
        self.retry_at = None;
        for (name, port) in &mut self.ports {
            if let Err(error) = port.refresh(name, &self.interfaces) {
                warn!("IS-IS: {error:#}");
                self.retry_at = Some(Instant::now() + RETRY);
            }
            (self.instance).set_link(name, port.link.clone(), Instant::now());
        }
    }

    fn reload(&mut self, config: &Config) -> Result<()> {
        let table = config.isis.as_ref().context("there is no [isis] table")?;
        // The one step that can fail comes before any change.
        let added = open_ports(table, &self.interfaces, &self.ports)?;
        let now = Instant::now();
        let settings = settings::resolve(table, self.fallback_id);
        let farewell = self.instance.reconfigure(settings, now);
        self.send(farewell);
        for (name, _) in (self.ports).extract_if(.., |name, _| !table.interfaces.contains(name)) {
            self.instance.set_link(&name, None, now);
        }
        self.ports.extend(added);
        self.follow_interfaces();
        Ok(())
    }
}

impl Reporter for Role {
    fn status(&mut self, status: &mut Status) {
        let interfaces = self.ports.iter().map(|(name, port)| {
            let adjacency = self.instance.adjacency(name);
            IsisInterface {
                name: name.clone(),
                up: port.link.is_some(),
                adjacency: adjacency.map_or(State::Down, |(_, state)| state),
                neighbour: adjacency.map(|(system, _)| system.to_string()),
            }
        });
        let settings = self.instance.settings();
        status.isis = Some(IsisSummary {
            system_id: settings.system.to_string(),
            listen_only: settings.listen_only,
            interfaces: interfaces.collect(),
            lsps: self.instance.lsp_count(),
            positions: self.learnt.borrow().len(),
        });
    }

    fn counters(&mut self, counters: &mut Counters) {
        let drops: u64 = self.ports.values().map(Port::take_drops).sum();
        self.instance.counters.dropped_queue_full += drops;
        counters.add_fields("isis", &self.instance.counters);
    }

    fn isis_database(&mut self) -> Option<IsisDatabase> {
        let isis = self.instance.report(Instant::now());
        Some(IsisDatabase { isis })
    }
}

/// Opens the interfaces of `table` that are not among the `open` ones yet.
fn open_ports(
    table: &Isis,
    interfaces: &Interfaces,
    open: &BTreeMap<String, Port>,
) -> Result<BTreeMap<String, Port>> {
    let mut ports = BTreeMap::new();
    for name in table.interfaces.iter().filter(|it| !open.contains_key(*it)) {
        ports.insert(name.clone(), Port::open(name, interfaces)?);
    }
    Ok(ports)
}
