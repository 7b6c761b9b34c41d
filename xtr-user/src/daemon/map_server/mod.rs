//! The Map-Server's thread: its sockets, its timer and its store.

pub mod batch;

use std::{
    future::poll_fn,
    io,
    net::{IpAddr, UdpSocket},
    task::Poll,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::mpsc,
    time::{sleep_until, timeout_at},
};
use tracing::{error, info, warn};

use self::batch::{BATCH, Batch};
use super::{
    context::{Datagram, PositionFeeds},
    role::{Answer, Handle, QUEUE, Reporter, Request},
};
use crate::{
    config::{Config, map_server::StoreSettings},
    control::map_server::{Counter, MapServer},
    status::{Counters, Explanation, Registrations, Status},
    store::{self, SavedClock, Store},
    wire::{CONTROL_PORT, Eid},
};

/// Room for a burst, such as every router registering at once.
const SOCKET_BUFFER: usize = 8 << 20;
/// How many batches are read from one socket before the other inputs get a turn.
const ROUNDS: usize = 8;
/// How many events from the store may wait.
const STORE_EVENTS: usize = 16;
/// How long stopping waits for the store.
const FLUSH: Duration = Duration::from_secs(3);
/// The least time between two warnings that a datagram could not be sent.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Binds the sockets and reads the store, then serves on a thread of its own.
///
/// The sockets that it returns are non-blocking clones, in the order of `listen`, for a router at
/// the same address to send on. What arrives for that router goes to `router`.
pub(super) fn start(
    config: &Config,
    positions: PositionFeeds,
    router: Option<mpsc::Sender<Datagram>>,
) -> Result<(Handle, Vec<UdpSocket>)> {
    let settings = (config.map_server.as_ref()).context("the config has no [map-server]")?;
    let sockets: Vec<_> = (settings.listen.iter())
        .map(|&address| bind(address))
        .collect::<Result<_>>()?;
    let clones = sockets.iter().map(UdpSocket::try_clone);
    let clones = clones.collect::<io::Result<_>>()?;

    let mut server = MapServer::new(settings, Instant::now(), SystemTime::now());
    let (report, events) = mpsc::channel(STORE_EVENTS);
    let mut load = |row| {
        server.advance(Instant::now(), SystemTime::now());
        server.adopt(&row)
    };
    let store = Store::open(&settings.store(), &config.node.state_dir, &mut load, report)?;
    let mut clock = None;
    if settings.store() == StoreSettings::Embedded {
        // The rows tell when the server last wrote, and this file when it last ran.
        let path = config.node.state_dir.join("map-server.clock");
        server.resume(SavedClock::last(&path));
        clock = Some(SavedClock::start(path, server.stamp_time())?);
    }

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let sockets = {
        let _entered = runtime.enter();

        sockets.into_iter().map(watch).collect::<io::Result<_>>()?
    };
    let (requests, inbox) = mpsc::channel(QUEUE);
    let addresses = settings.listen.clone();
    let thread = std::thread::Builder::new()
        .name("xtr-map-server".into())
        .spawn(move || {
            let daemon = Daemon {
                server,
                addresses,
                sockets,
                router,
                store,
                writing: false,
                batch: Batch::default(),
                next_log: Instant::now(),
            };
            let result = runtime.block_on(daemon.run(inbox, events, positions));
            drop(clock);
            result
        })?;
    Ok((Handle { requests, thread }, clones))
}

/// A non-blocking socket on the control port, with deep buffers.
pub fn bind(address: IpAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind((address, CONTROL_PORT)).map_err(|error| {
        let remedy = match error.kind() {
            io::ErrorKind::AddrInUse => "; stop the other LISP program there, or change listen",
            io::ErrorKind::AddrNotAvailable => "; listen must name addresses of this machine",
            _ => "",
        };
        anyhow!("cannot listen on {address}, UDP port {CONTROL_PORT}: {error}{remedy}")
    })?;
    socket.set_nonblocking(true)?;
    // Without CAP_NET_ADMIN, net.core.rmem_max and wmem_max are the limits.
    setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER))?;
    setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &SOCKET_BUFFER))?;
    Ok(socket)
}

/// Registers a socket with tokio for reading only: tokio's own socket type would also wake for every datagram sent.
#[allow(unsafe_code)]
fn watch(socket: UdpSocket) -> io::Result<AsyncFd<UdpSocket>> {
    // SAFETY: the socket owns its descriptor, which stays open and unchanged until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

/// The Map-Server, and the sockets and store that it works through.
struct Daemon {
    server: MapServer,
    /// The address of each of `sockets`.
    addresses: Vec<IpAddr>,
    sockets: Vec<AsyncFd<UdpSocket>>,
    /// The queue to a tunnel router at the same address.
    router: Option<mpsc::Sender<Datagram>>,
    store: Option<Store>,
    /// Whether the store has rows that it has not confirmed.
    writing: bool,
    batch: Batch,
    next_log: Instant,
}

impl Daemon {
    async fn run(
        mut self,
        mut inbox: mpsc::Receiver<Request>,
        mut events: mpsc::Receiver<store::Event>,
        PositionFeeds { mut learnt, .. }: PositionFeeds,
    ) -> Result<()> {
        learnt.mark_changed();
        let mut timer = std::pin::pin!(sleep_until(Instant::now().into()));
        let mut turn = 0;
        loop {
            self.set_time();
            self.server.tick();
            self.flush();
            let deadline = self.server.next_deadline();
            let overdue = deadline.is_some_and(|deadline| deadline <= Instant::now());
            if let Some(deadline) = deadline.filter(|&it| !overdue && timer.deadline() != it.into())
            {
                timer.as_mut().reset(deadline.into());
            }
            tokio::select! {
                index = readable(&self.sockets, turn) => {
                    turn = index + 1;
                    self.serve(index).await;
                }
                () = &mut timer, if deadline.is_some() && !overdue => {}
                () = tokio::task::yield_now(), if overdue => {}
                event = events.recv(), if self.store.is_some() => match event {
                    Some(event) => self.on_store_event(event),
                    None => bail!("the store's thread has ended"),
                },
                Ok(()) = learnt.changed() => {
                    self.set_time();
                    self.server.set_learnt(learnt.borrow_and_update().clone());
                }
                request = inbox.recv() => match request {
                    Some(Request::Query(query)) => {
                        self.set_time();
                        query(&mut self);
                    }
                    Some(Request::Reload(config, reply)) => drop(reply.send(self.reload(&config))),
                    Some(Request::Stop { .. }) | None => break,
                },
            }
        }
        self.stop(events).await;
        Ok(())
    }

    fn set_time(&mut self) {
        self.server.advance(Instant::now(), SystemTime::now());
    }

    async fn serve(&mut self, index: usize) {
        for _ in 0..ROUNDS {
            self.set_time();
            let count = self.receive(index);
            self.flush();
            if count < BATCH {
                // Drained. The kernel reports any datagram that has come since as a new event.
                let drained = |_: &_| Err::<(), _>(io::ErrorKind::WouldBlock.into());
                let _ = self.sockets[index].try_io(Interest::READABLE, drained);
                return;
            }
        }
        // Lets the runtime look at the other sockets and the timer.
        tokio::task::yield_now().await;
    }

    fn receive(&mut self, index: usize) -> usize {
        let to = self.addresses[index];
        let datagrams = match self.batch.receive(self.sockets[index].get_ref()) {
            Ok(datagrams) => datagrams,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return 0,
            Err(_) => {
                self.server.counters.add(Counter::dropped_receive_failed);
                return BATCH;
            }
        };
        let for_router = self.router.as_ref().map(|router| {
            move |from, payload: &[u8]| match router.try_send(Datagram {
                from,
                to,
                payload: payload.into(),
            }) {
                Ok(()) => Counter::passed_to_router,
                Err(_) => Counter::dropped_router_queue_full,
            }
        });
        self.server.receive_all(datagrams, to, for_router)
    }

    /// Sends the outbox, and then hands the store its rows, so that no publication waits for it.
    fn flush(&mut self) {
        if !self.server.outbox.is_empty() {
            self.send();
        }
        if let Some(store) = &self.store {
            let rows = self.server.take_rows();
            if !rows.is_empty() {
                self.writing = true;
                store.write(rows);
            }
        }
    }

    fn send(&mut self) {
        let MapServer {
            outbox, counters, ..
        } = &mut self.server;
        let mut unsent = outbox.iter().count();
        for (&address, socket) in self.addresses.iter().zip(&self.sockets) {
            let own = outbox.iter().filter(|datagram| {
                let family = |own: &&IpAddr| own.is_ipv4() == datagram.to.is_ipv4();
                let usable = self.addresses.iter().filter(family);
                usable.min_by_key(|&&own| own != datagram.via) == Some(&address)
            });
            let own = own.map(|datagram| {
                unsent -= 1;
                (datagram.to, datagram.payload)
            });
            self.batch.send(socket.get_ref(), own, |error| {
                counters.add(Counter::dropped_send_failed);
                if Instant::now() >= self.next_log {
                    self.next_log = Instant::now() + LOG_INTERVAL;
                    warn!(from = %address, %error, "the Map-Server cannot send");
                }
            });
        }
        counters.add_many(Counter::dropped_no_reply_address, unsent);
        outbox.clear();
    }

    fn on_store_event(&mut self, event: store::Event) {
        self.set_time();
        let rows = match event {
            store::Event::Written { overtaken } => {
                self.writing = false;
                self.server.rows_written();
                overtaken
            }
            store::Event::Changed(rows) => rows,
            store::Event::Trouble(trouble) => {
                match &trouble {
                    Some(trouble) => error!(
                        "{trouble}. Lookups go on; changes are not acknowledged until they are stored"
                    ),
                    None => info!("the Map-Server's store works again"),
                }
                return self.server.set_store_trouble(trouble);
            }
        };
        for row in &rows {
            if let Err(error) = self.server.adopt(row) {
                self.server.counters.add(Counter::store_rows_unreadable);
                warn!(%error, "ignored a row that another server stored");
            }
        }
    }

    fn reload(&mut self, config: &Config) -> Answer {
        let settings = config.map_server.as_ref();
        self.server
            .reload(settings.ok_or("the table is missing")?)?;
        Ok(())
    }

    /// Stores what nobody was waiting for, such as the last nonces.
    async fn stop(mut self, mut events: mpsc::Receiver<store::Event>) {
        let deadline = Instant::now() + FLUSH;
        loop {
            self.server.hurry_rows();
            self.flush();
            if !self.writing {
                break;
            }
            match timeout_at(deadline.into(), events.recv()).await {
                Ok(Some(event)) => self.on_store_event(event),
                _ => return warn!("stopping before the store has taken the last changes"),
            }
        }
        drop(events);
        if let Some(store) = self.store {
            store.close();
        }
    }
}

impl Reporter for Daemon {
    fn status(&mut self, status: &mut Status) {
        status.map_server = Some(self.server.show_status());
    }

    fn counters(&mut self, counters: &mut Counters) {
        self.server.show_counters(counters);
    }

    fn registrations(&mut self, all: &mut Registrations) {
        all.map_server = Some(self.server.show_registrations());
    }

    fn explain(&mut self, eid: &Eid, all: &mut Explanation) -> Answer {
        all.map_server = Some(self.server.explain(eid));
        Ok(())
    }
}

/// The next socket with a datagram, looking from `first` on so that none starves the others.
async fn readable(sockets: &[AsyncFd<UdpSocket>], first: usize) -> usize {
    poll_fn(|context| {
        let mut in_turn = (0..sockets.len()).map(|step| (first + step) % sockets.len());
        let ready = in_turn.find(|&index| sockets[index].poll_read_ready(context).is_ready());
        ready.map_or(Poll::Pending, Poll::Ready)
    })
    .await
}
