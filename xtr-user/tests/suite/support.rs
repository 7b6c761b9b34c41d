//! What the topics share.

use std::{collections::BTreeMap, io::Write};

use xtr::{daemon::role::Topic, lab::Node};

/// Says that this test is skipped for want of `what`; in CI, fails it instead.
pub fn skip(what: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let in_ci = std::env::var("CI").is_ok_and(|ci| ci == "true");
    assert!(!in_ci, "{test} needs {what}");
    // Unlike eprintln!, this is not captured by the test harness.
    writeln!(std::io::stderr(), "SKIPPED {test}: it needs {what}").ok();
}

/// Whether this test may make namespaces: `if !root() { return Ok(()); }`.
pub fn root() -> bool {
    let root = nix::unistd::geteuid().is_root();
    if !root {
        skip("root");
    }
    root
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
