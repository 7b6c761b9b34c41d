//! The map-cache and the locators' health, in virtual time.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, SocketAddr},
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use rand::{SeedableRng, rngs::StdRng};

use super::counter;
use crate::{
    config::Config,
    control::{
        plane::*,
        resolver,
        router::{Router, Start},
    },
    wire::{
        Eid, IpEid, Mac, MapReply, Message, NegativeAction, Record,
        packet::{self, Packet, icmp},
        tests::{eid, record},
    },
};

const OWN: &str = "192.0.2.1";
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_mins(1);

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// The kernel's maps, as the router has written them.
#[derive(Default)]
struct Maps {
    /// With whether each is watched.
    routes: BTreeMap<IpEid, (Route, bool)>,
    plans: HashMap<CohortId, Plan>,
    peers: HashMap<IpAddr, Peer>,
}

impl Kernel for Maps {
    fn activity(&self, _: Host) -> Activity {
        Activity::default()
    }

    fn tunnel_mtu(&self, _: IpAddr) -> Option<usize> {
        Some(1464)
    }

    fn site_mtu(&self, _: &Arrival) -> Option<usize> {
        Some(1500)
    }

    fn native_mtu(&self, _: &Arrival) -> Option<usize> {
        Some(1500)
    }
}

/// An ITR, with a mapping system and peers that answer at once or not at all.
struct World {
    router: Router,
    maps: Maps,
    /// `None` while the resolver is down.
    mappings: Option<Vec<Record>>,
    dead: Vec<IpAddr>,
    asked: Vec<Eid>,
    /// The RLOCs of what the slow path has encapsulated.
    tunnelled: Vec<IpAddr>,
}

impl World {
    fn new(settings: &str, mappings: Vec<Record>) -> Self {
        let text = format!(
            "[xtr]\nunderlay = ['wan']\naccess = ['lan']\nmap-resolvers = ['192.0.2.100']\n{settings}\n\
             [[xtr.eids]]\nprefix = '10.1.0.0/24'"
        );
        let start = Start {
            xtr: Config::parse(&text, Path::new("xtr.toml"))
                .unwrap()
                .xtr
                .unwrap()
                .into(),
            rsu: None,
            links: Links {
                rlocs: vec![ip(OWN)],
                ..Links::default()
            },
            xtr_id: 1,
            here: None,
            inheritance: Inheritance::default(),
        };
        Self {
            router: Router::new(
                start,
                Instant::now(),
                SystemTime::now(),
                StdRng::seed_from_u64(1),
            ),
            maps: Maps::default(),
            mappings: Some(mappings),
            dead: Vec::new(),
            asked: Vec::new(),
            tunnelled: Vec::new(),
        }
    }

    /// The best match, and all that lies inside it (RFC 9301 §5.5).
    fn look_up(&self, asked: &Eid) -> Option<Vec<Record>> {
        let all = self.mappings.as_ref()?;
        let best = all
            .iter()
            .filter(|record| record.eid.answers(asked))
            .max_by_key(|record| record.eid.mask_len);
        let Some(best) = best else {
            return Some(vec![Record::negative(
                asked.clone(),
                crate::wire::Ttl(1),
                NegativeAction::NativelyForward,
            )]);
        };
        Some(
            all.iter()
                .filter(|record| *record == best || best.eid.covers(&record.eid))
                .cloned()
                .collect(),
        )
    }

    fn answer(&mut self, to: SocketAddr, bytes: &[u8]) -> Option<MapReply> {
        match Message::decode(bytes).unwrap() {
            Message::Ecm(ecm) => {
                let request = ecm.request()?;
                self.asked.push(request.queries[0].eid.clone());
                Some(MapReply::new(
                    request.nonce,
                    self.look_up(&request.queries[0].eid)?,
                ))
            }
            Message::MapRequest(probe) if probe.probe && !self.dead.contains(&to.ip()) => {
                Some(MapReply {
                    probe: true,
                    ..MapReply::new(probe.nonce, Vec::new())
                })
            }
            _ => None,
        }
    }

    fn act(&mut self) {
        let mut actions = Vec::new();
        self.router.take_actions(&self.maps, &mut actions);
        let mut replies = Vec::new();
        for action in actions {
            let Maps {
                routes,
                plans,
                peers,
            } = &mut self.maps;
            match action {
                Action::Send(to, bytes) => {
                    replies.extend(self.answer(to, &bytes).map(|reply| (to, reply)))
                }
                Action::Route(Destination::Prefix(eid), Some(route)) => {
                    _ = routes.insert(eid, (route, false))
                }
                Action::Route(Destination::Prefix(eid), None) => _ = routes.remove(&eid),
                Action::Watch(Destination::Prefix(eid)) => {
                    _ = routes.entry(eid).and_modify(|route| route.1 = true)
                }
                Action::Cohort(id, Some(plan)) => _ = plans.insert(id, plan),
                Action::Cohort(id, None) => _ = plans.remove(&id),
                Action::Peer(rloc, Some(peer)) => _ = peers.insert(rloc, peer),
                Action::Peer(rloc, None) => _ = peers.remove(&rloc),
                Action::Tunnel { rloc, .. } => self.tunnelled.push(rloc),
                _ => {}
            }
        }
        for (from, reply) in replies {
            self.router.on_datagram(
                from,
                ip(OWN),
                &Message::MapReply(reply).encode().unwrap(),
                &self.maps,
            );
            self.act();
        }
    }

    fn event(&mut self, event: Event) {
        self.router.on_event(event, &self.maps);
        self.act();
    }

    fn pass(&mut self, time: Duration) {
        let end = self.router.parts.cx.now + time;
        while let Some(at) = self.router.next_deadline().filter(|&at| at <= end) {
            self.router.advance(at);
            self.router.on_timer(&self.maps);
            self.act();
        }
        self.router.advance(end);
    }

    /// Treats a packet as XDP would, and gives its RLOC if XDP could encapsulate it.
    fn send(&mut self, to: &str) -> Option<String> {
        let host = IpEid::host(0, ip(to));
        let covering = self
            .maps
            .routes
            .iter_mut()
            .filter(|(eid, _)| eid.covers(&host));
        let found = covering.max_by_key(|(eid, _)| eid.prefix.prefix_len());
        let found = found.map(|(_, (route, watched))| (*route, std::mem::take(watched)));
        let rloc = match found {
            Some((Route::Cohort(id), _)) => Some(self.maps.plans[&id].mode.rlocs()[0].to_string()),
            _ => None,
        };
        match found {
            Some((_, true)) => self.event(Event::Used(Destination::Prefix(host))),
            None | Some((Route::Ask | Route::Refuse, _)) => self.event(Event::Packet(Arrival {
                at: self.router.parts.cx.now,
                instance: 0,
                origin: Origin::Access(Attachment {
                    port: Port(1),
                    mac: Mac::default(),
                }),
                packet: Packet::new(ip("10.1.0.2"), ip(to), packet::UDP, &[0; 8]).unwrap(),
            })),
            _ => {}
        }
        rloc
    }

    /// A packet every ten seconds, each of which must go to `rloc` in XDP.
    fn keep_sending(&mut self, to: &str, time: Duration, rloc: &str) {
        for step in 0..time.as_secs() / 10 {
            self.pass(10 * SECOND);
            assert_eq!(self.send(to).as_deref(), Some(rloc), "after {step}0 s");
        }
    }

    fn assert_empty(&self) {
        let Maps {
            routes,
            plans,
            peers,
        } = &self.maps;
        assert_eq!(
            (
                self.router.show_status().map_cache_entries,
                routes.len(),
                plans.len(),
                peers.len()
            ),
            (0, 0, 0, 0)
        );
        assert_eq!(self.router.next_deadline(), None);
    }
}

fn site(number: u8) -> Record {
    record(
        &format!("10.{number}.0.0/16"),
        &[&format!("192.0.2.{number}")],
    )
}

#[test]
fn a_mapping_in_use_is_refreshed_before_it_expires_and_an_idle_one_lapses() {
    let mut world = World::new("", vec![site(2)]);
    assert_eq!(world.send("10.2.0.2"), None);
    assert_eq!(world.tunnelled, [ip("192.0.2.2")]);
    world.keep_sending("10.2.0.2", 31 * MINUTE, "192.0.2.2");
    assert_eq!(world.asked[1..], vec![eid("10.2.0.0/16"); 4]);
    world.pass(10 * MINUTE);
    world.assert_empty();
    assert_eq!(world.asked.len(), 5);
}

#[test]
fn a_mapping_in_use_outlives_the_resolvers_by_an_hour() {
    let mut world = World::new("", vec![site(2)]);
    world.send("10.2.0.2");
    world.mappings = None;
    world.keep_sending("10.2.0.2", 69 * MINUTE, "192.0.2.2");
    world.pass(2 * MINUTE);
    assert_eq!(world.send("10.2.0.2"), None);
}

#[test]
fn a_resolver_that_returns_corrects_an_overdue_mapping() {
    let mut world = World::new("", vec![site(2)]);
    world.send("10.2.0.2");
    world.mappings = None;
    world.keep_sending("10.2.0.2", 20 * MINUTE, "192.0.2.2");
    world.mappings = Some(vec![record("10.2.0.0/16", &["192.0.2.3"])]);
    for _ in 0..80 {
        world.pass(SECOND);
        assert!(world.send("10.2.0.2").is_some());
    }
    world.keep_sending("10.2.0.2", MINUTE, "192.0.2.3");
}

#[test]
fn a_wide_prefix_never_takes_the_packets_of_a_narrow_one() {
    let mut world = World::new("", vec![site(2), record("10.2.7.0/24", &["192.0.2.7"])]);
    world.mappings.as_mut().unwrap()[1].ttl = crate::wire::Ttl(1);
    world.send("10.2.0.2");
    world.keep_sending("10.2.0.2", 20 * MINUTE, "192.0.2.2");
    assert_eq!(world.send("10.2.7.2").as_deref(), Some("192.0.2.7"));

    world.mappings = Some(vec![site(2)]);
    world.pass(MINUTE);
    assert_eq!(world.send("10.2.7.2").as_deref(), Some("192.0.2.2"));
    world.pass(30 * MINUTE);
    world.assert_empty();
}

#[test]
fn a_prefix_that_is_split_gives_way_to_its_parts() {
    let mut world = World::new("", vec![site(2)]);
    world.send("10.2.0.2");
    world.mappings = Some(vec![record("10.2.0.0/17", &["192.0.2.7"])]);
    for _ in 0..12 * 6 {
        world.pass(10 * SECOND);
        world.send("10.2.0.2");
    }
    assert_eq!(world.send("10.2.0.2").as_deref(), Some("192.0.2.7"));
}

#[test]
fn packets_wait_five_seconds_for_an_answer() {
    let mut world = World::new("", Vec::new());
    world.mappings = None;
    world.send("10.2.0.2");
    world.pass(4 * SECOND + SECOND / 2);
    world.send("10.2.0.2");
    world.pass(SECOND);
    world.mappings = Some(vec![site(2)]);
    world.pass(2 * SECOND);
    assert_eq!(
        (
            world.tunnelled.len(),
            counter(&world.router, "dropped", "queue_timeout")
        ),
        (1, 1)
    );

    world.mappings = None;
    world.send("10.3.0.2");
    world.pass(MINUTE);
    assert_eq!(
        (
            world.router.show_status().queued_bytes,
            counter(&world.router, "dropped", "unresolved")
        ),
        (0, 1)
    );
}

#[test]
fn a_scan_evicts_negative_entries_and_not_mappings() {
    let mut world = World::new("[xtr.limits]\nmap-cache = 16", (2..10).map(site).collect());
    (2..10).for_each(|number| _ = world.send(&format!("10.{number}.0.2")));
    (0..200).for_each(|host| _ = world.send(&format!("203.0.113.{host}")));
    assert_eq!(
        (
            world.maps.routes.len(),
            counter(&world.router, "router", "evictions")
        ),
        (16, 192)
    );
    assert!((2..10).all(|number| world.send(&format!("10.{number}.0.2")).is_some()));
}

#[test]
fn a_scan_that_nobody_answers_stays_within_limits() {
    let mut world = World::new("", Vec::new());
    world.mappings = None;
    for host in 0..5000 {
        world
            .router
            .advance(world.router.parts.cx.now + SECOND / 500);
        world.send(&format!("10.99.{}.{}", host / 256, host % 256));
    }
    assert_eq!(
        world.router.show_status().pending_lookups,
        resolver::MAX_PENDING
    );
    assert_eq!(
        counter(&world.router, "dropped", "unresolved") as usize,
        5000 - resolver::MAX_PENDING
    );
    world.mappings = Some(vec![site(2)]);
    world.send("10.2.0.2");
    assert_eq!(world.tunnelled, [ip("192.0.2.2")]);
}

#[test]
fn a_full_cache_does_not_keep_a_prefix_without_its_exception() {
    let hole = Record::negative(
        eid("10.40.7.0/24"),
        crate::wire::Ttl(10),
        NegativeAction::PolicyDenied,
    );
    let mut world = World::new(
        "[xtr.limits]\nmap-cache = 16",
        (2..=40).map(site).chain([hole]).collect(),
    );
    (2..=40).for_each(|number| _ = world.send(&format!("10.{number}.0.2")));
    assert_eq!(world.tunnelled.len(), 39);
    assert_eq!(world.send("10.40.7.2"), None);
    assert_eq!(
        (
            world.tunnelled.len(),
            world.router.show_status().map_cache_entries
        ),
        (39, 16)
    );
}

#[test]
fn cohorts_are_limited_too_and_a_scan_does_not_evict_them() {
    let mut world = World::new("[xtr.limits]\ngroups = 16", (2..40).map(site).collect());
    (2..40).for_each(|number| _ = world.send(&format!("10.{number}.0.2")));
    (0..50).for_each(|host| _ = world.send(&format!("203.0.113.{host}")));
    assert_eq!((world.maps.plans.len(), world.tunnelled.len()), (16, 38));
}

#[test]
fn three_lost_probes_make_a_locator_dead_and_one_answer_revives_it() {
    let mut mapping = record("10.2.0.0/16", &["192.0.2.2", "192.0.2.3"]);
    mapping.locators[1].priority = 2;
    let mut world = World::new("", vec![mapping]);
    world.send("10.2.0.2");
    world.pass(Duration::ZERO);
    world.dead = vec![ip("192.0.2.2")];
    world.pass(3 * SECOND);
    assert_eq!(world.send("10.2.0.2").as_deref(), Some("192.0.2.2"));
    world.pass(SECOND / 2);
    assert_eq!(world.send("10.2.0.2").as_deref(), Some("192.0.2.3"));
    world.dead.clear();
    world.pass(2 * SECOND);
    assert_eq!(world.send("10.2.0.2").as_deref(), Some("192.0.2.2"));
    assert_eq!(world.asked.len(), 1);
}

#[test]
fn every_mapping_whose_locators_are_dead_is_resolved_until_it_moves() {
    let at = |rloc| {
        ["10.2.0.0/16", "10.3.0.0/16"]
            .map(|eid| record(eid, &[rloc]))
            .to_vec()
    };
    let mut world = World::new("", at("192.0.2.2"));
    let exchange = |world: &mut World, seconds| {
        (0..seconds).fold([None, None], |_, _| {
            world.pass(SECOND);
            ["10.2.0.2", "10.3.0.2"].map(|to| world.send(to))
        })
    };
    world.dead = vec![ip("192.0.2.2")];
    assert_eq!(
        exchange(&mut world, 30),
        [(); 2].map(|()| Some("192.0.2.2".into()))
    );
    assert!(world.asked.len() <= 8, "{:?}", world.asked);
    world.mappings = Some(at("192.0.2.3"));
    assert_eq!(
        exchange(&mut world, 12),
        [(); 2].map(|()| Some("192.0.2.3".into()))
    );
    world.pass(11 * MINUTE);
    world.assert_empty();
}

#[test]
fn names_lapse_with_the_last_eid_that_needs_them_even_in_a_loop() {
    for last in ["192.0.2.2", "name:a"] {
        let names = [
            ("10.2.0.0/16", "name:a"),
            ("name:a", "name:b"),
            ("name:b", last),
        ];
        let mut world = World::new("", names.map(|(eid, next)| record(eid, &[next])).into());
        world.send("10.2.0.2");
        assert_eq!(world.router.show_status().map_cache_entries, 3);
        world.pass(60 * MINUTE);
        world.assert_empty();
    }
}

#[test]
fn a_name_with_a_ttl_of_0_serves_each_packet_and_lapses_with_its_last_eid() {
    let once = Record {
        ttl: crate::wire::Ttl(0),
        ..record("name:a", &["192.0.2.2"])
    };
    let mut world = World::new("", vec![record("10.2.0.0/16", &["name:a"]), once]);
    for sent in 1..=5 {
        assert_eq!(world.send("10.2.0.2"), None, "the kernel has no route");
        world.pass(SECOND);
        assert_eq!(world.tunnelled.len(), sent);
        assert_eq!(world.router.show_status().map_cache_entries, 1);
    }
    assert!(world.asked.len() <= 8, "{:?}", world.asked);
    world.pass(30 * MINUTE);
    world.assert_empty();
}

#[test]
fn a_path_mtu_has_a_floor_and_is_forgotten_after_ten_minutes() {
    let mut world = World::new(
        "[[xtr.static-mappings]]\neid = '10.2.0.0/16'\nrlocs = ['192.0.2.2']",
        Vec::new(),
    );
    let rloc = ip("192.0.2.2");
    let inner = Packet::new(ip("10.1.0.2"), ip("10.2.0.2"), packet::UDP, &[0; 1400]).unwrap();
    let outer = inner.encapsulated(ip(OWN), rloc, [0; 2]).unwrap();
    for (reported, learnt) in [
        (9000, None),
        (1300, Some(1300)),
        (1400, Some(1300)),
        (68, Some(576)),
    ] {
        let error = icmp::Error::TooBig(reported).about(outer.bytes(), ip("192.0.2.254"));
        world.event(Event::UnderlayError(error.unwrap()));
        assert_eq!(world.maps.peers[&rloc].mtu, learnt);
    }
    world.pass(10 * MINUTE);
    assert_eq!(world.maps.peers[&rloc].mtu, None);
}

#[test]
fn a_sites_locators_are_registered_in_order() {
    let site =
        "[[xtr.eids]]\nprefix = '10.9.0.0/24'\nrlocs = ['2001:db8::1', '192.0.2.9', '192.0.2.1']";
    let world = World::new(site, Vec::new());
    let record = world
        .router
        .parts
        .site
        .registrar()
        .records()
        .find(|record| record.eid == eid("10.9.0.0/24"))
        .unwrap();
    let rlocs: Vec<_> = record
        .locators
        .iter()
        .map(|locator| locator.address.to_string())
        .collect();
    assert_eq!(rlocs, ["192.0.2.1", "192.0.2.9", "2001:db8::1"]);
}
