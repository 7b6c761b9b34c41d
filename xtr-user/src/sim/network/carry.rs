//! The way of a frame or a message from whoever sends it to whoever receives it.

use std::time::Duration;

use rand::RngExt;
use xtr_common::{Class, Outcome, flag};

use super::{HostId, Network, NodeId, run::Event};
use crate::{
    sim::{
        datapath::{ACCESS, UNDERLAY, UNDERLAY_MAC},
        host::{Place, Signal},
        kernel::{
            self,
            parse::{self, ETH},
        },
        nodes::{Datagram, Role},
        radio::Contact,
        trace::{self, Subject},
    },
    wire::{
        Mac,
        packet::{Packet, link},
    },
};

/// The time that a frame takes between a router and a host of its site.
const CABLE: Duration = Duration::from_micros(30);

/// Who a line of the trace is about.
#[derive(Clone, Copy)]
enum Actor {
    Node(NodeId),
    Host(HostId),
}

impl Network {
    fn name(&self, actor: Actor) -> &str {
        match actor {
            Actor::Node(id) => &self.nodes[id.0].name,
            Actor::Host(id) => &self.hosts[id.0].name,
        }
    }

    /// Adds a line about a frame to the trace. `line` makes it from the frame's description.
    fn note_frame(
        &mut self,
        actor: Actor,
        frame: &[u8],
        repeats: bool,
        line: impl FnOnce(&Self, String) -> String,
    ) {
        if self.trace.is_on(self.clock.now) {
            let (subject, what) = match trace::describe_frame(&self.traffic, frame) {
                (Subject::Other, what) if repeats => (Subject::Repeated, what),
                described => described,
            };
            let (who, line) = (self.name(actor).to_owned(), line(self, what));
            self.trace.note(self.clock.now, &who, subject, line);
        }
    }

    fn is_rsu(&self, id: NodeId) -> bool {
        matches!(&self.nodes[id.0].role, Role::Router(router) if router.is_rsu)
    }

    pub(super) fn run_xdp(&mut self, id: NodeId, port: u8, mut frame: Vec<u8>) {
        let node = &mut self.nodes[id.0];
        let (Role::Router(router), true) = (&mut node.role, node.is_up) else {
            return;
        };
        let original = self.trace.is_on(self.clock.now).then(|| frame.clone());
        let (maps, mut sent) = (&mut router.datapath.maps, std::mem::take(&mut self.frames));
        if self.cpus > 1 {
            let packet = self.traffic.identify(&frame[ETH..]);
            maps.cpu = packet.map_or(0, |packet| packet.flow.0 as u32 % self.cpus);
        }
        let outcome = kernel::ingress(maps, self.clock.kernel_ns(), port, &mut frame, &mut sent);
        if maps.has_news() {
            self.wake(id);
        }
        if let Some(frame) = original {
            self.note_outcome(id, &frame, outcome);
        }
        for (port, frame) in sent.drain(..) {
            self.router_sends(id, port, frame);
        }
        self.frames = sent;
    }

    fn note_outcome(&mut self, id: NodeId, frame: &[u8], outcome: Outcome) {
        self.note_frame(Actor::Node(id), frame, false, |_, what| {
            match outcome.class() {
                Class::Passed if Signal::read(frame).is_some() => format!("hears {what}"),
                _ => format!("gets {what}; XDP: {}", outcome.name()),
            }
        });
    }

    /// A frame leaves a router, from XDP or from the controller.
    pub(super) fn router_sends(&mut self, id: NodeId, port: u8, frame: Vec<u8>) {
        if port == UNDERLAY.0 {
            return self.send_tunnel_frame(id, frame);
        }
        let Some(to) = parse::array(&frame, 0).map(Mac) else {
            return;
        };
        if self.is_rsu(id) {
            return self.send_downlink(id, to, frame);
        }
        for (host, known) in self.hosts.iter().enumerate() {
            if matches!(known.place, Place::Site(router) if router == id)
                && (is_group(to) || to == known.mac)
            {
                let event = Event::AtHost(HostId(host), frame.clone());
                self.agenda.add(self.clock.now + CABLE, event);
            }
        }
    }

    fn send_tunnel_frame(&mut self, from: NodeId, frame: Vec<u8>) {
        let outer = parse::any_packet(&frame, ETH);
        let Some(&to) = outer.and_then(|outer| self.by_address.get(&outer.destination)) else {
            return;
        };
        if self.is_rsu(to)
            && let Some(packet) = self.traffic.identify(&frame[ETH..])
        {
            self.traffic.count_copy(packet);
            if self.trace.is_pending(self.clock.now) {
                self.trace.names.learn(&frame[ETH..], packet);
            }
        }
        let arrival = (self.underlay).carry(&mut self.rng, self.clock.now, (from, to), false);
        self.note_frame(Actor::Node(from), &frame, false, |network, what| {
            let (to, fate) = (network.name(Actor::Node(to)), fate(arrival));
            format!("tunnels {what} to {to}{fate}")
        });
        if let Some(at) = arrival {
            self.agenda.add(at, Event::AtPort(to, UNDERLAY.0, frame));
        }
    }

    pub(super) fn send_datagram(&mut self, from: NodeId, datagram: Datagram) {
        let (now, payload) = (self.clock.now, &datagram.payload);
        let to = self.by_address.get(&datagram.to.ip()).copied();
        let is_handover = trace::is_handover(payload);
        let arrival = to.and_then(|to| {
            self.underlay
                .carry(&mut self.rng, now, (from, to), is_handover)
        });
        if self.trace.is_on(now) {
            let (subject, what) = trace::describe_message(&self.trace.names, payload);
            let line = format!("→ {}: {what}{}", datagram.to.ip(), fate(arrival));
            (self.trace).note(now, &self.nodes[from.0].name, subject, line);
        }
        if let Some((to, at)) = to.zip(arrival) {
            self.agenda.add(at, Event::AtSocket(to, datagram.into()));
        }
    }

    fn send_downlink(&mut self, rsu: NodeId, to: Mac, frame: Vec<u8>) {
        let mut contacts: smallvec::SmallVec<[Contact; 2]> = smallvec::SmallVec::new();
        if is_group(to) {
            contacts.extend(self.radio.contacts(rsu));
            if Signal::read(&frame).is_some() {
                self.radio_counts.broadcasts += 1;
            }
        } else {
            contacts.extend(HostId::of_mac(to).and_then(|host| self.radio.contact(rsu, host)));
        }
        let arrival = self.radio.send_down(&mut self.rng, self.clock.now, rsu);
        let fate = match arrival {
            _ if contacts.is_empty() => ", and nobody is in range",
            None => ", and the radio's QUEUE IS FULL",
            Some(_) => "",
        };
        self.note_frame(Actor::Node(rsu), &frame, contacts.is_empty(), |_, what| {
            format!("transmits {what}{fate}")
        });
        let Some(last) = contacts.pop() else { return };
        let Some(at) = arrival else {
            self.radio_counts.queue_drops += 1;
            return;
        };
        for contact in contacts {
            self.agenda.add(at, Event::Downlink(contact, frame.clone()));
        }
        self.agenda.add(at, Event::Downlink(last, frame));
    }

    pub(super) fn land_downlink(&mut self, contact: Contact, frame: &[u8]) {
        if self.radio.is_unbroken(contact) {
            return self.host_receives(contact.host, frame);
        }
        self.note_frame(Actor::Node(contact.rsu), frame, true, |_, what| {
            format!("loses {what} in the air")
        });
    }

    pub(super) fn land_uplink(&mut self, contact: Contact, frame: Vec<u8>) {
        if self.radio.is_unbroken(contact) {
            return self.run_xdp(contact.rsu, ACCESS.0, frame);
        }
        self.note_frame(Actor::Host(contact.host), &frame, true, |_, what| {
            format!("loses {what} in the air")
        });
    }

    pub(super) fn host_receives(&mut self, id: HostId, frame: &[u8]) {
        let host = &self.hosts[id.0];
        if let Some(packet) = self.traffic.identify(&frame[ETH..]) {
            let flow = self.traffic.flow(packet.flow);
            if flow.to == id && flow.group.is_none_or(|group| host.groups.contains(&group)) {
                let how = self.traffic.arrive(self.clock.now, packet);
                self.note_frame(Actor::Host(id), frame, false, |_, what| {
                    format!("receives {what}{how}")
                });
            }
            return;
        }
        match Signal::read(frame) {
            Some(Signal::Solicitation { target, from }) if target == host.address => {
                if let Some(answer) = host.advertisement(Mac(parse::source_mac(frame)), from) {
                    self.host_sends(id, answer);
                }
            }
            Some(Signal::Query { version, within }) => {
                let mut groups = host.groups.clone();
                groups.retain(|group| group.is_ipv4() == (version == 4));
                for group in groups {
                    self.schedule_report(id, group, true, within);
                }
            }
            _ => {}
        }
    }

    pub(super) fn host_sends_packet(&mut self, id: HostId, packet: &Packet) {
        let host = &self.hosts[id.0];
        let Place::BehindForeignItr { itr, rloc } = host.place else {
            return self.host_sends(id, host.to_gateway(packet));
        };
        let header = [flag::NONCE | self.rng.random_range(0..1 << 24), 0];
        if let Some(outer) = packet.encapsulated(self.nodes[itr.0].addresses[0], rloc, header) {
            self.send_tunnel_frame(itr, link::frame(UNDERLAY_MAC, UNDERLAY_MAC, &outer));
        }
    }

    pub(super) fn host_sends(&mut self, id: HostId, frame: Vec<u8>) {
        let now = self.clock.now;
        match self.hosts[id.0].place {
            Place::Site(router) => {
                (self.agenda).add(now + CABLE, Event::AtPort(router, ACCESS.0, frame));
            }
            Place::Radio => {
                for (contact, at) in self.radio.send_up(&mut self.rng, now, id) {
                    self.agenda.add(at, Event::Uplink(contact, frame.clone()));
                }
            }
            Place::BehindForeignItr { .. } => {}
        }
    }
}

fn is_group(mac: Mac) -> bool {
    mac.0[0] & 1 != 0
}

fn fate(arrival: Option<Duration>) -> &'static str {
    match arrival {
        Some(_) => "",
        None => ", which is LOST",
    }
}
