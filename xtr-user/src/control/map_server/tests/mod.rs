//! The server in virtual time, through the bytes of its messages.

mod clocks;
mod lookups;
mod merging;
mod multihoming;
mod positions;
mod registers;
mod stored;
mod subscriptions;

use std::path::Path;

use super::*;
use crate::{
    config::Config,
    wire::{
        CONTROL_PORT, Ecm, Ids, MapNotify, MapRegister, MapRequest, Record, Ttl,
        auth::{self, Authentication, Form, Key as Secret},
        tests::{address, eid, record},
    },
};

const SERVER: u8 = 100;
/// An ITR that registers nothing.
const ITR: u8 = 50;
const SITE: &str = "[[map-server.sites]]\nname = 'line'\nkey = 'key'\n";
const HOST: &str = "10.2.0.7/32";

/// Routers are known by the last byte of their RLOC, which is their xTR-ID too.
fn ip(router: u8) -> IpAddr {
    [192, 0, 2, router].into()
}

fn at(router: u8) -> SocketAddr {
    (ip(router), CONTROL_PORT).into()
}

fn ids(router: u8) -> Ids {
    Ids {
        xtr_id: router.into(),
        site_id: 0,
    }
}

fn withdrawal(key: &str) -> Record {
    Record::new(eid(key), Ttl::WITHDRAWN, Vec::new())
}

/// `EID LOCATOR…` or `EID ACTION MINUTES`, with `|` between records.
fn text(records: &[Record]) -> String {
    let one = |record: &Record| {
        let locators = record.locators.iter().map(|it| it.address.to_string());
        let rest = match record.locators.len() {
            _ if record.ttl.is_zero() => "withdrawn".into(),
            0 => format!("{} {}", record.action, record.ttl.0),
            _ => locators.collect::<Vec<_>>().join(" "),
        };
        format!("{} {rest}", record.eid)
    };
    records.iter().map(one).collect::<Vec<_>>().join(" | ")
}

fn settings(server: &str, site: &str) -> config::MapServer {
    let eids = match site.contains("eids") {
        true => "",
        false => "eids = ['10.0.0.0/8', '2001:db8::/32', '232.0.0.0/8', 'name:*', 'geo:*']",
    };
    let text = format!("[map-server]\nlisten = ['192.0.2.100']\n{server}\n{SITE}{eids}\n{site}");
    let config = Config::parse(&text, Path::new("x.toml")).unwrap();
    config.map_server.unwrap()
}

#[derive(Debug)]
struct Sent {
    to: SocketAddr,
    message: Message,
    bytes: Vec<u8>,
}

/// A server, its clock and its disk.
struct Rig {
    server: MapServer,
    now: Instant,
    wall: SystemTime,
    nonce: u64,
    disk: BTreeMap<Vec<u8>, Row>,
    /// Whether the disk takes no writes.
    stalled: bool,
}

impl Rig {
    /// With these lines added to the server's table and to its site's.
    fn with(server: &str, site: &str) -> Self {
        let now = Instant::now();
        let wall = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        Self {
            server: MapServer::new(&settings(server, site), now, wall),
            now,
            wall,
            nonce: 0,
            disk: BTreeMap::new(),
            stalled: false,
        }
    }

    fn new() -> Self {
        Self::with("", "")
    }

    /// Lets the disk work, and gives what the server has sent.
    fn settle(&mut self) -> Vec<Sent> {
        while !self.stalled {
            let rows = self.server.take_rows();
            if rows.is_empty() {
                break;
            }
            for row in rows {
                match row.value {
                    Some(_) => self.disk.insert(row.key.clone(), row),
                    None => self.disk.remove(&row.key),
                };
            }
            self.server.rows_written();
        }
        let sent = self.server.outbox.iter().map(|datagram| Sent {
            to: datagram.to,
            message: Message::decode(datagram.payload).unwrap(),
            bytes: datagram.payload.into(),
        });
        let sent = sent.collect();
        self.server.outbox.clear();
        sent
    }

    /// Lets time pass, a second at a time.
    fn pass(&mut self, seconds: u64) -> Vec<Sent> {
        let mut sent = Vec::new();
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            self.wall += Duration::from_secs(1);
            self.server.advance(self.now, self.wall);
            if self.server.next_deadline().is_some_and(|at| at <= self.now) {
                self.server.tick();
                sent.extend(self.settle());
            }
        }
        sent
    }

    /// Loses all that the disk does not have. The saved clock is up to date.
    fn crash(&mut self) {
        let last_ran = self.server.stamp_time();
        self.server = MapServer::new(&self.server.database.settings, self.now, self.wall);
        (self.disk.values()).for_each(|row| self.server.adopt(row).unwrap());
        self.server.resume(Some(last_ran));
    }

    fn send(&mut self, from: u8, bytes: &[u8]) -> Vec<Sent> {
        let verdict = self.server.receive(bytes, at(from), ip(SERVER), false);
        assert_eq!(verdict, Verdict::Handled);
        self.settle()
    }

    /// A register as our routers send it, with the next nonce.
    fn message(&mut self, from: u8, record: Record) -> MapRegister {
        self.nonce += 1;
        MapRegister {
            proxy_reply: true,
            want_notify: true,
            nonce: self.nonce,
            auth: Authentication::new(0, Form::Sha256),
            records: vec![record],
            ids: Some(ids(from)),
            ..MapRegister::default()
        }
    }

    fn submit(&mut self, from: u8, register: &MapRegister, key: &str) -> Vec<Sent> {
        let register = Message::MapRegister(register.clone());
        self.send(from, &register.encode_signed(&key.into()).unwrap())
    }

    fn register_with(
        &mut self,
        from: u8,
        record: Record,
        change: impl FnOnce(&mut MapRegister),
    ) -> Vec<Sent> {
        let mut register = self.message(from, record);
        change(&mut register);
        self.submit(from, &register, "key")
    }

    fn register(&mut self, from: u8, key: &str, locators: &[&str]) -> Vec<Sent> {
        self.register_with(from, record(key, locators), |_| {})
    }

    fn merge(&mut self, from: u8, key: &str, locator: &str) -> Vec<Sent> {
        self.register_with(from, record(key, &[locator]), |it| it.merge = true)
    }

    fn request(&mut self, from: u8, request: MapRequest) -> Vec<Sent> {
        let ecm = Message::Ecm(Ecm::new(request, CONTROL_PORT));
        self.send(from, &ecm.encode().unwrap())
    }

    fn records(&mut self, from: u8, key: &str) -> Vec<Record> {
        match &self.request(from, MapRequest::new(7, eid(key), &[ip(from)]))[..] {
            [
                Sent {
                    to,
                    message: Message::MapReply(reply),
                    ..
                },
            ] if (*to, reply.nonce) == (at(from), 7) => reply.records.clone(),
            other => panic!("{key} got {other:?}"),
        }
    }

    fn ask_as(&mut self, from: u8, key: &str) -> String {
        text(&self.records(from, key))
    }

    fn ask(&mut self, key: &str) -> String {
        self.ask_as(ITR, key)
    }

    fn subscription(&mut self, from: u8, key: &str) -> MapRequest {
        self.nonce += 1000;
        let mut request = MapRequest::new(self.nonce, eid(key), &[ip(from)]);
        (request.ids, request.queries[0].subscribe) = (Some(ids(from)), true);
        request
    }

    /// Gives the records of the confirmation, which it acknowledges.
    fn subscribe(&mut self, from: u8, key: &str) -> String {
        let request = self.subscription(from, key);
        let sent = self.request(from, request);
        self.hear(from, &sent).concat()
    }

    /// The notifies among `sent` that went to `router`, which acknowledges them.
    fn hear(&mut self, router: u8, sent: &[Sent]) -> Vec<String> {
        let heard = notifies(router, sent);
        for notify in &heard {
            self.send(router, &notify.ack(&"key".into()).unwrap());
        }
        heard.iter().map(|it| text(&it.records)).collect()
    }

    fn count(&self, counter: Counter) -> u64 {
        self.server.counters.iter().nth(counter as usize).unwrap().1
    }

    fn rejection(&self) -> String {
        let shown = self.server.show_registrations();
        shown.rejections[0].reason.clone()
    }
}

/// Those that went to `router`, all signed with the site's key.
fn notifies(router: u8, sent: &[Sent]) -> Vec<&MapNotify> {
    let own = sent.iter().filter(|sent| sent.to == at(router));
    own.filter_map(|sent| match &sent.message {
        Message::MapNotify(notify) => {
            auth::verify(&sent.bytes, &"key".into()).unwrap();
            Some(notify)
        }
        _ => None,
    })
    .collect()
}
