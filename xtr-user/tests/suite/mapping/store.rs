//! The embedded store: crashes, a full disk, and files that cannot be used.

use std::io::Write;

use xtr::daemon::{role::Query, socket};

use super::*;

const FILE: &str = "state/map-server.redb";

#[test]
fn a_crash_keeps_registrations_subscriptions_and_replay_counters() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (mut node, tools) = start("", "")?;
    let etr = tools.router("127.0.0.2")?;
    let old = etr.message(1, "192.0.2.1")?;
    etr.register(&old)?;
    let mut watch = tools.spawn(&format!("lig {HOST} --watch --key-file secret"))?;
    assert_eq!(watch.next()?["subscribed"], true);
    counted(&node, "notifies_acknowledged", 1)?;
    tools.register("name:gone --rloc 192.0.2.1")?;
    tools.register("name:gone --withdraw")?;
    etr.register(&etr.message(2, "192.0.2.2")?)?;
    node.restart(Signal::SIGKILL)?;

    assert_eq!(locators(&watch.next()?), "192.0.2.2");
    etr.send(&old)?;
    counted(&node, "rejected_replay", 1)?;
    assert_eq!(tools.lig(HOST)?, "192.0.2.2");
    assert_eq!(tools.lig("name:gone")?, "");
    etr.register(&etr.message(3, "192.0.2.3")?)?;
    assert_eq!(locators(&watch.next()?), "192.0.2.3");
    let counters = &node.show(Topic::Counters)?["map_server"];
    assert!(counters["subscriptions_accepted"] == 0 && counters["publications"] == 1);
    Ok(())
}

#[test]
fn a_damaged_or_newer_store_is_refused_and_left_as_it_is() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let (mut node, tools) = start("", "")?;
    tools.register(&format!("{HOST} --name a-needle"))?;
    node.stop(Signal::SIGTERM)?;
    let path = node.path(FILE);
    let good = fs::read(&path)?;

    let database = redb::Database::open(&path)?;
    let transaction = database.begin_write()?;
    let meta = redb::TableDefinition::<&str, u64>::new("meta");
    let format = (transaction.open_table(meta)?.insert("format", 2)?).map(|old| old.value());
    assert_eq!(format, Some(1));
    transaction.commit()?;
    drop(database);

    let mut flipped = good.clone();
    for at in (0..good.len()).filter(|&at| good[at..].starts_with(b"a-needle")) {
        flipped[at] ^= 1;
    }
    for (bytes, said) in [
        (fs::read(&path)?, "format 2, from a newer xtr"),
        (flipped, "is damaged"),
        (good[..good.len() / 3].into(), "is damaged"),
    ] {
        fs::write(&path, &bytes)?;
        let mut run = Command::new(binary()?);
        let output = (node.netns).output(run.args(["run", "-c"]).arg(node.path("xtr.toml")))?;
        let error = String::from_utf8(output.stderr)?;
        assert!(!output.status.success() && error.contains(said), "{error}");
        assert!(fs::read(&path)? == bytes, "changed: {error}");
    }
    fs::write(&path, good)?;
    node.restart(Signal::SIGTERM)?;
    assert_eq!(tools.lig(HOST)?, "name:a-needle");
    Ok(())
}

#[test]
fn on_a_full_disk_lookups_and_refreshes_go_on_and_changes_wait() -> Result<()> {
    if !root() || !program("unshare") {
        return Ok(());
    }
    let (mut node, tools) = start("", "")?;
    node.stop(Signal::SIGTERM)?;
    // The same node again, on a small disk that only it has.
    let mut command = Command::new("unshare");
    let script =
        "mount -t tmpfs -o size=4m,mode=700 small state && exec \"$0\" run -c xtr.toml 2>log";
    command.args(["--mount", "sh", "-c", script]).arg(binary()?);
    command
        .current_dir(node.path(""))
        .env_remove("NOTIFY_SOCKET");
    let mut server = node.netns.spawn(command)?;
    let disk = PathBuf::from(format!("/proc/{}/cwd/state", server.0.id()));
    let status = || {
        socket::ask(
            &node.socket(),
            Query::Show {
                topic: Topic::Status,
            },
        )
    };
    wait_until("the server to start", || Ok(status().is_ok()))?;
    let etr = tools.router("127.0.0.2")?;
    etr.register(&etr.message(1, "192.0.2.1")?)?;

    assert!(
        File::create(disk.join("filler"))?
            .write_all(&[1; 5 << 20])
            .is_err()
    );
    // Larger than the pages that the file has to spare.
    let big = format!("json(0x{})", "ab".repeat(60_000));
    let mut waiting = tools.spawn(&format!("register name:big --rloc {big} --keep-alive"))?;
    node.wait_for(Topic::Status, |it| {
        it["map_server"]["store_error"].is_string()
    })?;
    assert!(node.log().contains("free some space"), "{}", node.log());
    etr.register(&etr.message(2, "192.0.2.1")?)?;
    assert_eq!(tools.lig(HOST)?, "192.0.2.1");
    assert!(fs::read(&waiting.output)?.is_empty());

    fs::remove_file(disk.join("filler"))?;
    assert_eq!(waiting.next()?["state"], "registered");
    node.wait_for(Topic::Status, |it| {
        it["map_server"]["store_error"].is_null()
    })?;
    server.signal(Signal::SIGSTOP)?;
    fs::copy(disk.join("map-server.redb"), node.path(FILE))?;
    drop(server);
    node.restart(Signal::SIGTERM)?;
    assert_eq!(tools.lig(HOST)?, "192.0.2.1");
    assert_eq!(node.show(Topic::Status)?["map_server"]["registrations"], 2);
    Ok(())
}
