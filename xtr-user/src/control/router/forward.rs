//! The slow path: the packets that XDP hands over, forwarded by the same rules.

use std::{net::IpAddr, time::Duration};

use xtr_common::{decapsulated_tos, lisp_header};

use super::{
    Router,
    plane::{
        Action, Arrival, Attachment, CohortId, Destination, ForwardingMode, Host, Kernel, Origin,
        Route,
    },
    settle::Found,
    waiting::Awaited,
};
use crate::wire::{
    IpEid,
    packet::{self, Header, Packet, icmp::Error},
};

/// What has waited longer than this is no longer wanted.
const MAX_WAIT: Duration = Duration::from_secs(5);
const IPV6_MIN_MTU: usize = 1280;

/// What an address is to this router.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Gateway,
    Site,
    Roaming,
    Elsewhere,
}

fn covers(list: &[IpEid], host: Host) -> bool {
    list.iter().any(|prefix| prefix.covers(&host.into()))
}

impl Arrival {
    pub(super) fn to(&self) -> Host {
        Host {
            instance: self.instance,
            address: self.packet.destination,
        }
    }

    fn from(&self) -> Host {
        Host {
            instance: self.instance,
            address: self.packet.source,
        }
    }
}

impl Router {
    pub(super) fn may_roam(&self, host: Host) -> bool {
        self.rsu
            .as_ref()
            .is_some_and(|rsu| rsu.may_roam(host.into()))
    }

    /// The narrowest of the prefixes decides, as in the kernel.
    pub(super) fn place(&self, host: Host) -> Place {
        let sites = self.xtr.eids.iter().map(|site| (&site.prefix, Place::Site));
        let roaming = self
            .rsu
            .iter()
            .flat_map(|rsu| &rsu.roaming)
            .map(|prefix| (prefix, Place::Roaming));
        let served = self
            .xtr
            .rtr
            .iter()
            .chain(&self.xtr.pitr)
            .map(|prefix| (prefix, Place::Elsewhere));
        let all = served
            .chain(sites)
            .chain(roaming)
            .filter(|(prefix, _)| prefix.covers(&host.into()));
        match all
            .max_by_key(|(eid, _)| eid.prefix.prefix_len())
            .map_or(Place::Elsewhere, |(_, place)| place)
        {
            Place::Site | Place::Roaming
                if self
                    .links
                    .own_addresses(host.instance)
                    .any(|own| own == host.address) =>
            {
                Place::Gateway
            }
            Place::Site if self.may_roam(host) => Place::Roaming,
            place => place,
        }
    }

    /// RFC 9300 §5.3 and RFC 6040 §4.2.
    fn decapsulate(&mut self, mut arrival: Arrival) -> Option<Arrival> {
        if let Origin::Tunnel { ttl, tos, .. } = arrival.origin {
            let tos = decapsulated_tos(arrival.packet.tos, tos);
            self.counters.dropped.congestion += u64::from(tos.is_none());
            arrival.packet.rewrite(arrival.packet.ttl.min(ttl), tos?);
        }
        Some(arrival)
    }

    pub(super) fn on_packet(&mut self, arrival: Arrival, kernel: &dyn Kernel) {
        self.decapsulate(arrival)
            .into_iter()
            .for_each(|arrival| self.dispatch(arrival, kernel));
    }

    pub(super) fn on_remainder(&mut self, arrival: Arrival, rlocs: &[IpAddr], kernel: &dyn Kernel) {
        let Some(arrival) = self.decapsulate(arrival) else {
            return;
        };
        let version = self
            .cache
            .find(destination(&arrival))
            .map_or(0, |(_, entry)| entry.record.version);
        self.tunnel(arrival, rlocs, version, kernel);
    }

    /// Sends a packet that this router has made.
    pub(super) fn originate(&mut self, instance: u32, packet: Packet) {
        self.released.push_back(Arrival {
            at: self.now,
            instance,
            origin: Origin::Gateway,
            packet,
        });
    }

    pub(super) fn dispatch(&mut self, arrival: Arrival, kernel: &dyn Kernel) {
        if self.now > arrival.at + MAX_WAIT {
            return self.counters.dropped.queue_timeout += 1;
        }
        let (to, tunnelled) = (
            arrival.to(),
            matches!(arrival.origin, Origin::Tunnel { .. }),
        );
        let relayed = tunnelled && covers(&self.xtr.rtr, to);
        match self.place(to) {
            _ if to.address.is_multicast() && tunnelled && !relayed => {
                self.send_to_listeners(arrival)
            }
            Place::Gateway if !self.is_gateway_eid(to) => self.counters.dropped.not_our_eid += 1,
            Place::Gateway => self.out.sends.push(Action::ToGateway(arrival.packet)),
            Place::Site if tunnelled || !self.has_left_site(to) => {
                self.send_to_site(arrival, kernel)
            }
            Place::Roaming
                if tunnelled || arrival.origin == Origin::Gateway && self.is_present(to) =>
            {
                self.send_to_station(arrival)
            }
            _ if relayed || !tunnelled => self.encapsulate(arrival, kernel),
            _ if covers(&self.xtr.petr, arrival.from()) => self.natively(arrival, kernel),
            _ => self.counters.dropped.not_our_eid += 1,
        }
    }

    /// In another instance than its own, the gateway's answer would go to a stranger.
    fn is_gateway_eid(&self, host: Host) -> bool {
        self.links
            .gateway_eids(&self.xtr, self.rsu.as_ref())
            .contains(&host.into())
    }

    /// Whether a mapping that is narrower than the site's prefix sends a host's packets elsewhere.
    pub(super) fn has_left_site(&self, host: Host) -> bool {
        let mapped = self
            .cache
            .find(Destination::Prefix(host.into()))
            .and_then(|(key, _)| key.ip());
        let sites = self
            .xtr
            .eids
            .iter()
            .map(|site| site.prefix)
            .filter(|site| site.covers(&host.into()));
        mapped.is_some_and(|mapped| sites.into_iter().all(|site| !mapped.covers(&site)))
    }

    fn encapsulate(&mut self, arrival: Arrival, kernel: &dyn Kernel) {
        let destination = destination(&arrival);
        self.on_used(destination);
        match self.look_up(destination, Some(arrival.packet.source)) {
            Found::Wait(key) => self.wait(Awaited::Mapping(key), arrival),
            Found::Route(Route::Cohort(id)) => self.send_to_group(id, arrival, kernel),
            Found::Route(Route::Native)
                if !matches!(arrival.origin, Origin::Tunnel { .. })
                    && !arrival.packet.destination.is_multicast() =>
            {
                self.natively(arrival, kernel);
            }
            Found::Route(route) => {
                self.counters.dropped.negative_mapping += 1;
                if route == Route::Refuse {
                    self.refuse(&arrival, Error::Unreachable);
                }
            }
            Found::NameLoop => {
                self.counters.dropped.name_loop += 1;
                self.refuse(&arrival, Error::Unreachable);
            }
        }
    }

    fn wait(&mut self, awaited: Awaited, arrival: Arrival) {
        self.counters.router.queued += 1;
        self.counters.dropped.queue_full += self.waiting.push(awaited, arrival) as u64;
    }

    fn send_to_group(&mut self, id: CohortId, arrival: Arrival, kernel: &dyn Kernel) {
        if self.must_find(id, arrival.to()) {
            return self.wait(Awaited::Position(id), arrival);
        }
        let Some(plan) = self.groups.get(id).and_then(|group| group.plan.as_ref()) else {
            return;
        };
        let rlocs = match &plan.spread {
            ForwardingMode::Replicate(rlocs) => rlocs.clone(),
            ForwardingMode::Balance(shares) => {
                let point = (arrival.packet.flow_hash() >> 16) as u16;
                shares
                    .iter()
                    .find(|(_, bound)| point <= *bound)
                    .map(|(rloc, _)| *rloc)
                    .into_iter()
                    .collect()
            }
        };
        if rlocs.is_empty() {
            self.counters.dropped.no_usable_locator += 1;
            return self.refuse(&arrival, Error::Unreachable);
        }
        self.tunnel(arrival, &rlocs, plan.version, kernel);
    }

    fn tunnel(&mut self, arrival: Arrival, rlocs: &[IpAddr], version: u16, kernel: &dyn Kernel) {
        let (own, others): (Vec<IpAddr>, Vec<IpAddr>) =
            rlocs.iter().partition(|&&rloc| self.is_own(rloc));
        // Another vehicle, or a listener, that is here or about to be.
        match own.first().map(|_| arrival.clone()) {
            Some(copy) if copy.packet.destination.is_multicast() => self.send_to_listeners(copy),
            Some(copy) if self.may_roam(copy.to()) => self.send_to_station(copy),
            _ => {}
        }
        let routed: Vec<_> = others
            .iter()
            .filter_map(|&rloc| Some((rloc, kernel.tunnel_mtu(rloc)?)))
            .collect();
        self.counters.dropped.no_route += (others.len() - routed.len()) as u64;
        let Some(mut mtu) = routed.iter().map(|(_, mtu)| *mtu).min() else {
            return;
        };
        // Where the sender cannot be told, or need not listen, the outer packet is fragmented.
        if arrival.packet.source.is_ipv6() {
            mtu = mtu.max(IPV6_MIN_MTU);
        }
        if !arrival.packet.may_fragment
            && (matches!(arrival.origin, Origin::Tunnel { .. })
                || arrival.packet.destination.is_multicast())
        {
            mtu = usize::MAX;
        }
        let instance = arrival.instance;
        for packet in self.prepare(arrival, mtu) {
            for &(rloc, _) in &routed {
                let nonce = self
                    .remotes
                    .get(&rloc)
                    .map_or(0, |remote| remote.peer.nonce);
                let header = lisp_header(
                    instance,
                    nonce,
                    self.xtr.map_version,
                    version,
                    self.status_bits(),
                );
                self.counters.router.encapsulated += 1;
                self.out.sends.push(Action::Tunnel {
                    rloc,
                    header,
                    packet: packet.clone(),
                });
            }
        }
    }

    fn natively(&mut self, arrival: Arrival, kernel: &dyn Kernel) {
        let routable = arrival.packet.is_routable();
        let Some(mtu) = routable.then(|| kernel.native_mtu(&arrival)).flatten() else {
            return self.counters.dropped.not_forwarded += 1;
        };
        self.counters.router.native += 1;
        let packets = self.prepare(arrival, mtu);
        self.out
            .sends
            .extend(packets.into_iter().map(Action::Native));
    }

    fn send_to_site(&mut self, arrival: Arrival, kernel: &dyn Kernel) {
        let Some(mtu) = kernel.site_mtu(arrival.to()) else {
            self.counters.dropped.no_route += 1;
            return self.refuse(&arrival, Error::Unreachable);
        };
        self.counters.router.delivered += 1;
        let instance = arrival.instance;
        let packets = self.prepare(arrival, mtu);
        self.out.sends.extend(
            packets
                .into_iter()
                .map(|packet| Action::ToSite { instance, packet }),
        );
    }

    /// The last hop to a known MAC.
    pub(super) fn deliver(&mut self, to: Attachment, station: Option<Host>, arrival: Arrival) {
        let Some(mtu) = self.link_mtu(to) else {
            return self.counters.dropped.no_route += 1;
        };
        self.counters.router.delivered += 1;
        let packets = self.prepare(arrival, mtu);
        self.out
            .sends
            .extend(packets.into_iter().map(|packet| Action::Deliver {
                to,
                station,
                packet,
            }));
    }

    pub(super) fn link_mtu(&self, at: Attachment) -> Option<usize> {
        self.links
            .access
            .iter()
            .find(|link| link.port == at.port)
            .map(|link| link.mtu)
    }

    /// Takes the hop off a packet's TTL and makes it fit, or else tells its sender why not.
    fn prepare(&mut self, mut arrival: Arrival, mtu: usize) -> Vec<Packet> {
        let Header { ttl, tos, len, .. } = *arrival.packet;
        if arrival.origin != Origin::Gateway {
            if ttl <= 1 {
                self.counters.dropped.ttl_expired += 1;
                self.refuse(&arrival, Error::TimeExceeded);
                return Vec::new();
            }
            arrival.packet.rewrite(ttl - 1, tos);
        }
        // Larger than the link that it came by: an offload has merged it.
        let came_by = if let Origin::Access(from) = arrival.origin {
            self.link_mtu(from)
        } else {
            None
        };
        if let Some(segments) = came_by
            .filter(|&link| len > link)
            .and_then(|link| packet::segment(&arrival.packet, mtu.min(link)))
        {
            self.counters.router.segmented += 1;
            return segments;
        }
        if len <= mtu {
            return vec![arrival.packet];
        }
        if let Some(fragments) = packet::fragment(&arrival.packet, mtu) {
            self.counters.router.fragmented += 1;
            return fragments;
        }
        self.counters.dropped.too_big += 1;
        arrival.packet.rewrite(ttl, tos);
        self.refuse(&arrival, Error::TooBig(mtu as u32));
        Vec::new()
    }

    fn refuse(&mut self, arrival: &Arrival, error: Error) {
        let from = self.error_source(arrival.instance, &arrival.packet);
        match (
            self.error_about(error, arrival.packet.bytes(), &arrival.packet, from),
            arrival.origin,
        ) {
            (None, _) => {}
            (Some(packet), Origin::Access(to)) => self.out.sends.push(Action::Deliver {
                to,
                station: None,
                packet,
            }),
            (Some(packet), _) => self.originate(arrival.instance, packet),
        }
    }

    /// One of our access addresses, or else the one that the offender was sent to. The gateway's
    /// own stack would refuse an error from itself.
    pub(super) fn error_source(&self, instance: u32, offender: &Header) -> IpAddr {
        let links = self
            .links
            .access
            .iter()
            .filter(|link| link.instance == instance);
        let own = links
            .flat_map(|link| &link.addresses)
            .chain(self.links.rlocs.iter().filter(|_| instance == 0));
        let mut own = own
            .copied()
            .filter(|own| own.is_ipv4() == offender.source.is_ipv4());
        own.next()
            .filter(|_| !self.links.own.contains(&offender.source))
            .unwrap_or(offender.destination)
    }

    pub(super) fn error_about(
        &mut self,
        error: Error,
        offender: &[u8],
        header: &Header,
        from: IpAddr,
    ) -> Option<Packet> {
        let message = error.about(offender, from)?;
        let allowed = self.rates.icmp_per_host.take(self.now, header.source)
            && self.rates.icmp.take(self.now, ());
        *if allowed {
            &mut self.counters.router.icmp_sent
        } else {
            &mut self.counters.router.icmp_withheld
        } += 1;
        allowed.then_some(message)
    }
}

fn destination(arrival: &Arrival) -> Destination {
    Destination::of(
        arrival.instance,
        arrival.packet.source,
        arrival.packet.destination,
    )
}
