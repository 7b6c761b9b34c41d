//! Whatever decodes must encode, print and compare without a panic, and come back the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use xtr::wire::{Address, Eid, Message, auth, inquiry::Refusal, sec};

fn check_address(address: &Address) {
    let bytes = address.encode().expect("what was read can be written");
    assert_eq!(Address::decode(&bytes).as_ref(), Ok(address));
}

fn check_eid(eid: &Eid) {
    check_address(&eid.address);
    // The text refuses host bits, which the wire allows.
    match eid.address.to_string().parse::<Address>() {
        Ok(parsed) => assert_eq!(parsed, eid.address),
        Err(error) => assert!(error.to_string().contains("host bits"), "{eid}: {error}"),
    }
    let key = eid.canonical();
    assert_eq!(key.canonical(), key);
    assert!(key.covers(&key), "{key}");
    assert_eq!(Eid::decode(&key.encode().expect("a key fits")), Ok(key));
}

fuzz_target!(|bytes: &[u8]| {
    if let Ok(eid) = Eid::decode(bytes) {
        check_eid(&eid);
    }
    if let Ok(Ok(address)) = str::from_utf8(bytes).map(str::parse::<Address>) {
        assert_eq!(address.to_string().parse().as_ref(), Ok(&address));
    }
    let Ok(message) = Message::decode(bytes) else {
        return;
    };
    let again = message.encode().expect("what was read can be written");
    assert_eq!(Message::decode(&again).as_ref(), Ok(&message));
    assert!(auth::verify(bytes, &"unguessed".into()).is_err());
    if let Some(refusal) = Refusal::decode(&message) {
        assert!(!Refusal::is_signed_with(bytes, &"unguessed".into()));
        let again = refusal.encode(None).expect("what was read can be written");
        let again = Message::decode(&again).expect("a refusal is a message");
        assert_eq!(Refusal::decode(&again), Some(refusal));
    }
    if let Message::MapReply(mut reply) = message {
        assert!(sec::verify_reply(bytes, &reply, &sec::Otk([7; 16])).is_err());
        for record in &mut reply.records {
            check_eid(&record.eid);
            for locator in &record.locators {
                check_eid(&locator.address.clone().into());
                record.eid.answers(&locator.address.clone().into());
            }
            record.edit_positions(|_| None);
            record.make_plain();
        }
    }
});
