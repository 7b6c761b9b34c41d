//! What the server demands of a record, and how a sender learns what it has refused.

use std::thread;

use super::*;

#[test]
fn xtr_register_gives_the_servers_reason_and_blames_the_key_only_if_it_is_wrong() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("max-registrations = 1", "accept-auth = ['sha256']")?;
    tools.register("name:first --rloc 192.0.2.1")?;
    let cases = [
        ("10.3.0.1 --key-file new", "the keys differ"),
        ("11.3.0.1", "no site's eids cover this EID"),
        ("[7]10.3.0.1", "one does in instance 0"),
        (
            "10.3.0.1 --auth sha1",
            "sha1 is not in the site's accept-auth",
        ),
        ("10.3.0.1", "raise max-registrations"),
    ];
    let tools = &tools;
    thread::scope(|scope| {
        let runs = cases.map(|(arguments, _)| {
            scope.spawn(move || tools.run(&format!("register {arguments} --rloc 192.0.2.1")))
        });
        for (run, (_, reason)) in runs.into_iter().zip(cases) {
            let (code, text) = run.join().unwrap()?;
            assert!(code == 2 && text.contains(reason), "{text}");
            assert_eq!(text.contains("key"), reason.contains("key"), "{text}");
        }
        Ok(())
    })
}

#[test]
fn locators_are_returned_in_ascending_order_however_they_were_registered() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (_node, tools) = start("plain-locators-for = ['127.0.0.9']", "")?;
    let router = tools.router("127.0.0.2")?;
    let mut register = router.message(1, "2001:db8::2")?;
    for rloc in ["192.0.2.9", "list(192.0.2.5,name:a)", "192.0.2.2"] {
        (register.records[0].locators).push(Locator::new(rloc.parse::<Address>()?));
    }
    router.register(&register)?;
    assert_eq!(
        tools.lig(HOST)?,
        "192.0.2.2 list(192.0.2.5,name:a) 192.0.2.9 2001:db8::2"
    );

    // So are those that several routers merge, and those that a path is turned into.
    for rloc in ["192.0.2.9", "192.0.2.5 --name a", "2001:db8::2"] {
        tools.register(&format!("10.3.0.1 --merge --rloc {rloc}"))?;
    }
    assert_eq!(
        tools.lig("10.3.0.1")?,
        "list(192.0.2.5,name:a) 192.0.2.9 2001:db8::2"
    );
    tools.register("10.4.0.1 --rle 192.0.2.9,192.0.2.2")?;
    assert_eq!(
        tools.lig("10.4.0.1 --source 127.0.0.9")?,
        "192.0.2.2 192.0.2.9"
    );
    Ok(())
}

#[test]
fn a_routers_older_map_version_neither_replaces_nor_withdraws_its_newer() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (node, tools) = start("", "")?;
    let router = tools.router("127.0.0.2")?;
    let versioned = |nonce, version, ttl| {
        let mut register = router.message(nonce, &format!("192.0.2.{version}"))?;
        (register.records[0].version, register.records[0].ttl) = (version, ttl);
        anyhow::Ok(register)
    };
    router.register(&versioned(1, 10, Ttl::DAY)?)?;
    router.send(&versioned(2, 5, Ttl::DAY)?)?;
    router.send(&versioned(3, 5, Ttl::WITHDRAWN)?)?;
    counted(&node, "rejected_stale_version", 2)?;
    assert_eq!(tools.lig(HOST)?, "192.0.2.10");
    router.register(&versioned(4, 11, Ttl::DAY)?)?;
    assert_eq!(tools.lig(HOST)?, "192.0.2.11");
    Ok(())
}
