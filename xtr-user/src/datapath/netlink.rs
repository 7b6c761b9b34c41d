//! Blocking requests to rtnetlink. The kernel answers within the call, so nothing waits.

use std::io;

use rtnetlink::{
    packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload},
    packet_route::RouteNetlinkMessage as Message,
    sys::{Socket, protocols::NETLINK_ROUTE},
};

pub struct Netlink(Socket);

/// The messages of one datagram. One that cannot be parsed is `None`.
pub fn split(mut bytes: &[u8]) -> impl Iterator<Item = Option<NetlinkPayload<Message>>> {
    std::iter::from_fn(move || {
        let len = u32::from_ne_bytes(*bytes.first_chunk()?) as usize;
        let message = bytes.get(..len).filter(|_| len > 0)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(
            NetlinkMessage::<Message>::deserialize(message)
                .ok()
                .map(|message| message.payload),
        )
    })
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        // This makes the kernel filter dumps, which matters beside a full BGP table.
        socket.set_netlink_get_strict_chk(true)?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    pub fn dump(&self, message: Message) -> io::Result<Vec<Message>> {
        self.exchange(message, NLM_F_DUMP)
    }

    pub fn request(&self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        self.exchange(message, flags | NLM_F_ACK)
    }

    fn exchange(&self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        let mut answers = Vec::new();
        loop {
            for payload in split(&self.0.recv_from_full()?.0).flatten() {
                match payload {
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => return Ok(answers),
                    _ => {}
                }
            }
        }
    }
}
