//! Who listens to which group (RFC 8378).

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Duration,
};

use super::{
    Router, Timer,
    key::channel_eid,
    plane::{Action, Arrival, Attachment, Host, Origin, Port},
};
use crate::status::router as status;
use crate::wire::handover::Channel;
use crate::wire::packet::{
    Packet, link,
    membership::{self, Change},
};

const MAX_LISTENERS: usize = 4096;
/// A listener with more takes any source.
const MAX_SOURCES: usize = 16;
const QUERY_INTERVAL_S: u8 = 30;
/// Two queries and their answers may be lost (RFC 3376 §8.4).
const LIFETIME: Duration = Duration::from_secs(3 * QUERY_INTERVAL_S as u64 + 2);
/// For a vehicle that is not here, after the last word from the RSU that has it.
const EXPECTED: Duration = Duration::from_secs(1);
/// For the unknown listeners of an earlier process, until they have answered our query.
const INHERITED: Duration = Duration::from_secs(5);
/// RFC 8378 §5.1.1.
const RECEIVER_LEVEL: u8 = 128;
const FIRST: IpAddr = IpAddr::V4(std::net::Ipv4Addr::UNSPECIFIED);

#[derive(Default)]
struct Listener {
    /// `None` stands for any.
    sources: BTreeSet<Option<IpAddr>>,
    /// Where a host that does not roam is.
    from: Option<Attachment>,
}

#[derive(Default)]
pub struct Listeners {
    by_group: BTreeMap<Host, BTreeMap<IpAddr, Listener>>,
    by_member: BTreeSet<(Host, IpAddr)>,
    registered: BTreeMap<Host, BTreeSet<Option<IpAddr>>>,
}

/// Groups of link scope never leave it, nor do those that hosts use to discover each other (RFC 2365 §6.1).
pub fn is_routed(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => {
            group.is_multicast() && !matches!(group.octets(), [224, 0, 0, _] | [239, 255, 255, _])
        }
        IpAddr::V6(group) => group.is_multicast() && group.segments()[0] & 0xf > 2,
    }
}

impl Router {
    pub(super) fn on_membership(&mut self, instance: u32, from: Attachment, packet: &Packet) {
        let Some(changes) = membership::read(packet) else {
            return self.counters.dropped.malformed_message += 1;
        };
        let sender = Host {
            instance,
            address: packet.source,
        };
        for (address, change) in changes.into_iter().filter(|(group, _)| is_routed(*group)) {
            // MLD comes from a link-local address, so the MAC must tell which station it is.
            let station = if self.may_roam(sender) {
                Some(self.station_for(sender))
            } else {
                self.stations.behind(from, sender)
            };
            if station.is_none() && self.rsu.is_some() {
                self.guess(from.mac);
            }
            let (group, member) = (
                Host { instance, address },
                station.unwrap_or(sender).address,
            );
            let Some(listener) = self.listener(group, member) else {
                continue;
            };
            listener.from = station.is_none().then_some(from);
            let sources = &mut listener.sources;
            match change {
                Change::AnySource => *sources = [None].into(),
                Change::Only(only) => *sources = only.into_iter().map(Some).collect(),
                Change::Allow(more) => sources.extend(more.into_iter().map(Some)),
                Change::Block(fewer) => {
                    sources.retain(|source| source.is_none_or(|source| !fewer.contains(&source)))
                }
            }
            self.keep_listener(group, member, LIFETIME);
            station.inspect(|&station| self.announce_member(station));
        }
    }

    /// Expects a member that is not here, on the word of the RSU that has it.
    pub(super) fn expect_member(&mut self, member: Host, source: Option<IpAddr>, address: IpAddr) {
        let group = Host { address, ..member };
        if !self.is_present(member)
            && let Some(listener) = self.listener(group, member.address)
        {
            listener.sources.insert(source);
            self.keep_listener(group, member.address, EXPECTED);
        }
    }

    fn listener(&mut self, group: Host, member: IpAddr) -> Option<&mut Listener> {
        if !self.xtr.multicast {
            return None;
        }
        let pair = (
            Host {
                address: member,
                ..group
            },
            group.address,
        );
        if self.listeners.by_member.len() >= MAX_LISTENERS
            && !self.listeners.by_member.contains(&pair)
        {
            self.counters.router.listeners_refused += 1;
            return None;
        }
        self.counters.router.joins += u64::from(self.listeners.by_member.insert(pair));
        Some(
            self.listeners
                .by_group
                .entry(group)
                .or_default()
                .entry(member)
                .or_default(),
        )
    }

    fn keep_listener(&mut self, group: Host, member: IpAddr, lifetime: Duration) {
        let listener = self
            .listeners
            .by_group
            .get_mut(&group)
            .and_then(|members| members.get_mut(&member));
        let Some(listener) = listener.filter(|listener| !listener.sources.is_empty()) else {
            return self.forget_listener(group, member);
        };
        if listener.sources.len() > MAX_SOURCES {
            listener.sources = [None].into();
        }
        self.timers
            .set(Timer::Listener { group, member }, self.now + lifetime);
        if self.timers.get(&Timer::Query).is_none() {
            self.timers.set(
                Timer::Query,
                self.now + Duration::from_secs(QUERY_INTERVAL_S.into()),
            );
        }
        self.serve_group(group);
    }

    pub(super) fn forget_listener(&mut self, group: Host, member: IpAddr) {
        self.timers.remove(&Timer::Listener { group, member });
        self.listeners.by_member.remove(&(
            Host {
                address: member,
                ..group
            },
            group.address,
        ));
        if let Some(members) = self.listeners.by_group.get_mut(&group) {
            members.remove(&member);
            if members.is_empty() {
                self.listeners.by_group.remove(&group);
            }
        }
        self.serve_group(group);
    }

    fn port_of(&self, group: Host, member: IpAddr, listener: &Listener) -> Option<Port> {
        listener
            .from
            .or_else(|| {
                self.stations.attachment(Host {
                    address: member,
                    ..group
                })
            })
            .map(|at| at.port)
    }

    /// Registers the group's channels. The kernel delivers it if all its listeners are here, on one port.
    fn serve_group(&mut self, group: Host) {
        let members = self.listeners.by_group.get(&group);
        let listeners = || members.into_iter().flatten();
        let ports: BTreeSet<_> = listeners()
            .map(|(&member, listener)| self.port_of(group, member, listener))
            .collect();
        let port = ports
            .first()
            .copied()
            .flatten()
            .filter(|_| ports.len() == 1);
        let at = port.map(|port| Attachment {
            port,
            mac: link::group_mac(group.address),
        });
        self.out.writes.push(if members.is_some() {
            Action::Station(group, at)
        } else {
            Action::ForgetStation(group)
        });

        let wanted: BTreeSet<_> = listeners()
            .flat_map(|(_, listener)| &listener.sources)
            .copied()
            .collect();
        let old = self.listeners.registered.remove(&group).unwrap_or_default();
        let record = |&source| {
            Some((
                self.list_record(
                    channel_eid(source, group),
                    RECEIVER_LEVEL,
                    self.listed_rloc()?.into(),
                ),
                true,
            ))
        };
        let records: Vec<_> = wanted.iter().filter_map(record).collect();
        let output = self.joiner.update(
            self.now,
            records,
            old.difference(&wanted)
                .map(|&source| channel_eid(source, group)),
        );
        self.out.datagrams(output.datagrams);
        if !wanted.is_empty() {
            self.listeners.registered.insert(group, wanted);
        }
    }

    /// After a change of settings or links.
    pub(super) fn review_listeners(&mut self) {
        for (member, address) in self.listeners.by_member.clone() {
            match self.xtr.multicast {
                true => self.serve_group(Host { address, ..member }),
                false => self.forget_listener(Host { address, ..member }, member.address),
            }
        }
    }

    pub(super) fn inherit_listeners(&mut self, group: Host, at: Attachment) {
        if let Some(listener) = self.listener(group, FIRST) {
            *listener = Listener {
                sources: [None].into(),
                from: Some(at),
            };
            self.keep_listener(group, FIRST, INHERITED);
            self.timers.set(Timer::Query, self.now);
        }
    }

    pub(super) fn groups_of(&self, member: Host) -> impl Iterator<Item = Host> {
        let pairs = self
            .listeners
            .by_member
            .range((member, FIRST)..)
            .take_while(move |(host, _)| *host == member);
        pairs.map(move |&(_, address)| Host { address, ..member })
    }

    pub(super) fn member_moved(&mut self, member: Host) {
        let lifetime = if self.is_present(member) {
            LIFETIME
        } else {
            EXPECTED
        };
        for group in self.groups_of(member).collect::<Vec<_>>() {
            self.keep_listener(group, member.address, lifetime);
        }
    }

    pub(super) fn member_arrived(&mut self, member: Host, at: Attachment) {
        // What its MAC joined before its EID was known is the station's.
        let alike = |group: &Host| {
            group.instance == member.instance && group.address.is_ipv4() == member.address.is_ipv4()
        };
        let groups = self
            .listeners
            .by_group
            .iter()
            .filter(|(group, _)| alike(group));
        let all = groups.flat_map(|(&group, members)| {
            members
                .iter()
                .map(move |(&address, listener)| (group, address, listener))
        });
        let own: Vec<_> = all
            .filter(|(.., listener)| listener.from == Some(at))
            .map(|(group, address, listener)| (group, address, listener.sources.clone()))
            .collect();
        for (group, address, sources) in own {
            self.listener(group, member.address)
                .into_iter()
                .for_each(|listener| listener.sources.extend(&sources));
            self.forget_listener(group, address);
        }
        self.member_moved(member);
        if self.groups_of(member).next().is_none() {
            self.query(Some(at.port));
        }
    }

    pub(super) fn channels_of(&self, member: Host) -> Vec<Channel> {
        let channels = |group: Host| {
            let listener = self.listeners.by_group.get(&group)?.get(&member.address)?;
            let (sources, group) = (listener.sources.iter(), group.address);
            Some(sources.map(move |&source| Channel { source, group }))
        };
        self.groups_of(member)
            .filter_map(channels)
            .flatten()
            .collect()
    }

    fn query(&mut self, only: Option<Port>) {
        for link in self
            .links
            .access
            .iter()
            .filter(|link| only.is_none_or(|port| port == link.port))
        {
            if self.xtr.multicast
                && !self.xtr.map_servers.is_empty()
                && self.rates.queries.take(self.now, link.port)
            {
                let frames = membership::queries(link.mac, link.ipv4(), QUERY_INTERVAL_S);
                self.out.sends.extend(
                    frames
                        .into_iter()
                        .map(|frame| Action::Frame(link.port, frame)),
                );
            }
        }
    }

    pub(super) fn on_query_timer(&mut self) {
        self.query(None);
        if !self.listeners.by_group.is_empty() {
            self.timers.set(
                Timer::Query,
                self.now + Duration::from_secs(QUERY_INTERVAL_S.into()),
            );
        }
    }

    /// A vehicle gets a frame of its own, so that what is released to it reaches no other twice.
    pub(super) fn send_to_listeners(&mut self, arrival: Arrival) {
        let (group, source) = (arrival.to(), arrival.packet.source);
        let Some(members) = self.listeners.by_group.get(&group) else {
            return self.counters.dropped.not_our_eid += 1;
        };
        let wanting = || {
            members.iter().filter(|&(&member, listener)| {
                member != source
                    && (listener.sources.contains(&None)
                        || listener.sources.contains(&Some(source)))
            })
        };
        let came_by = if let Origin::Access(from) = arrival.origin {
            Some(from.port)
        } else {
            None
        };
        let ports: BTreeSet<_> = wanting()
            .filter_map(|(_, listener)| Some(listener.from?.port))
            .filter(|&port| Some(port) != came_by)
            .collect();
        let stations: Vec<_> = wanting()
            .filter(|(_, listener)| listener.from.is_none())
            .map(|(&address, _)| Host { address, ..group })
            .collect();
        for port in ports {
            self.deliver(
                Attachment {
                    port,
                    mac: link::group_mac(group.address),
                },
                None,
                arrival.clone(),
            );
        }
        stations
            .into_iter()
            .for_each(|station| self.send_to_member(station, arrival.clone()));
    }

    pub(super) fn describe_listeners(&self) -> Vec<status::Listener> {
        let all = self
            .listeners
            .by_group
            .iter()
            .flat_map(|(&group, members)| {
                members
                    .iter()
                    .map(move |(member, listener)| (group, member, listener))
            });
        let row = |(group, &member, listener): (Host, &IpAddr, &Listener)| {
            let channels: Vec<_> = listener
                .sources
                .iter()
                .map(|&source| channel_eid(source, group))
                .collect();
            status::Listener {
                address: member,
                channels,
                present: self.port_of(group, member, listener).is_some(),
            }
        };
        all.map(row).collect()
    }
}
