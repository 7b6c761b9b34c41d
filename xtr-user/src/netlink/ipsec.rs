//! The kernel's IPsec policies, as `ip xfrm policy` lists them. No security association is read,
//! so no key is.

use std::{fmt, io, net::IpAddr};

use ipnet::IpNet;
use rtnetlink::packet_core::NLM_F_DUMP;

use super::{Monitor, Netlink, Protocol, attribute, field};

// From linux/xfrm.h.
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRMNLGRP_EXPIRE: u32 = 2;
const XFRMNLGRP_POLICY: u32 = 4;
const XFRMA_TMPL: u16 = 5;
const XFRMA_MARK: u16 = 21;
const XFRMA_IF_ID: u16 = 31;
/// Both `XFRM_POLICY_BLOCK` and `XFRM_USERPOLICY_BLOCK`.
const BLOCK: u8 = 1;

/// Where the fields of `struct xfrm_userpolicy_info` are.
mod offset {
    pub const DESTINATION: usize = 0;
    pub const SOURCE: usize = 16;
    pub const DESTINATION_PORT: usize = 32;
    pub const DESTINATION_PORT_MASK: usize = 34;
    pub const SOURCE_PORT_MASK: usize = 38;
    pub const FAMILY: usize = 40;
    /// The destination's prefix length, the source's, and the protocol.
    pub const LENGTHS_AND_PROTOCOL: usize = 42;
    pub const IFINDEX: usize = 48;
    pub const PRIORITY: usize = 152;
    pub const DIRECTION_AND_ACTION: usize = 160;
    pub const ATTRIBUTES: usize = 164_usize.next_multiple_of(align_of::<u64>());
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    In,
    Out,
    Forward,
}

/// One policy: which packets it selects, and whether they may pass in the clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub direction: Direction,
    pub source: IpNet,
    pub destination: IpNet,
    /// It blocks packets or demands a transform. Otherwise it exempts them from later policies.
    pub protects: bool,
    /// 0 selects any.
    protocol: u8,
    /// Each of these is a value and a mask.
    destination_port: [u16; 2],
    mark: [u32; 2],
    /// It also selects by source port or by interface.
    partial: bool,
    priority: u32,
}

impl Policy {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let attributes = bytes.get(offset::ATTRIBUTES..)?;
        // A policy of an xfrm interface applies only to what is routed into that interface.
        if attribute(attributes, XFRMA_IF_ID).is_some_and(|id| id != [0; 4]) {
            return None;
        }
        let family = i32::from(u16::from_ne_bytes(field(bytes, offset::FAMILY)?));
        let prefix = |at, len| {
            let address = match family {
                libc::AF_INET => IpAddr::from(field::<4>(bytes, at)?),
                libc::AF_INET6 => IpAddr::from(field::<16>(bytes, at)?),
                _ => return None,
            };
            Some(IpNet::new(address, len).ok()?.trunc())
        };
        let port = |at| field(bytes, at).map(u16::from_be_bytes);
        let [to_len, from_len, protocol] = field(bytes, offset::LENGTHS_AND_PROTOCOL)?;
        let [direction, action] = field(bytes, offset::DIRECTION_AND_ACTION)?;
        let mark = attribute(attributes, XFRMA_MARK).unwrap_or_default();
        Some(Self {
            // Higher directions are the policies of single sockets.
            direction: *[Direction::In, Direction::Out, Direction::Forward]
                .get(usize::from(direction))?,
            source: prefix(offset::SOURCE, from_len)?,
            destination: prefix(offset::DESTINATION, to_len)?,
            protects: action == BLOCK || attribute(attributes, XFRMA_TMPL).is_some(),
            protocol,
            destination_port: [
                port(offset::DESTINATION_PORT)?,
                port(offset::DESTINATION_PORT_MASK)?,
            ],
            mark: [0, size_of::<u32>()].map(|at| field(mark, at).map_or(0, u32::from_ne_bytes)),
            partial: port(offset::SOURCE_PORT_MASK)? != 0
                || field(bytes, offset::IFINDEX)? != [0; 4],
            priority: u32::from_ne_bytes(field(bytes, offset::PRIORITY)?),
        })
    }

    /// What `ip xfrm policy setdefault DIRECTION block` amounts to in one family.
    fn block_all(direction: Direction, all: IpNet) -> Self {
        Self {
            direction,
            source: all,
            destination: all,
            protects: true,
            protocol: 0,
            destination_port: [0; 2],
            mark: [0; 2],
            partial: false,
            priority: u32::MAX,
        }
    }

    pub(crate) fn selects_mark(&self, mark: u32) -> bool {
        mark & self.mark[1] == self.mark[0]
    }

    pub(crate) fn may_select(&self, traffic: &UdpTraffic) -> bool {
        let [port, mask] = self.destination_port;
        self.direction == traffic.direction
            && self.destination.contains(&traffic.destination)
            && traffic.source.is_none_or(|ip| self.source.contains(&ip))
            && [0, libc::IPPROTO_UDP].contains(&self.protocol.into())
            && (traffic.port ^ port) & mask == 0
            && self.selects_mark(traffic.mark)
    }
}

/// It reads as the selector of an `ip xfrm policy` command.
impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let direction = match self.direction {
            Direction::In => "in",
            Direction::Out => "out",
            Direction::Forward => "fwd",
        };
        let (source, destination) = (self.source, self.destination);
        write!(f, "src {source} dst {destination} dir {direction}")
    }
}

/// The UDP datagrams to one address and port, from any source port.
pub(crate) struct UdpTraffic {
    pub direction: Direction,
    /// `None` stands for any.
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
    pub port: u16,
    pub mark: u32,
}

/// All policies, in the order in which the kernel tries them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Policies(Vec<Policy>);

impl Policies {
    /// It needs `CAP_NET_ADMIN`. A kernel without IPsec has none.
    pub fn read() -> io::Result<Self> {
        let netlink = match Netlink::open_for(Protocol::Xfrm) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => {
                return Ok(Self::default());
            }
            opened => opened?,
        };
        let mut all = Vec::new();
        netlink.exchange(XFRM_MSG_GETPOLICY, NLM_F_DUMP, &[], |_, payload| {
            all.extend(Policy::parse(payload));
        })?;
        netlink.exchange(XFRM_MSG_GETDEFAULT, 0, &[0; 4], |_, defaults| {
            let directions = [Direction::In, Direction::Forward, Direction::Out];
            for (direction, _) in directions.iter().zip(defaults).filter(|it| *it.1 == BLOCK) {
                let families = [IpNet::V4(<_>::default()), IpNet::V6(<_>::default())];
                all.extend(families.map(|family| Policy::block_all(*direction, family)));
            }
        })?;
        // Of two with one priority, the protecting one is assumed to win.
        all.sort_by_key(|policy| (policy.priority, !policy.protects));
        Ok(Self(all))
    }

    /// A socket that hears when a policy comes, goes or expires. `None` if the kernel lacks IPsec.
    pub(crate) fn monitor() -> io::Result<Option<Monitor>> {
        match Monitor::open(Protocol::Xfrm, &[XFRMNLGRP_POLICY, XFRMNLGRP_EXPIRE]) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
            opened => opened.map(Some),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Policy> {
        self.0.iter()
    }

    /// A policy that forbids some of this traffic to pass in the clear.
    pub(crate) fn protecting(&self, traffic: &UdpTraffic) -> Option<&Policy> {
        let selects_all = |policy: &Policy| {
            !policy.partial && (traffic.source.is_some() || policy.source.prefix_len() == 0)
        };
        self.iter()
            .filter(|policy| policy.may_select(traffic))
            .find(|policy| policy.protects || selects_all(policy))
            .filter(|policy| policy.protects)
    }
}
