//! The data plane as the controller sees it: loads the programs, writes the maps, follows netlink,
//! and sends what the slow path forwards.

mod adopt;
mod clock;
pub mod driver;
mod eids;
mod environment;
mod faults;
mod inbound;
mod network;
mod outbound;
mod own_traffic;
mod pins;
mod ports;
mod programs;
mod reassembled;
mod reinject;
mod rings;
mod shared;
mod shortcuts;
mod slots;
mod slow_path;
mod sockets;
mod status;

use std::{io, net::IpAddr, os::fd::RawFd, sync::Arc, time::Duration};

use anyhow::Result;
use xtr_common::{Settings, flag};

use self::{
    clock::Clock,
    environment::Environment,
    faults::Faults,
    inbound::Inbound,
    network::Network,
    outbound::Outbound,
    own_traffic::OwnTraffic,
    ports::Ports,
    programs::Programs,
    reassembled::{Maps, Reassembled},
    reinject::Reinjector,
    rings::Rings,
    shared::MappedArray,
    sockets::Sockets,
};
pub use self::{
    network::{bypass, usable_rlocs},
    sockets::{bind_to_device, control_socket},
};
use crate::{
    config::{Config, node::Node, rsu::Rsu, xtr::Xtr},
    control::plane::{Action, Activity, Arrival, Event, Host, Inheritance, Kernel, Links, Origin},
    wire::IpEid,
};

/// How often [`Datapath::tick`] wants to be called.
pub const TICK: Duration = Duration::from_secs(1);

/// Owns the kernel programs and their maps, and carries out the router's actions.
pub struct Datapath {
    env: Environment,
    programs: Programs,
    settings: MappedArray<Settings>,
    status_bits: u32,
    outbound: Outbound,
    inbound: Inbound,
    rings: Rings,
    sockets: Sockets,
    reassembled: Reassembled,
    own_traffic: OwnTraffic,
    reinjector: Reinjector,
}

impl Datapath {
    /// Loads and attaches the programs, or takes over those of an earlier process. Until
    /// [`Self::commit`], what was adopted stays in force and nothing new outlives this value.
    pub fn open(node: &Node, xtr: &Arc<Xtr>, rsu: Option<&Rsu>) -> Result<(Self, Inheritance)> {
        let network = Network::open(xtr, rsu)?;
        network.require(xtr)?;
        let mut programs = Programs::load(node, xtr)?;
        let mut env = Environment {
            xtr: xtr.clone(),
            rsu: rsu.cloned(),
            ports: Ports::open(&mut programs)?,
            links: Links::default(),
            hops: slots::Table::open(&mut programs, "xtr_hops")?,
            network,
            clock: Clock::new(),
            faults: Faults::default(),
        };
        // Install the egress program now: adding it at the first replication would stall the router.
        if rsu.is_some() || !xtr.mobility.is_empty() {
            env.ports.expect_copies(&mut env.faults);
        }
        let settings: MappedArray<Settings> = MappedArray::open(programs.map("xtr_settings")?)?;
        let mut outbound = Outbound::open(&mut programs)?;
        let mut inbound = Inbound::open(&mut programs)?;
        let inheritance = adopt::inherit(&mut env, &mut outbound, &mut inbound);
        let (rings, sockets) = (Rings::open(&mut programs)?, Sockets::open()?);
        let reinjector = Reinjector::open(&mut programs)?;
        env.ports.attach_all(&mut programs, &env.network, xtr)?;
        let own_traffic = OwnTraffic::new(node);
        let mut datapath = Self {
            env,
            programs,
            settings,
            status_bits: 0,
            outbound,
            inbound,
            rings,
            sockets,
            reassembled: Reassembled::default(),
            own_traffic,
            reinjector,
        };
        datapath.synchronise();
        Ok((datapath, inheritance))
    }

    /// Call once the inheritance has been written back: removes the rest of it, swaps the
    /// programs and pins the links.
    pub fn commit(&mut self) -> Result<()> {
        self.outbound.sweep(&mut self.env);
        self.inbound.sweep(&mut self.env);
        self.env.hops.slots.release_inherited();
        self.env.ports.pin_all(&mut self.programs)
    }

    /// Takes the programs off the interfaces, or leaves them for the next process.
    pub fn close(mut self, keep_forwarding: bool) -> Result<()> {
        if keep_forwarding {
            Ok(())
        } else {
            self.programs.unpin()
        }
    }

    /// Fails, changing nothing, if the settings need a restart or name what is not there.
    pub fn reconfigure(&mut self, xtr: &Arc<Xtr>, rsu: Option<&Rsu>) -> Result<()> {
        let old = &self.env.xtr;
        anyhow::ensure!(
            (old.limits, old.xdp_mode) == (xtr.limits, xtr.xdp_mode),
            "`xdp-mode` and [xtr.limits] cannot change on a reload; restart xtr to apply them"
        );
        self.env.network.reload(xtr, rsu)?;
        let attached = self.env.network.require(xtr).and_then(|()| {
            self.env
                .ports
                .attach_missing(&mut self.programs, &self.env.network, xtr)
        });
        if attached.is_ok() {
            (self.env.xtr, self.env.rsu) = (xtr.clone(), rsu.cloned());
        }
        self.reload_network();
        attached
    }

    pub fn links(&self) -> &Links {
        &self.env.links
    }

    /// When one of these is readable, call [`Self::next_event`] until it has none, and
    /// [`Self::follow_network`].
    pub fn descriptors(&self) -> Vec<RawFd> {
        let own = self.own_traffic.descriptor();
        self.rings
            .descriptors()
            .into_iter()
            .chain(self.sockets.descriptors())
            .chain(own)
            .chain(self.env.network.descriptors())
            .collect()
    }

    /// Takes in changes of neighbours, and says whether links, addresses or routes have changed:
    /// call [`Self::reload_network`] once those have settled.
    pub fn follow_network(&mut self) -> bool {
        let changes = self.env.network.read_changes();
        for (ifindex, address) in changes.neighbours {
            self.outbound
                .neighbour_changed(&mut self.env, ifindex, address);
            self.inbound
                .neighbour_changed(&mut self.env, ifindex, address);
        }
        changes.needs_reload
    }

    pub fn reload_network(&mut self) {
        let Environment {
            network,
            xtr,
            rsu,
            ports,
            faults,
            ..
        } = &mut self.env;
        faults.check("netlink_errors", network.reload(xtr, rsu.as_ref()));
        let attached = ports
            .attach_missing(&mut self.programs, network, xtr)
            .and_then(|()| ports.pin_all(&mut self.programs));
        faults.check(
            "attach_errors",
            attached.map_err(|error| format!("{error:#}")),
        );
        self.synchronise();
    }

    /// Keeps neighbours fresh, and looks for the changes that the kernel does not announce, such as
    /// a detached program, or a veth whose peer has started or stopped taking redirects.
    pub fn tick(&mut self) {
        if self
            .env
            .network
            .worker
            .ports_changed(self.env.ports.believed())
        {
            self.reload_network();
        }
        if self.env.network.recheck_site() {
            self.inbound.synchronise(&mut self.env);
        }
        self.env.network.worker.check_firewall();
        self.reinjector.give_up(&mut self.env);
        self.outbound.tick(&mut self.env);
        self.inbound.tick(&self.env);
    }

    /// Makes every map follow the settings and the network.
    fn synchronise(&mut self) {
        let env = &mut self.env;
        let gone = env
            .ports
            .update(&env.network, &env.xtr, env.rsu.as_ref(), &mut env.faults);
        env.update_links();
        self.inbound.synchronise(env);
        self.outbound.synchronise(env, &gone);
        self.sockets.bind(env);
        self.own_traffic.synchronise(env);
        self.write_settings();
    }

    fn write_settings(&mut self) {
        let (xtr, rlocs) = (&self.env.xtr, &self.env.links.rlocs);
        let heed = |wanted, flags| if wanted { flags } else { 0 };
        let mut settings = Settings {
            layout: xtr_common::LAYOUT,
            resolves: (!xtr.map_resolvers.is_empty() || !xtr.use_petr.is_empty()).into(),
            tracks: self.outbound.tracks().into(),
            pitr: (!xtr.pitr.is_empty()).into(),
            petr: (!xtr.petr.is_empty()).into(),
            rsu: Rsu::kernel_mode(self.env.rsu.as_ref()),
            generic: self.env.ports.is_generic().into(),
            version: xtr.map_version,
            heeded: heed(xtr.echo_nonce, flag::NONCE)
                | heed(xtr.status_bits, flag::STATUS_BITS)
                | heed(xtr.map_version != 0, flag::VERSIONS),
            status_bits: self.status_bits,
            ..Settings::default()
        };
        let (mut slots4, mut slots6) = (settings.rlocs4.iter_mut(), settings.rlocs6.iter_mut());
        // XDP leaves the packets for an RLOC that it does not know to the kernel.
        let rlocs = rlocs.iter();
        for rloc in rlocs.filter(|&&rloc| !self.env.network.has_inbound_ipsec(rloc)) {
            match rloc {
                IpAddr::V4(rloc) => slots4.next().map(|slot| slot.octets = rloc.octets()),
                IpAddr::V6(rloc) => slots6.next().map(|slot| slot.octets = rloc.octets()),
            };
        }
        self.settings.write(0, settings);
    }

    /// The next thing that the kernel has to say. The actions for the one before must have been
    /// applied: that lets a station's packets flow past the controller again.
    pub fn next_event(&mut self) -> Option<Event> {
        let env = &mut self.env;
        let event = self.rings.next(env, &self.outbound, &mut self.inbound);
        if let Some(Event::Used(destination)) = event {
            self.outbound.used(destination);
        }
        let maps = Maps {
            settings: &self.settings,
            outbound: &self.outbound,
            inbound: &self.inbound,
        };
        event
            .or_else(|| self.reassembled.next(env, &mut self.sockets, &maps))
            .or_else(|| self.own_traffic.receive())
    }

    /// Carries out any action but [`Action::Send`].
    pub fn apply(&mut self, action: Action) {
        let env = &mut self.env;
        let sent = match action {
            Action::Tunnel {
                rloc,
                header,
                packet,
            } => match self.outbound.next_hop(env, rloc) {
                Some((next_hop, inner_mtu)) => {
                    let tunnel = slow_path::Tunnel {
                        rloc,
                        next_hop,
                        header,
                        inner_mtu,
                    };
                    slow_path::to_rloc(env, &mut self.sockets, &tunnel, &packet)
                }
                None => Err(io::ErrorKind::NetworkUnreachable.into()),
            },
            Action::Deliver {
                to,
                station,
                packet,
            } => {
                if let Some(station) = station {
                    self.inbound.note_delivery(env, station, packet.digest());
                }
                slow_path::to_neighbour(env, &self.sockets, to, &packet)
            }
            Action::Frame(port, frame) => env
                .ports
                .find(port)
                .and_then(|port| self.sockets.send_frame(port.ifindex, &frame)),
            Action::ToSite { instance, packet } => {
                slow_path::to_site(env, &mut self.sockets, instance, &packet)
            }
            Action::Native(packet) => slow_path::natively(env, &mut self.sockets, &packet),
            Action::ToKernel(arrival) => {
                let programs = &mut self.programs;
                return (self.reinjector).reinject(env, programs, &self.outbound, arrival);
            }
            Action::ToGateway(packet) => self.own_traffic.deliver(&packet),
            other => return self.write(other),
        };
        self.env.faults.check(
            "send_errors",
            sent.map_err(|cause| format!("the slow path could not send a packet: {cause}")),
        );
    }

    fn write(&mut self, action: Action) {
        let (env, tracked) = (&mut self.env, self.outbound.tracks());
        match action {
            Action::Route(destination, route) => {
                self.outbound.route(env, destination, route);
                (self.reinjector).retry(env, &mut self.programs, &self.outbound);
            }
            Action::Watch(destination) => self.outbound.watch(env, destination),
            Action::Cohort(id, plan) => self.outbound.set_cohort(env, id, plan),
            Action::WatchCohort(id) => self.outbound.watch_cohort(id),
            Action::Peer(rloc, peer) => self.outbound.peer(env, rloc, peer),
            Action::Station(host, attachment) => self.inbound.station(env, host, attachment),
            Action::ForgetStation(host) => self.inbound.forget_station(env, host),
            Action::StatusBits(bits) => {
                self.status_bits = bits;
                self.write_settings();
            }
            _ => {}
        }
        if tracked != self.outbound.tracks() {
            self.write_settings();
        }
    }

    /// Our RLOC from which the kernel would reach an address.
    pub fn source_toward(&self, address: IpAddr) -> Option<IpAddr> {
        self.env.network.source_toward(address)
    }

    /// The VRF that one of our RLOCs is in.
    pub fn vrf_of(&self, rloc: IpAddr) -> Option<u32> {
        self.env.network.vrf_of(rloc)
    }

    /// The narrowest of the kernel's local networks that covers an EID.
    pub fn local_network(&self, eid: IpEid) -> Option<IpEid> {
        let all = self.env.network.local_networks().iter().copied();
        all.filter(|network| network.covers(&eid))
            .max_by_key(|network| network.prefix.prefix_len())
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        self.own_traffic.remove(&self.env.network.netlink);
    }
}

impl Kernel for Datapath {
    fn activity(&self, station: Host) -> Activity {
        self.inbound.activity(&self.env, station)
    }

    fn tunnel_mtu(&self, rloc: IpAddr) -> Option<usize> {
        let (_, inner_mtu) = self.outbound.next_hop(&self.env, rloc)?;
        Some(inner_mtu)
    }

    fn site_mtu(&self, arrival: &Arrival) -> Option<usize> {
        let hop = self
            .env
            .network
            .site_hop(arrival.instance, &arrival.packet)?;
        Some(hop.mtu as usize)
    }

    fn native_mtu(&self, arrival: &Arrival) -> Option<usize> {
        match arrival.origin {
            Origin::Gateway => Some(self.env.network.native_mtu(&arrival.packet)? as usize),
            // The kernel itself finds the route, and makes the packet fit it.
            _ => slow_path::kernel_forwards(&self.env, arrival).then_some(usize::MAX),
        }
    }
}

/// Removes all that a node has left in the kernel, and says whether there was anything.
pub fn detach(config: &Config) -> Result<bool> {
    let rules = own_traffic::remove_rules(&config.node)?;
    Ok(pins::remove(&config.node)? | rules)
}
