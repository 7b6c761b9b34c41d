//! The few messages of nl80211 that tell which stations an access point has. The numbers are those
//! of `linux/nl80211.h`. None of them needs a capability.

use std::io;

use nix::sys::socket::{setsockopt, sockopt};
use rtnetlink::packet_core::{DefaultNla, Emitable, NLM_F_DUMP};

use super::stations::{Entry, Station};
use crate::{
    netlink::{Monitor, Netlink, Protocol, attribute, attributes},
    wire::Mac,
};

const CMD_GET_INTERFACE: u8 = 5;
const CMD_GET_STATION: u8 = 17;
const CMD_NEW_STATION: u8 = 19;
const CMD_DEL_STATION: u8 = 20;
const ATTR_IFINDEX: u16 = 3;
const ATTR_MAC: u16 = 6;
const ATTR_STA_INFO: u16 = 21;
const STA_INFO_INACTIVE_TIME: u16 = 1;
const STA_INFO_STA_FLAGS: u16 = 17;
const STA_FLAG_AUTHORIZED: u32 = 1 << 1;

/// The size of `struct genlmsghdr`, whose first byte is the command.
const HEADER_LEN: usize = 4;
/// Room for about a hundred events. A longer backlog is out of date, and a dump replaces it.
const EVENT_BUFFER: usize = 64 << 10;

/// What the kernel announces.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// This comes as the station authenticates, well before it may exchange data.
    Added(Station),
    Removed(Station),
}

impl Event {
    /// Gives `None` for the many other events of the same group.
    pub fn decode(message: &[u8]) -> Option<Self> {
        let station = || read_station(message.get(HEADER_LEN..)?);
        match *message.first()? {
            CMD_NEW_STATION => station().map(Self::Added),
            CMD_DEL_STATION => station().map(Self::Removed),
            _ => None,
        }
    }
}

impl Entry {
    fn decode(attributes: &[u8]) -> Option<Self> {
        let info = |kind| attribute(attribute(attributes, ATTR_STA_INFO)?, kind);
        // `struct nl80211_sta_flag_update`: which flags the driver knows, and then their values.
        let flags =
            info(STA_INFO_STA_FLAGS).and_then(|flags| number(flags).zip(number(flags.get(4..)?)));
        Some(Self {
            station: read_station(attributes)?,
            // A driver that does not tell has done the handshake in its firmware.
            authorized: flags.is_none_or(|(known, set)| known & !set & STA_FLAG_AUTHORIZED == 0),
            inactive_ms: info(STA_INFO_INACTIVE_TIME).and_then(number).unwrap_or(0),
        })
    }
}

fn number(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

fn read_station(attributes: &[u8]) -> Option<Station> {
    Some(Station {
        mac: Mac(attribute(attributes, ATTR_MAC)?.try_into().ok()?),
        ifindex: number(attribute(attributes, ATTR_IFINDEX)?)?,
    })
}

/// The numbers that this kernel has given to nl80211.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Family {
    id: u16,
    /// The multicast group that has the events of stations.
    mlme_group: u32,
}

impl Family {
    fn decode(family: &[u8]) -> Option<Self> {
        let field = |of, kind: libc::c_int| attribute(of, kind as u16);
        if field(family, libc::CTRL_ATTR_FAMILY_NAME)? != b"nl80211\0" {
            return None;
        }
        let (_, mlme) = attributes(field(family, libc::CTRL_ATTR_MCAST_GROUPS)?)
            .find(|(_, group)| field(group, libc::CTRL_ATTR_MCAST_GRP_NAME) == Some(b"mlme\0"))?;
        Some(Self {
            id: u16::from_ne_bytes(*field(family, libc::CTRL_ATTR_FAMILY_ID)?.first_chunk()?),
            mlme_group: number(field(mlme, libc::CTRL_ATTR_MCAST_GRP_ID)?)?,
        })
    }
}

/// A socket for questions to nl80211.
pub struct Nl80211 {
    netlink: Netlink,
    pub family: Family,
}

impl Nl80211 {
    /// Gives `None` while the kernel has no Wi-Fi.
    pub fn open() -> io::Result<Option<Self>> {
        let netlink = Netlink::open_for(Protocol::Generic)?;
        // Asking for the family by name would make the kernel load its module.
        let (control, command) = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let found = ask(&netlink, control, command, NLM_F_DUMP, &[], Family::decode)?;
        Ok(found.first().map(|&family| Self { netlink, family }))
    }

    /// Opens a socket for the messages that [`Event::decode`] reads.
    pub fn subscribe(&self) -> io::Result<Monitor> {
        let monitor = Monitor::open(Protocol::Generic, &[self.family.mlme_group])?;
        setsockopt(&monitor, sockopt::RcvBuf, &EVENT_BUFFER)?;
        Ok(monitor)
    }

    /// The indexes of all wireless interfaces.
    pub fn interfaces(&self) -> io::Result<Vec<u32>> {
        let ifindex = |interface: &[u8]| number(attribute(interface, ATTR_IFINDEX)?);
        ask(
            &self.netlink,
            self.family.id,
            CMD_GET_INTERFACE,
            NLM_F_DUMP,
            &[],
            ifindex,
        )
    }

    pub fn stations(&self, ifindex: u32) -> io::Result<Vec<Entry>> {
        self.get_stations(NLM_F_DUMP, &[interface(ifindex)])
    }

    /// Gives `None` if the station has gone.
    pub fn station(&self, station: Station) -> io::Result<Option<Entry>> {
        let mac = DefaultNla::new(ATTR_MAC, station.mac.0.into());
        match self.get_stations(0, &[interface(station.ifindex), mac]) {
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Ok(None),
            entries => Ok(entries?.pop()),
        }
    }

    fn get_stations(&self, flags: u16, which: &[DefaultNla]) -> io::Result<Vec<Entry>> {
        let family = self.family.id;
        match ask(
            &self.netlink,
            family,
            CMD_GET_STATION,
            flags,
            which,
            Entry::decode,
        ) {
            // The interface has just gone, and its stations with it.
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(Vec::new()),
            entries => entries,
        }
    }
}

fn interface(ifindex: u32) -> DefaultNla {
    DefaultNla::new(ATTR_IFINDEX, ifindex.to_ne_bytes().into())
}

/// Sends a command of generic netlink, and gives what `decode` finds in the answers' attributes.
fn ask<T>(
    netlink: &Netlink,
    family: u16,
    command: u8,
    flags: u16,
    arguments: &[DefaultNla],
    decode: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<Vec<T>> {
    let mut request = vec![0; HEADER_LEN + arguments.buffer_len()];
    request[0] = command;
    arguments.emit(&mut request[HEADER_LEN..]);
    let mut found = Vec::new();
    netlink.exchange(family, flags, &request, |_, answer| {
        found.extend(answer.get(HEADER_LEN..).and_then(&decode));
    })?;
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATION: Station = Station {
        mac: Mac([2, 0, 0, 0, 0, 7]),
        ifindex: 9,
    };

    fn encode(attributes: &[DefaultNla]) -> Vec<u8> {
        let mut bytes = vec![0; attributes.buffer_len()];
        attributes.emit(&mut bytes);
        bytes
    }

    fn entry(info: &[DefaultNla]) -> Vec<u8> {
        encode(&[
            interface(STATION.ifindex),
            DefaultNla::new(ATTR_STA_INFO, encode(info)),
            DefaultNla::new(ATTR_MAC, STATION.mac.0.into()),
        ])
    }

    #[test]
    fn a_station_is_authorized_unless_its_driver_says_otherwise() {
        let with_flags = |known: u32, set: u32| {
            let flags = [known.to_ne_bytes(), set.to_ne_bytes()].concat();
            entry(&[DefaultNla::new(STA_INFO_STA_FLAGS, flags)])
        };
        let entries = [
            with_flags(6, 4),
            with_flags(6, 2),
            with_flags(4, 0),
            entry(&[]),
        ];
        let authorized = entries.map(|entry| Entry::decode(&entry).unwrap().authorized);
        assert_eq!(authorized, [false, true, true, true]);
    }

    #[test]
    fn other_events_and_cut_ones_are_ignored() {
        let message = |command| [vec![command, 0, 0, 0], entry(&[])].concat();
        let removed = message(CMD_DEL_STATION);
        assert_eq!(Event::decode(&removed), Some(Event::Removed(STATION)));
        assert_eq!(Event::decode(&message(CMD_GET_INTERFACE)), None);
        // The last two bytes are padding.
        for length in 0..removed.len() - 2 {
            assert_eq!(Event::decode(&removed[..length]), None);
        }
    }
}
