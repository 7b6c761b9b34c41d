//! Signal-free multicast at the receivers' end (RFC 8378): which hosts listen to which groups, as
//! IGMP and MLD tell, and the registration of their channels with the Map-Servers.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::{Duration, Instant, SystemTime},
};

use super::{
    context::Context,
    key::{channel_eid, is_multicast},
    site,
};
use crate::{
    control::{
        plane::{Action, Arrival, Attachment, Host, Origin, Port},
        registrar::{self, Registrar},
        rsu::RoadSideUnit,
        schedule::{Buckets, Deadlines},
    },
    status,
    wire::{
        Message, Record,
        handover::Channel,
        packet::{
            Packet, link,
            membership::{self, Change},
        },
    },
};

const MAX_LISTENERS: usize = 4096;
/// A listener that names more sources than this gets any source.
const MAX_SOURCES: usize = 16;
const QUERY_INTERVAL_S: u8 = 30;
const QUERY_INTERVAL: Duration = Duration::from_secs(QUERY_INTERVAL_S as u64);
/// How long a listener is kept without a report. Two queries or their answers may be lost
/// (RFC 3376 §8.4).
const LIFETIME: Duration = Duration::from_secs(3 * QUERY_INTERVAL_S as u64 + 2);
/// How long a vehicle that is not here is kept, after the last word from the RSU that has it.
const EXPECTED: Duration = Duration::from_millis(600);
/// How long the unknown listeners of an earlier process have to answer our query.
const INHERITED: Duration = Duration::from_secs(5);
/// The level at which a receiver's router stands in a replication list (RFC 8378 §5.1.1).
const RECEIVER_LEVEL: u8 = 128;
/// It sorts before every other address, and stands for the listeners of an earlier process.
const NOBODY: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

pub enum Outcome {
    Act(Action),
    /// A report came from this attachment, and the RSU does not know which station is there.
    UnknownSender(Attachment),
    /// A station has reported its groups, which the RSUs ahead of it should join too.
    StationReported(Host),
    /// The Map-Server says that a channel's list of receivers has changed (RFC 8378 §5.3).
    ChannelChanged(Record),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// Forget a listener that has not reported again.
    Listener { group: Host, member: IpAddr },
    /// Ask the access links who still listens.
    Query,
}

/// One host's interest in one group.
#[derive(Default)]
struct Listener {
    /// `None` stands for any source.
    sources: BTreeSet<Option<IpAddr>>,
    /// Where the host is, unless it is a station: the RSU knows where those are.
    from: Option<Attachment>,
}

/// Who gets a copy of a multicast packet.
#[derive(Default)]
pub struct Recipients {
    /// The links with ordinary listeners, each with the group's MAC address.
    pub links: Vec<Attachment>,
    /// A station gets a frame of its own, so that what is released to it reaches no other twice.
    pub stations: Vec<Host>,
}

#[derive(Default)]
struct Counters {
    joins: u64,
    listeners_refused: u64,
    malformed_message: u64,
    not_our_eid: u64,
}

pub struct Multicast {
    by_group: BTreeMap<Host, BTreeMap<IpAddr, Listener>>,
    /// The same pairs, as a member and a group's address.
    by_member: BTreeSet<(Host, IpAddr)>,
    /// The sources that are registered for each group.
    registered: BTreeMap<Host, BTreeSet<Option<IpAddr>>>,
    /// Channels have a registrar of their own, so that a Map-Server that refuses one does not refuse
    /// the site with it.
    registrar: Registrar,
    /// Allows one query a second on each port.
    queries: Buckets,
    timers: Deadlines<Timer>,
    counters: Counters,
    outcomes: VecDeque<Outcome>,
}

/// Groups of link scope never leave their link, nor do those that hosts use to discover each other
/// (RFC 2365 §6.1).
pub fn is_routed(group: IpAddr) -> bool {
    /// The scope field of an IPv6 group, and its value for a link (RFC 4291 §2.7).
    const SCOPE: u16 = 0xf;
    const LINK_LOCAL: u16 = 2;
    match group {
        IpAddr::V4(group) => {
            group.is_multicast() && !matches!(group.octets(), [224, 0, 0, _] | [239, 255, 255, _])
        }
        IpAddr::V6(group) => group.is_multicast() && group.segments()[0] & SCOPE > LINK_LOCAL,
    }
}

/// A Map-Server keeps one rising nonce for each xTR-ID, so this registrar has an ID of its own.
fn registrar_settings(cx: &Context) -> registrar::Settings {
    let mut settings = site::registrar_settings(cx);
    settings.ids.xtr_id ^= 2;
    // Each channel goes in a message of its own, so that a refused one takes no other with it.
    settings.batch_bytes = 0;
    settings
}

/// The port on which a listener is, or `None` for a station that is not here.
fn port_of(rsu: Option<&RoadSideUnit>, member: Host, listener: &Listener) -> Option<Port> {
    let at = listener.from.or_else(|| rsu?.attachment(member))?;
    Some(at.port)
}

fn is_present(rsu: Option<&RoadSideUnit>, member: Host) -> bool {
    rsu.is_some_and(|rsu| rsu.is_present(member))
}

impl Multicast {
    pub fn new(cx: &Context, wall: SystemTime) -> Self {
        Self {
            by_group: BTreeMap::new(),
            by_member: BTreeSet::new(),
            registered: BTreeMap::new(),
            registrar: Registrar::new(registrar_settings(cx), wall),
            queries: Buckets::new(256, 1),
            timers: Deadlines::default(),
            counters: Counters::default(),
            outcomes: VecDeque::new(),
        }
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn registrar(&self) -> &Registrar {
        &self.registrar
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add("router", "joins", self.counters.joins);
        counters.add(
            "router",
            "listeners_refused",
            self.counters.listeners_refused,
        );
        counters.add(
            "dropped",
            "malformed_message",
            self.counters.malformed_message,
        );
        counters.add("dropped", "not_our_eid", self.counters.not_our_eid);
    }

    pub fn show_listeners(&self, rsu: Option<&RoadSideUnit>) -> Vec<status::router::Listener> {
        let row =
            |(group, address, listener): (Host, IpAddr, &Listener)| status::router::Listener {
                address,
                channels: listener
                    .sources
                    .iter()
                    .map(|&source| channel_eid(source, group))
                    .collect(),
                present: port_of(rsu, group.sibling(address), listener).is_some(),
            };
        self.listeners().map(row).collect()
    }

    pub fn groups_of(&self, member: Host) -> impl Iterator<Item = Host> {
        let pairs = self.by_member.range((member, NOBODY)..);
        pairs
            .take_while(move |(host, _)| *host == member)
            .map(move |&(_, group)| member.sibling(group))
    }

    pub fn channels_of(&self, member: Host) -> Vec<Channel> {
        let channels = |group: Host| {
            let listener = self.by_group.get(&group)?.get(&member.address)?;
            let (sources, group) = (listener.sources.iter(), group.address);
            Some(sources.map(move |&source| Channel { source, group }))
        };
        self.groups_of(member)
            .filter_map(channels)
            .flatten()
            .collect()
    }

    /// Says who wants a packet. Neither its sender nor the link that it came by gets a copy.
    pub fn recipients(&mut self, arrival: &Arrival) -> Recipients {
        let (group, source) = (arrival.to(), arrival.packet.source);
        let Some(members) = self.by_group.get(&group) else {
            self.counters.not_our_eid += 1;
            return Recipients::default();
        };
        let (mut ports, mut stations) = (BTreeSet::new(), Vec::new());
        for (&member, Listener { sources, from }) in members {
            if member != source && (sources.contains(&None) || sources.contains(&Some(source))) {
                match from {
                    Some(at) => ports.extend([at.port]),
                    None => stations.push(group.sibling(member)),
                }
            }
        }
        if let Origin::Access(from) = arrival.origin {
            ports.remove(&from.port);
        }
        let mac = link::group_mac(group.address);
        let links = ports
            .into_iter()
            .map(|port| Attachment { port, mac })
            .collect();
        Recipients { links, stations }
    }

    pub fn reconfigure(&mut self, cx: &Context) {
        let output = self.registrar.reconfigure(cx.now, registrar_settings(cx));
        self.take_from_registrar(output);
    }

    /// Registers every channel anew, or forgets its listeners, after a change of settings or links.
    pub fn review(&mut self, cx: &Context, rsu: Option<&RoadSideUnit>) {
        for (member, group) in self.by_member.clone() {
            if cx.xtr.multicast {
                self.serve_group(cx, rsu, member.sibling(group));
            } else {
                self.forget_listener(cx, rsu, member.sibling(group), member.address);
            }
        }
    }

    /// Withdraws all that is registered.
    pub fn withdraw(&mut self, cx: &Context) {
        let output = self.registrar.replace_all(cx.now, []);
        self.take_from_registrar(output);
    }

    /// Goes on delivering a group that an earlier process did, until its listeners have been asked.
    pub fn inherit(&mut self, cx: &Context, group: Host, at: Attachment) {
        if let Some(listener) = self.listener(cx, group, NOBODY) {
            *listener = Listener {
                sources: [None].into(),
                from: Some(at),
            };
            self.keep_listener(cx, None, group, NOBODY, INHERITED);
            self.timers.set(Timer::Query, cx.now);
        }
    }

    /// Handles an IGMP or MLD report.
    pub fn on_membership(
        &mut self,
        cx: &Context,
        rsu: Option<&RoadSideUnit>,
        instance: u32,
        from: Attachment,
        packet: &Packet,
    ) {
        let Some(changes) = membership::read(packet) else {
            self.counters.malformed_message += 1;
            return;
        };
        let sender = Host {
            instance,
            address: packet.source,
        };
        if rsu.is_some_and(|rsu| rsu.is_served_elsewhere(from.mac)) {
            return;
        }
        // MLD comes from a link-local address, so only the MAC address tells which station it is.
        let station = rsu.and_then(|rsu| {
            if cx.may_roam(sender) {
                Some(rsu.station_for(sender))
            } else {
                rsu.station_at(from, sender)
                    .or_else(|| rsu.station_with_mac(from.mac, sender))
            }
        });
        let member = station.unwrap_or(sender).address;
        let mut routed = changes
            .into_iter()
            .filter(|(group, _)| is_routed(*group))
            .peekable();
        if routed.peek().is_none() {
            return;
        }
        for (group, change) in routed {
            let group = sender.sibling(group);
            let Some(listener) = self.listener(cx, group, member) else {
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
            self.keep_listener(cx, rsu, group, member, LIFETIME);
        }
        self.outcomes
            .push_back(station.map_or(Outcome::UnknownSender(from), Outcome::StationReported));
    }

    /// Joins a channel for a station, on the word of the RSU that has or had it.
    pub fn expect_station(
        &mut self,
        cx: &Context,
        rsu: Option<&RoadSideUnit>,
        station: Host,
        channel: Channel,
    ) {
        let group = station.sibling(channel.group);
        // What a station that is here has said itself comes first.
        let is_here = is_present(rsu, station);
        if !(is_here && self.by_member.contains(&(station, channel.group)))
            && let Some(listener) = self.listener(cx, group, station.address)
        {
            listener.sources.insert(channel.source);
            let lifetime = if is_here { LIFETIME } else { EXPECTED };
            self.keep_listener(cx, rsu, group, station.address, lifetime);
        }
    }

    /// A station has left, or has changed its port.
    pub fn on_station_moved(&mut self, cx: &Context, rsu: Option<&RoadSideUnit>, station: Host) {
        let lifetime = if is_present(rsu, station) {
            LIFETIME
        } else {
            EXPECTED
        };
        for group in self.groups_of(station).collect::<Vec<_>>() {
            self.keep_listener(cx, rsu, group, station.address, lifetime);
        }
    }

    /// The RSU has begun to deliver to a station.
    pub fn on_station_admitted(
        &mut self,
        cx: &Context,
        rsu: Option<&RoadSideUnit>,
        station: Host,
        at: Attachment,
    ) {
        // What its MAC address joined before its EID was known is the station's.

        let joined: Vec<_> = (self.listeners())
            .filter(|(group, _, listener)| group.is_like(station) && listener.from == Some(at))
            .map(|(group, address, listener)| (group, address, listener.sources.clone()))
            .collect();
        for (group, address, sources) in joined {
            if let Some(listener) = self.listener(cx, group, station.address) {
                listener.sources.extend(sources);
            }
            self.forget_listener(cx, rsu, group, address);
        }
        self.on_station_moved(cx, rsu, station);
        if self.groups_of(station).next().is_none() {
            self.query(cx, Some(at.port));
        }
    }

    /// Offers a message, and says whether it answered one of our joins. News of a channel's receivers
    /// is for the site instead, as the source's (RFC 8378 §5.3).
    pub fn on_message(
        &mut self,
        cx: &Context,
        from: SocketAddr,
        message: &Message,
        bytes: &[u8],
    ) -> bool {
        if self.registrar.is_answer(message)
            && let Some(output) = self.registrar.on_message(cx.now, from, message, bytes)
        {
            self.take_from_registrar(output);
            return true;
        }
        false
    }

    pub fn on_clock_step(&mut self, cx: &Context, wall: SystemTime) {
        let output = self.registrar.on_clock_step(cx.now, wall);
        self.take_from_registrar(output);
    }

    /// Sends the Map-Registers that are due.
    pub fn repeat_registers(&mut self, cx: &Context) {
        let output = self.registrar.on_timer(cx.now);
        self.take_from_registrar(output);
    }

    /// When [`Self::on_timer`] has a listener to forget, or a query to send.
    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// Fires the one timer that is most overdue.
    pub fn on_timer(&mut self, cx: &Context, rsu: Option<&RoadSideUnit>) {
        match self.timers.pop_due(cx.now) {
            Some(Timer::Listener { group, member }) => self.forget_listener(cx, rsu, group, member),
            Some(Timer::Query) => {
                self.query(cx, None);
                if !self.by_group.is_empty() {
                    self.timers.set(Timer::Query, cx.now + QUERY_INTERVAL);
                }
            }
            None => {}
        }
    }

    /// Every listener, with its group and its address.
    fn listeners(&self) -> impl Iterator<Item = (Host, IpAddr, &Listener)> {
        self.by_group.iter().flat_map(|(&group, members)| {
            members
                .iter()
                .map(move |(&member, listener)| (group, member, listener))
        })
    }

    /// Finds or adds a listener. Gives `None` if multicast is off or the table is full.
    fn listener(&mut self, cx: &Context, group: Host, member: IpAddr) -> Option<&mut Listener> {
        if !cx.xtr.multicast {
            return None;
        }
        let pair = (group.sibling(member), group.address);
        if self.by_member.len() >= MAX_LISTENERS && !self.by_member.contains(&pair) {
            self.counters.listeners_refused += 1;
            return None;
        }
        self.counters.joins += u64::from(self.by_member.insert(pair));
        Some(
            self.by_group
                .entry(group)
                .or_default()
                .entry(member)
                .or_default(),
        )
    }

    /// Keeps a listener for `lifetime` from now, unless it wants no source any more.
    fn keep_listener(
        &mut self,
        cx: &Context,
        rsu: Option<&RoadSideUnit>,
        group: Host,
        member: IpAddr,
        lifetime: Duration,
    ) {
        let listener = self
            .by_group
            .get_mut(&group)
            .and_then(|members| members.get_mut(&member));
        let Some(listener) = listener.filter(|listener| !listener.sources.is_empty()) else {
            return self.forget_listener(cx, rsu, group, member);
        };
        if listener.sources.len() > MAX_SOURCES {
            listener.sources = [None].into();
        }
        self.timers
            .set(Timer::Listener { group, member }, cx.now + lifetime);
        self.timers
            .set_if_sooner(Timer::Query, cx.now + QUERY_INTERVAL);
        self.serve_group(cx, rsu, group);
    }

    fn forget_listener(
        &mut self,
        cx: &Context,
        rsu: Option<&RoadSideUnit>,
        group: Host,
        member: IpAddr,
    ) {
        self.timers.remove(&Timer::Listener { group, member });
        self.by_member
            .remove(&(group.sibling(member), group.address));
        if let Some(members) = self.by_group.get_mut(&group) {
            members.remove(&member);
            if members.is_empty() {
                self.by_group.remove(&group);
            }
        }
        self.serve_group(cx, rsu, group);
    }

    /// The kernel has begun or ceased to deliver to a station.
    pub fn on_gate_moved(&mut self, rsu: Option<&RoadSideUnit>, station: Host) {
        for group in self.groups_of(station).collect::<Vec<_>>() {
            self.write_group(rsu, group);
        }
    }

    /// The kernel delivers a group itself if all its listeners are on one port, and none of them has
    /// packets waiting.
    fn write_group(&mut self, rsu: Option<&RoadSideUnit>, group: Host) {
        let ports: BTreeSet<_> = (self.by_group.get(&group).into_iter().flatten())
            .map(|(&member, listener)| {
                let member = group.sibling(member);
                let is_flowing =
                    listener.from.is_some() || rsu.is_some_and(|rsu| rsu.is_flowing(member));
                port_of(rsu, member, listener).filter(|_| is_flowing)
            })
            .collect();
        let mac = link::group_mac(group.address);
        self.outcomes
            .push_back(Outcome::Act(match Vec::from_iter(ports)[..] {
                [] => Action::ForgetStation(group),
                [Some(port)] => Action::Station(group, Some(Attachment { port, mac })),
                _ => Action::Station(group, None),
            }));
    }

    /// Brings the kernel and the Map-Servers up to date with a group's listeners.
    fn serve_group(&mut self, cx: &Context, rsu: Option<&RoadSideUnit>, group: Host) {
        self.write_group(rsu, group);
        let wanted: BTreeSet<_> = (self.by_group.get(&group).into_iter().flatten())
            .flat_map(|(_, listener)| &listener.sources)
            .copied()
            .collect();
        let old = self.registered.remove(&group).unwrap_or_default();
        let records = wanted.iter().filter_map(|&source| {
            let record = site::list_record(
                channel_eid(source, group),
                RECEIVER_LEVEL,
                cx.listed_rloc()?.into(),
            );
            Some((record, true))
        });
        let gone = old
            .difference(&wanted)
            .map(|&source| channel_eid(source, group));
        let output = self.registrar.update(cx.now, records, gone);
        self.take_from_registrar(output);
        if !wanted.is_empty() {
            self.registered.insert(group, wanted);
        }
    }

    /// Sends general IGMP and MLD queries on one port, or on all.
    fn query(&mut self, cx: &Context, only: Option<Port>) {
        if !cx.xtr.multicast || cx.xtr.map_servers.is_empty() {
            return;
        }
        for link in &cx.links.access {
            if only.is_none_or(|port| port == link.port) && self.queries.take(cx.now, link.port) {
                for frame in membership::queries(link.mac, link.ipv4(), QUERY_INTERVAL_S) {
                    self.outcomes
                        .push_back(Outcome::Act(Action::Frame(link.port, frame)));
                }
            }
        }
    }

    fn take_from_registrar(&mut self, output: registrar::Output) {
        for datagram in output.datagrams {
            self.outcomes.push_back(Outcome::Act(datagram.into()));
        }
        for outcome in output.outcomes {
            match outcome {
                registrar::Outcome::Registered { server, eid } => {
                    tracing::debug!(%server, %eid, "registered")
                }
                registrar::Outcome::Changed { record } if is_multicast(&record.eid) => {
                    self.outcomes.push_back(Outcome::ChannelChanged(record))
                }
                _ => {}
            }
        }
    }
}
