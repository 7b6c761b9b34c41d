use super::*;
use crate::config::peer::MapServer;
use crate::wire::{
    CONTROL_PORT, GeoForm, Ids, MapNotify, MapRegister,
    auth::{self, Authentication, Form},
    inquiry,
    tests::{eid, record},
};

fn server() -> SocketAddr {
    ([192, 0, 2, 100], CONTROL_PORT).into()
}

fn at(rloc: &str) -> Record {
    record("10.1.0.7", &[rloc])
}

/// The Map-Registers in `output`, without the copies that inquiries hold.
fn registers(output: &Output) -> Vec<MapRegister> {
    let decode = |(_, bytes): &(_, Vec<u8>)| match (
        Message::decode(bytes),
        auth::verify(bytes, &"key".into()),
    ) {
        (Ok(Message::MapRegister(register)), Ok(_)) => register,
        other => panic!("{other:?}"),
    };
    let is_bare =
        |(_, bytes): &&(_, Vec<u8>)| inquiry::enclosed(&Message::decode(bytes).unwrap()).is_none();
    output
        .datagrams
        .iter()
        .filter(is_bare)
        .map(decode)
        .collect()
}

/// A registrar in virtual time.
struct Etr {
    registrar: Registrar,
    now: Instant,
}

impl Etr {
    fn new(change: impl FnOnce(&mut Vec<MapServer>)) -> Self {
        let mut servers = vec![MapServer::new(server().ip().into(), "key".into())];
        change(&mut servers);
        let ids = Ids {
            xtr_id: 1,
            site_id: 2,
        };
        Self {
            registrar: Registrar::new(Settings::new(servers, ids), SystemTime::now()),
            now: Instant::now(),
        }
    }

    fn set(&mut self, record: Record, merge: bool) -> MapRegister {
        registers(&self.registrar.set(self.now, record, merge)).remove(0)
    }

    /// The seconds that passed, and what was sent.
    fn tick(&mut self) -> (u64, Vec<MapRegister>) {
        let before = std::mem::replace(&mut self.now, self.registrar.next_deadline().unwrap());
        (
            (self.now - before).as_secs(),
            registers(&self.registrar.on_timer(self.now)),
        )
    }

    fn notify(&mut self, nonce: u64, records: Vec<Record>, key: &str) -> Output {
        let auth = Authentication::new(0, Form::Sha256);
        let message = Message::MapNotify(MapNotify {
            nonce,
            auth,
            records,
            ids: None,
        });
        let bytes = message.encode_signed(&key.into()).unwrap();
        self.registrar
            .on_message(self.now, server(), &message, &bytes)
            .unwrap()
    }

    fn confirm(&mut self, register: MapRegister) -> Output {
        self.notify(register.nonce, register.records, "key")
    }

    fn status(&self) -> ServerStatus {
        self.registrar.status(self.now).remove(0)
    }
}

#[test]
fn a_record_is_registered_only_after_a_notify_and_until_notifies_stop() {
    let mut etr = Etr::new(|_| {});
    let first = etr.set(at("192.0.2.1"), false);
    assert_eq!(
        (first.proxy_reply, first.ids),
        (
            true,
            Some(Ids {
                xtr_id: 1,
                site_id: 2
            })
        )
    );
    let (waits, retries): (Vec<_>, Vec<_>) = (0..8).map(|_| etr.tick()).unzip();
    assert_eq!(waits, [1, 2, 4, 8, 16, 32, 60, 60]);
    assert!(
        retries
            .concat()
            .is_sorted_by(|a, b| first.nonce < a.nonce && a.nonce < b.nonce)
    );
    let last = retries.concat().pop().unwrap();

    assert_eq!(
        etr.notify(last.nonce, last.records.clone(), "other"),
        Output::default()
    );
    assert!(etr.status().last_error.unwrap().contains("keys differ"));
    // The next nonce is that of the inquiry which went with the retry.
    assert_eq!(
        etr.notify(last.nonce + 2, last.records.clone(), "key")
            .outcomes,
        []
    );
    assert_eq!(etr.status().state, State::Waiting);

    let registered = Outcome::Registered {
        server: server(),
        eid: eid("10.1.0.7"),
    };
    assert_eq!(
        etr.confirm(last),
        Output {
            datagrams: vec![],
            outcomes: vec![registered]
        }
    );
    assert_eq!(
        (etr.status().state, etr.status().last_error),
        (State::Registered, None)
    );
    assert_eq!(
        etr.registrar.set(etr.now, at("192.0.2.1"), false),
        Output::default(),
        "no change"
    );
    assert_eq!(etr.tick().0, 60);
    etr.now += Duration::from_mins(2);
    assert_eq!(etr.status().state, State::Waiting);
}

#[test]
fn nonces_rise_across_a_restart() {
    let mut etr = Etr::new(|_| {});
    let before = etr.set(at("192.0.2.1"), false).nonce;
    etr.registrar = Registrar::new(
        etr.registrar.shared.settings.clone(),
        SystemTime::now() + Duration::from_millis(1),
    );
    assert!(etr.set(at("192.0.2.1"), false).nonce > before);
}

#[test]
fn records_are_batched_by_size_and_by_merge_and_confirmed_one_by_one() {
    let mut etr = Etr::new(|_| {});
    let records = (0..200).map(|host| {
        (
            record(&format!("10.1.0.{host}"), &["192.0.2.1"]),
            host % 2 == 1,
        )
    });
    let output = etr.registrar.replace_all(etr.now, records);
    assert!(
        output.datagrams.len() == 6
            && output
                .datagrams
                .iter()
                .all(|(_, bytes)| bytes.len() <= 1232)
    );
    let mut left_out = Vec::new();
    for mut register in registers(&output) {
        let odd = |record: &Record| record.eid.address.encode().unwrap()[5] % 2 == 1;
        assert!(
            register
                .records
                .iter()
                .all(|record| odd(record) == register.merge)
        );
        left_out.extend(register.records.pop());
        assert_eq!(
            register.records.len(),
            etr.confirm(register.clone()).outcomes.len()
        );
    }
    let again: Vec<_> = etr
        .tick()
        .1
        .into_iter()
        .flat_map(|register| register.records)
        .collect();
    assert!(again.len() == left_out.len() && again.iter().all(|record| left_out.contains(record)));
}

#[test]
fn a_removal_is_sent_with_ttl_0_until_confirmed_or_given_up() {
    for confirmed in [true, false] {
        let mut etr = Etr::new(|_| {});
        etr.set(at("192.0.2.1"), true);
        let removal = registers(&etr.registrar.remove(etr.now, &eid("10.1.0.7"))).remove(0);
        assert_eq!(
            (removal.merge, &removal.records[..]),
            (
                true,
                &[Record {
                    ttl: Ttl(0),
                    ..at("192.0.2.1")
                }][..]
            )
        );
        match confirmed {
            true => assert!(matches!(
                etr.confirm(removal).outcomes[..],
                [Outcome::Withdrawn { .. }]
            )),
            false => assert_eq!([(); 5].map(|()| etr.tick().1.len()), [1, 1, 1, 1, 0]),
        }
        assert_eq!(
            (etr.registrar.next_deadline(), etr.status().state),
            (None, State::Idle)
        );
    }
}

#[test]
fn news_is_acknowledged_each_time_and_given_out_once() {
    for merge in [false, true] {
        let mut etr = Etr::new(|_| {});
        let register = etr.set(at("192.0.2.1"), merge);
        assert_eq!(etr.confirm(register).outcomes.len(), 1);
        let record = at("192.0.2.2");
        let outputs = [(); 2].map(|()| etr.notify(77, vec![record.clone()], "key"));
        assert!(outputs.iter().all(|output| matches!(
            Message::decode(&output.datagrams[0].1),
            Ok(Message::MapNotifyAck(_))
        )));
        let news = if merge {
            Outcome::Changed { record }
        } else {
            Outcome::Moved { record }
        };
        assert_eq!(outputs.map(|output| output.outcomes), [vec![news], vec![]]);
        etr.now += Duration::from_mins(1);
        assert_eq!(
            etr.notify(77, vec![at("192.0.2.2")], "key").outcomes.len(),
            1
        );
    }
}

#[test]
fn a_late_notify_for_our_own_old_locator_is_neither_a_move_nor_a_confirmation() {
    let mut etr = Etr::new(|_| {});
    let old = etr.set(at("192.0.2.1"), false);
    etr.set(at("192.0.2.2"), false);
    assert_eq!(
        (etr.confirm(old), etr.status().state),
        (Output::default(), State::Waiting)
    );
}

#[test]
fn each_server_gets_the_form_that_it_takes() {
    let mut etr = Etr::new(|servers| {
        let other = |host| {
            MapServer::new(
                std::net::IpAddr::from([192, 0, 2, host]).into(),
                "key".into(),
            )
        };
        servers[0].want_notify = false;
        servers.push(MapServer {
            plain_locators: true,
            send_xtr_id: false,
            auth: Form::Sha1,
            ..other(101)
        });
        servers.push(MapServer {
            geo_form: GeoForm::Type5,
            ..other(102)
        });
    });
    let sent = registers(
        &etr.registrar
            .set(etr.now, at("list(192.0.2.1,geo:1,2)"), false),
    );
    let locators: Vec<_> = sent
        .iter()
        .map(|register| register.records[0].locators[0].address.to_string())
        .collect();
    assert_eq!(
        locators,
        [
            "list(192.0.2.1,geo:1,2)",
            "192.0.2.1",
            "list(192.0.2.1,geo5:1,2)"
        ]
    );
    assert_eq!(
        (sent[1].ids, sent[1].auth.form(), etr.status().state),
        (None, Ok(Form::Sha1), State::Sent)
    );
}

#[test]
fn a_record_that_cannot_be_sent_does_not_hold_up_the_others() {
    let mut etr = Etr::new(|_| {});
    let records = [
        at("192.0.2.1"),
        record("10.1.0.8", &["192.0.2.1"; 256]),
        record("10.1.0.9", &["192.0.2.1"]),
    ];
    let sent = registers(
        &etr.registrar
            .replace_all(etr.now, records.map(|record| (record, false))),
    );
    assert_eq!(
        sent.iter().flat_map(|register| &register.records).count(),
        2
    );
    assert!(
        etr.status()
            .last_error
            .unwrap()
            .contains("10.1.0.8/32: 256 locators")
    );
}

#[test]
fn a_type_5_server_gets_flat_lists_and_a_name_beside_one_to_merge() {
    let list = "rle(list(192.0.2.1,geo:1,2)@10)";
    for (form, merge, sent) in [
        (GeoForm::Type5, true, "list(rle(192.0.2.1@10),name:xtr)"),
        (GeoForm::Type5, false, "rle(192.0.2.1@10)"),
        (GeoForm::Type17, true, list),
    ] {
        let mut etr = Etr::new(|servers| servers[0].geo_form = form);
        let register = etr.set(at(list), merge);
        assert_eq!(register.records[0].locators[0].address.to_string(), sent);
    }
}
