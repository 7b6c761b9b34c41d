//! From an RLOC to a hop: the kernel's route and neighbour, as a prebuilt header.

use std::{
    collections::{HashMap, hash_map},
    mem::offset_of,
    net::IpAddr,
};

use anyhow::Result;
use aya::maps::{self, MapData};
use xtr_common::{DATA_PORT, Hop, Ipv6};

use crate::{
    control::router::plane::Peer,
    datapath::{
        Context,
        eids::{narrow, wide},
        programs::Programs,
        shared::Plain,
    },
    status::datapath as status,
    wire::packet::{self, Packet, link},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Way {
    pub source: IpAddr,
    ifindex: u32,
    next_hop: IpAddr,
    mtu: u32,
}

#[derive(Default)]
struct State {
    /// Sets that lead here.
    users: usize,
    way: Option<Way>,
    /// 0 while XDP cannot send this way.
    slot: u32,
}

pub struct Ways {
    states: HashMap<IpAddr, State>,
    peers: HashMap<IpAddr, Peer>,
    known: maps::HashMap<MapData, Plain<Ipv6>, Plain<xtr_common::Peer>>,
}

/// The route to an RLOC, from one of ours.
fn look_up(cx: &Context, rloc: IpAddr) -> Option<Way> {
    let mut route = cx.network.route(rloc, None)?;
    let source = match route
        .source
        .filter(|source| cx.links.rlocs.contains(source))
    {
        Some(source) => source,
        None => {
            let source = *cx
                .links
                .rlocs
                .iter()
                .find(|own| own.is_ipv4() == rloc.is_ipv4())?;
            route = cx.network.route(rloc, Some(source))?;
            source
        }
    };
    Some(Way {
        source,
        ifindex: route.ifindex,
        next_hop: route.gateway.unwrap_or(rloc),
        mtu: cx.network.route_mtu(&route)?,
    })
}

impl Ways {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            states: HashMap::new(),
            peers: HashMap::new(),
            known: programs.map("xtr_peers")?.try_into()?,
        })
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

    pub fn way(&self, cx: &Context, rloc: IpAddr) -> Option<Way> {
        self.states
            .get(&rloc)
            .map_or_else(|| look_up(cx, rloc), |state| state.way)
    }

    pub fn inner_mtu(&self, rloc: IpAddr, way: &Way) -> u16 {
        let learnt = self
            .peers
            .get(&rloc)
            .and_then(|peer| peer.mtu)
            .unwrap_or(u16::MAX);
        (way.mtu.min(learnt.into()) as u16).saturating_sub(packet::overhead(rloc) as u16)
    }

    /// The slot of the hop toward an RLOC in use, or 0.
    pub fn slot(&self, rloc: IpAddr) -> u32 {
        self.states.get(&rloc).map_or(0, |state| state.slot)
    }

    pub fn acquire(&mut self, cx: &mut Context, rloc: IpAddr) {
        if let hash_map::Entry::Vacant(vacant) = self.states.entry(rloc) {
            let way = vacant
                .insert(State {
                    way: look_up(cx, rloc),
                    ..State::default()
                })
                .way;
            way.inspect(|way| cx.network.refresh(way.ifindex, way.next_hop));
            self.write_hop(cx, rloc);
        }
        self.states.entry(rloc).or_default().users += 1;
    }

    /// The way is kept until the next tick, for the next vehicle to pass.
    pub fn release(&mut self, rloc: IpAddr) {
        self.states
            .entry(rloc)
            .and_modify(|state| state.users = state.users.saturating_sub(1));
    }

    fn build(&self, cx: &Context, rloc: IpAddr) -> Option<Hop> {
        let way = self.states.get(&rloc)?.way?;
        let port = cx
            .ports
            .get(way.ifindex)
            .filter(|port| port.underlay && port.redirects)?;
        let udp = [0, DATA_PORT, 0, 0].map(u16::to_be_bytes);
        let outer = Packet::new(way.source, rloc, packet::UDP, udp.as_flattened())?;
        let frame = link::frame(
            cx.network.neighbour(way.ifindex, way.next_hop)?,
            port.mac,
            &outer,
        );
        let mut header = [0; 64];
        header.get_mut(..frame.len())?.copy_from_slice(&frame);
        let mut partial_sum = 0;
        if rloc.is_ipv4() {
            // The length, TTL and checksum are the packet's to fill in.
            [16, 17, 22, 24, 25]
                .into_iter()
                .for_each(|at| header[at] = 0);
            partial_sum = header[14..34]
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
            mtu: self.inner_mtu(rloc, &way),
            port: port.port.0.into(),
            overhead: packet::overhead(rloc) as u32,
        })
    }

    /// Gives the RLOC a new slot if its hop has changed, and says whether it has.
    fn write_hop(&mut self, cx: &mut Context, rloc: IpAddr) -> bool {
        let hop = self.build(cx, rloc);
        let Some(state) = self.states.get_mut(&rloc) else {
            return false;
        };
        let old = (state.slot != 0).then(|| cx.hops.values.read(state.slot));
        if old.as_ref().map(bytemuck::bytes_of) == hop.as_ref().map(bytemuck::bytes_of) {
            return false;
        }
        cx.hops.slots.free(state.slot);
        state.slot = hop.and_then(|hop| cx.insert_hop(hop)).unwrap_or(0);
        true
    }

    /// Says whether the sets that lead to the RLOC must be made again.
    pub fn set_peer(&mut self, cx: &mut Context, rloc: IpAddr, peer: Option<Peer>) -> bool {
        let key = Plain(wide(rloc));
        match peer.map(|peer| self.peers.insert(rloc, peer)) {
            Some(Some(_)) => {}
            Some(None) => {
                let inserted = self
                    .known
                    .insert(key, Plain(xtr_common::Peer::default()), 0);
                cx.faults.check("locators_full", inserted.map_err(|_| "packets from a locator are not heeded; raise `locators` under [xtr.limits]"));
            }
            None => {
                self.peers.remove(&rloc);
                let _ = self.known.remove(&key);
            }
        }
        if self.slot(rloc) != 0 {
            cx.hops.values.store(
                self.slot(rloc),
                offset_of!(Hop, nonce),
                peer.unwrap_or_default().nonce,
            );
        }
        self.write_hop(cx, rloc)
    }

    /// Writes the hops of the chosen ways again, and gives the RLOCs whose hops have changed.
    fn rewrite(&mut self, cx: &mut Context, chosen: impl Fn(&State) -> bool) -> Vec<IpAddr> {
        let mut rlocs: Vec<_> = self
            .states
            .iter()
            .filter(|(_, state)| chosen(state))
            .map(|(rloc, _)| *rloc)
            .collect();
        rlocs.retain(|&rloc| self.write_hop(cx, rloc));
        rlocs
    }

    pub fn neighbour_changed(
        &mut self,
        cx: &mut Context,
        ifindex: u32,
        address: IpAddr,
    ) -> Vec<IpAddr> {
        self.rewrite(cx, |state| {
            state
                .way
                .is_some_and(|way| (way.ifindex, way.next_hop) == (ifindex, address))
        })
    }

    pub fn look_up_again(&mut self, cx: &mut Context) -> Vec<IpAddr> {
        for (&rloc, state) in &mut self.states {
            state.way = look_up(cx, rloc);
        }
        self.refresh(cx);
        self.rewrite(cx, |_| true)
    }

    fn refresh(&self, cx: &Context) {
        let next_hops = self
            .states
            .values()
            .filter_map(|state| state.way)
            .map(|way| (way.ifindex, way.next_hop));
        for (ifindex, next_hop) in next_hops.collect::<std::collections::HashSet<_>>() {
            cx.network.refresh(ifindex, next_hop);
        }
    }

    pub fn tick(&mut self, cx: &mut Context) -> Vec<IpAddr> {
        self.states
            .extract_if(|_, state| state.users == 0)
            .for_each(|(_, state)| cx.hops.slots.free(state.slot));
        self.refresh(cx);
        self.rewrite(cx, |state| state.slot == 0)
    }

    pub fn describe(&self, cx: &Context, rloc: IpAddr) -> status::NextHop {
        let Some(way) = self.way(cx, rloc) else {
            let why = if cx.links.rlocs.contains(&rloc) {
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
            cx.ports.get(way.ifindex).filter(|port| port.underlay),
            cx.network.neighbour(way.ifindex, way.next_hop),
        );
        let path = match (port, mac) {
            (None, _) => "slow: the route leaves by an interface that is not in `underlay`",
            (Some(port), _) if !port.redirects => "slow: XDP cannot send through the interface",
            (_, None) => "slow: the next hop has not answered ARP or ND",
            _ => "xdp",
        };
        let route = Some(status::Route {
            source: way.source,
            interface: port.map(|port| port.name.clone()),
            next_hop: way.next_hop,
            mac,
            mtu: self.inner_mtu(rloc, &way),
        });
        status::NextHop { rloc, path, route }
    }
}
