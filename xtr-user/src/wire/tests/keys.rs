use super::*;

#[test]
fn spellings_of_one_key_have_one_canonical_form() {
    for (spelling, canonical) in [
        ("[0]10.0.0.0/8", "10.0.0.0/8"),
        ("list([7]list(10.0.0.0))/8", "[7]10.0.0.0/8"),
        ("list(name:a,10.0.0.1)", "list(10.0.0.1,name:a)"),
        ("[7]geo5:1,2;r=70001", "[7]geo:1,2;r=71000"),
    ] {
        assert_eq!(eid(spelling).canonical(), eid(canonical));
    }
    let sloppy = |text, mask_len| {
        Eid {
            address: address(text),
            mask_len,
        }
        .canonical()
    };
    assert_eq!(sloppy("10.1.2.3", 12), eid("10.0.0.0/12"));
    assert_eq!(
        sloppy("mac:ff:ff:ff:ff:ff:ff", 12),
        eid("mac:ff:f0:00:00:00:00/12")
    );
    assert_eq!(sloppy("name:bus", 0), eid("name:bus"));
    let plain: IpEid = "10.0.0.0/8".parse().unwrap();
    assert_eq!(
        (eid("[0]10.0.0.0/8").ip(), Eid::from(plain)),
        (Some(plain), eid("10.0.0.0/8"))
    );
}

#[test]
fn keys_match_as_rfc_8060_says() {
    // A key, one that it covers, and one that it does not.
    for (outer, inside, outside) in [
        ("10.0.0.0/8", "[0]10.1.0.0/16", "10.0.0.0/7"),
        ("0.0.0.0/0", "255.0.0.1", "::1"),
        ("[7]10.0.0.0/8", "[7]10.0.0.1", "10.0.0.1"),
        ("[256/24]none", "[300]name:a", "[512]name:a"),
        (
            "mac:02:00:5e:00:00:00/24",
            "list(mac:02:00:5e:01:02:03)",
            "mac:02:00:5f:00:00:00",
        ),
        ("name:ietf", "name:ietf.lisp", "name:iet"),
        ("geo:50,4;r=1000", "geo5:50.001,4", "geo:50.01,4"),
        (
            "multicast(0.0.0.0/0,232.0.0.0/8)",
            "multicast(10.0.0.1,232.1.1.1)",
            "multicast(10.0.0.1,232.1.1.1,7)",
        ),
        (
            "source-dest(10.0.0.0/8,192.0.2.0/24)",
            "source-dest(10.0.0.1,192.0.2.1)",
            "source-dest(11.0.0.1,192.0.2.1)",
        ),
        (
            "192.0.2.0/24",
            "source-dest(10.0.0.1,192.0.2.1)",
            "source-dest(192.0.2.1,10.0.0.1)",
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
            "list(10.0.0.1,2001:db8::1)",
            "2001:db8::1",
            "list(10.0.0.1,10.0.0.2)",
        ),
        ("json({})", "json({})", "json([])"),
    ] {
        assert!(eid(outer).covers(&eid(inside)), "{outer} covers {inside}");
        assert!(
            !eid(outer).covers(&eid(outside)),
            "{outer} does not cover {outside}"
        );
    }
}

#[test]
fn a_question_may_have_wildcards_of_its_own() {
    for (held, asked) in [
        ("opaque(0x01020304,2)", "opaque(0x01020000,2,1)"),
        ("10.0.0.0/8", "list(10.0.0.1,::1)"),
    ] {
        assert!(eid(held).answers(&eid(asked)) && !eid(held).covers(&eid(asked)));
    }
}
