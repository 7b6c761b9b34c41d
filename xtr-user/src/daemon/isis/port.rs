//! A configured interface, which may go down, vanish and return.

use std::{
    io,
    task::Context,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, ensure};
use tracing::{debug, info, warn};

use super::{interfaces::Interfaces, socket::Sockets};
use crate::isis::{Instance, Link, State, SystemId, frame};

/// This many frames are read from one socket before the others, and the timers, get their turn.
const BATCH: usize = 64;
/// Anyone on the link can cause a warning, so they are spaced out. The counters miss nothing.
const WARNING_GAP: Duration = Duration::from_secs(60);

/// An IS-IS interface, with its sockets while it exists.
#[derive(Default)]
pub struct Port {
    /// This is `None` unless the interface can carry frames.
    pub link: Option<Link>,
    pub mac: [u8; 6],
    sockets: Option<Sockets>,
    neighbour: Option<SystemId>,
    warned: Option<Instant>,
}

impl Port {
    /// The interface must exist, though it may be down.
    pub fn open(name: &str, interfaces: &Interfaces) -> Result<Self> {
        let mut port = Self::default();
        port.refresh(name, interfaces)?;
        ensure!(
            port.sockets.is_some(),
            "there is no interface {name:?}; `ip link` lists the names for isis.interfaces"
        );
        Ok(port)
    }

    pub fn refresh(&mut self, name: &str, interfaces: &Interfaces) -> Result<()> {
        let found = interfaces.get(name)?;
        self.link = None;
        // A socket does not follow a name to a new interface.
        (self.sockets).take_if(|it| {
            found
                .as_ref()
                .is_none_or(|found| it.index() != Some(found.index))
        });
        let Some(found) = found else { return Ok(()) };
        self.mac = (found.mac)
            .with_context(|| format!("{name} is not Ethernet; take it out of isis.interfaces"))?;
        if self.sockets.is_none() {
            let sockets = Sockets::open(found.index).map_err(|error| {
                let remedy = match error.kind() {
                    io::ErrorKind::PermissionDenied => "; run as root or with CAP_NET_RAW",
                    _ => "",
                };
                anyhow::anyhow!("cannot open a packet socket on {name}: {error}{remedy}")
            })?;
            self.sockets = Some(sockets);
        }
        self.link = found.running.then(|| Link {
            id: found.index,
            room: frame::room(found.mtu),
            addresses: found.addresses,
        });
        Ok(())
    }

    pub fn poll_readable(&self, context: &mut Context) -> bool {
        self.sockets
            .as_ref()
            .is_some_and(|it| it.poll_readable(context))
    }

    pub fn take_drops(&self) -> u64 {
        self.sockets.as_ref().map_or(0, Sockets::take_drops)
    }

    pub fn receive(&mut self, name: &str, buffer: &mut [u8], instance: &mut Instance) {
        let Some(sockets) = self.sockets.as_ref() else {
            return;
        };
        let mut problem = None;
        sockets.receive(buffer, BATCH, |frame| {
            let pdu = frame::unwrap(frame).unwrap_or_default();
            if let Err(refusal) = instance.receive(name, pdu, Instant::now()) {
                debug!(interface = name, "IS-IS: {refusal}");
                problem = problem.or(Some(refusal).filter(|it| !it.is_routine()));
            }
        });
        if let Some(problem) = problem {
            self.warn(name, problem);
        }
    }

    /// Sends a PDU, and says whether the kernel took it.
    pub fn send(&mut self, name: &str, pdu: &[u8]) -> bool {
        let frame = frame::wrap(self.mac, pdu);
        match self.sockets.as_ref().map(|sockets| sockets.send(&frame)) {
            Some(Ok(())) => return true,
            Some(Err(error)) => {
                self.warn(name, format!("cannot send {} bytes: {error}", pdu.len()))
            }
            None => {}
        }
        false
    }

    fn warn(&mut self, name: &str, problem: impl std::fmt::Display) {
        if self.warned.is_none_or(|at| at.elapsed() >= WARNING_GAP) {
            self.warned = Some(Instant::now());
            warn!(interface = name, "IS-IS: {problem}");
        }
    }

    pub fn log_adjacency(&mut self, name: &str, adjacency: Option<(SystemId, State)>) {
        let new = adjacency.and_then(|(system, state)| (state == State::Up).then_some(system));
        let old = std::mem::replace(&mut self.neighbour, new);
        if old != new {
            if let Some(neighbour) = old {
                info!(interface = name, %neighbour, "IS-IS adjacency down");
            }
            if let Some(neighbour) = new {
                info!(interface = name, %neighbour, "IS-IS adjacency up");
            }
        }
    }
}
