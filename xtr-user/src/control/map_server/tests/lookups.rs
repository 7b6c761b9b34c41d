//! Which records answer a request, and who sends them.

use super::*;
use crate::wire::sec::{self, EcmAuth, Grant, Otk};

#[test]
fn a_negative_prefix_is_the_widest_that_hides_nothing() {
    let mut rig = Rig::new();
    rig.register(1, "10.2.0.0/24", &["192.0.2.1"]);
    for (asked, answer) in [
        ("11.1.1.1", "11.0.0.0/8 natively-forward 15"),
        ("100.1.1.1", "64.0.0.0/2 natively-forward 15"),
        ("10.2.1.1", "10.2.1.0/24 natively-forward 1"),
        ("10.200.0.1", "10.128.0.0/9 natively-forward 1"),
        ("2001:db9::1", "2001:db9::/32 natively-forward 15"),
        ("[7]10.2.0.1", "[7]0.0.0.0/0 natively-forward 15"),
        (
            "10.2.0.0/16",
            "10.2.0.0/16 natively-forward 1 | 10.2.0.0/24 192.0.2.1",
        ),
    ] {
        assert_eq!(rig.ask(asked), answer);
    }
}

#[test]
fn the_best_match_comes_with_all_that_is_inside_it_or_shrinks() {
    let mut rig = Rig::new();
    for (prefix, rloc) in [
        ("10.0.0.0/8", "192.0.2.1"),
        ("10.1.0.0/16", "192.0.2.2"),
        ("10.1.1.0/24", "192.0.2.3"),
    ] {
        rig.register(1, prefix, &[rloc]);
    }
    assert_eq!(rig.ask("10.1.1.1"), "10.1.1.0/24 192.0.2.3");
    assert_eq!(
        rig.ask("10.1.5.5"),
        "10.1.0.0/16 192.0.2.2 | 10.1.1.0/24 192.0.2.3"
    );
    for host in 0..100 {
        rig.register(1, &format!("10.1.1.{host}"), &["192.0.2.4"]);
    }
    assert_eq!(rig.ask("10.1.5.5"), "10.1.4.0/22 192.0.2.2");
}

#[test]
fn keys_match_as_rfc_8060_says() {
    // A key, a question that it answers, and one that it does not.
    for (held, hit, miss) in [
        ("[7]10.0.0.0/8", "[7]10.0.0.1", "10.0.0.1"),
        (
            "mac:02:00:5e:00:00:00/24",
            "mac:02:00:5e:01:02:03",
            "mac:02:00:5f:00:00:00",
        ),
        ("name:ietf", "name:ietf.lisp", "name:iet"),
        (
            "name:a-name-of-over-16-bytes",
            "name:a-name-of-over-16-bytes.x",
            "name:a-name-of-over-16-bits",
        ),
        (
            "as(64496,10.0.0.0)/8",
            "as(64496,10.0.0.1)",
            "as(64497,10.0.0.1)",
        ),
        (
            "multicast(0.0.0.0/0,232.0.0.0/8)",
            "multicast(10.0.0.1,232.1.1.1)",
            "multicast(10.0.0.1,232.1.1.1,7)",
        ),
        (
            "source-dest(10.0.0.0/8,11.0.0.0/8)",
            "source-dest(10.0.0.1,11.0.0.1)",
            "source-dest(12.0.0.1,11.0.0.1)",
        ),
        (
            "11.0.0.0/8",
            "source-dest(10.0.0.1,11.0.0.1)",
            "source-dest(11.0.0.1,10.0.0.1)",
        ),
        (
            "app(0,6,0,80-90,10.0.0.0)/8",
            "app(46,6,1024,88,10.0.0.1)",
            "app(46,6,1024,91,10.0.0.1)",
        ),
        (
            "opaque(0x01020304,2,1)",
            "opaque(0x0102ffff,2)",
            "opaque(0xffff0304,2)",
        ),
        (
            "opaque(0x01020304,2)",
            "opaque(0x01020000,2,1)",
            "opaque(0x01030000,2,1)",
        ),
        ("list(10.0.0.1,2001:db8::1)", "10.0.0.1", "10.0.0.2"),
        ("list(10.0.0.1,2001:db8::1)", "2001:db8::1", "2001:db8::2"),
        (
            "list(10.0.0.1,name:a)",
            "list(name:a,10.0.0.1)",
            "list(name:b,10.0.0.2)",
        ),
        (
            "2001:db8::/32",
            "list(10.0.0.1,2001:db8::1)",
            "list(10.0.0.1,::1)",
        ),
    ] {
        let mut rig = Rig::with("", "eids = ['*', '[7]*']");
        rig.register(1, held, &["192.0.2.1"]);
        assert_eq!(
            rig.ask(hit),
            format!("{} 192.0.2.1", eid(held).canonical()),
            "{hit}"
        );
        let missed = rig.records(ITR, miss);
        assert!(
            missed[0].is_negative() && missed[0].eid.answers(&eid(miss)),
            "{miss}"
        );
        rig.register_with(1, withdrawal(held), |_| {});
        assert!(rig.records(ITR, hit)[0].is_negative(), "{hit}");
    }
}

#[test]
fn the_most_specific_key_wins() {
    let mut rig = Rig::with("", "eids = ['*', '[0/16]none']");
    for (held, rloc) in [
        ("10.0.0.0/8", "192.0.2.1"),
        ("source-dest(11.0.0.0/8,10.0.0.0/8)", "192.0.2.2"),
        ("source-dest(11.1.0.0/16,10.0.0.0/8)", "192.0.2.3"),
        ("[0/23]none", "192.0.2.4"),
        ("[256/24]none", "192.0.2.5"),
        ("[300]10.0.0.0/8", "192.0.2.6"),
    ] {
        rig.register(1, held, &[rloc]);
    }
    for (asked, rloc) in [
        ("source-dest(12.0.0.1,10.0.0.1)", "192.0.2.1"),
        ("source-dest(11.0.0.1,10.0.0.1)", "192.0.2.2"),
        ("source-dest(11.1.0.1,10.0.0.1)", "192.0.2.3"),
        ("[7]10.0.0.1", "192.0.2.4"),
        ("[301]name:a", "192.0.2.5"),
        ("[300]10.0.0.1", "192.0.2.6"),
    ] {
        assert_eq!(
            rig.records(ITR, asked)[0].locators[0].address,
            address(rloc),
            "{asked}"
        );
    }
    assert_eq!(rig.ask("[300]11.0.0.1"), "[300]11.0.0.0/8 192.0.2.5");
    assert!(rig.records(ITR, "[512]10.0.0.1")[0].is_negative());
}

#[test]
fn a_proxy_clears_the_flags_that_are_the_etrs_own() {
    let mut rig = Rig::new();
    let mut own = record(HOST, &["192.0.2.1"]);
    (own.authoritative, own.locators[0].local) = (true, true);
    rig.register_with(1, own, |_| {});
    assert_eq!(rig.records(ITR, HOST), [record(HOST, &["192.0.2.1"])]);
}

#[test]
fn without_proxy_reply_the_request_goes_to_the_etr_and_never_circles() {
    let mut rig = Rig::new();
    rig.register_with(1, record(HOST, &["192.0.2.1"]), |it| it.proxy_reply = false);
    let request = MapRequest::new(7, eid(HOST), &[ip(ITR)]);
    let sent = rig.request(ITR, request.clone());
    let [
        Sent {
            to,
            message: Message::Ecm(ecm),
            bytes,
        },
    ] = &sent[..]
    else {
        panic!("{sent:?}")
    };
    assert_eq!((*to, ecm.request()), (at(1), Some(&request)));
    assert!(rig.send(1, bytes).is_empty());
    let verdict = rig.server.receive(bytes, at(SERVER), ip(SERVER), true);
    assert_eq!(verdict, Verdict::ForRouter);
}

#[test]
fn each_requester_has_a_rate_of_its_own() {
    let mut rig = Rig::with("reply-rate = 10", "");
    let burst = |rig: &mut Rig, from| -> usize {
        let request = MapRequest::new(7, eid(HOST), &[ip(from)]);
        (0..15)
            .map(|_| rig.request(from, request.clone()).len())
            .sum()
    };
    assert_eq!(burst(&mut rig, 1), 10);
    // Two addresses may share a bucket.
    assert_eq!(burst(&mut rig, 2).max(burst(&mut rig, 3)), 10);
    rig.pass(1);
    assert_eq!(burst(&mut rig, 1), 10);
}

#[test]
fn lisp_sec_prefers_a_proxy_then_an_etr_that_signs() {
    let mut rig = Rig::with("", "lisp-sec-key = 'itr'");
    let otk = Otk([7; 16]);
    let ask = |rig: &mut Rig, key: &str| {
        let mut ecm = Ecm::new(MapRequest::new(7, eid(HOST), &[ip(ITR)]), CONTROL_PORT);
        ecm.security = Some(EcmAuth::new(&otk, 7, 0, &key.into()).into());
        rig.send(ITR, &Message::Ecm(ecm).encode().unwrap()).pop()
    };
    let verify = |bytes: &[u8]| match Message::decode(bytes).unwrap() {
        Message::MapReply(reply) => {
            let verified = sec::verify_reply(bytes, &reply, &otk).unwrap();
            (text(&verified.records), verified.etr_cant_sign)
        }
        other => panic!("{other:?}"),
    };
    let register = |rig: &mut Rig, flags| {
        rig.register_with(1, record(HOST, &["192.0.2.1"]), |it| {
            (it.proxy_reply, it.lisp_sec) = flags
        });
    };
    let answer = |rig: &mut Rig| verify(&ask(rig, "itr").unwrap().bytes);
    assert!(ask(&mut rig, "key").is_none());
    assert_eq!(
        answer(&mut rig),
        ("10.0.0.0/8 natively-forward 1".into(), false)
    );
    register(&mut rig, (true, false));
    assert_eq!(answer(&mut rig), ("10.2.0.7/32 192.0.2.1".into(), false));
    register(&mut rig, (false, false));
    assert_eq!(
        answer(&mut rig),
        ("10.2.0.7/32 send-map-request 1".into(), true)
    );

    register(&mut rig, (false, true));
    let Message::Ecm(ecm) = ask(&mut rig, "itr").unwrap().message else {
        panic!("not forwarded")
    };
    let grant = Grant::receive(&ecm.security.unwrap(), 7, &"key".into()).unwrap();
    let overclaim = crate::wire::MapReply::new(7, vec![record("10.0.0.0/8", &["192.0.2.1"])]);
    assert_eq!(
        verify(&grant.sign(overclaim).unwrap()),
        ("10.2.0.7/32 192.0.2.1".into(), false)
    );
}

#[test]
fn listed_requesters_get_what_they_can_read() {
    let mut rig = Rig::with(
        "plain-locators-for = ['192.0.2.51']\ntype5-geo-for = ['192.0.2.52']",
        "",
    );
    rig.merge(1, HOST, "rle(list(192.0.2.1,geo:50,4)@0)");
    rig.merge(2, HOST, "rle(192.0.2.2@10)");
    rig.register(1, "10.3.0.1", &["name:bus"]);
    assert_eq!(rig.ask_as(51, HOST), "10.2.0.7/32 192.0.2.1 192.0.2.2");
    assert_eq!(rig.ask_as(51, "10.3.0.1"), "10.3.0.1/32 natively-forward 1");
    assert_eq!(
        rig.ask_as(52, HOST),
        "10.2.0.7/32 rle(192.0.2.1@0,192.0.2.2@0)"
    );
    let channel = "multicast(10.1.0.7/32,232.1.1.1/32)";
    for (key, registered, answer) in [
        (
            "10.4.0.1/32",
            "list(192.0.2.1,geo:50,4)",
            "list(192.0.2.1,geo5:50,4)",
        ),
        (
            "10.5.0.1/32",
            "rle(192.0.2.1,(192.0.2.2,192.0.2.3),192.0.2.1)",
            "rle(192.0.2.1@0,192.0.2.2@0,192.0.2.3@0)",
        ),
        (channel, "rle(192.0.2.1@128)", "rle(192.0.2.1@128)"),
    ] {
        rig.register(1, key, &[registered]);
        assert_eq!(rig.ask_as(52, key), format!("{key} {answer}"));
    }
    assert_eq!(rig.ask_as(52, "geo5:1,2"), "geo5:1,2 drop 1");
    assert!(rig.ask(HOST).contains("geo:50,4"));
}

#[test]
fn a_channel_is_answered_as_it_was_spelt() {
    let channel = "multicast(10.1.0.7/32,232.1.1.1/32)";
    let mut rig = Rig::new();
    for registered in [false, true] {
        if registered {
            rig.merge(1, channel, "rle(192.0.2.1@128)");
        }
        for padded in [false, true] {
            let mut asked = eid(channel);
            if padded {
                asked.address.pad();
            }
            let sent = rig.request(ITR, MapRequest::new(7, asked, &[ip(ITR)]));
            let Message::MapReply(reply) = &sent[0].message else {
                panic!("{sent:?}")
            };
            assert_eq!(reply.records[0].is_negative(), !registered);
            assert_eq!(reply.records[0].eid.address.is_padded(), padded);
        }
    }
}
