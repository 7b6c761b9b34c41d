use rand::SeedableRng;

use super::*;
use crate::config::peer::MapServer;
use crate::wire::{
    CONTROL_PORT, GeoForm, Ids, NegativeAction, Ttl,
    auth::{Authentication, Form, Key},
    sec::Grant,
    tests::{address, eid, record},
};

const HOST: &str = "10.2.0.7";

fn server(number: u8) -> SocketAddr {
    ([192, 0, 2, 100 + number], CONTROL_PORT).into()
}

fn mapping(rloc: &str) -> Vec<Record> {
    vec![record("10.2.0.0/24", &[rloc])]
}

fn resolved(records: Vec<Record>, subscribed: bool) -> [Outcome; 1] {
    [Outcome::Resolved {
        asked: eid(HOST),
        records,
        subscribed,
    }]
}

/// The one request in `output`.
fn sent(output: &Output) -> (SocketAddr, Ecm, MapRequest) {
    let [(to, bytes)] = &output.datagrams[..] else {
        panic!("{output:?}")
    };
    let Ok(Message::Ecm(ecm)) = Message::decode(bytes) else {
        panic!("{output:?}")
    };
    let request = ecm.request().unwrap().clone();
    (*to, ecm, request)
}

/// A resolver in virtual time.
struct Itr {
    resolver: Resolver,
    now: Instant,
}

impl Itr {
    fn new(change: impl FnOnce(&mut Settings)) -> Self {
        let own = MapServer::new(server(0).ip().into(), "key".into());
        let mut settings = Settings::new(
            vec![server(0)],
            vec![[192, 0, 2, 1].into()],
            Ids::default(),
            &[own],
        );
        change(&mut settings);
        let now = Instant::now();
        Self {
            resolver: Resolver::new(settings, now, SystemTime::now(), StdRng::seed_from_u64(1)),
            now,
        }
    }

    fn plain() -> Self {
        Self::new(|settings| settings.subscribe = false)
    }

    /// Gives the nonce of the confirmation too.
    fn subscribed() -> (Self, u64) {
        let mut itr = Self::new(|_| {});
        let nonce = sent(&itr.resolve(HOST)).2.nonce;
        assert_eq!(
            itr.notify(nonce, mapping("192.0.2.2")).outcomes,
            resolved(mapping("192.0.2.2"), true)
        );
        (itr, nonce)
    }

    fn resolve(&mut self, text: &str) -> Output {
        self.resolver.resolve(self.now, &eid(text), None, false)
    }

    fn tick(&mut self) -> Output {
        self.now = self.now.max(self.resolver.next_deadline().unwrap());
        self.resolver.on_timer(self.now)
    }

    fn receive(&mut self, bytes: &[u8]) -> Option<Output> {
        self.resolver
            .on_message(self.now, server(0), &Message::decode(bytes).unwrap(), bytes)
    }

    fn reply(&mut self, nonce: u64, records: Vec<Record>) -> Output {
        self.receive(
            &Message::MapReply(MapReply::new(nonce, records))
                .encode()
                .unwrap(),
        )
        .unwrap()
    }

    fn notify(&mut self, nonce: u64, records: Vec<Record>) -> Output {
        self.receive(&notify(nonce, records, &"key".into()))
            .unwrap()
    }
}

fn notify(nonce: u64, records: Vec<Record>, key: &Key) -> Vec<u8> {
    let auth = Authentication::new(0, Form::Sha256);
    Message::MapNotify(MapNotify {
        nonce,
        auth,
        records,
        ids: None,
    })
    .encode_signed(key)
    .unwrap()
}

#[test]
fn only_a_reply_with_the_nonce_that_covers_the_eid_is_given_out() {
    let mut itr = Itr::plain();
    let (_, ecm, request) =
        sent(
            &itr.resolver
                .resolve(itr.now, &eid(HOST), Some(address("10.1.0.2")), true),
        );
    assert_eq!(
        format!("{} {}", ecm.source, ecm.destination),
        "10.1.0.2:4342 10.2.0.7:4342"
    );
    assert!(request.smr_invoked && request.ids.is_none());
    assert_eq!(
        itr.resolve(HOST),
        Output::default(),
        "a second miss shares the lookup"
    );

    assert_eq!(
        itr.reply(request.nonce ^ 1, mapping("192.0.2.2")).outcomes,
        []
    );
    assert_eq!(
        itr.reply(request.nonce, vec![record("11.64.0.0/10", &[])])
            .outcomes,
        []
    );
    let wanted = vec![
        record("10.2.0.0/24", &["192.0.2.2"]),
        record("10.2.0.128/25", &["192.0.2.3"]),
    ];
    let offered = [wanted.clone(), vec![record("10.3.0.0/24", &["192.0.2.66"])]].concat();
    assert_eq!(
        itr.reply(request.nonce, offered.clone()).outcomes,
        resolved(wanted, false)
    );
    assert_eq!(itr.reply(request.nonce, offered).outcomes, []);
    assert_eq!(
        (itr.resolver.pending(), itr.resolver.next_deadline()),
        (0, None)
    );
}

#[test]
fn retries_back_off_and_then_pause() {
    let mut itr = Itr::plain();
    let start = itr.now;
    sent(&itr.resolve(HOST));
    let times = [(); 10].map(|()| (sent(&itr.tick()), (itr.now - start).as_secs()).1);
    assert_eq!(times, [1, 2, 3, 4, 5, 7, 9, 11, 13, 15]);
    let failed = || Output {
        datagrams: vec![],
        outcomes: vec![Outcome::Failed { eid: eid(HOST) }],
    };
    assert_eq!(itr.tick(), failed());
    assert_eq!(itr.resolve(HOST), failed());
    itr.now += PAUSE;
    sent(&itr.resolve(HOST));
}

#[test]
fn an_eid_is_asked_for_once_a_second_at_most() {
    let mut itr = Itr::plain();
    let (start, nonce) = (itr.now, sent(&itr.resolve(HOST)).2.nonce);
    assert_eq!(itr.reply(nonce, mapping("192.0.2.2")).outcomes.len(), 1);
    assert_eq!(itr.resolve(HOST), Output::default());
    sent(&itr.tick());
    assert_eq!(itr.now - start, SPACING);
}

#[test]
fn the_resolver_that_answers_is_asked_first_from_then_on() {
    let mut itr = Itr::new(|settings| settings.resolvers.push(server(1)));
    assert_eq!(sent(&itr.resolve(HOST)).0, server(0));
    let (to, _, request) = sent(&itr.tick());
    assert_eq!((to, request.queries[0].subscribe), (server(1), true));
    assert_eq!(
        itr.reply(request.nonce, mapping("192.0.2.2"))
            .outcomes
            .len(),
        1
    );
    assert_eq!(sent(&itr.resolve("10.3.0.1")).0, server(1));
}

#[test]
fn a_scan_neither_grows_the_table_nor_starves_a_real_miss() {
    let mut itr = Itr::plain();
    let mut failed = 0;
    for host in 0..12_000_u32 {
        let source = address(&format!("10.1.0.{}", host % 5));
        let target = Address::Ip(host.to_be_bytes().into()).into();
        failed += itr
            .resolver
            .resolve(itr.now, &target, Some(source), false)
            .outcomes
            .len();
    }
    assert_eq!(itr.resolver.pending() + failed, 12_000);
    assert!(itr.resolver.pending() <= MAX_PENDING && itr.resolver.counters().requests <= 5000);
    let nonce = sent(&itr.resolve(HOST)).2.nonce;
    assert_eq!(
        itr.reply(nonce, mapping("192.0.2.2")).outcomes,
        resolved(mapping("192.0.2.2"), false)
    );
}

#[test]
fn publications_are_acknowledged_and_given_out_once_and_in_order() {
    let (mut itr, nonce) = Itr::subscribed();
    let output = itr.notify(nonce + 2, mapping("192.0.2.4"));
    assert_eq!(
        output.outcomes,
        [Outcome::Published {
            records: mapping("192.0.2.4")
        }]
    );
    let ack = &output.datagrams[0].1;
    assert!(
        matches!(Message::decode(ack), Ok(Message::MapNotifyAck(ack)) if ack.nonce == nonce + 2)
    );
    assert_eq!(auth::verify(ack, &"key".into()), Ok(Form::Sha256));
    for old in [nonce, nonce + 1, nonce + 2] {
        let output = itr.notify(old, mapping("192.0.2.3"));
        assert_eq!((output.datagrams.len(), output.outcomes), (1, vec![]));
    }
    let forged = notify(nonce + 3, mapping("192.0.2.66"), &"other".into());
    assert_eq!(itr.receive(&forged), Some(Output::default()));
    let foreign = notify(
        nonce + 3,
        vec![record("10.1.0.0/24", &["192.0.2.1"])],
        &"key".into(),
    );
    assert_eq!(itr.receive(&foreign), None, "that one is the registrar's");
    let records = vec![Record::new(eid("10.2.0.9"), Ttl::WITHDRAWN, vec![])];
    assert_eq!(
        itr.notify(nonce + 3_600_000_000, records.clone()).outcomes,
        [Outcome::Published { records }]
    );
}

#[test]
fn a_publication_may_overtake_its_confirmation() {
    let mut itr = Itr::new(|_| {});
    let nonce = sent(&itr.resolve(HOST)).2.nonce;
    assert_eq!(
        itr.notify(nonce + 1, mapping("192.0.2.3")).outcomes,
        resolved(mapping("192.0.2.3"), true)
    );
    let late = itr.notify(nonce, mapping("192.0.2.2"));
    assert_eq!((late.datagrams.len(), late.outcomes), (1, vec![]));
}

#[test]
fn a_plain_reply_or_an_unsigned_confirmation_resolves_at_once() {
    let records = mapping("192.0.2.2");
    let answers: [fn(MapNotify) -> Message; 2] = [Message::MapNotify, |it| {
        Message::MapReply(MapReply::new(it.nonce, it.records))
    }];
    for (answer, subscribed) in answers.into_iter().zip([true, false]) {
        let mut itr = Itr::new(|_| {});
        let nonce = sent(&itr.resolve(HOST)).2.nonce;
        let unsigned = |nonce| {
            answer(MapNotify {
                nonce,
                records: records.clone(),
                ..MapNotify::default()
            })
            .encode()
            .unwrap()
        };
        assert_eq!(itr.receive(&unsigned(nonce + 1)).unwrap().outcomes, []);
        assert_eq!(
            itr.receive(&unsigned(nonce)).unwrap().outcomes,
            resolved(records.clone(), subscribed)
        );
        assert_eq!(
            itr.receive(&unsigned(nonce + 1))
                .unwrap_or_default()
                .outcomes,
            []
        );
    }
}

#[test]
fn a_server_that_ignores_subscriptions_gets_plain_requests() {
    let mut itr = Itr::new(|_| {});
    for host in 0..IGNORED_LIMIT {
        let host = format!("10.{host}.0.1");
        assert!(sent(&itr.resolve(&host)).2.queries[0].subscribe);
        let retries = itr.tick().datagrams.into_iter().map(|datagram| {
            sent(&Output {
                datagrams: vec![datagram],
                outcomes: vec![],
            })
            .2
        });
        let plain = retries
            .into_iter()
            .find(|request| request.ids.is_none())
            .unwrap();
        assert_eq!(
            itr.reply(plain.nonce, vec![record(&host, &["192.0.2.2"])])
                .outcomes
                .len(),
            1
        );
    }
    assert!(!sent(&itr.resolve(HOST)).2.queries[0].subscribe);
    itr.now += PLAIN_FOR;
    assert!(sent(&itr.resolve("10.9.0.1")).2.queries[0].subscribe);
}

#[test]
fn a_subscription_that_was_only_lost_is_made_again() {
    let mut itr = Itr::new(|_| {});
    sent(&itr.resolve(HOST));
    let plain = sent(&itr.tick()).2;
    assert_eq!(
        itr.reply(plain.nonce, mapping("192.0.2.2")).outcomes,
        resolved(mapping("192.0.2.2"), false)
    );
    let nonce = sent(&itr.tick()).2.nonce;
    assert_eq!(itr.notify(nonce, mapping("192.0.2.2")).outcomes, []);
    assert_eq!(
        itr.notify(nonce + 1, mapping("192.0.2.3")).outcomes.len(),
        1
    );
}

#[test]
fn a_refused_subscription_is_asked_again_plainly_at_once() {
    let mut itr = Itr::new(|_| {});
    let refusal = || {
        vec![Record::negative(
            eid(HOST),
            Ttl(1),
            NegativeAction::PolicyDenied,
        )]
    };
    let nonce = sent(&itr.resolve(HOST)).2.nonce;
    let plain = sent(&itr.reply(nonce, refusal())).2;
    assert!(!plain.queries[0].subscribe);
    assert_eq!(
        itr.reply(plain.nonce, refusal()).outcomes,
        resolved(refusal(), false)
    );
}

#[test]
fn renewals_catch_up_with_missed_changes_and_end_with_the_ttl() {
    let (mut itr, first) = Itr::subscribed();
    let renewal = sent(&itr.tick()).2;
    assert!(renewal.nonce > first && renewal.queries[0].subscribe);
    assert_eq!(
        itr.notify(renewal.nonce, mapping("192.0.2.3")).outcomes,
        [Outcome::Published {
            records: mapping("192.0.2.3")
        }]
    );
    for _ in 0..9 {
        let nonce = sent(&itr.tick()).2.nonce;
        assert_eq!(itr.notify(nonce, mapping("192.0.2.3")).outcomes, []);
    }
    assert_eq!(
        (itr.tick(), itr.resolver.subscriptions()),
        (Output::default(), 0)
    );
}

#[test]
fn a_new_rloc_or_a_cancellation_renews_the_subscription() {
    let (mut itr, nonce) = Itr::subscribed();
    let start = itr.now;
    let cancelled = vec![Record::negative(
        eid("10.2.0.0/24"),
        Ttl(1),
        NegativeAction::AuthFailure,
    )];
    assert_eq!(itr.notify(nonce, cancelled), Output::default());
    sent(&itr.tick());
    let settings = Settings {
        itr_rlocs: vec![[192, 0, 2, 9].into()],
        ..itr.resolver.settings.clone()
    };
    itr.resolver.reconfigure(itr.now, settings);
    assert_eq!(sent(&itr.tick()).2.itr_rlocs[..], [address("192.0.2.9")]);
    assert_eq!(itr.now - start, SPACING);
}

#[test]
fn hosts_of_one_prefix_share_a_subscription_which_the_prefix_ends() {
    let (mut itr, _) = Itr::subscribed();
    let nonce = sent(&itr.resolve("10.2.0.8")).2.nonce;
    assert_eq!(
        (
            itr.notify(nonce, mapping("192.0.2.2")).outcomes.len(),
            itr.resolver.subscriptions()
        ),
        (1, 1)
    );
    let goodbye = sent(&itr.resolver.unsubscribe(itr.now, &eid("10.2.0.0/24"))).2;
    assert!(
        goodbye.nonce > nonce
            && goodbye.queries[0].subscribe
            && goodbye.itr_rlocs[..] == [Address::None]
    );
    assert_eq!(
        itr.receive(&notify(nonce + 1, mapping("192.0.2.3"), &"key".into())),
        None
    );
}

#[test]
fn with_lisp_sec_only_protected_answers_count() {
    let secret = Key::from("itr");
    let mut itr = Itr::new(|settings| settings.lisp_sec = Some((0, secret.clone())));
    let mut ask = |host| {
        let (_, ecm, request) = sent(&itr.resolve(host));
        let auth = ecm.security.unwrap();
        (
            request.nonce,
            auth.unwrap_otk(request.nonce, &secret).unwrap(),
            auth,
        )
    };
    let ((nonce, otk, auth), (other_nonce, other_otk, _)) = (ask(HOST), ask("10.2.0.8"));
    assert_eq!(itr.reply(nonce, mapping("192.0.2.66")).outcomes, []);
    assert_eq!(itr.notify(nonce, mapping("192.0.2.66")).outcomes, []);
    let overclaim = MapReply::new(nonce, vec![record("0.0.0.0/0", &["192.0.2.2"])]);
    let signed = Grant::new(&auth, &otk, [&eid("10.2.0.0/24")], false)
        .unwrap()
        .sign(overclaim)
        .unwrap();
    assert_eq!(
        itr.receive(&signed).unwrap().outcomes,
        resolved(mapping("192.0.2.2"), false)
    );
    let confirmation = notify(
        other_nonce,
        mapping("192.0.2.2"),
        &other_otk.pubsub_key(other_nonce),
    );
    assert!(matches!(
        itr.receive(&confirmation).unwrap().outcomes[..],
        [Outcome::Resolved {
            subscribed: true,
            ..
        }]
    ));
}

#[test]
fn channels_and_positions_are_asked_for_in_the_form_of_the_server() {
    for (form, padded, position) in [
        (GeoForm::Type17, false, "geo:50,4"),
        (GeoForm::Type5, true, "geo5:50,4"),
    ] {
        let mut itr = Itr::new(|settings| settings.geo_form = form);
        let mut asked = |text| sent(&itr.resolve(text)).2.queries.remove(0).eid;
        let channel = asked("multicast(10.1.0.7/32,232.1.1.1/32)");
        assert_eq!(channel.address.is_padded(), padded);
        assert_eq!(asked("geo:50,4"), eid(position));
    }
}

#[test]
fn an_unsigned_publication_only_makes_an_unsigned_subscription_ask_again() {
    let unsigned = |nonce, rloc| {
        let notify = MapNotify {
            nonce,
            records: mapping(rloc),
            ..MapNotify::default()
        };
        Message::MapNotify(notify).encode().unwrap()
    };
    let mut itr = Itr::new(|_| {});
    let first = sent(&itr.resolve(HOST)).2.nonce;
    let confirmed = itr.receive(&unsigned(first, "192.0.2.2")).unwrap();
    assert_eq!(confirmed.outcomes, resolved(mapping("192.0.2.2"), true));

    let hinted = itr.receive(&unsigned(first, "192.0.2.66")).unwrap();
    assert_eq!((hinted.outcomes.len(), hinted.datagrams.len()), (0, 1));
    assert_eq!(itr.resolver.next_deadline(), Some(itr.now));
    let second = sent(&itr.tick()).2.nonce;
    let renewed = itr.receive(&unsigned(second, "192.0.2.3")).unwrap();
    let records = mapping("192.0.2.3");
    assert_eq!(renewed.outcomes, [Outcome::Published { records }]);
    assert_eq!(itr.receive(&unsigned(first, "192.0.2.66")), None);

    let (mut signed, nonce) = Itr::subscribed();
    let ignored = signed.receive(&unsigned(nonce, "192.0.2.66"));
    assert_eq!(ignored, Some(Output::default()));
    assert!(signed.resolver.next_deadline() > Some(signed.now + SPACING));
}
