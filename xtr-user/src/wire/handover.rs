//! What xtr's routers tell each other about a hand-over. These messages are our own: they travel as
//! a sub-type of the extension message (RFC 9304 §3), which other routers ignore.
//!
//! ```text
//! kind:8  rsv:8  nonce:64  instance:32  EID address  fields of the kind
//! ```

use std::{net::IpAddr, time::Duration};

use super::{
    Message,
    bytes::{Decoded, Reader},
};

/// From the first-come range, and not registered.
pub const SUB_TYPE: u16 = 0xf78;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handover {
    pub nonce: u64,
    pub instance: u32,
    pub eid: IpAddr,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Body {
    /// RSU to ITR: I serve this EID now.
    Report,
    /// ITR to RSU: reports are understood here.
    ReportAck,
    /// ITR to RSU: report if you serve this EID, and look for it if not.
    Locate,
    /// RSU to RSU: the EID has come to me; hold from now on, and say what it got from you.
    Claim,
    /// RSU to ITR: pass my claim on to the RSUs around me.
    Relay,
    /// The answer to a claim; `None` from an RSU that has not heard the EID.
    Yield(Option<Mark>),
    /// RSU to RSU: this EID, which listens to a channel, may come to you.
    Join(Channel),
    /// RSU to the channel's ITR: pass this join on to the EID's window, not all of which I can reach.
    RelayJoin(Channel),
    /// ITR to RSU: the join of the RSU that has the EID.
    RelayedJoin { from: IpAddr, channel: Channel },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Channel {
    /// `None` stands for any.
    pub source: Option<IpAddr>,
    pub group: IpAddr,
}

impl Channel {
    fn write(self, out: &mut Vec<u8>) {
        write_ip(self.source, out);
        write_ip(Some(self.group), out);
    }

    fn read(r: &mut Reader) -> Option<Self> {
        Some(Self {
            source: read_ip(r).ok()?,
            group: read_ip(r).ok()??,
        })
    }
}

/// How far an RSU's deliveries are known to have reached a station.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    /// Whether the RSU was the last to serve the station, as far as it knows.
    pub serving: bool,
    /// Since the station was last heard, or since its packets began to lag behind before that.
    pub silence: Duration,
    /// The digest of the last packet delivered before that, and by how long.
    pub delivered: Option<(u32, Duration)>,
}

fn write_ip(address: Option<IpAddr>, out: &mut Vec<u8>) {
    match address {
        None => out.extend([0, 0]),
        Some(IpAddr::V4(address)) => out.extend([0, 1].into_iter().chain(address.octets())),
        Some(IpAddr::V6(address)) => out.extend([0, 2].into_iter().chain(address.octets())),
    }
}

fn read_ip(r: &mut Reader) -> Decoded<Option<IpAddr>> {
    Ok(match r.u16("AFI")? {
        1 => Some(r.array::<4>("address")?.into()),
        2 => Some(r.array::<16>("address")?.into()),
        _ => None,
    })
}

fn microseconds(duration: Duration) -> [u8; 4] {
    u32::try_from(duration.as_micros())
        .unwrap_or(u32::MAX)
        .to_be_bytes()
}

impl Handover {
    pub fn to_message(&self) -> Message {
        let kind = match self.body {
            Body::Report => 1,
            Body::ReportAck => 2,
            Body::Locate => 3,
            Body::Claim => 4,
            Body::Yield(None) => 5,
            Body::Yield(Some(_)) => 6,
            Body::Join(_) => 7,
            Body::Relay => 8,
            Body::RelayJoin(_) => 9,
            Body::RelayedJoin { .. } => 10,
        };
        let mut body = vec![kind, 0];
        body.extend(self.nonce.to_be_bytes());
        body.extend(self.instance.to_be_bytes());
        write_ip(Some(self.eid), &mut body);
        match self.body {
            Body::Yield(Some(Mark {
                serving,
                silence,
                delivered,
            })) => {
                let (digest, lead) = delivered.unwrap_or_default();
                body.extend([u8::from(serving), u8::from(delivered.is_some())]);
                body.extend(
                    [
                        microseconds(silence),
                        digest.to_be_bytes(),
                        microseconds(lead),
                    ]
                    .as_flattened(),
                );
            }
            Body::Join(channel) | Body::RelayJoin(channel) => channel.write(&mut body),
            Body::RelayedJoin { from, channel } => {
                write_ip(Some(from), &mut body);
                channel.write(&mut body);
            }
            _ => {}
        }
        Message::Extension {
            sub_type: SUB_TYPE,
            body,
        }
    }

    /// Reads the body of an extension message. `None` if it is cut short or of an unknown kind.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let r = &mut Reader(body);
        let [kind, _] = r.array("kind").ok()?;
        let (nonce, instance, eid) = (
            r.u64("nonce").ok()?,
            r.u32("instance").ok()?,
            read_ip(r).ok()??,
        );
        let body = match kind {
            1 => Body::Report,
            2 => Body::ReportAck,
            3 => Body::Locate,
            4 => Body::Claim,
            5 => Body::Yield(None),
            6 => {
                let [serving, has_digest] = r.array("flags").ok()?;
                let [silence, digest, lead] = [
                    r.u32("silence").ok()?,
                    r.u32("digest").ok()?,
                    r.u32("lead").ok()?,
                ];
                Body::Yield(Some(Mark {
                    serving: serving != 0,
                    silence: Duration::from_micros(silence.into()),
                    delivered: (has_digest != 0)
                        .then(|| (digest, Duration::from_micros(lead.into()))),
                }))
            }
            7 => Body::Join(Channel::read(r)?),
            8 => Body::Relay,
            9 => Body::RelayJoin(Channel::read(r)?),
            10 => Body::RelayedJoin {
                from: read_ip(r).ok()??,
                channel: Channel::read(r)?,
            },
            _ => return None,
        };
        Some(Self {
            nonce,
            instance,
            eid,
            body,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_reads_back_and_no_prefix_of_it_does() {
        let mark = Mark {
            serving: true,
            silence: Duration::from_millis(80),
            delivered: Some((0xdead_beef, Duration::from_micros(300))),
        };
        let channel = Channel {
            source: None,
            group: "ff3e::1".parse().unwrap(),
        };
        let from = "192.0.2.11".parse().unwrap();
        for body in [
            Body::Report,
            Body::ReportAck,
            Body::Locate,
            Body::Claim,
            Body::Relay,
            Body::Yield(None),
            Body::Yield(Some(mark)),
            Body::Join(channel),
            Body::RelayJoin(channel),
            Body::RelayedJoin { from, channel },
        ] {
            let sent = Handover {
                nonce: 9,
                instance: 7,
                eid: "10.200.0.7".parse().unwrap(),
                body,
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
            assert!((0..body.len()).all(|len| Handover::decode(&body[..len]).is_none()));
        }
    }
}
