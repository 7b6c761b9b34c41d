//! Publish/subscribe, alone and with our own resolver.

use rand::{SeedableRng, rngs::StdRng};

use super::*;
use crate::{
    config::peer,
    control::resolver::{self, Outcome, Resolver},
    wire::{Address, NegativeAction},
};

#[test]
fn each_change_within_the_answer_is_published_with_the_next_nonce() {
    let mut rig = Rig::new();
    assert_eq!(rig.subscribe(ITR, HOST), "10.0.0.0/8 natively-forward 1");
    let first = rig.nonce;
    for (step, key) in (1..).zip([HOST, "10.9.0.0/16", "10.0.0.0/8"]) {
        let sent = rig.register(1, key, &["192.0.2.1"]);
        assert_eq!(notifies(ITR, &sent)[0].nonce, first + step);
        assert_eq!(rig.hear(ITR, &sent), [format!("{key} 192.0.2.1")]);
    }
    assert!(notifies(ITR, &rig.register(1, "name:a", &["192.0.2.1"])).is_empty());
    assert!(rig.pass(100).is_empty());
}

#[test]
fn a_silent_subscriber_gets_six_repeats_and_a_cancellation() {
    let mut rig = Rig::new();
    rig.subscribe(ITR, HOST);
    let sent = rig.register(1, HOST, &["192.0.2.1"]);
    let forged = notifies(ITR, &sent)[0].ack(&"other".into()).unwrap();
    rig.send(ITR, &forged);
    let sent = rig.pass(60);
    let sent = notifies(ITR, &sent);
    assert_eq!(
        (sent.len(), sent[6].records[0].action),
        (7, NegativeAction::AuthFailure)
    );
    assert_eq!(rig.server.show_status().subscriptions, 0);
}

#[test]
fn only_a_newer_request_ends_a_subscription_and_an_older_one_does_not_revive_it() {
    let mut rig = Rig::new();
    let (mut early, old) = (rig.subscription(ITR, HOST), rig.subscription(ITR, HOST));
    rig.subscribe(ITR, HOST);
    early.itr_rlocs[0] = Address::None;
    assert!(rig.request(ITR, early.clone()).is_empty());
    early.nonce = rig.nonce + 1000;
    assert_eq!(notifies(ITR, &rig.request(ITR, early)).len(), 1);
    assert!(matches!(
        rig.request(ITR, old)[0].message,
        Message::MapReply(_)
    ));
    assert!(notifies(ITR, &rig.register(1, HOST, &["192.0.2.1"])).is_empty());
    assert_eq!(rig.count(Counter::subscriptions_replayed), 2);
}

#[test]
fn beyond_the_limit_a_subscriber_is_still_answered_and_room_comes_back() {
    let mut rig = Rig::with("max-subscriptions = 1", "");
    rig.subscribe(1, HOST);
    let request = rig.subscription(2, HOST);
    assert!(matches!(
        rig.request(2, request)[0].message,
        Message::MapReply(_)
    ));
    rig.pass(16 * 60);
    assert_eq!(rig.subscribe(2, HOST), "10.0.0.0/8 natively-forward 1");
}

/// Our resolver with default settings, and what it has given out.
struct Itr {
    resolver: Resolver,
    cache: BTreeMap<String, String>,
}

impl Itr {
    fn new(rig: &Rig, key: &str, seed: u64) -> Self {
        let own = [peer::MapServer::new(ip(SERVER).into(), key.into())];
        let settings = resolver::Settings::new(vec![at(SERVER)], vec![ip(ITR)], ids(ITR), &own);
        Self {
            resolver: Resolver::new(settings, rig.now, rig.wall, StdRng::seed_from_u64(seed)),
            cache: BTreeMap::new(),
        }
    }

    fn act(&mut self, rig: &mut Rig, output: resolver::Output) {
        for outcome in output.outcomes {
            let (Outcome::Resolved { records, .. } | Outcome::Published { records }) = outcome
            else {
                panic!("{outcome:?}")
            };
            for record in records {
                match record.locators.first() {
                    Some(it) => self
                        .cache
                        .insert(record.eid.to_string(), it.address.to_string()),
                    None => self.cache.remove(&record.eid.to_string()),
                };
            }
        }
        for (_, bytes) in output.datagrams {
            let sent = rig.send(ITR, &bytes);
            self.take(rig, sent);
        }
    }

    fn take(&mut self, rig: &mut Rig, sent: Vec<Sent>) {
        for sent in sent.into_iter().filter(|sent| sent.to == at(ITR)) {
            let output =
                (self.resolver).on_message(rig.now, at(SERVER), &sent.message, &sent.bytes);
            self.act(rig, output.unwrap_or_default());
        }
    }

    fn resolve(&mut self, rig: &mut Rig, key: &str) {
        let output = self.resolver.resolve(rig.now, &eid(key), None, false);
        self.act(rig, output);
    }

    fn pass(&mut self, rig: &mut Rig, seconds: u64) {
        for _ in 0..seconds {
            let sent = rig.pass(1);
            self.take(rig, sent);
            let output = self.resolver.on_timer(rig.now);
            self.act(rig, output);
        }
    }

    /// Whether it hears at once that `key` has moved to `router`.
    fn follows(&mut self, rig: &mut Rig, key: &str, router: u8) -> bool {
        let rloc = ip(router).to_string();
        let sent = rig.register(router, key, &[&rloc]);
        self.take(rig, sent);
        self.cache.get(key) == Some(&rloc)
    }
}

#[test]
fn a_host_that_was_published_is_followed_after_the_scope_has_shrunk() {
    let mut rig = Rig::new();
    let mut itr = Itr::new(&rig, "key", 1);
    itr.resolve(&mut rig, HOST);
    let keys = [HOST, "10.9.0.1/32", "10.2.0.0/24"];
    for router in 1..=3 {
        for key in keys {
            assert!(itr.follows(&mut rig, key, router), "{key} to {router}");
        }
        itr.pass(&mut rig, 70);
    }
}

#[test]
fn a_renewal_makes_up_for_a_withdrawal_that_was_never_heard() {
    let mut rig = Rig::new();
    let mut itr = Itr::new(&rig, "key", 1);
    rig.register(1, HOST, &["192.0.2.1"]);
    itr.resolve(&mut rig, HOST);
    rig.disk.clear();
    rig.crash();
    assert_eq!(itr.cache.len(), 1);
    itr.pass(&mut rig, 60);
    assert_eq!(itr.cache.len(), 0);
    assert!(itr.follows(&mut rig, HOST, 2));
}

#[test]
fn an_itr_that_restarts_within_a_second_is_subscribed_again() {
    let mut rig = Rig::new();
    rig.register(1, HOST, &["192.0.2.1"]);
    for seed in 0..8 {
        Itr::new(&rig, "key", seed).resolve(&mut rig, HOST);
        let mut itr = Itr::new(&rig, "key", seed + 100);
        itr.resolve(&mut rig, HOST);
        itr.pass(&mut rig, 1);
        assert!(itr.follows(&mut rig, HOST, 2 + seed as u8));
        rig.pass(1);
    }
    assert!(rig.count(Counter::subscriptions_replayed) > 0);
}

#[test]
fn an_itr_of_another_site_gets_its_own_key_once_it_has_registered() {
    let other = "[[map-server.sites]]\nname = 'other'\nkey = 'other'\neids = ['11.0.0.0/8']";
    let mut rig = Rig::with("", &format!("eids = ['10.0.0.0/8']\n{other}"));
    let mut itr = Itr::new(&rig, "other", 1);
    rig.register(1, HOST, &["192.0.2.1"]);
    itr.resolve(&mut rig, HOST);
    assert_eq!(
        (
            itr.cache.len(),
            itr.resolver.counters().subscriptions_confirmed
        ),
        (1, 0)
    );
    let own = rig.message(ITR, record("11.0.0.0/24", &["192.0.2.50"]));
    rig.submit(ITR, &own, "other");
    itr.pass(&mut rig, 1);
    assert!(itr.follows(&mut rig, HOST, 2));
}

#[test]
fn a_subscription_outlives_a_crash_of_the_server() {
    let mut rig = Rig::new();
    let mut itr = Itr::new(&rig, "key", 1);
    itr.resolve(&mut rig, HOST);
    assert!(itr.follows(&mut rig, HOST, 1) && itr.follows(&mut rig, HOST, 2));
    rig.pass(1);
    rig.crash();
    assert!(itr.follows(&mut rig, HOST, 3));
}

#[test]
fn a_silent_subscriber_is_kept_only_if_it_takes_type_5() {
    let mut rig = Rig::with("type5-geo-for = ['192.0.2.52']", "");
    rig.register(1, HOST, &["192.0.2.1"]);
    for router in [51, 52] {
        let request = rig.subscription(router, HOST);
        rig.request(router, request);
    }
    let repeats = rig.pass(90);
    let cancelled =
        |router| (notifies(router, &repeats).iter()).any(|it| it.records[0].is_negative());
    assert_eq!([51, 52].map(cancelled), [true, false]);
    let sent = rig.register(1, HOST, &["192.0.2.3"]);
    assert_eq!([51, 52].map(|router| notifies(router, &sent).len()), [0, 1]);
}
