//! What the topics share.

use std::{
    cell::OnceCell,
    collections::BTreeMap,
    fs::File,
    io::Write,
    path::{Path, PathBuf},
};

use xtr::{daemon::role::Topic, lab::Node};

/// Says that this test is skipped for want of `what`; in CI, fails it instead.
pub fn skip(what: &str) {
    let in_ci = std::env::var("CI").is_ok_and(|ci| ci == "true");
    assert!(!in_ci, "{} needs {what}", test_name());
    announce_skip(what);
}

fn announce_skip(what: &str) {
    // Unlike eprintln!, this is not captured by the test harness.
    writeln!(
        std::io::stderr(),
        "SKIPPED {}: it needs {what}",
        test_name()
    )
    .ok();
}

fn test_name() -> String {
    std::thread::current().name().unwrap_or("a test").into()
}

/// A file or folder of the sample data, or `None` if the test is skipped for want of it. The data
/// is no part of the repository, so a clone that has none of it may skip these tests even in CI.
pub fn sample_data(name: &str) -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    let (path, what) = (folder.join(name), format!("../shared/data/{name}"));
    if path.exists() {
        return Some(path);
    }
    match folder.is_dir() {
        true => skip(&what),
        false => announce_skip(&what),
    }
    None
}

/// Whether this test may make namespaces: `if !root() { return Ok(()); }`.
pub fn root() -> bool {
    take_turn(File::lock_shared)
}

/// As [`root`], for a test that needs its routers to be on time: no other such test runs beside it.
pub fn alone() -> bool {
    take_turn(File::lock)
}

/// The turn lasts as long as the test's thread. A file serves runners with a process for each test too.
fn take_turn(lock: fn(&File) -> std::io::Result<()>) -> bool {
    thread_local!(static TURN: OnceCell<File> = const { OnceCell::new() });
    if !nix::unistd::geteuid().is_root() {
        skip("root");
        return false;
    }
    let wait = || {
        // Whoever waits holds the gate, so that later tests cannot keep it waiting.
        let [gate, turn] = ["gate", "turn"]
            .map(|name| File::create(format!("/run/lock/xtr-tests.{name}")).unwrap());
        gate.lock().and_then(|()| lock(&turn)).unwrap();
        turn
    };
    TURN.with(|turn| _ = turn.get_or_init(wait));
    true
}

/// Whether a peer program is on the PATH.
pub fn program(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|directory| directory.join(name).is_file());
    if !found {
        skip(name);
    }
    found
}

/// A node's counters that are not zero, as `section.name`.
pub fn counts(node: &Node) -> anyhow::Result<BTreeMap<String, u64>> {
    let sections: BTreeMap<String, BTreeMap<String, u64>> =
        serde_json::from_value(node.show(Topic::Counters)?)?;
    let all = sections.iter().flat_map(|(section, counts)| {
        (counts.iter()).map(move |(name, &count)| (format!("{section}.{name}"), count))
    });
    Ok(all.filter(|(_, count)| *count > 0).collect())
}
