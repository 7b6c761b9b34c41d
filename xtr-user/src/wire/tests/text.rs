use super::*;

#[test]
fn eids_print_in_one_form_however_they_were_typed() {
    for (typed, printed) in [
        ("10.1.0.7", "10.1.0.7/32"),
        (" [ 7 ] 10.1.0.0 / 24 ", "[7]10.1.0.0/24"),
        ("2001:DB8::/32", "2001:db8::/32"),
        ("02-00-5E-10-00-01", "mac:02:00:5e:10:00:01"),
        ("mac:02:00:5e:00:00:00/24", "mac:02:00:5e:00:00:00/24"),
        ("NAME:am-train", "name:am-train"),
        ("name:san francisco", "name:\"san francisco\""),
        ("[7]name:a/b, (c)", "[7]name:\"a/b, (c)\""),
        ("geo:50.88, 4.47;r=0.5km", "geo:50.88,4.47;r=500"),
        (
            "[7]multicast(10.0.0.1,232.1.1.1)",
            "multicast(10.0.0.1/32,232.1.1.1/32,7)",
        ),
        ("app(0,6,0,80,10.0.0.0)/8", "app(0,6,0,80,10.0.0.0)/8"),
    ] {
        assert_eq!(eid(typed).to_string(), printed);
        assert_eq!(eid(printed), eid(typed));
    }
    assert_eq!(
        (eid("name:ietf").mask_len, eid("geo:1,2").mask_len),
        (40, 0)
    );
}

#[test]
fn mistakes_name_their_remedy() {
    for (typed, remedy) in [
        ("[7]10.1.0.7/24", "did you mean [7]10.1.0.0/24?"),
        (
            "source-dest(10.0.0.1/8,10.0.0.0/8)",
            "did you mean 10.0.0.0/8?",
        ),
        ("10.1.0.0/33", "over 32"),
        ("am-train", "name:am-train"),
        ("geo:91,4", "swapped"),
        ("[4294967296]10.0.0.1", "instance ID from 0 to 4294967295"),
        ("rle(192.0.2.1@256)", "level from 0 to 255"),
        ("rle(192.0.2.1,", "expected an address at the end"),
        ("rle(192.0.2.1", "expected `)`"),
        ("lcaf(13,0x)", "form of its own"),
        ("nonce(0x1000000)", "24 bits"),
        ("\x1b[2J", r"\u{1b}"),
    ] {
        let error = typed.parse::<Eid>().unwrap_err().to_string();
        assert!(error.contains(remedy), "{typed}: {error}");
    }
    assert!(
        "name:a"
            .parse::<IpEid>()
            .unwrap_err()
            .to_string()
            .contains("not an IP prefix")
    );
}

#[test]
fn names_stay_text() {
    let name = Name::new("Liège\n\x1b\u{202e}\\").unwrap();
    assert_eq!(name.to_string(), r"Liège\u{a}\u{1b}\u{202e}\\");
    assert_eq!(name.to_string().parse(), Ok(name));
    assert_eq!(Name::new(&"n".repeat(256)), Err(NameError::TooLong(256)));
}

#[test]
fn a_path_nests_and_gets_rising_levels() {
    let path = |text| Address::parse_rle(text).unwrap().to_string();
    assert_eq!(
        path("10.0.0.1, (10.0.0.2,10.0.0.3), 10.0.0.4"),
        "rle(10.0.0.1@0,(10.0.0.2@0,10.0.0.3@10)@10,10.0.0.4@20)"
    );
    assert_eq!(path("10.0.0.1@5,10.0.0.2"), "rle(10.0.0.1@5,10.0.0.2@15)");
    let long = RleEntry::path(vec![Address::None; 256]);
    assert!(long.windows(2).all(|pair| pair[0].level < pair[1].level));
}

#[test]
fn serde_uses_the_text() {
    let value = serde_json::json!("[7]10.1.0.0/24");
    let parsed: IpEid = serde_json::from_value(value.clone()).unwrap();
    assert_eq!((parsed.instance, serde_json::json!(parsed)), (7, value));
}
