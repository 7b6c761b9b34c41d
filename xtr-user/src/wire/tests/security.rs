use super::*;
use crate::wire::{
    auth::{AuthError, Authentication, Form, Key},
    sec::{EcmAuth, Grant, Otk, SecError, Verified},
};

const NONCE: u64 = 9;
const OTK: Otk = Otk([7; 16]);

fn register(form: Form, ids: Option<Ids>) -> Message {
    Message::MapRegister(MapRegister {
        nonce: NONCE,
        auth: Authentication::new(0, form),
        ids,
        ..MapRegister::default()
    })
}

/// The expected values are from Python's hmac module.
#[test]
fn every_form_gives_the_mac_of_another_implementation() {
    for (form, mac) in [
        (
            Form::Sha256,
            "a2fd3904dc69be0e8ec9782d111ad14d8ffcb3be138cdcc6991c1d4783f4ff6e",
        ),
        (Form::Sha256Truncated, "cd6e5274b50039379fc2bca6fb646ffc"),
        (
            Form::Sha256Padded,
            "ef6d29e1a4b69695502c9cc7ddd4d38c00000000",
        ),
        (Form::Sha1, "d01565a619ec466993a81cd546b5001ab1161484"),
        (Form::Sha1Truncated, "70c82936c94b16deb8392e4b"),
        (
            Form::HkdfSha256,
            "93475d8d9258c915861d8251e3b3859d2bf173cc22e36bdee2acca79bc8fa6f4",
        ),
        (
            Form::HkdfSha256Truncated,
            "e6246efd7acc81daa13c58a706ceae67",
        ),
    ] {
        let signed = register(form, None)
            .encode_signed(&"secret".into())
            .unwrap();
        assert_eq!(hex::encode(&signed[16..]), mac);
        assert_eq!(auth::verify(&signed, &"secret".into()), Ok(form));
        assert_eq!(
            auth::verify(&signed, &"other".into()),
            Err(AuthError::Mismatch)
        );
    }
}

#[test]
fn no_byte_of_a_signed_message_can_change() {
    let key = Key::from("secret");
    for form in Form::ALL {
        let signed = register(form, Some(Ids::default()))
            .encode_signed(&key)
            .unwrap();
        for at in 0..signed.len() {
            let mut changed = signed.clone();
            changed[at] ^= 1;
            assert!(auth::verify(&changed, &key).is_err(), "{form}, byte {at}");
            assert!(auth::verify(&signed[..at], &key).is_err());
        }
    }
}

#[test]
fn a_mac_may_end_before_the_ids_but_may_not_be_absent_or_short() {
    let key = Key::from("secret");
    let mut literal = register(Form::Sha256, Some(Ids::default()))
        .encode()
        .unwrap();
    auth::sign(&mut literal[..48], &key).unwrap();
    assert_eq!(auth::verify(&literal, &key), Ok(Form::Sha256));
    let verdict =
        |auth: &str| auth::verify(&unhex(&format!("30000000 0000000000000009 {auth}")), &key);
    assert_eq!(verdict("00 00 0000"), Err(AuthError::Unauthenticated));
    assert_eq!(verdict("00 02 0000"), Err(AuthError::Unauthenticated));
    assert_eq!(
        verdict("00 02 0001 00"),
        Err(AuthError::Unsupported {
            algorithm: 2,
            length: 1
        })
    );
}

#[test]
fn keys_do_not_show() {
    let key = Key::from("secret");
    assert_eq!(
        format!("{key:?} {}", serde_json::json!(key)),
        "(hidden) \"(hidden)\""
    );
    assert!(
        !serde_json::from_str::<Key>("123456")
            .unwrap_err()
            .to_string()
            .contains("123456")
    );
}

/// The wrapped key is from OpenSSL.
#[test]
fn a_protected_request_is_as_figure_1_draws_it() {
    let mut ecm = Ecm::new(
        MapRequest::new(NONCE, eid("10.0.0.1"), &[[192, 0, 2, 1].into()]),
        CONTROL_PORT,
    );
    ecm.security = Some(EcmAuth::new(&OTK, NONCE, 3, &"secret".into()).into());
    let expected = unhex(
        "88000000 01000002 001c0302 023e158ae4713b2c9f604bcff432690a44b4d4234bfbb67f 00040002 45",
    );
    assert_eq!(
        Message::Ecm(ecm).encode().unwrap()[..expected.len()],
        expected
    );
}

/// From the ITR through the Map-Server to the ETR, which claims `claimed`.
fn exchange(granted: &[&str], claimed: &[&str]) -> Vec<u8> {
    let (itr_key, etr_key) = (Key::from("itr"), Key::from("etr"));
    let request = EcmAuth::new(&OTK, NONCE, 0, &itr_key);
    assert_eq!(request.unwrap_otk(NONCE, &etr_key), Err(SecError::Unwrap));
    assert_eq!(
        request.unwrap_otk(NONCE + 1, &itr_key),
        Err(SecError::Unwrap)
    );
    let otk = request.unwrap_otk(NONCE, &itr_key).unwrap();
    let granted: Vec<_> = granted.iter().map(|text| eid(text)).collect();
    let forwarded = Grant::new(&request, &otk, &granted, true)
        .unwrap()
        .forward(NONCE, 0, &etr_key);
    assert_ne!(
        forwarded.unwrap_otk(NONCE, &etr_key),
        Ok(OTK),
        "the ETR must not learn the ITR's key"
    );
    let records = claimed
        .iter()
        .map(|text| record(text, &["192.0.2.1"]))
        .collect();
    Grant::receive(&forwarded, NONCE, &etr_key)
        .unwrap()
        .sign(MapReply::new(NONCE, records))
        .unwrap()
}

fn check(bytes: &[u8], otk: Otk) -> Result<Verified, SecError> {
    match Message::decode(bytes) {
        Ok(Message::MapReply(reply)) => sec::verify_reply(bytes, &reply, &otk),
        _ => Err(SecError::Malformed),
    }
}

#[test]
fn an_etr_cannot_claim_more_than_the_server_granted() {
    let reply = exchange(
        &["2001:db8:103::/48", "2001:db8:203::/48"],
        &[
            "2001:db8:102::/48",
            "2001:db8:103::/48",
            "2001:db8:200::/40",
        ],
    );
    let records = ["2001:db8:103::/48", "2001:db8:203::/48"]
        .map(|text| record(text, &["192.0.2.1"]))
        .into();
    assert_eq!(
        check(&reply, OTK),
        Ok(Verified {
            records,
            etr_cant_sign: true
        })
    );
}

#[test]
fn no_byte_of_a_protected_reply_can_change() {
    let reply = exchange(&["10.0.0.0/8"], &["10.1.0.0/16"]);
    assert_eq!(check(&reply, Otk([8; 16])), Err(SecError::EidMac));
    for at in 0..reply.len() {
        let mut changed = reply.clone();
        changed[at] ^= 2;
        assert!(check(&changed, OTK).is_err(), "byte {at}");
    }
}
