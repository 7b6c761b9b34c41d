//! The messages of many routers, and what their answers must be.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use xtr::wire::{
    Address, Ecm, Ids, Locator, MapRegister, MapRequest, Message, Record, Ttl,
    auth::{self, Authentication, Form, Key},
};

pub const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 100));
const KEY: &str = "benchmark";
/// The low bits of a nonce, which name the host.
const HOST_BITS: u32 = 24;

/// The defaults, but that nothing expires during a run.
pub fn config() -> String {
    format!(
        "[map-server]
         listen = ['{SERVER}']
         registration-lifetime = '1h'
         sites = [{{ name = 'all', key = '{KEY}', eids = ['10.0.0.0/8'] }}]"
    )
}

#[derive(Clone, Copy)]
pub enum Kind {
    Request,
    /// Of one host, with HMAC-SHA-256 and an xTR-ID, asking for a Map-Notify.
    Register,
}

pub struct Traffic {
    hosts: u32,
    hosts_per_router: u32,
    reply_port: u16,
    sent: u64,
    key: Key,
    rng: StdRng,
}

pub struct Question {
    pub bytes: Vec<u8>,
    /// The ITR-RLOC of a request. Other answers go to the sender.
    pub reply_to: Option<IpAddr>,
}

fn ip(bits: u32) -> IpAddr {
    Ipv4Addr::from_bits(bits).into()
}

impl Traffic {
    pub fn new(hosts: u32, hosts_per_router: u32, reply_port: u16) -> Self {
        Self {
            hosts,
            hosts_per_router,
            reply_port,
            sent: 0,
            key: KEY.into(),
            rng: StdRng::seed_from_u64(1),
        }
    }

    fn record(&self, host: u32) -> Record {
        let rloc = Locator::new(ip((100 << 24) + host / self.hosts_per_router));
        Record::new(Address::from(ip((10 << 24) + host)), Ttl::DAY, vec![rloc])
    }

    pub fn random(&mut self, kind: Kind) -> Result<Question> {
        let host = self.rng.random_range(0..self.hosts);
        self.message(kind, host)
    }

    pub fn message(&mut self, kind: Kind, host: u32) -> Result<Question> {
        self.sent += 1;
        let (nonce, record) = (self.sent << HOST_BITS | u64::from(host), self.record(host));
        // Enough ITRs that none passes the default reply-rate.
        let itr = ip(0x7f01_0000 + self.rng.random_range(1..1000));
        let reply_to = matches!(kind, Kind::Request).then_some(itr);
        let bytes = match kind {
            Kind::Request => {
                let request = MapRequest::new(nonce, record.eid, &[itr]);
                Message::Ecm(Ecm::new(request, self.reply_port)).encode()?
            }
            Kind::Register => Message::MapRegister(MapRegister {
                proxy_reply: true,
                want_notify: true,
                nonce,
                auth: Authentication::new(0, Form::Sha256),
                records: vec![record],
                ids: Some(Ids {
                    // Real ones are random.
                    xtr_id: u128::from(host / self.hosts_per_router)
                        .wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835),
                    site_id: 0,
                }),
                ..MapRegister::default()
            })
            .encode_signed(&self.key)?,
        };
        Ok(Question { bytes, reply_to })
    }

    pub fn check(&self, kind: Kind, answer: &[u8]) -> Result<()> {
        let (nonce, records) = match (kind, Message::decode(answer)?) {
            (Kind::Request, Message::MapReply(reply)) => (reply.nonce, reply.records),
            (Kind::Register, Message::MapNotify(notify)) => {
                auth::verify(answer, &self.key)?;
                (notify.nonce, notify.records)
            }
            (_, other) => bail!("the server sent a {}", other.name()),
        };
        let expected = self.record((nonce % (1 << HOST_BITS)) as u32);
        ensure!(records == [expected], "a wrong answer: {records:?}");
        Ok(())
    }
}
