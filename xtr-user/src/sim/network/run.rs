//! The passing of time: each event in its turn, and the waking of the nodes' threads.

use std::{net::IpAddr, time::Duration};

use super::{HostId, Network, NodeId};
use crate::sim::{
    FlowId,
    nodes::{Datagram, Output},
    radio::Contact,
    trace, up_to,
};

/// The time that a controller spends on an input, and on each thing that it sends.
const INPUT_COST: Duration = Duration::from_micros(2);
const SEND_COST: Duration = Duration::from_micros(4);
const NANOSECOND: Duration = Duration::from_nanos(1);

pub enum Event {
    /// A frame reaches a router's port by cable.
    AtPort(NodeId, u8, Vec<u8>),
    AtSocket(NodeId, Box<Datagram>),
    /// A frame reaches a host by cable.
    AtHost(HostId, Vec<u8>),
    /// A frame lands, if its contact is unbroken.
    Downlink(Contact, Vec<u8>),
    Uplink(Contact, Vec<u8>),
    /// A node's thread runs.
    Work(NodeId),
    /// The timer that a node has set for this deadline fires.
    Timer(NodeId, Duration),
    Send(FlowId),
    /// A host reports its membership of a group, which it may have been asked for.
    Report(HostId, IpAddr, bool),
}

impl Network {
    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(self.clock.now + duration);
    }

    pub fn run_until(&mut self, limit: Duration) {
        while let Some((at, event)) = self.agenda.pop_until(limit) {
            // No two events share a timestamp, on which the kernel's stations rely.
            self.clock.now = at.max(self.clock.now + NANOSECOND);
            self.handle(event, limit);
        }
        self.clock.now = self.clock.now.max(limit);
    }

    fn handle(&mut self, event: Event, limit: Duration) {
        match event {
            Event::AtPort(node, port, frame) => self.run_xdp(node, port, frame),
            Event::AtSocket(id, datagram) => {
                let node = &mut self.nodes[id.0];
                if node.is_up {
                    node.inbox.push_back(*datagram);
                    self.wake(id);
                }
            }
            Event::AtHost(host, frame) => self.host_receives(host, &frame),
            Event::Downlink(contact, frame) => self.land_downlink(contact, &frame),
            Event::Uplink(contact, frame) => self.land_uplink(contact, frame),
            Event::Work(node) => self.work(node, limit),
            Event::Timer(id, deadline) => {
                let node = &mut self.nodes[id.0];
                if node.timer.take_if(|set| *set == deadline).is_some() && !node.is_awake {
                    self.work(id, limit);
                }
            }
            Event::Send(flow) => {
                if let Some(packet) = self.traffic.send(flow) {
                    self.host_sends_packet(self.traffic.flow(flow).from, &packet);
                }
                self.schedule_flow(flow);
            }
            Event::Report(host, group, solicited) => {
                if let Some(frame) = self.hosts[host.0].membership_report(group, solicited) {
                    self.host_sends(host, frame);
                }
            }
        }
    }

    pub(super) fn schedule_flow(&mut self, flow: FlowId) {
        if let Some(due) = self.traffic.next_due(flow) {
            self.agenda.add(due, Event::Send(flow));
        }
    }

    /// A host sends a membership report at a random moment `within` this time.
    pub(super) fn schedule_report(
        &mut self,
        host: HostId,
        group: IpAddr,
        solicited: bool,
        within: Duration,
    ) {
        let at = self.clock.now + up_to(&mut self.rng, within);
        self.agenda.add(at, Event::Report(host, group, solicited));
    }

    fn latency(&mut self) -> Duration {
        let least = self.controller_latency / 10;
        least + up_to(&mut self.rng, self.controller_latency - least)
    }

    pub(super) fn wake(&mut self, id: NodeId) {
        if !std::mem::replace(&mut self.nodes[id.0].is_awake, true) {
            let at = self.clock.now + self.latency();
            self.agenda.add(at, Event::Work(id));
        }
    }

    /// Runs a node's thread until it has nothing to do, or something else happens first.
    fn work(&mut self, id: NodeId, limit: Duration) {
        loop {
            let node = &mut self.nodes[id.0];
            let verbose = self.trace.is_on(self.clock.now);
            node.is_awake = node.is_up && node.step(self.clock, verbose, &mut self.outputs);
            if !node.is_awake {
                return self.set_timer(id);
            }
            for line in trace::take_log().lines() {
                self.note(id, line.trim_start());
            }
            let mut done = self.clock.now + INPUT_COST;
            let mut outputs = std::mem::take(&mut self.outputs);
            for output in outputs.drain(..) {
                match output {
                    Output::Frame(port, frame) => self.router_sends(id, port, frame),
                    Output::Datagram(datagram) => self.send_datagram(id, datagram),
                    Output::Note(note) => {
                        self.note(id, note);
                        continue;
                    }
                }
                done += SEND_COST;
            }
            self.outputs = outputs;
            if done > limit || self.agenda.earliest().is_some_and(|next| next <= done) {
                return self.agenda.add(done, Event::Work(id));
            }
            self.clock.now = done;
        }
    }

    fn set_timer(&mut self, id: NodeId) {
        let node = &mut self.nodes[id.0];
        let Some(deadline) = node.next_deadline(self.clock).filter(|_| node.is_up) else {
            return;
        };
        // tokio's timers fire on whole milliseconds.
        let milliseconds = self.clock.time_of(deadline).as_nanos().div_ceil(1_000_000);
        let deadline = Duration::from_millis(milliseconds as u64);
        if node.timer.is_none_or(|set| deadline < set) {
            node.timer = Some(deadline);
            let at = deadline + self.latency();
            self.agenda.add(at, Event::Timer(id, deadline));
        }
    }
}
