//! One RSU and what its neighbours say to it, in virtual time.

use std::{
    net::IpAddr,
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::counter;
use crate::{
    config::Config,
    control::{
        plane::*,
        router::{Router, Start},
    },
    wire::{
        CONTROL_PORT, Mac, Message,
        handover::{Body, Channel, Handover, Mark, PacketId, Presence, Reach},
        packet::{Packet, UDP},
    },
};

const MS: Duration = Duration::from_millis(1);
const ITR: [u8; 4] = [192, 0, 2, 1];
const OWN: [u8; 4] = [192, 0, 2, 12];
const NEIGHBOUR: [u8; 4] = [192, 0, 2, 11];
const VEHICLE: Host = Host {
    instance: 0,
    address: IpAddr::V4(std::net::Ipv4Addr::new(10, 200, 0, 7)),
};
const AIR: Attachment = Attachment {
    port: Port(1),
    mac: Mac([2; 6]),
};

struct Quiet;

impl Kernel for Quiet {
    fn activity(&self, _: Host) -> Activity {
        Activity::default()
    }

    fn tunnel_mtu(&self, _: IpAddr) -> Option<usize> {
        None
    }

    fn site_mtu(&self, _: &Arrival) -> Option<usize> {
        None
    }

    fn native_mtu(&self, _: &Arrival) -> Option<usize> {
        None
    }
}

struct Rsu {
    router: Router,
    said: Vec<(IpAddr, Body)>,
    delivered: usize,
    /// Whether the vehicle answers probes.
    in_range: bool,
}

impl Rsu {
    fn new(settings: &str) -> Self {
        let text = format!(
            "xtr = {{ underlay = ['wan'], access = ['air'] }}
             [rsu]\nroaming = ['10.200.0.0/24']\nneighbours = ['192.0.2.11']\n{settings}"
        );
        let Config { xtr, rsu, .. } = Config::parse(&text, Path::new("xtr.toml")).unwrap();
        let air = AccessLink {
            name: "air".into(),
            port: AIR.port,
            instance: 0,
            mac: Mac([4; 6]),
            mtu: 1500,
            addresses: Vec::new(),
        };
        let links = Links {
            rlocs: vec![OWN.into()],
            access: vec![air],
            ..Links::default()
        };
        let start = Start {
            xtr: xtr.unwrap().into(),
            rsu,
            links,
            xtr_id: 1,
            here: None,
            inheritance: Inheritance::default(),
        };
        let router = Router::new(
            start,
            Instant::now(),
            SystemTime::now(),
            StdRng::seed_from_u64(1),
        );
        Self {
            router,
            said: Vec::new(),
            delivered: 0,
            in_range: false,
        }
    }

    fn act(&mut self) {
        let mut actions = Vec::new();
        self.router.take_actions(&Quiet, &mut actions);
        for action in actions {
            match action {
                Action::Deliver { .. } => self.delivered += 1,
                Action::Send(to, bytes) => {
                    if let Ok(Message::Extension { body, .. }) = Message::decode(&bytes) {
                        self.said
                            .push((to.ip(), Handover::decode(&body).unwrap().body));
                    }
                }
                Action::Frame(_, frame) if self.in_range => {
                    const ARP_SENDER: usize = 28;
                    let sender = frame[ARP_SENDER..].first_chunk().copied().unwrap();
                    if let Some(tag) = xtr_common::probe_tag(sender, xtr_common::PROBE_SOURCE4) {
                        let (at, host) = (self.router.parts.cx.now, VEHICLE);
                        self.router
                            .on_event(Event::Answered { at, host, tag }, &Quiet);
                        self.act();
                    }
                }
                _ => {}
            }
        }
    }

    fn wait(&mut self, milliseconds: u32) {
        for _ in 0..milliseconds {
            self.router.advance(self.router.parts.cx.now + MS);
            self.router.on_timer(&Quiet);
            self.act();
        }
    }

    fn copy_for(&mut self, host: IpAddr) {
        self.copy_since(self.router.parts.cx.now, host);
    }

    fn copy_since(&mut self, at: Instant, host: IpAddr) {
        let packet = Packet::new([10, 1, 0, 2].into(), host, UDP, &[0; 980]).unwrap();
        let origin = Origin::Tunnel {
            rloc: ITR.into(),
            ttl: 64,
            tos: 0,
        };
        self.router.on_event(
            Event::Packet(Arrival {
                at,
                instance: 0,
                origin,
                packet,
            }),
            &Quiet,
        );
        self.act();
    }

    fn hear(&mut self) {
        self.in_range = true;
        self.wait(1);
        self.router.on_event(
            Event::Heard {
                at: self.router.parts.cx.now,
                host: VEHICLE,
                from: AIR,
            },
            &Quiet,
        );
        self.act();
    }

    fn message(&mut self, from: [u8; 4], body: Body) {
        let nonce = self.router.rng.random();
        let bytes = Handover {
            nonce,
            instance: 0,
            eid: VEHICLE.address,
            body,
        }
        .to_message()
        .encode()
        .unwrap();
        self.router
            .on_datagram((from, CONTROL_PORT).into(), OWN.into(), &bytes, &Quiet);
        self.act();
    }

    fn is_present(&self, host: Host) -> bool {
        self.router.parts.rsu.as_ref().unwrap().is_present(host)
    }

    fn count(&self, to: [u8; 4], body: &Body) -> usize {
        self.said
            .iter()
            .filter(|said| (said.0, &said.1) == (to.into(), body))
            .count()
    }
}

#[test]
fn an_unanswered_claim_goes_through_the_itr_and_then_releases_everything() {
    let mut rsu = Rsu::new("");
    rsu.copy_for(VEHICLE.address);
    rsu.wait(390);
    rsu.hear();
    rsu.message(NEIGHBOUR, Body::Yield(None));
    rsu.wait(90);
    assert_eq!(
        rsu.delivered, 0,
        "a yield with another nonce settles nothing"
    );
    assert_eq!(
        (
            rsu.count(NEIGHBOUR, &Body::Claim),
            rsu.count(ITR, &Body::Relay)
        ),
        (5, 4)
    );
    rsu.wait(15);
    assert_eq!(rsu.delivered, 1, "it was in time when the vehicle came");
}

#[test]
fn two_rsus_that_both_hear_a_station_stop_taking_it_from_each_other() {
    let mut rsu = Rsu::new("");
    let presence = |is_missing| {
        Body::Presence(Presence {
            mac: AIR.mac,
            is_missing,
            ignores_tags: false,
            silence: MS,
            settled_age: None,
            lifetime: MS * 600,
        })
    };
    rsu.hear();
    rsu.message(NEIGHBOUR, Body::Claim);
    rsu.message(NEIGHBOUR, presence(false));
    (0..500).for_each(|_| rsu.hear());
    assert!(!rsu.is_present(VEHICLE));
    assert_eq!(rsu.count(NEIGHBOUR, &Body::Claim), 1);
    rsu.message(NEIGHBOUR, presence(true));
    rsu.hear();
    assert_eq!(rsu.count(NEIGHBOUR, &Body::Claim), 2);
}

#[test]
fn only_listed_routers_learn_of_a_station_or_take_it() {
    let stranger = [198, 51, 100, 1];
    let mut rsu = Rsu::new("itrs = ['192.0.2.1']");
    rsu.hear();
    for router in [stranger, ITR] {
        rsu.message(router, Body::Locate);
    }
    rsu.message(stranger, Body::Claim);
    assert!(rsu.is_present(VEHICLE));
    assert_eq!(rsu.count(ITR, &Body::Report), 1);
    assert!(rsu.said.iter().all(|(to, _)| *to != IpAddr::from(stranger)));
}

#[test]
fn a_stranger_that_poses_as_an_itr_is_lent_no_packets() {
    let stranger = [198, 51, 100, 1];
    for (router, is_lent) in [(stranger, false), (NEIGHBOUR, true)] {
        let mut rsu = Rsu::new("");
        rsu.hear();
        rsu.in_range = false;
        rsu.copy_for(VEHICLE.address);
        let packet = Packet::new([10, 1, 0, 2].into(), VEHICLE.address, UDP, &[0; 980]).unwrap();
        let (from, fetch) = (NEIGHBOUR.into(), Body::Fetch(vec![PacketId::of(&packet)]));
        let forwarded = Body::Forwarded {
            from,
            body: fetch.clone().into(),
        };
        for body in [Body::Locate, Body::Claim, fetch, forwarded] {
            rsu.message(router, body);
        }
        let gives = |(_, body): &(_, Body)| {
            matches!(
                body,
                Body::Supply { .. }
                    | Body::Forward {
                        to: Reach::One(_),
                        ..
                    }
                    | Body::Yield(Some(Mark {
                        ledger: Some(_),
                        ..
                    }))
            )
        };
        assert_eq!(rsu.said.iter().any(gives), is_lent, "{:?}", rsu.said);
    }
}

#[test]
fn all_stations_together_hold_no_more_than_the_total() {
    let mut rsu = Rsu::new("hold = '400ms'\nhold-bytes-total = 20000");
    for host in (1..=50).cycle().take(200) {
        rsu.copy_for([10, 200, 0, host].into());
    }
    assert!((18_000..=20_000).contains(&rsu.router.show_status().held_bytes));
    rsu.wait(500);
    let count = |section, name| counter(&rsu.router, section, name);
    assert_eq!(rsu.router.show_status().held_bytes, 0);
    assert_eq!(count("dropped", "hold_full") + count("rsu", "expired"), 200);
}

#[test]
fn a_yield_dates_back_to_the_oldest_packet_that_is_unconfirmed() {
    let group = IpAddr::from([239, 1, 1, 1]);
    // The packet waits out a stall of the controller, and the vehicle is gone by then or is not.
    for (in_range, silence_ms) in [(false, 100..=100), (true, 0..=20)] {
        let mut rsu = Rsu::new("");
        let source = None;
        rsu.message(NEIGHBOUR, Body::Join(Channel { source, group }));
        rsu.hear();
        let start = rsu.router.parts.cx.now;
        rsu.wait(30);
        rsu.in_range = in_range;
        rsu.copy_since(start, group);
        assert_eq!(rsu.delivered, 1);
        rsu.wait(70);
        rsu.message(NEIGHBOUR, Body::Claim);
        let Some((_, Body::Yield(Some(mark)))) = rsu.said.last() else {
            panic!("{:?}", rsu.said);
        };
        assert!(silence_ms.contains(&mark.silence.as_millis()), "{mark:?}");
    }
}
