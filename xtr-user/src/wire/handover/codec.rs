//! Writing and reading the hand-over messages. The module above draws their format.

use std::{net::IpAddr, time::Duration};

use super::types::{
    Body, Channel, GivenUp, Handover, Lender, Listed, MAX_FETCH, MAX_ITRS, MAX_LISTED, Mark,
    PacketId, Page, Presence, Reach,
};
use crate::wire::{Mac, Message, bytes::Reader, packet::Packet};

/// From the first-come range, and not registered.
pub const SUB_TYPE: u16 = 0xf78;

mod kind {
    pub const REPORT: u8 = 1;
    pub const REPORT_ACK: u8 = 2;
    pub const LOCATE: u8 = 3;
    pub const CLAIM: u8 = 4;
    pub const EMPTY_YIELD: u8 = 5;
    pub const YIELD: u8 = 6;
    pub const JOIN: u8 = 7;
    pub const RELAY: u8 = 8;
    pub const RELAY_JOIN: u8 = 9;
    pub const RELAYED_JOIN: u8 = 10;
    pub const PRESENCE: u8 = 11;
    pub const READ: u8 = 12;
    pub const PAGE: u8 = 13;
    pub const CLOSED: u8 = 14;
    pub const FETCH: u8 = 15;
    pub const SUPPLY: u8 = 16;
    pub const FORWARD: u8 = 17;
    pub const FORWARDED: u8 = 18;
}

/// The flags of a presence.
const MISSING: u8 = 1;
const IGNORES_TAGS: u8 = 2;
const HAS_SETTLED_AGE: u8 = 4;
/// In the last byte of a listed packet, over its DSCP.
const OWED: u8 = 0x80;
const DSCP: u8 = 0x3f;

#[derive(Default)]
struct Output(Vec<u8>);

impl Output {
    fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    fn address(&mut self, address: impl Into<Option<IpAddr>>) -> &mut Self {
        match address.into() {
            None => self.bytes([0, 0]),
            Some(IpAddr::V4(address)) => self.bytes([0, 1]).bytes(address.octets()),
            Some(IpAddr::V6(address)) => self.bytes([0, 2]).bytes(address.octets()),
        }
    }

    fn count(&mut self, count: impl TryInto<u32>) -> &mut Self {
        self.bytes(count.try_into().unwrap_or(u32::MAX).to_be_bytes())
    }

    fn time(&mut self, time: Duration) -> &mut Self {
        self.count(time.as_micros())
    }

    fn list<T>(&mut self, items: &[T], most: usize, write: impl Fn(&mut Self, &T)) {
        let items = &items[..items.len().min(most)];
        self.bytes([items.len() as u8]);
        items.iter().for_each(|item| write(self, item));
    }

    fn channel(&mut self, channel: Channel) {
        self.address(channel.source).address(channel.group);
    }

    fn mark(&mut self, mark: Mark) {
        let (digest, lead) = mark.delivered.unwrap_or_default();
        self.bytes([mark.serving.into(), mark.delivered.is_some().into()]);
        self.time(mark.silence).count(digest).time(lead);
        match mark.ledger {
            None => {}
            Some(Lender::Sender) => _ = self.address(None),
            Some(Lender::Relayed(rsu)) => _ = self.address(rsu),
        }
    }

    fn presence(&mut self, presence: Presence) {
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let flags = flag(presence.is_missing, MISSING)
            | flag(presence.ignores_tags, IGNORES_TAGS)
            | flag(presence.settled_age.is_some(), HAS_SETTLED_AGE);
        self.bytes(presence.mac.0)
            .bytes([flags])
            .time(presence.silence);
        self.time(presence.settled_age.unwrap_or_default())
            .time(presence.lifetime);
    }

    fn page(&mut self, page: &Page) {
        self.time(page.stamp);
        for index in [page.oldest, page.first, page.end] {
            self.bytes(index.to_be_bytes());
        }
        self.bytes([page.is_last.into()])
            .time(page.settled_age)
            .time(page.open_age);
        let GivenUp {
            hold,
            hold_bytes,
            max_age,
            unsupplied,
        } = page.given_up;
        self.count(hold)
            .count(hold_bytes)
            .count(max_age)
            .count(unsupplied);
        self.list(&page.itrs, MAX_ITRS, |out, &itr| _ = out.address(itr));
        self.list(&page.entries, MAX_LISTED, |out, entry| {
            let age = u16::try_from(entry.age.as_millis()).unwrap_or(u16::MAX);
            let state = entry.dscp & DSCP | if entry.owed { OWED } else { 0 };
            out.bytes(entry.id.0.to_be_bytes())
                .bytes(age.to_be_bytes())
                .bytes([state]);
        });
    }

    fn fields(&mut self, body: &Body) {
        match body {
            Body::Report
            | Body::Locate
            | Body::Claim
            | Body::Relay
            | Body::Yield(None)
            | Body::Closed => {}
            Body::ReportAck { in_window } if in_window.is_zero() => {}
            Body::ReportAck { in_window } => _ = self.time(*in_window),
            Body::Yield(Some(mark)) => self.mark(*mark),
            Body::Join(channel) | Body::RelayJoin(channel) => self.channel(*channel),
            Body::RelayedJoin { from, channel } => self.address(*from).channel(*channel),
            Body::Presence(presence) => self.presence(*presence),
            Body::Read { from, stamp } => _ = self.bytes(from.to_be_bytes()).time(*stamp),
            Body::Page(page) => self.page(page),
            Body::Fetch(ids) => {
                self.list(ids, MAX_FETCH, |out, id| _ = out.bytes(id.0.to_be_bytes()))
            }
            Body::Supply { id, packet } => _ = self.bytes(id.0.to_be_bytes()).bytes(packet.bytes()),
            Body::Forward { to, body } => {
                match *to {
                    Reach::One(rsu) => self.bytes([0]).address(rsu),
                    Reach::Within(hops) => self.bytes([hops]).address(None),
                };
                self.bytes([kind_of(body)]).fields(body);
            }
            Body::Forwarded { from, body } => {
                self.address(*from).bytes([kind_of(body)]).fields(body)
            }
        }
    }
}

fn kind_of(body: &Body) -> u8 {
    match body {
        Body::Report => kind::REPORT,
        Body::ReportAck { .. } => kind::REPORT_ACK,
        Body::Locate => kind::LOCATE,
        Body::Claim => kind::CLAIM,
        Body::Yield(None) => kind::EMPTY_YIELD,
        Body::Yield(Some(_)) => kind::YIELD,
        Body::Join(_) => kind::JOIN,
        Body::Relay => kind::RELAY,
        Body::RelayJoin(_) => kind::RELAY_JOIN,
        Body::RelayedJoin { .. } => kind::RELAYED_JOIN,
        Body::Presence(_) => kind::PRESENCE,
        Body::Read { .. } => kind::READ,
        Body::Page(_) => kind::PAGE,
        Body::Closed => kind::CLOSED,
        Body::Fetch(_) => kind::FETCH,
        Body::Supply { .. } => kind::SUPPLY,
        Body::Forward { .. } => kind::FORWARD,
        Body::Forwarded { .. } => kind::FORWARDED,
    }
}

/// Each read gives `None` if the message is cut short or makes no sense.
struct Input<'a>(Reader<'a>);

impl Input<'_> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.array("hand-over message").ok()
    }

    fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn time(&mut self) -> Option<Duration> {
        Some(Duration::from_micros(self.u32()?.into()))
    }

    fn optional_address(&mut self) -> Option<Option<IpAddr>> {
        Some(match self.array()? {
            [0, 1] => Some(self.array::<4>()?.into()),
            [0, 2] => Some(self.array::<16>()?.into()),
            _ => None,
        })
    }

    fn address(&mut self) -> Option<IpAddr> {
        self.optional_address()?
    }

    fn list<T>(&mut self, most: usize, read: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let count = self.u8().filter(|&count| usize::from(count) <= most)?;
        (0..count).map(|_| read(self)).collect()
    }

    fn channel(&mut self) -> Option<Channel> {
        Some(Channel {
            source: self.optional_address()?,
            group: self.address()?,
        })
    }

    fn mark(&mut self) -> Option<Mark> {
        let [serving, has_digest] = self.array()?;
        let (silence, digest, lead) = (self.time()?, self.u32()?, self.time()?);
        let ledger = match self.0.0 {
            [] => None,
            _ => Some(
                self.optional_address()?
                    .map_or(Lender::Sender, Lender::Relayed),
            ),
        };
        Some(Mark {
            serving: serving != 0,
            silence,
            delivered: (has_digest != 0).then_some((digest, lead)),
            ledger,
        })
    }

    fn presence(&mut self) -> Option<Presence> {
        let (mac, flags) = (Mac(self.array()?), self.u8()?);
        Some(Presence {
            mac,
            is_missing: flags & MISSING != 0,
            ignores_tags: flags & IGNORES_TAGS != 0,
            silence: self.time()?,
            settled_age: Some(self.time()?).filter(|_| flags & HAS_SETTLED_AGE != 0),
            lifetime: self.time()?,
        })
    }

    fn page(&mut self) -> Option<Page> {
        Some(Page {
            stamp: self.time()?,
            oldest: self.u64()?,
            first: self.u64()?,
            end: self.u64()?,
            is_last: self.u8()? != 0,
            settled_age: self.time()?,
            open_age: self.time()?,
            given_up: GivenUp {
                hold: self.u32()?.into(),
                hold_bytes: self.u32()?.into(),
                max_age: self.u32()?.into(),
                unsupplied: self.u32()?.into(),
            },
            itrs: self.list(MAX_ITRS, Self::address)?,
            entries: self.list(MAX_LISTED, |input| {
                let id = PacketId(input.u64()?);
                let age = Duration::from_millis(u16::from_be_bytes(input.array()?).into());
                let state = input.u8()?;
                Some(Listed {
                    id,
                    age,
                    dscp: state & DSCP,
                    owed: state & OWED != 0,
                })
            })?,
        })
    }

    /// The message inside one that an ITR forwards. It holds no further one.
    fn inner(&mut self) -> Option<Box<Body>> {
        let kind = self
            .u8()
            .filter(|kind| ![kind::FORWARD, kind::FORWARDED].contains(kind))?;
        self.fields(kind)
            .filter(Body::may_be_forwarded)
            .map(Box::new)
    }

    fn fields(&mut self, kind: u8) -> Option<Body> {
        Some(match kind {
            kind::REPORT => Body::Report,
            kind::REPORT_ACK => Body::ReportAck {
                in_window: self.time().unwrap_or_default(),
            },
            kind::LOCATE => Body::Locate,
            kind::CLAIM => Body::Claim,
            kind::EMPTY_YIELD => Body::Yield(None),
            kind::YIELD => Body::Yield(Some(self.mark()?)),
            kind::JOIN => Body::Join(self.channel()?),
            kind::RELAY => Body::Relay,
            kind::RELAY_JOIN => Body::RelayJoin(self.channel()?),
            kind::RELAYED_JOIN => Body::RelayedJoin {
                from: self.address()?,
                channel: self.channel()?,
            },
            kind::PRESENCE => Body::Presence(self.presence()?),
            kind::READ => Body::Read {
                from: self.u64()?,
                stamp: self.time()?,
            },
            kind::PAGE => Body::Page(self.page()?.into()),
            kind::CLOSED => Body::Closed,
            kind::FETCH => Body::Fetch(self.list(MAX_FETCH, |input| input.u64().map(PacketId))?),
            kind::SUPPLY => Body::Supply {
                id: PacketId(self.u64()?),
                packet: Packet::parse(self.0.0)?,
            },
            kind::FORWARD => {
                let hops = self.u8()?;
                let to = self
                    .optional_address()?
                    .map_or(Reach::Within(hops), Reach::One);
                Body::Forward {
                    to,
                    body: self.inner()?,
                }
            }
            kind::FORWARDED => Body::Forwarded {
                from: self.address()?,
                body: self.inner()?,
            },
            _ => return None,
        })
    }
}

impl Handover {
    pub(crate) fn to_message(&self) -> Message {
        let mut out = Output::default();
        out.bytes([kind_of(&self.body), 0])
            .bytes(self.nonce.to_be_bytes())
            .count(self.instance);
        out.address(self.eid).fields(&self.body);
        Message::Extension {
            sub_type: SUB_TYPE,
            body: out.0,
        }
    }

    /// Reads the body of an extension message. `None` if it is cut short or of an unknown kind.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let mut input = Input(Reader(body));
        let [kind, _reserved] = input.array()?;
        Some(Self {
            nonce: input.u64()?,
            instance: input.u32()?,
            eid: input.address()?,
            body: input.fields(kind)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::packet::{PacketNumber, UDP};

    const MS: Duration = Duration::from_millis(1);
    const MARK: Mark = Mark {
        serving: true,
        silence: Duration::from_millis(80),
        delivered: Some((0xdead_beef, Duration::from_micros(300))),
        ledger: None,
    };

    fn encode(body: &Body) -> Vec<u8> {
        let sent = Handover {
            nonce: 9,
            instance: 7,
            eid: "10.200.0.7".parse().unwrap(),
            body: body.clone(),
        };
        let bytes = sent.to_message().encode().unwrap();
        let Ok(Message::Extension {
            sub_type: SUB_TYPE,
            body,
        }) = Message::decode(&bytes)
        else {
            panic!()
        };
        assert_eq!(Handover::decode(&body), Some(sent));
        body
    }

    #[test]
    fn every_kind_reads_back_and_no_prefix_of_it_does() {
        let channel = Channel {
            source: None,
            group: "ff3e::1".parse().unwrap(),
        };
        let from = "192.0.2.11".parse().unwrap();
        let packet = Packet::new(from, from, UDP, &[1; 20]).unwrap();
        let id = PacketId::of(&packet.clone().with_number(PacketNumber::new(5)));
        let presence = Presence {
            mac: Mac([2; 6]),
            is_missing: true,
            ignores_tags: false,
            silence: MS,
            settled_age: Some(MS * 2),
            lifetime: MS * 3,
        };
        let page = Page {
            stamp: MS,
            oldest: 1,
            first: 2,
            end: 90,
            is_last: true,
            settled_age: MS * 4,
            open_age: MS,
            given_up: GivenUp {
                hold: 1,
                hold_bytes: 2,
                max_age: 3,
                unsupplied: 4,
            },
            itrs: vec!["2001:db8::1".parse().unwrap(); MAX_ITRS],
            entries: vec![
                Listed {
                    id,
                    age: MS * 5,
                    dscp: 46,
                    owed: true
                };
                MAX_LISTED
            ],
        };
        for body in [
            Body::Report,
            Body::ReportAck {
                in_window: Duration::ZERO,
            },
            Body::Locate,
            Body::Claim,
            Body::Relay,
            Body::Yield(None),
            Body::Yield(Some(MARK)),
            Body::Join(channel),
            Body::RelayJoin(channel),
            Body::RelayedJoin { from, channel },
            Body::Presence(presence),
            Body::Read { from: 3, stamp: MS },
            Body::Page(page.into()),
            Body::Closed,
            Body::Fetch(vec![id; MAX_FETCH]),
            Body::Supply { id, packet },
            Body::Forward {
                to: Reach::Within(2),
                body: Body::Presence(presence).into(),
            },
            Body::Forward {
                to: Reach::One(from),
                body: Body::Closed.into(),
            },
            Body::Forwarded {
                from,
                body: Body::Closed.into(),
            },
        ] {
            let bytes = encode(&body);
            assert!(bytes.len() <= 1280 - 50, "{body:?}");
            assert!((0..bytes.len()).all(|len| Handover::decode(&bytes[..len]).is_none()));
        }
    }

    #[test]
    fn new_fields_only_add_to_the_messages_of_the_first_release() {
        let [plain, timed] =
            [Duration::ZERO, MS].map(|in_window| encode(&Body::ReportAck { in_window }));
        assert_eq!(timed[..timed.len() - 4], plain);

        let released = encode(&Body::Yield(Some(MARK)));
        assert_eq!(
            hex::encode(&released),
            "060000000000000000090000000700010ac80007010100013880deadbeef0000012c"
        );
        for lender in [Lender::Sender, Lender::Relayed([192, 0, 2, 11].into())] {
            let ledger = Some(lender);
            assert!(encode(&Body::Yield(Some(Mark { ledger, ..MARK }))).starts_with(&released));
        }
    }

    #[test]
    fn a_name_survives_the_way_and_tells_numbered_twins_apart() {
        for [source, destination] in [["10.1.0.2", "10.200.0.7"], ["2001:db8::1", "2001:db8::2"]] {
            let packet = |byte| {
                Packet::new(
                    source.parse().unwrap(),
                    destination.parse().unwrap(),
                    UDP,
                    &[byte; 9],
                )
                .unwrap()
            };
            let name = |packet: &Packet, number| {
                PacketId::of(&packet.clone().with_number(PacketNumber::new(number)))
            };
            let mut routed = packet(1);
            routed.rewrite(3, 0xbb);
            assert_eq!(name(&packet(1), 7), name(&routed, 7));
            assert_ne!(name(&packet(1), 7), name(&packet(1), 8));
            assert_ne!(name(&packet(1), 0), name(&packet(2), 0));
        }
    }
}
