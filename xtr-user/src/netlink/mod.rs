//! The crate's one netlink client. Requests block, but never wait for another machine: the kernel
//! answers within the call.

pub(crate) mod firewall;
mod generic;
pub(crate) mod ipsec;
mod links;
mod routes;

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
};

use nix::sys::socket::{setsockopt, sockopt};
pub use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::{
    packet_core::{
        Emitable, NLA_HEADER_SIZE, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
        NetlinkBuffer, NetlinkHeader, NlasIterator, ParseableParametrized,
    },
    sys::{Socket, protocols},
};

pub use self::{
    links::{Address, Link},
    routes::{Flow, Route, family},
};

/// The size of `struct nlmsghdr`.
const HEADER_LEN: usize = 16;
/// A routing daemon changes thousands of routes at once, and an overflow costs a dump of them all.
const MONITOR_BUFFER: usize = 4 << 20;

/// The part of the kernel that a socket talks to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Route,
    Generic,
    Xfrm,
    Netfilter,
}

fn open_socket(protocol: Protocol) -> io::Result<Socket> {
    let mut socket = Socket::new(match protocol {
        Protocol::Route => protocols::NETLINK_ROUTE,
        Protocol::Generic => protocols::NETLINK_GENERIC,
        Protocol::Xfrm => protocols::NETLINK_XFRM,
        Protocol::Netfilter => protocols::NETLINK_NETFILTER,
    })?;
    socket.bind_auto()?;
    socket.set_non_blocking(true)?;
    Ok(socket)
}

/// The type and payload of each message in a datagram.
fn messages(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(bytes).ok()?;
        let len = message.length() as usize;
        let found = (message.message_type(), bytes.get(HEADER_LEN..len)?);
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(found)
    })
}

/// The type and value of each attribute, for messages that no crate of ours decodes.
pub(crate) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes)
        .map_while(Result::ok)
        .filter_map(|attribute| {
            let (kind, len) = (attribute.kind(), attribute.length().into());
            Some((kind, attribute.into_inner().get(NLA_HEADER_SIZE..len)?))
        })
}

/// The value of the first attribute of a type.
pub(crate) fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(kind, value)| (kind == wanted).then_some(value))
}

/// The `N` bytes at an offset.
fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Decodes a message of rtnetlink.
pub fn decode(kind: u16, payload: &[u8]) -> Option<Message> {
    Message::parse_with_param(payload, kind).ok()
}

/// A socket for requests. It stays in the network namespace in which it was opened.
pub struct Netlink(Socket);

impl Netlink {
    /// Opens rtnetlink, which has links, addresses, routes, rules and neighbours.
    pub fn open() -> io::Result<Self> {
        let socket = open_socket(Protocol::Route)?;
        // Without this, the kernel ignores the filters of a dump.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self(socket))
    }

    pub(crate) fn open_for(protocol: Protocol) -> io::Result<Self> {
        open_socket(protocol).map(Self)
    }

    /// Lists all objects of the message's kind.
    pub(crate) fn dump(&self, message: Message) -> io::Result<Vec<Message>> {
        self.request(message, NLM_F_DUMP)
    }

    /// Sends a message of rtnetlink, and gives the answers that could be decoded.
    pub fn request(&self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        let mut answers = Vec::new();
        self.exchange_route(&message, flags, |kind, payload| {
            answers.extend(decode(kind, payload));
        })?;
        Ok(answers)
    }

    fn exchange_route(
        &self,
        message: &Message,
        flags: u16,
        on_answer: impl FnMut(u16, &[u8]),
    ) -> io::Result<()> {
        let mut payload = vec![0; message.buffer_len()];
        message.emit(&mut payload);
        self.exchange(message.message_type(), flags, &payload, on_answer)
    }

    /// Sends a message of any protocol, and passes on the type and payload of each answer.
    pub(crate) fn exchange(
        &self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        mut on_answer: impl FnMut(u16, &[u8]),
    ) -> io::Result<()> {
        let mut header = NetlinkHeader::default();
        header.length = (HEADER_LEN + payload.len()) as u32;
        header.message_type = kind;
        header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let mut request = vec![0; HEADER_LEN];
        header.emit(&mut request);
        request.extend(payload);
        self.0.send(&request, 0)?;
        loop {
            for (kind, payload) in messages(&self.0.recv_from_full()?.0) {
                // A dump ends with NLMSG_DONE, and all else with NLMSG_ERROR, whose code may be 0.
                if kind == NLMSG_DONE || kind == NLMSG_ERROR {
                    return match field(payload, 0).map_or(0, i32::from_ne_bytes) {
                        0.. => Ok(()),
                        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    };
                }
                on_answer(kind, payload);
            }
        }
    }
}

/// A socket that receives the kernel's notifications.
pub(crate) struct Monitor(Socket);

/// The kernel has dropped notifications, so all that they could have told must be read again.
pub(crate) struct Overflow;

impl Monitor {
    pub fn open(protocol: Protocol, groups: &[u32]) -> io::Result<Self> {
        let socket = open_socket(protocol)?;
        for &group in groups {
            socket.add_membership(group)?;
        }
        // Without CAP_NET_ADMIN this is refused, and the default size serves.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &MONITOR_BUFFER);
        Ok(Self(socket))
    }

    /// Passes on the type and payload of each notification that is waiting.
    pub fn read(&self, mut on_message: impl FnMut(u16, &[u8])) -> Result<(), Overflow> {
        let mut outcome = Ok(());
        loop {
            match self.0.recv_from_full() {
                Ok((bytes, _)) => {
                    messages(&bytes).for_each(|(kind, payload)| on_message(kind, payload));
                }
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    outcome = Err(Overflow);
                }
                Err(_) => return outcome,
            }
        }
    }

    /// Discards the notifications that are waiting, and says whether there were any.
    pub(crate) fn has_news(&self) -> bool {
        let mut any = false;
        self.read(|_, _| any = true).is_err() || any
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Monitor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
