use std::time::Duration;

use super::*;
use crate::wire::{
    CONTROL_PORT, Ecm,
    sec::{self, Otk},
    tests::{eid, record},
};

const ETR: [u8; 4] = [192, 0, 2, 2];
const ITR: [u8; 4] = [192, 0, 2, 1];

fn responder(records: &[Record], change: impl FnOnce(&mut Settings)) -> Responder {
    let mut settings = Settings::new(&[MapServer::new(
        IpAddr::from([192, 0, 2, 100]).into(),
        "etr".into(),
    )]);
    change(&mut settings);
    let mut responder = Responder::new(settings);
    responder.replace_all(records.to_vec());
    responder
}

fn deliver(responder: &mut Responder, message: &Message) -> Output {
    responder
        .on_message(
            Instant::now(),
            (ITR, CONTROL_PORT).into(),
            ETR.into(),
            message,
        )
        .unwrap()
}

fn reply(output: &Output) -> MapReply {
    let Ok(Message::MapReply(reply)) = Message::decode(&output.datagrams[0].1) else {
        panic!()
    };
    reply
}

/// The answer to a request that is always sent by `ITR`, but wants its reply at `reply_to`.
fn ask(responder: &mut Responder, asked: &str, reply_to: [u8; 4]) -> Vec<Record> {
    let output = deliver(
        responder,
        &Message::Ecm(Ecm::new(
            MapRequest::new(9, eid(asked), &[reply_to.into()]),
            5000,
        )),
    );
    assert_eq!(output.datagrams[0].0, (reply_to, 5000).into());
    reply(&output).records
}

fn eids(records: Vec<Record>) -> Vec<String> {
    records
        .iter()
        .map(|record| record.eid.to_string())
        .collect()
}

#[test]
fn an_answer_holds_the_best_match_and_what_is_inside_it() {
    let held = [
        "10.0.0.0/8",
        "10.1.0.0/16",
        "10.1.0.0/24",
        "10.1.2.0/24",
        "10.2.0.0/16",
        "[7]10.1.3.0/24",
        "name:b",
        "name:bus",
    ];
    let mut etr = responder(&held.map(|text| record(text, &["192.0.2.2"])), |_| {});
    assert_eq!(eids(ask(&mut etr, "10.1.5.5", ITR)), held[1..4]);
    assert_eq!(eids(ask(&mut etr, "10.1.2.1", ITR)), ["10.1.2.0/24"]);
    assert_eq!(eids(ask(&mut etr, "name:bus-7", ITR)), ["name:bus"]);
    let elsewhere = Message::MapRequest(MapRequest::new(9, eid("[8]10.1.3.1"), &[ITR.into()]));
    assert_eq!(deliver(&mut etr, &elsewhere), Output::default());

    (0..100).for_each(|host| etr.set(record(&format!("10.2.0.{host}"), &["192.0.2.3"])));
    assert_eq!(
        eids(ask(&mut etr, "10.2.9.9", ITR)),
        ["10.2.9.9/32"],
        "too many holes to list"
    );
}

#[test]
fn a_probe_marks_its_locator_and_is_answered_for_any_eid() {
    let mut etr = responder(
        &[record(
            "10.1.0.0/24",
            &["192.0.2.3", "list(192.0.2.2,name:a)"],
        )],
        |_| {},
    );
    let probe = |text| {
        probe(ETR.into(), 9, &eid(text), &[ITR.into()])
            .map(|(_, bytes)| Message::decode(&bytes).unwrap())
            .unwrap()
    };
    let answer = Message::MapReply(reply(&deliver(&mut etr, &probe("10.1.0.0/24"))));
    let record = &probe_reply(&answer).unwrap().records[0];
    assert!(record.authoritative && !record.locators[0].probed && record.locators[1].probed);
    assert_eq!(
        reply(&deliver(&mut etr, &probe("none"))),
        MapReply {
            probe: true,
            ..MapReply::new(9, vec![])
        }
    );
    let others = reply(&deliver(&mut etr, &probe("10.200.0.7")))
        .records
        .remove(0);
    assert_eq!(
        (&others.eid, others.authoritative),
        (&eid("10.200.0.7"), true)
    );
    assert!(
        matches!(&others.locators[..], [it] if it.probed && it.address.ip() == Some(ETR.into()))
    );
    let Message::MapRequest(request) = probe("10.1.0.0/24") else {
        panic!()
    };
    assert_eq!(
        deliver(&mut etr, &Message::Ecm(Ecm::new(request, CONTROL_PORT))),
        Output::default()
    );
}

#[test]
fn an_smr_is_handed_on_and_not_answered() {
    let changed = eid("[7]10.1.0.0/24").ip().unwrap();
    let (_, bytes) = smrs(ETR.into(), 9, changed, None, &[ITR.into()]).remove(0);
    let output = deliver(
        &mut responder(&[], |_| {}),
        &Message::decode(&bytes).unwrap(),
    );
    assert_eq!(
        output,
        Output {
            datagrams: vec![],
            outcomes: vec![Outcome::Smr {
                from: ITR.into(),
                eids: vec![eid("[7]10.1.0.0/24")]
            }]
        }
    );
}

#[test]
fn a_second_smr_asks_for_an_eid_of_its_receiver() {
    let (changed, theirs) = (eid("10.1.0.0/24").ip().unwrap(), eid("10.2.0.0/24").ip());
    let sent = smrs(ETR.into(), 9, changed, theirs, &[ITR.into()]);
    let second = Message::decode(&sent[1].1).unwrap();
    let Message::MapRequest(request) = &second else {
        panic!("{second:?}")
    };
    assert!(request.smr);
    assert_eq!(request.source_eid, eid("10.1.0.0").address);
    assert_eq!(request.queries[0].eid, eid("10.2.0.0/24"));

    let mut etr = responder(&[record("10.2.0.0/24", &["192.0.2.2"])], |_| {});
    let expected = Outcome::Smr {
        from: ITR.into(),
        eids: vec![eid("10.1.0.0")],
    };
    assert_eq!(deliver(&mut etr, &second).outcomes, [expected]);
}

#[test]
fn a_requester_gets_a_bucket_of_replies() {
    let mut etr = responder(&[record("10.1.0.0/24", &["192.0.2.2"])], |settings| {
        settings.replies_per_second = 10
    });
    let request = Message::MapRequest(MapRequest::new(9, eid("10.1.0.1"), &[ITR.into()]));
    let mut burst = |now| {
        (0..50)
            .flat_map(|_| {
                etr.on_message(now, (ITR, 1).into(), ETR.into(), &request)
                    .unwrap()
                    .datagrams
            })
            .count()
    };
    let start = Instant::now();
    assert_eq!(
        [burst(start), burst(start + Duration::from_millis(300))],
        [10, 3]
    );
}

#[test]
fn positions_go_only_where_the_policy_lets_the_reply_go() {
    let stranger = [198, 51, 100, 1];
    let held = [
        record("10.1.0.1", &["rle(list(192.0.2.2,geo:50.88,4.47))"]),
        record("10.1.0.2", &["geo:50.88,4.47"]),
        record("geo:50.88,4.47;r=9", &["192.0.2.2"]),
    ];
    let with = |blur_m| {
        let readers = Some(vec![IpAddr::from(ITR).into()]);
        responder(&held, |settings| {
            settings.positions = PositionPolicy { readers, blur_m }
        })
    };
    let mut etr = with(None);
    assert_eq!(ask(&mut etr, "10.1.0.1", ITR)[0].locators, held[0].locators);
    assert_eq!(
        ask(&mut etr, "10.1.0.1", stranger)[0].locators[0]
            .address
            .to_string(),
        "rle(192.0.2.2@0)"
    );
    for asked in ["10.1.0.2", "geo:50.88001,4.47"] {
        let refusal = ask(&mut etr, asked, stranger).remove(0);
        assert_eq!(
            (refusal.eid, refusal.action, refusal.locators),
            (eid(asked), NegativeAction::PolicyDenied, vec![])
        );
    }
    let blurred = ask(&mut with(Some(5000)), "10.1.0.2", stranger)[0].locators[0]
        .address
        .position()
        .unwrap();
    let exact = "50.88,4.47".parse().unwrap();
    assert!(
        blurred.radius_m == Some(5000) && blurred.contains(&exact) && blurred.point != exact.point
    );
}

#[test]
fn a_forwarded_request_with_lisp_sec_gets_a_reply_that_the_itr_verifies() {
    let mut etr = responder(&[record("10.1.0.0/24", &["192.0.2.2"])], |_| {});
    let otk = Otk([7; 16]);
    let grant = Grant::new(
        &EcmAuth::new(&otk, 9, 0, &"itr".into()),
        &otk,
        [&eid("10.1.0.0/24")],
        false,
    )
    .unwrap();
    let mut forward = |key: &str| {
        let ecm = Ecm::new(
            MapRequest::new(9, eid("10.1.0.1"), &[ITR.into()]),
            CONTROL_PORT,
        );
        deliver(
            &mut etr,
            &Message::Ecm(Ecm {
                security: Some(grant.forward(9, 0, &key.into()).into()),
                ..ecm
            }),
        )
    };
    assert_eq!(forward("other"), Output::default());
    let output = forward("etr");
    assert_eq!(
        eids(
            sec::verify_reply(&output.datagrams[0].1, &reply(&output), &otk)
                .unwrap()
                .records
        ),
        ["10.1.0.0/24"]
    );
}
