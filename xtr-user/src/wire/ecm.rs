//! The Encapsulated Control Message (RFC 9301 §5.8).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use xtr_common::checksum;

use super::{
    Address, CONTROL_PORT, Lcaf, MapRequest, Message,
    bytes::{DecodeError, Decoded, EncodeError, Encoded, Reader, flag, length},
    message::kind,
    sec::EcmAuth,
};

const SECURITY: u8 = 8;
const DDT: u8 = 4;
const TO_ETR: u8 = 2;
const TO_MAP_SERVER: u8 = 1;

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const HOP_LIMIT: u8 = 64;
const NESTED: &str = "an ECM cannot hold another";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ecm {
    pub ddt: bool,
    pub to_etr: bool,
    pub to_map_server: bool,
    pub security: Option<Box<EcmAuth>>,
    /// Of the inner headers. The reply goes to this port, at an ITR-RLOC. Both addresses are
    /// 0.0.0.0 if the sender left the IP header out.
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub message: Box<Message>,
}

impl Ecm {
    /// Wraps a request whose reply is to come to `reply_port`. The inner destination is the EID;
    /// for one that is no IP address, such as a name, it is the ITR-RLOC.
    pub fn new(request: MapRequest, reply_port: u16) -> Self {
        let sources = || {
            std::iter::once(&request.source_eid)
                .chain(&request.itr_rlocs)
                .filter_map(Address::ip)
        };
        let eid = request.queries.first().and_then(|query| {
            let address = query.eid.address.split_instance().1;
            match address.lcaf() {
                Some(Lcaf::Multicast { group: dest, .. } | Lcaf::SourceDest { dest, .. }) => {
                    dest.ip()
                }
                _ => address.ip(),
            }
        });
        let destination = eid
            .or_else(|| request.itr_rlocs.iter().find_map(Address::ip))
            .unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let source = sources()
            .find(|ip| ip.is_ipv4() == destination.is_ipv4())
            .unwrap_or(match destination {
                IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            });
        Self {
            ddt: false,
            to_etr: false,
            to_map_server: false,
            security: None,
            source: (source, reply_port).into(),
            destination: (destination, CONTROL_PORT).into(),
            message: Box::new(Message::MapRequest(request)),
        }
    }

    pub fn request(&self) -> Option<&MapRequest> {
        match &*self.message {
            Message::MapRequest(request) => Some(request),
            _ => None,
        }
    }

    /// The inner checksums are not checked: the outer one covers these bytes, and peers send 0.
    pub(super) fn read(r: &mut Reader) -> Decoded<Self> {
        let [flags, ..] = r.array::<4>("header")?;
        let security = (flags & SECURITY != 0)
            .then(|| EcmAuth::read(r).map(Box::new))
            .transpose()?;
        let (source, destination) = read_ip(r)?;
        let ports = (r.u16("inner UDP header")?, r.u16("inner UDP header")?);
        r.u32("inner UDP header")?;
        if r.0.first().is_some_and(|byte| byte >> 4 == kind::ECM) {
            return Err(DecodeError::Invalid(NESTED));
        }
        Ok(Self {
            ddt: flags & DDT != 0,
            to_etr: flags & TO_ETR != 0,
            to_map_server: flags & TO_MAP_SERVER != 0,
            security,
            source: (source, ports.0).into(),
            destination: (destination, ports.1).into(),
            message: Box::new(Message::decode(r.0)?),
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) -> Encoded {
        if matches!(*self.message, Message::Ecm(_)) {
            return Err(EncodeError::Invalid(NESTED));
        }
        let flags = flag(self.security.is_some(), SECURITY)
            | flag(self.ddt, DDT)
            | flag(self.to_etr, TO_ETR)
            | flag(self.to_map_server, TO_MAP_SERVER);
        out.extend([kind::ECM << 4 | flags, 0, 0, 0]);
        if let Some(security) = &self.security {
            security.write(out);
        }
        let ip = out.len();
        let addresses = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                out.extend([0x45, 0, 0, 0, 0, 0, 0, 0, HOP_LIMIT, UDP, 0, 0]);
                out.extend([source.octets(), destination.octets()].as_flattened());
                ip + 12
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                out.extend([0x60, 0, 0, 0, 0, 0, UDP, HOP_LIMIT]);
                out.extend([source.octets(), destination.octets()].as_flattened());
                ip + 8
            }
            _ => return Err(EncodeError::Invalid("the inner addresses differ in family")),
        };
        let udp = out.len();
        out.extend(self.source.port().to_be_bytes());
        out.extend(self.destination.port().to_be_bytes());
        out.extend([0; 4]);
        self.message.encode_into(out)?;

        let udp_len = length(out.len() - udp)?;
        out[udp + 4..udp + 6].copy_from_slice(&udp_len);
        let pseudo_header = [[0, UDP], udp_len];
        let sum = match checksum(&[pseudo_header.as_flattened(), &out[addresses..]]) {
            [0, 0] => [0xff, 0xff],
            sum => sum,
        };
        out[udp + 6..udp + UDP_HEADER].copy_from_slice(&sum);
        if self.source.is_ipv4() {
            let total = length(out.len() - ip)?;
            out[ip + 2..ip + 4].copy_from_slice(&total);
            let sum = checksum(&[&out[ip..udp]]);
            out[ip + 10..ip + 12].copy_from_slice(&sum);
        } else {
            out[ip + 4..ip + 6].copy_from_slice(&udp_len);
        }
        Ok(())
    }
}

fn read_ip(r: &mut Reader) -> Decoded<(IpAddr, IpAddr)> {
    const FIELD: &str = "inner IP header";
    let [first, _, a, b, c, d] = Reader(r.0).array(FIELD)?;
    // For names and positions, lispers.net goes straight to the UDP header.
    if u16::from_be_bytes([a, b]) == CONTROL_PORT
        && usize::from(u16::from_be_bytes([c, d])) == r.0.len()
    {
        return Ok((Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()));
    }
    let (protocol, addresses) = match first {
        0x45..=0x4f => {
            let protocol = r.array::<12>(FIELD)?[9];
            let addresses = (r.array::<4>(FIELD)?.into(), r.array::<4>(FIELD)?.into());
            r.take(usize::from(first - 0x45) * 4, FIELD)?;
            (protocol, addresses)
        }
        0x60..=0x6f => (
            r.array::<8>(FIELD)?[6],
            (r.array::<16>(FIELD)?.into(), r.array::<16>(FIELD)?.into()),
        ),
        _ => return Err(DecodeError::Invalid("the ECM holds neither IPv4 nor IPv6")),
    };
    match protocol {
        UDP => Ok(addresses),
        _ => Err(DecodeError::Invalid("the packet in the ECM is not UDP")),
    }
}
