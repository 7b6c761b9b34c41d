//! The gateway's own packets, which XDP never sees: a TUN device, and rules that lead to it.
//!
//! Only what the gateway itself sends is diverted, and only if it comes from one of its EID
//! addresses or goes to a prefix that is known to be in the overlay.

#![allow(unsafe_code)]

use std::{
    collections::BTreeSet,
    fs::{File, OpenOptions},
    io::{self, Read, Write},
    net::IpAddr,
    os::{
        fd::{AsRawFd, RawFd},
        unix::{ffi::OsStrExt, fs::OpenOptionsExt},
    },
    time::Instant,
};

use anyhow::{Context as _, Result};
use ipnet::IpNet;
use rtnetlink::{
    LinkUnspec, RouteMessageBuilder,
    packet_core::{NLM_F_CREATE, NLM_F_REPLACE},
    packet_route::{
        AddressFamily, RouteNetlinkMessage as Message,
        route::{RouteAttribute, RouteHeader},
        rule::{RuleAction, RuleAttribute, RuleMessage},
    },
};
use sha2::{Digest, Sha256};

use super::{
    Context,
    netlink::Netlink,
    network::{Network, family},
    sockets::MARK,
};
use crate::{
    config::node::Node,
    control::router::plane::{Arrival, Event, Origin},
    wire::{IpEid, packet::Packet},
};

/// Between the local table's rule and the main table's.
const PRIORITY: u32 = 4341;
/// Rules are tried one by one, so static mappings beyond this many get none.
const MAX_STATIC_RULES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rule {
    /// What is behind this router is not diverted.
    Except(IpNet),
    To(IpNet),
    From(IpNet),
}

struct Tun {
    file: File,
    ifindex: u32,
}

pub struct OwnTraffic {
    /// The routing table, which also tells this node's rules from another's.
    table: u32,
    tun: Option<Tun>,
    /// The rules, the source address of each family, and the device's MTU.
    installed: (BTreeSet<Rule>, Vec<IpAddr>, u32),
    buffer: Vec<u8>,
}

fn table(node: &Node) -> u32 {
    let digest = Sha256::digest(node.state_dir.as_os_str().as_bytes());
    0x4000_0000 | u32::from_be_bytes([0, digest[0], digest[1], digest[2]])
}

impl Tun {
    fn open() -> io::Result<Self> {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        let ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags },
        };
        request
            .ifr_name
            .iter_mut()
            .zip(b"xtr%d")
            .for_each(|(to, &from)| *to = from as libc::c_char);
        // SAFETY: the request outlives the call, which leaves a NUL-terminated name in it.
        let ifindex = unsafe {
            if libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) < 0 {
                return Err(io::Error::last_os_error());
            }
            libc::if_nametoindex(request.ifr_name.as_ptr())
        };
        Ok(Self { file, ifindex })
    }
}

impl Rule {
    fn message(self, table: u32) -> RuleMessage {
        let (Self::Except(prefix) | Self::To(prefix) | Self::From(prefix)) = self;
        let mut message = RuleMessage::default();
        (message.header.family, message.header.action) =
            (family(prefix.addr()), RuleAction::ToTable);
        let selector = if let Self::From(_) = self {
            message.header.src_len = prefix.prefix_len();
            RuleAttribute::Source(prefix.addr())
        } else {
            message.header.dst_len = prefix.prefix_len();
            RuleAttribute::Destination(prefix.addr())
        };
        let (priority, looks_in) = if let Self::Except(_) = self {
            (PRIORITY, RouteHeader::RT_TABLE_MAIN.into())
        } else {
            (PRIORITY + 1, table)
        };
        // `lo` stands for the gateway's own packets. The suppressed group is one that no interface
        // is in: it only signs the rule.
        message.attributes = vec![
            RuleAttribute::Iifname("lo".into()),
            RuleAttribute::FwMark(0),
            RuleAttribute::FwMask(MARK),
            RuleAttribute::Priority(priority),
            RuleAttribute::Table(looks_in),
            RuleAttribute::SuppressIfGroup(table),
        ];
        message
            .attributes
            .extend((prefix.prefix_len() > 0).then_some(selector));
        message
    }
}

fn delete_rules(netlink: &Netlink, table: u32) -> io::Result<bool> {
    let mut found = false;
    for family in [AddressFamily::Inet, AddressFamily::Inet6] {
        let mut request = RuleMessage::default();
        request.header.family = family;
        request
            .attributes
            .push(RuleAttribute::SuppressIfGroup(table));
        loop {
            match netlink.request(Message::DelRule(request.clone()), 0) {
                Ok(_) => found = true,
                Err(error)
                    if matches!(
                        error.raw_os_error(),
                        Some(libc::ENOENT | libc::EAFNOSUPPORT)
                    ) =>
                {
                    break;
                }
                Err(error) => return Err(error),
            }
        }
    }
    Ok(found)
}

/// Removes the rules of a process that was killed, and says whether there were any.
pub fn remove_rules(node: &Node) -> Result<bool> {
    delete_rules(&Netlink::open()?, table(node))
        .context("cannot remove the routing rules; run this as root")
}

impl OwnTraffic {
    pub fn new(node: &Node) -> Self {
        Self {
            table: table(node),
            tun: None,
            installed: Default::default(),
            buffer: vec![0; 1 << 16],
        }
    }

    fn addresses(cx: &Context) -> Vec<IpEid> {
        cx.links.gateway_eids(&cx.xtr, cx.rsu.as_ref())
    }

    fn rules(cx: &Context, own: &[IpEid]) -> BTreeSet<Rule> {
        let Some(instance) = own.first().map(|eid| eid.instance) else {
            return BTreeSet::new();
        };
        let xtr = &cx.xtr;
        let ours = |eid: &IpEid| {
            eid.instance == instance
                && own
                    .iter()
                    .any(|own| own.prefix.addr().is_ipv4() == eid.prefix.addr().is_ipv4())
        };
        let sites = xtr
            .eids
            .iter()
            .map(|site| site.prefix)
            .filter(ours)
            .map(|eid| Rule::Except(eid.prefix));
        // A default mapping would take management traffic along.
        let mapped = xtr
            .static_mappings
            .iter()
            .filter_map(|mapping| mapping.eid.ip())
            .filter(|eid| eid.prefix.prefix_len() > 0);
        let to = xtr
            .overlay
            .iter()
            .copied()
            .chain(mapped.take(MAX_STATIC_RULES))
            .filter(ours)
            .map(|eid| Rule::To(eid.prefix));
        let resolves =
            !xtr.map_resolvers.is_empty() || xtr.static_mappings.len() > MAX_STATIC_RULES;
        let from = own
            .iter()
            .filter(|eid| resolves && !cx.links.rlocs.contains(&eid.prefix.addr()))
            .map(|eid| Rule::From(eid.prefix));
        sites.chain(to).chain(from).collect()
    }

    pub fn synchronise(&mut self, cx: &mut Context) {
        let own = Self::addresses(cx);
        let mut sources: Vec<_> = own.iter().map(|eid| eid.prefix.addr()).collect();
        sources.sort_by_key(IpAddr::is_ipv6);
        sources.dedup_by_key(|source| source.is_ipv6());
        let underlay = cx
            .ports
            .all()
            .filter(|port| port.underlay)
            .map(|port| port.mtu)
            .min()
            .unwrap_or(1500);
        let mtu = underlay
            .saturating_sub(xtr_common::OVERHEAD_V6 as u32)
            .clamp(1280, 65_000);
        let wanted = (Self::rules(cx, &own), sources, mtu);
        if wanted != self.installed {
            self.installed = wanted;
            let installed = self.install(&cx.network.netlink);
            cx.faults.check(
                "own_traffic_errors",
                installed.map_err(|cause| {
                    format!("the gateway's own traffic cannot use the overlay: {cause}")
                }),
            );
        }
    }

    fn install(&mut self, netlink: &Netlink) -> io::Result<()> {
        let (rules, sources, mtu) = &self.installed;
        delete_rules(netlink, self.table)?;
        if rules.is_empty() {
            self.tun = None;
            return Ok(());
        }
        let tun = match self.tun.take() {
            Some(tun) => self.tun.insert(tun),
            None => self.tun.insert(Tun::open()?),
        };
        netlink.request(
            Message::SetLink(
                LinkUnspec::new_with_index(tun.ifindex)
                    .mtu(*mtu)
                    .up()
                    .build(),
            ),
            0,
        )?;
        for rule in rules {
            netlink.request(Message::NewRule(rule.message(self.table)), NLM_F_CREATE)?;
        }
        for &source in sources {
            let mut route = RouteMessageBuilder::<IpAddr>::new()
                .output_interface(tun.ifindex)
                .table_id(self.table)
                .build();
            route.header.address_family = family(source);
            let plain = Message::NewRoute(route.clone());
            route
                .attributes
                .push(RouteAttribute::PrefSource(source.into()));
            // An IPv6 address cannot be preferred until it is known to be unique.
            if netlink
                .request(Message::NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE)
                .is_err()
            {
                netlink.request(plain, NLM_F_CREATE | NLM_F_REPLACE)?;
            }
        }
        Ok(())
    }

    pub fn remove(&mut self, network: &mut Network) {
        if self.tun.take().is_some() {
            let _ = delete_rules(&network.netlink, self.table);
        }
    }

    pub fn descriptor(&self) -> Option<RawFd> {
        self.tun.as_ref().map(|tun| tun.file.as_raw_fd())
    }

    pub fn deliver(&mut self, packet: &Packet) -> io::Result<()> {
        let tun = self.tun.as_mut().ok_or_else(|| {
            io::Error::other("it is for the gateway, whose own traffic is not in the overlay")
        })?;
        tun.file.write_all(packet.bytes())
    }

    pub fn receive(&mut self, cx: &Context) -> Option<Event> {
        loop {
            let len = self
                .tun
                .as_mut()?
                .file
                .read(&mut self.buffer)
                .ok()
                .filter(|&len| len > 0)?;
            // The stack also greets the device with router solicitations and listener reports.
            if let Some(packet) = Packet::parse(&self.buffer[..len])
                .filter(|packet| !packet.destination.is_multicast())
            {
                let instance = Self::addresses(cx).first().map_or(0, |eid| eid.instance);
                return Some(Event::Packet(Arrival {
                    at: Instant::now(),
                    instance,
                    origin: Origin::Gateway,
                    packet,
                }));
            }
        }
    }
}
