//! The echo of a peer's nonce (RFC 9300 §10.1).

use std::{
    net::IpAddr,
    time::{Duration, Instant, SystemTime},
};

use rand::{SeedableRng, rngs::StdRng};
use xtr_common::flag;

use crate::{
    config::Config,
    control::{
        plane::{Inheritance, Links},
        router::{Router, Start, parts::Parts},
    },
};

#[test]
fn a_nonce_is_echoed_across_gaps_in_traffic_until_the_peer_stops_asking() {
    let text = "[xtr]\nunderlay = ['wan']\naccess = ['lan']\necho-nonce = true\n\
                eids = [{ prefix = '10.1.0.0/24' }]\n\
                static-mappings = [{ eid = '10.2.0.0/24', rlocs = ['192.0.2.2'] }]";
    let config = Config::parse(text, "xtr.toml".as_ref()).unwrap();
    let start = Start {
        xtr: config.xtr.unwrap().into(),
        rsu: None,
        links: Links {
            rlocs: vec![[192, 0, 2, 1].into()],
            ..Links::default()
        },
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
    let Parts {
        mut cx,
        mut reachability,
        ..
    } = router.parts;
    let peer = IpAddr::from([192, 0, 2, 2]);
    let mut sent_after = |heard: u32, millis| {
        reachability.on_nonce(&cx, peer, flag::NONCE | heard);
        cx.now += Duration::from_millis(millis);
        while reachability.next_timer().is_some_and(|at| at <= cx.now) {
            reachability.on_timer(&cx);
        }
        reachability.get(peer).unwrap().peer.nonce
    };
    assert_eq!(sent_after(flag::ECHO | 7, 1000), flag::NONCE | 7);
    assert_eq!(sent_after(flag::ECHO | 7, 1000), flag::NONCE | 7);
    assert_ne!(sent_after(8, 400) & flag::ECHO, 0, "our own request");
}
