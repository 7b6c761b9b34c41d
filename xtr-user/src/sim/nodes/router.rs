//! A tunnel router: the real [`Router`] on a modelled data plane.

use std::{collections::VecDeque, net::IpAddr, sync::Arc, time::Instant};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{Datagram, Output};
use crate::{
    config::Config,
    control::{
        plane::{Action, Inheritance},
        router::{Router, Start},
    },
    sim::{Rng, clock::Clock, datapath::Datapath},
    wire::CONTROL_PORT,
};

/// Events that are taken while a queue of packets is sent, before the maps are written.
const BATCH: usize = 256;

pub struct RouterNode {
    pub router: Router,
    pub datapath: Datapath,
    pub is_rsu: bool,
    /// The router's next deadline, as it was when it last ran out of inputs.
    pub deadline: Option<Instant>,
    actions: Vec<Action>,
    /// The router was started or told something, and its actions have not been taken yet.
    has_actions: bool,
}

impl RouterNode {
    /// `gateway` are the addresses of its access interface.
    pub fn start(config: Config, gateway: &[IpAddr], clock: Clock, rng: &mut Rng) -> Result<Self> {
        let xtr = Arc::new(config.xtr.context("the config has no [xtr]")?);
        ensure!(
            !xtr.rlocs.is_empty() && xtr.underlay.len() == 1 && xtr.access.len() <= 1,
            "a simulated router needs `rlocs`, one underlay interface and at most one for access"
        );
        let mut datapath = Datapath::open(&xtr, config.rsu.as_ref(), gateway, clock);
        // The numbers of one router in four wrap around within its first thousand packets.
        datapath.maps.first_number = match rng.random_bool(0.25) {
            true => xtr_common::NUMBER_MASK - rng.random_range(0..1000),
            false => rng.random(),
        };
        let is_rsu = config.rsu.is_some();
        let start = Start {
            xtr,
            rsu: config.rsu,
            links: datapath.links.clone(),
            xtr_id: rng.random(),
            here: None,
            inheritance: Inheritance::default(),
        };
        let rng = StdRng::from_rng(rng);
        Ok(Self {
            router: Router::new(start, clock.instant(), clock.wall(), rng),
            datapath,
            is_rsu,
            deadline: None,
            actions: Vec::new(),
            has_actions: true,
        })
    }

    /// Gives the router an input from outside the network, as the control socket does.
    pub fn with_router<T>(&mut self, clock: Clock, input: impl FnOnce(&mut Router) -> T) -> T {
        self.router.advance(clock.instant());
        self.has_actions = true;
        input(&mut self.router)
    }

    /// Takes an event of the kernel, or else a message, or else the timers that are due.
    pub fn step(
        &mut self,
        clock: Clock,
        inbox: &mut VecDeque<Datagram>,
        verbose: bool,
        out: &mut Vec<Output>,
    ) -> bool {
        let now = clock.instant();
        self.datapath.clock = clock;
        self.router.advance(now);
        if std::mem::take(&mut self.has_actions) {
            // They go before any further input.
        } else if let Some(event) = self.datapath.next_event() {
            self.router.on_event(event, &self.datapath);
        } else if let Some(Datagram { from, to, payload }) = inbox.pop_front() {
            self.router
                .on_datagram(from, to.ip(), &payload, &self.datapath);
        } else {
            self.deadline = self.router.next_deadline();
            if self.deadline.is_none_or(|at| now < at) {
                return false;
            }
            self.router.on_timer(&self.datapath);
        }
        self.act(verbose, out);
        true
    }

    fn act(&mut self, verbose: bool, out: &mut Vec<Output>) {
        self.router.take_actions(&self.datapath, &mut self.actions);
        let tunnels = |action: &&Action| matches!(action, Action::Tunnel { .. });
        let opens = |action: &Action| matches!(action, Action::Route(..) | Action::Cohort(..));
        if self.actions.iter().filter(tunnels).count() > 1 && self.actions.iter().any(opens) {
            // More packets have come while the queue was sent, and XDP's must not overtake them.
            let mut writes = Vec::new();
            for _ in 0..BATCH {
                writes.extend(self.actions.extract_if(.., |action| !action.sends()));
                self.carry_out(verbose, out);
                let Some(event) = self.datapath.next_event() else {
                    break;
                };
                self.router.on_event(event, &self.datapath);
                self.router.take_actions(&self.datapath, &mut self.actions);
            }
            self.actions.splice(..0, writes);
        }
        self.carry_out(verbose, out);
    }

    fn carry_out(&mut self, verbose: bool, out: &mut Vec<Output>) {
        for action in self.actions.drain(..) {
            if let Action::Send(to, payload) = action {
                match self.datapath.source_toward(to.ip()) {
                    Some(own) => {
                        let from = (own, CONTROL_PORT).into();
                        out.push(Output::Datagram(Datagram { from, to, payload }));
                    }
                    None => {
                        let error = std::io::Error::other("no RLOC of that address family is up");
                        self.router.on_send_error(to, &error);
                    }
                }
                continue;
            }
            if verbose && !action.sends() {
                out.push(Output::Note(describe_write(&action)));
            }
            self.datapath.apply(action);
            let sent = self.datapath.sent.drain(..);
            out.extend(sent.map(|(port, frame)| Output::Frame(port, frame)));
        }
    }
}

fn describe_write(action: &Action) -> String {
    match action {
        Action::Cohort(id, Some(plan)) => {
            format!("maps: cohort {} goes to {:?}", id.0, plan.mode.rlocs())
        }
        Action::Station(host, Some(_)) => format!("maps: XDP delivers to {}", host.address),
        Action::Station(host, None) => format!("maps: XDP holds for {}", host.address),
        other => format!("maps: {other:?}"),
    }
}
