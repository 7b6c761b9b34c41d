//! The next hop toward each RLOC in use: the kernel's route and neighbour, as a prebuilt header.

use std::{
    collections::{HashMap, HashSet, hash_map},
    mem::offset_of,
    net::IpAddr,
};

use anyhow::Result;
use aya::maps::{self, MapData};
use xtr_common::{DATA_PORT, Hop, Ipv6};

use crate::{
    control::plane::Peer,
    datapath::{
        eids::{narrow, wide},
        environment::Environment,
        network::{NeedsKernel, NextHop, RECHECKS_PER_TICK},
        programs::Programs,
        shared::Plain,
    },
    status::datapath as status,
    wire::packet::{self, Packet, link},
};

/// Where the IP header starts in a hop's header.
const IP_START: usize = 14;
/// The bytes of an IPv4 header that each packet fills in: the length, the TTL and the checksum.
const IPV4_VARYING: [usize; 5] = [2, 3, 8, 10, 11];
const IPV4_HEADER_LEN: usize = 20;

/// What is known of one RLOC.
#[derive(Default)]
struct State {
    /// Sets that lead here.
    users: usize,
    next_hop: Option<NextHop>,
    /// The hop's slot, or 0 while XDP cannot send to the RLOC.
    slot: u32,
}

/// Owns the hops that lead to RLOCs, and the kernel's list of those RLOCs.
pub struct NextHops {
    states: HashMap<IpAddr, State>,
    /// What the router's logic has learnt of each.
    peers: HashMap<IpAddr, Peer>,
    /// Counts the RLOCs that [`Self::tick`] has asked the kernel about again.
    rechecked: usize,
    /// The RLOCs whose packets XDP reports on.
    known: maps::HashMap<MapData, Plain<Ipv6>, Plain<xtr_common::Peer>>,
}

impl NextHops {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            states: HashMap::new(),
            peers: HashMap::new(),
            rechecked: 0,
            known: programs.map("xtr_peers")?.try_into()?,
        })
    }

    pub fn is_peer(&self, rloc: IpAddr) -> bool {
        self.peers.contains_key(&rloc)
    }

    /// Removes the peers that only an earlier process knew.
    pub fn sweep(&mut self) {
        let keys: Vec<_> = self
            .known
            .keys()
            .flatten()
            .filter(|key| !self.peers.contains_key(&narrow(key.0)))
            .collect();
        for key in keys {
            let _ = self.known.remove(&key);
        }
    }

    pub fn get(&self, env: &Environment, rloc: IpAddr) -> Option<NextHop> {
        self.states
            .get(&rloc)
            .map_or_else(|| env.network.next_hop(rloc), |state| state.next_hop)
    }

    pub fn inner_mtu(&self, rloc: IpAddr, next_hop: &NextHop) -> u16 {
        let learnt = self
            .peers
            .get(&rloc)
            .and_then(|peer| peer.mtu)
            .unwrap_or(u16::MAX);
        (next_hop.mtu.min(learnt.into()) as u16).saturating_sub(packet::overhead(rloc) as u16)
    }

    /// The slot of the hop toward an RLOC in use, or 0.
    pub fn slot(&self, rloc: IpAddr) -> u32 {
        self.states.get(&rloc).map_or(0, |state| state.slot)
    }

    pub fn acquire(&mut self, env: &mut Environment, rloc: IpAddr) {
        if let hash_map::Entry::Vacant(vacant) = self.states.entry(rloc) {
            let next_hop = vacant
                .insert(State {
                    next_hop: env.network.next_hop(rloc),
                    ..State::default()
                })
                .next_hop;
            if let Some(next_hop) = next_hop {
                env.network
                    .keep_resolved(next_hop.ifindex, next_hop.neighbour);
            }
            self.write_hop(env, rloc);
        }
        self.states.entry(rloc).or_default().users += 1;
    }

    /// The hop stays until the next tick, since another vehicle may soon pass the same RSU.
    pub fn release(&mut self, rloc: IpAddr) {
        self.states
            .entry(rloc)
            .and_modify(|state| state.users = state.users.saturating_sub(1));
    }

    fn build(&self, env: &Environment, rloc: IpAddr) -> Option<Hop> {
        let next_hop = self.states.get(&rloc)?.next_hop;
        let next_hop = next_hop.filter(|next_hop| next_hop.needs_kernel.is_none())?;
        let port = env
            .ports
            .get(next_hop.ifindex)
            .filter(|port| port.underlay && port.redirects)?;
        let udp = [0, DATA_PORT, 0, 0].map(u16::to_be_bytes);
        let outer = Packet::new(next_hop.source, rloc, packet::UDP, udp.as_flattened())?;
        let frame = link::frame(
            env.network
                .neighbour(next_hop.ifindex, next_hop.neighbour)?,
            port.mac,
            &outer,
        );
        let mut header = [0; 64];
        header.get_mut(..frame.len())?.copy_from_slice(&frame);
        let mut partial_sum = 0;
        if rloc.is_ipv4() {
            for at in IPV4_VARYING {
                header[IP_START + at] = 0;
            }
            partial_sum = header[IP_START..][..IPV4_HEADER_LEN]
                .as_chunks::<2>()
                .0
                .iter()
                .map(|word| u32::from(u16::from_ne_bytes(*word)))
                .sum();
        }
        Some(Hop {
            header,
            partial_sum,
            nonce: self.peers.get(&rloc).map_or(0, |peer| peer.nonce),
            mtu: self.inner_mtu(rloc, &next_hop),
            port: port.port.0.into(),
            overhead: packet::overhead(rloc) as u32,
        })
    }

    /// Gives the RLOC a new slot if its hop has changed, and says whether it has.
    fn write_hop(&mut self, env: &mut Environment, rloc: IpAddr) -> bool {
        let hop = self.build(env, rloc);
        let Some(state) = self.states.get_mut(&rloc) else {
            return false;
        };
        let old = (state.slot != 0).then(|| env.hops.values.read(state.slot));
        if old.as_ref().map(bytemuck::bytes_of) == hop.as_ref().map(bytemuck::bytes_of) {
            return false;
        }
        env.hops.slots.free(state.slot);
        state.slot = hop.and_then(|hop| env.insert_hop(hop)).unwrap_or(0);
        true
    }

    /// Says whether the sets that lead to the RLOC must be made again.
    pub fn set_peer(&mut self, env: &mut Environment, rloc: IpAddr, peer: Option<Peer>) -> bool {
        let key = Plain(wide(rloc));
        match peer.map(|peer| self.peers.insert(rloc, peer)) {
            Some(Some(_)) => {}
            Some(None) => {
                let inserted = self
                    .known
                    .insert(key, Plain(xtr_common::Peer::default()), 0);
                env.faults.check("locators_full", inserted.map_err(|_| "packets from a locator are not heeded; raise `locators` under [xtr.limits]"));
            }
            None => {
                self.peers.remove(&rloc);
                let _ = self.known.remove(&key);
            }
        }
        if self.slot(rloc) != 0 {
            env.hops.values.store(
                self.slot(rloc),
                offset_of!(Hop, nonce),
                peer.unwrap_or_default().nonce,
            );
        }
        self.write_hop(env, rloc)
    }

    /// Writes the hops of the chosen RLOCs again, and gives the RLOCs whose hops have changed.
    fn rewrite(&mut self, env: &mut Environment, chosen: impl Fn(&State) -> bool) -> Vec<IpAddr> {
        let mut rlocs: Vec<_> = self
            .states
            .iter()
            .filter(|(_, state)| chosen(state))
            .map(|(rloc, _)| *rloc)
            .collect();
        rlocs.retain(|&rloc| self.write_hop(env, rloc));
        rlocs
    }

    pub fn neighbour_changed(
        &mut self,
        env: &mut Environment,
        ifindex: u32,
        address: IpAddr,
    ) -> Vec<IpAddr> {
        self.rewrite(env, |state| {
            state.next_hop.is_some_and(|next_hop| {
                (next_hop.ifindex, next_hop.neighbour) == (ifindex, address)
            })
        })
    }

    pub fn look_up_again(&mut self, env: &mut Environment) -> Vec<IpAddr> {
        for (&rloc, state) in &mut self.states {
            state.next_hop = env.network.next_hop(rloc);
        }
        self.keep_resolved(env);
        self.rewrite(env, |_| true)
    }

    fn keep_resolved(&self, env: &Environment) {
        let neighbours = self
            .states
            .values()
            .filter_map(|state| state.next_hop)
            .map(|next_hop| (next_hop.ifindex, next_hop.neighbour));
        for (ifindex, address) in neighbours.collect::<HashSet<_>>() {
            env.network.keep_resolved(ifindex, address);
        }
    }

    /// Forgets the unused RLOCs, asks again about a few others, and gives those whose hops have changed.
    pub fn tick(&mut self, env: &mut Environment) -> Vec<IpAddr> {
        self.states
            .extract_if(|_, state| state.users == 0)
            .for_each(|(_, state)| env.hops.slots.free(state.slot));
        if self.rechecked >= self.states.len() {
            self.rechecked = 0;
        }
        let mut moved = false;
        let next = self.states.iter_mut().skip(self.rechecked);
        for (&rloc, state) in next.take(RECHECKS_PER_TICK) {
            let now = env.network.next_hop(rloc);
            moved |= std::mem::replace(&mut state.next_hop, now) != now;
        }
        self.rechecked += RECHECKS_PER_TICK;
        self.keep_resolved(env);
        self.rewrite(env, |state| moved || state.slot == 0)
    }

    pub fn describe(&self, env: &Environment, rloc: IpAddr) -> status::NextHop {
        let Some(next_hop) = self.get(env, rloc) else {
            let why = if env.links.rlocs.contains(&rloc) {
                "this router"
            } else {
                "none: no route, or no RLOC of this family here"
            };
            return status::NextHop {
                rloc,
                path: why,
                route: None,
            };
        };
        let (port, mac) = (
            env.ports.get(next_hop.ifindex).filter(|port| port.underlay),
            env.network.neighbour(next_hop.ifindex, next_hop.neighbour),
        );
        let path = match (next_hop.needs_kernel, port, mac) {
            (Some(NeedsKernel::Ipsec), ..) => "slow: the kernel must apply an IPsec policy",
            (Some(NeedsKernel::LightweightTunnel), ..) => "slow: the route has an `encap`",
            (Some(NeedsKernel::RoutedPerPacket), ..) => {
                "slow: a rule or route depends on each packet's DSCP, source port or flow label"
            }
            (_, None, _) => "slow: the route leaves by an interface that is not in `underlay`",
            (_, Some(port), _) if !port.redirects => "slow: XDP cannot send through the interface",
            (.., None) => "slow: the next hop has not answered ARP or ND",
            _ => "xdp",
        };
        let link = (env.network.all_links().iter()).find(|link| link.ifindex == next_hop.ifindex);
        let route = Some(status::Route {
            source: next_hop.source,
            interface: link.map(|link| link.name.clone()),
            next_hop: next_hop.neighbour,
            mac,
            mtu: self.inner_mtu(rloc, &next_hop),
        });
        status::NextHop { rloc, path, route }
    }
}
