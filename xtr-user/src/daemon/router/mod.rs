//! The tunnel router's thread: it carries events from the kernel and the network to the router's
//! logic, and that logic's actions back.

mod neighbour_sockets;
mod sockets;

use std::{
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd, RawFd},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, anyhow};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::mpsc,
    time::sleep_until,
};

use self::{neighbour_sockets::NeighbourSockets, sockets::Sockets};
use super::{
    context::{Context, Datagram, PositionFeeds, SharedSockets},
    role::{Answer, Handle, QUEUE, Reporter, Request},
};
use crate::{
    config::Config,
    control::{
        plane::{Action, Host},
        router::{Radio, Router, Start},
    },
    datapath::{self, Datapath},
    status::{
        Counters, Explanation, Registrations, StationOutcome, Status,
        handover::Handovers,
        router::{MapCache, Vehicles},
    },
    store::SavedClock,
    wire::{Eid, IpEid, MAX_MESSAGE},
};

/// The most inputs that are taken from one source before the others get a turn.
const BATCH: usize = 256;
/// The longest that due timers wait while a backlog of events and messages is served.
const CATCH_UP: Duration = Duration::from_millis(50);
/// Changes of links, addresses and routes come in bursts. The network is read this long after the
/// first change, so that it is read once for the whole burst.
const NETWORK_DELAY: Duration = Duration::from_millis(20);
/// One stall of this thread must not put the next change off for long.
const LONGEST_NETWORK_DELAY: Duration = Duration::from_secs(1);

pub(super) fn start(config: &Config, context: &mut Context) -> Result<Handle> {
    let (requests, inbox) = mpsc::channel(QUEUE);
    let (report, started) = std::sync::mpsc::channel();
    let (config, xtr_id, feeds, shared) = (
        config.clone(),
        context.xtr_id,
        context.position_feeds(),
        context.shared_sockets.take(),
    );
    let thread = std::thread::Builder::new()
        .name("xtr-router".into())
        .spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let (sockets, forwarded) = shared
                .map(|SharedSockets { sockets, datagrams }| (sockets, datagrams))
                .unzip();
            let daemon = Daemon::open(
                config,
                xtr_id,
                &feeds,
                Sockets::with_shared(sockets.unwrap_or_default()),
            )?;
            return_freed_memory();
            report.send(()).ok();
            runtime.block_on(daemon.run(inbox, forwarded, feeds))
        })?;
    match started.recv() {
        Ok(()) => Ok(Handle { requests, thread }),
        Err(_) => Err(thread
            .join()
            .ok()
            .and_then(Result::err)
            .unwrap_or_else(|| anyhow!("its thread ended"))),
    }
}

/// The router's logic, and all the I/O that it needs.
struct Daemon {
    router: Router,
    /// The time from which the nonces of the next run start.
    clock: SavedClock,
    datapath: Datapath,
    sockets: Sockets,
    /// It watches every descriptor. They come and go with links, and the kernel forgets a closed one.
    epoll: Epoll,
    neighbour_sockets: NeighbourSockets,
    actions: Vec<Action>,
    buffer: Vec<u8>,
    /// When the data plane does its periodic housekeeping.
    next_tick: Instant,
    /// When to read the links, addresses and routes again, if they have changed.
    reload_network_at: Option<Instant>,
    /// How long after a change that is. It grows if reading them is slow.
    network_delay: Duration,
}

impl Daemon {
    fn open(
        config: Config,
        xtr_id: u128,
        feeds: &PositionFeeds,
        mut sockets: Sockets,
    ) -> Result<Self> {
        let Config { node, xtr, rsu, .. } = config;
        let xtr = Arc::new(xtr.context("the config has no [xtr]")?);
        let (datapath, inheritance) = Datapath::open(&node, &xtr, rsu.as_ref())?;
        let links = datapath.links().clone();
        sockets.bind(&datapath)?;
        let here = feeds.own.borrow().map(|fix| fix.location);
        let start = Start {
            xtr,
            rsu,
            links,
            xtr_id,
            here,
            inheritance,
        };
        let clock = SavedClock::for_nonces(node.state_dir.join("router.clock"))?;
        let mut daemon = Self {
            router: Router::new(start, Instant::now(), clock.now(), rand::make_rng()),
            clock,
            datapath,
            sockets,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            neighbour_sockets: NeighbourSockets::default(),
            actions: Vec::new(),
            buffer: vec![0; MAX_MESSAGE],
            next_tick: Instant::now() + datapath::TICK,
            reload_network_at: None,
            network_delay: NETWORK_DELAY,
        };
        daemon.act(None);
        daemon.datapath.commit()?;
        daemon.follow_access_links();
        Ok(daemon)
    }

    async fn run(
        mut self,
        mut inbox: mpsc::Receiver<Request>,
        mut forwarded: Option<mpsc::Receiver<Datagram>>,
        feeds: PositionFeeds,
    ) -> Result<()> {
        let PositionFeeds {
            mut own,
            mut learnt,
        } = feeds;
        learnt.mark_changed();
        let epoll = readiness(self.epoll.0.as_fd())?;
        let mut timer = std::pin::pin!(sleep_until(Instant::now().into()));
        loop {
            let deadline = self.run_timers();
            if timer.deadline() != deadline.into() || timer.is_elapsed() {
                timer.as_mut().reset(deadline.into());
            }
            tokio::select! {
                ready = epoll.readable() => {
                    match self.serve() {
                        true => tokio::task::yield_now().await,
                        false => ready?.clear_ready(),
                    }
                }
                () = &mut timer => {}
                Some(Datagram { from, to, payload }) = async { forwarded.as_mut()?.recv().await } => {
                    self.router.advance(Instant::now());
                    self.router.on_datagram(from, to, &payload, &self.datapath);
                    self.act(Some((from.ip(), to)));
                }
                Ok(()) = own.changed() => {
                    let here = own.borrow_and_update().map(|fix| fix.location);
                    self.with_router(|router| router.set_position(here));
                }
                Ok(()) = learnt.changed() => {
                    let positions = learnt.borrow_and_update().clone();
                    self.with_router(|router| router.set_positions(positions));
                }
                request = inbox.recv() => match request {
                    Some(Request::Query(query)) => {
                        self.router.advance(Instant::now());
                        query(&mut self);
                    }
                    Some(Request::Reload(config, reply)) => drop(reply.send(self.reload(*config))),
                    Some(Request::Stop { keep_forwarding }) => return self.stop(keep_forwarding),
                    None => return self.stop(true),
                },
            }
        }
    }

    /// Gives the router the time and one input, and carries out the actions that follow.
    fn with_router<T>(&mut self, input: impl FnOnce(&mut Router) -> T) -> T {
        self.router.advance(Instant::now());
        let result = input(&mut self.router);
        self.act(None);
        result
    }

    /// Carries out the router's actions. `exchange` is the sender and our address of the message
    /// that caused them, so that an answer comes from where it was asked.
    fn act(&mut self, exchange: Option<(IpAddr, IpAddr)>) {
        self.router.take_actions(&self.datapath, &mut self.actions);
        let drains_queue = self
            .actions
            .iter()
            .filter(|action| matches!(action, Action::Tunnel { .. }))
            .nth(1)
            .is_some();
        let opens_fast_path =
            |action: &Action| matches!(action, Action::Route(..) | Action::Cohort(..));
        if drains_queue && self.actions.iter().any(opens_fast_path) {
            // A mapping has come, and the packets that waited for it are about to be sent. More reach
            // the ring meanwhile, so the writes that let XDP forward wait until those are sent too.
            let mut writes = Vec::new();
            for _ in 0..BATCH {
                writes.extend(self.actions.extract_if(.., |action| !action.sends()));
                self.carry_out(exchange);
                let Some(event) = self.datapath.next_event() else {
                    break;
                };
                self.router.advance(Instant::now());
                self.router.on_event(event, &self.datapath);
                self.router.take_actions(&self.datapath, &mut self.actions);
            }
            self.actions.splice(..0, writes);
        }
        self.carry_out(exchange);
    }

    fn carry_out(&mut self, exchange: Option<(IpAddr, IpAddr)>) {
        for action in self.actions.drain(..) {
            let Action::Send(to, payload) = action else {
                self.datapath.apply(action);
                continue;
            };
            self.clock.cover(self.router.nonce_time());
            let asked_at = exchange
                .filter(|(sender, _)| *sender == to.ip())
                .map(|(_, own)| own);
            if let Err(error) = self.sockets.send(to, &payload, || {
                asked_at.or_else(|| self.datapath.source_toward(to.ip()))
            }) {
                self.router.on_send_error(to, &error);
            }
        }
        self.actions.shrink_to(1024);
    }

    /// Fires the timers that are due, and gives the next deadline.
    fn run_timers(&mut self) -> Instant {
        let now = Instant::now();
        if self.reload_network_at.take_if(|at| *at <= now).is_some() {
            self.datapath.reload_network();
            self.follow_links();
            // A busy routing daemon may take a tenth of our time at most.
            self.network_delay = (now.elapsed() * 10).clamp(NETWORK_DELAY, LONGEST_NETWORK_DELAY);
        }
        if self.next_tick <= now {
            self.next_tick = now + datapath::TICK;
            if let Some(wall) = self.clock.wall_if_ahead() {
                self.with_router(|router| router.on_clock_step(wall));
            }
            self.datapath.tick();
            self.watch_descriptors();
        }
        if self.router.next_deadline().is_some_and(|at| at <= now) {
            // After a stall, what has arrived meanwhile must count before any time-out does.
            while self.serve() && now.elapsed() < CATCH_UP {}
            self.router.advance(now);
            self.router.on_timer(&self.datapath);
            self.act(None);
        }
        [self.router.next_deadline(), self.reload_network_at]
            .into_iter()
            .flatten()
            .fold(self.next_tick, Instant::min)
    }

    /// Handles a batch of the events and messages that are waiting, and says whether there may be more.
    fn serve(&mut self) -> bool {
        let mut events = 0;
        while events < BATCH
            && let Some(event) = self.datapath.next_event()
        {
            events += 1;
            self.router.advance(Instant::now());
            self.router.on_event(event, &self.datapath);
            self.act(None);
        }
        let mut messages = 0;
        while messages < BATCH
            && let Some((len, from, to)) = self.sockets.receive(&mut self.buffer)
        {
            messages += 1;
            self.router.advance(Instant::now());
            self.router
                .on_datagram(from, to, &self.buffer[..len], &self.datapath);
            self.act(Some((from.ip(), to)));
        }
        let mut frames = 0;
        while frames < BATCH
            && let Some((port, len)) = self.neighbour_sockets.receive(&mut self.buffer)
        {
            frames += 1;
            self.router.advance(Instant::now());
            self.router.on_neighbour_frame(port, &self.buffer[..len]);
            self.act(None);
        }
        if self.datapath.follow_network() {
            self.reload_network_at
                .get_or_insert(Instant::now() + self.network_delay);
        }
        [events, messages, frames].contains(&BATCH)
    }

    /// Brings the sockets and the router into line with the links that the data plane now sees.
    fn follow_links(&mut self) {
        let links = self.datapath.links().clone();
        if let Err(error) = self.sockets.bind(&self.datapath) {
            tracing::warn!("{error:#}");
        }
        self.with_router(|router| router.set_links(&links));
        self.follow_access_links();
    }

    /// Listens for ARP and ND where the router now wants to, and watches every descriptor.
    fn follow_access_links(&mut self) {
        self.neighbour_sockets.follow(self.router.proxied_links());
        self.watch_descriptors();
    }

    #[allow(unsafe_code)]
    fn watch_descriptors(&self) {
        let all: Vec<RawFd> = self
            .datapath
            .descriptors()
            .into_iter()
            .chain(self.sockets.descriptors())
            .chain(self.neighbour_sockets.descriptors())
            .collect();
        for descriptor in all {
            // SAFETY: its owner, which we borrow, keeps it open during the call.
            let descriptor = unsafe { BorrowedFd::borrow_raw(descriptor) };
            // It fails for one that is there already.
            let _ = self
                .epoll
                .add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, 0));
        }
    }

    fn reload(&mut self, Config { xtr, rsu, .. }: Config) -> Answer {
        let xtr = Arc::new(xtr.ok_or("the table is missing")?);
        self.datapath
            .reconfigure(&xtr, rsu.as_ref())
            .map_err(|error| format!("{error:#}"))?;
        self.follow_links();
        self.with_router(|router| router.reconfigure(xtr, rsu));
        self.follow_access_links();
        Ok(())
    }

    fn stop(mut self, keep_forwarding: bool) -> Result<()> {
        if keep_forwarding {
            self.serve();
            self.with_router(Router::leave_to_kernel);
        } else {
            self.with_router(Router::withdraw);
        }
        self.datapath.close(keep_forwarding)
    }
}

impl Reporter for Daemon {
    fn status(&mut self, status: &mut Status) {
        status.datapath = Some(self.datapath.status());
        status.router = Some(self.router.show_status());
    }

    fn counters(&mut self, counters: &mut Counters) {
        self.router.show_counters(counters);
        self.datapath.show_counters(counters);
    }

    fn handovers(&mut self) -> Option<Handovers> {
        Some(self.router.show_handovers())
    }

    fn registrations(&mut self, all: &mut Registrations) {
        all.router = Some(self.router.show_registrations());
    }

    fn explain(&mut self, eid: &Eid, all: &mut Explanation) -> Answer {
        let (mut explanation, rlocs) = self.router.explain(eid)?;
        let next_hop = |rloc| self.datapath.describe_next_hop(rloc);
        explanation.next_hops = rlocs.into_iter().map(next_hop).collect();
        // In the kernel's map-cache, only a narrower mapping wins over a local network.
        let mapped = explanation.mapping.as_ref().and_then(|it| it.eid.ip());
        if let Some(network) = eid.ip().and_then(|eid| self.datapath.local_network(eid))
            && mapped.is_none_or(|mapped| mapped.covers(&network))
        {
            explanation.action = crate::status::router::Action::ForwardNatively;
            explanation.why = vec![format!(
                "the kernel has a route of its own to {network}, so it is not looked up; if it has EIDs, list them in `overlay`"
            )];
            (explanation.mapping, explanation.next_hops) = (None, Vec::new());
        }
        all.router = Some(explanation);
        Ok(())
    }

    fn map_cache(&mut self) -> Option<MapCache> {
        Some(self.router.show_map_cache())
    }

    fn vehicles(&mut self) -> Option<Vehicles> {
        Some(self.router.show_vehicles())
    }

    fn station(&mut self, attach: bool, station: &str) -> Answer<Option<StationOutcome>> {
        let station = parse_station(station)?;
        let hosts = self.with_router(|router| router.on_radio(attach, station))?;
        let eids = hosts.iter().map(Host::to_string).collect();
        Ok(Some(match attach {
            true => StationOutcome::Soliciting(eids),
            false => StationOutcome::Detached(eids),
        }))
    }
}

fn parse_station(text: &str) -> Answer<Radio> {
    if let Ok(mac) = text.trim().parse() {
        return Ok(Radio::Mac(mac));
    }
    let eid = text
        .parse::<IpEid>()
        .map_err(|error| format!("{error}; name the station by its EID or its MAC address"))?;
    Ok(Radio::Eid(Host {
        instance: eid.instance,
        address: eid.prefix.addr(),
    }))
}

/// Loading the programs parses all of the kernel's BTF, and glibc would keep those megabytes.
#[allow(unsafe_code)]
fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Lets tokio wait until any descriptor in an epoll set is readable.
#[allow(unsafe_code)]
fn readiness(epoll: BorrowedFd) -> Result<AsyncFd<std::os::fd::OwnedFd>> {
    // SAFETY: the copy is owned, and stays open and unchanged until it is dropped.
    Ok(
        unsafe { AsyncFd::register_with_interest(epoll.try_clone_to_owned()?, Interest::READABLE) }
            .map_err(std::io::Error::from)?,
    )
}
