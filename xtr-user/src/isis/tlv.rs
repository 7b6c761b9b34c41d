//! The variable part of a PDU: the TLVs that xtr reads and writes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{
    Entry, Header, Malformed, Pdu, SystemId,
    adjacency::{State, ThreeWay},
    pdu::take,
};
use crate::{
    geo::Location,
    wire::{GEO_BODY, decode_geo, encode_geo},
};

pub const AREAS: u8 = 1;
pub const PADDING: u8 = 8;
pub const LSP_ENTRIES: u8 = 9;
pub const AUTHENTICATION: u8 = 10;
/// RFC 6232.
pub const PURGE_ORIGINATOR: u8 = 13;
/// RFC 5305 §3.
const NEIGHBOURS: u8 = 22;
/// RFC 1195 §5.1.
const PROTOCOLS: u8 = 129;
const IPV4_ADDRESSES: u8 = 132;
/// RFC 5305 §4.
const IPV4_PREFIXES: u8 = 135;
/// RFC 5301.
pub const HOSTNAME: u8 = 137;
/// RFC 5308 §3.
const IPV6_ADDRESSES: u8 = 232;
/// RFC 6119 §4.5.
const IPV6_GLOBAL_ADDRESSES: u8 = 233;
/// RFC 5308 §2.
const IPV6_PREFIXES: u8 = 236;
/// RFC 5303 §3.1.
const THREE_WAY: u8 = 240;

const NLPID_IPV4: u8 = 0xcc;
const NLPID_IPV6: u8 = 0x8e;
const MAX_VALUE: usize = 255;
/// The addresses read from one PDU; as many as one TLV can hold (RFC 1195 §4.2).
pub const MAX_ADDRESSES: usize = 63;

pub struct Tlv<'a> {
    pub code: u8,
    pub value: &'a [u8],
    /// Where the value starts in the PDU.
    pub at: usize,
}

pub struct Tlvs<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Tlvs<'a> {
    pub fn new(bytes: &'a [u8], at: usize) -> Self {
        Self { bytes, at }
    }
}

impl<'a> Iterator for Tlvs<'a> {
    type Item = Tlv<'a>;

    fn next(&mut self) -> Option<Tlv<'a>> {
        let (&[code, len], rest) = self.bytes.get(self.at..)?.split_first_chunk()?;
        let (value, at) = (rest.get(..len.into())?, self.at + 2);
        self.at = at + value.len();
        Some(Tlv { code, value, at })
    }
}

/// Whether `bytes` is a whole number of TLVs.
pub fn check(bytes: &[u8]) -> Result<(), Malformed> {
    let mut tlvs = Tlvs::new(bytes, 0);
    tlvs.by_ref().for_each(drop);
    match bytes.get(tlvs.at) {
        Some(&code) => Err(Malformed::Overrun(code)),
        None => Ok(()),
    }
}

/// The value of the Geo Coordinates TLV.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Geo {
    pub location: Location,
    /// As received: the draft defines none, nor their layout.
    pub sub_tlvs: Vec<u8>,
}

impl Geo {
    /// The draft's text counts 16 bytes, from before it had a radius; its figure has 20 (§2).
    fn read(value: &[u8]) -> Result<Self, String> {
        let (body, sub_tlvs) = value
            .split_first_chunk::<GEO_BODY>()
            .ok_or_else(|| format!("{} bytes, where a position takes {GEO_BODY}", value.len()))?;
        Ok(Self {
            location: decode_geo(body).map_err(|error| error.to_string())?,
            sub_tlvs: sub_tlvs.to_vec(),
        })
    }
}

/// What a hello or an LSP says about its sender. A TLV that makes no sense is passed over, because
/// an LSP must be flooded even by those who cannot read all of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Description {
    pub hostname: Option<String>,
    /// Without link-local ones, which are nobody's RLOC.
    pub addresses: Vec<IpAddr>,
    /// The first sound Geo Coordinates TLV, or else what is wrong with one.
    pub geo: Option<Result<Geo, String>>,
}

impl Description {
    pub(crate) fn position(&self) -> Option<&Geo> {
        self.geo.as_ref()?.as_ref().ok()
    }
}

pub fn is_link_local(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

impl Pdu<'_> {
    pub(crate) fn description(&self, geo_tlv: u8) -> Description {
        let mut found = Description::default();
        // Positions belong in hellos and live LSPs alone (draft §4).
        match self.header {
            Header::Snp { .. } => return found,
            Header::Lsp { entry, .. } if entry.is_purge() => return found,
            _ => {}
        }
        for Tlv { code, value, .. } in self.tlvs() {
            match code {
                _ if code == geo_tlv && found.position().is_none() => {
                    found.geo = Some(Geo::read(value));
                }
                HOSTNAME if found.hostname.is_none() && !value.is_empty() => {
                    found.hostname = Some(String::from_utf8_lossy(value).into_owned());
                }
                IPV4_ADDRESSES => {
                    if let (addresses, []) = value.as_chunks::<4>() {
                        (found.addresses).extend(addresses.iter().copied().map(IpAddr::from));
                    }
                }
                IPV6_ADDRESSES | IPV6_GLOBAL_ADDRESSES => {
                    if let (addresses, []) = value.as_chunks::<16>() {
                        (found.addresses).extend(addresses.iter().copied().map(IpAddr::from));
                    }
                }
                _ => {}
            }
        }
        found.addresses.retain(|address| !is_link_local(address));
        found.addresses.truncate(MAX_ADDRESSES);
        found.addresses.shrink_to_fit();
        found
    }

    pub(super) fn entries(&self) -> Result<Vec<Entry>, Malformed> {
        self.tlvs()
            .filter(|tlv| tlv.code == LSP_ENTRIES)
            .flat_map(|tlv| tlv.value.chunks(Entry::LEN))
            .map(|mut entry| Entry::read(&mut entry).map_err(|_| Malformed::Tlv(LSP_ENTRIES)))
            .collect()
    }

    pub(super) fn three_way(&self) -> Result<Option<ThreeWay>, Malformed> {
        let Some(tlv) = self.tlvs().find(|tlv| tlv.code == THREE_WAY) else {
            return Ok(None);
        };
        // Each field but the first may be left off, from the end.
        let (state, mut rest) = match (tlv.value, tlv.value.len()) {
            ([0, rest @ ..], 1 | 5 | 11 | 15) => (State::Up, rest),
            ([1, rest @ ..], 1 | 5 | 11 | 15) => (State::Initializing, rest),
            ([2, rest @ ..], 1 | 5 | 11 | 15) => (State::Down, rest),
            _ => return Err(Malformed::Tlv(THREE_WAY)),
        };
        Ok(Some(ThreeWay {
            state,
            circuit: take(&mut rest).ok().map(u32::from_be_bytes),
            neighbour: take(&mut rest).ok().map(SystemId),
            neighbour_circuit: take(&mut rest).ok().map(u32::from_be_bytes),
        }))
    }
}

/// TLVs on their way into a PDU.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Writer(pub Vec<u8>);

fn by_family(addresses: &[IpAddr]) -> (Vec<Ipv4Addr>, Vec<Ipv6Addr>) {
    let (mut v4, mut v6) = (Vec::new(), Vec::new());
    for address in addresses {
        match *address {
            IpAddr::V4(address) => v4.push(address),
            IpAddr::V6(address) => v6.push(address),
        }
    }
    (v4, v6)
}

impl Writer {
    pub fn put(&mut self, code: u8, value: &[u8]) {
        let value = &value[..value.len().min(MAX_VALUE)];
        self.0.extend([code, value.len() as u8]);
        self.0.extend(value);
    }

    /// As few TLVs as hold the items, which are all of one length; none for no items.
    fn list<T: AsRef<[u8]>>(&mut self, code: u8, items: impl IntoIterator<Item = T>) {
        let items: Vec<T> = items.into_iter().collect();
        let Some(first) = items.first() else { return };
        for chunk in items.chunks(MAX_VALUE / first.as_ref().len()) {
            let value: Vec<u8> = chunk.iter().flat_map(T::as_ref).copied().collect();
            self.put(code, &value);
        }
    }

    pub fn area(&mut self, area: &[u8]) {
        self.put(AREAS, &[&[area.len() as u8], area].concat());
    }

    /// The families of `addresses`. The TLV is required, so with no address it names IPv4.
    pub fn protocols(&mut self, addresses: &[IpAddr]) {
        let protocols: &[u8] = match by_family(addresses) {
            (_, v6) if v6.is_empty() => &[NLPID_IPV4],
            (v4, _) if v4.is_empty() => &[NLPID_IPV6],
            _ => &[NLPID_IPV4, NLPID_IPV6],
        };
        self.put(PROTOCOLS, protocols);
    }

    /// Of IPv6 addresses, a hello lists the link-local ones here and the others apart (RFC 5308 §3).
    pub fn interface_addresses(&mut self, addresses: &[IpAddr]) {
        let (local, global): (Vec<_>, Vec<_>) =
            (addresses.iter()).partition(|address| address.is_ipv4() || is_link_local(address));
        self.addresses(&local);
        let global = by_family(&global).1;
        self.list(IPV6_GLOBAL_ADDRESSES, global.iter().map(Ipv6Addr::octets));
    }

    pub fn addresses(&mut self, addresses: &[IpAddr]) {
        let (v4, v6) = by_family(addresses);
        self.list(IPV4_ADDRESSES, v4.iter().map(Ipv4Addr::octets));
        self.list(IPV6_ADDRESSES, v6.iter().map(Ipv6Addr::octets));
    }

    /// Each address as a prefix of full length, at no cost beyond that of reaching this system.
    pub fn host_routes(&mut self, addresses: &[IpAddr]) {
        let (v4, v6) = by_family(addresses);
        let v4 = (v4.iter()).map(|host| [&[0, 0, 0, 0, 32][..], &host.octets()].concat());
        let v6 = (v6.iter()).map(|host| [&[0, 0, 0, 0, 0, 128][..], &host.octets()].concat());
        self.list(IPV4_PREFIXES, v4);
        self.list(IPV6_PREFIXES, v6);
    }

    pub fn neighbours(&mut self, neighbours: &[SystemId], metric: u32) {
        let [_, metric @ ..] = metric.to_be_bytes();
        let items = (neighbours.iter()).map(|system| [&system.0[..], &[0], &metric, &[0]].concat());
        self.list(NEIGHBOURS, items);
    }

    pub fn geo(&mut self, code: u8, location: &Location) {
        self.put(code, &encode_geo(location));
    }

    pub fn entries(&mut self, entries: &[Entry]) {
        self.list(LSP_ENTRIES, entries.iter().map(|entry| entry.to_bytes()));
    }

    pub fn three_way(&mut self, option: &ThreeWay) {
        let mut value = vec![option.state as u8];
        value.extend(option.circuit.into_iter().flat_map(u32::to_be_bytes));
        value.extend(option.neighbour.into_iter().flat_map(|system| system.0));
        value.extend((option.neighbour_circuit.into_iter()).flat_map(u32::to_be_bytes));
        self.put(THREE_WAY, &value);
    }

    /// Adds `len` bytes, or one fewer: no TLV is a single byte.
    pub fn pad(&mut self, mut len: usize) {
        while let Some(value) = len.checked_sub(2) {
            let value = value.min(MAX_VALUE);
            self.put(PADDING, &[0; MAX_VALUE][..value]);
            len -= 2 + value;
        }
    }
}
