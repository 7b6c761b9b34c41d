//! The thread that carries frames between the radio's ports, as the model says.
//!
//! One deep socket hears all ports, and the kernel stamps each frame as it comes. The model runs on
//! those stamps, so if this thread is kept waiting, frames are late but no queue overflows.

use std::{
    collections::BTreeMap,
    io::IoSliceMut,
    os::fd::{AsFd, AsRawFd},
    sync::{Arc, Mutex, Weak},
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, anyhow, ensure};
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, ppoll},
    sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg, setsockopt, sockopt},
};
use socket2::Socket;

use super::model::{Conditions, Model, Sender};
use crate::lab::{Netns, sys};

/// The thread sleeps at least this long while frames are on their way, which bounds its cost.
const GRAIN: Duration = Duration::from_micros(500);
/// How soon an idle thread notices that its radio has gone.
const IDLE: Duration = Duration::from_millis(50);
/// Frames in all queues and in the air.
const CAPACITY: usize = 1 << 18;
/// As the index of an interface, this stands for all of them.
const ALL_PORTS: u32 = 0;

/// A handle to the thread, which ends when this is dropped.
pub struct Air(Arc<Mutex<Result<Carrier, String>>>);

struct Carrier {
    socket: Socket,
    model: Model,
    /// Who is behind each port, by the port's index, and the reverse.
    owners: BTreeMap<u32, Sender>,
    ports: BTreeMap<Sender, u32>,
    frame: Vec<u8>,
    control: Vec<u8>,
}

impl Air {
    pub fn start(netns: &Netns, conditions: &[Conditions]) -> Result<Self> {
        let socket = netns.run(|| Ok(sys::packet_socket(ALL_PORTS)?))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        let watched = socket.try_clone()?;
        let carrier = Arc::new(Mutex::new(Ok(Carrier {
            socket,
            model: Model::new(conditions, Instant::now()),
            owners: BTreeMap::new(),
            ports: BTreeMap::new(),
            frame: vec![0; 1 << 16],
            control: nix::cmsg_space!(libc::timespec, u32),
        })));
        let weak = Arc::downgrade(&carrier);
        thread::Builder::new()
            .name("radio".into())
            .spawn(move || carry(&weak, &watched))?;
        Ok(Self(carrier))
    }

    pub fn plug(&self, port: u32, owner: Sender) -> Result<()> {
        self.with_carrier(|carrier| {
            carrier.owners.insert(port, owner);
            carrier.ports.insert(owner, port);
        })
    }

    /// Brings the model up to the present, and lends it.
    pub fn with_model<T>(&self, work: impl FnOnce(&mut Model) -> T) -> Result<T> {
        self.with_carrier(|carrier| work(&mut carrier.model))
    }

    /// After one failure every call fails, so that no count of a broken radio is believed.
    fn with_carrier<T>(&self, work: impl FnOnce(&mut Carrier) -> T) -> Result<T> {
        let mut state = self.0.lock().ok().context("the radio's thread panicked")?;
        if let Ok(Err(error)) = state.as_mut().map(Carrier::catch_up) {
            *state = Err(format!("{error:#}"));
        }
        match &mut *state {
            Ok(carrier) => Ok(work(carrier)),
            Err(error) => Err(anyhow!("the lab's radio has failed: {error}")),
        }
    }
}

fn carry(carrier: &Weak<Mutex<Result<Carrier, String>>>, socket: &Socket) {
    sys::be_punctual();
    let look = |model: &mut Model| (model.next_arrival(), model.shortest_delay());
    while let Some(Ok((next, shortest))) = carrier.upgrade().map(|air| Air(air).with_model(look)) {
        if let Some(next) = next {
            // A frame that comes meanwhile has its stamp, and need not wake us before it is due.
            let until_next = next.saturating_duration_since(Instant::now());
            thread::sleep(until_next.min(shortest).max(GRAIN));
        } else {
            let mut readable = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
            ppoll(&mut readable, Some(IDLE.into()), None).ok();
        }
    }
}

impl Carrier {
    fn catch_up(&mut self) -> Result<()> {
        let now = (Instant::now(), SystemTime::now());
        while let Some((port, length, stamp)) = self.receive()? {
            // The stamp is on the wall clock. The model ignores it if that clock has jumped.
            let at = match now.1.duration_since(stamp) {
                Ok(age) => now.0.checked_sub(age).unwrap_or(now.0),
                Err(ahead) => Instant::now().min(now.0 + ahead.duration()),
            };
            self.model.advance(at);
            if let Some(&sender) = self.owners.get(&port) {
                self.model.send(sender, &self.frame[..length]);
            }
            ensure!(
                self.model.in_flight() <= CAPACITY,
                "over {CAPACITY} frames are on their way; lower the rate or the delay"
            );
        }
        self.model.advance(now.0);
        while let Some(flight) = self.model.take_arrived() {
            for port in flight.receivers().filter_map(|to| self.ports.get(&to)) {
                // An interface that is down loses the frame, as it would on a real radio.
                sys::send_frame(&self.socket, *port, &flight.frame).ok();
            }
        }
        Ok(())
    }

    /// Reads a frame, and gives its port, its length and when it came.
    fn receive(&mut self) -> Result<Option<(u32, usize, SystemTime)>> {
        let mut parts = [IoSliceMut::new(&mut self.frame)];
        let (socket, control) = (self.socket.as_raw_fd(), Some(&mut self.control[..]));
        let message = match recvmsg::<LinkAddr>(socket, &mut parts, control, MsgFlags::empty()) {
            Err(Errno::EAGAIN) => return Ok(None),
            message => message?,
        };
        let mut stamp = None;
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::ScmTimestampns(time) => stamp = Some(Duration::from(time)),
                ControlMessageOwned::RxqOvfl(dropped) => ensure!(
                    dropped == 0,
                    "this machine is too busy to read all frames; lower the rate"
                ),
                _ => {}
            }
        }
        let port = message.address.context("a frame has no port")?.ifindex();
        let stamp = SystemTime::UNIX_EPOCH + stamp.context("a frame has no time")?;
        Ok(Some((port as u32, message.bytes, stamp)))
    }
}
